"""The six invariants of the method, checked from a run's public events."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import LinearConstraint

from asyncdfo._base.types import EPSILON, Indices
from asyncdfo.events import (
    BlockArrived,
    CallFinished,
    CallStarted,
    Event,
    Iterate,
    RoundStarted,
    RunStarted,
    State,
)
from asyncdfo.testing._case import Case
from asyncdfo.testing._run import Run, SystemRun
from asyncdfo.testing._truth import consensus_x, coupled_entries, lagrangian, local, projected_gradient

ROUNDING = 1e-9
"""Relative to the size of the numbers. The update of x̄ is a QP, solved to about this accuracy."""
FEASIBLE = 1e-6
NOISE_FLOOR_FACTOR = 100.0
"""Noise accounts for a radius of this times √(error / curvature). A block's own estimates are rough."""


def check_invariants(run: Run) -> None:
    """The five checks that need only one run."""
    check_descent(run)
    check_gradient_bound(run)
    check_gate(run)
    check_multipliers(run)
    check_calls(run)


def check_descent(run: Run) -> None:
    """A sweep lowers the Lagrangian by β‖BΔx̄‖² + β/2·‖Δz‖² or more, and a joint step never raises it.

    Each is judged under its own λ and β. With coupled outputs, these change before every joint step.
    """
    for before, event, after in _steps(run):
        _check_domain(run, event, after)
        case = _case_at(run, event)
        (old, old_size), (new, new_size) = lagrangian(case, before), lagrangian(case, after)
        owed = 0.0
        if event.kind == "sweep":
            moves = (after.consensus - before.consensus)[coupled_entries(after)]
            owed = float(after.penalty @ (moves**2 + (after.slack - before.slack) ** 2 / 2))
        require(
            new <= old - owed + ROUNDING * (old_size + new_size),
            f"{_where(event)}: the Lagrangian went from {old!r} to {new!r}, but had to fall by {owed:.3g}.",
        )


def _case_at(run: Run, event: Iterate) -> Case:
    """What is not in x̄ is at the case's start. In a local run, the discrete variables are not."""
    case = run.case
    return case if case.steps is None else replace(case, x0=np.where(case.steps > 0, event.x, case.x0))


def _check_domain(run: Run, event: Iterate, state: State) -> None:
    """Outside the bounds and the linear constraints, the Lagrangian is infinite."""
    case, x = run.case, consensus_x(_case_at(run, event), state)
    size = np.abs(x)
    size[state.free] += state.scale[: state.free.size] * np.where(case.log, x, 1.0)[state.free]
    inside = np.abs(x - x.clip(case.lower, case.upper)) <= ROUNDING * size
    require(inside.all(), f"{_where(event)}: the Lagrangian is infinite, since x̄ = {x} breaks a bound.")
    for name, constraint in case.constraints.items():
        if isinstance(constraint, LinearConstraint):
            holds = np.minimum(*constraint.residual(x)) >= -FEASIBLE * (
                np.abs(np.asarray(constraint.A)) @ size
            )
            require(holds.all(), f"{_where(event)}: the Lagrangian is infinite, since x̄ breaks {name!r}.")


def check_gradient_bound(run: Run) -> None:
    """At the gate, the true projected gradient of a smooth block's subproblem is at most C times its radius.

    C follows from the Lipschitz constants of the case and from the solver's constants.
    """
    for before, event, after in _steps(run):
        for number, term in enumerate(run.case.terms if event.kind == "sweep" else ()):
            if term.smooth and after.reasons[number] == "reached" and after.points[number].size:
                radius = float(after.radii[number])
                gradient, constant = projected_gradient(_case_at(run, event), before, after, number, radius)
                require(
                    gradient <= constant * radius,
                    f"{_where(event)}: block {after.layout[number].name!r} passed the gate with a projected "
                    f"gradient of {gradient:.3g}, above C·Δ = {constant:.3g} · {radius:.3g}.",
                )


def check_gate(run: Run) -> None:
    """No sweep ends before every block has reached the radius tolerance, or has a true reason why it cannot.

    "noise" needs errors in its readings that can account for its radius. "misfit" needs kinks, such errors,
    or calls in this sweep. "budget" needs a budget, and "failures" a failed call.
    """
    opened: RoundStarted | None = None
    arrived: dict[str, BlockArrived] = {}
    running: Counter[str] = Counter()
    started: Counter[str] = Counter()
    for event in without_spare_calls(run):
        match event:
            case RoundStarted():
                opened, arrived, started = event, {}, Counter()
            case CallStarted():
                running[event.block] += 1
                started[event.block] += 1
            case CallFinished(replayed=False):
                running[event.block] -= 1
            case BlockArrived():
                arrived[event.block] = event
            case Iterate(kind="sweep", state=State() as state) if names := _with_inputs(run, state):
                if opened is None or opened.kind != "sweep":
                    raise AssertionError(f"{_where(event)}: x̄ moved with no gate before it.")
                # A wide sweep is for the blocks that have private variables to search.
                for name in opened.blocks if "explored" in state.reasons else names:
                    require(
                        name in arrived and not running[name],
                        f"{_where(event)}: x̄ moved before block {name!r} was at the gate.",
                    )
                    _check_arrival(run, event, arrived[name], opened.tolerance, started[name])
                opened = None


def without_spare_calls(run: Run | SystemRun) -> Iterator[Event]:
    """Under `priority = "time"`, no gate waits for those, nor for a call whose hedge has answered first."""
    calls = [event for event in run.events if isinstance(event, CallStarted | CallFinished)]
    spare = {(call.block, call.number) for call in calls} if any(call.spare for call in calls) else set()
    spare -= {
        (call.block, call.number) for call in calls if isinstance(call, CallFinished) and not call.spare
    }
    for event in run.events:
        if not (isinstance(event, CallStarted | CallFinished) and (event.block, event.number) in spare):
            yield event


def _with_inputs(run: Run, state: State) -> list[str]:
    """The simulators that have a search. Formulas follow them in the layout, and make no calls."""
    return [layout.name for layout in state.layout[: len(run.case.terms)] if layout.inputs.size]


def _check_arrival(run: Run, event: Iterate, arrival: BlockArrived, tolerance: float, calls: int) -> None:
    started = next(each for each in run.events if isinstance(each, RunStarted))
    number = started.blocks.index(arrival.block)
    is_noisy = arrival.reason in ("noise", "misfit") and arrival.radius <= _noise_floor(run, event, number)
    grounds = {
        "reached": arrival.radius <= tolerance * (1 + ROUNDING),
        "noise": is_noisy,
        "misfit": is_noisy or calls > 0 or not run.case.terms[number].smooth,
        "budget": started.max_evals is not None,
        "failures": run.result.failures[arrival.block] > 0,
    }
    require(
        grounds.get(arrival.reason, True),
        f"{_where(event)}: block {arrival.block!r} passed the gate as {arrival.reason!r} with no ground for "
        f"that. Its radius was {arrival.radius:.3g}, and the tolerance {tolerance:.3g}.",
    )


def _noise_floor(run: Run, event: Iterate, number: int) -> float:
    """The largest radius that the true errors of a block's readings account for, rounding included."""
    assert event.state is not None
    term, layout = run.case.terms[number], event.state.layout[number]
    block = local(_case_at(run, event), event.state, number)
    outputs = slice(int(layout.shared.sum()), None)
    sizes = np.append(
        max(block.lipschitz, np.abs(block.gradient).max()),
        np.maximum(block.exposed_lipschitz, np.abs(block.jacobian).max(axis=1))[outputs]
        * event.state.scale[layout.outputs],
    )
    errors, has_exact_inputs = np.zeros(len(sizes)), False
    for call in run.events:
        if isinstance(call, CallFinished) and call.block == layout.name and call.outputs is not None:
            inputs = np.ravel(call.inputs["x"])
            true = np.array([term(inputs)[name] for name in ("cost", *layout.output_names)])
            read = np.array([call.outputs.get(name, 0.0) for name in ("cost", *layout.output_names)])
            errors = np.maximum(errors, np.abs(read - true) + EPSILON * np.abs(true))
            has_exact_inputs |= any(float(f"{each:.12g}") != each for each in inputs)
    # A deck that rounds its inputs has a floor of its own, which the readings do not show.
    return NOISE_FLOOR_FACTOR * float(np.sqrt(errors / sizes).max()) if has_exact_inputs else np.inf


def check_multipliers(run: Run) -> None:
    """λ + βz + y = 0 after every step, and only an outer iteration changes λ or β.

    Under the published preset, λ also stays in its box. The default's box only averts an overflow.
    """
    for event, state in _states(run):
        require(
            (np.abs(state.slack_multiplier) <= state.multiplier_limit).all(),
            f"{_where(event)}: λ = {state.slack_multiplier} left its box of ±{state.multiplier_limit:g}.",
        )
    for before, event, after in _steps(run):
        parts = np.array([after.slack_multiplier, after.penalty * after.slack, after.multiplier])
        # z is a difference of entries of x̄, so its rounding error is of their size and not of its own.
        floor = 64 * np.finfo(float).eps * after.penalty * np.abs(after.consensus[coupled_entries(after)])
        require(
            (np.abs(parts.sum(axis=0)) <= ROUNDING * np.abs(parts).sum(axis=0) + floor).all(),
            f"{_where(event)}: λ + βz + y = {parts.sum(axis=0)}, not 0.",
        )
        require(
            np.array_equal(before.penalty, after.penalty)
            and np.array_equal(before.slack_multiplier, after.slack_multiplier),
            f"{_where(event)}: λ or β changed within an outer iteration.",
        )


def check_calls(run: Run) -> None:
    """No call lies outside the bounds or off a grid, and no block runs a point twice, retries aside."""
    calls = _calls(run)
    for name, term in zip(run.result.calls, run.case.terms, strict=True):
        seen = set()
        for point in calls[name]:
            inside = (run.case.lower[term.index] <= point) & (run.case.upper[term.index] >= point)
            require(inside.all(), f"Block {name!r} was called outside the bounds, at {point}.")
            require(
                _is_on_grids(run.case, term.index, point),
                f"Block {name!r} was called off a grid, at {point}.",
            )
            require(point not in seen, f"Block {name!r} was called twice at {point}.")
            seen.add(point)


def _is_on_grids(case: Case, index: Indices, point: tuple[float, ...]) -> bool:
    steps = np.zeros(index.size) if case.steps is None else case.steps[index]
    places = (point - case.x0[index])[steps > 0] / steps[steps > 0]
    return bool((np.abs(places - np.rint(places)) <= FEASIBLE).all())


def check_repeatable(first: Run | SystemRun, second: Run | SystemRun) -> None:
    """Two runs of one case with the same options make the same calls in each block, whatever their timing."""
    ours, theirs = _calls(first), _calls(second)
    for name in first.result.calls:
        for number, (one, other) in enumerate(zip(ours[name], theirs[name], strict=False), 1):
            require(
                one == other, f"Point {number} of block {name!r} differs between the runs: {one} and {other}."
            )
        require(
            len(ours[name]) == len(theirs[name]), f"The number of calls of {name!r} differs between the runs."
        )
    require(
        np.array_equal(first.result.x, second.result.x),
        f"The answer differs between the runs: {first.result.x} and {second.result.x}.",
    )


def check_readings(run: Run, *, rtol: float = 1e-12) -> None:
    """Every call that succeeded gave the true outputs. This tests an adapter, not the method."""
    terms = dict(zip(run.result.calls, run.case.terms, strict=True))
    for call in run.events:
        if isinstance(call, CallFinished) and call.outputs is not None:
            for name, true in terms[call.block](np.ravel(call.inputs["x"])).items():
                read = call.outputs.get(name)
                require(
                    read is not None and np.allclose(read, true, rtol=rtol, atol=0),
                    f"Call {call.number} of block {call.block!r} gave {name} = {read!r}, not {true!r}.",
                )


def point_of(call: CallFinished) -> tuple[float, ...]:
    return tuple(number for value in call.inputs.values() for number in np.ravel(value).tolist())


def _calls(run: Run | SystemRun) -> dict[str, list[tuple[float, ...]]]:
    """Each block's points, in the order it asked for them."""
    firsts = [event for event in run.events if isinstance(event, CallFinished) and event.attempt == 0]
    calls = defaultdict(list)
    for call in sorted(firsts, key=lambda call: call.number):
        calls[call.block].append(point_of(call))
    return calls


def _states(run: Run) -> Iterator[tuple[Iterate, State]]:
    for event in run.events:
        if isinstance(event, Iterate):
            if event.state is None:
                raise AssertionError(f"{_where(event)}: the event has no state to check.")
            yield event, event.state


def _steps(run: Run) -> Iterator[tuple[State, Iterate, State]]:
    """Each sweep and joint step, with the states before and after it."""
    before = None
    for event, after in _states(run):
        if event.kind != "outer":
            if before is None:
                raise AssertionError(f"{_where(event)}: no outer iteration was opened before it.")
            yield before, event, after
        before = after


def _where(event: Iterate) -> str:
    return f"Outer iteration {event.outer}, {event.kind} {event.inner}"


def require(condition: bool | np.bool_, message: str) -> None:
    """Unlike `assert`, this still checks under `python -O`."""
    if not condition:
        raise AssertionError(message)
