"""The permutation test of ``compare(ranks="own")``, which ranks every permutation again.

Ranking a sample alone fixes its margins, and adds an error that all its events share. Permuting
events with their ranks unchanged would therefore give a wrong null distribution. Any statistic
gives a valid test if it is computed alike for the real and the permuted samples, so a subset of
the cells is used, which costs much less than a fit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from xextremes import _results
from xextremes._clustering.stable import ranks_of_cells
from xextremes._common.arrays import Doubles, Integers, unit_rows
from xextremes._common.report import progress_bar
from xextremes._common.threads import single_blas
from xextremes._diagnostics import permutations, reranking
from xextremes._diagnostics.resampler import ResampleSelector, by_group
from xextremes._diagnostics.samples import Sample, group_labels, joint_selector
from xextremes._events.angles import Angles
from xextremes._grid.cells import Cells, sample_cells
from xextremes._ranks.block import radius_sums
from xextremes._ranks.kernels import MarginScale
from xextremes._record.record import Record

_MAX_CELLS = 96
_BATCH_VALUES = 2**22  # values of Y in the permutations that are ranked in one call


def reranked_statistics(
    samples: Sequence[Sample], angles: Angles, prototypes: Doubles, sides: Doubles, unit: Integers
) -> Doubles:
    """Return the statistics of some prototypes, as (rate or pattern, cluster, permutation).

    ``unit`` is the block of time of each step.
    """
    cells, options = angles.cells, samples[0].record.options
    weights = cells.spread(_results.weights(angles.spec)) * ~np.isnan(prototypes[0])
    chosen, weights = sample_cells(weights, _MAX_CELLS)
    steps = np.flatnonzero(np.concatenate([sample.present for sample in samples]))
    groups = [steps]
    if options.groupby is not None:
        groups = by_group(steps, group_labels([s.record for s in samples], options.groupby))
    y = [_pareto(sample.record, cells, chosen) for sample in samples]
    counts = permutations.joint_counts(np.vstack(y), len(y[0]), groups)

    margin = MarginScale.named(options.margins, options.tail_index)
    selection = ResampleSelector(options, joint_selector(samples), steps)
    every = reranking.Batch(np.ones((1, len(unit)), np.uint8), [steps], groups, margin)
    radius = reranking.radii(counts, weights, batch=every, norm=options.norm).bounds(1.0)[0]
    among, root = selection.candidates(radius), np.sqrt(weights)
    directions = unit_rows(prototypes[:, chosen] * root)

    def events(steps: Integers, y: Doubles, copies: NDArray[np.uint8]) -> Doubles:
        radius = radius_sums(y, weights, norm=options.norm).bounds(1.0)[0] if len(y) else y[:, 0]
        kept = np.searchsorted(steps, selection.events(steps, radius, copies))
        return unit_rows(y[kept] * root)

    statistics, size = [], max(1, _BATCH_VALUES // (len(among) * len(chosen)))
    with single_blas(), progress_bar("Permuting", options.progress) as report:
        for start in range(0, len(sides), size):
            second = sides[start : start + size].astype(np.uint8)[:, unit]
            copies = np.stack([1 - second, second], axis=1).reshape(-1, len(unit))
            batch = replace(every, copies=copies, steps=[among[c[among] > 0] for c in copies])
            ys = np.split(reranking.standardize(counts, batch), np.cumsum(batch.sizes)[:-1])
            halves = map(events, batch.steps, ys, copies)
            for first, other, share in zip(halves, halves, second[:, steps].mean(1), strict=True):
                statistics.append(permutations.differences(first, other, share, directions))
            report(len(statistics) / len(sides))
    return np.stack(statistics, axis=-1)


def _pareto(record: Record, cells: Cells, chosen: Integers) -> Doubles:
    """Return Y (step, cell) on Pareto margins in the chosen cells."""
    # The sample may store its dimensions in another order than ``cells``.
    like = {name: cells.grid.variables[name] for name in cells.names}
    with record.changed(weights={}).but(margins="pareto", tail_index=1).blocks(keeps=1) as blocks:
        return ranks_of_cells(blocks, np.argsort(blocks.cells.spread(like))[chosen])
