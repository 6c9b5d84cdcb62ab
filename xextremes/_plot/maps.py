"""Maps: a panel for each cluster and variable."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from xextremes._common.arguments import Data, whole_number
from xextremes._plot import canvas, heatmap, layers, overlays, scales, stations
from xextremes._plot.canvas import ManyAxes, Size, Style
from xextremes._plot.geo import places, views
from xextremes._plot.geo.coastlines import Rivers
from xextremes._plot.geo.places import CellShapes
from xextremes._plot.scales import Scale

MAX_PANELS, STRIP_ASPECT = 120, 0.4
_MIN_PANEL_WIDTH = 1.7  # inches: the width that a cluster's caption needs


@dataclass(frozen=True)
class Panel:
    """One variable at the indices ``at``, or the variables whose cells have no positions."""

    names: tuple[str, ...]
    geometry: CellShapes | None
    at: Mapping[Hashable, int]


@dataclass(frozen=True)
class Plan:
    """The panels that are drawn side by side for each entry of the leading dimension."""

    content: layers.Content
    lead: Hashable | None
    side_by_side: list[Panel]

    @property
    def entries(self) -> int:
        """The length of the leading dimension."""
        return self.content.source.sizes.get(self.lead, 1)

    @property
    def count(self) -> int:
        """The number of panels."""
        return self.entries * len(self.side_by_side)

    @property
    def places(self) -> list[CellShapes]:
        """The distinct geometries of the panels."""
        return list(dict.fromkeys(panel.geometry for panel in self.side_by_side if panel.geometry))

    def panels(self) -> list[Panel]:
        """Return all panels in reading order."""
        if self.count > MAX_PANELS:
            dim = self.lead or next(iter(self.side_by_side[0].at), "...")
            raw = "" if self.content.role else "; raw data must be fitted first, with skmeans(k)"
            raise ValueError(
                f"these maps would have {self.count:,} panels, and the limit is {MAX_PANELS}; "
                f"select some, as in .isel({dim}=[0, 1]), or use plot.heatmap(){raw}"
            )
        if self.lead is None:
            return self.side_by_side
        return [
            Panel(panel.names, panel.geometry, {self.lead: entry, **panel.at})
            for entry in range(self.entries)
            for panel in self.side_by_side
        ]

    def title(self, panel: Panel, inches: float) -> str:
        """Return the cluster's caption, and below it the variable, level or lag of this panel."""
        content = self.content
        named = content.heading(panel.names[0]) if panel.geometry else ()
        details = [*named, *(content.entry(dim, panel.at) for dim in panel.at if dim != self.lead)]
        head = [] if self.lead is None else [content.entry(self.lead, panel.at)]
        # A long name goes on separate lines, above the number of events.
        if head and len(head[0]) > 18 * max(inches, _MIN_PANEL_WIDTH):
            name, colon, facts = head[0].rpartition(": ")
            head = textwrap.wrap(name + colon, int(17 * inches)) + textwrap.wrap(
                facts, int(18 * inches)
            )
        return "\n".join(head + textwrap.wrap(", ".join(details), int(16 * inches)))


def plan_panels(content: layers.Content) -> Plan:
    """Plan a panel for each variable and each entry of the dimensions that are not spatial."""
    lead, sizes = content.lead, content.source.sizes
    side_by_side, unlocated = [], []
    for name, geometry in places.locate_arrays(content).items():
        if geometry is None:
            unlocated.append(name)
            continue
        others = [dim for dim in content.arrays[name].dims if dim not in geometry.dims]
        if lead is None and others and not content.role:
            lead = others[0]
        others = [dim for dim in others if dim != lead]
        for at in np.ndindex(*(sizes[dim] for dim in others)):
            side_by_side.append(Panel((name,), geometry, dict(zip(others, at, strict=True))))
    # Each variable of a composite has a separate colour scale, so they cannot share a panel.
    strips: dict[object, tuple[str, ...]] = {}
    for name in unlocated:
        scale = content.columns[name].grid if content.columns else content.grid
        key = name if scale.scale == "physical" else scale
        strips[key] = (*strips.get(key, ()), name)
    return Plan(content, lead, side_by_side + [Panel(names, None, {}) for names in strips.values()])


@dataclass(frozen=True)
class Layout:
    """The rows and columns of a new figure, its size, and the width of a panel in inches."""

    rows: int
    columns: int
    size: Size
    inches: float

    def labelled(self, panels: Sequence[Panel], number: int) -> tuple[bool, bool]:
        """Return whether to label a panel's left and bottom axes.

        An axis is not labelled if the neighbouring panel on that side shows the same cells.
        """
        geometry, below = panels[number].geometry, number + self.columns
        left = number % self.columns == 0 or panels[number - 1].geometry is not geometry
        return left, below >= len(panels) or panels[below].geometry is not geometry


def layout(
    plan: Plan, aspect: float, col_wrap: int | None, keys: Sequence[Scale], note: str
) -> Layout:
    """Fill the width of a page with panels and colour bars. ``aspect`` is height over width."""
    width, bars_below = len(plan.side_by_side), len(keys) > 1

    def layout_cost(columns: int) -> float:
        rows = -(-plan.count // columns)
        shape = rows * (aspect + 0.15) / columns
        return abs(np.log(shape / 0.6)) + 2 * (rows * columns / plan.count - 1)

    if col_wrap is None:  # A cluster's panels stay in one row, if there are several clusters.
        step = width if plan.entries > 1 else 1
        by_lag = plan.entries > 1 and "lag" in plan.side_by_side[0].at  # One column for each lag.
        col_wrap = (
            width
            if bars_below or by_lag
            else min(range(step, plan.count + 1, step), key=layout_cost)
        )
    columns = min(whole_number("col_wrap", col_wrap), plan.count)
    rows = -(-plan.count // columns)
    side, foot = (0.5, 0.9) if bars_below else (1.2, 0.25)
    if names := keys[0].classes.values():
        side = 0.5 + (0.6 + canvas.text_inches(names)) * canvas.legend_beside(len(names))["ncols"]
    inches = max(min((canvas.PAGE_WIDTH - side) / columns - 0.1, 3.4 / aspect), _MIN_PANEL_WIDTH)
    head = 0.3 + 0.15 * max(plan.title(panel, inches).count("\n") for panel in plan.panels())
    head += 0.15 * any(geometry.is_points for geometry in plan.places)  # for the panels' letters
    foot += 0.25 * bool(note or any(geometry.is_points for geometry in plan.places))
    size = (columns * (inches + 0.1) + side, rows * (inches * aspect + head) + foot)
    return Layout(rows, columns, size, inches)


_MARKER_KEYWORDS = ("s", "marker")
_MOVED = "Markers that would overlap are moved apart."
_MAP_KEYWORDS = ("coastlines", "rivers", "col_wrap", "letters")


def overview(data: Data, **keywords: Any) -> Figure:
    """Draw the maps of a result, or its heat map if there would be too many panels."""
    return draw(layers.read(data), **keywords)


def dominant(data: Data, **keywords: Any) -> Figure:
    """Map the cluster that dominates each cell."""
    return draw(layers.read(data, "dominant"), **keywords)


def draw(content: layers.Content, **keywords: Any) -> Figure:
    """Draw maps, or a heat map if there would be too many panels."""
    needs_maps = {"projection", "contours", "arrows"} & set(keywords)
    if content.role and not needs_maps and plan_panels(content).count > MAX_PANELS:
        return heatmap.heatmap(content, **canvas.without(keywords, _MAP_KEYWORDS))
    return maps(content, **keywords)


def maps(
    content: layers.Content,
    *,
    contours: Data | None = None,
    levels: int | Sequence[float] | None = None,
    stipple: Data | bool | None = None,
    arrows: overlays.Vectors | None = None,
    ax: ManyAxes | None = None,
    projection: ccrs.Projection | None = None,
    coastlines: bool = True,
    rivers: Rivers = False,
    colorbar: bool = True,
    letters: bool | None = None,
    col_wrap: int | None = None,
    figsize: Size | None = None,
    inches: float | None = None,
    **style: object,
) -> Figure:
    """Draw the arrays as maps, or as a heat map if their cells have no positions.

    ``inches`` is the width that the panels will have, if ``ax`` fills a new figure of this package.
    """
    layers_above = overlays.read(content, contours, levels, stipple, arrows)
    for overlay in layers_above:
        content = overlay.broadcast_under(content)
    plan, wider = plan_panels(content), plan_panels(layers.with_columns(content))
    has_room = wider.count <= MAX_PANELS if ax is None else wider.count == len(canvas.user_axes(ax))
    if plan.places and has_room:
        plan, content = wider, wider.content
    on_earth = [geometry for geometry in plan.places if geometry.axes is None]
    _check_projection(projection, ax, bool(on_earth))
    if not plan.places and inches is None:
        if contours is not None or arrows is not None:
            raise ValueError("contours and arrows need a map, and these cells have no positions")
        shared: Style = {"stipple": stipple, "ax": ax, "colorbar": colorbar, "figsize": figsize}
        shared.update(style)
        return heatmap.heatmap(content, **shared)
    if ax is not None and col_wrap is not None:
        raise ValueError("col_wrap applies only to a new figure; give either col_wrap or ax")
    panels = plan.panels()
    axes = [] if ax is None else canvas.user_axes(ax, len(panels))
    arrays = content.loaded()
    colours = scales.choose(content, arrays, style)
    arrays = {name: colours[name].drawable(array) for name, array in arrays.items()}
    fields = [o for o in layers_above if not isinstance(o, overlays.Stipple)]
    around = [geometry for field in fields for geometry in field.places.values() if geometry]
    frames = views.FrameCache(plan.places, around, projection, coastlines, rivers)
    aspects = {
        frames.frame(geometry, frames.projections.get(geometry)).aspect for geometry in plan.places
    } or {STRIP_ASPECT}
    notes = [content.note, *(overlay.note for overlay in layers_above), _unplaced(plan.places)]
    note = " ".join(filter(None, notes))
    page = layout(plan, max(aspects), col_wrap, list(dict.fromkeys(colours.values())), note)

    with canvas.figure(ax, figsize, page.size) as figure:
        if not axes:
            axes = _new_axes(figure, page, [frames.projections.get(p.geometry) for p in panels])
            if len(aspects) > 1:  # A compressed layout would shrink all panels to the lowest.
                figure.set_layout_engine("constrained")
        on_sheet = inches is not None
        if inches is None:
            inches = page.inches if ax is None and not figsize else canvas.width_inches(axes[0])
        markers: dict[views.Frame, stations.Markers] = {}
        drawn: dict[scales.Scale, list[tuple[Axes, ScalarMappable]]] = {}
        for number, (panel_ax, panel) in enumerate(zip(axes, panels, strict=True)):
            geometry, (name, *_) = panel.geometry, panel.names
            scale = colours[name]
            parts = {n: arrays[n].isel(panel.at, missing_dims="ignore") for n in panel.names}
            if geometry is None:
                table = heatmap.Table(content, parts, ())
                artist = _strip(panel_ax, table, scale, inches, max(aspects))
                for overlay in layers_above:
                    if isinstance(overlay, overlays.Stipple) and {*parts} <= {*overlay.arrays}:
                        table.dot(panel_ax, overlay)
            else:
                frame = frames.frame(geometry, _projection_of(panel_ax))
                keywords = scale.keywords() | _applicable_style(style, geometry, plan)
                values = geometry.arrange(parts[name])
                if geometry.is_points:
                    if frame not in markers:
                        markers[frame] = stations.Markers.of(frame, inches, keywords.get("s"))
                    artist = markers[frame].draw(panel_ax, values, keywords, explain=not number)
                    markers[frame].write_names(panel_ax, parts[name])
                else:
                    artist = frame.mesh.draw(panel_ax, values, keywords)
                frame.draw(
                    panel_ax, *(page.labelled(panels, number) if ax is None else (True, True))
                )
                where = overlays.Target(panel_ax, frame, inches, markers.get(frame))
                dotted = not content.columns or content.columns[name].dotted
                for overlay in layers_above if dotted else fields:
                    overlay.draw(where, content.variable(name), content, panel.at)
                overlays.mark_given(panel_ax, frame, arrays[name].attrs)
            title = plan.title(panel, max(inches, 1))
            panel_ax.set_title(title, pad=4, **canvas.text_style(title))
            drawn.setdefault(scale, []).append((panel_ax, artist))
        if letters or (letters is None and ax is None and len(axes) > 1):
            above = any(geometry.is_points for geometry in plan.places)
            canvas.letter_panels(axes, True, _clear_of_titles(axes, inches) if above else None)
        for scale, pairs in drawn.items() if colorbar else ():
            scale.add_key(pairs[0][1], [panel_ax for panel_ax, _ in pairs], below=len(drawn) > 1)
        if ax is None or on_sheet:
            moved = any(each.are_moved for each in markers.values())
            canvas.footnote(figure, f"{note} {_MOVED * moved}".strip())
        overlays.label_contours(axes)
    return figure


def _unplaced(geometries: Sequence[CellShapes]) -> str:
    """Return the footnote for stations that cannot be drawn."""
    count = sum(np.isnan(g.centres[0]).sum() for g in geometries if g.is_points)
    stations = "1 station is" if count == 1 else f"{count:,} stations are"
    return f"{stations} not shown, for lack of a position." if count else ""


def _clear_of_titles(axes: Sequence[Axes], inches: float) -> float:
    """Return the height in points at which letters above the panels do not touch the titles."""
    titles = [ax.get_title().split("\n") for ax in axes]
    if canvas.text_inches(lines[-1] for lines in titles) + 0.45 < inches:
        return 4
    return 4 + 1.3 * canvas.FONT_SIZE * max(map(len, titles))


def _new_axes(
    figure: Figure, page: Layout, projections: list[ccrs.Projection | None]
) -> list[Axes]:
    return [
        figure.add_subplot(page.rows, page.columns, number, projection=projection)
        for number, projection in enumerate(projections, 1)
    ]


def _projection_of(ax: Axes) -> ccrs.Projection | None:
    return getattr(ax, "projection", None)


def _check_projection(projection: object, ax: ManyAxes | None, on_earth: bool) -> None:
    if projection is None:
        return
    if not isinstance(projection, ccrs.Projection):
        raise TypeError(
            f"projection must be a projection such as cartopy.crs.Robinson(), not {projection!r}"
        )
    if not on_earth:
        raise ValueError(
            "projection needs the cells' longitude and latitude, and none were found; add them "
            "as the coordinates lon and lat, or leave out the argument projection"
        )
    if ax is not None and any(
        _projection_of(panel_ax) != projection for panel_ax in canvas.user_axes(ax)
    ):
        raise ValueError(
            "existing axes cannot change their projection; make them with "
            'plt.subplots(subplot_kw={"projection": ...}), and pass only ax'
        )


def _applicable_style(style: Style, geometry: CellShapes, plan: Plan) -> Style:
    """Remove the keywords of the colour scale, and those meant for markers in other panels."""
    beside_stations = not geometry.is_points and any(other.is_points for other in plan.places)
    return canvas.without(style, scales.KEYWORDS + _MARKER_KEYWORDS * beside_stations)


def _strip(
    ax: Axes, table: heatmap.Table, scale: scales.Scale, inches: float, aspect: float
) -> ScalarMappable:
    """Draw the cells that have no positions as one row of a heat map."""
    image = heatmap.draw(ax, table.values(), scale, {})
    table.name_columns(ax, inches)
    ax.set(yticks=[], box_aspect=aspect)
    return image
