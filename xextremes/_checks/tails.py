"""Warnings about fitted tails. Each is given only if the answer is materially affected."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from xextremes._checks import assumptions
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.report import AssumptionWarning, DataWarning, UsageWarning, warn
from xextremes._grid.cells import Cells
from xextremes._record.missing import looks_like_code
from xextremes._time.clock import Clock

# A structured array with one item for each cell. Values have the sign that makes extremes large.
CellTails = NDArray[np.void]

_MAX_MISSING = 1 / 3  # With less, a return period is wrong by a factor of 1.5 at worst.
_FEWER_READINGS = 0.8  # a cell's steps per year, relative to those of the whole data
_ABSURD = 10  # a level's excess over the threshold, relative to the largest observed excess
_DOUBTFUL = 0.1  # the p-value of a fit that counts against it, if many cells have one
_REJECTED = 1e-4  # the p-value of a fit that no higher threshold could repair
_FAR, _HEAVY = 5, 0.15  # An outlier has 5 times the next excess, and is rare at this shape too.
_VERY_LOW_INDEX = 0.3


def check_tails(
    cells: Cells, tails: CellTails, clock: Clock, fewest: int, pools: Integers | None, outcome: str
) -> None:
    """Raise if no cell has a fitted tail, and warn of all that makes the fits unreliable.

    ``clock`` has the steps of the season. A tail needs ``fewest`` values, and ``outcome`` describes
    cells without one.
    """
    problem = f"fewer than {fewest} values beyond the threshold"
    remedy = "lower quantile, use a longer record, or check tail (ties such as 0 mm have none)"
    fitted = tails["rate"] > 0
    if not fitted.any():
        raise ValueError(f"every cell is missing, constant or has {problem}; {remedy}")
    if (short := tails["varies"] & ~fitted).any():
        warn(f"{cells.some(short, 'have')} {problem}, so {outcome}; {remedy}", DataWarning)
    if pools is not None and np.bincount(pools[fitted & (pools >= 0)]).max(initial=0) < 2:
        what = "pool=True" if len(set(pools)) <= len(cells.names) else "pooling in groups"
        warn(
            f"{what} has no effect, because it pools the cells of each variable or group, and each "
            'has one; join variables of the same quantity with to_dataarray("station")',
            UsageWarning,
        )
    _warn_about_outliers(cells, tails)
    _warn_about_readings(cells, tails, clock)
    _warn_about_fit(cells, tails, fewest)
    _warn_about_trend(cells, tails)


def own_shares(tails: CellTails, clock: Clock) -> Doubles:
    """Return the share of the clock's steps at which each cell is normally read."""
    share = tails["year"] / (clock.steps_per_year or tails["year"])
    return np.where(share < 0.95, share, 1)


def _warn_about_outliers(cells: Cells, tails: CellTails) -> None:
    first, second = tails["observed"][:, :2].T - tails["threshold"]
    # Under a Pareto tail, the largest excess is r times the next with the probability r^(-1/shape).
    surprise = (np.log(first) - np.log(second)) / np.maximum(tails["shape"], _HEAVY)
    is_code = looks_like_code(tails["observed"][:, 0])
    lone = (first / _FAR > second) & (is_code | (surprise > np.log(100 * len(tails))))
    if lone.any():
        value, following = (tails["sign"][:, None] * tails["observed"])[lone][0, :2]
        warn(
            f"{cells.some(lone, 'have')} one value far beyond all others, which distorts the "
            f"levels: {value:.6g}, where the next is {following:.4g}; if it is an error or a code "
            "for a missing value, mask it with where()",
            DataWarning,
        )


def _warn_about_readings(cells: Cells, tails: CellTails, clock: Clock) -> None:
    share, varies = own_shares(tails, clock), tails["varies"]
    if (seldom := varies & (share < _FEWER_READINGS)).any():
        warn(
            f"{cells.some(seldom, 'are')} read less often or in one season only: "
            f"that one has {tails['year'][seldom][0]:.0f} of the {clock.steps_per_year:.0f} steps "
            "of a year. Their years count their own readings, so their levels are not comparable "
            "with the others; select a common season, or use a common interval, as with "
            'resample(time="1D").first()',
            DataWarning,
        )
    missing = 1 - tails["valid"][varies].sum() / (share[varies].sum() * len(clock.ticks))
    if missing > _MAX_MISSING:
        warn(
            f"{missing:.0%} of the values are missing, and return periods assume that they are "
            "like the other values; if they are not extreme, such as dry days that were masked, "
            "fill them with fillna, or the levels will be too extreme",
            DataWarning,
        )


def _warn_about_fit(cells: Cells, tails: CellTails, fewest: int) -> None:
    count = np.maximum(tails["rate"] * tails["valid"], 1)
    level, largest = tails["level"].max(axis=1), tails["observed"][:, 0]
    far = level - tails["threshold"] > _ABSURD * (largest - tails["threshold"])
    # A true heavy tail goes far beyond the record too, so a second sign of trouble is needed.
    nearly_dry, no_mean = tails["wet"] < 0.05 * tails["valid"], tails["shape"] > 1 + 6 / count**0.5
    if (absurd := far & (nearly_dry | no_mean | (tails["p_value"] < 0.01))).any():
        one, sign = np.flatnonzero(absurd)[0], tails["sign"][absurd][0]
        warn(
            f"{cells.some(absurd, 'have')} an implausible tail: that one has the shape "
            f"{tails['shape'][one]:.2f} and a level of {sign * level[one]:.4g}, but its most "
            f"extreme value is {sign * largest[one]:.4g}; check for outliers, set drizzle to 0, "
            "or use a higher quantile or penalty, or pool=True",
            AssumptionWarning,
        )
    poor = np.zeros(len(tails), bool)
    for part in _by_variable(cells, tails):
        # Single cells fail the test by chance, and many mixed cells pass it, so judge them all.
        doubtful, n = part & (tails["first_p_value"] < _DOUBTFUL), part.sum()
        if doubtful.sum() >= n / 4 and bdtrc(doubtful.sum() - 1, n, _DOUBTFUL) < _REJECTED:
            poor |= doubtful
        poor |= part & (tails["p_value"] < _REJECTED / n)
    if (poor & ~absurd).any():
        higher = 1 - np.median(3 * fewest / tails["valid"][poor])
        warn(
            f"a generalised Pareto tail fits poorly in {cells.some(poor)} as when a rare "
            "kind of storm is mixed with a common one. High levels may be too low; compare with a "
            f"higher threshold, such as quantile={higher:.4f}, or with gev(), or fit each kind "
            "separately",
            AssumptionWarning,
        )


def _warn_about_trend(cells: Cells, tails: CellTails) -> None:
    counts, steps = tails["batch_counts"], tails["batch_steps"]
    each = assumptions.trend(counts, steps)
    for part in _by_variable(cells, tails):
        whole = assumptions.trend(counts[part].sum(axis=0), steps[part].sum(axis=0))
        found = part & each.matters
        if not (whole.matters or found.sum() >= 0.1 * part.sum()):
            continue
        one = np.where(
            found if found.any() else part, np.maximum(each.first, each.last), 0
        ).argmax()
        shown = whole if whole.matters else assumptions.RateTrend(*(values[one] for values in each))
        where = "over all cells" if whole.matters else f"in {found.sum():,} of {part.sum():,} cells"
        warn(
            f"the extremes have a trend {where}, and most at {cells.name(int(one))}: "
            f"{max(shown.first, shown.last):.0%} of them lie in the "
            f"{'last' if shown.last > shown.first else 'first'} third of the record, so the "
            "levels do not describe today's climate; remove the trend with detrend(), or model "
            "it with gev()",
            AssumptionWarning,
        )
        return


def warn_about_persistence(cells: Cells, tails: CellTails, consequence: str) -> None:
    """Warn if extremes come in long episodes, whose time steps are all counted."""
    index = tails["extremal_index"]
    for part in _by_variable(cells, tails):
        low, n = part & (index < assumptions.LOW_EXTREMAL_INDEX), part.sum()
        if low.sum() >= n / 2 or (index[part] < _VERY_LOW_INDEX).sum() >= 0.05 * n:
            typical = np.median(index[low])
            warn(
                f"the extremes of {cells.some(low)} come in episodes of about "
                f"{1 / typical:.1f} time steps (an extremal index of {typical:.2f}), and each step "
                f"is counted, so {consequence}",
                AssumptionWarning,
            )
            return


def warn_about_numbers(numbers: Sequence[float], clock: Clock) -> None:
    """Warn if periods that count time steps were probably meant as years."""
    year = clock.steps_per_year
    if not numbers or not year or year < 1.5 or abs(min(numbers) / year % 1 - 0.5) > 0.499:
        return
    if min(numbers) <= np.clip(0.9 * year, 100, 1000):
        warn(
            f"a number in periods counts time steps, so {max(numbers):g} is "
            f'{max(numbers) / year:.3g} years; for years, give "{max(numbers):g}Y", as in '
            '["10Y", "100Y"], and for days, a duration such as "100D"',
            UsageWarning,
        )


def _by_variable(cells: Cells, tails: CellTails) -> Iterator[Flags]:
    """Yield the mask of each variable's cells that have a tail, if there are any."""
    positions = np.arange(len(tails))
    for start, end in pairwise(cells.starts):
        if (part := (tails["rate"] > 0) & (start <= positions) & (positions < end)).any():
            yield part
