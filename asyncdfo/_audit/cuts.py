"""A cost with declared kinks has no one slope. Planes below it come from differences beside the answer."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from asyncdfo._audit import settings, slopes
from asyncdfo._audit.calls import BlockCalls, Probing, Sample, run
from asyncdfo._audit.slopes import Differences
from asyncdfo._base.types import Array


class Cuts:
    def __init__(self, block: BlockCalls, lengths: Array) -> None:
        """It begins with every complete set of differences among the recorded calls."""
        self.block, self._lengths = block, lengths[block.entries]
        by_base: dict[int, Differences] = {}
        longest = defaultdict[int, float](float)
        for axis, base, other in block.pairs():
            by_base.setdefault(id(base), Differences(block, base, self._lengths)).forward[axis] = other
            longest[id(base)] = max(
                longest[id(base)], abs(other.x[axis] - base.x[axis]) / self._lengths[axis]
            )
        # Differences that reach as far as the answer may cross the kink that it lies on.
        self._sets = [
            each
            for key, each in by_base.items()
            if each.is_complete
            and longest[key] < self._distance(each.base) <= settings.MAX_CURVATURE_DISTANCE
        ]

    def _distance(self, sample: Sample) -> float:
        return float(np.linalg.norm((sample.x - self.block.here.x) / self._lengths))

    @property
    def is_empty(self) -> bool:
        return not self._sets

    @property
    def nearest(self) -> Differences:
        return min(self._sets, key=lambda each: self._distance(each.base))

    def rows(self) -> Array:
        """(−α, slopes) for each plane, where α is how far it misses the cost at the answer."""
        here, axes, rows = self.block.here, self.block.continuous, []
        for each in self._sets:
            slope, way = each.slopes(self._lengths)[0], ((here.x - each.base.x) / self._lengths)[axes]
            miss = abs(here.values[0] - each.base.values[0] - slope @ way)
            rows.append(np.append(-max(miss, 0.02 * np.abs(slope).max() * way @ way), slope))
        return np.array(rows)

    def of_outputs(self) -> Array:
        """For each plane and output: how far it misses the output at the answer, and its slopes."""
        here, axes, rows = self.block.here, self.block.continuous, []
        for each in self._sets:
            slopes, way = each.slopes(self._lengths)[1:], ((here.x - each.base.x) / self._lengths)[axes]
            misses = np.abs(here.values[1:] - each.base.values[1:] - slopes @ way)
            rows.append(
                np.column_stack([np.maximum(misses, 1e-6 * np.abs(slopes).max(axis=1) * (way @ way)), slopes])
            )
        return np.array(rows)

    def add(self, differences: Differences) -> None:
        if differences.is_complete:
            self._sets.append(differences)


def measure(
    wanted: Sequence[tuple[Cuts, Array]], lengths: Array, random: np.random.Generator
) -> Probing[None]:
    """A new plane for each block, at a random point beside these inputs, where no kink is likely to be."""
    requests, all_steps = [], []
    for cuts, x in wanted:
        block, own = cuts.block, lengths[cuts.block.entries]
        distance = max(float(np.abs((x - block.here.x) / own).max()), settings.MIN_CURVATURE_DISTANCE)
        rough = slopes.difference_step(block, lengths, 0.0) / settings.DIFFERENCE_STEP_NOISE_FACTOR
        step = min(max(1e-4 * distance, 300.0 * rough**2), settings.MAX_DIFFERENCE_STEP)
        aside = np.zeros(own.size)
        aside[block.continuous] = random.uniform(0.3, 1.0, block.continuous.size) * random.choice(
            [-1, 1], block.continuous.size
        )
        aside *= max(0.01 * distance, 5.0 * step) * own
        inside = (block.lower <= x + aside) & (x + aside <= block.upper)
        requests.append((block, np.where(inside, x + aside, x - aside).clip(block.lower, block.upper)))
        all_steps.append(step * own)
    bases = yield from run(requests)
    found = [
        (cuts, Differences(cuts.block, base, steps))
        for (cuts, _), base, steps in zip(wanted, bases, all_steps, strict=True)
        if base is not None
    ]
    yield from slopes.measure([each for _, each in found])
    for cuts, each in found:
        cuts.add(each)
