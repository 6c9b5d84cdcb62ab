"""Halves of a record, and how alike their patterns are."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from xextremes._clustering.matching import best_pairs
from xextremes._runtime.arrays import Doubles, Flags, Integers


def draw_halves(used: Flags, n_splits: int, rng: np.random.Generator) -> NDArray[np.uint8]:
    """Whether each block (row) is in each half (column); the two of a split stand side by side."""
    first = rng.permuted(np.tile(np.arange(used.sum()) % 2, (n_splits, 1)), axis=1)
    halves = np.zeros((len(used), 2 * n_splits), np.uint8)
    halves[used, ::2], halves[used, 1::2] = first.T, 1 - first.T
    return halves


def agreement(left: Doubles, right: Doubles, weights: Doubles, shuffle: Integers) -> list[float]:
    """How two sets of prototypes (cluster, cell) correlate over the cells.

    Gives the mean and the least over matched pairs, the mean with the nearest other prototype of
    the same set, and the mean over matched pairs once the cells of one set are shuffled.
    """
    a, b, shuffled = (_centred(own, weights) for own in (left, right, right[:, shuffle]))
    matched = _matched(a @ b.T)
    likeness = (_nearest_other(a) + _nearest_other(b)) / 2
    return [matched.mean(), matched.min(), likeness, _matched(a @ shuffled.T).mean()]


def _centred(prototypes: Doubles, weights: Doubles) -> Doubles:
    """Rows whose inner products are weighted correlations; 0 for a pattern that is flat."""
    rows = (prototypes - np.average(prototypes, 1, weights, keepdims=True)) * np.sqrt(weights)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 1e-9, lengths, np.inf)


def _matched(correlations: Doubles) -> Doubles:
    return correlations[best_pairs(correlations)].clip(-1, 1)


def _nearest_other(rows: Doubles) -> float:
    if len(rows) == 1:
        return np.nan
    return float(np.where(np.eye(len(rows)), -1, rows @ rows.T).max(axis=1).mean())
