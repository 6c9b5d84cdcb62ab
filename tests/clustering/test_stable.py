"""search="stable", in skmeans and in the diagnostics."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests import planted

STABLE = {"search": "stable", "tail_index": 2, "quantile": 0.9}


def continuum(n=900, d=40, seed=0):
    """Smooth weather without clusters, in which ordinary days have the shapes of extreme ones."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, d)
    waves = np.array([np.cos(np.pi * j * x) * 0.8**j for j in range(8)])
    return planted.table(rng.normal(size=(n, 8)) @ waves + 0.3 * rng.normal(size=(n, d)))


@pytest.mark.parametrize(
    ("cells", "options"),
    [(40, {}), (500, {}), (40, {"norm": 1, "decluster": 2}), (40, {"norm": np.inf})],
)
def test_labels_and_objective_are_those_of_the_nearest_prototype(cells, options):
    data = continuum(d=cells)
    data[:, 3] = np.nan
    weights = xr.DataArray(np.linspace(0, 2, cells), dims="cell")
    fit = data.extremes.skmeans(4, weights=weights, **STABLE, **options)
    assert (fit.attrs["search"], fit.attrs["search_start"]) == ("stable", "wider")
    assert_array_equal(np.flatnonzero(fit.x.isnull().any("cluster")), [0, 3])
    assert fit.x.min() >= 0

    angles = data.extremes.spectral(weights=weights, tail_index=2, quantile=0.9, **options).x
    a, p = (np.nan_to_num(v.values) * np.sqrt(weights.values) for v in (angles, fit.x))
    cosines = p @ a.T / np.outer(np.linalg.norm(p, axis=1), np.linalg.norm(a, axis=1))
    assert_array_equal(fit.label, cosines.argmax(axis=0))
    assert_allclose(fit.dissimilarity, 1 - cosines.max(axis=0), atol=1e-10)
    assert_allclose(fit.objective, fit.dissimilarity.mean())
    assert (np.diff(fit.n_events) <= 0).all()
    norm = options.get("norm", 2)
    sizes = fit.x.max("cell") if norm == np.inf else (fit.x**norm * fit.x_weight).sum("cell")
    assert_allclose(sizes, 1)
    assert_array_equal(data.extremes.classify(fit).label, fit.label)


def test_rare_storms_get_the_optimal_fit():
    data, rng = continuum(2000, 30), np.random.default_rng(1)
    shapes = np.tile(np.eye(3), 10)  # Every third cell, unlike the smooth weather.
    data[::20] = shapes[rng.integers(3, size=100)] * rng.uniform(10, 20, (100, 1))
    fit = data.extremes.skmeans(3, search="stable", tail_index=2)
    assert fit.attrs["search_start"] == "optimal"
    xr.testing.assert_equal(fit, data.extremes.skmeans(3, tail_index=2))
    assert np.corrcoef(shapes, fit.x)[:3, 3:].max(axis=1).min() > 0.8


@pytest.mark.slow
def test_halves_of_a_real_record_agree_better(example):
    data = example("iberia_rcp85")
    stable, optimal = (
        data.extremes.reproducibility(4, n_splits=5, **STABLE | {"search": search})
        for search in ("stable", "optimal")
    )
    assert stable.correlation > optimal.correlation
    assert stable.attrs["search_wider_share"] > 0.7


def on_grid(n=600):
    data = planted.on_grid(continuum(n, 12).values.reshape(n, 3, 4))
    data["pr"][:, 0, 0] = data["pr"][::17, 1, 1] = np.nan
    return data.assign(flow=data.pr[:, 2, 3].drop_vars(["lat", "lon"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda d: d.extremes.skmeans(3, groupby="time.season", **STABLE),
        lambda d: d.extremes.skmeans(3, reference=d.isel(time=slice(400)), **STABLE),
        lambda d: d.extremes.stability(3, n_resamples=3, **STABLE),
        lambda d: d.extremes.reproducibility(3, n_splits=1, **STABLE),
    ],
)
def test_chunks_change_nothing_and_the_result_saves(call, tmp_path):
    result = planted.assert_same_in_chunks(call, on_grid())
    assert result.attrs.get("search_start", "wider") == "wider"
    planted.assert_saves(result, tmp_path)


@pytest.mark.parametrize("rerank", [True, False])
def test_stability_holds_the_stable_fit(rerank):
    data = continuum()
    fit = data.extremes.skmeans(3, **STABLE)
    boot = data.extremes.stability(3, n_resamples=8, rerank=rerank, **STABLE)
    xr.testing.assert_equal(boot.x, fit.x)
    # The intervals include those of the optimal search, which a longer record may choose.
    assert 0 < (boot.x_upper - boot.x_lower).mean() < 0.75 * fit.x.mean()
    assert boot.jaccard.min() > 0.6


def test_sensitivity_gives_the_fits_of_separate_calls():
    data = continuum()
    result = data.extremes.sensitivity(3, [0.85, 0.9], **STABLE)
    assert json.loads(result.attrs["search_start"]) == ["wider", "wider"]
    assert_allclose(result.x.sel(quantile=0.9), data.extremes.skmeans(3, **STABLE).x)


@pytest.mark.parametrize("ranks", ["pooled", "own"])
def test_compare_clusters_both_samples_together(ranks):
    data, other = continuum(), continuum(seed=1)
    result = data.extremes.compare(other.T, 3, ranks, n_resamples=19, **STABLE)
    assert result.attrs["search_start"] == "wider"
    if ranks == "pooled":
        fit = xr.concat([data, other], "time").extremes.skmeans(3, **STABLE)
        assert_array_equal(result.n_events.sum("sample"), fit.n_events)


@pytest.mark.parametrize(("k", "n_events"), [(1, 50), (5, 5), (4, 900), ("auto", 60)])
def test_any_number_of_clusters_and_events(k, n_events):
    fit = continuum(d=2).extremes.skmeans(k, search="stable", n_events=n_events)
    assert fit.n_events.min() > 0
    assert fit.n_events.sum() == n_events


def test_what_cannot_apply_is_refused():
    data = continuum()
    for call, message in [
        (lambda: data.extremes.skmeans(2, search="best"), "search must be one of"),
        (lambda: data.extremes.spectral().extremes.skmeans(2, search="stable"), "raw data"),
        (lambda: data.extremes.skmeans(2, search="stable", fuzziness=1.1), "takes none of"),
        (lambda: data.extremes.stability(2, method="kpc", search="stable"), "skmeans"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
