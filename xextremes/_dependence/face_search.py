"""Two searches for faces, on plain arrays.

In CLEF, a group qualifies if, among the steps at which all its cells but one are extreme, a share
of more than kappa have all its cells extreme. A set of steps is an integer with a bit for each.

Chautru (2015) clusters the angles, after principal nested spheres have reduced them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from xextremes._clustering.search.search import search
from xextremes._common.arrays import Doubles, Flags, Integers, unit_rows
from xextremes._common.threads import single_blas
from xextremes._events.geometry import check_count, from_vectors

MOST_GROUPS = 100_000

Group = tuple[int, ...]
# For each group of one size: the steps with all its cells extreme, and with at least all but one.
Level = dict[Group, tuple[int, int]]


def maximal_groups(extreme: Flags, kappa: float) -> list[Group]:
    """Return the qualifying groups that lie in no larger one, from (step, cell) flags."""
    steps = [int.from_bytes(column.tobytes()) for column in np.packbits(extreme.T, axis=1)]
    level: Level = {}
    for tried, (i, j) in enumerate(_pairs(extreme, kappa), 1):
        _check(tried, 2, kappa)
        level[i, j] = steps[i] & steps[j], steps[i] | steps[j]
    groups, tried = [], len(level)
    while level:
        larger: Level = {}
        for group, cell in _candidates(level):
            _check(tried := tried + 1, len(group) + 1, kappa)
            every, nearly = level[group]
            every, nearly = every & steps[cell], (nearly & steps[cell]) | every
            if every and every.bit_count() / nearly.bit_count() > kappa:
                larger[*group, cell] = every, nearly
        covered = {part for group in larger for part in _less_one(group)}
        groups += [group for group in level if group not in covered]
        level = larger
    return groups


def _pairs(extreme: Flags, kappa: float) -> Iterator[list[int]]:
    """Yield the qualifying pairs, computing a few rows of their matrix at a time."""
    flags, counts = extreme.astype(np.float32), extreme.sum(axis=0)
    for start in range(0, len(counts), 128):
        both = (flags[:, start : start + 128].T @ flags[:, start:]).astype(np.int64)
        either = counts[start : start + 128, None] + counts[start:] - both
        passed = np.triu(both / np.maximum(either, 1) > kappa, 1)
        yield from (np.argwhere(passed) + start).tolist()


def _candidates(level: Level) -> Iterator[tuple[Group, int]]:
    """Yield each group with each later cell for which all subgroups of the union qualify."""
    later: dict[Group, set[int]] = {}
    for group in level:
        later.setdefault(group[:-1], set()).add(group[-1])
    for group in level:
        cells = set.intersection(*(later.get(part, set()) for part in _less_one(group)))
        yield from ((group, cell) for cell in sorted(cells) if cell > group[-1])


def _less_one(group: Group) -> Iterator[Group]:
    return (group[:i] + group[i + 1 :] for i in range(len(group)))


def _check(tried: int, size: int, kappa: float) -> None:
    if tried > MOST_GROUPS:
        raise ValueError(
            f"CLEF reached its limit of {MOST_GROUPS:,} groups among those of {size} cells, as "
            f"every subgroup of a face must be tried; raise kappa above {kappa:g}, or pass fewer "
            "cells, such as the medoids of regions(k); skmeans(k) and its groups() suit a grid"
        )


MAX_CELLS = 100  # The work grows with the cube of the number of cells.
_KEPT_VARIANCE = 0.95
_MAX_FACES, _PATIENCE = 40, 5  # k rises until this many further values have brought no gain
_EFFORT = 0.05
_CHANCE = 1.5  # A union of two faces must be this many times as frequent as chance makes it.
_MIN_GAIN = 0.005  # A further face must raise the mean drop by this much.


@dataclass(frozen=True)
class Spheres:
    """Nested spheres, by dimension from 0, a point, to the last below that of the angles.

    Each has its ``radius``, as an arc on the next larger sphere, and the ``variance`` of the
    residuals from it. ``points`` has the events on the spheres of dimension 1 and more.
    """

    radius: Doubles
    variance: Doubles
    points: list[Doubles]

    @property
    def explained(self) -> Doubles:
        """The share of the variance that each further dimension adds."""
        return self.variance / max(self.variance.sum(), 1e-300)


def nested_spheres(angles: Doubles, great: bool = False) -> Spheres:
    """Fit principal nested spheres (Jung, Dryden and Marron, 2012) to angles (event, cell)."""
    points, radii, variances, scale = [unit_rows(angles)], [], [], 1.0
    while (x := points[-1]).shape[1] > 2:
        starts = (np.linalg.eigh(z.T @ z)[1][:, 0] for z in (x, x - x.mean(axis=0)))
        fits = [_subsphere(x, start, great) for start in starts]
        variance, axis, radius = min(fits, key=lambda fit: round(fit[0], 14))
        points.append(unit_rows(x @ _complement(axis)))
        radii.append(min(radius, np.pi - radius))
        variances.append(scale**2 * variance)
        scale *= np.sin(radius)
    variances.append(scale**2 * _circular_variance(np.arctan2(*points[-1].T)))
    return Spheres(np.array([*radii, 0.0])[::-1], np.array(variances)[::-1], points[::-1])


def _complement(axis: Doubles) -> Doubles:
    """Return orthonormal columns that are orthogonal to the axis."""
    return np.linalg.qr(axis[:, None], mode="complete")[0][:, 1:]


def _subsphere(x: Doubles, axis: Doubles, great: bool) -> tuple[float, Doubles, float]:
    """Minimise the mean of (arccos(x v) - r)² by damped Gauss-Newton steps. Return it, v and r."""

    def measure(axis: Doubles) -> tuple[float, Doubles, float]:
        arcs = np.arccos(np.clip(x @ axis, -1, 1))
        radius = np.pi / 2 if great else float(arcs.mean())
        return float(np.mean((arcs - radius) ** 2)), arcs, radius

    (loss, arcs, radius), damping = measure(axis), 1e-3
    for _ in range(200):
        tangents = _complement(axis)
        slopes = x @ tangents / np.maximum(np.sin(arcs), 1e-9)[:, None]
        slopes = slopes if great else slopes - slopes.mean(axis=0)
        normal = slopes.T @ slopes / len(x) + damping * np.eye(len(axis) - 1)
        trial = unit_rows(
            axis + tangents @ np.linalg.solve(normal, (arcs - radius) @ slopes / len(x))
        )
        gain = loss - (measured := measure(trial))[0]
        if gain > 0:
            axis, (loss, arcs, radius) = trial, measured
        if abs(gain) <= 1e-10 * loss + 1e-20:
            break
        damping = max(damping / 4, 1e-10) if gain > 0 else damping * 8
    return loss, axis, radius


def _circular_variance(phases: Doubles) -> float:
    """Return the least mean squared arc to a point, by cutting the circle after each phase."""
    phases, m = np.sort(phases), len(phases)
    moved = np.arange(m)  # This many phases gain a full turn.
    sums = phases.sum() + 2 * np.pi * moved
    squares = phases @ phases + 4 * np.pi * (phases.cumsum() - phases + np.pi * moved)
    return max(float((squares / m - (sums / m) ** 2).min()), 0.0)


def find_faces(
    y: Doubles, roots: Doubles, level: float, k: int | None, seed: int
) -> tuple[Flags, Integers, Spheres, dict[str, int]]:
    """Return the faces of the events Y, their numbers of events, the spheres, and the choices.

    A cell counts as large above the square root of the threshold ``level`` of the radius. At the
    threshold itself, the cells of a large face would seldom count, because they share the radius.
    ``roots`` are the square roots of the cells' weights.
    """
    check_count(k or 1, len(y))
    with single_blas():
        spheres = nested_spheres(y * roots)
    kept = min(int((spheres.explained.cumsum() < _KEPT_VARIANCE).sum()), y.shape[1] - 2)
    events, cutoff = from_vectors(spheres.points[kept])[0], min(level, np.sqrt(level))
    best, chosen = -np.inf, 0
    for count in [k] if k else range(1, events.count_directions(_MAX_FACES) + 1):
        labels = search(events, count, seed=seed, effort=1 if k else _EFFORT).labels
        masks, sizes, drop = _faces_of(y, cutoff, labels)
        if (score := drop - len(masks) * max(_MIN_GAIN, 2 / len(y))) > best + 1e-12:
            best, chosen, found = score, count, (masks, sizes)
        if count >= chosen + _PATIENCE:
            break
    return *found, spheres, {"k": chosen, "sphere_dimension": kept + 1}


def _faces_of(y: Doubles, cutoff: float, labels: Integers) -> tuple[Flags, Integers, float]:
    """Return the distinct faces of some clusters, their numbers of events, and their mean drop."""
    large = y >= cutoff
    masks, joined = np.unique(_cut(large, labels)[0], axis=0, return_inverse=True)
    labels = joined.ravel()[labels]
    # In the share 1 / cutoff of a face's events, an independent face is large too by chance.
    # Such a union is no face, and each of its events goes to the part that is more extreme.
    for face in np.argsort(-masks.sum(axis=1), kind="stable"):
        sizes = np.bincount(labels, minlength=len(masks))
        parts = np.flatnonzero((masks <= masks[face]).all(axis=1) & (sizes > sizes[face]))
        for a, b in combinations(parts, 2):
            is_union = ((masks[a] | masks[b]) == masks[face]).all()
            if is_union and sizes[face] < _CHANCE * (sizes[a] + sizes[b]) / max(cutoff, _CHANCE):
                nearness = y[labels == face] @ unit_rows(masks[[a, b]].astype(float)).T
                labels[labels == face] = np.where(nearness.argmax(axis=1), b, a)
                break
    kept, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return masks[kept], sizes, float(np.average(_cut(large, labels)[1], weights=sizes))


def _cut(large: Flags, labels: Integers) -> tuple[Flags, Doubles]:
    """Sort each cluster's shares of large values, append 0, and cut at the largest drop."""
    shares = np.array([large[labels == c].mean(axis=0) for c in range(labels.max() + 1)])
    falling = -np.sort(-shares, axis=1)
    drops = -np.diff(falling, axis=1, append=0)
    last = np.take_along_axis(falling, drops.round(12).argmax(axis=1, keepdims=True), 1)
    return shares >= last, drops.max(axis=1)
