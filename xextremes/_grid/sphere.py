"""Distances, areas and the limits of cells on a spherical Earth. Angles are in degrees."""

import numpy as np
from numpy.typing import ArrayLike

from xextremes._common.arrays import Doubles, Flags, divide

RADIUS_KM = 6371.0088  # the mean radius
_LAND_CODES = (0, -1)  # what NEMO writes for both the longitude and the latitude of land
_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0))
# Extrapolation stencils, best first: quadratic, linear, diagonal. Each maps offsets to weights.
_STENCILS = (
    [{(i, j): 3, (2 * i, 2 * j): -3, (3 * i, 3 * j): 1} for i, j in _DIRECTIONS],
    [{(i, j): 2, (2 * i, 2 * j): -1} for i, j in _DIRECTIONS],
    [{(i, 0): 1, (0, j): 1, (i, j): -1} for i in (1, -1) for j in (1, -1)],
)
_MAX_OFFSET = 3  # the largest offset in any stencil


def distance_km(lon: ArrayLike, lat: ArrayLike, to_lon: ArrayLike, to_lat: ArrayLike) -> Doubles:
    """Return great-circle distances between points. The arrays are broadcast."""
    lon, lat, to_lon, to_lat = (np.radians(a, dtype=float) for a in (lon, lat, to_lon, to_lat))
    along, across = np.sin((to_lat - lat) / 2) ** 2, np.sin((to_lon - lon) / 2) ** 2
    haversine = along + np.cos(lat) * np.cos(to_lat) * across
    return 2 * RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1)))


def cartesian(lon: Doubles, lat: Doubles) -> Doubles:
    """Return unit vectors, with x, y and z along a new first axis."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def spherical(x: Doubles, y: Doubles, z: Doubles) -> tuple[Doubles, Doubles]:
    """Return the longitude and latitude of vectors."""
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def wrapped(lon: Doubles) -> Doubles:
    """Wrap longitudes, or their differences, to the range from -180 to 180."""
    return (lon + 180) % 360 - 180


def unwrapped(lon: Doubles) -> Doubles:
    """Shift longitudes by whole turns onto the shortest arc. Global grids are not shifted."""
    ring = np.unique(lon % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    if np.ptp(lon) <= 360 and 360 - np.ptp(lon) >= 0.9 * gaps.max():
        return lon
    if np.ptp(lon) >= 360 and len(ring) > 2 and gaps.max() < 1.1 * gaps.min():  # A column repeats.
        return (lon - lon.min()) % 360 + lon.min()
    west = ring[(gaps.argmax() + 1) % len(ring)]
    return (lon % 360 - west) % 360 + (west - 360 if west > 180 else west)


def polygon_areas(lon: Doubles, lat: Doubles) -> Doubles:
    """Return the solid angles of polygons. Vertices are on the last axis, in either direction."""
    points = cartesian(lon, lat)
    a, b, c = points[..., :1], points[..., 1:-1], points[..., 2:]
    # A fan of triangles, each with tan(E / 2) = a . (b x c) / (1 + a . b + b . c + c . a).
    volume = (a * np.cross(b - a, c - a, axis=0)).sum(axis=0)
    excess = 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(axis=0))
    return np.abs(excess.sum(axis=-1))


def spanned_areas(lon: Doubles, lat: Doubles) -> Doubles:
    """Estimate the solid angle of each cell of a 2-D grid from the neighbouring centres."""
    points = cartesian(lon, lat)
    sides = [np.gradient(points, axis=axis) for axis in (1, 2) if points.shape[axis] > 1]
    spanned = np.cross(sides[0], sides[1], axis=0) if len(sides) == 2 else (sides or [points])[0]
    return np.linalg.norm(spanned, axis=0)


def _edges(centres: Doubles) -> Doubles:
    """Return the midpoints between centres along the first axis, extrapolated at both ends."""
    padded = np.concatenate(
        [2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]]
    )
    return (padded[:-1] + padded[1:]) / 2


def corners(centres: Doubles) -> Doubles:
    """Return the cell corners of a 2-D grid of centres."""
    return _edges(_edges(centres).T).T


def limits(centres: Doubles) -> Doubles:
    """Return the (cell, 2) limits along an axis, sorted or not. A single cell has width 1."""
    distinct, at = np.unique(centres, return_inverse=True)
    steps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    # A long interval between two equal ones means that cells were removed. No cell covers it.
    before, after = steps[:-2].copy(), steps[2:].copy()
    is_gap = (steps[1:-1] > 1.9 * before) & np.isclose(before, after, rtol=0.05)
    steps[1:-1][is_gap] = before[is_gap]
    below, above = np.r_[steps[0], steps], np.r_[steps, steps[-1]]
    return np.column_stack([centres - below[at] / 2, centres + above[at] / 2])


def is_constant(widths: Doubles, centres: Doubles) -> bool:
    """Return whether the widths are equal, allowing for rounded or float32 centres."""
    return bool(np.ptp(widths) <= 0.025 * widths.mean() + 2.4e-7 * np.abs(centres).max())


def is_land_code(lon: Doubles, lat: Doubles) -> Flags:
    """Return whether each position may be a placeholder for land."""
    return (lon == lat) & np.isin(lon, _LAND_CODES)


def fill_missing_positions(lon: Doubles, lat: Doubles) -> tuple[Doubles, Doubles]:
    """Replace the placeholder and missing positions of a curvilinear grid.

    Positions next to a valid cell are extrapolated. The others are set to NaN.
    """
    coded = is_land_code(lon, lat)
    holes = coded | np.isnan(lon + lat)
    if not holes.any() or min(lon.shape) < 2:
        return lon, lat
    points = _extrapolate(np.where(holes, np.nan, cartesian(lon, lat)), holes)
    new_lon, new_lat = spherical(*points)
    for code in _LAND_CODES:  # A single cell at (0, 0) or (-1, -1) may be a real position.
        if (at_code := coded & (lon == code)).sum() == 1:
            distance = distance_km(new_lon[at_code], new_lat[at_code], code, code)
            step = np.nanmax(np.linalg.norm(np.diff(points), axis=0), initial=0) * RADIUS_KM
            holes &= ~at_code | (distance > step)
    return np.where(holes, new_lon, lon), np.where(holes, new_lat, lat)


def _extrapolate(points: Doubles, holes: Flags) -> Doubles:
    """Extrapolate the (3, y, x) points of a grid to the missing cells next to a valid cell."""
    from scipy.ndimage import binary_dilation

    padded = np.pad(
        points,
        [(0, 0), (_MAX_OFFSET, _MAX_OFFSET), (_MAX_OFFSET, _MAX_OFFSET)],
        constant_values=np.nan,
    )
    rows, columns = np.argwhere(holes & binary_dilation(~holes, np.ones((3, 3)))).T + _MAX_OFFSET
    while len(rows):
        estimates = np.full((3, len(rows)), np.nan)
        for stencils in _STENCILS:
            guesses = np.array(
                [
                    sum(
                        weight * padded[:, rows + i, columns + j]
                        for (i, j), weight in stencil.items()
                    )
                    for stencil in stencils
                ]
            )
            count = np.isfinite(guesses).sum(axis=0)
            mean = divide(np.nansum(guesses, axis=0), count)
            estimates = np.where(np.isnan(estimates), mean, estimates)
        padded[:, rows, columns] = estimates
        if (unfilled := np.isnan(estimates[0])).all():
            break
        rows, columns = rows[unfilled], columns[unfilled]
    return padded[:, _MAX_OFFSET:-_MAX_OFFSET, _MAX_OFFSET:-_MAX_OFFSET]
