"""Ways of stating a problem that have tripped other optimizers."""

import asyncio

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

from asyncdfo import (
    AsyncDFOError,
    Block,
    Problem,
    ProblemError,
    Status,
    Variable,
    minimize,
    solve,
    solve_async,
)
from asyncdfo.events import CallFinished, Notice


def valley(u):
    return 10 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2


CHAIN = [(valley, [0, 1]), (valley, [1, 2]), (valley, [2, 3])]


def total(x):
    return sum(function(x[index]) for function, index in CHAIN)


def test_constraints_that_cannot_be_met_are_named_before_any_call():
    calls = []
    variables = {"x": Variable(0, 0, 1), "y": Variable(0, 0, 1)}
    with pytest.raises(ProblemError, match="Constraint 'balance' cannot be met"):
        solve(Problem(variables, {"f": Block(lambda x, y: calls.append(x))}, {"balance": "x + y = 3"}))
    assert calls == []


@pytest.mark.parametrize(
    ("start", "notices"), [([0, 2, 0, 2], 0), ([2, 2, 2, 2], 0), ([-1e-12, 2 + 1e-12, 0, 2.5], 1)]
)
def test_a_start_on_a_corner_or_outside(start, notices):
    events = []
    result = minimize(CHAIN, start, bounds=[(0, 2)] * 4, on_event=events.append)
    assert result.success and result.x == pytest.approx(1, abs=1e-3)
    assert sum(isinstance(event, Notice) for event in events) == notices
    called = np.array([event.inputs["x"] for event in events if isinstance(event, CallFinished)])
    assert called.min() >= 0 and called.max() <= 2


def test_a_fixed_variable_in_a_constraint():
    seen = set()

    def unit(x, held):
        seen.add(held)
        return (x - held) ** 2

    variables = {"x": Variable(0), "y": Variable(0), "held": Variable(0.3, 0.3, 0.3)}
    result = solve(
        Problem(variables, {"a": Block(unit), "b": Block(lambda y: y**2)}, {"c": "x + y + held == 2.6"})
    )
    assert result.success and seen == {0.3} and result.variables["held"] == 0.3
    assert result.x == pytest.approx([1.3, 1.0, 0.3], abs=1e-4) and result.x.sum() == pytest.approx(
        2.6, abs=1e-8
    )


@pytest.mark.parametrize("bounded", [True, False])
def test_units_do_not_change_the_number_of_calls(bounded):
    def calls(units):
        terms = [(lambda u, index=index: valley(u / units[index]), index) for _, index in CHAIN]
        result = minimize(terms, 1.5 * units, bounds=Bounds(0.1 * units, 3 * units) if bounded else None)
        assert result.success and result.x / units == pytest.approx(1, abs=1e-3)
        return result.nfev.max()

    # Rounding differs between the two, and may tip a decision.
    assert calls(np.array([1e-4, 1e4, 1e4, 1e-4])) == pytest.approx(calls(np.ones(4)), rel=0.2)


@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_a_cost_in_an_array_of_one_entry(shape):
    result = solve(Problem({"x": Variable(0)}, {"cooler": Block(lambda x: np.full(shape, (x - 2) ** 2))}))
    assert result.variables["x"] == pytest.approx(2, abs=1e-4) and isinstance(result.fun, float)


@pytest.mark.parametrize("returned", [np.ones(2), None, "done", "3.5"], ids=repr)
def test_a_cost_that_is_no_number_names_the_block(returned):
    with pytest.raises(AsyncDFOError, match="cooler"):
        solve(
            Problem({"x": Variable(0)}, {"fine": Block(lambda x: x**2), "cooler": Block(lambda x: returned)})
        )


def test_the_callback_gets_the_full_vector_within_the_constraints():
    points = []
    result = minimize(
        CHAIN,
        [0, 0.7, 0, 0],
        bounds=[(None, None), (0.7, 0.7), (0, None), (None, 5)],
        constraints=LinearConstraint([1, 1, 1, 1], 2, 2),
        callback=lambda intermediate_result: points.append(intermediate_result.x),
    )
    points = np.array(points)
    assert points.shape == (result.nit, 4) and (points[:, 1] == 0.7).all() and (points[:, 2] >= 0).all()
    assert points.sum(axis=1) == pytest.approx(2, abs=1e-7)


def test_solve_inside_a_running_loop():
    problem = Problem(
        {"x": Variable(0)}, {"a": Block(lambda x: (x - 1) ** 2), "b": Block(lambda x: (x - 3) ** 2)}
    )

    async def notebook_cell():
        return solve(problem), await solve_async(problem)

    for result in asyncio.run(notebook_cell()):
        assert result.variables["x"] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("preset", ["default", "published"])
@pytest.mark.parametrize("budget", [1, 2, 3, 5, 6, 7, 10, 12])
def test_a_budget_that_ends_early(budget, preset):
    start = np.array([-1.0, 1.0, 0.5, 0.5])
    constraint = LinearConstraint([1, 1, 1, 1], 1, 1)
    result = minimize(CHAIN, start, constraints=constraint, max_evals=budget, preset=preset)
    assert result.status == Status.MAX_EVALS and not result.success and result.nfev.max() <= budget
    assert result.fun == pytest.approx(total(result.x), rel=1e-9) and result.fun <= total(start)
    assert result.x.sum() == pytest.approx(1, abs=1e-7)


def test_the_order_of_answers_changes_nothing():
    def run(waits):
        order = []

        def delayed(number):
            async def term(u):
                for _ in range(waits[number]):
                    await asyncio.sleep(0)
                order.append((number, *u))
                return valley(u)

            return term

        result = minimize([(delayed(n), index) for n, (_, index) in enumerate(CHAIN)], np.zeros(4))
        return order, [[call for call in order if call[0] == n] for n in range(3)], result.x.tolist()

    (one_order, *one), (other_order, *other) = run([0, 5, 20]), run([20, 5, 0])
    assert one_order != other_order and one == other
