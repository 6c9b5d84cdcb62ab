"""Find the coordinates that give the position, area or name of the cells."""

import re
from collections.abc import Collection, Hashable

import xarray as xr

from xextremes._common.attributes import attribute, referenced

GEOMETRY = "geometry as well-known text"  # the long name of labels converted from shapely objects
CRS_TEXTS = (
    *("crs_wkt", "spatial_ref", "esri_pe_string"),
    *("proj4", "proj4_params", "proj4text", "proj4string", "epsg_code"),
)
_AXES = {
    "longitude": (
        r"degrees?[_ ]?e(ast)?",
        {"lon", "long", "longitude", "nav_lon", "xlong", "clon", "loncell"},
    ),
    "latitude": (
        r"degrees?[_ ]?n(orth)?",
        {"lat", "latitude", "nav_lat", "xlat", "clat", "latcell"},
    ),
}
_ROTATED = {"x": {"rlon", "grid_longitude"}, "y": {"rlat", "grid_latitude"}}
_PLANE = {
    "x": {"x", "xc", "easting", "projection_x_coordinate", "projection_x_angular_coordinate"},
    "y": {"y", "yc", "northing", "projection_y_coordinate", "projection_y_angular_coordinate"},
}
_AREA_NAMES = {"cell_area", "areacell", "areacella", "areacello"}


def _axis_evidence(name: Hashable, variable: xr.Variable, axis: str) -> int:
    """Return 2 if the attributes identify this geographic axis, 1 if only the name does, else 0."""
    units, names = _AXES[axis]
    standard_name = attribute(variable, "standard_name")
    # ICON grid files use the standard names of rotated coordinates for true positions.
    rotated = standard_name.startswith("grid_") and name not in ("clon", "clat")
    if variable.dtype.kind not in "iuf" or rotated or standard_name.startswith("projection_"):
        return 0
    if standard_name == axis or re.fullmatch(units, attribute(variable, "units").lower()):
        return 2
    return int(str(name).lower() in names)


def geographic(array: xr.DataArray, axis: str) -> xr.DataArray | None:
    """Return the unrotated ``"longitude"`` or ``"latitude"`` coordinate, in its stored units."""
    evidence = {name: _axis_evidence(name, c.variable, axis) for name, c in array.coords.items()}
    candidates = [name for name in evidence if evidence[name]]
    best = max(candidates, key=lambda name: (array[name].ndim > 0, evidence[name]), default=None)
    return None if best is None else array[best]


def in_radians(coord: xr.DataArray) -> bool:
    """Return whether a longitude or latitude is in radians. MPAS uses radians without units."""
    implied = "rad" if coord.name in ("lonCell", "latCell") else ""
    return (attribute(coord, "units") or implied).lower().startswith("rad")


def plane_axis(array: xr.DataArray, axis: str) -> xr.DataArray | None:
    """Return the ``"x"`` or ``"y"`` coordinate of a projected, rotated or Cartesian grid."""
    candidates = [
        coord
        for coord in array.coords.values()
        if coord.dtype.kind in "iuf"
        and (_names(coord) & (_PLANE[axis] | _ROTATED[axis]) or _axis_of(coord) == axis)
    ]
    # Prefer a coordinate with a standard name, because row and column numbers are also called y, x.
    return max(
        candidates, key=lambda c: (c.ndim, bool(attribute(c, "standard_name"))), default=None
    )


def rotated_axis(array: xr.DataArray, axis: str) -> xr.DataArray | None:
    """Return the ``"x"`` or ``"y"`` dimension coordinate of a rotated-pole grid."""
    axes = (array[dim] for dim in array.dims if dim in array.coords)
    return next((coord for coord in axes if _names(coord) & _ROTATED[axis]), None)


def _names(coord: xr.DataArray) -> set[str]:
    return {str(coord.name).lower(), attribute(coord, "standard_name")}


def _axis_of(coord: xr.DataArray) -> str:
    return attribute(coord, "axis").lower()


def grid_mapping(array: xr.DataArray) -> xr.DataArray | None:
    """Return the grid mapping coordinate, even if arithmetic dropped the attribute naming it."""
    mappings = [name for name, coord in array.coords.items() if _is_mapping(coord.variable)]
    linked = [name for name in referenced(array, "grid_mapping") if name in mappings]
    # In the form "wgs: lat lon osgb: x y", the mapping that lists the x axis comes first.
    if len(linked) > 1 and (x := plane_axis(array, "x")) is not None:
        parts = re.split(r"(\S+):", attribute(array, "grid_mapping"))
        axes = dict(zip(parts[1::2], parts[2::2], strict=True))
        linked.sort(key=lambda name: x.name not in axes.get(name, "").split())
    usual = [name for name in mappings if name in ("spatial_ref", "crs") or len(mappings) == 1]
    return next((array.coords[name] for name in (*linked, *usual)), None)


def _is_mapping(variable: xr.Variable) -> bool:
    described = "grid_mapping_name" in variable.attrs
    return described or (not variable.ndim and any(key in variable.attrs for key in CRS_TEXTS))


def describes_cells(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable describes the cells, and should therefore be a coordinate."""
    return (
        any(_axis_evidence(name, variable, axis) for axis in _AXES)
        or "cf_role" in variable.attrs
        or _is_mapping(variable)
        or attribute(variable, "standard_name") == "cell_area"
        or _is_called_area(name, variable)
    )


def names_cells(variable: xr.Variable, cell_dims: Collection[Hashable]) -> bool:
    """Return whether a variable is text that tells most entries of a cell dimension apart."""
    if variable.dtype.kind not in "SUOT" or variable.ndim != 1 or variable.dims[0] not in cell_dims:
        return False
    labels = variable.values.tolist()
    is_text = all(isinstance(label, str | bytes) for label in labels)
    return is_text and len(set(labels)) > len(labels) / 2


def _is_called_area(name: Hashable, variable: xr.Variable) -> bool:
    # A variable "area" may be a catchment area. Accept it only as a solid angle, as in CAM.
    solid_angle = attribute(variable, "units").startswith(("rad", "sr", "sterad"))
    return str(name).lower() in _AREA_NAMES or (name == "area" and solid_angle)


def area_by_name(array: xr.DataArray) -> xr.DataArray | None:
    """Return a cell area coordinate that is recognised by its name, not by CF attributes."""
    return next((c for n, c in array.coords.items() if _is_called_area(n, c.variable)), None)


def cell_area(data: xr.Dataset, name: Hashable) -> xr.DataArray | None:
    """Return the CF cell measure with the areas of a variable's cells, or None."""
    named = re.findall(r"area:\s*(\S+)", attribute(data[name], "cell_measures"))
    marked = [
        key
        for key, variable in data.variables.items()
        if attribute(variable, "standard_name") == "cell_area"
        and set(variable.dims) <= set(data[name].dims)
    ]
    return next((data[key] for key in (*named, *marked) if key in data.variables), None)
