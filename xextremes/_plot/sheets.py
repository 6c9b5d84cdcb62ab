"""The pages of `geography` and `assess`: a row for each cluster, under one row of headings."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xextremes._common.arguments import Data
from xextremes._plot import canvas, events, layers, maps
from xextremes._plot.canvas import Style
from xextremes._plot.geo import views

_MAX_ROWS_HEIGHT, _MIN_MAP_WIDTH = 8.2, 0.9  # inches
_BAR_COLOUR = "#6b8fb3"
_ROOM_FOR_TICKS = 1.2  # inches; a narrower map has one longitude


def geography(data: Data, **keywords: Any) -> Figure:
    """Map the dependence on each cluster's core, that of distance alone, and the excess."""
    content = layers.read(data)
    plan = maps.plan_panels(layers.with_columns(content))
    if not plan.places or plan.count > maps.MAX_PANELS or {"ax", "col_wrap"} & set(keywords):
        return maps.draw(content, **keywords)
    with _sheet(plan, [], keywords) as (figure, _):
        return figure


def assessment(data: Data, **keywords: Any) -> Figure:
    """Draw each cluster's prototype, excess, seasonal cycle and yearly counts, and the findings."""
    content = layers.read(data)
    plan, result = maps.plan_panels(layers.with_columns(content)), content.source
    if plan.count > maps.MAX_PANELS or {"ax", "col_wrap"} & set(keywords):
        return maps.draw(content, **keywords)
    charts = {name: chart for name, chart in _CHARTS.items() if name in result}
    notes = str(result.attrs.get("findings", "")).splitlines()
    notes += ["Lines show trends."] * ("count" in charts and "trend" in result)
    notes += ["Any hatched years are partial."] * ("count" in charts)
    with _sheet(plan, [width for _, width, _ in charts.values()], keywords, notes) as (
        figure,
        rows,
    ):
        for number, row in enumerate(rows):
            for ax, above, (draw, _, heading) in zip(row, rows[0], charts.values(), strict=True):
                canvas.style_axes(ax)
                ax.sharey(above)
                draw(ax, result.isel(cluster=number, missing_dims="ignore"), {"color": _BAR_COLOUR})
                ax.set_title(heading * (number == 0), **canvas.text_style())
                ax.tick_params(
                    labelsize=canvas.FONT_SIZE - 1, labelbottom=row is rows[-1], length=2
                )
    return figure


def _season(ax: Axes, result: xr.Dataset, style: Style) -> None:
    names = [events.MONTHS[month - 1] for month in np.ravel(result["month"])]
    ax.bar(range(len(names)), 100 * np.ravel(result["monthly_share"]), **style)
    ax.set_xticks(range(len(names)), [name[: 1 if len(names) > 4 else 3] for name in names])
    ax.margins(x=0.02, y=0.25)


def _years(ax: Axes, result: xr.Dataset, style: Style) -> None:
    events.counts(ax, result, style)
    ax.margins(y=0.6)
    ax.locator_params(nbins=4)
    if "p_value_corrected" in result and np.isfinite(p := float(result["p_value_corrected"])):
        change = events.trend_text(result).rpartition(", p")[0].replace(" (", "\n(")
        text = f"{change}\ncorrected p {'< 0.001' if p < 0.001 else f'= {p:.2g}'}"
        small = canvas.text_style(size=canvas.FONT_SIZE - 1.5)
        ax.text(1, 1, text, transform=ax.transAxes, ha="right", va="top", **small)


# For each variable of an assessment: its chart, the chart's width in inches, and its heading.
_CHARTS = {
    "monthly_share": (_season, 1.15, "Events by month (%)"),
    "count": (_years, 1.4, "Events in each year"),
}


@contextmanager
def _sheet(
    plan: maps.Plan, chart_widths: Sequence[float], keywords: Style, notes: Sequence[str] = ()
) -> Iterator[tuple[Figure, list[list[Axes]]]]:
    """Draw the maps, and yield the figure with each row's axes for charts beside them."""
    content, rows, n_maps = plan.content, plan.entries, len(plan.side_by_side)
    frames = views.FrameCache(plan.places, [], keywords.get("projection"), False)
    shapes = [frames.frame(p, frames.projections.get(p)).aspect for p in plan.places]
    aspect = max(shapes, default=maps.STRIP_ASPECT)
    foot = len(" ".join(notes)) / 1000 + 0.8 * (not plan.places)
    beside = 0.9 + sum(width + 0.35 for width in chart_widths)
    inches = min(
        (canvas.PAGE_WIDTH - beside) / n_maps, (_MAX_ROWS_HEIGHT - foot) / rows / aspect, 2.5
    )
    widths = [inches := max(inches, _MIN_MAP_WIDTH)] * n_maps + [*chart_widths]
    size = max(n_maps * inches + beside, 4.5), rows * (max(inches * aspect, 0.7) + 0.1) + 1.5 + foot
    with canvas.figure(None, keywords.pop("figsize", None), size) as figure:
        grid = figure.add_gridspec(rows, len(widths), width_ratios=widths)
        kinds = [frames.projections.get(panel.geometry) for panel in plan.side_by_side]
        axes = [
            figure.add_subplot(grid[r, c], projection=kinds[c]) for r, c in np.ndindex(rows, n_maps)
        ]
        charts = [
            [figure.add_subplot(grid[r, c]) for c in range(n_maps, len(widths))]
            for r in range(rows)
        ]
        if keywords.pop("letters", None) is not False:
            by_row = (axes[r * n_maps : (r + 1) * n_maps] + charts[r] for r in range(rows))
            canvas.letter_panels([ax for row in by_row for ax in row], inside=True)
            for letter in (text for ax in axes for text in ax.texts):
                letter.set_zorder(2.9)  # It must not hide a station.
        maps.maps(content, ax=axes, inches=inches, **keywords)
        for number, (ax, panel) in enumerate(zip(axes, plan.panels(), strict=True)):
            row, column = divmod(number, n_maps)
            details = [content.entry(dim, panel.at) for dim in panel.at if dim != plan.lead]
            words = content.heading(panel.names[0])[-1 if len(panel.names) > 1 else 0 :]
            words[-1] = words[-1].capitalize() if len(words) == 1 else words[-1]
            heading = "\n".join(words + details) * (row == 0)
            ax.set_title(heading, **canvas.text_style(heading))
            ax.set_xlabel(ax.get_xlabel() * (row == rows - 1))
            if inches < _ROOM_FOR_TICKS and panel.geometry and len(ticks := ax.get_xticks()) > 1:
                ax.xaxis.set_ticks(ticks[1:2], [ax.get_xticklabels()[1].get_text()])
            ax.tick_params(labelleft=column == 0, labelbottom=row == rows - 1)
            if column == 0:
                caption = content.entry("cluster", {"cluster": row}).replace(": ", "\n")
                ax.set_ylabel(caption, **canvas.text_style(caption))
        canvas.footnote(figure, " ".join([*notes, *figure.get_supxlabel().split()]))
        yield figure, charts
