"""The filter of examples/filter, in ngspice. Its ripple has kinks, and its values span decades."""

import json
import math
import re
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow

EXAMPLE = ROOT / "examples" / "filter"
BEST = 17.06
"""In nF. SciPy's SLSQP finds it too, on the logarithms."""
STATED = (EXAMPLE / "problem.toml").read_text(encoding="utf-8")
REST = STATED[STATED.index("[blocks.filter]") :]
VARIABLES = tomllib.loads(STATED)["variables"]
CIRCUIT = (EXAMPLE / "filter.cir").read_text(encoding="utf-8")


@pytest.fixture
def solve(program, tmp_path):
    program("ngspice")

    def solve(problem, circuit=CIRCUIT):
        (tmp_path / "problem.toml").write_text(problem, encoding="utf-8")
        (tmp_path / "filter.cir").write_text(circuit, encoding="utf-8")
        folder = f"run{len(list(tmp_path.iterdir()))}"
        command = [sys.executable, "-m", "asyncdfo", "run", "problem.toml", "--json", "--out", folder]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
        assert ended.stdout, ended.stderr
        return json.loads(ended.stdout)

    return solve


def restated(variables, rest=REST):
    lines = [
        f"{name} = {{ start = {each['start']}, lower = {each['lower']}, upper = {each['upper']} }}"
        for name, each in variables.items()
    ]
    return "\n".join(["[variables]", *lines, rest])


def assert_meets_the_limits(result):
    outputs = result["outputs"]["filter"]
    assert not result["violations"], result["message"]
    assert outputs["peak"] - outputs["dip"] <= 1.001
    assert outputs["stop"] <= -49.999 and outputs["noise"] <= 3.001e-6


def test_log_scales_reach_the_best_known_filter(solve):
    result = solve(STATED)
    assert result["success"], result["message"]
    assert_meets_the_limits(result)
    assert result["objective"] == pytest.approx(BEST, abs=0.01)


def test_logarithms_typed_by_hand_reach_an_answer_that_a_restart_does_not_improve(solve, tmp_path):
    (tmp_path / "area.py").write_text(
        "def total(C1, C2, C3, C4):\n    return 1e9 * (10**C1 + 10**C2 + 10**C3 + 10**C4)\n"
    )
    circuit = re.sub(r"\{[RC]\d\}", r"{10**(\g<0>)}", CIRCUIT)
    rest = re.sub(r"\[objective\]\n.*", '[blocks.area]\nfunction = "area.py:total"', REST)
    logs = {
        name: {key: math.log10(each[key]) for key in ("start", "lower", "upper")}
        for name, each in VARIABLES.items()
    }
    result = solve(restated(logs, rest), circuit)
    assert result["success"], result["message"]
    assert_meets_the_limits(result)
    there = {name: each | {"start": result["variables"][name]} for name, each in logs.items()}
    again = solve(restated(there, rest), circuit)
    assert again["objective"] >= result["objective"] - result["accuracy"]


def test_a_filter_that_is_declared_kinked_meets_its_limits(solve):
    problem = restated(VARIABLES).replace("[blocks.filter]", "[blocks.filter]\nsmooth = false")
    assert_meets_the_limits(solve(problem))


def test_a_filter_that_is_cut_short_says_first_what_it_misses(solve):
    result = solve(re.sub(r"max_evals = \d+", "max_evals = 5", STATED))
    assert result["status"] == "max_evals" and result["violations"]
    assert re.match(f"This point misses '({'|'.join(result['violations'])})' by", result["message"])
