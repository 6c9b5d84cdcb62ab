"""The errors and warnings of a GEV fit. Each is given only if the answer is materially affected."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from xextremes._common.arrays import Doubles, Flags, Integers
from xextremes._common.report import AssumptionWarning, DataWarning, warn
from xextremes._grid.cells import Cells

MIN_MAXIMA = 10
MAX_SHAPE = 2.0
COMPLETE = 0.9  # the share of the usual number of values that a block of time needs
_MANY_INCOMPLETE = 0.2  # the share of the blocks of time that have any values
_FEWER_READINGS = 0.6  # a cell's values in its complete blocks, relative to the fullest cell's
_SIGNIFICANT = 1e-4
_MATERIAL = 0.7  # a change of the location, in scales, that doubles the probability of an extreme


def check_count(count: int, block: int | str) -> None:
    """Check that some cell has enough maxima."""
    if count < MIN_MAXIMA:
        raise ValueError(
            f"block={block!r} gives at most {count} complete blocks of time in a cell, and gev "
            f"needs {MIN_MAXIMA}; use a longer record, pool ensemble members with dim=, or use "
            "return_levels on the data, which needs fewer years"
        )


def warn_about_gaps(
    cells: Cells, sizes: Integers, counts: NDArray, complete: Flags, fitted: Flags
) -> None:
    """Warn if many blocks of time were left out, or if those of some cells are never full."""
    lost = ((counts > 0) & ~complete)[fitted].sum()
    if lost > _MANY_INCOMPLETE * (total := np.count_nonzero(counts[fitted])):
        warn(
            f"{lost / total:.0%} of the blocks of time were left out, because they have less than "
            f"{COMPLETE:.0%} of the usual number of values; {{name}}_n_left_out counts them. If "
            "extremes occur in one season, select that season first",
            DataWarning,
        )
    share = (counts * complete).sum(axis=1) / np.maximum(complete @ sizes, 1)
    if (seldom := fitted & (share < _FEWER_READINGS * share.max())).any():
        warn(
            f"{cells.some(seldom, 'are')} read less often or in one season only, so their "
            "maxima may be less extreme than those of complete years; use a common season",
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
        f"fewer than {MIN_MAXIMA} complete blocks of time": few,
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
    model: str, years: Doubles | None, per_year: float | None, variates: Doubles, maxima: Doubles
) -> None:
    """Warn if the maxima have seasons or a trend that the model lacks, or cannot be scaled."""
    if model == "scale" and (maxima < -0.01 * np.nanmax(abs(maxima))).any():
        warn(
            'model="scale" multiplies the values, and suits amounts such as rain; these maxima '
            'have negative values, so model="shift" is probably right',
            AssumptionWarning,
        )
    if years is None:
        return
    # Cells share their weather, so the test uses their mean in each block of time.
    valid = np.isfinite(variates)
    used = valid.any(axis=0)
    means = np.nansum(variates, axis=0)[used] / valid.sum(axis=0)[used]
    years = years[used]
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
