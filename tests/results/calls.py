"""A call for each kind of result. To save new fixtures: python -m tests.results.calls"""

import functools
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from tests.samples import grid
from xextremes._results import FORMAT

MAX_LINEAR = ".*event_set"  # The simulated data are not max-linear, and the fit says so.
FIXTURES = Path(__file__).parents[1] / "fixtures"
OPTIONS = {"weights": "area", "tail": {"pr": "upper"}, "decluster": "1D", "quantile": 0.9}

FIRST_CALLS = {
    "spectral": lambda data: data.extremes.spectral(**OPTIONS),
    "fit": lambda data: data.extremes.skmeans(3, **OPTIONS),
    "kpc": lambda data: data.extremes.kpc(3, event_weights=data.time.dt.month, **OPTIONS),
    "maxlinear": lambda data: data.extremes.maxlinear(3, **OPTIONS),
    "classification": lambda data: data.extremes.classify(FIRST_CALLS["fit"](data), reference=data),
    "elbow": lambda data: data.extremes.elbow(range(1, 5), **OPTIONS),
    "stability": lambda data: data.extremes.stability(3, n_resamples=5, **OPTIONS),
    "sensitivity": lambda data: data.extremes.sensitivity(3, [0.9, 0.95], **OPTIONS),
    "significance": lambda data: data.extremes.significance(3, n_resamples=3, **OPTIONS),
    "composite": lambda data: FIRST_CALLS["fit"](data).extremes.composite(data, anomaly=True),
    "groups": lambda data: FIRST_CALLS["fit"](data).extremes.groups(),
}

LATER = {"weights": "area", "tail_index": 2, "decluster": "1D", "quantile": 0.9, "effort": 0.1}


def named(data):
    return data.extremes.skmeans(3, **LATER).extremes.relabel(["west", "north", "east"])


def with_trend(data):
    years = np.arange(1990, 2020)
    warming = xr.DataArray((years - 1990) / 30, {"year": years}, name="warming")
    return data.extremes.gev(warming.assign_attrs(units="K"), model="scale", block="QS")


def with_gaps(data):
    """Cells that depend on their neighbours, of which one closes."""
    rain = data.pr.copy(data=(data.pr + data.pr.mean(["lat", "lon"])).values)
    rain[data.sizes["time"] // 2 :, 1, 1] = np.nan
    return data.assign(pr=rain)


def halves(data):
    middle = data.sizes["time"] // 2
    return data.isel(time=slice(middle)), data.isel(time=slice(middle, None))


CALLS = FIRST_CALLS | {
    "fuzzy": lambda data: data.extremes.skmeans(3, fuzziness=1.1, **LATER),
    "matched": lambda data: FIRST_CALLS["fit"](data).extremes.match(named(data)),
    "compound": lambda data: data.assign(wind=data.pr[::-1].variable).extremes.skmeans(
        2, combine="all"
    ),
    "tested": lambda data: named(data).extremes.composite(data, lag=[0, 1], test=True),
    "frequency": lambda data: named(data).extremes.frequency(data),
    "reproducibility": lambda data: data.extremes.reproducibility([2, 3], n_splits=2, **LATER),
    "comparison": lambda data: halves(data)[0].extremes.compare(
        halves(data)[1], 3, n_resamples=19, block="YS", **LATER
    ),
    "geography": lambda data: data.extremes.geography(named(data)),
    "assessment": lambda data: data.extremes.assess(named(data), n_splits=2),
    "patterns": lambda data: with_gaps(data).extremes.patterns(3),
    "cluster_halves": lambda data: data.extremes.reproducibility(named(data), n_splits=2),
    "return_levels": lambda data: data.extremes.return_levels(["2Y", "20Y"]),
    "event_set": lambda data: data.extremes.event_set("30Y", fit=named(data)),
    "resampled_set": lambda data: data.extremes.event_set("5Y", n_resamples=10, pool=True),
    "probability": lambda data: data.extremes.event_set(
        "300Y", n_resamples=10
    ).extremes.probability(
        lambda events: (events.pr > 1.2 * events.pr_threshold).any(["lat", "lon"])
    ),
    "gev": lambda data: with_trend(data),
    "gev_levels": lambda data: with_trend(data).extremes.return_levels(["2Y", "20Y"]),
    "return_periods": lambda data: with_trend(data).extremes.return_periods(data.pr.max("time")),
    "attribution": lambda data: with_trend(data).extremes.attribute(50, against="2000"),
    "validation": lambda data: data.extremes.event_set("30Y").extremes.validate(data),
    "dependence": lambda data: data.extremes.dependence(),
    "dependence_map": lambda data: data.extremes.dependence(cell={"lat": 55, "lon": 5}),
    "pca": lambda data: data.extremes.pca(2, weights="area"),
    "regions": lambda data: data.extremes.regions([2, 3], block="MS"),
    "faces": lambda data: data.extremes.faces(),
    "spheres": lambda data: data.extremes.faces("spheres", k=3),
    "elliptical": lambda data: data.extremes.dependence("elliptical", quantile=0.9),
    "basis": lambda data: data.extremes.basis(2, block="MS", weights="area"),
    "manhattan": lambda data: data.extremes.skmeans(3, dissimilarity="manhattan", **LATER),
}
SAVED = sorted(path for path in FIXTURES.glob("format*/*.nc") if path.stem != "input")


def awkward(n=300):
    """A 360-day calendar, a grid mapping, bounds, names, a masked cell and units."""
    data = grid(n).astype("f4")
    data.pr[:, 0, 0] = np.nan
    data.pr.attrs = {"units": "mm", "grid_mapping": "crs", "valid_range": [0, 1000]}
    data.lat.attrs["bounds"] = "lat_bnds"
    return data.assign(
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
        lat_bnds=(("lat", "nv"), data.lat.values[:, None] + [-7.5, 7.5]),
    ).assign_coords(
        time=xr.date_range("2000-01-01", periods=n, calendar="360_day"),
        town=("lon", np.array(["Brest", "Köln", "Łódź", "Wien"], object)),
    )


@functools.cache
def _load(path):
    return xr.load_dataset(path)


def saved(name, version=FORMAT):
    return _load(FIXTURES / f"format{version}" / f"{name}.nc").copy(deep=True)


@functools.cache
def fresh(name, version=FORMAT):
    """Compute the result for a saved input. Tests share it, so do not modify it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", MAX_LINEAR)
        return CALLS[name](saved("input", version))


if __name__ == "__main__":
    folder = FIXTURES / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    if not (folder / "input.nc").exists():
        awkward(3600).to_netcdf(folder / "input.nc", encoding={"pr": {"zlib": True}})
    for name in CALLS:
        if not (folder / f"{name}.nc").exists():
            fresh(name).to_netcdf(folder / f"{name}.nc")
