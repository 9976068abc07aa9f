"""Beside Tables 1 and 2 of Fasiku and Tang, which give the calls of the busiest block at each size."""

import math
from functools import partial

from benchmarks.bench import OUR_SECONDS, Bench
from benchmarks.findings import Findings, Table, at_least, at_most, calls, figure, needed
from benchmarks.ours import run_minimize
from benchmarks.problems import arwhead, rosenbrock

ARWHEAD = {
    10: 3548, 50: 5299, 100: 4659, 200: 7111, 300: 6865, 400: 9135, 500: 9399, 600: 10227, 700: 11564,
    1000: 11564, 1200: 13429,
}  # fmt: skip
ROSENBROCK = {10: 9407, 50: 28031, 100: 23701, 200: 46763, 300: 51763, 400: 62903, 500: 85719}

PEERS = ("NEWUOA", "Nelder–Mead")
PEER_SIZES = (10, 50)
PEER_SECONDS = 5.0
PUBLISHED_SECONDS = 30.0


def default(bench: Bench) -> Findings:
    tables, targets = [], []
    for build, theirs, goal in ((arwhead, ARWHEAD, 50), (rosenbrock, ROSENBROCK, 10)):
        rows, gains = [], {}
        for n in [n for n in theirs if bench.full or n <= 100]:
            case = build(n)
            run = bench.measure(case.name, "asyncdfo", partial(run_minimize, case), bench.limits(OUR_SECONDS))
            limits = bench.limits(PEER_SECONDS, calls=math.inf)
            peers = [bench.peer(name, case, limits) if n in PEER_SIZES else None for name in PEERS]
            gains[n] = theirs[n] / needed(run)
            rows.append(
                [f"{n:,}", calls(run), f"{theirs[n]:,}", figure(gains[n] or None, ".0f"), *map(calls, peers)]
            )
        tables.append(Table([f"{build.__name__}, n", "asyncdfo", "paper", "times fewer", *PEERS], rows))
        what = f"{build.__name__}: times fewer calls than the paper"
        targets.append(at_least(f"{what}, worst size", min(gains.values()), goal))
        if 1200 in gains:
            targets.append(at_least(f"{what}, n = 1,200", gains[1200], 100))
    return Findings(tables, targets)


def published(bench: Bench) -> Findings:
    cases = [(arwhead(n), ARWHEAD[n]) for n in ((10, 50, 100) if bench.full else (10, 50))]
    cases += [(rosenbrock(n), ROSENBROCK[n]) for n in ((10, 50) if bench.full else (10,))]
    limits = bench.limits(PUBLISHED_SECONDS, calls=math.inf)
    runs = {
        case.name: bench.measure(
            case.name, "published", partial(run_minimize, case, preset="published"), limits
        )
        for case, _ in cases
    }
    rows = [
        [case.name, calls(runs[case.name]), f"{theirs:,}", figure(needed(runs[case.name]) / theirs)]
        for case, theirs in cases
    ]
    target = at_most("published preset: calls on arwhead50", needed(runs["arwhead50"]), ARWHEAD[50], ",.0f")
    return Findings([Table(["problem", "published preset", "paper", "ratio"], rows)], [target])
