"""`gev`: fit a GEV distribution to the block maxima of every cell."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._blocks.engine import Engine
from xextremes._checks import maxima as cautions
from xextremes._common.arguments import (
    Data,
    Duration,
    by_variable,
    confidence_level,
    one_of,
    real_number,
)
from xextremes._common.arrays import Doubles, Flags
from xextremes._read import read, read_covariate
from xextremes._record.covariate import Covariate
from xextremes._record.options import OPTIONS_OF, parse_options, true_or_false
from xextremes._record.record import Record
from xextremes._risk import shared
from xextremes._risk.gev import estimates
from xextremes._risk.gev.estimates import Runner, Samples
from xextremes._risk.gev.likelihood import SCALE, SHIFT, STATIONARY
from xextremes._risk.gev.maxima import TimeBlocks, block_extremes, read_time_blocks
from xextremes._time.axes import episode_members, time_dim
from xextremes._time.blocks import block_name

MODELS = {"stationary": STATIONARY, "shift": SHIFT, "scale": SCALE}
PARAMETERS = ("location", "scale", "shape", "slope")
_KIND = _results.KINDS["gev"]
_VALUES_PER_TASK = 2**16
_LONG_NAMES = {
    "maxima": "most extreme {} in each block of time",
    "location": "GEV location of {}",
    "scale": "GEV scale of {}",
    "slope": "change of the GEV location of {} per unit of the covariate",
    "shape": "GEV shape of {}",
    "penalty": "weight of the penalty on the GEV shape of {}",
    "n_blocks": "number of blocks of time with enough values of {}",
    "n_left_out": "number of blocks of time with too few values of {}",
}


def gev(
    data: Data,
    covariate: object,
    *,
    model: str,
    block: int | Duration,
    pool: bool,
    penalty: float,
    level: float,
    keywords: Mapping[str, Any],
) -> xr.Dataset:
    """Take the maxima, leave out incomplete blocks of time, and fit each cell."""
    options = parse_options(keywords, OPTIONS_OF["gev"])
    level, pool = confidence_level(level), true_or_false("pool", pool)
    penalty, model = real_number("penalty", penalty), one_of("model", model, ["shift", "scale"])
    model = "stationary" if covariate is None else model
    record = read(data, options)
    cells, coords, blocks = record.cells, record.cell_coords(), read_time_blocks(record, block)
    reserved = [f"{name}_{role}" for name in record.names for role in _KIND.grids]
    _results.check_free([*record.names, *coords, *cells.grid.dims], [*_KIND.entries, *reserved])
    block = block_name(block)
    cautions.check_count(len(blocks.first), block)
    climate, spans = _read_climate(covariate, record, blocks)
    _covariate_of(climate, spans, blocks.complete(blocks.sizes[None])[0])  # Report gaps early.

    tails = by_variable("tail", options.tail, record.names)
    signs = {name: 1.0 if tail == "upper" else -1.0 for name, tail in tails.items()}
    sign = np.repeat([signs[name] for name in cells.names], np.diff(cells.starts))
    minima, maxima, counts = block_extremes(record, blocks.codes, options.progress)
    complete = blocks.complete(counts)
    complete &= (counts.sum(axis=1) >= options.min_coverage * blocks.sizes.sum())[:, None]
    kept, count = complete.sum(axis=0) > 0, complete.sum(axis=1)
    cautions.check_count(int(count.max()), block)
    maxima = np.where(sign[:, None] > 0, maxima, minima) * sign[:, None]
    maxima = np.where(complete, maxima, np.nan)[:, kept]
    x = _covariate_of(climate, spans, kept)

    varies = np.fmax.reduce(maxima, axis=1) > np.fmin.reduce(maxima, axis=1)
    tied = estimates.are_tied(maxima)
    usable = (count >= cautions.MIN_MAXIMA) & ~tied
    if climate is not None:
        usable &= np.ptp(x) * 1e-6 < _range_of(x, complete[:, kept])
    samples = Samples.of(maxima[usable], x, MODELS[model], runner("Fitting", options.progress))
    pools = np.r_[0, np.cumsum(usable)][cells.starts] if pool else None
    found = np.full((5, len(maxima)), np.nan)
    found[:4, usable], found[4, usable] = estimates.fit(samples, penalty, pools)
    fitted = np.isfinite(found).all(axis=0) & (found[1] > 0)
    found[:, ~fitted] = np.nan

    cautions.warn_about_gaps(cells, blocks.sizes, counts, complete, fitted)
    cautions.warn_about_failures(cells, count, varies, tied, fitted)
    if fitted.any():
        samples = samples.select(fitted[usable])
        variates = samples.variates(samples.thetas(found[:4, fitted]))
        years = None if blocks.spans is None else blocks.spans.mean(axis=0)[kept]
        cautions.warn_about_model(
            model, years, blocks.per_year, variates, (sign[:, None] * maxima)[fitted]
        )

    found[[0, 3]] *= sign
    arrays = {"maxima": sign * maxima.T, **dict(zip([*PARAMETERS, "penalty"], found, strict=True))}
    arrays |= {"n_blocks": count, "n_left_out": (len(kept) - count) * counts.any(axis=1)}
    marks = {"standard_name": "time"} if record.clock.dates is not None else {}
    entries = {"time": xr.Variable("time", blocks.times[kept], marks)}
    attrs = record.attrs() | {name: options.attrs()[name] for name in ("tail", "min_coverage")}
    attrs |= {"model": model, "block": block, "pool": int(pool), "penalty": penalty, "level": level}
    attrs |= {"blocks_per_year": blocks.per_year, "n_steps": record.n_steps}
    attrs |= {"n_unfitted": int((counts.any(axis=1) & ~fitted).sum())}
    if climate is None:
        del arrays["slope"]
    else:
        entries |= {"covariate": xr.Variable("time", x, climate.attrs()), **climate.stored()}
        attrs["last_year"] = int(spans[1, kept].max() - 1e-7)
    coords |= _member_coords(record, blocks, kept)
    return _results.build("gev", _on_cells(record, arrays, tails, climate), entries, coords, attrs)


def runner(label: str, progress: bool) -> Runner:
    """Return a function that runs a kernel on parts of the cells, in local threads."""
    return partial(_run, label, Engine(False, progress))


def _run(
    label: str,
    engine: Engine,
    kernel: Callable[..., None],
    arrays: tuple[Doubles, ...],
    others: tuple[object, ...],
) -> None:
    size = max(1, _VALUES_PER_TASK // arrays[0].shape[1])
    parts = [[a[i : i + size] for a in arrays] for i in range(0, len(arrays[0]), size)]
    engine.call(label, [partial(kernel, *part, *others) for part in parts])


def _read_climate(
    covariate: object, record: Record, blocks: TimeBlocks
) -> tuple[Covariate | None, Doubles]:
    """Return the covariate, and the span of each block of time on the covariate's time axis."""
    if covariate is None:
        return None, np.zeros((2, len(blocks.first)))
    if (spans := blocks.spans) is None:  # Maxima without years are matched by their position.
        if blocks.sizes.max() > 1:
            raise ValueError(
                "a covariate is matched by date, but the data have no dates; give them a time "
                "coordinate of dates or years"
            )
        dim = time_dim(record.data, record.dims)
        if isinstance(covariate, xr.DataArray) and covariate.dims == (dim,):
            covariate = xr.align(record.data, covariate, join="exact", copy=False)[1]
            covariate = covariate.reset_coords(drop=True).drop_vars([dim], errors="ignore")
        spans = record.positions(blocks.first)[dim] + np.array([[0.0], [1.0]])
    return read_covariate(covariate, spans, "block", record.clock), spans


def _covariate_of(climate: Covariate | None, spans: Doubles, kept: Flags) -> Doubles:
    if climate is None:
        return np.zeros(kept.sum())
    x = climate.means(*spans[:, kept])
    if np.ptp(x) <= 1e-9 * np.abs(x).max():
        raise ValueError(
            f"the covariate {climate.name!r} is the same in all blocks of time, so its effect "
            "cannot be estimated; leave it out"
        )
    return x


def _range_of(x: Doubles, valid: Flags) -> Doubles:
    return np.where(valid, x, -np.inf).max(axis=1) - np.where(valid, x, np.inf).min(axis=1)


def _member_coords(record: Record, blocks: TimeBlocks, kept: Flags) -> dict[Hashable, xr.Variable]:
    """Return the ensemble member of each block of time."""
    coords = record.event_coords(blocks.first[kept])
    return {
        dim: xr.Variable("time", coords[dim].values, coords[dim].attrs)
        for dim in (*record.dims, *episode_members(record.data))
        if dim not in ("time", time_dim(record.data, record.dims))
    }


def _on_cells(
    record: Record,
    arrays: Mapping[str, NDArray],
    tails: Mapping[str, str],
    climate: Covariate | None,
) -> dict[str, xr.Variable]:
    on_cells = {}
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
    return on_cells
