"""Searches and audits take turns, until an answer stands or nothing more can be done."""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.method import Method, first_radius
from asyncdfo._admm.run_state import Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._audit import lengths, margins
from asyncdfo._audit.audit import Audit
from asyncdfo._audit.calls import BlockCalls, Probing
from asyncdfo._audit.findings import Findings
from asyncdfo._base.types import Array, Values
from asyncdfo._messages import Order, Probe, Report, Round
from asyncdfo._search.method import NO_PROOF, WideMethod
from asyncdfo._solver import charts, settings, words
from asyncdfo._solver.block import BREAKDOWNS, NewStatement
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.compiled import Chart
from asyncdfo.events import Iterate, Notice
from asyncdfo.result import Result, Status

T = TypeVar("T")
_CLAIMS = (Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED, Status.INFEASIBLE)
"""The endings of a search that the audit judges."""


def method_for(compiled: Compiled) -> Method:
    """The published preset stops by the paper's own tests."""
    if compiled.options.preset == "default":
        return AuditedMethod(compiled)
    return WideMethod(compiled) if compiled.is_wide else Method(compiled, compiled.options)


@dataclass(frozen=True)
class _Plan:
    """How a search begins."""

    x: Array | None
    """None for the problem's start."""
    chart: Chart
    radius: float | None = None
    afresh: bool = False
    """Whether its models begin with no earlier call."""


class AuditedMethod(Method):
    def __init__(self, compiled: Compiled) -> None:
        self._stated = self._compiled = compiled
        self._sign = -1.0 if compiled.options.maximize else 1.0
        self._chart = self._planned_chart = charts.chart_of(compiled)
        """With the search's present scales, and as it began."""
        self._ranges = charts.OutputRanges(compiled)
        self._method: Method | None = None
        self._first: Result | None = None
        self._best: Result | None = None
        """Of the searches that have ended."""
        self._at_start: Sequence[BlockCalls] = ()
        self._noisy: set[int] = set()
        self.last_audit: tuple[Array, Sequence[BlockCalls], Findings] | None = None
        """Its point, the calls about that, and what it found."""
        self._outer, self._best_objective = 0, math.inf

    def stop(self) -> None:
        assert self._method is not None
        self._method.stop()

    def result(self, status: Status, message: str) -> Result | None:
        now = self._method.result(status, message) if self._method else None
        if (best := self._better(self._best, now)) is None:
            return None
        return self._unaudited(best, status, words.without_misses(now) if now else message)

    def run(self) -> Steps[Result]:
        if self._stated.options.penalty is not None:
            yield Notice(text=verdicts.PENALTY_UNUSED)
        plan, radius = _Plan(None, self._chart), first_radius(self._stated.options)
        record: Result | None = None
        examined: tuple[Result, Chart] | None = None
        idle, radii_to_try, first_misses = 0, list(settings.RADII_FROM_OUTSIDE), 0.0
        for _ in range(settings.MAX_SEARCHES):
            claim = yield from self._search(plan)
            idle = 0 if record is None or self._has_progressed(record, claim) else idle + 1
            if claim.status not in _CLAIMS:
                return self._unaudited(self._keep(claim), claim.status, words.without_misses(claim))
            misses = self._rank(claim)[0]
            if examined is not None and self._has_progressed(claim, examined[0]):
                claim, self._chart = examined  # this search has lost its way
            examined = claim, self._chart
            self._best = claim = self._with_optima(claim)
            try:
                leniency = min(settings.LENIENCY_GROWTH**idle, settings.MAX_LENIENCY)
                findings = yield from self._audit(claim, leniency)
            except Halt as halt:
                return self._unaudited(claim, halt.status, halt.message)
            self._best = verdict = words.audited(self._stated, claim, findings)
            if verdict.success:
                return self._last_word(verdict)
            record = self._better(record, verdict) or verdict
            chart = charts.with_lengths(self._chart, claim.x, findings.lengths)
            if findings.better is not None and idle < settings.MAX_REFUTATIONS_WITHOUT_PROGRESS:
                plan = self._resumed(claim.x, findings.better, chart)
                continue
            if findings.outcome == "too noisy" or (findings.outcome == "failures" and not claim.success):
                break
            if not idle or (idle == 1 and chart is not self._chart):
                radius *= settings.RESTART_RADIUS_SHRINK
                plan = _Plan(claim.x, chart, radius, afresh=True)
                continue
            # From outside the limits, the first long steps choose the valley. Others may choose a better one.
            if not (radii_to_try and self._first and self._first.violations) or self._stated.is_wide:
                break
            if findings.outcome == "unclear" and claim.success and not verdict.violations:
                break  # nothing speaks against this valley
            if len(radii_to_try) == len(settings.RADII_FROM_OUTSIDE):
                first_misses = self._rank(record)[0]
            elif not record.violations or math.isclose(
                misses, first_misses, rel_tol=settings.SAME_MISS_SHARE
            ):
                break
            radius = first_radius(self._stated.options) * radii_to_try.pop(0)
            plan = _Plan(self._first.x, self._chart, radius, afresh=True)
        assert record is not None
        return self._last_word(record)

    # --- Comparing points ---

    def _rank(self, result: Result) -> tuple[float, float]:
        return sum(float(np.sum(each)) for each in result.violations.values()), self._sign * result.fun

    def _better(self, one: Result | None, other: Result | None) -> Result | None:
        return min(filter(None, (other, one)), key=self._rank, default=None)

    def _keep(self, result: Result) -> Result:
        self._best = self._better(self._best, result) or result
        return self._best

    def _gained(self, result: Result) -> float:
        return abs((self._first or result).fun - result.fun)

    def _has_progressed(self, before: Result, now: Result) -> bool:
        (missed, old), (missing, new) = self._rank(before), self._rank(now)
        if missed or missing:
            return missing < (1.0 - settings.MIN_RESTART_PROGRESS) * missed
        return old - new > settings.MIN_RESTART_PROGRESS * min(self._gained(now), abs(old))

    def _with_optima(self, claim: Result) -> Result:
        """A local search that follows a global one keeps its other optima."""
        if self._best is None or len(self._best.optima) < 2 or claim.optima:
            return claim
        first = replace(self._best.optima[0], x=claim.x, fun=claim.fun, variables=claim.variables)
        return replace(claim, optima=(first, *self._best.optima[1:]))

    def _last_word(self, result: Result) -> Result:
        assert self._first is not None
        has_plunged = self._sign * (self._first.fun - result.fun) > 1e9 * abs(self._first.fun) > 0
        if result.status is Status.STALLED and has_plunged and not result.violations:
            return words.with_verdict(result, Status.UNBOUNDED, verdicts.singular().message)
        if self._stated.options.search == "global" and NO_PROOF not in result.message:
            return replace(result, message=f"{result.message} {NO_PROOF}")
        return result

    def _unaudited(self, result: Result, status: Status, message: str) -> Result:
        """A search judges limits in scales that may be far off. Here each is also judged by its own size."""
        missed, first = dict(result.violations), self._first or result
        at_start = self._stated.limits(first.x, first.outputs)
        for name, limit in self._stated.limits(result.x, result.outputs).items():
            side = np.abs(np.where(limit.value > limit.upper, limit.upper, limit.lower))
            size = np.where(side > 0, side, np.abs(at_start[name].value))
            is_missed = (-limit.margin > settings.MAX_UNAUDITED_MISS * size) & (size > 0) & (not limit.met)
            missed[name] = is_missed + np.asarray(missed.get(name, 0.0))
        violations = words.true_misses(self._stated, result, missed)
        if status is Status.UNBOUNDED and violations:
            status, message = Status.STALLED, verdicts.diverged().message
        return words.with_verdict(replace(result, violations=violations), status, message)

    # --- One search ---

    def _resumed(self, x: Array, better: Array, chart: Chart) -> _Plan:
        if chart is not self._chart:
            return _Plan(better, chart, afresh=True)
        distance = float(np.abs((better - x) / charts.lengths_at(chart, x)).max())
        radius = max(settings.RESUMED_RADIUS_RATIO * distance, settings.MIN_RESUMED_RADIUS)
        return _Plan(better, chart, min(radius, first_radius(self._stated.options)))

    def _search(self, plan: _Plan) -> Steps[Result]:
        """To the search's end. It begins again whenever its chart proves to be far off."""
        while True:
            yield from self._begin(plan)
            assert self._method is not None
            try:
                ending = yield from self._drive(self._method.run())
            except BREAKDOWNS as error:
                so_far = self._better(self._best, self._method.result(Status.STALLED, "")) or self._first
                if so_far is None or self._stated.form.terms:  # a prox is the user's own code
                    raise
                return words.with_verdict(so_far, Status.STALLED, verdicts.broke_down(error).message)
            if isinstance(ending, Result):
                return ending
            if so_far := self._method.result(Status.UNFINISHED, ""):
                self._keep(so_far)
            plan = ending

    def _begin(self, plan: _Plan) -> Steps[None]:
        if self._method is not None:
            options = self._stated.options
            radius = options.radius if plan.radius is None else max(plan.radius, options.tolerance or 0.0)
            options = replace(options, search="local", radius=radius)
            x = self._stated.x(self._stated.form.start) if plan.x is None else plan.x
            self._compiled = compile_problem(self._stated.problem, options, x, chart=plan.chart)
            yield from self._exchange(
                "start", {n: NewStatement(b) for n, b in enumerate(self._compiled.blocks)}
            )
        compiled, self._chart, self._planned_chart = self._compiled, plan.chart, plan.chart
        self._noisy = set()
        self._method = (
            WideMethod(compiled)
            if compiled.is_wide
            else Method(compiled, compiled.options, afresh=plan.afresh)
        )

    def _drive(self, steps: Steps[Result]) -> Steps[Result | _Plan]:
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
                if not (self._at_start or self._compiled.is_wide) and (
                    plan := (yield from self._check_start(reports))
                ):
                    return plan
                if breakdown := next(filter(None, (each.breakdown for each in reports.values())), None):
                    raise ArithmeticError(breakdown)
                self._ranges.note_reports(reports)
                self._noisy.update(number for number, each in reports.items() if each.has_measured_noise)
            elif isinstance(step, Iterate):
                yield self._noted(step)
                if (
                    self._at_start
                    and (chart := self._ranges.chart(self._chart, self._at_start)) is not self._chart
                ):
                    return _Plan(step.x, chart)
            elif step.text != verdicts.MOVED_START or self._compiled is self._stated:
                yield step

    def _noted(self, iterate: Iterate) -> Iterate:
        """The iterate, counted over all searches. It also tells of the search's present scales."""
        assert self._method is not None and iterate.state is not None
        self._first = self._first or self._method.result(Status.UNFINISHED, "")
        self._outer += iterate.kind == "outer"
        self._best_objective = float(np.fmin(self._best_objective, self._sign * iterate.best))
        free, scale = iterate.state.free, self._chart.scale.copy()
        scale[free] = iterate.state.scale[: free.size]
        self._chart = replace(self._chart, scale=scale)
        best = self._sign * self._best_objective if self._best_objective < math.inf else math.nan
        restated = not np.array_equal(self._chart.log, self._stated.log) or bool(self._chart.log_outputs)
        return replace(iterate, outer=self._outer, best=best, state=replace(iterate.state, restated=restated))

    def _check_start(self, reports: Mapping[int, Report]) -> Steps[_Plan | None]:
        """A new plan, if the first samples show that a scale is far off."""
        if any(report.values is None and not report.breakdown for report in reports.values()):
            return None
        self._at_start = blocks = yield from self._block_calls([each.outputs for each in reports.values()])
        x = self._compiled.x(self._compiled.form.start)
        for block in blocks:
            x[block.entries] = block.here.x
        found = guessed = charts.lengths_at(self._chart, x)
        try:
            plain = [block for block in blocks if block.block.misfit is None]
            room = margins.of_values(self._compiled, x, blocks)
            for number, is_steep in self._ranges.may_be_steep(blocks).items():
                room[number][is_steep] = (
                    np.inf
                )  # a log scale will tame it, so it is no sign of a wrong length
            found = yield from self._probing(lengths.at_start(plain, guessed, self._chart.log, room), "start")
        except Halt:
            return None
        self._ranges.note_calls(blocks, found)
        chart = self._ranges.chart(charts.with_lengths(self._chart, x, found), blocks)
        return None if chart is self._chart else _Plan(x, chart, afresh=True)

    # --- The audit ---

    def _exchange(
        self, kind: Literal["start", "final"], orders: Mapping[int, Order]
    ) -> Steps[Mapping[int, Report]]:
        reports = yield Round(kind, orders, 0.0)
        assert reports is not None
        return reports

    def _block_calls(self, outputs: Sequence[Values]) -> Steps[list[BlockCalls]]:
        """Each block's raw calls, about the one that gave these outputs, or else about its first."""
        orders = {number: Probe(()) for number in range(len(outputs))}
        reports, found = (
            (yield from self._exchange("final" if self._at_start or self._first else "start", orders)),
            [],
        )
        for block, own, report in zip(self._stated.blocks, outputs, reports.values(), strict=True):
            valued = [call for call in report.raw_calls if call.outputs is not None]
            here = next((call for call in valued if call.outputs is own), valued[0])
            brief = replace(block.brief, log_outputs=self._chart.log_outputs.get(block.brief.number, ()))
            found.append(BlockCalls(replace(block, brief=brief), report.raw_calls, here))
        return found

    def _probing(
        self, probing: Probing[T], kind: Literal["start", "final"]
    ) -> Generator[Round | Iterate | Notice, Mapping[int, Report] | None, T]:
        """Make the calls that the audit asks for. Raises `Halt` if the budget does not reach."""
        try:
            wanted = next(probing)
            while True:
                orders = {number: Probe(inputs, reserve=kind == "start") for number, inputs in wanted.items()}
                reports = yield from self._exchange(kind, orders)
                if spent := [self._stated.blocks[n].name for n, each in reports.items() if each.obstacle]:
                    raise verdicts.out_of_calls(spent, self._stated.options.max_evals)
                wanted = probing.send({number: report.probed for number, report in reports.items()})
        except StopIteration as end:
            value: T = end.value
            return value

    def _audit(self, claim: Result, leniency: float) -> Steps[Findings]:
        blocks = yield from self._block_calls(list(claim.outputs.values()))
        # The search may have grown a scale without cause. The audit lengthens what is too short.
        moved = np.abs(claim.x - (self._first or claim).x)
        guessed = np.minimum(
            charts.lengths_at(self._chart, claim.x),
            np.maximum(charts.lengths_at(self._planned_chart, claim.x), moved),
        )
        try:
            audit = Audit(self._stated, claim.x, blocks, guessed, self._gained(claim), leniency)
            findings = yield from self._probing(audit.run(sorted(self._noisy)), "final")
            self.last_audit = claim.x, blocks, findings
            return findings
        except BREAKDOWNS:
            return Findings("unclear", guessed, np.zeros(guessed.size, bool))
