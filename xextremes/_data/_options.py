"""The options that every method on raw data takes: checked once, then passed as one value."""

from __future__ import annotations

import datetime
import difflib
import json
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

Data = xr.Dataset | xr.DataArray
Tail = Literal["upper", "lower"]
Duration = str | datetime.timedelta | np.timedelta64
Weights = Literal["area"] | xr.DataArray | xr.Dataset | Mapping[Hashable, Any]


class RankingKeywords(TypedDict, total=False):
    """The options that `standardize` takes."""

    dim: Hashable | Sequence[Hashable] | None
    tail: Tail | Mapping[Hashable, Tail]
    margins: Literal["pareto", "frechet", "none"]
    groupby: str | None
    min_coverage: float
    reference: Data | None
    progress: bool


class Keywords(RankingKeywords, total=False):
    """The options that `spectral` takes."""

    quantile: float | None
    n_events: int | None
    threshold: float | None
    norm: float
    weights: Weights | None
    decluster: int | Duration | None


@dataclass(frozen=True)
class Options:
    """Valid options. Make them with `parse`."""

    dim: tuple[Hashable, ...] | None = None
    quantile: float | None = None
    n_events: int | None = None
    threshold: float | None = None
    tail: str | Mapping[str, str] = "upper"
    margins: str = "pareto"
    norm: float = 2
    weights: Weights | None = None
    groupby: str | None = None
    decluster: int | pd.Timedelta | None = None
    min_coverage: float = 0
    reference: Data | None = None
    progress: bool = True

    @property
    def has_lower_tail(self) -> bool:
        """Whether small values are the extreme ones in any variable."""
        return "lower" in ([self.tail] if isinstance(self.tail, str) else self.tail.values())

    def attrs(self) -> dict[str, Any]:
        """The options as attributes of a result. The door adds ``dim``."""
        selection = {name: getattr(self, name) for name in SELECTORS}
        decluster = self.decluster
        return {
            **{name: value for name, value in selection.items() if value is not None},
            "tail": self.tail if isinstance(self.tail, str) else json.dumps(self.tail),
            "margins": self.margins,
            "norm": "inf" if self.norm == np.inf else int(self.norm),
            "weights": self.weights if isinstance(self.weights, str) else _given(self.weights),
            "groupby": self.groupby or "none",
            "decluster": decluster if isinstance(decluster, int) else str(decluster).lower(),
            "min_coverage": self.min_coverage,
            "reference": _given(self.reference),
        }


SELECTORS = ("quantile", "n_events", "threshold")
NAMES = tuple(field.name for field in fields(Options))


def _given(value: object) -> str:
    return "none" if value is None else "given"


def recorded(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    """The keywords that rank and decluster new data as those of a result were."""
    tail, decluster = attrs["tail"], attrs["decluster"]
    return {
        "tail": json.loads(tail) if tail.startswith("{") else tail,
        "margins": attrs["margins"],
        "norm": float(attrs["norm"]),
        "groupby": None if attrs["groupby"] == "none" else attrs["groupby"],
        "decluster": None if decluster == "none" else decluster,
        "min_coverage": float(attrs["min_coverage"]),
    }


def check_names(given: Mapping[str, Any], allowed: Collection[str] = NAMES) -> None:
    """Refuse misspelt options, and those that do not apply."""
    for name in given:
        if name in NAMES and name not in allowed:
            raise TypeError(f"{name}= does not apply here; the options are {sorted(allowed)}")
        if name not in allowed:
            close = difflib.get_close_matches(name, allowed, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {sorted(allowed)}"
            hint = "for another method, call it, as in kpc(k)" if name == "method" else hint
            raise TypeError(f"unknown option {name!r}; {hint}")


def parse(given: Mapping[str, Any], allowed: Collection[str] = NAMES) -> Options:
    """Check what can be checked without the data."""
    check_names(given, allowed)
    values = {name: value for name, value in given.items() if value is not None}
    chosen = [name for name in SELECTORS if name in values]
    if len(chosen) > 1:
        raise ValueError(
            f"give one of quantile, n_events and threshold, not {' and '.join(chosen)}"
        )
    if not chosen:
        values["quantile"] = 0.95
    options = Options(**{name: _CHECKS[name](value) for name, value in values.items()})
    needs_ranks = options.has_lower_tail or options.groupby or options.reference is not None
    if options.margins == "none" and needs_ranks:
        raise ValueError(
            'margins="none" ranks nothing, so tail="lower", groupby and reference cannot '
            'apply; drop them, or use margins="pareto"'
        )
    return options


def whole(name: str, value: Any, least: int = 1) -> int:
    """A whole number, no smaller than ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def real(name: str, value: Any, low: float = 0, high: float = math.inf) -> float:
    """A finite number from ``low`` to ``high``."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low <= number <= high and math.isfinite(number)):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        hint = f"; for {number:g} %, give {number / 100:g}" if high == 1 < number <= 100 else ""
        raise ValueError(f"{name} must be a number {span}, not {value!r}{hint}")
    # float32(0.9) means 0.9, not 0.89999998.
    return float(str(value)) if isinstance(value, np.floating) else number


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """One of a few values."""
    if not isinstance(value, str | Real) or isinstance(value, bool) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}")
    return value


def steps_or_duration(name: str, value: Any) -> int | pd.Timedelta:
    """A number of steps, or a length of time; either may be negative."""
    problem = f'{name} must be a whole number of steps or a duration such as "3D", not {value!r}'
    if isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64):
        return int(value)
    if not isinstance(value, Duration) or not any(map(str.isalpha, repr(value))):
        raise ValueError(problem)
    try:
        duration = pd.Timedelta(value)
    except ValueError:
        raise ValueError(problem) from None
    if pd.isna(duration):
        raise ValueError(problem)
    return duration


def _decluster(value: Any) -> int | pd.Timedelta:
    gap = steps_or_duration("decluster", value)
    if gap < gap * 0:
        raise ValueError(f"decluster must not be negative, but is {value!r}")
    return gap


def _dim(value: Any) -> tuple[Hashable, ...]:
    dims = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"dim must name one or more different dimensions, not {value!r}")
    return dims


def _quantile(value: Any) -> float:
    if (quantile := real("quantile", value, 0, 1)) == 1:
        raise ValueError("quantile=1 keeps 0 events; give a share below 1, such as 0.95")
    return quantile


def _tail(value: Any) -> str | dict[str, str]:
    if isinstance(value, Mapping):
        return {str(name): choice("tail", side, ("upper", "lower")) for name, side in value.items()}
    return str(choice("tail", value, ("upper", "lower")))


def _typed(name: str, value: Any, kinds: Any, description: str) -> Any:
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be {description}, not {type(value).__name__}")
    return value


def _weights(value: Any) -> Any:
    if isinstance(value, str):
        return choice("weights", value, ("area",))
    description = '"area", a DataArray on the cells or a mapping by variable'
    return _typed("weights", value, xr.DataArray | Mapping, description)


_CHECKS: dict[str, Any] = {
    "dim": _dim,
    "quantile": _quantile,
    "n_events": lambda value: whole("n_events", value),
    "threshold": lambda value: real("threshold", value),
    "tail": _tail,
    "margins": lambda value: choice("margins", value, ("pareto", "frechet", "none")),
    "norm": lambda value: float(choice("norm", value, (1, 2, np.inf))),
    "weights": _weights,
    "groupby": lambda value: _typed(
        "groupby", value, str, 'the name of a coordinate, such as "time.month" (see assign_coords)'
    ),
    "decluster": _decluster,
    "min_coverage": lambda value: real("min_coverage", value, 0, 1),
    "reference": lambda value: _typed("reference", value, Data, "a Dataset or a DataArray"),
    "progress": lambda value: bool(_typed("progress", value, bool | np.bool_, "True or False")),
}
