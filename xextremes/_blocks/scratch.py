"""A temporary file that is written in slabs of time steps and read in blocks of cells."""

import errno
import math
import os
import shutil
import tempfile
import weakref
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import dask
import numpy as np
from dask.utils import format_bytes
from numpy.typing import NDArray

from xextremes._blocks import chunks as plan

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
    """A (step, *cells) array on disk, in which each block of cells is contiguous.

    The file is deleted by `remove`, when this object is garbage collected, or at exit. It is not
    memory-mapped, because mapped pages would count towards the memory of the process.
    """

    def __init__(self, n: int, cell_chunks: plan.Chunks, dtype: np.dtype) -> None:
        self.n, self.dtype = n, np.dtype(dtype)
        self.spans = [plan.spans(sizes) for sizes in cell_chunks]
        sizes = math.prod(np.ix_(*cell_chunks)) * np.int64(n * self.dtype.itemsize)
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

    def write(self, slab: NDArray, region: tuple[slice, ...]) -> int:
        """Write a slab (some time steps of whole blocks of cells), and return its size."""
        steps, *cells = region
        inside = [
            range(*(bisect_left(spans, end, key=lambda s: s.start) for end in (at.start, at.stop)))
            for spans, at in zip(self.spans, cells, strict=True)
        ]
        with self._naming_folder("write to"), self.path.open("r+b") as file:
            for index in product(*inside):
                within = (
                    slice(spans[i].start - at.start, spans[i].stop - at.start)
                    for spans, i, at in zip(self.spans, index, cells, strict=True)
                )
                piece = np.ascontiguousarray(slab[:, *within], self.dtype)
                file.seek(self.offsets[index] + steps.start * piece[0].nbytes)
                file.write(piece.data)
        return slab.size

    def read(self, written: object = None, block_id: tuple[int, ...] = ()) -> NDArray:
        """Read one block. The argument ``written`` only makes dask wait for the writes."""
        index = block_id[1:]
        spans = [axis[i] for axis, i in zip(self.spans, index, strict=True)]
        shape = (self.n, *(span.stop - span.start for span in spans))
        size = math.prod(shape)
        with self._naming_folder("read from"):
            values = np.fromfile(self.path, self.dtype, size, offset=self.offsets[index])
            if len(values) < size:
                raise OSError(errno.EIO, "the file is truncated")
        return values.reshape(shape)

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
