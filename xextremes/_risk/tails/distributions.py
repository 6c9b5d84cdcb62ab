"""Each cell's distribution: empirical up to a threshold, and generalised Pareto above it.

Series are (cell, step), with the sign that makes extreme values large, and NaN where missing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from xextremes._checks.values import refuse_infinite
from xextremes._common.arrays import Doubles, Floats, Integers, is_valid

MIN_EXCESSES = 10  # needed to fit a tail
_SLAB = 2**19  # values processed at a time, so that they stay in the processor's cache


@dataclass(frozen=True)
class TailRule:
    """How tails are fitted.

    ``batches`` gives each step's batch of time; different batches count as independent. ``peaks``
    selects each run's peak, given values and their steps.
    """

    quantile: float | None
    penalty: float
    min_coverage: float
    batches: Integers
    peaks: Callable[[Doubles, Integers], Integers] | None = None


def slabs(block: NDArray, sign: float) -> Iterator[Floats]:
    """Yield a (step, *cells) block as series (cell, step), a few cells at a time."""
    flat, dtype = block.reshape(len(block), -1), np.result_type(np.float32, block.dtype)
    width = max(16, _SLAB // len(flat))
    for start in range(0, flat.shape[1], width):
        # Copying the rows first brings them into the cache, which makes the transpose much faster.
        series = flat[:, start : start + width].astype(dtype, order="K").T
        series = np.multiply(series, sign, order="C", dtype=dtype)
        if not (np.abs(series) < 1e36).all():
            series[~is_valid(dtype.type(sign) * series)] = np.nan
            refuse_infinite(series)
        yield series


def valid_counts(ordered: Floats) -> Integers:
    """Count the values in each sorted series."""
    return np.array([row.searchsorted(row.dtype.type(np.inf)) for row in ordered], np.int64)


def empirical(ordered: Floats, valid: Integers, p: Doubles) -> Doubles:
    """Return the levels that shares p (cell, any) of each cell's sorted values exceed."""
    last = np.maximum(valid - 1, 0)[:, None]
    place = np.clip(1 - p, 0, 1) * last
    below = place.astype(int)
    low, high = (np.take_along_axis(ordered, i, 1) for i in (below, np.minimum(below + 1, last)))
    return low + (high.astype(float) - low) * (place - below)


def excess(scale: Doubles, shape: Doubles, depth: Doubles) -> Doubles:
    """Return the generalised Pareto excess that is exceeded with the probability exp(-depth)."""
    return scale * depth * exprel(shape * depth)


def depth_of(excesses: Doubles, shape: Doubles) -> Doubles:
    """Return -log of the probability of exceeding excesses, which are in units of the scale."""
    shape = np.where(np.abs(shape) < 1e-9, 1e-9, shape)
    return np.log1p(np.maximum(shape * excesses, -1 + 1e-9)) / shape


class Distributions(NamedTuple):
    """The distributions of some cells. A cell with too few excesses has a rate of 0 and no tail."""

    ordered: Floats
    valid: Integers
    threshold: Doubles
    rate: Doubles
    scale: Doubles
    shape: Doubles

    def levels(self, p: Doubles) -> Doubles:
        """Return the levels (cell, any) that a step exceeds with the probabilities p."""
        top = np.where(self.rate > 0, self.threshold, np.inf)
        levels = np.minimum(empirical(self.ordered, self.valid, p), top[:, None])
        j, i = (p < self.rate[:, None]).nonzero()
        depth = np.log(self.rate[j] / p[j, i])
        levels[j, i] = self.threshold[j] + excess(self.scale[j], self.shape[j], depth)
        return levels
