"""The figures of return levels, event sets and their validation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from xextremes import _results
from xextremes._common.arguments import Data
from xextremes._common.arrays import Doubles
from xextremes._plot import canvas, layers, maps
from xextremes._results.kinds import OBSERVED
from xextremes._risk.shared import beyond_thresholds, recorded_tails, without_resamples

_MAX_EVENTS = 6
_MAX_AREA_MEANS = 4
_SET_COLOUR = "C3"


def return_levels(data: Data, **keywords: Any) -> Figure:
    """Draw a map for each return period, or curves if each variable is a single cell."""
    result = _results.require(data, "this plot", "return_levels", needs=["return_period"])
    names = _results.names_with(result, "level")
    if not names or any(set(result[n].dims) - {"return_period"} for n in names.values()):
        unit = _unit(result).removesuffix("s")
        captions = [f"{t:,g}-{unit} level" for t in np.atleast_1d(result["return_period"].values)]
        content = replace(layers.read(result), captions={"return_period": captions})
        return maps.draw(content, **keywords)
    return _curves(_along_periods(result), **keywords)


def _curves(
    result: xr.Dataset,
    *,
    ax: canvas.ManyAxes | None = None,
    figsize: canvas.Size | None = None,
    **style: object,
) -> Figure:
    names = _results.names_with(result, "level")
    limits = [_results.names_with(result, role) for role in ("lower", "upper")]
    periods = result["return_period"].values
    with canvas.figure(ax, figsize, page_size(len(names))) as figure:
        for panel, (source, name) in zip(
            canvas.panels(figure, ax, len(names), min(len(names), 3), False),
            names.items(),
            strict=True,
        ):
            bounds = [result[limit[source]].values for limit in limits if source in limit]
            label = f"Fit, with {100 * result.attrs['level']:g} % interval"
            _with_interval(panel, periods, result[name].values, bounds, {"label": label, **style})
            _draw_observed(panel, result, source)
            period_axis(panel, result, layers.with_units(str(name), result[name]))
            if panel is figure.axes[0] or ax is not None:
                falling = "upper" not in result.attrs["tail"]
                canvas.legend(panel, loc="lower left" if falling else "upper left")
    return figure


def _draw_observed(ax: Axes, result: xr.Dataset, source: str) -> None:
    """Draw the most extreme values. The k-th of a record is reached k times in its length."""
    names = [_results.names_with(result, role).get(source) for role in ("record_length", *OBSERVED)]
    if None not in names:
        length, *values = (result[name].item() for name in names)
        periods = length / np.arange(1, len(values) + 1)
        ax.plot(periods, values, "o", color=_SET_COLOUR, ms=3, mfc="none", label="Observed")


def event_set(data: Data, *, return_periods: bool = False, **keywords: Any) -> Figure:
    """Map the events in which most cells exceed their threshold, or all if there are few."""
    events = whole = without_resamples(_results.require(data, "this plot", "event_set"))
    shares = _shares_beyond(events)
    if events.sizes.get("event", 1) > _MAX_EVENTS:
        wide = np.flatnonzero(~(shares < np.sort(shares)[-_MAX_EVENTS]))
        widest = wide[np.lexsort((-_sizes(events.isel(event=wide)), -shares[wide]))[:_MAX_EVENTS]]
        events, shares = events.isel(event=widest), shares[widest]
    captions = [
        f"Event {number}" + (f": {_in_words(share, events)}" if share == share else "")
        for number, share in zip(np.atleast_1d(events["event"].values), shares, strict=True)
    ]
    content = replace(layers.read(events), captions={"event": captions})
    return maps.draw(_as_periods(content, whole) if return_periods else content, **keywords)


def _as_periods(content: layers.Content, whole: xr.Dataset) -> layers.Content:
    """Replace each value by its return period, from its rank in the whole set."""
    attrs, arrays = whole.attrs, {}
    if whole.sizes.get("event") != attrs["n_events"]:
        raise ValueError(
            "return_periods=True needs all events of the set; for selected events, draw "
            "data.extremes.return_levels(periods).extremes.return_periods(events)"
        )
    year, sides = attrs.get("steps_per_year"), recorded_tails(whole, content.arrays)
    for name, shown in content.arrays.items():
        others = whole[shown.name].rename(event="other").reset_coords(drop=True)
        rank = (others <= shown if sides[name] == "lower" else others >= shown).sum("other")
        # The set is complete only beyond its thresholds.
        steps = (attrs["length"] / (rank - 0.5)).clip(attrs["min_return_period"])
        arrays[name] = shown.copy(
            data=(steps / (year or 1)).where(shown.notnull()).transpose(*shown.dims).values
        )
        arrays[name].attrs |= {
            "long_name": f"return period of {name}",
            "units": "year" if year else "1",
        }
    grid = replace(
        content.grid, scale="period", label=f"Return period ({'years' if year else 'steps'})"
    )
    return replace(content, arrays=arrays, grid=grid)


def _sizes(events: xr.Dataset) -> np.ndarray:
    """Return the sum of each event's standardised values, to order equally wide events."""
    total, limits = np.zeros(events.sizes["event"]), _results.names_with(events, "threshold")
    for source, name in _results.names_with(events, "synthetic").items():
        x = events[name]
        is_lower = source in limits and events[limits[source]].attrs["tail"] == "lower"
        scores = (x - x.mean("event")) / (x.max("event") - x.min("event")).where(lambda r: r > 0)
        total += (-1 if is_lower else 1) * scores.sum(set(x.dims) - {"event"}).values
    return total


def _shares_beyond(events: xr.Dataset) -> np.ndarray:
    """Return each event's share of cells that exceed their threshold, or NaN if it is unknown."""
    count = xr.zeros_like(events["event"])
    for beyond in beyond_thresholds(events):
        count = count + beyond.sum([dim for dim in beyond.dims if dim != "event"])
    limits, used = (_results.names_with(events, role) for role in ("threshold", "synthetic"))
    total = sum(int(events[name].count()) for source, name in limits.items() if source in used)
    return np.atleast_1d(count.values) / (total or np.nan)


def _in_words(share: float, events: xr.Dataset) -> str:
    year = events.attrs.get("steps_per_year")
    period = float(f"{events.attrs['min_return_period'] / (year or 1):.3g}")
    cells = "all cells" if share == 1 else f"{100 * share:.{3 if share > 0.995 else 2}g} % of cells"
    return f"{cells}\nexceed the {period:,g}-{'year' if year else 'step'} level"


def probability(
    data: Data,
    *,
    ax: canvas.ManyAxes | None = None,
    figsize: canvas.Size | None = None,
    **style: object,
) -> Figure:
    """Plot the return period of each condition, with its confidence interval."""
    result = _results.require(
        data, "this plot", "probability", needs=["return_period"], stacked=True
    )
    period = result["return_period"]
    if period.ndim > 1:
        raise ValueError(
            f"this plot shows one dimension, but the result has {list(period.dims)}; select along "
            "the others, or draw a map with result.return_period.plot()"
        )
    names = ["return_period", "return_period_lower", "return_period_upper"]
    values = np.array([result[name].values.ravel() for name in names if name in result])
    x = result[period.dims[0]].values if period.ndim else np.array(["Condition"])
    top = 3 * values[np.isfinite(values)].max(initial=1)  # Infinite limits run off the figure.
    with canvas.figure(ax, figsize, page_size(1)) as figure:
        (panel,) = canvas.panels(figure, ax, 1, 1, False)
        line = {"linestyle": "-" if x.dtype.kind == "f" else "none", **style}
        _with_interval(panel, x, values[0], list(np.minimum(values[1:], top)), line)
        panel.set_yscale("log")
        panel.set_ylim(min(values.min(), top / 3) / 1.5, top)
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.12g}"))
        label = ""
        for dim in map(str, period.dims):
            name = "Return period of the levels" if dim == "condition_return_period" else dim
            label = layers.with_units(name, result[dim])
        canvas.name_axes(panel, label, f"Return period ({_unit(result)})")
    return figure


def validation(
    data: Data,
    *,
    ax: canvas.ManyAxes | None = None,
    figsize: canvas.Size | None = None,
    **style: object,
) -> Figure:
    """Plot the statistics of the event set as lines, and the observed ones with their intervals."""
    result = _results.require(data, "this plot", "validation", needs=["return_period", "source"])
    if sorted(np.atleast_1d(result["source"].values)) != ["record", "set"]:
        raise ValueError('this plot needs both sources, "set" and "record"; pass the whole result')
    result = _along_periods(result)
    panels = [
        (name, result, title)
        for name, title in {
            "effective_cells": "Effective number of cells",
            "chi": "Mean χ",
            "chi_by_distance": f"χ at {result['return_period'].values[0]:,g} {_unit(result)}",
            "extent": "Extent (share of the area)",
            "exceedance_ratio": "Observed / expected exceedances",
        }.items()
        if name in result and result[name].notnull().any()
    ]
    if "area_mean" in result:
        variables = result if "variable" in result.dims else result.expand_dims("variable")
        for i in range(min(variables.sizes["variable"], _MAX_AREA_MEANS)):
            selection = variables.isel(variable=i)
            units = (
                f" ({text})"
                if (text := selection["variable_units"].item()) not in ("", "1")
                else ""
            )
            panels.append(
                ("area_mean", selection, f"Area mean of {selection['variable'].item()}{units}")
            )
    with canvas.figure(ax, figsize, page_size(len(panels))) as figure:
        axes = canvas.panels(figure, ax, len(panels), min(len(panels), 3), False)
        for panel, (name, selection, title) in zip(axes, panels, strict=True):
            _compare(panel, selection, name, title.replace("at 1 years", "at 1 year"), style)
        handles, labels = axes[0].get_legend_handles_labels()
        location = {"loc": "outside upper center", "ncols": 2} if ax is None else {}
        canvas.legend(figure if ax is None else axes[0], handles=handles, labels=labels, **location)
    return figure


def _compare(
    ax: Axes, result: xr.Dataset, name: str, title: str, style: Mapping[str, object]
) -> None:
    by_distance = name == "chi_by_distance"
    selection = result.isel(return_period=0) if by_distance else result
    x = selection["distance" if by_distance else "return_period"].values
    line = canvas.styled(Line2D, style, color=_SET_COLOUR, linewidth=1.4, label="Event set")
    line.setdefault("marker", "." * (x.size == 1))
    ax.plot(x, selection[name].sel(source="set").values, **line)
    bounds = [
        selection[key].values for key in (f"{name}_lower", f"{name}_upper") if key in selection
    ]
    label = f"Record, with {100 * result.attrs['level']:g} % interval"
    observed = selection[name].sel(source="record").values
    _with_interval(ax, x, observed, bounds, {"linestyle": "none", "label": label})
    if by_distance:
        canvas.name_axes(ax, "Distance (km)", title)
    else:
        period_axis(ax, result, title)
    if name != "area_mean":
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])


def _with_interval(
    ax: Axes, x: Doubles, y: Doubles, bounds: list[Doubles], style: Mapping[str, object]
) -> None:
    defaults = {"color": canvas.LINE_COLOUR, "marker": "o", "markersize": 3, "linewidth": 1}
    (line,) = ax.plot(x, y, **canvas.styled(Line2D, style, **defaults))
    if len(bounds) == 2:
        ax.vlines(x, bounds[0], bounds[1], colors=line.get_color(), linewidth=0.8)


def _along_periods(result: xr.Dataset) -> xr.Dataset:
    listed = result if "return_period" in result.dims else result.expand_dims("return_period")
    return listed.sortby("return_period").compute()


def _unit(result: xr.Dataset) -> str:
    return "years" if result["return_period"].attrs.get("units") == "year" else "steps"


def period_axis(ax: Axes, result: xr.Dataset, title: str) -> None:
    """Make the horizontal axis one of return periods, and name both axes."""
    ax.set_xscale("log")
    shortest, longest = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if longest < 70 * shortest else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    canvas.name_axes(ax, f"Return period ({_unit(result)})", title)


def page_size(count: int) -> canvas.Size:
    """Return the size of a figure with this many panels, in rows of three."""
    return max(canvas.PAGE_WIDTH * min(count, 3) / 3, 3.6), 0.3 + 2.3 * -(-count // 3)
