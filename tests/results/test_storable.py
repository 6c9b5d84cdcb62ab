"""Whatever the input carried, a result saves, and other tools read it."""

import shutil
import subprocess
from itertools import product

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import planted
from tests.results.calls import CALLS, awkward

ODD = {
    "nothing": None,
    "flag": True,
    "flags": np.array([True, False]),
    "table": {"a": 1},
    "mixed": [1, "a", None],
    "matrix": np.eye(2),
    "when": pd.Timestamp("2000"),
    "huge": 2**80,
    "raw": b"\xff",
    "a/b": 1,
    "CLASS": "x",
    3: "three",
}


@pytest.mark.parametrize("name", ["fit", "composite"])
def test_attributes_and_labels_that_netcdf_cannot_hold(name, tmp_path):
    data = planted.rain(300).assign_coords(
        height=((), 2.0), town=("lon", np.array(["Brest", None, 3, np.nan], object))
    )
    for key in ("time", "lat", "height", "town"):
        data[key].attrs = dict(ODD)
    CALLS[name](data).to_netcdf(tmp_path / "result.nc")
    result = xr.load_dataset(tmp_path / "result.nc")
    assert result.town.values.tolist() == ["Brest", "", "3", ""]
    assert (result.lat.attrs["flag"], result.lat.attrs["table"]) == (1, "{'a': 1}")
    assert data.lat.attrs["flag"] is True


@pytest.mark.parametrize("name", ["m/s", " x", "x ", "(a)"])
def test_a_name_that_netcdf_cannot_hold_is_named_with_a_remedy_that_works(name, tmp_path):
    with pytest.warns(UserWarning, match="cannot be saved") as caught:
        fit = planted.rain(300).rename(pr=name).extremes.skmeans(2)
    assert [warning.filename for warning in caught] == [__file__]
    eval("fit" + str(caught[0].message).split("as in ")[1], {"fit": fit}).to_netcdf(
        tmp_path / "a.nc"
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda data, fit: data.extremes.spectral(),
        lambda data, fit: data.extremes.return_levels("100D"),
        lambda data, fit: data.extremes.event_set(1000),
        lambda data, fit: data.extremes.compare(data + 1e-3, 2, n_resamples=9, block=20),
        lambda data, fit: fit.extremes.composite(data),
    ],
)
def test_every_method_on_raw_data_warns_of_an_illegal_name(call):
    data = planted.rain(300)
    with pytest.warns(UserWarning, match="cannot be saved"):
        call(data.rename(pr="m/s"), data.extremes.skmeans(2))


def described():
    data = awkward(3600)
    data.lat.attrs["standard_name"], data.lon.attrs["standard_name"] = "latitude", "longitude"
    data.time.attrs["standard_name"], data.town.attrs["long_name"] = "time", "town"
    return data


def stations():
    data = (
        described().drop_vars(["lat_bnds", "town"]).stack(cell=["lat", "lon"]).reset_index("cell")
    )
    del data.lat.attrs["bounds"]
    return data.assign(area=("cell", np.ones(12), {"standard_name": "cell_area", "units": "m2"}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # The checker's own.
@pytest.mark.parametrize(
    ("name", "make"), [*((name, described) for name in CALLS), ("fit", stations)]
)
def test_the_compliance_checker_finds_no_error(name, make, tmp_path):
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    CALLS[name](make()).to_netcdf(tmp_path / "result.nc")
    with netCDF4.Dataset(tmp_path / "result.nc") as file:
        checker = file.Conventions.lower().replace("-", ":")
        groups, crashes = suite.run_all(file, [checker])[checker]
    assert not crashes
    assert not [g.msgs for g in groups if g.weight == 3 and g.value[0] < g.value[1]]


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
@pytest.mark.parametrize(
    ("name", "make"),
    [*product(["spectral", "fit", "composite"], [described, stations]), ("matched", described)],
)
def test_cdo_reads_the_patterns(name, make, tmp_path):
    CALLS[name](make()).to_netcdf(tmp_path / "result.nc")
    shown = subprocess.run(["cdo", "-s", "showname", tmp_path / "result.nc"], capture_output=True)
    assert b"pr" in shown.stdout.split(), shown.stderr


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
def test_cdo_regrids_the_prototypes_as_the_manual_shows(tmp_path):
    fit = planted.rain(300).assign_coords(lon=[2.0, 3.0, 4.0, 5.0]).extremes.skmeans(3)
    fit.lon.attrs["units"], fit.lat.attrs["units"] = "degrees_east", "degrees_north"
    fit.to_netcdf(tmp_path / "fit.nc")
    command = "cdo remapbil,r720x360 -selname,pr fit.nc regridded.nc"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    found = xr.load_dataset(tmp_path / "regridded.nc").pr.dropna("lat", how="all")
    found = found.sel(lon=slice(2.1, 4.9))
    assert found.notnull().all()
    np.testing.assert_allclose(found, fit.pr.interp(lat=found.lat, lon=found.lon), atol=1e-6)
