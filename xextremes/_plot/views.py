"""The part of the Earth that a map shows: its projection, extent, graticule and coastlines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import cartopy.crs as ccrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from xextremes._plot import canvas
from xextremes._plot.places import Doubles, Place, cartesian, unwrapped

LONLAT = ccrs.PlateCarree()
_LINES = {
    "graticule": {"color": "0.5", "linewidth": 0.3, "alpha": 0.6},
    "borders": {"color": "0.35", "linewidth": 0.35},
    "coastlines": {"color": canvas.INK, "linewidth": 0.5},
}


@dataclass(frozen=True, eq=False)
class Region:
    """Points that outline the cells, with longitudes on one arc, and a margin for markers."""

    lon: Doubles
    lat: Doubles
    margin: float

    @property
    def middle(self) -> tuple[float, float]:
        """The longitude and latitude halfway between the extremes."""
        return float(self.lon.min() + self.lon.max()) / 2, float(
            self.lat.min() + self.lat.max()
        ) / 2

    @property
    def is_wide(self) -> bool:
        """Whether it reaches around much of the globe."""
        return bool(np.ptp(self.lon) > 200)

    @property
    def is_global(self) -> bool:
        """Whether it takes a map of the whole world."""
        return self.is_wide and bool(np.ptp(self.lat) > 110)

    def projection(self) -> ccrs.Projection:
        """An equal-area projection about the middle or a pole; plate carrée for wide belts."""
        lon, lat = self.middle
        if self.is_global:
            return ccrs.EqualEarth(lon)
        if self.is_wide and (np.sign(lat) * self.lat).min() > 5 and abs(self.lat).max() > 60:
            upright = 0 if np.ptp(self.lon) > 330 else lon
            return ccrs.LambertAzimuthalEqualArea(upright, 90 * np.sign(lat))
        nearest = (cartesian(self.lon, self.lat).T @ cartesian(*np.array([lon, lat]))).min()
        if abs(lat) < 25 or nearest < np.cos(np.radians(70)):
            return ccrs.PlateCarree(lon)
        return ccrs.LambertAzimuthalEqualArea(lon, lat)


def region(places: Sequence[Place]) -> Region:
    """The region that holds all the cells."""
    points = np.hstack([_outline(place) for place in places])
    lon, lat = points[:, np.isfinite(points).all(axis=0)]
    margin = 0.0 if all(place.is_mesh for place in places) else 0.08
    circles = np.ptp(lon) > 359.99 and np.diff(np.unique(lon)).max() < 100
    return Region(lon if circles and np.ptp(lon) < 360.01 else unwrapped(lon), lat, margin)


def _outline(place: Place) -> Doubles:
    """All stations, or a mesh's rim and enough of its inside."""
    points = np.stack([place.x, place.y])
    if not place.is_mesh:
        return points
    rows, columns = (1 + size // 100 for size in place.x.shape)
    parts = (points[:, [0, -1]], points[:, :, [0, -1]], points[:, ::rows, ::columns])
    return np.hstack([part.reshape(2, -1) for part in parts])


@dataclass(frozen=True, eq=False)
class View:
    """A region in a projection; with None, in degrees on plain axes.

    Lines are projected here once for all panels, which is many times quicker than cartopy's
    features and gridliner, whose work is repeated for each panel and each pass of the layout.
    """

    region: Region
    projection: ccrs.Projection | None
    outlines: Mapping[str, Doubles]

    def project(self, lon: Doubles, lat: Doubles) -> Doubles:
        """The axes' x and y, along a new first axis; NaN where the projection shows nothing."""
        if self.projection is None:
            west = self.region.middle[0] - 180
            return np.stack(
                [np.where(abs(lon - west - 180) <= 180, lon, (lon - west) % 360 + west), lat]
            )
        points = np.moveaxis(self.projection.transform_points(LONLAT, lon, lat), -1, 0)[:2]
        return np.where(np.isfinite(points), points, np.nan)

    @cached_property
    def world(self) -> Doubles:
        """The limits of the projection: (x, y) by (low, high)."""
        if self.projection is None:
            return np.array([self.region.middle[0] + np.array([-180, 180]), [-90, 90]])
        return np.array([self.projection.x_limits, self.projection.y_limits])

    @cached_property
    def limits(self) -> Doubles:
        """The limits of the axes, in the form of `world`."""
        if self.region.is_global:
            return self.world
        points = self.project(self.region.lon, self.region.lat)
        if np.isnan(points).all():
            raise ValueError(
                "the projection shows none of the cells, which lie around longitude {:.0f} and "
                "latitude {:.0f}; centre it there, or leave it out".format(*self.region.middle)
            )
        low, high = np.nanmin(points, axis=1), np.nanmax(points, axis=1)
        longer = (high - low).max() or np.ptp(self.world[0]) / 200
        # Neither side is left a sliver, so that there is room for labels and for context.
        least = longer * (0.4 if self.region.margin else 0.1)
        half = np.maximum(high - low, least) / 2 + self.region.margin * longer
        limits = np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half])
        return limits.clip(self.world[:, :1], self.world[:, 1:])

    @property
    def aspect(self) -> float:
        """Height over width."""
        width, height = np.ptp(self.limits, axis=1)
        return float(height / width)

    def _line(self, lon: Doubles, lat: Doubles) -> Doubles:
        """A projected line, broken where it leaves one side of the world for the other."""
        points = self.project(*np.broadcast_arrays(lon, lat))
        jumps = np.hypot(*np.diff(points)) > np.ptp(self.world[0]) / 8
        return np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=1)

    @cached_property
    def _graticule(self) -> tuple[dict[float, Doubles], dict[float, Doubles]]:
        """The meridians and the parallels, by their degrees."""
        (meridians, lons), (parallels, lats) = (
            _degrees(values, limit)
            for values, limit in ((self.region.lon, 360), (self.region.lat, 90))
        )
        return (
            {lon: self._line(np.array(lon), lats) for lon in meridians},
            {lat: self._line(lons, np.array(lat)) for lat in parallels if abs(lat) < 90},
        )

    @cached_property
    def _lines(self) -> dict[str, Doubles]:
        gap = np.full((2, 1), np.nan)
        parts = [
            part for lines in self._graticule for line in lines.values() for part in (line, gap)
        ]
        outlines = {name: self._line(*points.T) for name, points in self.outlines.items()}
        return {"graticule": np.hstack(parts), **outlines}

    def _ticks(self, axis: int) -> dict[float, str]:
        """Where meridians cross the bottom edge (axis 0), or parallels the left one (axis 1)."""
        (low, high), (edge, far) = self.limits[axis], self.limits[1 - axis]
        ticks: dict[float, str] = {}
        for degrees, line in self._graticule[axis].items():
            along, off = line[axis], line[1 - axis] - (edge + 0.01 * (far - edge))
            for i in np.flatnonzero(off[:-1] * off[1:] < 0):
                at = along[i] + (along[i + 1] - along[i]) * off[i] / (off[i] - off[i + 1])
                room = (high - low) * (0.2 * min(1, 2 * self.aspect), 0.12)[axis]
                if low < at < high and all(abs(at - other) > room for other in ticks):
                    ticks[at] = _degrees_text(degrees, axis)
        return ticks

    def frame(self, ax: Axes, left: bool, bottom: bool) -> None:
        """Set the extent, draw the lines, and label those at the sides that are asked for."""
        for name, line in self._lines.items():
            ax.add_artist(Line2D(*line, label=f"_{name}", zorder=2, **_LINES[name])).set_in_layout(
                False
            )
        rectangular = self.projection is None or not self.region.is_global
        for number, (axis, shown) in enumerate(((ax.xaxis, bottom), (ax.yaxis, left))):
            ticks = self._ticks(number) if shown and rectangular else {}
            axis.set_visible(True)
            axis.set_ticks(list(ticks), list(ticks.values()))
        ax.tick_params(labelsize=canvas.FONT - 1, length=2, width=0.5, pad=2)
        ax.set(xlim=self.limits[0], ylim=self.limits[1], aspect="equal")


def _degrees(values: Doubles, limit: float) -> tuple[Doubles, Doubles]:
    """Round degrees for lines in and around the values' range, and points to draw others along."""
    low, high = values.min(), values.max()
    span = max(high - low, 0.01)
    step = np.diff(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, span))[0]
    step = step if step <= 20 else 30 if span < 200 else 60
    reach = 4 * span
    if limit == 90:
        low, high = max(low - reach, -90), min(high + reach, 90)
    else:
        middle = (low + high) / 2
        low, high = max(low - reach, middle - 180 + 1e-6), min(high + reach, middle + 180 - 1e-6)
    return np.arange(np.ceil(low / step), high / step) * step, np.linspace(low, high, 361)


def _degrees_text(degrees: float, axis: int) -> str:
    degrees = round((degrees + 180) % 360 - 180, 6)
    side = "" if degrees in (0, -180) else ("WE", "SN")[axis][int(degrees > 0)]
    return f"{abs(degrees):g}°{side}"
