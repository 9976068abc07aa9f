"""The result of a run and its message, with the audit's verdict or without one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._audit.calls import BlockCalls, point_of
from asyncdfo._audit.findings import Findings
from asyncdfo._base.checks import listed
from asyncdfo._base.types import Array, Value
from asyncdfo._messages import Report
from asyncdfo._solver import settings
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.compiled import Chart
from asyncdfo.result import Result, Status


def with_verdict(result: Result, status: Status, message: str) -> Result:
    """The message opens with the limits that the point misses."""
    if message and result.violations:
        message = f"{verdicts.misses(result.violations)} {message}"
    return replace(result, status=status, message=message, accuracy=math.nan)


def without_misses(result: Result) -> str:
    return result.message.removeprefix(f"{verdicts.misses(result.violations)} ")


def with_roughness(compiled: Compiled, chart: Chart, result: Result, levels: Mapping[int, Array]) -> Result:
    """`levels` has the roughness of the rough blocks' values. A vector is as rough as its worst entry."""
    found = {}
    for number, own in levels.items():
        block = compiled.blocks[number]
        outputs = [np.ravel(result.outputs[block.name][name]) for name in block.brief.outputs]
        rates, logs = np.ones(own.size), np.array(chart.log_outputs.get(number, ()), np.intp)
        rates[0], rates[logs + 1] = (
            1.0 / (abs(block.brief.weight) or 1.0),
            np.concatenate([[], *outputs])[logs],
        )
        parts = np.split(own * rates, np.cumsum([1, *map(len, outputs)])[:-1])
        named = zip(("cost", *block.brief.outputs), parts, strict=True)
        found[block.name] = {name: float(part.max()) for name, part in named if part.any()}
    if not found:
        return result
    message = result.message and f"{result.message} {verdicts.roughness(found)}"
    return replace(result, roughness=found, message=message)


def _true_misses(compiled: Compiled, result: Result, missed: Mapping[str, Value]) -> dict[str, Value]:
    """The amounts in the user's units, wherever `missed` is not zero. A row on a log scale has others."""
    limits, found = compiled.limits(result.x, result.outputs), {}
    for name, marks in missed.items():
        if np.any(marks):
            amounts = np.where(marks, np.abs(limits[name].margin), 0.0)
            found[name] = amounts if amounts.ndim else float(amounts)
    return found


def of_calls(compiled: Compiled, blocks: Sequence[BlockCalls], reports: Sequence[Report]) -> Result:
    """The point that the blocks' calls are about, with nothing that a search would add."""
    x, names = point_of(blocks, compiled.x(compiled.form.start)), [block.name for block in compiled.blocks]
    outputs = {name: block.here.outputs for name, block in zip(names, blocks, strict=True)}
    result = Result(
        status=Status.UNFINISHED,
        message="",
        x=x,
        fun=compiled.objective(x, outputs),
        nfev=np.array([report.calls for report in reports], dtype=np.intp),
        nit=0,
        variables=compiled.table.named(x),
        prices={},
        outputs=outputs,
        calls={name: report.calls for name, report in zip(names, reports, strict=True)},
        failures={name: report.failures for name, report in zip(names, reports, strict=True)},
    )
    limits = compiled.limits(x, outputs)
    missed = {name: np.minimum(limit.margin, 0.0) for name, limit in limits.items() if not limit.met}
    return replace(result, violations=_true_misses(compiled, result, missed))


def unaudited(compiled: Compiled, result: Result, start: Result, status: Status, message: str) -> Result:
    """A search judges limits in scales that may be far off. Here each is also judged by its own size."""
    missed, at_start = dict(result.violations), compiled.limits(start.x, start.outputs)
    for name, limit in compiled.limits(result.x, result.outputs).items():
        side = np.abs(np.where(limit.value > limit.upper, limit.upper, limit.lower))
        size = np.where(side > 0, side, np.abs(at_start[name].value))
        is_missed = (-limit.margin > settings.MAX_UNAUDITED_MISS * size) & (size > 0) & (not limit.met)
        missed[name] = is_missed + np.asarray(missed.get(name, 0.0))
    violations = _true_misses(compiled, result, missed)
    if status is Status.UNBOUNDED and violations:
        status, message = Status.STALLED, verdicts.diverged().message
    return with_verdict(replace(result, violations=violations), status, message)


def audited(compiled: Compiled, claim: Result, findings: Findings) -> Result:
    """The search's point, with the audit's verdict, limits, prices and errors."""
    names, problem = [compiled.blocks[number].name for number in findings.blocks], findings.problem
    said = without_misses(claim)
    if problem is not None:
        missed = problem.statement.violations(problem.misses)
        claim = replace(claim, violations=_true_misses(compiled, claim, missed))
    if findings.outcome == "stands" and problem is not None:
        if problem.is_feasible:
            return _success(compiled, claim, findings, said)
        message = said if claim.status is Status.INFEASIBLE else verdicts.infeasible().message
        prices = {name: price * np.nan for name, price in claim.prices.items()}
        return with_verdict(replace(claim, prices=prices), Status.INFEASIBLE, message)
    if findings.outcome == "kinked":
        halt = verdicts.not_stationary(names)
    elif findings.outcome == "too noisy":
        halt = verdicts.too_noisy(names, findings.accuracy)
    elif claim.status is Status.STALLED:
        halt = verdicts.Halt(Status.STALLED, said)
    else:
        halt = (
            verdicts.at_failing_region(names) if findings.outcome == "failures" else verdicts.not_converged()
        )
    return with_verdict(claim, halt.status, halt.message)


def _success(compiled: Compiled, claim: Result, findings: Findings, said: str) -> Result:
    problem, asked = findings.problem, compiled.options.accuracy
    assert problem is not None
    noisy = [compiled.blocks[number].name for number in findings.blocks]
    is_limited = bool(noisy) and (asked is None or findings.accuracy > asked)
    halt = (
        verdicts.noise_floor(noisy, findings.accuracy)
        if is_limited
        else verdicts.converged(findings.accuracy)
    )
    sentences = [halt.message if problem.count else verdicts.SEARCH_ENDED]
    if idle := [compiled.labels[entry] for entry in np.flatnonzero(findings.no_effect)]:
        sentences.append(f"No effect was seen of {listed(idle)}, however far it was moved.")
    if claim.success:
        sentences.append(said.removeprefix(verdicts.SEARCH_ENDED).strip())
    noise = {
        block.name: each.reported_noise
        for block, each in zip(compiled.blocks, findings.derivatives, strict=True)
    }
    return replace(
        claim,
        status=halt.status,
        message=" ".join(filter(None, sentences)),
        accuracy=findings.accuracy,
        prices=problem.statement.prices(problem.prices[: len(problem.misses)]),
        noise={name: level for name, level in noise.items() if level},
    )
