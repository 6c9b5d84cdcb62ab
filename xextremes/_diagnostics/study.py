"""What every diagnostic starts from: a record, its events, and a fit that is given or is made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._checks.events import check_gaps
from xextremes._clustering import dissimilarity as measures
from xextremes._clustering.classify import on_cells_of_fit
from xextremes._clustering.fit import Method, as_fit, find_clusters
from xextremes._clustering.stable import cell_weights
from xextremes._common.arguments import Data, cluster_count
from xextremes._common.arrays import Doubles, Integers
from xextremes._common.threads import cached_property
from xextremes._events.angles import Angles, check_plan
from xextremes._events.selection import Selector
from xextremes._events.spectral import Events, find_events
from xextremes._prepare.fill_gaps import filled_as
from xextremes._read import read, with_options
from xextremes._record.options import (
    OPTION_NAMES,
    OPTIONS_OF,
    SELECTORS,
    Options,
    check_option_names,
    parse_options,
    recorded_options,
)
from xextremes._record.record import Record
from xextremes._results.checks import positions, require_clusters
from xextremes._time.dates import as_dates
from xextremes._time.matching import hour_numbers

_SAME_RADIUS = 1e-6  # relative; a fit may have been saved in single precision


@dataclass(frozen=True)
class Study:
    """The data, their record and a method for k clusters, with the user's fit if one was ``given``.

    The events and the fit are computed once, on first use, so several diagnostics can share them.
    """

    data: Data
    record: Record
    method: Method
    k: int
    given: xr.Dataset | None = None
    needs_fit: bool = True  # Then the warning about gaps waits for the clusters.

    @classmethod
    def of(
        cls, data: Data, k: object, method: Method, keywords: Mapping[str, object], verb: str
    ) -> Study:
        """Read the data for the diagnostic ``verb``, whose argument k is a number or a fit."""
        allowed, fit = OPTIONS_OF.get(verb, OPTION_NAMES), None
        if isinstance(k, Data) and (k.dims or isinstance(k, xr.Dataset)):
            check_option_names(keywords, allowed)
            fit = _whole_fit(k, verb)
            k, method = fit.sizes["cluster"], method_of(fit, method)
            options = _options_of(fit, keywords)
            data = filled_as(fit, data, options)
            record = on_cells_of_fit(data, fit, options, "the data")
            record = with_options(record, options, _results.weights(fit))
        else:
            k = cluster_count("k", k)
            record = read(data, parse_options(keywords, allowed))
        Selector.of(record)  # Report mistakes before any ranking.
        return cls(data, record, method, k, fit, verb in ("stability", "geography", "assess"))

    def with_k(self, k: int, effort: float | None = None) -> Study:
        """Return the study of another k, which shares the events if they are known."""
        method = self.method if effort is None else replace(self.method, effort=effort)
        other = Study(self.data, self.record, method, k)
        vars(other).update(
            {name: vars(self)[name] for name in vars(self).keys() & {"events", "angles"}}
        )
        return other

    @cached_property
    def events(self) -> Events:
        """The events of the record. With a given fit, they are checked to be those of the fit."""
        check_plan(self.record, self.k, self.method.check_size)
        keep_ranks = self.method.search == "stable" and self.given is None
        events = find_events(self.record, None, self.needs_fit, keep_ranks)
        if self.given is not None and (difference := _difference(self.given, events.spec)):
            raise ValueError(
                f"the fit was made from other data: {difference}; pass the data that gave the fit, "
                "after the same selection, episodes() or detrend(), or fit these data"
            )
        return events

    @cached_property
    def angles(self) -> Angles:
        missing = self.events.missing if self.needs_fit else None
        return Angles(self.events.spec, self.record.options.progress, self.k, missing)

    @cached_property
    def fit(self) -> xr.Dataset:
        """The given fit, once it is known to be of these data, or else a new one."""
        events = self.events
        if self.given is not None:
            if self.needs_fit:
                check_gaps(self.angles.blocks, self.labels, self.angles.missing)
            return self.given
        clusters = find_clusters(
            self.record, self.angles, events.steps, self.k, self.method, events.ranked
        )
        return as_fit(self.angles, clusters, {**self.method.attrs(), "init": "none"})

    @cached_property
    def weights(self) -> Doubles:
        """The weight of each cell, or 0 where it is masked."""
        return cell_weights(self.events.spec, self.record.cells)

    @cached_property
    def observed_shares(self) -> Doubles:
        """The share of each cell's values that are not filled. Counting them reads filled data."""
        return self.record.observed_shares()

    @cached_property
    def prototypes(self) -> Doubles:
        """The fit's prototypes (cluster, cell), which are NaN where masked."""
        return self.record.cells.flatten(self.fit, ["cluster"])

    @cached_property
    def labels(self) -> Integers:
        """The position of each event's cluster in the fit."""
        fit = self.fit if self.given is None else self.given
        return positions(fit["label"].values, fit["cluster"].values)

    def require_plain_fit(self, verb: str) -> None:
        """Refuse a given fit whose search cannot be repeated on other events."""
        if (fit := self.given) is None:
            return
        unusual = {
            "event_weights": "event_weight" in fit,
            "fuzziness": "membership" in fit,
            "maxlinear()": fit.attrs["method"] not in ("skmeans", "kpc"),
        }
        for name in filter(unusual.get, unusual):
            raise ValueError(f"{verb} cannot repeat a fit made with {name}; fit again without it")


def method_of(fit: xr.Dataset, method: Method) -> Method:
    """Return the method of the fit, with the seed and the effort of the call."""
    given = None if method.is_cosine else method.dissimilarity
    method = replace(method, dissimilarity=measures.of_fit(fit, given))
    if fit.attrs["method"] == "kpc":
        return replace(method, name="kpc")
    is_stable = fit.attrs.get("search") == "stable" and method.name == "skmeans"
    return replace(method, search="stable") if is_stable else method


def _whole_fit(result: object, verb: str) -> xr.Dataset:
    fit = require_clusters(result, verb, "label", "radius")
    if _results.kind(fit) == "classification":
        raise ValueError(
            f"{verb} needs a fit to these data, and a result of classify() has the prototypes of "
            "other data; fit these data, or use compare()"
        )
    if not np.isin(fit["label"], fit["cluster"]).all():
        raise ValueError(f"{verb} needs all clusters of the fit; select some from its result")
    return fit


def _options_of(fit: xr.Dataset, keywords: Mapping[str, object]) -> Options:
    """Return the options of the fit. Keywords may repeat them, and supply what is not stored."""
    recorded = recorded_options(fit.attrs) | {name: fit.attrs.get(name) for name in SELECTORS}
    given = {name: value for name, value in keywords.items() if value is not None}
    own, asked = parse_options(recorded), parse_options(given)
    for name in given.keys() & recorded.keys():
        if getattr(own, name) != getattr(asked, name):
            raise ValueError(
                f"the fit has {name}={recorded[name]!r}, and its diagnostics use its options; "
                f"leave {name} out, or give a number of clusters in place of the fit"
            )
    if fit.attrs["reference"] != "none" and "reference" not in given:
        raise ValueError(
            "the fit was ranked against a reference, which a result does not store; pass it "
            "again, as reference="
        )
    weights = "area" if fit.attrs["weights"] == "area" else _results.weights(fit) or None
    if "weights" in given and weights is None:
        raise ValueError(
            "the fit has no weights, and its diagnostics use its options; leave them out"
        )
    return parse_options(recorded | given | {"weights": weights})


def _difference(fit: xr.Dataset, spec: xr.Dataset) -> str:
    """Say how the events of a fit differ from those of the data, or return "" if they do not."""
    counts = {
        "time steps with data": (fit.attrs["n_steps"], spec.attrs["n_steps"]),
        "usable cells": (fit.attrs["n_cells"], spec.attrs["n_cells"]),
        "events": (fit.sizes["event"], spec.sizes["event"]),
    }
    for what, (of_fit, of_data) in counts.items():
        if of_fit != of_data:
            return f"it has {of_fit:,} {what}, and these data have {of_data:,}"
    dates = [as_dates(_results.event_time(result)) for result in (fit, spec)]
    if dates[0] is not None and dates[1] is not None:
        first, second = (hour_numbers(each.values) for each in dates if each is not None)
        if first.max() < second.min() or second.max() < first.min():
            return "its events are from another period"
        if others := np.count_nonzero(~np.isclose(first, second, 0, equal_nan=True)):
            return f"{others:,} of its {len(first):,} events have other dates, so the values differ"
    if others := np.count_nonzero(~np.isclose(fit["radius"], spec["radius"], _SAME_RADIUS, 0)):
        return f"{others:,} of its {fit.sizes['event']:,} events have other values"
    return ""
