"""Resamples of blocks of time, in each of which the events are ranked and selected again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xextremes import _results
from xextremes._clustering.stable import SAMPLED_CELLS, RankedSteps
from xextremes._common.arrays import Doubles, Integers
from xextremes._diagnostics import reranking
from xextremes._events import geometry
from xextremes._events.angles import needs_sketch
from xextremes._events.geometry import Geometry
from xextremes._events.selection import Selector
from xextremes._events.spectral import Events, planned_events
from xextremes._grid.cells import sample_cells
from xextremes._ranks.kernels import MarginScale
from xextremes._record.blocks import CellBlocks, flatten_cells, weighted_rows
from xextremes._record.options import Options
from xextremes._record.record import Record

_BATCH_VALUES = 2**22  # numbers that one task returns for the resamples that share a pass
# New ranks change a radius only a little. So the events of a resample are sought among the largest
# radii only: this many times the number of events, and at least this many more than the events.
_CANDIDATE_FACTOR, _MIN_EXTRA_CANDIDATES = 3, 200

RowsFunction = Callable[..., list[Doubles]]  # from a block to each resample's `weighted_rows`


@dataclass(frozen=True)
class StandardizedRecord:
    """Y at all steps, or the counts that Y is computed from, and the steps that have data.

    ``groups`` list the steps that were ranked together, sorted by ensemble member and time.
    """

    blocks: CellBlocks
    groups: list[Integers]
    steps: Integers

    def sample(self, weights: Doubles) -> tuple[NDArray, Doubles]:
        """Return the values (step, cell) of a sample of the cells, and their weights' roots."""
        chosen, shares = sample_cells(weights, SAMPLED_CELLS)
        only = np.isin(np.arange(len(weights)), chosen)
        return self.blocks.sweep("", _unchanged, only=only)[0], np.sqrt(shares)

    def batches(self, count: int, m: int) -> list[range]:
        """Split resamples of about m events each into batches that fit in one pass."""
        n, d = self.blocks.n_rows, self.blocks.n_cells
        size = max(1, min(_BATCH_VALUES // max(n, m * min(m, d)), 2 * n // m))
        return [range(start, min(start + size, count)) for start in range(0, count, size)]


def _unchanged(block: NDArray, sign: float) -> tuple[NDArray]:
    return (block,)


def standardize_record(record: Record, events: Events, counts: bool = False) -> StandardizedRecord:
    """Rank all steps of the data that gave these events. With ``counts``, store c of Y = n / c."""
    options = record.options
    order = record.clock.order[events.present[record.clock.order]]
    groups = by_group(order, record.group_labels(options.groupby)) if options.groupby else [order]
    ranked = record.but(margins="pareto", tail_index=1) if counts else record
    with ranked.changed(weights=_results.weights(events.spec)).blocks(record.n_steps) as blocks:
        y = blocks.standardized()
        if counts:
            y = y.map(partial(reranking.as_counts, groups=groups), dtype=np.int32)
        y = y.hold("Ranking")
    quiet = replace(y.engine, progress=False)  # The caller shows its progress by resample.
    return StandardizedRecord(replace(y, engine=quiet), groups, np.flatnonzero(events.present))


def by_group(steps: Integers, labels: NDArray) -> list[Integers]:
    """Split some steps into groups, given the group label of every step."""
    codes, known = pd.factorize(labels[steps])
    return [steps[codes == code] for code in range(len(known))]


def geometries(
    blocks: CellBlocks, rows: RowsFunction, extras: Sequence[NDArray], sizes: Sequence[int], k: int
) -> Iterator[tuple[Geometry, Doubles]]:
    """Yield the directions and lengths of each resample's events, for up to k clusters.

    Unless they need sketches, all resamples share one pass over the blocks.
    """

    def total(index: int, function: Callable[[Doubles], Doubles]) -> Doubles:
        return blocks.sum("", partial(_apply_to_resample, function, rows, index), extras)

    if needs_sketch(max(sizes), blocks.n_cells):
        for index, size in enumerate(sizes):
            yield geometry.sketch(partial(total, index), size, k)
    elif blocks.n_cells > max(sizes):
        sums = blocks.sum("", partial(_products, rows), extras)
        for size, flat in zip(sizes, np.split(sums, np.cumsum(np.square(sizes))[:-1]), strict=True):
            yield geometry.from_products(flat.reshape(size, size))
    else:
        for parts in zip(*blocks.compute("", rows, extras), strict=True):
            yield geometry.from_vectors(np.hstack(parts))


def _apply_to_resample(
    function: Callable[[Doubles], Doubles],
    rows: RowsFunction,
    index: int,
    *operands: NDArray | None,
) -> Doubles:
    return function(rows(*operands)[index])


def _products(rows: RowsFunction, *operands: NDArray | None) -> Doubles:
    """Return the inner products of all resamples, flattened and concatenated."""
    return np.concatenate([(vectors @ vectors.T).ravel() for vectors in rows(*operands)])


@dataclass(frozen=True)
class ResampledEvents:
    """The distinct events of some resamples: their steps, numbers of copies, and stacked Y.

    ``batch`` has the copies of all the steps.
    """

    steps: Sequence[Integers]
    copies: Sequence[Doubles]
    y: CellBlocks
    batch: reranking.Batch

    def geometries(
        self, k: int, first: Sequence[Doubles] = ()
    ) -> Iterator[tuple[Geometry, Doubles]]:
        """Yield each resample's geometry, preceded by the rows ``first``, given field by field."""
        sizes, extra = list(map(len, self.steps)), len(first[0]) if first else 0
        rows = partial(_rows, sizes=sizes)
        return geometries(self.y, rows, first, [extra + size for size in sizes], k)

    def matrices(self) -> list[Doubles]:
        """Return each resample's Y as (event, cell)."""
        return np.split(self.y.matrix(""), np.cumsum(list(map(len, self.steps)))[:-1])

    def combined(self, coefficients: Sequence[Doubles | None]) -> CellBlocks:
        """Lazily form and stack linear combinations of each resample's Y."""
        combine = partial(_combine, coefficients=coefficients, sizes=list(map(len, self.steps)))
        return self.y.map(combine, sum(len(rows) for rows in coefficients if rows is not None))


@dataclass(frozen=True)
class ResampleSelector:
    """Selects the events of a resample, among the ``steps`` that have data."""

    options: Options
    selector: Selector
    steps: Integers

    def candidates(self, radius: Doubles) -> Integers:
        """Return the steps that are extreme enough in the data to be events of a resample."""
        threshold = self.options.threshold or 0.0
        m = planned_events(self.options, len(radius)) or (radius >= threshold).sum()
        largest = np.argsort(-radius.astype(np.float32), kind="stable")
        return self.steps[np.sort(largest[: max(_CANDIDATE_FACTOR * m, m + _MIN_EXTRA_CANDIDATES)])]

    def events(self, steps: Integers, radius: Doubles, copies: NDArray[np.uint8]) -> Integers:
        """Return the distinct events among some steps of a resample with these copies of each."""
        if not len(steps):
            return steps
        each = np.repeat(np.arange(len(steps)), copies[steps])
        m = planned_events(self.options, int(copies[self.steps].sum()))
        kept = self.selector.select(radius[each], steps[each], m and min(m, len(each)))[0]
        return np.unique(steps[each][kept])


@dataclass(frozen=True)
class Resampler:
    """The ranked record, each step's block of time, and the number of events in the data."""

    standardized: StandardizedRecord
    selection: ResampleSelector
    time_block: Integers
    n_events: int

    @classmethod
    def of(cls, record: Record, events: Events, time_block: Integers) -> Resampler:
        """Rank the data that gave these events, once for all resamples."""
        options = record.options
        standardized = standardize_record(record, events, counts=options.margins != "none")
        selection = ResampleSelector(options, Selector.of(record), standardized.steps)
        return cls(standardized, selection, time_block, len(events.steps))

    def bootstrap(self, draws: NDArray[np.uint8]) -> Iterator[ResampledEvents]:
        """Yield the events of bootstrap resamples, sought only among the extremes of the data."""
        data = self._batch(np.ones((1, len(self.time_block)), np.uint8), self.standardized.steps)
        return self.resample(draws, self.selection.candidates(self._radii(data)[0]))

    def resample(self, draws: NDArray[np.uint8], among: Integers) -> Iterator[ResampledEvents]:
        """Yield the events among some steps, for ``draws`` (block of time, resample) of copies."""
        n_distinct = int(self.n_events * np.count_nonzero(draws) / draws.size) + 1
        for columns in self.standardized.batches(draws.shape[1], n_distinct):
            batch = self._batch(draws.T[columns][:, self.time_block], among)
            steps = list(map(self.selection.events, batch.steps, self._radii(batch), batch.copies))
            rank = partial(reranking.standardize, batch=replace(batch, steps=steps))
            y = self.standardized.blocks.map(rank, sum(map(len, steps))).hold("")
            copies = [row[at].astype(float) for row, at in zip(batch.copies, steps, strict=True)]
            yield ResampledEvents(steps, copies, y, batch)

    def ranked_steps(
        self, copies: NDArray[np.uint8], sample: tuple[NDArray, Doubles], weights: Doubles
    ) -> RankedSteps:
        """Return the ranks of a resample with these copies of each step, for a stable search."""
        batch, (values, roots) = self._batch(copies[None], self.standardized.steps), sample
        y = np.zeros(values.shape)
        y[batch.steps[0]] = reranking.standardize(values, batch) * roots

        def at(steps: Integers) -> CellBlocks:
            rank = partial(reranking.standardize, batch=replace(batch, steps=[steps]))
            return self.standardized.blocks.map(rank, len(steps))

        return RankedSteps(y, at, weights, copies.astype(float))

    def _batch(self, copies: NDArray[np.uint8], among: Integers) -> reranking.Batch:
        options = self.selection.options
        margin = MarginScale.named(options.margins, options.tail_index)
        drawn = [among[row[among] > 0] for row in copies]
        return reranking.Batch(copies, drawn, self.standardized.groups, margin)

    def _radii(self, batch: reranking.Batch) -> list[Doubles]:
        measure = partial(reranking.radii, batch=batch, norm=self.selection.options.norm)
        radii = self.standardized.blocks.sum("", measure).bounds(1.0)[0]
        return np.split(radii, np.cumsum(batch.sizes)[:-1])


def _rows(
    block: Doubles, weights: Doubles | None, first: Doubles | None = None, *, sizes: Sequence[int]
) -> list[Doubles]:
    parts = np.split(weighted_rows(block, weights), np.cumsum(sizes)[:-1])
    if first is None:
        return parts
    above = weighted_rows(first, weights)
    return [np.vstack([above, y]) for y in parts]


def _combine(
    block: Doubles, coefficients: Sequence[Doubles | None], sizes: Sequence[int]
) -> Doubles:
    parts = np.split(flatten_cells(block, block), np.cumsum(sizes)[:-1])
    pairs = zip(coefficients, parts, strict=True)
    return np.concatenate([rows @ y for rows, y in pairs if rows is not None])
