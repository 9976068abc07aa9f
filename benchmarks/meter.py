"""Count a solver's calls and judge its points, in the same way for every solver."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from benchmarks.problems import Case, Flowsheet
from benchmarks.problems.case import Array
from benchmarks.problems.flowsheet import Outputs

Task: TypeAlias = Case | Flowsheet


@dataclass(frozen=True)
class Limits:
    """When to cut a run off."""

    calls: float = math.inf
    seconds: float = math.inf
    """CPU time."""
    until_solved: bool = False


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """Calls are those of the busiest block."""

    reached: int | None
    """The calls made when the solver's point was first within tolerance, if it ever was."""
    spent: int
    cut_off: bool
    """Whether a limit ended the run, and not the solver."""
    seconds: float = 0.0
    """CPU time, without that of the functions and of the judge."""
    rounds: int | None = None
    """The time on the virtual clock when `reached` was counted."""
    status: str = ""
    success: bool = False
    ended_solved: bool = False
    """Whether the point that the solver returned is within tolerance."""

    @property
    def at_least(self) -> float:
        """The calls needed to solve the problem or, for a run that was cut off first, a lower bound."""
        if self.reached is not None:
            return self.reached
        return self.spent if self.cut_off else math.inf


class CutOff(StopIteration):
    """A limit is reached. It is a StopIteration, because that is how callbacks end a run."""


class Meter:
    def __init__(self, task: Task, limits: Limits) -> None:
        self.task = task
        self.limits = limits
        self.indices = task.indices
        self.calls = [0] * len(self.indices)
        self.reached: int | None = None
        self.cut_off = False
        self._functions: list[Callable[[Array], float | Outputs]] = (
            [function for function, _ in task.terms]
            if isinstance(task, Case)
            else [_on_array(function) for function, _ in task.units.values()]
        )
        self._lock = threading.Lock()
        self._excluded = 0.0
        self._started = time.process_time()

    def call(self, block: int, inputs: Array) -> float | Outputs:
        self.calls[block] += 1
        with self._off_the_clock():
            try:
                return self._functions[block](inputs)
            except OverflowError:
                return math.inf

    def judge(self, x: Array) -> None:
        """Look at the solver's current point. Raises CutOff at a limit."""
        with self._off_the_clock():
            busiest = max(self.calls)
            if self.reached is None and self.task.solved(np.asarray(x, dtype=float)):
                self.reached = busiest
        self.cut_off = (
            (self.limits.until_solved and self.reached is not None)
            or busiest >= self.limits.calls
            or time.process_time() - self._started >= self.limits.seconds
        )
        if self.cut_off:
            raise CutOff

    def read(self) -> Measurement:
        seconds = time.process_time() - self._started - self._excluded
        return Measurement(reached=self.reached, spent=max(self.calls), cut_off=self.cut_off, seconds=seconds)

    @contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        # By thread, because plain functions run in a pool while the solver works on.
        began = time.thread_time()
        try:
            yield
        finally:
            with self._lock:
                self._excluded += time.thread_time() - began


def _on_array(function: Callable[..., Outputs]) -> Callable[[Array], Outputs]:
    return lambda inputs: function(*inputs.tolist())
