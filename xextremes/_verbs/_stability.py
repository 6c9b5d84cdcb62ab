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

from xextremes import _report
from xextremes._core import resampling
from xextremes._data import _arguments, _clock, _fields, _inputs, _options, _results
from xextremes._data._options import Data
from xextremes._events import _spectral
from xextremes._events._angles import Angles, check_plan
from xextremes._verbs import _bootstrap, _cluster

_FEW_BLOCKS = 10
_OF_EFFORT = 0.1  # a resample's search starts from the fit, and so needs less


def stability(
    data: Data,
    k: Any,
    method: _cluster.Method,
    n_resamples: Any,
    block: Any,
    level: Any,
    rerank: Any,
    keywords: Mapping[str, Any],
) -> xr.Dataset:
    """Fit, then refit resamples. No resample sorts the data again."""
    k, n_resamples = _options.whole("k", k), _options.whole("n_resamples", n_resamples, 2)
    if (level := _options.real("level", level, 0, 1)) in (0, 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level:g}")
    if not isinstance(rerank, bool | np.bool_):
        raise TypeError(f"rerank must be True or False, not {rerank!r}")
    options = _options.parse(keywords)
    rerank = rerank and options.margins != "none" and options.reference is None
    source = _inputs.read(data, options.dim)
    clock = _clock.clock(source.data, source.dims)
    block = _block_length(block, clock)
    times, length = clock.measure("block", block)
    check_plan(source, options, k)

    events = _spectral.spectral(source, options)
    in_block = resampling.time_blocks(times, clock.ticks, clock.members, events.steps, length)
    _check_blocks(len(np.unique(in_block[events.steps])), block)
    angles = Angles(events.spec, options.progress)
    base = _cluster.ladder(angles, method, [k])[k]
    fit = _cluster.as_fit(angles, base, {**method.attrs(), "init": "none"})

    counts = resampling.draw(in_block.max() + 1, n_resamples, method.seed)
    lighter = replace(method, effort=method.effort * _OF_EFFORT)
    solve = partial(lighter.solve, threads=angles.engine.threads)
    ends = (1 - level) / 2, (1 + level) / 2
    with _report.bar("Resampling", options.progress) as report:
        plan = _bootstrap.Plan(fit, events.steps, in_block, counts, solve, ends, report)
        if rerank:
            outcome = _bootstrap.with_new_ranks(plan, source, options)
        else:
            outcome = _bootstrap.with_fixed_ranks(plan, angles, base)
    record = {
        "level": level,
        "n_resamples": len(outcome.refits),
        "block": _arguments.stored(block),
        "rerank": int(rerank),
    }
    return _with_intervals(fit.assign_attrs(record), outcome, ends)


def _with_intervals(
    fit: xr.Dataset, outcome: _bootstrap.Outcome, ends: tuple[float, float]
) -> xr.Dataset:
    on_cells = {name: fit.variables[name] for name in _results.names_with(fit, "prototype")}
    others = {str(name): fit.variables[name] for name in ("cluster", *fit) if name not in on_cells}
    shares = np.quantile([refit.probability for refit in outcome.refits], ends, axis=0)
    # The percentiles of a skewed or bounded quantity can miss the estimate: widen them to it.
    for side, (role, widen) in enumerate({"lower": np.minimum, "upper": np.maximum}.items()):
        parts = [part[side] for part in outcome.bounds]
        for name, bound in _fields.label(
            outcome.fields, parts, ("cluster",), role, on_cells
        ).items():
            estimate = fit[name].transpose(*bound.dims).values
            others[f"{name}_{role}"] = bound.copy(data=widen(bound.values, estimate))
        others[f"probability_{role}"] = _results.number(
            "cluster",
            widen(shares[side], fit["probability"].values),
            f"{role} end of the interval of the probability",
        )
    others["jaccard"] = _results.number(
        "cluster",
        np.mean([refit.jaccard for refit in outcome.refits], axis=0),
        "mean Jaccard similarity to the resampled cluster",
    )
    coords = _results.coordinates(fit, "cluster")
    return _results.build("stability", on_cells, others, coords, fit.attrs)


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
