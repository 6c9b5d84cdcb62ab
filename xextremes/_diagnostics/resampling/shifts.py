"""Shift each standardised cell in time, circularly and by a random amount.

The values rotate among the cell's valid steps, so its missing values stay in place. ``groups``
list the steps that shift together, in time order. A shift is a hash of the cell's key, the
resample and the group, so it does not depend on the chunking.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Integers, splitmix64
from xextremes._common.jit import kernel
from xextremes._ranks.block import RadiusSums, flat_weights

Keys = NDArray[np.uint64]
U = np.uint64


def draw_shifts(keys: Keys, resamples: range, group: int) -> Doubles:
    """Return the shifts (resample, cell), as shares of the valid steps."""
    counters = np.array(resamples, U)[:, None] << U(32) | U(group)
    return (splitmix64(keys.ravel(), counters) >> U(11)) * 2.0**-53


def radii(
    block: Doubles,
    weights: Doubles | None,
    keys: Keys,
    groups: Sequence[Integers],
    *,
    resamples: range,
    norm: float,
) -> RadiusSums:
    """Return the block's contribution to the radii (resample, step)."""
    y, w = column_major(block), flat_weights(weights, block)
    power = np.zeros((len(resamples), len(y)))
    for group, rows in enumerate(groups):
        part = np.zeros((len(resamples), len(rows)))
        _add_shifted(y, rows, w, draw_shifts(keys, resamples, group), norm, part)
        power[:, rows] = part
    return RadiusSums(norm, power, 0.0, np.zeros(0, bool), 0, 0.0, 0)


def events(
    block: Doubles,
    weights: Doubles | None,
    keys: Keys,
    groups: Sequence[Integers],
    *,
    resamples: range,
    steps: Sequence[Integers],
) -> list[Doubles]:
    """Return each resample's Y at its steps, times the square roots of the weights."""
    y, sizes = column_major(block), list(map(len, steps))
    shifted = np.zeros((y.shape[1], sum(sizes)))
    for group, rows in enumerate(groups):
        shift = draw_shifts(keys, resamples, group)
        _take_shifted(y, rows, shift, *places_in(steps, rows, len(y)), shifted)
    shifted *= np.sqrt(flat_weights(weights, block))[:, None]
    return np.split(shifted.T, np.cumsum(sizes)[:-1])


def places_in(steps: Sequence[Integers], rows: Integers, n: int) -> tuple[Integers, Integers]:
    """Return the resample of each concatenated step, and its position in ``rows`` or -1."""
    place = np.full(n, -1)
    place[rows] = np.arange(len(rows))
    owner = np.repeat(np.arange(len(steps)), list(map(len, steps)))
    return owner, place[np.concatenate(steps)]


def column_major(block: NDArray) -> NDArray:
    """Return the block as (step, cell), with each cell contiguous in memory."""
    return np.require(block.reshape(len(block), -1), None, ["F", "W"])


@kernel
def _valid(y: Doubles, rows: Integers, cell: int, values: Doubles, places: Integers) -> int:
    """Collect a cell's valid values and their positions in the group, and return their number."""
    count = 0
    for i in range(rows.size):
        values[count], places[count] = y[rows[i], cell], i
        count += not np.isnan(values[count])
    return count


@kernel
def _add_shifted(
    y: Doubles, rows: Integers, weights: Doubles, shift: Doubles, norm: float, power: Doubles
) -> None:
    values, places = np.empty(2 * rows.size), np.empty(rows.size, np.int64)
    for cell in range(y.shape[1]):
        count = _valid(y, rows, cell, values, places)
        for i in range(count):  # Store the values twice, so that any shift is one slice.
            if norm != np.inf:
                values[i] *= weights[cell] * (values[i] if norm == 2 else 1.0)
            values[count + i] = values[i]
        for resample in range(len(shift)):
            shifted, total = values[int(shift[resample, cell] * count) :], power[resample]
            if norm == np.inf:
                for i in range(count):
                    total[places[i]] = max(total[places[i]], shifted[i])
            elif count < rows.size:
                for i in range(count):
                    total[places[i]] += shifted[i]
            else:
                for i in range(count):
                    total[i] += shifted[i]


@kernel
def _take_shifted(
    y: Doubles, rows: Integers, shift: Doubles, owner: Integers, wanted: Integers, out: Doubles
) -> None:
    """Set ``out[cell, e]`` to the value of resample ``owner[e]`` at the position ``wanted[e]``."""
    values, places = np.empty(rows.size), np.empty(rows.size, np.int64)
    for cell in range(y.shape[1]):
        count = _valid(y, rows, cell, values, places)
        for e in range(wanted.size):
            i = wanted[e] if count == rows.size else np.searchsorted(places[:count], wanted[e])
            if 0 <= i < count and places[i] == wanted[e]:
                out[cell, e] = values[(i + int(shift[owner[e], cell] * count)) % count]
