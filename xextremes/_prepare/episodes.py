"""`episodes`: one step for each storm or flood, with the most extreme value of each cell."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from xextremes._blocks import engine, staging
from xextremes._blocks.engine import Array
from xextremes._common.arguments import Data, Duration, by_variable, shown, steps_or_duration
from xextremes._common.arrays import Doubles, Flags, Integers, is_valid
from xextremes._common.attributes import attribute
from xextremes._common.report import AssumptionWarning, warn
from xextremes._prepare.output import as_given, like
from xextremes._ranks.block import exact_radii
from xextremes._read import is_slope, read
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import OPTIONS_OF, parse_options
from xextremes._record.record import FILLED, Record
from xextremes._time.axes import (
    END,
    LEVEL,
    MEMBERS,
    PEAK_STEP,
    START,
    STEP,
    TAILS,
    WINDOW,
    bounds_names,
    episode_window,
    step_times,
    time_dim,
)
from xextremes._time.dates import TIME_ZONE
from xextremes._time.periods import in_words

_FEW_EPISODES, _LONG_RECORD = 30, 1000  # A shorter record has few episodes with any window.
_LARGE = 0.1  # the share of the episodes that are checked for dependence
_MAX_FOLLOWED = 0.5  # the share of those that may be followed directly by another


def episodes(data: Data, window: int | Duration, keywords: Mapping[str, Any]) -> Data:
    """Score each step by the sum of Y, cut the record between its peaks, and reduce the cells."""
    options = parse_options(keywords, OPTIONS_OF["episodes"])
    length = steps_or_duration("window", window)
    record = read(data, options)
    order, after_break, step = _timeline(record)
    reach = _in_steps(record, length, step, window)
    with record.blocks(keeps=record.n_steps // (reach + 1)) as blocks:
        tasks = blocks.ranking_tasks(exact_radii, norm=1, steps=np.arange(record.n_steps))
        sums = blocks.first_pass("Ranking", tasks)
        if not sums.cells:
            raise ValueError(
                "every cell is missing, constant, of weight 0 or under "
                f"min_coverage={options.min_coverage:g}, so there are no episodes; check the data"
            )
        # Rounding keeps ties that differ by the order of summation, so chunks have no effect.
        score = (sums.power / sums.weight).astype(np.float32)[order].astype(float)
        starts, peaks = _cut(score, after_break, reach)
        values = _reduced(blocks, order, starts)
    if (observed := record.observed) is not record:
        with observed.blocks(keeps=len(starts)) as blocks:
            seen = _reduced(blocks, order, starts)
        # An episode is filled if its peak is, and no observed value reaches it.
        values |= {
            FILLED.format(name): (values[name] != seen[name]) & (values[name] == values[name])
            for name in record.names
            if record.filled(name) is not None
        }
    _warn_about_window(score[peaks], after_break[starts], record.n_steps, window)
    steps = order[[peaks, starts, np.r_[starts[1:], len(order)] - 1],]
    in_time = record.clock.seconds is not None
    attrs = {
        WINDOW: in_words(reach * step) if in_time else f"{reach} steps",
        STEP: step,
        TAILS: json.dumps(by_variable("tail", options.tail, record.names)),
    }
    result = _assembled(record, values, steps, attrs)
    slopes = {n: c.variable for n, c in data.coords.items() if is_slope(c.variable)}
    kept = {name: slope for name, slope in slopes.items() if not {*slope.dims} & {*record.dims}}
    return as_given(result.assign_coords(kept), data, record)


def _time_name(record: Record) -> Hashable:
    return step_times(record.data, record.dims) or time_dim(record.data, record.dims)


def _timeline(record: Record) -> tuple[Integers, Flags, float]:
    """Return the steps in order, which of them follow a break, and the length of a time step."""
    if episode_window(record.data):
        raise ValueError("these data are episodes already; use episodes() on the original data")
    if taken := {START, END} & {*record.data.variables, *record.data.dims}:
        raise ValueError(f"episodes() needs the name {min(taken)!r}; rename it in the data")
    clock = record.clock
    order = clock.order
    ticks, same = np.diff(clock.ticks[order]), np.diff(clock.members[order]) == 0
    if repeats := np.count_nonzero(same & (ticks == 0)):
        raise ValueError(
            f"{repeats:,} steps repeat the time of another, so their order is unknown; remove them "
            "with drop_duplicates, or give ensemble members a dimension of their own"
        )
    follows, times = same & (ticks == 1), clock.seconds
    if times is None:
        named = step_times(record.data, record.dims)
        times = record.by_step(record.data.variables[named]) if named else clock.ticks
    step = np.diff(times[order].astype(float))[follows].mean() if follows.any() else 1.0
    return order, np.r_[True, ~follows], float(step)


def _in_steps(record: Record, length: int | pd.Timedelta, step: float, window: object) -> int:
    if not isinstance(length, int):
        if record.clock.seconds is None:
            record.clock.measure("window", length)  # This raises the usual error.
        length = int(length.total_seconds() / step + 0.05)  # "90D" is three months.
    if length < 1:
        raise ValueError(
            f'window must be at least one time step, as in 5 or "5D"; got {shown(window)}'
        )
    return length


def _reduced(blocks: CellBlocks, order: Integers, starts: Integers) -> dict[str, Array]:
    """Return each variable's (episode, *cells) array, which is lazy if the data are."""
    lazy = [
        engine.each(
            partial(_most_extreme, sign=sign, order=order, starts=starts),
            array,
            length=len(starts),
            dtype=array.dtype,
        )
        for array, sign in zip(blocks.arrays, blocks.signs, strict=True)
    ]
    if blocks.engine.lazy:
        held = replace(blocks, arrays=lazy).hold("Episodes")
        arrays = staging.deliver("Episodes", held.arrays, blocks.engine)
    else:
        arrays = blocks.engine.compute("Episodes", lazy)
    parts = (field.unpack(array) for field, array in zip(blocks.fields, arrays, strict=True))
    return {name: values for part in parts for name, values in part.items()}


def _warn_about_window(score: Doubles, after_break: Flags, n_steps: int, window: object) -> None:
    """Warn if there are hardly any episodes, or if the large ones follow each other."""
    if (count := np.count_nonzero(score)) < _FEW_EPISODES and n_steps >= _LONG_RECORD:
        warn(
            f"window={shown(window)} leaves only {count} episodes of {n_steps:,} steps, which is "
            "too few to study their extremes; give a window about as long as one event",
            AssumptionWarning,
        )
    large = score > np.quantile(score[score > 0], 1 - _LARGE)
    followed = np.count_nonzero(large[:-1] & large[1:] & ~after_break[1:]) / max(large.sum(), 1)
    if large.sum() >= _FEW_EPISODES and followed > _MAX_FOLLOWED:
        warn(
            f"with window={shown(window)}, {followed:.0%} of the largest episodes are followed "
            f"directly by another, against {_LARGE:.0%} by chance, so one event may count several "
            "times; give a longer window, select one season if the extremes have one, or use "
            "detrend() first if they have a trend",
            AssumptionWarning,
        )


def _members(record: Record) -> list[str]:
    """Return the coordinates that tell the ensemble members apart."""
    data, members = record.data, record.clock.members
    levels = [n for n, c in data.coords.items() if LEVEL in c.encoding and c.dims[0] in record.dims]
    labels = {name: record.by_step(data[name].variable) for name in (*record.dims, *levels)}
    count = len(np.unique(members))
    return [
        str(name)
        for name, values in labels.items()
        if name != _time_name(record)
        and len(pd.MultiIndex.from_arrays([members, values]).unique()) == count
    ]


def _assembled(
    record: Record, values: Mapping[str, Array], steps: Integers, attrs: dict[str, object]
) -> xr.Dataset:
    """Build the data. The rows of ``steps`` are the peak, first and last step of each episode."""
    data, time = record.data, _time_name(record)
    dim = data[time].dims[0] if data[time].ndim == 1 else time
    if members := _members(record):
        attrs = attrs | {MEMBERS: json.dumps(members)}
    peak, first, last = map(record.event_coords, steps)
    if time not in data.coords:
        peak[time].attrs = {"long_name": PEAK_STEP}
    elif time != dim:  # Otherwise the start or the end could be taken for the time.
        peak[time].attrs["standard_name"] = "time"
        peak = {name: c for name, c in peak.items() if name != dim or dim in data.coords}
    coords = {name: xr.Variable(dim, c.values, c.attrs) for name, c in peak.items()}
    scale = {k: v for k, v in peak[time].attrs.items() if k in ("units", "calendar", TIME_ZONE)}
    about = {"long_name": "first time step of the episode"} | scale | attrs
    coords[START] = xr.Variable(dim, first[time].values, about)
    about = {"long_name": "last time step of the episode"} | scale
    coords[END] = xr.Variable(dim, last[time].values, about)

    at_peaks = {d: xr.Variable(dim, at) for d, at in record.positions(steps[0]).items()}
    bounds = bounds_names(data, time) if time in data.coords else []
    variables: dict[Hashable, xr.Variable] = {}
    tails = by_variable("tail", record.options.tail, record.names)
    for name, old in data.variables.items():
        target = coords if name in data.coords else variables
        if name in values:
            source = (
                str(name) if name in record.names else str(name).removesuffix(FILLED.format(""))
            )
            new = like(old, (dim, *record.cell_dims(source)), values[str(name)], in_range=True)
            if name in record.names and (earlier := attribute(old, "cell_methods")):
                method = "maximum" if tails[source] == "upper" else "minimum"
                new.attrs["cell_methods"] = f"{earlier} {dim}: {method}"  # in the order of use
            dims = dict.fromkeys(dim if d in record.dims else d for d in data[source].dims)
            target[name] = new.transpose(*dims)
        elif not {*old.dims} & {*record.dims}:
            target[name] = old
        elif name not in coords and name not in bounds:  # such as flags
            taken = old.to_base_variable().isel(at_peaks, missing_dims="ignore")
            target[name] = like(old, taken.dims, taken.data, in_range=True)
    result = xr.Dataset(variables, coords)
    if record.clock.members.any():  # Sorted times can be selected with slices.
        result = result.isel({dim: np.argsort(record.clock.ticks[steps[0]], kind="stable")})
    return result


def _cut(score: Doubles, after_break: Flags, window: int) -> tuple[Integers, Integers]:
    """Return the first step and the peak of each episode. Steps without data have the score 0.

    Such steps are a break if there are more than ``window`` in a row. They then form empty
    episodes of the usual length, so that they do not change the number of episodes in a year.
    """
    empty = score == 0
    run = np.cumsum(after_break | np.diff(empty, prepend=False))
    empty &= np.bincount(run)[run] > window
    edges = np.r_[np.flatnonzero(after_break | np.diff(empty, prepend=False)), len(score)]
    stretches = list(pairwise(edges.tolist()))
    starts = [a + _starts(score[a:b], window) for a, b in stretches if not empty[a]]
    usual = np.count_nonzero(~empty) / sum(map(len, starts))
    for a, b in stretches:
        if empty[a]:
            count = max(1, round((b - a) / usual))
            starts.append(a + np.arange(count) * (b - a) // count)
    first = np.sort(np.concatenate(starts))
    return first, np.array([a + score[a:b].argmax() for a, b in pairwise([*first, len(score)])])


def _starts(score: Doubles, window: int) -> Integers:
    """Return the first steps of the episodes in a stretch without breaks."""
    window = min(window, len(score))
    around = maximum_filter1d(score, 2 * window + 1, mode="constant", cval=-1)
    up_to = maximum_filter1d(score, window, mode="constant", cval=-1, origin=(window - 1) // 2)
    # Of equal scores only the first is a peak, so a dry spell has none.
    peaks = np.flatnonzero((score == around) & (score > np.r_[-1, up_to[:-1]]))
    known, starts = np.where(score > 0, score, np.inf), [0]  # A missing step is not a low one.
    for a, b in pairwise(peaks.tolist()):
        lowest = np.flatnonzero(known[a + 1 : b] == known[a + 1 : b].min())
        starts.append(a + 2 + lowest[(len(lowest) - 1) // 2])
    return np.array(starts)


def _most_extreme(block: NDArray, sign: float, order: Integers, starts: Integers) -> NDArray:
    """Reduce a (step, *cells) block to episodes, which begin at ``starts`` among ``order``."""
    more_extreme = np.fmax if sign > 0 else np.fmin
    lengths = np.diff(starts, append=len(order))
    longest_first = np.argsort(-lengths, kind="stable")
    starts, lengths = starts[longest_first], lengths[longest_first]

    def rows(offset: int) -> NDArray:
        values = block[order[starts[lengths > offset] + offset]]
        if values.dtype.kind == "f":
            np.putmask(values, ~is_valid(values), np.nan)
        return values

    result = rows(0)
    for offset in range(1, lengths[0]):  # This is several times faster than reduceat.
        values = rows(offset)
        more_extreme(result[: len(values)], values, out=result[: len(values)])
    return result[np.argsort(longest_first)]
