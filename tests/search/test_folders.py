"""Discrete values in run folders: resume, reuse, tables, curves and reports."""

import csv
import itertools
import json
import subprocess
import sys
from dataclasses import replace

import pytest

import asyncdfo
from asyncdfo import Block, Problem, RunFolderError, Status, Variable

pytestmark = pytest.mark.slow

PRICES = {"steel": 1.0, "=cast <iron>": 0.2}


def tower(n, metal, x):
    return PRICES[metal] + 0.05 * (n - 7.3) ** 2 + (x - n / 10) ** 2


def pump(size, x):
    return {"cost": size / 100 + (x - 1) ** 2, "head": size * (1 + x)}


PROBLEM = Problem(
    {
        "n": Variable(3, 0, 30, integer=True),
        "metal": Variable("steel", choices=list(PRICES)),
        "size": Variable(125, values=[50, 65, 80, 100, 125]),
        "x": Variable(0, -2, 2),
    },
    {"tower": Block(tower), "pump": Block(pump)},
    {"head": "pump.head >= 140"},
)


def calls(result):
    return [
        (call.block, repr(call.inputs))
        for call in sorted(result.history.calls(), key=lambda call: (call.block, call.number))
    ]


@pytest.mark.parametrize("options", [{}, {"search": "global", "max_evals": 150, "batch": 2}], ids=str)
def test_a_resumed_run_makes_the_calls_of_an_unbroken_one(options, tmp_path):
    whole = asyncdfo.solve(PROBLEM, folder=tmp_path / "whole", **options)
    lines = (tmp_path / "whole" / "journal.jsonl").read_text().splitlines(keepends=True)
    for share in (0.2, 0.7):
        (folder := tmp_path / str(share)).mkdir()
        (folder / "journal.jsonl").write_text("".join(lines[: int(share * len(lines))]))
        resumed = asyncdfo.resume(folder, PROBLEM)
        assert calls(resumed) == calls(whole) and resumed.variables == whole.variables
    loaded = asyncdfo.load(tmp_path / "whole")
    assert repr(loaded.variables) == repr(whole.variables) and calls(loaded) == calls(whole)
    assert [each.variables for each in loaded.optima] == [each.variables for each in whole.optima]


@pytest.mark.parametrize("search", ["local", "global"])
def test_more_calls_go_on_without_repeating_any(search, tmp_path):
    asyncdfo.solve(PROBLEM, folder=tmp_path, max_evals=20, search=search)
    result = asyncdfo.resume(tmp_path, PROBLEM, max_evals=200)
    assert result.success and len(set(calls(result))) == len(calls(result)) and 20 < result.nfev.max() <= 200


def test_another_list_is_a_change_and_its_calls_stay_true(tmp_path):
    first = asyncdfo.solve(PROBLEM, folder=tmp_path / "a")
    turned = Variable("steel", choices=list(PRICES)[::-1])
    problem = replace(PROBLEM, variables={**PROBLEM.variables, "metal": turned})
    with pytest.raises(RunFolderError, match="the grid of 'metal' changed"):
        asyncdfo.resume(tmp_path / "a", problem)
    events = []
    again = asyncdfo.solve(problem, reuse=tmp_path / "a", on_event=events.append)
    assert any("Starting at the best point" in getattr(each, "text", "") for each in events)
    assert again.variables == pytest.approx(first.variables, abs=1e-4)
    assert not set(calls(again)) & set(calls(first)) and again.nfev.max() < first.nfev.max()


def test_a_table_of_earlier_results_with_texts(tmp_path):
    with open(tmp_path / "t.csv", "w", newline="") as file:
        rows = [(*each, tower(*each)) for each in itertools.product((2, 7, 12), PRICES, (0.0, 1.0))]
        csv.writer(file).writerows([("n", "metal", "x", "cost"), *rows, (1, "gold", 0, 0)])
    blocks = {**PROBLEM.blocks, "tower": Block(tower, earlier=tmp_path / "t.csv")}
    result = asyncdfo.solve(replace(PROBLEM, blocks=blocks))
    assert result.success and result.fun == pytest.approx(asyncdfo.solve(PROBLEM).fun)


def test_the_command_line(tmp_path):
    def run(*words):
        command = [sys.executable, "-m", "asyncdfo", *words]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=50)
        assert ended.returncode == 0, ended.stderr + ended.stdout
        return ended.stdout

    (tmp_path / "p.toml").write_text("""
        [variables]
        n = { start = 2, lower = 1, upper = 9, integer = true }
        metal = { start = "steel", choices = ["steel", "=cast <iron>"] }
        [blocks.b]
        command = ["sh", "-c", "echo $(( ($0 - 6) * ($0 - 6) - ${{#1}} ))", "{n}", "{metal}"]
        [constraints]
        most = "n <= 5"
    """)
    assert "metal = =cast <iron>" in run("check", "p.toml")
    assert json.loads(run("evaluate", "p.toml", "--set", "metal==cast <iron>", "--json"))["objective"] == 4
    printed = json.loads(run("run", "p.toml", "--out", "r", "--json"))
    assert repr(printed["variables"]) == repr({"n": 5, "metal": "=cast <iron>"})
    run("report", "r")
    assert "=cast &lt;iron&gt;" in (tmp_path / "r" / "report.html").read_text()
    points = json.loads(run("vary", "p.toml", "most=3:7:3", "--out", "v", "--json"))["points"]
    assert [point["variables"]["n"] for point in points] == [3, 5, 6]
    run("report", "v")
    assert asyncdfo.load(tmp_path / "r").status is Status.CONVERGED
