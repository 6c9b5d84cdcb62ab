"""`events`: a table with a row for each run of extreme steps, and how rare the run is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._blocks import staging
from xextremes._blocks.engine import Engine
from xextremes._common.arguments import Data, Duration, by_variable
from xextremes._common.arrays import Doubles, Flags, Integers, unit_rows
from xextremes._common.report import AssumptionWarning, warn
from xextremes._describe.locate import Located, find_record
from xextremes._events import selection
from xextremes._events.spectral import planned_events
from xextremes._grid.cells import cells_of
from xextremes._grid.sphere import cartesian
from xextremes._read import read_reference, with_options
from xextremes._record.blocks import group_codes
from xextremes._record.options import Options, parse_options, recorded_options
from xextremes._record.record import Record
from xextremes._results.checks import LABELLED
from xextremes._results.kinds import RUNS
from xextremes._time.axes import END, START, episode_members, step_times
from xextremes._time.clock import Clock


def events(
    fit: Data,
    data: Data,
    return_period: float | Duration | None,
    reference: Data | None,
    progress: bool,
    rarity: bool = True,
) -> pd.DataFrame:
    """Return a table with the time, strength, location and extent of each run."""
    result = _checked(fit)
    recorded = recorded_options(result.attrs)
    kept = {key: recorded[key] for key in ("tail", "combine", "groupby")}
    options = parse_options({**kept, "reference": reference, "progress": progress})
    located = find_record(result, data, "events")
    runs = _runs(result, located)
    columns = _times(located, runs)
    if "label" in result:
        columns["cluster"] = result["label"].values[runs.peaks]
    columns["radius"] = result["radius"].values[runs.peaks]
    if not rarity:  # The other columns need no ranks.
        return pd.DataFrame(columns | _peaks(located, runs, options))
    climate = _Climate.of(located, options)
    period = climate.period_in_steps(return_period)
    columns["return_period"] = _return_periods(result, located, climate, runs)
    columns |= _peaks(replace(located, record=located.record.observed), runs, options)
    columns |= _rare_cells(located, climate, runs, period)
    table = pd.DataFrame(columns)
    if "label" in result and "cluster" in result.variables:  # Keep only the selected clusters.
        table = table[table["cluster"].isin(np.ravel(result["cluster"]))].reset_index(drop=True)
    table.attrs["return_period"] = period
    return table.rename_axis("event")


def _checked(fit: Data) -> xr.Dataset:
    result = _results.require(fit, "events", "spectral", *LABELLED, needs=("radius",))
    needed = [dim for dim in ("event", "cluster") if dim == "event" or dim in result.coords]
    if lost := [dim for dim in needed if dim not in result.dims]:
        raise ValueError(
            f"events needs the dimension {lost[0]!r}; select along it with a list, as in "
            f"result.isel({lost[0]}=[0])"
        )
    if result.attrs.get("all_steps"):
        floor = float(result["threshold"]) * (1 - selection.TIE)
        return result.isel(event=result["radius"].values >= floor)
    if result.attrs["decluster"] != "none" and not set(RUNS) <= set(result.variables):
        raise ValueError(
            f"events needs {list(RUNS)}, which this declustered result lacks; pass the complete "
            "result, or make it again if it was saved by version 0.1"
        )
    return result


def _runs(result: xr.Dataset, located: Located) -> _EventRuns:
    """Return the runs from declustering, or else the runs of consecutive events, in time order."""
    ticks, members = located.clock.ticks, located.clock.members
    # Put the ensemble members on one time axis, with a gap between them.
    timeline = members * (ticks.max() + 2) + ticks
    order = np.argsort(timeline[located.steps], kind="stable")
    at, declustered = timeline[located.steps[order]], "run_length" in result
    durations = result["run_length"].values[order] if declustered else np.ones(len(order))
    # If steps share a time (several floods in one year), each event is a separate run.
    # So is each episode, unless they were declustered.
    if len(np.unique(timeline)) < len(timeline) or (located.clock.spans and not declustered):
        return _EventRuns(
            located.steps[order], np.arange(len(order)), order, durations.astype(np.int64)
        )
    if declustered:
        peaks = order
        first = at - result["steps_before"].values[order]
        last = at + result["steps_after"].values[order]
    else:
        runs = selection.find_runs(result["radius"].values[order], at, 0 * order, 1)
        peaks, durations = order[runs.peak], runs.length
        first, last = at[runs.first], at[runs.last]
    steps = located.clock.order
    begins, ends = (
        np.searchsorted(timeline[steps], first),
        np.searchsorted(timeline[steps], last, "right"),
    )
    inside = np.concatenate([steps[:0], *(steps[a:b] for a, b in zip(begins, ends, strict=True))])
    starts = np.cumsum(ends - begins) - (ends - begins)
    return _EventRuns(inside, starts, peaks, durations.astype(np.int64))


def _times(located: Located, runs: _EventRuns) -> dict[str, NDArray]:
    """Return the columns with the times and the ensemble member of each run."""
    record = located.record
    time = step_times(record.data, record.dims) or record.dims[-1]
    start, end, peak = (
        record.event_coords(steps)
        for steps in (
            runs.steps[runs.starts],
            runs.steps[runs.stops - 1],
            located.steps[runs.peaks],
        )
    )
    times = {"start": start[time].values, "end": end[time].values, "duration": runs.durations}
    times["peak_time"] = peak[time].values
    if (spans := located.clock.spans) is not None:
        lengths = np.r_[0, np.cumsum(spans.lengths[runs.steps])]
        times |= {"start": start[START].values, "end": end[END].values}
        times["duration"] = lengths[runs.stops] - lengths[runs.starts]
    pooled = [*episode_members(record.data), *record.dims]
    members = {str(dim): peak[dim].values for dim in pooled if dim != time}
    _results.check_free(members, times)
    return members | times


def _peaks(located: Located, runs: _EventRuns, options: Options) -> dict[str, NDArray]:
    """Return the columns with each variable's most extreme value in a run, and its location."""
    record, work = located.record, []
    tails = by_variable("tail", options.tail, record.names)
    signs = {name: 1.0 if tail == "upper" else -1.0 for name, tail in tails.items()}
    for name in record.names:
        values = located.values(name, runs.steps).transpose("event", *record.cell_dims(name))
        size = located.used[name].size
        flat = (signs[name] * values).fillna(-np.inf).data.reshape(len(runs.steps), size)
        work.append((flat.max(axis=1), flat.argmax(axis=1)))
    engine = Engine(any(staging.is_lazy(largest) for largest, _ in work), options.progress)

    columns: dict[str, NDArray] = {}
    for name, (largest, cell) in zip(record.names, engine.compute("Peaks", work), strict=True):
        best = [a + largest[a:b].argmax() for a, b in zip(runs.starts, runs.stops, strict=True)]
        has_peak, cell = largest[best] > -np.inf, cell[best]
        columns[f"{name}_peak"] = np.where(has_peak, signs[name] * largest[best], np.nan)
        if record.cell_dims(name):
            cells = cells_of(record.data, [name], record.dims)
            names = {position: cells.name(position) for position in np.unique(cell)}
            columns[f"{name}_cell"] = np.where(
                has_peak, np.array([*map(names.get, cell)], "O"), np.array(None)
            )
            if np.isfinite(place := cells.place()).any():
                lon, lat = np.where(has_peak, place[:, cell], np.nan)
                columns |= {f"{name}_lon": lon, f"{name}_lat": lat}
    return columns


@dataclass(frozen=True)
class _EventRuns:
    """The concatenated ``steps`` of all runs, and the index at which each run ``starts``.

    ``peaks`` holds the position in the result of the event with the largest radius in each run.
    """

    steps: Integers
    starts: Integers
    peaks: Integers
    durations: Integers

    @property
    def stops(self) -> Integers:
        return np.append(self.starts, len(self.steps))[1:]


@dataclass(frozen=True)
class _Climate:
    """The data that rarity is measured in, which are the reference if there is one.

    ``present`` marks their steps with data, and ``clock`` leaves out any masked season.
    """

    record: Record
    present: Flags
    clock: Clock
    options: Options

    @classmethod
    def of(cls, located: Located, options: Options) -> _Climate:
        """Read any reference, and find the steps with data."""
        record = located.record
        if options.reference is not None:
            record = read_reference(options.reference, record)
        together = options.combine == "all"
        present = replace(located, record=record).cells_with_data(together, options.progress) > 0
        return cls(record, present, record.clock.in_season(present), options)

    def period_in_steps(self, return_period: float | Duration | None) -> float:
        """Return a return period in steps, or NaN if the record is too short for the default."""
        clock = self.clock
        if return_period is None and (clock.dates is None or not clock.steps_per_year):
            return self.record.n_steps / 20
        period = clock.in_steps("return_period", "1Y" if return_period is None else return_period)
        if period <= (n := len(clock.ticks)):
            return period
        problem = (
            f"a return period of {period:,.0f} steps cannot be estimated from {n:,} steps; give a "
            "shorter return_period, or a longer reference"
        )
        if return_period is not None:
            raise ValueError(problem)
        warn(f"area_share is NaN, because {problem}", AssumptionWarning)
        return np.nan

    def group_shares(self, record: Record) -> Doubles:
        """Return, for each step of ``record``, the share of the climate's steps in its group."""
        groups, known = group_codes(record, self.record, self.options.groupby)
        if groups is None or known is None:
            return np.ones(record.n_steps)
        return np.maximum(np.bincount(known, self.present), 1)[groups] / self.present.sum()


def _return_periods(
    result: xr.Dataset, located: Located, climate: _Climate, runs: _EventRuns
) -> Doubles:
    """Return the years of the climate, divided by its runs with at least each run's radius."""
    radius = rivals = result["radius"].values[runs.peaks]
    n_steps, has_reference = result.attrs["n_steps"], climate.options.reference is not None
    if not climate.clock.steps_per_year or not len(radius):
        return np.full(len(radius), np.nan)
    if has_reference or not _is_complete(result):
        if not has_reference and result.attrs["reference"] != "none":
            return np.full(len(radius), np.nan)  # The radii of the other runs cannot be known.
        radius, rivals = _measured_again(result, located, climate, runs)
        n_steps = climate.present.sum()
    count = len(rivals) - np.searchsorted(np.sort(rivals), radius * (1 - selection.TIE))
    return n_steps / climate.clock.steps_per_year / np.maximum(count, 1)


def _is_complete(result: xr.Dataset) -> bool:
    """Return whether a result is known to have all its events still."""
    if _results.kind(result) != "spectral":
        has_all = "n_events" in result and result.sizes.get("cluster") == result.attrs.get("k")
        has_all = has_all and int(result["n_events"].sum()) == result.sizes["event"]
        return bool(has_all or result.attrs.get("all_steps"))
    chosen = {name: result.attrs[name] for name in ("quantile", "n_events") if name in result.attrs}
    steps = result["run_length"].sum() if "run_length" in result else result.sizes["event"]
    return bool(chosen and steps == planned_events(parse_options(chosen), result.attrs["n_steps"]))


def _measured_again(
    result: xr.Dataset, located: Located, climate: _Climate, runs: _EventRuns
) -> tuple[Doubles, Doubles]:
    """Return the peak radii of the runs, and of all runs in the climate, ranked against it."""
    reference = climate.options.reference
    keywords = {**recorded_options(result.attrs), "progress": climate.options.progress}
    options = parse_options({**keywords, "min_coverage": 0})

    def radii(record: Record, options: Options, steps: Integers | None = None) -> Doubles:
        record, scaled = with_options(record, options, {}), _results.weights(result)
        masks = zip(record.names, located.used.values(), strict=False)
        weights = {name: used * scaled.get(name, 1.0) for name, used in masks}
        with record.changed(weights=weights).blocks(keeps=0) as blocks:
            return blocks.standardized(steps, missing=0.0).norms(options.norm)

    every = radii(climate.record, options)
    if reference is None or options.margins == "none":
        own = (every if reference is None else radii(located.record, options))[runs.steps]
    else:
        own = radii(located.record, replace(options, reference=reference), runs.steps)
    peaks = np.maximum.reduceat(own, runs.starts)
    floor = min(float(result.get("threshold", np.inf)), peaks.min()) * (1 - selection.TIE)
    steps, clock = np.flatnonzero(every >= floor), climate.record.clock
    times, gap = clock.measure("decluster", options.decluster or 1)
    if len(clock.repeats) or (clock.spans and not options.decluster):  # as in a list of floods
        return peaks, every[steps]
    found = selection.find_runs(every[steps], times[steps], clock.members[steps], gap)
    return peaks, every[steps[found.peak]]


def _rare_cells(
    located: Located, climate: _Climate, runs: _EventRuns, period: float
) -> dict[str, NDArray]:
    """Return the columns with each run's rarest cell, and its area beyond the return period."""
    record = with_options(located.record, climate.options, {})
    cells, place = record.cells, record.cells.place()
    over = observed = np.zeros(0)
    rarest = np.zeros(0, np.int64)
    if len(runs.starts):
        area = cells.area()
        used = cells.spread(dict(zip(record.names, located.used.values(), strict=False)))
        shares = climate.group_shares(located.record)[runs.steps]
        measure = partial(_measure, shares=shares, starts=runs.starts, period=period)
        with record.blocks(keeps=0) as blocks:
            y = blocks.standardized(runs.steps).with_weights(used if area is None else used * area)
            positions = y.by_field(np.where(used > 0, np.arange(len(used)), -1))
            areas, candidates = zip(*y.compute("Areas", measure, positions), strict=True)
        over, observed = np.sum(areas, axis=0)
        rarest = _central(np.hstack(candidates), place, len(runs.starts))
    found = rarest >= 0
    names = {position: cells.name(position) for position in np.unique(rarest[found])}
    labels = [names[at] if known else None for at, known in zip(rarest, found, strict=True)]
    columns: dict[str, NDArray] = {"rarest_cell": np.array(labels, object)}
    if np.isfinite(place).any():
        columns["rarest_lon"], columns["rarest_lat"] = np.where(found, place[:, rarest], np.nan)
    known = (observed > 0) & np.isfinite(period)
    return columns | {"area_share": over / np.where(known, observed, np.nan)}


def _measure(
    y: Doubles, area: Doubles, positions: Integers, shares: Doubles, starts: Integers, period: float
) -> tuple[Doubles, Doubles]:
    """Return each run's areas beyond the period and with data, and the block's rarest cells.

    Each of these cells is a column of its run, its position, and its largest and summed periods.
    """
    # Y is the return period in steps of the group, which make up a share of all steps.
    periods, positions = y.reshape(len(y), -1) / shares[:, None], positions.ravel()
    periods[np.isnan(periods) | (positions < 0)] = 0
    highest, total = np.maximum.reduceat(periods, starts), np.add.reduceat(periods, starts)
    areas = np.stack([highest >= period * (1 - selection.TIE), highest > 0]) @ area.ravel()
    run, cell = np.nonzero((highest == highest.max(axis=1, keepdims=True)) & (highest > 0))
    return areas, np.array([run, positions[cell], highest[run, cell], total[run, cell]])


def _central(candidates: Doubles, place: Doubles, n_runs: int) -> Integers:
    """Return the position of each run's rarest cell, or -1 if the run has no data.

    A large event sets a record in many cells. Of tied cells, take those with the largest sum over
    the run, and then the one nearest to their centre. The first would always be at their edge.
    """
    for score, tolerance in ((2, 0), (3, selection.TIE)):
        run, best = candidates[0].astype(np.int64), np.zeros(n_runs)
        np.maximum.at(best, run, candidates[score])
        candidates = candidates[:, candidates[score] >= best[run] * (1 - tolerance)]
    run, position = candidates[:2].astype(np.int64)
    points, centres = np.nan_to_num(cartesian(*place[:, position]).T), np.zeros((n_runs, 3))
    np.add.at(centres, run, points)
    nearness = (points * unit_rows(centres)[run]).sum(axis=1).round(10)
    order = np.lexsort((position, -nearness, run))
    runs, first = np.unique(run[order], return_index=True)
    rarest = np.full(n_runs, -1)
    rarest[runs] = position[order[first]]
    return rarest
