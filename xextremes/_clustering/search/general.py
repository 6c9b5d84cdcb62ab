"""The dissimilarities other than the cosine, and the search under them.

This search needs the angles themselves, and not only their inner products. Each run alternates
between assigning events and computing centres. It then tries random changes, and keeps those that
lower the objective. Two runs start from optima of the fast search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from xextremes._clustering.search import search
from xextremes._clustering.search.search import Solution
from xextremes._common.arrays import Doubles, Integers, unit_rows
from xextremes._common.threads import single_blas
from xextremes._events.geometry import Geometry, check_count, from_vectors, nearest

_MEDOID_CANDIDATES = 64
_STEP = 1e-6  # of numerical derivatives


@dataclass(frozen=True)
class Dissimilarity:
    """A dissimilarity of vectors that have the length 1 in the given ``norm``.

    ``between`` takes angles (m, d) and prototypes (k, d), and returns (m, k). ``centre`` takes
    angles and their weights, and returns the prototype with the least weighted dissimilarity.
    """

    name: str
    norm: float
    between: Callable[[Doubles, Doubles], Doubles]
    centre: Callable[[Doubles, Doubles], Doubles]


def _arcs(angles: Doubles, prototypes: Doubles) -> Doubles:
    """Return the arccosine of the cosine, from the chord, which stays accurate near 0."""
    return 2 * np.arcsin(np.minimum(cdist(angles, prototypes) / 2, 1))


def _spherical_median(angles: Doubles, weights: Doubles) -> Doubles:
    """Repeat a <- unit(sum of angle / sin g), where g is the arc from an angle to a."""
    centre = unit_rows(weights @ angles)
    for _ in range(500):
        sines = np.sqrt(np.maximum(1 - (angles @ centre) ** 2, 1e-15))
        before, centre = centre, (weights / sines) @ angles
        centre /= np.sqrt(centre @ centre)
        if np.abs(centre - before).max() < 1e-9:
            break
    # The median is often an event, which the iteration approaches only slowly.
    candidates = np.array([centre, angles[sines.argmin()]])
    return candidates[(weights @ _arcs(angles, candidates)).round(12).argmin()]


def _hellinger(angles: Doubles, prototypes: Doubles) -> Doubles:
    return np.maximum(1 - np.sqrt(angles) @ np.sqrt(prototypes).T, 0)


def _squared_mean_root(angles: Doubles, weights: Doubles) -> Doubles:
    return unit_rows(weights @ np.sqrt(angles)) ** 2


def _common_quantile(angles: Doubles, weights: Doubles) -> Doubles:
    """Return every coordinate at one quantile level, which is chosen so that they sum to 1."""
    if len(angles) == 1:
        return angles[0]
    order = np.argsort(angles, axis=0)
    values = np.take_along_axis(angles, order, 0)
    # Raising a coordinate across a gap costs more, the more weight lies below the gap.
    gaps, below = np.diff(values, axis=0), weights[order].cumsum(axis=0)[:-1] / weights.sum()
    level = np.unique(below.round(12), return_inverse=True)[1].reshape(gaps.shape)
    room = np.bincount(level.ravel(), gaps.ravel())
    filled = np.clip(1 - values[0].sum() - (room.cumsum() - room), 0, room)
    return values[0] + (gaps * (filled / np.maximum(room, 1e-300))[level]).sum(axis=0)


NAMED = {
    "angle": Dissimilarity("angle", 2, _arcs, _spherical_median),
    "hellinger": Dissimilarity("hellinger", 1, _hellinger, _squared_mean_root),
    "manhattan": Dissimilarity(
        "manhattan", 1, partial(cdist, metric="cityblock"), _common_quantile
    ),
}


def of_function(function: Callable[..., ArrayLike], norm: float) -> Dissimilarity:
    """Return the dissimilarity that a user's function computes, with numerical centres."""
    between = partial(_checked, function)
    return Dissimilarity("function", norm, between, partial(_numerical_centre, between, norm))


def _checked(function: Callable[..., ArrayLike], angles: Doubles, prototypes: Doubles) -> Doubles:
    values = np.asarray(function(angles.copy(), prototypes.copy()), float)
    if values.shape != (shape := (len(angles), len(prototypes))):
        raise ValueError(
            f"the dissimilarity must return the shape (events, prototypes), which is {shape} for "
            f"angles {angles.shape} and prototypes {prototypes.shape}, but returned {values.shape}"
        )
    if (wrong := ~np.isfinite(values) | (values < -1e-6)).any():
        raise ValueError(
            f"the dissimilarity must be finite and at least 0, but returned {values[wrong][0]:g}; "
            "allow for entries of 0 and for rounding errors, as in np.arccos(cosine.clip(-1, 1))"
        )
    return np.maximum(values, 0)


def _numerical_centre(
    between: Callable[[Doubles, Doubles], Doubles], norm: float, angles: Doubles, weights: Doubles
) -> Doubles:
    """Minimise from the medoid or the mean, whichever is better, with central differences."""
    shares, steps = weights / weights.sum(), _STEP * np.eye(angles.shape[1])
    some = angles[:: 1 + len(angles) // _MEDOID_CANDIDATES]
    starts = np.vstack([unit_rows(shares @ angles, norm), some])
    start = starts[(shares @ between(angles, starts)).argmin()]

    def loss(x: Doubles) -> tuple[float, Doubles]:
        above, below = x + steps, np.maximum(x - steps, 0)
        values = shares @ between(angles, unit_rows(np.vstack([x, above, below]), norm))
        return values[0], (values[1 : len(x) + 1] - values[-len(x) :]) / (above - below).diagonal()

    settings = {"ftol": 1e-13, "gtol": 1e-8, "maxfun": 200}
    bounds = [(1e-12, None)] * len(start)
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=settings)
    return unit_rows(found.x, norm)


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
