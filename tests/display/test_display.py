import io
import itertools
import math
import os
import re
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

import asyncdfo
from asyncdfo import events
from asyncdfo._display import Display, screens
from asyncdfo._display.dashboard import dashboard
from asyncdfo._display.standing import Best, Progress
from asyncdfo._vary.watching import Watcher
from asyncdfo.result import Limit, Result, Status


def started(names, **changes):
    fields = {"max_evals": 200, "workers": None, "maximize": False, "folder": None} | changes
    fields = {"labels": ("x",), "lower": np.zeros(1), "upper": np.ones(1)} | fields
    return events.RunStarted(blocks=tuple(names), **fields)


def point(x=(0.5,), fun=75.5, **changes):
    blank = {name: {} for name in ("variables", "prices", "outputs", "calls", "failures")} | changes
    return Result(
        status=Status.UNFINISHED, message="", x=np.array(x), fun=fun, nfev=np.zeros(1), nit=0, **blank
    )


def at_most(value, upper):
    return Limit(value=value, lower=-math.inf, upper=upper, margin=upper - value, met=np.all(value <= upper))


def call(block, number, start, end=None, error=None):
    yield events.CallStarted(block=block, number=number, time=start)
    if end is not None:
        outputs = None if error else {"cost": 1.0}
        yield events.CallFinished(
            block=block,
            number=number,
            inputs={},
            outputs=outputs,
            error=error,
            attempt=0,
            started=start,
            time=end,
        )


def iterate(fun, time, blocks=3e-2):
    return events.Iterate(
        kind="sweep", outer=2, inner=5, x=np.zeros(1), fun=fun, nfev=np.zeros(1, int), lagrangian=fun,
        time=time, best=fun,
        residuals={"blocks": blocks, "consensus": 4e-5, "coupling": 0.0, "slack": 0.25},
        tolerances={"blocks": 1e-3, "consensus": 1e-3, "coupling": 1e-3, "slack": 1e-8, "radius": 1e-2},
    )  # fmt: skip


def sweep(names, laggard):
    """A sweep at time 3: every block has made a call of 1 s, and only the laggard is in a second."""
    yield iterate(90.0, 0)
    yield iterate(75.5, 0)
    yield events.RoundStarted(kind="sweep", blocks=tuple(names), tolerance=1e-2, time=0)
    for number, name in enumerate(names):
        yield from call(name, 1, 0, 1, "diverged\nat length" if number == 0 else None)
        if name == laggard:
            yield from call(name, 2, 1)
        else:
            reason = "noise" if number == 1 else "reached"
            yield events.BlockArrived(block=name, radius=0.3 if number == 1 else 5e-3, reason=reason, time=1)


def screen(start, stream, now, width=80, height=21, best=None, details=False, **options):
    progress = Progress(start, details=details)
    progress.best = Best(best or point())
    for event in stream:
        progress(event)
    progress.look_for_slow_calls(now)
    return dashboard(progress, now, width=width, height=height, **options).plain


def test_one_glance_tells_how_the_run_stands():
    names = ["north", "south", "east", "west"]
    shown = screen(started(names, workers=2), sweep(names, "east"), now=3)
    for pattern in (
        r"sweep ─+ 0:00:03",
        r"objective +▇▁ +75.5 +▼ from 90",
        r"variables +x +0.5 ├───●───┤",
        r"1 of 200 calls per block · 1 failed",
        r"100% busy · 1 of 2 now",
        r"waits for east\n",
        r"radius / 1.0e-02",
        r"north +1 +1 +━{7} +5.0e-03 +○ at the gate",
        r"south +1 +0 +━+─+ +3.0e-01 +1 s +○ at noise floor",
        r"east +1 +0 +1 s +● running 2 s ◀",
    ):
        assert re.search(pattern, shown), shown
    assert "50% busy · 1 of 4 now" in screen(started(names), sweep(names, "east"), now=3)


def test_a_queued_job_is_told_from_a_running_one_and_a_long_queue_makes_no_call_slow():
    def job(block, state, time, seconds=0):
        return events.JobChanged(block=block, number=2, job="7", state=state, seconds=seconds, time=time)

    stream = [events.RoundStarted(kind="sweep", blocks=("a", "b", "c"), tolerance=1e-2, time=0)]
    for name in "abc":
        stream += [*call(name, 1, 0, 1), *call(name, 2, 1), job(name, "queued", 1)]
    stream += [job("a", "queued", 5), job("b", "running", 39), job("c", "running", 40, seconds=4)]
    shown = screen(started("abc"), stream, now=41)
    assert re.search(r"○ job queued 40 s\n.*● running 2 s\n.*● running 5 s$", shown), shown
    assert "2 of 3 now · 1 job queued" in shown

    progress = Progress(started("abc"))
    for event in [*stream, list(call("b", 2, 1, 41))[-1]]:
        progress(event)
    assert not progress.notes and list(progress.blocks["b"].recent) == [1, 2]


def test_the_methods_quantities_are_details():
    plain, detailed = (
        screen(started(["a"]), sweep(["a"], "a"), 3, details=wanted) for wanted in (False, True)
    )
    assert not re.search("outer|Lagrangian|residual|slack|consensus|✓", plain)
    assert "outer 2 · inner 5 · Lagrangian 75.5" in detailed
    assert re.search(r"blocks +3.0e-02 > 1.0e-03 +consensus 4.0e-05 ≤ 1.0e-03 ✓", detailed)


def test_a_point_that_breaks_a_limit_gets_no_reassurance():
    best = point(
        constraints={"noise": at_most(1e-6, 3e-6), "ripple": at_most(2.5, 1.0)}, prices={"ripple": -9e9}
    )
    shown = screen(started(["a"]), sweep(["a"], "a"), 3, best=best, details=True)
    title, objective = shown.split("\n")[:2]
    assert "breaks 1 of 2 limits" in title
    assert "no point has met the limits yet" in objective
    assert re.search(r"ripple +BROKEN +2.5 +<= 1 +-1.5\nnoise +met +1e-06 +<= 3e-06 +2e-06\n", shown)
    assert not re.search("[✓▼]|gains", shown)


def test_a_log_scaled_variable_has_a_log_bar():
    bounds = {"labels": ("a", "b"), "lower": np.full(2, 1e2), "upper": np.full(2, 1e6)}
    shown = screen(started(["a"], **bounds, log=np.array([True, False])), [], 0, best=point([1e4, 1e4]))
    assert re.search("a +10000 ├───●───┤ +b +10000 ├●──────┤", shown)


@pytest.mark.parametrize("height", range(1, 40))
def test_a_crowded_screen_keeps_what_matters_of_every_part(height):
    names, labels = [f"unit {n}" for n in range(50)], tuple(f"flow[{n}]" for n in range(200))
    limits = {f"limit {n}": at_most(np.arange(3.0), 1.5 if n == 70 else 9.0) for n in range(80)}
    best = point(np.ones(200), constraints=limits, active_bounds={"flow[150]": "upper"})
    start = started(names, labels=labels, lower=np.zeros(200), upper=np.ones(200))
    shown = screen(start, sweep(names, "unit 7"), 3, height=height, best=best)
    assert len(shown.split("\n")) <= height
    assert "breaks 1 of 80 limits" in shown
    if height >= 14:
        for pattern in (
            r"flow\[150\] +1 ├─+●",
            r"limit 70\[2\] +BROKEN",
            r"\d+ more: \d+ met",
            "unit 7 .* running",
        ):
            assert re.search(pattern, shown), shown


def test_a_viewer_is_told_the_best_point_while_a_call_holds_up_the_run():
    told, bests, calls = threading.Event(), [], itertools.count()

    class Viewer:
        def __call__(self, event):
            if isinstance(event, events.Iterate):
                self.latest = event.fun

        def show_best(self, best):
            bests.append(best)
            if best.fun < 0.5:
                told.set()

    def bowl(x, y):
        if getattr(viewer, "latest", 1) < 0.5 and next(calls) == 0:
            assert told.wait(20)
        return (x - 1) ** 2 + (y - x) ** 2

    problem = asyncdfo.Problem({"x": 3, "y": 0}, {"bowl": bowl}, {"sum": "x + y <= 9"})
    result = asyncdfo.solve(problem, on_event=(viewer := Viewer()))
    assert told.is_set()
    assert result.failures == {"bowl": 0}
    assert all(best.constraints["sum"].value == pytest.approx(best.x.sum()) for best in bests)


@pytest.mark.parametrize(("width", "height"), [(80, 21), (40, 12), (200, 60), (1, 1)])
def test_300_blocks_fit_any_screen_with_the_laggard_on_top(width, height):
    names = [f"反应器 with a name that goes on and on {number}" for number in range(300)]
    lines = screen(started(names), sweep(names, names[217]), 30, width, height).split("\n")
    assert len(lines) <= height
    assert max(map(cell_len, lines)) <= width
    if width >= 80:
        assert re.search(r"waits for 反应器.*217$", lines[6])
        assert re.search(r"217 .* running 29 s SLOW$", lines[8])
        assert "noise floor" in lines[10]
        assert re.fullmatch(r"… and \d+ more: \d+ at the gate", lines[-1])


def test_figures_that_are_unknown_or_huge_do_not_break_it():
    stream = [iterate(fun, 0, blocks=math.nan) for fun in (1e308, -1e308, math.inf, math.nan, 1.0)]
    shown = screen(started(["a"], max_evals=None), stream, 0, ascii_only=True, details=True)
    assert shown.isascii()
    assert "not yet known" in shown
    assert "no limit" in shown


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_a_log_gets_few_plain_lines_and_hears_of_a_slow_call_once():
    log, clock = io.StringIO(), Clock()
    names = ["[red]a[/]", "b\x1b[2J\n\u202e", ":smile:"]
    with Display(Console(file=log, force_terminal=True), clock=clock) as display:
        for event in [started(names), events.Notice(text="moved \x07"), *sweep(names, names[1])]:
            display(event)
        display.show_best(point())
        for clock.now in range(3600):
            display.refresh()
    lines = log.getvalue().splitlines()
    assert all(line.isprintable() for line in lines)
    assert 50 < len(lines) < 200
    assert "[red]a[/]: call 1 failed: diverged" in lines
    assert [line for line in lines if "slow" in line] == [
        r"b\x1b[2J\n\u202e: call 2 is slow: 10 s so far, where others take 1 s. Only a timeout would stop it."
    ]
    assert re.match(r"1:00:00 +objective 75.5 +calls 1/200 +failed 1", lines[-1])


def test_a_first_call_may_take_its_time_to_start():
    stream = [*call("quick", 1, 0, 0.01), *call("loading", 1, 0)]
    assert "SLOW" not in screen(started(["quick", "loading"]), stream, now=5)
    assert "SLOW" in screen(started(["quick", "loading"]), stream, now=60)


def test_a_reader_that_stalls_holds_up_no_event():
    writing, release = threading.Event(), threading.Event()

    class Stalled(io.StringIO):
        def write(self, text):
            writing.set()
            assert release.wait(60)
            return super().write(text)

    with Display(Console(file=(log := Stalled()))) as display:
        display(started(["a"]))
        assert writing.wait(60)
        for event in call("a", 1, 0, 1):
            display(event)
        assert log.getvalue() == ""
        release.set()
    assert "calls 1/200" in log.getvalue()


def test_a_notebook_gets_one_output_that_is_updated_in_place(tmp_path, monkeypatch):
    from jupyter_client.manager import start_new_kernel

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    cell = """
import time, asyncdfo
def slow(x):
    time.sleep(0.1)
    return (x - 1) ** 2
problem = asyncdfo.Problem({"x": asyncdfo.Variable(0)}, {"<b>unit</b>": asyncdfo.Block(slow)})
result = asyncdfo.solve(problem, display=True)
"""
    messages = []
    manager, client = start_new_kernel(startup_timeout=120)
    try:
        reply = client.execute_interactive(cell, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    kinds = [message["msg_type"] for message in messages]
    assert (kinds.count("display_data"), kinds.count("stream")) == (1, 0)
    frames = [
        each["content"]["data"]["text/html"] for each in messages if each["msg_type"] == "update_display_data"
    ]
    assert len(frames) > 1
    assert "converged" in frames[-1]
    assert "&lt;b&gt;unit&lt;/b&gt;" in frames[-1]


@pytest.mark.parametrize("display", [True, "details"])
def test_python_has_the_details_too(capsys, display):
    asyncdfo.solve(asyncdfo.Problem({"x": 3}, {"unit": lambda x: x * x}), display=display)
    assert ("Lagrangian" in capsys.readouterr().out) == (display == "details")


@pytest.mark.parametrize("reason", get_args(events.Reason))
@pytest.mark.parametrize("status", [None, *Status])
def test_every_reason_and_status_is_drawn(reason, status):
    stream = [events.BlockArrived(block="a", radius=0.1, reason=reason, time=0)]
    stream += [events.RunFinished(result=replace(point(), status=status), time=0)] if status else []
    assert re.search(r"\na .* ○ [a-z ]+$", screen(started(["a"]), stream, 0))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_fault_in_drawing_is_told_once_and_the_display_goes_on(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    frames = threading.Semaphore(0)

    def faulty(*given, **keywords):
        frames.release()
        raise KeyError("word")

    with Display(Console(file=(shown := Terminal()), width=200, height=30)) as display:
        with monkeypatch.context() as patch:
            patch.setattr(screens, "dashboard", faulty)
            for event in [started(["a"]), *call("a", 1, 0, 1), *call("no such block", 1, 0)]:
                display(event)
            assert all(frames.acquire(timeout=60) for _ in range(2))
        assert "calls 1/200" in shown.getvalue() and "budget" not in shown.getvalue()
    assert shown.getvalue().count("The display has a fault (KeyError") == 1
    assert "1 of 200 calls per block" in shown.getvalue()


def test_a_log_hears_how_a_point_of_a_curve_goes_even_while_a_call_hangs():
    log, clock = io.StringIO(), Clock()
    with Watcher(Console(file=log, force_terminal=True, no_color=True), clock=clock) as watcher:
        watcher.begin(SimpleNamespace(name="cap"), [1.5, 2.5])
        for event in [started(["a"]), *call("a", 1, 0, 1), iterate(75.5, 1), *call("a", 2, 1)]:
            watcher.passing_on_to(None)(event)
        for clock.now in range(420):
            watcher.refresh()
    lines = log.getvalue().splitlines()
    assert 30 < len(lines) < 120 and "Point 1 of 2, at 1.5: 1 call, best 75.5. 2 s in all" in lines[1]


def test_the_audit_has_no_target_radius():
    audit = events.RoundStarted(kind="final", blocks=("north",), tolerance=0.0, time=1.0)
    shown = screen(started(["north"]), [audit], now=2)
    assert "checking the point" in shown and "radius" in shown and "radius /" not in shown


def test_the_display_tells_spare_calls_from_those_that_the_run_waits_for():
    progress = Progress(started(["flow", "beam"], workers=4))
    progress(events.RoundStarted(kind="joint", blocks=("flow", "beam"), tolerance=1e-2, time=0))
    for block, number, spare in (("flow", 1, True), ("flow", 2, False), ("beam", 1, True)):
        progress(events.CallStarted(block=block, number=number, time=number, spare=spare))
    progress(events.BlockArrived(block="beam", radius=0.1, reason="reached", time=2))
    screen = dashboard(progress, 5, width=100, height=30).plain
    assert all(
        each in screen for each in ("3 of 4 now, 2 spare", "waits for flow", "running 3 s", "1 spare call")
    )
    progress(events.CallCancelled(block="beam", number=1, started=1, time=5))
    progress(events.BlockArrived(block="flow", radius=0.1, reason="reached", time=5))
    screen = dashboard(progress, 5, width=100, height=30).plain
    assert "2 of 4 now, 2 spare" in screen and "waits for spare calls" in screen
