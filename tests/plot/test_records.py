"""Figures of records as they come: partial years, a few named stations, and two periods."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text

import xextremes

NAMES = ["Brest", "Köln", "Łódź", "Wien"]


@pytest.fixture(scope="module")
def gauges():
    rain = xextremes.tutorial.open_dataset("storms").pr
    at = {"lat": [2, -1, 3, -2], "lon": [1, 0, -1, -2]}
    rain = rain.isel({dim: xr.DataArray(index, dims="station") for dim, index in at.items()})
    return rain.assign_coords(station=NAMES)


@pytest.fixture(scope="module")
def fit(gauges):
    return gauges.extremes.skmeans(2, effort=0.1)


def marks(owner, gid):
    return owner.findobj(lambda artist: artist.get_gid() == gid)


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize("freq", ["YS", "QS"])
def test_a_partial_period_is_marked_and_the_line_is_for_a_whole_one(gauges, freq):
    short = gauges.isel(time=slice(-350))
    result = short.extremes.skmeans(2, effort=0.1).extremes.frequency(short, freq)
    figure = result.extremes.plot()
    panel, year = figure.axes[0], 4 if freq == "QS" else 1
    line, hatched = panel.lines[0].get_ydata(), [bool(bar.get_hatch()) for bar in panel.patches]
    assert np.flatnonzero(hatched).tolist() == [len(line) - 1]
    np.testing.assert_allclose(line[:-1], result.expected[0, :-1])
    assert line[-1] == pytest.approx(
        line[-1 - year] * np.exp(result.trend.values[0] / 10), rel=0.02
    )
    assert "Partial" in words(figure)
    assert f"{np.exp(float(result.trend_overall)):#.3g}" in figure.get_suptitle()


@pytest.mark.slow
def test_stations_have_names_and_nothing_covers_their_markers(gauges, fit):
    tested = fit.extremes.composite(gauges, test=True, anomaly=True)
    figure = tested.extremes.plot(coastlines=False, s=60)
    figure.canvas.draw()
    for panel, significant in zip(figure.axes, tested.pr_significant, strict=False):
        assert [text.get_text() for text in marks(panel, "station")] == NAMES
        (rings,), (letter,) = marks(panel, "stipple"), marks(panel, "letter")
        assert len(rings.get_offsets()) == significant.sum() > 0
        assert not len(rings.get_facecolor())
        assert rings.get_sizes().min() > 60
        assert not letter.get_window_extent().overlaps(panel.bbox)
        assert not letter.get_window_extent().overlaps(panel.title.get_window_extent())


@pytest.mark.parametrize("lag", [[0, -1, 1], ["0D", "-1D", "1D"]])
@pytest.mark.filterwarnings("ignore:with lag")
def test_a_lagged_composite_of_a_few_series_is_lines(gauges, fit, lag):
    series = gauges.drop_vars(["lat", "lon"])
    result = fit.extremes.composite(series, lag=lag)
    figure = result.extremes.plot(linewidth=2)
    assert [panel.get_title() for panel in figure.axes] == NAMES
    line = figure.axes[2].lines[1]
    assert line.get_xdata().tolist() == [-1, 0, 1]
    np.testing.assert_allclose(line.get_ydata(), result.pr.sortby("lag").isel(cluster=1, station=2))
    assert result.sel(cluster=0, station="Wien").extremes.plot().axes[0].lines
    assert result.extremes.plot(cmap="viridis").axes[0].images


@pytest.mark.slow
def test_a_comparison_names_its_samples(gauges):
    early, late = (gauges.isel(time=part) for part in (slice(1826), slice(1826, None)))
    result = early.extremes.compare(late, 2, n_resamples=9, block="MS", effort=0.1)
    first, second = (" to ".join(map(str, x.time.dt.year.values[[0, -1]])) for x in (early, late))
    assert f"{second} / rate in {first}" in words(result.extremes.plot())
    assert second in result.extremes.plot.maps(coastlines=False).axes[1].get_title()
    renamed = result.assign_coords(sample=["observed", "model"])
    assert "model / rate in observed" in words(renamed.extremes.plot())
    assert "other / rate in data" in words(result.drop_vars("sample_period").extremes.plot())


def test_a_station_without_a_position_is_mentioned(fit):
    lost = fit.assign_coords(lon=fit.lon.where(fit.station != "Wien"))
    assert "1 station is not shown" in words(lost.extremes.plot())
    assert "not shown" not in words(fit.extremes.plot())


def test_of_equally_wide_events_the_largest_are_drawn(gauges):
    events = gauges.isel(station=[0]).extremes.event_set("50Y")
    largest = events.event[events.pr.squeeze().argmax("event")].item()
    assert f"Event {largest}:" in words(events.extremes.plot())
