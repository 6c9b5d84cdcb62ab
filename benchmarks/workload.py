"""Simulated daily rain: heavy-tailed bumps under noise, with many exact zeros."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

K = 8


def rain(steps, ny, nx, *, ties=True, seed=0, start=0):
    """Simulate float32 rain (time, lat, lon). Each ``start`` gives different days."""
    layout, rng = np.random.default_rng(seed), np.random.default_rng([seed, start + 1])
    y, x = np.linspace(0, 1, ny)[:, None], np.linspace(0, 1, nx)
    bumps = np.stack(
        [np.exp(-((y - a) ** 2 + (x - b) ** 2) / 0.03).ravel() for a, b in layout.random((K, 2))]
    ).astype("f4")
    values = np.empty((steps, ny * nx), "f4")
    for slab in np.array_split(values, 1 + values.size // 2**22):
        rng.standard_normal(dtype="f4", out=slab)
        slab += rng.pareto(2.0, (len(slab), K)).astype("f4") @ bumps - 1
        if ties:
            np.maximum(slab, 0, out=slab)
    coords = {
        "time": ("time", start + np.arange(steps), {"units": "hours since 1980-01-01"}),
        "lat": np.linspace(35, 60, ny),
        "lon": np.linspace(-10, 30, nx),
    }
    return xr.DataArray(values.reshape(steps, ny, nx), coords, ("time", "lat", "lon"), name="pr")


def storms(steps, ny, nx):
    """Simulate distinct storms with little noise. The search is short, and few values are 0."""
    data, rng = rain(1, ny, nx), np.random.default_rng(1)
    y, x = np.linspace(0, 1, ny)[:, None], np.linspace(0, 1, nx)
    shapes = [np.exp(-20 * ((y - a) ** 2 + (x - b) ** 2)) for a, b in rng.random((K, 2))]
    values = np.tensordot(rng.pareto(2, (steps, K)).astype("f4"), np.array(shapes, "f4"), 1)
    for day in values:
        day *= rng.uniform(0.5, 1.5, day.shape)
        day *= day >= 0.3
    return xr.DataArray(values, {"lat": data.lat, "lon": data.lon}, data.dims, name="pr")


def known_optima():
    """Return the lowest objectives that long searches have found for the tutorial's real data."""
    return list(pd.read_csv(Path(__file__).with_name("known_optima.csv")).itertuples())
