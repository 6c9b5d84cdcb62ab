"""Warnings that missing values distort the events, or decide their clusters."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Integers, divide
from xextremes._common.report import DataWarning, warn
from xextremes._ranks.block import RadiusSums
from xextremes._record.blocks import CellBlocks

_MANY_MISSING = 0.1  # share of the values
_FOLDS = 20  # runs of events, each of which is predicted from the others
_FOLLOWS, _STANDARD_ERRORS = 0.4, 5  # the correlation of a cluster with its prediction
# Gaps are not scattered if they last from one event to the next, or strike cells together.
_LASTING, _TOGETHER = 0.2, 1.5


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
