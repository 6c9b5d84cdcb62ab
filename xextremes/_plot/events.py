"""The figures that show when events occur: timeline, seasonality and frequency."""

import math

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike, NDArray

from xextremes import _results
from xextremes._common.arguments import Data
from xextremes._common.arrays import Doubles, Flags
from xextremes._common.attributes import attribute
from xextremes._plot import canvas, layers
from xextremes._plot.canvas import ManyAxes, Size, Style
from xextremes._results.checks import LABELLED, positions, recounted
from xextremes._time.axes import holds_dates
from xextremes._time.dates import as_dates

_KINDS = (*LABELLED, "spectral")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def timeline(
    data: Data, *, ax: Axes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot each event's cluster against time, or its radius if there are no clusters."""
    result = _checked(data, "timeline")
    times, name = time_positions(_time(result))
    if _results.kind(result) == "spectral":
        with canvas.charts(ax, figsize, (canvas.PAGE_WIDTH, 2.6)) as (panel,):
            _radii(panel, result, times, style)
            time_axis(panel, times, name, "Radius")
        return panel.figure.figure
    captions, colours, rows = _clusters(result)
    times, rows = times[rows >= 0], rows[rows >= 0]
    with canvas.charts(ax, figsize, (canvas.PAGE_WIDTH, 0.8 + 0.28 * len(captions))) as (panel,):
        colour = {} if {"c", "color"} & set(style) else {"c": colours[rows]}
        marks = canvas.styled(Collection, style, marker="|", s=130, linewidths=0.8, **colour)
        panel.scatter(times, rows, **marks)
        panel.set_yticks(range(len(captions)), captions, **canvas.text_style(*captions))
        panel.set_ylim(len(captions) - 0.4, -0.6)
        time_axis(panel, times, name, "")
    return panel.figure.figure


def _radii(ax: Axes, result: xr.Dataset, times: NDArray, style: Style) -> None:
    colour = {} if "c" in style else {"color": "C0"}
    style = canvas.styled(Collection, style, s=10, linewidths=0, alpha=0.8, **colour)
    ax.scatter(times, np.atleast_1d(result["radius"].values), **style)
    if (threshold := float(result.get("threshold", 0))) > 0:
        label = f"Threshold {threshold:.4g}, {len(times):,} events"
        ax.axhline(threshold, color=canvas.LINE_COLOUR, linewidth=0.8, linestyle="--", label=label)
        canvas.legend(ax, **canvas.LEGEND_ABOVE)
    if len(times):
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:,.10g}")
        ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())


def seasonality(
    data: Data, *, ax: Axes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot the number of events in each month, with a row for each cluster on one scale."""
    result = _checked(data, "seasonality")
    months = _months(_time(result))
    captions, colours, rows = _clusters(result)
    sampled = [int(month) for month in str(result.attrs.get("months", "")).split()]
    year = _month_order(sampled if 0 < len(sampled) < 12 else months)
    found = np.array([(months[rows == row, None] == year).sum(0) for row in range(len(captions))])
    height = math.ceil(1.4 * max(1, found.max()))
    bottoms = height * np.arange(len(captions))[::-1]
    with canvas.charts(ax, figsize, (canvas.PAGE_WIDTH, 0.6 + 0.6 * len(captions))) as (panel,):
        for caption, colour, row, bottom in zip(captions, colours, found, bottoms, strict=True):
            bars = canvas.styled(Patch, style, color=colour, label=caption)
            drawn = panel.bar(range(1, 13), row, bottom=bottom, **bars)
            numbers = [f"{count:,}" if count else "" for count in row]
            panel.bar_label(drawn, numbers, padding=1, fontsize=canvas.FONT_SIZE - 2)
            panel.axhline(bottom, color="0.5", linewidth=0.5)
        if sampled:
            _shade_unsampled(panel, ~np.isin(year, [*sampled, *months]))
        narrow = (ax is not None or figsize is not None) and canvas.width_inches(panel) < 4.5
        names = [MONTHS[month - 1][: 1 if narrow else 3] for month in year]
        panel.set_xticks(range(1, 13), names, **canvas.text_style())
        labels = [caption.replace(": ", ":\n") for caption in captions]
        panel.set_yticks(bottoms + 0.4 * height, labels, **canvas.text_style(*captions))
        panel.set(xlim=(0.5, 12.5), ylim=(0, height * len(captions)))
        panel.tick_params(axis="y", length=0)
        canvas.name_axes(panel, "Number of events in each month", "")
    return panel.figure.figure


def _month_order(months: ArrayLike) -> NDArray:
    """Order the months from January, or so that a season which spans New Year is not split."""
    year, present = np.arange(1, 13), np.unique(months)
    gaps = np.diff(present, append=present[:1] + 12) - 1
    if not len(present) or gaps.max() <= max(gaps[-1], 1):
        return year
    return np.roll(year, -int(present[gaps.argmax()] + gaps.max() // 2))


def _shade_unsampled(ax: Axes, unsampled: NDArray[np.bool_]) -> None:
    """Shade the months without data, to distinguish them from months without events."""
    if unsampled.any():
        spans = [(position + 0.5, 1) for position in np.flatnonzero(unsampled)]
        style: Style = {"color": canvas.NO_DATA_COLOUR, "lw": 0, "antialiased": False, "zorder": 0}
        across = ax.get_xaxis_transform()
        grey = ax.broken_barh(spans, (0, 1), transform=across, label="No data", **style)
        canvas.legend(ax, handles=[grey], **canvas.LEGEND_ABOVE)


def _checked(data: Data, caller: str) -> xr.Dataset:
    needs = ("radius",) if _results.kind(data) == "spectral" else ("label", "cluster")
    return _results.require(data, f"plot.{caller}", *_KINDS, needs=needs)


def _clusters(result: xr.Dataset) -> tuple[list[str], NDArray, NDArray[np.intp]]:
    """Return the clusters' captions and colours, and each event's index into them (or -1)."""
    if _results.kind(result) == "spectral":
        count = result["radius"].size
        return [f"All {count:,} events"], canvas.palette(1), np.zeros(count, np.intp)
    numbers = np.atleast_1d(result["cluster"].values)
    if not len(numbers):
        raise ValueError("there is nothing to draw: the selection along 'cluster' is empty")
    counted = recounted(result)
    captions = [layers.caption(counted, {"cluster": i}) for i in range(len(numbers))]
    rows = positions(np.atleast_1d(result["label"].values), numbers)
    return captions, canvas.cluster_colours(result), rows


def _time(result: xr.Dataset) -> xr.DataArray:
    """Return the times of the events as a 1-D array, converted to dates if possible."""
    time = _results.event_time(result)
    time = xr.DataArray(np.atleast_1d(time.values), dims="event", name=time.name, attrs=time.attrs)
    dates = as_dates(time)
    return time if dates is None else dates


def time_positions(time: xr.DataArray) -> tuple[NDArray, str]:
    """Return times as values that matplotlib can plot, and the label of their axis."""
    if time.dtype.kind == "M":
        return time.values, ""
    if time.dtype.kind == "m":
        return time.values / np.timedelta64(1, "D"), f"{time.name} (days)"
    if time.dtype.kind in "iuf":
        return time.values, layers.with_units(str(time.name), time)
    if not holds_dates(time):
        return np.arange(time.size), "Event"
    # A date of any other calendar is plotted in the same month of the standard calendar.
    date = time.dt
    months = (12 * (date.year.values - 1970) + date.month.values - 1).astype("datetime64[M]")
    start, end = (
        months.astype("datetime64[s]"),
        (months + np.timedelta64(1, "M")).astype("datetime64[s]"),
    )
    seconds = (86400 * (date.day - 1) + 3600 * date.hour + 60 * date.minute + date.second).values
    length, calendar_length = (end - start).astype(float), 86400 * date.days_in_month.values
    first, last = int(date.year.min()), int(date.year.max())
    if first - (last - first) < 2 or last + (last - first) > 9998:  # Beyond matplotlib's dates.
        return date.year.values + (date.month.values - 1 + seconds / calendar_length) / 12, "Year"
    return start + (seconds * np.minimum(1, length / calendar_length)).astype("timedelta64[s]"), ""


def time_axis(ax: Axes, times: NDArray, name: str, other: str) -> None:
    canvas.name_axes(ax, name, other)
    ax.margins(x=0.02)
    if not len(times):
        ax.set_xticks([])
        ax.text(0.5, 0.5, "No events", ha="center", transform=ax.transAxes, **canvas.text_style())
    elif times.dtype.kind == "M":
        locator = mdates.AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))


def _months(time: xr.DataArray) -> NDArray:
    """Return the month of each event, from 1 to 12."""
    if not time.size:
        return np.empty(0)
    if holds_dates(time):
        return time.dt.month.values
    raise ValueError(
        f"plot.seasonality needs dates, but {time.name!r} holds {time.dtype} values; give the "
        "data a time coordinate of dates before fitting, or use plot.timeline()"
    )


_TREND = ("trend", "trend_lower", "trend_upper", "p_value")
_OVERALL = ("trend_overall", "trend_overall_lower", "trend_overall_upper", "p_value_overall")
_WHOLE = 0.95  # A period with less than this share of the usual time steps is partial.
_LINE: Style = {"color": canvas.LINE_COLOUR, "linewidth": 1}


def frequency(
    data: Data, *, ax: ManyAxes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot each cluster's counts as bars in a separate panel, titled with its trend."""
    needs = ("cluster", "time", "count", "expected", "n_steps", *_TREND)
    result = _results.require(data, "the frequency plot", "frequency", needs=needs)
    count = result["cluster"].size
    columns = 1 if count < 4 else 2
    rows = math.ceil(count / columns)
    with canvas.figure(ax, figsize, (canvas.PAGE_WIDTH, 0.5 + 1.5 * rows)) as fig:
        axes = canvas.panels(fig, ax, count, columns, sharey=True)
        for i, (panel, colour) in enumerate(zip(axes, canvas.cluster_colours(result), strict=True)):
            cluster_result = result.isel(cluster=i, missing_dims="ignore")
            width, partial = counts(
                panel, cluster_result, canvas.styled(Patch, style, color=colour)
            )
            title, trend = layers.caption(result, {"cluster": i}), trend_text(cluster_result)
            panel.set_title(title, pad=15, **canvas.text_style(title))
            above = ((0.5, 1), (0, 4), "axes fraction", "offset points")
            panel.annotate(
                trend, *above, ha="center", **canvas.text_style(trend, size=canvas.FONT_SIZE - 1)
            )
            canvas.name_axes(panel, "Year" * (i >= count - columns), "Events" * (i % columns == 0))
        if ax is None:
            cause = attribute(result["covariate"], "long_name") if "covariate" in result else ""
            period = "year" if width == 1 else "period"
            label = f"Expected from {cause or 'the trend'}" + f" in a whole {period}" * any(partial)
            keys: list[Artist] = [Line2D([], [], label=label, **_LINE)]
            if partial.any():
                hatched = Patch(facecolor="white", edgecolor="0.4", hatch="/////", linewidth=0.5)
                hatched.set_label(f"Partial {period}")
                keys.append(hatched)
            if count > 1 and set(_OVERALL) <= set(result):
                overall = f"All events: {trend_text(result, _OVERALL)}"
                fig.suptitle(overall, **canvas.text_style(overall))
            if (result["n_steps"] == 0).any():
                keys.append(Patch(color=canvas.NO_DATA_COLOUR, label="No data"))
            canvas.legend(fig, handles=keys, loc="outside lower right", ncols=3)
    return fig


def _partial(result: xr.Dataset, years: Doubles, width: float) -> tuple[Flags, NDArray]:
    """Return which periods lack some of their data, and a code for each period's season."""
    steps = np.ravel(result["n_steps"])
    seasons = np.floor(12 * years + 1e-6) % 12 if width > 0.07 else np.zeros(len(years))
    partial = np.zeros(len(steps), bool)
    for season in np.unique(seasons[steps > 0]):
        alike = (seasons == season) & (steps > 0)
        partial[alike] = steps[alike] < _WHOLE * np.quantile(steps[alike], 0.75, method="higher")
    return partial, seasons


def _in_whole_periods(
    result: xr.Dataset, years: Doubles, partial: Flags, seasons: NDArray
) -> Doubles:
    """Return one cluster's expected counts, as if the partial periods were whole.

    Dividing by the share of time steps would ignore that events are seasonal. So the trend is
    extended from the whole periods of the same season.
    """
    expected = np.ravel(result["expected"]).copy()
    x = np.ravel(result["covariate"]) if "covariate" in result else years / 10
    slope = float(np.nan_to_num(result.get("trend", 0), posinf=0, neginf=0))
    whole = ~partial & (np.ravel(result["n_steps"]) > 0)
    for i in np.flatnonzero(partial):
        alike = whole & (seasons == seasons[i])
        expected[i] = np.mean(expected[alike] * np.exp(slope * (x[i] - x[alike])))
    return expected


def counts(ax: Axes, cluster_result: xr.Dataset, style: Style) -> tuple[float, Flags]:
    """Draw one cluster's counts and trend. Return the years in a period, and the partial ones."""
    years, width = _years(cluster_result["time"])
    partial, seasons = _partial(cluster_result, years, width)
    expected = _in_whole_periods(cluster_result, years, partial, seasons)
    count, steps = (np.ravel(cluster_result[name]) for name in ("count", "n_steps"))
    bars = ax.bar(years, count, **{"width": 0.85 * width, **style})
    for i in np.flatnonzero(partial):
        bars[i].set(edgecolor=bars[i].get_facecolor(), facecolor="white", hatch="/////", lw=0.5)
        if not count[i]:  # There is no bar to hatch.
            square: Style = {"s": 12, "c": "white", "marker": "s", "edgecolors": "0.4"}
            ax.scatter(years[i], 0, lw=0.5, clip_on=False, zorder=3, **square)
    sampled = [i for i in np.argsort(years) if steps[i]]
    ax.plot(years[sampled], expected[sampled], **_LINE)
    spans = [(year - width / 2, width) for year in years[steps == 0]]
    across = ax.get_xaxis_transform()
    ax.broken_barh(
        spans, (0, 1), transform=across, color=canvas.NO_DATA_COLOUR, linewidth=0, zorder=0
    )
    ax.set_xlim(years.min() - width, years.max() + width)
    ax.locator_params(integer=True, steps=[1, 2, 5, 10])
    ax.ticklabel_format(axis="x", useOffset=False)
    return width, partial


def _years(time: xr.DataArray) -> tuple[Doubles, float]:
    """Return the start of each period as a decimal year, and the median length of a period."""
    dates = as_dates(time)
    if dates is None or not dates.size:
        raise ValueError("the frequency plot needs one or more periods along 'time', with dates")
    date = dates.dt
    month = date.month - 1 + (date.day - 1 + date.hour / 24) / date.days_in_month
    years = np.ravel(date.year + month / 12)
    gaps = np.diff(np.unique(years))
    return years, float(np.median(gaps)) if len(gaps) else 1.0


def trend_text(cluster_result: xr.Dataset, names: tuple[str, ...] = _TREND) -> str:
    """Describe the trend as the factor by which the rate changes."""
    *slopes, p_value = (float(cluster_result[name]) for name in names)
    if np.isnan(p_value):
        return "No trend can be estimated"
    with np.errstate(over="ignore"):
        factor, lower, upper = (f"{f:#.3g}".rstrip(".").replace("inf", "∞") for f in np.exp(slopes))
    unit = (
        attribute(cluster_result["covariate"], "units")
        if "covariate" in cluster_result
        else "decade"
    )
    per = "unit" if unit in ("", "1") else unit
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    interval = f"{100 * cluster_result.attrs['level']:g} %: {lower} to {upper}"
    return f"\N{MULTIPLICATION SIGN}{factor} per {per} ({interval}), {chance}"
