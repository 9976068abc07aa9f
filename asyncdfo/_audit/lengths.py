"""Measures each variable's length: the distance over which it changes the values by a fair share.

A scale that is guessed from a start or from bounds can be wrong by many decades. So a step along the variable
is lengthened until its effect shows, or shortened until its effect is no longer huge and nonlinear. Gill,
Murray, Saunders and Wright choose difference intervals in this way. Steps are linear, for a log variable too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Probing
from asyncdfo._audit.effects import (
    Effect,
    anchored,
    by_entry,
    measure,
    recorded,
    shown_entries,
    visibility,
    with_least,
)
from asyncdfo._base.types import Array, Mask


class Lengths(NamedTuple):
    lengths: Array
    """For each entry of x."""
    no_effect: Mask
    """The variables whose effect has not shown at any step."""


def at_answer(
    blocks: Sequence[BlockCalls], lengths: Array, log: Mask, margins: Sequence[Array]
) -> Probing[Lengths]:
    """Lengthen the steps of the variables that have shown no effect, up to their bounds.

    `margins` has, by block, how far each value is from its limits. Infinity leaves a value out.
    """
    effects = recorded(blocks, lengths)
    known = {(each.block.number, each.axis) for each in effects}
    shown = shown_entries(anchored(with_least(effects, margins), log, margins))
    missing = [
        (block, axis, block.with_room(axis, settings.LONG_STEP * lengths[block.entries[axis]]))
        for block in blocks
        for axis in block.continuous.tolist()
        if (block.number, axis) not in known and block.entries[axis] not in shown
    ]
    effects += filter(None, (yield from measure(missing)))
    found = by_entry(anchored(with_least(effects, margins), log, margins))
    weak = {entry: own for entry, own in found.items() if visibility(own) < 1}
    return (yield from _lengthen(weak, lengths, log, both_ways=True))


def at_prices(
    blocks: Sequence[BlockCalls], lengths: Array, log: Mask, weights: Sequence[Array], least: float
) -> Probing[Array]:
    """Lengthen the steps of the log variables that change the Lagrangian, but by less than `least`.

    `weights` has, by block, each value's weight in it.
    """
    with_logs = [block for block in blocks if log[block.entries].any()]
    effects = [each for each in recorded(with_logs, lengths) if log[each.entry]]
    for each in effects:
        long_steps = abs(each.step) / (settings.LONG_STEP * lengths[each.entry])
        each.least = least * max(long_steps, 1.0) / (np.abs(weights[each.block.number]) + 1e-100)
    faint = {entry: own for entry, own in by_entry(effects).items() if 1e-50 < visibility(own) < 1}
    return (yield from _lengthen(faint, lengths, log, both_ways=False)).lengths


def at_start(
    blocks: Sequence[BlockCalls], lengths: Array, log: Mask, margins: Sequence[Array]
) -> Probing[Array]:
    """From the first samples, with further calls only where a length looks far off.

    An effect of zero says little at a start, where it may be a product with a zero. So only a log variable
    is followed without one. A change is not huge unless it is so against the `margins` too.
    """
    effects = [each for each in recorded(blocks, lengths) if each.base is each.block.here]
    lengths = yield from _shorten(effects, lengths, margins)
    for each in effects:
        each.effect = each.effect * (abs(each.step) <= settings.RECORDED_STEP_RANGE[1] * lengths[each.entry])
    with_least(effects)
    for each in effects:
        # A log variable that starts far too low acts in proportion to itself, and so hardly at all.
        if log[each.entry]:
            each.least = np.maximum(each.least, settings.MIN_EFFECT_SHARE * each.block.sizes(each.base))
    weak = {
        entry: own
        for entry, own in by_entry(anchored(effects, log, margins)).items()
        if visibility(own) < 1 and (log[entry] or visibility(own) > 0)
    }
    return (yield from _lengthen(weak, lengths, log, both_ways=False)).lengths


def _lengthen(
    weak: dict[int, list[Effect]], lengths: Array, log: Mask, *, both_ways: bool
) -> Probing[Lengths]:
    """Each variable's step grows until its effect shows, a call fails, or it has reached its bounds."""
    lengths, no_effect, first = lengths.copy(), np.zeros(lengths.size, bool), dict(weak)
    queues = {entry: _longer_steps(own[0], both_ways=both_ways) for entry, own in weak.items()}
    while weak:
        for entry in [entry for entry in weak if not queues[entry]]:
            own = weak.pop(entry)
            noise = [each.block.least_deviations * each.block.effect_noise(each.block.here) for each in own]
            acts = np.concatenate([each.effect > level for each, level in zip(own, noise, strict=True)])
            counts = np.concatenate([each.least < np.inf for each in own])
            no_effect[entry] = not acts.any()
            # One that stands for zero has no length of its own. If it acts linearly, it gets its range.
            is_free = log[entry] and own[0].is_pinned and all(map(_is_linear, first[entry], own))
            if both_ways and (acts & (counts | is_free)).any():
                lengths[entry] = max(lengths[entry], abs(own[0].step))
        steps = {entry: queues[entry].pop(0) for entry in weak}
        found = iter(
            (yield from measure([(e.block, e.axis, steps[j]) for j, own in weak.items() for e in own]))
        )
        for entry, old in list(weak.items()):
            new = [each for each in (next(found) for _ in old) if each]
            if len(new) < len(old):
                queues[entry] = [step for step in queues[entry] if step * steps[entry] < 0]
                continue
            for before, after in zip(old, new, strict=True):
                after.least = before.least
            if visibility(new) >= 1:
                lengths[entry] = _length_between(old, new)
                del weak[entry]
            elif visibility(new) >= visibility(old):
                weak[entry] = new
    return Lengths(lengths, no_effect)


def _is_linear(short: Effect, long: Effect) -> bool:
    """Whether the short step has moved a value, and all that it has moved go in proportion to the step."""
    moved = short.effect > short.block.least_deviations * short.block.effect_noise(short.base)
    expected = short.effect[moved] * abs(long.step / short.step)
    return bool(moved.any() and np.allclose(long.effect[moved], expected, rtol=0.25, atol=0.0))


def _longer_steps(first: Effect, *, both_ways: bool) -> list[float]:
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


def _length_between(old: Sequence[Effect], new: Sequence[Effect]) -> float:
    """The length whose long step has a fair effect, if the effect is a power of the step."""
    step, ratio = abs(new[0].step), abs(new[0].step / old[0].step)
    growth = visibility(new) / (visibility(old) + 1e-300)
    power = float(np.clip(math.log(growth) / math.log(max(ratio, 2.0)), 1.0, 4.0)) if visibility(old) else 1.0
    fair = settings.FAIR_ROUGH_EFFECT_RATIO if new[0].block.is_rough else settings.FAIR_EFFECT_RATIO
    step *= min((fair / visibility(new)) ** (1.0 / power), settings.LENGTH_FACTOR)
    block, axis = new[0].block, new[0].axis
    return float(min(max(step, abs(old[0].step)) / settings.LONG_STEP, block.upper[axis] - block.lower[axis]))


def _shorten(effects: Sequence[Effect], lengths: Array, margins: Sequence[Array]) -> Probing[Array]:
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

    def excess(each: Effect) -> Array:
        return np.asarray(each.effect / sizes[each.block])

    strong = [each for each in effects if excess(each).max() > settings.MAX_EFFECT_VALUE_RATIO]
    for _ in range(settings.MAX_LENGTH_CHANGES):
        shorter = yield from measure([(e.block, e.axis, e.step / settings.LENGTH_FACTOR) for e in strong])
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
