"""The raw calls of each block, in the user's units, and the way to order fresh ones."""

from collections.abc import Generator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._base.types import EPSILON, Array, Indices, Values
from asyncdfo._ledger import block_values
from asyncdfo._messages import RawCall
from asyncdfo._noise.known import KnownNoise
from asyncdfo._statement.blocks import CompiledBlock

T = TypeVar("T")
Probing: TypeAlias = Generator[Mapping[int, Sequence[Array]], Mapping[int, Sequence[RawCall]], T]
"""Yields inputs by block, receives a call for each, and returns a T."""

_DIGIT_CALLS = 30


class Sample(NamedTuple):
    """A call that gave a value."""

    x: Array
    values: Array
    """The cost, signed and weighted, then the coupled outputs."""
    outputs: Values
    is_inherited: bool


class BlockCalls:
    def __init__(self, block: CompiledBlock, calls: Sequence[RawCall], here: RawCall) -> None:
        """`here` is its call at the point that is examined."""
        self.block, self.entries, self.number = block, block.entries, block.brief.number
        self.lower, self.upper = block.scaling.lower, block.scaling.upper
        self.continuous: Indices = np.setdiff1d(np.arange(self.entries.size), list(block.scaling.grids))
        self.samples: list[Sample] = []
        self._by_outputs: dict[int, Sample] = {}
        self.rounding = np.zeros(self.entries.size)
        """How far the deck has moved each input."""
        self._known_noise = KnownNoise(block.brief, is_continuous=bool(self.continuous.size))
        self.measured_noise: Array | float = 0.0
        self.is_rough = False
        """Whether that has shown on a ray as long as a step."""
        self.is_finely_curved = False
        """Whether it only seems so from afar."""
        self.residual_noise = 0.0
        """For a fit, the norm of what has been measured in the residuals."""
        first_read = len(calls) - _DIGIT_CALLS
        for place, call in enumerate(calls):
            self._add(call, read_digits=place >= first_read)
        found = self._add(here, read_digits=True)
        assert found is not None, "an answer has a value"
        self.here = found

    def add(self, asked: Array, call: RawCall) -> Sample | None:
        moved = np.abs(call.x - asked)
        self.rounding = np.maximum(self.rounding, np.where(moved > 1e-13 * np.abs(asked), moved, 0.0))
        return self._add(call, read_digits=True)

    def _add(self, call: RawCall, *, read_digits: bool) -> Sample | None:
        if call.outputs is None:
            return None
        if (sample := self._by_outputs.get(id(call.outputs))) is None:
            values = block_values(self.block.brief, call.outputs)
            sample = Sample(call.x, values, call.outputs, call.is_inherited)
            self.samples.append(self._by_outputs.setdefault(id(call.outputs), sample))
        if read_digits:
            self._known_noise.see(call.outputs)
            self.rounding = np.maximum(
                self.rounding, call.rounding * (call.rounding > 1e-13 * np.abs(call.x))
            )
        return sample

    @property
    def is_fit(self) -> bool:
        """Whether the objective adds up its squared residuals."""
        return self.block.misfit is not None and self.cost_weight > 0

    @property
    def least_deviations(self) -> float:
        """Of its noise, for an effect to show. Few would if roughness counted as much as rounding does."""
        return settings.MIN_ROUGH_EFFECT_DEVIATIONS if self.is_rough else settings.MIN_EFFECT_DEVIATIONS

    @property
    def cost_weight(self) -> float:
        brief = self.block.brief
        return -brief.weight if brief.options.maximize else brief.weight

    @property
    def has_kinks(self) -> bool:
        return not self.block.brief.smooth and bool(self.cost_weight) and "cost" in self.here.outputs

    @property
    def has_left_the_axes(self) -> bool:
        """Whether a call differs from the answer in several inputs, or none could."""
        return self.continuous.size < 2 or any((each.x != self.here.x).sum() > 1 for each in self.samples)

    def residuals(self, sample: Sample) -> Array:
        assert self.block.misfit is not None
        return self.block.misfit.residuals(sample.outputs)

    def noise(self, sample: Sample, *, measured: bool = True) -> Array:
        """The standard deviation of each value: stated, shown by its digits, or measured here."""
        noise = self._known_noise.of(sample.values)
        if self.block.misfit is not None:
            each = self._residual_noise(sample)
            through_residuals = 2.0 * np.linalg.norm(each * self.residuals(sample)) + each @ each
            noise[0] = max(noise[0], abs(self.cost_weight) * through_residuals)
        least = settings.ARITHMETIC_ERROR_ULPS * EPSILON * np.abs(sample.values)
        return np.asarray(np.maximum(np.maximum(noise, measured * self.measured_noise), least))

    def _residual_noise(self, sample: Sample) -> Array:
        misfit = self.block.misfit
        assert misfit is not None
        raw_noise = self._known_noise.of_raw(misfit.raw(sample.outputs))
        return misfit.spread(raw_noise, sample.outputs)

    def effect(self, base: Sample, other: Sample) -> Array:
        """The size of each value's change. For a fit, that of the residuals stands for the cost's."""
        effect = np.abs(other.values - base.values)
        if self.is_fit:
            effect[0] = np.linalg.norm(self.residuals(other) - self.residuals(base))
        return np.asarray(effect)

    def shows_effect(self, sample: Sample) -> bool:
        noise = self.least_deviations * self.effect_noise(self.here)
        return bool((self.effect(self.here, sample) > noise).any())

    def sizes(self, sample: Sample) -> Array:
        """Of the values, in the same terms."""
        sizes = np.abs(sample.values)
        if self.is_fit:
            sizes[0] = np.linalg.norm(self.residuals(sample))
        return sizes

    def effect_noise(self, sample: Sample) -> Array:
        """The noise, in the same terms."""
        noise = self.noise(sample)
        if self.is_fit:
            known, size = float(np.linalg.norm(self._residual_noise(sample))), float(self.sizes(sample)[0])
            noise[0] = max(known, self.residual_noise, EPSILON * size)
        return noise

    def moved(self, axis: int, step: float, base: Sample | None = None) -> Array:
        x = (base or self.here).x.copy()
        x[axis] = min(max(x[axis] + step, self.lower[axis]), self.upper[axis])
        return x

    def with_room(self, axis: int, step: float, base: Sample | None = None) -> float:
        """The step, or its opposite if the bounds leave more of that."""
        at = (base or self.here).x[axis]
        above, below = self.upper[axis] - at, at - self.lower[axis]
        return float(min(step, above) if above >= min(step, below) else -min(step, below))

    def pairs(self) -> list[tuple[int, Sample, Sample]]:
        """The calls that differ from an earlier one in one input alone: that input, the earlier, the call."""
        bits = (np.array([sample.x for sample in self.samples]) + 0.0).view(np.uint64)
        # A hash of each row, less one column's part, is equal where all other columns are.
        parts = (bits ^ (bits >> np.uint64(29))) * (
            2 * np.arange(1, bits.shape[1] + 1, dtype=np.uint64) ** 7 + 1
        )
        keys, found = parts.sum(axis=1, keepdims=True) - parts, []
        for axis in self.continuous.tolist():
            earliest: dict[int, int] = {}
            for place, key in enumerate(keys[:, axis].tolist()):
                first = earliest.setdefault(key, place)
                if first != place and np.count_nonzero(bits[first] != bits[place]) == 1:
                    found.append((axis, self.samples[first], self.samples[place]))
        return found


def run(requests: Sequence[tuple[BlockCalls, Array]]) -> Probing[list[Sample | None]]:
    """Run these inputs, side by side. None where a call fails."""
    by_block: dict[int, list[Array]] = {}
    for block, x in requests:
        by_block.setdefault(block.number, []).append(x)
    calls = {number: iter(each) for number, each in ((yield by_block) if by_block else {}).items()}
    return [block.add(x, next(calls[block.number])) for block, x in requests]


def point_of(blocks: Sequence[BlockCalls], others: Array) -> Array:
    """All variables at the point that the blocks' calls are about. `others` has those that no block takes."""
    x = others.copy()
    for block in blocks:
        x[block.entries] = block.here.x
    return x
