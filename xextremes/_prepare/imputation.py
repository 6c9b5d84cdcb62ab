"""Impute the missing values of a cell from its neighbours, on plain (cell, step) arrays.

1. Regress the cell's normal scores on those of the best neighbours that report at each step.
2. Add residuals from observed steps with a similar prediction, by a sequential hot deck. Without
   them, neighbours would be extreme together too often. All cells visit the steps in one random
   order, so cells that are missing together tend to take their residuals from the same days.
3. Treat the observed steps in the same way, and map the quantiles of the result to those of the
   observed values. This keeps the cell's distribution, with its zeros and its range.

Scores are stored as bytes, in units of 1 / `UNIT`.
"""

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags, Floats, Integers
from xextremes._common.jit import U, inner_kernel, inner_summing_kernel, kernel, trailing_zeros
from xextremes._ranks.block import members

Scores = NDArray[np.int8]
Singles = NDArray[np.float32]

UNIT, MISSING = 28, -128
MIN_SHARED = 30  # the steps that a neighbour must share with a cell
_MIN_CORRELATION, _MIN_STANDARD_ERRORS = 0.1, 4
_PREDICTORS, _MAX_NEIGHBOURS = 6, 32  # at one step, and over all steps of a cell
_RIDGE = 0.05  # times the variance that the best neighbour leaves unexplained
# Correlations come from runs of steps spread over the record, or from all if these share few.
_RUN, _SAMPLED, _ENOUGH = 256, 3500, 600
_SLOTS = 251  # for the regressions on different sets of neighbours
# One residual leaves χ too low, because extremes are more dependent than a regression says. None
# leaves it too high. validation/gaps.py compares the choices.
RESIDUALS = 2
_CLASSES, _CLASS_WIDTH = 32, 0.5  # of similar predictions
_BINS, _BIN_WIDTH = 2048, 1 / 128  # of the histogram that gives quantiles
_MIN_OBSERVED = 10  # in a group
# If this share of the gaps lies this far beyond all observed steps, it is of another season.
_UNSEEN_SHARE, _UNSEEN_SCORE = 0.2, 0.5


def impute(
    values: Floats,
    scores: Scores,
    rows: Integers,
    near: Integers,
    far: Integers,
    present: Flags,
    groups: Integers | None,
) -> None:
    """Fill NaN in ``values`` in place, at the steps that are ``present``.

    ``rows`` are these cells in ``scores``. ``near`` (cell, any) has the rows of their candidate
    neighbours. The rows ``far`` are tried too if those leave a gap.
    """
    n = values.shape[1]
    order, codes = (
        np.random.default_rng(0).permutation(n),
        np.zeros(n, int) if groups is None else groups,
    )
    draws = np.empty(values.shape, np.float32)
    for row, candidates, out in zip(rows, near, draws, strict=True):
        own = scores[row]
        wanted = (own == MISSING) & present
        chosen, reporting = _neighbours(scores, row, candidates, wanted)
        if not reporting[wanted].all():
            chosen, reporting = _neighbours(scores, row, np.union1d(candidates, far), wanted)
        _draw(scores, row, chosen, reporting, order, codes, RESIDUALS, out)
    for steps in members(groups, n):
        at = slice(None) if groups is None else steps
        part, drawn = np.ascontiguousarray(values[:, at]), np.ascontiguousarray(draws[:, at])
        ordered = np.sort(np.where(np.isfinite(part + drawn), part, np.nan), axis=1)
        _map_quantiles(drawn, ordered, part)
        values[:, at] = part


@inner_summing_kernel
def _moments(a: Scores, b: Scores, own: Scores) -> tuple:
    """Return the count, correlation, means and deviations of a and b, where all three are valid."""
    for stride in (_RUN * max(len(own) // _SAMPLED, 1), _RUN):
        n = sum_a = sum_b = aa = bb = ab = np.float32(0)
        for start in range(0, len(own), stride):
            for t in range(U(start), U(min(start + _RUN, len(own)))):
                valid = np.float32((a[t] != MISSING) & (b[t] != MISSING) & (own[t] != MISSING))
                x, y = np.float32(a[t]) * valid, np.float32(b[t]) * valid
                n, sum_a, sum_b = n + valid, sum_a + x, sum_b + y
                aa, bb, ab = aa + x * x, bb + y * y, ab + x * y
        if n >= _ENOUGH or stride == _RUN:
            break
    mean_a, mean_b = float(sum_a) / n, float(sum_b) / n
    # A constant series gets a correlation of 0.
    sd_a, sd_b = np.sqrt(abs(aa / n - mean_a**2) + 0.1), np.sqrt(abs(bb / n - mean_b**2) + 0.1)
    return n, (ab / n - mean_a * mean_b) / (sd_a * sd_b), mean_a, mean_b, sd_a, sd_b


@kernel
def _neighbours(
    scores: Scores, row: int, candidates: Integers, wanted: Flags
) -> tuple[Integers, NDArray[np.uint32]]:
    """Take the most correlated candidates, as long as each adds to the predictors of some gap.

    Also return for each step a bit for each neighbour that reports. At a gap, only the best count.
    """
    own, strength = scores[row], np.zeros(len(candidates))
    for i, other in enumerate(candidates):
        n, r = _moments(own, scores[other], own)[:2]
        enough = n >= MIN_SHARED and abs(r) > max(_MIN_CORRELATION, _MIN_STANDARD_ERRORS / n**0.5)
        strength[i] = abs(r) if enough and other != row else 0
    chosen, count = np.empty(_MAX_NEIGHBOURS, np.int64), 0
    reporting, cover = np.zeros(len(own), np.uint32), np.zeros(len(own), np.uint8)
    for _ in range(np.count_nonzero(strength)):
        best = strength.argmax()
        series, strength[best] = scores[candidates[best]], 0
        # The last places are kept for neighbours that report when no other does.
        needed, gains = _PREDICTORS if 2 * count < _MAX_NEIGHBOURS else 1, False
        for t in range(U(len(own))):
            gains |= wanted[t] & (series[t] != MISSING) & (cover[t] < needed)
        if gains and count < _MAX_NEIGHBOURS:
            for t in range(U(len(own))):
                used = (series[t] != MISSING) & (cover[t] < _PREDICTORS)
                reporting[t] |= np.uint32(used) << np.uint32(count)
                cover[t] += used & (own[t] == MISSING)
            chosen[count], count = candidates[best], count + 1
    return chosen[:count], reporting


@inner_kernel
def _regress(
    bits: np.uint64, r: Doubles, between: Doubles, root: Doubles, used: Integers, weights: Doubles
) -> float:
    """Set the weights of these neighbours by Cholesky's method, and return the residual variance.

    Correlations from different periods can contradict each other. Such a neighbour is left out.
    """
    k, left, ridge = 0, 1.0, _RIDGE * (1 - r[trailing_zeros(bits)] ** 2)
    while bits:
        i, bits = np.int64(trailing_zeros(bits)), bits & (bits - U(1))
        pivot, gain = 1 + ridge, r[i]
        for a in range(k):
            root[k, a] = between[i, used[a]]
            for b in range(a):
                root[k, a] -= root[k, b] * root[a, b]
            root[k, a] /= root[a, a]
            pivot, gain = pivot - root[k, a] ** 2, gain - root[k, a] * weights[a]
        if gain**2 < left * pivot:
            root[k, k], used[k], weights[k] = pivot**0.5, i, gain / pivot**0.5
            left, k = left - weights[k] ** 2, k + 1
    for a in range(_PREDICTORS - 1, -1, -1):
        for b in range(a + 1, k):
            weights[a] -= root[b, a] * weights[b]
        used[a], weights[a] = (used[a], weights[a] / root[a, a]) if a < k else (used[0], 0.0)
    return left


@kernel
def _draw(
    scores: Scores,
    row: int,
    chosen: Integers,
    reporting: NDArray[np.uint32],
    order: Integers,
    groups: Integers,
    n_residuals: int,
    out: Singles,
) -> None:
    """Set ``out`` to each step's prediction plus its residuals, or to NaN without neighbours."""
    own, m = scores[row], len(chosen)
    r, mean, factor, between = np.empty(m), np.empty(m), np.empty(m), np.empty((m, m))
    for a in range(m):
        _, r[a], _, mean[a], own_sd, sd = _moments(own, scores[chosen[a]], own)
        factor[a] = own_sd / sd / UNIT
        for b in range(a):
            n, both = _moments(scores[chosen[a]], scores[chosen[b]], own)[:2]
            between[a, b] = both if n >= MIN_SHARED else r[a] * r[b]

    # Each slot holds a regression: its neighbours, their slopes, its intercept and its error.
    keys, used = np.zeros(_SLOTS, np.uint32), np.empty((_SLOTS, _PREDICTORS), np.int64)
    slopes, root = np.empty((_SLOTS, _PREDICTORS + 2)), np.empty((_PREDICTORS, _PREDICTORS))
    errors, gaps, turn = np.ones(len(own), np.float32), reporting[own == MISSING], 0
    out[:], gaps = np.nan, gaps[gaps > 0]
    for t in range(len(own) if len(gaps) else 0):
        bits = reporting[t]
        if own[t] != MISSING:  # Use the neighbours of each gap in turn, so that the two are alike.
            bits, turn = bits & gaps[turn], turn + 1 if turn + 1 < len(gaps) else 0
        if bits:
            slot = U(bits) % U(_SLOTS)
            if keys[slot] != bits:
                left = _regress(U(bits), r, between, root, used[slot], slopes[slot])
                keys[slot], slopes[slot, -2], slopes[slot, -1] = bits, 0, np.sqrt(left)
                for a in range(_PREDICTORS):
                    slopes[slot, a] *= factor[used[slot, a]]
                    slopes[slot, -2] -= slopes[slot, a] * mean[used[slot, a]]
                    used[slot, a] = chosen[used[slot, a]]
            total = slopes[slot, _PREDICTORS]
            for a in range(_PREDICTORS):
                total += slopes[slot, a] * scores[U(used[slot, a]), U(t)]
            out[t], errors[t] = total, slopes[slot, _PREDICTORS + 1]
    _add_residuals(own, errors, order, groups, n_residuals, out)


@kernel
def _add_residuals(
    own: Scores, errors: Singles, order: Integers, groups: Integers, count: int, out: Singles
) -> None:
    """Add the mean of the last residuals in each prediction's class, and standardise the sum."""
    n, one, share = len(own), np.float32(1), np.float32(1 / count if count else 0)
    kinds, residuals = np.empty(n, np.uint32), np.empty(n, np.float32)
    for t in range(U(n)):
        place = out[t] / np.sqrt(one - errors[t] ** 2) / np.float32(_CLASS_WIDTH) + _CLASSES // 2
        kinds[t] = groups[t] * _CLASSES + (
            min(max(place, 1), _CLASSES - 1) if place == place else 0
        )
        residuals[t] = (own[t] / np.float32(UNIT) - out[t]) / errors[t]
    # Each class has its last residuals, and a further place to which the gaps write in vain.
    deck = np.zeros(((groups.max() + 1) * _CLASSES, count + 1), np.float32)
    turns, sums = np.zeros(len(deck), np.int64), np.empty(n, np.float32)
    for _ in range(2):  # The first round only stocks the deck.
        for step in order:
            at, total = U(step), np.float32(0)
            kind, observed = kinds[at], own[at] != MISSING
            for i in range(U(count)):
                total += deck[kind, i]
            sums[at], turn = total, turns[kind] + observed
            turns[kind] = turn = turn * (turn < count)
            deck[kind, U(count + observed * (turn - count))] = residuals[at]
    for t in range(U(n)):
        out[t] += share * errors[t] * sums[t]
        out[t] /= np.sqrt(one - (one - share) * errors[t] ** 2)


@inner_kernel
def _place(draw: float) -> float:
    return min(max(draw / _BIN_WIDTH + _BINS / 2, 0), _BINS - 1)


@kernel
def _map_quantiles(draws: Singles, ordered: Floats, values: Floats) -> None:
    """Give each NaN the ``ordered`` value whose rank is that of its draw among the observed."""
    for j in range(len(values)):
        counts = np.zeros(_BINS + 1, np.int64)
        for t in range(U(values.shape[1])):
            if np.isfinite(values[j, t] + draws[j, t]):
                counts[U(_place(draws[j, t])) + U(1)] += 1
        below = counts.cumsum()
        n = below[-1]
        if n < _MIN_OBSERVED:
            continue
        gaps = np.flatnonzero(np.isnan(values[j]) & ~np.isnan(draws[j]))
        low, high, unseen = (below == 0).sum() - 1, (below < n).sum(), 0
        for gap in gaps:
            place = _place(draws[j, gap])
            unseen += max(low - place, place - high) * _BIN_WIDTH > _UNSEEN_SCORE
        within = unseen > max(_UNSEEN_SHARE * len(gaps), MIN_SHARED)
        for gap in gaps:
            place = _place(draws[j, gap])
            if within and not low <= place <= high:
                continue
            first, last = below[U(place)], below[U(place) + U(1)]
            rank = min(max(first + (last - first) * (place % 1) - 0.5, 0), n - 1)
            lower, upper = ordered[j, U(rank)], ordered[j, U(np.ceil(rank))]
            values[j, gap] = min(lower + (upper - lower) * (rank % 1), upper)
