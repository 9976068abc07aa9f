import asyncio
import contextvars
import math
import subprocess
import sys
import threading
from decimal import Decimal
from fractions import Fraction

import anyio
import numpy as np
import pytest

from asyncdfo import CallFailed, ProblemError, Reading
from asyncdfo.adapters import Checker, as_simulator
from tests.adapters.support import answers, cost, failure, reading


def checked(returned, **settings):
    return Checker("unit", **settings)(reading(as_simulator(lambda: returned))).outputs


@pytest.mark.parametrize(
    "two",
    [2, 2.0, np.float32(2), np.array(2.0), np.array([2]), np.array([[2.0]]), [2], Fraction(2), Decimal(2)],
)
def test_any_single_number_is_the_cost(two):
    for outputs in (checked(two), checked({"cost": two})):
        assert outputs == {"cost": 2.0}
        assert type(outputs["cost"]) is float


@pytest.mark.parametrize(
    "returned",
    [
        np.zeros(2),
        None,
        "1.5",
        b"1",
        True,
        [],
        {},
        {1: 2.0},
        [1, [2]],
        {"cost": 1, "grid": np.eye(2)},
        object(),
    ],
)
def test_a_wrong_shape_or_type_names_the_block(returned):
    with pytest.raises(ProblemError, match="Block 'unit' returned"):
        checked(returned)


@pytest.mark.parametrize(
    "returned",
    [
        math.nan,
        -math.inf,
        1e20,
        -1e20,
        10**400,
        (-1) ** 0.5,
        np.ma.masked,
        {"cost": 1, "flows": [1, math.nan]},
    ],
)
def test_values_that_mean_failure(returned):
    with pytest.raises(CallFailed):
        checked(returned)


def test_fail_above_is_about_the_cost():
    assert checked({"cost": -5e3, "pressure": 1e6}, fail_above=1e3)["pressure"] == 1e6
    assert checked(1e25, fail_above=math.inf) == {"cost": 1e25}
    with pytest.raises(CallFailed, match="fail_above"):
        checked(1e3, fail_above=1e3)


def test_outputs_may_be_vectors_and_need_no_cost():
    outputs = checked({"flows": [[1], [2]], "purity": 0.5}, needed=["purity"])
    assert outputs["flows"].tolist() == [1.0, 2.0]
    with pytest.raises(ProblemError, match="Did you mean 'purity'"):
        checked({"purity": 0.5}, needed=["purety"])
    with pytest.raises(ProblemError, match="no 'cost'"):
        checked({"Cost": 0.5})


def test_outputs_keep_their_sizes():
    check = Checker("unit")
    check(Reading({"cost": 1.0, "flows": np.ones(3)}))
    with pytest.raises(CallFailed, match=r"flows \(2 values\), but earlier .* \(3 values\)"):
        check(Reading({"cost": 1.0, "flows": np.ones(2)}))


def test_an_exception_shows_the_end_of_its_traceback():
    def divide(x):
        return 1 / x

    async def divide_later(x):
        return divide(x)

    for each in (divide, divide_later, lambda x: divide_later(x)):
        assert cost(as_simulator(each), x=4.0) == 0.25
        message = failure(as_simulator(each), {"x": 0.0})
        assert message.startswith("ZeroDivisionError: ")
        assert "return 1 / x" in message
        assert f"in divide, at {__file__}:" in message and "adapters/function.py" not in message
    assert failure(as_simulator(lambda: sys.exit(3))).startswith("SystemExit: 3")
    assert failure(as_simulator(lambda: next(iter(())))).startswith("StopIteration")


def test_a_hundred_calls_overlap(backend):
    barrier = threading.Barrier(100, timeout=60)
    results = answers(as_simulator(barrier.wait), *[{}] * 100, together=True, backend=backend)
    assert sorted(result.outputs["cost"] for result in results) == list(range(100))


def test_an_abandoned_call_does_not_block_exit():
    script = """
import time, anyio, asyncdfo.adapters
async def main():
    with anyio.move_on_after(0.05):
        await asyncdfo.adapters.as_simulator(lambda: time.sleep(600)).evaluate(asyncdfo.Call("a", 1, {}))
anyio.run(main)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


def test_a_function_may_run_its_own_loop():
    def nested():
        anyio.run(anyio.sleep, 0)
        return asyncio.run(asyncio.sleep(0, 7))

    async def main():
        return as_simulator(nested)

    assert [result.outputs for result in answers(anyio.run(main), *[{}] * 2)] == [{"cost": 7}] * 2


def test_a_function_sees_the_callers_context_and_cannot_change_it():
    setting = contextvars.ContextVar("setting")

    def meddle(x):
        seen = setting.get() + (np.geterr()["divide"] == "raise")
        setting.set(100)
        np.seterr(divide="ignore")
        x[0] = 100
        return seen

    setting.set(1)
    with np.errstate(divide="raise"):
        simulator = as_simulator(meddle)
    x = np.zeros(2)
    assert [result.outputs["cost"] for result in answers(simulator, *[{"x": x}] * 2)] == [2] * 2
    assert x[0] == 0
