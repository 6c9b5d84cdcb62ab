"""`elbow`: how well the events cluster, against the number of clusters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xextremes._core import choice
from xextremes._data import _arguments, _options, _results
from xextremes._data._options import Data
from xextremes._events._angles import angles_of
from xextremes._verbs import _cluster


def elbow(
    data: Data, ks: Any, ts: Any, method: _cluster.Method, keywords: Mapping[str, Any]
) -> xr.Dataset:
    """Fit every k from one ranking and one set of inner products, and score the fits."""
    if ks is not None:
        ks = _arguments.rising("ks", ks, _options.whole, "range(1, 11)")
    ts = _arguments.rising("t", ts, partial(_options.real, high=1), "[0.01, 0.1]")
    angles = angles_of(data, keywords, "elbow", ks[-1] if ks else 1)
    solutions, k, verdict = _cluster.compare(angles, method, ks)
    scores = np.array([choice.silhouettes(s, np.r_[0, ts]) for s in solutions.values()])
    variables = {
        "k": _results.number("k", list(solutions), "number of clusters"),
        "t": _results.number("t", ts, "strength of the silhouette's penalty"),
        **_results.standard("k", objective=[s.objective for s in solutions.values()]),
        "silhouette": _results.number("k", scores[:, 0], "silhouette"),
        "penalized_silhouette": _results.number(("k", "t"), scores[:, 1:], "penalised silhouette"),
        **_results.standard((), threshold=angles.spec["threshold"].values),
    }
    record = {"k_chosen": k, **verdict}
    return _results.build("elbow", {}, variables, {}, angles.spec.attrs | method.attrs() | record)
