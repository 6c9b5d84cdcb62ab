"""The figures of `dependence`, `pca`, `regions` and `faces`."""

from dataclasses import replace
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from xextremes import _results
from xextremes._common.arguments import Data
from xextremes._grid.lookup import short_text
from xextremes._grid.sphere import distance_km
from xextremes._plot import canvas, events, heatmap, layers, maps
from xextremes._plot.canvas import ManyAxes, Size, Style
from xextremes._time.dates import as_dates

_MAX_CELLS = 1000  # on each side of a matrix; a larger matrix is thinned evenly
_PAIR_COORDS = ("lon", "lat", "other_lon", "other_lat")
_MAX_FACES = 12
_MAX_SCORES = 12


def pairs(data: Data, **keywords: Any) -> Figure:
    """Plot a measure of dependence against distance, or as a table if cells have no positions."""
    result = _results.require(data, "the dependence plot", "dependence")
    name = result.attrs["measure"]
    if name not in result or not result[name].size:
        raise ValueError(
            f"there is nothing to draw: {name!r} is missing or empty; pass the whole result"
        )
    result = result.thin({dim: -(-n // _MAX_CELLS) for dim, n in result[name].sizes.items()})
    if set(_PAIR_COORDS) <= set(result.coords):
        km = distance_km(*(result[key].broadcast_like(result[name]).values for key in _PAIR_COORDS))
        if np.nanmax(km, initial=0) > 0:
            return _by_distance(result, km, **keywords)
    return _as_table(result[name], **keywords)


def _as_table(array: xr.DataArray, **keywords: Any) -> Figure:
    if array.ndim < 2:
        array = array.expand_dims(given=[array.attrs.get("given_cell", "")])
    # Make room for the colour bar's label.
    if keywords.get("ax") is None and array.shape[-1] <= 12:
        keywords = {"figsize": (4.6, 3.2), **keywords}
    names = [short_text(label) for label in array[array.dims[0]].values]
    content = replace(layers.read(array), captions={array.dims[0]: names})
    return heatmap.heatmap(content, **keywords)


def _by_distance(
    result: xr.Dataset,
    km: np.ndarray,
    *,
    ax: Axes | None = None,
    figsize: Size | None = None,
    **style: object,
) -> Figure:
    array = result[result.attrs["measure"]]
    shown = np.isfinite(km + array.values) & ((km > 0) | (array != _self_dependence(result)).values)
    km, values = km[shown], array.values[shown]
    title = array.attrs["long_name"]
    if "quantile" in result.attrs:
        title += f" at quantile {result.attrs['quantile']:g}"
    with canvas.charts(ax, figsize, (4.5, 3)) as (panel,):
        few = slice(None, None, 1 + len(km) // 30_000)
        size = float(np.clip(6000 / max(1, len(km)), 1.5, 12))
        appearance = {"s": size, "color": "C0", "alpha": 0.25, "linewidths": 0, "rasterized": True}
        panel.scatter(
            km[few], values[few], **canvas.styled(Collection, style, label="Pairs", **appearance)
        )
        if len(km):
            bins = np.array_split(np.argsort(km), int(np.clip(np.sqrt(len(km)) / 2, 1, 40)))
            means = np.array([(km[at].mean(), values[at].mean()) for at in bins])
            panel.plot(*means.T, color=canvas.LINE_COLOUR, linewidth=1.2, label="Mean")
        panel.set_xlim(left=0)
        canvas.name_axes(panel, "Distance (km)", title[0].upper() + title[1:])
        canvas.legend(panel, ncols=2, markerscale=(12 / size) ** 0.5, **canvas.LEGEND_ABOVE)
    return panel.figure.figure


def _self_dependence(result: xr.Dataset) -> float:
    """Return the value of the measure for a cell paired with itself."""
    return float(result.attrs["measure"] != "madogram")


def patterns(data: Data, **keywords: Any) -> Figure:
    """Map the principal components or basis functions, each titled with its share."""
    content = layers.read(data)
    share = "contribution" if content.role == "basis" else "explained"
    if share not in content.source:
        return maps.draw(content, **keywords)
    numbers, shares = (np.ravel(content.source[name]) for name in ("component", share))
    names = [
        f"Component {short_text(n)}: {_per_cent(s)}" for n, s in zip(numbers, shares, strict=True)
    ]
    return maps.draw(replace(content, captions={"component": names}), **keywords)


def _per_cent(share: float) -> str:
    return f"{100 * share:.{int(share < 0.1)}f} %"


def scree(
    data: Data, *, ax: Axes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot the share that each component explains, and the cumulative share."""
    result = _components(data, "the scree plot", "explained")
    shares, places = 100 * result["explained"].values, np.arange(result.sizes["component"])
    with canvas.charts(ax, figsize, (4.5, 2.8)) as (panel,):
        panel.bar(places, shares, **canvas.styled(Patch, style, color="C0", label="Each"))
        canvas.line(panel, places, shares.cumsum(), {}, label="Running sum")
        ticks = places[:: 1 + len(places) // 16]
        panel.set_xticks(ticks, [short_text(name) for name in result["component"].values[ticks]])
        canvas.name_axes(panel, "Component", "Share explained (%)")
        canvas.legend(panel, ncols=2, **canvas.LEGEND_ABOVE)
    return panel.figure.figure


def scores(
    data: Data, *, ax: ManyAxes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot each component's scores and the pattern index, with one line per ensemble member."""
    result = _components(data, "the scores plot", "score", "pattern_index")
    if result.sizes["component"] > _MAX_SCORES:
        raise ValueError(
            f"the scores plot has room for {_MAX_SCORES} components; select some, as in "
            "pca.isel(component=range(4))"
        )
    steps = result["pattern_index"]
    time = _results.event_time(result.assign_coords({dim: result[dim] for dim in steps.dims}))
    if not time.ndim:
        raise ValueError("the scores plot needs more than one step; select a slice of time")
    order = [*(dim for dim in steps.dims if dim != time.dims[-1]), time.dims[-1]]
    flat = xr.DataArray(np.ravel(time.broadcast_like(steps).transpose(*order)), name=time.name)
    dates = as_dates(flat := flat.assign_attrs(time.attrs))
    times, name = events.time_positions(flat if dates is None else dates)
    length = steps.sizes[order[-1]]
    lines = {
        f"Score {short_text(s['component'].values[()])}": s
        for s in result["score"].transpose("component", ...)
    }
    lines["Pattern index"] = steps
    with canvas.figure(ax, figsize, (canvas.PAGE_WIDTH, 0.4 + 0.9 * len(lines))) as figure:
        axes = canvas.user_axes(
            figure.subplots(len(lines), sharex=True) if ax is None else ax, len(lines)
        )
        for panel, (title, series) in zip(axes, lines.items(), strict=True):
            appearance = canvas.styled(
                Line2D, style, lw=0.5, color=canvas.LINE_COLOUR if series is steps else "C0"
            )
            values = series.transpose(*order).values.reshape(-1, length)
            for x, y in zip(times.reshape(-1, length), values, strict=True):
                panel.plot(*_break_at_gaps(x, y), **appearance)
            events.time_axis(panel, times, name if panel is axes[-1] else "", title)
            canvas.style_axes(panel)
    return figure


def _break_at_gaps(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort a series by time, and insert NaN at long gaps, such as those between winters."""
    order = np.argsort(times, kind="stable")
    times, gaps = times[order], np.diff(times[order]).astype(float)
    breaks = np.flatnonzero(gaps > 10 * np.median(gaps if len(gaps) else 0)) + 1
    return np.insert(times, breaks, times[breaks]), np.insert(values[order], breaks, np.nan)


def _components(data: Data, caller: str, *needs: str) -> xr.Dataset:
    """Return the result with ``component`` as a dimension, even if one component was selected."""
    result = _results.require(data, caller, "pca", needs=("component", *needs))
    if "component" in result.dims:
        return result
    return result.assign({needs[0]: result[needs[0]].expand_dims("component")})


def regions(data: Data, **keywords: Any) -> Figure:
    """Map the regions and their medoids. For several k, plot the silhouette and the cost."""
    result = _results.require(data, "the regions plot", "regions")
    if result.sizes.get("k", 1) > 1:
        return _by_k(result.sortby("k"), **keywords)
    result = result.squeeze("k") if "k" in result.dims else result
    content = layers.read(result.drop_vars("k", errors="ignore"))
    figure, plan = maps.draw(content, **keywords), maps.plan_panels(content)
    if {"medoid_lon", "medoid_lat"} <= set(result) and plan.count == 1:
        panel = canvas.user_axes(figure.axes if keywords.get("ax") is None else keywords["ax"])[0]
        if hasattr(panel, "projection"):
            star: Style = {"c": "white", "edgecolors": canvas.LINE_COLOUR, "lw": 0.4, "zorder": 5}
            lon, lat = result["medoid_lon"], result["medoid_lat"]
            panel.scatter(lon, lat, 28, marker="*", transform=ccrs.PlateCarree(), **star)
    return figure


def _by_k(
    result: xr.Dataset, *, ax: ManyAxes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    titles = {"silhouette": "Mean silhouette", "cost": "Mean F-madogram with the medoid"}
    result = _results.require(result, "the regions plot", "regions", needs=titles)
    best = int(result["silhouette"].idxmax())
    with canvas.charts(ax, figsize, (5.3, 2.5), 2) as axes:
        for panel, (name, title) in zip(axes, titles.items(), strict=False):
            canvas.line(panel, result["k"], result[name], style)
            panel.axvline(best, label=f"k = {best}", **canvas.GUIDE)
            canvas.name_axes(panel, "Number of regions k", title)
            panel.locator_params(axis="x", integer=True)
        canvas.legend(axes[0], **canvas.LEGEND_ABOVE)
    return axes[0].figure.figure


def faces(data: Data, **keywords: Any) -> Figure:
    """Map the first faces, each titled with its numbers of cells and events."""
    result = _results.require(
        data, "the faces plot", "faces", needs=("face", "n_events", "n_cells")
    )
    total = result.sizes.get("face", 1)
    content = layers.read(result.head(face=_MAX_FACES) if total > _MAX_FACES else result)
    facts = (np.ravel(content.source[name]) for name in ("face", "n_cells", "n_events"))
    names = [
        f"Face {short_text(face)}: {_count(size, 'cell')}, {_count(count, 'event')}"
        for face, size, count in zip(*facts, strict=True)
    ]
    figure = maps.draw(replace(content, captions={"face": names}), **keywords)
    if total > _MAX_FACES and keywords.get("ax") is None:
        figure.suptitle(f"The first {_MAX_FACES} of {total:,} faces", **canvas.text_style())
    return figure


def _count(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'s' * (int(number) != 1)}"
