"""The methods of a GEV fit: `return_levels`, `return_periods` and `attribute`."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._common.arguments import Climate, Data, as_duration, shown
from xextremes._common.arrays import Doubles
from xextremes._common.report import AssumptionWarning, warn
from xextremes._record.options import parse_options
from xextremes._risk import shared
from xextremes._risk.gev.likelihood import LEVEL, LOG_RATIO, SLOPE, VARIATE
from xextremes._risk.gev.saved import SavedFit, read_fit, read_values
from xextremes._time.clock import YEARS

_LIMITS = {"": "{}", "lower": "lower limit of the {}", "upper": "upper limit of the {}"}
_FAR_CLIMATE = 3  # the distance from the record's covariate, in multiples of its range


def return_levels(
    data: Data,
    periods: shared.Periods,
    at: Climate | None,
    level: float | None,
    keywords: Mapping[str, Any],
) -> xr.Dataset:
    """Return the levels that are exceeded in one year of each period."""
    if unused := sorted(set(keywords) - {"progress"}):
        raise TypeError(
            f"{unused[0]}= does not apply to a gev fit; the options of the fit are those of gev()"
        )
    fit = read_fit(data, "return_levels", level, parse_options(keywords).progress)
    years, x = _read_periods(periods, fit.in_years), _climate(fit, "at", at)
    about = {"units": "year"} if fit.in_years else {"long_name": "return period in blocks of time"}
    lead: dict[Hashable, int] = {"return_period": len(years)}
    on_cells = _variables(fit, levels(fit, years, x), lead, "level", "return level of {}")
    entries = {"return_period": xr.Variable("return_period", years, about)}
    return _results.build("return_levels", on_cells, entries, fit.coords(), _attrs(fit, at=x))


def levels(fit: SavedFit, years: Doubles, x: float) -> Doubles:
    """Return the levels and their limits as (3, period, cell), with the sign of the data."""
    variates = -np.log(-np.log1p(-1 / years) / fit.fits.per_year)
    return fit.sign * fit.estimate(LEVEL, variates[:, None], x)


def return_periods(data: Data, values: object, at: Climate | None) -> xr.Dataset:
    """Return 1 over the probability that a year's maximum exceeds each value."""
    fit = read_fit(data, "return_periods")
    x, (flat, lead, coords) = _climate(fit, "at", at), _read_values(fit, values)
    with np.errstate(divide="ignore", over="ignore"):
        periods = -1 / np.expm1(-fit.fits.per_year * np.exp(-fit.estimate(VARIATE, flat, x)))
    units = "year" if fit.in_years else "1"
    on_cells = _variables(fit, abs(periods), lead, "period", "return period of {}", units)
    return _results.build("return_periods", on_cells, {}, coords, _attrs(fit, at=x))


def attribute(
    data: Data, values: object, at: Climate | None, against: Climate | None
) -> xr.Dataset:
    """Compare the probability and the intensity of each value in two climates."""
    fit = read_fit(data, "attribute")
    if against is None:
        raise ValueError('against must name a climate, such as "1900" or a value of the covariate')
    x, other_x = _climate(fit, "at", at), _climate(fit, "against", against)
    flat, lead, coords = _read_values(fit, values)
    change = fit.estimate(SLOPE, np.zeros((1, 1)), x) * (x - other_x)
    is_relative = fit.result.attrs["model"] == "scale"
    with np.errstate(over="ignore"):
        ratio = np.exp(fit.estimate(LOG_RATIO, flat, x, other_x))
        change = 100 * np.expm1(change) if is_relative else fit.sign * change
    if x == other_x:
        ratio = np.where(np.isnan(flat) | ~fit.used, np.nan, np.ones_like(ratio))
    if (impossible := np.isnan(ratio[0]) & ~np.isnan(flat) & fit.used).any():
        warn(
            f"{impossible.sum():,} of the values lie beyond the end of the fitted distribution in "
            "both climates, so their probability ratio is NaN; include the event in the data of "
            "the fit, or use the limits of the ratio",
            AssumptionWarning,
        )
    change = np.where(np.isnan(flat), np.nan, change)
    on_cells = _variables(fit, ratio, lead, "probability_ratio", "probability ratio of {}", "1")
    on_cells |= _variables(
        fit, change, lead, "intensity_change", "change in intensity of {}", "%" * is_relative
    )
    return _results.build("attribution", on_cells, {}, coords, _attrs(fit, at=x, against=other_x))


def _climate(fit: SavedFit, argument: str, climate: Climate | None) -> float:
    x, samples = fit.climate(argument, climate), fit.fits.samples
    observed = samples.origin + samples.covariate_unit * samples.covariate
    low, high = observed.min(), observed.max()
    if max(low - x, x - high) > _FAR_CLIMATE * (high - low):
        warn(
            f"{argument}={shown(climate)} means a covariate of {x:.4g}, but the record has only "
            f"{low:.4g} to {high:.4g}; the trend may not hold so far away",
            AssumptionWarning,
        )
    return x


def _attrs(fit: SavedFit, **climates: float) -> dict[str, object]:
    return fit.attrs() | (climates if fit.has_covariate else {})


def _read_periods(periods: shared.Periods, in_years: bool) -> Doubles:
    listed, years = shared.list_periods(periods), []
    for period in listed:
        if shared.counts_steps(period):
            years.append(float(period))
        elif not in_years:
            raise ValueError("the blocks of time have no dates, so give periods as numbers of them")
        elif isinstance(period, str) and (match := YEARS.fullmatch(period)):
            years.append(float(match[1]))
        else:
            duration = as_duration(period)
            years.append(math.nan if duration is None else duration.total_seconds() / 31_557_600)
    if not years or not all(1 < t < math.inf for t in years) or len(set(years)) < len(years):
        raise ValueError(
            "periods must list different return periods of more than one year, such as "
            f'["10Y", "100Y"], not {shown(periods)}'
        )
    return np.array(years)


def _read_values(
    fit: SavedFit, values: object
) -> tuple[Doubles, dict[Hashable, int], dict[Hashable, xr.Variable]]:
    """Return the values as (value, cell), the sizes of their dimensions, and all coordinates."""
    flat, lead, coords = read_values(values, fit.cells, fit.result)
    return fit.sign * flat, lead, fit.coords() | coords


def _variables(
    fit: SavedFit,
    found: Doubles,
    lead: Mapping[Hashable, int],
    role: str,
    long_name: str,
    units: str = "",
) -> dict[str, xr.Variable]:
    """Return the variables of an estimate and its two limits. By default in the data's units."""
    is_main, on_cells = role in ("level", "period"), {}
    arrays = found[0], np.minimum(found[1], found[2]), np.maximum(found[1], found[2])
    for (end, title), values in zip(_LIMITS.items(), arrays, strict=True):
        suffix = "_".join(filter(None, ["" if is_main else role, end]))
        own_role = f"period_{end}" if role == "period" and end else suffix or role
        for name, variable in fit.restore(values, lead, own_role).items():
            subject = fit.result[name].attrs
            variable.attrs["long_name"] = title.format(long_name.format(name))
            del variable.attrs["units"]
            if units or "units" in subject:
                variable.attrs["units"] = units or subject["units"]
            on_cells[f"{name}_{suffix}" if suffix else name] = variable
    return on_cells
