"""The cells of a max-linear model: labelled variables as one (..., cell) matrix, and back."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _cf, _inputs, _results
from xextremes._options import Data

Doubles = NDArray[np.float64]


@dataclass(frozen=True)
class Cells:
    """The variables' grids, end to end. ``grid`` holds each cell's position in that order."""

    grid: xr.Dataset
    array_name: tuple[Hashable] | None  # Set if the user gave a DataArray, and so gets one.

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.grid.data_vars]

    def flatten(self, data: xr.Dataset, lead: Sequence[Hashable] = ()) -> Doubles:
        """Variables that are on these cells, in their order, as one (*lead, cell) array."""
        shape = [data.sizes[dim] for dim in lead]
        parts = [
            data.variables[name].transpose(*lead, *self.grid.variables[name].dims).values
            for name in self.names
        ]
        return np.concatenate([part.reshape(*shape, -1) for part in parts], axis=-1, dtype=float)

    def split(self, values: Doubles) -> dict[str, Doubles]:
        """Each variable's (*lead, *cells) part of a (*lead, cell) array."""
        shapes = [self.grid.variables[name].shape for name in self.names]
        parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
        return {
            name: part.reshape((*values.shape[:-1], *shape))
            for name, part, shape in zip(self.names, parts, shapes, strict=True)
        }

    def variables(self, values: Doubles, role: str) -> dict[str, xr.Variable]:
        """A (cluster, cell) array as the variables of a result."""
        like = self.grid.variables
        return {
            name: _results.gridded(name, role, ("cluster", *like[name].dims), part, like[name])
            for name, part in self.split(values).items()
        }

    def label(
        self, values: Doubles, lead: tuple[str, ...], what: str, coords: Mapping[Hashable, Any]
    ) -> Data:
        """A (*lead, cell) array as plain data, in the container that the user gave."""
        _results.check_free([*self.grid.variables, *self.grid.dims], lead)
        variables = {}
        for name, part in self.split(values).items():
            like = self.grid.variables[name]
            attrs = {**like.attrs, "long_name": f"{what} of {name}", "units": "1"}
            variables[name] = xr.Variable((*lead, *like.dims), part, attrs)
        data = xr.Dataset(variables, self.grid.coords).assign_coords(coords)
        return data if self.array_name is None else data[self.names[0]].rename(*self.array_name)


def cells_of(data: Data, names: Sequence[str], lead: Sequence[Hashable] = ("cluster",)) -> Cells:
    """The cells of some variables: all their dimensions but the leading ones."""
    dataset, variables, start = _inputs.as_dataset(data), {}, 0
    for name in names:
        variable = dataset.variables[name]
        sizes = {dim: size for dim, size in variable.sizes.items() if dim not in lead}
        stop = start + math.prod(sizes.values())
        mapping = _cf.attribute(variable, "grid_mapping")
        positions, start = np.arange(start, stop).reshape(tuple(sizes.values())), stop
        attrs = {"grid_mapping": mapping} if mapping else {}
        variables[name] = xr.Variable(tuple(sizes), positions, attrs)
    placing = [n for n in dataset.data_vars if _cf.describes_cells(n, dataset.variables[n])]
    dataset = dataset.set_coords([name for name in placing if name not in names])
    unwanted = [
        name
        for name, coord in dataset.coords.items()
        if {"event", *lead} & set(coord.dims) or _results.ROLE in coord.attrs
    ]
    grid = xr.Dataset(variables, dataset.coords.to_dataset().drop_vars(unwanted).coords).compute()
    return Cells(grid, (data.name,) if isinstance(data, xr.DataArray) else None)
