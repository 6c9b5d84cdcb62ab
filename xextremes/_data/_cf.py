"""Recognise what a variable is for, by the CF conventions and by common names."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

_TIME_NAMES = {"time", "times", "valid_time", "t", "date", "dates", "datetime", "time_counter"}
_CALENDAR_NAMES = _TIME_NAMES - {"t"} | {
    *("year", "month", "day", "hour", "minute", "dayofyear", "doy"),
    *("datesec", "ndcur", "nscur", "nsteph"),  # the clock of CESM history files
}
_ANCILLARY_NAME = re.compile(
    r"expver|crs|spatial_ref|qc(_.*)?|average_DT|XTIME|time_(bound|weights?)"
    r"|(?i:(.*_)?(bnds|bounds|[qms]?flags?)|.*_qc|flag_.*)"
)
_TIME_UNITS = re.compile(r"\w*(year|month|day|hour|minute|sec|second)s? +(since +-?\d|as +%)", re.I)
_ANCILLARY_STANDARD_NAME = re.compile(r".*(_flag|number_of_observations|standard_error)")
_ANCILLARY_ATTRS = {"flag_values", "flag_masks", "flag_meanings", "grid_mapping_name", "cf_role"}
_POINTERS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_AXES = {
    "longitude": (r"degrees?_?e(ast)?", {"lon", "long", "longitude", "nav_lon", "xlong"}),
    "latitude": (r"degrees?_?n(orth)?", {"lat", "latitude", "nav_lat", "xlat"}),
}


def attribute(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """A CF attribute as text, wherever xarray's decoding left it; empty if there is none."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def referenced(variable: xr.Variable | xr.DataArray, key: str) -> list[str]:
    """The names of the variables that an attribute such as ``bounds`` points to."""
    return attribute(variable, key).replace(":", " ").split()


def holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether the values are NumPy or cftime dates."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "timetuple")
    return variable.dtype.kind == "M"


def is_time(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    """Whether a coordinate gives times, decoded or not."""
    return (
        holds_dates(variable)
        or isinstance(variable.dtype, pd.PeriodDtype)
        or bool(_TIME_UNITS.match(attribute(variable, "units")))
        or attribute(variable, "axis") == "T"
        or attribute(variable, "standard_name") == "time"
        or str(name).lower() in _TIME_NAMES
    )


def time_coordinate(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Hashable | None:
    """The name of the coordinate that gives the time along a dimension, if there is one."""
    found = [
        name for name, coord in data.coords.items() if coord.dims == (dim,) and is_time(name, coord)
    ]
    return min(
        found,
        key=lambda name: (
            name != dim,
            attribute(data.coords[name], "standard_name") != "time",
            str(name).lower() not in _TIME_NAMES,
        ),
        default=None,
    )


def time_dimensions(data: xr.Dataset, dims: Iterable[Hashable]) -> list[Hashable]:
    """Those of the dimensions that are time, by the strongest evidence that any of them has."""
    clocks = {dim: time_coordinate(data, dim) for dim in dims}
    direct = [d for d, clock in clocks.items() if clock == d or str(d).lower() in _TIME_NAMES]
    return direct or [dim for dim, clock in clocks.items() if clock is not None]


def _axis_evidence(name: Hashable, variable: xr.Variable, axis: str) -> int:
    """2 if attributes make the variable this geographic axis, 1 if only its name does, else 0."""
    units, names = _AXES[axis]
    standard_name = attribute(variable, "standard_name")
    if variable.dtype.kind not in "iuf" or standard_name.startswith(("grid_", "projection_")):
        return 0
    if standard_name == axis or re.fullmatch(units, attribute(variable, "units").lower()):
        return 2
    return int(str(name).lower() in names)


def geographic(array: xr.DataArray, axis: str) -> xr.DataArray | None:
    """The true ``"longitude"`` or ``"latitude"`` of an array's cells, if it has one."""
    evidence = {name: _axis_evidence(name, c.variable, axis) for name, c in array.coords.items()}
    found = [name for name in evidence if evidence[name]]
    best = max(found, key=lambda name: (array[name].ndim > 0, evidence[name]), default=None)
    return None if best is None else array[best]


def describes_cells(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable places or names cells, and so belongs with the coordinates."""
    return (
        any(_axis_evidence(name, variable, axis) for axis in _AXES)
        or "cf_role" in variable.attrs
        or "grid_mapping_name" in variable.attrs
        or attribute(variable, "standard_name") == "cell_area"
    )


def cell_area(data: xr.Dataset, name: Hashable) -> xr.DataArray | None:
    """The area of a variable's cells, if the Dataset holds it as a cell measure."""
    named = re.findall(r"area:\s*(\S+)", attribute(data[name], "cell_measures"))
    marked = [
        key
        for key, variable in data.variables.items()
        if attribute(variable, "standard_name") == "cell_area"
        and set(variable.dims) <= set(data[name].dims)
    ]
    return next((data[key] for key in (*named, *marked) if key in data.variables), None)


def measured_variables(data: xr.Dataset) -> list[Hashable]:
    """The numeric variables that are data, rather than bounds, flags, clocks and the like."""
    pointed_to = {
        target
        for variable in data.variables.values()
        for key in _POINTERS
        for target in referenced(variable, key)
        if not attribute(variable, key).startswith(f"{target}:") or key == "grid_mapping"
    }
    variables = {name: data.variables[name] for name in data.data_vars}
    return [
        name
        for name, variable in variables.items()
        if variable.dtype.kind in "biuf"
        and name not in pointed_to
        and not (str(name).startswith("QC_") and str(name)[3:] in variables)
        and not _is_ancillary(str(name), variable)
    ]


def _is_position(name: str, variable: xr.Variable) -> bool:
    # Arithmetic with a latitude passes its attributes on to the data, so the name must agree.
    named = re.search("lon|lat|^[xy]$", name.lower())
    return describes_cells(name, variable) and bool(named or "area" in name)


def _is_ancillary(name: str, variable: xr.Variable) -> bool:
    # Undescribed arrays named after the time axis (time_vectors) spell out the date.
    spells_time = variable.ndim > 1 and any(
        name.startswith(f"{dim}_") and str(dim).lower() in _TIME_NAMES for dim in variable.dims
    )
    return bool(
        _ANCILLARY_NAME.fullmatch(name)
        or _ANCILLARY_STANDARD_NAME.fullmatch(attribute(variable, "standard_name"))
        or attribute(variable, "long_name").lower().endswith((" flag", " flags"))
        or _ANCILLARY_ATTRS & set(variable.attrs)
        or bool(_TIME_UNITS.match(attribute(variable, "units")))
        or _is_position(name, variable)
        or (variable.ndim == 1 and name.lower() in _CALENDAR_NAMES)
        or (spells_time and not {"units", "standard_name"} & set(variable.attrs))
    )


def ragged_layout(data: xr.Dataset, names: Sequence[Hashable]) -> str | None:
    """A description of the CF ragged array that the named variables form, if they do."""
    for name, variable in data.variables.items():
        if "sample_dimension" in variable.attrs or str(name).lower() in {"row_size", "rowsize"}:
            return f"a CF contiguous ragged array ({name!r} counts each station's observations)"
        if "instance_dimension" in variable.attrs:
            return f"a CF indexed ragged array ({name!r} gives each observation's station)"
    # Picking variables drops the count or index, but leaves times that start over.
    dims = {dim for name in names for dim in data.variables[name].dims}
    if len(dims) == 1 and ("featureType" in data.attrs or dims == {"obs"}):
        (dim,) = dims
        clock = time_coordinate(data, dim)
        if clock not in (None, dim) and not data[clock].to_index().is_unique:
            return f"a CF ragged array (the times along {dim!r} repeat from station to station)"
    return None


def as_text(labels: NDArray) -> NDArray[np.str_]:
    """Labels as strings. NetCDF's character arrays arrive as padded bytes."""
    texts = [
        label.decode(errors="replace").strip() if isinstance(label, bytes) else str(label)
        for label in labels.flat
    ]
    return np.array(texts, str).reshape(labels.shape)
