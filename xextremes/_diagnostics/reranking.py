"""Y in bootstrap resamples, halves and shifted copies, computed without sorting the data again.

For resamples and halves, a block holds each value's count c: the number of values in its cell and
group that are at least as large, or 0 if it is missing. In a resample, the count is the total
number of copies of the c largest steps. The copies of one step would have been distinct values in
a new sample, so they get their mean rank. With ``margins="none"``, a block holds Y itself.

For shifted copies, a block holds Y, which rotates among each cell's valid steps by a random amount.
``groups`` list the steps that shift together, in time order. A shift is a hash of the cell's key,
the resample and the group, so it does not depend on the chunking.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Integers, splitmix64
from xextremes._common.jit import kernel
from xextremes._ranks.block import RadiusSums, flat_weights, radius_sums
from xextremes._ranks.kernels import MarginScale, y_of

U = np.uint64
RankCounts = NDArray[np.int32]
Indices = NDArray[np.uint32]
Keys = NDArray[np.uint64]


class Group(NamedTuple):
    """Steps that are ranked together, and how many copies of them each resample (row) has.

    Resample r needs Y at ``rows[wanted[starts[r] : starts[r + 1]]]``.
    """

    rows: Integers
    copies: NDArray[np.uint8]
    starts: Integers
    wanted: Indices


@dataclass(frozen=True)
class Batch:
    """The copies of each step in some resamples (rows), and the steps at which each needs Y."""

    copies: NDArray[np.uint8]
    steps: Sequence[Integers]
    groups: Sequence[Integers]
    margin: MarginScale

    @property
    def sizes(self) -> list[int]:
        """The number of steps at which each resample needs Y."""
        return list(map(len, self.steps))

    def by_group(self) -> Iterator[tuple[Group, Integers]]:
        """Yield each group, and the positions of its wanted steps among those of all resamples."""
        for rows in self.groups:
            owner, wanted = places_in(self.steps, rows, self.copies.shape[1])
            places = np.flatnonzero(wanted >= 0)
            starts = np.searchsorted(owner[places], np.arange(len(self.steps) + 1))
            copies = np.ascontiguousarray(self.copies[:, rows])
            yield Group(rows, copies, starts, wanted[places].astype(np.uint32)), places


def as_counts(block: Doubles, groups: Sequence[Integers]) -> RankCounts:
    """Recover the counts c from the Pareto margin Y = n / c."""
    y = column_major(block)
    counts = np.zeros_like(y, np.int32)
    for rows in groups:
        _fill_counts(y, rows, counts)
    return counts.reshape(block.shape)


def standardize(block: NDArray, batch: Batch) -> Doubles:
    """Return Y (step, *cells), stacked over the resamples, with 0 where missing or masked."""
    if not batch.margin.ranks:
        return np.nan_to_num(block[np.concatenate(batch.steps)])
    counts = column_major(block)
    y = np.zeros((counts.shape[1], sum(batch.sizes)))
    for group, places in batch.by_group():
        _fill_y(counts, group, batch.margin, places, y)
    return y.T.reshape(-1, *block.shape[1:])


def radii(block: NDArray, weights: Doubles | None, *, batch: Batch, norm: float) -> RadiusSums:
    """Return the block's contribution to the radii, concatenated over the resamples."""
    if batch.margin.ranks:
        counts, w = column_major(block), flat_weights(weights, block)
        power = np.zeros(sum(batch.sizes))
        for group, places in batch.by_group():
            power[places] = _radius_powers(counts, group, batch.margin, w, float(norm))
    else:
        power = radius_sums(block, weights, norm=norm).power[np.concatenate(batch.steps)]
    return RadiusSums(norm, power, 0.0, np.zeros(0, bool), 0, 0.0, 0)


@kernel
def _fill_counts(y: Doubles, rows: Integers, counts: RankCounts) -> None:
    for cell in range(y.shape[1]):
        valid = 0
        for row in rows:
            valid += not np.isnan(y[U(row), cell])
        for row in rows:
            if not np.isnan(y[U(row), cell]):
                counts[U(row), cell] = np.rint(valid / y[U(row), cell])


@kernel
def _order(
    counts: RankCounts, rows: Integers, cell: int, count: Indices, order: Indices
) -> Indices:
    """Sort a cell's valid positions in ``rows`` by decreasing value, and fill in ``count``."""
    tied, valid = np.zeros(rows.size + 1, np.uint32), U(0)
    for i in range(U(rows.size)):
        count[i] = c = counts[U(rows[i]), cell]
        if c:
            tied[U(c)] += 1
            order[U(c) - U(tied[U(c)])] = i
            valid += U(1)
    return order[:valid]


@kernel
def _resampled_y(
    count: Indices,
    order: Indices,
    group: Group,
    r: int,
    margin: MarginScale,
    top: Indices,
    y: Doubles,
) -> Doubles:
    """Return one cell's Y at the wanted steps of resample r. ``top`` and ``y`` are work space."""
    copies, wanted, size = group.copies[r], group.wanted[group.starts[r] : group.starts[r + 1]], 0
    for c in range(U(order.size)):
        size += copies[order[c]]
        top[c + U(1)] = size
    for e in range(U(wanted.size)):
        c = count[wanted[e]]
        y[e] = top[c] - 0.5 * (copies[wanted[e]] - 1.0) if c else np.inf
    for e in range(U(wanted.size)):
        y[e] = y_of(margin, y[e], size) if y[e] < np.inf else 0.0
    return y[: wanted.size]


@kernel
def _fill_y(
    counts: RankCounts, group: Group, margin: MarginScale, places: Integers, out: Doubles
) -> None:
    spare, y = np.empty((3, group.rows.size + 1), np.uint32), np.empty(group.rows.size)
    for cell in range(counts.shape[1]):
        order = _order(counts, group.rows, cell, spare[0], spare[1])
        for r in range(len(group.copies)):
            values = _resampled_y(spare[0], order, group, r, margin, spare[2], y)
            at = places[group.starts[r] :]
            for e in range(U(values.size)):
                out[cell, U(at[e])] = values[e]


@kernel
def _radius_powers(
    counts: RankCounts, group: Group, margin: MarginScale, weights: Doubles, norm: float
) -> Doubles:
    spare, y = np.empty((3, group.rows.size + 1), np.uint32), np.empty(group.rows.size)
    power = np.zeros(group.wanted.size)
    for cell in range(counts.shape[1]):
        order, weight = _order(counts, group.rows, cell, spare[0], spare[1]), weights[cell]
        for r in range(len(group.copies)):
            values = _resampled_y(spare[0], order, group, r, margin, spare[2], y)
            total = power[group.starts[r] :]
            for e in range(U(values.size)):
                if norm == np.inf:
                    total[e] = max(total[e], values[e])
                else:
                    total[e] += weight * (values[e] * values[e] if norm == 2 else values[e])
    return power


def draw_shifts(keys: Keys, resamples: range, group: int) -> Doubles:
    """Return the shifts (resample, cell), as shares of the valid steps."""
    counters = np.array(resamples, U)[:, None] << U(32) | U(group)
    return (splitmix64(keys.ravel(), counters) >> U(11)) * 2.0**-53


def shifted_radii(
    block: Doubles,
    weights: Doubles | None,
    keys: Keys,
    groups: Sequence[Integers],
    *,
    resamples: range,
    norm: float,
) -> RadiusSums:
    """Return the block's contribution to the radii (resample, step)."""
    y, w = column_major(block), flat_weights(weights, block)
    power = np.zeros((len(resamples), len(y)))
    for group, rows in enumerate(groups):
        part = np.zeros((len(resamples), len(rows)))
        _add_shifted(y, rows, w, draw_shifts(keys, resamples, group), norm, part)
        power[:, rows] = part
    return RadiusSums(norm, power, 0.0, np.zeros(0, bool), 0, 0.0, 0)


def shifted_events(
    block: Doubles,
    weights: Doubles | None,
    keys: Keys,
    groups: Sequence[Integers],
    *,
    resamples: range,
    steps: Sequence[Integers],
) -> list[Doubles]:
    """Return each resample's Y at its steps, times the square roots of the weights."""
    y, sizes = column_major(block), list(map(len, steps))
    shifted = np.zeros((y.shape[1], sum(sizes)))
    for group, rows in enumerate(groups):
        shift = draw_shifts(keys, resamples, group)
        _take_shifted(y, rows, shift, *places_in(steps, rows, len(y)), shifted)
    shifted *= np.sqrt(flat_weights(weights, block))[:, None]
    return np.split(shifted.T, np.cumsum(sizes)[:-1])


def places_in(steps: Sequence[Integers], rows: Integers, n: int) -> tuple[Integers, Integers]:
    """Return the resample of each concatenated step, and its position in ``rows`` or -1."""
    place = np.full(n, -1)
    place[rows] = np.arange(len(rows))
    owner = np.repeat(np.arange(len(steps)), list(map(len, steps)))
    return owner, place[np.concatenate(steps)]


def column_major(block: NDArray) -> NDArray:
    """Return the block as (step, cell), with each cell contiguous in memory."""
    return np.require(block.reshape(len(block), -1), None, ["F", "W"])


@kernel
def _valid(y: Doubles, rows: Integers, cell: int, values: Doubles, places: Integers) -> int:
    """Collect a cell's valid values and their positions in the group, and return their number."""
    count = 0
    for i in range(rows.size):
        values[count], places[count] = y[rows[i], cell], i
        count += not np.isnan(values[count])
    return count


@kernel
def _add_shifted(
    y: Doubles, rows: Integers, weights: Doubles, shift: Doubles, norm: float, power: Doubles
) -> None:
    values, places = np.empty(2 * rows.size), np.empty(rows.size, np.int64)
    for cell in range(y.shape[1]):
        count = _valid(y, rows, cell, values, places)
        for i in range(count):  # Store the values twice, so that any shift is one slice.
            if norm != np.inf:
                values[i] *= weights[cell] * (values[i] if norm == 2 else 1.0)
            values[count + i] = values[i]
        for resample in range(len(shift)):
            shifted, total = values[int(shift[resample, cell] * count) :], power[resample]
            if norm == np.inf:
                for i in range(count):
                    total[places[i]] = max(total[places[i]], shifted[i])
            elif count < rows.size:
                for i in range(count):
                    total[places[i]] += shifted[i]
            else:
                for i in range(count):
                    total[i] += shifted[i]


@kernel
def _take_shifted(
    y: Doubles, rows: Integers, shift: Doubles, owner: Integers, wanted: Integers, out: Doubles
) -> None:
    """Set ``out[cell, e]`` to the value of resample ``owner[e]`` at the position ``wanted[e]``."""
    values, places = np.empty(rows.size), np.empty(rows.size, np.int64)
    for cell in range(y.shape[1]):
        count = _valid(y, rows, cell, values, places)
        for e in range(wanted.size):
            i = wanted[e] if count == rows.size else np.searchsorted(places[:count], wanted[e])
            if 0 <= i < count and places[i] == wanted[e]:
                out[cell, e] = values[(i + int(shift[owner[e], cell] * count)) % count]
