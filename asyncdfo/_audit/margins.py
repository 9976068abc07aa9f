"""How far each output is from its limits, which is what a change in it is large or small against."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._audit.calls import BlockCalls
from asyncdfo._base.types import Array
from asyncdfo._statement.compile import Compiled


def of_values(compiled: Compiled, x: Array, blocks: Sequence[BlockCalls]) -> list[Array]:
    """For each block's values: the least change that would bring one of its rows to a limit.

    It is zero for the cost, and for an output that the objective or a formula uses.
    """
    if not any(block.block.brief.outputs for block in blocks):
        return [np.zeros(1) for _ in blocks]
    point = compiled.scaling.scaled(x)[compiled.free]
    units = [np.ones(block.here.values.size - 1) for block in blocks]
    form = compiled.with_outputs([block.here.outputs for block in blocks], units, point).form
    values, entries = form.matrix @ np.append(point, form.start[point.size :]), form.matrix.tocoo()
    distances = np.minimum(np.abs(values - form.low), np.abs(values - form.high))
    margins = np.full(form.start.size, np.inf)
    np.minimum.at(margins, entries.col, distances[entries.row] / (np.abs(entries.data) + 1e-300))
    margins[np.isinf(margins) | (form.linear != 0) | (form.ridge != 0)] = 0.0
    for formula in form.formulas:
        margins[formula.inputs] = 0.0
    return [np.append(0.0, margins[layout.outputs]) for layout in form.layout]
