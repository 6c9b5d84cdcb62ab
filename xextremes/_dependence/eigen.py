"""The eigenvectors of extremal PCA, on plain arrays."""

from contextlib import nullcontext

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from xextremes._common.arrays import Doubles
from xextremes._common.threads import single_blas

_SMALL = 1500  # With fewer rows, the threads of BLAS mostly wait for each other.


def _eigh(matrix: Doubles, **keywords: object) -> tuple[Doubles, Doubles]:
    with single_blas() if len(matrix) < _SMALL else nullcontext():
        return linalg.eigh(matrix, **keywords)


def leading(matrix: Doubles, count: int) -> tuple[Doubles, Doubles, float]:
    """Return a symmetric matrix's largest eigenvalues, their vectors as rows, and its trace."""
    size, trace = len(matrix), float(matrix.trace())
    values, vectors = _eigh(matrix, subset_by_index=[max(0, size - count), size - 1])
    if (rank := int((values > 1e-12 * max(trace, 1)).sum())) < count:
        raise ValueError(
            f"n_components={count}, but the events span only {rank} directions; ask for fewer "
            "components, or keep more events with a lower quantile"
        )
    return values[::-1], vectors.T[::-1], trace


def repaired(matrix: Doubles) -> Doubles:
    """Make a pairwise matrix positive definite, if it has a negative eigenvalue."""
    values, vectors = _eigh(matrix, driver="evd")
    if values[0] >= 0:
        return matrix
    kept = np.where(values > 1e-6 * values[-1], values, 0.0)
    diagonal = np.einsum("ij,j,ij->i", vectors, kept, vectors)
    vectors *= np.sqrt(np.maximum(kept, 1e-8 * values[-1]))
    vectors *= np.sqrt(diagonal / np.einsum("ij,ij->i", vectors, vectors))[:, None]
    return vectors @ vectors.T


def oriented(patterns: Doubles) -> Doubles:
    """Choose the sign of each row so that its first entry of the largest magnitude is positive."""
    sizes = np.nan_to_num(np.abs(patterns))
    first = np.argmax(sizes >= sizes.max(axis=1, keepdims=True) * (1 - 1e-9), axis=1)
    return patterns * np.sign(patterns[np.arange(len(patterns)), first])[:, None]


def unbounded(share: Doubles) -> Doubles:
    """Return Fréchet quantiles of tail index 2, mapped to the real line by the inverse softplus."""
    z = (-np.log(share)) ** -0.5
    return z + np.log(-np.expm1(-z))


def nearest_correlation(matrix: Doubles) -> Doubles:
    """Return the nearest correlation matrix in the Frobenius norm.

    It is the positive part of the matrix plus a diagonal, which minimises a smooth dual function.
    """

    def root(shift: Doubles) -> Doubles:
        values, vectors = _eigh(matrix + np.diag(shift), driver="evd")
        return vectors[:, values > 0] * np.sqrt(values[values > 0])

    def dual(shift: Doubles) -> tuple[float, Doubles]:
        squares = root(shift) ** 2
        return (squares.sum(axis=0) ** 2).sum() / 2 - shift.sum(), squares.sum(axis=1) - 1

    settings = {"gtol": 1e-6, "ftol": 0, "maxfun": 100}
    best = minimize(dual, np.zeros(len(matrix)), jac=True, method="L-BFGS-B", options=settings)
    factor = root(best.x)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T
