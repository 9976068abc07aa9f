"""What a section of the benchmark found, and the arithmetic that its targets share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from benchmarks.meter import Measurement


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Target:
    what: str
    goal: str
    measured: str
    met: bool


@dataclass(frozen=True)
class Findings:
    tables: Sequence[Table]
    targets: Sequence[Target]
    figures: Mapping[str, Sequence[str]]
    """What goes on the page: the last cells of a row, by its first. The rest is for the terminal."""
    profile: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For each solver and problem, the calls in units of the largest block's size plus one."""


def at_most(what: str, value: float, limit: float, spec: str = ".2f") -> Target:
    return Target(what, f"≤ {limit:{spec}}", figure(value, spec), value <= limit)


def at_least(what: str, value: float, limit: float, spec: str = ".0f") -> Target:
    return Target(what, f"≥ {limit:{spec}}", figure(value, spec), value >= limit)


def all_solved(what: str, runs: Sequence[Measurement]) -> Target:
    solved = sum(run.reached is not None for run in runs)
    return Target(what, f"all {len(runs)}", str(solved), solved == len(runs))


def needed(run: Measurement) -> float:
    """Our own calls to reach the tolerance. A run that did not counts as endless, whatever ended it."""
    return math.inf if run.reached is None else run.reached


def ratio(ours: Measurement, peers: Iterable[Measurement]) -> float:
    """Our calls over the best peer's, or NaN if there is none to compare with.

    A peer that was cut off counts as if it had been about to arrive.
    """
    if ours.reached is None:
        return math.inf
    fewest = min(peer.at_least for peer in peers)
    return ours.reached / fewest if math.isfinite(fewest) else math.nan


def geometric_mean(ratios: Iterable[float]) -> float:
    logs = [math.log(value) for value in ratios if not math.isnan(value)]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def worst(ratios: Iterable[float]) -> float:
    return max((value for value in ratios if not math.isnan(value)), default=math.nan)


def figure(value: float | None, spec: str = ".2f") -> str:
    return f"{value:{spec}}" if value is not None and math.isfinite(value) else "–"


def calls(run: Measurement | None) -> str:
    """A table's cell. It is empty for a solver that was not run."""
    if run is None:
        return ""
    if run.reached is not None:
        return f"{run.reached:,}"
    return f"> {run.spent:,}" if run.cut_off else "–"


def calls_to_stop(run: Measurement) -> str:
    return f"> {run.spent:,}" if run.cut_off else f"{run.spent:,}"
