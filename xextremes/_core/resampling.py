"""The block bootstrap of events, and the matching of one clustering to another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from xextremes._core.geometry import Doubles, Geometry, Integers
from xextremes._core.search import Solution

_ATTEMPTS = 20  # draws for one resample, if some have too few directions


@dataclass(frozen=True)
class Draws:
    """Resampled clusterings (rows), with their clusters numbered as the base's are.

    An event enters only its own cluster's prototype, so one coefficient an event is enough.
    """

    labels: Integers
    coefficients: Doubles
    probability: Doubles
    jaccard: Doubles

    def of(self, cluster: int) -> Doubles:
        """The coefficients (resample, event) of one cluster's prototype."""
        return np.where(self.labels == cluster, self.coefficients, 0.0)


def match(similarity: Doubles) -> Integers:
    """For each row its own column, so that the similarities have the largest sum."""
    return linear_sum_assignment(similarity.round(10), maximize=True)[1]


def time_blocks(
    times: Doubles, ticks: Doubles, members: Integers, events: Integers, length: float
) -> tuple[Integers, int]:
    """The block of each event, and the number of blocks that the steps fall into.

    Blocks are cut every ``length``. A cut that would part events on consecutive ticks moves
    to the end of their run, though by less than a block.
    """
    slot = np.floor((times - times.min()) / length + 1e-9).astype(np.int64)
    known, block = np.unique(members * (slot.max() + 1) + slot, return_inverse=True)
    order = events[np.lexsort((times[events], members[events]))]
    starts = np.r_[True, (np.diff(ticks[order]) > 1) | (np.diff(members[order]) != 0)]
    first = order[np.flatnonzero(starts)[np.cumsum(starts) - 1]]
    block[order] = block[np.where(times[order] - times[first] < length, first, order)]
    return block[events], len(known)


def bootstrap(
    geometry: Geometry,
    base: Solution,
    solve: Callable[..., Solution],
    blocks: tuple[Integers, int],
    n_resamples: int,
    seed: int,
    report: Callable[[float], None],
) -> Draws:
    """Draw blocks with replacement, and cluster each draw. Repeats act as weights."""
    (k, m), rng = base.cosines.shape, np.random.default_rng(seed)
    draws = Draws(
        np.empty((n_resamples, m), np.int64),
        np.empty((n_resamples, m)),
        np.empty((n_resamples, k)),
        np.empty((n_resamples, k)),
    )
    for row in range(n_resamples):
        report(row / n_resamples)
        counts = _counts(geometry, k, *blocks, rng)
        found = solve(weights=counts, init=base.labels)
        order = match(base.cosines @ found.coefficients.T)
        draws.labels[row] = labels = np.argsort(order)[found.labels]
        draws.coefficients[row] = found.coefficients.sum(axis=0)
        draws.probability[row] = found.probability[order]
        draws.jaccard[row] = _jaccard(base.labels[counts > 0], labels[counts > 0], k)
    return draws


def _counts(
    geometry: Geometry, k: int, block: Integers, n_blocks: int, rng: np.random.Generator
) -> Doubles:
    """How often each event is in a resample that can be cut into k clusters."""
    for _ in range(_ATTEMPTS):
        counts = np.bincount(rng.integers(n_blocks, size=n_blocks), minlength=n_blocks)[block]
        drawn = np.flatnonzero(counts)
        if len(drawn) >= k and geometry.subset(drawn).count_directions(k) == k:
            return counts.astype(float)
    raise ValueError(
        f"resamples of the {len(block)} events keep having fewer than k={k} distinct directions; "
        "lower k, or keep more events with a lower quantile"
    )


def _jaccard(left: Integers, right: Integers, k: int) -> Doubles:
    both = np.bincount(left[left == right], minlength=k)
    return both / (np.bincount(left, minlength=k) + np.bincount(right, minlength=k) - both)
