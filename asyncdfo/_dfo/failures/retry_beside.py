"""Many failures are accidents, so a point that fails is tried again just beside itself."""

from asyncdfo._base.types import Array
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Asking

# In scales. The first leaves the blocks in agreement; the second clears an input rounded to six digits.
TINY, SMALL = 1e-9, 3e-6


class Nudger:
    """Learns from its own record. Inside a failing region it only wastes calls, so there it soon stops."""

    def __init__(self, samples: SampleSet) -> None:
        self._samples = samples
        self._near = self._far = self._in_vain = 0

    def rescue(self, point: Array, back: Array) -> Asking[Sample | None]:
        """Try a little way along `back` from a point that has failed."""
        samples, distance, rescued = self._samples, length(back), self._near + self._far
        if self._in_vain >= 2 + 2 * rescued or not distance:
            return None
        least = max(TINY, 0.5 * samples.rounding if self._far else 2.0 * samples.rounding)
        nudges = [least, 2.0 * least, max(SMALL, 4.0 * least), max(1e-3 * distance, 3.0 * SMALL, 8.0 * least)]
        for nudge in nudges if rescued or not self._in_vain else nudges[2:3]:
            if sample := (yield from samples.run_one(point + min(nudge / distance, 0.5) * back)):
                near = nudge <= 2.0 * least
                self._near, self._far = self._near + near, self._far + (not near)
                if self._far >= 2 and not self._near:
                    # The simulator cannot tell nearer points apart, just as if its deck rounded them.
                    samples.assume_rounding(2.0 * SMALL)
                return sample
        self._in_vain += 1
        return None
