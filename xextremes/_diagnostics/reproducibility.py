"""`reproducibility`: how well two halves of a record agree on the patterns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xextremes import _results
from xextremes._clustering.fit import Method
from xextremes._clustering.stable import StableFit, cell_weights, fit_wider
from xextremes._common.arguments import (
    MAX_SPLITS,
    Data,
    Duration,
    cluster_count,
    increasing_values,
    whole_number,
)
from xextremes._common.arrays import Doubles
from xextremes._common.report import progress_bar
from xextremes._diagnostics.refits import agreement
from xextremes._diagnostics.resampler import Resampler
from xextremes._events.angles import check_plan
from xextremes._events.spectral import find_events
from xextremes._read import read
from xextremes._record.options import OPTIONS_OF, parse_options
from xextremes._time.blocks import draw_halves, read_block, resampling_blocks


def reproducibility(
    data: Data,
    ks: int | Iterable[int],
    method: Method,
    n_splits: int,
    block: int | Duration | None,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Rank, select and cluster each half separately. The data are sorted only once."""
    ks = increasing_values("ks", ks, cluster_count, "range(2, 9)")
    n_splits = whole_number("n_splits", n_splits, most=MAX_SPLITS)
    # A threshold has another meaning in half the steps, and a reference would link the halves.
    options = parse_options(keywords, OPTIONS_OF["reproducibility"])
    record = read(data, options)
    length, block_name = read_block(record, block, len(np.unique(record.clock.ticks)) ** 0.5)
    check_plan(record, ks[-1], method.check_size)

    events = find_events(record)
    time_block = resampling_blocks(record.clock, length, events.steps)
    if (used := np.bincount(time_block, events.present) > 0).sum() < 2:
        raise ValueError(f"block={block_name} holds the whole record; give a shorter block")
    if options.n_events is not None:
        record = record.but(n_events=(options.n_events + 1) // 2)
    rng = np.random.default_rng(method.seed)
    draws = draw_halves(used, n_splits, rng)
    resampler = Resampler.of(record, events, time_block)
    weights = cell_weights(events.spec, record.cells)
    from_wider: list[bool] = []
    halves = _prototypes(resampler, draws, ks, method, weights, from_wider)
    scores = np.array(list(_scores(halves, weights, rng)))

    correlation, weakest, likeness, chance = scores.mean(axis=0).T
    variables = {
        "k": ks,
        "correlation": correlation,
        "correlation_std": scores[..., 0].std(axis=0),
        "weakest": weakest,
        "likeness": likeness,
        "chance": chance,
    }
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


def _scores(
    halves: Iterator[list[Doubles]], weights: Doubles, rng: np.random.Generator
) -> Iterator[list[list[float]]]:
    """Yield, for each split, the measures of agreement at each k."""
    used = np.flatnonzero(weights)
    for left, right in zip(halves, halves, strict=True):
        shuffle, pairs = rng.permutation(len(used)), zip(left, right, strict=True)
        yield [agreement(a[:, used], b[:, used], weights[used], shuffle) for a, b in pairs]
