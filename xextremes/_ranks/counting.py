"""Exact ranks, as the number of reference values that are at least as large as a value.

``x[steps]`` is ranked against ``reference[rows]``, a tile of cells at a time. Only the reference
values above a pivot are counted. This leaves out the ordinary values when only the largest matter,
and the many ties at the lowest value, such as zero rain, when all do. Values are multiplied by
``sign``, which is -1 for the lower tail.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xextremes._common.arrays import DEFAULT_FILL, Flags, Floats, Integers, is_valid
from xextremes._common.jit import U, array_at, inlined_kernel, kernel, prefetch, trailing_zeros
from xextremes._ranks.buckets import Counts, count_at_least

_BATCH = 64  # rows that are compared together, one for each bit of a word
_AHEAD = 16  # rows between a prefetch and its use
_GOLDEN = 0.6180339887498949


def any_layout(x: Floats) -> Floats:
    """Return a block as the kernels take it: a read-only, non-contiguous view of two copies.

    Numba then compiles one version for each dtype, instead of one for each combination of dtype,
    memory order and write flag. Kernels use ``block[0]``.
    """
    return np.broadcast_to(x, (2, *x.shape))


@inlined_kernel
def is_valid_value(value: float) -> bool:
    """Return whether a value is neither NaN nor NetCDF's default fill value."""
    return (value == value) & (value != DEFAULT_FILL)


class Largest:
    """The values above the pivots in one tile of cells, as (cell, value) arrays in time order.

    After `collect`, cell j has ``values[j, :sizes[j]]``, from ``rows[positions[j, :sizes[j]]]``.
    It has ``valid[j]`` valid values, of which ``at_least[j]`` are at least as large as its pivot.
    The next tile reuses the memory, since touching new memory costs as much as the work.
    """

    def __init__(self, x: Floats, rows: Integers, sign: float, width: int) -> None:
        self._block, self._rows, number = any_layout(x), rows, x.dtype.type
        self._constants = number(sign), number(DEFAULT_FILL), number(np.nan)
        # Rows whose length is an odd number of cache lines do not evict each other from the cache.
        shape = (min(width, x.shape[1]), (len(rows) // 16 + 1 | 1) * 16)
        memory = np.empty((2, *shape), x.dtype)  # One large array gets the system's large pages.
        self.values, self.positions = memory[0], memory[1].view(np.int32)
        self._batch = np.empty((_BATCH + 1, width), x.dtype)
        self._totals = np.empty((5, width), np.int32)
        self.sizes, self.at_least, self.valid = self._totals[:3]

    def collect(self, cells: slice, pivots: Floats) -> None:
        """Collect the valid values of ``sign * x[rows, cells]`` that are above the pivots."""
        block = self._block[:, :, cells]
        d = block.shape[2]
        self._batch[:], self._totals[:] = np.nan, 0
        self._batch[-1, :d] = pivots[cells]
        buffers = self._batch, self._totals, self.values, self.positions
        _collect(block, self._rows, *self._constants, *buffers)  # type: ignore[arg-type]
        self.sizes, self.at_least, self.valid = self._totals[:3, :d]


@kernel
def _collect(
    block: Floats,
    rows: Integers,
    sign: float,
    fill: float,
    nan: float,
    batch: Floats,
    totals: Counts,
    values: Floats,
    positions: Counts,
) -> None:
    """Compare the rows in batches. The loops over cells use vector instructions.

    Bit r of a cell's word is set if row r of the batch is above the pivot. Only those values are
    visited one at a time. The last row of ``batch`` holds the pivots. ``totals`` has the rows
    sizes, at_least and valid, and then the two halves of the word, each as wide as a float32.
    """
    n, d, width = len(rows), U(block.shape[2]), U(batch.shape[1])
    pivots, sizes, at_least, valid = batch[_BATCH], totals[0], totals[1], totals[2]
    _, along, across = block.strides
    origin = np.int64(block.ctypes.data)
    for start in range(0, n, _BATCH):
        for r in range(_BATCH):
            i = start + r
            if i >= n:
                for j in range(d):
                    batch[U(r), j] = nan
            elif across == block.itemsize:
                # The rows are far apart, so the processor does not prefetch them by itself.
                ahead = origin + rows[i + _AHEAD if i + _AHEAD < n else i] * along
                for offset in range(0, block.shape[2] * across + 63, 64):
                    prefetch(ahead + offset)
                row = array_at(origin + rows[i] * along, block.shape[2], block.dtype)
                for j in range(d):
                    batch[U(r), j] = sign * row[j] if row[j] != fill else nan
            else:
                for j in range(d):
                    value = block[0, U(rows[i]), j]
                    batch[U(r), j] = sign * value if value != fill else nan
        for r in range(0, _BATCH, 4):  # Taking four rows at a time saves most loads and stores.
            a, b, c, e, half = (
                batch[r],
                batch[r + 1],
                batch[r + 2],
                batch[r + 3],
                totals[3 + r // 32],
            )
            for j in range(width):
                p = pivots[j]
                valid[j] += (a[j] == a[j]) + (b[j] == b[j]) + (c[j] == c[j]) + (e[j] == e[j])
                at_least[j] += (a[j] >= p) + (b[j] >= p) + (c[j] >= p) + (e[j] >= p)
            for j in range(width):
                p = pivots[j]
                above = (a[j] > p) | (b[j] > p) << 1 | (c[j] > p) << 2 | (e[j] > p) << 3
                half[j] = np.uint32(half[j]) >> 4 | above << 28
        for j in range(d):
            word, size = U(np.uint32(totals[3, j])) | U(totals[4, j]) << U(32), U(sizes[j])
            while word:
                bit = trailing_zeros(word)
                values[j, size], positions[j, size] = batch[bit, j], U(start) + bit
                word &= word - U(1)
                size += U(1)
            sizes[j] = size


def sampled_pivots(x: Floats, rows: Integers, sign: float, share: float) -> Floats:
    """Return for each cell a value that about ``share`` of its valid values exceed."""
    size = min(len(rows), 16 + len(rows) // 32, 4096)
    # Golden-ratio sampling avoids aliasing with periodic data.
    sample = x[rows[(np.arange(size) * _GOLDEN % 1 * len(rows)).astype(np.int64)]]
    ordered = np.multiply(with_nan(sample).T, sign, order="C")
    ordered.sort()
    valid = (ordered == ordered).sum(axis=1)
    places = np.maximum(0, ((1 - share) * valid).astype(np.int64) - 1)
    return np.where(valid < 8, -np.inf, ordered[np.arange(len(ordered)), places])


def smallest(x: Floats, rows: Integers, sign: float) -> Floats:
    """Return for each cell a pivot that no valid value is below."""
    values = x if np.array_equal(rows, np.arange(len(x))) else x[rows]
    ends = values.min(axis=0) if sign > 0 else values.max(axis=0)
    if (incomplete := ~is_valid(ends)).any():
        ends[incomplete] = (np.fmin if sign > 0 else np.fmax).reduce(
            with_nan(values[:, incomplete])
        )
    return sign * ends


def with_nan(values: Floats) -> Floats:
    """Return a copy with an ordinary NaN for each missing value. R's NaN misleads `np.fmin`."""
    return np.where(is_valid(values), values, np.nan)


MISSING = -1  # the count of a missing value
_TILE_VALUES = 2**19  # A tile of about this many values stays in the processor's cache.
_LANES = 32  # Vector loops over cells are fastest on a multiple of this number.


@dataclass(frozen=True)
class Tile:
    """The ``counts`` of the values in ``largest``, for some ``cells``.

    A cell's reference has ``valid`` valid values, of which ``at_pivot`` are at least as large as
    the pivot. It ``varies`` if it has two distinct values. The next tile overwrites these arrays.
    """

    cells: slice
    largest: Largest
    counts: Counts
    at_pivot: Counts
    valid: Counts
    varies: Flags


def rank_largest(
    x: Floats,
    steps: Integers,
    reference: Floats | None,
    rows: Integers,
    sign: float,
    pivots: Floats,
) -> Iterator[Tile]:
    """Rank the values above the pivots. A ``reference`` of None stands for ``x``."""
    d, is_whole = x.shape[1], reference is None and np.array_equal(steps, rows)
    reference = x if reference is None else reference
    width = _LANES * min(
        1 + _TILE_VALUES // (_LANES * max(len(steps), len(rows), 1)), 8, 1 + (d - 1) // _LANES
    )
    largest = Largest(x, steps, sign, width)
    against = largest if is_whole else Largest(reference, rows, sign, width)
    counts = np.empty(largest.values.shape, np.int32)
    for start in range(0, d, width):
        largest.collect(cells := slice(start, start + width), pivots)
        if not is_whole:
            against.collect(cells, pivots)
        count_at_least(against.values, against.sizes, largest.values, largest.sizes, counts)
        varies = _varies(reference[:, cells], rows, against)
        yield Tile(cells, largest, counts[: len(varies)], against.at_least, against.valid, varies)


def rank_all(
    x: Floats, steps: Integers, reference: Floats | None, rows: Integers, sign: float
) -> Iterator[tuple[Tile, Counts]]:
    """Yield each tile with the counts of all of its ``x[steps]``, as (cell, step)."""
    if len(steps):
        pivots = smallest(x, steps, sign)
    else:  # Only the totals are needed, so take pivots that few values exceed.
        pivots = -smallest(x if reference is None else reference, rows[:32], -sign)
    for tile in rank_largest(x, steps, reference, rows, sign, pivots):
        counts = np.empty((len(tile.valid), len(steps)), np.int32)
        _place(tile.counts, tile.largest.positions, tile.largest.sizes, tile.at_pivot, counts)
        if (tile.largest.valid < len(steps)).any():
            counts[~is_valid(x[steps, tile.cells]).T] = MISSING
        yield tile, counts


def _varies(x: Floats, rows: Integers, largest: Largest) -> Flags:
    """Return which cells have two distinct values. Usually the pivot separates two of them."""
    above, equal = largest.sizes, largest.at_least - largest.sizes
    below = largest.valid - largest.at_least
    varies = np.maximum(np.maximum(above, equal), below) < largest.valid
    if len(undecided := np.flatnonzero(~varies & (equal < largest.valid))):
        values = with_nan(x[np.ix_(rows, undecided)])
        varies[undecided] = np.fmin.reduce(values) < np.fmax.reduce(values)
    return varies


@kernel
def _place(counts: Counts, positions: Counts, sizes: Counts, at_pivot: Counts, out: Counts) -> None:
    for j in range(len(out)):
        count = at_pivot[j]
        for e in range(U(out.shape[1])):
            out[j, e] = count
        for i in range(U(sizes[j])):
            out[j, U(positions[j, i])] = counts[j, i]
