"""`fill_gaps` against complete simulated records, and the warning that names it."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xextremes
from tests.blocks.test_distributed import client, cluster  # noqa: F401
from validation import gaps

COMPLETE = gaps.network(30, 10, np.random.default_rng(0)).assign_attrs(units="mm")
GAPPY = COMPLETE.where(~gaps.closures(COMPLETE, np.random.default_rng(1)))
SETTINGS = {"tail_index": 2, "quantile": 0.9, "effort": 0.1}


@pytest.fixture(scope="module")
def filled():
    return GAPPY.extremes.fill_gaps()


def test_only_the_gaps_change_and_they_are_marked_and_counted(filled):
    linked = GAPPY.assign_attrs(ancillary_variables="x_filled")
    xr.testing.assert_identical(filled.where(~filled.x_filled).drop_vars("x_filled"), linked)
    np.testing.assert_array_equal(filled.x_filled, GAPPY.isnull())
    assert filled.dtype == GAPPY.dtype
    assert filled.x_filled.n_filled == GAPPY.isnull().sum()
    assert "none stay missing" in filled.x_filled.comment


def test_distribution_dependence_and_maps_are_recovered(filled):
    new, true = (x.values[filled.x_filled.values] for x in (filled, COMPLETE))
    assert np.mean(new == 0) == pytest.approx(np.mean(true == 0), abs=0.02)
    assert np.quantile(new, 0.99) == pytest.approx(np.quantile(true, 0.99), rel=0.08)
    assert gaps.chi_ratio(COMPLETE, filled) == pytest.approx(1, abs=0.08)
    maps = [x.extremes.skmeans(3, **SETTINGS).x.values for x in (COMPLETE, filled)]
    assert gaps.likeness(*maps) > 0.93


def test_data_without_gaps_come_back_as_they_are(filled):
    masked = COMPLETE.where(COMPLETE.station > 3)
    summers = masked.where(masked.time.dt.season == "JJA")
    for data in (COMPLETE, masked, masked.chunk(time=500), summers, COMPLETE.astype(int), filled):
        assert data.extremes.fill_gaps() is data


def test_nothing_is_filled_from_nothing():
    data = GAPPY.copy()
    data[:, 0], data[:5] = np.nan, np.nan
    data[:, 1] = np.r_[np.full(1000, np.nan), np.random.default_rng(2).random(2650)]
    with pytest.warns(xextremes.DataWarning, match="1 cell, .* has gaps that stay missing"):
        found = data.extremes.fill_gaps()
    with pytest.warns(xextremes.DataWarning, match="stay missing"):
        xr.testing.assert_identical(found.extremes.fill_gaps(), found)
    marks = found.x_filled
    assert not marks[:5].any()
    assert not marks[:, :2].any()
    assert marks.n_missing_in_masked_cells == 3650
    assert marks.n_missing_in_empty_steps == 5 * 29
    assert marks.n_missing_without_neighbours == 995
    assert found.isnull().sum() == 3650 + 5 * 29 + 995


def test_too_little_overlap_is_refused():
    handed_over = COMPLETE.where((COMPLETE.station < 15) == (COMPLETE.time.dt.year < 1986))
    with pytest.raises(ValueError, match="no cell overlaps"):
        handed_over.extremes.fill_gaps()
    with pytest.raises(ValueError, match="single series"):
        COMPLETE[:, 0].where(COMPLETE.time.dt.year > 1982).extremes.fill_gaps()


def temperatures():
    """Return temperatures whose seasonal cycle differs between the stations."""
    rng, cycle = np.random.default_rng(3), np.cos(2 * np.pi * np.arange(3650) / 365.25)[:, None]
    weather = 3 * rng.normal(size=(3650, 1)) + rng.normal(size=(3650, 5))
    return COMPLETE[:, :5].copy(data=10 - cycle * [14, 6, 7, 8, 9] + weather)


def test_each_season_is_filled_from_its_own_values():
    heat = temperatures()
    closed = heat.where((heat.station > 0) | (heat.time.dt.year < 1986))
    found = closed.extremes.fill_gaps(groupby="time.month", tail="lower")
    error = (found - heat).sel(time=slice("1986", None))[:, 0]
    assert abs(error.groupby("time.season").mean()).max() < 0.5
    assert error.std() < 2


@pytest.mark.parametrize("groupby", [None, "time.season"])
def test_a_summer_station_gets_no_winter_temperatures(groupby):
    heat = temperatures()
    in_summer = heat.where((heat.station > 0) | (heat.time.dt.season == "JJA"))
    with pytest.warns(xextremes.DataWarning, match="never observed in that season"):
        found = in_summer.extremes.fill_gaps(groupby=groupby)
    assert found[:, 0].sel(time=heat.time.dt.month == 1).isnull().mean() > 0.8


def test_layouts_give_the_same_values(filled):
    table = GAPPY.assign_coords(station=[f"s{i}" for i in range(30)]).to_dataset("station")
    found = table.extremes.fill_gaps()
    np.testing.assert_array_equal(found.to_dataarray("station").T, filled)
    index = pd.MultiIndex.from_product([range(5), range(6)], names=["y", "z"])
    grid = GAPPY.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "station")).unstack()
    both = xr.Dataset({"x": grid.transpose("y", "time", "z"), "other": COMPLETE})
    found = both.extremes.fill_gaps(tail={"x": "upper", "other": "lower"})
    assert found.x.dims == found.x_filled.dims == ("y", "time", "z")
    assert "other_filled" not in found.coords
    np.testing.assert_array_equal(found.x.transpose("time", ...).values.reshape(-1, 30), filled)


def test_members_are_pooled():
    members = xr.concat([COMPLETE, COMPLETE[::-1].assign_coords(time=COMPLETE.time)], "member")
    gappy = members.where((members.member == 0) | (members.station > 0))
    found = gappy.chunk(member=1).extremes.fill_gaps(dim=["member", "time"])
    assert np.corrcoef(found[1, :, 0], members[1, :, 0])[0, 1] > 0.5


@pytest.mark.parametrize("placed", [True, False])
def test_a_large_network_finds_its_neighbours_for_any_chunks(placed, monkeypatch):
    monkeypatch.setattr("xextremes._prepare.fill_gaps._FAR", 40)
    rng = np.random.default_rng(4)
    place = rng.permutation(120)
    field = rng.normal(size=(400, 140)).cumsum(axis=1)
    data = xr.DataArray(field[:, place + 20] - field[:, place], dims=("time", "station"), name="x")
    if placed:
        data = data.assign_coords(lon=("station", place / 10), lat=("station", 0 * place + 50.0))
    gappy = data.where((data.time < 200) | (data.station % 3 > 0))
    found = gappy.extremes.fill_gaps()
    assert np.corrcoef(found[200:, ::3].values.flat, data[200:, ::3].values.flat)[0, 1] > 0.9
    with dask.config.set({"xextremes.load-limit": "1kB", "xextremes.block-size": "80kB"}):
        lazy = gappy.chunk(time=90).extremes.fill_gaps()
        assert lazy.chunks == lazy.x_filled.chunks
        xr.testing.assert_identical(lazy.compute(), found)


@pytest.mark.slow
def test_the_same_values_on_a_cluster(client, filled):  # noqa: F811
    found = GAPPY.chunk(time=900, station=11).extremes.fill_gaps()
    xr.testing.assert_identical(found.compute(), filled)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0.01, 0.6), st.sampled_from(["f4", "f8"]))
@pytest.mark.filterwarnings("ignore::xextremes.DataWarning")
def test_filled_values_lie_within_the_observed_range(seed, share, dtype):
    data = COMPLETE[:500, :8].astype(dtype)
    data = data.where(np.random.default_rng(seed).random(data.shape) > share)
    found = data.extremes.fill_gaps()
    assert found.dtype == data.dtype
    assert not ((found < data.min("time")) | (found > data.max("time"))).any()
    np.testing.assert_array_equal(found.where(~found.x_filled), data)


def test_filled_values_are_no_evidence_about_a_tail(filled, tmp_path):
    filled.to_netcdf(tmp_path / "filled.nc")
    saved = xr.load_dataarray(tmp_path / "filled.nc")
    levels = GAPPY.extremes.return_levels("20Y")
    xr.testing.assert_equal(saved.extremes.return_levels("20Y"), levels)
    events = saved.extremes.event_set("100Y", "20Y")
    np.testing.assert_allclose(events.x_threshold, levels.x[0], rtol=0.01)


@pytest.mark.parametrize("method", ["skmeans", "kpc", "elbow"])
def test_clusters_that_follow_the_gaps_get_one_warning(method):
    with pytest.warns(xextremes.DataWarning, match=r"follow the gaps.*fill_gaps") as caught:
        getattr(GAPPY.extremes, method)([4] if method == "elbow" else 4, **SETTINGS)
    assert sum(warning.category is xextremes.DataWarning for warning in caught) == 1


@pytest.mark.parametrize("cells", [3, 30])
def test_scattered_gaps_get_only_the_milder_warning(cells):
    data = COMPLETE[:, :cells]
    scattered = data.where(np.random.default_rng(5).random(data.shape) > 0.3)
    with pytest.warns(xextremes.DataWarning, match="count as not extreme.*fill_gaps"):
        scattered.extremes.skmeans(3, **SETTINGS)
