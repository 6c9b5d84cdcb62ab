"""`skmeans`, `kpc` and `elbow`: cluster the angles of events, and build the result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xextremes import _results
from xextremes._checks.events import check_gaps
from xextremes._clustering import dissimilarity as measures
from xextremes._clustering import stable
from xextremes._clustering.search import choosing_k, fuzzy
from xextremes._clustering.search.general import Points, search_any
from xextremes._clustering.search.search import Solution, search
from xextremes._common.arguments import (
    MAX_EFFORT,
    Data,
    cluster_count,
    increasing_values,
    one_of,
    real_number,
    shown,
    whole_number,
)
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.report import SearchWarning, UsageWarning, progress_bar, warn
from xextremes._events.angles import Angles, angles_of, check_plan
from xextremes._events.geometry import Geometry, Sketch, nearest
from xextremes._events.spectral import find_events
from xextremes._read import read
from xextremes._record.blocks import RecordBlocks
from xextremes._record.options import parse_options
from xextremes._record.record import Record
from xextremes._results.checks import require_clusters
from xextremes._results.kinds import RUNS
from xextremes._time.axes import STAMP


@dataclass(frozen=True)
class Method:
    """The clustering method, ``"skmeans"`` or ``"kpc"``, with its checked arguments."""

    name: str = "skmeans"
    seed: int = 0
    effort: float = 1.0
    search: str = "optimal"
    dissimilarity: measures.Choice = "cosine"

    def __post_init__(self) -> None:
        one_of("method", self.name, ("skmeans", "kpc"))
        if one_of("search", self.search, ("optimal", "stable")) == "stable" and self.name == "kpc":
            raise ValueError('search="stable" is for the method "skmeans" only, not for "kpc"')
        if measures.checked(self.dissimilarity) != "cosine":
            self.require_cosine('the method "kpc"', self.name == "kpc")
            self.require_cosine('search="stable"', self.search == "stable")
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))
        object.__setattr__(self, "effort", real_number("effort", self.effort, 0, MAX_EFFORT))

    @property
    def power(self) -> int:
        """The exponent p in the dissimilarity 1 - cos^p."""
        return 2 if self.name == "kpc" else 1

    @property
    def is_cosine(self) -> bool:
        """Whether the dissimilarity is a function of the cosine, so that inner products suffice."""
        return self.dissimilarity == "cosine"

    def require_cosine(self, what: str, is_used: bool) -> None:
        """Refuse an argument that is defined for the cosine only."""
        if is_used and not self.is_cosine:
            raise ValueError(
                f"{what} is defined for the cosine only, and not for dissimilarity="
                f"{measures.name_of(self.dissimilarity)!r}; leave out one of them"
            )

    def check_size(self, m: int, d: int) -> None:
        """Check that m events on d cells are few enough for the dissimilarity."""
        measures.check_size(self.dissimilarity, m, d)

    def search_input(self, angles: Angles) -> Geometry | Points:
        """Return the events in the form that `solve` needs."""
        return angles.geometry if self.is_cosine else measures.points_of(angles, self.dissimilarity)

    def points(self, rows: Doubles, weights: Doubles, norm: float) -> Points:
        """Return directions (event, cell) for `solve`, if the dissimilarity is not the cosine."""
        return Points.of(rows, weights, measures.measure_of(self.dissimilarity, norm))

    def attrs(self) -> dict[str, object]:
        """Return the attributes that describe the method in a result."""
        seed = self.seed if self.seed < 2**31 else str(self.seed)  # NetCDF-3 has no int64.
        attrs: dict[str, object] = {
            "method": self.name,
            "seed": seed,
            "effort": self.effort,
            "search": self.search,
        }
        name = measures.name_of(self.dissimilarity)
        return attrs if self.is_cosine else attrs | {"dissimilarity": name}

    def solve(self, geometry: Geometry | Points, k: int, **arguments: Any) -> Solution:
        """Run the search."""
        if isinstance(geometry, Points):
            return search_any(geometry, k, seed=self.seed, effort=self.effort, **arguments)
        principal = self.name == "kpc"
        return search(
            geometry, k, seed=self.seed, effort=self.effort, principal=principal, **arguments
        )


@dataclass(frozen=True)
class Clusters:
    """A solution, with its ``prototypes`` (cluster, cell) if they came from all time steps."""

    solution: Solution
    prototypes: Doubles | None = None

    @property
    def start(self) -> str:
        """The attribute ``search_start``: which prototypes a stable search has used."""
        return "optimal" if self.prototypes is None else "wider"

    def on_cells(self, angles: Angles) -> Doubles:
        """Return the prototypes (cluster, cell), with the length 1 in the result's norm."""
        given = self.solution.prototypes if self.prototypes is None else self.prototypes
        if given is None:
            return angles.cells.join(angles.fields, angles.prototypes(self.solution.coefficients))
        weights = angles.cells.spread(_results.weights(angles.spec))
        return stable.in_norm(given, weights, float(angles.spec.attrs["norm"]))


def find_clusters(
    record: Record,
    angles: Angles,
    events: Integers,
    k: int,
    method: Method,
    ranked: RecordBlocks | None = None,
) -> Clusters:
    """Cluster the events, which are at these steps of the data, with the method's search."""
    if method.search == "stable":
        with stable.ranked_steps(record, angles.spec, ranked) as steps:
            return stable_clusters(steps, angles, events, k, method)
    return Clusters(solve_each_k(angles, method, [k])[k])


def stable_clusters(
    steps: stable.RankedSteps, angles: Angles, events: Integers, k: int, method: Method
) -> Clusters:
    """Return the fit from all steps if its guard accepts it, and else the optimal one."""
    lengths = angles.event_lengths * angles.spec["radius"].values
    fit = stable.fit_wider(steps, events, lengths, k, method.seed, method.effort, angles.geometry)
    if fit is None:
        return Clusters(solve_each_k(angles, method, [k])[k])
    return Clusters(fit.solution, fit.prototypes)


def _cluster_stable(
    data: Data, k: object, method: Method, keywords: Mapping[str, object]
) -> xr.Dataset:
    if isinstance(data, xr.Dataset) and _results.kind(data) == "spectral":
        raise ValueError(
            'search="stable" uses the time steps that are not events too, which a spectral result '
            "lacks; call skmeans on the raw data"
        )
    is_auto = isinstance(k, str) and k == "auto"
    k, options = 1 if is_auto else cluster_count("k", k), parse_options(keywords)
    record, attrs = read(data, options), {**method.attrs(), "init": "none"}
    check_plan(record, k)
    events = find_events(record, clustered=True, keep_ranks=True)
    angles = Angles(events.spec, options.progress, k, events.missing)
    if is_auto:
        _, k, choice_attrs = choose_k(angles, method)
        attrs |= choice_attrs
    clusters = find_clusters(record, angles, events.steps, k, method, events.ranked)
    return as_fit(angles, clusters, attrs)


def cluster(
    data: Data,
    k: int | str,
    method: Method,
    init: object,
    event_weights: object,
    keywords: Mapping[str, object],
    fuzziness: float = 1,
) -> xr.Dataset:
    """Fit k clusters to a spectral result or to raw data."""
    fuzziness, weights, start = real_number("fuzziness", fuzziness, 1), None, None
    method.require_cosine("fuzziness", fuzziness != 1)
    if method.search == "stable":
        if init is not None or event_weights is not None or fuzziness != 1:
            raise ValueError(
                'search="stable" takes none of init, event_weights and fuzziness; leave them out, '
                'or use search="optimal"'
            )
        return _cluster_stable(data, k, method, keywords)
    attrs = {**method.attrs(), "init": "none" if init is None else "given"}
    if isinstance(k, str):
        if k != "auto":
            raise ValueError(f'k must be a whole number of at least 1 or "auto", not {shown(k)}')
        if init is not None or event_weights is not None:
            raise ValueError(
                'k="auto" takes neither init nor event_weights; choose k first, with elbow()'
            )
        angles = angles_of(data, keywords, method.name, 1, method.check_size)
        solutions, k, choice_attrs = choose_k(angles, method)
        solution, attrs = solutions[k], attrs | choice_attrs
    else:
        k = cluster_count("k", k)
        angles = angles_of(data, keywords, method.name, k, method.check_size)
        weights = None if event_weights is None else checked_weights(event_weights, angles.spec)
        start = None if init is None else _start(init, angles, k, method)
        geometry, threads = method.search_input(angles), angles.engine.threads
        labels = start if start is None or start.ndim == 1 else nearest(start)
        with progress_bar("Searching", angles.engine.progress) as report:
            solution = method.solve(
                geometry, k, weights=weights, init=labels, threads=threads, report=report
            )
    if fuzziness == 1:
        return as_fit(angles, solution, attrs, weights)

    starts = [start] if start is not None and start.shape == solution.cosines.shape else []
    starts += [solution.cosines] if method.effort or not starts else []
    solution = fuzzy.soften(angles.geometry, starts, fuzziness, weights, method.seed, method.effort)
    if (distinct := fuzzy.count_distinct(solution)) < k:
        warn(
            f"at fuzziness={fuzziness:g} the prototypes coincide: only {distinct} of the {k} "
            "differ, so the memberships are not informative; give a fuzziness nearer to 1, such as "
            f"{1 + (fuzziness - 1) / 4:g}, or a lower k",
            SearchWarning,
        )
    return as_fit(angles, solution, attrs | {"fuzziness": fuzziness}, weights)


def solve_each_k(angles: Angles, method: Method, ks: Sequence[int]) -> dict[int, Solution]:
    """Solve for each of the increasing ``ks``, reusing the inner products of the events."""
    geometry = method.search_input(angles)
    with progress_bar("Searching", angles.engine.progress) as report:

        def solve(k: int, init: Integers | None = None) -> Solution:
            report(ks.index(k) / len(ks))
            return method.solve(geometry, k, init=init, threads=angles.engine.threads)

        return choosing_k.solve_increasing_k(solve, ks)


def choose_k(
    angles: Angles, method: Method, ks: Sequence[int] | None = None
) -> tuple[dict[int, Solution], int, dict[str, object]]:
    """Return the solution for each k, the chosen k, and attributes that explain the choice."""
    ks = ks or choosing_k.usual_ks(method.search_input(angles))
    # The rule needs the objective at k = 1, and just before the first k to compute a slope.
    solutions = solve_each_k(angles, method, sorted({1, max(1, ks[0] - 1), *ks}))
    chosen = choosing_k.choose(solutions, ks, angles.n_cells)
    choice_attrs = {"k_stands_out": int(chosen.stands_out), "k_reason": chosen.reason}
    return {k: solutions[k] for k in ks}, chosen.k, choice_attrs


def as_fit(
    angles: Angles,
    found: Solution | Clusters,
    attrs: Mapping[str, object],
    weights: Doubles | None = None,
) -> xr.Dataset:
    """Convert the solution of a search to a fit on the grid of the input."""
    clusters = found if isinstance(found, Clusters) else Clusters(found)
    spec, solution, k = angles.spec, clusters.solution, len(clusters.solution.probability)
    check_gaps(angles.blocks, solution.labels, angles.missing)
    others = {
        **assignments(spec, solution.labels, solution.dissimilarity, np.arange(k), weights),
        **memberships(solution.cosines, attrs),
        "objective": solution.objective,
        **({} if weights is None else {"event_weight": weights}),
    }
    search_attrs = {
        "k": k,
        "sketched": int(solution.prototypes is None and isinstance(angles.geometry, Sketch)),
        "runs": solution.runs,
        "runs_agreeing": solution.agreeing,
        "agreed": int(solution.agreeing > 1),
    }
    start = {"search_start": clusters.start} if attrs.get("search") == "stable" else {}
    parts = angles.cells.by_field(angles.fields, clusters.on_cells(angles))
    return _results.build(
        "fit",
        angles.label(parts, ("cluster",), "prototype"),
        others,
        _results.coordinates(spec),
        {**spec.attrs, **attrs, **search_attrs, **start},
    )


def memberships(cosines: Doubles, attrs: Mapping[Any, Any]) -> dict[str, Doubles]:
    """Return the variable ``membership`` if ``attrs`` describe a fuzzy fit, or else nothing."""
    fuzziness = attrs.get("fuzziness", 1)
    return {"membership": fuzzy.memberships(cosines, fuzziness).T} if fuzziness > 1 else {}


def assignments(
    spec: xr.Dataset,
    positions: Integers,
    dissimilarity: Doubles,
    clusters: Integers,
    weights: Doubles | None = None,
) -> dict[str, ArrayLike]:
    """Return the variables that describe the assignment of events to clusters."""
    counts = np.bincount(positions, minlength=len(clusters))
    declustered = spec.attrs["decluster"] != "none"
    mass = counts if weights is None else np.bincount(positions, weights, len(clusters))
    return {
        "radius": spec["radius"].values,
        **{name: spec[name].values for name in RUNS if declustered and name in spec},
        "label": clusters[positions],
        "dissimilarity": dissimilarity,
        "cluster": clusters,
        "probability": mass / (mass.sum() or 1),
        "n_events": counts,
        "threshold": spec["threshold"].values,
    }


def _per_event(name: str, argument: Any, spec: xr.Dataset) -> NDArray:
    """Return one value for each event, from values along ``event`` or the sample dimensions."""
    dims = _results.sample_dims(spec)
    if isinstance(argument, xr.DataArray) and STAMP in spec.coords and STAMP not in argument.coords:
        # The events were moved to the middle of their time bounds, but the argument was not.
        spec = spec.assign_coords({spec.attrs["time_coordinate"]: spec[STAMP].variable})
    if isinstance(argument, xr.DataArray) and argument.dims and set(argument.dims) <= set(dims):
        along = list(argument.dims)
        try:
            for dim in map(str, along):
                if _results.by_position(spec, dim) == (dim in argument.coords):
                    raise KeyError(dim)  # Labels cannot be matched with positions.
            argument = argument.sel({dim: spec[dim].variable for dim in along})
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"{name} does not have exactly one value for each event's {along}; give it on "
                "the time steps of the data with their coordinates, or along event"
            ) from error
    values = np.asarray(argument)
    if values.shape != (spec.sizes["event"],) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be one number for each of the {spec.sizes['event']} events, but has the "
            f"shape {values.shape} and the type {values.dtype}"
        )
    for key in (*dims, spec.attrs.get("time_coordinate")):
        shared = (
            isinstance(argument, xr.DataArray) and key in argument.coords and key in spec.coords
        )
        if shared and not argument[key].variable.equals(spec[key].variable):
            raise ValueError(f"{name} is for other events: its {key!r} differs from the result's")
    return values


def checked_weights(argument: object, spec: xr.Dataset) -> Doubles:
    """Check the argument ``event_weights``, and return it as an array."""
    weights = _per_event("event_weights", argument, spec).astype(float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("event_weights must be finite and >= 0, and not all 0")
    return weights


def _start(init: object, angles: Angles, k: int, method: Method) -> NDArray:
    """Convert ``init`` to labels, or to the cosines of the events with its prototypes."""
    if isinstance(init, xr.Dataset):
        fit = require_clusters(init, "init")
        if (count := fit.sizes["cluster"]) > k:
            raise ValueError(f"init has {count} clusters, more than k={k}; select some, or raise k")
        if method.is_cosine and (name := measures.recorded(fit)) != "cosine":
            warn(
                f"init has the dissimilarity {name!r}, but this fit uses the cosine; to keep that "
                "of init, pass it to skmeans as dissimilarity=",
                UsageWarning,
            )
        return measures.similarities(angles, fit, method.dissimilarity)
    labels = _per_event("init", init, angles.spec)
    if not np.isin(labels, np.arange(k)).all():
        raise ValueError(
            f"init must hold whole labels from 0 to {k - 1} for k={k}, but runs from "
            f"{labels.min()} to {labels.max()}"
        )
    return labels.astype(np.int64)


def elbow(
    data: Data, ks: object, ts: object, method: Method, keywords: Mapping[str, object]
) -> xr.Dataset:
    """Fit every k from one ranking and one set of inner products, and score the fits."""
    if ks is not None:
        ks = increasing_values("ks", ks, cluster_count, "range(1, 11)")
    ts = increasing_values("t", ts, partial(real_number, high=1), "[0.01, 0.1]")
    angles = angles_of(data, keywords, "elbow", ks[-1] if ks else 1, method.check_size)
    solutions, k, choice_attrs = choose_k(angles, method, ks)
    check_gaps(angles.blocks, solutions[k].labels, angles.missing)
    scores = np.array(
        [choosing_k.silhouettes(s, np.r_[0, ts], method.power) for s in solutions.values()]
    )
    variables: dict[str, ArrayLike] = {
        "k": list(solutions),
        "t": ts,
        "objective": [s.objective for s in solutions.values()],
        "silhouette": scores[:, 0],
        "penalized_silhouette": scores[:, 1:],
        "threshold": angles.spec["threshold"].values,
    }
    search_attrs = {"k_chosen": k, **choice_attrs}
    return _results.build(
        "elbow", {}, variables, {}, angles.spec.attrs | method.attrs() | search_attrs
    )
