"""`pca`: the principal components of extremes, and each step's scores on them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import stdtrit

from xextremes import _results
from xextremes._checks import events as cautions
from xextremes._checks.events import missing_share, warn_about_missing
from xextremes._common.arguments import MAX_COMPONENTS, Data, one_of, shown, whole_number
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._dependence import eigen, elliptical
from xextremes._dependence.kernels import at_most_quantile
from xextremes._dependence.matrix import (
    FEWER_CELLS,
    RANKING,
    Tpdm,
    check_fits,
    frechet,
    matrix_of,
    ranked,
    recorded,
    run_times,
)
from xextremes._events import selection
from xextremes._events.angles import Angles
from xextremes._events.selection import Selector
from xextremes._events.spectral import check_cells, find_events, planned_events
from xextremes._ranks.block import RadiusSums, by_cell, flat_weights
from xextremes._ranks.shared import Ranks, count_valid, quantiles
from xextremes._read import read
from xextremes._record.blocks import BlockFunction, CellBlocks
from xextremes._record.options import OPTION_NAMES, SELECTORS, parse_options
from xextremes._record.record import Record

_OPTIONS = {
    "tpdm": (*RANKING, *SELECTORS, "decluster"),
    "angles": tuple(name for name in OPTION_NAMES if name != "norm"),
    "pairwise": (*RANKING, "quantile", "decluster"),
    "elliptical": (*RANKING, "quantile"),
}
_TPDM_MARGINS = {"margins": "frechet", "tail_index": 2}


@dataclass(frozen=True)
class Components:
    """Patterns (component, cell), which are orthonormal under the weights and NaN where masked.

    The weights have a mean of 1 over the cells that are used.
    """

    weights: Doubles
    patterns: Doubles
    eigenvalues: Doubles
    trace: float
    attrs: Mapping[str, float]


def check_size(m: int, d: int) -> None:
    """Check that the events fit in memory, either as vectors or as their inner products."""
    remedy = "keep fewer events, with a higher quantile or decluster"
    check_fits(f"decomposing {m:,} events on {d:,} cells", 24 * m * min(m, d), remedy)


def of_pairs(ranks: CellBlocks, count: int, method: str) -> Components:
    """Return the components of a pairwise matrix, after removing its negative eigenvalues."""
    options, weights = ranks.record.options, ranks.cells.spread(ranks.record.weights)
    assert options.quantile is not None
    cautions.warn_about_quantile(options)
    groups, runs = ranks.record.group_codes(), run_times(ranks.record)
    if method == "elliptical":
        measure = elliptical.fitted(ranks)
        matrix, repair = matrix_of(ranks, measure), eigen.nearest_correlation
        attrs = {"copula_tail_index": measure.index}
    else:
        matrix, repair = matrix_of(ranks, Tpdm(options.quantile, groups, runs)), eigen.repaired
        attrs = {}
    used = np.flatnonzero(np.isfinite(matrix.diagonal()))
    check_cells(len(used), len(matrix), options)
    matrix = matrix[np.ix_(used, used)]
    if np.isnan(matrix).any():
        pair = " and ".join(map(ranks.cells.name, used[np.argwhere(np.isnan(matrix))[0]]))
        raise ValueError(
            f"some cells, such as {pair}, have too few steps in common; mask short records with "
            'min_coverage=0.6, or use method="tpdm"'
        )
    weights = weights / weights[used].mean()
    roots = np.sqrt(weights[used])
    values, vectors, trace = eigen.leading(repair(matrix) * roots * roots[:, None], count)
    patterns = np.full((count, len(weights)), np.nan)
    patterns[:, used] = eigen.oriented(vectors / roots)
    return Components(weights, patterns, values, trace, {"n_cells": len(used), **attrs})


def of_tpdm(ranks: CellBlocks, count: int) -> Components:
    """Return the components of d times the mean of Z Z' / r² over the steps of the largest r."""
    record, groups = ranks.record, ranks.record.group_codes()
    options, weights = record.options, record.cells.spread(record.weights)
    sums = ranks.sum("Radii", partial(_radii, groups))
    check_cells(sums.cells, record.n_cells, options)
    unit, steps = sums.weight / sums.cells, np.flatnonzero(sums.present)
    radius, m = sums.bounds(unit)[0][steps], options.n_events
    if options.quantile is not None:
        floor = selection.largest(radius, _count_above(len(steps), options.quantile) + 1)
        m = int((radius > floor * (1 + selection.TIE)).sum())
    if m is not None and not 0 < m <= len(steps):
        raise ValueError(
            f"cannot keep {m} of the {len(steps)} steps with data; change quantile or n_events"
        )
    selector = Selector.of(record)
    kept, cut = selector.select(radius, steps, m)
    _check_events(len(kept), count)
    cautions.warn_about_events(sums, unit, options)
    warn_about_missing(missing_share(sums))
    cautions.warn_about_runs(selector.run_variables(radius, steps, cut), len(steps), options)
    angles = ranks.map(partial(_angles, groups, steps[kept], radius[kept]), len(kept))
    result, d = _of_events(angles, weights / unit, count, False), int(sums.cells)
    return replace(result, eigenvalues=d * result.eigenvalues, trace=d * result.trace)


def of_angles(record: Record, count: int, center: bool) -> Components:
    """Return the components of the mean of θ θ' over the angles θ of `spectral`."""
    options, spec = record.options, find_events(record).spec
    if options.quantile is not None:  # Here the radius must strictly exceed its quantile.
        n = spec.attrs["n_steps"]
        has_extra = selection.count(options.quantile, n) > _count_above(n, options.quantile)
        if has_extra or spec.attrs["tie_share"] < 1:
            spec = spec.isel(event=spec["radius"] > spec["threshold"] * (1 + selection.TIE))
    _check_events(spec.sizes["event"], count)
    angles = Angles(spec, options.progress)
    result = _of_events(angles.blocks, angles.cells.spread(_results.weights(spec)), count, center)
    return replace(result, attrs={**result.attrs, "center": int(center)})


def _count_above(n: int, quantile: float) -> int:
    return n - at_most_quantile(n, quantile)


def _check_events(m: int, count: int) -> None:
    if m < count:
        raise ValueError(
            f"n_components={count} needs at least {count} events, but there are {m}; ask for "
            "fewer components, or keep more events with a lower quantile or threshold"
        )


def _of_events(events: CellBlocks, weights: Doubles, count: int, center: bool) -> Components:
    """Return the components of unit vectors, from the smaller of their two product matrices."""
    events, m, d = events.with_weights(weights), events.n_rows, events.n_cells
    check_size(m, d)
    if m <= d:
        products = events.sum("Inner products", partial(_products, center))
        values, vectors, trace = eigen.leading(products, count)
    else:
        x = np.vstack(events.compute("Angles", partial(_scaled, center)))
        values, vectors, trace = eigen.leading(x @ x.T, count)
        vectors = vectors @ x / np.sqrt(values)[:, None]
    vectors = vectors - center * vectors.mean(axis=1, keepdims=True)
    patterns = events.combine(vectors / np.sqrt(m * values)[:, None]).matrix("Patterns")
    attrs = {"n_cells": int(np.isfinite(patterns[0]).sum()), "n_events": m}
    return Components(weights, eigen.oriented(patterns), values, trace, attrs)


def _radii(groups: Integers | None, block: Ranks, weights: Doubles | None) -> RadiusSums:
    ranks = by_cell(block)
    squares, valid = quantiles(ranks, groups, frechet, 0.0), count_valid(ranks)
    w = flat_weights(weights, block)
    power, counts = w @ squares, ((valid > 0).sum(), w[valid > 0].sum(), valid.sum())
    plain = w @ np.square(squares, out=squares)
    return RadiusSums(2, power, 0.0, power > 0, *counts, plain=plain)


def _angles(groups: Integers | None, steps: Integers, radius: Doubles, block: Ranks) -> Doubles:
    ranks = by_cell(block)
    angles = np.sqrt(quantiles(ranks, groups, frechet, 0.0, steps)) / radius
    angles[count_valid(ranks) == 0] = np.nan
    return angles.T


def _scaled(center: bool, block: Doubles, weights: Doubles) -> Doubles:
    """Return the (cell, event) array X for which X X' is the weighted mean of θ θ'."""
    x = np.nan_to_num(by_cell(block)) * np.sqrt(flat_weights(weights, block) / len(block))[:, None]
    return x - x.mean(axis=1, keepdims=True) if center else x


def _products(center: bool, block: Doubles, weights: Doubles) -> Doubles:
    x = _scaled(center, block, weights)
    return x.T @ x


def pca(
    data: Data, n_components: int, method: str, center: bool, keywords: Mapping[str, object]
) -> xr.Dataset:
    """Return the patterns, eigenvalues and scores."""
    count = whole_number("n_components", n_components, most=MAX_COMPONENTS)
    taken = _OPTIONS[one_of("method", method, tuple(_OPTIONS))]
    if not isinstance(center, bool | np.bool_) or (center and method != "angles"):
        raise TypeError(
            f'center={shown(center)} does not apply: it is False, or True with "angles"'
        )
    fixed = _TPDM_MARGINS if method in ("tpdm", "pairwise") else {}
    if others := [k for k, v in fixed.items() if keywords.get(k) is not None and keywords[k] != v]:
        raise TypeError(
            f"{others[0]}= does not apply to method={method!r}, which is defined on Fréchet "
            'margins of tail index 2; method="angles" takes any'
        )
    options = parse_options({k: v for k, v in keywords.items() if k not in fixed}, taken)
    record = read(data, options)
    coords = record.cell_coords() | _step_coords(record)
    _results.check_free([*record.names, *coords, *record.data.dims], _results.KINDS["pca"].entries)
    _check_plan(record, method, count)

    if method == "angles":
        result = of_angles(record, count, bool(center))
        with record.blocks(keeps=0) as blocks:
            scores = _scores(result, _unchanged, blocks.standardized())
    else:
        with ranked(record) as lazy:
            ranks = lazy.hold("Ranking")
        result = of_tpdm(ranks, count) if method == "tpdm" else of_pairs(ranks, count, method)
        law: Callable[[Doubles], Doubles] = eigen.unbounded
        if method == "elliptical":  # On these margins, a t copula gives an elliptical distribution.
            law = partial(stdtrit, result.attrs["copula_tail_index"])
        scores = _scores(result, partial(_unbounded, record.group_codes(), law), ranks)

    shape = [record.data.sizes[dim] for dim in record.dims]
    index = np.sqrt((scores**2).sum(axis=1) / result.eigenvalues.sum())
    entries: dict[str, NDArray | xr.Variable] = {
        "component": np.arange(count),
        "eigenvalue": result.eigenvalues,
        "explained": result.eigenvalues / result.trace,
        "score": xr.Variable((*record.dims, "component"), scores.reshape(*shape, count)),
        "pattern_index": xr.Variable(record.dims, index.reshape(shape)),
    }
    attrs = {**recorded(record, taken), **fixed, "method": method, **result.attrs}
    patterns = record.cells.restore(result.patterns, ("component",), "pattern")
    return _results.build("pca", patterns, entries, coords, attrs)


def _check_plan(record: Record, method: str, count: int) -> None:
    """Check, before any ranking, that the decomposition is possible."""
    options = record.options
    if count > (d := record.n_cells):
        raise ValueError(f"n_components={count} is more than the {d} cells; ask for fewer")
    remedy = 'use method="tpdm", which needs no such matrix'
    if method == "elliptical":
        elliptical.check_plan(options, d, remedy)
    if method in ("pairwise", "elliptical"):  # The decomposition needs several copies of it.
        check_fits(
            f"decomposing the matrix of {d:,} cells", 32 * d**2, f"{remedy}, or {FEWER_CELLS}"
        )
    elif options.decluster is None:
        check_size(planned_events(options, record.n_steps) or 0, d)


def _step_coords(record: Record) -> dict[Hashable, xr.Variable]:
    coords = {
        name: _results.detached(coord.variable)
        for name, coord in record.data.coords.items()
        if coord.dims and set(coord.dims) <= set(record.dims)
    }
    for coord in coords.values():
        coord.attrs = {k: v for k, v in coord.attrs.items() if k not in ("bounds", "climatology")}
    return coords


def _scores(components: Components, transform: BlockFunction, blocks: CellBlocks) -> Doubles:
    """Project each step on the patterns, as (step, component). Steps without data get NaN."""
    loadings = np.nan_to_num(components.patterns) * components.weights
    sums = blocks.with_weights(loadings).sum("Scores", partial(_project, transform))
    return np.where(sums[-1] > 0, sums[:-1], np.nan).T


def _project(transform: BlockFunction, block: NDArray, loadings: Doubles) -> Doubles:
    """Return a block's contribution to the scores, and in a last row whether it has data."""
    series, present = transform(block)
    return np.vstack([loadings.reshape(len(loadings), -1) @ series, present])


def _unbounded(
    groups: Integers | None, law: Callable[[Doubles], Doubles], block: NDArray
) -> tuple[Doubles, Flags]:
    """Map the ranks to the real line, and fill missing values with the median."""
    ranks, median = by_cell(block), law(np.array(0.5)).item()
    return quantiles(ranks, groups, law, median), ranks.max(axis=0) > 0


def _unchanged(block: Doubles) -> tuple[Doubles, Flags]:
    y = by_cell(block)
    return np.nan_to_num(y), ~np.isnan(y).all(axis=0)
