"""A result beside the data that its events came from."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add, and_
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._describe.locate import event_dimensions, locate_events
from xextremes._events.reference import on_cells_of
from xextremes._inputs.clock import Clock, read_clock
from xextremes._inputs.options import Data
from xextremes._inputs.source import Input, as_dataset
from xextremes._results.kinds import KINDS
from xextremes._runtime import staging
from xextremes._runtime.arrays import DEFAULT_FILL, Integers
from xextremes._runtime.engine import Engine


@dataclass(frozen=True)
class Record:
    """The data on the result's cells, which of those it ``used``, and its events' ``steps``."""

    source: Input
    clock: Clock
    used: Mapping[str, xr.Variable]
    steps: Integers

    def values(self, name: str, steps: Integers | None = None) -> xr.Variable:
        """A variable at all steps, or along ``event`` at some; NaN in gaps and unused cells."""
        values = staging.readable(self.source.data.variables[name])
        if steps is not None:
            values = at_events(values, self.source.positions(steps))
        values = without_fill(values)
        return values if self.used[name].all() else values.where(self.used[name])

    def cells_with_data(self, together: bool, progress: bool) -> Integers:
        """How many used cells have a value at each step; with ``together``, in all variables."""
        dims = self.source.dims
        valid = [self.values(name).notnull() for name in self.source.names]
        valid = [reduce(and_, valid)] if together else valid
        total = reduce(add, (v.sum([dim for dim in v.dims if dim not in dims]) for v in valid))
        counts = total.transpose(*dims).data
        engine = Engine(staging.is_lazy(counts), progress)
        return np.ravel(engine.compute("Counting steps", [counts])[0])


def find_record(result: xr.Dataset, data: Any, verb: str) -> Record:
    """Find a checked result's variables, cells and events in the data."""
    dims = event_dimensions(result, as_dataset(require_data(data)))
    if lacking := [dim for dim in _results.sample_dims(result) if dim not in dims]:
        raise ValueError(
            f"{verb} needs the data that the events came from, but these lack the pooled "
            f"dimension {lacking}"
        )
    role, grid = next(iter(KINDS[str(_results.kind(result))].grids.items()))
    (lead,) = grid.dims
    if not (patterns := _results.names_with(result, role)):
        raise ValueError(f"{verb} needs the {role}s, which this result has lost; pass it whole")
    # Every pattern has the same masked cells.
    used = {name: result[name].isel({lead: slice(1)}).notnull().all(lead) for name in patterns}
    if "combined" in result.attrs:
        used = dict.fromkeys(json.loads(result.attrs["combined"]), *used.values())
    like = xr.Dataset(used).compute()
    cells = {name: like[name].dims for name in used}
    source = on_cells_of(data, like, cells, "the data", "the result", list(dims.values()))
    steps = pooled(source, locate_events(result, source.data, dims, 0))
    masks = {name: like.variables[name] for name in used}
    return Record(source, read_clock(source.data, source.dims), masks, steps)


def require_data(data: Any) -> Data:
    """Refuse what is not labelled."""
    if not isinstance(data, Data):
        raise TypeError(f"data must be a Dataset or a DataArray, not {type(data).__name__}")
    return data


def pooled(source: Input, steps: Mapping[Hashable, Integers]) -> Integers:
    """Positions along each sample dimension, as positions among the pooled steps."""
    shape = [source.data.sizes[dim] for dim in source.dims]
    return np.asarray(np.ravel_multi_index([steps[dim] for dim in source.dims], shape))


def at_events(values: xr.Variable, steps: Mapping[Hashable, Integers]) -> xr.Variable:
    """The values at some steps, along ``event``."""
    return values.isel({dim: xr.Variable("event", at) for dim, at in steps.items()})


def without_fill(values: xr.Variable) -> xr.Variable:
    """NetCDF's default fill value is a gap."""
    holds_fill = values.dtype.kind == "f" and values.dtype.itemsize >= 4
    return values.where(values != DEFAULT_FILL) if holds_fill else values
