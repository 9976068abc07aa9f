"""The calls that the blocks want, those that run, and the workers and seats that are free."""

import math
from collections import Counter, deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from asyncdfo._messages import Urgency
from asyncdfo._pacing import settings
from asyncdfo._pacing.durations import Durations


@dataclass(eq=False)
class Lane:
    """One block's calls."""

    pools: Sequence[Hashable] = ()
    """Those from which each takes a seat."""
    can_stop: bool = True
    """Whether cancelling a call frees its worker."""
    can_hedge: bool = True
    budget: float = math.inf
    """The calls that may still begin."""
    attempts: int = 1
    durations: Durations = field(default_factory=Durations)
    queue: dict["Wish", None] = field(default_factory=dict)
    """What is needed and has not begun."""
    offers: deque["Wish"] = field(default_factory=deque)
    """The spare points of this round that have not begun, the best first."""
    undelivered: int = 0
    """The calls that have begun, and that the block's ledger has not been given."""
    samples_begun: int = 0
    samples_done: int = 0
    hedges_begun: int = 0
    """These three count the spare calls of this round."""
    hedges: int = 0
    hedges_won: int = 0

    @property
    def may_spend(self) -> bool:
        """Whether the budget allows one more spare call."""
        left = self.budget - (len(self.queue) + self.undelivered) * (self.attempts - 1) - len(self.queue)
        return self.samples_begun + self.hedges_begun + 1 <= left / settings.BUDGET_ROUNDS


@dataclass(eq=False)
class Wish:
    """An answer that a block wants."""

    lane: Lane
    urgency: Urgency = Urgency.LATE
    round: int = 0
    """In which it was offered."""
    runs: list["Run"] = field(default_factory=list)
    has_begun: bool = False
    is_answered: bool = False

    @property
    def is_awaited(self) -> bool:
        return self.urgency <= Urgency.SOON and not self.is_answered


@dataclass(eq=False)
class Run:
    """A call on a worker."""

    wish: Wish
    started: float
    hedge: int
    """How many calls for the same answer were running when it began."""
    is_stopping: bool = False

    @property
    def lane(self) -> Lane:
        return self.wish.lane

    @property
    def is_spare(self) -> bool:
        """Whether the run could do without it."""
        return not self.wish.is_awaited or self is not self.wish.runs[0]


class Board:
    def __init__(self, lanes: Sequence[Lane], workers: int, pools: Mapping[Hashable, int]) -> None:
        self.lanes, self.workers = lanes, workers
        self.runs: dict[Run, None] = {}
        self.round, self.round_began = 0, 0.0
        self._free = Counter(pools)

    def begin_round(self, now: float) -> None:
        """The offers of the last one lapse."""
        self.round, self.round_began = self.round + 1, now
        for lane in self.lanes:
            lane.offers.clear()
            lane.samples_begun = lane.samples_done = lane.hedges_begun = 0

    def want(self, wish: Wish, urgency: Urgency) -> None:
        before, wish.urgency = wish.urgency, urgency
        if wish.is_awaited and not wish.runs:
            wish.lane.queue[wish] = None
        elif urgency is not before:
            wish.lane.queue.pop(wish, None)
            if urgency is Urgency.SPARE and not wish.has_begun:
                wish.round = self.round
                wish.lane.offers.append(wish)

    def next_offer(self, lane: Lane) -> Wish | None:
        while lane.offers and (lane.offers[0].has_begun or lane.offers[0].urgency is not Urgency.SPARE):
            lane.offers.popleft()
        return lane.offers[0] if lane.offers else None

    def is_fresh(self, wish: Wish) -> bool:
        """Whether it is a spare point that would serve the next step."""
        return wish.urgency is Urgency.SPARE and wish.round == self.round

    def awaited(self) -> Iterator[Run]:
        return (run for run in self.runs if run.wish.is_awaited)

    @property
    def idle(self) -> int:
        return self.workers - len(self.runs)

    def fits(self, lane: Lane, instead_of: Run | None = None) -> bool:
        """Whether a call of this lane has its worker and its seats now, or once another has ended."""
        freed = instead_of.lane.pools if instead_of else ()
        has_worker = self.idle > 0 or instead_of is not None
        return has_worker and all(self._free[pool] > 0 or pool in freed for pool in lane.pools)

    def start(self, wish: Wish, now: float) -> Run:
        lane, run = wish.lane, Run(wish, now, len(wish.runs))
        lane.queue.pop(wish, None)
        lane.budget, lane.undelivered = lane.budget - 1, lane.undelivered + 1
        lane.samples_begun += not wish.is_awaited
        lane.hedges_begun += run.hedge > 0
        wish.runs.append(run)
        wish.has_begun, self.runs[run] = True, None
        self._free.subtract(lane.pools)
        return run

    def answer(self, run: Run, seconds: float | None) -> bool:
        """A call has ended, after so long if it gave a value. False if its answer was already in."""
        wish, lane = run.wish, run.lane
        if seconds is not None:
            lane.durations.add(seconds)
        if wish.is_answered:
            return False
        wish.is_answered = True
        lane.samples_done += self.is_fresh(wish)
        lane.hedges += len(wish.runs) > 1
        lane.hedges_won += run.hedge > 0
        return True

    def release(self, run: Run) -> None:
        """Its worker is free. A call that was stopped is queued again if it has become needed."""
        del self.runs[run]
        run.wish.runs.remove(run)
        self._free.update(run.lane.pools)
        self.want(run.wish, run.wish.urgency)
