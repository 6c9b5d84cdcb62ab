"""The search finds the optimum, whatever the seed, chunking or number of threads."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xextremes  # noqa: F401
from benchmarks.workload import known_optima
from tests import reference
from tests.samples import assert_fit_matches_reference, assert_same, grid, stations
from xextremes._clustering.search.search import Run, search
from xextremes._events.geometry import Geometry


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.integers(1, 3),
    st.sampled_from(["skmeans", "kpc"]),
    st.booleans(),
    st.booleans(),
)
def test_both_forms_match_exhaustive_search(seed, k, method, gram, weighted):
    rng = np.random.default_rng(seed)
    x = reference.unit(rng.random((7, rng.integers(2, 10))) ** 4)
    weights = rng.integers(1, 5, 7).astype(float) if weighted else None
    found = search(
        Geometry(x @ x.T if gram else x, gram), k, weights=weights, principal=method == "kpc"
    )
    assert found.objective == pytest.approx(reference.exhaustive(x, k, weights, method), abs=1e-9)
    assert found.objective == pytest.approx(reference.objective(x, found.labels, weights, method))


@pytest.mark.slow
@pytest.mark.parametrize("case", known_optima(), ids=lambda case: f"{case.data}-{case.k}")
def test_known_optima(example, case):
    spec = example(case.data).extremes.spectral(tail=case.tail, quantile=case.quantile)
    assert spec.sizes["event"] == case.events
    assert spec.threshold == pytest.approx(case.threshold, abs=1e-6)
    reached = [
        spec.extremes.skmeans(case.k, seed=s).objective < case.objective + 1e-9 for s in range(20)
    ]
    assert sum(reached) >= 19


@pytest.mark.parametrize(
    ("n", "ny"), [(400, 3), (200, 12), (50_000, 1)], ids=["small", "wide", "long"]
)
def test_fit_follows_the_definitions(n, ny):
    data = grid(n, ny)
    fit = data.extremes.skmeans(3)
    assert_fit_matches_reference(fit, data, ["pr"], "time")
    assert (np.diff(fit.probability) <= 0).all()
    np.testing.assert_array_equal(fit.n_events, np.bincount(fit.label))
    assert fit.objective == pytest.approx(float(fit.dissimilarity.mean()))
    assert fit.attrs["agreed"] == 1


@pytest.mark.parametrize("method", ["skmeans", "kpc"])
def test_a_rare_direction_among_many_events_gets_its_cluster(method):
    rng = np.random.default_rng(0)
    truth = np.r_[rng.integers(3, size=5000), [3] * 12]
    x = np.eye(4)[truth] + 0.02 * rng.random((len(truth), 4))
    fit = getattr(stations(x).extremes, method)(4, margins="none", quantile=0)
    assert len(set(zip(truth, fit.label.values, strict=True))) == 4


@pytest.mark.parametrize("method", ["skmeans", "kpc"])
def test_one_seed_gives_one_answer_even_where_runs_disagree(method):
    noise = stations(np.random.default_rng(0).random((4000, 60)))

    def fit(data):
        return getattr(data.extremes, method)(7, seed=3, effort=0.05)

    expected = fit(noise)
    assert expected.attrs["agreed"] == 0
    for workers, chunks in [(1, {"station": 7}), (3, {"time": 900, "station": 25})]:
        with dask.config.set(num_workers=workers):
            assert_same(fit(noise.chunk(chunks)), expected)


def test_kpc_prototypes_are_leading_eigenvectors():
    spec = grid().extremes.spectral(quantile=0.8)
    fit = spec.extremes.kpc(3)
    x = spec.pr.values.reshape(80, -1)
    for c in range(3):
        leading = np.abs(np.linalg.svd(x[fit.label == c])[2][0])
        np.testing.assert_allclose(fit.pr[c].values.ravel(), leading, atol=1e-10)
    np.testing.assert_array_equal((x @ fit.pr.values.reshape(3, -1).T).argmax(axis=1), fit.label)


def test_equal_probabilities_are_numbered_by_earliest_event():
    x = np.eye(3)[[2, 0, 0, 2, 1, 1]]
    fit = stations(x).extremes.skmeans(3, margins="none", quantile=0)
    assert fit.label.values.tolist() == [0, 1, 1, 0, 2, 2]


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_norm_sets_the_sphere_and_not_the_clustering(norm):
    data = grid()
    fit = data.extremes.skmeans(3, norm=norm)
    np.testing.assert_allclose(np.linalg.norm(fit.pr.values.reshape(3, -1), norm, axis=1), 1)
    x = reference.unit(data.extremes.spectral(norm=norm).pr.values.reshape(20, -1))
    assert fit.objective == pytest.approx(reference.objective(x, fit.label.values))


def test_event_weights_act_as_repeats():
    spec = grid().extremes.spectral(quantile=0.9)
    weights = np.arange(40) % 4
    weighted = spec.extremes.skmeans(4, event_weights=weights)
    repeated = spec.isel(event=np.repeat(np.arange(40), weights)).extremes.skmeans(4)
    assert_same(*(fit[["pr", "probability", "objective"]] for fit in (weighted, repeated)))
    np.testing.assert_array_equal(np.repeat(weighted.label.values, weights), repeated.label)


def test_event_weights_are_found_by_time():
    data = grid()
    by_time = data.time.dt.month.isel(time=slice(None, None, -1))
    fit = data.extremes.skmeans(3, event_weights=by_time)
    np.testing.assert_array_equal(fit.event_weight, fit.time.dt.month)
    with pytest.raises(ValueError, match="one value for each event"):
        data.extremes.skmeans(3, event_weights=by_time[:50])
    with pytest.raises(ValueError, match="for other events"):
        data.extremes.skmeans(3, event_weights=fit.radius[::-1])


@pytest.mark.slow
def test_init_is_a_start_that_is_never_made_worse():
    spec = stations(np.random.default_rng(0).random((3000, 40))).extremes.spectral()
    best = spec.extremes.skmeans(6)
    assert spec.extremes.skmeans(6, effort=0).objective > best.objective
    for init in (best, best.label, best.label.values.tolist()):
        assert_same(spec.extremes.skmeans(6, effort=0, init=init), best)
    assert spec.extremes.skmeans(7, effort=0, init=best).objective < best.objective


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "at least 1, not 0"),
        ({"k": 2.5}, "not 2.5"),
        ({"k": 21}, "k=21 .* there are 20"),
        ({"k": 2, "seed": -1}, "seed"),
        ({"k": 2, "effort": np.inf}, "effort"),
        ({"k": 2, "init": [0, 1]}, "each of the 20 events"),
        ({"k": 2, "init": [2] * 20}, "from 0 to 1"),
        ({"k": 2, "event_weights": [-1] * 20}, ">= 0"),
        ({"k": 2, "event_weights": [1] + [0] * 19}, "k=2 .* there are 1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        grid().extremes.skmeans(**arguments)


def test_fewer_directions_than_k():
    x = np.eye(2)[np.arange(30) % 2] * np.arange(1, 31)[:, None]
    with pytest.raises(ValueError, match=r"k=3 .* 30 events have 2"):
        stations(x).extremes.skmeans(3, margins="none", quantile=0)
    assert stations(x).extremes.skmeans(2, margins="none", quantile=0).objective < 1e-15


def test_as_many_clusters_as_events():
    fit = grid().extremes.skmeans(20)
    assert fit.label.values.tolist() == list(range(20))


def test_event_weights_never_mix_labels_and_positions():
    data = grid().assign_coords(time=np.arange(1, 401))
    with pytest.raises(ValueError, match="with their coordinates"):
        data.extremes.skmeans(3, event_weights=xr.DataArray(np.ones(400), dims="time"))
    data = grid().swap_dims(time="row")
    with pytest.raises(ValueError, match="its 'time' differs"):
        data.extremes.skmeans(3, event_weights=data.time.dt.month[::-1])


@pytest.mark.parametrize("method", ["skmeans", "kpc"])
def test_event_weights_of_any_scale_and_spread(method):
    spec = grid().extremes.spectral(n_events=60)
    fit = getattr(spec.extremes, method)
    for scale in (1e-200, 1e200):
        assert_same(fit(3, event_weights=np.full(60, scale)).pr, fit(3).pr)
    spread = fit(3, event_weights=np.exp(-np.arange(60.0)))
    np.testing.assert_array_equal(spec.pr.dot(spread.pr).argmax("cluster"), spread.label)


def test_a_run_on_many_events_improves_its_coarse_structure_by_moving_groups():
    rng, kinds = np.random.default_rng(0), np.repeat(np.arange(6), 500)
    x = reference.unit(np.eye(6)[kinds] + 0.05 * rng.random((3000, 6)))
    # Two kinds share a cluster and a third is split, which no single move can correct.
    start = np.where(kinds == 5, 4, np.where((kinds == 0) & (x[:, 1] > x[:, 2]), 5, kinds))
    run = Run(Geometry(x, gram=False), np.ones(3000), 6, start, False, rng)
    run.advance(0)
    assert reference.objective(x, run.labels) > 10 * reference.objective(x, kinds)
    run.advance(0)  # No effort is left for swaps of prototypes.
    assert reference.objective(x, run.labels) == pytest.approx(reference.objective(x, kinds))
