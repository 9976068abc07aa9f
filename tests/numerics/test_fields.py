"""Thousands of outputs of one block, in limits and in the objective."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from asyncdfo import Problem, Variable, solve
from asyncdfo._admm import settings
from asyncdfo._admm.qp import screening
from asyncdfo._admm.qp.polyhedral import Polyhedral

PLACES = np.linspace(0, 1, 400)
BASIS, TARGET = np.vander(2 * PLACES - 1, 4), np.exp(PLACES)
VARIABLES = {"p": Variable(np.full(4, 0.3), -3, 3)}


def bent(p):
    return {"cost": ((p - 1) ** 2).sum(), "y": np.sinh(BASIS @ p) - TARGET}


def straight(p):
    return {"y": BASIS @ p - TARGET}


def test_limits_on_a_field_give_the_answer_of_slsqp():
    result = solve(Problem(VARIABLES, {"b": bent}, {"field": "b.y <= 0.1"}), max_evals=100)
    limit = {"type": "ineq", "fun": lambda p: 0.1 - bent(p)["y"]}
    best = minimize(lambda p: bent(p)["cost"], np.zeros(4), constraints=limit, method="SLSQP", tol=1e-12)
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-4)
    assert bent(result.x)["y"].max() <= 0.1 + 1e-5


def test_the_largest_miss_of_a_field_is_that_of_a_linear_program():
    result = solve(Problem(VARIABLES, {"b": straight}, objective="max(abs(b.y))"), max_evals=100)
    rows = np.hstack([np.vstack([BASIS, -BASIS]), -np.ones((2 * PLACES.size, 1))])
    best = linprog(np.eye(5)[-1], rows, np.append(TARGET, -TARGET), bounds=(None, None))
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-3)


def test_a_long_sum_of_squares_keeps_its_digits_far_from_zero():
    blocks = {"b": lambda p: {"y": straight(p)["y"] + 1e4}}
    result = solve(Problem(VARIABLES, blocks, objective="3 * sum((b.y - 1e4)^2)"), max_evals=100)
    best = 3 * np.linalg.lstsq(BASIS, TARGET)[1][0]
    assert result.success and result.fun == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("stated", [{"constraints": {"field": "b.y <= 0.1"}}, {"objective": "max(abs(b.y))"}])
def test_screening_gives_the_answers_of_the_whole_program(monkeypatch, stated):
    gaps, screened = [], screening._Screened.minimize

    def compared(self):
        program, found = self._program, screened(self)
        if found and (whole := Polyhedral(program).minimize(program.gradient)):
            gaps.append(np.abs(found.point - whole.point)[:4].max() / program.unit)
        return found

    monkeypatch.setattr(screening._Screened, "minimize", compared)
    assert PLACES.size > settings.MIN_ROWS_FOR_SCREENING
    solve(Problem(VARIABLES, {"b": bent}, **stated), max_evals=10)
    assert len(gaps) > 5 and np.median(gaps) < 1e-6
