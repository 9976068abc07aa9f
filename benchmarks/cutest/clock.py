"""A race for elapsed time, on a simulated clock: python -m benchmarks.cutest.clock [SCENE ...]."""

import argparse
import asyncio
import heapq
import selectors
import time
import warnings
import zlib
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import asyncdfo
from asyncdfo.events import Iterate
from benchmarks.cutest import peers, race
from benchmarks.cutest.meter import SECONDS, Meter, Stop
from benchmarks.cutest.problem import COST, Array, Sums
from benchmarks.cutest.table import Known, read_table
from benchmarks.findings import geometric_mean

HOUR = 3600.0
BUDGET_RATIO = 50
"""Against the race for calls, so that no budget binds."""


class Scene(NamedTuple):
    set: str
    workers: Callable[[int], int]
    """For so many blocks."""
    hours: Callable[[bool, np.random.Generator], float]
    """A block's mean call, given whether it is the one that was drawn to be slow."""
    scatter: float


SCENES = {
    "lopsided": Scene("many", lambda blocks: blocks, lambda is_slow, _: 1.0 if is_slow else 0.002, 0.3),
    "ragged": Scene("many", lambda blocks: blocks, lambda *_: 1.0, 1.0),
    "scarce": Scene(
        "many", lambda blocks: max(2, blocks // 3), lambda _, random: 10 ** random.uniform(-2, 0), 0.5
    ),
    "crowd": Scene("one", lambda _: 32, lambda *_: 1.0, 0.5),
}


class _Skipping(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout: float | None = None) -> Any:
        ready = super().select(None if timeout is None else 0)
        self.now += 0 if ready else timeout or 0
        return ready


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._skipping = _Skipping()
        super().__init__(self._skipping)
        self._clock_resolution = 1e-6

    def time(self) -> float:
        return self._skipping.now


@contextmanager
def simulated_clock() -> Iterator[None]:
    """Each new asyncio loop jumps to its next timer whenever nothing is ready."""
    with mock.patch("asyncio.events.new_event_loop", _Loop):
        yield


class Clock(Meter):
    """Half of a call's scatter is luck. The other half is smooth in its point."""

    def __init__(self, known: Known, scene: Scene, seed: int) -> None:
        super().__init__(known, None)
        blocks, self._scatter = self.problem.blocks, scene.scatter
        self._key = [seed, zlib.crc32(known.name.encode())]
        random = np.random.default_rng(self._key)
        slow = random.integers(len(blocks))
        self.workers = scene.workers(len(blocks))
        self._means = [scene.hours(bool(block == slow), random) for block in range(len(blocks))]
        size = np.maximum(abs(self.problem.x0), 1.0)
        self._waves = [
            (random.normal(size=at.size) * 3 / size[at], random.uniform(0, 2 * np.pi)) for at, _ in blocks
        ]
        self._begun = [0] * len(blocks)
        self.budget *= BUDGET_RATIO
        self.now = self.worked = 0.0
        self.solved_at: float | None = None

    def hours(self, block: int, inputs: Array) -> float:
        self._begun[block] += 1
        wave, phase = self._waves[block]
        luck = np.random.default_rng([*self._key, block, self._begun[block]]).normal() / 2**0.5
        spread = self._scatter * (luck + np.cos(wave @ inputs + phase))
        return self._means[block] * float(np.exp(spread - self._scatter**2 / 2))

    def judge(self, x: Array) -> bool:
        if (is_solved := super().judge(x)) and self.solved_at is None:
            self.solved_at = self.now
        return is_solved


class PeerClock(Clock):
    """All calls since the peer last had to wait run side by side, those of the slowest blocks first."""

    def __init__(self, known: Known, scene: Scene, seed: int) -> None:
        super().__init__(known, scene, seed)
        self._due: list[tuple[int, Array]] = []

    def run(self, block: int, inputs: Array) -> Sums:
        self._due.append((block, inputs.copy()))
        return super().run(block, inputs)

    def wait(self) -> None:
        free = [0.0] * self.workers
        for block, inputs in sorted(self._due, key=lambda call: -self._means[call[0]]):
            self.worked += (hours := self.hours(block, inputs))
            heapq.heapreplace(free, free[0] + hours)
        self.now, self._due = self.now + max(free), []

    def judge(self, x: Array) -> bool:
        self.wait()
        return super().judge(x)


def run_peer(clock: PeerClock) -> None:
    """SLSQP or L-BFGS-B. Where workers are to spare, a trial point's differences run beside it."""
    problem = clock.problem
    is_eager = clock.workers >= sum(block.indices.size + 1 for block in problem.blocks)

    def jacobian(x: Array) -> Array:
        found = peers.differences_at(problem, clock.run_once, 1e-7, np.array(x))
        clock.wait()
        return found

    def values(x: Array) -> Array:
        if is_eager:
            jacobian(x)
        return clock.values(x)

    with suppress(Stop):
        peers.descend(problem, problem.x0, values, jacobian, (problem.lower, problem.upper), 2000)


def run_ours(clock: Clock, priority: str) -> asyncdfo.Result:
    problem, began = clock.problem, time.process_time()

    def black_box(block: int) -> Callable[[Array], Awaitable[dict[str, float]]]:
        async def call(inputs: Array) -> dict[str, float]:
            started = (now := asyncio.get_running_loop().time)()
            try:
                await asyncio.sleep(HOUR * clock.hours(block, inputs))
            finally:
                clock.worked += (now() - started) / HOUR
                clock.now = now() / HOUR
            return {
                "cost" if row == COST else f"c{row}": each for row, each in clock.run(block, inputs).items()
            }

        return call

    def callback(iterate: Iterate) -> None:
        clock.now = iterate.time / HOUR
        clock.judge(iterate.x)
        if time.process_time() - began > 2 * SECONDS:
            raise StopIteration

    solve = partial(asyncdfo.minimize, callback=callback, max_evals=clock.budget, workers=clock.workers)
    terms = [(black_box(number), block.indices) for number, block in enumerate(problem.blocks)]
    batch = 1 if priority == "time" else max(1, clock.workers // len(terms))
    with simulated_clock():
        return solve(
            terms,
            problem.x0,
            bounds=list(zip(problem.lower, problem.upper, strict=True)),
            constraints=race.constraints_of(problem),
            priority=priority,
            batch=batch,
        )


class Row(NamedTuple):
    name: str
    is_right: bool
    is_false_success: bool
    ratios: tuple[float, float, float] | None
    """Our hours to solve, to stop and in calls, over the peer's to solve and in calls. If both solve it."""


def compare(known: Known, scene: Scene, seed: int = 0, priority: str = "time") -> Row:
    peer, ours = PeerClock(known, scene, seed), Clock(known, scene, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run_peer(peer)
        result = run_ours(ours, priority)
        is_solved, cost = ours.solves(result.x), ours.truth(result.x)
        is_local = (
            not is_solved and np.isfinite(cost) and peers.polished(ours, result.x) >= cost - ours.tolerance
        )
    ours.judge(result.x)
    ratios = None
    if is_solved and ours.solved_at and peer.solved_at:
        ratios = ours.solved_at / peer.solved_at, ours.now / peer.solved_at, ours.worked / peer.worked
    is_true = bool(is_solved or is_local)
    return Row(known.name, is_solved or (is_true and result.success), result.success and not is_true, ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=list(SCENES), help=", ".join(SCENES))
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--priority", choices=("time", "calls"), default="time")
    arguments = parser.parse_args()
    for name in arguments.scenes:
        rows = []
        for known in read_table().values():
            is_chosen = known.name in (arguments.only or [known.name])
            if is_chosen and known.set == SCENES[name].set and "differences" in known.calls[None]:
                rows.append(row := compare(known, SCENES[name], arguments.seed, arguments.priority))
                print(f"  {row.name:12}", *(f"{each:6.2f}" for each in row.ratios or ()), flush=True)
        means = [
            geometric_mean(each) for each in zip(*(row.ratios for row in rows if row.ratios), strict=True)
        ]
        print(
            f"{name}: {sum(row.is_right for row in rows)} of {len(rows)} right;",
            *(
                f"{word} {mean:.2f};"
                for word, mean in zip(("to solve", "to stop", "work"), means, strict=False)
            ),
            f"missed {[row.name for row in rows if not row.is_right]};",
            f"false successes {[row.name for row in rows if row.is_false_success]}",
        )


if __name__ == "__main__":
    main()
