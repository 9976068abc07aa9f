"""The calls that measure each block's noise and slopes at the answer."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import numpy as np

from asyncdfo._audit import effects, settings
from asyncdfo._audit.calls import BlockCalls, Probing, Sample, run
from asyncdfo._base.types import Array
from asyncdfo._noise.scatter import NOISE_RAY_PLACES, ROUGH_RAY_PLACES, noise_along, roughness_along, scatter

_FALLBACKS = (1.0, -1.0, 0.6, -0.6, 1.7, -1.7)
"""Multiples of a step, tried in turn while calls fail."""


class Differences:
    """One block's forward differences at a base call."""

    def __init__(self, block: BlockCalls, base: Sample, steps: Array) -> None:
        """`steps` has an entry for each input."""
        self.block, self.base, self.steps = block, base, steps
        self.forward: dict[int, Sample] = {}
        self.borrowed: set[int] = set()
        """The inputs for which a recorded call stands in, though it has moved others too."""
        self.beside: list[Sample] = []
        """Those on both sides that have measured curvature."""
        self.has_pairs = False
        """Whether those have moved each pair of inputs too, and so tell the whole Hessian."""

    @property
    def is_complete(self) -> bool:
        return len(self.forward) == len(self.block.continuous)

    def borrow(self) -> None:
        """The search's last calls lie about a step away. Those in new directions serve as differences."""
        block, axes = self.block, self.block.continuous
        moves = np.array([each.x for each in block.samples]) - self.base.x
        offsets = moves[:, axes] / self.steps[axes]
        # A difference over d steps errs by about (d + 1/d) / 2 times what one step does.
        merits = 2.0 * offsets / (1.0 + (offsets**2).sum(axis=1, keepdims=True))
        merits[np.delete(moves, axes, axis=1).any(axis=1)] = 0.0
        while not self.is_complete:
            place, column = np.unravel_index(np.abs(merits).argmax(), merits.shape)
            if abs(pivot := merits[place, column]) < settings.MIN_BORROWED_MERIT:
                return
            self.forward[int(axes[column])] = block.samples[place]
            self.borrowed.add(int(axes[column]))
            merits = merits - np.outer(merits[:, column] / pivot, merits[place])

    def are_doubtful(self, lengths: Array) -> bool:
        """Whether a fit's slopes miss the residuals of the nearest call, as unknown noise makes them."""
        block, axes = self.block, list(self.forward)
        others = [each for each in block.samples if np.count_nonzero(each.x != self.base.x) > 1]
        if not (block.is_fit and others and axes) or block.block.scaling.grids:
            return False
        offsets = np.array([each.x for each in others]) - self.base.x
        distances = np.abs(offsets / lengths[block.entries]).max(axis=1)
        if distances[nearest := int(distances.argmin())] > settings.MAX_CHECKED_DISTANCE:
            return False
        base, step = block.residuals(self.base), offsets[nearest, axes]
        slopes = np.array([(block.residuals(self.forward[a]) - base) / self.offset(a) for a in axes])
        miss = np.linalg.norm(block.residuals(others[nearest]) - base - step @ slopes)
        allowed = settings.MAX_CHECKED_MISS_SHARE * np.linalg.norm(slopes, axis=1) @ np.abs(step)
        return bool(miss > allowed + settings.MIN_EFFECT_DEVIATIONS * block.effect_noise(self.base)[0])

    def along(self, axis: int) -> "Differences":
        """With the forward difference of this input alone."""
        only = Differences(self.block, self.base, self.steps)
        only.forward[axis] = self.forward[axis]
        return only

    def offset(self, axis: int) -> float:
        return float(self.forward[axis].x[axis] - self.base.x[axis])

    def slopes(self, lengths: Array) -> Array:
        """Of all values, shape (values, inputs), with each input divided by its length in the block."""
        axes = self.block.continuous.tolist()
        columns = [(self.forward[a].values - self.base.values) * lengths[a] / self.offset(a) for a in axes]
        return np.reshape(columns, (len(axes), self.base.values.size)).T


def difference_step(block: BlockCalls, lengths: Array, tolerance: float) -> float:
    """In lengths: the tolerance, or 4·√(noise / change) for the noisiest value that changes at all."""
    offsets = np.abs(np.array([sample.x for sample in block.samples]) - block.here.x) / lengths[block.entries]
    distances = offsets.max(axis=1, initial=0.0)
    nearest = np.argsort(np.abs(np.log(distances / settings.LONG_STEP + 1e-300)))[: block.entries.size + 2]
    rates = [block.effect(block.here, block.samples[n]) / distances[n] for n in nearest if distances[n]]
    changes = np.median(rates, axis=0) if rates else block.sizes(block.here)
    if changes.size > 1:
        # Calls that keep to a limit hardly change its output. Those along the axes do.
        changes[1:] = np.maximum(changes, effects.typical_rates(block, lengths))[1:]
    shares = np.where(changes > 0, block.effect_noise(block.here) / (changes + 1e-300), 0.0)
    steps = settings.DIFFERENCE_STEP_NOISE_FACTOR * np.sqrt(shares)
    if block.is_fit:
        steps[0] = min(steps[0], settings.RESIDUAL_STEP_DEVIATIONS * shares[0])
    least = max(tolerance, settings.MIN_DIFFERENCE_STEP) * (0.1 if block.is_fit else 1.0)
    return float(np.clip(steps.max(), min(least, settings.MAX_DIFFERENCE_STEP), settings.MAX_DIFFERENCE_STEP))


def measure(all_differences: Sequence[Differences]) -> Probing[None]:
    """One call along each input that has none yet. A step that a deck rounds away is lengthened.

    So is one that moves no residual of a fit, and once more after it does: the simulator rounds that input.
    """
    lengthened: Counter[tuple[int, int]] = Counter()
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
                each.forward[axis], key = sample, (each.block.number, axis)
                is_lost = each.block.is_fit and not each.block.effect(each.base, sample).any()
                if lengthened[key] < settings.MAX_LOST_DIFFERENCES and (is_lost or lengthened[key]):
                    lengthened[key] = lengthened[key] + 1 if is_lost else settings.MAX_LOST_DIFFERENCES
                    each.steps[axis] *= settings.LOST_DIFFERENCE_GROWTH
                    again.append((each, axis, turn))
            elif sample is not None and each.steps[axis] < each.block.upper[axis] - each.block.lower[axis]:
                each.steps[axis] *= 10.0
                again.append((each, axis, turn))
            elif turn + 1 < len(_FALLBACKS):
                again.append((each, axis, turn + 1))
        due = again


def measure_through_roughness(all_differences: Sequence[Differences], lengths: Array) -> Probing[None]:
    """Standard errors need good slopes. So those of a rough fit are measured further out, on both sides."""
    for each in all_differences:
        block = each.block
        wanted = settings.ROUGH_FIT_STEP_DEVIATIONS * block.effect_noise(each.base)[0]
        for axis, sample in list(each.forward.items()):
            growth = wanted / (block.effect(each.base, sample)[0] + 1e-300)
            longer = min(
                growth * each.steps[axis], settings.MAX_CURVATURE_DISTANCE * lengths[block.entries[axis]]
            )
            if longer > 1.5 * each.steps[axis]:
                each.steps[axis] = longer
                del each.forward[axis]
    yield from measure(all_differences)
    yield from measure_curvatures(all_differences)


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


def measure_across(all_differences: Sequence[Differences]) -> Probing[None]:
    """One call for each pair of inputs. Curvature along the axes says nothing of a valley between them.

    A fit's Jacobian already tells of those, and noise would hide them.
    """
    due = [
        (each, each.forward[one].x + each.forward[other].x - each.base.x)
        for each in all_differences
        if not each.block.is_fit and len(each.forward) <= settings.MAX_INPUTS_FOR_PAIRS
        for one, other in combinations(each.forward, 2)
    ]
    for (each, _), sample in zip(due, (yield from run([(each.block, x) for each, x in due])), strict=True):
        each.beside += [sample] if sample else []
        size = len(each.forward)
        each.has_pairs = len(each.beside) >= size * (size + 3) // 2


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
            places = np.array([each.x[axis] - block.here.x[axis] for each in own]) / way[axis]
            found |= _note_noise(block, places, own, noise_along)
        blocks, ray = again, 30.0 * ray
    return found


def measure_roughness(rays: Mapping[BlockCalls, float], lengths: Array) -> Probing[list[BlockCalls]]:
    """On a ray of about the given length, and if that is smooth on a longer one. Returns the rough blocks.

    The answer itself is left out, since it is the luckiest of many calls.
    """
    found: list[BlockCalls] = []
    rays = {block: min(3.0 * ray, settings.MAX_ROUGH_RAY_LENGTH) for block, ray in rays.items()}
    places = np.array([*ROUGH_RAY_PLACES, 0.02])
    for _ in range(2):
        ways = {block: _ray(block, ray * lengths[block.entries]) for block, ray in rays.items()}
        samples = iter(
            (yield from run([(b, b.here.x + at * way) for b, way in ways.items() for at in places]))
        )
        for block in ways:
            own = [next(samples) for _ in places]
            afar = places[list(map(bool, own))], list(filter(None, own))
            if _note_noise(block, *afar, roughness_along):
                found.append(block)
                block.is_rough = not (yield from _is_finely_curved(block, ways[block], _bends(*afar)))
                if not block.is_rough:
                    block.measured_noise, block.residual_noise, block.is_finely_curved = 0.0, 0.0, True
        rays = {
            block: min(10.0 * ray, settings.MAX_ROUGH_RAY_LENGTH)
            for block, ray in rays.items()
            if block not in found and ray < 0.5 * settings.MAX_ROUGH_RAY_LENGTH
        }
    return [block for block in found if block.is_rough]


def _bends(places: Array, samples: Sequence[Sample]) -> Array:
    """The size of each value's second-order term along a ray."""
    changes = np.array([each.values for each in samples]) - samples[0].values
    return np.asarray(np.abs(np.polyfit(places, changes, 2)[0]))


def _is_finely_curved(block: BlockCalls, way: Array, bends_from_afar: Array) -> Probing[bool]:
    """Whether what is rough on this ray is ripples or a narrow peak: smooth and far more curved from near by.

    From there a table is straight, and the cell of a mesh curves as the trend does.
    """
    is_rough = np.asarray(block.measured_noise) > 0
    known = block.noise(block.here, measured=False)[is_rough]
    for share in settings.CLOSE_RAY_SHARES:
        places = share * np.array([0.0, *ROUGH_RAY_PLACES[:4]])
        found = yield from run([(block, block.here.x + at * way) for at in places[1:]])
        if len(samples := [block.here, *filter(None, found)]) < len(places):
            return False
        changes = (np.array([each.values for each in samples]) - block.here.values)[:, is_rough]
        line, parabola = (scatter(places / share, changes, degree) for degree in (1, 2))
        if (line <= settings.MIN_GAIN_DEVIATIONS * known).any():
            return False
        if (parabola <= settings.MAX_SMOOTH_SCATTER_SHARE * line).all():
            by_chance = settings.CHANCE_BEND_DEVIATIONS * block.measured_noise
            least = settings.MIN_FINE_CURVATURE_RATIO * bends_from_afar + by_chance
            return bool((_bends(places, samples) >= least)[is_rough].all())
    return False


def _note_noise(
    block: BlockCalls, places: Array, samples: Sequence[Sample], read: Callable[[Array, Array], Array]
) -> bool:
    """Whether the samples on a ray show more noise than is known. That of a fit's residuals is noted too."""
    if not samples:
        return False
    levels = read(places, np.array([each.values for each in samples]) - block.here.values)
    if not (is_new := levels > 3.0 * block.noise(block.here)).any():
        return False
    block.measured_noise = settings.MEASURED_NOISE_MARGIN * levels * is_new
    if block.is_fit and is_new[0]:
        moves = np.array([block.residuals(each) for each in samples]) - block.residuals(block.here)
        block.residual_noise = float(np.linalg.norm(scatter(places, moves, 2)))
    return True


def _ray(block: BlockCalls, lengths: Array) -> Array:
    way = np.zeros(block.entries.size)
    for axis in block.continuous.tolist():
        way[axis] = block.with_room(
            axis, lengths[axis] * (0.7 + 0.3 * np.cos(axis)) / block.continuous.size**0.5
        )
    return way
