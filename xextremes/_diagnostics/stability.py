"""`stability`: a fit with confidence intervals from a bootstrap in blocks of time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xextremes import _results
from xextremes._blocks import staging
from xextremes._blocks.engine import Engine, Lazy
from xextremes._clustering.fit import Method, as_fit, find_clusters
from xextremes._clustering.relabel import best_pairs
from xextremes._clustering.search.search import Solution
from xextremes._clustering.stable import RankedSteps, cell_weights, fit_wider, in_norm
from xextremes._common.arguments import (
    MAX_RESAMPLES,
    Data,
    Duration,
    cluster_count,
    confidence_level,
    whole_number,
)
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.report import AssumptionWarning, UsageWarning, progress_bar, warn
from xextremes._diagnostics.refits import Refit, matched, refit
from xextremes._diagnostics.resampler import Resampler, StandardizedRecord, standardize_record
from xextremes._events.angles import Angles, check_plan
from xextremes._events.geometry import Geometry, nearest
from xextremes._events.spectral import find_events
from xextremes._grid.cells import Cells
from xextremes._read import read
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import parse_options, true_or_false
from xextremes._time.blocks import draw_copies, read_block, resampling_blocks

_MIN_BLOCKS = 10
_RESAMPLE_EFFORT = 0.1  # The search of a resample starts from the fit, so it needs less effort.


def stability(
    data: Data,
    k: int,
    method: Method,
    n_resamples: int,
    block: int | Duration | None,
    level: float,
    rerank: bool,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Fit the data, and then each resample. The data are sorted only once."""
    k = cluster_count("k", k)
    n_resamples = whole_number("n_resamples", n_resamples, 2, MAX_RESAMPLES)
    level, options = confidence_level(level), parse_options(keywords)
    rerank = true_or_false("rerank", rerank) and options.margins != "none"
    if rerank and options.reference is not None:
        rerank = False
        warn(
            "rerank=True cannot apply with a reference, which is not resampled, so the intervals "
            "leave out the uncertainty of the ranks; give rerank=False to accept this, or leave "
            "out the reference",
            UsageWarning,
        )
    record = read(data, options)
    # A block bootstrap estimates a variance best with blocks of about the cube root of the steps.
    default = np.count_nonzero(record.clock.members == 0) ** (1 / 3)
    length, block_name = read_block(record, block, default)
    check_plan(record, k, method.check_size)

    events = find_events(record)
    time_block = resampling_blocks(record.clock, length, events.steps)
    _check_blocks(len(np.unique(time_block[events.steps])), block_name)
    angles = Angles(events.spec, options.progress, k)
    base = find_clusters(record, angles, events.steps, k, method)
    fit = as_fit(angles, base, {**method.attrs(), "init": "none"})

    counts = draw_copies(time_block.max() + 1, n_resamples, method.seed)
    lighter = replace(method, effort=method.effort * _RESAMPLE_EFFORT)
    solve = partial(lighter.solve, threads=angles.engine.threads)
    quantiles = (1 - level) / 2, (1 + level) / 2
    weights = cell_weights(events.spec, record.cells)
    with progress_bar("Resampling", options.progress) as report:
        plan = _Bootstrap(fit, events.steps, time_block, counts, solve, quantiles, report)
        resampler = Resampler.of(record, events, time_block) if rerank else None
        if base.prototypes is not None:  # Like k, the decision of the guard is held fixed.
            if resampler:
                resamples = _reranked(resampler, counts, weights)
            else:
                standardized = standardize_record(record, events)
                resamples = _reweighted(
                    standardized, counts[time_block].T, weights, angles, events.steps
                )
            refits, limits = plan.with_all_steps(resamples, base.prototypes, method.seed, weights)
        elif not method.is_cosine:
            if resampler:
                batches = resampler.bootstrap(counts)
                drawn = (
                    d for b in batches for d in zip(b.matrices(), b.steps, b.copies, strict=True)
                )
            else:
                y, at = angles.blocks.matrix("Angles"), events.steps
                copies = counts[time_block[at]].T.astype(float)
                drawn = ((y[row > 0], at[row > 0], row[row > 0]) for row in copies)
            refits, limits = plan.with_dissimilarity(drawn, method, base.on_cells(angles), weights)
        elif resampler:
            refits, limits = plan.with_new_ranks(resampler)
        else:
            refits, limits = plan.with_fixed_ranks(angles, base.solution)
    attrs = {
        "level": level,
        "n_resamples": len(refits),
        "block": block_name,
        "rerank": int(rerank),
    }
    return _with_intervals(fit.assign_attrs(attrs), refits, angles.cells, limits, quantiles)


Resample = tuple[RankedSteps, Integers, Doubles]  # the steps, the events, and the events' lengths
Attempt = tuple[Refit, Doubles] | None  # a resample's clusters and prototypes, if it has k


def _reranked(
    resampler: Resampler, counts: NDArray[np.uint8], weights: Doubles
) -> Iterator[Resample]:
    """Yield the resamples for a stable search, each with its own ranks and events."""
    sample = resampler.standardized.sample(weights)
    for batch in resampler.bootstrap(counts):
        lengths = np.split(batch.y.norms(2), np.cumsum(list(map(len, batch.steps)))[:-1])
        for copies, events, length in zip(batch.batch.copies, batch.steps, lengths, strict=True):
            yield resampler.ranked_steps(copies, sample, weights), events, length


def _reweighted(
    standardized: StandardizedRecord,
    copies: NDArray[np.uint8],
    weights: Doubles,
    angles: Angles,
    events: Integers,
) -> Iterator[Resample]:
    """Yield the resamples for a stable search, with the ranks and the events of the fit."""
    values, roots = standardized.sample(weights)
    y, lengths = np.nan_to_num(values) * roots, angles.event_lengths * angles.spec["radius"].values

    def at(steps: Integers) -> CellBlocks:
        return standardized.blocks.map(partial(_rows_at, steps), len(steps))

    for row in copies:
        drawn = row[events] > 0
        yield RankedSteps(y, at, weights, row.astype(float)), events[drawn], lengths[drawn]


def _rows_at(steps: Integers, block: Doubles) -> Doubles:
    return np.nan_to_num(block[steps])


@dataclass(frozen=True)
class _Bootstrap:
    """A fit, its events' steps, each step's block of time, and each resample's copies of those.

    The methods return the refits, and the confidence limits as (lower or upper, cluster, cell).
    """

    fit: xr.Dataset
    steps: Integers
    time_block: Integers
    counts: NDArray[np.uint8]
    solve: Callable[..., Solution]
    quantiles: tuple[float, float]
    report: Callable[[float], None]

    def with_fixed_ranks(self, angles: Angles, base: Solution) -> tuple[list[Refit], Doubles]:
        """Reweight the events of the fit, so that every resample reuses their inner products."""
        attempts, k = [], len(base.cosines)
        for counts in self.counts.T:
            weights = counts[self.time_block[self.steps]].astype(float)
            attempts.append(refit(angles.geometry, weights, base.cosines, base.labels, self.solve))
            self.report(len(attempts) / self.counts.shape[1])
        refits = _usable(attempts, k)
        by_cluster = [
            self._limits(angles.combined(np.array([r.coefficients[c] for r in refits])), 1)
            for c in range(k)
        ]
        return refits, np.concatenate(by_cluster, axis=1)

    def with_new_ranks(self, resampler: Resampler) -> tuple[list[Refit], Doubles]:
        """Rank, select and cluster each resample in the same way as the data."""
        blocks, k = resampler.standardized.blocks, self.fit.sizes["cluster"]
        base = [field.pack(self.fit.variables, ["cluster"]) for field in blocks.fields]
        labels = self._labels()
        attempts: list[Refit | None] = []
        prototypes = []
        for batch in resampler.bootstrap(self.counts):
            for steps, copies, (joint, lengths) in zip(
                batch.steps, batch.copies, batch.geometries(k, base), strict=True
            ):
                attempts.append(self._refit(joint, lengths, copies, labels[steps]))
                self.report(len(attempts) / self.counts.shape[1])
            if any(latest := attempts[-len(batch.steps) :]):
                combined = batch.combined([r.coefficients if r else None for r in latest])
                prototypes.append(combined.hold("").arrays)
        refits = _usable(attempts, k)
        arrays = [_stacked(parts, blocks.engine) for parts in zip(*prototypes, strict=True)]
        return refits, self._limits(replace(blocks, arrays=arrays), k)

    def with_all_steps(
        self, resamples: Iterator[Resample], base: Doubles, seed: int, weights: Doubles
    ) -> tuple[list[Refit], Doubles]:
        """Repeat the stable search on each resample, given the unit prototypes of the fit."""
        k, labels = len(base), self._labels()

        def attempt(steps: RankedSteps, events: Integers, lengths: Doubles) -> Attempt:
            fit = fit_wider(steps, events, lengths, k, seed, 1, None) if len(events) >= k else None
            if fit is None:
                return None
            order = best_pairs(np.nan_to_num(base * weights) @ np.nan_to_num(fit.prototypes).T)[1]
            clusters = matched(fit.solution, order, steps.copies[events], labels[events])
            return clusters, fit.prototypes[order]

        return self._collected(starmap(attempt, resamples), weights)

    def with_dissimilarity(
        self,
        resamples: Iterator[tuple[Doubles, Integers, Doubles]],
        method: Method,
        base: Doubles,
        weights: Doubles,
    ) -> tuple[list[Refit], Doubles]:
        """Cluster each resample's events, given as directions, steps and numbers of copies."""
        k, norm, labels = len(base), float(self.fit.attrs["norm"]), self._labels()
        of_fit = method.points(base, weights, norm)

        def attempt(y: Doubles, steps: Integers, copies: Doubles) -> Attempt:
            points = method.points(y, weights, norm)
            if len(points) < k or points.count_directions(k) < k:
                return None
            found = self.solve(points, k, weights=copies, init=nearest(-points.to(base)))
            assert found.prototypes is not None
            order = best_pairs(-of_fit.to(found.prototypes).T)[1]
            return matched(found, order, copies, labels[steps]), found.prototypes[order]

        return self._collected(starmap(attempt, resamples), weights)

    def _collected(self, made: Iterator[Attempt], weights: Doubles) -> tuple[list[Refit], Doubles]:
        """Return the refits, and the quantiles of their prototypes in the norm of the fit."""
        attempts, prototypes, norm = [], [], float(self.fit.attrs["norm"])
        for attempt in made:
            attempts.append(attempt[0] if attempt else None)
            prototypes += [in_norm(attempt[1], weights, norm).astype("f4")] if attempt else []
            self.report(len(attempts) / self.counts.shape[1])
        refits = _usable(attempts, self.fit.sizes["cluster"])
        clusters = zip(*prototypes, strict=True)
        return refits, np.stack([np.quantile(rows, self.quantiles, 0) for rows in clusters], axis=1)

    def _labels(self) -> Integers:
        """Return the label of each step in the fit, or -1 if it is not an event."""
        labels = np.full(len(self.time_block), -1)
        labels[self.steps] = self.fit["label"].values
        return labels

    def _refit(
        self, joint: Geometry, lengths: Doubles, weights: Doubles, labels: Integers
    ) -> Refit | None:
        """Cluster a resample, where ``joint`` holds the fit's prototypes and then the events.

        The returned coefficients combine the events' Y, not their unit vectors.
        """
        k = len(joint) - len(weights)
        events = joint.subset(np.arange(k, len(joint)))
        to_base = joint.cosines(np.eye(k, len(joint)))[0][:, k:]
        result = refit(events, weights, to_base, labels, self.solve)
        return result and replace(result, coefficient=result.coefficient / lengths[k:])

    def _limits(self, prototypes: CellBlocks, k: int) -> Doubles:
        """Return the quantiles of unit prototypes, of which every resample has k rows."""
        norm = float(self.fit.attrs["norm"])
        lengths = np.ones(prototypes.n_rows) if norm == 2 else prototypes.norms(norm)
        limits = prototypes.map(partial(_quantiles, lengths, self.quantiles, k), 2 * k)
        return limits.matrix("Intervals").reshape(2, k, -1)


def _usable(attempts: Sequence[Refit | None], k: int) -> list[Refit]:
    refits = [refit for refit in attempts if refit is not None]
    if 2 * len(refits) <= len(attempts):
        raise ValueError(
            f"{len(attempts) - len(refits)} of the {len(attempts)} resamples have fewer than k={k} "
            "distinct directions; lower k, or keep more events with a lower quantile"
        )
    return refits


def _stacked(parts: Sequence[Lazy], engine: Engine) -> Lazy:
    """Concatenate lazy arrays along their rows, in blocks of at most the usual size."""
    size = staging.setting("block-size") * len(parts[0]) // sum(map(len, parts))
    chunks = (-1, *staging.by_cells(parts[0], 1, engine, size=size).chunks[1:])
    stacked = np.concatenate([part.rechunk(chunks, method="tasks") for part in parts])
    return cast(Lazy, stacked).rechunk(chunks, method="tasks")


def _quantiles(lengths: Doubles, quantiles: tuple[float, float], k: int, block: Doubles) -> Doubles:
    scaled = block.reshape(len(block), -1) / lengths[:, None]
    return np.quantile(scaled.reshape(len(block) // k, -1), quantiles, axis=0).reshape(2 * k, -1)


def _with_intervals(
    fit: xr.Dataset,
    refits: Sequence[Refit],
    cells: Cells,
    limits: Doubles,
    quantiles: tuple[float, float],
) -> xr.Dataset:
    on_cells = {name: fit.variables[name] for name in cells.names}
    others: dict[str, ArrayLike | xr.Variable] = {
        str(name): fit.variables[name] for name in ("cluster", *fit) if name not in on_cells
    }
    estimate = cells.flatten(fit, ["cluster"])
    shares = np.quantile([refit.probability for refit in refits], quantiles, axis=0)
    # A percentile interval of a skewed or bounded quantity can miss the estimate, so widen it.
    for side, (role, widen) in enumerate({"lower": np.minimum, "upper": np.maximum}.items()):
        variables = cells.restore(widen(limits[side], estimate), ("cluster",), role)
        on_cells |= {f"{name}_{role}": variable for name, variable in variables.items()}
        others[f"probability_{role}"] = widen(shares[side], fit["probability"].values)
    others["jaccard"] = np.mean([refit.jaccard for refit in refits], axis=0)
    coords = _results.coordinates(fit, "cluster")
    return _results.build("stability", on_cells, others, coords, fit.attrs)


def _check_blocks(count: int, block: int | str) -> None:
    problem = f"with block={block}, the events fall into only {count} of the blocks"
    if count < 2:
        raise ValueError(f"{problem}, which leaves nothing to resample; give a shorter block")
    if count < _MIN_BLOCKS:
        warn(
            f"{problem}, so the intervals are unreliable; give a shorter block or keep more events",
            AssumptionWarning,
        )
