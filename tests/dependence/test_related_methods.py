"""Nested spheres, tail correlations and basis functions, against planted truth and R's values."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import linear_sum_assignment

from tests.dependence.support import table
from validation.basis_functions import planted_basis, simulate_maxima
from validation.sphere_faces import DESIGNS, is_recovered, simulate
from validation.tail_correlations import CORRELATIONS, student
from xextremes._dependence.eigen import nearest_correlation
from xextremes._dependence.face_search import nested_spheres

CALLS = {
    "spheres": lambda x, **k: x.extremes.faces("spheres", k=3, **k),
    "elliptical": lambda x, **k: x.extremes.dependence("elliptical", **k),
    "pca": lambda x, **k: x.extremes.pca(2, "elliptical", **k),
    "basis": lambda x, **k: x.extremes.basis(2, block=10, **k),
}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["chain, 6 cells", "ring, 8 cells", "one group, 4 cells"])
@pytest.mark.parametrize("alpha", [0.1, 0.5])
def test_spheres_recover_overlapping_groups(design, alpha):
    groups = DESIGNS[design]
    assert is_recovered(groups, simulate(groups, 5000, alpha, np.random.default_rng(5)))


def test_nested_spheres_agree_with_r_shapes(example):
    data = example("leeds_winter")
    faces = data.extremes.faces("spheres", quantile=0.9)
    assert faces.n_events.sum() == 54
    np.testing.assert_allclose(faces.sphere_radius[:0:-1], [0.94046, 1.49695, 1.56834], atol=1e-4)
    np.testing.assert_allclose(
        faces.sphere_explained, [0.85398, 0.10219, 0.03717, 0.00666], atol=2e-5
    )
    angles = data.extremes.spectral(quantile=0.9)[list(data)].to_dataarray().values.T
    great = nested_spheres(angles, great=True).explained
    np.testing.assert_allclose(great, [0.55668, 0.24777, 0.13950, 0.05604], atol=2e-5)


@pytest.mark.slow
def test_tail_correlations_recover_student_t():
    data = student(60_000, 2, np.random.default_rng(0))
    data[::5, 1] = np.nan
    result = data.extremes.dependence("elliptical", quantile=0.99)
    np.testing.assert_allclose(result.elliptical, CORRELATIONS, atol=0.09)
    index = result.attrs["copula_tail_index"]
    assert index == pytest.approx(2, abs=0.25)
    row = data.extremes.dependence("elliptical", cell={"site": 1}, quantile=0.99)
    np.testing.assert_allclose(row.elliptical, result.elliptical[1])
    pca = data.extremes.pca(2, "elliptical", quantile=0.99)
    np.testing.assert_allclose(pca.eigenvalue, np.linalg.eigvalsh(result.elliptical)[:-3:-1])
    margins = stats.t.ppf(stats.rankdata(data[:, 0]) / 60_001, index)
    assert stats.spearmanr(pca.score[:, 0], margins).statistic > 0.8


def test_tail_correlations_agree_with_r_copstruc(data_file):
    names = ["Food", "Beer", "Smoke", "Games", "Books"]
    returns = table(pd.read_csv(data_file("industry30_daily.csv"))[names].values[-2000:])
    result = returns.extremes.dependence("elliptical", tail="lower", quantile=0.9)
    assert result.attrs["copula_tail_index"] == pytest.approx(1.3255, abs=0.015)
    expected = [0.7586, 0.6408, 0.6846, 0.7312, 0.5537, 0.5128, 0.5307, 0.4111, 0.4315, 0.7943]
    np.testing.assert_allclose(result.elliptical.values[np.triu_indices(5, 1)], expected, atol=0.01)


def test_the_nearest_correlation_matrix_is_highams():
    nearest = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("placed", [False, True])
def test_a_planted_basis_is_recovered(placed):
    truth = planted_basis(10 if placed else 5)
    data = simulate_maxima(truth, 1500, 0.4, np.random.default_rng(0))
    result = (data if placed else data.drop_vars(["lat", "lon"])).extremes.basis(3, block=1)
    assert result.attrs["smoothed"] == placed
    errors = np.abs(result.x.values[:, None] - truth.values).mean(axis=(2, 3))
    assert errors[linear_sum_assignment(errors)].max() < 0.05
    # Smoothing counts the differences between neighbours as noise, which raises alpha.
    assert 0.37 < result.alpha < (0.55 if placed else 0.43)
    np.testing.assert_allclose(result.x.sum("component"), 1)
    np.testing.assert_allclose(result.contribution, result.x.mean(["lat", "lon"]))


def test_the_sum_of_squares_follows_the_definition():
    data = student(200, 3, np.random.default_rng(1))
    result, shares = data.extremes.basis(2, block=1), stats.rankdata(data, axis=0) / 201
    madogram = np.abs(shares[:, :, None] - shares[:, None]).mean(axis=0) / 2
    powers = result.x.values ** (1 / float(result.alpha))
    model = ((powers[:, :, None] + powers[:, None]) ** float(result.alpha)).sum(axis=0)
    errors = model - np.minimum(2, (1 + 2 * madogram) / (1 - 2 * madogram))
    assert float(result.sum_of_squares) == pytest.approx((np.triu(errors, 1) ** 2).sum())


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_chunks_tails_and_masked_cells_change_nothing(call):
    data = student(1000, 2, np.random.default_rng(2))
    data[::9, 2], data[:, 3] = np.nan, np.nan
    expected = call(data)
    xr.testing.assert_allclose(call((-data).chunk(site=2, time=300), tail="lower"), expected)
    kept = dict.fromkeys(["site", "cell", "other_cell"], np.array([0, 1, 2, 4]))
    without = call(data.isel(site=kept["site"]))
    for name, values in expected.isel(kept, missing_dims="ignore").items():
        np.testing.assert_allclose(values, without[name], atol=1e-9)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_too_many_cells_are_refused_before_reading(call):
    unread = table(dask.array.ones((1000, 9000)).map_blocks(pytest.fail, meta=np.ones((0, 0))))
    with pytest.raises((MemoryError, ValueError), match=r"at most .* cells.*(thin|fewer cells)"):
        call(unread)
