import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xextremes  # noqa: F401
from tests import planted, reference
from xextremes._clustering.fit import Method
from xextremes._diagnostics.refits import refit
from xextremes._events import geometry
from xextremes._time.blocks import draw_copies, resampling_blocks
from xextremes._time.clock import Clock

QUICK = {"effort": 0.02, "n_resamples": 40}


def width(result):
    return float((result.probability_upper - result.probability_lower).mean())


def test_it_is_the_fit_with_intervals_around_it():
    data = planted.rain(2000)
    found, fit = data.extremes.stability(3, **QUICK), data.extremes.skmeans(3, effort=0.02)
    xr.testing.assert_equal(found[list(fit)], fit)
    for name in ("pr", "probability"):
        assert (found[f"{name}_lower"] < found[name]).all()
        assert (found[name] < found[f"{name}_upper"]).all()
    assert float((found.pr_upper - found.pr_lower).max()) < 0.1  # So clusters were matched.
    assert (found.jaccard > 0.95).all()
    assert found.extremes.summary().equals(fit.extremes.summary())


def test_a_cluster_too_many_is_unstable():
    assert planted.rain(2000).extremes.stability(5, **QUICK).jaccard.min() < 0.85


def test_jaccard_counts_the_events_that_a_cluster_gains_as_well_as_those_it_loses():
    kinds, base = np.repeat([0, 1], 6), np.repeat([0, 1, -1], [4, 7, 1])
    events = geometry.from_vectors(np.eye(2)[kinds])[0]
    weights = np.r_[0.0, np.ones(11)]
    found = refit(events, weights, np.eye(2)[:, kinds], base, Method(effort=0).solve)
    # The first event is not drawn, and the last is no event of the base.
    pairs = [({1, 2, 3}, {1, 2, 3, 4, 5}), ({*range(4, 11)}, {*range(6, 11)})]
    np.testing.assert_allclose(found.jaccard, [len(a & b) / len(a | b) for a, b in pairs])


@pytest.mark.slow
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_intervals_are_those_of_a_plain_bootstrap(norm):
    rng = np.random.default_rng(0)
    kinds = (np.arange(100) % 10 < 3).astype(int)
    x = np.eye(3)[kinds] + 0.2 * rng.random((100, 3))
    found = planted.table(x).extremes.stability(
        2, quantile=0, margins="none", norm=norm, block=1, level=0.8, n_resamples=300, effort=0
    )
    counts = rng.multinomial(100, np.full(100, 0.01), 4000)
    sums = (counts * (kinds == 1)) @ reference.unit(x)
    ends = np.quantile(sums / np.linalg.norm(sums, norm, axis=1, keepdims=True), [0.1, 0.9], axis=0)
    np.testing.assert_allclose([found.x_lower[1], found.x_upper[1]], ends, atol=0.003)
    shares = np.quantile(counts @ kinds / 100, [0.1, 0.9])
    ours = [found.probability_lower[1], found.probability_upper[1]]
    np.testing.assert_allclose(ours, shares, atol=0.015)


@pytest.mark.parametrize(
    ("d", "options"),
    [
        (4, {"tail_index": 2}),
        (70, {"norm": 1, "margins": "frechet", "tail_index": 3}),
        (4, {"norm": np.inf, "groupby": "half"}),
    ],
)
def test_each_resample_is_ranked_selected_and_fitted_anew(d, options):
    rng = np.random.default_rng(d)
    x = 1 / rng.random((200, 2))[:, np.arange(d) % 2] + rng.random((200, d))
    x[rng.random(x.shape) < 0.02] = np.nan
    half, weights = np.arange(200) % 2 * ("groupby" in options), rng.uniform(0.5, 2, d)
    data = planted.table(x).assign_coords(half=("time", half))
    options = {"weights": xr.DataArray(weights, dims="cell"), "n_events": 30, **options}
    found = data.extremes.stability(2, block=1, n_resamples=5, level=0.5, effort=0.02, **options)

    norm, prototypes, shares = options.get("norm", 2), [], []
    for counts in draw_copies(200, 5, 0).T:
        steps = np.repeat(np.arange(200), counts)
        y = np.zeros((len(steps), d))
        for group in np.unique(half):
            own = half[steps] == group
            c = stats.rankdata(-x[steps[own]], axis=0, nan_policy="omit")  # Copies share a mean.
            n = np.isfinite(c).sum(axis=0)
            y[own] = -1 / np.log(1 - c / (n + 1)) if "margins" in options else n / c
        y **= 1 / options.get("tail_index", 1)
        kept, _, angles = reference.spectral(y, n_events=30, norm=norm, weights=weights)
        events, first = np.unique(steps[kept], return_index=True)
        angles, mass = np.nan_to_num(angles[first]), counts[events]
        fit = planted.table(angles).extremes.skmeans(
            2, margins="none", quantile=0, norm=norm, weights=options["weights"], event_weights=mass
        )
        order = np.argsort(-fit.x.values @ found.x.values[0])
        prototypes.append(fit.x.values[order])
        shares.append(fit.probability.values[order])
    for name, draws in [("x", prototypes), ("probability", shares)]:
        lower, upper = np.quantile(draws, [0.25, 0.75], axis=0)
        np.testing.assert_allclose(found[f"{name}_lower"], np.minimum(lower, found[name]))
        np.testing.assert_allclose(found[f"{name}_upper"], np.maximum(upper, found[name]))


def test_a_reference_is_held_fixed():
    data = planted.rain()
    with pytest.warns(UserWarning, match="rerank=True cannot apply"):
        against = data.extremes.stability(3, reference=data, **QUICK)
    fixed = data.extremes.stability(3, rerank=False, **QUICK)
    xr.testing.assert_allclose(against, fixed)


@pytest.mark.slow
def test_the_default_block_widens_the_intervals_of_long_storms():
    data = planted.rain(3000, days=6)
    single, usual = (data.extremes.stability(3, block=b, **QUICK) for b in (1, None))
    assert width(usual) > 1.3 * width(single)
    assert usual.attrs["block"] == 15


def test_a_sketch_of_each_resample_gives_the_same_intervals():
    data, quick = planted.rain(600), {"effort": 0.01, "n_resamples": 3}
    exact = data.extremes.stability(3, **quick)
    with dask.config.set({"xextremes.search-limit": 1}):
        xr.testing.assert_allclose(data.extremes.stability(3, **quick), exact)


def test_blocks_go_by_the_clock_and_keep_runs_and_members_apart():
    times = np.tile(np.r_[0:10, 100:105], 2).astype(float)
    events = np.array([0, 3, 4, 5, 7, 10, 15])
    block = resampling_blocks(Clock(times, None, np.repeat([0, 1], 15)), 4, events)
    assert block[events].tolist() == [0, 0, 0, 0, 1, 3, 5]
    assert block.max() + 1 == 10


@pytest.mark.slow
def test_steps_and_durations_agree_in_any_calendar():
    data = planted.rain(600)
    other = data.assign_coords(time=xr.date_range("2000", periods=600, calendar="360_day"))
    by_steps, by_days = (
        d.extremes.stability(3, block=b, **QUICK).drop_vars("time")
        for d, b in [(data, 10), (other, "10D")]
    )
    xr.testing.assert_equal(by_steps, by_days)


@pytest.mark.slow
@pytest.mark.parametrize("rerank", [True, False])
def test_options_chunks_and_saving(tmp_path, rerank):
    options = {
        "rerank": rerank,
        "weights": {"pr": "area", "flow": 2, "wind": 1},
        "norm": 1,
        "method": "kpc",
    }
    found = planted.assert_same_in_chunks(
        lambda data: data.extremes.stability(
            3, n_resamples=8, effort=0.02, quantile=0.9, **options
        ),
        planted.awkward(),
    )
    xr.testing.assert_equal(found.pr_lower.isnull(), found.pr.isnull())
    planted.assert_saves(found, tmp_path)


def test_few_blocks_are_reported():
    with pytest.warns(UserWarning, match="only 4 of the blocks") as caught:
        planted.rain().extremes.stability(3, block=250, **QUICK)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"block": 5000}, "nothing to resample"),
        ({"block": 0}, "longer than 0"),
        ({"level": 95}, "give 0.95"),
        ({"level": 1}, "between 0 and 1"),
        ({"n_resamples": 1}, "at least 2"),
        ({"k": 45, "effort": 0}, "fewer than k=45 distinct"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        planted.rain().extremes.stability(**{"k": 3, **arguments})
