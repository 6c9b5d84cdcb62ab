"""Dates in every format, calendar periods and the number of steps per year."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xextremes._read import read_input
from xextremes._time.clock import read_clock
from xextremes._time.dates import as_dates

DAYS = pd.date_range("1999-11-20", periods=500)
HOURS = pd.date_range("2000-03-20", periods=500, freq="h")
MONTHS = pd.date_range("1960-03-01", periods=500, freq="MS")
COUNT = np.arange(500)


def clock_of(times, **attrs):
    data = xr.Dataset({"v": ("time", np.zeros(len(times)))}, {"time": times})
    data["time"].attrs.update(attrs)
    return read_clock(read_input(data, None).data, ["time"])


@pytest.mark.parametrize(
    ("values", "units", "truth"),
    [
        (DAYS, "", DAYS),
        (DAYS.date, "", DAYS),
        (DAYS.to_period(), "", DAYS),
        (DAYS.strftime("%Y-%m-%d"), "", DAYS),
        (DAYS.strftime("%Y/%m/%d"), "", DAYS),
        (DAYS.strftime("%Y%m%d"), "", DAYS),
        (DAYS.strftime("%Y%m%d").astype(int), "", DAYS),
        (HOURS.strftime("%Y%m%d%H").astype(int), "", HOURS),
        (HOURS.strftime("%Y%m%d%H%M").astype(int), "YYYYMMDDhhmm", HOURS),
        (HOURS.strftime("%Y%m%d").astype(int) + HOURS.hour / 24, "day as %Y%m%d.%f", HOURS),
        (HOURS.strftime("%Y-%m-%d_%H:%M:%S").to_numpy().astype("S19"), "", HOURS),
        (HOURS.strftime("%Y-%m-%dT%H:%MZ"), "", HOURS),
        (MONTHS.strftime("%Y%m").astype(int), "", MONTHS),
        (MONTHS.strftime("%Y-%m"), "", MONTHS),
        (COUNT + 2, "months since 1960-01-01", MONTHS),
        (np.round(MONTHS.year + (MONTHS.month - 1) / 12, 3), "years", MONTHS),
        (COUNT, "d since 1999-11-20", DAYS),
        (COUNT / 7, "weeks since 1999-11-20", DAYS),
        (COUNT, "Hrs since 2000-3-20 0:0:0", HOURS),
        (COUNT * 3600, "s since 2000-03-20T00:00:00Z", HOURS),
    ],
)
def test_every_time_format_gives_the_same_dates(values, units, truth):
    clock = clock_of(values, units=units)
    assert (pd.DatetimeIndex(clock.dates).round("s") == truth).all()
    np.testing.assert_array_equal(clock.ticks, COUNT)


@pytest.mark.parametrize(
    "values",
    [COUNT, COUNT + 1900, COUNT + 200001, COUNT * 86400 + 10**9, ["01/02/2000"], ["2001-02-31"]],
)
def test_counters_and_ambiguous_text_are_not_dates(values):
    assert as_dates(xr.DataArray(values, name="time")) is None


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "julian"])
def test_other_calendars(calendar):
    truth = xr.date_range("0850-01-01", periods=500, calendar=calendar, use_cftime=True)
    counted = clock_of(COUNT, units="d since 850-01-01", calendar=calendar)
    written = clock_of(truth.strftime("%Y-%m-%d"), calendar=calendar)
    assert list(counted.dates) == list(written.dates) == list(truth)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "dateutil/America/New_York", "UTC+05:30"])
@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("freq", ["h", "D"])
def test_zoned_times_have_local_dates_and_even_steps(zone, as_text, freq):
    if "dateutil" in str(zone):  # pandas 2.2 cannot use the zones of dateutil 4.
        pytest.importorskip("pandas", minversion="3")
    zoned = pd.date_range("2000-03-20", periods=500, freq=freq, tz=zone)
    clock = clock_of(zoned.astype(str) if as_text else zoned)
    assert (clock.dates == zoned.tz_localize(None)).all()
    assert set(np.diff(clock.seconds)) == {3600 if freq == "h" else 86400}


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.sampled_from(["YS", "YS-DEC", "2YS-OCT", "QS-DEC", "MS", "5MS", "10D"]),
    st.sampled_from(["standard", "360_day", "noleap"]),
    st.integers(0, 400),
)
def test_periods_are_those_of_resample(freq, calendar, start):
    cftime = calendar != "standard"
    days = xr.date_range("2000", periods=1200, calendar=calendar, use_cftime=cftime)[start::7]
    counts = xr.DataArray(np.ones(len(days)), {"time": days}).resample(time=freq).sum()
    index, starts = clock_of(days[::-1]).periods(freq)
    assert list(starts) == list(counts.time.values)
    np.testing.assert_array_equal(np.bincount(index), counts.fillna(0))


def test_periods_named_by_their_end_and_weeks():
    clock = clock_of(DAYS)
    np.testing.assert_array_equal(clock.periods("YE-NOV")[1], clock.periods("YS-DEC")[1])
    index, starts = clock.periods("W")
    assert (starts[index] == DAYS.to_period("W").start_time).all()
    with pytest.raises(ValueError, match="block must be a calendar period"):
        clock.periods("yearly", "block")
    with pytest.raises(ValueError, match="needs dates"):
        clock_of(COUNT).periods("YS")


LONG = pd.date_range("1980-12-01", "2000-11-30")


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (LONG, 365.25),
        (DAYS, 365.25),
        (DAYS[:100], 365.25),
        (LONG[LONG.month.isin([12, 1, 2])], 90.25),
        (LONG[LONG.month.isin([6, 7, 8]) & (LONG.year != 1990)], 92),
        (LONG[(LONG.year < 1984) | (LONG.year > 1995)], 365.25),
        (LONG[LONG.day_of_week < 5], 365.25 * 5 / 7),
        (LONG[(LONG.year == 1981) | (LONG.year == 1999)], 365.25),
        (LONG.repeat(4), 1461),
        (MONTHS[::12][[0, 0, 0, 1, 2, 2, 3, 5, 6, 6, 6, 7]], 1.5),
        (LONG[np.sort(np.random.default_rng(0).choice(len(LONG), 60, replace=False))], 3),
        (HOURS, 8766),
        (MONTHS, 12),
        (MONTHS[::12], 1),
        (xr.date_range("2000", periods=900, calendar="360_day", use_cftime=True), 360),
    ],
)
def test_steps_in_a_year(times, steps):
    clock = clock_of(times)
    assert clock.steps_per_year == pytest.approx(steps, rel=3e-3)
    assert clock.in_steps("period", "100Y") == pytest.approx(100 * steps, rel=3e-3)


def test_a_season_of_every_other_year():
    days = pd.date_range("1990", "2010")
    summers = days[(days.year % 2 == 0) & (days.month >= 4) & (days.month <= 10)]
    assert clock_of(summers).steps_per_year == 214


def test_lengths_as_steps():
    clock = clock_of(HOURS)
    assert [clock.in_steps("period", x) for x in (7, 2.5, "2D", "0.5 years")] == [7, 2.5, 48, 4383]
    for bad in (0, -1, True, "100", "often", None, np.inf):
        with pytest.raises(ValueError, match="period must be a positive"):
            clock.in_steps("period", bad)
    assert clock_of(COUNT).steps_per_year is None
    with pytest.raises(ValueError, match="no dates"):
        clock_of(COUNT).in_steps("period", "10Y")


@pytest.mark.filterwarnings("ignore::xextremes.AssumptionWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.extremes.spectral(decluster="62D").radius,
        lambda x: x.extremes.return_levels("100Y").x,
        lambda x: x.extremes.gev("time").x_slope,
        lambda x: x.extremes.detrend(),
        lambda x: x.extremes.episodes("93D").extremes.return_levels("10Y").x,
        lambda x: x.extremes.skmeans(2, effort=0).extremes.frequency(x).trend,
        lambda x: x.extremes.skmeans(2, effort=0).extremes.composite(x, lag=1).x,
        lambda x: x.extremes.skmeans(2, effort=0).extremes.events(x).return_period,
    ],
)
def test_centuries_in_nanoseconds_do_not_overflow(call):
    time = np.arange("1750", "2200", dtype="datetime64[M]")
    values = np.random.default_rng(0).normal(size=(len(time), 3))
    found = [
        call(xr.DataArray(values, {"time": time.astype(f"datetime64[{unit}]")}, ("time", "j"), "x"))
        for unit in ("ns", "s")
    ]
    np.testing.assert_allclose(*found)
