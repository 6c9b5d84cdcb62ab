"""Times with bounds, with rounding error or as decimal years give the clean times' answer."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xextremes
from xextremes._read import read_input


def series(time):
    values = np.random.default_rng(0).gamma(2, size=(len(time), 3))
    return xr.Dataset({"v": (("time", "cell"), values)}, {"time": time})


def stamped_at_end(edges):
    data = series(edges[1:]).assign(edges=(("time", "nb"), np.c_[edges[:-1], edges[1:]]))
    data.time.attrs["bounds"] = "edges"
    return data


def dates_of(values, **attrs):
    return read_input(series(values).assign_coords(time=("time", values, attrs)), None).clock.dates


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(("freq", "part"), [("MS", "month"), ("D", "day"), ("YS", "year")])
def test_the_bounds_say_which_period_a_step_is(calendar, freq, part):
    edges = xr.date_range("1801", periods=241, freq=freq, calendar=calendar)
    data, clean = stamped_at_end(edges), series(edges[:-1])
    fit = data.extremes.skmeans(2, effort=0)
    expected = clean.extremes.skmeans(2, effort=0)
    np.testing.assert_array_equal(fit[f"time.{part}"], expected[f"time.{part}"])
    means = expected.extremes.composite(clean).v
    # A DataArray has lost its bounds, but is still matched with the right steps.
    for other in (data, clean, data.v):
        np.testing.assert_allclose(fit.extremes.composite(other).v, means)


def test_a_fit_without_the_bounds_is_warned_of_and_still_finds_its_events():
    data = stamped_at_end(pd.date_range("1901", periods=241, freq="MS"))
    with pytest.warns(xextremes.DataWarning, match="time bounds"):
        fit = data.v.extremes.skmeans(2, effort=0)
    np.testing.assert_allclose(fit.extremes.composite(data).v, fit.extremes.composite(data.v).v)


def test_open_files_applies_the_bounds_of_each_file(tmp_path):
    data = stamped_at_end(pd.date_range("1901", periods=25, freq="MS"))
    data.time.encoding["units"] = "days since 1900-01-01"
    for i in (0, 1):
        data.isel(time=slice(12 * i, 12 * i + 12)).to_netcdf(tmp_path / f"{i}.nc")
    with xextremes.open_files(tmp_path / "*.nc") as opened:
        assert opened.time.dt.month.values.tolist() == [*range(1, 13)] * 2


@pytest.mark.parametrize("store", [lambda days: days.round(5), np.float32], ids=["digits", "f4"])
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_rounding_error_is_removed(store, calendar):
    days, attrs = 36_500 + np.arange(600) / 24, {"units": "days since 1900-01-01"}
    hours = dates_of(
        24 * 36_500 + np.arange(600), units="hours since 1900-01-01", calendar=calendar
    )
    np.testing.assert_array_equal(dates_of(store(days), **attrs, calendar=calendar), hours)
    rough = series(hours).assign_coords(time=("time", store(days), attrs | {"calendar": calendar}))
    fit, clean = (x.extremes.skmeans(2, effort=0) for x in (rough, series(hours)))
    means = clean.extremes.composite(series(hours), lag="2h").v
    for result, data in [(fit, rough), (fit, series(hours)), (clean, rough)]:
        np.testing.assert_allclose(result.extremes.composite(data, lag="2h").v, means)


@pytest.mark.parametrize("digits", [3, 12])
@pytest.mark.parametrize("leap", [0.25, None])
def test_daily_decimal_years(digits, leap):
    days = pd.date_range("2001", "2005-12-31")
    years = np.asarray(days.year + (days.day_of_year - 1) / (365 + (leap or days.is_leap_year)))
    np.testing.assert_array_equal(dates_of(years.round(digits), units="year AD"), days)


def test_months_in_other_forms():
    months = pd.date_range("1960-03", periods=50, freq="MS")
    np.testing.assert_array_equal(dates_of(np.arange(50), units="months since 19600301"), months)
    years = (1960 + np.arange(2, 52) / 12).round(2)
    np.testing.assert_array_equal(dates_of(years, units="calendar year [YYYY]"), months)


def test_event_weights_may_keep_the_end_stamps():
    edges = xr.date_range("2000-01-01", periods=241, freq="MS").values
    rng = np.random.default_rng(0)
    data = xr.Dataset(
        {"pr": (("time", "cell"), rng.pareto(2, (240, 3)))},
        {"time": ("time", edges[1:], {"bounds": "time_bnds"})},
    ).assign(time_bnds=(("time", "side"), np.c_[edges[:-1], edges[1:]]))
    weights = xr.DataArray(rng.random(240), {"time": edges[1:]})
    fit = data.extremes.skmeans(2, event_weights=weights)
    by_event = weights.sel(time=fit.time_stamp.values).values
    xr.testing.assert_allclose(fit, data.extremes.skmeans(2, event_weights=by_event))
