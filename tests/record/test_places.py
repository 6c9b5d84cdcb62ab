"""Positions and areas are those that pyproj, geometry or the clean form of the grid gives."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xextremes  # noqa: F401
from xextremes._grid.areas import areas
from xextremes._grid.positions import positions
from xextremes._grid.sphere import distance_km

R = 6371008.8
EARTH = 4 * np.pi * R**2
SPHERE = pyproj.Geod(a=R, b=R)
N = 200


def on(dims, coords, **attrs):
    """Noise in time on some cells. The coordinates give their number."""
    data = xr.Dataset(coords=coords)
    values = np.random.default_rng(0).random([N, *(data.sizes[dim] for dim in dims)])
    data = data.assign(v=(("time", *dims), values, attrs))
    return data.assign_coords(time=pd.date_range("2000", periods=N))


def where(data):
    return np.array([part.values for part in positions(data, "v", ["time"])])


def area(data):
    return areas(data, "v", ["time"]).values


def weights(data):
    return data.extremes.spectral(weights="area").v_weight.values


def mapped(attrs, x, y, units):
    x, y = (("x", np.atleast_1d(x), {"units": units}), ("y", np.atleast_1d(y), {"units": units}))
    return on(("y", "x"), {"x": x, "y": y, "m": ((), 0, attrs)}, grid_mapping="m")


def km_off(data, lon, lat):
    return SPHERE.inv(*where(data).ravel(), lon, lat)[2] / 1000


def forward(crs, lon, lat):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)


LONS, LATS = st.floats(-360, 360), st.floats(-90, 90)


@given(LONS, LATS, LONS, LATS)
def test_distances_are_great_circles(lon, lat, to_lon, to_lat):
    expected = SPHERE.inv(lon, lat, to_lon, to_lat)[2] / 1000
    assert distance_km(lon, lat, to_lon, to_lat) == pytest.approx(expected, abs=1e-3)


# Polar, feet, northing first, south-up, another meridian, oblique, equal-area, and geographic.
CODES = [3413, 3031, 5041, 2227, 2263, 31467, 2053, 27700, 2056, 3035, 5070, 6933, 3395, 4326]
ONLY_AS_TEXT = [2053, 27572, 4807, 5514, 28992, 3857, 7405]


@pytest.mark.filterwarnings("ignore:angle from rectified")
@pytest.mark.parametrize(
    ("code", "as_text"),
    [(code, True) for code in ONLY_AS_TEXT + CODES[:4]]
    + [(code, False) for code in CODES if code not in ONLY_AS_TEXT],
)
def test_epsg_grids_lie_where_pyproj_puts_them(code, as_text):
    crs = pyproj.CRS(code)
    west, south, east, north = crs.area_of_use.bounds
    lon, lat = 0.7 * west + 0.3 * east, 0.4 * south + 0.6 * north
    attrs = {key: value for key, value in crs.to_cf().items() if as_text or key != "crs_wkt"}
    data = mapped(attrs, *forward(crs, lon, lat), crs.axis_info[0].unit_name)
    assert km_off(data, lon, lat) < 0.5


@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize(
    ("units", "metres"),
    [("Meters", 1), ("km", 1e3), ("100 km", 1e5), ("feet", 0.3048), ("US_survey_foot", 0.3048006)],
)
def test_any_unit_of_length(units, metres, as_text):
    crs = pyproj.CRS(32632)
    attrs = crs.to_cf() | {"false_easting": 5e5 / metres}
    attrs = {key: value for key, value in attrs.items() if as_text or key != "crs_wkt"}
    x, y = forward(crs, 11, 50)
    assert km_off(mapped(attrs, x / metres, y / metres, units), 11, 50) < 0.01


ORIGIN = {"longitude_of_central_meridian": -96, "latitude_of_projection_origin": 40}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}
LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [33, 45], **ORIGIN}
LCC = "+proj=lcc +lat_1=33 +lat_2=45 +lat_0=40 +lon_0=-96"


@pytest.mark.parametrize(
    ("attrs", "definition", "units", "size"),
    [
        (SATELLITE, "+proj=geos +h=35786023 +lon_0=-75 +sweep=x", "rad", 35786023),
        (SATELLITE, "+proj=geos +h=35786023 +lon_0=-75 +sweep=x", "microradian", 35.786023),
        (
            {"grid_mapping_name": "albers_conical_equal_area", "standard_parallel": 45, **ORIGIN},
            "+proj=aea +lat_1=45 +lat_2=45 +lat_0=40 +lon_0=-96",
            *("m", 1),
        ),
        (LAMBERT | {"standard_parallel": np.array([33.0])}, f"{LCC.replace('45', '33')}", "m", 1),
        (
            LAMBERT | {"standard_parallel": "33 45", "earth_radius": "6.36e6"},
            f"{LCC} +R=6.36e6",
            "m",
            1,
        ),
        (
            LAMBERT | {"semi_major_axis": 6.36e6, "inverse_flattening": 0},
            f"{LCC} +R=6.36e6",
            "m",
            1,
        ),
        (LAMBERT | {"longitude_of_prime_meridian": 2.337229}, f"{LCC} +pm=paris", "m", 1),
        (LAMBERT | {"crs_wkt": "cut short"}, LCC, "", 1),
        ({"proj4": f"{LCC} +units=km"}, LCC, "", 1000),
        (
            {"grid_mapping_name": "lambert_azimuthal_equal_area", **ORIGIN},
            "+proj=laea +lat_0=40 +lon_0=-96",
            *("m", 1),
        ),
    ],
)
def test_parameters_as_files_give_them(attrs, definition, units, size):
    x, y = forward(definition, -80, 35)
    assert km_off(mapped(attrs, x / size, y / size, units), -80, 35) < 0.01


@pytest.mark.parametrize(
    ("attrs", "units", "cause"),
    [
        (LAMBERT, "furlongs", "'furlongs' are not m"),
        (LAMBERT, "degrees", "'degrees' are not m"),
        (pyproj.CRS(4326).to_cf(), "m", "'m' are not degrees"),
        ({"grid_mapping_name": "transverse_mercator"}, "m", "lacks 'longitude_of"),
    ],
)
def test_an_unusable_grid_mapping_warns_and_gives_no_positions(attrs, units, cause):
    with pytest.warns(UserWarning, match=cause):
        assert positions(mapped(attrs, [1, 2], [1, 2], units), "v", ["time"]) is None


def test_a_rotated_grid_lies_where_its_file_says(data_file):
    with xr.open_dataset(data_file("wild/pr_NAM-22_*")) as data:
        found = positions(data.drop_vars(["lon", "lat"]), "pr", ["time"])
        np.testing.assert_allclose(found, [data.lon, data.lat], atol=1e-3)
        fit = data.drop_vars(["lon", "lat"]).extremes.skmeans(2)
        assert all(name.endswith("W") for name in fit.extremes.summary().leading_cells)


@pytest.mark.parametrize(
    ("names", "attrs", "convert"),
    [
        (("clon", "clat"), {"units": "radian"}, np.radians),
        (("lonCell", "latCell"), {}, np.radians),
        (("lon", "lat"), {"units": "rad"}, np.array),  # Converted, but the units are still radians.
    ],
)
def test_radians_as_variables_reach_the_result(names, attrs, convert):
    true = np.array([[100.0, 120, 340], [20, -45, 30]])
    data = on(("cell",), {"cell": range(3)})
    data = data.assign({n: ("cell", convert(v), attrs) for n, v in zip(names, true, strict=True)})
    np.testing.assert_allclose(positions(data.extremes.skmeans(2), "v", ["cluster"]), true)


def test_geometries_are_placed_saved_and_aligned(tmp_path):
    shapely, _ = pytest.importorskip("shapely"), pytest.importorskip("xvec")
    lon, lat = [8.0, 9, 11], [50.0, 48, 49]
    points = shapely.points(*forward(32632, lon, lat))
    data = on(("site",), {"site": points}).xvec.set_geom_indexes("site", crs=32632)
    by_site = xr.DataArray([1.0, 2, 3], {"site": data.site})[::-1]
    data.extremes.skmeans(2, weights=by_site).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    np.testing.assert_allclose(positions(fit, "v", ["cluster"]), [lon, lat])
    np.testing.assert_allclose(fit.v_weight, [0.5, 1, 1.5])
    assert list(shapely.from_wkt(fit.site.values)) == list(points)
    discs = shapely.buffer(points, [1e3, 2e3, 3e3])
    data = on(("site",), {"site": discs}).xvec.set_geom_indexes("site", crs=32632)
    np.testing.assert_allclose(area(data), shapely.area(discs), rtol=2e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_positions_along_time_allow_missing_values_and_one_moving_station(lazy):
    true = np.array([[5.0, 9, 7, 8], [45, 46, 49, 47]])
    lon, lat = np.repeat(true[:, None], N, axis=1)
    lon[:5, 0] = lat[:5, 0] = lon[-5:, :2] = lat[-5:, :2] = np.nan
    lat[100:, 3] += 3
    dims = ("time", "site")
    data = on(("site",), {"site": range(4)}).assign(lon=(dims, lon), lat=(dims, lat))
    np.testing.assert_array_equal(where(data.chunk(time=50) if lazy else data), true)
    drifting = data.assign(lon=data.lon + xr.Variable("time", np.linspace(0, 20, N)))
    assert positions(drifting, "v", ["time"]) is None


def test_wrf_is_placed_and_has_cells_of_30_km(data_file):
    with xr.open_dataset(data_file("models/wrf_cropped.nc")) as data:
        found = positions(data, "T2", ["Time"])
        np.testing.assert_array_equal(found, [data.XLONG[0], data.XLAT[0]])
        np.testing.assert_allclose(areas(data, "T2", ["Time"]), 9e8, rtol=0.01)


@pytest.mark.parametrize(("name", "variable"), [("icon_test.nc", "t2m"), ("nemo_1m_*", "tos")])
def test_global_models_cover_the_earth(data_file, name, variable):
    with xr.open_dataset(data_file(f"models/{name}"), decode_times=False) as data:
        found = areas(data, variable, ["time", "time_counter"])
        assert float(found.sum()) == pytest.approx(EARTH, rel=0.005)  # NEMO lacks the South Pole.


def test_bounds_stay_in_radians_when_icons_centres_are_converted(data_file):
    with xr.open_dataset(data_file("models/icon_test.nc"), decode_times=False) as data:
        lon, lat = (data[name].copy(data=np.degrees(data[name])) for name in ("clon", "clat"))
        found = areas(data.assign_coords(clon=lon, clat=lat), "t2m", ["time"])
        corners = np.degrees([data.clon_bnds, data.clat_bnds]).transpose(1, 0, 2)
    np.testing.assert_allclose(found, [abs(SPHERE.polygon_area_perimeter(*c)[0]) for c in corners])


def curvilinear(lon, lat):
    return on(("y", "x"), {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)})


@pytest.mark.slow
@settings(max_examples=25, deadline=None)
@given(
    st.sampled_from([0, -1, np.nan, -999, 1e20]),
    st.sampled_from([(-6, -6), (175, 55), (-30, -70)]),
    st.lists(st.tuples(*[st.integers(0, 11)] * 2, *[st.integers(1, 5)] * 2), max_size=3),
)
def test_land_without_positions_leaves_the_sea_as_it_was(code, corner, blocks):
    lon, lat = np.meshgrid(corner[0] + np.arange(12.0), corner[1] + np.arange(12.0))
    sea = np.ones(lon.shape, bool)
    for row, column, height, width in blocks:
        sea[row : row + height, column : column + width] = False
    clean, holed = curvilinear(lon, lat), curvilinear(*np.where(sea, [lon, lat], code))
    np.testing.assert_array_equal(where(clean), [lon, lat])
    assert distance_km(*where(holed)[:, sea], lon[sea], lat[sea]).max() < 5
    np.testing.assert_allclose(area(holed)[sea], area(clean)[sea], rtol=0.06)


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        (np.arange(0, 361, 60), np.arange(90, -91, -30)),
        (np.r_[170:180:5, -180:-165:5], np.r_[-80:-50:10, 60:90:10]),  # Rows were cut out.
        (np.arange(300, 300.1, 0.01, "f4"), np.arange(60, 60.1, 1 / 120).round(4)),
    ],
)
def test_even_grids_are_weighted_by_exactly_the_cosine(lon, lat):
    cosine = np.cos(np.radians(lat))
    found = weights(on(("lat", "lon"), {"lon": lon, "lat": lat}))
    np.testing.assert_allclose(found, cosine / cosine.mean(), rtol=1e-12)


@given(st.sets(st.integers(-90, 90), min_size=3, max_size=8), st.booleans())
def test_bounds_give_the_areas_in_any_order(limits, descending):
    edges = np.array(sorted(limits, reverse=descending), float)
    coords = {
        "lat": ("lat", (edges[1:] + edges[:-1]) / 2, {"bounds": "lat_bnds"}),
        "lon": ("lon", [0.0, 20], {"bounds": "lon_bnds"}),
        "lat_bnds": (("nv", "lat"), [edges[:-1], edges[1:]]),
        "lon_bnds": (("lon", "nv"), [[355, 5], [5, 35]]),
    }
    expected = R**2 * np.outer(abs(np.diff(np.sin(np.radians(edges)))), np.radians([10, 30]))
    np.testing.assert_allclose(area(on(("lat", "lon"), coords)), expected)


def test_uneven_axes_without_bounds_end_halfway():
    found = weights(on(("lat", "lon"), {"lat": [0, 2, 6, 14], "lon": [0, 1, 4]}))
    expected = np.outer(np.diff(np.sin(np.radians([-1, 1, 4, 10, 18]))), [1, 2, 3])
    np.testing.assert_allclose(found, expected / expected.mean())


def test_equal_area_grids_have_equal_weights():
    lat = np.degrees(np.arcsin(np.linspace(-0.95, 0.95, 20)))
    np.testing.assert_allclose(weights(on(("lat", "lon"), {"lat": lat, "lon": [0, 1]})), 1)
    axis = np.arange(-3e6, 3e6, 2e5)
    np.testing.assert_allclose(area(mapped(pyproj.CRS(6931).to_cf(), axis, axis, "m")), 4e10, 0.01)


def test_a_conformal_grid_has_its_true_areas():
    axis = np.arange(-3000.0, 3001, 200)
    data = mapped(pyproj.CRS(3413).to_cf(), axis, axis, "km")
    scale = pyproj.Proj(3413).get_factors(*where(data)).areal_scale
    np.testing.assert_allclose(area(data), 4e10 / scale, rtol=0.01)


def test_a_geographic_raster_is_weighted_as_its_lon_lat_form():
    data = mapped(pyproj.CRS(4326).to_cf(), [0, 10], [70, 60, 50], "")
    cosine = np.cos(np.radians([70, 60, 50]))
    np.testing.assert_allclose(weights(data), cosine / cosine.mean())


def test_a_reduced_gaussian_grid_has_the_quadrature_weights():
    sines, expected = np.polynomial.legendre.leggauss(16)
    counts = 20 + 4 * np.minimum(np.arange(16), np.arange(16)[::-1])
    lon = np.concatenate([np.arange(count) * 360 / count for count in counts])
    lat = np.repeat(np.degrees(np.arcsin(sines)), counts)
    found = area(on(("values",), {"lon": ("values", lon), "lat": ("values", lat)}))
    np.testing.assert_allclose(found, np.repeat(expected / counts, counts) * EARTH / 2, rtol=0.03)


def test_areas_recognised_by_name_are_the_last_resort():
    data = on(("cell",), {"lonCell": ("cell", [0.1, 0.2]), "latCell": ("cell", [0.3, 0.5])})
    assert areas(data, "v", ["time"]) is None
    np.testing.assert_allclose(weights(data.assign(areaCell=("cell", [1e8, 3e8]))), [0.5, 1.5])


def test_variables_on_different_grids_are_weighted_by_their_total_area():
    air = on(("lat", "lon"), {"lat": [41.0, 43], "lon": [1.0, 3]})
    sea = curvilinear(*np.meshgrid(np.arange(4) + 0.5, np.arange(4) + 40.5))
    found = xr.merge([air.rename(v="air"), sea]).extremes.spectral(weights="area")
    assert float(found.air_weight.sum()) == pytest.approx(float(found.v_weight.sum()), rel=0.01)
