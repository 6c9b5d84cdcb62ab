"""Each figure shows the numbers of its result."""

import io
import subprocess
import sys

import cartopy.crs as ccrs
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text

import xextremes
from xextremes._plot.geo import coastlines

N = 400


@pytest.fixture(autouse=True)
def _without_coastlines(monkeypatch):
    monkeypatch.setattr(coastlines, "outlines", lambda fine: {})
    yield
    plt.close("all")


def noise(seed=0, **coords):
    coords = {"time": pd.date_range("2001-01-01", periods=N, freq="3D"), **coords}
    return xr.DataArray(np.random.default_rng(seed).random([*map(len, coords.values())]), coords)


@pytest.fixture(scope="module")
def data():
    return noise(lat=[40, 42, 44], lon=[0, 2, 4, 6]).assign_attrs(units="mm").to_dataset(name="pr")


@pytest.fixture(scope="module")
def fit(data):
    return data.extremes.skmeans(3, n_events=40)


@pytest.fixture(scope="module")
def table():
    return noise(column=["a", "b", "c"]).to_dataset("column")


def saved(figure):
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), dpi=40)
    return figure


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def bars(figure):
    return [ax.get_ylabel() or ax.get_xlabel() for ax in figure.axes if ax not in panels(figure)]


def shown(figure):
    return [ax.collections[0].get_array().filled(np.nan) for ax in panels(figure)]


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.mark.slow
def test_touching_the_accessor_imports_no_plotting_library():
    code = (
        "import sys, xarray, xextremes; dir(xarray.Dataset().extremes.plot);"
        "assert not {'matplotlib', 'cartopy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_maps_are_scaled_and_titled_with_one_colour_bar(fit):
    figure = saved(fit.extremes.plot())
    np.testing.assert_allclose(shown(figure), fit.pr / fit.pr.max(["lat", "lon"]))
    assert [ax.get_title() for ax in panels(figure)] == [
        f"Cluster {i}: {100 * (n / 40):.0f} %, {n} events"
        for i, n in enumerate(fit.n_events.values)
    ]
    assert {ax.collections[0].get_clim() for ax in panels(figure)} == {(0, 1)}
    assert len(bars(figure)) == 1


@pytest.mark.parametrize(
    "selection",
    [{"cluster": [2, 0]}, {"cluster": 1}, {"lon": slice(2, 6)}, {"lat": 42}, {"lat": [42]}],
)
def test_parts_of_a_reopened_lazy_fit(fit, selection, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", chunks={}) as reopened:
        part = reopened.sel(selection)
        figure, numbers = part.extremes.plot(), np.atleast_1d(part.cluster)
        marks = part.extremes.plot.timeline().axes[0].collections[0].get_offsets()
        image = part.extremes.plot.heatmap().axes[0].images[0].get_array()
    assert [ax.get_title()[:9] for ax in panels(figure)] == [f"Cluster {n}" for n in numbers]
    values = fit.pr.sel(selection).values.reshape(len(numbers), -1)
    np.testing.assert_allclose(image, values / values.max(axis=1, keepdims=True))
    np.testing.assert_allclose([np.sort(v, None) for v in shown(figure)], np.sort(image))
    assert len(marks) == fit.label.isin(numbers).sum()


@pytest.mark.slow
def test_levels_other_grids_and_single_series_stand_side_by_side():
    gauges = noise(1, gauge=[1, 2]).assign_coords(
        longitude=("gauge", [100, 101]), latitude=("gauge", [5, 6])
    )
    wind = noise(level=[850, 500], lat=[40, 42], lon=[0, 2])
    fit = xr.Dataset({"wind": wind, "flow": gauges, "nao": noise(2)}).extremes.skmeans(2)
    first = panels(saved(fit.extremes.plot(s=9)))[:4]
    details = [ax.get_title().split("\n")[-1] for ax in first[:3]]
    assert details == ["wind, level = 850", "wind, level = 500", "flow"]
    assert [type(ax.collections[0]) for ax in first[:3]] == [QuadMesh, QuadMesh, PathCollection]
    top = max(fit[name][0].max().item() for name in ("wind", "flow", "nao"))
    np.testing.assert_allclose(first[1].collections[0].get_array(), fit.wind[0, 1] / top)
    assert first[3].images[0].get_array().item() == pytest.approx(fit.nao[0].item() / top)


def test_too_many_panels_fall_back_to_the_heat_map():
    members = noise(member=range(70), lat=[0, 1], lon=[0, 1])
    fit = members.extremes.skmeans(2, margins="none")
    assert fit.extremes.plot().axes[0].images[0].get_array().shape == (2, 280)
    with pytest.raises(ValueError, match=r"140 panels.*isel\(cluster="):
        fit.extremes.plot.maps()
    with pytest.raises(ValueError, match="raw data must be fitted first"):
        members.extremes.plot()


@pytest.mark.slow
def test_twenty_clusters_have_twenty_panels_and_colours(data):
    fit = data.extremes.skmeans(20, n_events=40, effort=0.1)
    assert len(panels(fit.extremes.plot())) == 20
    assert (
        len({bar.get_facecolor() for bar in fit.extremes.plot.seasonality().axes[0].patches}) == 20
    )


def test_plain_arrays_are_not_scaled(fit):
    np.testing.assert_allclose(shown(fit.pr.extremes.plot.maps()), fit.pr)
    pair = xr.Dataset(
        {"model": fit.pr[0].drop_vars("cluster"), "data": -fit.pr[1].drop_vars("cluster")}
    )
    figure = pair.extremes.plot.maps()
    np.testing.assert_allclose(shown(figure), [pair.model, pair.data])
    assert [ax.get_title() for ax in panels(figure)] == ["model", "data"]
    assert len(bars(figure)) == 1


@pytest.mark.slow
def test_existing_axes_and_styling(fit):
    figure, axes = plt.subplots(2, 2, subplot_kw={"projection": ccrs.Mercator()})
    drawn = fit.extremes.plot.maps(ax=axes, cmap="Blues", vmax=0.5, alpha=0.7, colorbar=False)
    mesh = axes[1, 0].collections[0]
    assert (drawn, len(figure.axes), len(plt.get_fignums())) == (figure, 4, 1)
    assert (mesh.cmap.name, mesh.get_clim(), mesh.get_alpha()) == ("Blues", (0, 0.5), 0.7)
    assert not axes[1, 1].collections
    for norm in ("log", LogNorm(0.01, 1)):
        mesh = saved(fit.extremes.plot(norm=norm, col_wrap=1)).axes[2].collections[0]
        assert isinstance(mesh.norm, LogNorm)
        assert mesh.axes.get_subplotspec().get_geometry()[:2] == (3, 1)


@pytest.mark.parametrize("method", ["heatmap", "timeline", "seasonality"])
def test_charts_draw_into_a_subfigure(fit, method):
    figure = plt.figure()
    ax = figure.subfigures(2)[0].subplots()
    assert getattr(fit.extremes.plot, method)(ax=ax, alpha=0.5) is figure
    assert [*ax.images, *ax.collections, *ax.patches][0].get_alpha() == 0.5


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.extremes.plot(colormap="jet"), AttributeError, "colormap"),
        (lambda fit: fit.extremes.plot(projection="Robinson"), TypeError, "cartopy.crs"),
        (lambda fit: fit.extremes.plot(col_wrap=0), ValueError, "col_wrap"),
        (lambda fit: fit.extremes.plot(ax=Figure().gca(), col_wrap=2), ValueError, "new figure"),
        (lambda fit: fit.extremes.plot(ax="left"), TypeError, "Axes"),
        (lambda fit: fit.extremes.plot(ax=Figure().subplots(2)), ValueError, "3 panels.*holds 2"),
        (lambda fit: fit.isel(cluster=[]).extremes.plot(), ValueError, "'cluster' is empty"),
        (lambda fit: fit.extremes.plot.elbow(), ValueError, r"elbow\("),
        (lambda fit: fit.pr.extremes.plot.timeline(), ValueError, "whole Dataset"),
        (lambda fit: fit.drop_vars("time").extremes.plot.timeline(), ValueError, "lost.*time"),
        (
            lambda fit: fit.extremes.plot(ax=Figure().subplots(3), projection=ccrs.Robinson()),
            ValueError,
            "cannot change their projection",
        ),
    ],
)
def test_invalid_arguments_give_clear_errors_and_leave_no_figure_open(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit)
    assert not plt.get_fignums()


def test_a_table_gets_the_heat_map(table):
    fit = table.extremes.skmeans(2)
    values = fit[["a", "b", "c"]].to_dataarray().T
    for figure in (fit.extremes.plot(), fit.extremes.plot.maps()):
        ax = figure.axes[0]
        np.testing.assert_allclose(ax.images[0].get_array(), values / values.max("variable"))
        assert texts(ax.get_xticklabels()) == ["a", "b", "c"]


@pytest.mark.slow
def test_hundreds_of_columns_name_the_strongest():
    fit = (
        noise(column=[f"c{i}" for i in range(300)])
        .to_dataset("column")
        .extremes.skmeans(1, margins="none")
    )
    ax = fit.extremes.plot().axes[0]
    names = texts(ax.get_xticklabels())
    assert names == [f"c{i:.0f}" for i in ax.get_xticks()]
    assert f"c{ax.images[0].get_array().argmax()}" in names
    assert np.diff(ax.get_xticks()).min() >= 5


@pytest.mark.slow
def test_names_are_shown_as_typed(table, data):
    names = ["x $a_b$ <5", r"_Zürich $\oops$", "Москва Αθήνα"]
    fit = table.rename(dict(zip("abc", names, strict=True))).extremes.skmeans(2)
    maps = xr.Dataset(dict.fromkeys(names, data.pr[0].assign_attrs(units="$/m$")))
    for figure in (fit.extremes.plot(), maps.extremes.plot()):
        svg = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        assert all(f">{name.replace('<', '&lt;')}</text>" in svg.getvalue() for name in names)


def test_a_letter_that_the_usual_font_lacks_comes_from_another(table):
    name = "\N{MATHEMATICAL SCRIPT CAPITAL A}"  # In matplotlib's own STIX, but not in DejaVu Sans.
    figure = saved(table.rename(a=name).extremes.skmeans(2).extremes.plot())
    assert len(figure.axes[0].get_xticklabels()[0].get_fontfamily()) == 2


def test_byte_names_are_decoded():
    array = noise(station=[0, 1]).drop_vars("station")
    fit = array.assign_coords(name=("station", ["Köln ".encode(), b"Bonn"])).extremes.skmeans(2)
    assert texts(fit.extremes.plot().axes[0].get_xticklabels()) == ["Köln", "Bonn"]


@pytest.mark.slow
def test_timelines(data, fit):
    x, y = saved(fit.extremes.plot.timeline(lw=2)).axes[0].collections[0].get_offsets().T
    np.testing.assert_array_equal([x, y], [mdates.date2num(fit.time), fit.label])
    spec = data.extremes.spectral()
    ax = saved(spec.extremes.plot()).axes[0]
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 1], spec.radius)
    assert ax.lines[0].get_ydata()[0] == spec.threshold
    assert spec.isel(event=0).extremes.plot.maps().axes[0].get_title().startswith("200")


def test_captions_count_the_events_that_are_drawn(fit):
    part = fit.isel(event=np.flatnonzero(fit.label == 1)[:2])
    labels = texts(part.extremes.plot.timeline().axes[0].get_yticklabels())
    assert labels == [
        f"Cluster {i}: {share} %, {n} events"
        for i, (share, n) in enumerate([(0, 0), (100, 2), (0, 0)])
    ]


def dates(start, calendar):
    return xr.date_range(start, periods=N, freq="D", calendar=calendar, use_cftime=True)


STEPS = np.arange(N)
TIMES = {
    "NumPy": (pd.date_range("2001", periods=N), pd.date_range("2001", periods=N).month),
    "360 days": (dates("2095", "360_day"), STEPS // 30 % 12 + 1),
    "year 1": (dates("0001", "noleap"), dates("0001", "noleap").month),
    "text": (dates("2001", "standard").strftime("%Y-%m-%d"), dates("2001", "standard").month),
    "undecoded days": (
        ("time", STEPS, {"units": "days since 2000-01-01", "calendar": "360_day"}),
        STEPS // 30 % 12 + 1,
    ),
    "undecoded months": (
        ("time", STEPS + 0.5, {"units": "months since 1960-03-01"}),
        (STEPS + 2) % 12 + 1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TIMES)
def test_any_calendar(table, name):
    time, months = TIMES[name]
    data = table.assign_coords(time=time, month=("time", np.array(months)))
    fit = data.extremes.skmeans(2, n_events=200)
    x = saved(fit.extremes.plot.timeline()).axes[0].collections[0].get_offsets()[:, 0]
    assert (np.diff(x) > 0).all()
    heights = [
        [bar.get_height() for bar in c] for c in fit.extremes.plot.seasonality().axes[0].containers
    ]
    np.testing.assert_array_equal(heights, pd.crosstab(fit.label.values, fit.month.values))


def test_without_time_steps_are_positions(table):
    fit = table.drop_vars("time").rename(time="row").extremes.skmeans(2)
    ax = fit.extremes.plot.timeline().axes[0]
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 0], fit.row)
    with pytest.raises(ValueError, match="needs dates, but 'row'"):
        fit.extremes.plot.seasonality()


def test_a_classification_without_events(data, fit):
    calm = (data / 10).extremes.classify(fit, reference=data)
    assert calm.extremes.plot().axes[0].get_title() == "Cluster 0: 0 %, 0 events"
    assert texts(saved(calm.extremes.plot.timeline()).axes[0].texts) == ["No events"]
    assert not any(bar.get_height() for bar in calm.extremes.plot.seasonality().axes[0].patches)


@pytest.mark.slow
def test_elbow(data):
    result = data.extremes.elbow(range(1, 5), t=[0.1, 0.2])
    w, silhouette, penalized = saved(result.extremes.plot()).axes
    np.testing.assert_array_equal(w.lines[0].get_data(), [result.k, result.objective])
    np.testing.assert_array_equal(silhouette.lines[0].get_ydata(), result.silhouette)
    lines = [line.get_ydata() for line in penalized.lines[:-1]]
    np.testing.assert_array_equal(lines, result.penalized_silhouette.transpose("t", "k"))
    assert w.lines[-1].get_xdata()[0] == result.k_chosen
    figure, ax = plt.subplots()
    assert result.extremes.plot.elbow(ax=ax, lw=3).axes == figure.axes == [ax]
    assert ax.lines[0].get_linewidth() == 3
    with pytest.raises(ValueError, match="nothing on the cells"):
        result.extremes.plot.maps()


@pytest.mark.slow
def test_stability(data):
    result = data.extremes.stability(2, n_resamples=20, n_events=60, effort=0.1)
    shares, jaccard = saved(result.extremes.plot()).axes
    ends = np.array(shares.collections[0].get_segments())[..., 0].T
    np.testing.assert_allclose(ends / 100, [result.probability_lower, result.probability_upper])
    np.testing.assert_array_equal([line.get_xdata()[0] for line in jaccard.lines], result.jaccard)
    assert len(result.sel(cluster=1).extremes.plot().axes[0].lines) == 1
    assert len(panels(result.extremes.plot.maps())) == 4  # Each prototype has its uncertainty.


@pytest.mark.slow
def test_sensitivity(data):
    result = data.extremes.sensitivity(2, [0.8, 0.9], effort=0.1)
    shares, cosines = saved(result.extremes.plot()).axes
    np.testing.assert_allclose([x.get_ydata() for x in shares.lines], 100 * result.probability.T)
    np.testing.assert_allclose([x.get_ydata() for x in cosines.lines], result.similarity.T)
    assert texts(shares.child_axes[0].get_xticklabels()) == ["80", "40"]
    figure = result.extremes.plot.maps()
    assert {values.max() for values in shown(figure)} == {1}
    assert (
        figure.axes[1]
        .get_title()
        .endswith(f"{result.n_events[1, 0].item()} events\nquantile = 0.9")
    )
    assert result.extremes.plot.heatmap().axes[0].images[0].get_array().shape == (4, 12)


def test_significance(data):
    result = data.extremes.significance(2, n_resamples=9, effort=0.1)
    ax = saved(result.extremes.plot()).axes[0]
    assert sum(bar.get_height() for bar in ax.patches) == 9
    assert ax.lines[0].get_xdata()[0] == result.objective


@pytest.mark.slow
def test_composites_keep_their_units_and_centre_anomalies(data, fit, table):
    both = data.assign(tas=(280 + data.pr).assign_attrs(units="K"))
    means = fit.extremes.composite(both)
    figure = saved(means.extremes.plot())
    np.testing.assert_allclose(shown(figure)[1::2], means.tas)
    assert bars(figure) == ["pr (mm)", "tas (K)"]
    figure = fit.extremes.composite(data, anomaly=True).extremes.plot()
    low, high = figure.axes[0].collections[0].get_clim()
    assert -low == high == np.abs(shown(figure)).max()
    assert bars(figure) == ["pr anomaly (mm)"]
    mixed = fit.extremes.composite(table.assign(c=table.c.assign_attrs(units="K")))
    assert bars(saved(mixed.extremes.plot())) == ["Mean", "c (K)"]


@pytest.mark.parametrize(
    ("name", "attrs", "colours"),
    [
        ("pr", {}, "BrBG"),
        ("v", {"units": "kg m**-2 s**-1"}, "BrBG"),
        ("v", {"long_name": "River discharge"}, "BrBG"),
        ("pressure", {"units": "Pa"}, "RdBu_r"),
        ("tas", {"units": "K"}, "RdBu_r"),
        ("v", {"long_name": "Soil moisture deficit", "units": "mm"}, "RdBu_r"),
    ],
)
def test_wet_anomalies_are_not_red(data, fit, name, attrs, colours):
    field = data.pr.drop_attrs().assign_attrs(attrs).rename(name)
    figure = fit.extremes.composite(field, anomaly=True).extremes.plot()
    assert figure.axes[0].collections[0].cmap.name == colours


@pytest.mark.slow
def test_panels_have_letters_beside_their_titles(fit):
    def letters(figure):
        return texts(figure.findobj(lambda artist: artist.get_gid() == "letter"))

    assert letters(fit.extremes.plot()) == ["(a)", "(b)", "(c)"]
    assert not letters(fit.extremes.plot(letters=False))
    assert not letters(fit.sel(cluster=0).extremes.plot())
    assert not letters(fit.extremes.plot(ax=plt.subplots(3)[1]))
    assert len(letters(fit.extremes.plot(ax=plt.subplots(3)[1], letters=True))) == 3


@pytest.mark.slow
def test_cluster_names_appear_literally_in_every_figure(data, fit):
    names = ["Föhn", r"$\oops$", "West"]
    named = fit.extremes.relabel(names)
    swept = data.extremes.sensitivity(3, [0.8, 0.9], effort=0.1).extremes.relabel(names)
    plot = named.extremes.plot
    others = (named.extremes.groups().extremes.plot, swept.extremes.plot)
    for draw in (plot, plot.heatmap, plot.timeline, plot.seasonality, *others):
        heads = {text.split(":")[0] for text in texts(saved(draw()).findobj(Text))}
        assert set(names) <= heads


def test_a_classification_says_whose_patterns_it_shows(data, fit):
    figure = data.extremes.classify(fit).extremes.plot()
    assert bars(figure) == ["Prototype of the fit (max. = 1)"]
    assert "patterns are the fit's" in figure.get_supxlabel()
    assert not fit.extremes.plot().get_supxlabel()


def test_a_map_of_chi_marks_its_cell_and_level(data):
    given = {"given_cell": "here", "given_longitude": 2, "given_latitude": 44}
    chi = (data.pr[0] / 2).drop_attrs().assign_attrs(given, long_name="χ", given_quantile=0.98)
    figure = chi.extremes.plot(ax=plt.subplots()[1])
    cells, *_, star = figure.axes[0].collections
    assert (cells.get_clim(), star.get_offsets().tolist()) == ((0, 1), [[2, 44]])
    assert bars(figure) == ["χ, given here beyond its 0.98 quantile"]


@pytest.mark.parametrize(
    ("months", "first"), [([12, 1, 2], "Jul"), ([4, 5, 6, 7], "Jan"), ([10, 11, 12, 1], "Jun")]
)
def test_a_season_is_in_one_piece_and_other_months_have_no_data(data, months, first):
    fit = data.sel(time=data.time.dt.month.isin(months)).extremes.skmeans(2, n_events=60)
    ax = fit.extremes.plot.seasonality().axes[0]
    names = texts(ax.get_xticklabels())
    heights = np.sum([[bar.get_height() for bar in c] for c in ax.containers], axis=0)
    assert names[0] == first
    assert dict(zip(names, heights, strict=True)) == {
        name: (fit.time.dt.strftime("%b") == name).sum() for name in names
    }
    assert np.ptp(np.flatnonzero(heights)) == len(months) - 1
    grey = [path.vertices[:4, 0].mean() for path in ax.collections[0].get_paths()]
    assert grey == list(np.flatnonzero(heights == 0) + 1)
    del fit.attrs["months"]
    ax = fit.extremes.plot.seasonality().axes[0]
    assert (texts(ax.get_xticklabels()), len(ax.collections)) == (names, 0)


@pytest.mark.slow
def test_groups(fit):
    groups = fit.extremes.groups()
    roles = {array.attrs.get("xextremes_role"): array for array in groups.values()}
    np.testing.assert_array_equal(shown(groups.extremes.plot.maps()), roles["group"])
    (ax,) = saved(groups.extremes.plot()).axes
    np.testing.assert_array_equal(shown(ax.figure), [roles["dominant"]])
    colours = [patch.get_facecolor() for patch in ax.get_legend().get_patches()]
    np.testing.assert_allclose(colours, ax.collections[0].to_rgba(np.arange(3)))
    timeline = fit.extremes.plot.timeline().axes[0].collections[0].get_facecolors()
    np.testing.assert_allclose(timeline, np.array(colours)[fit.label])


def test_a_long_label_of_a_colour_bar_stays_inside_a_low_figure():
    model = xextremes.maxlinear.MaxLinear(xr.DataArray([[3, 1], [1, 3]], dims=("cluster", "site")))
    figure = model.chi({"site": 0}, model.simulate(500), quantile=0.99).extremes.plot()
    figure.draw_without_rendering()
    label = figure.axes[-1].yaxis.label.get_window_extent()
    assert 0 <= label.y0 < label.y1 <= figure.bbox.height


def test_the_note_that_no_k_stands_out_leaves_room_for_the_letter_of_the_panel():
    noise = xr.DataArray(np.random.default_rng(0).random((400, 30)), dims=("time", "site"))
    figure = noise.extremes.elbow(range(1, 7), quantile=0.8, effort=0.01).extremes.plot()
    figure.draw_without_rendering()
    (letter,) = figure.axes[0].findobj(lambda artist: artist.get_gid() == "letter")
    legend = figure.axes[0].get_legend()
    assert "none stands out" in legend.get_texts()[0].get_text()
    assert not legend.get_window_extent().overlaps(letter.get_window_extent())
