"""A block's points on their way from its ledger to their answers, which are delivered as they arrive."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from asyncdfo._base.types import Array
from asyncdfo._ledger import Ledger, point_key
from asyncdfo._messages import Answer, Entry, Urgency
from asyncdfo._pacing import settings

T = TypeVar("T")
Turns: TypeAlias = Generator[Sequence[Any], Sequence[Any], T]
"""Yields all the calls that it wants, as named tuples with an `urgency`. Receives the outcome of each that
has arrived, and None for the others. It is kept waiting only if it needs one, and only until one arrives."""
Launch: TypeAlias = Callable[[Sequence[Entry], int], Turns[dict[int, Answer]]]
"""Makes the calls for some entries, and retries them if that leaves so many in the budget."""
_NO_RETRY = 2**62
"""A reserve that no budget leaves. A spare point that fails is not worth a second call."""


@dataclass(eq=False)
class _Flight:
    point: Array
    work: Turns[dict[int, Answer]]
    urgency: Urgency
    entry_id: int | None = None
    """A spare point gets its entry only when its answer arrives."""
    calls: Sequence[Any] | None = None
    """Those that it waits for. None before it has been asked."""
    later_offers: int = 0


class Flights:
    def __init__(self, launch: Launch, attempts: int) -> None:
        self._launch, self._attempts = launch, attempts
        self._flights: dict[bytes, _Flight] = {}
        self._answers: dict[int, Answer] = {}
        self._offered = 0

    def clear(self) -> None:
        """For when the ledger's scales change."""
        self._flights.clear()

    def lapse(self) -> None:
        """The spare points that have not begun are no longer wanted."""
        for flight in self._flights.values():
            flight.urgency = Urgency.LATE

    def add(self, ledger: Ledger, entries: Sequence[Entry], reserve: int) -> bool:
        """Take these entries and the ledger's offers. Returns whether there were offers."""
        offers = [offer for offer in ledger.take_offers() if ledger.find(offer.point) is None]
        if offers:
            self._forget_the_oldest()
        for each in self._flights.values() if entries else ():
            # What was to be needed soon is among these entries, or will not be.
            each.urgency = Urgency.SPARE if each.urgency is Urgency.SOON else each.urgency
        # Each may retry only with what is left once all the others have.
        others = len(entries) + sum(offer.urgency is Urgency.SOON for offer in offers) - 1
        kept = reserve + ledger.undelivered + others * self._attempts
        for entry in entries:
            key = point_key(entry.point)
            if (flight := self._flights.get(key)) is None:
                flight = self._flights[key] = _Flight(
                    entry.point, self._launch([entry], kept), Urgency.NEEDED
                )
            flight.urgency, flight.entry_id = Urgency.NEEDED, entry.id
        for point, urgency in offers[: int(min(max(ledger.left - 1, 0), len(offers)))]:
            self._offered += 1
            work = self._launch(
                [Entry(-self._offered, point)], kept if urgency is Urgency.SOON else _NO_RETRY
            )
            self._flights.setdefault(point_key(point), _Flight(point, work, urgency))
        for flight in [each for each in self._flights.values() if each.calls is None]:
            self._advance(flight, None, ledger)
        return bool(offers)

    def _forget_the_oldest(self) -> None:
        for key, flight in list(self._flights.items()):
            flight.later_offers += 1
            if flight.later_offers > settings.LATE_OFFERS:
                del self._flights[key]

    def take_answers(self) -> dict[int, Answer]:
        """Those of the entries that have arrived, by id."""
        answers, self._answers = self._answers, {}
        return answers

    def turn(self, ledger: Ledger) -> Turns[None]:
        flights = [(flight, flight.calls or ()) for flight in self._flights.values()]
        wanted = [call._replace(urgency=flight.urgency) for flight, calls in flights for call in calls]
        outcomes = iter((yield wanted))
        for flight, calls in flights:
            own = [next(outcomes) for _ in calls]
            if not own or any(outcome is not None for outcome in own):
                self._advance(flight, own, ledger)

    def _advance(self, flight: _Flight, outcomes: Any, ledger: Ledger) -> None:
        try:
            flight.calls = flight.work.send(outcomes)
        except StopIteration as end:
            del self._flights[point_key(flight.point)]
            (answer,) = end.value.values()
            if flight.entry_id is None:
                ledger.adopt(flight.point, answer)
            else:
                self._answers[flight.entry_id] = answer
