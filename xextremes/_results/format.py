"""The stored format of results: what identifies one, and what NetCDF, CF and CDO allow in it."""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, warn
from xextremes._results.kinds import KINDS, Kind
from xextremes._time.axes import is_time
from xextremes._version import __version__

FORMAT = 4
ROLE = "xextremes_role"
SOURCE = "xextremes_variable"
POSITION = "position along {}"  # the long name of a sample coordinate that the input lacked

_CELL_DIMS = "xextremes_cells"
_RENAMABLE_ROLES = ("angle", "prototype")  # the roles whose arrays users may rename

# Nearly every result uses these names, so input that uses them is rejected before any work.
RESERVED = frozenset(
    {"event", "cluster", "radius", "label", "dissimilarity", "event_weight"}
    | {"probability", "n_events", "threshold", "objective"}
)
_LEGAL_NAME = re.compile(r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )")
_MAX_NAME_BYTES = 255  # bytes
_HDF5_ATTRS = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
_CONVENTIONS = re.compile(r"_FillValue|_Unsigned|_Coordinate\w+|_CRS")
# xarray sets these on writing.
_TIME_ENCODING_ATTRS = ("units", "calendar", "_FillValue", "missing_value")
_VERTICAL = re.compile(r"[hk]?Pa|m(illi)?bars?")


def kind(data: xr.Dataset | xr.DataArray) -> str | None:
    """Return the kind of a result, such as ``"spectral"`` or ``"fit"``, or None for other data."""
    if "xextremes_kind" not in data.attrs:
        return None
    version = int(data.attrs.get("xextremes_format", FORMAT))
    if version > FORMAT:
        raise ValueError(
            f"this result has format version {version}, and xextremes {__version__} reads up to "
            f"version {FORMAT}; upgrade xextremes"
        )
    return str(data.attrs["xextremes_kind"])


def names_with(result: xr.Dataset, role: str) -> dict[str, Hashable]:
    """Return the names of the arrays with this role, keyed by the name of the input variable."""
    # Arrays that users derive from ours inherit the attributes, so prefer the original array.
    names: dict[str, Hashable] = {}
    for name, variable in result.variables.items():
        source = str(variable.attrs.get(SOURCE, name))
        is_original = source not in names or name in (source, f"{source}_{role}")
        if variable.attrs.get(ROLE) == role and is_original:
            names[source] = name
    return {str(name): name for name in names.values()} if role in _RENAMABLE_ROLES else names


def weights(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the scaled cell weights of each variable; empty for an unweighted result."""
    if not (keys := names_with(result, "weight")) and result.attrs["weights"] == "none":
        return {}
    names = [name for role in _RENAMABLE_ROLES for name in names_with(result, role)]
    sources = {name: result.variables[name].attrs[SOURCE] for name in names}
    if lost := [f"{name}_weight" for name in names if sources[name] not in keys]:
        raise ValueError(
            f"this weighted result has lost its coordinates {lost}; pass the complete result"
        )
    return {name: detached(result.variables[keys[sources[name]]]) for name in names}


def sample_dims(result: xr.Dataset) -> list[str]:
    """Return the input's sample dimensions, which are coordinates along ``event`` in a result."""
    return list(json.loads(result.attrs["dim"]))


def event_time(result: xr.Dataset) -> xr.DataArray:
    """Return the time of each event, or the last sample coordinate if the input had no time."""
    dims = sample_dims(result)
    timed = [dim for dim in dims if dim in result.coords and is_time(dim, result[dim])]
    if (name := result.attrs.get("time_coordinate", (timed or dims)[-1])) not in result.variables:
        raise ValueError(
            f"this result has lost its coordinate {name!r}; restore it, or undo its renaming"
        )
    return result[name]


def by_position(result: xr.Dataset, dim: str) -> bool:
    """Return whether a sample coordinate holds positions, because the input had no labels."""
    return result[dim].attrs.get("long_name") == POSITION.format(dim)


def cell_dims(variable: xr.Variable) -> list[Hashable] | None:
    """Return the cell dimensions that a variable was created with; None in format 1."""
    return json.loads(variable.attrs[_CELL_DIMS]) if _CELL_DIMS in variable.attrs else None


def described(spec: Kind, name: str, values: ArrayLike | xr.Variable) -> xr.Variable:
    """Give values the dimensions and attributes of their entry, unless they have them already."""
    entry = spec.entries[name]
    if not isinstance(values, xr.Variable):
        array = np.asarray(values)
        values = xr.Variable(entry.dims[len(entry.dims) - array.ndim :], array)
    has_units = entry.units is not None and values.dtype.kind in "iuf"
    attrs = {"long_name": entry.long_name} | ({"units": entry.units} if has_units else {})
    return xr.Variable(values.dims, values.data, attrs | values.attrs)


def gridded(
    name: str, role: str, dims: tuple[Hashable, ...], values: object, like: xr.Variable
) -> xr.Variable:
    """Return a dimensionless result variable with the grid mapping of ``like``."""
    attrs = {"long_name": f"{role} of {name}", "units": "1", ROLE: role, SOURCE: name}
    # Use the original name of a renamed variable, so that its weights can still be found.
    if role in _RENAMABLE_ROLES and like.attrs.get(ROLE) in _RENAMABLE_ROLES:
        attrs[SOURCE] = like.attrs[SOURCE]
    if mapping := attribute(like, "grid_mapping"):
        attrs["grid_mapping"] = mapping
    return xr.Variable(dims, values, attrs)


def check_free(names: Iterable[Hashable], taken: Iterable[Hashable] = RESERVED) -> None:
    """Check that the input uses none of the names that a result needs."""
    if clashes := sorted(map(str, set(names) & set(taken))):
        renames = {name: f"input_{name}" for name in clashes}
        raise ValueError(
            f"the names {clashes} are reserved for results; if this is raw data, "
            f"rename them first: data.rename({renames})"
        )


def build(
    result_kind: str,
    on_cells: Mapping[str, xr.Variable],
    entries: Mapping[str, ArrayLike | xr.Variable],
    coords: Mapping[Hashable, xr.Variable],
    attrs: Mapping[str, object],
) -> xr.Dataset:
    """Assemble a result as its entry in `KINDS` describes it.

    ``on_cells`` (made by `gridded`) and ``coords`` have names that came from the input.
    """
    spec = KINDS[result_kind]
    if "cluster_label" in spec.entries:
        clusters = entries["cluster"] if "cluster" in entries else coords["cluster"]
        entries = {**entries, "cluster_label": getattr(clusters, "values", clusters)}
    others = {name: described(spec, name, values) for name, values in entries.items()}
    check_free([*on_cells, *coords], others)
    check_free(on_cells, coords)
    grids, levels = {}, set()
    for name, variable in on_cells.items():
        lead = spec.grids[variable.attrs[ROLE]].dims
        grids[name] = variable.copy(deep=False)
        grids[name].attrs[_CELL_DIMS] = json.dumps([str(d) for d in variable.dims if d not in lead])
        if variable.ndim == 2 and variable.dims[0] in lead and variable.dims[1] not in lead:
            levels.add(variable.dims[0])
    marks = stamp(result_kind)
    return storable(xr.Dataset({**grids, **others}, coords, {**marks, **attrs, **marks}), levels)


def stamp(result_kind: str) -> dict[str, object]:
    """Return the attributes that identify a Dataset as a result."""
    return {
        "Conventions": "CF-1.9",
        "title": f"xextremes {result_kind} result",
        "history": f"made by xextremes {__version__}",
        "xextremes_kind": result_kind,
        "xextremes_format": FORMAT,
        "xextremes_version": __version__,
    }


def coordinates(result: xr.Dataset, *without: str) -> dict[Hashable, xr.Variable]:
    """Return copies of a result's coordinates, except those on the dimensions in ``without``."""
    return {
        name: detached(result.variables[name])
        for name in (*result.coords, *names_with(result, "weight").values())
        if name not in without and not set(without) & set(result.variables[name].dims)
    }


def detached(variable: xr.Variable) -> xr.Variable:
    """Return a copy in memory, without the encoding of the file that the variable came from."""
    attrs = {**{k: v for k, v in variable.encoding.items() if k == "bounds"}, **variable.attrs}
    return xr.Variable(variable.dims, np.array(variable.values), attrs)


def warn_of_illegal_names(names: Iterable[Hashable]) -> None:
    """Warn, before any computation, that a result with these names cannot be saved."""
    if illegal := [name for name in dict.fromkeys(names) if not _is_legal(name)]:
        renames = {name: _legal(name) for name in illegal[:5]}
        warn(
            f"NetCDF does not allow the names {illegal[:5]}, so the result cannot be saved with "
            f"them; rename them in the data or in the result, as in .rename({renames})",
            DataWarning,
        )


def storable(result: xr.Dataset, levels: Iterable[Hashable]) -> xr.Dataset:
    """Change the attributes of a new result, in place, to those that NetCDF and CF allow.

    ``levels`` are the result dimensions that come before a single cell dimension.
    """
    result.attrs = _attributes(result.attrs)
    bounds = {attribute(variable, "bounds") for variable in result.variables.values()}
    texts = {}
    for name, variable in result.variables.items():
        variable.attrs = _attributes(variable.attrs)
        if name not in result.coords:
            continue
        kind = pd.api.types.infer_dtype(variable.values.ravel(), skipna=False)
        if variable.dtype.kind == "M" or (variable.dtype.kind == "O" and _has_dates(variable)):
            variable.attrs = {
                k: v for k, v in variable.attrs.items() if k not in _TIME_ENCODING_ATTRS
            }
        elif variable.dtype.kind == "O" and kind not in ("string", "bytes", "empty"):
            texts[name] = xr.Variable(
                variable.dims, _numbers_or_text(variable.values), variable.attrs
            )
        if variable.dims == (name,) and kind == "string":
            # CF allows only numeric coordinate variables, and CDO fails on NetCDF strings.
            variable.encoding["dtype"] = "S1"
        elif variable.dims == (name,) or name in bounds:
            variable.attrs.pop("_FillValue", None)
            variable.encoding["_FillValue"] = None
        elif not {"long_name", "standard_name"} & set(variable.attrs):
            variable.attrs["long_name"] = str(name)
    result = result.assign_coords(texts) if texts else result
    _mark_levels(result, levels)
    return result


def _is_legal(name: Hashable) -> bool:
    is_text = isinstance(name, str)
    return (
        is_text
        and bool(_LEGAL_NAME.fullmatch(str(name)))
        and len(str(name).encode()) <= _MAX_NAME_BYTES
    )


def _legal(name: Hashable) -> str:
    return re.sub(r"\W+", "_", str(name).strip())[:60] or "_"


def _attributes(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    return {
        key if _is_legal(key) else _legal(key): _attribute(value)
        for key, value in attrs.items()
        if value is not None and not _is_reserved(str(key))
    }


def _is_reserved(key: str) -> bool:
    """Return whether HDF5 or NetCDF, which reserves leading underscores, may refuse this name."""
    return key in _HDF5_ATTRS or (key.startswith("_") and not _CONVENTIONS.fullmatch(key))


def _attribute(value: object) -> object:
    """Convert an attribute to text, a number, or a flat list of either."""
    if isinstance(value, list | tuple | np.ndarray):
        entries = [
            _attribute(entry)
            for entry in (value.ravel() if isinstance(value, np.ndarray) else value)
        ]
        same_type = any(all(isinstance(entry, kind) for entry in entries) for kind in (str, Real))
        return (
            (np.array(entries) if isinstance(value, np.ndarray) else entries)
            if same_type
            else str(value)
        )
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, np.floating) and value.itemsize not in (4, 8):
        return float(value)
    is_number = isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "iuf"
    return value if is_number else str(value)


def _has_dates(variable: xr.Variable) -> bool:
    return all(hasattr(value, "calendar") for value in variable.values.flat) and variable.size > 0


def _numbers_or_text(objects: np.ndarray) -> np.ndarray:
    """Convert objects to numbers if possible, and otherwise to text with "" for missing values."""
    column = pd.Series(objects.ravel()).infer_objects()
    if column.dtype.kind in "biufMm":
        return column.to_numpy().reshape(objects.shape)
    return np.where(pd.isna(objects), "", np.vectorize(str, otypes=[object])(objects)).astype(str)


def _mark_levels(result: xr.Dataset, levels: Iterable[Hashable]) -> None:
    """Mark dimensions as levels or as time. On unstructured cells, CDO reads no others."""
    has_vertical = any(
        attribute(coord, "axis") == "Z"
        or "positive" in coord.attrs
        or _VERTICAL.fullmatch(attribute(coord, "units"))
        for coord in result.coords.variables.values()
    )
    for name in levels:
        if not has_vertical and name in result.coords and result[name].dtype.kind in "iuf":
            result.variables[name].attrs |= {"axis": "Z", "positive": "up"}
        elif name not in result.coords:  # CDO takes an unlimited dimension for time.
            result.encoding["unlimited_dims"] = {name}
