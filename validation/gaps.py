"""Impose gaps on complete records, and measure what `fill_gaps` recovers.

python -m validation.gaps [maps | patterns | trends | residuals] [--tiny]
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, signal, special

import xextremes
from benchmarks.measure import table
from validation.return_levels import rain
from xextremes._prepare import imputation

ADVISED = {"search": "stable", "tail_index": 2, "quantile": 0.9}
# The tutorial's name, the variable and its sign. The method was developed on the first six.
REAL = {
    "Iberian rain": ("iberia_observed", "pr", 1),
    "Iberian model rain": ("iberia_historical", "pr", 1),
    "Colorado rain": ("colorado_rain", "pr", 1),
    "NCEP pressure": ("ncep_pressure", "slp", -1),
    "Trentino heat": ("trentino", "tasmax", 1),
    "portfolios": ("portfolios", "returns", -1),
    "Iberian model rain, RCP8.5": ("iberia_rcp85", "pr", 1),
    "Iberian heat": ("iberia_observed", "tas", 1),
    "Iberian pressure": ("iberia_pressure", "slp", -1),
    "Trentino rain": ("trentino", "pr", 1),
}


def stations(title, most=150):
    """Load a record as (time, station), without positions, and with large extremes."""
    name, variable, sign = REAL.get(title, ("storms", "pr", 1))
    data = xextremes.tutorial.open_dataset(name)[variable].transpose("time", ...)
    x = sign * data.values.reshape(len(data), -1)
    usable = np.flatnonzero(np.isnan(x).mean(axis=0) < 0.2)
    chosen = np.sort(np.random.default_rng(0).permutation(usable)[:most])
    return xr.DataArray(x[:, chosen], {"time": data.time.values}, ("time", "station"), "x")


def network(d, years, rng, persistence=0.4):
    """Simulate seasonal, persistent rain in tenths of a millimetre."""
    time, side = pd.date_range("1981", periods=365 * years), (d / 100) ** 0.5
    sites = side * rng.random((d, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(sites[:, None] - sites, axis=-1) / 0.5))
    noise = rng.standard_normal((len(time), d)) @ root.T * np.sqrt(1 - persistence**2)
    z = signal.lfilter([1], [1, -persistence], noise, axis=0)
    season = 1 + 0.3 * np.cos(2 * np.pi * time.day_of_year.values / 365)[:, None]
    x = np.round(season * rain(special.ndtr(-z), wet=0.4), 1).astype("f4")
    return xr.DataArray(x, {"time": time}, ("time", "station"), "x")


def _months(data):
    return np.unique(data.time.values.astype("M8[M]"), return_inverse=True)[1]


def closures(data, rng):
    """Close 30 % of the stations, open 15 % late, and remove 3 % of all months."""
    (n, d), month = data.shape, _months(data)
    step, kind = np.arange(n)[:, None] / n, rng.permutation(d) / d
    closed = (kind < 0.3) & (step > rng.uniform(0.25, 0.5, d))
    late = (kind >= 0.85) & (step < rng.uniform(0.55, 0.75, d))
    return closed | late | (rng.random((month.max() + 1, d)) < 0.03)[month]


def _correlations(data):
    return np.corrcoef(data.fillna(data.mean("time")).values.T)


def late_region(data, rng):
    """Open the fifth of the stations that are most like one of them after half of the record."""
    (n, d), likeness = data.shape, rng.choice(_correlations(data))
    return (np.arange(n)[:, None] < n / 2) & (likeness >= np.sort(likeness)[-max(d // 5, 1)])


def seasonal(data, rng):
    """Let 30 % of the stations report in only half of the record's months."""
    month = (data.time.dt.month.values + 2) % 12
    early = month < np.median(np.unique(month))
    return early[:, None] & (rng.permutation(data.shape[1]) < 0.3 * data.shape[1])


def in_storms(data, rng):
    """On the stormiest tenth of the days, lose 20 % of the stations, whatever their own values."""
    storminess = data.transpose("time", ...).to_pandas().rank(pct=True).mean(axis=1).to_numpy()
    return (storminess > np.quantile(storminess, 0.9))[:, None] & (rng.random(data.shape) < 0.2)


def broken(data, rng):
    """Lose half of each station's own largest hundredth of the values."""
    return (data > data.quantile(0.99, "time")).values & (rng.random(data.shape) < 0.5)


PATTERNS = {
    "closures": closures,
    "a region opens late": late_region,
    "stations report in one season": seasonal,
    "gaps during storms": in_storms,
    "gauges break at their own extremes": broken,
}


def likeness(first, second):
    """Return the mean correlation of the best matching of two sets of maps."""
    pairs = np.corrcoef(first, second)[: len(first), len(first) :]
    return pairs[optimize.linear_sum_assignment(-pairs)].mean()


def chi_ratio(complete, other, neighbours=3, quantile=0.95):
    """Return χ between each station and its most correlated ones, over its complete value."""
    best = np.argsort(-_correlations(complete), axis=1)[:, 1 : neighbours + 1]

    def chi(x):
        extreme = (x > np.nanquantile(x, quantile, axis=0)).astype("f4")
        chances = extreme.T @ ~np.isnan(complete.values)
        return np.take_along_axis(2 * extreme.T @ extreme / (chances + chances.T), best, 1).mean()

    return chi(other.values) / chi(complete.values)


def maps(data, ks, **options):
    return [data.extremes.skmeans(k, **ADVISED, **options).x.values for k in ks]


def recovered(data, pattern, truth, ks, seeds):
    """Return the likeness of the maps with the gaps left and filled, and χ over the truth."""
    found = []
    for seed in seeds:
        gappy = data.where(~pattern(data, np.random.default_rng(seed)))
        filled = gappy.extremes.fill_gaps()
        left = list(map(likeness, truth, maps(gappy, ks, effort=0.1)))
        found.append([np.mean(left), np.mean(list(map(likeness, truth, maps(filled, ks))))])
        found[-1].append(chi_ratio(data, filled))
    return np.mean(found, axis=0)


def map_rows(tiny):
    ks, found = (3,) if tiny else (3, 4, 5), []
    for title in ["storms"] if tiny else REAL:
        data = stations(title, 20 if tiny else 150)
        truth, noise = maps(data, ks), np.random.default_rng(0).normal(0, 0.1, data.shape)
        noisy = data.where(data == 0, data + noise * np.nanstd(data, axis=0))
        control = map(likeness, truth, maps(noisy, ks))
        scores = recovered(data, closures, truth, ks, range(10, 11 if tiny else 12))
        found.append([*scores, np.mean(list(control))])
        yield title, data.shape[1], *(f"{value:.2f}" for value in found[-1])
    yield "mean", "", *(f"{value:.2f}" for value in np.mean(found, axis=0))


def pattern_rows(tiny):
    ks = (3,) if tiny else (3, 4, 5)
    records = [stations(t, 20 if tiny else 150) for t in (["storms"] if tiny else list(REAL)[:4])]
    truths = [maps(data, ks) for data in records]
    for title, pattern in list(PATTERNS.items())[1:]:
        found = [
            recovered(*each, ks, [10]) for each in zip(records, [pattern] * 4, truths, strict=False)
        ]
        yield title, *(f"{value:.2f}" for value in np.mean(found, axis=0))


def trend_rows(tiny):
    for title in ("none", "closures", "a region opens late"):
        found = []
        for seed in range(1 if tiny else 50):
            data = network(40, 6 if tiny else 20, rng := np.random.default_rng(seed))
            data = data if title == "none" else data.where(~PATTERNS[title](data, rng))
            versions = [data] if title == "none" else [data, data.extremes.fill_gaps()]
            fits = [
                x.extremes.skmeans(4, effort=0.05, tail_index=2, quantile=0.9) for x in versions
            ]
            found.append([f.extremes.frequency(data).p_value.values < 0.05 for f in fits])
        yield title, *(f"{share:.1%}" for share in np.mean(found, axis=(0, 2))[[0, -1]])


def residual_rows(tiny):
    for title in ["storms"] if tiny else REAL:
        data, ratios = stations(title, 20 if tiny else 150), []
        gappy = data.where(~closures(data, np.random.default_rng(10)))
        for count in (0, 1, 2, 3):
            with mock.patch.object(imputation, "RESIDUALS", count):
                ratios.append(chi_ratio(data, gappy.extremes.fill_gaps()))
        yield title, *(f"{ratio:.2f}" for ratio in ratios)


_SCORES = "gaps left", "filled", "χ over the truth"
PARTS = {
    "maps": (
        "Closures: correlation with the complete record's maps",
        ("record", "cells", *_SCORES, "complete, with 10 % noise"),
        map_rows,
    ),
    "patterns": ("Other gaps, in the first four records", ("gaps", *_SCORES), pattern_rows),
    "trends": ("Clusters with a trend in a steady climate", ("gaps", *_SCORES[:2]), trend_rows),
    "residuals": (
        "χ over the truth, by the number of residuals",
        ("record", *"0123"),
        residual_rows,
    ),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=xextremes.ExtremesWarning):
        for name, (title, header, rows) in PARTS.items():
            if args.part in (None, name):
                table(title, header, rows(args.tiny))


if __name__ == "__main__":
    main()
