import re
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest

from asyncdfo import Block, Command, Problem, ProblemError, SimulatorError, Variable, evaluate
from asyncdfo._cli.evaluate import read_settings


def test_one_point_with_its_margins(desk, bowls):
    ended = desk("evaluate", "problem.toml", "--set", "a=2", "--set", "t=0", "--json")
    assert ended.code == 0
    assert sorted(line.split()[0] for line in desk.lines("calls.log")) == ["1", "2"]
    assert ended.json["variables"] == {"a": 2, "b": 0.2, "t": 0}
    assert ended.json["objective"] == pytest.approx(1 + 1.8**2 + 4)
    assert ended.json["constraints"] == {
        "supply": {"value": 2.2, "margin": pytest.approx(-1.2), "met": False}
    }
    assert (ended.json["status"], ended.json["feasible"]) == ("evaluated", False)
    assert ended.err.startswith("The point breaks 1 of 1 limit.")
    assert re.search(r"supply +BROKEN +2.2 +<= 1 +-1.2", ended.err)


@pytest.mark.slow
def test_from_a_runs_answer(desk, bowls):
    answer = desk("run", "problem.toml", "--out", "first", "--json").json
    again = desk("evaluate", "problem.toml", "--from", "first", "--json").json
    assert (again["variables"], again["objective"]) == (
        answer["variables"],
        pytest.approx(answer["objective"]),
    )
    moved = desk("evaluate", "problem.toml", "--from", "first", "--set", "t=0", "--json").json
    assert moved["variables"] == answer["variables"] | {"t": 0}
    assert desk("evaluate", "problem.toml", "--from", "nowhere").code == 2


def test_a_value_outside_its_bounds_costs_no_call(desk, bowls):
    ended = desk("evaluate", "problem.toml", "--set", "a=7", "--json")
    assert (ended.code, ended.json["status"], desk.lines("calls.log")) == (2, "bad_input", [])
    assert "a = 7.0 is above its upper bound of 3.0" in ended.err


def test_a_failed_call_loses_no_other(desk, bowls):
    bowls.write_text(bowls.read_text().replace('"./bowl 2 2 {b} {t}"', '"false {b}"\nretries = 1'))
    ended = desk("evaluate", "problem.toml", "--json")
    assert (ended.code, ended.json["status"], ended.json["objective"]) == (1, "failed", None)
    assert ended.json["outputs"] == {"north": {"cost": 6.5}}
    assert (ended.json["calls"], ended.json["failures"]) == (
        {"north": 1, "south": 2},
        {"north": 0, "south": 2},
    )
    assert "Error: Block 'south' gave no value" in ended.err


def test_settings():
    read = read_settings(["v[1]=9", "v = [1, 2e-3]", "T=-4", "v[1]=5"])
    assert list(read.items()) == [("v", [1, 0.002]), ("T", -4), ("v[1]", 5)]
    for text, error in (
        ("T", "NAME=VALUE"),
        ("=1", "NAME=VALUE"),
        ("T=", "not a number"),
        ("C=4.7n", "no unit"),
    ):
        with pytest.raises(ProblemError, match=error):
            read_settings([text])


@pytest.fixture
def problem():
    both = threading.Barrier(2, timeout=20)

    def pipes(flow):
        both.wait()
        return {"cost": flow.sum(), "drop": flow**2}

    def heater(T, k):
        both.wait()
        return k * T

    variables = {"flow": Variable([1, 1, 1], 0, 9), "T": Variable(300, 250, 400), "k": Variable(2, 2, 2)}
    return Problem(variables, {"pipes": pipes, "heater": heater}, {"drop": "pipes.drop <= 16"})


def test_blocks_run_side_by_side_at_exactly_the_point(problem):
    point = evaluate(problem, {"flow": 2, "flow[-1]": 0.1, "T": 333.3})
    assert point.outputs["heater"]["cost"] == 666.6
    assert point.fun == pytest.approx(670.7)
    np.testing.assert_array_equal(point.constraints["drop"].value, [4, 4, 0.1**2])
    assert point.feasible
    assert str(point).startswith("The point meets the limit.")
    assert "drop[2]" in point._repr_html_()


@pytest.mark.parametrize(
    ("values", "error"),
    [
        ({"t": 300}, "no variable 't'. Did you mean 'T'"),
        ({"flwo[1]": 1}, "Did you mean 'flow'"),
        ({"flow[3]": 1}, "numbered 0 to 2"),
        ({"T[0]": 300}, "takes no index"),
        ({"flow": [1, 2]}, "'flow'.* 2 .* 3"),
        ({"flow": [1, -2, 3]}, r"flow\[1\] = -2.0 is below its lower bound of 0.0"),
        ({"k": 3}, "fixed at 2.0"),
        ({"T": float("nan")}, "The value of 'T'"),
        ([1, 2, 3], "The values"),
    ],
)
def test_wrong_values_are_refused(problem, values, error):
    with pytest.raises(ProblemError, match=error):
        evaluate(problem, values)


def test_only_a_failure_leaves_files_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    unit = Block(Command("sh -c 'echo cost = $0; [ $0 != 2.0 ]' {x:.1f}"))
    point = evaluate(Problem({"x": 1.234}, {"unit": unit}))
    assert point.fun == 1.2
    assert "x = 1.2 in 'unit'" in point.notices[0]
    assert not list(tmp_path.iterdir())
    with pytest.raises(SimulatorError) as raised:
        evaluate(Problem({"x": 2}, {"unit": unit}))
    assert Path(re.search(rf"{re.escape(str(tmp_path))}/[\w-]+", str(raised.value))[0]).is_dir()
    assert not raised.value.result.feasible


def test_formulas_log_scales_and_cases(desk):
    desk.write("amp.py", "def amp(R, temp):\n    return {'gain': R / 100 - temp / 10}\n")
    desk.write(
        "problem.toml",
        """
        variables.R = { start = 1e4, lower = 1e2, upper = 1e6, log = true }
        blocks.amp = { function = "amp.py:amp", cases = { cold = { temp = -40 }, hot = { temp = 120 } } }
        objective.maximize = "log(amp.hot.gain)"
        constraints.gain = "amp.gain >= 40"
        """,
    )
    ended = desk("evaluate", "problem.toml", "--set", "R=4700", "--json")
    assert ended.json["constraints"] == {"gain": {"value": [51, 35], "margin": [11, -5], "met": False}}
    assert "Objective (maximized): 3.555348061" in ended.err
    assert re.search(r"gain\[hot\] +BROKEN.*\ngain\[cold\] +met", ended.err)
    ended = desk("evaluate", "problem.toml", "--set", "R=100", "--json")
    assert (ended.code, ended.json["status"], ended.json["objective"]) == (1, "failed", None)
    assert "log(amp.hot.gain)" in ended.err
