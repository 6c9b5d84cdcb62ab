"""Partitioning around medoids, on a symmetric matrix of distances with weights that sum to 1."""

import numpy as np

from xextremes._common.arrays import Doubles, Floats, Integers, divide
from xextremes._common.jit import kernel

_TIE = 1e-13  # costs this close are equal
_FAR = 2.0  # larger than any madogram

U = np.uint64


def search(distances: Floats, weights: Doubles, k: int, seed: list[int] | None) -> Integers:
    """Return sorted medoids that no single swap improves, from a random or a greedy start."""
    if seed is None:
        medoids = _greedy(distances, weights, k)
    else:
        medoids = np.sort(np.random.default_rng(seed).choice(len(weights), k, replace=False))
    while True:
        added, removed = _costs(distances, weights, medoids)
        exchanged = (added + removed).T
        exchanged[medoids] = np.inf
        entering, leaving = divmod(int(np.argmax(exchanged <= exchanged.min() + _TIE)), k)
        if exchanged[entering, leaving] >= added[medoids[0]] - _TIE:
            return medoids
        medoids[leaving] = entering
        medoids.sort()


def best(distances: Floats, weights: Doubles, candidates: list[Integers]) -> tuple[Integers, float]:
    """Return the first set of medoids with the lowest cost, and that cost."""
    costs = np.array([weights @ distances[medoids].min(axis=0) for medoids in candidates])
    first = int(np.argmax(costs <= costs.min() + _TIE))
    return candidates[first], float(costs[first])


def nearest(distances: Floats, medoids: Integers) -> Integers:
    """Return each cell's first nearest medoid. A medoid is assigned to itself, even in a tie."""
    rows = distances[medoids].astype(float)
    labels = np.argmax(rows <= rows.min(axis=0) + _TIE, axis=0)
    labels[medoids] = np.arange(len(medoids))
    return np.asarray(labels)


def silhouettes(distances: Floats, weights: Doubles, labels: Integers) -> Doubles:
    """Return (b - a) / max(a, b), for the mean distances a within the region and b to the next."""
    shares = (labels == np.arange(labels.max() + 1)[:, None]) * weights
    sums = np.hstack([shares @ distances[i : i + 256].T for i in range(0, len(labels), 256)])
    totals, home = shares.sum(axis=1), (labels, np.arange(len(labels)))
    means, others = sums / totals[:, None], totals[labels] - weights
    a = divide(sums[home], others, 0)
    means[home] = np.inf
    b = means.min(axis=0)
    return np.where(others > 0, (b - a) / np.maximum(np.maximum(a, b), _TIE), 0.0)


def _greedy(distances: Floats, weights: Doubles, k: int) -> Integers:
    """Add medoids one by one, each time the last of those that give the lowest cost."""
    medoids = np.arange(0)
    for _ in range(k):
        added = _costs(distances, weights, medoids)[0]
        added[medoids] = np.inf
        medoids = np.append(medoids, np.flatnonzero(added <= added.min() + _TIE)[-1])
    return np.sort(medoids)


def _costs(distances: Floats, weights: Doubles, medoids: Integers) -> tuple[Doubles, Doubles]:
    """Return the cost after adding each cell as a medoid, and its rise on removing each medoid."""
    d = len(weights)
    rows = np.vstack([distances[medoids], np.full((2, d), _FAR)])
    first, second = np.partition(rows, 1, axis=0)[:2]
    added, removed = np.zeros(d), np.zeros((max(1, len(medoids)), d))
    _add_costs(distances, weights, rows.argmin(axis=0), first, second, added, removed)
    return added, removed


@kernel
def _add_costs(
    distances: Floats,
    weights: Doubles,
    labels: Integers,
    first: Doubles,
    second: Doubles,
    added: Doubles,
    removed: Doubles,
) -> None:
    for i in range(len(weights)):
        row, rise = distances[i], removed[labels[i]]
        weight, nearest, next_nearest = weights[i], first[i], second[i]
        for c in range(U(len(weights))):
            kept = row[c] if row[c] < nearest else nearest
            added[c] += weight * kept
            rise[c] += weight * ((row[c] if row[c] < next_nearest else next_nearest) - kept)
