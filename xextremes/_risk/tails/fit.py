"""The fit of each cell's tail, above its dry days and at a threshold that suits the fit.

``ordered`` holds each cell's sorted values (cell, step), of which the first ``valid`` exist.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from xextremes._common.arrays import Doubles, Flags, Floats, Integers
from xextremes._risk.tails import pareto
from xextremes._risk.tails.distributions import (
    MIN_EXCESSES,
    Distributions,
    TailRule,
    depth_of,
    empirical,
    excess,
    valid_counts,
)

_REJECTED = 0.005  # the p-value below which the automatic threshold is raised
_ACCEPTED = 0.2  # the p-value at which it then stops rising
_RAISE = 0.6  # the share of the exceedances that each rise keeps
FEWEST = 20  # independent exceedances that a raised threshold must leave
_N_BINS = 8  # at most, in the test of the fit


class Tails:
    """The generalised Pareto tails of some series (cell, step).

    The exceedances are listed by cell, in ``cell``, ``step`` and ``excesses``. Each cell's excesses
    and its scale in ``best`` are divided by its largest excess, ``unit``. With ``share``, that
    share of each cell's values exceeds its threshold, whatever the rule says.
    """

    def __init__(self, series: Floats, rule: TailRule, share: Doubles | None = None) -> None:
        self.series, self.rule, self.ordered = series, rule, np.sort(series, axis=1)
        d, n = series.shape
        self.valid = valid_counts(self.ordered)
        self.ordered[self.valid / n < rule.min_coverage] = np.nan
        self.largest = self.ordered[np.arange(d), self.valid - 1]
        self.varies = self.largest > self.ordered[:, 0]
        incomplete = np.flatnonzero((self.valid < n) & (self.valid > 0))
        cell, step = np.isnan(series[incomplete]).nonzero()
        self.missing = incomplete[cell], step
        self.batch_sizes = np.bincount(rule.batches) - self.by_batch(*self.missing)
        self.wet = wet_counts(self.ordered, self.valid)
        self.best, self.raised = np.full((d, 2), np.nan), np.zeros(d, bool)

        automatic = share is None and rule.quantile is None
        if share is None and rule.quantile is not None:
            share = np.full(d, 1 - rule.quantile)
        elif share is None:
            share = automatic_share(self.valid, self.wet)
        self._fit(share)
        self.first_p_value = self.p_value if automatic else np.ones(d)
        while automatic and (poor := self._can_improve(share)).any():
            self.raised |= poor
            self.best[poor], share = np.nan, np.where(poor, _RAISE * share, share)
            self._fit(share)

    @property
    def distributions(self) -> Distributions:
        scale, shape = self.best[:, 0] * self.unit, self.best[:, 1]
        return Distributions(self.ordered, self.valid, self.threshold, self.rate, scale, shape)

    def _can_improve(self, share: Doubles) -> Flags:
        """Return the cells whose fit is poor, and that have values for a higher threshold."""
        left = _RAISE * np.minimum(self.count, share * self.valid) / self.persistence
        return (self.p_value < np.where(self.raised, _ACCEPTED, _REJECTED)) & (left >= FEWEST)

    def _fit(self, share: Doubles) -> None:
        """Set the thresholds, and fit the cells that have no parameters in ``best`` yet."""
        threshold = empirical(self.ordered, self.valid, share[:, None])[:, 0]
        if self.rule.quantile is None:
            threshold = above_drizzle(self.ordered, self.valid, self.wet, threshold)
        self.threshold, self.resolution = between_values(self.ordered, self.valid, threshold)
        self.cell, self.step = self._exceedances()
        self.count = np.bincount(self.cell, minlength=len(share))
        self.rate, self.ends = self.count / np.maximum(self.valid, 1), np.r_[0, self.count.cumsum()]
        self.unit = self.largest - self.threshold
        above = self.series[self.cell, self.step] - self.threshold[self.cell]
        self.excesses = above / self.unit[self.cell]
        self.best[self.resolution > 0] = np.nan
        pareto.fit(self.excesses, self.ends, self.rule.penalty, self.best)
        if self.resolution.any():
            self._undo_rounding(above)

        depths = self.depths()
        self.count_inflation = self.inflation_of_counts(self.cell, self.step)
        centred = depths - (self.by_cell(depths) / np.maximum(self.count, 1))[self.cell]
        sizes = _inflation(self.by_batch(self.cell, self.step, centred), self.by_cell(centred**2))
        # A record that lacks the longest runs underestimates their effect on the sizes.
        self.inflation = np.clip(self.count_inflation, sizes, sizes**2)
        self.persistence = np.maximum(self.inflation - 1, 1)  # Chance explains an inflation of 2.
        self.p_value = self._test_fit(depths)

    def _exceedances(self) -> tuple[Integers, Integers]:
        """Return the cell and step of each excess, in the cells that have enough."""
        bar = rounded_down(self.threshold, self.series)
        cell, step = np.divmod(np.flatnonzero(self.series > bar[:, None]), self.series.shape[1])
        if self.rule.peaks is not None and len(cell):
            above = self.series[cell, step] - self.threshold[cell]
            runs = np.split(np.arange(len(cell)), np.flatnonzero(np.diff(cell)) + 1)
            kept = np.concatenate([run[self.rule.peaks(above[run], step[run])] for run in runs])
            cell, step = cell[kept], step[kept]
        enough = np.bincount(cell)[cell] >= MIN_EXCESSES
        return cell[enough], step[enough]

    def _undo_rounding(self, above: Doubles) -> None:
        """Spread tied excesses over the interval that is rounded to them, and fit again.

        They are spread as the last fit expects, so this approaches the fit to grouped data.
        """
        at = np.flatnonzero(self.resolution[self.cell] > 0)
        at = at[np.lexsort((above[at], self.cell[at]))]
        cell, half = self.cell[at], self.resolution[self.cell[at]] / 2
        starts = (np.diff(cell, prepend=-1) > 0) | (np.diff(above[at], prepend=0) > half / 10)
        group = starts.cumsum() - 1
        place = (np.arange(len(at)) - np.flatnonzero(starts)[group] + 0.5) / np.bincount(group)[
            group
        ]
        edges = np.maximum([above[at] - half, above[at] + half], 0)
        rounded, firsts = np.unique(cell, return_index=True)
        for _ in range(3):
            scale, shape = self.best[cell, 0] * self.unit[cell], self.best[cell, 1]
            low, high = depth_of(edges / scale, shape)
            depth = low - np.log1p(place * np.expm1(low - high))
            above[at] = np.clip(excess(scale, shape, np.minimum(depth, 50)), *edges)
            self.unit[rounded] = np.maximum.reduceat(above[at], firsts)
            self.excesses, self.best[rounded] = above / self.unit[self.cell], np.nan
            pareto.fit(self.excesses, self.ends, self.rule.penalty, self.best)

    def _test_fit(self, depths: Doubles) -> Doubles:
        """Return the p-value of each fit, under which the depths are standard exponential.

        This is the likelihood ratio test against a hazard that differs between unit intervals.
        """
        d, k, shape = len(self.count), np.maximum(self.count, 1), self.best[:, 1]
        last = np.clip(np.log(k / 3).astype(int), 2, _N_BINS - 1)
        bins = np.minimum(depths.astype(int), last[self.cell])
        counts, exposure = (
            np.bincount(self.cell * _N_BINS + bins, weights, d * _N_BINS).reshape(d, _N_BINS)
            for weights in (None, depths - bins)
        )
        exposure = exposure + self.count[:, None] - counts.cumsum(axis=1)
        ratio = np.maximum(counts, 1e-9) / np.maximum(exposure, 1e-9)
        deviance = 2 * (counts * np.log(ratio) - counts + exposure).sum(axis=1)
        deviance -= (2 * self.rule.penalty * shape * (1 + shape)) ** 2 / k  # due to the penalty
        deviance /= np.maximum(self.count_inflation - 0.5, 1)
        # A sharply bounded tail fits poorly because of the penalty, at any threshold.
        return np.where(shape < -0.4, 1, chdtrc(last - 1, np.maximum(deviance, 0)))

    def depths(self) -> Doubles:
        """Return each excess on the standard exponential scale: -log of its probability."""
        return depth_of(self.excesses / self.best[self.cell, 0], self.best[self.cell, 1])

    def largest_steps(self, count: int) -> Integers:
        """Return the steps (cell, count) of the largest exceedances in order, padded with -1."""
        size = len(self.count), max(count, self.count.max())
        values, steps = np.full(size, np.inf), np.full(size, -1)
        at = self.cell, np.arange(len(self.cell)) - self.ends[self.cell]
        values[at], steps[at] = -self.series[self.cell, self.step], self.step
        return np.take_along_axis(steps, np.argsort(values, axis=1, kind="stable")[:, :count], 1)

    def shape_influence(self) -> Doubles:
        """Return the contributions (cell, batch) to the error of each shape, up to a factor."""
        depths = self.depths()
        return self.by_batch(self.cell, self.step, depths**2 / 2 - 2 * depths + 1).astype(float)

    def set_shapes(self, shapes: Doubles) -> None:
        """Fix the shapes that are not NaN, and find the most likely scales by Newton's method."""
        shape, floor = shapes[self.cell], np.maximum(-shapes, 0)  # The largest excess is 1.
        room = np.maximum(self.best[:, 0] - floor, 0.01 * floor)  # NaN in cells without a tail
        for _ in range(12):
            below = (floor + room)[self.cell] + shape * self.excesses
            terms = (1 + shape) * self.excesses / below
            slope = room * np.maximum(self.by_cell(terms / below), 1e-300)
            room *= np.exp(np.clip((self.by_cell(terms) - self.count) / slope, -1, 1))
        fixed = ~np.isnan(shapes)
        self.best[fixed] = np.column_stack([floor + room, shapes])[fixed]

    def inflation_of_counts(self, cell: Integers, step: Integers) -> Doubles:
        """Return the variance of the number of exceedances, relative to independent steps."""
        counts = self.by_batch(cell, step)
        share = counts.sum(axis=1) / np.maximum(self.valid, 1)
        expected = share[:, None] * self.batch_sizes
        return _inflation(counts - expected, self.valid * share * (1 - share))

    def by_cell(self, values: Doubles) -> Doubles:
        """Add up a value of each exceedance."""
        return np.bincount(self.cell, values, len(self.series)).astype(float)

    def by_batch(
        self,
        cell: Integers,
        step: Integers,
        values: Doubles | None = None,
        batches: Integers | None = None,
    ) -> NDArray:
        """Count some steps, or add up their values, as (cell, batch). The default is the rule's."""
        batches = self.rule.batches if batches is None else batches
        d, m = len(self.series), batches.max() + 1
        return np.bincount(cell * m + batches[step], values, d * m).reshape(d, m)


def _inflation(sums: Doubles, independent: Doubles) -> Doubles:
    """Return a total's variance, from centred sums (cell, batch), over ``independent``; >= 1."""
    m = sums.shape[1]
    between = (sums**2).sum(axis=1) * m / max(m - 1, 1)
    return np.maximum(between / np.maximum(independent, 1e-9), 1)


_DRIZZLE = 0.01  # Values under this share of the fifth largest may be drizzle or rounding noise.
_EQUAL = 1e-3  # Values that differ by less than this share of a typical excess are tied.
_HARMLESS = 0.5  # the bias, in standard errors, below which rounding is ignored


def wet_counts(ordered: Floats, valid: Integers) -> Integers:
    """Count the values above each cell's minimum, such as 0 mm.

    If most of them are tiny compared with the largest values, the tiny ones do not count. A very
    heavy tail looks similar, but has many more values between tiny and large.
    """
    lowest, high = ordered[:, 0], ordered[np.arange(len(valid)), np.maximum(valid - 5, 0)]
    above, wet, large = (
        valid - _places(ordered, lowest + share * (high - lowest))
        for share in (0, _DRIZZLE, 10 * _DRIZZLE)
    )
    return np.maximum(np.where((2 * wet < above) & (wet < 5 * large), wet, above), 0)


def automatic_share(valid: Integers, wet: Integers) -> Doubles:
    """Return the share of each cell's values with which the search for a threshold starts."""
    # The share falls as the record grows, so that the bias shrinks with the sampling error.
    count = np.minimum(3 * np.sqrt(valid), np.maximum(wet / 3, 1.5 * MIN_EXCESSES))
    return count / np.maximum(valid, 1)


def above_drizzle(ordered: Floats, valid: Integers, wet: Integers, threshold: Doubles) -> Doubles:
    """Raise the thresholds that lie among the dry values to the largest of these."""
    return np.maximum(threshold, ordered[np.arange(len(valid)), np.maximum(valid - wet - 1, 0)])


def between_values(ordered: Floats, valid: Integers, threshold: Doubles) -> tuple[Doubles, Doubles]:
    """Move the thresholds of coarsely rounded cells to the nearest boundary of the rounding.

    Also return the resolution of each cell's values, or 0 if its rounding is harmless. A threshold
    on a recorded value would make every excess too large by half the resolution.
    """
    threshold, resolution = threshold.copy(), np.zeros(len(valid))
    first = np.minimum(_places(ordered, threshold), np.maximum(valid - 1, 0))
    count, cells = valid - first, np.arange(len(valid))
    tolerance = _EQUAL * (ordered[cells, first + count // 2 - (valid == 1)] - threshold)
    nearby = first + np.sqrt(count).astype(int) // 3 * (count > 3)
    tied = ordered[cells, nearby] - ordered[cells, first] <= tolerance
    for j in np.flatnonzero(tied & (count >= 3)):
        values = ordered[j, : valid[j]].astype(float)
        threshold[j], resolution[j] = _boundary(values, first[j], threshold[j], tolerance[j])
    return threshold, resolution


def _boundary(values: Doubles, first: int, threshold: float, tied: float) -> tuple[float, float]:
    """Return one cell's new threshold and its resolution. ``values[first:]`` are exceedances."""
    start = values.searchsorted(values[first - 1] - tied)  # of the ties just below the threshold
    gaps = np.diff(values[start:])
    gaps, count = np.sort(gaps[gaps > tied][:5]), len(values) - first
    if not len(gaps) or (np.diff(values[first:]) > tied).sum() > count / 2:
        return threshold, 0.0
    resolution = gaps[(len(gaps) - 1) // 2]
    if resolution / 2 < _HARMLESS * (values[first:].mean() - threshold) / np.sqrt(count):
        return threshold, 0.0
    # Include those ties if they are few, or if the tail would otherwise hardly have a shape.
    included = start > 0 and (len(gaps) < 4 or first - start < count / 2)
    if not included and values[first] - values[first - 1] <= tied:
        first = min(values.searchsorted(values[first] + tied, "right"), len(values) - 1)
    first = start if included else first
    return max(values[first] - resolution / 2, (values[first - 1] + values[first]) / 2), resolution


def _places(ordered: Floats, levels: Floats) -> Integers:
    """Return the number of each cell's values that do not exceed its level."""
    bars = rounded_down(levels, ordered)
    return np.array(
        [row.searchsorted(bar, "right") for row, bar in zip(ordered, bars, strict=True)]
    )


def rounded_down(levels: Floats, like: Floats) -> Floats:
    """Round levels down to the type of an array, for an exact and fast comparison."""
    bars = levels.astype(like.dtype)
    return np.where(bars > levels, np.nextafter(bars, -np.inf), bars)
