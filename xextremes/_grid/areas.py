"""The area of each cell, from a cell measure, from bounds, or from the cell centres."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xextremes._common.arrays import Doubles
from xextremes._common.attributes import attribute
from xextremes._grid import sphere
from xextremes._grid.coordinates import (
    area_by_name,
    cell_area,
    geographic,
    plane_axis,
    rotated_axis,
)
from xextremes._grid.positions import Axis, axis, degrees, lonlat, on_cells, vertices
from xextremes._grid.projections import projection_of

_STERADIAN = (1000 * sphere.RADIUS_KM) ** 2
_SQUARE_METRES = {r"km.*|(sq.*)?kilomet.*": 1e6, r"c(m|entimet).*": 1e-4, r"ha|hectares?": 1e4}
_SQUARE_METRES[r"sr|(ste)?rad.*"] = _STERADIAN


def areas(data: xr.Dataset, name: Hashable, lead: Sequence[Hashable] = ()) -> xr.Variable | None:
    """Return the cell areas in m², on some or all cell dimensions. Return None for stations.

    ``lead`` names the dimensions that are not cell dimensions. A cell without a position has area
    0. If the data give no units or no cell width (a zonal mean), only ratios are meaningful.
    """
    data = on_cells(data, name, lead)
    for method in (
        lambda data, name: _in_square_metres(cell_area(data, name)),
        _from_rectilinear_axes,
        _from_vertices_or_centres,
        _from_projection,
        lambda data, name: _in_square_metres(area_by_name(data[name])),
        _from_latitude_rings,
    ):
        if (area_values := method(data, name)) is not None:
            return area_values.fillna(0).transpose(*data[name].dims, ..., missing_dims="ignore")
    return None


def cosines(data: xr.Dataset, name: Hashable, lead: Sequence[Hashable]) -> xr.Variable | None:
    """Return the cosine of latitude if the grid is regular and has no cell measure, else None."""
    data = on_cells(data, name, lead)
    if cell_area(data, name) is not None or (axes := _axes(data, name)) is None:
        return None
    if not all(grid_axis.is_even for grid_axis in axes):
        return None
    # The cosine at a pole is 6e-17. This weight is negligible, but unlike 0 it masks no cell.
    return axes[0].variable(np.abs(np.cos(np.radians(axes[0].centres))))


def _in_square_metres(area: xr.DataArray | None) -> xr.Variable | None:
    if area is None:
        return None
    units = attribute(area, "units").lower()
    sizes = (size for pattern, size in _SQUARE_METRES.items() if re.fullmatch(pattern, units))
    return xr.Variable(area.dims, area.values.astype(float) * next(sizes, 1.0))


def _axes(data: xr.Dataset, name: Hashable) -> list[Axis] | None:
    """Return the latitude axis and any longitude axis of a rectilinear grid, rotated or not."""
    array = data[name]
    lon, lat = rotated_axis(array, "x"), rotated_axis(array, "y")
    if lat is None:
        lon, lat = lonlat(array) or (geographic(array, "longitude"), geographic(array, "latitude"))
    if lat is None:
        return None
    coords = [degrees(coord) for coord in (lat, lon) if coord is not None]
    dims = [dim for coord in coords for dim in coord.dims]
    if not dims or len(set(dims)) < len(dims) or max(coord.ndim for coord in coords) > 1:
        return None
    if any(coord.isnull().any() for coord in coords) or abs(coords[0]).max() > 90.001:
        return None
    return [axis(data, coord, circular=bool(i)) for i, coord in enumerate(coords)]


def _from_rectilinear_axes(data: xr.Dataset, name: Hashable) -> xr.Variable | None:
    if (axes := _axes(data, name)) is None:
        return None
    lat, *others = axes
    sines = Axis(lat.dims, np.sin(np.radians(lat.centres)), None)
    # The rows of an equal-area grid are evenly spaced in sin(latitude), and so are their limits.
    is_equal_area = lat.bounds is None and sines.is_even and not lat.is_even
    limits = sines.limits if is_equal_area else np.sin(np.radians(lat.limits.clip(-90, 90)))
    width = others[0].variable(np.ptp(others[0].limits, axis=1)) if others else 360.0
    return lat.variable(np.ptp(limits, axis=1)) * np.radians(width) * _STERADIAN


def _from_vertices_or_centres(data: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """Return the areas of curvilinear or unstructured cells."""
    if (pair := lonlat(data[name])) is None or pair[0].dims != pair[1].dims:
        return None
    lon, lat = pair
    outlines = vertices(data, lon, lat)
    if lon.ndim == 2:
        angles = _solid_angles_from_centres(lon.values, lat.values)
        if outlines is not None:  # Vertices on land may have placeholder positions.
            invalid = (np.isnan(outlines[0]) | sphere.is_land_code(*outlines)).any(axis=-1)
            angles = np.where(invalid, angles, sphere.polygon_areas(*outlines))
    elif outlines is not None:
        angles = sphere.polygon_areas(*outlines)
    else:
        return None
    return xr.Variable(lon.dims, angles * _STERADIAN)


def _from_latitude_rings(data: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """Return the areas of a grid whose cells evenly fill each parallel (reduced Gaussian)."""
    if (pair := lonlat(data[name])) is None or pair[0].dims != pair[1].dims or pair[0].ndim != 1:
        return None
    lon, lat = (coord.values for coord in pair)
    parallels, ring, counts = np.unique(lat, return_inverse=True, return_counts=True)
    if len(parallels) < 2 or counts.min() < 4:
        return None
    order = np.lexsort([lon % 360, ring])
    steps = np.diff(lon[order] % 360) * counts[ring[order][1:]] / 360
    if not np.allclose(steps[np.diff(ring[order]) == 0], 1, atol=0.03):
        return None
    bands = np.ptp(np.sin(np.radians(sphere.limits(parallels).clip(-90, 90))), axis=1)
    return xr.Variable(pair[0].dims, (2 * np.pi * _STERADIAN * bands / counts)[ring])


def _solid_angles_from_centres(lon: Doubles, lat: Doubles) -> Doubles:
    """Estimate solid angles from centres. A cell without neighbours copies the nearest estimate."""
    angles = sphere.spanned_areas(lon, lat)
    if np.isnan(angles).any():
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(
            np.isnan(angles), return_distances=False, return_indices=True
        )
        angles = np.where(np.isnan(lon), np.nan, angles[tuple(nearest)])
    return angles


def _from_projection(data: xr.Dataset, name: Hashable) -> xr.Variable | None:
    array = data[name]
    x, y = plane_axis(array, "x"), plane_axis(array, "y")
    if x is None or y is None or max(x.ndim, y.ndim) != 1 or x.dims == y.dims:
        return None
    x_limits, y_limits = axis(data, x).limits, axis(data, y).limits
    if (projection := projection_of(array, x, y)) is not None:
        xs, ys = np.broadcast_arrays(
            x_limits[None, :, [0, 1, 1, 0]], y_limits[:, None, [0, 0, 1, 1]]
        )
        area_values = sphere.polygon_areas(*projection.lonlat(xs, ys)) * _STERADIAN
    elif attribute(y, "standard_name") == "projection_y_coordinate":
        area_values = np.outer(np.ptp(y_limits, axis=1), np.ptp(x_limits, axis=1))
    else:
        return None
    return xr.Variable((*y.dims, *x.dims), area_values.reshape(*y.shape, *x.shape))
