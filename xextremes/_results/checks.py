"""Check a result that the user may have edited, and restore its standard shape and its labels."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Integers
from xextremes._common.attributes import attribute
from xextremes._results.format import cell_dims, described, kind, names_with, sample_dims
from xextremes._results.kinds import KINDS, Kind

LABELLED = ("fit", "classification", "stability")  # the kinds whose events have cluster labels
_USAGE = {
    "assess": "data.extremes.assess(fit)",
    "classify": "data.extremes.classify(fit)",
    "composite": "fit.extremes.composite(data)",
}
_CLUSTER_LABEL = "cluster_label"
_MISMATCH = (
    "the labels do not match this result's clusters and their counts; this happens after "
    "assign_coords on cluster, or concat of different fits; start from the original fit, and "
    "renumber or name its clusters with fit.extremes.relabel(...)"
)


def require(
    data: object, verb: str, *kinds: str, needs: Iterable[str] = (), stacked: bool = False
) -> xr.Dataset:
    """Check that ``data`` is a result of one of these kinds, and return it in its standard shape.

    The variables that are not on cells are loaded, and entries masked by ``where`` are dropped.
    A dimension that was removed by selecting one entry is not restored. ``stacked`` accepts
    several concatenated results, for a caller that handles each one separately. ``verb`` is the
    name of the calling method, for error messages.
    """
    result_kind = kind(data) if isinstance(data, xr.Dataset) else None
    if not isinstance(data, xr.Dataset) or result_kind is None or result_kind not in kinds:
        calls = " or ".join(KINDS[name].call for name in kinds)
        received = (
            f"a result of kind {result_kind!r}" if result_kind else "data or a part of a result"
        )
        if not isinstance(data, xr.Dataset | xr.DataArray):
            received = f"a {type(data).__name__}; open a saved one with xarray.open_dataset"
        usage = f"; the call is {_USAGE[verb]}" if verb in _USAGE else ""
        raise ValueError(f"{verb} needs the whole Dataset from {calls}, but got {received}{usage}")
    spec = KINDS[result_kind]
    result = _restore_dim_names(data, spec)
    if missing := [name for name in needs if name not in result.variables]:
        raise ValueError(
            f"{verb} needs {missing}, which this result has lost; pass the complete result"
        )
    small = {n: result.variables[n].compute() for n in spec.entries if n in result.data_vars}
    extra_dims = _extra_dims(result, spec)
    result = _unbroadcast(result.assign(small), extra_dims, spec, verb, stacked)
    result = _without_masked(result, spec, {dim for dims in extra_dims.values() for dim in dims})
    ordered = {
        name: result.variables[name].transpose(*dims, ..., missing_dims="ignore")
        for name, dims in _leading_dims(result, spec).items()
        if not (name in spec.entries and spec.entries[name].on_steps)
    }
    return with_matching_labels(result.assign(ordered), spec)


def _leading_dims(result: xr.Dataset, spec: Kind) -> dict[Any, tuple[str, ...]]:
    """Return the dimensions that `KINDS` gives each data variable, without cell dimensions."""
    leading: dict[Hashable, tuple[str, ...]] = {n: e.dims for n, e in spec.entries.items()}
    for role, grid in spec.grids.items():
        leading |= dict.fromkeys(names_with(result, role).values(), grid.dims)
    return {name: dims for name, dims in leading.items() if name in result.data_vars}


def _restore_dim_names(result: xr.Dataset, spec: Kind) -> xr.Dataset:
    """Undo ``rename`` and ``swap_dims`` of result dimensions such as ``event`` and ``cluster``."""
    for result_dim in spec.dims:
        if result_dim in result.dims or (dim := _replacement_dim(result, spec, result_dim)) is None:
            continue
        renamed = result_dim in spec.entries and result_dim not in result.variables
        result = (
            result.rename({dim: result_dim}) if renamed else result.swap_dims({dim: result_dim})
        )
    return result


def _replacement_dim(result: xr.Dataset, spec: Kind, result_dim: str) -> Hashable | None:
    """Return the dimension that replaced the result dimension ``result_dim``, or None."""
    if result_dim in result.variables:  # It was swapped, or one entry was selected.
        along = [result.variables[result_dim]]
    else:
        last = [
            n for n, e in spec.entries.items() if e.dims[-1:] == (result_dim,) and not e.on_steps
        ]
        along = [result.variables[name] for name in last if name in result.data_vars]
        if result_dim in spec.entries:  # A renamed coordinate keeps its long name.
            title, coords = spec.entries[result_dim].long_name, result.coords.variables.values()
            along += [c for c in coords if attribute(c, "long_name").startswith(title)]
    return next((v.dims[0] for v in along if v.ndim == 1 and v.dims[0] not in spec.dims), None)


def _extra_dims(result: xr.Dataset, spec: Kind) -> dict[Hashable, list[Hashable]]:
    """Return the dimensions that each variable has gained since the result was made."""
    extra = {}
    for name, expected in _leading_dims(result, spec).items():
        variable = result.variables[name]
        others = [dim for dim in variable.dims if dim not in expected]
        if name not in spec.entries or spec.entries[name].on_steps:
            made_on = sample_dims(result) if name in spec.entries else cell_dims(variable)
            inputs = [dim for dim in others if dim not in spec.dims]
            # If there are more dimensions than originally, those with new names were added.
            # Otherwise the original ones were only renamed or selected.
            if made_on is not None and len(inputs) > len(made_on):
                inputs = list(made_on)
            others = [dim for dim in others if dim not in inputs]
        extra[name] = others
    return extra


def _unbroadcast(
    result: xr.Dataset,
    extra_dims: Mapping[Hashable, list[Hashable]],
    spec: Kind,
    verb: str,
    stacked: bool,
) -> xr.Dataset:
    """Remove the dimensions that ``where`` and ``concat`` add to every variable."""
    for dim in dict.fromkeys(dim for dims in extra_dims.values() for dim in dims):
        if not result.sizes[dim]:
            raise ValueError(f"the selection along {dim!r} is empty; keep at least one entry")
        single = {
            name: _collapse(result.variables[name], dim)
            for name in extra_dims
            if dim in extra_dims[name]
        }
        varying = [name for name, variable in single.items() if variable is None]
        if not varying:
            result = result.assign(single)
        elif not stacked or (dim in spec.dims and not set(varying) <= set(spec.entries)):
            remedy = "" if dim in spec.dims else f", as in result.isel({dim}=0)"
            raise ValueError(
                f"{verb} needs one result, but {varying[0]!r} varies along {dim!r}; this happens "
                "after concat, rename, or where with a fill value other than NaN; undo that, or "
                f"use each result separately{remedy}"
            )
    return result


def _collapse(variable: xr.Variable, dim: Hashable) -> xr.Variable | None:
    """Remove a dimension from a variable. Return None if the non-missing values vary along it."""
    moved = variable.transpose(dim, ...)
    values = moved.values
    valid = ~pd.isna(values)
    first = np.take_along_axis(values, valid.argmax(axis=0, keepdims=True), axis=0)
    same = ((values == first) | ~valid).all()
    return xr.Variable(moved.dims[1:], first[0, ...], variable.attrs) if same else None


def _without_masked(result: xr.Dataset, spec: Kind, masked: set[Hashable]) -> xr.Dataset:
    """Drop the events, clusters and other entries whose values are all missing.

    A dimension may become empty only if it is in ``masked``.
    """
    variables: Mapping[str, xr.Variable] = {
        name: result.variables[name] for name in spec.entries if name in result.data_vars
    }
    kept = {}
    for dim in spec.dims:
        along = [v for v in variables.values() if dim in v.dims]
        valid = [v.notnull().any([d for d in v.dims if d != dim]).values for v in along]
        left = np.any(valid, axis=0)
        if valid and not left.all() and (left.any() or dim in masked):
            kept[dim] = left
    return result.isel(kept)


def require_clusters(data: object, verb: str, *needs: str) -> xr.Dataset:
    """Check that ``data`` is a result with clusters and with the variables in ``needs``."""
    fit = require(data, verb, *LABELLED, needs=("cluster", *needs))
    if "cluster" not in fit.dims or ("label" in needs and "event" not in fit.dims):
        raise ValueError(
            f"{verb} needs the cluster and event dimensions; select along them with a list, "
            "as in fit.sel(cluster=[0])"
        )
    return fit


def recounted(result: xr.Dataset) -> xr.Dataset:
    """Recompute ``probability`` and ``n_events`` from the events that a checked result contains.

    If no event was removed, the stored probabilities are unchanged. For a max-linear model they
    are estimated parameters, and differ from the shares of the events.
    """
    if not {"label", "cluster"} <= set(result.variables) or "cluster" in result["label"].dims:
        return result
    label = result.variables["label"]
    label = label if "event" in label.dims else label.set_dims(("event", *label.dims))
    weights = result.variables.get("event_weight", 1.0) * label.notnull()
    inside = label == result.variables["cluster"].to_base_variable()
    counts, total = inside.sum("event"), weights.sum("event")
    shares = (inside * weights).sum("event") / total.where(total > 0, 1)
    if "probability" in result and "n_events" in result and (result["n_events"] == counts).all():
        # After selecting clusters, equal counts can hide changes to the other clusters' events.
        is_selection = counts.sum() < label.notnull().sum()
        are_shares = result.attrs.get("method") in ("skmeans", "kpc")
        differ = (abs(result.variables["probability"] - shares) > 1e-9).any()
        if not (is_selection and are_shares and differ):
            return result.assign(n_events=result["n_events"].astype(int))
    return result.assign(
        probability=(shares.dims, shares.data), n_events=(counts.dims, counts.data)
    )


def membership(fit: xr.Dataset) -> tuple[list[Integers], Doubles, dict[str, NDArray]]:
    """Return the events of each cluster, the weights of all events, and the cluster sizes.

    Events of weight 0 are omitted from the clusters. The sizes are ``probability``, ``n_events``.
    """
    label, counted = fit["label"].values, recounted(fit)
    weights = fit["event_weight"].values if "event_weight" in fit else np.ones(len(label))
    cluster_events = [
        np.flatnonzero((label == name) & (weights > 0)) for name in fit["cluster"].values
    ]
    return (
        cluster_events,
        weights,
        {name: counted[name].values for name in ("probability", "n_events")},
    )


def with_matching_labels(result: xr.Dataset, spec: Kind) -> xr.Dataset:
    """Return the result with labels that are values of its ``cluster`` coordinate."""
    names = _label_variables(result, spec)
    if not names or any("cluster" in result.variables[name].dims for name in names):
        return result
    if "cluster" not in result.variables:
        if _CLUSTER_LABEL not in result or result[_CLUSTER_LABEL].ndim > 1:
            return result
        result = result.assign_coords(cluster=result.variables[_CLUSTER_LABEL])
    clusters = np.atleast_1d(result["cluster"].values)
    if not pd.Index(clusters).is_unique:
        raise ValueError(
            f"the cluster coordinate repeats values ({clusters.tolist()}), so labels are "
            "ambiguous; select each cluster once, and name them with fit.extremes.relabel(...)"
        )
    key = _label_values(result, names, clusters)
    if not np.array_equal(key, clusters):
        return renamed(result, spec, key, clusters)
    if "label" in names and result["label"].dims == ("event",):
        if not (known := result["label"].notnull().values).all():
            result = result.isel(event=known)
        # Xarray's where converts integer labels to floats.
        if result["label"].dtype.kind == "f" and clusters.dtype.kind in "iu":
            result = result.assign(label=result.variables["label"].astype(clusters.dtype))
    return result.assign(
        {_CLUSTER_LABEL: described(spec, _CLUSTER_LABEL, result["cluster"].values)}
    )


def renamed(result: xr.Dataset, spec: Kind, old: NDArray, new: NDArray) -> xr.Dataset:
    """Rename the clusters from ``old`` to ``new``, in the coordinate and in all labels."""
    is_text = new.dtype.kind not in "iuf"
    new = new.astype(str) if is_text else new
    changed = {}
    for name in _label_variables(result, spec):
        variable = result.variables[name]
        # The new label for events or cells whose cluster is not in the selection.
        no_cluster = "" if is_text else min(new.min(), 0) - 1 if name in spec.entries else np.nan
        values = np.append(new, no_cluster)[positions(variable.values, old)]
        changed[name] = xr.Variable(variable.dims, values, _units_for(variable.attrs, is_text))
    shaped = new.reshape(result["cluster"].shape)
    if _CLUSTER_LABEL in spec.entries:
        changed[_CLUSTER_LABEL] = described(spec, _CLUSTER_LABEL, shaped)
    attrs = _units_for(result["cluster"].attrs, is_text)
    return result.assign(changed).assign_coords(cluster=(result["cluster"].dims, shaped, attrs))


def positions(labels: NDArray, clusters: NDArray) -> Integers:
    """Return the index of each label in ``clusters``, or -1 if it is absent."""
    indices = pd.Index(np.ravel(clusters)).get_indexer(pd.Index(np.ravel(labels)))
    return indices.reshape(np.shape(labels))


def _units_for(attrs: dict, is_text: bool) -> dict:
    return {k: v for k, v in attrs.items() if not (is_text and k in ("units", "axis", "positive"))}


def _label_variables(result: xr.Dataset, spec: Kind) -> list[Hashable]:
    roles = [role for role, grid in spec.grids.items() if grid.scale == "cluster"]
    names = [name for role in roles for name in names_with(result, role).values()]
    return names + ["label"] * ("label" in spec.entries and "label" in result)


def _label_values(result: xr.Dataset, names: list[Hashable], clusters: NDArray) -> NDArray:
    """Return the value that the labels use for each cluster.

    This is normally ``cluster_label``. It is the ``cluster`` coordinate in format 1, and if the
    user has changed the labels together with the coordinate.
    """
    labels = np.concatenate([result[name].values.ravel() for name in names])
    labels = labels[~pd.isna(labels) & (labels != "")]
    complete = len(clusters) >= result.attrs.get("k", np.inf)
    recorded = _CLUSTER_LABEL in result and result[_CLUSTER_LABEL].shape == result["cluster"].shape
    keys = [np.atleast_1d(result[_CLUSTER_LABEL].values)] if recorded else []
    untouched = recorded and np.array_equal(keys[0], clusters)
    keys = [key for key in (*keys[untouched:], clusters) if pd.Index(key).is_unique]
    keys = [key for key in keys if not complete or (positions(labels, key) >= 0).all()]
    if _countable(result):
        counts = np.atleast_1d(result["n_events"].values)
        if exact := [key for key in keys if np.array_equal(_count(labels, key), counts)]:
            return exact[0]
        # Events may have been removed or repeated, but no new events can have been added.
        if "radius" in result:
            events = {name: np.ravel(result[name].values) for name in ("label", "radius")}
            labels = pd.DataFrame(events).drop_duplicates()["label"].to_numpy()
        if untouched:  # The user may have moved events between clusters.
            keys = [key for key in keys if not complete or len(labels) <= counts.sum()]
        else:
            keys = [key for key in keys if (_count(labels, key) <= counts).all()]
    if len(keys) != 1:
        raise ValueError(_MISMATCH)
    return keys[0]


def _countable(result: xr.Dataset) -> bool:
    expected_dims = {"label": {"event"}, "radius": {"event"}, "n_events": {"cluster"}}
    shaped = all(
        set(result[name].dims) <= dims for name, dims in expected_dims.items() if name in result
    )
    return shaped and "label" in result and "n_events" in result


def _count(labels: NDArray, key: NDArray) -> Integers:
    return np.bincount(positions(labels, key) + 1, minlength=len(key) + 1)[1:]
