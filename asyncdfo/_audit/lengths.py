"""Measures each variable's length: the distance over which it changes the values by a fair share.

A scale that is guessed from a start or from bounds can be wrong by many decades. So a step along the variable
is lengthened until its effect shows, or shortened until its effect is no longer huge and nonlinear. Gill,
Murray, Saunders and Wright choose difference intervals in this way. Steps are linear, for a log variable too.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Probing, Sample, run
from asyncdfo._base.types import Array, Mask


class Lengths(NamedTuple):
    lengths: Array
    """For each entry of x."""
    no_effect: Mask
    """The variables whose effect has not shown at any step."""


@dataclass
class _Effect:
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
        """Whether the input, a log variable, lies on its lower bound, and so stands for zero."""
        return bool(self.block.here.x[self.axis] <= settings.PINNED_RATIO * self.block.lower[self.axis])

    @property
    def visibility(self) -> float:
        """1 or more if the effect shows."""
        return float((self.effect / self.least).max())


def at_answer(
    blocks: Sequence[BlockCalls], lengths: Array, log: Mask, margins: Sequence[Array]
) -> Probing[Lengths]:
    """Lengthen the steps of the variables that have shown no effect, up to their bounds.

    `margins` has, by block, how far each value is from its limits. Infinity leaves a value out.
    """
    effects = _recorded(blocks, lengths)
    known = {(each.block.number, each.axis) for each in effects}
    shown = _shown(_anchored(_with_least(effects, margins), log, margins))
    missing = [
        (block, axis, block.with_room(axis, settings.LONG_STEP * lengths[block.entries[axis]]))
        for block in blocks
        for axis in block.continuous.tolist()
        if (block.number, axis) not in known and block.entries[axis] not in shown
    ]
    effects += filter(None, (yield from _measure(missing)))
    by_entry = _by_entry(_anchored(_with_least(effects, margins), log, margins))
    weak = {entry: own for entry, own in by_entry.items() if _visibility(own) < 1}
    return (yield from _lengthen(weak, lengths, log, both_ways=True))


def at_start(
    blocks: Sequence[BlockCalls], lengths: Array, log: Mask, margins: Sequence[Array]
) -> Probing[Array]:
    """From the first samples, with further calls only where a length looks far off.

    An effect of zero says little at a start, where it may be a product with a zero. So only a log variable
    is followed without one. A change is not huge unless it is so against the `margins` too.
    """
    effects = [each for each in _recorded(blocks, lengths) if each.base is each.block.here]
    lengths = yield from _shorten(effects, lengths, margins)
    for each in effects:
        each.effect = each.effect * (abs(each.step) <= settings.RECORDED_STEP_RANGE[1] * lengths[each.entry])
    _with_least(effects)
    for each in effects:
        # A log variable that starts far too low acts in proportion to itself, and so hardly at all.
        if log[each.entry]:
            each.least = np.maximum(each.least, settings.MIN_EFFECT_SHARE * each.block.sizes(each.base))
    weak = {
        entry: own
        for entry, own in _by_entry(_anchored(effects, log, margins)).items()
        if _visibility(own) < 1 and (log[entry] or _visibility(own) > 0)
    }
    return (yield from _lengthen(weak, lengths, log, both_ways=False)).lengths


def _recorded(blocks: Sequence[BlockCalls], lengths: Array) -> list[_Effect]:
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
            effects.append(_Effect(block, axis, base, other.x[axis] - base.x[axis], effect, effect))
    return effects


def _measure(steps: Sequence[tuple[BlockCalls, int, float]]) -> Probing[list[_Effect | None]]:
    samples = yield from run([(block, block.moved(axis, step)) for block, axis, step in steps])
    found: list[_Effect | None] = []
    for (block, axis, step), sample in zip(steps, samples, strict=True):
        effect = None if sample is None else block.effect(block.here, sample)
        found.append(None if effect is None else _Effect(block, axis, block.here, step, effect, effect))
    return found


def _with_least(effects: list[_Effect], margins: Sequence[Array] = ()) -> list[_Effect]:
    """Set the least effect that shows, from the block's other inputs, the values and their noise."""
    for block, own in _by_block(effects).items():
        least = np.max(
            [
                settings.MIN_EFFECT_SHARE * _typical(own),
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


def _typical(effects: Sequence[_Effect]) -> Array:
    """For each value, the median of the effects that are not zero."""
    ordered = np.sort([each.effect for each in effects], axis=0)
    zeros, count = (ordered == 0).sum(axis=0), len(effects)
    middles = np.minimum([(zeros + count - 1) // 2, (zeros + count) // 2], count - 1)
    return np.asarray(ordered[middles, np.arange(ordered.shape[1])].mean(axis=0))


def _anchored(effects: list[_Effect], log: Mask, margins: Sequence[Array]) -> list[_Effect]:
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
        if not (shown := _shown([each for each, _ in doubtful])):
            break
        trusted |= shown
        doubtful = [(each, least) for each, least in doubtful if each.entry not in shown]
    return effects


def _may_show(each: _Effect, margins: Sequence[Array]) -> bool:
    """Whether longer steps can tell more. They cannot if the block has no cost, and no output with a size."""
    return each.is_pinned or bool(each.block.here.values[_has_size(each.block, margins)].any())


def _has_size(block: BlockCalls, margins: Sequence[Array]) -> Mask:
    """For each value. An output that is as far from its limit as from zero has none."""
    sizes, own = block.sizes(block.here)[1:], margins[block.number][1:]
    return np.append(True, ~np.isclose(sizes, own, rtol=1e-6, atol=0.0))


def _shown(effects: Sequence[_Effect]) -> set[int]:
    return {each.entry for each in effects if each.visibility >= 1}


def _by_block(effects: Sequence[_Effect]) -> dict[BlockCalls, list[_Effect]]:
    by_block = defaultdict(list)
    for each in effects:
        by_block[each.block].append(each)
    return by_block


def _by_entry(effects: Sequence[_Effect]) -> dict[int, list[_Effect]]:
    by_entry = defaultdict(list)
    for each in effects:
        by_entry[each.entry].append(each)
    return by_entry


def _visibility(effects: Sequence[_Effect]) -> float:
    return max(each.visibility for each in effects)


def _lengthen(
    weak: dict[int, list[_Effect]], lengths: Array, log: Mask, *, both_ways: bool
) -> Probing[Lengths]:
    """Each variable's step grows until its effect shows, a call fails, or it has reached its bounds."""
    lengths, no_effect = lengths.copy(), np.zeros(lengths.size, bool)
    queues = {entry: _longer_steps(own[0], both_ways=both_ways) for entry, own in weak.items()}
    while weak:
        for entry in [entry for entry in weak if not queues[entry]]:
            own = weak.pop(entry)
            noise = [each.block.least_deviations * each.block.effect_noise(each.block.here) for each in own]
            acts = np.concatenate([each.effect > level for each, level in zip(own, noise, strict=True)])
            counts = np.concatenate([each.least < np.inf for each in own])
            no_effect[entry] = not acts.any()
            if both_ways and (acts & (counts | (log[entry] and own[0].is_pinned))).any():
                lengths[entry] = max(lengths[entry], abs(own[0].step))
        steps = {entry: queues[entry].pop(0) for entry in weak}
        found = iter(
            (yield from _measure([(e.block, e.axis, steps[j]) for j, own in weak.items() for e in own]))
        )
        for entry, old in list(weak.items()):
            new = [each for each in (next(found) for _ in old) if each]
            if len(new) < len(old):
                queues[entry] = [step for step in queues[entry] if step * steps[entry] < 0]
                continue
            for before, after in zip(old, new, strict=True):
                after.least = before.least
            if _visibility(new) >= 1:
                lengths[entry] = _length_between(old, new)
                del weak[entry]
            elif _visibility(new) >= _visibility(old):
                weak[entry] = new
    return Lengths(lengths, no_effect)


def _longer_steps(first: _Effect, *, both_ways: bool) -> list[float]:
    block, axis, steps = first.block, first.axis, []
    rooms = [block.upper[axis] - block.here.x[axis], block.lower[axis] - block.here.x[axis]]
    scaling = block.block.scaling
    is_log = scaling.origin is not None and scaling.origin[axis] > 0
    stated = max(abs(block.here.x[axis]), abs(scaling.start[axis]), 0.0 if is_log else scaling.scale[axis])
    farthest = max(abs(first.step) * settings.LENGTH_FACTOR ** (settings.MAX_LENGTH_CHANGES - 0.5), stated)
    for room in sorted(rooms, key=abs, reverse=True)[: 1 + both_ways]:
        step = abs(first.step)
        while 0.0 < 2.0 * step <= abs(room) and step < farthest:
            step = min(settings.LENGTH_FACTOR * step, abs(room))
            steps.append(math.copysign(step, room))
    return sorted(steps, key=abs)


def _length_between(old: Sequence[_Effect], new: Sequence[_Effect]) -> float:
    """The length whose long step has a fair effect, if the effect is a power of the step."""
    step, ratio = abs(new[0].step), abs(new[0].step / old[0].step)
    growth = _visibility(new) / (_visibility(old) + 1e-300)
    power = (
        float(np.clip(math.log(growth) / math.log(max(ratio, 2.0)), 1.0, 4.0)) if _visibility(old) else 1.0
    )
    fair = settings.FAIR_ROUGH_EFFECT_RATIO if new[0].block.is_rough else settings.FAIR_EFFECT_RATIO
    step *= min((fair / _visibility(new)) ** (1.0 / power), settings.LENGTH_FACTOR)
    block, axis = new[0].block, new[0].axis
    return float(min(max(step, abs(old[0].step)) / settings.LONG_STEP, block.upper[axis] - block.lower[axis]))


def _shorten(effects: Sequence[_Effect], lengths: Array, margins: Sequence[Array]) -> Probing[Array]:
    """A step shrinks while it changes a value by far more than the value's size, and not linearly.

    The effects of the steps that have shrunk are replaced.
    """
    lengths, sizes = lengths.copy(), {}
    for block in {each.block: None for each in effects}:
        own = np.array([each.effect for each in effects if each.block is block])
        weakest = np.where(own > 0, own, np.inf).min(axis=0)
        # A value that is zero at the start has no size of its own.
        size = np.maximum(block.sizes(block.here), margins[block.number])
        sizes[block] = np.where(size > settings.MAX_ZERO_SHARE * np.minimum(weakest, 1.0), size, weakest)

    def excess(each: _Effect) -> Array:
        return np.asarray(each.effect / sizes[each.block])

    strong = [each for each in effects if excess(each).max() > settings.MAX_EFFECT_VALUE_RATIO]
    for _ in range(settings.MAX_LENGTH_CHANGES):
        shorter = yield from _measure([(e.block, e.axis, e.step / settings.LENGTH_FACTOR) for e in strong])
        still_strong = []
        for old, new in zip(strong, shorter, strict=True):
            if new is None:
                continue
            powers = np.log((old.effect + 1e-300) / (new.effect + 1e-300)) / math.log(settings.LENGTH_FACTOR)
            nonlinear = (excess(old) > 3.0) & (powers > settings.MAX_LINEAR_POWER)
            if not nonlinear.any():
                continue
            shrink = float((excess(old)[nonlinear] ** (1.0 / powers[nonlinear])).max())
            shrink = min(shrink, settings.LENGTH_FACTOR)
            lengths[old.entry] = min(lengths[old.entry], abs(old.step) / shrink / settings.LONG_STEP)
            old.step, old.effect = new.step, new.effect
            if shrink == settings.LENGTH_FACTOR and excess(old).max() > 3.0:
                still_strong.append(old)
        strong = still_strong
    return lengths
