"""What a run with links promises, checked from its public events and the true steady states."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.optimize import minimize

from asyncdfo._base.types import Array
from asyncdfo.events import CallFinished, CallStarted, Iterate, RunStarted
from asyncdfo.testing._invariants import point_of, require, without_spare_calls
from asyncdfo.testing._run import SystemRun
from asyncdfo.testing._system import BOUND, STEP

STEADY = 1e-4
"""How far a consistent result may be from the steady state. Its numbers are of order 1."""


def check_links(run: SystemRun) -> None:
    """The calls keep to their bounds, budget and sources, and the result is true of the whole system."""
    _check_calls(run)
    _check_passed_on(run)
    _check_result(run)
    if run.result.success:
        _check_optimum(run)


def _check_calls(run: SystemRun) -> None:
    budget = next(each for each in run.events if isinstance(each, RunStarted)).max_evals
    require(run.result.nfev.max() <= (budget or np.inf), f"The calls {run.result.calls} exceed the budget.")
    seen, running = set(), 0
    for event in without_spare_calls(run):
        match event:
            case CallStarted():
                running += 1
            case Iterate(kind="sweep"):
                require(not running, "A sweep ended before every block was at the gate.")
            case CallFinished():
                running -= not event.replayed
    for call in (event for event in run.events if isinstance(event, CallFinished)):
        _check_call(run, call)
        key = call.block, call.attempt, point_of(call)
        require(key not in seen, f"Block {call.block!r} was called twice at {call.inputs}.")
        seen.add(key)


def _check_call(run: SystemRun, call: CallFinished) -> None:
    unit, where = run.system.units[call.block], f"Call {call.number} of block {call.block!r}"
    for name, value in call.inputs.items():
        reach = unit.links[name].get("upper", np.inf) if name in unit.links else BOUND
        require(bool(np.abs(value).max() <= reach), f"{where} has {name} = {value}, outside the bounds.")
        is_discrete = name in unit.variables and run.system.variables[name].step
        require(not (is_discrete and value % STEP != 0), f"{where} has {name} = {value}, off its grid.")
    has_cause = float(call.inputs[unit.variables[0]]) > unit.fails_above
    require(call.outputs is not None or has_cause, f"{where} failed with no cause of its own: {call.error}")


def _check_passed_on(run: SystemRun) -> None:
    """A link that is neither tied nor a loop's guess has a value that its source has given before."""
    streams: dict[str, list[Any]] = defaultdict(list)
    for call in (each for each in run.events if isinstance(each, CallFinished)):
        unit = run.system.units[call.block]
        for name, stated in unit.links.items():
            link = run.result.links.get(f"{call.block}.{name}")
            if link and not link.tied and "start" not in stated:
                nearest = min((np.abs(each - call.inputs[name]).max() for each in streams[name]), default=1.0)
                require(
                    nearest <= 1e-12,
                    f"Call {call.number} of block {call.block!r} got a stream that {name!r} never gave.",
                )
        if call.outputs is not None:
            streams[call.block].append(unit.outputs(call.inputs)["stream"] / unit.size)


def _check_result(run: SystemRun) -> None:
    result, (objective, level) = run.result, run.system.steady(run.result.x)
    require(list(result.variables) == list(run.system.variables), "A link is among the variables.")
    require(set(result.violations) <= {"level"}, "A link is among the limits.")
    if not result.is_consistent:
        require(not result.success, "A success has links that disagree.")
        require("not yet a consistent" in result.message, "The links disagree, and the message hides it.")
    elif not np.isnan(result.fun):
        require(
            abs(result.fun - objective) <= STEADY * max(abs(objective), 1.0),
            f"A consistent result has the objective {result.fun!r}, but the system has {objective!r}.",
        )
        require(
            bool(result.violations) or level <= run.system.limit + STEADY,
            f"A consistent result misses the limit by {level - run.system.limit:.3g}, and does not say so.",
        )


def _check_optimum(run: SystemRun) -> None:
    system, x = run.system, run.result.x
    most = {unit.variables[0]: min(unit.fails_above, BOUND) for unit in system.units.values()}
    bounds = [
        (start, start) if variable.step else (-BOUND, most.get(name, BOUND))
        for (name, variable), start in zip(system.variables.items(), x, strict=True)
    ]

    def objective(point: Array) -> float:
        return system.steady(point)[0]

    limit: Any = {"type": "ineq", "fun": lambda point: system.limit - system.steady(point)[1]}
    gain = objective(x) - minimize(objective, x, bounds=bounds, constraints=limit, tol=1e-9).fun
    require(
        gain <= max(run.result.accuracy, STEADY),
        f"SLSQP gains {gain:.3g} on an answer that is {run.result.status} to {run.result.accuracy:.3g}.",
    )
