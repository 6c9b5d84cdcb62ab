"""Read dates from any time coordinate, and calculate with them in any calendar.

The times may be datetimes, CF numbers, digits or text, and may have rounding errors.
"""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles
from xextremes._common.attributes import as_text, attribute

TIME_ZONE = "time_zone"  # the attribute with the local time zone of dates that are stored in UTC
SECONDS = {
    **{"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1},
    **{"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9},
}
_SHORT_UNITS = {
    **{"yr": "year", "common_year": "year", "mon": "month", "d": "day", "h": "hour", "hr": "hour"},
    **{"min": "minute", "s": "second", "sec": "second", "ms": "millisecond", "msec": "millisecond"},
    **{"millisec": "millisecond", "us": "microsecond", "usec": "microsecond", "ns": "nanosecond"},
}
_CF_TIME_UNITS = re.compile(r"\s*\w+ +((since|after|from|ref) +-?\d|as +%)", re.I)
_TEXT_DATE = re.compile(
    r"(\d{4})(?:[-/. ]?(\d\d?)(?:[-/. ]?(\d\d?)"
    r"(?:[T _]?(\d\d?)(?:[:_]?(\d\d)(?:[:_]?(\d\d(?:\.\d+)?))?)?"
    r" ?(?:Z|UTC|GMT)?(?:([+-])(\d\d?):?(\d\d)?)?)?)?)?"
)
_MISSING_TEXTS = ("", "nan", "NaT", "None", "<NA>")
_STANDARD_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


def time_unit(units: str) -> str | None:
    """Return the full singular name of the time unit at the start of ``units``, or None."""
    word = [*units.lower().split(), ""][0]
    for form in (word, word.removesuffix("s")):
        if (unit := _SHORT_UNITS.get(form, form)) in (*SECONDS, "month", "year"):
            return unit
    return None


def has_time_units(variable: xr.Variable | xr.DataArray) -> bool:
    """Return whether the units have the form "days since 2000-01-01" or "day as %Y%m%d"."""
    units = attribute(variable, "units")
    return bool(_CF_TIME_UNITS.match(units) and time_unit(units))


def holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    """Return whether the values are NumPy or cftime dates."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "timetuple")
    return variable.dtype.kind == "M"


def as_dates(time: xr.DataArray, *, utc: bool = False) -> xr.DataArray | None:
    """Convert times of any shape to NumPy or cftime dates. Return None if they are not dates.

    Times with a time zone or an offset are returned in local time, unless ``utc`` is true.
    Missing times are NaT or None.
    """
    values = np.ravel(time.values)
    known = ~pd.isna(values)
    if values.dtype.kind in "SUOT" and not holds_dates(time):
        values = np.strings.strip(as_text(values))
        known = ~np.isin(values, _MISSING_TEXTS)
    try:
        parsed = _parse_dates(values[known], time, utc)
    except (ValueError, OverflowError):  # The values look like dates, but are not valid dates.
        return None
    if parsed is None:
        return None
    dates = np.full(len(values), None, parsed.dtype)
    dates[known] = parsed
    return xr.DataArray(dates.reshape(time.shape), dims=time.dims, name=time.name)


def _parse_dates(values: NDArray, time: xr.DataArray, utc: bool) -> NDArray | None:
    calendar = attribute(time, "calendar").lower()
    if values.dtype.kind in "iuf":
        return _from_numbers(values, time, calendar)
    if values.dtype.kind == "U":
        return _from_text(values, calendar, utc)
    if values.dtype.kind not in "MO":
        return None
    if len(values) and isinstance(values[0], cftime.datetime):
        return values
    zone = attribute(time, TIME_ZONE) or getattr(time.dtype, "tz", None)
    if values.dtype.kind == "O" and len(values):
        zone = zone or getattr(values[0], "tzinfo", None)
    instants = pd.to_datetime(values, utc=True)
    return instants.tz_convert("UTC" if utc or not zone else zone).tz_localize(None).to_numpy()


def _from_numbers(values: NDArray, time: xr.DataArray, calendar: str) -> NDArray | None:
    """Read offsets from a date, years, or digits such as 20010131 (CDO's absolute time axis)."""
    units = attribute(time, "units").strip()
    unit, (word, _, origin) = time_unit(units), " ".join(units.split()[1:]).partition(" ")
    if unit and word.lower() in ("since", "after", "from", "ref"):
        return _from_counts(values, unit, origin, calendar)
    if not len(values) or attribute(time, "long_name").startswith("position along"):
        return None
    described = f"{time.name} {units}".lower()  # The units may be free text, as in "year AD".
    is_year = unit == "year" or (not unit and re.search(r"year|\b(yrs?|yyyy)\b", described))
    if is_year and values.min() >= 1000 and values.max() < 3000:
        return _from_counts(values - 1000, "year", "1000-01-01", calendar)
    if units and word.lower() != "as" and "yymm" not in units.lower():
        return None
    whole, fraction = np.divmod(values.astype(float), 1)
    digits = whole.astype(np.int64).astype(str)
    if units:  # Restore the leading zeros of years before 1000.
        width = {"year": 4, "month": 6, "day": 8}.get(unit or "", 0)
        digits = np.array([text.zfill(width) for text in digits])  # NumPy 2.0's zfill truncates.
    elif not all(len(text) >= 6 and text[0] in "12" for text in digits):
        return None
    daily = len(digits[0]) == 8
    if fraction.any() and not (units or daily):
        return None
    dates = _from_text(digits, calendar, False)
    return None if dates is None else add_seconds(dates, np.rint(86400 * fraction) * daily)


def _from_counts(values: NDArray, unit: str, origin: str, calendar: str) -> NDArray:
    if unit in SECONDS:
        if unit == "week":
            values, unit = 7.0 * values, "day"
        attrs = {"units": f"{unit}s since {origin}", "calendar": calendar or "standard"}
        # Xarray cannot decode an empty array, so prepend one value and remove it afterwards.
        coded = xr.Variable("step", np.r_[values[:1] if len(values) else 0, values], attrs)
        if calendar in _STANDARD_CALENDARS and re.match(r"\d{4}", origin):
            with suppress(ValueError, OverflowError):
                return xr.coders.CFDatetimeCoder(use_cftime=False).decode(coded).values[1:]
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(coded).values[1:]
    # Months and years are read as calendar units, not as the fixed lengths of UDUNITS.
    year, month, day = origin_parts(origin)
    first, size = 12 * year + month - 1, 12 if unit == "year" else 1
    halves = 2 * size * values.astype(float)
    if (np.abs(halves - np.rint(halves)) < 0.13).all():  # Decimal years may have only two places.
        months, half = np.divmod(np.rint(halves).astype(np.int64), 2)
        days = np.minimum(day - 1 + 15 * half, 27.5)
        return add_seconds(month_starts(first + months, calendar), 86400 * days)
    whole, fraction = np.divmod(values.astype(float), 1)
    starts, ends = (
        month_starts(first + size * (whole.astype(np.int64) + i), calendar) for i in (0, 1)
    )
    lengths = (ends - starts).astype("timedelta64[s]").astype(float) / 86400
    return add_seconds(starts, np.rint(86400 * (day - 1 + _days(fraction, lengths))))


def _days(fractions: NDArray, lengths: NDArray) -> NDArray:
    """Convert fractions of years or months to days, which are whole or half if all nearly are."""
    for length in (lengths, 365.25, 365, 366) if lengths.min() > 31 else (lengths,):
        for hour in (0, 0.5):
            days = fractions * length - hour
            if (np.abs(days - np.rint(days)) < 0.2).all():
                return np.rint(days) + hour
    return fractions * lengths


def origin_parts(origin: str) -> tuple[int, int, int]:
    """Return the year, month and day of a date such as "1960-1" or "19600101 00:00"."""
    packed = re.match(r"(\d{4})(\d\d)(\d\d)?", origin)
    parts = filter(None, packed.groups()) if packed else re.findall(r"\d+", origin)
    year, month, day = [*map(int, parts), 1, 1][:3]
    return year, month, day


def calendar_name(time: xr.Variable | xr.DataArray) -> str:
    """Return the calendar of undecoded times, under one of its several names."""
    name = attribute(time, "calendar").lower()
    aliases = {"365_day": "noleap", "366_day": "all_leap"}
    return "standard" if name in _STANDARD_CALENDARS else aliases.get(name, name)


def _from_text(texts: NDArray, calendar: str, utc: bool) -> NDArray | None:
    """Read text dates that start with the year, such as the formats of ISO 8601 and WRF."""
    rows = []
    for text in texts.tolist():
        if not (match := _TEXT_DATE.fullmatch(text)) or (text.isdigit() and len(text) % 2):
            return None
        *parts, sign, hours, minutes = match.groups()
        offset = int(f"{sign or ''}1") * (3600 * int(hours or 0) + 60 * int(minutes or 0))
        rows.append([*(float(part or (i < 3)) for i, part in enumerate(parts)), offset])
    year, month, day, hour, minute, second, offsets = np.reshape(rows, (-1, 7)).T
    if ((month < 1) | (month > 12) | (day < 1) | (hour > 24) | (minute > 59) | (second > 60)).any():
        return None
    months = (12 * year + month - 1).astype(np.int64)
    for tried in [calendar] if calendar else ["", "360_day"]:
        days = add_seconds(month_starts(months, tried), 86400 * (day - 1))
        if (month_numbers(days) == months).all():
            return add_seconds(days, 3600 * hour + 60 * minute + second - offsets * utc)
    return None


def month_numbers(dates: NDArray) -> NDArray[np.int64]:
    """Return 12 * year + month - 1 for a 1-D array of dates."""
    if dates.dtype.kind == "M":
        return dates.astype("datetime64[M]").astype(np.int64) + 12 * 1970
    return np.array([12 * date.year + date.month - 1 for date in dates], np.int64)


def decimal_years(dates: NDArray) -> NDArray[np.float64]:
    """Return a 1-D array of dates as years, in which every month of any calendar is a twelfth."""
    if dates.dtype.kind == "M":
        month = dates.astype("datetime64[M]")
        start, end = ((month + np.timedelta64(n, "M")).astype(dates.dtype) for n in (0, 1))
        within = (dates - start) / (end - start)
    else:
        days = [(d.day - 1 + (d.hour + (d.minute + d.second / 60) / 60) / 24) for d in dates]
        within = np.array(days) / [date.daysinmonth for date in dates]
    return (month_numbers(dates) + within) / 12


def hour_numbers(dates: NDArray) -> NDArray[np.int64]:
    """Return one integer per hour, so that dates of different calendars can be compared."""
    parts = xr.DataArray(dates).dt
    return (32 * month_numbers(dates) + parts.day.values) * 24 + parts.hour.values


def month_starts(numbers: NDArray[np.int64], calendar: str) -> NDArray:
    """Return the start of each month, from its value of `month_numbers`."""
    if calendar in _STANDARD_CALENDARS:
        return (numbers - 12 * 1970).astype("datetime64[M]").astype("datetime64[us]")
    # Xarray expects the cftime subclass that belongs to the calendar.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return np.array([kind(n // 12, n % 12 + 1, 1) for n in numbers.tolist()], object)


def add_seconds(dates: NDArray, seconds: NDArray) -> NDArray:
    if dates.dtype.kind == "M":
        return dates + np.rint(1e6 * seconds).astype("timedelta64[us]")
    return dates + np.array([timedelta(seconds=s) for s in seconds.tolist()], object)


def seconds_between(origin: object, dates: NDArray) -> NDArray[np.float64]:
    """Return the seconds from ``origin`` to each date of a 1-D array."""
    if dates.dtype.kind == "O":
        return np.array([(date - origin).total_seconds() for date in dates])
    # A difference in nanoseconds overflows after 292 years.
    start, dates = (np.asarray(a).astype("datetime64[us]") for a in (origin, dates))
    return (dates - start) / np.timedelta64(1, "s")


_UNITS = (3600, 1800, 900, 600, 300, 60, 1)  # seconds
_MAX_ERROR = 0.06  # as a share of the unit; float32 days since 1900 are up to 0.05 hours off


def rounding_unit(dates: NDArray) -> int | None:
    """Return the unit in seconds on which all these dates nearly lie, or None if they are exact."""
    seconds = _seconds_of_hour(dates)
    # A constant offset, as in 23:59:59, is no rounding error.
    if len(dates) < 2 or not np.ptp(seconds % 60) > 0:
        return None
    for unit in _UNITS:
        errors = np.abs(_errors(seconds, unit))
        if errors.max() <= _MAX_ERROR * unit:
            stay_apart = len(set(rounded(dates, unit).tolist())) == len(set(dates.tolist()))
            if errors.any() and stay_apart:
                return unit
    return None


def rounded(dates: NDArray, unit: int | None = None) -> NDArray:
    """Round a 1-D array of dates to a unit in seconds, which by default is the `rounding_unit`."""
    if (unit := unit or rounding_unit(dates)) is None:
        return dates
    if dates.dtype.kind == "M":
        dates = (dates + np.timedelta64(500, "ms")).astype("datetime64[s]")
    return add_seconds(dates, -_errors(_seconds_of_hour(dates), unit))


def _errors(seconds: Doubles, unit: int) -> Doubles:
    return seconds - unit * np.rint(seconds / unit)


def _seconds_of_hour(dates: NDArray) -> Doubles:
    if dates.dtype.kind == "M":
        return (dates - dates.astype("datetime64[h]")) / np.timedelta64(1, "s")
    return np.array(
        [np.nan if d is None else 60 * d.minute + d.second + d.microsecond / 1e6 for d in dates]
    )


def date_parts(dates: NDArray) -> Doubles:
    """Return the elapsed time, and then each part of the dates that varies, as (part, step)."""
    parts = xr.DataArray(dates).dt
    year, month, day, hour = (
        getattr(parts, name).values.astype(float) for name in ("year", "month", "day", "hour")
    )
    weekday, day_of_year = (np.array([_field(d, i) for d in dates.flat]) for i in (6, 7))
    seconds = 3600 * hour + 60 * parts.minute.values + parts.second.values
    digits = 10_000 * year + 100 * month + day
    rows = [
        *(year + (month > last) for last in range(1, 13)),  # Years that start in any month.
        *(month, day, hour, parts.minute.values, seconds, 100 * hour + parts.minute.values),
        *(weekday, (weekday + 1) % 7, day_of_year, day_of_year + seconds / 86400),
        *((month - 1) // 3, month % 12 // 3, 12 * year + month, 100 * year + month),
        *(digits, 100 * digits + hour),
    ]
    if dates.dtype.kind == "M":
        rows.append(parts.isocalendar().week.values)
    return np.array([seconds_between(dates[0], dates), *filter(np.ptp, rows)], float)


def _field(date: Any, index: int) -> int:
    moment = date.astype("datetime64[s]").item() if isinstance(date, np.datetime64) else date
    return moment.timetuple()[index]


def repeats_part(values: Doubles, parts: Doubles) -> bool:
    """Return whether values equal one of the `date_parts` plus a constant, or count the time."""
    if not np.isfinite(values).all() or not np.ptp(values):
        return False
    if (np.ptp(parts[1:] - values, axis=1) < 1e-3).any():
        return True
    elapsed = parts[0] - parts[0].min()
    if not elapsed.any():
        return False
    line = values.min() + np.ptp(values) * elapsed / elapsed.max()
    return bool(np.abs(values - line).max() < 1e-3 * np.ptp(values))
