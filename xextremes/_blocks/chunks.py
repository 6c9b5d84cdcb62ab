"""Compute chunk sizes: split large chunks and merge small ones."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, pairwise, product

Chunks = tuple[tuple[int, ...], ...]


def regular(shape: Sequence[int], sizes: Sequence[int]) -> Chunks:
    """Return chunks of these sizes. The last chunk along each axis holds the remainder."""
    return tuple(
        (size,) * (n // size) + (n % size,) * bool(n % size)
        for n, size in zip(shape, sizes, strict=True)
    )


def volume(chunks: Chunks) -> int:
    """Return the number of values in the largest chunk."""
    return math.prod(map(max, chunks))


def split(chunks: Chunks, limit: int) -> Chunks:
    """Split chunks evenly, outer axes first, until none has more than ``limit`` values."""
    result = list(chunks)
    for axis, sizes in enumerate(chunks):
        max_length = max(1, limit // (volume(tuple(result)) // max(sizes)))
        widths = [math.ceil(size / math.ceil(size / max_length)) for size in sizes]
        result[axis] = tuple(chain.from_iterable(regular(sizes, widths)))
    return tuple(result)


def merge(chunks: Chunks, limit: int) -> Chunks:
    """Merge neighbouring chunks, inner axes first, up to ``limit`` values in each."""
    result = list(chunks)
    for axis, sizes in reversed(list(enumerate(chunks))):
        max_length, joined = limit // (volume(tuple(result)) // max(sizes)), [sizes[0]]
        for size in sizes[1:]:
            if joined[-1] + size <= max_length or not (size and joined[-1]):
                joined[-1] += size
            else:
                joined.append(size)
        result[axis] = tuple(joined)
    return tuple(result)


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return the slice of each chunk along an axis."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def regions(chunks: Chunks) -> Iterator[tuple[slice, ...]]:
    """Return the slices of each chunk along all axes, in C order."""
    return product(*map(spans, chunks))
