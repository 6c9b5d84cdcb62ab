"""Blocks of time, for resampling and for block maxima. No block spans two ensemble members."""

import math
import re
from collections.abc import Hashable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arguments import (
    MAX_STEPS,
    Duration,
    as_duration,
    is_calendar_period,
    plain,
    shown,
    whole_number,
)
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._time.clock import Clock
from xextremes._time.periods import DAY, MONTHS, year_length

_N_BATCHES = 30
_SEASON_DAYS = 10  # Dates that differ by no more than this are in the same season.
_UNDATED_YEARS = 20  # A record without dates is divided into this many parts, used as years.
_MIN_YEARS = 8  # A shorter record is resampled in shorter blocks of time.


class TimeSteps(Protocol):
    """The parts of a `Record` that describe its time steps."""

    @property
    def data(self) -> xr.Dataset: ...

    @property
    def clock(self) -> Clock: ...

    @property
    def dims(self) -> tuple[Hashable, ...]: ...

    def dates(self) -> NDArray | None: ...

    def by_step(self, variable: xr.Variable) -> NDArray: ...

    def group_labels(self, groupby: str) -> NDArray: ...


class TimeBlock(NamedTuple):
    """A number of steps, a duration or a code for each step, and the attribute that records it."""

    length: int | pd.Timedelta | Integers
    name: int | str


def read_block(
    record: TimeSteps,
    block: int | Duration | None,
    default: float | None = None,
    maxima: bool = False,
) -> TimeBlock:
    """Check a ``block`` argument, which means the same in every method.

    It is a number of steps, a duration, a calendar period or the name of a coordinate. Blocks
    of hours, days or weeks start with the record, or for ``maxima`` at midnight or on a Monday.
    """
    block = math.ceil(default) if block is None and default else plain(block)
    data, clock = record.data, record.clock
    if isinstance(block, int | np.integer) and not isinstance(block, bool | np.timedelta64):
        if block <= 0:
            raise ValueError(f"block must be longer than 0; got {block}")
        return TimeBlock(*[whole_number("block", block, most=MAX_STEPS)] * 2)
    if is_calendar_period(block) or (isinstance(block, str) and block in ("W", "D", "h")):
        if clock.dates is None:
            raise ValueError(
                f"block={block!r} needs dates, and the steps have none; give a number of steps, 1 "
                "if they are maxima already, or a coordinate that names their blocks, such as "
                '"year"'
            )
        return TimeBlock(clock.periods(str(block), "block")[0], str(block))
    if isinstance(block, str) and (block in data or block.partition(".")[0] in data.coords):
        try:
            return TimeBlock(pd.factorize(record.group_labels(block))[0], str(block))
        except ValueError as error:
            raise ValueError(str(error).replace("groupby=", "block=")) from None
    if (duration := as_duration(block)) is None:
        raise ValueError(
            'block must be a whole number of steps, a duration such as "30D", a calendar period '
            f'such as "YS" or "3MS", or the name of a coordinate, not {shown(block)}'
        )
    if duration <= pd.Timedelta(0):
        raise ValueError(f"block must be longer than 0; got {shown(block)}")
    clock.measure("block", duration)  # Report a mistake before the data are read.
    if maxima and clock.dates is not None and re.fullmatch(r"\d+[WDh]", str(block)):
        return TimeBlock(clock.periods(str(block), "block")[0], str(block))
    return TimeBlock(duration, str(duration))


def block_name(block: int | Duration) -> int | str:
    """Return a checked ``block`` argument as it was given, in a type that NetCDF can store."""
    block = plain(block)
    duration = None if isinstance(block, str) else as_duration(block)
    return str(duration or block) if isinstance(block, Duration) else int(block)


def _numbered(clock: Clock, block: int | pd.Timedelta) -> tuple[Integers, Doubles, float]:
    """Return the number of each step's block of this length, its time, and the length."""
    if isinstance(block, int):
        times, length = clock.ticks, float(block)
    else:
        assert clock.seconds is not None
        times, length = clock.seconds, block.total_seconds()
    return np.floor((times - times.min()) / length + 1e-9).astype(np.int64), times, length


def within_members(clock: Clock, index: Integers) -> Integers:
    """Number the blocks of time from 0, with separate numbers for each ensemble member."""
    return np.unique(clock.members * (index.max(initial=0) + 1) + index, return_inverse=True)[1]


def resampling_blocks(
    clock: Clock, block: int | pd.Timedelta | Integers, events: Integers
) -> Integers:
    """Return the block of time of each step, numbered from 0.

    A boundary that would separate events on consecutive steps moves to the end of their run,
    but by less than the length of a block.
    """
    if isinstance(block, np.ndarray):
        index, times = within_members(clock, block), clock.ticks
        length = float(np.median(np.bincount(index)))
    else:
        index, times, length = _numbered(clock, block)
        index = within_members(clock, index)
    order = events[np.lexsort((times[events], clock.members[events]))]
    if len(order):
        breaks = (np.diff(clock.ticks[order]) > 1) | (np.diff(clock.members[order]) != 0)
        starts = np.r_[True, breaks]
        first = order[np.flatnonzero(starts)[np.cumsum(starts) - 1]]
        index[order] = index[np.where(times[order] - times[first] < length, first, order)]
    return np.unique(index, return_inverse=True)[1]


def maxima_blocks(clock: Clock, block: int | pd.Timedelta | Integers) -> tuple[Integers, Integers]:
    """Return the steps sorted by block of time, and the position at which each block starts.

    ``block`` is the ``length`` from `read_block`. With a number of steps, each member's
    incomplete last block is left out.
    """
    steps = clock.order
    if isinstance(block, np.ndarray):
        index = block
    elif isinstance(block, int):
        members, index = clock.members[steps], np.empty_like(steps)
        index[steps] = (np.arange(len(steps)) - np.searchsorted(members, members)) // block
        steps = steps[index[steps] < np.bincount(members)[members] // block]
    else:
        index = _numbered(clock, block)[0]
    keys = within_members(clock, index)[steps]
    order = np.argsort(keys, kind="stable")
    return steps[order], np.flatnonzero(np.diff(keys[order], prepend=-1))


def years_of_peaks(clock: Clock, freq: str) -> str | None:
    """Return the years, such as "YS-OCT", of which the steps are the peaks, dated on their days.

    Return None for other steps, and if the calendar period ``freq`` keeps the peaks apart already.
    """
    n = len(clock.ticks)
    if clock.dates is None or clock.spans is not None or len(np.unique(clock.months % 12)) < 2:
        return None
    if n > (2 + np.ptp(clock.months) // 12) * len(np.unique(clock.members)):
        return None
    given = [freq] if is_calendar_period(freq) else []
    for years in [*given, "YS", "YS-OCT", *(f"YS-{month}" for month in MONTHS)]:
        if within_members(clock, clock.periods(years)[0]).max() == n - 1:
            return None if years == freq else years
    return None


def batches(clock: Clock) -> Integers:
    """Assign each step to one of about 30 batches, which are long enough to be independent.

    Unlike other blocks of time, a batch may hold several ensemble members.
    """
    n = len(clock.ticks)
    length, year = max(n / _N_BATCHES, 1), clock.steps_per_year
    if year and length > year / 2:  # Use whole years, since parts of years differ by season.
        length = year * round(length / year)
    return _runs(np.argsort(clock.order), length)


def trend_batches(clock: Clock) -> Integers:
    """Assign each step to one of at most 30 batches in a row, which ensemble members share.

    They are whole years if a year is known, so that seasons are not taken for a trend.
    """
    times, place = np.unique(clock.ticks, return_inverse=True)
    length = max(len(times) / _N_BATCHES, 1)
    if clock.steps_per_year:
        year = min(clock.steps_per_year, len(times))
        length = max(year * np.ceil(length / year - 0.01), 1)
    return _runs(place, length)


def _runs(place: Integers, length: float) -> Integers:
    """Divide the places 0, 1, ... into runs of this length. A short rest joins the last run."""
    last = max(round((place.max() + 1) / length) - 1, 0)
    return np.minimum(place // length, last).astype(np.int64)


def draw_copies(count: int, n_resamples: int, seed: int) -> NDArray[np.uint8]:
    """Return how often the bootstrap draws each block of time (row) in each resample (column)."""
    rng, copies = np.random.default_rng(seed), np.empty((count, n_resamples), np.uint8)
    for column in copies.T:
        column[:] = np.bincount(rng.integers(count, size=count), minlength=count)
    return copies


def draw_halves(used: Flags, n_splits: int, rng: np.random.Generator) -> NDArray[np.uint8]:
    """Return whether each block of time (row) is in each half. A split has two adjacent columns."""
    first = rng.permuted(np.tile(np.arange(used.sum()) % 2, (n_splits, 1)), axis=1)
    halves = np.zeros((len(used), 2 * n_splits), np.uint8)
    halves[used, ::2], halves[used, 1::2] = first.T, 1 - first.T
    return halves


def draw_steps(clock: Clock, present: Flags, seed: int) -> Integers:
    """Draw years with replacement, and return as many of their steps as are ``present``.

    A short record, or one without years, is drawn in `batches`.
    """
    steps, years = clock.order[present[clock.order]], clock.years(present, join_ends=True)
    index = None if years is None else within_members(clock, years)[steps]
    if index is None or len(np.unique(index)) < _MIN_YEARS:
        index = batches(clock)[steps]
    order = np.argsort(index, kind="stable")
    parts = np.split(steps[order], np.flatnonzero(np.diff(index[order])) + 1)
    drawn = np.random.default_rng(seed).integers(len(parts), size=4 * len(parts))
    return np.resize(np.concatenate([parts[i] for i in drawn]), len(steps))


def places_in_years(clock: Clock) -> tuple[Integers, tuple[int, int, int], int, int]:
    """Return each step's flat position in an array (member, year, time of year), and its shape.

    Also return the steps in a day, and the days by which a step can move without changing season.
    """
    if clock.spans and clock.dates is not None:
        at, per_year, day, max_shift = _spacing_of_episodes(clock)
    elif clock.dates is None or clock.seconds is None:
        at = clock.ticks.astype(np.int64)
        per_year = float(at.max() // _UNDATED_YEARS + 1)
        day, max_shift = 1, int(per_year // 2)
    else:
        at, per_year, day, max_shift = _spacing(
            clock.seconds, clock.ticks, year_length(clock.dates)
        )
    starts = day * np.rint(np.arange(at.max() / per_year + 2) * per_year / day).astype(np.int64)
    year = np.searchsorted(starts, at, side="right") - 1
    member, slot = np.unique(clock.members, return_inverse=True)[1], at - starts[year]
    shape = (int(member.max()) + 1, int(year.max()) + 1, int(np.diff(starts).max()))
    place = np.ravel_multi_index((member, year, slot), shape)
    return place, shape, day, max_shift


def _spacing(seconds: Doubles, ticks: Doubles, year: float) -> tuple[Integers, float, int, int]:
    """Return the times in steps, the steps per year and per day, and the largest shift in days.

    A step that is longer than a day is counted as one day.
    """
    step = np.ptp(seconds) / np.ptp(ticks) if np.ptp(ticks) else DAY
    at = np.rint((seconds - seconds.min()) / step).astype(np.int64)
    # A year has a whole number of monthly or longer steps.
    per_year = year / step if year / step > 13 else max(1, round(year / step))
    day = max(1, round(DAY / step))
    return at, per_year, day, int(_SEASON_DAYS * DAY / (day * step) + 0.01)


def _spacing_of_episodes(clock: Clock) -> tuple[Integers, float, int, int]:
    """As `_spacing`, but count the episodes anew in each year, so that they keep their season."""
    assert clock.spans is not None
    assert clock.seconds is not None
    year, elapsed = np.divmod(clock.seconds - clock.seconds.min(), year_length(clock.dates))
    table = pd.DataFrame({"tick": clock.ticks, "place": elapsed // clock.spans.mean_duration})
    first = table.groupby([clock.members, year]).transform("min")
    slot = (table["tick"] - first["tick"] + first["place"]).to_numpy()
    per_year = slot.max() + 1
    max_shift = round(_SEASON_DAYS * DAY / clock.spans.mean_duration)
    return (year * per_year + slot).astype(np.int64), per_year, 1, max_shift
