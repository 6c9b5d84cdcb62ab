"""Typical spatial patterns of extreme events.

Importing the package adds ``.extremes`` to xarray's Datasets and DataArrays. The other public
parts are the modules `xextremes.maxlinear` and `xextremes.tutorial`.
"""

import importlib as _importlib
import typing as _typing

from xextremes._accessor import Extremes
from xextremes._version import __version__

if _typing.TYPE_CHECKING:
    from xextremes import maxlinear, tutorial

__all__ = ["Extremes", "__version__", "maxlinear", "tutorial"]


def __getattr__(name: str) -> _typing.Any:
    if name in ("maxlinear", "tutorial"):  # Loaded on first use, to keep the import quick.
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
