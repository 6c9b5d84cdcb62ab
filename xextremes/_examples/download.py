"""Find a published file on this machine, or download it."""

import hashlib
import importlib
import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from types import ModuleType

from xextremes._common.arguments import is_offline

HOST = "https://raw.githubusercontent.com"
_TIMEOUT = 30  # seconds without a response


@dataclass(frozen=True)
class Original:
    """A file at a fixed commit of a public repository."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def url(self) -> str:
        return f"{HOST}/{self.repository}/{self.commit}/{self.path}"

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    def is_at(self, path: Path) -> bool:
        """Return whether a path is a file with the expected checksum."""
        return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256


def optional(module: str) -> ModuleType:
    """Import a module of the ``tutorial`` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"the real example data need {module}: pip install pooch rdata"
        ) from error


def _find_in_user_folder(name: str) -> Path | None:
    """Look for a file in the folder named by XEXTREMES_DATA, and in its subfolder ``originals``."""
    folder = os.environ.get("XEXTREMES_DATA")
    places = [Path(folder, below, name).expanduser() for below in ("", "originals") if folder]
    return next(filter(Path.exists, places), None)


def fetch(original: Original) -> Path:
    """Return the path of a verified copy. The user's folder is only read, never written to."""
    if local := _find_in_user_folder(original.name):
        if not original.is_at(local):
            raise OSError(f"{local} fails its SHA-256 check; replace it with {original.url}")
        return local

    pooch = optional("pooch")
    cached = Path(pooch.os_cache("xextremes")) / original.name
    if original.is_at(cached):
        return cached
    remedy = (
        f"download {original.url} and put it in {cached.parent}, or in a folder that "
        "XEXTREMES_DATA names"
    )
    if is_offline():
        state = "is damaged" if cached.exists() else "is not cached"
        raise FileNotFoundError(f"{original.name} {state}, and XEXTREMES_OFFLINE is set; {remedy}")
    try:
        # Streaming leaves the connection open after an error, and these files are small.
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT, stream=False)
        pooch.retrieve(
            original.url, original.sha256, cached.name, cached.parent, downloader=downloader
        )
    except OSError as error:
        reason = type(error).__name__
        raise OSError(f"could not download {original.name} ({reason}); {remedy}") from error
    except ValueError as error:
        raise OSError(
            f"the download of {original.name} fails its SHA-256 check; try again, or {remedy}"
        ) from error
    return cached
