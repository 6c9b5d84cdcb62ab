"""Find which time steps of the data are also in the reference.

Y divides by the number of reference values that are at least as large as a value. A value that is
in the reference counts itself. For any other value the count must be increased by one, or its Y
would be too high.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags, Floats, Integers
from xextremes._common.jit import kernel
from xextremes._ranks.block import as_floats, flat_weights, has_coverage
from xextremes._ranks.counting import any_layout, is_valid_value


@dataclass(frozen=True)
class SharedTimes:
    """The reference steps that may be copies of step i: ``rows[starts[i]:][:sizes[i]]``."""

    rows: Integers
    starts: Integers
    sizes: Integers

    @classmethod
    def by_key(cls, keys: Integers, reference_keys: Integers) -> SharedTimes:
        """Pair each step with the reference steps that have the same key."""
        rows = np.argsort(reference_keys, kind="stable")
        starts, ends = (
            np.searchsorted(reference_keys[rows], keys, side) for side in ("left", "right")
        )
        return cls(rows, starts, ends - starts)


@dataclass(frozen=True)
class Differences:
    """For each pair of a step and a candidate, whether they differ in any cell."""

    differs: Flags
    sizes: Integers

    def __add__(self, other: Differences) -> Differences:
        return Differences(self.differs | other.differs, self.sizes)

    def new_steps(self) -> Flags:
        """Return which steps differ from all of their candidates."""
        new = np.ones(len(self.sizes), bool)
        new[np.searchsorted(self.sizes.cumsum(), np.flatnonzero(~self.differs), "right")] = False
        return new


def differences(
    block: NDArray, weights: Doubles | None, reference_block: NDArray, *, candidates: SharedTimes
) -> Differences:
    """Compare one block, ignoring missing values and cells with weight 0 or no reference values."""
    x, reference = as_floats(block, reference_block)
    assert reference is not None
    cells = np.flatnonzero((flat_weights(weights, block) > 0) & has_coverage(reference))
    rows, starts, sizes = candidates.rows, candidates.starts, candidates.sizes
    differs = np.zeros(sizes.sum(), bool)
    _compare(any_layout(x), any_layout(reference), cells, rows, starts, sizes, differs)
    return Differences(differs, sizes)


@kernel
def _compare(
    block: Floats,
    reference_block: Floats,
    cells: Integers,
    rows: Integers,
    starts: Integers,
    sizes: Integers,
    out: Flags,
) -> None:
    x, reference, pair = block[0], reference_block[0], 0
    for i in range(len(x)):
        for place in range(starts[i], starts[i] + sizes[i]):
            row, other = x[i], reference[rows[place]]
            for j in cells:
                value = row[np.uint64(j)]
                if value != other[np.uint64(j)] and is_valid_value(value):
                    out[pair] = True
                    break
            pair += 1
