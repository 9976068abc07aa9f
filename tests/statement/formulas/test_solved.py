"""Whole runs on problems with formulas, against answers that are known in closed form."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from asyncdfo import Block, Problem, ProblemError, Variable, minimize, solve

FILTER = Path(__file__).parents[3] / "examples" / "filter"


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_least_can_and_the_price_of_its_volume(log, sign):
    problem = Problem(
        dict.fromkeys("rh", Variable(1, 0.1, 10, log=log)),
        {"can": Block(lambda r, h: {"wall": 2 * math.pi * r * h})},
        {"volume": "pi * r^2 * h >= 20"},
        objective=f"{sign} * (can.wall + 2 * pi * r^2)",
    )
    result, area = solve(problem, maximize=sign < 0), 6 * math.pi * (10 / math.pi) ** (2 / 3)
    assert result.success and result.fun == pytest.approx(sign * area, rel=1e-5)
    assert result.prices["volume"] == pytest.approx(sign * area / 30, rel=1e-2)
    assert result.constraints["volume"].met and result.constraints["volume"].value == pytest.approx(
        20, rel=1e-5
    )


def test_costs_count_as_the_objective_weighs_them():
    blocks = {name: Block(lambda x, at: (x - at) ** 2, constants={"at": at}) for at, name in enumerate("abc")}
    result = solve(Problem({"x": Variable(5)}, blocks, objective="a.cost + 3 * b.cost + 2 * x + 1"))
    assert result.success and (result.variables["x"], result.fun) == pytest.approx((0.5, 3), abs=1e-4)


def test_the_worst_case_is_minimized():
    block = Block(
        lambda x, at: np.cosh(x - at), cases={"low": {"at": -1}, "mid": {"at": 0}, "high": {"at": 2}}
    )
    result = solve(Problem({"x": Variable(3)}, {"f": block}, objective="max(f.cost)"))
    assert result.success and (result.variables["x"], result.fun) == pytest.approx(
        (0.5, np.cosh(1.5)), abs=1e-4
    )


def test_a_limit_on_a_spread_has_one_price():
    def curve(x):
        return {"cost": (x[0] - 2) ** 2, "gain": [x[0], -x[0], np.sin(x[0]) / 2]}

    result = minimize(curve, [0.1], constraints={"ripple": "max(term0.gain) - min(term0.gain) <= 1"})
    assert result.x == pytest.approx([0.5], abs=1e-4)
    assert result.prices["ripple"] == pytest.approx(-1.5, rel=1e-2)


def test_the_search_goes_round_points_where_a_formula_has_no_value():
    def unit(x):
        return {"y": 0.05 - (x[0] - 1) ** 2}

    result = minimize(unit, [1.2], objective="-log(term0.y)", scale=10)
    assert result.success and result.fun == pytest.approx(-math.log(0.05), abs=1e-5)
    with pytest.raises(ProblemError, match=r"log\(term0.y\) needs the logarithm of -0.95"):
        minimize(unit, [0.0], objective="-log(term0.y)")


def test_a_formula_is_not_taken_at_a_start_that_the_linear_constraints_move():
    result = minimize(
        lambda x: x[0] ** 2, [0.0], objective="term0.cost - 8 * log(x[0])", constraints="x >= 1"
    )
    assert result.x == pytest.approx([2], abs=1e-4)


def test_a_formula_that_cannot_be_met_is_no_success():
    result = minimize(lambda x: x[0], [1.0], constraints={"never": "x^2 + 1 <= 0"}, max_evals=300)
    assert not result.success and not result.constraints["never"].met


@pytest.mark.slow
@pytest.mark.parametrize("file", ["problem.toml", "corners.toml"])
def test_the_filter(file, tmp_path, program):
    program("ngspice")
    command = [sys.executable, "-m", "asyncdfo", "run", FILTER / file, "--json", "--out", tmp_path / "run"]
    answer = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert all(limit["met"] for limit in answer["constraints"].values())
    if file == "problem.toml":
        assert answer["objective"] == pytest.approx(17.06, abs=0.005)
    else:
        assert len(answer["calls"]) == 3 and answer["objective"] > 17.06
