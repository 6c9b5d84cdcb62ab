"""geography agrees with a plain reference, finds a barrier, and ignores what is not geography."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from tests import planted
from validation import geography as study
from xextremes._diagnostics import geography as module
from xextremes._diagnostics.by_distance import Basis, Sites, exceedances
from xextremes._grid.sphere import cartesian, spherical

QUICK = {"effort": 0, "tail_index": 2, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::xextremes.AssumptionWarning")


def field(seed=0, barrier=0, count=24, years=8):
    rng = np.random.default_rng(seed)
    east = (like := study.network(rng, count, years)).lon.values > 0
    return study.gaussian(rng, like, 600, barrier * (east[:, None] != east))


@pytest.fixture(scope="module")
def divided():
    data = field(barrier=600)
    fit = data.extremes.skmeans(2, **QUICK)
    return data, fit, data.extremes.geography(fit)


@given(arrays(float, 60, elements=st.sampled_from([0, 0, 0, 1, 2, 3, np.inf, np.nan])))
def test_exceedances_are_the_mean_over_all_ways_to_break_ties(values):
    marks, valid = exceedances(values[None])[0], ~np.isnan(values)
    if valid.sum() < 20 or len(set(values[valid])) < 2:
        assert np.isnan(marks).all()
        return
    by_rank = (0.05 * valid.sum() - np.arange(valid.sum())).clip(0, 1)
    first, last = (stats.rankdata(-values[valid], end).astype(int) for end in ("min", "max"))
    expected = [by_rank[a - 1 : b].mean() for a, b in zip(first, last, strict=True)]
    np.testing.assert_allclose(marks[valid], expected, atol=1e-12)
    assert np.isnan(marks[~valid]).all()


def test_the_maps_and_the_share_equal_those_from_full_matrices():
    data = field(barrier=300).drop_vars("time")  # Without dates, there are 30 batches of steps.
    fit = data.extremes.skmeans(2, **QUICK)
    found, points = data.extremes.geography(fit), cartesian(data.lon.values, data.lat.values).T
    knots = Basis.of(Sites(points, np.zeros(24, int)), 1).knots
    distance, apart = np.linalg.norm(points - points[:, None], axis=-1), ~np.eye(24, dtype=bool)
    hats = np.stack([np.interp(distance[apart], knots, row) for row in np.eye(len(knots))], axis=1)
    cores = (fit.pr - fit.pr.mean("station")).clip(0).values ** 2
    residuals, centred, observed = np.zeros((3, 30, 24, 24))
    for year, values in enumerate(
        np.split(data.values, np.ceil(np.arange(1, 30) * 2920 / 30).astype(int))
    ):
        marks = (0.05 * len(values) + 1 - stats.rankdata(-values, axis=0)).clip(0, 1)
        c = np.corrcoef(marks.T)[apart] * len(values)
        observed[year, apart], centred[year, apart] = c, c - c.mean()
        residuals[year, apart] = c - hats @ np.linalg.lstsq(hats, c, rcond=None)[0]
    for name, matrices in {"pr": observed, "pr_excess": residuals}.items():
        expected = cores @ matrices.sum(axis=0) / (cores @ apart) / 2920
        np.testing.assert_allclose(found[name], expected, atol=1e-5)
    beyond, total = ((x.sum(axis=0) ** 2).sum() - (x**2).sum() for x in (residuals, centred))
    assert float(found.beyond_distance) == pytest.approx(beyond / total, abs=1e-5)


def test_a_barrier_shows_from_both_sides_and_a_smooth_field_shows_nothing(divided):
    data, _, found = divided
    assert found.p_value < 0.05
    assert found.beyond_distance > 0.1
    for cluster in found.cluster:
        one = found.sel(cluster=cluster)
        beyond = (data.lon > 0) != (data.lon[one.pr.argmax("station")] > 0)
        assert one.pr_excess[beyond].mean() < 0 < one.pr_excess[~beyond].mean()
        assert one.pr_significant[beyond].any()
    smooth = field().extremes.geography(2, **QUICK)
    assert smooth.beyond_distance < 0.03
    assert not smooth.pr_significant.any()


def test_it_is_the_same_at_a_pole_on_a_plane_and_for_the_lower_tail(divided):
    data, _, found = divided
    x, y, z = cartesian(data.lon.values, data.lat.values)
    lon, lat = spherical((x - z) / 2**0.5, y, (x + z) / 2**0.5)
    polar = (-data).assign_coords(lon=("station", lon), lat=("station", lat))
    moved = polar.extremes.geography(2, tail="lower", **QUICK)
    np.testing.assert_allclose(moved.pr_excess, found.pr_excess, atol=1e-7)
    km = {"x": 6371 * y, "y": 6371 * (z - x) / 2**0.5}
    flat = data.drop_vars(["lon", "lat"]).assign_coords(
        {name: ("station", values, {"units": "km"}) for name, values in km.items()}
    )
    plane = flat.extremes.geography(2, **QUICK)
    np.testing.assert_allclose(plane.pr_excess, found.pr_excess, atol=0.01)


def test_gaps_and_a_sample_of_cells_do_not_depend_on_the_chunks(monkeypatch):
    monkeypatch.setattr(module, "SAMPLED_CELLS", 8)
    monkeypatch.setattr(module, "_CORE_CELLS", 3)
    data = planted.awkward(2600)[["pr"]]
    data["pr"][:, :, 3] = planted.rain(2600).pr[:, :, 3]  # Some blocks are complete.
    found = planted.assert_same_in_chunks(lambda d: d.extremes.geography(2, **QUICK), data)
    assert found.pr_excess.isnull().sum() == 2


def test_filled_values_are_no_evidence(divided):
    data = divided[0].copy()
    marks = (data.station < 6) & (data.time.dt.month < 7)
    data = data.assign_coords(pr_filled=marks.transpose(*data.dims))
    copied = data.copy(data=np.where(data.pr_filled, data.values[:, 23:], data.values))
    far = [each.extremes.geography(1, **QUICK).beyond_distance.item() for each in (data, copied)]
    assert far[0] == far[1]


@pytest.mark.slow
def test_a_season_of_some_cells_counts_unless_ranks_are_by_month():
    data = field(1)
    data = data + 3 * (data.station % 2) * (data.time.dt.month == 7)
    assert data.extremes.geography(2, **QUICK).beyond_distance > 0.3
    assert data.extremes.geography(2, groupby="time.month", **QUICK).beyond_distance < 0.03


def test_each_pair_of_variables_has_its_own_curve_and_members_add_years():
    rain = field(2, years=8)
    wind = rain + study.gaussian(np.random.default_rng(3), rain, 50)
    both = xr.Dataset({"pr": rain, "wind": wind}).drop_vars("time")
    members = both.coarsen(time=730).construct(time=("member", "time"))
    members["time"] = rain.time[:730].values
    found = members.extremes.geography(2, dim=["member", "time"], **QUICK)
    assert found.attrs["n_years"] == 8
    assert found.beyond_distance < 0.03


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.drop_vars(["lon", "lat"]), "5 or more different positions, but found 0"),
        (lambda data: data[:730], "at least 6 years .* have 2"),
    ],
)
def test_data_without_positions_or_years_are_refused_and_compare_goes_on(divided, change, message):
    data = change(divided[0])
    with pytest.raises(ValueError, match=message):
        data.extremes.geography(2)
    found = data.extremes.compare(
        change(divided[0].copy(data=-divided[0].values)), 2, n_resamples=1, **QUICK
    )
    assert found.geography_similarity.isnull()


def test_compare_tells_the_same_geography_from_none(divided):
    data, rng = divided[0], np.random.default_rng(5)
    east = data.lon.values > 0
    same, none = (
        data.extremes.compare(
            study.gaussian(rng, data, 600, km * (east[:, None] != east)), 2, n_resamples=1, **QUICK
        )
        for km in (600, 0)
    )
    assert abs(same.geography_similarity - same.geography_similarity_expected) < 0.15
    assert abs(none.geography_similarity) < 0.4 < 0.7 < none.geography_similarity_expected
    assert "geography_similarity" in same.extremes.summary()
    assert "Geography similarity: 0." in same.extremes.plot().get_supxlabel()
    first, second, change = (ax.collections[0] for ax in same.extremes.plot.maps().axes[:3])
    assert change.get_array().sum() == pytest.approx(
        second.get_array().sum() - first.get_array().sum()
    )


def test_the_page_marks_only_the_excess(divided):
    found = divided[2]
    axes = found.extremes.plot().axes[:6]
    assert [ax.get_title() for ax in axes[:3]] == ["Observed", "Distance alone", "Excess"]
    rings = [
        sum(len(c.get_offsets()) for c in ax.collections if c.get_gid() == "stipple") for ax in axes
    ]
    assert rings == [n for count in found.pr_significant.sum("station") for n in (0, 0, count)]
    assert found.extremes.summary().significant_share.tolist() == [n / 24 for n in rings[2::3]]


@pytest.mark.slow
def test_real_rain_has_geography_that_a_regional_model_shares(example):
    example("iberia_observed"), example("iberia_historical")
    observed, model = study.iberia()
    found = observed.extremes.compare(model, 2, "own", n_resamples=1, **QUICK)
    assert 0.5 < found.geography_similarity < found.geography_similarity_expected


@pytest.mark.slow
def test_one_cluster_of_an_assessment_keeps_the_p_value_of_its_geography(divided):
    data, fit, _ = divided
    verdict = data.extremes.assess(fit, n_splits=1)
    assert verdict.sel(cluster=1).extremes.plot().get_supxlabel().count("Distance") == 1
