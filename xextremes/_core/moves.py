"""The compiled part of the search: single moves, swaps and reheating.

Event i enters its cluster's sum s with a coefficient a_i. The score to maximise is

    k-means:       sum over clusters of |s|,                   with a_i = w_i;
    k-components:  sum over clusters of 2 |s| - sum a_i² / w_i,  with a_i free.

At its best a_i = w_i cos_i, and the second score is the sum of w cos². So both methods move
events between sums. A sum is kept as a combination of rows: in the Gram form, its entry i is
already its inner product with event i.

Each decision needs a margin of `MARGIN`, so that rounding, which differs between chunkings,
does not steer the search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xextremes._core.jit import kernel, summing_kernel

Doubles = NDArray[np.float64]
U = np.uint64

MARGIN = 1e-9
_MAX_SWEEPS = 500
_REHEAT_EVERY = 5  # trials
_COOLING_SWEEPS = 20
_HEAT = 0.5  # the highest temperature, as a share of the objective
_LOOSE, _TIGHT = 3e-3, 1e-7  # how closely k-components' coefficients settle


class Problem(NamedTuple):
    """Unit events, with positive weights of mean 1."""

    rows: Doubles
    gram: bool
    weights: Doubles
    principal: bool


class Partition(NamedTuple):
    """Labels, with what makes a move cheap to judge."""

    labels: NDArray[np.int64]
    coefficients: Doubles
    sums: Doubles
    lengths: Doubles
    sizes: NDArray[np.int64]


@kernel
def _uniform(state: NDArray[np.uint64]) -> float:
    """A number in [0, 1) from a linear congruential generator."""
    state[0] = state[0] * U(6364136223846793005) + U(1442695040888963407)
    return (state[0] >> U(11)) * 2.0**-53


@summing_kernel
def _dot(left: Doubles, i: int, right: Doubles, j: int) -> float:
    total = 0.0
    for cell in range(U(left.shape[1])):
        total += left[U(i), cell] * right[U(j), cell]
    return total


@summing_kernel
def _add(sums: Doubles, c: int, factor: float, rows: Doubles, i: int) -> None:
    for cell in range(U(rows.shape[1])):
        sums[U(c), cell] += factor * rows[U(i), cell]


@kernel
def _joined(length: float, product: float, a: float) -> float:
    """|s + a x| from |s| and s·x."""
    return np.sqrt(max(length * length + a * (2.0 * product + a), 0.0))


@kernel
def _move(problem: Problem, state: Partition, i: int, to: int, a: float) -> float:
    """Give event i a cluster and a coefficient, unless that empties a sum; return the work."""
    rows, sums, lengths = problem.rows, state.sums, state.lengths
    home, old = state.labels[i], state.coefficients[i]
    if to != home:
        rest = _joined(
            lengths[home], sums[home, i] if problem.gram else _dot(sums, home, rows, i), -old
        )
        if state.sizes[home] == 1 or rest < 1e-6 * old:
            return 0.0
        lengths[home] = rest
        _add(sums, home, -old, rows, i)
        old = 0.0
    product = sums[to, i] if problem.gram else _dot(sums, to, rows, i)
    lengths[to] = _joined(lengths[to], product, a - old)
    _add(sums, to, a - old, rows, i)
    state.labels[i], state.coefficients[i] = to, a
    state.sizes[home] -= 1
    state.sizes[to] += 1
    return 40.0 + 0.15 * rows.shape[1]


@kernel
def _best_coefficient(length: float, product: float, weight: float) -> float:
    """Nearly the a that maximises |s + a x| - a² / 2w: one step from a = w."""
    return weight * (product + weight) / _joined(length, product, weight)


@summing_kernel
def _sweep(
    problem: Problem, state: Partition, heat: float, noise: Doubles, settle: float
) -> tuple[bool, float]:
    """Offer each event its best move, at a loss of up to ``heat * noise[i]``.

    Returns whether anything changed, and the work done.
    """
    rows, gram, weights, principal = problem
    labels, coefficients, sums, lengths, sizes = state
    m, k = labels.size, lengths.size
    products, work = np.empty(k), 0.0
    for i in range(m):
        home, a, weight = labels[i], coefficients[i], weights[i]
        if gram:
            for c in range(k):
                products[c] = sums[c, i]
        else:
            for c in range(k):
                products[c] = _dot(sums, c, rows, i)
        rest = _joined(lengths[home], products[home], -a)
        bar, to = lengths[home] - rest - heat * noise[i], home
        if principal:
            bar -= 0.5 * a * a / weight
            best = weight * products[home] / lengths[home]
            for c in range(k):
                b = _best_coefficient(lengths[c], products[c], weight)
                gain = _joined(lengths[c], products[c], b) - lengths[c] - 0.5 * b * b / weight
                if gain > bar + MARGIN and c != home:
                    bar, to, best = gain, c, b
            if to != home or abs(best - a) > settle * weight:
                work += _move(problem, state, i, to, best)
        else:
            for c in range(k):  # Compare squares, to take few roots.
                reach = lengths[c] + bar + MARGIN
                square = lengths[c] * lengths[c] + a * (2.0 * products[c] + a)
                if square > reach * abs(reach) and c != home:
                    bar, to = np.sqrt(square) - lengths[c], c
            if to != home:
                work += _move(problem, state, i, to, a)
    per_cluster = (4.0 if principal else 1.0) + (0.0 if gram else 2.0 + 0.1 * rows.shape[1])
    return work > 0, work + m * (8.0 + k * per_cluster)


@kernel
def _polish(problem: Problem, state: Partition, noise: Doubles, settle: float) -> float:
    """Sweep until no single move gains; return the work done."""
    work = 0.0
    for _ in range(_MAX_SWEEPS):
        changed, cost = _sweep(problem, state, 0.0, noise, settle)
        work += cost
        if not changed:
            break
    return work


@kernel
def _swap(problem: Problem, state: Partition, freed: int, event: int) -> float:
    """Put one prototype on an event, and send events to their nearest prototypes."""
    rows, gram, weights, principal = problem
    labels, coefficients, sums, lengths, sizes = state
    m, k = labels.size, lengths.size
    targets = np.empty(m, np.int64)
    for i in range(m):
        home, targets[i] = labels[i], freed
        best = rows[event, i] if gram else _dot(rows, event, rows, i)
        for c in range(0 if home == freed else home, k if home == freed else home + 1):
            cosine = (sums[c, i] if gram else _dot(sums, c, rows, i)) / lengths[c]
            if c != freed and cosine > best + MARGIN:
                best, targets[i] = cosine, c
    work = 8.0 * m + _move(problem, state, event, freed, weights[event])
    for i in range(m):
        if targets[i] != labels[i] and i != event:
            work += _move(problem, state, i, targets[i], coefficients[i])
    return work


@kernel
def _score(problem: Problem, state: Partition) -> float:
    """The score, from lengths that are first freed of the rounding that moves pile up."""
    labels, coefficients, sums, lengths, sizes = state
    for c in range(lengths.size):
        lengths[c] = 0.0 if problem.gram else _dot(sums, c, sums, c)
    penalty, total = 0.0, 0.0
    for i in range(labels.size):
        penalty += coefficients[i] * coefficients[i] / problem.weights[i]
        if problem.gram:
            lengths[labels[i]] += coefficients[i] * sums[labels[i], i]
    for c in range(lengths.size):
        lengths[c] = np.sqrt(max(lengths[c], 1e-300))
        total += lengths[c]
    return 2.0 * total - penalty if problem.principal else total


@kernel
def _copy(source: Partition, target: Partition) -> None:
    for i in range(source.labels.size):
        target.labels[i], target.coefficients[i] = source.labels[i], source.coefficients[i]
    for c in range(source.lengths.size):
        target.lengths[c], target.sizes[c] = source.lengths[c], source.sizes[c]
        for cell in range(source.sums.shape[1]):
            target.sums[c, cell] = source.sums[c, cell]


@kernel
def advance(
    problem: Problem,
    best: Partition,
    trial: Partition,
    random: NDArray[np.uint64],
    noise: Doubles,
    max_trials: int,
    max_work: float,
) -> tuple[float, float]:
    """Improve ``best`` by trials that disturb it and polish; return the score and the work.

    Swaps mend the coarse structure. Reheating, a short annealing, finds the gains that need many
    events to move together. ``noise`` is exponential, and longer than the events.
    """
    m, k = best.labels.size, best.lengths.size
    for c in range(k):
        best.sizes[c] = 0
        for cell in range(best.sums.shape[1]):
            best.sums[c, cell] = 0.0
    for i in range(m):
        _add(best.sums, best.labels[i], best.coefficients[i], problem.rows, i)
        best.sizes[best.labels[i]] += 1
    _score(problem, best)
    work = _polish(problem, best, noise, _LOOSE)
    score = _score(problem, best)
    for _ in range(max_trials):
        if work >= max_work:
            break
        _copy(best, trial)
        if _uniform(random) * _REHEAT_EVERY < 1:
            heat = _HEAT * _uniform(random) * (1.0 - score / m)
            for left in range(_COOLING_SWEEPS, 0, -1):
                draws = noise[int(_uniform(random) * (noise.size - m)) :]
                work += _sweep(problem, trial, heat * left / _COOLING_SWEEPS, draws, 0.1)[1]
        else:
            work += _swap(problem, trial, int(_uniform(random) * k), int(_uniform(random) * m))
        work += _polish(problem, trial, noise, _LOOSE)
        reached = _score(problem, trial)
        if reached > score + MARGIN:
            score = reached
            _copy(trial, best)
    if problem.principal:
        work += _polish(problem, best, noise, _TIGHT)
    return _score(problem, best), work
