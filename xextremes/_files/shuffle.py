"""Undo HDF5's shuffle filter, which stores the first byte of all values, then the second, etc."""

import numpy as np
from numpy.typing import NDArray

from xextremes._common.jit import kernel


def unshuffled(stored: bytes | bytearray, dtype: np.dtype) -> NDArray:
    """Return the original values as a 1-d array."""
    planes = np.frombuffer(stored, np.uint8)
    values = np.empty_like(planes)
    _interleave(planes, values, (0,) * dtype.itemsize)
    return values.view(dtype)


@kernel
def _interleave(planes: NDArray, values: NDArray, value: tuple[int, ...]) -> None:
    # The length of a tuple is known to the compiler, which can then use vector instructions.
    width = len(value)
    count = len(planes) // width
    for index in range(count):
        for byte in range(width):
            values[index * width + byte] = planes[np.uint64(byte * count + index)]
