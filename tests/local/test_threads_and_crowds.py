import threading
import time

import anyio
import pytest

import asyncdfo
from asyncdfo import Command, Status
from asyncdfo._local import calls
from asyncdfo._local.thread_pool import Threads
from tests.support import (
    Log,
    functions,
    problem_of,
)


def test_slow_plain_functions_all_overlap():
    # More than the 40 threads that anyio would allow.
    barrier, first = threading.Barrier(50, timeout=60), threading.Semaphore(50)
    problem = functions(50, lambda: first.acquire(blocking=False) and barrier.wait())
    result = asyncdfo.solve(problem, max_evals=2)
    assert result.status is Status.MAX_EVALS and not any(result.failures.values())


def test_a_crowd_of_blocks_runs_on_a_bounded_number_of_threads(monkeypatch):
    monkeypatch.setattr(calls, "CROWD", 5)
    threads = set()
    asyncdfo.solve(
        functions(40, lambda: (threads.add(threading.get_ident()), time.sleep(0.005))), max_evals=2
    )
    assert 1 < len(threads) <= 5


def test_a_crowd_of_commands_runs_a_bounded_number_of_processes(monkeypatch):
    monkeypatch.setattr(calls, "CROWD", 3)
    problem = problem_of([Command(f"echo {{u{i}}} {{s}}") for i in range(8)])
    asyncdfo.solve(problem, max_evals=2, on_event=(log := Log()))
    assert log.most_at_once() == 3


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_the_pool_gives_each_job_its_own_value_or_error(backend):
    def job(number):
        time.sleep(0.001 * (number % 7 == 0))
        return 1 / (number % 50) and number

    async def main():
        threads, values = Threads(8), {}

        async def lane(first):
            for number in range(first, 2000, 20):
                try:
                    values[number] = await threads.run(job, number)
                except ZeroDivisionError:
                    values[number] = None

        with anyio.fail_after(60):
            async with anyio.create_task_group() as lanes:
                for first in range(20):
                    lanes.start_soon(lane, first)
        threads.close()
        return values

    assert anyio.run(main, backend=backend) == {n: n if n % 50 else None for n in range(2000)}
