"""The ``xextremes`` command. It reports any failure as one line and an exit status."""

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from types import FrameType

from xextremes._cli import arguments, messages


class _Stopped(KeyboardInterrupt):
    """A signal ended the run. It is handled like Ctrl-C, so that temporary files are removed."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    typed = sys.argv[1:] if argv is None else argv
    args = arguments.parser().parse_args(typed)
    try:
        with _signal_handlers(), _short_warnings(typed):
            with _reduced_garbage_collection() if argv is None else nullcontext():
                from xextremes._cli import commands

            report, encoding = getattr(commands, args.command)(args), sys.stdout.encoding or "utf-8"
            # Replace characters that the terminal cannot show, as in the name of a station.
            print(report.encode(encoding, "replace").decode(encoding), flush=True)
    except KeyboardInterrupt as stop:
        received = signal.Signals(stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)
        messages.print_message("stopped", received.name)
        return 128 + received
    except BrokenPipeError:  # A reader such as `head` closed the pipe. The files are written.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        messages.print_message("error", messages.explain(error, typed))
        return 1
    return 0


@contextmanager
def _reduced_garbage_collection() -> Iterator[None]:
    """Save time by excluding imported objects from garbage collection, also at exit.

    This is safe only in a process that ends when the command does.
    """
    atexit.register(gc.freeze)
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


@contextmanager
def _signal_handlers() -> Iterator[None]:
    """Raise `_Stopped` when SIGTERM or SIGHUP arrives."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise _Stopped(number)

    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main = threading.current_thread() is threading.main_thread()
    # A signal that is being ignored, as under nohup, stays ignored.
    handled = [number for number in known if in_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in handled:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _short_warnings(typed: Sequence[str]) -> Iterator[None]:
    """Print each distinct warning once, on one line."""
    printed = set()

    def show(message: Warning | str, *details: object, **more: object) -> None:
        if (text := messages.with_flags(str(message), typed)) not in printed:
            printed.add(text)
            messages.print_message("warning", text)

    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("always", UserWarning)
        # Dates after 2262 are decoded as cftime objects, which work equally well.
        warnings.filterwarnings("ignore", "Unable to decode time axis into full numpy")
        warnings.showwarning = show
        yield
