"""Dry days that are not exactly equal give the answers of the clean data."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xextremes
from validation import data_checks
from xextremes._record.dry import without_noise

SHAPE = (3000, 6)


def labelled(values):
    time = pd.date_range("2000", periods=len(values))
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "pr")


def rain(wet, seed=0):
    rng = np.random.default_rng(seed)
    return 10 * rng.gamma(2, size=SHAPE) * (rng.random(SHAPE) < wet)


NOISE = {
    "either sign": lambda rng: rng.normal(0, 1e-6, SHAPE),
    "drizzle": lambda rng: 10 ** rng.uniform(-12, -4, SHAPE),
    "on some days": lambda rng: rng.exponential(1e-4, SHAPE) * (rng.random(SHAPE) < 0.3),
    "an offset a year": lambda rng: rng.uniform(-1e-3, 1e-3, 10).repeat(300)[:, None],
}


def noisy(clean, kind="either sign"):
    return np.where(clean > 0, clean, NOISE[kind](np.random.default_rng(1)))


@pytest.mark.parametrize("kind", NOISE)
@pytest.mark.parametrize("wet", [0.006, 0.05, 0.7])
@pytest.mark.parametrize("unit", [1, 1 / 86400])
def test_noise_is_removed(kind, wet, unit):
    clean = rain(wet)
    values = (unit * noisy(clean, kind)).astype("f4")
    np.testing.assert_array_equal(without_noise(values), (unit * clean).astype("f4"))


@pytest.mark.parametrize("chunks", [None, {"time": 700, "cell": 4}])
def test_ranks_and_levels_are_those_of_the_clean_data(chunks):
    clean, data = labelled(rain(0.1)), labelled(noisy(rain(0.1)))
    before, data = data.copy(), data.chunk(chunks) if chunks else data
    xr.testing.assert_equal(data.extremes.standardize(), clean.extremes.standardize())
    xr.testing.assert_allclose(*(x.extremes.return_levels("20Y").pr for x in (data, clean)))
    xr.testing.assert_identical(data, before)


def test_a_few_new_days_are_cut_like_their_reference():
    clean, data = labelled(rain(0.1)), labelled(noisy(rain(0.1)))
    found, expected = (x[-3:].extremes.standardize(reference=x[:-3]) for x in (data, clean))
    xr.testing.assert_equal(found, expected)


@settings(max_examples=100)
@given(st.sampled_from(list(data_checks.CLEAN)), st.integers(0, 999), st.sampled_from([40, 2000]))
def test_clean_data_are_not_even_copied(kind, seed, n):
    values = data_checks.CLEAN[kind](np.random.default_rng(seed), (n, 8))
    assert without_noise(values) is values


def test_fill_codes_do_not_make_small_values_noise():
    values = rain(0.5) / 86400
    values[::50], values[1::70] = 1e20, -9999
    assert without_noise(values) is values


def test_drizzle_without_a_gap_gets_a_warning_whose_remedy_works():
    data = labelled(10 * np.random.default_rng(0).gamma(0.015, size=SHAPE))
    with pytest.warns(xextremes.DataWarning, match="nearly zero") as caught:
        data.extremes.spectral()
    limit = float(re.findall(r"abs\(data\) < ([\d.]+)", str(caught[0].message))[0])
    data.where(~(abs(data) < limit), 0).extremes.spectral()


def test_files_packed_apart_have_exact_zeros(tmp_path):
    clean = labelled(rain(0.2))
    for year, days in clean.groupby("time.year"):
        scale = (float(days.max()) + 3e-4) / 65533
        packing = {"scale_factor": scale, "add_offset": 32766 * scale - 3e-4}
        days.encoding = packing | {"dtype": "i2", "_FillValue": -32767}
        days.to_netcdf(tmp_path / f"{year}.nc")
    with xextremes.open_files(tmp_path / "*.nc") as data:
        np.testing.assert_array_equal(data.pr == 0, clean == 0)
