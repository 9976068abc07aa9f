"""Beside Tables 1 and 2 of Fasiku and Tang, which give the calls of the busiest block at each size."""

import math
from collections.abc import Iterable
from functools import partial

from benchmarks.bench import OUR_SECONDS, Bench
from benchmarks.findings import Findings, Table, at_least, at_most, calls, calls_to_stop, figure, needed
from benchmarks.meter import Measurement
from benchmarks.ours import run_minimize
from benchmarks.problems import Case, arwhead, rosenbrock

ARWHEAD = {
    10: 3548, 50: 5299, 100: 4659, 200: 7111, 300: 6865, 400: 9135, 500: 9399, 600: 10227, 700: 11564,
    1000: 11564, 1200: 13429,
}  # fmt: skip
ROSENBROCK = {10: 9407, 50: 28031, 100: 23701, 200: 46763, 300: 51763, 400: 62903, 500: 85719}

PEERS = ("NEWUOA", "Nelder–Mead")
PEER_SIZES = (10, 50)
PEER_SECONDS = 6.0
PUBLISHED_SECONDS = 10.0
HEADER = ("to stop", "paper", "times fewer")


def _run(bench: Bench, case: Case, preset: str, seconds: float) -> Measurement:
    limits = bench.limits(seconds, calls=math.inf, until_solved=False)
    return bench.measure(case.name, f"{preset} preset", partial(run_minimize, case, preset=preset), limits)


def _cells(run: Measurement, theirs: int) -> list[str]:
    gain = figure(theirs / run.reached if run.reached else None, ".0f")
    return [calls(run), calls_to_stop(run), f"{theirs:,}", gain]


def _range(counts: Iterable[float]) -> str:
    ordered = sorted(counts)
    return f"{figure(ordered[0], ',.0f')} to {figure(ordered[-1], ',.0f')}"


def default(bench: Bench) -> Findings:
    tables, targets, figures = [], [], {}
    limits = bench.limits(PEER_SECONDS, calls=math.inf)
    for build, theirs, goal in ((arwhead, ARWHEAD, 50), (rosenbrock, ROSENBROCK, 10)):
        rows, gains, ours = [], {}, []
        for n in [n for n in theirs if bench.full or n <= 50]:
            case = build(n)
            run = _run(bench, case, "default", 3 * OUR_SECONDS)
            peers = [bench.peer(name, case, limits) if n in PEER_SIZES else None for name in PEERS]
            ours.append(needed(run))
            gains[n] = theirs[n] / needed(run)
            rows.append([f"{n:,}", *_cells(run, theirs[n]), *map(calls, peers)])
        tables.append(Table([f"{build.__name__}, n", "asyncdfo", *HEADER, *PEERS], rows))
        papers = _range(theirs[n] for n in gains)
        figures[f"paper: {build.__name__}"] = [_range(ours), f"the paper: {papers}"]
        what = f"{build.__name__}: times fewer calls than the paper"
        targets.append(at_least(f"{what}, worst size", min(gains.values()), goal))
        if 1200 in gains:
            targets.append(at_least(f"{what}, n = 1,200", gains[1200], 100))
    return Findings(tables, targets, figures)


def published(bench: Bench) -> Findings:
    cases = [(arwhead(n), ARWHEAD[n]) for n in ((10, 50, 100, 200) if bench.full else (10, 50))]
    cases += [(rosenbrock(n), ROSENBROCK[n]) for n in ((10, 50) if bench.full else (10,))]
    runs = {case.name: _run(bench, case, "published", PUBLISHED_SECONDS) for case, _ in cases}
    rows = [[case.name, *_cells(runs[case.name], theirs)] for case, theirs in cases]
    target = at_most("published preset: calls on arwhead50", needed(runs["arwhead50"]), ARWHEAD[50], ",.0f")
    ours = " and ".join(calls(runs[name]) for name in ("arwhead50", "rosenbrock50") if name in runs)
    figures = {"published": [ours, f"the paper: {ARWHEAD[50]:,} and {ROSENBROCK[50]:,}"]}
    return Findings([Table(["problem", "published preset", *HEADER], rows)], [target], figures)
