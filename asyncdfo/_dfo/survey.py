"""The samples on which a smooth block's part of a verdict rests, and its search for noise."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.checks.for_kinks import Examined, KinkTest
from asyncdfo._dfo.checks.for_noise import PROBE, RAY, unknown_noise
from asyncdfo._dfo.knowledge import Knowledge
from asyncdfo._dfo.models.surrogate import HIGHEST_FLOOR
from asyncdfo._dfo.search import Search
from asyncdfo._messages import Asking

# In noise, a survey brings the simplex's error within this many floors, times √n. Where such samples would
# no longer be local, it asks for more, but for no more than this.
IN_NOISE, CLOSEST = 8.0, 2.0
SHRUNK = 3.0
"""Noise often goes with the size of a value, so it is measured again once that has fallen this much."""
QUIET = 0.1
"""After a look for noise, the next waits until the radius has fallen to this share."""
# Against the radius, a probe and a ray are at most this long. Against a deck's steps, they are at least so.
PROBE_SHARE, RAY_SHARE, GRID_STEPS = 1e-3, 0.02, 100.0


class Surveyor:
    def __init__(self, search: Search, knowledge: Knowledge) -> None:
        self._search, self._samples, self._knowledge = search, search.samples, knowledge
        self._examined: Examined | None = None
        self._surveyed: Array | None = None
        self.sees_past_noise = False
        """Whether the last survey in noise has had all the samples that it wanted."""
        self._measured_at = search.centre
        self._quiet_radius = np.inf

    def survey(self, radius: float) -> Asking[bool]:
        """Make the model fully linear on this radius, or on what noise allows. Returns whether at a kink."""
        search, knowledge = self._search, self._knowledge
        if search.measured_noise.any() and self._noise_is_stale():
            knowledge.set_noise(0.0 * search.measured_noise)
            yield from self._look_for_noise(search.radius)
        if knowledge.floor > max(radius, RAY) and search.brief.misfit is None:
            yield from self._in_noise()
        else:
            yield from self._on_a_ball(radius)
        knowledge.prove()
        resolved = max(radius, knowledge.floor)
        if self._examined is None or self._examined.is_stale(search.centre.point, radius, resolved):
            test = KinkTest(self._samples, knowledge.surrogate, knowledge.weights)
            kinked = yield from test.finds_one(
                resolved, suspected=bool(self._examined and self._examined.kinked)
            )
            self._examined = Examined(search.centre.point, radius, kinked)
        return self._examined.kinked

    def _noise_is_stale(self) -> bool:
        """On a bound, a slope that is infinite there looks like noise."""
        then, now, samples = self._measured_at, self._search.centre, self._samples
        has_shrunk = (SHRUNK * np.abs(now.values) < np.abs(then.values))[self._search.measured_noise > 0]
        has_left = (now.point != then.point)[(then.point <= samples.lower) | (then.point >= samples.upper)]
        return bool(has_shrunk.any() or has_left.any())

    def _on_a_ball(self, radius: float) -> Asking[None]:
        """This serves residuals in noise too, since they show their slopes alike in all directions."""
        knowledge, probed = self._knowledge, False
        in_floors = CLOSEST * len(self._search.centre.point) ** 0.5
        while not self._search.obstacle:
            distance = max(radius, knowledge.last_floor)
            error = max(knowledge.poise * radius, in_floors * knowledge.last_floor)
            if knowledge.error <= error:
                return
            points = knowledge.vertices(distance, error)
            if not probed and distance <= RAY:
                probed = True
                yield from self._probe(points, distance)
            elif not (yield from knowledge.learn_from(points)):
                return

    def _in_noise(self) -> Asking[None]:
        """Noise can hide a slope along a flat valley, so each direction gets the base that it needs."""
        knowledge, centre = self._knowledge, self._search.centre.point
        size = len(centre)
        local = 0.5 * HIGHEST_FLOOR / knowledge.floor  # the samples may lie twice the error away
        error = float(np.clip(local, CLOSEST * size**0.5, IN_NOISE * size**0.5))
        last = self._surveyed
        if last is not None and np.linalg.norm(np.linalg.solve(knowledge.floors, centre - last)) <= error:
            return  # like the certificate's, those samples serve a point nearby too
        self._surveyed, batch = centre, self._search.brief.options.batch
        for left in range(size, -1, -1):  # bounds or failing calls can leave it wanting for good
            points = knowledge.surroundings.vertices(batch, knowledge.floors, 1.0, error)
            self.sees_past_noise = not points and not self._samples.ledger.failures_in_a_row
            if not left or self._search.obstacle or not (yield from knowledge.learn_from(points)):
                break

    def suspect_noise(self, radius: float) -> Asking[None]:
        """After failed steps. If a look has found none, noise cannot be why steps as long as those fail."""
        if radius < self._quiet_radius:
            yield from self._look_for_noise(radius)

    def _look_for_noise(self, radius: float) -> Asking[None]:
        least = GRID_STEPS * self._samples.input_precision(self._search.centre.point)
        self._quiet_radius = QUIET * radius
        points = self._knowledge.most_telling(1, max(min(PROBE, PROBE_SHARE * radius), least))
        yield from self._probe(points, max(min(RAY, RAY_SHARE * radius), least))

    def _probe(self, points: list[Array], ray: float) -> Asking[None]:
        """Run points next to the centre, and measure the noise if the model cannot explain the first."""
        search, surrogate = self._search, self._knowledge.surrogate
        probe = next(filter(None, (yield from self._samples.run(points))), None)
        if probe is None or probe is search.centre or not surrogate.estimates:
            return
        if (noise := (yield from unknown_noise(self._samples, surrogate, probe, ray))).any():
            self._measured_at = search.centre
            self._knowledge.set_noise(np.maximum(search.measured_noise, noise))
