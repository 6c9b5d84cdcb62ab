"""`sensitivity`: the same clustering at several thresholds."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xextremes import _results
from xextremes._clustering.fit import Clusters, Method, solve_each_k, stable_clusters
from xextremes._clustering.relabel import best_pairs
from xextremes._clustering.stable import cell_weights, ranked_steps
from xextremes._common.arguments import increasing_values, real_number
from xextremes._common.arrays import Doubles, Integers, unit_rows
from xextremes._common.report import progress_bar
from xextremes._diagnostics.study import Study
from xextremes._events import geometry
from xextremes._events.angles import Angles, check_plan
from xextremes._events.geometry import Sketch
from xextremes._events.selection import Selector
from xextremes._events.spectral import find_events, planned_events
from xextremes._record.options import parse_options


def sensitivity(study: Study, quantiles: Iterable[float], has_quantile: bool) -> xr.Dataset:
    """Rank once, at the lowest quantile, whose events include those of all the others."""
    study.require_plain_fit("sensitivity")
    k, method, record = study.k, study.method, study.record.but(n_events=None, threshold=None)
    asked = increasing_values("quantiles", quantiles, _quantile, "[0.9, 0.95, 0.98]")
    options, fit = record.options, None if study.given is None else study.fit
    base = usual = options.quantile or asked[0]
    if not has_quantile and fit is None:
        base = min(asked, key=lambda quantile: abs(quantile - usual))
    every = asked if fit is not None else sorted({base, *asked})
    selector = Selector.of(record)
    check_plan(record.but(quantile=every[0]), k, method.check_size)
    events = find_events(record.but(quantile=every[0], decluster=None))

    radius, n = events.spec["radius"].values, int(events.spec.attrs["n_steps"])
    kept, cuts = {}, {}
    for quantile in every:
        m = planned_events(replace(options, quantile=quantile), n)
        kept[quantile], cuts[quantile] = selector.select(radius, events.steps, m)
        if len(kept[quantile]) < k:
            raise ValueError(
                f"k={k} needs at least {k} events, but the quantile {quantile:g} keeps "
                f"{len(kept[quantile])}; lower k, or give lower quantiles"
            )
    needed = np.unique(np.concatenate(list(kept.values())))
    angles = Angles(events.spec.isel(event=needed), options.progress, k)
    if method.search == "stable":
        with ranked_steps(record, events.spec) as steps:
            solutions = []
            for at in kept.values():
                part = Angles(events.spec.isel(event=at), options.progress, k)
                clusters = stable_clusters(steps, part, events.steps[at], k, method)
                solutions.append((clusters, clusters.on_cells(part)))
    elif not method.is_cosine:
        subsets = (Angles(events.spec.isel(event=at), options.progress, k) for at in kept.values())
        found = (Clusters(solve_each_k(part, method, [k])[k]) for part in subsets)
        solutions = [(clusters, clusters.on_cells(angles)) for clusters in found]
    else:
        solutions = _solve(angles, k, method, [np.searchsorted(needed, kept[q]) for q in every])
    solved = dict(zip(every, solutions, strict=True))

    roots = np.sqrt(angles.cells.spread(_results.weights(events.spec)))
    directions = {q: unit_rows(np.nan_to_num(rows) * roots) for q, (_, rows) in solved.items()}
    of_base = solved[base][1] if fit is None else study.prototypes
    to_base = unit_rows(np.nan_to_num(of_base) * roots)
    prototypes, similarity, probability, counts = [], [], [], []
    for quantile in asked:
        solution, cosines = solved[quantile][0].solution, to_base @ directions[quantile].T
        closeness = cosines
        if not method.is_cosine:
            weights = cell_weights(events.spec, angles.cells)
            closeness = -method.points(of_base, weights, options.norm).to(solved[quantile][1]).T
        order = best_pairs(closeness)[1]
        prototypes.append(solved[quantile][1][order])
        similarity.append(np.minimum(cosines[range(k), order], 1.0))
        probability.append(solution.probability[order])
        counts.append(np.bincount(solution.labels, minlength=k)[order])
    parts = angles.cells.by_field(angles.fields, np.concatenate(prototypes))
    lead = ("quantile", "cluster")
    others: dict[str, ArrayLike] = {
        "quantile": asked,
        "cluster": np.arange(k) if fit is None else fit["cluster"].values,
        "probability": probability,
        "n_events": counts,
        "similarity": similarity,
        "objective": [solved[quantile][0].solution.objective for quantile in asked],
        "threshold": [cuts[quantile].threshold for quantile in asked],
    }
    _results.check_free(events.spec.dims, others)
    attrs, of_events = {"k": k} | study.record.options.attrs(), dict(events.spec.attrs)
    del of_events["quantile"]
    if fit is None:
        attrs |= {"quantile": base, "tie_share": cuts[base].tie_share}
    else:
        attrs["tie_share"] = fit.attrs["tie_share"]
    if method.search == "stable":
        attrs["search_start"] = json.dumps([solved[quantile][0].start for quantile in asked])
    return _results.build(
        "sensitivity",
        angles.label([p.reshape(len(asked), k, *p.shape[1:]) for p in parts], lead, "prototype"),
        others,
        _results.coordinates(events.spec, "event"),
        of_events | method.attrs() | attrs,
    )


def _quantile(name: str, value: object) -> float:
    return parse_options({"quantile": real_number(name, value, 0, 1)}).quantile or 0.0


def _solve(
    angles: Angles, k: int, method: Method, subsets: Sequence[Integers]
) -> list[tuple[Clusters, Doubles]]:
    """Return each subset's optimal clusters, and their prototypes (cluster, cell)."""
    every, solutions, rows = angles.geometry, [], []
    with progress_bar("Searching", angles.engine.progress) as report:
        for events in subsets:
            # Search the same form as a direct call does, so that the answers are equal.
            if isinstance(every, Sketch):
                part = Angles(angles.spec.isel(event=events), progress=False, k=k).geometry
            elif not (part := every.subset(events)).gram:
                part = geometry.from_vectors(part.rows)[0]
            solution = method.solve(part, k, threads=angles.engine.threads)
            coefficients = np.zeros((k, len(every)))
            coefficients[:, events] = solution.coefficients
            solutions.append(Clusters(solution))
            rows.append(coefficients)
            report(len(solutions) / len(subsets))
    prototypes = angles.cells.join(angles.fields, angles.prototypes(np.concatenate(rows)))
    return list(zip(solutions, np.split(prototypes, len(rows)), strict=True))
