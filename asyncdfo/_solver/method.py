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
from asyncdfo._audit.calls import BlockCalls, point_of
from asyncdfo._audit.findings import Findings
from asyncdfo._base.types import Array
from asyncdfo._messages import Probe, Report, Round
from asyncdfo._pacing.steps import PacedMethod
from asyncdfo._rough.method import RoughMethod
from asyncdfo._rough.settings import MAX_VARIABLES_TO_TAKE_OVER
from asyncdfo._search.method import NO_PROOF, WideMethod
from asyncdfo._solver import charts, probes, settings, words
from asyncdfo._solver.block import BREAKDOWNS, NewStatement
from asyncdfo._solver.signs import Signs
from asyncdfo._solver.turns import Plan, Turns
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo.events import Iterate, Notice
from asyncdfo.result import Optimum, Result, Status

_CLAIMS = (Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED, Status.INFEASIBLE)
"""The endings of a search that the audit judges."""


def method_for(compiled: Compiled) -> Method:
    """The published preset stops by the paper's own tests."""
    if compiled.options.preset == "default":
        return AuditedMethod(compiled)
    return WideMethod(compiled) if compiled.is_wide else Method(compiled, compiled.options)


def _calls_before_going_far(stated: Compiled) -> float:
    """Where the budget has room for several local searches, the first must leave some for the others."""
    widest = max(block.entries.size for block in stated.blocks)
    share = settings.NEAR_BUDGET_SHARE * (stated.options.max_evals or math.inf)
    coefficients = (widest + 1) * (widest + 2) / 2
    return share if share >= settings.MIN_NEAR_CALLS_PER_COEFFICIENT * coefficients else math.inf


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
        self._signs = Signs()
        self._rough_searches = 0
        self._may_hand_over = True
        """Whether a smooth search gives way at the first sign of roughness."""
        self._named: set[int] = set()
        """The rough blocks that a notice has told of."""
        self.last_audit: tuple[Array, Sequence[BlockCalls], Findings] | None = None
        """Its point, the calls about that, and what it found."""
        self._outer, self._best_objective = 0, math.inf
        self._near_calls, self._is_stopping = math.inf, False
        """When a local search makes way for the global one, and whether the user has asked for a stop."""

    @property
    def _wants_all(self) -> bool:
        """Whether the user has left open how much is enough."""
        return self._stated.options.accuracy is None and self._stated.options.tolerance is None

    def stop(self) -> None:
        assert self._method is not None
        self._is_stopping = True
        self._method.stop()

    def result(self, status: Status, message: str) -> Result | None:
        now = self._method.result(status, message) if self._method else None
        if (best := self._turns.better(self._best, now)) is None:
            return None
        return self._with_roughness(
            self._unaudited(best, status, words.without_misses(now) if now else message)
        )

    def run(self) -> Steps[Result]:
        options = self._stated.options
        if options.penalty is not None:
            yield Notice(text=verdicts.PENALTY_UNUSED)
        if options.search == "global" and not self._stated.table.grids:
            result = yield from self._near_then_far()
        else:
            result = yield from self._take_turns(Plan(None, self._chart, search=options.search))
        return self._with_roughness(result)

    def _near_then_far(self) -> Steps[Result]:
        """A global search begins as a local one, so that it is never the worse for a small budget."""
        self._near_calls = _calls_before_going_far(self._stated)
        near = yield from self._take_turns(Plan(None, self._chart))
        is_paused, self._near_calls = near.status is Status.STOPPED and not self._is_stopping, math.inf
        if not (is_paused or near.status in _CLAIMS):
            return near
        first, self._turns, self._signs = self._turns.first, Turns(self._stated), Signs()
        self._turns.first, self._best, audit = first, near, self.last_audit
        far = yield from self._take_turns(Plan(near.x, charts.chart_of(self._stated), search="global"))
        is_as_good = near.success and (far.violations or self._sign * (near.fun - far.fun) <= near.accuracy)
        if far.success or not (is_as_good and far.status in (*_CLAIMS, Status.MAX_EVALS)):
            return far
        self.last_audit, own = audit, Optimum(x=near.x, fun=near.fun, variables=near.variables)
        counts = {name: getattr(far, name) for name in ("nfev", "calls", "failures")}
        return replace(near, optima=(own, *far.optima[1:]), **counts)

    def _with_roughness(self, result: Result) -> Result:
        levels = {number: self._signs.measured[number].levels for number in sorted(self._signs.rough)}
        return words.with_roughness(self._stated, self._chart, result, levels)

    def _name_rough_blocks(self) -> Steps[None]:
        for number in sorted(self._signs.rough - self._named):
            self._named.add(number)
            yield Notice(text=verdicts.is_rough(self._stated.blocks[number].name))

    def _take_turns(self, first: Plan) -> Steps[Result]:
        turns = self._turns
        plan: Plan | RoughMethod | None = first
        for _ in range(settings.MAX_SEARCHES):
            if plan is None:
                break
            claim = yield from self._search(plan)
            if claim.status not in _CLAIMS:
                return self._unaudited(self._keep(claim), claim.status, words.without_misses(claim))
            was_rough = isinstance(self._method, RoughMethod)
            # Where the user has said what is enough, the audit may well find that it has been reached.
            is_due = self._wants_all and self._signs.rough and not was_rough
            if is_due and (plan := (yield from self._rough_search(claim))):
                continue
            claim, self._chart = turns.to_examine(claim, self._chart, is_strict=was_rough)
            self._best = claim = self._with_optima(claim)
            try:
                findings = yield from self._audit(claim)
            except Halt as halt:
                return self._unaudited(claim, halt.status, halt.message)
            self._best = verdict = words.audited(self._stated, claim, findings)
            if verdict.success:
                return self._last_word(verdict)
            plan = turns.after(verdict, findings)
            # From outside the limits, another start is a likelier way in than a search among kinks.
            is_stuck = findings.outcome == "failures" or (
                findings.outcome == "kinked" and not verdict.violations
            )
            if was_rough and self._signs.rough and findings.outcome not in ("refuted", "kinked"):
                plan = None
            elif not was_rough and (plan is None or is_stuck):
                rough = yield from self._rough_search(verdict)
                if rough:
                    plan = rough
                    turns.put_off()
        assert turns.record is not None
        # With no verdict, the noise that an audit has allowed the limits is in doubt too.
        record = turns.record
        return self._last_word(self._unaudited(record, record.status, words.without_misses(record)))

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

    def _search(self, plan: Plan | RoughMethod) -> Steps[Result]:
        """To the search's end. Another takes its place when its chart proves far off, or a block rough."""
        while True:
            self._signs.are_fresh = False
            if isinstance(plan, RoughMethod):
                self._method, self._best, self._may_hand_over = plan, None, False
                self._rough_searches += 1
            else:
                yield from self._begin(plan)
            assert self._method is not None
            try:
                ending = yield from self._drive(self._method.run())
            except BREAKDOWNS as error:
                so_far = (
                    self._turns.better(self._best, self._method.result(Status.STALLED, ""))
                    or self._turns.first
                    or (yield from self._first_calls())
                )
                if so_far is None or self._stated.form.terms:  # a prox is the user's own code
                    raise
                return words.with_verdict(so_far, Status.STALLED, verdicts.broke_down(error).message)
            if isinstance(ending, Result):
                return ending
            if so_far := self._method.result(Status.UNFINISHED, ""):
                self._keep(so_far)
            plan = ending

    def _first_calls(self) -> Steps[Result | None]:
        """The start, for a search that has broken down before it had a point of its own."""
        if blocks := self._at_start:
            reports = yield from probes.exchange("start", dict.fromkeys(range(len(blocks)), Probe(())))
            self._turns.first = words.of_calls(self._stated, blocks, [*reports.values()])
        return self._turns.first

    def _begin(self, plan: Plan) -> Steps[None]:
        options = self._stated.options
        if self._method is not None or plan.search != options.search:
            radius = options.radius if plan.radius is None else max(plan.radius, options.tolerance or 0.0)
            options = replace(options, search=plan.search, radius=radius)
            x = self._stated.x(self._stated.form.start) if plan.x is None else plan.x
            self._compiled = compile_problem(self._stated.problem, options, x, chart=plan.chart)
            yield from probes.exchange(
                "start", {n: NewStatement(b) for n, b in enumerate(self._compiled.blocks)}
            )
        compiled, self._chart, self._planned_chart = self._compiled, plan.chart, plan.chart
        local = PacedMethod if compiled.options.priority == "time" else Method
        self._method = (
            WideMethod(compiled)
            if compiled.is_wide
            else local(compiled, compiled.options, afresh=plan.afresh)
        )

    def _rough_search(self, start: Result) -> Steps[RoughMethod | None]:
        """One from this point, if some block is suspect, and such a search can serve the problem."""
        stated, suspects = self._stated, self._signs.suspects
        if not suspects or self._rough_searches == settings.MAX_ROUGH_SEARCHES:
            return None
        reports = yield from probes.exchange("start", dict.fromkeys(range(len(stated.blocks)), Probe(())))
        options = replace(stated.options, search="local")
        chart = charts.for_rough_ground(self._chart, charts.chart_of(stated))
        compiled = compile_problem(stated.problem, options, start.x, chart=chart)
        first = (self._turns.first or start).fun
        may_roam = self._wants_all and stated.options.search != "global"  # which looks further afield itself
        method = RoughMethod(
            compiled,
            [*reports.values()],
            [*start.outputs.values()],
            suspects,
            first,
            may_roam=may_roam,
            is_rough=bool(self._signs.rough),
        )
        return method if method.ground.is_searchable else None

    def _hand_over(self) -> Steps[RoughMethod | None]:
        """At the first sign of roughness, if the problem is so small that all of it can move."""
        assert self._method is not None
        stated, self._may_hand_over = self._stated, False
        has_choices = any(grid.texts for grid in stated.table.grids.values())
        if (
            stated.free.size > MAX_VARIABLES_TO_TAKE_OVER
            or has_choices
            or self._compiled.options.search == "global"
        ):
            return None
        so_far = self._turns.better(self._best, self._method.result(Status.UNFINISHED, ""))
        return (yield from self._rough_search(so_far)) if so_far else None

    def _drive(self, steps: Steps[Result]) -> Steps[Result | Plan | RoughMethod]:
        """Pass a search's rounds and events on. Returns its result, or the plan of one to take its place."""
        reports: Mapping[int, Report] | None = None
        calls = 0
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
                calls = max([calls, *(each.calls for each in reports.values())])
                self._ranges.note_reports(reports)
                self._signs.note_reports(reports)
                yield from self._name_rough_blocks()
            elif isinstance(step, Iterate):
                yield self._noted(step)
                if self._method and calls >= self._near_calls:
                    self._method.stop()
                if (
                    self._signs.are_fresh
                    and self._may_hand_over
                    and (rough := (yield from self._hand_over()))
                ):
                    return rough
                if isinstance(self._method, RoughMethod):
                    continue
                chart = self._ranges.chart(self._chart, self._at_start) if self._at_start else self._chart
                if chart is not self._chart:
                    return Plan(step.x, chart)
            elif step.text != verdicts.MOVED_START or not (self._at_start or self._turns.first):
                yield step

    def _noted(self, iterate: Iterate) -> Iterate:
        """The iterate, counted over all searches. It also tells of the search's present scales."""
        assert self._method is not None and iterate.state is not None
        self._turns.first = self._turns.first or self._method.result(Status.UNFINISHED, "")
        if iterate.kind == "joint":
            self._turns.note_objective(iterate.fun)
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
        x = point_of(blocks, self._compiled.x(self._compiled.form.start))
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

    def _audit(self, claim: Result) -> Steps[Findings]:
        blocks = yield from probes.calls_so_far(self._stated, self._chart, [*claim.outputs.values()], "final")
        # The search may have grown a scale without cause. The audit lengthens what is too short.
        turns = self._turns
        moved = np.abs(claim.x - (turns.first or claim).x)
        guessed = np.minimum(
            charts.lengths_at(self._chart, claim.x),
            np.maximum(charts.lengths_at(self._planned_chart, claim.x), moved),
        )
        try:
            audit = Audit(
                self._stated, claim.x, blocks, guessed, turns.gained(claim), turns.leniency, turns.refutations
            )
            probing = audit.run(self._signs.hints, self._signs.kinked, turns.rival(claim))
            try:
                findings = yield from probes.answered(self._stated, probing, "final")
            except Halt:
                if audit.first_findings is None:
                    raise
                findings = audit.first_findings
            self._signs.note_audit(blocks, findings)
            yield from self._name_rough_blocks()
            self.last_audit = claim.x, blocks, findings
            return findings
        except BREAKDOWNS:
            return Findings("unclear", guessed, np.zeros(guessed.size, bool))
