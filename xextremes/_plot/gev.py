"""The figures of a GEV fit, of return periods and of an attribution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import betaincinv

from xextremes import _results
from xextremes._common.arguments import Climate, Data
from xextremes._common.arrays import Doubles
from xextremes._common.attributes import attribute
from xextremes._grid.lookup import short_text
from xextremes._plot import canvas, layers, maps, risk
from xextremes._risk.gev import answers
from xextremes._risk.gev.estimates import Samples
from xextremes._risk.gev.fit import labels
from xextremes._risk.gev.likelihood import SCALE
from xextremes._risk.gev.saved import SavedFit, read_fit

_NOW, _BEFORE = "#b2182b", "#2166ac"
_MAX_CURVES = 12
_MAX_ROWS = 60
_MAX_POINTS = 2000


def fit(
    data: Data, *, at: Climate | None = None, against: Climate | None = None, **keywords: Any
) -> Figure:
    """Map the 10-year and 100-year levels, or draw curves if each variable is a single cell."""
    saved = read_fit(data, "this plot")
    if len(saved.sign) > min(len(saved.cells.names), _MAX_CURVES):
        if against is not None:
            raise ValueError("against is for the curves of one cell; select it, or use attribute()")
        return risk.return_levels(answers.return_levels(data, [10, 100], at, None, {}), **keywords)
    climates = {_NOW: (saved.climate("at", at), saved.climate_name(at))}
    if against is not None:
        climates[_BEFORE] = saved.climate("against", against), saved.climate_name(against)
    elif saved.has_covariate:
        first = saved.result.isel(time=saved.result["time"].values.argmin())
        climates[_BEFORE] = float(first["covariate"]), labels(first["time"].values[None], 1)[0]
    return _curves(saved, climates, **keywords)


def _curves(
    saved: SavedFit,
    climates: dict[str, tuple[float, str]],
    *,
    ax: canvas.ManyAxes | None = None,
    figsize: canvas.Size | None = None,
    **style: object,
) -> Figure:
    """Draw the levels with their bands, and the maxima as they would be in each climate.

    With a covariate, a second panel shows the maxima against it, if there is room for one.
    """
    samples, thetas = _samples(saved)
    result, names, cells = saved.result, saved.cells.names, np.flatnonzero(saved.used).tolist()
    both = saved.has_covariate and (ax is None or np.size(np.asarray(ax, object)) == 2 * len(names))
    periods = 1 + np.geomspace(0.02, max(1000, 2 * result.sizes["time"]), 60)
    axis = xr.Dataset(coords={"return_period": ((), 0, {"units": "year" * saved.in_years})})
    size = (canvas.PAGE_WIDTH, 0.5 + 2.3 * len(names)) if both else risk.page_size(len(names))
    with canvas.figure(ax, figsize, size) as figure:
        axes = canvas.panels(
            figure, ax, len(names) * (1 + both), 2 if both else min(len(names), 3), False
        )
        panels = axes[:: 1 + both]
        for colour, (x, name) in climates.items():
            levels, moved = answers.levels(saved, periods, x), _moved(samples, thetas, x)
            label = (
                "Fit" if not saved.has_covariate else name if "=" in name else f"Climate of {name}"
            )
            for j, maxima in zip(cells, moved, strict=True):
                line = canvas.styled(Line2D, style, color=colour, linewidth=1.2, label=label)
                shown = panels[j].plot(periods, levels[0, :, j], **line)[0].get_color()
                panels[j].fill_between(periods, *levels[1:, :, j], color=shown, alpha=0.15, lw=0)
                ordered = saved.sign[j] * np.sort(maxima[np.isfinite(maxima)])
                observed = 1 / (1 - _positions(len(ordered)) ** saved.fits.per_year)
                panels[j].plot(observed, ordered, "o", color=shown, ms=2.5, mfc="none", mew=0.6)
        for j, (panel, name) in enumerate(zip(panels, names, strict=True)):
            risk.period_axis(panel, axis, layers.with_units(name, result[name]))
            if j == cells[0]:
                canvas.legend(panel, loc="upper left" if saved.sign[j] > 0 else "lower left")
            if both:
                _against_covariate(axes[2 * j + 1], saved, j, climates)
            for each in axes[j * (1 + both) : (j + 1) * (1 + both)]:
                _name_cell(each, result[name])
        if ax is None:
            moved_note = ", and on the left moved to each climate" * saved.has_covariate
            interval = f"{100 * saved.fits.level:g} % intervals"
            canvas.footnote(figure, f"Bands: {interval}. Circles: observed{moved_note}.")
    return figure


def _against_covariate(
    ax: Axes, saved: SavedFit, j: int, climates: dict[str, tuple[float, str]]
) -> None:
    """Draw the maxima of one cell against the covariate, with two of its return levels."""
    covariate, name = saved.result["covariate"], saved.cells.names[j]
    ax.plot(covariate, np.ravel(saved.result[name]), "o", color="0.3", ms=2.5, mfc="none", mew=0.6)
    marked = [x for x, _ in climates.values()]
    xs = np.linspace(min(float(covariate.min()), *marked), max(float(covariate.max()), *marked), 12)
    levels = np.array([answers.levels(saved, np.array([2.0, 100]), x)[..., j] for x in xs]).T
    for (middle, *limits), years, dashes in zip(levels, (2, 100), ("-", "--"), strict=True):
        label = f"{years}-{'year' if saved.in_years else 'block'} level"
        ax.plot(xs, middle, dashes, color="0.2", linewidth=1, label=label)
        ax.fill_between(xs, *limits, color="0.2", alpha=0.1, lw=0)
    for colour, (x, _) in climates.items():
        ax.axvline(x, color=colour, linewidth=0.8, alpha=0.6)
    title = layers.with_units(str(covariate.attrs["long_name"]), covariate)
    canvas.name_axes(ax, title, layers.with_units(name, saved.result[name]))
    canvas.legend(ax, loc="best")


def _name_cell(ax: Axes, maxima: xr.DataArray) -> None:
    """Give a panel the name of its cell as a title, or else the cell's coordinates."""
    coords = {
        str(n): c.values.item()
        for n, c in maxima.coords.items()
        if c.size == 1 and c.dtype.kind != "M"
    }
    coords = {n: value for n, value in coords.items() if n != attribute(maxima, "grid_mapping")}
    texts = [short_text(value) for value in coords.values() if isinstance(value, str | bytes)]
    title = ", ".join((texts or [f"{n} = {short_text(value)}" for n, value in coords.items()])[:3])
    ax.set_title(title, **canvas.text_style(title))


def _moved(samples: Samples, thetas: Doubles, x: float) -> Doubles:
    """Return the maxima (cell, block of time) as they would have been at a covariate of x."""
    change = thetas[:, 3:] * ((x - samples.origin) / samples.covariate_unit - samples.covariate)
    moved = samples.maxima * np.exp(change) if samples.model == SCALE else samples.maxima + change
    return np.where(samples.exact, samples.offset[:, None] + samples.unit[:, None] * moved, np.nan)


def _positions(count: int) -> Doubles:
    """Return Gringorten's plotting positions, which suit the Gumbel distribution."""
    return (np.arange(count) + 0.56) / (count + 0.12)


def _samples(saved: SavedFit) -> tuple[Samples, Doubles]:
    """Return the standardised maxima and parameters of the cells that have a fit."""
    if not saved.used.any():
        raise ValueError("there is nothing to draw, because no selected cell has a fit")
    samples = Samples.of(saved.fits.maxima)
    return samples, samples.thetas(saved.fits.parameters)


def qq(data: Data, *, ax: Axes | None, figsize: canvas.Size | None, **style: object) -> Figure:
    """Plot the maxima on the standard Gumbel scale against that distribution's quantiles."""
    saved = read_fit(data, "plot.qq")
    variates = Samples.variates(*_samples(saved))
    ordered = np.sort(variates[np.isfinite(variates)])
    count = len(ordered)
    ranks = np.unique(np.rint(count - np.geomspace(1, count, _MAX_POINTS)).astype(int))
    ranks = np.arange(count) if count <= _MAX_POINTS else np.union1d(ranks, np.arange(50))
    expected = -np.log(-np.log(_positions(count)[ranks]))
    with canvas.figure(ax, figsize, (3.6, 3.4)) as figure:
        (panel,) = canvas.panels(figure, ax, 1, 1, False)
        dots = {"color": canvas.LINE_COLOUR, "marker": "o", "markersize": 3, "linestyle": "none"}
        panel.plot(expected, ordered[ranks], **canvas.styled(Line2D, style, **dots))
        panel.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
        if len(variates) == 1:  # Several cells are dependent, so the band would be too narrow.
            tails = np.array([[1 - saved.fits.level], [1 + saved.fits.level]]) / 2
            band = -np.log(-np.log(betaincinv(ranks + 1, count - ranks, tails)))
            label = f"{100 * saved.fits.level:g} % range of each point"
            panel.fill_between(expected, *band, color="0.88", lw=0, zorder=0, label=label)
            canvas.legend(panel, loc="upper left")
            _name_cell(panel, saved.result[saved.cells.names[0]])
        canvas.name_axes(panel, "Quantile of the fit (Gumbel scale)", "Observed (Gumbel scale)")
    return figure


def return_periods(data: Data, **keywords: Any) -> Figure:
    """Map the return periods, or draw them with their intervals if cells have no positions."""
    result = _results.require(data, "this plot", "return_periods", stacked=True)
    if _has_rows(content := layers.read(result)):
        return _intervals(content, ["period", "period_lower", "period_upper"], **keywords)
    return maps.draw(content, **keywords)


def attribution(data: Data, **keywords: Any) -> Figure:
    """Map the probability ratios, or the changes of a return level, and mark the clear changes.

    If the cells have no positions, draw the ratios with their intervals.
    """
    result = _results.require(data, "this plot", "attribution", stacked=True)
    is_level = "return_period" in result.coords and _results.names_with(result, "intensity_change")
    role, ends = "intensity_change" if is_level else "probability_ratio", ("", "_lower", "_upper")
    if _has_rows(content := layers.read(result)):
        return _intervals(content, [f"probability_ratio{end}" for end in ends], **keywords)
    if (stipple := keywords.get("stipple")) is None or stipple is True:
        keywords["stipple"] = _changed(result, [role + end for end in ends], 0 if is_level else 1)
    if is_level:
        captions = [f"{period:,g}-year level" for period in np.ravel(result["return_period"])]
        content = replace(layers.read(result, role), captions={"return_period": captions})
    return maps.draw(content, **keywords)


def _has_rows(content: layers.Content) -> bool:
    """Return whether there are few enough estimates for a row each, and no positions for a map."""
    arrays = content.arrays.values()
    are_few = all(a.ndim <= 1 for a in arrays) and sum(a.size for a in arrays) <= _MAX_ROWS
    return bool(content.role) and are_few and not maps.plan_panels(content).places


def _changed(result: xr.Dataset, roles: Sequence[str], same: float) -> xr.Dataset | None:
    """Return where the interval excludes the value that means no change."""
    names, lower, upper = (_results.names_with(result, role) for role in roles)
    if not set(names) <= set(lower) & set(upper):
        return None
    title = f"the {100 * result.attrs['level']:g} % interval excludes no change"
    masks = {name: (result[lower[name]] > same) | (result[upper[name]] < same) for name in names}
    for mask in masks.values():
        mask.attrs = {_results.ROLE: "significant", "long_name": title}
    return xr.Dataset(masks)


def _intervals(
    content: layers.Content,
    roles: Sequence[str],
    *,
    ax: Axes | None = None,
    figsize: canvas.Size | None = None,
    **style: object,
) -> Figure:
    """Draw a row for each estimate. Values of 0 and infinity are arrowheads at the edges."""
    result, names, columns = content.source, [], []
    found = [_results.names_with(result, role) for role in roles]
    for source, array in content.arrays.items():
        columns.append([np.ravel(result[n.get(source, found[0][source])]) for n in found])
        for i in range(array.size):
            entry = [content.entry(dim, {dim: i}) for dim in array.dims]
            names.append(", ".join([source] * (len(content.arrays) > 1 or not entry) + entry))
    values, rows = np.hstack(columns), np.arange(len(names))
    finite = np.r_[1, values[np.isfinite(values) & (values > 0)]]
    low, high = max(finite.min(), 1e-4) / 2, 3 * min(finite.max(), 1e6)
    is_period = roles[0] == "period"
    low = 0.9 if is_period else low  # No period is shorter than one year.
    clipped = np.clip(values, low, high)
    height = 0.9 + 0.2 * (len(rows) + bool(content.note))
    with canvas.figure(ax, figsize, (4.5, height)) as figure:
        (panel,) = canvas.panels(figure, ax, 1, 1, False)
        if ax is None:
            canvas.footnote(figure, content.note)
        dots = {"color": canvas.LINE_COLOUR, "marker": "o", "markersize": 4, "linestyle": "none"}
        (line,) = panel.plot(
            clipped[0], rows, **canvas.styled(Line2D, style, clip_on=False, **dots)
        )
        panel.hlines(rows, clipped[1], clipped[2], colors=line.get_color(), linewidth=0.9)
        for edge, marker, beyond in [(low, "<", values[1] < low), (high, ">", values[2] > high)]:
            edges = np.full(beyond.sum(), edge)
            panel.plot(edges, rows[beyond], marker, color=line.get_color(), ms=3, clip_on=False)
        if not is_period:
            panel.axvline(1, color="0.5", linewidth=0.6)
        panel.set(xscale="log", xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
        if high < 1e4:  # Longer numbers would overlap.
            panel.xaxis.set_major_formatter("{x:,g}")
            panel.xaxis.set_minor_formatter("")
        panel.set_yticks(rows, names)
        label = content.grid.label
        if "level" in result.attrs:  # The inverse of `return_levels` has no limits.
            label += f", with {100 * result.attrs['level']:g} % interval"
        canvas.name_axes(panel, label, "")
    return figure
