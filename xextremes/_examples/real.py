"""The real example data: where each file is published, and how it becomes a Dataset."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xextremes._examples.download import Original, fetch, optional
from xextremes._examples.storms import LATITUDE, LONGITUDE, RAIN

_POLLUTANTS = {
    "O3": "ozone",
    "NO2": "nitrogen dioxide",
    "NO": "nitric oxide",
    "SO2": "sulphur dioxide",
    "PM10": "particulate matter",
}
# By unit: the column in R's mev, and the name that it is given here.
_NUTRIENTS = {
    "g": "prot=protein carb=carbohydrate sugr=sugar fibe=fibre tfat=total_fat sfat=saturated_fat "
    "mfat=monounsaturated_fat pfat=polyunsaturated_fat",
    "mg": "chol=cholesterol atoc=vitamin_E vb1=vitamin_B1 vb2=vitamin_B2 niac=niacin "
    "vb6=vitamin_B6 chl=choline vc=vitamin_C calc=calcium phos=phosphorus magn=magnesium "
    "iron=iron zinc=zinc copp=copper sodi=sodium pota=potassium",
    "ug": "ret=retinol vara=vitamin_A acar=alpha_carotene bcar=beta_carotene cryp=cryptoxanthin "
    "lyco=lycopene lz=lutein fola=total_folate fa=folic_acid ff=food_folate vb12=vitamin_B12 "
    "vd=vitamin_D vk=vitamin_K sele=selenium",
}


def _read_r(path: Path) -> dict[str, Any]:
    rdata = optional("rdata")
    known = rdata.conversion.DEFAULT_CLASS_MAP
    classes = {**known, "tbl_df": known["data.frame"], "Date": lambda days, attrs: days}
    return rdata.read_rda(path, constructor_dict=classes, default_encoding="utf-8")


def _floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(float, na_value=np.nan)


def _leeds(path: Path) -> xr.Dataset:
    (table,) = _read_r(path).values()
    units = {name: "ug m-3" if name == "PM10" else "ppb" for name in _POLLUTANTS}
    return xr.Dataset(
        {
            name: ("day", _floats(table[name]), {"long_name": long_name, "units": units[name]})
            for name, long_name in _POLLUTANTS.items()
        }
    )


def _portfolios(path: Path) -> xr.Dataset:
    with zipfile.ZipFile(path) as archive:
        text = archive.read(archive.namelist()[0]).decode()
    value_weighted = text.split("Returns -- Daily")[1].split("Average Equal")[0].strip()
    table = pd.read_csv(io.StringIO(value_weighted), index_col=0).loc[19500101:20151231]
    attrs = {"long_name": "value-weighted daily return", "units": "percent"}
    return xr.Dataset(
        {"returns": (("time", "industry"), table.to_numpy(), attrs)},
        {
            "time": pd.to_datetime(table.index.astype(str), format="%Y%m%d"),
            "industry": table.columns.to_numpy(str),
        },
    )


def _nutrients(path: Path) -> xr.Dataset:
    table = _read_r(path)["nutrients"]
    pairs = ((*pair.split("="), unit) for unit, text in _NUTRIENTS.items() for pair in text.split())
    known = {column: (name, unit) for column, name, unit in pairs}
    variables = {}
    for column in table:
        name, unit = known[column]
        attrs = {"long_name": name.replace("_", " "), "units": unit}
        variables[name] = ("person", _floats(table[column]), attrs)
    return xr.Dataset(variables)


def _danube(path: Path) -> xr.Dataset:
    danube = _read_r(path)["danube"]
    floods, gauges = danube["data_clustered"], danube["info"]
    rivers = gauges["RivNames"].to_numpy(str)
    attrs = {"standard_name": "water_volume_transport_in_river_channel", "units": "m3 s-1"}
    return xr.Dataset(
        {"discharge": (("flood", "gauge"), floods.values, {"long_name": "discharge", **attrs})},
        {
            "year": ("flood", floods[floods.dims[0]].values.astype(int), {"axis": "T"}),
            "gauge": [f"{river} {number}" for number, river in enumerate(rivers, 1)],
            "river": ("gauge", rivers),
            "lon": ("gauge", _floats(gauges["Long"]), LONGITUDE),
            "lat": ("gauge", _floats(gauges["Lat"]), LATITUDE),
        },
    )


def _colorado(path: Path) -> xr.Dataset:
    tables = _read_r(path)
    records, stations = tables["COprcp"], tables["COprcp_meta"]
    days, column = np.unique(records["date"].to_numpy(int), return_inverse=True)
    rain = np.full((len(stations), len(days)), np.nan, np.float32)
    rain[records["meta_row"].to_numpy(int) - 1, column] = records["prcp"]
    return xr.Dataset(
        {"pr": (("station", "time"), rain, {"long_name": "daily precipitation", **RAIN})},
        {
            "station": ("station", stations["id"].to_numpy(str), {"cf_role": "timeseries_id"}),
            "time": pd.to_datetime(days, unit="D"),
            "name": ("station", stations["name"].to_numpy(str)),
            "lon": ("station", _floats(stations["lon"]), LONGITUDE),
            "lat": ("station", _floats(stations["lat"]), LATITUDE),
            "elev": ("station", _floats(stations["elev"]), {"units": "m"}),
        },
        {"featureType": "timeSeries"},
    )


def _ncep(path: Path) -> xr.Dataset:
    (grid,) = _read_r(path).values()
    attrs = {
        "standard_name": "air_pressure_at_mean_sea_level",
        "long_name": "sea level pressure",
        "units": "Pa",
        "cell_methods": "time: mean",
    }
    return xr.Dataset(
        {"slp": (("time", "lat", "lon"), np.ascontiguousarray(grid["Data"], np.float32), attrs)},
        {
            "time": pd.to_datetime([date[:10] for date in grid["Dates"]["start"]]),
            "lat": ("lat", np.array(grid["xyCoords"]["y"]), LATITUDE),
            "lon": ("lon", np.array(grid["xyCoords"]["x"]), LONGITUDE),
        },
    )


class Example(NamedTuple):
    """A published file, its conversion and its credit."""

    original: Original
    convert: Callable[[Path], xr.Dataset]
    title: str
    source: str


_TEXMEX = ("cran/texmex", "9128820ac51aac1130324dfc7c43a288b68080ba")
_LEEDS = "Heffernan and Tawn (2004), through the R package texmex"

EXAMPLES = {
    "ncep_pressure": Example(
        Original(
            "SantanderMetGroup/climate4R.datasets",
            "ba034fb48a6ec7544d7f96f1d3fbe3d673828404",
            "data/NCEP_slp_2001_2010.rda",
            "d43e145169fb8b6ec931e553ec0e7997951b22dfdec038bd69561f778cbd4634",
        ),
        _ncep,
        "Daily mean sea level pressure over the North Atlantic, 2001 to 2010",
        "NCEP/NCAR Reanalysis 1, NOAA PSL, through the R package climate4R.datasets",
    ),
    "colorado_rain": Example(
        Original(
            "cran/evgam",
            "e2d6020708ab8fc2f010f57e655f8c25a248e7ee",
            "data/COprcp.rda",
            "ee17afa9eed59d5c929ac2bf7ffd4b2ef7f8518c25347bd9f613d5526f83587f",
        ),
        _colorado,
        "Daily precipitation in Colorado, April to October, 1990 to 2019",
        "NOAA GHCN-Daily, through the R package evgam",
    ),
    "danube_floods": Example(
        Original(
            "sebastian-engelke/graphicalExtremes",
            "5248c116cb0f9f73709cc7d0c4acaf8e4a008750",
            "data/danube.rda",
            "9035302cb5770565c330909c193b407b769b1c59e97c503da8458c20d20dfc99",
        ),
        _danube,
        "Declustered summer floods in the upper Danube basin, 1960 to 2010",
        "Bavarian Environmental Agency; Asadi, Davison and Engelke (2015), through the R package "
        "graphicalExtremes",
    ),
    "leeds_summer": Example(
        Original(
            *_TEXMEX,
            "data/summer.rda",
            "24e9f11394138eed33bbaf30e5b97efaa9f8b06c7d954110e9799376e4f2e23a",
        ),
        _leeds,
        "Daily maxima of air pollutants in Leeds, summer",
        _LEEDS,
    ),
    "leeds_winter": Example(
        Original(
            *_TEXMEX,
            "data/winter.rda",
            "008f08125f4f269b2df47bd1f9e83b202c84d886464b5b78dd42f3bbd6a13608",
        ),
        _leeds,
        "Daily maxima of air pollutants in Leeds, winter",
        _LEEDS,
    ),
    "portfolios": Example(
        Original(
            "stone-technologies/SAFE",
            "e054eb3904e62f0315c78020a2ad20f2e55312e9",
            "data/raw/30_Industry_Portfolios_daily_CSV.zip",
            "7140a2dbbae2b9fa871ac99c223c4310efd2aa526bb9fa6170b118dbd1d61848",
        ),
        _portfolios,
        "Daily returns of 30 industry portfolios, 1950 to 2015",
        "Kenneth R. French Data Library; copyright Eugene F. Fama and Kenneth R. French",
    ),
    "nutrients": Example(
        Original(
            "cran/mev",
            "9738e6235a105af158bd9232114c37dde2fcfc61",
            "data/nutrients.rda",
            "3d60214be3f65f63dcd37cafd3506cdf97f62ce76afae72d66650e6ce000d9ab",
        ),
        _nutrients,
        "One day's intake of 38 nutrients",
        "CDC / NCHS, NHANES 2015-2016, through the R package mev",
    ),
}


def load(name: str) -> xr.Dataset:
    """Fetch, convert and credit one of `EXAMPLES`."""
    example = EXAMPLES[name]
    return example.convert(fetch(example.original)).assign_attrs(
        Conventions="CF-1.8",
        title=example.title,
        source=example.source,
        references=example.original.url,
    )
