"""`stability`: a fit, with what a bootstrap in blocks of time says of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import (
    _arguments,
    _clock,
    _cluster,
    _inputs,
    _options,
    _report,
    _results,
    _spectral,
)
from xextremes._angles import Angles
from xextremes._blocks import engine as blocks
from xextremes._blocks import staging
from xextremes._core import margins, resampling
from xextremes._core.geometry import Doubles
from xextremes._options import Data

_FEW_BLOCKS = 10
_OF_EFFORT = 0.2  # a resample's search starts from the fit, and so needs less


def stability(
    data: Data,
    k: Any,
    method: _cluster.Method,
    n_resamples: Any,
    block: Any,
    level: Any,
    keywords: Mapping[str, Any],
) -> xr.Dataset:
    """Fit, then refit resampled events. Ranks, the threshold and inner products are reused."""
    k, n_resamples = _options.whole("k", k), _options.whole("n_resamples", n_resamples, 2)
    if (level := _options.real("level", level, 0, 1)) in (0, 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level:g}")
    options = _options.parse(keywords)
    source = _inputs.read(data, options.dim)
    clock = _clock.clock(source.data, source.dims)
    block = _block_length(block, clock)
    times, length = clock.measure("block", block)
    _arguments.check_plan(source, options, k)

    events = _spectral.spectral(source, options)
    in_blocks = resampling.time_blocks(times, clock.ticks, clock.members, events.steps, length)
    _check_blocks(len(np.unique(in_blocks[0])), block)
    angles = Angles(events.spec, options.progress)
    geometry, threads = angles.geometry, angles.engine.threads
    base = _cluster.ladder(angles, method, [k])[k]
    lighter = replace(method, effort=method.effort * _OF_EFFORT)
    solve = partial(lighter.solve, geometry, k, threads=threads)
    with _report.bar("Resampling", options.progress) as report:
        draws = resampling.bootstrap(
            geometry, base, solve, in_blocks, n_resamples, method.seed, report
        )

    fit = _cluster.as_fit(angles, base, {**method.attrs(), "init": "none"})
    ends = [(1 - level) / 2, (1 + level) / 2]
    by_cluster = [_prototype_ends(angles, draws.of(cluster), ends) for cluster in range(k)]
    by_field = [np.stack(parts, axis=1) for parts in zip(*by_cluster, strict=True)]
    on_cells = {name: fit.variables[name] for name in _results.names_with(fit, "prototype")}
    others = {str(name): fit.variables[name] for name in ("cluster", *fit) if name not in on_cells}
    # The percentiles of a skewed or bounded quantity can miss the estimate: widen them to it.
    for side, (role, widen) in enumerate({"lower": np.minimum, "upper": np.maximum}.items()):
        bounds = angles.label([part[side] for part in by_field], ("cluster",), role)
        for name, bound in bounds.items():
            others[f"{name}_{role}"] = bound.copy(data=widen(bound.values, fit[name].values))
        others[f"probability_{role}"] = _results.number(
            "cluster",
            widen(np.quantile(draws.probability, ends[side], axis=0), base.probability),
            f"{role} end of the interval of the probability",
        )
    others["jaccard"] = _results.number(
        "cluster", draws.jaccard.mean(axis=0), "mean Jaccard similarity to the resampled cluster"
    )
    record = {"level": level, "n_resamples": n_resamples, "block": _arguments.stored(block)}
    coords = _results.coordinates(fit, "cluster")
    return _results.build("stability", on_cells, others, coords, fit.attrs | record)


def _block_length(given: Any, clock: _clock.Clock) -> int | pd.Timedelta:
    if given is None:  # The rate at which a block bootstrap estimates a variance best.
        return math.ceil(np.count_nonzero(clock.members == 0) ** (1 / 3))
    block = _options.steps_or_duration("block", given)
    if block <= block * 0:
        raise ValueError(f"block must be longer than 0, but is {given!r}")
    return block


def _check_blocks(count: int, block: int | pd.Timedelta) -> None:
    problem = f"with block={block}, the events fall into only {count} of the blocks"
    if count < 2:
        raise ValueError(f"{problem}, which leaves nothing to resample; give a shorter block")
    if count < _FEW_BLOCKS:
        _report.warn(
            f"{problem}, so the intervals are unreliable; give a shorter block, or keep more events"
        )


def _prototype_ends(angles: Angles, coefficients: Doubles, ends: list[float]) -> list[Doubles]:
    """Each field's quantiles (end, *cells) of resampled prototypes, which are never all held."""
    arrays, norm = angles.combined(coefficients), float(angles.spec.attrs["norm"])
    lengths = np.ones(len(coefficients))
    if norm != 2:
        measure = partial(margins.radii, norm=norm)
        tasks = [
            task
            for array, weights in zip(arrays, angles.weights, strict=True)
            for task in blocks.tasks(measure, array, staging.along_cells(weights, array))
        ]
        lengths = angles.engine.sum("Lengths", tasks).bounds(1.0)[0]
    quantiles = partial(_quantiles, lengths=lengths, ends=ends)
    parts = [blocks.each(quantiles, array, length=len(ends)) for array in arrays]
    return list(staging.load("Intervals", parts, angles.engine))


def _quantiles(block: Doubles, lengths: Doubles, ends: list[float]) -> Doubles:
    return np.quantile(block / lengths.reshape(-1, *[1] * (block.ndim - 1)), ends, axis=0)
