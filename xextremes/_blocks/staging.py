"""Rearrange an array into blocks with all time steps of some cells, and store results for reuse."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeGuard

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.utils import parse_bytes
from numpy.typing import NDArray

from xextremes._blocks import chunks as plan
from xextremes._blocks import scratch, sources
from xextremes._blocks.engine import Array, Engine, Lazy, tasks, total

_READ_MEMORY = 2**29  # the total bytes that threads may hold while they fill a scratch file
_PIECE = 2**18  # the bytes at which a write, or a piece of a shuffle, is worth its fixed cost
_MAX_GROWTH = 4  # the factor by which the blocks of a shuffle may exceed the setting block-size
_DEFAULTS = {"block-size": "32 MiB", "load-limit": "128 MiB", "search-limit": "4 GiB"}


def setting(name: str) -> int:
    """Return a size in bytes from the section ``xextremes`` of dask's configuration."""
    return parse_bytes(dask.config.get(f"xextremes.{name}", _DEFAULTS[name]))


def is_lazy(array: object) -> TypeGuard[Lazy]:
    """Return whether this is a dask array."""
    return isinstance(array, Lazy)


def is_large(array: Array) -> bool:
    """Return whether this is a dask array that is too large to load."""
    return is_lazy(array) and array.nbytes > setting("load-limit")


def reading_chunks(variable: xr.Variable) -> dict[Hashable, tuple[int, ...]]:
    """Return chunks of about block-size bytes that consist of whole stored chunks."""
    stored = variable.encoding.get("preferred_chunks", {})
    units = plan.regular(variable.shape, [stored.get(dim, 1) for dim in variable.dims])
    sizes = plan.merge(units, setting("block-size") // variable.dtype.itemsize)
    return dict(zip(variable.dims, sizes, strict=True))


def readable(variable: xr.Variable) -> xr.Variable:
    """Return the variable with NumPy or dask data. A large variable in a file stays lazy."""
    if variable.chunks is not None:
        if not (is_lazy(variable.data) and variable.ndim and variable.size):
            return variable
        merged = sources.in_larger_reads(variable.data, setting("block-size") // 2)
        array: Any = sources.without_caches(merged)
        return variable.copy(deep=False, data=array)
    if variable.nbytes > setting("load-limit") and not _is_in_memory(variable):
        return variable.chunk(reading_chunks(variable))
    return variable.copy(deep=False, data=variable.values)


def _is_in_memory(variable: xr.Variable) -> bool:
    """Return whether the values are loaded. xarray has no public attribute for this.

    Indexing an array in memory twice gives two views of the same address, whereas a file is read
    into a new array each time.
    """
    corner = (slice(1),) * variable.ndim
    first_read, second_read = variable[corner].values, variable[corner].values
    return np.shares_memory(first_read, second_read)


class _Views:
    """Gives dask (step, *cells) views of a (*steps, *cells) array, which dask would else copy."""

    def __init__(self, array: NDArray, sample_axes: int) -> None:
        self.array, self.axes, self.dtype = array, sample_axes, array.dtype
        self.shape = (math.prod(array.shape[:sample_axes]), *array.shape[sample_axes:])
        self.ndim = len(self.shape)

    def __getitem__(self, region: tuple[slice, ...]) -> NDArray:
        block = self.array[(slice(None),) * self.axes + region[1:]]
        return block.reshape(self.shape[0], *block.shape[self.axes :])[region[0]]


def by_cells(
    array: Array,
    sample_axes: int,
    engine: Engine,
    cleanup: ExitStack | None = None,
    size: int | None = None,
) -> Lazy:
    """Rearrange a (*steps, *cells) array as (step, *cells), in blocks of about ``size`` bytes.

    Each block has all time steps. Input that is chunked along time is read once, during this
    call, and ``cleanup`` later removes its scratch file. Without ``cleanup`` the result is lazy.
    """
    n, cells = math.prod(array.shape[:sample_axes]), array.shape[sample_axes:]
    column = n * max(4, array.dtype.itemsize)
    if size is None:  # Enough blocks to keep the threads evenly busy.
        size = max(int(array.nbytes) // max(16, 4 * engine.threads), 2**20, 8 * column)
    block_size, shuffled = setting("block-size"), _shuffle_size(array, sample_axes, engine)
    largest = max(block_size, shuffled)
    max_cells = max(1, min(size, largest) // column)
    if not isinstance(array, Lazy):
        chunks = ((n,), *plan.split(tuple((length,) for length in cells), max_cells))
        meta = np.empty((0,) * len(chunks), array.dtype)
        return da.from_array(
            _Views(array, sample_axes), chunks, name=False, asarray=False, meta=meta
        )

    lazy = _pooled(array, sample_axes)
    joined = plan.merge(lazy.chunks[1:], max_cells)
    target = ((n,), *plan.split(joined, max_cells))
    if lazy.numblocks[0] == 1:
        return lazy.rechunk(target, method="tasks")
    width = plan.volume(joined) * lazy.dtype.itemsize
    slabs = plan.merge(lazy.chunks[:1], max(block_size // 2, shuffled) // width)
    lazy = lazy.rechunk((*slabs, *joined), method="tasks")
    if engine.client is not None:
        return lazy.rechunk(target, method="p2p", block_size_limit=largest)
    if is_large(lazy):
        # Sorting bands in place is not safe in a lazy graph, which may run twice at the same time.
        least = _PIECE // (max(slabs[0]) * lazy.dtype.itemsize)
        if cleanup is not None and plan.volume(target[1:]) < least:
            bands = plan.split(joined, 2 * least)  # Splitting evenly can halve this size.
            target = ((n,), *plan.split(bands, max_cells))
            return _through_scratch("Reading", lazy, target, engine, cleanup, bands)
        return _through_scratch("Reading", lazy, target, engine, cleanup)
    lazy = lazy.rechunk(target, method="tasks")
    return lazy if cleanup is None else engine.persist("Reading", [lazy])[0]


def _pooled(array: Lazy, sample_axes: int) -> Lazy:
    """Reshape (*steps, *cells) to (step, *cells), without empty chunks."""
    array = array.rechunk(plan.merge(array.chunks, 0))
    if sample_axes == 1:
        return array
    whole = bool(math.prod(array.numblocks[:sample_axes]) == 1)
    array = array if whole else array.rechunk(dict.fromkeys(range(1, sample_axes - 1), 1))
    n = math.prod(array.shape[:sample_axes])
    return array.reshape((n, *array.shape[sample_axes:]), merge_chunks=whole)


def _shuffle_size(array: Array, sample_axes: int, engine: Engine) -> int:
    """Return the size in bytes of slabs and blocks for a shuffle on a cluster, or 0 if none is due.

    A shuffle sends one piece for each pair of a slab and a block, and each piece has a fixed
    cost. With a constant block size, the time would grow with the square of the input's size.
    """
    if engine.client is None or not is_lazy(array) or max(array.numblocks[:sample_axes]) == 1:
        return 0
    return min(math.isqrt(int(array.nbytes) * _PIECE), _MAX_GROWTH * setting("block-size"))


def scratch_needed(array: Array, sample_axes: int, engine: Engine) -> int:
    """Return the number of bytes that `by_cells` will write to disk."""
    if is_lazy(array) and is_large(array) and engine.client is None:
        return int(array.nbytes) if math.prod(array.numblocks[:sample_axes]) > 1 else 0
    return 0


def needs_scratch_files(size: int, engine: Engine) -> bool:
    """Return whether `hold` stores arrays of this many bytes in scratch files."""
    return engine.lazy and engine.client is None and size > setting("load-limit") // 2


def hold(label: str, arrays: Sequence[Lazy], engine: Engine) -> Sequence[Lazy]:
    """Compute arrays once, and store them on the workers, in memory or in scratch files."""
    if not needs_scratch_files(sum(int(array.nbytes) for array in arrays), engine):
        return engine.persist(label, arrays)
    with ExitStack() as on_error:
        held = [_through_scratch(label, a, a.chunks, engine, on_error) for a in arrays]
        on_error.pop_all()
    return held


def load(label: str, arrays: Sequence[Lazy], engine: Engine) -> Sequence[NDArray]:
    """Compute arrays into memory."""
    if engine.lazy:
        return engine.compute(label, arrays)
    targets = [np.empty(array.shape) for array in arrays]  # Filled in place, to avoid a copy.
    copies = [
        delayed(np.copyto)(target[region], block)
        for array, target in zip(arrays, targets, strict=True)
        for block, region in zip(array.to_delayed().flat, plan.regions(array.chunks), strict=True)
    ]
    engine.compute(label, copies)
    return targets


def in_common_blocks(arrays: Sequence[Lazy]) -> list[Lazy]:
    """Rechunk arrays on the same cells like the longest one, whose blocks have the fewest cells."""
    cells = max(arrays, key=len).chunks[1:]
    return [array.rechunk((-1, *cells), method="tasks") for array in arrays]


def deliver(label: str, arrays: Sequence[Lazy], engine: Engine) -> Sequence[Array]:
    """Return results in memory if the input was, and otherwise in equal chunks, as Zarr needs."""
    if not engine.lazy:
        return load(label, arrays, engine)
    return [array.rechunk(array.chunksize, method="tasks") for array in arrays]


def along_cells(values: NDArray | None, like: Lazy) -> Lazy | None:
    """Chunk values whose last axes broadcast against the cells of ``like`` in the same blocks."""
    if values is None:
        return None
    cells = zip(like.chunks[1:], values.shape[1 - like.ndim :], strict=True)
    chunks = (-1,) * (values.ndim + 1 - like.ndim) + tuple(c if n > 1 else 1 for c, n in cells)
    return da.from_array(values, chunks, name=False)


def field_tasks(
    function: Callable[..., object], arrays: Sequence[Lazy], *on_cells: Sequence[NDArray | None]
) -> list[Delayed]:
    """Return one call for each block of each array, with the matching parts of ``on_cells``."""
    return [
        task
        for array, *values in zip(arrays, *filter(len, on_cells), strict=True)
        for task in tasks(function, array, *(along_cells(part, array) for part in values))
    ]


def _through_scratch(
    label: str,
    array: Lazy,
    target: plan.Chunks,
    engine: Engine,
    cleanup: ExitStack | None,
    bands: plan.Chunks = (),
) -> Lazy:
    steps = -(-setting("block-size") // (plan.volume(bands) * array.dtype.itemsize)) * bool(bands)
    file = scratch.Scratch(array.shape[0], target[1:], array.dtype, bands, steps)
    write = delayed(scratch.Scratch.write, pure=False)
    slabs = zip(array.to_delayed().flat, plan.regions(array.chunks), strict=True)
    writes = [write(file, slab, region) for slab, region in slabs]
    written: Delayed | None = None
    if cleanup is None:
        written = total(writes)
    else:
        cleanup.callback(file.remove)
        # Decoding a slab takes about three copies of it.
        threads = max(1, _READ_MEMORY // (3 * plan.volume(array.chunks) * array.dtype.itemsize))
        engine.compute(label, writes, most_threads=threads)
        if bands:
            parts = itertools.product(np.ndindex(file.offsets.shape), file.segments)
            engine.call("Sorting", [partial(file.separate, *part) for part in parts])
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.map_blocks(file.read, written, chunks=target, dtype=array.dtype, meta=meta)


def generate(
    function: Callable[..., object], array: Lazy, on_cells: NDArray, rows: NDArray
) -> Lazy:
    """Lazily build a (row, *cells) array from calls ``function(block, on_cells, some_rows)``."""
    width = plan.volume(array.chunks[1:]) * array.dtype.itemsize
    # Short chunks make selecting rows cheap, but each must justify reading a whole block.
    height = max(1, min(setting("block-size") // width, max(len(array), 2**22 // width)))
    runs = da.from_array(rows, height, name=False)
    axes = tuple(range(2, array.ndim + 1))
    result = da.blockwise(
        *(function, (0, *axes), array, (1, *axes)),
        *(along_cells(on_cells, array), (-1, *axes), runs, (0,)),
        concatenate=True,
        align_arrays=False,  # They are aligned, and the attempt warns of the number of chunks.
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
    return result.rechunk(result.chunksize, method="tasks")  # Zarr needs even chunks.
