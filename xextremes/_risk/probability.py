"""`probability`: how often the events of a set meet a condition, with a confidence interval."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, stdtrit

from xextremes import _results
from xextremes._common.arguments import Data, confidence_level
from xextremes._common.arrays import Doubles, Flags
from xextremes._common.report import AssumptionWarning, warn
from xextremes._risk import shared
from xextremes._risk.synthesis.model import NEAR

Condition = xr.DataArray | Flags | Callable[[xr.Dataset], xr.DataArray]

_POWER = 0.25  # Resampled rates are about normal on this scale, which also allows a rate of 0.
_SKEW = 1.25  # By simulation: resamples cannot show the larger events that a record lacks.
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
    for end, rate in found.items():
        annual = rate.variable * (year or 1)
        with np.errstate(divide="ignore"):
            period = 1 / annual
        period.attrs = {} if year else {"units": "1", "long_name": "return period in steps"}
        entries[f"rate{end}"] = rate.variable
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
    """Return limits around the rate, from the scatter of the resamples' rates."""
    n, length = events.attrs["n_resamples"], events.attrs["length"]
    flags, resample = met.transpose("event", *rate.dims).values, events["resample"].values
    counts: Doubles = np.array([flags[resample == i].sum(axis=0) for i in range(1, n + 1)], float)
    count = rate.values * length
    scaled, centre = counts**_POWER, count**_POWER
    margin = stdtrit(n - 1, (1 + level) / 2) * scaled.std(axis=0, ddof=1)
    # Resamples that fall short of the record show that the record falls short of the truth.
    bias = np.maximum(centre - scaled.mean(axis=0), 0)
    lower, upper = np.maximum([centre - margin, centre + bias + _SKEW * margin], 0) ** (1 / _POWER)
    # Resamples with a rate of 0 inflate that margin. The model knows at least as much as a count
    # of such events in the record, each of which stands for `size` events of the set.
    dispersion = counts.var(axis=0, ddof=1) / np.maximum(counts.mean(axis=0), 1 / n)
    size = np.maximum(length / events.attrs["n_steps"], dispersion)
    least, most = size * _poisson_limits(count / size, level)
    # If most resamples have no such event, their scatter says nothing, and only that count is left.
    empty = (counts == 0).mean(axis=0) > 0.5
    lower = np.where(empty, least, np.maximum(lower, least))
    upper = np.where(empty, most, np.minimum(upper, most))
    # The set's own count is random too, and it cannot tell a rate far below one event from 0.
    own = _poisson_limits(count, level)
    lower, upper = np.minimum(lower, own[0]), np.maximum(upper, own[1])
    lower = np.where(lower < (1 - level) / 2, 0, lower)
    return [rate.copy(data=limit / length) for limit in (lower, upper)]


def _poisson_limits(count: Doubles, level: float) -> Doubles:
    """Return the exact confidence limits of the mean of a Poisson count."""
    lower = np.where(count > 0, gammaincinv(count, (1 - level) / 2), 0)
    return np.array([lower, gammaincinv(count + 1, (1 + level) / 2)])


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
