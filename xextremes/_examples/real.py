"""The real example data: where each file is published, and whom to credit."""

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

_DAILY_RAIN = {"long_name": "daily precipitation", **RAIN}
_PRESSURE = {
    "standard_name": "air_pressure_at_mean_sea_level",
    "long_name": "sea level pressure",
    "units": "Pa",
    "cell_methods": "time: mean",
}
_TEMPERATURE = {
    "standard_name": "air_temperature",
    "long_name": "daily mean temperature",
    "units": "degC",
    "cell_methods": "time: mean",
}
_DISCHARGE = {
    "standard_name": "water_volume_transport_in_river_channel",
    "long_name": "discharge",
    "units": "m3 s-1",
}
_CORDEX_POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
_POLLUTANTS = {
    "O3": "ozone",
    "NO2": "nitrogen dioxide",
    "NO": "nitric oxide",
    "SO2": "sulphur dioxide",
    "PM10": "particulate matter",
}
# For each unit, pairs of a column in the R package mev and the name of its variable here.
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


def _read_r(path: Path, encoding: str = "utf-8") -> dict[str, Any]:
    rdata = optional("rdata")
    known = rdata.conversion.DEFAULT_CLASS_MAP
    as_numbers = dict.fromkeys(["Date", "POSIXct"], lambda numbers, attrs: numbers)
    classes = {**known, "tbl_df": known["data.frame"], **as_numbers}
    return rdata.read_rda(path, constructor_dict=classes, default_encoding=encoding)


def _floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(float, na_value=np.nan)


def leeds(path: Path) -> xr.Dataset:
    (table,) = _read_r(path).values()
    units = {name: "ug m-3" if name == "PM10" else "ppb" for name in _POLLUTANTS}
    return xr.Dataset(
        {
            name: ("day", _floats(table[name]), {"long_name": long_name, "units": units[name]})
            for name, long_name in _POLLUTANTS.items()
        }
    )


def portfolios(path: Path) -> xr.Dataset:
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


def nutrients(path: Path) -> xr.Dataset:
    table = _read_r(path)["nutrients"]
    pairs = ((*pair.split("="), unit) for unit, text in _NUTRIENTS.items() for pair in text.split())
    known = {column: (name, unit) for column, name, unit in pairs}
    variables = {}
    for column in table:
        name, unit = known[column]
        attrs = {"long_name": name.replace("_", " "), "units": unit}
        variables[name] = ("person", _floats(table[column]), attrs)
    return xr.Dataset(variables)


def danube(path: Path) -> xr.Dataset:
    tables = _read_r(path)["danube"]
    floods, gauges = tables["data_clustered"], tables["info"]
    rivers = gauges["RivNames"].to_numpy(str)
    return xr.Dataset(
        {"discharge": (("flood", "gauge"), floods.values, _DISCHARGE)},
        {
            "year": ("flood", floods[floods.dims[0]].values.astype(int), {"axis": "T"}),
            "gauge": [f"{river} {number}" for number, river in enumerate(rivers, 1)],
            "river": ("gauge", rivers),
            "lon": ("gauge", _floats(gauges["Long"]), LONGITUDE),
            "lat": ("gauge", _floats(gauges["Lat"]), LATITUDE),
        },
    )


def severn(path: Path) -> xr.Dataset:
    tables = _read_r(path)["Severn"]
    downstream = ["54095", "54001", "54029", "54032", "54002", "54057"]
    gauges = tables["BasinsInfo"].set_index("gauge_id").loc[downstream]
    records, area = [tables["BasinsObs"][gauge] for gauge in downstream], _floats(gauges["area"])
    # One millimetre a day on one square kilometre is 1 / 86.4 cubic metres a second.
    flow = np.column_stack([_floats(r["discharge_spec"]) for r in records]) * area / 86.4
    names = [name.split(" at ") for name in gauges["gauge_name"]]
    return xr.Dataset(
        {"discharge": (("time", "gauge"), flow, _DISCHARGE)},
        {
            "time": pd.to_datetime(records[0]["DatesR"].to_numpy(np.int64), unit="s"),
            "gauge": ("gauge", [place for _, place in names], {"cf_role": "timeseries_id"}),
            "river": ("gauge", [river for river, _ in names]),
            "lon": ("gauge", _floats(gauges["gauge_lon"]), LONGITUDE),
            "lat": ("gauge", _floats(gauges["gauge_lat"]), LATITUDE),
            "catchment": ("gauge", area, {"long_name": "catchment area", "units": "km2"}),
        },
        {"featureType": "timeSeries"},
    )


def trentino(path: Path) -> xr.Dataset:
    """Read the stations that have both temperature and rain."""
    tables = _read_r(path, "latin1")
    parts = ["year", "month", "day"]
    stations = [str(name) for name in tables["Tx"] if name not in parts]
    places = tables["coord_elev"].set_index("id").reindex(stations)
    variables = {"pr": ("P", _DAILY_RAIN)}
    for name, table, end in [("tasmax", "Tx", "maximum"), ("tasmin", "Tn", "minimum")]:
        about = {"long_name": f"daily {end} temperature", "cell_methods": f"time: {end}"}
        variables[name] = (table, _TEMPERATURE | about)
    return xr.Dataset(
        {
            name: (("time", "station"), tables[table][stations].to_numpy(np.float32), attrs)
            for name, (table, attrs) in variables.items()
        },
        {
            "time": pd.to_datetime(tables["Tx"][parts].astype(int)).to_numpy(),
            "station": ("station", stations, {"cf_role": "timeseries_id"}),
            "lon": ("station", _floats(places["East"]), LONGITUDE),
            "lat": ("station", _floats(places["North"]), LATITUDE),
            "elev": ("station", _floats(places["Elevation"]), {"units": "m"}),
        },
        {"featureType": "timeSeries"},
    )


def global_temperature(path: Path) -> xr.Dataset:
    table = pd.read_csv(path).query("Source == 'GISTEMP'").sort_values("Year")
    attrs = {"long_name": "global mean temperature anomaly from 1951 to 1980", "units": "K"}
    return xr.Dataset(
        {"temperature": ("time", table["Mean"].to_numpy(), attrs)},
        {"time": pd.to_datetime(table["Year"].astype(str), format="%Y").to_numpy()},
    )


def colorado(path: Path) -> xr.Dataset:
    tables = _read_r(path)
    records, stations = tables["COprcp"], tables["COprcp_meta"]
    days, column = np.unique(records["date"].to_numpy(int), return_inverse=True)
    depths = np.full((len(stations), len(days)), np.nan, np.float32)
    depths[records["meta_row"].to_numpy(int) - 1, column] = records["prcp"]
    return xr.Dataset(
        {"pr": (("station", "time"), depths, _DAILY_RAIN)},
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


def _climate4r(path: Path, name: str, attrs: dict[str, str]) -> xr.Dataset:
    """Read a daily field of climate4R, on a regular grid or on the rotated grid of EURO-CORDEX."""
    (grid,) = _read_r(path).values()
    axes = {axis: np.array(values) for axis, values in grid["xyCoords"].items()}
    coords: dict[str, object] = {
        "time": pd.to_datetime([day[:10] for day in grid["Dates"]["start"]])
    }
    if "lon" in axes:
        dims, attrs = ("rlat", "rlon"), {**attrs, "grid_mapping": "rotated_pole"}
        coords |= {
            "rlat": ("rlat", axes["y"], {"standard_name": "grid_latitude", "units": "degrees"}),
            "rlon": ("rlon", axes["x"], {"standard_name": "grid_longitude", "units": "degrees"}),
            "lat": (dims, axes["lat"], LATITUDE),
            "lon": (dims, axes["lon"], LONGITUDE),
            "rotated_pole": ((), 0, _CORDEX_POLE),
        }
    else:
        dims = ("lat", "lon")
        coords |= {"lat": ("lat", axes["y"], LATITUDE), "lon": ("lon", axes["x"], LONGITUDE)}
    values = np.ascontiguousarray(grid["Data"], np.float32)
    return xr.Dataset({name: (("time", *dims), values, attrs)}, coords)


def pressure(path: Path) -> xr.Dataset:
    return _climate4r(path, "slp", _PRESSURE)


def rain(path: Path) -> xr.Dataset:
    return _climate4r(path, "pr", _DAILY_RAIN)


def rain_and_temperature(pr: Path, tas: Path) -> xr.Dataset:
    return rain(pr).assign(_climate4r(tas, "tas", _TEMPERATURE))


class Example(NamedTuple):
    """A published file, any `more` files that belong with it, their conversion and their credit."""

    original: Original
    convert: Callable[..., xr.Dataset]
    title: str
    source: str
    more: tuple[Original, ...] = ()
    terms: str = ""


_TEXMEX = ("cran/texmex", "9128820ac51aac1130324dfc7c43a288b68080ba")
_LEEDS = "Heffernan and Tawn (2004), through the R package texmex"
_CLIMATE4R = ("SantanderMetGroup/climate4R.datasets", "ba034fb48a6ec7544d7f96f1d3fbe3d673828404")
_NCEP = "NCEP/NCAR Reanalysis 1, NOAA PSL, through the R package climate4R.datasets"
_RACMO = (
    "KNMI's RACMO22E driven by EC-EARTH r1i1p1, EURO-CORDEX EUR-44, through the R package "
    "climate4R.datasets"
)

EXAMPLES = {
    "ncep_pressure": Example(
        Original(
            *_CLIMATE4R,
            "data/NCEP_slp_2001_2010.rda",
            "d43e145169fb8b6ec931e553ec0e7997951b22dfdec038bd69561f778cbd4634",
        ),
        pressure,
        "Daily mean sea level pressure over the North Atlantic, 2001 to 2010",
        _NCEP,
    ),
    "iberia_observed": Example(
        Original(
            *_CLIMATE4R,
            "data/EOBS_Iberia_pr.rda",
            "67bae495e1fcc7444c6775209ecab68fa350b83e4a916725faa9408b3c9e8397",
        ),
        rain_and_temperature,
        "Observed daily rain and temperature in Iberia, December to February, 1982 to 2002",
        "E-OBS 14 (Haylock et al. 2008), from the EU-FP6 project ENSEMBLES and the data providers "
        "in the ECA&D project (https://www.ecad.eu), through the R package climate4R.datasets",
        more=(
            Original(
                *_CLIMATE4R,
                "data/EOBS_Iberia_tas.rda",
                "34cdfe85fa2e8a000d6e708c21d93ac7288556570daf66412e5898207c58d7b1",
            ),
        ),
        terms="For non-commercial research and education only, with credit to E-OBS and ECA&D",
    ),
    "iberia_pressure": Example(
        Original(
            *_CLIMATE4R,
            "data/NCEP_Iberia_psl.rda",
            "77dd57ac3f05cd7d399c0403b2c8fc98eef928dd2266d859245e13bdcf0fa3b1",
        ),
        pressure,
        "Daily mean sea level pressure over Iberia, December to February, 1982 to 2002",
        _NCEP,
    ),
    "iberia_historical": Example(
        Original(
            *_CLIMATE4R,
            "data/CORDEX_Iberia_pr.rda",
            "2ff37c402a0ef83069ba166c04f9ad1d89ebfaed0b4936599a827d9d2503cd96",
        ),
        rain,
        "Modelled daily rain in Iberia, December to February, 1982 to 2002",
        _RACMO,
    ),
    "iberia_rcp85": Example(
        Original(
            *_CLIMATE4R,
            "data/CORDEX_Iberia_pr.rcp85.rda",
            "1f7f9a3d60bea25dff3af0362621b5136aad532bbf09f78cf1d42a36ec11af98",
        ),
        rain,
        "Modelled daily rain in Iberia under RCP8.5, December to February, 2080 to 2100",
        _RACMO,
    ),
    "colorado_rain": Example(
        Original(
            "cran/evgam",
            "e2d6020708ab8fc2f010f57e655f8c25a248e7ee",
            "data/COprcp.rda",
            "ee17afa9eed59d5c929ac2bf7ffd4b2ef7f8518c25347bd9f613d5526f83587f",
        ),
        colorado,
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
        danube,
        "Declustered summer floods in the upper Danube basin, 1960 to 2010",
        "Bavarian Environmental Agency; Asadi, Davison and Engelke (2015), through the R package "
        "graphicalExtremes",
    ),
    "severn_flow": Example(
        Original(
            "cran/airGRiwrm",
            "2d0ed941ae2b95705d2a046a74726a23037369e4",
            "data/Severn.rda",
            "13877eec91348bba577900392e324e064842eb334e1baf2722fccab1581ad9a3",
        ),
        severn,
        "Daily flow at six gauges in the Severn basin, March 1984 to September 2015",
        "CAMELS-GB (Coxon et al. 2020), through the R package airGRiwrm",
    ),
    "trentino": Example(
        Original(
            "cran/ClimClass",
            "faca80ec87a8ac58615e981e24091fa327b85f4d",
            "data/Trent_climate.RData",
            "55fefdbf97ff5924c1176fb5556e563e23426fc28d7c1ae4449123136555c378",
        ),
        trentino,
        "Daily temperature and precipitation at 12 stations in Trentino, 1958 to 2010",
        "Meteotrentino and Fondazione Edmund Mach, through the R package ClimClass",
    ),
    "global_temperature": Example(
        Original(
            "datasets/global-temp",
            "80921494a98d764d3f1aad79dd77176482298cb0",
            "data/annual.csv",
            "6d5c6fee0e49b55b852b5b49b9e25ce417c632618137c8e27f29ff3828277949",
        ),
        global_temperature,
        "Yearly global mean surface temperature anomaly, 1880 to 2023",
        "GISTEMP, NASA Goddard Institute for Space Studies, through the data package global-temp",
    ),
    "leeds_summer": Example(
        Original(
            *_TEXMEX,
            "data/summer.rda",
            "24e9f11394138eed33bbaf30e5b97efaa9f8b06c7d954110e9799376e4f2e23a",
        ),
        leeds,
        "Daily maxima of air pollutants in Leeds, summer",
        _LEEDS,
    ),
    "leeds_winter": Example(
        Original(
            *_TEXMEX,
            "data/winter.rda",
            "008f08125f4f269b2df47bd1f9e83b202c84d886464b5b78dd42f3bbd6a13608",
        ),
        leeds,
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
        portfolios,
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
        nutrients,
        "One day's intake of 38 nutrients",
        "CDC / NCHS, NHANES 2015-2016, through the R package mev",
    ),
}


def load(name: str) -> xr.Dataset:
    """Fetch and convert one of `EXAMPLES`, and record its source in the attributes."""
    example = EXAMPLES[name]
    originals = (example.original, *example.more)
    return example.convert(*map(fetch, originals)).assign_attrs(
        {"license": example.terms} if example.terms else {},
        Conventions="CF-1.8",
        title=example.title,
        source=example.source,
        references=" ".join(original.url for original in originals),
    )
