"""The generalised Pareto likelihood of one cell's excesses: its maximum and confidence region.

Excesses e are scaled to a largest of 1. With τ = shape / scale, the negative log-likelihood is

    k log(scale) + (τ + 1 / scale) A + weight (τ scale - centre)²,    A = Σ log(1 + τ e) / τ,

so one pass over the excesses serves every scale. The search runs along t = log(1 + τ).
"""

import numpy as np

from xextremes._common.arrays import Doubles, Integers
from xextremes._common.jit import kernel

NODES = 12  # values of t on the boundary of a confidence region
_MAX_T = 30.0
Penalty = tuple[float, float]  # the weight and the centre of the penalty on the shape
_GOLDEN = 0.6180339887498949


@kernel
def _log_sum(e: Doubles, tau: float) -> float:
    """Return A, using one logarithm for every eight excesses."""
    total = 0.0
    if abs(tau) < 1e-5:
        for value in e:
            total += value * (1 - tau * value / 2)
        return total
    for start in range(0, len(e), 8):
        product = 1.0
        for value in e[start : start + 8]:
            product *= 1 + tau * value
        total += np.log(product)
    return total / tau


@kernel
def _cost(scale: float, tau: float, log_sum: float, k: int, penalty: Penalty) -> float:
    return (
        k * np.log(scale)
        + (tau + 1 / scale) * log_sum
        + penalty[0] * (tau * scale - penalty[1]) ** 2
    )


@kernel
def _profile(e: Doubles, t: float, penalty: Penalty) -> tuple[float, float, float]:
    """Return the smallest negative log-likelihood at t, the scale that gives it, and A."""
    k, tau = len(e), np.expm1(t)
    log_sum = _log_sum(e, tau)
    cubic, square = 2 * penalty[0] * tau**2, 2 * penalty[0] * tau * penalty[1]
    scale = log_sum / k
    for _ in range(50):
        slope = max(k + 3 * cubic * scale**2 - 2 * square * scale, k / 2)
        step = (k * scale + cubic * scale**3 - square * scale**2 - log_sum) / slope
        scale -= step
        if abs(step) < 1e-7 * scale:
            break
    if tau * scale < -1:  # Below a shape of -1, the likelihood is unbounded.
        scale = -1 / tau
    return _cost(scale, tau, log_sum, k, penalty), scale, log_sum


@kernel
def _best(e: Doubles, penalty: Penalty) -> float:
    """Return the t of the first minimum downhill from the exponential distribution."""
    t, here = 0.0, _profile(e, 0.0, penalty)[0]
    for step in (0.5, -0.5):
        while abs(t) < _MAX_T:
            ahead = _profile(e, t + step, penalty)[0]
            if ahead >= here:
                break
            t, here = t + step, ahead
    near, far = t - 0.5, t + 0.5
    t = far - _GOLDEN * (far - near)
    here = _profile(e, t, penalty)[0]
    for _ in range(21):
        trial = near + _GOLDEN * (far - near)
        ahead = _profile(e, trial, penalty)[0]
        if ahead < here:
            near, t, here = t, trial, ahead
        else:
            near, far = trial, near
    return t


@kernel
def _reach(e: Doubles, t: float, step: float, ceiling: float, penalty: Penalty) -> float:
    """Return the farthest t, in the direction of ``step``, with a cost below the ceiling."""
    while abs(t + step) < _MAX_T and _profile(e, t + step, penalty)[0] < ceiling:
        t, step = t + step, 1.5 * step
    for _ in range(6):
        step /= 2
        if abs(t + step) < _MAX_T and _profile(e, t + step, penalty)[0] < ceiling:
            t += step
    return t


@kernel
def fit(excesses: Doubles, ends: Integers, weight: float, out: Doubles) -> None:
    """Set each NaN row of ``out`` to a cell's scale and shape. ``ends`` delimit its excesses."""
    for j in range(len(out)):
        e = excesses[ends[j] : ends[j + 1]]
        if len(e) and np.isnan(out[j, 0]):
            t = _best(e, (weight, 0.0))
            scale = _profile(e, t, (weight, 0.0))[1]
            out[j, 0], out[j, 1] = scale, scale * np.expm1(t)


@kernel
def rim(
    excesses: Doubles,
    ends: Integers,
    penalties: Doubles,
    best: Doubles,
    rise: Doubles,
    out: Doubles,
) -> None:
    """Fill ``out[j]`` with scales and shapes whose cost is ``rise[j]`` above the minimum.

    ``best[j]`` is the minimum, or NaN if it is not known for this penalty.
    """
    for j in range(len(out)):
        e = excesses[ends[j] : ends[j + 1]]
        k = len(e)
        if not k:
            continue
        penalty = (penalties[j, 0], penalties[j, 1])
        centre = _best(e, penalty) if np.isnan(best[j, 0]) else np.log1p(best[j, 1] / best[j, 0])
        ceiling = _profile(e, centre, penalty)[0] + rise[j]
        low = _reach(e, centre, -0.5, ceiling, penalty)
        high = _reach(e, centre, 0.5, ceiling, penalty)
        for node in range(NODES):
            t = low + (high - low) * (1 - np.cos(np.pi * node / (NODES - 1))) / 2
            tau, (least, middle, log_sum) = np.expm1(t), _profile(e, t, penalty)
            for side in range(2):
                scale = middle
                if least < ceiling:  # Newton's method in log(scale), in which the cost is convex.
                    scale *= np.exp((2 * side - 1) * np.sqrt(2 * (ceiling - least) / k))
                    for _ in range(3):
                        pull = 2 * penalty[0] * tau * scale * (tau * scale - penalty[1])
                        slope = k - log_sum / scale + pull
                        gap = _cost(scale, tau, log_sum, k, penalty) - ceiling
                        if slope * (2 * side - 1) > 1e-9:
                            scale *= np.exp(-min(max(gap / slope, -1.0), 1.0))
                out[j, 2 * node + side, 0], out[j, 2 * node + side, 1] = scale, scale * tau
