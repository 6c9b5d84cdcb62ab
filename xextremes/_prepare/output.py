"""Return new values in the form of the user's data."""

from collections.abc import Hashable, Sequence

import xarray as xr

from xextremes._blocks.engine import Array
from xextremes._common.arguments import Data
from xextremes._record.record import Record

_RANGES = ("valid_range", "valid_min", "valid_max")
_LINKS = ("grid_mapping", "cell_measures")  # Xarray may keep these attributes in the encoding.


def like(old: xr.Variable, dims: Sequence[Hashable], values: Array, in_range: bool) -> xr.Variable:
    """Give new values the attributes of old ones, but not their packing, which may not fit them."""
    is_packed = {"scale_factor", "add_offset", "_Unsigned"} & set(old.encoding)
    stale = ("actual_range", *(_RANGES if is_packed or not in_range else ()))
    attrs = {key: value for key, value in old.attrs.items() if key not in stale}
    links = {key: old.encoding[key] for key in _LINKS if key in old.encoding}
    return xr.Variable(dims, values, attrs, links)


def as_given(result: xr.Dataset, data: Data, record: Record) -> Data:
    """Return the result as the type that the user gave, with the same name and attributes."""
    if isinstance(data, xr.DataArray):
        array = result[record.names[0]]
        array.name = data.name
        return array
    result.attrs = dict(data.attrs)
    return result
