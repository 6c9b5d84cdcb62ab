"""Max-linear factor models: X_j = max over factors s of B_sj Z_s, with unit Fréchet Z."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xextremes import _cf, _inputs, _options, _results
from xextremes._core import factors as _factors
from xextremes._maxlinear_cells import cells_of as _cells_of

__all__ = ["MaxLinear"]


class MaxLinear:
    """A max-linear model on labelled cells."""

    def __init__(self, coefficients: xr.Dataset | xr.DataArray) -> None:
        data = _inputs.as_dataset(coefficients)
        names = [str(n) for n in _cf.measured_variables(data) if "cluster" in data[n].dims]
        self._cells = _cells_of(coefficients, names)
        self._matrix = _factors.rescaled(self._cells.flatten(data, ["cluster"]))
        self._clusters = data["cluster"].values

    @classmethod
    def from_fit(cls, fit: xr.Dataset) -> MaxLinear:
        """The model of a fit."""
        fit = _results.require(fit, "from_fit", "fit", needs=["probability"])
        atoms = _results.on_grid(fit, "prototype")
        return cls(xr.Dataset({name: atom * fit["probability"] for name, atom in atoms.items()}))

    @property
    def coefficients(self) -> xr.Dataset | xr.DataArray:
        """The coefficients, which sum to 1 over ``cluster``."""
        coords = {"cluster": self._clusters}
        return self._cells.label(self._matrix.copy(), ("cluster",), "coefficient", coords)

    def simulate(self, n: int, *, seed: int = 0) -> xr.Dataset | xr.DataArray:
        """Draw n independent steps with unit Fréchet margins, along ``time``."""
        rng = np.random.default_rng(_options.whole("seed", seed, 0))
        values = _factors.simulate(self._matrix, _options.whole("n", n), rng)
        return self._cells.label(values, ("time",), "simulation", {})

    def spectral_measure(self) -> xr.Dataset:
        """The atoms and their ``probability``, along ``cluster``."""
        atoms, probability = _factors.spectral_measure(self._matrix)
        return xr.Dataset(
            self._cells.variables(atoms, "prototype")
            | {"probability": _results.number("cluster", probability, "probability of the atom")},
            self._cells.grid.coords,
        ).assign_coords(cluster=self._clusters)
