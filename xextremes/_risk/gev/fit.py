"""`gev`: fit a GEV distribution to the block maxima of every cell."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._blocks.engine import Engine
from xextremes._checks import maxima as cautions
from xextremes._common.arguments import (
    MAX_LISTED,
    Data,
    Duration,
    by_variable,
    confidence_level,
    one_of,
    real_number,
)
from xextremes._common.arrays import Doubles, Flags, Integers, divide, evenly
from xextremes._common.report import DataWarning, warn
from xextremes._grid.cells import Cells
from xextremes._read import read, read_covariate
from xextremes._record.covariate import Covariate
from xextremes._record.options import OPTIONS_OF, parse_options
from xextremes._record.record import Record
from xextremes._record.variables import is_date_part_name, mark_difference
from xextremes._risk import shared
from xextremes._risk.gev import estimates
from xextremes._risk.gev.coverage import COMPLETE, bounds
from xextremes._risk.gev.estimates import Maxima
from xextremes._risk.gev.likelihood import SCALE, SHIFT, STATIONARY
from xextremes._risk.gev.maxima import TimeBlocks, block_extremes, read_time_blocks
from xextremes._risk.pooling import pool_attribute, pool_groups
from xextremes._time.axes import episode_members, time_dim
from xextremes._time.dates import decimal_years
from xextremes._time.periods import DAY

MODELS = {"stationary": STATIONARY, "shift": SHIFT, "scale": SCALE}
PARAMETERS = ("location", "scale", "shape", "slope")
_KIND = _results.KINDS["gev"]
_SAMPLE_CELLS = 10_000
_LONG_NAMES = {
    "maxima": "most extreme {} in each block of time",
    "coverage": "observed share of the season of the extremes of {}",
    "location": "GEV location of {}",
    "scale": "GEV scale of {}",
    "slope": "change of the GEV location of {} per unit of the covariate",
    "shape": "GEV shape of {}",
    "penalty": "weight of the penalty on the GEV shape of {}",
    "n_blocks": "number of blocks of time that give a maximum of {}",
    "n_left_out": "number of blocks of time that give no maximum of {}",
}


def gev(
    data: Data,
    covariate: object,
    *,
    model: str,
    block: int | Duration,
    pool: bool | str,
    penalty: float,
    level: float,
    keywords: Mapping[str, Any],
) -> xr.Dataset:
    """Take the maxima, measure how much of each block of time was observed, and fit each cell."""
    options = parse_options(keywords, OPTIONS_OF["gev"])
    level, penalty = confidence_level(level), real_number("penalty", penalty)
    scales = one_of("model", model, ["shift", "scale"]) == "scale"
    model = "stationary" if covariate is None else model
    record = read(data, options).observed
    cells, coords, groups = record.cells, record.cell_coords(), pool_groups(pool, record)
    reserved = [f"{name}_{role}" for name in record.names for role in _KIND.grids]
    _results.check_free([*record.names, *coords, *cells.grid.dims], [*_KIND.entries, *reserved])
    blocks = read_time_blocks(record, block)
    cautions.check_count(len(blocks.first), blocks.block)
    climate, blocks = _read_climate(covariate, record, blocks)

    values, shares, counts, sign, present, runner = block_extremes(record, blocks)
    season, sizes = blocks.clock.season(present), blocks.axis.sizes.sum(axis=1)
    spans, per_year = blocks.spans(season), blocks.per_year(season)
    in_season = np.isin(np.arange(len(sizes)), blocks.codes[season])
    shares *= (counts.sum(axis=1) >= options.min_coverage * sizes.sum())[:, None]
    cautions.check_count(int(np.count_nonzero(shares, axis=1).max()), blocks.block)
    climate, x = _covariate_of(climate, spans, per_year, shares)
    kept = np.flatnonzero(shares.any(axis=0) & np.isfinite(x))
    kept = kept[np.argsort(blocks.times[kept], kind="stable")]
    maxima = _censored(Maxima(values[:, kept], shares[:, kept], x[kept], MODELS[model]))
    del values, shares
    count = np.isfinite(maxima.values).sum(axis=1)
    cautions.check_count(int(count.max()), blocks.block)
    found, fitted = _fit_cells(maxima, cells, penalty, groups, runner)

    # Without months, the fullest cell shows how many steps the season has.
    has_months = blocks.axis.fill is not None and blocks.months.any()
    steps = np.bincount(blocks.codes + 1, season)[1:] if has_months else counts.max(axis=0)
    cautions.warn_about_gaps(cells, steps[kept], counts[:, kept], maxima.shares, fitted)
    cautions.warn_about_zeros(cells, maxima.values, fitted & (sign > 0))
    if per_year == 1 and blocks.axis.fill is None:
        cautions.warn_about_peaks(cells, counts)
    elif per_year == 1 and blocks.periods is not None and blocks.clock.spacing < 32 * DAY:
        cautions.warn_about_season(blocks.clock.months[present], blocks.periods[0])
    years = None if spans is None else spans.mean(axis=0)[kept]
    _check_model(maxima, found, sign, years, per_year)

    found[[0, 3]] *= sign
    arrays: dict[str, NDArray] = {"maxima": sign * maxima.values.T, "coverage": maxima.shares.T}
    arrays |= dict(zip([*PARAMETERS, "penalty"], found, strict=True))
    arrays |= {"n_blocks": count, "n_left_out": (in_season.sum() - count) * counts.any(axis=1)}
    marks = {"standard_name": "time"} if record.clock.dates is not None else {}
    entries = {"time": xr.Variable("time", blocks.times[kept], marks)}
    attrs = record.attrs() | {name: options.attrs()[name] for name in ("tail", "min_coverage")}
    attrs |= {"model": model, "relative": int(scales), "block": blocks.block, "level": level}
    attrs |= {"pool": pool_attribute(pool), "penalty": penalty, "blocks_per_year": per_year}
    attrs |= {"n_steps": record.n_steps, "n_unfitted": int((counts.any(axis=1) & ~fitted).sum())}
    in_season[kept] = False
    attrs["blocks_left_out"] = json.dumps(labels(blocks.times[in_season][:MAX_LISTED], per_year))
    if climate is None or spans is None:
        del arrays["slope"]
    else:
        entries |= {"covariate": xr.Variable("time", x[kept], climate.attrs()), **climate.stored()}
        is_full = (maxima.shares == 1).any(axis=0)  # The last year may be partial.
        attrs["last_year"] = int(spans[1, kept[is_full] if is_full.any() else kept].max() - 1e-7)
    coords |= _member_coords(record, blocks.first[kept])
    return _results.build("gev", _on_cells(record, arrays, climate), entries, coords, attrs)


def labels(times: NDArray, per_year: float | None) -> list[str]:
    """Name blocks of time by their start: by its year, if there is one block in a year or fewer."""
    is_year = (per_year or 1) <= 1
    texts = [str(time).replace("T", " ") for time in times]
    return [
        text.split("-")[0] or text if is_year else text[:16].removesuffix(" 00:00")
        for text in texts
    ]


def _censored(maxima: Maxima) -> Maxima:
    """Remove, in place, the maxima that are left out or censored."""
    for at in maxima.slabs(len(maxima.values)):
        values, shares = maxima.values[at], maxima.shares[at]
        values[(shares == 0) | (values < bounds(values, shares, maxima.covariate))] = np.nan
    return maxima


def _fit_cells(
    maxima: Maxima, cells: Cells, penalty: float, groups: Integers | None, runner: Engine
) -> tuple[Doubles, Flags]:
    """Return the parameters and the penalty as (5, cell), and the cells that have a fit."""
    values, x = maxima.values, maxima.covariate
    valid = np.isfinite(values)
    varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    tied = np.concatenate(
        [estimates.are_tied(values[at]) for at in maxima.slabs(len(maxima.values))]
    )
    usable = (valid.sum(axis=1) >= cautions.MIN_MAXIMA) & ~tied
    if maxima.model != STATIONARY:
        every = np.broadcast_to(x, values.shape)
        low, high = (
            every.min(1, where=valid, initial=np.inf),
            every.max(1, where=valid, initial=-np.inf),
        )
        usable &= high - low > 1e-6 * np.ptp(x)
    found = np.full((5, len(values)), np.nan)
    if usable.any():
        groups = None if groups is None else groups[usable]
        found[:4, usable], found[4, usable] = estimates.fit(
            maxima, np.flatnonzero(usable), penalty, groups, runner
        )
    fitted = np.isfinite(found).all(axis=0) & (found[1] > 0)
    found[:, ~fitted] = np.nan
    cautions.warn_about_failures(cells, valid.sum(axis=1), varies, tied, fitted)
    return found, fitted


def _check_model(
    maxima: Maxima, found: Doubles, sign: Doubles, years: Doubles | None, per_year: float | None
) -> None:
    """Compare the model with the maxima of a sample of the cells that have a fit."""
    if not len(cells := evenly(np.flatnonzero(np.isfinite(found[0])), _SAMPLE_CELLS)):
        return
    samples = estimates.Samples.of(maxima.select(cells))
    variates = samples.variates(samples.thetas(found[:4, cells]))
    means = divide(np.nansum(variates, axis=0), np.isfinite(variates).sum(axis=0))
    values = sign[cells, None] * maxima.values[cells]
    cautions.warn_about_model([*MODELS][maxima.model], years, per_year, means, values)


def _read_climate(
    covariate: object, record: Record, blocks: TimeBlocks
) -> tuple[Covariate | None, TimeBlocks]:
    """Return the covariate, and the blocks of time with their periods on its time axis."""
    if covariate is None:
        return None, blocks
    if (periods := blocks.periods) is None:  # Maxima without years are matched by their position.
        if not blocks.are_single:
            raise ValueError(
                "a covariate is matched by date, but the data have no dates; give them a time "
                "coordinate of dates or years"
            )
        dim = time_dim(record.data, record.dims)
        if isinstance(covariate, xr.DataArray) and covariate.dims == (dim,):
            covariate = xr.align(record.data, covariate, join="exact", copy=False)[1]
            covariate = covariate.reset_coords(drop=True).drop_vars([dim], errors="ignore")
        periods = record.positions(blocks.first)[dim] + np.array([[0.0], [1.0]])
    fill = blocks.axis.fill
    full = (
        np.ones(len(blocks.first), bool)
        if fill is None
        else fill.sum(axis=1) >= COMPLETE * fill.sum(axis=1).max()
    )
    climate = read_covariate(
        covariate, [periods, periods[:, full]], f"block={blocks.block!r}", blocks.clock
    )
    if blocks.are_single and blocks.clock.dates is not None:
        periods = climate.periods_from(decimal_years(blocks.clock.dates[blocks.first]), periods)
    if (
        not climate.is_time and np.diff(periods, axis=0).min() > 0.9
    ):  # Report gaps before the data are read.
        climate.means(*periods[:, full & np.isnan(climate.partial_means(*periods))])
    return climate, replace(blocks, periods=periods)


def _covariate_of(
    climate: Covariate | None, spans: Doubles | None, per_year: float | None, shares: NDArray
) -> tuple[Covariate | None, Doubles]:
    """Return the covariate for the data's season, and its mean in each block of time, or NaN."""
    if climate is None or spans is None:
        return None, np.zeros(shares.shape[1])
    used = shares.any(axis=0)
    if (per_year or 1) < 1.5:
        climate = climate.in_season(spans[:, used])
    x = climate.partial_means(*spans)
    needed = shares.max(axis=0) >= min(1, np.median(shares.max(axis=0)[used]))
    x[needed] = climate.means(*spans[:, needed])
    if (lacking := used & np.isnan(x)).any():
        warn(
            f"the covariate {climate.name!r} has no value for {lacking.sum()} of the incomplete "
            f"blocks of time, as in {int(spans[0, lacking][0])}, so they are left out; extend it",
            DataWarning,
        )
    if np.ptp(x[needed]) <= 1e-9 * np.abs(x[needed]).max():
        raise ValueError(
            f"the covariate {climate.name!r} is the same in all blocks of time, so its effect "
            "cannot be estimated; leave it out"
        )
    return climate, x


def _member_coords(record: Record, first: Integers) -> dict[Hashable, xr.Variable]:
    """Return the ensemble member of each block of time, from its first step."""
    coords, along = record.event_coords(first), time_dim(record.data, record.dims)
    return {
        dim: xr.Variable("time", coords[dim].values, coords[dim].attrs)
        for dim in (*record.dims, *episode_members(record.data))
        if dim not in ("time", along)
        and (record.clock.dates is not None or not is_date_part_name(dim))
    }


def _on_cells(
    record: Record,
    arrays: Mapping[str, NDArray],
    climate: Covariate | None,
) -> dict[str, xr.Variable]:
    on_cells, tails = {}, by_variable("tail", record.options.tail, record.names)
    for role, values in arrays.items():
        variables = record.cells.restore(values, _KIND.grids[role].dims, role)
        shared.in_data_units(variables, record.data.variables, _LONG_NAMES[role])
        for name, variable in variables.items():
            on_cells[name if role == "maxima" else f"{name}_{role}"] = variable
            if role == "maxima":
                variable.attrs["tail"] = tails[name]
            elif role == "slope" and climate is not None:
                units = variable.attrs.pop("units", "")
                if units and climate.units:
                    variable.attrs["units"] = f"({units})/({climate.units})"
            elif role not in ("location", "scale"):
                variable.attrs["units"] = "1"
            if role in ("scale", "slope"):
                mark_difference(variable)
    return on_cells
