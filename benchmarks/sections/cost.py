"""What the solver itself costs, in CPU time and memory."""

import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks import problems
from benchmarks.bench import OUR_SECONDS, Bench
from benchmarks.findings import Findings, Table, at_most, calls, calls_to_stop, figure, needed
from benchmarks.meter import Limits, Measurement
from benchmarks.ours import run_minimize
from benchmarks.sections.sets import upoqa_to_its_end


def cpu(bench: Bench) -> Findings:
    rows, ours, theirs = [], 0.0, 0.0
    for case in bench.some(problems.SMOOTH):
        limits = bench.limits(OUR_SECONDS, until_solved=False)
        run = bench.measure(
            case.name, "asyncdfo in threads", partial(run_minimize, case, threads=True), limits
        )
        peer = bench.peer("UPOQA", case, upoqa_to_its_end(bench), timed=True)
        ours += math.inf if run.cut_off else run.seconds
        theirs += peer.seconds
        times = figure(run.seconds), figure(peer.seconds), figure(run.seconds / peer.seconds)
        rows.append([case.name, calls_to_stop(run), calls_to_stop(peer), *times])
    header = ["problem", "our calls", "UPOQA's calls", "our seconds", "UPOQA's seconds", "ratio"]
    target = at_most("smooth set: CPU time over UPOQA's", ours / theirs, 0.2)
    return Findings([Table(header, rows)], [target], {"cpu": [f"{ours:.0f} s", f"UPOQA: {theirs:.0f} s"]})


def _peak_megabytes() -> float:
    import resource  # POSIX only, so the other sections do without it.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


@dataclass(frozen=True)
class Footprint:
    run: Measurement
    peak: float
    """Of the whole process, in megabytes."""
    growth: float
    """The part of the peak above that of a tiny run, which loads all the code."""


def _solve_arwhead(count: int, limits: Limits) -> Footprint:
    with threadpool_limits(1):
        run_minimize(problems.arwhead(9), limits)
        case = problems.arwhead(4 * count + 1)
        before = _peak_megabytes()
        run = run_minimize(case, limits)
    return Footprint(run, _peak_megabytes(), _peak_megabytes() - before)


def in_fresh_process(count: int, limits: Limits) -> Footprint:
    # A child that is spawned or forked from here would inherit this process's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_solve_arwhead, count, limits).result()


def blocks(bench: Bench) -> Findings:
    counts = (300, 3000) if bench.full else (30, 300)
    limits = bench.limits(5 * OUR_SECONDS, until_solved=False)
    few, many = (
        bench.step(f"{count} blocks", partial(in_fresh_process, count, limits), lambda done: calls(done.run))
        for count in counts
    )
    rows = [
        [
            f"{count:,}",
            calls(each.run),
            calls_to_stop(each.run),
            *(figure(value, ".1f") for value in (each.run.seconds, each.peak, each.growth)),
        ]
        for count, each in zip(counts, (few, many), strict=True)
    ]
    what = f"{counts[1]:,} blocks over {counts[0]}"
    unfinished = math.inf if few.run.cut_off or many.run.cut_off else 0
    targets = [
        at_most(f"{what}: calls to reach", needed(many.run) / (few.run.reached or math.nan), 1),
        at_most(f"{what}: calls to stop", unfinished or many.run.spent / few.run.spent, 1),
        at_most(f"{what}: CPU time", unfinished or many.run.seconds / few.run.seconds, 13, ".1f"),
        at_most(f"{what}: peak memory", unfinished or many.peak / few.peak, 13, ".1f"),
    ]
    # A few blocks fit into memory that the tiny run has freed, so their growth says nothing.
    if bench.full:
        growth = unfinished or many.growth / (few.growth or math.nan)
        targets.append(at_most(f"{what}: growth of memory", growth, 13, ".1f"))
    header = ["blocks", "calls", "to stop", "CPU seconds", "peak MB", "growth MB"]
    cells = [
        f"{count:,} blocks: {calls(each.run)} calls, {each.run.seconds:.0f} s, {each.peak:.0f} MB"
        for count, each in zip(counts, (few, many), strict=True)
    ]
    return Findings([Table(header, rows)], targets, {"blocks": cells[::-1]})
