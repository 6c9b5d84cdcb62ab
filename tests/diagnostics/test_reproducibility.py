import itertools

import numpy as np
import pytest
import xarray as xr

import xextremes  # noqa: F401
from tests import planted
from xextremes._time.blocks import draw_halves

QUICK = {"effort": 0.01, "n_splits": 3}


@pytest.mark.parametrize(
    "options",
    [
        {"quantile": 0.9, "tail_index": 2},
        {"quantile": 0.8, "margins": "frechet", "norm": 1, "decluster": 1, "method": "kpc"},
        {"quantile": 0.9, "groupby": "time.quarter", "tail": "lower", "norm": np.inf},
        {"quantile": 0.9, "margins": "none"},
    ],
)
def test_it_is_the_correlation_of_direct_fits_to_each_half(options):
    data, rng = planted.rain(400).pr, np.random.default_rng(0)
    data.values[rng.random(data.shape) < 0.03] = np.nan
    weights = data[0].copy(data=rng.uniform(0.5, 2, (3, 4))).drop_vars("time")
    weights[0, 0] = 0
    options = {"weights": weights, "effort": 0.05, **options}
    found = data.extremes.reproducibility(3, n_splits=1, block=1, seed=4, **options)

    method, w = options.pop("method", "skmeans"), weights.values.ravel()[1:]
    halves = draw_halves(np.ones(400, bool), 1, np.random.default_rng(4)).T
    assert halves.sum(axis=1).tolist() == [200, 200]
    assert (halves.sum(axis=0) == 1).all()
    if "decluster" in options:  # A half's own steps would be a step apart across its holes.
        options["decluster"] = "1D"
    fits = [getattr(data[half > 0].extremes, method)(3, **options) for half in halves]
    covariance = np.cov(np.vstack([f.pr.values.reshape(3, -1)[:, 1:] for f in fits]), aweights=w)
    r = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    matched = max((r[range(3), order] for order in itertools.permutations(range(3, 6))), key=sum)
    nearest = [np.sort(r[own, own], axis=1)[:, -2] for own in (slice(3), slice(3, 6))]
    np.testing.assert_allclose(found.correlation, matched.mean())
    np.testing.assert_allclose(found.weakest, matched.min())
    np.testing.assert_allclose(found.likeness, np.mean(nearest))


def test_planted_patterns_return_and_one_too_many_does_not():
    found = planted.rain(2000).extremes.reproducibility([1, 3, 4], **QUICK)
    assert found.weakest.sel(k=3) > 0.95
    assert found.weakest.sel(k=4) < 0.8
    assert found.likeness.sel(k=3) < 0 < found.likeness.sel(k=4)
    assert found.likeness.sel(k=1).isnull()


@pytest.mark.parametrize(("cells", "days", "most"), [(150, 1, 0.15), (150, 5, 0.2), (12, 1, 0.65)])
def test_noise_does_no_better_than_chance(cells, days, most):
    noise = np.repeat(np.random.default_rng(cells).random((6000 // days, cells)), days, axis=0)
    found = planted.table(noise).extremes.reproducibility(4, n_splits=10, effort=0)
    assert found.correlation < most
    assert abs(found.correlation - found.chance) < 0.1


def test_n_events_are_shared_between_the_halves():
    data = planted.rain(400)
    by_count, by_share = (
        data.extremes.reproducibility(3, block=1, **selection, **QUICK)
        for selection in ({"n_events": 40}, {"quantile": 0.9})
    )
    xr.testing.assert_equal(by_count, by_share)


def test_winters_of_pooled_members_in_another_calendar():
    days = xr.date_range("2000", periods=1440, calendar="360_day")
    members = [planted.rain(1440, seed).assign_coords(time=days) for seed in range(2)]
    data = xr.concat(members, "member").isel(time=np.asarray(days.month) % 12 < 3)
    found = data.extremes.reproducibility(3, dim=["member", "time"], block="30D", **QUICK)
    assert found.correlation > 0.9


@pytest.mark.slow
def test_chunks_saving_and_the_figure(tmp_path):
    found = planted.assert_same_in_chunks(
        lambda data: data.extremes.reproducibility([2, 3], quantile=0.9, **QUICK), planted.awkward()
    )
    planted.assert_saves(found, tmp_path)
    drawn = [line.get_ydata().tolist() for line in found.extremes.plot().axes[0].lines]
    assert drawn == [
        found[n].values.tolist() for n in ("correlation", "weakest", "likeness", "chance")
    ]
    assert len(found.sel(k=3).extremes.plot().axes[0].lines[0].get_xdata()) == 1


@pytest.mark.slow
def test_flatter_margins_and_more_events_reproduce_better_on_real_pressure(example):
    pressure, quick = example("ncep_pressure"), {"tail": "lower", "n_splits": 6, "effort": 0.01}
    paper, spatial = (
        pressure.extremes.reproducibility(6, **quick, **options)
        for options in ({}, {"tail_index": 2, "quantile": 0.9})
    )
    assert paper.chance < 0.1 < 0.5 < paper.correlation < spatial.correlation
    assert spatial.likeness < 0.2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ks": []}, ValueError, "one or more values"),
        ({"ks": [0]}, ValueError, "at least 1"),
        ({"ks": 40}, ValueError, "40 events in each half"),
        ({"n_splits": 0}, ValueError, "at least 1"),
        ({"block": 5000}, ValueError, "shorter block"),
        ({"threshold": 30}, TypeError, "threshold= does not apply"),
        ({"reference": planted.rain(10)}, TypeError, "reference= does not apply"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        planted.rain().extremes.reproducibility(**arguments)
