"""Join the pieces of a data set by time, variable, member or station. No value is dropped."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xextremes._common.attributes import as_text, attribute, referenced
from xextremes._common.report import DataWarning, warn
from xextremes._files.paths import about, named
from xextremes._files.pieces import (
    STATION_ID,
    Piece,
    by_day,
    check_alike,
    compare_units,
    differing,
    labels,
    warn_of_other_series,
    warn_of_overlap,
    without_conflicts,
)
from xextremes._grid.align import align
from xextremes._grid.coordinates import describes_cells
from xextremes._record.record import FILLED


def _keys(piece: Piece, dim: Hashable) -> list[Any] | None:
    coordinate = labels(piece.data, dim)
    return None if coordinate is None else coordinate.to_index().tolist()


def join(pieces: Sequence[Piece], static: Sequence[Piece], dims: Sequence[Hashable]) -> Piece:
    """Join pieces into one. The last of the sample dimensions ``dims`` is time."""
    holders = defaultdict(list)
    for index, piece in enumerate(pieces):
        for name in piece.names:
            holders[name].append(index)
    together = defaultdict(list)
    for name, indices in holders.items():
        together[tuple(indices)].append(name)
    parts = [
        _stack([_only(pieces[index], names) for index in indices], dims, dims)
        for indices, names in together.items()
    ]
    whole, *others = sorted(parts, key=lambda part: part.names)
    for other in others:
        whole, other = by_day([whole, other], dims[-1])
        whole = _merge(whole, _on_steps_of(whole, other, dims), dims)
    unused: list[Path] = []
    for other in static:  # Such as the file of cell areas that comes with a model run.
        if needed := [name for name in other.data.data_vars if _is_area(other.data, name, whole)]:
            whole = _merge(whole, replace(other, data=other.data[needed]), dims)
        else:
            unused += other.paths
    if unused:
        warn(
            f"left out {named(unused)}: none of the variables {list(whole.names)} is there with a "
            "time dimension",
            DataWarning,
        )
    return whole


def _only(piece: Piece, names: Sequence[str]) -> Piece:
    return Piece(piece.paths, piece.data.drop_vars(set(piece.names) - set(names)), tuple(names))


def _is_area(data: xr.Dataset, name: Hashable, of: Piece) -> bool:
    measures = [m for n in of.names for m in referenced(of.data.variables[n], "cell_measures")]
    return name in measures or attribute(data.variables[name], "standard_name") == "cell_area"


def _stack(pieces: Sequence[Piece], left: Sequence[Hashable], dims: Sequence[Hashable]) -> Piece:
    """Concatenate pieces with the same variables along the dimensions ``left``, outermost first."""
    if len(pieces) == 1:
        return pieces[0]
    dim, *inner = left
    if inner:
        members = defaultdict(list)
        for piece in pieces:
            members[frozenset(_keys(piece, dim) or [piece.data.sizes[dim]])].append(piece)
        groups = list(members.values())
        if len(groups) == 1 and _keys(pieces[0], dim) is None and repeats(pieces, dims[-1]):
            groups = [[piece] for piece in pieces]  # Unlabelled ensemble members with equal times.
        pieces = [_stack(group, inner, dims) for group in groups]
    if shared := repeats(pieces, dim):
        first, other, key = shared
        apart = [name for name in differing(first, other) if dim not in first.data[name].dims]
        if any(describes_cells(name, first.data.variables[name]) for name in apart):
            _on_cells_of(first, other, dims)
        pooled = [*map(str, apart[:1] or ["member"]), *dims]
        remedy = f", or pool members with dim={pooled}" * (len(dims) == 1)
        if first.data.variables[first.names[0]].size == first.data.sizes[dim]:
            remedy += ", or give each station's files a station_id"
        raise ValueError(
            f"{first} and {other} overlap: both have {dim} {key} of {first.names[0]!r}; "
            f"leave one out{remedy}"
        )
    if all(_keys(piece, dim) for piece in pieces):
        pieces = sorted(pieces, key=lambda piece: min(_keys(piece, dim) or []))
    whole = _concatenate(pieces, dim, dims)
    if not inner:
        warn_of_overlap(pieces, dim)
        warn_of_other_series(pieces[0], pieces[1:])
    return whole


def repeats(pieces: Sequence[Piece], dim: Hashable) -> tuple[Piece, Piece, Hashable] | None:
    """Return two pieces that share a label along ``dim`` and that label, or None."""
    owners: dict[Hashable, Piece] = {}
    for piece in pieces:
        for key in _keys(piece, dim) or ():
            if owners.setdefault(key, piece) is not piece:
                return owners[key], piece, key
    return None


def _concatenate(pieces: Sequence[Piece], dim: Hashable, dims: Sequence[Hashable]) -> Piece:
    first, *rest = pieces
    across = [other for other in dims if other != dim]
    rest = [_on_cells_of(first, _on_steps_of(first, piece, across), dims) for piece in rest]
    varying = {name for piece in rest for name in check_alike(first, piece)}
    datasets = [piece.data for piece in (first, *rest)]
    # Variables without this dimension are taken from the first file.
    running = {name: v.dims for name, v in first.data.variables.items() if dim in v.dims}
    joined = {
        name: xr.Variable.concat([data.variables[name].transpose(*order) for data in datasets], dim)
        for name, order in running.items()
        if all(
            name in data.variables and set(data.variables[name].dims) == set(order)
            for data in datasets
        )
    }
    for name in first.names:
        joined[name] = without_conflicts(joined[name], [data.variables[name] for data in datasets])
    coords = {name: joined.pop(name) for name in first.data.coords if name in joined}
    data = first.data.drop_vars([*running, *varying]).assign_coords(coords).assign(joined)
    return Piece(tuple(path for piece in pieces for path in piece.paths), data, first.names)


def _on_steps_of(model: Piece, piece: Piece, dims: Sequence[Hashable]) -> Piece:
    """Reorder the time steps and ensemble members of a piece to match ``model``."""
    for dim in dims:
        model_keys, piece_keys = _keys(model, dim), _keys(piece, dim)
        sizes = model.data.sizes[dim], piece.data.sizes[dim]
        if model_keys == piece_keys and sizes[0] == sizes[1]:
            continue
        if (
            model_keys
            and piece_keys
            and sorted(set(model_keys)) == sorted(model_keys) == sorted(piece_keys)
        ):
            order = {key: position for position, key in enumerate(piece_keys)}
            piece = replace(piece, data=piece.data.isel({dim: [order[key] for key in model_keys]}))
            continue
        unshared_keys = set(model_keys or ()) ^ set(piece_keys or ())
        unshared_paths = sorted(set(model.paths) ^ set(piece.paths))
        is_partial = unshared_paths and set(model.paths) & set(piece.paths)
        raise ValueError(
            f"{model.names[0]!r} in {model} and {piece.names[0]!r} in {piece} differ along "
            f"{dim!r}: they have {sizes[0]} and {sizes[1]} values"
            + (f", and only one has {min(unshared_keys, key=str)}" if unshared_keys else "")
            + (f" (look at {named(unshared_paths)})" if is_partial else "")
            + "; add the files that are missing, or select the steps that they share"
        )
    return piece


def _on_cells_of(model: Piece, piece: Piece, dims: Sequence[Hashable]) -> Piece:
    """Reorder the cells of a piece to match ``model``, along the dimensions that they share."""
    # Station names may be stored as data variables, and may be the only labels of the stations.
    texts = [name for name, v in piece.data.variables.items() if v.dtype.kind in "OSUT"]
    texts = [
        name for name in texts if name in piece.data.data_vars and name in model.data.data_vars
    ]
    data, model_data, done = piece.data.set_coords(texts), model.data.set_coords(texts), set()
    grids = {model.data.variables[name].dims: name for name in model.names}
    for name in piece.names or data.data_vars:
        for grid, like in grids.items():
            shared = tuple(d for d in data.variables[name].dims if d in grid and d not in dims)
            if shared and shared not in done:
                done.add(shared)
                data = align(data, str(name), model_data[like], shared, str(piece), str(model))
    return replace(piece, data=data.reset_coords(texts))


def _merge(whole: Piece, other: Piece, dims: Sequence[Hashable]) -> Piece:
    """Add the variables of another piece. Shared coordinates are taken from the first piece."""
    data, existing = _on_cells_of(whole, other, dims).data, whole.data
    added = {
        name: variable
        for name, variable in data.variables.items()
        if name not in existing.variables
        and all(existing.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
    }
    if lost := [name for name in other.names if name not in added]:
        raise ValueError(
            f"{lost} in {other} clash with other names or sizes in {whole}; rename them"
        )
    coords = {name: added.pop(name) for name in data.coords if name in added}
    # Drop a height that differs, so that "2 m" does not label a variable at 10 m.
    conflicts = [n for n in differing(whole, other, scalar=True) if "positive" in existing[n].attrs]
    merged = existing.drop_vars(conflicts).assign_coords(coords).assign(added)
    paths = tuple(dict.fromkeys(whole.paths + other.paths))
    return Piece(paths, merged, whole.names + other.names)


# Only these names identify stations. Other labels, such as ensemble members, must not become cells.
_LABEL = re.compile(
    r"id|name|(station|stn|site|gau?ge|loc(ation)?|point|basin|feature)s?(_id)?", re.I
)


def of_stations(pieces: Sequence[Piece], along: Hashable) -> list[Piece]:
    """Join the pieces if they are different stations with common times, or else return them."""
    if len(pieces) == 1 or any(labels(piece.data, along) is None for piece in pieces):
        return list(pieces)
    pairs = [_with_station_dim(piece, along) for piece in pieces]
    laid_out, dims = [piece for piece, _ in pairs], {dim for _, dim in pairs}
    if len(dims) > 1 or (dim := dims.pop()) is None:
        return list(pieces)
    by_stations = _by_stations(laid_out, dim)
    held = [{name for piece in group for name in piece.names} for group in by_stations.values()]
    if sum(map(len, held)) == len(set().union(*held)):  # No variable is shared between stations.
        return list(pieces)
    records = by_day([join(by_stations[key], (), [along]) for key in sorted(by_stations)], along)
    if not repeats(records, along):
        warn(
            f"{records[0]} and {records[1]} name different stations, but share no time", DataWarning
        )
        return list(pieces)
    return [_side_by_side(records, dim, along)]


def _with_station_dim(piece: Piece, along: Hashable) -> tuple[Piece, Hashable | None]:
    """Return the piece with a station dimension and the name of that, which is None for a grid."""
    data = piece.data
    cells = {dim for name in piece.names for dim in data.variables[name].dims} - {along}
    if several := [dim for dim in cells if data.sizes[dim] > 1]:
        return piece, several[0] if len(cells) == 1 else None
    data = data.squeeze(list(cells))
    dim = cells.pop() if len(cells) == 1 else "station"
    names = {k: v for k, v in data.attrs.items() if STATION_ID.fullmatch(k) and not np.ndim(v)}
    data = data.assign_coords({k: v for k, v in names.items() if k not in data.variables})
    scalars = [
        n for n, v in data.variables.items() if not v.ndim and "grid_mapping_name" not in v.attrs
    ]
    marks = [name for name in map(FILLED.format, piece.names) if name in data.coords]
    widened = {
        n: data.variables[n].set_dims([*data[n].dims, dim])
        for n in (*scalars, *marks, *piece.names)
    }
    coords = {name: widened.pop(name) for name in (*scalars, *marks)}
    return replace(piece, data=data.drop_vars(scalars).assign(widened).assign_coords(coords)), dim


def _by_stations(
    pieces: Sequence[Piece], dim: Hashable
) -> dict[tuple[tuple[str, ...], ...], list[Piece]]:
    """Group the pieces by their sets of stations.

    Return {} unless there are two or more groups, and no station is in more than one.
    """
    shared = [
        name
        for name in pieces[0].data.variables
        if all(name in p.data.variables and p.data.variables[name].dims == (dim,) for p in pieces)
    ]
    variables = pieces[0].data.variables
    roles = [name for name in shared if attribute(variables[name], "cf_role") == "timeseries_id"]
    names = [name for name in shared if STATION_ID.fullmatch(str(name)) and name != dim]
    places = [name for name in shared if describes_cells(name, variables[name])]
    plain = [name for name in shared if _LABEL.fullmatch(str(name))]
    # A station that has moved keeps its name, so use positions only if there are no names.
    for keys in [roles or names] if roles or names else filter(None, (places, plain)):
        groups = defaultdict(list)
        for piece in pieces:
            groups[_stations(piece, keys)].append(piece)
        all_stations = [station for stations in groups for station in stations]
        if len(groups) > 1 and len(set(all_stations)) == len(all_stations):
            return groups
    return {}


def _stations(piece: Piece, keys: Sequence[Hashable]) -> tuple[tuple[str, ...], ...]:
    """Return the sorted identifiers of the stations of a piece."""
    columns = [piece.data.variables[key].values for key in keys]
    # Rounded, since files of one station may hold its position in different precisions.
    texts = [as_text(c.astype(float).round(4) if c.dtype.kind == "f" else c) for c in columns]
    return tuple(sorted(zip(*(text.tolist() for text in texts), strict=True)))


def _side_by_side(records: Sequence[Piece], dim: Hashable, along: Hashable) -> Piece:
    """Concatenate records along the station dimension, on the union of their times."""
    first_with: dict[str, Piece] = {}
    for record in records:
        for name in record.names:
            compare_units(name, first_with.setdefault(name, record), record)
    clocks = [labels(record.data, along) for record in records]
    times = reduce(pd.Index.union, (clock.to_index() for clock in clocks if clock is not None))
    padded = [_on_times(record, times, along) for record in records]
    # Drop metadata that only some stations have. A variable that a station lacks becomes NaN.
    described = [
        {n for n, v in data.variables.items() if dim in v.dims or not v.ndim} for data in padded
    ]
    kept = {along, *first_with, *set.intersection(*described)}
    padded = [data.drop_vars(set(data.variables) - kept) for data in padded]
    data = xr.concat(
        padded, dim, data_vars="minimal", coords="minimal", compat="override", join="override"
    )
    for name in first_with:
        parts = [record.data.variables[name] for record in records if name in record.names]
        data[name] = without_conflicts(data.variables[name], parts)
    if dim in data.indexes and not data.indexes[dim].is_unique:
        data = data.drop_vars([dim])  # It was only a counter within each file.
    paths = tuple(path for record in records for path in record.paths)
    return Piece(paths, data, tuple(first_with))


def _on_times(record: Piece, times: pd.Index, along: Hashable) -> xr.Dataset:
    """Reindex a record to ``times``, with NaN where it has none. Drop other time coordinates."""
    clock = labels(record.data, along)
    assert clock is not None
    marks = dict.fromkeys(map(FILLED.format, record.names), False)
    timed = [n for n, c in record.data.coords.items() if along in c.dims and n not in marks]
    data = record.data.drop_vars(timed)
    with about(record):
        if not clock.to_index().is_unique:
            raise ValueError("its times repeat, so they cannot be matched with other stations'")
        return data.assign_coords({along: clock.variable}).reindex(
            {along: times.values}, fill_value=marks
        )
