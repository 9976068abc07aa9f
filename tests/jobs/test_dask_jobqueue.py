"""Dask's workers as jobs of a real SLURM. The solver runs inside the cluster's network namespace."""

import json
import os
import subprocess
import sys
import time

import pytest

import asyncdfo
from tests.support import ROOT, commands, until

pytestmark = pytest.mark.slow

SOLVER = """
import json
import dask
from dask_jobqueue import SLURMCluster
from tests.support import *

# Dask then gives a call up at once, as it does when all the workers of one job die under it.
dask.config.set({"distributed.scheduler.allowed-failures": 0})
loopback = {"scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}}
size = {"cores": 1, "processes": 1, "memory": "4GB", "job_cpu": 16}  # one job at a time
with SLURMCluster(queue="compute", walltime="24:00:00", **size, **loopback) as cluster:
    held = Problem({"x": Variable(3, 3, 3)}, {"a": Block(Command("./sim a {x}"))})

    def scale(event):
        if isinstance(event, CallStarted):
            cluster.scale(jobs=3)

    try:
        asyncdfo.solve(held, scheduler=cluster, on_event=scale)
    except asyncdfo.SimulatorError as error:
        print(json.dumps([call.error for call in error.result.history.calls()]))
    print(json.dumps([call.outputs for call in asyncdfo.solve(held, scheduler=cluster).history.calls()]))
    result = asyncdfo.solve(commands("."), scheduler=cluster, folder="run", batch=2, max_evals=10)
    print(json.dumps([result.x.tolist(), result.calls]))
"""


def test_a_call_outlives_a_lost_job_but_not_a_whole_wall_time_and_the_answer_is_the_local_one(slurm, desk):
    hold = desk.write("hold", "")
    desk.write("sim", (desk.folder / "sim").read_text().replace('echo "$@"', "echo $SLURM_JOB_ID"))
    env = {**os.environ, "PYTHONPATH": str(ROOT), "SLURM_CONF": str(slurm.folder / "slurm.conf")}
    command = [*slurm.enter, sys.executable, "-c", SOLVER]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as solver:
        try:

            def job_of_try(number):
                until(lambda: len(desk.lines("runs.log")) == number, 120)
                job = desk.lines("runs.log")[-1]
                until(lambda: "'getenv'" in (desk.folder / f"slurm-{job}.out").read_text())
                time.sleep(2)  # for the worker's answer, which names its job, to reach the solver
                return job

            slurm.use_up_wall_time(job_of_try(1))
            slurm("scancel", job_of_try(2))
            until(lambda: len(desk.lines("runs.log")) == 3, 120)
            hold.unlink()
            errors, outputs, answer = map(json.loads, solver.communicate(timeout=90)[0].splitlines())
        finally:
            solver.kill()
    assert errors == ["The Dask worker's job reached its wall time. Raise the workers' `walltime`."]
    assert outputs == [{"cost": 4}]
    local = asyncdfo.solve(commands(desk.folder), batch=2, max_evals=10)
    assert answer == [local.x.tolist(), local.calls]
