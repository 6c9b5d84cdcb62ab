"""Checks of the arguments that the diagnostics share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

T = TypeVar("T", int, float)


def rising(name: str, given: Any, check: Callable[[str, Any], T], example: str) -> list[T]:
    """The distinct values of a list, checked and in rising order."""
    given = given.values if isinstance(given, xr.DataArray) else given
    values = list(given) if np.iterable(given) and not isinstance(given, str) else []
    if not values:
        raise ValueError(f"{name} must list one or more values, such as {example}, not {given!r}")
    return sorted({check(f"each of {name}", value) for value in values})


def stored(length: int | pd.Timedelta) -> int | str:
    """A number of steps or a duration, as an attribute."""
    return length if isinstance(length, int) else str(length)
