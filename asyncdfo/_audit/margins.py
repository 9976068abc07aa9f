"""How far each output is from its limits, which is what a change in it is large or small against."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._admm.form import Form
from asyncdfo._audit.calls import BlockCalls
from asyncdfo._base.types import Array, Mask
from asyncdfo._statement.compile import Compiled


def of_values(compiled: Compiled, x: Array, blocks: Sequence[BlockCalls]) -> list[Array]:
    """`in_form`, at the point that the blocks' calls are about."""
    if not any(block.block.brief.outputs for block in blocks):
        return [np.zeros(1) for _ in blocks]
    point = compiled.scaling.scaled(x)[compiled.free]
    form = with_plain_outputs(compiled, blocks, point)
    return in_form(form, np.append(point, form.start[point.size :]))


def with_plain_outputs(compiled: Compiled, blocks: Sequence[BlockCalls], point: Array | None = None) -> Form:
    """The form in which every output has a scale of one."""
    units = [np.ones(block.here.values.size - 1) for block in blocks]
    return compiled.with_outputs([block.here.outputs for block in blocks], units, point).form


def in_form(form: Form, point: Array) -> list[Array]:
    """For each block's values: the least change from this x̄ that would bring one of its rows to a limit.

    It is zero for the cost, and for an output that the objective or a formula uses.
    """
    values, entries = form.matrix @ point, form.matrix.tocoo()
    distances = np.minimum(np.abs(values - form.low), np.abs(values - form.high))
    margins = np.full(form.start.size, np.inf)
    np.minimum.at(margins, entries.col, distances[entries.row] / (np.abs(entries.data) + 1e-300))
    margins[np.isinf(margins) | is_in_formulas(form)] = 0.0
    return [np.append(0.0, (form.scale * margins)[layout.outputs]) for layout in form.layout]


def is_in_formulas(form: Form) -> Mask:
    """For each entry of x̄, whether the objective or a formula uses it."""
    is_used = (form.linear != 0) | (form.ridge != 0)
    for formula in form.formulas:
        is_used[formula.inputs] = True
    return np.asarray(is_used)


def own_limits(form: Form) -> tuple[Array, Array]:
    """The least and the most that each entry of x̄ may be, by the rows that have no other entry."""
    entries, (lower, upper) = form.matrix.tocoo(), np.full((2, form.start.size), [[-np.inf], [np.inf]])
    is_alone = (np.diff(form.matrix.indptr)[entries.row] == 1) & (entries.data != 0)
    rows, columns = entries.row[is_alone], entries.col[is_alone]
    sides = np.sort(np.array([form.low[rows], form.high[rows]]) / entries.data[is_alone], axis=0)
    np.maximum.at(lower, columns, sides[0])
    np.minimum.at(upper, columns, sides[1])
    return lower, upper
