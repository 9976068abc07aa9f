"""What Dask costs, and where the solver or the scheduler becomes the limit. Real processes on loopback."""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from statistics import fmean
from typing import Any

import anyio
import distributed
import numpy as np

import asyncdfo
from benchmarks import standalone
from benchmarks.cutest.clock import simulated_clock
from benchmarks.findings import Findings, Table, Target, at_most, figure
from benchmarks.problems import arwhead
from benchmarks.problems.case import Array, Function


@contextmanager
def _cluster(threads: int) -> Iterator[str]:
    """A scheduler and two workers, each in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/scheduler.json"
        shared = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
        shared += ["--dashboard-address", "127.0.0.1:0"]
        worker = ["dask_worker", "--no-nanny", "--nthreads", str(threads // 2)]
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.{program}", *options, *shared],
                stderr=subprocess.DEVNULL,
            )
            for program, *options in (["dask_scheduler", "--port", "0"], worker, worker)
        ]
        try:
            with distributed.Client(scheduler_file=file, timeout=120, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
                # Once, so that the workers have loaded asyncdfo before anything is timed.
                _timed(threads, 0.0, max_evals=2, scheduler=client)
                address = client.scheduler.address
            yield address
        finally:
            for process in processes:
                process.kill()
                process.wait()


def _sleeping(seconds: float, function: Function, inputs: Array) -> float:
    if seconds:
        time.sleep(seconds)
    return function(inputs)


def _timed(blocks: int, seconds: float, **keywords: Any) -> tuple[float, asyncdfo.Result]:
    case = arwhead(4 * blocks + 1)
    terms = [(partial(_sleeping, seconds, function), indices) for function, indices in case.terms]
    began = time.monotonic()
    result = asyncdfo.minimize(terms, case.x0, **keywords)
    if result.status is asyncdfo.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return time.monotonic() - began, result


def dask(quick: bool) -> Findings:
    budget = 6 if quick else None
    here, local = _timed(32, 1.0, max_evals=budget)
    standalone.progress(f"without Dask: {here:.1f} s")
    with _cluster(32) as address:
        there, remote = _timed(32, 1.0, max_evals=budget, scheduler=address)
    same = local.calls == remote.calls and local.x.tolist() == remote.x.tolist()
    targets = [
        at_most("32 blocks that sleep 1 s, time on Dask over time without", there / here, 1.1),
        Target("the same calls and answer", "yes", "yes" if same else "no", same),
    ]
    runs = ("without Dask", here, local), ("on Dask", there, remote)
    rows = [[name, figure(seconds, ".1f"), f"{result.nfev.sum():,}"] for name, seconds, result in runs]
    figures = {"cluster dask": [f"{there:.1f} s", f"without Dask: {here:.1f} s"]}
    return Findings([Table(["run", "seconds", "calls"], rows)], targets, figures)


def limits(quick: bool) -> Findings:
    rows = []
    _timed(3, 0.0)  # loads the solver
    with _cluster(8) as address, tempfile.TemporaryDirectory() as scratch:
        for blocks in (3, 30) if quick else (3, 30, 300, 1000):
            places: list[dict[str, Any]] = [{}, {"folder": f"{scratch}/{blocks}"}, {"scheduler": address}]
            runs = [_timed(blocks, 0.0, max_evals=12, **place) for place in places]
            rates = [result.nfev.sum() / seconds for seconds, result in runs]
            shortest = [figure(10 * blocks / rate, ".2g" if blocks < 300 else ".0f") for rate in rates[1:]]
            rows.append([f"{blocks:,}", *(figure(rate, ",.0f") for rate in rates), *shortest])
            standalone.progress("  ".join(rows[-1]))
    header = ["blocks", "calls/s", "with a journal", "on Dask", "shortest call, s", "on Dask"]
    journal, on_dask = ("; ".join(row[column] for row in rows) for column in (2, 3))
    return Findings([Table(header, rows)], [], {"cluster limits": [journal, f"on Dask: {on_dask}"]})


_VALLEY = "sleep $1; awk -v a=$2 -v b=$3 'BEGIN { printf \"%.17g\\n\", 5 * (b - a * a)^2 + (1 - a)^2 }'"
_SECONDS = (1.5, 0.5, 0.1)
"""The mean call of each block."""


class _Scattered:
    """A valley whose calls scatter in duration: as a real process, or on the simulated clock."""

    def __init__(self, number: int, seed: int, *, is_real: bool) -> None:
        self._number, self._seed, self._is_real = number, seed, is_real
        self.inputs = f"x{number}", f"x{number + 1}"

    async def evaluate(self, call: asyncdfo.Call) -> asyncdfo.Reading:
        luck = np.random.default_rng([self._seed, self._number, call.number]).normal()
        seconds = _SECONDS[self._number] * math.exp(0.4 * luck)
        a, b = (float(np.ravel(each)[0]) for each in call.inputs.values())
        if self._is_real:
            ended = await anyio.run_process(["sh", "-c", _VALLEY, "sh", *map(repr, (seconds, a, b))])
            return asyncdfo.Reading({"cost": float(ended.stdout)})
        await anyio.sleep(seconds)
        return asyncdfo.Reading({"cost": 5 * (b - a * a) ** 2 + (1 - a) ** 2})


def _elapsed(priority: str, seed: int, scheduler: str | None) -> float:
    blocks = {
        f"b{n}": asyncdfo.Block(_Scattered(n, seed, is_real=scheduler is not None))
        for n in range(len(_SECONDS))
    }
    problem = asyncdfo.Problem(
        {f"x{n}": asyncdfo.Variable(0.0, -2, 2) for n in range(len(blocks) + 1)}, blocks
    )
    with simulated_clock() if scheduler is None else nullcontext():
        result = asyncdfo.solve(problem, priority=priority, workers=8, scheduler=scheduler)
    assert result.success and result.fun < 1e-6, result.message
    return float(result.history.timeline["finished"].max())


def clock(quick: bool) -> Findings:
    """Whether the simulated clock tells the truth about real processes on Dask."""
    seeds, rows, ratios = range(1 if quick else 3), [], []
    with _cluster(8) as address:
        for priority in ("calls", "time"):
            simulated, real = (
                fmean(_elapsed(priority, seed, at) for seed in seeds) for at in (None, address)
            )
            rows.append([priority, figure(simulated, ".1f"), figure(real, ".1f")])
            ratios.append(real / simulated)
    target = at_most('priority = "time", seconds on Dask over those simulated', ratios[1], 1.3)
    return Findings([Table(["priority", "simulated seconds", "on Dask"], rows)], [target], {})


def thinking(quick: bool) -> Findings:
    """The solver's CPU time beside the elapsed time, with 256 workers whose calls take about a minute."""
    rows, shares = [], []
    for blocks, size in ((32, 4),) if quick else ((64, 4), (16, 10), (1, 40)):
        random = np.random.default_rng(0)

        async def valley(u: Array, random: np.random.Generator = random) -> float:
            await anyio.sleep(60 * random.lognormal(0, 0.3))
            return float((5 * (u[1:] - u[:-1] ** 2) ** 2 + (1 - u[:-1]) ** 2).sum())

        terms = [(valley, range(n * (size - 1), n * (size - 1) + size)) for n in range(blocks)]
        began, start = time.process_time(), np.full(blocks * (size - 1) + 1, 0.5)
        with simulated_clock():
            result = asyncdfo.minimize(terms, start, priority="time", workers=256)
        cpu, calls = time.process_time() - began, result.history.timeline
        shares.append(cpu / calls["finished"].max())
        busy = calls["seconds"].sum() / calls["finished"].max()
        rows.append(
            [
                f"{blocks} of {size}",
                str(result.status),
                f"{busy:.0f}",
                figure(cpu, ".1f"),
                f"{shares[-1]:.1%}",
            ]
        )
    table = Table(["blocks and inputs", "status", "busy workers", "CPU seconds", "of the elapsed time"], rows)
    return Findings([table], [at_most("the solver's share of the elapsed time", max(shares), 0.05)], {})


if __name__ == "__main__":
    standalone.main("cluster", {"dask": dask, "limits": limits, "clock": clock, "thinking": thinking})
