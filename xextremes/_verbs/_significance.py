"""`significance`: the objective against that of cells made independent."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _report
from xextremes._core import geometry, shifts
from xextremes._core.geometry import Geometry
from xextremes._data import _inputs, _options, _results
from xextremes._data._options import Data, Options
from xextremes._events import _held, _spectral
from xextremes._events._angles import Angles, check_plan
from xextremes._events._selector import Selector
from xextremes._verbs import _cluster


def significance(
    data: Data, k: Any, method: _cluster.Method, n_resamples: Any, keywords: Mapping[str, Any]
) -> xr.Dataset:
    """Give the data and each shifted copy the same selection and the same search."""
    k, n_resamples = _options.whole("k", k), _options.whole("n_resamples", n_resamples)
    options = _options.parse(keywords)
    source = _inputs.read(data, options.dim)
    selector = Selector.of(source, options)
    check_plan(source, options, k)
    angles = Angles(_spectral.spectral(source, options).spec, options.progress)
    spec, observed = angles.spec, _cluster.ladder(angles, method, [k])[k].objective

    held = _held.hold(source, options, _results.weights(spec))
    if k >= held.n_cells:
        _report.warn(
            f"k={k} gives each of the {held.n_cells} cells a cluster of its own, which fits "
            "independent cells best of all, so the test has hardly any power; use a smaller k"
        )
    null = np.zeros(n_resamples)  # Up to k directions are fitted without loss.
    found = _shifted(held, selector, options, n_resamples, method.seed)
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


def _shifted(
    held: _held.Held, selector: Selector, options: Options, count: int, seed: int
) -> Iterator[Geometry]:
    """The events of each shifted copy. A batch takes two passes: for radii, and for angles."""
    rng = np.random.default_rng(seed)
    keys = [rng.integers(2**64, size=y.shape[1:], dtype=np.uint64) for y in held.arrays]
    m = _spectral.planned_events(options, len(held.steps))
    for batch in held.batches(count, held.n_selected(options)):
        measure = partial(shifts.radii, cycles=held.groups, resamples=batch, norm=options.norm)
        radii = held.engine.sum("", held.tasks(measure, keys)).bounds(1.0)[0][:, held.steps]
        steps = [held.steps[selector.select(radius, held.steps, m)[0]] for radius in radii]
        rows = partial(shifts.events, cycles=held.groups, resamples=batch, steps=steps)
        for events, _ in held.geometries(rows, keys, [len(own) for own in steps]):
            yield events
