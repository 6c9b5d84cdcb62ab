"""`standardize`: replace the values by their ranks on a common scale."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xextremes import _results
from xextremes._blocks import staging
from xextremes._common.arguments import Data
from xextremes._grid.cells import restore_fields
from xextremes._read import read
from xextremes._record.options import OPTIONS_OF, parse_options


def standardize(data: Data, keywords: Mapping[str, Any]) -> Data:
    """Return Y with the input's dimensions and coordinates. It is lazy if the input is."""
    options = parse_options(keywords, OPTIONS_OF["standardize"])
    record = read(data, options)
    with record.blocks() as blocks:
        y = blocks.standardized()
        arrays = staging.deliver("Ranking", y.arrays, y.engine)
    steps, like = [record.data.sizes[dim] for dim in record.dims], record.data.variables
    arrays = [array.reshape(*steps, *array.shape[1:]) for array in arrays]
    variables = restore_fields(y.fields, arrays, record.dims, "Y", like)
    for name, variable in variables.items():
        variable.attrs["long_name"] = f"standardised {name}"
        del variable.attrs[_results.ROLE], variable.attrs[_results.SOURCE]
        variables[name] = variable.transpose(*like[name].dims)
    merged = [dim for dim in data.dims if dim not in record.data.dims]  # Such as ERA5's expver.
    coords = data.coords.to_dataset().drop_dims(merged, errors="ignore").coords
    if isinstance(data, xr.DataArray):
        return xr.DataArray(variables[record.names[0]], coords, name=data.name)
    placing = record.cell_coords()
    extra = {name: placing[name] for name in data.data_vars if name in placing}
    ordered = {name: variables[name] for name in record.names}
    return xr.Dataset(ordered, coords).assign_coords(extra)
