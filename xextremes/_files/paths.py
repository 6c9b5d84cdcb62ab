"""Expand file names and patterns to paths, and name files in error messages."""

import glob
import importlib.util
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def named(paths: Sequence[Path]) -> str:
    """Describe a list of files briefly, for a message."""
    more = len(paths) - 1
    return f"{paths[0]} and {more} more file{'s' * (more > 1)}" if more else str(paths[0])


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Prefix the message of a ValueError or TypeError with the files that caused it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{subject}: {error}") from error


def require(module: str, user: object) -> None:
    """Check that an optional dependency is installed."""
    if importlib.util.find_spec(module) is None:
        raise ImportError(f"{user} needs a package that is not installed: pip install {module}")


Name = str | os.PathLike[str]


def find_files(names: Name | Iterable[Name]) -> list[Path]:
    """Return the paths in their original order, with each pattern replaced by its matches."""
    listed = [names] if isinstance(names, str | os.PathLike) else names
    if not isinstance(listed, Iterable):
        raise TypeError(f"give a path, a pattern or a list of them, not {type(names).__name__}")
    paths = [path for name in listed for path in _matches(name)]
    if not paths:
        raise ValueError("the list of files is empty")
    return paths


def is_store(path: Path) -> bool:
    """Return whether this is the folder of a Zarr group."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup"))


def _matches(name: Name) -> list[Path]:
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"files are given by their paths, not as {type(name).__name__}")
    text = os.path.expanduser(name)  # noqa: PTH111 (Path's fails on a name such as ~draft.nc)
    if os.path.lexists(text):  # The name of an existing file may contain [ or *.
        return [Path(text)]
    if "://" in text:
        raise ValueError(f"{text} is not on this machine; open remote data with xarray")
    if matches := glob.glob(text, recursive=True):  # noqa: PTH207 (Path's takes no absolute pattern)
        return [Path(match) for match in sorted(matches, key=_by_numbers)]
    is_pattern = any(sign in text for sign in "*?[")
    raise FileNotFoundError(f"no file matches {text}" if is_pattern else f"{text} does not exist")


def _by_numbers(text: str) -> list[int | str]:
    """Return a sort key that puts part2 before part10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]
