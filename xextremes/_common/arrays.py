"""Types of arrays, and small operations on plain arrays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating]
Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

DEFAULT_FILL = 9.969209968386869e36  # NetCDF returns this for values that were never written.


def is_valid(x: NDArray) -> Flags:
    """Return where values are neither NaN nor NetCDF's default fill value. Infinity is valid."""
    return np.asarray((x == x) & (x != np.float32(DEFAULT_FILL)))


def divide(
    top: ArrayLike, bottom: ArrayLike, otherwise: float = np.nan, least: float = 0
) -> Doubles:
    """Divide where the denominator exceeds ``least``, and return ``otherwise`` elsewhere."""
    result = np.full(np.broadcast(top, bottom).shape, otherwise, float)
    return np.divide(top, bottom, out=result, where=np.greater(bottom, least))


def unit_rows(rows: Doubles, norm: float = 2) -> Doubles:
    """Scale each row to length 1. A row of zeros stays as it is."""
    return rows / np.maximum(np.linalg.norm(rows, norm, axis=-1, keepdims=True), 1e-300)


def splitmix64(seed: Any, counter: Any) -> Any:
    """Return the SplitMix64 output at a position. Both are unsigned 64-bit scalars or arrays."""
    bits = seed + counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


_BATCH_SIZE = 2**20  # the number of values that are copied at a time


def sample_steps(n: int, size: int) -> Integers:
    """Return a fixed sample of steps. It is random, as even steps could all be at night."""
    return np.sort(np.random.default_rng(0).choice(n, min(n, size), replace=False))


def as_slice(positions: Integers) -> Integers | slice:
    """Return increasing positions as a slice if they are consecutive, which saves a copy."""
    is_run = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if is_run else positions


def evenly(items: Integers, most: int) -> Integers:
    """Return at most ``most`` evenly spaced items."""
    return items[:: max(1, math.ceil(len(items) / most))]


@dataclass(frozen=True)
class StepTable:
    """An array whose first ``axes`` axes are read as steps, and the others as cells."""

    array: NDArray
    axes: int = 1

    @property
    def n_steps(self) -> int:
        return math.prod(self.array.shape[: self.axes])

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return self.array.shape[self.axes :]

    def rows(self, steps: Integers) -> NDArray:
        """Return all cells at some steps, as (step, cell)."""
        at = np.unravel_index(steps, self.array.shape[: self.axes])
        return self.array[at].reshape(len(steps), math.prod(self.cell_shape))

    def read(self, steps: Integers, cells: Integers) -> NDArray:
        """Return some cells at some steps, as (step, cell)."""
        # Add the axis afterwards: NumPy 2.4 unravels a column of over 8,192 indices wrongly.
        rows = [at[:, None] for at in np.unravel_index(steps, self.array.shape[: self.axes])]
        return self.array[(*rows, *np.unravel_index(cells, self.cell_shape))]

    def batches(self, cells: Integers) -> Iterator[tuple[Integers, NDArray]]:
        """Yield a few of these cells at a time, with their values at all steps."""
        for start in range(0, len(cells), width := 1 + _BATCH_SIZE // self.n_steps):
            some = cells[start : start + width]
            at: Any = (..., *np.unravel_index(some, self.cell_shape))
            yield some, self.array[at].reshape(self.n_steps, len(some))

    def reduce(self, function: np.ufunc) -> NDArray:
        """Reduce each cell over all steps. This reads the whole array."""
        return function.reduce(self.array, tuple(range(self.axes))).ravel()
