"""Convert counts to Y, and add up the contributions of cells to the radii.

``counts`` and ``valid`` are as in `counting`. ``new`` marks the steps that are not in the
reference, whose own values are added to their counts. ``memo`` is the table of `tabulate_y`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.jit import U, inlined_kernel, inner_kernel, kernel
from xextremes._ranks.counting import Counts

Stored = NDArray[np.uint16]  # the counts of all steps, with 0 where missing or masked

_PARETO, _FRECHET, _NONE = range(3)
_ZERO = np.int64(0)
_LAWS = {"pareto": _PARETO, "frechet": _FRECHET, "none": _NONE}


class MarginScale(NamedTuple):
    """The scale of Y, in a form that kernels accept. Create it with `named`."""

    law: int = _PARETO
    power: float = 1.0

    @classmethod
    def named(cls, margins: str, tail_index: float = 1.0) -> MarginScale:
        """Create the scale from the options ``margins`` and ``tail_index``."""
        return cls(_LAWS[margins], 1 / tail_index)

    @property
    def ranks(self) -> bool:
        """Whether values are ranked. If not, they are used unchanged."""
        return self.law != _NONE


@kernel
def y_of(margin: MarginScale, count: float, valid: float) -> float:
    """Return Y if ``count`` of ``valid`` values are at least as large. Counts may be fractional."""
    return _raised(_unit_y(margin, count, valid), margin.power)


@inlined_kernel
def _unit_y(margin: MarginScale, count: float, valid: float) -> float:
    return valid / count if margin.law == _PARETO else -1.0 / np.log1p(-count / (valid + 1.0))


@inlined_kernel
def _raised(y: float, power: float) -> float:
    return y if power == 1 else np.sqrt(y) if power == 0.5 else y**power


def new_memo(n: int) -> Doubles:
    """Return an empty table for `tabulate_y`, for a reference of up to n values."""
    return np.zeros((n + 2, 3))


@kernel
def tabulate_y(margin: MarginScale, count: int, valid: int, memo: Doubles) -> None:
    """Set ``memo[count]`` to ``valid``, Y, and Y at a tail index of 1.

    Most cells have the same number of valid values. With this table, a kernel computes one
    logarithm or power for each count instead of one for each value.
    """
    y = _unit_y(margin, count, valid)
    memo[count, 0], memo[count, 1], memo[count, 2] = valid, _raised(y, margin.power), y


@kernel
def add_largest(
    counts: Counts,
    positions: Counts,
    sizes: Counts,
    valid: Counts,
    new: Flags,
    weights: Doubles,
    bounds: Doubles,
    margin: MarginScale,
    norm: float,
    memo: Doubles,
    sums: Doubles,
) -> None:
    """Add to ``sums`` (step, 4) what the values above the pivots contribute to radius ** norm.

    Its columns take Y, Y at a tail index of 1, and the two ``bounds`` of the cell that the exact
    value replaces. Cells with weight 0 are skipped.
    """
    for j in range(len(counts)):
        weight, n_valid, low, high = weights[j], np.int64(valid[j]), bounds[0, j], bounds[1, j]
        for i in range(U(sizes[j] if weight else 0)):
            step = U(positions[j, i])
            count, size = counts[j, i] + new[step], n_valid + new[step]
            count += count == 0
            if memo[U(count), 0] != size:
                tabulate_y(margin, count, size, memo)
            sums[step, 0] = _accumulate(sums[step, 0], memo[U(count), 1], weight, norm)
            sums[step, 1] = _accumulate(sums[step, 1], memo[U(count), 2], weight, norm)
            sums[step, 2] += low
            sums[step, 3] += high


@inner_kernel
def _accumulate(total: float, y: float, weight: float, norm: float) -> float:
    if norm == np.inf:
        return y if y > total else total
    return total + weight * (y * y if norm == 2 else y)


@kernel
def bound_others(at_pivot: Counts, valid: Counts, margin: MarginScale, out: Doubles) -> None:
    """Set ``out`` (2, cell) to the lowest and highest Y of a value that is not above the pivot."""
    for j in range(len(valid)):
        # As int64, like other calls, so that `y_of` is compiled only once.
        n, count = valid[j] + _ZERO, at_pivot[j] + _ZERO
        out[0, j] = y_of(margin, n + 1, n + 1) if n else 0.0
        out[1, j] = y_of(margin, count, n) if n else 0.0


@kernel
def write_y(
    counts: Counts,
    valid: Counts,
    new: Flags,
    margin: MarginScale,
    missing: float,
    memo: Doubles,
    places: Integers,
    first: int,
    out: Doubles,
) -> None:
    """Write Y of ``counts[j, e]`` to ``out[places[e], first + j]``."""
    for e in range(U(len(places))):
        row, itself = U(places[e]), np.int64(new[e])
        for j in range(U(len(counts))):
            y = missing
            if counts[j, e] >= 0 and valid[j] > 0:
                count, size = counts[j, e] + itself, valid[j] + itself
                count += count == 0
                if memo[U(count), 0] != size:
                    tabulate_y(margin, count, size, memo)
                y = memo[U(count), 1]
            out[row, U(first) + j] = y


def tables(stored: Stored, margin: MarginScale, missing: float) -> tuple[Doubles, Integers]:
    """Return Y by count for each number of valid values, and where each cell's table starts.

    ``stored`` is (cell, step). A cell's largest count is its number of valid values.
    """
    sizes, which = np.unique(stored.max(axis=1).astype(np.int64), return_inverse=True)
    starts = np.r_[0, np.cumsum(sizes + 1)]
    table = np.empty(starts[-1])
    _fill_tables(sizes, margin, float(missing), table)
    return table, starts[which]


@kernel
def _fill_tables(sizes: Integers, margin: MarginScale, missing: float, out: Doubles) -> None:
    at = 0
    for size in sizes:
        out[at] = missing if size else np.nan
        for count in range(1, size + 1):
            out[at + count] = y_of(margin, count, size)
        at += size + 1


@kernel
def look_up(
    stored: Stored, steps: Integers, table: Doubles, starts: Integers, out: Doubles
) -> None:
    """Set ``out`` (step, cell) from `tables`. Eight cells at a time fill a line of the cache."""
    for first in range(0, len(stored), 8):
        for e in range(U(len(steps))):
            for j in range(U(first), U(min(first + 8, len(stored)))):
                out[e, j] = table[U(starts[j]) + stored[j, U(steps[e])]]


@kernel
def add_stored(
    stored: Stored, pairs: Doubles, starts: Integers, weights: Doubles, is_max: bool, sums: Doubles
) -> None:
    """Add each cell's weighted ``pairs`` by count to ``sums`` (step, 2), or keep the largest."""
    for j in range(len(stored)):
        counts, start, weight = stored[j], U(starts[j]), weights[j]
        for i in range(U(len(counts) if weight else 0)):
            a, b = pairs[start + counts[i], 0], pairs[start + counts[i], 1]
            if is_max:
                sums[i, 0], sums[i, 1] = max(sums[i, 0], a), max(sums[i, 1], b)
            else:
                sums[i, 0], sums[i, 1] = sums[i, 0] + weight * a, sums[i, 1] + weight * b
