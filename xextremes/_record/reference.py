"""Match the groups and the time steps of a reference with those of the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arrays import Integers
from xextremes._ranks import copies
from xextremes._ranks.block import RankRule
from xextremes._time.axes import step_times, time_dim
from xextremes._time.dates import as_dates, month_numbers, seconds_between

if TYPE_CHECKING:
    from xextremes._record.record import Record

_MAX_PAIRS_PER_STEP = 100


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
    keys, reference_keys = _time_keys(record, reference)
    if ranking.groups is not None:
        count = ranking.ranked_against_groups.max() + 1
        keys = keys * count + ranking.groups
        reference_keys = reference_keys * count + ranking.ranked_against_groups
    return copies.SharedTimes.by_key(keys, reference_keys)


def _time_keys(record: Record, reference: Record) -> list[Integers]:
    """Return codes for the steps of both, equal for equal dates, else labels, else positions."""
    for read in (_calendar_times, _labels, _positions):
        times = [read(record), read(reference)]
        if times[0] is not None and times[1] is not None:
            break
    codes = pd.concat(map(pd.Series, times)).factorize(use_na_sentinel=False)[0]
    keys, n = np.split(codes, [record.n_steps]), len(codes)
    if np.bincount(keys[1], minlength=n)[keys[0]].sum() > _MAX_PAIRS_PER_STEP * n:
        # Times that repeat this often identify a step only together with their order.
        keys = [key + n * pd.Series(key).groupby(key).cumcount().to_numpy() for key in keys]
    return keys


def _calendar_times(record: Record) -> NDArray | None:
    """Return times in seconds, as if every month had 31 days, so that calendars can be compared."""
    if (dates := record.dates()) is None:
        return None
    times, known = np.full(len(dates), np.nan), ~pd.isna(dates)
    dates = dates[known]
    if dates.dtype.kind == "M":
        within: Any = seconds_between(dates.astype("datetime64[M]"), dates)
    else:
        within = [
            86400 * (d.day - 1) + 3600 * d.hour + 60 * d.minute + d.second + d.microsecond / 1e6
            for d in dates
        ]
    times[known] = 31 * 86400 * month_numbers(dates) + np.asarray(within)
    return times


def _labels(record: Record) -> NDArray | None:
    data, dims = record.data, record.dims
    name = step_times(data, dims) or time_dim(data, dims)
    if name not in data.coords or as_dates(data[name]) is not None:
        return None
    return record.by_step(data.variables[name].to_base_variable())


def _positions(record: Record) -> NDArray:
    along = time_dim(record.data, record.dims)
    return record.by_step(xr.Variable([along], np.arange(record.data.sizes[along])))
