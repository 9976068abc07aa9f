import json
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, RunFolderError, Variable, solve
from asyncdfo._report.page import render


async def north(a, t):
    return {"cost": (a - 1) ** 2 + (t - 0.2) ** 2 + 0.1 * a**4, "steam": a + 0.1 * t * t}


async def south(b, t, price=1.0):
    return price * (b - 2) ** 2 + (t - 2) ** 2 + 0.1 * np.cos(b * t)


VARIABLES = {"a": Variable(0.5, -3, 3), "b": Variable(0.2, 0.01, 3), "t": Variable(2.5, -3, 3)}
PLANT = Problem(VARIABLES, {"north": Block(north), "south": Block(south)}, {"supply": "north.steam + b <= 1"})


def changed(**parts):
    return replace(PLANT, **{name: {**getattr(PLANT, name), **part} for name, part in parts.items()})


def points(result):
    return [(call.block, *np.hstack(list(call.inputs.values()))) for call in result.history.calls()]


def said(result):
    return " ".join(result.history.notices)


def reused(folder, block):
    calls = map(json.loads, (folder / "reused.jsonl").read_text().splitlines())
    return [call for call in calls if call["block"] == block]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return solve(PLANT, folder=tmp_path_factory.mktemp("first"))


@pytest.mark.parametrize(
    "problem",
    [
        PLANT,
        changed(constraints={"supply": "north.steam + b <= 1.1"}),
        changed(variables={"b": Variable(0.2, 0.01, 3, log=True), "a": Variable(0.5, -0.7, 2.9)}),
        replace(PLANT, objective="1.2 * north.cost + south.cost"),
    ],
    ids=["same", "limit", "bounds and log", "formula"],
)
def test_earlier_calls_save_new_ones_and_cost_no_accuracy(first, problem):
    before = (first.folder / "journal.jsonl").read_bytes()
    result, fresh = solve(problem, reuse=[first.folder], seed=1), solve(problem)
    assert result.success and result.fun == pytest.approx(fresh.fun, abs=1e-5)
    assert result.nfev.max() < fresh.nfev.max() and result.nfev.sum() == len(points(result))
    assert not set(points(result)) & set(points(first))
    assert (first.folder / "journal.jsonl").read_bytes() == before and "Nothing" not in said(result)


def test_an_answer_stands_only_for_the_very_same_problem_and_options(first, tmp_path):
    again = solve(PLANT, reuse=first, folder=tmp_path, max_evals=500, display=True)
    assert again.success and again.fun == first.fun and again.prices == first.prices and not again.nfev.any()
    assert asyncdfo.resume(tmp_path, PLANT).fun == first.fun and "answer stands" in said(again)
    assert "Variables" in render(asyncdfo.load(tmp_path), "again") and "supply" in str(again)
    assert "answer stands" not in said(solve(PLANT, reuse=again, tolerance=1e-7))
    for block in (Block(south, smooth=False), Block(partial(south, price=2.0))):
        assert "answer stands" not in said(solve(changed(blocks={"south": block}), reuse=again, max_evals=4))


def test_a_point_is_not_run_again_for_the_sake_of_its_last_bit(first, tmp_path):
    """From the same start, the first samples are the recorded ones but for their last bits."""
    cut = solve(PLANT, folder=tmp_path / "cut", max_evals=4)
    journal = tmp_path / "cut" / "journal.jsonl"
    lines = [
        line
        for line in journal.read_text().splitlines()
        if json.loads(line)["type"] not in ("best", "result")
    ]
    lines = [json.loads(line) for line in lines]
    for line in lines:
        if line["type"] == "call":
            line["inputs"] = [float(np.nextafter(each, 9)) for each in line["inputs"]]
    journal.write_text("".join(json.dumps(line) + "\n" for line in lines))
    result = solve(PLANT, reuse=tmp_path / "cut", max_evals=4)
    for block, *new in points(result):
        assert not any(np.allclose(new, old, rtol=1e-14) for name, *old in points(cut) if name == block)


def test_blocks_and_variables_may_be_renamed_reordered_and_joined_by_others(first, tmp_path):
    problem = Problem(
        {
            "c": Variable(0.3),
            "T": VARIABLES["t"],
            "B": VARIABLES["b"],
            "a": VARIABLES["a"],
            "t": Variable(2.5, -3, 3),
        },
        {
            "new": Block(lambda c: (c - 1) ** 2),
            "lower": Block(south, inputs=["B", "T"]),
            "upper": Block(north, inputs=["t", "a"]),
        },
        {"supply": "upper.steam + B <= 1", "one": "T == t"},
    )
    result = solve(problem, reuse=first, folder=tmp_path)
    assert result.success and result.fun == pytest.approx(first.fun, abs=1e-5)
    assert len(reused(tmp_path, 1)) == first.calls["south"] and not reused(tmp_path, 0)
    assert reused(tmp_path, 2)[0]["inputs"] == [2.5, 0.5]
    assert result.history.x[0][[0, 2]] == pytest.approx([0.3, first.variables["b"]])
    assert "for 'new' (no block there has the same simulator)" in said(result)


@pytest.mark.parametrize(
    ("block", "why"),
    [
        (Block(partial(south, price=2.0)), "value price is new"),
        (Block(south, constants={"price": 2.0}), "constant 'price' is new"),
        (Block(lambda b, t: 2 * (b - 2) ** 2 + (t - 2) ** 2), "code of"),
    ],
)
def test_the_calls_of_a_changed_simulator_are_left_out(first, block, why, tmp_path):
    problem = changed(blocks={"south": block})
    result = solve(problem, reuse=first, folder=tmp_path)
    assert reused(tmp_path, 0) and not reused(tmp_path, 1) and why in said(result)
    assert result.fun == pytest.approx(solve(problem).fun, abs=1e-5)


def spline(low):
    return CubicSpline([-4, -1, 1, 4], (np.array([-4, -1, 1, 4]) - low) ** 2)


@pytest.mark.parametrize(
    "pair", [(spline(1), spline(-1)), (np.cos, np.sin), ({1: 2}.keys(), {1: 2, 2: 3}.keys())]
)
def test_closures_that_differ_only_in_a_librarys_object_are_told_apart(pair, tmp_path):
    def block(held):
        return Block(lambda x: float(held(x)) if callable(held) else (x - len(held)) ** 2, inputs=["x"])

    variables = {"x": Variable(0.5, -3, 3)}
    one = solve(Problem(variables, {"one": block(pair[0])}), folder=tmp_path / "one")
    solve(
        Problem(variables, {"one": block(pair[0]), "two": block(pair[1])}), reuse=one, folder=tmp_path / "two"
    )
    assert reused(tmp_path / "two", 0) and not reused(tmp_path / "two", 1)
    if callable(pair[0]):
        other = solve(Problem(variables, {"one": block(pair[1])}), reuse=one)
        assert "an object that it holds changed" in said(other)


def test_calls_are_handed_on_by_a_run_that_made_none_although_a_counter_changes(tmp_path):
    log = []

    async def counted(x):
        log.append(x)
        return (x - 1) ** 2

    problem = Problem({"x": Variable(0.3)}, {"f": Block(counted)})
    result = solve(problem, folder=tmp_path / "0")
    for number in "123":
        result = solve(problem, reuse=result, folder=tmp_path / number)
        assert len(reused(tmp_path / number, 0)) + result.calls["f"] == len(log) == len(set(log))


async def logged(log, aim, x):
    log.append(x)
    return (x - aim) ** 2


def test_a_setting_beside_a_log_is_still_compared(tmp_path):
    def aiming(aim):
        return Problem({"x": Variable(0.3)}, {"f": Block(partial(logged, log, aim))})

    log = []
    first = solve(aiming(1.0), folder=tmp_path / "first")
    again = solve(aiming(1.0), reuse=first, folder=tmp_path / "again")
    assert again.calls["f"] == 0
    for earlier in (first, again):
        other = solve(aiming(2.0), reuse=earlier)
        assert other.x[0] == pytest.approx(2.0) and "a value that it holds changed" in said(other)


def test_a_run_resumes_without_the_folder_that_it_reused(first, tmp_path):
    problem = changed(constraints={"supply": "north.steam + b <= 2"})
    shutil.copytree(first.folder, tmp_path / "old")
    whole = solve(problem, reuse=tmp_path / "old", folder=tmp_path / "new")
    shutil.rmtree(tmp_path / "old")
    journal = tmp_path / "new" / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    for cut in (2, len(lines) // 2):
        journal.write_text("".join(lines[:cut]))
        again = asyncdfo.resume(tmp_path / "new", problem)
        assert points(again) == points(whole) and again.fun == whole.fun


def test_a_resume_guards_the_reused_calls_like_its_own(first, tmp_path):
    solve(PLANT, reuse=first, folder=tmp_path)
    problem = changed(blocks={"south": Block(south, constants={"price": 5.0})})
    with pytest.raises(RunFolderError, match="is new"):
        asyncdfo.resume(tmp_path, problem)
    result = asyncdfo.resume(tmp_path, problem, on_change="discard")
    assert result.fun == pytest.approx(solve(problem).fun, abs=1e-5)
    later = solve(problem, reuse=tmp_path)
    assert later.fun == pytest.approx(result.fun, abs=1e-5)


def test_the_budget_counts_new_calls_only(first):
    result = solve(changed(constraints={"supply": "north.steam + b <= 2"}), reuse=first, max_evals=4)
    assert result.status == "max_evals" and 3 <= result.nfev.max() <= 4


def test_a_start_that_was_changed_is_obeyed(tmp_path):
    def wells(start):
        return Problem({"x": Variable(start, -2, 2)}, {"f": Block(lambda x: (x * x - 1) ** 2 + 0.1 * x)})

    left = solve(wells(-0.9), folder=tmp_path)
    right = solve(wells(0.9), reuse=left, radius=0.02)
    assert left.x[0] < 0 < right.x[0] and "the start of x has changed" in said(right)


def test_a_new_block_that_fails_at_the_earlier_answer_gets_the_stated_start(first, tmp_path):
    def fussy(t):
        return (t - 3) ** 2 * 20 if t > 2 else np.nan

    problem = changed(blocks={"fussy": Block(fussy)})
    result = solve(problem, reuse=first, folder=tmp_path)
    assert result.fun == pytest.approx(solve(problem).fun, abs=1e-5) and "the stated start instead" in said(
        result
    )
    journal = tmp_path / "journal.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:-6]))
    assert sorted(points(asyncdfo.resume(tmp_path, problem))) == sorted(points(result))


def test_calls_outside_new_bounds_are_left_out_but_handed_on(first, tmp_path):
    problem = changed(variables={"t": Variable(2.5, 2, 3)})
    result = solve(problem, reuse=first, folder=tmp_path)
    assert result.variables["t"] == 2 and "outside the bounds" in said(result)
    assert len(reused(tmp_path, 0)) == first.calls["north"]


def test_minimize_follows_a_term_to_its_new_place(tmp_path):
    def pair(x):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2

    old = asyncdfo.minimize([(pair, [0, 1])], [0.5, 0.5], folder=tmp_path)
    new = asyncdfo.minimize([(lambda x: x[0] ** 2, [0]), (pair, [1, 2])], [0.5, 0.5, 0.5], reuse=[old])
    assert new.history.x[0][1:] == pytest.approx([1, 2], abs=1e-4) and new.nfev[1] < old.nfev[0]
    assert "other sizes" in said(asyncdfo.minimize(pair, [0.5] * 3, reuse=old))


def test_new_measurements_are_compared_with_the_old_calls(tmp_path):
    def fit(data):
        block = Block(lambda k: {"y": np.exp(-k * np.arange(3.0))}, observed={"y": data})
        return Problem({"k": Variable(0.3, 0, 2)}, {"decay": block})

    old = solve(fit([1, 0.5, 0.25]), folder=tmp_path)
    new = solve(fit([1, 0.6, 0.36]), reuse=old)
    assert new.x[0] == pytest.approx(-np.log(0.6), abs=1e-4) and "Reused" in said(new)


def test_one_evaluated_point_is_reused_but_does_not_move_the_start(tmp_path):
    asyncdfo.evaluate(PLANT, {"t": -2.0}, folder=tmp_path)
    result = solve(PLANT, reuse=tmp_path, max_evals=3)
    assert "1 for 'north'" in said(result) and points(result)[0] == ("north", 0.5, 2.5)
    with pytest.raises(RunFolderError, match="not a run"):
        asyncdfo.resume(tmp_path, PLANT)


def test_what_cannot_be_reused_is_refused_before_a_folder_is_made(first, tmp_path):
    with pytest.raises(RunFolderError, match="not an existing folder"):
        solve(PLANT, reuse=tmp_path / "none", folder=tmp_path / "new")
    with pytest.raises(ProblemError, match="Give that run folder="):
        solve(PLANT, reuse=replace(first, folder=None))
    assert not (tmp_path / "new").exists()
