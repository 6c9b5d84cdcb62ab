"""`patterns`, `assess`, and a fit as the first argument of the diagnostics."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import xextremes
from tests.planted import assert_same_in_chunks, assert_saves, rain, table
from tests.samples import assert_same_numbers
from xextremes._diagnostics.assess import _main_months, _yearly_rates

ADVISED = {"search": "stable", "tail_index": 2, "quantile": 0.9}
NAMES = {2: "small", 0: "large", 1: "middle"}
DIAGNOSTICS = {
    "stability": {"n_resamples": 4},
    "sensitivity": {"quantiles": [0.8, 0.9]},
    "significance": {"n_resamples": 3},
    "reproducibility": {"n_splits": 2},
    "geography": {},
}


@functools.cache
def study():
    data = rain(3000)
    return data, data.extremes.patterns(3).extremes.relabel(NAMES)


def network(years=12, d=20, seed=0):
    """Smooth noise at stations, which has neither kinds of events nor geography."""
    rng = np.random.default_rng(seed)
    place = rng.uniform(0, 5, (d, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(place - place[:, None], axis=-1) / 4))
    values = np.maximum(rng.normal(size=(365 * years, d)) @ root.T, 0).round(2)
    coords = {"time": pd.date_range("2001-01-01", periods=len(values))}
    coords |= {"lon": ("station", place[:, 0]), "lat": ("station", place[:, 1] - 2.5)}
    return xr.DataArray(values, coords, ("time", "station"), "pr", {"units": "mm"})


def with_closures(data):
    return data.where((data.station % 3 > 0) | (data.time < data.time[len(data) // 3]))


def test_patterns_is_skmeans_with_the_advised_settings_and_any_option_overrides_them():
    data = rain()
    expected = data.extremes.skmeans(3, weights="area", **ADVISED)
    xr.testing.assert_identical(data.extremes.patterns(3), expected)
    other = {"search": "optimal", "tail_index": 1, "n_events": 60, "weights": None}
    xr.testing.assert_identical(
        data.extremes.patterns(3, **other), data.extremes.skmeans(3, **other)
    )
    assert network(2).extremes.patterns(2).attrs["weights"] == "none"


def test_patterns_chooses_a_k_that_stands_out_or_else_the_largest_that_reproduces():
    fit = rain().extremes.patterns()
    assert (fit.attrs["k"], fit.attrs["k_stands_out"]) == (3, 1)
    data = network(4)
    fit = data.extremes.patterns()
    weakest = data.extremes.reproducibility(n_splits=4, **ADVISED).weakest
    assert fit.attrs["k"] == weakest.k[weakest >= 0.7].max()
    assert fit.attrs["k_reason"].startswith("no k stands out")
    assert_same_numbers(fit, data.extremes.patterns(fit.attrs["k"]))


def test_patterns_advises_episodes_and_detrend_but_does_not_apply_them():
    data = network(10)
    slow = data.copy(data=signal.lfilter([1], [1, -0.95], data, axis=0))
    with pytest.warns(xextremes.AssumptionWarning, match=r"episodes\(\)"):
        assert slow.extremes.patterns(2).attrs["n_steps"] == len(slow)
    slow.extremes.episodes("20D").extremes.patterns(2)
    with pytest.warns(xextremes.AssumptionWarning, match=r"detrend\(\)"):
        (data + np.linspace(0, 1, len(data))[:, None]).extremes.patterns(2)


def test_patterns_fills_gaps_and_the_diagnostics_fill_them_alike():
    data = with_closures(network(6))
    fit, filled = data.extremes.patterns(3), data.extremes.fill_gaps()
    xr.testing.assert_identical(fit, filled.extremes.skmeans(3, **ADVISED))
    assert fit.attrs["gaps"] == "filled"
    boot = data.extremes.stability(fit, n_resamples=10)
    unmarked = filled.drop_vars("pr_filled")
    naive = unmarked.extremes.stability(3, n_resamples=10, **ADVISED)
    ratio = (boot.pr_upper - boot.pr) / (naive.pr_upper - naive.pr)
    expected = data.notnull().mean("time") ** -0.5
    np.testing.assert_allclose(ratio.median("cluster"), expected, rtol=1e-4)
    with pytest.warns(xextremes.DataWarning, match="fill_gaps"):
        assert "gaps" not in data.extremes.patterns(3, fill_gaps=False).attrs


def test_the_methods_of_a_filled_fit_take_the_data_with_their_gaps():
    data = with_closures(network(8))
    fit = data.extremes.patterns(3)
    xr.testing.assert_equal(data.extremes.classify(fit, reference=data).label, fit.label)
    renamed = data.extremes.fill_gaps().rename("rain")
    xr.testing.assert_equal(fit.extremes.frequency(data), fit.extremes.frequency(renamed))
    assert "values are filled" in renamed.extremes.assess(fit, n_splits=1).attrs["findings"]


@pytest.mark.parametrize("verb", DIAGNOSTICS)
def test_a_fit_gives_its_options_and_the_names_of_its_clusters(verb, tmp_path):
    data, fit = study()
    fit.to_netcdf(tmp_path / "fit.nc")
    run = functools.partial(getattr(data.extremes, verb), **DIAGNOSTICS[verb])
    found = run(xr.load_dataset(tmp_path / "fit.nc"))
    search = {} if verb == "significance" else {"search": "stable"}
    expected = run(3, quantile=0.9, tail_index=2, weights="area", **search)
    if "cluster" in found.dims:
        assert found.cluster.values.tolist() == list(NAMES.values())
    if "cluster" in expected.dims:
        expected = expected.extremes.relabel(NAMES)
    for name in expected.data_vars:
        xr.testing.assert_allclose(found[name], expected[name], atol=1e-6)


@pytest.mark.parametrize("verb", [*DIAGNOSTICS, "assess"])
def test_a_fit_to_other_data_is_refused(verb):
    with pytest.raises(ValueError, match=r"other data.*dates"):
        getattr(rain(3000, seed=1).extremes, verb)(study()[1])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda data: data.isel(time=slice(2000)), "3,000 time steps.*2,000"),
        (lambda data: data.where(data.lat < 52), "12 usable cells.*8"),
        (lambda data: data.assign_coords(time=data.time + np.timedelta64(9000, "D")), "period"),
        (lambda data: data.isel(lon=[0, 1]), "lon"),
        (lambda data: data.rename(pr="tas"), "lacks the variables"),
    ],
)
def test_the_difference_is_named(change, named):
    data, fit = study()
    with pytest.raises(ValueError, match=named):
        change(data).extremes.assess(fit)


def test_what_a_diagnostic_cannot_take_from_a_fit_is_refused():
    data, fit = study()
    with pytest.raises(ValueError, match=r"the fit has quantile=0\.9"):
        data.extremes.stability(fit, quantile=0.95)
    with pytest.raises(ValueError, match="all clusters"):
        data.extremes.stability(fit.isel(cluster=[0, 1]))
    with pytest.raises(ValueError, match="fuzziness"):
        data.extremes.stability(data.extremes.skmeans(3, fuzziness=1.1))
    with pytest.raises(ValueError, match="reference="):
        data.extremes.significance(data.extremes.skmeans(3, reference=data))


@pytest.mark.parametrize("selection", [{"n_events": 80}, {"threshold": 60, "decluster": 2}])
def test_a_fit_that_has_no_quantile_serves_too(selection):
    data = rain()
    fit = data.extremes.skmeans(3, **selection)
    turned = data.transpose("lon", "time", "lat").sortby("lat")
    assert (turned.extremes.reproducibility(fit, n_splits=2).cluster_correlation > 0.95).all()
    assert (turned.extremes.sensitivity(fit, [0.9]).similarity > 0.98).all()
    xr.testing.assert_equal(turned.extremes.stability(fit, n_resamples=3).pr, fit.pr)


def test_assess_gives_the_numbers_of_the_methods_that_it_calls(tmp_path):
    data, fit = study()
    verdict = data.extremes.assess(fit, n_splits=2)
    found, yearly = verdict.extremes.summary(), fit.extremes.frequency(data)
    expected = {
        "correlation": data.extremes.reproducibility(fit, n_splits=2).cluster_correlation,
        "significant_share": data.extremes.geography(fit).significant_share,
        "trend": yearly.trend,
        "p_value_corrected": yearly.p_value_corrected,
        "pr_peak": fit.extremes.events(data).groupby("cluster").pr_peak.median()[found.index],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, err_msg=name)
    np.testing.assert_allclose(found.rate, fit.n_events / 3000 * 365.25, rtol=0.01)
    assert found.index.tolist() == list(NAMES.values())
    assert "Distance leaves" in verdict.attrs["findings"]
    assert_saves(verdict, tmp_path)


def test_assess_claims_nothing_for_smooth_noise():
    data = network()
    verdict = data.extremes.assess(data.extremes.patterns(3), n_splits=2)
    assert "may only show the shape of the domain" in verdict.attrs["findings"]
    assert "No cluster's rate has a significant trend" in verdict.attrs["findings"]
    assert set(verdict.main_months.values) == {"all year"}


def test_assess_says_what_it_leaves_out():
    data = table(rain().pr.values.reshape(1000, -1))
    verdict = data.extremes.assess(data.extremes.patterns(3), n_splits=2)
    assert verdict.attrs["findings"].count("left out") == 3
    assert {"correlation", "x_peak"} <= set(found := verdict.extremes.summary())
    assert not {"rate", "trend", "significant_share", "main_months"} & set(found)


def test_each_warning_comes_once():
    data = network(7)
    data[5::90, 3] = 9999
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data.extremes.assess(data.extremes.patterns(2), n_splits=1)
    assert ["9999" in str(warning.message) for warning in caught] == [True, True]  # One for each.


@pytest.mark.slow
def test_chunks_do_not_change_the_verdict():
    assert_same_in_chunks(
        lambda d: d.extremes.assess(d.extremes.patterns(3), n_splits=1), rain(2600)
    )


def test_the_main_months_may_span_the_new_year():
    shares = np.array([30, 10, 2, 2, 2, 2, 2, 2, 2, 2, 14, 30])
    assert _main_months(shares, np.arange(12)) == "Nov to Jan"
    assert _main_months(np.array([16, 7, 7]), np.array([11, 0, 1])) == "Dec to Feb"


def test_the_interval_of_a_rate_covers_the_truth_in_overdispersed_years():
    rng = np.random.default_rng(0)
    _, lower, upper = _yearly_rates(rng.negative_binomial(5, 1 / 3, (4000, 20)), np.ones(20), 0.95)
    assert 0.93 < np.mean((lower < 10) & (upper > 10)) < 0.97
