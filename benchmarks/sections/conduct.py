"""Whether the solver stops when it should, and whether it minds the objective's units."""

import math
from functools import partial

from benchmarks import problems
from benchmarks.bench import OUR_SECONDS, Bench
from benchmarks.findings import Findings, Table, at_most, calls, figure, geometric_mean, needed
from benchmarks.meter import Measurement, Task
from benchmarks.ours import run_minimize

UNITS = {"× 1e6": (1e6, 0.0), "× 1e-6": (1e-6, 0.0), "+ 1e4": (1.0, 1e4)}


def overrun(run: Measurement) -> float:
    """The calls until the solver stopped, over those that first reached the tolerance."""
    return math.inf if run.cut_off or run.reached is None else run.spent / run.reached


def stopping(bench: Bench) -> Findings:
    sets: dict[str, tuple[Task, ...]] = {
        "smooth": problems.SMOOTH,
        "constrained": problems.CONSTRAINED,
        "varied smooth": problems.MORE_SMOOTH,
        "varied constrained": problems.MORE_CONSTRAINED,
        "one block": problems.SINGLE,
        "flowsheets": problems.FLOWSHEETS,
        "rough": problems.ROUGH,
        "nonsmooth": problems.NONSMOOTH,
    }
    runs = {name: [bench.ours(task) for task in bench.some(tasks)] for name, tasks in sets.items()}
    false = {name: sum(run.success and not run.ended_solved for run in each) for name, each in runs.items()}
    rows = [
        [
            name,
            figure(geometric_mean(map(overrun, each))),
            figure(max(map(overrun, each))),
            f"{sum(run.success for run in each)} of {len(each)}",
            str(false[name]),
        ]
        for name, each in runs.items()
    ]
    targets = [
        at_most(f"{name} set: calls to stop over calls to reach, worst", max(map(overrun, runs[name])), 2)
        for name in ("smooth", "constrained", "varied smooth", "varied constrained")
    ]
    targets.append(at_most("all sets: successes reported outside the tolerance", sum(false.values()), 0, "d"))
    header = ["set", "geometric mean", "worst", "successes reported", "outside the tolerance"]
    overruns = [overrun(run) for each in runs.values() for run in each]
    ours = (
        f"{figure(geometric_mean(overruns))}, at worst {figure(max(overruns))}; "
        f"{sum(false.values())} false successes in {len(overruns)}"
    )
    return Findings([Table(header, rows)], targets, {"stopping": [ours, ""]})


def units(bench: Bench) -> Findings:
    rows, changes = [], []
    for case in bench.some(problems.SMOOTH):
        plain = bench.ours(case)
        runs = [
            bench.measure(
                f"{case.name} {name}",
                "asyncdfo",
                partial(run_minimize, case.in_units(*conversion)),
                bench.limits(OUR_SECONDS),
            )
            for name, conversion in UNITS.items()
        ]
        changes.append(
            max(abs(needed(run) / plain.reached - 1) if plain.reached else math.inf for run in runs)
        )
        rows.append([case.name, calls(plain), *map(calls, runs), figure(changes[-1], ".0%")])
    target = at_most("other units: change in calls, worst problem", max(changes), 0.2, ".0%")
    table = Table(["problem", "as stated", *UNITS, "largest change"], rows)
    return Findings([table], [target], {"units": [target.measured, ""]})
