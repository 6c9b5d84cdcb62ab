"""Any chunking, scheduler and size of input gives the answer of data in memory."""

import collections
import gc
import io
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xextremes
from tests.samples import assert_same, grid
from xextremes._blocks import chunks, staging
from xextremes._blocks.engine import Engine
from xextremes._common.arguments import is_offline

TINY = {"xextremes.load-limit": "1kB", "xextremes.block-size": "16kB"}


@pytest.fixture(scope="module")
def expected():
    return grid(ny=6).extremes.skmeans(3)


@pytest.fixture
def scratch(tmp_path):
    """Limits so small that the test data count as larger than memory."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    with dask.config.set({**TINY, "temporary-directory": str(folder)}):
        yield folder


def watched(data, sizes, on_read):
    """The data on dask, with a call for each chunk that is read."""

    def read(block, block_id=None):
        on_read(block_id)
        return block

    array = data.pr.chunk(sizes).data
    return data.copy(data={"pr": da.map_blocks(read, array, meta=array._meta)})


@pytest.mark.slow
@settings(max_examples=25)
@given(st.sampled_from([1, 7, 150, 400]), st.integers(1, 6), st.integers(1, 4), st.booleans())
def test_any_chunking(expected, time, lat, lon, large):
    sizes = {"time": time} if time == 1 else {"time": time, "lat": lat, "lon": lon}
    with dask.config.set(TINY if large else {}):
        assert_same(grid(ny=6).chunk(sizes).extremes.skmeans(3), expected)


def test_empty_chunks(expected):
    data = grid(ny=6).chunk(time=(0, 100, 0, 300), lat=(6, 0))
    assert_same(data.extremes.skmeans(3), expected)


@pytest.mark.slow
@given(
    st.lists(st.lists(st.integers(1, 9), min_size=1, max_size=5), min_size=1, max_size=3),
    st.integers(1, 300),
)
def test_blocks_respect_their_size_and_the_old_borders(sizes, most):
    old = tuple(map(tuple, sizes))
    cut, joined = chunks.split(old, most), chunks.merge(old, most)
    assert chunks.volume(cut) <= most
    assert chunks.volume(joined) <= max(most, chunks.volume(old))
    for fine, given_sizes, coarse in zip(cut, old, joined, strict=True):
        assert set(np.cumsum(coarse)) <= set(np.cumsum(given_sizes)) <= set(np.cumsum(fine))
        assert sum(fine) == sum(coarse)


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "processes"])
def test_any_scheduler(scheduler, expected, scratch):
    # Reusing one pool avoids starting a process for each pass.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        extra = {"pool": pool} if scheduler == "processes" else {}
        with dask.config.set(scheduler=scheduler, **extra):
            assert_same(grid(ny=6).chunk(time=150).extremes.skmeans(3), expected)


@pytest.mark.parametrize(
    ("sizes", "reads"), [({"time": 50}, 1), ({"time": 90, "lon": 3}, 1), ({"lat": 2}, 2)]
)
@pytest.mark.parametrize("limits", [{}, TINY], ids=["small", "large"])
def test_chunks_are_read_a_fixed_number_of_times_however_many_fits(sizes, reads, limits):
    seen = []
    with dask.config.set(limits):
        spec = watched(grid(ny=6), sizes, seen.append).extremes.spectral()
        assert spec.pr.chunks is not None
        for k in (2, 3):
            spec.extremes.skmeans(k)
        spec.compute()
    assert set(collections.Counter(seen).values()) == {reads}


@pytest.mark.parametrize("limits", [{}, TINY], ids=["small", "large"])
def test_standardize_computes_nothing_until_asked(limits):
    seen = []
    with dask.config.set(limits):
        y = watched(grid(), {"time": 50}, seen.append).extremes.standardize()
        assert not seen
        assert_same(y, grid().extremes.standardize())
    assert len(seen) == 8


@pytest.mark.parametrize("stored", [None, (1, 6, 4), (400, 1, 2), (64, 4, 3)])
def test_a_large_file_opened_without_chunks_is_streamed(stored, expected, scratch, tmp_path):
    encoding = {"pr": {"zlib": True, "chunksizes": stored}} if stored else None
    grid(ny=6).to_netcdf(tmp_path / "in.nc", encoding=encoding)
    with xr.open_dataset(tmp_path / "in.nc") as data:
        spec = data.extremes.spectral()
        assert spec.pr.chunks is not None
        assert_same(spec.extremes.skmeans(3), expected)
    assert grid(ny=6).extremes.spectral().pr.chunks is None


@pytest.mark.slow
def test_many_files_and_zarr_in_and_lazy_angles_out(expected, scratch, tmp_path):
    data = grid(ny=6)
    for start in range(0, 400, 50):
        part = data.isel(time=slice(start, start + 50))
        part.to_netcdf(
            tmp_path / f"{start:03}.nc", encoding={"pr": {"zlib": True, "chunksizes": (1, 6, 4)}}
        )
    data.chunk(time=30).to_zarr(tmp_path / "in.zarr", consolidated=False)
    with xr.open_mfdataset(sorted(tmp_path.glob("*.nc"))) as files:
        files.extremes.spectral().to_zarr(tmp_path / "spec.zarr", consolidated=False)
    assert xr.get_options()["file_cache_maxsize"] == 128
    xr.open_zarr(tmp_path / "in.zarr", consolidated=False).extremes.spectral().to_netcdf(
        tmp_path / "spec"
    )
    assert_same(
        xr.open_zarr(tmp_path / "spec.zarr", consolidated=False).extremes.skmeans(3), expected
    )
    with xr.open_dataset(tmp_path / "spec", chunks={"event": 3}) as spec:
        assert_same(spec.extremes.skmeans(3), expected)


def test_uneven_input_chunks_give_angles_that_zarr_accepts(tmp_path, scratch):
    spec = grid(ny=6).chunk(lat=(1, 3, 2), lon=(1, 3)).extremes.spectral()
    spec.to_zarr(tmp_path / "spec.zarr", consolidated=False)
    assert_same(xr.open_zarr(tmp_path / "spec.zarr", consolidated=False), spec)


@pytest.mark.slow
def test_scratch_files_last_only_as_long_as_the_angles(scratch):
    data = grid(ny=6).chunk(time=50)
    spec = data.extremes.spectral()
    assert [file.stat().st_size < data.nbytes / 10 for file in scratch.iterdir()] == [True]
    del spec
    gc.collect()
    assert not list(scratch.iterdir())
    gc.disable()
    try:
        data.extremes.skmeans(3)
        assert not list(scratch.iterdir())
    finally:
        gc.enable()


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize(("sizes", "after"), [({"time": 20}, 10), ({"lat": 1}, 9)])
def test_scratch_files_are_removed_after_an_error(error, sizes, after, scratch):
    seen = []

    def fail(block_id):
        seen.append(list(scratch.iterdir()))
        if len(seen) > after:
            raise error

    with pytest.raises(error):
        watched(grid(ny=6), sizes, fail).extremes.spectral()
    assert seen[after]
    assert not list(scratch.iterdir())


def test_scratch_space_is_checked_before_any_reading(scratch, monkeypatch):
    seen = []
    data = watched(grid(), {"time": 50}, seen.append)
    nowhere = {"temporary-directory": str(Path(__file__) / "below-a-file")}
    with dask.config.set(nowhere), pytest.raises(OSError, match="cannot write to the scratch"):
        data.extremes.spectral()
    usage = shutil.disk_usage(scratch)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match=r"needs 39.38 kiB of scratch space.*temporary-directory"):
        data.extremes.spectral()
    assert not seen


def test_events_that_no_disk_can_hold_are_refused_before_any_reading():
    huge = xr.DataArray(da.zeros((10**7, 10**8), chunks=(-1, 10**6)), dims=("time", "cell"))
    with pytest.raises(OSError, match="TiB of scratch space"):
        huge.extremes.skmeans(3)


def test_inner_products_in_several_panels(expected, monkeypatch):
    monkeypatch.setattr("xextremes._events.angles._PANEL", 150)
    assert_same(grid(ny=6).extremes.skmeans(3), expected)


@pytest.mark.slow
def test_calls_from_several_threads(expected, scratch):
    inputs = [grid(ny=6), grid(ny=6).chunk(time=50)] * 3
    with ThreadPoolExecutor(6) as pool:
        for fit in pool.map(lambda data: data.extremes.skmeans(3), inputs):
            assert_same(fit, expected)


def run(code, **env):
    root = Path(__file__).parents[2]
    env = {**os.environ, "PYTHONPATH": str(root), **env}
    done = subprocess.run(
        [sys.executable, "-P", "-c", code],
        env=env,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
def test_a_fork_after_a_first_call():
    code = """
import multiprocessing, xextremes
from tests.samples import grid
def objective(_):
    return float(grid().chunk(time=99).extremes.skmeans(3).objective)
first = objective(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(objective, range(2)).get(120) == [first] * 2
print("same")
"""
    assert run(code).stdout == "same\n"


@pytest.mark.slow
def test_an_install_that_can_cache_nothing(tmp_path):
    # Block the folders with files, because permissions do not stop the root user.
    package = tmp_path / "xextremes"
    shutil.copytree(Path(xextremes.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    blocked = package / "_ranks" / "__pycache__"
    blocked.touch()
    code = """
import xarray as xr, xextremes
y = xr.DataArray([[1, 2], [2, 1]], dims=("time", "x")).extremes.standardize()
print(xextremes.__file__, y.max().item())
"""
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert run(code, PYTHONPATH=str(tmp_path), **homes).stdout == f"{package / '__init__.py'} 2.0\n"


@pytest.mark.slow
def test_the_import_loads_nothing_heavy():
    code = """
import sys, xarray
before = set(sys.modules)
import xextremes
print({"numba", "scipy", "matplotlib", "cartopy", "dask.array"} & (set(sys.modules) - before))
"""
    assert run(code).stdout == "set()\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "progress", "shown"),
    [
        (Terminal, 0, True, True),
        (Terminal, 600, True, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, True, False),
    ],
    ids=["long", "short", "turned off", "redirected"],
)
def test_progress(stream, delay, progress, shown, monkeypatch):
    monkeypatch.setattr("xextremes._common.report.DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    grid().chunk(time=50).extremes.skmeans(3, progress=progress)
    text = sys.stderr.getvalue()
    assert all(word in text for word in ("Reading", "Ranking", "Searching")) if shown else not text


@pytest.mark.slow
def test_query_planning_is_named():
    code = """
import xarray as xr, xextremes
try:
    print(xr.DataArray([[1, 2], [2, 1]], dims=("time", "x")).extremes.standardize().max().item())
except RuntimeError as error:
    print(error)
"""
    said = run(code, DASK_ARRAY__QUERY_PLANNING="True").stdout
    assert said == "2.0\n" or "query-planning" in said


@pytest.mark.parametrize("value", ["1", "true", "YES", "", "0", "False", "off"])
def test_the_offline_setting(value, monkeypatch):
    monkeypatch.setenv("XEXTREMES_OFFLINE", value)
    assert is_offline() == (value in ("1", "true", "YES"))


@settings(max_examples=15)
@given(st.integers(1, 9), st.integers(1, 7), st.integers(100, 3000), st.integers(1, 600))
def test_blocks_that_are_written_in_bands_come_back_whole(time, lat, block_size, piece):
    values = np.arange(30 * 7 * 5, dtype="f4").reshape(30, 7, 5)
    limits = {"xextremes.load-limit": "1", "xextremes.block-size": str(block_size)}
    with dask.config.set(limits), mock.patch.object(staging, "_PIECE", piece), ExitStack() as stack:
        blocks = staging.by_cells(
            da.from_array(values, (time, lat, 5)), 1, Engine(True, False), stack
        )
        np.testing.assert_array_equal(blocks, values)
