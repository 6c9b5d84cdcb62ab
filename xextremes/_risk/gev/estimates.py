"""Fit the GEV distribution to the maxima of many cells, and give estimates with their intervals.

The arrays are (cell, block of time), with the sign that makes extreme values large.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from xextremes._checks.assumptions import fit_line
from xextremes._checks.maxima import MAX_SHAPE
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._risk.gev import likelihood
from xextremes._risk.gev.likelihood import LEVEL, SCALE, SLOPE, STATIONARY
from xextremes._risk.pooling import pool_shapes

_MIN_DISTINCT, _MAX_TIED, _MAX_AT_END = 4, 0.6, 0.2
_FIRST_PENALTY = 4.0  # This steadies the estimates that are pooled, and is then undone.
_FIXED = 1e6  # a penalty that holds the shape at its centre
_MODEL_ERROR = 0.02  # Real maxima are not exactly GEV, and pooling cannot average that out.

# It calls a kernel on parts of the cells: ``run(kernel, arrays along the cells, other arguments)``.
Runner = Callable[[Callable[..., None], tuple[Doubles, ...], tuple[object, ...]], None]


def are_tied(maxima: Doubles) -> Flags:
    """Return which cells have too many equal maxima for a continuous distribution."""
    ordered, count = np.sort(maxima, axis=1), np.isfinite(maxima).sum(axis=1)
    gaps = np.diff(ordered, axis=1)
    rising = gaps > 0
    # Years that were filled with one low value stand apart from the others, unlike rounded ones.
    first_gap = np.take_along_axis(gaps, rising.argmax(axis=1)[:, None], axis=1)[:, 0]
    apart = first_gap > 2.5 * np.where(rising, gaps, np.inf).min(axis=1)
    median = np.take_along_axis(ordered, count[:, None] // 2, axis=1)
    at_zero = (ordered[:, 0] == 0) | (np.fmax.reduce(ordered, axis=1) == 0)  # Dry years.
    return (
        (rising.sum(axis=1) + 1 < _MIN_DISTINCT)
        | ((maxima == median).sum(axis=1) > _MAX_TIED * count)
        | (at_zero & ((maxima == 0).sum(axis=1) > _MAX_AT_END * count))
        | (apart & ((maxima == ordered[:, :1]).sum(axis=1) > np.maximum(_MAX_AT_END * count, 3)))
    )


@dataclass(frozen=True)
class Samples:
    """Maxima and a covariate, less an ``offset`` or ``origin`` and divided by a unit.

    The search then does not depend on the units of the data.
    """

    maxima: Doubles
    offset: Doubles
    unit: Doubles
    covariate: Doubles
    origin: float
    covariate_unit: float
    model: int
    run: Runner

    @classmethod
    def of(cls, maxima: Doubles, covariate: Doubles, model: int, run: Runner) -> Samples:
        """Standardise the maxima of cells that are not constant."""
        offset, unit = np.nanmean(maxima, axis=1) * (model != SCALE), np.nanstd(maxima, axis=1)
        standard = np.ascontiguousarray((maxima - offset[:, None]) / unit[:, None])
        origin, spread = float(covariate.mean()), float(covariate.std()) or 1.0
        return cls(
            standard, offset, unit, (covariate - origin) / spread, origin, spread, model, run
        )

    @property
    def count(self) -> Integers:
        return np.isfinite(self.maxima).sum(axis=1)

    def select(self, at: Flags) -> Samples:
        return replace(self, maxima=self.maxima[at], offset=self.offset[at], unit=self.unit[at])

    def parameters(self, thetas: Doubles) -> Doubles:
        """Return location, scale, shape and slope in the data's units, at a covariate of 0."""
        location, scale = self.offset + self.unit * thetas[:, 0], self.unit * np.exp(thetas[:, 1])
        slope = thetas[:, 3] / self.covariate_unit
        if self.model == SCALE:
            with np.errstate(over="ignore"):
                location, scale = np.exp(-slope * self.origin) * np.array([location, scale])
            return np.array([location, scale, thetas[:, 2], slope * location])
        slope = slope * self.unit
        return np.array([location - slope * self.origin, scale, thetas[:, 2], slope])

    def thetas(self, parameters: Doubles) -> Doubles:
        """Return the kernels' parameters (cell, 4). This is the reverse of `parameters`."""
        location, scale = in_climate(parameters, self.model, self.origin)
        slope = parameters[3] / (parameters[0] if self.model == SCALE else self.unit)
        columns = [(location - self.offset) / self.unit, np.log(scale / self.unit), parameters[2]]
        return np.column_stack([*columns, slope * self.covariate_unit])

    def variates(self, thetas: Doubles) -> Doubles:
        """Transform the maxima to the standard Gumbel distribution."""
        location, log_scale, shape, slope = thetas.T[..., None]
        trend, shape = slope * self.covariate, np.where(shape == 0, 1e-12, shape)
        steady = self.maxima * np.exp(-trend) if self.model == SCALE else self.maxima - trend
        return np.log1p(shape * (steady - location) * np.exp(-log_scale)) / shape


def in_climate(parameters: Doubles, model: int, x: float | Doubles) -> tuple[Doubles, Doubles]:
    """Return the location and the scale at a value of the covariate."""
    location, scale, _, slope = parameters
    if model == SCALE:
        factor = np.exp(slope * x / location)
        return location * factor, scale * factor
    return location + slope * x, scale


def _start(samples: Samples, shape: float | Doubles) -> Doubles:
    """Return first guesses from a straight line and the moments of its residuals."""
    line = fit_line(samples.covariate, np.nan_to_num(samples.maxima), np.isfinite(samples.maxima))
    mean, slope = line.y, line.slope * (line.spread > 1e-12)
    scale = np.sqrt(6 * line.scatter) / np.pi + 1e-9  # These are the Gumbel distribution's moments.
    location = mean - np.euler_gamma * scale - slope * line.x
    if samples.model == SCALE:
        slope = slope * mean / (mean**2 + 1)
    return np.column_stack([location, np.log(scale), shape + 0 * scale, slope])


def _fit(
    samples: Samples, weight: float, centre: float | Doubles, shape: float | Doubles = 0.0
) -> Doubles:
    """Return each cell's θ, or NaN without a proper fit. The search starts at ``shape``."""
    thetas = np.full((len(samples.maxima), 4), np.nan)
    penalties = np.column_stack(np.broadcast_arrays(weight, centre, thetas[:, 0])[:2])
    for change in (0.0, -0.3, 0.4):
        todo = np.isnan(thetas[:, 0])
        if not todo.any():
            break
        some = samples.select(todo)
        found = _start(some, np.broadcast_to(shape, todo.shape)[todo] + change)
        costs = np.empty(len(found))
        arrays = some.maxima, penalties[todo], found, costs
        samples.run(likelihood.fit, arrays, (samples.covariate, samples.model))
        # With ties, the scale may collapse onto a single value.
        proper = np.isfinite(costs) & (found[:, 2] < MAX_SHAPE) & (found[:, 1] > np.log(1e-4))
        thetas[todo] = np.where(proper[:, None], found, np.nan)
    return thetas


def fit(samples: Samples, penalty: float, pools: Integers | None) -> tuple[Doubles, Doubles]:
    """Return the `Samples.parameters`, and the weight of each cell's penalty on the shape.

    ``pools`` are the positions at which the groups of cells to pool begin, and the last one ends.
    """
    thetas, weights = _fit(samples, penalty, 0.0), np.full(len(samples.maxima), penalty)
    for start, end in pairwise([] if pools is None else pools):
        at = np.zeros(len(thetas), bool)
        at[start:end] = np.isfinite(thetas[start:end, 0])
        if at.sum() > 1:
            pooled, weight = _pooled(samples.select(at), thetas[at, 2], penalty)
            at[at] = found = np.isfinite(pooled[:, 0])
            thetas[at], weights[at] = pooled[found], weight[found]
    return samples.parameters(thetas), weights


def _pooled(samples: Samples, shapes: Doubles, penalty: float) -> tuple[Doubles, Doubles]:
    """Return θ with pooled shapes, and the penalty that stands for the other cells' evidence."""
    count, has_trend = samples.count, samples.model != STATIONARY
    # The first three terms approximate the inverse Fisher information. The term for small samples,
    # and the bias below, are fitted to simulations.
    centre = float(np.clip(np.median(shapes) * (1 + penalty / np.median(count)), -0.6, 1))
    variance = (0.48 + 0.83 * centre + 0.6 * centre**2 + (10 + 7 * has_trend) / count) / count
    bias = (3.8 * centre - 0.1 if has_trend else 1.9 * centre - 0.5) / count
    first = _fit(samples, _FIRST_PENALTY, centre)
    unbiased = centre + (first[:, 2] - bias - centre) * (1 + 2 * _FIRST_PENALTY * variance)

    # Each block's score for the shape at ξ = 0, less its regression on the other two scores.
    u = samples.variates(first)
    t = 1 - np.exp(-u)
    influence = u * u * t / 2 - u - 0.542 * t - 0.308 * (u * t - 1)

    shape, error = pool_shapes(unbiased, variance, influence)
    error += _MODEL_ERROR**2
    shape = np.clip(shape / (1 + 2 * penalty * error), -0.9, MAX_SHAPE - 0.1)
    weight = np.maximum(1 / error - 1 / variance, 2) / 2 + penalty
    return _fit(samples, _FIXED, shape, shape), weight


@dataclass(frozen=True)
class Fitted:
    """The fits of some cells, and the level of their confidence intervals."""

    samples: Samples
    thetas: Doubles
    weights: Doubles
    level: float
    per_year: float

    def estimate(self, kind: int, values: Doubles, x: float = 0, other_x: float = 0) -> Doubles:
        """Return the estimate and its limits as (3, cell, value), for values (cell, value).

        For levels, the values are Gumbel variates. A slope is that of the location in the shift
        model, and that of its logarithm in the scale model.
        """
        samples = self.samples
        offset, unit = samples.offset[:, None], samples.unit[:, None]
        if kind not in (LEVEL, SLOPE):
            values = (values - offset) / unit
        # Student's t in place of the normal distribution corrects for a short record.
        counts, which = np.unique(samples.count, return_inverse=True)
        freedom = counts - 3 - (samples.model != STATIONARY)
        rises = stdtrit(freedom, (1 + self.level) / 2)[which] ** 2 / 2
        climates = [(value - samples.origin) / samples.covariate_unit for value in (x, other_x)]
        out = np.full((*values.shape, 3), np.nan)
        samples.run(
            likelihood.intervals,
            (samples.maxima, self.weights, self.thetas, rises, np.array(values, order="C"), out),
            (samples.covariate, (kind, samples.model, *climates, self.per_year)),
        )
        found = np.moveaxis(out, -1, 0)
        if kind == SLOPE:
            return found / samples.covariate_unit * (1 if samples.model == SCALE else unit)
        return offset + unit * found if kind == LEVEL else found
