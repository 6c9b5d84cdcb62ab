"""Fit basis functions B to extremal coefficients (Morris, Reich and Thibaud, 2018).

The model's coefficient of two cells is the sum over the functions of (Bi^(1/a) + Bj^(1/a))^a,
where a is alpha. B is never negative, and each cell's values sum to 1.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from xextremes._common.arrays import Doubles, divide

MIN_ALPHA = 0.05  # Powers of 1 / alpha would otherwise underflow.
_TILE = 2**15  # values in one step of the sum of squares, so that they stay in the cache
_MAX_STARTS, _START_WORK = 8, 3e5
_MAX_ITERATIONS, _WINDOW, _TOLERANCE = 1000, 20, 2e-3
_NEIGHBOURS = 0.5  # A cell whose neighbours have less weight than this keeps the rest itself.


def smoothed(coefficients: Doubles, distances: Doubles) -> tuple[Doubles, float]:
    """Average each pair with the pairs of neighbouring cells. Also return the estimate of alpha.

    Cells that must not be averaged, such as those of different variables, are infinitely far apart.
    """
    distances = np.where(np.eye(len(distances)), np.inf, distances)
    closest = distances.min(axis=1)
    # The second width applies to stations, of which two can be very close together.
    width = max(2 * closest.min(), np.median(closest[np.isfinite(closest)]))
    kernel = np.exp(-((distances / width) ** 2))
    np.fill_diagonal(kernel, own := np.maximum(_NEIGHBOURS - kernel.sum(axis=1), 0))
    known = np.isfinite(coefficients) & ~np.eye(len(kernel), dtype=bool)
    total, weight = (kernel @ part @ kernel.T for part in (np.where(known, coefficients, 0), known))
    means = divide(total, weight, least=1e-12)
    nuggets = means.diagonal()[(own == 0) & np.isfinite(means.diagonal())]
    return means, float(np.log2(nuggets.mean())) if len(nuggets) else np.nan


def sum_of_squares(
    basis: Doubles, alpha: float, target: Doubles, weights: Doubles
) -> tuple[float, Doubles, float]:
    """Return the weighted sum over pairs, and its derivatives by log B and by alpha.

    ``basis`` is (function, cell), and ``weights`` (cell, cell) is 0 on and below the diagonal.
    """
    n, d = basis.shape
    powers = np.maximum(basis ** (1 / alpha), 1e-300)
    total, by_power, by_alpha, height = 0.0, np.zeros((n, d)), 0.0, max(1, _TILE // (n * d))
    for start in range(0, d - 1, height):
        rows, columns = slice(start, start + height), slice(start + 1, None)
        sums = powers[:, rows, None] + powers[:, None, columns]
        logs = np.log(sums)
        terms = np.exp(alpha * logs)
        errors = terms.sum(axis=0) - target[rows, columns]
        weighted = errors * weights[rows, columns]
        total += np.vdot(weighted, errors)
        terms *= 2 * weighted
        by_alpha += np.vdot(terms, logs)
        terms /= sums
        by_power[:, rows] += terms.sum(axis=2)
        by_power[:, columns] += terms.sum(axis=1)
    by_log = by_power * powers
    return total, by_log, by_alpha - np.vdot(by_log, np.log(powers))


def fit_basis(
    target: Doubles,
    cell_weights: Doubles,
    n: int,
    alpha: float,
    seed: int,
    report: Callable[[float], None],
) -> tuple[Doubles, float, float]:
    """Return B (function, cell), alpha and the sum of squares. An alpha of NaN is fitted too."""
    d, rng, is_free = len(target), np.random.default_rng(seed), np.isnan(alpha)
    weights = np.triu(np.outer(cell_weights, cell_weights) * np.isfinite(target), 1)
    target = np.where(np.eye(d), 1, np.nan_to_num(target, nan=2))
    first = np.log2(target[weights > 0].min()) if is_free else alpha
    first = float(np.clip(first, MIN_ALPHA, 1))
    unit = 0.3 / np.sqrt(d)  # Alpha affects all pairs, so its steps must be smaller.

    def unpack(x: Doubles) -> tuple[Doubles, Doubles, float]:
        """B is a cell's squared parameters, divided by their sum."""
        roots = x[:-1].reshape(n, d)
        return roots, roots**2 / (roots**2).sum(axis=0), x[-1] * unit if is_free else first

    def loss(x: Doubles) -> tuple[float, Doubles]:
        roots, basis, alpha = unpack(x)
        total, by_log, by_alpha = sum_of_squares(basis, alpha, target, weights)
        slopes = 2 * (by_log - basis * by_log.sum(axis=0)) / np.where(roots == 0, 1, roots)
        return total, np.r_[slopes.ravel(), by_alpha * unit * is_free]

    ends: list[OptimizeResult] = []
    count = int(np.clip(_START_WORK / (n * d**2), 1, _MAX_STARTS))
    bounds = [(None, None)] * (n * d) + [(MIN_ALPHA / unit, 1 / unit)]
    history: list[float] = []

    def watch(intermediate_result: dict) -> None:
        """Stop once the sum of squares hardly falls."""
        history.append(intermediate_result["fun"])
        report((len(ends) + 1 - 0.99 ** len(history)) / count)
        if len(history) > _WINDOW and history[-1] > (1 - _TOLERANCE) * history[-_WINDOW]:
            raise StopIteration

    for run in range(count):
        history.clear()
        start = np.r_[_start(target, n, rng if run else None).ravel(), first / unit]
        settings = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-13, "gtol": 1e-9}
        ends.append(
            minimize(
                loss,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=watch,
                options=settings,
            )
        )
    least = min(end.fun for end in ends)
    best = next(end for end in ends if end.fun <= least * (1 + 1e-6))
    return *unpack(best.x)[1:], float(best.fun)


def _start(target: Doubles, n: int, rng: np.random.Generator | None) -> Doubles:
    """Centre each function on a cell that depends weakly on the cells chosen before."""
    anchors = [int(target.mean(axis=1).argmax() if rng is None else rng.integers(len(target)))]
    while len(anchors) < n:
        odds = (target[anchors].min(axis=0) - 1).clip(1e-3) ** 4
        odds[anchors] = 0
        anchors.append(
            int(odds.argmax() if rng is None else rng.choice(len(odds), p=odds / odds.sum()))
        )
    closeness = 2.05 - target[anchors]
    return closeness / np.linalg.norm(closeness, axis=0)
