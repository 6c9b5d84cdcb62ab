"""`basis`: a few maps that explain the dependence between the block maxima of all cells."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from xextremes import _results
from xextremes._common.arguments import Data, Duration, whole_number
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.report import progress_bar
from xextremes._common.threads import single_blas
from xextremes._dependence import basis_fit
from xextremes._dependence.matrix import (
    FEWER_CELLS,
    RANKING,
    OfShares,
    check_fits,
    recorded,
)
from xextremes._dependence.regions import ranked_maxima, warn_of_few_maxima
from xextremes._grid.cells import Cells
from xextremes._grid.coordinates import plane_axis
from xextremes._grid.sphere import distance_km
from xextremes._read import read
from xextremes._record.options import parse_options
from xextremes._time.blocks import block_name

_MAX_TERMS = 10**8  # n times the square of the number of cells, which sets the time of a fit
_MIN_SMOOTHED = 30  # With fewer cells, smoothing would average most of them.


def basis(
    data: Data, n: int, block: int | Duration, seed: int, keywords: Mapping[str, object]
) -> xr.Dataset:
    """Return the basis functions, by decreasing contribution."""
    n, seed = whole_number("n_components", n), whole_number("seed", seed, 0)
    options = parse_options(keywords, RANKING)
    record = read(data, options)
    cells, coords, d = record.cells, record.cell_coords(), record.n_cells
    _results.check_free(
        [*record.names, *coords, *record.data.dims], _results.KINDS["basis"].entries
    )
    _check_count(n, d)
    if n * d**2 > _MAX_TERMS:
        raise MemoryError(
            f"n_components={n} allows at most {int((_MAX_TERMS / n) ** 0.5):,} cells, and there "
            f"are {d:,}; ask for fewer components, or {FEWER_CELLS}"
        )
    check_fits(f"the matrices of {d:,} cells", 80 * d**2, FEWER_CELLS)
    shares, used = ranked_maxima(record, block)
    _check_count(n, len(used))
    warn_of_few_maxima(shares, block_name(block), "basis functions")
    weights = cells.spread(record.weights)[used]
    weights = weights / weights.mean()
    target, alpha = _coefficients(shares), np.nan
    if len(alone := np.flatnonzero(np.isfinite(target).sum(axis=1) < 2)):
        raise ValueError(
            f"some cells, such as {cells.name(used[alone[0]])}, share no block of time with any "
            "other; mask short records with min_coverage=0.6, or select a common period"
        )
    with single_blas(), progress_bar("Fitting", options.progress) as report:
        if (distances := _distances(cells, used)) is not None:
            target, alpha = basis_fit.smoothed(target, distances)
        values, alpha, squares = basis_fit.fit_basis(target, weights, n, alpha, seed, report)
    contribution = np.average(values, 1, weights)
    order, functions = np.argsort(-contribution.round(12), kind="stable"), np.full((n, d), np.nan)
    functions[:, used] = values[order]
    entries: dict[str, ArrayLike] = {
        "component": np.arange(n),
        "contribution": contribution[order],
        "alpha": alpha,
        "sum_of_squares": squares,
    }
    attrs = {**recorded(record, RANKING), "block": block_name(block), "seed": seed}
    attrs |= {"n_blocks": len(shares), "n_cells": len(used), "smoothed": int(distances is not None)}
    maps = cells.restore(functions, ("component",), "basis")
    return _results.build("basis", maps, entries, coords, attrs)


def _check_count(n: int, d: int) -> None:
    if n > d:
        raise ValueError(f"n_components={n} is more than the {d} usable cells; ask for fewer")


def _coefficients(shares: Doubles) -> Doubles:
    """Return the extremal coefficients from the F-madogram, with F = rank / (n + 1)."""
    counts = np.count_nonzero(shares, axis=0)
    shares = np.ascontiguousarray((shares * counts / (counts + 1)).T)
    madogram = OfShares().between(shares, shares, False)
    return np.minimum(2, (1 + 2 * madogram) / (1 - 2 * madogram))


def _distances(cells: Cells, used: Integers) -> Doubles | None:
    """Return the distances within each variable, or None if they do not allow smoothing."""
    lon, lat = cells.place()[:, used]
    if np.isfinite(lon + lat).any():
        distances = distance_km(lon[:, None], lat[:, None], lon, lat)
    else:
        found = [{n: plane_axis(cells.grid[n], axis) for n in cells.names} for axis in "xy"]
        axes = [{n: c.variable for n, c in axis.items() if c is not None} for axis in found]
        points = np.column_stack([cells.spread(axis, np.nan)[used] for axis in axes])
        distances = cdist(points, points)
    variable = np.searchsorted(cells.starts, used, side="right")
    others = (variable[:, None] == variable) & ~np.eye(len(used), dtype=bool)
    distances = np.where(others & np.isfinite(distances), distances, np.inf)
    closest = distances.min(axis=1)
    placed = closest[np.isfinite(closest)]
    # If most cells share their position with another, they lie on levels that must stay apart.
    return distances if len(placed) >= _MIN_SMOOTHED and np.median(placed) > 0 else None
