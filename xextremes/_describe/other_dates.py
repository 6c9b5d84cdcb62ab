"""A permutation test for composites, which moves the events to other dates of the same season.

The years of the record are treated as a circle. Each permutation puts blocks of time (groups of
whole years) in a random order, and shifts each by a few days. The events in a block of time move
together, which preserves their season, their runs and their clustering in some years.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, stats

from xextremes._common.arrays import Doubles, Flags, Floats, Integers, divide, is_valid
from xextremes._common.jit import kernel

_N_PERMUTATIONS = 999
_TAIL_PERMUTATIONS = 128  # the number of permutations that the saddlepoint approximation uses
_BATCH_CELLS = 64  # cells are processed in batches, so that their sums stay in the CPU cache


@dataclass(frozen=True)
class Ring:
    """The flat index (``place``) of each step in an array of ``shape`` (member, year, step).

    An event may be shifted by up to ``reach`` days within its year. A day has ``day`` steps.
    """

    place: Integers
    shape: tuple[int, int, int]
    day: int
    reach: int

    def anomalies(self, values: Floats, valid: Flags) -> Floats:
        """Convert (step, cell) values to scaled (place, cell) anomalies, with 0 where missing."""
        # Subtract one of the cell's values, so that a constant series becomes exactly 0.
        origin = values[valid.argmax(axis=0), np.arange(values.shape[1])].astype(float)
        arranged = self.lay(np.where(valid, values - origin, 0)).reshape(*self.shape, -1)
        present = self.lay(valid).reshape(arranged.shape)
        arranged -= self._climatology(arranged, present.sum(axis=1))[:, None]
        arranged /= np.abs(arranged).max(axis=(0, 1, 2)).clip(1e-300)
        return np.multiply(arranged, present, dtype=np.float32).reshape(-1, values.shape[1])

    def lay(self, values: NDArray) -> NDArray:
        """Rearrange (step, cell) values as (place, cell), with 0 where the record has no step."""
        arranged = np.zeros((np.prod(self.shape), values.shape[1]), values.dtype)
        arranged[self.place] = values
        return arranged

    def _climatology(self, arranged: Doubles, count: Integers) -> Doubles:
        """Return the climatology: a running mean, plus the shrunken deviation of each date from it.

        The plain mean of each date would be too noisy, since it includes individual storms.
        """

        def running(values: NDArray) -> Doubles:
            days = values.reshape(len(values), -1, self.day, values.shape[-1]).astype(float)
            means = ndimage.uniform_filter1d(days, 2 * self.reach + 1, axis=1, mode="wrap")
            return means.reshape(values.shape)

        total = arranged.sum(axis=1)
        mean, smooth = total / count.clip(1), running(total) / running(count).clip(1e-6)
        detail = np.where(count > 0, mean - smooth, 0)
        scatter = np.einsum("mysc,mysc->msc", arranged, arranged) - total * mean
        noise = (scatter / (count - 1).clip(1)).sum(axis=(0, 1))
        spread = (count * detail**2).sum(axis=(0, 1))
        return smooth + detail * (spread - noise).clip(0) / spread.clip(1e-300)


@dataclass(frozen=True)
class Permutations:
    """A cluster's events, and each permutation's shift of each block of time. Row 0 is no shift."""

    place: Integers
    weight: Floats
    time_block: Integers
    moves: Integers
    length: int  # the number of places per ensemble member

    def sums(self, values: NDArray, count: int, by_block: bool) -> Floats:
        """Return weighted sums of the moved events, as (permutation, block of time, cell).

        Without ``by_block``, all blocks of time are summed into one.
        """
        target, values = self.time_block * by_block, np.ascontiguousarray(values, np.float32)
        sums = np.zeros((count + 1, target.max() + 1, values.shape[1]), np.float32)
        _add_moved_events(
            values, self.place, self.weight, self.time_block, target, self.moves, self.length, sums
        )
        return sums


def permute_events(ring: Ring, steps: Integers, weights: Doubles, seed: int) -> Permutations | None:
    """Generate the permutations for events at these steps. Return None if there are no events."""
    if not len(steps):
        return None
    rng, (_, years, slots), place = np.random.default_rng(seed), ring.shape, ring.place[steps]
    # Start the year after the longest season without events, so that a winter is not split.
    taken = np.unique(place % slots)
    start = taken[np.diff(taken, prepend=taken[-1] - slots).argmax()]
    # Blocks of two or more years preserve most of the dependence between neighbouring years.
    count = int(np.clip(years // 2, min(years, 4), 10))
    block_of_year = np.arange(years) * count // years
    sizes = np.bincount(block_of_year)
    order = rng.permuted(np.tile(np.arange(count), (_N_PERMUTATIONS, 1)), axis=1)
    ends = np.take_along_axis(sizes[order].cumsum(axis=1), order.argsort(axis=1), axis=1)
    later = ends - sizes.cumsum() + rng.integers(years, size=(_N_PERMUTATIONS, 1))
    shifts = ring.day * rng.integers(-ring.reach, ring.reach + 1, later.shape)
    moves = (later * slots + shifts) % (years * slots)
    return Permutations(
        place,
        (weights / weights.max()).astype(np.float32),
        block_of_year[(place - start) // slots % years],
        np.vstack([np.zeros(count, np.int64), moves]),
        years * slots,
    )


def p_values(block: Floats, ring: Ring, clusters: Sequence[Permutations | None]) -> Doubles:
    """Return two-sided p-values (cluster, *cells) of a (step, *cells) block; NaN without data."""
    flat = block.reshape(len(block), -1)
    valid = np.isfinite(flat) & is_valid(flat)
    used, p = np.flatnonzero(valid.any(axis=0)), np.full((len(clusters), flat.shape[1]), np.nan)
    for first in range(0, len(used), _BATCH_CELLS):
        cells = used[first : first + _BATCH_CELLS]
        is_present = valid[:, cells]
        anomalies = ring.anomalies(flat[:, cells], is_present)
        # Usually all cells have the same missing steps, and then one column of counts is enough.
        present = ring.lay(
            is_present[:, :1] if (is_present == is_present[:, :1]).all() else is_present
        )
        for row, permutations in enumerate(clusters):
            if permutations is not None:
                p[row, cells] = _p_value(anomalies, present, permutations)
    return p.reshape(len(clusters), *block.shape[1:])


def _p_value(anomalies: Floats, present: Flags, permutations: Permutations) -> Doubles:
    sums, weights = (
        permutations.sums(v, _N_PERMUTATIONS, by_block=False)[:, 0] for v in (anomalies, present)
    )
    means = divide(sums, weights)
    observed = means[0]
    tolerance = 1e-5 * np.abs(observed) + 1e-12  # Sums that differ only by rounding are ties.
    above, below = (
        (means >= observed - tolerance).sum(axis=0),
        (means <= observed + tolerance).sum(axis=0),
    )
    p = np.minimum(above, below) / (weights > 0).sum(axis=0).clip(1)
    if (beyond := np.minimum(above, below) == 1).any():  # No permutation is as extreme.
        chosen = (v[:, beyond] if v.shape[1] > 1 else v for v in (anomalies, present))
        sums, weights = (
            permutations.sums(v, _TAIL_PERMUTATIONS, by_block=True).astype(float) for v in chosen
        )
        side = np.where(above == 1, 1, -1)[beyond]
        parts = side * weights[0] * divide(sums, weights)
        p[beyond] = np.minimum(p[beyond], _far_tail(parts))
    return np.where(np.isnan(observed), np.nan, np.minimum(1, 2 * p))


def _far_tail(parts: Doubles) -> Doubles:
    """Approximate p-values that are too small for the permutations to resolve.

    ``parts`` has the shape (permutation, block of time, cell), and row 0 is the observation. The
    result is the probability that the sum exceeds the observed sum if each block of time is
    resampled independently.

    This is the saddlepoint approximation exp(K(t)) / (t sqrt(2 pi K''(t))) at K'(t) = 0, where K
    is the cumulant generating function of the excess over the observation. It also suits skewed and
    heavy tails. Resampling with replacement, and an inexact t, both make it conservative.
    """
    excess = parts - parts[0]
    excess[0] = 0  # A block without valid events adds nothing.
    chance = np.isfinite(excess) / np.isfinite(excess).sum(axis=0)
    excess = np.nan_to_num(excess)
    excess /= np.maximum(np.abs(excess).max(axis=(0, 1)), 1e-300)
    top, t = excess.max(axis=0), np.zeros(excess.shape[-1])
    for _ in range(6):  # Newton iterations
        tilted = chance * np.exp(t * (excess - top))
        total = tilted.sum(axis=0)
        tilted *= excess / total
        mean = tilted.sum(axis=0)
        variance = ((tilted * excess).sum(axis=0) - mean**2).sum(axis=0).clip(1e-12)
        log_bound = (np.log(total) + t * top).sum(axis=0)
        log_chance = log_bound - np.log(np.maximum(1, t * np.sqrt(2 * np.pi * variance)))
        t = np.clip(t - mean.sum(axis=0) / variance, t / 4, 4 * t + 10)
    # For discrete data, such as wet days, the formula counts only about half of the ties.
    return 2 * np.exp(np.minimum(0, log_chance))


@kernel
def _add_moved_events(
    values: Floats,
    place: Integers,
    weight: Floats,
    time_block: Integers,
    target: Integers,
    moves: Integers,
    length: int,
    sums: Floats,
) -> None:
    """Add the weighted values at each moved event to ``sums[permutation, target]``."""
    along = place % length
    for permutation in range(len(sums)):
        for event in range(place.size):
            move, event_weight = moves[permutation, time_block[event]], weight[event]
            row = place[event] + (move if along[event] + move < length else move - length)
            part = target[event]
            for cell in range(values.shape[1]):
                sums[permutation, part, cell] += event_weight * values[row, cell]


def discoveries(p: Doubles, rate: float) -> Flags:
    """Apply the Benjamini-Hochberg procedure to the valid p-values of each (row, *cells) map."""
    flat = p.reshape(len(p), -1)
    found = np.isfinite(flat)
    for flags, row in zip(found, flat, strict=True):
        flags[flags.copy()] = stats.false_discovery_control(row[flags]) <= rate
    return found.reshape(p.shape)
