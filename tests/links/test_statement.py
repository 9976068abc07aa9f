"""What may be stated, what is refused, and what `evaluate` makes of it."""

from dataclasses import replace

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Command, Problem, ProblemError, SimulatorError, Variable, evaluate
from tests.links.support import chain, field_loop, sellar


def pair(link, up=lambda a: {"y": [a, 2 * a], "z": 3 * a}, down=lambda b, u: b + np.sum(u), **settings):
    blocks = {"up": Block(up, **settings), "down": Block(down, links={"u": link})}
    return Problem({"a": Variable(1), "b": Variable(10)}, blocks)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (pair("upp.y"), "link 'u': there is no block 'upp'. Did you mean 'up'"),
        (pair("up.yy"), "link 'u': block 'up' has no output 'yy'. Did you mean 'y'"),
        (pair("up"), "'up' is a block. Name one of its outputs"),
        (pair("y"), "no variable 'y'.*Write an output as block.output"),
        (pair("up.y", down=lambda b, u, v: b), "takes 'v'.*state it under 'links'"),
        (replace(pair("up.z"), constraints={"c": "u <= 1"}), "'u' is a link.*Name its source, up.z"),
        (pair({"from": "up.z", "start": "2"}), "must be a number or an array"),
        (pair("up.y +"), "link 'u': at character"),
        (pair("3"), "names no output"),
        (pair(3), "must be an output"),
        (pair({"form": "up.y"}), "no key 'form'. Did you mean 'from'"),
        (pair({"start": 1}), "needs 'from'"),
        (pair({"msh": {"from": "up", "file": "a"}}), 'Put a name with a dot in quotes: links."u.msh"'),
        (pair({"from": "up.y", "size": 3}), "up.y has 2 entries, but the link is stated with 3 entries"),
        (pair({"from": "up.y", "start": 0}), "stated with a single number. Add size = 2"),
        (pair({"from": "up.y", "start": [1, 2], "size": 3}), "Remove 'size'"),
        (pair({"from": "up.y", "lower": [0, 0], "upper": [1, 1, 1]}), "2 entries and 3 entries"),
        (pair({"from": "up.y", "lower": 2, "upper": 1}), "Swap them"),
        (pair("up.y[5]"), "out of range"),
        (pair("2 * up.y", up=lambda a: {"y": np.eye(2)}), "can only be linked whole"),
        (pair("up.y", down=lambda b: b), "the link 'u' never reaches the simulator"),
        (pair("up.y", down=lambda b, uu: b), "never reaches the simulator. Did you mean 'uu'"),
        (pair("up.y", down=Command("echo {b}")), "Put {u} in its command"),
        (pair({"from": "up", "file": "a.txt"}), "cannot hand over the file 'a.txt'"),
        (pair({"from": "up", "file": "../a.txt"}), "without '..'"),
        (pair("up.y", earlier="table.csv"), "cannot be used in a problem with links"),
        (sellar(y2="second.y2"), r"the loop \w+ → \w+ → \w+ has no start"),
        (sellar(y1="first.y1", y2={"from": "second.y2", "lower": 0}), "has no start"),
    ],
)
def test_a_mistake_is_named(problem, words):
    with pytest.raises(ProblemError, match=words.replace("{", r"\{")):
        evaluate(problem)


def test_a_link_cannot_have_the_name_of_a_variable():
    problem = sellar()
    with pytest.raises(ProblemError, match="A linked input is no variable"):
        evaluate(Problem({**problem.variables, "y1": Variable(1)}, problem.blocks))


@pytest.mark.parametrize(
    ("link", "value"),
    [
        ("up.y", [1, 2]),
        ("up.y[1]", 2),
        ("1e3 * (up.z + a)", 4000),
        ("max(up.y) + up.y", [3, 4]),
        ("2 * a", 2),
    ],
)
def test_a_link_is_a_formula(link, value):
    point = evaluate(pair(link, up=lambda a: {"y": [a, 2 * a], "z": 3 * a, "cost": 0.0}))
    assert np.array_equal(point.links["down.u"].value, value) and point.fun == 10 + np.sum(value)
    assert list(point.variables) == ["a", "b"] and point.calls == {"up": 1, "down": 1}


def test_inputs_may_list_a_link_to_set_its_place():
    blocks = {
        "up": lambda a: {"z": 3 * a},
        "down": Block(lambda p, q: p - q, inputs=["u", "b"], links={"u": "up.z"}),
    }
    assert evaluate(Problem({"a": Variable(1), "b": Variable(10)}, blocks)).fun == -7


@pytest.mark.parametrize("shape", [(3, 4), (1, 5), (2, 2, 2)])
def test_an_array_keeps_its_shape_in_the_call_and_in_the_folder(shape, tmp_path):
    def down(b, u):
        assert u.shape == shape
        return float(np.mean((u - 2) ** 2)) + b * b

    asyncdfo.solve(pair("up.y", lambda a: {"y": np.full(shape, a)}, down), folder=tmp_path)
    result = asyncdfo.load(tmp_path)
    assert result.success and result.links["down.u"].value == pytest.approx(np.full(shape, 2), abs=1e-4)
    assert next(result.history.calls("down")).inputs["u"].shape == shape


def test_evaluate_converges_a_loop():
    point = evaluate(sellar())
    assert point.fun == pytest.approx(28.58830817) and point.feasible
    assert point.links["first.y2"].value == pytest.approx(point.outputs["second"]["y2"], rel=1e-8)
    wide = evaluate(field_loop())
    assert wide.links["load.sag"].value == pytest.approx(wide.outputs["plate"]["sag"], rel=1e-8)


def looped(function, **keys):
    block = Block(function, links={"u": {"from": "unit.y", "start": 1, **keys}})
    return Problem({"a": Variable(1, 0, 2)}, {"unit": block})


def test_evaluate_converges_a_loop_that_plain_passes_would_not():
    assert evaluate(looped(lambda a, u: {"y": 8 * a - 3 * u, "cost": u})).fun == pytest.approx(2)


def test_evaluate_says_so_if_a_loop_has_no_steady_state():
    with pytest.raises(SimulatorError, match="link 'u': its loop does not converge") as caught:
        evaluate(looped(lambda a, u: {"y": u + a + np.sin(u) ** 2, "cost": u}))
    assert np.isnan(caught.value.result.fun) and not caught.value.result.feasible


def test_a_loop_of_printed_digits_converges_as_far_as_those_allow():
    command = Command(["awk", 'BEGIN {{ printf "%.4f\\n", cos({u}) + {a} - 1 }}'])
    block = Block(command, links={"u": {"from": "unit.cost", "start": 1}})
    point = evaluate(Problem({"a": Variable(1)}, {"unit": block}))
    assert point.fun == pytest.approx(0.739085, abs=2e-4) and point.calls["unit"] < 10


def test_a_block_is_never_called_outside_the_bounds_of_a_link():
    with pytest.raises(SimulatorError, match=r"up.z gives 3, above its upper bound of 2") as caught:
        evaluate(pair({"from": "up.z", "upper": 2}))
    assert caught.value.result.calls == {"up": 1, "down": 0}
    with pytest.raises(SimulatorError, match=r"above its upper bound of 1.5"):
        evaluate(looped(lambda a, u: {"y": 1 + u / 2, "cost": u}, upper=1.5))


def test_a_failure_upstream_is_reported_alone():
    with pytest.raises(SimulatorError, match="Block 'heater' gave no value: ZeroDivision") as caught:
        evaluate(chain(up=lambda a, b: 1 / 0))
    assert "mixer" not in str(caught.value) and caught.value.result.failures == {"heater": 1, "mixer": 0}


def wind(a, speed):
    return {"power": a * speed, "flows": [speed, 2 * speed]}


def farm(link, cases=None, objective="mean(grid.loss)", weights=(1, 3), **constraints):
    winds = {name: {"speed": v, "weight": w} for name, v, w in zip(["calm", "gale"], [2, 10], weights)}  # noqa: B905
    blocks = {
        "wind": Block(wind, cases=winds),
        "grid": Block(lambda power, k=1: {"loss": k * power}, links={"power": link}, cases=cases or {}),
    }
    return Problem({"a": Variable(1)}, blocks, constraints, objective=objective)


def test_a_block_takes_the_cases_and_the_weights_of_its_source():
    point = evaluate(farm("wind.power", spread="std(grid.loss) <= 9"))
    assert point.outputs["grid.calm"] == {"loss": 2} and point.outputs["grid.gale"] == {"loss": 10}
    assert point.fun == pytest.approx(8) and point.constraints["spread"].value == pytest.approx(12**0.5)


@pytest.mark.parametrize(
    ("link", "cases", "losses"),
    [
        ("wind.gale.power", None, {"grid": 10}),
        ("mean(wind.power)", None, {"grid": 8}),
        ("wind.power", {"gale": {"k": 2}}, {"grid.gale": 20}),
        ("wind.power - mean(wind.power)", None, {"grid.calm": -6, "grid.gale": 2}),
        ("sum(wind.flows)", {"calm": {}, "gale": {}}, {"grid.calm": 6, "grid.gale": 30}),
    ],
)
def test_links_go_case_by_case(link, cases, losses):
    outputs = evaluate(farm(link, cases)).outputs
    assert {name: each["loss"] for name, each in outputs.items() if "loss" in each} == pytest.approx(losses)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (farm("wind.power", {"storm": {}}), "block 'wind' has no case 'storm'"),
        (farm("sum(wind.flows)"), "has a value for each of the cases calm and gale"),
        (farm("wind.power", weights=(0, 0)), "all its cases have a weight of 0"),
        (farm("wind.power", weights=(1, -1)), "'weight' must be a number, 0 or more"),
    ],
)
def test_cases_that_do_not_fit_are_refused(problem, words):
    with pytest.raises(ProblemError, match=words):
        evaluate(problem)


def test_a_weight_that_the_simulator_takes_stays_a_constant_and_a_notice_says_so():
    block = Block(lambda a, weight: (a - weight) ** 2, cases={"light": {"weight": 1}, "heavy": {"weight": 3}})
    result = asyncdfo.solve(Problem({"a": Variable(0)}, {"car": block}, objective="mean(car.cost)"))
    assert result.x == pytest.approx([2], abs=1e-4) and "count its cases alike" in result.history.notices[0]


def test_the_solver_respects_weights_in_mean_and_std():
    cases = {"low": {"v": 0, "weight": 3}, "high": {"v": 4, "weight": 1}}
    block = Block(lambda a, v: {"cost": (a - v) ** 2, "y": a * v}, cases=cases)
    problem = Problem({"a": Variable(2)}, {"unit": block}, objective="mean(unit.cost)")
    assert asyncdfo.solve(problem).x == pytest.approx([1], abs=1e-4)
    limited = Problem(
        problem.variables, problem.blocks, {"s": "std(unit.y) <= 1"}, objective=problem.objective
    )
    assert asyncdfo.solve(limited).x == pytest.approx([3**-0.5], abs=1e-5)


def test_a_tie_by_hand_that_forces_cases_to_one_value_is_pointed_out():
    blocks = {
        "wind": Block(wind, cases={"calm": {"speed": 2}, "gale": {"speed": 10}}),
        "grid": lambda p: p * p,
    }
    problem = Problem({"a": Variable(1), "p": Variable(1)}, blocks, {"tie": "p == wind.power"})
    notices = asyncdfo.solve(problem, max_evals=3).history.notices
    assert any("'tie' forces wind.power to one value in all its cases" in each for each in notices)
