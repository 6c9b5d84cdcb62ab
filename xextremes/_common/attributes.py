"""Read attributes and labels as text, in whichever form a file stored them."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray


def attribute(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """Return a CF attribute from ``attrs`` or ``encoding`` as text, or "" if it is absent."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def referenced(variable: xr.Variable | xr.DataArray, key: str) -> list[str]:
    """Return the names of the variables that an attribute such as ``bounds`` refers to."""
    return attribute(variable, key).replace(":", " ").split()


def as_text(labels: NDArray) -> NDArray[np.str_]:
    """Convert labels to strings. NetCDF character arrays are read as padded bytes."""
    texts = [
        label.decode(errors="replace").strip() if isinstance(label, bytes) else str(label)
        for label in labels.flat
    ]
    return np.array(texts, str).reshape(labels.shape)
