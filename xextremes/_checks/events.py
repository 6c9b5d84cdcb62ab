"""Warnings about selected events, and about gaps that distort them or decide their clusters."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._checks import assumptions
from xextremes._common.arrays import Doubles, Flags, Integers, divide
from xextremes._common.report import AssumptionWarning, DataWarning, UsageWarning, warn
from xextremes._ranks.block import RadiusSums, RankRule
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import Options
from xextremes._record.record import Record
from xextremes._time.axes import time_dim
from xextremes._time.blocks import trend_batches

_SATURATED = 1.5  # the 95 % quantile of the radius, divided by its median
_IN_SPELLS = 0.3  # the share of selected steps that are followed by another, above chance
_LONG_GROUP = 2000  # In groups of this many steps, spells bias a rate no more than without groups.
MIN_SELECTED_STEPS = 30  # needed to draw conclusions from their runs
_MANY_MISSING = 0.1  # share of the values
_FOLDS = 20  # runs of events, each of which is predicted from the others
_FOLLOWS, _STANDARD_ERRORS = 0.4, 5  # the correlation of a cluster with its prediction
# Gaps are not scattered if they last from one event to the next, or strike cells together.
_LASTING, _TOGETHER = 0.2, 1.5


def check_events(
    record: Record,
    sums: RadiusSums,
    unit: float,
    ranking: RankRule,
    steps: Integers,
    radius: Doubles,
    kept: Integers,
    threshold: float,
    runs: Mapping[str, Integers],
    is_new_cut: bool,
) -> None:
    """Check the events, which are those ``kept`` of some ``steps`` with known radii."""
    options, n_steps = record.options, sums.present.sum()
    warn_about_events(sums, unit, options)
    if is_new_cut:
        _warn_about_threshold(len(kept), n_steps, options)
    warn_about_runs(runs, n_steps, options)
    _warn_about_reference(record, ranking, steps, radius, threshold)
    if is_new_cut:
        _warn_about_trend(record, steps[kept], sums.present)


def warn_about_quantile(options: Options) -> None:
    """Warn if the user seems to have given a low quantile to select a lower tail."""
    if options.has_lower_tail and 0 < (quantile := options.quantile or 0) < 0.5:
        warn(
            f"quantile={quantile:g} keeps {1 - quantile:.0%} of the steps, because it is a "
            f"quantile of the radius in either tail; for the most extreme {quantile:.0%}, give "
            f"{1 - quantile:g}",
            UsageWarning,
        )


def warn_about_events(sums: RadiusSums, unit: float, options: Options) -> None:
    """Warn if unranked values, saturated ranks or a mistaken quantile distort the events."""
    if not sums.cells:
        raise ValueError("none of the fit's cells has usable values in the new data; check them")
    warn_about_quantile(options)
    if sums.unranked:
        warn(
            f"{sums.unranked:,} values count as missing, because the reference has no values in "
            f"their cell and {options.groupby}; use a reference that covers them, or wider groups",
            DataWarning,
        )
    if options.margins == "none" or options.reference is not None:
        return
    # A higher tail index makes all radii more alike, so saturation is judged at a tail index of 1.
    radius = replace(sums, power=np.asarray(sums.plain)).bounds(unit)[0]
    median, high = np.quantile(radius[sums.present], [0.5, 0.95])
    if high < _SATURATED * median:
        warn(
            f"the ranks saturate: with {sums.cells} cells and {sums.present.sum()} steps, the "
            f"95 % radius is only {high / median:.2f} times the median, so the events are hardly "
            "extreme; use a longer record, a smaller region or a coarser grid, or split the domain "
            "with regions(k) and cluster each region, with the other cells masked by where()",
            AssumptionWarning,
        )


def _warn_about_threshold(n_kept: int, n_steps: int, options: Options) -> None:
    """Warn if the user seems to have given the threshold in the data's units."""
    # With these options, the radius is a value or the Y of one cell, and may well be low.
    is_level = options.margins == "none" or options.norm == np.inf
    if options.threshold and not is_level and n_kept > n_steps / 2:
        warn(
            f"threshold={options.threshold:g} keeps {n_kept / n_steps:.0%} of the steps, because "
            "it is a radius, and not in the data's units; give a quantile such as 0.95",
            UsageWarning,
        )


def swallowed(runs: Mapping[str, Integers] | xr.Dataset, n_steps: int) -> bool:
    """Return whether long runs span most of the record, so that more extremes give fewer events."""
    if not runs or runs["run_length"].sum() <= 2 * len(runs["run_length"]):
        return False
    return bool((runs["steps_before"] + 1 + runs["steps_after"]).sum() > n_steps / 2)


def warn_about_runs(runs: Mapping[str, Integers], n_steps: int, options: Options) -> None:
    """Warn if declustering joins most of the record into a few long runs."""
    if swallowed(runs, n_steps):
        lengths = runs["run_length"]
        warn(
            f"decluster={options.decluster} joins most of the record into {len(lengths):,} runs, "
            f"with {lengths.sum():,} of its {n_steps:,} steps selected, so the number of events "
            "does not show how often extremes occur; count steps with run_length, or use a "
            "shorter gap or a higher quantile",
            AssumptionWarning,
        )


def trend_of(record: Record, events: Integers, present: Flags) -> assumptions.RateTrend | None:
    """Test the events for a trend, if they have times. With a reference, a trend is intended."""
    clock = record.readable_clock if record.reference is None else None
    if clock is None or clock.seconds is None:
        return None
    batches = trend_batches(clock)
    steps = np.bincount(batches, present)
    return assumptions.trend(np.bincount(batches[events], minlength=len(steps)), steps)


def _warn_about_trend(record: Record, events: Integers, present: Flags) -> None:
    """Warn if the events crowd at one end of the record."""
    if (trend := trend_of(record, events, present)) and trend.matters:
        share, end = max((float(trend.first), "first"), (float(trend.last), "last"))
        warn(
            f"{share:.0%} of the events lie in the {end} third of the record, so the patterns "
            "mostly describe those years; if the cause is a trend, remove it first with "
            "detrend(), and if it is missing values, select a period that all cells cover",
            AssumptionWarning,
        )


def _warn_about_reference(
    record: Record, ranking: RankRule, steps: Integers, radius: Doubles, threshold: float
) -> None:
    """Warn if steps that are not in the reference are selected too often in the same climate."""
    options = record.options
    if ranking.new is None or not threshold:
        return
    chosen = ranking.new[steps] & (radius >= threshold)
    steps, excess = steps[chosen], radius[chosen] / threshold
    if len(steps) < MIN_SELECTED_STEPS or _warn_about_groups(record, ranking, steps, excess):
        return
    if options.threshold is None or options.decluster or (clock := record.readable_clock) is None:
        return
    rate = len(steps) / ranking.new.sum()
    index = float(
        assumptions.extremal_index(clock.distinct_ticks[steps], clock.members[steps], rate)
    )
    if index < assumptions.LOW_EXTREMAL_INDEX:
        warn(
            f"the events come in spells of about {1 / index:.1f} steps (an extremal index of "
            f"{index:.2f}), so steps outside the reference can be events too often even if nothing "
            "has changed; apply episodes() to both data sets and fit again, or use compare()",
            AssumptionWarning,
        )


def _warn_about_groups(record: Record, ranking: RankRule, steps: Integers, excess: Doubles) -> bool:
    """Warn if ranking within groups favours the selected steps that are not in the reference.

    There are two causes. Such a step is ranked among one more value, which matters in very short
    groups. Also, the days of a new spell do not compete with each other for ranks as those of a
    spell in the reference do, which matters if a group holds few spells.
    """
    if ranking.new is None or ranking.reference_groups is None:
        return False
    groupby, size = record.options.groupby, np.median(np.bincount(ranking.reference_groups))
    lifted = (excess < (1 + 1 / size) ** (ranking.margin.power / 2)).sum()
    later = record.dims[record.dims.index(time_dim(record.data, record.dims)) + 1 :]
    followed = np.isin(steps + math.prod(record.data.sizes[dim] for dim in later), steps).mean()
    in_spells = followed - len(steps) / ranking.new.sum() > _IN_SPELLS and size < _LONG_GROUP
    if biased := bool(in_spells or lifted > max(10, 0.1 * len(steps))):
        warn(
            f"groupby={groupby!r} leaves about {size:,.0f} steps of the reference in a "
            f"group{', and the events come in spells' * int(in_spells)}, so steps outside the "
            "reference are events too often even if nothing has changed; to compare two periods, "
            'use compare(), or pass xr.concat([past, future], "time") as the reference of both',
            AssumptionWarning,
        )
    return biased


def missing_share(sums: RadiusSums) -> float:
    """Return the share of the values that are missing, in the cells and steps that have any."""
    return float(1 - sums.values / (sums.cells * sums.present.sum()))


def warn_about_missing(share: float) -> None:
    """Warn if many values are missing."""
    if share > _MANY_MISSING:
        warn(
            f"{share:.0%} of the values are missing. They count as not extreme, which biases the "
            "patterns toward complete cells; fill them first with fill_gaps(), or mask sparse "
            "cells with min_coverage=0.9",
            DataWarning,
        )


def check_gaps(angles: CellBlocks, labels: Integers, share: float | None) -> None:
    """Warn if the cluster of an event can be told from the cells that are missing in it.

    Otherwise `warn_about_missing`, unless ``share`` is None because that has been done.
    """
    if share == 0:
        return
    # Only a missing value is 0 in an angle, unless the values were not ranked.
    is_ranked = angles.record.data.attrs["margins"] != "none"
    r = correlations(angles, labels) if is_ranked and labels.any() else np.zeros(1)
    if r.max() > max(_FOLLOWS, _STANDARD_ERRORS / len(labels) ** 0.5):
        amount = "some" if share is None or share < 0.01 else f"{share:.0%}"
        warn(
            f"{amount} of the values are missing, and the clusters follow the gaps: they tell "
            f"whether an event is in cluster {r.argmax()}, with a correlation of {r.max():.2f}, so "
            "maps and trends will mislead; fill the gaps first with fill_gaps(), and mask cells "
            "that it cannot fill with min_coverage",
            DataWarning,
        )
    elif share is not None:
        warn_about_missing(share)


def correlations(angles: CellBlocks, labels: Integers) -> Doubles:
    """Correlate each cluster with its prediction from the gaps. Scattered gaps give 0."""
    members = (labels == np.arange(labels.max() + 1)[:, None]).astype(np.float32)
    members -= members.mean(axis=1, keepdims=True)
    sums = angles.sum("Checking gaps", partial(_predict, members))
    predicted, (count, variance, lasting) = sums[:-3], sums[-3:]
    if lasting.sum() <= _LASTING * variance.sum() and count @ count <= _TOGETHER * variance.sum():
        return np.zeros(len(members))
    predicted -= predicted.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(predicted, axis=1) * np.linalg.norm(members, axis=1)
    return divide((predicted * members).sum(axis=1), lengths, 0)


def _predict(members: NDArray, block: Doubles, weights: Doubles | None) -> Doubles:
    """Return how much each event's gaps resemble those of each cluster, and three moments."""
    missing = block.reshape(len(block), -1) == 0
    gaps = missing[:, missing.any(axis=0)].astype(np.float32)
    gaps -= gaps.mean(axis=0)
    sums, total = np.zeros((len(members) + 3, len(gaps))), members @ gaps
    for fold in np.array_split(np.arange(len(gaps)), _FOLDS):
        sums[:-3, fold] = (total - members[:, fold] @ gaps[fold]) @ gaps[fold].T
    sums[-3:] = [gaps.sum(axis=1), (gaps**2).sum(axis=1), (gaps * np.roll(gaps, 1, 0)).sum(axis=1)]
    return sums
