"""`event_set`: synthetic extreme time steps, in the units of the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._blocks import engine, staging
from xextremes._checks import tails as cautions
from xextremes._common.arguments import Data, by_variable, whole_number
from xextremes._common.arrays import Doubles, Flags, Floats, Integers, is_valid
from xextremes._common.report import DataWarning, progress_bar, warn
from xextremes._events.geometry import nearest
from xextremes._grid.cells import restore_fields
from xextremes._read import read
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import OPTIONS_OF, parse_options, recorded_options
from xextremes._record.record import Record
from xextremes._results.checks import require_clusters
from xextremes._risk import shared
from xextremes._risk.cell_tails import CellTails, OwnPeriods, Request, fit_tails
from xextremes._risk.pooling import pool_groups
from xextremes._risk.synthesis.model import PARAMETERS, Donors, Model, levels_of, tabulate
from xextremes._risk.synthesis.steps import Mixture, fit_mixture
from xextremes._risk.tails.distributions import MIN_EXCESSES, slabs
from xextremes._time.blocks import draw_steps
from xextremes._time.clock import Clock

_MAX_LENGTH = 4 * 10**8  # steps in a set and all its resamples: a million years of days
_MAX_EXCEEDANCES = 500_000  # of each cell's threshold
_MAX_EVENTS = 5 * 10**7
_MAX_RECORD = 2**24  # steps, up to which single precision holds ranks exactly
_MIN_RESAMPLES, _MAX_RESAMPLES = 10, 1000
_MARGIN = 2  # A resample may exceed the set's thresholds this many times as often as the record.


@dataclass(frozen=True)
class _Part:
    """The events from the record, or from one resample of it. ``values`` has each field's array."""

    values: Sequence[engine.Array]
    near_threshold: Flags
    labels: NDArray | None


def event_set(
    data: Data,
    length: shared.Length,
    period: shared.Length | None,
    *,
    seed: int,
    fit: xr.Dataset | None,
    quantile: float | None,
    penalty: float,
    pool: bool | str,
    n_resamples: int,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Fit the margins and the dependence, find the events, and compute their values lazily."""
    seed = whole_number("seed", seed, 0)
    if n_resamples := whole_number("n_resamples", n_resamples, 0, _MAX_RESAMPLES):
        whole_number("n_resamples, unless it is 0,", n_resamples, _MIN_RESAMPLES)
    options = parse_options(_with_tail_of(fit, keywords), OPTIONS_OF["event_set"])
    record = read(data, options)
    rule, pools = shared.tail_rule(quantile, penalty, record), pool_groups(pool, record)
    cells, coords = record.cells, record.cell_coords()
    _extent(length, period, record.clock, n_resamples)  # Report mistakes before the data are read.
    reserved = [*_results.KINDS["event_set"].entries, *(f"{n}_threshold" for n in record.names)]
    _results.check_free([*record.names, *coords, *cells.grid.dims], reserved)
    clusters = None if fit is None else _FitClusters.of(fit, record)

    # The margins come from the observed values, and the dependence from any filled ones too.
    observed = record.observed
    with ExitStack() as stack:
        both = [record] if observed is record else [observed, record]
        read_once = [stack.enter_context(each.blocks(keeps=record.n_steps)) for each in both]
        # A resample's table is made again whenever it is read, so it needs the data to remain.
        blocks, *filled = (each.hold("Reading") if n_resamples else each for each in read_once)
        request = Request(rule, pools, OwnPeriods.of(record.clock, [length]))
        tails, present = fit_tails(blocks, request)
        clock = record.clock.in_season(present)
        _check_record(tails, present, bool(filled))
        cautions.check_tails(
            cells, tails, clock, MIN_EXCESSES, pools, "they stay within their observed range"
        )
        share = cautions.own_shares(tails, clock)
        tables, mixture = _tabulate([blocks, *filled], tails, share, present)
        tables = tables.hold("Ranking")
    if clock.steps_per_year:
        cautions.warn_about_persistence(
            cells,
            tails,
            "the set's rates count days, and overstate the number of floods or heat waves; make "
            "the set from episodes(), or use gev() for single cells",
        )
    length, period = _extent(length, period, clock, n_resamples)
    streams = np.random.SeedSequence(seed).generate_state(1 + n_resamples, np.uint64)
    model = Model(mixture, streams[0], length, period)
    (threshold,) = tables.sweep("Levels", partial(_level, p=1 / period))
    make = partial(_part, varies=tails["varies"], clusters=clusters, copies=1 + n_resamples)
    parts = [make(tables, tables, model, np.full(len(tails), np.nan))]

    resamples = _resamples([blocks, *filled], request, tails, share, present, streams[1:])
    with progress_bar("Resampling", options.progress and n_resamples > 0) as report:
        for (lazy, refitted), stream in zip(resamples, streams[1:], strict=True):
            other = Model(refitted, stream, length, max(period / _MARGIN, 1))
            parts.append(make(lazy.hold("Ranking"), lazy, other, tails["sign"] * threshold))
            report(len(parts) / len(streams))

    like = record.data.variables
    values = [_joined(arrays) for arrays in zip(*(part.values for part in parts), strict=True)]
    variables = restore_fields(tables.fields, values, ("event",), "synthetic", like)
    on_cells = shared.in_data_units(variables, like, "synthetic {}")
    limits = cells.restore(threshold, (), "threshold")
    limits = shared.in_data_units(limits, like, "level of {} beyond which the set is complete")
    for name, side in by_variable("tail", options.tail, record.names).items():
        limits[name].attrs["tail"], on_cells[f"{name}_threshold"] = side, limits[name]
    attrs = shared.tail_attrs(rule, pool, options, clock) | {
        "record_dim": record.attrs()["dim"],
        "n_steps": int(present.sum()),
        "n_effective_steps": _effective_steps(tails[tails["varies"]]),
        "length": length,
        "min_return_period": period,
        "seed": seed,
        "n_events": len(parts[0].near_threshold),
        "n_resamples": n_resamples,
        "share_staying": mixture.stays,
        "share_fading_fast": mixture.fast,
    }
    entries = _entries(parts, length, clock.steps_per_year)
    return _results.build("event_set", on_cells, entries, coords, attrs)


def _effective_steps(tails: CellTails) -> float:
    """Return the independent steps that a typical cell has observed, as far as its extremes go."""
    return float(tails["valid"].mean() * np.median(np.nan_to_num(tails["extremal_index"], nan=1)))


def _entries(parts: Sequence[_Part], length: int, year: float | None) -> dict[str, NDArray]:
    """Return the variables that describe each event. Only the record's own events have a rate."""
    resample = np.repeat(np.arange(len(parts)), [len(part.near_threshold) for part in parts])
    entries = {"event": np.arange(len(resample)), "rate": (resample == 0) / length}
    entries["near_threshold"] = np.concatenate([part.near_threshold for part in parts])
    if year:
        entries["annual_rate"] = entries["rate"] * year
    if labels := [part.labels for part in parts if part.labels is not None]:
        entries["label"] = np.concatenate(labels)
    return entries | ({"resample": resample} if len(parts) > 1 else {})


def _extent(
    length: shared.Length, period: shared.Length | None, clock: Clock, n_resamples: int
) -> tuple[int, float]:
    """Return the length of the set and its shortest return period, in steps."""
    n, steps = len(clock.ticks), round(clock.in_steps("length", length))
    if not 3 * MIN_EXCESSES <= n <= _MAX_RECORD:
        raise ValueError(
            f"an event set needs a record of {3 * MIN_EXCESSES} to {_MAX_RECORD:,} steps, not "
            f"{n:,}; check dim, or select a period"
        )
    if period is None:
        shortest = max(clock.steps_per_year or n / 20, 1.0)
    elif (shortest := clock.in_steps("min_return_period", period)) < 1:
        raise ValueError(f"min_return_period must be at least one step; got {period!r}")
    if not shortest <= steps + 0.5 <= _MAX_LENGTH:
        raise ValueError(
            f"length must be from min_return_period ({shortest:,.0f} steps) to {_MAX_LENGTH:,} "
            f'steps, but is {steps:,.10g}; a number counts steps, and years are given as in "1000Y"'
        )
    if (1 + n_resamples) * steps > _MAX_LENGTH:
        raise ValueError(
            f"length times (1 + n_resamples) must be at most {_MAX_LENGTH:,} steps, but is "
            f"{(1 + n_resamples) * steps:,}; shorten the set, or use fewer resamples"
        )
    if steps / shortest > _MAX_EXCEEDANCES:
        raise ValueError(
            f"length must be at most {_MAX_EXCEEDANCES:,} times min_return_period, but is "
            f"{steps / shortest:,.0f} times it; shorten the set, or raise min_return_period"
        )
    return steps, min(shortest, steps)


def _check_record(tails: CellTails, present: Flags, is_filled: bool) -> None:
    varies, n = tails["varies"], int(present.sum())
    if not varies.any() or n < 3 * MIN_EXCESSES:
        raise ValueError(
            f"{varies.sum()} cells vary and {n} steps have data, but an event set needs 1 cell "
            f"and {3 * MIN_EXCESSES} steps; check the selection and min_coverage"
        )
    missing = 1 - tails["valid"][varies].mean() / n
    if missing > shared.MANY_MISSING and not is_filled:
        warn(
            f"{missing:.0%} of the values are missing, and the set fills each from one other "
            "cell, which overstates the dependence; use fill_gaps() first, or mask sparse cells "
            "with min_coverage=0.9",
            DataWarning,
        )


def _tabulate(
    both: Sequence[CellBlocks], tails: CellTails, share: Doubles, present: Flags
) -> tuple[CellBlocks, Mixture]:
    """Return the cells' tables, lazily, and the fitted dependence.

    ``both`` has the observed values, and then the filled ones if there are any.
    """
    blocks, filled, n = both[0], both[-1], int(present.sum())
    (sample,) = filled.sweep("Sampling", _oriented, only=shared.sample_of(tails["varies"], n))
    sample = np.ascontiguousarray(sample[present].T)
    donors = Donors(sample)
    mixture = fit_mixture(np.ascontiguousarray(donors.complete_ranks(sample).T))
    parameters = np.array([*(tails[name] for name in PARAMETERS[:-1]), share])
    parameters[0] *= ~np.isnan(tails["threshold"])  # These cells are below min_coverage.
    tables = [
        engine.each(
            partial(tabulate, sign=sign, present=present, donors=donors),
            x,
            None if filled is blocks else other.rechunk(x.chunks),
            staging.along_cells(part, x),
            length=2 * n + len(PARAMETERS),
            dtype=np.result_type("f4", x.dtype),
        )
        for x, other, sign, part in zip(
            blocks.arrays, filled.arrays, blocks.signs, blocks.by_field(parameters), strict=True
        )
    ]
    return replace(blocks, arrays=tables), mixture


def _resamples(
    both: Sequence[CellBlocks],
    request: Request,
    tails: CellTails,
    share: Doubles,
    present: Flags,
    seeds: NDArray,
) -> Iterator[tuple[CellBlocks, Mixture]]:
    """Draw years of the record with replacement, and fit the whole model to each such record."""
    clock, quiet = both[0].record.clock, replace(both[0].engine, progress=False)
    steps = clock.order[present[clock.order]]
    batches = np.unique(request.rule.batches[steps], return_inverse=True)[1]
    rule = replace(request.rule, batches=batches, min_coverage=0)
    for seed in seeds:
        take = partial(_resample, steps, draw_steps(clock, present, seed))
        resampled = []
        for blocks in both:
            arrays = [engine.each(take, x, length=len(steps), dtype=x.dtype) for x in blocks.arrays]
            resampled.append(replace(blocks, arrays=arrays, engine=quiet))
        refitted, _ = fit_tails(resampled[0], Request(rule, request.pools), tails["rate"])
        refitted["threshold"][np.isnan(tails["threshold"])] = np.nan
        refitted["rate"] *= tails["rate"] > 0
        refitted["varies"] = tails["varies"]
        yield _tabulate(resampled, refitted, share, np.ones(len(steps), bool))


def _resample(steps: Integers, rows: Integers, block: NDArray) -> NDArray:
    """Take some rows. A cell with a short record keeps it, if the rows hold too little of it."""
    drawn = block[rows]
    if (known := is_valid(block)).all():
        return drawn
    return np.where(4 * known[rows].sum(axis=0) < known[steps].sum(axis=0), block[steps], drawn)


def _part(
    tables: CellBlocks,
    lasting: CellBlocks,
    model: Model,
    bars: Doubles,
    *,
    varies: Flags,
    clusters: _FitClusters | None,
    copies: int,
) -> _Part:
    """Find the events in ``tables``. If their values are large, ``lasting`` gives them lazily."""
    knots, chosen, clear = tables.sweep("Finding events", model.search, varies, bars)
    if (count := np.count_nonzero(chosen) * copies) > _MAX_EVENTS:
        raise ValueError(
            f"the set would have {count:,} events, but at most {_MAX_EVENTS:,} are allowed; reduce "
            "length or n_resamples, or raise min_return_period"
        )
    events = np.flatnonzero(chosen)
    size = count * sum(array[0].nbytes for array in tables.arrays)
    record = lasting if size > staging.setting("load-limit") else tables
    values: Sequence[engine.Array] = [
        staging.generate(partial(model.values, sign), array, part, events)
        for array, sign, part in zip(
            record.arrays, record.signs, record.by_field(knots), strict=True
        )
    ]
    if size <= staging.setting("load-limit"):
        values = tables.engine.compute("Making events", values)
    labels = None if clusters is None else clusters.labels(tables, model, knots, events, varies)
    return _Part(values, ~clear[events] & np.isnan(bars).all(), labels)


def _joined(arrays: Sequence[engine.Array]) -> engine.Array:
    if len(arrays) == 1:
        return arrays[0]
    whole: Any = np.concatenate(arrays)
    # Zarr needs even chunks.
    return whole.rechunk(whole.chunksize, method="tasks") if staging.is_lazy(whole) else whole


def _oriented(block: NDArray, sign: float) -> list[Floats]:
    return [np.vstack(list(slabs(block, sign))).T]


def _level(table: Floats, sign: float, p: float) -> list[Doubles]:
    """Return the level that each cell exceeds with the probability p."""
    return [sign * levels_of(table, np.array([p]))[0].astype(float)]


_VERB = "event_set(fit=)"


def _with_tail_of(fit: xr.Dataset | None, keywords: Mapping[str, object]) -> Mapping[str, object]:
    """Add the fit's ``tail`` to the keywords, unless they give one."""
    if fit is None or keywords.get("tail") is not None:
        return keywords
    return {**keywords, "tail": recorded_options(require_clusters(fit, _VERB).attrs)["tail"]}


@dataclass(frozen=True)
class _FitClusters:
    """A fit's clusters, its weighted unit prototypes (cluster, cell), and its margins."""

    names: NDArray
    directions: Doubles
    weights: Doubles
    frechet: bool
    tail_index: float

    @classmethod
    def of(cls, fit: xr.Dataset, record: Record) -> _FitClusters:
        """Read the clusters of a fit, and check that it can label an event set on these cells."""
        fit, cells, options = require_clusters(fit, _VERB), record.cells, record.options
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
