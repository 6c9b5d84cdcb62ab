"""`maxlinear` says when its model does not hold, and only then."""

import numpy as np
import pytest
import xarray as xr

from validation import event_sets, maxlinear_designs
from xextremes.maxlinear import MaxLinear, matching_distance

TRUTH = MaxLinear(xr.DataArray([[3, 2, 1, 0], [0, 1, 2, 3]], dims=("cluster", "cell"), name="x"))


@pytest.mark.slow
@pytest.mark.parametrize("design", maxlinear_designs.PAPER, ids=lambda design: design.name)
def test_exact_models_pass(design):
    for index in range(3):
        fit = design.sample(7, index)[1].extremes.maxlinear(design.k, effort=0.1)
        assert 0.6 < fit.effective_cells_model / fit.effective_cells_data < 1.6


@pytest.mark.slow
def test_a_gaussian_field_fails_and_the_attributes_say_by_how_much():
    rng = np.random.default_rng(0)
    x = event_sets.field(0.3, 0, rng.random((20, 2)), 3650, rng)
    data = xr.DataArray(x, dims=("time", "cell"), name="x")
    with pytest.warns(UserWarning, match="does not hold.*event_set"):
        fit = data.extremes.maxlinear(3)
    seen = [fit.effective_cells_data, fit.mean_chi_data]
    np.testing.assert_allclose(seen, event_sets.joint(x, 10))
    np.testing.assert_allclose(fit.effective_cells_model, MaxLinear.from_fit(fit).stdf(1), 0.01)
    with pytest.warns(UserWarning, match="does not hold"):
        data.extremes.spectral().extremes.maxlinear(3)


def test_other_tail_indices_are_converted_or_refused():
    # With 100 events, chance alone gives distances from 0.01 to 0.11, so use 800.
    data = TRUTH.simulate(800_000)
    fit = data.extremes.skmeans(2, tail_index=2, quantile=0.999, effort=0.1)
    assert matching_distance(MaxLinear.from_fit(fit), TRUTH) < 0.06
    with pytest.raises(ValueError, match="tail_index=2"):
        data.extremes.maxlinear(2, tail_index=2)
    with pytest.raises(ValueError, match="tail_index=2"):
        data.extremes.spectral(tail_index=2).extremes.maxlinear(2)


def test_chi_names_its_cell_and_level():
    place = {"lon": ("cell", [1.0, 2, 3, 4]), "lat": ("cell", [50.0, 51, 52, 53])}
    model = MaxLinear(TRUTH.coefficients.assign_coords(place))
    chi = model.chi({"cell": 1}, model.simulate(500), quantile=0.98)
    assert (chi.given_longitude, chi.given_latitude, chi.given_quantile) == (2, 51, 0.98)
    assert "given_quantile" not in model.chi({"cell": 1}).attrs
