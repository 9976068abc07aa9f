"""Small problems, and ways to watch what a run does with them."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import trio
import trio.testing

import asyncdfo
from asyncdfo import Block, Command, Problem, Variable
from asyncdfo.events import CallFinished, CallStarted

ROOT = Path(__file__).parents[1]


def cost(own, shared, centre):
    return (own - centre) ** 2 + (shared - own / 2) ** 2 + 0.1 * (shared - 1) ** 4


class Bowl:
    """A simulator of two inputs. `during` is awaited in each call, and may sleep or raise."""

    def __init__(self, number, during=None):
        self.inputs, self.centre, self.during = (f"u{number}", "s"), 1 + number % 5 / 2, during

    def signature(self):
        return {"centre": self.centre}

    async def evaluate(self, call):
        if self.during is not None:
            await self.during(call)
        return asyncdfo.Reading({"cost": cost(*call.inputs.values(), self.centre)})


def problem_of(simulators, *, pools=None, upper=5, constraints=None, **settings):
    """Block i takes its own u_i and the shared s."""
    variables = {f"u{i}": Variable(0, -5, upper) for i in range(len(simulators))} | {"s": Variable(0, -5, 5)}
    blocks = {f"b{i}": Block(each, inputs=[f"u{i}", "s"], **settings) for i, each in enumerate(simulators)}
    return Problem(variables, blocks, constraints or {}, pools=pools or {})


def bowls(count=3, during=None, **settings):
    return problem_of([Bowl(number, during) for number in range(count)], **settings)


def functions(count=3, before=lambda: None, **settings):
    def function(number):
        def bowl(**inputs):
            before()
            return cost(*inputs.values(), 1 + number % 5 / 2)

        return bowl

    return problem_of([function(number) for number in range(count)], **settings)


PROGRAM = """
import os, subprocess, sys, time
centre, own, shared = map(float, sys.argv[1:4])
if os.path.exists(os.environ.get("HANG", "")):
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(60)"])
    with open(os.environ["HANG"], "a") as file:
        print(os.getpid(), child.pid, file=file)
    child.wait()
print(repr((own - centre) ** 2 + (shared - own / 2) ** 2 + 0.1 * (shared - 1) ** 4))
"""


def commands(folder, count=2, *, timeout=None, **settings):
    """Real processes. While the file `hang` exists, each starts a child, notes both ids there, and waits."""
    folder = Path(folder)
    if not (folder / "bowl.py").exists():
        folder.mkdir(exist_ok=True)
        (folder / "bowl.py").write_text(PROGRAM)
    keywords = {"folder": folder, "env": {"HANG": folder / "hang"}, "timeout": timeout}
    lines = [f"{{python}} -S bowl.py {1 + i / 2} {{u{i}}} {{s}}" for i in range(count)]
    return problem_of([Command(line, **keywords) for line in lines], **settings)


class Log(list):
    """A listener that keeps every event."""

    __call__ = list.append

    def of(self, kind):
        return [event for event in self if isinstance(event, kind)]

    def fresh(self):
        return [call for call in self.of(CallFinished) if not call.replayed]

    def most_at_once(self, block=None):
        steps = [
            1 if isinstance(event, CallStarted) else -1
            for event in self.of(CallStarted | CallFinished)
            if block in (None, event.block)
        ]
        return int(np.cumsum(steps).max())


def calls_of(result):
    """Each block's calls, by number."""
    calls = defaultdict(dict)
    for call in result.history.calls():
        assert call.number not in calls[call.block]
        calls[call.block][call.number] = (np.hstack(list(call.inputs.values())).tolist(), call.attempt)
    return calls


def assert_same_run(result, reference):
    assert calls_of(result) == calls_of(reference)
    assert (result.status, result.fun, result.calls) == (reference.status, reference.fun, reference.calls)
    assert result.x.tolist() == reference.x.tolist()


def assert_no_point_twice(result):
    for calls in calls_of(result).values():
        assert len({repr(call) for call in calls.values()}) == len(calls)


def on_virtual_clock(problem, **options):
    log, clock = Log(), trio.testing.MockClock(autojump_threshold=0)
    return trio.run(lambda: asyncdfo.solve_async(problem, on_event=log, **options), clock=clock), log


def records(folder):
    return [json.loads(line) for line in (folder / "journal.jsonl").read_text().splitlines()]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def hanging(folder, count):
    """The processes of `commands`, once this many calls hang."""
    until(lambda: (folder / "hang").exists() and (folder / "hang").read_text().count("\n") >= count)
    return [int(word) for word in (folder / "hang").read_text().split()]


def alive(pids):
    def lives(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    return [pid for pid in pids if lives(pid)]


@contextmanager
def script(text, *arguments):
    """Python code in a process of its own, with this module's names at hand."""
    code = f"from tests.support import *\n{text}"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
