"""The search for the best partition: independent runs, advanced until they agree."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xextremes._core import moves
from xextremes._core.blas import single_blas
from xextremes._core.geometry import Doubles, Geometry, Integers, check_count, nearest

RUNS = 4
_WORK = 1e8  # a run's budget on a small problem, in units of about a nanosecond
_WORK_PER_PAIR = 1e4  # and on a larger one, for each pair of an event and a cluster
_ROUNDS = 10  # the budget is spent in about this many rounds
_TRIALS_PER_CLUSTER = 6  # in one round
_MERGE_ABOVE, _MERGED = 2048, 768  # more events are first searched as this many groups


@dataclass(frozen=True)
class Solution:
    """A clustering. Row c of ``coefficients`` combines the events into unit prototype c."""

    labels: Integers
    coefficients: Doubles
    cosines: Doubles
    dissimilarity: Doubles
    probability: Doubles
    objective: float
    runs: int
    agreeing: int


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
    weights = np.ones(len(geometry)) if weights is None else weights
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

    def begin(index: int) -> _Run:
        rng = np.random.default_rng(seeds[index])
        labels = start if index == 0 else None
        return _begin(used, weights[counted], k, labels, effort, principal, rng)

    with single_blas(), ThreadPoolExecutor(min(len(seeds), threads)) as pool:
        runs = list(pool.map(begin, range(len(seeds))))
        _race(runs, effort, pool.map, report)
        leaders = _leaders(runs)
        labels = np.zeros(len(geometry), np.int64)
        labels[counted] = leaders[0].best.labels
        return _solution(geometry, weights, labels, k, principal, len(runs), len(leaders))


class _Run:
    """One line of search, with its own random numbers."""

    def __init__(
        self,
        geometry: Geometry,
        weights: Doubles,
        labels: Integers,
        k: int,
        principal: bool,
        rng: np.random.Generator,
    ) -> None:
        m, width = geometry.rows.shape
        self.problem = moves.Problem(
            geometry.rows, geometry.gram, weights / weights.mean(), principal
        )
        self.best, self.trial = (
            moves.Partition(
                labels.astype(np.int64),
                self.problem.weights.copy(),
                np.empty((k, width)),
                np.empty(k),
                np.empty(k, np.int64),
                np.empty(m, bool),
            )
            for _ in range(2)
        )
        self.random = rng.integers(2**63, size=1, dtype=np.uint64)
        self.noise = rng.exponential(size=m + 4096)
        self.budget = max(_WORK, _WORK_PER_PAIR * m * k) * (2 if principal else 1)
        self.trials = _TRIALS_PER_CLUSTER * k
        self.score, self.work = -np.inf, 0.0

    def advance(self, effort: float) -> None:
        """Do one round, short enough for Ctrl-C to be heard after it."""
        limit = min(effort * self.budget - self.work, self.budget / _ROUNDS, 5e8)
        self.score, work = moves.advance(
            self.problem, self.best, self.trial, self.random, self.noise, self.trials, limit
        )
        self.work += work


def _leaders(runs: list[_Run]) -> list[_Run]:
    top = max(run.score for run in runs)
    return [run for run in runs if run.score >= top - moves.MARGIN * len(run.best.labels) / 10]


def _race(runs: list[_Run], effort: float, each: Callable, report: Callable[[float], None]) -> None:
    """Advance the runs until the budget is spent, or they agree on a score that has stood."""
    record, stood = -np.inf, 0
    while True:
        list(each(lambda run: run.advance(effort), runs))
        leaders = _leaders(runs)
        stood = stood + 1 if leaders[0].score < record + 1e-6 else 0
        record = leaders[0].score
        spent = sum(run.work for run in runs) / len(runs)
        # Fewer runs in agreement must wait longer for a better score to turn up.
        patience = effort * 4 ** (RUNS - len(leaders))
        if spent >= effort * runs[0].budget or stood >= patience:
            return
        report(spent / (effort * runs[0].budget))


def _begin(
    geometry: Geometry,
    weights: Doubles,
    k: int,
    labels: Integers | None,
    effort: float,
    principal: bool,
    rng: np.random.Generator,
) -> _Run:
    if labels is not None:
        labels = _fill_empty(geometry, weights, labels, k)
    elif len(geometry) > _MERGE_ABOVE and k <= _MERGED // 8:
        # A group of like events acts as one heavy event, so the coarse structure is found at a
        # cost that does not grow with the number of events.
        common = rng.choice(len(geometry), _MERGED, replace=False)
        groups = _around(geometry, np.union1d(common, _spread(geometry, weights, 2 * k, rng)))
        run = _begin(*geometry.merged(groups, weights), k, None, effort, principal, rng)
        while run.work < min(effort, 4) * run.budget:
            run.advance(effort)
        labels = run.best.labels[groups]
    else:
        labels = _around(geometry, _spread(geometry, weights, k, rng))
    return _Run(geometry, weights, labels, k, principal, rng)


def _spread(geometry: Geometry, weights: Doubles, k: int, rng: np.random.Generator) -> Integers:
    """k events far from each other, drawn as in k-means++."""
    closest, chosen = np.full(len(geometry), -1.0), np.empty(k, np.int64)
    for cluster in range(k):
        odds = weights * np.maximum(1 - closest, 1e-13)
        odds[chosen[:cluster]] = 0
        chosen[cluster] = rng.choice(len(odds), p=odds / odds.sum())
        closest = np.maximum(closest, geometry.between(chosen[cluster : cluster + 1])[0])
    return chosen


def _around(geometry: Geometry, centres: Integers) -> Integers:
    """The position in ``centres`` of the one nearest to each event."""
    labels, step = np.empty(len(geometry), np.int64), 512
    for start in range(0, len(geometry), step):
        among = slice(start, start + step)
        labels[among] = nearest(geometry.between(centres, among))
    labels[centres] = np.arange(len(centres))
    return labels


def _fill_empty(geometry: Geometry, weights: Doubles, labels: Integers, k: int) -> Integers:
    """Give each empty cluster the event that fits its own cluster worst."""
    labels = labels.copy()
    for empty in np.setdiff1d(np.arange(k), labels):
        present, own, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        cosines = geometry.cosines((labels == present[:, None]) * weights)[0]
        fit = np.where(sizes[own] > 1, cosines[own, np.arange(len(own))], np.inf)
        labels[nearest(-fit[:, None])] = empty
    return labels


def _coefficients(
    geometry: Geometry, weights: Doubles, labels: Integers, k: int, principal: bool
) -> Doubles:
    coefficients = (labels == np.arange(k)[:, None]) * weights
    for row in coefficients if principal else ():
        members = np.flatnonzero(row)
        root, rows = np.sqrt(weights[members]), geometry.subset(members).rows
        scaled = rows * root[:, None]
        matrix = scaled * root if geometry.gram else scaled.T @ scaled
        # The matrix is non-negative, so the magnitudes of a leading eigenvector form one too.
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
    """Exact prototypes, numbered by falling probability and then by earliest event."""
    events = np.arange(len(labels))
    coefficients = _coefficients(geometry, weights, labels, k, principal)
    cosines, lengths = geometry.cosines(coefficients)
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
