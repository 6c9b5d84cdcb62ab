"""Label the events of an event set with the clusters of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._common.arguments import by_variable
from xextremes._common.arrays import Doubles, Flags, Floats, Integers
from xextremes._events.geometry import nearest
from xextremes._grid.cells import Cells
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import Options, recorded_options
from xextremes._results.checks import require_clusters
from xextremes._risk.synthesis.model import Model

_VERB = "event_set(fit=)"


def with_tail_of(fit: xr.Dataset | None, keywords: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add the fit's ``tail`` to the keywords, unless they give one."""
    if fit is None or keywords.get("tail") is not None:
        return keywords
    return {**keywords, "tail": recorded_options(require_clusters(fit, _VERB).attrs)["tail"]}


@dataclass(frozen=True)
class FitClusters:
    """A fit's clusters, its weighted unit prototypes (cluster, cell), and its margins."""

    names: NDArray
    directions: Doubles
    weights: Doubles
    frechet: bool
    tail_index: float

    @classmethod
    def of(cls, fit: xr.Dataset, cells: Cells, options: Options) -> FitClusters:
        """Read the clusters of a fit, and check that it can label an event set on these cells."""
        fit = require_clusters(fit, _VERB)
        recorded, names = recorded_options(fit.attrs), tuple(cells.names)
        if recorded["groupby"] or recorded["margins"] == "none" or recorded["combine"] == "all":
            raise ValueError(
                'a fit with groupby, margins="none" or combine="all" cannot label synthetic '
                "events, which are ranked by variable and have no dates; fit without that option"
            )
        measure = fit.attrs.get("dissimilarity", "cosine")
        if measure not in ("cosine", "angle", "hellinger"):
            raise ValueError(
                f"a fit with dissimilarity={measure!r} cannot label synthetic events, which are "
                'compared by inner products; fit with "cosine", "angle" or "hellinger"'
            )
        if (fitted := set(_results.names_with(fit, "prototype"))) != set(names):
            raise ValueError(
                f"the fit has the variables {sorted(fitted)}, but the data have {sorted(names)}; "
                "select or rename them to match"
            )
        if by_variable("tail", recorded["tail"], names) != by_variable("tail", options.tail, names):
            raise ValueError(f"the fit has tail={recorded['tail']!r}; leave tail out to use that")
        fit = cells.align(fit, ["cluster"], "the fit", "the data")
        prototypes = np.nan_to_num(cells.flatten(fit, ["cluster"]))
        weights = cells.spread(_results.weights(fit)) * prototypes.any(axis=0)
        # The angle ranks prototypes as the cosine does, and Hellinger's is the cosine of the roots.
        power = 0.5 if measure == "hellinger" else 1
        prototypes, tail_index = prototypes**power, recorded["tail_index"] / power
        directions = prototypes * weights / np.sqrt(prototypes**2 @ weights)[:, None]
        frechet = recorded["margins"] == "frechet"
        return cls(fit["cluster"].values, directions, weights, frechet, tail_index)

    def labels(
        self, tables: CellBlocks, model: Model, knots: Doubles, events: Integers, varies: Flags
    ) -> NDArray:
        """Return each event's cluster, from one pass over the set."""
        products = partial(_products, model, events, self.frechet, self.tail_index)
        on_cells = knots, self.directions * varies, self.weights * varies
        sums = tables.sweep("Labelling", products, *on_cells)[1]
        return self.names[nearest(sums[1:] / np.sqrt(sums[0]))]


def _products(
    model: Model,
    events: Integers,
    frechet: bool,
    tail_index: float,
    table: Floats,
    sign: float,
    knots: Doubles,
    directions: Doubles,
    weights: Doubles,
) -> tuple[Doubles, Doubles]:
    """Return the events' squared lengths (row 0) and inner products with the prototypes."""
    sums = np.zeros((1 + len(directions), len(events)))
    for rows, cells, p in model.probabilities(table, knots, events):
        y = (-np.log1p(-np.minimum(p, 1 - 1e-12)) if frechet else p) ** (-1 / tail_index)
        sums[:, rows] += np.vstack([y**2 @ weights[cells], directions[:, cells] @ y.T])
    return weights, sums
