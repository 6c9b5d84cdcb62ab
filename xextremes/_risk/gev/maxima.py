"""Divide a record into blocks of time, and take each cell's maxima in one read of its chunks."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xextremes._blocks import chunks, engine, staging
from xextremes._blocks.engine import Delayed
from xextremes._checks.first_pass import check_steps
from xextremes._checks.maxima import COMPLETE
from xextremes._common.arguments import Duration, is_calendar_period
from xextremes._common.arrays import DEFAULT_FILL, Doubles, Flags, Integers
from xextremes._grid.cells import split_fields
from xextremes._record.record import Record
from xextremes._time.axes import step_times, time_dim
from xextremes._time.blocks import maxima_blocks, read_block
from xextremes._time.clock import Clock
from xextremes._time.dates import decimal_years
from xextremes._time.periods import calendar_periods, steps_in_year

_YEARLY = re.compile(r"[YA][SE]?(-\w+)?")


@dataclass(frozen=True)
class TimeBlocks:
    """The block of each step (-1 for none), and each block's first step and number of steps.

    ``spans`` are the starts and ends as decimal years, and ``per_year`` the number of blocks in a
    year, if these are known. ``lengths`` are the numbers of steps, or for episodes those of their
    original steps. They are None if the steps are a list of events.
    """

    codes: Integers
    first: Integers
    sizes: Integers
    times: NDArray
    spans: Doubles | None
    per_year: float | None
    lengths: Integers | None

    def complete(self, counts: NDArray) -> Flags:
        """Return which blocks have enough values, given their numbers as (cell, block).

        Each cell is compared with its own fuller blocks, so a record of one season is complete.
        """
        if self.lengths is None:  # The number of events in a year says nothing about gaps.
            return counts > 0
        covered = counts * (self.lengths / self.sizes)
        rank = np.count_nonzero(counts, axis=1)[:, None] // 10
        usual = np.take_along_axis(np.sort(covered, axis=1), -1 - rank, axis=1)
        # A month has four or five weeks, so among a few steps one fewer is not a gap.
        one_fewer = (counts == self.sizes) & (counts >= np.maximum(usual - 1, 4))
        return (counts > 0) & ((covered >= COMPLETE * usual - 1e-9) | one_fewer)


def read_time_blocks(record: Record, block: int | Duration) -> TimeBlocks:
    """Divide the steps into blocks. Years may be numbers, as after ``groupby("time.year")``."""
    clock, years = record.clock, _year_numbers(record, block)
    is_yearly = isinstance(block, str) and bool(_YEARLY.fullmatch(block))
    length: int | pd.Timedelta | Integers
    if years is not None and is_yearly:
        length = np.unique(np.floor(years), return_inverse=True)[1]
    else:
        length = read_block(record, block, maxima=True).length
    steps, starts = maxima_blocks(clock, length)
    if not len(starts):
        raise ValueError(f"block={block!r} is longer than the record; use shorter blocks of time")
    sizes, codes = np.diff(starts, append=len(steps)), np.full(record.n_steps, -1)
    codes[steps] = np.repeat(np.arange(len(starts)), sizes)
    first, last = steps[starts], steps[starts + sizes - 1]
    original, original_codes, lengths = clock, codes, _lengths(clock, steps, sizes)
    if clock.spans is not None:
        original, original_codes = _original_steps(clock, block, codes)
        lengths = np.bincount(original_codes + 1)[1:] if clock.seconds is not None else None

    times: NDArray
    spans, per_year = None, None
    if clock.dates is not None:
        times = clock.dates[first]
        if is_calendar_period(block):
            index, period_starts = clock.periods(str(block), "block")
            times = period_starts[index[first]]
        begins = decimal_years(times)
        per_year = 1.0 if is_yearly else _blocks_per_year(begins)
        if sizes.max() > 1 and original.dates is not None:
            ends = pd.Series(original.ticks).groupby(original_codes).agg(["idxmin", "idxmax"])
            spans = _whole_months(
                *(decimal_years(original.dates[at]) for at in ends.loc[0:].values.T)
            )
        else:  # The maxima were taken before, and each stands for its whole block.
            begins = np.floor(begins) if per_year == 1 and not is_yearly else begins
            spans = np.array([begins, begins + (1 / per_year if per_year <= 1 else 1e-6)])
    elif years is not None:
        times, spans = np.floor(years[first]).astype(int), np.floor([years[first], years[last] + 1])
        per_year = 1.0 if is_yearly else _blocks_per_year(years[first])
    else:
        times = clock.ticks[first].astype(int)
        per_year = 1.0 if sizes.max() == 1 or isinstance(block, str) else None
    return TimeBlocks(codes, first, sizes, times, spans, per_year, lengths)


def _year_numbers(record: Record, block: int | Duration) -> Doubles | None:
    """Return each step's year if the steps have no dates, but a coordinate that counts years."""
    data, dims = record.data, record.dims
    if record.clock.dates is not None:
        return None
    named = [block] if isinstance(block, str) else []
    for name in [*named, step_times(data, dims), time_dim(data, dims)]:
        time = data.variables.get(name)
        if time is None or time.dtype.kind not in "iuf" or not set(time.dims) <= set(dims):
            continue
        if "year" in str(name).lower() or 1000 <= time.min() <= time.max() < 3000:
            return record.by_step(time).astype(float)
    return None


def _blocks_per_year(begins: Doubles) -> float:
    distinct = np.unique(begins)
    if len(distinct) < 2:
        return 1.0
    gap = float(np.quantile(np.diff(distinct), 0.25))
    if gap < 0.9:
        return steps_in_year(distinct, 1.0, 1.0)
    return 1 / (round(gap) if abs(gap - round(gap)) < 0.03 else gap)


def _whole_months(first: Doubles, last: Doubles) -> Doubles:
    """Return spans from the first and last steps. Those longer than 3 weeks are whole months."""
    months = np.floor(12 * np.array([first, last]) + 1e-6) + np.array([[0], [1]])
    return np.where(last - first > 0.06, months / 12, [first, last + 1e-6])


def _lengths(clock: Clock, steps: Integers, sizes: Integers) -> Integers | None:
    """Return the numbers of steps in the blocks, or None if the steps are irregular."""
    times = clock.ticks if clock.seconds is None else clock.seconds
    intervals = np.diff(times[steps])[np.diff(clock.members[steps]) == 0]
    usual = np.median(intervals) if len(intervals) else 0
    is_regular = usual and np.mean(abs(intervals - usual) < 0.15 * usual) >= 0.5
    return sizes if is_regular else None


def _original_steps(clock: Clock, block: int | Duration, codes: Integers) -> tuple[Clock, Integers]:
    """Return the steps that episodes were made from, and the block of time of each, or -1.

    An episode belongs to the block of its peak, but may cover a part of the next calendar period.
    """
    original, episode = clock.observed
    if not is_calendar_period(block) or clock.dates is None or original.dates is None:
        return original, codes[episode]
    periods = calendar_periods(np.r_[clock.dates, original.dates], str(block))[0]
    keys = np.r_[clock.members, original.members] * (periods.max() + 1) + periods
    by_key = np.full(keys.max() + 1, -1)
    by_key[keys[: len(codes)]] = codes
    return original, by_key[keys[len(codes) :]]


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


def _tasks(array: Any, codes: Integers) -> list[tuple[tuple[slice, ...], list[Delayed]]]:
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
