"""Complete ranks for an event set: missing values are filled, and ties are broken."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Floats
from xextremes._ranks.block import RankRule
from xextremes._ranks.kernels import MarginScale
from xextremes._ranks.shared import by_cell, doubled_ranks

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
    n, out, sums = middle.shape[1], np.empty_like(middle), np.zeros(middle.shape, np.uint32)
    for other in range(1, _TIE_BREAKERS + 1):
        sums += np.roll(middle, int(other * _GOLDEN % 1 * n), axis=1)
    bits = n.bit_length()
    keys = middle.astype(np.int64) << bits + 4 | sums
    if 3 * bits + 5 < 64:  # Sorting the steps as part of the keys is several times as fast.
        order = np.sort(keys << bits | np.arange(n)) & (2**bits - 1)
    else:
        order = np.argsort(keys, kind="stable")
    np.put_along_axis(out, order, np.arange(n, dtype=out.dtype), axis=1)
    return out
