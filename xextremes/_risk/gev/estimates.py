"""Fit the GEV distribution to the maxima of many cells, and give estimates with their intervals.

The arrays are (cell, block of time), with the sign that makes extreme values large.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from scipy.special import stdtrit

from xextremes._blocks.engine import Engine, delayed
from xextremes._checks.assumptions import fit_line
from xextremes._checks.maxima import MAX_SHAPE
from xextremes._common.arrays import Doubles, Flags, Floats, Integers
from xextremes._risk.gev import likelihood
from xextremes._risk.gev.coverage import bounds
from xextremes._risk.gev.likelihood import LEVEL, LOG_RATIO, SCALE, SLOPE, STATIONARY, VARIATE
from xextremes._risk.pooling import pool_shapes

_MIN_DISTINCT, _MAX_TIED, _MAX_AT_END = 4, 0.6, 0.2
FIRST_PENALTY = 4.0  # This steadies the estimates that are pooled, and is then undone.
_FIXED = 1e6  # a penalty that holds the shape at its centre
_MODEL_ERROR = 0.02  # Real maxima are not exactly GEV, and pooling cannot average that out.
_VALUES_PER_TASK = 2**16

# Pooling needs the bias and the variance of a shape that is estimated from n maxima. These fitted
# constants give them, and `python -m validation.gev constants` derives them. The first is a
# polynomial in the shape, and the others have a row without a covariate and a row with one.
INVERSE_INFORMATION = 0.48, 0.78, 0.27  # n times the variance, for large n
SMALL_SAMPLE_VARIANCE = 13, 21  # n² times the further variance
BIAS = (-0.5, 1.8), (-0.2, 3.3)  # n times the bias, as a polynomial in the shape


def are_tied(maxima: Floats) -> Flags:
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
class Maxima:
    """The maxima of some cells, with their coverage. Those that are censored or missing are NaN."""

    values: Floats
    shares: NDArray[np.float32]
    covariate: Doubles
    model: int

    def select(self, at: Flags | Integers | slice) -> Maxima:
        return replace(self, values=self.values[at], shares=self.shares[at])

    def slabs(self, count: int) -> list[slice]:
        """Divide so many cells into parts of the size of one task."""
        size = max(1, _VALUES_PER_TASK // self.values.shape[1])
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]

    def map(
        self,
        runner: Engine,
        label: str,
        function: Callable[..., NDArray],
        cells: Integers,
        *arrays: NDArray,
    ) -> NDArray:
        """Join ``function(samples, *arrays)`` of a few ``cells`` at a time."""

        def part(at: slice) -> tuple:
            return self.select(cells[at]), *(array[at] for array in arrays)

        task, slabs = partial(_on_samples, function), self.slabs(len(cells))
        if runner.client is None:
            return np.concatenate(
                runner.call(label, [partial(lambda at: task(part(at)), at) for at in slabs])
            )
        # Otherwise the graph would hold the maxima.
        sent = [runner.client.scatter([part(at)], hash=False)[0] for at in slabs]
        return np.concatenate(runner.compute(label, [*map(delayed(task, pure=False), sent)]))


def _on_samples(function: Callable[..., NDArray], part: tuple) -> NDArray:
    return function(Samples.of(part[0]), *part[1:])


@dataclass(frozen=True)
class Samples:
    """Maxima and a covariate, less an ``offset`` or ``origin`` and divided by a unit.

    The search then does not depend on the units of the data. ``maxima`` and ``shares`` have the
    form of a `likelihood.Sample`.
    """

    maxima: Doubles
    shares: Doubles
    offset: Doubles
    unit: Doubles
    covariate: Doubles
    origin: float
    covariate_unit: float
    model: int

    @classmethod
    def of(cls, raw: Maxima) -> Samples:
        """Standardise the maxima of cells that are not constant."""
        values, x = raw.values.astype(float, order="C"), raw.covariate
        size = np.fmax.reduce(np.abs(values), axis=1)  # Squares must not overflow or underflow.
        scaled = values / size[:, None]
        offset = size * np.nanmean(scaled, axis=1) * (raw.model != SCALE)
        unit, shares = size * np.nanstd(scaled, axis=1), raw.shares.astype(float, order="C")
        if (censored := np.isnan(values) & (shares > 0)).any():
            values[censored] = bounds(values, raw.shares, x)[censored]
            shares[censored] *= -1
        origin, spread = float(x.mean()), float(x.std()) or 1.0
        standard = (values - offset[:, None]) / unit[:, None]
        return cls(standard, shares, offset, unit, (x - origin) / spread, origin, spread, raw.model)

    @property
    def exact(self) -> Flags:
        """Where there is a maximum that is not censored."""
        return self.shares > 0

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
        z = np.where(self.exact, (steady - location) * np.exp(-log_scale), np.nan)
        return np.log1p(shape * z) / shape - np.log(np.where(self.exact, self.shares, 1))


def in_climate(parameters: Doubles, model: int, x: float | Doubles) -> tuple[Doubles, Doubles]:
    """Return the location and the scale at a value of the covariate."""
    location, scale, _, slope = parameters
    if model == SCALE:
        factor = np.exp(slope * x / location)
        return location * factor, scale * factor
    return location + slope * x, scale


def _start(samples: Samples) -> Doubles:
    """Return first guesses from a straight line and the moments of its residuals."""
    line = fit_line(samples.covariate, np.nan_to_num(samples.maxima), samples.exact)
    mean, slope = line.y, line.slope * (line.spread > 1e-12)
    scale = np.sqrt(6 * line.scatter) / np.pi + 1e-9  # These are the Gumbel distribution's moments.
    location = mean - np.euler_gamma * scale - slope * line.x
    if samples.model == SCALE:
        slope = slope * mean / (mean**2 + 1)
    return np.column_stack([location, np.log(scale), 0 * scale, slope])


def _fit(samples: Samples, weight: float, centre: float | Doubles) -> Doubles:
    """Return each cell's θ, or NaN without a proper fit. The penalty has this weight and centre."""
    start = _start(samples)
    thetas = np.full(start.shape, np.nan)
    penalties = np.column_stack(np.broadcast_arrays(weight, centre, thetas[:, 0])[:2]).astype(float)
    start[:, 2] = centre if weight == _FIXED else 0
    for change in (0.0, -0.3, 0.4):
        if not (todo := np.isnan(thetas[:, 0])).any():
            break
        found, costs = start[todo] + [0, 0, change, 0], np.empty(todo.sum())
        arrays = samples.maxima[todo], samples.shares[todo], penalties[todo], found, costs
        likelihood.fit(*arrays, samples.covariate, samples.model)
        # With ties, the scale may collapse onto a single value.
        proper = np.isfinite(costs) & (found[:, 2] < MAX_SHAPE) & (found[:, 1] > np.log(1e-4))
        thetas[todo] = np.where(proper[:, None], found, np.nan)
    return thetas


def fit_alone(samples: Samples, centre: float | Doubles = 0.0, *, weight: float) -> Doubles:
    """Return the `Samples.parameters` as (cell, 4), under a penalty on the shape."""
    return samples.parameters(_fit(samples, weight, centre)).T


def _influence(samples: Samples, centre: Doubles) -> NDArray[np.float32]:
    """Return each cell's first shape for pooling, followed by each block's influence on it."""
    thetas = _fit(samples, FIRST_PENALTY, centre)
    u = samples.variates(thetas)
    t = 1 - np.exp(-u)
    # This is the score for the shape at ξ = 0, less its regression on the other two scores. The
    # coefficients follow from the Fisher information of the Gumbel distribution.
    scores = u * u * t / 2 - u - 0.542 * t - 0.308 * (u * t - 1)
    return np.column_stack([thetas[:, 2], scores]).astype(np.float32)


def fit(
    maxima: Maxima, cells: Integers, penalty: float, groups: Integers | None, runner: Engine
) -> tuple[Doubles, Doubles]:
    """Return the parameters (4, cell) of some cells, and the weights of their penalties.

    The shapes of each of the ``groups`` are pooled. The penalty then stands for the other cells.
    """
    found = maxima.map(runner, "Fitting", partial(fit_alone, weight=penalty), cells)
    weights = np.full(len(found), penalty)
    if groups is None:
        return found.T, weights
    groups = np.where(np.isfinite(found[:, 2]), groups, -1)
    if (pooled := (groups >= 0) & (np.bincount(groups + 1)[groups + 1] > 1)).any():
        some = cells[pooled]
        shape, weight = _pooled(maxima, some, found[pooled, 2], groups[pooled], penalty, runner)
        again = maxima.map(runner, "Fitting", partial(fit_alone, weight=_FIXED), some, shape)
        pooled[pooled] = proper = np.isfinite(again[:, 2])
        found[pooled], weights[pooled] = again[proper], weight[proper]
    return found.T, weights


def _pooled(
    maxima: Maxima,
    cells: Integers,
    shapes: Doubles,
    groups: Integers,
    penalty: float,
    runner: Engine,
) -> tuple[Doubles, Doubles]:
    """Return the pooled shapes, and the weights of the penalties that have the same effect."""
    count, row = maxima.shares.sum(axis=1, dtype=float)[cells], int(maxima.model != STATIONARY)
    by_group = pd.DataFrame({"shape": shapes, "count": count}).groupby(groups)
    usual_shape, usual_count = by_group.transform("median").to_numpy().T
    centre = np.clip(usual_shape * (1 + penalty / usual_count), -0.6, 1)
    variance = (polyval(centre, INVERSE_INFORMATION) + SMALL_SAMPLE_VARIANCE[row] / count) / count
    first = maxima.map(runner, "Pooling", _influence, cells, centre)
    offset = first[:, 0] - polyval(centre, BIAS[row]) / count - centre
    unbiased = centre + offset * (1 + 2 * FIRST_PENALTY * variance)
    shape, error = np.empty((2, len(shapes)))
    for at in by_group.indices.values():
        shape[at], error[at] = pool_shapes(unbiased[at], variance[at], first[at, 1:])
    error += _MODEL_ERROR**2
    shape = np.clip(shape / (1 + 2 * penalty * error), -0.9, MAX_SHAPE - 0.1)
    return shape, np.maximum(1 / error - 1 / variance, 2) / 2 + penalty


@dataclass(frozen=True)
class Fitted:
    """The fits (4, cell) of some cells, and the level of their confidence intervals."""

    maxima: Maxima
    parameters: Doubles
    weights: Doubles
    level: float
    per_year: float
    runner: Engine

    def estimate(
        self, kind: int, values: Doubles, x: float = 0, other_x: float = 0, reach: float = 1
    ) -> Doubles:
        """Return the estimate and its limits as (3, cell, value), for values (cell, value).

        For levels, the values are Gumbel variates. A slope is that of the location in the shift
        model, and that of its logarithm in the scale model. A ``reach`` below 1 is this fit's share
        of the radius of a confidence region for two fits, which has twice the degrees of freedom.
        """

        def of_slab(
            samples: Samples, parameters: Doubles, weights: Doubles, values: Doubles
        ) -> Doubles:
            offset, unit = samples.offset[:, None], samples.unit[:, None]
            if kind in (VARIATE, LOG_RATIO):
                values = (values - offset) / unit
            # Student's t in place of the normal distribution corrects for a short record.
            counts, which = np.unique(samples.exact.sum(axis=1), return_inverse=True)
            freedom = (counts - 3 - (samples.model != STATIONARY)) * (1 + (reach < 1))
            rises = (reach * stdtrit(freedom, (1 + self.level) / 2)[which]) ** 2 / 2
            first, second = (
                np.array([x, other_x], float) - samples.origin
            ) / samples.covariate_unit
            out, thetas = np.full((*values.shape, 3), np.nan), samples.thetas(parameters.T)
            arrays = (
                samples.maxima,
                samples.shares,
                np.array(weights),
                thetas,
                rises,
                np.array(values, order="C"),
            )
            question = kind, samples.model, first, second, self.per_year
            likelihood.intervals(*arrays, out, samples.covariate, question)
            if kind == SLOPE:
                return (
                    out
                    / samples.covariate_unit
                    * (1 if samples.model == SCALE else unit[..., None])
                )
            return offset[..., None] + unit[..., None] * out if kind == LEVEL else out

        arrays = np.arange(len(values)), self.parameters.T, self.weights, values
        return np.moveaxis(self.maxima.map(self.runner, "Intervals", of_slab, *arrays), -1, 0)

    def standard_errors(self) -> Doubles:
        """Return those of the parameters, from the curvature of the penalised likelihood."""
        arrays = np.arange(len(self.weights)), self.parameters.T, self.weights
        return self.maxima.map(self.runner, "Errors", _errors, *arrays).T


def _errors(samples: Samples, parameters: Doubles, weights: Doubles) -> Doubles:
    thetas, work = samples.thetas(parameters.T), np.zeros((len(weights), likelihood.N_ROWS, 4))
    likelihood.hessians(
        samples.maxima, samples.shares, thetas, work, samples.covariate, samples.model
    )
    work[:, 2, 2] += 2 * weights
    curvatures, directions = np.linalg.eigh(np.nan_to_num(work[:, :4]))
    # The delta method: add the squared changes of the parameters along the principal axes.
    steps = 1e-6 * directions / np.sqrt(np.where(curvatures > 0, curvatures, np.nan))[:, None]
    changes = [
        samples.parameters(thetas + steps[..., i]) - samples.parameters(thetas) for i in range(4)
    ]
    return 1e6 * np.hypot.reduce(changes).T
