"""Batch experiments A → B → C that share four kinetic constants, each with three parameters of its own."""

import math
from functools import partial

import numpy as np

import asyncdfo
from asyncdfo.events import Iterate
from benchmarks.calibration.race import PEERS, Counter, least_near, peer_calls
from benchmarks.findings import Findings, Table, Target, at_most, figure, worst
from benchmarks.problems.case import Array

MINUTES = np.linspace(2, 90, 15)
SHARED, SHARED_START = np.array([0.05, 0.02, 55, 70]), np.array([0.08, 0.01, 40, 40])
OWN_START = np.array([1.0, 1.0, 0.05])
"""The charge, and the gain and the offset of the instrument that measures B."""
NOISE = 0.01


def simulate(celsius: float, x: Array) -> Array:
    k1, k2 = x[:2] * np.exp(x[2:4] / 8.314e-3 * (1 / 333.15 - 1 / (celsius + 273.15)))
    charge, gain, offset = x[4:]
    a = np.exp(-k1 * MINUTES)
    b = k1 / (k2 - k1) * (a - np.exp(-k2 * MINUTES))
    return np.concatenate([charge * a, gain * charge * b + offset])


def _misses(celsius: float, measured: Array, x: Array) -> Array:
    with np.errstate(all="ignore"):
        return simulate(celsius, x) - measured


def _race(count: int, seed: int) -> tuple[asyncdfo.Result, float, dict[str, float]]:
    """One call of a peer runs every experiment, so ours are those of the busiest block."""
    random = np.random.default_rng(seed)
    truth = np.concatenate([SHARED, (OWN_START * random.uniform(0.7, 1.3, (count, 3))).ravel()])
    start, terms = np.concatenate([SHARED_START, np.tile(OWN_START, count)]), []
    for number, celsius in enumerate(np.linspace(40, 80, count).tolist()):
        index = np.r_[:4, 4 + 3 * number : 7 + 3 * number]
        measured = simulate(celsius, truth[index]) + NOISE * random.normal(size=2 * MINUTES.size)
        terms.append((partial(_misses, celsius, measured), index))

    def whole(x: Array) -> Array:
        return np.concatenate([function(x[index]) for function, index in terms])

    judge, budget = Counter(whole, least_near(whole, truth)), 50 * (start.size + 1)

    def watch(iterate: Iterate) -> None:
        if judge.is_near(whole(iterate.x)):
            judge.reached = min(judge.reached, int(iterate.nfev.max()))

    result = asyncdfo.least_squares(terms, start, max_evals=budget, callback=watch)
    return result, judge.reached, peer_calls(whole, start, judge.least, budget)


def experiments(quick: bool) -> Findings:
    count = 4 if quick else 20
    races = [_race(count, seed) for seed in range(1 if quick else 3)]
    ratio = worst(ours / min(peers.values()) if math.isfinite(ours) else math.inf for _, ours, peers in races)
    rows = [
        [
            str(seed),
            str(result.status),
            str(result.nfev.max()),
            *(figure(n, ".0f") for n in (ours, *peers.values())),
        ]
        for seed, (result, ours, peers) in enumerate(races)
    ]
    sound = sum(
        result.success and np.isfinite(np.array(result.stderr, float)).all() for result, _, _ in races
    )
    targets = [
        at_most(f"{count} experiments: calls over the best peer's, at worst", ratio, 0.25),
        Target(
            "experiments: success, with every error", f"all {len(races)}", str(sound), sound == len(races)
        ),
    ]
    figures = [f"{figure(ratio)} of the best peer's calls", f"the worst of {len(races)} sets of data"]
    header = ["seed", "status", "calls to stop", "asyncdfo", *PEERS]
    return Findings([Table(header, rows)], targets, {"calibration experiments": figures})
