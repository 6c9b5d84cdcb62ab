"""A real cluster of worker processes, on loopback."""

import os
import signal
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xextremes
from tests.blocks.test_running import Terminal
from tests.samples import assert_same, grid
from xextremes._blocks import engine, staging
from xextremes._events.spectral import bounding_tasks
from xextremes._read import read_input

distributed = pytest.importorskip("distributed")

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    # Killed workers leave sockets for the garbage collector.
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]

LIMIT = 700 * 2**20


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=tmp_path_factory.mktemp("workers"),
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    # The client has no scratch folder, so nothing can depend on one that is shared.
    with (
        distributed.Client(cluster) as connected,
        dask.config.set({"temporary-directory": f"{__file__}/none"}),
    ):
        connected.wait_for_workers(2)
        yield connected


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{"lat": 2}, {"time": 60}, {"time": 130, "lon": 3}])
def test_the_same_fit_on_the_workers(client, sizes):
    data, past = grid(ny=6), grid(700, ny=6, seed=1)
    options = {"weights": "area", "groupby": "time.season", "decluster": 1}
    with dask.config.set({"xextremes.load-limit": "1kB", "xextremes.block-size": "16kB"}):
        spec = data.chunk(sizes).extremes.spectral(reference=past.chunk(sizes), **options)
        assert distributed.futures_of(spec.pr.data)
        fit = spec.extremes.skmeans(3)
        found = data.chunk(sizes).extremes.classify(fit, reference=past)
    assert_same(fit, data.extremes.skmeans(3, reference=past, **options))
    assert_same(found.label, fit.label)
    assert set(client.run(lambda: xr.get_options()["file_cache_maxsize"]).values()) == {128}


@pytest.mark.slow
def test_fits_inside_tasks_that_take_every_thread(client):
    def fit_one(seed):
        import xextremes  # noqa: F401 (a new worker has no accessor yet)

        return grid(seed=seed).chunk(time=150).extremes.skmeans(3)

    for seed, future in enumerate(client.map(fit_one, range(3))):
        assert_same(future.result(timeout=300), grid(seed=seed).extremes.skmeans(3))


@pytest.mark.slow
def test_compressed_files_on_the_workers(client, tmp_path):
    data = grid(ny=6)
    for start in range(0, 400, 80):
        data.isel(time=slice(start, start + 80)).to_netcdf(
            tmp_path / f"{start:03}.nc", encoding={"pr": {"zlib": True, "chunksizes": (40, 6, 4)}}
        )
    for opener in (xextremes.open_files, xr.open_mfdataset):
        with opener(f"{tmp_path}/*.nc") as files:
            assert_same(files.extremes.skmeans(3), data.extremes.skmeans(3))


@pytest.mark.slow
def test_progress_and_errors_come_back(client, monkeypatch):
    monkeypatch.setattr("xextremes._common.report.DELAY", 0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert_same(grid().chunk(time=60).extremes.skmeans(3), grid().extremes.skmeans(3))
    assert "Ranking" in sys.stderr.getvalue()
    with pytest.raises(ValueError, match="finite values >= 0"):
        (-grid()).chunk(lat=1).extremes.spectral(margins="none")


@pytest.mark.slow
def test_time_chunks_far_beyond_the_memory_of_a_worker(client):
    def days(block_id=None):
        rng = np.random.default_rng(block_id[0])
        storms = rng.pareto(1, (100, 3)) @ np.random.default_rng(0).random((3, 20_000)) ** 8
        return np.maximum(storms + rng.random((100, 20_000)) - 2, 0)

    array = da.map_blocks(days, chunks=((100,) * 100, (20_000,)), meta=np.empty((0, 0)))
    assert array.nbytes > 2 * LIMIT
    data = xr.DataArray(array, dims=("time", "cell"))
    values = np.empty(array.shape)
    da.store(array, values, scheduler="threads", lock=False)
    expected = data.copy(data=values).extremes.skmeans(3, quantile=0.99)
    client.restart()  # Workers that have compiled kernels keep too much memory, and pause for good.
    assert_same(data.extremes.skmeans(3, quantile=0.99), expected)


@pytest.mark.slow
def test_a_worker_is_killed_in_mid_run(client, tmp_path):
    def read(block, block_id=None):
        if block_id[0] == 5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    data = grid(ny=6)
    array = data.pr.chunk(time=40).data.map_blocks(read, meta=np.empty((0, 0, 0)))
    with dask.config.set({"xextremes.block-size": "16kB"}):
        spec = data.copy(data={"pr": array}).extremes.spectral()
    assert (tmp_path / "killed").exists()
    # The angles live on the workers, and must come back when those are lost too.
    client.wait_for_workers(2)
    holder = next(iter(client.who_has(distributed.futures_of(spec.pr.data)).values()))[0]
    os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
    assert_same(spec.extremes.skmeans(3), data.extremes.skmeans(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda data: data.extremes.elbow(range(1, 4)),
        lambda data: data.extremes.stability(3, n_resamples=4),
        lambda data: data.extremes.sensitivity(3, [0.9, 0.95]),
        lambda data: data.extremes.significance(3, n_resamples=3),
        lambda data: data.extremes.maxlinear(3, quantile=0.9),
        lambda data: data.extremes.kpc(3).extremes.composite(data, anomaly=True),
    ],
    ids=["elbow", "stability", "sensitivity", "significance", "maxlinear", "composite"],
)
def test_the_other_methods_on_the_workers(client, call):
    assert_same(call(grid().chunk(time=130)), call(grid()))


@pytest.mark.slow
def test_the_graph_is_linear_in_the_input_up_to_the_size_of_era5(client):
    def tasks_a_gib(rows):
        array = da.empty((16_000, rows, 1440), dtype="f4", chunks=(8 * 721 // rows, -1, -1))
        record = read_input(xr.DataArray(array, dims=("time", "lat", "lon")), None)
        with record.blocks() as blocks:
            parts = bounding_tasks(blocks, 2, 800)
        return len(dask.optimize(engine.total(parts))[0].dask) / (array.nbytes / 2**30)

    small, large = tasks_a_gib(72), tasks_a_gib(721)
    assert large < 1.1 * small
    # Each 32 MiB has one task to read it, two to shuffle it, one to set its dry days to 0 and one
    # to bound its radii, and a share of the tree of sums. Cleaning is a task of its own, because
    # the checks of the data use its result too.
    assert max(small, large) < 6 * 32


@pytest.mark.slow
def test_the_blocks_of_a_shuffle_grow_as_the_root_of_the_input_up_to_a_bound(client):
    def mib(gib, chunks=(64, -1)):
        array = da.empty((4096, gib * 2**16), dtype="f4", chunks=chunks)
        return staging.by_cells(array, 1, engine.Engine(True, False)).blocks[0, 0].nbytes / 2**20

    assert [mib(gib) for gib in (1, 4, 16, 64, 128)] == [32, 32, 64, 128, 128]
    assert mib(64, chunks=(-1, 2**14)) == 32  # There is nothing to shuffle.
