"""One sitting of the benchmark: its limits, its progress, and the runs that sections share."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TextIO, TypeVar

from benchmarks.findings import calls
from benchmarks.meter import Limits, Measurement, Task
from benchmarks.ours import run_on_clock
from benchmarks.peer_runs import PeerRuns
from benchmarks.peers import run_peer

T = TypeVar("T")

MOST_CALLS = 20_000
OUR_SECONDS = 30.0


@dataclass
class Bench:
    full: bool
    progress: TextIO
    patience: float = 1.0
    """A factor on every limit of CPU time."""
    banknote: Path | None = None
    stored: PeerRuns = field(default_factory=dict)
    """Runs of peers to take on trust."""
    peer_runs: dict[tuple[str, str], Measurement] = field(default_factory=dict, init=False)
    """Those made in this sitting. Of two under different limits, the one that got farther."""
    _runs: dict[tuple[str, str, Limits], Measurement] = field(default_factory=dict, init=False)
    _began: float = field(default_factory=time.monotonic, init=False)

    def some(self, tasks: Sequence[T]) -> Sequence[T]:
        """All of a set, or every second problem in quick mode."""
        return tasks if self.full else tasks[::2]

    def limits(self, seconds: float, *, calls: float = MOST_CALLS, until_solved: bool = True) -> Limits:
        return Limits(calls, seconds * self.patience, until_solved)

    def ours(self, task: Task) -> Measurement:
        """Until it stops by itself."""
        limits = self.limits(OUR_SECONDS, until_solved=False)
        return self.measure(task.name, "asyncdfo", partial(run_on_clock, task), limits)

    def peer(self, name: str, task: Task, limits: Limits, *, timed: bool = False) -> Measurement:
        """Times compare only within one sitting, so a `timed` run is never a stored one."""
        key = task.name, name
        if key in self.stored and not timed:
            return self.stored[key]
        run = self.measure(*key, partial(run_peer, name, task), limits)
        self.peer_runs[key] = max(run, self.peer_runs.get(key, run), key=lambda each: each.spent)
        return run

    def measure(
        self, problem: str, solver: str, run: Callable[[Limits], Measurement], limits: Limits
    ) -> Measurement:
        key = problem, solver, limits
        if key not in self._runs:
            self._runs[key] = self.step(f"{problem}, {solver}", partial(run, limits), calls)
        return self._runs[key]

    def step(self, what: str, work: Callable[[], T], outcome: Callable[[T], str]) -> T:
        minutes, seconds = divmod(round(time.monotonic() - self._began), 60)
        print(f"{minutes:3}:{seconds:02}  {what} ... ", end="", file=self.progress, flush=True)
        done = work()
        print(outcome(done), file=self.progress, flush=True)
        return done
