"""Take the block maxima of every cell, in one read of the data in their own chunks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xextremes._blocks import chunks, engine, staging
from xextremes._checks.first_pass import check_steps
from xextremes._common.arrays import DEFAULT_FILL, Integers
from xextremes._grid.cells import split_fields
from xextremes._record.record import Record

_JOINS = np.fmin, np.fmax, np.add


@dataclass(frozen=True)
class _Maxima:
    """The minima, maxima and numbers of values of some cells by block of time, to be added."""

    blocks: dict[int, tuple[NDArray, ...]]

    def __add__(self, other: _Maxima) -> _Maxima:
        left, right = self.blocks, other.blocks
        both = {
            key: tuple(join(left[key][i], right[key][i]) for i, join in enumerate(_JOINS))
            for key in left.keys() & right.keys()
        }
        return _Maxima(left | right | both)


def _reduce(chunk: NDArray, codes: Integers) -> _Maxima:
    """Reduce a (*steps, *cells) array. ``codes`` has each step's block of time, or -1."""
    blocks, flat = {}, codes.ravel()
    order = np.argsort(flat, kind="stable")
    for steps in np.split(order, 1 + np.flatnonzero(np.diff(flat[order]))):
        if len(steps) and flat[steps[0]] >= 0:
            is_slice = codes.ndim == 1 and steps[-1] - steps[0] < len(steps)
            at = (
                slice(steps[0], steps[-1] + 1) if is_slice else np.unravel_index(steps, codes.shape)
            )
            blocks[int(flat[steps[0]])] = _extremes(chunk[at])
    return _Maxima(blocks)


def _extremes(values: NDArray) -> tuple[NDArray, ...]:
    low, high = values.min(axis=0), values.max(axis=0)
    counts = np.full(low.shape, len(values), np.int32)
    if values.dtype.kind == "f":
        largest = min(float(np.finfo(values.dtype).max), 0.999 * DEFAULT_FILL)
        if not ((low >= -largest) & (high <= largest)).all():
            valid = np.abs(values) <= largest
            counts, values = valid.sum(axis=0, dtype=np.int32), np.where(valid, values, np.nan)
            low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    return low, high, counts


def block_extremes(record: Record, codes: Integers, progress: bool) -> list[NDArray]:
    """Return the minima, the maxima and the numbers of finite values, each as (cell, block)."""
    variables, axes = record.data.variables, len(record.dims)
    fields = split_fields(variables, record.names, record.dims)
    arrays = [field.pack(variables, record.dims) for field in fields]
    runner = engine.Engine(any(map(staging.is_lazy, arrays)), progress)
    grid = codes.reshape(arrays[0].shape[:axes])
    parts: list[tuple[int, tuple[slice, ...]]] = []
    work = []
    for i, array in enumerate(arrays):
        for region, tasks in _tasks(array, grid):
            parts.append((i, region))
            work.append(engine.total(tasks))
    out = [
        [np.empty((codes.max() + 1, *a.shape[axes:]), dtype or a.dtype) for a in arrays]
        for dtype in (None, None, np.int32)
    ]
    for (i, region), found in zip(parts, runner.compute("Maxima", work), strict=True):
        for key, statistics in found.blocks.items():
            for by_field, values in zip(out, statistics, strict=True):
                by_field[i][key][region] = values
    # Codes for missing values may lie at either end, whichever tail is fitted.
    single = np.count_nonzero(codes >= 0) == codes.max() + 1
    ends = [np.concatenate(pair[int(single) :]) for pair in zip(out[0], out[1], strict=True)]
    unpacked = (field.unpack(array) for field, array in zip(fields, ends, strict=True))
    by_name = {name: values for part in unpacked for name, values in part.items()}
    check_steps(record, by_name)
    return [record.cells.join(fields, by_field).T for by_field in out]


def _tasks(array: Any, codes: Integers) -> list[tuple[tuple[slice, ...], list[Any]]]:
    """Return each region of the cells, with a task for each of its chunks of time."""
    axes, call = codes.ndim, engine.delayed(_reduce, pure=False)
    if not staging.is_lazy(array):
        limit = max(1, staging.setting("block-size") * (codes.max() + 1) // (8 * codes.size))
        regions = chunks.regions(chunks.split(tuple((n,) for n in array.shape[axes:]), limit))
        return [(at, [call(array[(..., *at)], codes)]) for at in regions]
    array = array.rechunk(chunks.merge(array.chunks, 0))  # Drops empty chunks.
    by_cells = array.to_delayed().reshape(math.prod(array.numblocks[:axes]), -1).T
    times = [codes[at] for at in chunks.regions(array.chunks[:axes])]
    return [
        (at, [call(chunk, some) for chunk, some in zip(column, times, strict=True)])
        for at, column in zip(chunks.regions(array.chunks[axes:]), by_cells, strict=True)
    ]
