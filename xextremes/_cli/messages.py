"""What the command says on stderr: one line, in terms of files and flags."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from xextremes._data import _options

_KEYWORD = re.compile(rf"(?<![\w/.-])({'|'.join(_options.NAMES)}|k|seed|effort)=")


class Problem(Exception):
    """An error whose message is ready for the command line."""


def say(kind: str, text: str) -> None:
    """Print one line on stderr."""
    print(f"xextremes: {kind}: {' '.join(text.split())}", file=sys.stderr, flush=True)


def with_flags(text: str) -> str:
    """A message of the library, with ``min_coverage=0.9`` as ``--min-coverage 0.9``."""

    def flag(keyword: re.Match[str]) -> str:
        return "-k " if keyword[1] == "k" else f"--{keyword[1].replace('_', '-')} "

    return _KEYWORD.sub(flag, text)


def explain(error: BaseException) -> str:
    """The message of an error; one that was not foreseen keeps its type."""
    if isinstance(error, Problem):
        return str(error)
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
        return with_flags(str(error)) or type(error).__name__
    return f"{type(error).__name__}: {error} (python -X dev -m xextremes shows the traceback)"


def named(paths: Sequence[Path]) -> str:
    """Some files, in a few words."""
    more = len(paths) - 1
    return f"{paths[0]} and {more} more file{'s' * (more > 1)}" if more else str(paths[0])


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Name the files in the library's complaints about their content."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise Problem(f"{subject}: {explain(error)}") from error
