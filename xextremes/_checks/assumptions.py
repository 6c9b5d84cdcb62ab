"""Checks of two assumptions about extremes: that they come singly, and at a steady rate.

The functions take plain arrays. The last axis runs along one series, and other axes are kept.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from xextremes._common.arrays import Doubles, Flags, divide

LOW_EXTREMAL_INDEX = 0.5  # Below this, time steps count the episodes more than twice.
_CHANCE = 0.03  # the share of independent extremes that fall into the run of an earlier one
_MIN_BATCHES = 8  # in a test for a trend
_CROWDED = 0.5  # the share of the extremes in one third of the record that matters
_SIGNIFICANT = 0.001


def extremal_index(ticks: NDArray, members: NDArray, rate: float | Doubles) -> Doubles:
    """Estimate the extremal index: 1 over the mean number of extreme time steps in an episode.

    ``ticks`` and ``members`` are those of the clock at the extreme steps, in any order, and
    ``rate`` is the share of all steps that they make up. This is the runs estimator, corrected
    for extremes that are neighbours by chance. Unlike estimators that use the long intervals
    between extremes, it does not mistake a season or a trend for persistence.
    """
    gap = np.maximum(np.rint(_CHANCE / np.asarray(rate)), 1)
    apart = np.ptp(ticks) + 2 * gap.max()  # No run continues in another ensemble member.
    intervals = np.diff(np.sort(ticks + apart * members, axis=-1), axis=-1)
    runs = 1 + (intervals > gap[..., None]).sum(axis=-1)
    by_chance = np.maximum(1 - rate, 1e-9) ** gap
    return np.minimum(runs / ticks.shape[-1] / by_chance, 1)


class RateTrend(NamedTuple):
    """The shares of the extremes in the first and last third of a record, and a p-value.

    The shares allow for missing values: without a trend, each is about 1/3.
    """

    first: Doubles
    last: Doubles
    p_value: Doubles

    @property
    def matters(self) -> Flags:
        """Whether the trend is both significant and large enough to change an answer."""
        return (np.maximum(self.first, self.last) >= _CROWDED) & (self.p_value < _SIGNIFICANT)


def trend(counts: NDArray, steps: NDArray) -> RateTrend:
    """Test for a trend, given the extremes and the valid steps in each of `trend_batches`.

    The test is a weighted regression of the square root of each batch's rate on time. Its error
    comes from the scatter of the batches, so it allows for persistence. With fewer than 8 batches,
    the p-value is 1.
    """
    counts, steps = np.broadcast_arrays(np.asarray(counts, float), np.asarray(steps, float))

    def total(values: NDArray) -> Doubles:
        return values.sum(axis=-1, keepdims=True)

    weights = steps / np.maximum(total(steps), 1)
    rates, ends = counts / np.maximum(steps, 1), weights.cumsum(axis=-1)
    mean = np.maximum(total(weights * rates), 1e-300)
    first = total(np.clip(1 / 3 - (ends - weights), 0, weights) * rates) / mean
    last = total(np.clip(ends - 2 / 3, 0, weights) * rates) / mean

    line = fit_line(np.arange(counts.shape[-1]), np.sqrt(rates / mean), steps)
    n_batches = np.count_nonzero(steps, axis=-1)
    freedom = np.maximum(n_batches - 2, 1)
    # The scatter is at least that of Poisson counts, whose square roots have the variance 1/4.
    scatter = np.maximum(line.scatter / freedom, 0.25 / np.maximum(counts.sum(axis=-1), 1))
    p_value = 2 * stdtr(freedom, -np.abs(line.slope) * np.sqrt(line.spread / scatter))
    return RateTrend(first[..., 0], last[..., 0], np.where(n_batches < _MIN_BATCHES, 1, p_value))


class Line(NamedTuple):
    """A straight line through the mean ``x`` and ``y``, and the two mean squares about it.

    ``spread`` is that of x, and ``scatter`` that of the residuals.
    """

    x: Doubles
    y: Doubles
    slope: Doubles
    spread: Doubles
    scatter: Doubles


def fit_line(x: NDArray, y: NDArray, weights: NDArray) -> Line:
    """Fit y to x by weighted least squares. Values of weight 0 must be finite too."""
    weights = divide(weights, weights.sum(axis=-1, keepdims=True), 0)

    def mean(values: NDArray) -> Doubles:
        return (weights * values).sum(axis=-1)

    dx, dy = x - mean(x)[..., None], y - mean(y)[..., None]
    spread = mean(dx**2)
    slope = divide(mean(dx * dy), spread, 0)
    return Line(mean(x), mean(y), slope, spread, mean((dy - slope[..., None] * dx) ** 2))
