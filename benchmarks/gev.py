"""Measure gev against loops over other packages' fits, and its growth with the number of cells.

python -m benchmarks.gev [peers | scale | memory] [--tiny]

xclim is measured too if it is installed.
"""

import argparse
import importlib.util
import time
import warnings

import numpy as np
import xarray as xr
from scipy.stats import genextreme

import xextremes  # noqa: F401
from benchmarks.measure import fresh, table

YEARS = 50


def maxima(cells, seed=0):
    values = 50 + 150 * np.expm1(0.1 * np.random.default_rng(seed).gumbel(size=(YEARS, cells)))
    time = xr.date_range("1971", periods=YEARS, freq="YS")
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "pr", {"units": "mm"})


def levels(data, **keywords):
    return data.extremes.gev(**keywords).extremes.return_levels(["10Y", "100Y"])


def study(data):
    fit = data.extremes.gev("time", model="scale").extremes
    return fit.return_levels("100Y"), fit.return_periods(120), fit.attribute(120, against="1971")


def peer_rows(tiny):
    few, many = (maxima(cells) for cells in ((2, 20) if tiny else (200, 10_000)))
    calls = {
        "SciPy's genextreme.fit, no intervals": (few, lambda x: [*map(genextreme.fit, x.values.T)]),
        "gev and two return levels with intervals": (many, levels),
        "the same, plain maximum likelihood": (many, lambda x: levels(x, pool=False, penalty=0)),
        "gev with a trend; level, period, ratio and change with intervals": (many, study),
    }
    if importlib.util.find_spec("xclim"):
        from xclim.indices.stats import fit

        calls["xclim's fit, no intervals"] = few, lambda x: fit(x, "genextreme").compute()
    first = None
    for title, (data, call) in calls.items():
        call(data[:, :2])
        start = time.perf_counter(), time.process_time()
        call(data)
        taken = np.subtract((time.perf_counter(), time.process_time()), start) / data.sizes["cell"]
        first = taken if first is None else first
        yield title, *(f"{1e3 * t:.3f}" for t in taken), *(f"{r:.1f}" for r in first / taken)


def scale_rows(tiny):
    for cells in [100] if tiny else [10**3, 10**4, 5 * 10**4, 10**5]:
        code = f"from benchmarks.gev import *\nstudy(maxima(9))\ndata = maxima({cells})"
        seconds, gib = fresh(code, "study(data)")
        yield f"{cells:,}", f"{seconds:.2f}", f"{gib:.2f}"


def memory_rows(tiny):
    cells, members = (100, 2) if tiny else (160_000, 500)
    cases = {
        f"{YEARS * members:,} maxima in 4 cells": (
            f"xr.concat([maxima(4, seed) for seed in range({members})], 'member')",
            "dim=['member', 'time']",
        ),
        f"{cells:,} cells": (f"maxima({cells})", ""),
        f"{cells:,} cells, with a trend": (f"maxima({cells})", "'time'"),
    }
    for title, (data, arguments) in cases.items():
        code = f"from benchmarks.gev import *\ndata = {data}"
        seconds, gib = fresh(code, f"data.extremes.gev({arguments})")
        yield title, f"{seconds:.1f}", f"{gib:.2f}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["peers", "scale", "memory"])
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if args.part in (None, "peers"):
            header = ("call", "ms a cell", "CPU ms a cell", "speed-up", "CPU speed-up")
            table(f"Maxima of {YEARS} years", header, peer_rows(args.tiny))
    if args.part in (None, "scale"):
        header = ("cells", "seconds", "peak GiB")
        table("A fit with a trend, and all intervals", header, scale_rows(args.tiny))
    if args.part in (None, "memory"):
        table("A pooled fit", ("data", "seconds", "peak GiB"), memory_rows(args.tiny))


if __name__ == "__main__":
    main()
