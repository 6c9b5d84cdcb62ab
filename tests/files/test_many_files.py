"""Files on the command line: any split gives the fit of the whole, and damage is named."""

import io
from contextlib import ExitStack
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.cli_support import Command, assert_same_fit, weather
from xextremes._files import formats
from xextremes._files.open_files import Wanted, read_files

DATA = weather()
EARLY, LATE = DATA.isel(time=slice(150)), DATA.isel(time=slice(150, None))
CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    return Command(capsys, monkeypatch, tmp_path)


def saved(*pieces):
    """Write the pieces as 0.nc, 1.nc and so on, and return the names."""
    for number, piece in enumerate(pieces):
        piece.to_netcdf(f"{number}.nc")
    return " ".join(f"{number}.nc" for number in range(len(pieces)))


def check(command, pieces, whole=DATA, flags="", **keywords):
    command(f"cluster {saved(*pieces)} -k 3 -o fit.nc {flags}")
    assert_same_fit("fit.nc", whole.extremes.skmeans(3, **keywords))


def numbered(data, units, first=0):
    return data.assign_coords(time=("time", first + np.arange(data.time.size), {"units": units}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "pieces",
    [
        [LATE, EARLY],
        [LATE.tas, EARLY.pr, LATE.pr, EARLY.tas],
        [DATA.tas.isel(time=slice(None, None, -1), lon=[2, 0, 3, 1]), LATE.pr, EARLY.pr],
        [EARLY, LATE.isel(lat=[2, 1, 0], lon=[2, 0, 3, 1]).transpose("lon", "time", "lat")],
        [EARLY, LATE.rename(time="valid_time").assign_coords(expver=("valid_time", [1] * 250))],
        [LATE.rename(time="T"), EARLY.rename(time="T")],
        [EARLY.drop_vars("time"), LATE.drop_vars("time")],
        [d.convert_calendar("all_leap") for d in (LATE, EARLY.isel(time=slice(150)))][::-1],
        [numbered(LATE, "months since 1972-07-01"), numbered(EARLY, "months since 1960-01-01")],
        [numbered(LATE, "days since 2262-01-01"), numbered(EARLY, "days since 2261-01-01")],
        [
            DATA.pr.assign_coords(height=((), 0, {"positive": "up"})),
            DATA.tas.assign_coords(height=2),
        ],
    ],
    ids=[
        *("time", "time and variable", "variable reordered", "cells reordered", "renamed time"),
        *("any name", "no times", "cftime", "months since", "past 2262", "two heights"),
    ],
)
def test_any_split_gives_the_fit_of_the_whole(command, pieces):
    check(command, pieces)


@pytest.mark.slow
def test_files_of_one_step_each(command):
    days = [DATA.pr.isel(time=day) for day in np.random.default_rng(0).permutation(12)]
    check(command, days, DATA.pr[:12], "--n-events 5", n_events=5)


def test_stations_are_matched_by_names_that_are_no_coordinates(command):
    whole = xr.Dataset(
        {"pr": (("time", "site"), DATA.pr[:, :, 0].values), "name": ("site", ["x", "y", "z"])},
        {"time": DATA.time},
    )
    pieces = [whole.isel(time=slice(99)), whole.isel(time=slice(99, None), site=[1, 2, 0])]
    check(command, pieces, whole)


def test_rows_of_a_table(command):
    table = xr.Dataset({name: ("row", DATA.pr[:, i, i].values) for i, name in enumerate("abc")})
    check(command, [table.isel(row=slice(9)), table.isel(row=slice(9, None))], table)


@pytest.mark.slow
@pytest.mark.parametrize(
    "label",
    [
        lambda data, name: data.expand_dims(member=[name]),
        lambda data, name: data.assign_coords(member=name),
        lambda data, name: data.assign_attrs(variant_label=name),
    ],
    ids=["dimension", "scalar", "attribute"],
)
def test_members_that_are_split_differently(command, label):
    other = weather(1)
    pieces = [label(other, "r2"), label(LATE, "r1"), label(EARLY, "r1")]
    whole = xr.concat([DATA, other], "member")
    check(command, pieces, whole, "--dim member,time", dim=["member", "time"])
    assert set(xr.load_dataset("fit.nc").member.values) == {"r1", "r2"}
    command.fails("cluster 0.nc 1.nc 2.nc -k 3", "0.nc", "--dim member,time")
    command.fails("cluster 0.nc 1.nc -k 3 --dim member,time", "0.nc", "1.nc", "400", "250")
    command("classify 0.nc --fit fit.nc --reference 0.nc 1.nc 2.nc")
    command("classify 2.nc 1.nc 0.nc --fit fit.nc --reference 0.nc 1.nc 2.nc -o new.nc")
    np.testing.assert_array_equal(*(xr.load_dataset(name).label for name in ("fit.nc", "new.nc")))


@pytest.mark.parametrize("shape", [{}, {"run": 1}])
def test_members_without_labels(command, shape):
    members = [DATA, weather(1)]
    pieces = [member.expand_dims(shape) for member in members]
    check(command, pieces, xr.concat(members, "run"), "--dim run,time", dim=["run", "time"])


@pytest.mark.slow
def test_bounds_and_static_variables_stay_what_they_are(command):
    area = (DATA.lat + DATA.lon).assign_attrs(standard_name="cell_area").rename("areacella")
    whole = DATA.assign(
        time_bnds=xr.concat([DATA.time] * 2, "nv").T,
        lat_bnds=DATA.lat + xr.DataArray([-10, 10], dims="nv"),
        orography=DATA.pr[0].drop_vars("time"),
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
    ).assign_coords(lat=DATA.lat.assign_attrs(bounds="lat_bnds"))
    whole["pr"] = whole.pr.assign_attrs(grid_mapping="crs", cell_measures="area: areacella")
    pieces = [area[::-1], whole.isel(time=slice(150, None)), whole.isel(time=slice(150))]
    check(command, pieces, DATA, "--weights area", weights=area)
    fit = xr.load_dataset("fit.nc")
    assert (fit.lat_bnds.dims, fit.crs.dims) == (("lat", "nv"), ())
    command.fails("cluster 1.nc -k 3 --var pr,orography", "1.nc", "'orography'")


@pytest.mark.slow
def test_zarr_and_differently_packed_files(command):
    whole = (DATA.clip(-300, 300) * 4).round() / 4
    packing = {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -32767}
    whole.isel(time=slice(99)).to_netcdf("a.nc", encoding=dict.fromkeys(whole, packing))
    whole.isel(time=slice(99, None)).chunk(time=50).to_zarr("b", consolidated=False)
    command("cluster b a.nc -k 3 -o fit.zarr")
    assert_same_fit("fit.zarr", whole.extremes.skmeans(3))


def test_files_stay_lazy_in_blocks_of_whole_stored_chunks(command):
    for name, piece in {"a.nc": EARLY, "b.nc": LATE}.items():
        piece.to_netcdf(name, encoding={"pr": {"chunksizes": (7, 3, 2), "zlib": True}})
    with ExitStack() as files, dask.config.set({"xextremes.block-size": 4800}):
        data = read_files([Path("b.nc"), Path("a.nc")], Wanted(), files).data
    assert data.pr.chunks == ((98, 52, 98, 98, 54), (3,), (4,))
    assert data.tas.chunks == ((100, 50, 100, 100, 50), (3,), (4,))


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        ([EARLY, LATE.isel(lon=[0, 1, 2])], ["3 cells along 'lon'"]),
        ([EARLY, LATE.assign_coords(lat=LATE.lat + 0.01)], ["differ in 'lat'"]),
        ([DATA.pr, DATA.tas.assign_coords(lat=DATA.lat + 1)], ["differ in 'lat'"]),
        ([DATA.isel(lon=[0, 1]), DATA.isel(lon=[2, 3])], ["differ in 'lon'"]),
        ([EARLY.isel(lon=0), LATE.isel(lon=1)], ["differ in 'lon'"]),
        ([EARLY, LATE.rename(lon="x")], ["dimensions"]),
        ([EARLY, DATA.isel(time=slice(149, None))], ["overlap", "2000-05-29"]),
        ([DATA, DATA], ["overlap"]),
        ([DATA.pr, LATE.tas], ["400", "250", "2000-01-01"]),
        ([EARLY, LATE.pr], ["400", "150"]),
        ([EARLY, LATE.convert_calendar("noleap")], ["noleap"]),
        ([EARLY, numbered(LATE, "months since 1960-01-01")], ["months since"]),
    ],
)
def test_files_that_do_not_fit_together_are_named(command, pieces, words):
    command.fails(f"cluster {saved(*pieces)} -k 3 -o fit.nc", "0.nc", "1.nc", *words)


def test_suspicious_files_cause_warnings(command):
    names = saved(EARLY.pr, LATE.pr.assign_attrs(units="m"), LATE.tas)
    assert "'m' in 1.nc" in command.warns("cluster 0.nc 1.nc -k 3")
    Path("1.nc").unlink()
    assert "left out 2.nc" in command.warns(f"cluster {names.replace('1.nc', '')} -k 3 --var pr")


def test_what_is_no_data_file_is_named(command):
    saved(DATA)
    Path("link.nc").symlink_to("0.nc")
    Path("text.nc").write_text("time,pr\n" * 200)
    Path("empty.nc").touch()
    Path("folder").mkdir()
    for name, words in {
        "link.nc": "the same file",
        "text.nc": "not a NetCDF file",
        "empty.nc": "is empty",
        "folder": "no Zarr store",
        "k=3.nc": "does not exist",
    }.items():
        command.fails(f"cluster 0.nc {name} -k 3", name, words)


@pytest.mark.parametrize("form", ["NETCDF4", *CLASSIC])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_truncated_files_are_named(command, form, unlimited):
    DATA.to_netcdf("whole.nc", format=form, engine="netcdf4", unlimited_dims=unlimited)
    command("cluster whole.nc -k 1")
    content = Path("whole.nc").read_bytes()
    for size in (40, len(content) // 2, len(content) - 1):
        Path("cut.nc").write_bytes(content[:size])
        command.fails("cluster cut.nc -k 1", "cut.nc is truncated")


def test_damage_inside_a_chunk_is_named(command):
    saved(EARLY.pr)
    LATE.pr.to_netcdf("bad.nc", encoding={"pr": {"zlib": True}})
    content = bytearray(Path("bad.nc").read_bytes())
    content[-6000:-5000] = bytes(1000)
    Path("bad.nc").write_bytes(content)
    command.fails("cluster 0.nc bad.nc -k 2", "bad.nc", "damaged")


@given(
    st.sampled_from(CLASSIC),
    st.integers(0, 3),
    st.lists(
        st.tuples(st.sampled_from(["i1", "i2", "f4", "f8"]), st.booleans(), st.integers(1, 5)),
        min_size=1,
        max_size=4,
    ),
)
def test_the_expected_size_ends_with_the_last_value(tmp_path_factory, form, records, variables):
    path = tmp_path_factory.getbasetemp() / "classic.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("record", None)
        file.createVariable("first", "i1")[...] = 0x55
        for number, (dtype, recorded, length) in enumerate(variables):
            file.createDimension(f"x{number}", length)
            dims = ["record"] * recorded + [f"x{number}"]
            variable = file.createVariable("v" * (number + 1), dtype, dims)
            variable.setncatts({"text": "a" * length, "numbers": np.ones(length, dtype)})
            shape = [records] * recorded + [length]
            variable[:] = np.frombuffer(b"\x55" * 999, dtype, np.prod(shape)).reshape(shape)
    content = path.read_bytes()
    assert formats.expected_size(io.BytesIO(content)) == content.rindex(b"\x55") + 1


@pytest.mark.slow
def test_real_files_give_the_fit_that_python_gives(command, data_file):
    for path in sorted(data_file("wild").glob("*.nc")):
        if path.name.startswith("TUW"):
            command.fails(f"cluster {path} -k 2", path.name, "ragged")
        elif not path.name.startswith("test_stageiv"):  # Its ranks saturate, with a warning.
            command(f"cluster {path} -k 2 --n-events 20 -o fit.nc --overwrite")
            data = xr.load_dataset(path, decode_timedelta=False)
            assert_same_fit("fit.nc", data.extremes.skmeans(2, n_events=20))
