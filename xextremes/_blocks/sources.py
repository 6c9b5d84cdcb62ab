"""Read the NetCDF files behind a dask array in larger pieces, and with bounded memory.

xarray creates one dask task for each stored chunk, however small it is. Changing these reads needs
the internals of dask and xarray, which may change in any release. All use of them is therefore
behind guards, which fall back to the unchanged array.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from xextremes._blocks import chunks as plan

if TYPE_CHECKING:
    from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

_FEW_FILES = 4  # So many keep their caches, which help if reads share stored chunks.


class _Read(NamedTuple):
    """A rectangular region of the file variable that the graph stores under the key ``source``."""

    source: str
    box: tuple[range, ...]

    def continues(self, earlier: _Read) -> bool:
        """Return whether this region directly follows ``earlier`` along the first axis."""
        alike = self.source == earlier.source and self.box[1:] == earlier.box[1:]
        return alike and self.box[0].start == earlier.box[0].stop


def in_larger_reads(array: da.Array, size: int) -> da.Array:
    """Return an equal array in which neighbouring reads are merged, up to ``size`` bytes each."""
    with suppress(Exception):  # A change in dask or xarray may raise any, and must only cost speed.
        return _merge_reads(array, size)
    return array


def without_caches(array: da.Array) -> da.Array:
    """Return an equal array whose reads leave nothing in memory, if it comes from many files."""
    with suppress(Exception):
        graph = array.dask
        sources = {name: graph[name] for name in graph.layers if name.startswith("original-")}
        uncached = {
            name: {name: _Uncached(source, stored)}
            for name, source in sources.items()
            if (stored := _local_netcdf(source))
        }
        if len(uncached) > _FEW_FILES:
            graph = HighLevelGraph({**graph.layers, **uncached}, graph.dependencies)
            return da.Array(graph, array.name, array.chunks, meta=array)
    return array


class _Uncached:
    """Reads a variable, and then empties the cache that the NetCDF library keeps of it.

    That cache takes up to 64 MiB for as long as the file is open. Closing the file would free it
    too, but the file is the user's, and may have been moved or deleted since it was opened.
    """

    def __init__(self, source: NDArray, stored: NetCDF4ArrayWrapper) -> None:
        self.source, self.stored = source, stored
        self.shape, self.dtype, self.ndim = source.shape, source.dtype, len(source.shape)

    def __getitem__(self, region: tuple[slice, ...]) -> NDArray:
        values = np.asarray(self.source[region])
        with suppress(Exception), self.stored.datastore.lock:
            variable = self.stored.get_array(needs_lock=False)
            # The library reopens the variable, and loses one that is named like a dimension.
            if variable.name not in variable.group().dimensions:
                variable.set_var_chunk_cache(*variable.get_var_chunk_cache())
        return values


def _merge_reads(array: da.Array, size: int) -> da.Array:
    from dask.array.core import getter
    from dask.task_spec import Task, TaskRef

    max_steps = size // array.dtype.itemsize // max(1, plan.volume(array.chunks[1:]))
    if len(array.chunks[0]) == 1 or max(array.chunks[0]) > max_steps // 2 or 0 in array.chunks[0]:
        return array
    reads = np.empty(array.numblocks, object)
    for index in np.ndindex(reads.shape):
        reads[index] = _trace_read(array.dask, (array.name, *index))
        if reads[index] is None:
            return array
    lengths = _joined_lengths(reads.reshape(len(reads), -1), array.chunks[0], max_steps)
    if lengths == array.chunks[0]:
        return array
    firsts = np.searchsorted(np.cumsum(array.chunks[0]), np.cumsum([0, *lengths[:-1]]), "right")
    name, tasks = f"read-{tokenize(array.name, lengths)}", {}
    for (row, *column), (source, box) in np.ndenumerate(reads[firsts]):
        region = [slice(side.start, side.stop) for side in box]
        region[0] = slice(box[0].start, box[0].start + lengths[row])
        key = (name, row, *column)
        tasks[key] = Task(key, getter, TaskRef(source), tuple(region))
    sources = {read.source for read in reads.flat}
    layers: dict[str, Any] = {source: {source: array.dask[source]} for source in sources}
    layers[name] = tasks
    graph = HighLevelGraph(layers, {name: sources} | {source: set() for source in sources})
    return da.Array(graph, name, (lengths, *array.chunks[1:]), meta=array)


def _joined_lengths(rows: np.ndarray, lengths: tuple[int, ...], max_steps: int) -> tuple[int, ...]:
    """Return chunk lengths along the first axis, after merging reads that follow each other."""
    breaks = [i for i in range(1, len(rows)) if not all(map(_Read.continues, rows[i], rows[i - 1]))]
    runs = [lengths[start:stop] for start, stop in pairwise([0, *breaks, len(rows)])]
    return tuple(length for run in runs for length in plan.merge((run,), max_steps)[0])


def _trace_read(graph: Mapping[Any, Any], key: object) -> _Read | None:
    """Return the region of a file that a chunk reads, or None if the chunk is computed from it."""
    from dask.array.chunk import getitem
    from dask.array.core import getter
    from dask.task_spec import Alias, DataNode, Task, TaskRef

    node = graph[key]
    if isinstance(node, Alias):
        return _trace_read(graph, node.target)
    if isinstance(node, tuple) and node and isinstance(node[0], str):  # The older form of an alias.
        return _trace_read(graph, node)
    if not (isinstance(node, Task) and node.func in (getter, getitem)):
        return None
    parent, region, *others = (a.value if isinstance(a, DataNode) else a for a in node.args)
    if others or not (isinstance(parent, TaskRef) and _is_box(region)):
        return None
    if node.func is getter and _local_netcdf(graph[parent.key]):
        whole: _Read | None = _Read(str(parent.key), tuple(map(range, graph[parent.key].shape)))
    else:
        whole = _trace_read(graph, parent.key)
    if whole is None or len(region) != len(whole.box):
        return None
    return _Read(
        whole.source, tuple(side[cut] for side, cut in zip(whole.box, region, strict=True))
    )


def _is_box(region: object) -> bool:
    return isinstance(region, tuple) and all(
        isinstance(side, slice) and side.step in (None, 1) for side in region
    )


def _local_netcdf(source: object) -> NetCDF4ArrayWrapper | None:
    """Return the variable inside xarray's lazy wrappers, if it is in a local NetCDF file."""
    while type(source).__module__.startswith("xarray.") and hasattr(source, "array"):
        source = source.array
    store = getattr(source, "datastore", None)
    is_local = isinstance(store, xr.backends.NetCDF4DataStore) and not store.is_remote
    return cast("NetCDF4ArrayWrapper", source) if is_local else None
