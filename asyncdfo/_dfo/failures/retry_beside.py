"""Many failures are accidents, so a point that fails is tried again just beside itself."""

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Asking


class NearbyRetries:
    """Inside a failing region retries only waste calls, so they stop once most have been useless."""

    def __init__(self, samples: SampleSet) -> None:
        self._samples = samples
        self._near = self._far = self._useless = 0

    def retry(self, point: Array, back: Array) -> Asking[Sample | None]:
        """Try up to four points a little way along `back` from one that has failed, the nearest first."""
        samples, distance, recovered = self._samples, length(back), self._near + self._far
        if self._useless >= 2 + 2 * recovered or not distance:
            return None
        least = max(
            settings.RETRY_DISTANCE_EXACT, 0.5 * samples.rounding if self._far else 2.0 * samples.rounding
        )
        offsets = [
            least,
            2.0 * least,
            max(settings.RETRY_DISTANCE_ROUNDED, 4.0 * least),
            max(1e-3 * distance, 3.0 * settings.RETRY_DISTANCE_ROUNDED, 8.0 * least),
        ]
        for offset in offsets if recovered else offsets[2:3] if self._useless else offsets[::2]:
            if sample := (yield from samples.run_one(point + min(offset / distance, 0.5) * back)):
                near = offset <= 2.0 * least
                self._near, self._far = self._near + near, self._far + (not near)
                if self._far >= 2 and not self._near:
                    # The simulator cannot tell nearer points apart, just as if its deck rounded them.
                    samples.assume_rounding(2.0 * settings.RETRY_DISTANCE_ROUNDED)
                return sample
        self._useless += 1
        return None
