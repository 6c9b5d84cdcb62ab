"""``search="stable"``: prototypes that use all time steps, unless the events alone do better.

The partition is found on a sample of the cells. One pass then forms the prototypes on all cells,
and their exact cosines with the events. It reuses the ranks of all steps if these were kept.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._clustering.search import search, wider
from xextremes._clustering.search.search import Solution
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.threads import single_blas
from xextremes._events.geometry import Geometry, nearest
from xextremes._grid.cells import Cells, sample_cells
from xextremes._ranks.block import RankRule, standardize_block
from xextremes._record.blocks import CellBlocks, RecordBlocks
from xextremes._record.record import Record

SAMPLED_CELLS = 384
# Beside the events, as many steps are used as have this many values, but within these limits.
_VALUES, _MIN_STEPS, _MAX_STEPS = 2**23, 2_500, 10_000
_TIME_BLOCKS = 30  # in the cross-validation
_GUARD_EFFORT = 0.02


def cell_weights(spec: xr.Dataset, cells: Cells) -> Doubles:
    """Return the weight of each cell of a spectral result, or 0 where it is masked."""
    masked = np.isnan(cells.flatten(spec.isel(event=0)))
    return np.where(masked, 0.0, cells.spread(_results.weights(spec)))


@dataclass(frozen=True)
class RankedSteps:
    """Y of a record or a resample: a ``sample`` of its cells, and all cells ``at`` some steps.

    The sample (step, cell) is multiplied by the roots of its weights. ``weights`` are those of all
    cells, with 0 where masked, and ``copies`` says how often each step counts.
    """

    sample: Doubles
    at: Callable[[Integers], CellBlocks]
    weights: Doubles
    copies: Doubles


@contextmanager
def ranked_steps(
    record: Record, spec: xr.Dataset, ranked: RecordBlocks | None = None
) -> Iterator[RankedSteps]:
    """Provide the ranks of the data behind a spectral result, which may be ``ranked`` already."""
    weights = cell_weights(spec, record.cells)
    chosen, shares = sample_cells(weights, SAMPLED_CELLS)
    scaled = record.changed(weights=_results.weights(spec))
    with nullcontext(ranked) if ranked else scaled.blocks(keeps=0) as blocks:
        sample = ranks_of_cells(blocks, chosen, missing=0.0)
        sample *= np.sqrt(shares)
        at = partial(blocks.standardized, missing=0.0)
        yield RankedSteps(sample, at, weights, np.ones(len(sample)))


def ranks_of_cells(blocks: RecordBlocks, chosen: Integers, missing: float = np.nan) -> Doubles:
    """Return Y (step, cell) in some cells, without ranking the others."""
    numbers = np.full(blocks.n_cells, -1.0)
    numbers[chosen] = np.arange(len(chosen))
    marked = blocks.with_weights(numbers)
    parts = blocks.engine.compute(
        "Ranking cells", marked.ranking_tasks(_rank_marked, missing=missing)
    )
    order, columns = map(np.hstack, zip(*parts, strict=True))
    return columns if (np.diff(order) > 0).all() else columns.take(np.argsort(order), axis=1)


def _rank_marked(
    block: NDArray, marks: Doubles, reference: NDArray | None, *, ranking: RankRule, missing: float
) -> tuple[Doubles, Doubles]:
    if not (cells := marks >= 0).any():
        return marks[cells], np.empty((len(block), 0))
    reference = None if reference is None else reference[:, cells]
    return marks[cells], standardize_block(
        block[:, cells], None, reference, ranking=ranking, missing=missing
    )


@dataclass(frozen=True)
class StableFit:
    """Unit prototypes (cluster, cell), which are NaN where masked, and the events' assignment.

    The ``coefficients`` of the solution give the means of the clusters, and not the prototypes.
    """

    prototypes: Doubles
    solution: Solution


def fit_wider(
    steps: RankedSteps,
    events: Integers,
    lengths: Doubles,
    k: int,
    seed: int,
    effort: float,
    guard: Geometry | None,
) -> StableFit | None:
    """Return the fit from all steps, given the events' positions and the lengths of their Y.

    With the events' geometry as ``guard``, return None if the ordinary search should be used:
    if it predicts left-out events at least as well, or if a prototype is the nearest to no event.
    """
    radius, m = np.sqrt(np.einsum("ij,ij->i", steps.sample, steps.sample)), len(events)
    most = int(np.clip(_VALUES // len(steps.weights), _MIN_STEPS, _MAX_STEPS))
    rows, weights = wider.weighted_steps(radius, events, steps.copies, most)
    counted = np.cumsum((radius > 0) & (steps.copies > 0))
    folds = counted[rows] * _TIME_BLOCKS // (counted[-1] + 1) % wider.FOLDS
    if guard is not None and not _can_validate(guard, folds[:m], k):
        return None
    angles = steps.sample[rows]
    angles /= np.maximum(radius[rows], 1e-300)[:, None]
    with single_blas():
        found = wider.candidates(
            angles, weights, m, k, None if guard is None else folds, seed, effort
        )
    coefficients = found.coefficients.reshape(-1, len(rows)) / np.r_[lengths, radius[rows[m:]]]
    prototypes, cosines = _on_all_cells(steps, rows, coefficients, m)
    cosines = (cosines / lengths).reshape(-1, k, m)
    solution, order = _assigned(cosines[0], weights[:m], found)
    if guard is not None:
        gains = _held_out(guard, folds[:m], k, seed) - cosines[1 + folds[:m], :, range(m)].max(1)
        if not solution.probability.all() or gains.mean() > -1e-9:
            return None
    return StableFit(prototypes[order], solution)


def _can_validate(events: Geometry, folds: Integers, k: int) -> bool:
    rests = [np.flatnonzero(folds != fold) for fold in range(wider.FOLDS)]
    return all(len(at) >= k and events.subset(at).count_directions(k) == k for at in rests)


def _held_out(events: Geometry, folds: Integers, k: int, seed: int) -> Doubles:
    """Return each event's cosine with the nearest prototype of the best fit to the other folds."""
    members, searched = [], events.approximate
    for fold in range(wider.FOLDS):
        rest = (folds != fold).astype(float)
        labels = search.search(searched, k, seed=seed, effort=_GUARD_EFFORT, weights=rest).labels
        members.append((labels == np.arange(k)[:, None]) * rest)
    cosines = events.cosines(np.vstack(members))[0].reshape(wider.FOLDS, k, -1)
    return cosines[folds, :, range(len(folds))].max(axis=1)


def _on_all_cells(
    steps: RankedSteps, rows: Integers, coefficients: Doubles, m: int
) -> tuple[Doubles, Doubles]:
    """Return unit combinations of the rows' Y, and their inner products with the first m rows."""
    order, used = np.argsort(rows), steps.weights > 0
    combine = partial(_combine, coefficients[:, order], np.argsort(order)[:m])
    if steps.sample.shape[1] == used.sum():  # The sample has every cell, so no pass is needed.
        weighted, products = combine(steps.sample[rows[order]], 1.0, np.ones(used.sum()))
        prototypes = np.zeros((len(weighted), len(used)))
        prototypes[:, used] = weighted / np.sqrt(steps.weights[used])
    else:
        y = steps.at(rows[order])
        y = replace(y, signs=[1.0] * len(y.arrays))
        prototypes, products = y.sweep("Prototypes", combine, steps.weights)
    lengths = np.sqrt(np.maximum(prototypes**2 @ steps.weights, 1e-300))[:, None]
    return np.where(steps.weights > 0, prototypes / lengths, np.nan), products / lengths


def _combine(
    coefficients: Doubles, events: Integers, y: Doubles, sign: float, weights: Doubles
) -> tuple[Doubles, Doubles]:
    # A raised contrast can make an entry negative, which no angle is. Masked cells are NaN.
    prototypes = np.fmax(coefficients @ y, 0)
    of_events = np.nan_to_num(y[events]) if np.isnan(y[0]).any() else y[events]
    return prototypes, (prototypes * weights) @ of_events.T


def _assigned(
    cosines: Doubles, weights: Doubles, found: wider.Candidates
) -> tuple[Solution, Integers]:
    """Assign the events to the nearest prototypes. Also return the order of decreasing size."""
    k = len(cosines)
    order = np.argsort(-np.bincount(nearest(cosines), weights, k).round(12), kind="stable")
    labels, dissimilarity = nearest(cosines[order]), np.maximum(1 - cosines.max(axis=0), 0.0)
    solution = Solution(
        labels=labels,
        coefficients=(labels == np.arange(k)[:, None]) * weights,
        cosines=cosines[order],
        dissimilarity=dissimilarity,
        probability=np.bincount(labels, weights, k) / weights.sum(),
        objective=float(np.average(dissimilarity, weights=weights)),
        runs=found.runs,
        agreeing=found.agreeing,
    )
    return solution, order


def in_norm(prototypes: Doubles, weights: Doubles, norm: float) -> Doubles:
    """Scale prototypes (..., cell) to the length 1 in the norm of a result."""
    values = np.nan_to_num(prototypes)
    lengths = values.max(axis=-1) if norm == np.inf else (values**norm @ weights) ** (1 / norm)
    return prototypes / lengths[..., None]
