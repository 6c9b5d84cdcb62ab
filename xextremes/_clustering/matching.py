"""Pair the clusters of two clusterings."""

from scipy.optimize import linear_sum_assignment

from xextremes._runtime.arrays import Doubles, Integers


def best_pairs(similarity: Doubles) -> tuple[Integers, Integers]:
    """Rising rows and their own columns, with the largest sum. Rounding error decides nothing."""
    return linear_sum_assignment(similarity.round(10), maximize=True)
