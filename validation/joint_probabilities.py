"""Measure how often the intervals of `probability` contain the true rate of a joint extreme.

python -m validation.joint_probabilities [MODEL ...] [--records 30] [--tiny]
"""

import argparse
from functools import partial
from unittest import mock

import numpy as np
import xarray as xr
from scipy import signal, special

from benchmarks.measure import table
from validation.event_sets import field
from validation.return_levels import daily, rain, with_warnings
from xextremes._risk.probability import REACH

SITES = np.random.default_rng(3).random((5, 2))
PERIODS = (10, 50)  # the true return periods of the conditions, in years


def gaussian(n, rng):
    return rain(special.ndtr(-field(1.0, 0, SITES, n, rng)).clip(1e-12))


def student(n, rng):
    return np.maximum(field(0.7, 5, SITES, n, rng), 0)


def bounded(n, rng):
    return 30 - 10 * special.ndtr(-field(1.0, 0, SITES, n, rng)).clip(1e-12) ** 0.35


def seasonal(n, rng):
    """Simulate persistent rain with a wet season, in whole millimetres."""
    z = signal.lfilter([0.75**0.5], [1, -0.5], field(0.5, 0, SITES, n, rng), axis=0)
    season = 1 + 0.5 * np.cos(2 * np.pi * np.arange(n) / 365)[:, None]
    return np.round(season * rain(special.ndtr(-z).clip(1e-12))).astype("f4")


def storms(n, rng):
    """Simulate storms of a heavy-tailed strength at random places."""
    distances = np.linalg.norm(rng.random((n, 1, 2), "f4") - SITES.astype("f4"), axis=-1)
    return rng.pareto(5, (n, 1)).astype("f4") * np.exp(-((distances / 0.5) ** 2))


def rivers(n, rng):
    """Simulate log-normal flows that are closely related."""
    return np.exp(0.6 * field(5.0, 0, SITES, n, rng))


# The intervals were developed on the first three models.
MODELS = {"Gaussian rain": gaussian, "Student-t, 5 degrees": student, "bounded tail": bounded}
UNSEEN = {"seasonal, persistent rain": seasonal, "storms": storms, "log-normal flow": rivers}
REACHES = (1, 2, 3, 4)


def measures(x):
    """Return the mean over the cells, the second largest value and one cell's, as (step, 3)."""
    return np.column_stack([x.mean(axis=1), np.sort(x, axis=1)[:, -2], x[:, 0]])


def estimates(events, met):
    """Return the rate and its limits for each of `REACHES`, as (reach, 3, period, measure)."""
    found = []
    for reach in REACHES:
        with mock.patch("xextremes._risk.probability.REACH", reach):
            result = with_warnings(events.extremes.probability, met)[0]
        found.append([result[f"annual_rate{end}"] for end in ("", "_lower", "_upper")])
    return found


def rows(models, records, tiny):
    rng = np.random.default_rng(4)
    years, length, truth = (8, 200, 200) if tiny else (30, 1000, 10_000)
    for title, simulate in models.items():
        long = measures(simulate(365 * truth, rng))
        bars, found = np.sort(long, axis=0)[[-truth // period for period in PERIODS]], []
        true_rates = (long[:, None] > bars).sum(axis=0) / truth
        for seed in range(records):
            make = partial(daily(simulate(365 * years, rng)).extremes.event_set, seed=seed)
            events = with_warnings(make, f"{length}Y", n_resamples=10 if tiny else 40)[0]
            met = xr.DataArray(measures(events.x.values)[:, None] > bars, dims=("event", "t", "m"))
            found.append(estimates(events, met) / true_rates)
        for t, period in enumerate(PERIODS):
            rate, lower, upper = np.transpose(found, (3, 2, 1, 0, 4))[t]
            covered = (f"{share:.0%}" for share in ((lower <= 1) & (upper >= 1)).mean(axis=(1, 2)))
            medians = (f"{np.median(x[REACHES.index(REACH)]):.2f}" for x in (rate, lower, upper))
            yield title, period, *medians, *covered


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="*", help=f"some of {list(MODELS | UNSEEN)}")
    parser.add_argument("--records", type=int, default=30)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args(argv)
    models = {title: (MODELS | UNSEEN)[title] for title in args.model} or MODELS | UNSEEN
    table(
        f"Median rate and limits over the true rate, and coverage by reach, which is {REACH}",
        ("model", "years", "rate", "lower", "upper", *map(str, REACHES)),
        rows(MODELS if args.tiny else models, 1 if args.tiny else args.records, args.tiny),
    )


if __name__ == "__main__":
    main()
