"""`relabel` and `match`: renumber or rename the clusters of a result."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from xextremes import _results
from xextremes._clustering import dissimilarity as measures
from xextremes._clustering.search.general import Points
from xextremes._common.arguments import Data, plain, shown
from xextremes._common.arrays import Doubles, Integers, divide
from xextremes._grid.cells import cells_of
from xextremes._results.checks import renamed, require_clusters
from xextremes._results.format import storable


def best_pairs(similarity: Doubles) -> tuple[Integers, Integers]:
    """Match rows (in order) with columns for the largest sum, ignoring rounding errors."""
    return linear_sum_assignment(similarity.round(10), maximize=True)


def relabel(data: Data, names: object) -> xr.Dataset:
    """Rename the clusters. Numbers are sorted, and names stay in the order of ``names``."""
    kinds = [kind for kind, row in _results.KINDS.items() if "cluster" in row.dims]
    result = _results.require(data, "relabel", *kinds, needs=["cluster"])
    old = np.atleast_1d(result["cluster"].values).tolist()
    chosen = _by_cluster(names, old)
    new = _checked([chosen.get(name, name) for name in old])
    if new.dtype.kind == "i":
        order = np.argsort(new)
    else:
        order = np.array([old.index(name) for name in (chosen if len(chosen) == len(old) else old)])
    return _renamed(result, new, order)


def match(data: Data, other: Data, choice: measures.Choice | None = None) -> xr.Dataset:
    """Pair the clusters one to one, for the least sum of dissimilarities between prototypes."""
    fit, model = require_clusters(data, "match"), require_clusters(other, "match")
    _results.check_free([*_results.names_with(fit, "prototype"), *fit.coords], ["similarity"])
    cosines, closeness = _similarities(fit, model, measures.of_fit(fit, choice))
    rows, columns = best_pairs(closeness)
    k, taken = len(cosines), model["cluster"].values
    unmatched = np.setdiff1d(np.arange(k), rows)
    if taken.dtype.kind in "iuf":
        unused = (taken.max() + 1 + np.arange(len(unmatched))).tolist()
    else:
        candidates = (f"unmatched {number}" for number in range(1, k + len(taken) + 1))
        unused = [name for name in candidates if name not in taken][: len(unmatched)]
    new = np.array([*taken[columns].tolist(), *unused])[np.argsort(np.r_[rows, unmatched])]
    similarity = np.full(k, np.nan)
    similarity[rows] = cosines[rows, columns]
    kind = _results.KINDS[fit.attrs["xextremes_kind"]]
    fit = fit.assign(similarity=_results.described(kind, "similarity", similarity))
    return _renamed(fit, new, np.r_[rows[np.argsort(columns)], unmatched])


def _renamed(result: xr.Dataset, new: NDArray, order: NDArray) -> xr.Dataset:
    row = _results.KINDS[result.attrs["xextremes_kind"]]
    result = renamed(result, row, np.atleast_1d(result["cluster"].values), new)
    result = result.isel(cluster=order) if "cluster" in result.dims else result
    return storable(result.assign_attrs(_results.stamp(result.attrs["xextremes_kind"])), ())


def _by_cluster(names: Any, old: list[Any]) -> dict[Any, Any]:
    if hasattr(names, "items") and not isinstance(names, xr.DataArray):
        chosen: Mapping[Any, Any] = {plain(key): name for key, name in names.items()}
        if unknown := [key for key in chosen if key not in old]:
            raise ValueError(f"there is no cluster {unknown[0]!r}; the clusters are {old}")
        return dict(chosen)
    if isinstance(names, str | set) or not np.iterable(names):
        raise TypeError(
            f"names must be a list or a mapping from old to new names, not {shown(names)}"
        )
    if len(listed := [plain(name) for name in names]) != len(old):
        raise ValueError(
            f"names has {len(listed)} entries for {len(old)} clusters; give one for each, or a "
            "mapping from old to new names for some of them"
        )
    if all(isinstance(name, str) for name in listed) and set(listed) == set(old):
        return {name: name for name in listed}  # The existing names only change the order.
    return dict(zip(old, listed, strict=True))


def _checked(names: list[Any]) -> NDArray:
    names = [plain(name) for name in names]
    for name in names:
        if isinstance(name, bool) or not isinstance(name, Integral | str) or name == "":
            raise ValueError(
                f"a cluster's name must be a whole number or some text, not {shown(name)}"
            )
    new = np.array(names, np.int64 if all(isinstance(n, Integral) for n in names) else str)
    if len(set(new)) < len(new):
        raise ValueError(f"the clusters would be {new.tolist()}; give each a name of its own")
    return new


def _similarities(
    fit: xr.Dataset, model: xr.Dataset, choice: measures.Choice
) -> tuple[Doubles, Doubles]:
    """Return the cosines between prototypes, and a similarity under the fit's dissimilarity.

    Both use the shared cells, with the first fit's weights.
    """
    names, others = (list(_results.names_with(result, "prototype")) for result in (fit, model))
    if len(names) == len(others) == 1:
        model = model[others].rename_vars({others[0]: names[0]})
    elif set(names) != set(others):
        raise ValueError(f"this fit has the variables {names}, but the other has {others}")
    cells = cells_of(fit, names)
    aligned = cells.align(model, ["cluster"], "the other fit", "this fit")
    prototypes, other_prototypes = (cells.flatten(result, ["cluster"]) for result in (fit, aligned))
    both = ~np.isnan(prototypes).any(axis=0) & ~np.isnan(other_prototypes).any(axis=0)
    if both.sum() < 2:
        raise ValueError(f"the fits share {both.sum()} unmasked cells, and matching needs 2")
    weights, apart = cells.spread(_results.weights(fit)) * both, None
    if choice != "cosine":
        measure = measures.measure_of(choice, float(fit.attrs["norm"]))
        apart = Points.of(prototypes, weights, measure).to(other_prototypes).T
    root = np.sqrt(weights[both])
    prototypes, other_prototypes = prototypes[:, both] * root, other_prototypes[:, both] * root
    lengths = np.outer(np.linalg.norm(prototypes, axis=1), np.linalg.norm(other_prototypes, axis=1))
    cosines = np.minimum(divide(prototypes @ other_prototypes.T, lengths, 0), 1)
    return cosines, cosines if apart is None else -apart
