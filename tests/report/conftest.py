import math
from dataclasses import replace

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, History, Problem, Result, Status, Variable
from asyncdfo.events import CallFinished, Iterate, RoundStarted, RunStarted

RESIDUALS = ("blocks", "consensus", "coupling", "slack")


class Script:
    """Writes a run by hand, for tests that need exact figures."""

    def __init__(
        self, blocks=("a", "b"), labels=("x",), *, lower=-math.inf, upper=math.inf, maximize=False, log=None
    ):
        self.history, self.numbers = History(), dict.fromkeys(blocks, 0)
        bounds = {"lower": np.full(len(labels), float(lower)), "upper": np.full(len(labels), float(upper))}
        options = {"max_evals": None, "workers": None, "maximize": maximize, "folder": None, "log": log}
        self.history(RunStarted(blocks=tuple(blocks), labels=tuple(labels), **bounds, **options))

    def round(self):
        self.history(RoundStarted(kind="sweep", blocks=self.history.blocks, tolerance=0.1, time=0.0))

    def call(self, block, started=0.0, time=1.0, *, inputs=None, outputs=None, error=None, ran=None):
        self.numbers[block] += 1
        event = CallFinished(
            block=block,
            number=self.numbers[block],
            inputs=inputs or {"x": 1.0},
            outputs=None if error else outputs or {"cost": 2.0},
            error=error,
            attempt=0,
            started=started,
            time=time,
            job_seconds=ran,
        )
        self.history(event)
        return event

    def iterate(self, x, fun, *, outer=1, residual=0.1, state=None, best=math.nan):
        event = Iterate(
            kind="sweep",
            outer=outer,
            inner=1,
            x=np.asarray(x, dtype=float),
            fun=fun,
            nfev=np.array(list(self.numbers.values())),
            lagrangian=fun,
            residuals=dict.fromkeys(RESIDUALS, residual),
            tolerances=dict.fromkeys((*RESIDUALS, "radius"), 0.01),
            state=state,
            best=best,
        )
        self.history(event)

    def result(self, **changes):
        labels = self.history.labels
        x = self.history.x[-1] if len(self.history.x) else np.zeros(len(labels))
        plain = Result(
            status=Status.CONVERGED,
            message="All is well.",
            x=x,
            fun=1.5,
            nfev=np.array(list(self.numbers.values())),
            nit=1,
            variables=dict(zip(labels, x.tolist(), strict=True)),
            prices={},
            outputs={},
            calls=self.numbers,
            failures={},
            history=self.history,
        )
        return replace(plain, **changes)


@pytest.fixture
def script():
    return Script


@pytest.fixture(scope="session")
def odd_name():
    return "<img src=x>$\\frac$ [bold]é & co"


@pytest.fixture(scope="session")
def small_problem(odd_name):
    """At the optimum, T = 2, a = 1.5, b = 2.5, and c is on its upper bound. The supply's price is -3."""

    def north(T, a):
        if T > 4.01:
            raise RuntimeError("the <b>column</b> flooded")
        return (T - 1) ** 2 + (a - 3) ** 2

    return Problem(
        variables={name: Variable(4 if name == "T" else 1, 0, 5) for name in ("T", "a", "b", "c")},
        blocks={
            "north": Block(north),
            "south": Block(lambda T, b: (T - 2) ** 2 + (b - 4) ** 2),
            odd_name: Block(lambda T, c: (T - 3) ** 2 - c),
        },
        constraints={"supply": "a + b <= 4", "spare": "a + c <= 9"},
    )


@pytest.fixture(scope="session")
def small_run(small_problem, tmp_path_factory):
    return asyncdfo.solve(small_problem, folder=tmp_path_factory.mktemp("small") / "run")
