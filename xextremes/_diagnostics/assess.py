"""`assess`: the diagnostics of a fit in one result, with its findings in plain sentences."""

import calendar
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from xextremes import _results
from xextremes._common.arguments import MAX_SPLITS, confidence_level, whole_number
from xextremes._common.arrays import Doubles, Integers, divide
from xextremes._common.attributes import attribute
from xextremes._common.report import each_warning_once, progress_bar
from xextremes._describe.events import events
from xextremes._describe.frequency import frequency
from xextremes._describe.summary import summary
from xextremes._diagnostics.geography import geography
from xextremes._diagnostics.patterns import REPRODUCIBLE, about_spells
from xextremes._diagnostics.reproducibility import reproducibility
from xextremes._diagnostics.study import Study
from xextremes._time.periods import year_start

_MAIN_SHARE = 2 / 3  # of a cluster's events, in its main months
_SEASON_P_VALUE = 0.001  # It is low, because the events of one storm are not independent.
_MIN_YEARS = 4  # for the limits of a rate
_TRENDS = ("trend", "trend_lower", "trend_upper", "p_value", "p_value_corrected")


@dataclass
class _Verdict:
    """The parts of the result, to which each question adds its own."""

    study: Study
    n_splits: int
    level: float
    entries: dict[str, ArrayLike | xr.Variable] = field(default_factory=dict)
    on_cells: dict[str, xr.Variable] = field(default_factory=dict)

    def strength(self) -> list[str]:
        """Where are the clusters, and how strong?"""
        study, record = self.study, self.study.record.uncombined
        clusters, peaks = study.fit["cluster"].values, np.nanargmax(study.prototypes.round(12), 1)
        dates = [str(date).replace(" 00:00:00", "") for date in summary(study.fit).strongest_event]
        self.entries["peak_cell"] = [study.record.cells.name(cell) for cell in peaks]
        self.entries["largest_event"] = dates
        if study.record.parts is None:  # Events peak in the largest river, whatever their cluster.
            self.entries["peak_cell_value"] = self._medians_at(peaks)
        table = events(study.fit, study.data, None, None, False, rarity=False)
        medians = table.groupby("cluster")[[f"{name}_peak" for name in record.names]].median()
        units = [attribute(record.data.variables[name], "units") for name in record.names]
        self.entries |= {"variable": record.names, "variable_units": units}
        self.entries["typical_peak"] = medians.reindex(clusters).to_numpy(float).T
        return []

    def _medians_at(self, cells: Integers) -> list[float]:
        """Return the median observed value of each cluster's events, in one cell for each."""
        study, record = self.study, self.study.record.observed
        chosen, column = np.unique(cells, return_inverse=True)
        some = record.select_cells(record.cells, chosen)
        values = some.cells.flatten(some.data, some.dims).reshape(record.n_steps, -1)
        at_events = pd.DataFrame(values[study.events.steps])
        return [at_events[j][study.labels == c].median() for c, j in enumerate(column)]

    def season(self) -> list[str]:
        """In which months do they occur?"""
        clock, found = self.study.record.clock, self.study.events
        if clock.dates is None:
            raise ValueError("the time steps have no dates")
        original, step = clock.observed  # The number of episodes depends on the weather.
        steps = np.bincount(original.months[found.present[step]] % 12, minlength=12)
        if np.count_nonzero(steps) < 2:
            raise ValueError("all time steps are in one month of the year")
        counts = np.zeros((self.study.k, 12), int)
        np.add.at(counts, (self.study.labels, clock.months[found.steps] % 12), 1)
        order = np.roll(np.arange(12), -year_start(np.flatnonzero(steps)))
        order = order[steps[order] > 0]
        shares = divide(counts, counts.sum(axis=1, keepdims=True), 0)[:, order]
        self.entries |= {"month": order + 1, "monthly_share": shares}
        self.entries["main_months"] = [_main_months(row, order) for row in counts[:, order]]
        return []

    def halves(self) -> Iterator[str]:
        """Would other years show them?"""
        halves = reproducibility(self.study, [self.study.k], self.n_splits, None)
        self.entries["correlation"] = values = halves["cluster_correlation"].values
        weak = values < REPRODUCIBLE
        span = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (values.min(), values.max())))
        text = f"Between two halves of the record, the maps correlate at {span}"
        if weak.any():
            yield (
                f"{text}. Other years may not show {self._names(weak)} (below {REPRODUCIBLE}); a "
                "smaller k may reproduce better."
            )
        else:
            yield f"{text}, so other years would give similar maps. Smooth noise does that too."

    def geography(self) -> Iterator[str]:
        """Are they more than the shape of the domain?"""
        study = self.study
        found = geography(study)
        for role in ("excess", "significant"):
            names = _results.names_with(found, role).values()
            self.on_cells |= {str(name): found.variables[name] for name in names}
        share, p = float(found["beyond_distance"]), float(found["p_value"])
        self.entries["significant_share"] = areas = found["significant_share"].values
        self.entries |= {"beyond_distance": share, "beyond_distance_p_value": p}
        if p > 1 - self.level:
            yield (
                f"The dependence between cells does not differ significantly from a function of "
                f"their distance (p = {p:.2g}). The maps summarise the events, but they may only "
                "show the shape of the domain."
            )
            return
        yield (
            f"Distance leaves {share:.0%} of the variation in the dependence between cells "
            f"unexplained (p = {p:.2g})."
        )
        if (shown := areas > 0).any():
            yield (
                f"The excess maps show where: they are significant in up to "
                f"{areas[shown].max():.0%} of the domain. Elsewhere, any smooth field could give "
                "these maps."
            )
        else:
            yield "No single cell has a significant excess, so the maps do not show where."

    def change(self) -> Iterator[str]:
        """How often do they occur, and is that changing?"""
        study, clock = self.study, self.study.record.clock
        if clock.dates is None:
            raise ValueError("the time steps have no dates")
        present = study.events.present
        first = calendar.month_abbr[year_start(clock.months[present]) + 1].upper()
        yearly = frequency(study.fit, study.data, f"YS-{first}", None, self.level, False)
        if steps_per_year := clock.in_season(present).steps_per_year:
            years = yearly["n_steps"].values / yearly["n_steps"].values.sum()
            years *= present.sum() / steps_per_year
            rates = _yearly_rates(yearly["count"].values, years, self.level)
            self.entries |= dict(zip(("rate", "rate_lower", "rate_upper"), rates, strict=True))
        self.entries |= {n: yearly[n].variable for n in ("time", "n_steps", "count", "expected")}
        if yearly["p_value"].isnull().all():
            raise ValueError("the record has too few years for a trend")
        self.entries |= {name: yearly[name].variable for name in _TRENDS}
        changing = yearly["p_value_corrected"].values <= 1 - self.level
        tests = f", after a correction for {study.k} tests" if study.k > 1 else ""
        for word, sign in (("risen", 1), ("fallen", -1)):
            if (chosen := changing & (np.sign(yearly["trend"].values) == sign)).any():
                yield f"The rate of {self._names(chosen)} has {word} significantly{tests}."
        if not changing.any():
            yield f"No cluster's rate has a significant trend{tests}."
        if (p := float(yearly["p_value_overall"])) <= 1 - self.level:
            yield (
                f"The rate of all events has a trend (p = {p:.2g}), so the maps give more weight "
                "to one end of the record. If the values have a trend, call detrend() first."
            )

    def _names(self, chosen: NDArray) -> str:
        """Name clusters by their peaks, which `relabel` does not change."""
        *others, last = np.array(self.entries["peak_cell"])[chosen]
        places = f"{', '.join(others)} and {last}" if others else last
        return (
            f"the clusters that peak at {places}" if others else f"the cluster that peaks at {last}"
        )


def assess(study: Study, n_splits: int, level: float) -> xr.Dataset:
    """Put each question to the fit, and note those that the data cannot answer."""
    verdict = _Verdict(
        study, whole_number("n_splits", n_splits, most=MAX_SPLITS), confidence_level(level)
    )
    questions = {
        "The typical peaks": verdict.strength,
        "The seasons": verdict.season,
        "The correlation between halves": verdict.halves,
        "The comparison with distance": verdict.geography,
        "The trends": verdict.change,
    }
    findings, left_out = [], []
    with each_warning_once(), progress_bar("Assessing", study.record.options.progress) as report:
        fit = study.fit
        for done, (subject, ask) in enumerate(questions.items(), 1):
            try:
                findings += list(ask())
            except ValueError as reason:
                left_out.append(f"{subject}: left out, because {reason}.")
            report(done / len(questions))
    if advice := about_spells(study):
        findings.append(f"{advice[0].upper()}{advice[1:]}.")
    if filled := 1 - study.observed_shares[study.weights > 0].mean():
        findings.append(f"{100 * filled:.2g}% of the values are filled from other cells.")
    prototypes = {name: fit.variables[name] for name in study.record.cells.names}
    sizes = {name: fit[name].values for name in ("cluster", "probability", "n_events")}
    attrs: Mapping[str, object] = {
        **fit.attrs,
        "level": level,
        "n_splits": n_splits,
        "findings": "\n".join([*findings, *left_out]),
    }
    coords = _results.coordinates(fit, "event", "cluster")
    return _results.build(
        "assessment", prototypes | verdict.on_cells, sizes | verdict.entries, coords, attrs
    )


def _main_months(counts: NDArray, months: NDArray) -> str:
    """Name the shortest run of months with most of the events, or all if none stands out."""
    n, total, names = len(counts), counts.sum(), [calendar.month_abbr[m + 1] for m in months]
    for length in range(1, n):
        starts = np.arange(n if n == 12 else n - length + 1)
        sums = counts[(starts[:, None] + np.arange(length)) % n].sum(axis=1)
        by_chance = len(starts) * stats.binom.sf(sums.max() - 1, total, length / n)
        if sums.max() >= _MAIN_SHARE * total and by_chance < _SEASON_P_VALUE:
            first = int(sums.argmax())
            return " to ".join(dict.fromkeys([names[first], names[(first + length - 1) % n]]))
    return "all year" if n == 12 else f"{names[0]} to {names[-1]}"


def _yearly_rates(counts: NDArray, years: Doubles, level: float) -> Doubles:
    """Return the rates of counts (cluster, year), and their quasi-Poisson confidence limits."""
    counts, years = counts[:, years > 0], years[years > 0]
    rates = counts.sum(axis=1) / years.sum()
    expected, freedom = rates[:, None] * years, len(years) - 1
    dispersion = divide(divide((counts - expected) ** 2, expected, 0).sum(axis=1), freedom)
    error = np.sqrt(divide(np.maximum(dispersion, 1), counts.sum(axis=1)))
    factor = np.exp(stats.t.ppf((1 + level) / 2, freedom) * error)
    factor = factor if len(years) >= _MIN_YEARS else np.nan
    return np.array([rates, rates / factor, rates * factor])
