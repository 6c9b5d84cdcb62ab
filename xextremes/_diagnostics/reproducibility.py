"""`reproducibility`: how well two halves of a record agree on the patterns."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._clustering.fit import Method
from xextremes._clustering.stable import StableFit, fit_wider
from xextremes._common.arguments import (
    MAX_SPLITS,
    Duration,
    whole_number,
)
from xextremes._common.arrays import Doubles
from xextremes._common.report import progress_bar
from xextremes._diagnostics.refits import agreement, agreement_by_cluster
from xextremes._diagnostics.resampler import Resampler
from xextremes._diagnostics.study import Study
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
    resampler = Resampler.of(record, events, time_block)
    from_wider: list[bool] = []
    halves = _prototypes(resampler, draws, ks, method, study.weights, from_wider)

    # Filled values agree wherever their neighbours do, so a cell counts by its observed share.
    cells = np.flatnonzero(study.weights)
    weights, scores, by_cluster = (study.weights * record.observed_shares())[cells], [], []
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
    if from_wider:
        details["search_wider_share"] = float(np.mean(from_wider))
    attrs = events.spec.attrs | method.attrs() | details
    return _results.build("reproducibility", {}, variables, {}, attrs)


def _prototypes(
    resampler: Resampler,
    draws: NDArray[np.uint8],
    ks: Sequence[int],
    method: Method,
    weights: Doubles,
    from_wider: list[bool],
) -> Iterator[list[Doubles]]:
    """Yield, for each half, the prototypes (cluster, cell) at each k.

    A stable search appends to ``from_wider`` whether it has used the fit from all steps.
    """
    threads, done = resampler.standardized.blocks.engine.threads, 0
    sample = resampler.standardized.sample(weights) if method.search == "stable" else None
    with progress_bar("Splitting", resampler.selection.options.progress) as report:
        for batch in resampler.resample(draws, resampler.standardized.steps):
            _check_count(min(map(len, batch.steps)), ks[-1], "events")
            if not method.is_cosine:
                for y in batch.matrices():
                    points = method.points(y, weights, resampler.selection.options.norm)
                    _check_count(points.count_directions(ks[-1]), ks[-1], "distinct directions")
                    yield [np.asarray(method.solve(points, k).prototypes) for k in ks]
                    report((done := done + 1) / draws.shape[1])
                continue
            coefficients, wider = [], []
            for index, (events, lengths) in enumerate(batch.geometries(ks[-1])):
                _check_count(events.count_directions(ks[-1]), ks[-1], "distinct directions")
                fits: list[StableFit | None] = [None] * len(ks)
                if sample is not None:
                    steps = resampler.ranked_steps(batch.batch.copies[index], sample, weights)
                    at, seed, effort = batch.steps[index], method.seed, method.effort
                    fits = [fit_wider(steps, at, lengths, k, seed, effort, events) for k in ks]
                    from_wider += [fit is not None for fit in fits]
                rows = [
                    (fit.solution if fit else method.solve(events, k, threads=threads)).coefficients
                    for k, fit in zip(ks, fits, strict=True)
                ]
                coefficients.append(np.vstack(rows) / lengths)
                wider.append(fits)
                report((done := done + 1) / draws.shape[1])
            halves = np.split(batch.combined(coefficients).matrix(""), len(coefficients))
            for half, fits in zip(halves, wider, strict=True):
                means = zip(fits, np.split(half, np.cumsum(ks)[:-1]), strict=True)
                yield [fit.prototypes if fit else mean for fit, mean in means]


def _check_count(count: int, k: int, what: str) -> None:
    if count < k:
        raise ValueError(
            f"k={k} needs at least {k} {what} in each half of the record, but one has {count}; "
            "give smaller ks or a shorter block, or keep more events with a lower quantile"
        )
