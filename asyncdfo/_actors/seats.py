"""Who may run a call now: the workers, and the seats of each pool, such as one of licences."""

import heapq
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence

import anyio
from anyio.lowlevel import checkpoint


class Bell:
    """Tells a task that hands out workers that something has changed."""

    def __init__(self) -> None:
        self._rung = anyio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def settled(self, within: float = math.inf) -> None:
        """Wait for a ring, or for so many seconds, and then until all who are about to ring have."""
        with anyio.move_on_after(within):
            await self._rung.wait()
        # Otherwise a worker would go to whoever happens to run first. A block that has just left its seat
        # takes three turns to ask again for a batch.
        quiet = 0
        while quiet < 4:
            if self._rung.is_set():
                quiet, self._rung = 0, anyio.Event()
            await checkpoint()
            quiet += not self._rung.is_set()


class Seats:
    """Gives a call its worker and its seats together, so that none holds one while it waits for another.

    The slowest blocks go first: a round ends when the last block does.
    """

    def __init__(
        self, workers: int | None, pools: Mapping[Hashable, int], needs: Mapping[str, Sequence[Hashable]]
    ) -> None:
        """`needs` has, for each block, the pools from which a call takes a seat."""
        self._workers = math.inf if workers is None else workers
        self._free = dict(pools)
        self._needs = {block: tuple(each) for block, each in needs.items()}
        self._queues: dict[tuple[Hashable, ...], list[tuple[float, int, anyio.Event]]] = {
            each: [] for each in self._needs.values()
        }
        self._tickets = itertools.count()
        self._bell = Bell()

    async def take(self, block: str, seconds: float) -> None:
        """Wait for a seat, for a call that is expected to take this long."""
        seated = anyio.Event()
        heapq.heappush(self._queues[self._needs[block]], (-seconds, next(self._tickets), seated))
        self._bell.ring()
        # Only the end of the run cancels this, and then nobody needs the seat back.
        await seated.wait()

    def leave(self, block: str) -> None:
        self._workers += 1
        for pool in self._needs[block]:
            self._free[pool] += 1
        self._bell.ring()

    async def usher(self) -> None:
        """Hand out seats for as long as the run lasts."""
        while True:
            await self._bell.settled()
            while self._workers and self._seat_one():
                pass

    def _seat_one(self) -> bool:
        heads = [
            (queue[0], pools)
            for pools, queue in self._queues.items()
            if queue and all(self._free[pool] for pool in pools)
        ]
        if not heads:
            return False
        _, pools = min(heads)
        self._workers -= 1
        for pool in pools:
            self._free[pool] -= 1
        heapq.heappop(self._queues[pools])[2].set()
        return True
