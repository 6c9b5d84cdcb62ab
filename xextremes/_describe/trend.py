"""A log-linear trend in the rate of events, with years as the independent units.

The rate is s(month) exp(b x). Each calendar month has its own factor s, so incomplete years cause
no bias. The test is the Poisson score test, corrected for the overdispersion between years. The
confidence interval contains the slopes that this test does not reject.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from xextremes._common.arrays import Doubles, Integers
from xextremes._time.periods import count_years, split_years

MIN_YEARS = 3
_MAX_SLOPE = 16.0  # per standard deviation of x; a steeper slope counts as infinite


class Trend(NamedTuple):
    """The slope of the log rate, its confidence interval, and the p-value for a slope of 0."""

    trend: float = np.nan
    trend_lower: float = np.nan
    trend_upper: float = np.nan
    p_value: float = np.nan


@dataclass(frozen=True)
class MonthlyCounts:
    """Event counts in parts of a record. Each part lies in one ``month`` (see `month_numbers`)."""

    count: Doubles
    exposure: Doubles
    x: Doubles
    month: Integers

    def expected(self, slope: float) -> Doubles:
        """Return the fitted counts for this slope."""
        rate = self.exposure * np.exp(np.clip(slope * self._centred_x(self.exposure), -300, 300))
        return rate / self._by_month(rate) * self._by_month(self.count)

    def trend(self, level: float) -> Trend:
        """Estimate the trend. It is NaN without events, or if x does not differ between years."""
        # Months without events do not affect the slope.
        informative = self._by_month(self.count) > 0
        years = count_years(self.month[informative])
        if years < MIN_YEARS:
            return Trend()
        if (scale := self._centred_x(self.exposure)[informative].std()) <= 1e-12 * np.abs(
            self.x
        ).max():
            return Trend()
        count, exposure, x = (v[informative] for v in (self.count, self.exposure, self.x / scale))
        scaled = MonthlyCounts(count, exposure, x, self.month[informative])
        slope, lower, upper, p_value = scaled._infer(years - 2, level)
        return Trend(slope / scale, lower / scale, upper / scale, p_value)

    def _infer(self, dof: int, level: float) -> Trend:
        z, dispersion = self._z(0.0), cache(self._dispersion)
        slope = _first_root(self._z, 0.0, 1 if z > 0 else -1) if abs(z) > 1e-9 else 0.0
        limit = special.stdtrit(dof, (1 + level) / 2)

        def t(candidate: float) -> float:
            # Estimate the dispersion at a slope between 0 and the estimate. Outside that range,
            # the lack of fit of a wrong slope would inflate it.
            noise = dispersion(np.clip(candidate, min(0, slope), max(0, slope)))
            return self._z(candidate) / np.sqrt(max(1, noise * (dof + 2) / dof))

        def end(side: int) -> float:
            # Searching from 0 makes the interval consistent with the p-value.
            direction = -side if side * t(0.0) < -limit else side
            start = slope if side * slope > 0 else 0.0
            return _first_root(lambda candidate: t(candidate) + side * limit, start, direction)

        return Trend(slope, end(-1), end(1), 2 * special.stdtr(dof, -abs(t(0.0))))

    def _scores(self, slope: float) -> tuple[Doubles, Doubles, Doubles]:
        """Return the score of each part, its Poisson variance, and its expected count."""
        expected = self.expected(slope)
        x = self._centred_x(expected)
        return x * (self.count - expected), np.maximum(x**2 * expected, 1e-200), expected

    def _z(self, slope: float) -> float:
        scores, variances, _ = self._scores(slope)
        return float(scores.sum() / np.sqrt(variances.sum()))

    def _dispersion(self, slope: float) -> float:
        """Return the ratio of the yearly scores' variance to Poisson's, weighted by events."""
        scores, variances, expected = self._scores(slope)
        residuals = scores - variances * scores.sum() / variances.sum()

        def between_years(year: Integers) -> float:
            residual, variance, weight = (
                np.bincount(year, values) for values in (residuals, variances, expected)
            )
            return float(residual**2 / np.maximum(variance, 1e-200) @ weight / weight.sum())

        # Events may cluster by calendar year or by winter, so use the largest of four year starts.
        return max(between_years(split_years(self.month, start)) for start in (0, 3, 6, 9))

    def _centred_x(self, weights: Doubles) -> Doubles:
        """Return x minus its weighted mean in the same calendar month."""
        return self.x - self._by_month(weights * self.x) / self._by_month(weights)

    def _by_month(self, values: Doubles) -> Doubles:
        """Return, for each part, the sum over all parts in the same calendar month."""
        return np.bincount(self.month % 12, values).astype(float)[self.month % 12]


def holm(p_values: Doubles) -> Doubles:
    """Correct p-values for their number by Holm's method, which allows any dependence."""
    order = np.argsort(p_values)  # NaN comes last, and is no test.
    factors = np.isfinite(p_values).sum() - np.arange(len(order))
    return np.maximum.accumulate(factors * p_values[order]).clip(max=1)[np.argsort(order)]


def _first_root(function: Callable[[float], float], start: float, direction: int) -> float:
    """Search upward (+1) or downward (-1) for a root. Return ±inf beyond `_MAX_SLOPE`."""
    step = 0.05
    while abs(start) < _MAX_SLOPE:
        stop = start + direction * step
        # Ignore a sign change that is only rounding error in a score that tends to 0.
        if (beyond := function(stop)) * function(start) <= 0 and abs(beyond) > 1e-6:
            return float(optimize.brentq(function, start, stop, xtol=1e-10))
        start, step = stop, 2 * step
    return direction * np.inf
