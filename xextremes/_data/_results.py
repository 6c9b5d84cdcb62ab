"""The stored format of results: what marks a Dataset as one, and how its parts are found."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xextremes._data import _cf
from xextremes._version import __version__

FORMAT = 1
ROLE = "xextremes_role"
SOURCE = "xextremes_variable"

# The variables that are not on the input's grid, with their long names.
LONG_NAMES = {
    "cluster": "cluster number, by falling probability",
    "radius": "norm of the standardised event",
    "label": "cluster of the event",
    "dissimilarity": "dissimilarity of the event to its prototype",
    "event_weight": "weight of the event in the fit",
    "probability": "share of events in the cluster",
    "n_events": "number of events in the cluster",
    "threshold": "radius that makes a step extreme",
    "objective": "mean dissimilarity of events to their prototypes",
}
RESERVED = frozenset({"event", *LONG_NAMES})

_REMEDIES = {
    "spectral": "spectral()",
    "fit": "skmeans(k)",
    "classification": "classify(fit)",
}


def kind(data: xr.Dataset | xr.DataArray) -> str | None:
    """The kind of result, such as ``"spectral"`` or ``"fit"``; None for anything else."""
    if "xextremes_kind" not in data.attrs:
        return None
    version = int(data.attrs.get("xextremes_format", FORMAT))
    if version > FORMAT:
        raise ValueError(
            f"this result has format version {version}, and xextremes {__version__} reads up to "
            f"version {FORMAT}; upgrade xextremes"
        )
    return str(data.attrs["xextremes_kind"])


def require(data: object, verb: str, *kinds: str, needs: Iterable[str] = ()) -> xr.Dataset:
    """Return ``data`` if it is a result of one of these kinds with the variables needed."""
    found = kind(data) if isinstance(data, xr.Dataset) else None
    if not isinstance(data, xr.Dataset) or found not in kinds:
        calls = " or ".join(_REMEDIES.get(name, f"{name}()") for name in kinds)
        given = f"a result of kind {found!r}" if found else "data or a part of a result"
        raise ValueError(f"{verb} needs the whole Dataset from {calls}, but got {given}")
    if missing := [name for name in needs if name not in data.variables]:
        raise ValueError(f"{verb} needs {missing}, which this result has lost; pass it whole")
    return data


def on_grid(result: xr.Dataset, role: str) -> dict[str, xr.DataArray]:
    """The arrays that have a role, such as ``"prototype"``, by their input variable's name."""
    return {source: result[name] for source, name in names_with(result, role).items()}


def names_with(result: xr.Dataset, role: str) -> dict[str, Hashable]:
    """The names of the arrays that have a role, by their input variable's name."""
    return {
        str(variable.attrs.get(SOURCE, name)): name
        for name, variable in result.variables.items()
        if variable.attrs.get(ROLE) == role
    }


def weights(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Each variable's scaled cell weights; empty if the result has none."""
    found = {name: result.variables[key] for name, key in names_with(result, "weight").items()}
    if result.attrs["weights"] != "none":
        names = [*names_with(result, "angle"), *names_with(result, "prototype")]
        if lost := [f"{name}_weight" for name in names if name not in found]:
            raise ValueError(f"this weighted result has lost its coordinates {lost}; pass it whole")
    return {name: detached(weight) for name, weight in found.items()}


def sample_dims(result: xr.Dataset) -> list[str]:
    """The input's sample dimensions, each of which is now a coordinate along ``event``."""
    return list(json.loads(result.attrs["dim"]))


def event_time(result: xr.Dataset) -> xr.DataArray:
    """The time of each event; the last sample coordinate if the input had no time."""
    dims = sample_dims(result)
    timed = [dim for dim in dims if dim in result.coords and _cf.is_time(dim, result[dim])]
    return result[result.attrs.get("time_coordinate", (timed or dims)[-1])]


def number(dims: str | tuple[str, ...], values: ArrayLike, long_name: str) -> xr.Variable:
    """A dimensionless variable."""
    return xr.Variable(dims, np.asarray(values), {"long_name": long_name, "units": "1"})


def standard(dims: str | tuple[str, ...], **values: ArrayLike) -> dict[str, xr.Variable]:
    """Variables of `LONG_NAMES` that share their dimensions."""
    return {name: number(dims, value, LONG_NAMES[name]) for name, value in values.items()}


def gridded(
    name: str, role: str, dims: tuple[Hashable, ...], values: Any, like: xr.Variable
) -> xr.Variable:
    """A dimensionless variable on the grid of ``like``, whose grid mapping it keeps."""
    attrs = {"long_name": f"{role} of {name}", "units": "1", ROLE: role}
    if role not in ("angle", "prototype"):  # These two stand under the input's own name.
        attrs[SOURCE] = name
    if mapping := _cf.attribute(like, "grid_mapping"):
        attrs["grid_mapping"] = mapping
    return xr.Variable(dims, values, attrs)


def check_free(names: Iterable[Hashable], taken: Iterable[Hashable] = RESERVED) -> None:
    """Refuse input names that a result needs for itself."""
    if clashes := sorted(map(str, set(names) & set(taken))):
        renames = {name: f"input_{name}" for name in clashes}
        raise ValueError(
            f"results use the names {clashes} themselves; if this is raw data, "
            f"rename first: data.rename({renames})"
        )


def build(
    result_kind: str,
    on_cells: Mapping[str, xr.Variable],
    others: Mapping[str, xr.Variable],
    coords: Mapping[Hashable, xr.Variable],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Assemble a result. ``on_cells`` and ``coords`` carry names that came from the input."""
    check_free([*on_cells, *coords], others)
    check_free(on_cells, coords)
    stamp = {
        "Conventions": "CF-1.8",
        "title": f"xextremes {result_kind} result",
        "xextremes_kind": result_kind,
        "xextremes_format": FORMAT,
        "xextremes_version": __version__,
    }
    return xr.Dataset({**on_cells, **others}, coords, {**stamp, **attrs, **stamp})


def coordinates(result: xr.Dataset, *without: str) -> dict[Hashable, xr.Variable]:
    """A result's coordinates, for a result made from it, less those along some dimensions."""
    return {
        name: detached(result.variables[name])
        for name in result.coords
        if name not in without and not set(without) & set(result.variables[name].dims)
    }


def detached(variable: xr.Variable) -> xr.Variable:
    """A copy in memory that owes nothing to the file that the variable came from."""
    attrs = {**{k: v for k, v in variable.encoding.items() if k == "bounds"}, **variable.attrs}
    return xr.Variable(variable.dims, np.array(variable.values), attrs)
