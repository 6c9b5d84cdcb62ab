"""Measures of dependence between every pair of cells from two blocks, as (cell, step) arrays.

``order`` lists each cell's steps by decreasing value. If ``upper`` is true, the two blocks are the
same, and only the pairs on and above the diagonal are computed.
"""

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Integers
from xextremes._common.jit import kernel, summing_kernel

Order = NDArray[np.uint32]
Series = tuple[NDArray, Order, Integers]  # values, order, and each cell's number of valid steps

U = np.uint64  # With unsigned indices, Numba does not check for negative ones.


@kernel
def at_most_quantile(n: int, quantile: float) -> int:
    """Return how many of n distinct values do not exceed their linearly interpolated quantile."""
    return int((n - 1) * quantile + 1e-13 * n) + 1


@kernel
def _common(a: NDArray, b: NDArray, i: int, j: int, n_a: int, n_b: int) -> int:
    """Count the steps that are valid in both cells. Valid ranks are above 0."""
    if max(n_a, n_b) == a.shape[1] or min(n_a, n_b) == 0:
        return min(n_a, n_b)
    count = 0
    for t in range(U(a.shape[1])):
        count += (a[i, t] > 0) & (b[j, t] > 0)
    return count


@kernel
def add_exceedances(
    left: Series, right: Series, quantile: float, upper: bool, out: Doubles
) -> None:
    """Add five counts of steps for each pair to ``out``.

    They count the steps that are valid in both cells, that would be extreme without ties, that are
    extreme in the first cell, in the second, and in both. A pair is ranked on the n steps that are
    valid in both. A value is extreme if the lowest rank of its tie exceeds ``quantile`` (n + 1).
    """
    for i in range(len(left[0])):
        a, a_order, n_a = left[0][i], left[1][i], left[2][i]
        for j in range(i * upper, len(right[0])):
            b, b_order, n_b = right[0][j], right[1][j], right[2][j]
            n = _common(left[0], right[0], i, j, n_a, n_b)
            m = n - min(n, int(quantile * (n + 1) + 1e-13 * n))
            _, a_end, in_a = _cut(a, a_order, b, n == n_a, m, n)
            b_cut, _, in_b = _cut(b, b_order, a, n == n_b, m, n)
            both = 0
            for p in range(U(a_end)):
                both += b[a_order[p]] > b_cut
            for place, count in enumerate((n, m, in_a, in_b, both)):
                out[place, i, j] += count


@kernel
def _cut(a: NDArray, order: Order, b: NDArray, all_shared: bool, m: int, n: int) -> tuple:
    """Return the (m + 1)-th largest of a's n values where b is valid.

    Also return its position in ``order``, and the number of these values that exceed it.
    """
    end = count = m * all_shared
    while count < n and (count < m or b[order[end]] == 0):
        count += b[order[end]] > 0
        end += 1
    cut = a[order[end]] if m < n else 0
    while end and a[order[end - 1]] == cut:
        end -= 1
        count -= b[order[end]] > 0
    return cut, end, count


@kernel
def tpdm(
    left: Series, right: Series, quantile: float, runs: Doubles | None, upper: bool, out: Doubles
) -> None:
    """Compute twice the mean of Zi Zj / r² over the steps at which r exceeds its quantile.

    The values are Z², with NaN where missing. For declustering, ``runs`` holds the steps' times,
    in units of the largest gap within a run.
    """
    (a, a_order, a_valid), (b, b_order, b_valid), length = left, right, left[0].shape[1] + 1
    sums, products, steps = np.empty(length), np.empty(length), np.empty(length, np.uint32)
    for i in range(len(a)):
        for j in range(i * upper, len(b)):
            n = _common(a, b, i, j, a_valid[i], b_valid[j])
            m = n - at_most_quantile(n, quantile)
            out[i, j] = np.nan
            if m < 1:
                continue
            # A step that is outside the top ``depth`` of both cells has a sum of at most ``bound``.
            # The tails are heavy, so a depth of slightly more than m is usually enough.
            depth, size, bound = m + m // 32 + 3, U(0), 0.0
            while size <= m and depth < a_order.shape[1]:
                a_floor, size = a[i, a_order[i, depth]], U(0)
                bound = a_floor + b[j, b_order[j, depth]]
                for p in range(U(depth)):
                    t = a_order[i, p]
                    x, y = a[U(i), t], b[U(j), t]
                    sums[size], products[size], steps[size] = x + y, x * y, t
                    size += U((x + y > bound) & (x > a_floor))
                for p in range(U(depth)):
                    t = b_order[j, p]
                    x, y = a[U(i), t], b[U(j), t]
                    sums[size], products[size], steps[size] = x + y, x * y, t
                    size += U((x + y > bound) & (x <= a_floor))
                depth += depth // 2
            if size <= m:
                size, bound = U(0), 0.0
                for s in range(length - 1):
                    sums[size], products[size] = a[i, s] + b[j, s], a[i, s] * b[j, s]
                    steps[size] = s
                    size += U(sums[size] > 0)
            cut = _level(sums, size, m, bound)
            if runs is not None:
                _keep_peaks(sums, np.flatnonzero(sums[:size] > cut), steps, runs)
            out[i, j] = _mean_product(products, sums, size, cut)


@kernel
def _level(values: Doubles, length: np.uint64, m: int, low: float) -> float:
    """Return a level that the m largest values exceed, given that more than m exceed ``low``.

    Counting uses vector instructions, so bisection is faster here than partitioning.
    """
    high = np.inf
    while True:
        level, count = min((low + high) / 2, 1.25 * low + 1), 0
        if not low < level < high:
            return high
        for p in range(length):
            count += values[p] > level
        if count == m:
            return level
        low, high = (level, high) if count > m else (low, level)


@summing_kernel
def _mean_product(products: Doubles, sums: Doubles, length: np.uint64, cut: float) -> float:
    total, count = 0.0, 0
    for p in range(length):
        share = np.sqrt(products[p]) / sums[p]
        total += share if sums[p] > cut else 0.0
        count += sums[p] > cut
    return 2 * total / count


@kernel
def _keep_peaks(values: Doubles, places: Integers, steps: Order, times: Doubles) -> None:
    """Negate the values at these positions, except for the first largest one in each run."""
    peak, last = 0, -np.inf
    for p in places[np.argsort(times[steps[places]])]:
        if times[steps[p]] - last > 1:
            peak = p
        elif values[p] > values[peak]:
            values[peak], peak = -values[peak], p
        else:
            values[p] = -values[p]
        last = times[steps[p]]


@kernel
def madogram(left: Doubles, right: Doubles, out: Doubles) -> None:
    """Compute half the mean of |Fi - Fj| where both are valid. ``right`` is (step, cell)."""
    count = np.empty(right.shape[1])
    for i in range(len(left)):
        total = out[i]
        total[:], count[:] = 0, 0
        for t in range(len(right)):
            value = left[i, t]
            if value > 0:
                for j in range(U(right.shape[1])):
                    total[j] += abs(value - right[t, j]) * (right[t, j] > 0)
                    count[j] += right[t, j] > 0
        for j in range(U(right.shape[1])):
            total[j] /= 2 * count[j]
