"""What links cost in calls: against ties by hand, fused blocks, and SLSQP in OpenMDAO."""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import asyncdfo
from asyncdfo import Block, Command, Problem, Variable
from benchmarks import standalone
from benchmarks.findings import Findings, Table, Target, at_most
from benchmarks.problems.case import Array
from benchmarks.problems.flowsheet import Flowsheet
from benchmarks.problems.plants import FLOWSHEETS

BUDGET = 1000
SEEDS = 5
"""Of the starts, which are moved by up to 5%, since one run's calls vary by a fifth or so."""
GUESSED = {"sellar": "y2", "recycle": "back", "cascade": None}
"""The flowsheets that have streams, and the one stream of each loop that keeps its start."""
LEAST_FUEL = {6: 2603.2735, 20: 2614.5754}


def mean_calls(problem: Problem, seeds: int, best: float | None = None) -> float:
    """Infinite if a run fails, or misses the best value."""
    calls = []
    for seed in range(seeds):
        variables = {}
        for name, each in problem.variables.items():
            random = np.random.default_rng([seed, *name.encode()])
            start = np.multiply(
                each.start, 1 + 0.05 * bool(seed) * random.uniform(-1, 1, np.shape(each.start))
            )
            variables[name] = replace(each, start=np.clip(start, each.lower, each.upper))
        result = asyncdfo.solve(replace(problem, variables=variables), max_evals=BUDGET)
        is_right = result.success and (
            best is None or abs(result.fun - best) <= 1e-4 * max(abs(best) / 100, 1)
        )
        calls.append(result.nfev.max() if is_right else np.inf)
    return float(np.mean(calls))


def _tied(sheet: Flowsheet) -> Problem:
    return Problem(
        {name: Variable(*each) for name, each in sheet.variables.items()},
        {name: Block(function, inputs=inputs) for name, (function, inputs) in sheet.units.items()},
        {f"row{number}": str(row) for number, row in enumerate(sheet.rows)},
    )


def _linked(sheet: Flowsheet) -> Problem:
    """Each stream keeps its bounds."""
    tied, streams = _tied(sheet), {}
    constraints = dict(tied.constraints)
    for number, row in enumerate(sheet.rows):
        if row.sense == "==":
            name, source = row.weights
            start, lower, upper = sheet.variables[name]
            guess = {"start": start} if name == GUESSED[sheet.name] else {}
            streams[name] = {"from": source, "lower": lower, "upper": upper, **guess}
            del constraints[f"row{number}"]
    blocks = {
        name: replace(block, links={each: streams[each] for each in block.inputs or () if each in streams})
        for name, block in tied.blocks.items()
    }
    return Problem(
        {name: each for name, each in tied.variables.items() if name not in streams}, blocks, constraints
    )


def _compared(section: str, header: list[str], pairs: dict[str, tuple[float, float, float]]) -> Findings:
    """Each has the calls with links, those of the yardstick, and the ratio that is allowed."""
    rows = [[name, f"{ours:.0f}", f"{other:.0f}"] for name, (ours, other, _) in pairs.items()]
    targets = [at_most(f"{name}: over {header[2]}", a / b, most) for name, (a, b, most) in pairs.items()]
    figures = ["; ".join(row[1] for row in rows), "; ".join(row[2] for row in rows)]
    return Findings([Table(header, rows)], targets, {f"links {section}": figures})


def flowsheets(quick: bool) -> Findings:
    seeds, pairs = 1 if quick else SEEDS, {}
    for sheet in (each for each in FLOWSHEETS if each.name in GUESSED):
        standalone.progress(sheet.name)
        linked, tied = (mean_calls(stated(sheet), seeds, sheet.best) for stated in (_linked, _tied))
        pairs[sheet.name] = linked, tied, 1.0
    return _compared("flowsheets", ["flowsheet", "linked", "tied by hand"], pairs)


def _heater(a: float, b: float, c: float, size: int) -> dict[str, Any]:
    along = np.linspace(0, 1, size)
    return {"profile": a * np.sin(3 * along + b) + c * along**2, "cost": 0.1 * (a * a + b * b + c * c)}


def _mixer(profile: Array, d: float, e: float) -> float:
    wanted = np.exp(np.linspace(0, 1, profile.size))
    return float(np.mean((d * profile + e - wanted) ** 2)) + 0.1 * (d - 1) ** 2 + 0.2 * e * e


_WRITER = """import math, sys
a, b, c = map(float, sys.argv[1:])
with open("profile.txt", "w") as file:
    print(*(a * math.sin(3 * n / 59 + b) + c * (n / 59) ** 2 for n in range(60)), file=file)
print("cost =", 0.1 * (a * a + b * b + c * c))
"""
_READER = """import math, sys
d, e = map(float, sys.argv[1:])
misses = [d * float(p) + e - math.exp(n / 59) for n, p in enumerate(open("profile.txt").read().split())]
print(sum(miss * miss for miss in misses) / 60 + 0.1 * (d - 1) ** 2 + 0.2 * e * e)
"""


def streams(quick: bool) -> Findings:
    variables, seeds = dict.fromkeys("abcde", Variable(0.5, -3, 3)), 1 if quick else SEEDS

    def fused(a: float, b: float, c: float, d: float, e: float, size: int) -> float:
        heated = _heater(a, b, c, size)
        return float(heated["cost"] + _mixer(heated["profile"], d, e))

    pairs = {}
    for size in (60, 10_000):
        blocks = {
            "heater": Block(_heater, constants={"size": size}),
            "mixer": Block(_mixer, links={"profile": "heater.profile"}),
        }
        whole = mean_calls(Problem(variables, {"both": Block(fused, constants={"size": size})}), seeds)
        pairs[f"{size:,} numbers"] = mean_calls(Problem(variables, blocks), seeds), whole, 1.3
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (("write.py", _WRITER), ("read.py", _READER)):
            Path(folder, name).write_text(text, encoding="utf-8")
        writer = [sys.executable, "-S", "write.py", "{a}", "{b}", "{c}"]
        reader = Command([sys.executable, "-S", "read.py", "{d}", "{e}"], folder=folder)
        blocks = {
            "heater": Block(Command(writer, outputs={"cost": r"cost = (\S+)"}, folder=folder)),
            "mixer": Block(reader, links={"profile.txt": {"from": "heater", "file": "profile.txt"}}),
        }
        pairs["a file"] = mean_calls(Problem(variables, blocks), seeds), pairs["60 numbers"][1], 1.3
    return _compared("streams", ["stream", "linked", "fused"], pairs)


def _wings(strips: int) -> tuple[Problem, Problem]:
    """With links, and tied by hand."""
    wing = import_module("simulators.wing")
    variables = {
        "span": Variable(24, 18, 36),
        "tc": Variable(0.13, 0.09, 0.18),
        "twist": Variable([6, 6, 6], -2, 14),
        "wall": Variable([20, 12, 6], 2, 50),
    }
    limits = {"stress": "beam.stress <= 420", "trim": "mission.balance == 1"}
    sources = {
        "theta": "beam.theta",
        "lift": "aero.lift",
        "Di": "aero.Di",
        "Dp": "polar.Dp",
        "mass": "beam.mass",
    }
    guesses = {"theta": [0] * strips, "lift": [96 / strips] * strips, "Di": 3, "Dp": 2.5, "mass": 2000}
    links: dict[str, dict[str, Any]] = {
        "aero": {"theta": {"from": "beam.theta", "start": 0, "size": strips}},
        "beam": {"lift": "aero.lift"},
        "polar": {"lift": "aero.lift"},
        "mission": {name: source for name, source in sources.items() if name != "theta"},
    }
    linked = {name: Block(getattr(wing, name), links=own) for name, own in links.items()}
    tied = Problem(
        variables | {name: Variable(guess) for name, guess in guesses.items()},  # type: ignore[arg-type]
        {name: Block(getattr(wing, name)) for name in links},
        limits | {f"{name}_tie": f"{name} == {source}" for name, source in sources.items()},
        objective="mission.fuel",
    )
    return Problem(variables, linked, limits, objective="mission.fuel"), tied


def wing(quick: bool) -> Findings:
    seeds, pairs = 1 if quick else 3, {}
    for strips in (6,) if quick else (6, 20):
        standalone.progress(f"{strips} strips")
        linked, tied = (mean_calls(each, seeds, LEAST_FUEL[strips]) for each in _wings(strips))
        pairs[f"{strips} strips"] = linked, tied, 1.0
    findings = _compared("wing", ["wing", "linked", "tied by hand"], pairs)
    if quick:
        return findings
    standalone.progress("120 strips")
    wide, narrow = mean_calls(_wings(120)[0], 1), pairs["6 strips"][0]
    return replace(
        findings,
        targets=[*findings.targets, at_most("120 strips: over 6 strips", wide / narrow, 2)],
        figures={**findings.figures, "links wide wing": [f"{wide:.0f}", f"{narrow:.0f}"]},
    )


def _field(x: Array, size: int) -> dict[str, Any]:
    along = np.linspace(0, 1, size)
    curve = np.polyval(x, along)
    return {
        "y": curve + 0.1 * np.sin(curve) - np.exp(along) * np.cos(3 * along),
        "cost": np.sum((x - 1) ** 2),
    }


def fields(quick: bool) -> Findings:
    """Seconds of CPU a call, over a run's first calls."""
    statements: dict[str, dict[str, Any]] = {
        "limits": {"constraints": {"each": "unit.y <= 0.5"}},
        "max": {"objective": "max(abs(unit.y))"},
        "squares": {"objective": "sum(unit.y^2)"},
    }
    rows, targets = [], []
    for name, stated in statements.items():
        seconds = []
        for size in (200, 2_000) if quick else (2_000, 20_000):
            standalone.progress(f"{name} of {size:,}")
            blocks, began = {"unit": Block(_field, constants={"size": size})}, time.process_time()
            result = asyncdfo.solve(Problem({"x": Variable([0] * 6, -5, 5)}, blocks, **stated), max_evals=25)
            seconds.append((time.process_time() - began) / result.calls["unit"])
        rows.append([name, *(f"{each:.2f} s" for each in seconds)])
        targets.append(at_most(f"{name}: seconds a call", seconds[0], 0.2))
        targets.append(at_most(f"{name}: growth for ten times the outputs", seconds[1] / seconds[0], 12))
    figures = ["; ".join(row[column] for row in rows) for column in (1, 2)]
    return Findings(
        [Table(["field", "a call", "ten times as wide"], rows)], targets, {"links fields": figures}
    )


def openmdao(quick: bool) -> Findings:
    from asyncdfo.openmdao import Driver
    from benchmarks.problems.openmdao_models import MODELS, objective, optimized, slsqp

    rows, targets = [], []
    for name in list(MODELS)[: 1 if quick else None]:
        standalone.progress(name)
        with warnings.catch_warnings(action="ignore"):
            ours, runs = optimized(name, Driver(max_evals=BUDGET))
            peer, peer_runs = optimized(name, slsqp(), differences=True)
        gap = (objective(ours) - objective(peer)) / abs(objective(peer))
        worst = max(runs[each] / count for each, count in peer_runs.items())
        rows.append([name, str(max(runs.values())), str(max(peer_runs.values())), f"{worst:.2f}"])
        is_same = bool(ours.driver.result.success) and abs(gap) <= 1e-5
        targets.append(Target(f"{name}: gap to SLSQP's optimum", "≤ 1e-5", f"{gap:.0e}", is_same))
        targets.append(at_most(f"{name}: runs over SLSQP's, in the worst component", worst, 0.5))
    table = Table(["model", "busiest component", "under SLSQP", "worst ratio of any component"], rows)
    figures = {
        f"links {name}": [ours, f"{theirs}; worst component {worst}"] for name, ours, theirs, worst in rows
    }
    return Findings([table], targets, figures)


if __name__ == "__main__":
    sections: dict[str, Callable[[bool], Findings]] = {
        each.__name__: each for each in (flowsheets, streams, wing, fields, openmdao)
    }
    standalone.main("links", sections)
