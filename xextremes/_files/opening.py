"""Open one file or Zarr store lazily, and notice if it changes before it is read."""

from __future__ import annotations

import platform
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any, Self

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from xextremes import _results
from xextremes._blocks import staging
from xextremes._common.attributes import referenced
from xextremes._files.compressed import with_chunk_readers
from xextremes._files.formats import Format, format_of
from xextremes._files.paths import about
from xextremes._record.variables import measured_variables
from xextremes._time.axes import time_dimensions
from xextremes._time.dates import has_time_units

_NO_DATA, _STATIC_DATA, _REQUESTED_DATA = range(3)


def open_file(
    path: Path, files: ExitStack, group: str | None = None, names: Sequence[str] | None = None
) -> xr.Dataset:
    """Open a file lazily until ``files`` is closed. Times are decoded if possible.

    Without ``group``, open the root group, unless another group has the data (or ``names``).
    """
    form, store = format_of(path), None
    if form.engine == "netcdf4":
        # All groups share one handle. The NetCDF library can crash if one of several handles of a
        # file has read text and is closed, and the file is then opened again.
        with _explained(path, form):
            store = NetCDF4DataStore.open(str(path.resolve()))
        files.enter_context(closing(store))
    opened = cache(partial(_open, path, form, store, files))
    root = opened("/")
    if group == "/" or (group is None and _relevance(root, names) == _REQUESTED_DATA):
        return root
    groups = _groups(path, form) if store is None else _netcdf_groups(store.ds)
    if group is None:
        group = _data_group(path, {name: opened(name) for name in groups}, names)
    if (inside := f"/{group.strip('/')}") == "/":
        return root
    if inside not in groups:
        raise ValueError(f"{path} has no group {group!r}; it has {groups or ['/']}")
    data = opened(inside)
    for parent in PurePosixPath(inside).parents:  # A group inherits coordinates.
        inherited = {
            name: coord.variable
            for name, coord in opened(str(parent)).coords.items()
            if name not in data.variables and coord.sizes.items() <= data.sizes.items()
        }
        data = data.assign_coords(inherited)
    return data.assign_attrs(root.attrs | data.attrs)


@contextmanager
def _explained(path: Path, form: Format) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each backend raises different errors.
        reason = getattr(error, "strerror", None) or error
        raise OSError(f"{path} {form.likely_cause} ({reason})") from error


def _open(
    path: Path,
    form: Format,
    root: NetCDF4DataStore | None,
    files: ExitStack,
    group: str,
) -> xr.Dataset:
    source = str(path.resolve())
    with _explained(path, form):
        if root is not None:
            store = root.get_child_store(group)
            raw = xr.open_dataset(store, engine="store", decode_cf=False, cache=False)
            load = partial(xr.decode_cf, with_chunk_readers(raw, store, source, group))
        else:
            settings: dict[str, Any] = form.settings | ({} if group == "/" else {"group": group})
            load = partial(xr.open_dataset, source, engine=form.engine, cache=False, **settings)
        try:
            data = load(decode_timedelta=False)
        except (ValueError, OverflowError):  # Such as "months since" in the standard calendar.
            data = _with_some_times(load(decode_timedelta=False, decode_times=False))
    return files.enter_context(data)


def _with_some_times(data: xr.Dataset) -> xr.Dataset:
    """Decode those times that xarray can decode, each with its bounds, and leave the others."""
    result = data
    for name, variable in data.variables.items():
        if has_time_units(variable):
            names = [name, *(n for n in referenced(variable, "bounds") if n in data.variables)]
            with suppress(ValueError, OverflowError):
                part = xr.Dataset({key: data.variables[key] for key in names})
                part = xr.decode_cf(part, decode_timedelta=False, decode_coords=False)
                result = result.assign({key: part.variables[key] for key in names})
    if result is not data:
        result.set_close(data.close)
    return result


def _relevance(data: xr.Dataset, names: Sequence[str] | None) -> int:
    """Rate how likely a group is to be the one that the user wants."""
    if names:
        return _REQUESTED_DATA if any(name in data.data_vars for name in names) else _NO_DATA
    dims = {dim for name in measured_variables(data) for dim in data.variables[name].dims}
    if _results.kind(data) or time_dimensions(data, dims):
        return _REQUESTED_DATA
    return _STATIC_DATA if dims else _NO_DATA


def _groups(path: Path, form: Format) -> list[str]:
    if not xr.backends.list_engines()[form.engine].supports_groups:
        return []
    with about(path):
        groups = xr.open_groups(path, engine=form.engine, decode_times=False, **form.settings)
    for data in groups.values():
        data.close()
    return list(groups)


def _netcdf_groups(group: netCDF4.Dataset) -> list[str]:
    return [
        group.path,
        *(name for child in group.groups.values() for name in _netcdf_groups(child)),
    ]


def _data_group(path: Path, groups: dict[str, xr.Dataset], names: Sequence[str] | None) -> str:
    relevance = {name: _relevance(data, names) for name, data in groups.items()}
    best = [name for name in groups if _NO_DATA < relevance[name] == max(relevance.values())]
    if "/" in best or not best:
        return "/"
    if len(best) > 1:
        raise ValueError(f"{path} has data in the groups {best}; choose, as in group={best[0]!r}")
    return best[0]


def streamed(variable: xr.Variable, path: Path, name: str) -> xr.Variable:
    """Convert a file variable to dask, in chunks that consist of whole stored chunks."""
    if variable.chunks is not None or not variable.size or variable.dtype.kind not in "biuf":
        return variable
    return variable.chunk(
        staging.reading_chunks(variable),
        from_array_kwargs={"getitem": partial(_read, Fingerprint.of(path, name))},
    )


def _read(
    file: Fingerprint, array: np.ndarray, region: tuple[slice, ...], *settings: object
) -> np.ndarray:
    """Read a region of an unchanged file, and add the name of the file to any error."""
    file.check()
    try:
        values = np.asarray(array[region])
    except MemoryError:
        raise
    except Exception as error:  # Each backend and codec raises different errors.
        raise OSError(f"{file.name} is damaged, or a worker cannot access it ({error})") from error
    file.check()
    return values


_PIECE, _N_PIECES = 2**14, 8  # the bytes in each piece of a checksum, and the number of pieces


@dataclass(frozen=True)
class Fingerprint:
    """The size, time of change and inode of a file, or of a variable's folder in a Zarr store."""

    name: str
    path: Path
    state: tuple[int, ...] | None
    host: str
    checksum: int

    @classmethod
    def of(cls, path: Path, variable: str) -> Self:
        watched = (path / variable if (path / variable).is_dir() else path).resolve()
        return cls(str(path), watched, _state(watched), platform.node(), _checksum(watched))

    def check(self) -> None:
        """Raise an error if the file is no longer the one that was opened."""
        if (state := _state(self.path)) is None:
            raise FileNotFoundError(
                f"{self.name} was deleted or moved after it was opened, or a worker cannot see it"
            )
        if self.state is None or state == self.state:
            return
        # The file may only have been touched, and another machine may have its own copy.
        is_here, is_file = platform.node() == self.host, self.path.is_file()
        is_replaced = is_here and (state[2] != self.state[2] or not is_file)
        is_edited = is_file and (state[0], _checksum(self.path)) != (self.state[0], self.checksum)
        if is_replaced or is_edited:
            raise OSError(
                f"{self.name} was replaced, truncated or changed after it was opened; open it again"
            )


def _checksum(path: Path) -> int:
    """Return a checksum of evenly spaced pieces of a file, or 0 for a folder."""
    total = 0
    with suppress(OSError), path.open("rb") as file:
        size = path.stat().st_size
        for start in range(0, size, max(_PIECE, size // _N_PIECES)):
            file.seek(start)
            total = zlib.crc32(file.read(_PIECE), total)
    return total


def _state(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino
