"""`maxlinear`: estimate the coefficients of a max-linear model, and check it against the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._clustering.fit import Method, as_fit, assignments
from xextremes._clustering.search import search
from xextremes._common.arguments import Data, one_of, whole_number
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.report import AssumptionWarning, progress_bar, warn
from xextremes._events.angles import Angles, angles_of
from xextremes._events.geometry import nearest
from xextremes._grid.cells import Cells, cells_of
from xextremes._read import read_input, with_options
from xextremes._record.options import SELECTORS, parse_options
from xextremes._record.record import Record
from xextremes._risk import exceedances
from xextremes._risk.maxlinear import estimators, factors, moments
from xextremes._risk.maxlinear.comparisons import PROBABILITY
from xextremes._risk.shared import sample_of

# The first two cost d² per iteration, and the points of the third are too sparse for a large d.
MOST_CELLS = {"pairwise": 500, "least_squares": 200, "crps": 50}
METHODS = ("medians", "skmeans", *MOST_CELLS)
_MIN_COMPLETE_STEPS = 20  # The default method needs more than these to use all time steps.

# The check of the fitted model.
_CHECKED_CELLS = 1000
_MAX_PERIOD = 365  # the return period in steps
_MIN_EXCEEDANCES = 10
_BATCHES = 30
_MAX_LOG_RATIO = np.log(1.5)
_STANDARD_ERRORS = 3  # Smaller differences may be due to sampling.


@dataclass(frozen=True)
class ModelCheck:
    """The effective number of cells and the mean χ at a return period, in model and data."""

    period: float
    model: Doubles
    data: Doubles
    error: Doubles  # the standard errors of log(data)

    def fails(self, partial: bool) -> bool:
        """Return whether either measure is off by over a factor of 1.5, and significantly so.

        ``partial`` data hold only the most widespread events. They can show that the model has too
        much dependence, but not that it has too little.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.log(self.model / self.data) * [-1, 1]
        excess = excess if partial else np.abs(excess)
        return bool((excess > np.maximum(_MAX_LOG_RATIO, _STANDARD_ERRORS * self.error)).any())


def check(coefficients: Doubles, counts: Doubles, n: int) -> ModelCheck:
    """Compare the model's joint exceedances with those of the data.

    ``coefficients`` is (factor, cell). ``counts`` (step, cell) is the number of the n values that
    are at least as large as a value, and is infinite for a missing value.
    """
    n_exceedances = max(n / _MAX_PERIOD, min(_MIN_EXCEEDANCES, n / 4), min(counts.min(), n / 2))
    terms = exceedances.joint_terms(
        (counts <= n_exceedances).sum(axis=1), np.isfinite(counts).sum(axis=1)
    )
    batches = np.arange(len(counts)) * min(_BATCHES, len(counts)) // len(counts)
    sums = exceedances.resampled_sums(terms, batches, exceedances.resampling(batches))
    p = np.floor(n_exceedances) / n
    model = _at_level(coefficients, p)
    # With few joint exceedances, resampling underestimates the error.
    pair = 2 / max(sums[3, 0], 1)
    data = np.array(exceedances.joint_measures(sums))
    logs = np.log(np.nan_to_num(data, nan=1) + np.array([[0], [pair]]))
    error = np.maximum(logs.std(axis=1), [0, np.sqrt(pair / max(model[1], pair))])
    if not sums[2, 0]:  # Without joint exceedances, fail only if the model expects many.
        error[1] = 0 if model[1] > _STANDARD_ERRORS**2 * pair else np.inf
    return ModelCheck(1 / p, model, data[:, 0], error)


def _at_level(coefficients: Doubles, p: float) -> Doubles:
    """Return the model's two measures at the level that a cell exceeds with probability p."""
    d = coefficients.shape[1]
    cells = -np.expm1(coefficients.max(axis=1).sum() * np.log1p(-p)) / p
    # The i-th smallest of a factor's coefficients is the smaller one in d - 1 - i pairs.
    limit = (np.sort(coefficients) @ np.arange(d - 1, -1, -1)).sum() / (d * (d - 1) / 2)
    return np.array([cells, (2 * p - 1 + (1 - p) ** (2 - limit)) / p])


def maxlinear(
    data: Data, k: int, method: str, seed: int, effort: float, options: Mapping[str, object]
) -> xr.Dataset:
    """Fit k factors, and check them against the data."""
    k, clustering = whole_number("k", k), Method("skmeans", seed, effort)
    method = one_of("method", method, METHODS)
    _check_margins(data, options)
    return _checked(_fit(data, k, method, clustering, options), data, options)


def _check_margins(data: Data, keywords: Mapping[str, object]) -> None:
    options = parse_options(keywords)
    index = data.attrs.get("tail_index", 1) if _results.kind(data) else options.tail_index
    if index != 1 or options.combine == "all":
        option = f"tail_index={index:g}" if index != 1 else 'combine="all"'
        raise ValueError(
            f"maxlinear models each variable at a tail index of 1, so it cannot take {option}; "
            "drop that, or pass a fit by skmeans to MaxLinear.from_fit"
        )


def _fit(
    data: Data, k: int, method: str, clustering: Method, options: Mapping[str, object]
) -> xr.Dataset:
    """Estimate the coefficients. Every method starts from spherical k-means."""
    if method in MOST_CELLS:
        _check_estimator(data, method, options)
    if method == "medians" and not _results.kind(data):
        angles = _default_angles(data, k, options)
    else:
        angles = angles_of(data, options, "maxlinear", k)
    spec = angles.spec
    cells = angles.cells
    _results.check_free(spec.variables, [f"{name}_coefficient" for name in cells.names])

    trust = moments.trust(spec["radius"].values) if method == "medians" else None
    with progress_bar("Searching", angles.engine.progress) as report:
        solution = clustering.solve(
            angles.geometry, k, weights=trust, threads=angles.engine.threads, report=report
        )
    attrs = {**clustering.attrs(), "method": method, "init": "none"}
    fit = as_fit(angles, solution, attrs)
    if trust is not None:
        coefficients, share = _corrected_medians(angles, cells, solution, trust), 0.0
        if _may_use_all_steps(data, options):
            coefficients, share = _sharpen(data, options, cells, coefficients, fit)
        return _refit(fit.assign_attrs(all_steps_share=share), angles, cells, coefficients)
    coefficients = factors.rescaled(solution.probability[:, None] * cells.flatten(fit, ["cluster"]))
    if method == "skmeans":
        return fit.assign(_named(cells, coefficients))
    used = ~np.isnan(coefficients[0])
    counts = _counts(data, options, cells, np.flatnonzero(used))
    stages = _objectives(method, counts, angles.n_events, clustering.seed)
    coefficients[:, used] = estimators.minimize(stages, coefficients[:, used], clustering.effort)
    return _refit(fit, angles, cells, coefficients)


def _checked(fit: xr.Dataset, data: Data, keywords: Mapping[str, object]) -> xr.Dataset:
    """Check the fit at a high level, store the outcome in its attributes, and warn if it fails."""
    names = _results.names_with(fit, "coefficient")
    cells, n = cells_of(fit, list(names)), int(fit.attrs["n_steps"])
    variables = xr.Dataset({name: fit.variables[key] for name, key in names.items()})
    coefficients = cells.flatten(variables, ["cluster"])
    chosen = np.flatnonzero(sample_of(~np.isnan(coefficients[0]), n, _CHECKED_CELLS))
    only_events = bool(_results.kind(data))
    if len(chosen) < 2 or (only_events and fit.attrs["margins"] == "none"):
        return fit
    if only_events:
        counts = _counts_of_events(_results.require(data, "maxlinear", "spectral"), cells, chosen)
    else:
        counts = _counts(data, {**keywords, "reference": None}, cells, chosen)
    outcome = check(coefficients[:, chosen], counts, n if only_events else len(counts))
    if outcome.fails(only_events):
        warn(
            f"this max-linear model does not hold for the data: at the {outcome.period:,.0f}-step "
            f"level, {len(chosen):,} cells act as {outcome.model[0]:.3g} independent ones with a "
            f"mean χ of {outcome.model[1]:.2g}, but in the data as {outcome.data[0]:.3g} with "
            f"{outcome.data[1]:.2g}; its joint probabilities are wrong, so use "
            "data.extremes.event_set for those",
            AssumptionWarning,
        )
    return fit.assign_attrs(
        check_return_period=outcome.period,
        check_cells=len(chosen),
        effective_cells_model=outcome.model[0],
        effective_cells_data=outcome.data[0],
        mean_chi_model=outcome.model[1],
        mean_chi_data=outcome.data[1],
    )


def _counts_of_events(spec: xr.Dataset, cells: Cells, chosen: Integers) -> Doubles:
    """Return the same as `_counts`, but for the events of a spectral result."""
    selected = Record(spec, tuple(cells.names), ("event",)).select_cells(cells, chosen)
    angles = selected.cells.flatten(selected.data, selected.dims)
    share = 1 / np.maximum(angles * spec["radius"].values[:, None], 1e-9)
    share = -np.expm1(-share) if spec.attrs["margins"] == "frechet" else share
    return (share * spec.attrs["n_steps"]).round(6)


def _default_angles(data: Data, k: int, keywords: Mapping[str, object]) -> Angles:
    """Return the angles, by default with Fréchet margins and `moments.event_count` events."""
    options = parse_options(keywords)
    specified = {"margins": "frechet"} | {key: v for key, v in keywords.items() if v is not None}
    if specified.keys() & SELECTORS:
        return angles_of(data, specified, "maxlinear", k)

    def select(n: int) -> Angles:
        quantile = 1 - moments.event_count(n) / n
        return angles_of(data, {**specified, "quantile": quantile}, "maxlinear", k)

    n = read_input(data, options.dim).n_steps
    angles = select(n)
    # Steps that are missing in all cells do not count, but they are known only after ranking.
    present = int(angles.spec.attrs["n_steps"])
    return angles if moments.event_count(present) == moments.event_count(n) else select(present)


def _corrected_medians(
    angles: Angles, cells: Cells, start: search.Solution, trust: Doubles
) -> Doubles:
    spec = angles.spec
    combinations, counts = moments.medians(angles.geometry, start.coefficients, np.sqrt(trust))
    parts = angles.combined(combinations).load("Medians")
    # A centre is a sum of Y / |Y|, so Y = 1 contributes this amount to every cell.
    floors = combinations @ (1 / (angles.event_lengths * spec["radius"].values))
    return moments.without_background(
        cells.join(angles.fields, parts),
        moments.BACKGROUND[spec.attrs["margins"]] * floors,
        counts / angles.lengths(parts, float(spec.attrs["norm"])),
    )


def _may_use_all_steps(data: Data, keywords: Mapping[str, object]) -> bool:
    """Return whether the input has all time steps, and no option restricts the fit to events."""
    specified = {name for name, value in keywords.items() if value is not None}
    limiting = specified & {*SELECTORS, "decluster", "reference"}
    return not (_results.kind(data) or limiting or keywords.get("margins") == "none")


def _sharpen(
    data: Data, keywords: Mapping[str, object], cells: Cells, start: Doubles, fit: xr.Dataset
) -> tuple[Doubles, float]:
    chosen = moments.representatives(start)
    counts = _counts(data, keywords, cells, chosen)
    complete = counts[np.isfinite(counts).all(axis=1)]
    if len(complete) <= max(len(counts) / 2, _MIN_COMPLETE_STEPS):
        return start, 0.0
    sharp = moments.sharpened(start[:, chosen], -complete, int(fit.attrs["seed"]))
    return moments.blend(start, chosen, sharp, fit.sizes["event"])


def _check_estimator(data: Data, method: str, keywords: Mapping[str, object]) -> None:
    options = parse_options(keywords)
    d = read_input(data, options.dim).n_cells
    if d > MOST_CELLS[method]:
        raise ValueError(
            f'method="{method}" is feasible for up to {MOST_CELLS[method]} cells, but the data '
            f'have {d:,}; use method="medians", which scales to grids'
        )
    refused = {
        "weights": options.weights is not None,
        "decluster": options.decluster is not None,
        "reference": options.reference is not None,
        'margins="none"': options.margins == "none",
    }
    if any(refused.values()):
        raise ValueError(
            f'method="{method}" uses the ranks of all steps and cells alike, so it cannot honour '
            f'{" or ".join(filter(refused.get, refused))}; drop that, or use method="medians"'
        )


def _counts(data: Data, keywords: Mapping[str, object], cells: Cells, chosen: Integers) -> Doubles:
    """Return n / Y as (step, cell) for the chosen cells, with infinity for missing values."""
    options = replace(parse_options(keywords), margins="pareto")
    record = read_input(data, options.dim).select_cells(cells, chosen)
    if isinstance(options.tail, Mapping):
        options = replace(options, tail={name: options.tail[name] for name in record.names})
    with with_options(record, options, {}).blocks(keeps=record.n_steps) as blocks:
        y = blocks.standardized().matrix("Ranking")
    y = y[~np.isnan(y).all(axis=1)]
    return np.where(np.isnan(y), np.inf, (len(y) / y).round(6))


def _objectives(method: str, counts: Doubles, tail: int, seed: int) -> list[estimators.Objective]:
    if method == "crps":
        return estimators.crps(counts, estimators.simplex_points(counts.shape[1], seed))
    return (estimators.pairwise if method == "pairwise" else estimators.least_squares)(counts, tail)


def _named(cells: Cells, coefficients: Doubles) -> dict[str, xr.Variable]:
    variables = cells.restore(coefficients, ("cluster",), "coefficient")
    return {f"{name}_coefficient": variable for name, variable in variables.items()}


def _refit(start: xr.Dataset, angles: Angles, cells: Cells, coefficients: Doubles) -> xr.Dataset:
    """Return the fit with the spectral measure of the coefficients as its prototypes."""
    variables = cells.restore(coefficients, ("cluster",), "prototype")
    parts = [field.pack(variables, ["cluster"]) for field in angles.fields]
    lengths = angles.lengths(parts, float(start.attrs["norm"]))
    order = np.argsort(-lengths.round(12), kind="stable")
    coefficients, lengths = coefficients[order], lengths[order]
    prototypes = cells.restore(coefficients / lengths[:, None], ("cluster",), "prototype")
    cosines = angles.cosines_with(start.assign(prototypes))
    dissimilarity = np.maximum(1 - cosines.max(axis=0), 0.0)
    others = {
        **assignments(angles.spec, nearest(cosines), dissimilarity, np.arange(len(order))),
        "objective": dissimilarity.mean(),
        "probability": xr.Variable("cluster", lengths / lengths.sum(), PROBABILITY),
    }
    on_cells = prototypes | _named(cells, coefficients)
    return _results.build("fit", on_cells, others, _results.coordinates(angles.spec), start.attrs)
