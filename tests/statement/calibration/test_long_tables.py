"""Rows picked by `where`, logarithms, bounds, measurements that are held out, and complex ones."""

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, SimulatorError, Variable
from asyncdfo._report.page import render

T = np.array([0.0, 1, 2])
LONG = "species;dose;time;value\nA;2,50;1;3\nB;2,5;1;0\nA;10;2;5\nB;10;2;-3\n"


def model(k):
    return {"a": k * T, "a.at": T, "b": -k * T, "b.at": T}


def problem(observed, simulator=model):
    return Problem({"k": Variable(2, 0.1, 9)}, {"m": Block(simulator, observed=observed)})


@pytest.fixture
def rows(tmp_path):
    (tmp_path / "long.csv").write_text(LONG)
    return lambda **keys: {"file": tmp_path / "long.csv", "column": "value", "at": "time", **keys}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"where": {"species": "A"}}, 1 + 1),
        ({"where": {"species": "A", "dose": 2.5}}, 1),
        ({"where": {"species": ["A", "B"], "dose": 10}}, 1 + 49),
        ({"where": {"species": "B"}, "output": "b"}, 4 + 1),
        ({"where": {"species": "A"}, "transform": "log"}, np.log(2 / 3) ** 2 + np.log(4 / 5) ** 2),
        ({"where": {"species": "A", "dose": 10}, "transform": "log10", "sigma": 0.5}, 4 * np.log10(0.8) ** 2),
        ({"bound": "upper"}, 4 + 49),
        ({"bound": "lower"}, 1 + 1),
        ({"validation": {"species": "B"}}, 1 + 1),
    ],
)
def test_the_cost(rows, keys, expected):
    assert asyncdfo.evaluate(problem({"a": rows(**keys)})).fun == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"where": {"species": "a"}}, "no row of long.csv has 'a' under 'species'. Did you mean 'A'"),
        ({"where": {"dose": 10, "time": 1}}, "no row of long.csv has dose = 10 and time = 1 together"),
        ({"where": "A"}, "'where' must give a text, a number or a list"),
        ({"transform": "log"}, "line 3.*has no logarithm"),
        ({"transform": "ln"}, 'must be "log" or "log10"'),
    ],
)
def test_refusals(rows, keys, said):
    with pytest.raises(ProblemError, match=said):
        asyncdfo.evaluate(problem({"a": rows(**keys)}))


def test_a_row_that_nearly_matches_is_pointed_out(rows, tmp_path):
    (tmp_path / "long.csv").write_text(LONG + "a;1;1;3\n;1;1;3\n")
    point = asyncdfo.evaluate(problem({"a": rows(where={"species": "A"})}))
    assert (point.fun, point.fit.comparisons[0].left_out) == (2, 2)


def test_an_output_without_a_logarithm_fails_the_call():
    with pytest.raises(SimulatorError, match="'b' is -2 at 1, which has no logarithm"):
        asyncdfo.evaluate(problem({"b": {"value": [1], "at": [1], "transform": "log"}}))


def test_rows_that_are_held_out_are_scored_and_move_nothing(rows, tmp_path):
    entry = rows(where={"species": "A"}, validation={"time": 2})
    asyncdfo.solve(problem({"a": entry}), folder=tmp_path / "run")
    result = asyncdfo.load(tmp_path / "run")
    assert result.x == pytest.approx([3]) and result.residuals.size == 1
    assert result.fit.validation[0].residuals == pytest.approx([1])
    assert "validation" in str(result) and "m.a (validation)" in render(result, "fit")


def test_held_out_measurements_that_cannot_be_scored_show_at_the_first_call():
    with pytest.raises(SimulatorError, match="a value is needed at 7"):
        asyncdfo.evaluate(problem({"a": [0, 1, 2], "b": {"value": [1], "at": [7], "validation": True}}))


def test_complex_measurements_and_residuals():
    def impedance(k):
        return 1 / (1 + 1j * k * T)

    assert asyncdfo.solve(problem({"z": impedance(3)}, impedance)).x == pytest.approx([3])
    result = asyncdfo.least_squares(lambda x: impedance(x[0]) - impedance(3), [1])
    assert result.x == pytest.approx([3]) and result.residuals.size == 6


def test_a_free_variable_is_profiled():
    block = Block(lambda a, b: a + b * T, observed=[1, 2, 3])
    stated = Problem({"a": Variable(0, -5, 5), "b": Variable(0)}, {"m": block})
    curve = asyncdfo.vary(stated, "a", [0, 1, 3])
    assert [point.fun for point in curve.points] == pytest.approx([1.2, 0, 4.8], abs=1e-6)
    with pytest.raises(ProblemError, match="cannot be 6: its bounds are -5 and 5"):
        asyncdfo.vary(stated, "a", [0, 6])
