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
from xextremes._clustering.relabel import best_pairs
from xextremes._clustering.search.search import Solution
from xextremes._clustering.stable import RankedSteps, fit_wider, in_norm
from xextremes._common.arguments import (
    MAX_RESAMPLES,
    Duration,
    confidence_level,
    whole_number,
)
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.report import AssumptionWarning, UsageWarning, progress_bar, warn
from xextremes._diagnostics.refits import Refit, matched, refit
from xextremes._diagnostics.resampler import Resampler, standardize_record
from xextremes._diagnostics.study import Study
from xextremes._events.geometry import Geometry, nearest
from xextremes._record.blocks import CellBlocks
from xextremes._record.options import true_or_false
from xextremes._time.blocks import draw_copies, read_block, resampling_blocks

_MIN_BLOCKS = 10
_RESAMPLE_EFFORT = 0.1  # The search of a resample starts from the fit, so it needs less effort.


def stability(
    study: Study, n_resamples: int, block: int | Duration | None, level: float, rerank: bool
) -> xr.Dataset:
    """Fit each resample, and match its clusters to the fit's. The data are sorted only once."""
    study.require_plain_fit("stability")
    record, method, options = study.record, study.method, study.record.options
    n_resamples = whole_number("n_resamples", n_resamples, 2, MAX_RESAMPLES)
    level = confidence_level(level)
    rerank = true_or_false("rerank", rerank) and options.margins != "none"
    if rerank and options.reference is not None:
        rerank = False
        warn(
            "rerank=True cannot apply with a reference, which is not resampled, so the intervals "
            "leave out the uncertainty of the ranks; give rerank=False to accept this, or leave "
            "out the reference",
            UsageWarning,
        )
    # A block bootstrap estimates a variance best with blocks of about the cube root of the steps.
    default = np.count_nonzero(record.clock.members == 0) ** (1 / 3)
    length, block_name = read_block(record, block, default)
    time_block = resampling_blocks(record.clock, length, study.events.steps)
    _check_blocks(len(np.unique(time_block[study.events.steps])), block_name)

    counts = draw_copies(time_block.max() + 1, n_resamples, method.seed)
    lighter = replace(method, effort=method.effort * _RESAMPLE_EFFORT)
    solve = partial(lighter.solve, threads=study.angles.engine.threads)
    quantiles = (1 - level) / 2, (1 + level) / 2
    with progress_bar("Resampling", options.progress) as report:
        resampler = Resampler.of(record, study.events, time_block) if rerank else None
        plan = _Bootstrap(study, resampler, time_block, counts, solve, quantiles, report)
        searches = [plan.optimal() if method.is_cosine else plan.with_dissimilarity()]
        if method.search == "stable":
            searches.append(plan.with_all_steps())
    attrs = {"level": level, "n_resamples": len(searches[0][0]), "block": block_name}
    return _with_intervals(study, searches, quantiles, attrs | {"rerank": int(rerank)})


Resample = tuple[RankedSteps, Integers, Doubles]  # the steps, the events, and the events' lengths
Refits = tuple[list[Refit], Doubles]  # with the limits (lower or upper, cluster, cell)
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


def _reweighted(study: Study, copies: NDArray[np.uint8]) -> Iterator[Resample]:
    """Yield the resamples for a stable search, with the ranks and the events of the fit."""
    weights, angles, events = study.weights, study.angles, study.events.steps
    standardized = standardize_record(study.record, study.events)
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
    """Each step's block of time, and each resample's copies of those.

    Without a ``resampler``, the ranks and the events of the fit are reused.
    """

    study: Study
    resampler: Resampler | None
    time_block: Integers
    counts: NDArray[np.uint8]
    solve: Callable[..., Solution]
    quantiles: tuple[float, float]
    report: Callable[[float], None]

    def optimal(self) -> Refits:
        """Repeat the optimal search under the cosine."""
        return self._with_new_ranks(self.resampler) if self.resampler else self._with_fixed_ranks()

    def _with_fixed_ranks(self) -> Refits:
        """Reweight the events of the fit, so that every resample reuses their inner products."""
        study, angles, k = self.study, self.study.angles, self.study.k
        attempts, to_base = [], angles.cosines_with(study.fit)
        for counts in self.counts.T:
            weights = counts[self.time_block[study.events.steps]].astype(float)
            attempts.append(refit(angles.geometry, weights, to_base, study.labels, self.solve))
            self.report(len(attempts) / self.counts.shape[1])
        refits = _usable(attempts, k)
        by_cluster = [
            self._limits(angles.combined(np.array([r.coefficients[c] for r in refits])), 1)
            for c in range(k)
        ]
        return refits, np.concatenate(by_cluster, axis=1)

    def _with_new_ranks(self, resampler: Resampler) -> Refits:
        """Rank, select and cluster each resample in the same way as the data."""
        blocks, k = resampler.standardized.blocks, self.study.k
        base = [field.pack(self.study.fit.variables, ["cluster"]) for field in blocks.fields]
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

    def with_all_steps(self) -> Refits:
        """Repeat the stable search on each resample, without its guard."""
        study, labels = self.study, self._labels()
        k, seed, base, weights = study.k, study.method.seed, study.prototypes, study.weights

        def attempt(steps: RankedSteps, events: Integers, lengths: Doubles) -> Attempt:
            fit = fit_wider(steps, events, lengths, k, seed, 1, None) if len(events) >= k else None
            if fit is None:
                return None
            order = best_pairs(
                np.nan_to_num(in_norm(base, weights, 2) * weights) @ np.nan_to_num(fit.prototypes).T
            )[1]
            clusters = matched(fit.solution, order, steps.copies[events], labels[events])
            return clusters, fit.prototypes[order]

        if self.resampler:
            return self._collected(
                starmap(attempt, _reranked(self.resampler, self.counts, weights))
            )
        return self._collected(starmap(attempt, _reweighted(study, self.counts[self.time_block].T)))

    def with_dissimilarity(self) -> Refits:
        """Repeat the search under a dissimilarity other than the cosine."""
        study, norm, labels = self.study, self.study.record.options.norm, self._labels()
        k, method, base, weights = study.k, study.method, study.prototypes, study.weights
        of_fit = method.points(base, weights, norm)

        def attempt(y: Doubles, steps: Integers, copies: Doubles) -> Attempt:
            points = method.points(y, weights, norm)
            if len(points) < k or points.count_directions(k) < k:
                return None
            found = self.solve(points, k, weights=copies, init=nearest(-points.to(base)))
            assert found.prototypes is not None
            order = best_pairs(-of_fit.to(found.prototypes).T)[1]
            return matched(found, order, copies, labels[steps]), found.prototypes[order]

        if self.resampler:
            batches = self.resampler.bootstrap(self.counts)
            drawn = (d for b in batches for d in zip(b.matrices(), b.steps, b.copies, strict=True))
        else:
            y, at = study.angles.blocks.matrix("Angles"), study.events.steps
            copies = self.counts[self.time_block[at]].T.astype(float)
            drawn = ((y[row > 0], at[row > 0], row[row > 0]) for row in copies)
        return self._collected(starmap(attempt, drawn))

    def _collected(self, made: Iterator[Attempt]) -> Refits:
        """Return the refits, and the quantiles of their prototypes in the norm of the fit."""
        attempts, prototypes, norm = [], [], self.study.record.options.norm
        for attempt in made:
            attempts.append(attempt[0] if attempt else None)
            prototypes += (
                [in_norm(attempt[1], self.study.weights, norm).astype("f4")] if attempt else []
            )
            self.report(len(attempts) / self.counts.shape[1])
        refits = _usable(attempts, self.study.k)
        clusters = zip(*prototypes, strict=True)
        return refits, np.stack([np.quantile(rows, self.quantiles, 0) for rows in clusters], axis=1)

    def _labels(self) -> Integers:
        """Return the label of each step in the fit, or -1 if it is not an event."""
        labels = np.full(len(self.time_block), -1)
        labels[self.study.events.steps] = self.study.labels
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
        norm = self.study.record.options.norm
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
    study: Study,
    searches: Sequence[Refits],
    quantiles: tuple[float, float],
    attrs: Mapping[str, object],
) -> xr.Dataset:
    """Add intervals to the fit that hold the percentile intervals of all the searches."""
    fit, cells, estimate = study.fit, study.record.cells, study.prototypes
    on_cells = {name: fit.variables[name] for name in cells.names}
    entries = _results.KINDS["fit"].entries
    others: dict[str, ArrayLike | xr.Variable] = {
        str(name): fit.variables[name] for name in ("cluster", *fit) if name in entries
    }
    shares = [np.quantile([r.probability for r in refits], quantiles, 0) for refits, _ in searches]
    # A filled value is no new evidence, and an interval narrows as the root of the evidence.
    stretch = study.observed_shares**-0.5
    # A percentile interval of a skewed or bounded quantity can miss the estimate, so widen it.
    for side, (role, widen) in enumerate({"lower": np.min, "upper": np.max}.items()):
        limit = widen([estimate, *(limits[side] for _, limits in searches)], axis=0)
        limit = np.where(stretch > 1, np.maximum(estimate + stretch * (limit - estimate), 0), limit)
        variables = cells.restore(limit, ("cluster",), role)
        on_cells |= {f"{name}_{role}": variable for name, variable in variables.items()}
        ends = [fit["probability"].values, *(share[side] for share in shares)]
        others[f"probability_{role}"] = widen(ends, axis=0)
    own = searches[-1 if fit.attrs.get("search_start") == "wider" else 0][0]
    others["jaccard"] = np.mean([refit.jaccard for refit in own], axis=0)
    coords = _results.coordinates(fit, "cluster")
    return _results.build("stability", on_cells, others, coords, {**fit.attrs, **attrs})


def _check_blocks(count: int, block: int | str) -> None:
    problem = f"with block={block}, the events fall into only {count} of the blocks"
    if count < 2:
        raise ValueError(f"{problem}, which leaves nothing to resample; give a shorter block")
    if count < _MIN_BLOCKS:
        warn(
            f"{problem}, so the intervals are unreliable; give a shorter block or keep more events",
            AssumptionWarning,
        )
