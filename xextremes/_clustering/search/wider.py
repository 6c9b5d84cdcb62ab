"""Prototypes from a wider sample than the events: all time steps, weighted by their radius.

The steps are clustered softly, which averages over the many nearly equal optima of a continuum.
Ordinary steps have flatter angles than events, so the contrast is then fitted to the events.
"""

import math
from dataclasses import dataclass

import numpy as np

from xextremes._common.arrays import Doubles, Integers, unit_rows
from xextremes._common.jit import U, summing_kernel
from xextremes._events.geometry import nearest

FOLDS = 3
_STARTS, _FINALISTS, _MAX_STARTS = 8, 3, 80
_FIRST_ITERATIONS, _LAST_ITERATIONS, _FOLD_ITERATIONS = 12, 25, 5
_EXTRA_COMPONENTS, _POWER_STEPS = 3, 3
# The temperature, as a share of the variance along component k - 1. Near 1, prototypes merge.
_SOFTNESS = 0.45
_CONTRASTS = (0.85, 1, 1.15, 1.3, 1.5, 1.75, 2, 2.5)
_OWN_EVENTS = 0.3  # the share of a prototype that is the mean of its own events
_TINY = 1e-300
_TAYLOR = np.array([1 / math.factorial(n) for n in range(11, -1, -1)])  # of exp, highest first


def weighted_steps(
    radius: Doubles, events: Integers, copies: Doubles, most: int
) -> tuple[Integers, Doubles]:
    """Return the events and then up to ``most`` other steps, with their weights.

    An event has the weight 1. That of the others falls linearly with the rank of the radius, to 0.
    If there are too many, they are drawn at even intervals of their cumulative weight.
    """
    others = np.setdiff1d(np.flatnonzero((radius > 0) & (copies > 0)), events)
    others = others[np.argsort(-radius[others].astype(np.float32), kind="stable")]
    weights = copies[others] * (1 - np.arange(len(others)) / max(len(others), 1))
    if len(others) > most:
        spacing = weights.sum() / most
        draws = np.diff(np.floor(np.r_[0, weights.cumsum()] / spacing + 0.5))
        others, weights = others[draws > 0], spacing * draws[draws > 0]
    return np.r_[events, others], np.r_[copies[events], weights]


@dataclass(frozen=True)
class Candidates:
    """Prototypes as ``coefficients`` (version, cluster, step) of the steps' unit angles.

    The first version uses all steps, and each further one leaves out one fold.
    """

    coefficients: Doubles
    runs: int
    agreeing: int


def candidates(
    angles: Doubles,
    weights: Doubles,
    m: int,
    k: int,
    folds: Integers | None,
    seed: int,
    effort: float,
) -> Candidates:
    """Cluster unit angles (step, cell), of which the first m are events."""
    rng = np.random.default_rng(seed)
    points, temperature = _reduced(angles, weights, m, k, rng)
    runs = int(np.clip(_STARTS * effort, _STARTS, _MAX_STARTS))
    odds = weights / weights.sum()
    centres = unit_rows(points[[rng.choice(len(odds), k, False, odds) for _ in range(runs)]])
    centres, scores, _ = _iterate(points, weights, centres, temperature, _FIRST_ITERATIONS)
    centres = centres[np.argsort(-scores.round(10), kind="stable")[:_FINALISTS]]
    centres, scores, members = _iterate(points, weights, centres, temperature, _LAST_ITERATIONS)
    best = int(scores.round(10).argmax())
    versions = [_for_events(angles, weights, members[best], m)]
    for fold in range(0 if folds is None else FOLDS):
        rest = weights * (folds != fold)
        shares = _iterate(points, rest, centres[[best]], temperature, _FOLD_ITERATIONS)[2][0]
        versions.append(_for_events(angles, rest, shares, m))
    agreeing = int((scores >= scores[best] - 0.01 * temperature).sum())
    return Candidates(np.array(versions), runs, agreeing)


def _reduced(
    angles: Doubles, weights: Doubles, m: int, k: int, rng: np.random.Generator
) -> tuple[Doubles, float]:
    """Return the steps in a few principal components, and the temperature for clustering them.

    Every step's departure from the mean angle is scaled to the length that is usual for events,
    so that neither flat steps nor single peaks decide the partition.
    """
    mean, shares = unit_rows(weights @ angles), weights / weights.sum()
    along = angles @ mean
    across = np.sqrt(np.maximum(1 - along**2, 0))
    scale = (across[:m].mean() / (across + 1e-6))[:, None]
    scores = rng.standard_normal((len(angles), min(k + _EXTRA_COMPONENTS, len(mean))))
    for _ in range(_POWER_STEPS):
        loads = scores * scale * shares[:, None]
        basis = np.linalg.qr((loads.T @ angles).T - np.outer(mean, along @ loads))[0]
        scores = (angles @ basis - np.outer(along, mean @ basis)) * scale
    variances = np.linalg.eigvalsh(scores.T @ (scores * shares[:, None]))[::-1]
    variance = variances[np.clip(k - 2, 0, len(variances) - 1)]
    return np.c_[along, scores], max(_SOFTNESS * variance / (shares @ along), 1e-6)


def _iterate(
    points: Doubles, weights: Doubles, centres: Doubles, temperature: float, count: int
) -> tuple[Doubles, Doubles, Doubles]:
    """Run soft k-means from several starts at once. Return centres, scores and memberships."""
    (runs, k, width), weighted = centres.shape, points * weights[:, None]
    top, total = np.empty((2, runs, len(points)))
    members, columns = np.empty((runs, k, len(points))), np.ascontiguousarray(points.T)
    for _ in range(count):
        np.matmul(centres.reshape(-1, width) / temperature, columns, members.reshape(runs * k, -1))
        _softmax(members, top, total)
        centres = unit_rows((members.reshape(runs * k, -1) @ weighted).reshape(centres.shape))
    return centres, temperature * (top + np.log(total)) @ weights / weights.sum(), members


@summing_kernel
def _softmax(values: Doubles, tops: Doubles, totals: Doubles) -> None:
    """Turn (run, cluster, step) values into shares of exp(value - top), whose sum was the total.

    This takes most of the time of the search. NumPy's exp has no vector form on most processors.
    """
    n = U(values.shape[2])
    for run in range(len(values)):
        top, total = tops[run], totals[run]
        for i in range(n):
            top[i], total[i] = values[run, 0, i], 0.0
        for cluster in range(values.shape[1]):
            row = values[run, cluster]
            for i in range(n):
                top[i] = row[i] if row[i] > top[i] else top[i]
        for cluster in range(values.shape[1]):
            row = values[run, cluster]
            for i in range(n):
                x, power = max(row[i] - top[i], -50.0) / 256, 0.0
                for term in range(len(_TAYLOR)):
                    power = power * x + _TAYLOR[term]
                for _ in range(8):  # exp(256 x) is exp(x) squared eight times.
                    power *= power
                row[i] = power
                total[i] += power
        for cluster in range(values.shape[1]):
            row = values[run, cluster]
            for i in range(n):
                row[i] /= total[i]


def _for_events(angles: Doubles, weights: Doubles, members: Doubles, m: int) -> Doubles:
    """Turn the memberships of all steps into the coefficients of prototypes for the events."""

    def with_unit_length(coefficients: Doubles) -> tuple[Doubles, Doubles]:
        rows = coefficients @ angles[: coefficients.shape[1]]
        lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), _TINY)
        return coefficients / lengths, rows / lengths

    k, is_event = len(members), np.arange(len(weights)) < m
    parts, rows = with_unit_length(np.vstack([members * weights, weights, weights * is_event]))
    # A prototype is the middle of the two mean angles, plus a multiple of its cluster's departure.
    middle, departure = np.c_[np.zeros((k, k)), np.full((k, 2), 0.5)], np.eye(k, k + 2)
    departure[:, k] = -1
    mixes = np.array([middle + contrast * departure for contrast in _CONTRASTS])
    mixes /= np.maximum(np.linalg.norm(mixes @ rows, axis=-1, keepdims=True), _TINY)
    cosines = mixes @ (rows @ angles[:m].T)
    best = (cosines.max(axis=1) @ weights[:m]).round(9).argmax()
    clusters, chosen = np.arange(k), np.full(k, best)
    for _ in range(2):  # Each cluster then gets the contrast that suits its own events.
        own = (nearest(cosines[chosen, clusters]) == clusters[:, None]) * weights[:m]
        fits = (cosines * own).sum(axis=-1).round(9)
        chosen = np.where(own.any(axis=1), fits.argmax(axis=0), best)
    coefficients = (1 - _OWN_EVENTS) * mixes[chosen, clusters] @ parts
    coefficients[:, :m] += _OWN_EVENTS * with_unit_length(own)[0]
    return coefficients
