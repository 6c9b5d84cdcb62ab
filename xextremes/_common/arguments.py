"""Checks of single arguments: numbers, choices, durations and lists of them."""

import datetime
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

T = TypeVar("T", int, float)
Data = xr.Dataset | xr.DataArray
Climate = float | str | slice  # a value of a covariate, a date, or a period
Duration = str | datetime.timedelta | np.timedelta64

# The limits on counts, which docs/limits.md lists. A larger count is almost surely a mistake.
MAX_CLUSTERS = 1_000
MAX_COMPONENTS = 10_000
MAX_EFFORT = 1_000
MAX_LISTED = 1_000
MAX_RESAMPLES = 100_000
MAX_SPLITS = 10_000
MAX_STEPS = 10**12

_MAX_SHOWN = 80  # characters of a value in a message


def shown(value: object) -> str:
    """Return a value as an error message shows it: itself if it is short, or else its type."""
    value = plain(value)
    text = "\n" if isinstance(value, Data) else repr(value)
    if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m":
        text = repr(value.item())
    if "\n" not in text and len(text) <= _MAX_SHOWN:
        return text
    kind = type(value).__name__
    return f"{'an' if kind[0] in 'aeiouAEIOU' else 'a'} {kind}"


def is_calendar_period(value: object) -> bool:
    """Return whether a value names months, quarters or years, as "3MS" and "YS-DEC" do."""
    return isinstance(value, str) and bool(re.fullmatch(r"\d*[YAQM][SE]?(-\w+)?", value))


def plain(value: Any) -> Any:
    """Return the value in a 0-d array, such as ``fit.threshold``, or any other value unchanged."""
    if isinstance(value, xr.DataArray | xr.Variable | np.ndarray) and not value.ndim:
        return np.asarray(value)[()]
    return value


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Check that ``value`` is a whole number from ``least`` to ``most``, and return it."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {shown(value)}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, not {int(value):,}")
    return int(value)


def cluster_count(name: str, value: object, least: int = 1) -> int:
    """Check a number of clusters or regions, and return it."""
    return whole_number(name, value, least, MAX_CLUSTERS)


def real_number(name: str, value: object, low: float = 0, high: float = math.inf) -> float:
    """Check that ``value`` is a finite number from ``low`` to ``high``, and return it."""
    value = plain(value)
    number = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # as for 10**400
            number = float(value)
    if not (low <= number <= high and math.isfinite(number)):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        hint = f"; for {number:g} %, give {number / 100:g}" if high == 1 < number <= 100 else ""
        raise ValueError(f"{name} must be a number {span}, not {shown(value)}{hint}")
    # float32(0.9) means 0.9, not 0.89999998.
    return float(str(value)) if isinstance(value, np.floating) else number


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """Check that ``value`` is one of the allowed values, and return it."""
    value = plain(value)
    if not isinstance(value, str | Real) or isinstance(value, bool) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {shown(value)}")
    return value


def steps_or_duration(name: str, value: object) -> int | pd.Timedelta:
    """A number of steps, or a length of time; either may be negative."""
    value = plain(value)
    if isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64):
        if abs(int(value)) > MAX_STEPS:
            raise ValueError(f"{name} must be at most {MAX_STEPS:,} steps, not {shown(value)}")
        return int(value)
    if (duration := as_duration(value)) is None:
        raise ValueError(
            f'{name} must be a whole number of steps or a duration such as "3D", not {shown(value)}'
        )
    return duration


def as_duration(value: object) -> pd.Timedelta | None:
    """Parse a length of time, or return None. Text must include a unit, as in "3D"."""
    if not isinstance(value, Duration) or is_calendar_period(value):  # "3MS" is not milliseconds.
        return None
    if isinstance(value, str) and not any(map(str.isalpha, value)):
        return None
    try:
        duration = pd.Timedelta(value)
    except (ValueError, OverflowError):
        return None
    return None if pd.isna(duration) else duration


def is_several(value: object) -> bool:
    """Return whether an argument is a collection of values, and not a single one."""
    return np.iterable(value) and not isinstance(value, str | bytes | xr.Dataset)


def listed(name: str, value: Any, most: int = MAX_LISTED) -> list[Any]:
    """Return one value or a collection as a list, without expanding one that is too long."""
    if not is_several(value):
        return [value]
    items = list(islice(value.values if isinstance(value, xr.DataArray) else value, most + 1))
    if len(items) > most:
        raise ValueError(f"{name} must list at most {most:,} values; give fewer")
    return items


def increasing_values(
    name: str, value: object, check: Callable[[str, object], T], example: str
) -> list[T]:
    """Check one value or each of several, and return the distinct ones in increasing order."""
    if not (items := listed(name, value)):
        raise ValueError(
            f"{name} must list one or more values, such as {example}, not {shown(value)}"
        )
    return sorted({check(f"each of {name}" if is_several(value) else name, i) for i in items})


def as_attribute(length: int | pd.Timedelta | str) -> int | str:
    """Convert a number of steps or a duration to a type that NetCDF can store as an attribute."""
    return length if isinstance(length, int) else str(length)


def by_variable(option: str, value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return an option's value for each variable, from a single value or a complete mapping."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    values = {str(name): entry for name, entry in value.items()}
    if set(values) != set(names):
        raise ValueError(
            f"{option} has the keys {sorted(values)}, but the variables are {sorted(names)}; "
            "give exactly one entry for each variable"
        )
    return values


def confidence_level(level: float) -> float:
    """Check the ``level`` of a confidence interval, and return it."""
    if (level := real_number("level", level, 0, 1)) in (0, 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level:g}")
    return level


def is_offline() -> bool:
    """Return whether XEXTREMES_OFFLINE is set to a value other than 0, false, no or off."""
    value = os.environ.get("XEXTREMES_OFFLINE", "")
    return value.strip().lower() not in ("", "0", "false", "no", "off")
