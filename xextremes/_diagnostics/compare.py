"""`compare`: test whether two samples have the same patterns, at the same rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._clustering.dissimilarity import similarities
from xextremes._clustering.fit import Clusters, Method, find_clusters, solve_each_k
from xextremes._clustering.relabel import best_pairs
from xextremes._clustering.stable import cell_weights
from xextremes._common.arguments import (
    MAX_RESAMPLES,
    Data,
    Duration,
    cluster_count,
    confidence_level,
    one_of,
    whole_number,
)
from xextremes._common.arrays import Doubles, Flags, Integers, divide
from xextremes._dependence.matrix import check_fits
from xextremes._diagnostics import permutations
from xextremes._diagnostics.geography import geography_similarity
from xextremes._diagnostics.own_ranks import reranked_statistics
from xextremes._diagnostics.samples import (
    Sample,
    find_both,
    joint_input,
    permutation_blocks,
    read_samples,
)
from xextremes._diagnostics.study import method_of
from xextremes._events.angles import Angles
from xextremes._events.geometry import Geometry, nearest
from xextremes._prepare.fill_gaps import filled_as
from xextremes._record.options import OPTION_NAMES, SELECTORS, parse_options, recorded_options
from xextremes._results.checks import require_clusters
from xextremes._time.blocks import read_block

_SAMPLES = ("data", "other")
_ATTRS_OF_ONE_SAMPLE = ("n_steps", "tie_share", "time_coordinate", "months", "dim")
_OF_THE_ANGLES = ("tail", "combine", "margins", "tail_index")  # Prototypes depend on these.
_SOURCE_ATTRS = ("source_id", "model_id", "experiment_id", "title", "source", "long_name")
_MAX_SOURCE_LETTERS = 40


def compare(
    data: Data,
    other: Data,
    k: int | xr.Dataset,
    ranks: str,
    method: Method,
    n_resamples: int | None,
    block: int | Duration | None,
    level: float,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Fit both samples together, and then permute blocks of time between them.

    The fit does not depend on which sample an event is from, so one fit serves all permutations.
    """
    fit = require_clusters(k, "compare") if isinstance(k, xr.Dataset) else None
    if fit is not None:
        keywords, method = _keywords_of(fit, keywords), method_of(fit, method)
    k = cluster_count("k", k if fit is None else fit.sizes["cluster"])
    default = 100 * max(k, 5) - 1  # Enough permutations to pass the correction for 2k tests.
    n_resamples = default if n_resamples is None else n_resamples
    n_resamples = whole_number("n_resamples", n_resamples, most=MAX_RESAMPLES)
    pooled, level = one_of("ranks", ranks, ("pooled", "own")) == "pooled", confidence_level(level)
    method.require_cosine('ranks="own"', not pooled)
    # If each sample is ranked alone, only a quantile means the same at different lengths.
    refused = ["reference"] if pooled else ["reference", "threshold", "n_events"]
    options = parse_options(keywords, [name for name in OPTION_NAMES if name not in refused])
    if options.margins == "none" and not pooled:
        raise ValueError(
            'margins="none" ranks nothing, so ranks="own" cannot apply; leave one of them out'
        )
    if fit is not None:
        data, other = (filled_as(fit, sample, options) for sample in (data, other))
    records = read_samples(data, other, options, fit)
    method.check_size(1, records[0].n_cells)
    given = [] if block is None else [read_block(record, block) for record in records]
    spec, samples = find_both(records, pooled)

    angles = Angles(spec, options.progress, k)
    joint = _joint_clusters(samples, pooled, angles, k, method)
    joint_labels = joint.solution.labels
    labels = joint_labels
    if fit is not None:
        labels = nearest(similarities(angles, fit, method.dissimilarity))
    by_sample = np.split(joint_labels, [len(samples[0].events)])
    time_blocks, block_name = permutation_blocks(given, samples, by_sample, pooled)

    units = _PermutationUnits.of(samples, time_blocks, pooled)
    second, exposure = units.second, units.exposure
    counts = [np.bincount(units.of_event[labels == c], minlength=len(second)) for c in range(k)]
    check_fits(
        f"n_resamples={n_resamples:,} with {len(second):,} blocks of time",
        32 * n_resamples * len(second),
        "give fewer resamples or a longer block",
    )
    sides = permutations.draw_sides(second, n_resamples, method.seed)

    def test(labels: Integers, prototypes: Doubles) -> tuple[Doubles, float]:
        """Return the p-values (rate, pattern or either; cluster), and that of all clusters."""
        if pooled:
            statistics = _statistics(angles.geometry, labels, k, units, sides)
        else:
            statistics = reranked_statistics(samples, angles, prototypes, sides, units.of_step)
        p = permutations.p_values(statistics)
        overall = float(permutations.joint_p_value(p.reshape(2 * k, -1)))
        return np.vstack([p[..., 0], permutations.joint_p_value(p)]), overall

    prototypes = joint.on_cells(angles)
    p, overall = test(joint_labels, prototypes)
    limits = np.array([permutations.ratio_interval(second, n, exposure, level) for n in counts])
    of_each_fit = {}
    if fit is not None:  # The prototypes of the fit, without the cells that either sample lacks.
        named = np.nan_to_num(angles.cells.flatten(fit, ["cluster"])) + 0 * prototypes
        of_fit, overall_of_fit = test(labels, named)
        shared = np.zeros((k, k))
        np.add.at(shared, (labels, joint_labels), 1)
        of_each_fit = {"p_value_given": of_fit[2], "p_value_joint": p[2, best_pairs(shared)[1]]}
        p, overall = guarded(of_fit, p, shared), max(overall, overall_of_fit)
    n_events = np.array(
        [np.bincount(labels[second[units.of_event] == s], minlength=k) for s in (0, 1)]
    )
    n_steps = np.array([sample.present.sum() for sample in samples])
    per_step = np.bincount(second, exposure) / n_steps
    lower, upper = np.transpose(limits) * per_step[1] / per_step[0]
    if fit is not None:  # An interval must not show a change that the test cannot confirm.
        unsure = p[0] > 1 - level
        lower, upper = np.where(
            unsure, [np.minimum(lower, 1), np.maximum(upper, 1)], [lower, upper]
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = n_events[1] / n_events[0] * n_steps[0] / n_steps[1]
    on_cells, similarity = _sample_prototypes(
        angles, labels + k * second[units.of_event], k, method
    )
    geography = geography_similarity(records, cell_weights(spec, angles.cells))
    entries = {
        "sample": np.array(_SAMPLES),
        "sample_source": np.array(_sources(data, other)),
        "sample_period": np.array(_periods(samples)),
        "cluster": np.arange(k) if fit is None else fit["cluster"].values,
        "n_events": n_events,
        "n_steps": n_steps,
        "ratio": ratio,
        "ratio_lower": lower,
        "ratio_upper": upper,
        "ratio_p_value": p[0],
        "similarity": similarity,
        "similarity_p_value": np.where(np.isnan(similarity), np.nan, p[1]),
        "p_value": p[2],
        **of_each_fit,
        "p_value_overall": overall,
        "geography_similarity": geography[0],
        "geography_similarity_expected": geography[1],
    }
    _results.check_free(spec.dims, entries)
    details = {"k": k, "ranks": ranks, "n_resamples": n_resamples, "block": block_name}
    details["clusters"] = "joint" if fit is None else "given"
    details |= {"search_start": joint.start} if method.search == "stable" else {}
    attrs = spec.attrs | options.attrs() | method.attrs() | details | {"level": level}
    attrs = {key: value for key, value in attrs.items() if key not in _ATTRS_OF_ONE_SAMPLE}
    return _results.build(
        "comparison", on_cells, entries, _results.coordinates(spec, "event"), attrs
    )


def _sources(*samples: Data) -> list[str]:
    """Name the samples by the first of their short attributes that differs, if there is one."""
    for key in _SOURCE_ATTRS:
        first, second = names = [str(sample.attrs.get(key, "")) for sample in samples]
        if first != second and all(0 < len(name) <= _MAX_SOURCE_LETTERS for name in names):
            return names
    return [""] * len(samples)


def _periods(samples: Sequence[Sample]) -> list[str]:
    """Name the samples' periods by their years, or by their months if the years do not differ."""
    if any(sample.clock.dates is None for sample in samples):
        return [""] * len(samples)
    ends = [(months.min(), months.max()) for months in (s.clock.months[s.present] for s in samples)]
    years = [[str(month // 12) for month in pair] for pair in ends]
    if years[0] == years[1] and ends[0] != ends[1]:
        years = [[f"{month // 12}-{month % 12 + 1:02}" for month in pair] for pair in ends]
    return [" to ".join(dict.fromkeys(pair)) for pair in years]


@dataclass(frozen=True)
class _PermutationUnits:
    """The blocks of time that have data.

    Each has its exposure, and a flag for the ``second`` sample. ``of_step`` and ``of_event`` give
    the block of each step and of each event.
    """

    second: Flags
    exposure: Doubles
    of_step: Integers
    of_event: Integers

    @classmethod
    def of(
        cls, samples: Sequence[Sample], time_blocks: Sequence[Integers], pooled: bool
    ) -> _PermutationUnits:
        (first, second), n = samples, len(time_blocks[0])
        numbers = np.r_[time_blocks[0], time_blocks[1] + time_blocks[0].max() + 1]
        used = np.unique(numbers[present := np.r_[first.present, second.present]])
        of_step = np.searchsorted(used, numbers).clip(max=len(used) - 1)
        # Ranking each sample alone fixes its rate of selected steps, so these are the exposure.
        exposed = present if pooled else np.r_[first.selected, second.selected + n]
        exposure = np.bincount(of_step[exposed], minlength=len(used)).astype(float)
        of_event = of_step[np.r_[first.events, second.events + n]]
        return cls(used > time_blocks[0].max(), exposure, of_step, of_event)


def _joint_clusters(
    samples: Sequence[Sample], pooled: bool, angles: Angles, k: int, method: Method
) -> Clusters:
    """Cluster the events of both samples together."""
    if method.search == "optimal":
        return Clusters(solve_each_k(angles, method, [k])[k])
    first, second = samples
    both = joint_input([first.record, second.record], pooled)
    events = np.r_[first.events, first.record.n_steps + second.events]
    return find_clusters(both, angles, events, k, method)


def _statistics(
    events: Geometry, labels: Integers, k: int, units: _PermutationUnits, sides: Doubles
) -> Doubles:
    """Return the statistics of fixed events, as (rate or pattern, cluster, permutation)."""
    statistics = np.zeros((2, k, len(sides)))
    for c in np.unique(labels):
        counts = np.bincount(units.of_event[labels == c], minlength=len(units.second))
        statistics[0, c] = permutations.rate_statistic(sides, counts, units.exposure)
        statistics[1, c] = _pattern(events, labels == c, units.of_event, sides)
    return statistics


def _pattern(events: Geometry, in_cluster: Flags, time_block: Integers, sides: Doubles) -> Doubles:
    """Return the statistic for a change in one cluster's pattern, under each permutation."""
    used, groups = np.unique(time_block[in_cluster], return_inverse=True)
    sums, lengths = events.subset(np.flatnonzero(in_cluster)).merged(groups, np.ones(len(groups)))
    return permutations.pattern_statistic(sides[:, used], sums.rows * np.outer(lengths, lengths))


def _sample_prototypes(
    angles: Angles, groups: Integers, k: int, method: Method
) -> tuple[dict[str, xr.Variable], Doubles]:
    """Return each sample's prototypes, NaN where it has no events, and the cosines between them."""
    occupied, direct = np.unique(groups), replace(method, effort=0)
    events, start = method.search_input(angles), np.zeros_like(groups)
    centres = [direct.solve(events, 1, weights=1.0 * (groups == g), init=start) for g in occupied]
    cells = angles.cells
    prototypes = np.full((2 * k, cells.starts[-1]), np.nan)
    if method.is_cosine:  # One pass over the data forms all of them.
        coefficients = np.vstack([centre.coefficients for centre in centres])
        prototypes[occupied] = cells.join(angles.fields, angles.prototypes(coefficients))
    else:
        prototypes[occupied] = np.vstack([Clusters(c).on_cells(angles) for c in centres])
    prototypes = prototypes.reshape(2, k, -1)
    a, b = np.nan_to_num(prototypes) * np.sqrt(cells.spread(_results.weights(angles.spec)))
    lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    similarity = np.minimum(divide((a * b).sum(axis=1), lengths), 1.0)
    return cells.restore(prototypes, ("sample", "cluster"), "prototype"), similarity


def _keywords_of(fit: xr.Dataset, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that select events as the fit did, unless ``keywords`` change them."""
    recorded = recorded_options(fit.attrs)
    given = {name: value for name, value in keywords.items() if value is not None}
    if not given.keys() & set(SELECTORS):
        # A count or a radius would mean rarer events in two samples together, but a share does not.
        selected = fit["run_length"].sum() if "run_length" in fit else fit.sizes.get("event", 1)
        share = min(1.0, float(fit.attrs.get("n_events", selected)) / fit.attrs["n_steps"])
        given["quantile"] = float(fit.attrs.get("quantile", 1 - share))
    merged = {**recorded, **keywords, **given}
    usual, asked = parse_options(recorded), parse_options(merged)
    for name in _OF_THE_ANGLES:
        if getattr(usual, name) != getattr(asked, name):
            raise ValueError(
                f"the fit has {name}={recorded[name]!r}, and its prototypes suit no other; leave "
                f"{name} out, or fit again"
            )
    scaled = _results.weights(fit)
    used = {
        n: fit.variables[n].notnull().all("cluster") for n in _results.names_with(fit, "prototype")
    }
    if "weights" not in given and (scaled or not all(mask.all() for mask in used.values())):
        merged["weights"] = {n: xr.DataArray(mask * scaled.get(n, 1.0)) for n, mask in used.items()}
    return merged


def guarded(p: Doubles, joint_p: Doubles, shared: Doubles) -> Doubles:
    """Raise each cluster's p-values (..., cluster) to those of its counterpart in a joint fit.

    A fit to one sample follows that sample's noise, which a test of its clusters would take for a
    change. A fit to both samples favours neither, and the larger of two p-values is valid if
    either is. The counterpart is the joint cluster with which it has ``shared`` most events.
    """
    return np.maximum(p, joint_p[..., shared.argmax(axis=1)])
