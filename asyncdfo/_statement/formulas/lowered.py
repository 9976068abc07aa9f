"""What is asked of lowered formulas: the values and scales of their entries, and the method's view."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from asyncdfo._admm.form import Formula
from asyncdfo._base.types import Array, Indices
from asyncdfo._statement.formulas.lowering import Lowering

OBJECTIVE = "The objective"
STILL = 1e-9
"""A change below this share of a value is rounding, and tells nothing of its scale."""


def formulas_of(lowering: Lowering, scale: Array, position: Indices) -> tuple[Formula, ...]:
    """`position` is each column's place in x̄."""
    found = [(OBJECTIVE, None, smooth) for smooth in lowering.addends]
    entries = [
        (subject, int(position[column]), smooth)
        for column, (subject, smooth) in lowering.entries.items()
        if smooth is not None
    ]
    return tuple(
        Formula(subject, position[smooth.inputs], output, partial(smooth.expand, scale[smooth.inputs]))
        for subject, output, smooth in (*found, *entries)
    )


def fault(lowering: Lowering, values: Sequence[float]) -> str | None:
    """Names the first formula that has no value, and says why."""
    for column, entry in lowering.entries.items():
        if math.isnan(values[column]):
            return f"{entry.subject} has no value: {lowering.graph.fault([column], values)}."
    for smooth in lowering.addends:
        if not math.isfinite(smooth.linear.at(values)):
            columns = [column for column, _ in smooth.linear.terms]
            return f"{OBJECTIVE} has no value: {lowering.graph.fault(columns, values)}."
    return None


def scales_of(lowering: Lowering, values: Sequence[float], known: Array) -> Array:
    """For all columns, from the unknowns'. An entry's is its change over one scale of its inputs."""
    scale, point = np.concatenate([known, np.ones(len(lowering.graph.atoms))]), np.array(values)
    for column, (_, smooth) in lowering.entries.items():
        if smooth is None:
            # The highest operand that can move: one far below may be of quite another size.
            operands = lowering.graph.atoms[column - lowering.graph.size].operands
            top = max(operands, key=lambda each: (bool(each.terms), each.at(values)))
            change = math.hypot(*(factor * scale[inner] for inner, factor in top.terms))
        else:
            own = scale[smooth.inputs]
            _, gradient, hessian = smooth.expand(own, point[smooth.inputs] / own) or (0.0, own[:0], own[:0])
            change = max(math.hypot(*gradient), 0.25 * np.abs(hessian).max(initial=0.0))
            size = abs(values[column])
            # Beside a pole or the foot of a root, the derivatives promise far more than a whole scale brings.
            ends = [
                smooth.expand(own, point[smooth.inputs] / own + step) for step in (1.0, -1.0) if change > size
            ]
            seen = max((abs(end[0] - values[column]) for end in ends if end), default=0.0)
            change = min(change, max(seen, size) * len(own)) if seen else change
        size = abs(values[column])
        scale[column] = change if STILL * size < change < math.inf else size or 1.0
    return scale
