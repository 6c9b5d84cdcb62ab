"""Very many events on very many cells, seen through their leading principal components."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from xextremes._events.geometry import Geometry, from_products, from_vectors
from xextremes._runtime.arrays import Doubles, Integers

_WIDTH, _WIDTH_PER_CLUSTER = 64, 4

# Adds up a function of the events' vectors (event, cell) over all blocks of cells.
Pass = Callable[[Callable[[Doubles], Doubles]], Doubles]


@dataclass(frozen=True)
class Sketch(Geometry):
    """Events whose ``rows`` are only approximate, and ``kept`` of their true length.

    `cosines` and `merged` are exact, and cost a pass over the blocks each. ``scales`` turns
    coefficients of these events into those of the vectors in the blocks.
    """

    kept: Doubles
    scales: sparse.csr_array
    total: Pass

    @property
    def approximate(self) -> Geometry:
        """The sketch alone, which needs no pass."""
        return from_vectors(self.rows)[0]

    def cosines(self, coefficients: Doubles) -> tuple[Doubles, Doubles]:
        products = self.total(partial(_products, coefficients @ self.scales)) @ self.scales.T
        lengths = np.sqrt((products * coefficients).sum(axis=1))
        return products / lengths[:, None], lengths

    def subset(self, events: Integers) -> Sketch:
        return Sketch(self.rows[events], False, self.kept[events], self.scales[events], self.total)

    def merged(self, groups: Integers, weights: Doubles) -> tuple[Geometry, Doubles]:
        adder = sparse.csr_array((weights, (groups, np.arange(len(self))))) @ self.scales
        return from_products(self.total(partial(_between_sums, adder)))


def sketch(total: Pass, m: int, k: int) -> tuple[Sketch, Doubles]:
    """The sketch and the lengths of m vectors, wide enough for k clusters, in two passes.

    It is Nyström's approximation of the inner products G, on the span of G times random
    numbers. These lie along the events, so the blocks of cells do not matter.
    """
    width = min(max(_WIDTH, _WIDTH_PER_CLUSTER * k), m)
    probes = np.random.default_rng(0).standard_normal((width, m))
    first = total(partial(_lengths_and_products, probes))
    lengths = np.sqrt(first[0])
    inverse = 1 / np.where(lengths > 0, lengths, 1.0)
    basis = np.linalg.qr((first[1:] * inverse).T)[0].T
    image = total(partial(_products, basis * inverse)) * inverse
    values, vectors = np.linalg.eigh(image @ basis.T)
    used = values > 1e-9 * values[-1]
    rows = image.T @ (vectors[:, used] / np.sqrt(values[used]))
    rows[:, -1:] += 1e-9 * ~rows.any(axis=1, keepdims=True)  # Every event needs a direction.
    kept = np.linalg.norm(rows, axis=1)
    scales = sparse.diags_array(inverse, format="csr")
    return Sketch(rows / kept[:, None], False, kept, scales, total), lengths


def _products(coefficients: Doubles, vectors: Doubles) -> Doubles:
    return (coefficients @ vectors) @ vectors.T


def _lengths_and_products(coefficients: Doubles, vectors: Doubles) -> Doubles:
    return np.vstack([np.einsum("ij,ij->i", vectors, vectors), _products(coefficients, vectors)])


def _between_sums(adder: Any, vectors: Doubles) -> Doubles:
    sums = adder @ vectors
    return sums @ sums.T
