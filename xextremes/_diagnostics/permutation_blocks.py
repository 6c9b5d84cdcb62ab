"""The blocks of time that `compare` permutes between two samples."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xextremes._common.arrays import Integers
from xextremes._common.report import AssumptionWarning, warn
from xextremes._diagnostics.samples import Sample
from xextremes._time.blocks import Block, read_block, resampling_blocks, within_members
from xextremes._time.periods import MONTHS

_MIN_PERMUTATIONS = 70  # 4 blocks against 4, the fewest that can give p < 0.05
_MANY_PERIODS = 8  # With this many periods, ensemble members need not be taken as independent.
_N_BLOCKS = 15  # in the shorter sample, if the blocks cannot be years


def permutation_blocks(
    given: Sequence[Block], samples: Sequence[Sample], labels: Sequence[Integers], pooled: bool
) -> tuple[list[Integers], int | str]:
    """Return each step's block of time in both samples, and the ``block`` to record."""
    by_year = not given and all(sample.clock.dates is not None for sample in samples)
    name: int | str
    if by_year:
        years, name = _years(samples, labels)
        if _are_enough(samples, time_blocks := _by_member(samples, years, pooled)):
            return time_blocks, name
    default = min(map(_count_times, samples)) / _N_BLOCKS
    given = given or [read_block(sample.record, None, default) for sample in samples]
    length, name = given[0]
    if isinstance(length, np.ndarray):
        time_blocks = _by_member(samples, [np.asarray(block.length) for block in given], pooled)
    else:
        time_blocks = [resampling_blocks(s.clock, length, s.selected) for s in samples]
    counts = _count_blocks(samples, time_blocks)
    problem = f"with block={name!r}, the samples have only {counts[0]} and {counts[1]} blocks"
    if min(counts) < 2:
        raise ValueError(f"{problem}, which leaves nothing to permute; give a shorter block")
    if not _are_enough(samples, time_blocks):
        warn(
            f"{problem}, so hardly any change can be significant; give a shorter block",
            AssumptionWarning,
        )
    elif by_year:
        warn(
            f"the samples have too few years to permute, so blocks of {name} steps are used, and "
            "one unusual year may be mistaken for a change; give longer samples, or set block",
            AssumptionWarning,
        )
    return time_blocks, name


def _count_times(sample: Sample) -> int:
    """Count the distinct times with data, summed over the ensemble members."""
    times = within_members(sample.clock, sample.clock.ticks.astype(np.int64))
    return len(np.unique(times[sample.present]))


def _count_blocks(samples: Sequence[Sample], time_blocks: Sequence[Integers]) -> list[int]:
    return [len(np.unique(index[s.present])) for s, index in zip(samples, time_blocks, strict=True)]


def _are_enough(samples: Sequence[Sample], time_blocks: Sequence[Integers]) -> bool:
    counts = _count_blocks(samples, time_blocks)
    return min(counts) > 1 and math.comb(sum(counts), counts[0]) >= _MIN_PERMUTATIONS


def _by_member(samples: Sequence[Sample], periods: list[Integers], pooled: bool) -> list[Integers]:
    """Split the calendar periods by ensemble member, but only if that is necessary.

    Members may share their wet and dry years, so they stay together if there are many periods.
    If each sample is ranked alone, the blocks of both must also have the same size.
    """
    same_size = pooled or len({len(np.unique(sample.clock.members)) for sample in samples}) == 1
    if same_size and min(_count_blocks(samples, periods)) >= _MANY_PERIODS:
        return periods
    return [within_members(s.clock, index) for s, index in zip(samples, periods, strict=True)]


def _years(samples: Sequence[Sample], labels: Sequence[Integers]) -> tuple[list[Integers], str]:
    """Return years that start in the month for which the yearly counts of events vary most.

    A boundary inside a stormy winter would correlate two years, and make the p-values too small.
    """

    def years_from(start: int) -> list[Integers]:
        return [_year_of(sample.months, start) for sample in samples]

    def variation(start: int) -> float:
        return round(sum(map(_squared_residuals, samples, labels, years_from(start))), 6)

    start = max(range(12), key=variation)
    return years_from(start), f"YS-{MONTHS[start]}"


def _year_of(months: Integers, start: int) -> Integers:
    """Number the years from 0. Partial years at the two ends of the record count as one year."""
    year, month = np.divmod(months - start, 12)
    year -= year.min()
    if month[last := year == year.max()].max() < month[year == 0].min():
        year[last] = 0
    return year


def _squared_residuals(sample: Sample, labels: Integers, years: Integers) -> float:
    steps = np.bincount(years, sample.present)
    counts = np.zeros((len(steps), labels.max(initial=0) + 1))
    np.add.at(counts, (years[sample.events], labels), 1)
    return float(((counts - np.outer(steps / steps.sum(), counts.sum(axis=0))) ** 2).sum())
