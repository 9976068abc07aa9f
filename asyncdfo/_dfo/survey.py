"""The samples on which a smooth block's part of a verdict rests, and its search for noise."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.checks.for_kinks import Examined, is_kinked
from asyncdfo._dfo.checks.for_noise import PROBE, RAY, unknown_noise
from asyncdfo._dfo.knowledge import Knowledge
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.samples import Sample
from asyncdfo._dfo.search import Search
from asyncdfo._messages import Asking

# In noise, a survey brings the simplex's error within this many floors, times √n. It asks for less of a
# model that has just predicted a step to within this many times the noise.
IN_NOISE, IN_NOISE_IF_TRUSTED, TRUSTED = 2.0, 8.0, 30.0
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
        self._is_trusted = False
        self._measured_at = search.centre.values
        self.quiet_radius = np.inf
        """Noise has been looked for, and cannot be why steps longer than this fail."""

    def note_step(self, before: Surrogate, sample: Sample) -> None:
        centre, weights = before.around.centre, self._knowledge.weights
        missed = sample.values - centre.values - before.changes(sample.point - centre.point)
        self._is_trusted = bool(abs(weights @ missed) <= TRUSTED * np.abs(weights) @ before.error)

    def survey(self, radius: float) -> Asking[bool]:
        """Make the model fully linear on this radius, or on what noise allows. Returns whether at a kink."""
        search, knowledge = self._search, self._knowledge
        has_shrunk = SHRUNK * np.abs(search.centre.values) < np.abs(self._measured_at)
        if has_shrunk[search.measured_noise > 0].any():
            knowledge.set_noise(0.0 * search.measured_noise)
            yield from self.look_for_noise(search.radius)
        probed = False
        while knowledge.error > (error := self._wanted_error(radius)) and not search.obstacle:
            distance = max(radius, knowledge.last_floor)
            if not probed and distance <= RAY:
                probed = True
                yield from self._probe(knowledge.vertices(distance, error), distance)
            elif not (yield from knowledge.mend_simplex(distance, error)):
                break
        if knowledge.floor > radius and search.brief.misfit is None:
            yield from self._along_flat_valleys()
        knowledge.prove()
        resolved = max(radius, knowledge.floor)
        if self._examined is None or self._examined.is_stale(search.centre.point, radius, resolved):
            kinked = yield from is_kinked(self._samples, knowledge.surrogate, knowledge.weights, resolved)
            self._examined = Examined(search.centre.point, radius, kinked)
        return self._examined.kinked

    def _wanted_error(self, radius: float) -> float:
        """Residuals show their slopes over the same length in all directions, so one simplex serves them."""
        knowledge, root = self._knowledge, len(self._search.centre.point) ** 0.5
        in_floors = knowledge.poise if self._search.brief.misfit is None else IN_NOISE * root
        return float(max(knowledge.poise * radius, in_floors * knowledge.last_floor))

    def _along_flat_valleys(self) -> Asking[None]:
        """Noise can hide a slope along one, which only a longer base shows."""
        knowledge, size = self._knowledge, len(self._search.centre.point)
        error = (IN_NOISE_IF_TRUSTED if self._is_trusted else IN_NOISE) * size**0.5
        for _ in range(2 * size):
            floors = knowledge.surrogate.floors(knowledge.weights)
            point = knowledge.surroundings.gap(floors, error, knowledge.downhill)
            if point is None or self._search.obstacle:
                break
            yield from self._samples.run_one(point)

    def look_for_noise(self, radius: float) -> Asking[None]:
        least = GRID_STEPS * self._samples.grid(self._search.centre.point)
        self.quiet_radius = QUIET * radius
        points = self._knowledge.most_telling(1, max(min(PROBE, PROBE_SHARE * radius), least))
        yield from self._probe(points, max(min(RAY, RAY_SHARE * radius), least))

    def _probe(self, points: list[Array], ray: float) -> Asking[None]:
        """Run points next to the centre, and measure the noise if the model cannot explain the first."""
        search, surrogate = self._search, self._knowledge.surrogate
        probe = next(filter(None, (yield from self._samples.run(points))), None)
        if probe is None or probe is search.centre or not surrogate.estimates:
            return
        if (noise := (yield from unknown_noise(self._samples, surrogate, probe, ray))).any():
            self._measured_at = search.centre.values
            self._knowledge.set_noise(np.maximum(search.measured_noise, noise))
