"""The calls that measure each block's noise and slopes at the answer."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Probing, Sample, run
from asyncdfo._base.types import Array
from asyncdfo._noise.scatter import NOISE_RAY_PLACES, noise_along

_FALLBACKS = (1.0, -1.0, 0.6, -0.6, 1.7, -1.7)
"""Multiples of a step, tried in turn while calls fail."""


class Differences:
    """One block's forward differences at a base call."""

    def __init__(self, block: BlockCalls, base: Sample, steps: Array) -> None:
        """`steps` has an entry for each input."""
        self.block, self.base, self.steps = block, base, steps
        self.forward: dict[int, Sample] = {}
        self.beside: list[Sample] = []
        """Those on both sides that have measured curvature."""

    @property
    def is_complete(self) -> bool:
        return len(self.forward) == len(self.block.continuous)

    def along(self, axis: int) -> "Differences":
        """With the forward difference of this input alone."""
        only = Differences(self.block, self.base, self.steps)
        only.forward[axis] = self.forward[axis]
        return only

    def take_recorded(self) -> None:
        """Idle workers may already have made calls about one step from the base, along one input alone."""
        shortest, longest = settings.RECORDED_DIFFERENCE_RANGE
        for sample in self.block.samples:
            (axes,) = np.nonzero(offsets := sample.x - self.base.x)
            for axis in axes.tolist() if len(axes) == 1 and axes[0] in self.block.continuous else ():
                if shortest * self.steps[axis] <= abs(offsets[axis]) <= longest * self.steps[axis]:
                    self.forward.setdefault(axis, sample)

    def offset(self, axis: int) -> float:
        return float(self.forward[axis].x[axis] - self.base.x[axis])


def difference_step(block: BlockCalls, lengths: Array, tolerance: float) -> float:
    """In lengths: the tolerance, or 4·√(noise / change) for the noisiest value that changes at all."""
    offsets = np.abs(np.array([sample.x for sample in block.samples]) - block.here.x) / lengths[block.entries]
    distances = offsets.max(axis=1, initial=0.0)
    nearest = np.argsort(np.abs(np.log(distances / settings.LONG_STEP + 1e-300)))[: block.entries.size + 2]
    rates = [block.effect(block.here, block.samples[n]) / distances[n] for n in nearest if distances[n]]
    changes = np.median(rates, axis=0) if rates else block.sizes(block.here)
    shares = np.where(changes > 0, block.effect_noise(block.here) / (changes + 1e-300), 0.0)
    steps = settings.DIFFERENCE_STEP_NOISE_FACTOR * np.sqrt(shares)
    if block.is_fit:
        steps[0] = min(steps[0], settings.RESIDUAL_STEP_DEVIATIONS * shares[0])
    least = max(tolerance, settings.MIN_DIFFERENCE_STEP) * (0.1 if block.is_fit else 1.0)
    return float(np.clip(steps.max(), min(least, settings.MAX_DIFFERENCE_STEP), settings.MAX_DIFFERENCE_STEP))


def measure(all_differences: Sequence[Differences]) -> Probing[None]:
    """One call along each input that has none yet. A step that a deck rounds away is lengthened."""
    for each in all_differences:
        if each.block.block.brief.options.priority == "time":
            each.take_recorded()
    due = [
        (each, axis, 0)
        for each in all_differences
        for axis in each.block.continuous.tolist()
        if axis not in each.forward
    ]
    while due:
        requests = [(each.block, _beside(each, axis, _FALLBACKS[turn])) for each, axis, turn in due]
        again = []
        for (each, axis, turn), sample in zip(due, (yield from run(requests)), strict=True):
            if sample is not None and sample.x[axis] != each.base.x[axis]:
                each.forward[axis] = sample
            elif sample is not None and each.steps[axis] < each.block.upper[axis] - each.block.lower[axis]:
                each.steps[axis] *= 10.0
                again.append((each, axis, turn))
            elif turn + 1 < len(_FALLBACKS):
                again.append((each, axis, turn + 1))
        due = again


def _beside(each: Differences, axis: int, multiple: float) -> Array:
    block = each.block
    step = block.with_room(axis, each.steps[axis] * abs(multiple), each.base)
    opposite = block.moved(axis, -step, each.base)
    if multiple < 0 and abs(opposite[axis] - each.base.x[axis]) > 0.3 * abs(step):
        return opposite
    return block.moved(axis, step * (0.8 if multiple < 0 else 1.0), each.base)


def measure_curvatures(all_differences: Sequence[Differences], ratio: float = 1.0) -> Probing[list[Array]]:
    """For each block, the second derivatives of its values along each input, shape (inputs, values).

    They come from calls at `ratio` times the difference step on both sides, or on one side at a bound.
    """
    requests, places = [], []
    for number, each in enumerate(all_differences):
        for axis in each.forward:
            step, block = ratio * each.offset(axis), each.block
            has_room = block.moved(axis, -step)[axis] == block.here.x[axis] - step
            requests += [
                (block, block.moved(axis, step)),
                (block, block.moved(axis, -step if has_room else step / 2)),
            ]
            places.append((number, axis))
    samples = yield from run(requests)
    found = [np.zeros((each.block.entries.size, each.base.values.size)) for each in all_differences]
    for (number, axis), one, other in zip(places, samples[::2], samples[1::2], strict=True):
        base = all_differences[number].base
        if one and other and len({one.x[axis], other.x[axis], base.x[axis]}) == 3:
            all_differences[number].beside += [one, other]
            near, far = (each.x[axis] - base.x[axis] for each in (other, one))
            slopes = (one.values - base.values) / far - (other.values - base.values) / near
            found[number][axis] = 2.0 * slopes / (far - near)
    return found


def measure_noise(blocks: Sequence[BlockCalls], lengths: Array) -> Probing[bool]:
    """From five calls on a short ray, which grows while no value changes. Returns whether any is new."""
    found, ray = False, settings.NOISE_RAY_LENGTH
    blocks = [block for block in blocks if block.continuous.size]
    while blocks and ray <= settings.MAX_DIFFERENCE_STEP:
        ways = [_ray(block, ray * lengths[block.entries]) for block in blocks]
        requests = [
            (block, block.here.x + place * way)
            for block, way in zip(blocks, ways, strict=True)
            for place in NOISE_RAY_PLACES
        ]
        samples, again = iter((yield from run(requests))), []
        for block, way in zip(blocks, ways, strict=True):
            own = [block.here, *filter(None, (next(samples) for _ in NOISE_RAY_PLACES))]
            changes = np.array([each.values for each in own]) - block.here.values
            if not changes.any() or block.rounding.any():
                again += [block] * (not block.rounding.any())
                continue
            axis = int(np.argmax(way != 0))
            noise = noise_along(
                np.array([each.x[axis] - block.here.x[axis] for each in own]) / way[axis], changes
            )
            if (is_new := noise > 3.0 * block.noise(block.here)).any():
                block.set_measured_noise(np.where(is_new, 1.5 * noise, 0.0))
                found = True
        blocks, ray = again, 30.0 * ray
    return found


def _ray(block: BlockCalls, lengths: Array) -> Array:
    way = np.zeros(block.entries.size)
    for axis in block.continuous.tolist():
        way[axis] = block.with_room(
            axis, lengths[axis] * (0.7 + 0.3 * np.cos(axis)) / block.continuous.size**0.5
        )
    return way
