"""Set dry days to exactly 0 if rounding, packing or drizzle has left them slightly apart.

In a histogram of log |x|, such days form a peak far below the real values. The cell is cut in the
valley above that peak. A continuous distribution has no such valley, however skewed or
heavy-tailed it is. Each cell is judged by its own values alone, so chunks have no effect.
"""

import math

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags, Integers, StepTable, sample_steps

_SAMPLE_STEPS = 256
_MIN_SHARE = 0.05  # the share of steps that must be noise, and not exactly 0
_MIN_REAL = 5  # the number of distinct values far above the noise; fewer could be fill codes
_SEPARATION = 10  # those values are at least 2**10 times the cut
_MAX_CUT = 0.125  # in the data's units; larger values are never taken for noise
_WIDTH = 4  # the number of bins in a window, which then spans a factor of 16

# Bin i holds the sizes from 2**(i - 127) to twice that. A cut lies at the centre of its window.
_N_BINS = 256
_CUTS = 2.0 ** (np.arange(_N_BINS) - 127 + _WIDTH // 2)


def without_noise(
    values: NDArray, other: NDArray | None = None, axes: tuple[int, ...] = (1, 1)
) -> NDArray:
    """Return (*steps, *cells) values with their noise set to 0, or the same array if it has none.

    Values that are ranked against each other need the same cut, so noise in ``other`` counts too.
    ``axes`` gives the number of step axes of both.
    """
    if values.dtype.kind != "f":
        return values
    cuts = noise_cuts(StepTable(values, axes[0]))
    if other is not None:
        cuts = np.maximum(cuts, noise_cuts(StepTable(other, axes[1])))
    if not cuts.any():
        return values
    cuts = cuts.reshape(values.shape[axes[0] :]).astype(values.dtype)
    return np.where((values < cuts) & (values > -cuts), values.dtype.type(0), values)


def noise_cuts(table: StepTable) -> Doubles:
    """Return the size below which each cell's values are noise, or 0 if it has no noise."""
    cuts = np.zeros(table.cell_shape).ravel()
    if table.array.dtype.kind == "f" and table.array.size:
        for cells, values in table.batches(_suspects(table)):
            cuts[cells] = _cuts(_sizes(values))
    return cuts


def _suspects(table: StepTable) -> Integers:
    """Return the cells that may have noise, as judged from a sample of steps."""
    steps = sample_steps(table.n_steps, _SAMPLE_STEPS)
    cells = np.flatnonzero(_has_many_small_values(table, steps))
    lowest, largest = np.full((2, len(cells)), np.inf)
    for start in range(0, len(cells), 512):
        some = slice(start, start + 512)
        sizes = _sizes(table.read(steps, cells[some]))
        lowest[some], largest[some] = _lowest_valley(sizes), np.fmax.reduce(sizes)
    needed = lowest * 2.0 ** (_SEPARATION - 1)
    if ((largest < needed) & np.isfinite(needed)).any():
        # The sample of a nearly dry cell may hold no real value at all.
        largest = np.fmax(largest, table.reduce(np.fmax)[cells])
    return cells[(largest >= needed) & np.isfinite(needed)]


def _has_many_small_values(table: StepTable, steps: Integers) -> Flags:
    """Return which cells may have a peak near zero. This quick test clears most clean data."""
    limits = [0, *(_MAX_CUT / 4 * 16.0**power for power in (-2, -1, 0, 1)), np.inf]
    counts = np.zeros((len(limits), math.prod(table.cell_shape)), np.int16)
    for part in np.array_split(steps, 16):
        sizes = np.abs(table.rows(part))
        for count, limit in zip(counts, limits, strict=True):
            count += (sizes <= limit).view(np.uint8).sum(axis=0, dtype=np.uint8)
    tiny, lower, upper, above, _ = np.diff(counts, axis=0)
    enough = 0.8 * _MIN_SHARE * counts[-1]
    thins_out = (tiny > enough) | (lower > upper) | (upper > above)
    return np.asarray((tiny + lower + upper > enough) & thins_out)


def _lowest_valley(sizes: NDArray[np.float32]) -> Doubles:
    """Return the lowest cut that a sample of each cell leaves possible, or infinity."""
    _, inside, peak = _windows(sizes)
    valley = (4 * inside <= peak) & (peak >= 6) & (_CUTS <= _MAX_CUT)
    return np.where(valley.any(axis=1), _CUTS[valley.argmax(axis=1)], np.inf)


def _sizes(values: NDArray) -> NDArray[np.float32]:
    with np.errstate(over="ignore", under="ignore"):
        return np.abs(values).astype(np.float32, copy=False)


def _windows(sizes: NDArray[np.float32]) -> tuple[Integers, Integers, Integers]:
    """Count the non-zero sizes of (step, cell) values by powers of two.

    Return, as (cell, bin), the counts below each bin, in the window that starts at the bin, and
    in the fullest window that starts lower.
    """
    n_cells = sizes.shape[1]
    bins = (sizes.view(np.int32) >> 23) + _N_BINS * np.arange(n_cells)  # The float's exponent.
    counts = np.bincount(bins.ravel("K"), minlength=_N_BINS * n_cells).reshape(n_cells, _N_BINS)
    counts = counts.astype(np.int32)
    counts[:, 0] -= np.count_nonzero(sizes == 0, axis=0)
    counts[:, -1] = 0  # NaN and infinity
    below = counts.cumsum(axis=1, dtype=np.int32) - counts
    inside = _shifted(below, _WIDTH) - below
    return below, inside, np.maximum.accumulate(inside, axis=1)


def _shifted(below: Integers, bins: int) -> Integers:
    return np.concatenate([below[:, bins:], below[:, -1:].repeat(bins, axis=1)], axis=1)


def _cuts(sizes: NDArray[np.float32]) -> Doubles:
    """Return the cut of each cell from its sizes at all steps, or 0."""
    below, inside, peak = _windows(sizes)
    real = below[:, -1:] - _shifted(below, _WIDTH // 2 + _SEPARATION)
    valley = (
        (inside <= 0.2 * peak - 4)
        & (inside <= 8 * real)  # A heavy tail also thins out, but little lies far beyond it.
        & (below >= _MIN_SHARE * np.isfinite(sizes).sum(axis=0)[:, None])
        & (_CUTS <= _MAX_CUT)
    )
    for cell in np.flatnonzero(valley.any(axis=1)):
        column, lowest = sizes[:, cell], _CUTS[valley[cell].argmax()]
        large = np.unique(column[(column >= lowest * 2**_SEPARATION) & (column < np.inf)])
        scale = large[-_MIN_REAL] if len(large) >= _MIN_REAL else 0
        valley[cell] &= scale / 2**_SEPARATION >= _CUTS
    # Noise can have several peaks, so take the emptiest window of the highest deep valley.
    depth = np.where(valley, inside, np.inf)
    deep = valley & (depth < depth.min(axis=1, keepdims=True) + _MIN_REAL)
    emptiest = np.where(_last_run(deep), depth, np.inf).argmin(axis=1)
    return np.where(valley.any(axis=1), _CUTS[emptiest], 0)


def _last_run(flags: Flags) -> Flags:
    runs = np.cumsum(np.diff(flags, axis=1, prepend=False) & flags, axis=1)
    return flags & (runs == runs[:, -1:])
