"""Simulated daily rain over western Europe, whose extremes follow four known patterns."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes.maxlinear import MaxLinear

LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
RAIN = {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "mm"}


class Storm(NamedTuple):
    """A curved band of rain. Lengths are in degrees of latitude. A heading of 0 is east."""

    lon: float
    lat: float
    length: float
    width: float
    heading: float
    bend: float
    month: int


_STORMS = {
    "Atlantic": Storm(-4.0, 54.0, 7.5, 4.2, 35, -0.05, 1),
    "Central European": Storm(12.5, 51.5, 6.0, 3.8, -50, -0.06, 7),
    "Iberian": Storm(-5.0, 42.0, 5.5, 3.4, 25, 0.06, 4),
    "Mediterranean": Storm(9.0, 43.0, 5.0, 2.8, -10, -0.10, 10),
}
_DRY_SHARE = 0.55  # the share of dry days
_NOISE_STD = 0.25  # the standard deviation of the logarithm of each cell's noise factor
_SEASON_STD = 70  # the standard deviation, in days, of a storm's date around its month


@cache
def simulate(seed: int = 0) -> xr.Dataset:
    """Simulate ten years of ``pr``, with the patterns of its extremes as ``true_pattern``."""
    time = pd.date_range("2001-01-01", "2010-12-31")
    coefficients = _coefficients()
    frechet = np.asarray(MaxLinear(coefficients).simulate(len(time), seed=seed))
    random = np.random.default_rng([seed, 1])
    frechet = frechet[_seasonal_order(frechet, coefficients.values, time, random)].astype(
        np.float32
    )
    frechet *= np.exp(_NOISE_STD * random.standard_normal(frechet.shape, np.float32))
    # This function is increasing, so it does not change the ranks of the wet days.
    wetness = np.maximum(0, float(np.log(1 - _DRY_SHARE)) - np.log(-np.expm1(-1 / frechet)))
    rain = {"long_name": "simulated daily precipitation", **RAIN}
    truth = coefficients / np.sqrt((coefficients**2).sum(["lat", "lon"]))
    truth = truth.rename(cluster="storm").assign_coords(storm=list(_STORMS))
    return xr.Dataset(
        {"pr": (("time", "lat", "lon"), np.round(5 * wetness**1.3, 2), rain)},
        {"time": time, "true_pattern": truth.assign_attrs(long_name="true prototype", units="1")},
        {
            "Conventions": "CF-1.8",
            "title": "Simulated storms over western Europe",
            "source": "Simulated by xextremes from a noisy max-linear model; not real weather",
        },
    )


def _coefficients() -> xr.DataArray:
    """Return the share of each cell's extremes that each storm causes."""
    lat = xr.DataArray(np.arange(37.0, 60.0), dims="lat", attrs=LATITUDE)
    lon = xr.DataArray(np.arange(-11.0, 20.0), dims="lon", attrs=LONGITUDE)
    bands = []
    for storm in _STORMS.values():
        offset = 1j * (lat - storm.lat) + (lon - storm.lon) * np.cos(np.deg2rad(storm.lat))
        turned = offset.values * np.exp(-1j * np.deg2rad(storm.heading))
        along, across = turned.real, turned.imag - storm.bend * turned.real**2
        bands.append((0.4 + np.hypot(along / storm.length, across / storm.width) ** 2) ** -2)
    shares = np.array(bands) / np.sum(bands, axis=0)
    return xr.DataArray(shares, {"lat": lat, "lon": lon}, ("cluster", "lat", "lon"))


def _seasonal_order(
    days: NDArray, coefficients: NDArray, time: pd.DatetimeIndex, random: np.random.Generator
) -> NDArray[np.int64]:
    """Return an order of the days that puts each near the month of its strongest storm."""
    centres = coefficients.reshape(len(coefficients), -1).argmax(axis=1)
    leading = days.reshape(len(days), -1)[:, centres].argmax(axis=1)
    middles = np.array([30.4 * storm.month - 15 for storm in _STORMS.values()])
    wanted = random.normal(middles[leading], _SEASON_STD) % 365
    return np.argsort(wanted)[np.argsort(np.argsort(time.day_of_year, kind="stable"))]
