"""Match the groups and the time steps of a reference with those of the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xextremes._common.arrays import Integers
from xextremes._ranks import copies
from xextremes._ranks.block import RankRule
from xextremes._time.matching import time_keys

if TYPE_CHECKING:
    from xextremes._record.record import Record


def group_codes(
    record: Record, reference: Record | None, groupby: str | None
) -> tuple[Integers | None, Integers | None]:
    """Return the group code of each step of the data, and of each step of the reference."""
    if groupby is None:
        return None, None
    labels = record.group_labels(groupby)
    if reference is None:
        return pd.factorize(labels)[0].astype(np.int64), None
    reference_codes, known = pd.factorize(reference.group_labels(groupby, "the reference"))
    codes = pd.Index(known).get_indexer(labels)
    if (codes < 0).any():
        raise ValueError(
            f"the reference has no steps with {groupby} in {np.unique(labels[codes < 0]).tolist()}"
            "; use a reference that covers every group of the data"
        )
    return codes.astype(np.int64), reference_codes.astype(np.int64)


def same_time_steps(record: Record, reference: Record, ranking: RankRule) -> copies.SharedTimes:
    """Return, for each step of the data, the reference's steps with the same time and group."""
    keys, reference_keys = time_keys(record, reference)
    if ranking.groups is not None:
        count = ranking.ranked_against_groups.max() + 1
        keys = keys * count + ranking.groups
        reference_keys = reference_keys * count + ranking.ranked_against_groups
    return copies.SharedTimes.by_key(keys, reference_keys)
