"""Warnings and progress bars."""

import inspect
import logging
import os
import sys
import threading
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import count
from pathlib import Path

DELAY = 2.0  # seconds of work before a progress bar appears
_PACKAGE = str(Path(__file__).parents[1]) + os.sep


class ExtremesWarning(UserWarning):
    """The base class of all warnings from xextremes."""


class DataWarning(ExtremesWarning):
    """The data have a problem, such as missing values, fill codes or mismatched units."""


class AssumptionWarning(ExtremesWarning):
    """A statistical assumption of the method does not hold, or the sample is too small for it."""


class SearchWarning(ExtremesWarning):
    """A search or a numerical optimisation did not find a usable solution."""


class UsageWarning(ExtremesWarning):
    """An argument probably does not mean what was intended, or could not be applied."""


# Unlike the filters of `warnings`, this applies to one thread only.
_is_wanted: ContextVar[Callable[[str], bool]] = ContextVar("is_wanted", default=lambda text: True)


@contextmanager
def _only(is_wanted: Callable[[str], bool]) -> Iterator[None]:
    token = _is_wanted.set(is_wanted)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def each_warning_once() -> AbstractContextManager[None]:
    """Within the context, do not repeat a warning, however many methods read the same data."""
    counts: defaultdict[str, Iterator[int]] = defaultdict(count)
    return _only(lambda text: next(counts[text]) == 0)


def without_warnings() -> AbstractContextManager[None]:
    """Within the context, issue none of our warnings."""
    return _only(lambda text: False)


def warn(message: str, category: type[ExtremesWarning]) -> None:
    """Issue a warning that points to the line of the user's code that called the library."""
    if not _is_wanted.get()(message):
        return
    # Find the outermost frame of this package: frames of contextlib or xarray may lie in between.
    frames = traceback.walk_stack(inspect.currentframe())
    in_package = [frame.f_code.co_filename.startswith(_PACKAGE) for frame, _ in frames]
    level = len(in_package) - in_package[::-1].index(True) + 1
    warnings.warn(message, category, stacklevel=level)


_reporting: list[str] = []  # the steps of work in progress that the user has not silenced


def announce_compilation() -> None:
    """Explain the wait, once for each process, unless the work has ``progress=False``."""
    if _reporting:
        _log_once(
            "xextremes is compiling its kernels. This happens once for each installation, and "
            "takes a few seconds for each method; `xextremes compile` does it for all of them."
        )


@cache
def _log_once(message: str) -> None:
    logging.getLogger("xextremes").warning(message)


def shows_progress(progress: bool) -> bool:
    """Return whether progress is requested and a terminal or a notebook can show it."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    interactive = in_notebook or getattr(sys.stderr, "isatty", bool)()
    return progress and interactive and threading.current_thread() is threading.main_thread()


@contextmanager
def progress_bar(label: str, progress: bool) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield a function that takes the completed fraction of the work."""
    with ExitStack() as stack:
        if progress:
            _reporting.append(label)
            stack.callback(_reporting.remove, label)
        if not shows_progress(progress):
            yield lambda share: None
            return
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        bar = tqdm(desc=label, total=1.0, delay=DELAY, leave=False, bar_format=layout, miniters=0)
        stack.enter_context(bar)
        yield lambda share: bar.update(min(share, 0.9999) - bar.n)
