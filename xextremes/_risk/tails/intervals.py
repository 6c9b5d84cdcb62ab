"""Confidence intervals of return levels.

The uncertainty of the scale and shape comes from the profile likelihood, and that of the rate is
binomial. For persistence, the log-likelihood is divided by the factor by which the variance between
batches of time exceeds that of independent steps: a scalar form of the adjustment of Chandler and
Bate (2007).
"""

import numpy as np
from scipy.special import stdtrit

from xextremes._common.arrays import Doubles
from xextremes._risk.tails import pareto
from xextremes._risk.tails.distributions import empirical, excess
from xextremes._risk.tails.fit import FEWEST, Tails

_DOUBTFUL = 0.1  # the p-value of a fit below which a higher threshold is tried too
_HIGHER = 8  # That threshold has this many times fewer exceedances.


def limits(tails: Tails, p: Doubles, level: float, shape_error: Doubles) -> tuple[Doubles, Doubles]:
    """Return the limits of the levels (cell, any). ``shape_error`` is NaN unless a cell is pooled.

    A poor fit may hide a rare, heavier kind of extreme. Its upper limit is then at least that of a
    fit to the largest values alone.
    """
    lower, upper = _limits(tails, p, level, shape_error)
    count = np.maximum(np.minimum(tails.count, 3 * np.sqrt(tails.valid) / _HIGHER), FEWEST)
    doubtful = (tails.first_p_value < _DOUBTFUL) & (count >= FEWEST * tails.persistence)
    doubtful &= np.isnan(shape_error) | tails.raised
    if (at := np.flatnonzero(doubtful & (count < tails.count))).size:
        top = Tails(tails.series[at], tails.rule, count[at] / tails.valid[at])
        higher = np.where(
            p[at] < top.rate[:, None],
            _limits(top, p[at], level, np.full(len(at), np.nan))[1],
            np.nan,
        )
        upper[at] = np.fmax(upper[at], higher)
    return lower, upper


def _limits(
    tails: Tails, p: Doubles, level: float, shape_error: Doubles
) -> tuple[Doubles, Doubles]:
    best = tails.distributions.levels(p)
    z = stdtrit(max(tails.rule.batches.max(), 1), (1 + level) / 2)
    region = _ellipse(tails, z, shape_error)
    if (unpooled := np.isnan(shape_error) & (tails.count > 0)).any():
        region[unpooled] = _likelihood_region(tails, z)[unpooled]
    rate, of_counts = tails.rate[:, None], tails.count_inflation
    depth = np.log(np.maximum(rate / p, 1))
    around = excess(region[..., :1], region[..., 1:], depth[:, None])
    centre = excess(tails.best[:, :1], tails.best[:, 1:], depth)
    margins = [centre - around.min(axis=1), around.max(axis=1) - centre]

    inflation = np.tile(of_counts[:, None], p.shape[1])
    share, low = np.maximum(p, rate), (p > rate) & (rate > 0)
    for i in np.flatnonzero(low.any(axis=0)):  # Runs over lower levels are longer.
        at_level = tails.inflation_of_counts(*(tails.series > best[:, [i]]).nonzero())
        inflation[low[:, i], i] = np.maximum(of_counts, at_level)[low[:, i]]
    variance = inflation * np.maximum(1 - share, 0) / np.maximum(share * tails.valid[:, None], 1)
    correlation = 1 - 1 / of_counts[:, None]  # Long runs also tend to have high values.
    rounding = low * tails.resolution[:, None] / 2  # A low level is one of the recorded values.
    found = []
    for side, a in zip((-1, 1), np.maximum(margins, 0) * tails.unit[:, None], strict=True):
        b = np.abs(_run_levels(tails, p * np.exp(-side * z * np.sqrt(variance))) - best)
        # This is √(a² + b² + 2 correlation a b), without squares that could overflow.
        total = np.hypot(a + correlation * b, np.sqrt(1 - correlation**2) * b)
        found.append(best + side * (total + rounding))
    return found[0], found[1]


def _run_levels(tails: Tails, p: Doubles) -> Doubles:
    """Return levels. For the peaks of runs, they cannot be below the threshold of the runs."""
    levels = tails.distributions.levels(p)
    return levels if tails.rule.peaks is None else np.maximum(levels, tails.threshold[:, None])


def _likelihood_region(tails: Tails, z: float) -> Doubles:
    """Return scales and shapes (cell, node, 2) on the boundary of the confidence region.

    The penalty is not divided, so its relative weight grows. The added part pulls toward 0 too, or
    toward the shape of the whole distribution if that is bounded, as for temperature.
    """
    weight, added = tails.rule.penalty * tails.inflation, 1 - 1 / tails.inflation
    centre = added * np.clip(_overall_shape(tails), -0.5, 0)
    rim = np.full((len(weight), 2 * pareto.NODES, 2), np.nan)
    best, rise = np.where(added[:, None] > 0, np.nan, tails.best), tails.inflation * z**2 / 2
    pareto.rim(tails.excesses, tails.ends, np.column_stack([weight, centre]), best, rise, rim)
    return rim


def _overall_shape(tails: Tails) -> Doubles:
    """Return Pickands' estimate of the shape, from three levels up to the threshold."""
    middle = np.maximum(tails.wet / np.maximum(tails.valid, 1) / 2, 1e-9)
    factor = np.sqrt(np.clip(tails.rate / middle, 1e-9, 0.5))[:, None]
    levels = empirical(tails.ordered, tails.valid, middle[:, None] * factor ** np.arange(3))
    lower, upper = np.diff(levels).T + tails.resolution / 2 + 1e-9 * tails.unit + 1e-300
    return np.log(upper / lower) / -np.log(factor[:, 0])


def _ellipse(tails: Tails, z: float, shape_error: Doubles) -> Doubles:
    """Return the same boundary for a pooled shape, from the Fisher information of the scale."""
    angles, (scale, shape) = np.linspace(0, 2 * np.pi, 2 * pareto.NODES), tails.best.T[..., None]
    shift = z * shape_error[:, None] * np.cos(angles)
    variance = (
        np.maximum(1 + 2 * shape, 0.2) * (tails.inflation / np.maximum(tails.count, 1))[:, None]
    )
    change = z * np.sqrt(variance) * np.sin(angles) - shift / np.maximum(1 + shape, 0.5)
    return np.stack([scale * np.exp(change), shape + shift], axis=-1)
