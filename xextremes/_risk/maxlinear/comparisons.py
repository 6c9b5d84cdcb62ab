"""Read the labelled inputs of `MaxLinear`: coefficients, data for χ, and spectral measures."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._common.arguments import Data
from xextremes._common.arrays import Doubles, divide
from xextremes._grid.cells import Cell, Cells, cells_of, restore_fields
from xextremes._read import as_dataset, read_on_cells, with_options
from xextremes._record.options import parse_options
from xextremes._record.record import Record
from xextremes._risk.maxlinear import factors

PROBABILITY = {"long_name": "probability of the factor's atom", "units": "1"}


def read_coefficients(coefficients: Data) -> tuple[Cells, Doubles]:
    """Check the user's coefficients, and return their cells and the rescaled matrix."""
    if not isinstance(coefficients, Data):
        raise TypeError(
            f"coefficients must be a DataArray or a Dataset, not {type(coefficients).__name__}; "
            'label them, as in xr.DataArray(b, dims=("cluster", "site"))'
        )
    data = as_dataset(coefficients)
    if _results.kind(coefficients) or (
        "probability" in data and _results.names_with(data, "prototype")
    ):
        raise ValueError("this is a result, not coefficients; for a fit use MaxLinear.from_fit")
    along = [str(name) for name in data.data_vars if "cluster" in data.variables[name].dims]
    names = [name for name in along if data.variables[name].dtype.kind in "biuf"]
    if not names or not all(data.variables[name].size for name in names):
        raise ValueError(
            'coefficients need a dimension "cluster", with at least one factor and one cell, but '
            f"have the sizes {dict(coefficients.sizes)}; rename the dimension of the factors"
        )
    cells = cells_of(as_dataset(coefficients), names)
    if isinstance(coefficients, xr.DataArray):
        cells = replace(cells, array_name=(coefficients.name,))
    matrix = cells.flatten(data, ["cluster"])
    masked = np.isnan(matrix).all(axis=0)
    if (bad := ~(masked | (np.isfinite(matrix) & (matrix >= 0)))).any():
        raise ValueError(
            f"coefficients must be finite and >= 0, or NaN for all factors of a cell, but "
            f"{bad.sum()} are not, such as {matrix[bad][0]:g}; use 0 where a factor has no effect"
        )
    if not (matrix > 0).any():
        raise ValueError(f"all {matrix.size} coefficients are 0 or NaN; give a positive one")
    return cells, factors.rescaled(matrix)


def empirical_chi(
    cells: Cells, cell: Cell, data: Data, keywords: Mapping[str, object], usual_dims: list[str]
) -> Doubles:
    """Return for each cell the fraction of the extreme steps of ``cell`` at which it is extreme."""
    options = parse_options(keywords)
    assert options.quantile is not None
    level = (1 - 1e-9) / (1 - options.quantile)
    record = read_on_cells(data, cells, "the data", "the model", options.dim, usual_dims)
    name, at = cells.locate(cell)
    tail = options.tail if isinstance(options.tail, str) else options.tail.get(name, "upper")
    alone = parse_options({**keywords, "tail": tail})
    column = with_options(Record(record.data.isel(at), (name,), record.dims), alone, {})
    with column.blocks(keeps=1) as blocks:
        y = blocks.standardized().matrix("Ranking")
    steps = np.flatnonzero(y >= level)
    if not len(steps):
        raise ValueError(
            f"the cell {cell!r} is above its {options.quantile:g} quantile in 0 of the {len(y)} "
            "steps, because its values are missing, tied or too few; lower quantile, or choose "
            "another cell"
        )

    def share(block: Doubles) -> Doubles:
        valid = (~np.isnan(block)).sum(axis=0, keepdims=True)
        return divide((block >= level).sum(axis=0), valid)

    with with_options(record, options, {}).blocks(keeps=1) as blocks:
        shares = blocks.standardized(steps).map(share, 1)
        parts = shares.load("Ranking")
    variables = restore_fields(shares.fields, parts, ("cluster",), "chi", record.data.variables)
    return cells.flatten(xr.Dataset(variables), ["cluster"])[0]


def loadings(measure: object) -> xr.Dataset:
    """Return each atom times its probability, from a result or a spectral measure.

    Unlike the atoms, these products do not depend on the norm, apart from a common factor. Atoms
    are first raised to the power of their tail index, which converts them to a tail index of 1.
    """
    power = getattr(measure, "attrs", {}).get("tail_index", 1)
    if isinstance(measure, xr.Dataset) and _results.kind(measure) == "spectral":
        angles = measure[list(_results.names_with(measure, "angle").values())]
        angles = angles.drop_vars(_along(angles, "event")).rename_dims(event="cluster")
        return angles.copy(data={name: angles[name].data ** power for name in angles})
    names = _results.names_with(measure, "prototype") if isinstance(measure, xr.Dataset) else {}
    if not isinstance(measure, xr.Dataset) or not names or "probability" not in measure:
        raise ValueError(
            "a spectral measure is a MaxLinear, or the whole Dataset from spectral_measure(), "
            f"spectral() or a fit; this {type(measure).__name__} lacks atoms or their probability"
        )
    if "cluster" not in measure.dims:
        raise ValueError("the fit has lost its cluster dimension; select clusters with a list")
    atoms, mass = measure.variables, measure.variables["probability"]
    scaled = {n: (atoms[n].dims, (atoms[n] ** power * mass).data, atoms[n].attrs) for n in names}
    return measure.assign(scaled)[list(names)]


def _along(data: xr.Dataset, dim: str) -> list[Hashable]:
    return [name for name, coord in data.coords.items() if dim in coord.dims]


def on_common_cells(first: xr.Dataset, second: xr.Dataset) -> list[tuple[Doubles, Doubles]]:
    """Convert two sets of `loadings` to Euclidean atoms and probabilities on unmasked cells."""
    cells = cells_of(first, [str(name) for name in first.data_vars])
    if len(first.data_vars) == len(second.data_vars) == 1:
        second = second.rename(dict(zip(second.data_vars, cells.names, strict=True)))
    gathered = cells.gather(second, "the second measure")
    if gathered.ndim != 2 or sum(v.size for v in second.data_vars.values()) != gathered.size:
        raise ValueError(
            f"the measures have the dimensions {list(first.dims)} and {list(second.dims)}; "
            "compare measures on the same cells"
        )
    matrices = [cells.flatten(first, ["cluster"]), gathered.values]
    masked, other_masked = (np.isnan(matrix).any(axis=0) for matrix in matrices)
    if (masked != other_masked).any():
        raise ValueError(
            f"{(masked != other_masked).sum()} cells are masked in only one of the measures; "
            "mask the same cells in both, or select those that they share"
        )
    used = [matrix[:, ~masked] for matrix in matrices]
    return [factors.spectral_measure(matrix[matrix.any(axis=1)]) for matrix in used]
