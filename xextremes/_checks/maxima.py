"""The errors and warnings of a GEV fit. Each is given only if the answer is materially affected."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from xextremes._common.arguments import as_duration, shown
from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.report import AssumptionWarning, DataWarning, warn
from xextremes._grid.cells import Cells
from xextremes._time.clock import Clock
from xextremes._time.periods import MONTHS, in_words, year_start

MIN_MAXIMA = 10
MAX_SHAPE = 2.0
_NEARLY_ZERO = 0.002  # as a share of a cell's largest maximum
_MUCH_MISSING = 1 / 3
_FEWER_READINGS = 0.6  # a cell's values in its complete blocks, as a share of the season's steps
_SIGNIFICANT = 1e-4
_MATERIAL = 0.7  # a change of the location, in scales, that doubles the probability of an extreme


def check_count(count: int, block: int | str) -> None:
    """Check that some cell has enough maxima."""
    if count < MIN_MAXIMA:
        raise ValueError(
            f"block={block!r} gives at most {count} maxima in a cell, and gev "
            f"needs {MIN_MAXIMA}; use a longer record, pool ensemble members with dim=, or use "
            "return_levels on the data, which needs fewer years"
        )


def check_length(block: object, clock: Clock) -> None:
    """Refuse blocks of time that are shorter than any time step."""
    duration = as_duration(f"1{block}" if isinstance(block, str) and block in "WDh" else block)
    if duration is None or clock.seconds is None:
        return
    step = np.diff(np.unique(clock.seconds)).min(initial=np.inf)
    if 0 < duration.total_seconds() < 0.9 * step < np.inf:
        raise ValueError(
            f"block={shown(block)} is shorter than a time step of {in_words(step)}; give "
            'longer blocks of time, such as "YS", or block=1 if the steps are maxima already'
        )


def warn_about_repeats(times: Doubles, members: Integers, codes: Integers, dim: str) -> None:
    """Warn if blocks of time hold several series, of which only the largest would be used.

    A list of events may repeat its years too, but it is in order, and their numbers vary.
    """
    counts = np.unique([times, members, codes], axis=1, return_counts=True)[1]
    if np.mean(counts > 1) < 0.25:
        return
    usual, steps = np.bincount(counts).argmax(), np.sign(np.diff(times))
    restarts = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    # Days may be labelled with their year alone.
    is_even = np.mean(counts == usual) >= 0.8 and (usual < 90 or len(counts) > codes.max() + 1)
    if is_even or 0 < restarts < len(times) / 5:
        warn(
            f"the times along {dim!r} repeat, up to {counts.max()} times, and each block of time "
            "gives only the largest of these values; give gauges or ensemble members a dimension "
            "of their own, and pool members with dim=, or give block=1 if each step is a maximum",
            DataWarning,
        )


def warn_about_season(months: Integers, starts: Doubles) -> None:
    """Warn if blocks of a year begin within the one season that has data.

    ``months`` are those of the steps with data, and ``starts`` the decimal years of the blocks.
    """
    season, opening = np.unique(months % 12), round(12 * float(np.median(starts % 1))) % 12
    if len(season) < 12 and {opening, (opening - 1) % 12} <= set(season.tolist()):
        warn(
            f"the data have {len(season)} months of the year, and the blocks of time cut this "
            "season in two, so that one event may give two maxima; start the years with the "
            f'season, as in block="YS-{MONTHS[year_start(season)]}"',
            AssumptionWarning,
        )


def warn_about_gaps(
    cells: Cells, sizes: Integers, counts: NDArray, shares: NDArray, fitted: Flags
) -> None:
    """Warn if much of the season is missing, or if the blocks of some cells are never full.

    ``sizes`` are the numbers of steps in the season, and ``counts`` those of each cell's values.
    """
    used = shares[fitted]
    if (lost := 1 - used.sum() / max(np.count_nonzero(used), 1)) > _MUCH_MISSING and fitted.any():
        warn(
            f"{lost:.0%} of the season of the maxima is missing in the blocks of time that have "
            "values, and the fit assumes that it is like the rest; if the missing values are not "
            "extreme, such as dry days that were masked, fill them with fillna",
            DataWarning,
        )
    read = np.einsum("cb,cb->c", counts, shares > 0, dtype=float) / np.maximum(
        shares @ sizes.astype("f4"), 1
    )
    if (seldom := fitted & (read < _FEWER_READINGS)).any():
        warn(
            f"{cells.some(seldom, 'are')} read less often or in one season only, so their "
            "maxima may be less extreme than those of complete years; use a common season, or "
            "if the missing values are not extreme, fill them with fillna",
            DataWarning,
        )


def warn_about_peaks(cells: Cells, counts: NDArray) -> None:
    """Warn of cells in a list of events that seem to hold one peak for each water year."""
    total, used = counts.sum(axis=1), counts > 0
    span = counts.shape[1] - used.argmax(axis=1) - used[:, ::-1].argmax(axis=1)
    if (
        merged := (total <= span + 1) & (total > 1.1 * used.sum(axis=1)) & (counts.max(axis=1) == 2)
    ).mean() > 0.5:
        warn(
            f"{cells.some(merged, 'have')} one value a year or fewer, but two in some blocks of "
            "time, of which only the larger is used; if these are the peaks of water years, give "
            'those years, as in block="YS-OCT"',
            DataWarning,
        )


def warn_about_zeros(cells: Cells, maxima: NDArray, fitted: Flags) -> None:
    """Warn of a few maxima at about 0, far below the others. They make any tail look bounded."""
    found = np.zeros(len(maxima), bool)
    tiny = _NEARLY_ZERO * np.fmax.reduce(maxima, axis=1)
    for cell in np.flatnonzero(fitted & (np.abs(np.fmin.reduce(maxima, axis=1)) < tiny)):
        values = maxima[cell][np.isfinite(maxima[cell])]
        others = values[values >= tiny[cell]]
        gap = others.min() - values[values < tiny[cell]].max()
        found[cell] = gap > np.median(others) - others.min() and len(others) >= 0.75 * len(values)
    if found.any():
        warn(
            f"{cells.some(found, 'have')} maxima of about zero, far below the others, which make "
            "the tail look bounded and the levels too low; if these are gaps or dry years, mask "
            "the zeros of those years with where()",
            DataWarning,
        )


def warn_about_failures(
    cells: Cells, count: Integers, varies: Flags, tied: Flags, fitted: Flags
) -> None:
    """Warn of the cells without a fit. Missing and constant cells are masked, as elsewhere."""
    if not varies.any():
        raise ValueError("the maxima are constant in every cell; check the data, and check tail")
    few = varies & (count < MIN_MAXIMA)
    reasons = {
        f"fewer than {MIN_MAXIMA} maxima": few,
        "too many equal maxima, as from dry years, filled gaps or coarse rounding": varies
        & ~few
        & tied,
        f"no maximum of the likelihood with a shape between -1 and {MAX_SHAPE:g}, for which a "
        "larger penalty may help": ~few & ~tied & ~fitted & varies,
    }
    found = [f"{cells.some(at, 'have')} {why}" for why, at in reasons.items() if at.any()]
    if found:
        warn(f"{'; '.join(found)}; their parameters are NaN", DataWarning)


def warn_about_model(
    model: str, years: Doubles | None, per_year: float | None, means: Doubles, maxima: Doubles
) -> None:
    """Warn if the maxima have seasons or a trend that the model lacks, or cannot be scaled.

    Cells share their weather, so the test uses the ``means`` of their Gumbel variates.
    """
    if model == "scale" and (maxima < -0.01 * np.nanmax(abs(maxima))).any():
        warn(
            'model="scale" multiplies the values, and suits amounts such as rain; these maxima '
            'have negative values, so model="shift" is probably right',
            AssumptionWarning,
        )
    if years is None:
        return
    years, means = years[np.isfinite(means)], means[np.isfinite(means)]
    season = np.column_stack([np.cos(2 * np.pi * years), np.sin(2 * np.pi * years)])
    if (per_year or 1) > 1.5 and _explains(season, means):
        warn(
            "the maxima differ between the seasons, but the fit has one distribution for all "
            'blocks of time; use block="YS", or select one season',
            AssumptionWarning,
        )
    elif model == "stationary" and _explains(years[:, None], means):
        warn(
            "the maxima have a trend, so this fit describes the average climate of the record and "
            'not the present one; give a covariate, as in gev("time")',
            AssumptionWarning,
        )


def _explains(predictors: Doubles, values: Doubles) -> bool:
    """Return whether a linear regression is significant by the F test, and its effect large."""
    predictors, values = predictors - predictors.mean(axis=0), values - values.mean()
    line = predictors @ np.linalg.lstsq(predictors, values, rcond=None)[0]
    k = predictors.shape[1]
    freedom = len(values) - k - 1
    ratio = (line @ line / k) / max(((values - line) ** 2).sum() / freedom, 1e-300)
    return bool(np.ptp(line) > 2 * _MATERIAL and fdtrc(k, freedom, ratio) < _SIGNIFICANT)
