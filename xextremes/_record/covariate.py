"""A covariate of the climate, such as time or global temperature, and its value at any date.

Dates are held as decimal years (`decimal_years`), so the covariate and the data may differ in
their calendars.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arguments import shown
from xextremes._common.arrays import Doubles
from xextremes._common.attributes import attribute
from xextremes._common.report import UsageWarning, warn
from xextremes._time.axes import time_coordinate
from xextremes._time.dates import as_dates, decimal_years, has_time_units

_SECOND = 1 / (365.25 * 86400)  # in years; the tolerance for rounding error
_DIM = "covariate_period"
_STORED = ("covariate_start", "covariate_end", "covariate_series")
_MIN_COVER = 0.9  # the share of a period that the series must cover to give its mean


@dataclass(frozen=True)
class Covariate:
    """Time in years, or a series that has ``values[i]`` from ``starts[i]`` until ``ends[i]``."""

    name: str = "time"
    units: str = "year"
    starts: Doubles = field(default_factory=lambda: np.empty(0))
    ends: Doubles = field(default_factory=lambda: np.empty(0))
    values: Doubles = field(default_factory=lambda: np.empty(0))

    @property
    def is_time(self) -> bool:
        return not len(self.values)

    def on(self, dates: NDArray) -> Doubles:
        """Return the value at each of a 1-D array of dates."""
        years = decimal_years(dates)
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

    def value(self, argument: str, climate: Any, last_year: int) -> float:
        """Read an argument such as ``to``: a value, a date, or None for ``last_year``."""
        if isinstance(climate, Real) and not isinstance(climate, bool) and math.isfinite(climate):
            self._warn_if_year(argument, float(climate))
            return float(climate)
        start, end = (last_year, last_year + 1) if climate is None else _period(argument, climate)
        if climate is None and not self.is_time:  # The series may stop with the data, in mid-year.
            within = (self.ends > start + _SECOND) & (self.starts < end - _SECOND)
            if within.any():
                return float(np.average(self.values, weights=within * (self.ends - self.starts)))
        needed_by = f"{argument}={shown(climate)}"
        return float(self.means(np.array([start]), np.array([end]), needed_by)[0])

    def stored(self) -> dict[str, xr.Variable]:
        """Return the variables that `stored_covariate` reads from a result. Time needs none."""
        if self.is_time:
            return {}
        attrs = (
            {"long_name": "start of the covariate's period, as a decimal year"},
            {"long_name": "end of the covariate's period, as a decimal year"},
            {"long_name": self.name} | ({"units": self.units} if self.units else {}),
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

    def _warn_if_year(self, argument: str, number: float) -> None:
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


def read_covariate(covariate: Any) -> Covariate:
    """Read "time", a DataArray, a Dataset with one variable, or a pandas Series."""
    if isinstance(covariate, str) and covariate == "time":
        return Covariate()
    series = _as_series(covariate)
    years, values = _years(series), series.values.astype(float)
    order = np.argsort(years)
    if (np.diff(years[order]) < _SECOND / 2).any():
        raise ValueError("the covariate has several values at the same time; keep one of them")
    if np.isfinite(values).sum() < 2:
        raise ValueError("the covariate must have values at two times or more")
    starts, ends = _periods(years[order])
    known = np.isfinite(values[order])
    name, units = str(series.name or "covariate"), attribute(series, "units")
    return Covariate(name, units, starts[known], ends[known], values[order][known])


def stored_covariate(result: xr.Dataset) -> Covariate:
    """Return the covariate that `Covariate.stored` put in a result."""
    if _STORED[-1] not in result.variables:
        return Covariate()
    starts, ends, values = (result[name] for name in _STORED)
    name, units = attribute(values, "long_name"), attribute(values, "units")
    return Covariate(name, units, starts.values, ends.values, values.values)


def _as_series(covariate: Any) -> xr.DataArray:
    if isinstance(covariate, pd.DataFrame) and covariate.shape[1] == 1:
        covariate = covariate.iloc[:, 0]
    if isinstance(covariate, pd.Series):
        index = covariate.index
        if isinstance(index, pd.RangeIndex) and index.start == 0:
            raise ValueError("the covariate has no times; give it an index of years or dates")
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        elif isinstance(index, pd.DatetimeIndex):
            index = index.tz_localize(None)
        values = covariate.to_numpy(na_value=np.nan)
        covariate = xr.DataArray(values, {"time": np.asarray(index)}, "time", covariate.name)
    if isinstance(covariate, xr.Dataset):
        bounds = {attribute(coord, "bounds") for coord in covariate.coords.values()}
        names = [name for name, v in covariate.items() if v.ndim and name not in bounds]
        if len(names) != 1:
            raise ValueError(f"the covariate must have one variable, but has {names}; select one")
        covariate = covariate[names[0]]
    if not isinstance(covariate, xr.DataArray):
        error = ValueError if isinstance(covariate, str) else TypeError
        raise error(
            'covariate must be "time", or a DataArray or pandas Series with years or dates; '
            f"got {shown(covariate)}"
        )
    if covariate.squeeze().ndim != 1:
        raise ValueError(
            f"the covariate must be one series in time, but has the sizes {dict(covariate.sizes)}; "
            "select one series, or take the mean over the other dimensions"
        )
    if covariate.dtype.kind not in "biuf":
        raise TypeError(f"the covariate must hold numbers, but has the type {covariate.dtype}")
    return covariate.squeeze()


def _years(series: xr.DataArray) -> Doubles:
    """Return the times of a series as decimal years."""
    name = time_coordinate(series, series.dims[0]) or series.dims[0]
    if name in series.coords and not series[name].isnull().any():
        time = series[name]
        if time.dtype.kind in "iuf" and not has_time_units(time) and time.max() < 10_000:
            return time.values.astype(float)
        if (dates := as_dates(time)) is not None:
            days = dates.dt.floor("D").values  # A daily value may be labelled with any hour.
            return decimal_years(days if len(set(days.tolist())) == len(days) else dates.values)
    raise ValueError(f"the covariate needs a year or a date for each value along {name!r}")


def _periods(years: Doubles) -> tuple[Doubles, Doubles]:
    """Return the start and the end of the year, month or day that each sorted time stands for."""
    spacing = float(np.quantile(np.diff(years), 0.25, method="lower"))
    if spacing > 1.5:
        raise ValueError(
            f"the covariate has a value every {spacing:.0f} years; interpolate it to every year"
        )
    months = np.floor(12 * years + 0.01)  # Decimal years may be rounded.
    if spacing > 0.9:
        # A year that is labelled 1 October starts then, but 1 July marks the middle of a year.
        first_days = np.allclose(months, 12 * years, rtol=0, atol=0.01)
        labels_start = first_days and not np.isin(months % 12, (5, 6)).any()
        starts, length = months / 12 if labels_start else np.floor(years + _SECOND), 1.0
    elif spacing > 0.9 / 12:
        starts, length = months / 12, round(12 * spacing) / 12
    else:
        starts, length = years, 1.15 * spacing  # A day of February is 31 / 28 of one of March.
    return starts, np.minimum(starts + length, np.r_[starts[1:], np.inf])


def _period(argument: str, date: Any) -> tuple[float, float]:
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
