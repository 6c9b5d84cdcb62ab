"""The geometry of cells, on Earth or on a plane: a mesh, polygons or points."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles
from xextremes._grid import positions, sphere
from xextremes._grid.coordinates import plane_axis
from xextremes._grid.projections import projection_of
from xextremes._plot import layers

_GAP = -1  # In a mesh's order, this marks an empty row or column where cells were removed.


@dataclass(frozen=True, eq=False)
class CellShapes:
    """The geometry of the cells along ``dims``.

    The first axis of ``centres`` and ``corners`` holds longitude and latitude, or x and y if
    ``axes`` names the axes of a plane. A mesh has a 2-D array of centres, sorted by ``order``,
    with corners between them. Other cells have a 1-D array of centres. If they are polygons,
    their corners run along the last axis.
    """

    dims: tuple[Hashable, ...]
    centres: Doubles
    corners: Doubles | None = None
    order: dict[Hashable, NDArray[np.intp]] = field(default_factory=dict)
    axes: tuple[str, str] | None = None

    @property
    def is_mesh(self) -> bool:
        """Whether the cells form rows and columns."""
        return self.centres.ndim == 3

    @property
    def is_points(self) -> bool:
        """Whether the cells are drawn as markers."""
        return self.corners is None

    @property
    def extent(self) -> Doubles:
        """The points that a map must show."""
        return self.centres if self.corners is None else self.corners

    def arrange(self, values: xr.DataArray) -> Doubles:
        """Return the values in the layout of the centres, with any other dimensions first."""
        arranged = values.variable.isel(self.order).transpose(..., *self.dims).values.astype(float)
        if self.order:
            rows, columns = self.order.values()
            arranged[..., (rows == _GAP)[:, None] | (columns == _GAP)] = np.nan
        return arranged.reshape(*arranged.shape[: -len(self.dims)], *self.centres.shape[1:])


def locate_arrays(content: layers.Content) -> dict[str, CellShapes | None]:
    """Return each array's geometry. Arrays on the same grid share one, even if some have levels."""
    lead = [dim for dim in (*content.grid.dims, content.lead, "lag") if dim is not None]
    by_dims: dict[frozenset[Hashable], CellShapes | None] = {}
    for array in content.arrays.values():
        if (dims := frozenset(array.dims)) not in by_dims:
            new = _locate(content.source, array.name, lead)
            same = [old for old in by_dims.values() if old and new and old.dims == new.dims]
            by_dims[dims] = same[0] if same else new
    return {name: by_dims[frozenset(array.dims)] for name, array in content.arrays.items()}


def _locate(data: xr.Dataset, name: Hashable, lead: Sequence[Hashable]) -> CellShapes | None:
    """Return the geometry of a variable's cells, or None if they have no distinct positions."""
    if not set(data.variables[name].dims) - set(lead):  # A single cell, as in a table's column.
        return None
    data = positions.on_cells(data, name, lead)
    array = data[name]
    if (pair := positions.lonlat(array)) is not None:
        return _on_earth(data, *pair) if max(c.size for c in pair) > 1 else None
    x, y = plane_axis(array, "x"), plane_axis(array, "y")
    if x is None or y is None:
        dims = [d for d in array.dims if array.sizes[d] > 1 and d != "quantile"][-2:]
        if len(dims) < 2 or any(array[dim].dtype.kind not in "iuf" for dim in dims):
            return None
        y, x = (array[dim] for dim in dims)
    if max(x.size, y.size) == 1:
        return None
    plane = _on_plane(data, x, y)
    if (projection := projection_of(array, x, y)) is None:
        return plane
    centres = np.array(projection.lonlat(*plane.centres))
    corners = None if plane.corners is None else np.array(projection.lonlat(*plane.corners))
    return (
        plane if np.isnan(centres).all() else CellShapes(plane.dims, centres, corners, plane.order)
    )


def _points(x: xr.DataArray, y: xr.DataArray) -> tuple[CellShapes, Doubles]:
    """Return the cells as points, and their coordinates in the shape of their dimensions."""
    xs, ys = positions.broadcast(x, y, (*y.dims, *x.dims))
    points = np.where(np.isfinite(xs.values + ys.values), [xs.values, ys.values], np.nan)
    return CellShapes(xs.dims, points.reshape(2, -1)), points


def _is_grid(points: Doubles) -> bool:
    return points.ndim == 3 and min(points.shape) > 1


def _on_plane(data: xr.Dataset, x: xr.DataArray, y: xr.DataArray) -> CellShapes:
    geometry, points = _points(x, y)
    if x.ndim == y.ndim == 1:
        geometry = _rectilinear(data, x, y, on_earth=False) or geometry
    elif _is_grid(points) and np.isfinite(points).all():
        geometry = CellShapes(geometry.dims, points, np.array([*map(sphere.corners, points)]))
    return replace(
        geometry, axes=(layers.with_units(str(x.name), x), layers.with_units(str(y.name), y))
    )


def _on_earth(data: xr.Dataset, lon: xr.DataArray, lat: xr.DataArray) -> CellShapes:
    geometry, points = _points(lon, lat)
    if lon.dims == lat.dims and not _is_grid(points):
        outlines = positions.vertices(data, lon, lat)
        if outlines is not None:
            corners = np.array([sphere.wrapped(outlines[0]), outlines[1]])
            return replace(geometry, corners=corners.reshape(2, lon.size, -1))
    if lon.ndim == lat.ndim == 1:
        return _rectilinear(data, lon, lat, on_earth=True) or geometry
    if not _is_grid(points):
        return geometry
    # Corners are computed in three dimensions, where the date line and the poles are not special.
    corners = np.array(sphere.spherical(*map(sphere.corners, sphere.cartesian(*points))))
    return geometry if np.isnan(corners).all() else CellShapes(geometry.dims, points, corners)


def _rectilinear(
    data: xr.Dataset, x: xr.DataArray, y: xr.DataArray, on_earth: bool
) -> CellShapes | None:
    """Return the mesh of two axes, or None unless they have separate dimensions and both vary."""
    if x.dims == y.dims or not all(np.isfinite(c).all() and np.ptp(c.values) for c in (x, y)):
        return None
    columns, along, across = _sorted_axis(positions.axis(data, x, circular=on_earth))
    rows, up, upward = _sorted_axis(positions.axis(data, y))
    if on_earth:
        # Stop just short of a full circle, so that the two ends project to opposite map edges.
        across, upward = np.minimum(across, across[0] + 359.9999), upward.clip(-90, 90)
    centres, corners = np.array(np.meshgrid(along, up)), np.array(np.meshgrid(across, upward))
    return CellShapes((*y.dims, *x.dims), centres, corners, {y.dims[0]: rows, x.dims[0]: columns})


def _sorted_axis(axis: positions.Axis) -> tuple[NDArray[np.intp], Doubles, Doubles]:
    """Return the order, centres and edges of the cells on an axis, with an empty cell per gap."""
    centres, order = np.unique(axis.centres, return_index=True)
    low, high = np.sort(axis.limits[order]).T
    if (abs(low[1:] - high[:-1]) > 0.05 * (high - low)[1:]).any():  # Thinned out, or coarsened.
        low, high = sphere.limits(centres).T
    gaps = np.flatnonzero(low[1:] - high[:-1] > 0.5 * (high - low)[1:])
    return (
        np.insert(order, gaps + 1, _GAP),
        np.insert(centres, gaps + 1, (high[gaps] + low[gaps + 1]) / 2),
        np.append(np.insert(low, gaps + 1, high[gaps]), high[-1]),
    )
