"""Where a run stands, kept up to date from its events. A call's events cost the same for any size of run."""

import math
from collections import deque
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median_low
from typing import assert_never

from asyncdfo import events
from asyncdfo._report.limits import Standing, ranked
from asyncdfo._report.words import duration, visible
from asyncdfo.result import Result

SLOW_FACTOR = 10
"""A call is pointed out once it has taken this many times as long as its block's usual call."""
SLOW_FIRST_FACTOR = 50
"""A first call can only be held against other blocks, which may well be much quicker."""
STARTUP_SECONDS = 20.0
"""And it may have to start a process, or load a library."""
SLOW_SECONDS = 0.5
"""Anything shorter may be the machine's doing, and costs nothing."""
FAILURE_NOTES = 5
"""After this many blocks have shown their first failure, failures are only counted."""


@dataclass(slots=True)
class BlockProgress:
    name: str
    calls: int = 0
    failures: int = 0
    radius: float | None = None
    reason: events.Reason = "reached"
    running: dict[int, float] = field(default_factory=dict)
    """When each call in flight started, oldest first."""
    queued: dict[int, float] = field(default_factory=dict)
    """Likewise, since when each has waited in a cluster's queue. Those are not among the running."""
    spare: set[int] = field(default_factory=set)
    """Those of its calls in flight that only fill idle workers."""
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=9))
    """How long its last good calls took."""
    pointed_out: int = 0
    """The number of the last call that was found slow."""

    @property
    def usual(self) -> float | None:
        return median_low(self.recent) if self.recent else None

    @property
    def slow(self) -> bool:
        return self.pointed_out in self.running

    def age(self, now: float) -> float:
        """Of its oldest needed call, or else of its oldest."""
        return now - self.running.get(self.oldest, now)

    @property
    def oldest(self) -> int:
        return next(
            (number for number in self.running if number not in self.spare), next(iter(self.running), 0)
        )

    def wait(self, now: float) -> float:
        return now - next(iter(self.queued.values()), now)

    def delay(self, now: float) -> float:
        """How long its present call may be expected to take, all told."""
        return max(self.age(now), self.wait(now) + (self.usual or 0.0))


@dataclass
class Best:
    """The best point so far. Its limits are ranked only when it is drawn, off the solver's thread."""

    result: Result

    @cached_property
    def limits(self) -> list[Standing]:
        return ranked(self.result)

    @cached_property
    def broken(self) -> int:
        return sum(limit.broken for limit in self.limits)


class Progress:
    """Call it with each event. `notes` gathers sentences for the user, who takes them away."""

    def __init__(self, start: events.RunStarted, *, details: bool = False) -> None:
        self.start, self.details = start, details
        self.time = start.time
        self.blocks = {name: BlockProgress(visible(name)) for name in start.blocks}
        self.round: events.RoundStarted | None = None
        self.awaited: dict[str, BlockProgress] = {}
        self.iterate: events.Iterate | None = None
        self.best: Best | None = None
        self.first_best: float | None = None
        self.trend: deque[float] = deque(maxlen=40)
        self.notes: list[str] = []
        self.status: str | None = None
        self.busiest = self.failures = self.busy = self.queued = 0
        self._most_busy = self._failing_blocks = 0
        self._worked = 0.0

    def __call__(self, event: events.Event) -> None:
        self.time = max(self.time, getattr(event, "time", 0.0))
        match event:
            case events.CallStarted():
                self.blocks[event.block].running[event.number] = event.time
                if event.spare:
                    self.blocks[event.block].spare.add(event.number)
                self.busy += 1
                self._most_busy = max(self._most_busy, self.busy)
            case events.JobChanged():
                self._move_job(self.blocks[event.block], event)
            case events.CallFinished():
                self._finish_call(self.blocks[event.block], event)
            case events.CallCancelled():
                self._take_off(self.blocks[event.block], event.number)
                self.blocks[event.block].spare.discard(event.number)
                self._worked += event.time - event.started
            case events.BlockArrived():
                block = self.blocks[event.block]
                block.radius, block.reason = event.radius, event.reason
                block.spare.update(block.running)
                self.awaited.pop(event.block, None)
            case events.RoundStarted():
                self.round = event
                self.awaited = {name: self.blocks[name] for name in event.blocks}
            case events.Iterate():
                self.iterate = event
                if math.isfinite(event.best) and not (self.trend and self.trend[-1] == event.best):
                    self.trend.append(event.best)
                    self.first_best = event.best if self.first_best is None else self.first_best
            case events.RunFinished():
                self.status, self.best = str(event.result.status), Best(event.result)
            case events.RunStarted() | events.Notice():
                pass  # The display says these in lines of their own.
            case _:
                assert_never(event)

    def snapshot(self) -> "Progress":
        """A copy that another thread may read while events go on."""
        twin = copy(self)
        twin.blocks = {
            name: replace(
                block,
                spare=block.spare.copy(),
                running=block.running.copy(),
                queued=block.queued.copy(),
                recent=block.recent.copy(),
            )
            for name, block in self.blocks.items()
        }
        twin.awaited = {name: twin.blocks[name] for name in self.awaited}
        twin.trend = self.trend.copy()
        return twin

    @property
    def residuals(self) -> dict[str, tuple[float, float]]:
        """Each that is known, with its tolerance. Those of the inner test are NaN until the first sweep."""
        if (iterate := self.iterate) is None:
            return {}
        named = iterate.residuals.items()
        return {name: (value, iterate.tolerances[name]) for name, value in named if not math.isnan(value)}

    @property
    def workers(self) -> int:
        """With no cap, every block has a worker, or several if it runs batches."""
        return self.start.workers or max(len(self.blocks), self._most_busy)

    @property
    def spare(self) -> int:
        """The calls in flight that no step waits for."""
        return sum(len(block.spare) for block in self.blocks.values())

    def utilisation(self, now: float) -> float:
        """The share of the workers' time that went into calls, since the run began."""
        in_flight = sum(now - began for block in self.blocks.values() for began in block.running.values())
        offered = self.workers * (now - self.start.time)
        return min(1.0, (self._worked + in_flight) / offered) if offered > 0 else 0.0

    def holding(self, now: float) -> list[BlockProgress]:
        """The blocks that the gate waits for, the slowest first."""
        return sorted(self.awaited.values(), key=lambda block: -block.delay(now))

    def look_for_slow_calls(self, now: float) -> None:
        slowest: float | None = None
        for block in self.blocks.values():
            if (age := block.age(now)) < SLOW_SECONDS or block.slow:
                continue
            usual, factor = block.usual, SLOW_FACTOR
            if usual is None:
                if age < STARTUP_SECONDS:
                    continue
                if slowest is None:
                    slowest = max(other.usual or 0.0 for other in self.blocks.values())
                usual, factor = slowest, SLOW_FIRST_FACTOR
            if 0 < factor * usual <= age:
                block.pointed_out = block.oldest
                self.notes.append(
                    f"{block.name}: call {block.pointed_out} is slow: {duration(age)} so far, where others "
                    f"take {duration(usual)}. Only a timeout would stop it."
                )

    def _move_job(self, block: BlockProgress, job: events.JobChanged) -> None:
        since = block.queued.get(job.number, job.time)
        self._take_off(block, job.number)
        if job.state == "queued":
            block.queued[job.number] = since
            self.queued += 1
        else:
            block.running[job.number] = job.time - job.seconds
            self.busy += 1

    def _take_off(self, block: BlockProgress, number: int) -> None:
        self.busy -= block.running.pop(number, None) is not None
        self.queued -= block.queued.pop(number, None) is not None

    def _finish_call(self, block: BlockProgress, call: events.CallFinished) -> None:
        took = call.time - block.running.get(call.number, call.time - call.seconds)
        block.calls += 1
        self.busiest = max(self.busiest, block.calls)
        self._take_off(block, call.number)
        block.spare.discard(call.number)
        self._worked += took
        if (
            not call.replayed
            and took >= SLOW_SECONDS
            and 0 < SLOW_FACTOR * (usual := block.usual or 0.0) <= took
        ):
            self.notes.append(
                f"{block.name}: call {call.number} was slow: it took {duration(took)}, "
                f"{took / usual:.0f} times as long as usual."
            )
        if call.outputs is not None:
            block.recent.append(took)
            return
        block.failures += 1
        self.failures += 1
        if block.failures == 1 and not call.replayed and self._failing_blocks < FAILURE_NOTES:
            self._failing_blocks += 1
            cause = visible((call.error or "no value").partition("\n")[0])
            self.notes.append(f"{block.name}: call {call.number} failed: {cause}")
