"""Extract what maps and heat maps show of a result: arrays on the cells, and their captions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import _results
from xextremes._common.arguments import Data
from xextremes._common.attributes import attribute
from xextremes._grid.coordinates import describes_cells
from xextremes._grid.lookup import entry_name, short_text
from xextremes._record.variables import measured_variables
from xextremes._results.checks import positions, recounted
from xextremes._results.kinds import Grid
from xextremes._time.axes import holds_dates

_PLAIN = Grid((), "plain")
# These roles keep their colour scale outside their result, because they may be infinite.
_ODDS = {"period": Grid((), "period"), "probability_ratio": Grid((), "ratio")}


class Column(NamedTuple):
    """How to show an array beside arrays of other roles. Equal ``grid``s share a colour scale."""

    variable: str
    heading: str
    grid: Grid
    dotted: bool = True


@dataclass(frozen=True)
class Content:
    """The arrays to draw, which may be lazy, and the Dataset ``source`` that they come from.

    ``role`` is the arrays' role in a result, or empty for plain arrays, and ``grid`` describes
    that role. ``lead`` is the leading dimension, such as ``cluster``, even if a single entry of it
    was selected. ``captions`` replace the default names of the entries of some dimensions.
    With ``columns``, the arrays have different roles, and are ready to draw.
    """

    source: xr.Dataset
    arrays: dict[str, xr.DataArray]
    role: str
    lead: Hashable | None
    grid: Grid = _PLAIN
    captions: Mapping[Hashable, Sequence[str]] = field(default_factory=dict)
    columns: Mapping[str, Column] = field(default_factory=dict)

    def variable(self, name: str) -> str:
        """Return the input variable that an array describes."""
        return self.columns[name].variable if self.columns else name

    def heading(self, name: str) -> list[str]:
        """Return the words that tell an array from the others."""
        several = len(set(map(self.variable, self.arrays))) > 1
        heading = self.columns[name].heading if self.columns else ""
        return [self.variable(name)] * several + [heading] * bool(heading)

    def loaded(self) -> dict[str, xr.DataArray]:
        """Load the arrays, and scale each prototype to a maximum of 1 over all variables."""
        computed = xr.Dataset(
            {name: array.variable for name, array in self.arrays.items()}
        ).compute()
        values = {name: self._numbers(computed.variables[name]) for name in self.arrays}
        if self.grid.scale == "direction":
            kept = {*self.grid.dims, *getattr(self.source.get("probability"), "dims", ())}
            tops = [v.fillna(0).max([d for d in v.dims if d not in kept]) for v in values.values()]
            top = xr.Variable.concat(tops, "variable").max("variable")
            values = {name: v / top.where(top > 0, 1) for name, v in values.items()}
        return {name: self.arrays[name].copy(data=v.values) for name, v in values.items()}

    def _numbers(self, variable: xr.Variable) -> xr.Variable:
        """Return the values as floats, with cluster names replaced by their indices."""
        if self.grid.scale != "cluster":
            return variable.astype(float)
        indices = positions(variable.values, self.source["cluster"].values)
        return xr.Variable(variable.dims, np.where(indices < 0, np.nan, indices))

    def title(self, at: Mapping[Hashable, int]) -> str:
        """Return the title for some indices along the dimensions that are not spatial."""
        return ", ".join(self.entry(dim, at) for dim in at)

    def entry(self, dim: Hashable, at: Mapping[Hashable, int]) -> str:
        """Return the part of a title that belongs to one dimension."""
        if dim in self.captions:
            return self.captions[dim][at[dim]]
        if dim == "event" and self.role and "dim" in self.source.attrs:
            time = _results.event_time(self.source)
            when = short_text(time.values.ravel()[at[dim]])
            return when if holds_dates(time) else f"{time.name} = {when}"
        if dim == "cluster":
            return caption(self.source, at)
        if dim == "sample" and _results.kind(self.source) == "comparison":
            return sample_names(self.source)[at[dim]]
        if dim == "lag" and dim in self.source.coords:
            return f"lag {_lag(self.source[dim], at[dim])}"
        return f"{dim} = {entry_name(self.source, dim, at[dim])}"

    @property
    def is_anomaly(self) -> bool:
        """Whether the values are departures from a mean."""
        return self.grid.scale == "physical" and bool(self.source.attrs.get("anomaly", 0))

    @property
    def is_classification(self) -> bool:
        """Whether the patterns come from a fit to other events than those that are counted."""
        return _results.kind(self.source) == "classification"

    @property
    def note(self) -> str:
        """The footnote that is needed to read the figure correctly, if any."""
        if _results.kind(self.source) == "attribution":
            if "climates" in self.source.attrs:  # Results of version 0.3 lack this.
                return str(self.source.attrs["climates"])
            at, against = (self.source.attrs[key] for key in ("at", "against"))
            return f"The covariate is {at:.4g} in one climate, against {against:.4g} in the other."
        share, p = (self.source.get(name) for name in ("beyond_distance", "p_value"))
        is_geography = _results.kind(self.source) == "geography"
        if is_geography and share is not None and p is not None and share.size == p.size == 1:
            amount = f"{100 * share.item():.0f} % of the variation in dependence"
            return f"Distance leaves {amount} unexplained (p = {p.item():.2g})."
        borrowed = "The patterns are the fit's; shares and counts are of the classified events."
        return borrowed if self.is_classification else ""

    def subject(self, names: Sequence[str]) -> str:
        """Return a label that says what some of the arrays contain, with their units."""
        parts = [self.arrays[name] for name in names]
        if self.grid.scale == "direction":
            return f"{self.grid.label}{' of the fit' * self.is_classification} (max. = 1)"
        if self.grid.scale == "physical":
            name = (names[0] if len(names) == 1 else "Mean") + " anomaly" * self.is_anomaly
            return with_units(name, parts[0]) + self._one_lag()
        long_names = {str(self.arrays[name].attrs.get("long_name", name)) for name in names}
        name = long_names.pop() if len(long_names) == 1 else ""
        same_units = len({part.attrs.get("units") for part in parts}) == 1
        name = self.grid.label or (with_units(name, parts[0]) if same_units else name)
        return ", ".join(filter(None, [name, _condition(parts[0])]))

    def _one_lag(self) -> str:
        lag = self.source.coords.get("lag", xr.DataArray(self.source.attrs.get("lag", 0)))
        return f", lag {text}" if not lag.ndim and (text := _lag(lag, 0)) != "0" else ""


def _lag(lags: xr.DataArray, position: int) -> str:
    """Format a lag as a number of time steps or as a duration."""
    lag = lags.values.ravel()[position]
    if lags.dtype.kind in "iuf":
        return f"{lag:g} {attribute(lags, 'units')}".strip().removesuffix(" 1")
    hours = pd.Timedelta(lag if lags.dtype.kind == "m" else str(lag)) / pd.Timedelta(hours=1)
    return f"{hours:g} h" if hours % 24 else f"{hours / 24:g} d"


def _condition(array: xr.DataArray) -> str:
    """Describe the cell and the quantile on which a map of dependence is conditioned."""
    if (cell := array.attrs.get("given_cell")) is None:
        return ""
    level, sources = array.attrs.get("given_quantile"), np.ravel(array.coords.get("source", ""))
    if level is None or (sources == "model").all():
        return f"given {cell}"
    cut = f"beyond its {level:g} quantile"
    return f"given {cell} (in the data, {cut})" if "model" in sources else f"given {cell} {cut}"


def read(data: Data, role: str | None = None) -> Content:
    """Return the arrays with a given role. The default is the main role of the result's kind."""
    names: Mapping[str, Hashable] = {}
    grid = _PLAIN
    if isinstance(data, xr.DataArray):
        name = "" if data.name is None or data.name in data.coords else str(data.name)
        source, names, role = data.to_dataset(name=name), {name: name}, ""
        grid = _ODDS.get(
            attribute(data, _results.ROLE).removesuffix("_lower").removesuffix("_upper"), grid
        )
    else:
        source = data.set_coords([n for n in data if describes_cells(n, data.variables[n])])
        # The spectral measure of a model has no kind, and is drawn like a fit.
        if kind := _results.kind(data) or ("fit" if "probability" in data else None):
            if not (grids := _results.KINDS[kind].grids):
                raise ValueError(f"a result of kind {kind!r} has nothing on the cells; use plot()")
            if _results.kind(data):
                source = recounted(_results.require(source, "a map", kind, stacked=True))
            role = role or next(iter(grids))
            names, grid = _results.names_with(source, role), grids[role]
        if not names:
            names, role, grid = {str(n): n for n in measured_variables(source)}, "", _PLAIN
    arrays = {name: source[key] for name, key in names.items()}
    numeric = grid.scale == "cluster" or all(a.dtype.kind in "biuf" for a in arrays.values())
    if not arrays or not numeric:
        raise ValueError("there is no numeric variable to draw; pass a result, or a part of one")
    if empty := [dim for a in arrays.values() for dim, size in a.sizes.items() if not size]:
        raise ValueError(f"there is nothing to draw: the selection along {empty[0]!r} is empty")
    lead = (grid.dims if role else ("cluster",))[-1:]
    has_lead = lead and (lead[0] in {*source.dims, *source.coords} or lead == ("event",))
    return Content(source, arrays, role or "", lead[0] if has_lead else None, grid)


def with_columns(content: Content) -> Content:
    """Add the maps that belong beside those of `geography`, `assess`, `stability` or `compare`."""
    source, kind = content.source, _results.kind(content.source)
    if (
        content.columns
        or not content.role
        or kind not in ("geography", "assessment", "stability", "comparison")
    ):
        return content
    main = content.loaded()
    if kind == "geography":  # Variables without positions have no values.
        main = {name: array for name, array in main.items() if array.notnull().any()} or main
    arrays, first = dict(main), content.grid
    heading = {"geography": "observed", "assessment": "prototype"}.get(kind, "")
    columns = {name: Column(name, heading, first, dotted=not heading) for name in main}

    def add(heading: str, grid: Grid, maps: Mapping[str, xr.DataArray], dotted: bool) -> None:
        for name, array in maps.items():
            arrays[key := f"{name} {heading}"] = array.rename(main[name].name)
            columns[key] = Column(name, heading, grid, dotted)

    def of(role: str) -> dict[str, xr.DataArray]:
        names = _results.names_with(source, role)
        return {name: source[names[name]].compute() for name in main if name in names}

    if kind in ("geography", "assessment"):
        add("distance alone", first, of("expected"), False)
        add("excess", _results.KINDS[kind].grids["excess"], of("excess"), True)
    elif kind == "stability" and of("lower").keys() == of("upper").keys():
        cells = {name: set(array.dims) - {"cluster"} for name, array in main.items()}
        tops = [content.arrays[name].max(cells[name]).variable for name in main]
        top = xr.Variable.concat(tops, "variable").max("variable").compute()
        widths = {name: (upper - of("lower")[name]) / top for name, upper in of("upper").items()}
        label = f"Width of the {100 * source.attrs['level']:g} % interval"
        add("uncertainty", Grid((), "plain", label), widths, False)
    elif kind == "comparison" and source.sizes.get("sample") == 2:
        changes = {name: a.diff("sample").squeeze("sample", drop=True) for name, a in main.items()}
        label = "{1} minus {0}".format(*sample_names(source))
        add("difference", Grid((), "signed", label), changes, False)
    ready = replace(content.grid, scale="plain")
    return replace(content, arrays=arrays, grid=ready, columns=columns)


def caption(result: xr.Dataset, at: Mapping[Hashable, int]) -> str:
    """Return a cluster's name, with its share and number of events if the result has them."""

    def value(name: str) -> float | None:
        if name not in result.variables:
            return None
        variable = result.variables[name].isel(at, missing_dims="ignore")
        return None if variable.ndim else variable.values.item()

    number, share, count = value("cluster"), value("probability"), value("n_events")
    facts = []
    if share is not None and np.isfinite(share):
        facts.append(f"{100 * share:.{1 if 0 < share < 0.01 else 0}f} %")
    if count is not None:
        facts.append(f"{count:,.0f} event{'' if count == 1 else 's'}")
    name = cluster_name(at["cluster"] if number is None else number)
    return f"{name}: {', '.join(facts)}" if facts else name


def sample_names(result: xr.Dataset) -> list[str]:
    """Name the samples of a comparison: as the user did, or by their periods or their sources."""
    labels = [short_text(label) for label in np.ravel(result["sample"])]
    for key in ("sample_period", "sample_source") if set(labels) <= {"data", "other"} else ():
        names = [short_text(name) for name in np.ravel(result.get(key, ""))]
        if all(names) and len(set(names)) == len(labels):
            return names
    return labels


def cluster_name(value: Any) -> str:
    """Return the name of a cluster in figures: "Cluster" and its number, or the user's name."""
    text = short_text(value)
    return f"Cluster {text}" if text.lstrip("-").isdigit() else text


def with_units(name: str, array: xr.DataArray) -> str:
    """Return a name, followed by the array's units if it has any."""
    units = attribute(array, "units")
    return name if units in ("", "1") else f"{name} ({units})".strip()
