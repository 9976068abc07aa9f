"""The grey-box problems: their stated optima, and that both statements are of one problem."""

import numpy as np
import pytest
from scipy.optimize import minimize

import asyncdfo
from benchmarks.formulas import hidden, stated
from benchmarks.problems.grey import GREY, WORST


@pytest.mark.slow
@pytest.mark.parametrize("case", GREY + WORST, ids=lambda case: case.name)
def test_slsqp_finds_the_stated_optimum(case):
    unit = max(abs(case.optimum), 1)

    def room(z):
        """The last entry of z lies above the objective, or above each operand of its maximum."""
        objective, inequalities, _ = case.values(z[:-1])
        return np.hstack(
            [z[-1] - np.divide(case.box(z[:-1]) if case in WORST else objective, unit), -inequalities]
        )

    constraints = [{"type": "ineq", "fun": room}]
    constraints += [{"type": "eq", "fun": lambda z: case.values(z[:-1])[2]}] * bool(case.zero)
    start = [*case.x0, case.values(np.array(case.x0, float))[0] / unit]
    bounds = case.bounds and [*case.bounds, (None, None)]
    options = {"ftol": 1e-12, "maxiter": 500}
    found = minimize(lambda z: z[-1], start, bounds=bounds, constraints=constraints, options=options)
    assert found.fun == pytest.approx(case.optimum / unit, abs=1e-6)


@pytest.mark.parametrize("case", GREY + WORST, ids=lambda case: case.name)
def test_the_stated_and_the_hidden_formulas_agree(case):
    one, other = asyncdfo.evaluate(stated(case)), asyncdfo.evaluate(hidden(case, True))
    assert one.fun == pytest.approx(other.fun)
    values = [np.hstack([[], *(limit.value for limit in each.constraints.values())]) for each in (one, other)]
    assert values[0] == pytest.approx(values[1])
