"""Maps: a panel for each cluster and variable."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from xextremes import _options, _results
from xextremes._options import Data
from xextremes._plot import canvas, heatmap, layers, places, scales, views
from xextremes._plot.coastlines import outlines
from xextremes._plot.places import Place

_MOST_PANELS = 120
_RASTERIZED = 5000  # cells, above which vector files would be large and slow
_OF_MARKERS = ("s", "marker")


@dataclass(frozen=True)
class Column:
    """What stands side by side: a variable at one level or member, or all that have no place."""

    names: tuple[str, ...]
    place: Place | None
    at: Mapping[Hashable, int]


def overview(data: Data, **keywords: Any) -> Figure:
    """The maps of a result, or its heat map if they would be too many."""
    content = layers.read(data, "dominant" if _results.kind(data) == "groups" else None)
    _, entries, columns = _arrange(content)
    if content.role and entries * len(columns) > _MOST_PANELS:
        return heatmap.heatmap(content, **keywords)
    return maps(content, **keywords)


def maps(
    content: layers.Content,
    *,
    ax: canvas.ManyAxes | None = None,
    projection: ccrs.Projection | None = None,
    coastlines: bool = True,
    colorbar: bool = True,
    col_wrap: int | None = None,
    figsize: canvas.Size | None = None,
    **style: Any,
) -> Figure:
    """Draw the arrays where their cells lie, or as a heat map if they lie nowhere."""
    lead, entries, columns = _arrange(content)
    located = list(dict.fromkeys(column.place for column in columns if column.place))
    on_earth = [place for place in located if place.axes is None]
    _check_projection(projection, ax, bool(on_earth))
    if not located:
        return heatmap.heatmap(content, ax=ax, colorbar=colorbar, figsize=figsize, **style)
    if (count := entries * len(columns)) > _MOST_PANELS:
        dim = lead or next(iter(columns[0].at), "...")
        remedy = "" if content.role else "; raw data must be fitted first, with skmeans(k)"
        raise ValueError(
            f"these maps would have {count:,} panels, and the limit is {_MOST_PANELS}; select some, "
            f"as in .isel({dim}=[0, 1]), or use plot.heatmap(){remedy}"
        )
    arrays = content.loaded()
    colours = scales.choose(content, arrays, style)
    style = {key: value for key, value in style.items() if key not in scales.KEYWORDS}
    if not all(place.is_mesh for place in located):  # Meshes beside stations have no markers.
        mesh_style = {key: value for key, value in style.items() if key not in _OF_MARKERS}
    else:
        mesh_style = style

    axes = None if ax is None else canvas.given(ax, count)
    seen: dict[Any, views.View] = {}
    aspect = _aspect(located[0])
    if on_earth:
        region = views.region(on_earth)
        lines = outlines(fine=not region.is_wide) if coastlines else {}
        projection = projection or region.projection()
        wanted = [getattr(one, "projection", None) for one in axes] if axes else [projection]
        seen = {crs: views.View(region, crs, lines) for crs in set(wanted)}
        aspect = next(iter(seen.values())).aspect
    several_bars = len(set(colours.values())) > 1
    if col_wrap is None:
        col_wrap = len(columns) * (1 if several_bars else _blocks(entries, len(columns), aspect))
    n_columns = min(_options.whole("col_wrap", col_wrap), count)
    n_rows = -(-count // n_columns)
    size, inches = _size(n_rows, n_columns, aspect, len(columns) > 1, several_bars)

    with canvas.figure(ax, figsize, size) as figure:
        drawn: dict[scales.Scale, list[tuple[Axes, ScalarMappable]]] = {}
        for number, (entry, position) in enumerate(np.ndindex(entries, len(columns))):
            column = columns[position]
            place, scale = column.place, colours[column.names[0]]
            at = {**({} if lead is None else {lead: entry}), **column.at}
            earth = place in on_earth
            if axes is None:
                crs = projection if earth else None
                one = figure.add_subplot(n_rows, n_columns, number + 1, projection=crs)
            else:
                one = axes[number]
            left = axes is not None or number % n_columns == 0
            bottom = axes is not None or number + n_columns >= count
            parts = {name: arrays[name].isel(at, missing_dims="ignore") for name in column.names}
            view = seen[getattr(one, "projection", None)] if earth else None
            if place is None:
                artist = _strip(one, heatmap.Table(content, parts, ()), scale, inches, aspect)
            else:
                values = place.arrange(parts[column.names[0]].variable)
                if place.is_mesh:
                    artist = _mesh(one, place, values, view, scale.keywords() | mesh_style)
                else:
                    artist = _markers(one, place, values, view, scale.keywords() | style, inches)
                if view is None:
                    _frame_plane(one, place, left or len(located) > 1, bottom)
                else:
                    view.frame(one, left, bottom)
            title = _title(content, column, at, lead, len(arrays) > 1, inches)
            one.set_title(title, pad=4, **canvas.text(title))
            drawn.setdefault(scale, []).append((one, artist))
        for scale, panels in drawn.items() if colorbar else ():
            scale.explain(panels[0][1], [one for one, _ in panels], below=several_bars)
    return figure


def _check_projection(projection: Any, ax: canvas.ManyAxes | None, on_earth: bool) -> None:
    if projection is None:
        return
    if not isinstance(projection, ccrs.Projection):
        raise TypeError(f"projection must be like cartopy.crs.Robinson(), not {projection!r}")
    if not on_earth:
        raise ValueError(
            "projection needs the cells' longitude and latitude, and none were found; add them "
            "as the coordinates lon and lat, or drop projection"
        )
    if ax is not None and any(
        getattr(a, "projection", None) != projection for a in canvas.given(ax)
    ):
        raise ValueError(
            "existing axes cannot change their projection; make them with "
            'plt.subplots(subplot_kw={"projection": ...}), and pass only ax'
        )


def _arrange(content: layers.Content) -> tuple[Hashable | None, int, list[Column]]:
    """The leading dimension, its length, and the panels of each of its entries."""
    lead, sizes = content.lead, content.source.sizes
    found: dict[tuple[Hashable, ...], Place | None] = {}
    columns, nowhere = [], []
    for name, array in content.arrays.items():
        if array.dims not in found:
            found[array.dims] = places.locate(array, content.lead)
        if (place := found[array.dims]) is None:
            nowhere.append(name)
            continue
        others = [dim for dim in array.dims if dim not in place.dims]
        if lead is None and others and not content.role:
            lead = others[0]
        others = [dim for dim in others if dim != lead]
        for at in np.ndindex(*(sizes[dim] for dim in others)):
            columns.append(Column((name,), place, dict(zip(others, at, strict=True))))
    # Composites have a scale each, so they cannot share a strip.
    strips = [(name,) for name in nowhere] if content.role == "composite" else [tuple(nowhere)]
    columns += [Column(names, None, {}) for names in strips if names]
    return lead, sizes.get(lead, 1), columns


def _aspect(place: Place) -> float:
    """Height over width of a plane, within bounds that leave a panel readable."""
    width, height = (np.nanmax(values) - np.nanmin(values) for values in (place.x, place.y))
    return float(height / width) if width / 4 < height < width * 4 else 0.75


def _blocks(entries: int, width: int, aspect: float) -> int:
    """How many entries of ``width`` panels to put in a row, for a full figure of a good shape."""

    def flaw(blocks: int) -> float:
        rows = -(-entries // blocks)
        shape = rows * (aspect + 0.15) / (blocks * width)
        return abs(np.log(shape / 0.6)) + 2 * (rows * blocks / entries - 1)

    return min(range(1, entries + 1), key=flaw)


def _size(
    n_rows: int, n_columns: int, aspect: float, named: bool, several_bars: bool
) -> tuple[canvas.Size, float]:
    """The size of the figure and the width of a panel, in inches."""
    sides = 0.5 if several_bars else 1.2
    inches = max(min((canvas.WIDTH - sides) / n_columns - 0.1, 3.4 / aspect), 1.7)
    height = n_rows * (inches * aspect + (0.45 if named else 0.3)) + (0.9 if several_bars else 0.25)
    return (n_columns * (inches + 0.1) + sides, height), inches


def _title(
    content: layers.Content,
    column: Column,
    at: Mapping[Hashable, int],
    lead: Hashable | None,
    named: bool,
    inches: float,
) -> str:
    """The cluster's caption, above what tells this panel from the cluster's others."""
    name = column.names[0] if named and column.place else ""
    detail = ", ".join(filter(None, [name, content.title(column.at)]))
    head = "" if lead is None else content.entry(lead, at)
    return "\n".join(filter(None, [head, *textwrap.wrap(detail, int(16 * inches))]))


def _mesh(
    ax: Axes, place: Place, values: np.ndarray, view: views.View | None, style: Mapping[str, Any]
) -> ScalarMappable:
    ax.set_facecolor(canvas.NO_DATA)
    style = {"rasterized": values.size > _RASTERIZED, **style}
    if view is None:
        return ax.pcolormesh(place.x, place.y, values, **style)
    if view.projection is not None:
        return ax.pcolormesh(place.x, place.y, values, transform=views.LONLAT, **style)
    x, y = view.project(place.x, place.y)
    torn = np.ptp([x[1:, 1:], x[1:, :-1], x[:-1, 1:], x[:-1, :-1]], axis=0) > 180
    return ax.pcolormesh(x, y, np.where(torn, np.nan, values), **style)


def _markers(
    ax: Axes,
    place: Place,
    values: np.ndarray,
    view: views.View | None,
    style: Mapping[str, Any],
    inches: float,
) -> ScalarMappable:
    """Stations, the strongest on top, and crosses for those that are masked."""
    x, y = (place.x, place.y) if view is None else view.project(place.x, place.y)
    area = float(np.clip(500 * inches**2 / len(values), 1, 45))
    order = np.argsort(abs(values))
    masked = np.isnan(values[order])
    many = len(values) > _RASTERIZED
    defaults = {"s": area, "edgecolors": "0.3", "linewidths": 0.3 * (area > 4), "rasterized": many}
    style = canvas.styled(Collection, style, zorder=1 if many else 3, **defaults)
    if np.ndim(style["s"]):
        style["s"] = np.ravel(style["s"])[order[~masked]]
    shown, hidden = order[~masked], order[masked]
    artist = ax.scatter(x[shown], y[shown], c=values[shown], **style)
    if len(hidden):
        cross = {"marker": "x", "color": "0.6", "linewidths": 0.5, "rasterized": many}
        ax.scatter(x[hidden], y[hidden], s=area / 3, **cross)
    return artist


def _strip(
    ax: Axes, table: heatmap.Table, scale: scales.Scale, inches: float, aspect: float
) -> ScalarMappable:
    """The cells that have no place, beside those that have, as one row of a heat map."""
    image = heatmap.draw(ax, table.values(), scale, {})
    table.name_columns(ax, int(8 * inches), inches)
    ax.set(yticks=[], box_aspect=min(aspect, 0.2))
    return image


def _frame_plane(ax: Axes, place: Place, left: bool, bottom: bool) -> None:
    x, y = place.axes or ("", "")
    canvas.name_axes(ax, x if bottom else "", y if left else "")
    ax.tick_params(labelsize=canvas.FONT - 1, labelleft=left, labelbottom=bottom, length=2)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=3)
    ax.set_box_aspect(_aspect(place))
