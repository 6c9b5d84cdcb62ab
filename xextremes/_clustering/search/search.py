"""Search for the best partition, by advancing independent runs until they agree.

If the events are approximated by a sketch, the runs use the sketch, and `polish` then refines the
best partition with the exact events.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xextremes._blocks.engine import thread_pool
from xextremes._clustering.search import moves
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.threads import single_blas
from xextremes._events.geometry import Geometry, Sketch, check_count, nearest

# Work is counted in operations of about a nanosecond.
_WORK = 1e8  # the smallest budget of a run
_WORK_PER_PAIR = 1e4  # the budget for each pair of an event and a cluster
_ROUNDS, _LONGEST_ROUND = 10, 5e8
_TRIALS_PER_CLUSTER = 6  # in one round
_MANY_EVENTS, _GROUPS = 2048, 256


class Run:
    """A partition that improves round by round. Without ``labels`` it starts at random."""

    def __init__(
        self,
        geometry: Geometry,
        weights: Doubles,
        k: int,
        labels: Integers | None,
        principal: bool,
        rng: np.random.Generator,
    ) -> None:
        m, width = geometry.rows.shape
        weights = weights / weights.mean()
        if labels is None:
            labels = _nearest_centre(geometry, spread_events(geometry, weights, k, rng))
        self._geometry, self._k, self._rng = geometry, k, rng
        self._problem = moves.Problem(geometry.rows, geometry.gram, weights, principal)
        self._best, self._trial = (
            moves.Partition(
                _fill_empty(geometry, weights, labels, k),
                weights.copy(),
                np.empty((k, width)),
                np.empty(k),
                np.empty(k, np.int64),
                np.empty(m, bool),
                np.empty(k),
                np.empty(m, np.int64),
            )
            for _ in range(2)
        )
        self._random = rng.integers(2**63, size=1, dtype=np.uint64)
        self._noise = rng.exponential(size=m + 4096)
        self.budget = max(_WORK, _WORK_PER_PAIR * m * k) * (2 if principal else 1)
        self.score, self.work = -np.inf, 0.0

    @property
    def labels(self) -> Integers:
        """The best partition so far."""
        return self._best.labels

    def advance(self, effort: float) -> None:
        """Run one round. Rounds are short, because Ctrl-C takes effect only between them."""
        limit = min(effort * self.budget - self.work, self.budget / _ROUNDS, _LONGEST_ROUND)
        if len(self.labels) > _MANY_EVENTS and self.score > -np.inf:
            self._regroup()
            limit /= 4
        self.score = self._improve(self._best, self._trial, limit)

    def _improve(self, best: moves.Partition, spare: moves.Partition, limit: float) -> float:
        trials = _TRIALS_PER_CLUSTER * self._k
        score, work = moves.advance(
            self._problem, best, spare, self._random, self._noise, trials, float(limit)
        )
        self.work += work
        return score

    def _regroup(self) -> None:
        """Search over groups of similar events, where each group moves as one weighted event.

        The cost hardly grows with the number of events. No group spans two clusters, so the
        search starts exactly from the current partition.
        """
        geometry, weights, k = self._geometry, self._problem.weights, self._k
        centres = self._rng.choice(len(geometry), _GROUPS, replace=False)
        keys, groups = np.unique(
            _nearest_centre(geometry, centres) * k + self.labels, return_inverse=True
        )
        if len(keys) > _MANY_EVENTS:
            return
        coarse = Run(
            *geometry.merged(groups, weights), k, keys % k, self._problem.principal, self._rng
        )
        for _ in range(4):
            coarse.advance(1.0)
        self.work += coarse.work + len(geometry) * (6 * _GROUPS + geometry.rows.shape[1])
        self._trial.labels[:], self._trial.coefficients[:] = coarse.labels[groups], weights
        if self._improve(self._trial, self._best, 0) > self.score:
            self._best, self._trial = self._trial, self._best


def spread_events(
    geometry: Geometry, weights: Doubles, k: int, rng: np.random.Generator
) -> Integers:
    """Choose k events that are far from each other, at random as in k-means++."""
    closest, chosen = np.full(len(geometry), -1.0), np.empty(k, np.int64)
    for cluster in range(k):
        odds = weights * np.maximum(1 - closest, 1e-13)
        odds[chosen[:cluster]] = 0
        chosen[cluster] = rng.choice(len(odds), p=odds / odds.sum())
        closest = np.maximum(closest, geometry.between(chosen[cluster : cluster + 1])[0])
    return chosen


def _nearest_centre(geometry: Geometry, centres: Integers) -> Integers:
    """Return for each event the position in ``centres`` of its nearest centre."""
    labels, step = np.empty(len(geometry), np.int64), 512
    for start in range(0, len(geometry), step):
        among = slice(start, start + step)
        labels[among] = nearest(geometry.between(centres, among))
    labels[centres] = np.arange(len(centres))
    return labels


def _fill_empty(geometry: Geometry, weights: Doubles, labels: Integers, k: int) -> Integers:
    """Move the events that are farthest from their prototypes to the empty clusters."""
    labels = labels.astype(np.int64)
    for empty in np.flatnonzero(np.bincount(labels, minlength=k) == 0):
        present, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        cosines = geometry.cosines((labels == present[:, None]) * weights)[0]
        fit = np.where(sizes[index] > 1, cosines[index, np.arange(len(index))], np.inf)
        labels[nearest(-fit[:, None])] = empty
    return labels


RUNS = 4
_NEGLIGIBLE = 1e-12  # Smaller weights, relative to the largest, count as 0.
_MIN_BORDER_EVENTS, _MAX_BORDER_EVENTS = 128, 1024
_SEARCHED_ROUNDS, _ROUNDS = 2, 50  # of `polish`: those with a full search, and all
_POWER_TOLERANCE, _POWER_STEPS = 1e-10, 200


def polish(
    events: Sketch,
    weights: Doubles,
    labels: Integers,
    principal: bool,
    effort: float,
    rng: np.random.Generator,
) -> Integers:
    """Refine labels exactly, moving the events near a border and merging the rest of each cluster.

    That problem is small and has the exact score, so no round can make the partition worse.
    """
    m, k = len(labels), labels.max() + 1
    size, coefficients = min(max(_MIN_BORDER_EVENTS, m // 16), _MAX_BORDER_EVENTS, m), weights
    for done in range(_ROUNDS if k > 1 else 0):
        in_cluster = labels == np.arange(k)[:, None]
        cosines = events.cosines(in_cluster * coefficients)[0]
        home = cosines[labels, np.arange(m)]
        lead = home - np.where(in_cluster, -1.0, cosines).max(axis=0)
        if principal:
            coefficients = weights * np.maximum(home, moves.MARGIN)
        moved = np.where(lead < -moves.MARGIN, nearest(cosines), labels)
        if (moved != labels).sum() > size and len(np.unique(moved)) == k:
            labels = moved
            continue
        keys = labels.copy()
        keys[np.argsort(lead.round(9), kind="stable")[:size]] = k + np.arange(size)
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        coarse, mass = events.merged(groups, coefficients)
        if principal:  # With this weight, a group has the same score as its events.
            mass = mass**2 / np.bincount(groups, coefficients**2 / weights)
        run = Run(coarse, mass, k, labels[first], principal, rng)
        for _ in range(4 if done < _SEARCHED_ROUNDS else 1):
            run.advance(effort * (done < _SEARCHED_ROUNDS))
        if np.array_equal(run.labels[groups], labels):
            break
        labels = run.labels[groups]
    return labels


def leading_components(events: Sketch, members: Doubles) -> Doubles:
    """Return the coefficients of each cluster's first principal component, by power iteration.

    ``members`` (cluster, event) holds the weights of each cluster's events.
    """
    before = np.ones_like(members)
    for _ in range(_POWER_STEPS):
        cosines = events.cosines(members * before)[0]
        if np.abs(cosines - before).max() < _POWER_TOLERANCE:
            break
        before = cosines
    return members * cosines


@dataclass(frozen=True)
class Solution:
    """A clustering. Row c of ``coefficients`` combines the events into unit prototype c.

    Under another dissimilarity than the cosine, ``cosines`` holds 1 minus the dissimilarities. The
    ``prototypes`` (cluster, cell) are then given as they are, with the dissimilarities ``apart``
    between them.
    """

    labels: Integers
    coefficients: Doubles
    cosines: Doubles
    dissimilarity: Doubles
    probability: Doubles
    objective: float
    runs: int
    agreeing: int
    prototypes: Doubles | None = None
    apart: Doubles | None = None


def search(
    geometry: Geometry,
    k: int,
    *,
    seed: int = 0,
    effort: float = 1.0,
    weights: Doubles | None = None,
    init: Integers | None = None,
    principal: bool = False,
    threads: int = 1,
    report: Callable[[float], None] = lambda share: None,
) -> Solution:
    """Find the k-means partition of the events, or with ``principal`` the k-components one.

    The first run starts from ``init``, so the answer is no worse than it. Effort is counted in
    operations, not seconds, so that a seed gives one answer on any number of threads.
    """
    weights = np.ones(len(geometry)) if weights is None else weights / weights.max()
    weights = np.where(weights > _NEGLIGIBLE, weights, 0.0)
    counted = np.flatnonzero(weights > 0)
    used = geometry if len(counted) == len(geometry) else geometry.subset(counted)
    check_count(k, len(used))
    if (distinct := used.count_directions(k)) < k:
        raise ValueError(
            f"k={k} needs at least {k} distinct directions, but the {len(used)} events have "
            f"{distinct}; lower k"
        )
    start = None if init is None else init[counted]
    seeds = np.random.SeedSequence(seed).spawn(1 if effort == 0 and init is not None else RUNS)

    searched, search_weights = used.approximate, weights[counted]
    if isinstance(used, Sketch):  # Weight each event by the part of it that the sketch retains.
        search_weights = search_weights * np.maximum(used.kept, 1e-3) ** (2 if principal else 1)

    def begin(index: int) -> Run:
        rng = np.random.default_rng(seeds[index])
        return Run(searched, search_weights, k, None if index else start, principal, rng)

    def finish(run_labels: Integers) -> Solution:
        if isinstance(used, Sketch):
            rng = np.random.default_rng(seed)
            run_labels = polish(used, weights[counted], run_labels, principal, effort, rng)
        labels = np.zeros(len(geometry), np.int64)
        labels[counted] = run_labels
        return _solution(geometry, weights, labels, k, principal, len(runs), len(leaders))

    with single_blas(), thread_pool(min(len(seeds), threads)) as pool:
        runs = [begin(index) for index in range(len(seeds))]
        # An improvement on the sketch may be a loss on the exact events, so also try the start.
        ends = [runs[0].labels.copy()] if isinstance(used, Sketch) and init is not None else []
        _advance_runs(runs, effort, pool.map, report)
        leaders = _leaders(runs)
        solutions = map(finish, [leaders[0].labels, *ends])
        return min(solutions, key=lambda solution: round(solution.objective, 12))


def _leaders(runs: list[Run]) -> list[Run]:
    top = max(run.score for run in runs)
    return [run for run in runs if run.score >= top - moves.MARGIN * len(run.labels) / 10]


def _advance_runs(
    runs: list[Run], effort: float, each: Callable, report: Callable[[float], None]
) -> None:
    """Advance the runs until the budget is spent or their best score has stopped improving."""
    best_score, stalled_rounds = -np.inf, 0
    while True:
        list(each(lambda run: run.advance(effort), runs))
        leaders = _leaders(runs)
        stalled_rounds = stalled_rounds + 1 if leaders[0].score < best_score + 1e-6 else 0
        best_score = leaders[0].score
        spent = sum(run.work for run in runs) / len(runs)
        # The fewer runs agree, the longer the search waits for a better score.
        patience = effort * 4 ** (RUNS - len(leaders))
        if spent >= effort * runs[0].budget or stalled_rounds >= patience:
            return
        report(spent / (effort * runs[0].budget))


def _coefficients(
    geometry: Geometry, weights: Doubles, labels: Integers, k: int, principal: bool
) -> Doubles:
    coefficients = (labels == np.arange(k)[:, None]) * weights
    if principal and isinstance(geometry, Sketch):
        return leading_components(geometry, coefficients)
    for row in coefficients if principal else ():
        members = np.flatnonzero(row)
        root, rows = np.sqrt(weights[members]), geometry.subset(members).rows
        scaled = rows * root[:, None]
        matrix = scaled * root if geometry.gram else scaled.T @ scaled
        # The matrix is non-negative, so the absolute value of a leading eigenvector is one too.
        leading = np.abs(scipy.linalg.eigh(matrix, subset_by_index=[len(matrix) - 1] * 2)[1][:, 0])
        row[members] = root * (leading if geometry.gram else scaled @ leading)
    return coefficients


def _solution(
    geometry: Geometry,
    weights: Doubles,
    labels: Integers,
    k: int,
    principal: bool,
    runs: int,
    agreeing: int,
) -> Solution:
    """Compute exact prototypes, ordered by decreasing probability and then by earliest event."""
    events = np.arange(len(labels))
    while True:  # Moving an event of tiny weight gains too little for the search to notice.
        coefficients = _coefficients(geometry, weights, labels, k, principal)
        cosines, lengths = geometry.cosines(coefficients)
        stray = cosines[labels, events] < cosines.max(axis=0) - moves.MARGIN
        better = np.where(stray, nearest(cosines), labels)
        if not stray[weights > 0].any() or not np.bincount(better, weights, k).all():
            break
        labels = better
    labels = np.where(weights > 0, labels, nearest(cosines))
    probability = np.bincount(labels, weights, k) / weights.sum()
    order = np.lexsort((np.unique(labels, return_index=True)[1], -probability.round(12)))
    dissimilarity = np.maximum(1 - cosines[labels, events] ** (2 if principal else 1), 0.0)
    return Solution(
        labels=np.argsort(order)[labels],
        coefficients=(coefficients / lengths[:, None])[order],
        cosines=cosines[order],
        dissimilarity=dissimilarity,
        probability=probability[order],
        objective=float(np.average(dissimilarity, weights=weights)),
        runs=runs,
        agreeing=agreeing,
    )
