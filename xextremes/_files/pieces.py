"""The content of some files, and the checks that such pieces belong to one series in time."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, warn
from xextremes._files.paths import named
from xextremes._grid.coordinates import describes_cells
from xextremes._read import unit_conflict
from xextremes._record.layouts import is_lead
from xextremes._record.variables import is_date_part_name
from xextremes._time.axes import is_issue_time, is_time, time_coordinate
from xextremes._time.dates import (
    calendar_name,
    has_time_units,
    holds_dates,
    origin_parts,
    seconds_between,
)
from xextremes._time.periods import DAY, interleaved, usual_interval

# The attributes that name the model or the member, in CMIP, CORDEX and ACDD.
_SOURCE_ATTRS = re.compile(
    r"(driving_)?(source_id|model_id|variant_label)|model(_name)?|driving_model_ensemble_member"
    r"|realization|rcm_version_id"
)
STATION_ID = re.compile(r"(station|stn|site|gau?ge)_?(id|name|code|no|number)?", re.I)
_QUANTITY_ATTRS = ("standard_name", "level", "GRIB_paramId", "GRIB_typeOfLevel")
_RULE_KEYS = ("valid_range", "valid_min", "valid_max", "scale_factor", "add_offset")


@dataclass(frozen=True)
class Piece:
    """The content of one or more files, and the names of the variables to analyse."""

    paths: tuple[Path, ...]
    data: xr.Dataset
    names: tuple[str, ...]

    def __str__(self) -> str:
        return named(self.paths)


def labels(data: xr.Dataset, dim: Hashable) -> xr.DataArray | None:
    """Return the coordinate that labels the steps or ensemble members along a dimension."""
    name = time_coordinate(data, dim) or dim
    return data[name] if name in data.coords else None


def differing(first: Piece, other: Piece, scalar: bool = False) -> list[Hashable]:
    """Return the names of the shared coordinates whose values differ."""
    variables, other_variables = first.data.variables, other.data.variables
    shared = [name for name in first.data.coords if name in other_variables]
    return [
        name
        for name in shared
        if not (scalar and variables[name].ndim)
        and not variables[name].equals(other_variables[name])
    ]


def check_alike(first: Piece, other: Piece) -> list[Hashable]:
    """Check that two pieces belong to one series, and return the scalar coordinates to drop."""
    for name in first.names:
        variable, other_variable = first.data.variables[name], other.data.variables[name]
        if set(variable.dims) != set(other_variable.dims):
            raise ValueError(
                f"{name!r} has the dimensions {list(variable.dims)} in {first}, but "
                f"{list(other_variable.dims)} in {other}; give files on one grid"
            )
        compare_units(name, first, other)
    varying = differing(first, other, scalar=True)
    for key in varying:
        scalar = first.data.variables[key]
        is_place = describes_cells(key, scalar) and "grid_mapping_name" not in scalar.attrs
        if is_place or "positive" in scalar.attrs:
            raise ValueError(f"{first} and {other} differ in {key!r}; give files of one place")
    return [key for key in varying if "grid_mapping_name" not in first.data.variables[key].attrs]


def compare_units(name: str, first: Piece, other: Piece) -> None:
    """Warn if a variable's units differ between files."""
    if conflict := unit_conflict(name, first.data, other.data, str(first), str(other)):
        warn(
            f"{conflict}; the values are ranked together without conversion, so convert them if "
            "these units differ",
            DataWarning,
        )


def warn_of_other_series(first: Piece, later: Sequence[Piece]) -> None:
    """Warn, once, if files that follow each other in time are of different levels or models."""
    for other in later:
        for key, left, right in _descriptions(first, other):
            if left and right and left != right:
                warn(
                    f"{key!r} is {left} in {first}, but {right} in {other}; they are joined in "
                    "time as one series, so open them separately if they are not",
                    DataWarning,
                )
                return


def _descriptions(first: Piece, other: Piece) -> Iterator[tuple[Hashable, str, str]]:
    """Yield what says which series each piece holds: scalar coordinates and some attributes."""
    both = first.data, other.data
    for key in differing(first, other, scalar=True):
        scalars = [data[key] for data in both]
        if scalars[1].ndim or _varies_in_time(key, scalars[0]) or STATION_ID.fullmatch(str(key)):
            continue
        left, right = (scalar.values for scalar in scalars)
        are_numbers = {left.dtype.kind, right.dtype.kind} <= set("iuf")
        if not (are_numbers and np.isclose(left, right, rtol=1e-6, atol=0)):
            yield key, str(left), str(right)
    for key in filter(_SOURCE_ATTRS.fullmatch, map(str, first.data.attrs)):
        yield key, str(first.data.attrs[key]), str(other.data.attrs.get(key, ""))
    for name in first.names:
        for key in _QUANTITY_ATTRS:
            yield (
                key,
                attribute(both[0].variables[name], key),
                attribute(both[1].variables[name], key),
            )


def _varies_in_time(name: Hashable, scalar: xr.DataArray) -> bool:
    """Return whether a scalar coordinate may well differ between the files of one series."""
    return (
        is_time(name, scalar)
        or is_issue_time(name, scalar)
        or is_lead(scalar)
        or is_date_part_name(name)
        or scalar.dtype.kind == "m"
        or name == "expver"
        or "grid_mapping_name" in scalar.attrs
    )


def without_conflicts(joined: xr.Variable, parts: Sequence[xr.Variable]) -> xr.Variable:
    """Drop the valid range and the packing if they differ. Each file's own has been applied."""
    if len({tuple(attribute(part, key) for key in _RULE_KEYS) for part in parts}) == 1:
        return joined
    dropped = {*_RULE_KEYS, "dtype", "_FillValue", "missing_value", "_Unsigned"}
    attrs, encoding = (
        {key: value for key, value in described.items() if key not in dropped}
        for described in (joined.attrs, joined.encoding)
    )
    return xr.Variable(joined.dims, joined.data, attrs, encoding)


_MONTHS_OR_YEARS_SINCE = re.compile(r"(month|year)s? +since +(\d.*)")


def on_one_clock(pieces: list[Piece], along: Hashable) -> list[Piece]:
    """Convert the times of all files to one calendar or unit, so that they can be compared."""
    clocks = [labels(piece.data, along) for piece in pieces]
    # In the standard calendar, only files with dates after 2262 are decoded to cftime objects.
    model = max(clocks, key=lambda clock: clock is not None and clock.dtype.kind == "O")
    converted = []
    for piece, clock in zip(pieces, clocks, strict=True):
        if clock is not None and model is not None and _scale(clock) != _scale(model):
            clock = _converted(clock, model)
            piece = Piece(piece.paths, piece.data.assign_coords({clock.name: clock}), piece.names)
        converted.append((piece, _scale(clock)))
    for piece, scale in converted:
        if scale != converted[0][1]:
            raise ValueError(
                f"{converted[0][0]} has {converted[0][1]}, but {piece} has {scale}; put them "
                "on one time axis first"
            )
    return [piece for piece, _ in converted]


def _scale(clock: xr.DataArray | None) -> str:
    if clock is None:
        return "no times"
    if holds_dates(clock):
        return f"dates in the {'usual' if clock.dtype.kind == 'M' else clock.dt.calendar} calendar"
    calendar = f" in the {calendar_name(clock)} calendar" * has_time_units(clock)
    return f"times in {clock.attrs.get('units', 'no unit')!r}{calendar}"


def _converted(clock: xr.DataArray, model: xr.DataArray) -> xr.DataArray:
    """Convert times to the calendar or unit of ``model`` if that is exact, or else return them."""
    if clock.dtype.kind == "M" and holds_dates(model):
        if model.dt.calendar not in ("standard", "proleptic_gregorian"):
            return clock
        dates = xr.Dataset(coords={"time": clock.values})
        return clock.copy(data=dates.convert_calendar(model.dt.calendar, use_cftime=True).time.data)
    unit, model_unit = (_MONTHS_OR_YEARS_SINCE.match(attribute(c, "units")) for c in (clock, model))
    if not (unit and model_unit and unit[1] == model_unit[1]):
        return clock
    year, month, day = np.subtract(origin_parts(unit[2]), origin_parts(model_unit[2]))
    if day:
        return clock
    shift = 12 * year + month if unit[1] == "month" else year + month / 12
    return clock.copy(data=clock.values + shift).assign_attrs(units=model_unit[0])


def by_day(pieces: Sequence[Piece], along: Hashable) -> Sequence[Piece]:
    """Stamp daily pieces at midnight if they are stamped at different hours."""
    clocks = [labels(piece.data, along) for piece in pieces]
    dated = [c for c in clocks if c is not None and holds_dates(c) and c.notnull().all()]
    if len(dated) < len(pieces) or len({c[0].dt.strftime("%X").item() for c in dated}) == 1:
        return pieces
    days = [clock.copy(data=clock.dt.floor("D").values) for clock in dated]
    for day in days:
        seconds = seconds_between(day.values[0], day.values)
        if usual_interval(seconds) != DAY or not day.to_index().is_unique:
            return pieces
    return [
        replace(piece, data=piece.data.assign_coords({day.name: day.variable}))
        for piece, day in zip(pieces, days, strict=True)
    ]


def warn_of_overlap(pieces: Sequence[Piece], along: Hashable) -> None:
    """Warn if pieces, sorted by their first times, cover one period with different stamps."""
    clocks = [labels(piece.data, along) for piece in pieces]
    dated = [c.values for c in clocks if c is not None and holds_dates(c)]
    if len(dated) < len(pieces):
        return
    times = [np.sort(seconds_between(dated[0][0], dates)) for dates in dated]
    latest = 0  # the piece that ends last so far
    for i in range(1, len(pieces)):
        if times[i][0] < times[latest][-1] and min(len(times[i]), len(times[latest])) > 1:
            fine, coarse = sorted((latest, i), key=lambda j: usual_interval(times[j]))
            if len(shared := interleaved(times[coarse], times[fine])) > 1:
                first, last = (str(d)[:10] for d in np.sort(dated[coarse])[shared[[0, -1]]])
                warn(
                    f"{pieces[latest]} and {pieces[i]} overlap from {first} to {last}, with "
                    "different time stamps, so this period counts twice; leave one out, unless "
                    "they hold different hours of one series",
                    DataWarning,
                )
                return
        latest = max(latest, i, key=lambda j: times[j][-1])
