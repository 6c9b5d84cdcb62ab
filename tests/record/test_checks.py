"""Each check warns of its fault, its remedy ends the warning, and similar clean data get none."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from validation import data_checks
from xextremes import DataWarning
from xextremes._read import read_input

DAYS = pd.date_range("2000", periods=3650)


def series(time=DAYS, seed=0, wet=1.0):
    rng = np.random.default_rng(seed)
    values = rng.gamma(2, size=(len(time), 3)) * (rng.random((len(time), 3)) < wet)
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "pr")


def as_table(data):
    return data.assign_coords(cell=list("abc")).to_dataset("cell")


def said(data):
    return " ".join(data_checks.checked(data)[0])


def with_outage():
    data = series(pd.date_range("1980", periods=11_000), wet=0.3)
    return data.where(~data.time.dt.year.isin([2005, 2006]), 0)


def at_two_hours():
    first, second = series(DAYS + pd.Timedelta("7h")), series(DAYS + pd.Timedelta("9h"))
    return xr.concat([first[:, :2], second[:, 2:]], "cell", join="outer")


FAULTS = {
    "diff": (lambda: series(wet=0.3).cumsum("time"), lambda x: x.diff("time")),
    "running total": (
        lambda: series(wet=0.3).groupby("time.year").map(lambda year: year.cumsum("time")),
        lambda x: x.diff("time").clip(0),
    ),
    "min_count": (with_outage, lambda x: x.where(~x.time.dt.year.isin([2005, 2006]))),
    "from 1 day to 6 hours at 2009-12-29": (
        lambda: series(DAYS.append(pd.date_range("2009-12-29", periods=3000, freq="6h"))),
        lambda x: x.resample(time="1D").first(),
    ),
    "400 steps of the data repeat the time of another, from 2000-01-01 to 2001-02-03": (
        lambda: xr.concat([series(), series(seed=1)[:400]], "time"),
        lambda x: x.drop_duplicates("time"),
    ),
    "counts twice": (lambda: xr.concat([series()] * 2, "time"), lambda x: x[:3650]),
    "different hours": (at_two_hours, lambda x: x.resample(time="D").mean()),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_named_and_its_remedy_works(words):
    make, remedy = FAULTS[words]
    data = make()
    for form in (data, data.chunk(time=2000, cell=1), as_table(data)):
        assert words in said(form)
    assert not said(remedy(data))


def test_the_checks_run_in_a_fit():
    with pytest.warns(DataWarning, match="running total"):
        series().cumsum("time").extremes.spectral()


@pytest.mark.parametrize(
    "time",
    [
        DAYS[DAYS.month.isin([12, 1, 2])],
        DAYS[DAYS.day_of_week < 5],
        DAYS[np.random.default_rng(0).random(3650) < 0.1],
        DAYS[np.random.default_rng(0).random(3650) < 0.8],
        pd.date_range("1900", periods=900, freq="MS"),
        np.sort(np.random.default_rng(0).choice(DAYS[::30], 600)),
        DAYS.append(DAYS),
    ],
    ids=["winters", "weekdays", "floods", "gaps", "months", "floods by month", "two members"],
)
def test_ordinary_times_get_no_warning(time):
    assert not said(series(time))


def test_episodes_have_no_sampling_interval():
    time = DAYS[:1000:10].append(DAYS[1000::20])
    assert "sampling interval" in said(series(time))
    assert not said(series(time).assign_coords(start=("time", time), end=("time", time)))


@pytest.mark.parametrize("kind", data_checks.CLEAN)
def test_clean_values_get_no_warning(kind):
    values = data_checks.CLEAN[kind](np.random.default_rng(1), (9000, 3))
    assert not said(series(pd.date_range("1980", periods=9000)).copy(data=values))


def test_the_study_runs(capsys):
    data_checks.main(["--tiny"])
    assert "| rain | 0 of 3 | 0.0 % |" in capsys.readouterr().out


def test_a_name_alone_drops_nothing():
    counts = np.random.default_rng(0).poisson(3, (6, len(DAYS)))
    names = ["MI", "WY", "qc", "crs", "DAY", "upper_bounds"]
    table = pd.DataFrame(dict(zip(names, counts + 1, strict=True)), DAYS.rename("time"))
    assert read_input(table.assign(year=DAYS.year).to_xarray(), None).names == tuple(names)
    cloud = xr.Dataset({"qc": series(), "pr": series(), "time_series": series()})
    assert read_input(cloud, None).names == tuple(cloud)


def test_without_dates_a_doubtful_column_is_kept_with_a_warning():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(3, (400, 3)), columns=["TX", "MI", "WY"])
    with pytest.warns(DataWarning, match="'MI' is named like a part of the date"):
        assert read_input(counts.to_xarray(), None).names == ("TX", "MI", "WY")


def test_parts_of_the_dates_are_left_out_under_any_name_and_listed():
    parts = {
        "miesiac": DAYS.month,
        "saison": DAYS.year + (DAYS.month > 9),
        "w": DAYS.day_of_week + 1,
        "t2": DAYS.year + (DAYS.day_of_year - 1) / 365.25,
    }
    data = as_table(series()).assign({name: ("time", np.array(x)) for name, x in parts.items()})
    result = data.extremes.spectral()
    assert json.loads(result.attrs["variables_left_out"]) == list(parts)
    assert "variables_left_out" not in as_table(series()).extremes.spectral().attrs
