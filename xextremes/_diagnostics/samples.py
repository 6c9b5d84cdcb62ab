"""The two samples of `compare`: their common cells, their events, and their blocks of time."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._blocks import staging
from xextremes._checks import events as cautions
from xextremes._clustering.classify import on_cells_of_fit
from xextremes._common.arguments import Data
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.attributes import attribute
from xextremes._common.report import AssumptionWarning, DataWarning, warn
from xextremes._events.selection import Selector
from xextremes._events.spectral import find_events
from xextremes._read import read_input, read_on_cells, unit_conflicts, with_options
from xextremes._record.options import Options
from xextremes._record.record import Record
from xextremes._results.format import warn_of_illegal_names
from xextremes._time.blocks import TimeBlock, read_block, resampling_blocks, within_members
from xextremes._time.clock import Clock
from xextremes._time.dates import hour_numbers
from xextremes._time.periods import MONTHS, split_years

_STEP, _GROUP = "xextremes_step", "xextremes_group"
_MAX_IN_OTHER_MONTHS = 0.1  # share of the steps
_MIN_PERMUTATIONS = 70  # 4 blocks against 4, the fewest that can give p < 0.05
_MANY_PERIODS = 8  # With this many periods, ensemble members need not be taken as independent.
_N_BLOCKS = 15  # in the shorter sample, if the blocks cannot be years


@dataclass(frozen=True)
class Sample:
    """One sample, with its steps that have data, that exceed the threshold, and that are events."""

    record: Record
    present: Flags
    selected: Integers
    events: Integers

    @property
    def clock(self) -> Clock:
        return self.record.clock


def read_samples(data: Data, other: Data, options: Options, fit: xr.Dataset | None) -> list[Record]:
    """Read both samples, with the variables and the order of cells of the fit, or of the data."""
    dims = options.dim
    if not isinstance(other, Data):
        raise TypeError(
            f"other must be a Dataset or a DataArray, not {type(other).__name__}; the call is "
            "data.extremes.compare(other, k)"
        )

    def sample_dims(sample: Data) -> list[Hashable]:  # One of the two may lack ensemble members.
        return [d for d in dims or () if d in sample.dims or d not in {*data.dims, *other.dims}]

    if fit is None:
        first = read_input(data, sample_dims(data))
    else:
        first = on_cells_of_fit(data, fit, replace(options, dim=tuple(sample_dims(data)) or None))
    warn_of_illegal_names([*first.names, *first.cell_coords()])
    second = read_on_cells(other, first.cells, "the other sample", "the data", sample_dims(other))
    return [with_options(first, options), with_options(second, options, {})]


def find_both(records: Sequence[Record], pooled: bool) -> tuple[xr.Dataset, list[Sample]]:
    """Return the events of the first sample and then of the second, ranked together or alone."""
    _check_spacing([record.clock for record in records])
    options, weights = records[0].options, _common_weights(records)
    if pooled:
        _check_units(records)
        joined = _joined(
            records, group_labels(records, options.groupby) if options.groupby else None
        )
        plain = replace(options, decluster=None, groupby=options.groupby and _GROUP)
        both = find_events(with_options(joined, plain, weights))
        spec, n = both.spec, records[0].n_steps
        present = np.split(both.present, [n])
        steps = [both.steps[both.steps < n], both.steps[both.steps >= n] - n]
    else:
        each = [
            find_events(record.changed(weights=weights).but(decluster=None)) for record in records
        ]
        spec = _concatenated([events.spec for events in each])
        present, steps = [events.present for events in each], [events.steps for events in each]

    radii = np.split(spec["radius"].values, [len(steps[0])])
    kept = list(map(_peaks, records, radii, steps, present))
    if options.decluster is not None:
        spec = spec.isel(event=np.r_[kept[0], len(steps[0]) + kept[1]])
    samples = list(map(Sample, records, present, steps, map(np.take, steps, kept)))
    if all(sample.clock.dates is not None for sample in samples):
        _check_seasons(samples)
        _check_overlap(*samples)
    return spec, samples


def _peaks(record: Record, radius: Doubles, steps: Integers, present: Flags) -> Integers:
    """Return which of a sample's selected steps remain after declustering."""
    selector = Selector.of(record)
    kept, cut = selector.select(radius, steps, None)
    cautions.warn_about_runs(
        selector.run_variables(radius, steps, cut), present.sum(), record.options
    )
    return kept


def joint_selector(samples: Sequence[Sample]) -> Selector:
    """Return a selector for the concatenated steps of both samples. No run spans the two."""
    left, right = (Selector.of(sample.record) for sample in samples)
    if left.runs is None or right.runs is None:
        return left
    (first, first_times, gap), (second, second_times, _) = left.runs, right.runs
    members = np.r_[first.members, second.members + first.members.max() + 1]
    clock = Clock(np.r_[first.ticks, second.ticks], None, members)
    return replace(left, runs=(clock, np.r_[first_times, second_times], gap))


def group_labels(records: Sequence[Record], groupby: str) -> NDArray:
    """Return the group of each step of both samples."""
    first, second = records
    return np.r_[first.group_labels(groupby), second.group_labels(groupby, "the other sample")]


def _check_spacing(clocks: Sequence[Clock]) -> None:
    intervals = [np.diff(np.unique(c.seconds)) for c in clocks if c.seconds is not None]
    hours = [np.median(seconds) / 3600 for seconds in intervals if len(seconds)]
    if hours and max(hours) > 1.2 * min(hours):
        raise ValueError(
            f"the steps are {hours[0]:g} hours apart in the data, but {hours[1]:g} in the other "
            "sample, so their events are not comparable; resample both to the same step"
        )


def _check_seasons(samples: Sequence[Sample]) -> None:
    first, second = (np.bincount(s.clock.months[s.present] % 12, minlength=12) for s in samples)
    share = np.abs(first / first.sum() - second / second.sum()).sum() / 2
    if share > _MAX_IN_OTHER_MONTHS:
        warn(
            f"the samples cover the year unequally ({share:.0%} of their steps are in other "
            "months), so the seasons may be mistaken for a change; select the same months in both",
            AssumptionWarning,
        )


def _check_overlap(first: Sample, second: Sample) -> None:
    """Warn if an event has the same time and values in both samples."""
    assert first.clock.dates is not None
    assert second.clock.dates is not None
    hours, other_hours = hour_numbers(first.clock.dates), hour_numbers(second.clock.dates)
    if not len(shared := first.events[np.isin(hours[first.events], other_hours[second.present])]):
        return
    event = _values_at(first.record, shared[0], first.record)
    for step in np.flatnonzero(other_hours == hours[shared[0]]):
        if event.equals(_values_at(second.record, int(step), first.record)):
            warn(
                f"the samples overlap: {len(shared):,} of the data's events have dates in both, "
                "and the first has the same values, which hides change; select separate periods",
                DataWarning,
            )
            return


def _values_at(record: Record, step: int, like: Record) -> xr.Variable:
    """Return one step of the first variable, with the dimensions in the order of ``like``."""
    record, like = record.uncombined, like.uncombined
    name = like.names[0]
    values = record.data.variables[name].isel(record.positions(step))
    return values.transpose(*like.cell_dims(name)).compute()


def _common_weights(records: Sequence[Record]) -> Mapping[str, xr.Variable]:
    """Return the weights of the cells, with 0 for those that only one sample can use."""
    weights, (first, second) = records[0].weights, map(_usable, records)
    both = {name: first[name] & second[name] for name in first}
    counts = [sum(int(mask.sum()) for mask in masks.values()) for masks in (first, second, both)]
    if counts[2] < 2:
        raise ValueError(
            f"the samples have {counts[0]} and {counts[1]} usable cells, of which {counts[2]} are "
            "in both, and a pattern needs at least 2; check their values, and min_coverage"
        )
    cells = records[0].cells
    lost = (cells.spread(first) != cells.spread(second)) & (cells.spread(weights) > 0)
    if lost.any():
        warn(
            f"{cells.some(lost, 'are')} left out, for being missing, constant or below "
            f"min_coverage in one sample: the data have {counts[0]:,} usable cells, and the other "
            f"sample has {counts[1]:,}; to accept this, mask the same cells in both",
            DataWarning,
        )
    if counts[2] < max(counts):
        weights = {name: mask * weights.get(name, 1.0) for name, mask in both.items()}
    return weights


def _usable(record: Record) -> dict[str, xr.Variable]:
    """Return, for each variable, the cells that a fit to this sample would not mask."""
    with record.changed(weights={}).blocks(keeps=1) as blocks:
        y = blocks.standardized(np.arange(1), missing=0.0)
        usable = y.cells.split(~np.isnan(y.matrix("Masks")[0]))
    return {name: xr.Variable(y.cells.grid[name].dims, mask) for name, mask in usable.items()}


def joint_input(records: Sequence[Record], pooled: bool) -> Record:
    """Return both samples as one record, with options that rank it as `find_both` does."""
    options = records[0].options
    groups = np.zeros(sum(record.n_steps for record in records), np.int64)
    if options.groupby:
        groups = 2 * pd.factorize(group_labels(records, options.groupby))[0]
    groups[records[0].n_steps :] += not pooled
    options = replace(options, groupby=_GROUP, min_coverage=0)
    return with_options(_joined(records, groups), options, {})


def _check_units(records: Sequence[Record]) -> None:
    first, second = (record.uncombined for record in records)
    for conflict in unit_conflicts(first, second, "the data", "the other sample"):
        warn(
            f'{conflict}; values are pooled as they are, so convert one, or give ranks="own"',
            DataWarning,
        )


def _joined(records: Sequence[Record], groups: NDArray | None) -> Record:
    """Concatenate the steps of both samples, without their times, since calendars may differ."""
    records = [record.uncombined for record in records]
    first, variables = records[0], {}
    for name in first.names:
        both, cells = [record.data.variables[name] for record in records], first.cell_dims(name)
        arrays = [
            staging.readable(variable).transpose(*record.dims, *cells).data
            for variable, record in zip(both, records, strict=True)
        ]
        shape = [first.data.sizes[dim] for dim in cells]
        if {array.dtype.name for array in arrays} == {"float32", "float64"}:
            # Otherwise values that were equal before rounding to float32 would differ.
            arrays = [array.astype(np.float32) for array in arrays]
        values = np.concatenate([array.reshape(-1, *shape) for array in arrays])
        links = {"grid_mapping": link} if (link := attribute(both[0], "grid_mapping")) else {}
        variables[name] = xr.Variable((_STEP, *cells), values, links)
    coords = first.cell_coords()
    if groups is not None:
        coords[_GROUP] = xr.Variable(_STEP, groups)
    return Record(xr.Dataset(variables, coords), first.names, (_STEP,))


def _concatenated(specs: Sequence[xr.Dataset]) -> xr.Dataset:
    """Concatenate the events of two spectral results, without their coordinates."""
    names = [*_results.names_with(specs[0], "angle"), "radius"]
    first, second = (spec.variables for spec in specs)
    pairs = {name: [first[name], second[name].transpose(*first[name].dims)] for name in names}
    joined = {name: xr.Variable.concat(pair, "event") for name, pair in pairs.items()}
    return specs[0].drop_dims("event").assign(joined)


def permutation_blocks(
    given: Sequence[TimeBlock], samples: Sequence[Sample], labels: Sequence[Integers], pooled: bool
) -> tuple[list[Integers], int | str]:
    """Return each step's block of time in both samples, and the ``block`` to record."""
    by_year = not given and all(sample.clock.dates is not None for sample in samples)
    name: int | str
    if by_year:
        years, name = _years(samples, labels)
        if _are_enough(samples, time_blocks := _by_member(samples, years, pooled)):
            return time_blocks, name
    default = min(map(_count_times, samples)) / _N_BLOCKS
    given = given or [read_block(sample.record, None, default) for sample in samples]
    length, name = given[0]
    if isinstance(length, np.ndarray):
        time_blocks = _by_member(samples, [np.asarray(block.length) for block in given], pooled)
    else:
        time_blocks = [resampling_blocks(s.clock, length, s.selected) for s in samples]
    counts = _count_blocks(samples, time_blocks)
    problem = f"with block={name!r}, the samples have only {counts[0]} and {counts[1]} blocks"
    if min(counts) < 2:
        raise ValueError(f"{problem}, which leaves nothing to permute; give a shorter block")
    if not _are_enough(samples, time_blocks):
        warn(
            f"{problem}, so hardly any change can be significant; give a shorter block",
            AssumptionWarning,
        )
    elif by_year:
        warn(
            f"the samples have too few years to permute, so blocks of {name} steps are used, and "
            "one unusual year may be mistaken for a change; give longer samples, or set block",
            AssumptionWarning,
        )
    return time_blocks, name


def _count_times(sample: Sample) -> int:
    """Count the distinct times with data, summed over the ensemble members."""
    times = within_members(sample.clock, sample.clock.ticks.astype(np.int64))
    return len(np.unique(times[sample.present]))


def _count_blocks(samples: Sequence[Sample], time_blocks: Sequence[Integers]) -> list[int]:
    return [len(np.unique(index[s.present])) for s, index in zip(samples, time_blocks, strict=True)]


def _are_enough(samples: Sequence[Sample], time_blocks: Sequence[Integers]) -> bool:
    counts = _count_blocks(samples, time_blocks)
    return min(counts) > 1 and math.comb(sum(counts), counts[0]) >= _MIN_PERMUTATIONS


def _by_member(samples: Sequence[Sample], periods: list[Integers], pooled: bool) -> list[Integers]:
    """Split the calendar periods by ensemble member, but only if that is necessary.

    Members may share their wet and dry years, so they stay together if there are many periods.
    If each sample is ranked alone, the blocks of both must also have the same size.
    """
    same_size = pooled or len({len(np.unique(sample.clock.members)) for sample in samples}) == 1
    if same_size and min(_count_blocks(samples, periods)) >= _MANY_PERIODS:
        return periods
    return [within_members(s.clock, index) for s, index in zip(samples, periods, strict=True)]


def _years(samples: Sequence[Sample], labels: Sequence[Integers]) -> tuple[list[Integers], str]:
    """Return years that start in the month for which the yearly counts of events vary most.

    A boundary inside a stormy winter would correlate two years, and make the p-values too small.
    """

    def years_from(start: int) -> list[Integers]:
        return [split_years(sample.clock.months, start, join_ends=True) for sample in samples]

    def variation(start: int) -> float:
        return round(sum(map(_squared_residuals, samples, labels, years_from(start))), 6)

    start = max(range(12), key=variation)
    return years_from(start), f"YS-{MONTHS[start]}"


def _squared_residuals(sample: Sample, labels: Integers, years: Integers) -> float:
    steps = np.bincount(years, sample.present)
    counts = np.zeros((len(steps), labels.max(initial=0) + 1))
    np.add.at(counts, (years[sample.events], labels), 1)
    return float(((counts - np.outer(steps / steps.sum(), counts.sum(axis=0))) ** 2).sum())
