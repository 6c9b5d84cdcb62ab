"""Read a result of `gev`, which may have been edited, and the values to compare with it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._blocks.engine import Engine
from xextremes._common.arguments import confidence_level, plain, shown
from xextremes._common.arrays import Doubles, Flags
from xextremes._common.attributes import attribute
from xextremes._grid.cells import Cells, cells_of
from xextremes._read import unit_conflict
from xextremes._record.covariate import stored_covariate
from xextremes._risk.gev.estimates import Fitted, Maxima
from xextremes._risk.gev.fit import MODELS, PARAMETERS, labels


@dataclass(frozen=True)
class SavedFit:
    """A checked result. ``fits`` are those of the cells that are ``used``, which have a fit."""

    result: xr.Dataset
    cells: Cells
    sign: Doubles
    used: Flags
    fits: Fitted

    @property
    def has_covariate(self) -> bool:
        return bool(self.result.attrs["model"] != "stationary")

    @property
    def in_years(self) -> bool:
        """Whether the length of a block of time is known. If not, periods count blocks."""
        return "blocks_per_year" in self.result.attrs

    @property
    def is_relative(self) -> bool:
        """Whether changes are given in per cent."""
        return bool(self.result.attrs.get("relative", self.result.attrs["model"] == "scale"))

    def climate_name(self, given: object) -> str:
        """Describe a checked argument such as ``at``, or the record if there is no covariate."""
        if not self.has_covariate:
            first, last = labels(np.sort(self.result["time"].values)[[0, -1]], 1)
            return f"{first} to {last}"
        if isinstance(given, slice):
            return f"{self.climate_name(given.start)} to {self.climate_name(given.stop)}"
        if given is None:
            return str(self.result.attrs["last_year"])
        if not isinstance(given, Real):
            return given if isinstance(given, str) else labels(np.array([given]), 365)[0]
        series = stored_covariate(self.result)
        return (
            f"{given:g}"
            if series.is_time
            else f"{series.name} = {given:.3g} {series.units}".strip()
        )

    def climate(self, argument: str, climate: object) -> float:
        """Return the value of the covariate that an argument such as ``at`` stands for."""
        if self.has_covariate:
            last_year = int(self.result.attrs["last_year"])
            return stored_covariate(self.result).value(argument, plain(climate), last_year)
        if climate is not None:
            raise ValueError(
                f"{argument}={shown(climate)} names a climate, but this fit has no covariate; "
                'fit again with one, as in gev("time") or gev(global_temperature)'
            )
        return 0.0

    def estimate(
        self, kind: int, values: Doubles, x: float = 0, other_x: float = 0, reach: float = 1
    ) -> Doubles:
        """Return `Fitted.estimate` as (3, value, cell), for values (value, cell)."""
        out = np.full((3, len(values), len(self.used)), np.nan)
        values = np.broadcast_to(values, out.shape[1:])[:, self.used].T
        out[..., self.used] = self.fits.estimate(kind, values, x, other_x, reach).transpose(0, 2, 1)
        return out

    def restore(
        self, found: Doubles, lead: Mapping[Hashable, int], role: str
    ) -> dict[str, xr.Variable]:
        """Put an array (value, cell) on the grid, with the values along the dimensions ``lead``."""
        shaped = found.reshape(*lead.values(), found.shape[-1])
        return self.cells.restore(shaped, tuple(map(str, lead)), role)

    def coords(self) -> dict[Hashable, xr.Variable]:
        """Return the coordinates of the cells."""
        return _results.coordinates(self.result, "time", "covariate_period")

    def attrs(self) -> dict[str, object]:
        """Return the attributes of the fit, for a result that is made from it."""
        return self.result.attrs | {"level": self.fits.level}


def read_fit(
    data: object,
    verb: str,
    level: float | None = None,
    progress: bool = True,
    names: Sequence[str] = (),
) -> SavedFit:
    """Check a result of `gev`. ``level`` replaces its level of confidence.

    ``names`` selects variables, and gives their order.
    """
    result = _results.require(data, verb, "gev")
    model, keys = str(result.attrs["model"]), _results.names_with(result, "maxima")
    sources = {name: source for source, name in keys.items()}
    keys = {sources[name]: name for name in names} or keys
    roles = [*PARAMETERS[: 3 + (model != "stationary")], "penalty", "n_blocks"]
    found = {role: _results.names_with(result, role) for role in roles}
    lost = [f"{name}_{role}" for name in keys for role in roles if name not in found[role]]
    if model != "stationary" and "covariate" not in result.variables:
        lost.append("covariate")
    if lost or not keys:
        raise ValueError(
            f"{verb} needs {lost or 'the maxima'}, which this fit has lost; pass the complete fit"
        )
    cells = cells_of(result, [str(name) for name in keys.values()], ("time",))
    columns = {
        role: cells.flatten(xr.Dataset({keys[n]: result.variables[found[role][n]] for n in keys}))
        for role in roles
    }
    tails = [result[name].attrs["tail"] for name in cells.names]
    sign = np.repeat(np.where(np.array(tails) == "upper", 1.0, -1.0), np.diff(cells.starts))
    maxima = (sign * cells.flatten(result, ["time"])).T
    parameters = np.array([columns.get(role, 0 * sign) for role in PARAMETERS])
    parameters[[0, 3]] *= sign
    used = np.isfinite(parameters.sum(axis=0))
    if (np.isfinite(maxima).sum(axis=1) != columns["n_blocks"])[used].any():
        raise ValueError(
            f"{verb} needs all the maxima of the fit, and some were removed; to use other years, "
            "select them in the data and call gev again, and to choose a climate, give at="
        )
    x = result["covariate"].values if model != "stationary" else np.zeros(maxima.shape[1])
    shares = np.isfinite(maxima).astype(np.float32)  # Version 0.3 used complete blocks only.
    if covered := _results.names_with(result, "coverage"):
        on_cells = xr.Dataset({keys[n]: result.variables[covered[n]] for n in keys})
        shares = np.nan_to_num(cells.flatten(on_cells, ["time"]).T.astype(np.float32))
    elif "blocks_left_out" in result.attrs:
        raise ValueError(
            f"{verb} needs the coverage, which this fit has lost; pass the complete fit"
        )
    fits = Fitted(
        Maxima(maxima, shares, np.ravel(x), MODELS[model]).select(used),
        parameters[:, used],
        columns["penalty"][used],
        confidence_level(result.attrs["level"] if level is None else level),
        float(result.attrs.get("blocks_per_year", 1)),
        Engine(False, progress),
    )
    return SavedFit(result, cells, sign, used, fits)


def read_other_fit(other: xr.Dataset, fit: SavedFit) -> SavedFit:
    """Check a second result of `gev`, and put its cells in the order of the first."""
    other, names = _results.require(other, "against", "gev"), fit.cells.names
    found = [*_results.names_with(other, "maxima").values()]
    if len(found) == len(names) == 1:
        other = other.rename({found[0]: names[0]})
    other = fit.cells.align(other, ["time"], "against", "the fit")
    for name in names:
        if problem := unit_conflict(name, other, fit.result, "against", "the fit"):
            raise ValueError(f"{problem}; convert the data, and fit again")
        if other[name].attrs["tail"] != fit.result[name].attrs["tail"]:
            raise ValueError(f"the two fits have different tails of {name!r}; fit the same one")
    second = read_fit(other, "against", fit.fits.level, names=names)
    if second.in_years != fit.in_years:
        raise ValueError("only one of the two fits has dates or years; give both the same blocks")
    return second


def read_values(
    values: object, cells: Cells, result: xr.Dataset
) -> tuple[Doubles, dict[Hashable, int], dict[Hashable, xr.Variable]]:
    """Read an event on the cells of a result, in its units.

    Return the values as (value, cell), and the sizes and coordinates of their other dimensions.
    """
    names = cells.names
    if isinstance(values, Mapping):  # A Dataset is one too, and may have more variables.
        given = {name: values[name] for name in names if name in values} or values
    else:
        given = dict.fromkeys(names, values)
    arrays = {name: _on_cells(value, str(name), cells, result) for name, value in given.items()}
    gathered = cells.gather(arrays, "values")
    coords = {name: _results.detached(coord.variable) for name, coord in gathered.coords.items()}
    for coord in coords.values():
        coord.attrs.pop("bounds", None)
    lead = {dim: gathered.sizes[dim] for dim in gathered.dims[:-1]}
    return gathered.values.reshape(-1, gathered.shape[-1]), lead, coords


def _on_cells(values: object, name: str, cells: Cells, result: xr.Dataset) -> xr.DataArray:
    """Check the values of one variable, and select the cells that the result has."""
    units = attribute(result[name], "units") if name in cells.names else ""
    if not isinstance(values, xr.DataArray):
        array = np.asarray(_magnitude(values, units))
        is_list = isinstance(values, list | tuple) or hasattr(values, "magnitude")
        if array.dtype.kind not in "iuf" or array.ndim > is_list:
            raise TypeError(
                "values must be a number, a list of numbers, or a DataArray or Dataset on the "
                f"cells of the fit; got {shown(values)}"
            )
        return xr.DataArray(array, {"value": array} if array.ndim else None)
    if hasattr(values.data, "magnitude"):
        values = values.copy(data=_magnitude(values.data, units)).assign_attrs(units=units)
    if units and (
        problem := unit_conflict(
            name, xr.Dataset({name: values.variable}), result, "values", "the fit"
        )
    ):
        raise ValueError(f"{problem}; convert them, or correct the attribute units")
    grid = cells.grid
    for dim in set(values.dims) & set(grid.coords):
        index, labels = values.indexes.get(dim), grid[dim].values
        if (
            index is not None
            and index.is_unique
            and index.isin(labels.ravel()).sum() == labels.size
        ):
            values = values.sel({dim: labels})
        elif dim not in grid.dims:
            raise ValueError(f"the fit is for one {dim!r}, which values lack; select it in both")
    return values


def _magnitude(values: Any, units: str) -> Any:
    """Convert pint quantities to numbers in these units, and return other values as they are."""
    if isinstance(values, list | tuple):
        return [_magnitude(value, units) for value in values]
    if not hasattr(values, "magnitude"):
        return values
    try:
        return values.to(units).magnitude
    except (TypeError, AttributeError, ValueError):  # Pint's errors derive from these.
        raise ValueError(
            f"values in {values.units} cannot be converted to the units of the fit, {units!r}; "
            "convert them yourself, and pass their magnitude"
        ) from None
