"""The `Record`: the user's data as every method sees them, with their cells and their clock."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.attributes import referenced
from xextremes._common.threads import cached_property
from xextremes._grid.cells import CELL, Cells, cells_of
from xextremes._record.blocks import Checks, RecordBlocks, group_codes, in_blocks
from xextremes._record.missing import validity
from xextremes._record.options import Options, parse_options
from xextremes._time.axes import step_times
from xextremes._time.clock import Clock, read_clock
from xextremes._time.dates import as_dates, rounded

COMPOUND = "compound"  # the name of the variable that combine="all" makes
FILLED = "{}_filled"  # the name of the coordinate that marks the filled values of a variable
DETRENDED_TO = "detrended_to"  # the attribute of the slopes of `detrend`
LEFT_OUT = "variables_left_out"  # the attribute that lists the series which are not analysed

# Attributes that describe the storage of a coordinate, or the whole axis and not a selection.
_STORAGE_ATTRS = {"_FillValue", "missing_value", "_ChunkSizes", "_CoordinateAxisType"}
_WHOLE_AXIS_ATTRS = {"axis", "valid_range", "valid_min", "valid_max", "actual_range", "delta_t"}


@dataclass(frozen=True)
class Record:
    """Decoded data, the variables to analyse, and the dimensions that are pooled into steps.

    `read` sets the other fields from the options. ``weights`` are those of each variable's cells,
    and ``reference`` is the record that ranks come from. With ``combine="all"`` the only variable
    is `COMPOUND`, and ``parts`` holds the user's variables. ``checks`` joins the first pass.
    """

    data: xr.Dataset
    names: tuple[str, ...]
    dims: tuple[Hashable, ...]
    options: Options = field(default_factory=lambda: parse_options({}))
    weights: Mapping[str, xr.Variable] = field(default_factory=dict)
    reference: Record | None = None
    parts: Record | None = None
    checks: Callable[..., Checks] | None = None

    def blocks(self, keeps: int | None = None) -> AbstractContextManager[RecordBlocks]:
        """Bring the data into blocks of cells. Any scratch files last as long as the context.

        The caller will store Y at about ``keeps`` steps. If that is None, nothing is computed,
        except to compare large data with a reference at the times that they share.
        """
        return in_blocks(self, keeps)

    def changed(self, **fields: object) -> Record:
        """Return the same data with other options, weights or checks, and the same clock."""
        result = copy(self)
        vars(result).update(fields)
        return result

    def but(self, **options: Any) -> Record:
        """Return the same data with some options changed, other than those that `read` resolves."""
        return self.changed(options=replace(self.options, **options))

    def filled(self, name: str) -> xr.Variable | None:
        """Return where `fill_gaps` has filled a variable, or None if it has no such marks."""
        marks, dims = marks_of(self.data, name), self.data.variables[name].dims
        return None if marks is None or not set(marks.dims) <= set(dims) else marks == 1

    @property
    def observed(self) -> Record:
        """The same record, in which the filled values are missing again."""
        if self.parts is not None:
            return self.changed(parts=self.parts.observed)
        marks = {name: mark for name in self.names if (mark := self.filled(name)) is not None}
        masked = {name: self.data.variables[name].copy(deep=False) for name in marks}
        for name, variable in masked.items():
            variable.data = variable.where(~marks[name]).transpose(*variable.dims).data
        return self.changed(data=self.data.assign(masked)) if marks else self

    def observed_shares(self) -> Doubles:
        """Return the share of each cell's values that are not filled."""
        record, shares = self.uncombined, {}
        for name in record.names:
            if (marks := record.filled(name)) is not None:
                count = record.data.variables[name].count(self.dims)
                shares[name] = (1 - marks.sum(self.dims) / count.clip(1)).compute()
        if self.parts is not None and shares:
            shares = {COMPOUND: reduce(lambda a, b: a.where(a < b, b), shares.values())}
        return self.cells.spread(shares).clip(1 / self.n_steps)

    @property
    def uncombined(self) -> Record:
        """The record of the user's own variables."""
        return self.parts or self

    @property
    def n_steps(self) -> int:
        return math.prod(self.data.sizes[dim] for dim in self.dims)

    @property
    def n_cells(self) -> int:
        return sum(self.data.variables[name].size for name in self.names) // self.n_steps

    @cached_property
    def cells(self) -> Cells:
        return cells_of(self.data, self.names, self.dims)

    @cached_property
    def clock(self) -> Clock:
        return read_clock(self.data, self.dims)

    @property
    def readable_clock(self) -> Clock | None:
        """The clock, or None if the times cannot be read. Many methods do not need them."""
        try:
            return self.clock
        except ValueError:
            return None

    def by_step(self, variable: xr.Variable) -> NDArray:
        """Broadcast a variable on some of the sample dimensions to one value for each step."""
        sizes = {dim: self.data.sizes[dim] for dim in self.dims}
        return variable.set_dims(sizes).transpose(*self.dims).values.ravel()

    def dates(self) -> NDArray | None:
        """Return each step's date, or None without dates. Unlike in `clock`, some may be NaT."""
        name = step_times(self.data, self.dims)
        dates = None if name is None else as_dates(self.data[name])
        return None if dates is None else rounded(self.by_step(dates.variable))

    def cell_dims(self, name: str) -> tuple[Hashable, ...]:
        """Return the cell dimensions of a variable."""
        return tuple(dim for dim in self.data.variables[name].dims if dim not in self.dims)

    def attrs(self) -> dict[str, object]:
        """Return the result attributes: sample dimensions, time coordinate and unused variables."""
        attrs: dict[str, object] = {"dim": json.dumps([str(dim) for dim in self.dims])}
        if LEFT_OUT in self.data.attrs:
            attrs[LEFT_OUT] = self.data.attrs[LEFT_OUT]
        if (time := step_times(self.data, self.dims)) is not None:
            attrs["time_coordinate"] = str(time)
        if any(self.uncombined.filled(name) is not None for name in self.uncombined.names):
            attrs["gaps"] = "filled"
        if self.parts is not None:
            attrs["combined"] = json.dumps(self.parts.names)
        return attrs

    def cell_coords(self) -> dict[Hashable, xr.Variable]:
        """Return the coordinates of the cells, with their bounds and the grid mapping."""
        cells = {dim for name in self.names for dim in self.cell_dims(name)}
        variables = self.data.variables
        kept = [name for name in self.data.coords if set(variables[name].dims) <= cells]
        bounds = [b for name in kept for b in referenced(variables[name], "bounds")]
        coords = {name: variables[name] for name in (*kept, *bounds) if name in variables}
        # Bounds gain the time dimension when files are concatenated.
        first = dict.fromkeys(self.dims, 0)
        return _without_stale_attrs(
            {name: v.isel(first, missing_dims="ignore") for name, v in coords.items()}
        )

    def positions(self, steps: int | NDArray[np.int64]) -> dict[Hashable, Any]:
        """Convert indices of pooled steps to indices along each sample dimension."""
        shape = [self.data.sizes[dim] for dim in self.dims]
        return dict(zip(self.dims, np.unravel_index(steps, shape), strict=True))

    def event_coords(self, steps: NDArray[np.int64]) -> dict[Hashable, xr.Variable]:
        """Return the coordinates of some steps along ``event``, or positions if there are none."""
        positions = self.positions(steps)
        coords = {
            dim: xr.Variable("event", at, {"long_name": _results.POSITION.format(dim)})
            for dim, at in positions.items()
        }
        for name in self.data.coords:
            coord = self.data.variables[name]
            if coord.dims and set(coord.dims) <= set(self.dims):
                values = coord.values[tuple(positions[dim] for dim in coord.dims)]
                attrs = {k: v for k, v in coord.attrs.items() if k not in _WHOLE_AXIS_ATTRS}
                coords[name] = xr.Variable("event", values, attrs)
        return _without_stale_attrs(coords)

    def select_cells(self, cells: Cells, chosen: NDArray[np.int64]) -> Record:
        """Select cells by their sorted positions in ``cells``, which describes these data."""
        data, variables = self.data, {}
        for name in cells.names:
            grid, variable = cells.grid.variables[name], data.variables[name]
            inside = np.isin(grid.values, chosen)
            if inside.all():
                variables[name] = variable
            elif inside.any():
                at = [xr.Variable(f"{CELL}_{name}", index) for index in inside.nonzero()]
                variables[name] = variable[dict(zip(grid.dims, at, strict=True))]
        steps = {n: c.variable for n, c in data.coords.items() if set(c.dims) <= set(self.dims)}
        groups = {n: v.variable for n, v in data.items() if set(v.dims) <= set(self.dims)}
        return Record(xr.Dataset(groups | variables, steps), tuple(variables), self.dims)

    def group_labels(self, groupby: str, what: str = "the data") -> NDArray:
        """Return the group label of each time step."""
        try:
            labels = self._labels(groupby)
        except (KeyError, AttributeError, TypeError):
            raise ValueError(
                f"groupby={groupby!r} is not found in {what}; name a coordinate along "
                f'{list(self.dims)}, or a part of the dates such as "time.month"'
            ) from None
        if not labels.dims or not set(labels.dims) <= set(self.dims) or labels.isnull().any():
            raise ValueError(
                f"groupby={groupby!r} must assign one group to every step along {list(self.dims)}, "
                f"but it has the dimensions {list(labels.dims)} or has missing values"
            )
        return self.by_step(labels)

    def group_codes(self) -> Integers | None:
        """Return the code of each step's ``groupby`` group, or None without groups."""
        return group_codes(self, None, self.options.groupby)[0]

    def _labels(self, groupby: str) -> xr.Variable:
        name, _, part = groupby.partition(".")
        if groupby in self.data.variables or not part:
            return self.data[groupby].variable
        times = step_times(self.data, self.dims)
        # If the dimension has no dates (as in WRF output), use the time coordinate of the steps.
        for key in [name, times] if name in self.dims and times else [name]:
            if (dates := as_dates(self.data[key])) is not None:
                dates = dates.copy(data=rounded(dates.values.ravel()).reshape(dates.shape))
                return getattr(dates.dt, part).variable
        return self.data[groupby].variable


def marks_of(data: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """Return the marks of a variable's filled values. After a renaming, it links to them."""
    linked = referenced(data.variables[name], "ancillary_variables")
    keys = [FILLED.format(name), *(key for key in linked if key.endswith(FILLED.format("")))]
    return next((data.variables[key] for key in keys if key in data.variables), None)


def _without_stale_attrs(coords: dict[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    copies = {name: _results.detached(coord) for name, coord in coords.items()}
    for coord in copies.values():
        for key in ("bounds", "climatology", "geometry", "coordinates"):
            if coord.attrs.get(key) not in copies:
                coord.attrs.pop(key, None)
        coord.attrs = {key: v for key, v in coord.attrs.items() if not _is_stale(key, coord)}
    return copies


def _is_stale(key: str, coord: xr.Variable) -> bool:
    """Return whether an attribute describes the input file, or a range that is out of date."""
    if key not in ("valid_range", "valid_min", "valid_max", "actual_range"):
        return key in _STORAGE_ATTRS
    if coord.dtype.kind not in "iuf" or key == "actual_range":
        return True
    # An old range would make readers mask longitudes that were shifted from 0..360 to -180..180.
    return bool(validity(coord).outside(coord.values).any())
