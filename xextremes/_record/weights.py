"""Convert the ``weights`` option to one array of cell weights for each variable."""

from numbers import Real

import numpy as np
import xarray as xr

from xextremes._common.arguments import by_variable
from xextremes._grid.align import align
from xextremes._grid.areas import areas, cosines
from xextremes._grid.coordinates import cell_area
from xextremes._record.record import Record


def resolve_weights(option: object, record: Record) -> dict[str, xr.Variable]:
    """Return each variable's weights on some or all of its cell dimensions; empty for None."""
    if option is None:
        return {}
    chosen = by_variable("weights", option, record.names)
    by_area = [
        name for name, choice in chosen.items() if isinstance(choice, str) and choice == "area"
    ]
    chosen |= {name: xr.DataArray(area) for name, area in _by_area(record, by_area).items()}
    return {name: _variable_weights(chosen[name], record, name) for name in record.names}


def _variable_weights(option: object, record: Record, name: str) -> xr.Variable:
    cells = record.cell_dims(name)
    if isinstance(option, Real):
        weights = xr.Variable((), float(option))
    elif not isinstance(option, xr.DataArray):
        raise TypeError(
            f'the weights of {name!r} must be a number, a DataArray or "area", not {option!r}'
        )
    elif not set(option.dims) <= set(cells):
        raise ValueError(
            f"the weights have the dimensions {list(option.dims)}, but the cells of {name!r} have "
            f"{list(cells)}; give weights on those dimensions, or a mapping by variable"
        )
    else:
        held = option.to_dataset(name="_")
        aligned = align(held, "_", record.data[name], option.dims, "weights", repr(name))["_"]
        weights = xr.Variable(aligned.dims, aligned.values.astype(float))
        weights = weights.transpose(*cells, missing_dims="ignore")
    if (bad := ~(np.isfinite(weights.values) & (weights.values >= 0))).any():
        raise ValueError(
            f"weights must be finite and >= 0, but {bad.sum()} of those of {name!r} are not; "
            "to leave cells out, use weights.fillna(0)"
        )
    return weights


def _by_area(record: Record, names: list[str]) -> dict[str, xr.Variable]:
    """Return weights proportional to area.

    Unless they come from a cell measure, they are of order 1, so that they can be combined with
    numeric weights for other variables.
    """
    even = {name: cosines(record.data, name, record.dims) for name in names}
    if all(cosine is not None for cosine in even.values()):
        return {name: cosine for name, cosine in even.items() if cosine is not None}
    cell_areas = {name: _area(record, name) for name in names}
    if any(cell_area(record.data, name) is not None for name in names):
        return cell_areas
    mean = np.mean([area.values.mean() for area in cell_areas.values()])
    return {name: area / mean for name, area in cell_areas.items()}


def _area(record: Record, name: str) -> xr.Variable:
    area = areas(record.data, name, record.dims)
    if area is None or not area.any():
        raise ValueError(
            f'weights="area" needs a grid with latitudes, or cell measures or bounds in the same '
            f"Dataset, and {name!r} has none (stations have no area); give the weights as a "
            "DataArray"
        )
    return area
