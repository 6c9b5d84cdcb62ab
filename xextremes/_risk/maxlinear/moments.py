"""The two stages of the default max-linear estimator.

The first stage uses the events. An event of factor s is X_j = max(B_sj Z_s, the other factors).
Spherical `medians` are robust to the few events in which a second factor is also large. In all
other events the remaining factors add a background to every cell, which `without_background`
removes. This allows many more events to be used.

The second stage, `sharpened`, uses all time steps. In an exact model, E_u = min_j u_j / X_j is
exponential with the rate V(u) = sum_s max_j B_sj / u_j, so every step is informative about B. V is
estimated from the mean of sqrt(E_u) at many points u, and fitted by generalised least squares. This
is precise, but biased if the steps that are not extreme have another distribution. `blend` limits
that bias.
"""

import numpy as np
import scipy.linalg
from scipy.stats import rankdata

from xextremes._common.arrays import Doubles, Integers
from xextremes._common.jit import kernel
from xextremes._events.geometry import Geometry, nearest
from xextremes._risk.maxlinear import factors

# The typical size of a value that is not extreme: the median of the margins, where it is known.
BACKGROUND = {"frechet": 1 / np.log(2), "pareto": 2.0, "none": 0.0}

_ROUNDING = 1e-3  # added to squared distances, so that no event gets an infinite weight
_MAX_MEDIAN_ROUNDS = 100
_MIN_RETAINED = 0.01  # the fraction of an entry that remains, so that no factor or cell vanishes

# The second stage.
_MAX_CELLS, _MAX_UNKNOWNS = 50, 600
_MAX_STEPS = 2000  # for the covariance, which only weights the points
_RIDGE = 2.0  # in units of the mean variance
_MIN_COEFFICIENT = 1e-6
_ROUNDS, _RETRIES = 20, 6
_VARIANCE = 0.35  # the variance of a coefficient from the first stage, times the number of events


def event_count(n: int) -> int:
    """Return the number m of events to select from n steps.

    The rate n^(2/3) balances a bias of the order m / n against an error of 1 / sqrt(m).
    """
    return max(1, min(round(3 * n ** (2 / 3)), n // 2))


def trust(radius: Doubles) -> Doubles:
    """Return weights that grow with the radius, except in the top tenth, where ranks are coarse."""
    return np.minimum(radius / np.quantile(radius, 0.9), 1.0)


def medians(geometry: Geometry, start: Doubles, weights: Doubles) -> tuple[Doubles, Doubles]:
    """Move k centres to the weighted medians of their clusters, by Weiszfeld's iteration.

    The start and the centres are combinations of events, as in the search. Return the centres and
    the number of events in each cluster.
    """
    centres, before = start, np.inf
    for _ in range(_MAX_MEDIAN_ROUNDS):
        cosines = geometry.cosines(centres)[0]
        members = nearest(cosines) == np.arange(len(start))[:, None]
        if not members.any(axis=1).all():
            break
        distance = np.sqrt(2 - 2 * cosines.max(axis=0) + _ROUNDING)
        centres, cost = members * weights / distance, weights @ distance
        if cost > before * (1 - 1e-6):
            break
        before = cost
    return centres / geometry.cosines(centres)[1][:, None], (centres > 0).sum(axis=1)


def without_background(centres: Doubles, floors: Doubles, shares: Doubles) -> Doubles:
    """Return the coefficients (factor, cell) from the clusters' centres and shares of the events.

    ``floors`` is a centre's value in a cell where its factor is 0. The other factors contribute
    1 - B_sj to a cell. The maximum of two terms is approximated by the root of their squares' sum.
    """
    others = 1 - factors.rescaled(shares[:, None] * centres)
    squares = np.maximum(
        centres**2 - (floors[:, None] * others) ** 2, (_MIN_RETAINED * centres) ** 2
    )
    return factors.rescaled(shares[:, None] * np.sqrt(squares))


def representatives(coefficients: Doubles) -> Integers:
    """Select the cells for the second stage: all unmasked ones, or the most dissimilar if many."""
    used = np.flatnonzero(~np.isnan(coefficients[0]))
    max_cells = max(2, min(_MAX_CELLS, _MAX_UNKNOWNS // len(coefficients)))
    if len(used) <= max_cells:
        return used
    columns, chosen, apart = coefficients[:, used], [0], np.full(len(used), np.inf)
    while len(chosen) < max_cells:
        apart = np.minimum(apart, ((columns - columns[:, chosen[-1:]]) ** 2).sum(axis=0).round(9))
        apart[chosen[-1]] = -1
        chosen.append(int(apart.argmax()))
    return used[np.sort(chosen)]


def sharpened(start: Doubles, values: Doubles, seed: int) -> Doubles:
    """Refine ``start`` by Levenberg-Marquardt, using complete (step, cell) values."""
    rng, (k, d) = np.random.default_rng(seed), start.shape
    points = rng.dirichlet(np.ones(d), max(400, 2 * k * d))
    observed = _log_rates(_exponential(values), points)
    sample = values[rng.permutation(len(values))[:_MAX_STEPS]]
    influence = _influence(_exponential(sample), points)
    covariance = influence.T @ influence
    covariance += np.eye(len(points)) * (_RIDGE * covariance.diagonal().mean() + _MIN_COEFFICIENT)
    root = np.linalg.cholesky(covariance / covariance.diagonal().mean())

    def misfit(coefficients: Doubles) -> Doubles:
        rates = (coefficients / points[:, None]).max(axis=2).sum(axis=1)
        return scipy.linalg.solve_triangular(root, np.log(rates) - observed, lower=True)

    estimate, damping = factors.rescaled(np.maximum(start, _MIN_COEFFICIENT)), 1.0
    residual = misfit(estimate)
    for _ in range(_ROUNDS):
        jacobian = scipy.linalg.solve_triangular(root, _jacobian(estimate, points), lower=True)
        slope = jacobian.T @ residual
        free = (estimate.ravel() > 2 * _MIN_COEFFICIENT) | (slope < 0)
        curvature, step = jacobian[:, free].T @ jacobian[:, free], np.zeros(k * d)
        for _ in range(_RETRIES):
            step[free] = np.linalg.solve(curvature + damping * np.eye(free.sum()), slope[free])
            trial = factors.rescaled(np.maximum(estimate - step.reshape(k, d), _MIN_COEFFICIENT))
            if (new := misfit(trial)) @ new < residual @ residual * (1 - 1e-6):
                estimate, residual, damping = trial, new, damping / 3
                break
            damping *= 5
        else:
            break
    return estimate


def blend(start: Doubles, cells: Integers, sharp: Doubles, n_events: int) -> tuple[Doubles, float]:
    """Move the coefficients towards ``sharp``. Return them and the fraction of the change applied.

    A change within the sampling error of ``start`` is applied in full. A larger one indicates a
    bias, and is shrunk as in the James-Stein estimator. If ``cells`` is a subset, all cells move by
    the linear map that fits the change best, so that the subset does not stand out on a map.
    """
    change = sharp - start[:, cells]
    allowed = _VARIANCE * change.size / n_events
    share = allowed / max((change**2).sum(), allowed)
    known = start[:, cells]
    mixing = np.linalg.solve(known @ known.T + 1e-2 * np.eye(len(start)), known @ change.T).T
    moved = mixing @ start
    if len(cells) == np.isfinite(start[0]).sum():
        moved[:, cells] = change
    return factors.rescaled(np.maximum(start + share * moved, _MIN_COEFFICIENT)), float(share)


def _exponential(values: Doubles) -> Doubles:
    """Return 1 / X, where X is the data on unit Fréchet margins."""
    return -np.log(rankdata(values, axis=0) / (len(values) + 1))


def _log_rates(inverse: Doubles, points: Doubles) -> Doubles:
    # Using the sample mean of the roots instead of Γ(3/2) cancels the bias from ranking.
    roots = np.sqrt(inverse)
    return 2 * np.log(roots.mean() / _mean_minima(roots, np.sqrt(points.T).copy()))


@kernel
def _mean_minima(values: Doubles, scales: Doubles) -> Doubles:
    total, least = np.zeros(scales.shape[1]), np.empty(scales.shape[1])
    for row in values:
        least[:] = np.inf
        for j in range(len(row)):
            for u in range(len(least)):
                least[u] = min(least[u], row[j] * scales[j, u])
        total += least
    return total / len(values)


def _influence(inverse: Doubles, points: Doubles) -> Doubles:
    """Return each step's influence (step, point), both direct and through other steps' ranks."""
    least, leading = np.full((len(inverse), len(points)), np.inf), np.zeros((1, 1), np.int8)
    for j, column in enumerate(inverse.T):
        scaled = np.outer(column, points[:, j])
        least, leading = np.minimum(least, scaled), np.where(scaled < least, j, leading)
    roots = np.sqrt(least)
    influence = roots.copy()
    for j, column in enumerate(inverse.T):
        # A step adds 1 / n to U = exp(-1 / X) of all steps at least as large in the cell.
        order = np.argsort(column, kind="stable")
        slopes = roots * (leading == j) * (np.exp(column) / (2 * len(column) * column))[:, None]
        influence[order] -= np.cumsum(slopes[order], axis=0)
    return (influence - influence.mean(axis=0)) / roots.mean(axis=0)


def _jacobian(coefficients: Doubles, points: Doubles) -> Doubles:
    """Return d log V / d B as (point, factor and cell), with each cell's sum fixed at 1."""
    terms = coefficients / points[:, None]
    leads = terms.argmax(axis=2)[:, :, None] == np.arange(points.shape[1])
    slopes = leads / points[:, None] / terms.max(axis=2).sum(axis=1)[:, None, None]
    return (slopes - (slopes * coefficients).sum(axis=1, keepdims=True)).reshape(len(points), -1)
