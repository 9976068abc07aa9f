"""A block's ledger: every point that it has submitted, what came of each, and its budget."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Array, Values
from asyncdfo._messages import Answer, Asking, Brief, Entry, Offer, Pace

TINY = float(np.finfo(float).tiny)


def point_key(point: Array) -> bytes:
    """Equal for equal points. Adding zero turns -0.0 into 0.0."""
    return (point + 0.0).tobytes()


def block_values(brief: Brief, outputs: Values) -> Array:
    """The block's cost, signed for a minimization, then its coupled outputs.

    A missing output is left out here. The coordinator reports it, with the nearest spelling.
    """
    cost = brief.weight * float(outputs.get("cost", 0.0))
    coupled = (np.ravel(outputs.get(name, ())) for name in brief.outputs)
    values = np.concatenate([[-cost if brief.options.maximize else cost], *coupled])
    if brief.log_outputs:
        places = np.add(brief.log_outputs, 1)
        values[places] = np.log(values[places].clip(min=TINY))
    return values


class Ledger:
    """The only way to a block's simulator. It keeps to the budget, and runs no point twice.

    Points are in the scales of the brief. An entry's id is its place in the ledger, so the same run gives the
    same ids. The journal stores them, and a resumed run gets its answers back by id.
    """

    def __init__(self, brief: Brief, known: Sequence[Answer] = ()) -> None:
        """`known` holds the calls of earlier runs, which become the first entries."""
        self.brief = brief
        self.entries: list[Entry] = []
        self.calls = self.failures = self.failures_in_a_row = 0
        """Retries count as calls and as failures, but a point counts once in `failures_in_a_row`."""
        self.error: str | None = None
        """The diagnosis of the first failure since the last success."""
        self.pace: Pace | None = None
        """None in lock-step. Otherwise all the points that a search waits for are submitted at once."""
        self.withheld = 0
        """In a local run of a wide search: what hedges have taken of its budget in the block's own ledger."""
        self.takes_spare = False
        """Whether it is offered spare points, so that a search need not fill batches."""
        self._offers: Sequence[Offer] = ()
        self._ids: dict[bytes, int] = {}
        self._pending: set[int] = set()
        self._unsent: list[Entry] = []
        for answer in known:
            self._deliver(self.submit(answer.point), answer)
        self._unsent, self.failures_in_a_row = [], 0
        self.inherited = len(self.entries)
        """How many of the entries come from earlier runs."""

    @property
    def left(self) -> float:
        """The calls that may still be submitted."""
        return (
            (self.brief.options.max_evals or math.inf)
            - self.brief.kept_for_audit
            - self.calls
            - len(self._pending)
            - self.undelivered
            - self.withheld
        )

    @property
    def undelivered(self) -> int:
        return self.pace.undelivered if self.pace else 0

    def find(self, point: Array) -> int | None:
        """The id of the entry that was submitted at this point, or that a deck rounded to it."""
        return self._ids.get(point_key(point))

    def submit(self, point: Array) -> int:
        """Add a pending entry, and return its id. Its call starts at the next `wait`."""
        entry = Entry(len(self.entries), point)
        self.entries.append(entry)
        self._unsent.append(entry)
        self._pending.add(entry.id)
        self._ids[point_key(point)] = entry.id
        return entry.id

    def offer(self, offers: Sequence[Offer]) -> None:
        """Points for idle workers. One gets an entry only if its answer arrives, or it is submitted."""
        self._offers = offers

    def take_offers(self) -> Sequence[Offer]:
        offers, self._offers = self._offers, ()
        return offers

    def adopt(self, point: Array, answer: Answer) -> None:
        """Add a spare call. Many may fail together, so they never count as failures in a row."""
        streak = self.failures_in_a_row, self.error
        self._deliver(self.submit(point), answer)
        self._unsent.pop()
        if answer.outputs is None:
            self.failures_in_a_row, self.error = streak

    def wait(self, ids: Sequence[int]) -> Asking[list[int]]:
        """Wait until none of these entries is pending. Returns the ids of all that have arrived meanwhile."""
        arrived: list[int] = []
        while not self._pending.isdisjoint(ids):
            unsent, self._unsent = self._unsent, []
            for entry_id, answer in (yield unsent).items():
                self._deliver(entry_id, answer)
                arrived.append(entry_id)
        return arrived

    def run(self, points: Sequence[Array], *, reserve: int = 0) -> Asking[list[Entry | None]]:
        """Submit the new ones of these points, `batch` at a time, and wait for them.

        Returns an entry for each point, or None where the budget, less `reserve` calls, did not reach.
        """
        new = list({point_key(point): point for point in points if self.find(point) is None}.values())
        most = len(new) if self.pace else self.brief.options.batch
        while new and (size := int(min(most, self.left - reserve))) > 0:
            yield from self.wait([self.submit(point) for point in new[:size]])
            new = [point for point in new[size:] if not self.pace or self.find(point) is None]
        ids = map(self.find, points)
        return [None if entry_id is None else self.entries[entry_id] for entry_id in ids]

    def _deliver(self, entry_id: int, answer: Answer) -> None:
        self.entries[entry_id] = replace(self.entries[entry_id], answer=answer)
        self._pending.remove(entry_id)
        self.calls += answer.calls
        self.failures += max(answer.calls - (answer.outputs is not None), 0)
        if answer.outputs is None:
            self.error = self.error if self.failures_in_a_row else answer.error
            self.failures_in_a_row += 1
        else:
            self.failures_in_a_row = 0
            self._ids[point_key(answer.point)] = entry_id
