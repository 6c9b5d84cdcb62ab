"""Compute contour lines, arrows and the positions of dots, in the coordinates of any axes."""

import numpy as np
import shapely
from contourpy import contour_generator
from scipy.interpolate import griddata
from scipy.ndimage import map_coordinates
from scipy.spatial import QhullError

from xextremes._common.arrays import Doubles, Flags, divide
from xextremes._grid.sphere import cartesian, distance_km, spherical
from xextremes._plot.geo.places import CellShapes
from xextremes._plot.geo.views import Frame, unbroken

_RASTER_SIZE = 120  # points across the raster onto which scattered cells are interpolated
_MIN_DOT_SPACING = 0.045  # inches


def in_view(geometry: CellShapes, frame: Frame) -> Flags:
    """Return whether the centre of each cell is inside a frame."""
    x, y = frame.project(*geometry.centres)
    (left, right), (bottom, top) = frame.limits
    return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)


def contours(
    geometry: CellShapes, values: Doubles, levels: Doubles, frame: Frame
) -> list[list[Doubles]]:
    """Return the lines of each level, clipped to the frame so that their labels are inside it."""
    traced = (_of_mesh if geometry.is_mesh else _of_points)(geometry, values, levels, frame)
    return [[piece for line in lines for piece in _clipped(line, frame)] for lines in traced]


def _of_mesh(
    geometry: CellShapes, values: Doubles, levels: Doubles, frame: Frame
) -> list[list[Doubles]]:
    """Trace the lines in index space, where neither the date line nor a pole interrupts them."""
    on_earth, points = geometry.axes is None, geometry.centres
    if on_earth and _wraps_around(points):
        points, values = (np.concatenate([a, a[..., :1]], axis=-1) for a in (points, values))
    vectors = np.nan_to_num(cartesian(*points) if on_earth else points)
    tracer = contour_generator(z=np.where(np.isnan(points[0]), np.nan, values))

    def placed(line: Doubles) -> Doubles:
        at = np.array([map_coordinates(v, line.T[::-1], order=1, mode="nearest") for v in vectors])
        return frame.line(*(spherical(*at) if on_earth else at))

    return [[placed(np.asarray(line)) for line in tracer.lines(level)] for level in levels]


def _wraps_around(centres: Doubles) -> bool:
    """Return whether the last column of a mesh is a neighbour of the first."""
    across, step = (np.nanmedian(distance_km(*centres[..., 0], *centres[..., i])) for i in (-1, 1))
    return centres.shape[-1] > 3 and bool(across < 1.5 * step)


def _of_points(
    geometry: CellShapes, values: Doubles, levels: Doubles, frame: Frame
) -> list[list[Doubles]]:
    points = frame.project(*geometry.centres)
    known = np.isfinite(points).all(axis=0) & np.isfinite(values)
    x, y = np.meshgrid(*(np.linspace(low, high, _RASTER_SIZE) for low, high in frame.limits))
    try:
        raster = griddata(points[:, known].T, values[known], (x, y))
    except (QhullError, ValueError):  # The points are too few to span an area.
        return [[] for _ in levels]
    tracer = contour_generator(x, y, raster)
    return [[np.asarray(line).T for line in tracer.lines(level)] for level in levels]


def _clipped(line: Doubles, frame: Frame) -> list[Doubles]:
    """Split a (2, n) line at NaN, and return its parts inside a frame as (n, 2) arrays."""
    whole = list(map(shapely.LineString, unbroken(line)))
    parts = shapely.get_parts(shapely.clip_by_rect(whole, *frame.limits.T.ravel()))
    return [shapely.get_coordinates(part) for part in parts if part.length]


def middles(levels: list[list[Doubles]], shortest: float) -> list[tuple[float, float]]:
    """Return the midpoints of the contour lines that are long enough for a label."""
    drawn = [shapely.LineString(line) for lines in levels for line in lines if len(line) > 1]
    halfway = [line.interpolate(line.length / 2) for line in drawn if line.length > shortest]
    return [(point.x, point.y) for point in halfway]


def dotted(geometry: CellShapes, frame: Frame, inches: float) -> Flags:
    """Return which cells may get a dot: all in view, or an even sample if dots would overlap."""
    if geometry.is_points and (chosen := in_view(geometry, frame)).sum() < 2000:
        return chosen
    return spaced(geometry, frame, inches, _MIN_DOT_SPACING)


def projected_vectors(
    geometry: CellShapes, chosen: Flags, east: Doubles, north: Doubles, frame: Frame
) -> tuple[Doubles, Doubles]:
    """Return the positions of some cells, and their vectors turned to the directions of the map."""
    x, y = geometry.centres[:, chosen]
    if geometry.axes is not None:
        return frame.project(x, y), np.array([east, north])
    speed = np.hypot(east, north)
    step, y = divide(1e-4, speed, 0), y.clip(-89.99, 89.99)  # degrees
    points = frame.project(x, y)
    ahead = frame.project(x + step * east / np.cos(np.radians(y)), y + step * north) - points
    return points, ahead * divide(speed, np.hypot(*ahead), 0)


def spaced(geometry: CellShapes, frame: Frame, inches: float, spacing: float) -> Flags:
    """Return an even sample of the cells in view, at least ``spacing`` inches apart."""
    points, chosen = frame.project(*geometry.centres), in_view(geometry, frame)
    apart = spacing * np.ptp(frame.limits[0]) / inches
    if not chosen.any():
        return chosen
    if not geometry.is_mesh:
        first = np.unique(points[:, chosen] // apart, axis=1, return_index=True)[1]
        return np.isin(np.arange(len(chosen)), np.flatnonzero(chosen)[first])
    sample = np.ones_like(chosen)
    for axis, index in enumerate(np.indices(chosen.shape)):
        steps = np.hypot(*np.gradient(points, axis=axis + 1))[chosen]
        if (steps := steps[steps > 0]).size:
            sample &= index % np.ceil(apart / np.median(steps)) == 0
    return chosen & sample
