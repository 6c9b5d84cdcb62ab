"""The angles of a spectral result, in the form that the clustering needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._blocks import staging
from xextremes._blocks.engine import Array, Engine
from xextremes._common.arguments import Data
from xextremes._common.arrays import Doubles
from xextremes._common.threads import cached_property
from xextremes._events import geometry
from xextremes._events.geometry import Geometry, sketch
from xextremes._events.spectral import find_events, planned_events
from xextremes._grid.cells import Cells, restore_fields, split_fields
from xextremes._ranks.block import radius_sums
from xextremes._read import read
from xextremes._record.blocks import CellBlocks, weighted_rows
from xextremes._record.options import check_option_names, parse_options
from xextremes._record.record import Record

_MAX_EXACT_EVENTS, _MAX_EXACT_CELLS = 2048, 512  # Above both, the search uses a sketch.
_PANEL = 2**23  # inner products that one task computes
SizeCheck = Callable[[int, int], None]  # takes the numbers of events and of cells


def angles_of(
    data: Data,
    keywords: Mapping[str, object],
    verb: str,
    k: int = 1,
    check_size: SizeCheck | None = None,
) -> Angles:
    """Return the angles of a spectral result or of raw data, for a search of up to k clusters."""
    if isinstance(data, xr.Dataset) and _results.kind(data):
        spec = _results.require(data, verb, "spectral", needs=("radius", "threshold"))
        check_option_names(keywords)
        if fixed := sorted(set(keywords) - {"progress"}):
            raise TypeError(
                f"{fixed} cannot apply to a spectral result, whose events are already selected; "
                f"pass them to spectral(), or call {verb} on the raw data"
            )
        return Angles(spec, parse_options(keywords).progress, k)
    options = parse_options(keywords)
    record = read(data, options)
    check_plan(record, k, check_size)
    events = find_events(record, clustered=True)
    return Angles(events.spec, options.progress, k, events.missing)


def check_plan(record: Record, k: int, check_size: SizeCheck | None = None) -> None:
    """Check, before any ranking, that there will be at least k events, and not too many."""
    options = record.options
    if (m := planned_events(options, record.n_steps)) is not None:
        geometry.check_count(k, m)
    if check_size is not None:
        check_size(m if m and not options.decluster else 1, record.n_cells)


def needs_sketch(m: int, d: int) -> bool:
    """Return whether an exact search of m events on d cells would be too slow or too large."""
    slow = m > _MAX_EXACT_EVENTS and d > _MAX_EXACT_CELLS
    return slow or 8 * m * min(m, d) > staging.setting("search-limit")


class Angles:
    """The angles of a spectral result, with their inner products computed once and cached.

    ``missing`` is the share of the data that is missing, if the user has yet to be warned of it.
    """

    def __init__(
        self, spec: xr.Dataset, progress: bool = True, k: int = 1, missing: float | None = None
    ) -> None:
        self._max_clusters, self.missing = k, missing
        self.spec, names = spec, tuple(_results.names_with(spec, "angle"))
        if "event" not in spec.dims or not names or not all(spec.variables[n].size for n in names):
            raise ValueError(
                "this result has no angles left, or no event dimension; keep at least one "
                "variable, cell and event, and select events with a list or a slice"
            )
        self._source = Record(spec, names, ("event",))
        self.fields = split_fields(spec.variables, names, ["event"])
        self._packed = [field.pack(spec.variables, ["event"]) for field in self.fields]
        self._weights = [field.pack_weights(_results.weights(spec)) for field in self.fields]
        self.n_events, self.n_cells = self._source.n_steps, self._source.n_cells
        self.engine = Engine(any(map(staging.is_lazy, self._packed)), progress)

    @property
    def cells(self) -> Cells:
        return self._source.cells

    @cached_property
    def blocks(self) -> CellBlocks:
        """The angles in blocks of cells that are wide enough for efficient matrix products."""
        size = min(32 * self.n_events**2, staging.setting("block-size"))
        total = sum(array.nbytes for array in self._packed)
        size = max(2**22, total // 2 ** math.ceil(math.log2(max(1, total / size))))  # Even work.
        arrays = [staging.by_cells(array, 1, self.engine, size=size) for array in self._packed]
        blocks = CellBlocks(self._source, self.fields, arrays, self._weights, self.engine)
        is_rechunked = any(a.numblocks[0] > 1 for a in self._packed if staging.is_lazy(a))
        return blocks.hold("Reading") if is_rechunked else blocks

    def _total(self, function: Callable[[Doubles], Doubles], label: str = "Refining") -> Doubles:
        """Add up a function of the `weighted_rows` of each block."""
        return self.blocks.sum(label, partial(_apply_to_rows, function))

    @cached_property
    def _measured(self) -> tuple[Geometry, Doubles]:
        m = self.n_events
        events: Geometry
        if needs_sketch(m, self.n_cells):
            events, lengths = sketch(self._total, m, self._max_clusters)
        elif geometry.suits_gram(m, self.n_cells):
            products, height = np.empty((m, m)), max(1, _PANEL // m)
            for start in range(0, m, height):
                rows = slice(start, start + height)
                panel = self._total(partial(_panel, rows), "Inner products")
                products[start:, rows], products[rows, start:] = panel.T, panel
            events, lengths = geometry.from_products(products)
        else:
            vectors = np.hstack(self.blocks.compute("Angles", weighted_rows))
            events, lengths = geometry.from_vectors(vectors)
        if not (lengths > 0).all():
            raise ValueError(
                f"{(~(lengths > 0)).sum()} of the {m} events have no data in the remaining cells; "
                "select the cells before spectral(), not after"
            )
        return events, lengths

    @property
    def geometry(self) -> Geometry:
        """The events as unit vectors, or a `Sketch` of them if `needs_sketch` is true."""
        return self._measured[0]

    @property
    def event_lengths(self) -> Doubles:
        """The weighted Euclidean lengths of the angles, which are 1 under the default norm."""
        return self._measured[1]

    def combined(self, coefficients: Doubles) -> CellBlocks:
        """Lazily combine the unit angles. The search's coefficients give unit vectors."""
        return self.blocks.combine(coefficients / self.event_lengths)

    def prototypes(self, coefficients: Doubles) -> list[Doubles]:
        """Return each field's part of the combinations, scaled to 1 in the result's norm."""
        parts = self.combined(coefficients).load("Prototypes")
        lengths = self.lengths(parts, float(self.spec.attrs["norm"]))
        return [part / lengths.reshape(-1, *[1] * (part.ndim - 1)) for part in parts]

    def lengths(self, parts: Sequence[Doubles], norm: float) -> Doubles:
        """Return the weighted norms of directions that are given field by field."""
        first, *rest = map(partial(radius_sums, norm=norm), parts, self._weights)
        return sum(rest, first).bounds(1.0)[0]

    def label(
        self, parts: Sequence[Array], lead: tuple[str, ...], role: str
    ) -> dict[str, xr.Variable]:
        """Put each field's (*lead, *cells) array back on the input's grid."""
        return restore_fields(self.fields, parts, lead, role, self.spec.variables)

    def aligned(self, fit: xr.Dataset) -> xr.Dataset:
        """Return a fit on the same cells, with its cells in the order of the angles."""
        names = self.cells.names
        if set(fitted := _results.names_with(fit, "prototype")) != set(names):
            raise ValueError(
                f"the fit has the variables {sorted(fitted)}, but the data have {names}"
            )
        return self.cells.align(fit, ["cluster"], "the fit", "the data")

    def cosines_with(self, fit: xr.Dataset) -> Doubles:
        """Return the cosines (cluster, event) with the prototypes of a fit on the same cells."""
        fit = self.aligned(fit)
        parts = [np.asarray(field.pack(fit.variables, ["cluster"])) for field in self.fields]
        sums = self.blocks.sum("Cosines", _products_with, parts)
        return sums[1:] / np.sqrt(sums[0]) / self.lengths(parts, 2)[:, None]


def _apply_to_rows(
    function: Callable[[Doubles], Doubles], block: Doubles, weights: Doubles | None
) -> Doubles:
    return function(weighted_rows(block, weights))


def _panel(rows: slice, vectors: Doubles) -> Doubles:
    return vectors[rows] @ vectors[rows.start :].T


def _products_with(block: Doubles, weights: Doubles | None, prototypes: Doubles) -> Doubles:
    """Return the events' squared lengths (row 0) and inner products with the prototypes."""
    vectors = weighted_rows(block, weights)
    squares = np.einsum("ij,ij->i", vectors, vectors)
    return np.vstack([squares, weighted_rows(prototypes, weights) @ vectors.T])
