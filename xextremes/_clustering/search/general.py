"""The search under any dissimilarity, on the angles themselves and not their inner products.

Each run alternates between assigning events and computing centres. It then tries random changes,
and keeps those that lower the objective. Two runs start from optima of the fast search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xextremes._clustering.search import search
from xextremes._clustering.search.dissimilarities import Dissimilarity
from xextremes._clustering.search.search import Solution
from xextremes._common.arrays import Doubles, Integers, unit_rows
from xextremes._common.threads import single_blas
from xextremes._events.geometry import Geometry, check_count, from_vectors, nearest

# At an effort of 1, a run tries this many changes for each cluster, or fewer on large data.
_TRIALS, _FUNCTION_TRIALS, _TRIAL_VALUES = 12, 3, 5e5
_MAX_ROUNDS, _GAIN = 100, 1e-10


@dataclass(frozen=True)
class Points:
    """The ``values`` (event, usable cell) that a dissimilarity compares.

    The weights are part of the values: each cell is multiplied by its ``scale``, the weight to
    the power 1 / norm, which is 0 where it is masked.
    """

    values: Doubles
    scale: Doubles
    measure: Dissimilarity

    @classmethod
    def of(cls, rows: Doubles, weights: Doubles, measure: Dissimilarity) -> Points:
        """Scale directions (event, cell) of any length. Cells of weight 0 are left out."""
        scale = np.where(weights > 0, weights ** (1 / measure.norm), 0.0)
        return cls(
            unit_rows(np.nan_to_num(rows * scale)[:, scale > 0], measure.norm), scale, measure
        )

    def __len__(self) -> int:
        return len(self.values)

    def count_directions(self, limit: int) -> int:
        """Count the distinct directions, but stop at ``limit``."""
        return Geometry(unit_rows(self.values), gram=False).count_directions(limit)

    def to(self, prototypes: Doubles) -> Doubles:
        """Return the dissimilarities (cluster, event) to prototypes (cluster, cell)."""
        scaled = np.nan_to_num(prototypes * self.scale)[:, self.scale > 0]
        return self.measure.between(self.values, unit_rows(scaled, self.measure.norm)).T

    def on_cells(self, centres: Doubles) -> Doubles:
        """Return scaled centres as prototypes on all cells, with NaN where masked."""
        prototypes, used = np.full((len(centres), len(self.scale)), np.nan), self.scale > 0
        prototypes[:, used] = centres / self.scale[used]
        return prototypes


@dataclass(frozen=True)
class _Partition:
    labels: Integers
    centres: Doubles
    distances: Doubles  # (cluster, event)
    objective: float


@dataclass(frozen=True)
class _Problem:
    values: Doubles
    weights: Doubles
    measure: Dissimilarity
    k: int

    def settle(self, labels: Integers, known: _Partition | None = None) -> _Partition:
        """Alternate until no event moves. Only the centres of changed clusters are computed."""
        x, k = self.values, self.k
        centres = np.empty((k, x.shape[1])) if known is None else known.centres.copy()
        distances = np.zeros((k, len(x))) if known is None else known.distances.copy()
        before, best = None if known is None else known.labels, None
        for _ in range(_MAX_ROUNDS):
            labels = self._filled(labels, distances)
            changed = np.arange(k)
            if before is not None:
                changed = np.union1d(labels[labels != before], before[labels != before])
            for c in changed:
                centres[c] = self.measure.centre(x[labels == c], self.weights[labels == c])
            if len(changed):
                distances[changed] = self.measure.between(x, centres[changed]).T
            objective = float(np.average(distances.min(axis=0), weights=self.weights))
            if best is not None and objective > best.objective - _GAIN / 100:
                break
            best = _Partition(labels, centres.copy(), distances.copy(), objective)
            before, labels = labels, nearest(-distances)
        assert best is not None
        return best

    def _filled(self, labels: Integers, distances: Doubles) -> Integers:
        """Move the events that are farthest from their prototypes to the empty clusters."""
        labels = labels.copy()
        for empty in np.flatnonzero(np.bincount(labels, minlength=self.k) == 0):
            spare = np.bincount(labels)[labels] > 1
            labels[np.where(spare, distances[labels, np.arange(len(labels))], -1).argmax()] = empty
        return labels

    def _draw(self, distances: Doubles, rng: np.random.Generator) -> Doubles:
        """Return the dissimilarities to a random event. Poorly fitted events are more likely."""
        odds = self.weights * (distances.min(axis=0) + 1e-13)
        event = rng.choice(len(odds), p=odds / odds.sum())
        return self.measure.between(self.values, self.values[[event]]).T

    def random_start(self, rng: np.random.Generator) -> Integers:
        """Assign the events to k events that are far from each other, as in k-means++."""
        distances = self._draw(np.ones((1, len(self.values))), rng)
        while len(distances) < self.k:
            distances = np.vstack([distances, self._draw(distances, rng)])
        return nearest(-distances)

    def changed(self, best: _Partition, rng: np.random.Generator) -> Integers:
        """Move one prototype to a random event, or a few events across the nearest border."""
        distances, labels = best.distances.copy(), best.labels.copy()
        if rng.random() < 0.5:
            distances[rng.integers(self.k)] = self._draw(distances, rng)
            return nearest(-distances)
        home = distances[labels, np.arange(len(labels))]
        distances[labels, np.arange(len(labels))] = np.inf
        lead = (distances.min(axis=0) - home + _GAIN) * rng.exponential(size=len(labels))
        moved = np.argsort(lead)[: rng.integers(1, 3 + len(labels) // 50)]
        labels[moved] = nearest(-distances[:, moved])
        return labels


def search_any(
    points: Points,
    k: int,
    *,
    seed: int,
    effort: float,
    weights: Doubles | None = None,
    init: Integers | None = None,
    threads: int = 1,
    report: Callable[[float], None] = lambda share: None,
) -> Solution:
    """Find the partition with the least mean dissimilarity. It is no worse than ``init``."""
    weights = np.ones(len(points)) if weights is None else weights / weights.max()
    counted, measure = weights > 1e-12, points.measure
    x, start = points.values[counted], None if init is None else init[counted]
    check_count(k, len(x))
    problem, rng = _Problem(x, weights[counted], measure, k), np.random.default_rng(seed)

    def fast(power: float, effort: float, init: Integers | None = None) -> Solution:
        events, w = from_vectors(x**power)[0], problem.weights
        return search.search(
            events, k, seed=seed, effort=effort, weights=w, init=init, threads=threads
        )

    with single_blas():
        if measure.name == "hellinger":  # This is 1 minus the cosine of the square roots.
            found = fast(0.5, effort, start)
            best, runs, agreeing = problem.settle(found.labels), found.runs, found.agreeing
        else:
            if start is not None and effort == 0:
                fast(1, 0, start)  # This checks that there are enough distinct directions.
                starts = [start]
            else:
                starts = [fast(power, effort).labels for power in (1, 0.5)]
                starts += [problem.random_start(rng), problem.random_start(rng)]
                starts = starts if start is None else [start, *starts[:-1]]
            ends = _improved(problem, starts, effort, rng, report)
            least = min(end.objective for end in ends)
            leaders = [end for end in ends if end.objective <= least + _GAIN]
            best, runs, agreeing = leaders[0], len(ends), len(leaders)
        distances = measure.between(points.values, best.centres).T
    labels = nearest(-distances)
    first = [(labels == c).argmax() for c in range(k)]
    order = np.lexsort((first, -(np.bincount(labels, weights, k) / weights.sum()).round(12)))
    labels, centres = nearest(-distances[order]), best.centres[order]
    return Solution(
        labels=labels,
        coefficients=(labels == np.arange(k)[:, None]) * weights,
        cosines=1 - distances[order],
        dissimilarity=distances.min(axis=0),
        probability=np.bincount(labels, weights, k) / weights.sum(),
        objective=float(np.average(distances.min(axis=0), weights=weights)),
        runs=runs,
        agreeing=agreeing,
        prototypes=points.on_cells(centres),
        apart=measure.between(centres, centres),
    )


def _improved(
    problem: _Problem,
    starts: list[Integers],
    effort: float,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> list[_Partition]:
    """Return the best partition of a run from each start."""
    most = _FUNCTION_TRIALS if problem.measure.name == "function" else _TRIALS
    per_cluster = min(most, _TRIAL_VALUES / problem.values.size)
    ends: list[_Partition] = []
    for start in starts:
        report(len(ends) / len(starts))
        best = problem.settle(start)
        for _ in range(math.ceil(effort * per_cluster * problem.k) * (problem.k > 1)):
            trial = problem.settle(problem.changed(best, rng), best)
            best = trial if trial.objective < best.objective - _GAIN else best
        ends.append(best)
    return ends
