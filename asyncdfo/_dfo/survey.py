"""A smooth block's samples before a verdict, and its test for noise."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.checks.for_kinks import KinkFinding, KinkTest
from asyncdfo._dfo.checks.for_noise import unknown_noise
from asyncdfo._dfo.local_models import LocalModels
from asyncdfo._dfo.search import Search
from asyncdfo._messages import Asking


class Surveyor:
    def __init__(self, search: Search, models: LocalModels) -> None:
        self._search, self._samples, self._models = search, search.samples, models
        self._finding: KinkFinding | None = None
        self._surveyed: Array | None = None
        self.sees_past_noise = False
        """Whether the last survey in noise has had all the samples that it wanted."""
        self._measured_at = search.centre
        self._noise_test_radius = np.inf

    def survey(self, radius: float) -> Asking[bool]:
        """Make the model fully linear on this radius, or on what noise allows. Returns whether at a kink."""
        search, models = self._search, self._models
        if search.measured_noise.any() and self._noise_is_stale():
            search.set_measured_noise(0.0 * search.measured_noise)
            yield from self._test_for_noise(search.radius)
        models.update()
        if models.floor > max(radius, settings.NOISE_RAY_LENGTH) and search.brief.misfit is None:
            yield from self._in_noise()
        else:
            yield from self._on_a_ball(radius)
        models.certify()
        surrogate = models.update()
        resolved = max(radius, models.floor)
        if self._finding is None or self._finding.is_stale(search.centre.point, radius, resolved):
            test = KinkTest(self._samples, surrogate, models.weights)
            kinked = yield from test.finds_one(
                resolved, suspected=bool(self._finding and self._finding.kinked)
            )
            self._finding = KinkFinding(search.centre.point, radius, kinked)
        return self._finding.kinked

    def _noise_is_stale(self) -> bool:
        """On a bound, a slope that is infinite there looks like noise."""
        then, now, samples = self._measured_at, self._search.centre, self._samples
        has_shrunk = (settings.NOISE_RETEST_VALUE_RATIO * np.abs(now.values) < np.abs(then.values))[
            self._search.measured_noise > 0
        ]
        has_left = (now.point != then.point)[(then.point <= samples.lower) | (then.point >= samples.upper)]
        return bool(has_shrunk.any() or has_left.any())

    def _on_a_ball(self, radius: float) -> Asking[None]:
        """This serves residuals in noise too, since they show their slopes alike in all directions."""
        models, probed = self._models, False
        in_floors = settings.MIN_SURVEY_ERROR_FLOORS * len(self._search.centre.point) ** 0.5
        while not self._search.obstacle:
            distance = max(radius, models.floor)
            error = max(models.poisedness * radius, in_floors * models.floor)
            if models.error <= error:
                return
            points = models.vertices(distance, error)
            if not probed and distance <= settings.NOISE_RAY_LENGTH:
                probed = True
                yield from self._probe(points, distance)
            elif not (yield from models.sample_at(points)):
                return

    def _in_noise(self) -> Asking[None]:
        """Noise can hide a slope along a flat valley, so each direction gets the base that it needs."""
        models, centre = self._models, self._search.centre.point
        size = len(centre)
        local = 0.5 * settings.MAX_NOISE_FLOOR / models.floor  # the samples may lie twice the error away
        error = float(
            np.clip(
                local,
                settings.MIN_SURVEY_ERROR_FLOORS * size**0.5,
                settings.MAX_SURVEY_ERROR_FLOORS * size**0.5,
            )
        )
        last = self._surveyed
        if last is not None and np.linalg.norm(np.linalg.solve(self._floors(), centre - last)) <= error:
            return  # like the certificate's, those samples serve a point nearby too
        self._surveyed, batch = centre, self._search.brief.options.batch
        for left in range(size, -1, -1):  # bounds or failing calls can leave it wanting for good
            points = models.geometry.vertices(batch, self._floors(), 1.0, error)
            self.sees_past_noise = not points and not self._samples.ledger.failures_in_a_row
            if not left or self._search.obstacle or not (yield from models.sample_at(points)):
                break

    def _floors(self) -> Array:
        models = self._models
        return models.update().floors(models.weights, models.rounding_floor)

    def suspect_noise(self, radius: float) -> Asking[None]:
        """After failed steps. A test that finds no noise is repeated only at a much smaller radius."""
        if radius < self._noise_test_radius:
            yield from self._test_for_noise(radius)

    def _test_for_noise(self, radius: float) -> Asking[None]:
        least = settings.MIN_NOISE_RAY_ROUNDINGS * self._samples.input_precision(self._search.centre.point)
        self._noise_test_radius = settings.NOISE_TEST_RADIUS_SHRINK * radius
        distance = min(settings.NOISE_PROBE_DISTANCE, settings.MAX_NOISE_PROBE_RADIUS_SHARE * radius)
        ray = min(settings.NOISE_RAY_LENGTH, settings.MAX_NOISE_RAY_RADIUS_SHARE * radius)
        centre, models = self._search.centre.point, self._models
        points = models.update().most_informative(1, max(distance, least), centre, models.weights)
        yield from self._probe(points, max(ray, least))

    def _probe(self, points: list[Array], ray: float) -> Asking[None]:
        """Run points next to the centre, and measure the noise if the model cannot explain the first."""
        search, surrogate = self._search, self._models.update()
        probe = next(filter(None, (yield from self._samples.run(points))), None)
        if probe is None or probe is search.centre or not surrogate.estimates:
            return
        if (noise := (yield from unknown_noise(self._samples, surrogate, probe, ray))).any():
            self._measured_at = search.centre
            search.set_measured_noise(np.maximum(search.measured_noise, noise))
