"""Count false and true warnings of the checks of data, and cells whose dry days are changed.

python -m validation.data_checks

The real data are the tutorial's examples and all NetCDF and CSV files in XEXTREMES_DATA.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import xextremes
from benchmarks.measure import table
from xextremes._common.arrays import StepTable
from xextremes._examples.real import EXAMPLES
from xextremes._read import read
from xextremes._record.dry import noise_cuts
from xextremes._record.options import parse_options


def checked(data, **options):
    """Return the warnings of the checks alone, and the share of cells that are changed."""
    options = parse_options(options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = read(data, options)
        with record.blocks(keeps=0) as staged:
            staged.first_pass("Checking")
    arrays = [record.data[name].transpose(*record.dims, ...).values for name in record.names]
    cuts = np.concatenate([noise_cuts(StepTable(x[..., None], len(record.dims))) for x in arrays])
    ours = [str(w.message) for w in caught if issubclass(w.category, xextremes.ExtremesWarning)]
    return ours, np.mean(cuts > 0)


def persistent(rng, shape, phi=0.9):
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=shape), axis=0)


def season(shape):
    return np.cos(2 * np.pi * np.arange(shape[0]) / 365.25)[:, None]


def rain(rng, shape, wet=0.3):
    return 8 * rng.gamma(0.7, size=shape) * (rng.random(shape) < wet)


def with_outage(rng, shape):
    values = rain(rng, shape)
    values[1000:1730] = 0
    return values


CLEAN = {
    "temperature with a trend": lambda r, s: (
        283 + 10 * season(s) + 3 * persistent(r, s) + np.linspace(0, 3, s[0])[:, None]
    ),
    "anomalies of size 1e-5": lambda r, s: 1e-5 * persistent(r, s),
    "random walk": lambda r, s: r.normal(size=s).cumsum(axis=0),
    "rain": rain,
    "rain in kg m-2 s-1": lambda r, s: rain(r, s) / 86400,
    "rain on 1 % of days": lambda r, s: rain(r, s, 0.01),
    "monsoon, rounded": lambda r, s: (rain(r, s, 0.6) * (season(s) > 0.5)).round(1),
    "ephemeral river": lambda r, s: np.maximum(0, persistent(r, s, 0.98) + season(s) - 1),
    "gamma, shape 0.1": lambda r, s: r.gamma(0.1, size=s),
    "gamma, shape 0.5, size 1e-5": lambda r, s: 1e-5 * r.gamma(0.5, size=s),
    "lognormal, sigma 3": lambda r, s: r.lognormal(0, 3, s),
    "Pareto, index 0.5": lambda r, s: r.pareto(0.5, s),
    "Student, 2 degrees, size 0.01": lambda r, s: 0.01 * r.standard_t(2, s),
    "counts": lambda r, s: r.poisson(0.3, s).astype(float),
}
FAULTY = {
    "rain with noise of 1e-6": lambda r, s: rain(r, s) + r.normal(0, 1e-6, s),
    "the same, on 1 % of days": lambda r, s: rain(r, s, 0.01) + r.normal(0, 1e-6, s),
    "drizzle from 1e-12 to 1e-4": lambda r, s: np.maximum(rain(r, s), 10 ** r.uniform(-12, -4, s)),
    "running total": lambda r, s: rain(r, s).cumsum(axis=0),
    "two years of zeros": with_outage,
}


def simulated(models, repeats):
    rng = np.random.default_rng(0)
    for name, model in models.items():
        results = []
        for years, cells in [(10, 1), (30, 5), (10, 100)] * repeats:
            time = pd.date_range("1981", periods=365 * years)
            values = model(rng, (len(time), cells))
            results.append(checked(xr.DataArray(values, {"time": time}, ("time", "cell"))))
        warned, changed = sum(bool(r[0]) for r in results), np.mean([r[1] for r in results])
        yield [name, f"{warned} of {len(results)}", f"{100 * changed:.1f} %"]


def real_data():
    for name in EXAMPLES:
        yield name, xextremes.tutorial.open_dataset(name)
    folder = Path(os.environ.get("XEXTREMES_DATA", "none"))
    for path in sorted(folder.rglob("*.nc")):
        yield path.name[:40], xr.open_dataset(path, decode_timedelta=False)
    for path in sorted(folder.glob("*.csv")):
        yield path.name, pd.read_csv(path).to_xarray()


def real():
    for name, data in real_data():
        try:
            messages, changed = checked(data)
        except ValueError as error:
            yield [name, f"refused: {str(error)[:60]}", ""]
        else:
            yield [name, "; ".join(m[:90] for m in messages) or "none", f"{100 * changed:.1f} %"]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args(arguments)
    header = ["data", "warnings", "cells changed"]
    if args.tiny:
        table("Clean simulations", header, simulated({"rain": rain}, 1))
        return
    table("Clean simulations", header, simulated(CLEAN, 10))
    table("Faulty simulations", header, simulated(FAULTY, 10))
    with warnings.catch_warnings(action="ignore"):
        table("Real data", header, real())


if __name__ == "__main__":
    main()
