"""gev on records as they come: outages, peaks, other layouts and single bad values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import genextreme

from validation.gev import daily, with_outages
from xextremes import AssumptionWarning, DataWarning

PLAIN = {"pool": False, "penalty": 0}


def gauges(times=None, cells=3, seed=0):
    times = pd.date_range("1991", "2020-12-31") if times is None else times
    values = np.random.default_rng(seed).gamma(2, 10, (len(times), cells))
    return xr.DataArray(values, {"time": times}, ("time", "cell"), "x")


def level(data, **keywords):
    return data.extremes.gev(**keywords).extremes.return_levels("20Y").x.values


def test_the_fit_maximises_the_likelihood_of_partly_observed_years():
    data = gauges(cells=1)[:, 0]
    for year in range(1992, 2020, 4):
        data.loc[f"{year}-03" : f"{year}-09"] = np.nan
    fit = data.extremes.gev(**PLAIN)
    maxima, shares = data.resample(time="YS").max().values, fit.x_coverage.values.astype(float)
    bound = np.quantile(maxima[shares == 1], 0.25, method="higher")
    censored = (shares < 1) & (maxima < bound)
    assert 0 < censored.sum() < (shares < 1).sum() == 7
    np.testing.assert_array_equal(fit.x.isnull(), censored)

    def cost(p):
        gev = genextreme(-p[2], p[0], p[1])
        exact = gev.logpdf(maxima) + (shares - 1) * gev.logcdf(maxima)
        return -np.where(censored, shares * gev.logcdf(bound), exact).sum()

    found = [float(fit[f"x_{role}"]) for role in ("location", "scale", "shape")]
    best = minimize(cost, np.multiply(found, 1.02), method="Nelder-Mead").x
    np.testing.assert_allclose(found, best, atol=2e-3)
    table = fit.extremes.summary().iloc[0]
    assert table.left_out == ", ".join(map(str, 1991 + np.flatnonzero(censored)))
    steps = 1e-3 * np.eye(3)
    rises = [[cost(best + a + b) - cost(best + a - b) for b in steps] for a in [*steps, *-steps]]
    errors = np.sqrt(np.diag(np.linalg.inv(np.subtract(rises[:3], rises[3:]) / 4e-6)))
    np.testing.assert_allclose(
        [table.location_error, table.scale_error, table.shape_error], errors, 0.01
    )


@pytest.mark.filterwarnings("ignore:.*no maximum of the likelihood")
@pytest.mark.parametrize("outage", ["random", "after peaks"])
@pytest.mark.parametrize("family", ["seasonal rain", "heat"])
def test_outages_cause_no_bias(family, outage):
    rng = np.random.default_rng(0)
    data = daily(family, 30, 100, rng)
    change = level(with_outages(data, outage, rng)) - level(data)
    assert abs(np.nanmean(change)) < 0.15 * data.extremes.gev().x_scale.mean()


def test_scattered_gaps_are_allowed_for_or_named():
    data = gauges(cells=30)
    chance = np.random.default_rng(1).random(data.shape)
    full, thinned = (each.extremes.gev() for each in (data, data.where(chance > 0.3)))
    assert abs((thinned.x_location - full.x_location).mean()) < 0.1 * full.x_scale.mean()
    assert thinned.x_n_blocks.mean() > 29
    with pytest.warns(DataWarning, match="read less often"):
        data.where(chance > 0.7).extremes.gev()


def test_an_outage_counts_by_its_season():
    data = daily("heat", 30, 2, np.random.default_rng(0))
    data.loc["1990-01":"1990-03", 0] = data.loc["1990-06":"1990-08", 1] = np.nan
    winter, summer = data.extremes.gev().x_coverage.sel(time="1990").squeeze()
    assert winter == 1
    assert summer < 0.2


@pytest.mark.parametrize("end", ["2020-12-31", "2020-02-10"])
@pytest.mark.parametrize("drop", [False, True])
def test_the_flood_that_ends_a_record_is_kept(end, drop):
    data = gauges(pd.date_range("1991", end), 1)
    data.loc["2020-02-10"] = 450
    data = data.where(data.time <= np.datetime64("2020-02-10"), drop=drop)
    assert data.extremes.gev().x.max() == 450


def test_outages_after_the_record_floods_of_the_severn(example):
    flow = example("severn_flow").to_dataarray().squeeze(drop=True).rename("x")
    since = (flow.time - flow.idxmax("time")).dt.days
    full, broken = (
        data.extremes.gev().extremes.return_levels("100Y").x
        for data in (flow, flow.where((since < 1) | (since > 60)))
    )
    np.testing.assert_allclose(broken, full, rtol=0.15)


def test_filled_values_are_no_maxima():
    data = gauges()
    filled = (data.time.dt.year == 2000) & (data.time.dt.month > 6) & (data > 0)
    marked = data.where(~filled, 500).assign_coords(x_filled=filled)
    xr.testing.assert_equal(marked.extremes.gev(), data.where(~filled).extremes.gev())


@pytest.mark.parametrize("block", ["YS", "YS-OCT", 1])
def test_dated_peaks_of_water_years(block):
    days = pd.to_timedelta(np.random.default_rng(0).integers(0, 365, 40), "D")
    peaks = gauges(pd.date_range("1970-10", periods=40, freq="YS-OCT") + days)
    fit = peaks.extremes.gev("time", block=block)
    np.testing.assert_array_equal(fit.x, peaks)
    np.testing.assert_allclose(fit.covariate, 1971.25 + np.arange(40))
    assert fit.attrs["blocks_per_year"] == 1


def test_gauges_with_their_own_dates_of_peaks_are_named():
    starts = pd.date_range("1970-10", periods=40, freq="YS-OCT")
    days = np.random.default_rng(0).integers(30, 150, (3, 40))
    peaks = [gauges(starts + pd.to_timedelta(d, "D"), 1, d[0]) for d in days]
    peaks = xr.concat(peaks, "cell", join="outer")
    with pytest.warns(DataWarning, match='block="YS-OCT"'):
        peaks.extremes.gev()
    assert (peaks.extremes.gev(block="YS-OCT").x_n_blocks == 40).all()


@pytest.mark.filterwarnings("ignore:.*read less often")
@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize("kind", ["denser", "wet hours", "weekdays"])
def test_readings_that_are_not_at_every_step(kind, drop):
    data = gauges(pd.date_range("2001", "2020-12-31 23:00", freq="3h"), 1)
    time, rng = data.time.dt, np.random.default_rng(0)
    wet = np.repeat(rng.random(len(data) // 8) < 0.15 + 0.05 * np.sin(time.year.values[::8]), 8)
    read = {
        "denser": (time.year > 2016) | (time.hour % 12 == 0),
        "wet hours": xr.DataArray(wet, dims="time"),
        "weekdays": time.dayofweek < 5,
    }[kind]
    data = data.where(read, drop=drop)
    fit = data.extremes.gev()
    np.testing.assert_array_equal(fit.x, data.resample(time="YS").max())
    assert fit.x_coverage.mean() > 0.97


@pytest.mark.parametrize(("part", "size"), [("dayofyear", 365), ("month", 12)])
def test_years_and_their_parts_as_dimensions(part, size):
    values = np.random.default_rng(0).gamma(2, size=(2, size, 30))
    coords = {"member": [1, 2], part: 1 + np.arange(size), "year": 850 + np.arange(30)}
    data = xr.DataArray(values, coords, name="x")
    found = data.extremes.gev("time", dim=["year", "member", part])
    expected = data.max(part).extremes.gev("time", dim=["member", "year"])
    xr.testing.assert_allclose(found, expected)


def test_a_masked_season_is_like_a_selected_one():
    data = gauges()
    masked, selected = (data.where(data.time.dt.season == "DJF", drop=d) for d in (False, True))
    for block in ("QS-DEC", "MS", "YS-JUL"):
        fits = [each.extremes.gev("time", block=block) for each in (masked, selected)]
        xr.testing.assert_allclose(*fits)
        assert fits[0].attrs["blocks_per_year"] == pytest.approx(fits[1].attrs["blocks_per_year"])
    for each in (masked, selected):
        with pytest.warns(AssumptionWarning, match='block="YS-DEC"'):
            each.extremes.gev()


def test_series_that_are_joined_along_time_are_named():
    runs = [gauges(seed=seed) for seed in range(3)]
    yearly = [run.groupby("time.year").max() for run in runs]
    for joined in (xr.concat(runs, "time"), xr.concat(yearly, "year").sortby("year")):
        with pytest.warns(DataWarning, match="repeat, up to 3 times"):
            joined.extremes.gev()
    pooled = level(xr.concat(yearly, "member"), dim=["member", "year"])
    np.testing.assert_allclose(level(xr.concat(yearly, "year"), block=1), pooled, 1e-5)
    table = yearly[0].assign_coords(cell=list("abc")).to_dataframe().reset_index("cell")
    with pytest.raises(ValueError, match="long table"):
        table[5:].to_xarray().extremes.gev()


def test_stacked_hindcasts_keep_their_members():
    starts, dims = pd.date_range("1981", periods=20, freq="YS"), ["member", "lead", "start"]
    values = np.random.default_rng(0).gumbel(30, 2, (2, 3, 20))
    data = xr.DataArray(values, {"member": [0, 1], "lead": range(3), "start": starts}, name="x")
    data["time"] = ("lead", "start"), [starts + pd.DateOffset(years=lead) for lead in range(3)]
    np.testing.assert_allclose(level(data.stack(s=dims), dim="s"), level(data, dim=dims), 1e-6)


@pytest.mark.parametrize(
    ("value", "at", "message"), [(9999, 100, "9999 occurs once"), (0, slice(365), "about zero")]
)
def test_bad_values_are_named(value, at, message):
    data = gauges()
    data[at, 0] = value
    with pytest.warns(DataWarning, match=message):
        data.extremes.gev()


@pytest.mark.parametrize("factor", [1e-300, 1e38, 1e300])
def test_any_magnitude(factor):
    data = gauges()
    data[400:600, 0] = np.nan
    np.testing.assert_allclose(level(data * factor) / factor, level(data), 1e-5)
    slopes = [each.extremes.detrend().x_slope for each in (data * factor, data)]
    np.testing.assert_allclose(slopes[0] / factor, slopes[1])


def test_half_precision():
    data = gauges().astype("f2")
    data[5] = np.nan
    np.testing.assert_allclose(level(data), level(data.astype(float)))
    np.testing.assert_allclose(
        data.extremes.detrend(), data.astype(float).extremes.detrend(), atol=1e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: data.where(data < 100, np.inf).extremes.gev(), "infinite values"),
        (lambda data: data.where(data > 1, -np.inf).extremes.detrend(), "infinite values"),
        (lambda data: data.extremes.gev(block="1s"), "shorter than a time step of 1 day"),
        (lambda data: data.extremes.gev().extremes.return_levels(10**400), "periods must"),
        (lambda data: data.extremes.return_levels(10**400), "periods must"),
        (lambda data: data.extremes.gev(pool="basin"), "'basin' is not among"),
        (lambda data: data.rename("cell").extremes.skmeans(2), "rename it"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(gauges())
