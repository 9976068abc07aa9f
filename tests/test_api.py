import asyncio
import html
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, OptimizeWarning

import asyncdfo
from asyncdfo import ProblemError, Status
from asyncdfo.events import CallFinished, Iterate, RunFinished, RunStarted
from tests.support import Log, assert_same_run, bowls, functions


@pytest.fixture(scope="module")
def reference():
    result = asyncdfo.solve(bowls())
    assert result.success
    return result


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_solve_works_inside_a_running_loop_and_awaited(backend, reference):
    async def notebook():
        return asyncdfo.solve(functions()), await asyncdfo.solve_async(functions())

    for result in anyio.run(notebook, backend=backend):
        assert_same_run(result, reference)


def test_runs_in_several_threads_do_not_disturb_each_other(reference):
    with ThreadPoolExecutor(2) as threads:
        for result in threads.map(asyncdfo.solve, [functions(), functions()]):
            assert_same_run(result, reference)


def test_events_open_and_close_the_run_and_agree_with_the_result():
    result = asyncdfo.solve(bowls(), on_event=(log := Log()))
    assert isinstance(log[0], RunStarted) and isinstance(log[-1], RunFinished)
    assert log[-1].result is result
    assert len(log.of(CallFinished)) == result.nfev.sum() == sum(result.calls.values())
    times = [event.time for event in log if hasattr(event, "time")]
    assert times == sorted(times)


def test_the_callback_gets_every_sweep_and_joint_step_and_cannot_harm_the_run(reference):
    seen = []

    def watch(*, intermediate_result):
        seen.append((intermediate_result.kind, intermediate_result.nit))
        intermediate_result.x[:] = math.nan

    result = asyncdfo.solve(bowls(), callback=watch, on_event=(log := Log()))
    kinds = [iterate.kind for iterate in log.of(Iterate) if iterate.kind != "outer"]
    assert seen == list(zip(kinds, range(1, result.nit + 1), strict=True))
    assert_same_run(result, reference)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_stop_iteration_ends_the_run_cleanly(asynchronous, reference):
    seen = []

    def stop(iterate):
        seen.append(iterate)
        if len(seen) == 2:
            raise StopIteration

    async def stop_later(iterate):
        await anyio.sleep(0)
        stop(iterate)

    result = asyncdfo.solve(bowls(), callback=stop_later if asynchronous else stop)
    assert (result.status, len(seen)) == (Status.STOPPED, 2)
    assert result.nfev.sum() < reference.nfev.sum() and math.isfinite(result.fun)


@pytest.mark.parametrize("place", ["callback", "on_event", "simulator"])
def test_an_error_reaches_the_user_as_itself(place):
    def fail(event):
        if isinstance(event, CallFinished | Iterate):
            raise KeyError("mine")

    async def bug(call):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        asyncdfo.solve(bowls(during=bug)) if place == "simulator" else asyncdfo.solve(
            bowls(), **{place: fail}
        )
    assert caught.value.__context__ is None


def test_an_error_that_ends_a_run_carries_its_best_point():
    async def vanish(call):
        if call.number > 10:
            raise ProblemError("The program is gone.")

    with pytest.raises(ProblemError) as caught:
        asyncdfo.solve(bowls(during=vanish))
    assert caught.value.result.status is Status.FAILED and math.isfinite(caught.value.result.fun)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"max_eval": 5}, "max_evals"),
        ({"callback": 3}, "callback must be a function"),
        ({"on_event": asyncio.sleep}, "plain function"),
        ({"executor": "tcp://127.0.0.1:1"}, "scheduler="),
        ({"executor": object(), "scheduler": "tcp://127.0.0.1:1"}, "only one"),
        ({"client": object()}, "scheduler="),
        ({"scheduler": ""}, "must be an address"),
        ({"folder": True}, "must be a path"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises(ProblemError, match=words):
        asyncdfo.solve(bowls(), **keywords)


def test_plain_functions_never_run_on_the_loop():
    threads = set()
    asyncdfo.solve(functions(before=lambda: threads.add(threading.get_ident())))
    assert threads and threading.get_ident() not in threads


def test_minimize_resumes_its_own_folder(tmp_path):
    terms = [(lambda x: np.sum((x - 1) ** 4) + x @ x, [0, 1]), (lambda x: np.cosh(x).sum(), [1, 2])]
    first = asyncdfo.minimize(terms, [2, 2, 2], folder=tmp_path, max_evals=10)
    result = asyncdfo.minimize(terms, [2, 2, 2], folder=tmp_path, max_evals=200, resume=True)
    assert first.status is Status.MAX_EVALS and result.success
    assert result.fun == pytest.approx(asyncdfo.minimize(terms, [2, 2, 2]).fun, abs=1e-8)


def test_options_come_one_by_one_or_together():
    for keywords in (
        {"options": asyncdfo.Options(max_evals=4)},
        {"options": {"max_evals": 4}},
        {"options": {"max_evals": 50}, "max_evals": 4},
    ):
        asyncdfo.solve(bowls(), on_event=(log := Log()), **keywords)
        assert log.of(RunStarted)[0].max_evals == 4
    with pytest.raises(ProblemError, match="Did you mean 'max_evals'"):
        asyncdfo.solve(bowls(), options={"maxfev": 4})
    with pytest.raises(ProblemError, match="an Options or a mapping"):
        asyncdfo.solve(bowls(), options=4)


def test_none_and_infinity_stand_for_the_defaults(reference):
    result = asyncdfo.solve(bowls(), preset=None, seed=None, options=None, max_evals=math.inf)
    assert_same_run(result, reference)
    assert result in [reference, result]


def test_a_result_shows_a_moved_start_and_a_block_that_never_responds():
    terms = [(lambda u: (u[0] - 1) ** 2, [0]), (lambda u: 0.3, [0, 1]), (lambda u: 2.0, [2])]
    result = asyncdfo.minimize(terms, [9, 0, 1], bounds=[(0, 3), (-1, 1), (1, 1)])
    assert result.success
    assert len(result.history.notices) == 2
    for shown in (" ".join(str(result).split()), html.unescape(result._repr_html_())):
        assert "x[0] from 9.0 to 3.0" in shown
        assert "Every call of block 'term1' gave the same values" in shown


def test_keep_feasible_is_not_ignored_in_silence():
    row = LinearConstraint([1, 1], ub=1, keep_feasible=True)
    with pytest.warns(OptimizeWarning, match="'constraint0': keep_feasible is ignored"):
        result = asyncdfo.minimize([(lambda u: np.sum((u - 1) ** 2), [0, 1])], [0, 0], constraints=row)
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-4)
