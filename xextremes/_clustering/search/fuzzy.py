"""Fuzzy spherical k-means (Hornik, Feinerer, Kober and Buchta, 2012).

With D = 1 - cos and the fuzziness f > 1, it minimises the mean over events of the sum of u^f D,
where an event's memberships u sum to 1.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from xextremes._clustering.search.search import Solution, spread_events
from xextremes._common.arrays import Doubles
from xextremes._common.threads import single_blas
from xextremes._events.geometry import SAME, Geometry, nearest

_RANDOM_STARTS = 8  # at an effort of 1
_LOOSE, _TIGHT = (1e-5, 200), (1e-10, 2000)  # the tolerance for cosines, and the most iterations
# Prototypes are distinct if their dissimilarity exceeds this fraction of the events' mean.
_MIN_SEPARATION = 0.02


@dataclass(frozen=True)
class _State:
    coefficients: Doubles
    cosines: Doubles
    objective: float


def memberships(cosines: Doubles, fuzziness: float) -> Doubles:
    """Return the memberships u as (cluster, event), proportional to D^(-1 / (f - 1))."""
    return np.exp(_log_memberships(cosines, fuzziness))


def _log_memberships(cosines: Doubles, fuzziness: float) -> Doubles:
    # An event that coincides with prototypes belongs to them equally, and to no others.
    on = cosines > 1 - SAME
    logs = -np.log(np.maximum(1 - cosines, SAME)) / (fuzziness - 1)
    logs = np.where(on.any(axis=0) & ~on, logs - 700, logs)
    return logs - logsumexp(logs, axis=0)


def soften(
    geometry: Geometry,
    starts: list[Doubles],
    fuzziness: float,
    weights: Doubles | None,
    seed: int,
    effort: float,
) -> Solution:
    """Return the best fuzzy solution from ``starts`` (cosines with prototypes) and random ones."""
    weights = np.ones(len(geometry)) if weights is None else weights / weights.max()
    k, rng, rough = len(starts[0]), np.random.default_rng(seed), geometry.approximate
    with single_blas():
        random_starts = [
            rough.between(spread_events(rough, weights, k, rng))
            for _ in range(math.ceil(_RANDOM_STARTS * effort))
        ]
        ends = [
            _iterate(rough, start, fuzziness, weights, *_LOOSE) for start in starts + random_starts
        ]
        least = min(end.objective for end in ends)
        leaders = [end for end in ends if end.objective <= least * (1 + 1e-6)]
        best = _iterate(geometry, leaders[0].cosines, fuzziness, weights, *_TIGHT)
    labels = nearest(best.cosines)
    probability = np.bincount(labels, weights, k) / weights.sum()
    order = np.argsort(-probability.round(12), kind="stable")
    return Solution(
        labels=np.argsort(order)[labels],
        coefficients=best.coefficients[order],
        cosines=best.cosines[order],
        dissimilarity=np.maximum(1 - best.cosines.max(axis=0), 0.0),
        probability=probability[order],
        objective=best.objective,
        runs=len(ends),
        agreeing=len(leaders),
    )


def _iterate(
    geometry: Geometry,
    cosines: Doubles,
    fuzziness: float,
    weights: Doubles,
    tolerance: float,
    most_steps: int,
) -> _State:
    """Update memberships and prototypes alternately until they converge."""
    for _ in range(most_steps):
        logs = np.where(weights > 0, fuzziness * _log_memberships(cosines, fuzziness), -np.inf)
        coefficients = weights * np.exp(logs - logs.max(axis=1, keepdims=True))
        before, (cosines, lengths) = cosines, geometry.cosines(coefficients)
        if np.abs(cosines - before).max() < tolerance:
            break
    losses = memberships(cosines, fuzziness) ** fuzziness * np.maximum(1 - cosines, 0.0)
    objective = float(np.average(losses.sum(axis=0), weights=weights))
    return _State(coefficients / lengths[:, None], cosines, objective)


def count_distinct(solution: Solution) -> int:
    """Count the prototypes that are distinct, relative to the scatter of the events."""
    apart = 1 - solution.cosines @ solution.coefficients.T
    same = apart <= _MIN_SEPARATION * solution.dissimilarity.mean() + SAME
    return int((~np.tril(same, -1).any(axis=1)).sum())
