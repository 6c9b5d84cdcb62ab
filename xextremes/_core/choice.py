"""The number of clusters: scores along k, and the rule that picks one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from xextremes._core.geometry import SAME, Doubles, Geometry
from xextremes._core.search import Solution

MOST = 10  # the largest k that is tried unless the user says otherwise
_CHARGE = 3.0  # t times the number of events
_BEND = 2.0


@dataclass(frozen=True)
class Choice:
    """A number of clusters, whether the data single it out, and why in words."""

    k: int
    stands_out: bool
    reason: str


def usual_ks(geometry: Geometry) -> range:
    """The values of k that are tried by default."""
    return range(1, geometry.count_directions(MOST) + 1)


def climb(solve: Callable[..., Solution], ks: Iterable[int]) -> dict[int, Solution]:
    """Solve for rising k. A search that ends above the last starts again from it."""
    found, last = {}, None
    for k in ks:
        solution = solve(k)
        if last is not None and solution.objective > last.objective:
            solution = solve(k, init=last.labels)
        found[k] = last = solution
    return found


def silhouettes(solution: Solution, ts: Doubles) -> Doubles:
    """S_t = 1 - mean(a / b) - [1 - (k min p min D)^t] for each t; t = 0 is the plain one."""
    k = len(solution.probability)
    if k == 1:
        return np.full(len(ts), np.nan)
    a, b = np.maximum(1 - np.sort(solution.cosines, axis=0)[[-1, -2]], 0.0)
    ratio = np.divide(a, b, out=np.ones_like(a), where=b > SAME)
    between = solution.cosines @ solution.coefficients.T
    apart = max(1 - between[np.triu_indices(k, 1)].max(), 0.0)
    return (k * solution.probability.min() * apart) ** ts - ratio.mean()


def penalty(n_events: int) -> float:
    """The t of the rule."""
    return min(_CHARGE / n_events, 0.3)


def choose(solutions: Mapping[int, Solution]) -> Choice:
    """The k of the highest penalised silhouette."""
    t = _CHARGE / len(next(iter(solutions.values())).labels)
    scores = {k: silhouettes(s, np.array([t]))[0] for k, s in solutions.items() if k > 1}
    if not scores:
        return Choice(1, False, "no k stands out: only k=1 was tried")
    k = max(scores, key=scores.__getitem__)
    stands_out = k < max(scores)
    reason = f"k={k} has the highest penalised silhouette ({scores[k]:.3f} at t={t:.2g})"
    return Choice(k, stands_out, reason if stands_out else f"no k stands out: {reason}")
