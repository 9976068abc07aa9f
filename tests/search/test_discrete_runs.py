"""Local runs with discrete variables, against answers found by trying every value."""

import itertools
import math

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, SimulatorError, Status, Variable

PRICES = {"steel": (1.0, 4.0), "copper": (0.2, 1.0), "brass": (0.6, -2.0)}


def part(n, metal, x):
    assert type(n) is int and 0 <= n <= 30
    price, ideal = PRICES[metal]
    return price + (x - ideal - n / 10) ** 2 + 0.05 * (n - 17.3) ** 2


def mixed(function=part, **settings):
    variables = {
        "n": Variable(3, 0, 30, integer=True),
        "metal": Variable("steel", choices=list(PRICES)),
        "x": Variable(0, -10, 10),
    }
    return Problem(variables, {"part": Block(function, **settings)})


def test_a_choice_that_pays_only_once_the_continuous_variable_has_followed():
    result = asyncdfo.solve(mixed())
    assert result.status is Status.CONVERGED and "No neighbouring value" in result.message
    assert result.variables == {"n": 17, "metal": "copper", "x": pytest.approx(2.7, abs=1e-3)}
    assert result.x[:2].tolist() == [17, 1] and result.optima == () and result.active_bounds == {}
    assert "copper" in str(result)


@pytest.mark.slow
def test_blocks_search_their_own_variables_side_by_side():
    def terms(count):
        return [
            (lambda u, k=k: (u[0] - k % 7 - 0.2) ** 2 + (u[1] - 1) ** 2, [k, count]) for k in range(count)
        ]

    few, many = (
        asyncdfo.minimize(terms(n), [15] * n + [0], bounds=[(0, 20)], integrality=[1] * n + [0])
        for n in (4, 24)
    )
    assert many.x == pytest.approx([k % 7 for k in range(24)] + [1], abs=1e-3)
    assert many.success and many.nfev.max() <= 1.5 * few.nfev.max()


def test_a_shared_integer_and_private_continuous_variables():
    def block(ideal):
        return lambda u: (u[1] - u[0] / 2) ** 2 + 0.1 * (u[0] - ideal) ** 2

    result = asyncdfo.minimize([(block(4), [0, 1]), (block(10.4), [0, 2])], [0, 0, 0], integrality=[1, 0, 0])
    assert result.success and result.x == pytest.approx([7, 3.5, 3.5], abs=1e-3)


@pytest.mark.parametrize("maximize", [False, True])
def test_an_equality_that_no_single_step_keeps(maximize):
    ideals, sign = (1.0, 9.0, 4.0), -1 if maximize else 1
    terms = [(lambda u, a=a: sign * (u[0] - a) ** 2 / a, [k]) for k, a in enumerate(ideals)]
    result = asyncdfo.minimize(
        terms, [0, 0, 0], bounds=[(0, 12)], integrality=True, constraints="sum(x) == 20", maximize=maximize
    )
    every = (x for x in itertools.product(range(13), repeat=3) if sum(x) == 20)
    best = min(sum((n - a) ** 2 / a for n, a in zip(x, ideals, strict=True)) for x in every)
    assert result.success and result.fun == pytest.approx(sign * best) and result.x.sum() == 20


def test_formulas_and_outputs():
    sizes = [50, 65, 80, 100, 125]
    problem = Problem(
        {"n": Variable(1, 1, 9, integer=True), "d": Variable(50, values=sizes), "q": Variable(1, 0.1, 50)},
        {"pipe": lambda d, q: {"cost": d**1.2 + 40 * q**3 / d**2, "speed": 1e3 * q / d**2}},
        {"flow": "n * q >= 40", "speed": "pipe.speed <= 2.2"},
        objective="n * (pipe.cost + 30)",
    )
    allowed = [(n, d) for n in range(1, 10) for d in sizes if 4e4 / n / d**2 <= 2.2]
    best = min(n * (d**1.2 + 40 * (40 / n) ** 3 / d**2 + 30) for n, d in allowed)
    result = asyncdfo.solve(problem)
    assert result.success and result.fun == pytest.approx(best, rel=1e-5)
    assert all(limit.met for limit in result.constraints.values())


def test_a_limit_that_the_answer_meets_to_the_last_digit():
    problem = Problem(
        {"n": Variable(1, 1, 3, integer=True), "wall": Variable(0.1, values=[0.1, 0.4]), "x": Variable(0)},
        {"b": lambda n, wall, x: (x - n) ** 2 - n - wall},
        {"c": "n * wall <= 0.3"},
    )
    result = asyncdfo.solve(problem)
    assert result.success and result.x == pytest.approx([3, 0.1, 3], abs=1e-3)


def test_an_integer_far_from_its_start():
    result = asyncdfo.minimize(lambda x: math.hypot(x[0] - 123_456.2, 50), [1], integrality=True)
    assert result.x.tolist() == [123_456] and result.nfev[0] < 150


@pytest.mark.parametrize("blocks", [1, 2])
def test_an_integer_with_no_optimum(blocks):
    result = asyncdfo.minimize([(lambda x: -x[0], [0])] * blocks, [1], integrality=True)
    assert result.status is Status.UNBOUNDED


def test_limits_that_only_values_between_the_grid_meet():
    with pytest.raises(ProblemError, match="No values of the discrete variables"):
        asyncdfo.minimize(
            sum, [0, 0], bounds=[(0, 9)], integrality=True, constraints="2 * x[0] + 4 * x[1] == 7"
        )
    problem = Problem(
        {"n": Variable(0, 0, 9, integer=True)}, {"b": lambda n: {"cost": n, "y": n * n}}, {"c": "b.y == 20"}
    )
    result = asyncdfo.solve(problem)
    assert (
        result.status is Status.INFEASIBLE and result.variables == {"n": 4} and result.violations == {"c": 4}
    )


@pytest.mark.parametrize("broken", ["brass", "steel"])
def test_a_choice_at_which_every_call_fails(broken):
    result = asyncdfo.solve(mixed(lambda n, metal, x: math.nan if metal == broken else part(n, metal, x)))
    assert result.success and result.variables["metal"] == "copper" and result.failures["part"] > 0


def test_a_simulator_that_never_works_or_stops_working():
    with pytest.raises(SimulatorError, match="no value at the start"):
        asyncdfo.solve(mixed(lambda n, metal, x: math.nan))
    for search in ("local", "global"):
        calls = itertools.count()
        dying = mixed(lambda n, metal, x, calls=calls: part(n, metal, x) if next(calls) < 25 else math.nan)
        result = asyncdfo.solve(dying, search=search, max_evals=500)
        assert not result.success and math.isfinite(result.fun) and result.nfev[0] < 150


@pytest.mark.parametrize("search", ["local", "global"])
@pytest.mark.parametrize("budget", [1, 2, 5, 12])
def test_a_small_budget_is_kept_and_claims_nothing(search, budget):
    result = asyncdfo.solve(mixed(), max_evals=budget, search=search)
    assert result.nfev[0] <= budget and result.fun == part(**result.variables)
    assert result.status is Status.MAX_EVALS


def test_noise_ends_at_the_noise_floor():
    random = np.random.default_rng(0)
    result = asyncdfo.solve(mixed(lambda n, metal, x: part(n, metal, x) + 1e-4 * random.normal(), noise=1e-4))
    assert result.success and result.x[:2].tolist() == [17, 1] and result.nfev[0] < 400


def test_a_calibration_with_a_whole_parameter():
    t = np.linspace(0.1, 2, 12)
    measured = 2.5 * t**3 + 0.01 * np.sin(40 * t)
    result = asyncdfo.least_squares(lambda x: x[0] * t ** x[1] - measured, [1, 1], integrality=[0, 1])
    assert result.success and result.x == pytest.approx([2.5, 3], abs=0.01)
    assert np.isnan(result.stderr[1])


def test_accuracy_may_be_set_where_a_block_searches_its_own_discrete_variables():
    variables = {"n": Variable(0, 0, 5, integer=True), "x": Variable(0.3, -3, 3)}
    result = asyncdfo.solve(
        Problem(variables, {"one": lambda n, x: (x - n) ** 2 + (n - 2.2) ** 2}), accuracy=0.01
    )
    assert result.success and result.fun == pytest.approx(0.04, abs=0.01)
