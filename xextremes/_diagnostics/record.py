"""The standardised data, ranked once and held in blocks for resamples to draw on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xextremes import _results
from xextremes._diagnostics.resampling.reranking import as_counts
from xextremes._events import geometry
from xextremes._events.angles import needs_sketch
from xextremes._events.geometry import Geometry
from xextremes._events.sketch import sketch
from xextremes._events.spectral import Events
from xextremes._events.staged import stage
from xextremes._inputs.clock import read_clock
from xextremes._inputs.fields import Field
from xextremes._inputs.options import Options
from xextremes._inputs.source import Input
from xextremes._runtime import engine as blocks
from xextremes._runtime import staging
from xextremes._runtime.arrays import Doubles, Integers

_BATCH = 2**22  # numbers that a task returns for the resamples that share a pass


@dataclass(frozen=True)
class StandardizedRecord:
    """Each field's Y, or the counts behind it, its cell weights, and the steps that have data.

    ``groups`` list the steps that were ranked together, in time order, one pooled member after
    another.
    """

    fields: Sequence[Field]
    arrays: Sequence[Any]
    weights: Sequence[Doubles | None]
    groups: list[Integers]
    steps: Integers
    engine: blocks.Engine

    def tasks(self, function: Callable[..., Any], extras: Sequence[Any] = ()) -> list[Any]:
        """Call ``function(block, weights, extra)`` on every block; ``extras`` are by field."""
        return staging.field_tasks(function, self.arrays, self.weights, extras)

    def batches(self, count: int, m: int) -> list[range]:
        """Resamples of about m rows each, in runs that fit one pass over the blocks."""
        n, d = len(self.arrays[0]), self._width()
        size = max(1, min(_BATCH // max(n, m * min(m, d)), 2 * n // m))
        return [range(start, min(start + size, count)) for start in range(0, count, size)]

    def geometries(
        self,
        rows: Callable[..., list[Doubles]],
        extras: Sequence[Any],
        sizes: Sequence[int],
        k: int,
    ) -> Iterator[tuple[Geometry, Doubles]]:
        """The directions and lengths of each resample, of which ``rows`` gives a block's part.

        Unless they are sketched, for up to k clusters, all resamples share one pass.
        """
        if needs_sketch(max(sizes), self._width()):
            for index, size in enumerate(sizes):
                yield sketch(partial(self._total, rows, extras, index), size, k)
        elif self._width() > max(sizes):
            sums = self.engine.sum("", self.tasks(partial(_products, rows=rows), extras))
            ends = np.cumsum(np.square(sizes))[:-1]
            for size, flat in zip(sizes, np.split(sums, ends), strict=True):
                yield geometry.from_products(flat.reshape(size, size))
        else:
            for parts in zip(*self.engine.compute("", self.tasks(rows, extras)), strict=True):
                yield geometry.from_vectors(np.hstack(parts))

    def _total(
        self, rows: Callable[..., list[Doubles]], extras: Sequence[Any], index: int, function: Any
    ) -> Doubles:
        """The sum over the blocks of a function of one resample's rows."""
        call = partial(_of_rows, rows=rows, index=index, function=function)
        return self.engine.sum("", self.tasks(call, extras))

    def _width(self) -> int:
        return sum(math.prod(array.shape[1:]) for array in self.arrays)


def standardize_record(
    source: Input, options: Options, events: Events, counts: bool = False
) -> StandardizedRecord:
    """Rank all steps of the data that gave these events. ``counts`` holds c rather than Y."""
    groups, weights = _groups(source, options, events), _results.weights(events.spec)
    ranking = replace(options, margins="pareto", tail_index=1) if counts else options
    with stage(source, ranking, weights, keeps=source.n_steps) as staged:
        arrays = staged.standardized()
        if counts:
            invert = partial(as_counts, groups=groups)
            arrays = [blocks.each(invert, y).astype(np.int32) for y in arrays]
        held = staging.hold("Ranking", arrays, staged.engine)
    on_cells = [field.pack_weights(weights) for field in staged.fields]
    quiet = blocks.Engine(staged.engine.lazy, progress=False)  # The caller counts resamples.
    steps = np.flatnonzero(events.present)
    return StandardizedRecord(staged.fields, held, on_cells, groups, steps, quiet)


def _groups(source: Input, options: Options, events: Events) -> list[Integers]:
    clock = read_clock(source.data, source.dims)
    order = np.lexsort((clock.ticks, clock.members))
    order = order[events.present[order]]
    return by_group(order, source.group_labels(options.groupby)) if options.groupby else [order]


def by_group(steps: Integers, labels: NDArray) -> list[Integers]:
    """Some steps, split by the labels of all steps."""
    codes, known = pd.factorize(labels[steps])
    return [steps[codes == code] for code in range(len(known))]


def _of_rows(*operands: Any, rows: Callable[..., list[Doubles]], index: int, function: Any) -> Any:
    return function(rows(*operands)[index])


def _products(*operands: Any, rows: Callable[..., list[Doubles]]) -> Doubles:
    """Each resample's inner products, flat and end to end."""
    return np.concatenate([(own @ own.T).ravel() for own in rows(*operands)])
