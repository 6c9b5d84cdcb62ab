"""`detrend`: the data as they would have been in one climate."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._blocks import staging
from xextremes._common.arguments import Climate, Data, by_variable, one_of
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.attributes import attribute
from xextremes._common.report import DataWarning, UsageWarning, warn
from xextremes._prepare.output import as_given, like
from xextremes._prepare.slopes import MIN_YEARS, SlopeRule, Slopes, Years, adjusted
from xextremes._read import as_dataset, read, read_covariate
from xextremes._record.covariate import Covariate
from xextremes._record.options import OPTIONS_OF, parse_options
from xextremes._record.record import DETRENDED_TO, Record
from xextremes._record.variables import mark_difference
from xextremes._time.dates import decimal_years
from xextremes._time.periods import DAY, year_start

_GROUP = "xextremes_group"
# The share of its usual number of values that a year needs. The number of episodes varies more.
_COMPLETE, _COMPLETE_EPISODES = 0.9, 0.6
_FAR = 3  # lengths of the record by which a trend in time may be extended without a warning


def detrend(
    data: Data, covariate: object, model: object, to: Climate | None, keywords: Mapping[str, Any]
) -> Data:
    """Fit the slopes in one pass, and apply them lazily if the data are lazy."""
    options = parse_options(keywords, OPTIONS_OF["detrend"])
    record = read(data, options)
    models = by_variable("model", model, record.names)
    scales = {n: one_of("model", m, ("shift", "scale")) == "scale" for n, m in models.items()}
    clock = record.clock
    if (steps := clock.intervals) is None or (year := clock.years()) is None:
        raise ValueError("detrend() needs dates; give the data a time coordinate of dates or years")
    months = clock.months
    first = np.unique(months - (months - year_start(months)) % 12) / 12
    series = read_covariate(covariate, [np.array([first, first + 1])], "the record", clock)
    times = steps[0] if clock.dates is None else decimal_years(clock.dates)
    if series.is_time or clock.spacing < 27 * DAY:
        series = series.in_season(np.array([times, times + 1e-4]))
        x = series.at(times)
    else:  # A month or a year stands for its whole period.
        steps = series.periods_from(times, steps)
        series = series.in_season(steps)
        x = series.means(*steps)
    target = series.value("to", to, int(months.max() // 12))
    if series.is_time:
        _warn_if_far(target, x)
    labels = record.group_labels(options.groupby) if options.groupby else np.zeros(len(x))
    group, names = pd.factorize(labels, sort=True)
    complete = _COMPLETE if record.clock.spans is None else _COMPLETE_EPISODES
    rule = SlopeRule(_years(year, x, group), complete, options.min_coverage)
    cells = record.cells
    is_scaled = cells.spread({name: xr.Variable((), flag) for name, flag in scales.items()}) > 0
    # Nothing is ranked, so the values are left exactly as they are.
    with record.observed.but(margins="none", groupby=None).blocks(keeps=0) as blocks:
        (rows,) = blocks.sweep("Fitting slopes", rule.fit, is_scaled, check=True)
    found = Slopes.from_rows(rows)
    _check(record, found, is_scaled)

    def on_steps(values: NDArray) -> xr.Variable:
        return xr.Variable(record.dims, values.reshape([record.data.sizes[d] for d in record.dims]))

    result = as_dataset(data).copy()
    for (name, values), dry in zip(
        cells.split(found.slope).items(), cells.split(found.dry).values(), strict=True
    ):
        old, cell_dims = record.data.variables[name], record.cell_dims(name)
        slope = xr.Variable((_GROUP, *cell_dims), values)
        new = _adjusted(
            old,
            on_steps(target - x),
            on_steps(group),
            slope,
            xr.Variable(cell_dims, dry),
            scales[name],
        )
        result[name] = like(old, old.dims, new.transpose(*old.dims).data, in_range=False)
        if options.groupby is None:
            slope = slope[0]
        elif isinstance(data, xr.DataArray):  # A DataArray cannot have another dimension.
            slope = slope.astype(np.float32)
            slope = (slope.chunk() if new.chunks else slope).isel({_GROUP: on_steps(group)})
            slope = slope.chunk(new.chunksizes) if new.chunks else slope
        else:
            dim = _group_dim(options.groupby, record)
            result.coords[dim] = names
            slope = xr.Variable((dim, *cell_dims), values)
        slope.attrs = _slope_attrs(name, old, series, scales[name]) | {DETRENDED_TO: target}
        mark_difference(slope)
        result.coords[f"{name}_slope"] = slope
    return as_given(result, data, record)


def _warn_if_far(target: float, years: Doubles) -> None:
    """Warn of a year far from the record, which may be meant as a value of another covariate."""
    first, last = years.min(), years.max()
    if max(first - target, target - last) > _FAR * max(last - first, MIN_YEARS):
        warn(
            f"to= names the year {target:g}, far from the data of {int(first)} to {int(last)}, so "
            "the values will be unrealistic; give a nearer year, or if you mean a value such as "
            "a global temperature, give that series as the covariate",
            UsageWarning,
        )


def _years(year: Integers, x: Doubles, group: Integers) -> list[Years]:
    """Split each group by year. A year starts with the season, if the data have only one."""
    if (count := len(np.unique(year))) < MIN_YEARS:
        raise ValueError(
            f"detrend() needs at least {MIN_YEARS} years to estimate a slope, but the data have "
            f"{count}; use a longer record"
        )
    groups = [Years.of(np.flatnonzero(group == g), year, x) for g in range(group.max() + 1)]
    if all(len(years.x) < MIN_YEARS for years in groups):
        raise ValueError(
            f"no group has {MIN_YEARS} years of data; groupby must name groups that recur every "
            'year, such as "time.season"'
        )
    if all(np.ptp(years.x) <= 1e-9 * np.abs(x).max() for years in groups):
        raise ValueError("the covariate has the same mean in every year; give one that changes")
    return groups


def _check(record: Record, found: Slopes, is_scaled: Flags) -> None:
    some = record.cells.some
    if np.isnan(found.slope).all():
        raise ValueError(
            f"no cell has {MIN_YEARS} nearly complete years, which a slope needs; use a longer "
            "record, or check the missing values and min_coverage"
        )
    if (negative := is_scaled & found.is_negative).any():
        raise ValueError(
            f'{some(negative, "have")} negative extremes, but model="scale" is for amounts such as '
            'rain or flow; use model="shift"'
        )
    if (zeros := ~is_scaled & (np.abs(found.dry) < 1e-3)).any():
        warn(
            f"{some(zeros, 'are')} often zero, and a shift moves these zeros to other values, even "
            'negative ones; for rain or flow, use model="scale"',
            UsageWarning,
        )
    if (wild := np.isfinite(found.wild)).any():
        warn(
            f"{some(wild, 'have')} a value far beyond all others: {found.wild[wild][0]:g} in that "
            "one. Such values do not enter the slopes, but they stay in the data; if they are "
            "wrong, mask them with where() before detrend()",
            DataWarning,
        )
    if found.is_short.any():
        warn(
            f"{some(found.is_short, 'have')} fewer than {MIN_YEARS} nearly complete years, so they "
            "are not changed, and their slope is NaN; mask them, or use a longer record",
            DataWarning,
        )


def _adjusted(
    old: xr.Variable,
    change: xr.Variable,
    group: xr.Variable,
    slope: xr.Variable,
    dry: xr.Variable,
    scales: bool,
) -> xr.Variable:
    dtype = np.result_type(old.dtype, np.float32)
    return xr.apply_ufunc(
        adjusted,
        staging.readable(old).transpose(*change.dims, ...),
        change.astype(dtype),
        group,
        slope.fillna(0).astype(dtype),
        dry.astype(dtype),
        kwargs={"scales": scales},
        input_core_dims=[[], [], [], [_GROUP], []],
        dask="parallelized",
        output_dtypes=[dtype],
    )


def _group_dim(groupby: str, record: Record) -> Hashable:
    name = groupby.rpartition(".")[2]
    return f"{name}_group" if name in {*record.data.variables, *record.data.dims} else name


def _slope_attrs(name: str, old: xr.Variable, series: Covariate, scales: bool) -> dict[str, object]:
    what = f"the logarithm of the extremes of {name}" if scales else f"the extremes of {name}"
    unit = "year" if series.is_time else f"unit of {series.name}"
    attrs: dict[str, object] = {"long_name": f"change in {what} per {unit}"}
    units = "1" if scales else attribute(old, "units")
    if not (units and series.units):
        return attrs
    per = f"{series.units}-1" if series.units.isalpha() else f"({series.units})-1"
    return attrs | {"units": per if scales else f"{units} {per}"}
