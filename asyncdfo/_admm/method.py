"""A whole run as a generator: the start, one of the two schedules, and the reported point."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from asyncdfo._admm import published, verdicts
from asyncdfo._admm.default import schedule
from asyncdfo._admm.form import Statement
from asyncdfo._admm.outcome import Candidate, make_result
from asyncdfo._admm.run_state import Progress, Steps
from asyncdfo._admm.start import Starter
from asyncdfo._admm.verdicts import Halt
from asyncdfo._messages import Confirm, Report
from asyncdfo.options import Options
from asyncdfo.result import Result, Status

RADIUS = 0.2
"""In scales: wide enough to see past ripples and noise, and to teach curvature later on."""
ROOM = 1e-3
"""In scales. A limit with more room than this has no price."""


class Method:
    def __init__(self, statement: Statement, options: Options) -> None:
        self._options = options
        # An odd radius gives odd points, so short values show a simulator's rounding and nothing else.
        self._radius = max(options.radius or RADIUS, options.tolerance or 0.0) * 0.5 ** (1 / 61)
        self._starter = Starter(statement, options, self._radius)
        self._progress: Progress | None = None

    def run(self) -> Steps[Result]:
        self._progress = yield from self._starter.begin()
        try:
            halt = yield from self._solve(self._progress)
        except Halt as raised:
            halt = raised
        return (yield from self._conclude(self._progress, halt))

    def _solve(self, progress: Progress) -> Steps[Halt]:
        if self._options.preset == "published":
            return published.solve(progress)
        return schedule.solve(progress, self._starter)

    def _conclude(self, progress: Progress, halt: Halt) -> Steps[Result]:
        last = yield from self._confirm(progress)
        reported = min(filter(None, (last, progress.best)), key=lambda candidate: candidate.rank)
        if halt.status in (Status.CONVERGED, Status.NOISE_FLOOR):
            if last is None:
                halt = verdicts.unconfirmed()
            elif last.violations.any():
                halt = verdicts.unsettled() if reported.violations.any() else verdicts.strayed()
            else:
                reported = last
        result = self._result(progress, reported, halt.status, halt.message)
        return replace(result, accuracy=halt.accuracy) if result.success else result

    def stop(self) -> None:
        assert self._progress is not None
        self._progress.stopping = True

    def result(self, status: Status, message: str) -> Result | None:
        """The best point so far, with no further call."""
        progress = self._progress
        return None if progress is None else self._result(progress, progress.best, status, message)

    def _confirm(self, progress: Progress) -> Steps[Candidate | None]:
        """Run the last point in every block that has not yet. None if one of them gives no value."""
        if not progress.blocks_are_at(progress.anchor):
            orders = {
                n: Confirm(progress.anchor[block.inputs])
                for n, block in enumerate(progress.statement.form.layout)
            }
            reports: Mapping[int, Report] = yield from progress.exchange("final", orders, 0.0)
            if any(report.values is None for report in reports.values()):
                return None
            progress.coupling.blocks.update(reports)
        return progress.candidate()

    def _result(self, progress: Progress, candidate: Candidate, status: Status, message: str) -> Result:
        prices, form = progress.prices, progress.form
        if status is Status.INFEASIBLE:
            prices = np.full(len(prices), np.nan)
        elif status not in (Status.CONVERGED, Status.NOISE_FLOOR):
            # The prices are those of a step not yet taken, which may meet limits that this point does not.
            rows = form.matrix @ candidate.point
            prices = np.where(np.minimum(rows - form.low, form.high - rows) > ROOM, 0.0, prices)
        if message and candidate.violations.any():
            message = f"{verdicts.misses(progress.statement.violations(candidate.violations))} {message}"
        return make_result(
            progress.statement,
            candidate,
            progress.latest,
            status=status,
            message=message,
            sign=progress.sign,
            prices=prices,
            noise=progress.models.noise,
            iterations=progress.iterations,
        )
