"""Output files. Paths are checked before the work starts, and no partial file is left behind."""

import itertools
import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import xarray as xr

from xextremes._files.paths import is_store, require

_DPI = 150
_PROBE = 2**23  # bytes
_TABLES = (".csv", ".tsv", ".txt", ".json", ".xlsx")
_FIGURES = (".png", ".pdf", ".svg", ".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


@dataclass(frozen=True)
class Outputs:
    """The paths of a result, its figure and its report. None means that the file is not written."""

    result: Path | None
    figure: Path | None
    overwrite: bool
    report: Path | None = None

    def check(self, inputs: Iterable[Path]) -> None:
        """Raise an error if an output cannot be written, or would overwrite another file."""
        flags = {"-o": self.result, "--plot": self.figure, "--report": self.report}
        targets = {f"{flag} {path}": path for flag, path in flags.items() if path}
        for named, path in targets.items():
            if not named.startswith("-o") and path.suffix.lower() not in _FIGURES:
                raise ValueError(f"{named} must end in one of {', '.join(_FIGURES)}")
        for first, second in itertools.combinations(targets, 2):
            if _overlap(targets[first], targets[second]):
                raise ValueError(f"{first} and {second} must be separate files")
        if self.result and self.result.suffix.lower() in (*_FIGURES, *_TABLES):
            raise ValueError(
                f"-o {self.result} would be NetCDF; use the suffix .nc or .zarr. The table is "
                "printed on stdout"
            )
        if self.result and _is_zarr(self.result):
            require("zarr", self.result)
        for target, source in itertools.product(targets.values(), inputs):
            if _overlap(target, source):
                raise ValueError(
                    f"writing {target} would change the input {source}; choose another path"
                )
        for target in targets.values():
            self._check_writable(target)

    def _check_writable(self, target: Path) -> None:
        if target.is_dir() and not (_is_zarr(target) and is_store(target)):
            raise ValueError(f"{target} is a folder; give a file name")
        if target.exists() and not (target.is_file() or target.is_dir()):
            raise ValueError(f"{target} is not a regular file; give a file name")
        if os.path.lexists(target) and not self.overwrite:
            raise ValueError(f"{target} exists; choose another name, or give --overwrite")
        try:
            with _temporary_folder_near(target.resolve()) as folder:
                (Path(folder) / target.name).touch()
        except OSError as error:
            raise OSError(f"cannot write {target} in {target.parent}: {error.strerror}") from error

    def write(self, result: xr.Dataset, verdict: xr.Dataset | None = None) -> list[Path]:
        """Save the result and then the figure, so that a failed figure does not lose the result."""
        if self.result and _is_zarr(self.result):
            # Format 3 has no standard yet for the fixed-width strings of station names.
            self._write_atomically(self.result, lambda path: result.to_zarr(path, zarr_format=2))
        elif self.result:
            self._write_atomically(
                self.result, lambda path: result.to_netcdf(path, engine="netcdf4")
            )
        for path, shown in (self.figure, result), (self.report, verdict):
            if path and shown is not None:
                os.environ["MPLBACKEND"] = "agg"  # A batch job must not open a window.
                self._write_atomically(path, partial(shown.extremes.plot().savefig, dpi=_DPI))
        return [path for path in (self.result, self.figure, self.report) if path]

    def _write_atomically(self, target: Path, save: Callable[[Path], object]) -> None:
        destination = target.resolve()  # Follow a symbolic link, so that it is not replaced.
        try:
            with _temporary_folder_near(destination) as folder:
                draft = Path(folder) / f"new{target.suffix}"
                try:
                    save(draft)
                except (OSError, RuntimeError):
                    # NetCDF reports a full disk as an "HDF error", so let the system say why.
                    with (draft / "more" if draft.is_dir() else draft).open("ab") as file:
                        file.write(bytes(_PROBE))
                    raise
                if self.overwrite:
                    _replace(draft, destination)
                elif not _move_if_absent(draft, destination):
                    (alternative,) = unused_paths([destination])
                    _move_if_absent(draft, alternative)
                    raise ValueError(
                        f"{target} appeared during the run, so the output is in {alternative}"
                    )
        except (OSError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise OSError(f"cannot write {target}: {reason}") from error


def unused_paths(paths: Sequence[Path]) -> list[Path]:
    """Return the paths, with the lowest number appended that is needed to make them all new."""
    numbered = (
        [path.with_stem(f"{path.stem}-{number}") for path in paths] for number in itertools.count(2)
    )
    candidates = itertools.chain([list(paths)], numbered)
    return next(names for names in candidates if not any(map(os.path.lexists, names)))


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _overlap(first: Path, second: Path) -> bool:
    """Return whether two paths are the same file, also through links, or one contains the other."""
    with suppress(OSError):
        if first.samefile(second):
            return True
    first, second = first.resolve(), second.resolve()
    return first.is_relative_to(second) or second.is_relative_to(first)


def _temporary_folder_near(destination: Path) -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder on the same file system as a path.

    Files in it get the usual permissions, unlike those from mkstemp.
    """
    return tempfile.TemporaryDirectory(prefix=".xextremes-", dir=destination.parent)


def _move_if_absent(draft: Path, destination: Path) -> bool:
    """Move a temporary file to its path and return True, or return False if the path exists."""
    try:
        os.link(draft, destination)
    except OSError:  # This is also raised for folders, and on file systems without links.
        if os.path.lexists(destination):
            return False
        draft.rename(destination)
    return True


def _replace(draft: Path, destination: Path) -> None:
    if not (destination.exists() and (draft.is_dir() or destination.is_dir())):
        draft.replace(destination)
        return
    old = draft.with_name("old")  # A folder cannot be replaced in one step.
    try:
        destination.rename(old)
        draft.rename(destination)
    finally:
        if not destination.exists():
            old.rename(destination)
