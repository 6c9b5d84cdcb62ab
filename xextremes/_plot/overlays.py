"""What is drawn over a map: contours, arrows, dots, and a star on the cell that χ is given."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.ticker import MaxNLocator

from xextremes import _results
from xextremes._common.arguments import Data, whole_number
from xextremes._common.arrays import Doubles
from xextremes._common.attributes import attribute
from xextremes._common.report import UsageWarning, warn
from xextremes._common.threads import cached_property
from xextremes._grid.lookup import short_text
from xextremes._plot import canvas, layers
from xextremes._plot.canvas import Style
from xextremes._plot.geo import lines, places
from xextremes._plot.geo.places import CellShapes
from xextremes._plot.geo.views import Frame
from xextremes._plot.stations import Markers

At = Mapping[Hashable, int]
Levels = int | Sequence[float] | None
Vectors = Data | Sequence[Data]

_ARROW_SPACING = 0.2  # inches


class Target(NamedTuple):
    """A panel to draw on, with its width in inches and any markers of its stations."""

    ax: Axes
    frame: Frame
    inches: float
    markers: Markers | None


@dataclass(frozen=True)
class Overlay:
    """The field passed as the argument ``keyword``. Its parts are matched to panels by label."""

    keyword: str
    content: layers.Content

    @cached_property
    def arrays(self) -> dict[str, xr.DataArray]:
        """The variables, in memory."""
        return self.content.loaded()

    @cached_property
    def places(self) -> dict[str, CellShapes | None]:
        """The geometry of each variable's cells."""
        return places.locate_arrays(self.content)

    def name_for(self, name: str) -> str:
        """Return the variable to draw over ``name``: the one of that name, or the only one."""
        names = list(self.content.arrays)
        if name not in names and len(names) > 1:
            raise ValueError(
                f"{self.keyword} has the variables {names}, and none is {name!r}; select one, as "
                f"in {self.keyword}=other[{self.content.arrays[names[0]].name!r}]"
            )
        return name if name in names else names[0]

    def place_for(self, name: str, under: CellShapes) -> CellShapes:
        """Return the geometry of the variable that is drawn over ``name``."""
        geometry = self.places[self.name_for(name)]
        if geometry is None or (geometry.axes is None) != (under.axes is None):
            lacking = "x and y" if under.axes else "longitude and latitude"
            raise ValueError(f"{self.keyword} must lie on {lacking}, as the coloured cells do")
        return geometry

    def part(self, name: str, under: layers.Content, at: At) -> xr.DataArray:
        """Return the part of the field to draw over the panel of ``name`` at the indices ``at``."""
        array, geometry = self.arrays[self.name_for(name)], self.places[self.name_for(name)]
        for dim in {*array.dims, "cluster"} - set(geometry.dims if geometry else ()):
            if dim not in at and under.source.sizes.get(dim, 1) > 1:  # One map for all clusters.
                if array.sizes.get(dim, 1) > 1:
                    raise ValueError(
                        f"the map has no panels along {dim!r}; select one in {self.keyword}"
                    )
                array = array.isel({dim: 0}, missing_dims="ignore")
            elif dim in array.coords and dim in under.source.coords:
                label = under.source[dim].values.ravel()[at.get(dim, 0)]
                if not len(matches := np.flatnonzero(array[dim].values == label)):
                    raise ValueError(
                        f"{self.keyword} has no {dim} {short_text(label)}, only "
                        f"{list(map(short_text, array[dim].values.ravel()[:10]))}; make it from "
                        "the same result, after any relabel, or make the same selection in both"
                    )
                array = array.isel({dim: matches[0]}, missing_dims="ignore")
            elif dim in array.dims:
                array = array.isel({dim: at.get(dim, 0)})
        return array

    def broadcast_under(self, under: layers.Content) -> layers.Content:
        """Repeat the coloured arrays along the extra dimensions of this field, such as its lags."""
        others = {
            dim: array[dim]
            for name, array in self.content.arrays.items()
            if (geometry := self.places[name]) and (name in under.arrays or len(self.places) == 1)
            for dim in array.dims
            if dim not in geometry.dims
        }
        for dim, coord in others.items():
            if dim in under.source.coords and dim in coord.coords:
                continue
            if under.source.sizes.get(dim, coord.size) != coord.size:
                raise ValueError(
                    f"{self.keyword} has length {coord.size} along {dim!r}, but the map has "
                    f"{under.source.sizes[dim]}; make the same selection in both"
                )
            if coord.size > 1 and dim not in under.source.dims:
                arrays = {n: a.expand_dims({dim: coord.values}) for n, a in under.arrays.items()}
                source = under.source.assign_coords({dim: coord.variable})
                under = replace(under, source=source, arrays=arrays)
        return under


@dataclass(frozen=True)
class Contours(Overlay):
    """Labelled lines, at levels that all panels share."""

    levels: Levels = None
    _chosen: dict[tuple[str, CellShapes], Doubles] = field(default_factory=dict)

    @property
    def note(self) -> str:
        """The footnote that explains the lines."""
        return _note("Contours", [self.content.subject([name]) for name in self.arrays])

    def draw(self, on: Target, name: str, under: layers.Content, at: At) -> None:
        """Draw the lines; negative ones are dashed."""
        ax, frame, part = on.ax, on.frame, self.part(name, under, at)
        geometry = self.place_for(name, frame.geometry)
        if (key := (self.name_for(name), frame.geometry)) not in self._chosen:
            self._chosen[key] = self._levels(geometry, self.arrays[key[0]], frame)
        levels = self._chosen[key]
        if any(segments := lines.contours(geometry, geometry.arrange(part), levels, frame)):
            style: Style = {"colors": canvas.LINE_COLOUR, "linewidths": 0.7, "zorder": 2.5}
            drawn = ContourSet(ax, levels, segments, **style)
            drawn.set(gid="contours", in_layout=False, path_effects=_halo(1.7, 0.85))

    def _levels(self, geometry: CellShapes, array: xr.DataArray, frame: Frame) -> Doubles:
        values, seen = geometry.arrange(array), lines.in_view(geometry, frame)
        if not seen.any():
            warn(
                "no cell of contours lies on the map; check their longitudes and latitudes",
                UsageWarning,
            )
        if self.levels is not None and np.ndim(self.levels):
            return np.unique(np.asarray(self.levels, float))
        values = values[..., seen] if seen.sum() > 3 else values
        if not (values := values[np.isfinite(values)]).size:
            return np.empty(0)
        count = 10 if self.levels is None else whole_number("levels", self.levels, most=1_000)
        locator = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10])
        levels = np.asarray(locator.tick_values(values.min(), values.max()))
        # The zero contour of an anomaly would mostly trace noise.
        return levels[levels != 0] if self.content.is_anomaly else levels


@dataclass(frozen=True)
class Arrows(Overlay):
    """Arrows of two variables, which point east and north, on a scale that all panels share."""

    @property
    def note(self) -> str:
        """The footnote that explains the arrows."""
        return _note("Arrows", [" and ".join(self.content.subject([n]) for n in self.arrays)])

    def draw(self, on: Target, name: str, under: layers.Content, at: At) -> None:
        """Draw evenly spaced arrows, and a key that gives their scale."""
        geometry = self.place_for(next(iter(self.arrays)), on.frame.geometry)
        chosen = lines.spaced(geometry, on.frame, on.inches, _ARROW_SPACING)
        speeds = np.hypot(*(geometry.arrange(a)[..., chosen] for a in self.arrays.values()))
        if not (most := np.nanmax(speeds, initial=0)):
            return
        u, v = (geometry.arrange(self.part(part, under, at))[chosen] for part in self.arrays)
        points, vectors = lines.projected_vectors(geometry, chosen, u, v, on.frame)
        style: Style = {"units": "inches", "scale_units": "inches", "width": 0.009, "zorder": 3.5}
        style |= {"edgecolor": "white", "linewidth": 0.2, "pivot": "middle", "gid": "arrows"}
        arrows = Axes.quiver(on.ax, *points, *vectors, scale=most / (1.5 * _ARROW_SPACING), **style)
        if any(at.values()):  # The key is in the first panel only.
            return
        length, units = float(f"{most:.1g}"), attribute(next(iter(self.arrays.values())), "units")
        label, font = f"{length:g} {units}", {"size": canvas.FONT_SIZE - 1.5}
        key = on.ax.quiverkey(arrows, 0.12, 0.05, length, label, labelpos="E", fontproperties=font)
        key.set_zorder(6)
        key.text.set_bbox({"facecolor": "white", "lw": 0, "pad": 1})


@dataclass(frozen=True)
class Stipple(Overlay):
    """Dots where a field is true, or rings around stations, whose colour a dot would hide."""

    @property
    def note(self) -> str:
        """The footnote that explains the marks on a map."""
        points = {bool(geometry and geometry.is_points) for geometry in self.places.values()}
        marks = "Dots and rings" if len(points) > 1 else "Rings" if True in points else "Dots"
        return self.note_for(marks)

    def note_for(self, marks: str) -> str:
        """Return the footnote for marks with this name."""
        # Check the role: a mask such as p_value < 0.05 can inherit the p-value's long_name.
        tests = [a for a in self.arrays.values() if a.attrs.get(_results.ROLE) == "significant"]
        return _note(marks, [test.attrs.get("long_name", "significant") for test in tests])

    def draw(self, on: Target, name: str, under: layers.Content, at: At) -> None:
        """Draw dots at the centres of the cells."""
        (ax, frame, inches, markers), part = on, self.part(name, under, at)
        geometry = self.place_for(name, frame.geometry)
        room, points = lines.dotted(geometry, frame, inches), frame.project(*geometry.centres)
        if markers and np.array_equal(geometry.centres, frame.geometry.centres, equal_nan=True):
            points = markers.points
        x, y = points[:, room & (geometry.arrange(part) == 1)]
        if geometry.is_points:
            _rings(ax, x, y)
        else:
            dots(ax, x, y, float(np.clip(500 * inches**2 / max(room.sum(), 1), 2, 7)))

    def over(self, name: str, array: xr.DataArray) -> xr.DataArray:
        """Return the mask, broadcast to the shape of an array on the same cells."""
        mask = self.arrays[self.name_for(name)]
        try:
            mask = mask.sel({dim: array[dim].values for dim in mask.indexes if dim in array.coords})
            return array.copy(data=mask.variable.set_dims(dict(array.sizes)).data)
        except (KeyError, ValueError):
            raise ValueError(
                f"stipple must have the cells and clusters of {name!r}, and no other dimension "
                f"than {list(array.dims)}; make the same selection in both"
            ) from None


def _note(marks: str, meanings: list[str]) -> str:
    text = "; ".join(dict.fromkeys(filter(None, meanings)))
    return f"{marks}: {text}." if text else ""


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, area: float) -> None:
    """Draw dots that are visible on both pale and dark colours."""
    style: Style = {"edgecolors": "white", "linewidths": 0.25, "zorder": 4, "in_layout": False}
    ax.scatter(
        x, y, area, "black", gid="stipple", rasterized=len(x) > canvas.MAX_VECTOR_CELLS, **style
    )


def _rings(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draw rings just outside the coloured markers, and below them so that they hide none."""
    markers = [c for c in ax.collections if isinstance(c, PathCollection)][:1]
    diameter = np.sqrt(markers[0].get_sizes().max(initial=1) if markers else 9)
    width, zorder = min(1.1, 0.25 * diameter), markers[0].get_zorder() - 0.1 if markers else 4
    style: Style = {"facecolors": "none", "edgecolors": "black", "linewidths": width}
    style |= {"zorder": zorder, "in_layout": False, "rasterized": len(x) > canvas.MAX_VECTOR_CELLS}
    ax.scatter(x, y, (diameter + 1.8 * width) ** 2, gid="stipple", **style)


def read(
    under: layers.Content,
    contours: Data | None,
    levels: Levels,
    stipple: Data | bool | None,
    arrows: Vectors | None,
) -> list[Contours | Arrows | Stipple]:
    """Return the overlays that the arguments of `maps` request."""
    overlays: list[Contours | Arrows | Stipple] = []
    if contours is not None:
        overlays.append(Contours("contours", _content("contours", contours), levels))
    elif levels is not None:
        raise ValueError("levels applies only to contours; give contours too, or remove levels")
    if arrows is not None:
        overlays.append(Arrows("arrows", _components(arrows)))
    if (marked := stippled(under, stipple)) is not None:
        overlays.append(marked)
    return overlays


def stippled(under: layers.Content, stipple: Data | bool | None) -> Stipple | None:
    """Return where to draw dots: a mask, or the significant cells of a tested result."""
    if stipple is False or (stipple is None and not _is_tested(under)):
        return None
    argument = under.source if stipple is None or stipple is True else stipple
    if isinstance(argument, xr.Dataset) and (_results.kind(argument) or stipple is True):
        if not _results.kind(argument) or not _results.names_with(argument, "significant"):
            raise ValueError(
                "stipple needs a result that was tested, as by composite(data, test=True), or a "
                "DataArray of True and False"
            )
        return Stipple("stipple", layers.read(argument, "significant"))
    content = _content("stipple", argument)
    if not all(array.fillna(0).isin([0, 1]).all() for array in content.arrays.values()):
        raise ValueError("stipple must hold True and False; compare first, as in p_value < 0.05")
    return Stipple("stipple", content)


def _is_tested(content: layers.Content) -> bool:
    tested = _results.names_with(content.source, "significant")
    shown = set(map(content.variable, content.arrays))
    return bool(_results.kind(content.source)) and shown <= set(tested)


def _content(keyword: str, argument: object) -> layers.Content:
    if not isinstance(argument, xr.Dataset | xr.DataArray):
        raise TypeError(f"{keyword} must be a result or a DataArray, not {type(argument).__name__}")
    return layers.read(argument)


def _components(arrows: Vectors) -> layers.Content:
    """Return the eastward and the northward component, from a pair or from one Dataset."""
    given = arrows if isinstance(arrows, tuple | list) else [arrows]
    parts = [_content("arrows", part) for part in given]
    found = [(name, array) for part in parts for name, array in part.arrays.items()]
    if len(found) != 2 or found[0][1].sizes != found[1][1].sizes:
        raise ValueError(
            "arrows needs two variables on the same cells, the eastward and then the northward "
            f'one, but got {[name for name, _ in found]}; give arrows=(wind["u"], wind["v"])'
        )
    names = [name for name, _ in found] if found[0][0] != found[1][0] else ["east", "north"]
    east, north = (array.rename(found[0][1].name) for _, array in found)
    return replace(parts[0], arrays=dict(zip(names, (east, north), strict=True)))


def label_contours(axes: list[Axes]) -> None:
    """Label the contours. The layout is computed first, because labels depend on the panel size."""
    drawn = [c for ax in axes for c in ax.collections if c.get_gid() == "contours"]
    figure = axes[0].figure.figure
    if drawn and (engine := figure.get_layout_engine()):
        engine.execute(figure)
    for contour_set in drawn:
        if isinstance(contour_set, ContourSet) and contour_set.axes and not contour_set.labelTexts:
            contour_set.axes.apply_aspect()
            style: Style = {"fmt": _number, "fontsize": canvas.FONT_SIZE - 2, "inline_spacing": 2}
            # By default, matplotlib would label coarse lines at their ends, on the frame.
            inch = np.ptp(contour_set.axes.get_xlim()) / canvas.width_inches(contour_set.axes)
            middles = lines.middles(contour_set.allsegs, shortest=0.4 * inch)
            for text in contour_set.clabel(manual=middles, **style) if middles else ():
                text.set(path_effects=_halo(1.5, 0.9), in_layout=False, zorder=5)


def _number(level: float) -> str:
    return f"{level:.7g}".replace("-", "\N{MINUS SIGN}")


def _halo(width: float, alpha: float) -> list[AbstractPathEffect]:
    return [withStroke(linewidth=width, foreground="white", alpha=alpha)]


def mark_given(ax: Axes, frame: Frame, attrs: Mapping[Hashable, float]) -> None:
    """Put a star on the cell on which a map of dependence is conditioned."""
    position = [[attrs.get(f"given_{axis}", np.nan)] for axis in ("longitude", "latitude")]
    if frame.geometry.axes is None and np.isfinite(position).all():
        style: Style = {"edgecolors": "black", "linewidths": 0.6, "zorder": 6, "in_layout": False}
        x, y = frame.project(*np.array(position))
        ax.scatter(x, y, 90, "cyan", marker="*", gid="given", **style)
