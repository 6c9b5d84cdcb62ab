"""Divide a record into blocks of time, and take each cell's maxima in one read of its chunks."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._blocks import chunks, engine, staging
from xextremes._blocks.engine import Delayed
from xextremes._checks import maxima as cautions
from xextremes._checks.first_pass import check_steps
from xextremes._checks.values import refuse_infinite
from xextremes._common.arguments import Duration, by_variable, is_calendar_period
from xextremes._common.arrays import (
    DEFAULT_FILL,
    Doubles,
    Flags,
    Floats,
    Integers,
    is_valid,
)
from xextremes._grid.cells import split_fields
from xextremes._record.layouts import reject_long_table
from xextremes._record.record import Record
from xextremes._record.variables import is_date_part_name
from xextremes._risk.gev.coverage import COMPLETE, TimeAxis, against_usual, coverage
from xextremes._time.axes import step_times, time_dim, year_numbers
from xextremes._time.blocks import block_name, maxima_blocks, read_block, years_of_peaks
from xextremes._time.clock import Clock
from xextremes._time.dates import decimal_years
from xextremes._time.periods import DAY, calendar_periods, period_limits, periods_per_year

_YEARLY = re.compile(r"[YA][SE]?(-\w+)?")
_SLAB = 2**20  # the number of counts from which the coverage is computed at a time


@dataclass(frozen=True)
class TimeBlocks:
    """The block of time of each step (-1 for none), and the step's month within it.

    Each block has a ``first`` step and a label in ``times``. ``periods`` are its start and end as
    decimal years, if the steps have dates or years. ``block`` is the argument to record.
    """

    block: int | str
    clock: Clock
    codes: Integers
    months: Integers
    axis: TimeAxis
    first: Integers
    times: NDArray
    periods: Doubles | None

    @property
    def are_single(self) -> bool:
        """Whether the steps are maxima already."""
        return bool(self.axis.sizes.sum(axis=1).max() == 1)

    def spans(self, season: Flags) -> Doubles | None:
        """Return the part of each period that has steps in the ``season``."""
        if self.periods is None or self.clock.dates is None or self.are_single:
            return self.periods
        return _spans(self.clock, self.block, np.where(season, self.codes, -1), self.periods)

    def per_year(self, season: Flags) -> float | None:
        """Return the number of blocks of time in a year, of those with steps in the ``season``."""
        if self.periods is None:
            return 1.0 if self.are_single or isinstance(self.block, str) else None
        if _YEARLY.fullmatch(str(self.block)):
            return 1.0
        return periods_per_year(self.periods[0, np.unique(self.codes[season & (self.codes >= 0)])])


def read_time_blocks(record: Record, block: int | Duration) -> TimeBlocks:
    """Divide the steps into blocks. Years may be numbers, as after ``groupby("time.year")``."""
    clock, years = _clock_and_years(record, block)
    cautions.check_length(block, clock)
    is_yearly = isinstance(block, str) and bool(_YEARLY.fullmatch(block))
    if (is_yearly or block_name(block) == 1) and (freq := years_of_peaks(clock, str(block))):
        block = freq
    length: int | pd.Timedelta | Integers
    if years is not None and is_yearly:
        length = np.unique(np.floor(years), return_inverse=True)[1]
    else:
        length = read_block(record, block, maxima=True).length
    steps, starts = maxima_blocks(clock, length)
    if not len(starts):
        raise ValueError(f"block={block!r} is longer than the record; use shorter blocks of time")
    block, first, codes = block_name(block), steps[starts], np.full(record.n_steps, -1)
    codes[steps] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(steps)))
    if block not in record.data.variables and len(record.dims) == 1:
        times = clock.ticks if years is None else years
        cautions.warn_about_repeats(times, clock.members, codes, str(record.dims[0]))
    times, periods = _labels(clock, years, block, codes, first)
    months = _months(clock, block, codes, periods)
    axis = _axis(clock, block, codes, months, first)
    return TimeBlocks(block, clock, codes, months, axis, first, times, periods)


def _clock_and_years(record: Record, block: int | Duration) -> tuple[Clock, Doubles | None]:
    """Return the clock, and each step's year if there are no dates but a coordinate of years."""
    data, dims, clock = record.data, record.dims, record.clock
    if clock.dates is not None:
        return clock, None
    named = [block] if isinstance(block, str) else []
    counting = [dim for dim in dims if year_numbers(data, dim) is not None]
    for name in [*named, *counting, step_times(data, dims), time_dim(data, dims)]:
        time = data.variables.get(name)
        if time is None or time.dtype.kind not in "iuf" or not set(time.dims) <= set(dims):
            continue
        is_named = re.search(r"(?<!of)(?<!of_)year", str(name).lower()) or name in counting
        if is_named or 1000 <= time.min() <= time.max() < 3000:
            reject_long_table(data, record.names, dims, name)
            break
    else:
        return clock, None
    years = record.by_step(time).astype(float)
    if name in dims and (parts := [dim for dim in dims if dim != name and is_date_part_name(dim)]):
        # With the dimensions year and day of the year, time runs along both.
        def numbered(along: list) -> Integers:
            shape = [data.sizes[dim] for dim in along]
            return record.by_step(xr.Variable(along, np.arange(math.prod(shape)).reshape(shape)))

        members = numbered([dim for dim in dims if dim not in (name, *parts)])
        clock = Clock(numbered([name, *parts]).astype(float), None, members)
    return clock, years


def _labels(
    clock: Clock, years: Doubles | None, block: int | str, codes: Integers, first: Integers
) -> tuple[NDArray, Doubles | None]:
    """Return the time that labels each block, and the period that the block stands for."""
    if years is not None:
        last = pd.Series(years).groupby(codes).max().loc[0:]
        return np.floor(years[first]).astype(int), np.floor([years[first], last + 1])
    if clock.dates is None:
        return clock.ticks[first].astype(int), None
    are_single = len(first) == np.count_nonzero(codes >= 0)
    if is_calendar_period(block):
        index, starts = clock.periods(str(block), "block")
        times, periods = (
            starts[index[first]],
            period_limits(clock.dates, str(block))[:, index[first]],
        )
        # Yearly maxima that were taken before keep their own years, such as those from October.
        if not (are_single and block == "YS" and _is_regular(clock)):
            return times, periods
    else:
        times, periods = (
            clock.dates[first],
            decimal_years(clock.dates[first]) + np.array([[0], [1e-6]]),
        )
        if not are_single:
            return times, np.array([periods[0], _spans(clock, block, codes, periods)[1]])
    assert clock.intervals is not None
    return times, clock.intervals[:, first] if _is_regular(clock) else periods


def _spans(clock: Clock, block: int | str, codes: Integers, periods: Doubles) -> Doubles:
    """Return the time from each block's first step to its last. Over 3 weeks, take whole months."""
    original, codes = _original_steps(clock, block, codes)
    assert original.dates is not None
    ends = pd.Series(original.ticks).groupby(codes).agg(["idxmin", "idxmax"]).loc[0:]
    first, last = (decimal_years(original.dates[at]) for at in ends.values.T)
    months = np.floor(12 * np.array([first, last]) + 1e-6) + np.array([[0], [1]])
    spans = periods.copy()
    spans[:, ends.index] = np.where(last - first > 0.06, months / 12, [first, last + 1e-6])
    return spans


def _original_steps(clock: Clock, block: int | str, codes: Integers) -> tuple[Clock, Integers]:
    """Return the steps that episodes were made from, and the block of time of each, or -1.

    An episode belongs to the block of its peak, but may cover a part of the next calendar period.
    """
    original, episode = clock.observed
    if original is clock or not is_calendar_period(block):
        return original, codes[episode]
    assert clock.dates is not None
    assert original.dates is not None
    periods = calendar_periods(np.r_[clock.dates, original.dates], str(block))[0]
    keys = np.r_[clock.members, original.members] * (periods.max() + 1) + periods
    by_key = np.full(keys.max() + 1, -1)
    np.maximum.at(by_key, keys[: len(codes)], codes)
    return original, by_key[keys[len(codes) :]]


def _is_regular(clock: Clock) -> bool:
    """Return whether most steps are evenly spaced, unlike a list of events."""
    times = clock.ticks if clock.seconds is None else clock.seconds
    intervals = np.diff(times[clock.order])[np.diff(clock.members[clock.order]) == 0]
    usual = np.median(intervals) if len(intervals) else 0
    return bool(usual and np.mean(abs(intervals - usual) < 0.15 * usual) >= 0.5)


def _months(clock: Clock, block: int | str, codes: Integers, periods: Doubles | None) -> Integers:
    """Return each step's month within its block, or 0 unless all blocks have the same months."""
    is_dense = periods is not None and np.count_nonzero(codes >= 0) > periods.shape[1]
    if periods is None or not is_dense or clock.dates is None or clock.spans is not None:
        return np.zeros(len(codes), np.int64)
    if is_calendar_period(block):
        return (clock.months - np.rint(12 * periods[0]).astype(np.int64)[codes]) % 12
    return clock.months % 12 * (periods_per_year(periods[0]) == 1)


def _axis(
    clock: Clock, block: int | str, codes: Integers, months: Integers, first: Integers
) -> TimeAxis:
    """Measure how much of each month of each block of time is on the time axis."""
    shape = len(first), int(months.max()) + 1
    places = np.where(codes < 0, -1, codes * shape[1] + months)

    def count(places: Integers) -> Integers:
        return np.bincount(places + 1, minlength=math.prod(shape) + 1)[1:].reshape(shape)

    sizes = lengths = count(places)
    ends = np.diff(clock.members[first], prepend=-1, append=-1) != 0
    ends = ends[:-1] | ends[1:]
    if clock.spans is not None and clock.seconds is not None:
        lengths = count(_original_steps(clock, block, codes)[1])
    elif sizes.sum(axis=1).max() == 1 or clock.spans is not None or not _is_regular(clock):
        return TimeAxis(sizes, None, ends)
    elif shape[1] > 1 and clock.seconds is not None:
        # Readings may become more frequent, so count days.
        is_new_day = np.diff(clock.seconds[clock.order] // DAY, prepend=np.nan) != 0
        lengths = count(places[clock.order][is_new_day])
        # If only weekdays or wet hours are listed, a month with any of them is complete.
        if np.count_nonzero(np.diff(clock.ticks[clock.order]) > 1) > np.count_nonzero(sizes) / 2:
            return TimeAxis(sizes, (sizes > 0).astype(float), ends)
    fill = against_usual(lengths[None], np.ones((1, len(first), 1), bool))[0]
    return TimeAxis(sizes, None if shape[1] == 1 and np.median(fill) < COMPLETE else fill, ends)


class _Extremes(NamedTuple):
    """The minima and maxima of some cells in one block of time, and the month of the tail's one.

    ``counts`` are the numbers of values, as (month, *cells).
    """

    low: Floats
    high: Floats
    month: NDArray
    counts: NDArray


@dataclass(frozen=True)
class _Reduced:
    """The extremes of some cells by block of time. Those of two chunks of time can be added."""

    blocks: dict[int, _Extremes]
    sign: float

    def __add__(self, other: _Reduced) -> _Reduced:
        left, right = self.blocks, other.blocks
        both = {key: _joined([left[key], right[key]], self.sign) for key in left.keys() & right}
        return _Reduced(left | right | both, self.sign)


def _joined(parts: list[_Extremes], sign: float) -> _Extremes:
    lows, highs, months, counts = map(np.array, zip(*parts, strict=True))
    return _Extremes(*_outermost(lows, highs, months, sign), counts.sum(axis=0, dtype=counts.dtype))


def _outermost(
    lows: Floats, highs: Floats, months: NDArray, sign: float
) -> tuple[Floats, Floats, NDArray]:
    """Reduce along the first axis. Of equal extremes, the one in the first month is taken."""
    low, high = np.fmin.reduce(lows), np.fmax.reduce(highs)
    return low, high, np.where(highs == high if sign > 0 else lows == low, months, 11).min(axis=0)


def _reduce(chunk: NDArray, places: Integers, width: int, most: int, sign: float) -> _Reduced:
    """Reduce a (*steps, *cells) array. ``places`` number each step's block of time and month.

    A block of time has ``width`` months, and a month has at ``most`` so many steps.
    """
    flat, cells = places.ravel(), chunk.shape[places.ndim :]
    order, dtype = np.argsort(flat, kind="stable"), np.result_type(chunk.dtype, np.float32)
    order, count_type = order[flat[order] >= 0], np.min_scalar_type(most)
    blocks = {}
    for in_block in _runs(order, flat // width):
        lows, highs = np.full((2, width, *cells), np.nan, dtype)
        counts = np.zeros((width, *cells), count_type)
        for steps in _runs(in_block, flat):
            is_slice = places.ndim == 1 and steps[-1] - steps[0] < len(steps)
            at = (
                slice(steps[0], steps[-1] + 1)
                if is_slice
                else np.unravel_index(steps, places.shape)
            )
            month = flat[steps[0]] % width
            lows[month], highs[month], counts[month] = _extremes(chunk[at])
        months = np.arange(width, dtype=np.uint8).reshape(-1, *[1] * len(cells))
        blocks[int(flat[in_block[0]] // width)] = _Extremes(
            *_outermost(lows, highs, months, sign), counts
        )
    return _Reduced(blocks, sign)


def _runs(steps: Integers, keys: Integers) -> list[Integers]:
    return np.split(steps, 1 + np.flatnonzero(np.diff(keys[steps]))) if len(steps) else []


def _extremes(values: NDArray) -> tuple[NDArray, NDArray, NDArray | int]:
    low, high = values.min(axis=0), values.max(axis=0)
    if values.dtype.kind != "f" or (high.astype(float) < 0.999 * DEFAULT_FILL).all():
        return low, high, len(values)
    valid = is_valid(values.astype(np.result_type(values, np.float32), copy=False))
    values = np.where(valid, values, np.nan)
    return np.fmin.reduce(values), np.fmax.reduce(values), np.count_nonzero(valid, axis=0)


def _finish(reduced: _Reduced, axis: TimeAxis) -> tuple[list[NDArray], Flags]:
    """Return four arrays (block of time, *cells), and the months of each block that have data.

    They are the extremes of the tail and of the other tail, the coverage, and the counts.
    """
    lows, highs, months, by_month = zip(
        *(reduced.blocks[key] for key in range(len(axis.sizes))), strict=True
    )
    own, other = (highs, lows) if reduced.sign > 0 else (lows, highs)
    tail, month, counts = np.array(own), np.reshape(months, (len(own), -1)), np.array(by_month)
    # With one step in each block of time, the other tail has the same values.
    opposite = np.array(other) if axis.sizes.sum(axis=1).max() > 1 else tail[:0]
    extreme = tail.reshape(len(tail), -1)
    counts, size = counts.reshape(*axis.sizes.shape, -1), max(_SLAB // axis.sizes.size, 1)
    slabs = [slice(start, start + size) for start in range(0, extreme.shape[1], size)]
    shares = [
        coverage(
            axis,
            np.moveaxis(counts[..., at], -1, 0),
            reduced.sign * extreme[:, at].T,
            month[:, at].T,
        )
        for at in slabs
    ]
    totals = counts.sum(axis=1, dtype=np.min_scalar_type(axis.sizes.sum(axis=1).max()))
    by_block = np.vstack(shares).T.reshape(tail.shape), totals.reshape(tail.shape)
    return [tail, opposite, *by_block], counts.max(axis=2) > 0


class BlockMaxima(NamedTuple):
    """Each (cell, block of time)'s maximum, with the sign that makes extreme values large.

    It comes with its `coverage` and its number of values. ``present`` marks the steps in whose
    month some cell has a value.
    """

    maxima: Floats
    shares: NDArray[np.float32]
    counts: NDArray
    sign: Doubles
    present: Flags
    runner: engine.Engine


def block_extremes(record: Record, blocks: TimeBlocks) -> BlockMaxima:
    """Read the data, and check their values."""
    variables, axes, axis = record.data.variables, len(record.dims), blocks.axis
    tails = by_variable("tail", record.options.tail, record.names)
    fields = split_fields(variables, record.names, record.dims, tails)
    arrays = [field.pack(variables, record.dims) for field in fields]
    runner = engine.Engine(any(map(staging.is_lazy, arrays)), record.options.progress)
    places = np.where(blocks.codes < 0, -1, blocks.codes * axis.sizes.shape[1] + blocks.months)
    signs = {name: 1.0 if tail == "upper" else -1.0 for name, tail in tails.items()}
    tasks = [
        _tasks(array, places.reshape(array.shape[:axes]), axis, signs[field.names[0]])
        for field, array in zip(fields, arrays, strict=True)
    ]
    found = list(runner.compute("Maxima", [task for some in tasks for _, task in some]))
    has_data = np.any([months for _, months in found], axis=0)
    by_field, ends = [], dict[str, NDArray]()
    for field, array, some in zip(fields, arrays, tasks, strict=True):
        wholes = [np.empty((len(part), *array.shape[axes:]), part.dtype) for part in found[0][0]]
        for region, _ in some:
            for whole, part in zip(wholes, found.pop(0)[0], strict=True):
                whole[(slice(None), *region)] = part
        tail, opposite, *others = wholes
        by_field.append([tail, *others])
        # Codes for missing values may lie at either end, whichever tail is fitted.
        refuse_infinite(both := np.concatenate([tail, opposite]) if len(opposite) else tail)
        ends |= field.unpack(both)
    check_steps(record.but(margins="none"), ends)
    cells = record.cells
    maxima, shares, counts = (cells.join(fields, parts).T for parts in zip(*by_field, strict=True))
    sign = np.repeat([signs[name] for name in cells.names], np.diff(cells.starts))
    maxima *= sign[:, None].astype(maxima.dtype)
    present = np.r_[has_data.ravel(), False][places]
    return BlockMaxima(maxima, shares, counts, sign, present, runner)


def _tasks(
    array: Any, places: Integers, axis: TimeAxis, sign: float
) -> list[tuple[tuple[slice, ...], Delayed]]:
    """Return each region of the cells, with the task that reduces all its chunks of time."""
    axes, shape = places.ndim, array.shape[places.ndim :]
    call = engine.delayed(
        partial(_reduce, width=axis.sizes.shape[1], most=int(axis.sizes.max()), sign=sign),
        pure=False,
    )
    finish = engine.delayed(partial(_finish, axis=axis), pure=False)
    if not staging.is_lazy(array):
        limit = min(
            staging.setting("block-size") * len(axis.sizes) // (8 * places.size),
            2 * _SLAB // axis.sizes.size,
        )
        regions = chunks.regions(chunks.split(tuple((n,) for n in shape), max(limit, 1)))
        return [(at, finish(call(array[(..., *at)], places))) for at in regions]
    array = array.rechunk(chunks.merge(array.chunks, 0))  # Drops empty chunks.
    by_cells = array.to_delayed().reshape(math.prod(array.numblocks[:axes]), -1).T
    times = [places[at] for at in chunks.regions(array.chunks[:axes])]
    return [
        (at, finish(engine.total(map(call, column, times))))
        for at, column in zip(chunks.regions(array.chunks[axes:]), by_cells, strict=True)
    ]
