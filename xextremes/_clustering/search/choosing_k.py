"""Choose the number of clusters k from the objective W, the mean dissimilarity of the events."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xextremes._clustering.search.general import Points
from xextremes._clustering.search.search import Solution
from xextremes._common.arrays import Doubles, Integers, divide
from xextremes._events.geometry import SAME, Geometry

MOST = 10  # the largest k that is tried by default
_MIN_BEND = 2.25  # Without clusters, sampling noise rarely bends W this much, even with 60 events.
_MIN_EVENTS = 5  # per cluster on average; with fewer, W falls because single events are fitted
_MAX_AXIS_COSINE = 0.25  # the largest cosine between prototypes that lie on different axes


@dataclass(frozen=True)
class ChosenK:
    """A number of clusters, whether the data clearly support it, and the reason as text."""

    k: int
    stands_out: bool
    reason: str


def usual_ks(geometry: Geometry | Points) -> range:
    """Return the values of k that are tried by default."""
    return range(1, geometry.count_directions(MOST) + 1)


def solve_increasing_k(solve: Callable[..., Solution], ks: Iterable[int]) -> dict[int, Solution]:
    """Solve for increasing k. If the objective rises, search again from the previous solution."""
    solutions, last = {}, None
    for k in ks:
        solution = solve(k)
        if last is not None and solution.objective > last.objective:
            solution = solve(k, init=last.labels)
        solutions[k] = last = solution
    return solutions


def silhouettes(solution: Solution, ts: Doubles, power: int) -> Doubles:
    """Return S_t = 1 - mean(a / b) - [1 - (k min p min D)^t] for each t; S_0 is the silhouette.

    a and b are an event's dissimilarities to its nearest and second nearest prototypes, D is that
    between two prototypes, and p is a cluster's probability. Dissimilarity is 1 - cos^power.
    """
    k = len(solution.probability)
    if k == 1:
        return np.full(len(ts), np.nan)
    a, b = np.maximum(1 - np.sort(solution.cosines, axis=0)[[-1, -2]] ** power, 0.0)
    ratio = divide(a, b, 1, SAME)
    apart = max(1 - _closest(solution) ** power, 0.0)
    return (k * solution.probability.min() * apart) ** ts - ratio.mean()


def choose(solutions: Mapping[int, Solution], among: Sequence[int], n_cells: int) -> ChosenK:
    """Choose the sharpest bend of W if it is sharp enough, else the point of diminishing returns.

    ``solutions`` must contain k = 1 and every k in ``among``, in increasing order.
    """
    ks, w = np.array(list(solutions)), np.array([s.objective for s in solutions.values()])
    m = len(solutions[1].labels)
    if exact := [k for k in among if solutions[k].objective <= SAME and 2 * k <= m]:
        return ChosenK(exact[0], True, f"k={exact[0]} stands out: it fits the events exactly")
    bend = np.where(np.isin(ks, among) & (ks * _MIN_EVENTS <= m), bends(ks, w), 0.0)
    k, sharpest = int(ks[bend.argmax()]), bend.max()
    if sharpest >= _MIN_BEND:
        reason = (
            f"k={k} stands out: on log scales, W falls {sharpest:.3g} times as steeply before it "
            f"as after it ({_MIN_BEND} is needed)"
        )
        if k == n_cells and _closest(solutions[k]) < _MAX_AXIS_COSINE:
            reason += "; each cluster is one cell, as for independent cells"
        return ChosenK(k, True, reason)
    below = dict(zip(solutions, np.interp(ks, ks[[0, -1]], w[[0, -1]]) - w, strict=True))
    k = max(among, key=lambda k: (below[k].round(12), k > 1))
    detail = f"the sharpest bend of W is {sharpest:.2f}, and {_MIN_BEND} is needed"
    return ChosenK(
        k,
        False,
        f"no k stands out: {detail if sharpest else 'there are too few events or ks to tell'}; "
        f"k={k} is only the point of diminishing returns from 1 to {ks[-1]}",
    )


def bends(ks: Integers, w: Doubles) -> Doubles:
    """Return the slope of log W against log k before each k, divided by that of the next two steps.

    The bend is 0 at both ends. Without clusters, in p dimensions, W ~ k^(-2/p) and the bend is 1.
    """
    x, y, here = np.log(ks), np.log(np.maximum(w, SAME)), np.arange(1, len(ks) - 1)
    before, after = (
        (y[left] - y[right]) / (x[right] - x[left])
        for left, right in [(here - 1, here), (here, np.minimum(here + 2, len(ks) - 1))]
    )
    ratios = np.zeros(len(ks))
    ratios[here] = before / np.maximum(after, 1e-3)
    return ratios


def _closest(solution: Solution) -> float:
    """Return the largest cosine between two prototypes."""
    apart = solution.apart
    between = solution.cosines @ solution.coefficients.T if apart is None else 1 - apart
    return float(between[np.triu_indices(len(between), 1)].max())
