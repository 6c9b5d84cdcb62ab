"""Synthetic time steps, given as each cell's exceedance probability p, and the fit of their model.

A synthetic step starts from an observed step, drawn at random. Each cell's p moves from its
empirical value u to the v-quantile of a Plackett copula given u, where v is uniform. This keeps p
uniform, hardly changes ordinary values, and spreads the few largest values over all higher levels.
How v varies between cells decides what happens to the dependence at those levels:

- it *stays* if v is the same in all cells;
- it *fades* if v is a Gaussian field, made from the normal scores of other steps;
- it fades *fast* if that field is rotated by a second field, which shortens its range.

Each step is of one of these three kinds. Its random numbers are a hash of the seed and the step's
number, so any subset of steps and cells can be computed independently.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from xextremes._common.arrays import Doubles, Integers, splitmix64
from xextremes._common.jit import inlined_kernel, kernel

Singles = NDArray[np.float32]

_BANDWIDTH = 5  # About this many of a cell's largest values are spread over the higher levels.
_TWIST = 2  # the rotation in radians for one standard deviation
_NODES = 1024  # per standard deviation, for a relative error of about 1e-6
_NORMAL_TAIL = ndtr(-np.arange(9 * _NODES) / _NODES)


class Mixture(NamedTuple):
    """The shares of steps in which dependence stays, and in which it fades fast."""

    stays: float
    fast: float


def noise_tables(ranks: NDArray, mixture: Mixture) -> Singles:
    """Return the normal scores of ranks (step, cell), and the cosines and sines of the rotation.

    Those that the mixture does not use are left out.
    """
    used = 3 if mixture.fast else int(mixture.stays < 1)
    return np.take(_scores_of_ranks(len(ranks))[:used], ranks, axis=1)


@lru_cache(maxsize=1)
def _scores_of_ranks(n: int) -> Singles:
    scores = -ndtri(plotting_positions(n))
    return np.array([scores, np.cos(_TWIST * scores), np.sin(_TWIST * scores)], np.float32)


def plotting_positions(n: int) -> Doubles:
    """Return the empirical exceedance probability u of each of n ranks."""
    return (np.arange(n) + 0.5) / n


def noise_needed(p: float, n: int) -> Singles:
    """Return, for each rank, the normal score of the noise that moves it to p."""
    if p >= 1:
        return np.full(n, -np.inf, np.float32)
    u, odds = plotting_positions(n), n / _BANDWIDTH
    root = np.sqrt((1 + (odds - 1) * (u + p)) ** 2 - 4 * odds * (odds - 1) * u * p)
    v = (1 - (1 + (odds - 1) * u - (odds + 1) * p) / root) / 2
    return -ndtri(np.clip(v, 0, 1)).astype(np.float32)


@kernel
def _moved(rank: int, score: float, n: int) -> float:
    """Return the p to which noise with this normal score moves a rank."""
    smaller = math.erfc(abs(np.float64(score)) * 0.5**0.5) / 2
    return _quantile((rank + 0.5) / n, math.copysign(smaller, score), n / _BANDWIDTH)


@inlined_kernel
def _quantile(u: float, w: float, odds: float) -> float:
    """Return the Plackett copula's v-quantile given u, where v is w, or 1 + w if w is negative."""
    a = abs(w) * (1 - abs(w))
    centre = 2 * a * (u * odds**2 + 1 - u) + odds * (1 - 2 * a)
    total = centre + (1 - 2 * abs(w)) * np.sqrt(
        odds * (odds + 4 * a * u * (1 - u) * (1 - odds) ** 2)
    )
    # The two roots of a quadratic, each in the form without cancellation.
    product, leading = 2 * a * (1 + (odds - 1) * u) ** 2, 2 * (odds + a * (odds - 1) ** 2)
    return (product if w > 0 else total) / (total if w > 0 else leading)


_splitmix64 = kernel(splitmix64)


@kernel
def _random(seed: np.uint64, step: int, slot: int) -> float:
    """Return a uniform number in (0, 1). Each step has eight slots."""
    bits = _splitmix64(seed, np.uint64(8 * step + slot))
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def _draw(tables: Singles, mixture: Mixture, seed: np.uint64, step: int, out: Singles) -> int:
    """Set ``out`` to the normal scores of a step's noise, and return the observed step it moves."""
    n, kind = tables.shape[1], _random(seed, step, 0)
    first, second = _random(seed, step, 1), _random(seed, step, 2)
    if kind < mixture.stays:
        out[:] = np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)
    else:
        z, a, b = tables[0], int(first * n), int(second * n)
        c, d = int(_random(seed, step, 3) * n), int(_random(seed, step, 4) * n)
        if kind < 1 - mixture.fast:
            for j in range(len(out)):
                out[j] = (z[a, j] - z[b, j] + z[c, j] - z[d, j]) * np.float32(0.5)
        else:
            e = int(_random(seed, step, 5) * n)
            for j in range(len(out)):
                turned = (z[a, j] - z[b, j]) * tables[1, e, j]
                out[j] = (turned + (z[c, j] - z[d, j]) * tables[2, e, j]) * np.float32(0.5**0.5)
    return int(_random(seed, step, 6) * n)


@kernel
def simulate(
    ranks: NDArray,
    tables: Singles,
    mixture: Mixture,
    seed: np.uint64,
    steps: Integers,
    knots: Doubles,
    targets: Doubles,
) -> Doubles:
    """Return the p of some synthetic steps, as (step, cell), after calibration.

    The smallest p move from each cell's knots to the targets. The others are kept above the last
    target, by a shift that decreases to 0 for ordinary values.
    """
    n, d = ranks.shape
    p, w, noise = np.empty((len(steps), d)), np.empty((len(steps), d)), np.empty(d, np.float32)
    for i in range(len(steps)):
        source = _draw(tables, mixture, seed, steps[i], noise)
        for j in range(d):
            p[i, j], w[i, j] = ranks[source, j], _normal_tail(noise[j])
    _move_all(p.reshape(-1), w.reshape(-1), n)
    last, top = knots[-1], len(knots) - 1
    shift = (targets[-1] - last) / np.maximum(1 - last, 1e-300)
    for i in range(len(steps)):
        for j in range(d):
            value = p[i, j]
            if value < 1.01 * last[j]:  # These must be exactly the p that `rarest` found.
                source = _draw(tables, mixture, seed, steps[i], noise)
                value = _moved(ranks[source, j], noise[j], n)
            if value > last[j]:
                p[i, j] = value + shift[j] * (1 - value)
                continue
            k = top
            while k and value <= knots[k - 1, j]:
                k -= 1
            share = (knots[k, j] - value) / (knots[k, j] - knots[k - 1, j]) if k else 0.0
            p[i, j] = targets[k] - share * (targets[k] - targets[k - 1])
    return p


@kernel
def _move_all(ranks: Doubles, w: Doubles, n: int) -> None:
    """Replace ranks by the p to which they move, in a loop that uses vector instructions."""
    odds, step = n / _BANDWIDTH, 1 / n
    for i in range(len(ranks)):
        ranks[i] = _quantile((ranks[i] + 0.5) * step, w[i], odds)


@inlined_kernel
def _normal_tail(score: float) -> float:
    """Return the normal probability beyond a score, with its sign, from a table."""
    place = min(abs(np.float64(score)) * _NODES, len(_NORMAL_TAIL) - 2.0)
    below = np.uint64(place)
    low, high = _NORMAL_TAIL[below], _NORMAL_TAIL[below + np.uint64(1)]
    return math.copysign(low + (high - low) * (place - below), score)


@kernel
def rarest(
    ranks: NDArray,
    tables: Singles,
    needed: Singles,
    lowest: Singles,
    mixture: Mixture,
    seed: np.uint64,
    length: int,
    p: Doubles,
    steps: Integers,
) -> None:
    """Fill each cell's row of ``p`` and ``steps`` with the steps whose noise exceeds ``needed``.

    ``lowest`` is the smallest of ``needed`` at each observed step.
    """
    n, d = ranks.shape
    counts, noise = np.zeros(d, np.int64), np.empty(d, np.float32)
    for step in range(length):
        if _random(seed, step, 0) < mixture.stays:
            # Common noise is at most √(-2 log u), which rules out most steps at little cost.
            bar = lowest[int(_random(seed, step, 6) * n)] * 0.999
            if bar > 0 and _random(seed, step, 1) * (1 + bar**2 / 8) ** 4 > 1:
                continue
        source = _draw(tables, mixture, seed, step, noise)
        if _count_above(noise, needed[source]):
            for j in range(d):
                if noise[j] > needed[source, j] and counts[j] < p.shape[1]:
                    p[j, counts[j]], steps[j, counts[j]] = (
                        _moved(ranks[source, j], noise[j], n),
                        step,
                    )
                    counts[j] += 1


@kernel
def count_exceeding(
    tables: Singles, needed: Singles, mixture: Mixture, sources: Integers
) -> Integers:
    """Count the cells whose noise exceeds ``needed`` (level, step, cell) when these steps move."""
    counts = np.empty((len(needed), len(sources)), np.int64)
    noise = np.empty(needed.shape[2], np.float32)
    for i in range(len(sources)):
        _draw(tables, mixture, np.uint64(0), i, noise)
        for level in range(len(needed)):
            counts[level, i] = _count_above(noise, needed[level, sources[i]])
    return counts


@kernel
def _count_above(values: Singles, bars: Singles) -> int:
    count = 0
    for j in range(len(values)):
        count += values[j] > bars[j]
    return count


_EXCEEDANCES = np.array([4, 8, 16])  # The model is fitted at the levels exceeded this many times.
_DRAWS = 60_000
_WEIGHTS = np.outer(_EXCEEDANCES, [2.25, 1])  # about the inverse variances of the logarithms
_SAMPLING_ERROR = 0.5  # an increase in the weighted squared error that chance can explain
_PURE = (Mixture(0.0, 1.0), Mixture(0.0, 0.0), Mixture(1.0, 0.0))


def fit_mixture(ranks: NDArray) -> Mixture:
    """Fit the mixture to the effective number of cells and the mean χ of ranks (step, cell).

    Both are linear in the mixture, which is sought along the path from fast to fading to staying.
    """
    (n, d), tables = ranks.shape, noise_tables(ranks, _PURE[0])
    if d < 2:
        return _PURE[2]
    counts = np.minimum(_EXCEEDANCES, n // 3)
    seen = _moments(np.array([(ranks < count).sum(axis=1) for count in counts]), np.ones(n))
    needed = np.array([noise_needed(count / n, n)[ranks] for count in counts])
    # Importance sampling: steps that are extreme somewhere are drawn more often, with less weight.
    probability = (1 / (ranks + 10.0) ** 2).sum(axis=1)
    probability = 0.8 * probability / probability.sum() + 0.2 / n
    sources = np.searchsorted(np.cumsum(probability), plotting_positions(_DRAWS))
    pure = [
        _moments(count_exceeding(tables, needed, mixture, sources), 1 / probability[sources])
        for mixture in _PURE
    ]
    path = np.arange(-100, 101) / 100
    shares = np.maximum([-path, 1 - np.abs(path), path], 0).T
    floor = np.array([0, 1]) / (d * counts[:, None])  # Add one pair, to avoid the logarithm of 0.
    error = np.log((np.tensordot(shares, pure, 1) + floor) / (seen + floor))
    error = (_WEIGHTS * error**2).sum(axis=(1, 2))
    # The estimate is bounded, so noise biases it toward fading. Prefer staying unless it is worse.
    best = -1 if error[-1] < error.min() + _SAMPLING_ERROR else error.argmin()
    return Mixture(float(shares[best, 2]), float(shares[best, 0]))


def _moments(counts: NDArray, weights: Doubles) -> Doubles:
    """Return the steps with any exceedance, and the exceeding pairs, both per exceedance."""
    sums = [((counts > 0) * weights).sum(axis=1), (counts * (counts - 1) * weights).sum(axis=1)]
    return np.transpose(sums / (counts * weights).sum(axis=1))
