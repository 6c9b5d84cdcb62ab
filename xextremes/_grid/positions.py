"""The longitude and latitude of each cell in degrees, and the bounds of the cells."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._blocks.staging import readable
from xextremes._common.arrays import Doubles
from xextremes._common.attributes import attribute, referenced
from xextremes._grid import sphere
from xextremes._grid.coordinates import (
    CRS_TEXTS,
    GEOMETRY,
    describes_cells,
    geographic,
    grid_mapping,
    in_radians,
    names_cells,
    plane_axis,
)
from xextremes._grid.projections import Projection, projection_of
from xextremes._results import KINDS, RESERVED

Pair = tuple[xr.DataArray, xr.DataArray]  # the coordinates of longitude and latitude
Place = tuple[xr.Variable, xr.Variable]  # the same, broadcast against each other
_Coords = dict[Hashable, tuple[NDArray, dict[str, str]]]  # values and attributes
# The names that results need for themselves, and that station names must therefore not take.
_TAKEN = {*RESERVED, *(name for kind in KINDS.values() for name in (*kind.entries, *kind.grids))}


def with_places(data: xr.Dataset, names: Sequence[str], dims: Sequence[Hashable]) -> xr.Dataset:
    """Turn the variables that describe the cells into coordinates without sample dimensions."""
    mappings = {m for n in names for m in referenced(data.variables[n], "grid_mapping")}
    cell_dims = {dim for name in names for dim in data.variables[name].dims} - set(dims)
    static, moving = {}, []
    for name, variable in data.variables.items():
        if name in names or name in data.dims:
            continue
        if name in mappings or describes_cells(name, variable):
            if not set(dims) & set(variable.dims):
                static[name] = variable
            elif name in mappings or not set(variable.dims) <= set(dims):
                # Concatenated files and unstacked tables repeat these along time.
                first, last = _first_and_last(variable, dims)
                if _is_stationary(first, last):
                    static[name] = first
                else:
                    moving.append(name)
        elif name in data.data_vars and name not in _TAKEN and names_cells(variable, cell_dims):
            static[name] = variable
    return _with_geometries(_with_crs(data.drop_vars(moving).assign_coords(static), names))


def _with_crs(data: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Make a grid mapping of a projection that is only an attribute, as ArcGIS writes it."""
    for attrs in (*(data.variables[name].attrs for name in names), data.attrs) if names else ():
        texts = {key: attrs[key] for key in CRS_TEXTS if isinstance(attrs.get(key), str)}
        if texts and "crs" not in data.variables and grid_mapping(data[names[0]]) is None:
            return data.assign_coords(crs=xr.Variable((), np.int32(0), texts))
    return data


def _first_and_last(
    variable: xr.Variable, dims: Sequence[Hashable]
) -> tuple[xr.Variable, xr.Variable]:
    """Return a variable at the first and last step, with missing values filled from other steps."""
    along = [dim for dim in dims if dim in variable.dims]
    first, last = (variable.isel(dict.fromkeys(along, i)).compute() for i in (0, -1))
    first = first.fillna(last) if first.isnull().any() else first
    if first.dtype.kind == "f" and first.isnull().any():
        first = first.fillna(readable(variable).max(along).compute())
    return first, last.fillna(first) if last.isnull().any() else last


def _is_stationary(first: xr.Variable, last: xr.Variable) -> bool:
    """Return whether most cells move by less than about half the spacing between cells."""
    if first.equals(last) or first.dtype.kind != "f":
        return first.equals(last)
    known = first.notnull().values
    shift = np.abs(sphere.wrapped(last.values - first.values))[known]
    spacing = np.subtract(*np.percentile(first.values[known], [75, 25])) * 2 / np.sqrt(known.sum())
    return bool(np.median(shift) <= spacing / 2)


def _with_geometries(data: xr.Dataset) -> xr.Dataset:
    """Replace shapely geometries, which cannot be saved, with their text, position and area."""
    for name, coord in list(data.coords.items()):
        is_objects = coord.ndim == 1 and coord.dtype.kind == "O"
        if is_objects and any(hasattr(value, "geom_type") for value in coord.values[:100]):
            import shapely

            shapes = np.asarray(coord.values)
            crs = getattr(data.xindexes.get(name), "crs", None) or coord.attrs.get("crs")
            coords = {key: v for key, v in _geometry_coords(shapes, crs).items() if key not in data}
            coords[name] = shapely.to_wkt(shapes, -1), {"long_name": GEOMETRY}
            data = data.drop_vars([name])
            data = data.assign_coords({key: (coord.dims, *rest) for key, rest in coords.items()})
    return data


def _geometry_coords(shapes: NDArray, crs: object) -> _Coords:
    """Return the values and attributes of position and area coordinates for geometries."""
    import shapely
    from pyproj import CRS, Geod

    x, y = shapely.bounds(shapely.centroid(shapes)).T[:2]  # NaN for empty geometries
    if crs is None:
        return {"x": (x, {}), "y": (y, {})}
    projection = Projection(CRS(crs))
    lon, lat = projection.lonlat(x, y)
    coords: _Coords = {
        "longitude": (lon, {"standard_name": "longitude", "units": "degrees_east"}),
        "latitude": (lat, {"standard_name": "latitude", "units": "degrees_north"}),
    }
    if (shapely.area(shapes) > 0).all():
        on_earth = shapely.transform(shapes, lambda xy: np.column_stack(projection.lonlat(*xy.T)))
        measure = Geod(ellps="WGS84").geometry_area_perimeter
        areas = np.abs([measure(shape)[0] for shape in shapely.normalize(on_earth)])
        coords["cell_area"] = areas, {"standard_name": "cell_area", "units": "m2"}
    return coords


def positions(data: xr.Dataset, name: Hashable, lead: Sequence[Hashable] = ()) -> Place | None:
    """Return the longitude and latitude of a variable's cells, or None if they are unknown.

    ``lead`` names the dimensions that are not cell dimensions. Both results have the horizontal
    dimensions only (no vertical levels). A cell without a position has NaN.
    """
    array = on_cells(data, name, lead)[name]
    if (pair := lonlat(array)) is not None:
        return broadcast(*pair, array.dims)
    x, y = plane_axis(array, "x"), plane_axis(array, "y")
    if x is None or y is None or (projection := projection_of(array, x, y)) is None:
        return None
    xs, ys = broadcast(x, y, array.dims)
    lon, lat = projection.lonlat(xs.values, ys.values)
    return None if np.isnan(lon).all() else (xr.Variable(xs.dims, lon), xr.Variable(xs.dims, lat))


def on_plane(array: xr.DataArray) -> Place | None:
    """Return x and y if they have the same units. Without units they may be only row numbers."""
    x, y = plane_axis(array, "x"), plane_axis(array, "y")
    if x is None or y is None or not attribute(x, "units") == attribute(y, "units") != "":
        return None
    return broadcast(x, y, array.dims)


def on_cells(data: xr.Dataset, name: Hashable, lead: Sequence[Hashable]) -> xr.Dataset:
    """Return the data at the first step, with the descriptions of the cells as coordinates."""
    dims = [dim for dim in lead if dim in data.dims]
    data = with_places(data, [str(name)], dims)
    along = [key for key in data.coords if set(dims) >= set(data.variables[key].dims) > set()]
    return data.drop_vars(along).isel(dict.fromkeys(dims, 0), missing_dims="ignore")


def broadcast(x: xr.DataArray, y: xr.DataArray, order: Sequence[Hashable]) -> Place:
    """Broadcast two coordinates against each other, as floats."""
    sizes = {**y.sizes, **x.sizes}
    sizes = {dim: sizes[dim] for dim in order if dim in sizes}
    xs, ys = (xr.Variable(c.dims, c.values.astype(float)).set_dims(sizes) for c in (x, y))
    return xs, ys


def lonlat(array: xr.DataArray) -> Pair | None:
    """Return the longitude and latitude coordinates in degrees, without broadcasting them."""
    lon, lat = geographic(array, "longitude"), geographic(array, "latitude")
    x, y = plane_axis(array, "x"), plane_axis(array, "y")
    gridded = x is not None and y is not None and x.ndim + y.ndim > 0
    # If the grid has x and y, a scalar longitude and latitude give only its origin.
    if lon is not None and lat is not None and (lon.ndim + lat.ndim or not gridded):
        return _mask_invalid(degrees(lon), degrees(lat))
    if x is None or y is None or (projection := projection_of(array, x, y)) is None:
        return None
    if not projection.is_lonlat:
        return None
    east, north = projection.degrees(x.values.astype(float), y.values.astype(float))
    return _mask_invalid(_with_values(x, east), _with_values(y, north))


def degrees(coord: xr.DataArray) -> xr.DataArray:
    """Convert a longitude or latitude to degrees, and set undecoded fill values to NaN."""
    values = coord.values.astype(float)
    values = np.where(np.abs(values) <= 720, values, np.nan)
    # The units may still say radians after a conversion to degrees, so check the values too.
    if in_radians(coord) and not (np.abs(values) > 2 * np.pi + 1e-3).any():
        values = np.degrees(values)
    return _with_values(coord, values)


def _with_values(coord: xr.DataArray, values: Doubles) -> xr.DataArray:
    attrs = {"bounds": attribute(coord, "bounds")}
    return xr.DataArray(values, dims=coord.dims, name=coord.name, attrs=attrs)


def _mask_invalid(lon: xr.DataArray, lat: xr.DataArray) -> Pair | None:
    """Set invalid coordinates to NaN. Return None if no position is valid."""
    lat = _with_values(lat, np.where(np.abs(lat.values) <= 90.001, lat.values, np.nan))
    if set(lon.dims) == set(lat.dims):
        lon = lon.transpose(*lat.dims)
        east, north = np.where(np.isnan(lon.values + lat.values), np.nan, [lon.values, lat.values])
        if lat.ndim == 2:
            east, north = sphere.fill_missing_positions(east, north)
        lon, lat = _with_values(lon, east), _with_values(lat, north)
    return None if lon.isnull().all() or lat.isnull().all() else (lon, lat)


def _bounds(data: xr.Dataset, coord: xr.DataArray) -> Doubles | None:
    """Return the CF bounds of a coordinate in their stored units, with the vertices last."""
    for name in referenced(coord, "bounds"):
        bounds = data.variables.get(name)
        if bounds is not None and bounds.ndim == coord.ndim + 1 and {*coord.dims} < {*bounds.dims}:
            return bounds.transpose(*coord.dims, ...).values.astype(float)
    return None


@dataclass(frozen=True)
class Axis:
    """One axis of a rectilinear grid. ``dims`` is empty for a scalar coordinate."""

    dims: tuple[Hashable, ...]
    centres: Doubles
    bounds: Doubles | None

    @property
    def limits(self) -> Doubles:
        """The limits of the cells, with the shape (cell, 2)."""
        return sphere.limits(self.centres) if self.bounds is None else self.bounds

    @property
    def is_even(self) -> bool:
        """Whether all cells are equally wide. A half cell at a pole counts as a whole cell."""
        at_pole = (abs(self.centres) == 90) & (self.centres[:, None] == self.limits).any(axis=1)
        return sphere.is_constant(np.ptp(self.limits, axis=1) * (1 + at_pole), self.centres)

    def variable(self, values: Doubles) -> xr.Variable:
        """Return one value per cell as a Variable along this axis."""
        return xr.Variable(self.dims, values if self.dims else values[0])


def axis(data: xr.Dataset, coord: xr.DataArray, circular: bool = False) -> Axis:
    """Build the axis of a coordinate. With ``circular``, longitudes are unwrapped first."""
    centres = coord.values.astype(float).ravel()
    centres = sphere.unwrapped(centres) if circular else centres
    stored = _bounds(data, coord)
    for limits in () if stored is None or stored.shape[-1] != 2 else (stored, np.degrees(stored)):
        offsets = limits.reshape(-1, 2) - centres[:, None]
        offsets = sphere.wrapped(offsets) if circular else offsets
        # Bounds that do not contain their centres are out of date after a change of coordinates.
        if (offsets.prod(axis=1) < 1e-4 * np.ptp(offsets, axis=1) ** 2).all():
            return Axis(coord.dims, centres, centres[:, None] + offsets)
    return Axis(coord.dims, centres, None)


def vertices(data: xr.Dataset, lon: xr.DataArray, lat: xr.DataArray) -> Doubles | None:
    """Return the cell vertices in degrees, as (2, *cells, vertex); NaN where they are invalid."""
    east, north = _bounds(data, lon), _bounds(data, lat)
    if east is None or north is None or east.shape != north.shape or east.shape[-1] < 3:
        return None
    # Bounds have no units, and may be in radians even if the centres are in degrees. Try both.
    for points in (np.stack([east, north]), np.degrees([east, north])):
        known = (np.abs(points[0]) <= 720) & (np.abs(points[1]) <= 90.001)
        # Cells with fewer vertices are padded. Replace the padding with the first vertex.
        points = np.where(known, points, np.where(known[..., :1], points[..., :1], np.nan))
        around = _surround_centre(points, lon.values, lat.values) & (known.sum(axis=-1) > 2)
        if around.sum() > np.isfinite(lon.values).sum() / 2:
            return np.where(around[..., None], points, np.nan)
    return None


def _surround_centre(points: Doubles, lon: Doubles, lat: Doubles) -> Doubles:
    """Return whether the vertices of each cell surround its centre."""
    spokes = sphere.cartesian(*points) - sphere.cartesian(lon, lat)[..., None]
    directions = spokes / np.maximum(np.linalg.norm(spokes, axis=0), 1e-30)
    return np.linalg.norm(directions.mean(axis=-1), axis=0) < 0.8
