"""The names of a few stations, beside their markers on a map."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from xextremes._common.arrays import Doubles
from xextremes._grid.coordinates import GEOMETRY
from xextremes._grid.lookup import short_text
from xextremes._plot import canvas
from xextremes._plot.geo.views import Frame

_MAX_NAMED, _MAX_LETTERS = 12, 24
_SIZE, _GAP = canvas.FONT_SIZE - 1.5, 5.5  # points
_SIDES = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]


def name_stations(ax: Axes, frame: Frame, array: xr.DataArray, inches: float) -> None:
    """Write each name on the side where it covers least of the markers and the other names."""
    if not (names := _names(array, frame)):
        return
    points, limits = frame.project(*frame.geometry.centres).T, np.asarray(frame.limits)
    scale = 72 * inches / np.ptp(limits[0])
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
