"""Standardise one block of cells, and compute its contribution to the radius of each time step.

A block has the shape (step, *cells). Its weights broadcast against the cells. The optional
reference block holds the values of the same cells that the block is ranked against.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, Flags, Floats, Integers, is_valid
from xextremes._ranks import counting, kernels, short
from xextremes._ranks.counting import sampled_pivots
from xextremes._ranks.kernels import MarginScale, new_memo

_ROUNDING = 1e-12
_MAX_VALUES = 2**20  # the number of values standardised at a time, if only their sums are needed


def as_floats(
    block: NDArray, reference_block: NDArray | None, ranks: bool = True
) -> tuple[Floats, Floats | None]:
    """Convert a block and its reference to (step, cell) floats of one type.

    If ``ranks`` is true, values that float64 would round are replaced by their ranks, so that
    their order is preserved exactly.
    """
    arrays = [np.asarray(a).reshape(len(a), -1) for a in (block, reference_block) if a is not None]
    wide = np.result_type(np.float32, *(a.dtype for a in arrays))
    if ranks and any(map(_too_precise_for_float64, arrays)):
        joint = np.concatenate(arrays)
        order = np.unique(joint, return_inverse=True)[1].reshape(joint.shape)
        arrays = np.split(np.where(is_valid(joint), order, np.nan), [len(block)])[: len(arrays)]
    dtype = np.float32 if wide == np.float32 else np.float64
    floats = [np.require(array, dtype, "A") for array in arrays]
    return floats[0], None if reference_block is None else floats[1]


def _too_precise_for_float64(array: NDArray) -> bool:
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8:
        return max(int(array.max()), -int(array.min())) > 2**53
    return array.dtype.itemsize > 8


def has_coverage(x: Floats, share: float = 0.0) -> Flags:
    """Return which cells have valid values at ``share`` of the steps or more, and at least one."""
    if share > 0:
        return np.asarray(is_valid(x).mean(axis=0) >= share)
    valid_at_start = is_valid(x[0])
    return valid_at_start if valid_at_start.all() else np.asarray(is_valid(x).any(axis=0))


@dataclass(frozen=True)
class RankRule:
    """The options for standardising a block.

    ``sign`` is -1 for the lower tail. ``groups`` holds a code from 0 for each time step, and
    ``reference_groups`` does so for the reference. ``new`` marks the steps that are not in the
    reference. With ``is_stored``, a block holds its `stored_counts` in place of its values.
    """

    sign: float
    margin: MarginScale
    min_coverage: float = 0.0
    groups: Integers | None = None
    reference_groups: Integers | None = None
    new: Flags | None = None
    is_stored: bool = False

    @property
    def ranked_against_groups(self) -> Integers:
        """The groups of the reference, or of the data if they are ranked against themselves."""
        assert self.groups is not None
        return self.groups if self.reference_groups is None else self.reference_groups

    def new_flags(self, n: int) -> Flags:
        """Return ``new``, or n times False if the data are ranked against themselves."""
        return np.zeros(n, bool) if self.new is None else np.array(self.new)


@dataclass(frozen=True)
class RadiusSums:
    """The contribution of some cells to radius ** norm at each time step.

    The exact contribution lies between ``power`` and ``power`` plus ``slack``. ``present`` marks
    the steps that have data. ``cells``, ``weight`` and ``values`` are the number of unmasked
    cells, their total weight, and their number of ranked values. ``unranked`` counts the values
    whose group is empty in the reference. ``plain`` is ``power`` at a tail index of 1, and is
    computed only if the data are ranked against themselves.
    """

    norm: float
    power: Doubles
    slack: Doubles | float
    present: Flags
    cells: int
    weight: float
    values: int
    unranked: int = 0
    plain: Doubles | float = 0.0

    def __add__(self, other: RadiusSums) -> RadiusSums:
        join = np.maximum if self.norm == np.inf else np.add
        return RadiusSums(
            self.norm,
            join(self.power, other.power),
            join(self.slack, other.slack),
            self.present | other.present,
            self.cells + other.cells,
            self.weight + other.weight,
            self.values + other.values,
            self.unranked + other.unranked,
            join(self.plain, other.plain),
        )

    def bounds(self, unit: float) -> tuple[Doubles, Doubles]:
        """Return lower and upper bounds on the radii, after dividing the weights by ``unit``."""
        if self.norm == np.inf:
            return self.power, np.maximum(self.power, self.slack)
        lower, upper = (((self.power + s) / unit) ** (1 / self.norm) for s in (0, self.slack))
        return lower, upper


def standardize_block(
    block: NDArray,
    weights: Doubles | None = None,
    reference_block: NDArray | None = None,
    new: Flags | None = None,
    *,
    ranking: RankRule,
    steps: Integers | None = None,
    missing: float = np.nan,
) -> Doubles:
    """Return Y at the selected steps (by default all), with NaN in masked cells.

    Missing values become ``missing``. If ``new`` is passed, it replaces ``ranking.new``.
    """
    ranking = ranking if new is None else replace(ranking, new=new)
    steps = np.arange(len(block)) if steps is None else steps
    if ranking.is_stored:
        y = np.empty((len(steps), len(stored := by_cell(block))))
        kernels.look_up(stored, steps, *kernels.tables(stored, ranking.margin, missing), y)
    else:
        x, reference = as_floats(block, reference_block, ranking.margin.ranks)
        y = _standardize(x, reference, flat_weights(weights, block), ranking, steps, missing)[0]
    return y.reshape(len(steps), *block.shape[1:])


def stored_counts(block: NDArray, weights: Doubles | None, *, ranking: RankRule) -> kernels.Stored:
    """Rank all steps, for a caller that needs many of them more than once. There are no groups."""
    x, rows = as_floats(block, None)[0], np.arange(len(block))
    stored = np.empty(x.shape[::-1], np.uint16)
    used = (flat_weights(weights, block) > 0) & unmasked(x, None, ranking)
    for tile, counts in counting.rank_all(x, rows, None, rows, ranking.sign):
        stored[tile.cells] = counts if (tile.valid == len(x)).all() else np.maximum(counts, 0)
        used[tile.cells] &= tile.varies
    stored[~used] = 0
    return stored.T.reshape(block.shape)


def _stored_radii(block: NDArray, weights: Doubles, margin: MarginScale, norm: float) -> RadiusSums:
    stored, sums = by_cell(block), np.zeros((len(block), 2))
    (y, starts), (plain, _) = (
        kernels.tables(stored, m, 0) for m in (margin, MarginScale(margin.law))
    )
    valid = stored.max(axis=1)
    weights = weights * (valid > 0)
    pairs = np.c_[y, plain] ** (2 if norm == 2 else 1)
    kernels.add_stored(stored, pairs, starts, weights, norm == np.inf, sums)
    totals = int(np.count_nonzero(valid)), weights.sum(), int(valid.sum())
    return RadiusSums(norm, sums[:, 0], 0.0, sums[:, 0] > 0, *totals, plain=sums[:, 1])


def by_cell(block: NDArray) -> NDArray:
    """Convert a (step, *cells) block to a contiguous (cell, step) array."""
    return np.ascontiguousarray(block.reshape(len(block), -1).T)


def exact_radii(
    block: NDArray,
    weights: Doubles | None = None,
    reference_block: NDArray | None = None,
    *,
    ranking: RankRule,
    norm: float,
    steps: Integers | None = None,
) -> RadiusSums:
    """Compute the exact radii of the selected steps (by default all) without storing Y."""
    if ranking.is_stored:
        y = standardize_block(block, ranking=ranking, steps=steps)
        return radius_sums(y, weights, norm=norm)
    x, reference = as_floats(block, reference_block, ranking.margin.ranks)
    w, steps = flat_weights(weights, block), np.arange(len(x)) if steps is None else steps
    width, total = max(8, _MAX_VALUES // max(1, len(steps))), None
    for start in range(0, len(w), width):
        cells = slice(start, start + width)
        reference_part = None if reference is None else reference[:, cells]
        y, used = _standardize(x[:, cells], reference_part, w[cells], ranking, steps)
        part = radius_sums(y, w[cells], norm=norm)
        if reference is not None:
            part = replace(part, unranked=is_valid(x[steps, cells])[:, used].sum() - part.values)
        total = part if total is None else total + part
    assert total is not None
    return total


def radius_sums(y: Doubles, weights: Doubles | None = None, *, norm: float) -> RadiusSums:
    """Compute the radii of a block that is already standardised."""
    w, y = flat_weights(weights, y), y.reshape(len(y), -1)
    valid = ~np.isnan(y)
    used, z = valid.any(axis=0), y if valid.all() else np.where(valid, y, 0.0)
    if norm == np.inf:
        power = z.max(axis=1)
    else:
        power = np.einsum("ij,ij,j->i", z, z, w) if norm == 2 else np.einsum("ij,j->i", z, w)
    present, count = np.asarray(valid.any(axis=1)), int(np.count_nonzero(valid))
    return RadiusSums(norm, power, 0.0, present, used.sum(), w[used].sum(), count)


def flat_weights(weights: Doubles | None, block: NDArray) -> Doubles:
    """Return a 1-d array with one weight for each cell of a block."""
    return np.broadcast_to(1.0 if weights is None else weights, block.shape[1:]).flatten()


def members(groups: Integers | None, n: int, count: int = 0) -> list[Integers]:
    """Return the positions in each group. Without groups, all n positions form one group."""
    if groups is None:
        return [np.arange(n)]
    order, ends = short.by_group(groups, count)
    return np.split(order, ends[1:-1])


def unmasked(x: Floats, reference: Floats | None, ranking: RankRule) -> Flags | bool:
    """Return which cells have enough valid values. The kernels detect constant cells."""
    least = ranking.min_coverage
    if reference is None:
        return least == 0 or has_coverage(x, least)
    return has_coverage(x, least) & (least == 0 or has_coverage(reference, least))


def count_short(
    x: Floats, reference: Floats, ranking: RankRule, steps: Integers
) -> short.PairCounts | None:
    """Rank by pairwise comparison if all groups are short enough, and otherwise return None."""
    if (
        ranking.groups is None
        or np.bincount(ranking.ranked_against_groups).max() > short.MAX_GROUP_SIZE
    ):
        return None
    new = ranking.new_flags(len(x))
    return short.count(
        x, steps, ranking.groups, new, reference, ranking.ranked_against_groups, ranking.sign
    )


def _standardize(
    x: Floats,
    reference: Floats | None,
    weights: Doubles,
    ranking: RankRule,
    steps: Integers,
    missing: float = np.nan,
) -> tuple[Doubles, Flags]:
    """Return Y as (step, cell), with NaN in masked cells, and which cells are unmasked."""
    margin = ranking.margin
    if not margin.ranks:
        y = np.where(is_valid(x[steps]), x[steps], missing).astype(float)
        varies = _rank(x, reference, ranking, steps[:0], missing)[1]
    elif counts := count_short(x, x if reference is None else reference, ranking, steps):
        y, varies = counts.y(margin, missing), counts.varies
    else:
        y, varies = _rank(x, reference, ranking, steps, missing)
    used = varies & (weights > 0) & unmasked(x, reference, ranking)
    y[:, ~used] = np.nan
    return y if margin.ranks else _without_ranking(y, margin.power), used


def _groups(
    x: Floats, reference: Floats | None, ranking: RankRule, steps: Integers
) -> Iterator[tuple[Integers, Integers]]:
    """Yield for each group its positions in ``steps``, and its rows in the reference."""
    n, grouped = len(x if reference is None else reference), ranking.groups
    rows = members(None if grouped is None else ranking.ranked_against_groups, n)
    places = members(None if grouped is None else grouped[steps], len(steps), len(rows))
    return zip(places, rows, strict=True)


def _rank(
    x: Floats, reference: Floats | None, ranking: RankRule, steps: Integers, missing: float
) -> tuple[Doubles, Flags]:
    """Return Y as (step, cell), ranked within groups, and which cells vary within any group."""
    y, varies = np.empty((len(steps), x.shape[1])), np.zeros(x.shape[1], bool)
    for places, rows in _groups(x, reference, ranking, steps):
        at, memo = steps[places], new_memo(len(rows))
        shared = ranking.new_flags(len(x))[at], ranking.margin, float(missing), memo, places
        for tile, counts in counting.rank_all(x, at, reference, rows, ranking.sign):
            kernels.write_y(counts, tile.valid, *shared, tile.cells.start, y)
            varies[tile.cells] |= tile.varies
    return y, varies


def _without_ranking(y: Doubles, power: float) -> Doubles:
    if (bad := (y < 0) | (y > 1e150 ** min(1, 1 / power))).any():
        raise ValueError(
            f'margins="none" needs finite values >= 0, but the data hold {y[bad][0]:g}; '
            'transform them, or rank them with margins="pareto"'
        )
    return y if power == 1 else y**power


# Radius ** norm as (step, 2), its slack, the steps with data, and the number ranked in each cell.
_TopSums = tuple[Doubles, Doubles, Flags, Integers]


def bound_radii(
    block: NDArray,
    weights: Doubles | None = None,
    reference_block: NDArray | None = None,
    *,
    ranking: RankRule,
    norm: float,
    share: float,
) -> RadiusSums:
    """Bound the radius of each step by ranking only about the top ``share`` of each cell."""
    if ranking.is_stored:
        return _stored_radii(block, flat_weights(weights, block), ranking.margin, norm)
    if not ranking.margin.ranks:
        return exact_radii(block, weights, reference_block, ranking=ranking, norm=norm)
    x, reference = as_floats(block, reference_block)
    w = flat_weights(weights, block) * unmasked(x, reference, ranking)
    if counts := count_short(x, x if reference is None else reference, ranking, np.arange(len(x))):
        w, slack, ranked = w * counts.varies, np.zeros(len(x)), counts.ranked()
        power = counts.power(ranking.margin, norm, w)
        present = power[:, 0] > 0
    else:
        (power, slack, present, ranked), varies = _sum_largest_values(
            x, reference, w, ranking, norm, share
        )
        w = w * varies
        # A cell is known to be constant only after its last group. Repeat without such cells.
        if ranked[~varies].any():
            power, slack, present, ranked = _sum_largest_values(
                x, reference, w, ranking, norm, share
            )[0]
    used = w > 0
    totals = used.sum(), w[used].sum(), ranked[used].sum()
    sums = RadiusSums(norm, power[:, 0], slack, present, *totals, plain=power[:, 1])
    if reference is None or ranking.groups is None or (ranked[used] == len(x)).all():
        return sums
    return replace(sums, unranked=is_valid(x).sum(axis=0)[used].sum() - sums.values)


def _sum_largest_values(
    x: Floats,
    reference: Floats | None,
    weights: Doubles,
    ranking: RankRule,
    norm: float,
    share: float,
) -> tuple[_TopSums, Flags]:
    """Sum the contributions of each cell's largest values, and return which cells vary."""
    (n, d), sign, margin = x.shape, ranking.sign, ranking.margin
    power, slack, present = np.zeros((n, 2)), np.zeros(n), np.zeros(n, bool)
    ranked, varies = np.zeros(d, np.int64), np.zeros(d, bool)
    for steps, rows in _groups(x, reference, ranking, np.arange(n)):
        sums, memo = np.zeros((len(steps), 4)), new_memo(len(rows))
        new, bounds = ranking.new_flags(n)[steps], []
        pivots = sampled_pivots(x if reference is None else reference, rows, sign, share)
        for tile in counting.rank_largest(x, steps, reference, rows, sign, pivots):
            cells, top = tile.cells, tile.largest
            # With one group, constant cells are known already.
            w = weights[cells] * (tile.varies if ranking.groups is None else tile.valid > 0)
            varies[cells] |= tile.varies
            ranked[cells] += top.valid * (w > 0)
            complete = (top.valid == len(steps)) & (w > 0)
            if complete.any():
                present[steps] = True
            elif w.any() and len(unseen := steps[~present[steps]]):
                present[unseen] = is_valid(x[unseen, cells][:, w > 0]).any(axis=1)
            kernels.bound_others(tile.at_pivot, tile.valid, margin, y := np.empty((2, len(w))))
            y[0] *= complete  # A missing value contributes nothing.
            bounds.append(y * (w > 0) if norm == np.inf else w * y**norm)
            counted = tile.counts, top.positions, top.sizes, tile.valid, new
            kernels.add_largest(*counted, w, bounds[-1], margin, norm, memo, sums)
        low, high = np.hstack(bounds)
        if norm == np.inf:
            power[steps], slack[steps] = sums[:, :2], high.max()
        else:  # The differences are widened to allow for rounding error.
            least = np.maximum(0, low.sum() * (1 - _ROUNDING) - sums[:, 2])
            power[steps, 0], power[steps, 1] = sums[:, 0] + least, sums[:, 1]
            slack[steps] = high.sum() * (1 + _ROUNDING) - sums[:, 3] - least
    return (power, slack, present, ranked), varies
