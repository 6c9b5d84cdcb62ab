"""Data with known clusters, and checks that every diagnostic must pass."""

import dask
import numpy as np
import pandas as pd
import xarray as xr

# Three kinds of storm, on 5, 4 and 3 of the 12 cells of a grid.
KINDS = np.repeat([0, 1, 2], [5, 4, 3]).reshape(3, 4)
PATTERNS = np.stack([kind == KINDS for kind in range(3)]).astype(float)


def on_grid(values):
    """Daily values of the shape (time, 3, 4), as rain."""
    coords = {
        "time": pd.date_range("2000-01-01", periods=len(values)),
        "lat": [52.0, 51.0, 50.0],
        "lon": [358.0, 359.0, 0.0, 1.0],
    }
    return xr.DataArray(values, coords, list(coords), "pr", {"units": "mm"}).to_dataset()


def rain(n=1000, seed=0, days=1):
    """Heavy-tailed storms of the three kinds, each of which lasts some days."""
    rng = np.random.default_rng(seed)
    storms = np.repeat(1 / rng.exponential(size=(n // days, 3)), days, axis=0)
    return on_grid(storms[:, KINDS] * rng.lognormal(0, 0.1, (n, 3, 4)))


def table(values):
    """A (step, cell) matrix without coordinates."""
    return xr.DataArray(values, dims=("time", "cell"), name="x")


def awkward(n=400):
    """A grid with a masked cell and gaps, beside two columns of a table."""
    data, rng = rain(n), np.random.default_rng(1)
    data["pr"][:, 0, 0] = np.nan
    data["pr"].values[rng.random(data.pr.shape) < 0.03] = np.nan
    return data.assign(
        flow=data.pr[:, 2, 3].drop_vars(["lat", "lon"]), wind=("time", rng.random(n))
    )


def assert_saves(result, folder):
    """The result comes back whole from NetCDF and from Zarr."""
    result.to_netcdf(folder / "result.nc")
    result.to_zarr(folder / "result.zarr", zarr_format=2)
    for name, engine in [("result.nc", "netcdf4"), ("result.zarr", "zarr")]:
        xr.testing.assert_identical(xr.load_dataset(folder / name, engine=engine), result.compute())


def assert_same_in_chunks(verb, data):
    """Small blocks, chunks along time and scratch files leave the answer as it is."""
    expected = verb(data)
    with dask.config.set({"xextremes.block-size": "8 KiB", "xextremes.load-limit": "1 KiB"}):
        xr.testing.assert_allclose(verb(data.chunk(time=150, lon=3)), expected, atol=1e-9)
    return expected
