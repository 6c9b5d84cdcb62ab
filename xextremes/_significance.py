"""`significance`: the objective against that of cells made independent."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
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
    _ranking,
    _report,
    _results,
    _spectral,
)
from xextremes._angles import Angles
from xextremes._blocks import engine as blocks
from xextremes._blocks import staging
from xextremes._core import geometry, margins, shifts
from xextremes._core.geometry import Geometry, Integers
from xextremes._inputs import Input
from xextremes._options import Data, Options
from xextremes._reselect import Selector

_BATCH = 2**22  # numbers that a task returns for the resamples that share a pass


def significance(
    data: Data, k: Any, method: _cluster.Method, n_resamples: Any, keywords: Mapping[str, Any]
) -> xr.Dataset:
    """Give the data and each shifted copy the same selection and the same search."""
    k, n_resamples = _options.whole("k", k), _options.whole("n_resamples", n_resamples)
    options = _options.parse(keywords)
    source = _inputs.read(data, options.dim)
    cycles = _cycles(source, options)
    _arguments.check_plan(source, options, k)
    angles = Angles(_spectral.spectral(source, options).spec, options.progress)
    spec, observed = angles.spec, _cluster.ladder(angles, method, [k])[k].objective

    shifted = _Shifted.of(source, options, _results.weights(spec), cycles, method.seed)
    if k >= shifted.n_cells:
        _report.warn(
            f"k={k} gives each of the {shifted.n_cells} cells a cluster of its own, which fits "
            "independent cells best of all, so the test has hardly any power; use a smaller k"
        )
    m = _spectral.planned_events(options, len(shifted.steps))
    select = partial(Selector.of(source, options).select, steps=shifted.steps, m=m)
    null = np.zeros(n_resamples)  # Up to k directions are fitted without loss.
    found = shifted.geometries(n_resamples, options.norm, select, angles.n_events)
    with _report.bar("Resampling", options.progress) as report:
        for index, events in enumerate(found):
            if len(events) > k and events.count_directions(k) == k:
                null[index] = method.solve(events, k, threads=angles.engine.threads).objective
            report(index / n_resamples)

    p_value = (1 + np.count_nonzero(null <= observed + geometry.SAME)) / (1 + n_resamples)
    variables = {
        **_results.standard((), objective=observed, threshold=spec["threshold"].values),
        "null_objective": _results.number("resample", null, "objective of shifted cells"),
        "p_value": _results.number((), p_value, "chance of so low an objective under the null"),
    }
    record = {"k": k, "n_resamples": n_resamples}
    return _results.build("significance", {}, variables, {}, spec.attrs | method.attrs() | record)


def _cycles(source: Input, options: Options) -> list[Integers]:
    """The steps of each group in time order, one pooled member after another."""
    clock = _clock.clock(source.data, source.dims)
    order = np.lexsort((clock.ticks, clock.members))
    if options.groupby is None:
        return [order]
    codes, groups = pd.factorize(source.group_labels(options.groupby)[order])
    return [order[codes == code] for code in range(len(groups))]


@dataclass(frozen=True)
class _Shifted:
    """Y, held in blocks with its cells' weights and keys, and the steps that have data."""

    operands: list[tuple[Any, Any, Any]]
    cycles: list[Integers]
    steps: Integers
    n_cells: int
    engine: blocks.Engine

    @classmethod
    def of(
        cls,
        source: Input,
        options: Options,
        weights: Mapping[str, xr.Variable],
        cycles: list[Integers],
        seed: int,
    ) -> _Shifted:
        with _ranking.ranked(source, options, weights, keeps=source.n_steps) as ranked:
            held = staging.hold("Ranking", ranked.standardized(), ranked.engine)
        rng, operands = np.random.default_rng(seed), []
        for y, (_, on_cells, _) in zip(held, ranked.operands, strict=True):
            keys = rng.integers(2**64, size=y.shape[1:], dtype=np.uint64)
            operands.append((y, on_cells, staging.along_cells(keys, y)))
        survey = partial(margins.radii, norm=1)
        tally = ranked.engine.sum("Gaps", [t for y in held for t in blocks.tasks(survey, y)])
        quiet = blocks.Engine(ranked.engine.lazy, progress=False)
        cycles = [rows[tally.present[rows]] for rows in cycles]
        return cls(operands, cycles, np.flatnonzero(tally.present), int(tally.cells), quiet)

    def _tasks(self, function: Callable[..., Any], **arguments: Any) -> list[Any]:
        call = partial(function, cycles=self.cycles, **arguments)
        return [task for operands in self.operands for task in blocks.tasks(call, *operands)]

    def geometries(
        self, count: int, norm: float, select: Callable[..., Any], m: int
    ) -> Iterator[Geometry]:
        """The events of each resample, of which there are about m. A batch takes two passes."""
        n, d = len(self.operands[0][0]), sum(math.prod(y.shape[1:]) for y, *_ in self.operands)
        size = max(1, min(_BATCH // max(n, m * min(m, d)), 2 * n // m))
        for start in range(0, count, size):
            batch = range(start, min(start + size, count))
            tally = self.engine.sum("", self._tasks(shifts.radii, resamples=batch, norm=norm))
            steps = [self.steps[select(radius[self.steps])[0]] for radius in tally.bounds(1.0)[0]]
            if d > m:
                tasks = self._tasks(shifts.products, resamples=batch, steps=steps)
                ends = np.cumsum([len(own) ** 2 for own in steps])
                for own, flat in zip(
                    steps, np.split(self.engine.sum("", tasks), ends), strict=False
                ):
                    yield geometry.from_products(flat.reshape(len(own), len(own)))[0]
            else:
                tasks = self._tasks(shifts.events, resamples=batch, steps=steps)
                for parts in zip(*self.engine.compute("", tasks), strict=True):
                    yield geometry.from_vectors(np.hstack(parts))[0]
