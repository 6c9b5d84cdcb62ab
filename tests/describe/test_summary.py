import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xextremes  # noqa: F401
from tests import planted

# Two directions: four events led by cell 0, and two led by cells 2 and 1.
VALUES = np.array([[9, 1, 0], [0, 4, 6], [20, 0, 1], [7, 0, 0], [0, 8, 9], [5, 1, 1]])


def summary(data):
    return data.extremes.skmeans(2, quantile=0, margins="none").extremes.summary()


def test_the_table_matches_pandas():
    fit = planted.rain().extremes.skmeans(3, effort=0.02)
    events = fit[["label", "radius", "dissimilarity"]].to_dataframe().set_index("time")
    found, by = fit.extremes.summary(), events.groupby("label")
    np.testing.assert_allclose(found.probability, fit.probability)
    np.testing.assert_array_equal(found.n_events, by.size())
    np.testing.assert_allclose(found.spread, by.dissimilarity.mean())
    assert list(found.strongest_event) == list(by.radius.idxmax())


@pytest.mark.parametrize(
    ("coords", "expected"),
    [
        ({}, ["cell=0", "cell=2, cell=1"]),
        ({"cell": [b"Ulm ", b"Linz", b"Wien"]}, ["Ulm", "Wien, Linz"]),
        ({"cell": [7, 8, 9], "name": ("cell", list("abc"))}, ["a", "c, b"]),
        (
            {"lat": ("cell", [-1.5, 2, 3]), "lon": ("cell", [350, 10, 20])},
            ["1.5S 10W", "3N 20E, 2N 10E"],
        ),
    ],
)
def test_cells_are_named_by_label_position_or_index(coords, expected):
    found = summary(planted.table(VALUES).assign_coords(coords))
    assert list(found.leading_cells) == expected
    assert list(found.strongest_event) == [2, 4]


def test_columns_and_several_variables():
    frame = pd.DataFrame(VALUES, columns=["O3", "NO", "SO2"])
    assert list(summary(frame.to_xarray()).leading_cells) == ["O3", "SO2, NO"]
    mixed = xr.Dataset({"flow": ("time", VALUES[:, 0]), "pr": planted.table(VALUES[:, 1:])})
    assert list(summary(mixed).leading_cells) == ["flow", "pr cell=1, pr cell=0"]


def test_other_calendars_and_members():
    time = xr.date_range("2000-02-28", periods=6, calendar="360_day")
    assert list(summary(planted.table(VALUES).assign_coords(time=time)).strongest_event) == [
        time[2],
        time[4],
    ]
    members = xr.DataArray(
        VALUES.reshape(2, 3, 3), {"member": ["a", "b"], "time": time[:3]}, ("member", "time", "x")
    )
    fit = members.extremes.skmeans(2, dim=["member", "time"], quantile=0, margins="none")
    assert fit.extremes.summary().strongest_event[1] == "2000-02-29 00:00:00 (member=b)"


def test_max_linear_probabilities_are_not_recounted():
    fit = planted.rain().extremes.maxlinear(3, effort=0.02)
    np.testing.assert_array_equal(fit.extremes.summary().probability, fit.probability)


def test_an_empty_cluster_has_a_row():
    fit = planted.rain().extremes.skmeans(3, effort=0.02)
    row = fit.isel(event=fit.label.values > 0).extremes.summary().loc[0]
    assert row.n_events == 0
    assert pd.isna(row.spread)
    assert pd.isna(row.strongest_event)


def test_it_needs_a_fit():
    with pytest.raises(ValueError, match="summary needs the whole Dataset from patterns"):
        planted.rain().extremes.summary()
    with pytest.raises(ValueError, match="with a list"):
        planted.rain().extremes.skmeans(2).isel(cluster=0).extremes.summary()


def test_the_spread_is_weighted_as_the_events_were():
    weights = np.array([1, 1, 1, 1, 5, 20])
    fit = planted.table(VALUES).extremes.skmeans(
        2, event_weights=weights, quantile=0, margins="none"
    )
    own = fit.label.values == np.arange(2)[:, None]
    expected = own @ (weights * fit.dissimilarity.values) / (own @ weights)
    np.testing.assert_allclose(fit.extremes.summary().spread, expected)
