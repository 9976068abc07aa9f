"""The one stream of events, and the counts and the clock that they are stamped with."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from asyncdfo._base.types import Indices, Values
from asyncdfo.events import CallCancelled, CallFinished, Event, Iterate
from asyncdfo.history import History
from asyncdfo.result import Result

Listener: TypeAlias = Callable[[Event], object]


def _differ(one: Values, other: Values) -> bool:
    return not all(name in other and np.array_equal(value, other[name]) for name, value in one.items())


class Tally:
    """One block's calls, in this process and before it."""

    def __init__(self) -> None:
        self.calls = self.failures = 0
        self.seconds = 0.0
        """How long its calls take: a moving mean over those that gave a value."""
        self._first: CallFinished | None = None
        self._moved = self._responded = False
        self._issued = 0
        self._taken: set[int] = set()

    def add(self, call: CallFinished) -> None:
        self.calls += 1
        if call.outputs is None:
            self.failures += 1
        else:
            weight = max(1 / (self.calls - self.failures), 0.25)
            self.seconds += weight * (call.seconds - self.seconds)
            if not self._responded:
                self._compare(call)
        if call.replayed:
            self.mark_taken(call.number)

    def mark_taken(self, number: int) -> None:
        """A recorded call has this number."""
        self._taken.add(number)
        self._skip_taken()

    def _compare(self, call: CallFinished) -> None:
        first = self._first = self._first or call
        self._moved = self._moved or _differ(first.inputs, call.inputs)
        self._responded = _differ(first.outputs or {}, call.outputs or {})

    @property
    def is_flat(self) -> bool:
        """Whether calls with different inputs have all given the same outputs."""
        return self._moved and not self._responded and bool(self._first and self._first.outputs)

    @property
    def gives_cost(self) -> bool:
        """Whether its first value had a cost other than zero, which stands in where a driver needs one."""
        return self._first is not None and bool(np.any((self._first.outputs or {}).get("cost", 0.0)))

    def next_number(self) -> int:
        """The lowest unused number: a call that was cut off gets its own again."""
        self._skip_taken()
        self._issued += 1
        return self._issued

    def _skip_taken(self) -> None:
        while self._issued + 1 in self._taken:
            self._issued += 1
            self._taken.remove(self._issued)


class Stream:
    """Listeners are called in turn, on the loop: each sees every event, in the same order."""

    def __init__(
        self, blocks: Sequence[str], listeners: Sequence[Listener], clock: Callable[[], float]
    ) -> None:
        self.history = History()
        self.tallies = {name: Tally() for name in blocks}
        self.iterations = 0
        self.listeners: list[Listener] = [self.history, *listeners]
        self._clock, self._origin = clock, clock()

    def now(self) -> float:
        return self._clock() - self._origin

    def set_clock(self, time: float) -> None:
        self._origin = self._clock() - time

    def nfev(self) -> Indices:
        return np.array([tally.calls for tally in self.tallies.values()], dtype=np.intp)

    def emit(self, event: Event) -> None:
        if type(event) is CallFinished:
            self.tallies[event.block].add(event)
        elif type(event) is CallCancelled and event.replayed:
            self.tallies[event.block].mark_taken(event.number)
        elif type(event) is Iterate:
            self.iterations = event.nit
        for listener in self.listeners:
            listener(event)

    def counted(self, result: Result, folder: Path | None) -> Result:
        """The result with every call that was paid for, those of a solver before a restart included."""
        return replace(
            result,
            nfev=self.nfev(),
            nit=self.iterations,
            calls={name: tally.calls for name, tally in self.tallies.items()},
            failures={name: tally.failures for name, tally in self.tallies.items()},
            folder=folder,
            history=self.history,
        )
