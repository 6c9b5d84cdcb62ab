"""The extremal index and the test for a trend, on simulated truth."""

import numpy as np
import pytest

from xextremes._checks.assumptions import extremal_index, trend

DAYS = np.arange(365.0 * 30)
SEASON = 2 * np.cos(2 * np.pi * DAYS / 365)


def noise(run_length, cells=200):
    """Simulate series whose extremal index is 1 / run_length."""
    shocks = np.random.default_rng(0).gumbel(size=(cells, len(DAYS) + run_length - 1))
    return np.max([shocks[:, i : i + len(DAYS)] for i in range(run_length)], axis=0)


@pytest.mark.parametrize("run_length", [1, 4])
@pytest.mark.parametrize("count", [40, 400])
def test_the_extremal_index_is_found_despite_seasons(run_length, count):
    steps = np.argpartition(-(noise(run_length) + SEASON), count, axis=1)[:, :count]
    found = extremal_index(DAYS[steps], 0 * steps, count / len(DAYS))
    assert found.mean() == pytest.approx(1 / run_length, rel=0.12)


def test_ensemble_members_do_not_share_runs():
    assert extremal_index(np.full(20, 7.0), np.arange(20), 0.01) == 1


@pytest.mark.parametrize(("rise", "least", "most"), [(0, 0, 0.005), (3, 0.8, 1)])
def test_a_trend_is_found_only_where_there_is_one(rise, least, most):
    x, blocks = noise(3) + SEASON + rise * DAYS / len(DAYS), (DAYS // 365).astype(int)
    counts = [np.bincount(blocks, row > np.quantile(row, 0.97)) for row in x]
    found = trend(np.array(counts), np.bincount(blocks))
    assert least <= found.matters.mean() <= most
    if not rise:
        assert (found.p_value < 0.05).mean() < 0.09
        assert found.last.mean() == pytest.approx(1 / 3, abs=0.01)
