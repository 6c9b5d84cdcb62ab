"""`patterns`: a fit with the advised settings, and the advice that goes with it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import xarray as xr

from xextremes import _results
from xextremes._checks import assumptions
from xextremes._checks.events import MIN_SELECTED_STEPS, trend_of
from xextremes._clustering.fit import Method, choose_k
from xextremes._common.arguments import Data, cluster_count
from xextremes._common.report import AssumptionWarning, each_warning_once, warn, without_warnings
from xextremes._diagnostics.reproducibility import reproducibility
from xextremes._diagnostics.study import Study
from xextremes._events.angles import Angles
from xextremes._events.spectral import find_events
from xextremes._prepare.fill_gaps import unless_filled
from xextremes._read import read, with_options
from xextremes._record.options import ADVISED, SELECTORS, parse_options, true_or_false

REPRODUCIBLE = 0.7  # the correlation between halves that the guide asks of every cluster
HALF_EFFORT = 0.05  # the default of `reproducibility`
_LARGEST_K, _SPLITS = 8, 4
_TREND_P_VALUE, _TREND_RATIO = 0.01, 1.5  # between the events in the two outer thirds
_EVENTS_PER_CLUSTER = 10  # A larger k than this allows is not tried.


def patterns(
    data: Data, k: object, method: Method, fill_gaps: bool, keywords: Mapping[str, object]
) -> xr.Dataset:
    """Fill gaps, weight the cells by area, choose k if need be, and fit."""
    if isinstance(data, xr.Dataset) and _results.kind(data) == "spectral":
        raise ValueError("patterns selects the events itself; call it on the raw data")
    chooses = k is None or (isinstance(k, str) and k == "auto")
    count = 1 if chooses else cluster_count("k", k)
    given = {name: value for name, value in keywords.items() if value is not None}
    left_out = {"weights", "quantile"} if given.keys() & set(SELECTORS) else {"weights"}
    options = parse_options({n: v for n, v in ADVISED.items() if n not in left_out} | given)
    with each_warning_once():
        data = unless_filled(data, options) if true_or_false("fill_gaps", fill_gaps) else data
        record = read(data, options)
        if "weights" not in keywords:
            with suppress(ValueError):  # Stations have no area.
                record = with_options(record, replace(options, weights="area"))
        study = Study(data, record, method, count)
        count, attrs = _chosen_k(study) if chooses else (count, {})
        study = study.with_k(count)
        fit = study.fit.assign_attrs(attrs)
    for advice in filter(None, [about_spells(study), _about_trend(study)]):
        warn(advice, AssumptionWarning)
    return fit


def _chosen_k(study: Study) -> tuple[int, dict[str, object]]:
    """Take a k that stands out, or else the largest k whose clusters two halves agree on."""
    _, k, attrs = choose_k(study.angles, optimal := replace(study.method, search="optimal"))
    if attrs["k_stands_out"]:
        return k, attrs
    if study.record.options.tail_index > 1 and study.record.options.quantile is not None:
        # The advised settings blend distinct kinds of events, which the paper's keep apart.
        quantile = max(0.95, study.record.options.quantile)
        rarer = study.record.but(tail_index=1, quantile=quantile)
        with without_warnings():  # The data have been checked already.
            spec = find_events(rarer).spec
        _, distinct, why = choose_k(Angles(spec, rarer.options.progress), optimal)
        if why["k_stands_out"]:
            reason = f"with tail_index=1 and quantile={quantile:g}, {why['k_reason']}"
            return distinct, why | {"k_reason": reason}
    largest = min(_LARGEST_K, study.angles.n_events // _EVENTS_PER_CLUSTER)
    if (largest := min(largest, study.events.spec.attrs["n_cells"])) < 2:
        return k, attrs
    quick = study.with_k(largest, effort=HALF_EFFORT)
    try:
        weakest = reproducibility(quick, range(2, largest + 1), _SPLITS, None)["weakest"]
    except ValueError as error:
        return k, attrs | {"k_reason": f"{attrs['k_reason']}. Halves were not compared: {error}"}
    passed = weakest["k"].values[weakest.values >= REPRODUCIBLE]
    if len(passed):
        k = int(passed[-1])
        reason = f"k={k} is the largest k up to {largest} whose clusters reproduce"
    else:
        k = int(weakest.idxmax())
        reason = f"no k from 2 to {largest} has clusters that reproduce, and k={k} comes nearest"
    reason += (
        f": between two halves of the record, the weakest pair of maps correlates at "
        f"{float(weakest.sel(k=k)):.2f} ({REPRODUCIBLE} is needed)"
    )
    return k, attrs | {"k_reason": f"no k stands out; {reason}"}


def about_spells(study: Study) -> str:
    """Advise `episodes` if the events come in spells, or else return ""."""
    clock, events = study.record.readable_clock, study.events
    if clock is None or clock.seconds is None or clock.spans or study.record.options.decluster:
        return ""
    if len(steps := events.steps) < MIN_SELECTED_STEPS or len(clock.repeats):
        return ""
    rate = len(steps) / events.present.sum()
    index = assumptions.extremal_index(clock.distinct_ticks[steps], clock.members[steps], rate)
    if index >= assumptions.LOW_EXTREMAL_INDEX:
        return ""
    return (
        f"the events come in spells of about {1 / float(index):.1f} time steps, so one flood, heat "
        "wave or storm counts several times; to count each once, call episodes() first, as in "
        'data.extremes.episodes("5D").extremes.patterns()'
    )


def _about_trend(study: Study) -> str:
    """Advise `detrend` for a clear trend that is too mild for the warning of every method."""
    if (trend := trend_of(study.record, study.events.steps, study.events.present)) is None:
        return ""
    few, many = sorted([trend.first, trend.last])
    if trend.matters or trend.p_value > _TREND_P_VALUE or many < _TREND_RATIO * few:
        return ""
    return (
        f"{trend.first:.0%} of the events lie in the first third of the record and "
        f"{trend.last:.0%} in the last, so the patterns mix the weather with a trend; to remove "
        "it, call detrend() first"
    )
