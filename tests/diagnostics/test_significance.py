import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import xextremes  # noqa: F401
from tests import planted, reference
from xextremes._diagnostics.reranking import draw_shifts

QUICK = {"effort": 0.002, "n_resamples": 9}


def shifted(y, groups, seed, resample):
    """The null by NumPy's roll, with the package's random numbers."""
    keys = np.random.default_rng(seed).integers(2**64, size=y.shape[1], dtype=np.uint64)
    y = y.copy()
    for group in np.unique(groups):
        turns = draw_shifts(keys, range(resample, resample + 1), group)[0]
        for cell, turn in enumerate(turns):
            own = (groups == group) & ~np.isnan(y[:, cell])
            y[own, cell] = np.roll(y[own, cell], -int(turn * own.sum()))
    return y


@pytest.mark.filterwarnings("ignore:the ranks saturate")  # So few steps do.
@pytest.mark.parametrize(("d", "norm", "n_groups"), [(4, 2, 1), (12, 1, 2), (5, np.inf, 3)])
def test_the_null_is_brute_force_on_rolled_cells(d, norm, n_groups):
    rng = np.random.default_rng(d)
    x = np.where(rng.random((90, d)) < 0.05, np.nan, rng.random((90, d)))
    x[7], x[:, 1] = np.nan, 0
    groups, weights = np.arange(90) % n_groups, rng.uniform(0.5, 2, d)
    data = planted.table(x).assign_coords(group=("time", groups))
    options = {"n_events": 7, "norm": norm, "weights": xr.DataArray(weights, dims="cell")}
    options |= {"tail_index": n_groups}
    options |= {"groupby": "group"} if n_groups > 1 else {}
    found = data.extremes.significance(2, n_resamples=3, seed=5, **options)

    def best(y):
        angles = reference.spectral(y, n_events=7, norm=norm, weights=weights)[2]
        return reference.exhaustive(reference.unit(angles, weights), 2)

    y = reference.standardize(x, groups=groups, tail_index=n_groups)
    null = np.array([best(shifted(y, groups, 5, resample)) for resample in range(3)])
    np.testing.assert_allclose(found.null_objective, null)
    np.testing.assert_allclose(found.objective, best(y))
    assert found.p_value == (1 + (null <= best(y)).sum()) / 4


def test_shifts_are_uniform_and_independent():
    turns = draw_shifts(np.arange(50, dtype=np.uint64), range(400), 0)
    assert stats.kstest(turns.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(turns.T) - np.eye(50)).max() < 0.25


def test_dependent_cells_are_significant():
    found = planted.rain().extremes.significance(3, **QUICK)
    assert found.p_value == 0.1
    assert found.objective < found.null_objective.min() / 3


@pytest.mark.slow
def test_p_values_of_independent_persistent_cells_are_uniform():
    rng, p = np.random.default_rng(0), []
    for seed in range(40):
        x = signal.lfilter([1], [1, -0.8], rng.normal(size=(400, 6)), axis=0)
        found = planted.table(x).extremes.significance(2, seed=seed, effort=0, n_resamples=4)
        p.append(float(found.p_value))
    assert stats.chisquare(np.bincount(np.rint(np.multiply(p, 5)).astype(int))[1:]).pvalue > 0.01


def test_a_shared_season_is_dependence_unless_grouped():
    data = planted.on_grid(np.random.default_rng(0).normal(size=(3000, 3, 4)))
    data += 20 * (data.time.dt.month == 7)
    plain, grouped = (
        data.extremes.significance(2, groupby=groupby, **QUICK) for groupby in (None, "time.month")
    )
    assert plain.objective < plain.null_objective.min() - 0.1
    assert abs(grouped.objective - grouped.null_objective.mean()) < 0.03


def test_shifts_go_by_the_clock():
    data = planted.rain(400)
    mixed = data.isel(time=np.random.default_rng(0).permutation(400))
    ordered, unordered = (d.extremes.significance(1, decluster=2, **QUICK) for d in (data, mixed))
    xr.testing.assert_allclose(ordered, unordered)


@pytest.mark.slow
@pytest.mark.parametrize("selection", [{"n_events": 12}, {"threshold": 60}])
def test_chunks_and_saving(tmp_path, selection):
    found = planted.assert_same_in_chunks(
        lambda data: data.extremes.significance(2, **selection, **QUICK), planted.awkward()
    )
    planted.assert_saves(found, tmp_path)


def test_copies_without_enough_events_count_against_significance():
    found = planted.rain().extremes.significance(2, threshold=1500, **QUICK)
    assert (found.null_objective == 0).any()


def test_as_many_clusters_as_cells_has_no_power():
    with pytest.warns(UserWarning, match="hardly any power") as caught:
        planted.rain().isel(lon=0).extremes.significance(3, **QUICK)
    assert [warning.filename for warning in caught] == [__file__]
