"""Detect the format of a file from its content, and reject files that cannot be read."""

import io
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from xextremes._files.paths import is_store, require

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # bytes per value, by type code


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads the header of a classic NetCDF file in order. Raises EOFError if it ends early."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        version = file.read(4)[-1]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int | None = None) -> int:
        size = size or self.count_bytes
        if len(data := self.file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip_values(self, each: int = 1) -> None:
        self.file.seek(_padded(each * self.number()), io.SEEK_CUR)

    def entries(self) -> range:
        self.number(4)  # The tag of the list, or 0 if it is absent.
        return range(self.number())

    def dimension(self) -> int:
        self.skip_values()
        return self.number()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(_BYTES[self.number(4)])

    def variable(self, lengths: list[int]) -> tuple[bool, int, int]:
        """Return whether the next variable is unlimited, its offset, and its bytes (per record)."""
        self.skip_values()
        shape = [lengths[self.number()] for _ in range(self.number())]
        self.skip_attributes()
        size = _BYTES[self.number(4)] * math.prod(filter(None, shape))
        self.number()  # The stored size, which overflows for large variables.
        return 0 in shape, self.number(self.offset_bytes), size


def expected_size(file: BinaryIO) -> int:
    """Return the size that a classic NetCDF file must have, according to its header.

    The NetCDF library silently returns zeros beyond the end of a truncated file, and does not
    expose the offsets of variables. A damaged header raises EOFError or LookupError.
    """
    header = _Header(file)
    records = header.number()
    if records == 256**header.count_bytes - 1:  # A streamed file does not store the count.
        records = 0
    lengths = [header.dimension() for _ in header.entries()]
    header.skip_attributes()
    variables = [header.variable(lengths) for _ in header.entries()]
    sizes = [size for recorded, _, size in variables if recorded]
    stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    ends = [
        begin + size + (stride * (records - 1) if recorded else 0)
        for recorded, begin, size in variables
        if records or not recorded
    ]
    return max(ends, default=0)


@dataclass(frozen=True)
class Format:
    """An xarray engine, its settings, and the likely cause if it fails to open the file."""

    engine: str
    likely_cause: str = "is truncated, damaged or still being written"
    settings: dict[str, Any] = field(default_factory=dict)


NETCDF = Format("netcdf4")
_ZARR = Format("zarr", "is damaged", {"consolidated": False})
# By default, cfgrib writes an index next to the file and skips messages that it cannot read.
_GRIB = Format(
    "cfgrib",
    "is GRIB that is damaged or mixes grids, levels or steps; open a part of it with "
    "xarray.open_dataset and filter_by_keys",
    {"indexpath": "", "errors": "raise"},
)
# Band numbers are only a counter, and would conflict between files.
_GEOTIFF = Format("rasterio", "is a damaged GeoTIFF", {"drop_variables": ["band"]})
_ARCHIVES = {b"PK\x03\x04": "zip", b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ": "xz"}


def format_of(path: Path) -> Format:
    """Return the format of a file or Zarr store."""
    if path.is_dir():
        if not is_store(path):
            raise IsADirectoryError(
                f"{path} is a folder but no Zarr store; name its files, as {path}/*.nc"
            )
        require("zarr", path)
        return _ZARR
    start = _start_of(path)
    if start.startswith((*SIGNATURES, b"\x89HDF")):
        return NETCDF
    if re.match(rb"GRIB|.{0,200}GRIB...[\x01\x02]", start, re.DOTALL):  # A heading may come first.
        require("cfgrib", f"{path} is GRIB, which")
        return _GRIB
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        require("rioxarray", f"{path} is a GeoTIFF, which")
        return _GEOTIFF
    for engine, back_end in xr.backends.list_engines().items():
        if engine not in ("netcdf4", "h5netcdf", "scipy") and back_end.guess_can_open(path):
            return Format(engine, f"cannot be read by xarray's engine {engine!r}")
    # HDF5 allows other bytes before its signature, so let the NetCDF library try.
    return Format("netcdf4", f"is not a NetCDF file{_format_hint(start, path)}")


def _start_of(path: Path) -> bytes:
    """Check that a file is readable and not truncated, and return its first bytes."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if not path.is_file():
        raise OSError(f"{path} is not a regular file")
    try:
        with path.open("rb") as file:
            start, size = file.read(512), path.stat().st_size
            file.seek(0)
            expected = expected_size(file) if start.startswith(SIGNATURES) else 0
    except (EOFError, LookupError, OverflowError, ValueError) as error:
        raise OSError(f"{path} is truncated or damaged in its header; copy it again") from error
    except OSError as error:
        raise type(error)(f"{path} cannot be read: {error.strerror}") from error
    if not size:
        raise OSError(f"{path} is empty")
    if size < expected:
        raise OSError(f"{path} is truncated: it has {size:,} of {expected:,} bytes; copy it again")
    return start


def _format_hint(start: bytes, path: Path) -> str:
    """Return the end of an error message that says what the file seems to be, and what to do."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        table, reader = "a spreadsheet", "read_excel"
    elif start.startswith(b"PAR1"):
        table, reader = "a Parquet table", "read_parquet"
    elif archives := [name for signature, name in _ARCHIVES.items() if start.startswith(signature)]:
        return f" but a {archives[0]} archive; unpack it first"
    elif start.lstrip().startswith(b"<"):
        return " but HTML or XML, probably from a failed download; download it again"
    elif b"\0" not in start:
        table, reader = "text, such as CSV", "read_csv"
    else:
        return ""
    return (
        f" but {table}; in Python, pandas.{reader}(path).set_index(time_column).to_xarray() gives "
        "a Dataset to analyse or to save as NetCDF"
    )
