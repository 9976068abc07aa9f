"""Executors, and Dask with a real scheduler and real workers on loopback."""

import json
import logging
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import anyio
import dask
import distributed
import psutil
import pytest

import asyncdfo
from asyncdfo import Block, ClusterError, Command, Isolated, ProblemError, Status, Worker
from asyncdfo._cluster import shipping, worker_side
from asyncdfo.events import Notice, RunStarted
from tests.links.support import MESHER, SOLVER
from tests.support import (
    Bowl,
    Log,
    alive,
    assert_same_run,
    bowls,
    commands,
    cost,
    functions,
    hanging,
    problem_of,
    script,
    until,
)

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
BUDGET = 9


class Cluster:
    """Its processes stand in an empty folder, where they can import neither the tests nor their files."""

    def __init__(self, folder, *options):
        self.folder, self.options, self.workers = folder, options, {}
        self.file = folder / "scheduler.json"
        self.scheduler = self.start("dask_scheduler", "--port", "0")

    def start(self, program, *options):
        command = [sys.executable, "-m", f"distributed.cli.{program}", "--scheduler-file", self.file]
        environment = {**os.environ, "TMPDIR": str(self.folder), "PYTHONPATH": ""}
        with open(self.folder / "log", "a") as log:
            arguments = [*command, *LOOPBACK, *self.options, *options]
            return subprocess.Popen(arguments, cwd=self.folder, env=environment, stdout=log, stderr=log)

    def staff(self, **workers):
        for name, options in workers.items():
            if name not in self.workers or self.workers[name].poll() is not None:
                self.workers[name] = self.start("dask_worker", "--no-nanny", "--nthreads", "2", *options)
        until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def close(self):
        for process in (self.scheduler, *self.workers.values()):
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.staff(plain=[], licensed=["--resources", "licence=1"])
    with distributed.Client(shared_cluster.address, set_as_default=False) as shared_cluster.client:
        shared_cluster.client.wait_for_workers(2, timeout=90)
        yield shared_cluster


@pytest.fixture(scope="module")
def reference():
    return asyncdfo.solve(bowls(2), max_evals=BUDGET)


@contextmanager
def meanwhile(action):
    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(action)
        yield outcome
        outcome.result()


def test_real_processes_fill_the_workers_to_finish_soonest(cluster, tmp_path):
    result = asyncdfo.solve(commands(tmp_path), scheduler=cluster.address, priority="time", workers=4)
    assert result.success and result.history.timeline["spare"].any()
    assert result.fun == pytest.approx(asyncdfo.solve(bowls(2)).fun, abs=1e-7)


def hang_at_the_first_iterate(folder):
    return lambda iterate: iterate.nit == 1 and (folder / "hang").touch()


def interrupt_once_hanging(folder):
    pids = hanging(folder, 1)
    os.kill(os.getpid(), signal.SIGINT)
    return pids


@pytest.fixture
def ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(params=["threads", "processes", "dask"])
def place(request):
    if request.param == "dask":
        yield {"scheduler": request.getfixturevalue("cluster").address}
        return
    pools = {
        "threads": ThreadPoolExecutor,
        "processes": partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")),
    }
    with pools[request.param](2) as executor:
        yield {"executor": executor}


SERVER = """
import os, sys
from formula import cost
print(os.getpid(), file=open(os.environ["STARTS"], "a"), flush=True)
for line in sys.stdin:
    print("@result", repr(cost(*map(float, line.split()), 2.0)), flush=True)
"""


def every_kind(folder, starts):
    folder.mkdir()
    (folder / "formula.py").write_text(
        "def cost(own, shared, centre):\n"
        "    return (own - centre) ** 2 + (shared - own / 2) ** 2 + 0.1 * (shared - 1) ** 4\n"
    )
    code = 'from formula import *; print(eval(open("deck").read()))'
    (folder / "solver").write_text(f"#!/bin/sh\nexec '{sys.executable}' -S -c '{code}'\n")
    (folder / "solver").chmod(0o755)
    (folder / "deck.tpl").write_text("cost({u1}, {s}, 1.5)")
    (folder / "server.py").write_text(SERVER)
    here = {"folder": folder, "files": ["formula.py"]}
    environment = {"STARTS": starts, "PYTHONPATH": "."}
    return problem_of(
        [
            commands(folder, 1).blocks["b0"].simulator,
            Command("./solver", template={"deck": "deck.tpl"}, **here),
            Worker("{python} -S server.py", request="{u2} {s}", env=environment, **here),
            lambda u3, s: cost(u3, s, 2.5),
            Bowl(4),
        ]
    )


def test_every_kind_of_simulator_runs_on_workers_that_do_not_see_its_files(place, tmp_path):
    project, starts = tmp_path / "project", tmp_path / "starts"
    shares_memory = isinstance(place.get("executor"), ThreadPoolExecutor)

    def hide(event):
        if isinstance(event, RunStarted) and not shares_memory:
            project.rename(tmp_path / "hidden")

    result = asyncdfo.solve(every_kind(project, starts), max_evals=BUDGET, on_event=hide, **place)
    assert not any(result.failures.values())
    assert result.fun == pytest.approx(asyncdfo.solve(bowls(5), max_evals=BUDGET).fun, abs=1e-5)
    servers = [int(pid) for pid in starts.read_text().split()]
    assert 1 <= len(servers) <= 2
    until(lambda: not alive(servers), 20)


def test_ctrl_c_ends_the_processes_on_the_workers(place, tmp_path, ctrl_c):
    with meanwhile(lambda: interrupt_once_hanging(tmp_path)) as pids:
        result = asyncdfo.solve(commands(tmp_path), callback=hang_at_the_first_iterate(tmp_path), **place)
    assert result.status is Status.INTERRUPTED and not any(result.failures.values())
    until(lambda: not alive(pids.result()), 20)


def test_a_function_runs_in_the_executors_own_threads(reference):
    names = set()
    with ThreadPoolExecutor(1, thread_name_prefix="mine") as executor:
        problem = functions(2, lambda: names.add(threading.current_thread().name))
        assert_same_run(asyncdfo.solve(problem, executor=executor, max_evals=BUDGET), reference)
    assert names == {"mine_0"} and not worker_side._hosts
    with pytest.raises(ClusterError, match="after shutdown"):
        asyncdfo.solve(problem, executor=executor)


def test_what_cannot_travel_is_named():
    lock = threading.Lock()
    with ProcessPoolExecutor(1) as executor, pytest.raises(ProblemError, match="'b0' cannot be sent"):
        asyncdfo.solve(functions(1, lambda: lock.locked()), executor=executor)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_users_client_serves_any_loop_and_stays_open(cluster, reference, backend):
    solve = partial(asyncdfo.solve_async, functions(2), scheduler=cluster.client, max_evals=BUDGET)
    assert_same_run(anyio.run(solve, backend=backend), reference)
    assert cluster.client.submit(abs, -1).result() == 1


def test_an_asynchronous_client_works_too(cluster, reference):
    async def main():
        async with distributed.Client(cluster.address, asynchronous=True, set_as_default=False) as client:
            return await asyncdfo.solve_async(functions(2), scheduler=client, max_evals=BUDGET)

    assert_same_run(anyio.run(main), reference)


def test_files_are_sent_once_a_worker_and_the_run_leaves_it(cluster, tmp_path, monkeypatch):
    problem, sent = commands(tmp_path / "project", 3), []
    blob = shipping.Depot.blob
    monkeypatch.setattr(shipping.Depot, "blob", lambda self, key: sent.append(key) or blob(self, key))
    hide = lambda event: isinstance(event, RunStarted) and (tmp_path / "project").rename(tmp_path / "hidden")  # noqa: E731
    asyncdfo.solve(problem, scheduler=cluster.address, max_evals=6, batch=2, on_event=hide)
    assert 1 <= len([key for key in sent if not key.startswith(shipping.Parcel.PREFIX)]) <= 2
    until(lambda: not any(cluster.client.run(lambda: len(worker_side._hosts)).values()), 20)


def test_a_call_times_out_on_its_worker_and_its_folder_comes_back(cluster, tmp_path):
    project = tmp_path / "project"
    project.mkdir()
    (project / "sim.sh").write_text(
        f"echo stuck > mesh.log; echo meshing; echo $$ >> '{tmp_path}/hang'; sleep 60"
    )
    problem = problem_of([Command("sh sim.sh {u0} {s}", timeout=1, folder=project)])
    with pytest.raises(asyncdfo.SimulatorError, match="meshing") as caught:
        asyncdfo.solve(
            problem,
            scheduler=cluster.address,
            folder=tmp_path / "run",
            max_evals=1,
            on_event=lambda event: isinstance(event, RunStarted) and (project / "sim.sh").unlink(),
        )
    [log] = (tmp_path / "run" / "calls").glob("*/mesh.log")
    assert log.read_text() == "stuck\n" and str(log.parent) in str(caught.value)
    assert not alive(hanging(tmp_path, 1))


def test_a_block_is_pinned_by_its_resources(cluster):
    problem = problem_of([Isolated(lambda u0, s: {"cost": u0 * s, "parent": os.getppid()})])
    problem.blocks["b0"] = replace(problem.blocks["b0"], resources={"licence": 1})
    result = asyncdfo.solve(problem, scheduler=cluster.address, max_evals=6, batch=4)
    assert {call.outputs["parent"] for call in result.history.calls()} == {cluster.workers["licensed"].pid}


def test_a_resource_that_no_worker_has_is_pointed_out(cluster):
    def give_up(event):
        if isinstance(event, Notice):
            raise ProblemError(event.text)

    problem = problem_of([None])
    problem.blocks["b0"] = Block(Bowl(0), resources={"gpu": 1})
    with pytest.raises(ProblemError, match=r"'b0' needs the resources \{'gpu': 1\}, which no worker has"):
        asyncdfo.solve(problem, scheduler=cluster.address, on_event=give_up)


def test_a_killed_solver_leaves_no_process_on_the_workers(cluster, tmp_path):
    (tmp_path / "hang").touch()
    code = "asyncdfo.solve(commands(sys.argv[1]), scheduler=sys.argv[2])"
    with script(code, tmp_path, cluster.address):
        pids = hanging(tmp_path, 2)
    until(lambda: not alive(pids), 20)


def test_a_worker_killed_mid_call_changes_no_call_and_no_answer(cluster, tmp_path):
    def kill():
        pids = hanging(tmp_path, 1)
        (tmp_path / "hang").unlink()
        psutil.Process(pids[0]).parent().kill()
        until(lambda: not alive(pids), 20)

    reference = asyncdfo.solve(commands(tmp_path), max_evals=BUDGET)
    with meanwhile(kill):
        result = asyncdfo.solve(
            commands(tmp_path),
            scheduler=cluster.address,
            max_evals=BUDGET,
            workers=1,
            callback=hang_at_the_first_iterate(tmp_path),
        )
    assert sum(worker.poll() is not None for worker in cluster.workers.values()) == 1
    assert_same_run(result, reference)


def test_an_unreachable_scheduler_is_named_and_the_run_resumes_without_it(tmp_path, reference):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "300ms"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"Cannot reach a Dask scheduler at {address}"):
            asyncdfo.solve(bowls(2), scheduler=address, folder=tmp_path, max_evals=BUDGET)
    assert_same_run(asyncdfo.resume(tmp_path, bowls(2)), reference)


def test_a_run_over_tls_loses_its_scheduler_and_resumes_locally(tmp_path, program, caplog):
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "cert.pem")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=cluster"
    arguments = [program("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(arguments, check=True, capture_output=True)
    settings = {"ca-file": certificate, "client.cert": certificate, "client.key": key}
    cluster = Cluster(tmp_path, "--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key)

    def kill():
        pids = hanging(tmp_path, 1)
        cluster.scheduler.kill()
        until(lambda: not alive(pids), 30)

    logging.getLogger("distributed.client").addHandler(caplog.handler)
    try:
        cluster.staff(plain=[])
        assert cluster.address.startswith("tls://")
        with (
            dask.config.set({f"distributed.comm.tls.{name}": value for name, value in settings.items()}),
            meanwhile(kill),
            pytest.raises(ClusterError, match=r"is lost.*can be resumed"),
        ):
            asyncdfo.solve(
                commands(tmp_path),
                scheduler=cluster.address,
                folder=tmp_path / "run",
                max_evals=BUDGET,
                callback=hang_at_the_first_iterate(tmp_path),
            )
    finally:
        cluster.close()
        logging.getLogger("distributed.client").removeHandler(caplog.handler)
    assert not any(record.exc_info for record in caplog.records)
    (tmp_path / "hang").unlink()
    result = asyncdfo.resume(tmp_path / "run", commands(tmp_path), on_event=(log := Log()))
    assert 0 < len(log.fresh()) < result.nfev.sum()
    assert_same_run(result, asyncdfo.solve(commands(tmp_path), max_evals=BUDGET))


def test_an_address_that_dask_rejects_leaves_nothing_running():
    before = set(threading.enumerate())
    with pytest.raises(ClusterError, match="unknown address scheme"):
        asyncdfo.solve(bowls(), scheduler="tpc://127.0.0.1")
    until(lambda: not any(thread.name == "IO loop" for thread in set(threading.enumerate()) - before), 20)


def test_check_tries_the_blocks_on_the_cluster(cluster, tmp_path):
    (tmp_path / "parent.py").write_text(
        "import os\ndef f(x):\n    return {'cost': x * x, 'pid': os.getpid()}"
    )
    (tmp_path / "problem.toml").write_text(
        '[variables]\nx = 1\n[blocks.unit]\nfunction = "parent.py:f"\nresources = { licence = 1 }'
    )
    command = [sys.executable, "-m", "asyncdfo", "check", "problem.toml", "--scheduler", cluster.address]
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    text = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=120)
    assert f"pid = {cluster.workers['licensed'].pid}" in text
    assert f"run problem.toml --scheduler {cluster.address}" in text


def test_calls_of_one_model_take_turns_in_the_threads_of_a_worker(place):
    model = {}

    def unit(x, y):
        model["point"] = x, y
        time.sleep(0.03)
        return sum(each**2 for each in model["point"])

    result = asyncdfo.solve(
        asyncdfo.Problem({"x": 1, "y": 2}, {"unit": unit}), batch=5, max_evals=16, **place
    )
    calls = list(result.history.calls())
    assert len(calls) > 5
    assert all(call.outputs["cost"] == call.inputs["x"] ** 2 + call.inputs["y"] ** 2 for call in calls)


def test_linked_files_and_streams_travel_between_workers(place, tmp_path):
    (tmp_path / "mesher").write_text(MESHER)
    (tmp_path / "solve").write_text(SOLVER)
    link = {"wing.msh": {"from": "mesher", "file": "out.msh"}}
    blocks = {
        "mesher": Block(Command("sh mesher {h}", folder=tmp_path)),
        "flow": Block(Command("sh solve wing.msh {speed}", folder=tmp_path), links=link),
        "bill": Block(Command("echo {drag}"), links={"drag": "2 * flow.cost"}),
    }
    problem = asyncdfo.Problem(dict.fromkeys(["h", "speed"], asyncdfo.Variable(3, 0, 4)), blocks)
    here, there = (asyncdfo.solve(problem, max_evals=BUDGET, **where) for where in ({}, place))
    assert there.fun == here.fun < 21 and there.calls == here.calls
