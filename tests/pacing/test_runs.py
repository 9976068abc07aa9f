import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, Status, Variable
from asyncdfo._report.charts.timing import Timing
from asyncdfo._session import deadline
from asyncdfo.events import CallCancelled, CallFinished, CallStarted, Notice
from tests.links.support import chain, field_loop, sellar
from tests.pacing.support import hurried, timed
from tests.support import assert_no_point_twice, bowls, functions


def valley(v):
    return float(100 * ((v[1:] - v[:-1] ** 2) ** 2).sum() + ((1 - v[:-1]) ** 2).sum())


def lopsided():
    """A slow, easy block beside a cheap, hard one."""
    variables = {"a": Variable(2, -5, 5), "s": Variable(-1, -5, 5), "v": Variable([-1.2, 1, -1.2], -5, 5)}
    blocks = {
        "slow": lambda a, s: (a - s) ** 2 + np.cosh(s - 1),
        "cheap": lambda s, v: valley(np.append(s, v)),
    }
    return timed(Problem(variables, blocks), [3600, 1])


def at_once(log, block=None):
    """The calls in flight after each event."""
    events = [
        each for each in log.of(CallStarted | CallFinished | CallCancelled) if block in (None, each.block)
    ]
    return np.cumsum([1 if isinstance(each, CallStarted) else -1 for each in events])


def test_a_hard_but_cheap_neighbour_costs_a_slow_block_few_calls():
    (usual, slow_log), (result, log) = (
        hurried(lopsided(), workers=1, priority=each) for each in ("calls", "time")
    )
    assert result.success and result.fun == pytest.approx(usual.fun, abs=1e-6)
    assert result.calls["slow"] < usual.calls["slow"] / 3 and log[-1].time < slow_log[-1].time / 3


def test_more_workers_finish_sooner():
    problem = timed(Problem({"v": Variable([-1.2, 1, -1.2], -5, 5)}, {"valley": valley}), [60], 0.3)
    (few, few_log), (many, many_log) = (hurried(problem, workers=each) for each in (1, 12))
    assert few.success and many.success and many_log[-1].time < few_log[-1].time / 2
    assert at_once(few_log).max() == 1 and 8 < at_once(many_log).max() <= 12
    assert_no_point_twice(many)


def test_calls_are_hedged_only_where_their_durations_scatter():
    def hedges(scatter):
        result, _ = hurried(timed(bowls(1), [60], scatter), workers=12)
        points = np.array([list(call.inputs.values()) for call in result.history.calls()])
        return len(points) - len(np.unique(points.round(12), axis=0))

    assert 3 * hedges(0.0) < hedges(1.0)


def test_a_spare_call_is_cancelled_only_for_a_needed_one_that_has_no_worker():
    _, log = hurried(timed(bowls(4), [10, 30, 60, 100], 0.8), workers=4)
    events = log.of(CallStarted | CallFinished | CallCancelled)
    cancelled = Counter(each.time for each in log.of(CallCancelled))
    needed = Counter(each.time for each in log.of(CallStarted) if not each.spare)
    assert cancelled and cancelled <= needed
    for time in cancelled:
        assert at_once(log)[max(place for place, each in enumerate(events) if each.time == time)] == 4
    assert not hurried(timed(bowls(4), [10, 30, 60, 100], 0.8), workers=200)[1].of(CallCancelled)


def test_a_plain_function_is_never_cancelled_since_it_would_keep_its_thread():
    log = []
    result = asyncdfo.solve(functions(3), priority="time", workers=4, on_event=log.append)
    assert result.success and not any(isinstance(each, CallCancelled) for each in log)


@pytest.mark.parametrize(
    ("settings", "most"), [({"pools": {"p": 2}, "pool": "p"}, 2), ({"max_parallel": 1}, 3)]
)
def test_pools_and_max_parallel_hold(settings, most):
    result, log = hurried(timed(bowls(3, **settings), [10, 20, 60], 0.5), workers=9)
    assert result.success and at_once(log).max() == most


@pytest.mark.parametrize("budget", [3, 9, 30])
@pytest.mark.parametrize(
    "problem", [bowls(2, retries=2, fail_above=4.5), sellar()], ids=["failing", "linked"]
)
def test_no_more_calls_begin_than_the_budget_allows(problem, budget):
    _, log = hurried(timed(problem, [60, 5], 0.8), workers=8, max_evals=budget)
    assert max(Counter(each.block for each in log.of(CallStarted)).values()) <= budget


@pytest.mark.parametrize("make", [sellar, chain, field_loop])
def test_links(make):
    problem = timed(make(), [60, 2], 0.4)
    (usual, slow_log), (result, log) = (
        hurried(problem, workers=8, priority=each) for each in ("calls", "time")
    )
    assert result.success and result.is_consistent and result.fun == pytest.approx(usual.fun, abs=1e-5)
    assert log[-1].time < 0.8 * slow_log[-1].time


def test_along_a_chain_a_block_waits_only_for_its_own_input():
    _, log = hurried(timed(chain(), [60, 60], 1.0), workers=16, max_evals=24)
    upstream = [call for call in log.of(CallFinished) if call.block == "heater" and not call.spare]
    begun = [call.time for call in log.of(CallStarted) if call.block == "mixer"]
    assert any(call.started < time < call.time for call in upstream for time in begun)


def test_a_fit_gets_the_same_parameters_and_errors():
    times = np.linspace(0, 4, 12)
    measured = 3 * np.exp(-0.7 * times) + 0.02 * np.cos(9 * times)
    block = Block(lambda a, k: {"y": a * np.exp(-k * times)}, observed={"y": {"value": measured}})
    problem = timed(Problem({"a": Variable(1, 0, 9), "k": Variable(2, 0, 9)}, {"decay": block}), [60], 0.4)
    usual, result = (hurried(problem, workers=8, priority=each)[0] for each in ("calls", "time"))
    assert result.success and result.x == pytest.approx(usual.x, rel=1e-4)
    assert result.fit.covariance == pytest.approx(usual.fit.covariance, rel=1e-2)


@pytest.mark.parametrize("search", ["local", "global"])
def test_discrete_and_global_searches(search):
    variables = {"n": Variable(9, 0, 12, integer=True), "x": Variable(0.5, -2, 2)}
    problem = timed(Problem(variables, {"one": lambda n, x: (n - 3.2) ** 2 + (x - 0.3 * n) ** 2}), [60], 0.4)
    (_, slow_log), (result, log) = (
        hurried(problem, workers=8, priority=each, search=search, max_evals=100) for each in ("calls", "time")
    )
    assert (
        result.variables == pytest.approx({"n": 3, "x": 0.9}, abs=1e-3) and log[-1].time < slow_log[-1].time
    )


def test_a_curve():
    problem = timed(bowls(2), [0.001, 0.001])
    curves = [asyncdfo.vary(problem, "s", [0, 1], workers=4, priority=each) for each in ("calls", "time")]
    assert curves[1].success and [p.fun for p in curves[1].points] == pytest.approx(
        [p.fun for p in curves[0].points]
    )


def test_a_deadline_in_the_midst_of_inner_steps_reports_true_values():
    for hours in (4.004, 5.01, 6.02):
        result, _ = hurried(lopsided(), workers=1, max_time=3600 * hours)
        a, s, *v = result.x
        assert result.status is Status.MAX_TIME
        assert result.fun == pytest.approx((a - s) ** 2 + np.cosh(s - 1) + valley(np.append(s, v)), rel=1e-12)


@pytest.mark.parametrize(
    ("seconds", "options", "cause"),
    [
        ([60, 1], {}, "'b0' is far slower than 'b1'"),
        ([60, 60], {"workers": 16}, "workers are idle"),
        ([60, 60], {}, None),
        ([0.1, 0.001], {}, None),
        ([60, 1], {"workers": 16, "priority": "time"}, None),
    ],
)
def test_a_run_says_what_the_priority_is_for(seconds, options, cause):
    _, log = hurried(timed(bowls(2), seconds), **{"priority": "calls", **options})
    notices = [each.text for each in log.of(Notice)]
    assert [cause in each and 'priority = "time"' in each for each in notices] == [True] * bool(cause)


def test_the_deciding_calls_make_up_the_elapsed_time():
    result, log = hurried(timed(bowls(3), [60, 20, 2]), priority="calls")
    timing = Timing(result.history)
    assert (timing.finished - timing.started)[timing.deciding].sum() == pytest.approx(log[-1].time)
    assert np.bincount(timing.block[timing.deciding]).argmax() == 0
    timing = Timing(hurried(timed(bowls(3), [60, 20, 2], 0.5), workers=6)[0].history)
    assert {"in a spare call", "in a deciding call"} < {bars.label for bars in timing.panel().charts[0].bars}


@pytest.mark.parametrize("retries", [0, 1])
def test_calls_that_fail_by_chance_leave_the_answer_true(retries):
    async def unreliable(call):
        if random.Random(f"{call.block} {call.number}").random() < 0.2:
            raise asyncdfo.CallFailed("No luck.")

    best = asyncdfo.solve(bowls(3)).fun
    result, _ = hurried(timed(bowls(3, unreliable, retries=retries), [600, 60, 1], 0.5), workers=6)
    assert (
        result.success and result.fun == pytest.approx(best, abs=1e-6) and sum(result.failures.values()) > 5
    )


@pytest.mark.parametrize("seconds", [540, 780])
def test_open_links_are_closed_before_a_deadline(seconds):
    result, log = hurried(timed(sellar(), [60, 40]), workers=5, max_time=seconds)
    assert result.status is Status.MAX_TIME and result.is_consistent and log[-1].time == seconds


def test_a_resumed_run_repeats_no_notice_and_drops_those_that_no_longer_hold(tmp_path):
    problem = lopsided()
    problem = replace(problem, variables={**problem.variables, "unused": Variable(1)})
    first, _ = hurried(problem, priority="calls", max_evals=30, folder=tmp_path)
    lasting, advice = first.history.notices
    assert "unused" in lasting and 'priority = "time"' in advice
    assert asyncdfo.load(tmp_path).history.notices == [lasting, advice]
    result, log = hurried(problem, resuming=tmp_path, workers=2, max_evals=35)
    news = [each.text for each in log.of(Notice)]
    assert lasting not in news and advice not in news
    assert result.history.notices == asyncdfo.load(tmp_path).history.notices == [lasting, *news]


def test_a_run_that_has_closed_its_links_for_a_deadline_resumes_where_it_was(tmp_path):
    problem = timed(sellar(), [60, 40], 0.3)
    results = [hurried(problem, workers=5, max_time=450, folder=tmp_path)]
    results += [hurried(problem, resuming=tmp_path, max_time=each) for each in (300, "1d")]
    notices = [[each.text for each in log.of(Notice)] for _, log in results]
    assert notices == [[deadline.WARNING], [deadline.WARNING], []] and results[-1][0].success


def test_a_resumed_run_that_is_cut_short_keeps_the_consistent_design_that_it_had(tmp_path):
    problem = timed(sellar(), [60, 40])
    first, _ = hurried(problem, priority="calls", max_time=780, folder=tmp_path)
    result, _ = hurried(problem, priority="calls", resuming=tmp_path, max_time=1)
    assert result.status is Status.MAX_TIME and result.is_consistent and result.fun == first.fun


def test_a_budget_that_hedges_have_spent_is_not_taken_for_failing_calls():
    def rough(n, x):
        return (n - 5.2) ** 2 + (x - 0.3 * n) ** 2 + 0.01 * random.Random(repr((n, x))).gauss(0, 1)

    problem = Problem({"n": Variable(3, 0, 9, integer=True), "x": Variable(1, -3, 3)}, {"b": rough})
    result, _ = hurried(timed(problem, [60], 0.5), workers=6, max_evals=80)
    assert result.status is not Status.FAILED
