"""A block's side of a whole run: its ledger, the search at work on it, and the audit's calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._ledger import Ledger
from asyncdfo._messages import Answer, Asking, Order, Probe, RawCall, Report, Restate
from asyncdfo._pacing.offers import offers_for
from asyncdfo._search.private.block import WideBlockSearch
from asyncdfo._statement.blocks import CompiledBlock

BREAKDOWNS = (np.linalg.LinAlgError, ArithmeticError)
"""What numbers beyond the range of the arithmetic can raise in the numerics."""


@dataclass(frozen=True, slots=True)
class NewStatement(Restate):
    block: CompiledBlock


def _restated(block: CompiledBlock, old: Array, x: Array) -> Array:
    """Where a scale has stayed, so does the last bit, or the ledger would not know the point again."""
    point = np.where(block.scaling.unscale(old) == x, old, block.scaling.scaled(x))
    return point.clip(block.brief.lower, block.brief.upper)


class BlockSolver:
    def __init__(self, block: CompiledBlock, known: Sequence[Answer], *, may_offer: bool = True) -> None:
        self._may_offer = may_offer
        self._raw_calls: list[RawCall] = []
        """One for each entry of the ledger, by id."""
        self._inherited = len(known)
        self._begin(block, known)

    def _begin(self, block: CompiledBlock, known: Sequence[Answer]) -> None:
        brief, options = block.brief, block.brief.options
        is_timed = options.priority == "time" and options.preset == "default"
        if takes_spare := is_timed and self._may_offer and not block.is_wide:
            brief = replace(brief, options=replace(options, batch=max(len(brief.lower), 1)))
        search = WideBlockSearch(brief, block.scaling, known) if block.is_wide else BlockSearch(brief, known)
        self.block, self._obey = block, search.obey
        self.ledger: Ledger = search.ledger
        self.ledger.takes_spare = takes_spare
        self._offering = search if takes_spare and isinstance(search, BlockSearch) else None

    _obey: Callable[[Any], Asking[Report]]

    def obey(self, order: Order) -> Asking[Report]:
        if isinstance(order, NewStatement):
            self._restate(order.block)
            return self._report()
        if isinstance(order, Probe):
            return (yield from self._probe(order))
        try:
            if self._offering is not None:
                if search := self._offering.search:
                    search.samples.read_ledger()
                self.ledger.offer(offers_for(order, self.ledger, search))
            report = yield from self._obey(order)
            return replace(report, pace=self.ledger.pace) if self.ledger.pace else report
        except BREAKDOWNS as error:
            return replace(self._report(), breakdown=f"{type(error).__name__}: {error}")

    def _restate(self, block: CompiledBlock) -> None:
        """The ledger's entries keep their ids, and get their points in the new scales."""
        options = replace(block.brief.options, max_evals=self.ledger.brief.options.max_evals)
        known = [
            replace(entry.answer, point=_restated(block, entry.answer.point, call.x))
            for entry, call in zip(self.ledger.entries, self._calls(), strict=True)
            if entry.answer is not None
        ]
        self._begin(replace(block, brief=replace(block.brief, options=options)), known)

    def _calls(self) -> list[RawCall]:
        for entry in self.ledger.entries[len(self._raw_calls) :]:
            assert entry.answer is not None, "an order begins with no call pending"
            asked, x = map(self.block.scaling.unscale, (entry.point, entry.answer.point))
            self._raw_calls.append(
                RawCall(x, entry.answer.outputs, entry.id < self._inherited, abs(x - asked))
            )
        return self._raw_calls

    def _probe(self, order: Probe) -> Asking[Report]:
        brief, known = self.ledger.brief, {call.x.tobytes(): call for call in self._calls()}
        new = [x for x in order.inputs if x.tobytes() not in known]
        points: list[Array] = [self.block.scaling.scaled(x).clip(brief.lower, brief.upper) for x in new]
        entries = yield from self.ledger.run(points, reserve=order.reserve - brief.kept_for_audit)
        calls = self._calls()
        if None in entries:
            return replace(self._report(), obstacle="budget")
        known |= {x.tobytes(): calls[entry.id] for x, entry in zip(new, entries, strict=True) if entry}
        return replace(self._report(), raw_calls=calls, probed=[known[x.tobytes()] for x in order.inputs])

    def _report(self) -> Report:
        ledger = self.ledger
        return Report(
            np.empty(0), None, {}, 0.0, "reached", ledger.calls, ledger.failures, error=ledger.error
        )
