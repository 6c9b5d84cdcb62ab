"""Measure the false findings and the power of geography, and geography_similarity on real rain.

python -m validation.geography [--runs 30] [--only null|barrier|real]

The prototypes always come from the data that are tested.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import xextremes
from benchmarks.measure import table
from xextremes._grid.sphere import distance_km

FIT = {"tail_index": 2, "quantile": 0.9, "effort": 0.01}
ADVISED = FIT | {"search": "stable", "effort": 0.1}


def network(rng, count=60, years=15):
    """Return empty daily records of stations that are scattered over about 1,000 km."""
    coords = {
        "time": pd.date_range("2000", periods=365 * years),
        "lon": ("station", rng.uniform(-6, 6, count)),
        "lat": ("station", rng.uniform(40, 49, count)),
    }
    return xr.DataArray(np.zeros((365 * years, count)), coords, ("time", "station"), "pr")


def distances(like):
    lon, lat = like.lon.values, like.lat.values
    return distance_km(lon[:, None], lat[:, None], lon, lat)


def gaussian(rng, like, reach=300, added_km=0):
    root = np.linalg.cholesky(np.exp(-(distances(like) + added_km) / reach))
    return like.copy(data=rng.standard_normal(like.shape) @ root.T)


def lattice(rng, like):
    """A Gaussian field on a regular grid, where many pairs are equally far apart."""
    row, column = np.divmod(np.arange(like.sizes["station"]), 10)
    coords = {"lon": ("station", 1.3 * column - 6), "lat": ("station", 1.5 * row + 41)}
    return gaussian(rng, like.assign_coords(coords), 600)


def student(rng, like):
    return gaussian(rng, like) / np.sqrt(rng.chisquare(3, (len(like), 1)))


def storms(rng, like):
    """Rounded rain from storms at random places, within and far around the network."""
    shape = (8, len(like), 1)
    lon, lat = rng.uniform(-18, 18, shape), np.arcsin(rng.uniform(0.53, 0.84, shape)) * 180 / np.pi
    km = distance_km(lon, lat, like.lon.values, like.lat.values)
    rain = rng.pareto(3, shape) * np.exp(-((km / rng.uniform(100, 300, shape)) ** 2))
    return like.copy(data=(30 * rain.sum(axis=0) * rng.lognormal(0, 0.3, like.shape)).round(1))


def seasonal(rng, like):
    """A persistent field with a trend, which is stronger and wider in winter, and often zero."""
    winter = (1 + np.cos(2 * np.pi * like.time.dt.dayofyear.values[:, None] / 365)) / 2
    mixed = gaussian(rng, like, 500) * winter**0.5 + gaussian(rng, like, 150) * (1 - winter) ** 0.5
    values = signal.lfilter([0.7], [1, -0.7], mixed, axis=0)
    return like.copy(data=(values + winter + np.linspace(-1, -0.7, len(like))[:, None]).clip(0))


def closures(rng, data):
    """Close 30 % of the stations early, open 15 % late, and remove 3 % of all months."""
    (n, count), kind = data.shape, rng.random(data.shape[1])
    time = np.linspace(0, 1, n)[:, None]
    closed = (kind < 0.3) & (time > rng.uniform(0.25, 0.5, count))
    late = (kind > 0.85) & (time < rng.uniform(0.55, 0.75, count))
    months = (rng.random((n // 30 + 1, count)) < 0.03).repeat(30, axis=0)[:n]
    return data.where(~(closed | late | months))


def regional(rng, data):
    """Remove the winters of the northern stations, and a third of the days of the western ones."""
    winter = (data.lat > 46.5) & ~data.time.dt.month.isin(range(4, 11))
    return data.where(~(winter | (data.lon < -2) & data.copy(data=rng.random(data.shape) < 1 / 3)))


FIELDS = {"Gaussian": gaussian, "Student t": student, "storms": storms, "seasonal": seasonal}
FIELDS["grid"] = lattice
GAPS = {
    "none": lambda rng, data: data,
    "closures": closures,
    "regional": regional,
    "closures, filled": lambda rng, data: closures(rng, data).extremes.fill_gaps(),
}


def analysed(data, options=FIT):
    return data.extremes.geography(4, **options)


def null(runs):
    """Yield a row for each field, for each kind of gaps, and for all records."""
    found = []
    for (number, name), gaps, seed in product(enumerate(FIELDS), GAPS, range(runs)):
        rng = np.random.default_rng([1, seed, number, len(gaps)])
        one = analysed(GAPS[gaps](rng, FIELDS[name](rng, network(rng))))
        found.append(
            (name, gaps, one.p_value.item() <= 0.05, np.mean(one.significant_share.values > 0))
        )
    results = pd.DataFrame(found, columns=["field", "gaps", "rejected", "maps"]).assign(all="all")
    for key in ("field", "gaps", "all"):
        for name, rows in results.groupby(key, sort=False):
            yield name, len(rows), f"{rows.rejected.mean():.1%}", f"{rows.maps.mean():.1%}"


def barrier(runs):
    """A Gaussian field with a range of 600 km, in which crossing the meridian adds 150 km."""
    for count, years in [(60, 15), (170, 20)]:
        found = []
        for rng in map(np.random.default_rng, range(runs)):
            east = (like := network(rng, count, years)).lon.values > 0
            result = analysed(gaussian(rng, like, 600, 150 * (east[:, None] != east)), ADVISED)
            deficit = (result.pr_significant & (result.pr_excess < 0)).any("cluster").values
            both = deficit[east].any() and deficit[~east].any()
            found.append([result.p_value <= 0.05, (result.significant_share > 0).mean(), both])
        yield f"{count} stations, {years} years", *(f"{x:.0%}" for x in np.mean(found, axis=0))


def halves(name, splits):
    """Fit two random halves of the years, match their clusters, and correlate the excess maps."""
    data = xextremes.tutorial.open_dataset(name).pr
    found = []
    year = np.unique(data.time.dt.year + (data.time.dt.month == 12), return_inverse=True)[1]
    for rng in map(np.random.default_rng, range(splits)):
        first = rng.permutation(np.arange(year.max() + 1) % 2)[year] == 0
        parts = data.isel(time=first), data.isel(time=~first)
        fit, other = (part.extremes.skmeans(4, **ADVISED) for part in parts)
        fits = fit, other.extremes.match(fit)
        maps = [p.extremes.geography(f).pr_excess for p, f in zip(parts, fits, strict=True)]
        found.append(xr.corr(*maps, dim=set(maps[0].dims) - {"cluster"}))
    return name, f"{np.mean(found):.2f}", " ".join(f"{r:.2f}" for r in np.mean(found, axis=0))


def iberia():
    """Return the observed rain, the regional model's at the nearest cells, and smooth noise."""
    observed = xextremes.tutorial.open_dataset("iberia_observed").pr
    observed = observed.stack(station=["lat", "lon"]).reset_index("station").dropna("station")
    model = xextremes.tutorial.open_dataset("iberia_historical").pr
    lon, lat = (model[name].values.reshape(-1, 1) for name in ("lon", "lat"))
    km = distance_km(lon, lat, observed.lon.values, observed.lat.values)
    covered, values = km.min(axis=0) < 40, model.values.reshape(len(model), -1)
    observed = observed.isel(station=covered)
    return observed, observed.copy(data=values[:, km.argmin(axis=0)[covered]])


def similarities(runs):
    observed, model = iberia()
    noise = [gaussian(np.random.default_rng(seed), observed) for seed in range(runs)]
    for name, others in {"regional model": [model], "smooth noise": noise}.items():
        found = [observed.extremes.compare(o, 4, "own", n_resamples=1, **FIT) for o in others]
        columns = ("similarity", "geography_similarity", "geography_similarity_expected")
        ranges = (np.array([one[column] for one in found]) for column in columns)
        yield name, *(f"{values.min():.2f} to {values.max():.2f}" for values in ranges)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--only", choices=["null", "barrier", "real"])
    args = parser.parse_args(arguments)
    few = max(1, args.runs // 6)
    with warnings.catch_warnings(action="ignore", category=xextremes.ExtremesWarning):
        if args.only in (None, "null"):
            header = ["field or gaps", "records", "p ≤ 0.05", "maps with a significant cell"]
            table("Homogeneous fields", header, null(args.runs))
        if args.only in (None, "barrier"):
            header = ["network", "p ≤ 0.05", "maps with a significant cell", "seen from both sides"]
            table("A barrier", header, barrier(4 * few))
        if args.only in (None, "real"):
            rows = (halves(name, few) for name in ("iberia_observed", "colorado_rain"))
            table("Excess maps of two halves", ["rain", "correlation", "by cluster"], rows)
            header = ["against E-OBS", "similarity", "geography_similarity", "one climate"]
            table("Evaluating a model", header, similarities(few))


if __name__ == "__main__":
    main()
