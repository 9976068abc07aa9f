"""The rounds that bring the audit its raw calls."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, TypeVar

from asyncdfo._admm import verdicts
from asyncdfo._admm.run_state import Steps
from asyncdfo._audit.calls import BlockCalls, Probing
from asyncdfo._base.types import Values
from asyncdfo._messages import Order, Probe, Report, Round
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.compiled import Chart

T = TypeVar("T")
When: TypeAlias = Literal["start", "final"]


def exchange(when: When, orders: Mapping[int, Order]) -> Steps[Mapping[int, Report]]:
    reports = yield Round(when, orders, 0.0)
    assert reports is not None
    return reports


def calls_so_far(
    stated: Compiled, chart: Chart, outputs: Sequence[Values], when: When
) -> Steps[list[BlockCalls]]:
    """Each block's raw calls, about the one that gave these outputs, or else about its first."""
    reports = yield from exchange(when, {number: Probe(()) for number in range(len(outputs))})
    found = []
    for block, own, report in zip(stated.blocks, outputs, reports.values(), strict=True):
        valued = [call for call in report.raw_calls if call.outputs is not None]
        here = next((call for call in valued if call.outputs is own), valued[0])
        brief = replace(block.brief, log_outputs=chart.log_outputs.get(block.brief.number, ()))
        found.append(BlockCalls(replace(block, brief=brief), report.raw_calls, here))
    return found


def answered(stated: Compiled, probing: Probing[T], when: When) -> Steps[T]:
    """Make the calls that the audit asks for. Raises `Halt` if the budget does not reach."""
    try:
        wanted = next(probing)
        while True:
            orders = {number: Probe(inputs, reserve=when == "start") for number, inputs in wanted.items()}
            reports = yield from exchange(when, orders)
            if spent := [stated.blocks[number].name for number, each in reports.items() if each.obstacle]:
                raise verdicts.out_of_calls(spent, stated.options.max_evals)
            wanted = probing.send({number: report.probed for number, report in reports.items()})
    except StopIteration as end:
        value: T = end.value
        return value
