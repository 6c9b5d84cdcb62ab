"""A covariate of the climate, such as time or global temperature, and its value at any date.

Dates are held as decimal years (`decimal_years`), so the covariate and the data may differ in
their calendars.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from xextremes._common.arguments import shown
from xextremes._common.arrays import Doubles, divide, is_valid
from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, UsageWarning, warn
from xextremes._record.layouts import with_numbers, with_plain_arrays
from xextremes._record.missing import mask_missing
from xextremes._time.axes import (
    bounds_names,
    seems_stamped_at_end,
    stated_intervals,
    time_coordinate,
    with_plain_labels,
)
from xextremes._time.dates import as_dates, decimal_years, has_time_units, holds_dates
from xextremes._time.periods import is_mid_year, step_intervals

_SECOND = 1 / (365.25 * 86400)  # in years; the tolerance for rounding error
_DIM = "covariate_period"
_STORED = ("covariate_start", "covariate_end", "covariate_series")
_MIN_COVER = 0.9  # the share of a period that the series must cover to give its mean


@dataclass(frozen=True)
class Covariate:
    """Time in years, or a series that has ``values[i]`` from ``starts[i]`` until ``ends[i]``.

    ``by_year`` says that the values were labelled with plain year numbers. `in_season` sets the
    ``season``, and the ``offset`` of the season's mean from the year's.
    """

    name: str = "time"
    units: str = "year"
    starts: Doubles = field(default_factory=lambda: np.empty(0))
    ends: Doubles = field(default_factory=lambda: np.empty(0))
    values: Doubles = field(default_factory=lambda: np.empty(0))

    by_year: bool = False
    season: tuple[int, ...] = tuple(range(12))
    offset: float = 0.0

    @property
    def is_time(self) -> bool:
        return not len(self.values)

    def at(self, years: Doubles) -> Doubles:
        """Return the value at some moments, which are decimal years."""
        if self.is_time:
            return years
        at = np.searchsorted(self.starts, years + _SECOND) - 1
        self._refuse_lacking(years[(at < 0) | (years + _SECOND >= self.ends[at])], "the data")
        return self.values[at]

    def means(self, starts: Doubles, ends: Doubles, needed_by: str = "the data") -> Doubles:
        """Return the mean over each of some periods, whose limits are decimal years."""
        if self.is_time:
            return (starts + ends) / 2
        covered = self._integral(np.ones(len(self.values)), starts, ends)
        self._refuse_lacking(starts[covered < _MIN_COVER * (ends - starts)], needed_by)
        return self._integral(self.values, starts, ends) / covered

    def partial_means(self, starts: Doubles, ends: Doubles) -> Doubles:
        """As `means`, but one value is enough for a period, and a period without any is NaN."""
        if self.is_time:
            return self.means(starts, ends)
        covered = self._integral(np.ones(len(self.values)), starts, ends)
        count = np.diff(np.searchsorted((self.starts + self.ends) / 2, [starts, ends]), axis=0)[0]
        enough = (count > 0) | (covered >= _MIN_COVER * (ends - starts))
        return divide(self._integral(self.values, starts, ends), covered * enough)

    def periods_from(self, stamps: Doubles, otherwise: Doubles) -> Doubles:
        """Return the covariate's own years, if they all start at these times of the data."""
        at = np.searchsorted(self.starts, stamps - 0.003)
        if self.is_time or at.max() == len(self.starts):
            return otherwise
        starts, ends = self.starts[at], self.ends[at]
        are_same = (abs(starts - stamps) < 0.003) & (abs(ends - starts - 1) < 0.01)
        return np.array([starts, ends]) if are_same.all() else otherwise

    def in_season(self, spans: Doubles) -> Covariate:
        """Return the covariate for data in these spans (2, n), so that a year is one climate.

        A year then stands for its months with data, and a seasonal cycle of the series is replaced
        by its mean in these months.
        """
        if self.is_time:
            return self
        first, last = np.floor(12 * spans[0] + 1e-6), np.ceil(12 * spans[1] - 1e-6)
        counts = np.array([((m - first) % 12 < last - first).sum() for m in range(12)])
        season = np.flatnonzero(counts >= counts.max() / 2)
        cycle, lengths = self._cycle(), self.ends - self.starts
        inside = np.isin(np.floor(6 * (self.starts + self.ends)) % 12, season)
        if not inside.any():
            return replace(self, season=tuple(season.tolist()))
        offset = float(np.average(cycle, weights=lengths * inside))
        values = self.values - cycle + offset
        offset -= float(np.average(cycle, weights=lengths))
        return replace(self, values=values, season=tuple(season.tolist()), offset=offset)

    def _cycle(self) -> Doubles:
        """Return the seasonal cycle at each value, or zeros unless there is clearly one.

        It is a regression on harmonics, of the differences from the mean of the surrounding year.
        """
        middles = (self.starts + self.ends) / 2
        inner = (middles - 0.5 >= self.starts[0]) & (middles + 0.5 <= self.ends[-1])
        if np.median(self.ends - self.starts) > 0.6 or np.ptp(middles) < 3:
            return 0 * middles
        rest = self.values[inner] - self.partial_means(middles[inner] - 0.5, middles[inner] + 0.5)
        angles = 2 * np.pi * np.outer(middles % 1, np.arange(7))
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        coefficients = np.linalg.lstsq(waves[inner], rest, rcond=1e-6)[0]
        # Persistent noise resembles a cycle by about one part in the number of years.
        explained, total = np.var(waves[inner] @ coefficients), np.var(rest)
        is_clear = explained > min(0.9, 4 / np.ptp(middles)) * total > 1e-20 * np.var(self.values)
        cycle = waves @ coefficients
        # Yearly values that are repeated for each month differ from a line by one year's rise.
        return cycle * (is_clear and np.ptp(cycle) > 2 * np.ptp(self.values) / np.ptp(middles))

    def value(self, argument: str, climate: object, last_year: int) -> float:
        """Read an argument such as ``to``: a value, a date, or None for ``last_year``."""
        if (
            isinstance(climate, Real)
            and not isinstance(climate, bool)
            and abs(cast(float, climate)) < 1e308
        ):
            self._warn_about_number(argument, float(climate))
            return float(climate)
        start, end = (last_year, last_year + 1) if climate is None else _period(argument, climate)
        if self.is_time:
            return (start + end) / 2
        months = np.arange(math.floor(12 * start + 1e-6), math.ceil(12 * end - 1e-6))
        months = months[np.isin(months % 12, self.season)]
        is_long = end - start > 0.9 and len(months)
        starts, ends = (
            np.clip(np.array([months, months + 1]) / 12, start, end)
            if is_long
            else np.array([[start], [end]])
        )
        covered = self._integral(np.ones(len(self.values)), starts, ends).sum()
        # The series may stop with the data, in the middle of the last year.
        if covered <= (_SECOND if climate is None else _MIN_COVER * (ends - starts).sum()):
            self._refuse_lacking(np.array([start]), f"{argument}={shown(climate)}")
        return float(self._integral(self.values, starts, ends).sum() / covered)

    def attrs(self) -> dict[str, str]:
        """Return the attributes of a variable that holds values of the covariate."""
        return {"long_name": self.name} | ({"units": self.units} if self.units else {})

    def stored(self) -> dict[str, xr.Variable]:
        """Return the variables that `stored_covariate` reads from a result. Time needs none."""
        if self.is_time:
            return {}
        attrs = (
            {"long_name": "start of the covariate's period, as a decimal year"},
            {"long_name": "end of the covariate's period, as a decimal year"},
            self.attrs() | {"season": json.dumps(self.season), "season_offset": self.offset},
        )
        columns = zip(_STORED, (self.starts, self.ends, self.values), attrs, strict=True)
        return {name: xr.Variable(_DIM, values, about) for name, values, about in columns}

    def _integral(self, values: Doubles, starts: Doubles, ends: Doubles) -> Doubles:
        totals = np.r_[0, np.cumsum(values * (self.ends - self.starts))]
        knots, heights = np.c_[self.starts, self.ends].ravel(), np.repeat(totals, 2)[1:-1]
        return np.interp(ends, knots, heights) - np.interp(starts, knots, heights)

    def _refuse_lacking(self, years: Doubles, needed_by: str) -> None:
        if not len(years):
            return
        lacking = np.unique(np.floor(years + _SECOND).astype(int))
        runs = np.split(lacking, 1 + np.flatnonzero(np.diff(lacking) > 1))
        spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
        remedy = (
            "select the years that it covers, or extend or interpolate it"
            if needed_by == "the data"
            else "give a date that it covers, or a value of the covariate as a number"
        )
        raise ValueError(
            f"the covariate {self.name!r} lacks values in {', '.join(spans[:5])}"
            f"{', ...' * (len(spans) > 5)}, which are needed for {needed_by}; it runs from "
            f"{_month(self.starts[0] + _SECOND)} to {_month(self.ends[-1] - _SECOND)}; {remedy}"
        )

    def _warn_about_number(self, argument: str, number: float) -> None:
        if self.offset and abs(self.offset) > 0.5 * np.std(self.values):
            warn(
                f"{argument}={number:g} is read as a mean of {self.name!r} over the season of the "
                f"data, which differs by {self.offset:+.3g} from the mean of the year; for a "
                "yearly mean, give the covariate as yearly means, or name the climate by a date",
                UsageWarning,
            )
        if self.is_time or number % 1 or not 1000 <= number < 3000:
            return
        low, high = self.values.min(), self.values.max()
        if not low - 3 * (high - low) <= number <= high + 3 * (high - low):
            warn(
                f"{argument}={number:g} is read as a value of {self.name!r}, which lies between "
                f'{low:.3g} and {high:.3g}; for the year, write {argument}="{number:g}"',
                UsageWarning,
            )


def _month(year: float) -> str:
    return f"{int(year)}-{int(year % 1 * 12) + 1:02}"


def parse_covariate(covariate: object, periods: Sequence[Doubles], source: str) -> Covariate:
    """Read "time", a series along years or dates, or an array without times.

    ``periods`` lists the intervals (2, n) that an array may have one value for each of. The first
    are the method's own, which come from the argument ``source``.
    """
    if isinstance(covariate, str) and covariate == "time":
        return Covariate()
    data, key = _as_dataset(covariate)
    series = mask_missing(data.variables[key])
    (dim,), values = series.dims, series.values.astype(float)
    name = time_coordinate(data, dim) or dim
    if name in data.coords:
        starts, ends = _intervals(data, name, periods[0])
    else:
        (starts, ends), values = _by_position(values, periods, source)
    order = np.argsort(starts)
    if (np.diff(starts[order]) < _SECOND / 2).any():
        raise ValueError("the covariate has several values at the same time; keep one of them")
    ends[order[:-1]] = np.minimum(ends[order[:-1]], starts[order[1:]])
    known = order[is_valid(values[order])]
    if len(known) < 2:
        raise ValueError("the covariate must have values at two times or more")
    labelled = name in data.coords and data[name].dtype.kind in "iu" and _counts_years(data[name])
    about = str(getattr(covariate, "name", None) or key), attribute(series, "units")
    return Covariate(*about, starts[known], ends[known], values[known], by_year=labelled)


def stored_covariate(result: xr.Dataset) -> Covariate:
    """Return the covariate that `Covariate.stored` put in a result."""
    if _STORED[-1] not in result.variables:
        return Covariate()
    starts, ends, values = (result[name] for name in _STORED)
    name, units = attribute(values, "long_name"), attribute(values, "units")
    season = tuple(json.loads(values.attrs.get("season", str(list(range(12))))))
    offset = float(values.attrs.get("season_offset", 0))
    return Covariate(name, units, starts.values, ends.values, values.values, False, season, offset)


def _as_dataset(covariate: object) -> tuple[xr.Dataset, Hashable]:
    """Return a Dataset with the series and any bounds of its times, and the name of the series."""
    if isinstance(covariate, pd.DataFrame) and covariate.shape[1] == 1:
        covariate = covariate.iloc[:, 0]
    if isinstance(covariate, pd.Series):
        index, values = covariate.index, covariate.to_numpy(na_value=np.nan)
        is_numbered = isinstance(index, pd.RangeIndex) and index.start == 0
        index = index.tz_localize(None) if getattr(index, "tz", None) else index
        times = {} if is_numbered else {"time": index.rename("time")}
        covariate = xr.DataArray(values, times, "time", covariate.name)
    elif isinstance(covariate, np.ndarray | list | tuple | range | pd.Index):
        covariate = xr.DataArray(covariate if np.ma.isMA(covariate) else np.asarray(covariate))
    if isinstance(covariate, xr.DataArray):
        key = str(covariate.name or "covariate")
        covariate = covariate.to_dataset(name=f"{key} value" if key in covariate.coords else key)
    if not isinstance(covariate, xr.Dataset):
        raise (ValueError if isinstance(covariate, str) else TypeError)(
            'covariate must be "time", one series with years or dates, or an array with a value '
            f"for each period; got {shown(covariate)}"
        )
    data = with_numbers(with_plain_arrays(covariate))
    bounds = {key for name in data.coords for key in bounds_names(data, name)}
    names = [name for name, v in data.items() if v.ndim and name not in bounds]
    if len(names) != 1:
        raise ValueError(f"the covariate must be one series, but has {names}; select one variable")
    series = data[names[0]]
    if series.squeeze().ndim != 1:
        raise ValueError(
            f"the covariate must be one series in time, but has the sizes {dict(series.sizes)}; "
            "select one series, or take the mean over the other dimensions"
        )
    if series.dtype.kind not in "biuf":
        raise TypeError(f"the covariate must hold numbers, but has the type {series.dtype}")
    return data.squeeze(), names[0]


def _by_position(
    values: Doubles, periods: Sequence[Doubles], source: str
) -> tuple[Doubles, Doubles]:
    """Return the intervals of values without times, and the mean value in each."""
    for intervals in periods:
        distinct, place = np.unique(intervals, axis=1, return_inverse=True)
        if len(values) == distinct.shape[1] != place.size:  # Ensemble members share the values.
            return distinct, values
        if len(values) == place.size:
            return distinct, np.bincount(place.ravel(), values) / np.bincount(place.ravel())
    raise ValueError(
        f"the covariate has {len(values)} values and no dates, but {source} gives "
        f"{len(np.unique(periods[0][0]))} periods; give one for each, or a series with dates"
    )


def _counts_years(time: xr.DataArray) -> bool:
    return time.dtype.kind in "iuf" and not has_time_units(time) and bool(time.max() < 10_000)


def _intervals(data: xr.Dataset, name: Hashable, periods: Doubles) -> Doubles:
    """Return the period of each value. ``periods`` are those with which they will be matched."""
    index = data[name].to_index()
    if isinstance(index, pd.PeriodIndex):
        index = pd.IntervalIndex.from_arrays(index.start_time, (index + 1).start_time)
    if isinstance(index, pd.IntervalIndex):
        return np.array(
            [_years(xr.DataArray(edge, dims=[name])) for edge in (index.left, index.right)]
        )
    if not bounds_names(data, name) and not getattr(index, "tz", None):
        _warn_of_lost_bounds(data[name])
    if (stated := stated_intervals(data, name)) is not None:
        return stated
    time = with_plain_labels(data)[name]
    years, is_dated = _years(time), not _counts_years(time)
    openings = np.unique(np.rint(12 * periods[0]) % 12)
    opening = int(openings[0]) if is_dated and len(openings) == 1 else None
    starts, ends = intervals = step_intervals(years, opening)
    if (length := np.median(ends - starts)) > 1.5:
        raise ValueError(
            f"the covariate has a value every {length:.0f} years; interpolate it to every year"
        )
    if is_dated and length > 0.9 and is_mid_year(years) and not (starts % 1).any():
        warn(
            "the covariate's yearly dates lie around 1 July, and are read as the middle of "
            'calendar years; to confirm this, pass covariate.groupby("time.year").mean(), and for '
            'years that begin in July, pass covariate.resample(time="YS-JUL").mean()',
            DataWarning,
        )
    return intervals


def _warn_of_lost_bounds(time: xr.DataArray) -> None:
    """Warn if a file's periods may be stamped at their ends, and their bounds are not at hand."""
    if not (attribute(time, "bounds") and holds_dates(time)) or time.isnull().any():
        return
    is_from_file = "units" in time.encoding and (time.dt.dayofyear == 1).all()
    if is_from_file or seems_stamped_at_end(time.values):
        warn(
            "the covariate's dates are read as the starts of its periods, but some models stamp "
            "them at the ends; pass the Dataset with its time bounds, or if they are starts, pass "
            "covariate.to_series()",
            DataWarning,
        )


def _years(time: xr.DataArray) -> Doubles:
    """Return years or dates as decimal years."""
    if not time.isnull().any():
        if _counts_years(time):
            return time.values.astype(float)
        if (dates := as_dates(time)) is not None:
            days = dates.dt.floor("D").values  # A daily value may be labelled with any hour.
            return decimal_years(days if len(set(days.tolist())) == len(days) else dates.values)
    raise ValueError(f"the covariate needs a year or a date for each value along {time.name!r}")


def _period(argument: str, date: object) -> tuple[float, float]:
    """Return the limits of a year, a month or a slice, or of the moment that a date names."""
    if isinstance(date, slice) and None not in (date.start, date.stop) and date.step is None:
        start, end = _period(argument, date.start)[0], _period(argument, date.stop)[1]
        if start >= end:
            raise ValueError(f"{argument} must start before it ends; got {shown(date)}")
        return start, end
    if isinstance(date, xr.DataArray) and date.size == 1:
        date = date.values.ravel()[0]
    if isinstance(date, str) and re.fullmatch(r"\d{1,4}", date.strip()):
        return int(date), int(date) + 1
    is_date = isinstance(date, str | np.datetime64) or hasattr(date, "timetuple")
    dates = as_dates(xr.DataArray(np.array([date]))) if is_date else None
    if dates is None or dates.isnull().any():
        raise (ValueError if is_date or isinstance(date, float) else TypeError)(
            f'{argument} must be a value of the covariate, a date such as "2020" or "2020-07-15", '
            f'or a period such as slice("1961", "1990"); got {shown(date)}'
        )
    start = float(decimal_years(dates.values)[0])
    is_month = isinstance(date, str) and re.fullmatch(r"\d{4}\D?\d\d?", date.strip())
    return start, start + (1 / 12 if is_month else 60 * _SECOND)
