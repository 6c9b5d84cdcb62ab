import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xextremes  # noqa: F401
from tests import planted, reference
from xextremes._diagnostics import permutations

QUICK = {"effort": 0.005, "n_resamples": 39}
RANKS = ("pooled", "own")


def winters(years, seed, calendar="standard"):
    """Planted storms on the days from December to February."""
    days = xr.date_range("2000-12", f"{2000 + years}-03", calendar=calendar, inclusive="left")
    days = days[np.asarray(days.month) % 12 < 3]
    return planted.rain(len(days), seed).assign_coords(time=days)


@pytest.mark.parametrize("ranks", RANKS)
def test_counts_and_prototypes_follow_from_the_definitions(ranks):
    data, other = winters(5, 0), 1.5 * winters(8, 1, "360_day")
    found = data.extremes.compare(other, 3, ranks, tail_index=2, **QUICK)
    xs = [reference.matrix(sample, ["pr"], "time") for sample in (data, other)]
    if ranks == "pooled":
        steps, _, angles = reference.spectral(reference.standardize(np.vstack(xs), tail_index=2))
        samples = np.split(angles, [(steps < len(xs[0])).sum()])
    else:
        samples = [reference.spectral(reference.standardize(x, tail_index=2))[2] for x in xs]
    kinds = planted.PATTERNS.reshape(3, -1)
    ours = found.pr.values.reshape(2, 3, -1)
    joint = reference.unit((ours * found.n_events.values[..., None]).sum(axis=0))
    assert sorted((joint @ reference.unit(kinds).T).argmax(axis=1)) == [0, 1, 2]
    members = [(angles @ joint.T).argmax(axis=1) == np.arange(3)[:, None] for angles in samples]
    prototypes = [reference.unit(m @ angles) for m, angles in zip(members, samples, strict=True)]
    rates = [m.sum(axis=1) / len(x) for m, x in zip(members, xs, strict=True)]
    np.testing.assert_allclose(ours, prototypes)
    np.testing.assert_allclose(found.n_events / found.n_steps, rates)
    np.testing.assert_allclose(found.ratio, rates[1] / rates[0])
    np.testing.assert_allclose(found.similarity, (prototypes[0] * prototypes[1]).sum(axis=1))
    assert ((found.ratio_lower < found.ratio) & (found.ratio < found.ratio_upper)).all()


def test_pooled_ranks_find_the_one_kind_of_storm_that_became_frequent():
    found = winters(12, 0).extremes.compare(
        winters(12, 1) * (1 + 4 * planted.PATTERNS[2]), 3, effort=0.005
    )
    changed = found.isel(cluster=int(found.pr[0, :, -1, -1].argmax("cluster")))
    assert 1 < changed.ratio_lower < 5 < changed.ratio_upper
    assert changed.ratio_p_value < 0.01
    assert changed.p_value < 0.01
    assert found.p_value_overall <= 6 / 500  # No exchange is as extreme in one of six tests.
    assert (found.ratio_p_value < 0.01).sum() == 1


@pytest.mark.slow
def test_own_ranks_ignore_a_bias_and_find_other_dependence():
    data, other = winters(10, 0), winters(10, 1)
    plain, biased = (
        data.extremes.compare(sample, 3, "own", **QUICK) for sample in (other, 3 * other**2 + 5)
    )
    xr.testing.assert_identical(plain, biased)
    assert plain.p_value_overall > 0.05
    other["pr"][:, 1, 1] = other.pr[:, 0, 0].values  # One cell joins another kind of storm.
    assert data.extremes.compare(other, 3, "own", **QUICK).p_value_overall <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("ranks", RANKS)
def test_years_that_differ_are_no_change(ranks):
    rng, p = np.random.default_rng(0), []
    for seed in range(8):
        samples = [winters(6, 2 * seed + side, "360_day") for side in (0, 1)]
        wet = np.repeat(rng.lognormal(0, 1, (2, 6, 3)), 90, axis=1)[..., planted.KINDS]
        data, other = (sample * factor for sample, factor in zip(samples, wet, strict=True))
        found = data.extremes.compare(other, 3, ranks, effort=0, n_resamples=19)
        p.append(found.p_value.values)
    assert np.mean(np.less_equal(p, 0.05)) < 0.15
    assert 0.35 < np.mean(p) < 0.75


def test_intervals_and_tests_hold_for_overdispersed_blocks_of_unlike_sizes():
    rng, second = np.random.default_rng(0), np.arange(25) >= 15
    exposure, sides = np.where(second, 300.0, 100.0), permutations.draw_sides(second, 99, 0)
    covered, rejected = [], []
    for intensity in rng.gamma(4, 0.01, (500, 25)):
        counts = rng.poisson(exposure * intensity * (1 + second))
        lower, upper = permutations.ratio_interval(second, counts, exposure, 0.95)
        covered.append(lower < 2 < upper)
        same = permutations.rate_statistic(sides, rng.poisson(exposure * intensity), exposure)
        rejected.append(permutations.p_values(same)[0] <= 0.05)
    assert 0.93 < np.mean(covered) < 0.995
    assert 0.02 < np.mean(rejected) < 0.08


def test_even_counts_give_the_interval_of_wilson():
    second, counts = np.arange(2000) >= 1000, np.zeros(2000)
    counts[:30] = counts[-50:] = 1
    shares = np.array(stats.binomtest(50, 80).proportion_ci(method="wilson"))
    found = permutations.ratio_interval(second, counts, np.ones(2000), 0.95)
    np.testing.assert_allclose(found, shares / (1 - shares), rtol=1e-3)


@given(seed=st.integers(0, 999), n=st.integers(5, 40), dry=st.floats(0, 0.8))
def test_joint_counts_keep_the_order_within_each_sample(seed, n, dry):
    rng = np.random.default_rng(seed)
    xs = [np.maximum(rng.random((n, 3)), dry), rng.random((20, 3))]
    xs[0][0], xs[1][3, 0] = 2, np.nan
    y = np.vstack([reference.standardize(x) for x in xs])
    counts = permutations.joint_counts(y, n, [np.arange(n + 20)])
    np.testing.assert_array_equal(counts == 0, np.isnan(y))
    for x, own in zip(xs, np.split(counts, [n]), strict=True):
        assert not ((x[:, None] > x) & (own[:, None] > own)).any()
    lowest = counts == counts.max(axis=0)
    assert np.abs(lowest[:n].mean(axis=0) - lowest[n:].mean(axis=0)).max() < 1 / n + 0.1
    assert all(len(set(c[c > 0])) == (c > 0).sum() for c in (counts * ~lowest).T)


def test_a_year_starts_where_it_parts_no_stormy_season():
    data = planted.rain(3653).isel(lon=slice(2))
    wet = np.random.default_rng(0).lognormal(0, 1.5, 11)
    data *= xr.DataArray(wet[data.time.dt.year - 2000 + (data.time.dt.month > 6)], dims="time")
    found = data.isel(time=slice(1827)).extremes.compare(
        data.isel(time=slice(1827, None)), 2, **QUICK
    )
    assert found.attrs["block"] == "YS-JUL"


@pytest.mark.parametrize("ranks", RANKS)
def test_cells_that_one_sample_lacks_are_masked_in_both(ranks):
    data, other = winters(5, 0), winters(5, 1)
    land = data.lat < 52
    reordered = other.where(land).isel(lat=[2, 0, 1]).transpose("lon", "time", "lat")
    with pytest.warns(UserWarning, match="4 cells, such as 52N 2W, are left out"):
        found = data.extremes.compare(reordered, 2, ranks, **QUICK)
    expected = data.where(land).extremes.compare(other.where(land), 2, ranks, **QUICK)
    xr.testing.assert_allclose(found.reset_coords(drop=True), expected)
    assert found.pr.sel(lat=52).isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", RANKS)
def test_options_members_chunks_and_saving(tmp_path, ranks):
    def dated(data):
        return data.assign_coords(time=winters(4, 0, "noleap").time)

    other = xr.concat([dated(planted.awkward(360).roll(time=s)) for s in (50, 200)], "member")
    options = {"dim": ["member", "time"], "groupby": "time.month", "decluster": "1D", "norm": 1}
    options |= {"weights": {"pr": "area", "flow": 2, "wind": 1}, "method": "kpc", "quantile": 0.9}
    found = planted.assert_same_in_chunks(
        lambda data: data.extremes.compare(other, 3, ranks, **options, **QUICK),
        dated(planted.awkward(360)),
    )
    assert found.n_steps.values.tolist() == [360, 720]
    assert found.pr.dims == ("sample", "cluster", "lat", "lon")
    planted.assert_saves(found, tmp_path)


@pytest.mark.parametrize("ranks", RANKS)
def test_compound_events_on_many_cells(ranks):
    def sample(seed):
        rain = winters(4, seed).pr.isel(lon=np.arange(40) // 10).drop_vars("lon")
        return xr.Dataset(
            {"pr": rain, "wind": rain * np.random.default_rng(seed).random(rain.shape)}
        )

    found = sample(0).extremes.compare(sample(1), 3, ranks, combine="all", **QUICK)
    assert found["compound"].shape == (2, 3, 3, 40)
    assert (found.similarity > 0.8).all()


def test_a_cluster_that_one_sample_lacks_and_the_figure():
    data = winters(8, 0)
    found = data.extremes.compare(winters(8, 1) * (1 - 0.999 * planted.PATTERNS[0]), 3, **QUICK)
    lacking = found.isel(cluster=int(found.n_events[1].argmin("cluster")))
    assert lacking.ratio == lacking.ratio_lower == 0 < lacking.ratio_upper < 1
    assert lacking.pr[1].isnull().all()
    assert lacking.similarity.isnull()
    assert lacking.p_value <= 0.05
    ratios, patterns = found.extremes.relabel(["a", "b", "c"]).extremes.plot().axes
    assert ratios.get_yticklabels()[0].get_text().startswith("a: ")
    assert "no events" in [text.get_text() for text in patterns.texts]


@pytest.mark.parametrize(
    ("other", "arguments", "message"),
    [
        (winters(2, 1), {}, "too few years"),
        (winters(4, 1), {"block": "2YS-DEC"}, "only 2 and 2 blocks"),
        (planted.rain(1460), {}, "cover the year unequally"),
        (winters(4, 1).pr.assign_attrs(units="m"), {}, "is in 'mm' in the data, but in 'm'"),
    ],
)
def test_warnings_point_at_the_call(other, arguments, message):
    with pytest.warns(UserWarning, match=message) as caught:
        winters(4, 0).extremes.compare(other, 2, **arguments, **QUICK)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("other", "arguments", "error", "message"),
    [
        (3, {}, TypeError, r"compare\(other, k\)"),
        (winters(4, 1).isel(lon=slice(3)), {}, ValueError, "3 cells along 'lon'.*regrid"),
        (winters(4, 1).rename(lon="x"), {}, ValueError, "rename, select"),
        (winters(4, 1).assign_coords(lat=[1, 2, 3]), {}, ValueError, "differ in 'lat'.*regrid"),
        (winters(4, 1).expand_dims(member=2), {}, ValueError, "pool dimensions"),
        (winters(4, 1).rename(pr="rain"), {}, ValueError, "Rename its variables"),
        (winters(4, 1) * np.nan, {}, ValueError, "12 and 0 usable cells"),
        (winters(4, 1).isel(time=slice(None, None, 2)), {}, ValueError, "24 hours apart"),
        (None, {"ranks": "both"}, ValueError, "ranks must be one of"),
        (None, {"block": "50YS"}, ValueError, "nothing to permute"),
        (None, {"level": 95}, ValueError, "give 0.95"),
        (None, {"ranks": "own", "n_events": 9}, TypeError, "does not apply"),
        (None, {"ranks": "own", "margins": "none"}, ValueError, "ranks nothing"),
    ],
)
def test_bad_input(other, arguments, error, message):
    with pytest.raises(error, match=message):
        winters(4, 0).extremes.compare(
            winters(4, 1) if other is None else other, 2, **arguments, **QUICK
        )


@pytest.mark.parametrize("ranks", RANKS)
def test_a_part_of_a_record_against_the_whole_gets_a_warning(ranks):
    whole = winters(10, 0)
    with pytest.warns(UserWarning, match="the samples overlap"):
        whole.sel(time=slice("2005-06")).extremes.compare(whole, 3, ranks, **QUICK)
