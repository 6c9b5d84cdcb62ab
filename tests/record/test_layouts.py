"""Tables, forecasts and clocks of other software give the answer of their clean form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xextremes  # noqa: F401
from xextremes._read import read_input
from xextremes._time.clock import read_clock

DAYS = pd.date_range("2000", periods=400, name="time")
NOISE = np.random.default_rng(0).gamma(2, size=(400, 4))


def table(**columns):
    return pd.DataFrame(NOISE, DAYS, list("abcd")).assign(**columns)


def series(times=DAYS):
    return xr.DataArray(NOISE, {"time": times}, ("time", "cell"), "pr")


def assert_same_events(data, clean, **options):
    found, expected = (d.extremes.spectral(**options).radius for d in (data, clean))
    np.testing.assert_allclose(found, expected)


def mean_at(fit, data, **arguments):
    return fit.extremes.composite(data, **arguments).pr.values


@pytest.fixture(scope="module")
def fit():
    return series().extremes.skmeans(2, effort=0)


@pytest.mark.parametrize(
    "columns",
    [
        {"Unnamed: 0": np.arange(400) * 2},
        {"index": np.random.default_rng(0).permutation(400)},
        {"YEAR": DAYS.year, "MO": DAYS.month, "DY": DAYS.day, "DOY": DAYS.day_of_year},
        {"year": 2000 + np.arange(400) / 365, "Date": DAYS.strftime("%Y%m%d").astype(int)},
        {"yr": DAYS.year, "dd": DAYS.day},
        {"LAT": 45.0, "LONG": 7.0},
        {"note": ["wet", "dry"] * 200, "gauge": [f"{i % 9:05}" for i in range(400)]},
    ],
)
def test_columns_that_are_not_data(columns):
    data = table(**columns).to_xarray()
    assert read_input(data, None).names == read_input(data.chunk(), None).names == tuple("abcd")


@pytest.mark.parametrize("name", ["DAY", "LONG", "MO", "MM", "X", "ID", "DATE", "lat", "hour"])
def test_data_under_a_misleading_name(name):
    for values in (NOISE[::-1, 0] - 2, (NOISE[::-1, 0] * (NOISE[:, 1] > 3)).round(1)):
        assert name in read_input(table(**{name: values}).to_xarray(), None).names


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("LONG", 50 + np.cumsum(NOISE[:, 0]) / 100, "looks like a position"),
        ("e", np.where(NOISE[:, 0] < 0.5, "T", NOISE[:, 0].round(1).astype(str)), r".*\['T'\]"),
        ("e", NOISE[:, 0].round(2).astype(str), ".*numbers as text"),
    ],
)
def test_an_uncertain_column_gets_a_warning(name, values, message):
    with pytest.warns(UserWarning, match=f"'{name}' (is )?{message}"):
        read_input(table(**{name: values}).to_xarray(), None)


def test_a_nullable_table_as_one_array():
    holed = table().mask(NOISE < 0.1)
    assert_same_events(xr.DataArray(holed.astype("Float64")), xr.DataArray(holed))


@pytest.mark.parametrize("labels", [list("abcd"), [11, 12, 13, 14]])
def test_a_long_table_is_refused_with_a_remedy_that_works(labels):
    long = table().set_axis(labels, axis=1).melt(var_name="site", ignore_index=False)
    for given in (long, long.reset_index()):
        with pytest.raises(ValueError, match=r"repeat for each value of \['site'\]") as error:
            given.to_xarray().extremes.spectral()
    remedy = str(error.value).split("cell with ")[1].split(", or")[0]
    assert_same_events(eval(remedy, {"table": long}), series())


def test_repeated_dates_alone_are_no_long_table():
    hourly = table(hour=np.arange(400) % 4).set_axis(DAYS[np.arange(400) // 4])
    members = hourly.rename(columns={"hour": "member"}).astype({"member": str})
    for given in (hourly, members):
        assert read_input(given.to_xarray(), None).names == tuple("abcd")


def test_stations_with_separate_time_axes():
    def stations(starts):
        times = np.stack([DAYS + pd.Timedelta(start) for start in starts], axis=1)
        return xr.Dataset({"pr": (("obs", "site"), NOISE)}, {"time": (("obs", "site"), times)})

    assert_same_events(stations(["0h", "7h", "0h", "9h"]), series(), decluster="3D")
    apart = stations(["0D", "0D", "1D", "5D"])
    for dim in (None, "obs"):
        with pytest.raises(ValueError, match=r"differ along \['site'\]") as error:
            apart.extremes.spectral(dim=dim)
    remedy = str(error.value).split("axis with ")[1].split(", or")[0]
    assert eval(remedy, {"data": apart}).pr.sizes == {"time": 405, "site": 4}


def forecasts(every=4):
    """The daily series as runs of four steps, without a valid time."""
    starts = np.arange(0, 397, every)
    coords = {"time": DAYS[starts] - pd.Timedelta("1D"), "step": pd.to_timedelta([1, 2, 3, 4], "D")}
    values = NOISE[starts[:, None] + np.arange(4)]
    return xr.DataArray(values, coords, ("time", "step", "cell"), "pr")


@pytest.mark.slow
def test_runs_that_follow_each_other_are_one_record(fit):
    runs = forecasts().transpose("step", "cell", "time")
    assert_same_events(runs, series(), decluster="3D")
    own = runs.extremes.skmeans(2, effort=0)
    np.testing.assert_array_equal(own.valid_time, fit.time)
    for lag in (0, -1, "1D"):
        for result, data in [(own, runs), (own, series()), (fit, runs)]:
            np.testing.assert_allclose(
                mean_at(result, data, lag=lag), mean_at(fit, series(), lag=lag)
            )
    assert read_input(runs, ["time"]).n_cells == 16


def test_runs_that_overlap_are_members_on_request():
    runs = forecasts(every=2)
    with pytest.raises(ValueError, match=r"overlap.*dim=\['time', 'step'\]"):
        runs.extremes.spectral()
    record = read_input(runs, ["time", "step"])
    clock = read_clock(record.data, record.dims)
    np.testing.assert_array_equal(clock.members, np.arange(199).repeat(4))
    np.testing.assert_array_equal(clock.ticks[:8], [0, 1, 2, 3, 2, 3, 4, 5])
    own = runs.extremes.skmeans(2, dim=["time", "step"], effort=0)
    np.testing.assert_allclose(mean_at(own, runs), mean_at(own, series()))


@pytest.mark.parametrize("labels", [[1, 5], ["0005", "0001"]])
def test_era5_versions_are_merged(labels):
    late = series().time > DAYS[370]
    split = xr.concat(
        [series().where(~late), series().where(late)], pd.Index(labels, name="expver")
    )
    assert_same_events(split.chunk(time=99), series())
    np.testing.assert_array_equal(split.extremes.standardize(), series().extremes.standardize())


CLOCKS = {
    "WRF": lambda d: (
        d.drop_vars("time")
        .rename(time="Time")
        .assign(Times=("Time", DAYS.strftime("%Y-%m-%d_%H:%M:%S").to_numpy().astype("S19")))
    ),
    "dummy counter": lambda d: d.assign_coords(time=np.zeros(400), centered=("time", DAYS)),
    "counter and column": lambda d: d.assign_coords(time=np.arange(400)).assign(
        date=("time", DAYS.strftime("%Y%m%d").astype(int))
    ),
    "text under any name": lambda d: d.assign_coords(time=DAYS.astype(str)).rename(time="when"),
    "a name that says time": lambda d: d.assign_coords(
        time=DAYS.strftime("%Y%m%d").astype(int)
    ).rename(time="obs_day"),
    "undecoded": lambda d: d.assign_coords(
        time=("time", 24 * np.arange(400), {"units": "hr since 2000-1-1"})
    ),
    "cftime": lambda d: d.convert_calendar("standard", use_cftime=True),
    "zoned": lambda d: d.assign_coords(time=DAYS.tz_localize("Australia/Sydney")),
    "noon": lambda d: d.assign_coords(time=DAYS + pd.Timedelta("12h")),
}


@pytest.mark.slow
@pytest.mark.parametrize("clock", CLOCKS)
def test_every_method_reads_every_clock(clock, fit):
    data = CLOCKS[clock](series().to_dataset())
    (dim,) = read_input(data, None).dims
    found = data.extremes.spectral(decluster="2D", groupby=f"{dim}.month")
    expected = series().extremes.spectral(decluster="2D", groupby="time.month")
    np.testing.assert_allclose(found.radius, expected.radius)
    own = data.extremes.skmeans(2, effort=0)
    for lag in (0, -1, "1D"):
        for result, other in [(own, data), (own, series()), (fit, data)]:
            np.testing.assert_allclose(
                mean_at(result, other, lag=lag), mean_at(fit, series(), lag=lag)
            )


@pytest.mark.parametrize("name", ["ocean_time", "time1", "day", "Years"])
def test_a_dimension_whose_name_suggests_time(name):
    assert read_input(series().drop_vars("time").rename(time=name), None).dims == (name,)


def test_events_under_repeated_labels_are_found_by_position(fit):
    floods = series().rename(time="flood").drop_vars("flood")
    floods = floods.assign_coords(year=("flood", np.arange(400) // 8))
    own = floods.extremes.skmeans(2, dim="flood", effort=0)
    for lag in (0, 1):
        np.testing.assert_allclose(mean_at(own, floods, lag=lag), mean_at(fit, series(), lag=lag))
    with pytest.raises(ValueError, match="several steps"):
        own.extremes.composite(floods[::-1])


def test_only_equal_time_steps_are_matched_by_day_or_month(fit):
    months = pd.date_range("2000", periods=400, freq="MS")
    monthly = series(months).extremes.skmeans(2, effort=0)
    middles = series(months + pd.Timedelta("14D"))
    np.testing.assert_allclose(mean_at(monthly, middles), mean_at(fit, series()))
    hours = pd.date_range("2000-01-01 01:00", periods=400, freq="6h")
    noon = series(DAYS + pd.Timedelta("12h"))
    for result, data in [
        (series(hours).extremes.skmeans(2, effort=0), noon),
        (fit, series(hours)),
        (fit, middles),
        (monthly, noon),
    ]:
        with pytest.raises(ValueError, match="are not among"):
            result.extremes.composite(data)
