"""Everything a block has run, and its budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array, Values
from asyncdfo._dfo.digits import Digits, SharedDigits
from asyncdfo._messages import Answer, Asking, Brief


@dataclass(frozen=True, slots=True)
class Sample:
    point: Array
    values: Array
    outputs: Values
    residuals: Array | None = None


def _key(point: Array) -> bytes:
    return (point + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


class Samples:
    """The only way to the simulator: it keeps to the bounds and the budget, and runs no point twice.

    Models are built on a working set of bounded size, from which the farthest point leaves. The simulator is
    always asked in the brief's scales, whatever the stretch of those that the search works in.
    """

    def __init__(self, brief: Brief, capacity: int, known: Sequence[Answer]) -> None:
        self.lower, self.upper = brief.lower, brief.upper
        self.brief = brief
        self._stretch = np.ones(len(brief.lower))
        self.calls = 0
        self.failures = 0
        self.error: str | None = None
        """The diagnosis of the first failure since the last success."""
        self.failures_in_a_row = 0
        self.rounding = 0.0
        """The farthest that the deck's format has moved a point."""
        self.version = 0
        """Changes whenever the working set does."""
        self.focus: Array | None = None
        self.digits = Digits()
        self.raw_digits = SharedDigits()
        """Of the numbers that residuals are made of."""
        self._members: list[Sample] = []
        self._capacity = capacity
        self._count = 0
        self._points = np.empty((0, 0))
        self._values = np.empty((0, 0))
        self._seen: dict[bytes, Sample | None] = {}
        self._known = known
        self.inherited = bool(known)
        """Whether it began with the calls of an earlier run."""

    @property
    def points(self) -> Array:
        return self._points[: self._count]

    @property
    def values(self) -> Array:
        return self._values[: self._count]

    @property
    def members(self) -> list[Sample]:
        return self._members[: self._count]

    @property
    def left(self) -> float:
        """The calls still allowed, not counting the one in reserve for the reported point."""
        limit = self.brief.options.max_evals
        return math.inf if limit is None else limit - 1 - self.calls

    def grid(self, point: Array) -> float:
        """How finely a point near this one can be told to the simulator."""
        return max(self.rounding, math.ulp(float(np.abs(point).max())))

    def __contains__(self, point: Array) -> bool:
        return _key(point) in self._seen

    def begin(self, focus: Array, stretch: Array) -> None:
        """Turn to this point in these scales, and take in the calls of an earlier run."""
        self.focus = focus
        if (stretch != self._stretch).any():
            self._rescale(stretch)
        known, self._known = self._known, ()
        for answer in known:
            self._record(answer.point / stretch, answer)
        if known:
            self.failures_in_a_row = 0

    def forget(self) -> None:
        """Empty the working set. A point that is asked for again comes back into it, with no call."""
        self._count, self.version = 0, self.version + 1

    def _rescale(self, stretch: Array) -> None:
        factors, self._stretch = self._stretch / stretch, stretch
        self.lower, self.upper = self.brief.lower / stretch, self.brief.upper / stretch
        seen, self._seen, self._count, self.rounding = self._seen, {}, 0, 0.0
        for key, old in seen.items():
            asked = np.frombuffer(key) * factors
            if old is None:
                self._seen[_key(asked)] = None
            else:
                self._adopt(asked, old.point * factors, old.outputs)

    def beside(self, point: Array, distance: float) -> Sample | None:
        """A sample of the working set that lies within this distance in every entry."""
        gaps = np.abs(self.points - point).max(axis=1)
        return self._seen[_key(self.points[gaps.argmin()])] if gaps.min() <= distance else None

    def run(self, points: Sequence[Array], *, reserve: bool = False) -> Asking[list[Sample | None]]:
        """A sample for each point, or None where the call failed or the budget is spent."""
        inside = [np.minimum(np.maximum(point, self.lower), self.upper) for point in points]
        keys = [_key(point) for point in inside]
        new = list(
            {key: point for key, point in zip(keys, inside, strict=True) if key not in self._seen}.values()
        )
        while new and (size := int(min(self.brief.options.batch, self.left + reserve))) > 0:
            batch, new = new[:size], new[size:]
            answers = yield [point * self._stretch for point in batch]
            for asked, answer in zip(batch, answers, strict=True):
                self._record(asked, answer)
        found = [self._seen.get(key) for key in keys]
        for sample in filter(None, found):
            if not (self._count and (self.points == sample.point).all(axis=1).any()):
                self._insert(sample)
        return found

    def run_one(self, point: Array, *, reserve: bool = False) -> Asking[Sample | None]:
        return (yield from self.run([point], reserve=reserve))[0]

    def _record(self, asked: Array, answer: Answer) -> None:
        self.calls += answer.calls
        self.failures += max(answer.calls - (answer.outputs is not None), 0)
        if answer.outputs is None:
            self._seen[_key(asked)] = None
            if not self.failures_in_a_row:
                self.error = answer.error
            self.failures_in_a_row += 1
            return
        self.failures_in_a_row = 0
        self._adopt(asked, answer.point / self._stretch, answer.outputs)

    def _adopt(self, asked: Array, point: Array, outputs: Values) -> None:
        key, real_key = _key(asked), _key(point)
        if key != real_key:
            self.rounding = max(self.rounding, float(np.abs(asked - point).max()))
        sample = self._seen.get(real_key)
        if sample is None:
            misfit = self.brief.misfit
            sample = Sample(
                point, self._stack(outputs), outputs, None if misfit is None else misfit.residuals(outputs)
            )
            if misfit is not None:
                self.raw_digits.see(misfit.raw(outputs))
            self._insert(sample)
        self._seen[key] = self._seen[real_key] = sample

    def _stack(self, outputs: Values) -> Array:
        cost = self.brief.weight * float(outputs.get("cost", 0.0))
        signed = [-cost if self.brief.options.maximize else cost]
        if not self.brief.outputs:
            return np.array(signed)
        # A missing output is left out here: the coordinator names it, with the nearest spelling.
        return np.concatenate([signed, *(np.ravel(outputs.get(name, ())) for name in self.brief.outputs)])

    def _insert(self, sample: Sample) -> None:
        self.version += 1
        self.digits.see(sample.values)
        place = self._count
        if place == self._capacity:
            offsets = self._points - (sample.point if self.focus is None else self.focus)
            place = int(np.einsum("ij,ij->i", offsets, offsets).argmax())
        else:
            if place == len(self._points):
                size = min(max(2 * place, 16), self._capacity)
                self._points = np.resize(self._points, (size, len(sample.point)))
                self._values = np.resize(self._values, (size, len(sample.values)))
            self._count += 1
        self._members[place : place + 1] = [sample]
        self._points[place] = sample.point
        self._values[place] = sample.values
