"""No process of a call outlives it, and a COM server keeps its thread."""

import pickle
import subprocess
import sys

import anyio
import pytest

from asyncdfo import FMU, Block, Call, Command, Isolated, Problem, Variable, Worker, solve
from tests.adapters.support import alive, answers, cost, failure, wait_until, write
from tests.test_docs import ROOT, steps


@pytest.mark.parametrize("adapter", [Command, Worker])
def test_no_descendant_outlives_a_cancelled_call(home, tree, scratch, adapter):
    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(adapter("tree {python}", folder=home).evaluate, Call("unit", 1, {}))
            await anyio.to_thread.run_sync(wait_until, lambda: len(tree()) == 3)
            assert all(map(alive, tree()))
            group.cancel_scope.cancel()

    anyio.run(main)
    wait_until(lambda: not any(map(alive, tree())))
    assert not list(scratch.iterdir())


def test_no_descendant_outlives_a_timeout(home, tree):
    seconds = 1
    while not tree():
        assert "timed out" in failure(Command("tree {python}", timeout=seconds, folder=home))
        seconds *= 2
    wait_until(lambda: not any(map(alive, tree())))


def test_no_descendant_outlives_a_killed_solver(home, tree, scratch):
    script = "import anyio, pickle, sys; c, call = pickle.load(sys.stdin.buffer); anyio.run(c.evaluate, call)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as solver:
        pickle.dump((Command("tree {python}", folder=home), Call("unit", 1, {}, scratch)), solver.stdin)
        solver.stdin.close()
        wait_until(lambda: len(tree()) == 3)
        solver.kill()
    wait_until(lambda: not any(map(alive, tree())))


def test_a_background_process_neither_holds_up_nor_outlives_a_call():
    child = "[sys.executable, '-S', '-c', 'import time; time.sleep(600)'], stdout=sys.stdout"
    leaving = ["{python}", "-S", "-c", f"import subprocess, sys; print(subprocess.Popen({child}).pid)"]
    pid = cost(Command(leaving))
    wait_until(lambda: not alive(pid))
    outputs = {"cost": {"file": "out"}}
    assert "still running" in failure(Command(leaving, outputs=outputs))
    assert "still running" not in failure(Command("cmd /c echo 1", outputs=outputs))

    message = failure(Worker(leaving))
    assert "before it answered" in message
    wait_until(lambda: not alive(message.split("standard output ends:")[1].split()[0]))


def test_a_com_server_is_opened_once_called_on_one_thread_and_closed(home):
    server = None

    def plant(x, y):
        import atexit
        import threading
        import time

        import win32com.client

        nonlocal server
        if server is None:
            server = win32com.client.Dispatch("Scripting.Dictionary")
            atexit.register(lambda: (time.sleep(1), write(home / "closed", str(server.Count))))
        assert threading.current_thread() is threading.main_thread()
        server.Add(server.Count, x)
        return (server.Item(server.Count - 1) - 1) ** 2 + (y - x) ** 2

    variables = {"x": Variable(0, -3, 3), "y": Variable(0, -3, 3)}
    result = solve(Problem(variables, {"plant": Block(Isolated(plant), max_parallel=1)}), batch=3)
    assert result.x == pytest.approx([1, 1], abs=1e-3) and not result.failures["plant"]
    assert int((home / "closed").read_text()) == result.calls["plant"]


def test_the_manuals_tie_ends_a_server_that_is_no_descendant(home):
    files = {place: text for _, place, _, text in steps(ROOT / "docs" / "windows.md")}
    write(home / "tie.py", files["tie.py"])
    owner = "import sys, tie; tie.tie(int(sys.argv[1])); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with (
        subprocess.Popen([sys.executable, "-c", "input()"], **pipes) as server,
        subprocess.Popen([sys.executable, "-c", owner, str(server.pid)], cwd=home, **pipes) as process,
    ):
        assert process.stdout.readline() and server.poll() is None
        process.kill()
        wait_until(lambda: server.poll() is not None)


TANK = """
    import os
    from pythonfmu import Fmi2Causality, Fmi2Slave, Real

    class Tank(Fmi2Slave):
        def __init__(self, **options):
            super().__init__(**options)
            self.inflow, self.level = 1.0, 0.0
            self.register_variable(Real("inflow", causality=Fmi2Causality.input))
            self.register_variable(Real("level", causality=Fmi2Causality.output))

        def do_step(self, time, step):
            if self.inflow < 0:
                os._exit(3)
            self.level += step * self.inflow
            return True
"""


def test_an_fmu_survives_a_crash_and_its_dll_is_removed(home, scratch):
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", write(home / "tank.py", TANK), "-d", home]
    subprocess.run(build, check=True, capture_output=True)
    crash, last = answers(FMU(home / "Tank.fmu", stop_time=3), {"inflow": -1.0}, {"inflow": 2.0})
    assert "exit code 3" in str(crash)
    assert last.outputs == {"cost": pytest.approx(6)}
    assert not list(scratch.iterdir())
