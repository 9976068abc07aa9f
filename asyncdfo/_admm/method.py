"""A whole run as a generator: the start, one of the two schedules, and the reported point."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from asyncdfo._admm import published, settings, verdicts
from asyncdfo._admm.default import schedule
from asyncdfo._admm.form import Statement
from asyncdfo._admm.outcome import Candidate, make_result
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._admm.start import Starter
from asyncdfo._admm.verdicts import Halt
from asyncdfo._messages import Confirm, Report
from asyncdfo.options import Options
from asyncdfo.result import Result, Status


def first_radius(options: Options) -> float:
    return max(options.radius or settings.DEFAULT_RADIUS, options.tolerance or 0.0)


class Method:
    def __init__(self, statement: Statement, options: Options, *, afresh: bool = False) -> None:
        """With `afresh`, the models begin with none of the calls that the blocks already know."""
        self._options = options
        # An odd radius gives odd points, so short values show a simulator's rounding and nothing else.
        self._starter = Starter(statement, options, first_radius(options) * 0.5 ** (1 / 61), afresh)
        self._state: RunState | None = None

    def run(self) -> Steps[Result]:
        self._state = yield from self._starter.begin()
        try:
            halt = yield from self._solve(self._state)
        except Halt as raised:
            halt = raised
        return (yield from self._conclude(self._state, halt))

    def _solve(self, state: RunState) -> Steps[Halt]:
        if self._options.preset == "published":
            return published.solve(state)
        return schedule.solve(state, self._starter)

    def _conclude(self, state: RunState, halt: Halt) -> Steps[Result]:
        """A success reports the last point, once all blocks have run it. Other endings report the best."""
        last = yield from self._confirm(state)
        reported = min(filter(None, (last, state.best)), key=lambda candidate: candidate.rank)
        if halt.status in (Status.CONVERGED, Status.NOISE_FLOOR):
            if last is None:
                halt = verdicts.unconfirmed()
            elif last.violations.any():
                halt = verdicts.not_converged()
            else:
                reported = last
        result = self._result(state, reported, halt.status, halt.message)
        return replace(result, accuracy=halt.accuracy) if result.success else result

    def stop(self) -> None:
        assert self._state is not None
        self._state.request_stop()

    def result(self, status: Status, message: str) -> Result | None:
        """The best point so far, with no further call."""
        state = self._state
        return None if state is None else self._result(state, state.best, status, message)

    def _confirm(self, state: RunState) -> Steps[Candidate | None]:
        """Run the last point in every block that has not yet. None if one of them gives no value."""
        if not state.blocks_are_at(state.anchor):
            orders = {
                n: Confirm(state.anchor[block.inputs]) for n, block in enumerate(state.statement.form.layout)
            }
            reports: Mapping[int, Report] = yield from state.exchange("final", orders, 0.0)
            if any(report.values is None for report in reports.values()):
                return None
            state.coupling.blocks.update(reports)
        return state.candidate()

    def _result(self, state: RunState, candidate: Candidate, status: Status, message: str) -> Result:
        prices, form = state.prices, state.form
        if status is Status.INFEASIBLE:
            prices = np.full(len(prices), np.nan)
        elif status not in (Status.CONVERGED, Status.NOISE_FLOOR):
            # The prices are those of a step not yet taken, which may meet limits that this point does not.
            rows = form.matrix @ candidate.point
            prices = np.where(
                np.minimum(rows - form.low, form.high - rows) > settings.MAX_PRICED_MARGIN, 0.0, prices
            )
        if message and candidate.violations.any():
            message = f"{verdicts.misses(state.statement.violations(candidate.violations))} {message}"
        return make_result(
            state.statement,
            candidate,
            state.latest,
            status=status,
            message=message,
            sign=state.sign,
            prices=prices,
            noise=state.models.noise,
            iterations=state.iterations,
        )
