import datetime
import time

import anyio
import pytest
import trio
import trio.testing

import asyncdfo
from asyncdfo import Block, Options, ProblemError, Status
from tests.links.support import first, second, sellar
from tests.support import Log, assert_same_run, bowls, cost, functions, on_virtual_clock


async def an_hour(call):
    await anyio.sleep(3600)


@pytest.mark.parametrize(
    ("stated", "seconds"),
    [
        (90, 90),
        (0.5, 0.5),
        ("1e3", 1000),
        ("36h", 129600),
        (" 1.5 Hours", 5400),
        ("90min", 5400),
        ("1d 12h", 129600),
        ("1h30m", 5400),
        ("2-12:00:00", 216000),
        (datetime.time(10, 30), 37800),
        (datetime.timedelta(days=2), 172800),
        (float("inf"), None),
    ],
)
def test_a_time_may_be_written_in_many_ways(stated, seconds):
    assert Options(max_time=stated).max_time == seconds


@pytest.mark.parametrize("stated", [0, -5, True, float("nan"), "", "10:30", "1,5h", "3 weeks", "1h30", [60]])
def test_a_time_that_is_unclear_is_refused(stated):
    with pytest.raises(ProblemError, match="'max_time' must be a number of seconds"):
        Options(max_time=stated)


def test_a_run_ends_on_time_in_the_midst_of_a_call_with_a_point_that_was_run():
    result, log = on_virtual_clock(bowls(3, an_hour), max_time="6.5h")
    assert result.status is Status.MAX_TIME and not result.success and log[-1].time == 6.5 * 3600
    assert result.nfev.max() == 6 and str(result).startswith("Out of time")
    own, shared = result.x[:3], result.x[3]
    assert result.fun == pytest.approx(sum(cost(u, shared, 1 + n / 2) for n, u in enumerate(own)))
    assert result.fun < sum(cost(0, 0, 1 + n / 2) for n in range(3))


def test_a_run_that_ends_with_no_point_does_not_call_it_the_best():
    result, _ = on_virtual_clock(bowls(3, an_hour), max_time="0.5h")
    assert result.status is Status.MAX_TIME and "before the first samples" in result.message


def test_each_resume_gets_the_time_again_and_the_calls_are_those_of_one_run(tmp_path):
    problem, pause = functions(2, before=lambda: time.sleep(pause)), 0.02
    results = [asyncdfo.solve(problem, folder=tmp_path, max_time=0.1)]
    results.append(asyncdfo.resume(tmp_path, problem))
    assert {each.status for each in results} == {asyncdfo.load(tmp_path).status} == {Status.MAX_TIME}
    pause = 0
    assert_same_run(
        asyncdfo.resume(tmp_path, problem, max_time="1h", on_change="keep"), asyncdfo.solve(problem)
    )


@pytest.mark.parametrize("hours", [15, 17, 19, 21])
def test_open_links_are_closed_in_time(hours):
    async def slow_first(z1, z2, x, y2):
        await anyio.sleep(3600)
        return first(z1, z2, x, y2)

    async def slow_second(z1, z2, y1):
        await anyio.sleep(3600)
        return second(z1, z2, y1)

    problem, log = sellar(), Log()
    for name, function in (("first", slow_first), ("second", slow_second)):
        problem.blocks[name] = Block(function, links=problem.blocks[name].links)
    result = trio.run(
        lambda: asyncdfo.solve_async(problem, max_time=3600 * hours, on_event=log),
        clock=trio.testing.MockClock(autojump_threshold=0),
    )
    assert result.status is Status.MAX_TIME and log[-1].time == 3600 * hours and result.is_consistent
    assert result.fun == pytest.approx(asyncdfo.evaluate(sellar(), result.variables).fun, rel=1e-5)


def test_the_values_of_a_curve_share_the_time(tmp_path):
    problem, pause = functions(1, before=lambda: time.sleep(pause)), 0.05
    curve = asyncdfo.vary(problem, "s", [0, 1, 2], folder=tmp_path, max_time=0.1)
    assert [point.status for point in curve.points] == [Status.MAX_TIME] and not curve.complete
    pause = 0
    assert asyncdfo.vary(
        problem, "s", [0, 1, 2], folder=tmp_path, resume=True, max_time="1h", on_change="keep"
    ).success
