"""The probability of a condition, and the resamples that give its confidence interval."""

import dask
import numpy as np
import pytest
import xarray as xr

from tests import planted
from validation.return_levels import daily
from xextremes import AssumptionWarning


@pytest.fixture(scope="module")
def rain():
    return daily(np.random.default_rng(0).exponential(size=(365 * 20, 3)))


@pytest.fixture(scope="module")
def events(rain):
    return rain.extremes.event_set("500Y", n_resamples=20)


@pytest.mark.slow
def test_resamples_leave_the_set_and_its_rates_as_they_are(rain, events):
    plain = rain.extremes.event_set("500Y")
    xr.testing.assert_equal(events.x[events["resample"] == 0], plain.x)
    found = events.extremes.probability(events.x.max("cell") > 8)
    expected = float(((plain.x.max("cell") > 8) * plain.annual_rate).sum())
    np.testing.assert_allclose([found.annual_rate, 1 / found.return_period], expected)
    np.testing.assert_allclose(found.annual_probability, 1 - np.exp(-expected))
    for one in (plain, events.isel(event=events.rate > 0)):
        assert "annual_rate_lower" not in one.extremes.probability(lambda e: e.x.max("cell") > 8)
    checks = [one.extremes.validate(rain) for one in (events, plain)]
    xr.testing.assert_equal(*checks)


@pytest.mark.slow
def test_the_interval_holds_the_truth_and_has_the_width_of_a_count(events):
    bars = xr.DataArray([7.0, 8.0], {"mm": ("mm", [7.0, 8.0], {"units": "mm"})})
    found = events.extremes.probability(events.x.max("cell") > bars)
    assert found.mm.attrs == {"units": "mm"}
    truth = 3 * 365 * np.exp(-bars)
    assert ((found.annual_rate_lower < truth) & (truth < found.annual_rate_upper)).all()
    # The record holds 20 such days at the lower bar, which alone would give a factor of 2.4.
    assert 1.5 < (found.annual_rate_upper / found.annual_rate_lower)[0] < 3.2
    np.testing.assert_allclose(found.return_period_lower, 1 / found.annual_rate_upper)
    np.testing.assert_array_equal(
        found.extremes.plot().axes[0].lines[0].get_ydata(), found.return_period
    )


@pytest.mark.slow
def test_the_interval_is_no_wider_than_a_count_where_the_tail_ends():
    data = daily(1 - np.random.default_rng(1).random((365 * 20, 2)) ** 0.35)
    events = data.extremes.event_set("500Y", n_resamples=20)
    second = np.sort(data.values[:, 0])[-2]  # Some resamples end below it.
    found = events.extremes.probability(events.x.isel(cell=0) >= second)
    # Two events in 20 years give exact Poisson limits of 0.012 and 0.36 a year.
    truth = 365 * (1 - second) ** (1 / 0.35)
    assert 0 < found.annual_rate_lower < truth < found.annual_rate_upper < 0.6


def test_conditions_beyond_the_set_have_a_lower_limit_of_0(events):
    bars = xr.DataArray([7, 12, 13, 14, 16, 99], dims="bar")
    with pytest.warns(AssumptionWarning, match="fewer than 10 events of the set meet . of the"):
        found = events.extremes.probability(events.x.max("cell") > bars)
    np.testing.assert_allclose(found.annual_rate_upper[-1], -3 * np.log(0.025) / 500, rtol=0.01)
    assert found.annual_rate_lower[-1] == 0
    assert (found.return_period_upper > found.return_period)[found.rate > 0].all()
    assert found.return_period_upper.where(np.isfinite).max() <= 40 * 500.5


@pytest.mark.filterwarnings("ignore::xextremes.AssumptionWarning")
def test_the_limits_fall_as_a_condition_tightens(events):
    bars = xr.DataArray(np.linspace(3, 16, 300), dims="bar")
    for measure in (events.x.max("cell"), events.x.mean("cell"), events.x[:, :2].min("cell")):
        found = events.extremes.probability(measure > bars)
        assert (found[["rate_lower", "rate_upper"]].to_dataarray().diff("bar") <= 0).all()
        assert ((found.rate_lower <= found.rate) & (found.rate <= found.rate_upper)).all()


@pytest.mark.parametrize("keep", [True, False])
def test_each_rate_has_its_own_attributes(events, keep):
    with xr.set_options(keep_attrs=keep):
        found = events.extremes.probability(events.x.max("cell") > 8)
    assert found.annual_rate.units == found.annual_rate_upper.units == "year-1"
    assert found.annual_probability.long_name.startswith("probability")
    assert found.return_period.units == "year"


def test_only_a_condition_below_the_threshold_is_named(events):
    events.extremes.probability((events.x > events.x_threshold).isel(cell=0))
    events.extremes.probability(events.x > events.x_threshold)
    for mild in (events.x[:, 0] > 3, events.x.mean("cell") > 2.5, events.x.max("cell") > 0):
        with pytest.warns(AssumptionWarning, match="shorter min_return_period"):
            events.extremes.probability(mild)
    with pytest.warns(AssumptionWarning, match="fewer than 10 events"):
        never = events.extremes.probability(events.x[:, 0] > 99)
    assert never.annual_rate == 0 < never.annual_rate_upper


@pytest.mark.slow
def test_a_large_resampled_set_is_lazy_and_the_same(tmp_path):
    data = planted.awkward()
    small = data.extremes.event_set(400, 20, n_resamples=10, pool=True)
    with dask.config.set({"xextremes.load-limit": "1 KiB"}):
        large = data.chunk(time=150, lon=2).extremes.event_set(400, 20, n_resamples=10, pool=True)
    assert large.pr.chunks
    xr.testing.assert_allclose(large.compute(), small)
    planted.assert_saves(large, tmp_path)


def test_bad_conditions(events):
    for condition, message in [
        (events.x.mean("cell"), "True or False"),
        (events > 3, "must be a DataArray"),
        (events.x[:9, 0] > 9, "other events"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            events.extremes.probability(condition)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length": "5000000Y"}, "400,000,000"),
        ({"length": "1000000Y"}, "at most 500,000 times"),
        ({"length": "100000Y", "n_resamples": 40}, "fewer resamples"),
        ({"length": "100000Y", "min_return_period": 1}, "raise min_return_period"),
        ({"length": "9Y", "n_resamples": 10**9}, "n_resamples must be at most 1,000"),
        ({"length": "9Y", "n_resamples": 2}, "at least 10"),
    ],
)
def test_limits(rain, arguments, message):
    with pytest.raises(ValueError, match=message):
        rain.extremes.event_set(**arguments)


def test_pool_is_true_or_false(rain):
    with pytest.raises(TypeError, match="True or False"):
        rain.extremes.event_set("9Y", pool=1)
