"""Check gev on simulated truth and on real data.

python -m validation.gev [STUDY] [--tiny]

The real data are read from the folder XEXTREMES_DATA. The reference values from R are checked in
tests/risk/test_gev.py.
"""

import argparse
import itertools
import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from scipy.signal import lfilter
from scipy.special import log_ndtr, ndtr
from scipy.stats import genextreme

from benchmarks.measure import table
from xextremes import tutorial
from xextremes._risk.gev import estimates
from xextremes._risk.gev.fit import MODELS

PERIOD = 50  # of the event whose period and ratio are estimated
FAMILIES = {  # model, location, scale, shape, slope, rounding
    "heat": ("shift", 30, 1.5, -0.2, 1.5, 0),
    "heat in whole degrees": ("shift", 30, 1.5, -0.2, 1.5, 1),
    "very bounded": ("shift", 30, 1.5, -0.35, 1.5, 0),
    "rain": ("scale", 50, 15, 0.1, 7, 0),
    "rain in steps of 5": ("scale", 50, 15, 0.1, 7, 5),
    "heavy": ("scale", 50, 15, 0.3, 7, 0),
}


def truth(family, x, shape=None, trend=True):
    """Return SciPy's distribution at a value of the covariate."""
    model, location, scale, usual, slope, _ = FAMILIES[family]
    c, slope = -(usual if shape is None else shape), slope * trend
    if model == "shift":
        return genextreme(c, location + slope * x, scale)
    factor = np.exp(slope * x / location)
    return genextreme(c, location * factor, scale * factor)


def simulate(family, years, cells, rng, shape=None, trend=True, correlation=0.0):
    """Return yearly maxima, and a covariate that rises from 0 to 1."""
    x, coords = np.linspace(0, 1, years) ** 1.5, {"year": 1950 + np.arange(years)}
    own, shared = rng.normal(size=(years, cells)), rng.normal(size=(years, 1))
    uniform = ndtr(np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared)
    values, step = truth(family, x[:, None], shape, trend).ppf(uniform), FAMILIES[family][-1]
    values = step * np.round(values / step) if step else values
    return xr.DataArray(values, coords, ("year", "cell"), "x"), xr.DataArray(x, coords)


def intervals(family, data, x, shape=None, trend=True, **keywords):
    """Return the truth, estimate and limits of the 100-year level, a period, ratio and change."""
    model, at = FAMILIES[family][0], {} if x is None else {"at": 1}
    fit = data.extremes.gev(x, model=model, **keywords).extremes
    now, before = (truth(family, value, shape, trend) for value in (1, 0))
    value = now.isf(1 / PERIOD) + xr.zeros_like(data.isel(year=0, drop=True))
    found = [
        (now.isf(0.01), fit.return_levels(100, **at).squeeze(), "x"),
        (PERIOD, fit.return_periods(value, **at), "x"),
    ]
    if x is not None:
        result, earlier = fit.attribute(value, at=1, against=0), before.isf(1 / PERIOD)
        change = value - earlier if model == "shift" else 100 * (value / earlier - 1)
        with np.errstate(divide="ignore"):
            ratio = now.sf(value) / before.sf(value)
        found += [(ratio, result, "x_probability_ratio"), (change, result, "x_intensity_change")]
    ends = ("", "_lower", "_upper")
    rows = [np.broadcast_arrays(true, *(r[name + end] for end in ends)) for true, r, name in found]
    return np.array(rows)[..., np.isfinite(rows[0][1])]


def covered(found, digits=0):
    true, _, lower, upper = found
    return f"{100 * np.mean((lower <= true) & (true <= upper)):.{digits}f}"


def summary(found):
    """Return the coverage of each quantity, with its median width or limits."""
    cells = []
    for i, quantity in enumerate(found):
        lower, upper = np.quantile(quantity[2:], 0.5, axis=1, method="lower")
        is_odds = i in (1, 2)
        width = (
            f"{lower:.2g} to {upper:.3g}"
            if is_odds
            else f"{np.median(np.diff(quantity[2:].T)):.3g}"
        )
        cells.append(f"{covered(quantity)} ({width})".replace("inf", "∞"))
    return cells + [""] * (4 - len(cells))


def coverage_rows(tiny):
    rng = np.random.default_rng(1)
    for family, years, trend in itertools.product(FAMILIES, (30, 70), (False, True)):
        for pool, cells, repeats in [(False, 2000, 1), (True, 200, 5)]:
            found = []
            for _ in range(1 if tiny else repeats):
                data, x = simulate(family, years, 5 if tiny else cells, rng, trend=trend)
                found.append(intervals(family, data, x if trend else None, trend=trend, pool=pool))
            found = np.concatenate(found, axis=-1)
            yield family, years, *np.where([trend, pool], "yes", "no"), *summary(found)
        if tiny and trend:
            return


def null_rows(tiny):
    rng = np.random.default_rng(2)
    for family, years in itertools.product(list(FAMILIES)[: 1 if tiny else None], (30, 70)):
        data, x = simulate(family, years, 5 if tiny else 2000, rng, trend=False)
        found = [intervals(family, data, x, trend=False, pool=pool)[2] for pool in (False, True)]
        yield family, years, *(f"{100 * np.mean((f[2] > 1) | (f[3] < 1)):.1f}" for f in found)


def fit_alone(values, x, model, weight, centre):
    """Fit complete maxima (cell, year) under a penalty on the shape that has this centre."""
    maxima = estimates.Maxima(values, np.ones(values.shape, "f4"), x, model)
    return estimates.fit_alone(estimates.Samples.of(maxima), centre, weight=weight)


def error_with_known_shape(family, data, x, shape, trend):
    """Return the relative error of the 100-year level that even perfect pooling would leave."""
    model = MODELS[FAMILIES[family][0] if trend else "stationary"]
    parameters = fit_alone(data.values.T, trend * x.values, model, 1e6, shape).T
    level = genextreme.isf(0.01, -shape, *estimates.in_climate(parameters, model, 1))
    return level / truth(family, 1, shape, trend).isf(0.01) - 1


def pooling_rows(tiny):
    rng = np.random.default_rng(3)
    designs = [(0, 0), (0.2, 0), (0, 0.9), (0, 0.99)]
    for (family, trend), (spread, correlation) in itertools.product(
        [("rain", False), ("heat", False), ("heat", True)], designs[: 1 if tiny else None]
    ):
        found, known = {False: [], True: []}, []
        for _ in range(1 if tiny else 60):
            shape = FAMILIES[family][3] + spread * rng.normal(size=50).clip(-2, 2)
            data, x = simulate(family, 40, 50, rng, shape, trend, correlation)
            known.append(error_with_known_shape(family, data, x, shape, trend))
            for pool, runs in found.items():
                runs.append(intervals(family, data, x if trend else None, shape, trend, pool=pool))
        plain, pooled = (np.concatenate(runs, axis=-1) for runs in found.values())
        errors = [np.sqrt(np.mean((f[0, 1] / f[0, 0] - 1) ** 2)) for f in (plain, pooled)]
        widths = [np.median(f[0, 3] - f[0, 2]) for f in (plain, pooled)]
        ratios = (f"{b / a:.2f}" for a, b in (errors, widths))
        yield (
            family + " with a trend" * trend,
            spread,
            correlation,
            *ratios,
            f"{np.sqrt(np.nanmean(np.square(known))) / errors[0]:.2f}",
            ", ".join(map(covered, pooled)),
        )


def constant_rows(tiny):
    """Derive the constants that pooling uses, for shapes from -0.3 to 0.4."""
    rng, shapes, polyfit = np.random.default_rng(5), np.linspace(-0.3, 0.4, 8), polynomial.polyfit
    probabilities = ndtr(np.linspace(-7, 7, 20_001))
    weights = np.gradient(probabilities)

    def inverse_information(shape):
        y = genextreme.ppf(probabilities, -shape)[1000:-1000]
        steps = np.array([-shape, 0, 1]) + 1e-7 * np.multiply.outer([1, -1], np.eye(3))
        scores = np.subtract(*genextreme.logpdf(y, *np.moveaxis(steps, -1, 0)[..., None])) / 2e-7
        return np.linalg.inv((scores * weights[1000:-1000]) @ scores.T)[0, 0]

    def row(name, derived, used):
        return name, *(", ".join(f"{value:.2f}" for value in np.ravel(v)) for v in (derived, used))

    curve = polyfit(shapes, [*map(inverse_information, shapes)], 2)
    yield row("inverse information", curve, estimates.INVERSE_INFORMATION)
    for trend, model in enumerate([MODELS["stationary"], MODELS["shift"]]):
        found = []
        for n, shape in itertools.product((20, 30, 50, 80), shapes):
            values = genextreme.rvs(-shape, size=(20 if tiny else 10_000, n), random_state=rng)
            first = fit_alone(values, trend * np.arange(n), model, estimates.FIRST_PENALTY, shape)
            mean, spread = np.nanmean(first[:, 2]), np.nanvar(first[:, 2])
            # Pooling undoes the penalty w with a factor, so solve v = (1 + 2 w v)² spread.
            a = 2 * estimates.FIRST_PENALTY * spread
            variance = 2 * spread / (1 - 2 * a + np.sqrt(max(1 - 4 * a, 0)))
            extra = n * (n * variance - polynomial.polyval(shape, curve))
            found.append([shape, n * (mean - shape), extra])
        shape, bias, extra = np.transpose(found)
        name = " with a covariate" * trend
        yield row(
            f"further variance{name}", np.median(extra), estimates.SMALL_SAMPLE_VARIANCE[trend]
        )
        yield row(f"bias{name}", polyfit(shape, bias, 1), estimates.BIAS[trend])


DAILY = ("seasonal rain", "lognormal flow", "heat", "Weibull wind", "two kinds of storm")


def daily(family, years, cells, rng):
    """Return seasonal and persistent days, whose yearly maxima are not exactly GEV."""
    time = xr.date_range("1971", f"{1970 + years}-12-31")
    summer = -np.cos(2 * np.pi * (time.day_of_year.values[:, None] - 15) / 365.25)
    memory = {"lognormal flow": 0.9, "heat": 0.7}.get(family, 0.3)
    shocks = rng.standard_normal((len(time), cells), "f4") + 0.5 * rng.normal(size=(len(time), 1))
    z = lfilter([np.sqrt((1 - memory**2) / 1.25)], [1, -memory], shocks, axis=0)
    if family == "heat":
        values = (15 + 10 * summer + 3 * z).round(1)
    elif family == "lognormal flow":
        values = np.exp(3 + 0.5 * summer + 0.6 * z)
    elif family == "Weibull wind":
        values = (8 + 2 * summer) * np.sqrt(-log_ndtr(-z))
    else:
        values = ((6 + 3 * summer) * np.maximum(-log_ndtr(-z) - 1, 0) ** 1.2).round(1)
        if family == "two kinds of storm":
            values *= 1 + 2 * (rng.random(z.shape) < 0.02)
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "x")


def with_outages(data, kind, rng):
    """Remove 30 to 180 days: at random in 40 % of years, or at each flood of 3 years or more."""
    values, years = data.values.copy(), len(data) // 365
    levels = data.groupby("time.year").max().quantile(2 / 3, "year").values
    for series, level in zip(values.T, levels, strict=True):
        starts = np.flatnonzero(series > level)
        if kind == "random":
            starts = rng.integers(len(series), size=round(0.4 * years))
        for start in starts:
            if not np.isnan(series[start]):
                start += series[start : start + 15].argmax() if kind == "after peaks" else 0
                series[start + 1 : start + 1 + rng.integers(30, 181)] = np.nan
    return data.copy(data=values)


@cache
def true_level(family, period, tiny):
    """Return the quantile of many simulated yearly maxima."""
    rng = np.random.default_rng(6)
    runs = [daily(family, 100, 5 if tiny else 20, rng) for _ in range(1 if tiny else 10)]
    return np.quantile(
        [run.values[:36_500].reshape(100, 365, -1).max(1) for run in runs], 1 - 1 / period
    )


def other_family_rows(tiny):
    rng = np.random.default_rng(7)
    for family in DAILY[: 1 if tiny else None]:
        true, found = true_level(family, 50, tiny), {}
        for _ in range(1 if tiny else 24):
            data = daily(family, 40, 25, rng)
            for kind in ("none", "random", "after peaks", "before peaks"):
                fit = (data if kind == "none" else with_outages(data, kind, rng)).extremes.gev()
                level = fit.extremes.return_levels(50).squeeze()
                found.setdefault(kind, []).append(
                    np.broadcast_arrays(true, level.x, level.x_lower, level.x_upper)
                )
        for kind, runs in found.items():
            levels = np.concatenate(runs, axis=1)
            bias, width = (
                np.nanmean(levels[1]) / true - 1,
                np.nanmedian(levels[3] - levels[2]) / true,
            )
            yield family, kind, f"{100 * bias:+.1f}", covered(levels), f"{100 * width:.0f}"


def slice_rows(tiny):
    """Compare two periods of 30 years. In the second, heat is 1 K higher and the rest 15 %."""
    rng = np.random.default_rng(8)
    for family in ["rain", "heavy", "very bounded", *DAILY][: 1 if tiny else None]:
        factor, shift = (1, 1) if family in ("heat", "very bounded") else (1.15, 0)

        def period(cells, family=family):
            if family in DAILY:
                return daily(family, 30, cells, rng).groupby("time.year").max()
            return simulate(family, 30, cells, rng, trend=False, correlation=0.2)[0]

        true = true_level(family, 50, tiny) if family in DAILY else truth(family, 0).isf(1 / 50)
        true, found = true * (factor - 1) + shift, {False: [], True: []}
        for _ in range(1 if tiny else 12):
            past, future = period(100), factor * period(100) + shift
            for pool, runs in found.items():
                fits = [data.extremes.gev(pool=pool) for data in (future, past)]
                change = fits[0].extremes.attribute("50Y", against=fits[1])
                ends = (change[f"x_intensity_change{end}"] for end in ("", "_lower", "_upper"))
                runs.append(np.broadcast_arrays(true, *ends))
        both = [np.concatenate(runs, axis=1) for runs in found.values()]
        both = [found[:, np.isfinite(found[1])] for found in both]
        yield (
            family,
            f"{true:.1f}",
            *(f"{covered(f, 1)} ({np.median(f[3] - f[2]):.3g})" for f in both),
        )


def real_maxima():
    """Yield the name of each real record, and its yearly maxima along time and cell."""
    import rdata

    folder = Path(os.environ["XEXTREMES_DATA"])
    trentino = tutorial.open_dataset("trentino")
    colorado = xr.load_dataset(next(folder.rglob("ghcn_pr_colorado_daily.nc")))
    for title, data in [
        ("Trentino rain", trentino.pr),
        ("Colorado rain", colorado.pr),
        ("Trentino heat", trentino.tasmax),
        ("Severn flow", tutorial.open_dataset("severn_flow").to_dataarray().squeeze(drop=True)),
    ]:
        yield title, data.rename("x").extremes.gev().x.transpose("time", ...).values
    narccap = np.asarray(rdata.read_rda(next(folder.rglob("precip_preprocess.RData")))["Y"])
    yield "NARCCAP rain", narccap.T[:32]
    yield "NARCCAP future rain", narccap.T[32:]


def as_data(maxima):
    return xr.DataArray(maxima, {"year": 1900 + np.arange(len(maxima))}, ("year", "cell"), "x")


def holdout_rows(tiny):
    """Fit every other year, and score the others. Then exchange the two halves."""
    exact = simulate("rain", 30, 700, np.random.default_rng(4), trend=False)[0].values
    for title, maxima in [*real_maxima(), ("simulated rain", exact)]:
        cells = []
        for keywords in [{"pool": False, "penalty": 0}, {"pool": False}, {}]:
            excess = []
            for half in (0, 1):
                fit = as_data(maxima[half::2]).extremes.gev(**keywords)
                levels = fit.extremes.return_levels([20, 100]).x.values
                excess.append((maxima[1 - half :: 2, None] - levels) / np.nanstd(maxima, axis=0))
            cells.append(np.concatenate(excess).swapaxes(0, 1).reshape(2, -1))
        excess = np.array(cells)[..., np.isfinite(cells).all(axis=(0, 1))]
        p = np.array([[0.05], [0.01]])
        loss = (excess * ((excess > 0) - p)).mean(axis=-1)
        passes = (excess[:, 1] > 0).mean(axis=-1) / 0.01
        ratios = (f"{ratio:.2f}" for ratio in loss[2] / loss[1])
        yield title, *maxima.shape[::-1], *(f"{n:.1f}" for n in passes), *ratios


def scipy_rows(tiny):
    """Compare the plain likelihood with SciPy's, from its own start and from the Gumbel's."""
    for title, maxima in real_maxima():
        fit = as_data(maxima).extremes.gev(pool=False, penalty=0)
        gains = []
        for y, shape, location, scale in zip(
            maxima.T, -fit.x_shape.values, fit.x_location.values, fit.x_scale.values, strict=True
        ):
            y = y[np.isfinite(y)]
            fits = genextreme.fit(y), genextreme.fit(y, 0.0, loc=y.mean(), scale=y.std())
            theirs = min(genextreme.nnlf(p, y) if -2 < p[0] < 1 else np.inf for p in fits)
            gains.append(theirs - genextreme.nnlf((shape, location, scale), y))
        gains = np.where(fit.x_shape.notnull(), gains, np.nan)
        yield title, len(gains), fit.attrs["n_unfitted"], (gains < -1e-6).sum()


STUDIES = {
    "coverage": (
        "Coverage of 95 % intervals in per cent, with their median width or median limits",
        ("data", "years", "trend", "pooled", "100-year level", "period of 50", "ratio", "change"),
        coverage_rows,
    ),
    "null": (
        "With no trend: per cent of cells in which the interval of the ratio excludes 1",
        ("data", "years", "unpooled", "pooled"),
        null_rows,
    ),
    "pooling": (
        "Pooled over unpooled, for the 100-year level from 40 years at 50 cells. The ideal "
        "error is that with the true shape, and the coverage is that of pooled intervals",
        ("data", "spread of shapes", "correlation", "error", "width", "ideal error", "coverage"),
        pooling_rows,
    ),
    "constants": (
        "The fitted constants of pooling",
        ("constant", "derived", "in use"),
        constant_rows,
    ),
    "families": (
        "The 50-year level from 40 years of days at 25 cells, in per cent of the truth",
        ("data", "outages", "bias", "coverage", "median width"),
        other_family_rows,
    ),
    "slices": (
        "Coverage and median width for the change of the 50-year level, at 100 cells",
        ("data", "true change", "unpooled", "pooled"),
        slice_rows,
    ),
    "holdout": (
        "Held-out exceedances of the 100-year level over the expected number, and the quantile "
        "loss of pooled over unpooled levels",
        ("record", "cells", "years", "plain", "penalised", "pooled", "loss at 20", "loss at 100"),
        holdout_rows,
    ),
    "scipy": (
        "Plain maximum likelihood against SciPy",
        ("record", "cells", "without a fit", "worse than SciPy"),
        scipy_rows,
    ),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=STUDIES)
    parser.add_argument("--tiny", action="store_true", help="only check that the simulations run")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in [args.study] if args.study else list(STUDIES)[: 6 if args.tiny else None]:
            title, header, rows = STUDIES[name]
            table(title, header, rows(args.tiny))


if __name__ == "__main__":
    main()
