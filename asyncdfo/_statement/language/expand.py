"""Turns a tree into sparse rows over the unknowns and a graph's atoms, once every name's size is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from asyncdfo._base.checks import listed
from asyncdfo._base.types import Array, Indices
from asyncdfo._statement.language.graph import MAX_ATOMS, Atom, Graph, Linear, alone
from asyncdfo._statement.language.syntax import (
    Apply,
    Constant,
    Mistake,
    Name,
    Node,
    Product,
    Reduce,
    Relation,
    Sum,
    Times,
    walk,
)

NO_CASE = ""
Resolver: TypeAlias = Callable[[Name], Mapping[str, Indices]]
"""The columns that a name stands for in each case, with no axis for a single number."""


class Weighted(dict[str, Indices]):
    """Such columns, of a block whose cases have weights."""

    weights: Mapping[str, float]


MAX_TERMS = 10 * MAX_ATOMS
"""Of the operands of one function, over all their entries."""
MAX_REPEATS = 30_000_000
"""The terms that repeating a number in every row may make. These take about a gigabyte."""

_NONE = np.zeros(0, np.intp)
_ZERO = np.array(0.0)
_SINGLE = np.zeros(1, np.intp), np.ones(1)


class Affine(NamedTuple):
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


Cases: TypeAlias = dict[str, Affine]


class Aligned(NamedTuple):
    parts: list[Affine]
    labels: tuple[str, ...]
    """For each entry, if there are cases."""


class Expanded(NamedTuple):
    """low ≤ body ≤ high, with the body's constant moved to the sides."""

    low: Array
    body: Affine
    high: Array
    shape: tuple[int, ...]
    """Of the constraint as the user sees it."""
    owners: Indices
    """The user's row for each of these, or -1 for one that only ties an entry of x̄ to its operands."""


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


class Expander:
    """A value has a case axis and an entry axis. A reduction takes the entries, or else the cases."""

    def __init__(self, resolve: Resolver, graph: Graph, *, draft: bool = False) -> None:
        """In a draft, every output stands in as a single number."""
        self._resolve, self._graph, self._draft = resolve, graph, draft

    def relation(self, relation: Relation) -> Expanded:
        body = self._body(relation)
        _require_finite(body)
        low, high = (
            np.resize(side, body.size) if side.ndim else side for side in (relation.low, relation.high)
        )
        lows, highs = np.full(body.size, low - body.constant), np.full(body.size, high - body.constant)
        if ((lows > highs) | (lows == np.inf) | (highs == -np.inf)).any():
            raise Mistake(
                "no number lies between its lower and its upper side. Swap them, or widen the range."
            )
        return Expanded(lows, body, highs, body.shape, np.arange(body.size))

    def _body(self, relation: Relation) -> Affine:
        """With the shape of the whole relation, one case after another."""
        if relation.low.ndim or relation.high.ndim:
            return self.aligned([relation.body, Constant(relation.low), Constant(relation.high)]).parts[0]
        with np.errstate(all="ignore"):
            return _joined(list(self._cases(relation.body, False).values()))

    def aligned(self, nodes: Sequence[Node]) -> Aligned:
        """Each with the shape that they have together, one case after another."""
        with np.errstate(all="ignore"):
            cases = {case: _broadcast(each) for case, each in self._together(nodes, False).items()}
        labels = tuple(
            f"{case}, {entry}" if first.shape else case
            for case, (first, *_) in cases.items()
            if case != NO_CASE
            for entry in range(first.size)
        )
        return Aligned([_joined(parts) for parts in zip(*cases.values(), strict=True)], labels)

    def by_case(self, node: Node) -> Cases:
        with np.errstate(all="ignore"):
            return self._cases(node, False)

    def number(self, node: Node) -> Linear:
        """Of a formula that must be one number. Its outermost reductions take both entries and cases."""
        with np.errstate(all="ignore"):
            cases = self._cases(node, True)
        if len(cases) > 1:
            raise Mistake(
                f"it has a value for each of the cases {listed(cases)}. Take their max(...), min(...), "
                f"mean(...) or sum(...), or name one, as in block.{next(iter(cases))}.output."
            )
        (body,) = cases.values()
        if body.size > 1:
            raise Mistake(
                f"it is a vector of {body.size} entries, not one number. Take their max(...), min(...), "
                "mean(...) or sum(...), or pick one, as in flow[0]."
            )
        _require_finite(body)
        return as_linears(body, self._graph)[0]

    def _cases(self, node: Node, whole: bool) -> Cases:
        match node:
            case Constant(value):
                return {NO_CASE: Affine(value.shape, _NONE, _NONE, np.zeros(0), value)}
            case Name():
                return {case: self._named(columns) for case, columns in self._resolve(node).items()}
            case Product(_, operand):
                return {case: self._product(node, each) for case, each in self._resolve(operand).items()}
            case Times(factor, operand) if not factor.ndim:
                return {case: _times(inner, factor) for case, inner in self._cases(operand, whole).items()}
            case Times(factor, operand):
                cases = self._together([operand, Constant(factor)], whole)
                return {case: _times(inner, factor) for case, (inner, _) in cases.items()}
            case Sum(operands):
                return {case: _add(parts) for case, parts in self._together(operands, whole).items()}
            case Reduce(False, operand):
                return {case: _total(part) for case, part in self._ranged(operand, whole).items()}
            case Reduce(_, operand):
                return {case: _mean(*each) for case, each in self._weighted(operand, whole).items()}
            case Apply("std", (operand,)):
                return {case: self._std(node, *each) for case, each in self._weighted(operand, whole).items()}
            case Apply("max" | "min", (operand,)):
                return {
                    case: self._extreme(node, part) for case, part in self._ranged(operand, whole).items()
                }
            case _:
                return {
                    case: self._apply(node, x) for case, x in self._together(node.operands, whole).items()
                }

    def _together(self, nodes: Sequence[Node], whole: bool) -> dict[str, list[Affine]]:
        """The operands in each case. Two blocks' cases are matched by name."""
        parts = list(map(partial(self._cases, whole=whole), nodes))
        cased = [part for part in parts if NO_CASE not in part]
        if not cased:
            return {NO_CASE: [part[NO_CASE] for part in parts]}
        names = cased[0].keys()
        if other := next((part for part in cased if part.keys() != names), None):
            raise Mistake(
                f"the cases {listed(names)} are combined with the cases {listed(other)}. Give both blocks "
                "the same cases, name one case, or take the max(...), min(...) or mean(...) of each "
                "block's."
            )
        single = not self._draft and all(each.size == 1 for part in cased for each in part.values())
        if single and any(part[NO_CASE].size == len(names) > 1 for part in parts if NO_CASE in part):
            raise Mistake(
                f"a vector of {len(names)} entries is combined with the same number of cases, but entries "
                f"are never paired with cases. Name each case, as in block.{next(iter(names))}.output."
            )
        return {case: [part[NO_CASE if NO_CASE in part else case] for part in parts] for case in names}

    def _ranged(self, node: Node, whole: bool) -> Cases:
        """What a reduction ranges over."""
        return _ranged(self._cases(node, False), whole)

    def _weighted(self, node: Node, whole: bool) -> dict[str, tuple[Affine, Array | None]]:
        """Likewise, with a weight for each entry if it ranges over cases that have any."""
        cases = self._cases(node, False)
        ranged, weights = _ranged(cases, whole), None
        if NO_CASE in ranged and NO_CASE not in cases:
            resolved = (self._resolve(each) for each in walk(node) if isinstance(each, Name))
            stated = [each.weights for each in resolved if isinstance(each, Weighted)]
            if stated := [each for each in stated if each.keys() == cases.keys()]:
                if any(each != stated[0] for each in stated):
                    raise Mistake("it combines blocks whose cases have other weights. Give them the same.")
                weights = np.repeat([stated[0][case] for case in cases], [p.size for p in cases.values()])
        return {case: (part, weights) for case, part in ranged.items()}

    def _std(self, node: Apply, part: Affine, weights: Array | None) -> Affine:
        """The root of the mean squared distance from the mean."""
        if part.size == 1 and self._draft:
            return self._apply(replace(node, function="abs"), [part])
        centred = _add([part, _times(_mean(part, weights), np.array(-1.0))])
        two = Affine((), _NONE, _NONE, np.zeros(0), np.array(2.0))
        squares = self._apply(replace(node, function="^"), [centred, two])
        return self._apply(replace(node, function="sqrt"), [_mean(squares, weights)])

    def _named(self, columns: Indices) -> Affine:
        rows, ones = (np.arange(columns.size), np.ones(columns.size)) if columns.ndim else _SINGLE
        return self._on_scales(Affine(columns.shape, rows, columns.ravel(), ones, _ZERO))

    def _product(self, node: Product, columns: Indices) -> Affine:
        matrix, (height, width) = node.matrix, node.matrix.shape
        if columns.size != width:
            raise Mistake(f"the matrix has {width} columns, but {node.operand} has {columns.size} entries.")
        rows = matrix.row.astype(np.intp)
        return self._on_scales(Affine((height,), rows, columns.ravel()[matrix.col], matrix.data, _ZERO))

    def _on_scales(self, part: Affine) -> Affine:
        """A log-scaled variable is its origin times the exponential of its column."""
        if (origins := self._graph.origins) is None:
            return part
        columns, values = part.columns.copy(), part.values.copy()
        for place, column in enumerate(part.columns.tolist()):
            if column < origins.size and origins[column] > 0:
                columns[place] = self._graph.add(Atom("exp", (alone(column),)))
                values[place] *= origins[column]
        return part._replace(columns=columns, values=values)

    def _extreme(self, node: Apply, part: Affine) -> Affine:
        self._graph.text = node.text
        return as_affine([self._graph.apply(node.function, as_linears(part, self._graph))], ())

    def _apply(self, node: Apply, parts: Sequence[Affine]) -> Affine:
        shape, graph = _common([part.shape for part in parts]), self._graph
        size, graph.text = max(part.size for part in parts), node.text
        _require_few(sum((part.size + part.rows.size) * (size // part.size) for part in parts))
        operands = [as_linears(part, graph) * (size // part.size) for part in parts]
        return as_affine([graph.apply(node.function, entry) for entry in zip(*operands, strict=True)], shape)


def as_linears(part: Affine, graph: Graph) -> list[Linear]:
    _require_few(part.size + part.rows.size)
    terms: list[list[tuple[int, float]]] = [[] for _ in range(part.size)]
    for row, column, value in zip(
        part.rows.tolist(), part.columns.tolist(), part.values.tolist(), strict=True
    ):
        terms[row].append((column, value))
    constants = np.broadcast_to(part.constant, part.size).tolist()
    return [graph.linear(each, constant) for each, constant in zip(terms, constants, strict=True)]


def as_affine(entries: Sequence[Linear], shape: tuple[int, ...]) -> Affine:
    return Affine(
        shape,
        np.array([row for row, entry in enumerate(entries) for _ in entry.terms], np.intp),
        np.array([column for entry in entries for column, _ in entry.terms], np.intp),
        np.array([factor for entry in entries for _, factor in entry.terms], float),
        np.array([entry.constant for entry in entries], float).reshape(shape),
    )


def _require_few(terms: int) -> None:
    if terms > MAX_TERMS:
        raise Mistake(
            f"it has {terms:,} terms, counting each entry of a vector, and the limit for a formula is "
            f"{MAX_TERMS:,}. Let a block compute part of it."
        )


def _require_finite(body: Affine) -> None:
    if not (np.isfinite(body.values).all() and np.isfinite(body.constant).all()):
        raise Mistake("its numbers overflow. State it in other units.")


def _times(part: Affine, factor: Array) -> Affine:
    weights = factor
    if factor.ndim:
        part = _stretch(part, _common([part.shape, factor.shape]))
        weights = np.broadcast_to(factor, part.size)[part.rows]
    return Affine(part.shape, part.rows, part.columns, part.values * weights, part.constant * factor)


def _ranged(cases: Cases, whole: bool) -> Cases:
    if whole or all(part.size == 1 for part in cases.values()):
        return {NO_CASE: _joined(list(cases.values()))}
    return cases


def _mean(part: Affine, weights: Array | None) -> Affine:
    return _total(part, part.size) if weights is None else _total(_times(part, weights), weights.sum())


def _total(part: Affine, count: float = 1) -> Affine:
    constant = np.array(np.broadcast_to(part.constant, part.size).sum() / count)
    return Affine((), np.zeros_like(part.rows), part.columns, part.values / count, constant)


def _joined(parts: Sequence[Affine]) -> Affine:
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([part.size for part in parts])
    return Affine(
        (int(ends[-1]),),
        np.concatenate([part.rows + end - part.size for part, end in zip(parts, ends, strict=True)]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([np.broadcast_to(part.constant, part.size) for part in parts]),
    )


def _broadcast(parts: Sequence[Affine]) -> list[Affine]:
    shape = _common([part.shape for part in parts])
    return [_stretch(part, shape) for part in parts]


def _add(parts: Sequence[Affine]) -> Affine:
    parts = _broadcast(parts)
    return Affine(
        parts[0].shape,
        np.concatenate([part.rows for part in parts]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.asarray(sum((part.constant for part in parts), _ZERO)),
    )


def _common(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    vectors = sorted(set(shapes) - {(), (1,)})
    if len(vectors) > 1:
        raise Mistake(
            f"a vector of {vectors[0][0]} entries is combined with one of {vectors[1][0]}. Pick entries, as "
            "in flow[0] or flow[0:2], or use sum(...)."
        )
    return vectors[0] if vectors else max(shapes)


def _stretch(part: Affine, shape: tuple[int, ...]) -> Affine:
    """Repeat a single number in every row of a vector."""
    if part.shape == shape:
        return part
    (size,) = shape
    if size * part.rows.size > MAX_REPEATS:
        raise Mistake(
            f"a sum of {part.rows.size:,} terms is repeated for each of {size:,} entries, which is too many. "
            "Tie the sum to a variable of its own with ==, and use that."
        )
    rows = np.repeat(np.arange(size), part.rows.size)
    return Affine(shape, rows, np.tile(part.columns, size), np.tile(part.values, size), part.constant)
