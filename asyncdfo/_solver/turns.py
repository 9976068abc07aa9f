"""Decides, from what searches and audits have found, how the next search begins, or that none does."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from asyncdfo._admm.method import first_radius
from asyncdfo._audit.findings import Findings
from asyncdfo._base.types import Array
from asyncdfo._solver import charts, settings
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.compiled import Chart
from asyncdfo.result import Result


@dataclass(frozen=True)
class Plan:
    """How a search begins."""

    x: Array | None
    """None for the problem's start."""
    chart: Chart
    radius: float | None = None
    afresh: bool = False
    """Whether its models begin with no earlier call."""
    search: Literal["local", "global"] = "local"


def _misses(result: Result) -> float:
    return sum(float(np.sum(each)) for each in result.violations.values())


class Turns:
    def __init__(self, stated: Compiled) -> None:
        self._is_wide, self._sign = stated.is_wide, -1.0 if stated.options.maximize else 1.0
        self._first_radius = self._restart_radius = first_radius(stated.options)
        self.first: Result | None = None
        """The start, as the blocks have run it."""
        self.record: Result | None = None
        """The best of the audited points."""
        self._examined: tuple[Result, Chart] | None = None
        self._idle = 0
        """Searches in a row without progress."""
        self._disputes = self.refutations = 0
        self._paths: list[float] = []
        """The objectives of the record and of a try by another path, if both have met the limits."""
        self._is_another_path = False
        """Whether the present search is such a try."""
        self._way_in: Result | None = None
        """The latest refuted answer within the limits. A search from there stays in the record's valley."""
        self._latest_misses = 0.0
        self._early_objectives: list[float] = []
        self._misses_before_tries: list[float] = []
        """One for each further try from the start."""

    def better(self, one: Result | None, other: Result | None) -> Result | None:
        """Misses count before the objective. Of equals, the other is taken."""
        return min(filter(None, (other, one)), key=lambda r: (_misses(r), self._sign * r.fun), default=None)

    def gained(self, result: Result) -> float:
        return abs((self.first or result).fun - result.fun)

    def has_plunged(self, result: Result) -> bool:
        """Whether the objective has fallen so far that it may be nearing a pole."""
        first = (self.first or result).fun
        size = max(map(abs, [first, *self._early_objectives]))
        return self._sign * (first - result.fun) > settings.MIN_PLUNGE_RATIO * size > 0

    def note_objective(self, objective: float) -> None:
        """The first that differs from the start's gives the objective a size, should it start near zero."""
        if not self._early_objectives and self.first and objective != self.first.fun:
            self._early_objectives.append(objective)

    @property
    def leniency(self) -> float:
        return float(min(settings.LENIENCY_GROWTH**self._idle, settings.MAX_LENIENCY))

    def rival(self, claim: Result) -> float:
        """How far from this objective two searches by different paths have ended. NaN if there are none."""
        return max((abs(claim.fun - each) for each in self._paths), default=math.nan)

    def to_examine(self, claim: Result, chart: Chart, *, is_strict: bool) -> tuple[Result, Chart]:
        """A search's answer, or the one before it if this search has lost its way.

        A search that `is_strict` has given the limits no leeway for noise, so its answer may look worse.
        """
        self._idle = 0 if self.record is None or self._has_progressed(self.record, claim) else self._idle + 1
        self._latest_misses, record = _misses(claim), self.record
        # A search that has only gone back to the record's own call has found no other path.
        is_other = self._is_another_path and record and (claim.x != record.x).any()
        if record and is_other and not (record.violations or claim.violations):
            self._paths = [record.fun, claim.fun]
        self._is_another_path = False
        if self._examined is None or is_strict or not self._has_progressed(claim, self._examined[0]):
            self._examined = claim, chart
        return self._examined

    def after(self, verdict: Result, findings: Findings) -> Plan | None:
        """The next search, once an audit has not let the answer stand."""
        assert self._examined is not None
        (claim, chart), idle = self._examined, self._idle
        self.refutations += findings.outcome == "refuted"
        if findings.outcome == "refuted" and not verdict.violations and not idle:
            self._way_in = claim
        if (
            self.record
            and verdict.violations
            and not (claim.violations or self._has_progressed(self.record, verdict))
        ):
            # The search has only seemed to gain, by a limit that it calls met and the audit does not.
            idle = self._idle = self._disputes = self._disputes + 1
        self.record = self.better(self.record, verdict)
        measured = charts.with_lengths(chart, claim.x, findings.lengths)
        if findings.better is not None and idle < settings.MAX_REFUTATIONS_WITHOUT_PROGRESS:
            if measured is not chart:
                return Plan(findings.better, measured, afresh=True)
            distance = float(np.abs((findings.better - claim.x) / charts.lengths_at(chart, claim.x)).max())
            radius = max(settings.RESUMED_RADIUS_RATIO * distance, settings.MIN_RESUMED_RADIUS)
            return Plan(findings.better, chart, min(radius, self._first_radius))
        if findings.outcome == "too noisy" or (findings.outcome == "failures" and not claim.success):
            return None
        if not idle or (idle == 1 and measured is not chart):
            self._restart_radius *= settings.RESTART_RADIUS_SHRINK
            return Plan(claim.x, measured, self._restart_radius, afresh=True)
        valley_is_sound = findings.outcome == "unclear" and claim.success and not verdict.violations
        return None if valley_is_sound else self._another_path(chart, findings.outcome == "kinked")

    def put_off(self) -> None:
        """Another search has taken the place of the planned one. A try by another path is still to come."""
        if self._is_another_path:
            self._is_another_path = False
            self._misses_before_tries.pop()

    def _another_path(self, chart: Chart, is_kinked: bool) -> Plan | None:
        """From outside the limits, the first long steps choose the valley. Others may choose a better one."""
        assert self.first is not None and self.record is not None
        earlier = self._misses_before_tries
        if self._is_wide or not self.first.violations or len(earlier) == len(settings.RADII_FROM_OUTSIDE):
            return None
        is_same = earlier and math.isclose(self._latest_misses, earlier[0], rel_tol=settings.SAME_MISS_SHARE)
        if is_same or (earlier and not self.record.violations):
            return None
        radius = self._first_radius * settings.RADII_FROM_OUTSIDE[len(earlier)]
        earlier.append(_misses(self.record))
        self._is_another_path = True
        # At a kink, the try is to confirm the record by another path.
        way_in = self._way_in if is_kinked else None
        is_far = way_in is not None and self._has_progressed(way_in, self.record)
        return Plan(way_in.x if way_in and is_far else self.first.x, chart, radius, afresh=True)

    def _has_progressed(self, before: Result, now: Result) -> bool:
        if before.violations or now.violations:
            return _misses(now) < (1.0 - settings.MIN_RESTART_PROGRESS) * _misses(before)
        least = settings.MIN_RESTART_PROGRESS * min(self.gained(now), abs(before.fun))
        return self._sign * (before.fun - now.fun) > least
