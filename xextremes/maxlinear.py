"""Max-linear factor models: X_j = max over factors s of B_sj Z_s, with unit Fréchet Z.

Fit one with ``data.extremes.maxlinear(k)``, and use it through `MaxLinear`. Real data are seldom
max-linear: for the risk of joint extremes in them, use ``data.extremes.event_set``.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._common.arguments import one_of, real_number, whole_number
from xextremes._grid.cells import Cell
from xextremes._record.options import recorded_options
from xextremes._risk.maxlinear import factors as _factors
from xextremes._risk.maxlinear.comparisons import (
    PROBABILITY,
    empirical_chi,
    loadings,
    on_common_cells,
    read_coefficients,
)

__all__ = ["MaxLinear", "matching_distance", "wasserstein_distance"]

_MAX_SIMULATED = 5 * 10**8  # values, which take 4 GB
_MAX_PERIODS = 10**6


class MaxLinear:
    """A max-linear model on labelled cells.

    Methods take a *cell* as a mapping of coordinates, such as ``{"station": "Passau"}``. For
    longitudes, latitudes and other floats, the nearest value is used. If there are several
    variables, add the key ``"variable"``. A column of a table is selected by its name alone.

    Parameters
    ----------
    coefficients : DataArray or Dataset
        Numbers >= 0 with the dimension ``cluster`` (the factors) and any cell dimensions. They are
        rescaled to sum to 1 in each cell. A cell that is all NaN or all 0 is masked.

    Examples
    --------
    >>> from xextremes.maxlinear import MaxLinear
    >>> model = MaxLinear(xr.DataArray([[3, 1, 0], [1, 1, 2]], dims=("cluster", "site")))
    >>> model.coefficients.values
    array([[0.75, 0.5 , 0.  ],
           [0.25, 0.5 , 1.  ]])
    """

    def __init__(self, coefficients: xr.Dataset | xr.DataArray) -> None:
        self._cells, self._matrix = read_coefficients(coefficients)
        self._used = ~np.isnan(self._matrix[0])
        self._clusters = {"cluster": _results.detached(coefficients["cluster"].variable)}
        # The ranking options of the fit, so that `chi` ranks data in the same way.
        self._ranking: dict[str, object] = {}
        self._sample_dims: list[str] = []

    def __repr__(self) -> str:
        return f"<MaxLinear: {len(self._matrix)} factors on {self._used.sum()} cells>"

    @classmethod
    def from_fit(cls, fit: xr.Dataset) -> MaxLinear:
        """Build the model of a fit, with B_sj proportional to probability s times prototype s.

        A prototype is the central pattern of a cluster of events. For a fit by ``maxlinear``, the
        result has the fitted coefficients. Prototypes are first raised to the power ``tail_index``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> model = xextremes.maxlinear.MaxLinear.from_fit(storms.extremes.skmeans(3))
        >>> model.coefficients.sizes["cluster"]
        3
        """
        fit = _results.require(fit, "from_fit", "fit", "stability", needs=["probability"])
        model = cls(loadings(fit).drop_attrs(deep=False))
        recorded = recorded_options(fit.attrs)
        if isinstance(tail := recorded["tail"], dict):
            tail = {name: tail[name] for name in model._cells.names}
        model._ranking = {"tail": tail, "groupby": recorded["groupby"]}
        model._sample_dims = _results.sample_dims(fit)
        return model

    @property
    def coefficients(self) -> xr.Dataset | xr.DataArray:
        """The coefficients, which sum to 1 over ``cluster``."""
        return self._cells.as_data(self._matrix.copy(), ("cluster",), "coefficient", self._clusters)

    def simulate(self, n: int, *, seed: int = 0) -> xr.Dataset | xr.DataArray:
        """Simulate n independent time steps with unit Fréchet margins, along ``time``.

        The result has the type, names and cells of the coefficients. n times the number of cells
        and factors may be at most 500 million; for more, call this again with other seeds.

        Examples
        --------
        >>> model = xextremes.maxlinear.MaxLinear(xr.DataArray([[3, 1]], dims=("cluster", "site")))
        >>> dict(model.simulate(100, seed=1).sizes)
        {'time': 100, 'site': 2}
        """
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        n = whole_number("n", n, most=_MAX_SIMULATED // sum(self._matrix.shape))
        values = _factors.simulate(self._matrix, n, rng)
        return self._cells.as_data(values, ("time",), "simulation", {})

    def spectral_measure(self) -> xr.Dataset:
        """Return the atoms ``B_s / |B_s|`` under the variables' names, and their ``probability``.

        The norm is Euclidean. Factors keep their order. A factor that is 0 in all cells is omitted.

        Examples
        --------
        >>> b = xr.DataArray([[1, 0], [0, 1]], dims=("cluster", "site"))
        >>> xextremes.maxlinear.MaxLinear(b).spectral_measure().probability.values
        array([0.5, 0.5])
        """
        _results.check_free([*self._cells.grid.variables], ["probability"])
        active = self._matrix[:, self._used].any(axis=1)
        atoms, mass = _factors.spectral_measure(self._matrix[active])
        variables = self._cells.restore(atoms, ("cluster",), "prototype")
        variables["probability"] = xr.Variable("cluster", mass, PROBABILITY)
        measure = xr.Dataset(variables, self._cells.grid.coords)
        return measure.assign_coords(cluster=self._clusters["cluster"][active])

    def stdf(self, x: float | xr.DataArray | Mapping[str, float | xr.DataArray]) -> xr.DataArray:
        """Evaluate the stable tail dependence function, l(x) = sum_s max_j B_sj x_j.

        Parameters
        ----------
        x : number, DataArray, or Dataset or mapping by variable
            Values >= 0 on the cells. Any other dimensions index points x, and stay in the result.
            ``stdf(1)`` is the extremal coefficient: the effective number of independent cells.

        Examples
        --------
        >>> b = xr.DataArray([[3, 1], [1, 3]], dims=("cluster", "site"))
        >>> float(xextremes.maxlinear.MaxLinear(b).stdf(1))
        1.5
        """
        points = self._cells.gather(x, "x")[..., self._used]
        if (bad := ~(np.isfinite(points.values) & (points.values >= 0))).any():
            raise ValueError(
                f"x must be finite and >= 0, but {bad.sum()} of its values are not; to leave cells "
                "out, give them 0"
            )
        return _at_points(_factors.stdf, self._matrix[:, self._used], points, "stdf")

    def chi(
        self,
        cell: str | Mapping[str, object],
        data: xr.Dataset | xr.DataArray | None = None,
        *,
        quantile: float = 0.95,
        dim: Hashable | Sequence[Hashable] | None = None,
        tail: str | Mapping[Hashable, str] | None = None,
        groupby: str | None = None,
        progress: bool = True,
    ) -> xr.Dataset | xr.DataArray:
        """Return χ, the probability that each cell is extreme given that one chosen cell is.

        Parameters
        ----------
        cell : mapping or str
            The cell on which the probability is conditioned.
        data : Dataset or DataArray, optional
            Data on the model's cells. Their empirical χ is returned together with the model's.
        quantile : float
            Values above this quantile are extreme. Independent cells then give 1 - quantile, not 0.
            Also try a high quantile, such as 0.995: in most data χ decreases with the quantile,
            whereas that of the model is constant.
        dim, tail, groupby, progress
            As in ``spectral``. By default the data are ranked in the same way as for the fit.

        Returns
        -------
        Dataset or DataArray
            χ on the cells, ready for ``.extremes.plot.maps()``. With data it has the leading
            dimension ``source``, labelled ``"model"`` and ``"empirical"``.

        Examples
        --------
        >>> b = xr.DataArray([[3, 1, 0], [1, 1, 2]], dims=("cluster", "site"))
        >>> xextremes.maxlinear.MaxLinear(b).chi({"site": 0}).values
        array([1.  , 0.75, 0.25])
        """
        values = _factors.chi(self._matrix, self._position(cell))
        overrides = {"dim": dim, "tail": tail, "groupby": groupby}
        overrides = {key: value for key, value in overrides.items() if value is not None}
        if data is None:
            if overrides or quantile != 0.95:
                raise TypeError("quantile, dim, tail and groupby apply to data; pass data too")
            return self._chi_map(values, cell, {})
        real_number("quantile", quantile, 0, 1)
        options = {**self._ranking, **overrides, "quantile": quantile, "progress": progress}
        empirical = empirical_chi(self._cells, cell, data, options, self._sample_dims)
        both = np.stack([values, empirical])
        both[:, ~self._used] = np.nan
        return self._chi_map(both, cell, {"given_quantile": float(quantile)})

    def _chi_map(
        self, values: np.ndarray, cell: Cell, attrs: dict[str, object]
    ) -> xr.Dataset | xr.DataArray:
        """Put χ on the grid, with attributes that let a map mark the conditioning cell."""
        position, sources = self._position(cell), {"source": ["model", "empirical"]}
        attrs = {**attrs, "given_cell": self._cells.name(position)}
        if not np.isnan(place := self._cells.place()[:, position]).any():
            attrs |= {"given_longitude": float(place[0]), "given_latitude": float(place[1])}
        coords = sources if values.ndim > 1 else {}
        chi = self._cells.as_data(values, tuple(coords), "tail dependence χ", coords)
        for array in [chi] if isinstance(chi, xr.DataArray) else chi.data_vars.values():
            array.attrs |= attrs
        return chi

    def exceedance_probability(
        self,
        return_period: float | Sequence[float] | xr.DataArray | Mapping[str, float | xr.DataArray],
        cells: Sequence[Cell] | xr.DataArray | xr.Dataset | None = None,
        *,
        how: Literal["any", "all"] = "any",
    ) -> xr.DataArray:
        """Return the probability per time step that any or all cells exceed their return levels.

        Parameters
        ----------
        return_period : number, list, DataArray, or Dataset or mapping by variable
            In steps, and above 1: a cell exceeds its level with the probability 1 / period. A
            list gives a probability for each entry. Labelled values may differ by cell.
        cells : list of cells, or a boolean DataArray or Dataset, optional
            By default every cell that is not masked.
        how : {"any", "all"}
            ``"any"`` is exact. ``"all"`` is exact unless there are both many cells and many
            factors; it is then a reproducible estimate, typically within 1 %.

        Examples
        --------
        >>> b = xr.DataArray([[1, 0], [0, 1]], dims=("cluster", "site"))
        >>> model = xextremes.maxlinear.MaxLinear(b)
        >>> model.exceedance_probability([10, 100], how="all").values
        array([0.01  , 0.0001])
        """
        everywhere = one_of("how", how, ("any", "all")) == "all"
        periods: Any = return_period
        if isinstance(periods, Sequence):
            whole_number("the number of return periods", len(periods), 0, _MAX_PERIODS)
        if isinstance(periods, Sequence | np.ndarray) and np.ndim(periods) == 1:
            periods = xr.DataArray(np.asarray(periods), {"return_period": np.asarray(periods)})
        chosen = self._chosen(cells)
        periods = self._cells.gather(periods, "return_period")[..., chosen]
        if (bad := ~(periods.values > 1)).any():
            raise ValueError(
                f"return_period counts steps and must be above 1, not {periods.values[bad][0]:g}; "
                "for 100 years of days, give 36525"
            )
        function = _factors.all_exceed if everywhere else _factors.any_exceeds
        x = -np.log1p(-1 / periods)
        return _at_points(function, self._matrix[:, chosen], x, "exceedance_probability")

    def _position(self, cell: Cell) -> int:
        position = self._cells.position(cell)
        if not self._used[position]:
            raise ValueError(f"the cell {cell!r} is masked in the model; choose another")
        return position

    def _chosen(self, cells: Sequence[Cell] | xr.DataArray | xr.Dataset | None) -> np.ndarray:
        """Convert the argument ``cells`` to a boolean mask."""
        chosen = self._used.copy()
        if isinstance(cells, xr.DataArray | xr.Dataset):
            mask = self._cells.gather(cells, "cells").values
            if mask.ndim > 1 or not np.isin(mask, (0, 1)).all():
                raise ValueError(
                    "cells must be an array of True or False, on the model's dimensions only"
                )
            chosen &= mask == 1
        elif cells is not None:
            listed: Any = [cells] if isinstance(cells, str | Mapping) else cells
            chosen = np.isin(np.arange(len(chosen)), [self._position(cell) for cell in listed])
        if not chosen.any():
            raise ValueError("cells selects 0 cells that are not masked; select at least 1")
        return chosen


def _at_points(
    function: Callable[..., float], matrix: np.ndarray, points: xr.DataArray, name: str
) -> xr.DataArray:
    """Evaluate ``function(matrix, x)`` at each point x, which has one value for each cell."""
    values = [function(matrix, x) for x in points.values.reshape(-1, points.shape[-1])]
    shaped = np.reshape(values, points.shape[:-1])
    return xr.DataArray(shaped, points.coords, points.dims[:-1], name, {"units": "1"})


def _measures_of(*measures: MaxLinear | xr.Dataset) -> list[tuple[np.ndarray, np.ndarray]]:
    datasets = [m.spectral_measure() if isinstance(m, MaxLinear) else m for m in measures]
    return on_common_cells(*map(loadings, datasets))


def matching_distance(first: MaxLinear | xr.Dataset, second: MaxLinear | xr.Dataset, /) -> float:
    """Return d_s, the root of the summed squared distances between optimally matched atoms.

    Parameters
    ----------
    first, second : MaxLinear, or a fit, spectral result or spectral measure
        Measures on the same cells, with equally many atoms. They are compared on the Euclidean
        sphere, whatever their norm and weights.

    Examples
    --------
    >>> from xextremes.maxlinear import MaxLinear, matching_distance
    >>> b = xr.DataArray([[3, 1], [1, 3]], dims=("cluster", "site"))
    >>> matching_distance(MaxLinear(b), MaxLinear(b[::-1]))
    0.0
    """
    (atoms, _), (others, _) = _measures_of(first, second)
    if len(atoms) != len(others):
        raise ValueError(
            f"a matching needs equally many atoms, but the measures have {len(atoms)} and "
            f"{len(others)}; use wasserstein_distance"
        )
    return _factors.matching(atoms, others)


def wasserstein_distance(first: MaxLinear | xr.Dataset, second: MaxLinear | xr.Dataset, /) -> float:
    """Return W_1, the Wasserstein distance between two spectral measures, with Euclidean cost.

    The arguments are those of `matching_distance`, but may differ in their number of atoms.

    Examples
    --------
    >>> from xextremes.maxlinear import MaxLinear, wasserstein_distance
    >>> apart = MaxLinear(xr.DataArray([[1, 0], [0, 1]], dims=("cluster", "site")))
    >>> together = MaxLinear(xr.DataArray([[1, 1]], dims=("cluster", "site")))
    >>> round(wasserstein_distance(apart, together), 3)
    0.765
    """
    first_measure, second_measure = _measures_of(first, second)
    return _factors.wasserstein(*first_measure, *second_measure)


def __dir__() -> list[str]:
    return __all__
