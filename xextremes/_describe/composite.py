"""`composite`: the mean of any data over the events of each cluster, and its significance."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._blocks import engine, staging
from xextremes._blocks.chunks import spans
from xextremes._checks.first_pass import check_steps
from xextremes._common.arguments import (
    Data,
    Duration,
    as_attribute,
    is_several,
    listed,
    real_number,
    shown,
    steps_or_duration,
    whole_number,
)
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, warn
from xextremes._describe import other_dates
from xextremes._describe.locate import (
    at_events,
    event_dimensions,
    locate_events,
    pooled,
    require_data,
    without_fill,
)
from xextremes._describe.other_dates import Ring
from xextremes._grid.cells import restore_fields, split_fields
from xextremes._read import as_dataset, read_input
from xextremes._record.record import Record
from xextremes._record.variables import mark_difference
from xextremes._results.checks import membership, require_clusters
from xextremes._results.format import warn_of_illegal_names
from xextremes._time.blocks import places_in_years
from xextremes._time.clock import Clock
from xextremes._time.matching import ABSENT

_SLAB = 2**21  # the number of values that are added at a time

Lag = int | Duration


@dataclass(frozen=True)
class CompositeTest:
    """The options of the significance test."""

    fdr: float
    seed: int
    progress: bool


@dataclass(frozen=True)
class _Lagged:
    """The events that are still in the record after a lag: their steps and their `membership`."""

    steps: Mapping[Hashable, Integers]
    cluster_events: list[Integers]
    weights: Doubles
    sizes: Mapping[str, NDArray]


def composite(
    result: Data,
    data: Data,
    lag: Lag | Sequence[Lag],
    anomaly: bool | str,
    test: CompositeTest | None,
) -> xr.Dataset:
    """Return each cluster's mean of the data at its events, or at some lags after them."""
    fit = require_clusters(result, "composite", "label")
    dims = event_dimensions(fit, as_dataset(require_data(data)))
    if not isinstance(anomaly, bool | np.bool_ | str):
        raise TypeError(
            f'anomaly must be True, False or a grouping such as "time.month", not {shown(anomaly)}'
        )
    anomaly = anomaly if isinstance(anomaly, str) else bool(anomaly)
    several = is_several(lag)
    lags = _lags(lag) if several else {steps_or_duration("lag", lag): lag}
    record = read_input(data, list(dims.values()))
    warn_of_illegal_names([*record.names, *record.cell_coords()])
    lagged = [_lagged(fit, record, dims, *pair) for pair in lags.items()]

    # The clusters of all lags are concatenated along ``cluster``, and are separated at the end.
    grids = {name: _means(record, name, lagged, anomaly) for name in record.names}
    attrs: dict[str, object] = {
        "lag": json.dumps([*map(as_attribute, lags)]) if several else as_attribute(*lags),
        "anomaly": int(bool(anomaly)),
        "anomaly_groupby": anomaly if isinstance(anomaly, str) else "none",
    }
    if test is not None:
        grids |= _test_results(record, lagged, test)
        attrs |= {"fdr": test.fdr, "test_seed": test.seed}
    entries = {"cluster": fit["cluster"].values, **lagged[0].sizes}
    if several:
        _results.check_free([*record.data.dims], ["lag"])
        sizes = {"lag": len(lags), "cluster": fit.sizes["cluster"]}
        grids = {name: _by_lag(grid, sizes) for name, grid in grids.items()}
        entries |= {
            key: np.array([at_lag.sizes[key] for at_lag in lagged]) for key in lagged[0].sizes
        }
        entries["lag"] = pd.Index(list(lags)).to_numpy()
    return _results.build("composite", grids, entries, record.cell_coords(), fit.attrs | attrs)


def checked_test(test: bool, fdr: float, seed: int, progress: bool) -> CompositeTest | None:
    """Check the options of the significance test. Return None if no test was requested."""
    if not isinstance(test, bool | np.bool_):
        raise TypeError(f"test must be True or False, not {shown(test)}")
    checked = CompositeTest(real_number("fdr", fdr, 0, 1), whole_number("seed", seed, 0), progress)
    return checked if test else None


def _lags(requested: object) -> dict[int | pd.Timedelta, Lag]:
    """Map each parsed lag to the form in which the user gave it."""
    as_given = listed("lag", requested)
    lags = [steps_or_duration("each of lag", lag) for lag in as_given]
    if any(isinstance(lag, pd.Timedelta) for lag in lags):
        lags = [lag or pd.Timedelta(0) for lag in lags]
    if len({type(lag) for lag in lags}) != 1 or len(set(lags)) < len(lags):
        raise ValueError(
            "lag must list distinct numbers of steps, as in [-2, -1, 0], or distinct durations, "
            f"not {shown(requested)}"
        )
    pairs: list[Any] = list(zip(lags, as_given, strict=True))
    return dict(sorted(pairs) if isinstance(requested, set | frozenset) else pairs)


def _lagged(
    fit: xr.Dataset,
    record: Record,
    dims: Mapping[str, Hashable],
    lag: int | pd.Timedelta,
    as_given: object,
) -> _Lagged:
    steps = locate_events(fit, record.data, dims, lag)
    inside = steps[record.dims[-1]] != ABSENT
    if not inside.all():
        warn(
            f"with lag={as_given!r}, {(~inside).sum()} of the {len(inside)} events fall on steps "
            "that the data lack, and are left out; n_events counts the remaining events",
            DataWarning,
        )
        fit, steps = fit.isel(event=inside), {dim: at[inside] for dim, at in steps.items()}
    return _Lagged(steps, *membership(fit))


def _means(record: Record, name: str, lagged: list[_Lagged], anomaly: bool | str) -> xr.Variable:
    variable = record.data.variables[name]
    values, means = staging.readable(variable), []
    seasons = _seasons(record, anomaly) if isinstance(anomaly, str) else None
    climatology = _climatology(values, record.dims, seasons) if anomaly else None
    for at_lag in lagged:
        events = without_fill(at_events(values, at_lag.steps))
        if at_lag is lagged[0] and not variable.chunks and events.size:
            events = events.compute()
            check_steps(record, {name: events.transpose("event", ...).values})
        if climatology is not None:
            season = {} if seasons is None else {"event": seasons[at_lag.steps[record.dims[-1]]]}
            events = events - climatology.isel(season)
        means += [
            _mean(events.isel(event=indices), at_lag.weights[indices])
            for indices in at_lag.cluster_events
        ]
    stacked = xr.Variable.concat(means, "cluster").transpose("cluster", *record.cell_dims(name))
    return _with_data_attrs(
        name, stacked if variable.chunks else stacked.compute(), variable, bool(anomaly)
    )


def _test_results(
    record: Record, lagged: list[_Lagged], test: CompositeTest
) -> dict[str, xr.Variable]:
    """Return the p-values and the significance masks of every variable."""
    roles = ("p_value", "significant")
    _results.check_free(record.names, [f"{n}_{role}" for n in record.names for role in roles])
    samples = [
        (pooled(record, at_lag.steps)[indices], at_lag.weights[indices])
        for at_lag in lagged
        for indices in at_lag.cluster_events
    ]
    p = _p_values(record, samples, test)
    # A large variable is read from its file with dask, but the result is lazy only for dask input.
    p = {name: grid if record.data[name].chunks else grid.compute() for name, grid in p.items()}
    by_role = zip(roles, (p, significant(p, test.fdr)), strict=True)
    return {f"{name}_{role}": grid for role, grids in by_role for name, grid in grids.items()}


def _p_values(
    record: Record, samples: Sequence[tuple[Integers, Doubles]], test: CompositeTest
) -> dict[str, xr.Variable]:
    """Return each variable's p-values along ``cluster``, from each cluster's steps and weights."""
    ring = ring_of(record.clock)
    permutations = [other_dates.permute_events(ring, *sample, test.seed) for sample in samples]
    test_block = partial(other_dates.p_values, ring=ring, clusters=permutations)
    variables = record.data.variables
    fields = split_fields(variables, record.names, record.dims)
    packed = [field.pack(variables, record.dims) for field in fields]
    runner = engine.Engine(any(map(staging.is_lazy, packed)), test.progress)
    in_blocks = [staging.by_cells(array, len(record.dims), runner) for array in packed]
    lazy = [engine.each(test_block, array, length=len(permutations)) for array in in_blocks]
    arrays = staging.deliver("Testing", lazy, runner)
    like = {name: variables[name] for name in record.names}
    return restore_fields(fields, arrays, ("cluster",), "p_value", like)


def significant(p: dict[str, xr.Variable], rate: float) -> dict[str, xr.Variable]:
    """Return the significant cells at a false discovery rate per map. A table is one map."""
    flags = {name: _discoveries(grid, rate) for name, grid in p.items() if grid.ndim > 1}
    if columns := [name for name in p if name not in flags]:
        table = _discoveries(xr.Variable.concat([p[n] for n in columns], "column").T, rate)
        flags |= {name: table[:, i] for i, name in enumerate(columns)}
    masks = {n: _results.gridded(n, "significant", p[n].dims, flags[n].data, p[n]) for n in p}
    for mask in masks.values():
        mask.attrs["long_name"] = f"significant at a false discovery rate of {100 * rate:g} %"
    return masks


def _discoveries(p: xr.Variable, rate: float) -> xr.Variable:
    whole = p.chunk({"cluster": 1} | dict.fromkeys(p.dims[1:], -1)) if p.chunks else p
    reject = partial(other_dates.discoveries, rate=rate)
    return xr.apply_ufunc(reject, whole, dask="parallelized", output_dtypes=[bool])


def ring_of(clock: Clock) -> Ring:
    """Arrange the time steps by year, if the test can move events among them."""
    place, shape, day, max_shift = places_in_years(clock)
    slot = place % shape[2]
    if len(np.unique(place)) < len(place):
        raise ValueError(
            "test=True needs evenly spaced time steps, but these are irregular or repeat a time; "
            "drop the time coordinate to use the positions of the steps"
        )
    if np.median(np.bincount(slot[np.unique(clock.ticks, return_index=True)[1]])[slot]) < 2:
        raise ValueError(
            "test=True compares events with the same season of other years, so it needs two "
            "years of data; if the data have no seasonal cycle, drop the time coordinate"
        )
    return Ring(place, shape, day, max_shift)


def _by_lag(grid: xr.Variable, sizes: Mapping[str, int]) -> xr.Variable:
    rows = spans([sizes["cluster"]] * sizes["lag"])
    stacked = xr.Variable.concat([grid[row] for row in rows], "lag")
    return stacked.chunk({"cluster": 1}) if grid.chunks else stacked  # Zarr needs even chunks.


def _mean(events: xr.Variable, weights: Doubles) -> xr.Variable:
    """Return the weighted mean of the valid values, or NaN where there are none."""
    w = xr.Variable("event", weights)
    total = (events.notnull() * w).sum("event")
    return (events.fillna(0) * w).sum("event", skipna=False) / total.where(total > 0)


def _seasons(record: Record, groupby: str) -> Integers:
    """Return the group of each step along time, which is the last pooled dimension."""
    along = Record(record.data, record.names, record.dims[-1:])
    try:
        return pd.factorize(along.group_labels(groupby))[0]
    except ValueError as error:
        raise ValueError(str(error).replace("groupby=", "anomaly=")) from None


def _climatology(
    values: xr.Variable, dims: Sequence[Hashable], seasons: Integers | None
) -> xr.Variable:
    """Return the mean of all steps, or the mean of each season along ``event``."""
    along = dims[-1]
    # In memory, add a few steps at a time, so that the temporary arrays stay small.
    length = (
        values.sizes[along] if values.chunks else 1 + _SLAB * values.sizes[along] // values.size
    )

    def mean(steps: Integers) -> xr.Variable:
        total = count = xr.Variable((), 0)
        for start in range(0, len(steps), length):
            is_all = len(steps) == values.sizes[along]
            part = without_fill(
                values[
                    {
                        along: slice(start, start + length)
                        if is_all
                        else steps[start : start + length]
                    }
                ]
            )
            total, count = total + part.sum(dims, dtype=float), count + part.count(dims)
        return total / count.where(count > 0)

    if seasons is None:
        return mean(np.arange(values.sizes[along]))
    means = [mean(np.flatnonzero(seasons == season)) for season in range(seasons.max() + 1)]
    return xr.Variable.concat(means, "event")


def _with_data_attrs(
    name: str, means: xr.Variable, variable: xr.Variable, anomaly: bool
) -> xr.Variable:
    """Give the means the units and names of the data, but not their packing or valid range."""
    result = _results.gridded(name, "composite", means.dims, means.data, variable)
    title = attribute(variable, "long_name") or name
    result.attrs["long_name"] = f"{title} anomaly" if anomaly else title
    del result.attrs["units"]
    kept = ["units"] if anomaly else ["units", "standard_name"]
    result.attrs |= {key: variable.attrs[key] for key in kept if key in variable.attrs}
    if anomaly:
        mark_difference(result)
    return result
