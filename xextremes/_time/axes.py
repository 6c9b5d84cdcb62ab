"""Find the coordinates that give the time of the steps, and read what they say about it.

Besides the times themselves, these are their bounds, and the start and end of episodes.
"""

import datetime
import json
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles
from xextremes._common.attributes import as_text, attribute, referenced
from xextremes._common.report import UsageWarning, warn
from xextremes._time.dates import (
    TIME_ZONE,
    as_dates,
    decimal_years,
    has_time_units,
    holds_dates,
    month_numbers,
    seconds_between,
)
from xextremes._time.periods import DAY, from_bounds

LEVEL = "xextremes_level"  # the encoding key that marks a former level of a MultiIndex
TIME_NAMES = {"time", "times", "valid_time", "t", "date", "dates", "datetime", "time_counter"}
_YEAR_NAME = re.compile(r"((model|water|hydro|sim|calendar)\w*?)?(years?|yrs?)")
_TIME_LIKE_NAME = re.compile(
    r"(?!.*lead).*(time|(?<![a-z])(date|datum|day|week|month|year|hour)).*"
)


def is_time(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    """Return whether a coordinate holds times, decoded or not."""
    return (
        holds_dates(variable)
        or isinstance(variable.dtype, pd.PeriodDtype)
        or has_time_units(variable)
        or attribute(variable, "axis") == "T"
        or attribute(variable, "standard_name") == "time"
        or str(name).lower() in TIME_NAMES
    )


def is_dated(variable: xr.Variable | xr.DataArray, name: Hashable = None) -> bool:
    """Return whether a series of times can be read as dates. Only the first three are tried."""
    if holds_dates(variable) or has_time_units(variable):
        return True
    head = variable[:3]
    head = xr.DataArray(np.asarray(head.values), name=name, attrs=variable.attrs)
    return (dates := as_dates(head)) is not None and bool(dates.notnull().any())


def is_iso_text(variable: xr.Variable | xr.DataArray) -> bool:
    """Return whether a series is text that starts with an ISO date."""
    if variable.dtype.kind not in "SUOT" or not variable.size:
        return False
    return bool(re.match(r"\d{4}-\d\d-\d\d", as_text(np.asarray(variable[:1].values))[0]))


def is_issue_time(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    """Return whether a coordinate holds the times at which values were forecast or written."""
    reference = attribute(variable, "standard_name") == "forecast_reference_time"
    return reference or bool(re.search("ref|init|issue|written", str(name).lower()))


def _marked_time(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Hashable | None:
    """Return the best coordinate along ``dim`` that `is_time` recognises, if there is one."""
    coords = data.coords.variables
    candidates = [
        name for name, coord in coords.items() if coord.dims == (dim,) and is_time(name, coord)
    ]
    if len(candidates) > 1 and not (dim in candidates and is_dated(coords[dim], dim)):
        # Prefer real dates to a step counter. NEMO, for example, writes a counter that is all 0.
        valid_times = [name for name in candidates if not is_issue_time(name, coords[name])]
        candidates = [name for name in valid_times if is_dated(coords[name], name)] or candidates
    return min(
        candidates,
        key=lambda name: (
            name != dim,
            attribute(coords[name], "standard_name") != "time",
            str(name).lower() not in TIME_NAMES,
        ),
        default=None,
    )


def time_coordinate(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Hashable | None:
    """Return the name of the time coordinate along a dimension, or None."""
    if (marked := _marked_time(data, dim)) is not None or dim not in data.indexes:
        return marked
    # Also accept years, digits or text if the name suggests time, and ISO text under any name.
    labels = data.coords.variables[dim]
    may_be_dates = (_name_suggests_time(dim) or is_iso_text(labels)) and data.indexes[dim].is_unique
    return dim if may_be_dates and is_dated(labels, dim) else None


def year_numbers(data: xr.Dataset, name: Hashable) -> Doubles | None:
    """Return the values of a coordinate that counts years, even from 1 as a control run does."""
    years = data.coords.variables.get(name)
    is_named = _YEAR_NAME.fullmatch(str(name).lower())
    if years is None or not is_named or years.ndim != 1 or years.dtype.kind not in "iuf":
        return None
    return years.values.astype(float) if np.isfinite(years.values).all() else None


def _name_suggests_time(name: Hashable) -> bool:
    return bool(_TIME_LIKE_NAME.fullmatch(str(name).lower()))


def time_dimensions(data: xr.Dataset, dims: Iterable[Hashable]) -> list[Hashable]:
    """Return the time dimensions among ``dims``, using the strongest evidence available."""
    marked = {dim: _marked_time(data, dim) for dim in dims}
    return (
        [dim for dim, name in marked.items() if name == dim or str(dim).lower() in TIME_NAMES]
        or [dim for dim, name in marked.items() if name is not None]
        or [
            dim
            for dim in marked
            if _name_suggests_time(dim) or time_coordinate(data, dim) is not None
        ]
    )


def spanning_times(data: xr.Dataset) -> list[Hashable]:
    """Return the multidimensional time variables, such as the valid time of forecasts."""
    return [
        name
        for name, variable in data.variables.items()
        if variable.ndim > 1
        and (str(name).lower() in TIME_NAMES or attribute(variable, "standard_name") == "time")
        and (holds_dates(variable) or has_time_units(variable))
    ]


def step_times(data: xr.Dataset, dims: Sequence[Hashable]) -> Hashable | None:
    """Return the name of the time coordinate of the steps that are pooled from ``dims``.

    A coordinate on several of these dimensions, such as a forecast's valid time, is preferred.
    """
    for name in spanning_times(data) if len(dims) > 1 else ():
        if name in data.coords and set(data.variables[name].dims) <= set(dims):
            return name
    return time_coordinate(data, time_dim(data, dims))


def time_dim(data: xr.Dataset, dims: Sequence[Hashable]) -> Hashable:
    """Return the sample dimension that is time, or the last one if none is recognised."""
    return (time_dimensions(data, dims) or dims)[-1]


STAMP = "time_stamp"  # the coordinate that keeps the original times
_LOST = "original_bounds"  # the attribute that names bounds which the data no longer have
_FROM_START = pd.offsets.YearBegin | pd.offsets.QuarterBegin | pd.offsets.MonthBegin
_TO_END = pd.offsets.YearEnd | pd.offsets.QuarterEnd | pd.offsets.MonthEnd


def with_centred_times(
    data: xr.Dataset, names: Sequence[str], dims: Sequence[Hashable]
) -> xr.Dataset:
    """Use the middle of each step's bounds as its time, if the time is the end of the bounds.

    Steps shorter than a day keep their times, by which they are matched with instant values.
    """
    name = step_times(data, dims)
    if name is None or data[name].ndim != 1 or STAMP in data.variables:
        return data
    time = data.variables[name]
    linked = referenced(time, "bounds")
    if (bounds := _bounds(data, name)) is None:
        if bounds_names(data, name) or not linked or not _at_midnight(as_dates(data[name][:3])):
            return data
        marked = time.copy(deep=False)
        marked.attrs = time.attrs | {_LOST: linked[0]}
        return data.assign_coords({name: marked})
    methods = [attribute(data.variables[key], "cell_methods") for key in names]
    if all(f"{name}: point" in method for method in methods):
        return data
    if (middle := _middles(data[name], bounds)) is None:
        return data
    attrs = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
    stamps = xr.Variable(time.dims, time.values, attrs | {"long_name": "end of the time step"})
    return data.assign_coords({name: xr.Variable(time.dims, middle, time.attrs), STAMP: stamps})


def bounds_names(data: xr.Dataset, name: Hashable) -> list[str]:
    """Return the variables that hold the bounds of a time coordinate."""
    usual = (*referenced(data.variables[name], "bounds"), f"{name}_bnds", f"{name}_bounds")
    return [key for key in usual if key in data.variables]


def _bounds(data: xr.Dataset, name: Hashable) -> NDArray | None:
    """Return the start and the end (2, step) of each step, in the type of the times."""
    if not (names := bounds_names(data, name)):
        return None
    time, bounds = data[name], data.variables[names[0]]
    kinds = {time.dtype.kind, bounds.dtype.kind}
    if bounds.ndim != 2 or bounds.size != 2 * time.size or time.dims[0] not in bounds.dims:
        return None
    if not (kinds <= set("iuf") or kinds in ({"M"}, {"O"})):
        return None
    limits = bounds.transpose(..., *time.dims).values
    return None if pd.isna(limits).any() or time.isnull().any() else np.sort(limits, axis=0)


def stated_intervals(data: xr.Dataset, name: Hashable) -> Doubles | None:
    """Return the start and the end (2, step) of each step as decimal years, if they are stated.

    The bounds of the times state them, and so does the frequency of a pandas index.
    """
    time, index = data[name], data.indexes.get(name)
    if (bounds := _bounds(data, name)) is not None:
        dates = as_dates(xr.DataArray(np.r_[time.values, *bounds], name=name, attrs=time.attrs))
        if dates is not None:
            years, *limits = decimal_years(dates.values).reshape(3, -1)
            if (stated := from_bounds(years, np.array(limits))) is not None:
                return stated
    freq = index.freq if isinstance(index, pd.DatetimeIndex) else None
    # A multiple, such as every fourth quarter, may be a selection of seasons.
    if not isinstance(freq, _FROM_START | _TO_END) or freq.n != 1:
        return None
    count = {"Y": 12, "Q": 3, "M": 1}[freq.rule_code[0]]
    ends = np.array([[1 - count], [1]] if isinstance(freq, _TO_END) else [[0], [count]])
    dates = pd.DatetimeIndex(index)
    return (np.asarray(12 * dates.year + dates.month - 1) + ends) / 12


def _at_midnight(dates: xr.DataArray | None) -> bool:
    return dates is not None and bool(dates.notnull().all()) and not dates.dt.hour.any()


def _middles(time: xr.DataArray, bounds: NDArray) -> NDArray | None:
    """Return the middles of the bounds, or None unless they span days and end at the times."""
    start, end = bounds
    dates = as_dates(xr.DataArray(np.array([start, end, time.values]), attrs=time.attrs))
    if dates is None:
        return None
    first, last, stamp = (seconds_between(dates.values[0, 0], row) for row in dates.values)
    # The first step of a model run may be the initial state, with bounds of no length.
    at_end = (np.abs(stamp - last) < 0.5) & (last - first > 0.95 * DAY)
    if at_end.mean() < 0.5:
        return None
    if end.dtype.kind == "M":
        start, end = (x.astype(np.result_type(x, "datetime64[s]")) for x in (start, end))
    return np.where(at_end, start + (end - start) / 2, time.values)


def has_lost_bounds(time: xr.Variable | xr.DataArray) -> bool:
    """Return whether these times had bounds that are not at hand, as in any DataArray."""
    return _LOST in time.attrs


def seems_stamped_at_end(dates: NDArray | None) -> bool:
    """Return whether monthly dates run from a 1 February to a 1 January."""
    if dates is None or pd.isna(dates).any() or (xr.DataArray(dates).dt.day != 1).any():
        return False
    months = month_numbers(dates)
    return bool(months.min() % 12 == 1 and months.max() % 12 == 0)


def with_plain_labels(data: xr.Dataset) -> xr.Dataset:
    """Convert pandas labels that cannot be saved (periods, intervals, zones) to dates or text."""
    plain = {}
    for name in data.coords:
        if not has_pandas_dtype(coord := data.variables[name]) or coord.ndim != 1:
            continue
        index, attrs = coord.to_index(), coord.attrs
        if is_period := isinstance(index, pd.PeriodIndex):  # An index keeps their frequency.
            index = index.to_timestamp()
        elif isinstance(index, pd.IntervalIndex):
            index = index.astype(str)
        elif index.inferred_type in ("date", "datetime", "datetime64"):
            attrs = attrs | _zone(index)
            index = pd.to_datetime(index, utc=True).tz_convert(None)
        else:
            continue
        plain[name] = xr.Variable(
            coord.dims, index if is_period else index.to_numpy(), attrs, coord.encoding
        )
    return data.assign_coords(plain) if plain else data


def _zone(dates: pd.Index) -> dict[str, str]:
    """Return the attribute that stores the time zone, so that local dates can be recovered."""
    zone = getattr(dates[0], "tzinfo", None) if len(dates) else None
    if zone is None or str(zone) == "UTC":
        return {}
    if named := re.search(r"(?:^|zoneinfo/|')([A-Z][\w/+-]+)(?:'\))?$", str(zone)):
        return {TIME_ZONE: named[1]}
    return {TIME_ZONE: str(datetime.timezone(dates[0].utcoffset()))}


def has_pandas_dtype(variable: xr.Variable) -> bool:
    """Return whether the values have a pandas extension type or the object dtype."""
    return not isinstance(variable.dtype, np.dtype) or variable.dtype.kind == "O"


# Episodes are steps that each stand for several original steps.
START, END = "start", "end"
PEAK_STEP = "number of the peak step"  # the long name of the time, if the data had no times
# The attributes of the coordinate `START`. They survive saving and selecting, and pass to results.
WINDOW, STEP, MEMBERS = "episode_window", "original_time_step", "member_coordinates"
TAILS = "episode_tails"


def episode_window(data: xr.Dataset | xr.DataArray) -> str | None:
    """Return the window with which `episodes` made these steps or events, or else None."""
    window = data[START].attrs.get(WINDOW) if START in data.coords else None
    return None if window is None else str(window)


def episode_members(data: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the coordinates that give the ensemble member of each episode."""
    names = json.loads(data[START].attrs.get(MEMBERS, "[]")) if episode_window(data) else []
    return [name for name in names if name in data.coords]


def warn_of_other_tail(data: xr.Dataset, tails: Mapping[str, str]) -> None:
    """Warn if a variable is analysed in the tail whose peaks its episodes do not hold."""
    kept = json.loads(data[START].attrs.get(TAILS, "{}")) if episode_window(data) else {}
    if name := next((n for n, tail in tails.items() if kept.get(n, tail) != tail), None):
        warn(
            f"the episodes hold only the peaks of the {kept[name]} tail of {name!r}, so results "
            f"for its {tails[name]} tail are wrong, unless you changed its sign; give episodes() "
            "and later methods the same tail",
            UsageWarning,
        )
