"""What goes wrong in a long run: kill -9, calls that fail at random, and a long journal to resume."""

import math
import multiprocessing
import os
import shutil
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
import psutil

import asyncdfo
from asyncdfo.events import CallFinished, CallStarted, Event
from benchmarks import standalone
from benchmarks.findings import Findings, Table, Target, at_most, figure, geometric_mean, needed
from benchmarks.meter import Limits
from benchmarks.ours import run_minimize
from benchmarks.problems import SMOOTH, Case, arwhead
from benchmarks.problems.case import Array, Function, Term

# A fork starts at once, so the kills fall in the run and not in Python's imports.
FORK = multiprocessing.get_context("fork")


def _note(path: Path, text: str) -> None:
    with open(path, "a") as file:
        file.write(f"{text}\n")


def _repeats(path: Path) -> int:
    return sum(count - 1 for count in Counter(path.read_text().splitlines()).values())


def _sitting(case: Case, folder: Path) -> asyncdfo.Result:
    """Start the run or go on with it. Calls are noted as their function returns, and as the solver hears."""

    def slow(block: int, function: Function, inputs: Array) -> float:
        time.sleep(0.01 + 0.002 * block)
        value = function(inputs)
        _note(folder / "returned", f"{block} {inputs.tolist()}")
        return value

    def hear(event: Event) -> None:
        if isinstance(event, CallFinished) and not event.replayed:
            _note(folder / "heard", f"{event.block} {event.number}")

    terms = [(partial(slow, k, function), indices) for k, (function, indices) in enumerate(case.terms)]
    run = partial(asyncdfo.minimize, terms, case.x0, folder=folder, on_event=hear, batch=2)
    try:
        asyncdfo.load(folder)
    except asyncdfo.RunFolderError:
        return run()
    return run(resume=True)


def _path(result: asyncdfo.Result) -> Any:
    calls = [
        (call.block, call.number, np.asarray(call.inputs["x"]).tobytes()) for call in result.history.calls()
    ]
    return result.status, result.x.tolist(), sorted(calls)


def _killed(case: Case, folder: Path, random: Random) -> bool:
    """Kill a sitting some way into its new calls, or one time in five before them. False if it ends first."""

    def heard() -> int:
        return (folder / "heard").read_text().count("\n") if (folder / "heard").exists() else 0

    goal = heard() + (0 if random.random() < 0.2 else random.randint(1, 150))
    (child := FORK.Process(target=_sitting, args=(case, folder))).start()
    while child.is_alive() and heard() < goal:
        time.sleep(0.005)
    child.join(random.uniform(0, 0.1))
    child.kill()
    child.join()
    if child.exitcode not in (0, -9):
        raise SystemExit("A run of the benchmark failed.")
    return child.exitcode == -9


def kills(quick: bool) -> Findings:
    wanted, case, random = 10 if quick else 100, arwhead(50), Random(0)
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        unbroken = _sitting(case, Path(scratch, "unbroken"))
        while counts["kills"] < wanted:
            folder = Path(scratch, str(counts["runs"]))
            while counts["kills"] < wanted and _killed(case, folder, random):
                counts["kills"] += 1
            result = _sitting(case, folder)
            counts.update(runs=1, changed=_path(result) != _path(unbroken), calls=int(result.nfev.sum()))
            counts.update(heard=_repeats(folder / "heard"), returned=_repeats(folder / "returned"))
            standalone.progress(f"{counts['kills']} kills in {counts['runs']} runs")
    rows = [
        ["kills", f"{counts['kills']}"],
        ["runs they fell in", f"{counts['runs']}"],
        ["calls in those runs", f"{counts['calls']:,}"],
        ["calls made again, killed between their return and their record", f"{counts['returned']}"],
    ]
    targets = [
        at_most("calls the solver had announced that were made again", counts["heard"], 0, "d"),
        at_most("runs whose calls or answer differ from an unbroken run's", counts["changed"], 0, "d"),
    ]
    ours = (
        f"of {counts['calls']:,} calls, {counts['heard']} announced and {counts['returned']} just returned "
        f"were made again; {counts['changed']} of {counts['runs']} runs differ"
    )
    return Findings([Table(["", "count"], rows)], targets, {"faults kills": [ours, ""]})


def _failing(case: Case, seed: int) -> Case:
    def unreliable(random: Random, function: Function, inputs: Array) -> float:
        return math.nan if random.random() < 0.1 else function(inputs)

    terms = [
        (partial(unreliable, Random(f"{case.name} {seed} {k}"), function), indices)
        for k, (function, indices) in enumerate(case.terms)
    ]
    return replace(case, terms=list(terms), exact=case.terms)


def failures(quick: bool) -> Findings:
    rows, ratios, solved, seeds = [], [], [], range(1 if quick else 5)
    for case in SMOOTH[::3] if quick else SMOOTH:
        clean = run_minimize(case, Limits(calls=5000))
        runs = [run_minimize(_failing(case, seed), Limits(calls=5000)) for seed in seeds]
        solved += [run.success and run.ended_solved for run in runs]
        ratios += (own := [needed(run) / needed(clean) for run in runs])
        medians = statistics.median(map(needed, runs)), statistics.median(run.spent for run in runs)
        cells = needed(clean), medians[0], clean.spent, medians[1]
        rows.append([case.name, *(figure(cell, ".0f") for cell in cells), figure(max(own))])
        standalone.progress("  ".join(rows[-1]))
    header = ["problem", "to tolerance", "with failures", "to stop", "with failures", "worst ratio"]
    targets = [
        Target("runs that converge within tolerance", f"all {len(solved)}", str(sum(solved)), all(solved)),
        at_most(
            "calls to tolerance, over those without failures (geometric mean)", geometric_mean(ratios), 1.5
        ),
    ]
    ours = f"{figure(geometric_mean(ratios))}; {sum(solved)} of {len(solved)} runs converge"
    return Findings([Table(header, rows)], targets, {"faults failures": [ours, ""]})


class _Enough(Exception):
    pass


def _endless(count: int) -> Case:
    """Blocks that each follow a winding valley downhill, for as many calls as they are given."""

    def valley(u: Array) -> float:
        along, across, shared = u.tolist()
        return float(100 * (across - math.sin(along)) ** 2 - 0.1 * along + 0.01 * (shared - across) ** 2)

    terms: list[Term] = [(valley, [2 * k, 2 * k + 1, 2 * count]) for k in range(count)]
    return Case("valleys", terms, np.linspace(0, 1, 2 * count + 1), -math.inf)


def _long_run(case: Case, folder: Path, on_event: Callable[[Event], None], *, resume: bool) -> None:
    with suppress(_Enough):
        asyncdfo.minimize(case.terms, case.x0, folder=folder, on_event=on_event, resume=resume, batch=8)


def _record(case: Case, scratch: Path, sizes: tuple[int, int], report: Callable[[Any], None]) -> None:
    """Make one long run, and copy its folder as each size is passed."""
    count, process, peak = 0, psutil.Process(), 0

    def copy(event: Event) -> None:
        nonlocal count, peak
        if isinstance(event, CallFinished):
            count += 1
            if count % 500 == 0:
                peak = max(peak, process.memory_info().rss)
            if count % (sizes[0] // 2) == 0:
                standalone.progress(f"recorded {count:,} calls")
            if count in sizes:
                shutil.copytree(scratch / "run", scratch / str(count))
                report((time.process_time(), peak))
            if count == sizes[-1]:
                raise _Enough

    _long_run(case, scratch / "run", copy, resume=False)


def _resume(case: Case, folder: Path, report: Callable[[Any], None]) -> None:
    """Resume until the first new call starts."""

    def watch(event: Event) -> None:
        if isinstance(event, CallStarted):
            raise _Enough

    _long_run(case, folder, watch, resume=True)
    report(time.process_time())


def _in_child(work: Callable[..., None], *arguments: Any) -> tuple[list[Any], int]:
    """What the work reported, and its peak memory."""
    reports = FORK.SimpleQueue()
    (child := FORK.Process(target=work, args=(*arguments, reports.put))).start()
    process, peak = psutil.Process(child.pid), 0
    while child.is_alive():
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        child.join(0.05)
    if child.exitcode:
        raise SystemExit("A run of the benchmark failed.")
    reports.put(None)
    return list(iter(reports.get, None)), peak


def resume(quick: bool) -> Findings:
    sizes, case = ((2_000, 20_000), _endless(20)) if quick else ((100_000, 1_000_000), _endless(300))
    # Loads every module, so that the children's time and memory hold none of that.
    asyncdfo.minimize(case.terms[:1], case.x0, max_evals=20)
    rows, seconds, memory = [], [], []
    with tempfile.TemporaryDirectory() as scratch:
        recorded, _ = _in_child(_record, case, Path(scratch), sizes)
        if len(recorded) < len(sizes):
            raise SystemExit(f"The long run ended by itself within {sizes[-1]:,} calls.")
        for size, (run_seconds, run_peak) in zip(sizes, recorded, strict=True):
            folder = Path(scratch, str(size))
            disk = os.path.getsize(folder / "journal.jsonl")
            [taken], peak = _in_child(_resume, case, folder)
            seconds.append(taken)
            memory.append(peak / run_peak)
            cells = disk / 1e6, run_seconds, taken, run_peak / 1e6, peak / 1e6
            rows.append([f"{size:,}", *(figure(cell, ",.1f") for cell in cells)])
            standalone.progress("  ".join(rows[-1]))
    header = ["calls", "journal, MB", "run, CPU s", "resume, CPU s", "run, peak MB", "resume, peak MB"]
    targets = [
        at_most("time to resume ten times the calls", seconds[1] / seconds[0], 12, ".1f"),
        at_most("peak memory of the resume over that of the run", max(memory), 1.1),
    ]
    figures = [
        f"{taken:.0f} s, {peak / 1e6:.0f} MB",
        f"the run itself: {run_seconds:.0f} s, {run_peak / 1e6:.0f} MB",
    ]
    return Findings([Table(header, rows)], targets, {"faults resume": figures})


if __name__ == "__main__":
    standalone.main("faults", {"kills": kills, "failures": failures, "resume": resume})
