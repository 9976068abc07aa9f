"""A whole run with discrete variables or a global search, and what it may claim."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.types import Array
from asyncdfo._messages import Visit
from asyncdfo._search.shared.campaign import Campaign
from asyncdfo._search.shared.neighbourhood import Neighbourhood, probes
from asyncdfo._search.shared.points import Judge
from asyncdfo._search.shared.projection import projected
from asyncdfo._search.shared.widely import Widely
from asyncdfo._search.verdict import verdict
from asyncdfo._statement.compile import Compiled
from asyncdfo.errors import ProblemError
from asyncdfo.events import Notice
from asyncdfo.result import Optimum, Result, Status

BESIDE, MOST_BESIDE = (1e-3, 0.05, 0.2), 12
"""How far from a start that fails the next points lie, and how many of its neighbours are tried."""
NO_PROOF = "A search of this kind cannot prove that there is no better point."


def method_for(compiled: Compiled) -> Method:
    return WideMethod(compiled) if compiled.is_wide else Method(compiled, compiled.options)


class WideMethod(Method):
    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self._campaign = compiled, Campaign(compiled)
        self._nearby = Neighbourhood(self._campaign)
        self._widely = Widely(self._campaign, self._nearby) if compiled.options.search == "global" else None

    def stop(self) -> None:
        self._campaign.stopping = True

    def run(self) -> Steps[Result]:
        campaign = self._campaign
        yield from self._begin()
        assert campaign.best is not None
        try:
            if self._widely is not None:
                yield from self._widely.search()
            while campaign.best not in self._nearby.optima:
                before, end = campaign.best, (yield from self._nearby.search(campaign.best, None))
                if not campaign.best.clearly_beats(end):
                    campaign.best = end
                if campaign.best is before:
                    break
        except Halt as halt:
            # A global search may run out of calls over a trifle, after it has polished a point as good.
            as_good = [each for each in self._nearby.optima if not campaign.best.clearly_beats(each)]
            if not (self._widely and halt.status is Status.MAX_EVALS and as_good):
                return self._ended(halt)
            campaign.best = min(as_good, key=lambda each: (each.violation, each.objective))
        try:
            return self._ended((yield from verdict(campaign, campaign.best)))
        except Halt as halt:
            return self._ended(halt)

    def _ended(self, halt: Halt) -> Result:
        result = self.result(halt.status, halt.message)
        assert result is not None
        return result

    def _begin(self) -> Steps[None]:
        campaign, compiled = self._campaign, self._compiled
        if (start := projected(compiled, campaign.space, compiled.form.start)) is None:
            raise ProblemError(
                "No values of the discrete variables could be found that meet the linear constraints. "
                "Relax those, or allow more values."
            )
        if not np.array_equal(start, compiled.form.start):
            yield Notice(text=verdicts.MOVED_START)
        blocks = list(enumerate(campaign.layout))
        for at in self._beside(start):
            reports = yield from campaign.exchange(
                "start", {n: Visit([at[each.inputs]]) for n, each in blocks}
            )
            if not (failed := [n for n, report in reports.items() if report.values is None]):
                break
        else:
            raise verdicts.no_start(
                blocks[failed[0]][1].name, reports[failed[0]].calls, reports[failed[0]].error
            )
        # The outputs' scales come from how much they change.
        yield from campaign.sample(
            {
                n: list(probes(campaign.spaces[n], at[each.inputs], np.ones(len(each.inputs), bool)))
                for n, each in blocks
                if each.output_names
            }
        )
        campaign.judge = judge = Judge(compiled, at, campaign.reports)
        outputs = [report.outputs for report in campaign.reports]
        if campaign.note(judge.point(at, judge.values(outputs), outputs)) is None:
            raise ProblemError("The objective has no value at the start. Choose a start where it has one.")

    def _beside(self, start: Array) -> Iterator[Array]:
        """A failure may be an accident, or belong to one discrete value."""
        campaign, random = self._campaign, np.random.default_rng(self._compiled.options.seed)
        space = campaign.space
        yield start
        failing = np.zeros(space.size, bool)
        for block, report in zip(campaign.layout, campaign.reports, strict=True):
            failing[block.inputs] |= report.values is None
        nudged = (
            space.scattered(start, np.where(failing & space.continuous, each, 0.0), 1, random)[0]
            for each in BESIDE
        )
        for point in chain(
            [space.beside(start, failing)], islice(space.neighbours(start, failing), MOST_BESIDE), nudged
        ):
            if (near := projected(self._compiled, space, point)) is not None:
                yield near

    def result(self, status: Status, message: str) -> Result | None:
        campaign, compiled = self._campaign, self._compiled
        if (best := campaign.best) is None:
            return None
        if campaign.running and (so_far := campaign.running.result(status, "")):
            point = campaign.from_result(so_far)
            best = point if point is not None and point.beats(best) else best
        result = best.local or campaign.judge.result(best, campaign.reports, status, "")
        if message and result.violations and not message.startswith("This point misses"):
            message = f"{verdicts.misses(result.violations)} {message}"
        optima = self._widely.optima(best) if self._widely and message else []
        if self._widely and status not in (Status.UNFINISHED, Status.UNBOUNDED, Status.FAILED):
            found = f"It is the best of {len(optima):,} local optima found. " if len(optima) > 1 else ""
            message = f"{message} {found}{NO_PROOF}"
        xs = [result.x if each is best else compiled.x(each.at) for each in optima]
        is_success = status in (Status.CONVERGED, Status.NOISE_FLOOR)
        return replace(
            result,
            status=status,
            message=message,
            accuracy=result.accuracy if is_success else math.nan,
            active_bounds=compiled.active_bounds(best.at),
            optima=tuple(
                Optimum(x=x, fun=campaign.judge.sign * each.objective, variables=compiled.table.named(x))
                for each, x in zip(optima, xs, strict=True)
            ),
        )
