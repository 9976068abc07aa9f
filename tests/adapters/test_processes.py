"""Simulators that live from call to call: workers and isolated functions."""

import ctypes
import importlib.util
import os
import pickle
import subprocess
import sys
import threading
import time

import anyio
import numpy as np
import pytest

from asyncdfo import Call, CallFailed, Isolated, ProblemError, Worker
from tests.adapters.support import alive, answers, cost, reading, wait_until, write

WORKER = """
    import json, os, sys, time
    print("error estimates are on; result files are off")
    for line in sys.stdin:
        x = json.loads(line)["x"]
        print("log " * 50_000, end="")
        if x == -1: sys.exit("out of memory")
        elif x == -2: time.sleep(600)
        elif x == -3: print("@error no convergence")
        else: print("@result", json.dumps({"cost": 1, "x": x, "pid": os.getpid()}))
        if x == -4: break
"""


@pytest.fixture
def worker(tmp_path):
    write(tmp_path / "worker.py", WORKER)
    return lambda **settings: Worker("{python} -S worker.py", folder=tmp_path, **settings)


def pids(results):
    return [None if isinstance(result, CallFailed) else result.outputs["pid"] for result in results]


def test_a_worker_starts_once_and_ends_with_the_run(worker, scratch, backend):
    long = np.linspace(0, 1, 20_000)
    results = answers(worker(), {"x": 0.1 + 0.2}, {"x": long}, backend=backend)
    assert results[0].outputs["x"] == 0.1 + 0.2
    assert np.array_equal(results[1].outputs["x"], long)
    (pid,) = set(pids(results))
    assert not alive(pid)
    assert not list(scratch.iterdir())


def test_a_worker_is_restarted_only_when_it_is_gone(worker, tmp_path):
    results = answers(worker(), *({"x": x} for x in (1, -3, 1, -1, -4, 1)), workspace=tmp_path / "calls")
    first, _, same, _, second, third = pids(results)
    assert first == same
    assert len({first, second, third} - {None}) == 3
    assert "no convergence" in str(results[1]).splitlines()[0]
    assert "exit code 1" in str(results[3])
    again = subprocess.run(
        str(results[3]).split("to repeat: ")[1], shell=True, capture_output=True, text=True
    )
    assert again.stderr == "out of memory\n"


def test_a_worker_that_hangs_is_ended_and_replaced(worker):
    results = answers(worker(timeout=0.5, startup=60), {"x": 1}, {"x": -2}, {"x": 1})
    assert "timed out after 0.5 s" in str(results[1])
    assert len(set(pids(results))) == 3
    assert not alive(pids(results)[0])


def test_overlapping_calls_get_a_process_each(worker):
    simulator = pickle.loads(pickle.dumps(worker()))
    assert len(set(pids(answers(simulator, *[{"x": 1}] * 3, together=True)))) == 3


@pytest.mark.posix
def test_a_worker_with_a_plain_request():
    simulator = Worker(["sh", "-c", "while read a b; do echo @result $b; done"], request="{x} {y:.2f}")
    assert simulator.select_inputs({}) == ("x", "y")
    result = reading(simulator, {"x": 1.0, "y": 0.126})
    assert (result.outputs, result.inputs["y"], result.digits) == ({"cost": 0.13}, 0.13, {"cost": 0.01})


@pytest.mark.posix
def test_a_dead_worker_is_noticed_though_its_child_holds_the_pipe():
    (result,) = answers(Worker(["sh", "-c", "sleep 600 & echo $!; exit 0"]), {"x": 1})
    assert "before it answered" in str(result)
    child = str(result).split("standard output ends:")[1].split()[0]
    wait_until(lambda: not alive(child))


@pytest.mark.posix
def test_cancelling_ends_a_busy_worker(tmp_path, backend):
    pid = write(tmp_path / "pid", "")
    simulator = Worker(["sh", "-c", f"read a; echo $$ > '{pid}'; sleep 600"])

    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(simulator.evaluate, Call("unit", 1, {}))
            await anyio.to_thread.run_sync(wait_until, pid.read_text)
            group.cancel_scope.cancel()

    anyio.run(main, backend=backend)
    assert not alive(pid.read_text())


def test_an_isolated_function_survives_crashes_and_hangs(scratch):
    def fragile(x):
        print("@result noise")
        if x == 1:
            # On Windows, ctypes turns a crash into an exception.
            ctypes.windll.kernel32.ExitProcess(0xC0000005) if os.name == "nt" else ctypes.string_at(0)
        time.sleep(600 * (x == 2))
        return {"cost": 1 / (x - 3), "pid": os.getpid()}

    results = answers(Isolated(fragile, timeout=1.5), *({"x": x} for x in (4, 3, 5, 1, 2, 4)))
    first, _, same, _, _, last = pids(results)
    assert os.getpid() != first == same != last
    assert results[2].outputs["cost"] == 0.5
    assert str(results[1]).startswith("ZeroDivisionError")
    assert ("access violation" if os.name == "nt" else "SIGSEGV") in str(results[3])
    assert "timed out" in str(results[4])
    assert not alive(last)
    assert not list(scratch.iterdir())


def test_an_isolated_function_of_a_script_with_no_main_guard(tmp_path):
    write(tmp_path / "helper.py", "FACTOR = 3")
    script = """
        import anyio, asyncdfo, helper
        async def triple(x):
            return helper.FACTOR * x
        print(anyio.run(asyncdfo.Isolated(triple).evaluate, asyncdfo.Call("a", 1, {"x": 2.0})).outputs)
    """
    command = [sys.executable, write(tmp_path / "script.py", script)]
    assert subprocess.check_output(command, text=True, timeout=120) == "{'cost': 6.0}\n"


def test_an_isolated_function_of_a_module_loaded_by_path(tmp_path, monkeypatch):
    spec = importlib.util.spec_from_file_location(
        "by_path", write(tmp_path / "a.py", "def f(x): return None")
    )
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "by_path", module)
    spec.loader.exec_module(module)
    with pytest.raises(ProblemError, match="Block 'unit' returned None"):
        cost(Isolated(module.f), x=1.0)


def test_a_function_that_cannot_be_pickled_says_so():
    lock = threading.Lock()
    with pytest.raises(ProblemError, match=r"block 'unit' cannot be sent.*lock"):
        cost(Isolated(lambda: lock.locked()))
