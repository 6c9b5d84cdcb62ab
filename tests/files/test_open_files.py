"""`open_files`: names, formats, groups, snapshots, stations, and their error messages."""

import gzip
import shutil
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.blocks.test_running import run
from tests.cli_support import weather
from xextremes import open_files

DATA = weather(n=60)
EARLY, LATE = DATA.isel(time=slice(20)), DATA.isel(time=slice(20, None))
GAUGES = xr.Dataset(
    {"q": (("time", "station"), DATA.pr[:, :, 0].values, {"units": "m3/s"})},
    {
        "time": DATA.time,
        "station": ["a", "b", "c"],
        "lon": ("station", [5.0, 6.0, 7.0]),
        "lat": ("station", [50.0, 50.0, 51.0]),
    },
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def joined(pieces, **keywords):
    for number, piece in enumerate(pieces):
        piece.to_netcdf(f"{number}.nc")
    with open_files("*.nc", **keywords) as data:
        assert all(data[name].chunks for name in data if "time" in data[name].dims)
        return data.load()


@pytest.mark.parametrize(
    "names",
    ["*.nc", Path("*.nc"), ["b.nc", Path("a[1].nc")], ("a*", "b.nc"), "**/*.nc", "~/*.nc"],
)
def test_ways_to_name_files(names, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    EARLY.to_netcdf("a[1].nc")
    LATE.to_netcdf("b.nc")
    with open_files(names) as data:
        xr.testing.assert_identical(data, DATA)
    with open_files(tmp_path.glob("*.nc"), variables="tas") as data:
        xr.testing.assert_identical(data, DATA[["tas"]])
    EARLY.to_netcdf("b.nc")  # Possible only if the file was closed.


def test_files_without_times_follow_their_numbers():
    bare = DATA.drop_vars("time")
    xr.testing.assert_equal(joined(bare.isel(time=slice(i, i + 5)) for i in range(0, 60, 5)), bare)


def test_members_and_coordinates():
    wet = DATA.assign(season=DATA.time.dt.season.astype(str))
    members = [wet.assign_attrs(member=name) for name in "ab"]
    with pytest.raises(ValueError, match=r"overlap.*dim=\['member', 'time'\]"):
        joined(members)
    data = joined(members, dim=["member", "time"], coords="season")
    assert (list(data.member), data.pr.shape) == (["a", "b"], (2, *DATA.pr.shape))
    assert data.coords["season"].dims == ("time",)


@pytest.mark.parametrize(
    ("names", "keywords", "kind", "words"),
    [
        ("b.nc", {}, FileNotFoundError, "b.nc does not exist"),
        ("b*.nc", {}, FileNotFoundError, "no file matches"),
        (".", {}, IsADirectoryError, "folder"),
        ([], {}, ValueError, "empty"),
        (None, {}, TypeError, "NoneType"),
        ([DATA], {}, TypeError, "Dataset"),
        (["a.nc", "*.nc"], {}, ValueError, "same file"),
        ("a.nc", {"variables": "rain"}, ValueError, "'rain'.*'pr'"),
        ("a.nc", {"variables": []}, TypeError, "variables"),
        ("a.nc", {"coords": "phase"}, ValueError, "'phase'"),
        ("a.nc", {"dim": "day"}, ValueError, "dim='day'"),
        ("a.nc", {"group": "Grid"}, ValueError, "no group 'Grid'"),
    ],
)
def test_errors_are_ordinary_and_mention_no_command_line_flags(names, keywords, kind, words):
    DATA.to_netcdf("a.nc")
    with pytest.raises(kind, match=words) as raised:
        open_files(names, **keywords)
    assert "--" not in str(raised.value)


def test_other_formats_are_named():
    DATA.to_dataframe().to_csv("a.csv")
    Path("a.gz").write_bytes(gzip.compress(bytes(999)))
    Path("page.nc").write_text("<!DOCTYPE html>")
    with zipfile.ZipFile("a.nc", "w") as archive:
        archive.write("a.csv")
    remedies = {"a.csv": "read_csv", "a.gz": "gzip", "a.nc": "zip archive", "page.nc": "download"}
    for name, words in remedies.items():
        with pytest.raises(OSError, match=f"{name} is not a NetCDF file.*{words}"):
            open_files(name)


@pytest.mark.parametrize(("start", "package"), [(b"GRIB", "cfgrib"), (b"II*\0", "rioxarray")])
def test_a_missing_back_end_is_named(start, package, monkeypatch):
    Path("a.dat").write_bytes(start + bytes(99))
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ImportError, match=f"a.dat is .*pip install {package}"):
        open_files("a.dat")


@pytest.mark.slow
def test_grib(data_file):
    pytest.importorskip("cfgrib")
    shutil.copy(data_file("regular_ll_msl_with_steps.grib"), "msl")
    expected = xr.load_dataset("msl", engine="cfgrib", indexpath="", decode_timedelta=True)
    with open_files("msl", dim=["time", "step"]) as data:
        np.testing.assert_array_equal(data.msl, expected.msl)
        np.testing.assert_array_equal(data.valid_time, expected.valid_time)
    assert list(Path().iterdir()) == [Path("msl")]
    Path("cut").write_bytes(Path("msl").read_bytes()[:-60])
    with pytest.raises(OSError, match="cut is GRIB that is damaged"):
        open_files("cut")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # From within rasterio.
def test_geotiffs_follow_each_other_along_their_bands():
    pytest.importorskip("rioxarray")
    raster = DATA.pr.drop_vars("time").rename(time="band", lat="y", lon="x").rio.write_crs(4326)
    raster[:20].rio.to_raster("1.tif")
    raster[20:].rio.to_raster("2.tif")
    with open_files("*.tif", dim="band") as data:
        np.testing.assert_array_equal(data.band_data, raster)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_the_group_with_the_data_is_found_or_named(suffix):
    def save(groups, name):
        tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=DATA.coords), **groups})
        tree.to_netcdf(name) if suffix == "nc" else tree.to_zarr(name, consolidated=False)
        return name

    one = save({"Grid/Daily": DATA, "Masks": DATA.isel(time=0, drop=True)}, f"one.{suffix}")
    with open_files(one) as data:
        xr.testing.assert_equal(data[["pr", "tas"]], DATA)
    two = save({"rain": DATA[["pr"]], "heat": DATA[["tas"]]}, f"two.{suffix}")
    with pytest.raises(ValueError, match=r"(?=.*/rain)(?=.*/heat).*group="):
        open_files(two)
    for keywords in ({"group": "heat"}, {"variables": "tas"}):
        with open_files(two, **keywords) as data:
            xr.testing.assert_equal(data, DATA[["tas"]])


@pytest.mark.parametrize("keywords", [{}, {"dim": "time"}])
@pytest.mark.parametrize("steps", [[0], [2, 0, 1]])
def test_snapshots_whose_time_no_variable_uses(steps, keywords):
    flows = GAUGES.q.drop_vars(["time", "lon", "lat"])
    start = {"reference_time": DATA.time.values[:1]}
    pieces = [xr.Dataset({"q": flows[i]}, start | {"time": DATA.time.values[[i]]}) for i in steps]
    data = joined(pieces, **keywords)
    xr.testing.assert_equal(data.q, GAUGES.q[: len(steps)].drop_vars(["lon", "lat"]))


LAYOUTS = {
    "scalar coordinates": lambda one: one,
    "variables": lambda one: one.rename(station="station_id").reset_coords(),
    "attribute": lambda one: one.drop_vars("station").assign_attrs(site=one.station.item()),
    "positions": lambda one: one.drop_vars("station"),
    "a dimension": lambda one: one.expand_dims("station"),
    "a counter": lambda one: one.drop_vars("station").expand_dims(station=[0]),
    "a grid of one cell": lambda one: one.expand_dims(["lat", "lon"]),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_one_station_a_file_with_different_periods(layout):
    records = [(2, slice(10, None)), (0, slice(30, None)), (1, slice(50)), (0, slice(30))]
    data = joined(layout(GAUGES.isel(station=at, time=when)) for at, when in records)
    expected = GAUGES.q.copy()
    expected[:10, 2] = expected[50:, 1] = np.nan
    np.testing.assert_array_equal(data.q.transpose("time", "station"), expected)
    np.testing.assert_array_equal([data.lon, data.lat], [GAUGES.lon, GAUGES.lat])
    assert data.indexes["time"].equals(DATA.indexes["time"])


def test_several_stations_a_file_and_a_variable_that_some_lack():
    both = GAUGES.assign(level=2 * GAUGES.q)
    data = joined([both.isel(station=[2]), GAUGES.isel(station=[0, 1])])
    xr.testing.assert_equal(data, both.assign(level=both.level.where(both.station == "c")))


def test_other_variables_at_other_stations_stay_columns():
    flow, rain = GAUGES.q[:, 0], GAUGES.q[:, 1].rename("pr")
    assert joined([flow, rain]).sizes == {"time": 60}


def test_a_lone_snapshot_is_not_ranked_along_its_cells_unannounced():
    with pytest.warns(UserWarning, match="one moment, so 'station'"):
        joined([GAUGES.isel(time=0)])


def test_stations_in_another_calendar():
    gauges = GAUGES.convert_calendar("noleap")
    data = joined([gauges.isel(station=0, time=slice(9, None)), gauges.isel(station=1)])
    assert data.indexes["time"].equals(gauges.indexes["time"])
    assert data.q.isnull().sum("time").values.tolist() == [9, 0]


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        ([GAUGES.isel(station=0)] * 2, "overlap"),
        ([GAUGES.isel(station=0).expand_dims(member=[m]) for m in "ab"], "pool members"),
        ([GAUGES.isel(station=at, drop=True) for at in (0, 1)], "station_id"),
        ([GAUGES.isel(station=[0, 1]), GAUGES.isel(station=[1, 2])], "differ in 'station'"),
    ],
)
def test_no_station_is_counted_twice_or_made_up(pieces, words):
    with pytest.raises(ValueError, match=words):
        joined(pieces)


def test_suspicious_stations_cause_warnings():
    first, second = (GAUGES.isel(station=at).drop_vars(["lon", "lat"]) for at in (0, 1))
    with pytest.warns(UserWarning, match="'l/s' in 1.nc"):
        joined([first, second.q.assign_attrs(units="l/s")])
    with pytest.warns(UserWarning, match="different stations, but share no time"):
        joined([first.isel(time=slice(9)), second.isel(time=slice(9, None))])


def test_monthly_files_of_nemo(data_file):
    for month in (1, 0):
        shutil.copyfile(data_file("nemo_1m_*.nc"), f"{1 - month}.nc")
        with netCDF4.Dataset(f"{1 - month}.nc", "a") as file:
            file["time_centered"][:] += month * 30 * 86400
    with open_files("*.nc") as data:
        assert data.time_centered.dt.month.values.tolist() == [1, 2]
        assert data.tos.shape == (2, 330, 360)


@pytest.mark.parametrize(
    ("name", "dim", "variable"), [("wrf_cropped.nc", "Time", "T2"), ("icon_test.nc", "time", "t2m")]
)
def test_model_output_split_into_steps(data_file, name, dim, variable):
    whole = xr.load_dataset(data_file(name))
    others = [n for n in whole if n != variable and whole[n].ndim > 2]
    steps = [whole.drop_vars(others).isel({dim: [i]}) for i in reversed(range(whole.sizes[dim]))]
    data = joined(steps, variables=variable)
    np.testing.assert_array_equal(data[variable], whole[variable])


def test_a_column_that_is_left_out_for_a_letter_is_named():
    table = GAUGES.q.drop_vars(["lon", "lat"]).to_dataset("station")
    table["b"] = table.b.astype(str).where(table.time != table.time[7], "T")
    with pytest.warns(UserWarning, match="0.nc: .*'b'"):
        assert list(joined([table]).data_vars) == ["a", "c"]


def test_missing_values_follow_the_packing_of_each_file():
    for number, (dtype, scale) in enumerate([("i2", 0.5), ("u2", 0.25)]):
        with netCDF4.Dataset(f"{number}.nc", "w") as file:
            file.createDimension("time", 3), file.createDimension("cell", 2)
            variable = file.createVariable("pr", dtype, ("time", "cell"))
            variable.scale_factor = scale
            variable[:2] = 1 + number
    np.testing.assert_array_equal(joined([]).pr[:, 0], [1, 1, np.nan, 2, 2, np.nan])


@pytest.mark.slow
def test_files_with_text_can_be_open_several_times():
    """The NetCDF library can crash on these, so they run in another process."""
    xr.DataTree.from_dict({"past": GAUGES, "future": 2 * GAUGES}).to_netcdf("tree.nc")
    GAUGES.to_netcdf("one.nc", encoding={"q": {"chunksizes": (10, 3)}})
    code = """
import xarray, xextremes, xextremes._files.compressed
xextremes._files.compressed._MAX_CACHED = 0
past, future = (xextremes.open_files("tree.nc", group=name) for name in ("past", "future"))
theirs, ours = xarray.open_dataset("one.nc"), xextremes.open_files("one.nc")
print(all(float(ours.q.max()) == past.q.max() == future.q.max() / 2 for _ in range(4)))
"""
    assert run(code).stdout == "True\n"


def test_files_of_single_stations_keep_their_marks_of_filled_values():
    marked = GAUGES.assign_coords(q_filled=GAUGES.q > GAUGES.q.median())
    for i in range(3):
        marked.isel(station=i, time=slice(i, None)).to_netcdf(f"{i}.nc")
    with open_files("?.nc") as data:
        np.testing.assert_array_equal(data.q_filled[2:], marked.q_filled[2:])
        assert not data.q_filled[0, 1:].any()
