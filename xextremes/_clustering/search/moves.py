"""The compiled part of the search: single moves, swaps and reheating.

Event i enters its cluster's sum s with a coefficient a_i. The score to maximise is

    k-means:       sum over clusters of |s|,                   with a_i = w_i;
    k-components:  sum over clusters of 2 |s| - sum a_i² / w_i,  with a_i free.

At the optimum a_i = w_i cos_i, and the second score is the sum of w cos². So both methods move
events between sums. A sum is stored as a combination of rows. If the rows are those of the Gram
matrix, entry i of a sum is its inner product with event i.

A change must gain at least `MARGIN`, so that rounding errors, which depend on the chunking, do not
affect the search.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles
from xextremes._common.jit import U, inner_kernel, inner_summing_kernel, kernel

MARGIN = 1e-9
_MAX_SWEEPS = 500
_REHEAT_EVERY = 5  # trials
_COOLING_SWEEPS = 20
_HEAT = 0.5  # the highest temperature, as a fraction of the objective
_MAX_MOVED = 0.4  # The temperature is lowered if a sweep moves a larger fraction of the events.
_BORDER = 0.03  # An event is near a cluster border if moving it would lose less than this.
_LOOSE, _TIGHT = 1e-2, 1e-6  # tolerances for the coefficients of k-components


class Problem(NamedTuple):
    """Events as unit vectors or as their Gram matrix, with positive weights of mean 1."""

    rows: Doubles
    gram: bool
    weights: Doubles
    principal: bool


class Partition(NamedTuple):
    """Cluster labels, with the sums that make it cheap to evaluate a move.

    ``products`` and ``targets`` are working space.
    """

    labels: NDArray[np.int64]
    coefficients: Doubles
    sums: Doubles
    lengths: Doubles
    sizes: NDArray[np.int64]
    near: NDArray[np.bool_]
    products: Doubles
    targets: NDArray[np.int64]


@inner_kernel
def _uniform(state: NDArray[np.uint64]) -> float:
    """Return a number in [0, 1) from a linear congruential generator."""
    state[0] = state[0] * U(6364136223846793005) + U(1442695040888963407)
    return (state[0] >> U(11)) * 2.0**-53


@inner_summing_kernel
def _dot(left: Doubles, i: int, right: Doubles, j: int) -> float:
    total = 0.0
    for cell in range(U(right.shape[1])):
        total += left[U(i), cell] * right[U(j), cell]
    return total


@inner_summing_kernel
def _add(sums: Doubles, c: int, factor: float, rows: Doubles, i: int) -> None:
    for cell in range(U(rows.shape[1])):
        sums[U(c), cell] += factor * rows[U(i), cell]


@inner_summing_kernel
def _transfer(source: Doubles, removed: float, target: Doubles, added: float, row: Doubles) -> None:
    for cell in range(U(row.size)):
        value = row[cell]
        source[cell] -= removed * value
        target[cell] += added * value


@inner_kernel
def _length_after_adding(length: float, product: float, a: float) -> float:
    """Return |s + a x| for a unit vector x, from |s| and s·x."""
    return np.sqrt(max(length * length + a * (2.0 * product + a), 0.0))


@inner_kernel
def _move(problem: Problem, state: Partition, i: int, to: int, a: float) -> bool:
    """Set the cluster and coefficient of event i, unless that would empty its old cluster."""
    rows, sums, lengths = problem.rows, state.sums, state.lengths
    home, old = state.labels[i], state.coefficients[i]
    product = sums[home, i] if problem.gram else _dot(sums, home, rows, i)
    if to == home:
        lengths[home] = _length_after_adding(lengths[home], product, a - old)
        _add(sums, home, a - old, rows, i)
    else:
        rest = _length_after_adding(lengths[home], product, -old)
        if state.sizes[home] == 1 or rest < 1e-4 * old:
            return False
        product = sums[to, i] if problem.gram else _dot(sums, to, rows, i)
        lengths[home], lengths[to] = rest, _length_after_adding(lengths[to], product, a)
        _transfer(sums[home], old, sums[to], a, rows[i])
        state.sizes[home] -= 1
        state.sizes[to] += 1
    state.labels[i], state.coefficients[i] = to, a
    return True


@inner_kernel
def _work(problem: Problem, k: int, visits: int, moves: int) -> float:
    """Estimate the nanoseconds needed to evaluate ``visits`` events and to move ``moves``."""
    width = problem.rows.shape[1]
    cost_per_cluster = (6.0 if problem.principal else 1.5) + (
        0.0 if problem.gram else 4.0 + 0.1 * width
    )
    return visits * (8.0 + k * cost_per_cluster) + moves * (60.0 + 0.3 * width)


@inner_kernel
def _best_coefficient(length: float, product: float, weight: float) -> float:
    """Approximate the a that maximises |s + a x| - a² / 2w, by one iteration from a = w."""
    return weight * (product + weight) / _length_after_adding(length, product, weight)


@inner_summing_kernel
def _sweep(
    problem: Problem,
    state: Partition,
    visit_all: bool,
    heat: float,
    noise: Doubles,
    tolerance: float,
) -> tuple[int, float]:
    """Make the best move for each event i, accepting a loss of up to ``heat * noise[i]``.

    Unless ``visit_all`` is true, visit only the events that were near a border at their last
    visit. Return the number of moves and the work.
    """
    rows, gram, weights, principal = problem
    labels, coefficients, sums, lengths, _, near, products, _ = state
    m, k = labels.size, lengths.size
    visits, moves = 0, 0
    for i in range(m):
        if not (visit_all or near[i]):
            continue
        home, a, weight = labels[i], coefficients[i], weights[i]
        if gram:
            for c in range(k):
                products[c] = sums[c, i]
        else:
            for c in range(k):
                products[c] = _dot(sums, c, rows, i)
        required_gain = (
            lengths[home]
            - _length_after_adding(lengths[home], products[home], -a)
            - heat * noise[i]
        )
        to, best, near[i], visits = home, a, principal, visits + 1
        if principal:
            required_gain -= 0.5 * a * a / weight
            best = weight * products[home] / lengths[home]
            for c in range(k):
                b = _best_coefficient(lengths[c], products[c], weight)
                gain = (
                    _length_after_adding(lengths[c], products[c], b)
                    - lengths[c]
                    - 0.5 * b * b / weight
                )
                if gain > required_gain + MARGIN and c != home:
                    required_gain, to, best = gain, c, b
        else:
            border = required_gain - _BORDER * a
            for c in range(k):  # Compare squares, to avoid most square roots.
                border_length = lengths[c] + border
                square = lengths[c] * lengths[c] + a * (2.0 * products[c] + a)
                if (square > border_length * abs(border_length)) & (c != home):
                    near[i], gain = True, np.sqrt(square) - lengths[c]
                    if gain > required_gain + MARGIN:
                        required_gain, to = gain, c
        if to != home or abs(best - a) > tolerance * weight:
            moves += _move(problem, state, i, to, best)
    return moves, m + _work(problem, k, int(visits), int(moves))


@inner_kernel
def _polish(problem: Problem, state: Partition, noise: Doubles, tolerance: float) -> float:
    """Sweep until no single move improves the score, and return the work."""
    work, visit_all = 0.0, True
    for _ in range(_MAX_SWEEPS):
        moves, cost = _sweep(problem, state, bool(visit_all), 0.0, noise, tolerance)
        work += cost
        if visit_all and moves == 0:
            break
        visit_all = moves == 0 or (problem.gram and moves > 8)
    return work


@inner_kernel
def _reheat(
    problem: Problem, state: Partition, heat: float, random: NDArray[np.uint64], noise: Doubles
) -> float:
    """Run a short simulated annealing from the temperature ``heat``, and return the work."""
    m, work = state.labels.size, 0.0
    for left in range(_COOLING_SWEEPS, 0, -1):
        variates = noise[int(_uniform(random) * (noise.size - m)) :]
        moves, cost = _sweep(problem, state, left > 0, heat * left / _COOLING_SWEEPS, variates, 0.2)
        work += cost
        if moves > _MAX_MOVED * m:
            heat *= 0.7
    return work


@inner_kernel
def _swap(problem: Problem, state: Partition, freed: int, event: int) -> float:
    """Move prototype ``freed`` to an event, reassign the events, and return the work."""
    rows, gram, weights, _ = problem
    labels, coefficients, sums, lengths = state[:4]
    m, k = labels.size, lengths.size
    targets = state.targets
    for i in range(m):
        home, targets[i] = labels[i], freed
        best = rows[event, i] if gram else _dot(rows, event, rows, i)
        for c in range(0 if home == freed else home, k if home == freed else home + 1):
            cosine = (sums[c, i] if gram else _dot(sums, c, rows, i)) / lengths[c]
            if c != freed and cosine > best + MARGIN:
                best, targets[i] = cosine, c
    moves = int(_move(problem, state, event, freed, weights[event]))
    for i in range(m):
        if targets[i] != labels[i] and i != event:
            moves += _move(problem, state, i, targets[i], coefficients[i])
    return _work(problem, min(k, 3), m, moves)


@inner_kernel
def _score(problem: Problem, state: Partition) -> float:
    """Recompute the lengths, in which rounding errors accumulate, and return the score."""
    labels, coefficients, sums, lengths = state[:4]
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


@inner_kernel
def _copy(source: Partition, target: Partition) -> None:
    for i in range(source.labels.size):
        target.labels[i], target.coefficients[i] = source.labels[i], source.coefficients[i]
    for c in range(source.lengths.size):
        target.lengths[c], target.sizes[c] = source.lengths[c], source.sizes[c]
        for cell in range(source.sums.shape[1]):
            target.sums[c, cell] = source.sums[c, cell]


@inner_kernel
def _differ(left: Partition, right: Partition) -> bool:
    """Return whether the partitions differ in more than the numbering of their clusters."""
    match = right.targets
    for i in range(left.labels.size):
        match[left.labels[i]] = right.labels[i]
    mismatches = 0
    for i in range(left.labels.size):
        mismatches += match[left.labels[i]] != right.labels[i]
    return mismatches > 0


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
    """Improve ``best`` by perturbing and re-optimising it. Return the score and the work.

    Swaps correct the coarse structure. Reheating, a short annealing, finds improvements that need
    many events to move together. ``noise`` holds more exponential variates than there are events.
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
    work = _polish(problem, best, noise, _TIGHT)
    score = _score(problem, best)
    for _ in range(max_trials):
        if work >= max_work:
            break
        _copy(best, trial)
        if _uniform(random) * _REHEAT_EVERY < 1:
            heat = _HEAT * _uniform(random) * (1.0 - score / m)
            work += _reheat(problem, trial, heat, random, noise)
        else:
            work += _swap(problem, trial, int(_uniform(random) * k), int(_uniform(random) * m))
        work += _polish(problem, trial, noise, _LOOSE)
        trial_score = _score(problem, trial)
        if problem.principal and trial_score > score - m * _LOOSE**2 and _differ(best, trial):
            work += _polish(problem, trial, noise, _TIGHT)
            trial_score = _score(problem, trial)
        if trial_score > score + MARGIN:
            score = trial_score
            _copy(trial, best)
    return score, work
