"""The two bootstraps of a fit: with each resample ranked again, or with the ranks fixed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._clustering.search.search import Solution
from xextremes._diagnostics.record import StandardizedRecord
from xextremes._diagnostics.resampler import Resampler
from xextremes._diagnostics.resampling.refits import Refit, refit
from xextremes._events.angles import Angles
from xextremes._events.geometry import Geometry
from xextremes._events.spectral import sum_radii
from xextremes._inputs.fields import Field
from xextremes._runtime import engine as blocks
from xextremes._runtime import staging
from xextremes._runtime.arrays import Doubles, Integers


@dataclass(frozen=True)
class BootstrapPlan:
    """A fit and its events' steps; each step's block, and how often resamples draw each block."""

    fit: xr.Dataset
    steps: Integers
    block: Integers
    counts: NDArray[np.uint8]
    solve: Callable[..., Solution]
    ends: tuple[float, float]
    report: Callable[[float], None]


@dataclass(frozen=True)
class BootstrapOutcome:
    """The refits that could be made, and each field's bounds (end, cluster, *cells)."""

    refits: list[Refit]
    fields: Sequence[Field]
    bounds: list[Doubles]


def with_fixed_ranks(plan: BootstrapPlan, angles: Angles, base: Solution) -> BootstrapOutcome:
    """Weight the fit's own events, so that their inner products serve every resample."""
    found, total = [], plan.counts.shape[1]
    for counts in plan.counts.T:
        weights = counts[plan.block[plan.steps]].astype(float)
        found.append(refit(angles.geometry, weights, base.cosines, base.labels, plan.solve))
        plan.report(len(found) / total)
    refits, k = _usable(found, len(base.cosines)), len(base.cosines)
    by_cluster = [
        _bounds(plan, angles.combined(np.array([r.coefficients[c] for r in refits])), angles, 1)
        for c in range(k)
    ]
    bounds = [np.concatenate(parts, axis=1) for parts in zip(*by_cluster, strict=True)]
    return BootstrapOutcome(refits, angles.fields, bounds)


def with_new_ranks(plan: BootstrapPlan, resampler: Resampler) -> BootstrapOutcome:
    """Rank, select and cluster each resample as the data were."""
    record, k = resampler.record, plan.fit.sizes["cluster"]
    base = [field.pack(plan.fit.variables, ["cluster"]) for field in record.fields]
    labels = np.full(len(plan.block), -1)
    labels[plan.steps] = plan.fit["label"].values
    found: list[Refit | None] = []
    prototypes = []
    for batch in resampler.resample(plan.counts, resampler.candidates()):
        for steps, copies, (joint, lengths) in zip(
            batch.steps, batch.copies, batch.geometries(k, base), strict=True
        ):
            found.append(_refit(joint, lengths, copies, labels[steps], plan))
            plan.report(len(found) / plan.counts.shape[1])
        if any(own := found[-len(batch.steps) :]):
            combined = batch.combined([refit.coefficients if refit else None for refit in own])
            prototypes.append(staging.hold("", combined, record.engine))
    refits = _usable(found, k)
    arrays = [_stacked(parts, record.engine) for parts in zip(*prototypes, strict=True)]
    return BootstrapOutcome(refits, record.fields, _bounds(plan, arrays, record, k))


def _refit(
    joint: Geometry, lengths: Doubles, weights: Doubles, labels: Integers, plan: BootstrapPlan
) -> Refit | None:
    """Cluster the events that follow the fit's prototypes in ``joint``.

    The coefficients that come back combine the events' Y, rather than their unit vectors.
    """
    k = len(joint) - len(weights)
    events = joint.subset(np.arange(k, len(joint)))
    to_base = joint.cosines(np.eye(k, len(joint)))[0][:, k:]
    found = refit(events, weights, to_base, labels, plan.solve)
    return found and replace(found, own_coefficient=found.own_coefficient / lengths[k:])


def _usable(found: Sequence[Refit | None], k: int) -> list[Refit]:
    refits = [refit for refit in found if refit is not None]
    if 2 * len(refits) <= len(found):
        raise ValueError(
            f"{len(found) - len(refits)} of the {len(found)} resamples have fewer than k={k} "
            "distinct directions; lower k, or keep more events with a lower quantile"
        )
    return refits


def _stacked(parts: Sequence[Any], engine: blocks.Engine) -> Any:
    """Lazy arrays one above another, in blocks of all rows and of no more than the usual size."""
    size = staging.setting("block-size") * len(parts[0]) // sum(map(len, parts))
    chunks = (-1, *staging.by_cells(parts[0], 1, engine, size=size).chunks[1:])
    stacked: Any = np.concatenate([part.rechunk(chunks, method="tasks") for part in parts])
    return stacked.rechunk(chunks, method="tasks")


def _bounds(
    plan: BootstrapPlan, arrays: Sequence[Any], on: Angles | StandardizedRecord, k: int
) -> list[Doubles]:
    """Each field's quantiles of lazy unit prototypes, of which every resample has k rows."""
    lengths, norm = np.ones(len(arrays[0])), float(plan.fit.attrs["norm"])
    if norm != 2:
        lengths = sum_radii(arrays, on.weights, norm, on.engine).bounds(1.0)[0]
    quantiles = partial(_quantiles, lengths=lengths, ends=plan.ends, k=k)
    parts = [blocks.each(quantiles, array, length=2 * k) for array in arrays]
    return [p.reshape(2, k, *p.shape[1:]) for p in staging.load("Intervals", parts, on.engine)]


def _quantiles(block: Doubles, lengths: Doubles, ends: tuple[float, float], k: int) -> Doubles:
    scaled = block.reshape(len(block), -1) / lengths[:, None]
    found = np.quantile(scaled.reshape(len(block) // k, -1), ends, axis=0)
    return found.reshape(2 * k, *block.shape[1:])
