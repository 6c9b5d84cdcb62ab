"""Arrays from `xr.open_mfdataset` are read in large pieces, without changing their files."""

import sys

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xextremes
from tests.samples import assert_same, grid
from xextremes._blocks import sources

DATA = grid(120, ny=6)
STEP = DATA.pr[0].nbytes


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("years")
    for start in range(0, 120, 20):
        DATA.isel(time=slice(start, start + 20)).to_netcdf(
            folder / f"{start:03}.nc", encoding={"pr": {"zlib": True, "chunksizes": (1, 3, 4)}}
        )
    with xr.open_mfdataset(f"{folder}/*.nc") as data:
        yield data


def test_small_reads_are_joined_within_each_file(files):
    assert files.pr.data.numblocks == (120, 2, 1)
    joined = sources.in_larger_reads(files.pr.data[5:50, 1:], 8 * STEP // 2)
    assert joined.chunks == ((8, 7, 8, 8, 4, 8, 2), (2, 3), (4,))


@settings(max_examples=25)
@given(st.tuples(*map(st.slices, DATA.pr.shape)), st.integers(2, 30))
def test_any_selection_keeps_its_values(files, key, steps):
    if (expected := DATA.pr.values[key]).size:
        joined = sources.in_larger_reads(files.pr.data[key], steps * STEP)
        np.testing.assert_array_equal(joined, expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda pr: pr * 2,
        lambda pr: pr.isel(time=[7, 3, 4, 50]),
        lambda pr: pr.isel(lon=1),
        lambda pr: pr.roll(time=7),
        lambda pr: pr.shift(time=1),
        lambda pr: pr.transpose("time", "lon", "lat"),
        lambda pr: xr.concat([pr[:9], pr[:9], pr[12:]], "time"),
    ],
)
def test_any_other_graph_keeps_its_values(files, change):
    merged = sources.in_larger_reads(change(files.pr).data, 9 * STEP)
    np.testing.assert_array_equal(merged, change(DATA.pr))


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.delattr("dask.task_spec.DataNode"),
        lambda patch: patch.delattr("xarray.backends.NetCDF4DataStore"),
        lambda patch: patch.setitem(sys.modules, "dask.task_spec", None),
        lambda patch: patch.setattr("dask.task_spec.Alias", "not a class"),
    ],
    ids=["dask name removed", "xarray name removed", "module removed", "name changed"],
)
def test_changed_internals_fall_back_to_plain_reading(files, monkeypatch, change):
    array = files.pr.data
    assert sources.in_larger_reads(array, 9 * STEP).numblocks < array.numblocks
    change(monkeypatch)
    assert sources.in_larger_reads(array, 9 * STEP) is array
    assert_same(files.extremes.skmeans(3), DATA.extremes.skmeans(3))


@pytest.mark.parametrize("opener", [xextremes.open_files, xr.open_mfdataset])
def test_a_variable_named_like_a_dimension_stays_readable(tmp_path, monkeypatch, opener):
    monkeypatch.setattr("xextremes._files.compressed._MAX_CACHED", 0)
    values = np.random.default_rng(0).random((120, 5))
    for start in range(0, 120, 20):
        with netCDF4.Dataset(tmp_path / f"{start:03}.nc", "w") as file:
            for dim, size in {"time": None, "x": 5, "v": 2}.items():
                file.createDimension(dim, size)
            file.createVariable("time", "i4", "time")[:] = np.arange(start, start + 20)
            file.createVariable("v", "f8", ("time", "x"))[:] = values[start : start + 20]
    with opener(f"{tmp_path}/*.nc") as data:
        data.extremes.skmeans(2)
        np.testing.assert_array_equal(data.v, values)


def test_the_files_of_the_user_stay_open(files, tmp_path):
    DATA.to_netcdf(tmp_path / "other.nc")
    with xr.open_dataset(tmp_path / "other.nc") as other:
        (tmp_path / "other.nc").rename(tmp_path / "moved.nc")  # It could not be opened again.
        with dask.config.set({"xextremes.load-limit": "1kB"}):
            assert_same(files.extremes.spectral(), DATA.extremes.spectral())
        xr.testing.assert_equal(other, DATA)


def test_caches_are_emptied_after_each_read_and_keep_their_size(files, monkeypatch):
    emptied, read = [], sources._Uncached.__getitem__

    def watched(source, region):
        emptied.append(source.stored.get_array())
        return read(source, region)

    monkeypatch.setattr(sources._Uncached, "__getitem__", watched)
    np.testing.assert_array_equal(sources.without_caches((files.pr * 2).data), DATA.pr * 2)
    assert len(set(map(id, emptied))) == 6
    assert {v.get_var_chunk_cache()[0] for v in emptied} == {netCDF4.get_chunk_cache()[0]}
