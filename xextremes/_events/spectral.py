"""`spectral`: find the extreme steps, and their radii and angles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import _results
from xextremes._blocks import staging
from xextremes._blocks.engine import Delayed
from xextremes._checks.events import check_events, missing_share, warn_about_missing
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._events import selection
from xextremes._events.selection import Selector
from xextremes._grid.cells import restore_fields
from xextremes._ranks.block import RadiusSums, bound_radii, exact_radii
from xextremes._record.blocks import RecordBlocks
from xextremes._record.options import Options
from xextremes._record.record import Record
from xextremes._time.dates import month_numbers

_MANY_CELLS = 100


@dataclass(frozen=True)
class Events:
    """A spectral result, its events' steps, the steps with data, and the share of gaps."""

    spec: xr.Dataset
    steps: Integers
    present: Flags
    missing: float
    ranked: RecordBlocks | None = None  # the ranks of all steps, if they were kept


def planned_events(options: Options, n: int) -> int | None:
    """Return how many of n steps will be selected, or None if a threshold decides."""
    return options.n_events if options.quantile is None else selection.count(options.quantile, n)


def find_events(
    record: Record,
    fixed: selection.Cut | None = None,
    clustered: bool = False,
    keep_ranks: bool = False,
) -> Events:
    """Select the events, or apply the ``fixed`` cut of an earlier result with its scaled weights.

    The first pass ranks only the largest values of each cell, which gives bounds on every radius.
    The second pass computes exact ranks for the steps that these bounds cannot rule out.
    If the events will be ``clustered``, the warning about gaps waits for the clusters. A caller
    that will need most other steps too may ``keep_ranks``, so that the data are ranked only once.
    """
    options, coords = record.options, record.cell_coords()
    _results.check_free([*record.names, *coords, *record.event_coords(np.arange(0))])
    check_cells(record.n_cells, record.n_cells, options)
    selector = Selector.of(record, fixed)

    expected = planned_events(options, record.n_steps) or record.n_steps // 20
    keeps = record.n_steps if options.threshold == 0 else expected
    with record.blocks(keeps) as values:
        ranked = values.ranked_once() if keep_ranks else None
        blocks = ranked or values
        # A small share may need a second attempt, which is cheap only for data in memory.
        small_share = not blocks.engine.lazy and record.n_cells >= _MANY_CELLS
        tasks = partial(bounding_tasks, blocks, options.norm, expected)
        sums = blocks.first_pass("Ranking", tasks(small_share))
        if fixed is None:
            check_cells(sums.cells, record.n_cells, options)
        mean_weight = sums.weight / sums.cells if fixed is None else 1.0
        steps, m = _candidates(blocks, sums, mean_weight, options, tasks if small_share else None)
        y = blocks.standardized(steps, missing=0.0).hold("Ranking events")
    radius = y.norms(options.norm, mean_weight)
    kept, cut = selector.select(radius, steps, m)
    if not len(kept) and fixed is None:
        raise ValueError(
            f"threshold={cut.threshold:g} keeps 0 events: the largest radius is about "
            f"{sums.bounds(mean_weight)[1].max():.4g}; lower it, or give a quantile"
        )
    runs = selector.run_variables(radius, steps, cut)
    check_events(
        record,
        sums,
        mean_weight,
        blocks.rankings[0],
        steps,
        radius,
        kept,
        cut.threshold,
        runs,
        fixed is None,
    )
    missing = missing_share(sums)
    if not clustered:
        warn_about_missing(missing)

    lazy = y.map(partial(_angles, kept=kept, radius=radius[kept]), len(kept))
    angles = staging.deliver("Angles", lazy.arrays, y.engine)
    for name, weight in record.weights.items():
        scaled = _results.gridded(name, "weight", weight.dims, weight.values / mean_weight, weight)
        key = "_".join([*name.split(), "weight"])  # CF lists coordinates with spaces between.
        _results.check_free([key], coords)
        coords[key] = scaled
    spec = _results.build(
        "spectral",
        restore_fields(y.fields, angles, ("event",), "angle", record.data.variables),
        {"radius": radius[kept], **runs, "threshold": cut.threshold},
        record.event_coords(steps[kept]) | coords,
        {
            **record.attrs(),
            **options.attrs(),
            **_months_attribute(record, sums.present),
            "n_steps": int(sums.present.sum()),
            "n_cells": int(sums.cells),
            "tie_share": cut.tie_share,
        },
    )
    return Events(spec, steps[kept], sums.present, missing, ranked)


def bounding_tasks(
    blocks: RecordBlocks, norm: float, m: int, small_share: bool = False
) -> list[Delayed]:
    """Return the tasks that bound the radii tightly enough to find about m events.

    They rank a share of each cell's values, which affects only the speed. A ``small_share`` is
    enough unless nearly all cells are extreme at the same steps.
    """
    (values, _, reference), ranking = blocks.operands[0], blocks.rankings[0]
    n, shortest = len(values), len(values if reference is None else reference)
    if ranking.groups is not None:
        shortest = np.bincount(ranking.ranked_against_groups).min()
    # Ordinary values contribute more to the radius in short series, and if Y ** norm is light.
    if norm == 1 or norm * ranking.margin.power < 1.5:
        share = max(0.3, 3 * m / n, 1000 / shortest) * (1 if small_share else 2)
    else:
        share = max(0.03, 0.6 * m / n, 300 / shortest) * (1 if small_share else 3)
    return blocks.ranking_tasks(bound_radii, norm=norm, share=min(1.0, share))


def _candidates(
    blocks: RecordBlocks,
    sums: RadiusSums,
    mean_weight: float,
    options: Options,
    retry: Callable[[], list[Delayed]] | None,
) -> tuple[Integers, int | None]:
    """Return steps that include every event, and the events' number unless a threshold decides.

    If the bounds leave too many steps, the tasks that ``retry`` returns give tighter ones.
    """
    lower, upper = sums.bounds(mean_weight)
    steps = np.flatnonzero(sums.present & (upper > 0))
    m = planned_events(options, int(sums.present.sum()))
    if m is not None and m > len(steps):
        raise ValueError(
            f"{m} events were asked for, but only {len(steps)} steps have data (other than all "
            "zeros); ask for fewer"
        )

    def possible(lower: Doubles, upper: Doubles) -> tuple[Integers, int]:
        floor = (options.threshold or 0.0) if m is None else selection.largest(lower, m)
        return steps[upper >= floor * (1 - 4 * selection.TIE)], m or int((lower >= floor).sum())

    steps, n_certain = possible(lower[steps], upper[steps])
    runner = blocks.engine
    if retry and len(steps) > 2 * n_certain + 64:
        lower, upper = runner.sum("Ranking further", retry()).bounds(mean_weight)
        steps, n_certain = possible(lower[steps], upper[steps])
    # If there are too many steps to store, compute their exact radii first.
    if len(steps) > (2 if retry else 1.5) * n_certain + 64:
        tasks = blocks.ranking_tasks(exact_radii, norm=options.norm, steps=steps)
        exact = runner.sum("Ranking further", tasks).bounds(mean_weight)[0]
        steps = possible(exact, exact)[0]
    # Return at least one step, so that the masked cells are known even if nothing is extreme.
    return steps if len(steps) else upper.argmax(axis=0, keepdims=True), m


def _months_attribute(record: Record, present: Flags) -> dict[str, str]:
    """Return the attribute that lists the months with data, from the start of the season."""
    dates = record.dates()
    if dates is None or not len(dates := dates[present & ~pd.isna(dates)]):
        return {}
    months = np.unique(month_numbers(dates) % 12) + 1
    first = np.diff(months, prepend=months[-1] - 12).argmax()
    return {"months": " ".join(map(str, np.roll(months, -first)))}


def _angles(y: Doubles, kept: Integers, radius: Doubles) -> Doubles:
    angles = y[kept]
    angles /= radius.reshape(-1, *[1] * (y.ndim - 1))
    return angles


def check_cells(usable: int, total: int, options: Options) -> None:
    """Check that there are at least two usable cells."""
    if total < 2:
        raise ValueError(
            "the data have only 1 cell, and a pattern needs at least 2; pass several stations, "
            "grid points or variables"
        )
    if usable < 2:
        raise ValueError(
            f"only {usable} of the {total} cells can be used, and a pattern needs at least 2; the "
            "others are missing, constant, of weight 0 or under "
            f"min_coverage={options.min_coverage:g}, which also counts steps that are all missing"
        )
