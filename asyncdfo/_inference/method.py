"""A whole run: the search of the blocks that decide the answer, and then what follows from the answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import Steps
from asyncdfo._audit.calls import BlockCalls, Probing
from asyncdfo._base.checks import listed
from asyncdfo._base.types import Array
from asyncdfo._inference import regularization, settings
from asyncdfo._inference.conclusions import concluded
from asyncdfo._inference.posterior import site_at
from asyncdfo._inference.slopes import BlockSlopes
from asyncdfo._messages import Probe, RawCall, Report, Round
from asyncdfo._solver import charts
from asyncdfo._solver.block import BREAKDOWNS, NewStatement
from asyncdfo._solver.method import AuditedMethod, method_for
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.predictions import without_blocks
from asyncdfo.errors import SimulatorError
from asyncdfo.events import Notice
from asyncdfo.result import Result, Status

T = TypeVar("T")
_CONCLUDED = (Status.CONVERGED, Status.NOISE_FLOOR, Status.MAX_EVALS, Status.STALLED)
"""The endings whose point is worth further calls."""


class WholeRun(Method):
    def __init__(self, compiled: Compiled) -> None:
        self._numbers = {block.name: number for number, block in enumerate(compiled.blocks)}
        self._searched = [n for n, block in enumerate(compiled.blocks) if block.name not in compiled.deferred]
        """The run's number for each block of the search."""
        self._earlier: Result | None = None
        """The answer at the last weight of the priors."""
        self._take_up(compiled)

    def _take_up(self, compiled: Compiled) -> None:
        self._compiled = self._statement = compiled
        if compiled.deferred:
            problem = without_blocks(compiled.problem, compiled.deferred)
            self._statement = compile_problem(problem, compiled.options, compiled.scaling.start)
        self._search = method_for(self._statement)

    def stop(self) -> None:
        self._search.stop()

    def result(self, status: Status, message: str) -> Result | None:
        earlier = self._earlier and replace(self._earlier, status=status, message=message, accuracy=np.nan)
        return self._search.result(status, message) or earlier

    def run(self) -> Steps[Result]:
        result = yield from self._searching()
        if (target := self._compiled.options.target_misfit) is not None:
            result = yield from self._weighing_priors(result, target)
        result = yield from self._concluding(result)
        weight = self._compiled.options.prior_weight
        return replace(result, fit=result.fit and replace(result.fit, prior_weight=weight))

    def _searching(self) -> Steps[Result]:
        return self._renumbered(self._search.run()) if self._compiled.deferred else self._search.run()

    def _weighing_priors(self, result: Result, target: float) -> Steps[Result]:
        """Fit again with other weights, until the misfit meets its target or can come no nearer."""
        trials: list[regularization.Trial] = []
        while result.success:
            compiled, (blocks, lengths) = self._compiled, self._audited(result)
            site = site_at(self._statement, result, blocks, lengths)
            weight, misfit = compiled.options.prior_weight, regularization.misfit_at(site)
            trials.append(regularization.Trial(weight, misfit))
            said = f"With the priors weighted by {weight:.4g}, the misfit is {misfit:.4g}"
            if regularization.is_met(misfit, target):
                return replace(result, message=f"{result.message} {said}, which meets its target.")
            if (following := regularization.next_trial(site, target, trials)) is None:
                said += f". No weight brings it much nearer to its target of {target:g}."
                return replace(result, message=f"{result.message} {said}")
            if len(trials) == settings.MAX_WEIGHT_TRIALS:
                said += f". None of {len(trials)} weights has met its target. Set 'prior_weight' instead."
                return replace(result, status=Status.STALLED, message=said, accuracy=np.nan)
            yield Notice(text=f"{said}. Fitting again with {following[0]:.4g}.")
            self._earlier = result
            options = replace(compiled.options, prior_weight=following[0], search="local")
            self._take_up(compile_problem(compiled.problem, options, following[1]))
            blocks_now = zip(self._searched, self._statement.blocks, strict=True)
            yield Round("start", {number: NewStatement(block) for number, block in blocks_now}, 0.0)
            try:
                result = yield from self._searching()
            except SimulatorError as error:
                self._take_up(compiled)
                said += f". The fit with another weight could not start. {error}"
                return replace(result, status=Status.STALLED, message=said, accuracy=np.nan)
        said = f"The priors' weight, {self._compiled.options.prior_weight:.4g}, may not be the final one."
        return replace(result, message=f"{result.message} {said}")

    def _concluding(self, result: Result) -> Steps[Result]:
        compiled = self._compiled
        wants_errors = compiled.predictions or any(block.observations.terms for block in compiled.blocks)
        judged = compiled.finish(result)
        if not (judged.success or (wants_errors and judged.status in (*_CONCLUDED, Status.STOPPED))):
            return result
        blocks, lengths = self._audited(result)
        if not (blocks or wants_errors):
            return result
        may_call = judged.status in _CONCLUDED
        blocks |= yield from self._other_blocks(result, blocks, lengths, may_call=may_call)
        outputs = {name: blocks[name].calls.here.outputs for name in self._numbers if name in blocks}
        judged = replace(judged, outputs=outputs)
        costly = [name for name in outputs if name in compiled.deferred and outputs[name].get("cost")]
        if costly and compiled.summed:
            yield Notice(
                text=f"The objective leaves out the cost of {listed(costly)}, which ran only after the fit. "
                "To count it, state an objective."
            )
        try:
            probing = concluded(compiled, judged, blocks, lengths)
            found = yield from self._answering(probing, may_call=may_call)
        except (*BREAKDOWNS, ValueError) as error:  # LAPACK refuses numbers that have overflowed
            yield Notice(text=f"There are no errors, predictions or sensitivities: {error}")
            return replace(result, outputs=outputs)
        return replace(
            result,
            outputs=outputs,
            fit=found.fit,
            predictions=found.predictions,
            sensitivities=found.sensitivities,
        )

    def _renumbered(self, steps: Steps[Result]) -> Steps[Result]:
        reports: Mapping[int, Report] | None = None
        while True:
            try:
                step = steps.send(reports)
            except StopIteration as end:
                result: Result = end.value
                return result
            if isinstance(step, Round):
                given = yield replace(
                    step, orders={self._searched[n]: each for n, each in step.orders.items()}
                )
                reports = given and {number: given[self._searched[number]] for number in step.orders}
            else:
                reports = yield step

    def _audited(self, result: Result) -> tuple[dict[str, BlockSlopes], Array]:
        """The slopes that an audit has measured at this very point, and the lengths that they are in."""
        audit = self._search.last_audit if isinstance(self._search, AuditedMethod) else None
        if audit is not None:
            x, blocks, findings = audit
            if findings.problem is not None and np.array_equal(x, result.x):
                lengths, free = findings.lengths.copy(), findings.problem.statement.free
                lengths[free] = findings.problem.stated.scale[: free.size]
                for each in blocks:
                    each.number = self._numbers[each.block.name]
                pairs = zip(blocks, findings.derivatives, strict=True)
                return {each.block.name: BlockSlopes(each, lengths, own) for each, own in pairs}, lengths
        return {}, charts.lengths_at(charts.chart_of(self._compiled), result.x)

    def _other_blocks(
        self, result: Result, known: Mapping[str, BlockSlopes], lengths: Array, *, may_call: bool
    ) -> Steps[dict[str, BlockSlopes]]:
        """Their calls so far. A block that has been left out of the search makes its first, at the answer."""
        compiled, orders = self._compiled, {}
        for number, block in enumerate(compiled.blocks):
            if block.name not in compiled.deferred and block.name not in known:
                orders[number] = Probe(())
            elif block.name in compiled.deferred and may_call:
                orders[number] = Probe([result.x[block.entries]])
        found = {}
        for number, report in (((yield Round("final", orders, 0.0)) if orders else None) or {}).items():
            block = compiled.blocks[number]
            given = (call for call in report.raw_calls if call.outputs is result.outputs.get(block.name, ()))
            if (here := next(iter(report.probed), None) or next(given, None)) and here.outputs is not None:
                found[block.name] = BlockSlopes(BlockCalls(block, report.raw_calls, here), lengths)
            else:
                cause = (report.error or "It has no calls left.").partition("\n")[0]
                yield Notice(text=f"Block {block.name!r} gave no value at the answer. {cause}")
        return found

    def _answering(self, probing: Probing[T], *, may_call: bool) -> Steps[T]:
        """Make the calls that are asked for. One that the budget does not reach counts as failed."""
        try:
            wanted = next(probing)
            while True:
                orders = {number: Probe(inputs) for number, inputs in wanted.items()}
                reports = ((yield Round("final", orders, 0.0)) if may_call else None) or {}
                wanted = probing.send(
                    {
                        number: (number in reports and reports[number].probed)
                        or [RawCall(x, None, is_inherited=False) for x in inputs]
                        for number, inputs in wanted.items()
                    }
                )
        except StopIteration as end:
            value: T = end.value
            return value
