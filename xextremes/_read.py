"""The door: turn the user's data and options into a `Record`. No later code asks what was meant."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._checks.first_pass import ValueChecks, check_covariate
from xextremes._common.arguments import Data, by_variable
from xextremes._common.arrays import Doubles
from xextremes._common.attributes import attribute, referenced
from xextremes._common.report import DataWarning, warn
from xextremes._grid.cells import Cells
from xextremes._record import layouts
from xextremes._record.covariate import Covariate, parse_covariate
from xextremes._record.layouts import clean, ragged_layout, with_numbers, with_plain_arrays
from xextremes._record.options import Options
from xextremes._record.record import COMPOUND, DETRENDED_TO, LEFT_OUT, Record
from xextremes._record.variables import classify_variables
from xextremes._record.weights import resolve_weights
from xextremes._results.format import warn_of_illegal_names
from xextremes._time.axes import episode_members, time_dimensions, warn_of_other_tail
from xextremes._time.clock import Clock


def read(data: Data, options: Options) -> Record:
    """Read the user's data under these options."""
    record = read_input(data, options.dim)
    warn_of_other_tail(record.data, by_variable("tail", options.tail, record.names))
    record = with_options(record, options)
    warn_of_illegal_names([*record.names, *record.data.coords, *record.data.dims])
    return record


def with_options(
    record: Record, options: Options, weights: Mapping[str, xr.Variable] | None = None
) -> Record:
    """Apply options to a record: combine its variables, and read the weights and the reference.

    ``weights`` take the place of the option of that name.
    """
    record = record.uncombined
    reference = None if options.reference is None else read_reference(options.reference, record)
    result = _combined(record) if options.combine == "all" else record
    if weights is None:
        weights = {} if options.weights is None else resolve_weights(options.weights, result)
    return result.changed(options=options, weights=weights, reference=reference, checks=ValueChecks)


def read_input(
    data: Data, dims: Sequence[Hashable] | None, names: Sequence[str] | None = None
) -> Record:
    """Find the variables and sample dimensions to analyse. ``names`` overrides the variables."""
    _reject_results(data)
    dataset = with_numbers(_without_slopes(as_dataset(data)))
    warnings: dict[Hashable, str] = {}
    if names is not None:
        candidates: list[Hashable] = list(names)
    elif isinstance(data, xr.DataArray):
        candidates = [name for name, array in dataset.items() if array.dtype.kind in "biuf"]
    else:
        candidates, warnings = classify_variables(dataset)
    if layout := ragged_layout(dataset, candidates):
        raise ValueError(
            f"the data are {layout}, which has no common time axis; "
            "reshape them to (station, time) first, for example with a pandas pivot"
        )
    if not candidates:
        raise ValueError(
            f"there is no numeric variable to analyse among {list(dataset.data_vars)[:10]} "
            "(text, dates, bounds and flags are left out); "
            + next(
                iter(warnings.values()), "to analyse one of these, pass it as a numeric DataArray"
            )
        )
    if dims and "expver" not in dataset.dims:
        dims = [dim for dim in dims if dim != "expver"] or dims
    if dims and (members := episode_members(dataset)):  # They are pooled already.
        dims = [dim for dim in dims if dim not in members] or dims
    dataset, dims = layouts.with_step_times(dataset, candidates, dims)
    dims = tuple(dims or _detect_sample_dims(dataset, candidates))
    chosen = _variables_with_dims(dataset, candidates, dims)
    _results.check_free(dim for name in chosen for dim in dataset.variables[name].dims)
    cleaned = clean(dataset, chosen, dims)
    layouts.reject_long_table(cleaned, chosen, dims)
    along_steps = [text for name, text in warnings.items() if set(dims) & set(dataset[name].dims)]
    if along_steps:
        more = [f"and {len(along_steps) - 3} more columns may not be data"] * (len(along_steps) > 3)
        warn("\n".join([*along_steps[:3], *more]), DataWarning)
    if names is None:
        unused = [name for name in cleaned.data_vars if name not in chosen]
        cleaned = noting_left_out(cleaned, series_among(cleaned, unused, dims))
    return Record(cleaned, chosen, dims)


def as_dataset(data: Data) -> xr.Dataset:
    """Convert the data to a Dataset of plain arrays whose variable names are strings."""
    if isinstance(data, xr.DataArray):
        name = "data" if data.name is None else str(data.name)
        if name in {*data.coords, *data.dims}:
            raise ValueError(
                f"the DataArray has the name {name!r}, as one of its dimensions or coordinates "
                'does; rename it, as in data.rename("values")'
            )
        data = data.to_dataset(name=name)
    data = layouts.merge_era5_versions(with_plain_arrays(data))
    renames = {
        name: "_".join(map(str, name)) if isinstance(name, tuple) else str(name)
        for name in data.data_vars
        if not isinstance(name, str)
    }
    return data.rename_vars(renames) if renames else data


def _without_slopes(data: xr.Dataset) -> xr.Dataset:
    if not (slopes := [name for name in data.coords if is_slope(data.variables[name])]):
        return data
    data = data.drop_vars(slopes)
    used = {dim for name, v in data.variables.items() for dim in v.dims if dim != name}
    return data.drop_dims([dim for dim in data.dims if dim not in used])


def series_among(
    data: xr.Dataset, names: Sequence[Hashable], dims: Sequence[Hashable]
) -> list[str]:
    """Return those of the variables that run along a sample dimension, other than bounds."""
    coords = data.coords.variables.values() if names else ()
    bounds = {name for coord in coords for name in referenced(coord, "bounds")}
    return [str(n) for n in names if n not in bounds and set(dims) & set(data.variables[n].dims)]


def noting_left_out(data: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Add variables to the attribute that lists those which were left out."""
    if not names:
        return data
    earlier = json.loads(data.attrs.get(LEFT_OUT, "[]"))
    return data.assign_attrs({LEFT_OUT: json.dumps(list(dict.fromkeys([*earlier, *names])))})


def _reject_results(data: Data) -> None:
    arrays = (
        [data]
        if isinstance(data, xr.DataArray)
        else [data.variables[name] for name in data.data_vars]
    )
    roles = {a.attrs[_results.ROLE] for a in arrays if _results.ROLE in a.attrs}
    if kind := _results.kind(data):
        raise ValueError(f"this needs raw data, but got a result of kind {kind!r}; pass the data")
    if "angle" in roles or (roles and {"event", "cluster"} & set(data.dims)):
        raise ValueError(
            f"this is a part of a result ({min(roles)}s), and ranking it again would be wrong; "
            "call the method on the whole Dataset that spectral() returned, or on raw data"
        )


def _detect_sample_dims(data: xr.Dataset, names: Sequence[Hashable]) -> list[Hashable]:
    dims = list(dict.fromkeys(dim for name in names for dim in data.variables[name].dims))
    time_dims = dims if len(dims) == 1 else time_dimensions(data, dims)
    if len(time_dims) != 1:
        problem = (
            f"{time_dims} all look like time" if time_dims else f"none of {dims} looks like time"
        )
        example = (time_dims or dims or ["time"])[0]
        raise ValueError(f"{problem}; specify the sample dimension, as in dim={example!r}")
    return time_dims


def _variables_with_dims(
    data: xr.Dataset, candidates: Sequence[Hashable], dims: Sequence[Hashable]
) -> tuple[str, ...]:
    """Return the candidates that have the sample dimensions, and check that they are usable."""
    if unknown := [dim for dim in dims if dim not in data.dims]:
        raise ValueError(f"dim={unknown[0]!r} is not a dimension; choose from {list(data.dims)}")
    names = tuple(str(n) for n in candidates if set(dims) & set(data.variables[n].dims))
    if not names:
        raise ValueError(f"no numeric variable has the dimension {list(dims)}; check dim=")
    for name in names:
        variable = data.variables[name]
        if lacking := [dim for dim in dims if dim not in variable.dims]:
            raise ValueError(
                f"{name!r} lacks the pooled dimension {lacking}; drop it or broadcast it first"
            )
        if not variable.size:
            raise ValueError(
                f"the selection is empty: {name!r} has the sizes {dict(variable.sizes)}; check "
                "the slices, which must run in the order of their coordinates"
            )
    return names


def is_slope(variable: xr.Variable) -> bool:
    """Return whether this is a slope from `detrend`, which neither names cells nor is data."""
    return DETRENDED_TO in variable.attrs


def read_on_cells(
    other: Data,
    cells: Cells,
    what: str,
    to: str,
    dims: Sequence[Hashable] | None = None,
    usual_dims: Sequence[Hashable] = (),
    pool: bool = False,
) -> Record:
    """Read other raw data, with the variables of ``cells`` and the cells in the same order.

    The sample dimensions are ``dims`` if these are given, and otherwise ``usual_dims`` if these
    account for all other dimensions. Failing that, they are detected, or with ``pool`` they are
    all dimensions but those of the cells. Messages call the two data sets ``what`` and ``to``.
    """
    if not isinstance(other, Data):
        raise TypeError(f"{what} must be a Dataset or a DataArray; got {type(other).__name__}")
    names = tuple(cells.names)
    if isinstance(other, xr.DataArray) and len(names) == 1:
        other = other.rename(names[0])
    dataset = as_dataset(other)
    if missing := [name for name in names if name not in dataset.data_vars]:
        raise ValueError(
            f"{what} lacks the variables {missing} of {to}; it has {list(dataset.data_vars)[:10]}. "
            "Rename its variables, or pass a single variable as a DataArray"
        )
    cell_dims = cells.grid.variables[names[0]].dims
    scalars = [dim for dim in usual_dims if dim in dataset.coords and not dataset[dim].ndim]
    if scalars and dataset.variables[names[0]].ndim == len(cell_dims):  # One step, as from isel.
        dataset = dataset.expand_dims(scalars)
    if dims is None:
        spare = [dim for dim in dataset.variables[names[0]].dims if dim not in cell_dims]
        usual = [dim for dim in usual_dims if dim in spare]
        has_cells = len(spare) + len(cell_dims) == dataset.variables[names[0]].ndim
        dims = usual if len(usual) == len(spare) else spare if pool and has_cells else None
    record = read_input(dataset, dims, names)
    return Record(cells.align(record.data, record.dims, what, to), names, record.dims)


def unit_conflicts(first: Record, second: Record, what: str, to: str) -> list[str]:
    """Describe each variable whose units differ between two data sets, ``what`` and ``to``."""
    conflicts = (unit_conflict(name, first.data, second.data, what, to) for name in first.names)
    return list(filter(None, conflicts))


def unit_conflict(name: str, first: xr.Dataset, second: xr.Dataset, what: str, to: str) -> str:
    """Describe how a variable's units differ between two data sets, or return "" if they do not."""
    left, right = (attribute(data.variables[name], "units") for data in (first, second))
    differ = left and right and left != right
    return f"{name!r} is in {left!r} in {what}, but in {right!r} in {to}" if differ else ""


def read_reference(reference: Data, record: Record) -> Record:
    """Read the reference, with the variables and cells of the data."""
    names = "the reference", "the data"
    result = read_on_cells(reference, record.cells, *names, None, record.dims, pool=True)
    for conflict in unit_conflicts(record, result, *names[::-1]):
        warn(
            f"{conflict}; values are compared as they are, so convert one, or set equal units "
            "attributes",
            DataWarning,
        )
    return result


def read_covariate(
    covariate: object, periods: Sequence[Doubles], source: str, clock: Clock
) -> Covariate:
    """Read and check a covariate, which will be averaged over the first ``periods`` (2, n).

    An array without times has a value for each of one of the ``periods``, for each step or for each
    calendar year. The periods are in decimal years, and come from the argument ``source``.
    """
    choices = [*periods]
    if not isinstance(covariate, str) and clock.intervals is not None:
        years = np.unique(clock.months // 12).astype(float)
        choices += [clock.intervals, np.array([years, years + 1])]
    series = parse_covariate(covariate, choices, source)
    if not series.is_time:
        check_covariate(series.name, series.values)
    return series


def _combined(record: Record) -> Record:
    """Return a record of one variable, which has a grid but no values until its blocks are made."""
    first, *others = record.names
    if not others:
        raise ValueError(
            f'combine="all" needs two or more variables, but there is only {first!r}; pass a '
            "Dataset that holds them all, or drop the option"
        )
    for name in others:
        if set(record.cell_dims(name)) != set(record.cell_dims(first)):
            raise ValueError(
                f'combine="all" needs variables on the same cells, but {first!r} is on '
                f"{list(record.cell_dims(first))} and {name!r} on {list(record.cell_dims(name))}; "
                "regrid or broadcast them to one grid, or select the variables to combine"
            )
    _results.check_free([*record.data.coords, *record.data.dims], [COMPOUND])
    variables = [record.data.variables[name] for name in record.names]
    links = {
        key: link
        for key in ("grid_mapping", "cell_measures")
        for variable in reversed(variables)
        if (link := attribute(variable, key))
    }
    empty = xr.Variable(variables[0].dims, np.broadcast_to(np.nan, variables[0].shape), links)
    return Record(record.data.assign({COMPOUND: empty}), (COMPOUND,), record.dims, parts=record)
