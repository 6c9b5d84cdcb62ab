"""Event sets against their margins, known truth and held-out data; and their validation."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import planted
from tests.planted import table
from validation import event_sets as study
from validation.return_levels import daily

RNG = np.random.default_rng
SITES = RNG(5).random((20, 2))


@pytest.fixture(scope="module")
def rain():
    return planted.rain(3000)


@pytest.fixture(scope="module")
def events(rain):
    return rain.extremes.event_set("200Y", 100)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(40, 400), st.integers(1, 4), st.sampled_from([1, -1]))
def test_levels_are_those_of_return_levels_and_every_event_passes(seed, n, d, sign):
    rng = RNG(seed)
    x = rng.exponential(size=(n, d)) + rng.exponential(size=(n, 1))
    x[rng.random(x.shape) < 0.03] = np.nan
    data, tail = table(sign * x), "upper" if sign > 0 else "lower"
    events = data.extremes.event_set(20_000, 20, seed=seed, tail=tail)
    levels = data.extremes.return_levels([20, 200, 2000], tail=tail).x
    rates = ((sign * events.x > sign * levels) * events.rate).sum("event")
    np.testing.assert_allclose(rates * levels.return_period, 1, rtol=0.021)
    np.testing.assert_allclose(events.x_threshold, levels[0])
    assert (sign * events.x > sign * events.x_threshold).any("cell").all()
    assert events.x.notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "stays"), [("Gaussian, range 1.5", False), ("max-linear, 4 factors", True)]
)
def test_dependence_beyond_the_record_fades_or_stays_as_the_truth_does(truth, stays):
    simulate, rng = study.TRUTHS[truth][0], RNG(1)
    expected = study.joint(simulate(SITES, 500_000, rng), 100)
    sets = [study.event_set(simulate(SITES, 1500, rng), 500_000, 5000) for _ in range(5)]
    found = np.median([study.joint(own.x.values, 100) for own in sets], axis=0)
    np.testing.assert_allclose(found, expected, rtol=0.25)
    assert (np.median([own.share_staying for own in sets]) > 0.5) == stays


def test_independent_cells_stay_independent():
    events = study.event_set(RNG(0).random((2000, 20)), 200_000, 1000)
    cells, chi = study.joint(events.x.values, 200)
    assert cells > 19
    assert chi < 0.005


@pytest.mark.slow
def test_held_out_rain(example):
    x = example("colorado_rain").pr.transpose("time", ...).values
    x = x[:, np.isnan(x).mean(axis=0) < 0.1]
    ratios = study.held_out(x, np.arange(len(x)) * 4 // len(x), 100)
    assert (np.abs(np.log(ratios)) < np.log([1.2, 1.35, 1.35])).all()


def test_gaps_leave_the_dependence_and_dry_days_stay_dry():
    x = np.maximum(study.field(2, 3, SITES[:6], 4000, RNG(0)) - 0.5, 0)
    gappy = x.copy()
    gappy[:2000, :2], gappy[3000:3050] = np.nan, np.nan
    with pytest.warns(UserWarning, match="17% of the values are missing"):
        filled = study.event_set(gappy, 100_000, 100).x.values
    whole = study.event_set(x, 100_000, 100).x.values
    np.testing.assert_allclose(study.joint(filled, 1000), study.joint(whole, 1000), rtol=0.12)
    every_step = study.event_set(x, 20_000, 1).x
    np.testing.assert_allclose((every_step == 0).mean("event"), (x == 0).mean(axis=0), atol=0.015)


def test_masked_constant_and_dry_cells():
    x = RNG(0).exponential(size=(500, 5))
    x[:, 0], x[:, 1], x[5:, 2] = np.nan, 7, 0
    with pytest.warns(UserWarning, match="stay within their observed range"):
        found = study.event_set(x, 10_000, 500).x.values
    assert np.isnan(found[:, 0]).all()
    assert (found[:, 1] == 7).all()
    assert found[:, 2].max() <= x[:, 2].max()
    assert found[:, 3].max() > x[:, 3].max()


@pytest.mark.slow
def test_a_seed_gives_one_set_in_any_chunks_and_a_large_one_is_lazy(tmp_path):
    data = planted.awkward()
    small = data.extremes.event_set("10Y", 20)
    with dask.config.set({"xextremes.block-size": "8 KiB", "xextremes.load-limit": "1 KiB"}):
        large = data.chunk(time=150, lon=3).extremes.event_set("10Y", 20)
    assert small.pr.chunks is None
    assert len(large.pr.chunks[0]) > 1
    xr.testing.assert_identical(large.compute(), small)
    planted.assert_saves(large, tmp_path)
    assert not small.pr[:50].equals(data.extremes.event_set("10Y", 20, seed=1).pr[:50])


def test_rates_and_units(events):
    assert events.pr.units == "mm"
    np.testing.assert_allclose(events.annual_rate, 1 / 200, rtol=1e-4)
    np.testing.assert_allclose(events.annual_rate / events.rate, 365.25, rtol=1e-3)


def test_labels_are_the_planted_kinds_under_the_fits_names_and_tail(rain):
    fit = (-rain).extremes.skmeans(3, tail="lower").extremes.relabel(["a", "b", "c"])
    events = (-rain).extremes.event_set("20Y", fit=fit)
    beyond = (events.pr < events.pr_threshold).values
    kinds = np.einsum("eij,kij->ek", beyond, planted.PATTERNS)
    names = fit.cluster.values[np.einsum("cij,kij->kc", fit.pr, planted.PATTERNS).argmax(axis=1)]
    assert (events.label.values == names[kinds.argmax(axis=1)]).mean() > 0.93
    with pytest.raises(ValueError, match="the fit has tail='lower'"):
        rain.extremes.event_set("20Y", fit=fit, tail="upper")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length": 100}, "a number counts steps"),
        ({"length": "9Y", "min_return_period": 0.5}, "at least one step"),
        ({"length": "9Y", "seed": -1}, "seed"),
        ({"length": "9Y", "weights": "area"}, "does not apply"),
        ({"length": "9Y", "fit": 3}, "needs the whole Dataset"),
    ],
)
def test_bad_input(rain, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rain.extremes.event_set(**arguments)


@pytest.mark.slow
def test_validation_measures_what_numpy_does(rain, events, tmp_path):
    check = events.extremes.validate(rain, periods=[100, 300, 3000])
    x, length = rain.pr.values.reshape(-1, 12), events.attrs["length"]
    area = np.cos(np.deg2rad(rain.lat))
    for source, values, n in [("record", rain.pr, 3000), ("set", events.pr, length)]:
        own, flat = check.sel(source=source, return_period=300), values.values.reshape(-1, 12)
        np.testing.assert_allclose([own.effective_cells, own.chi], study.joint(flat, n / 300))
        means = np.sort(values.weighted(area).mean(["lat", "lon"]))
        np.testing.assert_allclose(own.area_mean, means[-int(np.ceil(n / 300))], rtol=1e-4)
    passed = (x > events.pr_threshold.values.ravel()).mean() * 100
    np.testing.assert_allclose(check.exceedance_ratio[1, 0], passed, rtol=0.02)
    assert check.chi[1, 2].isnull()
    assert check.chi[0, 2].notnull()
    assert (check.chi_by_distance[:, 0, 0] > 2 * check.chi_by_distance[:, -1, 0]).all()
    planted.assert_saves(check, tmp_path)
    with dask.config.set({"xextremes.block-size": "64 KiB"}):
        lazy = events.chunk(event=900).extremes.validate(
            rain.chunk(lon=1), periods=[100, 300, 3000]
        )
    xr.testing.assert_allclose(lazy, check)


def test_validation_accepts_the_same_weather_and_rejects_another(events):
    def inside(data):
        check = events.extremes.validate(data).isel(return_period=0)
        names = ("effective_cells", "chi", "extent", "exceedance_ratio")
        return [bool(check[f"{n}_lower"] <= check[n][0] <= check[f"{n}_upper"]) for n in names]

    other = planted.rain(3000, seed=1)
    assert sum(inside(other)) >= 3
    shuffled = planted.on_grid(RNG(0).permuted(other.pr.values, axis=0) * 3)
    assert not any(inside(shuffled))


def test_validation_refuses_what_it_cannot_compare(rain, events):
    for result, data, message in [
        (events.isel(event=slice(100)), rain, "needs all"),
        (xr.concat([events, events], "event", data_vars="minimal"), rain, "needs all"),
        (events, rain.isel(time=slice(None, None, 3)), "same time step"),
        (events, rain.assign(pr=rain.pr.assign_attrs(units="m")), "convert"),
        (events, rain.isel(time=slice(200)), "shorter min_return_period"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.extremes.validate(data)


def test_figures(rain, events):
    check = events.isel(lat=[0, 1]).extremes.validate(rain.isel(lat=[0, 1]))
    axes = check.extremes.plot().axes
    assert len(axes) == 6
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), check.chi.sel(source="set"))
    widest = (events.pr > events.pr_threshold).mean(["lat", "lon"]).argmax("event").item()
    assert events.extremes.plot().axes[0].get_title().startswith(f"Event {widest}:")


@pytest.mark.slow
def test_the_benchmark_runs(capsys):
    study.main(["--tiny"])
    printed = capsys.readouterr().out
    assert "| storms |" in printed
    assert "| all |" in printed


def test_maps_can_show_return_periods():
    data = daily(np.random.default_rng(8).gamma(2, 10, (3650, 3)) * [1, 10, 100])
    events = data.extremes.event_set("100Y")
    shown = events.extremes.plot(return_periods=True)
    assert any("Return period (years)" in ax.get_ylabel() + ax.get_xlabel() for ax in shown.axes)
    with pytest.raises(ValueError, match="needs all events"):
        events.isel(event=[0, 1]).extremes.plot(return_periods=True)
