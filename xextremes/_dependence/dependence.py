"""`dependence`: how strongly the extremes of each pair of cells occur together."""

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import _results
from xextremes._checks.events import warn_about_quantile
from xextremes._common.arguments import Data, Duration, one_of
from xextremes._common.arrays import Doubles
from xextremes._dependence import elliptical
from xextremes._dependence.matrix import (
    FEWER_CELLS,
    RANKING,
    Chi,
    Madogram,
    Measure,
    Tpdm,
    blocks_of_maxima,
    check_fits,
    matrix_of,
    ranked,
    recorded,
    run_times,
)
from xextremes._grid.cells import Cell, Cells
from xextremes._ranks.shared import Ranks
from xextremes._read import read
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import parse_options
from xextremes._record.record import Record
from xextremes._time.blocks import block_name

_OPTIONS = {
    "chi": (*RANKING, "quantile"),
    "chibar": (*RANKING, "quantile"),
    "tpdm": (*RANKING, "quantile", "decluster"),
    "madogram": RANKING,
    "elliptical": (*RANKING, "quantile"),
}
_ONE_CELL = "map one cell with dependence(cell=...)"
_WHY_UNUSABLE = (
    "missing, constant, masked, or never above the quantile, because of ties or of too few steps "
    "(in a group, with groupby); lower quantile, or check the data, weights and min_coverage"
)


def dependence(
    data: Data,
    name: str,
    cell: Cell | None,
    block: int | Duration | None,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Return the matrix of a measure, or one cell's row of it on the input's grid."""
    taken = _OPTIONS[one_of("measure", name, tuple(_OPTIONS))]
    options = parse_options(keywords, taken)
    record = read(data, options)
    measure, attrs = _measure(name, block, record)
    attrs = {**recorded(record, taken), "measure": name, **attrs}
    cells, d = record.cells, record.n_cells
    if name == "elliptical":
        elliptical.check_plan(options, d if cell is None else 1, _ONE_CELL)
    if cell is not None:
        position = cells.position(cell)
        with ranked(record) as ranks:
            row = _row(ranks, _fitted(measure, ranks, attrs), position)
        return _one_cell(row, position, record, attrs)

    remedy = f"{_ONE_CELL}, or {FEWER_CELLS}"
    check_fits(f"the matrix of {d:,} cells", 8 * d**2, remedy)
    with ranked(record) as lazy:
        ranks = lazy.hold("Ranking")
    matrix = matrix_of(ranks, _fitted(measure, ranks, attrs))
    if (usable := np.isfinite(matrix.diagonal()).sum()) < 2:
        raise ValueError(
            f"only {usable} of the {d} cells can be used; the others are {_WHY_UNUSABLE}"
        )
    coords = _labels(cells, "") | _labels(cells, "other_")
    values = xr.Variable(("cell", "other_cell"), matrix)
    return _results.build("dependence", {}, {name: values}, coords, attrs)


def _measure(
    name: str, block: int | Duration | None, record: Record
) -> tuple[Measure, dict[str, object]]:
    """Return the measure, and the attributes that record it."""
    options, groups = record.options, record.group_codes()
    if name == "madogram":
        block = 1 if block is None else block
        return Madogram(groups, *blocks_of_maxima(record, block)), {"block": block_name(block)}
    if block is not None:
        raise TypeError(f'block= is for measure="madogram"; {name} uses every step, with quantile=')
    assert options.quantile is not None
    warn_about_quantile(options)
    if name == "tpdm":
        return Tpdm(options.quantile, groups, run_times(record)), {}
    if name == "elliptical":
        return elliptical.Elliptical(options.quantile, groups), {}
    return Chi(options.quantile, groups, bar=name == "chibar"), {}


def _fitted(measure: Measure, ranks: CellBlocks, attrs: dict[str, object]) -> Measure:
    """Estimate the tail index if the measure needs one, and add it to ``attrs``."""
    if isinstance(measure, elliptical.Elliptical):
        measure = elliptical.fitted(ranks)
        attrs["copula_tail_index"] = measure.index
    return measure


def _row(ranks: CellBlocks, measure: Measure, position: int) -> Doubles:
    """Return the measure between one cell and every cell."""
    (column,) = (
        array[:, *at]
        for array, positions in zip(
            ranks.arrays, ranks.by_field(np.arange(ranks.n_cells)), strict=True
        )
        for at in np.argwhere(positions == position)
    )
    chosen = measure.prepare(ranks.engine.compute("Ranking", [column])[0][:, None])
    if np.isnan(measure.between(chosen, chosen, False)).all():
        raise ValueError(f"the cell {ranks.cells.name(position)} is {_WHY_UNUSABLE}")
    return ranks.map(partial(_against, measure, chosen), 1).matrix("Ranking")[0]


def _against(measure: Measure, chosen: object, block: Ranks) -> Doubles:
    return measure.between(chosen, measure.prepare(block), False)


def _one_cell(row: Doubles, position: int, record: Record, attrs: dict[str, object]) -> xr.Dataset:
    """Return a map for each variable, or for a table one series along ``cell``."""
    name, cells = str(attrs["measure"]), record.cells
    marks = {"given_cell": cells.name(position)}
    marks |= {f"given_{axis}": at[position] for axis, at in locations(cells).items()}
    marks |= {"given_quantile": attrs["quantile"]} if name in ("chi", "chibar") else {}
    marks = {key: value for key, value in marks.items() if not pd.isna(value)}
    if not any(map(record.cell_dims, record.names)):
        entries = {name: xr.Variable("cell", row, marks)}
        return _results.build("dependence", {}, entries, _labels(cells, ""), attrs)
    maps = cells.restore(row, (), "dependence")
    for field in maps.values():
        field.attrs |= {"long_name": _results.KINDS["dependence"].entries[name].long_name, **marks}
    maps = {f"{key}_{name}" if len(maps) > 1 else name: field for key, field in maps.items()}
    return _results.build("dependence_map", maps, {}, record.cell_coords(), attrs)


def locations(cells: Cells) -> dict[str, Doubles]:
    """Return each cell's ``longitude`` and ``latitude``, or nothing if none are known."""
    lon, lat = cells.place()
    return {} if np.isnan(lon).all() else {"longitude": lon, "latitude": lat}


def _labels(cells: Cells, prefix: str) -> dict[Hashable, xr.Variable]:
    """Return the coordinates of one side of the matrix: the cells' labels, or their positions."""
    dim, like = f"{prefix}cell", [cells.grid.variables[name] for name in cells.names]
    labels = np.arange(cells.starts[-1])
    coords: dict[Hashable, xr.Variable] = {}
    if not any(variable.dims for variable in like):
        labels = np.array(cells.names)
    elif len(like) > 1:
        names = np.repeat(cells.names, np.diff(cells.starts))
        coords[f"{prefix}variable"] = xr.Variable(dim, names, {"long_name": "input variable"})
    elif like[0].ndim == 1:
        labels = np.array(cells.grid[like[0].dims[0]].values)
    for (axis, values), side in zip(locations(cells).items(), ("east", "north"), strict=False):
        attrs = {"long_name": f"{axis} of the {dim}", "units": f"degrees_{side}"}
        coords[prefix + axis[:3]] = xr.Variable(dim, values, attrs)
    return {dim: xr.Variable(dim, labels, {"long_name": dim.replace("_", " ")}), **coords}
