import asyncio
import html
import math
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import numpy as np
import pytest
import threadpoolctl
import trio
from scipy.optimize import LinearConstraint, OptimizeWarning

import asyncdfo
from asyncdfo import ProblemError, Status
from asyncdfo._dfo.block import BlockSearch
from asyncdfo.events import CallFinished, Iterate, RunFinished, RunStarted
from tests.runtime.support import Log, alive, assert_same_run, bowls, commands, functions, hanging, script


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


def test_only_the_solver_is_held_to_one_blas_thread(monkeypatch):
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    seen = {"solver": set(), "function": set()}

    def note(who):
        seen[who].update(library.num_threads for library in blas.lib_controllers)

    def obey(self, order, obey=BlockSearch.obey):
        note("solver")
        return (yield from obey(self, order))

    monkeypatch.setattr(BlockSearch, "obey", obey)
    with blas.limit(limits=2):
        asyncdfo.solve(functions(1, lambda: note("function")), max_evals=12)
    assert seen == {"solver": {1}, "function": {2}}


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
