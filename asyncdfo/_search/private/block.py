"""A block in a run with discrete variables or a global search. It outlives the local runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._dfo.search import PATIENCE
from asyncdfo._messages import Answer, Asking, Brief, Explore, LocalOrder, Narrow, Order, Report, Visit
from asyncdfo._search.private.archive import Archive, stacked
from asyncdfo._search.private.explorer import Explorer
from asyncdfo._search.private.terrain import embedded
from asyncdfo._search.space import Space
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.variables import Scaling
from asyncdfo.events import Reason


def search_for(block: CompiledBlock, known: Sequence[Answer]) -> Callable[[Any], Asking[Report]]:
    """What carries out a block's orders. Only a wide search sends any but those of a local run."""
    if block.is_wide:
        return WideBlockSearch(block.brief, block.scaling, known).obey
    return BlockSearch(block.brief, known).obey


class WideBlockSearch:
    def __init__(self, brief: Brief, scaling: Scaling, known: Sequence[Answer] = ()) -> None:
        self._archive = Archive(brief, known)
        self._explorer = Explorer(self._archive, Space(scaling, whole=brief.options.search == "global"))
        self._local: tuple[BlockSearch, Narrow] | None = None

    def obey(self, order: Order) -> Asking[Report]:
        archive = self._archive
        match order:
            case Visit():
                return self._report((yield from archive.run(order.points))[0], "reached")
            case Explore():
                point, has_more = yield from self._explorer.explore(order)
                report = self._report((yield from archive.run([point]))[0], "explored")
                return replace(report, point=point, has_more=has_more, valleys=self._explorer.valleys())
            case Narrow():
                budget = None if np.isinf(archive.left) else max(int(archive.left), 1)
                brief = replace(order.brief, options=replace(order.brief.options, max_evals=budget))
                known = archive.on_slice(embedded(order.point, order.moving, order.start.point), order.moving)
                self._local = BlockSearch(brief, known), order
                return (yield from self._pass_on(order.start))
            case _:
                return (yield from self._pass_on(order))

    def _pass_on(self, order: LocalOrder) -> Asking[Report]:
        """To the search of the local run, which sees only the inputs that move in it."""
        assert self._local is not None
        (search, narrow), archive = self._local, self._archive
        asking = search.obey(order)
        try:
            parts: Sequence[Array] = next(asking)
            while True:
                answers = yield from archive.run(
                    [embedded(narrow.point, narrow.moving, each) for each in parts]
                )
                parts = asking.send([replace(each, point=each.point[narrow.moving]) for each in answers])
        except StopIteration as end:
            report: Report = end.value
            return replace(report, calls=archive.calls, failures=archive.failures, left=archive.left)

    def _report(self, answer: Answer, reason: Reason) -> Report:
        archive = self._archive
        return Report(
            point=answer.point,
            values=None if answer.outputs is None else stacked(archive.brief, answer.outputs),
            outputs=answer.outputs or {},
            radius=0.0,
            reason=reason,
            calls=archive.calls,
            failures=archive.failures,
            obstacle="failures" if archive.failures_in_a_row >= 2 * PATIENCE else None,
            error=archive.error,
            left=archive.left,
            samples=archive.samples,
        )
