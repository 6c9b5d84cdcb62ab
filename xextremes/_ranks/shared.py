"""Rank all values of a block. Tied values get their mean rank (mid-rank) or their highest rank.

Ranks increase from 1, and are doubled so that mid-ranks are integers. A 0 marks a missing value or
a masked cell. Blocks have the shape (step, *cells), and each cell is contiguous in memory.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Integers
from xextremes._common.jit import U, kernel
from xextremes._ranks import counting
from xextremes._ranks.block import RankRule, as_floats, flat_weights, members
from xextremes._ranks.counting import Counts

Ranks = NDArray[np.unsignedinteger]


def rank_type(n: int) -> type[np.unsignedinteger]:
    """Return the smallest integer type that holds the doubled ranks of n steps."""
    return np.uint16 if 2 * n < 2**16 else np.uint32


def doubled_ranks(
    block: NDArray, weights: Doubles | None = None, *, ranking: RankRule, highest: bool = False
) -> Ranks:
    """Return twice the rank of each value within its cell and group."""
    x = as_floats(block, None)[0]
    n, d = x.shape
    ranks, valid, varies = np.empty((d, n), rank_type(n)), np.zeros(d, np.int64), np.zeros(d, bool)
    for rows in members(ranking.groups, n):
        ties = np.empty(len(rows) + 1, np.int32)
        for tile, counts in counting.rank_all(x, rows, None, rows, ranking.sign):
            _from_counts(counts, tile.valid, rows, highest, ties, ranks[tile.cells])
            valid[tile.cells] += tile.valid
            varies[tile.cells] |= tile.varies
    ranks[~varies | (flat_weights(weights, block) == 0) | (valid / n < ranking.min_coverage)] = 0
    return ranks.T.reshape(block.shape)


@kernel
def count_valid(ranks: Ranks) -> Integers:
    """Count the valid steps of each cell. NumPy is slow at counting along an axis."""
    counts = np.empty(len(ranks), np.int64)
    for j in range(len(ranks)):
        count = 0
        for i in range(U(ranks.shape[1])):
            count += ranks[j, i] != 0
        counts[j] = count
    return counts


def quantiles(
    ranks: Ranks,
    groups: Integers | None,
    law: Callable[[Doubles], Doubles],
    missing: float = np.nan,
    steps: Integers | None = None,
) -> Doubles:
    """Return ``law(rank / (n + 1))`` for (cell, step) ranks, at the selected steps or at all.

    n is the cell's number of valid steps in the group. Most cells have the same n, so ``law`` is
    evaluated once for each rank instead of once for each value. Missing values become ``missing``.
    """
    n = ranks.shape[1]
    parts = [ranks] if groups is None else [ranks.take(rows, 1) for rows in members(groups, n)]
    valid = np.column_stack([count_valid(part) for part in parts])
    counts, which = np.unique(valid, return_inverse=True)
    tables = [
        np.r_[missing, law(np.arange(1, 2 * count + 1) / (2 * count + 2))] for count in counts
    ]
    starts = np.cumsum([0, *map(len, tables)])[which.reshape(valid.shape)]
    steps = np.arange(n) if steps is None else steps
    codes = np.zeros_like(steps) if groups is None else groups[steps]
    values = np.empty((len(ranks), len(steps)))
    _look_up(ranks, steps, codes, np.concatenate(tables), starts, values)
    return values


@kernel
def _from_counts(
    counts: Counts, valid: Counts, rows: Integers, highest: bool, ties: Counts, ranks: Ranks
) -> None:
    """Convert counts to doubled ranks. Values are tied exactly if their counts are equal."""
    for j in range(len(counts)):
        for count in range(U(len(ties))):
            ties[count] = 0
        for i in range(U(len(rows))):
            ties[U(max(0, counts[j, i]))] += 1
        for i in range(U(len(rows))):
            count = max(0, counts[j, i])
            below, tied = valid[j] - count, ties[U(count)]
            ranks[j, U(rows[i])] = (2 * below + tied + (tied if highest else 1)) * (count > 0)


@kernel
def _look_up(
    ranks: Ranks, steps: Integers, groups: Integers, table: Doubles, starts: Integers, out: Doubles
) -> None:
    for j in range(len(ranks)):
        for e in range(U(len(steps))):
            out[j, e] = table[U(starts[j, U(groups[e])]) + ranks[j, U(steps[e])]]
