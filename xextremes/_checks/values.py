"""Survey one block of cells for the checks of the data, on plain arrays.

A `Survey` finds ties and undeclared missing-value codes, such as -9999. The `symptoms` are those
of faults in single cells, such as outages that were filled with zeros.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xextremes._common.arrays import (
    Doubles,
    Flags,
    Integers,
    StepTable,
    evenly,
    is_valid,
    sample_steps,
)
from xextremes._record.missing import looks_like_code

_N_EXTREMES = 8  # the number of lowest, and of highest, distinct values that are stored
_SAMPLE_STEPS, _SAMPLE_CELLS = 128, 512  # the size of the sample from each block of cells


@dataclass(frozen=True)
class Survey:
    """The lowest and highest distinct values of the non-constant cells, and their ties.

    ``counts`` are exact for values that may be codes, and 0 for most others. ``ties[i]`` is the
    number of cells in which a share i / 20 of the steps equals the most extreme value.
    The surveys of two blocks of cells can be added.
    """

    values: NDArray
    counts: Integers
    ties: NDArray[np.float64]

    def __add__(self, other: Survey) -> Survey:
        values, place = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.bincount(place, np.r_[self.counts, other.counts], len(values)).astype(np.int64)
        return Survey(_both_ends(values), _both_ends(counts), self.ties + other.ties)

    def codes(
        self, fill: np.generic | None = None, single: bool = False
    ) -> list[tuple[np.generic, int]]:
        """Return the values that are repeated and far from all others, with their counts.

        With ``single``, a value that occurs once counts too, if it is very far from them.
        """
        return [
            (values[i], int(counts[i]))
            for values, counts in [
                (self.values, self.counts),
                (self.values[::-1], self.counts[::-1]),
            ]
            for i in range(_count_leading_codes(values, counts, fill))
            if counts[i] > 1 or (single and counts[i] and _is_absurd(values[i:]))
        ]

    def is_tied(self, share: float) -> bool:
        """Return whether over 80 % of cells have ``share`` of their steps tied at the extreme."""
        return bool(self.ties[math.ceil(20 * share) :].sum() > 0.8 * self.ties.sum())

    @property
    def is_discrete(self) -> bool:
        """Whether there are only a few distinct values, as in a binary series."""
        return len(self.values) < 2 * _N_EXTREMES


def _both_ends(values: NDArray) -> NDArray:
    return np.r_[values[:_N_EXTREMES], values[_N_EXTREMES:][-_N_EXTREMES:]]


def _count_leading_codes(values: NDArray, counts: Integers, fill: np.generic | None) -> int:
    """Return how many values at the start of these sorted values are codes."""
    numbers = values.astype(float).tolist()
    is_common = looks_like_code(values[:3], fill).tolist()
    for n in (3, 2, 1):
        if len(values) >= n + 2 and all(is_common[:n]):
            # A common code needs only a moderate distance from the data: rain can be 300 mm.
            near = numbers[n : n + 5]
            if abs(numbers[n - 1] - near[0]) > max(2, 3 * abs(near[0] - near[-1])):
                return n
    if len(values) <= _N_EXTREMES:
        return 0
    return int(_is_far(values) if counts[0] > 2 else counts[0] == 1 and _is_far(values, 100))


def _is_absurd(values: NDArray) -> bool:
    """Return whether the first of these sorted values cannot be a record, as 254 mm of rain can."""
    first, second, last = (float(values[i]) for i in (0, 1, -1))
    return abs(first) >= 999 or abs(first - second) > abs(second - last)


def _is_far(values: NDArray, if_round: float = 3) -> bool:
    """Return whether the first of these sorted values is far outside the range of the others."""
    if len(values) < 3:
        return bool(len(values))
    first, second, last = (float(values[i]) for i in (0, 1, -1))
    is_round = math.isclose(first, float(f"{first:.1e}"), rel_tol=1e-7)
    return abs(first - second) > (if_round if is_round else 100) * abs(second - last)


def survey(
    table: StepTable,
    ends: NDArray,
    sign: float,
    used: Flags | bool = True,
    fill: np.generic | None = None,
) -> Survey:
    """Survey the used cells of a table, given the minimum and maximum of each cell as ``ends``.

    A cell is read in full only if one of these may be a missing-value code.
    """
    n = table.n_steps
    # With very few steps, a cell may be constant by chance, so it is included.
    cells = np.flatnonzero(used & ((ends[0] < ends[1]) | (n < _N_EXTREMES)))
    low, high = ends[:, cells]
    some = evenly(np.arange(len(cells)), _SAMPLE_CELLS)
    sample = table.read(sample_steps(n, _SAMPLE_STEPS), cells[some])
    tied = (sample == (high if sign > 0 else low)[some]).sum(axis=0)
    twentieths = np.where(
        tied < 8, 0, 20 * tied // np.maximum(1, _is_finite_value(sample).sum(axis=0))
    )
    ties = np.bincount(np.minimum(twentieths, 20), minlength=21) * len(cells) / max(1, len(some))

    seen = _distinct(np.r_[sample.ravel(), low, high])[0]
    result = Survey(seen, np.zeros(len(seen), np.int64), ties)
    suspect = looks_like_code(low, fill) | looks_like_code(high, fill)
    for end, values in [(low, seen), (high, seen[::-1])]:
        if _is_far(values):
            suspect |= end == values[0]
    for _, values in table.batches(cells[suspect]):
        result += Survey(*_distinct(values), 0 * ties)
    return result


def notable_columns(table: NDArray, ends: NDArray, sign: float) -> Flags:
    """Return which columns of a (step, column) array could contain codes or ties."""
    low, high = ends
    notable = looks_like_code(low) | looks_like_code(high)
    for end, other, is_tail in [(low, high, sign < 0), (high, low, sign > 0)]:
        at_end = table == end
        with np.errstate(all="ignore"):
            span = np.abs(other.astype(float) - end)
            near = ~at_end[:_SAMPLE_STEPS] & (
                np.abs(table[:_SAMPLE_STEPS] - end.astype(float)) < span / 2
            )
        notable |= (np.count_nonzero(at_end, axis=0) > 1) & (is_tail | ~near.any(axis=0))
    return notable


def refuse_infinite(values: NDArray, what: str = "data") -> None:
    """Apply the rule of all methods that use the values themselves, and not only their ranks."""
    if np.isinf(values).any():
        raise ValueError(
            f"there are infinite values in the {what}, which no fit can use; mask them with "
            f"{what}.where(np.isfinite({what}))"
        )


def _is_finite_value(values: NDArray) -> Flags:
    if values.dtype.kind != "f" or values.dtype.itemsize < 4:
        return np.isfinite(values)
    return np.isfinite(values) & is_valid(values)


def _distinct(values: NDArray) -> tuple[NDArray, Integers]:
    distinct, counts = np.unique(values[_is_finite_value(values)], return_counts=True)
    return _both_ends(distinct), _both_ends(counts)


_SYMPTOM_STEPS = 256
_FULL_SIZE = 2**19  # the most values of a block that are read to confirm outages
_MIN_OUTAGE = 0.04  # share of the record
TINY, MAX_TINY = 1e-3, 0.1  # Drizzle is below this share of the maximum, and below this size.


@dataclass(frozen=True)
class StepSample:
    """What the symptoms need to know about the time steps.

    ``order`` sorts the steps by member and time, and ``year`` is the number of steps in a year.
    ``sample`` holds some steps in that order, ``following`` the step after each, and ``hours``
    their hours of the day. The two rows of ``twins`` hold some pairs of steps with equal times.
    """

    order: Integers
    year: float
    sample: Integers
    following: Integers
    hours: Integers
    twins: Integers

    @classmethod
    def of(cls, order: Integers, year: float, hours: Integers, repeats: Integers) -> StepSample:
        """Draw the sample. ``repeats`` are the places in ``order`` whose time is also the next."""
        at, twins = sample_steps(len(order), _SYMPTOM_STEPS), evenly(repeats, _SAMPLE_STEPS)
        following = order[np.minimum(at + 1, len(order) - 1)]
        return cls(order, year, order[at], following, hours[order[at]], order[[twins, twins + 1],])


def symptoms(
    table: StepTable, cells: Integers, highest: NDArray, sign: float, steps: StepSample
) -> dict[str, Doubles]:
    """Return, for each symptom, how many cells each of ``cells`` counts for: usually 0 or 1.

    ``highest`` holds their maxima. The symptom "hours" has one row for each hour of the day.
    """
    sample, following, first, second = (
        _numbers(table.read(at, cells)) for at in (steps.sample, steps.following, *steps.twins)
    )
    with np.errstate(all="ignore"):
        found: dict[str, NDArray] = {
            "cells": np.ones(len(cells)),
            "running total": _accumulates(np.abs(sample), np.abs(following)),
            "outage": _outages(table, cells, sample, steps),
            "drizzle": _has_drizzle(sample, highest, sign),
            "copies": _are_copies(first, second),
            "hours": _only_hour(sample, steps.hours),
        }
    return {name: counts.astype(float) for name, counts in found.items()}


def _numbers(values: NDArray) -> Doubles:
    with np.errstate(invalid="ignore"):  # R writes missing values as signalling NaNs.
        numbers = values.astype(float)
    return np.where(is_valid(numbers), numbers, np.nan)


def _accumulates(before: Doubles, after: Doubles) -> Flags:
    """Return which cells grow from step to step, and fall only when they start again."""
    growth = after - before
    rises = (before > 0) & (growth > 1e-6 * before)
    falls = growth < -1e-4 * before  # Smaller falls come from packing.
    n_rises, n_resets = rises.sum(axis=0), (falls & (after < before / 2)).sum(axis=0)
    # A counter, such as the length of the dry spell, always grows by the same amount.
    largest, smallest = (np.where(rises, s * growth, -np.inf).max(axis=0) * s for s in (1, -1))
    return (
        (n_rises >= 12 + 2 * n_resets)
        & (falls.sum(axis=0) - n_resets <= 0.02 * n_rises)
        & (largest > 1.5 * smallest)
    )


def _outages(table: StepTable, cells: Integers, sample: Doubles, steps: StepSample) -> Doubles:
    """Find cells that are 0 for years on end. Only some of the suspects are read in full."""
    position = np.arange(len(sample))[:, None]
    runs = position - np.maximum.accumulate(np.where(sample == 0, -1, position), axis=0)
    shortest = max(_MIN_OUTAGE, 0.95 * steps.year / table.n_steps)
    suspects = np.flatnonzero(runs.max(axis=0) >= 0.7 * shortest * len(sample))
    some = evenly(suspects, 1 + _FULL_SIZE // table.n_steps)
    counts = np.zeros(len(cells))
    for at, series in zip(some, table.read(steps.order, cells[some]).T, strict=True):
        counts[at] = _has_outage(series, steps.year) * len(suspects) / len(some)
    return counts


def _has_outage(series: NDArray, year: float) -> bool:
    """Return whether a series has runs of zeros that its other dry spells cannot explain."""
    edges = np.flatnonzero(np.diff(series == 0, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    is_long = lengths >= 0.95 * year
    lost, others = lengths[is_long].sum(), np.count_nonzero(np.abs(series) > 0)
    short = lengths[~is_long]
    ratio = lengths.max() / max(1, len(series) - lost)
    return bool(
        lost >= _MIN_OUTAGE * len(series)
        and lengths.max() > 3 * short.max(initial=0)
        and others * min(1, ratio) >= 24  # Many values were to be expected in the longest run,
        and (len(short) < 3 or len(short) * ratio >= 10)  # and many wet spells, if it has spells.
    )


def _has_drizzle(sample: Doubles, highest: NDArray, sign: float) -> Flags:
    """Return in which cells the differences between nearly dry steps decide what is extreme."""
    sizes, n_valid = np.abs(sample), np.isfinite(sample).sum(axis=0)
    top = np.where(looks_like_code(highest) | np.isinf(highest), 0, highest.astype(float))
    dry = sizes < np.minimum(MAX_TINY, TINY * top) * (1 if sign > 0 else 0.1)
    lowest = np.fmin.reduce(sample)
    unequal = (dry & (sample != 0) & (sample != lowest)).sum(axis=0) >= 8 + 0.1 * n_valid
    is_floor = lowest > -TINY * top
    return unequal & is_floor & (dry.sum(axis=0) >= (0.9 if sign > 0 else 0.25) * n_valid)


def _are_copies(first: Doubles, second: Doubles) -> Flags:
    """Return in which cells steps with equal times have equal values, other than zeros."""
    telling = np.abs(first) + np.abs(second) > 0
    equal = (np.isclose(first, second, rtol=1e-4, atol=0) & telling).sum(axis=0)
    return (equal >= 3) & (equal >= 0.9 * telling.sum(axis=0))


def _only_hour(sample: Doubles, hours: Integers) -> Flags:
    """Return, as (hour, cell), the hour of each cell that has values at only one time of day."""
    counts = np.zeros((24, sample.shape[1]))
    if np.ptp(hours):
        counts = np.array([np.isfinite(sample[hours == hour]).sum(axis=0) for hour in range(24)])
    return (counts == counts.sum(axis=0)) & (counts >= 20)
