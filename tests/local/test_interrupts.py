import math
import signal

import pytest
import trio

import asyncdfo
from asyncdfo import Status
from tests.support import alive, commands, functions, hanging, script


def test_cancelling_solve_async_ends_the_processes_and_leaves_a_run_to_resume(tmp_path):
    problem = commands(tmp_path)
    (tmp_path / "hang").touch()

    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(lambda: asyncdfo.solve_async(problem, folder=tmp_path / "run"))
            pids = await trio.to_thread.run_sync(hanging, tmp_path, 2)
            nursery.cancel_scope.cancel()
        return pids

    assert not alive(trio.run(main))
    assert asyncdfo.load(tmp_path / "run").status is Status.INTERRUPTED


INTERRUPTED = """
import asyncio, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, signal.default_int_handler)
folder = Path(sys.argv[1])
problem, hang = commands(folder), folder / "hang"

def stuck(u0):
    # Quick for a long time, and then never again.
    if hang.exists():
        threading.Event().wait()
    return 0.01 * u0**4

def run():
    result = asyncdfo.solve(
        Problem(problem.variables, {**problem.blocks, "stuck": Block(stuck)}),
        callback=lambda iterate: iterate.nit == 3 and hang.touch(),
    )
    print(result.status, result.fun, flush=True)

async def notebook():
    run()

asyncio.run(notebook()) if sys.argv[2] == "loop" else run()
"""


@pytest.mark.parametrize(("number", "place"), [(signal.SIGINT, "loop"), (signal.SIGTERM, "script")])
def test_a_signal_ends_the_run_with_its_best_point_and_no_descendants(tmp_path, number, place):
    with script(INTERRUPTED, tmp_path, place) as process:
        pids = hanging(tmp_path, 1)
        process.send_signal(number)
        status, fun = process.stdout.readline().split()
        assert not alive(pids)
        assert process.wait(30) == 0
    assert status == "interrupted" and float(fun) <= 1 + 1.5**2 + 0.2


def test_an_interrupt_before_any_value_gives_the_start():
    def interrupt():
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    result = asyncdfo.solve(functions(before=interrupt))
    assert result.status is Status.INTERRUPTED and math.isnan(result.fun)
    assert result.variables == dict.fromkeys(["u0", "u1", "u2", "s"], 0.0)
    assert signal.getsignal(signal.SIGINT) is handler


THINKING = """
import asyncio, os, signal, threading, time
from asyncdfo._admm.run_state import RunState
from asyncdfo._ledger import Ledger
signal.signal(signal.SIGINT, signal.default_int_handler)
owner, name = (RunState, "adopt") if sys.argv[1] == "coordinator" else (Ledger, "submit")
real, iterates = getattr(owner, name), []

def endless(*arguments):
    if len(iterates) > 1:
        threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()
        while True:
            time.sleep(0.01)
    return real(*arguments)

setattr(owner, name, endless)

def run():
    result = asyncdfo.solve(problem := functions(2), callback=iterates.append)
    print(result.status, abs(asyncdfo.evaluate(problem, result.variables).fun - result.fun) < 1e-9)

async def notebook():
    run()

asyncio.run(notebook()) if sys.argv[2] == "loop" else run()
"""


@pytest.mark.slow
@pytest.mark.parametrize(("who", "place"), [("coordinator", "script"), ("block", "loop")])
def test_ctrl_c_ends_a_step_of_the_numerics_that_would_never_end(who, place):
    with script(THINKING, who, place) as process:
        assert process.communicate(timeout=60)[0].split() == ["interrupted", "True"]
