"""`summary`, a table with one row per cluster, and `groups`, the main cells of each prototype."""

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import _results
from xextremes._common.arguments import Data, real_number
from xextremes._common.arrays import Doubles
from xextremes._events.geometry import nearest
from xextremes._grid.cells import Cells, cells_of
from xextremes._grid.lookup import short_text
from xextremes._results.checks import membership, recounted, require_clusters
from xextremes._time.axes import is_time

_TIE = 1e-9  # entries with a smaller relative difference are treated as equal
_MAX_LEADING_CELLS = 3  # the number of cells that the summary names
_MIN_SHARE_OF_PEAK = 0.5  # a named cell has at least this share of the prototype's largest entry


def groups(data: Data, share: float) -> xr.Dataset:
    """Return masks of each prototype's largest cells, and the dominant cluster of each cell."""
    fit = recounted(require_clusters(data, "groups", "probability", "n_events"))
    if (share := real_number("share", share, 0, 1)) == 0:
        raise ValueError("share=0 leaves every group empty; give a share such as 0.9")
    cells = cells_of(fit, list(_results.names_with(fit, "prototype")))
    values, weights = cells.flatten(fit, ["cluster"]), cells.spread(_results.weights(fit))
    entries = np.nan_to_num(values)
    cutoffs = np.array([_cutoff(row, weights, share) for row in entries])
    inside = np.where(np.isnan(values), np.nan, values >= cutoffs[:, None] * (1 - _TIE))
    on_cells = cells.restore(inside, ("cluster",), "group")

    # Probability times prototype entry is proportional to the cluster's share of a cell's extremes.
    parts, clusters = entries * fit["probability"].values[:, None], fit["cluster"].values
    no_cluster = np.nan if clusters.dtype.kind in "iuf" else ""
    winner = np.where(parts.any(axis=0), clusters[nearest(parts)], no_cluster)
    for name, dominant in cells.restore(winner, (), "dominant").items():
        dominant.attrs["long_name"] = f"cluster that dominates {name}"
        on_cells[f"{name}_dominant"] = dominant
    sizes = {name: fit[name].values for name in ("probability", "n_events")}
    coords = _results.coordinates(fit, "event")
    return _results.build("groups", on_cells, sizes, coords, fit.attrs | {"share": share})


def _cutoff(entries: Doubles, weights: Doubles, share: float) -> float:
    """Return the cut-off above which the largest entries hold ``share`` of the squared norm."""
    order = np.argsort(-entries)
    held = np.cumsum((weights * entries**2)[order])
    return float(entries[order[np.searchsorted(held, share * held[-1] * (1 - 1e-13))]])


def summary(data: Data) -> pd.DataFrame:
    """Return a table with one row for each cluster."""
    if (kind := _results.kind(data)) in ("geography", "comparison"):
        return _diagnostic_table(_results.require(data, "summary", kind), kind)
    if kind == "assessment":
        return _verdict_table(_results.require(data, "summary", kind))
    fit = require_clusters(data, "summary", "label", "dissimilarity", "radius")
    cluster_events, weights, sizes = membership(fit)
    dissimilarity, radius = fit["dissimilarity"].values, fit["radius"].values
    event_names = _event_names(fit)
    cells = cells_of(fit, list(_results.names_with(fit, "prototype")))
    columns = {
        **sizes,
        "spread": [
            np.average(dissimilarity[events], weights=weights[events]) if len(events) else np.nan
            for events in cluster_events
        ],
        "leading_cells": [_leading(cells, row) for row in cells.flatten(fit, ["cluster"])],
        "strongest_event": [
            event_names[events[radius[events].argmax()]] if len(events) else None
            for events in cluster_events
        ],
    }
    return pd.DataFrame(columns, pd.Index(fit["cluster"].values, name="cluster"))


def _diagnostic_table(result: xr.Dataset, kind: str) -> pd.DataFrame:
    """Tabulate a result's numbers. Those that describe all clusters are repeated in each row."""
    columns: dict[str, object] = {}
    for name, entry in _results.KINDS[kind].entries.items():
        if name in result.data_vars and entry.dims == ("sample", "cluster"):
            for sample in np.ravel(result["sample"]):
                part = result[name].sel(sample=sample) if "sample" in result.dims else result[name]
                columns[f"{name}_{sample}"] = part.values
        elif name in result.data_vars and entry.dims != ("sample",):
            columns[name] = result[name].values[()]
    if excess := list(_results.names_with(result, "excess").values()):
        cells = cells_of(result, list(map(str, excess)))
        maps = np.nan_to_num(cells.flatten(result, ["cluster"]))
        columns["largest_excess"] = maps.max(axis=1)
        columns["largest_excess_at"] = [cells.name(cell) for cell in maps.argmax(axis=1)]
    return pd.DataFrame(columns, pd.Index(np.ravel(result["cluster"]), name="cluster"))


def _verdict_table(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate an assessment. A variable's typical peak is in the column ``{name}_peak``."""
    columns: dict[str, object] = {}
    for name, entry in _results.KINDS["assessment"].entries.items():
        if name in result.data_vars and entry.dims == ("cluster",):
            columns[name] = result[name].values[()]
        elif name == "typical_peak" and name in result:
            peaks = (
                result[name] if "variable" in result.dims else result[name].expand_dims("variable")
            )
            columns |= {f"{peak['variable'].item()}_peak": peak.values[()] for peak in peaks}
    table = pd.DataFrame(columns, pd.Index(np.ravel(result["cluster"]), name="cluster"))
    table.attrs["findings"] = result.attrs.get("findings", "")
    return table


def _event_names(fit: xr.Dataset) -> list[object]:
    """Return the time of each event, as text with the ensemble member if dimensions were pooled."""
    time = _results.event_time(fit)
    others = [fit[dim] for dim in _results.sample_dims(fit) if not is_time(dim, fit[dim])]
    others = [c for c in others if c.name != time.name and len(_results.sample_dims(fit)) > 1]
    dates = list(pd.Index(time.values))
    if not others:
        return dates
    return [
        f"{date} ({', '.join(f'{c.name}={short_text(c.values[i])}' for c in others)})"
        for i, date in enumerate(dates)
    ]


def _leading(cells: Cells, prototype: Doubles) -> str:
    """Return the names of a prototype's largest cells, largest first."""
    values = np.nan_to_num(prototype, nan=-1.0).round(12)
    largest = np.argsort(-values, kind="stable")[:_MAX_LEADING_CELLS]
    return ", ".join(
        cells.name(i) for i in largest if values[i] >= _MIN_SHARE_OF_PEAK * values.max()
    )
