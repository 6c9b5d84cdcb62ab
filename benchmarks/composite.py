"""Measure the memory that composite(anomaly=...) needs beyond its input.

python -m benchmarks.composite [--tiny]
"""

import argparse
import tracemalloc

import numpy as np
import xarray as xr

import xextremes  # noqa: F401
from benchmarks.measure import table


def rows(tiny):
    time = xr.date_range("1981", periods=800 if tiny else 14_610)
    values = np.random.default_rng(0).random((len(time), 10 if tiny else 8_000), "f4")
    data = xr.DataArray(values, {"time": time}, ("time", "cell"), "x")
    fit = data[:, :10].extremes.skmeans(4).extremes
    for title, given in [("in memory", data), ("lazy", data.chunk(time=365))]:
        for anomaly in (False, True, "time.month"):
            tracemalloc.start()
            fit.composite(given, anomaly=anomaly).compute()
            extra = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield title, anomaly, f"{extra / 2**20:.0f}", f"{extra / values.nbytes:.2f}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    header = ("data", "anomaly", "extra MiB", "share of the input")
    table("14,610 days at 8,000 cells", header, rows(parser.parse_args(argv).tiny))


if __name__ == "__main__":
    main()
