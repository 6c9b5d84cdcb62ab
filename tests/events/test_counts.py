"""Counts from buckets, and ranks that are stored, equal those from a plain sort."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.planted import awkward
from tests.samples import assert_same_numbers
from xextremes._ranks.buckets import count_at_least

LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy below": lambda rng, n: -rng.pareto(0.5, n),
    "rounded": lambda rng, n: rng.gamma(0.6, 8, n).round(),
    "constant": lambda rng, n: np.ones(n),
    "two scales": lambda rng, n: np.where(rng.random(n) < 0.5, 1e-6, 1) * (1e3 + rng.random(n)),
    "wide": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-44, 38, n),
    "infinite": lambda rng, n: rng.choice([-np.inf, -0.0, 0.0, 1, np.inf], n),
}
laws = st.sampled_from(list(LAWS.values()))


@given(laws, laws, st.integers(0, 3000), st.integers(0, 99), st.sampled_from(["f4", "f8"]))
def test_counts_equal_those_of_a_sort(law, other_law, n, seed, dtype):
    rng = np.random.default_rng(seed)
    references = np.array([law(rng, n), other_law(rng, n), law(rng, n)], dtype)
    lengths = np.array([n, n, n // 2], np.int32)
    for values in references, references[[1, 0, 0]]:
        counts = np.zeros(values.shape, np.int32)
        count_at_least(references, lengths, values, lengths, counts)
        for j, size in enumerate(lengths):
            below = np.searchsorted(np.sort(references[j, :size]), values[j, :size])
            np.testing.assert_array_equal(counts[j, :size], size - below)


@pytest.mark.parametrize(
    "options",
    [
        {"tail_index": 2, "tail": "lower"},
        {"margins": "frechet", "norm": 1, "min_coverage": 0.97},
        {"norm": np.inf, "decluster": 2},
    ],
)
def test_stored_ranks_give_the_fit_of_lazy_data_which_store_none(options):
    data = awkward().round(1)
    fits = [d.extremes.skmeans(3, search="stable", **options) for d in (data, data.chunk(lon=2))]
    assert_same_numbers(*fits)
