"""Measure the false rejections and the power of compare(other, fit), with a fit to one sample.

python -m validation.given_fits

Each entry is the share of p-values below 0.05. Real records are split by random years, so nothing
has changed. "Unguarded" is the plain permutation test of the fit's clusters.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import xarray as xr

import xextremes
from benchmarks.measure import table
from xextremes._diagnostics import compare

QUICK = {"effort": 0.02, "n_resamples": 199}


def series(values):
    return xr.DataArray(values, dims=("time", "cell"), name="x")


def noise(rng):
    return [series(rng.random((1000, 60))) for _ in range(2)]


def wide_noise(rng):
    return [series(rng.random((600, 400))) for _ in range(2)]


def continuum(rng):
    x = np.linspace(0, 1, 60)
    kernel = np.exp(-(((x - x[:, None]) / 0.1) ** 2))
    return [series(rng.normal(size=(1000, 60)) @ kernel) for _ in range(2)]


def storms(rng, factor=1):
    shapes, samples = np.repeat(np.eye(4), 10, axis=1), []
    for first in (1, factor):
        sizes = rng.pareto(1, (1000, 4)) * [first, 1, 1, 1]
        samples.append(series(sizes @ shapes * rng.lognormal(0, 0.3, (1000, 40))))
    return samples


def real(name):
    data = xextremes.tutorial.open_dataset(name)
    year = np.unique((data.time.dt.year + (data.time.dt.month == 12)).values, return_inverse=True)[
        1
    ]

    def draw(rng):
        first = rng.permutation(np.arange(year.max() + 1) % 2)[year] == 0
        return data.isel(time=first), data.isel(time=~first)

    return draw


def rejections(draw, count):
    found = []
    for seed in range(count):
        data, other = draw(np.random.default_rng(seed))
        fit = data.extremes.skmeans(4, tail_index=2, quantile=0.9, effort=0.05)
        with mock.patch.object(compare, "guarded", wraps=compare.guarded) as spy:
            result = data.extremes.compare(other, fit, **QUICK)
        names = ("ratio_p_value", "similarity_p_value", "p_value_overall")
        tests = [*(result[name].values for name in names), *spy.call_args.args[0][:2]]
        found.append([np.mean(p < 0.05) for p in tests])
    return [f"{share:.1%}" for share in np.mean(found, axis=0)]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only one record, as a test")
    parser.add_argument("--records", type=int, default=60)
    args = parser.parse_args(arguments)
    cases = {
        "noise": noise,
        "noise, 400 cells": wide_noise,
        "continuum": continuum,
        "four storms": storms,
    }
    cases["one storm 3 times as strong"] = lambda rng: storms(rng, 3)
    cases |= {} if args.tiny else {"colorado_rain": real("colorado_rain")}
    count = 1 if args.tiny else args.records
    header = ["data", "rate", "pattern", "overall", "unguarded rate", "unguarded pattern"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xextremes.AssumptionWarning)
        rows = ((name, *rejections(draw, count)) for name, draw in cases.items())
        table("A fit to the first sample", header, rows)


if __name__ == "__main__":
    main()
