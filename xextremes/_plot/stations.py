"""The markers of stations on a map, and the names of a few."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from scipy.spatial import KDTree

from xextremes._common.arrays import Doubles
from xextremes._grid.coordinates import GEOMETRY
from xextremes._grid.lookup import short_text
from xextremes._plot import canvas
from xextremes._plot.canvas import Style
from xextremes._plot.geo.views import Frame

_MAX_NAMED, _MAX_LETTERS = 12, 24
_ROOM_FOR_NAMES = 90  # points, along the longer side of a map
_SIZE, _GAP = canvas.FONT_SIZE - 1.5, 5.5  # points
_LEAST_DIAMETER, _MAX_PUSHES = 3.5, 50
_KEY = {"frameon": True, "edgecolor": "none", "borderpad": 0.2, "handletextpad": 0}
_SIDES = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]


@dataclass(frozen=True)
class Markers:
    """Where the markers are drawn, their ``area`` in points², and the points per unit of x."""

    frame: Frame
    points: Doubles
    area: float
    scale: float
    are_moved: bool = False

    @classmethod
    def of(cls, frame: Frame, inches: float, given_size: object) -> Markers:
        """Choose a size that suits the stations' spacing, and move overlapping markers apart."""
        points = frame.project(*frame.geometry.centres)
        scale = 72 * inches / np.ptp(frame.limits[0])
        area = float(np.clip(1200 * frame.aspect * inches**2 / points.shape[1], 1, 45))
        known = np.isfinite(points).all(axis=0)
        if given_size is not None or not 1 < known.sum() <= canvas.MAX_VECTOR_CELLS:
            return cls(frame, points, area, scale)
        true = points.T[known] * scale
        spacing = np.median(KDTree(true).query(true, [2])[0])
        diameter = min(area**0.5, max(_LEAST_DIAMETER, spacing))
        points[:, known] += ((moved := _apart(true, diameter + 0.3)) - true).T / scale
        return cls(frame, points, diameter**2, scale, bool((moved != true).any()))

    def draw(self, ax: Axes, values: Doubles, style: Style, explain: bool) -> ScalarMappable:
        """Draw the largest values on top, and masked stations as crosses, which it may explain."""
        (x, y), area, masked = self.points, self.area, np.isnan(values)
        shown, many = np.argsort(abs(values))[: (~masked).sum()], len(x) > canvas.MAX_VECTOR_CELLS
        edges = {"edgecolors": "0.3", "linewidths": 0.3 * (area > 4), "rasterized": many}
        style = canvas.styled(Collection, style, s=area, zorder=1 if many else 3, **edges)
        if np.size(style["s"]) == len(x):
            style["s"] = np.ravel(style["s"])[shown]
        artist = ax.scatter(x[shown], y[shown], c=values[shown], **style)
        if (masked := masked & np.isfinite(x)).any():
            ax.scatter(x[masked], y[masked], area / 2, "0.5", marker="x", lw=0.6, rasterized=many)
            if explain:
                cross = Line2D([], [], c="0.5", marker="x", ms=4, mew=0.6, ls="", label="No value")
                canvas.legend(ax, handles=[cross], fontsize=_SIZE, **_KEY)
        return artist

    def write_names(self, ax: Axes, array: xr.DataArray) -> None:
        """Write each name on the side where it covers least of the markers and the other names."""
        is_small = self.scale * np.ptp(self.frame.limits, axis=1).max() < _ROOM_FOR_NAMES
        if is_small or not (names := _names(array, self.frame)):
            return
        points, limits, scale = self.points.T, self.frame.limits, self.scale
        centres, page = (points - limits[:, 0]) * scale, np.ptp(limits, axis=1) * scale
        shown = np.flatnonzero(np.isfinite(centres).all(axis=1))
        taken = [np.array([centre - _GAP + 1, centre + _GAP - 1]) for centre in centres[shown]]
        for i in shown:
            half = np.array([(0.34 if names[i].isupper() else 0.29) * len(names[i]), 0.55]) * _SIZE
            boxes = [centres[i] + side * (half + _GAP) + np.array([-half, half]) for side in _SIDES]
            costs = [
                sum(_overlap(box, other) for other in taken)
                + 2 * (4 * half.prod() - _overlap(box, np.array([[0, 0], page])))
                for box in boxes
            ]
            best = int(np.argmin(np.round(costs, 6)))
            taken.append(boxes[best])
            x, y = _SIDES[best]
            ax.annotate(
                names[i],
                tuple(points[i]),
                (_GAP * x, _GAP * y),
                textcoords="offset points",
                ha=("center", "left", "right")[x],
                va=("center", "bottom", "top")[y],
                path_effects=[withStroke(linewidth=1.5, foreground="white")],
                gid="station",
                in_layout=False,
                zorder=2.8,  # Markers stay on top.
                **canvas.text_style(names[i], size=_SIZE),
            )


def _apart(points: Doubles, distance: float) -> Doubles:
    """Push (n, 2) points apart until none are closer than the distance, or nearly so."""
    points = points.copy()
    for _ in range(_MAX_PUSHES):
        if not len(pairs := KDTree(points).query_pairs(0.97 * distance, output_type="ndarray")):
            break
        left, right = pairs.T
        # Stations at the same position get a direction from their numbers.
        away = points[left] - points[right] + 1e-6 * np.c_[np.cos(right), np.sin(right)]
        push = away * (distance / np.linalg.norm(away, axis=1, keepdims=True) - 1) / 2
        np.add.at(points, left, push)
        np.add.at(points, right, -push)
    return points


def _names(array: xr.DataArray, frame: Frame) -> list[str]:
    """Return the names of the cells, or nothing unless they are a few named stations."""
    geometry = frame.geometry
    texts = [c for c in array.coords.values() if c.dims == geometry.dims and c.dtype.kind in "SUOT"]
    if not geometry.is_points or len(geometry.dims) > 1 or geometry.centres[0].size > _MAX_NAMED:
        return []
    for coord in sorted(
        texts, key=lambda c: ("name" not in str(c.name).lower(), c.name != c.dims[0])
    ):
        names = [short_text(value).strip() for value in coord.values]
        if len(set(names)) > len(names) / 2 and coord.attrs.get("long_name") != GEOMETRY:
            return [n if len(n) <= _MAX_LETTERS else n[: _MAX_LETTERS - 1] + "…" for n in names]
    return []


def _overlap(a: Doubles, b: Doubles) -> float:
    """Return the area that two boxes share. Each is (lower left, upper right)."""
    return float((np.minimum(a[1], b[1]) - np.maximum(a[0], b[0])).clip(0).prod())
