"""The entry point `vary`: one run for each value, each beginning with the calls of those before it."""

import math
import shutil
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from asyncdfo._api import Folder, checked_choice, folder_path, folders_to_reuse, setup_of
from asyncdfo._base import checks
from asyncdfo._jobs.settings import temporary_folder
from asyncdfo._journal import curve_log
from asyncdfo._journal.description import Source
from asyncdfo._journal.journal import holds_run
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._journal.records import Record
from asyncdfo._local.event_loop import Interrupt, clock, run_blocking
from asyncdfo._session import sitting
from asyncdfo._session.resuming import OnChange
from asyncdfo._statement.compile import compile_problem
from asyncdfo._statement.constraints.rows import Contradiction
from asyncdfo._vary.dial import Dial, find_dial
from asyncdfo._vary.extrapolation import next_start
from asyncdfo._vary.stored import curve_of, load_curve, without_answer
from asyncdfo._vary.watching import Watcher
from asyncdfo.curve import Curve
from asyncdfo.errors import AsyncDFOError, ProblemError, RunFolderError, SimulatorError
from asyncdfo.options import build_options
from asyncdfo.problem import Problem
from asyncdfo.result import Result, Status

MOST_VALUES = 1000
_LEAST_SECONDS = 1e-9
"""For a point that begins after the deadline, and so ends at once as `max_time`."""


def vary(
    problem: Problem,
    name: str,
    values: ArrayLike,
    *,
    folder: Folder | None = None,
    resume: bool = False,
    on_change: OnChange = "refuse",
    display: bool = False,
    **keywords: Any,
) -> Curve:
    """Solve for each value of a constraint's limit, a constant or a variable, in the order given.

    It takes the keywords of `solve`, with `max_evals` for each value and `max_time` for all together.
    Ctrl-C returns the points so far. With `resume`, it goes on with the curve in `folder`.
    """
    numbers = np.atleast_1d(checks.numbers(values, "The values")).tolist()
    with ExitStack() as stack:
        watcher = stack.enter_context(Watcher()) if display else None
        path = None if folder is None and not resume else folder_path(folder)
        course = Course(
            problem, name, numbers, checked_choice(on_change) if resume else None, keywords, watcher
        )
        if path is not None:
            return course.follow(path)
        # The points hand their calls on through their folders.
        path = temporary_folder(problem, "asyncdfo-vary-")
        stack.callback(shutil.rmtree, path, ignore_errors=True)
        curve = course.follow(path)
    return replace(curve, points=tuple(replace(point, folder=None) for point in curve.points), folder=None)


@dataclass
class Course:
    problem: Problem
    name: str
    values: list[float]
    on_change: OnChange | None
    """None for a new curve."""
    keywords: Mapping[str, Any]
    watcher: Watcher | None = None
    source: Source | None = None
    _points: list[Result] = field(default_factory=list)

    def follow(self, folder: Path) -> Curve:
        if not 0 < len(self.values) <= MOST_VALUES:
            raise ProblemError(f"Give between 1 and {MOST_VALUES:,} values, not {len(self.values):,}.")
        dial = find_dial(self.problem, self.name)
        base = setup_of(self.problem, None, None, _source=self.source, **self.keywords)
        plan = self._new_plan(dial, base) if self.on_change is None else self._old_plan(folder, base)
        with curve_log.claimed(folder, create=self.on_change is None):
            if self.source is not None:
                plan["source"] = self.source.record(folder)
            curve_log.write(folder, plan)
            if self.watcher is not None:
                self.watcher.begin(curve_of(plan, (), folder), self.values)
            try:
                with suppress(KeyboardInterrupt):
                    run_blocking(partial(self._solve_all, dial, base, plan, folder))
            except AsyncDFOError as error:
                error.result = load_curve(folder)
                raise
        return curve_of(plan, self._points, folder)

    def _stated_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {**(self.source.options if self.source else {}), **given}

    def _new_plan(self, dial: Dial, base: sitting.Setup) -> Record:
        """Whatever is wrong at the last value should be said before the first is paid for."""
        options = build_options(self._stated_options(base.options))
        for value in {min(self.values), max(self.values)}:
            with suppress(Contradiction):
                compile_problem(dial.at(value), options)
        for earlier in base.reuse:
            for run in curve_log.runs_in(earlier):
                RecordedRun(run)
        plan = {"name": self.name, "values": self.values, "slope": dial.slope}
        return plan | {"options": dict(base.options), "reuse": base.reuse, "infeasible": {}}

    def _old_plan(self, folder: Path, base: sitting.Setup) -> Record:
        plan = curve_log.read(folder)
        if (plan["name"], plan["values"]) != (self.name, self.values):
            raise RunFolderError(
                f"The curve in {folder} is over {plan['name']} = {checks.show(plan['values'])}. Give the "
                "same name and values to resume it, or start a new curve that reuses this one."
            )
        return plan | {"options": plan["options"] | dict(base.options), "infeasible": {}}

    async def _solve_all(
        self, dial: Dial, base: sitting.Setup, plan: Record, folder: Path, interrupt: Interrupt
    ) -> None:
        seconds, now = build_options(self._stated_options(plan["options"])).max_seconds, clock()
        deadline = now() + (seconds or math.inf)
        for number in range(len(self.values)):
            if interrupt.requested:
                return
            try:
                setup = self._setup(dial, base, plan, folder)
                left = max(deadline - now(), _LEAST_SECONDS)
                point = await sitting.run(
                    replace(setup, options={**setup.options, "max_time": left}), interrupt
                )
            except Contradiction as error:
                point = error.result or without_answer(str(error))
                point = replace(point, status=Status.INFEASIBLE, message=str(error))
                plan["infeasible"][str(number)] = str(error)
                curve_log.write(folder, plan)
            except SimulatorError as error:
                # With no value yet, the simulator is more likely broken than this value out of its range.
                if error.result is None or not any(each.outputs for each in self._points):
                    raise
                point = error.result
            self._points.append(point)
            if self.watcher is not None:
                self.watcher.show_point(curve_of(plan, self._points, folder))
            if point.status in (Status.INTERRUPTED, Status.STOPPED, Status.MAX_TIME):
                return

    def _setup(self, dial: Dial, base: sitting.Setup, plan: Record, folder: Path) -> sitting.Setup:
        number = len(self._points)
        run = curve_log.point_folder(folder, number)
        setup = replace(base, problem=dial.at(self.values[number]), folder=run, source=None, reuse=())
        if self.watcher is not None:
            setup = replace(setup, on_event=self.watcher.passing_on_to(base.on_event))
        setup = replace(setup, options=self._stated_options(plan["options"]))
        if holds_run(run):
            return replace(setup, on_change=self.on_change or "refuse")
        # The last point has kept all that it reused, and the last that succeeded has the answer to start at.
        begun = [point for point in self._points if point.folder is not None]
        latest = [*[point for point in begun if point.success][-1:], *begun[-1:]]
        outside = [Path(each) for each in plan["reuse"] if self.on_change is None or Path(each).exists()]
        # Where only a limit moves, the models at the last answer give a better step, and for no call.
        start = next_start(
            curve_of(plan, self._points, folder), self.values[number], extrapolate=not dial.is_limit
        )
        return replace(setup, reuse=folders_to_reuse([*outside, *latest]), start=start)
