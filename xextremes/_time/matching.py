"""Match the times of events, or of a reference, with the time steps of other data.

The two may differ in the type of their dates, and in the hour or day that labels a step.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arrays import Flags, Integers
from xextremes._common.attributes import as_text, attribute
from xextremes._common.report import DataWarning, warn
from xextremes._time.axes import STAMP, has_lost_bounds, seems_stamped_at_end, step_times, time_dim
from xextremes._time.blocks import TimeSteps
from xextremes._time.clock import read_clock
from xextremes._time.dates import (
    as_dates,
    holds_dates,
    hour_numbers,
    month_numbers,
    rounded,
    rounding_unit,
    seconds_between,
)

Pair = tuple[xr.DataArray, xr.DataArray]  # one coordinate of the events, and of the data
ABSENT = -1  # the position of an event that matches no step
_REPEATED = -2  # the position of an event that matches several steps
_MAX_PAIRS_PER_STEP = 100
_MIN_EVENTS = 8  # fewer events can have a regular spacing by chance


def match_times(
    pairs: list[Pair], data: xr.Dataset, dims: Sequence[Hashable], lag: int | pd.Timedelta
) -> Integers:
    """Return the position of each event plus ``lag`` among the steps pooled from ``dims``.

    The first pair holds the times. Any further pairs distinguish steps with equal times.
    """
    pairs = [_by_stamps(*pairs[0]), *pairs[1:]]
    events, steps = _values([_comparable_dates(*pairs[0], utc=True) or pairs[0], *pairs[1:]])
    if lag and isinstance(lag, pd.Timedelta) and holds_dates(xr.Variable("event", events[0])):
        # Shift first: the data may be labelled with another hour, and lack the unshifted times.
        later = _add_lag(events[0], lag)
        if periods := _days_or_months(
            *pairs[0], lag, key_index([later]).isin(key_index(steps[:1]))
        ):
            later, steps[0] = periods
        return _match([later, *events[1:]], steps, dims[-1], require_all=False)
    exact = key_index(events[:1]).isin(key_index(steps[:1]))
    if periods := _days_or_months(*pairs[0], pd.Timedelta(0), exact):
        events[0], steps[0] = periods
    at = _match(events, steps, dims[-1])
    if not lag:
        return at
    times, offset = read_clock(data, dims).measure("lag", lag)
    lagged = [(times[at] + offset).round(6), *(key[at] for key in steps[1:])]
    return _match(lagged, [times.round(6), *steps[1:]], dims[-1], require_all=False)


def _by_stamps(event_times: xr.DataArray, step_times: xr.DataArray) -> Pair:
    """Use the original stamps of centred times, if the other side has them but lost its bounds."""
    events, steps = (
        time[STAMP]
        if STAMP in time.coords and STAMP not in other.coords and _may_be_stamps(other)
        else time
        for time, other in [(event_times, step_times), (step_times, event_times)]
    )
    if events is event_times and steps is step_times:
        return events, steps
    same = key_index([events.values]).isin(key_index([steps.values.ravel()])).all()
    return (events, steps) if same else (event_times, step_times)


def _may_be_stamps(time: xr.DataArray) -> bool:
    if has_lost_bounds(time) or attribute(time, "bounds"):
        return True
    return holds_dates(time) and seems_stamped_at_end(time.values.ravel())


def match_labels(pairs: list[Pair], dim: Hashable) -> Integers:
    """Return the position along ``dim`` that has exactly the labels of each event."""
    return _match(*_values(pairs), dim)


def key_index(keys: list[NDArray]) -> pd.Index:
    """Return a pandas index with one level for each array of labels."""
    keys = [as_text(key) if key.dtype.kind == "S" else key for key in keys]
    return pd.Index(keys[0]) if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)


def _values(pairs: list[Pair]) -> tuple[list[NDArray], list[NDArray]]:
    """Return the labels of the events and of the steps, after checking their units."""
    for events, steps in pairs:
        units = [attribute(c, "units") for c in (events, steps) if c.dtype.kind in "iuf"]
        if len(set(units) - {""}) > 1:
            raise ValueError(
                f"{events.name!r} is in {units[0]!r} in the fit, but in {units[1]!r} in the data; "
                "decode or convert them so that they agree"
            )
    return [events.values for events, _ in pairs], [steps.values.ravel() for _, steps in pairs]


def _match(
    event_keys: list[NDArray], step_keys: list[NDArray], dim: Hashable, require_all: bool = True
) -> Integers:
    """Return the position of the single step that has each event's keys, or `ABSENT`."""
    events, steps = key_index(event_keys), key_index(step_keys)
    first = ~steps.duplicated()
    targets = np.where(steps.duplicated(keep=False), _REPEATED, np.arange(len(steps)))[first]
    try:
        at = np.r_[targets, ABSENT][steps[first].get_indexer(events)]
    except TypeError:  # Dates of different calendars cannot be compared.
        at = np.full(len(events), ABSENT)
    if (repeated := at == _REPEATED).any():
        raise ValueError(
            f"{repeated.sum()} of the events, such as {events[repeated][0]}, match several steps "
            f"along {dim!r}; remove the duplicates with data.drop_duplicates({dim!r})"
        )
    if (absent := at == ABSENT).any() and (require_all or absent.all()):
        raise ValueError(
            f"{absent.sum()} of the {len(at)} {'' if require_all else 'lagged '}events, such as "
            f"{events[absent][0]}, are not among the data's steps along {dim!r}, which run from "
            f"{steps[0]} to {steps[-1]}; give the data the same time step and time of day as the "
            "fit, or select the events that the data cover with fit.isel(event=...)"
        )
    return at


def _add_lag(dates: NDArray, lag: pd.Timedelta) -> NDArray:
    """Add a lag to NumPy or cftime dates."""
    return dates + (lag.to_timedelta64() if dates.dtype.kind == "M" else lag.to_pytimedelta())


def _comparable_dates(
    event_times: xr.DataArray, step_times: xr.DataArray, utc: bool
) -> Pair | None:
    """Convert both times to dates of the same type. Return None if either has no dates."""
    first, second = _dates_of_both(event_times, step_times, utc)
    if first is None or second is None or not first.size:
        return None
    if dates := _in_one_calendar(first, second):
        events, steps = (np.ravel(d.values) for d in dates)
        unit = rounding_unit(steps)
        if unit is None and not key_index([events]).isin(key_index([steps])).all():
            unit = rounding_unit(events)
        if unit is None or pd.isna(events).any():
            return dates
        first, second = (
            d.copy(data=rounded(d.values.ravel(), unit).reshape(d.shape)) for d in dates
        )
        return first, second
    raise ValueError(
        f"the events are in the calendar {first.dt.calendar!r}, but the data in "
        f"{second.dt.calendar!r}; use the same calendar, as with "
        f"data.convert_calendar({first.dt.calendar!r})"
    )


def _dates_of_both(
    events: xr.DataArray, steps: xr.DataArray, utc: bool
) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    """Convert both times to dates. Decimal years are read together: a few could pass for months."""
    alike = all(attribute(events, key) == attribute(steps, key) for key in ("units", "calendar"))
    if alike and events.dtype.kind == steps.dtype.kind == "f" and events.name == steps.name:
        numbers = np.r_[events.values.ravel(), steps.values.ravel()]
        both = as_dates(xr.DataArray(numbers, name=steps.name, attrs=steps.attrs))
        if both is not None:
            first, second = np.split(both.values, [events.size])
            return xr.DataArray(first), xr.DataArray(second.reshape(steps.shape))
    return as_dates(events, utc=utc), as_dates(steps, utc=utc)


def _in_one_calendar(first: xr.DataArray, second: xr.DataArray) -> Pair | None:
    if first.dtype.kind == second.dtype.kind:
        calendars = {getattr(dates.values.flat[0], "calendar", "") for dates in (first, second)}
        return (first, second) if len(calendars) == 1 else None
    numpy, other = (first, second) if first.dtype.kind == "M" else (second, first)
    if other.dt.calendar not in ("standard", "proleptic_gregorian"):
        return None
    texts = np.array([date.isoformat() for date in other.values.flat], "datetime64[us]")
    other = xr.DataArray(texts.reshape(other.shape))
    return (numpy, other) if numpy is first else (other, numpy)


def _is_monthly(events: xr.DataArray) -> bool:
    """Return whether the events appear to come from data with monthly or longer steps."""
    dates = np.unique(events.values)
    event_intervals = np.diff(seconds_between(dates[0], dates))
    return bool(np.ptp(events.dt.day.values) <= 3 and (event_intervals >= 28 * 86400).all())


def warn_if_finer(event_times: xr.DataArray, step_times: xr.DataArray) -> None:
    """Warn if the data have a shorter time step than the data that the events came from."""
    dates = _comparable_dates(event_times, step_times, utc=False)
    if dates is None or any(d.isnull().any() for d in dates):
        return
    events, steps = (np.unique(d.values) for d in dates)
    if min(len(events), len(steps)) < _MIN_EVENTS:
        return
    event_intervals, step_intervals = (
        np.diff(seconds_between(d[0], d)).round().astype(int) for d in (events, steps)
    )
    monthly = _is_monthly(dates[0])
    spacing = np.gcd.reduce(
        30 * 86400 * np.diff(month_numbers(events)) if monthly else event_intervals
    )
    if (ratio := spacing / max(np.median(step_intervals), 1)) > 1.5:
        warn(
            f"the data seem to have {ratio:.0f} steps for each of the fit's steps, and only the "
            "step at the time of an event is used; if the fit used sums or means, resample the "
            f"data in the same way, as in data.resample(time={'MS' if monthly else 'D'!r}).mean()",
            DataWarning,
        )


def _month_names(dates: NDArray) -> NDArray:
    return np.array([f"{n // 12:04}-{n % 12 + 1:02}" for n in month_numbers(dates)], object)


def _days_or_months(
    event_times: xr.DataArray, step_times: xr.DataArray, lag: pd.Timedelta, exact: Flags
) -> tuple[NDArray, NDArray] | None:
    """Return the days or months of the lagged events and of the steps, for an inexact match.

    Return None if all times match exactly, or unless both are daily or both are monthly.
    """
    dates = None if exact.all() else _comparable_dates(event_times, step_times, utc=False)
    if dates is None or lag % pd.Timedelta(days=1) or any(d.isnull().any() for d in dates):
        return None
    events, steps = (d.values.ravel() for d in dates)
    midnight = dates[1].dt.floor("D").values.flat[0]
    at, days = (seconds_between(midnight, d) / 86400 for d in (events, steps))
    spacing = np.diff(np.unique(days))
    if not len(spacing):
        return None
    monthly = _is_monthly(dates[0])
    if monthly and not lag and 28 <= spacing.min() <= 31:
        # As text, the months can be read in an error message.
        return _month_names(events), _month_names(steps)
    # Yearly means that were moved to the middle of their bounds are matched by year.
    if STAMP in (*event_times.coords, *step_times.coords) and 360 <= spacing.min() <= 366:
        event_years, step_years = (month_numbers(d) // 12 for d in (events, steps))
        if not lag and len(set(event_years)) == len(set(events.tolist())):
            return event_years, step_years
    daily = np.ptp(at.round(6) % 1) < 1.1 / 24 and not (monthly and len(at) > 3)
    if daily and abs(spacing.min() - 1) < 1.1 / 24:
        first, second = (d.dt.floor("D").values.ravel() for d in dates)
        return _add_lag(first, lag), second
    return None


def time_keys(record: TimeSteps, reference: TimeSteps) -> list[Integers]:
    """Return codes for the steps of both, equal for equal dates, else labels, else positions."""
    times: list
    for read in (_calendar_times, _step_labels, _positions):
        times = [read(record), read(reference)]
        if times[0] is not None and times[1] is not None:
            break
    codes = pd.concat(map(pd.Series, times)).factorize(use_na_sentinel=False)[0]
    keys, n = np.split(codes, [len(times[0])]), len(codes)
    if np.bincount(keys[1], minlength=n)[keys[0]].sum() > _MAX_PAIRS_PER_STEP * n:
        # Times that repeat this often identify a step only together with their order.
        keys = [key + n * pd.Series(key).groupby(key).cumcount().to_numpy() for key in keys]
    return keys


def _calendar_times(record: TimeSteps) -> NDArray | None:
    """Return times in seconds, on the scale of `hour_numbers`."""
    if (dates := record.dates()) is None:
        return None
    times, known = np.full(len(dates), np.nan), ~pd.isna(dates)
    dates = dates[known]
    parts = xr.DataArray(dates).dt
    seconds = 60 * parts.minute.values + parts.second.values + parts.microsecond.values / 1e6
    times[known] = 3600 * hour_numbers(dates) + seconds
    return times


def _step_labels(record: TimeSteps) -> NDArray | None:
    data, dims = record.data, record.dims
    name = step_times(data, dims) or time_dim(data, dims)
    if name not in data.coords or as_dates(data[name]) is not None:
        return None
    return record.by_step(data.variables[name].to_base_variable())


def _positions(record: TimeSteps) -> NDArray:
    along = time_dim(record.data, record.dims)
    return record.by_step(xr.Variable([along], np.arange(record.data.sizes[along])))
