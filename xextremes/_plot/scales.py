"""Colour scales, and the colour bars or legends that explain them."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from xextremes._common.arrays import Doubles
from xextremes._plot import canvas, layers
from xextremes._plot.canvas import Style

KEYWORDS = ("cmap", "norm", "vmin", "vmax")
_SEQUENTIAL = "magma_r"  # Perceptually uniform, and pale at 0 so that coastlines are visible.
_DIVERGING = "RdBu_r"
_NOT_PROTOTYPES = "BuPu"
# Red suggests heat, so amounts of water run from brown or pale (dry) to green and blue (wet).
_WET_SEQUENTIAL, _WET_DIVERGING = "YlGnBu", "BrBG"
_WET_NAMES = re.compile(
    r"(pr[cw]?|tp|rr|ppt|prate|prec[tcl]?|prsn|mrro|mrso|q|rh|hu(r?s|ss)|tcwv|swvl\d|sm|spe?i)"
)
_WET_WORDS = re.compile(
    r"precip|prcp|\brain|snow|runoff|discharge|streamflow|\bflow\b|moisture|humidity|soil water"
)
_WET_UNITS = re.compile(r"mm([/ ]?(d|day|h|hr|s|month)(-1)?)?|kg[ /]?m-?2[ /]?s(-1)?|m3[ /]?s(-1)?")
_MAX_BAR_THICKNESS = 0.11  # inches


class _OddsNorm(LogNorm):
    """The scale of return periods and probability ratios, which may be infinite."""


@dataclass(frozen=True, eq=False)
class Scale:
    """The colours that some panels share. ``classes`` names the values, if they are categories."""

    label: str
    colours: ScalarMappable
    extend: str = "neither"
    classes: dict[int, str] = field(default_factory=dict)

    def keywords(self) -> Style:
        """Return the keywords that apply this scale to a matplotlib artist."""
        return {"cmap": self.colours.cmap, "norm": self.colours.norm}

    def drawable(self, array: xr.DataArray) -> xr.DataArray:
        """Return values of which only infinity and 0 lie beyond the ends of a scale of odds."""
        if not isinstance(self.colours.norm, _OddsNorm):
            return array
        low, high = self.colours.get_clim()
        inside = array.clip(low * (1 + 1e-6), high * (1 - 1e-6))
        return array.copy(
            data=np.select([array == np.inf, array == 0], [9 * high, low / 9], inside)
        )

    def add_key(self, artist: ScalarMappable, axes: Sequence[Axes], below: bool) -> None:
        """Add the colour bar or the legend of these axes."""
        if self.classes:
            self._legend(max(axes, key=lambda ax: round(ax.get_position(original=True).x1, 3)))
            return
        figure = axes[0].figure
        width, height = np.ptp([xy for ax in axes for xy in ax.bbox.get_points()], axis=0)
        bar = figure.colorbar(
            artist,
            ax=list(axes),
            extend=self.extend,
            location="bottom" if below else "right",
            aspect=max(20, (width if below else height) / figure.dpi / _MAX_BAR_THICKNESS),
            pad=0.02,
            fraction=0.1 if below else 0.04,
            shrink=0.9 if below else 1,
        )
        label, room = self.label, max(22, int(17 * height / figure.dpi))  # in characters
        if not below and max(map(len, label.split("\n"))) > room:
            label = textwrap.fill(label, room)
        bar.set_label(label, **canvas.text_style(label))
        if isinstance(bar.formatter, ScalarFormatter):
            bar.formatter.set_useOffset(False)
        if below and type(bar.norm) is Normalize:
            bar.locator = MaxNLocator(3, steps=[1, 2, 2.5, 5, 10])
        if isinstance(bar.norm, _OddsNorm):
            self._name_odds(bar, below)
        bar.ax.tick_params(labelsize=canvas.FONT_SIZE - 1)
        for axis in (bar.ax.xaxis, bar.ax.yaxis):
            axis.get_offset_text().set_fontsize(canvas.FONT_SIZE - 1)

    def _name_odds(self, bar: Colorbar, below: bool) -> None:
        """Label the ticks as plain numbers, and the tips of the bar as infinity and 0."""
        low, high = self.colours.get_clim()
        bar.locator = LogLocator(subs=(1, 2, 5) if high <= 100 * low else (1,))
        signs = {low: "≤ " * (low < 1), high: "≥ "}  # Finite values beyond the ends are clipped.
        bar.formatter = FuncFormatter(lambda value, _: f"{signs.get(value, '')}{value:,g}")
        (bar.ax.xaxis if below else bar.ax.yaxis).set_minor_formatter(NullFormatter())
        for end, text, position in [("max", "∞", 1.05), ("min", "0", -0.05)]:
            if self.extend in (end, "both"):
                x, y = (position, -1.0) if below else (2.0, position)
                bar.ax.text(x, y, text, transform=bar.ax.transAxes, ha="center", va="center")

    def _legend(self, ax: Axes) -> None:
        colours = self.colours.cmap
        handles = [
            Patch(facecolor=colours(value), edgecolor="0.5", label=name)
            for value, name in self.classes.items()
        ]
        canvas.legend(
            ax, handles=handles, title=self.label or None, **canvas.legend_beside(len(handles))
        )


def choose(
    content: layers.Content,
    arrays: Mapping[str, xr.DataArray],
    style: Style,
    pooled: bool = False,
) -> dict[str, Scale]:
    """Return each variable's scale. A composite has one per variable, or per unit if ``pooled``."""
    if content.columns:  # The user's colours and limits apply to the first scale.
        shared: dict[str, Scale] = {}
        for grid in dict.fromkeys(column.grid for column in content.columns.values()):
            alike = {n: a for n, a in arrays.items() if content.columns[n].grid == grid}
            scale = _shared(replace(content, grid=grid), alike, {} if shared else style)
            shared |= dict.fromkeys(alike, scale)
        return shared
    if content.grid.scale != "physical":
        return dict.fromkeys(arrays, _shared(content, arrays, style))
    sharing: dict[str, list[str]] = {}
    for name, array in arrays.items():
        sharing.setdefault(str(array.attrs.get("units")) if pooled else name, []).append(name)
    scales: dict[str, Scale] = {}
    for names in sharing.values():
        parts = [arrays[name] for name in names]
        defaults = {"cmap": _WET_SEQUENTIAL} if _are_wet(parts) and not content.is_anomaly else {}
        scale = _continuous(
            content.subject(names), parts, {**defaults, **style}, centred=content.is_anomaly
        )
        scales |= dict.fromkeys(names, scale)
    return scales


def _are_wet(arrays: Sequence[xr.DataArray]) -> bool:
    """Return whether all variables measure water, judging by their names, attributes and units."""

    def is_wet(array: xr.DataArray) -> bool:
        texts = (array.name, *(array.attrs.get(key, "") for key in ("standard_name", "long_name")))
        words = re.sub(r"[\W_]", " ", " ".join(map(str, texts)).lower())
        units = re.sub(r"[*^]", "", str(array.attrs.get("units", "")).lower())
        if re.search(r"temperature|deficit|\bdry|evapo", words):
            return False
        name = str(array.name).lower().split("_")[0]
        return any(
            [_WET_NAMES.fullmatch(name), _WET_WORDS.search(words), _WET_UNITS.fullmatch(units)]
        )

    return all(map(is_wet, arrays))


def _shared(content: layers.Content, arrays: Mapping[str, xr.DataArray], style: Style) -> Scale:
    parts, scale, label = list(arrays.values()), content.grid.scale, content.grid.label
    if scale == "mask":
        classes = {1: "In the group", 0: "Not in it"}
        return _categorical(label, ["#fdf6d8", "#8c2981"], classes, style)
    if scale == "cluster":
        colours = canvas.cluster_colours(content.source)
        classes = {i: layers.caption(content.source, {"cluster": i}) for i in range(len(colours))}
        return _categorical(label, colours, classes, style)
    if scale == "category":
        classes = {int(number): f"{number:.0f}" for number in np.unique(_finite(parts))}
        return _categorical(label, canvas.palette(max(classes, default=0) + 1), classes, style)
    label = textwrap.fill(content.subject(list(arrays)), 40)
    if scale in ("period", "ratio") and style.get("norm") is None:
        return _odds(label, parts, style, scale == "ratio")
    values = _finite(parts)
    # Maps of dependence use the full range of their measure, so that they can be compared.
    if "given_cell" in parts[0].attrs and (abs(values) <= 1).all():
        return _continuous(
            label, parts, style, centred=None, limits=(-float((values < 0).any()), 1)
        )
    if scale in ("direction", "fraction"):
        # Prototypes can have a high background, below which the colours would go unused.
        floor = np.quantile(values, 0.02) if scale == "direction" and values.size else 0
        return _continuous(label, parts, style, limits=(np.clip(floor * 10 // 1, 0, 8) / 10, 1))
    if content.columns and scale == "plain":
        return _continuous(label, parts, {"cmap": _NOT_PROTOTYPES, **style})
    return _continuous(label, parts, style, centred=True if scale == "signed" else None)


def _finite(arrays: Sequence[xr.DataArray]) -> np.ndarray:
    return np.concatenate([array.values[np.isfinite(array.values)] for array in arrays])


def _continuous(
    label: str,
    arrays: Sequence[xr.DataArray],
    style: Style,
    centred: bool | None = False,
    limits: tuple[float, float] | None = None,
) -> Scale:
    """Return a scale over the arrays' range. ``centred=None`` centres it if their signs differ."""
    values = _finite(arrays)
    least, most = (values.min(), values.max()) if values.size else (0.0, 1.0)
    low, high = limits or (least, most)
    if centred := low < 0 < high if centred is None else centred:
        bounds = [abs(style[key]) for key in ("vmin", "vmax") if style.get(key) is not None]
        high = max(bounds or [-low, high]) or 1.0
        low = -high
    default_cmap = (_WET_DIVERGING if _are_wet(arrays) else _DIVERGING) if centred else _SEQUENTIAL
    colours = ScalarMappable(style.get("norm"), style.get("cmap") or default_cmap)
    if isinstance(style.get("norm"), Normalize) and {"vmin", "vmax"} & set(style):
        raise ValueError("give either norm, or vmin and vmax; set the limits in the norm itself")
    if style.get("norm") is None:
        colours.set_clim(low, high)
    colours.set_clim(style.get("vmin"), style.get("vmax"))
    colours.norm.autoscale_None(values)
    low, high = colours.get_clim()
    extend = ("neither", "min", "max", "both")[int(least < low) + 2 * int(most > high)]
    return Scale(label, colours, extend)


def _odds(label: str, arrays: Sequence[xr.DataArray], style: Style, is_ratio: bool) -> Scale:
    """Return a logarithmic scale, with colours of their own for infinity and for 0."""
    values = _finite(arrays)
    digits = np.abs(np.log10(values[values > 0])).max(initial=1)
    high = style.get("vmax") or 10 ** min(np.ceil(digits), 3 if is_ratio else 4)
    low = style.get("vmin") or (1 / high if is_ratio else 1)
    cmap = mpl.colormaps.get_cmap(style.get("cmap") or (_DIVERGING if is_ratio else "YlOrRd"))
    cmap = cmap.with_extremes(over="black", under="#00c5cd")
    has_zero, has_infinity = (any((a == end).any() for a in arrays) for end in (0, np.inf))
    extend = ("neither", "min", "max", "both")[has_zero + 2 * has_infinity]
    return Scale(label, ScalarMappable(_OddsNorm(low, high), cmap), extend)


def _categorical(
    label: str, colours: Doubles | list[str], classes: dict[int, str], style: Style
) -> Scale:
    if fixed := sorted({"norm", "vmin", "vmax"} & set(style)):
        raise ValueError(f"{fixed} cannot apply to categories; choose their colours with cmap")
    count = len(colours)
    if style.get("cmap") is not None:
        chosen: Colormap = mpl.colormaps.get_cmap(style["cmap"])
        colours = chosen(np.arange(count) if count <= chosen.N <= 20 else np.linspace(0, 1, count))
    mappable = ScalarMappable(Normalize(-0.5, count - 0.5), ListedColormap(colours))
    return Scale(label, mappable, classes=classes)
