"""Measure the time and memory of geography(fit), against those of the default fit."""

import argparse
import tempfile
import time
import tracemalloc
import warnings

import pandas as pd
from distributed import Client

import xextremes
from benchmarks.measure import best_time, table
from benchmarks.workload import K, rain


def row(name, data, clock):
    fit = data.extremes.skmeans(K)
    seconds = []
    for call in (lambda: data.extremes.skmeans(K), lambda: data.extremes.geography(fit)):
        start = clock()
        best_time(call, 2)
        seconds.append((clock() - start) / 2)
    tracemalloc.start()
    data.extremes.geography(fit)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    cells = f"{data.sizes['lat'] * data.sizes['lon']:,}"
    return name, cells, f"{seconds[1]:.1f}", f"{seconds[1] / seconds[0]:.1f}", f"{peak:.0f}"


def rows(steps, grids):
    for grid in grids:
        data = rain(steps, *grid).assign_coords(time=pd.date_range("1980", periods=steps))
        yield row("in memory (CPU time)", data, time.process_time)
    with tempfile.TemporaryDirectory() as folder:
        for year, days in data.groupby("time.year"):
            days.to_netcdf(f"{folder}/{year}.nc")
        with xextremes.open_files(f"{folder}/*.nc") as files:
            yield row("yearly files (CPU time)", files, time.process_time)
            with Client(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ):
                yield row("two workers", files, time.perf_counter)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    tiny = parser.parse_args(argv).tiny
    sizes = (2600, [(4, 5)]) if tiny else (14_610, [(40, 50), (80, 100)])
    with warnings.catch_warnings(action="ignore", category=xextremes.ExtremesWarning):
        table("geography", ["input", "cells", "seconds", "fits", "extra MiB"], rows(*sizes))


if __name__ == "__main__":
    main()
