"""The part of the Earth that a map shows: its projection, extent, graticule and coastlines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cartopy.crs as ccrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from xextremes._common.arrays import Doubles
from xextremes._common.threads import cached_property
from xextremes._grid.sphere import cartesian, distance_km, spherical, unwrapped
from xextremes._plot import canvas
from xextremes._plot.canvas import Style
from xextremes._plot.geo import coastlines, meshes
from xextremes._plot.geo.meshes import Plane
from xextremes._plot.geo.places import CellShapes

_LONLAT = ccrs.PlateCarree()
# Contours and arrows widen a map by this many times its radius, but within these limits.
_CONTEXT_RADII, _CONTEXT_KM = 5, (400, 1200)
# The lines, in drawing order. A pale edge makes coastlines visible on the darkest cells.
_LINES: list[tuple[str, Style]] = [
    ("graticule", {"color": "0.5", "linewidth": 0.3, "alpha": 0.6}),
    ("rivers", {"color": "#1f78d1", "linewidth": 0.5}),
    ("borders", {"color": "0.4", "linewidth": 0.35}),
    ("coastlines", {"color": "white", "linewidth": 1.0, "alpha": 0.4}),
    ("coastlines", {"color": canvas.LINE_COLOUR, "linewidth": 0.45}),
]


@dataclass(frozen=True, eq=False)
class Region:
    """Points that outline the cells, with longitudes on one arc, and a margin for markers."""

    lon: Doubles
    lat: Doubles
    margin: float

    @property
    def middle(self) -> tuple[float, float]:
        """The longitude and latitude halfway between the extremes."""
        lon, lat = (float(x.min() + x.max()) / 2 for x in (self.lon, self.lat))
        return lon, lat

    @property
    def is_wide(self) -> bool:
        """Whether the region spans most longitudes."""
        return bool(np.ptp(self.lon) > 200)

    @property
    def is_global(self) -> bool:
        """Whether the region needs a map of the whole world."""
        return self.is_wide and bool(np.ptp(self.lat) > 110)

    @property
    def is_cap(self) -> bool:
        """Whether the region surrounds a pole."""
        poleward = np.sign(self.middle[1]) * self.lat
        return self.is_wide and bool(poleward.min() > -5 and poleward.max() > 60)

    def projection(self) -> ccrs.Projection:
        """Return a centred or polar equal-area projection, or plate carrée for a wide belt."""
        # With a centre such as 1e-9, cartopy computes far too narrow limits for the world.
        lon, lat = np.round(self.middle, 6).tolist()
        if self.is_global:
            return ccrs.EqualEarth(lon)
        if self.is_cap:
            upright = 0 if np.ptp(self.lon) > 330 else lon
            return ccrs.LambertAzimuthalEqualArea(upright, 90 * np.sign(lat))
        nearest = (cartesian(self.lon, self.lat).T @ cartesian(*np.array([lon, lat]))).min()
        if abs(lat) < 25 or nearest < np.cos(np.radians(70)):
            return ccrs.PlateCarree(lon)
        return ccrs.LambertAzimuthalEqualArea(lon, lat)


def _region(geometry: CellShapes, around: Sequence[CellShapes]) -> Region:
    """Return the region of some cells, widened to show the nearby parts of the fields around."""
    points = _outline(geometry)
    points, is_widened = points[:, np.isfinite(points).all(axis=0)], False
    middle = spherical(*cartesian(*points).sum(axis=1))
    radius = distance_km(points[0], points[1], *middle).max()
    reach = radius + np.clip(_CONTEXT_RADII * radius, *_CONTEXT_KM)
    for field in (other.centres.reshape(2, -1) for other in around if other.axes is None):
        km = distance_km(field[0], field[1], *middle)
        if (km[km <= reach] > 1.05 * radius).any():
            points, is_widened = np.hstack([points, field[:, km <= reach]]), True
    lon, lat = points
    # If the cells circle the globe, the map is cut where their longitudes start.
    circles = 350 < np.ptp(lon) <= 360 and np.diff(np.unique(lon)).max() < 100
    margin = 0.01 if is_widened else 0.08
    return Region(lon if circles else unwrapped(lon), lat, margin * geometry.is_points)


def _outline(geometry: CellShapes) -> Doubles:
    """Return the boundary and a sample of the interior of a complete mesh, or else all points."""
    points = geometry.extent
    if not geometry.is_mesh or np.isnan(points).any():
        return points.reshape(2, -1)
    rows, columns = (1 + size // 100 for size in points.shape[1:])
    parts = (points[:, [0, -1]], points[:, :, [0, -1]], points[:, ::rows, ::columns])
    return np.hstack([part.reshape(2, -1) for part in parts])


@dataclass(frozen=True, eq=False)
class View:
    """A region in a projection. If the projection is None, it is drawn in degrees on plain axes.

    Lines are projected once for all panels. This is many times faster than cartopy's features and
    gridliner, which repeat their work for each panel and each iteration of the layout.
    """

    geometry: CellShapes
    region: Region
    projection: ccrs.Projection | None
    outlines: Mapping[str, Doubles]

    def project(self, lon: Doubles, lat: Doubles) -> Doubles:
        """Return x and y along a new first axis, with NaN for points outside the projection."""
        if self.projection is None:
            west = self.region.middle[0] - 180
            return np.stack(
                [np.where(abs(lon - west - 180) <= 180, lon, (lon - west) % 360 + west), lat]
            )
        # Copies, because Robinson overwrites the NaN in its arguments with 0.
        points = self.projection.transform_points(_LONLAT, lon.copy(), lat.copy())
        points = np.moveaxis(points, -1, 0)[:2]
        return np.where(np.isfinite(points), points, np.nan)

    @cached_property
    def mesh(self) -> meshes.Mesh:
        """The cells in the axes' coordinates."""
        if self.geometry.is_mesh:
            return meshes.of_grid(self.geometry.extent, self.project)
        return meshes.of_polygons(self.geometry.extent, self.project, np.ptp(self.world[0]))

    @cached_property
    def world(self) -> Doubles:
        """The limits of the projection, with rows (x, y) and columns (low, high)."""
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
        # Give both sides a minimum length, so that there is room for labels and for context.
        least = longer * (0.4 if self.region.margin else 0.1)
        half = np.maximum(high - low, least) / 2 + self.region.margin * longer
        limits = np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half])
        return limits.clip(self.world[:, :1], self.world[:, 1:])

    @property
    def aspect(self) -> float:
        """Height over width."""
        width, height = np.ptp(self.limits, axis=1)
        return float(height / width)

    def line(self, lon: Doubles, lat: Doubles) -> Doubles:
        """Project a line, and insert NaN where it jumps from one edge of the world to the other."""
        points = self.project(*np.broadcast_arrays(lon, lat))
        jumps = np.hypot(*np.diff(points)) > np.ptp(self.world[0]) / 8
        return np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=1)

    @cached_property
    def _graticule(self) -> tuple[dict[float, Doubles], dict[float, Doubles]]:
        """The meridians and the parallels, keyed by their longitude or latitude."""
        region = self.region
        (lon, lat), width, height = region.middle, np.ptp(region.lon), np.ptp(region.lat)
        # The lines extend well beyond the cells, so that they fill the corners of the frame.
        reach = 2 * (max(width, height) or 2)
        lons = np.linspace(-1, 1, 361) * min(reach, 180 - 1e-6) + lon
        lats = np.linspace(max(lat - reach, -90), min(lat + reach, 90), 361)
        meridians = _multiples(lons, min(max(width, height / 2), 150 if region.is_cap else 360))
        parallels = _multiples(lats, max(height, width / 8))
        return (
            {at: self.line(np.array(at), lats) for at in meridians},
            {at: self.line(lons, np.array(at)) for at in parallels if abs(at) < 90},
        )

    @cached_property
    def _lines(self) -> dict[str, list[Doubles]]:
        graticule = [line for lines in self._graticule for line in lines.values()]
        outlines = {name: [self.line(*points.T)] for name, points in self.outlines.items()}
        return {
            name: [piece for line in lines for piece in self._pieces(line)]
            for name, lines in {"graticule": graticule, **outlines}.items()
        }

    def _pieces(self, line: Doubles) -> list[Doubles]:
        """Return the unbroken parts of a line that are in view or close to it."""
        middle, reach = self.limits.mean(axis=1), 0.7 * np.ptp(self.limits, axis=1)
        near = (abs(line.T - middle) < reach).all(axis=1)
        # A segment that leaves this area needs its outer end point too.
        return unbroken(np.where(near | np.roll(near, 1) | np.roll(near, -1), line, np.nan))

    def _ticks(self, axis: int) -> dict[float, str]:
        """Return where meridians cross the bottom edge (axis 0), or parallels the left (axis 1)."""
        (low, high), (edge, far) = self.limits[axis], self.limits[1 - axis]
        width = np.ptp(self.limits[0])
        room = width * (0.22, 0.08)[axis] * min(1, 0.2 + 2 * self.aspect)
        rim = (0.04 * width, 0)[axis]
        ticks: dict[float, str] = {}
        for degrees, line in self._graticule[axis].items():
            along, off = line[axis], line[1 - axis] - (edge + 0.01 * (far - edge))
            for i in np.flatnonzero(off[:-1] * off[1:] < 0):
                at = along[i] + (along[i + 1] - along[i]) * off[i] / (off[i] - off[i + 1])
                if low + rim < at < high - rim and all(abs(at - other) > room for other in ticks):
                    ticks[at] = _degrees_text(degrees, axis)
        return ticks

    def draw(self, ax: Axes, left: bool, bottom: bool) -> None:
        """Set the extent, draw the lines, and label the graticule on the requested sides."""
        for name, style in _LINES:
            if name in self._lines:
                lines = LineCollection(self._lines[name], gid=name, in_layout=False, **style)
                ax.add_collection(lines, autolim=False)
        rectangular = self.projection is None or not self.region.is_global
        for number, (axis, shown) in enumerate(((ax.xaxis, bottom), (ax.yaxis, left))):
            ticks = self._ticks(number) if shown and rectangular else {}
            axis.set_visible(True)
            axis.set_ticks(list(ticks), list(ticks.values()))
        ax.tick_params(labelsize=canvas.FONT_SIZE - 1, length=2, width=0.5, pad=2)
        ax.set(xlim=self.limits[0], ylim=self.limits[1], aspect="equal")


Frame = View | Plane


class FrameCache:
    """The projections and frames of one figure, cached so that each is computed only once."""

    def __init__(
        self,
        places: Sequence[CellShapes],
        around: Sequence[CellShapes],
        chosen: ccrs.Projection | None,
        with_coastlines: bool,
        rivers: coastlines.Rivers = False,
    ) -> None:
        self._regions = {
            geometry: _region(geometry, around) for geometry in places if geometry.axes is None
        }
        fine = not all(region.is_wide for region in self._regions.values())
        self._outlines = coastlines.outlines(fine) if self._regions and with_coastlines else {}
        if self._regions and rivers is not False:
            self._outlines |= coastlines.rivers(rivers, fine)
        self.projections: dict[CellShapes | None, ccrs.Projection] = {
            geometry: chosen or r.projection() for geometry, r in self._regions.items()
        }
        self._views: dict[tuple[CellShapes, ccrs.Projection | None], Frame] = {}

    def frame(self, geometry: CellShapes, projection: ccrs.Projection | None) -> Frame:
        """Return the frame that shows some cells in a projection."""
        if geometry not in self._regions:
            return self._views.setdefault((geometry, None), Plane(geometry))
        new = View(geometry, self._regions[geometry], projection, self._outlines)
        return self._views.setdefault((geometry, projection), new)


def unbroken(line: Doubles) -> list[Doubles]:
    """Split a (2, n) line at NaN, into (n, 2) arrays of two or more points."""
    known = np.isfinite(line).all(axis=0)
    ends = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    return [line.T[start:stop] for start, stop in ends if stop > start + 1]


def _multiples(within: Doubles, span: float) -> Doubles:
    """Return round values in degrees, spaced so that about four of them fall in ``span``."""
    step = np.diff(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, span or 2))[0]
    step = step if step <= 20 else 30 if span < 200 else 60
    return np.arange(np.ceil(within[0] / step), within[-1] / step) * step


def _degrees_text(degrees: float, axis: int) -> str:
    degrees = round((degrees + 180) % 360 - 180, 6)
    side = "" if degrees in (0, -180) else ("WE", "SN")[axis][int(degrees > 0)]
    return f"{abs(degrees):g}°{side}"
