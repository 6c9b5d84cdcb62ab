"""What the methods in the data's units share: their arguments, checks and result variables."""

import json
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TypeGuard

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._common import arguments
from xextremes._common.arguments import Duration, real_number, shown
from xextremes._common.arrays import Doubles, Flags
from xextremes._common.attributes import attribute
from xextremes._common.report import UsageWarning, warn
from xextremes._grid.cells import sample_cells
from xextremes._record.options import Options, parse_options
from xextremes._record.record import Record
from xextremes._risk.pooling import pool_attribute
from xextremes._risk.tails.distributions import TailRule, slabs
from xextremes._time.blocks import batches
from xextremes._time.clock import Clock

Length = float | Duration  # a number of steps, or a duration
Periods = Length | Sequence[Length] | xr.DataArray

MANY_MISSING = 0.1  # share of the values
MAX_PERIODS = 10_000
_LONGEST = 1e30  # steps; longer periods can overflow
_SAMPLED_VALUES = 2**23


def tail_rule(quantile: float | None, penalty: float, record: Record) -> TailRule:
    """Check the arguments of a fit of tails."""
    options, clock = record.options, record.clock
    if quantile is not None:
        quantile = parse_options({"quantile": quantile}).quantile or 0.0
        if options.has_lower_tail and 0 < quantile < 0.5:
            warn(
                f"quantile={quantile:g} puts {1 - quantile:.0%} of the values in the tail, because "
                f"it is high for either tail; for the lowest {quantile:.0%}, give {1 - quantile:g}",
                UsageWarning,
            )
    return TailRule(quantile, real_number("penalty", penalty), options.min_coverage, batches(clock))


def tail_attrs(
    rule: TailRule, pool: bool | str, options: Options, clock: Clock
) -> dict[str, object]:
    """Return the attributes that record the fit of the tails and the steps in a year."""
    attrs = {name: options.attrs()[name] for name in ("tail", "min_coverage")}
    attrs |= {"quantile": "auto" if rule.quantile is None else rule.quantile}
    attrs |= {"steps_per_year": clock.steps_per_year} if clock.steps_per_year else {}
    return attrs | {"penalty": rule.penalty, "pool": pool_attribute(pool)}


def count_values(block: NDArray, sign: float) -> tuple[Doubles, Flags]:
    """Return each cell's number of values and whether they vary, and the steps with such values."""
    columns, present = [], np.zeros(len(block), bool)
    for series in slabs(block, sign):
        valid = ~np.isnan(series)
        varies = np.fmax.reduce(series, axis=1) > np.fmin.reduce(series, axis=1)
        columns.append([valid.sum(axis=1), varies])
        present |= valid[varies].any(axis=0)
    return np.hstack(columns), present


def sample_of(usable: Flags, n_steps: int, most: int = 256) -> Flags:
    """Choose a fixed sample of the usable cells, small enough to store with all its steps."""
    size = np.clip(_SAMPLED_VALUES // n_steps, 16, most)
    return np.isin(np.arange(len(usable)), sample_cells(usable.astype(float), int(size))[0])


def counts_steps(period: object) -> TypeGuard[float]:
    """Return whether a period is a number of time steps, and not a duration."""
    return isinstance(period, Real) and not isinstance(period, np.timedelta64)


def list_periods(periods: Periods) -> list[Length]:
    """Return the argument ``periods`` as a list of numbers and durations."""
    if isinstance(periods, xr.DataArray):
        in_years = periods.attrs.get("units") == "year"  # The coordinate of a result.
        periods = [f"{value:f}Y" if in_years else value for value in periods.values.ravel()]
    return arguments.listed("periods", periods, MAX_PERIODS)


def read_periods(periods: Periods, clock: Clock) -> tuple[Doubles, xr.Variable]:
    """Return the return periods in steps, and as a coordinate: in years if all are durations."""
    listed = list_periods(periods)
    steps = np.array([clock.in_steps("each of periods", period) for period in listed])
    if not listed or steps.min() <= 1 or len(set(steps)) < len(steps):
        raise ValueError(
            "periods must list different return periods of more than one step, such as "
            f'[100, 1000] or ["10Y", "100Y"], not {shown(periods)}'
        )
    if steps.max() > _LONGEST:
        raise ValueError(f"periods must be at most {_LONGEST:g} steps, not {steps.max():.3g}")
    in_steps = any(map(counts_steps, listed))
    return steps, period_coordinate(steps, None if in_steps else clock.steps_per_year)


def period_coordinate(steps: Doubles, year: float | None) -> xr.Variable:
    """Return the coordinate in years if the steps in a year are given, and otherwise in steps."""
    if year:
        return xr.Variable("return_period", (steps / year).round(9), {"units": "year"})
    return xr.Variable("return_period", steps, {"long_name": "return period in steps"})


def in_data_units(
    variables: Mapping[str, xr.Variable], like: Mapping[Hashable, xr.Variable], what: str
) -> dict[str, xr.Variable]:
    """Give result variables the input's units, and a long name such as "return level of {}"."""
    for variable in variables.values():
        name = variable.attrs[_results.SOURCE]
        variable.attrs["long_name"] = what.format(attribute(like[name], "long_name") or name)
        del variable.attrs["units"]
        if units := attribute(like[name], "units"):
            variable.attrs["units"] = units
    return dict(variables)


def beyond_thresholds(events: xr.Dataset) -> Iterator[xr.DataArray]:
    """Yield, for each variable of an event set, where its values are beyond their threshold."""
    limits = _results.names_with(events, "threshold")
    for source, name in _results.names_with(events, "synthetic").items():
        if source in limits:
            limit = events[limits[source]]
            yield events[name] < limit if limit.attrs["tail"] == "lower" else events[name] > limit


def without_resamples(events: xr.Dataset) -> xr.Dataset:
    """Return the events of the record itself, if a set has any."""
    if "resample" not in events.variables or not events["resample"].ndim:
        return events
    own = np.flatnonzero(events["resample"].values == 0)
    return events.isel(event=own) if len(own) else events


def recorded_tails(result: xr.Dataset, names: Iterable[str]) -> dict[str, str]:
    """Return the tail of some of the input variables of a result."""
    tail = result.attrs["tail"]
    return {name: json.loads(tail)[name] if tail.startswith("{") else tail for name in names}
