"""The measures of dependence, the ranks that they take, and their matrix of all pairs."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Literal, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from xextremes._blocks import chunks as plan
from xextremes._blocks import staging
from xextremes._blocks.engine import Engine, Lazy, each, tasks
from xextremes._common.arguments import Duration
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.report import progress_bar
from xextremes._dependence import kernels
from xextremes._dependence.kernels import Series
from xextremes._events.spectral import check_cells
from xextremes._ranks.block import RankRule, by_cell
from xextremes._ranks.kernels import MarginScale
from xextremes._ranks.shared import Ranks, count_valid, doubled_ranks, quantiles, rank_type
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import OPTIONS_OF
from xextremes._record.record import Record
from xextremes._time.blocks import maxima_blocks, read_block

RANKING = OPTIONS_OF["regions"]  # the options that every measure takes
_MIN_MAXIMA = 3


@contextmanager
def ranked(record: Record) -> Iterator[CellBlocks]:
    """Provide the doubled mid-ranks as lazy blocks, which are valid within the context."""
    check_cells(record.n_cells, record.n_cells, record.options)
    dtype = rank_type(record.n_steps)
    # Stored ranks take as much room as Y at a quarter of the steps.
    with record.blocks(keeps=record.n_steps // 4) as blocks:
        blocks.first_pass("Checking")
        arrays = [
            each(partial(doubled_ranks, ranking=rule), values, on_cells, dtype=dtype)
            for rule, (values, on_cells, _) in zip(blocks.rankings, blocks.operands, strict=True)
        ]
        yield blocks.derived(arrays)


def blocks_of_maxima(record: Record, block: int | Duration) -> tuple[Integers, Integers]:
    """Return the `maxima_blocks` for a ``block`` argument."""
    length, name = read_block(record, block, maxima=True)
    steps, starts = maxima_blocks(record.clock, length)
    if len(starts) < _MIN_MAXIMA:
        raise ValueError(
            f"block={name!r} gives {len(starts)} maxima for each cell, too few to compare; use "
            'shorter blocks, such as "MS", or a longer record'
        )
    return steps, starts


def run_times(record: Record) -> Doubles | None:
    """Return times that are at most 1 apart within a run, or None without declustering."""
    if not record.options.decluster:
        return None
    times, gap = record.clock.measure("decluster", record.options.decluster)
    return (times + record.clock.members * (np.ptp(times) + 2 * gap)) / (gap * (1 + 1e-6))


def recorded(record: Record, taken: Collection[str]) -> dict[str, object]:
    """Return the attributes that record the input, and the options that applied."""
    return record.attrs() | {k: v for k, v in record.options.attrs().items() if k in taken}


Prepared = TypeVar("Prepared")


class Measure(Protocol[Prepared]):
    """A symmetric measure of dependence, which is NaN for pairs with too few data."""

    def prepare(self, block: Ranks) -> Prepared:
        """Do the work that is needed once for each cell."""

    def between(self, left: Prepared, right: Prepared, upper: bool) -> Doubles:
        """Return the matrix of two prepared blocks; with ``upper``, only its upper triangle."""


def frechet(share: Doubles) -> Doubles:
    """Return the quantiles of the unit Fréchet distribution, which are Z² in the TPDM."""
    return -1 / np.log(share)


@dataclass(frozen=True)
class Chi:
    """χ at a quantile, or with ``bar`` χ-bar. Each group of steps has its own thresholds."""

    quantile: float
    groups: Integers | None
    bar: bool

    def prepare(self, block: Ranks) -> list[Series]:
        ranks, groups = by_cell(block), self.groups
        parts = [ranks] if groups is None else [ranks[:, groups == g] for g in np.unique(groups)]
        kind: Literal["stable"] | None = "stable" if ranks.itemsize == 2 else None  # the faster
        return [
            (part, np.argsort(~part, kind=kind).astype(np.uint32), count_valid(part))
            for part in map(np.ascontiguousarray, parts)
        ]

    def between(self, left: list[Series], right: list[Series], upper: bool) -> Doubles:
        counts = np.zeros((5, len(left[0][0]), len(right[0][0])))
        for first_group, second_group in zip(left, right, strict=True):
            kernels.add_exceedances(first_group, second_group, self.quantile, upper, counts)
        n, untied, first, second, both = counts
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self.bar:
                return np.where(first * second > 0, 2 * both / (first + second), np.nan)
            # A cell exceeds with probability 1 - quantile, or less if ties lie at the quantile.
            apart = (1 - self.quantile) ** 2 * first * second / untied**2
            return np.where((both > 0) & (both < n), np.log(apart) / np.log(both / n) - 1, np.nan)


@dataclass(frozen=True)
class Tpdm:
    """The tail pairwise dependence matrix. See `kernels.tpdm` for ``runs``."""

    quantile: float
    groups: Integers | None
    runs: Doubles | None

    def prepare(self, block: Ranks) -> Series:
        ranks = by_cell(block)
        squares, n = quantiles(ranks, self.groups, frechet), len(block)
        # Few pairs need more than this many of the largest values in order.
        depth = min(n, int(2 * (1 - self.quantile) * n) + 16)
        falling = np.negative(np.fmax(squares, 0))
        top = np.argpartition(falling, depth - 1)[:, :depth]
        order = np.take_along_axis(top, np.take_along_axis(falling, top, 1).argsort(), 1)
        return squares, np.ascontiguousarray(order, np.uint32), count_valid(ranks)

    def between(self, left: Series, right: Series, upper: bool) -> Doubles:
        matrix = np.empty((len(left[0]), len(right[0])))
        kernels.tpdm(left, right, self.quantile, self.runs, upper, matrix)
        return matrix


class OfShares:
    """The F-madogram of blocks that hold the distribution function at the maxima; 0 if missing."""

    def prepare(self, block: NDArray) -> Doubles:
        return by_cell(block)

    def between(self, left: Doubles, right: Doubles, upper: bool) -> Doubles:
        matrix = np.empty((len(left), len(right)))
        kernels.madogram(left, np.ascontiguousarray(right.T), matrix)
        return matrix


@dataclass(frozen=True)
class Madogram(OfShares):
    """The F-madogram of block maxima. The blocks of time begin at ``starts`` within ``steps``."""

    groups: Integers | None
    steps: Integers
    starts: Integers

    def prepare(self, block: Ranks) -> Doubles:
        shares = quantiles(by_cell(block), self.groups, np.asarray, 0.0, self.steps)
        maxima = np.maximum.reduceat(shares, self.starts, axis=1)
        maxima[maxima == 0] = np.nan
        ranks = by_cell(doubled_ranks(maxima.T, ranking=RankRule(1.0, MarginScale()), highest=True))
        return ranks / np.maximum(1, 2 * count_valid(ranks)[:, None])

    def shares(self, block: Ranks) -> Doubles:
        """Return the distribution function at each cell's maxima, as (block of time, cell)."""
        return self.prepare(block).T


FEWER_CELLS = (
    "take every other row and column, as in data.thin(lat=2, lon=2), or a smaller area, or drop "
    'masked cells with data.stack(point=["lat", "lon"]).dropna("point", how="all")'
)

_CELLS_PER_TASK = 512
# The matrix is computed in square bands of at most this many cells, with this many values.
_BAND, _BAND_VALUES = 4096, 2**25


def check_fits(what: str, size: float, remedy: str) -> None:
    """Check that the work needs no more bytes than the limit allows."""
    if size > (limit := staging.setting("search-limit")):
        raise MemoryError(
            f"{what} needs {size / 2**30:.4g} GiB, over the limit of {limit / 2**30:.4g} GiB; "
            f'{remedy}; or raise the limit with dask.config.set({{"xextremes.search-limit": ...}})'
        )


@dataclass(frozen=True)
class _PreparedBlock:
    """A prepared block. Calling ``against`` on a delayed instance creates the task of a pair."""

    measure: Measure
    values: object

    def against(self, other: _PreparedBlock, upper: bool) -> Doubles:
        tile = self.measure.between(self.values, other.values, upper)
        return np.triu(tile) + np.triu(tile, 1).T if upper else tile


def _prepare(block: NDArray, measure: Measure) -> _PreparedBlock:
    return _PreparedBlock(measure, measure.prepare(block))


def matrix_of(ranks: CellBlocks, measure: Measure) -> Doubles:
    """Return the measure of every pair of cells."""
    positions = ranks.by_field(np.arange(ranks.n_cells))
    return pair_matrix(ranks.arrays, positions, measure, ranks.engine)


def pair_matrix(
    arrays: Sequence[Lazy],
    places: Sequence[Integers],
    measure: Measure,
    engine: Engine,
    dtype: type = float,
) -> NDArray:
    """Return the measure of all pairs of cells in (step, *cells) arrays, ordered by ``places``."""
    prepared, at = [], []
    for array, positions in zip(arrays, places, strict=True):
        chunks = plan.split(array.chunks[1:], _CELLS_PER_TASK)
        narrow = array.rechunk((-1, *chunks), method="tasks")
        prepared += tasks(partial(_prepare, measure=measure), narrow)
        at += [positions[region].ravel() for region in plan.regions(chunks)]
    ends = np.cumsum([len(cells) for cells in at])
    band = (ends - 1) // max(1, min(_BAND, _BAND_VALUES // len(arrays[0])))
    rounds: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for i, j in combinations_with_replacement(range(len(at)), 2):
        rounds.setdefault((band[i], band[j]), []).append((i, j))

    matrix, one_round = np.empty((ends[-1], ends[-1]), dtype), len(rounds) == 1
    inner = replace(engine, progress=engine.progress and one_round)
    with progress_bar("Pairs", engine.progress and not one_round) as report:
        for done, pairs in enumerate(rounds.values(), 1):
            work = [prepared[i].against(prepared[j], i == j) for i, j in pairs]
            for (i, j), tile in zip(pairs, inner.compute("Pairs", work), strict=True):
                matrix[np.ix_(at[i], at[j])], matrix[np.ix_(at[j], at[i])] = tile, tile.T
            report(done / len(rounds))
    return matrix
