"""`probability`: how often the events of a set meet a condition, with a confidence interval."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import gammaincinv

from xextremes import _results
from xextremes._common.arguments import Data, confidence_level
from xextremes._common.arrays import Flags
from xextremes._common.report import AssumptionWarning, warn
from xextremes._risk import shared
from xextremes._risk.synthesis.model import NEAR

Condition = xr.DataArray | Flags | Callable[[xr.Dataset], xr.DataArray]

# A count of 0 in the record would allow any condition once in 40 % of its length, so the upper
# limit is at most this many times the bootstrap's. validation/joint_probabilities.py chooses it.
REACH = 3
_FEW_EVENTS = 10  # With fewer, the error of the simulation exceeds 30 %.


def probability(result: Data, condition: Condition, level: float) -> xr.Dataset:
    """Add up the rates of the events that meet the condition, in the set and in each resample."""
    events = _results.require(result, "probability", "event_set", needs=["rate"])
    level, met = confidence_level(level), _read_condition(events, condition)
    if not (events["rate"] > 0).any():
        raise ValueError(
            "these events are all from resamples, and have no rate; pass the whole set"
        )
    attrs, year = events.attrs, events.attrs.get("steps_per_year")
    found = {"": (met * events["rate"]).sum("event")}
    own = events["rate"] > 0
    _warn_about_condition(events.isel(event=own.values), met.isel(event=own.values))
    if "resample" in events.variables and events["resample"].any():
        found["_lower"], found["_upper"] = _interval(events, met, found[""], level)

    entries: dict[str, xr.Variable] = {}
    for end, found_rate in found.items():
        rate = xr.Variable(found_rate.dims, found_rate.values)  # without the attributes of events
        annual = rate * (year or 1)
        with np.errstate(divide="ignore"):
            period = 1 / annual
        period.attrs = {} if year else {"units": "1", "long_name": "return period in steps"}
        entries[f"rate{end}"] = rate
        if year:
            entries |= {
                f"annual_rate{end}": annual,
                f"annual_probability{end}": annual.copy(data=-np.expm1(-annual.values)),
            }
        entries["return_period" + {"_lower": "_upper", "_upper": "_lower"}.get(end, "")] = period
    coords = {name: _results.detached(c.variable) for name, c in found[""].coords.items()}
    kept = {
        key: attrs[key] for key in ("length", "min_return_period", "steps_per_year") if key in attrs
    }
    kept |= {"level": level, "n_resamples": attrs.get("n_resamples", 0)}
    return _results.build("probability", {}, dict(sorted(entries.items())), coords, kept)


def _read_condition(events: xr.Dataset, condition: Condition) -> xr.DataArray:
    """Return the condition as flags in memory, in the order of the events."""
    if callable(condition):
        condition = condition(events)
    if isinstance(condition, np.ndarray) and condition.shape == events["rate"].shape:
        condition = xr.DataArray(condition, dims="event")
    example = 'such as events.pr.mean("station") > 50'
    if not isinstance(condition, xr.DataArray) or "event" not in condition.dims:
        raise TypeError(f"condition must be a DataArray with the dimension 'event', {example}")
    if condition.dtype != bool:
        raise TypeError(
            f"condition must be an array of True or False, but its dtype is {condition.dtype}; "
            f"use a comparison {example}"
        )
    try:
        xr.align(events["rate"], condition, join="exact", copy=False)
    except ValueError:
        raise ValueError(
            "the condition is on other events than the set; compute it from this set, without "
            "selecting or sorting events"
        ) from None
    # A condition that uses return_levels has their coordinate, whose name the result needs.
    names = set(_results.KINDS["probability"].entries) & {*condition.coords, *condition.dims}
    condition = condition.rename({name: f"condition_{name}" for name in names})
    return condition.drop_attrs(deep=False).compute()


def _interval(
    events: xr.Dataset, met: xr.DataArray, rate: xr.DataArray, level: float
) -> list[xr.DataArray]:
    """Return the percentile bootstrap interval, with its upper limit raised to that of Jeffreys.

    Resamples lack the large events that the record lacks by chance, so their upper limit is too
    low. Jeffreys' limit for the number of such events in the record allows for that. Each limit
    rises with every count, so a stricter condition never has a higher one.
    """
    n, length, low = events.attrs["n_resamples"], events.attrs["length"], (1 - level) / 2
    flags, resample = met.transpose("event", *rate.dims).values, events["resample"].values
    own, *counts = (flags[resample == i].sum(axis=0) for i in range(n + 1))
    lower, upper = np.quantile(counts, [low, 1 - low], axis=0)
    # The set's own count is random too: keep its exact Poisson interval within the limits.
    lower = np.minimum(lower, np.nan_to_num(gammaincinv(own, low)))
    upper = np.maximum(upper, gammaincinv(own + 1, 1 - low))
    records = length / events.attrs.get("n_effective_steps", events.attrs["n_steps"])
    jeffreys = records * gammaincinv(own / records + 0.5, 1 - low)
    upper = np.clip(jeffreys, upper, REACH * upper)
    return [rate.copy(data=limit / length) for limit in (lower, upper)]


def _warn_about_condition(events: xr.Dataset, met: xr.DataArray) -> None:
    """Warn if steps outside the set may meet the condition too, or if few events meet it."""
    count = met.sum("event")
    mild = count == met.sizes["event"]
    if "near_threshold" in events:
        # If events that barely enter the set often meet the condition, so do some that barely fail.
        near = (met & events["near_threshold"].astype(bool)).sum("event")
        mild |= (near >= 2) & (near > 0.2 * NEAR * count)
        if mild.any():
            mild &= (count == met.sizes["event"]) | ~_is_a_threshold(events, met)
    if mild.any():
        warn(
            "the condition also holds in events that barely exceed the set's thresholds, so it "
            "probably holds in milder time steps that the set lacks, and its rate is too low; make "
            "the set with a shorter min_return_period",
            AssumptionWarning,
        )
    elif (few := count < _FEW_EVENTS).any():
        which = "the condition" if few.size == 1 else f"{int(few.sum())} of the conditions"
        warn(
            f"fewer than {_FEW_EVENTS} events of the set meet {which}, so the rate is imprecise; "
            "check the units, or make a longer set",
            AssumptionWarning,
        )


def _is_a_threshold(events: xr.Dataset, met: xr.DataArray) -> xr.DataArray:
    """Return whether the condition is only that one of some cells exceeds its own threshold."""
    explained = xr.zeros_like(met)
    for beyond in shared.beyond_thresholds(events):
        if not set(cells := [dim for dim in beyond.dims if dim != "event"]) <= set(met.dims):
            beyond = beyond.drop_vars(beyond.coords).rename({dim: f"_{dim}" for dim in cells})
            beyond = (beyond & (met | ~beyond).all("event")).any([f"_{dim}" for dim in cells])
        explained = explained | beyond.reindex_like(met, fill_value=False)
    return (explained == met).all("event").compute()
