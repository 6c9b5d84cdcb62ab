"""Time `fill_gaps` against one fit, on 40 years of rain at stations that open and close.

python -m benchmarks.gaps [--stations 300 3000] [--tiny]
"""

import argparse
import time
import timeit
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import xextremes
from benchmarks.measure import table
from benchmarks.workload import K
from validation.gaps import ADVISED, closures


def network(steps, d):
    """Simulate complete rain from a smooth field, at stations in no particular order."""
    rng = np.random.default_rng(0)
    sites = rng.random((d, 2)) * (d / 30) ** 0.5  # A larger network covers a larger area.
    phases = sites @ rng.normal(0, 1, (2, 200))
    waves = np.hstack([np.cos(phases), np.sin(phases)]).T.astype("f4") / 200**0.5
    values = rng.standard_normal((steps, 400), "f4") @ waves
    values = np.maximum(values + 0.4 * rng.standard_normal(values.shape, "f4") - 0.3, 0) ** 2
    coords = {"lon": ("station", sites[:, 0]), "lat": ("station", sites[:, 1])}
    time = pd.date_range("1981", periods=steps)
    return xr.DataArray(values, coords | {"time": time}, ("time", "station"), "pr")


def cpu_seconds(call):
    """Return the better of two calls, of which the first also loads the kernels."""
    return min(timeit.repeat(call, timer=time.process_time, repeat=2, number=1))


def rows(steps, counts):
    for d in counts:
        data = network(steps, d)
        fits = [cpu_seconds(partial(data.extremes.skmeans, K, **more)) for more in ({}, ADVISED)]
        cases = {"complete": cpu_seconds(data.extremes.fill_gaps)}
        data.values[closures(data, np.random.default_rng(0))] = np.nan
        cases["closures"] = cpu_seconds(data.extremes.fill_gaps)
        cases["no positions"] = cpu_seconds(data.drop_vars(["lat", "lon"]).extremes.fill_gaps)
        for case, seconds in cases.items():
            yield f"{d:,}", case, f"{seconds:.2f} s", *(f"{seconds / fit:.1f}" for fit in fits)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, nargs="+", default=[300, 3000])
    parser.add_argument("--tiny", action="store_true", help="Use small data.")
    args = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=xextremes.ExtremesWarning):
        found = rows(*((1000, [30]) if args.tiny else (14_610, args.stations)))
        table("Filling", ["stations", "data", "CPU time", "default fits", "advised fits"], found)


if __name__ == "__main__":
    main()
