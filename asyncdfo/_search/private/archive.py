"""All of a block's calls, at whatever values of its discrete variables, and its budget."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Array, Mask, Values
from asyncdfo._messages import Answer, Asking, Brief

LAST_BITS = 2e-14
"""Points that differ by no more than this share are one point, scaled and unscaled a few times."""


def stacked(brief: Brief, outputs: Values) -> Array:
    """A block's values: its cost, signed for a minimization, then its coupled outputs."""
    cost = brief.weight * float(outputs.get("cost", 0.0))
    coupled = (np.ravel(outputs.get(name, ())) for name in brief.outputs)
    return np.concatenate([[-cost if brief.options.maximize else cost], *coupled])


class Archive:
    """The only way to the simulator: it keeps to the budget, and runs no point twice."""

    def __init__(self, brief: Brief, known: Sequence[Answer]) -> None:
        self.brief = brief
        self.answers: list[Answer] = []
        self.calls = self.failures = self.failures_in_a_row = 0
        self.error: str | None = None
        """The diagnosis of the first failure since the last success."""
        self._points, self._costs = np.empty((16, len(brief.lower))), np.empty(16)
        self._values: list[Array] = []
        for answer in known:
            self._add(answer.point, answer)
        self.failures_in_a_row = 0

    @property
    def points(self) -> Array:
        """As they were asked for."""
        return self._points[: len(self.answers)]

    @property
    def costs(self) -> Array:
        """Infinite where the call failed."""
        return self._costs[: len(self.answers)]

    @property
    def samples(self) -> tuple[Array, Array]:
        """The points that have values, and those."""
        return self.points[np.isfinite(self.costs)], np.array(self._values)

    @property
    def left(self) -> float:
        return (self.brief.options.max_evals or math.inf) - self.calls

    def alike(self, point: Array, axes: Mask | slice = slice(None)) -> Mask:
        """The samples that agree with a point on these axes."""
        return np.asarray(_are_alike(self.points[:, axes], point[axes]).all(axis=1))

    def find(self, point: Array) -> int | None:
        found = np.flatnonzero(self.alike(point))
        return int(found[-1]) if len(found) else None

    def cost(self, point: Array) -> float:
        found = self.find(point)
        return math.inf if found is None else float(self.costs[found])

    def run(self, points: Sequence[Array]) -> Asking[list[Answer]]:
        """An answer for each point. It counts no call if it was known, and is empty if none was left."""
        new: list[Array] = []
        for point in points:
            if self.find(point) is None and not any(np.array_equal(point, other) for other in new):
                new.append(point)
        first = len(self.answers)
        while new and (size := int(min(self.brief.options.batch, self.left))) > 0:
            batch, new = new[:size], new[size:]
            for point, answer in zip(batch, (yield batch), strict=True):
                self._add(point, answer)
        return [self._answer(point, first) for point in points]

    def _answer(self, point: Array, first: int) -> Answer:
        if (found := self.find(point)) is None:
            return Answer(point, None, calls=0)
        answer = self.answers[found]
        if np.array_equal(answer.point, self.points[found]):
            answer = replace(answer, point=point)
        return answer if found >= first else replace(answer, calls=0)

    def _add(self, point: Array, answer: Answer) -> None:
        place = len(self.answers)
        if place == len(self._costs):
            self._points, self._costs = np.vstack([self._points] * 2), np.tile(self._costs, 2)
        self.answers.append(answer)
        self.calls += answer.calls
        self.failures += max(answer.calls - (answer.outputs is not None), 0)
        self._points[place], self._costs[place] = point, math.inf
        if answer.outputs is None:
            self.error = self.error if self.failures_in_a_row else answer.error
            self.failures_in_a_row += 1
        else:
            self._values.append(stacked(self.brief, answer.outputs))
            self._costs[place], self.failures_in_a_row = self._values[-1][0], 0

    def on_slice(self, point: Array, moving: Mask, among: Mask | bool = True) -> list[Answer]:
        """The calls that differ from a point only on these axes, as a search of those alone sees them."""
        seen = []
        for place in np.flatnonzero(self.alike(point, ~moving) & among).tolist():
            answer = self.answers[place]
            # A twin of the start that differs in its last bits would look like a huge curvature.
            is_start = _are_alike(answer.point, point).all()
            seen.append(replace(answer, point=(point if is_start else answer.point)[moving], calls=0))
        return seen


def _are_alike(points: Array, point: Array) -> Mask:
    return np.abs(points - point) <= LAST_BITS * (np.abs(point) + 0.01)
