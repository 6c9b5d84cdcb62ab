"""The options that the methods for raw data share.

Each field of `Options` specifies one option: its default, its check, its documentation and its
flag on the command line. `OPTIONS_OF` states which methods take which options.
"""

from __future__ import annotations

import difflib
import json
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from xextremes._common.arguments import (
    Data,
    Duration,
    one_of,
    real_number,
    shown,
    steps_or_duration,
    whole_number,
)

Tail = Literal["upper", "lower"]
Weights = Literal["area"] | xr.DataArray | xr.Dataset | Mapping[Hashable, Any]

SELECTORS = ("quantile", "n_events", "threshold")
_DEFAULT_QUANTILE = 0.95
ADVISED = {"quantile": 0.9, "tail_index": 2, "weights": "area"}  # the defaults of `patterns`


class OptionSpec(NamedTuple):
    """How an option is checked and documented.

    ``check`` takes the option's name and value, and returns the value to use. ``summary`` appears
    in docstrings and on the command line, and ``details`` in docstrings only. ``flag`` holds the
    keywords for argparse, whose ``help`` follows the summary; it is None for an option whose flag
    is defined with the flags for input or running.
    """

    check: Callable[[str, Any], Any]
    type_text: str
    summary: str
    details: str
    effective_default: object
    flag: Mapping[str, Any] | None


def _option(
    default: object,
    check: Callable[[str, Any], Any],
    type_text: str,
    summary: str,
    details: str = "",
    *,
    flag: Mapping[str, Any] | None = None,
    effective_default: object = None,
) -> Any:
    """Return a field of `Options` that carries its specification."""
    spec = OptionSpec(check, type_text, summary, details, effective_default or default, flag)
    return field(default=default, metadata={"spec": spec})


def _choice(default: str, choices: Sequence[str], summary: str, details: str = "") -> Any:
    """Return a field of `Options` whose value is one of a few strings."""
    check, type_text = partial(one_of, allowed=choices), f"{{{json.dumps(choices)[1:-1]}}}"
    return _option(default, check, type_text, summary, details, flag={"choices": choices})


def _check_type(name: str, value: Any, types: Any, description: str) -> Any:
    if not isinstance(value, types):
        raise TypeError(f"{name} must be {description}, not {type(value).__name__}")
    return value


def true_or_false(name: str, value: object) -> bool:
    """Check that an argument is a boolean, and return it."""
    return bool(_check_type(name, value, bool | np.bool_, "True or False"))


def _check_dim(name: str, value: Hashable | Sequence[Hashable]) -> tuple[Hashable, ...]:
    dims = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"{name} must name one or more different dimensions, not {shown(value)}")
    return dims


def _check_quantile(name: str, value: object) -> float:
    if (quantile := real_number(name, value, 0, 1)) == 1:
        raise ValueError(f"{name}=1 keeps 0 events; give a value below 1, such as 0.95")
    return quantile


def _check_tail(name: str, value: object) -> str | dict[str, str]:
    if isinstance(value, Mapping):
        return {str(key): one_of(name, tail, ("upper", "lower")) for key, tail in value.items()}
    return str(one_of(name, value, ("upper", "lower")))


def _check_weights(name: str, value: object) -> Weights:
    if isinstance(value, str):
        return one_of(name, value, ("area",))
    description = '"area", a DataArray on the cells or a mapping by variable'
    return _check_type(name, value, xr.DataArray | Mapping, description)


def _check_groupby(name: str, value: object) -> str:
    description = 'the name of a coordinate, such as "time.month" (see assign_coords)'
    return _check_type(name, value, str, description)


def _check_decluster(name: str, value: object) -> int | pd.Timedelta:
    separation = steps_or_duration(name, value)
    if separation < separation * 0:
        raise ValueError(f"{name} must not be negative, but is {value!r}")
    return separation


@dataclass(frozen=True)
class Options:
    """Options that have been checked. Create them with `parse_options`."""

    dim: tuple[Hashable, ...] | None = _option(
        None,
        _check_dim,
        "str or list of str",
        "The sample dimension.",
        "By default it is time, or the only dimension. A list pools several dimensions, such as "
        "ensemble members and time.",
    )
    quantile: float | None = _option(
        None,
        _check_quantile,
        "float",
        "Select the time steps whose radius is above this quantile of all radii.",
        "Give a high value for the lower tail too. The default applies unless the events are "
        "selected by another option.",
        flag={"metavar": "Q", "type": float},
        effective_default=_DEFAULT_QUANTILE,
    )
    n_events: int | None = _option(
        None,
        whole_number,
        "int",
        "Instead of a quantile, select this many time steps with the largest radius.",
        flag={"metavar": "N", "type": int},
    )
    threshold: float | None = _option(
        None,
        real_number,
        "float",
        "Instead of a quantile, select the time steps whose radius is at least this value, which "
        "is not in the units of the data.",
        flag={"metavar": "R", "type": float},
    )
    tail: str | Mapping[str, str] = _option(
        "upper",
        _check_tail,
        '{"upper", "lower"} or mapping by variable',
        "Whether large or small values are extreme.",
        flag={
            "help": "Give upper or lower, or one for each variable, as in tas=upper,pr=lower.",
            "type": "names",
            "action": "extend",
        },
    )
    combine: str = _choice(
        "any",
        ("any", "all"),
        'Whether a cell is extreme when "any" variable is, or only when "all" are (compound '
        "events).",
        'With "all", the smallest Y of the variables in each cell is ranked again, and the result '
        "has the single variable ``compound``.",
    )
    margins: str = _choice(
        "pareto",
        ("pareto", "frechet", "none"),
        'The distribution that the ranks are transformed to. With "none", the values are used as '
        "they are, and must not be negative.",
    )
    tail_index: float = _option(
        1,
        # Outside these limits, powers of Y overflow or become too similar to distinguish.
        partial(real_number, low=0.1, high=100),
        "float",
        "Raise the standardised values to the power 1 / (this value). At 2, record-breaking "
        "values have less influence, and maps are smoother.",
        flag={"metavar": "A", "type": float},
    )
    norm: float = _option(
        2,
        lambda name, value: float(one_of(name, value, (1, 2, np.inf))),
        "{1, 2, numpy.inf}",
        "The norm that defines the radius.",
        "Angles and prototypes have length 1 in this norm.",
        flag={"choices": ("1", "2", "inf")},
    )
    weights: Weights | None = _option(  # noqa: RUF009
        None,
        _check_weights,
        '"area", DataArray or mapping by variable',
        "Weights of the cells. A cell of weight 2 counts twice, and a cell of weight 0 is masked.",
        "By default all cells have the same weight.",
        flag={
            "help": "Give area, FILE or FILE:NAME, or one for each variable, as in tas=2,pr=area.",
            "action": "append",
        },
    )
    groupby: str | None = _option(
        None,
        _check_groupby,
        "str",
        'Rank within groups such as "time.month", so that extremes are relative to the season.',
        flag={"metavar": "NAME"},
    )
    decluster: int | pd.Timedelta | None = _option(  # noqa: RUF009
        None,
        _check_decluster,
        "int or duration",
        "Join extreme time steps that are at most this far apart into one run, and keep only the "
        'largest of each run. Give a number of steps or a duration such as "3D".',
        flag={"metavar": "GAP", "type": "steps_or_duration"},
    )
    min_coverage: float = _option(
        0,
        partial(real_number, low=0, high=1),
        "float",
        "Mask the cells in which the share of valid (not missing) values is below this.",
        flag={"metavar": "SHARE", "type": float},
    )
    reference: Data | None = _option(  # noqa: RUF009
        None,
        partial(_check_type, types=Data, description="a Dataset or a DataArray"),
        "Dataset or DataArray",
        "Rank the values against these data, which must be on the same cells. By default the "
        "data are ranked against themselves.",
        flag={"metavar": "FILE", "nargs": "+", "action": "extend"},
    )
    progress: bool = _option(
        True,
        true_or_false,
        "bool",
        "Whether long computations show a progress bar in terminals and notebooks.",
    )

    @property
    def has_lower_tail(self) -> bool:
        """Whether small values are the extreme ones in any variable."""
        return "lower" in ([self.tail] if isinstance(self.tail, str) else self.tail.values())

    def attrs(self) -> dict[str, object]:
        """Return the options as attributes of a result. The caller adds ``dim``."""
        selection = {name: getattr(self, name) for name in SELECTORS}
        decluster = self.decluster
        return {
            **{name: value for name, value in selection.items() if value is not None},
            "tail": self.tail if isinstance(self.tail, str) else json.dumps(self.tail),
            "combine": self.combine,
            "margins": self.margins,
            "tail_index": float(self.tail_index),
            "norm": "inf" if self.norm == np.inf else int(self.norm),
            "weights": self.weights if isinstance(self.weights, str) else _presence(self.weights),
            "groupby": self.groupby or "none",
            "decluster": decluster if isinstance(decluster, int) else str(decluster).lower(),
            "min_coverage": self.min_coverage,
            "reference": _presence(self.reference),
        }


OPTION_SPECS: dict[str, OptionSpec] = {f.name: f.metadata["spec"] for f in fields(Options)}
OPTION_NAMES = tuple(OPTION_SPECS)


def _presence(value: object) -> str:
    """Return the attribute that records whether an array was passed."""
    return "none" if value is None else "given"


def recorded_options(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    """Return the keywords that rank and decluster new data in the same way as a result's data.

    Results of release 0.1 do not record ``combine`` and ``tail_index``.
    """
    tail, decluster = attrs["tail"], attrs["decluster"]
    return {
        "tail": json.loads(tail) if tail.startswith("{") else tail,
        "combine": attrs.get("combine", "any"),
        "margins": attrs["margins"],
        "tail_index": float(attrs.get("tail_index", 1)),
        "norm": float(attrs["norm"]),
        "groupby": None if attrs["groupby"] == "none" else attrs["groupby"],
        "decluster": None if decluster == "none" else decluster,
        "min_coverage": float(attrs["min_coverage"]),
    }


def check_option_names(
    keywords: Mapping[str, object], allowed: Collection[str] = OPTION_NAMES
) -> None:
    """Raise an error for a misspelt option, or for one that the method does not take."""
    for name in keywords:
        if name in OPTION_NAMES and name not in allowed:
            raise TypeError(f"{name}= does not apply here; the options are {sorted(allowed)}")
        if name not in allowed:
            close = difflib.get_close_matches(name, allowed, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {sorted(allowed)}"
            hint = "to use another method, call it, as in kpc(k)" if name == "method" else hint
            raise TypeError(f"unknown option {name!r}; {hint}")


def parse_options(
    keywords: Mapping[str, object], allowed: Collection[str] = OPTION_NAMES
) -> Options:
    """Check the options as far as is possible without the data, and fill in the defaults."""
    check_option_names(keywords, allowed)
    values = {name: value for name, value in keywords.items() if value is not None}
    selectors = [name for name in SELECTORS if name in values]
    if len(selectors) > 1:
        raise ValueError(
            f"give one of quantile, n_events and threshold, not {' and '.join(selectors)}"
        )
    if not selectors:
        values["quantile"] = _DEFAULT_QUANTILE
    options = Options(**{name: OPTION_SPECS[name].check(name, values[name]) for name in values})
    needs_ranks = options.has_lower_tail or options.groupby or options.reference is not None
    if options.margins == "none" and needs_ranks:
        raise ValueError(
            'margins="none" ranks nothing, so tail="lower", groupby and reference cannot '
            'apply; remove them, or use margins="pareto"'
        )
    return options


class TailKeywords(TypedDict, total=False):
    """The types of the options for single cells' tails, where ``quantile`` has its own meaning."""

    dim: Hashable | Sequence[Hashable] | None
    tail: Tail | Mapping[Hashable, Tail]
    decluster: int | Duration | None
    min_coverage: float
    progress: bool


class Keywords(TailKeywords, total=False):
    """The types of all options, for type checkers."""

    quantile: float | None
    n_events: int | None
    threshold: float | None
    combine: Literal["any", "all"]
    margins: Literal["pareto", "frechet", "none"]
    tail_index: float
    norm: float
    weights: Weights | None
    groupby: str | None
    reference: Data | None


_BASIC, _ALL = frozenset({"dim", "tail", "min_coverage", "progress"}), frozenset(OPTION_NAMES)
# The options of each method that does not take all of them.
OPTIONS_OF = {
    "assess": frozenset({"dim", "reference", "progress"}),
    "basis": _BASIC | {"groupby", "weights", "combine"},
    "compare": _ALL - {"reference"},
    "dependence": _BASIC | {"groupby", "weights", "combine", "quantile", "decluster"},
    "detrend": _BASIC | {"groupby"},
    "episodes": _BASIC | {"groupby", "weights"},
    "event_set": _BASIC,
    "faces": _ALL - {"tail_index", "norm"},
    "fill_gaps": _BASIC | {"groupby"},
    "gev": _BASIC,
    "maxlinear": _ALL - {"combine", "tail_index"},
    "pca": _ALL - {"norm"},
    "regions": _BASIC | {"groupby", "weights", "combine"},
    "reproducibility": _ALL - {"threshold", "reference"},
    "return_levels": _BASIC | {"decluster"},
    "sensitivity": _ALL - {"n_events", "threshold"},
    "standardize": _BASIC | {"groupby", "combine", "margins", "tail_index", "reference"},
}
