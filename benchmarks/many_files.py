"""Measure the memory of methods on xr.open_mfdataset, and the writes to the scratch copy.

python -m benchmarks.many_files [--only memory|writes]
"""

import argparse
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import dask.array as da
import numpy as np

from benchmarks.archive import write_archive
from benchmarks.measure import fresh, table
from xextremes._blocks import scratch, staging
from xextremes._blocks.engine import Engine

CALLS = {
    "`skmeans(4)`": "data.extremes.skmeans(4)",
    "`gev()`": "data.extremes.gev()",
    "`detrend()`, then its mean": "data.extremes.detrend().pr.mean().compute()",
}
ON_WORKERS = """
from distributed import Client
from benchmarks.measure import peak_gib
if __name__ == "__main__":
    with Client(n_workers=2, threads_per_worker={threads}, memory_limit="2GiB",
                host="127.0.0.1", dashboard_address=None) as client:
        data.extremes.skmeans(4)
        open({report!r}, "w").write(f"{{max(client.run(peak_gib).values()):.2f}}")
"""


def memory(folder, shape):
    """Each file holds more than the 64 MiB that the NetCDF library caches of it."""
    paths = sorted(map(str, Path(write_archive(folder, *shape)).parent.glob("*.nc")))
    quiet = {"PYTHONWARNINGS": "ignore"}

    def opened(count):
        return f"import xarray as xr, xextremes; data = xr.open_mfdataset({paths[:count]})"

    fresh(opened(len(paths) // 4), CALLS["`skmeans(4)`"], **quiet)  # Compiles.
    for name, call in CALLS.items():
        for count in (len(paths) // 4, len(paths)) if "skmeans" in call else (len(paths),):
            seconds, peak = fresh(opened(count), call, **quiet)
            yield name, count, f"{peak:.2f}", f"{seconds:.0f}"
    code = ON_WORKERS.format(threads=2, report=str(report := folder / "peak"))
    seconds, _ = fresh(opened(len(paths)), code, **quiet)
    yield "`skmeans(4)`, on each of two workers", len(paths), report.read_text(), f"{seconds:.0f}"


def written():
    """Return the bytes and the number of this process's writes so far, on Linux."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return np.array([int(counts["wchar"]), int(counts["syscw"])])


def writes(steps, ny, nx, most_steps=None):
    """Copy a grid with one chunk for each step. Stop at ``most_steps``, in a sparse file."""
    done, before, start = [], written(), time.process_time()

    def slab(block_info=None):
        done.append(1)
        if most_steps and len(done) > most_steps:
            raise InterruptedError
        return np.ones((1, ny, nx), "f4")

    array = da.map_blocks(slab, chunks=((1,) * steps, ny, nx), meta=np.empty((0, 0, 0), "f4"))
    with ExitStack() as stack, suppress(InterruptedError):
        if most_steps:
            stack.callback(setattr, scratch, "check_space", scratch.check_space)
            scratch.check_space = lambda needed: None
        staging.by_cells(array, 1, Engine(lazy=True, progress=False), stack)
    size, count = written() - before
    seconds = "a sample" if most_steps else f"{time.process_time() - start:.1f}"
    return f"{array.nbytes / 1e9:.1f}", f"{size / count / 1e3:,.0f}", seconds


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["memory", "writes"])
    only = parser.parse_args(argv).only
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):
        if only != "writes":
            rows = memory(Path(folder), (64, 365, 200, 240))
            table("xr.open_mfdataset", ["call", "files", "peak GiB", "seconds"], rows)
        if only != "memory":
            grids = [(14_610, 160, 200), (14_610, 320, 400), (30_000, 721, 1440, 200)]
            header = ["GB", "mean KB of a write", "CPU seconds"]
            table("The scratch copy", header, (writes(*grid) for grid in grids))


if __name__ == "__main__":
    main()
