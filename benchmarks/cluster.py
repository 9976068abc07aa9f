"""What Dask costs, and where the solver or the scheduler becomes the limit. Real processes on loopback."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import distributed

import asyncdfo
from benchmarks import standalone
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


if __name__ == "__main__":
    standalone.main("cluster", {"dask": dask, "limits": limits})
