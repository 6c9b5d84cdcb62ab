"""Contours and dots lie where their fields say, in the panels that they belong to."""

import io

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import xextremes  # noqa: F401
from xextremes._plot.geo import coastlines


@pytest.fixture(autouse=True)
def _without_coastlines(monkeypatch):
    monkeypatch.setattr(coastlines, "outlines", lambda fine: {})
    yield
    plt.close("all")


def blank(**coords):
    return xr.DataArray(np.zeros([*map(len, coords.values())]), coords)


COLOURS = blank(cluster=["west", "east"], lat=np.arange(40, 50), lon=np.arange(-8, 8))


def marks(ax, gid):
    return [artist for artist in ax.collections if artist.get_gid() == gid]


def lonlat(ax, points):
    return ccrs.PlateCarree().transform_points(ax.projection, *np.asarray(points).T).T[:2]


def lines(ax):
    """The longitudes and latitudes of each level that is drawn."""
    (drawn,) = marks(ax, "contours")
    paths = zip(drawn.levels, drawn.get_paths(), strict=True)
    return {level: lonlat(ax, path.vertices) for level, path in paths if len(path.vertices)}


def dots(ax):
    return sorted(map(tuple, lonlat(ax, marks(ax, "stipple")[0].get_offsets()).T.round(6)))


def cells(mask):
    lat, lon = np.nonzero(mask.transpose("lat", "lon").values)
    return sorted(zip(mask.lon.values[lon], mask.lat.values[lat], strict=True))


def slope(form):
    """Longitude plus latitude, on a globe whose seam crosses the map."""
    field = blank(lat=np.arange(90, -91, -3), lon=np.arange(0, 360, 3))
    field = field + field.lat + (field.lon + 180) % 360 - 180
    if form == "stations":
        return field.stack(site=["lat", "lon"]).reset_index("site")
    if form == "curvilinear":
        lat, lon = (c.values for c in xr.broadcast(field.lat, field.lon))
        return xr.DataArray(
            field.values, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i")
        )
    return field


@pytest.mark.parametrize("form", ["regular", "curvilinear", "stations"])
def test_contours_of_any_grid_run_at_their_level_and_are_labelled_in_view(form):
    ax = COLOURS[0].extremes.plot.maps(contours=slope(form)).axes[0]
    found = lines(ax)
    assert len(found) >= 5
    for level, (lon, lat) in found.items():
        np.testing.assert_allclose(lon + lat, level, atol=0.1)
    assert any(((lon > -2.5) & (lon < -0.5)).any() for lon, _ in found.values())
    assert len(ax.texts) >= 3
    for text in ax.texts:
        assert ax.bbox.contains(*ax.transData.transform(text.get_position()))
        assert lonlat(ax, [text.get_position()]).sum() == pytest.approx(
            float(text.get_text()), abs=0.2
        )


def test_contours_are_matched_by_name_and_their_lags_get_panels():
    shift = xr.DataArray([[0, 1], [2, 3]], {"cluster": ["east", "west"], "lag": [-1, 0]})
    field = slope("regular") + shift
    figure = COLOURS.extremes.plot.maps(contours=field, levels=[45], colorbar=False)
    assert [ax.get_title() for ax in figure.axes] == [
        f"{name}\nlag {lag}" for name in ("west", "east") for lag in (-1, 0)
    ]
    at = [lines(ax)[45].sum(axis=0).mean() for ax in figure.axes]
    np.testing.assert_allclose(at, [43, 42, 45, 44], atol=0.1)


def test_contours_on_a_plane():
    plane = blank(y=np.arange(5), x=np.arange(6))
    ax = plane.extremes.plot.maps(contours=plane + plane.x, levels=[2.5]).axes[0]
    np.testing.assert_allclose(marks(ax, "contours")[0].get_paths()[0].vertices[:, 0], 2.5)


def test_dots_of_a_mask_are_on_its_cells_and_thin_out_on_a_fine_grid():
    mask = COLOURS.copy(data=np.random.default_rng(0).random(COLOURS.shape) < 0.3)
    figure = COLOURS.extremes.plot.maps(stipple=mask[::-1, ::-1], colorbar=False)
    assert [dots(ax) for ax in figure.axes] == [cells(one) for one in mask]
    fine = blank(lat=np.linspace(40, 49, 300), lon=np.linspace(-8, 7, 400))
    lon, _ = np.transpose(dots(COLOURS[0].extremes.plot(stipple=fine + fine.lon > 0).axes[0]))
    assert 500 < len(lon) < 10_000
    assert 0 < lon.min() < 0.3


@pytest.fixture(scope="module")
def tested():
    coords = {"time": pd.date_range("2001", periods=2000), "lat": [40, 42], "lon": [0, 2, 4]}
    rain = xr.DataArray(np.random.default_rng(0).gamma(1, size=(2000, 2, 3)), coords, name="pr")
    return rain.extremes.skmeans(2).extremes.composite(rain, anomaly=True, lag=[-1, 0], test=True)


@pytest.mark.slow
def test_a_tested_composite_is_dotted_where_it_is_significant(tested):
    significant = tested.pr_significant.transpose("cluster", "lag", ...) == 1
    assert 0 < significant.mean() < 1
    figure = tested.extremes.plot(contours=tested)
    figure.savefig(io.BytesIO(), format="pdf")
    assert [dots(ax) for ax in figure.axes[:4]] == [cells(m) for both in significant for m in both]
    assert "Contours: pr anomaly. Dots: " in figure.get_supxlabel()
    assert dots(tested.sel(lag=0, cluster=1).extremes.plot().axes[0]) == cells(significant[1, 1])
    assert not marks(tested.extremes.plot(stipple=False).axes[0], "stipple")
    (table,) = marks(tested.extremes.plot.heatmap().axes[0], "stipple")
    np.testing.assert_array_equal(
        table.get_offsets()[:, ::-1], np.argwhere(significant.values.reshape(4, -1))
    )


def test_a_series_beside_the_maps_is_dotted_too():
    both = xr.Dataset({"field": COLOURS, "index": ("cluster", [0.0, 1])})
    figure = both.extremes.plot.maps(stipple=both == 1, colorbar=False)
    assert [len(marks(ax, "stipple")[0].get_offsets()) for ax in figure.axes] == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"contours": COLOURS.values}, TypeError, "a result or a DataArray"),
        ({"contours": COLOURS.assign_coords(cluster=[0, 1])}, ValueError, "no cluster west"),
        ({"contours": COLOURS[0]}, ValueError, "no cluster east"),
        ({"contours": xr.Dataset({"a": COLOURS, "b": COLOURS})}, ValueError, "select one"),
        ({"contours": COLOURS.rename(lon="x", lat="y")}, ValueError, "longitude and latitude"),
        ({"levels": 3}, ValueError, "give contours"),
        ({"stipple": COLOURS + 0.01}, ValueError, "compare first"),
        ({"stipple": True}, ValueError, "test=True"),
    ],
)
def test_invalid_arguments_give_clear_errors(keywords, error, message):
    with pytest.raises(error, match=message):
        COLOURS.extremes.plot.maps(**keywords)
    assert not plt.get_fignums()


def test_arrows_point_as_the_wind_does_on_a_map_that_is_not_upright():
    u = blank(cluster=["east", "west"], lat=np.arange(30, 61, 2.5), lon=np.arange(-25, 26, 2.5))
    v = (u + xr.DataArray([0, 3], dims="cluster")).rename("v")
    turned = ccrs.LambertAzimuthalEqualArea(50, 60)
    figure = COLOURS.extremes.plot.maps(arrows=((u + 4).rename("u"), v), projection=turned)
    for ax, north in zip(figure.axes, (3, 0), strict=False):
        (arrows,) = marks(ax, "arrows")
        lon, lat = lonlat(ax, arrows.get_offsets())
        ahead = lonlat(ax, arrows.get_offsets() + 100 * np.c_[arrows.U, arrows.V])
        slopes = (ahead[1] - lat) / (ahead[0] - lon) / np.cos(np.radians(lat))
        np.testing.assert_allclose(slopes, north / 4, atol=0.01)
        np.testing.assert_allclose(np.hypot(arrows.U, arrows.V), np.hypot(4, north))
    with pytest.raises(ValueError, match="arrows needs two variables"):
        COLOURS.extremes.plot.maps(arrows=u)


def test_contours_show_the_surroundings_but_not_the_globe():
    alone, wider = (COLOURS.extremes.plot.maps(contours=c).axes[0] for c in (None, slope("grid")))
    assert 1.5 < np.ptp(wider.get_xlim()) / np.ptp(alone.get_xlim()) < 5


def test_markers_are_moved_apart_with_their_rings_unless_their_size_is_given():
    lon, lat = np.r_[0, 0, 0.01, 4, 8], np.r_[45, 45, 45, 48, 42]
    values = xr.DataArray(np.arange(5.0), {"lon": ("site", lon), "lat": ("site", lat)}, "site")
    figure = values.extremes.plot.maps(stipple=values >= 0)
    figure.canvas.draw()
    markers, ax = figure.axes[0].collections[0], figure.axes[0]
    points = ax.transData.transform(markers.get_offsets()) * 72 / figure.dpi
    assert pdist(points).min() > 0.9 * markers.get_sizes()[0] ** 0.5
    np.testing.assert_array_equal(marks(ax, "stipple")[0].get_offsets(), markers.get_offsets())
    assert "moved apart" in figure.get_supxlabel()
    ax = values.extremes.plot.maps(s=20).axes[0]
    np.testing.assert_allclose(lonlat(ax, ax.collections[0].get_offsets()), [lon, lat], atol=1e-6)
    ax = values.where(values > 0).extremes.plot.maps().axes[0]
    assert ax.get_legend().get_texts()[0].get_text() == "No value"
