"""`frequency`: each cluster's events by calendar period, and the trend of their rate."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._common.arguments import Data, confidence_level
from xextremes._common.arrays import Flags, Integers
from xextremes._common.report import AssumptionWarning, DataWarning, UsageWarning, warn
from xextremes._describe.locate import Located, find_record
from xextremes._describe.trend import MIN_YEARS, MonthlyCounts, Trend, holm
from xextremes._read import read_covariate
from xextremes._results.checks import require_clusters
from xextremes._time.clock import Clock
from xextremes._time.periods import count_years, period_limits

_MIN_COVERAGE_RATIO = 0.9  # cells with data in the worst year, divided by those in the best year
# Events were removed by date if this many years have none, and that is this unlikely by chance.
_MIN_EMPTY_YEARS, _BY_CHANCE = 1.5, 1e-4
_OVERALL = ("trend_overall", "trend_overall_lower", "trend_overall_upper", "p_value_overall")


def frequency(
    result: Data, data: Data, freq: str, covariate: object, level: float, progress: bool
) -> xr.Dataset:
    """Count the events per period, and regress each cluster's rate on time or on a covariate."""
    fit = require_clusters(result, "frequency", "label")
    level = confidence_level(level)
    covariate = None if isinstance(covariate, str) and covariate == "time" else covariate
    located = find_record(fit, data, "frequency")
    # The number of episodes depends on the weather, so rates are per original step.
    clock, step = located.clock.observed
    period, starts = clock.periods(freq)
    month, events = clock.months, _original_steps(located)
    cells = located.cells_with_data("combined" in fit.attrs, progress)
    _check_steps(cells, located.steps, fit.attrs["n_steps"])
    _check_removed(fit, located, cells > 0)
    cells = cells[step]
    if fit.attrs.get("gaps") != "filled" or located.record.attrs().get("gaps"):
        _warn_of_poor_coverage(cells[cells > 0], month[cells > 0])

    # The regression has one row for each combination of a period and a month.
    row_of_step, keys = pd.MultiIndex.from_arrays([period, month]).factorize(sort=True)
    exposure = np.bincount(row_of_step, cells > 0)
    sampled = exposure > 0
    period, month = (keys.get_level_values(i).to_numpy()[sampled] for i in (0, 1))
    exposure, x = exposure[sampled], month / 120

    def by_period(values: NDArray) -> NDArray:
        return np.bincount(period, values, len(starts))

    time = xr.Variable("time", starts, {"standard_name": "time"})
    entries: dict[str, Any] = {"time": time, "n_steps": by_period(exposure).astype(np.int64)}
    if covariate is not None:
        entries["covariate"] = _covariate(covariate, clock, freq, by_period(exposure) > 0)
        x = entries["covariate"].values[period]

    def describe(clusters: NDArray) -> tuple:
        event_rows = row_of_step[events[np.isin(fit["label"].values, clusters)]]
        count = np.bincount(event_rows, minlength=len(keys))[sampled]
        counts = MonthlyCounts(count.astype(float), exposure.astype(float), x, month)
        trend = counts.trend(level)
        expected = counts.expected(trend.trend if np.isfinite(trend.trend) else np.nan)
        return by_period(counts.count).astype(np.int64), by_period(expected), *trend

    rows = list(map(describe, fit["cluster"].values))
    names = ("count", "expected", *Trend._fields)
    entries |= dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    entries["p_value_corrected"] = holm(entries["p_value"])
    overall = describe(fit["cluster"].values)[2:]
    entries |= dict(zip(_OVERALL, overall, strict=True))
    per = "decade" if covariate is None else "unit of the covariate"
    attrs = fit.attrs | {"freq": freq, "level": level, "trend_per": per}
    output = _results.build(
        "frequency", {}, {"cluster": fit["cluster"].values, **entries}, {}, attrs
    )
    for name in ("trend", "trend_overall"):
        output[name].attrs["long_name"] += f" per {per}"
    return output


def _original_steps(located: Located) -> Integers:
    """Return the position of each event among the observed steps. For an episode, use its peak."""
    if (spans := located.clock.spans) is None:
        return located.steps
    peaks = np.cumsum(spans.lengths) - 1 - np.rint(spans.after / spans.step).astype(np.int64)
    return peaks[located.steps]


def _check_steps(cells: Integers, events: Integers, searched: int) -> None:
    if (count := np.count_nonzero(cells)) > searched:
        raise ValueError(
            f"the data have {count:,} steps with values, but events were selected from only "
            f"{searched:,}, so the other steps would count as having no events; pass the data "
            "that the events came from, or classify these data first"
        )
    if empty := np.count_nonzero(cells[events] == 0):
        raise ValueError(
            f"the data have no values at {empty} of the events; pass the data that they came from"
        )


def _check_removed(fit: xr.Dataset, located: Located, present: Flags) -> None:
    """Check that the user has not removed the events of time steps that the data still have."""
    left = (fit["label"].values == fit["cluster"].values[:, None]).sum(axis=1)
    # A cluster that has lost all its events gets no trend, and does not affect the others.
    removed = int((fit["n_events"].values - left)[left > 0].sum()) if "n_events" in fit else 0
    if removed <= 0:
        return
    m, remedy = len(located.steps), "select the same period of the fit and of the data"
    problem = f"{removed:,} events were removed from this result"
    # The longest stretch of the record without events, as a share of its time steps.
    ticks = np.sort(located.clock.ticks[present])
    places = np.searchsorted(ticks, np.sort(located.clock.ticks[located.steps]))
    longest = np.diff(np.r_[0, places, len(ticks)]).max() / len(ticks)
    years = longest * len(np.unique(ticks)) / (located.clock.steps_per_year or np.inf)
    if years >= _MIN_EMPTY_YEARS and m * (1 - longest) ** m < _BY_CHANCE:
        raise ValueError(
            f"{problem}, and {longest:.0%} of the data in a row now have none, which would "
            f"count as a trend; {remedy}, or pass the complete result"
        )
    if present.sum() == fit.attrs["n_steps"]:
        warn(
            f"{problem}, and their time steps count as having no events; if they were selected by "
            f"date, the trends are false; in that case, {remedy}",
            UsageWarning,
        )


def _warn_of_poor_coverage(cells: Integers, month: Integers) -> None:
    if (years := count_years(month)) < MIN_YEARS:
        warn(
            f"estimating a trend takes {MIN_YEARS} years of data or more, but the data have "
            f"{years}; the counts are valid, but the trends are NaN",
            AssumptionWarning,
        )
        return
    # Compare with the mean of each calendar month: seasonal missing values cause no false trend.
    usual = pd.Series(cells).groupby(month % 12).transform("mean")
    coverage = (cells / usual).groupby(month // 12).mean()
    if coverage.min() < _MIN_COVERAGE_RATIO * coverage.max():
        warn(
            f"{coverage.idxmin()} has only {coverage.min() / coverage.max():.0%} of the cells with "
            f"data that {coverage.idxmax()} has; missing values hide events, which can look like a "
            "trend; fit on a period that all cells cover, or with min_coverage=0.9",
            DataWarning,
        )


def _covariate(covariate: object, clock: Clock, freq: str, needed: Flags) -> xr.Variable:
    """Return the mean of the covariate in each period."""
    assert clock.dates is not None
    starts, ends = period_limits(clock.dates, freq)
    series = read_covariate(covariate, [np.array([starts, ends])], f"freq={freq!r}", clock)
    if series.by_year and np.allclose(ends - starts, 1):  # A winter takes its January's year.
        starts = np.floor(starts + 0.51)
        ends = starts + 1
    means = series.partial_means(starts, ends)
    if (lacking := needed & np.isnan(means)).any():
        first = str(clock.periods(freq)[1][lacking][0])[:10]
        raise ValueError(
            f"covariate has no value in {lacking.sum()} of the {needed.sum()} periods with data, "
            f"such as the one from {first}; extend it, or give a longer freq"
        )
    if np.ptp(means[needed]) <= 1e-9 * np.abs(means[needed]).max():
        raise ValueError("covariate is the same in every period; give one that varies in time")
    title = getattr(covariate, "attrs", {}).get("long_name", series.name)
    return xr.Variable("time", means, series.attrs() | {"long_name": str(title)})
