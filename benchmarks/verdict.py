"""Time `assess` and the choice of k, in fits: python -m benchmarks.verdict"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import xextremes  # noqa: F401
from benchmarks.measure import best_time, table


def stations(n, d):
    """Simulate smooth and persistent rain. No k stands out in it, which is the slow case."""
    rng = np.random.default_rng(0)
    place = rng.random((d, 2)) * [10, 7]
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(place - place[:, None], axis=-1) / 4))
    field = signal.lfilter([0.95], [1, -0.3], rng.normal(size=(n, d)), axis=0) @ root.T
    coords = {"time": pd.date_range("2000", periods=n)}
    coords |= {"lon": ("station", place[:, 0]), "lat": ("station", place[:, 1])}
    values = (5 * np.maximum(field, 0) ** 1.5).round(1).astype("f4")
    return xr.DataArray(values, coords, ("time", "station"), "pr")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    tiny = parser.parse_args(argv).tiny
    data = stations(1200, 5) if tiny else stations(7305, 170)
    unit, fit = best_time(lambda: data.extremes.patterns(4), 1 if tiny else 8)
    calls = {
        "patterns(4)": lambda: data.extremes.patterns(4),
        "patterns()": data.extremes.patterns,
        "assess(fit)": lambda: data.extremes.assess(fit),
        "stability(fit)": lambda: data.extremes.stability(fit, n_resamples=4 if tiny else 200),
    }
    times = ((name, best_time(call, 1 if tiny else 2)[0]) for name, call in calls.items())
    rows = ((f"`{name}`", f"{seconds:.2f}", f"{seconds / unit:.1f}") for name, seconds in times)
    table(f"Stations, {data.shape}", ["call", "seconds", "fits"], rows)


if __name__ == "__main__":
    main()
