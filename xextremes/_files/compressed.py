"""Read chunked NetCDF-4 variables in parallel and with bounded memory.

The NetCDF library decompresses under one lock for the whole process. Here the lock is held only
while h5py copies the stored chunks, and libdeflate decompresses them afterwards. In any unexpected
case, including a damaged file, the NetCDF library reads the data or raises the error.

The NetCDF library also caches many MiB of chunks for each variable of each open file. To free that
cache, the file is closed after the library has read a large variable; xarray reopens it on demand.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import deflate
import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing  # xarray's guide to writing a backend prescribes this import.

from xextremes._files.shuffle import unshuffled

_MIN_CHUNK = 2**11  # bytes; for smaller chunks, Python's overhead outweighs the gain
_MAX_CACHED = 2**20  # bytes; variables up to this size may stay in the chunk cache
_IS_SHUFFLED = {
    (h5py.h5z.FILTER_DEFLATE,): False,
    (h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE): True,
}


def with_chunk_readers(
    raw: xr.Dataset, store: xr.backends.NetCDF4DataStore, path: str, group: str
) -> xr.Dataset:
    """Return the undecoded content of a store, with chunked variables read by `_ChunkReader`."""
    replaced = {}
    for name in map(str, raw.data_vars):
        variable = raw.variables[name]
        if variable.encoding.get("chunksizes") and variable.dtype.kind in "iuf":
            array = indexing.LazilyIndexedArray(_ChunkReader(variable, store, name, path, group))
            replaced[name] = xr.Variable(variable.dims, array, variable.attrs, variable.encoding)
    return raw.assign(replaced)


class _Overlap(NamedTuple):
    """The start of a stored chunk along one axis, the part to read, and its place in the result."""

    start: int
    source: slice
    target: slice


def _overlaps(wanted: range, chunk: int) -> Iterator[_Overlap]:
    done = 0
    while done < len(wanted):
        offset = wanted[done] % chunk
        count = min(len(wanted) - done, len(range(offset, chunk, wanted.step)))
        source = slice(offset, offset + count * wanted.step, wanted.step)
        yield _Overlap(wanted[done] - offset, source, slice(done, done + count))
        done += count


class _ChunkReader(xr.backends.BackendArray):
    """A chunked variable in a file that `open_files` opened."""

    def __init__(
        self,
        variable: xr.Variable,
        store: xr.backends.NetCDF4DataStore,
        name: str,
        path: str,
        group: str,
    ) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype
        self.store, self.name, self.path, self.group = store, name, path, group
        chunk_bytes = math.prod(variable.encoding["chunksizes"]) * self.dtype.itemsize
        types = [other.dtype for other in store.ds.variables.values()]
        self.may_have_text = group != "/" or any(kind is str for kind in types)
        self.use_libdeflate = variable.encoding.get("zlib") and chunk_bytes >= _MIN_CHUNK

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> NDArray:
        if not self.use_libdeflate:
            return self._read_with_netcdf(key)
        wanted = [range(length)[part] for length, part in zip(self.shape, key, strict=True)]
        try:
            values = self._inflate([w if isinstance(w, range) else range(w, w + 1) for w in wanted])
        except (OSError, RuntimeError, LookupError, ValueError, deflate.DeflateError):
            return self._read_with_netcdf(key)
        return values.reshape([len(w) for w in wanted if isinstance(w, range)])

    def _read_with_netcdf(self, key: tuple[int | slice, ...]) -> NDArray:
        values = self.variable[key].values
        if self.variable.nbytes > _MAX_CACHED:
            self._free_cache()
        return values

    def _free_cache(self) -> None:
        # Once the library has read text, closing can crash it if the user has the file open too.
        # Setting the cache empties it instead, but breaks a variable named like a dimension.
        file = self.store.ds
        with self.store.lock:  # Another thread may be reading this file.
            if not self.may_have_text:
                self.store.close(needs_lock=False)
            elif self.name not in file.dimensions:
                with suppress(RuntimeError):  # xarray has just closed the file itself.
                    file[self.name].set_var_chunk_cache()

    def _inflate(self, wanted: list[range]) -> NDArray:
        # h5py and netCDF4 may share one copy of HDF5, which is not thread-safe.
        with self.store.lock, h5py.File(self.path, "r") as file:
            stored = file[self.group][self.name]
            is_shuffled, chunk, dtype = self._is_shuffled(stored), stored.chunks, stored.dtype
            parts = [zip(*p, strict=True) for p in product(*map(_overlaps, wanted, chunk))]
            read = stored.id.read_direct_chunk  # Raises for a chunk that was never written.
            chunks = [(*read(start), source, target) for start, source, target in parts]
        values = np.empty([len(w) for w in wanted], self.dtype)
        size = math.prod(chunk) * dtype.itemsize
        for skipped_filters, packed, source, target in chunks:
            if skipped_filters:
                raise ValueError("a chunk was stored without one of the filters")
            plain = deflate.zlib_decompress(packed, size)  # Verifies the checksum too.
            flat = unshuffled(plain, dtype) if is_shuffled else np.frombuffer(plain, dtype)
            values[target] = flat.reshape(chunk)[source]
        return values

    def _is_shuffled(self, stored: h5py.Dataset) -> bool:
        """Return whether bytes are shuffled. Raise an error for any other filter or layout."""
        is_plain = stored.id.get_type() == h5py.h5t.py_create(stored.dtype)
        same_type = np.can_cast(stored.dtype, self.dtype, "equiv")
        if not (is_plain and same_type) or stored.shape != self.shape:
            raise ValueError("not a plain array of the variable's shape and type")
        pipeline = stored.id.get_create_plist()
        return _IS_SHUFFLED[
            tuple(pipeline.get_filter(i)[0] for i in range(pipeline.get_nfilters()))
        ]
