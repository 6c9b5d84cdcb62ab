"""Count the values that are at least as large as others, exactly, and mostly without sorting.

An increasing function puts the values into buckets of a few each. A count is then the size of the
higher buckets, plus one vector comparison with the value's own bucket. Data that crowd into a few
buckets are sorted instead, which takes twice as long and gives the same counts.
"""

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Flags, Floats
from xextremes._common.jit import VECTOR, U, count_below, inner_kernel, kernel

Counts = NDArray[np.int32]

_OCTAVES = 24  # Values beyond 2**24 spreads from the middle share the last bucket.
_MAX_CROWDING = 48  # the mean size of a value's bucket, not counting buckets of ties
_ONE, _MANTISSA = np.float32(1).view(np.int32), 23


def count_at_least(
    references: Floats, lengths: Counts, values: Floats, sizes: Counts, out: Counts
) -> None:
    """Count how many of ``references[j, :lengths[j]]`` are >= each of ``values[j, :sizes[j]]``."""
    done = _count_in_buckets(references, lengths, values, sizes, references is values, out)
    if done < len(sizes):
        ordered = references[done : len(sizes), : lengths.max()].copy()
        for series, length in zip(ordered, lengths[done:].tolist(), strict=True):
            series[length:] = np.inf
        ordered.sort()
        _bisect(ordered, lengths[done:], values[done:], sizes[done:], out[done : len(sizes)])


@kernel
def _count_in_buckets(
    references: Floats, lengths: Counts, values: Floats, sizes: Counts, are_same: bool, out: Counts
) -> int:
    """Count for one cell after another, and return the first that is too crowded."""
    longest = references.shape[1]
    keys = np.empty(max(longest, values.shape[1]), np.int32)
    starts = np.empty(2 * _OCTAVES * (longest // 8 + 1) + 2, np.uint32)
    is_mixed = np.empty(len(starts), np.bool_)
    ordered, scale = np.empty(longest + VECTOR, references.dtype), np.empty(2, references.dtype)
    for j in range(len(sizes)):
        n, wanted, counts = U(lengths[j]), values[j], out[j]
        if not sizes[j]:
            continue
        _find_scale(references[j], n, ordered, scale)
        bits = max(0, int(np.log2(n + 1.0)) - 3)  # An octave has 2**bits buckets.
        low, high = _find_keys(references[j], n, scale, bits, keys)
        _distribute(references[j], n, keys, low, high, starts, ordered)
        if _mark_mixed(ordered, starts, low, high, is_mixed) > _MAX_CROWDING * lengths[j]:
            return j
        if not are_same:
            _find_keys(wanted, U(sizes[j]), scale, bits, keys)
        for i in range(U(sizes[j])):
            key, value = U(min(max(keys[i], low), high)), wanted[i]
            start, end = U(starts[key]), U(starts[key + U(1)])
            below = count_below(ordered, start, value)
            if is_mixed[key]:
                for at in range(start + U(VECTOR), end, U(VECTOR)):
                    below += count_below(ordered, U(at), value)
            elif below == VECTOR:  # The value is above a bucket of ties.
                below = end - start
            counts[i] = n - start - below
    return len(sizes)


@inner_kernel
def _find_scale(values: Floats, n: np.uint64, sample: Floats, scale: Floats) -> None:
    """Set ``scale`` to the middle of the densest quarter of a sample, and 1 over its width."""
    scale[0], scale[1], narrowest = 0, 1, np.inf
    for i in range(VECTOR if n else 0):
        value, at = values[n * U(i) // U(VECTOR)], i
        while at and sample[at - 1] > value:
            sample[at], at = sample[at - 1], at - 1
        sample[at] = value
    for i in range(VECTOR - 4 if n else 0):
        width = sample[i + 4] - sample[i]
        if 1e-30 < width < min(narrowest, 1e30):
            scale[0], scale[1], narrowest = sample[i + 2], 1 / width, width


@inner_kernel
def _find_keys(
    values: Floats, n: np.uint64, scale: Floats, bits: int, keys: Counts
) -> tuple[int, int]:
    """Find each value's bucket, and return the lowest and the highest.

    The bits of the float 1 + |t| grow like log(1 + |t|), which suits light and heavy tails.
    """
    middle, factor = scale[0], scale[1]
    shift, centre = np.int32(_MANTISSA - bits), np.int32(_OCTAVES << bits)
    low, high = centre, centre
    for i in range(n):
        t = np.float32((values[i] - middle) * factor)
        size = np.int32(np.float32(abs(t) + np.float32(1)).view(np.int32) - _ONE)
        size = min(np.int32(size >> shift), centre)
        keys[i] = key = np.int32(centre - size if t < 0 else centre + size)
        low, high = min(low, key), max(high, key)
    return int(low), int(high)


@inner_kernel
def _distribute(
    values: Floats,
    n: np.uint64,
    keys: Counts,
    low: int,
    high: int,
    starts: NDArray[np.uint32],
    ordered: Floats,
) -> None:
    """Copy the values to ``ordered`` bucket by bucket, and note where each bucket ``starts``."""
    for key in range(U(low), U(high + 2)):
        starts[key] = 0
    for i in range(n):
        starts[U(np.uint32(keys[i]))] += np.uint32(1)
    total = np.uint32(0)
    for key in range(U(low), U(high + 2)):
        starts[key] = total = np.uint32(total + starts[key])
    for i in range(n):
        bucket = U(np.uint32(keys[i]))
        starts[bucket] = at = np.uint32(starts[bucket] - np.uint32(1))
        ordered[U(at)] = values[i]
    for i in range(VECTOR):
        ordered[n + U(i)] = np.inf


@inner_kernel
def _mark_mixed(
    ordered: Floats, starts: NDArray[np.uint32], low: int, high: int, is_mixed: Flags
) -> int:
    """Mark the buckets that need several comparisons, and return the sum of their squared sizes."""
    total, large = 0, False
    for key in range(U(low), U(high + 1)):
        is_mixed[key] = is_large = np.uint32(starts[key + U(1)] - starts[key]) > np.uint32(VECTOR)
        large |= bool(is_large)
    for key in range(U(low), U(high + 1) if large else U(0)):
        if is_mixed[key]:
            start, end, differing = U(starts[key]), U(starts[key + U(1)]), 0
            for i in range(start, end):
                differing += ordered[i] != ordered[start]
            is_mixed[key] = differing > 0
            total += int(np.int64(end - start)) ** 2 if differing else 0
    return total


@kernel
def _bisect(ordered: Floats, lengths: Counts, values: Floats, sizes: Counts, out: Counts) -> None:
    """Count by bisection. All values of a cell take each step together, without branches."""
    for j in range(len(out)):
        reference, wanted, below = ordered[j], values[j], out[j]
        size, length = U(sizes[j]), U(lengths[j])
        for i in range(size):
            below[i] = 0
        while length:
            half = (length + U(1)) >> U(1)
            for i in range(size):
                place = U(np.uint32(below[i]))
                below[i] = place + (half & (U(0) - U(reference[place + half - U(1)] < wanted[i])))
            length -= half
        for i in range(size):
            below[i] = lengths[j] - below[i]
