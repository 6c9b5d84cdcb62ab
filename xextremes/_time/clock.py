"""The time and the ensemble member of each time step, in any calendar."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arguments import Duration, as_duration, shown
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.attributes import attribute
from xextremes._common.report import UsageWarning, warn
from xextremes._common.threads import cached_property
from xextremes._time.axes import (
    END,
    LEVEL,
    START,
    STEP,
    episode_members,
    episode_window,
    stated_intervals,
    step_times,
    time_dim,
    year_numbers,
)
from xextremes._time.dates import (
    SECONDS,
    add_seconds,
    as_dates,
    decimal_years,
    holds_dates,
    month_numbers,
    rounded,
    seconds_between,
    time_unit,
)
from xextremes._time.periods import (
    DAY,
    calendar_periods,
    split_years,
    step_intervals,
    steps_in_year,
    usual_interval,
    year_length,
    year_start,
)

YEARS = re.compile(r"\s*(\d*\.?\d+(?:e\+?\d+)?)\s*(?:y|ys|yrs?|years?)\s*", re.I)
_NO_DATES = "give the data a time coordinate of dates"
_MIN_MASKED_SHARE = 0.05  # fewer empty steps than this are not treated as a masked season


@dataclass(frozen=True)
class Spans:
    """The time from each episode's first step to its peak, and from there to its last step.

    These times and the original time ``step`` are in seconds, if the unit of time is known.
    """

    before: Doubles
    after: Doubles
    step: float

    @property
    def lengths(self) -> Integers:
        """The number of original steps in each episode."""
        return 1 + np.rint((self.before + self.after) / self.step).astype(np.int64)

    @property
    def mean_duration(self) -> float:
        return float(self.lengths.mean() * self.step)

    def select(self, kept: Flags) -> Spans:
        return Spans(self.before[kept], self.after[kept], self.step)

    def original_steps(self) -> tuple[Integers, Doubles]:
        """Return the episode of each original step, and its time after that episode's peak."""
        lengths = self.lengths
        episode = np.repeat(np.arange(len(lengths)), lengths)
        place = np.arange(len(episode)) - (np.cumsum(lengths) - lengths)[episode]
        spacing = (self.before + self.after) / np.maximum(lengths - 1, 1)
        return episode, place * spacing[episode] - self.before[episode]

    def ticks(self, times: Doubles, members: Integers) -> Doubles:
        """Number the episodes of each member. A gap counts as the episodes that would fill it."""
        order = np.lexsort((times, members))
        starts, ends = (times - self.before)[order], (times + self.after)[order]
        is_first = np.diff(members[order], prepend=-1) != 0
        gaps = starts - np.where(is_first, starts.min(), np.roll(ends, 1) + self.step)
        skipped = np.ceil(np.maximum(gaps - self.step / 2, 0) / self.mean_duration)
        total = np.cumsum(1 + skipped)
        ticks = np.empty(len(times))
        ticks[order] = total - np.maximum.accumulate(np.where(is_first, total - skipped, 0))
        return ticks


@dataclass(frozen=True)
class Clock:
    """The time and the ensemble member of each pooled time step.

    Attributes
    ----------
    ticks
        Time in units of the usual spacing of the steps. It jumps at a gap in the time axis, such
        as between two winters. Without a time coordinate, it is the position of the step.
    seconds
        Time in seconds. None unless the times are dates or have a unit of fixed length.
    members
        The number of the ensemble member.
    dates
        The dates in local time, if the steps have dates.
    spans
        The spans of time, if the steps are episodes. The times are then those of their peaks, and
        consecutive episodes are one tick apart.
    bounds
        The `intervals` of monthly or longer steps, if the data state them or count years.
    """

    ticks: Doubles
    seconds: Doubles | None
    members: Integers
    dates: NDArray | None = None
    spans: Spans | None = None
    bounds: Doubles | None = None

    def select(self, kept: Flags) -> Clock:
        """Return the clock of some of the steps."""
        seconds, dates = (None if a is None else a[kept] for a in (self.seconds, self.dates))
        spans = self.spans and self.spans.select(kept)
        bounds = None if self.bounds is None else self.bounds[:, kept]
        return Clock(self.ticks[kept], seconds, self.members[kept], dates, spans, bounds)

    @cached_property
    def observed(self) -> tuple[Clock, Integers]:
        """The clock of the original steps of episodes, and the episode that each belongs to.

        It measures the time that was observed. Other steps are their own original steps.
        """
        if self.spans is None or self.seconds is None:
            return self, np.arange(len(self.ticks))
        episode, lag = self.spans.original_steps()
        seconds = self.seconds[episode] + lag
        ticks = np.rint((seconds - seconds.min()) / self.spans.step)
        dates = None if self.dates is None else add_seconds(self.dates[episode], lag)
        if self.spans.step > 27 * 86400:  # Months differ in length, so the lags are not exact.
            seconds = seconds.min() + ticks * self.spans.step
        return Clock(ticks, seconds, self.members[episode], dates), episode

    @property
    def spacing(self) -> float:
        """The median seconds between the original steps, or NaN if that is unknown."""
        if self.seconds is None:
            return math.nan
        return self.spans.step if self.spans else usual_interval(self.seconds)

    @cached_property
    def order(self) -> Integers:
        """The steps sorted by member, and by time within each member."""
        return np.lexsort((self.ticks, self.members))

    @cached_property
    def repeats(self) -> Integers:
        """The places in `order` whose next step has the same time and member."""
        ticks, members = self.ticks[self.order], self.members[self.order]
        return np.flatnonzero((np.diff(ticks) == 0) & (np.diff(members) == 0))

    @cached_property
    def distinct_ticks(self) -> Doubles:
        """The ticks, or the order of the steps if many share a time, as floods dated by year do."""
        if len(self.repeats) < len(self.ticks) / 4:
            return self.ticks
        return np.argsort(self.order).astype(float)

    def measure(self, name: str, length: int | pd.Timedelta) -> tuple[Doubles, float]:
        """Return the times of the steps and ``length`` in a common unit, ticks or seconds."""
        if isinstance(length, int):
            return self.ticks, float(length)
        times, seconds = self._seconds_for(name, length), length.total_seconds()
        if len(intervals := np.diff(np.unique(times))) and 0 < seconds < intervals.min():
            warn(
                f"{name} is {length}, which is less than a time step; give a number of steps, "
                'or a duration with its unit, such as "3D"',
                UsageWarning,
            )
        return times, seconds

    def periods(self, freq: str, name: str = "freq") -> tuple[Integers, NDArray]:
        """Return the index of each step's calendar period, and the start of each period."""
        if self.dates is None:
            raise ValueError(f"{name}={freq!r} needs dates, and the steps have none; {_NO_DATES}")
        return calendar_periods(self.dates, freq, name)

    @cached_property
    def months(self) -> Integers:
        """Each step's month, counted from January of the year 0. The steps need dates or years."""
        if self.dates is None:
            assert self.bounds is not None
            return np.floor(12 * self.bounds[0] + 0.01).astype(np.int64)
        return month_numbers(self.dates)

    @cached_property
    def intervals(self) -> Doubles | None:
        """The start and the end (2, step) of the time that each step stands for, as decimal years.

        They come from the bounds of the times, or else from their frequency.
        """
        if self.bounds is not None or self.dates is None:
            return self.bounds
        return step_intervals(decimal_years(self.dates))

    def years(
        self, present: Flags | None = None, start: int | None = None, join_ends: bool = False
    ) -> Integers | None:
        """Number the year of each step from 0, or return None if the length of a year is unknown.

        Ensemble members share their years. A year begins with the month ``start`` (0 is January).
        By default it begins with the season of the ``present`` steps, so that no winter of a record
        of winters is cut in two, or in January if they have every month. See also `split_years`.
        """
        if self.dates is not None or self.bounds is not None:
            months = self.months if present is None else self.months[present]
            return split_years(
                self.months, year_start(months) if start is None else start, join_ends
            )
        if self.seconds is None:
            return None
        return ((self.seconds - self.seconds.min()) // year_length(None)).astype(np.int64)

    def quiet_month(self, activity: NDArray) -> int:
        """Return the month at whose start the steps have the least ``activity``, such as events.

        Years that begin then do not cut the season of the extremes in two.
        """
        total = np.bincount(self.months % 12, activity, 12)
        before = np.roll(total, 1)
        # The months on both sides count, and the next two break ties.
        return int(np.argmin(2 * (before + total) + np.roll(before, 1) + np.roll(total, -1)))

    def in_season(self, present: Flags) -> Clock:
        """Return the clock of the `season`, as if the other steps were not on the time axis."""
        return self if (kept := self.season(present)).all() else self.select(kept)

    def season(self, present: Flags) -> Flags:
        """Return the steps, less the days of the year, weekdays or hours that never have data."""
        if self.dates is None or not 0 < present.mean() < 1 - _MIN_MASKED_SHARE:
            return np.ones(len(present), bool)
        original, step = self.observed
        assert original.seconds is not None
        parts = xr.DataArray(original.dates).dt
        usual = np.ones(len(step), bool)
        for phase in (32 * parts.month + parts.day, original.seconds % (7 * 86400)):
            usual &= np.isin(phase, np.asarray(phase)[present[step]])
        kept = 2 * np.bincount(step, usual) > np.bincount(step)
        return kept | (kept.mean() > 1 - _MIN_MASKED_SHARE)

    @cached_property
    def steps_per_year(self) -> float | None:
        """The number of steps per year and member (about 90 for winter days), if it is known."""
        if self.seconds is None or not np.ptp(self.seconds):
            return None
        if self.spans is not None:
            original, episode = replace(self, dates=None).observed
            year = year_length(self.dates) / self.spans.step
            if not _are_whole_years(np.unique(original.ticks), year):
                year = replace(original, dates=self.dates).steps_per_year or year
            return year * len(self.ticks) / len(episode)
        return steps_in_year(np.unique(self.seconds), year_length(self.dates), self._steps_per_time)

    @cached_property
    def _steps_per_time(self) -> float:
        """The mean number of steps per distinct time and member, such as floods per year."""
        return len(self.ticks) / len(np.unique(self.ticks + 1j * self.members))

    def in_steps(self, name: str, length: float | Duration) -> float:
        """Convert a positive number of steps, years ("100Y") or a duration to steps."""
        problem = (
            f'{name} must be a positive number of steps or a duration such as "100Y", '
            f"not {shown(length)}"
        )
        if isinstance(length, Real) and not isinstance(length, bool | np.timedelta64):
            steps = float(length) if abs(length) < 1e308 else math.inf
        elif isinstance(length, str) and (years := YEARS.fullmatch(length)):
            self._seconds_for(name, length)
            steps = float(years[1]) * (self.steps_per_year or math.nan)
        elif (duration := as_duration(length)) is not None:
            # A duration counts observed time only, so "90D" is one winter of winter-only data.
            intervals = np.diff(np.unique(self._seconds_for(name, length)))
            spacing = (
                intervals[intervals < 1.5 * np.median(intervals)].mean()
                if len(intervals)
                else math.nan
            )
            spacing = self.spans.mean_duration if self.spans else spacing
            steps = duration.total_seconds() / spacing * self._steps_per_time
        else:
            raise ValueError(problem)
        if not 0 < steps < math.inf:
            raise ValueError(problem)
        return float(steps)

    def _seconds_for(self, name: str, length: object) -> Doubles:
        if self.seconds is None:
            raise ValueError(
                f"{name} is a duration ({length}), but the data have no dates; "
                f"give a number of steps, or {_NO_DATES}"
            )
        return self.seconds


def _are_whole_years(ticks: Doubles, year: float) -> bool:
    """Return whether only whole years are absent, apart from episodes that overlap their ends."""
    gaps = np.diff(ticks)[np.diff(ticks) > 1]
    return bool(min(gaps.min(initial=year), len(ticks) / (1 + len(gaps))) > 0.7 * year)


def read_clock(data: xr.Dataset, dims: Sequence[Hashable]) -> Clock:
    """Return the clock of the time steps, in the order in which ``dims`` are pooled."""
    along, sizes = time_dim(data, dims), {dim: data.sizes[dim] for dim in dims}
    name = step_times(data, dims)
    time = data[along if name is None else name]
    if name is None and time.dtype.kind != "m":
        time = xr.DataArray(np.arange(sizes[along]), dims=[along])
        times, unit, dates = time.values.astype(float), None, None
    else:
        times, unit, dates = _elapsed(time)
    distinct, inverse = np.unique(times, return_inverse=True)
    intervals = np.diff(distinct)
    # Each interval is rounded separately, so that months of 28 and 31 days are both one tick.
    usual = np.quantile(intervals, 0.5, method="lower") if len(intervals) else 1.0
    ticks = np.r_[0, np.cumsum(np.maximum(1, np.rint(intervals / usual)))][inverse]

    def pooled(values: NDArray, value_dims: Sequence[Hashable] = time.dims) -> NDArray:
        order = np.arange(len(values)).reshape([sizes[dim] for dim in value_dims])
        return values[
            xr.Variable(value_dims, order).set_dims(sizes).transpose(*dims).values.ravel()
        ]

    if (spans := _read_spans(data, time, unit) if len(dims) == 1 else None) is not None:
        labels = [data[n].values for n in episode_members(data) if data[n].dims == time.dims]
        member = pd.MultiIndex.from_arrays(labels or [0 * times]).factorize(sort=True)[0]
        times = times * (unit or 1)
        return Clock(spans.ticks(times, member), times if unit else None, member, dates, spans)
    repeats = len(distinct) < len(times)
    # Overlapping forecast runs are ensemble members. Consecutive runs form one record.
    running = [_lead_dim(time, times)] if repeats else time.dims
    others = [dim for dim in dims if dim not in running]
    members = pooled(np.arange(math.prod(sizes[dim] for dim in others)), others)
    if repeats and (stacked := _stacked_members(data, name, along, times)) is not None:
        members = members * len(times) + pooled(stacked)
    bounds, years = None, year_numbers(data, name or along)
    if dates is not None and time.ndim == 1 and usual > 27 * DAY:
        bounds = stated_intervals(data, time.name)
    elif dates is None and years is not None and len(np.unique(years)) == len(years):
        bounds, times, unit = step_intervals(years), years, year_length(None)
    return Clock(
        pooled(ticks),
        None if unit is None else pooled(times * unit),
        members,
        None if dates is None else pooled(dates),
        bounds=None if bounds is None else np.array([*map(pooled, bounds)]),
    )


def _stacked_members(
    data: xr.Dataset, name: Hashable, along: Hashable, times: Doubles
) -> Integers | None:
    """Return the members, if they were stacked with time or with a lead time in a MultiIndex."""
    levels = [n for n, c in data.coords.items() if LEVEL in c.encoding and c.dims == (along,)]
    if len(levels) < 2 or len(times) != data.sizes[along]:
        return None
    # As in `_lead_dim`, a level with dates holds the start times of the runs.
    levels.reverse()
    leads = sorted(levels, key=lambda n: (data[n].dtype.kind != "m", holds_dates(data[n])))
    for running in [name] if name in levels else leads:
        members = pd.MultiIndex.from_arrays([data[n].values for n in levels if n != running])
        codes = members.factorize()[0]
        if running == name or len(np.unique(codes + 1j * times)) == len(times):
            return codes
    return None


def _lead_dim(time: xr.DataArray, times: Doubles) -> Hashable:
    """Return the dimension along which time advances within one ensemble member."""
    grid = times.reshape(time.shape)
    moving = [dim for axis, dim in enumerate(time.dims) if np.diff(grid, axis=axis).any()]
    leads = [dim for dim in moving if time[dim].dtype.kind == "m"]
    # If time varies along two dimensions, the one with dates holds the start times of the runs.
    undated = [dim for dim in moving if as_dates(time[dim]) is None]
    return (leads or undated or moving or time.dims)[-1]


def _elapsed(time: xr.DataArray) -> tuple[Doubles, float | None, NDArray | None]:
    """Return the flattened times as numbers, their unit in seconds (or None), and any dates."""
    local = as_dates(time)
    values = np.ravel((time if local is None else local).values)
    if missing := pd.isna(values).sum():
        raise ValueError(f"{missing} of the times in {time.name!r} are missing; drop those steps")
    if local is not None:
        values = rounded(values)
        seconds = seconds_between(values[0], values)
        # Daily data use local time, so that daylight saving time does not change the spacing.
        # Sub-daily data use UTC for the same reason.
        if (seconds % 86400).any() and (utc := as_dates(time, utc=True)) is not None:
            instants = rounded(utc.values.ravel())
            seconds = seconds_between(instants[0], instants)
        return seconds, 1, values
    if values.dtype.kind == "m":
        return seconds_between(values[0], values), 1, None
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"the times in {time.name!r} are text such as {str(values[0])!r}, whose format is "
            "ambiguous; convert them with pandas.to_datetime, or drop the coordinate to use the "
            "positions of the steps"
        )
    units = attribute(time, "units")
    return (
        values.astype(float),
        None if " as " in units else SECONDS.get(time_unit(units) or ""),
        None,
    )


def _read_spans(data: xr.Dataset, time: xr.DataArray, unit: float | None) -> Spans | None:
    """Return the spans if the steps are episodes. ``unit`` is that of numeric times, in seconds."""
    if not episode_window(data) or END not in data.coords or data[START].dims != time.dims:
        return None

    def after_peak(name: Hashable) -> Doubles:
        peaks, others = (as_dates(t.rename(time.name), utc=True) for t in (time, data[name]))
        if peaks is not None and others is not None:
            origin = peaks.values[0]
            return seconds_between(origin, others.values) - seconds_between(origin, peaks.values)
        lag = data[name].values.astype(time.dtype) - time.values
        return lag / np.timedelta64(1, "s") if lag.dtype.kind == "m" else lag * (unit or 1.0)

    before, after = -after_peak(START), after_peak(END)
    step = float(data[START].attrs[STEP])
    if not (np.minimum(before, after) >= -step).all():
        raise ValueError(
            f"the times in {time.name!r} no longer lie between the {START!r} and {END!r} of their "
            "episodes; change the times first, and then use episodes()"
        )
    return Spans(before, after, step)
