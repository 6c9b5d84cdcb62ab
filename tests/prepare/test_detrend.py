"""Detrending recovers a steady climate, and its output is ordinary data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xextremes
from validation.preparing import shared_events, weather


def simulated(kind, warming, years=30):
    return weather(np.random.default_rng(3), years, kind, warming, cells=8)


@pytest.fixture(scope="module")
def heat():
    return simulated("heat", 4)[1].assign_attrs(units="K")


@pytest.mark.parametrize("groupby", [None, "time.month"])
@pytest.mark.parametrize("warming", [0, 5])
@pytest.mark.parametrize(("kind", "model"), [("heat", "shift"), ("rain", "scale")])
def test_the_steady_events_are_found(kind, model, warming, groupby):
    steady, changed = simulated(kind, warming)
    found = changed.extremes.detrend(model=model, groupby=groupby)
    assert shared_events(found, steady, groupby=groupby) >= 0.9


@pytest.mark.parametrize(("tail", "part"), [("upper", slice(-73, None)), ("lower", slice(73))])
def test_the_slope_is_that_of_the_tail(tail, part):
    time = xr.date_range("2001", periods=3650, calendar="noleap")
    values = np.random.default_rng(0).normal(size=(10, 365)) * np.linspace(1, 2, 10)[:, None]
    data = xr.DataArray(values.ravel(), {"time": time}, name="t")
    slope = np.polyfit(np.arange(10), np.sort(values)[:, part].mean(axis=1), 1)[0]
    found = data.extremes.detrend(tail=tail, to="2001")
    assert float(found.t_slope) == pytest.approx(slope)
    np.testing.assert_allclose(found - data, slope * (0.5 - np.arange(3650) / 365), atol=0.005)


def test_a_covariate_is_matched_by_date_in_any_form(heat):
    years = np.arange(1960, 2025)
    series = pd.Series(np.sin(years) + years / 20 - 100, years)
    monthly = xr.date_range("1960", "2024-12-30", freq="ME", calendar="360_day")
    array = xr.DataArray(series.values.repeat(12), {"time": monthly}, name="globe")
    found = heat.extremes.detrend(series, to="2024")
    x = xr.DataArray(series.loc[heat.time.dt.year.values].values, dims="time")
    np.testing.assert_allclose(found, heat + found.heat_slope * (series[2024] - x), atol=1e-9)
    for covariate, to in [(array, series[2024]), (array[::-1].to_dataset(), "2024-03")]:
        xr.testing.assert_allclose(heat.extremes.detrend(covariate, to=to), found)
    xr.testing.assert_allclose(
        heat.extremes.detrend(series), heat.extremes.detrend(array, to="2000")
    )
    with pytest.raises(ValueError, match="lacks values in 1980, 1999 to 2000"):
        heat.extremes.detrend(series.loc[:1998].drop(1980))
    with pytest.raises(ValueError, match="2050, which are needed for to='2050'"):
        heat.extremes.detrend(series, to="2050")
    with pytest.warns(xextremes.UsageWarning, match='write to="2020"'):
        heat.extremes.detrend(series, to=2020)


@pytest.mark.parametrize("dry", [0, 1e-6, -1e-6, 0.05])
def test_scaling_keeps_dry_days_tied(dry):
    rain = simulated("rain", 5)[1]
    found = rain.where(rain > 0, dry).extremes.detrend(model="scale")
    assert set(found.values[rain.values == 0]) == {dry}


def test_incomplete_years_cause_no_slope():
    steady = simulated("heat", 0, 12)[0].sel(time=slice("1971-10", "1982-03"))
    steady = steady.where((steady.time < np.datetime64("1981-05")) | (steady.time.dt.month > 9))
    found = steady.extremes.detrend()
    assert abs(found.heat_slope.mean()) < 0.12
    np.testing.assert_array_equal(found.isnull(), steady.isnull())


def test_each_season_has_its_slope(tmp_path):
    steady = simulated("heat", 0)[0]
    summer = (steady.time.dt.season == "JJA") * (steady.time.dt.year - 1971)
    data = (steady + 0.3 * summer).rename("heat")
    found = data.to_dataset().extremes.detrend(groupby="time.season")
    np.testing.assert_allclose(found.heat_slope.mean("station"), [0, 0.3, 0, 0], atol=0.05)
    array = data.extremes.detrend(groupby="time.season")
    np.testing.assert_allclose(
        array.heat_slope, found.heat_slope.sel(season=data.time.dt.season), 1e-6
    )
    for result in (found, array):
        result.to_netcdf(tmp_path / "data.nc")
        fit = xr.load_dataset(tmp_path / "data.nc").extremes.skmeans(2, effort=0.1)
        assert not {"heat_slope", "season"} & set(fit.variables)


@pytest.mark.slow
@pytest.mark.parametrize("groupby", [None, "time.season"])
def test_members_variables_and_chunks(heat, groupby):
    rain = simulated("rain", 4)[1]
    data = xr.Dataset({"heat": heat.T.astype("f4"), "rain": rain, "one": rain[:, 0]})
    data = xr.concat([data, data], "member").assign_attrs(title="T")
    options = {"model": {"heat": "shift", "rain": "scale", "one": "scale"}, "groupby": groupby}
    found = data.extremes.detrend(dim=["member", "time"], **options)
    assert (found.attrs, found.heat.dims, found.heat.dtype) == (data.attrs, data.heat.dims, "f4")
    assert found.heat_slope.attrs["units"] == "K year-1"
    lazy = data.chunk(time=3000, station=3, member=1)
    lazy = lazy.extremes.detrend(dim=["member", "time"], **options)
    assert lazy.rain.chunks
    xr.testing.assert_allclose(lazy, found)
    alone = data.isel(member=0).extremes.detrend(**options)
    xr.testing.assert_allclose(found.isel(member=1), alone, rtol=0.02, atol=0.02)


def test_packed_data_are_not_packed_again(heat, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.002, "_FillValue": -32768}
    heat.to_netcdf(tmp_path / "packed.nc", encoding={"heat": packing})
    with pytest.warns(xextremes.UsageWarning, match="far from the data"):
        found = xr.load_dataarray(tmp_path / "packed.nc").extremes.detrend(to=2500)
    found.to_netcdf(tmp_path / "found.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "found.nc"), found)


@pytest.mark.slow
def test_the_warnings_about_a_trend_stop(data_file):
    heat = xr.load_dataset(data_file("CanESM2_1950-2100.nc")).tasmax
    with pytest.warns(xextremes.AssumptionWarning, match="detrend"):
        heat.extremes.spectral()
    episodes = heat.extremes.detrend().extremes.episodes("5D")
    assert "tasmax_slope" in episodes.coords
    assert episodes.extremes.spectral().sizes["event"] > 100


@pytest.mark.slow
def test_a_cluster_gives_the_same_data(heat):
    distributed = pytest.importorskip("distributed")

    def prepared(data):
        return data.extremes.detrend(groupby="time.season").extremes.episodes("5D").compute()

    expected = prepared(heat)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, worker_dashboard_address="127.0.0.1:0", **local):
        xr.testing.assert_allclose(prepared(heat.chunk(time=4000)), expected)


def test_mistakes_are_named(heat):
    for data, arguments, problem in [
        (heat, {"model": "linear"}, "model must be one of"),
        (heat, {"covariate": "year"}, 'must be "time"'),
        (heat, {"covariate": heat}, "one series"),
        (heat, {"covariate": pd.Series(1.0, range(1900, 2020))}, "same mean"),
        (heat, {"to": "today"}, "to must be"),
        (heat, {"groupby": "time.year"}, "recur every year"),
        (heat - 40, {"model": "scale"}, "negative extremes"),
        (heat[:900], {}, "at least 5 years"),
        (heat.drop_vars("time"), {}, "needs dates"),
    ]:
        with pytest.raises(ValueError, match=problem):
            data.extremes.detrend(**arguments)
    with pytest.warns(xextremes.UsageWarning, match='often zero.*model="scale"'):
        simulated("rain", 0)[0].extremes.detrend()
    with pytest.warns(xextremes.UsageWarning, match="the year 1.5, far from the data"):
        heat.extremes.detrend(to=1.5)
    short = heat.where((heat.station > 0) | (heat.time.dt.year < 1974))
    with pytest.warns(xextremes.DataWarning, match="1 cell, .*not changed"):
        np.testing.assert_array_equal(short.extremes.detrend()[:, 0], short[:, 0])


@pytest.mark.parametrize(("bad", "tail"), [(9999, "upper"), (700, "upper"), (-999.9, "lower")])
def test_one_bad_value_is_named_and_sets_no_slope(heat, bad, tail):
    spoiled = heat.copy()
    spoiled[100, 0] = bad
    with pytest.warns(xextremes.DataWarning, match=str(bad)):
        found = spoiled.extremes.detrend(tail=tail)
    np.testing.assert_allclose(
        found.heat_slope, heat.extremes.detrend(tail=tail).heat_slope, atol=1e-3
    )
    assert found.heat_slope.attrs["units_metadata"] == "temperature: difference"


@pytest.mark.parametrize("first", [1, 850, 3200])
def test_years_count_from_any_origin(heat, first):
    maxima = heat.groupby("time.year").max()
    moved = maxima.assign_coords(year=first + np.arange(len(maxima)))
    np.testing.assert_allclose(moved.extremes.detrend(), maxima.extremes.detrend())
    np.testing.assert_allclose(
        moved.extremes.detrend(to=str(first)), maxima.extremes.detrend(to="1971")
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_filled_values_stay_marked_and_are_no_evidence(heat, lazy):
    filled = (heat.time.dt.year > 1995) & (heat.station == 0)
    data = (
        heat.where(~filled, heat + 9)
        .assign_coords(heat_filled=filled)
        .assign_attrs(cell_methods="time: mean")
    )
    data = data.chunk(time=4000) if lazy else data
    found = data.extremes.detrend()
    np.testing.assert_allclose(found.heat_slope, heat.where(~filled).extremes.detrend().heat_slope)
    episodes = found.extremes.episodes("5D").compute()
    assert episodes.attrs["cell_methods"] == "time: mean time: maximum"
    expected = (episodes.end.dt.year > 1995) & (episodes.station == 0)
    assert (episodes.heat_filled != expected).sum() <= 1  # One episode spans the new year.
    table = found.extremes.spectral(quantile=0.98).extremes.events(found)
    assert not table.heat_cell[table.start.dt.year > 1995].eq("station=0").any()
