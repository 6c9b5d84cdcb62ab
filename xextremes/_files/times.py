"""Bring the times of several files to one calendar, unit and hour, and find overlaps."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, warn
from xextremes._files.pieces import Piece, labels
from xextremes._time.dates import (
    calendar_name,
    has_time_units,
    holds_dates,
    origin_parts,
    seconds_between,
)
from xextremes._time.periods import DAY, interleaved, usual_interval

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
