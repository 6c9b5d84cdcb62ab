"""Fit the tail of every cell, in one pass over the blocks of cells, or two if shapes are pooled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes._checks import assumptions
from xextremes._checks.tails import CellTails
from xextremes._common.arrays import Doubles, Flags, Floats, Integers
from xextremes._record.blocks import CellBlocks
from xextremes._risk.pooling import pool_shapes
from xextremes._risk.shared import Length, counts_steps
from xextremes._risk.tails import intervals
from xextremes._risk.tails.distributions import TailRule, slabs
from xextremes._risk.tails.fit import Tails
from xextremes._time.blocks import trend_batches
from xextremes._time.clock import Clock

_FEW = 0.05  # Fewer absent steps than this share are ordinary missing values.
_STRAY = 0.15  # A day with less than this share of the usual readings is out of season.


@dataclass(frozen=True)
class OwnPeriods:
    """Converts ``periods`` to time steps, without the steps at which a cell is never read.

    ``phases`` number each step's day of the year, and its time of the week.
    """

    clock: Clock
    periods: Sequence[Length]
    phases: Sequence[Integers]
    usual: Doubles  # the periods of a cell that is read at every step
    trend_batches: Integers

    @classmethod
    def of(cls, clock: Clock, periods: Sequence[Length]) -> OwnPeriods:
        """Prepare the conversion of some periods, and of one year after them."""
        periods, phases = [*periods, "1Y" if clock.steps_per_year else len(clock.ticks)], []
        if clock.seconds is not None and clock.steps_per_year:
            phases.append(clock.seconds % (7 * 86400))
            if clock.dates is not None:
                parts = xr.DataArray(clock.dates).dt
                phases.append((32 * parts.month + parts.day).values)
                clock = replace(clock, dates=np.broadcast_to(clock.dates[:1], clock.dates.shape))
        codes = [np.unique(phase, return_inverse=True)[1] for phase in phases]
        return cls(clock, periods, codes, _in_steps(clock, periods), trend_batches(clock))

    def in_steps(self, series: Floats, valid: Integers) -> Doubles:
        """Return the periods as (cell, period)."""
        steps, known = np.tile(self.usual, (len(series), 1)), {}
        sparse = (valid > 2) & (valid < (1 - _FEW) * series.shape[1]) & bool(self.phases)
        for j in np.flatnonzero(sparse):
            read = ~np.isnan(series[j])
            kept = self._in_season(read)
            if kept.mean() < 1 - _FEW:
                if (key := np.packbits(kept).tobytes()) not in known:
                    known[key] = _in_steps(self.clock.select(kept), self.periods)
                steps[j] = known[key]
            else:
                kept[:] = True
            if (stride := _stride(read[self.clock.order][kept[self.clock.order]])) > 1:
                steps[j] /= [1 if counts_steps(period) else stride for period in self.periods]
        return steps

    def _in_season(self, read: Flags) -> Flags:
        """Return the steps whose day of the year and time of the week usually have a value."""
        ticks, kept = self.clock.ticks, np.ones(len(read), bool)
        working = (ticks >= ticks[read].min()) & (ticks <= ticks[read].max())
        for phase in self.phases:
            chances, values = (np.bincount(phase, flags) for flags in (working & kept, read & kept))
            coverage = values / np.maximum(chances, 1)
            absent = (coverage < _STRAY * (values @ coverage) / values.sum()) & (chances > 0)
            by_chance = (1 - values.sum() / chances.sum()) ** chances
            if chances @ (absent - by_chance) > _FEW * chances.sum():
                kept &= ~absent[phase]
        return kept


def _in_steps(clock: Clock, periods: Sequence[Length]) -> Doubles:
    return np.array([clock.in_steps("each of periods", period) for period in periods])


def _stride(read: Flags) -> float:
    """Return the number of steps from one reading to the next if it is regular, and else 1."""
    intervals = np.diff(np.flatnonzero(read))
    if 2 * (intervals == 1).sum() >= len(intervals):
        return 1
    usual = np.quantile(intervals, 0.5, method="lower")
    regular = np.abs(intervals - usual) <= 0.1 * usual
    return float(intervals[regular].mean()) if regular.mean() > 0.6 else 1


N_OBSERVED = 30  # the largest values of each cell that are kept, and checked for persistence
_MODEL_ERROR = 0.02  # A real tail's shape drifts with the level, which pooling cannot average out.


@dataclass(frozen=True)
class Request:
    """What a pass computes. Levels need ``periods``, and their limits need ``level`` too."""

    rule: TailRule
    pools: Integers | None  # each cell's group, as from `pool_groups`
    periods: OwnPeriods | None = None
    level: float | None = None


def fit_tails(
    blocks: CellBlocks, request: Request, shares: Doubles | None = None
) -> tuple[CellTails, Flags]:
    """Return the cells' tails, and the steps that have data. ``shares`` fix the thresholds."""
    given = np.full((3, blocks.n_cells), np.nan)  # the share, the shape and its standard error
    given[0] = np.nan if shares is None else shares
    first = request if request.pools is None else replace(request, periods=None)
    tails, present = blocks.sweep(
        "Fitting tails", partial(_fit_block, first), given, check=shares is None
    )
    if request.pools is not None:
        for group in np.unique(request.pools[request.pools >= 0]):
            cells = request.pools == group
            given[1:, cells] = _pooled(tails[cells], request.rule.penalty)
        tails, _ = blocks.sweep("Pooling", partial(_fit_block, replace(request, pools=None)), given)
    return tails, present


def _pooled(tails: CellTails, penalty: float) -> Doubles:
    """Return the pooled shapes of one group and their errors, or NaN if it has one tail."""
    fitted = tails["rate"] > 0
    if fitted.sum() < 2:
        return np.full((2, len(tails)), np.nan)
    # The Fisher information gives the variance, and Giles, Feng and Godwin (2016) the bias of about
    # -3 / k. The penalty is undone in each cell, and applied once to the pooled shape.
    count = np.where(fitted, tails["rate"] * tails["valid"], np.nan)
    inflation = np.sqrt(tails["persistence"] * np.median(tails["persistence"][fitted]))
    variance = max(1 + np.median(tails["shape"][fitted]), 0.5) ** 2 / count
    unbiased = tails["shape"] * (1 + 2 * penalty * variance) + 3 * np.sqrt(inflation) / count
    shape, variance = pool_shapes(
        unbiased, variance * inflation * (1 + 10 / count), tails["influence"]
    )
    shape = np.maximum(shape / (1 + 2 * penalty * np.minimum(variance, 1 / count)), -0.9)
    return np.array([shape, np.sqrt(variance + _MODEL_ERROR**2)])


def _fit_block(request: Request, block: NDArray, sign: float, given: Doubles) -> list[NDArray]:
    parts, present, start = [], np.zeros(len(block), bool), 0
    for series in slabs(block, sign):
        share, shape, error = given[:, start : (start := start + len(series))]
        tails = Tails(series, request.rule, None if np.isnan(share).all() else share)
        if not np.isnan(shape).all():
            tails.set_shapes(shape)
        fit = tails.distributions
        columns = {name: getattr(fit, name) for name in fit._fields[1:]}
        columns |= {"varies": tails.varies, "sign": np.full(len(series), sign)}
        if request.pools is not None:
            columns |= {"influence": tails.shape_influence(), "persistence": tails.persistence}
        if request.periods is not None:
            steps = request.periods.in_steps(series, tails.valid)
            p = np.minimum(1 / steps[:, :-1], 1)
            columns |= {"steps": steps[:, :-1], "year": steps[:, -1], "level": fit.levels(p)}
            columns |= _for_checks(tails, request.periods)
            if request.level is not None:
                limits = intervals.limits(tails, p, request.level, error)
                columns |= dict(zip(("lower", "upper"), limits, strict=True))
        parts.append(_structured(columns))
        if not present.all():
            present |= ~np.isnan(series[tails.varies]).all(axis=0)
    return [np.concatenate(parts), present]


def _for_checks(tails: Tails, periods: OwnPeriods) -> dict[str, NDArray]:
    """Return what is needed to check the assumptions of the fit."""
    steps, clock = tails.largest_steps(N_OBSERVED), periods.clock
    observed = np.take_along_axis(tails.series, steps, 1).astype(float)
    rate = min(N_OBSERVED / len(clock.ticks), 1)
    index = assumptions.extremal_index(clock.distinct_ticks[steps], clock.members[steps], rate)
    batches = periods.trend_batches
    missing = tails.by_batch(*tails.missing, batches=batches)
    return {
        "observed": np.where(steps < 0, np.nan, observed),
        "extremal_index": np.where(tails.count < N_OBSERVED, np.nan, index),
        "batch_counts": tails.by_batch(tails.cell, tails.step, batches=batches).astype(np.int32),
        "batch_steps": (np.bincount(batches) - missing).astype(np.int32),
        "first_p_value": tails.first_p_value,
        "p_value": tails.p_value,
        "wet": tails.wet,
    }


def _structured(columns: dict[str, NDArray]) -> CellTails:
    types = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    out = np.empty(len(columns["valid"]), types)
    for name, values in columns.items():
        out[name] = values
    return out
