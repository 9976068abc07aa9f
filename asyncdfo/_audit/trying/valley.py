"""Follows a narrow, curved valley. Every straight step leaves it, so that its floor looks like a minimum."""

from dataclasses import replace

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import Probing
from asyncdfo._audit.gains import Gains
from asyncdfo._audit.measurements import Measurements
from asyncdfo._audit.program import Step, StepShape
from asyncdfo._audit.trying.tries import Tries


class Valley(Tries):
    def __init__(self, measured: Measurements, gains: Gains) -> None:
        super().__init__(measured, gains, settings.MIN_CURVATURE_SHARE**2)
        self._wall = max(settings.MIN_CURVATURE_SHARE * self._problem.curvature(), self.floor())
        """The curvature from which a direction leads up a wall."""

    def follow(self) -> Probing[None]:
        """Both ways along the flattest direction, and further while that gains."""
        way = self._wall * self._problem.inward(self._measured.random)
        least = settings.MIN_FOLLOWED_GAIN_SHARE * self._gains.refuting()
        for sign in (1.0, -1.0):
            reach = settings.FLAT_TRY_DISTANCE
            while reach < 1.0 and (step := self.solve(shape := StepShape(sign * reach * way, reach=reach))):
                if step.length < 0.2 * reach:
                    break
                straight = (yield from self._try(step, shape)).gain
                if (gain := (yield from self._gain_on_the_floor(step, shape, straight))) < straight:
                    return  # the measured curvature does not reach this far, on either side
                if gain <= least:
                    break
                reach *= 2.0

    def _gain_on_the_floor(self, step: Step, shape: StepShape, gain: float) -> Probing[float]:
        """While the step's end loses, the slopes there lead down the wall again."""
        problem, before = self._problem, -np.inf
        while settings.MAX_VALLEY_LOSS_SHARE * before < gain < -self._gains.refuting():
            changes = yield from self._measured.slope_changes(problem.x(step.point), problem.derivatives)
            if changes is None:
                break
            back = problem.solve(self._wall, self._gains.tolerable(), StepShape(-problem.weighted(changes)))
            if back is None:
                break
            point = step.point + back.point - np.append(problem.base, 1.0)
            point[:-1] = point[:-1].clip(problem.stated.lower, problem.stated.upper)
            step, before = replace(step, point=point), gain
            gain = (yield from self._try(step, shape)).gain
        return gain
