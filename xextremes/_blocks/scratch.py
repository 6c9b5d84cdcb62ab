"""A temporary file that is written in slabs of time steps and read in blocks of cells."""

import errno
import math
import os
import shutil
import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from itertools import product
from pathlib import Path

import dask
import numpy as np
from dask.utils import format_bytes
from numpy.typing import NDArray

from xextremes._blocks import chunks as plan

Index = tuple[int, ...]
Region = Sequence[slice]

_REMEDY = (
    'choose another with dask.config.set({"temporary-directory": ...}) or DASK_TEMPORARY_DIRECTORY'
)


def folder() -> Path:
    """Return the folder for scratch files."""
    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def check_space(needed: int) -> None:
    """Check that the scratch folder is writable and has ``needed`` bytes free."""
    try:
        folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder()):
            free = shutil.disk_usage(folder()).free
    except OSError as error:
        raise OSError(f"cannot write to the scratch folder {folder()}; {_REMEDY}") from error
    if needed > free:
        raise OSError(
            errno.ENOSPC,
            f"this needs {format_bytes(needed)} of scratch space, but the folder {folder()} has "
            f"{format_bytes(free)} free; {_REMEDY}",
        )


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked process must not delete its parent's file.
        path.unlink(missing_ok=True)


class Scratch:
    """A (step, *cells) array on disk, in which each band of cells is contiguous.

    A band is one block of cells, or several if the writes would otherwise be too small. Then
    `separate` must sort each segment of its time steps by block, before the blocks are read.

    The file is deleted by `remove`, when this object is garbage collected, or at exit. It is not
    memory-mapped, because mapped pages would count towards the memory of the process.
    """

    def __init__(
        self, n: int, blocks: plan.Chunks, dtype: np.dtype, bands: plan.Chunks = (), steps: int = 0
    ) -> None:
        self.n, self.dtype, bands = n, np.dtype(dtype), bands or blocks
        self.blocks, self.bands = ([plan.spans(sizes) for sizes in c] for c in (blocks, bands))
        self.segments = plan.spans(plan.regular([n], [steps or n])[0])
        sizes = math.prod(np.ix_(*bands)) * np.int64(n * self.dtype.itemsize)
        self.offsets = np.cumsum(sizes).reshape(sizes.shape) - sizes
        check_space(int(sizes.sum()))
        handle, name = tempfile.mkstemp(prefix="xextremes-", suffix=".scratch", dir=folder())
        os.close(handle)
        self.path = Path(name).absolute()
        weakref.finalize(self, _remove, self.path, os.getpid())

    def __dask_tokenize__(self) -> str:
        return str(self.path)

    def remove(self) -> None:
        """Delete the file now."""
        self.path.unlink(missing_ok=True)

    def write(self, slab: NDArray, region: Region) -> int:
        """Write a slab (some time steps of whole bands of cells), and return its size."""
        steps, *cells = region
        with self._naming_folder("write to"), self.path.open("r+b") as file:
            for band, within in _parts(self.bands, cells):
                piece = np.ascontiguousarray(slab[:, *within], self.dtype)
                file.seek(self.offsets[band] + steps.start * piece[0].nbytes)
                file.write(piece.data)
        return slab.size

    def separate(self, band: Index, steps: slice) -> None:
        """Rewrite a segment of a band in place, with its blocks one after another."""
        cells = _region(self.bands, band)
        values = np.empty(_shape([steps, *cells]), self.dtype)
        start = self.offsets[band] + steps.start * values[0].nbytes
        with self._naming_folder("write to"), self.path.open("r+b") as file:
            _read_into(file, start, values)
            blocks = [values[:, *within].ravel() for _, within in _parts(self.blocks, cells)]
            file.seek(start)
            file.write(np.concatenate(blocks).data)

    def read(self, written: object = None, block_id: Index = ()) -> NDArray:
        """Read one block. The argument ``written`` only makes dask wait for the writes."""
        cells = _region(self.blocks, block_id[1:])
        band = tuple(map(_containing, self.bands, cells))
        sizes = {
            i: math.prod(_shape(at)) for i, at in _parts(self.blocks, _region(self.bands, band))
        }
        before, width = sum(sizes[i] for i in sizes if i < block_id[1:]), sum(sizes.values())
        values = np.empty((self.n, *_shape(cells)), self.dtype)
        with self._naming_folder("read from"), self.path.open("rb") as file:
            for steps in self.segments:
                start = steps.start * width + (steps.stop - steps.start) * before
                _read_into(file, self.offsets[band] + start * self.dtype.itemsize, values[steps])
        return values

    @contextmanager
    def _naming_folder(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot {action} the scratch folder {self.path.parent} ({error.strerror}); it may "
                f"be full, over its quota or emptied by another program, so {_REMEDY}",
            ) from error


def _read_into(file: BufferedIOBase, start: int, values: NDArray) -> None:
    file.seek(start)
    if file.readinto(values.data) < values.nbytes:
        raise OSError(errno.EIO, "the file is truncated")


def _region(spans: Sequence[Region], index: Index) -> Region:
    return [axis[i] for axis, i in zip(spans, index, strict=True)]


def _shape(region: Region) -> list[int]:
    return [at.stop - at.start for at in region]


def _containing(spans: Region, at: slice) -> int:
    return bisect_right(spans, at.start, key=lambda span: span.start) - 1


def _parts(spans: Sequence[Region], region: Region) -> Iterator[tuple[Index, Region]]:
    """Yield the index of each chunk in a region of whole chunks, and its place in the region."""
    inside = [
        range(_containing(axis, at), _containing(axis, slice(at.stop - 1, None)) + 1)
        for axis, at in zip(spans, region, strict=True)
    ]
    for index in product(*inside):
        pairs = zip(_region(spans, index), region, strict=True)
        yield index, [slice(part.start - at.start, part.stop - at.start) for part, at in pairs]
