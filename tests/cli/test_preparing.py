"""The flags --detrend and --episodes do what the methods do."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cli_support import Command, assert_same_fit
from validation import gaps
from validation.preparing import weather


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    return Command(capsys, monkeypatch, tmp_path)


@pytest.fixture
def rain(command):
    data = weather(np.random.default_rng(0), 12, "rain", 3, cells=4)[1].to_dataset()
    data.to_netcdf("rain.nc")
    return data


@pytest.mark.slow
def test_the_flags_equal_the_methods(command, rain):
    globe = pd.Series(np.arange(20.0) ** 2, range(1970, 1990), name="globe")
    globe.to_csv("globe.csv")
    flags = "--detrend scale,globe.csv --episodes 2D"
    command(f"cluster rain.nc -k 2 {flags} -o fit.nc")
    episodes = rain.extremes.detrend(globe, model="scale").extremes.episodes(2)
    assert_same_fit("fit.nc", fit := episodes.extremes.skmeans(2))
    command(f"classify rain.nc --fit fit.nc --reference rain.nc {flags} -o labels.nc")
    assert_same_fit("labels.nc", episodes.extremes.classify(fit, reference=episodes))
    command.fails(f"cluster rain.nc -k 2 {flags} -o globe.csv --overwrite", "globe.csv")


def test_messages_name_the_flags(command, rain):
    assert "use --detrend scale" in command.warns("dependence rain.nc --detrend")
    command.fails("cluster rain.nc -k 2 --detrend linear", "--detrend cannot use 'linear'")
    command.fails("cluster rain.nc -k 2 --episodes 1h", "--episodes must be at least")
    assert "--episodes 200D leaves" in command.run("dependence rain.nc --episodes 200D")[2]


@pytest.mark.slow
def test_patterns_fills_the_gaps_and_reports(command):
    complete = gaps.network(12, 8, np.random.default_rng(0))
    gappy = complete.where(~gaps.closures(complete, np.random.default_rng(1)))
    gappy.to_netcdf("gappy.nc")
    status, out, err = command.run("patterns gappy.nc -k 2 -o fit.nc --report page.pdf")
    assert status == 0
    assert "halves" in out
    assert f"filled {int(gappy.isnull().sum()):,}" in err
    assert Path("page.pdf").read_bytes().startswith(b"%PDF")
    xr.testing.assert_allclose(xr.load_dataset("fit.nc").x, gappy.extremes.patterns(2).x)
    command.fails("patterns gappy.nc --plot a.png --report a.png", "separate files")


def test_a_full_disk_is_named(command, monkeypatch):
    def fill_the_disk(data, path, **keywords):
        path.symlink_to("/dev/full")
        raise RuntimeError("NetCDF: HDF error")

    if not Path("/dev/full").exists():
        pytest.skip("needs a device that is always full")
    gaps.network(5, 2, np.random.default_rng(0)).to_netcdf("rain.nc")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_the_disk)
    command.fails("cluster rain.nc -k 2 -o fit.nc", "No space left")
