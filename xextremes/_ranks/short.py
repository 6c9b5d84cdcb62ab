"""Ranks within short groups, such as the days of the year.

In a short group, comparing all pairs of time steps with vector instructions is several times as
fast as sorting each cell.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags, Floats, Integers
from xextremes._common.jit import kernel, summing_kernel
from xextremes._ranks.counting import is_valid_value
from xextremes._ranks.kernels import MarginScale, y_of

MAX_GROUP_SIZE = 400  # For groups with more steps, sorting is faster.

Shorts = NDArray[np.uint16]


@dataclass(frozen=True)
class PairCounts:
    """The result of the pairwise comparisons.

    ``at_least`` (step, cell) is the number of reference values that are at least as large, or 0
    for a missing value. ``valid`` (group, cell) is the number of valid reference values.
    ``groups`` and ``new`` have an entry for each step, and ``varies`` has one for each cell.
    """

    at_least: Shorts
    valid: Shorts
    groups: Integers
    new: Flags
    varies: Flags

    def y(self, margin: MarginScale, missing: float) -> Doubles:
        """Return Y as (step, cell), with ``missing`` for missing values."""
        table = _table(margin, int(self.valid.max()) + 1)
        table[:, 0] = missing
        return table[self.valid[self.groups] + self.new[:, None], self.at_least]

    def power(self, margin: MarginScale, norm: float, weights: Doubles) -> Doubles:
        """Return radius ** norm as (step, 2): for this margin, and for a tail index of 1."""

        def sums(margin: MarginScale) -> Doubles:
            table = _table(margin, int(self.valid.max()) + 1) ** (2 if norm == 2 else 1)
            return _sums(table, self.at_least, self.valid, self.groups, self.new, weights, norm)

        power = sums(margin)
        return np.column_stack(
            [power, power if margin.power == 1 else sums(MarginScale(margin.law))]
        )

    def ranked(self) -> Integers:
        """Return the number of ranked values in each cell."""
        return np.asarray((self.at_least > 0).sum(axis=0, dtype=np.int32), np.int64)


def by_group(groups: Integers, count: int = 0) -> tuple[Integers, Integers]:
    """Return the positions sorted by group, and the boundaries of ``count`` groups or more."""
    edges = np.r_[0, np.bincount(groups, minlength=count).cumsum()]
    return np.argsort(groups, kind="stable"), edges


def count(
    x: Floats,
    steps: Integers,
    groups: Integers,
    new: Flags,
    reference: Floats,
    reference_groups: Integers,
    sign: float,
) -> PairCounts:
    """For each of ``x[steps]``, count the reference values in its group that are >= it."""
    rows, edges = by_group(reference_groups)
    groups, new, d = groups[steps], new[steps], x.shape[1]
    places, place_edges = by_group(groups, len(edges) - 1)
    at_least, valid = np.empty((len(steps), d), np.uint16), np.zeros((len(edges) - 1, d), np.uint16)
    varies = np.zeros(d, bool)
    grouped_reference = np.ascontiguousarray(reference[rows])
    _orient(grouped_reference.reshape(-1), sign)
    if x is reference and len(steps) == len(x):
        values = grouped_reference
    else:
        values = np.ascontiguousarray(x[steps[places]])
        _orient(values.reshape(-1), sign)
    _count(values, places, place_edges, new, grouped_reference, edges, at_least, valid, varies)
    return PairCounts(at_least, valid, groups, new, varies)


@kernel
def _orient(values: Floats, sign: float) -> None:
    for i in range(values.size):
        values[i] = sign * values[i] if is_valid_value(values[i]) else np.nan


@kernel
def _count(
    values: Floats,
    places: Integers,
    place_edges: Integers,
    new: Flags,
    grouped_reference: Floats,
    edges: Integers,
    at_least: Shorts,
    valid: Shorts,
    varies: Flags,
) -> None:
    """Count in arrays that are sorted by group. Row e of ``values`` gives row ``places[e]``."""
    d = values.shape[1]
    total, low, high = np.empty(d, np.int32), np.empty(d, values.dtype), np.empty(d, values.dtype)
    for group in range(edges.size - 1):
        first, end, size = edges[group], edges[group + 1], valid[group]
        for j in range(d):
            low[j], high[j] = np.inf, -np.inf
        for i in range(first, end):
            row = grouped_reference[i]
            for j in range(d):
                size[j] += row[j] == row[j]
                low[j] = row[j] if row[j] < low[j] else low[j]
                high[j] = row[j] if row[j] > high[j] else high[j]
        for j in range(d):
            varies[j] |= low[j] < high[j]
        for e in range(place_edges[group], place_edges[group + 1]):
            step_values, out, itself = values[e], at_least[places[e]], new[places[e]]
            for j in range(d):
                total[j] = itself
            _add_at_least(total, step_values, grouped_reference, first, end)
            for j in range(d):
                out[j] = max(1, total[j]) * ((step_values[j] == step_values[j]) & (size[j] > 0))


@kernel
def _add_at_least(
    total: NDArray[np.int32], step_values: Floats, grouped_reference: Floats, first: int, end: int
) -> None:
    whole = end - (end - first) % 4  # Taking four rows at a time saves most loads and stores.
    for i in range(first, whole, 4):
        a, b, c, d = (
            grouped_reference[i],
            grouped_reference[i + 1],
            grouped_reference[i + 2],
            grouped_reference[i + 3],
        )
        for j in range(step_values.size):
            value = step_values[j]
            total[j] += (a[j] >= value) + (b[j] >= value) + (c[j] >= value) + (d[j] >= value)
    for i in range(whole, end):
        a = grouped_reference[i]
        for j in range(step_values.size):
            total[j] += a[j] >= step_values[j]


@kernel
def _table(margin: MarginScale, longest: int) -> Doubles:
    """Tabulate Y by the number of valid values and the count. A count of 0 gives 0."""
    table = np.zeros((longest + 1, longest + 1))
    for valid in range(longest + 1):
        for c in range(1, valid + 1):
            table[valid, c] = y_of(margin, c, valid)
    return table


@summing_kernel
def _sums(
    table: Doubles,
    at_least: Shorts,
    valid: Shorts,
    groups: Integers,
    new: Flags,
    weights: Doubles,
    norm: float,
) -> Doubles:
    sums = np.zeros(len(at_least))
    for e in range(len(at_least)):
        counts, size, shifted, total = at_least[e], valid[groups[e]], table[int(new[e]) :], 0.0
        if norm == np.inf:
            for j in range(counts.size):
                total = max(total, shifted[size[j], counts[j]] * (weights[j] > 0))
        else:
            for j in range(counts.size):
                total += weights[j] * shifted[size[j], counts[j]]
        sums[e] = total
    return sums
