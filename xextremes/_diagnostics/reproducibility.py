"""`reproducibility`: how well two halves of a record agree on the patterns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._clustering.stable import SAMPLED_CELLS, StableFit, fit_wider
from xextremes._common.arguments import (
    MAX_SPLITS,
    Duration,
    whole_number,
)
from xextremes._common.arrays import Doubles
from xextremes._common.report import progress_bar
from xextremes._common.threads import cached_property
from xextremes._diagnostics.refits import agreement, agreement_by_cluster
from xextremes._diagnostics.resampler import ResampledEvents, Resampler
from xextremes._diagnostics.study import Study
from xextremes._events.geometry import Geometry
from xextremes._time.blocks import draw_halves, read_block, resampling_blocks


def reproducibility(
    study: Study, ks: Sequence[int], n_splits: int, block: int | Duration | None
) -> xr.Dataset:
    """Rank, select and cluster each half separately. The data are sorted only once."""
    study.require_plain_fit("reproducibility")
    record, method = study.record, study.method
    n_splits = whole_number("n_splits", n_splits, most=MAX_SPLITS)
    if record.reference is not None:
        raise ValueError("a reference would link the halves; give a fit that was made without one")
    length, block_name = read_block(record, block, len(np.unique(record.clock.ticks)) ** 0.5)
    events = study.events
    time_block = resampling_blocks(record.clock, length, events.steps)
    if (used := np.bincount(time_block, events.present) > 0).sum() < 2:
        raise ValueError(f"block={block_name} holds the whole record; give a shorter block")
    if record.options.quantile is None:  # A count or a radius has another meaning in a half.
        selected = events.spec["run_length"].sum() if "run_length" in events.spec else None
        count = record.options.n_events or int(selected or len(events.steps))
        record = record.but(n_events=(count + 1) // 2, threshold=None)
    rng = np.random.default_rng(method.seed)
    draws = draw_halves(used, n_splits, rng)
    fits = _Halves(study, Resampler.of(record, events, time_block), ks)
    halves = fits.prototypes(draws)

    # Filled values agree wherever their neighbours do, so a cell counts by its observed share.
    cells = np.flatnonzero(study.weights)
    weights, scores, by_cluster = (study.weights * study.observed_shares)[cells], [], []
    for left, right in zip(halves, halves, strict=True):
        pairs = [(a[:, cells], b[:, cells]) for a, b in zip(left, right, strict=True)]
        shuffle = rng.permutation(len(cells))
        scores.append([agreement(*pair, weights, shuffle) for pair in pairs])
        if study.given is not None:
            by_cluster.append(agreement_by_cluster(*pairs[0], weights, study.prototypes[:, cells]))

    correlation, weakest, likeness, chance = np.mean(scores, axis=0).T
    variables = {
        "k": ks,
        "correlation": correlation,
        "correlation_std": np.array(scores)[..., 0].std(axis=0),
        "weakest": weakest,
        "likeness": likeness,
        "chance": chance,
    }
    if by_cluster:
        variables["cluster"] = study.fit["cluster"].values
        variables["cluster_correlation"] = np.mean(by_cluster, axis=0)
    details: dict[str, object] = {"n_splits": n_splits, "block": block_name}
    if fits.from_wider:
        details["search_wider_share"] = float(np.mean(fits.from_wider))
    attrs = events.spec.attrs | method.attrs() | details
    return _results.build("reproducibility", {}, variables, {}, attrs)


@dataclass
class _Halves:
    """Fits each half at each k. A stable search notes in ``from_wider`` which fit it has used."""

    study: Study
    resampler: Resampler
    ks: Sequence[int]
    from_wider: list[bool] = field(default_factory=list)

    def prototypes(self, draws: NDArray[np.uint8]) -> Iterator[list[Doubles]]:
        """Yield, for each half, the prototypes (cluster, cell) at each k."""
        solve = self._by_cosine if self.study.method.is_cosine else self._by_dissimilarity
        with progress_bar("Splitting", self.study.record.options.progress) as report:
            batches = self.resampler.resample(draws, self.resampler.standardized.steps)
            for done, half in enumerate(chain.from_iterable(map(solve, batches)), 1):
                report(done / draws.shape[1])
                yield half

    def _by_dissimilarity(self, batch: ResampledEvents) -> Iterator[list[Doubles]]:
        method, largest = self.study.method, self.ks[-1]
        _check_count(min(map(len, batch.steps)), largest, "events")
        for y in batch.matrices():
            points = method.points(y, self.study.weights, self.study.record.options.norm)
            _check_count(points.count_directions(largest), largest, "distinct directions")
            yield [np.asarray(method.solve(points, k).prototypes) for k in self.ks]

    def _by_cosine(self, batch: ResampledEvents) -> Iterator[list[Doubles]]:
        _check_count(min(map(len, batch.steps)), self.ks[-1], "events")
        engine, is_stable = batch.y.engine, self.study.method.search == "stable"
        sample = self._sample if is_stable else None
        halves = (
            partial(self._fit, batch, sample, i, *half)
            for i, half in enumerate(batch.geometries(self.ks[-1]))
        )
        # The searches of one half are too small to share between threads, unless they make passes.
        in_parallel = batch.y.n_cells <= SAMPLED_CELLS
        found = (
            engine.call("", [partial(h, 1) for h in halves])
            if in_parallel
            else [h(engine.threads) for h in halves]
        )
        means = np.split(batch.combined([rows for rows, _ in found]).matrix(""), len(found))
        for half, (_, fits) in zip(means, found, strict=True):
            self.from_wider += [fit is not None for fit in fits] * is_stable
            pairs = zip(fits, np.split(half, np.cumsum(self.ks)[:-1]), strict=True)
            yield [fit.prototypes if fit else mean for fit, mean in pairs]

    @cached_property
    def _sample(self) -> tuple[NDArray, Doubles]:
        return self.resampler.standardized.sample(self.study.weights)

    def _fit(
        self,
        batch: ResampledEvents,
        sample: tuple[NDArray, Doubles] | None,
        index: int,
        events: Geometry,
        lengths: Doubles,
        threads: int,
    ) -> tuple[Doubles, list[StableFit | None]]:
        """Return one half's cluster means as coefficients of its Y, and any fits from all steps."""
        method, ks = self.study.method, self.ks
        _check_count(events.count_directions(ks[-1]), ks[-1], "distinct directions")
        fits: list[StableFit | None] = [None] * len(ks)
        if sample is not None:
            steps = self.resampler.ranked_steps(
                batch.batch.copies[index], sample, self.study.weights
            )
            at, seed, effort = batch.steps[index], method.seed, method.effort
            fits = [fit_wider(steps, at, lengths, k, seed, effort, events) for k in ks]
        rows = [
            (fit.solution if fit else method.solve(events, k, threads=threads)).coefficients
            for k, fit in zip(ks, fits, strict=True)
        ]
        return np.vstack(rows) / lengths, fits


def _check_count(count: int, k: int, what: str) -> None:
    if count < k:
        raise ValueError(
            f"k={k} needs at least {k} {what} in each half of the record, but one has {count}; "
            "give smaller ks or a shorter block, or keep more events with a lower quantile"
        )
