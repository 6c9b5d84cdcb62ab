"""A record's values in blocks of cells, and any arrays that are computed from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from xextremes._blocks import engine, scratch, staging
from xextremes._blocks.engine import Delayed, Engine, Lazy, delayed
from xextremes._common.arguments import by_variable
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.threads import cached_property
from xextremes._grid.cells import Cells, Field, split_fields
from xextremes._ranks import copies
from xextremes._ranks.block import (
    RankRule,
    flat_weights,
    radius_sums,
    standardize_block,
    stored_counts,
)
from xextremes._ranks.kernels import MarginScale
from xextremes._record.dry import without_noise
from xextremes._time.matching import time_keys

if TYPE_CHECKING:
    from xextremes._record.record import Record

BlockFunction = Callable[..., Any]
Operands = tuple[Lazy, Lazy | None, Lazy | None]  # values, weights and reference values
_MAX_STORED = 2**30  # bytes


class Checks(Protocol):
    """The hook by which the checks of the data join the first pass over the blocks."""

    def tasks(self) -> Iterable[Delayed]:
        """Return tasks, in the order of the blocks, whose results can be added."""

    def report(self, findings: Any) -> None:
        """Warn of what the sum of those results shows."""


@dataclass(frozen=True)
class CellBlocks:
    """One dask array (row, *cells) for each field of ``record``, in blocks that hold all rows.

    The rows are time steps, events or anything computed from them. Each field has its cell
    ``weights``, or None, and the one of ``signs`` that makes its extreme values the large ones.
    """

    record: Record
    fields: Sequence[Field]
    arrays: Sequence[Lazy]
    weights: Sequence[Doubles | None]
    engine: Engine
    signs: Sequence[float] = ()
    checks: Checks | None = None

    @property
    def cells(self) -> Cells:
        return self.record.cells

    @property
    def n_rows(self) -> int:
        return len(self.arrays[0])

    @property
    def n_cells(self) -> int:
        return sum(math.prod(array.shape[1:]) for array in self.arrays)

    def by_field(self, values: NDArray) -> list[NDArray]:
        """Split a (..., cell) array into one (..., *cells) array for each field."""
        return self.cells.by_field(self.fields, values)

    def with_weights(self, weights: Doubles) -> Self:
        """Return the same blocks with one new weight for each cell."""
        return replace(self, weights=self.by_field(weights))

    def map(
        self, function: BlockFunction, n_rows: int | None = None, dtype: DTypeLike = float
    ) -> Self:
        """Lazily replace each block by the ``n_rows`` rows that the function makes of it."""
        shaped = partial(_shaped, function)
        arrays = [engine.each(shaped, array, length=n_rows, dtype=dtype) for array in self.arrays]
        return replace(self, arrays=arrays)

    def combine(self, coefficients: Doubles) -> Self:
        """Lazily form linear combinations of the rows, one for each row of coefficients."""
        return self.map(partial(_combine, coefficients), len(coefficients))

    def hold(self, label: str) -> Self:
        """Compute the blocks once for several passes. They then outlive the record's blocks."""
        return replace(self, arrays=staging.hold(label, self.arrays, self.engine))

    def load(self, label: str) -> Sequence[NDArray]:
        """Compute each field's array into memory."""
        return staging.load(label, self.arrays, self.engine)

    def matrix(self, label: str) -> NDArray:
        """Compute all fields into one (row, cell) array."""
        return self.cells.join(self.fields, self.load(label))

    def tasks(self, function: BlockFunction, *by_field: Sequence[NDArray]) -> list[Delayed]:
        """Return a task ``function(block, weights, *its part of by_field)`` for every block."""
        return staging.field_tasks(function, self.arrays, self.weights, *by_field)

    def sum(self, label: str, function: BlockFunction, *by_field: Sequence[NDArray]) -> Any:
        """Add up the results of the `tasks`."""
        return self.engine.sum(label, self.tasks(function, *by_field))

    def compute(
        self, label: str, function: BlockFunction, *by_field: Sequence[NDArray]
    ) -> Sequence[Any]:
        """Return the result of each of the `tasks`."""
        return self.engine.compute(label, self.tasks(function, *by_field))

    def first_pass(self, label: str, tasks: Sequence[Delayed] = ()) -> Any:
        """Add up one task for each block, and run any checks of the data in the same pass."""
        if self.checks is None:
            return self.engine.sum(label, tasks) if tasks else None
        # The two tasks of a block are joined first, so that dask can then release the block.
        pairs = zip_longest(tasks, self.checks.tasks())
        total = self.engine.sum(label, [delayed(_Pair)(*pair) for pair in pairs])
        self.checks.report(total.findings)
        return total.result

    def norms(self, norm: float, unit: float = 1.0) -> Doubles:
        """Return the weighted norm of each row, with the weights divided by ``unit``."""
        return self.sum("Radii", partial(radius_sums, norm=norm)).bounds(unit)[0]

    def sweep(
        self,
        label: str,
        function: BlockFunction,
        *on_cells: NDArray,
        only: Flags | None = None,
        check: bool = False,
    ) -> list[NDArray]:
        """Call ``function(block, sign, *on_cells)`` on each block, with the cells on the last axis.

        The function returns an array with a column for each of its cells, and then any arrays to
        add up over the blocks. The columns are joined in the order of the cells, for all cells or
        ``only`` some. With ``check``, the pass also checks the data's values.
        """
        positions = np.arange(self.n_cells)
        wanted = positions if only is None else np.where(only, positions, -1)
        split = map(self.by_field, (wanted, *on_cells))
        tasks = [
            task
            for array, sign, *parts in zip(self.arrays, self.signs, *split, strict=True)
            for task in staging.field_tasks(partial(_sweep, function, sign), [array], *zip(parts))
        ]
        total = (self.first_pass if check else self.engine.sum)(label, tasks)
        order, columns = (np.concatenate(parts, -1) for parts in zip(*total.columns, strict=True))
        return [columns[..., np.argsort(order)], *total.sums]


@dataclass(frozen=True)
class RecordBlocks(CellBlocks):
    """A record's own values, with each field's rule of ranking and any reference values.

    ``lazy_new`` replaces the rules' ``new`` in cases where nothing may be computed yet.
    """

    rankings: Sequence[RankRule] = ()
    references: Sequence[Lazy | None] = ()
    lazy_new: Delayed | None = None

    @cached_property
    def operands(self) -> list[Operands]:
        """Each field's values, weights and reference values, as dask arrays with equal chunks."""
        weights = map(staging.along_cells, self.weights, self.arrays)
        return list(zip(self.arrays, weights, self.references, strict=True))

    def ranking_tasks(self, function: BlockFunction, **arguments: object) -> list[Delayed]:
        """Return a task for every block that calls a function of `_ranks.block`."""
        return [
            task
            for ranking, operands in zip(self.rankings, self.operands, strict=True)
            for task in engine.tasks(partial(function, ranking=ranking, **arguments), *operands)
        ]

    def standardized(self, steps: Integers | None = None, missing: float = np.nan) -> CellBlocks:
        """Lazily compute Y at some steps or all, with ``missing`` in place of missing values."""
        return self.derived(
            [
                engine.each(
                    partial(standardize_block, ranking=ranking, steps=steps, missing=missing),
                    *operands,
                    self.lazy_new,
                    length=None if steps is None else len(steps),
                )
                for ranking, operands in zip(self.rankings, self.operands, strict=True)
            ]
        )

    def ranked_once(self) -> RecordBlocks | None:
        """Rank all steps now and keep the ranks, if they are simple and take little memory."""
        rule, size = self.rankings[0], 2 * self.n_rows * self.n_cells
        is_simple = rule.margin.ranks and rule.groups is None and self.references[0] is None
        if self.engine.lazy or not is_simple or self.n_rows >= 2**16 or size > _MAX_STORED:
            return None
        arrays = [
            engine.each(partial(stored_counts, ranking=rule), values, weights, dtype=np.uint16)
            for rule, (values, weights, _) in zip(self.rankings, self.operands, strict=True)
        ]
        rankings = [replace(rule, is_stored=True) for rule in self.rankings]
        return replace(self, arrays=arrays, rankings=rankings).hold("Ranking")

    def derived(self, arrays: Sequence[Lazy]) -> CellBlocks:
        """Return other arrays on the same cells."""
        return CellBlocks(self.record, self.fields, arrays, self.weights, self.engine, self.signs)


@contextmanager
def in_blocks(record: Record, keeps: int | None) -> Iterator[RecordBlocks]:
    """Provide the blocks of a record. See `Record.blocks`."""
    if record.parts is None:
        with _blocks_of_variables(record, keeps) as blocks:
            yield blocks
        return
    options, (name,) = record.options, record.names
    uncombined = record.parts.changed(
        options=replace(options, tail_index=1),
        weights=dict.fromkeys(record.parts.names, record.weights[name]) if record.weights else {},
        reference=record.reference,
        checks=record.checks,
    )
    with _blocks_of_variables(uncombined, None if keeps is None else record.n_steps) as parts:
        arrays = _smallest_y(parts)
        if keeps is not None:  # Otherwise every pass would rank all the variables again.
            parts.first_pass("Checking")
            arrays = list(staging.hold("Combining", arrays, parts.engine))
    field = Field(record.names, parts.fields[0].cell_dims)
    margin = MarginScale.named(options.margins, options.tail_index)
    yield RecordBlocks(
        record,
        [field],
        arrays[:1],
        [field.pack_weights(record.weights)],
        parts.engine,
        signs=[1.0],
        rankings=[replace(parts.rankings[0], sign=1.0, margin=margin)],
        references=arrays[1:] or [None],
        lazy_new=parts.lazy_new,
    )


def _smallest_y(parts: RecordBlocks) -> list[Lazy]:
    """Return each cell's smallest Y over the variables, for the data and for any reference."""
    inputs, nothing = [parts], [None] * len(parts.rankings)
    if references := [array for array in parts.references if array is not None]:
        rules = [
            RankRule(r.sign, r.margin, r.min_coverage, r.reference_groups) for r in parts.rankings
        ]
        alone = replace(parts, weights=nothing, references=nothing, lazy_new=None)
        inputs.append(replace(alone, arrays=references, rankings=rules))
    return [reduce(engine.minimum, blocks.standardized().arrays) for blocks in inputs]


@contextmanager
def _blocks_of_variables(record: Record, keeps: int | None) -> Iterator[RecordBlocks]:
    options, reference = record.options, record.reference
    tails = by_variable("tail", options.tail, record.names)
    groups = group_codes(record, reference, options.groupby)
    fields = split_fields(record.data.variables, record.names, record.dims, tails)
    if together := options.combine == "all":
        fields = [Field((name,), fields[0].cell_dims) for name in record.names]
    records = [record] if reference is None else [record, reference]
    axes = [len(each.dims) for each in records]
    packed = [[field.pack(each.data.variables, each.dims) for each in records] for field in fields]
    every_array = [array for arrays in packed for array in arrays]
    runner = Engine(any(map(staging.is_lazy, every_array)), options.progress)

    is_ranked = options.margins != "none"
    if is_ranked and not runner.lazy:  # Whole arrays are cleaned once, and not in every pass.
        packed = [_tied(arrays, axes) for arrays in packed]
    kept = 8 * (keeps or 0) * record.n_cells // (len(fields) if together else 1)
    needed = kept * staging.needs_scratch_files(kept, runner) + sum(
        staging.scratch_needed(array, n, runner)
        for arrays in packed
        for array, n in zip(arrays, axes, strict=True)
    )
    if needed:
        scratch.check_space(needed)

    with ExitStack() as stack:
        values: list[Lazy] = []
        references = []
        cleanup = None if keeps is None else stack
        for arrays in packed:
            both = [
                staging.by_cells(array, n, runner, cleanup)
                for array, n in zip(arrays, axes, strict=True)
            ]
            if together and values:
                both = [
                    array.rechunk((-1, *values[0].chunks[1:]), method="tasks") for array in both
                ]
            both = staging.in_common_blocks(both)
            if is_ranked and runner.lazy:
                both = _tied(both, [1, 1])
            values.append(both[0])
            references.append(None if reference is None else both[1])
        margin = MarginScale.named(options.margins, options.tail_index)
        signs = [1.0 if tails[field.names[0]] == "upper" else -1.0 for field in fields]
        rankings = [RankRule(sign, margin, options.min_coverage, *groups) for sign in signs]
        weights = [field.pack_weights(record.weights) for field in fields]
        blocks = RecordBlocks(
            record, fields, values, weights, runner, signs, None, rankings, references
        )
        if record.checks is not None:
            blocks = replace(blocks, checks=record.checks(blocks, packed))
        if reference is not None:
            # In a single graph, dask would store every block from its comparison to its ranking.
            defer = keeps is None and runner.lazy and not any(map(staging.is_large, every_array))
            blocks = _with_new_steps(
                blocks, _same_time_steps(record, reference, rankings[0]), defer
            )
        yield blocks


def _tied(arrays: Sequence[Any], axes: Sequence[int]) -> list[Any]:
    """Set the dry days of the data and of any reference to exactly 0. See `without_noise`."""
    cleaned = []
    for i, array in enumerate(arrays):
        order = [i, *(j for j in range(len(arrays)) if j != i)]
        clean = partial(without_noise, axes=tuple(axes[j] for j in order))
        both = [arrays[j] for j in order]
        if array.dtype.kind != "f":
            cleaned.append(array)
        elif staging.is_lazy(array):
            cleaned.append(engine.each(clean, *both, dtype=array.dtype))
        else:
            cleaned.append(clean(*both))
    return cleaned


def _with_new_steps(blocks: RecordBlocks, shared: copies.SharedTimes, defer: bool) -> RecordBlocks:
    """Find the steps that are not in the reference. All cells count, so chunks have no effect."""
    new = shared.sizes == 0
    if not new.all():
        compare = partial(copies.differences, candidates=shared)
        parts = [task for operands in blocks.operands for task in engine.tasks(compare, *operands)]
        if defer:
            return replace(blocks, lazy_new=engine.total(parts).new_steps())
        new = blocks.engine.sum("Comparing", parts).new_steps()
    return replace(blocks, rankings=[replace(rule, new=new) for rule in blocks.rankings])


@dataclass(frozen=True)
class _Pair:
    """The sums of a pass and of its checks. Either is None if it has no task for these blocks."""

    result: Any
    findings: Any

    def __add__(self, other: _Pair) -> _Pair:
        terms = (self.result, other.result), (self.findings, other.findings)
        return _Pair(*(b if a is None else a if b is None else a + b for a, b in terms))


def weighted_rows(block: NDArray, weights: Doubles | None) -> Doubles:
    """Return rows whose plain inner products are the block's weighted ones, with 0 for NaN."""
    rows = np.asarray(flatten_cells(block, block), float)
    if weights is not None:
        rows = rows * np.sqrt(flat_weights(weights, block))
    return np.nan_to_num(rows) if np.isnan(rows.sum()) else rows


def flatten_cells(values: NDArray, block: NDArray) -> NDArray:
    """Reshape values on the cells of a block so that the cells lie along one last axis."""
    return values.reshape(*values.shape[: values.ndim - block.ndim + 1], math.prod(block.shape[1:]))


def _shaped(function: BlockFunction, block: NDArray) -> NDArray:
    rows = function(block)
    return rows.reshape(len(rows), *block.shape[1:])


def _combine(coefficients: Doubles, block: Doubles) -> Doubles:
    return coefficients @ flatten_cells(block, block)


@dataclass(frozen=True)
class _SweepResult:
    """The positions and columns of some blocks' cells, and the sums over these blocks."""

    columns: list[tuple[Integers, NDArray]]
    sums: list[NDArray]

    def __add__(self, other: _SweepResult) -> _SweepResult:
        sums = [a + b for a, b in zip(self.sums, other.sums, strict=True)]
        return _SweepResult(self.columns + other.columns, sums)


def _sweep(
    function: BlockFunction, sign: float, block: NDArray, *on_cells: NDArray
) -> _SweepResult:
    positions, *others = (flatten_cells(values, block) for values in on_cells)
    columns, *sums = function(flatten_cells(block, block), sign, *others)
    return _SweepResult([(positions[positions >= 0], columns[..., positions >= 0])], sums)


def group_codes(
    record: Record, reference: Record | None, groupby: str | None
) -> tuple[Integers | None, Integers | None]:
    """Return the group code of each step of the data, and of each step of the reference."""
    if groupby is None:
        return None, None
    labels = record.group_labels(groupby)
    if reference is None:
        return pd.factorize(labels)[0].astype(np.int64), None
    reference_codes, known = pd.factorize(reference.group_labels(groupby, "the reference"))
    codes = pd.Index(known).get_indexer(labels)
    if (codes < 0).any():
        raise ValueError(
            f"the reference has no steps with {groupby} in {np.unique(labels[codes < 0]).tolist()}"
            "; use a reference that covers every group of the data"
        )
    return codes.astype(np.int64), reference_codes.astype(np.int64)


def _same_time_steps(record: Record, reference: Record, ranking: RankRule) -> copies.SharedTimes:
    """Return, for each step of the data, the reference's steps with the same time and group."""
    keys, reference_keys = time_keys(record, reference)
    if ranking.groups is not None:
        count = ranking.ranked_against_groups.max() + 1
        keys = keys * count + ranking.groups
        reference_keys = reference_keys * count + ranking.ranked_against_groups
    return copies.SharedTimes.by_key(keys, reference_keys)
