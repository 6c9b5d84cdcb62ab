"""Decode values, and set those that were never written or are outside the valid range to NaN."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._blocks.staging import readable
from xextremes._common.arrays import DEFAULT_FILL, Flags

_UNBOUNDED = (-math.inf, math.inf)
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_CODING = {"_FillValue", "missing_value", *_PACKING}
_RANGE = ("valid_range", "valid_min", "valid_max")
_OTHER_FORMATS = {"compressor", "compressors", "rasterio_dtype"}  # in Zarr's and GDAL's encodings


@dataclass(frozen=True)
class Validity:
    """The rule for missing values: those equal to ``fill`` or outside ``low`` to ``high``.

    Attributes can be out of date after arithmetic, so the range is ``trusted`` only for a variable
    that comes directly from a file. Otherwise it masks only values that look like missing-value
    codes. ``span`` is the range that the packed type can represent. Values outside it come from
    other files with a different packing, and are not masked.
    """

    fill: np.generic | None = None
    low: float = -math.inf
    high: float = math.inf
    trusted: bool = False
    span: tuple[float, float] = _UNBOUNDED

    @property
    def has_range(self) -> bool:
        return (self.low, self.high) != _UNBOUNDED

    def outside(self, values: NDArray) -> NDArray[np.bool_]:
        """Return which values are outside the valid range."""
        low, high = self.span
        with np.errstate(over="ignore"):  # A limit may be too large for the values' type.
            return ((values < self.low) & (values >= low)) | (values > self.high) & (values <= high)

    def masked(self, values: NDArray) -> NDArray:
        """Set missing values to NaN. Return the same array if there are none."""
        if not values.size:
            return values
        ends = np.array([f.reduce(values, None) for f in (np.fmin, np.fmax)], float)
        may_be_unwritten = self.fill is not None and ends[0] <= self.fill <= ends[1]
        if not (may_be_unwritten or ends[0] < self.low or ends[1] > self.high):
            return values
        missing = values == self.fill if may_be_unwritten else np.zeros(values.shape, bool)
        if self.has_range:
            outside = self.outside(values) & ~missing
            excluded = values[outside]
            if not self.trusted or _range_has_other_units(excluded, values):
                outside[outside] = looks_like_code(excluded)
            missing |= outside
        if not missing.any():
            return values
        return np.where(missing, np.array(np.nan, _with_nan(values.dtype)), values)


def _range_has_other_units(excluded: NDArray, values: NDArray) -> bool:
    """Return whether the range seems to be in other units: it excludes most, and varied, values."""
    most = len(excluded) > np.count_nonzero(values == values) / 2
    return bool(most) and len(np.unique(excluded[:: 1 + len(excluded) // 9973])) > 8


def mask_missing(variable: xr.Variable) -> xr.Variable:
    """Decode a variable and set its missing values to NaN.

    NetCDF's default fill value for unpacked floats is left for the kernels to handle. A lazy
    variable is not read, and a variable in memory is copied only if values must be masked.
    """
    variable = _as_unsigned(decoded(variable))
    rule = validity(variable)
    if rule.fill is None and not rule.has_range:
        return variable
    data = readable(variable).data
    if isinstance(data, np.ndarray):
        if (values := rule.masked(data)) is data:
            return variable
    else:
        meta = np.empty((0,) * data.ndim, _with_nan(data.dtype))
        values = data.map_blocks(partial(_masked_block, rule), meta=meta)
    # The packing is dropped from the encoding, so give the valid range in unpacked units.
    attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGE}
    if rule.has_range and rule.span == _UNBOUNDED:
        attrs["valid_range"] = np.array([rule.low, rule.high])
    encoding = {k: v for k, v in variable.encoding.items() if k not in {"dtype", *_CODING}}
    return xr.Variable(variable.dims, values, attrs, encoding)


def _masked_block(rule: Validity, block: NDArray) -> NDArray:
    return rule.masked(block).astype(_with_nan(block.dtype), copy=False)


def _with_nan(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.float32)


def _as_unsigned(variable: xr.Variable) -> xr.Variable:
    """Correct unsigned integers that xarray read as signed, as it knows only _Unsigned="true"."""
    encoding, attrs = dict(variable.encoding), dict(variable.attrs)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    marked = str(attrs.pop("_Unsigned", encoding.get("_Unsigned")))
    if stored.kind != "i" or marked == "true" or variable.dtype.kind not in "if":
        return variable
    scale, offset = _packing(encoding)
    # In CF, a valid range of a wider type that reaches beyond 127 marks bytes as unsigned.
    (low, high), kind = _limits(attrs) or ((-1, -1), stored)
    by_range = stored.itemsize == 1 and kind.kind in "iu" and low >= 0 and 127 < high < 256
    by_range = by_range and marked == "None" and (not offset or high >= 250)
    if not (by_range or marked.lower() == "true"):
        return variable
    if by_range:
        attrs |= {key: np.asarray(attrs[key]).astype(stored) for key in _RANGE if key in attrs}
    values = readable(variable).data
    if variable.dtype.kind == "i":
        values = values.astype(f"u{stored.itemsize}")
    else:
        period = variable.dtype.type(256.0**stored.itemsize * scale)
        values = values + period * ((values - offset) / scale < -0.5)
    return xr.Variable(variable.dims, values, attrs, encoding | {"_Unsigned": "true"})


def _packing(encoding: Mapping) -> tuple[float, float]:
    """Return the scale factor and the offset."""
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def with_exact_zero(variable: xr.Variable) -> xr.Variable:
    """Restore the zero of a lazy packed variable, such as rain, whose range ends at zero.

    Packing turns 0 into another tiny number in each file, so dry days would be ranked by file.
    """
    stored = np.dtype(variable.encoding.get("dtype", float))
    scale, offset = _packing(variable.encoding)
    if stored.kind not in "iu" or not (scale and offset) or variable.chunks is None:
        return variable
    info = np.iinfo(stored)
    if min(abs(-offset / scale - end) for end in (info.min, info.max)) > 0.02 * info.max:
        return variable
    values = variable.data
    return variable.copy(data=np.where(abs(values) < abs(scale) / 2, values.dtype.type(0), values))


def decoded(variable: xr.Variable) -> xr.Variable:
    """Apply the fill value and the packing, if they are still among the attributes."""
    if not _CODING & set(variable.attrs):
        return variable
    dataset = xr.Dataset({"values": variable})
    dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords=False)
    return dataset.variables["values"]


def validity(variable: xr.Variable) -> Validity:
    """Derive the rule for missing values from a decoded variable's attributes and encoding."""
    encoding = variable.encoding
    stored = np.dtype(encoding["dtype"]).newbyteorder("=") if "dtype" in encoding else None
    # NetCDF readers assume no default fill value for bytes, because all 256 values may be data.
    fill = decoded_default_fill(variable) if stored is not None and stored.itemsize > 1 else None
    if (limits := _limits(variable.attrs)) is None or variable.dtype.kind == "b":
        return Validity(fill)
    (low, high), kind = limits
    rule = Validity(fill, low, high, trusted=stored is not None)
    if stored is not None and stored.kind in "iuf" and set(_PACKING) & set(encoding):
        rule = _unpacked(rule, kind, stored, encoding)
    if rule.low > rule.high:
        return Validity(fill)
    # A limit such as 0.1 may have been rounded to another precision than the values.
    error = max(float(np.finfo(t if t.kind == "f" else float).eps) for t in (kind, variable.dtype))
    low, high = rule.low - error * abs(rule.low), rule.high + error * abs(rule.high)
    return replace(rule, low=low, high=high)


def _unpacked(rule: Validity, kind: np.dtype, stored: np.dtype, encoding: dict) -> Validity:
    """Convert the valid range of a packed variable to unpacked units. ``kind`` is its dtype."""
    scale, offset = _packing(encoding)
    limits, bits = np.array([rule.low, rule.high]), stored
    if stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
        bits = np.dtype(f"u{stored.itemsize}")
        limits += 256.0**stored.itemsize * ((limits < 0) & (kind == stored))
    info = np.finfo(bits) if bits.kind == "f" else np.iinfo(bits)
    first, last = sorted(float(x) * scale + offset for x in (info.min, info.max))
    # CF gives the range in the packed type. A range of floats is already unpacked (as at NCEP).
    fits = all(first <= x <= last for x in limits if math.isfinite(x))
    if kind == stored or (kind.kind != "f" and not fits):
        limits = np.sort(limits * scale + offset)
    (low, high), tolerance = limits.tolist(), abs(scale) / 2 * (bits.kind != "f")
    is_whole = kind == stored and 0.99 * (last - first) < high - low < math.inf
    trusted = kind == stored or kind.kind == "f" or (scale, offset) == (1, 0)
    span = (first - tolerance, last + tolerance) if is_whole else _UNBOUNDED
    return Validity(rule.fill, low - tolerance, high + tolerance, trusted, span)


def _limits(attrs: Mapping) -> tuple[tuple[float, float], np.dtype] | None:
    """Return the valid range as stored and its dtype, or None if there is no usable range."""
    ranges = {key: np.ravel(attrs[key]) for key in _RANGE if key in attrs}
    ranges = {
        key: value
        for key, value in ranges.items()
        if value.dtype.kind in "iuf" and len(value) == 1 + (key == "valid_range")
    }
    if not ranges:
        return None
    min_max = ranges.get("valid_min", [-math.inf])[0], ranges.get("valid_max", [math.inf])[0]
    low, high = ranges.get("valid_range", min_max)
    kind = next(iter(ranges.values())).dtype.newbyteorder("=")
    return None if low == high else ((float(low), float(high)), kind)


def decoded_default_fill(variable: xr.Variable) -> np.generic | None:
    """Return the decoded value of NetCDF's default fill value, if it could be mistaken for data."""
    encoding = variable.encoding
    if "dtype" not in encoding:
        return None
    stored = np.dtype(encoding["dtype"])
    packing = {key: encoding[key] for key in _PACKING if key in encoding}
    if stored.kind == "f" and stored.itemsize >= 4 and packing:
        default = DEFAULT_FILL
    elif (
        stored.kind not in "iu"
        or _OTHER_FORMATS & set(encoding)
        or encoding.get("_FillValue") is not None
    ):
        return None
    else:
        info = np.iinfo(stored)
        default = info.max if stored.kind == "u" else info.min + 1
        default += (stored.itemsize == 8) * (-1 if stored.kind == "u" else 1)
    with np.errstate(over="ignore"):
        return decoded(xr.Variable("step", np.array([default], stored), packing)).values[0]


_NINES = [(10**n - 1) / 10**places for n in range(2, 9) for places in range(min(4, n))]
_COMMON_CODES = [*(code for code in _NINES if code > 9.95), 8888, 7777, 6999, 9998, 99998]
_INTEGER_LIMITS = [127, 128, 254, 255, 32766, 32767, 32768, 65534, 65535, 2**31, 2**32]
_HUGE_CODES = [1e10, 1e15, 1e20, 9.999e20, 1e30, 1e34, 1e35, 1e36, 1e37, 1e38, 3.4028235e38]
# Codes are compared by absolute value. NaN sorts last, so searchsorted always gives a valid index.
_CODES = np.sort(
    np.array([*_COMMON_CODES, *_INTEGER_LIMITS, *_HUGE_CODES, DEFAULT_FILL, np.nan], np.float32)
)


def looks_like_code(values: NDArray, fill: np.generic | None = None) -> Flags:
    """Return which values are common missing-value codes, or equal the variable's ``fill`` code."""
    with np.errstate(over="ignore"):
        sizes = np.abs(np.asarray(values, np.float32))
    usual = _CODES[_CODES.searchsorted(sizes)] == sizes
    return usual if fill is None else usual | (values == fill)
