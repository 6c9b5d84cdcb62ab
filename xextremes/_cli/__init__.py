"""The ``xextremes`` command: parse, run, and turn every ending into one line and a status."""

from __future__ import annotations

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from xextremes._cli import arguments, messages


class _Stopped(KeyboardInterrupt):
    """A signal that ends the run as Ctrl-C does, so that temporary files are removed."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    typed = sys.argv[1:] if argv is None else argv
    args = arguments.parser().parse_args(typed)
    try:
        with _stopping_cleanly(), _short_warnings(typed):
            with _sparing_the_collector() if argv is None else nullcontext():
                from xextremes._cli import commands

            report, encoding = getattr(commands, args.command)(args), sys.stdout.encoding or "utf-8"
            # A station's name must not fail the run in a terminal that cannot show it.
            print(report.encode(encoding, "replace").decode(encoding), flush=True)
    except KeyboardInterrupt as stop:
        received = signal.Signals(stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)
        messages.say("stopped", received.name)
        return 128 + received
    except BrokenPipeError:  # The table's reader left, as `head` does. The files are written.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        messages.say("error", messages.explain(error, typed))
        return 1
    return 0


@contextmanager
def _sparing_the_collector() -> Iterator[None]:
    """For a process that ends with the command: no search for garbage in imports, or at exit."""
    atexit.register(gc.freeze)
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    def stop(number: int, frame: Any) -> None:
        raise _Stopped(number)

    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main = threading.current_thread() is threading.main_thread()
    # A signal that is ignored, as under nohup, stays so.
    taken = [number for number in known if in_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _short_warnings(typed: Sequence[str]) -> Iterator[None]:
    said = set()

    def show(message: Any, *details: Any, **more: Any) -> None:
        if (text := messages.with_flags(str(message), typed)) not in said:
            said.add(text)
            messages.say("warning", text)

    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("always", UserWarning)
        # Dates past 2262 arrive as cftime objects, which serve as well.
        warnings.filterwarnings("ignore", "Unable to decode time axis into full numpy")
        warnings.showwarning = show
        yield
