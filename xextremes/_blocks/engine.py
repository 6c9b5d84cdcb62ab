"""Run a function over blocks: on threads, on the user's scheduler, or on a cluster."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import dask.array as da
import dask.local
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from numpy.typing import DTypeLike, NDArray

from xextremes._common.report import progress_bar, shows_progress
from xextremes._common.threads import single_blas

if TYPE_CHECKING:
    from distributed import Future

Lazy = da.Array
Array = NDArray | Lazy  # in memory or lazy
minimum = da.minimum
T = TypeVar("T")

_FAN_IN = 4  # the number of terms that one task of a sum adds


def tasks(function: Callable[..., object], *arrays: Lazy | None) -> list[Delayed]:
    """Return one call for each block of the first array and the matching blocks of the others.

    Arrays broadcast as in NumPy. None is passed through.
    """
    grids = [np.array(None) if a is None else a.to_delayed() for a in arrays]
    call = delayed(function, pure=False, name=getattr(function, "func", function).__name__)
    return [call(*blocks) for blocks in np.broadcast(*grids)]


def each(
    function: Callable[..., object],
    *arrays: Lazy | None,
    length: int | None = None,
    dtype: DTypeLike = float,
) -> Lazy:
    """Lazily apply a function that turns each (step, *cells) block into ``length`` rows."""
    first = arrays[0]
    assert first is not None
    chunks = ((first.shape[0] if length is None else length,), *first.chunks[1:])
    return da.map_blocks(function, *arrays, chunks=chunks, meta=np.empty((0,) * first.ndim, dtype))


def from_tasks(parts: Sequence[Delayed], like: Lazy) -> Lazy:
    """Join the results of one task for each block of an array into another such array."""
    grid, shapes = np.empty(like.numblocks, object), itertools.product(*like.chunks)
    for index, part, shape in zip(np.ndindex(like.numblocks), parts, shapes, strict=True):
        grid[index] = da.from_delayed(part, shape, like.dtype)
    return da.block(grid.tolist())


def total(parts: Iterable[Delayed]) -> Delayed:
    """Sum the parts in a tree of fixed shape, so that rounding is the same on any scheduler."""
    level = list(parts)
    while len(level) > 1:
        groups = (level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN))
        level = [delayed(_sum)(*group) for group in groups]
    return level[0]


def _sum(first: Any, *rest: Any) -> Any:
    return sum(rest, first)


def _done(part: object) -> None:
    """Signal that a task has finished, without holding its result in memory."""


@dataclass(frozen=True)
class Engine:
    """Runs dask graphs. If the input is in memory (not ``lazy``), it uses local threads only."""

    lazy: bool
    progress: bool

    def __post_init__(self) -> None:
        if hasattr(da.Array, "expr"):  # Such arrays cannot be split into delayed blocks.
            raise RuntimeError(
                "dask's experimental setting array.query-planning is not supported; turn it off, "
                "as with DASK_ARRAY__QUERY_PLANNING=False, and start Python again"
            )

    @property
    def client(self) -> Any:
        """The distributed client that runs the work, or None if it runs locally."""
        distributed = sys.modules.get("distributed")
        if not self.lazy or distributed is None:
            return None
        owner = getattr(get_scheduler(), "__self__", None)
        return owner if isinstance(owner, distributed.Client) else None

    @property
    def threads(self) -> int:
        """The number of threads that this process may use."""
        if get_scheduler() is dask.local.get_sync:
            return 1
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def call(self, label: str, functions: Sequence[Callable[[], T]]) -> list[T]:
        """Call functions on this process's threads, and return their results in order."""
        with (
            single_blas(),
            thread_pool(self.threads) as pool,
            progress_bar(label, self.progress) as report,
        ):
            results = []
            for future in [pool.submit(function) for function in functions]:
                results.append(future.result())
                report(len(results) / len(functions))
        return results

    def sum(self, label: str, parts: Sequence[Delayed]) -> Any:
        """Compute the sum of the parts."""
        return self.compute(label, [total(parts)], watch=parts)[0]

    def compute(
        self,
        label: str,
        work: Sequence[object],
        watch: Sequence[Delayed] = (),
        most_threads: int | None = None,
    ) -> Sequence[Any]:
        """Compute dask collections. On a cluster, progress counts the tasks in ``watch``."""
        client = self.client
        if client is None:
            return self._locally(dask.compute, label, work, most_threads)
        if not shows_progress(self.progress):
            return dask.compute(*work)
        futures = client.compute([*work, *map(delayed(_done), watch)])
        self._wait_with_progress(label, futures)
        return client.gather(futures[: len(work)])

    def persist(self, label: str, arrays: Sequence[Lazy]) -> Sequence[Lazy]:
        """Compute arrays, and leave each block in the process that computed it."""
        if self.client is None:
            return self._locally(dask.persist, label, arrays, None)
        from distributed import futures_of

        persisted = dask.persist(*arrays)
        self._wait_with_progress(label, futures_of(persisted))
        return persisted

    def _wait_with_progress(self, label: str, futures: list[Future]) -> None:
        from distributed import as_completed

        try:
            with _release_worker_thread(), progress_bar(label, self.progress) as report:
                for count, future in enumerate(as_completed(futures), 1):
                    if future.status == "error":
                        future.result()
                    report(count / len(futures))
        except BaseException:
            self.client.cancel(futures)
            raise

    def _locally(
        self,
        run: Callable[..., Any],
        label: str,
        work: Sequence[object],
        most_threads: int | None,
    ) -> Sequence[Any]:
        with single_blas(), progress_bar(label, self.progress) as report:
            options: dict[str, object] = {}
            if shows_progress(self.progress):
                options["callbacks"] = [_progress_callbacks(report)]
            if self.lazy and get_scheduler() not in (None, dask.threaded.get):
                return run(*work, **options)
            with thread_pool(min(self.threads, most_threads or self.threads)) as pool:
                return run(*work, scheduler="threads", pool=pool, **options)


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Provide threads that drop their waiting tasks after an error or an interrupt.

    Dask's global pool has no threads in a forked process, and after an error its tasks continue
    to write to scratch files that are being removed.
    """
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _release_worker_thread() -> AbstractContextManager[object]:
    """Inside a task, release the worker's thread so that the awaited tasks can use it."""
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:
        return nullcontext()
    return worker_client()


def _progress_callbacks(report: Callable[[float], None]) -> tuple[Callable[..., None] | None, ...]:
    """Return dask callbacks that report progress: start, start_state, pretask, posttask, finish."""
    finished = itertools.count(1)

    def posttask(key: object, result: object, graph: object, state: dict, worker: object) -> None:
        done = next(finished)
        report(done / (done + sum(len(state[name]) for name in ("ready", "waiting", "running"))))

    return None, None, None, posttask, None
