"""Measure the coverage, width and error of return levels on simulated truth.

python -m validation.return_levels [laws | unseen | awkward | pooling | warnings] [--tiny]
"""

import argparse
import warnings
from functools import partial

import numpy as np
import xarray as xr
from scipy import signal, special, stats

import xextremes
from benchmarks.measure import table

# For each distribution, the value that is exceeded with probability p.
LAWS = {
    "Pareto, shape -0.2": stats.genpareto(-0.2).isf,
    "Pareto, shape 0.3": stats.genpareto(0.3).isf,
    "normal": stats.norm.isf,
    "Student-t, 4 degrees": lambda p: 2 * np.sqrt(_cosine(4 * p * (1 - p)) - 1) * np.sign(0.5 - p),
    "rain, 70 % zeros": lambda p: stats.weibull_min.isf(np.minimum(p / 0.3, 1), 0.7),
}


def _cosine(a):
    """Return a term of the closed form of t quantiles (4 degrees), which is faster than SciPy."""
    return np.maximum(np.cos(np.arccos(np.sqrt(a)) / 3) / np.sqrt(a), 1)


def autoregressive(correlation, shape, rng):
    noise = rng.standard_normal((shape[0] + 200, shape[1])) * np.sqrt(1 - correlation**2)
    return stats.norm.sf(signal.lfilter([1], [1, -correlation], noise, axis=0)[200:])


def in_runs(length, shape, rng):
    """Simulate exceedance probabilities in which each extreme lasts ``length`` steps."""
    shocks = rng.standard_exponential((shape[0] + length - 1, shape[1]))
    lowest = np.lib.stride_tricks.sliding_window_view(shocks, length, axis=0).min(axis=-1)
    return -np.expm1(-length * lowest)


PROCESSES = {
    "independent": partial(autoregressive, 0),
    "lag-1 correlation 0.7": partial(autoregressive, 0.7),
    "lag-1 correlation 0.9": partial(autoregressive, 0.9),
    "runs of 5": partial(in_runs, 5),
}


def daily(values):
    """Give (step, cell) values the dates of a calendar without leap days."""
    time = xr.date_range("1961", periods=len(values), calendar="noleap")
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "x")


def with_warnings(call, *arguments, **keywords):
    """Return the result of a call, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xextremes.ExtremesWarning)
        result = call(*arguments, **keywords)
    return result, " ".join(str(warning.message) for warning in caught)


WARNINGS = {
    "persistence": "extremal index",
    "trend": "have a trend",
    "poor fit": "fits poorly",
    "implausible": "implausible",
    "own year": "read less often",
}


def named(text):
    return ", ".join(name for name, words in WARNINGS.items() if words in text) or "none"


def l_moment_level(maxima, years):
    """Return the level of a GEV distribution that is fitted by L-moments along the first axis."""
    n, ordered = len(maxima), np.sort(maxima, axis=0)
    i = np.arange(n)
    weights = np.array([np.ones(n), i / (n - 1), i * (i - 1) / ((n - 1) * (n - 2))]) / n
    b0, b1, b2 = np.tensordot(weights, ordered, 1)
    spread = np.maximum(2 * b1 - b0, 1e-9)
    c = 2 / (3 + (6 * b2 - 6 * b1 + b0) / spread) - np.log(2) / np.log(3)
    k = np.clip(7.859 * c + 2.9554 * c**2, -0.99, 5)  # Hosking's shape: positive is bounded.
    # The level that is exceeded by 1 / years episodes a year, like that of `return_levels`.
    return b0 + spread * (1 - years**-k / special.gamma(1 + k)) / (1 - 2**-k)


def scores(estimate, lower, upper, truth):
    """Return the coverage, the median width and the root mean square error, all in per cent."""
    covered = np.mean((lower <= truth) & (truth <= upper))
    width, error = np.median((upper - lower) / truth), np.mean((estimate / truth - 1) ** 2) ** 0.5
    return f"{100 * covered:.0f}, {100 * width:.0f}, {100 * error:.1f}"


def scores_of(levels, truth):
    return scores(levels.x.values, levels.x_lower.values, levels.x_upper.values, truth)


def law_rows(tiny):
    rng = np.random.default_rng(2)
    for n in (300,) if tiny else (900, 7300):
        periods = np.array([10, n / 10, n, 10 * n])
        for title, process in PROCESSES.items():
            p, shares = process((n, 10 if tiny else 500), rng), []
            p[rng.random(p.shape) < 0.05] = np.nan
            for law in LAWS.values():
                data = xr.DataArray(law(p), dims=("time", "cell"), name="x")
                levels = with_warnings(data.extremes.return_levels, periods)[0]
                truth = law(1 / periods)[:, None]
                shares.append(((levels.x_lower <= truth) & (truth <= levels.x_upper)).mean("cell"))
            both = zip(100 * np.mean(shares, axis=0), 100 * np.min(shares, axis=0), strict=True)
            yield f"{n:,}", title, *(f"{mean:.0f} ({least:.0f})" for mean, least in both)


def wind(p):
    return 13.6 * np.sqrt(-np.log(p))


def heat(p):
    return 22 - 4 * special.ndtri(p)


def flow(p):
    return np.exp(-0.8 * special.ndtri(p))


def rain(p, wet=0.3):
    return 5 * np.maximum(np.log(wet / p), 0) ** 1.3


def mixed(common, rare, share):
    """Return the law in which a share of the days is of a second kind."""
    values = np.linspace(0, rare.isf(1e-9), 20_000)
    depths = -np.log((1 - share) * common.sf(values) + share * rare.sf(values))
    return lambda p: np.interp(-np.log(p), depths, values)


def drizzle(x, rng):
    return np.where(x > 0, x, rng.exponential(0.01, x.shape))


def rounded(x, rng):
    return np.round(x)


def partly_rounded(x, rng):
    return np.vstack([np.round(x[: len(x) // 2]), np.round(x[len(x) // 2 :], 1)])


_GALES = stats.weibull_min(2, scale=8)
# The law, the lag-1 correlation, and what the instrument does to the values.
AWKWARD = {
    "rain": (rain, 0, None),
    "wind": (wind, 0, None),
    "wind in whole knots": (wind, 0, rounded),
    "the same, half in tenths": (wind, 0, partly_rounded),
    "heat in whole degrees, correlation 0.7": (heat, 0.7, rounded),
    "2 % wet days, with drizzle": (partial(rain, wet=0.02), 0, drizzle),
    "heat, correlation 0.92": (heat, 0.92, None),
    "flow, correlation 0.97": (flow, 0.97, None),
    "rain, 2 storms a year 5 times as heavy": (
        mixed(stats.expon(0, 5), stats.expon(0, 25), 0.005),
        0,
        None,
    ),
    "wind, 1 hurricane a year": (mixed(_GALES, stats.weibull_min(2, scale=22), 0.003), 0, None),
    "wind, 1 hurricane in 3 years": (mixed(_GALES, stats.genpareto(0.1, 15, 8), 0.001), 0, None),
}


def awkward_rows(tiny):
    rng, (years, cells) = np.random.default_rng(11), (10, 4) if tiny else (40, 400)
    for title, (law, correlation, instrument) in AWKWARD.items():
        x = law(autoregressive(correlation, (365 * years, cells), rng))
        x = instrument(x, rng) if instrument else x
        levels, text = with_warnings(daily(x).extremes.return_levels, ["10Y", "100Y"])
        ours = [scores_of(levels.sel(return_period=t), law(1 / (365 * t))) for t in (10, 100)]
        maxima, truth = x.reshape(years, 365, cells).max(axis=1), law(1 / 36_500)
        if correlation:  # Yearly maxima estimate the level of episodes, which is lower.
            long = law(autoregressive(correlation, (365, 400 if tiny else 20_000), rng)).max(axis=0)
            truth = np.quantile(long, np.exp(-0.01))
        resampled = l_moment_level(maxima[rng.integers(years, size=(years, 300))], 100)
        limits = np.quantile(resampled, [0.025, 0.975], axis=0)
        yield title, *ours, scores(l_moment_level(maxima, 100), *limits, truth), named(text)


def max_autoregressive(memory, shape, rng):
    """Simulate exceedance probabilities of sudden peaks that recede, as in a river."""
    x = 1 / rng.standard_exponential(shape)
    for step in range(1, len(x)):
        x[step] = np.maximum(memory * x[step - 1], (1 - memory) * x[step])
    return -np.expm1(-1 / x)


def wet_years(shape, rng):
    """Simulate persistent days, a fifth of whose variance is shared by each whole year."""
    years = np.repeat(rng.standard_normal((shape[0] // 365, shape[1])), 365, axis=0)
    days = -special.ndtri(autoregressive(0.4, shape, rng))
    return special.ndtr(-(0.2**0.5 * years + 0.8**0.5 * days))


def seasonal(shape, rng):
    """Simulate persistent days with a seasonal cycle, in which 5 % of the days are missing."""
    cycle = np.cos(2 * np.pi * np.arange(shape[0]) / 365)
    z = cycle[:, None] - special.ndtri(autoregressive(0.8, shape, rng))
    levels = np.linspace(-8, 8, 4000)
    depths = -np.log(special.ndtr(cycle[:365] - levels[:, None]).mean(axis=1))
    return np.where(rng.random(shape) < 0.05, np.nan, np.exp(-np.interp(z, levels, depths)))


# None of these had a part in the development of the intervals.
UNSEEN_LAWS = [
    lambda p: (p**-0.5 - 1) ** 0.4,  # Burr
    lambda p: np.round(10 * (-np.log1p(-p)) ** -0.1, 1),  # Fréchet, rounded
    lambda p: 20 + 2 * np.log(1 / p - 1),  # logistic
    lambda p: np.maximum(np.log(0.5 / p), 0) ** 1.6,  # Weibull, half of it zeros
    lambda p: (1 - p**0.125) ** 0.5,  # Kumaraswamy, which is bounded
]
UNSEEN_PROCESSES = {
    "independent": partial(autoregressive, 0),
    "receding peaks": partial(max_autoregressive, 0.7),
    "wet and dry years": wet_years,
    "seasonal and persistent": seasonal,
}


def unseen_rows(tiny):
    rng, truths = np.random.default_rng(14), 1 / (365 * np.array([[10], [100]]))
    for years in (3,) if tiny else (15, 40):
        for title, process in UNSEEN_PROCESSES.items():
            p, found = process((365 * years, 4 if tiny else 300), rng).clip(1e-15, 1 - 1e-15), []
            for law in UNSEEN_LAWS:
                levels = with_warnings(daily(law(p)).extremes.return_levels, ["10Y", "100Y"])[0]
                lower, upper = (
                    levels[f"x_{end}"].values / law(truths) for end in ("lower", "upper")
                )
                found.append([((lower <= 1) & (upper >= 1)).mean(1), np.median(upper - lower, 1)])
            covered, widths = 100 * np.transpose(found, (1, 2, 0))
            both = zip(covered, widths, strict=True)
            yield (
                years,
                title,
                *(f"{c.mean():.0f} ({c.min():.0f}), {np.median(w):.0f}" for c, w in both),
            )


def pooling_rows(tiny):
    rng, (n, cells, runs) = np.random.default_rng(12), (1500, 5, 1) if tiny else (7300, 50, 16)
    designs = {"alike": (0, 0, 0), "differ by 0.05": (0.05, 0, 0), "differ by 0.2": (0.2, 0, 0)}
    designs |= {"alike, correlated": (0, 0.9, 0), "alike, nearly identical": (0, 0.99, 0)}
    designs |= {"alike, persistent": (0, 0, 0.8), "Weibull rain": (None, 0.5, 0)}
    for title, (spread, between, within) in designs.items():
        found = []
        for _ in range(runs * (3 if between else 1)):
            z = -special.ndtri(autoregressive(within, (n, cells + 1), rng))
            p = special.ndtr(-(between**0.5 * z[:, :1] + (1 - between) ** 0.5 * z[:, 1:]))
            shapes = 0.1 + (spread or 0) * rng.standard_normal(cells)
            law = rain if spread is None else partial(lambda p, s: (p**-s - 1) / s, s=shapes)
            data, truth = xr.DataArray(law(p), dims=("time", "cell"), name="x"), law(1 / 36_500)
            fits = [
                with_warnings(data.extremes.return_levels, 36_500, pool=pool)[0]
                for pool in (False, True)
            ]
            found.append(
                [[f[n].values[0] / truth for n in ("x", "x_lower", "x_upper")] for f in fits]
            )
        single, pooled = np.concatenate(found, axis=-1)
        ratio = np.sqrt(np.mean(np.log(pooled[0]) ** 2) / np.mean(np.log(single[0]) ** 2))
        yield title, scores(*single, 1), scores(*pooled, 1), f"{ratio:.2f}"


def warning_rows(tiny):
    rng, runs = np.random.default_rng(13), 1 if tiny else 40
    for years, cells, between in [(10, 1, 0), (30, 1, 0), (30, 20, 0), (30, 20, 0.9)]:
        counts, season = (
            np.zeros(len(WARNINGS), int),
            np.cos(2 * np.pi * np.arange(365 * years) / 365),
        )
        for run in range(runs):
            z = -special.ndtri(autoregressive((0, 0.5)[run % 2], (365 * years, cells + 1), rng))
            p = special.ndtr(-(between**0.5 * z[:, :1] + (1 - between) ** 0.5 * z[:, 1:]))
            for x in (rain(p), np.round(wind(p)), heat(p) + 10 * season[:, None]):
                text = with_warnings(daily(x).extremes.return_levels, "100Y")[1]
                counts += [words in text for words in WARNINGS.values()]
        yield years, cells, between, *(f"{100 * count / (3 * runs):.0f}" for count in counts)


_SCORES = "coverage of 95 % intervals, their median width, and root mean square error, in per cent"
PARTS = {
    "laws": (
        "Coverage of 95 % intervals in per cent: the mean over five laws (the lowest)",
        ("steps", "process", "10 steps", "a tenth of the record", "the record", "10 records"),
        law_rows,
    ),
    "unseen": (
        "Five other laws: mean (lowest) coverage of 95 % intervals and median width, in per cent",
        ("years", "process", "10 years", "100 years"),
        unseen_rows,
    ),
    "awkward": (
        f"40 years of days: {_SCORES}",
        ("data", "10 years", "100 years", "100 years by L-moments", "warnings"),
        awkward_rows,
    ),
    "pooling": (
        f"The 100-year level from 20 years at 50 cells: {_SCORES}",
        ("shapes", "unpooled", "pooled", "ratio of errors"),
        pooling_rows,
    ),
    "warnings": (
        "Per cent of calls on clean rain, rounded wind and seasonal heat that warn",
        ("years", "cells", "correlation of cells", *WARNINGS),
        warning_rows,
    ),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args(argv)
    for name, (title, header, rows) in PARTS.items():
        if args.part in (None, name):
            table(title, header, rows(args.tiny))


if __name__ == "__main__":
    main()
