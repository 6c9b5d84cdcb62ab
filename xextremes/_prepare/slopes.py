"""Estimate how the tail of each cell changes with a covariate, and remove that change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xextremes._checks.assumptions import fit_line
from xextremes._checks.values import refuse_infinite
from xextremes._common.arrays import Doubles, Flags, Integers, divide, is_valid
from xextremes._record.missing import looks_like_code

MIN_YEARS = 5
_TAIL = 0.2  # the share of each year's values whose mean describes the tail
_TIED = 0.05  # the share of a cell's values at its minimum that marks them as dry days
_SLAB = 2**18  # the number of values that are sorted at a time
# A value is wild if it lies this many usual ranges beyond the others, or fewer if it is a code.
_FAR, _FAR_CODE = 10, 2
_TINY = 1e-300


class Years(NamedTuple):
    """The ``steps`` of one group as (year, place), padded with -1, and each year's covariate."""

    steps: Integers
    x: Doubles

    @classmethod
    def of(cls, steps: Integers, year: Integers, x: Doubles) -> Years:
        steps = steps[np.argsort(year[steps], kind="stable")]
        _, row, counts = np.unique(year[steps], return_inverse=True, return_counts=True)
        table = np.full((len(counts), counts.max()), -1)
        table[row, np.arange(len(steps)) - (np.cumsum(counts) - counts)[row]] = steps
        return cls(table, np.bincount(row, x[steps]) / counts)


class Slopes(NamedTuple):
    """Each cell's ``slope`` by group, the value of its dry days (or NaN), and three findings.

    ``wild`` is a value that was left out as far beyond all others, or NaN.
    """

    slope: Doubles
    dry: Doubles
    is_negative: Flags
    is_short: Flags
    wild: Doubles

    @classmethod
    def from_rows(cls, rows: Doubles) -> Slopes:
        return cls(rows[:-4], rows[-4], rows[-3] > 0, rows[-2] > 0, rows[-1])


@dataclass(frozen=True)
class SlopeRule:
    """The years of each group. A year needs the share ``complete`` of a cell's usual values."""

    groups: Sequence[Years]
    complete: float
    min_coverage: float

    def fit(self, block: NDArray, sign: float, scales: Flags) -> list[Doubles]:
        """Return the rows of `Slopes` for a (step, cell) block. ``scales`` marks scaled cells."""
        width = max(16, _SLAB // len(block))
        slabs = (slice(start, start + width) for start in range(0, block.shape[1], width))
        return [np.hstack([self._fit(block[:, slab], sign, scales[slab]) for slab in slabs])]

    def _fit(self, block: NDArray, sign: float, scales: Flags) -> Doubles:
        series = np.full((block.shape[1], len(block) + 1), np.nan, np.result_type(block, "f4"))
        series[:, :-1] = np.ascontiguousarray(block).T
        refuse_infinite(series)
        valid = is_valid(series)
        np.putmask(series, ~valid, np.nan)
        count, lowest = np.count_nonzero(valid, axis=1), np.fmin.reduce(series, axis=1)
        at_lowest = np.count_nonzero(series == lowest[:, None], axis=1)
        is_dry = (at_lowest > np.maximum(_TIED * count, 2)) & (at_lowest < count)
        series *= -sign
        # The regression takes squares, which must not overflow or underflow.
        unit = np.fmax.reduce(np.abs(series), axis=1, keepdims=True).astype(float)
        unit[~(unit > 0)] = 1
        fits, is_negative = [], np.zeros(len(series), bool)
        wild = np.full(len(series), np.nan)
        for years in self.groups:
            values = series.take(years.steps, axis=1)
            values.sort(axis=-1)
            wild = np.fmin(wild, _remove_wild(values))
            means, used = self._tail_means(values)
            means *= -sign
            is_negative |= means.min(axis=1) < -1e-3 * np.abs(means).max(axis=1)
            fits.append(
                _regress(np.where(scales[:, None], _logs(means, used), means / unit), used, years.x)
            )
        slope = _shrunk(*np.swapaxes(fits, 0, 1)) * np.where(scales, 1, unit[:, 0])
        covered = (count > 0) & (count >= self.min_coverage * len(block))
        is_short = covered & np.isnan(slope).all(axis=0)
        slope[:, ~covered] = np.nan
        return np.vstack(
            [slope, np.where(is_dry, lowest, np.nan), is_negative, is_short, -sign * wild]
        )

    def _tail_means(self, values: NDArray) -> tuple[Doubles, Flags]:
        """Return the mean of the first sorted (cell, year, place) values, and the years to use.

        An incomplete year is not used, because it may lack the season of the extremes.
        """
        count = np.count_nonzero(values == values, axis=-1)
        size = np.maximum(np.rint(_TAIL * count).astype(np.int64), 1)
        sums = values[..., : size.max()].cumsum(axis=-1, dtype=float)
        means = np.take_along_axis(sums, size[..., None] - 1, -1)[..., 0] / size
        median_at = count.shape[1] - (np.count_nonzero(count, axis=1, keepdims=True) + 1) // 2
        usual = np.take_along_axis(np.sort(count), np.minimum(median_at, count.shape[1] - 1), 1)
        used = (count > 0) & (count >= np.floor(self.complete * usual))
        return np.where(used, means, 0), used


def _remove_wild(values: NDArray) -> Doubles:
    """Remove from sorted (cell, year, place) values those far below the usual yearly minimum.

    Return each cell's lowest such value, or NaN.
    """
    lowest = np.sort(values[..., 0], axis=1)
    count = np.count_nonzero(lowest == lowest, axis=1)[:, None]
    usual = np.take_along_axis(lowest, count // 4, axis=1)[:, 0].astype(float)
    reach = np.fmax.reduce(values[..., :: 1 + values.shape[2] // 8], axis=(1, 2)) - usual
    fence = usual - np.where(looks_like_code(lowest[:, 0]), _FAR_CODE, _FAR) * reach
    found = (lowest[:, 0] < fence) & (reach > 0) & (count[:, 0] >= MIN_YEARS)
    part = values[found]
    values[found] = np.sort(np.where(part < fence[found, None, None], np.nan, part), axis=-1)
    return np.where(found, lowest[:, 0], np.nan)


def _logs(means: Doubles, used: Flags) -> Doubles:
    """Return the logarithms, or their linear approximation if some years are nearly dry."""
    level = means.sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1, keepdims=True), 1)
    ratios = np.where(used & (level > 0), means / np.where(level > 0, level, 1), 1)
    nearly_dry = ratios.min(axis=1, keepdims=True) < 0.01
    return np.where(nearly_dry, ratios, np.log(np.maximum(ratios, 0.01)))


def _regress(y: Doubles, used: Flags, x: Doubles) -> tuple[Doubles, Doubles]:
    """Return each cell's least-squares slope and its variance, or NaN if it has too few years."""
    n, line = used.sum(axis=1), fit_line(x, y, used)
    proper = (n >= MIN_YEARS) & (n * line.spread > 1e-20 * (x**2).sum())
    return np.where(proper, line.slope, np.nan), divide(
        line.scatter, proper * (n - 2) * line.spread
    )


def _shrunk(slope: Doubles, variance: Doubles) -> Doubles:
    """Shrink the (group, cell) slopes of each cell toward their mean (empirical Bayes).

    One month of each year gives a noisy slope, which would add a false trend to steady data.
    """
    known = np.isfinite(slope)
    n = np.maximum(known.sum(axis=0), 1)
    mean, noise = np.nansum(slope, axis=0) / n, np.nansum(variance, axis=0) / n
    scatter = np.nansum((slope - mean) ** 2, axis=0) / np.maximum(n - 1, 1)
    between = np.maximum(scatter - noise, 0)
    share = between / np.maximum(between + variance, _TINY)
    share = np.where(variance == 0, 1, share)
    return mean + share * (slope - mean)


def adjusted(
    values: NDArray, change: NDArray, group: Integers, slope: NDArray, dry: NDArray, scales: bool
) -> NDArray:
    """Apply a ``change`` of the covariate to (*steps, *cells) values.

    ``change`` and ``group`` broadcast against the values, and ``slope`` is (*cells, group).
    """
    n_cell_axes = np.ndim(dry)
    steps = group.reshape(group.shape[: group.ndim - n_cell_axes])
    by_group, result = np.moveaxis(slope, -1, 0).copy(), np.empty(values.shape, slope.dtype)
    height = 1 + _SLAB // 4 // max(values[:1].size, 1)  # Temporary arrays stay in the cache.
    for start in range(0, len(values), height):
        rows = slice(start, start + height)
        old, amount = values[rows], by_group[steps[rows]] * change[rows]
        if scales:
            # A factor of 1 keeps a value exactly, and is much faster than a masked copy.
            amount *= (old != dry) & is_valid(old)
            np.multiply(old, np.exp(amount, out=amount), out=result[rows])
        else:
            np.add(old, amount, out=result[rows])
    return result
