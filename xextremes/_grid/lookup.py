"""Name a cell, and find a cell from its labels or from a longitude and a latitude."""

import difflib
import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xextremes._common.arguments import plain, real_number, shown
from xextremes._common.attributes import as_text
from xextremes._grid.coordinates import GEOMETRY, geographic
from xextremes._grid.positions import Place
from xextremes._grid.sphere import distance_km

_POSITION = re.compile(r"([\d.]+)([NS]) ([\d.]+)([EW])")  # as `cell_name` writes it


def short_text(value: object) -> str:
    """Format a coordinate value as short text."""
    if isinstance(value, tuple):
        return ", ".join(map(short_text, value))
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto")).replace("T", " ")
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return str(as_text(np.array([value], object))[0]).removesuffix(" 00:00:00")


def entry_name(data: xr.Dataset | xr.DataArray, dim: Hashable, position: int) -> str:
    """Return the label of an entry along ``dim``: its coordinate value, name or position."""
    along = {name: c for name, c in data.coords.variables.items() if c.dims == (dim,)}
    named = [c for c in along.values() if "cf_role" in c.attrs or c.dtype.kind in "SUOT"]
    coordinate = along.get(dim, named[0] if named else None)
    return str(position) if coordinate is None else short_text(coordinate.values[position])


def cell_name(array: xr.DataArray, at: Mapping[Hashable, int], place: Place | None) -> str:
    """Describe a cell by its name, or else by longitude and latitude, coordinates or position."""
    parts, remaining = [], list(at)
    for coord in sorted(array.coords.values(), key=lambda c: c.name not in at):
        is_name = coord.dtype.kind in "OSUT" and coord.attrs.get("long_name") != GEOMETRY
        if is_name and coord.ndim == 1 and coord.dims[0] in remaining:
            parts.append(short_text(coord.values[at[coord.dims[0]]]))
            if coord.dims == (coord.name,) or coord.to_index().is_unique:
                # Only a name that is not unique also needs the position.
                remaining.remove(coord.dims[0])
    if place is not None and set() < set(place[0].dims) <= set(remaining):
        east, north = (float(c.isel(at, missing_dims="ignore").values) for c in place)
        if np.isfinite(east + north):
            east = (east + 180) % 360 - 180
            parts.append(f"{abs(north):.5g}{'NS'[north < 0]} {abs(east):.5g}{'EW'[east < 0]}")
            remaining = [dim for dim in remaining if dim not in place[0].dims]
    return " ".join(parts + [f"{dim}={entry_name(array, dim, at[dim])}" for dim in remaining])


def cell_labels(grid: xr.Dataset, cell: object) -> dict[str, Any]:
    """Convert a ``cell`` argument to labels. It may be the name of a column or of a station."""
    if isinstance(cell, Mapping):
        return dict(cell)
    cell = plain(cell)
    if not isinstance(cell, str | int | np.integer) or isinstance(cell, bool):
        raise TypeError(
            'a cell is a mapping such as {"lat": 50, "lon": 10}, or the name of a station or a '
            f"column, not {shown(cell)}"
        )
    if (text := str(cell)) in grid.data_vars:
        return {"variable": text}
    known = [str(name) for name in grid.data_vars if not grid[name].ndim]
    for key, coord in sorted(grid.coords.items(), key=lambda item: item[0] not in grid.dims):
        is_number = coord.dtype.kind in "iu" and (key in grid.dims or "cf_role" in coord.attrs)
        if coord.ndim != 1 or not (is_number or coord.dtype.kind in "OSUT"):
            continue
        names = [short_text(value).strip() for value in coord.values]
        if text.strip() in names:
            label = coord.values[names.index(text.strip())]
            labels = {str(key): label if is_number else short_text(label)}
            holders = [name for name in grid.data_vars if coord.dims[0] in grid[name].dims]
            return labels | ({"variable": holders[0]} if len(holders) == 1 else {})
        known += [] if is_number else names
    if match := _POSITION.fullmatch(text):
        north, east = (float(match[i]) * (-1 if match[i + 1] in "SW" else 1) for i in (1, 3))
        lat, lon = (geographic(grid[next(iter(grid))], axis) for axis in ("latitude", "longitude"))
        return {str(getattr(lat, "name", "lat")): north, str(getattr(lon, "name", "lon")): east}
    close = difflib.get_close_matches(text, known, n=1) or known[:3]
    hint = f"a name such as {' or '.join(map(repr, close))}, or " if close else ""
    raise ValueError(
        f"no cell is named {shown(cell)}; give {hint}a mapping with a label along each of "
        f"{list(grid.dims) or ['variable']}"
    )


def nearest_cell(
    grid: xr.DataArray, labels: Mapping[str, Any], place: Place | None
) -> dict[Hashable, int]:
    """Return the index, along each dimension, of the cell that is nearest to the labels."""
    distance, named, remaining = 0.0 * grid.variable, set(), dict(labels)
    point = [
        key
        for axis in ("longitude", "latitude")
        for key in labels
        if key in (axis, axis[:3], getattr(geographic(grid, axis), "name", None))
    ]
    if place is not None and len(point) == 2 and not set(point) & set(grid.dims):
        distance = distance + _distance_on_earth(place, *map(remaining.pop, point))
        named = set(place[0].dims)
    distance = sum((_distance(grid, *label) for label in remaining.items()), distance)
    closest = np.where(np.isnan(distance.values), np.inf, distance.values)
    matches = np.flatnonzero(np.isfinite(closest) & (closest == closest.min()))
    named |= {dim for key in remaining for dim in grid[key].dims}
    # A point midway between two cells selects the first. Ambiguous labels are an error.
    if not len(matches) or (len(matches) > 1 and (closest.min() == 0 or named != set(grid.dims))):
        raise ValueError(
            f"{dict(labels)!r} matches {len(matches)} cells of {grid.name!r}, not 1; give a label "
            f"along each of {list(grid.dims)}"
        )
    return dict(zip(grid.dims, map(int, np.unravel_index(matches[0], grid.shape)), strict=True))


def _distance_on_earth(place: Place, lon: float, lat: float) -> xr.Variable:
    """Return the distance in km from a point to each cell. The point must be inside the grid."""
    lon, lat = real_number("lon", lon, -720, 720), real_number("lat", lat, -90, 90)
    x, y = (part.values for part in place)
    km = distance_km(x, y, lon, lat)
    nearest = np.nanargmin(km)
    around = distance_km(x, y, x.flat[nearest], y.flat[nearest])
    west = np.nanmin(x)
    inside = (lon - west) % 360 + west <= np.nanmax(x) and np.nanmin(y) <= lat <= np.nanmax(y)
    if not inside and km.flat[nearest] > max(0.02, np.min(around, where=around > 0, initial=4e4)):
        raise ValueError(
            f"lon={lon:g}, lat={lat:g} is outside the cells: the nearest is "
            f"{km.flat[nearest]:,.0f} km away"
        )
    return xr.Variable(place[0].dims, km)


def _distance(grid: xr.DataArray, key: str, label: object) -> xr.Variable:
    """Return the squared distance from a label; for labels that must match exactly, 0 or inf."""
    if key not in grid.coords and key not in grid.dims:
        known = list(dict.fromkeys([*grid.dims, *grid.coords]))
        raise ValueError(f"{key!r} is not a coordinate of the cells; choose from {known}")
    coord, longitude = grid[key], geographic(grid, "longitude")
    values, circular = coord.values, longitude is not None and longitude.name == key
    is_geographic = circular or getattr(geographic(grid, "latitude"), "name", None) == key
    if values.dtype.kind != "f" and not is_geographic:
        same = as_text(values) == str(label) if values.dtype.kind in "OS" else coord == label
        return xr.Variable(coord.dims, np.where(same, 0.0, np.inf))
    offsets = values - real_number(key, label, -math.inf)
    offsets = (offsets + 180) % 360 - 180 if circular else offsets
    spread = np.unique(offsets[np.isfinite(offsets)])
    # On a circle, the widest interval between longitudes is the part outside the grid.
    intervals = (
        np.sort(np.diff(spread, append=spread[0] + 360))[:-1] if circular else np.diff(spread)
    )
    if np.abs(spread).min() > intervals.max(initial=1e-4) / 2 * (1 + 1e-6):
        raise ValueError(
            f"{key}={label} is outside the cells, which run from {np.nanmin(values):g} to "
            f"{np.nanmax(values):g}"
        )
    return xr.Variable(coord.dims, offsets**2)
