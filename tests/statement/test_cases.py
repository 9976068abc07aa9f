"""Constants and cases, and how a point stands against the limits."""

import math
import sys

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Command, Isolated, Options, Problem, ProblemError, RunFolderError, Variable
from asyncdfo._statement.compile import compile_problem

CASES = {"cold": {"temp": -1}, "hot": {"temp": 2.0, "model": "slow"}}
GIVEN = {
    "amp.cold": {"cost": 1.0, "gain": 25.0, "curve": np.array([1.0, 2.0, 4.0])},
    "amp.hot": {"cost": 3.0, "gain": 18.0, "curve": np.array([5.0, 5.5, 6.0])},
}


def amp(x, temp, model="typical", load=0):
    return {"cost": (x - temp) ** 2, "gain": x * {"typical": 2, "slow": 1}[model] + load}


def stated(constraints=(), objective=None, block=None, **blocks):
    blocks = {"amp": block or Block(amp, cases=CASES)} | blocks
    return Problem({"x": Variable(1.0)}, blocks, dict(constraints), objective=objective)


def compiled(*arguments, **keywords):
    return compile_problem(stated(*arguments, **keywords), Options())


def test_a_constraint_holds_in_every_case_and_the_costs_add_up():
    result = asyncdfo.solve(
        stated({"gain": "amp.gain >= 13"}, block=Block(amp, constants={"load": 10}, cases=CASES))
    )
    assert list(result.calls) == ["amp.cold", "amp.hot"]
    assert (result.variables["x"], result.fun) == pytest.approx((3, 17), abs=1e-4)
    assert result.prices["gain"] == pytest.approx([0, 10], abs=1e-2)
    limit = result.constraints["gain"]
    assert limit.met and limit.labels == ("cold", "hot") and limit.margin == pytest.approx([3, 0], abs=1e-4)


def in_order(first, *, temp, model="typical"):
    return (first - temp) ** 2


PROGRAM = "import sys; x, temp = map(float, sys.argv[1:3]); print((x - temp) ** 2 + (sys.argv[3] == 'a b'))"


@pytest.mark.parametrize(
    ("block", "least"),
    [
        (Block(in_order, inputs=["x"], constants={"temp": 2}), 0),
        (Block(Isolated(in_order), inputs=["x"], constants={"temp": 2}), 0),
        (
            Block(
                Command([sys.executable, "-S", "-c", PROGRAM, "{x}", "{temp}", "{model}"]),
                constants={"temp": 2, "model": "a b"},
            ),
            1,
        ),
    ],
)
def test_constants_reach_the_simulator(block, least):
    result = asyncdfo.solve(stated(block=block), tolerance=1e-3)
    assert (result.variables["x"], result.fun) == pytest.approx((2, least), abs=1e-3)


def test_cases_go_with_a_term_too():
    result = asyncdfo.minimize(Block(in_order, cases=CASES), [0.0])
    assert result.x == pytest.approx([0.5], abs=1e-4)


@pytest.mark.parametrize(
    ("text", "value", "margin"),
    [
        ("amp.gain >= 20", [25, 18], [5, -2]),
        ("20 <= amp.hot.gain", 18, -2),
        ("min(amp.gain) >= 10 * x", 18, 8),
        ("1 <= mean(amp.cost) <= 2.5", 2, 0.5),
        ("max(amp.curve) - min(amp.curve) <= 2", [3, 1], [-1, 1]),
        ("max(max(amp.curve)) == 7", 6, -1),
        ("amp.curve[0] / amp.cold.cost <= 5", [1, 5], [4, 0]),
        ("amp.curve <= [1, 6, 6]", [1, 2, 4, 5, 5.5, 6], [0, 4, 2, -4, 0.5, 0]),
        ("log(amp.hot.gain - 20) <= 1", math.nan, math.nan),
    ],
)
def test_how_a_limit_stands(text, value, margin):
    limit = compiled({"c": text}).limits(np.ones(1), GIVEN)["c"]
    np.testing.assert_allclose([limit.value, limit.margin], [value, margin])
    assert limit.met == bool(np.all(np.array(margin) >= 0))


def test_a_limit_without_its_outputs_is_left_out():
    problem = compiled({"a": "amp.gain >= 1", "b": "x <= 3e-6"})
    limits = problem.limits(np.ones(1), {"amp.cold": GIVEN["amp.cold"], "amp.hot": {}})
    assert list(limits) == ["b"] and (limits["b"].lower, limits["b"].upper) == (-math.inf, 3e-6)
    assert math.isnan(problem.objective(np.ones(1), {}))


@pytest.mark.parametrize(
    ("text", "value", "weights"),
    [
        ("mean(amp.cost)", 2, [0.5, 0.5]),
        ("amp.hot.cost - min(amp.gain)", -15, [0, 1]),
        ("max(amp.curve)", 6, [0, 0]),
        ("mean(max(amp.curve))", 5, [0, 0]),
    ],
)
def test_an_objective_over_cases(text, value, weights):
    problem = compiled(objective=text)
    assert problem.objective(np.ones(1), GIVEN) == value
    assert [block.brief.weight for block in problem.blocks] == weights


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"objective": "amp.cost"}, "The objective: .*each of the cases cold and hot. Take their max"),
        ({"objective": "x * [1, 2]"}, "a vector of 2 entries"),
        ({"objective": "x <= 1"}, "State that as a constraint"),
        ({"objective": "amp.hto.cost"}, "no case 'hto'. Did you mean 'hot'"),
        ({"objective": len}, "must be text"),
        ({"objective": "2 * pi"}, "names no variable"),
        (
            {"constraints": {"c": "amp.gain <= b.gain"}, "b": Block(amp, cases={"warm": {"temp": 1}})},
            "are combined with the cases warm",
        ),
        ({"amp.hot": Block(lambda x: x)}, "has the same name as the block 'amp.hot'"),
        ({"block": Block(amp, constants={"temp": 1, "laod": 2})}, "never reaches.*Did you mean 'load'"),
        ({"block": Block(Command("sim {x}"), constants={"load": 2})}, r"Put \{load\} in its command"),
        ({"block": Block(amp, constants={"temp": 1, "x": 2})}, "has the same name as a variable"),
        ({"block": Block(amp, cases={"a": {"temp": 1}, "b": {}})}, "'amp.b' takes 'temp'"),
        ({"block": Block(amp, constants={"temp": math.nan})}, "a finite number or text"),
        ({"block": Block(amp, cases={"a": 1})}, "the case 'a' must be a mapping"),
        ({"block": Block(amp, cases=["a"])}, "'cases' must be a mapping"),
    ],
)
def test_mistakes_are_refused_before_any_call(keywords, advice):
    with pytest.raises(ProblemError, match=advice):
        compiled(**keywords)


def test_an_output_with_a_dot_in_its_name_is_not_taken_for_a_case():
    table = Command("sim {x}", outputs={"flow": {"file": "flow.csv", "column": "flow", "at": "minute"}})
    problem = compiled({"c": "max(amp.flow.at) <= 9"}, block=Block(table))
    assert problem.limits(np.ones(1), {"amp": {"flow.at": np.array([2.0, 7.0])}})["c"].margin == 2


def test_a_list_is_not_silently_taken_for_the_cases():
    with pytest.raises(ProblemError, match="never paired with cases"):
        compiled({"c": "amp.gain >= [20, 18]"}).with_outputs(list(GIVEN.values()), [np.ones(1)] * 2)


def test_resume_notices_constants_log_scales_and_the_objective(tmp_path):
    def problem(temp=2, log=True, objective="2 * amp.cost"):
        variables = {"x": Variable(1.0, 0.01, 100, log=log)}
        return Problem(variables, {"amp": Block(amp, constants={"temp": temp})}, objective=objective)

    first = asyncdfo.solve(problem(), folder=tmp_path, max_evals=5)
    for changed, text in [
        (problem(temp=3), "constant 'temp' changed from 2 to 3"),
        (problem(log=False), "'x' is no longer on a log scale\n"),
        (problem(objective="amp.cost"), "the objective changed"),
        (problem(objective=None), "the objective is gone"),
    ]:
        with pytest.raises(RunFolderError, match=text):
            asyncdfo.resume(tmp_path, changed)
    result = asyncdfo.resume(tmp_path, problem(), max_evals=200)
    assert result.x == pytest.approx([2], abs=1e-4)
    points = [call.inputs["x"] for call in result.history.calls()]
    assert points[0] == 1.0 and len(set(points)) == len(points) > first.nfev[0]
