"""Every form of a covariate stands for the same periods in gev, detrend and frequency."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xextremes import DataWarning, UsageWarning

DAYS = pd.date_range("2001", "2020-12-31")
MONTHS = pd.date_range("1999", "2022-12", freq="MS")
INDEX = np.random.default_rng(0).normal(size=24)  # for the years from 1999
DATA = xr.DataArray(
    np.random.default_rng(1).normal(size=(len(DAYS), 3)), {"time": DAYS}, ("time", "cell"), "x"
)


def monthly(opening=1):
    """Return the index by month, for years that open in this month."""
    return xr.DataArray(INDEX[(np.arange(len(MONTHS)) - opening + 1) // 12], {"time": MONTHS})


def with_bounds(stamps, calendar="standard"):
    edges = xr.date_range("1999", periods=25, freq="YS", calendar=calendar).values
    time = ("time", edges[stamps], {"bounds": "limits"})
    return xr.Dataset(
        {"v": ("time", INDEX), "limits": (("time", "two"), np.c_[edges[:-1], edges[1:]])},
        {"time": time},
    )


FORMS = {
    "years": pd.Series(INDEX, 1999 + np.arange(24)),
    "middles": xr.DataArray(INDEX, {"year": 1999.5 + np.arange(24)}),
    "periods": pd.Series(INDEX, pd.period_range("1999", periods=24, freq="Y")),
    "time zone": pd.Series(INDEX, pd.date_range("1999", periods=24, freq="YS", tz="Asia/Tokyo")),
    "intervals": pd.Series(INDEX, pd.interval_range(1999, periods=24)),
    "stamped at the end": with_bounds(slice(1, None)),
    "stamped at the end, 360 days": with_bounds(slice(1, None), "360_day"),
    "ends of quarters": monthly().resample(time="QE").mean().sortby("time")[::-1],
    "days": monthly().resample(time="D").ffill().to_dataset(name="v"),
    "array by year": INDEX[2:-2],
    "list by step": INDEX[DAYS.year - 1999].tolist(),
    "declared code": monthly().where(MONTHS.year > 1999, -99.99).assign_attrs(_FillValue=-99.99),
}


@pytest.fixture(scope="module")
def clusters():
    return DATA.extremes.skmeans(2, effort=0.1)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_every_method(form, clusters):
    covariate = FORMS[form]
    np.testing.assert_allclose(DATA.extremes.gev(covariate).covariate, INDEX[2:-2])
    np.testing.assert_allclose(
        clusters.extremes.frequency(DATA, covariate=covariate).covariate, INDEX[2:-2]
    )
    found = DATA.extremes.detrend(covariate)
    change = np.outer(INDEX[-3] - INDEX[DAYS.year - 1999], found.x_slope)
    np.testing.assert_allclose(found - DATA, change, atol=1e-9)


def test_time_is_the_default_of_frequency(clusters):
    found = clusters.extremes.frequency(DATA, covariate="time")
    xr.testing.assert_identical(found, clusters.extremes.frequency(DATA))
    small, large = np.sort(found.p_value)
    expected = np.minimum([2 * small, max(2 * small, large)], 1)
    np.testing.assert_allclose(np.sort(found.p_value_corrected), expected)


@pytest.mark.parametrize("keeps_freq", [True, False])
@pytest.mark.parametrize(
    ("freq", "opening"),
    [("YS-JUL", 7), ("YE-JUN", 7), ("YS-JUN", 6), ("YS-OCT", 10), ("YE-SEP", 10)],
)
def test_years_that_do_not_start_in_january(freq, opening, keeps_freq, clusters):
    block, series = (
        f"YS-{MONTHS[opening - 1]:%b}".upper(),
        monthly(opening).resample(time=freq).mean(),
    )
    maxima = DATA.resample(time=block).max()[1:-1]
    series = series if keeps_freq else series.assign_coords(time=series.time.values)
    for fit in (DATA.extremes.gev(series, block=block), maxima.extremes.gev(series)):
        np.testing.assert_allclose(fit.covariate.sel(time=slice("2001", "2019")), INDEX[2:-3])
    found = clusters.extremes.frequency(DATA, block, series)
    np.testing.assert_allclose(found.covariate, INDEX[1:-2])


def test_ambiguous_dates_are_named():
    middles = pd.Series(INDEX, pd.to_datetime([f"{year}-07-01" for year in range(1999, 2023)]))
    with pytest.warns(DataWarning, match="middle of calendar years"):
        np.testing.assert_allclose(DATA.extremes.gev(middles).covariate, INDEX[2:-2])
    ends = monthly().assign_coords(time=("time", MONTHS.shift(1), {"bounds": "time_bnds"}))
    with pytest.warns(DataWarning, match="time bounds"):
        DATA.extremes.gev(ends)


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize("freq", ["MS", "D"])
def test_a_seasonal_cycle_is_no_change_of_climate(freq, drop):
    time = pd.date_range("1999", "2022-12-31", freq=freq)
    cycle = 2 * np.cos(2 * np.pi * (time.day_of_year - 190) / 365.25)
    globe = xr.DataArray(14 + (time.year - 2000) / 20 + cycle, {"time": time})
    heat = (DATA + 0.1 * (DATA.time.dt.year - 2000)).rename("x")
    summers, both = (
        heat.where(heat.time.dt.season == "JJA", drop=drop),
        (globe, globe.groupby("time.year").mean()),
    )
    fits = [summers.extremes.gev(series).extremes for series in both]
    for at in (None, "2010", "2010-01", slice("2001", "2005")):
        np.testing.assert_allclose(*(fit.return_levels(50, at=at).x for fit in fits), atol=0.1)
    with pytest.warns(UsageWarning, match="over the season of the data"):
        fits[0].return_levels(50, at=15)
    for data in (heat, summers):
        np.testing.assert_allclose(*(data.extremes.detrend(series) for series in both), atol=0.1)


def test_yearly_data_get_yearly_means():
    maxima, series = (
        DATA.resample(time="YS").max(),
        monthly() + np.random.default_rng(2).normal(size=len(MONTHS)),
    )
    found, expected = (
        maxima.extremes.detrend(x) for x in (series, series.resample(time="YS").mean())
    )
    xr.testing.assert_allclose(found, expected)


def test_a_covariate_gets_the_checks_of_the_data():
    series = monthly()
    with pytest.warns(DataWarning, match="-99.99 occurs once .* of the covariate"):
        DATA.extremes.gev(series.where(MONTHS != "2010-05", -99.99))
    with pytest.raises(ValueError, match="infinite values in the covariate"):
        DATA.extremes.detrend(series.where(MONTHS != "2010-05", np.inf))
