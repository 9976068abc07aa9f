"""Loops that are converged at every point."""

import math

import numpy as np
import pytest

from asyncdfo import Block, Problem, Variable
from asyncdfo._links import settings
from asyncdfo._links.loops import LoopMemory, LoopSolver
from tests.pacing.support import hurried, timed

ALONG = np.linspace(0, 1, 30)


def field(a, u):
    return a * (1 + ALONG) - 0.6 * a * np.cumsum(np.tanh(u)) / u.size + 0.3 * np.sin(a * u.mean())


def solved(memory, a):
    """The last guess that was run, and the number of passes."""
    solver, passes = LoopSolver(memory, np.array([a]), np.zeros(ALONG.size)), 0
    while not solver.has_converged:
        given, passes = solver.guess, passes + 1
        solver.advance(given, field(a, given), np.ones(given.size), np.zeros(given.size))
    return given, passes


def test_earlier_points_save_passes_and_leave_the_solution_as_it_is():
    memory = LoopMemory()
    taught, few = [solved(memory, a) for a in (1.9, 1.95, 1.999, 2.0)][-1]
    alone, many = solved(LoopMemory(), 2.0)
    assert np.abs(taught - alone).max() < 10 * settings.LOOP_TOLERANCE and few <= many / 2


@pytest.mark.slow
def test_batches_and_loops_do_not_cut_short_the_search_at_a_better_discrete_neighbour():
    def reactor(volume, heat, back):
        flow = 10 + back
        left = flow * math.exp(-volume * math.exp(heat) / flow)
        return {"outlet": [left, flow - left], "cost": 0.6 * volume + 3 * heat**2 + 0.1 * flow}

    def column(reflux, feed):
        a, b = feed
        lost = a * math.exp(-reflux)
        return {"top": a - lost, "purity": b / (b + lost), "cost": 0.08 * reflux * (a + b) + 2 * lost}

    problem = Problem(
        {
            "volume": Variable(5, 1, 30),
            "heat": Variable(0.2, 0, 2),
            "reflux": Variable(2, 1, 8, integer=True),
        },
        {
            "reactor": Block(reactor, links={"back": {"from": "column.top", "start": 2, "lower": 0}}),
            "column": Block(column, links={"feed": "reactor.outlet"}),
        },
        {"purity": "column.purity >= 0.98"},
    )
    result, _ = hurried(timed(problem, [1, 1], 0.3), workers=6)
    assert (
        result.success and result.variables["reflux"] == 2 and result.fun == pytest.approx(11.3517, abs=1e-3)
    )
