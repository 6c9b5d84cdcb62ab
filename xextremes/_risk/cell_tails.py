"""Fit the tail of every cell, in one pass over the blocks of cells, or two if shapes are pooled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from xextremes._checks import assumptions
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._record.blocks import CellBlocks
from xextremes._risk.own_year import OwnPeriods
from xextremes._risk.pooling import pool_shapes
from xextremes._risk.tails import intervals
from xextremes._risk.tails.distributions import TailRule, slabs
from xextremes._risk.tails.fit import Tails

N_OBSERVED = 30  # the largest values of each cell that are kept, and checked for persistence
_MODEL_ERROR = 0.02  # A real tail's shape drifts with the level, which pooling cannot average out.

# A structured array with one item for each cell. Values have the sign that makes extremes large.
CellTails = NDArray[np.void]


@dataclass(frozen=True)
class Request:
    """What a pass computes. Levels need ``periods``, and their limits need ``level`` too."""

    rule: TailRule
    pool: bool
    periods: OwnPeriods | None = None
    level: float | None = None


def fit_tails(
    blocks: CellBlocks, request: Request, shares: Doubles | None = None
) -> tuple[CellTails, Flags]:
    """Return the cells' tails, and the steps that have data. ``shares`` fix the thresholds."""
    given = np.full((3, blocks.n_cells), np.nan)  # the share, the shape and its standard error
    given[0] = np.nan if shares is None else shares
    first = replace(request, periods=None) if request.pool else request
    tails, present = blocks.sweep("Fitting tails", _task(first), given, check=shares is None)
    if request.pool:
        for start, end in pairwise(blocks.cells.starts):
            given[1:, start:end] = _pooled(tails[start:end], request.rule.penalty)
        tails, _ = blocks.sweep("Pooling", _task(replace(request, pool=False)), given)
    return tails, present


def _pooled(tails: CellTails, penalty: float) -> Doubles:
    """Return the pooled shapes of one variable and their errors, or NaN if it has one tail."""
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


def _task(request: Request) -> partial[list[NDArray]]:
    """Return the function for a block, with all that is the same for every block."""
    if request.periods is None:
        return partial(
            _fit_block, request=request, usual=np.empty(0), trend_blocks=np.empty(0, int)
        )
    clock = request.periods.clock
    trend_blocks = assumptions.trend_blocks(clock.ticks, clock.steps_per_year)
    usual = request.periods.usual()
    return partial(_fit_block, request=request, usual=usual, trend_blocks=trend_blocks)


def _fit_block(
    block: NDArray,
    sign: float,
    given: Doubles,
    *,
    request: Request,
    usual: Doubles,
    trend_blocks: Integers,
) -> list[NDArray]:
    parts, present, start = [], np.zeros(len(block), bool), 0
    for series in slabs(block, sign):
        share, shape, error = given[:, start : (start := start + len(series))]
        tails = Tails(series, request.rule, None if np.isnan(share).all() else share)
        if not np.isnan(shape).all():
            tails.set_shapes(shape)
        fit = tails.distributions
        columns = {name: getattr(fit, name) for name in fit._fields[1:]}
        columns |= {"varies": tails.varies, "sign": np.full(len(series), sign)}
        if request.pool:
            columns |= {"influence": tails.shape_influence(), "persistence": tails.persistence}
        if request.periods is not None:
            steps = request.periods.in_steps(series, tails.valid, usual)
            p = np.minimum(1 / steps[:, :-1], 1)
            columns |= {"steps": steps[:, :-1], "year": steps[:, -1], "level": fit.levels(p)}
            columns |= _for_checks(tails, request.periods, trend_blocks)
            if request.level is not None:
                limits = intervals.limits(tails, p, request.level, error)
                columns |= dict(zip(("lower", "upper"), limits, strict=True))
        parts.append(_structured(columns))
        if not present.all():
            present |= ~np.isnan(series[tails.varies]).all(axis=0)
    return [np.concatenate(parts), present]


def _for_checks(tails: Tails, periods: OwnPeriods, blocks: Integers) -> dict[str, NDArray]:
    """Return what is needed to check the assumptions of the fit."""
    steps, clock = tails.largest_steps(N_OBSERVED), periods.clock
    rate = min(N_OBSERVED / len(clock.ticks), 1)
    index = assumptions.extremal_index(clock.distinct_ticks[steps], clock.members[steps], rate)
    missing = tails.by_batch(*tails.missing, batches=blocks)
    return {
        "observed": np.where(steps < 0, np.nan, np.take_along_axis(tails.series, steps, 1)).astype(
            float
        ),
        "extremal_index": np.where(tails.count < N_OBSERVED, np.nan, index),
        "block_counts": tails.by_batch(tails.cell, tails.step, batches=blocks).astype(np.int32),
        "block_steps": (np.bincount(blocks) - missing).astype(np.int32),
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
