"""Find the events of a result in other data, and read the values at those time steps."""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add, and_

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import _results
from xextremes._blocks import staging
from xextremes._blocks.engine import Engine
from xextremes._common.arguments import Data
from xextremes._common.arrays import Integers, is_valid
from xextremes._common.attributes import attribute
from xextremes._grid.cells import cells_of
from xextremes._read import as_dataset, read_on_cells
from xextremes._record.layouts import is_lead, with_valid_time
from xextremes._record.record import Record
from xextremes._results.kinds import KINDS
from xextremes._time.axes import (
    PEAK_STEP,
    episode_members,
    episode_window,
    is_time,
    spanning_times,
    step_times,
    time_coordinate,
    time_dimensions,
)
from xextremes._time.clock import Clock
from xextremes._time.dates import as_dates
from xextremes._time.matching import (
    ABSENT,
    Pair,
    key_index,
    match_labels,
    match_times,
    warn_if_finer,
)

Pairs = list[Pair]


def event_dimensions(fit: xr.Dataset, data: xr.Dataset) -> dict[str, Hashable]:
    """Map the fit's sample dimensions to the matching dimensions of the data, with time last."""
    dims, time = _results.sample_dims(fit), _results.event_time(fit)
    timed = "time_coordinate" in fit.attrs
    starts = [dim for dim in dims if dim in fit.coords and is_time(dim, fit[dim])]
    along = str(time.name) if time.name in dims else (starts or dims)[-1]
    data = with_valid_time(data, data.dims)
    for name in spanning_times(data) if timed else ():
        spanned = sorted(data[name].dims, key=lambda dim: is_lead(data[dim]))
        if set(spanned) <= set(dims) or is_lead(data[spanned[-1]]):
            members = [dim for dim in dims if dim in data.dims and dim not in spanned]
            return {str(dim): dim for dim in (*members, *spanned)}
    dims = [*episode_members(fit), *dims]
    matched: dict[str, Hashable] = {dim: dim for dim in dims if dim in data.dims and dim != along}
    renamed = time_dimensions(data, [d for d in data.dims if d not in matched]) if timed else []
    if along not in data.dims and len(renamed) != 1:
        raise ValueError(
            f"the events lie along {along!r}, but the data have the dimensions {list(data.dims)}; "
            f"rename their time dimension to {along!r}"
        )
    return matched | {along: along if along in data.dims else renamed[0]}


def locate_events(
    fit: xr.Dataset, data: xr.Dataset, dims: Mapping[str, Hashable], lag: int | pd.Timedelta
) -> dict[Hashable, Integers]:
    """Return each event's index along each dimension, or `ABSENT` if the lagged step is absent."""
    *_, (fit_dim, along) = dims.items()
    time = step_times(data, list(dims.values()))
    spanned = (along,) if time is None or data[time].ndim == 1 else data[time].dims
    indices = {
        dim: match_labels(_keys(fit, data, name, dim), dim)
        for name, dim in dims.items()
        if dim not in spanned
    }
    pairs = (
        _keys(fit, data, fit_dim, along, True) if len(spanned) == 1 else _run_keys(fit, data[time])
    )
    at = match_times(pairs, data, spanned, lag)
    more = math.prod(data.sizes[dim] for dim in dims.values()) > fit.attrs["n_steps"]
    if more and not (lag and isinstance(lag, pd.Timedelta)):
        warn_if_finer(*pairs[0])
    places = np.unravel_index(np.maximum(at, 0), [data.sizes[dim] for dim in spanned])
    for dim, place in zip(spanned, places, strict=True):
        indices[dim] = np.where(at == ABSENT, ABSENT, place)
    return {dim: indices[dim] for dim in dims.values()}


def _run_keys(fit: xr.Dataset, time: xr.DataArray) -> Pairs:
    """Return the keys of forecasts: the valid time, and also the start time if runs overlap."""
    pairs = [(_results.event_time(fit), time)]
    if not key_index([time.values.ravel()]).is_unique:
        dims = [*episode_members(fit), *_results.sample_dims(fit)]
        runs = [d for d in time.dims if d in dims and not is_lead(time[d])]
        pairs += [(fit[dim], time[dim].broadcast_like(time)) for dim in runs]
    return pairs


def _keys(
    fit: xr.Dataset, data: xr.Dataset, fit_dim: str, dim: Hashable, timed: bool = False
) -> Pairs:
    """Return the coordinates that identify a step along ``dim``, with time first."""
    if fit_dim not in fit.coords:
        raise ValueError(
            f"this result has lost its coordinate {fit_dim!r}; pass the complete result"
        )
    if attribute(fit[fit_dim], "long_name") == PEAK_STEP and dim not in data.coords:
        return [(fit[fit_dim], xr.DataArray(np.arange(data.sizes[dim])))]
    by_position = _results.by_position(fit, fit_dim)
    time, data_time = fit.attrs.get("time_coordinate"), time_coordinate(data, dim)
    names: dict[Hashable, Hashable] = {}
    if timed and time in fit.coords and data_time is not None:
        # If the events have a step counter and no dates, match the counter even if the data have
        # dates.
        counted = time in data.coords and data[time].dims == (dim,) and as_dates(fit[time]) is None
        names[time] = time if counted else data_time
    # Do not match the start times of forecast runs with the times of an ordinary record.
    if not by_position and not (names and is_time(fit_dim, fit[fit_dim])) and dim in data.coords:
        names[fit_dim] = dim
    if timed:
        members = [name for name in episode_members(data) if data[name].dims == (dim,)]
        names |= {name: name for name in members if name in fit.coords}
    if by_position:  # Identify the steps by other coordinates, such as the levels of a MultiIndex.
        shared = [name for name in fit.coords if name in data.coords and name != fit_dim]
        names |= {n: n for n in shared if fit[n].dims == ("event",) and data[n].dims == (dim,)}
    if not names:
        return _positions(fit, data, fit_dim, dim, by_position)
    pairs = [(fit[in_fit], data[in_data]) for in_fit, in_data in names.items()]
    if by_position and dim not in data.coords and _agree_by_position(pairs, fit[fit_dim].values):
        times = pairs[:1] if time in names else []
        return [*times, (fit[fit_dim], xr.DataArray(np.arange(data.sizes[dim])))]
    return pairs


def _agree_by_position(pairs: Pairs, at: Integers) -> bool:
    """Return whether labels repeat (years of floods), but agree with the events' positions."""
    labels = key_index([in_data.values for _, in_data in pairs])
    if labels.is_unique or at.max(initial=0) >= len(labels):
        return False
    return labels[at].equals(key_index([in_fit.values for in_fit, _ in pairs]))


def _positions(
    fit: xr.Dataset, data: xr.Dataset, fit_dim: str, dim: Hashable, by_position: bool
) -> Pairs:
    """Match by position. This is allowed only if neither the fit nor the data have labels."""
    if not by_position or dim in data.coords:
        has, lacks = ("the data", "the fit") if by_position else ("the fit", "the data")
        raise ValueError(
            f"{dim!r} has a coordinate in {has} but none in {lacks}, so the events cannot be "
            "found; give both the same one with assign_coords, or drop it from both"
        )
    if list(_results.sample_dims(fit)) == [fit_dim] and data.sizes[dim] < fit.attrs["n_steps"]:
        raise ValueError(
            f"the events are known only by their position among {fit.attrs['n_steps']} steps, but "
            f"the data have {data.sizes[dim]}; pass the same steps, or give {dim!r} a coordinate"
        )
    return [(fit[fit_dim], xr.DataArray(np.arange(data.sizes[dim])))]


@dataclass(frozen=True)
class Located:
    """The data on a result's cells, a mask of the ``used`` cells, and the events' ``steps``."""

    record: Record
    clock: Clock
    used: Mapping[str, xr.Variable]
    steps: Integers

    def values(self, name: str, steps: Integers | None = None) -> xr.Variable:
        """Return a variable at all steps, or at some along ``event``. Unused cells are NaN."""
        values = staging.readable(self.record.data.variables[name])
        if steps is not None:
            values = at_events(values, self.record.positions(steps))
        values = without_fill(values)
        return values if self.used[name].all() else values.where(self.used[name])

    def cells_with_data(self, together: bool, progress: bool) -> Integers:
        """Count the used cells with a value at each step (with ``together``, in every variable)."""
        dims = self.record.dims
        valid = [self.values(name).notnull() for name in self.record.names]
        valid = [reduce(and_, valid)] if together else valid
        total = reduce(add, (v.sum([dim for dim in v.dims if dim not in dims]) for v in valid))
        counts = total.transpose(*dims).data
        engine = Engine(staging.is_lazy(counts), progress)
        return np.ravel(engine.compute("Counting steps", [counts])[0])


def find_record(result: xr.Dataset, data: Data, verb: str) -> Located:
    """Find a checked result's variables, cells and events in the data."""
    dims = event_dimensions(result, as_dataset(require_data(data)))
    if lacking := [dim for dim in _results.sample_dims(result) if dim not in dims]:
        raise ValueError(
            f"{verb} needs the data that the events came from, but these lack the pooled "
            f"dimension {lacking}"
        )
    if episode_window(result) and not episode_window(data):
        raise ValueError(
            f"{verb} needs the data that the events came from, which were episodes; pass the "
            "result of episodes(), with its coordinates start and end"
        )
    role, grid = next(iter(KINDS[str(_results.kind(result))].grids.items()))
    (lead,) = grid.dims
    if not (patterns := _results.names_with(result, role)):
        raise ValueError(
            f"{verb} needs the {role}s, which this result has lost; pass the complete result"
        )
    # Every pattern has the same masked cells.
    used = {name: result[name].isel({lead: slice(1)}).notnull().all(lead) for name in patterns}
    if "combined" in result.attrs:
        used = dict.fromkeys(json.loads(result.attrs["combined"]), *used.values())
    like = xr.Dataset(used).compute()
    record = read_on_cells(
        data, cells_of(like, list(map(str, like))), "the data", "the result", list(dims.values())
    )
    steps = pooled(record, locate_events(result, record.data, dims, 0))
    masks = {name: like.variables[name] for name in used}
    return Located(record, record.clock, masks, steps)


def require_data(data: object) -> Data:
    """Check that ``data`` is a Dataset or a DataArray."""
    if not isinstance(data, Data):
        raise TypeError(f"data must be a Dataset or a DataArray, not {type(data).__name__}")
    return data


def pooled(record: Record, steps: Mapping[Hashable, Integers]) -> Integers:
    """Convert indices along each sample dimension to indices of pooled steps."""
    shape = [record.data.sizes[dim] for dim in record.dims]
    return np.asarray(np.ravel_multi_index([steps[dim] for dim in record.dims], shape))


def at_events(values: xr.Variable, steps: Mapping[Hashable, Integers]) -> xr.Variable:
    """Return the values at some steps, along ``event``."""
    return values.isel({dim: xr.Variable("event", at) for dim, at in steps.items()})


def without_fill(values: xr.Variable) -> xr.Variable:
    """Replace NetCDF's default fill value with NaN."""
    if values.dtype.kind != "f" or values.dtype.itemsize < 4:  # It cannot hold the fill value.
        return values
    return values.where(xr.apply_ufunc(is_valid, values, dask="parallelized", output_dtypes=[bool]))
