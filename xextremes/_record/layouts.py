"""Bring the user's data into one layout: plain arrays of numbers, with one time for each step.

Forecasts, stations with separate time axes, long tables and ERA5's two versions are converted or
rejected here.
"""

import re
import sys
from collections.abc import Collection, Hashable, Sequence
from operator import methodcaller

import numpy as np
import pandas as pd
import xarray as xr

from xextremes._blocks.staging import readable
from xextremes._common.attributes import as_text, attribute
from xextremes._grid.positions import with_places
from xextremes._record.missing import decoded, mask_missing
from xextremes._record.variables import is_date_part_name
from xextremes._time.axes import (
    LEVEL,
    TIME_NAMES,
    has_pandas_dtype,
    is_dated,
    is_iso_text,
    is_issue_time,
    is_time,
    spanning_times,
    time_coordinate,
    with_centred_times,
    with_plain_labels,
)
from xextremes._time.dates import as_dates, holds_dates, seconds_between

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean"}


def with_plain_arrays(data: xr.Dataset) -> xr.Dataset:
    """Convert pint quantities to arrays with a ``units`` attribute, and sparse arrays to dense."""
    if not {"pint", "sparse"} & sys.modules.keys():
        return data
    converted = {
        name: plain
        for name, variable in data.variables.items()
        if (plain := _plain_array(variable, name in data.coords)) is not variable
    }
    # Pint-xarray stores the units of a dimension coordinate in a custom index.
    for name, index in data.xindexes.items():
        if isinstance(units := getattr(index, "units", None), dict):
            labels = converted.get(name, data.variables[name])
            attrs = labels.attrs | ({"units": f"{units[name]:D}"} if units.get(name) else {})
            converted[name] = xr.Variable(labels.dims, labels.values, attrs)
    if not converted:
        return data
    coords = {name: converted.pop(name) for name in data.coords if name in converted}
    return data.drop_vars(list(coords)).assign(converted).assign_coords(coords)


def _plain_array(variable: xr.Variable, is_coordinate: bool) -> xr.Variable:
    if variable.dtype.kind not in "biuf":
        return variable
    # An empty selection shows the type of array without reading from a file.
    is_column = variable.ndim == 1 and not variable.encoding and not is_coordinate
    try:
        empty = (variable if is_column else variable[(slice(0),) * variable.ndim]).data
    except IndexError:  # Xarray raises this for a reversed variable that is not yet loaded.
        return variable
    if hasattr(empty, "magnitude"):
        # Follow the usual style of files: symbols ("mm") for data, full names for coordinates.
        units = format(variable.data.units, "D" if is_coordinate else "~D")
        attrs = variable.attrs | {"units": units or "1"}
        magnitude = xr.Variable(variable.dims, variable.data.magnitude, attrs)
        return _plain_array(magnitude, is_coordinate)
    if hasattr(empty, "todense"):
        return variable.copy(deep=False, data=variable.data.todense())
    if variable.chunks and "sparse" in sys.modules and "sparse." in repr(empty):
        meta = np.empty((0,) * variable.ndim, variable.dtype)
        dense = variable.data.map_blocks(methodcaller("todense"), meta=meta)
        return variable.copy(deep=False, data=dense)
    return variable


def with_numbers(data: xr.Dataset) -> xr.Dataset:
    """Convert pandas extension types, numeric objects and durations to NumPy numbers."""
    converted = {}
    for name in data.data_vars:
        variable = data.variables[name]
        if variable.dtype.kind == "m" and variable.ndim > 1:  # A 1-D duration is a lead time.
            days = readable(variable).data / np.timedelta64(1, "D")
            converted[name] = xr.Variable(variable.dims, days, {**variable.attrs, "units": "days"})
        elif has_pandas_dtype(variable) and variable.ndim and variable.chunks is None:
            column = pd.Series(variable.data if variable.ndim == 1 else variable.values.ravel())
            if pd.api.types.infer_dtype(column) in _NUMBERS:
                values = pd.to_numeric(column).to_numpy(na_value=np.nan, dtype=_numpy_dtype(column))
                shaped = values.reshape(variable.shape)
                converted[name] = xr.Variable(variable.dims, shaped, variable.attrs)
    return data.assign(converted) if converted else data


def _numpy_dtype(column: pd.Series) -> np.dtype:
    native = getattr(column.dtype, "numpy_dtype", np.dtype(float))
    return np.dtype(float) if native.kind != "f" and column.hasnans else native


def clean(data: xr.Dataset, names: Sequence[str], dims: Sequence[Hashable]) -> xr.Dataset:
    """Return the data with plain coordinates, and with the named variables decoded and masked."""
    data = with_plain_labels(_with_dates(_unstacked(data), names, dims))
    data = with_centred_times(_with_decoded_coords(data), names, dims)
    variables = {name: data.variables[name] for name in names}
    changed = {
        name: new for name, old in variables.items() if (new := mask_missing(old)) is not old
    }
    return with_places(data.assign(changed) if changed else data, names, dims)


def _with_decoded_coords(data: xr.Dataset) -> xr.Dataset:
    """Apply the fill values and packing of auxiliary coordinates, if they are still attributes."""
    changed = {
        name: new
        for name, old in data.coords.variables.items()
        if name not in data.xindexes and old.ndim and old.dtype.kind in "iuf"
        if (new := decoded(old)) is not old
    }
    return data.assign_coords(changed) if changed else data


def _unstacked(data: xr.Dataset) -> xr.Dataset:
    stacked = [d for d in data.dims if d in data.indexes and data.indexes[d].nlevels > 1]
    if not stacked:
        return data
    levels = [level for dim in stacked for level in data.indexes[dim].names]
    data = data.reset_index(stacked)
    return data.assign_coords(
        {
            name: xr.Variable(v.dims, v.data, v.attrs, {LEVEL: True})
            for name in levels
            for v in [data.variables[name]]
        }
    )


def _with_dates(data: xr.Dataset, names: Sequence[str], dims: Sequence[Hashable]) -> xr.Dataset:
    """Make a table's only date column its time coordinate, unless it has dates already."""
    time_coords = [name for dim in dims if (name := time_coordinate(data, dim)) is not None]
    if any(is_dated(data[name], name) or data[name].dtype.kind == "m" for name in time_coords):
        return data
    columns = {
        name: column
        for name in data.data_vars
        if name not in names and (column := data.variables[name]).dims == dims[-1:]
    }
    candidates = [name for name, column in columns.items() if is_time(name, column)]
    if time_coords or len(candidates) > 1:
        candidates = [
            n for n in candidates if is_dated(columns[n], n) and not is_issue_time(n, columns[n])
        ]
        candidates = [name for name in candidates if str(name).lower() in TIME_NAMES] or candidates
    if candidates or time_coords:
        return data.set_coords(candidates) if len(candidates) == 1 else data
    # Accept ISO text under any name, as in a table that was read without parse_dates.
    candidates = [n for n, column in columns.items() if is_iso_text(column)]
    if len(candidates) != 1:
        return data
    return data.assign_coords(
        {candidates[0]: data[candidates[0]].assign_attrs(standard_name="time").variable}
    )


Dims = Sequence[Hashable] | None
_LEAD = re.compile(r"steps?|lead.*|forecast_(period|hour|time)|prediction_timedelta")
_MEMBER = re.compile(r".*(member|realization|ensemble).*|ens|run|number|model|scenario")


def merge_era5_versions(data: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's final values (``expver`` 1) and preliminary values (``expver`` 5)."""
    if data.sizes.get("expver", 0) < 2 or "expver" not in data.coords:
        return data
    versions = [text.lstrip("0").removesuffix(".0") for text in as_text(data["expver"].values)]
    if sorted(versions) != ["1", "5"]:
        return data
    final, latest = (data.isel(expver=versions.index(v), drop=True) for v in "15")
    merged = {}
    for name, array in data.data_vars.items():
        if "expver" in array.dims and array.dtype.kind in "iuf":
            first, second = (
                mask_missing(readable(part.variables[name])) for part in (final, latest)
            )
            merged[name] = xr.Variable(first.dims, first.fillna(second).data, first.attrs)
    return final.assign(merged)


def with_step_times(
    data: xr.Dataset, names: Sequence[Hashable], dims: Dims
) -> tuple[xr.Dataset, Dims]:
    """Handle times that span two dimensions. Return the data and the dimensions to pool."""
    spanned = {dim for name in names for dim in data.variables[name].dims}
    if len(spanned) < 2:
        return data, dims
    data = with_valid_time(data, spanned)
    for name in spanning_times(data):
        time = data[name]
        if name in names or not set(time.dims) <= spanned:
            continue
        data = data.set_coords([name])
        timed = [dim for dim in time.dims if time_coordinate(data, dim) is not None]
        leads = [dim for dim in time.dims if is_lead(data[dim])]
        if dims is None and leads and timed and time.ndim == 2:
            return data, _forecast_dims(time, leads[0])
        along = [dim for dim in dims or time.dims if dim in time.dims]
        if not timed and along and (dims is None or len(along) == 1):
            return _with_common_times(data, name, along, dims_specified=dims is not None), dims
    return data, dims


def is_lead(coord: xr.DataArray) -> bool:
    """Return whether a coordinate holds forecast lead times."""
    named = _LEAD.fullmatch(str(coord.name).lower())
    return bool(named) or attribute(coord, "standard_name") == "forecast_period"


def with_valid_time(data: xr.Dataset, dims: Collection[Hashable]) -> xr.Dataset:
    """Add the valid time of forecasts (start time plus lead time) if the data lack it."""
    axes = [data[dim] for dim in data.dims if dim in dims and dim in data.coords]
    leads = [axis for axis in axes if axis.dtype.kind == "m" and is_lead(axis)]
    starts = [axis for axis in axes if holds_dates(axis)] if leads else []
    if (
        len(leads) != 1
        or len(starts) != 1
        or "valid_time" in data.variables
        or spanning_times(data)
    ):
        return data
    start, lead = starts[0].values, leads[0].values
    lead = pd.to_timedelta(lead).to_pytimedelta() if start.dtype.kind == "O" else lead
    both = (*starts[0].dims, *leads[0].dims)
    return data.assign_coords(valid_time=(both, start[:, None] + lead, {"standard_name": "time"}))


def _forecast_dims(time: xr.DataArray, lead: Hashable) -> Dims:
    """Return the dimensions that pool consecutive forecast runs. Reject overlapping runs."""
    (run,) = (dim for dim in time.dims if dim != lead)
    if time.sizes[lead] == 1:
        return None
    if not pd.Index(time.values.ravel()).is_unique:
        raise ValueError(
            f"the forecast runs along {run!r} overlap, so {time.name!r} has duplicate times; "
            f"pool the runs as ensemble members with dim={[run, lead]}, or select lead times that "
            f"do not overlap with isel({lead}=...)"
        )
    return [run, lead]


def _with_common_times(
    data: xr.Dataset, name: Hashable, along: Sequence[Hashable], dims_specified: bool
) -> xr.Dataset:
    """Reduce times such as time(station, obs) to one series, if all stations have the same."""
    time, dates = data.variables[name], as_dates(data[name], utc=True)
    if dates is None or not dates.notnull().any():
        return data
    flat = dates.values.ravel()
    seconds, known = np.full(flat.shape, np.nan), ~pd.isna(flat)
    seconds[known] = seconds_between(flat[known][0], flat[known])
    elapsed = dates.variable.copy(data=seconds.reshape(dates.shape))
    for dim in along:
        rows = elapsed.transpose(dim, ...).values.reshape(time.sizes[dim], -1)
        first, last = np.fmin.reduce(rows, 1), np.fmax.reduce(rows, 1)
        intervals = np.abs(np.diff(first[~np.isnan(first)]))
        # Allow small differences: daily gauges may be read at different hours.
        if len(intervals) and np.nanmax(last - first) < np.median(intervals) * (
            1 if dims_specified else 0.5
        ):
            earliest = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
            values = time.transpose(dim, ...).values.reshape(rows.shape)
            common = xr.Variable([dim], values[np.arange(len(rows)), earliest], time.attrs)
            return data.drop_vars([name]).assign_coords({name: common})
    steps = along[0] if dims_specified else max(along, key=time.sizes.__getitem__)
    others = [dim for dim in time.dims if dim != steps]
    raise ValueError(
        f"the times in {name!r} differ along {others}, so one index along {steps!r} is not a "
        "single time; give the cells a common time axis with data.to_dataframe().reset_index()"
        f".dropna(subset={name!r}).set_index({[name, *others]}).drop(columns={steps!r})"
        f".to_xarray(), or pool pieces of one record with dim={list(time.dims)}"
    )


def reject_long_table(
    data: xr.Dataset, names: Sequence[str], dims: Sequence[Hashable], time: Hashable = None
) -> None:
    """Reject a table with one row per time and station, because its stations would be pooled."""
    if any(data.variables[name].ndim > 1 for name in names):
        return
    time = time or time_coordinate(data, dims[0])
    is_stacked = any(LEVEL in coord.encoding for coord in data.coords.variables.values())
    if time is None or is_stacked:  # Stacking is deliberate pooling.
        return
    times = pd.factorize(data.variables[time].values)[0] + 1
    rows = np.bincount(times)
    if np.count_nonzero(rows) > 0.75 * len(times):
        return
    columns = {n: v for n, v in data.variables.items() if v.dims == tuple(dims) and n != time}
    codes = {
        name: pd.factorize(column.values)[0] + 1
        for name, column in sorted(columns.items(), key=lambda item: item[1].dtype.kind in "iuf")
        if not is_date_part_name(name)
    }
    codes = {
        name: column_codes
        for name, column_codes in codes.items()
        if 1 < column_codes.max() <= 4 * rows.max()
    }
    places = [name for name in codes if name not in names]
    for keys in [*([name] for name in codes), places]:
        repeats = pd.MultiIndex.from_arrays([times, *(codes[key] for key in keys)]).duplicated()
        if keys and repeats.mean() < 0.01:
            if _MEMBER.fullmatch(str(keys[0]).lower()):
                return
            raise ValueError(
                f"the times in {time!r} repeat for each value of {keys}, so this is a long table, "
                "whose stations would be pooled; make each station a separate cell with "
                f"table.reset_index().set_index({[time, *keys]}).to_xarray(), or drop {keys} to "
                "pool them"
            )


def ragged_layout(data: xr.Dataset, names: Sequence[Hashable]) -> str | None:
    """Describe the CF ragged array that the named variables form. Return None if they do not."""
    for name, variable in data.variables.items():
        if "sample_dimension" in variable.attrs or str(name).lower() in {"row_size", "rowsize"}:
            return f"a CF contiguous ragged array ({name!r} counts each station's observations)"
        if "instance_dimension" in variable.attrs:
            return f"a CF indexed ragged array ({name!r} gives each observation's station)"
    # Selecting variables drops the count or index variable, but the times still repeat.
    dims = {dim for name in names for dim in data.variables[name].dims}
    if len(dims) == 1 and ("featureType" in data.attrs or dims == {"obs"}):
        (dim,) = dims
        clock = time_coordinate(data, dim)
        if clock not in (None, dim) and not data[clock].to_index().is_unique:
            return f"a CF ragged array (the times along {dim!r} repeat from station to station)"
    return None
