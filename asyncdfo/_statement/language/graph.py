"""Formulas on single numbers. Each nonlinear step is an atom with a column of its own, after the unknowns'.

So every formula is linear in the columns, sums fall apart by themselves, and a step written twice is one.
"""

import math
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._statement.language.syntax import Mistake

MAX_ATOMS = 200_000
MAX_DEPTH = 100
"""Of atoms within atoms, which are lowered by recursion."""
_FACTOR = itemgetter(1)


class Linear(NamedTuple):
    terms: tuple[tuple[int, float], ...] = ()
    """Columns in rising order, each with a factor that is not zero."""
    constant: float = 0.0

    @classmethod
    def of(cls, terms: Iterable[tuple[int, float]], constant: float = 0.0) -> "Linear":
        merged: dict[int, float] = {}
        for column, factor in terms:
            merged[column] = merged.get(column, 0.0) + factor
        return cls(tuple(sorted(filter(_FACTOR, merged.items()))), constant)

    def times(self, factor: float) -> "Linear":
        if factor == 1.0:
            return self
        terms = [(column, each * factor) for column, each in self.terms]
        return Linear(tuple(filter(_FACTOR, terms)), self.constant * factor)

    def plus(self, *others: "Linear") -> "Linear":
        parts = (self, *others)
        return Linear.of([term for part in parts for term in part.terms], sum([p.constant for p in parts]))

    def at(self, values: Sequence[float]) -> float:
        if len(self.terms) == 1:  # as in most of a field's thousands of operands
            ((column, factor),) = self.terms
            return self.constant + factor * values[column]
        return self.constant + sum(factor * values[column] for column, factor in self.terms)

    def along(self, table: Array) -> Array:
        return sum(
            (factor * table[column] for column, factor in self.terms), np.full(table.shape[1], self.constant)
        )


def alone(column: int, factor: float = 1.0) -> Linear:
    return Linear(((column, factor),) if factor else ())


class Atom(NamedTuple):
    function: str
    """"product", "power", "max", a function of `math`, or "entry": a maximum that x̄ holds as an unknown."""
    operands: tuple[Linear, ...]
    exponent: float = 0.0

    def value(self, operands: Sequence[float]) -> float:
        """NaN where it has no finite one."""
        if not all(map(math.isfinite, operands)):
            return math.nan
        try:
            match self.function:
                case "product":
                    value = math.prod(operands)
                case "power":
                    value = math.pow(operands[0], self.exponent)
                case "max" | "entry":
                    value = max(operands)
                case name:
                    value = getattr(math, name)(operands[0])
        except (ValueError, OverflowError):
            return math.nan
        return value if math.isfinite(value) else math.nan

    def values(self, operands: Array) -> Array:
        """At many points at once: a row for each operand, and a column for each point."""
        match self.function:
            case "product":
                return np.asarray(operands.prod(axis=0))
            case "power":
                return operands[0] ** self.exponent  # type: ignore[no-any-return]
            case "max" | "entry":
                return np.asarray(operands.max(axis=0))
            case name:
                return np.asarray(getattr(np, name)(operands[0]))

    def fault(self, operands: Sequence[float]) -> str:
        """Why it has no value."""
        first = operands[0] + 0.0
        if self.function == "log" and first <= 0:
            return f"needs the logarithm of {first:g}"
        if self.function == "power" and first == 0:
            return "divides by zero"
        if self.function == "power" and first < 0 and not self.exponent.is_integer():
            return f"takes a root of {first:g}"
        return "overflows"


class Graph:
    def __init__(self, size: int, fixed: Array | None = None, origins: Array | None = None) -> None:
        """There are `size` unknowns, the variables first.

        `fixed` has the values of fixed variables. The column of one that has an origin holds
        log(x / origin). Both are NaN for other variables.
        """
        self.size = size
        self.atoms: list[Atom] = []
        self.origins = origins
        self.text = ""
        """What the user wrote for the atoms being made."""
        self._fixed = fixed
        self._columns: dict[Atom, int] = {}
        self._texts: list[str] = []
        self._depths: list[int] = []

    def atom(self, column: int) -> Atom | None:
        return self.atoms[column - self.size] if column >= self.size else None

    def add(self, atom: Atom, like: int | None = None) -> int:
        """The atom's column. A lowered atom is `like` the one that the user wrote, and takes its text."""
        if atom not in self._columns:
            inner = (column - self.size for operand in atom.operands for column, _ in operand.terms)
            depth = 1 + max((self._depths[number] for number in inner if number >= 0), default=0)
            if depth > MAX_DEPTH and like is None and atom.function != "entry":
                raise Mistake(f"it nests more than {MAX_DEPTH} operations deep. Flatten it.")
            if len(self.atoms) >= MAX_ATOMS:
                raise Mistake(
                    f"the formulas have more than {MAX_ATOMS:,} nonlinear operations, counting each entry "
                    "of a vector. Let a block compute part of them."
                )
            self._columns[atom] = self.size + len(self.atoms)
            self.atoms.append(atom)
            self._texts.append(self.text if like is None else self._texts[like - self.size])
            self._depths.append(depth)
        return self._columns[atom]

    def linear(self, terms: Sequence[tuple[int, float]], constant: float) -> Linear:
        """With fixed variables as the numbers they are, so that a product with one stays linear."""
        free = []
        for column, factor in terms:
            if self._fixed is not None and column < self._fixed.size and not np.isnan(self._fixed[column]):
                constant += factor * float(self._fixed[column])
            else:
                free.append((column, factor))
        return Linear.of(free, constant)

    def apply(self, function: str, operands: Sequence[Linear]) -> Linear:
        """A function or an operator of the language, in as few kinds of atom as can be."""
        first = operands[0]
        match function:
            case "*":
                return self._product(operands)
            case "^" if operands[1].terms:
                return self._make("exp", [self._product([operands[1], self._log(first)])])
            case "^":
                return self._power(first, operands[1].constant)
            case "sqrt":
                return self._power(first, 0.5)
            case "log" | "log10":
                return self._log(first).times(1.0 if function == "log" else 1 / math.log(10))
            case "abs":
                return self._max([first, first.times(-1.0)])
            case "max":
                return self._max(operands)
            case "min":
                return self._max([each.times(-1.0) for each in operands]).times(-1.0)
        return self._make(function, operands)

    def monomial(self, linear: Linear) -> tuple[float, Linear] | None:
        """c and a, if it is c·exp(a). Products and powers of log-scaled variables are of that kind."""
        if len(linear.terms) != 1 or linear.constant:
            return None
        ((column, factor),) = linear.terms
        atom = self.atom(column)
        return (factor, atom.operands[0]) if atom and atom.function == "exp" else None

    def _make(self, function: str, operands: Sequence[Linear], exponent: float = 0.0) -> Linear:
        atom = Atom(function, tuple(operands), exponent)
        known = not any(each.terms for each in operands)
        value = atom.value([each.constant for each in operands]) if known else math.nan
        return alone(self.add(atom)) if math.isnan(value) else Linear((), value)

    def _product(self, operands: Sequence[Linear]) -> Linear:
        factor, exponents, rest = 1.0, [], []
        for operand in operands:
            if not operand.terms:
                factor *= operand.constant
            elif monomial := self.monomial(operand):
                factor *= monomial[0]
                exponents.append(monomial[1])
            else:
                rest.append(operand)
        if exponents:
            return self._times([*rest, self._make("exp", [Linear().plus(*exponents)])], factor)
        return self._times(rest, factor)

    def _times(self, operands: Sequence[Linear], factor: float) -> Linear:
        factor *= math.prod(each.constant for each in operands if not each.terms)
        rest = sorted(each for each in operands if each.terms) or [Linear((), 1.0)]
        return (self._make("product", rest) if len(rest) > 1 else rest[0]).times(factor)

    def _power(self, base: Linear, exponent: float) -> Linear:
        if exponent in (0.0, 1.0):
            return base if exponent else Linear((), 1.0)
        monomial = self.monomial(base)
        if monomial and (factor := Atom("power", (), exponent).value([monomial[0]])) > 0:
            return self._make("exp", [monomial[1].times(exponent)]).times(factor)
        return self._make("power", [base], exponent)

    def _log(self, operand: Linear) -> Linear:
        if (monomial := self.monomial(operand)) and monomial[0] > 0:
            return monomial[1].plus(Linear((), math.log(monomial[0])))
        return self._make("log", [operand])

    def _max(self, operands: Sequence[Linear]) -> Linear:
        flat = []
        for operand in operands:
            column, factor = operand.terms[0] if len(operand.terms) == 1 else (0, 0.0)
            if factor > 0 and (inner := self.atom(column)) and inner.function == "max":
                scaled = (each.times(factor) for each in inner.operands)
                flat += [Linear(each.terms, each.constant + operand.constant) for each in scaled]
            else:
                flat.append(operand)
        distinct = list(dict.fromkeys(flat))
        return distinct[0] if len(distinct) == 1 else self._make("max", distinct)

    def reach(self, linear: Linear) -> tuple[list[int], list[int]]:
        """The columns that it depends on, in rising order: unknowns and entries, and the atoms between."""
        leaves, between, due = set(), set(), [column for column, _ in linear.terms]
        while due:
            atom = self.atom(column := due.pop())
            if atom is None or atom.function == "entry":
                leaves.add(column)
            elif column not in between:
                between.add(column)
                due += [inner for operand in atom.operands for inner, _ in operand.terms]
        return sorted(leaves), sorted(between)

    def values(self, unknowns: Array) -> list[float]:
        """Of all columns."""
        values: list[float] = unknowns.tolist()
        for atom in self.atoms:
            values.append(atom.value([operand.at(values) for operand in atom.operands]))
        return values

    def table(self, unknowns: Array) -> Array:
        """`values` at many points, with a row for each column of the graph. What has none is not finite."""
        table = np.vstack([unknowns, np.empty((len(self.atoms), unknowns.shape[1]))])
        with np.errstate(all="ignore"):
            for row, atom in enumerate(self.atoms, len(unknowns)):
                table[row] = atom.values(np.array([each.along(table) for each in atom.operands]))
        return table

    def fault(self, columns: Iterable[int], values: Sequence[float]) -> str:
        """Why a sum of these columns has no value."""
        for column in columns:
            if (atom := self.atom(column)) and math.isnan(values[column]):
                operands = [operand.at(values) for operand in atom.operands]
                if all(map(math.isfinite, operands)):
                    return f"{self._texts[column - self.size]} {atom.fault(operands)}".lstrip()
                return self.fault((inner for each in atom.operands for inner, _ in each.terms), values)
        return "it overflows"
