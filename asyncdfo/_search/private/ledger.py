"""A block's ledger, with the queries that a search over discrete values or over the whole box needs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Array, Mask
from asyncdfo._ledger import Ledger, block_values
from asyncdfo._messages import Answer, Asking, Brief
from asyncdfo._search import settings


class WideLedger(Ledger):
    """Each local run has scales of its own, so here a point is recognised even if its last bits differ."""

    def __init__(self, brief: Brief, known: Sequence[Answer]) -> None:
        self._points, self._costs = np.empty((16, len(brief.lower))), np.empty(16)
        self._values: dict[int, Array] = {}
        super().__init__(brief, known)

    @property
    def points(self) -> Array:
        """By id, as they were submitted."""
        return self._points[: len(self.entries)]

    @property
    def costs(self) -> Array:
        """By id. Infinite where the call has failed or is pending."""
        return self._costs[: len(self.entries)]

    @property
    def samples(self) -> tuple[Array, Array]:
        """The points that have values, and those values."""
        return self.points[list(self._values)], np.array(list(self._values.values()))

    def alike(self, point: Array, axes: Mask | slice = slice(None)) -> Mask:
        """The entries that agree with a point on these axes."""
        return np.asarray(_are_alike(self.points[:, axes], point[axes]).all(axis=1))

    def find(self, point: Array) -> int | None:
        found = np.flatnonzero(self.alike(point))
        return int(found[-1]) if len(found) else None

    def cost(self, point: Array) -> float:
        found = self.find(point)
        return math.inf if found is None else float(self.costs[found])

    def answer(self, point: Array) -> Answer:
        """What is known at this point, as an answer for exactly this point, unless a deck has rounded it."""
        found = self.find(point)
        if found is None or (answer := self.entries[found].answer) is None:
            return Answer(point, None, calls=0)
        return replace(answer, point=point) if np.array_equal(answer.point, self.points[found]) else answer

    def answers(self, points: Sequence[Array]) -> Asking[list[Answer]]:
        """Run these points. An answer counts no call if the point was known, or the budget did not reach."""
        first_new = len(self.entries)
        entries = yield from self.run(points)
        return [
            self.answer(point) if entry and entry.id >= first_new else replace(self.answer(point), calls=0)
            for point, entry in zip(points, entries, strict=True)
        ]

    def on_slice(self, point: Array, moving: Mask, among: Mask | bool = True) -> list[Answer]:
        """The calls that differ from a point only on these axes, as a search of those alone sees them."""
        seen = []
        for entry_id in np.flatnonzero(self.alike(point, ~moving) & among).tolist():
            if answer := self.entries[entry_id].answer:
                # A copy of the start that differs in its last bits would look like a huge curvature.
                is_start = _are_alike(answer.point, point).all()
                seen.append(replace(answer, point=(point if is_start else answer.point)[moving], calls=0))
        return seen

    def submit(self, point: Array) -> int:
        entry_id = super().submit(point)
        if entry_id == len(self._costs):
            self._points, self._costs = np.vstack([self._points] * 2), np.tile(self._costs, 2)
        self._points[entry_id], self._costs[entry_id] = point, math.inf
        return entry_id

    def _deliver(self, entry_id: int, answer: Answer) -> None:
        super()._deliver(entry_id, answer)
        if answer.outputs is not None:
            self._values[entry_id] = block_values(self.brief, answer.outputs)
            self._costs[entry_id] = self._values[entry_id][0]


def _are_alike(points: Array, point: Array) -> Mask:
    return np.abs(points - point) <= settings.SAME_POINT_SHARE * (np.abs(point) + 0.01)
