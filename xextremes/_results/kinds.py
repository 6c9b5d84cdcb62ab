"""The table of result kinds. It is used to build, check and plot every result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

ColourScale = Literal[
    "direction",  # each pattern divided by its largest entry, from 0 to 1
    "physical",  # in the units of the data, with a separate scale for each variable
    "mask",  # inside or outside a group
    "cluster",  # the values are cluster labels
    "category",  # the values are other integer labels
    "signed",  # diverging around 0
    "fraction",  # from 0 to 1, without rescaling
    "period",  # logarithmic from 1, and possibly infinite
    "ratio",  # logarithmic, diverging around 1, and possibly 0 or infinite
    "plain",  # from the smallest to the largest value
]


@dataclass(frozen=True)
class Entry:
    """A result variable that is not on the cells. It is a coordinate if named like its dimension.

    A result may lack the variable, or its first dimension. With ``on_steps``, the input's sample
    dimensions come before ``dims``. Do not change the ``long_name`` of a coordinate: it is used
    to recognise a renamed coordinate in saved results.
    """

    dims: tuple[str, ...]
    long_name: str
    units: str | None = "1"
    on_steps: bool = False


@dataclass(frozen=True)
class Grid:
    """An array (*dims, *cells) for each input variable. The last of ``dims`` gives the panels."""

    dims: tuple[str, ...]
    scale: ColourScale
    label: str = ""


@dataclass(frozen=True)
class Kind:
    """The contents of one kind of result.

    ``call`` is the method that creates it, and ``figure`` is the function in `_plot` that draws it.
    ``grids`` are keyed by role. The first is stored under the name of the input variable, and the
    others as ``{name}_{role}``.
    """

    call: str
    figure: str
    grids: Mapping[str, Grid] = field(default_factory=dict)
    entries: Mapping[str, Entry] = field(default_factory=dict)

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions that the result adds to those of the input."""
        parts: list[Grid | Entry] = [*self.grids.values(), *self.entries.values()]
        return tuple(dict.fromkeys(dim for part in parts for dim in part.dims))


_EVENT, _CLUSTER, _K, _TIME = ("event",), ("cluster",), ("k",), ("time",)
_PERIOD, _COMPONENT, _FACE = ("return_period",), ("component",), ("face",)
_BY_QUANTILE, _BY_SAMPLE = ("quantile", "cluster"), ("sample", "cluster")
_PAIRS, _REGION = ("cell", "other_cell"), ("k", "region")
_THRESHOLD = "radius threshold for extreme time steps"
_OBJECTIVE = "mean dissimilarity of events to their prototypes"
_PROBABILITY = "share of events in the cluster"
_N_EVENTS = "number of events in the cluster"

# The variables in which declustering describes the run of each event.
RUNS = {
    "run_length": Entry(_EVENT, "number of selected steps in the event's run"),
    "steps_before": Entry(_EVENT, "steps from the start of the run to the event"),
    "steps_after": Entry(_EVENT, "steps from the event to the end of the run"),
}
_EVENTS = {
    "radius": Entry(_EVENT, "norm of the standardised event"),
    **RUNS,
    "threshold": Entry((), _THRESHOLD),
}
_CLUSTERS = {
    "cluster": Entry(_CLUSTER, "cluster"),
    "probability": Entry(_CLUSTER, _PROBABILITY),
    "n_events": Entry(_CLUSTER, _N_EVENTS),
}
# A copy of the cluster coordinate. It links events to clusters if the user edits the coordinate.
_CLUSTER_LABEL = {"cluster_label": Entry(_CLUSTER, "value of label for the events of the cluster")}
_FIT = {
    **_EVENTS,
    **_CLUSTERS,
    **_CLUSTER_LABEL,
    "label": Entry(_EVENT, "cluster of the event"),
    "dissimilarity": Entry(_EVENT, "dissimilarity of the event to its prototype"),
    "event_weight": Entry(_EVENT, "weight of the event in the fit"),
    "membership": Entry(("event", "cluster"), "degree of membership of the event in the cluster"),
    "similarity": Entry(_CLUSTER, "cosine similarity to the prototype of the matched cluster"),
    "objective": Entry((), _OBJECTIVE),
}
_TRENDS = {
    "time": Entry(_TIME, "start of the period", None),
    "n_steps": Entry(_TIME, "number of steps with data in the period"),
    "count": Entry(("cluster", "time"), "number of events in the period"),
    "expected": Entry(("cluster", "time"), "expected number of events under the trend"),
    "trend": Entry(_CLUSTER, "change of the log rate", None),
    "trend_lower": Entry(_CLUSTER, "lower confidence limit of the trend", None),
    "trend_upper": Entry(_CLUSTER, "upper confidence limit of the trend", None),
    "p_value": Entry(_CLUSTER, "p-value for no trend"),
    "p_value_corrected": Entry(_CLUSTER, "p-value for no trend, corrected for k tests"),
}
_PROTOTYPES = {"prototype": Grid(_CLUSTER, "direction", "Prototype")}
# A cell's most extreme values. As a dimension, they would multiply the rows of `to_dataframe`.
OBSERVED = [f"observed_{rank}" for rank in range(1, 11)]
_RETURN_PERIOD = {"return_period": Entry(_PERIOD, "return period")}
# What `validate` measures: the dimensions before the return period, long name and units.
_MEASURES = {
    "effective_cells": ((), "effective number of cells", "1"),
    "chi": ((), "mean tail dependence of pairs of cells", "1"),
    "chi_by_distance": (("distance",), "mean tail dependence of pairs at a distance", "1"),
    "extent": ((), "return level of the share of the area above the threshold", "1"),
    "area_mean": (("variable",), "return level of the area mean", None),
    "exceedance_ratio": ((), "ratio of the exceedance rate to the nominal rate", "1"),
}

KINDS: dict[str, Kind] = {
    "spectral": Kind(
        "spectral()", "events.timeline", {"angle": Grid(_EVENT, "direction", "Angle")}, _EVENTS
    ),
    "fit": Kind(
        "patterns(k) or skmeans(k)",
        "maps.overview",
        _PROTOTYPES | {"coefficient": Grid(_CLUSTER, "plain")},
        _FIT,
    ),
    "classification": Kind("classify(fit)", "maps.overview", _PROTOTYPES, _FIT),
    "elbow": Kind(
        "elbow()",
        "diagnostics.elbow",
        entries={
            "k": Entry(_K, "number of clusters"),
            "t": Entry(("t",), "strength of the silhouette's penalty"),
            "objective": Entry(_K, _OBJECTIVE),
            "silhouette": Entry(_K, "silhouette"),
            "penalized_silhouette": Entry(("k", "t"), "penalised silhouette"),
            "threshold": Entry((), _THRESHOLD),
        },
    ),
    "stability": Kind(
        "stability(k)",
        "diagnostics.stability",
        _PROTOTYPES | dict.fromkeys(["lower", "upper"], Grid(_CLUSTER, "plain")),
        {
            **_FIT,
            "probability_lower": Entry(_CLUSTER, "lower confidence limit of the probability"),
            "probability_upper": Entry(_CLUSTER, "upper confidence limit of the probability"),
            "jaccard": Entry(_CLUSTER, "mean Jaccard similarity to the resampled cluster"),
        },
    ),
    "sensitivity": Kind(
        "sensitivity(k)",
        "diagnostics.sensitivity",
        {"prototype": Grid(_BY_QUANTILE, "direction", "Prototype")},
        {
            "quantile": Entry(("quantile",), "quantile of the radius"),
            "cluster": _CLUSTERS["cluster"],
            "probability": Entry(_BY_QUANTILE, _PROBABILITY),
            "n_events": Entry(_BY_QUANTILE, _N_EVENTS),
            "similarity": Entry(_BY_QUANTILE, "cosine similarity to the base prototype"),
            "objective": Entry(("quantile",), _OBJECTIVE),
            "threshold": Entry(("quantile",), _THRESHOLD),
        },
    ),
    "significance": Kind(
        "significance(k)",
        "diagnostics.significance",
        entries={
            "objective": Entry((), _OBJECTIVE),
            "threshold": Entry((), _THRESHOLD),
            "null_objective": Entry(("resample",), "objective after shifting the cells in time"),
            "p_value": Entry((), "p-value of the objective under the null hypothesis"),
        },
    ),
    "composite": Kind(
        "composite(data)",
        "lags.composite",
        {
            "composite": Grid(("lag", "cluster"), "physical"),
            "p_value": Grid(("lag", "cluster"), "fraction", "p-value"),
            "significant": Grid(("lag", "cluster"), "mask"),
        },
        {
            "lag": Entry(("lag",), "time after the events", None),
            "cluster": _CLUSTERS["cluster"],
            "probability": Entry(("lag", "cluster"), _PROBABILITY),
            "n_events": Entry(("lag", "cluster"), _N_EVENTS),
        },
    ),
    "groups": Kind(
        "groups()",
        "maps.dominant",
        {"group": Grid(_CLUSTER, "mask"), "dominant": Grid((), "cluster", "Dominant cluster")},
        _CLUSTERS | _CLUSTER_LABEL,
    ),
    "reproducibility": Kind(
        "reproducibility(ks)",
        "diagnostics.reproducibility",
        entries={
            "k": Entry(_K, "number of clusters"),
            "correlation": Entry(_K, "mean correlation of matched prototypes from two halves"),
            "correlation_std": Entry(_K, "standard deviation of the correlation between splits"),
            "weakest": Entry(_K, "lowest correlation of a pair of matched prototypes"),
            "likeness": Entry(_K, "mean correlation of a prototype with the most similar other"),
            "chance": Entry(_K, "mean correlation of matched prototypes with shuffled cells"),
            "cluster": _CLUSTERS["cluster"],
            "cluster_correlation": Entry(_CLUSTER, "correlation of the cluster between two halves"),
        },
    ),
    "geography": Kind(
        "geography(k)",
        "sheets.geography",
        {
            "coincidence": Grid(_CLUSTER, "plain", "Correlation with the core"),
            "expected": Grid(_CLUSTER, "plain", "Correlation with the core"),
            "excess": Grid(_CLUSTER, "signed", "Excess"),
            "significant": Grid(_CLUSTER, "mask"),
        },
        {
            **_CLUSTERS,
            "significant_share": Entry(_CLUSTER, "share of the area with a significant excess"),
            "beyond_distance": Entry((), "share of the variation in dependence beyond distance"),
            "p_value": Entry((), "p-value for dependence that is a function of distance"),
        },
    ),
    "comparison": Kind(
        "compare(other, k)",
        "diagnostics.comparison",
        {"prototype": Grid(_BY_SAMPLE, "direction", "Prototype")},
        {
            "sample": Entry(("sample",), "sample"),
            "sample_source": Entry(("sample",), "source of the sample, from its attributes", None),
            "sample_period": Entry(("sample",), "period that the sample covers", None),
            "cluster": Entry(_CLUSTER, "cluster"),
            "n_events": Entry(_BY_SAMPLE, "number of events in the cluster"),
            "n_steps": Entry(("sample",), "number of steps with data"),
            "ratio": Entry(_CLUSTER, "ratio of the event rates, other sample to data"),
            "ratio_lower": Entry(_CLUSTER, "lower confidence limit of the ratio"),
            "ratio_upper": Entry(_CLUSTER, "upper confidence limit of the ratio"),
            "ratio_p_value": Entry(_CLUSTER, "p-value for equal rates"),
            "similarity": Entry(_CLUSTER, "cosine similarity of the two samples' prototypes"),
            "similarity_p_value": Entry(_CLUSTER, "p-value for equal prototypes"),
            "p_value": Entry(_CLUSTER, "p-value for equal rates and prototypes"),
            "p_value_given": Entry(_CLUSTER, "p-value of the given cluster, without the guard"),
            "p_value_joint": Entry(_CLUSTER, "p-value of its match in a fit to both samples"),
            "p_value_overall": Entry((), "p-value for no change in any cluster"),
            "geography_similarity": Entry((), "correlation of the departures from distance"),
            "geography_similarity_expected": Entry((), "the same for two samples of one climate"),
        },
    ),
    "frequency": Kind(
        "frequency(data)",
        "events.frequency",
        entries={
            "cluster": Entry(_CLUSTER, "cluster"),
            **_TRENDS,
            "covariate": Entry(_TIME, "covariate", None),
            "trend_overall": Entry((), "change of the log rate of all events", None),
            "trend_overall_lower": Entry((), "lower confidence limit of the overall trend", None),
            "trend_overall_upper": Entry((), "upper confidence limit of the overall trend", None),
            "p_value_overall": Entry((), "p-value for no trend in all events"),
        },
    ),
    "assessment": Kind(
        "assess(fit)",
        "sheets.assessment",
        _PROTOTYPES
        | {"excess": Grid(_CLUSTER, "signed", "Excess"), "significant": Grid(_CLUSTER, "mask")},
        {
            **_CLUSTERS,
            "rate": Entry(_CLUSTER, "events a year", "year-1"),
            "rate_lower": Entry(_CLUSTER, "lower confidence limit of the rate", "year-1"),
            "rate_upper": Entry(_CLUSTER, "upper confidence limit of the rate", "year-1"),
            "month": Entry(("month",), "month of the year"),
            "monthly_share": Entry(("cluster", "month"), "share of the cluster's events"),
            "main_months": Entry(_CLUSTER, "months with two thirds of the events", None),
            "peak_cell": Entry(_CLUSTER, "cell with the largest entry of the prototype", None),
            "peak_cell_value": Entry(_CLUSTER, "median of the events in that cell", None),
            "variable": Entry(("variable",), "variable", None),
            "variable_units": Entry(("variable",), "units of the variable", None),
            "typical_peak": Entry(("variable", "cluster"), "median peak of the events", None),
            "largest_event": Entry(_CLUSTER, "time of the event with the largest radius", None),
            "correlation": Entry(_CLUSTER, "correlation of the cluster between two halves"),
            "significant_share": Entry(_CLUSTER, "share of the area with a significant excess"),
            "beyond_distance": Entry((), "share of the dependence that distance does not explain"),
            "beyond_distance_p_value": Entry((), "p-value for dependence on distance alone"),
            **_TRENDS,
        },
    ),
    "return_levels": Kind(
        "return_levels(periods)",
        "risk.return_levels",
        dict.fromkeys(["level", "lower", "upper"], Grid(_PERIOD, "physical"))
        | dict.fromkeys(["threshold", "scale", "shape", "rate", "record_length"], Grid((), "plain"))
        | dict.fromkeys(OBSERVED, Grid((), "physical")),
        _RETURN_PERIOD,
    ),
    "gev": Kind(
        "gev()",
        "gev.fit",
        {"maxima": Grid(_TIME, "physical"), "coverage": Grid(_TIME, "fraction")}
        | dict.fromkeys(["location", "scale", "shape", "slope", "penalty"], Grid((), "plain"))
        | dict.fromkeys(["n_blocks", "n_left_out"], Grid((), "plain")),
        {
            "time": Entry(_TIME, "start of the block of time", None),
            "covariate": Entry(_TIME, "covariate", None),
        }
        | {
            f"covariate_{part}": Entry(("covariate_period",), f"covariate {part}", None)
            for part in ("start", "end", "series")
        },
    ),
    "return_periods": Kind(
        "return_periods(values)",
        "gev.return_periods",
        dict.fromkeys(
            ["period", "period_lower", "period_upper"], Grid((), "period", "Return period (years)")
        ),
    ),
    "attribution": Kind(
        "attribute(values)",
        "gev.attribution",
        {
            role + end: grid
            for role, grid in {
                "probability_ratio": Grid((), "ratio", "Probability ratio"),
                "intensity_change": Grid((), "signed"),
            }.items()
            for end in ("", "_lower", "_upper")
        },
    ),
    "event_set": Kind(
        "event_set(length)",
        "risk.event_set",
        {"synthetic": Grid(_EVENT, "physical"), "threshold": Grid((), "plain")},
        {
            "event": Entry(_EVENT, "number of the synthetic event"),
            "rate": Entry(_EVENT, "expected occurrences of the event per time step"),
            "annual_rate": Entry(_EVENT, "expected occurrences of the event per year", "year-1"),
            "label": Entry(_EVENT, "cluster of the event"),
            "near_threshold": Entry(_EVENT, "whether the event barely exceeds the thresholds"),
            "resample": Entry(_EVENT, "resample of the record behind the event, or 0 for none"),
        },
    ),
    "probability": Kind(
        "probability(condition)",
        "risk.probability",
        entries={
            name + end: Entry((), title.format(what), units)
            for name, (what, units) in {
                "rate": ("expected occurrences per time step", "1"),
                "annual_rate": ("expected occurrences per year", "year-1"),
                "annual_probability": ("probability of at least one occurrence in a year", "1"),
                "return_period": ("return period", "year"),
            }.items()
            for end, title in {
                "": "{}",
                "_lower": "lower confidence limit of the {}",
                "_upper": "upper confidence limit of the {}",
            }.items()
        },
    ),
    "validation": Kind(
        "validate(data)",
        "risk.validation",
        entries=_RETURN_PERIOD
        | {
            "source": Entry(("source",), "what was measured", None),
            "distance": Entry(("distance",), "mean distance of the pairs", "km"),
            "variable": Entry(("variable",), "variable", None),
            "variable_units": Entry(("variable",), "units of the variable", None),
        }
        | {
            name + end: Entry((*lead, *dims, *_PERIOD), title.format(what), units)
            for name, (dims, what, units) in _MEASURES.items()
            for end, lead, title in [
                ("", ("source",), "{}"),
                ("_lower", (), "lower confidence limit of the observed {}"),
                ("_upper", (), "upper confidence limit of the observed {}"),
            ]
        },
    ),
    "dependence": Kind(
        "dependence()",
        "dependence.pairs",
        entries={
            "chi": Entry(_PAIRS, "tail dependence χ"),
            "chibar": Entry(_PAIRS, "tail dependence χ-bar"),
            "tpdm": Entry(_PAIRS, "tail pairwise dependence"),
            "madogram": Entry(_PAIRS, "F-madogram"),
            "elliptical": Entry(_PAIRS, "tail correlation"),
        },
    ),
    "dependence_map": Kind(
        "dependence(cell=...)", "maps.overview", {"dependence": Grid((), "plain")}
    ),
    "pca": Kind(
        "pca(n_components)",
        "dependence.patterns",
        {"pattern": Grid(_COMPONENT, "signed", "Pattern")},
        {
            "component": Entry(_COMPONENT, "component, by falling eigenvalue"),
            "eigenvalue": Entry(_COMPONENT, "eigenvalue"),
            "explained": Entry(_COMPONENT, "share of the sum of all eigenvalues"),
            "score": Entry(_COMPONENT, "score of the step on the component", on_steps=True),
            "pattern_index": Entry((), "extremal pattern index", on_steps=True),
        },
    ),
    "regions": Kind(
        "regions(k)",
        "dependence.regions",
        {
            "region": Grid(_K, "category", "Region"),
            "silhouette": Grid(_K, "signed", "Silhouette"),
        },
        {
            "k": Entry(_K, "number of regions"),
            "region": Entry(("region",), "region, by falling share"),
            "share": Entry(_REGION, "share of the cells, by weight, in the region"),
            "medoid": Entry(_REGION, "position of the region's central cell among all cells"),
            "medoid_lon": Entry(_REGION, "longitude of the medoid", "degrees"),
            "medoid_lat": Entry(_REGION, "latitude of the medoid", "degrees"),
            "cost": Entry(_K, "mean F-madogram of cells with their medoids"),
            "silhouette": Entry(_K, "mean silhouette"),
        },
    ),
    "faces": Kind(
        "faces()",
        "dependence.faces",
        {"face": Grid(_FACE, "mask")},
        {
            "face": Entry(_FACE, "face, by falling mass"),
            "mass": Entry(_FACE, "threshold times the share of steps in the face"),
            "n_events": Entry(_FACE, "number of events with exactly the face's cells"),
            "n_cells": Entry(_FACE, "number of cells in the face"),
            "threshold": Entry((), "threshold of the standardised value of a cell"),
            "sphere": Entry(("sphere",), "dimension of the nested sphere"),
            "sphere_radius": Entry(
                ("sphere",), "radius of the sphere on the next larger", "radian"
            ),
            "sphere_explained": Entry(("sphere",), "share of the variance in the residuals"),
        },
    ),
    "basis": Kind(
        "basis(n_components)",
        "dependence.patterns",
        {"basis": Grid(_COMPONENT, "fraction", "Basis function")},
        {
            "component": Entry(_COMPONENT, "basis function, by falling contribution"),
            "contribution": Entry(_COMPONENT, "mean of the basis function over the cells"),
            "alpha": Entry((), "strength of the noise that cells do not share"),
            "sum_of_squares": Entry((), "sum of squared errors of the extremal coefficients"),
        },
    ),
}
