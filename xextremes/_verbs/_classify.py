"""`classify`: label the extreme events of new data with an existing fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _report
from xextremes._core.geometry import nearest
from xextremes._core.selection import Cut
from xextremes._data import _fits, _options, _results
from xextremes._data._options import Data
from xextremes._events import _ranking, _spectral
from xextremes._events._angles import Angles
from xextremes._verbs import _cluster

_OF_THE_SEARCH = ("runs", "runs_agreeing", "agreed", "time_coordinate")


def classify(data: Data, fit: xr.Dataset, keywords: Mapping[str, Any]) -> xr.Dataset:
    """Select by the fit's options and threshold, and assign to its nearest prototypes."""
    fit = _fits.whole(fit, "classify", "threshold")
    names = list(_results.names_with(fit, "prototype"))
    prototypes = {name: _results.detached(fit.variables[name]) for name in names}
    cut = Cut(float(fit["threshold"]), float(fit.attrs["tie_share"]))
    used = {name: p.isel(cluster=0).notnull() for name, p in prototypes.items()}
    if (count := sum(int(mask.sum()) for mask in used.values())) != fit.attrs["n_cells"]:
        raise ValueError(
            f"the fit's threshold is for {fit.attrs['n_cells']} cells, but it was cut down to "
            f"{count}; classify with all of them, or select the cells first and fit again"
        )
    recorded = _options.recorded(fit.attrs)
    options = _options.parse({**recorded, **keywords, "threshold": cut.threshold})

    cells = {name: [d for d in p.dims if d != "cluster"] for name, p in prototypes.items()}
    source = _ranking.on_cells_of(
        data, fit, cells, "the new data", "the fit", options.dim, _results.sample_dims(fit)
    )
    scaled = _results.weights(fit)
    weights = {}
    for name, mask in used.items():  # Cells that the fit masked take no part.
        weight = scaled.get(name, xr.Variable((), 1.0))
        weights[name] = weight if mask.all() else weight * mask
    spec = _spectral.spectral(source, options, _spectral.Fixed(cut, weights)).spec

    _warn(spec, fit)

    cosines = np.empty((fit.sizes["cluster"], 0))
    if spec.sizes["event"]:
        cosines = Angles(spec, options.progress).cosines_with(fit)
    power = 2 if fit.attrs["method"] == "kpc" else 1
    dissimilarity = np.maximum(1 - cosines.max(axis=0) ** power, 0.0)
    inherited = {key: value for key, value in fit.attrs.items() if key not in _OF_THE_SEARCH}
    own = {key: spec.attrs[key] for key in (*source.attrs(), "n_steps", "reference")}
    along_events = {
        name: spec.variables[name] for name in spec.coords if "event" in spec[name].dims
    }
    return _results.build(
        "classification",
        prototypes,
        _cluster.assignments(spec, nearest(cosines), dissimilarity, fit["cluster"].values),
        _results.coordinates(fit, "event", "cluster") | along_events,
        inherited | own,
    )


def _warn(spec: xr.Dataset, fit: xr.Dataset) -> None:
    """Say when the new radii are not on the scale of the fit's threshold."""
    (cells, all_cells), (n, trained) = (
        [r.attrs[key] for r in (spec, fit)] for key in ("n_cells", "n_steps")
    )
    if cells < 0.9 * all_cells:
        _report.warn(
            f"only {cells} of the fit's {all_cells} cells have usable values in the new data, so "
            "events elsewhere are missed; fit again on the cells that both have"
        )
    if spec.attrs["reference"] != "none" or spec.attrs["margins"] == "none":
        return
    if fit.attrs["reference"] != "none":
        _report.warn(
            "the fit was ranked against a reference, but the new data against themselves, so its "
            "threshold may not suit them; pass that reference again"
        )
        return
    # Y is at most the length of the record, so the same threshold is rarer in a short one.
    rate, usual = spec.sizes["event"] / n, fit.sizes.get("event", 0) / trained
    if (2 * n < trained and 2 * rate < usual) or (n > 2 * trained and rate > 1.5 * usual > 0):
        _report.warn(
            f"ranked against themselves, {n:,} steps do not suit a threshold from {trained:,} "
            f"steps: {rate:.1%} are events, against {usual:.1%} in the fit; pass the training "
            "data as reference="
        )
