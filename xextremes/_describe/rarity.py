"""How rare each run of extreme steps is: as a whole, and in its cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._common.arguments import Duration
from xextremes._common.arrays import Doubles, Flags, Integers, unit_rows
from xextremes._common.report import AssumptionWarning, warn
from xextremes._describe.locate import Located
from xextremes._events import selection
from xextremes._events.spectral import planned_events
from xextremes._grid.sphere import cartesian
from xextremes._read import read_reference, with_options
from xextremes._record.options import Options, parse_options, recorded_options
from xextremes._record.record import Record
from xextremes._record.reference import group_codes
from xextremes._time.clock import Clock


@dataclass(frozen=True)
class EventRuns:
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
class Climate:
    """The data that rarity is measured in, which are the reference if there is one.

    ``present`` marks their steps with data, and ``clock`` leaves out any masked season.
    """

    record: Record
    present: Flags
    clock: Clock
    options: Options

    @classmethod
    def of(cls, located: Located, options: Options) -> Climate:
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


def return_periods(
    result: xr.Dataset, located: Located, climate: Climate, runs: EventRuns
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
    result: xr.Dataset, located: Located, climate: Climate, runs: EventRuns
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


def rare_cells(
    located: Located, climate: Climate, runs: EventRuns, period: float
) -> dict[str, Any]:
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
    columns: dict[str, Any] = {"rarest_cell": np.array(labels, object)}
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
