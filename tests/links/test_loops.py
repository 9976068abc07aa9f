"""The solver of one loop, on its own."""

import numpy as np

from asyncdfo._links import settings
from asyncdfo._links.loops import LoopMemory, LoopSolver

ALONG = np.linspace(0, 1, 30)


def field(a, u):
    return a * (1 + ALONG) - 0.6 * a * np.cumsum(np.tanh(u)) / u.size + 0.3 * np.sin(a * u.mean())


def solved(memory, a, *, is_rough=True):
    """The last guess that was run."""
    solver = LoopSolver(memory, np.array([a]), np.zeros(ALONG.size), is_rough=is_rough)
    while not solver.has_converged:
        given = solver.guess
        solver.advance(given, field(a, given), np.ones(given.size), np.zeros(given.size))
    return given


def test_the_mismatch_of_a_rough_point_is_no_jump_between_it_and_its_neighbours():
    memory = LoopMemory()
    here = [solved(memory, a) for a in (1.0, 2.0)][-1]
    exact = [solved(LoopMemory(), a, is_rough=False) for a in (2.0, 2.0 + 1e-6)]
    assert np.abs(here - exact[0]).max() > 1e-5
    assert np.abs(solved(memory, 2.0 + 1e-6) - here - (exact[1] - exact[0])).max() < 1e-8
    assert np.abs(solved(memory, 2.0, is_rough=False) - exact[0]).max() < 10 * settings.LOOP_TOLERANCE
