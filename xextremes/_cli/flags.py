"""Read the flags that name a variable or a file, and apply those that prepare the data."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from xextremes._cli.messages import print_message
from xextremes._files import opening
from xextremes._record.options import OPTIONS_OF
from xextremes._record.record import FILLED


class InFile(NamedTuple):
    """A variable in a file. Without a name, it is the only variable of the file."""

    path: Path
    name: str | None = None


def in_file(text: str) -> InFile:
    path, _, name = text.rpartition(":")
    is_single_path = os.path.lexists(text) or not path or not os.path.lexists(path)
    return InFile(Path(text)) if is_single_path else InFile(Path(path), name)


def exists(text: str) -> bool:
    return os.path.lexists(in_file(text).path)


def by_variable(flag: str, entries: Sequence[tuple[str, Any]]) -> Any:
    """Return a mapping by variable, or the single value whose name is "" (all variables)."""
    values = dict(entries)
    if len(values) < len(entries) or ("" in values and len(values) > 1):
        raise ValueError(f"{flag} takes one value, or NAME=VALUE once for each variable")
    return values.get("", values)


_MODELS = ("shift", "scale")


@dataclass(frozen=True)
class Preparation:
    """The flags --fill-gaps, --detrend (its ``model`` and any ``covariate``) and --episodes."""

    fills: bool
    model: Any
    covariate: InFile | None
    window: int | str | None

    @classmethod
    def of(cls, args: Namespace) -> Preparation:
        if (text := args.detrend) is None:
            return cls(args.fill_gaps, None, None, args.episodes)
        models, covariate = [], None
        for word in [text] if exists(text) else text.split(","):
            name, _, model = word.rpartition("=")
            if model in _MODELS:
                models.append((name, model))
            elif word != "time" and exists(word) and covariate is None:
                covariate = in_file(word)
            elif word != "time":
                raise ValueError(
                    f"--detrend cannot use {word!r}; give shift or scale, and time or one existing "
                    "file with the covariate, as in --detrend scale,gmst.nc"
                )
        return cls(
            args.fill_gaps, by_variable("--detrend", models) or "shift", covariate, args.episodes
        )

    @property
    def paths(self) -> list[Path]:
        return [self.covariate.path] if self.covariate else []

    def apply(self, data: Any, options: Mapping[str, Any]) -> Any:
        """Fill, detrend and form episodes, in this order, with the ``options`` that each takes."""

        def among(method: str) -> dict[str, Any]:
            chosen = {key: options[key] for key in OPTIONS_OF[method] & options.keys()}
            # A reference may lack the ensemble members of the data.
            return chosen | {"dim": [dim for dim in chosen["dim"] if dim in data.dims] or None}

        if self.fills:
            given, data = data, data.extremes.fill_gaps(**among("fill_gaps"))
            for marks in (data.coords.get(FILLED.format(name)) for name in data.data_vars):
                if data is not given and marks is not None and "comment" in marks.attrs:
                    print_message("note", marks.attrs["comment"].removeprefix("fill_gaps "))
        if self.model:
            covariate = load_series(self.covariate, "--detrend") if self.covariate else "time"
            data = data.extremes.detrend(covariate, model=self.model, **among("detrend"))
        if self.window is not None:
            data = data.extremes.episodes(self.window, **among("episodes"))
        return data


def load_series(source: InFile, flag: str) -> xr.Dataset | xr.DataArray:
    """Read a series. The first column of a CSV file holds the years or dates."""
    with ExitStack() as files:
        if source.path.suffix.lower() == ".csv":
            data = pd.read_csv(source.path, index_col=0).to_xarray()
        else:
            data = opening.open_file(source.path, files)
        if source.name and source.name not in data:
            raise ValueError(f"give {flag} {source.path}:NAME with a NAME from {list(data)}")
        return (data[source.name] if source.name else data).load()
