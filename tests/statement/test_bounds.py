"""`least_squares` takes bounds as SciPy's does, and also a pair for each entry as `minimize` does."""

import numpy as np
import pytest
from scipy import optimize

import asyncdfo
from asyncdfo import ProblemError

INF = np.inf


def fit(start, bounds):
    return asyncdfo.least_squares(lambda x: x - [3, 8, -4][: len(start)], start, bounds=bounds)


def doubts(result):
    return [notice for notice in result.history.notices if "two ways" in notice]


@pytest.mark.parametrize(
    ("start", "bounds", "ambiguous"),
    [
        ([1, 5], ([0, 0], [5, 10]), True),
        ([0, 5], ([0, 0], [5, 10]), True),
        ([1, 5], ((0, 0), (5, 10)), True),
        ([1, 5], np.array([[0, 0], [5, 10]]), True),
        ([0.5, 6], (np.array([0, 1]), np.array([5, 10])), True),
        ([1, 5], ([1, 0], [5, 7]), False),
        ([1, 5], (0, INF), False),
        ([1, 5], ([0, -INF], 6), False),
        ([1], (0, 2), False),
        ([1], ([0], [2]), False),
        ([1, 1, 1], ([0, 0, 0], [5, 5, INF]), False),
    ],
)
def test_lower_and_upper_are_read_as_scipy_reads_them(start, bounds, ambiguous):
    result = fit(start, bounds)
    peer = optimize.least_squares(lambda x: x - [3, 8, -4][: len(start)], np.add(start, 1e-3), bounds=bounds)
    assert result.success and result.x == pytest.approx(peer.x, abs=1e-3)
    assert bool(doubts(result)) == ambiguous


@pytest.mark.parametrize(
    ("start", "bounds", "answer", "ambiguous"),
    [
        ([0.5, 6], [(0, 2), (1, 7)], [2, 7], True),
        ([0.5, 6], ((0, 2), (1, 7)), [2, 7], True),
        ([0.5, 1.5], [(0, 1), (2, 3)], [1, 3], True),
        ([1, 1], ([0, 5], [0, 7]), [3, 7], False),
        ([1, 1], [(0, None), (None, 7)], [3, 7], False),
        ([0.5, 1.5], [(0, 1), (1, 2)], [1, 2], False),
        ([1, 1], [(0, 2)], [2, 2], False),
        ([1, 1, 1], [(0, 2), None, (0, 2)], [2, 8, 0], False),
    ],
)
def test_pairs_stay_pairs(start, bounds, answer, ambiguous):
    result = fit(start, bounds)
    assert result.x == pytest.approx(answer, abs=1e-4) and bool(doubts(result)) == ambiguous


def test_minimize_reads_pairs_and_points_out_what_looks_like_lower_and_upper():
    result = asyncdfo.minimize(lambda x: x @ x, [1, 5], bounds=([0, 0], [5, 10]))
    assert "taken as 0 <= x[0] <= 0 and 5 <= x[1] <= 10, not as 0 <= x[0] <= 5" in doubts(result)[0]
    assert not doubts(asyncdfo.minimize(lambda x: x @ x, [0.5, 6], bounds=[(0, 2), (1, 7)]))


@pytest.mark.parametrize("bounds", [([0, 0], [5, 5, 5, 5]), (0, 1, 2), ("a", "b"), 3])
def test_bounds_of_neither_form_are_refused(bounds):
    with pytest.raises(ProblemError, match=r"\(lower, upper\), Bounds"):
        fit([1, 1, 1], bounds)
