"""Calendar periods such as years and seasons, and what the spacing of some times says about them.

The functions take plain arrays, and the `Clock` applies them to a record.
"""

import math
import re
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xextremes._common.arguments import shown
from xextremes._common.arrays import Doubles, Integers
from xextremes._time.dates import (
    add_seconds,
    decimal_years,
    month_numbers,
    month_starts,
    seconds_between,
)

MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_IN_MONTHS = re.compile(rf"([1-9]\d*)?([YAQM])([SE]?)(?:-({'|'.join(MONTHS)}))?")
_IN_DAYS = re.compile(r"([1-9]\d*)?([WDh])")
_HOURS = {"h": 1, "D": 24, "W": 168}
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}


def calendar_periods(dates: NDArray, freq: str, name: str = "freq") -> tuple[Integers, NDArray]:
    """Return the index of each date's calendar period, and the start of each period.

    All periods from the first date to the last are included, so some may be empty.
    """
    if isinstance(freq, str) and (match := _IN_MONTHS.fullmatch(freq)):
        count, unit, side, anchor = match.groups()
        base = {"M": 1, "Q": 3}.get(unit, 12)
        # As in pandas, "YS-DEC" starts with December, and "YE-NOV" ends with November.
        phase = MONTHS.index(anchor) + (side != "S") if anchor else 0
        months, length = month_numbers(dates), base * int(count or 1)
        first = months.min() - (months.min() - phase) % base
        numbers = np.arange(first, months.max() + 1, length)
        if dates.dtype.kind == "M":
            return (months - first) // length, month_starts(numbers, "").astype(dates.dtype)
        kind = type(dates[0])
        starts = [kind(n // 12, n % 12 + 1, 1) for n in numbers.tolist()]
        return (months - first) // length, np.array(starts, object)
    if isinstance(freq, str) and (match := _IN_DAYS.fullmatch(freq)):
        return _fixed_periods(dates, int(match[1] or 1), match[2])
    raise ValueError(
        f'{name} must be a calendar period such as "YS", "YS-DEC", "QS-DEC", "MS" or "10D", '
        f"not {shown(freq)}"
    )


def period_limits(dates: NDArray, freq: str) -> Doubles:
    """Return the start and the end (2, period) of the `calendar_periods`, as decimal years."""
    starts = calendar_periods(dates, freq)[1]
    if match := _IN_MONTHS.fullmatch(freq):
        length = {"M": 1, "Q": 3}.get(match[2], 12) * int(match[1] or 1)
        return (month_numbers(starts) + np.array([[0], [length]])) / 12
    seconds = np.full(len(starts), 3600 * _HOURS[freq[-1]] * int(freq[:-1] or 1))
    return np.array([decimal_years(starts), decimal_years(add_seconds(starts, seconds))])


def _fixed_periods(dates: NDArray, count: int, unit: str) -> tuple[Integers, NDArray]:
    length = timedelta(hours=count * _HOURS[unit])
    earliest = pd.Timestamp(dates.min()) if dates.dtype.kind == "M" else dates.min()
    origin = earliest.replace(hour=0, minute=0, second=0, microsecond=0)
    if unit == "W":  # Weeks start on Mondays.
        origin -= timedelta(days=origin.timetuple().tm_wday)
    origin += (earliest - origin) // length * length
    elapsed = seconds_between(np.array(origin, dates.dtype)[()], dates)
    index = (elapsed // length.total_seconds()).astype(np.int64)
    return index, np.array([origin + i * length for i in range(index.max() + 1)], dates.dtype)


def year_start(months: Integers) -> int:
    """Return the month (0 is January) that follows the longest season without these `months`."""
    present = np.unique(months % 12)
    return int(present[np.diff(present, prepend=present[-1] - 12).argmax()])


def split_years(months: Integers, start: int, join_ends: bool = False) -> Integers:
    """Number the years of some `month_numbers` from 0. A year begins with the month ``start``.

    With ``join_ends``, partial years at the two ends are one year, if they share no month.
    """
    year, month = np.divmod(months - start, 12)
    year -= year.min()
    if join_ends and month[last := year == year.max()].max() < month[year == 0].min():
        year[last] = 0
    return year


def count_years(months: Integers) -> int:
    """Count the years that contain these `month_numbers`, for the start that gives the fewest."""
    if not len(months):
        return 0
    return min(len(np.unique(split_years(months, start))) for start in range(12))


def step_intervals(years: Doubles, opening: int | None = None) -> Doubles:
    """Infer the start and the end (2, step) of the periods that some decimal years stand for.

    The first day of a month labels the period that starts there, the last day the period that ends
    there, and any other day the period around it. A yearly label that `is_mid_year` stands for its
    calendar year, unless years are known to begin in that ``opening`` month.
    """
    distinct, place = np.unique(years, return_inverse=True)
    gaps = np.diff(distinct)
    spacing = float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 1.0
    months = np.floor(12 * distinct + 0.01)  # Decimal years may be rounded.
    within, count = 12 * distinct - months, round(12 * spacing)
    is_first, is_last = within.max() < 0.03, within.min() > 0.96
    is_opening = (months + is_last) % 12 == opening
    length = count / 12
    if spacing < 0.9 / 12:
        starts, length = distinct, 1.15 * spacing  # A day of February is 31 / 28 of one of March.
    elif spacing > 0.9 and not (is_first or is_last):
        starts, length = np.floor(months / 12), max(1, round(spacing))
    elif spacing > 0.9 and is_mid_year(distinct) and not is_opening.all():
        starts = np.floor(months / 12)
    else:
        starts = (months - (0 if is_first else count - 1 if is_last else (count - 1) // 2)) / 12
    following = np.r_[starts, np.inf][np.searchsorted(starts, starts, "right")]
    return np.array([starts, np.minimum(starts + length, following)])[:, place]


def from_bounds(years: Doubles, bounds: Doubles) -> Doubles | None:
    """Return the periods of some times from their bounds, or None if these do not fit the times."""
    starts, ends = bounds
    if not ((starts - 0.01 < years) & (years < ends + 0.01)).all() or np.median(ends - starts) <= 0:
        return None
    if usual_interval(years) > 0.9 > np.median(ends - starts):  # A season stands for its year.
        starts = np.floor(starts) + 0.5 * (ends > np.floor(starts) + 1.01)
        return np.array([starts, starts + 1])
    months = np.rint(12 * bounds)  # Bounds of months may end with the start of their last day.
    are_months = abs(12 * bounds - months).max() < 0.04 and (months[1] > months[0]).all()
    return months / 12 if are_months else bounds


def is_mid_year(years: Doubles) -> bool:
    """Return whether these are all 1 June, 30 June or 1 July, which may or may not begin a year."""
    months = 12 * (years % 1)
    return bool(((abs(months - 5.01) < 0.02) | (abs(months - 5.995) < 0.035)).all())


def year_length(dates: NDArray | None) -> float:
    """Return the mean length of a year in the calendar of these dates, in seconds."""
    calendar = "" if dates is None else getattr(dates[0], "calendar", "")
    return 86400 * _DAYS_A_YEAR.get(calendar, 365.25)


def steps_in_year(times: Doubles, year: float, repeats: float) -> float:
    """Return the number of steps per year, from sorted times that each have ``repeats`` steps.

    In a regular record, a season that is absent in every year lowers the number, but absent years
    do not. For a catalogue of events, with irregular times or only years, it is the annual mean.
    """
    intervals, years = np.diff(times), np.ptp(times) / year
    usual, total = np.median(intervals), repeats * len(times)
    if repeats > 1 and abs(usual / year - 1) < 0.01:
        return total / (round(years) + 1)
    segments = np.split(times, 1 + np.flatnonzero(intervals > max(year, 1.5 * usual)))
    counts = np.concatenate([_steps_in_next_year(segment, year) for segment in segments])
    if not len(counts) and len(segments) > 1:  # Each segment is one season or one whole year.
        return repeats * float(np.median([len(segment) for segment in segments]))
    # Ignore years with a long gap, but average over small differences (leap days, holidays).
    typical = np.quantile(counts, 0.5, method="higher") if len(counts) else 0
    steady = np.abs(counts - typical) <= 0.1 * typical
    regular = steady if len(counts) > len(times) / 4 else np.abs(intervals - usual) <= 0.1 * usual
    if years > 3 and regular.mean() < 0.5:
        return total / math.ceil(years)
    estimate = repeats * (
        counts[steady].mean() if len(counts) else year / intervals[intervals <= 7 * usual].mean()
    )
    return float(
        round(estimate)
        if abs(estimate - round(estimate)) < min(0.02, 0.002 * estimate)
        else estimate
    )


def periods_per_year(starts: Doubles) -> float:
    """Return the number of periods in a year, from the decimal years at which they start."""
    distinct = np.unique(starts)
    if len(distinct) < 2:
        return 1.0
    gap = float(np.quantile(np.diff(distinct), 0.25))
    if gap < 0.9:
        return steps_in_year(distinct, 1.0, 1.0)
    return 1 / (round(gap) if abs(gap - round(gap)) < 0.03 else gap)


def _steps_in_next_year(times: Doubles, year: float) -> Doubles:
    """Return the number of steps in the year after each time, where the record covers that year."""
    order = np.arange(len(times))
    return (np.interp(times + year, times, order) - order)[times + year <= times[-1]]


DAY = 86400
_MIN_RUN = 4  # equal intervals in a row that show a sampling interval, as from Monday to Friday
_MIN_INTERVALS = 12
_MIN_SHARE = 0.05  # of the time or of the steps


class Stretch(NamedTuple):
    """A sampling interval, and the first time at which it is used."""

    interval: float
    start: float


def sampling_intervals(times: Doubles) -> list[Stretch]:
    """Return the sampling intervals that each hold for a good part of the record, in order.

    Irregular times, as in a table of floods, have none. Gaps between seasons are no interval.
    """
    distinct = np.unique(times)
    intervals = np.diff(distinct)
    if len(intervals) < 2 * _MIN_INTERVALS:
        return []
    runs = np.r_[0, np.cumsum(np.abs(np.diff(np.log(intervals))) > 0.15)]  # Months differ by 10 %.
    regular = np.flatnonzero(np.bincount(runs)[runs] >= _MIN_RUN)
    if len(regular) < len(intervals) / 2:
        return []
    regular = regular[np.argsort(intervals[regular], kind="stable")]
    classes = np.split(regular, 1 + np.flatnonzero(np.diff(np.log(intervals[regular])) > 0.3))
    found = [
        Stretch(float(np.median(intervals[at])), float(distinct[at.min()]))
        for at in classes
        if len(at) >= _MIN_INTERVALS
        and max(len(at) / len(regular), intervals[at].sum() / intervals[regular].sum())
        >= _MIN_SHARE
    ]
    return sorted(found, key=lambda stretch: stretch.start)


def usual_interval(times: Doubles) -> float:
    """Return the median interval between distinct times, or NaN if there is only one time."""
    intervals = np.diff(np.unique(times))
    return float(np.median(intervals)) if len(intervals) else np.nan


def has_repeated_stretch(times: Doubles) -> bool:
    """Return whether some stretches of time occur more often than the rest of the record.

    That is not so for ensemble members, which all repeat alike, or for a table of events, in which
    the number of rows changes from one time to the next.
    """
    counts = np.unique(times, return_counts=True)[1]
    return bool(0 < np.count_nonzero(np.diff(counts)) <= np.sum(counts > counts.min()) / 5)


def interleaved(coarse: Doubles, fine: Doubles) -> Integers:
    """Return the positions of the ``coarse`` times that have a ``fine`` one in their step."""
    reach = 0.51 * usual_interval(coarse)
    return np.flatnonzero(fine.searchsorted(coarse + reach) > fine.searchsorted(coarse - reach))


def in_words(seconds: float) -> str:
    """Describe an interval, such as "3 hours"."""
    count, unit = _in_units(seconds)
    return f"{count} {unit}{'s' * (count != 1)}"


def as_frequency(seconds: float) -> str:
    """Return an interval in the form that ``resample`` takes, such as "3h"."""
    count, unit = _in_units(seconds)
    codes = {"year": "YS", "month": "MS", "day": "D", "hour": "h", "minute": "min", "second": "s"}
    return f"{count}{codes[unit]}"


def _in_units(seconds: float) -> tuple[int, str]:
    sizes = {"year": 365 * DAY, "month": 30.4 * DAY, "day": DAY, "hour": 3600, "minute": 60}
    for unit, size in sizes.items():
        count = round(seconds / size)
        if count and abs(seconds / size - count) < 0.05:
            return count, unit
    return max(1, round(seconds)), "second"
