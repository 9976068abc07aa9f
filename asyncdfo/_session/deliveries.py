"""Replays a run with `priority = "time"`, whose journal says which calls each block was given, and when."""

from collections import defaultdict, deque
from collections.abc import Sequence

from asyncdfo._actors.dispatcher import Arrival
from asyncdfo._actors.retries import Asks, Outcome, Request, Searcher, Work, comparable
from asyncdfo._journal import records
from asyncdfo._journal.records import Record
from asyncdfo._session.recording import RecordedCall, Recording


class Deliveries(Recording):
    def _prepare(self) -> None:
        self._by_number: dict[tuple[int, int], RecordedCall] = {}
        self._deliveries: dict[int, deque[Record]] = defaultdict(deque)

    def _note_delivery(self, record: Record) -> None:
        self._deliveries[record["block"]].append({**record, "warnings": self.warnings})

    def _read_on(self) -> bool:
        if (call := next(self._unread, None)) is not None:
            self._by_number[call.block, call.number] = call
        return call is not None

    def answering(self, owner: int, work: Work, searchers: Sequence[Searcher]) -> Work:
        """The work, with its recorded deliveries made. It yields only what it wants after the last."""
        outcomes = None
        try:
            while True:
                requests = work.send(outcomes)  # type: ignore[arg-type]
                outcomes = yield from self._next(owner, requests, searchers)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    def _next(
        self, owner: int, requests: Sequence[Request], searchers: Sequence[Searcher]
    ) -> Asks[Sequence[Outcome]]:
        if not requests:
            return []
        due = self._deliveries[owner]
        while not due and self._read_on():
            pass
        if not due or (outcomes := self._outcomes(owner, requests, due[0])) is None:
            return (yield requests)
        delivery = due.popleft()
        with self._reader.guarded():
            for block, pace in records.to_paces(delivery).items():
                searchers[block].pace = pace._replace(warnings=delivery["warnings"])
        return outcomes

    def _outcomes(
        self, owner: int, requests: Sequence[Request], delivery: Record
    ) -> Sequence[Outcome] | None:
        """None if the work now wants other calls than it was given."""
        found: dict[int, RecordedCall] = {}
        for place, number in delivery["calls"]:
            if place >= len(requests):
                return None
            request = requests[place]
            call = self._by_number.get((owner if request.block is None else request.block, number))
            if call is None or call.inputs != comparable(request.inputs):
                return None
            found[place] = call
        for call in found.values():
            del self._by_number[call.block, call.number]
        self.taken += len(found)
        return [found[place].outcome if place in found else None for place in range(len(requests))]  # type: ignore[misc]

    def has_strayed(self) -> bool:
        """Whether deliveries are left that the solver has not taken."""
        while self._read_on():
            pass
        return any(self._deliveries.values())

    def undelivered(self) -> list[tuple[int, Request, Arrival]]:
        """The calls that had finished, and that no block has been given. Of a hedged pair, the first."""
        return [
            (call.block, Request(call.id, call.asked, call.attempt), Arrival(call.number, call.outcome))
            for call in reversed(self._by_number.values())
            if call.id is not None
        ]
