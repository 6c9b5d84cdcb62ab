"""The tail correlations of an elliptical copula, after Haug, Klüppelberg and Kuhn.

The tail copula T(x, y) depends on a pair's correlation and on one tail index for all cells. The
index comes from T and Kendall's tau. Each correlation then comes from T alone. Both are averaged
over the directions (x, y) in which T determines them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr
from scipy.stats import kendalltau

from xextremes._common.arrays import Doubles, Flags, Floats, Integers, divide
from xextremes._common.report import AssumptionWarning, warn
from xextremes._dependence.matrix import FEWER_CELLS
from xextremes._events.spectral import check_cells
from xextremes._ranks.block import by_cell
from xextremes._ranks.shared import Ranks, quantiles
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import Options

Numbers = float | Doubles

_THETA = np.arange(1, 32) * np.pi / 64
_X, _Y = np.sqrt(2) * np.cos(_THETA), np.sqrt(2) * np.sin(_THETA)
_X[15] = _Y[15] = 1
_DIAGONAL, _WEIGHTS, _SLOPES = 15, 1 - (4 * _THETA / np.pi - 1) ** 2, np.abs(np.log(_X / _Y))
_MIN_INDEX, _MAX_INDEX = 0.05, 50
_INDEX_CELLS = 32  # The tail index comes from the pairs of at most this many cells.
_MAX_CELLS = 5_000


def check_plan(options: Options, n_cells: int, remedy: str) -> None:
    """Check the quantile, and that the matrix of this many cells takes minutes and not hours."""
    if (options.quantile or 0) < 0.5:
        raise ValueError(
            f'"elliptical" needs a quantile of at least 0.5, such as 0.95; got {options.quantile:g}'
        )
    if n_cells > _MAX_CELLS:
        raise MemoryError(
            f'"elliptical" takes at most {_MAX_CELLS:,} cells, and there are {n_cells:,}; '
            f"{remedy}, or {FEWER_CELLS}"
        )


def tail_copula(x: Numbers, y: Numbers, index: Numbers, rho: Numbers) -> Doubles:
    """Return T(x, y) of the elliptical copula with this tail index and correlation."""
    c, ratio = np.sqrt((index + 1) / (1 - rho**2)), (x / y) ** (1 / index)
    return x * stdtr(index + 1, c * (rho - ratio)) + y * stdtr(index + 1, c * (rho - 1 / ratio))


@dataclass(frozen=True)
class Elliptical:
    """The tail correlation, given the tail ``index``. Groups of steps are ranked separately."""

    quantile: float
    groups: Integers | None
    index: float = np.nan

    def prepare(self, block: Ranks) -> Doubles:
        """Return rank / (n + 1) as (cell, step), with 0 where missing."""
        return quantiles(by_cell(block), self.groups, np.asarray, 0.0)

    def empirical(self, left: Doubles, right: Doubles, at: int) -> tuple[Doubles, Doubles]:
        """Return T in one direction, and m, the number of extremes of a cell at x = 1.

        Both count the steps that a pair shares, so that ties and gaps do not lower T.
        """
        a, b = (
            (shares > 1 - (1 - self.quantile) * reach + 1e-12).astype(np.float32)
            for shares, reach in ((left, _X[at]), (right, _Y[at]))
        )
        m = np.sqrt(_count_where_valid(a, right) * _count_where_valid(b, left).T / _X[at] / _Y[at])
        m = np.where(m > 0, m, np.nan)
        return np.maximum(a @ b.T, 0.5) / m, m

    def between(self, left: Doubles, right: Doubles, upper: bool) -> Doubles:
        observed, m = self.empirical(left, right, _DIAGONAL)
        first = self._solve(observed, _DIAGONAL, -1.0, 1.0)
        reach = _reach(m, self.index, first)
        total, weight = first.copy(), np.ones_like(first)
        for at in np.flatnonzero((_SLOPES > 0) & (np.nanmax(reach, initial=0) > _SLOPES)).tolist():
            rho = self._solve(self.empirical(left, right, at)[0], at, np.nan, np.nan)
            usable = np.isfinite(rho) & (_SLOPES[at] < reach)
            total += np.where(usable, _WEIGHTS[at] * rho, 0)
            weight += _WEIGHTS[at] * usable
        return total / weight

    def _solve(self, observed: Doubles, at: int, below: float, above: float) -> Doubles:
        """Return the correlations that give these T, from a table in which T rises."""
        rho = np.cos(
            np.linspace(np.pi - 1e-7, np.arccos(np.exp(-_SLOPES[at] / self.index)) + 1e-7, 2000)
        )
        return np.interp(observed, tail_copula(_X[at], _Y[at], self.index, rho), rho, below, above)


def _count_where_valid(extreme: Floats, other: Doubles) -> Doubles:
    """Count each cell's extremes at the steps at which each of the other cells has a value."""
    valid = other > 0
    gaps = ~valid[valid.any(axis=1)].all(axis=0)
    counts = extreme[:, ~gaps].sum(axis=1, keepdims=True, dtype=float)
    return (counts + extreme[:, gaps] @ valid[:, gaps].T.astype(np.float32)) * valid.any(axis=1)


def _falls_from(rho: Doubles) -> Doubles:
    """Return -log rho. T falls with the tail index where |log(x / y)| is below index times this."""
    return -np.log(np.clip(rho, 1e-300, 1 - 1e-15))


def _reach(m: Doubles, index: Numbers, rho: Doubles) -> Doubles:
    """Return the largest |log(x / y)| that is used. It leaves a margin for sampling error."""
    return (1 - m**-0.25) * index * _falls_from(rho)


def fitted(ranks: CellBlocks) -> Elliptical:
    """Return the measure, with the tail index that a sample of the usable cells gives."""
    options = ranks.record.options
    assert options.quantile is not None
    measure = Elliptical(options.quantile, ranks.record.group_codes())
    usable = np.flatnonzero(ranks.sweep("Ranking", _has_values)[0])
    check_cells(len(usable), ranks.n_cells, options)
    drawn = np.random.default_rng(0).permutation(usable)[:_INDEX_CELLS]
    chosen = np.isin(range(ranks.n_cells), drawn)
    shares = measure.prepare(ranks.sweep("Tail index", _unchanged, only=chosen)[0])
    indices = _pair_indices(measure, shares)
    solved = indices[np.isfinite(indices)]
    cause = "their extremes coincide too seldom, too often or never for an elliptical copula"
    if not len(solved):
        raise ValueError(
            f"no pair of cells gives a tail index: {cause}; lower the quantile, or look at "
            'dependence("chi")'
        )
    if 2 * len(solved) < len(indices):
        warn(
            f"only {len(solved)} of {len(indices)} pairs of cells give a tail index: {cause}, so "
            'the correlations may mislead; compare them with dependence("chi")',
            AssumptionWarning,
        )
    return replace(measure, index=float(solved.mean()))


def _has_values(block: Ranks, sign: float) -> tuple[Flags]:
    return (np.asarray(block.any(axis=0)),)


def _unchanged(block: Ranks, sign: float) -> tuple[Ranks]:
    return (block,)


def _pair_indices(measure: Elliptical, shares: Doubles) -> Doubles:
    """Return the tail index of each pair, or NaN where T has no solution."""
    pairs = np.triu_indices(len(shares), 1)
    estimates = np.array([measure.empirical(shares, shares, at) for at in range(len(_X))])
    observed, m = estimates[:, 0, *pairs].T, estimates[_DIAGONAL, 1, *pairs][:, None]
    taus = [_tau(shares[i], shares[j]) for i, j in zip(*pairs, strict=True)]
    rho = np.sin(np.pi / 2 * np.array(taus)).clip(-1 + 1e-12, 1 - 1e-12)[:, None]
    low = np.clip(_SLOPES / _falls_from(rho), _MIN_INDEX, _MAX_INDEX)
    high = np.full_like(low, _MAX_INDEX)

    def is_too_low(index: Numbers) -> Flags:
        return tail_copula(_X, _Y, index, rho) > observed

    usable = is_too_low(low) & ~is_too_low(high)
    for _ in range(24):
        middle = np.sqrt(low * high)
        rises = is_too_low(middle)
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    usable &= usable[:, [_DIAGONAL]] & (_reach(m, low[:, [_DIAGONAL]], rho) >= _SLOPES)
    weights = usable @ _WEIGHTS
    return divide(np.where(usable, low, 0) @ _WEIGHTS, weights)


def _tau(a: Doubles, b: Doubles) -> float:
    both = (a > 0) & (b > 0)
    return float(kendalltau(a[both], b[both]).statistic) if both.sum() > 2 else np.nan
