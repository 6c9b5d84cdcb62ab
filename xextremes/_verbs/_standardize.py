"""`standardize`: the data on common margins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xextremes._blocks import staging
from xextremes._data import _cf, _inputs, _options
from xextremes._data._options import Data
from xextremes._events import _ranking


def standardize(data: Data, keywords: Mapping[str, Any]) -> Data:
    """Y with the input's dimensions and coordinates; on dask if the input is."""
    options = _options.parse(keywords, _options.RankingKeywords.__optional_keys__)
    source = _inputs.read(data, options.dim)
    with _ranking.ranked(source, options, {}) as ranked:
        arrays = staging.deliver("Ranking", ranked.standardized(), ranked.engine)
    steps, variables = [source.data.sizes[dim] for dim in source.dims], {}
    for field, array in zip(ranked.fields, arrays, strict=True):
        for name, values in field.unpack(array.reshape(*steps, *array.shape[1:])).items():
            given = source.data.variables[name]
            attrs = {"long_name": f"standardised {name}", "units": "1"}
            if mapping := _cf.attribute(given, "grid_mapping"):
                attrs["grid_mapping"] = mapping
            y = xr.Variable((*source.dims, *field.cell_dims), values, attrs)
            variables[name] = y.transpose(*given.dims)
    if isinstance(data, xr.DataArray):
        return xr.DataArray(variables[source.names[0]], data.coords, name=data.name)
    placing = source.cell_coords()
    extra = {name: placing[name] for name in data.data_vars if name in placing}
    ordered = {name: variables[name] for name in source.names}
    return xr.Dataset(ordered, data.coords).assign_coords(extra)
