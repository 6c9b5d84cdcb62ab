"""The block maxima of gev: calendars, gaps, members and chunks."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cli_support import Command
from xextremes import AssumptionWarning, DataWarning


def days(start="1981", end="2000-12-30", calendar="standard", cells=3):
    time = xr.date_range(start, end, calendar=calendar)
    values = np.random.default_rng(0).exponential(5, (len(time), cells))
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "x", {"units": "mm"})


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_partial_years_are_left_out_and_gaps_are_measured(calendar):
    data = days("1980-09-01", "2001-03-01", calendar)
    data[1000:1100, 0] = data[2000:2005, 1] = np.nan
    data[999, 0] = 60
    fit = data.extremes.gev("time")
    expected = data.resample(time="YS").max()[1:-1]
    xr.testing.assert_equal(fit.x, expected)
    assert fit.x_n_left_out.values.tolist() == [2, 2, 2]
    assert np.argwhere(fit.x_coverage.values < 1).tolist() == [[2, 0]]
    fit = data[:, 1:].extremes.gev("time")
    expected = expected[:, 1:]
    np.testing.assert_allclose(fit.covariate, 1981.5 + np.arange(20))
    np.testing.assert_allclose(expected.extremes.gev("time").x_slope, fit.x_slope)
    by_year = expected.groupby("time.year").max().extremes.gev("time")
    np.testing.assert_allclose(by_year.x_location, fit.x_location)


def test_a_season_is_complete_whether_selected_or_masked():
    data = days()
    for drop in (True, False):
        winters = data.where(data.time.dt.season == "DJF", drop=drop)
        fit = winters.extremes.gev(block="YS-JUL")
        xr.testing.assert_equal(fit.x, winters.resample(time="YS-JUL").max()[1:-1])


def test_a_list_of_events_keeps_all_its_years():
    data = days()
    events = data.isel(time=data[:, 0] > 20)
    assert (events.extremes.gev().x_n_blocks == len(set(events.time.dt.year.values))).all()


@pytest.mark.slow
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(200, 9000), st.integers(1, 3), st.integers(1, 2), st.booleans())
def test_chunks_and_members(steps, cells, members, transposed):
    one = days().where(lambda x: x < 40)
    data = xr.concat([one, one.copy(data=one.values[::-1])], "member").assign_coords(member=[4, 7])
    lazy = data.chunk(time=steps, cell=cells, member=members)
    fit = (lazy.T if transposed else lazy).extremes.gev(dim=["member", "time"], tail="upper")
    expected = data.groupby("time.year").max().transpose("year", "member", "cell")
    np.testing.assert_array_equal(fit.x, expected.values.reshape(40, 3))
    assert fit.member.values.tolist() == [4, 7] * 20
    assert fit.sel(time=slice("1990", "1991")).sizes["time"] == 4
    xr.testing.assert_identical(fit, data.extremes.gev(dim=["member", "time"]))


def test_large_data_are_read_once_without_a_scratch_file(tmp_path):
    data, reads = days(), []
    lazy = data.chunk(time=500)
    lazy.data = lazy.data.map_blocks(lambda x: reads.append(1) or x, meta=np.empty((0, 0)))
    settings = {"xextremes.load-limit": "1 kB", "temporary-directory": tmp_path / "absent"}
    with dask.config.set(settings):
        xr.testing.assert_identical(lazy.extremes.gev(), data.extremes.gev())
    assert len(reads) == lazy.data.npartitions
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("window", ["3D", "25D"])
def test_episodes_and_detrended_data(window):
    data = days("1980-04-01", "2001-09-01")
    episodes = data.extremes.episodes(window)
    fit = episodes.extremes.gev("time")
    xr.testing.assert_equal(fit.x, episodes.resample(time="YS").max()[1:-1])
    np.testing.assert_allclose(fit.covariate, 1981.5 + np.arange(20))
    steady = (data + data.time.dt.year).rename("x").extremes.detrend()
    assert (abs(steady.extremes.gev("time").x_slope) < 0.5).all()


@pytest.mark.slow
def test_periods_are_in_years_for_any_block():
    data = days("1901", cells=20)
    true = -5 * np.log(-np.expm1(np.log(0.9) / 365.25))
    for block in ("YS", "MS", "2YS", 100, "73D"):
        fit = data.extremes.gev(block=block).extremes
        level = fit.return_levels("10Y").x
        assert float(level.mean()) == pytest.approx(true, rel=0.025)
        np.testing.assert_allclose(fit.return_periods(level).x, 10)


def test_seasons_in_short_blocks_and_fill_codes_are_reported():
    data = days()
    with pytest.warns(AssumptionWarning, match="seasons"):
        (data + 9 * np.cos(data.time.dt.dayofyear / 58)).extremes.gev(block="MS")
    data[::500] = -9999
    with pytest.warns(DataWarning, match="9999"):
        data.extremes.gev()


def test_the_command(capsys, monkeypatch, tmp_path):
    command, data = Command(capsys, monkeypatch, tmp_path), days()
    warming = xr.DataArray(np.linspace(0, 1, 30), {"year": 1975 + np.arange(30)}, name="gmst")
    data.to_netcdf("rain.nc")
    warming.to_netcdf("gmst.nc")
    out = command("gev rain.nc --covariate gmst.nc --model scale --no-pool -o fit.nc --plot a.png")
    assert "x_100Y" in out
    expected = data.extremes.gev(warming, model="scale", pool=False)
    xr.testing.assert_allclose(xr.load_dataset("fit.nc"), expected)
    assert command.run("gev rain.nc --covariate gmst.nc -o gmst.nc --overwrite")[0] == 1
