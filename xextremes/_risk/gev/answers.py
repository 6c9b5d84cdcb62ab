"""The methods of a GEV fit: `return_levels`, `return_periods`, `attribute` and `summary`."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xextremes import _results
from xextremes._common.arguments import Climate, Data, as_duration, is_several, listed, plain, shown
from xextremes._common.arrays import Doubles, Flags
from xextremes._common.report import AssumptionWarning, warn
from xextremes._record.options import parse_options
from xextremes._record.variables import mark_difference
from xextremes._risk import shared
from xextremes._risk.gev.fit import PARAMETERS, labels
from xextremes._risk.gev.likelihood import LEVEL, LOG_RATIO, LOG_RATIO_OF_LEVEL, SLOPE, VARIATE
from xextremes._risk.gev.saved import SavedFit, read_fit, read_other_fit, read_values
from xextremes._time.clock import YEARS

_LIMITS = {"": "{}", "lower": "lower limit of the {}", "upper": "upper limit of the {}"}
_ANGLES = (np.arange(4) + 0.5) * np.pi / 8  # They miss a limit by 2 % of its distance at most.
_VARIATES = -4, 20  # Beyond these, a value is as good as certain, or impossible.
Climates = Climate | Sequence[Climate] | None
_FAR_CLIMATE = 3  # the distance from the record's covariate, in multiples of its range


def return_levels(
    data: Data,
    periods: shared.Periods,
    at: Climates,
    level: float | None,
    keywords: Mapping[str, Any],
) -> xr.Dataset:
    """Return the levels that are exceeded in one year of each period."""
    if unused := sorted(set(keywords) - {"progress"}):
        raise TypeError(
            f"{unused[0]}= does not apply to a gev fit; the options of the fit are those of gev()"
        )
    fit = read_fit(data, "return_levels", level, parse_options(keywords).progress)
    years, climates = _read_periods(periods, fit.in_years), _Climates.of(fit, at)
    lead = climates.lead | {"return_period": len(years)}
    found = np.hstack([levels(fit, years, x) for x in climates.values])
    on_cells = _variables(fit, found, lead, "level", "return level of {}")
    entries = {"return_period": _period_coordinate(fit, years)}
    coords, attrs = fit.coords() | climates.coords, fit.attrs() | climates.attrs
    return _results.build("return_levels", on_cells, entries, coords, attrs)


def levels(fit: SavedFit, years: Doubles, x: float) -> Doubles:
    """Return the levels and their limits as (3, period, cell), with the sign of the data."""
    return fit.sign * fit.estimate(LEVEL, _variates(fit, years), x)


def _variates(fit: SavedFit, years: Doubles) -> Doubles:
    """Return the Gumbel variates of return periods, as (period, 1)."""
    return -np.log(-np.log1p(-1 / years[:, None]) / fit.fits.per_year)


def _chance(fit: SavedFit, variates: Doubles) -> Doubles:
    """Return the probability that Gumbel variates are exceeded in a year."""
    with np.errstate(over="ignore"):
        return np.abs(np.expm1(-fit.fits.per_year * np.exp(-variates)))


def return_periods(data: Data, values: object, at: Climates) -> xr.Dataset:
    """Return 1 over the probability that a year's maximum exceeds each value."""
    fit = read_fit(data, "return_periods")
    climates, (flat, lead, coords) = (
        _Climates.of(fit, at),
        read_values(values, fit.cells, fit.result),
    )
    variates = np.hstack([fit.estimate(VARIATE, fit.sign * flat, x) for x in climates.values])
    with np.errstate(divide="ignore", over="ignore"):
        periods = 1 / _chance(fit, variates)
    lead, units = climates.lead | lead, "year" if fit.in_years else "1"
    on_cells = _variables(fit, periods, lead, "period", "return period of {}", units)
    coords, attrs = fit.coords() | coords | climates.coords, fit.attrs() | climates.attrs
    return _results.build("return_periods", on_cells, {}, coords, attrs)


def attribute(
    data: Data, values: object, at: Climates, against: Climate | xr.Dataset
) -> xr.Dataset:
    """Compare the probability and the intensity of an event in two climates, or in two fits."""
    fit = other = read_fit(data, "attribute")
    if isinstance(against, xr.Dataset):
        other = read_other_fit(against, fit)
    elif against is None or is_several(plain(against)):
        raise ValueError(
            'against must name one climate, such as "1900" or a value of the covariate, or be '
            "another result of gev"
        )
    climates = _Climates.of(fit, at)
    before = _Climates.of(other, against if other is fit else None, "against")
    event, lead, coords = _read_event(fit, values)
    is_relative = all(each.is_relative for each in (fit, other))
    pairs = [
        _within(fit, event, x, before.values[0])
        if other is fit
        else _between(fit, other, event, x, before.values[0], is_relative)
        for x in climates.values
    ]
    ratio, change = map(np.hstack, zip(*pairs, strict=True))
    if (impossible := np.isnan(ratio[0]) & ~np.isnan(change[0])).any():
        warn(
            f"{impossible.sum():,} of the values lie beyond the end of the fitted distribution in "
            "both climates, so their probability ratio is NaN; include the event in the data of "
            "the fit, or use the limits of the ratio",
            AssumptionWarning,
        )
    lead = climates.lead | lead
    on_cells = _variables(fit, ratio, lead, "probability_ratio", "probability ratio of {}", "1")
    title = "change in intensity of {}"
    if event.are_periods:
        which = "return" if len(event.values) > 1 else f"{event.values[0]:g}-year"
        title = f"change in the {which} level of {{}}"
    changes = _variables(fit, change, lead, "intensity_change", title, "%" * is_relative)
    for variable in changes.values():
        mark_difference(variable)
    attrs = fit.attrs() | climates.attrs | before.attrs
    attrs["climates"] = _caption(fit, climates, before, other is fit)
    coords = fit.coords() | coords | climates.coords
    return _results.build("attribution", on_cells | changes, {}, coords, attrs)


class _Event(NamedTuple):
    """Values (value, cell) with the sign that makes extremes large, or else return periods."""

    values: Doubles
    are_periods: bool


def _read_event(
    fit: SavedFit, values: object
) -> tuple[_Event, dict[Hashable, int], dict[Hashable, xr.Variable]]:
    """Return the event, and the sizes and coordinates of its dimensions."""
    items = values if isinstance(values, list | tuple) else [values]
    if not items or not all(isinstance(item, str) for item in items):
        flat, lead, coords = read_values(values, fit.cells, fit.result)
        return _Event(fit.sign * flat, False), lead, coords
    years = _read_periods([*map(str, items)], fit.in_years)
    coordinate = _period_coordinate(fit, years)[slice(None) if items is values else 0]
    coordinate.attrs["long_name"] = "return period in the climate that is compared with"
    return _Event(years, True), dict(coordinate.sizes), {"return_period": coordinate}


def _within(fit: SavedFit, event: _Event, x: float, other_x: float) -> tuple[Doubles, Doubles]:
    """Return the ratio and the change as (3, value, cell), between two climates of one fit."""
    values = _variates(fit, event.values) if event.are_periods else event.values
    kind = LOG_RATIO_OF_LEVEL if event.are_periods else LOG_RATIO
    change = fit.estimate(SLOPE, np.zeros((1, 1)), x) * (x - other_x)
    with np.errstate(over="ignore"):
        ratio = np.exp(fit.estimate(kind, values, x, other_x))
        change = 100 * np.expm1(change) if fit.is_relative else fit.sign * change
    change = np.where(np.isnan(values), np.nan, change)
    return np.where(np.isnan(change), np.nan, 1.0) if x == other_x else ratio, change


def _between(
    fit: SavedFit, other: SavedFit, event: _Event, x: float, other_x: float, is_relative: bool
) -> tuple[Doubles, Doubles]:
    """Return the ratio and the change as (3, value, cell), between two independent fits.

    The limits are those of the joint profile likelihood. The two fits share the rise of the cost,
    so each limit is the most extreme one over the ways of sharing it.
    """
    ratios, changes, opposite = [], [], [0, 2, 1]
    for angle in _ANGLES:
        now = partial(fit.estimate, x=x, reach=np.cos(angle))
        before = partial(other.estimate, x=other_x, reach=np.sin(angle))
        if event.are_periods:
            new, old = (
                now(LEVEL, _variates(fit, event.values)),
                before(LEVEL, _variates(other, event.values)),
            )
            variates = np.array([now(VARIATE, level)[i] for i, level in enumerate(old)])
            old_chance = 1 / event.values[:, None]
        else:
            new, variates = event.values, now(VARIATE, event.values)
            as_rare = variates.clip(*_VARIATES) + np.log(other.fits.per_year / fit.fits.per_year)
            old = np.array([before(LEVEL, variate)[i] for i, variate in enumerate(as_rare)])
            old_chance = _chance(other, before(VARIATE, event.values))[opposite]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(_chance(fit, variates) / old_chance)
            # A limit of the earlier level beyond 0 leaves the relative change without a limit.
            factor = new / np.where(old * old[0] > 0, old, 0 * old[0])[opposite]
            changes.append(100 * (factor - 1) if is_relative else fit.sign * (new - old[opposite]))
    return _widest(np.array(ratios)), _widest(np.array(changes))


def _widest(found: Doubles) -> Doubles:
    """Reduce (angle, 3, ...) to the estimate and the outermost limits."""
    return np.array([found[0, 0], *(f.reduce(found, axis=(0, 1)) for f in (np.fmin, np.fmax))])


@dataclass(frozen=True)
class _Climates:
    """The climates that an ``argument`` names: as values of the covariate, and in words."""

    values: list[float]
    names: list[str]
    lead: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]
    attrs: dict[str, object]

    @classmethod
    def of(cls, fit: SavedFit, given: object, argument: str = "at") -> _Climates:
        several = is_several(plain(given))
        items = [*map(plain, listed(argument, given))] if several else [plain(given)]
        values = [_climate(fit, argument, item) for item in items]
        names = [fit.climate_name(item) for item in items]
        if not several:
            return cls(values, names, {}, {}, {argument: values[0]} if fit.has_covariate else {})
        are_numbers = all(isinstance(item, Real) for item in items)
        labels = (
            values
            if are_numbers
            else [_typed(item, name) for item, name in zip(items, names, strict=True)]
        )
        if not items or len(set(labels)) < len(items):
            raise ValueError(f"{argument} must list different climates, not {shown(given)}")
        _results.check_free([*fit.result.variables, *fit.result.dims], ["climate"])
        about = {"long_name": "value of the covariate" if are_numbers else "climate"}
        return cls(
            values,
            names,
            {"climate": len(items)},
            {"climate": xr.Variable("climate", labels, about)},
            {},
        )


def _typed(item: object, name: str) -> str:
    return f"{item:g}" if isinstance(item, Real) else name


def _climate(fit: SavedFit, argument: str, climate: object) -> float:
    x, observed = fit.climate(argument, climate), fit.fits.maxima.covariate
    low, high = observed.min(), observed.max()
    if max(low - x, x - high) > _FAR_CLIMATE * (high - low):
        warn(
            f"{argument}={shown(climate)} means a covariate of {x:.4g}, but the record has only "
            f"{low:.4g} to {high:.4g}; the trend may not hold so far away",
            AssumptionWarning,
        )
    return x


def _caption(fit: SavedFit, now: _Climates, before: _Climates, is_one_fit: bool) -> str:
    """Say which climates are compared, with the dates that the user gave."""
    first = "Each climate" if now.lead else f"The climate of {now.names[0]}"
    text = f"{first} is compared with that of {before.names[0]}."
    is_dated = not all("=" in name for name in (*now.names, *before.names))
    if is_one_fit and is_dated and not now.lead and "covariate_series" in fit.result:
        text += f" The covariate is {now.values[0]:.4g}, against {before.values[0]:.4g}."
    return text


def _period_coordinate(fit: SavedFit, years: Doubles) -> xr.Variable:
    about = {"units": "year"} if fit.in_years else {"long_name": "return period in blocks of time"}
    return xr.Variable("return_period", years, about)


def summary(data: Data) -> pd.DataFrame:
    """Return a table with a row for each cell that has data: its parameters, and its years."""
    fit = read_fit(data, "summary")
    result, cells = fit.result, fit.cells
    estimates, errors = np.full((2, 4, len(fit.used)), np.nan)
    estimates[:, fit.used], errors[:, fit.used] = fit.fits.parameters, fit.fits.standard_errors()
    estimates[[0, 3]] *= fit.sign
    columns: dict[str, ArrayLike] = {}
    for i, role in enumerate(PARAMETERS[: 3 + fit.has_covariate]):
        columns |= {role: estimates[i], f"{role}_error": errors[i]}
    used = np.isfinite(cells.flatten(result, ["time"])).T
    names = np.array(labels(result["time"].values, result.attrs.get("blocks_per_year")))
    dropped = json.loads(result.attrs.get("blocks_left_out", "[]"))
    every = sorted({*names.tolist(), *dropped}, key=lambda name: (len(name.split("-")[0]), name))
    place = pd.Index(every).get_indexer(names)

    @cache
    def describe(row: bytes) -> tuple[str, str]:
        flags = np.frombuffer(row, bool)
        taken, lost = (np.isin(np.arange(len(every)), place[at]) for at in (flags, ~flags))
        return _runs(every, taken), _runs(every, lost | ~taken)

    columns["n_blocks"] = used.sum(axis=1)
    columns["used"], columns["left_out"] = np.array(
        [describe(row.tobytes()) for row in used], object
    ).T
    rows = np.flatnonzero(used.any(axis=1))
    index = pd.Index([cells.name(row) for row in rows.tolist()], name="cell")
    return pd.DataFrame(columns).iloc[rows].set_axis(index)


def _runs(names: list[str], chosen: Flags) -> str:
    """List the chosen names, as in "1961 to 1974, 1980"."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return ", ".join(names[a] + f" to {names[b - 1]}" * (b - a > 1) for a, b in edges.tolist())


def _read_periods(periods: shared.Periods, in_years: bool) -> Doubles:
    listed, years = shared.list_periods(periods), []
    for period in listed:
        if shared.counts_steps(period):
            years.append(float(period) if period < 1e308 else math.inf)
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
