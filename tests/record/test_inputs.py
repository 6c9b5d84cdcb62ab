"""Unusual but valid input gives the answer of its clean form; ambiguous input is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xextremes  # noqa: F401
from tests.samples import (
    assert_fit_matches_reference,
    assert_same,
    assert_same_numbers,
    grid,
    stations,
)


@pytest.fixture(scope="module")
def clean():
    return grid().extremes.skmeans(3)


def dates(calendar):
    return xr.date_range("2000-01-01", periods=400, calendar=calendar, use_cftime=True)


LAYOUTS = {
    "valid_time": lambda d: d.rename(time="valid_time"),
    "Time, no coordinate": lambda d: d.drop_vars("time").rename(time="Time"),
    "T, numbers": lambda d: d.assign_coords(time=np.arange(400)).rename(time="T"),
    "date, text": lambda d: d.assign_coords(time=d.time.dt.strftime("%F")).rename(time="date"),
    "any name, dates": lambda d: d.rename(time="when"),
    "noleap": lambda d: d.assign_coords(time=dates("noleap")).rename(time="when"),
    "360_day": lambda d: d.assign_coords(time=dates("360_day")),
    "undecoded": lambda d: d.assign_coords(
        time=("time", np.arange(400.0), {"units": "months since 1960-01-01"})
    ).rename(time="n"),
    "axis T": lambda d: d.assign_coords(time=("time", np.arange(400), {"axis": "T"})).rename(
        time="n"
    ),
    "auxiliary time": lambda d: d.swap_dims(time="record"),
    "dates of the cells": lambda d: d.assign_coords(opened=("lat", d.time.values[:3])),
    "last": lambda d: d.transpose(..., "time").copy(deep=True),
    "middle": lambda d: d.transpose("lat", "time", "lon"),
    "no coordinates": lambda d: d.drop_vars(list(d.coords)),
    "unnamed array": lambda d: d.pr.rename(None),
    "repeated times": lambda d: d.assign_coords(time=d.time.values[np.arange(400) // 2]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_time_is_found(layout, clean):
    assert_same_numbers(LAYOUTS[layout](grid()).extremes.skmeans(3), clean)


def test_an_unnamed_array_is_called_data():
    assert "data" in grid().pr.rename(None).extremes.spectral()


def test_two_times_or_none_need_dim(clean):
    two = grid().rename(lat="start").assign_coords(start=pd.date_range("1990", periods=3))
    with pytest.raises(ValueError, match=r"\['time', 'start'\] all look like time.*dim='time'"):
        two.extremes.spectral()
    assert_same_numbers(two.extremes.skmeans(3, dim="time"), clean)
    with pytest.raises(ValueError, match=r"none of \['a', 'lat', 'lon'\].*dim='a'"):
        grid().drop_vars("time").rename(time="a").extremes.spectral()
    with pytest.raises(ValueError, match="dim='tmie' is not a dimension"):
        grid().extremes.spectral(dim="tmie")


def test_unsorted_time_gives_the_same_events(clean):
    fit = grid().isel(time=np.random.default_rng(0).permutation(400)).extremes.skmeans(3)
    assert not fit.time.to_index().is_monotonic_increasing
    assert_same(fit[["radius", "dissimilarity"]].sortby("time"), clean[["radius", "dissimilarity"]])


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {"row": 100}])
def test_a_wide_table(chunks):
    values = grid(ny=10, nx=12).pr.values.reshape(400, -1)
    table = pd.DataFrame(values).rename_axis("row")
    table[3] = (table[3] * 10).astype(int)
    data = table.assign(site="a", year=2000 + np.arange(400) // 100).to_xarray()
    fit = (data.chunk(chunks) if chunks else data).extremes.skmeans(3)
    names = [str(column) for column in table]
    assert list(fit.data_vars)[:120] == names
    assert_fit_matches_reference(fit, table.rename(columns=str).to_xarray(), names, "row")


def test_a_table_has_as_few_blocks_as_a_matrix():
    table = pd.DataFrame(grid(ny=10, nx=12).pr.values.reshape(400, -1)).to_xarray().chunk()
    spec = table.extremes.spectral()
    assert len(spec["0"].data.dask) < 10


def test_ancillary_variables_are_left_out(clean):
    data = grid()
    noise = data.pr[::-1].drop_vars("time")
    data = data.assign(
        time_bnds=(("time", "nv"), np.arange(800.0).reshape(400, 2)),
        edges=(("time", "nv"), np.arange(800.0).reshape(400, 2)),
        crs=("time", np.arange(400), {"grid_mapping_name": "latitude_longitude"}),
        expver=("time", np.arange(400) % 2),
        datesec=("time", np.arange(400)),
        quality=noise.assign_attrs(flag_meanings="good bad"),
        pr_qc=noise.round(),
        error=noise,
        time_vectors=noise.round().expand_dims(part=3),
        note=("time", ["x"] * 400),
        height=noise[0],
    )
    data.time.attrs["bounds"] = "edges"
    data.pr.attrs["ancillary_variables"] = "error"
    fit = data.extremes.skmeans(3)
    assert_same(fit, clean)
    assert "bounds" not in fit.time.attrs


def test_the_order_and_coordinates_of_cells_come_back(clean):
    flipped = grid().isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    fit = flipped.extremes.skmeans(3)
    assert fit.pr.dims == ("cluster", "lon", "lat")
    assert_same(fit.pr, clean.pr.isel(lat=slice(None, None, -1)).transpose(*fit.pr.dims))
    names = np.array([b"z", b"a", b"z", b"m"])
    fit = grid().assign_coords(lon=names, far=(("lat", "lon"), np.ones((3, 4)))).extremes.skmeans(3)
    np.testing.assert_array_equal(fit.lon, names)
    assert fit.far.dims == ("lat", "lon")


def test_a_multiindex_comes_back_as_plain_coordinates(clean, tmp_path):
    fit = grid().stack(cell=["lat", "lon"]).extremes.skmeans(3)
    fit.to_netcdf(tmp_path / "fit.nc")
    assert_same(fit.set_index(cell=["lat", "lon"]).unstack().pr, clean.pr)
    runs = grid().coarsen(time=100).construct(time=("run", "day")).stack(step=["run", "day"])
    assert_same_numbers(runs.extremes.skmeans(3), clean)


def test_positions_stored_as_data_and_repeated_in_time_become_coordinates():
    data = grid().stack(station=["lat", "lon"]).reset_index("station").reset_coords()
    halves = [data.isel(time=slice(200)), data.isel(time=slice(200, None))]
    fit = xr.concat(halves, "time", data_vars="all").extremes.skmeans(3)
    np.testing.assert_array_equal(fit.coords["lat"], data.lat)


def test_variables_on_different_grids():
    data = grid().assign(
        flow=grid(seed=1).pr.isel(lat=0, drop=True).rename(lon="gauge"),
        index=grid(seed=2).pr.isel(lat=0, lon=0, drop=True),
    )
    assert_fit_matches_reference(data.extremes.skmeans(3), data, ["pr", "flow", "index"], "time")


@pytest.mark.parametrize("marker", ["sample_dimension", "instance_dimension", None])
def test_ragged_arrays_are_refused(marker):
    values = np.random.default_rng(0).random((2, 60))
    time = np.tile(pd.date_range("2000", periods=20), 3)
    data = xr.Dataset({"a": ("obs", values[0]), "b": ("obs", values[1])}, {"time": ("obs", time)})
    if marker:
        data["count"] = ("station", [20] * 3, {marker: "obs"})
    with pytest.raises(ValueError, match="ragged array"):
        data.extremes.spectral()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lat=0, lon=0), "only 1 cell"),
        (lambda d: d.where((d.lat == 40) & (d.lon == 0), 7), "only 1 of the 12 cells"),
        (lambda d: d * np.nan, "only 0 of the 12 cells"),
        (lambda d: d.astype(str), "no numeric variable"),
        (lambda d: d.pr.astype(complex), "no numeric variable"),
        (lambda d: xr.Dataset(), "no numeric variable"),
        (lambda d: d.sel(lat=slice(70, 40)), "selection is empty"),
        (lambda d: d.sel(time=slice("1990", "1991")), "selection is empty"),
        (lambda d: d.rename(pr="radius"), r"rename\({'radius': 'input_radius'}\)"),
        (lambda d: d.rename(lat="cluster").drop_vars("cluster"), "rename"),
        (lambda d: d.assign_coords(label=d.time), "rename"),
    ],
)
def test_nothing_to_analyse(change, message):
    with pytest.raises(ValueError, match=message):
        change(grid()).extremes.skmeans(2)


def test_angles_are_never_ranked_again(clean):
    spec = grid().extremes.spectral()
    for part in (
        spec.pr.swap_dims(event="time"),
        spec.pr,
        spec[["pr"]],
        clean,
        clean.pr,
        spec.pr.drop_attrs(),
        spec.drop_attrs(),
    ):
        with pytest.raises(ValueError, match="result"):
            part.extremes.skmeans(3)
    for verb in ("spectral", "standardize"):
        with pytest.raises(ValueError, match="needs raw data"):
            getattr(spec.extremes, verb)()


def test_options_are_never_ignored():
    data = grid()
    with pytest.raises(TypeError, match=r"\['quantile'\] cannot apply to a spectral result"):
        data.extremes.spectral().extremes.skmeans(3, quantile=0.9)
    with pytest.raises(TypeError, match="did you mean 'quantile'"):
        data.extremes.skmeans(3, quantil=0.9)
    with pytest.raises(TypeError, match="quantile= does not apply"):
        data.extremes.standardize(quantile=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 95}, "from 0 to 1, not 95; for 95 %, give 0.95"),
        ({"quantile": 1}, "keeps 0 events"),
        ({"quantile": 0.9, "n_events": 3}, "not quantile and n_events"),
        ({"n_events": 401}, "401 events .* only 400"),
        ({"threshold": 1e9}, "keeps 0 events"),
        ({"tail": "low"}, "tail must be one of"),
        ({"tail": {"tas": "lower"}}, r"\['tas'\], but the variables are \['pr'\]"),
        ({"norm": 3}, "norm must be one of"),
        ({"margins": "none", "tail": "lower"}, "ranks nothing"),
        ({"decluster": "3"}, "duration"),
        ({"decluster": "soon"}, "duration"),
        ({"decluster": 1.5}, "whole number of steps"),
        ({"decluster": -1}, "negative"),
        ({"groupby": "time.moon"}, "not found"),
        ({"groupby": "lat"}, "every step"),
        ({"min_coverage": 80}, "give 0.8"),
        ({"weights": "volume"}, "area"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        grid().extremes.spectral(**options)


def test_constant_and_missing_cells_give_the_same_answer():
    data = grid()
    fits = [data.where(data.lat > 40, sea).extremes.skmeans(3) for sea in (0, np.nan)]
    assert_same(*fits)
    assert fits[0].pr.isel(lat=0).isnull().all()
    assert_same_numbers(fits[0], data.isel(lat=[1, 2]).extremes.skmeans(3))


def test_empty_steps_do_not_count(clean):
    padded = grid().reindex(time=pd.date_range("1999", "2002"))
    assert_same(padded.extremes.skmeans(3), clean)


def test_many_missing_values_warn_once_unless_min_coverage_drops_them():
    data = grid()
    late = data.where((data.lat > 40) | (data.time >= data.time[300]))
    with pytest.warns(UserWarning, match="25% of the values are missing.*min_coverage") as caught:
        fit = late.extremes.skmeans(3)
    assert [warning.filename for warning in caught] == [__file__]
    assert_fit_matches_reference(fit, late, ["pr"], "time")
    masked = late.extremes.skmeans(3, min_coverage=0.26)
    assert_same(masked, data.where(data.lat > 40).extremes.skmeans(3))
    with pytest.warns(UserWarning, match="are missing"):
        assert_same(late.extremes.skmeans(3, min_coverage=0.25), fit)


def test_saturated_ranks_warn_once():
    noise = stations(np.random.default_rng(0).random((1000, 5000), "f4"))
    with pytest.warns(UserWarning, match=r"saturate.* 1\.2\d times .*longer record") as caught:
        noise.extremes.skmeans(2, effort=0)
    assert len(caught) == 1


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": 1e20, "dtype": "f4"},
        {"missing_value": 9999.0, "_FillValue": None},
        {"_FillValue": 32767, "dtype": "i2", "scale_factor": 0.05, "add_offset": 3.0},
        {"_FillValue": -32767, "dtype": "i2", "scale_factor": -0.05},
    ],
)
def test_undecoded_values_act_as_decoded(encoding, chunks, tmp_path):
    data = grid()
    data.pr[::30, 1] = np.nan
    data.to_netcdf(tmp_path / "in.nc", encoding={"pr": encoding})
    expected = xr.load_dataset(tmp_path / "in.nc").extremes.skmeans(3)
    with xr.open_dataset(tmp_path / "in.nc", mask_and_scale=False, chunks=chunks) as raw:
        assert_same(raw.extremes.skmeans(3), expected)
    expected.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fit.nc"), expected)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("margins", ["pareto", "none"])
def test_the_default_fill_is_never_the_largest_value(dtype, margins):
    data = grid().astype(dtype)
    data.pr[::30, 1] = np.nan
    filled = data.fillna(9.969209968386869e36)
    assert_same(*(d.extremes.skmeans(3, margins=margins) for d in (filled, data)))


def test_standardize_keeps_the_shape_and_the_coordinates():
    data = grid().transpose("lat", "time", "lon").stack(cell=["lat", "lon"])
    data.pr.attrs["units"] = "mm"
    for given in (data, data.pr):
        y = given.extremes.standardize()
        assert type(y) is type(given)
        xr.testing.assert_identical(y.coords.to_dataset(), given.coords.to_dataset())
    assert (y.dims, y.name, y.attrs["units"]) == (data.pr.dims, "pr", "1")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000-01-01", periods=400, tz="UTC").tz_convert("Europe/Berlin"),
        pd.period_range("2000-01-01", periods=400, freq="D"),
        pd.Index(pd.date_range("2000-01-01", periods=400).date),
        pd.to_timedelta(np.arange(400), "D"),
    ],
    ids=["time zone", "periods", "dates", "durations"],
)
def test_the_times_and_types_of_pandas(index, tmp_path):
    columns = pd.MultiIndex.from_product([["QC", "ON", "NB"], range(4)])
    table = pd.DataFrame(grid().pr.values.reshape(400, -1), index.rename("when"), columns)
    fit = table.astype("Float64").to_xarray().extremes.skmeans(3, decluster="5D")
    assert_same_numbers(fit, grid().extremes.skmeans(3, decluster=5))
    fit.to_netcdf(tmp_path / "fit.nc")
    assert "QC_0" in xr.load_dataset(tmp_path / "fit.nc")


def test_more_variables_that_are_not_data_and_some_that_are(clean):
    data = grid()
    series = ("time", np.arange(400.0) % 7)
    extras = dict.fromkeys(["average_DT", "time_weights", "XTIME", "QC_pr"], series)
    assert_same(
        data.assign(extras | {"q": (*series, {"long_name": "Quality flag"})}).extremes.skmeans(3),
        clean,
    )
    data.pr.attrs["units"] = "mm since last reading"
    assert_same(data.extremes.skmeans(3), clean)
    spells = grid().assign(pr=lambda d: (d.pr * 1e9).astype("i8").astype("m8[ns]"))
    assert_same(spells.extremes.skmeans(3), clean)
    table = pd.DataFrame(grid().pr.values.reshape(400, -1)).astype({0: object})
    assert_same_numbers(table.to_xarray().extremes.skmeans(3), clean)
    table["wet"] = pd.array([True, None, False, False] * 100, "boolean")
    assert "wet" in table.to_xarray().extremes.spectral()


def test_a_scaled_default_fill_is_missing(tmp_path):
    data = grid().astype("f4")
    data.pr[:20] = 9.969209968386869e36
    data.pr.attrs["scale_factor"] = np.float32(0.1)
    data.to_netcdf(tmp_path / "in.nc")
    for given in (data, xr.load_dataset(tmp_path / "in.nc")):
        assert given.extremes.spectral().attrs["n_steps"] == 380


def test_margins_none_accepts_negative_values_in_masked_cells():
    data = grid()
    assert_same(
        *(data.where(data.lat > 40, sea).extremes.spectral(margins="none") for sea in (-999, 0))
    )
