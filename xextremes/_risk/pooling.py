"""Shrink the shape parameters of many cells toward each other, by as much as the data support.

The model is: estimate = true shape + shared error + own error. The true shapes are normal, with an
unknown mean and spread. Neighbours share their storms, so a part of the sampling error is the same
in all cells. Pooling cannot remove that part, and it does not show in the scatter of the estimates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xextremes._common.arrays import Doubles, Integers, unit_rows
from xextremes._record.options import true_or_false
from xextremes._record.record import Record

_SPREADS = 0.4 * np.linspace(0, 1, 61)[1:] ** 2  # the candidates for the spread of the true shapes
_SLAB = 2**19  # the number of values that are copied at a time
_MAX_SHIFT = 2.5  # standard errors; this protects a cell that really differs from all the others


def pool_groups(pool: object, record: Record) -> Integers | None:
    """Read the argument ``pool``: return each cell's group, or -1 if it has none, or else None.

    With True the groups are the variables. The name of a coordinate divides them further.
    """
    cells = record.cells
    groups = np.repeat(np.arange(len(cells.names)), np.diff(cells.starts))
    if not isinstance(pool, str):
        return groups if true_or_false("pool", pool) else None
    labels = record.data.variables.get(pool)
    dims = {name: set(record.cell_dims(name)) for name in cells.names}
    if labels is None or not labels.ndim or not any(set(labels.dims) <= d for d in dims.values()):
        choices = [str(name) for name, coord in cells.grid.coords.items() if coord.ndim]
        raise ValueError(
            f"pool must be True, False or the name of a coordinate of the cells, but {pool!r} is "
            f"not among {choices[:10]}; add the groups with assign_coords"
        )
    codes = pd.factorize(labels.values.ravel())[0].reshape(labels.shape)
    labelled = [name for name in cells.names if set(labels.dims) <= dims[name]]
    codes = cells.spread(dict.fromkeys(labelled, xr.Variable(labels.dims, codes)), 0).astype(int)
    return np.where(codes < 0, -1, groups * (codes.max() + 1) + codes)


def pool_attribute(pool: object) -> int | str:
    """Return a checked argument ``pool`` in a type that NetCDF can store."""
    return pool if isinstance(pool, str) else int(bool(pool))


class Pooled(NamedTuple):
    """Each cell's pooled shape, and the variance of its error."""

    shape: Doubles
    variance: Doubles


def pool_shapes(shapes: Doubles, variances: Doubles, influence: Doubles) -> Pooled:
    """Pool estimates that have these sampling variances. Cells with NaN stay NaN.

    The estimates should be nearly unbiased, since a bias does not average out. The variances
    should not be computed from each cell's own estimate, which would favour low shapes.
    ``influence`` is (cell, block of time): the contribution of each independent block, such as a
    year, to the error of each estimate. Only its correlation between cells is used, so any factor
    may be left out. It is 0 or NaN where a cell has no data.
    """
    out = np.full((2, len(shapes)), np.nan)
    used = np.isfinite(shapes) & np.isfinite(variances)
    out[:, used] = shapes[used], variances[used]
    if used.sum() > 1:
        out[:, used] = _posterior(shapes[used], variances[used], *_correlation(influence[used]))
    return Pooled(*out)


def _correlation(influence: Doubles) -> tuple[float, float]:
    """Return the mean correlation of the errors, and the effective number of cells without it."""
    d, m = influence.shape

    def slabs(less: Doubles | float = 0) -> Iterator[Doubles]:
        for start in range(0, d, size := max(_SLAB // m, 1) if d > m else d):
            rows = np.nan_to_num(influence[start : start + size].astype(float))
            yield unit_rows(unit_rows(rows - rows.mean(axis=1, keepdims=True)) - less)

    common = sum((rows.sum(axis=0) for rows in slabs()), np.zeros(m)) / d
    mean = (d * common @ common - 1) / (d - 1)
    # Both products have the same sum of squares, so take the smaller one.
    products = sum(rows.T @ rows if d > m else rows @ rows.T for rows in slabs(common))
    # Among m blocks, chance alone gives a mean squared correlation of 1 / (m - 1).
    squared = (np.square(products).sum() - d) / (d * (d - 1)) - 1 / max(m - 1, 1)
    return float(np.clip(mean, 0, 0.99)), 1 / (1 / d + max(squared - 1 / (d - 1) ** 2, 0))


def _posterior(
    shapes: Doubles, variances: Doubles, correlation: float, n_effective: float
) -> tuple[Doubles, Doubles]:
    """Return the posterior means and variances, with a flat prior on the spread."""
    own = (1 - correlation) * variances
    means, totals, evidence = np.empty((3, len(_SPREADS)))
    for i, spread in enumerate(_SPREADS):
        weights = 1 / (own + spread**2)
        totals[i], means[i] = weights.sum(), np.average(shapes, weights=weights)
        evidence[i] = (np.log(weights) - weights * (shapes - means[i]) ** 2).sum()
    evidence = (evidence - np.log(totals)) / 2 * n_effective / len(shapes)
    chances = np.exp(evidence - evidence.max()) * np.gradient(_SPREADS)

    shift, square = np.zeros((2, len(shapes)))
    for spread, mean, total, chance in zip(
        _SPREADS, means, totals, chances / chances.sum(), strict=True
    ):
        pull = own / (own + spread**2)
        step = pull * (mean - shapes)
        shift += chance * step
        square += chance * (step**2 + (1 - pull) * own + pull**2 / total)
    variance = square - shift**2 + correlation * variances
    limited = np.clip(shift, *np.outer([-_MAX_SHIFT, _MAX_SHIFT], np.sqrt(variances)))
    return shapes + limited, variance + (shift - limited) ** 2
