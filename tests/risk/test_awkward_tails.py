"""Return levels of rounded, nearly dry, persistent, mixed and unevenly read data."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.planted import table
from validation import return_levels as study
from validation.return_levels import daily
from xextremes import AssumptionWarning, DataWarning, UsageWarning

RNG = np.random.default_rng


def chances(correlation=0, years=30, cells=100):
    return study.autoregressive(correlation, (365 * years, cells), RNG(7))


def coverage(levels, truth):
    return float(((levels.x_lower <= truth) & (truth <= levels.x_upper)).mean())


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [None, 0.97])
def test_rounded_values_give_the_levels_of_exact_ones(quantile):
    x = study.wind(chances())
    exact, rounded = (
        daily(values).extremes.return_levels("100Y", quantile=quantile) for values in (x, x.round())
    )
    np.testing.assert_allclose(rounded.x_threshold % 1, 0.5)
    np.testing.assert_allclose(rounded.x.mean(), exact.x.mean(), rtol=0.01)
    assert coverage(rounded, study.wind(1 / 36_500)) >= 0.9


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(60, 900), st.floats(0.3, 8), st.sampled_from([-9, 0, 1]))
def test_any_rounding_gives_ordered_levels_near_the_record(seed, n, spread, floor):
    x = np.maximum(np.round(spread * RNG(seed).gumbel(size=(n, 3))), floor)
    x[:, 0] = RNG(seed).random(n)
    levels = study.with_warnings(table(x).extremes.return_levels, [5, n])[0].dropna(
        "cell", subset=["x"]
    )
    assert ((levels.x_lower <= levels.x) & (levels.x <= levels.x_upper)).all()
    assert (levels.x[1] < 1 + 3 * levels.x_observed_1).all()


@pytest.mark.filterwarnings("ignore:.*nearly zero")
def test_drizzle_leaves_the_levels_of_nearly_dry_cells():
    x = study.rain(chances(cells=20), wet=0.015)
    clean, noisy = (daily(v).extremes.return_levels("20Y") for v in (x, study.drizzle(x, RNG(0))))
    np.testing.assert_allclose(noisy.x, clean.x, rtol=0.1)


@pytest.mark.filterwarnings("ignore:.*nearly zero")
def test_a_tail_that_mixes_drizzle_with_rain_is_named():
    x = study.drizzle(study.rain(chances(years=10, cells=3), wet=0.015), RNG(0))
    with pytest.warns(AssumptionWarning, match="implausible tail"):
        daily(x).extremes.return_levels("100Y", quantile=0.95)


@pytest.mark.slow
def test_persistent_heat_has_plausible_limits_and_a_warning():
    data = daily(study.heat(chances(0.92)))
    with pytest.warns(AssumptionWarning, match="extremal index.*decluster.*episodes.*gev"):
        levels = data.extremes.return_levels("100Y")
    assert coverage(levels, study.heat(1 / 36_500)) >= 0.9
    # The adjustment for persistence has no constants that are tuned to narrow it, and it is
    # conservative here, so the highest limits reach 62. The warning sends such data to gev.
    assert levels.x_upper.quantile(0.95) < 65
    data[:, :5].extremes.return_levels("100Y", decluster="5D")
    with pytest.warns(AssumptionWarning, match="extremal index.*episodes"):
        data[:, :5].extremes.event_set("10Y")


def test_a_rare_heavy_kind_of_storm_raises_thresholds_and_is_named():
    law = study.mixed(stats.weibull_min(2, scale=8), stats.genpareto(0.1, 15, 8), 0.001)
    with pytest.warns(AssumptionWarning, match="fits poorly.*quantile=0.99"):
        levels = daily(law(chances(years=40, cells=50))).extremes.return_levels("100Y")
    assert (levels.x_rate < 0.02).mean() > 0.1


@pytest.mark.parametrize(("tail", "third"), [("upper", "last"), ("lower", "first")])
def test_a_trend_is_named(tail, third):
    x = study.heat(chances(cells=4))
    with pytest.warns(AssumptionWarning, match=f"trend.*{third} third.*detrend.*gev"):
        daily(x + np.linspace(0, 4, len(x))[:, None]).extremes.return_levels("50Y", tail=tail)


def test_numbers_that_look_like_years_are_named():
    data = daily(chances(years=5, cells=2))
    with pytest.warns(UsageWarning, match='"100Y"'):
        levels = data.extremes.return_levels([2, 10, 100])
    np.testing.assert_allclose(levels.x, data.extremes.return_levels(["2D", "10D", "100D"]).x)
    data.extremes.return_levels([365, 3650])


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [lambda time: time.dt.season == "JJA", lambda time: np.arange(len(time)) % 3 == 0],
    ids=["in summer", "every third day"],
)
def test_a_gauge_has_its_own_year(read):
    data = daily(study.rain(chances(cells=3)))
    kept = np.asarray(read(data.time))
    alone = data[kept, :1].extremes.return_levels(["1Y", "20Y"])
    data[~kept, 0] = np.nan
    with pytest.warns(DataWarning, match="read less often.*resample"):
        levels = data.chunk(cell=2).extremes.return_levels(["1Y", "20Y"])
    np.testing.assert_allclose(levels.x[:, :1], alone.x, rtol=1e-3)
    np.testing.assert_allclose(levels.x_record_length, 30, rtol=1e-2)
    events = study.with_warnings(data.extremes.event_set, "400Y")[0]
    rates = ((events.x > levels.x[1]) * events.annual_rate).sum("event")
    np.testing.assert_allclose(rates, 1 / 20, rtol=0.06)


@pytest.mark.parametrize(("spread", "most"), [(0, 0.7), (0.25, 1.1)])
def test_pooling_helps_alike_cells_and_does_not_harm_others(spread, most):
    shapes = 0.1 + spread * RNG(1).standard_normal(100)
    data, truth = (
        daily(stats.genpareto.isf(chances(years=10), shapes)),
        stats.genpareto.isf(1 / 36_500, shapes),
    )
    single, pooled = (data.extremes.return_levels("100Y", pool=pool) for pool in (False, True))
    assert np.linalg.norm(np.log(pooled.x / truth)) < most * np.linalg.norm(
        np.log(single.x / truth)
    )
    assert coverage(pooled, truth) >= 0.9
    xr.testing.assert_allclose(
        data.chunk(cell=37).extremes.return_levels("100Y", pool=True), pooled
    )


def test_copies_of_a_cell_add_no_information_to_the_pool():
    data = daily(np.repeat(study.rain(chances(cells=1)), 30, axis=1))
    single, pooled = (data.extremes.return_levels("100Y", pool=pool) for pool in (False, True))
    assert ((pooled.x_upper - pooled.x_lower) > 0.75 * (single.x_upper - single.x_lower)).all()
    with pytest.warns(UsageWarning, match="pool=True has no effect"):
        data[:, 0].extremes.return_levels("100Y", pool=True)


def test_the_figure_of_one_cell_shows_the_observed_extremes():
    data = daily(study.rain(chances(years=10, cells=2)))
    levels = data.extremes.return_levels(["2Y", "50Y"])
    periods, values = levels.isel(cell=1).extremes.plot().axes[0].lines[1].get_data()
    np.testing.assert_array_equal(values, np.sort(data[:, 1])[:-11:-1])
    np.testing.assert_allclose(periods[:2], [10, 5])


def test_floods_that_are_dated_by_year_are_not_taken_for_episodes():
    years = np.repeat(np.arange(1961, 2011), 9).astype(str).astype("datetime64[s]")
    values = np.random.default_rng(0).exponential(size=(len(years), 3))
    floods = xr.DataArray(values, {"time": years}, ("time", "gauge"), "flow")
    levels = floods.extremes.return_levels("10Y")  # Warnings are errors.
    assert np.allclose(levels.flow, np.log(90), rtol=0.2)
