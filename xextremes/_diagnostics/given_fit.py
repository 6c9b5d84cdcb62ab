"""``compare(other, fit)``: the options of the fit, and p-values that allow for its origin."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._common.arrays import Doubles, Integers
from xextremes._record.options import SELECTORS, parse_options, recorded_options

_OF_THE_ANGLES = ("tail", "combine", "margins", "tail_index")  # Prototypes depend on these.


def keywords_of(fit: xr.Dataset, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that select events as the fit did, unless ``keywords`` change them."""
    recorded = recorded_options(fit.attrs)
    given = {name: value for name, value in keywords.items() if value is not None}
    if not given.keys() & set(SELECTORS):
        # A count or a radius would mean rarer events in two samples together, but a share does not.
        selected = fit["run_length"].sum() if "run_length" in fit else fit.sizes.get("event", 1)
        share = min(1.0, float(fit.attrs.get("n_events", selected)) / fit.attrs["n_steps"])
        given["quantile"] = float(fit.attrs.get("quantile", 1 - share))
    merged = {**recorded, **keywords, **given}
    usual, asked = parse_options(recorded), parse_options(merged)
    for name in _OF_THE_ANGLES:
        if getattr(usual, name) != getattr(asked, name):
            raise ValueError(
                f"the fit has {name}={recorded[name]!r}, and its prototypes suit no other; leave "
                f"{name} out, or fit again"
            )
    scaled = _results.weights(fit)
    used = {
        n: fit.variables[n].notnull().all("cluster") for n in _results.names_with(fit, "prototype")
    }
    if "weights" not in given and (scaled or not all(mask.all() for mask in used.values())):
        merged["weights"] = {n: xr.DataArray(mask * scaled.get(n, 1.0)) for n, mask in used.items()}
    return merged


def guarded(p: Doubles, labels: Integers, joint_p: Doubles, joint_labels: Integers) -> Doubles:
    """Raise each cluster's p-values (..., cluster) to those of its counterpart in a joint fit.

    A fit to one sample follows that sample's noise, which a test of its clusters would take for a
    change. A fit to both samples favours neither, and the larger of two p-values is valid if
    either is. The counterpart is the joint cluster that has most of the cluster's events.
    """
    shared = np.zeros((p.shape[-1], joint_p.shape[-1]))
    np.add.at(shared, (labels, joint_labels), 1)
    return np.maximum(p, joint_p[..., shared.argmax(axis=1)])
