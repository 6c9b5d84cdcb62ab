"""Measure the intervals of `stability` on independent records of one climate.

    python -m validation.stable_intervals

Each record is as long as 20 winters. The truth is the fit to a separate record that is nine times
as long. The width is the mean width of an interval, over the mean entry of a prototype.
"""

import argparse
import warnings

import numpy as np
import xarray as xr
from scipy import signal, stats
from scipy.optimize import linear_sum_assignment

import xextremes
from benchmarks.measure import table

ADVISED = {"tail_index": 2, "quantile": 0.9}
PLACES = np.random.default_rng(0).random((80, 2)) * [1.5, 1]
DISTANCES = np.linalg.norm(PLACES - PLACES[:, None], axis=-1)


def persistent(n, covariance, rng):
    values, vectors = np.linalg.eigh(covariance)
    noise = signal.lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(n, len(values))), axis=0)
    return noise @ (vectors * np.sqrt(values.clip(0))).T


def as_rain(field):
    return (5 * np.maximum(field, 0) ** 1.5).round(1)


def gaussian(n, rng):
    return as_rain(persistent(n, np.exp(-DISTANCES / 0.6), rng))


def heavy(n, rng):
    return as_rain(
        persistent(n, np.exp(-DISTANCES / 0.6), rng) / np.sqrt(rng.gamma(2, 0.5, (n, 1)))
    )


def storms(n, rng):
    centres = rng.uniform([-0.2, -0.2], [1.7, 1.2], (n, 1, 2))
    shapes = np.exp(-((PLACES - centres) ** 2).sum(axis=-1) / 0.3)
    noise = np.exp(0.5 * persistent(n, np.exp(-DISTANCES / 0.2), rng))
    return (10 * rng.pareto(4, (n, 1)) * shapes * noise).round(1)


def like(name):
    """Return a climate with the correlations of the normal scores of a real data set."""
    rain = xextremes.tutorial.open_dataset(name).pr.transpose("time", ...).values
    rain = rain.reshape(len(rain), -1)
    rain = rain[:, np.isfinite(rain).all(axis=0)]
    rain = rain[:, :: -(-rain.shape[1] // 100)]
    covariance = np.corrcoef(stats.norm.ppf(stats.rankdata(rain, axis=0) / (len(rain) + 1)).T)
    return lambda n, rng: as_rain(
        persistent(n, covariance, rng) / np.sqrt(rng.gamma(5, 0.2, (n, 1)))
    )


def measure(climate, k, search, records, resamples, seed):
    """Return the share of cells and of probabilities that are covered, and the mean width."""

    def record(n, index):
        return xr.DataArray(climate(n, np.random.default_rng([seed, index])), dims=("time", "cell"))

    truth, rows = record(9 * 1805, 0).extremes.skmeans(k, search=search, **ADVISED), []
    for index in range(1, records + 1):
        found = record(1805, index).extremes.stability(
            k, n_resamples=resamples, search=search, **ADVISED
        )
        order = linear_sum_assignment(found["data"].values @ truth["data"].values.T, True)[1]
        true = truth.isel(cluster=order).assign_coords(cluster=found.cluster)
        covered = [
            ((found[f"{name}_lower"] <= true[name]) & (true[name] <= found[f"{name}_upper"])).mean()
            for name in ("data", "probability")
        ]
        rows.append([*covered, (found.data_upper - found.data_lower).mean() / found["data"].mean()])
    return np.mean(rows, axis=0)


def rows(records, resamples, seed):
    climates = {"Gaussian rain": gaussian, "heavy-tailed rain": heavy, "storms anywhere": storms}
    try:
        climates |= {f"like {name}": like(name) for name in ("iberia_historical", "trentino")}
    except (OSError, ImportError) as error:
        print(f"The climates like real data are skipped: {error}")
    for (name, climate), k in zip(climates.items(), (4, 3, 5, 4, 3), strict=False):
        for search in ("stable", "optimal"):
            cells, shares, width = measure(climate, k, search, records, resamples, seed)
            yield name, k, search, f"{cells:.0%}", f"{shares:.0%}", f"{width:.2f}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=9)
    parser.add_argument("--resamples", type=int, default=100)
    parser.add_argument("--seed", type=int, default=30)
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", xextremes.ExtremesWarning)
    header = ["climate", "k", "search", "cells covered", "probabilities covered", "width"]
    table("95 % intervals", header, rows(args.records, args.resamples, args.seed))


if __name__ == "__main__":
    main()
