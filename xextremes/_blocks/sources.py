"""Read the NetCDF files behind a dask array in fewer and larger pieces.

xarray creates one dask task for each stored chunk, however small it is. Merging these reads needs
the internals of dask and xarray, which may change in any release. All use of them is therefore
behind the guard in `in_larger_reads`, which falls back to the unchanged array.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xextremes._blocks import chunks as plan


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
    try:
        return _merge_reads(array, size)
    except Exception:  # A change in dask or xarray may raise any error, and must only cost speed.
        return array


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
    if node.func is getter and _is_local_netcdf(graph[parent.key]):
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


def _is_local_netcdf(source: object) -> bool:
    """Return whether xarray's lazy wrappers hold a variable of a local NetCDF file."""
    from xarray.backends import NetCDF4DataStore

    while type(source).__module__.startswith("xarray.") and hasattr(source, "array"):
        source = source.array
    store = getattr(source, "datastore", None)
    return isinstance(store, NetCDF4DataStore) and not store.is_remote
