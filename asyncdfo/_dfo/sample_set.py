"""The samples that a block's models are fitted to: the part of its ledger that is near the centre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array, Values
from asyncdfo._ledger import Ledger, block_values, point_key
from asyncdfo._messages import Asking, Entry
from asyncdfo._noise.known import KnownNoise


@dataclass(frozen=True, slots=True)
class Sample:
    point: Array
    values: Array
    outputs: Values
    residuals: Array | None = None


class SampleSet:
    """Holds up to `capacity` samples. When it is full, the one farthest from the centre leaves.

    Its points are in the search's present scales, which are those of the ledger times `stretch`.
    """

    def __init__(self, ledger: Ledger, capacity: int) -> None:
        self.ledger, self.brief = ledger, ledger.brief
        self.lower, self.upper = self.brief.lower, self.brief.upper
        self.rounding = 0.0
        """The farthest that the deck's format has moved a point."""
        self.version = 0
        """Changes whenever the set does."""
        self.known_noise = KnownNoise(self.brief)
        self._stretch = np.ones(len(self.lower))
        self._centre: Array | None = None
        self._members: list[Sample] = []
        self._capacity = capacity
        self._count = 0
        self._points = np.empty((0, 0))
        self._values = np.empty((0, 0))
        self._made: dict[bytes, Sample] = {}
        """By point, every sample that has been in the set."""
        self._entries_read = 0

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
        return self.ledger.left - 1

    def input_precision(self, point: Array) -> float:
        """The least distance at which the simulator can tell another point from this one."""
        return max(self.rounding, math.ulp(float(np.abs(point).max())))

    def __contains__(self, point: Array) -> bool:
        """Whether the point has been submitted, whatever came of it."""
        return self.ledger.find(point * self._stretch) is not None

    def begin(self, centre: Array, stretch: Array) -> None:
        """Turn to this centre and these scales, and take in the ledger's entries."""
        self.centre_on(centre)
        if (stretch != self._stretch).any():
            self._stretch = stretch
            self.lower, self.upper = self.brief.lower / stretch, self.brief.upper / stretch
            self._made, self._count, self._entries_read, self.rounding = {}, 0, 0, 0.0
        self.read_ledger()

    def centre_on(self, point: Array) -> None:
        self._centre = point

    def assume_rounding(self, distance: float) -> None:
        self.rounding = max(self.rounding, distance)

    def clear(self) -> None:
        """Empty the set. A point that is asked for again comes back into it, with no call."""
        self._count, self.version = 0, self.version + 1

    def within(self, point: Array, distance: float) -> Sample | None:
        """A member that lies within this distance of the point in every entry."""
        gaps = np.abs(self.points - point).max(axis=1)
        return self._members[int(gaps.argmin())] if gaps.min() <= distance else None

    def run(self, points: Sequence[Array], *, use_reserve: bool = False) -> Asking[list[Sample | None]]:
        """A sample for each point, cut to the bounds. None where the call failed or the budget is spent."""
        inside = [self.for_ledger(point) for point in points]
        entries = yield from self.ledger.run(inside, reserve=0 if use_reserve else 1)
        self.read_ledger()
        found = [self._sample_of(entry) if entry else None for entry in entries]
        for sample in filter(None, found):
            if not (self._count and (self.points == sample.point).all(axis=1).any()):
                self._insert(sample)
        return found

    def run_one(self, point: Array, *, use_reserve: bool = False) -> Asking[Sample | None]:
        return (yield from self.run([point], use_reserve=use_reserve))[0]

    def for_ledger(self, point: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(point, self.lower), self.upper) * self._stretch)

    def read_ledger(self) -> None:
        for entry in self.ledger.entries[self._entries_read :]:
            if sample := self._sample_of(entry):
                moved = np.abs(entry.point / self._stretch - sample.point).max(initial=0.0)
                self.assume_rounding(float(moved))
        self._entries_read = len(self.ledger.entries)

    def _sample_of(self, entry: Entry) -> Sample | None:
        """Entries that a deck has rounded to one point share one sample. A new sample joins the set."""
        if entry.answer is None or (outputs := entry.answer.outputs) is None:
            return None
        point, misfit = entry.answer.point / self._stretch, self.brief.misfit
        if (key := point_key(point)) not in self._made:
            residuals = None if misfit is None else misfit.residuals(outputs)
            self._made[key] = Sample(point, block_values(self.brief, outputs), outputs, residuals)
            self.known_noise.see(outputs)
            self._insert(self._made[key])
        return self._made[key]

    def _insert(self, sample: Sample) -> None:
        self.version += 1
        place = self._count
        if place == self._capacity:
            offsets = self._points - (sample.point if self._centre is None else self._centre)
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
