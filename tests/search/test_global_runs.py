"""The global search: what it finds, and what it says of that."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import asyncdfo
from asyncdfo import Status
from asyncdfo.events import CallFinished, RoundStarted

pytestmark = pytest.mark.slow

VALLEYS = [(3, 2), (-2.805118, 3.131312), (-3.779310, -3.283186), (3.584428, -1.848126)]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def tilted(x):
    return himmelblau(x) + 0.1 * x[0]


def search(terms, x0, budget, **keywords):
    return asyncdfo.minimize(terms, x0, bounds=[(-5, 5)], search="global", max_evals=budget, **keywords)


@pytest.mark.parametrize("blocks", [1, 2], ids=["private", "shared"])
def test_the_distinct_optima_are_listed_best_first(blocks):
    result = search([(tilted, [0, 1])] * blocks, [3, 2], 500)
    assert result.status is Status.CONVERGED and "cannot prove" in result.message
    assert 480 <= result.nfev.max() <= 500
    assert np.array([each.x for each in result.optima]) == pytest.approx(np.array(sorted(VALLEYS)), abs=0.02)
    assert [each.fun for each in result.optima] == pytest.approx(
        [blocks * tilted(each.x) for each in result.optima]
    )
    assert result.optima[0].fun == result.fun and "Local optimum" in str(result)


def test_maximize():
    result = search(lambda x: -tilted(x), [3, 2], 400, maximize=True)
    values = [each.fun for each in result.optima]
    assert result.x == pytest.approx(VALLEYS[2], abs=0.02) and values == sorted(values, reverse=True)


def test_a_limit_that_shuts_out_the_best_valley():
    result = search(tilted, [3, 2], 300, constraints=NonlinearConstraint(lambda x: x @ x, -np.inf, 20))
    assert result.success and result.x == pytest.approx(VALLEYS[1], abs=0.02)
    assert all(each.x @ each.x <= 20 + 1e-4 for each in result.optima)


def test_six_blocks_with_ten_valleys_each():
    def block(centre):
        return lambda u: 0.1 * (u[0] - centre) ** 2 - np.cos(2 * np.pi * (u[0] - centre)) + (u[1] - 1) ** 2

    centres = [-3.3, -1.2, 0.4, 2.6, 3.1, 4.2]
    result = search([(block(each), [k, 6]) for k, each in enumerate(centres)], np.zeros(7), 250)
    assert result.x == pytest.approx([*centres, 1], abs=0.01)


@pytest.mark.parametrize("blocks", [1, 2], ids=["private", "shared"])
def test_a_small_grid_ends_before_its_budget(blocks):
    table = np.random.default_rng(1).permutation(25).reshape(5, 5)
    terms = [(lambda x: table[int(x[0]), int(x[1])], [0, 1])] * blocks
    result = asyncdfo.minimize(
        terms, [0, 0], bounds=[(0, 4)], integrality=True, search="global", max_evals=200
    )
    assert result.success and result.fun == 0 and result.nfev.max() <= 25


def test_batches_fill_the_rounds():
    events = []
    result = search(tilted, [3, 2], 400, batch=4, on_event=events.append)
    assert result.x == pytest.approx(VALLEYS[2], abs=0.02)
    waves = sum(
        isinstance(event, CallFinished) and not isinstance(before, CallFinished | RoundStarted)
        for before, event in pairwise(events)
    )
    assert waves < 0.6 * result.nfev[0]


def test_a_callback_stops_it():
    def stop(iterate):
        raise StopIteration

    result = search(tilted, [3, 2], 300, callback=stop)
    assert result.status is Status.STOPPED and result.nfev[0] < 100 and result.fun == tilted(result.x)
