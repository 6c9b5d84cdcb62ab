"""The figures of a GEV fit, of return periods and of an attribution."""

from collections.abc import Sequence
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
from xextremes._plot import canvas, layers, maps, risk
from xextremes._risk.gev import answers
from xextremes._risk.gev.likelihood import SCALE
from xextremes._risk.gev.saved import SavedFit, read_fit

_NOW, _BEFORE = "#b2182b", "#2166ac"
_MAX_CURVES = 12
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
    climates = {_NOW: (saved.climate("at", at), at)}
    if against is not None:
        climates[_BEFORE] = saved.climate("against", against), against
    elif saved.has_covariate:
        climates[_BEFORE] = float(saved.result["covariate"].sortby("time")[0]), None
    return _curves(saved, climates, **keywords)


def _curves(
    saved: SavedFit,
    climates: dict[str, tuple[float, Climate | None]],
    *,
    ax: canvas.ManyAxes | None = None,
    figsize: canvas.Size | None = None,
    **style: object,
) -> Figure:
    """Draw the levels with their bands, and the maxima as they would be in each climate."""
    _require_fits(saved)
    result, names, samples = saved.result, saved.cells.names, saved.fits.samples
    periods = 1 + np.geomspace(0.02, max(1000, 2 * result.sizes["time"]), 60)
    variates = dict(
        zip(np.flatnonzero(saved.used), samples.variates(saved.fits.thetas), strict=True)
    )
    axis = xr.Dataset(coords={"return_period": ((), 0, {"units": "year" * saved.in_years})})
    with canvas.figure(ax, figsize, risk.page_size(len(names))) as figure:
        panels = canvas.panels(figure, ax, len(names), min(len(names), 3), False)
        for colour, (x, given) in climates.items():
            levels, moved = answers.levels(saved, periods, x), _moved(saved, x)
            label = _climate_name(saved, x, given) if saved.has_covariate else "Fit"
            for j in variates:
                line = canvas.styled(Line2D, style, color=colour, linewidth=1.2, label=label)
                shown = panels[j].plot(periods, levels[0, :, j], **line)[0].get_color()
                panels[j].fill_between(periods, *levels[1:, :, j], color=shown, alpha=0.15, lw=0)
                ordered = saved.sign[j] * np.sort(moved[j][np.isfinite(moved[j])])
                observed = 1 / (1 - _positions(len(ordered)) ** saved.fits.per_year)
                panels[j].plot(observed, ordered, "o", color=shown, ms=2.5, mfc="none", mew=0.6)
        for j, (panel, name) in enumerate(zip(panels, names, strict=True)):
            risk.period_axis(panel, axis, layers.with_units(name, result[name]))
            if j == next(iter(variates)):
                canvas.legend(panel, loc="upper left" if saved.sign[j] > 0 else "lower left")
        if ax is None:
            moved_note = ", moved to each climate" * saved.has_covariate
            interval = f"{100 * saved.fits.level:g} % intervals"
            canvas.footnote(figure, f"Bands: {interval}. Circles: observed{moved_note}.")
    return figure


def _moved(saved: SavedFit, x: float) -> Doubles:
    """Return the maxima (cell, block of time) as they would have been at a covariate of x."""
    samples, out = (
        saved.fits.samples,
        np.full((len(saved.used), saved.result.sizes["time"]), np.nan),
    )
    change = saved.fits.thetas[:, 3:] * (
        (x - samples.origin) / samples.covariate_unit - samples.covariate
    )
    moved = samples.maxima * np.exp(change) if samples.model == SCALE else samples.maxima + change
    out[saved.used] = samples.offset[:, None] + samples.unit[:, None] * moved
    return out


def _positions(count: int) -> Doubles:
    """Return Gringorten's plotting positions, which suit the Gumbel distribution."""
    return (np.arange(count) + 0.56) / (count + 0.12)


def _climate_name(saved: SavedFit, x: float, given: Climate | None) -> str:
    covariate = saved.result["covariate"]
    if isinstance(given, str):
        return f"Climate of {given}"
    if isinstance(given, slice):
        return f"Climate of {given.start} to {given.stop}"
    if "covariate_series" not in saved.result:
        return f"Climate of {int(x)}"
    return f"{covariate.attrs['long_name']} = {x:.3g} {covariate.attrs.get('units', '')}".strip()


def _require_fits(saved: SavedFit) -> None:
    if not saved.used.any():
        raise ValueError("there is nothing to draw, because no selected cell has a fit")


def qq(data: Data, *, ax: Axes | None, figsize: canvas.Size | None, **style: object) -> Figure:
    """Plot the maxima on the standard Gumbel scale against that distribution's quantiles."""
    saved = read_fit(data, "plot.qq")
    _require_fits(saved)
    variates = saved.fits.samples.variates(saved.fits.thetas)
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
        canvas.name_axes(panel, "Quantile of the fit (Gumbel scale)", "Observed (Gumbel scale)")
    return figure


def return_periods(data: Data, **keywords: Any) -> Figure:
    """Map the return periods, or draw them with their intervals if cells have no positions."""
    result = _results.require(data, "this plot", "return_periods", stacked=True)
    return _estimates(result, ["period", "period_lower", "period_upper"], keywords)


def attribution(data: Data, **keywords: Any) -> Figure:
    """Map the probability ratios, or draw them with their intervals if cells have no positions."""
    result = _results.require(data, "this plot", "attribution", stacked=True)
    return _estimates(
        result, [f"probability_ratio{end}" for end in ("", "_lower", "_upper")], keywords
    )


def _estimates(result: xr.Dataset, roles: Sequence[str], keywords: dict[str, Any]) -> Figure:
    content = layers.read(result)
    if content.role and all(array.ndim <= 1 for array in content.arrays.values()):
        count = sum(array.size for array in content.arrays.values())
        if count <= 60 and not maps.plan_panels(content).places:
            return _intervals(content, roles, **keywords)
    return maps.draw(content, **keywords)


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
        label = f"{content.grid.label}, with {100 * result.attrs['level']:g} % interval"
        canvas.name_axes(panel, label, "")
    return figure
