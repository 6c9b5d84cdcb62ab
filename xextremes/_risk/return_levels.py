"""`return_levels`: the level that each cell exceeds once in a period, and its inverse."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._checks import tails as cautions
from xextremes._common.arguments import Data, confidence_level
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.report import UsageWarning, warn
from xextremes._events.selection import find_runs
from xextremes._grid.cells import cells_of
from xextremes._read import read
from xextremes._record.options import OPTIONS_OF, parse_options
from xextremes._record.variables import mark_difference
from xextremes._results.kinds import OBSERVED
from xextremes._risk import shared
from xextremes._risk.cell_tails import CellTails, OwnPeriods, Request, fit_tails
from xextremes._risk.gev.saved import read_values
from xextremes._risk.pooling import pool_groups
from xextremes._risk.tails.distributions import MIN_EXCESSES, depth_of

# The long names of the result's arrays that are in the data's units.
_LONG_NAMES = {
    "level": "return level of {}",
    "lower": "lower limit of the return level of {}",
    "upper": "upper limit of the return level of {}",
    "threshold": "threshold of the tail of {}",
    "scale": "generalised Pareto scale of {}",
    **{role: f"observed extreme of {{}} with rank {i}" for i, role in enumerate(OBSERVED, 1)},
}
_KIND = _results.KINDS["return_levels"]


def return_levels(
    data: Data,
    periods: shared.Periods,
    quantile: float | None,
    penalty: float,
    level: float,
    pool: bool | str,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Fit every cell's tail, and check the assumptions of the fit."""
    options = parse_options(keywords, OPTIONS_OF["return_levels"])
    level, record = confidence_level(level), read(data, options).observed
    clock, cells, listed = record.clock, record.cells, shared.list_periods(periods)
    rule, pools = shared.tail_rule(quantile, penalty, record), pool_groups(pool, record)
    shared.read_periods(listed, clock)  # Report mistakes before the data are read.
    if options.decluster is not None:
        times, gap = clock.measure("decluster", options.decluster)
        rule = replace(rule, peaks=partial(_peaks, times, clock.members, gap))
    coords = record.cell_coords()
    reserved = [f"{name}_{role}" for name in record.names for role in _KIND.grids]
    _results.check_free([*record.names, *coords, *record.data.dims], [*_KIND.entries, *reserved])

    with record.blocks(keeps=0) as blocks:
        request = Request(rule, pools, OwnPeriods.of(clock, listed), level)
        tails, present = fit_tails(blocks, request)
    clock = clock.in_season(present)
    coordinate = shared.read_periods(listed, clock)[1]
    in_years = coordinate.attrs.get("units") == "year"

    cautions.check_tails(cells, tails, clock, MIN_EXCESSES, pools, "their levels are NaN")
    if not isinstance(periods, xr.DataArray):
        cautions.warn_about_numbers(list(filter(shared.counts_steps, listed)), clock)
    if options.decluster is not None:
        _mask_short_periods(tails)
    elif not all(map(shared.counts_steps, listed)):
        cautions.warn_about_persistence(
            cells,
            tails,
            'a "10Y" level is exceeded in far fewer than one year in ten; for the level of a '
            'flood or a heat wave, give decluster="5D", or use episodes() or gev()',
        )

    on_cells: dict[str, xr.Variable] = {}
    for role, values in _arrays(tails, in_years).items():
        variables = cells.restore(values, _KIND.grids[role].dims, role)
        if role in _LONG_NAMES:
            variables = shared.in_data_units(variables, record.data.variables, _LONG_NAMES[role])
        for name, variable in variables.items():
            on_cells[name if role == "level" else f"{name}_{role}"] = variable
            if role == "scale":
                mark_difference(variable)
            elif role == "record_length":
                variable.attrs["long_name"] = f"length of the record of {name}"
                variable.attrs["units"] = "year" if in_years else "1"
    attrs = record.attrs() | shared.tail_attrs(rule, pool, options, clock)
    attrs |= {"decluster": options.attrs()["decluster"], "level": level, "n_steps": record.n_steps}
    return _results.build("return_levels", on_cells, {"return_period": coordinate}, coords, attrs)


def _peaks(times: Doubles, members: Integers, gap: float, sizes: Doubles, at: Integers) -> Integers:
    return find_runs(sizes, times[at], members[at], gap).peak


def _mask_short_periods(tails: CellTails) -> None:
    rate = tails["rate"][:, None]
    if (short := (tails["steps"] * rate < 1) & (rate > 0)).any():
        warn(
            f"{short.sum():,} levels are NaN, because runs over the threshold are rarer than their "
            "period; give longer periods, a lower quantile or a shorter decluster",
            UsageWarning,
        )
        for role in ("level", "lower", "upper"):
            tails[role][short] = np.nan


def _arrays(tails: CellTails, in_years: bool) -> dict[str, Doubles]:
    """Return each of the result's arrays as (..., cell), with the sign of the data."""
    sign = tails["sign"]
    limits = sign * tails["lower"].T, sign * tails["upper"].T
    arrays = {
        "level": sign * tails["level"].T,
        "lower": np.minimum(*limits),
        "upper": np.maximum(*limits),
        "threshold": sign * tails["threshold"],
        **{role: tails[role] for role in ("scale", "shape", "rate")},
        "record_length": tails["valid"] / (tails["year"] if in_years else 1),
        **dict(zip(OBSERVED, sign * tails["observed"].T, strict=False)),
    }
    return {role: np.where(tails["rate"] > 0, values, np.nan) for role, values in arrays.items()}


def return_periods(data: Data, values: object) -> xr.Dataset:
    """Return the periods of some values under the fitted tails, in the unit of the result."""
    result = _results.require(data, "return_periods", "return_levels", needs=["return_period"])
    if "return_period" not in result.dims:
        result = result.expand_dims("return_period")
    result, sources = result.sortby("return_period"), list(_results.names_with(result, "level"))

    def part(role: str) -> xr.Dataset:
        if lost := set(sources) - set(names := _results.names_with(result, role)):
            raise ValueError(f"these levels have lost {min(lost)}_{role}; pass the whole result")
        return xr.Dataset({source: result[names[source]] for source in sources})

    fitted, periods = part("level"), result["return_period"].values
    cells = cells_of(fitted, sources, ["return_period"])
    sides = shared.recorded_tails(result, sources)
    sign = cells.spread({name: xr.Variable((), 1 - 2 * (sides[name] == "lower")) for name in sides})
    threshold, scale, shape, rate = (
        cells.flatten(part(role).isel(return_period=0, missing_dims="ignore"))
        for role in ("threshold", "scale", "shape", "rate")
    )
    flat, lead, coords = read_values(values, cells, fitted)
    levels, x = (
        sign * (a - threshold) / scale for a in (cells.flatten(fitted, ["return_period"]), flat)
    )
    in_years = result["return_period"].attrs.get("units") == "year"
    # The period of the threshold. A cell's year may have fewer steps, which its levels reveal.
    first = 1 / rate / (result.attrs["steps_per_year"] if in_years else 1)
    for period, level in zip(periods[::-1], levels[::-1], strict=True):
        first = np.where(level > 0, period / np.exp(depth_of(np.maximum(level, 0), shape)), first)
    with np.errstate(over="ignore"):
        found = first * np.exp(depth_of(np.maximum(x, 0), shape))
    found[shape * np.maximum(x, 0) <= -1] = np.inf
    # Below the threshold, only the levels of shorter periods are known.
    found[x < 0] = np.nan
    for j in np.flatnonzero((levels[0] < 0) & (x < 0).any(axis=0)):
        low, known = x[:, j] < 0, levels[:, j] < 0
        curve = np.r_[levels[known, j], 0], np.log(np.r_[periods[known], first[j]])
        found[low, j] = np.exp(np.interp(x[low, j], *curve, left=np.nan))
    on_cells = cells.restore(found.reshape(*lead.values(), -1), tuple(map(str, lead)), "period")
    for name, variable in on_cells.items():
        variable.attrs |= {
            "long_name": f"return period of {name}",
            "units": "year" if in_years else "1",
        }
    coords = _results.coordinates(result, "return_period") | coords
    attrs = {key: result.attrs[key] for key in ("tail", "quantile", "penalty")}
    return _results.build("return_periods", on_cells, {}, coords, attrs)
