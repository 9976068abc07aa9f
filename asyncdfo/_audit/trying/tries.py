"""Runs the steps that the measurements promise most of: the best direction, and then the flattest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import Probing, Sample, run
from asyncdfo._audit.findings import Refuted
from asyncdfo._audit.gains import Gains
from asyncdfo._audit.measurements import Measurements
from asyncdfo._audit.program import Step, StepShape
from asyncdfo._base.types import Array


class _Try(NamedTuple):
    gain: float
    """Minus infinity if a call has failed."""
    x: Array


class Tries:
    """Raises `Refuted` at the first point that is better by a gain that matters."""

    def __init__(self, measured: Measurements, gains: Gains, least_curvature_share: float) -> None:
        self._measured, self._gains, self._problem = measured, gains, gains.problem
        self._least_curvature_share = least_curvature_share
        self.failing: set[int] = set()
        """The blocks in which a try has failed."""
        self.is_blocked = False
        """Whether the last try along the best direction has failed, so that its promise is untested."""
        self.seen_gain = 0.0
        """The largest gain that was too small to refute the answer."""

    def floor(self) -> float:
        """The curvature that a direction is taken to have where the calls prove none."""
        return max(self._least_curvature_share * self._problem.curvature(), self._gains.tolerable())

    def solve(self, shape: StepShape | None = None) -> Step | None:
        return self._problem.solve(self.floor(), 1e-2 * self._gains.tolerable(), shape or StepShape())

    def find_prices(self) -> None:
        """The prices weigh the curvatures, which decide the step, which gives the prices."""
        problem = self._problem
        if not len(problem.prices):
            return
        slope = max(problem.largest_slope(), self._gains.refuting()) if problem.is_feasible else 1.0
        if rough := problem.solve(slope, slope, StepShape()):
            problem.set_prices(rough.prices)
        if step := self.solve():
            problem.set_prices(step.prices)

    def open_gain(self) -> Probing[float]:
        """The most that the measurements leave open after tries. Infinite if one contradicts the slopes."""
        if not (yield from self._try_best()):
            return np.inf
        way = self._problem.inward(self._measured.random)
        if not all(block.has_left_the_axes for block in self._measured.blocks):
            # A saddle shows only across the axes, and on one diagonal of two.
            for diagonal in (way, way * (-1.0) ** np.arange(way.size)):
                yield from self._try_flattest(diagonal, 1.0 / self._least_curvature_share)
        yield from self._try_flattest(way)
        yield from self._try_downhill_bend(way)
        errors = [self._problem.slope_errors(self._measured.random) for _ in range(settings.SLOPE_DRAWS)]
        steps = [self.solve(StepShape(push=push)) for push in (None, *errors)]
        gains = [np.inf if step is None else step.gain for step in steps]
        return max(gains[0], float(np.mean(gains[1:])), 0.0)

    def _try_best(self) -> Probing[bool]:
        """Each try teaches a curvature or a cut, until little is promised. False if the slopes are wrong."""
        problem, gains, measured, reach = self._problem, self._gains, self._measured, 1.0
        for turn in range(settings.MAX_TRIES + 2 * max(block.continuous.size for block in measured.blocks)):
            if (best := self.solve()) is None:
                return False
            problem.set_prices(best.prices)
            is_little = best.gain <= (
                gains.worth_calls() if turn < settings.MAX_TRIES else gains.most_hidden()
            )
            if is_little and (turn or measured.cuts):
                break
            if best.gain <= settings.MIN_TRIED_GAIN_SHARE * gains.tolerable():
                self._see(best.gain / settings.MIN_TRIED_GAIN_SHARE / settings.ACCURACY_MARGIN)
                break
            # A step that promises little is stretched, so that its try shows the curvature.
            softness = np.clip(is_little * settings.MIN_TRY_DISTANCE / (best.length + 1e-300), 1.0, 1e12)
            step = self.solve(shape := StepShape(reach=reach, softness=float(softness))) or best
            if is_little and step.length <= 1e-3 * settings.MIN_TRY_DISTANCE:
                break  # the limits hold the point
            tried = yield from self._try(step, shape)
            self.is_blocked = bool(np.isinf(tried.gain) and self.failing)
            if np.isinf(tried.gain) and (self.failing or not measured.cuts):
                problem.update(measured.derivatives())
                reach = settings.REACH_SHRINK * step.length
            elif measured.cuts:
                yield from measured.add_cuts(tried.x)
                problem.update(measured.derivatives())
            elif (yield from self._contradicts(step, tried.gain)):
                return False
            else:
                yield from self._try_further(step, shape, tried.gain)
                problem.update(measured.derivatives())
                problem.add_curvature(step, tried.gain, self.floor())
                if tried.gain < -10.0 * step.slope_gain:
                    reach = min(reach, max(settings.REACH_SHRINK * step.length, settings.MIN_TRY_DISTANCE))
                elif tried.gain > 0.5 * step.slope_gain:
                    reach = min(reach / settings.REACH_SHRINK, 1.0)
        return True

    def _try_further(self, step: Step, shape: StepShape, gain: float) -> Probing[None]:
        """A try that beats the program's promise shows that its curvature is too high, and may hide more."""
        least = settings.MIN_FOLLOWED_GAIN_SHARE * self._gains.refuting()
        while gain > max(settings.MIN_FOLLOWED_SLOPE_SHARE * step.slope_gain, least):
            shape = replace(shape, softness=settings.FURTHER_TRY_FACTOR * shape.softness)
            if (longer := self.solve(shape)) is None or not 0 < 2.0 * step.slope_gain < longer.slope_gain:
                return
            step, gain = longer, (yield from self._try(longer, shape)).gain

    def _contradicts(self, step: Step, gain: float) -> Probing[bool]:
        """Whether the parabola through a try promises much, and its lowest point gains nothing."""
        if step.slope_gain <= max(gain, 0.0):
            return False
        is_short = step.length <= max(self._measured.longest_step(), settings.MIN_TRY_DISTANCE)
        if is_short and self._problem.is_feasible and -gain > self._gains.size():
            return True  # a pole or a wall lies so near that the differences mean nothing
        if self._gains.kinked and step.length < settings.MIN_CURVATURE_DISTANCE and gain < 0.0:
            return step.gain > self._gains.worth_calls()  # so short a try has met a kink, not a curvature
        share = min(0.5 * step.slope_gain / (step.slope_gain - gain), 1.0)
        promised, least = 0.5 * share * step.slope_gain, self._gains.worth_calls()
        # A run that has needed leniency has been misled before, so a small promise is checked too.
        if promised <= least / self._gains.leniency**2 or share > 0.8:
            self._see(min(promised, least))
            return False
        tried = yield from self._try_share(step, share)
        noise = settings.MAX_HIDDEN_DEVIATIONS * self._problem.noise()
        return tried.gain < settings.MIN_PARABOLA_SHARE * promised and promised > noise and not self.failing

    def _try_flattest(self, way: Array, softness: float = 1.0) -> Probing[None]:
        """A random push moves the program's step furthest where the calls have proved the least curvature."""
        problem, push = self._problem, settings.FLAT_TRY_DISTANCE * self.floor() * way
        step = self.solve(shape := StepShape(push, softness, settings.FLAT_TRY_DISTANCE))
        if step is not None and step.length > 0.2 * settings.FLAT_TRY_DISTANCE:
            slope_gain = step.slope_gain - float(push @ (step.point[:-1] - problem.base))
            yield from self._try(replace(step, slope_gain=slope_gain), shape)
            problem.update(self._measured.derivatives())

    def _try_downhill_bend(self, way: Array) -> Probing[None]:
        """Beyond a slight rise, negative curvature may lead down. Each solve follows it further."""
        problem, move, reach, step = self._problem, way, settings.FLAT_TRY_DISTANCE, None
        for _ in range(settings.CONCAVE_SOLVES):
            length = np.abs(move[: problem.count]).max(initial=0.0) + 1e-300
            push = problem.concave_slope(reach * move / length)
            if not push.any() or (step := self.solve(StepShape(push, reach=reach))) is None:
                return
            move = step.point[:-1] - problem.base
        assert step is not None
        slope_gain, least = step.slope_gain - float(push @ move), self._gains.worth_calls()
        bend_gain = step.gain - step.slope_gain + 0.5 * float(problem.concave_slope(move) @ move)
        if bend_gain <= 0 or slope_gain + bend_gain <= least:
            return
        # Higher terms may spoil a step that is longer than it takes to show the gain.
        share = min(max(-3.0 * slope_gain / bend_gain, (10.0 * least / bend_gain) ** 0.5), 1.0)
        yield from self._try_share(replace(step, slope_gain=slope_gain), share, push)
        problem.update(self._measured.derivatives())

    def _try_share(self, step: Step, share: float, push: Array | None = None) -> Probing[_Try]:
        base = np.append(self._problem.base, 1.0)
        shorter = replace(step, point=base + share * (step.point - base), slope_gain=share * step.slope_gain)
        return (yield from self._try(shorter, StepShape(push, reach=share * step.length)))

    def _try(self, step: Step, shape: StepShape) -> Probing[_Try]:
        """The true gain of a step. One that matters is corrected back to the limits, and then refutes."""
        problem, first_excess, last_excess, first = self._problem, np.inf, np.inf, None
        for _ in range(settings.MAX_CORRECTIONS + 1):
            if (found := (yield from self._run(step.point))) is None:
                return first or _Try(-np.inf, problem.x(step.point))
            x, point, objective = found
            gain, refuting = problem.true_gain(step, point, objective), self._gains.refuting()
            first = first or _Try(gain, x)
            if gain <= refuting:
                self._see(gain)
                return first._replace(gain=min(first.gain, refuting))
            excess = float(problem.excess(point[None], 0.0 if problem.is_feasible else 1.0 - 0.5 * gain)[0])
            is_slight = (
                problem.is_feasible
                and excess <= settings.FEASIBILITY_TOLERANCE
                and problem.cost_of_misses(point[None])[0] <= 0.1 * gain
            )
            if not excess or is_slight or excess <= 0.01 * first_excess < np.inf:
                raise Refuted(x)
            first_excess = excess if np.isinf(first_excess) else first_excess
            corrected = self.solve(replace(shape, link_errors=problem.link_errors(point)))
            if corrected is None or excess > settings.MAX_CORRECTED_SHARE * last_excess:
                break
            step, last_excess = corrected, excess
        return _Try(-np.inf, x)

    def _run(self, point: Array) -> Probing[tuple[Array, Array, float] | None]:
        """x, the true x̄ and the objective at this x̄. None if a call fails."""
        problem, blocks = self._problem, self._measured.blocks
        x, answer = problem.x(point), problem.x(problem.base)
        moving = [block for block in blocks if (x[block.entries] != answer[block.entries]).any()]
        samples: list[Sample] = [block.here for block in blocks]
        for block, sample in zip(moving, (yield from run([(b, x[b.entries]) for b in moving])), strict=True):
            if sample is None:
                self.failing.add(block.number)
                return None
            samples[block.number] = sample
        points, objectives = problem.evaluate(point[None], [sample.values[None] for sample in samples])
        objective = float(objectives[0]) + problem.gain_by_rounding(x, samples)
        return (x, points[0], objective) if np.isfinite(objective) else None

    def _see(self, gain: float) -> None:
        self.seen_gain = max(self.seen_gain, gain)
