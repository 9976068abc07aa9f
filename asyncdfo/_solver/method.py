"""Searches and audits take turns, until an answer stands or nothing more can be done."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._audit import lengths, margins
from asyncdfo._audit.audit import Audit
from asyncdfo._audit.calls import BlockCalls
from asyncdfo._audit.findings import Findings
from asyncdfo._base.types import Array
from asyncdfo._messages import Report, Round
from asyncdfo._pacing.steps import PacedMethod
from asyncdfo._search.method import NO_PROOF, WideMethod
from asyncdfo._solver import charts, probes, settings, words
from asyncdfo._solver.block import BREAKDOWNS, NewStatement
from asyncdfo._solver.turns import Plan, Turns
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo.events import Iterate, Notice
from asyncdfo.result import Result, Status

_CLAIMS = (Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED, Status.INFEASIBLE)
"""The endings of a search that the audit judges."""


def method_for(compiled: Compiled) -> Method:
    """The published preset stops by the paper's own tests."""
    if compiled.options.preset == "default":
        return AuditedMethod(compiled)
    return WideMethod(compiled) if compiled.is_wide else Method(compiled, compiled.options)


class AuditedMethod(Method):
    def __init__(self, compiled: Compiled) -> None:
        self._stated = self._compiled = compiled
        self._sign = -1.0 if compiled.options.maximize else 1.0
        self._chart = self._planned_chart = charts.chart_of(compiled)
        """With the search's present scales, and as it began."""
        self._ranges = charts.OutputRanges(compiled)
        self._method: Method | None = None
        self._turns = Turns(compiled)
        self._best: Result | None = None
        """Of the searches that have ended."""
        self._at_start: Sequence[BlockCalls] = ()
        self._noisy: set[int] = set()
        self._kinked: set[int] = set()
        self.last_audit: tuple[Array, Sequence[BlockCalls], Findings] | None = None
        """Its point, the calls about that, and what it found."""
        self._outer, self._best_objective = 0, math.inf

    def stop(self) -> None:
        assert self._method is not None
        self._method.stop()

    def result(self, status: Status, message: str) -> Result | None:
        now = self._method.result(status, message) if self._method else None
        if (best := self._turns.better(self._best, now)) is None:
            return None
        return self._unaudited(best, status, words.without_misses(now) if now else message)

    def run(self) -> Steps[Result]:
        if self._stated.options.penalty is not None:
            yield Notice(text=verdicts.PENALTY_UNUSED)
        turns = self._turns
        plan: Plan | None = Plan(None, self._chart)
        for _ in range(settings.MAX_SEARCHES):
            if plan is None:
                break
            claim = yield from self._search(plan)
            if claim.status not in _CLAIMS:
                return self._unaudited(self._keep(claim), claim.status, words.without_misses(claim))
            claim, self._chart = turns.to_examine(claim, self._chart)
            self._best = claim = self._with_optima(claim)
            try:
                findings = yield from self._audit(claim, turns.leniency)
            except Halt as halt:
                return self._unaudited(claim, halt.status, halt.message)
            self._best = verdict = words.audited(self._stated, claim, findings)
            if verdict.success:
                return self._last_word(verdict)
            plan = turns.after(verdict, findings)
        assert turns.record is not None
        return self._last_word(turns.record)

    def _keep(self, result: Result) -> Result:
        self._best = self._turns.better(self._best, result) or result
        return self._best

    def _with_optima(self, claim: Result) -> Result:
        """A local search that follows a global one keeps its other optima."""
        if self._best is None or len(self._best.optima) < 2 or claim.optima:
            return claim
        first = replace(self._best.optima[0], x=claim.x, fun=claim.fun, variables=claim.variables)
        return replace(claim, optima=(first, *self._best.optima[1:]))

    def _last_word(self, result: Result) -> Result:
        if result.status is Status.STALLED and self._turns.has_plunged(result) and not result.violations:
            return words.with_verdict(result, Status.UNBOUNDED, verdicts.singular().message)
        if self._stated.options.search == "global" and NO_PROOF not in result.message:
            return replace(result, message=f"{result.message} {NO_PROOF}")
        return result

    def _unaudited(self, result: Result, status: Status, message: str) -> Result:
        return words.unaudited(self._stated, result, self._turns.first or result, status, message)

    # --- One search ---

    def _search(self, plan: Plan) -> Steps[Result]:
        """To the search's end. It begins again whenever its chart proves to be far off."""
        while True:
            yield from self._begin(plan)
            assert self._method is not None
            try:
                ending = yield from self._drive(self._method.run())
            except BREAKDOWNS as error:
                so_far = (
                    self._turns.better(self._best, self._method.result(Status.STALLED, ""))
                    or self._turns.first
                )
                if so_far is None or self._stated.form.terms:  # a prox is the user's own code
                    raise
                return words.with_verdict(so_far, Status.STALLED, verdicts.broke_down(error).message)
            if isinstance(ending, Result):
                return ending
            if so_far := self._method.result(Status.UNFINISHED, ""):
                self._keep(so_far)
            plan = ending

    def _begin(self, plan: Plan) -> Steps[None]:
        if self._method is not None:
            options = self._stated.options
            radius = options.radius if plan.radius is None else max(plan.radius, options.tolerance or 0.0)
            options = replace(options, search="local", radius=radius)
            x = self._stated.x(self._stated.form.start) if plan.x is None else plan.x
            self._compiled = compile_problem(self._stated.problem, options, x, chart=plan.chart)
            yield from probes.exchange(
                "start", {n: NewStatement(b) for n, b in enumerate(self._compiled.blocks)}
            )
        compiled, self._chart, self._planned_chart = self._compiled, plan.chart, plan.chart
        self._noisy = set()
        local = PacedMethod if compiled.options.priority == "time" else Method
        self._method = (
            WideMethod(compiled)
            if compiled.is_wide
            else local(compiled, compiled.options, afresh=plan.afresh)
        )

    def _drive(self, steps: Steps[Result]) -> Steps[Result | Plan]:
        """Pass a search's rounds and events on. Returns its result, or the plan of one to take its place."""
        reports: Mapping[int, Report] | None = None
        while True:
            try:
                step, reports = steps.send(reports), None
            except StopIteration as end:
                result: Result = end.value
                return result
            if isinstance(step, Round):
                reports = yield step
                assert reports is not None
                is_first = not (self._at_start or self._compiled.is_wide)
                if is_first and (plan := (yield from self._check_start(reports))):
                    return plan
                if breakdown := next(filter(None, (each.breakdown for each in reports.values())), None):
                    raise ArithmeticError(breakdown)
                self._ranges.note_reports(reports)
                self._noisy.update(number for number, each in reports.items() if each.has_measured_noise)
            elif isinstance(step, Iterate):
                yield self._noted(step)
                chart = self._ranges.chart(self._chart, self._at_start) if self._at_start else self._chart
                if chart is not self._chart:
                    return Plan(step.x, chart)
            elif step.text != verdicts.MOVED_START or self._compiled is self._stated:
                yield step

    def _noted(self, iterate: Iterate) -> Iterate:
        """The iterate, counted over all searches. It also tells of the search's present scales."""
        assert self._method is not None and iterate.state is not None
        self._turns.first = self._turns.first or self._method.result(Status.UNFINISHED, "")
        self._outer += iterate.kind == "outer"
        self._best_objective = float(np.fmin(self._best_objective, self._sign * iterate.best))
        free, scale = iterate.state.free, self._chart.scale.copy()
        scale[free] = iterate.state.scale[: free.size]
        self._chart = replace(self._chart, scale=scale)
        best = self._sign * self._best_objective if self._best_objective < math.inf else math.nan
        restated = not np.array_equal(self._chart.log, self._stated.log) or bool(self._chart.log_outputs)
        return replace(iterate, outer=self._outer, best=best, state=replace(iterate.state, restated=restated))

    def _check_start(self, reports: Mapping[int, Report]) -> Steps[Plan | None]:
        """A new plan, if the first samples show that a scale is far off."""
        if any(report.values is None and not report.breakdown for report in reports.values()):
            return None
        outputs = [each.outputs for each in reports.values()]
        self._at_start = blocks = yield from probes.calls_so_far(self._stated, self._chart, outputs, "start")
        x = self._compiled.x(self._compiled.form.start)
        for block in blocks:
            x[block.entries] = block.here.x
        guessed = charts.lengths_at(self._chart, x)
        try:
            plain = [block for block in blocks if block.block.misfit is None]
            room = margins.of_values(self._compiled, x, blocks)
            for number, is_steep in self._ranges.may_be_steep(blocks).items():
                room[number][is_steep] = np.inf  # a log scale will tame it
            measuring = lengths.at_start(plain, guessed, self._chart.log, room)
            found = yield from probes.answered(self._stated, measuring, "start")
        except Halt:
            return None
        self._ranges.note_calls(blocks, found)
        chart = self._ranges.chart(charts.with_lengths(self._chart, x, found), blocks)
        return None if chart is self._chart else Plan(x, chart, afresh=True)

    # --- The audit ---

    def _audit(self, claim: Result, leniency: float) -> Steps[Findings]:
        blocks = yield from probes.calls_so_far(self._stated, self._chart, [*claim.outputs.values()], "final")
        # The search may have grown a scale without cause. The audit lengthens what is too short.
        moved = np.abs(claim.x - (self._turns.first or claim).x)
        guessed = np.minimum(
            charts.lengths_at(self._chart, claim.x),
            np.maximum(charts.lengths_at(self._planned_chart, claim.x), moved),
        )
        try:
            audit = Audit(self._stated, claim.x, blocks, guessed, self._turns.gained(claim), leniency)
            findings = yield from probes.answered(
                self._stated, audit.run(self._noisy, self._kinked, self._turns.rival), "final"
            )
            self._kinked.update(findings.blocks if findings.outcome == "kinked" else ())
            self.last_audit = claim.x, blocks, findings
            return findings
        except BREAKDOWNS:
            return Findings("unclear", guessed, np.zeros(guessed.size, bool))
