"""Permutation tests and intervals for two samples, whose blocks of time count as independent.

``sides`` (permutation, block of time) is 1 for the blocks of the second sample. Its first row is
the real arrangement. The statistics of fixed events are divided by their standard errors, so the
test stays valid if the blocks of one sample are larger or more variable.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from xextremes._common.arrays import Doubles, Flags, Integers, divide
from xextremes._events.geometry import nearest

_DECIMALS = 7  # Statistics that agree to this many decimals are equal.


def draw_sides(second: Flags, n_resamples: int, seed: int) -> Doubles:
    """Return the real arrangement of the blocks, followed by random permutations of it."""
    drawn = np.random.default_rng(seed).permuted(np.tile(second, (n_resamples, 1)), axis=1)
    return np.vstack([second, drawn]).astype(float)


def rate_statistic(sides: Doubles, counts: NDArray, exposure: Doubles) -> Doubles:
    """Return the squared score statistic for equal rates, from each block's count and exposure."""
    residuals = counts - exposure * counts.sum() / exposure.sum()
    contrast = _contrast(sides, exposure)
    return _quotient((contrast @ residuals) ** 2, contrast**2 @ residuals**2)


def pattern_statistic(sides: Doubles, products: Doubles) -> Doubles:
    """Measure how far the samples' mean directions differ.

    ``products`` are the inner products between the blocks' sums of events. The component along
    the joint prototype is removed, so that the number of events has no effect. So is each block's
    product with itself, which is large under any permutation.
    """
    along = products.sum(axis=1) / np.sqrt(products.sum())
    across = products - np.outer(along, along)
    np.fill_diagonal(across, 0.0)
    contrast = _contrast(sides, along)
    total = ((contrast @ across) * contrast).sum(axis=1)
    variance = ((contrast**2 @ across**2) * contrast**2).sum(axis=1)
    return _quotient(total, np.sqrt(variance))


def joint_counts(y: Doubles, n: int, groups: Sequence[Integers]) -> NDArray[np.int32]:
    """Rank two samples together, from separate Pareto margins of the first n steps and the rest.

    The same share of each cell's lowest values is tied in both samples, because one of them may
    have more dry days.
    """
    counts = np.zeros(y.shape, np.int32, "F")
    for rows in groups:
        shares = [1 / y[part] for part in (rows[rows < n], rows[rows >= n])]
        limit = np.minimum(*(share.max(axis=0, initial=0, where=share < 1) for share in shares))
        for side, share in enumerate(shares):
            valid, lowest = np.maximum(1, (share <= 1).sum(axis=0)), share > limit + 1e-12
            share -= (0.5 - 1e-3 * side) / valid  # Equal ranks in the two samples must not tie.
            share[lowest] = 1
        joint = np.vstack(shares)
        counts[rows] = stats.rankdata(np.nan_to_num(joint, nan=2), "max", axis=0) * (joint <= 1)
    return counts


def differences(first: Doubles, second: Doubles, share: float, prototypes: Doubles) -> Doubles:
    """Measure how two samples' unit events differ by cluster, in rate (row 0) and pattern (row 1).

    The second sample has this ``share`` of the steps. The statistic of a pattern is the gain in
    the k-means score if each sample had a separate prototype.
    """
    clusters = np.arange(len(prototypes))[:, None]
    members = [nearest(prototypes @ events.T) == clusters for events in (first, second)]
    n, m = (in_cluster.sum(axis=1) for in_cluster in members)
    rate = _quotient((m - share * (n + m)) ** 2, share * (1 - share) * (n + m))
    a, b = members[0] @ first, members[1] @ second
    lengths = np.linalg.norm([a, b, a + b], axis=-1)
    return np.array([rate, lengths[0] + lengths[1] - lengths[2]])


def _contrast(sides: Doubles, sizes: Doubles) -> Doubles:
    return sides - (sides @ sizes / sizes.sum())[:, None]


def _quotient(top: Doubles, bottom: Doubles) -> Doubles:
    return divide(top, bottom, 0, 1e-11)


def p_values(statistics: Doubles) -> Doubles:
    """Return, for each permutation (last axis), the share with a statistic at least as large."""
    return stats.rankdata(-statistics.round(_DECIMALS), "max", axis=-1) / statistics.shape[-1]


def joint_p_value(p: Doubles) -> Doubles:
    """Combine tests (first axis) by the harmonic mean of their p-values, under any dependence."""
    return p_values((1 / p).sum(axis=0))[..., 0]


def ratio_interval(second: Flags, counts: NDArray, exposure: Doubles, level: float) -> Doubles:
    """Return Wilson's interval for the ratio of the second sample's rate to the first's.

    Counts are divided by their dispersion between blocks of time. That is the largest of the
    sample's dispersion, the pooled one, and that of a Poisson distribution.
    """
    if not counts.any():
        return np.array([0, np.inf])
    samples = [(counts[at], exposure[at]) for at in np.array([~second, second]) & (exposure > 0)]
    totals, sizes = np.array([(n.sum(), t.sum()) for n, t in samples]).T
    separate = np.array([_dispersion(n, t) for n, t in samples])
    freedom = np.array([len(n) - 1 for n, _ in samples]) * (totals > 0)
    dispersion = np.maximum(separate, max(1.0, separate @ freedom / max(1, freedom.sum())))
    z = stats.t.ppf((1 + level) / 2, max(1, freedom.sum()))
    a, b = totals / dispersion
    # The roots of (b - a x)² = z² x (a + b), for the odds x.
    middle = a * b + z**2 * (a + b) / 2
    root = middle + np.sqrt(middle**2 - (a * b) ** 2)
    odds = np.array([b**2 / root, root / a**2 if a else np.inf])
    return odds * dispersion[1] / dispersion[0] * sizes[0] / sizes[1]


def _dispersion(counts: Doubles, exposure: Doubles) -> float:
    """Return the variance of the total count, divided by its mean."""
    shares, total = exposure / exposure.sum(), counts.sum()
    if not total or len(counts) < 2:
        return 0.0
    return float(((counts - shares * total) ** 2).sum() / total / (1 - shares @ shares))
