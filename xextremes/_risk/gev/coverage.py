"""How much of each block of time was observed, on plain arrays.

If a year's maximum has the distribution G, that of the share p of the year has G ** p (Simpson and
Northrop 2026). Here p is the share of the season of the extremes: each month counts by how often it
holds the cell's maxima. A low maximum of an incomplete year may come from another season, so it is
censored: it only shows that no large value was observed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xextremes._checks.assumptions import fit_line
from xextremes._common.arrays import Doubles, Flags, Floats, Integers, divide

COMPLETE = 0.9  # A block of time with this coverage counts as complete.
_THIN = 0.55  # If no month is fuller than this, the readings are less frequent, and not missing.


class TimeAxis(NamedTuple):
    """The time axis by (block of time, month): its numbers of steps, and the share that it fills.

    ``fill`` is None if the steps are a list of events, in which no gap can be seen. ``ends`` marks
    the first and the last block of time of each ensemble member.
    """

    sizes: Integers
    fill: Doubles | None
    ends: Flags


def quantile(values: NDArray, used: Flags, share: float) -> NDArray:
    """Return a quantile of the used values along axis 1, which is kept with the length 1."""
    count = np.count_nonzero(used, axis=1, keepdims=True)
    ordered = np.sort(np.where(used, values, np.inf), axis=1)
    at = np.ceil(share * np.maximum(count - 1, 0)).astype(int)
    return np.where(count > 0, np.take_along_axis(ordered, at, axis=1), 0)


def against_usual(counts: NDArray, used: Flags) -> Doubles:
    """Divide numbers of values by those of the fuller blocks of time, which run along axis 1."""
    usual = quantile(counts, used, 0.9)
    # A month has four or five weeks, so among a few steps one fewer is not a gap.
    return np.where(counts >= np.maximum(usual - 1, 4), 1, divide(counts, usual, 0).clip(max=1))


def coverage(
    axis: TimeAxis, counts: NDArray, maxima: Floats, months: NDArray
) -> NDArray[np.float32]:
    """Return the coverage (cell, block of time), which is 0 for a block that is left out.

    ``counts`` are the numbers of values in each month, and ``months`` those that hold the maxima.
    """
    shares = np.isfinite(maxima).astype(np.float32)
    if axis.fill is None or not (cells := shares.any(axis=1)).any():
        return shares
    counts, maxima, months = counts[cells], maxima[cells], months[cells]
    # Often all cells have the same steps, and then one of them is enough.
    fill, season = _fill(axis, counts[:1] if (counts == counts[:1]).all() else counts)
    found = np.broadcast_to(fill.sum(axis=2) / season.sum(axis=2), maxima.shape)
    if fill.shape[2] > 1:
        large = maxima >= quantile(maxima, _are_fuller(found), 0.25)
        hits = np.stack([(large & (months == m)).sum(axis=1) for m in range(fill.shape[2])], axis=1)
        # One more maximum is spread over the season, so that no month has the weight 0.
        prior = season[:, 0] / season.sum(axis=2) / np.isfinite(maxima).sum(axis=1, keepdims=True)
        rates = season[:, 0] * hits / (fill.sum(axis=1) + 1) + prior
        found = (fill @ rates[..., None])[..., 0] / rates.sum(axis=1, keepdims=True)
    found = np.where(found >= COMPLETE - 1e-9, 1, found)
    # The partial years at the ends of a record hold little, unless it is the largest value of all.
    partial = axis.ends & ~_are_fuller(found)
    largest = np.fmax.reduce(np.where(partial, -np.inf, maxima), axis=1, keepdims=True)
    shares[cells] = np.where(partial & ~(maxima > largest), 0, found)
    return shares


def _fill(axis: TimeAxis, counts: NDArray) -> tuple[Doubles, Flags]:
    """Return the observed share of each (cell, block of time, month), and each cell's season."""
    assert axis.fill is not None
    totals = counts.sum(axis=2, keepdims=True)
    used = totals > 0
    fill = counts * divide(axis.fill, axis.sizes, 0)
    usual = quantile(fill, used, 0.9)
    # A cell that lacks the same steps in most years, such as weekends, is complete without them.
    is_steady = quantile(totals, used, 0.5) >= 0.99 * quantile(totals, used, 0.9)
    season = usual > 0
    is_seldom = (usual > _THIN).sum(axis=2, keepdims=True) < season.sum(axis=2, keepdims=True) / 4
    fill = divide(fill, np.where(is_steady, usual, season), 0).clip(max=1)
    if fill.shape[2] == 1:
        return np.where(is_seldom, against_usual(counts, used), fill), season
    read = (counts > 0) & season
    is_spread = read.sum(axis=2) >= np.maximum(3, 0.75 * season.sum(axis=2))
    is_thin = (is_spread & (fill.max(axis=2) <= _THIN))[..., None]
    return np.where(is_thin | is_seldom, read, fill), season


def _are_fuller(shares: NDArray) -> Flags:
    """Return the blocks of time that are nearly as complete as the cell's usual one."""
    return (shares > 0) & (shares >= COMPLETE * quantile(shares, shares > 0, 0.5))


def bounds(maxima: Floats, shares: NDArray, covariate: Doubles) -> Doubles:
    """Return the level below which each maximum is censored, or -inf.

    It is the lower quartile of the fuller blocks of time, about a line in the covariate.
    """
    fuller, levels = _are_fuller(shares), np.full(maxima.shape, -np.inf)
    doubtful = (shares > 0) & ~fuller
    if (cells := doubtful.any(axis=1)).any():
        values = np.where(fuller, maxima, 0)[cells].astype(float)
        unit = np.abs(values).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
        line = unit * fit_line(covariate, values / unit, fuller[cells]).slope[:, None] * covariate
        levels[cells] = line + quantile(values - line, fuller[cells], 0.25)
    return np.where(doubtful, levels, -np.inf)
