"""The figure of a composite: maps, or for a few series without positions, lines against the lag."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from xextremes._common.arguments import Data
from xextremes._common.arrays import Doubles
from xextremes._plot import canvas, heatmap, layers, maps, overlays
from xextremes._plot.canvas import ManyAxes, Size, Style

_MAX_SERIES = 9
_ROWS = ("cluster", "lag")


def composite(data: Data, **keywords: Any) -> Figure:
    """Draw lines if they suit the composite and the keywords, and otherwise maps or a heat map."""
    content = layers.read(data)
    if content.role != "composite" or content.source.sizes.get("lag", 1) < 2:
        return maps.draw(content, **keywords)
    count = sum(
        math.prod(size for dim, size in array.sizes.items() if dim not in _ROWS)
        for array in content.arrays.values()
    )
    style = canvas.without(keywords, ("ax", "figsize", "stipple"))
    suits_lines = all(hasattr(Line2D, f"set_{name}") for name in style)
    has_room = keywords.get("ax") is None or len(canvas.user_axes(keywords["ax"])) >= count
    if count > _MAX_SERIES or not (suits_lines and has_room) or maps.plan_panels(content).places:
        return maps.draw(content, **keywords)
    return _lines(content, count, **keywords)


def _lines(
    content: layers.Content,
    count: int,
    *,
    stipple: Data | bool | None = None,
    ax: ManyAxes | None = None,
    figsize: Size | None = None,
    **style: object,
) -> Figure:
    """Draw a panel for each series, with a line for each cluster."""
    arrays, source = content.loaded(), content.source
    table, dots = heatmap.Table(content, arrays, _ROWS), overlays.stippled(content, stipple)
    lags, x_label = _lag_axis(source["lag"])
    order, shape = np.argsort(lags), (-1, len(lags), count)
    lags, values = lags[order], table.values().reshape(shape)[:, order]
    marked = np.zeros(values.shape, bool)
    if dots:
        masks = {name: dots.over(name, array) for name, array in arrays.items()}
        marked = heatmap.Table(content, masks, _ROWS).values().reshape(shape)[:, order] == 1
    names = np.repeat(table.cells.names, np.diff(table.cells.starts))
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (min(canvas.PAGE_WIDTH, 2.2 + 2.6 * columns), 0.6 + 1.9 * rows)
    with canvas.figure(ax, figsize, size) as figure:
        axes = canvas.panels(figure, ax, count, columns, sharey=len(arrays) == 1)
        for i, panel in enumerate(axes):
            for c, colour in enumerate(canvas.cluster_colours(source)):
                label, at = content.entry("cluster", {"cluster": c}), marked[c, :, i]
                line = canvas.styled(Line2D, style, color=colour, lw=1.2, label=label)
                panel.plot(lags, values[c, :, i], **line)
                panel.scatter(lags[at], values[c, at, i], 12, color=line["color"], gid="stipple")
            guide: Style = {"color": "0.7", "linewidth": 0.6, "zorder": 0}
            if lags[0] < 0 < lags[-1]:
                panel.axvline(0, **guide)
            if content.is_anomaly:
                panel.axhline(0, **guide)
            if arrays[names[i]].size > values[..., i].size:  # The variable has several cells.
                title = table.cells.name(i)
                panel.set_title(title, **canvas.text_style(title))
            y_label = content.subject([str(names[i])]) * (len(arrays) > 1 or i % columns == 0)
            canvas.name_axes(panel, x_label * (i >= count - columns), y_label)
            panel.locator_params(axis="x", integer=bool((lags % 1 == 0).all()))
        if ax is None:
            handles = list(axes[0].lines[: len(values)])
            canvas.legend(figure, handles=handles, loc="outside right upper")
            canvas.footnote(figure, dots.note_for("Dots") if dots else "")
    return figure


def _lag_axis(lag: xr.DataArray) -> tuple[Doubles, str]:
    """Return the lags as numbers, and the label of their axis."""
    if lag.dtype.kind in "iuf":
        label = layers.with_units("Lag", lag)
        return lag.values.astype(float), "Lag (time steps)" if label == "Lag" else label
    hours = np.asarray(pd.to_timedelta(lag.values) / pd.Timedelta(hours=1))
    return (hours, "Lag (hours)") if (hours % 24).any() else (hours / 24, "Lag (days)")
