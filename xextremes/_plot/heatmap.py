"""The heat map: a row for each cluster and a column for each cell."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from xextremes._common.arguments import Data
from xextremes._common.threads import cached_property
from xextremes._grid.cells import Cells, cells_of
from xextremes._plot import canvas, layers, overlays, scales
from xextremes._plot.canvas import ManyAxes, Size, Style

_MAX_LABELS = 60
_MAX_COLOUR_BARS = 6


@dataclass(frozen=True)
class Table:
    """A table with a column for each cell of some variables, and rows along the dims ``rows``."""

    content: layers.Content
    arrays: Mapping[str, xr.DataArray]
    rows: tuple[Hashable, ...]

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The sizes of the dimensions that form the rows."""
        return {dim: self.content.source.sizes.get(dim, 1) for dim in self.rows}

    @cached_property
    def _data(self) -> xr.Dataset:
        variables = {name: array.variable for name, array in self.arrays.items()}
        coords = {n: c.variable for a in self.arrays.values() for n, c in a.coords.items()}
        return xr.Dataset(variables, coords)

    @cached_property
    def cells(self) -> Cells:
        """The cells that form the columns."""
        return cells_of(self._data, list(self.arrays), self.rows)

    def values(self) -> np.ndarray:
        """Return the table as a 2-D array."""
        return self.cells.flatten(self._data, self.rows).reshape(-1, self.cells.starts[-1])

    def dot(self, ax: Axes, mask: overlays.Stipple) -> None:
        """Draw dots on the entries where a mask is true."""
        parts = {name: mask.over(name, array) for name, array in self.arrays.items()}
        rows, columns = np.nonzero(Table(self.content, parts, self.rows).values() == 1)
        overlays.dots(ax, columns, rows, 7)

    def column_names(self, inches: float) -> dict[float, str]:
        """Return labels by position.

        All columns are labelled if there is room. Otherwise the variables are labelled, or else
        the columns with the largest values.
        """
        values, starts, names = self.values(), self.cells.starts, list(self.arrays)
        gap = -(-values.shape[1] // max(2, min(_MAX_LABELS, int(9 * inches))))
        if gap > 1 and len(names) > 1 and np.diff(starts).min() >= gap:
            return dict(zip((starts[:-1] + starts[1:] - 1) / 2, names, strict=True))
        strength, labels = np.nan_to_num(abs(values)).max(axis=0), {}
        while strength.max() >= 0:
            column = int(strength.argmax())
            strength[max(0, column - gap + 1) : column + gap] = -1
            labels[column] = self.cells.name(column, brief=True)
        return dict(sorted(labels.items()))

    def name_columns(self, ax: Axes, inches: float) -> None:
        """Label the x axis, given its width in inches."""
        names = self.column_names(inches)
        texts = list(names.values())
        rotation = 90 if canvas.text_inches(texts) * len(texts) > inches else 0
        size = canvas.FONT_SIZE - (len(texts) > 40)
        ax.set_xticks(list(names), texts, rotation=rotation, **canvas.text_style(*texts, size=size))
        if len(self.arrays) == 1:
            title = ", ".join(map(str, self.cells.grid[self.cells.names[0]].dims))
            ax.set_xlabel(title, **canvas.text_style(title))

    def height(self, inches: float) -> float:
        """Return the height in inches that the rows and the column labels need."""
        names = self.column_names(inches).values()
        below = canvas.text_inches(names) if canvas.text_inches(names) * len(names) > inches else 0
        return 0.5 + below + float(np.clip(0.26 * np.prod([*self.sizes.values()]), 1.3, 8))

    def name_rows(self, ax: Axes) -> None:
        """Label all rows, or evenly spaced rows if there are too many."""
        entries = list(np.ndindex(*self.sizes.values()))
        rows = range(0, len(entries), -(-len(entries) // _MAX_LABELS))
        texts = [self.content.title(dict(zip(self.rows, entries[i], strict=True))) for i in rows]
        ax.set_yticks(rows, texts, **canvas.text_style(*texts))


def heatmap(
    content: layers.Content,
    *,
    stipple: Data | bool | None = None,
    ax: ManyAxes | None = None,
    colorbar: bool = True,
    figsize: Size | None = None,
    **style: object,
) -> Figure:
    """Draw the arrays as one table, or as one for each colour scale."""
    arrays = content.loaded()
    colours = scales.choose(content, arrays, style, pooled=True)
    arrays = {name: colours[name].drawable(array) for name, array in arrays.items()}
    style = canvas.without(style, scales.KEYWORDS)
    rows, dots = _rows(content), overlays.stippled(content, stipple)
    tables = {
        scale: Table(content, {n: a for n, a in arrays.items() if colours[n] is scale}, rows)
        for scale in dict.fromkeys(colours.values())
    }
    if len(tables) > _MAX_COLOUR_BARS:
        raise ValueError(
            f"the variables have {len(tables)} different units, and a figure has room for "
            f"{_MAX_COLOUR_BARS} colour bars; select some, as in composite[{list(arrays)[:2]}]"
        )
    inches = float(np.clip(0.4 * max(table.cells.starts[-1] for table in tables.values()), 2, 6.5))
    height = sum(table.height(inches) for table in tables.values())
    with canvas.figure(ax, figsize, (inches + 2.6, height)) as figure:
        axes = canvas.user_axes(figure.subplots(len(tables)) if ax is None else ax, len(tables))
        for panel, (scale, table) in zip(axes, tables.items(), strict=True):
            image = draw(panel, table.values(), scale, style)
            if dots:
                table.dot(panel, dots)
            table.name_rows(panel)
            table.name_columns(
                panel, inches if ax is None and not figsize else 0.7 * canvas.width_inches(panel)
            )
            if len(starts := table.cells.starts) - 1 < starts[-1] / 2:
                panel.vlines(starts[1:-1] - 0.5, *panel.get_ylim(), color="white", linewidth=1.5)
            if colorbar:
                scale.add_key(image, [panel], below=False)
        if ax is None:
            note = dots.note_for("Dots") if dots else ""
            canvas.footnote(figure, f"{content.note} {note}".strip())
            canvas.letter_panels(axes if len(axes) > 1 else [])
    return figure


def draw(ax: Axes, values: np.ndarray, scale: scales.Scale, style: Style) -> AxesImage:
    """Draw a table of values, with masked cells in grey."""
    ax.set_facecolor(canvas.NO_DATA_COLOUR)
    ax.tick_params(length=2, width=0.5)
    return ax.imshow(
        values, **{"aspect": "auto", "interpolation": "nearest", **scale.keywords(), **style}
    )


def _rows(content: layers.Content) -> tuple[Hashable, ...]:
    """Return the dimensions that form the rows.

    These are the leading dimension, the dimensions of ``probability`` and any lag. For a plain
    matrix, it is the first dimension.
    """
    if content.lead is not None:
        others = getattr(content.source.get("probability"), "dims", ())
        return tuple(dict.fromkeys([content.lead, *others, *{"lag"} & set(content.source.dims)]))
    first = next(iter(content.arrays.values()))
    return first.dims[:1] if first.ndim > 1 and not content.role else ()
