"""The GEV likelihood of one cell's maxima: its maximum, and profile likelihood intervals.

The parameters are θ = (μ, log s, ξ, b). A maximum y at the covariate x is standardised to

    z = (y - μ - b x) / s  in the shift model,    z = (y exp(-b x) - μ) / s  in the scale model.

Then u = log(1 + ξ z) / ξ has the standard Gumbel distribution, if the block of time is complete.
With the coverage p, the probability that u is not exceeded is exp(-p exp(-u)). The *cost* is the
negative log-likelihood plus the penalty weight (ξ - centre)². A confidence limit of any function of
θ is its most extreme value in the region where the cost is at most a given rise above its minimum.
"""

import numpy as np

from xextremes._common.arrays import Doubles
from xextremes._common.jit import inner_kernel, kernel

STATIONARY, SHIFT, SCALE = range(3)  # the models
# The functions of θ that have confidence limits. The last is the ratio for a return level.
LEVEL, VARIATE, LOG_RATIO, SLOPE, LOG_RATIO_OF_LEVEL = range(5)

# The maxima (NaN if missing), their coverage, the covariate, the model, and the penalty's weight
# and centre. A negative coverage marks a censored maximum, which is at most the given value.
Sample = tuple[Doubles, Doubles, Doubles, int, float, float]
# A function of θ: its kind, the model, a value or a Gumbel variate, two values of the covariate,
# and the number of blocks of time in a year.
Target = tuple[int, int, float, float, float, float]

# The rows of the work array. The Hessian takes rows 0 to 3, and its Cholesky factor rows 4 to 7.
_FACTOR, _GRADIENT, _NEWTON, _ASCENT, _STEP, _POINT, _TRIAL, _RAY, N_ROWS = 4, *range(8, 16)
_FAR = 20.0  # a Gumbel variate that is exceeded with a probability of 2e-9


@inner_kernel
def _cost(sample: Sample, theta: Doubles, work: Doubles) -> float:
    """Return the cost, and put its gradient and the lower triangle of its Hessian in ``work``."""
    maxima, shares, covariate, model, weight, centre = sample
    shape, inverse = theta[2], np.exp(-theta[1])
    if not shape > -1:  # Below -1, the likelihood has no upper bound.
        return np.inf
    cost = weight * (shape - centre) ** 2
    g0 = g1 = g3 = h00 = h10 = h11 = h20 = h21 = h30 = h31 = h32 = 0.0
    g2, h22, h33 = 2 * weight * (shape - centre), 2 * weight, 1.0 * (model == STATIONARY)
    for i in range(len(maxima)):
        y, x, exact = maxima[i], covariate[i], 1.0 * (shares[i] > 0)
        if np.isnan(y):
            continue
        if model == SCALE:
            y *= np.exp(-theta[3] * x)
            z, z_b, scaled = (y - theta[0]) * inverse, -x * y * inverse, x
        else:
            z, z_b, scaled = (y - theta[0] - theta[3] * x) * inverse, -x * inverse, 0.0
        a = shape * z
        if not a > -1:
            if exact or shape > 0:
                return np.inf
            continue  # No value can exceed this one.
        # A suffix names a derivative: with respect to z, to the shape (s) or to the slope (b).
        u_z = 1 / (1 + a)
        if abs(a) < 1e-3:
            u = z * (1 - a * (1 / 2 - a * (1 / 3 - a / 4)))
            u_s, u_ss = z * z * (a * (2 / 3 - 0.75 * a) - 0.5), z * z * z * (2 / 3 - 1.5 * a)
        else:
            u = np.log(1 + a) / shape
            u_s = (z * u_z - u) / shape
            u_ss = -(z * z * u_z * u_z + 2 * u_s) / shape
        t = abs(shares[i]) * np.exp(-u)
        cost += exact * (theta[1] + theta[3] * scaled + (1 + shape) * u) + t
        c_u = exact * (1 + shape) - t
        c_z, c_zz = c_u * u_z, (t - c_u * shape) * u_z * u_z
        c_zs, mixed = (exact + t * u_s - c_z * z) * u_z, c_zz * z + c_z
        g0 -= c_z * inverse
        g1 += exact - c_z * z
        g2 += exact * u + c_u * u_s
        g3 += exact * scaled + c_z * z_b
        h00 += c_zz * inverse * inverse
        h10 += mixed * inverse
        h11 += mixed * z
        h20 -= c_zs * inverse
        h21 -= c_zs * z
        h22 += u_s * (2 * exact + t * u_s) + c_u * u_ss
        h30 -= c_zz * z_b * inverse
        h31 -= mixed * z_b
        h32 += c_zs * z_b
        h33 += (c_zz * z_b - c_z * scaled) * z_b
    work[_GRADIENT, 0], work[_GRADIENT, 1], work[_GRADIENT, 2], work[_GRADIENT, 3] = g0, g1, g2, g3
    work[0, 0], work[1, 0], work[1, 1], work[2, 0], work[2, 1] = h00, h10, h11, h20, h21
    work[2, 2], work[3, 0], work[3, 1], work[3, 2], work[3, 3] = h22, h30, h31, h32, h33
    return cost if cost < np.inf else np.inf


@inner_kernel
def _factorise(work: Doubles) -> float:
    """Factorise the Hessian. Return the damping of its diagonal that made it positive definite."""
    damping = 0.0
    for _ in range(30):
        positive = True
        for i in range(4):
            for j in range(i + 1):
                rest = work[i, j] + (damping * (abs(work[i, i]) + 1) if i == j else 0.0)
                for k in range(j):
                    rest -= work[_FACTOR + i, k] * work[_FACTOR + j, k]
                if i == j:
                    positive = positive and rest > 0.1 * damping * abs(work[i, i])
                work[_FACTOR + i, j] = np.sqrt(rest) if i == j else rest / work[_FACTOR + j, j]
        if positive:
            break
        damping = 4 * damping + 0.01
    return damping


@inner_kernel
def _solve(work: Doubles, vector: Doubles, out: Doubles) -> float:
    """Set ``out`` to H⁻¹ v for the factorised Hessian H, and return v H⁻¹ v."""
    square = 0.0
    for i in range(4):
        rest = vector[i]
        for k in range(i):
            rest -= work[_FACTOR + i, k] * out[k]
        out[i] = rest / work[_FACTOR + i, i]
        square += out[i] * out[i]
    for i in range(3, -1, -1):
        for k in range(i + 1, 4):
            out[i] -= work[_FACTOR + k, i] * out[k]
        out[i] /= work[_FACTOR + i, i]
    return square


@inner_kernel
def _move(out: Doubles, start: Doubles, length: float, direction: Doubles) -> None:
    for i in range(4):
        out[i] = start[i] + length * direction[i]


@inner_kernel
def _minimise(sample: Sample, theta: Doubles, work: Doubles) -> float:
    """Move θ to a local minimum by Newton's method. Return the cost, or NaN if there is none."""
    step, trial, cost = work[_NEWTON], work[_TRIAL], np.inf
    for _ in range(40):  # A larger scale brings all maxima inside the distribution's range.
        cost = _cost(sample, theta, work)
        if cost < 20 * len(sample[0]) + sample[4]:
            break
        theta[1] += 0.5
    for _ in range(100):
        damping = _factorise(work)
        gain = _solve(work, work[_GRADIENT], step)
        if gain < 1e-11 and not damping:
            return cost
        # Short steps cannot jump over the minimum, to where the likelihood has no bound.
        length = 1 / max(1.0, max(abs(step[1]), 5 * abs(step[2])))
        ahead = np.inf
        while length > 1e-9 and ahead >= cost:
            _move(trial, theta, -length, step)
            ahead, length = _cost(sample, trial, work), length / 2
        if ahead >= cost:
            return cost if gain < 1e-7 and not damping else np.nan
        _move(theta, trial, 0.0, step)
        cost = ahead
    return np.nan


@kernel
def fit(
    maxima: Doubles,
    shares: Doubles,
    penalties: Doubles,
    thetas: Doubles,
    costs: Doubles,
    covariate: Doubles,
    model: int,
) -> None:
    """Improve each cell's θ in place, and set its cost. ``penalties`` are weights and centres."""
    work = np.empty((N_ROWS, 4))
    for j in range(len(maxima)):
        sample = (maxima[j], shares[j], covariate, model, penalties[j, 0], penalties[j, 1])
        costs[j] = _minimise(sample, thetas[j], work)


@kernel
def hessians(
    maxima: Doubles, shares: Doubles, thetas: Doubles, out: Doubles, covariate: Doubles, model: int
) -> None:
    """Put the lower triangle of each cell's Hessian, without the penalty, in ``out[cell, :4]``."""
    for j in range(len(maxima)):
        _cost((maxima[j], shares[j], covariate, model, 0.0, 0.0), thetas[j], out[j])


@inner_kernel
def _standard_level(shape: float, variate: float) -> float:
    return np.expm1(shape * variate) / shape if shape else variate


@inner_kernel
def _variate(theta: Doubles, model: int, value: float, x: float, far: float) -> float:
    """Return u, which is infinite outside the distribution's range.

    Above ``far`` and below ``-far / 5`` it continues as a straight line, which a search can follow.
    """
    value = value * np.exp(-theta[3] * x) if model == SCALE else value - theta[3] * x
    z, shape = (value - theta[0]) * np.exp(-theta[1]), theta[2]
    u = np.log1p(max(shape * z, -1.0)) / shape if shape else z
    if -far / 5 <= u <= far:
        return u
    end = far if u > 0 else -far / 5
    return end + (z - _standard_level(shape, end)) * np.exp(-shape * end)


@inner_kernel
def _log_probability(variate: float, per_year: float) -> float:
    if variate > _FAR:
        return np.log(per_year) - variate
    return np.log(-np.expm1(-per_year * np.exp(-variate)))


@inner_kernel
def _evaluate(target: Target, theta: Doubles, far: float) -> float:
    kind, model, value, x, other_x, per_year = target
    if kind == SLOPE:
        return theta[3]
    if kind in (LEVEL, LOG_RATIO_OF_LEVEL):
        level = theta[0] + np.exp(theta[1]) * _standard_level(theta[2], value)
        change = theta[3] * (x if kind == LEVEL else other_x)
        level = level * np.exp(change) if model == SCALE else level + change
        if kind == LEVEL:
            return level
        variate = _variate(theta, model, level, x, far)
        return _log_probability(variate, per_year) - _log_probability(value, per_year)
    variate = _variate(theta, model, value, x, far)
    if kind == VARIATE:
        return variate
    other = _variate(theta, model, value, other_x, far)
    return _log_probability(variate, per_year) - _log_probability(other, per_year)


@inner_kernel
def _to_boundary(sample: Sample, best: Doubles, least: float, rise: float, work: Doubles) -> None:
    """Move the trial point along the ray from ``best`` until the cost has risen by ``rise``."""
    trial, ray = work[_TRIAL], work[_RAY]
    _move(ray, trial, -1.0, best)
    inside, outside, length = 0.0, np.inf, 1.0
    for _ in range(25):
        _move(trial, best, length, ray)
        risen = _cost(sample, trial, work) - least
        if abs(risen - rise) < 2e-4 * rise:
            return
        inside, outside = (length, outside) if risen < rise else (inside, length)
        slope = 0.0
        for i in range(4):
            slope += work[_GRADIENT, i] * ray[i]
        # Newton's method on the square root of the rise, which is nearly linear.
        length += 2 * (np.sqrt(rise * risen) - risen) / slope
        if not inside < length < min(outside, 2 * inside + 1):
            length = min((inside + outside) / 2, 2 * inside + 1)
    _move(trial, best, inside, ray)
    _cost(sample, trial, work)


@inner_kernel
def _limit(
    sample: Sample, best: Doubles, rise: float, target: Target, side: float, work: Doubles
) -> float:
    """Return the target's largest value in the confidence region, or with side -1 its smallest.

    Each step aims at the best point of a quadratic model of the region, and returns to the
    boundary. So every point lies in the region, and is better than the one before.
    """
    point, trial, step = work[_POINT], work[_TRIAL], work[_STEP]
    ascent, newton = work[_ASCENT], work[_NEWTON]
    _move(point, best, 0.0, best)
    least, value = _cost(sample, best, work), side * _evaluate(target, best, _FAR)
    room, length = rise, 1.0
    for _ in range(60):
        if side * _evaluate(target, point, np.inf) == np.inf:
            break
        for i in range(4):
            _move(trial, point, 0.0, point)
            trial[i] += 1e-7
            ascent[i] = (side * _evaluate(target, trial, _FAR) - value) / 1e-7
        _factorise(work)
        variance = _solve(work, ascent, step)
        reach = np.sqrt((2 * room + _solve(work, work[_GRADIENT], newton)) / variance)
        gain = 0.0
        for i in range(4):
            step[i] = reach * step[i] - newton[i]
            gain += step[i] * ascent[i]
        if not gain > 5e-4 * reach * variance:
            break
        length, ahead = min(1.0, 6 * length), -np.inf
        while length > 1e-3 and not ahead > value:
            _move(trial, point, length, step)
            _to_boundary(sample, best, least, rise, work)
            ahead, length = side * _evaluate(target, trial, _FAR), length / 3
        if not ahead > value:
            break
        _move(point, trial, 0.0, point)
        room, value = 0.0, ahead
    found = _evaluate(target, point, np.inf)
    # For an event that is impossible in both climates, the ratio tends to 0 or to infinity.
    return side * value * np.inf if np.isnan(found) else found


@kernel
def intervals(
    maxima: Doubles,
    shares: Doubles,
    weights: Doubles,
    thetas: Doubles,
    rises: Doubles,
    values: Doubles,
    out: Doubles,
    covariate: Doubles,
    question: tuple[int, int, float, float, float],
) -> None:
    """Set ``out[cell, i]`` to the estimate and limits for each of ``values[cell]`` that is not NaN.

    ``question`` is a `Target` without its value.
    """
    work, (kind, model, x, other_x, per_year) = np.empty((N_ROWS, 4)), question
    for j in range(len(maxima)):
        best, weight = thetas[j], weights[j]
        if not _cost((maxima[j], shares[j], covariate, model, 0.0, 0.0), best, work) < np.inf:
            continue
        # The centre of the penalty is the one for which the fit is the minimum.
        centre = best[2] + work[_GRADIENT, 2] / (2 * weight) if weight else 0.0
        sample = (maxima[j], shares[j], covariate, model, weight, centre)
        for i in range(values.shape[1]):
            if not np.isnan(values[j, i]):
                target = (kind, model, values[j, i], x, other_x, per_year)
                out[j, i, 0] = _evaluate(target, best, np.inf)
                for end in range(1, 3):
                    out[j, i, end] = _limit(sample, best, rises[j], target, 2.0 * end - 3, work)
