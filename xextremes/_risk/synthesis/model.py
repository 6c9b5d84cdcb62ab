"""One block's part of an event set: its table, its rarest synthetic steps, and their values.

A table is (row, cell). Each column holds a cell's ranks, its sorted values, and the parameters of
its tail. All are floats, which hold ranks exactly for up to 16 million steps. The ranks are a
permutation, so missing values are filled and ties are broken first.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags, Floats, Integers, as_slice
from xextremes._common.jit import kernel
from xextremes._common.threads import cached_property
from xextremes._ranks.block import RankRule, by_cell
from xextremes._ranks.kernels import MarginScale
from xextremes._ranks.shared import doubled_ranks
from xextremes._risk.synthesis import steps
from xextremes._risk.synthesis.steps import Mixture
from xextremes._risk.tails.distributions import slabs

Ranks = NDArray[np.uint32]

_GOLDEN = 0.6180339887498949
_TIE_BREAKERS = 8  # other steps whose ranks break a tie


class Donors:
    """Series (cell, step) of sampled cells, which are used to fill missing values in the others."""

    def __init__(self, series: Floats) -> None:
        self._scores, self._valid = _scores(series), ~np.isnan(series)
        self._lengths = np.maximum(np.linalg.norm(self._scores, axis=1), 1)
        self._orders = np.argsort(_ranks(series), axis=1)

    def complete_ranks(self, series: Floats) -> Ranks:
        """Return the ranks of some series, after filling their missing values."""
        filled, missing = series.astype(float), np.isnan(series)
        incomplete = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
        likeness = _scores(series[incomplete]) @ self._scores.T / self._lengths
        for j, similarity in zip(incomplete, likeness, strict=True):
            self._fill(filled[j], np.argsort(-similarity, kind="stable"))
        return _ranks(filled)

    def _fill(self, values: Doubles, donors: NDArray) -> None:
        """Fill each missing value from the step at which the best donor's value is most similar.

        Unlike a regression, this keeps the cell's distribution and its tail dependence.
        """
        valid = ~np.isnan(values)
        unfilled = np.flatnonzero(~valid)
        for donor in donors:
            if not (known := self._valid[donor, unfilled]).any():
                continue
            order = self._orders[donor]
            shared = np.flatnonzero((valid & self._valid[donor])[order])
            if len(shared):
                places = np.flatnonzero((np.isnan(values) & self._valid[donor])[order])
                nearest = np.searchsorted((shared[1:] + shared[:-1]) / 2, places)
                values[order[places]], unfilled = values[order[shared[nearest]]], unfilled[~known]
            if not len(unfilled):
                return
        values[unfilled] = values[valid][(unfilled * _GOLDEN % 1 * valid.sum()).astype(int)]


def _scores(series: Floats) -> Doubles:
    """Return centred ranks, 0 where missing. They are whole, so their sums are exact."""
    middle, valid = _mid_ranks(series), ~np.isnan(series)
    count = np.maximum(valid.sum(axis=1, keepdims=True), 1)
    return np.where(valid, np.rint(200 * (middle + 1) / (2 * count) - 100), 0)


def _ranks(series: Floats) -> Ranks:
    return _untied(_mid_ranks(series))


def _mid_ranks(series: Floats) -> Ranks:
    """Return twice the mid-ranks, counted from 0 at the largest value. Missing values come last."""
    missing, n = np.isnan(series), series.shape[1]
    if not len(series):
        return np.empty((0, n), np.uint32)
    valid = (n - missing.sum(axis=1, keepdims=True)).astype(np.uint32)
    rising = by_cell(doubled_ranks(series.T, ranking=RankRule(1.0, MarginScale())))
    falling = np.where(rising > 0, 2 * valid - rising, valid - 1)  # A constant cell has no ranks.
    return np.where(missing, valid + (n - 1), falling)


def _untied(middle: Ranks) -> Ranks:
    """Break ties by the cell's ranks at some distant steps.

    The ranks of dry days then vary in space as the weather does. Breaking ties by time would make
    all cells move together on such days, and random numbers would make them all independent.
    """
    n, out = middle.shape[1], np.empty_like(middle)
    bits, steps, ranks = n.bit_length(), np.arange(n), np.arange(n, dtype=out.dtype)
    shifts = [int(other * _GOLDEN % 1 * n) for other in range(1, _TIE_BREAKERS + 1)]
    for row, untied in zip(middle, out, strict=True):  # One row at a time stays in the cache.
        twice = np.concatenate([row, row])
        keys = row.astype(np.int64) << bits + 4 | sum(twice[n - i : 2 * n - i] for i in shifts)
        if 3 * bits + 5 < 64:  # Sorting the steps as part of the keys is several times as fast.
            untied[np.sort(keys << bits | steps) & (2**bits - 1)] = ranks
        else:
            untied[np.argsort(keys, kind="stable")] = ranks
    return out


# The last rows of a table. The last is the share of the steps at which a cell is normally read.
PARAMETERS = ("valid", "threshold", "rate", "scale", "shape", "share")
_TILE = 32  # cells whose steps are searched together, so that their noise stays in the cache
_SLAB = 2**15  # values made at a time
_KNOTS = 64
NEAR = 0.05  # This share of each cell's exceedances counts as near its threshold.


def tabulate(
    block: NDArray,
    filled: NDArray | None,
    parameters: Doubles,
    sign: float,
    present: Flags,
    donors: Donors,
) -> Floats:
    """Return the table of a (step, *cells) block, without the steps at which no cell has data.

    The ranks come from the ``filled`` block, if there is one.
    """
    n, start = int(present.sum()), 0
    parameters = parameters.reshape(len(PARAMETERS), -1)
    table = np.empty((2 * n + len(PARAMETERS), block[0].size), np.result_type("f4", block.dtype))
    table[2 * n :] = parameters
    table[2 * n] = np.minimum(parameters[0], n)  # Only a constant cell can have more values.
    complete = None if filled is None else slabs(filled, sign)
    for series in slabs(block, sign):
        ranked = series if complete is None else next(complete)
        cells = slice(start, start := start + len(series))
        table[:n, cells] = donors.complete_ranks(ranked if present.all() else ranked[:, present]).T
        table[n : 2 * n, cells] = np.sort(series, axis=1)[:, :n].T
    return table.reshape(-1, *block.shape[1:])


def _ranks_of(table: Floats) -> Ranks:
    ranks = table[: (len(table) - len(PARAMETERS)) // 2]
    return ranks.astype(np.int32, order="C").view(np.uint32)  # This conversion is the faster one.


def _distributions_of(table: Floats) -> tuple[Floats, Doubles]:
    """Return the sorted values (cell, step) and the parameters (cell, parameter)."""
    ordered = table[(len(table) - len(PARAMETERS)) // 2 : -len(PARAMETERS)]
    return ordered.copy().T.copy(), table[-len(PARAMETERS) :].T.astype(float, order="C")


def levels_of(table: Floats, p: Doubles) -> Floats:
    """Return the levels (p, cell) that a step exceeds with each of the probabilities p."""
    return _levels(*_distributions_of(table), np.tile(p[:, None], table.shape[1]))


@kernel
def _levels(ordered: Floats, parameters: Doubles, p: Doubles) -> Floats:
    """Convert p (step, cell) to levels, as `Distributions.levels` does."""
    out = np.empty(p.shape, ordered.dtype)
    for j in range(len(ordered)):
        values, last = ordered[j], max(int(parameters[j, 0]) - 1, 0)
        threshold, rate, scale = parameters[j, 1], parameters[j, 2], parameters[j, 3]
        shape, in_tail = parameters[j, 4], rate * parameters[j, 5]
        top = threshold if rate > 0 else np.inf
        for i in range(len(p)):
            if p[i, j] < in_tail:
                depth = np.log(in_tail / p[i, j])
                out[i, j] = threshold + scale * (
                    np.expm1(shape * depth) / shape if shape else depth
                )
            elif last or parameters[j, 0]:
                place = (1 - p[i, j] if p[i, j] < 1 else 0.0) * last
                below = int(place)
                low, high = np.float64(values[below]), np.float64(values[min(below + 1, last)])
                out[i, j] = min(low + (high - low) * (place - below), top)
            else:
                out[i, j] = np.nan
    return out


@dataclass(frozen=True)
class Model:
    """``length`` synthetic steps, of which those that exceed the level of ``period`` are events.

    Each cell's smallest probabilities p are moved to (rank - 1/2) / length, by interpolation
    between knots. The set's return levels then equal the fitted ones, without sampling error.
    """

    mixture: Mixture
    seed: np.uint64
    length: int
    period: float

    @cached_property
    def _n_exceedances(self) -> int:
        return math.ceil(self.length / self.period - 0.5)

    @cached_property
    def _knot_ranks(self) -> Integers:
        """The ranks of the knots: every rank at first, then fewer, up to the last exceedance."""
        return np.unique(np.rint(np.geomspace(1, self._n_exceedances, _KNOTS)).astype(int)) - 1

    def search(
        self, table: Floats, sign: float, varies: Flags, bars: Doubles
    ) -> tuple[Doubles, Flags, Flags]:
        """Return each cell's knots, and the steps at which any of these cells exceeds its level.

        The third array has the steps at which one exceeds it by more than a little. Where ``bars``
        are not NaN, they replace the levels if they are higher.
        """
        knots, n = np.zeros((len(self._knot_ranks), len(varies))), self._n_exceedances
        (events, clear), used = np.zeros((2, self.length), bool), np.flatnonzero(varies)
        for start in range(0, len(used), _TILE):
            cells = used[start : start + _TILE]
            part = table[:, as_slice(cells)]
            p, at = self._rarest(_ranks_of(part), int(1.2 * n) + 150)
            ordered, last = np.sort(p, axis=1), np.full(len(cells), n - 1)
            knots[:, cells] = ordered[:, self._knot_ranks].T
            if not np.isnan(bars[cells]).all():
                above = levels_of(part, (np.arange(n) + 0.5) / self.length) > bars[cells]
                # Between the knots, p is only close to its target, so take a few more.
                last = np.minimum((1.03 * above.sum(axis=0)).astype(int) + 2, last)
            events[at[p <= ordered[np.arange(len(cells)), last, None]]] = True
            clear[at[p <= ordered[:, [n - 1 - int(NEAR * n)]]]] = True
        return knots, events, clear

    def _rarest(self, ranks: NDArray, count: int) -> tuple[Doubles, Integers]:
        """Return about ``count`` of each cell's smallest p, padded with inf, and their steps."""
        needed = np.take(steps.noise_needed(count / self.length, len(ranks)), ranks)
        p = np.full((ranks.shape[1], min(2 * count, self.length)), np.inf)
        at, tables = np.zeros(p.shape, np.int64), steps.noise_tables(ranks, self.mixture)
        lowest = needed.min(axis=1)
        steps.rarest(ranks, tables, needed, lowest, self.mixture, self.seed, self.length, p, at)
        # The noise from a very short record has too light a tail, so it may give too few.
        enough = np.isfinite(p[:, self._n_exceedances - 1]).all()
        return (p, at) if enough else self._rarest(ranks, 2 * count)

    def probabilities(
        self, table: Floats, knots: Doubles, events: Integers
    ) -> Iterator[tuple[slice, slice, Doubles]]:
        """Yield slices of the events and of the cells, with their p as (event, cell)."""
        targets = np.r_[self._knot_ranks + 0.5, max(self._n_exceedances, self.length / self.period)]
        targets /= self.length
        for first in range(0, table.shape[1], _TILE):
            cells = slice(first, first + _TILE)
            ranks, cell_knots = _ranks_of(table[:, cells]), knots[:, cells].copy()
            tables, height = steps.noise_tables(ranks, self.mixture), _SLAB // ranks.shape[1]
            for start in range(0, len(events), height):
                rows = slice(start, start + height)
                drawn = self.mixture, self.seed, events[rows].copy()
                yield rows, cells, steps.simulate(ranks, tables, *drawn, cell_knots, targets)

    def values(self, sign: float, table: Floats, knots: Doubles, events: Integers) -> Floats:
        """Return the events in the data's units, as (event, *cells)."""
        shape = table.shape[1:]
        table, knots = table.reshape(len(table), -1), knots.reshape(len(knots), -1)
        out = np.empty((len(events), table.shape[1]), table.dtype)
        for rows, cells, p in self.probabilities(table, knots, events):
            if not rows.start:
                distributions = _distributions_of(table[:, cells])
            out[rows, cells] = _levels(*distributions, p)
        return (out if sign > 0 else np.negative(out, out=out)).reshape(-1, *shape)
