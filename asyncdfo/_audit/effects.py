"""What a long step along one input does to a block's values, and whether that is enough to show."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Probing, Sample, run
from asyncdfo._base.types import Array, Mask


@dataclass
class Effect:
    """What one step along one input does to one block."""

    block: BlockCalls
    axis: int
    base: Sample
    step: float
    effect: Array
    least: Array
    """The least effect on each value that shows."""

    @property
    def entry(self) -> int:
        return int(self.block.entries[self.axis])

    @property
    def is_pinned(self) -> bool:
        """Whether the input, a log variable, lies on a lower bound that stands for zero."""
        block, axis = self.block, self.axis
        is_tiny = block.lower[axis] <= settings.MAX_ZERO_BOUND_SHARE * block.upper[axis]
        return bool(is_tiny and block.here.x[axis] <= settings.PINNED_RATIO * block.lower[axis])

    @property
    def visibility(self) -> float:
        """1 or more if the effect shows."""
        return float((self.effect / self.least).max())


def recorded(blocks: Sequence[BlockCalls], lengths: Array) -> list[Effect]:
    """For each input, the latest recorded pair of calls that is a long step apart."""
    effects, (shortest, longest) = [], settings.RECORDED_STEP_RANGE
    for block in blocks:
        latest = {
            axis: (base, other)
            for axis, base, other in block.pairs()
            if shortest <= abs(other.x[axis] - base.x[axis]) / lengths[block.entries[axis]] <= longest
        }
        for axis, (base, other) in latest.items():
            effect = block.effect(base, other)
            effects.append(Effect(block, axis, base, other.x[axis] - base.x[axis], effect, effect))
    return effects


def measure(steps: Sequence[tuple[BlockCalls, int, float]]) -> Probing[list[Effect | None]]:
    samples = yield from run([(block, block.moved(axis, step)) for block, axis, step in steps])
    found: list[Effect | None] = []
    for (block, axis, step), sample in zip(steps, samples, strict=True):
        effect = None if sample is None else block.effect(block.here, sample)
        found.append(None if effect is None else Effect(block, axis, block.here, step, effect, effect))
    return found


def with_least(effects: list[Effect], margins: Sequence[Array] = ()) -> list[Effect]:
    """Set the least effect that shows, from the block's other inputs, the values and their noise."""
    for block, own in _by_block(effects).items():
        least = np.max(
            [
                settings.MIN_EFFECT_SHARE * _typical([each.effect for each in own]),
                settings.MIN_EFFECT_VALUE_SHARE * block.sizes(block.here),
                block.least_deviations * block.effect_noise(block.here),
            ],
            axis=0,
        )
        if margins:
            least = np.maximum(least, settings.MIN_EFFECT_SHARE * margins[block.number])
        for each in own:
            each.least = least + 1e-300
    return effects


def typical_rates(block: BlockCalls, lengths: Array) -> Array:
    """How much each value changes over one input's length, by the recorded calls."""
    rates = [each.effect * lengths[each.entry] / abs(each.step) for each in recorded([block], lengths)]
    return _typical(rates or [0.0 * block.here.values])


def _typical(effects: Sequence[Array]) -> Array:
    """For each value, the median of the effects that are not zero."""
    ordered = np.sort(effects, axis=0)
    zeros, count = (ordered == 0).sum(axis=0), len(effects)
    middles = np.minimum([(zeros + count - 1) // 2, (zeros + count) // 2], count - 1)
    return np.asarray(ordered[middles, np.arange(ordered.shape[1])].mean(axis=0))


def anchored(effects: list[Effect], log: Mask, margins: Sequence[Array]) -> list[Effect]:
    """A log variable's length is guessed from its own value, so it needs another witness than itself.

    An output whose limit is zero has no size of its own: it is tiny wherever its variables are. An effect on
    it shows only against that of a variable whose length is trusted: a linear one, or one that has shown.
    """
    trusted, by_block = {each.entry for each in effects if not log[each.entry]}, _by_block(effects)
    doubtful = [(each, each.least) for each in effects if log[each.entry] and _may_show(each, margins)]
    while doubtful:
        for each, least in doubtful:
            witnesses = [other.effect for other in by_block[each.block] if other.entry in trusted]
            largest = np.max(witnesses, axis=0) if witnesses and not each.is_pinned else 0.0
            against = np.where(largest > 0, settings.MIN_EFFECT_SHARE * largest, np.inf)
            each.least = np.where(_has_size(each.block, margins), least, np.maximum(least, against))
        if not (shown := shown_entries([each for each, _ in doubtful])):
            break
        trusted |= shown
        doubtful = [(each, least) for each, least in doubtful if each.entry not in shown]
    return effects


def _may_show(each: Effect, margins: Sequence[Array]) -> bool:
    """Whether longer steps can tell more. They cannot if the block has no cost, and no output with a size."""
    return each.is_pinned or bool(each.block.here.values[_has_size(each.block, margins)].any())


def _has_size(block: BlockCalls, margins: Sequence[Array]) -> Mask:
    """For each value. An output that is as far from its limit as from zero has none."""
    sizes, own = block.sizes(block.here)[1:], margins[block.number][1:]
    return np.append(True, ~np.isclose(sizes, own, rtol=1e-6, atol=0.0))


def shown_entries(effects: Sequence[Effect]) -> set[int]:
    return {each.entry for each in effects if each.visibility >= 1}


def _by_block(effects: Sequence[Effect]) -> dict[BlockCalls, list[Effect]]:
    by_block = defaultdict(list)
    for each in effects:
        by_block[each.block].append(each)
    return by_block


def by_entry(effects: Sequence[Effect]) -> dict[int, list[Effect]]:
    found = defaultdict(list)
    for each in effects:
        found[each.entry].append(each)
    return found


def visibility(effects: Sequence[Effect]) -> float:
    return max(each.visibility for each in effects)
