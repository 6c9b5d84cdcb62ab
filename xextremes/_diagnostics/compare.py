"""`compare`: test whether two samples have the same patterns, at the same rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._clustering.dissimilarity import similarities
from xextremes._clustering.fit import Clusters, Method, find_clusters, solve_each_k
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
from xextremes._diagnostics import given_fit, permutations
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
from xextremes._record.options import OPTION_NAMES, parse_options
from xextremes._results.checks import require_clusters
from xextremes._time.blocks import read_block

_SAMPLES = ("data", "other")
_ATTRS_OF_ONE_SAMPLE = ("n_steps", "tie_share", "time_coordinate", "months", "dim")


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
        keywords, method = given_fit.keywords_of(fit, keywords), method_of(fit, method)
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
    if fit is not None:  # The prototypes of the fit, without the cells that either sample lacks.
        named = np.nan_to_num(angles.cells.flatten(fit, ["cluster"])) + 0 * prototypes
        of_fit, overall_of_fit = test(labels, named)
        p, overall = (
            given_fit.guarded(of_fit, labels, p, joint_labels),
            max(overall, overall_of_fit),
        )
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
    entries = {
        "sample": np.array(_SAMPLES),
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
        "p_value_overall": overall,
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
