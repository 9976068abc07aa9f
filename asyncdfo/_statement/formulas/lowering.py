"""Lowers formulas to what the method knows: linear rows, entries of x̄, and small smooth addends.

A direction says which way a value is pressed: 1 where smaller is always as good or better, -1 where larger
is, and 0 where neither holds. A maximum in direction 1 becomes an entry that rows hold above its operands.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._statement.formulas.derivatives import Smooth
from asyncdfo._statement.formulas.trends import Trends
from asyncdfo._statement.language.expand import Expanded, as_affine, as_linears
from asyncdfo._statement.language.graph import Atom, Graph, Linear, alone
from asyncdfo._statement.language.syntax import Mistake

WIDE = 50
"""A sum of more unknowns than this becomes an entry, so that a function of it has no dense Hessian."""
MAX_INPUTS = 500
"""Of one addend, whose Hessian is dense."""
FEW = 8
"""Beside a maximum, this many terms are repeated in a row for each operand. For more, it gets an entry."""


class Entry(NamedTuple):
    subject: str
    """The statement that it was made for, as a message names it."""
    smooth: Smooth | None
    """None if rows tie it to its operands."""


class _Row(NamedTuple):
    low: float
    body: Linear
    high: float
    owner: int = -1


class Lowering:
    def __init__(self, graph: Graph, lower: Array, upper: Array) -> None:
        self.graph = graph
        self.entries: dict[int, Entry] = {}
        """By column, each after those that it depends on."""
        self.linear = Linear()
        """The linear part of the objective."""
        self.addends: list[Smooth] = []
        """The rest of it, but for..."""
        self.squares: dict[int, tuple[float, float]] = {}
        """...a long sum of weight·(output − centre)², with the weight and the centre by column."""
        self._trends = Trends(graph, lower, upper)
        self._lifted: dict[tuple[int, int], int] = {}
        self._rows: list[_Row] = []
        self._spread: set[int] = set()
        """The maxima that have become rows of this constraint. Doing that again would multiply the rows."""
        self._subject = ""

    def constraint(self, subject: str, stated: Expanded) -> Expanded:
        self._subject, self._rows, self._spread = subject, [], set()
        bodies = as_linears(stated.body._replace(constant=np.array(0.0)), self.graph)
        for owner, (low, body, high) in enumerate(zip(stated.low, bodies, stated.high, strict=True)):
            self._limit(_Row(float(low), body, float(high), owner))
        return self._expanded(stated.shape)

    def objective(self, subject: str, body: Linear, outputs: range = range(0)) -> Expanded:
        """Of a minimization. Returns the rows that its entries need. Squares of `outputs` are set apart."""
        self._subject, self._rows = subject, []
        body = self._without_squares(body, outputs)
        self.linear, addends = self._split(self._with_floors(body), 1)
        self.addends = [self._smooth(addend) for addend in addends]
        return self._expanded((0,))

    def _without_squares(self, body: Linear, outputs: range) -> Linear:
        """Thousands of addends would be slow, and a sum of squares needs none."""
        squares, rest = {}, []
        for column, factor in body.terms:
            sizes = self._squared(alone(column, factor))
            output, slope = sizes[0].terms[0] if sizes and len(sizes[0].terms) == 1 else (-1, 0.0)
            if output in outputs and output not in squares:
                squares[output] = slope * slope, -sizes[0].constant / slope
            else:
                rest.append((column, factor))
        self.squares = squares if len(squares) > WIDE else {}
        return Linear.of(rest, body.constant) if self.squares else body

    def _with_floors(self, body: Linear) -> Linear:
        """The same objective, with each root that it presses down as a maximum of itself and its floors.

        A root has no slope at zero, where it is often least. There the floors hold the answer in its place:
        zero, and for a root of a sum of squares, the size of each term.
        """
        parts = [Linear((), body.constant)]
        for column, factor in body.terms:
            atom, term = self.graph.atom(column), alone(column)
            if atom and atom.function == "power" and 0 < atom.exponent < 1 and factor > 0:
                sizes = self._squared(atom.operands[0]) if atom.exponent == 0.5 else []
                floors = (Linear(), *sizes, *(size.times(-1.0) for size in sizes))
                term = alone(self.graph.add(Atom("max", (term, *floors)), like=column))
            parts.append(term.times(factor))
        return Linear().plus(*parts)

    def _squared(self, linear: Linear) -> list[Linear]:
        """The terms whose squares add up to this. Empty if it is no such sum, or a long one."""
        terms = []
        for column, factor in linear.terms:
            atom = self.graph.atom(column)
            if not (atom and atom.function == "power" and atom.exponent == 2 and factor > 0):
                return []
            terms.append(atom.operands[0].times(math.sqrt(factor)))
        return terms if not linear.constant and len(terms) <= FEW else []

    def _expanded(self, shape: tuple[int, ...]) -> Expanded:
        rows = self._rows
        body = as_affine([row.body for row in rows], (len(rows),))
        low, high = np.array([row.low for row in rows]), np.array([row.high for row in rows])
        owners = np.array([row.owner for row in rows], np.intp)
        return Expanded(low - body.constant, body, high - body.constant, shape, owners)

    def _limit(self, row: _Row) -> None:
        low, body, high, _ = row
        upper, lower = high < math.inf, low > -math.inf
        direction = upper - lower
        maxima = [term for term in body.terms if self._is(term[0], "max")]
        convex = [term for term in maxima if term[1] * direction > 0]
        monomial = self.graph.monomial(body._replace(constant=0.0))
        if not (upper or lower):
            return
        if upper and lower and low < high and (maxima or monomial):
            self._limit(row._replace(low=-math.inf))
            self._limit(row._replace(high=math.inf))
        elif monomial:
            self._limit_logarithm(row, *monomial)
        elif len(convex) == 1 and len(body.terms) <= FEW + 1 and convex[0][0] not in self._spread:
            ((column, factor),) = convex
            self._spread.add(column)
            rest = body.plus(alone(column, -factor))
            for operand in self.graph.atoms[column - self.graph.size].operands:
                self._limit(row._replace(body=rest.plus(operand.times(factor))))
        else:
            self._rows.append(row._replace(body=self._flat(body, direction)))

    def _is(self, column: int, function: str) -> bool:
        return (atom := self.graph.atom(column)) is not None and atom.function == function

    def _limit_logarithm(self, row: _Row, factor: float, exponent: Linear) -> None:
        """A limit on factor·exp(exponent), such as a product of log variables, as one on the exponent.

        The row has the slope that the user's has at the limit, so the price is the same.
        """
        side = (row.high if row.high < math.inf else row.low) - row.body.constant
        low, high = -math.inf if row.low == -math.inf else 0.0, math.inf if row.high == math.inf else 0.0
        if side and (side > 0) == (factor > 0):
            level = math.log(abs(side)) - math.log(abs(factor))
            self._limit(_Row(low, exponent.plus(Linear((), -level)).times(side), high, row.owner))
        elif not low <= factor <= high:
            raise Mistake(
                "it cannot be met, since exp, or a variable on a log scale, stays above 0. Relax it."
            )

    def _flat(self, linear: Linear, direction: int) -> Linear:
        """The same value, linear in the entries of x̄."""
        if not linear.terms or linear.terms[-1][0] < self.graph.size:
            return linear
        plain, addends = self._split(linear, direction)
        parts = []
        for addend in addends:
            factor = addend.terms[0][1]
            unit = Linear.of((column, each / factor) for column, each in addend.terms)
            column = self.graph.add(Atom("entry", (unit,)))
            if column not in self.entries:
                self.entries[column] = Entry(self._subject, self._smooth(unit))
            parts.append(alone(column, factor))
        return plain.plus(*parts)

    def _split(self, linear: Linear, direction: int) -> tuple[Linear, list[Linear]]:
        """Its linear part, and an addend for each set of inputs."""
        plain, groups = [], defaultdict(list)
        for term in self._lift(linear, direction).terms:
            if term[0] < self.graph.size or term[0] in self.entries:
                plain.append(term)
            else:
                groups[tuple(self.graph.reach(alone(term[0]))[0])].append(term)
        return Linear.of(plain, linear.constant), [Linear.of(group) for group in groups.values()]

    def _smooth(self, addend: Linear) -> Smooth:
        smooth = Smooth(self.graph, addend)
        if len(smooth.inputs) > MAX_INPUTS:
            raise Mistake(
                f"one of its nonlinear terms takes {len(smooth.inputs):,} numbers, and the limit is "
                f"{MAX_INPUTS}. Let a block compute that term."
            )
        return smooth

    def _lift(self, linear: Linear, direction: int) -> Linear:
        """With entries in place of convex maxima and of wide sums, at any depth."""
        terms = []
        for column, factor in linear.terms:
            key = column, direction if factor > 0 else -direction
            if key not in self._lifted:
                self._lifted[key] = self._lift_atom(*key)
            terms.append((self._lifted[key], factor))
        return Linear.of(terms, linear.constant)

    def _lift_atom(self, column: int, direction: int) -> int:
        if (atom := self.graph.atom(column)) is None or atom.function == "entry":
            return column
        if atom.function == "max" and direction > 0:
            return self._tied([self._flat(operand, 1) for operand in atom.operands], -math.inf)
        operands = []
        for operand, trend in zip(atom.operands, self._trends.of(atom), strict=True):
            lifted = self._lift(operand, direction * trend)
            if len(lifted.terms) > 1 and len(self.graph.reach(lifted)[0]) > WIDE:
                lifted = alone(self._tied([self._flat(lifted, 0)], 0.0))
            operands.append(lifted)
        return self.graph.add(atom._replace(operands=tuple(operands)), like=column)

    def _tied(self, operands: Sequence[Linear], low: float) -> int:
        """An entry t, with a row low ≤ operand - t ≤ 0 for each operand."""
        # The exponent only keeps an entry that may exceed its one operand apart from one that equals it.
        column = self.graph.add(Atom("entry", tuple(operands), low))
        if column not in self.entries:
            self.entries[column] = Entry(self._subject, None)
            self._rows += [_Row(low, operand.plus(alone(column, -1.0)), 0.0) for operand in operands]
        return column
