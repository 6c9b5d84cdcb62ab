"""The max-linear model X_j = max_s B_sj Z_s, on a (factor, cell) matrix of coefficients B."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

from xextremes._common.arrays import Doubles, divide
from xextremes._common.jit import kernel

_SLAB = 2**16  # the number of values simulated at a time, so that they fit in the CPU cache
_WORK = 3e8  # the operations in one round of `all_exceed`, which limit the number of boxes
_NEGLIGIBLE = 1e-13  # `all_exceed` stops when the remaining boxes can add at most this share.


def rescaled(loadings: Doubles) -> Doubles:
    """Rescale coefficients to sum to 1 in each cell. A cell with only zeros becomes NaN."""
    totals = loadings.sum(axis=0)
    return divide(loadings, totals)


def spectral_measure(loadings: Doubles) -> tuple[Doubles, Doubles]:
    """Return the atoms B_s / |B_s| on the Euclidean sphere, and their probabilities."""
    lengths = np.sqrt(np.nansum(loadings**2, axis=1))
    return loadings / lengths[:, None], lengths / lengths.sum()


def simulate(coefficients: Doubles, n: int, rng: np.random.Generator) -> Doubles:
    """Simulate n steps with unit Fréchet margins, as (step, cell)."""
    k, d = coefficients.shape
    shocks, x = 1 / rng.standard_exponential((n, k)), np.zeros((n, d))
    height = max(1, _SLAB // d)
    for start in range(0, n, height):
        rows = slice(start, start + height)
        for shock, row in zip(shocks[rows].T, coefficients, strict=True):
            np.maximum(x[rows], shock[:, None] * row, out=x[rows])
    return x


def stdf(coefficients: Doubles, x: Doubles) -> float:
    """Return the stable tail dependence function l(x) = sum_s max_j B_sj x_j."""
    return float((coefficients * x).max(axis=1).sum())


def chi(coefficients: Doubles, cell: int) -> Doubles:
    """Return each cell's χ with ``cell``: 2 - l(1, 1) = sum_s min(B_sj, B_s,cell)."""
    return np.minimum(coefficients, coefficients[:, [cell]]).sum(axis=0)


def any_exceeds(coefficients: Doubles, x: Doubles) -> float:
    """Return the probability that X_j > 1 / x_j in at least one cell."""
    return float(-np.expm1(-stdf(coefficients, x)))


def all_exceed(coefficients: Doubles, x: Doubles, most_boxes: int | None = None) -> float:
    """Return the probability that X_j > 1 / x_j in every cell.

    Factor s causes an exceedance in cell j if U_s < cutoffs[j, s], where U is uniform on the unit
    cube. The region in which all cells exceed is split into boxes whose volumes are added, so
    there is no cancellation, however small the probability is.

    The result is exact if at most ``most_boxes`` boxes remain at any time. Otherwise a
    seeded sample of the boxes gives an unbiased estimate.
    """
    (k, d), rng = coefficients.shape, np.random.default_rng(0)
    max_boxes = most_boxes or int(np.clip(_WORK / (d * k * k), 500, 4e5 / k))
    cutoffs = np.ascontiguousarray(-np.expm1(-coefficients * x).T)
    low, high, mass, probability = np.zeros((1, k)), np.ones((1, k)), np.ones(1), 0.0
    while True:
        cell, chance = _least_likely_cell(cutoffs, low, high)
        probability += mass[cell < 0].sum()
        bound = np.where(cell < 0, 0.0, mass * chance)
        if bound.sum() <= _NEGLIGIBLE * probability:
            return float(probability)
        odds = (
            np.minimum(bound / bound.sum() * max_boxes, 1)
            if (bound > 0).sum() > max_boxes
            else bound > 0
        )
        kept = np.diff(np.floor(np.cumsum(odds) + rng.random()), prepend=0) > 0
        low, high, mass = _split(
            low[kept], high[kept], mass[kept] / odds[kept], cutoffs[cell[kept]]
        )


@kernel
def _least_likely_cell(
    cutoffs: Doubles, low: Doubles, high: Doubles
) -> tuple[NDArray[np.int64], Doubles]:
    """Return each box's cell that is least likely to exceed (-1 if all must), and its chance."""
    cell, chance = np.full(len(low), -1), np.ones(len(low))
    for box in range(len(low)):
        scale = 1 / (high[box] - low[box])
        for j in range(len(cutoffs)):
            p_exceed = 0.0
            for s in range(len(scale)):
                if cutoffs[j, s] >= high[box, s]:
                    p_exceed = 1.0
                    break
                p_exceed += (1 - p_exceed) * max(cutoffs[j, s] - low[box, s], 0.0) * scale[s]
            if p_exceed < chance[box]:
                cell[box], chance[box] = j, p_exceed
    return cell, chance


def _split(
    low: Doubles, high: Doubles, mass: Doubles, cut: Doubles
) -> tuple[Doubles, Doubles, Doubles]:
    """Split each box into the parts in which factor s is the first one below its ``cut``."""
    cut, parts = np.clip(cut, low, high), []
    for s in range(low.shape[1]):
        share = (cut[:, s] - low[:, s]) / (high[:, s] - low[:, s])
        lower, upper = np.hstack([cut[:, :s], low[:, s:]]), high.copy()
        upper[:, s] = cut[:, s]
        parts.append((lower[share > 0], upper[share > 0], (mass * share)[share > 0]))
        mass = mass * (1 - share)
    low, high, mass = map(np.concatenate, zip(*parts, strict=True))
    return low, high, mass


def matching(atoms: Doubles, other_atoms: Doubles) -> float:
    """Return d_s, the root of the summed squared distances between optimally matched atoms."""
    costs = cdist(atoms, other_atoms, "sqeuclidean")
    return float(np.sqrt(costs[optimize.linear_sum_assignment(costs)].sum()))


def wasserstein(atoms: Doubles, mass: Doubles, other_atoms: Doubles, other_mass: Doubles) -> float:
    """Return W_1, the smallest mean distance for transporting one measure to the other."""
    rows, columns = len(mass), len(other_mass)
    leaving = sparse.kron(sparse.eye(rows), np.ones((1, columns)))
    arriving = sparse.kron(np.ones((1, rows)), sparse.eye(columns))
    plan = optimize.linprog(
        cdist(atoms, other_atoms).ravel(),
        A_eq=sparse.vstack([leaving, arriving]),
        b_eq=np.r_[mass, other_mass],
    )
    return max(float(plan.fun), 0.0)
