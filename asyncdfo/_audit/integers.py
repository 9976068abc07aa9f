"""Long steps of the discrete variables whose next values change nothing that shows."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Probing, run
from asyncdfo._base.types import Array
from asyncdfo._statement.compile import Compiled


def better_value(
    compiled: Compiled, x: Array, blocks: Sequence[BlockCalls], gain: float
) -> Probing[Array | None]:
    """A point that is better by this gain, and differs in one ordered discrete variable. None if none shows.

    Each step is ten times the last, in both directions, until its effect shows or it has reached a bound.
    """
    sign = -1.0 if compiled.options.maximize else 1.0
    outputs = {block.block.name: block.here.outputs for block in blocks}
    objective, margins = sign * compiled.objective(x, outputs), compiled.limits(x, outputs)
    for entry, grid in compiled.table.grids.items():
        takers = [block for block in blocks if entry in block.entries]
        ends = grid.place(np.array([compiled.scaling.lower[entry], compiled.scaling.upper[entry]]))
        place = grid.place(x[entry])
        for direction in (1, -1) if takers and not grid.texts else ():
            last = place
            for power in range(2 * settings.MAX_LENGTH_CHANGES):
                if (new := np.clip(place + direction * 10**power, *ends)) == last:
                    break
                trial, last = x.copy(), new
                trial[entry] = grid.at(new)
                requests = [(b, np.where(b.entries == entry, trial[b.entries], b.here.x)) for b in takers]
                pairs = [
                    (b, each) for b, each in zip(takers, (yield from run(requests)), strict=True) if each
                ]
                if len(pairs) < len(takers):
                    break
                there = outputs | {block.block.name: sample.outputs for block, sample in pairs}
                limits = compiled.limits(trial, there)
                holds = all(
                    each.met or np.all(each.margin >= margins[name].margin) for name, each in limits.items()
                )
                if holds and sign * compiled.objective(trial, there) < objective - gain:
                    return trial
                if any(
                    (b.effect(b.here, each) > settings.MIN_EFFECT_DEVIATIONS * b.effect_noise(b.here)).any()
                    for b, each in pairs
                ) and not (holds and sign * compiled.objective(trial, there) < objective):
                    break
    return None
