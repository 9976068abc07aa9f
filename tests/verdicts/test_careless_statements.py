"""Small problems, stated as users state them, whose first scales and models hide the answer."""

import math
import sys
from functools import partial

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Command, Problem, Variable, least_squares
from asyncdfo.events import Notice

solve = partial(asyncdfo.solve, max_evals=300)


def six(value):
    return float(f"{value:.6g}")


def assert_solved(result, best, within):
    assert result.success, result.message
    assert result.fun == pytest.approx(best, abs=within)
    assert result.accuracy <= 10 * within


@pytest.mark.parametrize(
    ("output", "limit"),
    [(lambda square: square, "exp(b.u) <= exp(1)"), (math.exp, "b.u <= exp(1)")],
    ids=["in the formula", "in the block"],
)
def test_a_limit_that_spans_decades(output, limit):
    variables = {"x": Variable(6, -10, 10), "y": Variable(1, -3, 3)}
    blocks = {"b": lambda x, y: {"cost": x, "u": output(x**2 + y**2)}}
    problem = Problem(variables, blocks, {"limit": limit})
    assert_solved(solve(problem), -1, 1e-5)
    for budget in (8, 15, 25):
        cut_short = solve(problem, max_evals=budget)
        assert cut_short.constraints["limit"].met == (cut_short.x @ cut_short.x <= 1.001)


def test_a_log_variable_that_starts_low_in_a_sum():
    variables = {"a": Variable(1, 1e-9, 1e3, log=True), "b": Variable(1e-7, 1e-9, 1e3, log=True)}
    assert_solved(
        solve(Problem(variables, {"f": lambda a, b: a**2 + 2 * b**2}, {"sum": "a + b >= 3"})), 6, 1e-4
    )


def test_a_log_variable_that_starts_far_below_its_limit():
    variables = {"k": Variable(1e-7, 1e-8, 1e3, log=True)}
    assert_solved(
        solve(Problem(variables, {"f": lambda k: {"cost": k, "g": k}}, {"least": "f.g >= 5"})), 5, 1e-4
    )


def test_a_log_variable_whose_effect_is_lost_in_the_digits():
    variables = {"k": Variable(1e-5, 1e-6, 100, log=True)}
    assert_solved(solve(Problem(variables, {"f": lambda k: six(100 + (k - 5) ** 2)})), 100, 2e-3)


def test_a_tied_quantity_of_a_millionth():
    blocks = {"up": lambda x: {"cost": (x - 1) ** 2, "y": 1e-6 * x**2}, "down": lambda v: (1e6 * v - 4) ** 2}
    problem = Problem({"x": Variable(1, 0, 3), "v": Variable(0)}, blocks, {"tie": "v == up.y"})
    assert_solved(solve(problem), 0.93945, 1e-4)


def test_an_integer_whose_next_values_change_no_digit():
    variables = {"n": Variable(10, 1, 100_000, integer=True)}
    problem = Problem(variables, {"f": lambda n: six(1000 + 100 * ((n - 40_000) / 1e5) ** 2)})
    assert_solved(solve(problem), 1000, 0.02)


def test_a_line_through_times_counted_from_1970():
    times, measured = 1.7e9 + np.array([0, 60, 120, 180]), np.array([1, 2.1, 2.9, 4])
    result = least_squares([(lambda p: p[0] * times + p[1] - measured, [0, 1])], [1.0, 1.0])
    assert_solved(result, 0.018, 1e-4)
    assert result.x[0] == pytest.approx(0.01633, abs=1e-4)


def test_a_start_on_a_saddle():
    variables = {"x": Variable(0, 0, 2), "y": Variable(0, 0, 2)}
    blocks = {"b": lambda x: {"u": x}, "c": lambda y: {"u": y}}
    assert_solved(solve(Problem(variables, blocks, objective="b.u * c.u"), maximize=True), 4, 1e-5)


def test_a_divisor_that_goes_to_zero():
    variables = {"x": Variable(0.5, 0, 2), "y": Variable(1, 0, 3)}
    problem = Problem(variables, {"b": lambda x, y: {"u": 1 + y, "w": x - 1}}, objective="b.u / b.w")
    assert solve(problem).status == "unbounded"


def test_an_answer_at_the_tip_of_a_cone():
    variables = {"x": Variable(2, -5, 5), "y": Variable(1, -3, 3)}
    blocks = {"b": lambda x, y: {"u": x - 1 + y**2, "w": y - 0.5}}
    result = solve(Problem(variables, blocks, objective="sqrt(b.u^2 + b.w^2) + 0.1*x"))
    assert_solved(result, 0.075, 1e-4)
    assert result.nfev.max() < 150


def test_an_answer_where_a_root_has_no_slope():
    variables = {"x": Variable(2, 0, 5), "y": Variable(1, -3, 3)}
    blocks = {"b": lambda x, y: {"u": x - 1, "w": (y - 0.5) ** 2}}
    assert_solved(solve(Problem(variables, blocks, objective="sqrt(b.u) + b.w")), 0, 1e-3)


def test_a_penalty_that_has_no_effect_gets_a_notice():
    events = []
    solve(Problem({"x": Variable(0)}, {"f": lambda x: (x - 1) ** 2}), penalty=7, on_event=events.append)
    assert any(isinstance(each, Notice) and "'penalty' has no effect" in each.text for each in events)


def test_a_tie_allows_for_a_deck_that_rounds_the_tied_variable():
    down = Command([sys.executable, "-Sc", "print(({u:.4f} - {d}) ** 2 + ({d} - 2) ** 2)"])
    blocks = {"up": lambda x: {"cost": 0.1 * (x - 1) ** 2, "u": x * x + 0.3}, "down": down}
    variables = {"x": Variable(0.3, 0, 3), "d": Variable(0.5, -5, 5), "u": Variable(1, -5, 5)}
    assert_solved(solve(Problem(variables, blocks, {"tie": "u == up.u"})), 0.0089664, 1e-4)


def low_start():
    return Variable(1e-6, 1e-9, 1e3, log=True)


@pytest.mark.parametrize("shown", [float, six])
def test_log_variables_that_start_low_and_balance_each_other(shown):
    """The balance is tiny wherever they are, so that their effect on it says nothing of their scale."""

    def mixer(a, b, c):
        return {"cost": shown(5 + (c - 1) ** 2 - a * b + (a + b) ** 4 / 32), "balance": a - b}

    variables = {"a": low_start(), "b": low_start(), "c": Variable(3)}
    assert_solved(solve(Problem(variables, {"f": mixer}, {"even": "f.balance == 0"})), 4.5, 1e-3)


def test_a_limit_at_zero_is_met_by_log_variables_on_their_lower_bounds():
    def plant(a, b, c):
        return {"cost": 1 + (a - 1) ** 2 + (b - 1) ** 2 + (c - 2) ** 2, "leak": a + 3 * b}

    variables = {"a": low_start(), "b": low_start(), "c": Variable(1)}
    assert_solved(solve(Problem(variables, {"f": plant}, {"tight": "f.leak == 0"})), 3, 1e-4)


def test_an_output_too_steep_to_square():
    blocks = {"f": lambda x, y: {"cost": x * x + y * y, "g": math.exp(min(500 * x * y, 680)) - 1e10}}
    problem = Problem({"x": Variable(1), "y": Variable(1)}, blocks, {"limit": "f.g <= 0"})
    assert_solved(solve(problem), 0, 1e-6)


def test_a_search_that_breaks_down_before_its_first_step_reports_the_start(monkeypatch):
    def broken(*_):
        raise ArithmeticError("overflow")

    monkeypatch.setattr("asyncdfo._admm.start.Starter._with_outputs", broken)
    blocks = {"f": lambda x: {"cost": (x - 2) ** 2, "g": x}}
    result = solve(Problem({"x": Variable(1, 1, 3)}, blocks, {"limit": "f.g <= 0.25"}))
    assert not result.success and result.x == [1] and result.fun == 1
    assert result.violations == {"limit": 0.75} and result.calls["f"] > 1
