"""`validate`: compare synthetic events with observations."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._common.arguments import Data, confidence_level
from xextremes._common.arrays import Doubles, Flags, Integers, divide
from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, warn
from xextremes._grid.sphere import distance_km
from xextremes._read import read_on_cells, unit_conflicts, with_options
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import parse_options
from xextremes._record.record import Record
from xextremes._risk import exceedances as counting
from xextremes._risk import shared
from xextremes._risk.tails.distributions import slabs
from xextremes._time.blocks import batches
from xextremes._time.clock import Clock

_N_DISTANCE_BINS = 8


@dataclass(frozen=True)
class Exceedances:
    """The counts from one pass. Levels are (period, cell); the rest runs along the steps."""

    levels: Doubles
    exceeding: NDArray  # the number of cells above their empirical level, by period
    beyond: NDArray  # the number of cells above the event set's level, by period
    valid: NDArray
    extent: Doubles
    means: Doubles  # by variable, with the sign that makes extreme values large
    sample: NDArray  # (step, some cells): how many levels each value exceeds, or -1 if missing


def count_exceedances(
    blocks: CellBlocks,
    p: Doubles,
    set_levels: Doubles | None,
    *,
    area: Doubles,
    varies: Flags,
    sample: Flags,
) -> Exceedances:
    """Count the cells that exceed their empirical levels for the shares p, and the set's levels."""
    cells = blocks.cells
    variable = np.repeat(np.arange(len(cells.names)), np.diff(cells.starts))
    set_levels = np.full((len(p), len(area)), np.inf) if set_levels is None else set_levels
    count = partial(_count, p=p, n_variables=len(cells.names))
    levels, exceeding, beyond, valid, over, sums, areas = blocks.sweep(
        "Counting", count, set_levels, varies, area, variable
    )
    (depths,) = blocks.sweep("Sampling", _depths, levels, sample, only=sample)
    extent, means = divide(over, areas.sum(axis=0)), divide(sums, areas)
    return Exceedances(levels, exceeding[1:], beyond[1:], valid, extent, means, depths)


def _count(
    block: NDArray,
    sign: float,
    set_levels: Doubles,
    varies: Flags,
    area: Doubles,
    variable: Integers,
    *,
    p: Doubles,
    n_variables: int,
) -> tuple[NDArray, ...]:
    n, levels, start = len(block), [], 0
    exceeding, beyond = np.zeros((2, len(p), n), np.int32)
    valid, over, (sums, areas) = np.zeros(n, np.int32), np.zeros(n), np.zeros((2, n_variables, n))
    for series in slabs(block, sign):
        cells = slice(start, start := start + len(series))
        known, counted = ~np.isnan(series), varies[cells, None]
        levels.append(np.where(counted, counting.empirical_levels(series, p), np.inf).T)
        for i in range(len(p)):
            exceeding[i] += (series > levels[-1][i, :, None]).sum(axis=0)
            beyond[i] += (series > set_levels[i, cells, None]).sum(axis=0)
        valid += (known & counted).sum(axis=0)
        over += area[cells] @ (series > levels[-1][0, :, None])
        weights = area[cells] * (variable[cells] == np.arange(n_variables)[:, None])
        sums, areas = sums + weights @ np.nan_to_num(series), areas + weights @ known
    return np.hstack(levels), exceeding, beyond, valid, over, sums, areas


def _depths(block: NDArray, sign: float, levels: Doubles, sample: Flags) -> list[NDArray]:
    depths = np.zeros(block.shape, np.int8)
    for j in np.flatnonzero(sample):
        ((series,),) = slabs(block[:, [j]], sign)
        depths[:, j] = np.where(np.isnan(series), -1, np.searchsorted(levels[1:, j], series))
    return [depths]


def distance_bins(place: Doubles) -> tuple[Integers, Doubles]:
    """Return each pair's bin of distance (one past the last if unknown), and the bins' mean km."""
    km = distance_km(*place[:, :, None], *place[:, None, :])
    np.fill_diagonal(km, np.nan)
    if not len(known := km[~np.isnan(km)]):
        return np.zeros(km.shape, int), known
    # The first bins are the narrowest, because χ falls fastest between neighbours.
    edges = np.quantile(known, np.linspace(0, 1, _N_DISTANCE_BINS + 1)[1:] ** 2, method="higher")
    edges = np.unique(edges)
    bins = np.searchsorted(edges, km)
    return bins, np.array([km[bins == i].mean() for i in range(len(edges))])


def measures(
    counted: Exceedances,
    batches: Integers,
    weights: Doubles,
    *,
    length: int | None,
    p: Doubles,
    bins: Integers,
    n_bins: int,
    signs: NDArray,
) -> dict[str, Doubles]:
    """Return each measure as (..., period, resample). ``length`` is None for observations."""
    p, summed = p[1:, None], partial(counting.resampled_sums, batches=batches, weights=weights)
    cells, chi = counting.joint_measures(
        summed(counting.joint_terms(counted.exceeding, counted.valid))
    )

    def levels(values: Doubles) -> Doubles:
        steps = summed(~np.isnan(values)) if length is None else length
        return counting.resampled_levels(values, batches, weights, p * steps)

    ratio = np.ones_like(cells) if length else summed(counted.beyond) / summed(counted.valid) / p
    values = {
        "effective_cells": cells,
        "chi": chi,
        "extent": levels(counted.extent),
        "area_mean": signs * np.array([levels(mean) for mean in counted.means]),
        "exceedance_ratio": ratio,
    }
    if n_bins:
        parts = [counted.sample[batches == batch] for batch in range(len(weights))]
        terms = [
            [counting.pair_terms(part > i, part >= 0, bins, n_bins) for i in range(len(p))]
            for part in parts
        ]
        values["chi_by_distance"] = divide(*np.einsum("bpkd,br->kdpr", terms, weights))
    return values


_MIN_EXCEEDANCES = 3  # of a level in the record, for a comparison to be informative


def validate(
    result: Data,
    data: Data,
    periods: shared.Periods | None,
    level: float,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Compute the same measures for the set and the record, and resample the record."""
    events, level = _whole_set(result), confidence_level(level)
    kept = _results.names_with(events, "synthetic")
    tail = {str(kept[name]): side for name, side in shared.recorded_tails(events, kept).items()}
    names, options = tuple(tail), parse_options({**keywords, "tail": tail})
    synthetic, usual = Record(events, names, ("event",)), json.loads(events.attrs["record_dim"])
    cells = synthetic.cells
    record = read_on_cells(data, cells, "the data", "the set", options.dim, usual, pool=True)
    # The record's cells must be flattened in the same order as the set's.
    ordered = {n: record.data[n].variable.transpose(..., *cells.grid[n].dims) for n in names}
    record = with_options(Record(record.data.assign(ordered), names, record.dims), options).observed
    clock = record.clock
    for conflict in unit_conflicts(synthetic, record, "the set", "the data"):
        raise ValueError(f"{conflict}; convert one, or set equal units attributes")

    with record.blocks(keeps=0) as blocks:
        (valid, varies), present = blocks.sweep("Surveying", shared.count_values, check=True)
        _check_year(events, season := clock.in_season(present))
        steps, coordinate = _periods(periods, events, season)
        p, length = 1 / np.r_[events.attrs["min_return_period"], steps], events.attrs["length"]
        used = cells.flatten(events.isel(event=0)[list(names)])
        used, n = ~np.isnan(used) & (valid > 0), int(present.sum())
        varies = used & (varies > 0)
        _check_record(valid[varies], n, steps)
        sample = shared.sample_of(varies, max(n, events.sizes["event"]))
        area = used * (1.0 if (true_area := cells.area()) is None else true_area)
        counted = partial(count_exceedances, area=area, varies=varies, sample=sample)
        with with_options(synthetic, options).blocks(keeps=0) as set_blocks:
            of_set = counted(set_blocks, p * length / events.sizes["event"], None)
        of_record = counted(blocks, p, of_set.levels)

    bins, distances = distance_bins(cells.place()[:, sample])
    signs = np.array([1 if tail[name] == "upper" else -1 for name in names])[:, None, None]
    measure = partial(measures, p=p, bins=bins, n_bins=len(distances), signs=signs)
    whole = np.zeros(events.sizes["event"], int), np.ones((1, 1))
    batch = batches(clock)
    in_set = measure(of_set, *whole, length=length)
    in_record = measure(of_record, batch, counting.resampling(batch), length=None)

    entries: dict[str, Any] = {"return_period": coordinate, "source": ["set", "record"]}
    entries |= {"variable": list(names)} | ({"distance": distances} if len(distances) else {})
    units = [attribute(events.variables[name], "units") for name in names]
    for name, values in in_record.items():
        values = np.where((n >= _MIN_EXCEEDANCES * steps - 1)[:, None], values, np.nan)
        lower, upper = counting.limits(values[..., 1:], level)
        entries[name] = np.array([in_set[name][..., 0], values[..., 0]])
        entries |= {f"{name}_lower": lower, f"{name}_upper": upper}
    attrs = {key: events.attrs[key] for key in ("length", "min_return_period", "tail")}
    attrs |= {"level": level, "n_steps": n, "n_cells": int(varies.sum())}
    return _results.build("validation", {}, entries | {"variable_units": units}, {}, attrs)


def _whole_set(result: Data) -> xr.Dataset:
    events = _results.require(result, "validate", "event_set", needs=["rate"])
    events = shared.without_resamples(events)
    if not _results.names_with(events, "synthetic"):
        raise ValueError("this event set has lost its variables; keep at least one")
    count, rate = events.attrs["n_events"], events["rate"].values
    repeats = "event" in events.indexes and not events.indexes["event"].is_unique
    if rate.shape != (count,) or repeats or not np.allclose(rate * events.attrs["length"], 1):
        raise ValueError(
            f"validate needs all {count:,} events of one set with their original rates, but got "
            f"{rate.size:,}, or changed ones; you may select cells or variables, but not events"
        )
    return events


def _check_year(events: xr.Dataset, clock: Clock) -> None:
    in_set, in_data = events.attrs.get("steps_per_year"), clock.steps_per_year
    if in_set and in_data and not 0.8 < in_set / in_data < 1.25:
        raise ValueError(
            f"a year has {in_data:.4g} steps in the data, but {in_set:.4g} in the set; give a "
            "record with the same time step and seasons"
        )


def _periods(
    periods: shared.Periods | None, events: xr.Dataset, clock: Clock
) -> tuple[Doubles, xr.Variable]:
    """Return the sorted return periods in steps, and their coordinate."""
    shortest, length = events.attrs["min_return_period"], events.attrs["length"]
    year = events.attrs.get("steps_per_year")
    if periods is None:
        steps = shortest * np.outer(10.0 ** np.arange(9), [1, 2, 3, 5]).ravel()
        steps = steps[(steps > 1) & (steps <= max(shortest, 2, (length + 1) / 10))]
        return steps, shared.period_coordinate(steps, year)
    steps, coordinate = shared.read_periods(periods, clock)
    if year and coordinate.attrs.get("units") == "year":
        steps = coordinate.values * year
    if not shortest * (1 - 1e-6) <= steps.min() <= steps.max() <= length + 0.5:
        raise ValueError(
            f"periods must be from the set's min_return_period to its length, {shortest:,.1f} to "
            f"{length:,} steps, not {periods!r}"
        )
    return np.sort(steps), coordinate[np.argsort(steps)]


def _check_record(valid: Doubles, n: int, steps: Doubles) -> None:
    if not len(valid):
        raise ValueError("none of the set's cells has values that vary in the data; check them")
    if n < _MIN_EXCEEDANCES * steps[0] - 1:
        raise ValueError(
            f"the data have {n:,} steps, under {_MIN_EXCEEDANCES} times the shortest period of "
            f"{steps[0]:,.0f}; make the set with a shorter min_return_period, or use more data"
        )
    if (missing := 1 - valid.mean() / n) > shared.MANY_MISSING:
        warn(
            f"{missing:.0%} of the record's values are missing, which lowers its effective number "
            "of cells and adds noise to its area means; select more complete cells or years",
            DataWarning,
        )
