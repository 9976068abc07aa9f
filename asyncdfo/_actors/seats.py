"""Who may run a call now: the workers, and the seats of each pool of licences."""

import heapq
import itertools
import math
from collections.abc import Mapping

import anyio
from anyio.lowlevel import checkpoint


class Seats:
    """Gives a call its worker and its licence together, so that none holds one while it waits for the other.

    The slowest blocks go first: a round ends when the last block does.
    """

    def __init__(self, workers: int | None, pools: Mapping[str, int]) -> None:
        self._workers = math.inf if workers is None else workers
        self._free: dict[str | None, float] = {None: math.inf}
        self._free.update(pools.items())
        self._queues: dict[str | None, list[tuple[float, int, anyio.Event]]] = {
            pool: [] for pool in self._free
        }
        self._tickets = itertools.count()
        self._changed = anyio.Event()

    async def take(self, pool: str | None, seconds: float) -> None:
        """Wait for a seat, for a call that is expected to take this long."""
        seated = anyio.Event()
        heapq.heappush(self._queues[pool], (-seconds, next(self._tickets), seated))
        self._changed.set()
        # Only the end of the run cancels this, and then nobody needs the seat back.
        await seated.wait()

    def leave(self, pool: str | None) -> None:
        self._workers += 1
        self._free[pool] += 1
        self._changed.set()

    async def usher(self) -> None:
        """Hand out seats for as long as the run lasts."""
        while True:
            await self._changed.wait()
            # All who are about to ask must be in the queue, or a seat would go to whoever happens to run
            # first. A block that has just left its seat takes three turns to ask again for a batch.
            quiet = 0
            while quiet < 4:
                if self._changed.is_set():
                    quiet, self._changed = 0, anyio.Event()
                await checkpoint()
                quiet += not self._changed.is_set()
            while self._workers and self._seat_one():
                pass

    def _seat_one(self) -> bool:
        heads = [(queue[0], pool) for pool, queue in self._queues.items() if queue and self._free[pool]]
        if not heads:
            return False
        _, pool = min(heads)
        self._workers -= 1
        self._free[pool] -= 1
        heapq.heappop(self._queues[pool])[2].set()
        return True
