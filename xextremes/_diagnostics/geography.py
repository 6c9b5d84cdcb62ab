"""`geography`: what in the patterns, or in two samples, is more than a function of distance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from xextremes import _results
from xextremes._clustering.stable import SAMPLED_CELLS
from xextremes._common.arrays import Doubles, Flags, Integers, divide, is_valid, unit_rows
from xextremes._common.threads import single_blas
from xextremes._diagnostics.by_distance import (
    MIN_YEARS,
    Basis,
    Cores,
    Departures,
    Sites,
    discoveries,
    exceedances,
)
from xextremes._diagnostics.study import Study
from xextremes._grid.cells import Cells, sample_cells
from xextremes._record.blocks import CellBlocks, RecordBlocks
from xextremes._record.record import Record
from xextremes._time.blocks import batches, within_members
from xextremes._time.clock import Clock

_FDR = 0.05  # the false discovery rate of each map
_CORE_CELLS = 80  # On a large grid, each core is represented by this many cells.
_MIN_PLACES, _MAX_LAYERS = 5, 12
_MIN_STEPS, _MAX_YEARS = 40, 150  # Consecutive years are joined until both limits hold.
_MIN_YEARS_TO_COMPARE = 3
_MANY_YEARS = 8  # With this many years, ensemble members need not be taken as independent.


class NoGeography(ValueError):
    """The data lack the positions or the years that `geography` needs."""


def geography(study: Study) -> xr.Dataset:
    """Read a sample of the cells to fit the curves of distance, and then all cells for the maps."""
    record, cells = study.record, study.record.cells
    _Sample.of(cells, cells.spread(record.weights))  # Refuse unsuitable data before any fit.
    _check_years(record, MIN_YEARS)
    fit, sample = study.fit, _Sample.of(cells, study.weights)
    cores, core_weights = _cores(np.nan_to_num(study.prototypes), sample.weights)
    with record.observed.blocks(keeps=0) as blocks, single_blas():
        ranked = _without_seasons(blocks)
        values, of_cores = _values(ranked, sample.chosen, cores)
        years, departures = sample.departures(record.clock, values, MIN_YEARS)
        marks = [sparse.csr_array(exceedances(of_cores[:, steps])) for steps in years]
        shared = cores, sample.sites[cores], core_weights, sample.basis, years, departures.curves
        numbers = np.where(sample.weights > 0, np.arange(record.n_cells), -1)
        on_cells = numbers, sample.sites.points.T, sample.sites.layers
        found = ranked.sweep("Geography", Cores(*shared, marks).maps, *on_cells)[0]
        share, p_value = departures.test(study.method.seed)

    expected, excess = found[:2]
    significant = np.array([discoveries(maps, _FDR) for maps in found.swapaxes(0, 1)])
    area = cells.area()
    area = np.isfinite(excess) * (1.0 if area is None else area)
    entries = {
        **{name: fit[name].values for name in ("cluster", "probability", "n_events")},
        "significant_share": divide((significant * area).sum(axis=1), area.sum(axis=1)),
        "beyond_distance": share,
        "p_value": p_value,
    }
    maps = {"coincidence": expected + excess, "expected": expected, "excess": excess}
    attrs = {**fit.attrs, "n_years": len(years)}
    coords = _results.coordinates(fit, "event", "cluster")
    grids = _on_grid(cells, maps | {"significant": significant})
    return _results.build("geography", grids, entries, coords, attrs)


def _on_grid(cells: Cells, maps: Mapping[str, NDArray]) -> dict[str, xr.Variable]:
    long_names = {
        "coincidence": "correlation of the exceedances of {} with those of the cluster's core",
        "expected": "correlation that distance alone gives for {}",
        "excess": "correlation of {} beyond that of distance alone",
        "significant": f"significant at a false discovery rate of {100 * _FDR:g} %",
    }
    _results.check_free(cells.names, [f"{name}_{role}" for name in cells.names for role in maps])
    variables = {}
    for role, values in maps.items():
        for name, variable in cells.restore(values, ("cluster",), role).items():
            variable.attrs["long_name"] = long_names[role].format(name)
            variables[name if role == "coincidence" else f"{name}_{role}"] = variable
    return variables


def geography_similarity(records: Sequence[Record], weights: Doubles) -> tuple[float, float]:
    """Correlate two samples' departures from distance, or return NaN if they have none to measure.

    Also return the correlation that two samples of these lengths would reach in one climate. That
    climate is the one of the two whose departures are clearer.
    """
    cells, both = records[0].cells, []
    like = {name: cells.grid.variables[name] for name in cells.names}
    try:
        sample = _Sample.of(cells, weights)
        for record in records:
            _check_years(record, _MIN_YEARS_TO_COMPARE)
        for record in records:
            order = np.argsort(record.cells.spread(like))  # Its dimensions may be in another order.
            with record.observed.blocks(keeps=0) as blocks, single_blas():
                (values,) = _values(_without_seasons(blocks), order[sample.chosen])
                both.append(sample.departures(record.clock, values, _MIN_YEARS_TO_COMPARE)[1])
    except NoGeography:
        return np.nan, np.nan
    first, second = unit_rows(np.array([each.residuals.sum(axis=0) for each in both]))
    lengths = [len(each.curves) for each in both]
    expected = max(np.prod([each.reliability(n) for n in lengths]) for each in both) ** 0.5
    return float(np.clip(first @ second, -1, 1)), float(expected)


@dataclass(frozen=True)
class _Sample:
    """The sites and weights of all cells, and the ``chosen`` ones that the curves are fitted to."""

    sites: Sites
    weights: Doubles
    chosen: Integers
    shares: Doubles
    basis: Basis

    @classmethod
    def of(cls, cells: Cells, weights: Doubles) -> Self:
        points, layers = cells.sites()
        used = np.isfinite(points).all(axis=1) & (weights > 0)
        if (count := len(np.unique(points[used].round(9), axis=0))) < _MIN_PLACES:
            raise NoGeography(
                f"geography needs cells at {_MIN_PLACES} or more different positions, but found "
                f"{count}; give the cells the coordinates lon and lat, or x and y with units"
            )
        known, layers[used] = np.unique(layers[used], return_inverse=True)
        if len(known) > _MAX_LAYERS:
            raise NoGeography(
                f"geography takes at most {_MAX_LAYERS} variables or levels, but got {len(known)}; "
                'select some, or pool ensemble members, as in dim=["member", "time"]'
            )
        sites, (chosen, shares) = Sites(points, layers), sample_cells(weights * used, SAMPLED_CELLS)
        return cls(sites, weights * used, chosen, shares, Basis.of(sites[chosen], len(known)))

    def departures(
        self, clock: Clock, values: NDArray, needed: int
    ) -> tuple[list[Integers], Departures]:
        """Return the steps of each year, and the fit to the (cell, step) values of the sample."""
        present, activity = is_valid(values).sum(axis=0) > 1, np.nansum(exceedances(values), 0)
        years = _years(clock, present, activity, needed)
        marks = (exceedances(values[:, steps]) for steps in years)
        return years, Departures.of(marks, self.sites[self.chosen], self.shares, self.basis)


def _check_years(record: Record, needed: int) -> None:
    """Refuse a record that is too short, before its values are read."""
    _years(record.clock, np.ones(record.n_steps, bool), np.zeros(record.n_steps), needed)


def _years(clock: Clock, present: Flags, activity: Doubles, needed: int) -> list[Integers]:
    """Return the present steps of each year. Without dates, batches of steps serve as years."""
    all_year = clock.dates is not None and len(np.unique(clock.months[present] % 12)) == 12
    years = clock.years(present, clock.quiet_month(activity) if all_year else None, join_ends=True)
    if years is None:
        years = batches(clock)
    elif len(np.unique(years[present])) < _MANY_YEARS:
        years = within_members(clock, years)
    steps = np.flatnonzero(present)
    steps = steps[np.argsort(years[steps], kind="stable")]
    least, starts = max(_MIN_STEPS, len(steps) / _MAX_YEARS), [0]
    for start in np.flatnonzero(np.diff(years[steps])) + 1:
        if min(start - starts[-1], len(steps) - start) >= least:
            starts.append(int(start))
    if len(starts) < needed:
        raise NoGeography(
            f"geography compares years, and needs at least {needed} years (or groups of years) "
            f"with {_MIN_STEPS} steps each, but the data have {len(starts)}; give a longer record"
        )
    return list(map(np.sort, np.split(steps, starts[1:])))


def _cores(prototypes: Doubles, weights: Doubles) -> tuple[Integers, Doubles]:
    """Return the cells of the cores, and their weights (cell, cluster).

    A core is the squared positive part of a prototype's departure from its mean.
    """
    above = (prototypes - np.average(prototypes, 1, weights, keepdims=True)).clip(0) ** 2
    most = _CORE_CELLS if np.count_nonzero(weights) > SAMPLED_CELLS else SAMPLED_CELLS
    cores = np.zeros(above.shape)
    for core, row in zip(cores, above * weights, strict=True):
        chosen, shares = sample_cells(row if row.any() else weights, most)
        core[chosen] = shares / shares.sum()
    cells = np.flatnonzero(cores.any(axis=0))
    return cells, cores.T[cells]


def _without_seasons(blocks: RecordBlocks) -> CellBlocks:
    """Return the values, or with ``groupby`` their ranks in each group."""
    if blocks.record.options.groupby is None:
        return blocks
    y = blocks.standardized()
    return replace(y, signs=[1.0] * len(y.arrays))


def _values(blocks: CellBlocks, *subsets: Integers) -> list[NDArray]:
    """Return the (cell, step) values of each subset of the cells, with the extremes on top."""
    wanted = np.unique(np.concatenate(subsets))
    only = np.isin(np.arange(blocks.n_cells), wanted)
    values = blocks.sweep("Sampling", _upper_tail, only=only)[0].T
    return [values[np.searchsorted(wanted, cells)] for cells in subsets]


def _upper_tail(block: NDArray, sign: float) -> list[NDArray]:
    return [block if sign > 0 else np.where(is_valid(block), sign * block, np.nan)]
