import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xextremes  # noqa: F401
from tests import planted, reference
from xextremes._diagnostics import reranking
from xextremes._ranks.kernels import MarginScale


@given(
    seed=st.integers(0, 999),
    margins=st.sampled_from(["pareto", "frechet"]),
    tail_index=st.sampled_from([1, 2, 0.7]),
    n_groups=st.integers(1, 3),
)
def test_a_subset_is_ranked_as_if_it_were_alone(seed, margins, tail_index, n_groups):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((60, 4)) < 0.1, np.nan, rng.integers(9, size=(60, 4)))
    labels = rng.integers(n_groups, size=60)
    groups = [np.flatnonzero(labels == group) for group in range(n_groups)]
    counts = reranking.as_counts(reference.standardize(x, groups=labels), groups).astype(np.int32)
    copies = rng.integers(2, size=(3, 60), dtype=np.uint8)
    steps = [np.flatnonzero(own) for own in copies]
    batch = reranking.Batch(copies, steps, groups, MarginScale.named(margins, tail_index))
    options = {"margins": margins, "tail_index": tail_index}
    alone = [reference.standardize(x[own], groups=labels[own], **options) for own in steps]
    expected = np.nan_to_num(np.vstack(alone))
    np.testing.assert_allclose(reranking.standardize(counts, batch), expected)
    radii = reranking.radii(counts, None, batch=batch, norm=2).power
    np.testing.assert_allclose(radii, (expected**2).sum(axis=1))


@pytest.mark.parametrize(
    ("verb", "arguments"),
    [
        ("stability", {"n_resamples": 4}),
        ("significance", {"n_resamples": 3}),
        ("sensitivity", {"quantiles": [0.9, 0.95]}),
        ("reproducibility", {"n_splits": 2}),
    ],
)
def test_compound_events_are_those_of_the_smallest_y(verb, arguments):
    rain = planted.rain(400).pr
    data = xr.Dataset({"pr": rain, "cold": -rain * planted.rain(400, seed=1).pr ** 0.3})
    tails = {"pr": "upper", "cold": "lower"}
    smallest = reference.smallest_y(
        [data[n].values.reshape(400, -1) for n in tails], tails.values()
    )
    plain = rain.copy(data=smallest.reshape(rain.shape)).rename("compound")
    arguments = {"effort": 0.01, "tail_index": 2, **arguments}
    found = getattr(data.extremes, verb)(3, combine="all", tail=tails, **arguments)
    xr.testing.assert_allclose(found, getattr(plain.extremes, verb)(3, **arguments))
