"""Joint steps in which cheap blocks go ahead of slow ones.

Before slow blocks are called, the cheap ones take true steps against the slow ones' models, within those
models' radii. The whole move is then tried as one joint step, and is kept or undone on true values. The inner
steps work on a state of their own, so nothing that a model has made up can be reported.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from asyncdfo._admm.default import schedule
from asyncdfo._admm.default.joint_steps import Ending, StepOutcome, Stepper
from asyncdfo._admm.default.outer import Outer
from asyncdfo._admm.default.stopping import Stopping
from asyncdfo._admm.joint.merit import JointStep
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._admm.settings import ZERO_STEP
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import EndStep, Order, Report, Round, TryStep
from asyncdfo._pacing import settings
from asyncdfo._pacing.stand_ins import StandIn
from asyncdfo.events import Iterate, Notice

T = TypeVar("T")


def _relayed(
    steps: Steps[T], deal_with: Callable[[Round | Iterate | Notice], Steps[Mapping[int, Report] | None]]
) -> Steps[T]:
    reports = None
    while True:
        try:
            step = steps.send(reports)
        except StopIteration as end:
            value: T = end.value
            return value
        reports = yield from deal_with(step)


def _time(state: RunState) -> float:
    return max(report.pace.time for report in state.latest if report.pace)


class PacedMethod(Method):
    def _solve(self, state: RunState) -> Steps[Halt]:
        return schedule.solve(state, self._starter, PacedStepper)


class PacedStepper(Stepper):
    _is_fresh = True
    _stood_in: Mask | None = None
    """While a move of inner steps is tried, its slow blocks."""
    _doubt = 1.0
    """The error in the last move's decrease, as a share of it."""

    def run(self) -> Steps[tuple[JointStep, Ending]]:
        if self._is_fresh:
            # Spare samples may have arrived since a block has reported its first model.
            state, self._is_fresh = self._state, False
            orders = {
                number: EndStep(move=False, radius=report.radius, model_failed=False)
                for number, report in enumerate(state.coupling.blocks.reports)
                if report.pace and report.point.size
            }
            state.adopt((yield from state.exchange("joint", orders, self._outer.resolution)))
        return (yield from super().run())

    def _try(self, step: Proposal, moving: Mask) -> Steps[StepOutcome]:
        state = self._state
        seconds = np.array([report.pace.seconds if report.pace else 0.0 for report in state.latest])
        slowest = float(seconds[moving].max(initial=0.0))
        is_slow = seconds > settings.MAX_CHEAP_SHARE * slowest
        is_cheap = state.wiring.simulated & ~is_slow
        if not (
            slowest >= settings.MIN_SLOW_SECONDS
            and (moving & is_cheap).any()
            and state.blocks_are_at(state.anchor)
        ):
            return (yield from super()._try(step, moving))

        inner = _InnerStepper(self, is_slow, step, _time(state) + settings.MAX_INNER_TIME_SHARE * slowest)
        is_stuck = yield from inner.go_ahead(moving)
        if (move := inner.best) is None:
            state.adopt((yield from self._go_back(inner.called, {})))
            self._radii = np.where(is_cheap, inner.radii, self._radii)
            return StepOutcome(0.0, succeeded=False, has_changed_models=not is_stuck)

        def undoing(each: Round | Iterate | Notice) -> Steps[Mapping[int, Report] | None]:
            if isinstance(each, Round) and any(
                isinstance(o, EndStep) and not o.move for o in each.orders.values()
            ):
                return (yield from self._go_back(inner.called, each.orders))
            return (yield each)

        before, moving = self._radii, inner.called | (state.wiring.simulated & (move.lengths > ZERO_STEP))
        self._stood_in = moving & is_slow
        outcome = yield from _relayed(super()._try(move, moving), undoing)
        self._stood_in = None
        self._radii = np.where(is_cheap, inner.radii if outcome.decrease > 0 else before, self._radii)
        self._doubt = min(abs(1.0 - outcome.decrease / move.decrease), 1.0)
        return outcome

    def _resize(self, step: Proposal, moving: Mask, errors: Array, multipliers: Array, most: float) -> Mask:
        """After inner steps, the slow blocks' models alone answer for the prediction."""
        if self._stood_in is not None and self._stood_in.any():
            moving = self._stood_in
        return super()._resize(step, moving, errors, multipliers, most)

    def _go_back(self, blocks: Mask, orders: Mapping[int, Order]) -> Steps[Mapping[int, Report]]:
        """These blocks return to the points that they had, which takes no call. The others get `orders`."""
        state, resolution = self._state, self._outer.resolution
        homes = {number: state.coupling.blocks.reports[number] for number in np.flatnonzero(blocks).tolist()}
        visits = {
            n: TryStep(home.point, 0.0 * state.wiring.row_unit[state.wiring.output_rows[n]])
            for n, home in homes.items()
        }
        reports = yield from state.exchange("joint", visits, resolution)
        state.check(
            np.isin(np.arange(blocks.size), [n for n, each in reports.items() if each.values is None])
        )
        moves = {n: EndStep(move=True, radius=home.radius, model_failed=False) for n, home in homes.items()}
        return (yield from state.exchange("joint", {**orders, **moves}, resolution))


class _InnerStepper(Stepper):
    def __init__(self, real: PacedStepper, is_slow: Mask, first: Proposal, deadline: float) -> None:
        self._real, self._is_slow, self._first, self._deadline = real._state, is_slow, first, deadline
        reports = self._real.coupling.blocks.reports[: int(self._real.wiring.simulated.sum())]
        state = RunState(self._real.statement, self._real.options, reports, self._real.anchor)
        state.coupling.restart(self._real.coupling.slack_multiplier, self._real.coupling.penalty)
        outer = Outer(state, real._outer.resolution, real._outer.tolerance)
        super().__init__(state, real._starter, outer, Stopping(state, outer))
        self._radii, self._shifts, self._merit = real._radii.copy(), real._shifts, real._merit
        self._reach, self._doubt, self._steps = real._radii.copy(), real._doubt, 0
        self._steps_to_best = 0
        self._stand_ins = {number: StandIn(reports[number]) for number in np.flatnonzero(is_slow).tolist()}
        self.called = np.zeros(is_slow.size, bool)
        """The cheap blocks that have had an order."""
        self.best: Proposal | None = None
        """The move to the iterate that promises most under the real step's merit."""

    @property
    def radii(self) -> Array:
        return self._radii

    def go_ahead(self, moving: Mask) -> Steps[bool]:
        """Returns whether the steps have got stuck."""
        with suppress(Halt):  # whatever is real in it ends the real step too
            yield from _relayed(self._try(self._first, moving), self._deal_with)
            return (yield from _relayed(self.run(), self._deal_with))[1] in ("stuck", "noise")
        self._real.check(self.called)
        return True

    def _deal_with(self, step: Round | Iterate | Notice) -> Steps[Mapping[int, Report] | None]:
        if isinstance(step, Round):
            true = {number: order for number, order in step.orders.items() if number not in self._stand_ins}
            self.called[list(true)] = True
            reports = yield from self._real.exchange("joint", true, step.tolerance)
            return {
                n: reports[n] if n in true else self._stand_ins[n].obey(o) for n, o in step.orders.items()
            }
        if isinstance(step, Iterate) and step.kind == "joint":
            self._steps, move = self._steps + 1, self._move()
            if move.decrease > (self.best.decrease if self.best else 0.0) and move.lengths.max() > ZERO_STEP:
                self.best, self._steps_to_best = move, self._steps
        return None

    def _move(self) -> Proposal:
        """From the real point to the inner one, with the values that the blocks have there."""
        real, blocks, point = self._real.coupling, self._state.coupling.blocks, self._state.anchor
        steps, costs = point[real.wiring.slot_entry] - real.blocks.points, blocks.costs - real.blocks.costs
        slack = real.gap(blocks, point)
        changes, decrease = real.merit_changes(real.slack_cost, costs, slack, point)
        prediction = replace(self._first.prediction, point=point, steps=steps, changes=costs, slack=slack)
        lengths = real.wiring.lengths(steps)
        return replace(
            self._first, prediction=prediction, lengths=lengths, changes=changes, decrease=decrease
        )

    def _used(self) -> Array:
        """The share of its radius by which each block has moved."""
        apart = self._state.coupling.blocks.points - self._real.coupling.blocks.points
        return np.asarray(self._real.wiring.lengths(apart) / self._reach)

    def _smallest_radii(self) -> Array:
        return np.where(self._is_slow, 0.0, super()._smallest_radii())

    def _propose(self) -> Steps[JointStep]:
        left = np.maximum(1.0 - self._used(), settings.MIN_RADIUS_LEFT) * self._reach
        self._radii = np.where(self._is_slow, left, self._radii)
        return super()._propose()

    def _is_worth_a_call(self, joint: JointStep) -> bool:
        if self.best is not None and (
            _time(self._real) > self._deadline
            or self._used()[self._is_slow].max() > settings.MAX_RADIUS_USED
            or joint.proposal.decrease < settings.INNER_GAIN_SHARE * self._doubt * self.best.decrease
        ):
            return False
        patience = settings.MAX_IDLE_INNER_STEPS * max(self._steps_to_best.bit_length() - 1, 1)
        most = min(self._steps_to_best + patience, settings.MAX_INNER_STEPS)
        return self._steps < most and super()._is_worth_a_call(joint)

    def _review_scales(self) -> Steps[None]:
        """They are the real steps' to change."""
        yield from ()
