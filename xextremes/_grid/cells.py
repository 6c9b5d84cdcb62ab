"""The cells of labelled variables: flatten them to one axis, restore them, name and find them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._blocks.engine import Array
from xextremes._blocks.staging import readable
from xextremes._common.arguments import Data, by_variable
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.attributes import attribute
from xextremes._common.threads import cached_property
from xextremes._grid.align import align
from xextremes._grid.areas import areas
from xextremes._grid.coordinates import describes_cells, names_cells
from xextremes._grid.lookup import cell_labels, cell_name, entry_name, nearest_cell
from xextremes._grid.positions import Place, on_plane, positions
from xextremes._grid.sphere import cartesian

A = TypeVar("A", bound=Array)
Variables = Mapping[Hashable, xr.Variable] | Mapping[str, xr.Variable]


@dataclass(frozen=True)
class Field:
    """One variable on its grid, or several columns of a table that have the same type.

    A table has no cell dimensions. Its columns share one array, so that hundreds of them need no
    more tasks than one variable does.
    """

    names: tuple[str, ...]
    cell_dims: tuple[Hashable, ...]

    def pack(self, variables: Variables, lead: Sequence[Hashable]) -> Any:
        """Return the variables as one NumPy or dask array of the shape (*lead, *cells)."""
        arrays = [
            readable(variables[name]).transpose(*lead, *self.cell_dims).data for name in self.names
        ]
        return arrays[0] if self.cell_dims else np.moveaxis(np.stack(arrays), 0, -1)

    def pack_weights(self, weights: Mapping[str, xr.Variable]) -> NDArray[np.float64] | None:
        """Return the weights as an array that broadcasts against the cells."""
        if not weights:
            return None
        if not self.cell_dims:
            return np.array([float(weights[name]) for name in self.names])
        return weights[self.names[0]].set_dims(self.cell_dims).transpose(*self.cell_dims).values

    def unpack(self, array: A) -> dict[str, A]:
        """Split a (*lead, *cells) array by variable."""
        if self.cell_dims:
            return {self.names[0]: array}
        return {name: cast(A, array[..., column]) for column, name in enumerate(self.names)}


def split_fields(
    variables: Variables,
    names: Sequence[str],
    lead: Sequence[Hashable],
    kinds: Mapping[str, Hashable] | None = None,
) -> list[Field]:
    """Group variables into fields. Columns share a field if their types and ``kinds`` agree."""
    grouped: dict[Hashable, list[str]] = {}
    for name in names:
        variable = variables[name]
        is_column = set(variable.dims) <= set(lead)
        key = (variable.dtype, kinds[name] if kinds else None) if is_column else name
        grouped.setdefault(key, []).append(name)
    return [
        Field(tuple(group), tuple(dim for dim in variables[group[0]].dims if dim not in lead))
        for group in grouped.values()
    ]


def restore_fields(
    fields: Sequence[Field],
    arrays: Sequence[Array],
    lead: tuple[Hashable, ...],
    role: str,
    like: Variables,
) -> dict[str, xr.Variable]:
    """Turn each field's (*lead, *cells) array into result variables, in the order of ``like``."""
    variables = {
        name: _results.gridded(name, role, (*lead, *field.cell_dims), values, like[name])
        for field, array in zip(fields, arrays, strict=True)
        for name, values in field.unpack(array).items()
    }
    return {name: variables[name] for name in like if name in variables}


Cell = str | int | Mapping[str, object]

CELL = "xextremes_cell"


@dataclass(frozen=True)
class Cells:
    """The cells of all variables along one axis. ``grid`` holds each cell's position on it."""

    grid: xr.Dataset
    array_name: tuple[Hashable] | None = None  # The name, if the user gave a DataArray.

    @cached_property
    def names(self) -> list[str]:
        return [str(name) for name in self.grid.data_vars]

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        """The position of each variable's first cell, followed by the number of cells."""
        return np.cumsum([0, *(self.grid.variables[name].size for name in self.names)])

    def flatten(self, data: xr.Dataset, lead: Sequence[Hashable] = ()) -> Doubles:
        """Return variables that are on these cells as one (*lead, cell) array."""
        sizes = {dim: data.sizes.get(dim, 1) for dim in lead}
        parts = [
            data.variables[name].set_dims({**sizes, **self.grid.variables[name].sizes}).values
            for name in self.names
        ]
        flat = [
            p.reshape(*sizes.values(), n) for p, n in zip(parts, np.diff(self.starts), strict=True)
        ]
        return np.concatenate(flat, axis=-1, dtype=float)

    def split(self, values: NDArray) -> dict[str, NDArray]:
        """Split a (*lead, cell) array into one (*lead, *cells) array for each variable."""
        return {
            name: part.reshape((*values.shape[:-1], *self.grid.variables[name].shape))
            for name, part in zip(self.names, np.split(values, self.starts[1:-1], -1), strict=True)
        }

    def restore(self, values: NDArray, lead: tuple[str, ...], role: str) -> dict[str, xr.Variable]:
        """Put a (*lead, cell) array back on the grid, as the variables of a result."""
        like = self.grid.variables
        return {
            name: _results.gridded(name, role, (*lead, *like[name].dims), part, like[name])
            for name, part in self.split(values).items()
        }

    def join(self, fields: Sequence[Field], parts: Sequence[NDArray]) -> NDArray:
        """Join the fields' (*lead, *cells) arrays into one (*lead, cell) array."""
        flat: dict[str, NDArray] = {}
        for field, part in zip(fields, parts, strict=True):
            lead = part.shape[: part.ndim - max(1, len(field.cell_dims))]
            flat |= {name: x.reshape(*lead, -1) for name, x in field.unpack(part).items()}
        return np.concatenate([flat[name] for name in self.names], axis=-1)

    def by_field(self, fields: Sequence[Field], values: NDArray) -> list[NDArray]:
        """Split a (*lead, cell) array by field. This is the reverse of `join`."""
        parts = self.split(values)
        return [
            parts[f.names[0]] if f.cell_dims else np.stack([parts[name] for name in f.names], -1)
            for f in fields
        ]

    def spread(self, values: Mapping[str, xr.Variable], default: float = 1.0) -> Doubles:
        """Broadcast each variable's values, such as weights, to one number for each cell."""
        like = self.grid.variables
        return np.concatenate(
            [
                values.get(name, xr.Variable((), default)).set_dims(like[name].sizes).values.ravel()
                for name in self.names
            ],
            dtype=float,
        )

    def align(self, other: xr.Dataset, lead: Sequence[Hashable], what: str, to: str) -> xr.Dataset:
        """Sort the cells of another Dataset into this order, or raise if they are other cells."""
        for name in self.names:
            if name not in other.data_vars:
                raise ValueError(
                    f"{what} lacks the variable {name!r} of {to}; rename its variable, or select "
                    "the same variables in both"
                )
            dims = self.grid.variables[name].dims
            other_dims = [dim for dim in other.variables[name].dims if dim not in lead]
            if set(other_dims) != set(dims):
                raise ValueError(
                    f"{name!r} has the cell dimensions {other_dims} in {what}, but {list(dims)} "
                    f"in {to}; rename, select or pool dimensions so that both have the same cells"
                )
            other = align(other, name, self.grid[name], dims, what, to) if dims else other
        return other

    @cached_property
    def _places(self) -> dict[str, Place | None]:
        placed = [name for name in self.names if self.grid.variables[name].ndim]
        return dict.fromkeys(self.names) | {name: positions(self.grid, name) for name in placed}

    def place(self) -> Doubles:
        """Return the longitudes and latitudes as (2, cell), with NaN where they are unknown."""
        known = {name: place for name, place in self._places.items() if place is not None}
        return np.array([self.spread({n: p[i] for n, p in known.items()}, np.nan) for i in (0, 1)])

    def sites(self) -> tuple[Doubles, Integers]:
        """Return each cell's point (cell, 3) in space, or NaN, and the number of its layer.

        A layer is one variable at one level. Without positions on Earth, x and y are used.
        """
        known = {name: place for name, place in self._places.items() if place is not None}
        places = known or {n: p for n in self.names if (p := on_plane(self.grid[n])) is not None}
        x, y = (self.spread({n: p[i] for n, p in places.items()}, np.nan) for i in (0, 1))
        first = {name: self.grid.variables[name].min(p[0].dims) for name, p in places.items()}
        layers = np.unique(self.spread(first), return_inverse=True)[1]
        return (cartesian(x, y).T if known else np.c_[x, y, 0 * x]), layers

    def area(self) -> Doubles | None:
        """Return each cell's area in m², or None if any cells are stations."""
        known = {name: area for name in self.names if (area := areas(self.grid, name)) is not None}
        return self.spread(known) if len(known) == len(self.names) else None

    def name(self, position: int, brief: bool = False) -> str:
        """Describe a cell in words, or if ``brief`` by its labels alone, as on an axis."""
        name = self.names[np.searchsorted(self.starts, position, side="right") - 1]
        like = self.grid[name]
        index = np.unravel_index(position - like.values.flat[0], like.shape)
        at = dict(zip(like.dims, map(int, index), strict=True))
        if brief:
            where = ", ".join(entry_name(self.grid, dim, i) for dim, i in at.items())
        else:
            where = cell_name(like, at, self._places[name])
        return where if where and len(self.names) == 1 else f"{name} {where}".strip()

    def some(self, chosen: Flags, verb: str = "") -> str:
        """Count the chosen cells and name the first, with "have" or "are" in the right form."""
        name = self.name(np.flatnonzero(chosen)[0])
        if chosen.sum() == 1:
            singular = {"": "", "have": "has", "are": "is"}[verb]
            return f"1 cell, {name}, {singular}".rstrip()
        return f"{chosen.sum():,} cells, such as {name}, {verb}".rstrip()

    def as_data(
        self, values: Doubles, lead: tuple[str, ...], what: str, coords: Mapping[str, object]
    ) -> Data:
        """Put a (*lead, cell) array back on the grid, as the type of data that the user gave."""
        _results.check_free([*self.grid.variables, *self.grid.dims], lead)
        variables = self.restore(values, lead, what)
        for variable in variables.values():
            del variable.attrs[_results.ROLE], variable.attrs[_results.SOURCE]
        data = xr.Dataset(variables, self.grid.coords).assign_coords(coords)
        return data if self.array_name is None else data[self.names[0]].rename(*self.array_name)

    def gather(self, argument: Any, what: str) -> xr.DataArray:
        """Return an argument's values on these cells, as (*its other dimensions, `CELL`).

        It is a number, a DataArray, or a Dataset or mapping with one of these for each variable.
        """
        every_dim, parts = set(self.grid.dims), []
        by_name = by_variable(what, argument, tuple(self.names))
        for name in self.names:
            value = by_name[name]
            if not isinstance(value, xr.DataArray) and np.ndim(value):
                raise TypeError(
                    f"{what} must be a number, DataArray or Dataset; got a {type(value).__name__}"
                )
            array, like = xr.DataArray(value), self.grid[name]
            if foreign := every_dim.intersection(array.dims).difference(like.dims):
                raise ValueError(
                    f"{what} has the dimensions {sorted(map(str, foreign))}, which {name!r} lacks; "
                    "give a mapping with values for each variable"
                )
            shared = [dim for dim in like.dims if dim in array.dims]
            array = align(array.to_dataset(name="_"), "_", like, shared, what, "the cells")["_"]
            others = [dim for dim in array.dims if dim not in shared]
            values = array.variable.set_dims({**array.sizes, **like.sizes})
            values = values.transpose(*others, *like.dims)
            flat = values.values.reshape(*values.shape[: len(others)], -1).astype(float)
            coords = {dim: array[dim].variable for dim in others if dim in array.coords}
            parts.append(xr.DataArray(flat, coords, (*others, CELL)))
        if any(part.ndim > 1 for part in parts):
            parts = list(
                xr.broadcast(*xr.align(*parts, join="exact", exclude=[CELL]), exclude=[CELL])
            )
        joined = xr.Variable.concat([part.variable for part in parts], CELL)
        return xr.DataArray(joined, parts[0].coords).transpose(..., CELL)

    def locate(self, cell: Cell) -> tuple[str, dict[Hashable, int]]:
        """Return the variable of one cell, and the cell's index along each dimension."""
        labels = cell_labels(self.grid, cell)
        name = labels.pop("variable", self.names[0] if len(self.names) == 1 else None)
        if name not in self.names:
            raise ValueError(
                f"the cell {cell!r} must name one of the variables {self.names[:10]}, as in "
                f'{{"variable": {self.names[0]!r}, ...}}'
            )
        return str(name), nearest_cell(self.grid[name], labels, self._places[str(name)])

    def position(self, cell: Cell) -> int:
        """Return the position of one cell among all cells."""
        name, at = self.locate(cell)
        return int(self.grid.variables[name][at])


def cells_of(
    dataset: xr.Dataset, names: Sequence[str], lead: Sequence[Hashable] = ("cluster",)
) -> Cells:
    """Return the cells of some variables, which span all dimensions but those in ``lead``."""
    variables, start = {}, 0
    for name in names:
        variable = dataset.variables[name]
        sizes = {dim: size for dim, size in variable.sizes.items() if dim not in lead}
        stop = start + math.prod(sizes.values())
        mapping = attribute(variable, "grid_mapping")
        positions, start = np.arange(start, stop).reshape(tuple(sizes.values())), stop
        attrs = {"grid_mapping": mapping} if mapping else {}
        variables[name] = xr.Variable(tuple(sizes), positions, attrs)
    # Saving turns a coordinate into a data variable if its name has a space.
    spanned = {dim for variable in variables.values() for dim in variable.dims}
    placing = [
        n
        for n in dataset.data_vars
        if describes_cells(n, dataset.variables[n])
        or (" " in str(n) and names_cells(dataset.variables[n], spanned))
    ]
    dataset = dataset.set_coords([name for name in placing if name not in names])
    cell_dims = set(dataset.dims) - {"event", *lead}
    unwanted = [
        name
        for name, coord in dataset.coords.items()
        if not set(coord.dims) <= cell_dims or _results.ROLE in coord.attrs
    ]
    grid = xr.Dataset(variables, dataset.coords.to_dataset().drop_vars(unwanted).coords).compute()
    return Cells(grid)


def sample_cells(weights: Doubles, most: int) -> tuple[Integers, Doubles]:
    """Draw at most so many cells in proportion to their weights, and reweight them."""
    if len(usable := np.flatnonzero(weights)) <= most:
        return usable, weights[usable]
    # One cell from each stretch of equal weight, at a random place, so that no lattice forms.
    places = (np.arange(most) + np.random.default_rng(0).random(most)) * weights.sum() / most
    chosen, draws = np.unique(np.searchsorted(weights.cumsum(), places), return_counts=True)
    return chosen, draws * weights.sum() / most
