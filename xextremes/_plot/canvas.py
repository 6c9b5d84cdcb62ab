"""The axes, text and colours that all figures share."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import cbook, font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

ManyAxes = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | NDArray[np.object_]
Size = tuple[float, float]
Style = dict[str, Any]  # keywords for matplotlib, whose types depend on their names

PAGE_WIDTH = 7.2  # inches: the width of a journal's page
FONT_SIZE = 8  # points
MAX_VECTOR_CELLS = 5000  # More cells than this are rasterized, to keep vector files small.
NO_DATA_COLOUR = "0.88"
LINE_COLOUR = "0.15"
GUIDE: Style = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}  # marks a value on an axis
LEGEND_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}


@contextmanager
def figure(ax: ManyAxes | None, figsize: Size | None, size: Size) -> Iterator[Figure]:
    """Yield the figure of the user's axes, or a new figure that is closed if drawing fails."""
    if ax is not None:
        if figsize is not None:
            raise ValueError("figsize applies only to a new figure; give either figsize or ax")
        yield user_axes(ax)[0].figure.figure
        return
    new = plt.figure(figsize=figsize or size, dpi=150, layout="compressed")
    try:
        yield new
    except BaseException:
        plt.close(new)
        raise


def user_axes(ax: ManyAxes, count: int | None = None) -> list[Axes]:
    """Return the user's axes as a list. With ``count``, require and return that many."""
    axes = list(np.ravel(np.array(ax, object)))
    if not axes or not all(isinstance(panel, Axes) for panel in axes):
        raise TypeError(f"ax must be matplotlib Axes or an array of them, not {type(ax).__name__}")
    if count is not None and len(axes) < count:
        raise ValueError(
            f"this figure has {count} panels, but ax holds {len(axes)}; pass {count} axes, or "
            "select a part first, as in fit.sel(cluster=0)"
        )
    return axes[:count]


@contextmanager
def charts(
    ax: ManyAxes | None, figsize: Size | None, size: Size, count: int = 1
) -> Iterator[list[Axes]]:
    """Yield a row of ``count`` new axes, or at most that many of the user's axes."""
    with figure(ax, figsize, size) as fig:
        yield panels(fig, None, count, count, False) if ax is None else user_axes(ax)[:count]


def panels(fig: Figure, ax: ManyAxes | None, count: int, columns: int, sharey: bool) -> list[Axes]:
    """Return ``count`` of the user's axes, or else new lettered axes in so many columns."""
    if ax is not None:
        return user_axes(ax, count)
    axes = list(fig.subplots(-(-count // columns), columns, sharey=sharey, squeeze=False).flat)
    for panel in axes:
        style_axes(panel)
    for spare in axes[count:]:
        spare.remove()
    letter_panels(axes[:count] if count > 1 else [])
    return axes[:count]


def style_axes(ax: Axes) -> None:
    """Remove the top and right borders of a chart, and set the size of its tick labels."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(which="both", labelsize=FONT_SIZE)
    ax.xaxis.get_offset_text().set_fontsize(FONT_SIZE)


def letter_panels(axes: Sequence[Axes], inside: bool = False, above: float | None = None) -> None:
    """Mark panels (a), (b) and so on at their top left, without changing their titles.

    ``above`` puts the letters that many points above the panels.
    """
    for number, ax in enumerate(axes):
        mark = f"({chr(ord('a') + number % 26) * (1 + number // 26)})"
        style = {"fontweight": "bold", "gid": "letter", **text_style()}
        if above is not None:
            ax.annotate(mark, (0, 1), (0, above), "axes fraction", "offset points", **style)
        elif inside:
            box = {"boxstyle": "square,pad=0.15", "facecolor": "white", "alpha": 0.85, "lw": 0}
            style |= {"va": "top", "bbox": box, "zorder": 7, "in_layout": False}
            ax.annotate(mark, (0, 1), (2.5, -2.5), "axes fraction", "offset points", **style)
        else:
            ax.set_title(mark, loc="left", **style)


def footnote(figure: Figure, note: str) -> None:
    """Write a note below a figure."""
    if note:
        wrapped = textwrap.fill(note, int(18 * figure.get_figwidth()))
        figure.supxlabel(wrapped, ma="left", **text_style(note, size=FONT_SIZE - 1))


def width_inches(ax: Axes) -> float:
    """Return the width of axes in inches."""
    return ax.bbox.width / ax.figure.dpi


def text_inches(texts: Iterable[str]) -> float:
    """Return the approximate width of the longest text in inches."""
    return max(map(len, texts)) * 0.62 * FONT_SIZE / 72


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes."""
    ax.set_xlabel(x, **text_style(x))
    ax.set_ylabel(y, **text_style(y))


def legend(owner: Axes | Figure, **keywords: object) -> None:
    """Add a legend without a frame, whose labels are shown literally."""
    defaults: Style = {"frameon": False, "fontsize": FONT_SIZE, "title_fontsize": FONT_SIZE}
    new = owner.legend(**defaults | keywords)
    for entry in new.get_texts():
        entry.set(**text_style(entry.get_text(), size=float(entry.get_fontsize())))


def legend_beside(count: int) -> Style:
    """Return the keywords that put a legend of ``count`` entries to the right of its axes."""
    return {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + (count - 1) // 12}


def styled(artist: type[Artist], style: Mapping[str, object], **defaults: object) -> Style:
    """Merge the user's keywords into the defaults, allowing for aliases such as ``lw``."""
    return cbook.normalize_kwargs(defaults, artist) | cbook.normalize_kwargs(dict(style), artist)


def line(ax: Axes, x: ArrayLike, y: ArrayLike, style: Style, **defaults: object) -> None:
    """Draw a line with markers. The user's ``style`` overrides the defaults."""
    defaults = {"marker": "o", "markersize": 3, "linewidth": 1, "color": LINE_COLOUR, **defaults}
    ax.plot(x, y, **styled(Line2D, style, **defaults))


def without(keywords: Mapping[str, object], names: Sequence[str]) -> Style:
    """Return the keywords without the listed names."""
    return {key: value for key, value in keywords.items() if key not in names}


def text_style(*strings: str, size: float = FONT_SIZE) -> Style:
    """Return text properties that show strings literally, in fonts that have their characters."""
    properties = {"fontsize": size, "parse_math": False, "usetex": False}
    fonts = {
        _font_with(character) for character in set("".join(strings)) if not character.isascii()
    }
    if fallbacks := sorted(fonts - {""}):
        return {**properties, "fontfamily": [*mpl.rcParams["font.family"], *fallbacks]}
    return properties


@cache
def _font_with(character: str) -> str:
    """Return an installed font for a character that the default font lacks, or else ""."""
    default_font = font_manager.findfont(font_manager.FontProperties())
    if font_manager.get_font(default_font).get_char_index(ord(character)):
        return ""
    for entry in font_manager.fontManager.ttflist:
        if entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            try:
                if font_manager.get_font(entry.fname).get_char_index(ord(character)):
                    return entry.name
            except (OSError, RuntimeError):  # The font is in the cache, but cannot be read.
                continue
    return ""


def palette(k: int) -> NDArray[np.float64]:
    """Return a colour for each cluster number below k. The colours do not depend on k."""
    first = mpl.colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    return np.vstack([first, mpl.colormaps["turbo"](np.arange(k) * 0.618 % 1)])[:k]


def cluster_colours(result: xr.Dataset) -> NDArray[np.float64]:
    """Return the colours of a result's clusters. Selecting clusters does not change them."""
    numbers = np.atleast_1d(result["cluster"].values)
    if numbers.dtype.kind not in "iu" or not 0 <= numbers.min() <= numbers.max() < 1000:
        numbers = np.arange(len(numbers))
    return palette(numbers.max() + 1)[numbers]
