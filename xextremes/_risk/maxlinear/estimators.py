"""Three estimators made for max-linear models: their objectives, with gradients, and a minimiser.

``counts`` (step, cell) is the number of a cell's n values that are at least as large as a value.
It is n + 1 - R for the ascending rank R, and infinite for a missing value. ``tail`` is the number
of largest values that count as extreme.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, special

from xextremes._common.arrays import Doubles
from xextremes._common.jit import summing_kernel
from xextremes._risk.maxlinear import factors

Objective = Callable[[Doubles], tuple[float, Doubles]]

LEVELS = np.array([1 / 3, 2 / 3, 1.0])
_MIN_COEFFICIENT = 1e-9  # It is positive so that every factor has a direction.
_MAX_ITERATIONS = 1000  # of one stage, at an effort of 1
_NODES = 14


def minimize(stages: Sequence[Objective], start: Doubles, effort: float = 1.0) -> Doubles:
    """Minimise each objective in turn, over coefficients that sum to 1 in each cell."""

    def of_loadings(flat: Doubles, objective: Objective) -> tuple[float, Doubles]:
        totals = flat.reshape(start.shape).sum(axis=0)
        coefficients = flat.reshape(start.shape) / totals
        value, slope = objective(coefficients)
        return value, ((slope - (slope * coefficients).sum(axis=0)) / totals).ravel()

    estimate = start
    for objective in stages:
        flat = optimize.minimize(
            of_loadings,
            np.maximum(estimate, _MIN_COEFFICIENT).ravel(),
            args=(objective,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(_MIN_COEFFICIENT, np.inf),
            options={"maxiter": max(1, int(effort * _MAX_ITERATIONS)), "ftol": 1e-9, "gtol": 1e-6},
        ).x
        estimate = factors.rescaled(flat.reshape(start.shape))
    return estimate


def pairwise(counts: Doubles, tail: int) -> list[Objective]:
    """Return the objective of Einmahl, Kiriliouk, Krajina and Segers (2016), without weights.

    It matches each pair's integral of the stable tail dependence function over the unit square.
    """
    below = np.minimum((counts - 0.5) / tail, 1.0)
    return [partial(_pairwise, (len(counts) - below.T @ below) / tail)]


@summing_kernel
def _pairwise(integrals: Doubles, coefficients: Doubles) -> tuple[float, Doubles]:
    k, d = coefficients.shape
    value, slope, misfit = 0.0, np.zeros((k, d)), np.empty(d)
    for u in range(d):
        misfit[:] = -integrals[u]
        for s in range(k):
            b_u = coefficients[s, u]
            for v in range(d):
                high, low = max(b_u, coefficients[s, v]), min(b_u, coefficients[s, v])
                misfit[v] += high / 2 + low * low / (6 * high)
        misfit[u] = 0.0
        value += (misfit * misfit).sum() / 2  # Each pair is visited twice.
        for s in range(k):
            b_u, total = coefficients[s, u], 0.0
            for v in range(d):
                other = coefficients[s, v]
                ratio = min(b_u, other) / max(b_u, other)
                total += misfit[v] * (1 - ratio * ratio / 3 if b_u > other else 2 * ratio / 3)
            slope[s, u] = total
    return value, slope


def least_squares(counts: Doubles, tail: int) -> list[Objective]:
    """Return the objectives of Einmahl, Kiriliouk and Segers (2018), with identity weights.

    It matches the stable tail dependence function at the points with two entries in `LEVELS`.
    The maxima have kinks that would stall the minimiser, so they are smoothed, less at each stage.
    """
    extreme = counts[:, :, None] <= tail * LEVELS + 0.5
    extreme = extreme.reshape(len(counts), -1)[extreme.any(axis=(1, 2))].astype(float)
    single = extreme.sum(axis=0)
    either = (single[:, None] + single - extreme.T @ extreme) / tail
    return [partial(_least_squares, either, smoothing) for smoothing in (1e-2, 1e-3, 1e-4)]


@summing_kernel
def _least_squares(
    either: Doubles, smoothing: float, coefficients: Doubles
) -> tuple[float, Doubles]:
    """Return the objective and its gradient. Both axes of ``either`` run over (cell, level)."""
    (k, d), levels = coefficients.shape, len(LEVELS)
    scaled = (coefficients.reshape(k, d, 1) * LEVELS).reshape(k, d * levels)
    value, slope = 0.0, np.zeros((k, d * levels))
    misfit, larger = np.empty(d * levels), np.empty((k, d * levels))
    for u in range(levels, d * levels):
        before = u - u % levels
        misfit[:before] = -either[u, :before]
        for s in range(k):
            b_u = scaled[s, u]
            for v in range(before):  # max(a, b) = (a + b + |a - b|) / 2
                difference = b_u - scaled[s, v]
                size = np.sqrt(difference * difference + smoothing * smoothing)
                misfit[v] += (b_u + scaled[s, v] + size) / 2
                larger[s, v] = difference / size
        value += (misfit[:before] ** 2).sum()
        for s in range(k):
            total = 0.0
            for v in range(before):
                total += misfit[v] * (1 + larger[s, v])
                slope[s, v] += misfit[v] * (1 - larger[s, v])
            slope[s, u] += total
    return value, (slope.reshape(k, d, levels) * LEVELS).sum(axis=2)


def simplex_points(d: int, seed: int) -> Doubles:
    """Sample the points (point, cell) for `crps` uniformly on the simplex."""
    return np.random.default_rng(seed).dirichlet(np.ones(d), max(500, 40 * d))


def crps(counts: Doubles, points: Doubles) -> list[Objective]:
    """Return the objective of Yuen and Stoev (2014): the mean CRPS of max_j X_j / u_j + constant.

    At a point u the model enters only through r = sqrt(V), and the score's derivative in r is
    4 sqrt(pi) (erf(r / sqrt(M)) - 1 / sqrt(2)). Its mean over the steps is tabulated once, as a
    Chebyshev series, so that an evaluation costs the same for any number of steps.
    """
    n, scales = len(counts), 1 / points
    inverse = np.where(counts <= n, -np.log1p(-np.minimum(counts, n) / (n + 1)), np.inf)  # 1 / X
    inverse = np.ascontiguousarray(inverse[np.isfinite(inverse).any(axis=1)].T)
    # V lies between its values under complete dependence and under independence.
    low, high = np.sqrt(scales.max(axis=1)), np.sqrt(scales.sum(axis=1))
    middle, half, nodes = (high + low) / 2, (high - low) / 2, chebyshev.chebpts1(_NODES)
    table = np.empty((_NODES, len(points)))
    for index, point in enumerate(points):
        roots = np.sqrt((inverse * point[:, None]).min(axis=0))
        table[:, index] = special.erf(np.outer(middle[index] + half[index] * nodes, roots)).mean(1)
    derivative = chebyshev.chebfit(nodes, 4 * np.sqrt(np.pi) * (table - 0.5**0.5), _NODES - 1)
    score = chebyshev.chebint(derivative) * half
    return [partial(_crps, scales, middle, half, score.T.copy())]


@summing_kernel
def _crps(
    scales: Doubles, middle: Doubles, half: Doubles, score: Doubles, coefficients: Doubles
) -> tuple[float, Doubles]:
    k, d = coefficients.shape
    value, slope, leading = 0.0, np.zeros((k, d)), np.zeros(k, np.int64)
    for u in range(len(scales)):
        total = 0.0
        for s in range(k):
            largest = -1.0
            for j in range(d):
                if coefficients[s, j] * scales[u, j] > largest:
                    largest, leading[s] = coefficients[s, j] * scales[u, j], j
            total += largest
        root = np.sqrt(total)
        x = (root - middle[u]) / half[u]
        b1 = b2 = d1 = d2 = 0.0  # Clenshaw's recurrence for the series, and its derivative.
        for term in range(score.shape[1] - 1, 0, -1):
            d1, d2 = 2 * b1 + 2 * x * d1 - d2, d1
            b1, b2 = score[u, term] + 2 * x * b1 - b2, b1
        value += score[u, 0] + x * b1 - b2
        for s in range(k):
            slope[s, leading[s]] += (
                (b1 + x * d1 - d2) / (2 * root * half[u]) * scales[u, leading[s]]
            )
    return value / len(scales), slope / len(scales)
