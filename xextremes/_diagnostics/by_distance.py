"""Split the dependence between cells into a function of their distance, and what remains.

The dependence of two cells is the correlation of their exceedances of the year's own 95 % quantile.
Thresholds and curves are estimated in each year alone, so the years are independent replicates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse, stats
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from xextremes._common.arrays import Doubles, Flags, Integers, as_slice, divide, is_valid
from xextremes._common.threads import cached_property

_SHARE = 0.05  # of a cell's steps in a year are exceedances
_KNOTS, _GAP_KNOTS, _GAP_MEASURES = 24, 4, 4
_FLIPS = 999
_NEGLIGIBLE = 0.001  # The test allows this share beyond distance, since the curves are not exact.
_CELLS_AT_ONCE = 256
MIN_YEARS = 6  # With fewer, no flipping of signs can give p < 0.05.


def exceedances(values: NDArray, sign: float = 1.0) -> Doubles:
    """Mark the largest values of each (cell, step) row. Ties at the threshold share their weight.

    Missing values are NaN. So is a row that is constant, or too short for one exceedance.
    """
    values = np.multiply(values, sign, order="C")
    counts = np.full((len(values), 1), values.shape[1])
    if (missing := ~is_valid(values if sign > 0 else -values)).any():
        values[missing], counts = np.nan, counts - missing.sum(axis=1, keepdims=True)
    ordered, wanted = np.sort(values, axis=1), _SHARE * counts
    at = counts - np.ceil(wanted).astype(int).clip(1)
    threshold, below = (np.take_along_axis(ordered, i.clip(0), 1) for i in (at, at - 1))
    n_above = (ordered[:, max(0, at.min()) :] > threshold).sum(axis=1, keepdims=True)
    n_tied, is_spread = counts - at - n_above, (below == threshold)[:, 0]
    n_tied[is_spread] = (ordered[is_spread] == threshold[is_spread]).sum(axis=1, keepdims=True)
    marks, tied = (values > threshold).astype(float), np.flatnonzero(values == threshold)
    marks.flat[tied] = divide(wanted - n_above, n_tied, 0)[tied // values.shape[1], 0]
    marks[missing] = np.nan
    marks[((wanted < 1) | (n_tied == counts))[:, 0]] = np.nan
    return marks


def _standardized(marks: Doubles) -> tuple[Doubles, Flags]:
    """Return exceedances with mean 0 and variance 1, and 0 where missing, and the valid steps."""
    valid, z = marks == marks, marks - _SHARE
    z[~valid] = 0
    z *= divide(valid.sum(axis=1), np.einsum("ij,ij->i", z, z), 0)[:, None] ** 0.5
    return z, valid


def _scales(marks: Doubles) -> Doubles:
    """Return the inverse standard deviation of each row of exceedances, or NaN if it has gaps."""
    return (np.einsum("ij,ij->i", marks, marks)[:, None] / marks.shape[1] - _SHARE**2) ** -0.5


@dataclass(frozen=True)
class Sites:
    """The Cartesian ``points`` of some cells, and their ``layers``: the variables or levels."""

    points: Doubles
    layers: Integers

    def __getitem__(self, cells: NDArray | slice) -> "Sites":
        return Sites(self.points[cells], self.layers[cells])


@dataclass(frozen=True)
class Pairs:
    """Pairs of cells, each with its ``curve`` and its ``place`` from 0 to 1 among the knots."""

    basis: "Basis"
    curve: Integers
    place: Doubles

    @cached_property
    def fine(self) -> sparse.csr_array:
        """The values of the basis functions (column) for each pair (row)."""
        return self._hats(len(self.basis.knots))

    @cached_property
    def coarse(self) -> sparse.csr_array:
        """The same with fewer knots, for the effects of gaps."""
        return self._hats(_GAP_KNOTS)

    def _hats(self, count: int) -> sparse.csr_array:
        left = np.minimum((self.place * (count - 1)).astype(int), count - 2)
        right, first = self.place * (count - 1) - left, self.curve * count + left
        values, columns = np.c_[1 - right, right].ravel(), np.c_[first, first + 1].ravel()
        entries = values, columns, np.arange(0, len(columns) + 1, 2)
        return sparse.csr_array(entries, (len(left), self.basis.n_curves * count))


def _overlap(a: Flags, b: Flags, at: NDArray | slice) -> tuple[Doubles, Doubles]:
    """Return the common steps of some pairs, given the cells' valid steps, and measure their gaps.

    The measures are the shares of the year that one cell lacks and that both lack. They come twice:
    for all gaps, and for gaps of a month or more, which may remove a season.
    """

    def shares(a: Flags, b: Flags) -> list[Doubles]:
        both = (a.astype(np.float32) @ b.astype(np.float32).T).ravel()[at].astype(float)
        either = np.add.outer(a.sum(axis=1), b.sum(axis=1)).ravel()[at] - both
        return [both, (either - both) / a.shape[1], 1 - either / a.shape[1]]

    twelfths = np.arange(12) * a.shape[1] // 12
    months = (np.logical_or.reduceat(valid, twelfths, axis=1) for valid in (a, b))
    common, *lacking = shares(a, b)
    return common, np.array(lacking + shares(*months)[1:])


@dataclass(frozen=True)
class Basis:
    """Piecewise linear functions of distance, with a separate set for each pair of layers."""

    knots: Doubles
    n_layers: int

    @classmethod
    def of(cls, sites: Sites, n_layers: int) -> Self:
        """Place the knots most densely at short distances, where dependence falls fastest."""
        distances = cdist(sites.points, sites.points)[np.triu_indices(len(sites.points), 1)]
        apart = distances[distances > 1e-9 * distances.max()]
        count = np.clip(len(apart) // (3 * n_layers**2), 2, _KNOTS)
        knots = np.quantile(apart, np.linspace(0, 1, count) ** 2, method="nearest")
        # Distances that differ only by rounding, as on a regular grid, are one knot.
        return cls(np.r_[0, knots[np.diff(knots, prepend=0) > 1e-6 * knots]], n_layers)

    @property
    def n_curves(self) -> int:
        return self.n_layers * (self.n_layers + 1) // 2

    def pairs(self, a: Sites, b: Sites, at: NDArray | slice = slice(None)) -> Pairs:
        """Return some of the flattened pairs (cell of a, cell of b)."""
        along = np.linspace(0, 1, len(self.knots))
        place = np.interp(cdist(a.points, b.points).ravel()[at], self.knots, along)
        low, high = (f.outer(a.layers, b.layers).ravel()[at] for f in (np.minimum, np.maximum))
        return Pairs(self, high * (high + 1) // 2 + low, place)

    def penalty(self) -> sparse.csr_array:
        """Return a slight penalty, which settles the coefficients that few pairs determine."""
        steps = np.diff(np.eye(len(self.knots)), axis=0)
        bridge = 1e-6 * steps.T @ steps + 1e-12 * np.eye(len(self.knots))
        gaps = sparse.eye_array(_GAP_MEASURES * self.n_curves * _GAP_KNOTS)
        return sparse.block_diag([*[bridge] * self.n_curves, 0.1 * gaps], "csr")


class Curves(NamedTuple):
    """One year's coefficients: of dependence against distance, and of the effects of gaps.

    Gaps change a correlation even in a homogeneous field, because the two cells take their
    thresholds from different steps, or because they report only in one season.
    """

    distance: Doubles
    gaps: Doubles

    def of_gaps(self, pairs: Pairs, lacking: Doubles) -> Doubles:
        return ((pairs.coarse @ self.gaps.T).T * lacking).sum(axis=0)


@dataclass(frozen=True)
class Departures:
    """Each year's curves, and its (year, pair) ``residuals`` from them, times the common steps.

    ``variation`` is the same for a flat curve.
    """

    basis: Basis
    curves: Sequence[Curves]
    residuals: Doubles
    variation: Doubles

    @classmethod
    def of(cls, years: Iterator[Doubles], sites: Sites, weights: Doubles, basis: Basis) -> Self:
        """Fit the curves to each year's exceedances by weighted least squares."""
        at = np.flatnonzero(np.triu(np.ones((len(weights),) * 2), 1))
        pairs, weights = basis.pairs(sites, sites, at), np.outer(weights, weights).ravel()[at]
        weights, penalty, n = weights / weights.mean(), basis.penalty(), pairs.fine.shape[1]
        kind = pairs.curve
        curves, residuals, variation, root = [], [], [], np.sqrt(weights)
        complete = ((pairs.fine.T * weights) @ pairs.fine + penalty[:n, :n]).tocsc()
        for z, valid in map(_standardized, years):
            products, length = (z @ z.T).ravel()[at], z.shape[1]
            common, solution = np.full(len(at), float(length)), np.zeros(penalty.shape[0])
            fitted = Curves(solution[:n], solution[n:].reshape(_GAP_MEASURES, -1))
            if valid.all():
                solution[:n] = spsolve(complete, (weights * products / length) @ pairs.fine)
            else:
                common, lacking = _overlap(valid, valid, at)
                design = sparse.hstack([pairs.fine, *(pairs.coarse * u[:, None] for u in lacking)])
                weighted = design.T * (weights / length)
                normal = (weighted * common) @ design + penalty
                solution[:] = spsolve(normal.tocsc(), weighted @ products)
                products -= common * fitted.of_gaps(pairs, lacking)
            totals = [np.bincount(kind, weights * x) for x in (products, common)]
            curves.append(fitted)
            residuals.append((products - common * (pairs.fine @ fitted.distance)) * root)
            variation.append((products - common * divide(totals[0], totals[1], 0)[kind]) * root)
        return cls(basis, curves, np.array(residuals), np.array(variation))

    def test(self, seed: int) -> tuple[float, float]:
        """Return the share of the lasting variation that is beyond distance, and its p-value."""
        signs = np.random.default_rng(seed).choice([-1, 1], (1 + _FLIPS, len(self.curves)))
        signs[0] = 1
        beyond, total = (
            ((signs @ _between_years(rows)) * signs).sum(axis=1)
            for rows in (self.residuals, self.variation)
        )
        p, p_of_total = (np.mean(t >= t[0] - _NEGLIGIBLE * abs(total[0])) for t in (beyond, total))
        # If dependence does not vary at all, as between independent cells, nothing is left.
        share = np.clip(divide(beyond[0], total[0], 0), 0, 1) * (p_of_total <= 0.05)
        return float(share), float(p)

    def reliability(self, n_years: int) -> float:
        """Return the share of lasting departures in the variance of a mean over so many years."""
        count = len(self.curves)
        lasting = max(0.0, _between_years(self.residuals).sum() / count / (count - 1))
        noise = (self.residuals**2).sum() / count - lasting
        return float(divide(lasting, lasting + noise / n_years, 0))


def _between_years(rows: Doubles) -> Doubles:
    """Return the inner products of different years, which have no bias from the years' noise."""
    return (rows @ rows.T) * (1 - np.eye(len(rows)))


@dataclass(frozen=True)
class Cores:
    """The ``cells`` of all clusters' cores, with their ``weights`` (cell, cluster).

    Each year has its ``steps``, its ``curves``, and the exceedances of these cells as ``marks``.
    """

    cells: Integers
    sites: Sites
    weights: Doubles
    basis: Basis
    steps: Sequence[Integers]
    curves: Sequence[Curves]
    marks: Sequence[sparse.csr_array]

    @cached_property
    def _series(self) -> list[Doubles | None]:
        """Each year's mean standardised exceedances (step, cluster), unless a core has gaps."""
        means = [marks.T @ (_scales(marks.toarray()) * self.weights) for marks in self.marks]
        return [mean - mean.mean(axis=0) if np.isfinite(mean).all() else None for mean in means]

    def maps(self, block: NDArray, sign: float, cells: Integers, *sites: NDArray) -> list[Doubles]:
        """Return the maps (5, cluster, cell) that `discoveries` describes.

        ``cells`` is -1 where masked, and ``sites`` are the cells' points and layers.
        """
        out, used = np.full((5, self.weights.shape[1], len(cells)), np.nan), (cells >= 0).nonzero()
        parts = np.array_split(used[0], 1 + len(used[0]) // _CELLS_AT_ONCE) if len(used[0]) else []
        for at in parts:
            where = Sites(sites[0].T[at], sites[1][at])
            years = np.array(list(self._sums(block, sign, at, cells[at], where)))
            out[..., at] = np.transpose(_over_years(*years.transpose(1, 0, 2, 3)), (0, 2, 1))
        return [out]

    def _sums(
        self, block: NDArray, sign: float, at: Integers, cells: Integers, sites: Sites
    ) -> Iterator[list[Doubles]]:
        """Yield each year's sums (cell, cluster) of common steps, expected values and residuals."""
        pairs, others = self.basis.pairs(sites, self.sites), cells[:, None] != self.cells

        def over_cores(values: Doubles) -> Doubles:
            return (values.reshape(others.shape) * others) @ self.weights

        # Each pair of a cell and a cell of a core adds to one row for every cluster of that core.
        (core_cell, cluster), k = self.weights.nonzero(), self.weights.shape[1]
        cell = np.arange(len(at))[:, None]
        places = (cell * k + cluster).ravel(), (cell * len(self.cells) + core_cell).ravel()
        shares = (others[:, core_cell] * self.weights[core_cell, cluster]).ravel()
        basis = sparse.csr_array((shares, places), (len(at) * k, others.size)) @ pairs.fine
        total = others @ self.weights
        span = slice(at[0], at[-1] + 1)
        for year, (steps, curves) in enumerate(zip(self.steps, self.curves, strict=True)):
            values = block[as_slice(steps), span].T[as_slice(at - at[0])]
            marks, series = exceedances(values, sign), self._series[year]
            if series is not None and np.isfinite(scales := _scales(marks)).all():
                n = len(steps)  # Without gaps, no matrix of pairs is needed.
                expected = n * (basis @ curves.distance).reshape(total.shape)
                observed = scales * (marks @ series) - n * (self.weights.sum(axis=0) - total)
                yield [n * total, expected, observed - expected]
                continue
            z, valid = _standardized(marks)
            core, core_valid = _standardized(self.marks[year].toarray())
            common, lacking = _overlap(valid, core_valid, slice(None))
            expected = over_cores(common * (pairs.fine @ curves.distance))
            observed = over_cores((z @ core.T).ravel() - common * curves.of_gaps(pairs, lacking))
            yield [over_cores(common), expected, observed - expected]


def _over_years(sizes: Doubles, expected: Doubles, residuals: Doubles) -> list[Doubles]:
    """Average over years of unequal size (first axis). See `discoveries` for the results."""
    total = np.where((sizes > 0).sum(axis=0) >= MIN_YEARS, sizes.sum(axis=0), 0)
    excess, count = divide(residuals.sum(axis=0), total), divide(total**2, (sizes**2).sum(axis=0))
    squares = ((residuals - excess * sizes) ** 2).sum(axis=0) * divide(count, count - 1)
    return [divide(expected.sum(axis=0), total), excess, divide(squares, total), total, count]


def discoveries(maps: Doubles, rate: float) -> Flags:
    """Test one cluster's excess in each cell with Student's t, at a false discovery rate.

    The rows are the expected dependence, the excess, its variance times the steps, the steps, and
    the effective number of years. Coincidences are rare, so a cell that has had few by chance also
    has too small a variance. The mean variance of cells with a similar expectation is its floor.
    """
    found, tested = np.zeros(maps.shape[1], bool), np.flatnonzero(np.isfinite(maps[1]))
    tested = tested[np.argsort(maps[0, tested].round(9), kind="stable")]
    _, excess, variance, steps, years = maps[:, tested]
    floor = ndimage.uniform_filter1d(variance, 5 + len(tested) // 10)
    t = divide(abs(excess), np.sqrt(np.maximum(variance, floor) / steps), 0, 1e-9)
    found[tested] = stats.false_discovery_control(2 * stats.t.sf(t, years - 1)) <= rate
    return found
