"""The charts that help to choose k and the threshold, and to assess a fit."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xextremes import _results
from xextremes._common.arguments import Data
from xextremes._common.arrays import Doubles
from xextremes._plot import canvas, layers
from xextremes._plot.canvas import ManyAxes, Size, Style

_OBJECTIVE = "Mean dissimilarity W"


def elbow(
    data: Data, *, ax: ManyAxes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot the objective W and both silhouettes against k, and mark the chosen k."""
    result = without_grids(data, "elbow", ("objective",), "k").sortby("k")
    titles = {
        "objective": _OBJECTIVE,
        "silhouette": "Silhouette",
        "penalized_silhouette": "Penalised silhouette",
    }
    names, ks = [name for name in titles if name in result], result["k"].values
    with canvas.charts(ax, figsize, (0.3 + 2.5 * len(names), 2.5), len(names)) as axes:
        for panel, name in zip(axes, names, strict=False):
            if "t" in result[name].dims:
                ts = result["t"].values
                colours = mpl.colormaps["viridis"](np.linspace(0, 0.85, len(ts)))
                lines = zip(ts, colours, result[name].transpose("t", "k").values, strict=True)
                for t, colour, values in lines:
                    canvas.line(panel, ks, values, style, color=colour, label=f"t = {t:.2g}")
                canvas.legend(panel, **canvas.legend_beside(len(ts)))
            else:
                canvas.line(panel, ks, result[name].values, style)
            canvas.name_axes(panel, "Number of clusters k", titles[name])
            panel.locator_params(axis="x", integer=True)
        if (chosen := result.attrs.get("k_chosen", 0)) in ks:
            clear = result.attrs.get("k_stands_out", 1)
            label = f"k = {chosen}" if clear else f"k = {chosen}; none stands out"
            for panel in reversed(axes):
                mark = panel.axvline(chosen, label=label, **canvas.GUIDE)
            narrow = {"handlelength": 1, "handletextpad": 0.4, "borderpad": 0.1}  # To fit by "(a)".
            canvas.legend(axes[0], handles=[mark], **narrow, **canvas.LEGEND_ABOVE)
    return axes[0].figure.figure


def stability(
    data: Data, *, ax: ManyAxes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot each cluster's share with its confidence interval, and its mean Jaccard similarity."""
    needs = ("probability", "probability_lower", "probability_upper", "jaccard")
    result = without_grids(data, "stability", needs, "cluster")
    share, lower, upper, jaccard = (result[name].values for name in needs)
    rows, colours = np.arange(len(share)), canvas.cluster_colours(result)
    with canvas.charts(ax, figsize, (canvas.PAGE_WIDTH, 1 + 0.28 * len(rows)), 2) as axes:
        axes[0].hlines(rows, 100 * lower, 100 * upper, colors=list(colours), linewidth=1.5)
        for panel in axes[1:]:
            panel.hlines(rows, 0, jaccard, colors="0.8", linewidth=0.8)
        titles = (
            f"Share of events (%), with {100 * result.attrs['level']:g} % interval",
            "Mean Jaccard similarity over resamples",
        )
        for panel, values, title in zip(axes, (100 * share, jaccard), titles, strict=False):
            _dots_in_rows(panel, values, colours, style)
            canvas.name_axes(panel, title, "")
            panel.set_xlim(0, None if panel is axes[0] else 1)
        captions = [layers.caption(result, {"cluster": int(row)}) for row in rows]
        axes[0].set_yticks(rows, captions, **canvas.text_style(*captions))
    return axes[0].figure.figure


def _dots_in_rows(ax: Axes, values: Doubles, colours: Doubles, style: Style) -> None:
    """Mark one value for each cluster, from the top down."""
    for row, (value, colour) in enumerate(zip(values, colours, strict=True)):
        canvas.line(ax, value, row, style, color=colour, markersize=5, clip_on=False)
    ax.set(yticks=range(len(values)), yticklabels=[], ylim=(len(values) - 0.5, -0.5))


def sensitivity(
    data: Data, *, ax: ManyAxes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot each cluster's share, and its similarity to the base fit, against the quantile."""
    needs = ("probability", "similarity")
    result = without_grids(data, "sensitivity", needs, "cluster", "quantile").sortby("quantile")
    shares, cosines = (result[name].transpose("cluster", "quantile").values for name in needs)
    panels = {"Share of events (%)": 100 * shares, "Cosine with the base prototype": cosines}
    clusters = list(zip(result["cluster"].values, canvas.cluster_colours(result), strict=True))
    with canvas.charts(ax, figsize, (canvas.PAGE_WIDTH, 3.2), 2) as axes:
        for panel, (title, lines) in zip(axes, panels.items(), strict=False):
            for (number, colour), values in zip(clusters, lines, strict=True):
                label = layers.cluster_name(number)
                canvas.line(
                    panel, result["quantile"].values, values, style, color=colour, label=label
                )
            canvas.name_axes(panel, "Quantile of the radius", title)
            panel.ticklabel_format(useOffset=False)
            if "n_events" in result:
                _label_event_counts(panel, result)
        axes[0].set_ylim(bottom=0)
        canvas.legend(axes[-1], **canvas.legend_beside(len(clusters)))
    return axes[0].figure.figure


def _label_event_counts(ax: Axes, result: xr.Dataset) -> None:
    """Label each quantile with its number of events, because shares of few events are noisy."""
    quantiles, top = result["quantile"].values, ax.secondary_xaxis("top")
    counts = [f"{count:,.0f}" for count in result["n_events"].sum("cluster").values]
    crowded = (np.diff(quantiles) < 0.1 * np.ptp(quantiles)).any()
    top.set_xticks(
        quantiles, counts, rotation=90 * crowded, **canvas.text_style(size=canvas.FONT_SIZE - 1)
    )
    has_all_clusters = result.sizes["cluster"] >= result.attrs.get("k", 0)
    top.set_xlabel(
        "Number of events" if has_all_clusters else "Events in these clusters",
        **canvas.text_style(),
    )


def significance(
    data: Data, *, ax: Axes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot the objective of the data beside a histogram of its null distribution."""
    result = without_grids(data, "significance", ("objective", "null_objective", "p_value"))
    null, observed = result["null_objective"].values.ravel(), float(result["objective"])
    with canvas.charts(ax, figsize, (4.5, 2.8)) as (panel,):
        label = f"{len(null):,} shifts of the cells in time"
        # The bins also cover the observed value; otherwise a distant null would be a thin line.
        span = (min(null.min(), observed), max(null.max(), observed))
        panel.hist(
            null, **canvas.styled(Patch, style, bins=40, range=span, color="0.7", label=label)
        )
        label = f"Data: p = {float(result['p_value']):.2g}"
        panel.axvline(observed, color="C3", linewidth=1.5, label=label)
        canvas.name_axes(panel, _OBJECTIVE, "Number of shifts")
        panel.locator_params(axis="y", integer=True)
        canvas.legend(panel, ncols=2, **canvas.LEGEND_ABOVE)
    return panel.figure.figure


def without_grids(data: Data, kind: str, needs: tuple[str, ...], *dims: str) -> xr.Dataset:
    """Drop the variables on the cells, and restore ``dims`` where a single entry was selected."""
    result = _results.require(data, f"the {kind} plot", kind, needs=(*needs, *dims))
    result = result.drop_dims(set(result.dims) - {*dims, "t", "resample"})
    return result.expand_dims([dim for dim in dims if dim not in result.dims]).compute()


_LINES = {
    "correlation": ("Matched pairs: mean ± s.d. over splits", "C0", "-"),
    "weakest": ("Weakest matched pair", "C0", "--"),
    "likeness": ("Most similar other cluster", "C1", "-"),
    "chance": ("Matched by chance", "0.55", ":"),
}


def reproducibility(
    data: Data, *, ax: Axes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot the correlations between two halves against k, with baselines for comparison."""
    result = without_grids(data, "reproducibility", (*_LINES, "correlation_std"), "k").sortby("k")
    ks, mean, spread = (result[name].values for name in ("k", "correlation", "correlation_std"))
    with canvas.charts(ax, figsize, (6, 2.8)) as (panel,):
        panel.vlines(ks, mean - spread, (mean + spread).clip(max=1), "C0", alpha=0.3, linewidth=4)
        for name, (label, colour, dashes) in _LINES.items():
            canvas.line(panel, ks, result[name].values, style, color=colour, ls=dashes, label=label)
        canvas.name_axes(panel, "Number of clusters k", "Correlation of prototypes")
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        panel.set_ylim(min(0, panel.get_ylim()[0]), 1.03)
        canvas.legend(panel, **canvas.legend_beside(len(_LINES)))
    return panel.figure.figure


_RATIO = ("ratio_lower", "ratio", "ratio_upper")
_TESTS = {"ratio_p_value": "Rate", "similarity_p_value": "Pattern"}


def comparison(
    data: Data, *, ax: ManyAxes | None = None, figsize: Size | None = None, **style: object
) -> Figure:
    """Plot each cluster's ratio of rates, and the similarity of its patterns in the two samples."""
    needs = (*_RATIO, *_TESTS, "similarity", "n_events", "p_value_overall")
    result = without_grids(data, "comparison", needs, "cluster", "sample")
    rows, colours = np.arange(result.sizes["cluster"]), canvas.cluster_colours(result)
    with canvas.charts(ax, figsize, (canvas.PAGE_WIDTH, 1.8 + 0.33 * len(rows)), 2) as axes:
        for panel, draw, test in zip(axes, (_ratios, _similarities), _TESTS, strict=False):
            _dots_in_rows(panel, draw(panel, result, colours), colours, style)
            _p_values(panel, result[test].values, _TESTS[test], 7)
        if "p_value" in result:
            _p_values(axes[-1], result["p_value"].values, "Either", 54)
        captions = [_caption(result, int(row)) for row in rows]
        axes[0].set_yticks(rows, captions, **canvas.text_style(*captions))
        overall = f"Any change: p = {float(result['p_value_overall']):.2g}"
        axes[0].set_title(overall, **canvas.text_style())
        if ax is None:
            canvas.footnote(axes[0].figure.figure, _comparison_note(result))
    return axes[0].figure.figure


def _p_values(ax: Axes, p: Doubles, heading: str, offset: float) -> None:
    """Write a column of p-values, at an offset in points from the right edge of the axes."""
    where: Style = {"xytext": (offset, 0), "textcoords": "offset points", **canvas.text_style()}
    for row, value in enumerate(p):
        note = "no events" if np.isnan(value) else f"p = {value:.2g}"
        ax.annotate(note, (1, row), xycoords=ax.get_yaxis_transform(), va="center", **where)
    ax.annotate(heading, (1, 1), xycoords="axes fraction", va="bottom", style="italic", **where)


def _comparison_note(result: xr.Dataset) -> str:
    """Give the similarity of the geography, and the origin of the overall p-value."""
    notes = []
    if np.isfinite(similarity := float(result.get("geography_similarity", np.nan))):
        expected = float(result.get("geography_similarity_expected", np.nan))
        notes.append(
            f"Geography similarity: {similarity:.2f}; two samples of one climate would reach "
            f"{expected:.2f}."
        )
    if set(fits := ("p_value_given", "p_value_joint")) <= set(result):
        given, joint = (", ".join(f"{p:.2g}" for p in result[name].values) for name in fits)
        notes.append(
            f"The overall p-value combines those of the given clusters ({given}) and of a fit to "
            f"both samples ({joint}). Each row shows the larger p-value of the two fits."
        )
    return " ".join(notes)


def _ratios(ax: Axes, result: xr.Dataset, colours: Doubles) -> Doubles:
    """Draw the confidence intervals, and return the ratios to mark.

    A ratio of 0 or infinity gets no marker, and its interval runs to the edge of the axes.
    """
    ends = np.array([result[name].values for name in _RATIO])
    shown = np.where(np.isfinite(ends) & (ends > 0), ends, np.nan)
    low, high = np.nanmin(shown, initial=0.6) / 1.2, np.nanmax(shown, initial=1.7) * 1.2
    ax.axvline(1, **canvas.GUIDE)
    lower, upper = ends[::2].clip(low, high)
    ax.hlines(range(len(colours)), lower, upper, colors=list(colours), linewidth=1.5)
    ax.set(xscale="log", xlim=(low, high), xticks=[])
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    level = 100 * result.attrs["level"]
    names = layers.sample_names(result)
    if list(result["sample"].values) == ["other", "data"]:  # Sorting does not invert the ratio.
        names.reverse()
    label = f"Rate in {names[-1]} / rate in {names[0]},\nwith {level:g} % confidence interval"
    canvas.name_axes(ax, label, "")
    return shown[1]


def _similarities(ax: Axes, result: xr.Dataset, colours: Doubles) -> Doubles:
    values = result["similarity"].values
    ax.hlines(range(len(colours)), 0, values, colors="0.8", linewidth=0.8)
    ax.set_xlim(0, 1)
    canvas.name_axes(ax, "Cosine between the patterns", "")
    return values


def _caption(result: xr.Dataset, row: int) -> str:
    counts = result["n_events"].isel(cluster=row)
    name = layers.caption(result.drop_vars("n_events"), {"cluster": row})
    return f"{name}: \n{' and '.join(f'{count:,.0f}' for count in counts.values)} events"
