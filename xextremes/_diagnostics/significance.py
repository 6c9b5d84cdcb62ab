"""`significance`: test the objective against that of cells that are shifted independently."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xextremes import _results
from xextremes._clustering.fit import Method, solve_each_k
from xextremes._clustering.search.general import Points
from xextremes._clustering.stable import cell_weights
from xextremes._common.arguments import MAX_RESAMPLES, whole_number
from xextremes._common.arrays import Doubles
from xextremes._common.report import AssumptionWarning, progress_bar, warn
from xextremes._diagnostics.reranking import Keys, shifted_events, shifted_radii
from xextremes._diagnostics.resampler import (
    RowsFunction,
    StandardizedRecord,
    geometries,
    standardize_record,
)
from xextremes._diagnostics.study import Study
from xextremes._events import geometry
from xextremes._events.geometry import Geometry
from xextremes._events.selection import Selector
from xextremes._events.spectral import planned_events
from xextremes._record.record import Record


def significance(study: Study, n_resamples: int) -> xr.Dataset:
    """Give the data and each shifted copy the same selection and the same search."""
    study.require_plain_fit("significance")
    n_resamples = whole_number("n_resamples", n_resamples, most=MAX_RESAMPLES)
    record, k, options = study.record, study.k, study.record.options
    method, events, angles = replace(study.method, search="optimal"), study.events, study.angles
    spec, observed = angles.spec, solve_each_k(angles, method, [k])[k].objective

    standardized = standardize_record(record, events)
    if k >= (n_cells := spec.attrs["n_cells"]):
        warn(
            f"k={k} gives each of the {n_cells} cells a cluster of its own, which is the best "
            "possible fit to independent cells, so the test has hardly any power; use a smaller k",
            AssumptionWarning,
        )
    null = np.zeros(n_resamples)  # It stays 0 for a copy with k directions or fewer.
    copies = _shifted(record, standardized, spec, k, n_resamples, method)
    with progress_bar("Resampling", options.progress) as report:
        for index, copy in enumerate(copies):
            if len(copy) > k and copy.count_directions(k) == k:
                null[index] = method.solve(copy, k, threads=angles.engine.threads).objective
            report(index / n_resamples)

    p_value = (1 + np.count_nonzero(null <= observed + geometry.SAME)) / (1 + n_resamples)
    variables: dict[str, ArrayLike] = {
        "objective": observed,
        "threshold": spec["threshold"].values,
        "null_objective": null,
        "p_value": p_value,
    }
    details = {"k": k, "n_resamples": n_resamples}
    return _results.build("significance", {}, variables, {}, spec.attrs | method.attrs() | details)


def _shifted(
    record: Record, ranked: StandardizedRecord, spec: xr.Dataset, k: int, count: int, method: Method
) -> Iterator[Geometry | Points]:
    """Yield the events of each shifted copy. A batch takes a pass for radii and one for angles."""
    options, selector = record.options, Selector.of(record)
    weights = cell_weights(spec, record.cells)
    rng, blocks = np.random.default_rng(method.seed), ranked.blocks
    keys = [rng.integers(2**64, size=y.shape[1:], dtype=np.uint64) for y in blocks.arrays]
    m = planned_events(options, len(ranked.steps))
    for batch in ranked.batches(count, spec.sizes["event"]):
        measure = partial(shifted_radii, groups=ranked.groups, resamples=batch, norm=options.norm)
        radii = blocks.sum("", measure, keys).bounds(1.0)[0][:, ranked.steps]
        steps = [ranked.steps[selector.select(radius, ranked.steps, m)[0]] for radius in radii]
        rows = partial(shifted_events, groups=ranked.groups, resamples=batch, steps=steps)
        if method.is_cosine:
            for events, _ in geometries(blocks, rows, keys, list(map(len, steps)), k):
                yield events
            continue
        signless = replace(blocks, signs=[1.0] * len(blocks.arrays))
        flat_keys = blocks.cells.join(blocks.fields, [key[None] for key in keys])[0]
        y = signless.sweep("", partial(_unweighted, rows), flat_keys)[0]
        for part in np.split(y, np.cumsum(list(map(len, steps)))[:-1]):
            yield method.points(part, weights, options.norm)


def _unweighted(rows: RowsFunction, block: Doubles, sign: float, keys: Keys) -> list[Doubles]:
    """Return the stacked events of some copies, in the form that a sweep joins."""
    return [np.vstack(rows(block, None, keys))]
