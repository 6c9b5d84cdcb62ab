"""Small simulated data sets, and comparisons of results."""

import numpy as np
import pandas as pd
import xarray as xr

from tests import reference


def grid(n=400, ny=3, nx=4, seed=0, name="pr"):
    """Daily values on a grid, driven by three heavy-tailed factors."""
    rng = np.random.default_rng(seed)
    loadings = np.random.default_rng(99).random((3, ny * nx)) ** 4
    values = rng.pareto(1.5, (n, 3)) @ loadings + rng.random((n, ny * nx))
    coords = {
        "time": pd.date_range("2000-01-01", periods=n),
        "lat": ("lat", np.linspace(40, 70, ny), {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(0, 15, nx), {"units": "degrees_east"}),
    }
    return xr.Dataset({name: (("time", "lat", "lon"), values.reshape(n, ny, nx))}, coords)


def stations(values):
    """A (time, station) matrix as a DataArray without coordinates."""
    return xr.DataArray(values, dims=("time", "station"), name="x")


def assert_same(actual, expected):
    """The same events and labels, and values equal to rounding."""
    xr.testing.assert_allclose(actual.compute(), expected.compute(), rtol=1e-9, atol=1e-12)


def assert_same_numbers(actual, expected):
    """As `assert_same` for two fits, whatever their names and coordinates."""
    np.testing.assert_array_equal(actual.label, expected.label)
    np.testing.assert_allclose(actual.radius, expected.radius, rtol=1e-9)
    np.testing.assert_allclose(actual.objective, expected.objective, rtol=1e-9)


def assert_fit_matches_reference(fit, data, names, dim, **options):
    """The events, objective and prototypes follow from the plain definitions."""
    y = reference.standardize(reference.matrix(data, names, dim), options.pop("tail", "upper"))
    steps, radius, angles = reference.spectral(y, **options)
    np.testing.assert_array_equal(fit[dim], data[dim][steps])
    np.testing.assert_allclose(fit.radius, radius, rtol=1e-10)
    x, labels = reference.unit(angles), fit.label.values
    np.testing.assert_allclose(fit.objective, reference.objective(x, labels), atol=1e-10)
    sums = reference.unit(np.array([x[labels == c].sum(axis=0) for c in fit.cluster.values]))
    np.testing.assert_array_equal((x @ sums.T).argmax(axis=1), labels)
    sums[:, np.isnan(angles[0])] = np.nan
    np.testing.assert_allclose(reference.matrix(fit, names, "cluster"), sums, atol=1e-10)
