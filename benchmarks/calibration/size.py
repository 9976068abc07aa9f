"""One block with 300 parameters: its calls, and the solver's CPU and memory as the residuals grow tenfold."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time
from typing import NamedTuple

import numpy as np

import asyncdfo
from benchmarks.calibration.race import PEERS, Counter, least_near, peer_calls
from benchmarks.findings import Findings, Table, Target, at_most, figure
from benchmarks.problems.case import Array
from benchmarks.standalone import progress


class Field:
    """Sensors that each see a saturating mean of the conductivities near them, as wells do in an aquifer."""

    def __init__(self, parameters: int, residuals: int) -> None:
        random = np.random.default_rng(0)
        distances = np.linspace(0, parameters - 1, residuals)[:, None] - np.arange(parameters)
        self._kernel = random.uniform(0.5, 1.5, distances.shape) / (1 + distances**2)
        self.start, self.truth = np.ones(parameters), random.uniform(0.5, 1.8, parameters)
        self._measured = np.log1p(self._kernel @ self.truth**2) + 0.005 * random.normal(size=residuals)
        self.budget = 20 * (parameters + 1)

    def residuals(self, x: Array) -> Array:
        return np.asarray(np.log1p(self._kernel @ x**2) - self._measured)

    def jacobian(self, x: Array) -> Array:
        return np.asarray(2 * self._kernel * x / (1 + self._kernel @ x**2)[:, None])


class Run(NamedTuple):
    success: bool
    reached: float
    calls: int
    seconds: float
    """Of the solver's CPU, for each call."""
    gigabytes: float
    """The peak of the whole process."""


def _ours(parameters: int, residuals: int, least: float) -> Run:
    field = Field(parameters, residuals)
    counter, solve, began = Counter(field.residuals, least), asyncdfo.least_squares, process_time()
    result = solve(counter, field.start, max_evals=field.budget)
    seconds = (process_time() - began - counter.seconds) / counter.calls
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(result.success, counter.reached, counter.calls, seconds, peak / 1e9)


def size(quick: bool) -> Findings:
    parameters = 10 if quick else 300
    sizes, runs, leasts = (2 * parameters, 20 * parameters), [], []
    # A fresh process for each, so that one's peak of memory does not hide the other's.
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        for residuals in sizes:
            progress(f"{parameters} parameters, {residuals} residuals")
            field = Field(parameters, residuals)
            leasts.append(least_near(field.residuals, field.truth, field.jacobian))
            runs.append(pool.submit(_ours, parameters, residuals, leasts[-1]).result())
    progress("the peers")
    field, (few, many) = Field(parameters, sizes[0]), runs
    peers = peer_calls(field.residuals, field.start, leasts[0], field.budget)
    rows = [
        [
            str(count),
            figure(run.reached, ".0f"),
            str(run.calls),
            f"{run.seconds:.4f}",
            f"{run.gigabytes:.2f}",
            *others,
        ]
        for count, run, others in zip(
            sizes, runs, ([figure(n, ".0f") for n in peers.values()], ["", ""]), strict=True
        )
    ]
    sound = few.success + many.success
    targets = [
        Target("size: success", "both", str(sound), sound == 2),
        Target("size: calls", f"< SciPy's {peers['SciPy']}", str(few.reached), few.reached < peers["SciPy"]),
        at_most("size: seconds of CPU a call", few.seconds, 0.1, ".3f"),
        at_most("size: GB", few.gigabytes, 1),
        at_most("ten times the residuals: CPU a call", many.seconds / few.seconds, 12, ".1f"),
        at_most("ten times the residuals: memory", many.gigabytes / few.gigabytes, 12, ".1f"),
    ]
    figures = [
        f"{figure(few.reached, '.0f')} calls, {few.seconds:.3f} s a call, {few.gigabytes:.2f} GB",
        ", ".join(f"{name}: {figure(calls, '.0f')} calls" for name, calls in peers.items()),
    ]
    header = ["residuals", "asyncdfo", "calls to stop", "CPU s a call", "GB", *PEERS]
    return Findings([Table(header, rows)], targets, {"calibration size": figures})
