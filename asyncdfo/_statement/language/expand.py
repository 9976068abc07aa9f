"""Turns a constraint's tree into sparse rows, once the size of every name in it is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from asyncdfo._base.types import Array, Indices
from asyncdfo._statement.language.syntax import (
    Constant,
    Mistake,
    Name,
    Node,
    Product,
    Reduce,
    Relation,
    Sum,
    Times,
)

Resolver: TypeAlias = Callable[[Name], Indices]
"""The columns that a name stands for, with no axis for a single number."""

_NONE = np.zeros(0, np.intp)
_ZERO = np.array(0.0)


@dataclass(frozen=True, slots=True)
class Affine:
    """A number or a vector that is affine in the unknowns. Entries at the same place add up."""

    shape: tuple[int, ...]
    rows: Indices
    columns: Indices
    values: Array
    constant: Array

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def at(self, values: Array) -> Array:
        return np.bincount(self.rows, self.values * values[self.columns], self.size) + self.constant


@dataclass(frozen=True, slots=True)
class Expanded:
    """low ≤ body ≤ high, with the body's constant moved to the sides."""

    low: Array
    body: Affine
    high: Array


def select(columns: Indices, name: Name) -> Indices:
    """The entries that the name's index picks."""
    index, size = name.index, columns.size
    if index is None:
        return columns
    if columns.ndim == 0:
        raise Mistake(f"{name} is a single number, so it takes no index.")
    if (isinstance(index, int) and not -size <= index < size) or not columns[index].size:
        raise Mistake(
            f"the index of {name} is out of range: its {size} entries are numbered 0 to {size - 1}."
        )
    return np.asarray(columns[index])


def expand(relation: Relation, resolve: Resolver) -> Expanded:
    with np.errstate(all="ignore"):
        body = _affine(relation.body, resolve)
    if not (np.isfinite(body.values).all() and np.isfinite(body.constant).all()):
        raise Mistake("its numbers overflow. State it in other units.")
    body = _stretch(body, _common([body.shape, relation.low.shape, relation.high.shape]))
    low, high = (np.full(body.size, side - body.constant) for side in (relation.low, relation.high))
    if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise Mistake("no number lies between its lower and its upper side. Swap them, or widen the range.")
    return Expanded(low, body, high)


def aligned(nodes: Sequence[Node], resolve: Resolver) -> list[Affine]:
    """Each with the shape that they have together."""
    parts = [_affine(node, resolve) for node in nodes]
    return [_stretch(part, _common([each.shape for each in parts])) for part in parts]


def _affine(node: Node, resolve: Resolver) -> Affine:
    match node:
        case Constant(value):
            return Affine(value.shape, _NONE, _NONE, np.zeros(0), value)
        case Name():
            columns = resolve(node)
            return Affine(
                columns.shape, np.arange(columns.size), columns.ravel(), np.ones(columns.size), _ZERO
            )
        case Times(factor, operand):
            inner = _affine(operand, resolve)
            inner = _stretch(inner, _common([inner.shape, factor.shape]))
            weights = np.broadcast_to(factor, inner.size)[inner.rows]
            return replace(inner, values=inner.values * weights, constant=inner.constant * factor)
        case Product(matrix, operand):
            columns = resolve(operand).ravel()
            height, width = matrix.shape
            if columns.size != width:
                raise Mistake(f"the matrix has {width} columns, but {operand} has {columns.size} entries.")
            return Affine((height,), matrix.row.astype(np.intp), columns[matrix.col], matrix.data, _ZERO)
        case Reduce(mean, operand):
            inner = _affine(operand, resolve)
            count = inner.size if mean else 1
            constant = np.array(np.broadcast_to(inner.constant, inner.size).sum() / count)
            return Affine((), np.zeros_like(inner.rows), inner.columns, inner.values / count, constant)
        case Sum(operands):
            return _add([_affine(operand, resolve) for operand in operands])


def _add(parts: Sequence[Affine]) -> Affine:
    shape = _common([part.shape for part in parts])
    parts = [_stretch(part, shape) for part in parts]
    return Affine(
        shape,
        np.concatenate([part.rows for part in parts]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.asarray(sum((part.constant for part in parts), _ZERO)),
    )


def _common(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    vectors = sorted(set(shapes) - {(), (1,)})
    if len(vectors) > 1:
        raise Mistake(
            f"a vector of {vectors[0][0]} entries meets one of {vectors[1][0]}. "
            "Pick entries, as in flow[0] or flow[0:2], or use sum(...)."
        )
    return vectors[0] if vectors else max(shapes)


def _stretch(part: Affine, shape: tuple[int, ...]) -> Affine:
    """Repeat a single number in every row of a vector."""
    if part.shape == shape:
        return part
    (size,) = shape
    rows = np.repeat(np.arange(size), part.rows.size)
    return Affine(shape, rows, np.tile(part.columns, size), np.tile(part.values, size), part.constant)
