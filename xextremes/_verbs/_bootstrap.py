"""The two bootstraps of a fit: with each resample ranked again, or with the ranks fixed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._blocks import engine as blocks
from xextremes._blocks import staging
from xextremes._core import recounts, resampling
from xextremes._core.arrays import Doubles, Integers
from xextremes._core.geometry import Geometry
from xextremes._core.resampling import Refit
from xextremes._core.search import Solution
from xextremes._data import _fields, _results
from xextremes._data._inputs import Input
from xextremes._data._options import Options
from xextremes._events import _held, _spectral
from xextremes._events._angles import Angles
from xextremes._events._selector import Selector

# New ranks move a radius little: only this many times the selected steps, the largest, can enter.
_CANDIDATES, _SPARE = 3, 200


@dataclass(frozen=True)
class Plan:
    """A fit and its events' steps; each step's block, and how often resamples draw each block."""

    fit: xr.Dataset
    steps: Integers
    block: Integers
    counts: NDArray[np.uint8]
    solve: Callable[..., Solution]
    ends: tuple[float, float]
    report: Callable[[float], None]


@dataclass(frozen=True)
class Outcome:
    """The refits that could be made, and each field's bounds (end, cluster, *cells)."""

    refits: list[Refit]
    fields: Sequence[_fields.Field]
    bounds: list[Doubles]


def with_fixed_ranks(plan: Plan, angles: Angles, base: Solution) -> Outcome:
    """Weight the fit's own events, so that their inner products serve every resample."""
    found, total = [], plan.counts.shape[1]
    for counts in plan.counts.T:
        weights = counts[plan.block[plan.steps]].astype(float)
        found.append(
            resampling.refit(angles.geometry, weights, base.cosines, base.labels, plan.solve)
        )
        plan.report(len(found) / total)
    refits, k = _usable(found, len(base.cosines)), len(base.cosines)
    by_cluster = [
        _bounds(plan, angles.combined(np.array([r.of(c) for r in refits])), angles, 1)
        for c in range(k)
    ]
    bounds = [np.concatenate(parts, axis=1) for parts in zip(*by_cluster, strict=True)]
    return Outcome(refits, angles.fields, bounds)


def with_new_ranks(plan: Plan, source: Input, options: Options) -> Outcome:
    """Rank, select and cluster each resample as the data were."""
    held = _held.hold(source, replace(options, margins="pareto"), _results.weights(plan.fit))
    prototypes = [field.pack(plan.fit.variables, ["cluster"]) for field in held.fields]
    k, labels = plan.fit.sizes["cluster"], np.full(source.n_steps, -1)
    labels[plan.steps] = plan.fit["label"].values
    batches, found = [], []
    for batch in _selected(plan, held, Selector.of(source, options), options):
        batches.append(batch)
        rows, sizes = partial(recounts.rows, batch=batch), [k + len(own) for own in batch.steps]
        for column, (whole, lengths) in enumerate(held.geometries(rows, prototypes, sizes)):
            steps = batch.steps[column]
            weights = batch.counts[plan.block[steps], column].astype(float)
            found.append(_refit(whole, lengths, weights, labels[steps], plan))
            plan.report(len(found) / plan.counts.shape[1])
    refits = _usable(found, k)

    length, combine = k * len(refits), partial(_prototypes, batches=batches, refits=found, k=k)
    # Blocks are cut so that their part of all these prototypes is of a block's usual size.
    size = staging.setting("block-size") * source.n_steps // length
    narrow = [staging.by_cells(y, 1, held.engine, size=size) for y in held.arrays]
    arrays = [blocks.each(combine, y, length=length) for y in narrow]
    return Outcome(refits, held.fields, _bounds(plan, arrays, held, k))


def _selected(
    plan: Plan, held: _held.Held, selector: Selector, options: Options
) -> Iterator[recounts.Batch]:
    """The resamples in batches, each with its distinct events."""
    m = held.n_selected(options)
    largest = np.argsort(-held.radius.astype(np.float32), kind="stable")
    candidates = held.steps[np.sort(largest[: max(_CANDIDATES * m, m + _SPARE)])]

    def select(steps: Integers, radius: Doubles, counts: NDArray[np.uint8]) -> Integers:
        copies = np.repeat(np.arange(len(steps)), counts[plan.block[steps]])
        wanted = _spectral.planned_events(options, int(counts[plan.block[held.steps]].sum()))
        if not len(copies):
            return steps
        wanted = wanted and min(wanted, len(copies))
        return np.unique(steps[copies][selector.select(radius[copies], steps[copies], wanted)[0]])

    for columns in held.batches(plan.counts.shape[1], len(candidates)):
        counts = plan.counts[:, columns]
        drawn = [candidates[own[plan.block[candidates]] > 0] for own in counts.T]
        batch = recounts.Batch(counts, plan.block, held.groups, options.margins == "frechet", drawn)
        measure = partial(recounts.radii, batch=batch, norm=options.norm)
        tally = held.engine.sum("", held.tasks(measure))
        radii = np.split(tally.bounds(1.0)[0], np.cumsum([len(own) for own in drawn])[:-1])
        yield replace(batch, steps=list(map(select, drawn, radii, counts.T)))


def _refit(
    whole: Geometry, lengths: Doubles, weights: Doubles, labels: Integers, plan: Plan
) -> Refit | None:
    """Cluster the events that follow the fit's prototypes in ``whole``.

    The coefficients that come back combine the events' Y, rather than their unit vectors.
    """
    k = len(whole) - len(weights)
    events, to_base = whole.subset(np.arange(k, len(whole))), whole.between(np.arange(k))[:, k:]
    found = resampling.refit(events, weights, to_base, labels, plan.solve)
    return found and replace(found, coefficients=found.coefficients / lengths[k:])


def _usable(found: Sequence[Refit | None], k: int) -> list[Refit]:
    refits = [refit for refit in found if refit is not None]
    if 2 * len(refits) <= len(found):
        raise ValueError(
            f"{len(found) - len(refits)} of the {len(found)} resamples have fewer than k={k} "
            "distinct directions; lower k, or keep more events with a lower quantile"
        )
    return refits


def _prototypes(
    block: Doubles, batches: Sequence[recounts.Batch], refits: Sequence[Refit | None], k: int
) -> Doubles:
    """A block's part of the k prototypes of every refit, one refit after another."""
    ys = (y for batch in batches for y in recounts.standardize(block, batch))
    parts = [
        np.array([refit.of(cluster) for cluster in range(k)]) @ y
        for y, refit in zip(ys, refits, strict=True)
        if refit is not None
    ]
    return np.concatenate(parts).reshape(-1, *block.shape[1:])


def _bounds(plan: Plan, arrays: Sequence[Any], on: Angles | _held.Held, k: int) -> list[Doubles]:
    """Each field's quantiles of lazy unit prototypes, of which every resample has k rows."""
    lengths, norm = np.ones(len(arrays[0])), float(plan.fit.attrs["norm"])
    if norm != 2:
        lengths = _spectral.radii(arrays, on.weights, norm, on.engine).bounds(1.0)[0]
    quantiles = partial(_quantiles, lengths=lengths, ends=plan.ends, k=k)
    parts = [blocks.each(quantiles, array, length=2 * k) for array in arrays]
    return [p.reshape(2, k, *p.shape[1:]) for p in staging.load("Intervals", parts, on.engine)]


def _quantiles(block: Doubles, lengths: Doubles, ends: tuple[float, float], k: int) -> Doubles:
    scaled = block.reshape(len(block), -1) / lengths[:, None]
    found = np.quantile(scaled.reshape(len(block) // k, -1), ends, axis=0)
    return found.reshape(2 * k, *block.shape[1:])
