"""CUTEst problems as blocks of black boxes. They come from S2MPJ (Gratton and Toint), in `optiprofiler`."""

import importlib
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[np.float64]
Sums: TypeAlias = dict[int, float]
"""What a block adds to each row."""

COST = -1
"""The objective's row, after those of the constraints."""
BLOCK_WIDTH = 8
"""Terms are gathered into blocks of this many inputs, unless one term alone has more."""
INFINITE = 1e20


@dataclass(frozen=True)
class Term:
    """An addend of a row, as a function of x as a column. It has a `residual` if it is a square."""

    row: int
    variables: frozenset[int]
    value: Callable[[Array], float]
    residual: Callable[[Array], float] | None = None


class Part(NamedTuple):
    indices: NDArray[np.intp]
    terms: list[Term]


def _load(name: str) -> Any:
    spec = find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The CUTEst problems come with optiprofiler: pip install optiprofiler")
    folder = Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src"
    sys.path += [path for path in map(str, (folder, folder / "python_problems")) if path not in sys.path]
    source = getattr(importlib.import_module(name), name)()
    source.getglobs()
    return source


def _number(value: Any) -> float:
    return float(np.ravel(value)[0])


def _product(factor: float, entries: Sequence[int], x: Array) -> float:
    return float(factor * x[list(entries), 0].prod())


class Problem:
    """Minimize the cost's terms, within the bounds and low ≤ linear @ x + a row's terms ≤ high."""

    def __init__(self, name: str, *, whole: bool) -> None:
        """If `whole`, one black box returns the cost and every nonlinear constraint."""
        source = self._source = _load(name)
        self.size: int = source.n
        self.lower, self.upper, self.low, self.high = map(
            self._sides, ("xlower", "xupper", "clower", "cupper")
        )
        self.x0: Array = np.clip(source.x0.ravel(), self.lower, self.upper)
        self.linear = np.zeros((self.low.size, self.size))
        self.terms: list[Term] = []
        for group in getattr(source, "objgrps", []):
            self._add_group(COST, int(group), whole)
        for row, group in enumerate(getattr(source, "congrps", [])):
            self._add_group(row, int(group), whole)
        for i, j, entry in zip(*sparse.find(source.H), strict=True) if hasattr(source, "H") else ():
            pair = int(i), int(j)
            self.terms.append(Term(COST, frozenset(pair), partial(_product, entry / 2, pair)))
        self.blocks = self._gather(self.size if whole else BLOCK_WIDTH)
        self.nonlinear = sorted({term.row for term in self.terms} - {COST})
        self.straight = [row for row in range(self.low.size) if row not in self.nonlinear]

    def _sides(self, name: str) -> Array:
        sides = np.ravel(getattr(self._source, name, [])).astype(float)
        return np.where(abs(sides) >= INFINITE, np.copysign(np.inf, sides), sides)

    def _entry(self, name: str, group: int, default: Any) -> Any:
        values: Any = getattr(self._source, name, ())
        return default if group >= len(values) or values[group] is None else values[group]

    def _elements(self, group: int) -> list[tuple[frozenset[int], Callable[[Array], float]]]:
        source, numbers = self._source, [int(each) for each in self._entry("grelt", group, ())]

        def element(number: int, weight: float) -> tuple[frozenset[int], Callable[[Array], float]]:
            function, at = getattr(source, source.elftype[number]), np.array(source.elvar[number], int)
            return frozenset(at), lambda x: weight * _number(function(source, 1, x[at], number))

        return list(map(element, numbers, map(float, self._entry("grelw", group, np.ones(len(numbers))))))

    def _add_group(self, row: int, group: int, whole: bool) -> None:
        """A group is outer(slope·x − constant + its elements) / scale. Without `outer` it can split."""
        source, slope, elements = self._source, np.zeros(self.size), self._elements(group)
        if hasattr(source, "A") and group < source.A.shape[0]:
            slope[: source.A.shape[1]] = source.A[group, :].toarray().ravel()
        scale = _number(self._entry("gscale", group, 1.0)) or 1.0
        constant = _number(self._entry("gconst", group, 0.0))
        sloped: list[int] = np.flatnonzero(slope).tolist()
        used = frozenset(sloped).union(*(at for at, _ in elements))

        def inner(x: Array) -> float:
            return float(slope @ x[:, 0] - constant + sum(element(x) for _, element in elements))

        def scaled(function: Callable[[Array], float]) -> Callable[[Array], float]:
            return lambda x: function(x) / scale

        if (kind := self._entry("grftype", group, "TRIVIAL")) != "TRIVIAL":

            def outer(value: float) -> float:
                return _number(getattr(source, kind)(source, 1, np.float64(value), group)) / scale

            with np.errstate(all="ignore"):
                weight = outer(1.0)
                is_square = weight > 0 and np.isclose(outer(-3.0), 9 * weight)
            residual = (lambda x: weight**0.5 * inner(x)) if is_square else None
            self.terms.append(Term(row, used, lambda x: outer(inner(x)), residual))
        elif whole and (elements or row == COST):
            self.terms.append(Term(row, used, scaled(inner)))
        else:
            self.terms += [Term(row, at, scaled(element)) for at, element in elements]
            if row == COST:
                self.terms += [
                    Term(row, frozenset([j]), scaled(partial(_product, slope[j], [j]))) for j in sloped
                ]
                self.terms += [Term(row, frozenset(), lambda _: -constant / scale)] if constant else []
            else:
                self.linear[row] = slope / scale
                self.low[row] += constant / scale
                self.high[row] += constant / scale

    def _gather(self, width: int) -> list[Part]:
        """Widest terms first, each into the block that it widens least."""
        blocks: list[tuple[set[int], list[Term]]] = []
        for term in sorted(self.terms, key=lambda term: -len(term.variables)):
            fitting = [each for each in blocks if len(each[0] | term.variables) <= max(width, len(each[0]))]
            block = min(fitting, key=lambda each: len(term.variables - each[0]), default=None)
            if block is None:
                blocks.append(block := (set(), []))
            block[0].update(term.variables)
            block[1].append(term)
        return [Part(np.array(sorted(variables), np.intp), terms) for variables, terms in blocks]

    def run(self, block: int, inputs: Array) -> Sums:
        """Raises ArithmeticError or ValueError where the block has no value."""
        x, sums = np.zeros((self.size, 1)), Sums()
        x[self.blocks[block].indices, 0] = inputs
        with np.errstate(all="ignore"):
            for term in self.blocks[block].terms:
                sums[term.row] = sums.get(term.row, 0.0) + term.value(x)
        if not np.isfinite(list(sums.values())).all():
            raise ArithmeticError("no value here")
        return sums

    def run_at(self, block: int, x: Array) -> Sums:
        return self.run(block, x[self.blocks[block].indices])

    def residuals(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([term.residual(x.reshape(-1, 1)) for term in self.terms if term.residual])

    def total(self, x: Array, parts: Iterable[Sums] | None = None) -> Array:
        """The rows' values, then the cost."""
        values = np.append(self.linear @ x, 0.0)
        for sums in parts or (self.run_at(block, x) for block in range(len(self.blocks))):
            for row, value in sums.items():
                values[row] += value
        return values

    def excess(self, values: Array) -> Array:
        """How far each row of `total` lies outside its sides. It is negative inside."""
        return np.maximum(self.low - values[:-1], values[:-1] - self.high)
