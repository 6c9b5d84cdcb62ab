"""Files as other software wrote them: open, fit, draw, save and reopen."""

import warnings

import pytest
import xarray as xr

import xextremes  # noqa: F401
from tests.samples import assert_fit_matches_reference, assert_same
from xextremes._read import read_input
from xextremes._time.clock import read_clock

# The file, its time dimension, its data variables and the expected warning.
FILES = [
    ("danube_daily.nc", "time", ["discharge"], "are missing"),
    ("ghcn_pr_colorado_daily.nc", "time", ["pr"], None),
    ("ncep_slp_natlantic_daily.nc", "time", ["slp"], None),
    ("wild/pr_NAM-22_*", "time", ["pr"], None),
    ("wild/incal_hourly_*", "time", ["GL", "P0", "RH2M", "T2M", "UU", "VV"], None),
    ("wild/data_stream-*", "valid_time", ["tp"], None),
    ("wild/ostia_monthly.nc", "time", ["surface_temperature"], None),
    ("wild/climdiv_prcp.nc", "time", ["climdiv_prcp_inches"], None),
    ("wild/ahccd_*", "time", ["tasmax", "pr"], None),
    ("wild/pr_day_HadGEM2-*", "time", ["pr"], None),
    ("wild/atm.20C.*", "time", ["TS"], None),
    (
        "wild/test_stageiv_xyt.nc",
        "time",
        ["Total_precipitation_surface_1_Hour_Accumulation"],
        "saturate",
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "dim", "names", "warning"), FILES, ids=[f[0] for f in FILES])
def test_real_file(data_file, tmp_path, pattern, dim, names, warning):
    path = data_file(pattern)
    with (
        xr.open_dataset(path, decode_timedelta=False) as data,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        fit = data.extremes.skmeans(2)
        assert [warning in str(w.message) if warning else w for w in caught] == [True] * bool(
            warning
        )
        assert_fit_matches_reference(fit, data, names, dim)
        with xr.open_dataset(path, chunks={}, decode_coords="all", decode_timedelta=False) as lazy:
            assert_same(
                lazy.extremes.skmeans(2)[list(fit.data_vars)].reset_coords(drop=True),
                fit.reset_coords(drop=True),
            )
        fit.to_netcdf(tmp_path / "fit.nc")
        reopened = xr.load_dataset(tmp_path / "fit.nc", decode_timedelta=False)
        xr.testing.assert_identical(reopened, fit)
        assert_same(data.extremes.classify(reopened).label, fit.label)
    figure = reopened.extremes.plot()
    figure.savefig(tmp_path / "fit.png", dpi=40)


def test_the_ragged_file_is_named_as_such(data_file):
    path = data_file("wild/TUW_*")
    with xr.open_dataset(path, decode_timedelta=False) as data:
        for given in (data, data[["sm", "sm_noise"]], data.sm):
            with pytest.raises(ValueError, match="ragged array"):
                given.extremes.skmeans(2)


@pytest.mark.parametrize(
    ("pattern", "time", "first", "hours"),
    [
        ("models/icon_test.nc", "time", "1979-01-31T18:00", 28 * 24),
        ("models/wrf_cropped.nc", "Times", "2008-10-26T12:00", 3),
        ("models/nemo_1m_*", "time_centered", "2015-01-16 00:00", None),
    ],
)
def test_the_clocks_of_models(data_file, pattern, time, first, hours):
    with xr.open_dataset(data_file(pattern)) as data:
        record = read_input(data, None)
        clock = read_clock(record.data, record.dims)
    assert record.attrs()["time_coordinate"] == time
    assert str(clock.dates[0]).startswith(first)
    assert list(clock.seconds[1:2] / 3600) == [hours] * bool(hours)


@pytest.mark.slow
def test_forecasts_from_grib(data_file):
    pytest.importorskip("cfgrib")
    with xr.open_dataset(data_file("models/*.grib"), indexpath="", decode_timedelta=True) as data:
        with pytest.raises(ValueError, match=r"overlap.*dim=\['time', 'step'\]"):
            data.extremes.spectral()
        runs = data.isel(step=[0, 1]).load()
    series = runs.stack(n=["time", "step"]).swap_dims(n="valid_time").reset_coords(drop=True)
    found, expected = (d.extremes.spectral(decluster="12h", quantile=0.8) for d in (runs, series))
    assert found.valid_time.values.tolist() == expected.valid_time.values.tolist()


def test_daily_rain_has_no_lower_tail(data_file):
    with pytest.warns(UserWarning, match="cannot be extreme|saturate") as caught:
        xr.load_dataset(data_file("ghcn_pr_colorado_daily.nc")).extremes.spectral(tail="lower")
    assert "'pr' cannot be extreme in the lower tail" in str(caught[0].message)
