"""Return levels against R's fits, SciPy's likelihood and known truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal, stats

import xextremes
from tests import planted
from tests.planted import table
from validation.return_levels import daily

RNG = np.random.default_rng


def parameters(result, names):
    roles = ("threshold", "scale", "shape", "rate")
    return [np.hstack([result[f"{name}_{role}"] for name in names]) for role in roles]


def cost(excesses, scale, shape):
    return -stats.genpareto.logpdf(excesses, shape, scale=scale).sum()


@pytest.mark.parametrize(
    ("name", "short"), [("leeds_summer", "leeds"), ("danube_floods", "danube")]
)
@pytest.mark.parametrize(("penalty", "suffix"), [(0, ""), (4, "_penalised")])
def test_fits_agree_with_r(example, data_file, name, short, penalty, suffix):
    data, theirs = example(name), pd.read_csv(data_file(f"gpd_{short}.csv"))
    result = data.extremes.return_levels(1000, quantile=theirs["quantile"][0], penalty=penalty)
    threshold, scale, shape, rate = parameters(result, list(data))
    x = np.column_stack([data[name] for name in data])
    np.testing.assert_allclose(threshold, theirs.threshold)
    np.testing.assert_allclose(rate * len(x), theirs.excesses)
    np.testing.assert_allclose(scale, theirs[f"scale{suffix}"], rtol=3e-3)
    np.testing.assert_allclose(shape, theirs[f"shape{suffix}"], atol=3e-3)
    if not penalty:
        fits = zip(x.T, threshold, scale, shape, strict=True)
        costs = [cost(own[own > u] - u, *law) for own, u, *law in fits]
        np.testing.assert_allclose(costs, theirs.nll, rtol=1e-6)


def test_levels_invert_the_distribution_of_r(example, data_file):
    data, cdf = example("leeds_summer"), pd.read_csv(data_file("gpd_cdf_leeds.csv"))
    high = cdf[cdf.cell2 > 0.92].drop_duplicates("cell2")
    result = data.extremes.return_levels(1 / (1 - high.cell2.values), quantile=0.9, penalty=0)
    np.testing.assert_allclose(result.NO, data.NO[high.step.values], rtol=1e-3)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(-0.5, 1.5), st.sampled_from([0, 4]), st.integers(-12, 12))
def test_no_nearby_fit_is_likelier_in_any_unit(seed, shape, penalty, power):
    x = stats.genpareto.rvs(shape, size=600, random_state=seed)
    result = table(x[:, None] * 10.0**power).extremes.return_levels(9, penalty=penalty)
    u, scale, found, _ = np.ravel(parameters(result, "x")) / [10.0**power, 10.0**power, 1, 1]

    def total(law):
        return min(cost(x[x > u] - u, np.exp(law[0]), law[1]) + penalty * law[1] ** 2, 1e9)

    best = optimize.minimize(total, start := [np.log(scale), found], method="Nelder-Mead")
    assert total(start) < best.fun + 1e-5


@pytest.mark.parametrize("persistence", [0, 0.8])
def test_intervals_cover_the_truth_for_gappy_persistent_rain(persistence):
    noise = RNG(0).standard_normal((3000, 500)) * np.sqrt(1 - persistence**2)
    p = stats.norm.sf(signal.lfilter([1], [1, -persistence], noise, axis=0))

    def rain(p):
        return np.maximum(np.log(0.25 / p), 0) ** 1.3

    x, periods = np.where(RNG(1).random(p.shape) < 0.1, np.nan, rain(p)), np.array([10, 300, 9000])
    result, truth = table(x).extremes.return_levels(periods), rain(1 / periods)[:, None]
    covered = ((result.x_lower <= truth) & (truth <= result.x_upper)).mean("cell")
    assert covered.min() > 0.9
    assert covered.mean() < 0.985
    np.testing.assert_allclose(result.x.median("cell"), truth[:, 0], rtol=0.06)


def test_the_lower_tail_mirrors_the_upper():
    data = planted.awkward()
    upper = data.extremes.return_levels(["5D", "500D"])
    lower = (-data).extremes.return_levels(["5D", "500D"], tail="lower")
    for ours, theirs in [("pr", "pr"), ("pr_lower", "pr_upper"), ("pr_threshold", "pr_threshold")]:
        np.testing.assert_allclose(lower[ours], -upper[theirs])
    np.testing.assert_allclose(upper.wind[0], data.wind.quantile(0.8))


def test_a_year_is_the_steps_that_the_record_has():
    data = planted.rain(3650)
    winters = data.sel(time=data.time.dt.month.isin([12, 1, 2]))
    by_years = winters.extremes.return_levels(["10Y", "100Y"])
    assert by_years.return_period.values.tolist() == [10, 100]
    np.testing.assert_allclose(by_years.pr, winters.extremes.return_levels([902, 9020]).pr, 3e-3)
    xr.testing.assert_identical(winters.extremes.return_levels(by_years.return_period), by_years)


def test_declustering_counts_each_run_once():
    x = RNG(0).exponential(size=(2000, 3))
    once = table(x).extremes.return_levels(1000, quantile=0.95, decluster=1)
    thrice = table(np.repeat(x, 3, 0)).extremes.return_levels(3000, quantile=0.95, decluster=1)
    np.testing.assert_allclose(thrice.x, once.x, rtol=0.01)
    with pytest.warns(UserWarning, match="rarer than their period"):
        assert table(x).extremes.return_levels(3, decluster=1).x.isnull().all()


def test_cells_without_a_tail_are_masked():
    x = RNG(0).exponential(size=(500, 5))
    x[:, 0], x[:, 1], x[5:, 2], x[100:, 3] = np.nan, 7, 0, np.nan
    with pytest.warns(UserWarning, match="1 cell, .*2, has fewer than 10"):
        result = table(x).extremes.return_levels(100, min_coverage=0.5)
    assert result.x.notnull().values.tolist() == [[False] * 4 + [True]]


@pytest.mark.slow
def test_any_chunks_give_one_result_that_saves_and_draws(tmp_path):
    result = planted.assert_same_in_chunks(
        lambda data: data.extremes.return_levels(["1Y", "50Y"]), planted.awkward()
    )
    assert result.pr.units == result.pr_scale.units == "mm"
    planted.assert_saves(result, tmp_path)
    assert "50-year level" in result.drop_vars(["flow", "wind"]).extremes.plot().axes[1].get_title()
    line = result[["wind", "wind_lower", "wind_upper"]].extremes.plot().axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.wind)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (1, {"periods": 1}, "more than one step"),
        (1, {"periods": []}, "must list"),
        (1, {"periods": "10Y"}, "no dates"),
        (1, {"periods": 9, "level": 95}, "give 0.95"),
        (1, {"periods": 9, "quantile": 0.999}, "fewer than 10"),
        (1, {"periods": 9, "groupby": "time.month"}, "does not apply"),
        (np.inf, {"periods": 9}, "infinite"),
    ],
)
def test_bad_input(change, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        table(RNG(0).random((200, 2)) * change).extremes.return_levels(**arguments)


def test_the_table_of_levels_has_one_row_for_each_period_and_cell():
    x = np.random.default_rng(0).gumbel(size=(3000, 3))
    levels = xr.DataArray(x, dims=["time", "site"], name="x").extremes.return_levels([500, 5000])
    assert len(levels.to_dataframe()) == 6
    np.testing.assert_allclose(levels.x_observed_2, np.sort(x, axis=0)[-2])


def gauges():
    return daily(np.random.default_rng(8).gamma(2, 10, (7300, 4)))


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_return_periods_invert_the_levels(tail):
    data = gauges() * (1 if tail == "upper" else -1)
    data[:, 1] = data[:, 1].where(data.time.dt.season == "JJA")
    with pytest.warns(xextremes.DataWarning, match="read less often"):
        levels = data.extremes.return_levels(["0.02Y", "2Y", "100Y"], tail=tail)
    found = levels.extremes.return_periods(levels.x)
    np.testing.assert_allclose(found.x, levels.return_period.broadcast_like(found.x))
    alone = levels.sel(return_period=100).extremes.return_periods(levels.x[1])
    np.testing.assert_allclose(alone.x, 2)
    assert alone.x.units == "year"
    assert levels.extremes.return_periods(0).x.isnull().all()


def test_each_basin_is_pooled_alone():
    data = gauges().assign_coords(basin=("cell", list("abab")))
    found = data.extremes.return_levels("50Y", pool="basin").x[:, ::2]
    np.testing.assert_allclose(found, data[:, ::2].extremes.return_levels("50Y", pool=True).x)


@pytest.mark.parametrize("factor", [1e-290, 1e300])
def test_the_limits_scale_with_the_data(factor):
    plain, scaled = (x.extremes.return_levels("50Y") for x in (gauges(), factor * gauges()))
    np.testing.assert_allclose(scaled.x_upper / factor, plain.x_upper, rtol=1e-4)


@pytest.mark.parametrize("bad", [9999, 4321, 1e20])
@pytest.mark.filterwarnings("ignore::xextremes.AssumptionWarning")
def test_one_bad_value_is_named(bad):
    data = gauges()
    data[100, 2] = bad
    with pytest.warns(xextremes.DataWarning, match="far beyond all others"):
        data.extremes.return_levels("50Y")
