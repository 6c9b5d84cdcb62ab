"""`events`: a table with a row for each run of extreme steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import _results
from xextremes._blocks import staging
from xextremes._blocks.engine import Engine
from xextremes._common.arguments import Data, Duration, by_variable
from xextremes._describe.locate import Located, find_record
from xextremes._describe.rarity import Climate, EventRuns, rare_cells, return_periods
from xextremes._events import selection
from xextremes._grid.cells import cells_of
from xextremes._record.options import Options, parse_options, recorded_options
from xextremes._results.checks import LABELLED
from xextremes._results.kinds import RUNS
from xextremes._time.axes import step_times
from xextremes._time.spans import END, START, episode_members


def events(
    fit: Data,
    data: Data,
    return_period: float | Duration | None,
    reference: Data | None,
    progress: bool,
) -> pd.DataFrame:
    """Return a table with the time, strength, location and extent of each run."""
    result = _checked(fit)
    recorded = recorded_options(result.attrs)
    kept = {key: recorded[key] for key in ("tail", "combine", "groupby")}
    options = parse_options({**kept, "reference": reference, "progress": progress})
    located = find_record(result, data, "events")
    climate, runs = Climate.of(located, options), _runs(result, located)
    period = climate.period_in_steps(return_period)

    columns = _times(located, runs)
    if "label" in result:
        columns["cluster"] = result["label"].values[runs.peaks]
    columns["radius"] = result["radius"].values[runs.peaks]
    columns["return_period"] = return_periods(result, located, climate, runs)
    columns |= _peaks(located, runs, options)
    columns |= rare_cells(located, climate, runs, period)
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


def _runs(result: xr.Dataset, located: Located) -> EventRuns:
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
        return EventRuns(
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
    return EventRuns(inside, starts, peaks, durations.astype(np.int64))


def _times(located: Located, runs: EventRuns) -> dict[str, Any]:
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


def _peaks(located: Located, runs: EventRuns, options: Options) -> dict[str, Any]:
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

    columns: dict[str, Any] = {}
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
