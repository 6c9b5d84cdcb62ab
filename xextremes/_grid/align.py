"""Align weights, references and new data with the cells of other data."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.attributes import as_text
from xextremes._grid.coordinates import geographic
from xextremes._grid.positions import degrees
from xextremes._grid.sphere import wrapped

_REMEDY = "select or regrid so that both have the same cells"


def align(
    data: xr.Dataset, name: str, like: xr.DataArray, dims: Sequence[Hashable], what: str, to: str
) -> xr.Dataset:
    """Reorder ``data`` along ``dims`` so that the cells of ``name`` match those of ``like``.

    ``what`` and ``to`` describe ``data`` and ``like`` in the error that is raised if they differ.
    """
    other = data[name]
    for dim in dims:
        if other.sizes.get(dim) != like.sizes[dim]:
            raise ValueError(
                f"{what} has {other.sizes.get(dim, 'no')} cells along {dim!r}, but {to} has "
                f"{like.sizes[dim]}; {_REMEDY}"
            )
        if dim in other.coords and dim in like.coords:
            keys = [dim]
        else:
            shared = [key for key in like.coords if key in other.coords]
            keys = [key for key in shared if like[key].dims == other[key].dims == (dim,)]
        actual, target = ([_comparable(a[key].values) for key in keys] for a in (other, like))
        lon = geographic(like, "longitude")
        if lon is not None and lon.name in keys and not all(map(_same, actual, target)):
            at = keys.index(lon.name)
            actual[at], target[at] = _from_0_to_360(actual[at]), _from_0_to_360(target[at])
        if not all(map(_same, actual, target)):
            if (order := _order(actual, target)) is None:
                raise ValueError(
                    f"{what} and {to} differ in {', '.join(map(repr, keys))}, or have duplicate "
                    f"labels in a different order; {_REMEDY}"
                )
            # Unlike an index array, a slice preserves the chunks of lazy data.
            reverse = (np.diff(order) == -1).all()
            data = data.isel({dim: slice(None, None, -1) if reverse else order})
            other = data[name]
        _check_names(other, like, dim, f"{what} and {to}")
    _check_positions(other, like, dims, f"{what} and {to}")
    return data


def _from_0_to_360(longitudes: NDArray) -> NDArray:
    """Bring longitudes to one convention. Rounding noise around 0 does not move a cell to 360."""
    if longitudes.dtype.kind not in "iuf":
        return longitudes
    return np.where(
        longitudes < -1e-4, longitudes + 360.0, longitudes - 360.0 * (longitudes >= 360)
    )


def _check_positions(
    other: xr.DataArray, like: xr.DataArray, dims: Sequence[Hashable], both: str
) -> None:
    """Check that the positions agree. Grids of two models can have the same shape and labels."""
    for axis in ("longitude", "latitude"):
        actual, target = geographic(other, axis), geographic(like, axis)
        if actual is None or target is None or not target.dims:
            continue
        if set(actual.dims) == set(target.dims) <= set(dims):
            difference = np.abs(wrapped((degrees(actual) - degrees(target)).values))
            if (difference > 1e-3).any():
                raise ValueError(
                    f"{both} differ in {axis} by up to {np.nanmax(difference):.3g} degrees; "
                    f"{_REMEDY}"
                )


def _check_names(other: xr.DataArray, like: xr.DataArray, dim: Hashable, both: str) -> None:
    """Check that stations with equal numbers also have equal names."""
    for key, target in like.coords.items():
        is_name = target.dtype.kind in "OSUT" or "cf_role" in target.attrs
        shared = is_name and key in other.coords and target.dims == other[key].dims == (dim,)
        if shared and not _same(_comparable(other[key].values), _comparable(target.values)):
            raise ValueError(
                f"{both} agree in {dim!r} but differ in {key!r}; drop whichever of these two "
                "coordinates does not identify the cells"
            )


def _order(actual: list[NDArray], target: list[NDArray]) -> NDArray | None:
    """Return the indices that reorder the labels to the target, or None without a unique match."""
    actual_order, target_order = np.lexsort(actual), np.lexsort(target)
    actual, target = [a[actual_order] for a in actual], [a[target_order] for a in target]
    repeats = np.logical_and.reduce([a[1:] == a[:-1] for a in target]).any()
    if repeats or not all(map(_same, actual, target)):
        return None
    return actual_order[np.argsort(target_order)]


def _comparable(labels: NDArray) -> NDArray:
    return as_text(labels) if labels.dtype.kind in "OSUT" else labels


def _same(left: NDArray, right: NDArray) -> bool:
    kinds = {left.dtype.kind, right.dtype.kind}
    if "f" in kinds and kinds <= set("iuf"):  # The same grid may be stored in float32.
        spacing = np.diff(np.unique(right[np.isfinite(right)].astype(float)))
        tolerance = min(2e-7 * np.nanmax(np.abs(right), initial=1), spacing.min(initial=np.inf) / 4)
        return bool(np.allclose(left, right, rtol=0, atol=tolerance, equal_nan=True))
    return bool(np.array_equal(left, right))
