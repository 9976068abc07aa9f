"""A block in a run with discrete variables or a global search. It outlives the local runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._dfo import settings as dfo_settings
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._ledger import block_values
from asyncdfo._messages import Answer, Asking, BeginLocalRun, Brief, Explore, LocalOrder, Report, Visit
from asyncdfo._search.private.explorer import Explorer
from asyncdfo._search.private.ledger import WideLedger
from asyncdfo._search.private.subspace import embedded
from asyncdfo._search.space import Space
from asyncdfo._statement.variables import Scaling
from asyncdfo.events import Reason


class WideBlockSearch:
    def __init__(self, brief: Brief, scaling: Scaling, known: Sequence[Answer] = ()) -> None:
        self.ledger = WideLedger(brief, known)
        self._explorer = Explorer(self.ledger, Space(scaling, whole=brief.options.search == "global"))
        self._local: tuple[BlockSearch, BeginLocalRun] | None = None
        self._undelivered = 0
        """When that local run was given its budget."""

    def obey(self, order: LocalOrder | Visit | Explore | BeginLocalRun) -> Asking[Report]:
        ledger = self.ledger
        match order:
            case Visit():
                return self._report((yield from ledger.answers(order.points))[0], "reached")
            case Explore():
                point, has_more = yield from self._explorer.explore(order)
                report = self._report((yield from ledger.answers([point]))[0], "explored")
                return replace(report, point=point, has_more=has_more, optima=self._explorer.optima())
            case BeginLocalRun():
                budget = None if np.isinf(ledger.left) else max(int(ledger.left), 1)
                brief = replace(order.brief, options=replace(order.brief.options, max_evals=budget))
                known = ledger.on_slice(embedded(order.point, order.moving, order.start.point), order.moving)
                self._local, self._undelivered = (BlockSearch(brief, known), order), ledger.undelivered
                return (yield from self._pass_on(order.start))
            case _:
                return (yield from self._pass_on(order))

    def _pass_on(self, order: LocalOrder) -> Asking[Report]:
        """To the search of the local run, which sees only the inputs that move in it."""
        assert self._local is not None
        (search, narrow), ledger = self._local, self.ledger
        search.ledger.withheld = ledger.undelivered - self._undelivered
        asking = search.obey(order)
        try:
            entries = next(asking)
            while True:
                points = [embedded(narrow.point, narrow.moving, entry.point) for entry in entries]
                answers = yield from ledger.answers(points)
                search.ledger.withheld = ledger.undelivered - self._undelivered
                entries = asking.send(
                    {
                        entry.id: replace(answer, point=answer.point[narrow.moving])
                        for entry, answer in zip(entries, answers, strict=True)
                    }
                )
        except StopIteration as end:
            report: Report = end.value
            return replace(report, calls=ledger.calls, failures=ledger.failures, left=ledger.left)

    def _report(self, answer: Answer, reason: Reason) -> Report:
        ledger = self.ledger
        return Report(
            point=answer.point,
            values=None if answer.outputs is None else block_values(ledger.brief, answer.outputs),
            outputs=answer.outputs or {},
            radius=0.0,
            reason=reason,
            calls=ledger.calls,
            failures=ledger.failures,
            obstacle="failures"
            if ledger.failures_in_a_row >= 2 * dfo_settings.MAX_FAILURES_IN_A_ROW
            else None,
            error=ledger.error,
            left=ledger.left,
            calls_per_point=max(ledger.calls / max(len(ledger.entries), 1), 1.0),
            samples=ledger.samples,
        )
