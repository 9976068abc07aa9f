"""The formulas at one point, and the chain rule that carries the blocks' slopes through them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from asyncdfo._base.types import Array, Indices, Values
from asyncdfo._inference.slopes import BlockSlopes, Measured
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.compiled import fixed_values
from asyncdfo._statement.language.expand import Affine, Expander
from asyncdfo._statement.language.graph import Atom, Graph, Linear
from asyncdfo._statement.language.syntax import Constant, Mistake, Name, Node, Sum, Times, walk
from asyncdfo._statement.scope import OutputColumns
from asyncdfo._tables.series import AXIS
from asyncdfo.result import Prediction

_COMPLEX_STEP = 1e-100


class Chained(NamedTuple):
    """A row for each entry of a formula, and a column for each entry of x."""

    slopes: sparse.csr_array
    errors: sparse.csr_array


class Formulas:
    """The objective, the limits and the predictions, as rows over x, the outputs and the graph's atoms."""

    def __init__(self, compiled: Compiled, x: Array, outputs: Mapping[str, Values]) -> None:
        self._compiled, self._x, self._outputs = compiled, x, outputs
        scope, goal = compiled.scope, compiled.goal
        self._costs = [Name("cost", name) for name in compiled.summed if "cost" in outputs.get(name, ())]
        named = [name for each in compiled.constraints.values() for name in each.outputs]
        named += [name for body in compiled.predictions.values() for name in scope.outputs(walk(body))]
        self._columns = OutputColumns(x.size, outputs)
        self.outputs_of: dict[str, dict[str, Indices]] = {}
        """By block, the columns of each output that a formula names."""
        for name in (*self._costs, *(goal.outputs if goal else ()), *named):
            if (new := self._columns.add(str(name.block), [name.name])).size:
                self.outputs_of.setdefault(str(name.block), {})[name.name] = new
        self._graph = Graph(self._columns.end, fixed_values(compiled.scaling)[: x.size])
        self._expander = Expander(scope.resolver(self._columns.of), self._graph)
        self.predictions: dict[str, Affine] = {}
        self._labels: dict[str, tuple[str, ...]] = {}
        self._faults: dict[str, str] = {}
        for label, body in compiled.predictions.items():
            self._expand_prediction(label, body)
        costs = Linear.of((int(self._columns.of(name)), 1.0) for name in self._costs)
        self._is_whole = all(outputs.get(b.name) for b in compiled.blocks if b.name not in compiled.deferred)
        self.objective = costs.plus(self._expander.number(goal.body)) if goal and self._is_whole else costs
        self.limits = {
            name: self._expander.aligned([_limited(*each.relation.sides())]).parts[0]
            for name, each in compiled.constraints.items()
            if self._is_whole
        }
        self.values = self.values_at(x, outputs)

    def _expand_prediction(self, name: str, body: Node) -> None:
        for output in self._compiled.scope.outputs(walk(body)):
            if not self._outputs.get(str(output.block)):
                self._faults[name] = f"Block {output.block!r} gave no value."
                return
        try:
            (self.predictions[name],), self._labels[name] = self._expander.aligned([body])
        except Mistake as mistake:
            self._faults[name] = f"It has no value: {mistake}"

    def values_at(self, x: Array, outputs: Mapping[str, Values]) -> Array:
        """Of all columns."""
        return np.array(self._graph.values(np.concatenate([x, self._columns.values(outputs)])))

    def predicted(self) -> dict[str, Prediction]:
        """With no errors."""
        found = {}
        for name, body in self._compiled.predictions.items():
            if (rows := self.predictions.get(name)) is None:
                found[name] = Prediction(value=np.nan, stderr=np.nan, note=self._faults[name])
                continue
            values, note = rows.at(self.values), ""
            if np.isnan(values).any():
                note = f"It has no value: {self._graph.fault(rows.columns.tolist(), self.values.tolist())}."
            value = values if rows.shape else float(values[0])
            at = None if self._labels[name] else self._axis(body, rows)
            found[name] = Prediction(
                value=value, stderr=value * np.nan, at=at, labels=self._labels[name], note=note
            )
        return found

    def _axis(self, body: Node, rows: Affine) -> Array | None:
        """That of the first output that has one of the prediction's length."""
        for name in self._compiled.scope.outputs(walk(body)):
            axis = self._outputs[str(name.block)].get(name.name + AXIS)
            if isinstance(axis, np.ndarray) and axis.shape == np.shape(
                self._outputs[str(name.block)][name.name]
            ):
                axis = np.asarray(axis[slice(None) if name.index is None else name.index])
                if rows.shape and axis.shape == rows.shape:
                    return axis
        return None

    @cached_property
    def squares(self) -> tuple[list[Linear], bool]:
        """What the objective adds up the squares of, among the formulas of variables alone: the priors.

        Also whether it has other terms than those and the misfits.
        """
        sign, found, has_others = -1.0 if self._compiled.options.maximize else 1.0, [], False
        misfits = [Name("cost", block.name) for block in self._compiled.blocks if block.misfit]
        known = {int(self._columns.of(name)) for name in misfits if self._columns.has(name)}
        for column, factor in self.objective.terms:
            atom = self._graph.atom(column)
            is_square = atom and atom.function == "power" and atom.exponent == 2 and sign * factor > 0
            if atom and is_square and max(self._graph.reach(atom.operands[0])[0], default=0) < self._x.size:
                found.append(atom.operands[0].times(abs(factor) ** 0.5))
            elif column not in known and (column < self._x.size or self.values[column]):
                has_others = True
        return found, has_others

    def linearized(self, blocks: Mapping[str, BlockSlopes]) -> "Chain":
        size, graph = self._x.size, self._graph
        pieces = [(np.arange(size), np.arange(size), np.ones(size), np.zeros(size))]
        for block, outputs in self.outputs_of.items():
            own, rows = blocks[block], np.concatenate(list(outputs.values()))
            found = own.of_outputs(list(outputs)) if own.entries.size else Measured(*np.zeros((2, 0)))
            places = np.repeat(rows, own.entries.size), np.tile(own.entries, rows.size)
            pieces.append((*places, found.slopes.ravel(), found.errors.ravel()))
        rows, columns, slopes, errors = map(np.concatenate, zip(*pieces, strict=True))
        leaves = (
            sparse.csr_array((each, (rows, columns)), (self.values.size, size)) for each in (slopes, errors)
        )
        values = self.values.tolist()
        steps = [Linear()] * graph.size + [Linear.of(_partials(atom, values)) for atom in graph.atoms]
        return Chain(Chained(*leaves), matrix_of(steps, self.values.size))


class Chain:
    def __init__(self, leaves: Chained, steps: sparse.csr_array) -> None:
        """`leaves` has the slopes of x and of the outputs, and `steps` those of each atom in its operands."""
        self._leaves, self._steps = leaves, steps

    def through(self, formulas: Affine | Sequence[Linear]) -> Chained:
        term = total = matrix_of(formulas, self._steps.shape[0])
        while (term := term @ self._steps).nnz:
            total = total + term
        total.eliminate_zeros()
        return Chained(total @ self._leaves.slopes, abs(total) @ self._leaves.errors)


def matrix_of(formulas: Affine | Sequence[Linear], width: int) -> sparse.csr_array:
    if isinstance(formulas, Affine):
        return sparse.csr_array((formulas.values, (formulas.rows, formulas.columns)), (formulas.size, width))
    terms = np.array([term for each in formulas for term in each.terms]).reshape(-1, 2)
    ends = np.cumsum([0, *(len(each.terms) for each in formulas)])
    return sparse.csr_array((terms[:, 1], terms[:, 0].astype(np.intp), ends), (len(formulas), width))


def _limited(lower: Node, value: Node, upper: Node) -> Node:
    """The quantity that is limited, less its limit if that moves too."""
    moving = [Times(np.array(-1.0), side) for side in (lower, upper) if not isinstance(side, Constant)]
    return Sum((value, *moving[:1]))


def _partials(atom: Atom, values: Sequence[float]) -> Iterator[tuple[int, float]]:
    """By complex steps, which are exact. A maximum follows its largest operand."""
    operands = np.array([each.at(values) for each in atom.operands])
    if atom.function == "max":
        yield from atom.operands[int(operands.argmax())].terms
        return
    slopes = atom.values(operands[:, None] + 1j * _COMPLEX_STEP * np.eye(operands.size)).imag / _COMPLEX_STEP
    for operand, slope in zip(atom.operands, slopes.tolist(), strict=True):
        yield from operand.times(slope).terms
