"""Draw cells in any projection, with no streaks where the map's edge cuts through them.

The corners are projected once for all panels. Cartopy would repeat its treatment of cut cells for
each panel, which takes many seconds on a global grid and can fail at the poles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags
from xextremes._common.threads import cached_property
from xextremes._grid.sphere import cartesian, spherical
from xextremes._plot import canvas
from xextremes._plot.canvas import Style
from xextremes._plot.geo.places import CellShapes

Project = Callable[[Doubles, Doubles], Doubles]

_PIECE_SIZE = 0.25  # degrees: the size of the pieces into which cut cells are divided
_MAX_STRAIGHT_SIDE = 2  # degrees: the longest side of a polygon that is drawn as a straight line


@dataclass(frozen=True)
class Mesh:
    """The corners of a grid's cells or of polygons, in the coordinates of the axes.

    Cells that are ``cut`` by the edge of the map are drawn as small ``pieces``. ``owners`` is the
    index of the cell to which each piece belongs.
    """

    corners: Doubles
    cut: Flags | bool = False
    pieces: Doubles = field(default_factory=lambda: np.empty((0, 4, 2)))
    owners: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))

    def draw(self, ax: Axes, values: Doubles, style: Style) -> Collection:
        """Colour the cells, as polygons if the values are 1-D. Masked cells are grey."""
        ax.set_facecolor(canvas.NO_DATA_COLOUR)
        style = {"rasterized": values.size > canvas.MAX_VECTOR_CELLS, **style}
        if np.any(self.cut):
            style["cmap"] = style["cmap"].with_extremes(bad="none")
        whole = np.where(self.cut, np.nan, values)
        cells: Collection
        if values.ndim == 1:
            cells = _polygons(ax, np.moveaxis(self.corners, 0, -1), whole, style)
        else:  # With ax.pcolormesh, cartopy would search for cut cells again.
            cells = Axes.pcolormesh(ax, *self.corners, whole, **style)
        if len(self.owners):
            same_style = {"cmap": cells.cmap, "norm": cells.norm, "alpha": cells.get_alpha()}
            same_style |= {"zorder": cells.zorder, "rasterized": True}
            _polygons(ax, self.pieces, values.ravel()[self.owners], same_style)
        return cells


def _polygons(ax: Axes, corners: Doubles, values: Doubles, style: Style) -> Collection:
    style = canvas.styled(Collection, style, linewidths=0, antialiaseds=False, in_layout=False)
    outlines = cast(Sequence[Doubles], corners)
    polygons = PolyCollection(outlines, array=np.ma.masked_invalid(values), **style)
    return ax.add_collection(polygons, autolim=False)


def of_grid(corners: Doubles, project: Project) -> Mesh:
    """Project a grid whose corners are longitudes and latitudes."""
    points, vectors = project(*corners), cartesian(*corners)
    cut = _is_cut(points, vectors, project)
    in_sight = np.isfinite(_around(points[0])).any(axis=0)
    divided = cut & in_sight & np.isfinite(_around(vectors[0])).all(axis=0)
    quadrangles = np.array([corner[:, divided] for corner in _around(vectors)])
    return Mesh(np.nan_to_num(points), cut, *_divide(quadrangles, np.flatnonzero(divided), project))


def of_polygons(corners: Doubles, project: Project, world: float) -> Mesh:
    """Project polygons. ``world`` is the full width of the projection."""
    starts = cartesian(*corners)
    ends = np.roll(starts, -1, axis=-1)
    longest = np.degrees(np.nanmax(np.linalg.norm(ends - starts, axis=0)))
    steps = np.linspace(0, 1, int(np.clip(longest / _MAX_STRAIGHT_SIDE, 1, 16)), endpoint=False)
    sides = starts[..., None] + (ends - starts)[..., None] * steps
    points = project(*spherical(*sides.reshape(3, starts.shape[1], -1)))
    cut = ~(np.hypot(*(points - np.roll(points, 1, axis=-1))) < world / 8).all(axis=-1)
    divided = np.flatnonzero(cut & np.isfinite(points[0]).any(axis=-1))
    # Each side forms a triangle with the centre, stored as a quadrangle with a repeated corner.
    starts, ends = starts[:, divided], ends[:, divided]
    middle = np.broadcast_to(starts.mean(axis=-1, keepdims=True), starts.shape)
    quadrangles = np.array([starts, ends, middle, middle]).reshape(4, 3, -1)
    owners = np.repeat(divided, starts.shape[-1])
    return Mesh(
        np.nan_to_num(points), cut, *_divide(quadrangles, owners, project, max_divisions=20)
    )


def _divide(
    quadrangles: Doubles, owners: NDArray[np.intp], project: Project, max_divisions: int = 40
) -> tuple[Doubles, NDArray[np.intp]]:
    """Divide (corner, 3, n) quadrangles, and return the uncut pieces with their cells' indices."""
    if not len(owners):
        return np.empty((0, 4, 2)), owners
    a, b, c, d = quadrangles[..., None, None]
    degrees = np.degrees(np.median(np.linalg.norm(a - c, axis=0)))
    across = np.linspace(0, 1, 1 + int(np.clip(degrees / _PIECE_SIZE, 2, max_divisions)))
    up = across[:, None]
    inner = (a + (b - a) * across) * (1 - up) + (d + (c - d) * across) * up
    corners = project(*spherical(*inner.reshape(3, -1))).reshape(2, *inner.shape[1:])
    whole = ~_is_cut(corners, inner, project)
    return np.moveaxis(np.array(_around(corners))[:, :, whole], -1, 0), owners[whole.nonzero()[0]]


def _around(corners: Doubles) -> list[Doubles]:
    """Return the four corners of each cell of the last two axes, in order around the cell."""
    low, high = slice(None, -1), slice(1, None)
    return [corners[..., i, j] for i, j in ((low, low), (low, high), (high, high), (high, low))]


def _is_cut(points: Doubles, vectors: Doubles, project: Project) -> Flags:
    """Return whether each cell's projected centre is invisible, or far from its corners' mean."""
    a, b, c, d = _around(points)
    lon, lat = spherical(*np.sum(_around(vectors), axis=0))
    centres = project(lon.ravel(), lat.ravel()).reshape(a.shape)
    size = np.maximum(np.hypot(*(a - c)), np.hypot(*(b - d)))
    return ~(np.hypot(*(centres - (a + b + c + d) / 4)) <= 0.15 * size)


@dataclass(frozen=True, eq=False)
class Plane:
    """The counterpart of `View` for cells that have x and y but no longitude and latitude."""

    geometry: CellShapes

    def project(self, x: Doubles, y: Doubles) -> Doubles:
        """Stack x and y along a new first axis."""
        return np.stack([x, y])

    line = project

    @property
    def mesh(self) -> Mesh:
        """The cells in the axes' coordinates."""
        return Mesh(self.geometry.extent)

    @cached_property
    def limits(self) -> Doubles:
        """The limits of the cells, with rows (x, y) and columns (low, high)."""
        points = self.geometry.extent.reshape(2, -1)
        return np.column_stack([np.nanmin(points, axis=1), np.nanmax(points, axis=1)])

    @property
    def aspect(self) -> float:
        """Height divided by width, or a default if the panel would be too narrow to read."""
        width, height = np.ptp(self.limits, axis=1)
        return float(height / width) if width / 4 < height < width * 4 else 0.75

    def draw(self, ax: Axes, left: bool, bottom: bool) -> None:
        """Set the shape of the panel, and label the requested sides."""
        x, y = self.geometry.axes or ("", "")
        canvas.name_axes(ax, x if bottom else "", y if left else "")
        ax.tick_params(labelsize=canvas.FONT_SIZE - 1, labelleft=left, labelbottom=bottom, length=2)
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=3)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), box_aspect=self.aspect)
