"""Gather what the checks of the data need, during the first pass over the blocks of cells."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._blocks import engine, staging
from xextremes._blocks.engine import Array, Delayed
from xextremes._checks.findings import Findings, report, steps_of
from xextremes._checks.values import StepSample, Survey, notable_columns, survey, symptoms
from xextremes._common.arrays import StepTable, evenly
from xextremes._record.blocks import RecordBlocks
from xextremes._record.missing import decoded_default_fill, validity
from xextremes._record.record import Record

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
    report(Findings(record, "data", surveys))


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
    fills: Mapping[str, object],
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
