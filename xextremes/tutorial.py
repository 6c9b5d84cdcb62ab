"""Example data."""

import xarray as xr

__all__ = ["open_dataset"]


def open_dataset(name: str) -> xr.Dataset:
    """Load an example Dataset by name."""
    if name != "storms":
        raise ValueError(f"there is no example named {name!r}; choose 'storms'")
    from xextremes._examples.storms import simulate

    return simulate()
