"""Statistics of how many cells exceed their levels together, on plain arrays."""

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Floats, Integers, divide
from xextremes._risk.tails.distributions import empirical, valid_counts
from xextremes._time.blocks import draw_copies

_RESAMPLES = 1000


def empirical_levels(series: Floats, p: Doubles) -> Doubles:
    """Return the levels (cell, p) that shares p of each cell's values exceed."""
    ordered = np.sort(series, axis=1)
    valid = valid_counts(ordered)[:, None]
    # A level lies midway between the last value that exceeds it and the first that does not.
    return empirical(ordered, valid[:, 0], (np.rint(p * valid) - 0.5) / np.maximum(valid - 1, 1))


def joint_terms(exceeding: NDArray, valid: NDArray) -> Doubles:
    """Return each step's terms of `joint_measures`, from its exceeding and valid cells."""
    k, v = np.broadcast_arrays(exceeding.astype(float), valid)
    return np.array([k > 0, k / np.maximum(v, 1), k * (k - 1), k * np.maximum(v - 1, 0)])


def joint_measures(sums: Doubles) -> tuple[Doubles, Doubles]:
    """Return the effective number of cells, P(any exceeds) / P(one exceeds), and the mean χ."""
    return divide(sums[0], sums[1]), divide(sums[2], sums[3])


def resampling(batches: Integers) -> Doubles:
    """Return the copies of each batch as (batch, resample). The first resample is the record."""
    m = int(batches.max()) + 1
    return np.c_[np.ones(m), draw_copies(m, _RESAMPLES, 0)]


def limits(resampled: Doubles, level: float) -> Doubles:
    """Return the percentile interval (2, ...) of values (..., resample), ignoring NaN."""
    ordered = np.sort(resampled.reshape(-1, resampled.shape[-1]), axis=1)
    p = np.tile([(1 + level) / 2, (1 - level) / 2], (len(ordered), 1))
    return empirical(ordered, valid_counts(ordered), p).T.reshape(2, *resampled.shape[:-1])


def resampled_sums(terms: NDArray, batches: Integers, weights: Doubles) -> Doubles:
    """Add up terms (..., step) in each resample, giving (..., resample)."""
    rows = terms.reshape(-1, terms.shape[-1])
    by_batch = np.array([np.bincount(batches, row, len(weights)) for row in rows])
    return (by_batch @ weights).reshape(*terms.shape[:-1], -1)


def resampled_levels(
    values: Doubles, batches: Integers, weights: Doubles, counts: Doubles
) -> Doubles:
    """Return the levels that ``counts`` (level, resample) steps exceed; NaN if too few."""
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf))[: int(4 * counts.max()) + 100]
    ranked, out = np.r_[values[order], np.nan], np.empty(counts.shape)
    for i, copies in enumerate(weights.T):
        out[:, i] = ranked[np.searchsorted(copies[batches[order]].cumsum(), counts[:, i] - 1e-6)]
    return out


def pair_terms(exceeding: NDArray, valid: NDArray, bins: Integers, n_bins: int) -> Doubles:
    """Count, in each bin of pairs, how often both cells exceed and how often the first does.

    The flags are (step, cell). Pairs in the bin ``n_bins`` are left out.
    """
    rows = exceeding.any(axis=1)
    flags, known = exceeding[rows].astype(np.float32), valid[rows].astype(np.float32)
    counts = (np.bincount(bins.ravel(), (flags.T @ b).ravel(), n_bins + 1) for b in (flags, known))
    return np.array(list(counts))[:, :n_bins]
