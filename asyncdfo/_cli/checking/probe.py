"""Which points `check` tries in one block. Synchronous, with no I/O."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._search.space import Space
from asyncdfo._session.probing import Plan, Trial
from asyncdfo._statement.blocks import CompiledBlock

STEP = 0.1
"""Of a variable's scale."""
NOISE_STEP = 1e-4
"""Over four of these a smooth function is a parabola to about twelve digits. What is left over is noise."""
NOISE_POINTS = 4


@dataclass
class Probe:
    """What the calls of one block have shown so far."""

    block: CompiledBlock
    trials: list[Trial] = field(default_factory=list)
    base: Trial | None = None
    """At the start, or next to it if the start fails."""
    repeat: Trial | None = None
    steps: dict[int, Trial] = field(default_factory=dict)
    """By the one input that moved."""
    line: list[Trial] = field(default_factory=list)
    """At tiny steps from the base."""
    idle: list[int] = field(default_factory=list)
    """The inputs that changed no output, at the base or away from it."""

    @property
    def size(self) -> int:
        return int(self.block.entries.size)

    @cached_property
    def space(self) -> Space:
        return Space(self.block.scaling, whole=False)

    @property
    def seconds(self) -> float:
        """The lower median, since a first call may have to start a process."""
        times = sorted(trial.seconds for trial in self.trials if trial.reading)
        return times[(len(times) - 1) // 2] if times else 0.0

    @property
    def failures(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.reading is None]

    def spread(self, output: str, trials: Sequence[Trial]) -> float:
        """How far these trials are from the base, in one output."""
        assert self.base is not None
        changes = [trial.values[output] - self.base.values[output] for trial in trials if trial.reading]
        return float(np.abs(changes).max(initial=0.0))

    def noise(self, output: str) -> float | None:
        """The scatter about a parabola through the tiny steps, or between two calls at one point."""
        assert self.base is not None
        levels = []
        if self.repeat is not None and self.repeat.reading is not None:
            levels.append(self.spread(output, [self.repeat]) / np.sqrt(2))
        if len(self.line) == NOISE_POINTS and all(trial.reading for trial in self.line):
            values = np.array([trial.values[output] for trial in (self.base, *self.line)])
            # A third difference of independent errors has 20 times their variance.
            levels.append(np.sqrt((np.diff(values, 3, axis=0) ** 2).mean(axis=0).max() / 20))
        return float(max(levels)) if levels else None


def plan(probe: Probe, budget: int) -> Plan:
    def ask(point: Array) -> Generator[Array, Trial, Trial]:
        probe.trials.append((yield point))
        return probe.trials[-1]

    start = probe.block.start
    for step in (0.0, 0.1 * STEP, STEP) if probe.size else (0.0,):
        if (trial := (yield from ask(_moved(probe, start, step)))).reading is not None:
            probe.base = trial
            break
    else:
        return
    base = probe.base.point
    probe.repeat = yield from ask(base)
    for index in range(min(probe.size, max(budget - NOISE_POINTS - 4, 2))):
        probe.steps[index] = yield from ask(_moved(probe, base, STEP, [index]))
    if idle := [index for index, trial in probe.steps.items() if _alike(trial, probe.base)]:
        # In x·y neither has an effect where both are 0, so try again from elsewhere.
        elsewhere = yield from ask(_moved(probe, base, 2.3 * STEP))
        further = yield from ask(_moved(probe, elsewhere.point, STEP * np.linspace(1, 1.7, probe.size), idle))
        probe.idle = idle if _alike(elsewhere, further) else []
    # Where a deck rounds the inputs, the tiny steps would not be even.
    if not (space := probe.space).discrete.all() and not any(
        trial.reading and trial.reading.inputs for trial in probe.trials
    ):
        direction = (_moved(probe, base, STEP) - base) / STEP * ~space.discrete
        for count in range(1, NOISE_POINTS + 1):
            probe.line.append((yield from ask(base + count * NOISE_STEP * direction)))


def _moved(probe: Probe, point: Array, step: float | Array, which: list[int] | None = None) -> Array:
    """Towards the further bound, and never past it. A discrete input goes to another of its values."""
    lower, upper = probe.block.brief.lower, probe.block.brief.upper
    moved = np.clip(point + np.where(upper - point >= point - lower, step, -step), lower, upper)
    moved = probe.space.snapped(moved)
    for axis in np.flatnonzero(probe.space.discrete & (moved == point) & (step > 0)).tolist():
        moved[axis] = probe.space.nearby(axis, point[axis])[-1]
    return moved if which is None else np.where(np.isin(np.arange(point.size), which), moved, point)


def _alike(one: Trial, other: Trial) -> bool:
    if one.reading is None or other.reading is None:
        return False
    same = (np.array_equal(value, other.values[name]) for name, value in one.values.items())
    return one.reading.files == other.reading.files and all(same)
