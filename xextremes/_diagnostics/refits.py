"""Compare the clusters of a bootstrap resample or of a half with those of another fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xextremes._clustering.relabel import best_pairs
from xextremes._clustering.search.search import Solution
from xextremes._common.arrays import Doubles, Integers, divide
from xextremes._events.geometry import Geometry, nearest


def agreement(left: Doubles, right: Doubles, weights: Doubles, shuffle: Integers) -> list[float]:
    """Measure how two sets of prototypes (cluster, cell) correlate over the cells.

    Returns the mean and the minimum over matched pairs, the mean with the nearest other prototype
    of the same set, and the mean over matched pairs after the cells of one set are shuffled.
    """
    a, b, shuffled = (_centred(rows, weights) for rows in (left, right, right[:, shuffle]))
    matched = _matched(a @ b.T)
    likeness = (_nearest_other(a) + _nearest_other(b)) / 2
    return [matched.mean(), matched.min(), likeness, _matched(a @ shuffled.T).mean()]


def agreement_by_cluster(left: Doubles, right: Doubles, weights: Doubles, fit: Doubles) -> Doubles:
    """Return the correlation of each matched pair, in the order of the prototypes of a fit."""
    a, b, whole = (_centred(rows, weights) for rows in (left, right, fit))
    b = b[best_pairs(a @ b.T)[1]]
    return (a * b).sum(axis=1).clip(-1, 1)[best_pairs(whole @ (a + b).T)[1]]


def _centred(prototypes: Doubles, weights: Doubles) -> Doubles:
    """Return rows whose inner products are weighted correlations. A flat pattern gives zeros."""
    rows = (prototypes - np.average(prototypes, 1, weights, keepdims=True)) * np.sqrt(weights)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return divide(rows, lengths, 0, 1e-9)


def _matched(correlations: Doubles) -> Doubles:
    return correlations[best_pairs(correlations)].clip(-1, 1)


def _nearest_other(rows: Doubles) -> float:
    if len(rows) == 1:
        return np.nan
    return float(np.where(np.eye(len(rows)), -1, rows @ rows.T).max(axis=1).mean())


@dataclass(frozen=True)
class Refit:
    """The clustering of a resample, with its clusters numbered as in the base fit.

    An event contributes only to the unit prototype of its cluster, so it has one ``coefficient``.
    """

    labels: Integers
    coefficient: Doubles
    probability: Doubles
    jaccard: Doubles

    @property
    def coefficients(self) -> Doubles:
        """The events' coefficients (cluster, event) in the prototypes."""
        clusters = np.arange(len(self.probability))[:, None]
        return np.where(self.labels == clusters, self.coefficient, 0.0)


def refit(
    geometry: Geometry,
    weights: Doubles,
    to_base: Doubles,
    base_labels: Integers,
    solve: Callable[..., Solution],
) -> Refit | None:
    """Cluster a resample, with its numbers of copies as weights; None if it has too few directions.

    ``to_base`` are the events' cosines with the prototypes of the base fit. ``base_labels`` are -1
    for steps that are not events of the base fit.
    """
    k, drawn = len(to_base), np.flatnonzero(weights)
    if len(drawn) < k or geometry.subset(drawn).count_directions(k) < k:
        return None
    solution = solve(geometry, k, weights=weights, init=nearest(to_base))
    return matched(solution, best_pairs(to_base @ solution.coefficients.T)[1], weights, base_labels)


def matched(solution: Solution, order: Integers, weights: Doubles, base_labels: Integers) -> Refit:
    """Renumber a resample's clusters, where ``order`` lists the match of each base cluster."""
    labels, shared = np.argsort(order)[solution.labels], (weights > 0) & (base_labels >= 0)
    jaccard = _jaccard(base_labels[shared], labels[shared], len(order))
    return Refit(labels, solution.coefficients.sum(axis=0), solution.probability[order], jaccard)


def _jaccard(left: Integers, right: Integers, k: int) -> Doubles:
    both = np.bincount(left[left == right], minlength=k)
    either = np.bincount(left, minlength=k) + np.bincount(right, minlength=k) - both
    return both / np.maximum(either, 1)
