"""`fill_gaps`: give a network that changes a value in every cell, from the cells that report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import ndtr

from xextremes import _results
from xextremes._blocks import chunks, engine, staging
from xextremes._blocks.engine import Array, Engine, Lazy, delayed
from xextremes._common.arguments import Data
from xextremes._common.arrays import DEFAULT_FILL, Doubles, Flags, Integers, is_valid, sample_steps
from xextremes._common.attributes import referenced
from xextremes._common.report import DataWarning, warn
from xextremes._grid.cells import sample_cells
from xextremes._grid.sphere import cartesian
from xextremes._prepare.imputation import MIN_SHARED, MISSING, UNIT, Scores, impute
from xextremes._prepare.output import as_given, like
from xextremes._ranks.block import RankRule, by_cell
from xextremes._ranks.shared import doubled_ranks, quantiles
from xextremes._read import as_dataset, read, with_options
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import OPTIONS_OF, Options, parse_options
from xextremes._record.record import FILLED, Record, marks_of

_NEAR, _FAR = 32, 256  # a cell's own candidate neighbours, and those that all cells share
_SAMPLED_STEPS = 1024  # to find candidates without positions
_LIMITS = ndtr(np.arange(-126.5, 127) / UNIT)  # the shares between consecutive scores
_SLAB = 2**19  # values filled at a time
_MANY_LEFT = 0.01  # the share of a cell's steps that may stay missing without a warning


def fill_gaps(data: Data, keywords: Mapping[str, object]) -> Data:
    """Fill each variable from its own cells, and the columns of a table from each other.

    If there is nothing to fill, return the same object.
    """
    record = read(data, parse_options(keywords, OPTIONS_OF["fill_gaps"]))
    columns = tuple(name for name in record.names if not record.cell_dims(name))
    networks = [(name,) for name in record.names if name not in columns] + [columns] * bool(columns)
    filled: dict[str, tuple[xr.Variable, xr.Variable]] = {}
    for names in networks:
        if any(_has_gaps(record, name) for name in names):
            if record.n_cells == 1:
                raise ValueError("a single series cannot be filled; give other stations with it")
            network = Record(record.data, names, record.dims)
            # Both tails are filled alike. Nothing is cleaned, so the observed values stay.
            tail = record.options.tail
            tail = tail if isinstance(tail, str) else {name: tail[name] for name in names}
            options = replace(record.options, tail=tail, margins="none")
            filled |= _filled(with_options(network, options).observed)
    if not filled:
        return data
    for name, (values, _) in filled.items():  # By this link, the marks survive a renaming.
        linked = [*referenced(values, "ancillary_variables"), FILLED.format(name)]
        values.attrs["ancillary_variables"] = " ".join(dict.fromkeys(linked))
    result = as_dataset(data).assign({name: values for name, (values, _) in filled.items()})
    marks = {FILLED.format(name): marks for name, (_, marks) in filled.items()}
    return as_given(result.drop_vars(marks, errors="ignore").assign_coords(marks), data, record)


def unless_filled(data: Data, options: Options) -> Data:
    """Fill the gaps under a method's options, unless that was done, perhaps before `detrend`."""
    dataset = as_dataset(data)
    if any(marks_of(dataset, name) is not None for name in dataset.data_vars):
        return data
    return fill_gaps(data, {name: getattr(options, name) for name in OPTIONS_OF["fill_gaps"]})


def filled_as(fit: xr.Dataset, data: Data, options: Options) -> Data:
    """Fill the gaps if those of a fit's data were. Data that are too short to fill keep them."""
    if fit.attrs.get("gaps") == "filled" and isinstance(data, Data):
        dims = tuple(dim for dim in options.dim or _results.sample_dims(fit) if dim in data.dims)
        with suppress(ValueError):  # Any other cause is reported when the data are read.
            return unless_filled(data, replace(options, dim=dims or None))
    return data


def _has_gaps(record: Record, name: str) -> bool:
    """Return whether some cell has both missing and valid values, in one plain reading."""
    variable = staging.readable(record.data.variables[name])
    x, axes = variable.data, variable.get_axis_num(record.dims)
    lazy, fill = staging.is_lazy(x), np.float32(DEFAULT_FILL)
    # The maximum is NaN if any value is. `is_valid` would load a lazy array.
    incomplete = np.isnan(top := x.max(axes)) | (top == fill)
    if x.dtype.kind != "f" or not (lazy or incomplete.any()):
        return False
    found = (incomplete & (~np.isnan(x) & (x != fill)).any(axes)).any()
    return bool(Engine(lazy, record.options.progress).compute("Finding gaps", [found])[0])


def _filled(record: Record) -> dict[str, tuple[xr.Variable, xr.Variable]]:
    """Return the new values and the marks of each variable that has gaps."""
    with record.blocks(keeps=record.n_steps) as blocks:
        blocks.first_pass("Checking")
        arrays = [
            engine.each(partial(_scores, ranking=replace(rule, sign=1)), x, dtype=np.int8)
            for rule, x in zip(blocks.rankings, blocks.arrays, strict=True)
        ]
        scores = blocks.derived(arrays).hold("Ranking")
        valid, present = scores.sweep("Counting", _count)
        gaps = np.where(valid > 0, present.sum() - valid, 0)
        if not gaps.any():
            return {}
        far = sample_cells(valid.astype(float), _FAR)[0]
        (shared,) = scores.sweep("Sampling", _rows, only=np.isin(range(len(valid)), far))
        _check_overlap(record, shared != MISSING, gaps[far] > 0)
        near = _candidates(scores, valid > 0, far)
        lazy = list(_imputed(blocks, scores, gaps > 0, near, shared, present))
        values = blocks.derived(lazy).hold("Filling")
    pairs = zip(scores.arrays, values.arrays, strict=True)
    marks = blocks.derived([engine.each(_marks, *pair, dtype=bool) for pair in pairs])
    (counts,) = marks.sweep("Counting", _count_marks)
    _warn_about_rest(record, gaps - counts, int(present.sum()))

    tallies = {
        "n_filled": counts,
        "n_missing_in_masked_cells": (valid == 0) * record.n_steps,
        "n_missing_in_empty_steps": (valid > 0) * (~present).sum(),
        "n_missing_without_neighbours": gaps - counts,
    }
    by_name = {key: record.cells.split(tally) for key, tally in tallies.items()}
    result, has_gaps = {}, record.cells.split(gaps)
    for (name, new), (_, mark) in zip(_on_grid(values), _on_grid(marks), strict=True):
        if has_gaps[name].any():
            mark.attrs = _marks_attrs(name, {key: int(n[name].sum()) for key, n in by_name.items()})
            result[name] = like(record.data.variables[name], new.dims, new.data, True), mark
    return result


def _scores(block: NDArray, ranking: RankRule) -> Scores:
    """Return normal scores within the groups. A masked cell has only 0, and so no gaps."""
    ranks = by_cell(doubled_ranks(block, ranking=ranking))
    scores = np.zeros(ranks.shape, np.int8)
    for j in np.array_split(np.flatnonzero(ranks.any(axis=1)), 1 + ranks.size // _SLAB):
        scores[j] = quantiles(ranks[j], ranking.groups, _normal_score, MISSING)
    return scores.T.reshape(block.shape)


def _normal_score(shares: Doubles) -> Doubles:
    """Return the rounded scores of increasing shares."""
    counts = np.diff(shares.searchsorted(_LIMITS), prepend=0, append=len(shares))
    return np.repeat(np.arange(-127.0, 128), counts)


def _count(scores: Scores, sign: float) -> tuple[Integers, Flags]:
    valid = (scores != MISSING) & scores.any(axis=0)
    return valid.sum(axis=0, dtype=np.int32).astype(int), valid.any(axis=1)


def _count_marks(marks: Flags, sign: float) -> list[Integers]:
    return [marks.sum(axis=0, dtype=np.int32).astype(int)]


def _rows(scores: Scores, sign: float, steps: Integers | slice = slice(None)) -> list[Scores]:
    return [scores[steps]]


def _marks(scores: Scores, values: NDArray) -> Flags:
    return (scores == MISSING) & is_valid(values)


def _check_overlap(record: Record, valid: Flags, has_gaps: Flags) -> None:
    """Raise unless some column of ``valid`` overlaps with another that reports in its gaps."""
    flags = valid.astype(np.float32)
    shared = flags.T @ flags
    adds = (shared >= MIN_SHARED) & (shared < shared.diagonal())
    if has_gaps.any() and not adds.any():
        raise ValueError(
            f"the gaps of {', '.join(record.names[:3])} cannot be filled: no cell overlaps for "
            f"{MIN_SHARED} time steps with another that reports during its gaps; add stations that "
            "span the periods, or analyse each period separately"
        )


def _candidates(scores: CellBlocks, usable: Flags, far: Integers) -> Integers:
    """Return each cell's likely neighbours, or none if all cells are among the ``far`` ones."""
    cells = np.flatnonzero(usable)
    near = np.zeros((len(usable), _NEAR * (len(cells) > _FAR)), int)
    if not near.size:
        return near
    if np.isfinite(place := scores.cells.place()[:, cells]).all():
        points = cartesian(*place).T
        near[cells] = cells[KDTree(points).query(points, _NEAR + 1)[1][:, 1:]]
        return near
    # Compare a cell only with those that resemble the same one of the far cells.
    steps = sample_steps(scores.n_rows, _SAMPLED_STEPS)
    sample = scores.sweep("Sampling", partial(_rows, steps=steps))[0].T
    closest = _most_alike(sample, cells, far, 3)
    for centre in np.unique(closest[:, 0]):
        pool = np.union1d(cells[(closest == centre).any(axis=1)], far)
        own = cells[closest[:, 0] == centre]
        near[own] = _most_alike(sample, own, pool, _NEAR)
    return near


def _most_alike(sample: Scores, cells: Integers, others: Integers, count: int) -> Integers:
    """Return for each of the cells those others that have the largest covariance with it."""

    def parts(rows: Integers) -> tuple[NDArray, NDArray]:
        valid = (sample[rows] != MISSING).astype(np.float32)
        return sample[rows] * valid, valid

    (b, b_valid), best = parts(others), []
    for a, a_valid in map(parts, np.array_split(cells, 1 + len(cells) // 512)):
        covariance = np.abs(a @ b.T) / (a_valid @ b_valid.T + MIN_SHARED)
        best.append(np.argsort(-covariance, axis=1, kind="stable")[:, :count])
    return others[np.vstack(best)]


def _imputed(
    blocks: CellBlocks,
    scores: CellBlocks,
    has_gaps: Flags,
    near: Integers,
    shared: Scores,
    present: Flags,
) -> Iterator[Lazy]:
    """Yield each field's filled array. A task reads only the blocks with its cells' candidates."""
    by_field = zip(blocks.by_field(np.arange(len(near))), blocks.arrays, strict=True)
    cells = [at[part].ravel() for at, x in by_field for part in chunks.regions(x.chunks[1:])]
    sources = [task for array in scores.arrays for task in engine.tasks(by_cell, array)]
    owner, row = np.empty((2, len(near)), int)
    for i, inside in enumerate(cells):
        owner[inside], row[inside] = i, np.arange(len(inside))
    common = delayed(partial(_fill_block, by_cell(shared), present, blocks.record.group_codes()))
    remaining = iter(cells)
    for array in blocks.arrays:
        tasks = []
        for block, inside in zip(array.to_delayed().flat, remaining, strict=False):
            if len(own := np.flatnonzero(has_gaps[inside])):
                named = np.c_[inside[own], near[inside[own]]]
                needed, index = np.unique(named, return_inverse=True)
                order = np.argsort(owner[needed], kind="stable")
                parts = [
                    (sources[i], row[needed[owner[needed] == i]]) for i in np.unique(owner[needed])
                ]
                block = common(block, own, parts, np.argsort(order)[index].reshape(named.shape))
            tasks.append(block)
        yield engine.from_tasks(tasks, array)


def _fill_block(
    shared: Scores,
    present: Flags,
    groups: Integers | None,
    block: NDArray,
    own: Integers,
    parts: Sequence[tuple[Scores, Integers]],
    rows: Integers,
) -> NDArray:
    """Fill some cells of a block. ``rows`` locates each in ``parts``, and its candidates."""
    scores = np.vstack([*(source[taken] for source, taken in parts), shared])
    far, series = (
        np.arange(len(scores) - len(shared), len(scores)),
        block.reshape(len(block), -1).T.copy(),
    )
    for some in np.array_split(np.arange(len(own)), 1 + len(own) * len(block) // _SLAB):
        values = series[own[some]].astype(np.result_type(block.dtype, np.float32))
        values[~is_valid(values)] = np.nan
        impute(values, scores, rows[some, 0], rows[some, 1:], far, present, groups)
        series[own[some]] = values
    return series.T.reshape(block.shape)


def _on_grid(blocks: CellBlocks) -> Iterator[tuple[str, xr.Variable]]:
    """Yield each variable with the dimensions of the data. It is lazy if they are."""
    record = blocks.record
    arrays: Sequence[Array] = (
        staging.deliver("Filling", blocks.arrays, blocks.engine)
        if blocks.engine.lazy
        else blocks.engine.compute("Filling", blocks.arrays)
    )
    for field, array in zip(blocks.fields, arrays, strict=True):
        for name, values in field.unpack(array).items():
            old, dims = record.data.variables[name], (*record.dims, *field.cell_dims)
            values = values.reshape([old.sizes[dim] for dim in dims])
            yield name, xr.Variable(dims, values).transpose(*old.dims)


def _marks_attrs(name: str, counts: Mapping[str, int]) -> dict[str, object]:
    filled, *left = counts.values()
    causes = "in masked cells", "at steps that no cell reports", "where no neighbour informs them"
    reasons = [f"{n:,} {cause}" for n, cause in zip(left, causes, strict=True) if n]
    rest = f"these stay missing: {', '.join(reasons)}" if reasons else "none stay missing"
    comment = f"fill_gaps filled {filled:,} of the values of {name}; {rest}"
    return {
        "long_name": f"whether {name} was filled from other cells",
        "comment": comment,
        **counts,
    }


def _warn_about_rest(record: Record, left: Integers, n_steps: int) -> None:
    if (many := left > _MANY_LEFT * n_steps).any():
        warn(
            f"{record.cells.some(many, 'have')} gaps that stay missing ({left.sum():,} values in "
            "all), because no cell that reports then shares enough time and dependence with them, "
            "or they were never observed in that season; mask them with min_coverage, or select a "
            "period that they cover",
            DataWarning,
        )
