"""Slopes at the answer, chained through formulas, against those worked out by hand."""

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, Ridge, Variable


def plant(x, v):
    return {
        "cost": (x - 3) ** 2 + (v[0] - 2) ** 2 + v[1] ** 2,
        "flow": np.array([x * v[0], x + v[1]]),
        "heat": x**3,
    }


@pytest.mark.parametrize("sign", [1, -1])
def test_the_objective_and_every_limit_in_the_users_units(sign):
    problem = Problem(
        {"x": Variable(1, 0.1, 50, log=True), "v": Variable([1, 1], [-9, 1], [9, 1]), "f": Variable(2, 2, 2)},
        {"plant": Block(plant)},
        {"cap": "plant.flow <= [2, 9]", "ratio": "log(plant.heat) / f <= 3 * v[0]"},
        objective=f"{sign} * (2 * plant.cost + sqrt(x))",
        regularizers={"v": Ridge(0.5)},
        predictions={"hot": "max(plant.heat, -1)"},
    )
    result = asyncdfo.solve(problem, maximize=sign < 0)
    x, v, found = result.x[0], result.x[1], result.sensitivities
    assert list(found["objective"]) == ["x", "v"]
    assert found["objective"]["x"] == pytest.approx(sign * (4 * (x - 3) + 0.5 / x**0.5), rel=1e-3)
    assert found["objective"]["v"] == pytest.approx(
        [sign * (4 * (v - 2) + 0.5 * v), np.nan], rel=1e-3, nan_ok=True
    )
    assert found["cap"]["x"] == pytest.approx([v, 1], rel=1e-3)
    assert found["cap"]["v"][:, 0] == pytest.approx([x, 0], abs=1e-3)
    assert (found["ratio"]["x"], found["ratio"]["v"][0]) == pytest.approx((1.5 / x, -3), rel=1e-3)
    assert found["hot"]["x"] == pytest.approx(3 * x**2, rel=1e-3)
    assert np.isnan(result.predictions["hot"].stderr)


def test_a_kink_has_no_slope_and_a_whole_number_none():
    blocks = {"a": Block(lambda x: abs(x - 1), smooth=False), "b": Block(lambda y, n: y + (n - 2) ** 2)}
    variables = {"x": Variable(0), "y": Variable(1, 0, 2), "n": Variable(0, 0, 5, integer=True)}
    found = asyncdfo.solve(Problem(variables, blocks)).sensitivities["objective"]
    assert found == pytest.approx({"x": np.nan, "y": 1}, nan_ok=True)


def test_an_output_that_the_search_took_the_logarithm_of():
    block = Block(lambda x: {"cost": x, "leak": np.exp(-30 * x)})
    result = asyncdfo.solve(
        Problem({"x": Variable(0, 0, 2)}, {"seal": block}, {"tight": "seal.leak <= 1e-9"})
    )
    assert result.sensitivities["tight"]["x"] == pytest.approx(-3e-8, rel=0.01)
