"""The argument ``dissimilarity``: check it, read it from a fit, and prepare the angles for it."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xextremes import _results
from xextremes._blocks import staging
from xextremes._clustering.search import general
from xextremes._clustering.search.general import NAMED, Dissimilarity, Points
from xextremes._clustering.stable import cell_weights
from xextremes._common.arguments import shown
from xextremes._common.arrays import Doubles
from xextremes._events.angles import Angles

Choice = str | Callable[..., ArrayLike]
NAMES = ("cosine", *NAMED)
_MAX_FUNCTION_CELLS = 200  # The work for a numerical centre grows with the square of the cells.
_BYTES_PER_VALUE = 128  # for copies and for sorting


def checked(choice: Choice) -> Choice:
    """Check the argument, and return it."""
    if not callable(choice) and not (isinstance(choice, str) and choice in NAMES):
        raise ValueError(
            f"dissimilarity must be one of {list(NAMES)} or a function, not {shown(choice)}"
        )
    return choice


def name_of(choice: Choice) -> str:
    """Return the name under which a result records the choice."""
    return choice if isinstance(choice, str) else "function"


def recorded(fit: xr.Dataset) -> str:
    """Return the name of a fit's dissimilarity."""
    return str(fit.attrs.get("dissimilarity", "cosine"))


def of_fit(fit: xr.Dataset, given: Choice | None) -> Choice:
    """Return a fit's dissimilarity. A function is not saved, so it must be ``given`` again."""
    name = recorded(fit)
    if name == "function" and not callable(given):
        raise ValueError(
            "the fit's dissimilarity is a function, which a result cannot store; pass the same "
            "function again, as dissimilarity="
        )
    if given is not None and name_of(checked(given)) != name:
        raise ValueError(
            f"the fit has dissimilarity={name!r}, and its prototypes suit no other; leave "
            "dissimilarity out, or fit again"
        )
    return name if given is None else given


def measure_of(choice: Choice, norm: float) -> Dissimilarity:
    """Return any dissimilarity but the cosine. A function gets angles in the result's norm."""
    return NAMED[choice] if isinstance(choice, str) else general.of_function(choice, norm)


def check_size(choice: Choice, m: int, d: int) -> None:
    """Check that m events on d cells are few enough for the dissimilarity."""
    fewer = "pass fewer cells, as in data.thin(lat=2, lon=2)"
    if callable(choice) and d > _MAX_FUNCTION_CELLS:
        raise ValueError(
            f"a function as dissimilarity takes at most {_MAX_FUNCTION_CELLS} cells, because its "
            f"centres are found numerically, and there are {d:,}; {fewer}, or name one of "
            f"{list(NAMES)}"
        )
    size, limit = _BYTES_PER_VALUE * m * d, staging.setting("search-limit")
    if choice != "cosine" and size > limit:
        raise MemoryError(
            f"dissimilarity={name_of(choice)!r} needs {size / 2**30:.4g} GiB for {m:,} events on "
            f"{d:,} cells, over the limit of {limit / 2**30:.4g} GiB; {fewer}, keep fewer events, "
            'use the cosine, or raise the limit with dask.config.set({"xextremes.search-limit": '
            "...})"
        )


def points_of(angles: Angles, choice: Choice, weights: Doubles | None = None) -> Points:
    """Load the angles, with these weights of the cells or else with their own."""
    check_size(choice, angles.n_events, angles.n_cells)
    weights = cell_weights(angles.spec, angles.cells) if weights is None else weights
    measure = measure_of(choice, float(angles.spec.attrs["norm"]))
    points = Points.of(angles.blocks.matrix("Angles"), weights, measure)
    if empty := int((~points.values.any(axis=1)).sum()):
        raise ValueError(
            f"{empty} of the {len(points)} events have no data in the remaining cells; select the "
            "cells before spectral(), not after"
        )
    return points


def similarities(angles: Angles, fit: xr.Dataset, choice: Choice) -> Doubles:
    """Return 1 minus the dissimilarities (cluster, event) to the prototypes of a fit."""
    if choice == "cosine":
        return angles.cosines_with(fit)
    prototypes = angles.cells.flatten(angles.aligned(fit), ["cluster"])
    weights = angles.cells.spread(_results.weights(angles.spec)) * ~np.isnan(prototypes[0])
    return 1 - points_of(angles, choice, weights).to(prototypes)
