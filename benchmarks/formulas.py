"""What stating a formula saves: against hiding it in the black box, and on a real filter against SLSQP."""

import json
import math
import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

import asyncdfo
from asyncdfo import Block, Problem, Variable
from benchmarks import standalone
from benchmarks.findings import Findings, Table, Target, at_most, figure, geometric_mean
from benchmarks.problems.case import Array
from benchmarks.problems.grey import GREY, WORST, Grey

TOLERANCE = 1e-5
"""Of the objective, relative to its optimum or to 1, and of every constraint."""
BUDGET = 1500
FILTER = Path(__file__).parents[1] / "examples" / "filter"
LEAST_NANOFARADS, SLSQP_CALLS = 17.06, 381


class Calls(NamedTuple):
    reached: float
    """Until an iterate was within the tolerance. Infinite if none was."""
    spent: int

    def __str__(self) -> str:
        return f"{figure(self.reached, '.0f')} ({self.spent})"


def _variables(case: Grey) -> dict[str, Variable]:
    lower, upper = np.transpose(case.bounds or [(-math.inf, math.inf)])
    return {"x": Variable(case.x0, lower, upper)}


def stated(case: Grey) -> Problem:
    texts = [f"{text} <= 0" for text in case.at_most_zero] + [f"{text} == 0" for text in case.zero]
    block = Block(lambda x: {"y": case.box(x)})
    constraints = {f"c{number}": text for number, text in enumerate(texts)}
    return Problem(_variables(case), {"box": block}, constraints, objective=case.objective)


def hidden(case: Grey, smooth: bool) -> Problem:
    def box(x: Array) -> dict[str, Any]:
        cost, g, h = case.values(x)
        return {"cost": cost} | {name: values for name, values in (("g", g), ("h", h)) if values.size}

    kinds = (("g", "<=", case.at_most_zero), ("h", "==", case.zero))
    constraints = {name: f"box.{name} {sign} 0" for name, sign, texts in kinds if texts}
    return Problem(_variables(case), {"box": Block(box, smooth=smooth)}, constraints)


def measure(case: Grey, problem: Problem) -> Calls:
    reached = [math.inf]

    def judge(point: Any) -> None:
        objective, inequalities, equalities = case.values(point.x)
        miss = np.hstack(
            [(objective - case.optimum) / max(abs(case.optimum), 1), inequalities, abs(equalities)]
        )
        if miss.max() <= TOLERANCE:
            reached.append(point.nfev.max())

    judge(result := asyncdfo.solve(problem, callback=judge, max_evals=BUDGET))
    return Calls(min(reached), int(result.nfev.max()))


def _compare(name: str, cases: Sequence[Grey], smooth: bool, goal: float, quick: bool) -> Findings:
    """A hidden run that never arrives counts as if it had arrived with its last call."""
    rows, ratios, to_stop = [], [], []
    for case in cases[:2] if quick else cases:
        standalone.progress(case.name)
        ours, theirs = measure(case, stated(case)), measure(case, hidden(case, smooth))
        ratios.append(ours.reached / min(theirs))
        to_stop.append(ours.spent / theirs.spent)
        rows.append([case.name, str(ours), str(theirs), figure(ratios[-1])])
    mean = geometric_mean(ratios)
    table = Table(["calls to arrive (to stop)", "formula stated", "formula hidden", "ratio"], rows)
    figures = [figure(mean), f"to stop: {figure(geometric_mean(to_stop))}"]
    target = at_most(f"{name}: calls, stated over hidden (geometric mean)", mean, goal)
    return Findings([table], [target], {f"formulas {name}": figures})


def _capacitance(logs: Array) -> float:
    """In units of 10 nF."""
    return 1e8 * float(np.sum(10.0 ** logs[4:]))


def _slsqp() -> tuple[float, int]:
    """On the logarithms, with forward differences and each distinct point run once."""
    problem = tomllib.loads((FILTER / "problem.toml").read_text(encoding="utf-8"))
    variables, block = problem["variables"], problem["blocks"]["filter"]
    deck = (FILTER / "filter.cir").read_text(encoding="utf-8")

    @cache
    def margins(*logs: float) -> Array:
        text = deck.format(**dict(zip(variables, 10.0 ** np.array(logs), strict=True)), **block["constants"])
        printed = subprocess.check_output(["ngspice", "-b"], input=text, text=True, stderr=subprocess.DEVNULL)
        got = {name: float(re.findall(each, printed, re.M)[-1]) for name, each in block["outputs"].items()}
        return np.array([1 - got["peak"] + got["dip"], (-50 - got["stop"]) / 10, 1 - got["noise"] / 3e-6])

    start, *bounds = np.log10(
        [[each[key] for each in variables.values()] for key in ("start", "lower", "upper")]
    )
    keywords: Any = {
        "bounds": np.transpose(bounds),
        "constraints": {"type": "ineq", "fun": lambda logs: margins(*logs)},
        "options": {"eps": 1e-4, "ftol": 1e-6, "maxiter": 200},
    }
    found = minimize(_capacitance, start, method="SLSQP", **keywords)
    return 10 * float(found.fun), margins.cache_info().currsize


def _run(file: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "asyncdfo",
            "run",
            str(FILTER / file),
            "--json",
            "--out",
            f"{folder}/run",
        ]
        done = subprocess.run(command, capture_output=True, text=True)
    if not done.stdout:
        raise RuntimeError(done.stderr)
    answer: dict[str, Any] = json.loads(done.stdout)
    return answer


def sized_filter(quick: bool) -> Findings:
    answers = {file: _run(file) for file in ["problem.toml", *["corners.toml"] * (not quick)]}
    rows = [
        [file, each["status"], figure(each["objective"], ".3f"), str(max(each["calls"].values()))]
        for file, each in answers.items()
    ]
    least, peer = _slsqp()
    rows.append(["problem.toml by SLSQP", "", f"{least:.3f}", str(peer)])
    ours = answers["problem.toml"]
    calls, found = ours["calls"]["filter"], figure(ours["objective"])
    sound = ours["success"] and all(limit["met"] for limit in ours["constraints"].values())
    targets = [
        Target(
            "filter: nF, with success", f"{LEAST_NANOFARADS}", found, sound and found == f"{LEAST_NANOFARADS}"
        ),
        at_most("filter: calls to stop", calls, SLSQP_CALLS - 1, "d"),
    ]
    figures = [f"{calls} calls, {found} nF", f"SLSQP: {peer} calls, {least:.2f} nF"]
    return Findings([Table(["filter", "status", "nF", "calls"], rows)], targets, {"formulas filter": figures})


if __name__ == "__main__":
    sections: dict[str, Callable[[bool], Findings]] = {
        "filter": sized_filter,
        "worst": partial(_compare, "worst", WORST, False, 0.3),
        "grey": partial(_compare, "grey", GREY, True, 0.6),
    }
    standalone.main("formulas", sections)
