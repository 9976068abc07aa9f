"""What the tests of every adapter need."""

import json
import subprocess
import sys
import textwrap
import time

import anyio
import psutil
import pytest

from asyncdfo import Call, CallFailed


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"))
    if path.read_text().startswith("#!"):
        path.chmod(0o755)
    return path


def answers(simulator, *points, together=False, backend="asyncio", block="unit", **settings):
    """A Reading or a CallFailed for each point. The simulator is closed afterwards."""
    results = [None] * len(points)

    async def one(index):
        try:
            results[index] = await simulator.evaluate(Call(block, index + 1, points[index], **settings))
        except CallFailed as error:
            results[index] = error

    async def main():
        try:
            if together:
                async with anyio.create_task_group() as group:
                    for index in range(len(points)):
                        group.start_soon(one, index)
            else:
                for index in range(len(points)):
                    await one(index)
        finally:
            if hasattr(simulator, "aclose"):
                await simulator.aclose()

    anyio.run(main, backend=backend)
    return results


def reading(simulator, inputs=None, **settings):
    (result,) = answers(simulator, inputs or {}, **settings)
    if isinstance(result, CallFailed):
        raise result
    return result


def cost(simulator, **inputs):
    return reading(simulator, inputs).outputs["cost"]


def failure(simulator, inputs=None, **settings):
    with pytest.raises(CallFailed) as caught:
        reading(simulator, inputs, **settings)
    return str(caught.value)


def alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run_file(problem, *arguments):
    """The JSON result of the command line, which must succeed."""
    command = [sys.executable, "-m", "asyncdfo", "run", problem, "--json", "--out", problem.parent / "run"]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    return json.loads(done.stdout)
