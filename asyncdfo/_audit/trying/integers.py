"""Long steps of the discrete variables whose next values change nothing that shows."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Probing, run
from asyncdfo._audit.findings import Refuted
from asyncdfo._base.types import Array
from asyncdfo._statement.compile import Compiled


def refute(compiled: Compiled, x: Array, blocks: Sequence[BlockCalls], gain: float) -> Probing[None]:
    """Raises `Refuted` if another value of one ordered discrete variable is better by this gain."""
    for entry, grid in compiled.table.grids.items():
        is_taken = any(entry in block.entries for block in blocks)
        for direction in (1, -1) if is_taken and not grid.texts else ():
            best, gained = yield from _along(compiled, x, blocks, entry, direction)
            if gained > gain:
                raise Refuted(best)


def _along(
    compiled: Compiled, x: Array, blocks: Sequence[BlockCalls], entry: int, direction: int
) -> Probing[tuple[Array, float]]:
    """The best point and its gain. Each step is ten times the last, until one has an effect but no gain."""
    sign, grid = -1.0 if compiled.options.maximize else 1.0, compiled.table.grids[entry]
    outputs = {block.block.name: block.here.outputs for block in blocks}
    objective, limits = compiled.objective(x, outputs), compiled.limits(x, outputs)
    takers = [block for block in blocks if entry in block.entries]
    ends = grid.place(np.array([compiled.scaling.lower[entry], compiled.scaling.upper[entry]]))
    places = np.clip(grid.place(x[entry]) + direction * 10 ** np.arange(settings.MAX_INTEGER_DECADES), *ends)
    best, best_gain = x, 0.0
    for place in dict.fromkeys(places):
        trial = x.copy()
        trial[entry] = grid.at(place)
        samples = yield from run([(b, np.where(b.entries == entry, trial[entry], b.here.x)) for b in takers])
        pairs = [(block, sample) for block, sample in zip(takers, samples, strict=True) if sample]
        if len(pairs) < len(takers):
            break
        there = outputs | {block.block.name: sample.outputs for block, sample in pairs}
        holds = all(
            each.met or np.all(each.margin >= limits[name].margin)
            for name, each in compiled.limits(trial, there).items()
        )
        if holds and (gain := sign * (objective - compiled.objective(trial, there))) > best_gain:
            best, best_gain = trial, gain
        elif any(block.shows_effect(sample) for block, sample in pairs):
            break
    return best, best_gain
