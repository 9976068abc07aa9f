"""COCO's rugged and mixed-integer functions, instance 1. Needs coco-experiment and cma.

A run may make 100(n+1) calls a block, for a widest block of n inputs. Its score is the share of eleven
targets, from 100 down to 0.001 a block above the global minimum, that it has reached by then.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import asyncdfo
from benchmarks.findings import Findings, Table, at_least
from benchmarks.standalone import progress

TARGETS = {"rugged": 0.60, "blocks": 0.40, "mixed": 0.70}
PEERS = {"rugged": ("DIRECT", "CMA-ES"), "blocks": ("DIRECT", "CMA-ES"), "mixed": ("CMA-ES",)}
RUGGED = (3, 4, *range(15, 25))
LEVELS = np.logspace(2, -3, 11)
INSTANCE, BLOCKS = 1, 8


@dataclass(frozen=True)
class Case:
    name: str
    terms: Sequence[tuple[Callable[[Any], float], Any]]
    """Their least sum is 0."""
    lower: Any
    upper: Any
    whole: Any

    @property
    def budget(self) -> int:
        return 100 * (max(len(at) for _, at in self.terms) + 1)

    @property
    def start(self) -> Any:
        start = self.lower + 0.45 * (self.upper - self.lower)
        return np.where(self.whole, np.round(start), start)

    def score(self, value: float) -> float:
        return float(np.mean(value <= LEVELS * len(self.terms)))


def _above(function: Any, least: float, shift: Any, u: Any) -> float:
    return float(function(u + shift) - least)


def cases(which: str) -> Iterator[Case]:
    import cocoex

    if which == "mixed":
        for f in cocoex.Suite("bbob-mixint", f"instances: {INSTANCE}", "dimensions: 5"):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                f._best_parameter("print")
                least = f(np.loadtxt("._bbob_problem_best_parameter.txt"))
            terms = [(partial(_above, f, least, 0.0), np.arange(5))]
            yield Case(f"f{f.id_function}", terms, f.lower_bounds, f.upper_bounds, np.arange(5) < 4)
        return
    for number in RUGGED:
        for size in (2, 5) if which == "rugged" else (2 * BLOCKS + 1,):
            if which == "rugged":
                f = cocoex.BareProblem("bbob", number, size, INSTANCE)
                terms = [(partial(_above, f, f.best_value(), 0.0), np.arange(size))]
            else:
                parts = [cocoex.BareProblem("bbob", number, 3, BLOCKS * INSTANCE + k) for k in range(BLOCKS)]
                # Each is shifted along the shared variable, so that all are least at one value of it.
                shifts = [[0, 0, f.best_parameter()[2] - parts[0].best_parameter()[2]] for f in parts]
                terms = [
                    (partial(_above, f, f.best_value(), shift), np.array([2 * k, 2 * k + 1, size - 1]))
                    for k, (f, shift) in enumerate(zip(parts, shifts, strict=True))
                ]
            yield Case(
                f"f{number}/{size}", terms, np.full(size, -5.0), np.full(size, 5.0), np.zeros(size, bool)
            )


def ours(case: Case) -> float:
    found = asyncdfo.minimize(
        case.terms,
        case.start,
        bounds=optimize.Bounds(case.lower, case.upper),
        integrality=case.whole,
        search="global",
        max_evals=case.budget,
    )
    return case.score(sum(f(found.x[at]) for f, at in case.terms))


class _Spent(Exception):
    pass


def peer(name: str, case: Case) -> float:
    """It sees only the sum, and a point that it asks for again is free."""
    seen: dict[bytes, float] = {}

    def total(x: Any) -> float:
        x = np.clip(np.where(case.whole, np.round(x), x), case.lower, case.upper)
        if x.tobytes() not in seen:
            if len(seen) >= case.budget:
                raise _Spent
            seen[x.tobytes()] = sum(f(x[at]) for f, at in case.terms)
        return seen[x.tobytes()]

    with contextlib.suppress(_Spent):
        if name == "DIRECT":
            optimize.direct(
                total, optimize.Bounds(case.lower, case.upper), maxfun=case.budget, vol_tol=0, len_tol=0
            )
        else:
            import cma

            options = {
                "bounds": [case.lower - 0.49 * case.whole, case.upper + 0.49 * case.whole],
                "CMA_stds": case.upper - case.lower + case.whole,
                "integer_variables": list(np.flatnonzero(case.whole)),
                **{"seed": 1, "verbose": -9, "verb_log": 0, "maxfevals": 20 * case.budget},
            }
            cma.fmin2(total, case.start, 0.25, options, restarts=9)
    return case.score(min(seen.values()))


def race(which: str, quick: bool) -> Findings:
    peers, rows = () if quick else PEERS[which], {}
    for number, case in enumerate(cases(which)):
        if not (quick and number % 4):
            progress(f"{which} {case.name}")
            rows[case.name] = [ours(case), *(peer(name, case) for name in peers)]
    mean, *others = np.mean(list(rows.values()), axis=0).tolist()
    table = Table(
        ("function", "asyncdfo", *peers),
        [(name, *(f"{each:.2f}" for each in row)) for name, row in rows.items()],
    )
    theirs = ", ".join(f"{name} {score:.2f}" for name, score in zip(peers, others, strict=True))
    return Findings(
        [table],
        [at_least(f"score, {which}", mean, TARGETS[which], ".2f")],
        {f"`{which}`": (f"{mean:.2f}", theirs)},
    )
