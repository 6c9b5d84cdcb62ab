"""The pages of `geography` and `assess`: a row for each cluster, under one row of headings."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xextremes._common.arguments import Data
from xextremes._plot import canvas, layers, maps
from xextremes._plot.canvas import Style
from xextremes._plot.geo import views

_MAX_ROWS_HEIGHT, _MIN_MAP_WIDTH = 8.2, 0.9  # inches


def geography(data: Data, **keywords: Any) -> Figure:
    """Map the dependence on each cluster's core, that of distance alone, and the excess."""
    content = layers.read(data)
    plan = maps.plan_panels(layers.with_columns(content))
    if not plan.places or plan.count > maps.MAX_PANELS or {"ax", "col_wrap"} & set(keywords):
        return maps.draw(content, **keywords)
    with _sheet(plan, [], keywords) as (figure, _):
        return figure


@contextmanager
def _sheet(
    plan: maps.Plan, chart_widths: Sequence[float], keywords: Style
) -> Iterator[tuple[Figure, list[list[Axes]]]]:
    """Draw the maps, and yield the figure with each row's axes for charts beside them."""
    content, rows, n_maps = plan.content, plan.entries, len(plan.side_by_side)
    frames = views.FrameCache(plan.places, [], keywords.get("projection"), False)
    aspect = max(frames.frame(p, frames.projections.get(p)).aspect for p in plan.places)
    beside = 0.9 + sum(width + 0.35 for width in chart_widths)
    inches = min((canvas.PAGE_WIDTH - beside) / n_maps, _MAX_ROWS_HEIGHT / rows / aspect, 2.5)
    widths = [inches := max(inches, _MIN_MAP_WIDTH)] * n_maps + [*chart_widths]
    size = max(n_maps * inches + beside, 4.5), rows * (max(inches * aspect, 0.7) + 0.1) + 1.5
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
        maps.maps(content, ax=axes, inches=inches, **{"letters": True, **keywords})
        for number, (ax, panel) in enumerate(zip(axes, plan.panels(), strict=True)):
            row, column = divmod(number, n_maps)
            details = [content.entry(dim, panel.at) for dim in panel.at if dim != plan.lead]
            heading = ", ".join(content.heading(panel.names[0]) + details) * (row == 0)
            ax.set_title(heading, **canvas.text_style(heading))
            ax.tick_params(labelleft=column == 0, labelbottom=row == rows - 1)
            if column == 0:
                caption = content.entry("cluster", {"cluster": row}).replace(": ", "\n")
                ax.set_ylabel(caption, **canvas.text_style(caption))
        yield figure, charts
