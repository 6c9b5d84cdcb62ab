"""Convert the x and y of a CF grid mapping to longitude and latitude with pyproj."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xextremes._common.arrays import Doubles
from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, warn
from xextremes._grid.coordinates import CRS_TEXTS, grid_mapping

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|(international )?f(oo|ee)t": 0.3048,
    r"us ?ft|ft ?us|us survey f(oo|ee)t|f(oo|ee)t us": 1200 / 3937,
}
_RADIANS = {
    r"rad(ians?)?": 1.0,
    r"(u|µ|micro)rad(ians?)?": 1e-6,
    r"deg(rees?)?( ?[en]| east| north)?": math.pi / 180,
    r"grads?|gons?": math.pi / 200,
}
_OFFSETS = ("false_easting", "false_northing")
_MERIDIANS = (
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
)


@dataclass(frozen=True)
class Projection:
    """A coordinate reference system (CRS), and the factors that convert x and y to its units."""

    crs: CRS
    scales: tuple[float, float] = (1.0, 1.0)

    @property
    def is_lonlat(self) -> bool:
        """Whether x and y are longitude and latitude, with any prime meridian and unit."""
        return self.crs.is_geographic and not self.crs.is_derived

    def degrees(self, x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        """Convert the axes of a grid for which `is_lonlat` holds to degrees from Greenwich."""
        unit, east = math.degrees(_unit(self.crs)), 0.0
        if meridian := self.crs.prime_meridian:
            east = math.degrees(meridian.longitude * float(meridian.unit_conversion_factor))
        return x * (self.scales[0] * unit) + east, y * (self.scales[1] * unit)

    def lonlat(self, x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        """Return the longitude and latitude of points; NaN for points outside the Earth."""
        points = _transformer(self.crs).transform(x * self.scales[0], y * self.scales[1])
        lon, lat = np.where(np.isfinite(points).all(axis=0), points, np.nan)
        return lon, lat


def projection_of(array: xr.DataArray, x: xr.DataArray, y: xr.DataArray) -> Projection | None:
    """Return the projection of x and y, or None. Warn if the grid mapping cannot be used."""
    if (mapping := grid_mapping(array)) is None:
        return None
    x_units, y_units = attribute(x, "units"), attribute(y, "units")
    units = (x_units or y_units, y_units or x_units)
    attrs = {key: _as_numbers(value) for key, value in mapping.attrs.items()}
    try:
        return _parse_projection(json.dumps(attrs, default=str), *units)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:  # Pyproj's are RuntimeErrors.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        warn(
            f"the grid mapping {mapping.name!r} cannot convert {x.name!r} and {y.name!r} to "
            f"longitude and latitude: {cause}; correct their attributes, or add longitude and "
            "latitude coordinates",
            DataWarning,
        )
        return None


@lru_cache(8)  # Pyproj searches its database for up to a second.
def _parse_projection(attrs: str, x_units: str, y_units: str) -> Projection:
    crs = _from_text(json.loads(attrs)) or _from_parameters(json.loads(attrs), x_units)
    _transformer(crs)  # This raises an error if the CRS cannot be converted to positions on Earth.
    return Projection(crs, (_scale(crs, x_units), _scale(crs, y_units)))


def _from_text(attrs: Mapping[str, object]) -> CRS | None:
    """Read the CRS from WKT, PROJ text or an EPSG code, which say more than CF parameters."""
    from pyproj import CRS

    for key in CRS_TEXTS:
        with suppress(KeyError, RuntimeError):
            return _horizontal(CRS(str(attrs[key]).removesuffix(".0")))  # EPSG codes are floats.
    return None


def _horizontal(crs: CRS) -> CRS:
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def _from_parameters(attrs: Mapping[str, Any], units: str) -> CRS:
    """Build the CRS from CF parameters, adding those that pyproj needs to read them correctly."""
    from pyproj import CRS

    parameters = {key: value for key, value in attrs.items() if key not in CRS_TEXTS}
    name = parameters["grid_mapping_name"]
    if meridians := [parameters[key] for key in _MERIDIANS if key in parameters]:
        parameters = dict.fromkeys(_MERIDIANS, meridians[0]) | parameters
    elif name not in ("latitude_longitude", "rotated_latitude_longitude", "sinusoidal"):
        raise KeyError(_MERIDIANS[0] if "conic" in name else _MERIDIANS[1])
    if "conic" in name and np.size(parallel := parameters["standard_parallel"]) == 1:
        # With one parallel, pyproj would use it as the origin of a Lambert projection, and would
        # use the equator as the second parallel of an Albers projection.
        parameters.setdefault("latitude_of_projection_origin", parallel)
        parameters["standard_parallel"] = [parallel, parallel]
    if "scale_factor_at_projection_origin" in parameters:
        parameters.setdefault(
            "scale_factor_at_central_meridian", parameters["scale_factor_at_projection_origin"]
        )
    if "semi_major_axis" in parameters and not (
        parameters.get("inverse_flattening") or "semi_minor_axis" in parameters
    ):
        parameters["earth_radius"] = parameters.pop("semi_major_axis")
    crs = _horizontal(CRS.from_cf(parameters))
    if any(parameters.get(key) for key in _OFFSETS) and (scale := _scale(crs, units)) != 1:
        # The offsets are in the units of x and y, but pyproj assumes metres.
        crs = _horizontal(
            CRS.from_cf(parameters | {key: parameters.get(key, 0) * scale for key in _OFFSETS})
        )
    return (
        _north_up(crs, parameters["azimuth_of_central_line"]) if name == "oblique_mercator" else crs
    )


def _north_up(crs: CRS, azimuth: float) -> CRS:
    """Rotate an oblique Mercator CRS so that north is up at its centre, as PROJ does."""
    description = crs.to_json_dict()
    for parameter in description["conversion"]["parameters"]:
        if parameter["name"].lower() == "angle from rectified to skew grid":
            parameter["value"] = azimuth
    return crs.from_json_dict(description)


def _as_numbers(value: Any) -> Any:
    """Convert a numeric attribute to Python numbers, even if the file stores it as text."""
    with suppress(TypeError, ValueError):
        parts = value.replace(",", " ").split() if isinstance(value, str) else value
        return np.array(parts, float).squeeze().tolist() if np.size(parts) else value
    return value


def _unit(crs: CRS) -> float:
    """Return the unit of the CRS axes, in metres or radians."""
    return crs.axis_info[0].unit_conversion_factor


def _scale(crs: CRS, units: str) -> float:
    """Return the factor from ``units`` to the units of the CRS; 1 if ``units`` is empty."""
    if not units or _normalise_units(units) == _normalise_units(crs.axis_info[0].unit_name):
        return 1.0
    size = _unit_size(units, _RADIANS if crs.is_geographic else _METRES)
    parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
    for height in (p for p in parameters if p.name.lower() == "satellite height"):
        if angle := _unit_size(units, _RADIANS):  # PROJ expects the scan angle times the height.
            size = angle * float(height.value) * height.unit_conversion_factor
    if size is None:
        known = "degrees or radians" if crs.is_geographic else "m, km or ft"
        raise ValueError(f"the units {units!r} are not {known}")
    return size / _unit(crs)


def _normalise_units(units: str) -> str:
    return re.sub(r"(?<=[a-z])[-_](?=[a-z])", " ", units.strip().lower())


def _unit_size(units: str, table: Mapping[str, float]) -> float | None:
    """Return the size of units such as ``"km"`` or ``"100 km"``, or None if they are unknown."""
    for pattern, size in table.items():
        if match := re.fullmatch(rf"(\d[\d.e+-]*)?[ *]*(?:{pattern})", _normalise_units(units)):
            return size * float(match[1] or 1)
    return None


@lru_cache(8)
def _transformer(crs: CRS) -> Transformer:
    from pyproj import Transformer

    return Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
