"""The input of every measure of dependence: mid-ranks in blocks, and the grouping of steps."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from xextremes._blocks import engine
from xextremes._common.arguments import Duration
from xextremes._common.arrays import Doubles, Integers
from xextremes._events.spectral import check_cells
from xextremes._ranks.shared import doubled_ranks, rank_type
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import RegionsKeywords
from xextremes._record.record import Record
from xextremes._time.blocks import maxima_blocks, read_block

RANKING = RegionsKeywords.__optional_keys__  # the options that every measure takes
_MIN_MAXIMA = 3


@contextmanager
def ranked(record: Record) -> Iterator[CellBlocks]:
    """Provide the doubled mid-ranks as lazy blocks, which are valid within the context."""
    check_cells(record.n_cells, record.n_cells, record.options)
    dtype = rank_type(record.n_steps)
    # Stored ranks take as much room as Y at a quarter of the steps.
    with record.blocks(keeps=record.n_steps // 4) as blocks:
        blocks.first_pass("Checking")
        arrays = [
            engine.each(partial(doubled_ranks, ranking=rule), values, on_cells, dtype=dtype)
            for rule, (values, on_cells, _) in zip(blocks.rankings, blocks.operands, strict=True)
        ]
        yield blocks.derived(arrays)


def blocks_of_maxima(record: Record, block: int | Duration) -> tuple[Integers, Integers]:
    """Return the `maxima_blocks` for a ``block`` argument."""
    length, name = read_block(record, block, maxima=True)
    steps, starts = maxima_blocks(record.clock, length)
    if len(starts) < _MIN_MAXIMA:
        raise ValueError(
            f"block={name!r} gives {len(starts)} maxima for each cell, too few to compare; use "
            'shorter blocks, such as "MS", or a longer record'
        )
    return steps, starts


def run_times(record: Record) -> Doubles | None:
    """Return times that are at most 1 apart within a run, or None without declustering."""
    if not record.options.decluster:
        return None
    times, gap = record.clock.measure("decluster", record.options.decluster)
    return (times + record.clock.members * (np.ptp(times) + 2 * gap)) / (gap * (1 + 1e-6))


def recorded(record: Record, taken: Collection[str]) -> Mapping[str, Any]:
    """Return the attributes that record the input, and the options that applied."""
    return record.attrs() | {
        key: value for key, value in record.options.attrs().items() if key in taken
    }
