"""The checks of the data: gather their evidence in the first pass, and turn it into warnings.

`ValueChecks` is the hook that joins that pass, and `CHECKS` is the table of the checks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._blocks import engine, staging
from xextremes._blocks.engine import Array, Delayed
from xextremes._checks.values import (
    MAX_TINY,
    TINY,
    StepSample,
    Survey,
    notable_columns,
    refuse_infinite,
    survey,
    symptoms,
)
from xextremes._common.arguments import by_variable
from xextremes._common.arrays import Doubles, StepTable, evenly
from xextremes._common.report import DataWarning, ExtremesWarning, warn
from xextremes._common.threads import cached_property
from xextremes._record.blocks import RecordBlocks
from xextremes._record.missing import decoded_default_fill, validity
from xextremes._record.options import Options
from xextremes._record.record import Record
from xextremes._time import periods
from xextremes._time.axes import has_lost_bounds, seems_stamped_at_end, step_times, time_dim
from xextremes._time.clock import Clock

_SAMPLE_CELLS = 256  # of each block of a grid


@dataclass(frozen=True)
class _Totals:
    """The surveys by data set and variable, and the counts of cells with each symptom."""

    surveys: dict[tuple[str, str], Survey]
    symptoms: dict[tuple[str, str, str], NDArray]

    def __add__(self, other: _Totals) -> _Totals:
        return _Totals(_added(self.surveys, other.surveys), _added(self.symptoms, other.symptoms))


def _added(left: dict, right: dict) -> dict:
    return left | right | {key: left[key] + right[key] for key in left.keys() & right.keys()}


@dataclass(frozen=True)
class ValueChecks:
    """The checks of a record and of any reference, given each field's blocks and whole arrays."""

    blocks: RecordBlocks
    packed: Sequence[Sequence[Array]]

    @property
    def _records(self) -> list[Record]:
        record = self.blocks.record
        return [record] if record.reference is None else [record, record.reference]

    def tasks(self) -> Iterator[Delayed]:
        """Yield a task that surveys each block."""
        blocks, records = self.blocks, self._records
        variables = blocks.record.data.variables
        axes, steps = [len(each.dims) for each in records], list(map(steps_of, records))
        for field, sign, arrays, (values, weights, reference) in zip(
            blocks.fields, blocks.signs, self.packed, blocks.operands, strict=True
        ):
            columns = None if field.cell_dims else np.array(field.names)
            task = partial(
                _survey_block,
                name=field.names[0],
                sign=int(sign),
                fills={name: decoded_default_fill(variables[name]) for name in field.names},
                described={
                    n for n in field.names for each in records if _has_rules(each.data.variables[n])
                },
                steps=steps,
            )
            if blocks.engine.lazy:
                names = staging.along_cells(columns, values)
                yield from engine.tasks(task, values, weights, reference, names)
            else:  # In memory, a whole array is read several times faster than its blocks.
                whole = arrays[1] if len(arrays) > 1 else None
                task = partial(task, arrays[0], reference=whole, columns=columns, axes=axes)
                yield from engine.tasks(task, None if weights is None else weights.rechunk(-1))

    def report(self, findings: _Totals) -> None:
        """Warn of what the tasks have found."""
        options, records = self.blocks.record.options, self._records
        for what, record in zip(("data", "reference"), records, strict=False):
            surveys = {
                n: findings.surveys[what, n] for n in record.names if (what, n) in findings.surveys
            }
            counts = {key[1:]: n for key, n in findings.symptoms.items() if key[0] == what}
            # Ranks come from the reference, if there is one.
            ranks = record is records[-1] and options.margins != "none"
            report(Findings(record, what, surveys, counts, options if ranks else None))


def _has_rules(variable: xr.Variable) -> bool:
    return validity(variable).has_range or decoded_default_fill(variable) is not None


def check_steps(record: Record, values: Mapping[str, NDArray]) -> None:
    """Warn of fill codes and of values out of range in some (step, *cells) arrays of the data."""
    surveys = {}
    for name, array in values.items():
        table, fill = StepTable(array[..., None]), decoded_default_fill(record.data.variables[name])
        surveys[name] = survey(table, _ends(table), 1, True, fill)
    report(Findings(record, "data", surveys, {}))


def check_covariate(name: str, values: Doubles) -> None:
    """Refuse infinite values, and warn of codes. One is enough to erase a slope."""
    refuse_infinite(values, "covariate")
    table = StepTable(values[:, None])
    for code, count in survey(table, _ends(table), 1).codes(single=True):
        warn(_code_message(code, {name: count}, "covariate"), DataWarning)


def _ends(table: StepTable) -> NDArray:
    """Return each cell's minimum and maximum. No sample would find a rare fill code."""
    return np.array([table.reduce(np.fmin), table.reduce(np.fmax)])


def _survey_block(
    block: NDArray,
    weights: NDArray | None,
    reference: NDArray | None,
    columns: NDArray | None,
    axes: Sequence[int] = (1, 1),
    *,
    name: str,
    sign: int,
    fills: Mapping[str, np.generic | None],
    described: Collection[str],
    steps: Sequence[StepSample],
) -> _Totals:
    used = np.broadcast_to(
        True if weights is None else weights > 0, block.shape[axes[0] :]
    ).flatten()
    tables = {"data": (StepTable(block, axes[0]), steps[0])}
    if reference is not None:  # It comes first, because it decides which cells are used.
        tables = {"reference": (StepTable(reference, axes[1]), steps[1])} | tables
    totals = _Totals({}, {})
    for what, (table, its_steps) in tables.items():
        ends, parts = _ends(table), {name: slice(None)}
        if columns is not None:  # Most columns of a wide table do not need a separate survey.
            notable = notable_columns(table.array.reshape(-1, len(columns)), ends, sign)
            names = enumerate(columns.tolist())
            parts = {key: slice(i, i + 1) for i, key in names if notable[i] or key in described}
        for key, part in parts.items():
            some = StepTable(table.array[..., part], table.axes)
            totals.surveys[what, key] = survey(some, ends[:, part], sign, used[part], fills[key])
        used = used & (ends[0] < ends[1])
        varying = np.flatnonzero(used)
        cells = varying if columns is not None else evenly(varying, _SAMPLE_CELLS)
        for symptom, counts in symptoms(table, cells, ends[1, cells], sign, its_steps).items():
            if columns is None:
                total = counts.sum(axis=-1) * len(varying) / max(1, len(cells))
                totals.symptoms[what, symptom, name] = total
            else:
                for i in np.flatnonzero(np.atleast_2d(counts).any(axis=0)):
                    totals.symptoms[what, symptom, str(columns[cells[i]])] = counts[..., i]
    return totals


# The shares of steps tied at the most extreme value that keep Y below 4, and below 2.
_TIED, _MOSTLY_TIED = 0.25, 0.5
_MIN_REPEATED = 0.01  # share of the steps


def steps_of(record: Record) -> StepSample:
    """Describe the time steps for the search for symptoms."""
    n, clock = record.n_steps, record.readable_clock
    hours, year = np.zeros(n, np.int64), max(100, n / 20)  # Without dates, a long stretch will do.
    if clock is None:
        return StepSample.of(np.arange(n), year, hours, hours[:0])
    if clock.dates is not None and clock.seconds is not None:
        hours = (clock.seconds % periods.DAY // 3600).astype(np.int64)
    return StepSample.of(clock.order, clock.steps_per_year or year, hours, clock.repeats)


@dataclass(frozen=True)
class Findings:
    """What is known about one data set, which messages call ``what``.

    ``symptoms`` counts the cells by symptom and variable, and is empty if only some steps were
    read. ``ranking`` holds the options if these are the values that give the ranks.
    """

    record: Record
    what: str
    surveys: Mapping[str, Survey]
    symptoms: Mapping[tuple[str, str], NDArray]
    ranking: Options | None = None

    @cached_property
    def codes(self) -> dict[str, list[tuple[np.generic, int]]]:
        """The undeclared missing-value codes of each surveyed variable, with their counts."""
        variables = self.record.data.variables
        single = self.record.options.margins == "none"  # One value hardly matters among ranks.
        return {
            name: found.codes(decoded_default_fill(variables[name]), single)
            for name, found in self.surveys.items()
        }

    @property
    def clock(self) -> Clock | None:
        return self.record.readable_clock if self.symptoms else None

    @property
    def dim(self) -> str:
        return str(time_dim(self.record.data, self.record.dims))

    @property
    def time(self) -> str:
        return str(step_times(self.record.data, self.record.dims) or self.dim)

    def showing(self, symptom: str, share: float) -> list[str]:
        """Return the variables in which at least this share of the cells shows a symptom."""
        count = self.symptoms.get
        return [
            name
            for name in self.record.names
            if count((symptom, name), 0) >= share * max(1, count(("cells", name), 0))
        ]

    def date(self, step: int) -> str:
        """Describe the time of a step."""
        dates = self.record.clock.dates
        if dates is None:
            return f"step {step}"
        return str(dates[step])[:16].replace("T", " ").removesuffix(" 00:00")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5} more" * (len(names) > 5)
    return ", ".join(map(repr, names[:5])) + more


def _fill_codes(found: Findings) -> Iterator[str]:
    holders: dict[np.generic, dict[str, int]] = defaultdict(dict)
    for name, codes in found.codes.items():
        for code, count in codes:
            holders[np.float64(str(code))][name] = count
    return (_code_message(code, counts, found.what) for code, counts in holders.items())


def _code_message(code: np.generic, counts: Mapping[str, int], what: str) -> str:
    text, total = str(code).removesuffix(".0"), sum(counts.values())
    return (
        f"the value {text} occurs {'once' if total == 1 else f'{total:,} times'} in "
        f"{_listed(list(counts))} of the {what}, far from all others, and is not masked; if it "
        f"is a code for a missing value, mask it with {what}.where({what} != {text})"
    )


def _values_out_of_range(found: Findings) -> Iterator[str]:
    what = found.what
    for name, summary in found.surveys.items():
        rule, values = validity(found.record.data.variables[name]), summary.values
        if not found.codes[name] and rule.has_range and rule.outside(values).any():
            yield (
                f"{name!r} runs from {values[0]:g} to {values[-1]:g} in the {what}, but "
                f"its valid_range (or valid_min, valid_max) allows {rule.low:g} to {rule.high:g}. "
                "The range may be in other units, so it was not applied; mask the values with "
                f"{what}.where(({what} >= {rule.low:g}) & ({what} <= {rule.high:g})), or delete "
                "the attribute"
            )


def _ties(found: Findings) -> Iterator[str]:
    if (options := found.ranking) is None:
        return
    tails = by_variable("tail", options.tail, found.record.names)
    for tail, end in [("lower", "lowest"), ("upper", "highest")]:
        # With groupby, the ties may all lie in one season, and the others can still be extreme.
        names = [
            name
            for name, summary in found.surveys.items()
            if tails[name] == tail
            and summary.is_tied(_MOSTLY_TIED if summary.is_discrete or options.groupby else _TIED)
        ]
        if names:
            yield (
                f"{_listed(names)} cannot be extreme in the {tail} tail, and so has almost no "
                f"effect: in most cells a quarter or more of the steps tie at the {end} value, as "
                "dry days are. Sum over several steps first, as in "
                f"data.rolling({{{found.record.dims[-1]!r}: 30}}).sum(), or use the other tail"
            )


def _drizzle(found: Findings) -> Iterator[str]:
    if found.ranking is not None and (names := found.showing("drizzle", 0.1)):
        top = found.surveys[names[0]].values[-1] if names[0] in found.surveys else None
        limit = f"{TINY:g} * data.max()" if top is None else f"{min(MAX_TINY, TINY * top):.1g}"
        yield (
            f"many steps of {_listed(names)} in the {found.what} are nearly zero but not equal, so "
            "tiny differences decide which of them are extreme; if they are drizzle or rounding "
            f"noise, set them to zero, as in data.where(~(abs(data) < {limit}), 0)"
        )


def _running_totals(found: Findings) -> Iterator[str]:
    if names := found.showing("running total", 0.25):
        yield (
            f"{_listed(names)} in the {found.what} hardly ever falls, as in a running total, so "
            "its largest values are just the latest; if it is accumulated, take the amount of each "
            f"step with data.diff({found.dim!r}), and mask the steps at which it starts again"
        )


def _outages(found: Findings) -> Iterator[str]:
    if names := found.showing("outage", 0.02):
        yield (
            f"some cells of {_listed(names)} in the {found.what} are exactly zero for a long "
            "stretch, unlike in the rest of the record. If this is an outage, mask it: a sum makes "
            "zeros of missing values unless it is called as sum(min_count=1)"
        )


def _changing_interval(found: Findings) -> Iterator[str]:
    clock = found.clock
    # Steps with a start and an end are episodes, which have no sampling interval.
    if clock is None or clock.seconds is None or {"start", "end"} <= set(found.record.data.coords):
        return
    if len(stretches := periods.sampling_intervals(clock.seconds)) > 1:
        first, second = (periods.in_words(stretch.interval) for stretch in stretches[:2])
        change = found.date(int(np.argmax(clock.seconds == stretches[1].start)))
        longest = periods.as_frequency(max(stretch.interval for stretch in stretches))
        yield (
            f"the sampling interval of the {found.what} changes from {first} to {second} at "
            f"{change}, so the period with more steps has more extremes; remove any overlap of "
            f"two records, or use one interval, as in data.resample({found.time}={longest!r})"
            ".first() for readings, or .mean() for means"
        )


def _repeated_times(found: Findings) -> Iterator[str]:
    if (clock := found.clock) is None or len(at := clock.repeats) < _MIN_REPEATED * len(
        clock.ticks
    ):
        return
    if found.showing("copies", 0.5) or periods.has_repeated_stretch(clock.ticks):
        steps = clock.order[at]
        first, last = (found.date(steps[f(clock.ticks[steps])]) for f in (np.argmin, np.argmax))
        yield (
            f"{len(at):,} steps of the {found.what} repeat the time of another, from {first} to "
            f"{last}, so this overlap counts twice; remove it with data.drop_duplicates"
            f"({found.dim!r}), or give ensemble members a dimension of their own"
        )


def _different_hours(found: Findings) -> Iterator[str]:
    by_hour = sum(count for (symptom, _), count in found.symptoms.items() if symptom == "hours")
    if np.count_nonzero(by_hour) > 1:
        yield (
            f"the daily series in the {found.what} are stamped at different hours, so they never "
            f"have a value at the same step; match them by day with data.resample({found.time}="
            '"D").mean()'
        )


def _lost_bounds(found: Findings) -> Iterator[str]:
    clock, time = found.clock, found.record.data.variables.get(found.time)
    if clock and time is not None and has_lost_bounds(time) and seems_stamped_at_end(clock.dates):
        yield (
            f"the months of the {found.what} run from a 1 February to a 1 January, so they seem to "
            "be stamped at their end, and December would count as January; pass the Dataset with "
            "its time bounds, or open the files with xextremes.open_files"
        )


CHECKS: dict[Callable[[Findings], Iterator[str]], type[ExtremesWarning]] = {
    _fill_codes: DataWarning,
    _values_out_of_range: DataWarning,
    _ties: DataWarning,
    _drizzle: DataWarning,
    _running_totals: DataWarning,
    _outages: DataWarning,
    _changing_interval: DataWarning,
    _repeated_times: DataWarning,
    _different_hours: DataWarning,
    _lost_bounds: DataWarning,
}


def report(found: Findings) -> None:
    """Run every check, and issue its warnings."""
    for check, category in CHECKS.items():
        for message in check(found):
            warn(message, category)
