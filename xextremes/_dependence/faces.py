"""`faces`: the groups of cells that are extreme together, by DAMEX, CLEF or nested spheres."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._common.arguments import Data, cluster_count, one_of, real_number, whole_number
from xextremes._common.arrays import Flags, Integers
from xextremes._common.report import AssumptionWarning, SearchWarning, warn
from xextremes._dependence import face_search
from xextremes._dependence.face_search import maximal_groups
from xextremes._dependence.matrix import check_fits
from xextremes._events.selection import TIE
from xextremes._events.spectral import find_events
from xextremes._read import read
from xextremes._record.options import OPTIONS_OF, parse_options

_PARAMETERS = {"damex": ("epsilon", 0.3), "clef": ("kappa", 0.4), "spheres": ("k", None)}
_FEWER_CELLS = (
    "pass fewer cells, such as the medoids of regions(k), or use skmeans(k) and its groups()"
)
_MAX_SINGLE = 0.9  # share of the events whose face occurs only once


def faces(
    data: Data, method: str, arguments: Mapping[str, Any], keywords: Mapping[str, object]
) -> xr.Dataset:
    """Return the faces as masks, by decreasing mass. ``arguments`` are those of all methods."""
    name, default = _PARAMETERS[one_of("method", method, tuple(_PARAMETERS))]
    own = (name, "seed") if method == "spheres" else (name,)
    if foreign := [key for key, value in arguments.items() if key not in own and value is not None]:
        raise TypeError(f"{foreign[0]}= does not apply to method={method!r}, which takes {name}=")
    parameter: Any = default if arguments[name] is None else arguments[name]
    if method == "spheres":
        k = None if parameter is None else cluster_count("k", parameter)
        seed = whole_number("seed", 0 if arguments["seed"] is None else arguments["seed"], 0)
    elif not 0 < (parameter := real_number(name, parameter, 0, 1)) < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as {default}; got {parameter}")
    options = parse_options(keywords, OPTIONS_OF["faces"])
    options = replace(options, norm=2.0 if method == "spheres" else np.inf)
    record = read(data, options)
    if method == "spheres" and record.n_cells > face_search.MAX_CELLS:
        raise ValueError(
            f'method="spheres" takes at most {face_search.MAX_CELLS} cells, and there are '
            f"{record.n_cells:,}; {_FEWER_CELLS}"
        )
    _results.check_free([*record.names, *record.cell_coords()], _results.KINDS["faces"].entries)
    spec = find_events(record).spec
    level = float(spec["threshold"])
    if spec.attrs["tie_share"] < 1:  # Include all steps that are tied at the threshold.
        spec = find_events(record.but(quantile=None, n_events=None, threshold=level)).spec
    m, d = spec.sizes["event"], record.n_cells
    check_fits(f"{m:,} events on {d:,} cells", 16 * m * d, "raise the quantile, or decluster")
    cells = record.cells
    y = cells.flatten(spec, ["event"])
    y *= spec["radius"].values[:, None]

    details, of_spheres = {name: parameter}, {}
    if method == "spheres":
        usable = ~np.isnan(y[0])
        roots = np.sqrt(cells.spread(_results.weights(spec))[usable])
        found, counts, nested, chosen = face_search.find_faces(y[:, usable], roots, level, k, seed)
        masks, details = np.zeros((len(found), d), bool), {**chosen, "seed": seed}
        masks[:, usable] = found
        of_spheres = {
            "sphere": np.arange(len(nested.radius)),
            "sphere_radius": nested.radius,
            "sphere_explained": nested.explained,
        }
    elif method == "damex":
        masks, counts = _damex(y > parameter * level * (1 + TIE))
    else:
        masks, counts = _clef(y >= level * (1 - TIE), parameter)
    sizes = masks.sum(axis=1)
    order = np.lexsort((masks.argmax(axis=1), -sizes, -counts))
    values = np.where(np.isnan(y[0]), np.nan, masks[order])
    entries = {
        "face": np.arange(len(order)),
        "mass": level * counts[order] / spec.attrs["n_steps"],
        "n_events": counts[order],
        "n_cells": sizes[order],
        "threshold": level,
        **of_spheres,
    }
    attrs = {key: value for key, value in spec.attrs.items() if key not in ("n_cells", "tie_share")}
    attrs |= {"method": method, **details}
    on_cells = cells.restore(values, ("face",), "face")
    return _results.build("faces", on_cells, entries, record.cell_coords(), attrs)


def _damex(large: Flags) -> tuple[Flags, Integers]:
    """Return the distinct rows, and how often each occurs."""
    rows = _as_bytes(large)
    counts, row_of = Counter(rows), dict(zip(rows, range(len(rows)), strict=True))
    once = sum(count == 1 for count in counts.values())
    if once >= _MAX_SINGLE * len(rows):
        warn(
            f"{once:,} of the {len(counts):,} faces occur only once, so they list the events and "
            f"show no groups; DAMEX suits a few dozen cells and many events: {_FEWER_CELLS}",
            AssumptionWarning,
        )
    return large[[row_of[row] for row in counts]], np.array(list(counts.values()))


def _clef(extreme: Flags, kappa: float) -> tuple[Flags, Integers]:
    """Return the maximal groups, and how often exactly the cells of each are extreme."""
    groups = maximal_groups(extreme, kappa)
    if not groups:
        warn(
            f"no two cells exceed kappa={kappa:g}, so there are no faces: their extremes seldom "
            "coincide; lower kappa, or the quantile",
            SearchWarning,
        )
    d = extreme.shape[1]
    check_fits(f"{len(groups):,} faces on {d:,} cells", 9 * len(groups) * d, "raise kappa")
    masks = np.zeros((len(groups), d), bool)
    for mask, group in zip(masks, groups, strict=True):
        mask[list(group)] = True
    counts = Counter(_as_bytes(extreme))
    return masks, np.array([counts[row] for row in _as_bytes(masks)], int)


def _as_bytes(flags: Flags) -> list[bytes]:
    return [row.tobytes() for row in np.packbits(flags, axis=1)]
