"""The options for climate work, each by a property, in memory and on dask."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xextremes  # noqa: F401
from tests import reference
from tests.samples import assert_same, assert_same_numbers, grid


@pytest.fixture(params=["memory", "dask"])
def held(request):
    if request.param == "memory":
        return lambda data: data
    return lambda data: data.chunk({dim: -(-size // 3) for dim, size in data.sizes.items()})


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_a_cell_of_weight_two_acts_as_that_cell_twice(held, norm):
    data = grid()
    weights = xr.DataArray([2, 1, 1], {"lat": data.lat})
    weighted = held(data).extremes.skmeans(3, weights=weights, norm=norm)
    twice = data.isel(lat=[0, 1, 2, 0]).extremes.skmeans(3, norm=norm)
    np.testing.assert_array_equal(weighted.label, twice.label)
    np.testing.assert_allclose(weighted.objective, twice.objective)
    scale = (3 / 4) ** (1 / norm)  # Weights have mean 1, so 3 rows have the weight of 4.
    np.testing.assert_allclose(weighted.radius, twice.radius * scale)
    np.testing.assert_allclose(weighted.pr, twice.pr[:, :3] / scale)


def test_a_cell_of_weight_zero_is_masked(held):
    data = grid()
    fit = held(data).extremes.skmeans(3, weights=data.lon > 0)
    assert_same(fit.drop_vars("pr_weight"), data.where(data.lon > 0).extremes.skmeans(3))


def test_weights_by_variable(held):
    data = grid().assign(index=grid(seed=1).pr[:, 0, 0].drop_vars(["lat", "lon"]))
    spec = held(data).extremes.spectral(weights={"pr": 1, "index": 12})
    y = reference.standardize(reference.matrix(data, ["pr", "index"], "time"))
    np.testing.assert_allclose(spec.radius, reference.spectral(y, weights=[1] * 12 + [12])[1])


def test_area_is_the_cell_measure_or_the_cosine_of_latitude(held):
    data = grid()
    cosine = np.cos(np.deg2rad(data.lat))
    expected = data.extremes.skmeans(3, weights=cosine)
    assert_same(held(data).extremes.skmeans(3, weights="area"), expected)
    rotated = data.rename(lat="rlat", lon="rlon").drop_attrs()
    rotated = rotated.assign_coords(lat=(("rlat", "rlon"), np.full((3, 4), 10.0)))
    assert_same_numbers(held(rotated).extremes.skmeans(3, weights="area"), expected)
    measured = data.assign(areacella=cosine * (1 + data.lon))
    measured.pr.attrs["cell_measures"] = "area: areacella"
    assert_same_numbers(
        held(measured).extremes.skmeans(3, weights="area"),
        data.extremes.skmeans(3, weights=measured.areacella),
    )


def test_area_on_a_curvilinear_grid_follows_the_spacing():
    data = grid(ny=8).assign_coords(lat=np.linspace(60, 67, 8))
    lat, lon = xr.broadcast(data.lat, data.lon)
    curvilinear = xr.DataArray(
        data.pr.values,
        {"lat": (("y", "x"), lat.values), "lon": (("y", "x"), lon.values)},
        ("time", "y", "x"),
        name="pr",
    )
    weights, cosine = (
        curvilinear.extremes.spectral(weights="area").pr_weight,
        np.cos(np.deg2rad(lat)),
    )
    np.testing.assert_allclose(weights, cosine / cosine.mean(), rtol=0.02)


def test_bad_weights():
    data = grid()
    for weights, message in [
        (data.lat[:2], "has 2 cells along 'lat', but 'pr' has 3"),
        (data.lat.assign_coords(lat=data.lat + 1), "differ in 'lat'"),
        (data.lat - 50, "1 of those of 'pr' are not"),
        (data.pr, "the weights have the dimensions"),
    ]:
        with pytest.raises(ValueError, match=message):
            data.extremes.spectral(weights=weights)
    with pytest.raises(ValueError, match="stations have no area"):
        data.stack(station=["lat", "lon"]).extremes.spectral(weights="area")


def test_cells_in_another_order_are_aligned(held):
    data, past = grid(), grid(seed=1)
    weights = data.lat * (1 + data.lon)
    expected = data.extremes.skmeans(3, weights=weights, reference=past)

    def shuffled(other):
        other = other.isel(lat=[2, 1, 0], lon=[1, 3, 0, 2]).transpose("lon", ...)
        return other.assign_coords(lon=other.lon.astype("f4"))

    fit = held(data).extremes.skmeans(3, weights=shuffled(weights), reference=held(shuffled(past)))
    assert_same(fit, expected)


def test_a_seasonal_cycle_changes_nothing_under_groupby(held):
    data = grid(1500)
    seasonal = data + 100 * np.sin(data.time.dt.month) * (1 + data.lon)
    expected = data.extremes.skmeans(3, groupby="time.month")
    assert_same(held(seasonal).extremes.skmeans(3, groupby="time.month"), expected)
    assert not np.array_equal(seasonal.extremes.spectral().time, expected.time)


def test_groupby_with_a_reference_ranks_within_its_groups(held):
    data, past = grid(), grid(900, seed=1)
    y = held(data[{"time": slice(100)}]).extremes.standardize(groupby="time.season", reference=past)
    spring, record = (
        d.sel(time=d.time.dt.season == "MAM") for d in (data[{"time": slice(100)}], past)
    )
    assert_same(y.sel(time=spring.time), spring.extremes.standardize(reference=record))
    with pytest.raises(ValueError, match=r"no steps with time.season in \['JJA', 'SON'\]"):
        data.extremes.spectral(groupby="time.season", reference=past.isel(time=slice(100)))


def with_storms(time, peaks):
    values = np.random.default_rng(0).random((len(time), 3))
    for step, size in peaks.items():
        values[step] = size
    return xr.DataArray(values, {"time": time}, ("time", "station"))


@pytest.mark.parametrize(
    "gap", [1, "1D", "36h", datetime.timedelta(days=1), np.timedelta64(1, "D")]
)
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_three_day_storm_is_one_event(held, gap, calendar):
    time = xr.date_range("2000-01-01", periods=200, calendar=calendar)
    data = with_storms(time, {50: 5, 51: 9, 52: 6, 54: 4, 120: 7})
    for given in (data, data.isel(time=np.random.default_rng(0).permutation(200))):
        spec = held(given).extremes.spectral(n_events=5, decluster=gap)
        assert sorted(spec.time.to_index()) == list(time[[51, 54, 120]])


@pytest.mark.parametrize("gap", [3, "3D"])
def test_one_winter_never_joins_the_next(held, gap):
    time = pd.date_range("2000-12-01", "2002-02-28")
    winters = time[time.month.isin([12, 1, 2])]
    spec = held(with_storms(winters, {89: 5, 90: 6})).extremes.spectral(n_events=2, decluster=gap)
    assert spec.time.dt.strftime("%F").values.tolist() == ["2001-02-28", "2001-12-01"]


def test_declustering_months_and_undecoded_time():
    peaks = {0: 5, 1: 6, 2: 4, 4: 7}
    monthly = with_storms(pd.date_range("2001", periods=60, freq="MS"), peaks)
    assert monthly.extremes.spectral(n_events=4, decluster=1).time.dt.month.values.tolist() == [
        2,
        5,
    ]
    undecoded = with_storms(np.arange(60) * 24, peaks)
    undecoded.time.attrs["units"] = "hours since 2000-01-01"
    assert undecoded.extremes.spectral(n_events=4, decluster="1D").time.values.tolist() == [24, 96]
    undecoded.time.attrs["units"] = "model steps"
    with pytest.raises(ValueError, match="give a number of steps"):
        undecoded.extremes.spectral(decluster="1D")


def test_tail_by_variable(held):
    data = grid().assign(tas=grid(seed=1).pr)
    fit = held(data).extremes.skmeans(3, tail={"tas": "upper", "pr": "lower"})
    assert_same(fit, data.assign(pr=-data.pr).extremes.skmeans(3))


@pytest.mark.slow
@pytest.mark.parametrize("dims", [["member", "time"], ["time", "member"]])
def test_pooled_members_are_one_long_record(held, dims):
    ensemble = xr.concat([grid(seed=s) for s in range(3)], pd.Index(list("abc"), name="member"))
    fit = held(ensemble.transpose("lat", "member", "lon", "time")).extremes.skmeans(3, dim=dims)
    long = ensemble.stack(step=dims).extremes.skmeans(3)
    assert_same(fit, long.drop_vars("step"))
    y = held(ensemble).extremes.standardize(dim=dims)
    assert y.pr.dims == ensemble.pr.dims
    assert (y.pr.max(dims) == 1200).all()


def test_runs_never_span_members(held):
    time = pd.date_range("2000", periods=50)
    ensemble = xr.concat(
        [with_storms(time, {9: 5, 49: 6}), with_storms(time, {0: 7, 10: 8})], "member"
    )
    spec = held(ensemble).extremes.spectral(dim=["member", "time"], n_events=4, decluster=2)
    assert spec.member.values.tolist() == [0, 0, 1, 1]


def test_a_reference_in_other_units_warns():
    data, past = grid().pr.assign_attrs(units="mm"), grid(seed=1).pr.assign_attrs(units="m")
    with pytest.warns(UserWarning, match="'mm' in the data, but in 'm'"):
        data.extremes.spectral(reference=past)


OPTIONS = [
    {},
    {"tail": {"pr": "lower"}, "margins": "frechet", "norm": 1},
    {"weights": "area", "groupby": "time.season", "decluster": "2D", "min_coverage": 0.5},
    {"norm": np.inf, "n_events": 10, "decluster": 1},
    {"threshold": 50},
    {"tail_index": 2, "groupby": "time.month"},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("method", ["skmeans", "kpc"])
def test_classify_reproduces_the_events_of_the_training_data(held, options, method, tmp_path):
    data = grid()
    data.pr[:, 0, 0] = np.nan
    fit = getattr(data.extremes, method)(3, **options)
    fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as reopened:
        for past in (None, held(data)):
            found = held(data.isel(lat=[2, 0, 1])).extremes.classify(reopened, reference=past)
            assert_same(found, fit.drop_vars("objective"))


def test_classify_keeps_only_the_tied_steps_that_the_fit_kept():
    data = grid()
    fit = data.extremes.skmeans(2, norm=np.inf, n_events=10)
    assert fit.attrs["tie_share"] < 1
    np.testing.assert_array_equal(data.extremes.classify(fit).time, fit.time)


def test_a_wetter_run_has_more_events_only_against_the_reference(held):
    data = grid()
    fit = data.extremes.skmeans(3)
    wetter = held(2 * data)
    assert wetter.extremes.classify(fit).sizes["event"] == 20
    found = wetter.extremes.classify(fit, reference=data)
    y = reference.standardize(
        *[reference.matrix(2 * data, ["pr"], "time")], record=reference.matrix(data, ["pr"], "time")
    )
    steps, radius, angles = reference.spectral(y, threshold=float(fit.threshold))
    assert len(steps) > 30
    np.testing.assert_allclose(found.radius, radius)
    np.testing.assert_array_equal(found.label, (angles @ fit.pr.values.reshape(3, -1).T).argmax(1))


def test_classify_one_step_beyond_the_record_or_no_event_at_all(held):
    data = grid()
    fit = data.extremes.skmeans(3)
    flood = held(data.isel(time=[0]) + 1e9).extremes.classify(fit, reference=data)
    np.testing.assert_allclose(flood.radius, [401 * np.sqrt(12)])
    dry = held(0 * data).extremes.classify(fit, reference=data)
    assert dry.sizes["event"] == 0
    assert dry.n_events.values.tolist() == [0, 0, 0]


def test_classify_ignores_cells_that_the_fit_masked():
    data = grid()
    fit = data.where(data.lat > 40).extremes.skmeans(3)
    assert_same(data.extremes.classify(fit), fit.drop_vars("objective"))


def test_classify_refuses_other_cells():
    data = grid()
    fit = data.extremes.skmeans(3)
    for other, message in [
        (data.isel(lat=[0, 1]), "2 cells along 'lat', but the fit has 3"),
        (data.assign_coords(lon=data.lon + 0.01), "differ in 'lon'"),
        (data.rename(pr="tp"), r"lacks the variables \['pr'\]"),
        (data.rename(lat="y"), "cell dimensions"),
    ]:
        with pytest.raises(ValueError, match=message):
            other.extremes.classify(fit)
    with pytest.raises(ValueError, match="for 12 cells, but it was cut down to 8"):
        data.isel(lat=[0, 1]).extremes.classify(fit.isel(lat=[0, 1]))
    with pytest.raises(ValueError, match="needs the whole Dataset from patterns"):
        data.extremes.classify(data.extremes.spectral())


def test_an_ensemble_as_the_reference_of_one_run():
    ensemble = xr.concat([grid(seed=s) for s in range(3)], "member")
    fit = ensemble.extremes.skmeans(3, dim=["member", "time"])
    found = ensemble.isel(member=1).extremes.classify(fit, reference=ensemble)
    np.testing.assert_array_equal(found.label, fit.label[fit.member == 1])


def test_min_coverage_with_a_slice_of_the_data_as_reference():
    data = grid()
    data.pr[200:, 0, 0] = np.nan
    assert (
        data.extremes.spectral(reference=data.isel(time=slice(200)), min_coverage=0.9).n_cells == 11
    )


def test_a_reference_that_is_missing_in_a_group_warns():
    data = grid()
    with pytest.warns(UserWarning, match="372 values count as missing"):
        data.extremes.spectral(reference=data.where(data.time.dt.month != 3), groupby="time.month")


def test_stations_with_equal_numbers_and_other_names_are_refused():
    data = grid().isel(lat=0).assign_coords(lon=range(4), name=("lon", list("abcd")))
    renumbered = data.isel(lon=slice(None, None, -1)).assign_coords(lon=range(4))
    fit = data.extremes.skmeans(3)
    with pytest.raises(ValueError, match="differ in 'name'"):
        renumbered.extremes.classify(fit)
    assert_same(renumbered.drop_vars("lon").extremes.classify(fit).label, fit.label)


def test_declustering_reads_other_forms_of_time():
    time = pd.date_range("2001-01-01", periods=90)
    data = with_storms(time, {30: 5, 31: 6, 60: 7})  # The first storm spans two months.
    digits = time.strftime("%Y%m%d").astype(int)
    absolute = ("time", digits + 0.5, {"units": "day as %Y%m%d.%f"})
    table = (
        data.to_pandas().sample(frac=1, random_state=0).reset_index().rename(columns={"time": "on"})
    )
    for given in (
        data.assign_coords(time=digits),
        data.assign_coords(time=absolute),
        table.to_xarray(),
    ):
        assert given.extremes.spectral(n_events=3, decluster="3D").sizes["event"] == 2
    stacked = xr.concat([data, data], "member").stack(step=["member", "time"])
    assert stacked.extremes.spectral(n_events=6, decluster="3D").sizes["event"] == 4
    with pytest.raises(ValueError, match=r"text such as '01/01/2001'.*to_datetime"):
        data.assign_coords(time=time.strftime("%d/%m/%Y")).extremes.spectral(decluster=3)


def test_classify_warns_when_the_threshold_does_not_suit():
    data = grid(4000)
    fit = data.extremes.skmeans(3, quantile=0.99)
    with pytest.warns(UserWarning, match="only 8 of the fit's 12 cells"):
        data.where(data.lat > 40).extremes.classify(fit, reference=data)
    with pytest.warns(UserWarning, match="60 steps are ranked against themselves"):
        data.isel(time=slice(60)).extremes.classify(fit)
    with pytest.warns(UserWarning, match="pass that reference again"):
        data.extremes.classify(data.extremes.skmeans(3, reference=grid()))


def test_a_low_quantile_for_the_lower_tail_warns():
    with pytest.warns(UserWarning, match=r"keeps 95% of the steps.*give 0\.95"):
        grid().extremes.spectral(tail="lower", quantile=0.05)


def test_classify_takes_one_selected_day_and_explains_a_wrong_call():
    data = grid()
    fit = data.extremes.skmeans(3)
    day = data.sel(time=fit.time.values[4])
    assert day.extremes.classify(fit, reference=data).label.item() == fit.label[4]
    with pytest.raises(ValueError, match=r"the call is data\.extremes\.classify\(fit\)"):
        fit.extremes.classify(data)
    with pytest.raises(ValueError, match="open a saved one"):
        data.extremes.classify("fit.nc")
