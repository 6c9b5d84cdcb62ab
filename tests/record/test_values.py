"""Unwritten and invalid values are missing; possible codes and ties get a warning."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xextremes  # noqa: F401
from tests.samples import assert_same
from xextremes._checks.values import survey
from xextremes._common.arrays import StepTable
from xextremes._read import read_input

DAYS = pd.date_range("2000", periods=400)


def field(seed=0):
    values = np.random.default_rng(seed).gamma(2, 5, (400, 6))
    return xr.DataArray(values, {"time": DAYS}, ("time", "cell"), "pr")


def holes(share=0.02):
    return np.random.default_rng(9).random((400, 6)) < share


def write(path, kind, stored, **attrs):
    """A file whose last five steps of one cell were never written, and netCDF4's reading of it."""
    if kind in ("i1", "u1"):  # Older versions mask the default fill value of bytes.
        pytest.importorskip("netCDF4", minversion="1.7.6")
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 400)
        file.createDimension("cell", 6)
        pr = file.createVariable("pr", kind, ("time", "cell"))
        pr.set_auto_maskandscale(False)
        pr.setncatts(attrs)
        pr[:, 1:], pr[:395, 0] = stored[:, 1:], stored[:395, 0]
    with netCDF4.Dataset(path) as file:
        return file["pr"][:].astype(float).filled(np.nan)


STORED = np.random.default_rng(0).integers(0, 120, (400, 6))
OPENINGS = [{}, {"chunks": {"time": 7}}, {"mask_and_scale": False}]


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": np.float32(-0.1), "add_offset": 3.0}])
@pytest.mark.parametrize("limited", [False, True])
def test_missing_values_match_netcdf4(tmp_path, kind, packing, limited):
    limits = {"valid_range": np.array([2, 117], kind)} if limited else {}
    expected = write(tmp_path / "a.nc", kind, STORED, **packing, **limits)
    assert np.isnan(expected[395:, 0]).all() or kind in ("i1", "u1")
    for opening in OPENINGS:
        with xr.open_dataset(tmp_path / "a.nc", **opening) as data:
            once = read_input(data, None).data
            for read in (once, read_input(once, None).data):
                np.testing.assert_allclose(read.pr, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "attrs", "low", "high"),
    [
        ("f4", {"valid_min": np.float32(2)}, 2, np.inf),
        ("f8", {"valid_max": 100}, -np.inf, 100),
        ("i2", {"scale_factor": 0.1, "valid_range": np.float32([0.3, 11.7])}, 3, 117),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([3, -6])}, 3, 250),
    ],
)
@pytest.mark.filterwarnings("ignore:WARNING. valid_range not used")
def test_forms_of_a_valid_range(tmp_path, kind, attrs, low, high):
    write(tmp_path / "a.nc", kind, STORED, **attrs)
    gaps = read_input(xr.load_dataset(tmp_path / "a.nc"), None).data.pr.isnull()
    np.testing.assert_array_equal(gaps[:395], ((low > STORED) | (high < STORED))[:395])


def test_unwritten_bytes_are_named(tmp_path):
    write(tmp_path / "a.nc", "u1", STORED, scale_factor=0.5)
    with pytest.warns(UserWarning, match="value 127.5 occurs 5 times"):
        xr.load_dataset(tmp_path / "a.nc").extremes.spectral()


def test_missing_values_are_masked_in_references_and_composites(tmp_path):
    expected = write(tmp_path / "a.nc", "u2", STORED, valid_max=np.uint16(117))
    raw = xr.load_dataset(tmp_path / "a.nc").pr.assign_coords(time=DAYS)
    clean = field().copy(data=expected)
    fit = field().extremes.skmeans(2, effort=0)
    for call in (
        lambda data: fit.extremes.composite(data, anomaly=True).pr,
        lambda data: (4 * field()).extremes.spectral(reference=data).radius,
    ):
        np.testing.assert_allclose(call(raw), call(clean), rtol=1e-5)


def test_clean_values_are_not_copied_and_other_formats_have_no_default_fill(tmp_path):
    data = field().astype("u1").assign_attrs(valid_range=[0, 200])
    data.to_netcdf(tmp_path / "a.nc")
    loaded = xr.load_dataset(tmp_path / "a.nc")
    assert np.shares_memory(read_input(loaded, None).data.pr.values, loaded.pr.values)
    bright = data.drop_attrs().where(~holes(), 255)
    bright.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    for image in (bright, xr.open_zarr(tmp_path / "a.zarr")):
        assert read_input(image, None).data.pr.notnull().all()


@pytest.mark.parametrize("chunks", [None, {"time": 100}])
def test_a_range_in_other_units_is_named_and_not_applied(tmp_path, chunks):
    celsius = field().assign_attrs(valid_range=[180.0, 330.0])
    celsius.to_netcdf(tmp_path / "a.nc")
    tenths = field().assign_attrs(valid_range=[0, 30])
    with xr.open_dataset(tmp_path / "a.nc", chunks=chunks) as saved:
        for data in (saved, tenths):
            with pytest.warns(UserWarning, match=r"'pr' runs from .*valid_range.*not applied"):
                assert_same(data.extremes.spectral(), field().extremes.spectral())


def test_a_code_outside_any_valid_range_is_missing():
    coded = field().where(~holes(), 254).assign_attrs(valid_range=[0, 100])
    assert_same(coded.extremes.spectral(), field().where(~holes()).extremes.spectral())


@pytest.mark.parametrize(
    ("code", "text"), [(-9999, "-9999"), (-99.9, "-99.9"), (1e20, r"1e\+20"), (-5000, "-5000")]
)
@pytest.mark.parametrize("chunks", [None, {"time": 50, "cell": 2}])
def test_an_undeclared_code_is_named_with_its_count_and_a_remedy(code, text, chunks):
    coded = field().astype("f4").where(~holes(), code)
    coded = coded.chunk(chunks) if chunks else coded
    message = rf"value {text} occurs {holes().sum()} times in 'pr' of the data"
    with pytest.warns(UserWarning, match=message) as caught:
        coded.extremes.spectral()
    assert [warning.filename for warning in caught] == [__file__]
    remedy = str(caught[0].message).split("mask it with ")[1]
    assert eval(remedy, {"data": coded}).isnull().sum() == holes().sum()


def test_codes_in_tables_and_references():
    table = field().to_pandas().rename(columns="s{}".format)
    table.iloc[:3, 1], table.iloc[5:7, 4], table.iloc[9:11, 4] = -999, -999, -9999
    for data in (table.to_xarray(), table.to_xarray().chunk()):
        with pytest.warns(UserWarning, match="occurs") as caught:
            data.extremes.spectral()
        assert sorted(str(warning.message).split(" of the")[0] for warning in caught) == [
            "the value -999 occurs 5 times in 's1', 's4'",
            "the value -9999 occurs 2 times in 's4'",
        ]
    with pytest.warns(UserWarning, match=r"reference.where\(reference != -999\)"):
        field(1).extremes.spectral(reference=field().where(~holes(), -999))


def test_tables_are_screened_for_unusual_codes_ties_and_ranges():
    table = field().to_pandas().rename(columns="s{}".format)
    table.iloc[300:304, 1], table.iloc[::2, 2] = -5000, 0
    data = table.to_xarray()
    data.s3.attrs["valid_max"] = 20
    with pytest.warns(UserWarning, match="-5000 occurs 4|'s2' cannot be|'s3' runs") as caught:
        data.extremes.spectral(tail="lower")
    assert len(caught) == 3


def test_the_checks_read_nothing_more():
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    data = field().where(~holes(), -999).assign_attrs(valid_max=500).chunk(time=100)
    data = data.copy(data=data.data.map_blocks(read, meta=np.empty((0, 0))))
    with pytest.warns(UserWarning, match="-999"):
        data.extremes.spectral()
    assert len(reads) == 4


CLEAN = {
    "rain in tenths": lambda r, n: np.round(r.pareto(2, n) * 9 * (r.random(n) > 0.8), 1),
    "heavy counts": lambda r, n: r.pareto(1, n).astype(int),
    "humidity": lambda r, n: np.clip(r.normal(80, 20, n), 0, 99).round(),
    "saturated bytes": lambda r, n: np.clip(r.normal(150, 60, n), 0, 255).astype("u1"),
    "visibility": lambda r, n: np.minimum(r.integers(0, 20, n) * 1000, 9999),
    "yes or no": lambda r, n: r.random(n) > 0.9,
    "wet days only": lambda r, n: (1 + r.gamma(1, 5, n)) * (r.random(n) > 0.6),
    "infinities": lambda r, n: np.where(r.random(n) > 0.01, r.normal(size=n), np.inf),
}


def surveyed(values):
    return survey(StepTable(values), np.array([np.nanmin(values, 0), np.nanmax(values, 0)]), 1)


@given(st.sampled_from(list(CLEAN)), st.integers(0, 999), st.sampled_from([1, 5, 40]))
def test_clean_values_show_no_code(kind, seed, cells):
    assert not surveyed(CLEAN[kind](np.random.default_rng(seed), (300, cells))).codes()


@given(st.integers(0, 999), st.integers(1, 11), st.sampled_from([-99.9, -999, 9999, -3e4]))
def test_codes_are_counted_alike_in_any_blocks(seed, cut, code):
    rng = np.random.default_rng(seed)
    values = CLEAN["wet days only"](rng, (300, 12))
    values.flat[rng.choice(values.size, 5, replace=False)] = code
    parts = surveyed(values[:, :cut]) + surveyed(values[:, cut:])
    assert parts.codes() == surveyed(values).codes() == [(code, 5)]


def test_a_variable_that_cannot_be_extreme_is_named():
    data = xr.Dataset({"tas": field(1), "pr": field().where(~holes(0.5), 0)})
    with pytest.warns(UserWarning, match=r"^'pr' cannot be extreme in the lower tail.*rolling"):
        data.extremes.spectral(tail="lower")
    data.extremes.spectral()
    data.rolling({"time": 30}).sum().extremes.spectral(tail="lower")


@pytest.mark.slow
def test_quantities_and_sparse_arrays():
    pytest.importorskip("pint_xarray")
    sparse = pytest.importorskip("sparse")
    plain = field().assign_coords(cell=("cell", np.arange(6.0), {"units": "km"}))
    plain = plain.assign_coords(depth=("cell", np.ones(6), {"units": "m"})).assign_attrs(units="mm")
    thin = plain.copy(data=sparse.COO.from_numpy(plain.values))
    quantity, expected = plain.pint.quantify(), plain.extremes.spectral()
    for data in (quantity, plain.chunk(time=99).pint.quantify(), thin, thin.chunk(time=99)):
        found = data.extremes.spectral()
        np.testing.assert_allclose(found.pr, expected.pr)
        assert (type(found.depth.data), type(found.cell.data)) == (np.ndarray, np.ndarray)
        assert found.cell.units in ("km", "kilometer")
    np.testing.assert_allclose(quantity.extremes.standardize(), plain.extremes.standardize())
    with pytest.warns(UserWarning, match="'mm' in the data, but in 'cm'"):
        quantity.extremes.spectral(reference=quantity.pint.to("cm"))


def test_coordinates_lose_attributes_that_no_longer_hold():
    lon = ("cell", np.arange(-3.0, 3), {"valid_range": [0, 360], "actual_range": [0, 359]})
    data = field().assign_coords(lon=lon, lat=("cell", np.ones(6), {"valid_max": 90}))
    data.time.attrs.update(valid_min=0, actual_range=[0, 1], comment="kept")
    found = data.extremes.spectral()
    assert found.time.attrs.keys() & data.time.attrs.keys() == {"comment"}
    assert not found.lon.attrs.keys() & lon[2].keys()
    assert found.lat.attrs["valid_max"] == 90
