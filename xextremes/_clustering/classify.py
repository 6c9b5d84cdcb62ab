"""`classify`: label the extreme events of new data with an existing fit."""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._checks import events as cautions
from xextremes._clustering import dissimilarity as measures
from xextremes._clustering.fit import assignments, memberships
from xextremes._common.arguments import Data
from xextremes._common.report import AssumptionWarning, DataWarning, UsageWarning, warn
from xextremes._events.angles import Angles
from xextremes._events.geometry import nearest
from xextremes._events.selection import Cut
from xextremes._events.spectral import find_events
from xextremes._grid.cells import cells_of
from xextremes._prepare.fill_gaps import filled_as
from xextremes._read import read_on_cells, with_options
from xextremes._record.options import Options, parse_options, recorded_options, true_or_false
from xextremes._record.record import COMPOUND, Record
from xextremes._results.checks import require_clusters
from xextremes._time.axes import episode_window

_MUCH_SHORTER = 2.5  # the factor by which new data are too short to be ranked against themselves
_SEARCH_ATTRS = ("runs", "runs_agreeing", "agreed", "sketched", "search_start")
_STEP_ATTRS = ("gaps", "dim", "time_coordinate", "months", "n_steps", "reference")


def classify(
    data: Data,
    fit: xr.Dataset,
    keywords: Mapping[str, object],
    all_steps: bool = False,
    choice: measures.Choice | None = None,
) -> xr.Dataset:
    """Select events with the fit's options and threshold, and assign the nearest prototypes."""
    fit = require_clusters(fit, "classify", "threshold")
    choice = measures.of_fit(fit, choice)
    names = list(_results.names_with(fit, "prototype"))
    prototypes = {name: _results.detached(fit.variables[name]) for name in names}
    cut = Cut(float(fit["threshold"]), float(fit.attrs["tie_share"]))
    used = {name: p.notnull().all("cluster") for name, p in prototypes.items()}
    if (count := sum(int(mask.sum()) for mask in used.values())) != fit.attrs["n_cells"]:
        raise ValueError(
            f"the fit's threshold is for {fit.attrs['n_cells']} cells, but it was cut down to "
            f"{count}; classify with all of them, or select the cells first and fit again"
        )
    recorded = recorded_options(fit.attrs)
    if true_or_false("all_steps", all_steps):
        cut, recorded["decluster"] = Cut(0.0), None
    options = parse_options({**recorded, **keywords, "threshold": cut.threshold})

    if options.reference is not None and fit.attrs["reference"] == "none":
        options = replace(options, reference=filled_as(fit, options.reference, options))
    record = on_cells_of_fit(filled_as(fit, data, options), fit, options)
    _warn_about_episodes(fit, record, options)
    scaled = _results.weights(fit)
    weights = {}
    for name, mask in used.items():  # Cells that are masked in the fit get weight 0.
        weight = scaled.get(name, xr.Variable((), 1.0))
        weights[name] = weight if mask.all() else weight * mask
    spec = find_events(with_options(record, options, weights), cut).spec

    _warn_about_scale(spec, fit, all_steps)
    _warn_about_longer_runs(spec, fit)

    cosines = np.empty((fit.sizes["cluster"], 0))
    if spec.sizes["event"]:
        cosines = measures.similarities(Angles(spec, options.progress), fit, choice)
    power = 2 if fit.attrs["method"] == "kpc" else 1
    dissimilarity = np.maximum(1 - cosines.max(axis=0) ** power, 0.0)
    inherited = {k: v for k, v in fit.attrs.items() if k not in _SEARCH_ATTRS + _STEP_ATTRS}
    step_attrs = {key: spec.attrs[key] for key in _STEP_ATTRS if key in spec.attrs}
    labels = assignments(spec, nearest(cosines), dissimilarity, fit["cluster"].values)
    along_events = {
        name: spec.variables[name] for name in spec.coords if "event" in spec[name].dims
    }
    return _results.build(
        "classification",
        prototypes,
        labels | memberships(cosines, fit.attrs) | {"threshold": float(fit["threshold"])},
        _results.coordinates(fit, "event", "cluster") | along_events,
        inherited | step_attrs | {"all_steps": int(all_steps)},
    )


def on_cells_of_fit(
    data: Data, fit: xr.Dataset, options: Options, what: str = "the new data"
) -> Record:
    """Select the variables of the fit from the data, with the cells in the order of the fit."""
    like, names = fit, list(_results.names_with(fit, "prototype"))
    if options.combine == "all":
        if names != [COMPOUND]:
            raise ValueError(f"the fit lacks the variable {COMPOUND!r}; restore its name")
        names = json.loads(fit.attrs["combined"])
        like = xr.Dataset(dict.fromkeys(names, fit[COMPOUND]))
    usual = _results.sample_dims(fit)
    return read_on_cells(data, cells_of(like, names), what, "the fit", options.dim, usual)


def _warn_about_episodes(fit: xr.Dataset, record: Record, options: Options) -> None:
    """Warn unless the fit, the new data and any reference were all cut into episodes alike."""

    def steps(data: Data) -> str:
        window = episode_window(data)
        return f"episodes with a window of {window}" if window else "single time steps"

    for what, data in {"new data": record.data, "reference data": options.reference}.items():
        if data is not None and steps(data) != steps(fit):
            warn(
                f"the fit was made on {steps(fit)}, but the {what} are {steps(data)}, so their "
                "events are not comparable; use episodes() in the same way on all of them",
                UsageWarning,
            )
            return


def _warn_about_longer_runs(spec: xr.Dataset, fit: xr.Dataset) -> None:
    """Warn if declustering gives much longer runs than in the fit, as in a hotter summer."""
    if "run_length" not in spec or not (spec.sizes["event"] and fit.sizes.get("event")):
        return
    if cautions.swallowed(spec, spec.attrs["n_steps"]):  # This case has already caused a warning.
        return
    steps = int(spec["run_length"].sum())
    if "run_length" in fit:
        usual = float(fit["run_length"].mean())
    else:  # A result of version 0.1 stores at most the number of selected steps.
        share = 1 - fit.attrs.get("quantile", np.nan)
        usual = fit.attrs.get("n_events", share * fit.attrs["n_steps"]) / fit.sizes["event"]
    length = steps / spec.sizes["event"]
    if steps >= cautions.MIN_SELECTED_STEPS and length > 2 * usual:
        warn(
            f"decluster joins {steps:,} selected steps into {spec.sizes['event']:,} runs of "
            f"{length:.1f} steps on average, against {usual:.1f} in the fit, so the number of "
            "events understates how often extremes occur; count steps with run_length",
            AssumptionWarning,
        )


def _warn_about_scale(spec: xr.Dataset, fit: xr.Dataset, all_steps: bool) -> None:
    """Warn if the new radii are not on the same scale as the threshold of the fit."""
    (cells, all_cells), (n, trained) = (
        [r.attrs[key] for r in (spec, fit)] for key in ("n_cells", "n_steps")
    )
    if cells < 0.9 * all_cells:
        warn(
            f"only {cells} of the fit's {all_cells} cells have usable values in the new data, so "
            "events elsewhere are missed; fit again on the cells that both have",
            DataWarning,
        )
    made_by_0_1 = "tail_index" not in fit.attrs and _results.kind(fit) != "classification"
    if made_by_0_1 and fit.attrs["reference"] != "none":
        warn(
            "the fit was ranked against a reference by xextremes 0.1, which ranked the steps "
            "outside it too high, so its threshold may be too high for these data; fit again",
            UsageWarning,
        )
    if spec.attrs["reference"] != "none" or spec.attrs["margins"] == "none":
        return
    if fit.attrs["reference"] != "none":
        warn(
            "the fit was ranked against a reference, but the new data against themselves, so its "
            "threshold may not suit them; pass that reference again",
            UsageWarning,
        )
        return
    # Y is at most the length of the record, so a short record exceeds the threshold less often.
    rate, usual = spec.sizes["event"] / n, fit.sizes.get("event", 0) / trained
    too_short = 2 * n < trained and 2 * rate < usual
    too_long = n > 2 * trained and rate > 1.5 * usual > 0
    if _MUCH_SHORTER * n < trained:
        warn(
            f"{n:,} steps are ranked against themselves, and not against the {trained:,} steps of "
            "the fit, so their largest values count as extreme however mild they are; pass the "
            "training data as reference=",
            AssumptionWarning,
        )
    elif (too_short or too_long) and not all_steps:
        warn(
            f"ranked against themselves, {n:,} steps do not suit a threshold from {trained:,} "
            f"steps: {rate:.1%} are events, against {usual:.1%} in the fit; pass the training "
            "data as reference=",
            AssumptionWarning,
        )
