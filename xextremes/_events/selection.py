"""Select the events from the radii: apply the threshold, and then decluster."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xextremes._common.arrays import Doubles, Integers
from xextremes._record.record import Record
from xextremes._time.clock import Clock

TIE = 1e-11  # Radii within this relative distance differ only by the order of summation.


def count(quantile: float, n: int) -> int:
    """Return ceil((1 - quantile) n), ignoring the rounding error of 1 - quantile."""
    return max(1, math.ceil((1 - quantile) * n - 1e-13 * n))


@dataclass(frozen=True)
class Cut:
    """The threshold of the radius, and the share of the steps tied at it that become events."""

    threshold: float
    tie_share: float = 1.0

    def keep(self, radius: Doubles) -> Integers:
        """Return the positions of the events. Of tied steps, the earlier ones are selected."""
        above, tied = _compare(radius, self.threshold)
        return np.union1d(above, tied[: math.ceil(self.tie_share * len(tied) - 1e-6)])


def cut_at(radius: Doubles, m: int) -> Cut:
    """Return the cut that selects the m largest radii."""
    threshold = largest(radius, m)
    above, tied = _compare(radius, threshold)
    return Cut(threshold, (m - len(above)) / len(tied))


def largest(values: Doubles, m: int) -> float:
    """Return the m-th largest value."""
    return float(np.partition(values, len(values) - m)[len(values) - m])


def _compare(radius: Doubles, threshold: float) -> tuple[Integers, Integers]:
    tied = np.abs(radius - threshold) <= TIE * threshold
    return np.flatnonzero((radius > threshold) & ~tied), np.flatnonzero(tied)


class ExceedanceRuns(NamedTuple):
    """The positions of each run's peak, first and last step, and its length; sorted by peak."""

    peak: Integers
    first: Integers
    last: Integers
    length: Integers


def find_runs(radius: Doubles, times: Doubles, members: Integers, gap: float) -> ExceedanceRuns:
    """Group steps at most ``gap`` apart into runs. A peak is the earliest largest radius."""
    if not len(radius):
        return ExceedanceRuns(*[np.arange(0)] * 4)
    order = np.lexsort((times, members))
    breaks = (np.diff(times[order]) > gap * (1 + 1e-9)) | (np.diff(members[order]) != 0)
    run, edges = np.r_[0, np.cumsum(breaks)], np.r_[0, np.flatnonzero(breaks) + 1, len(order)]
    largest = np.maximum.reduceat(radius[order], edges[:-1])
    at_peak = np.flatnonzero(radius[order] >= largest[run] * (1 - TIE))
    peak = order[at_peak[np.unique(run[at_peak], return_index=True)[1]]]
    parts = peak, order[edges[:-1]], order[edges[1:] - 1], np.diff(edges)
    return ExceedanceRuns(*(part[peak.argsort()] for part in parts))


@dataclass(frozen=True)
class Selector:
    """A fixed cut, and for declustering the clock, the times and the largest gap in a run."""

    fixed_cut: Cut
    runs: tuple[Clock, Doubles, float] | None

    @classmethod
    def of(cls, record: Record, cut: Cut | None = None) -> Selector:
        """Return the selector for the record's options, or for the ``cut`` of an earlier result."""
        options = record.options
        cut = cut or Cut(options.threshold or 0.0)
        if options.decluster is None:
            return cls(cut, None)
        return cls(cut, (record.clock, *record.clock.measure("decluster", options.decluster)))

    def select(self, radius: Doubles, steps: Integers, m: int | None) -> tuple[Integers, Cut]:
        """Return the events' positions among ``steps``, and the cut. Without m, it is fixed."""
        cut = self.fixed_cut if m is None else cut_at(radius, m)
        kept = _exceeding(radius, cut)
        if self.runs is not None:
            kept = kept[self._runs(radius[kept], steps[kept]).peak]
        return kept, cut

    def run_variables(self, radius: Doubles, steps: Integers, cut: Cut) -> dict[str, Integers]:
        """Return the result variables that describe each event's run; none without declustering."""
        if self.runs is None:
            return {}
        kept = _exceeding(radius, cut)
        runs = self._runs(radius[kept], steps[kept])
        ticks = self.runs[0].ticks[steps[kept]].astype(np.int64)
        return {
            "run_length": runs.length,
            "steps_before": ticks[runs.peak] - ticks[runs.first],
            "steps_after": ticks[runs.last] - ticks[runs.peak],
        }

    def _runs(self, radius: Doubles, steps: Integers) -> ExceedanceRuns:
        assert self.runs is not None
        clock, times, gap = self.runs
        return find_runs(radius, times[steps], clock.members[steps], gap)


def _exceeding(radius: Doubles, cut: Cut) -> Integers:
    kept = cut.keep(radius)
    return kept[radius[kept] > 0]
