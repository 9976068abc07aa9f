"""What the solver itself costs, in CPU time and memory."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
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
        peer = bench.peer("UPOQA", case, upoqa_to_its_end(bench))
        ours += float("inf") if run.cut_off else run.seconds
        theirs += peer.seconds
        times = figure(run.seconds), figure(peer.seconds), figure(run.seconds / peer.seconds)
        rows.append([case.name, calls_to_stop(run), calls_to_stop(peer), *times])
    header = ["problem", "our calls", "UPOQA's calls", "our seconds", "UPOQA's seconds", "ratio"]
    return Findings([Table(header, rows)], [at_most("smooth set: CPU time over UPOQA's", ours / theirs, 0.2)])


def _peak_megabytes() -> float:
    import resource  # POSIX only, so the other sections do without it.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def _solve_arwhead(count: int, limits: Limits) -> tuple[Measurement, float]:
    """The run, and the memory that it takes beyond that of a tiny run, which loads all the code."""
    with threadpool_limits(1):
        run_minimize(problems.arwhead(9), limits)
        case = problems.arwhead(4 * count + 1)
        before = _peak_megabytes()
        return run_minimize(case, limits), _peak_megabytes() - before


def in_fresh_process(count: int, limits: Limits) -> tuple[Measurement, float]:
    # A child that is spawned or forked from here would inherit this process's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_solve_arwhead, count, limits).result()


def blocks(bench: Bench) -> Findings:
    counts = (300, 3000) if bench.full else (50, 500)
    limits = bench.limits(3 * OUR_SECONDS, until_solved=False)
    runs = [
        bench.step(f"{count} blocks", partial(in_fresh_process, count, limits), lambda done: calls(done[0]))
        for count in counts
    ]
    rows = [
        [f"{count:,}", calls(run), calls_to_stop(run), figure(run.seconds, ".1f"), figure(memory, ".0f")]
        for count, (run, memory) in zip(counts, runs, strict=True)
    ]
    (few, few_memory), (many, many_memory) = runs
    what = f"{counts[1]:,} blocks over {counts[0]}"
    slowdown = float("inf") if many.cut_off else many.seconds / few.seconds
    targets = [
        at_most(f"{what}: calls", needed(many) / needed(few), 1),
        at_most(f"{what}: CPU time", slowdown, 13, ".1f"),
        at_most(f"{what}: peak memory", many_memory / few_memory if few_memory else float("nan"), 13, ".1f"),
    ]
    return Findings([Table(["blocks", "calls", "to stop", "CPU seconds", "peak MB"], rows)], targets)
