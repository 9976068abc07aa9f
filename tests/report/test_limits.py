import json
import math
import shutil

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Problem, Variable
from asyncdfo._report.limits import foremost_entries, ranked, standings
from asyncdfo._report.page import render
from asyncdfo.result import Limit


def limit(value, lower=-math.inf, upper=math.inf, **more):
    margin = np.minimum(value - lower, upper - value)
    return Limit(value=value, lower=lower, upper=upper, margin=margin, met=bool(np.all(margin >= 0)), **more)


def test_limits_are_ranked_by_gain_and_not_by_price():
    limits = {
        "loose": limit(1.0, upper=5.0),
        "zero": limit(0.0, upper=0.0),
        "microvolts": limit(3e-6, upper=3e-6),
        "decibels": limit(-50.0, upper=-50.0),
        "window": limit(10.0, 10.0, 900.0),
        "balance": limit(4.0, 4.0, 4.0),
    }
    prices = {
        "loose": 0.0,
        "zero": -1e9,
        "microvolts": -1e7,
        "decibels": -2.0,
        "window": 5.0,
        "balance": -1.0,
    }
    assert [(each.name, each.gain) for each in standings(limits, prices, {})] == [
        ("decibels", pytest.approx(1.0)),
        ("window", pytest.approx(0.5)),
        ("microvolts", pytest.approx(0.3)),
        ("balance", pytest.approx(0.04)),
        ("zero", 0),
        ("loose", 0),
    ]


def test_cases_gain_together_and_crowd_out_no_other_limit():
    limits = {
        "gain": limit(np.array([25.0, 20, 20]), lower=20.0, labels=("mild", "cold", "hot")),
        "noise": limit(1.0, upper=2.0),
    }
    found = standings(limits, {"gain": np.array([0, 1.0, 2.0])}, {})
    shown = [(entry.label, entry.state, gain) for entry, gain in foremost_entries(found, 3)]
    assert shown == [
        ("gain[hot]", "binding", pytest.approx(0.6)),
        ("gain[cold]", "binding", 0),
        ("noise", "met", 0),
    ]


def test_only_the_entries_that_the_run_finds_violated_are_broken():
    limits = {"flow": limit(np.array([1 + 1e-9, 1.5]), upper=1.0), "lost": limit(math.nan, upper=1.0)}
    flow, lost = standings(limits, {}, {"flow": np.array([0, 0.5])})
    assert [(entry.label, entry.broken) for entry in flow.entries] == [("flow[1]", True), ("flow[0]", False)]
    assert lost.broken


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("stated", "relaxed"),
    [
        ("a + b <= 4", "a + b <= 4.04"),
        ("4 >= a + b", "4.04 >= a + b"),
        ("a + b + 100 <= 104", "a + b + 100 <= 105.04"),
        ("unit.load == 12", "unit.load == 11.88"),
        ("-4 <= -unit.load <= 50", "-4.04 <= -unit.load <= 50"),
    ],
)
def test_the_gain_is_what_solving_again_gives(stated, relaxed, sign):
    def unit(a, b):
        return {
            "cost": sign * (3 * a + 3 * b) * (1 if "==" in stated else -1) + sign * (a - b) ** 2,
            "load": a + b,
        }

    before, after = (
        asyncdfo.solve(
            Problem({"a": Variable(1, 0, 9), "b": Variable(2, 0, 9)}, {"unit": unit}, {"limit": text}),
            maximize=sign < 0,
        )
        for text in (stated, relaxed)
    )
    assert ranked(before)[0].gain == pytest.approx(sign * (before.fun - after.fun), rel=1e-3)


def test_a_folder_gives_the_limits_back_and_reports_without_them(small_run, tmp_path):
    assert asyncdfo.load(small_run.folder).constraints == small_run.constraints != {}
    journal = shutil.copytree(small_run.folder, tmp_path / "run") / "journal.jsonl"
    records = map(json.loads, journal.read_text().splitlines())
    bare = [{key: record[key] for key in record if key not in ("constraints", "best")} for record in records]
    journal.write_text("".join(json.dumps(record, separators=(",", ":")) + "\n" for record in bare))
    page = render(asyncdfo.load(journal.parent), "run")
    assert "Raising the right-hand side of “supply” would lower the objective by about 3 per unit." in page
    assert "At each step, whether or not it met the limits." in page


def test_a_run_and_its_folder_tell_which_variables_are_log_scaled(tmp_path):
    problem = Problem({"R": Variable(1e3, 1, 1e6, log=True), "T": 1}, {"unit": lambda R, T: R + T * T})
    result = asyncdfo.solve(problem, folder=tmp_path / "run", max_evals=5)
    assert result.history.log.tolist() == asyncdfo.load(result.folder).history.log.tolist() == [True, False]
