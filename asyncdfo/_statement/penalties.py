"""Gathers a problem's regularizers, entry by entry of x and in the user's units."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from asyncdfo._admm.form import ProxTerm
from asyncdfo._base import checks
from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._statement.language.parser import parse_names
from asyncdfo._statement.language.syntax import Mistake
from asyncdfo._statement.variables import Variables, grids_at
from asyncdfo.errors import ProblemError
from asyncdfo.regularizers import L1, Box, NonNegative, Prox, Ridge


@dataclass(frozen=True)
class Placed:
    """A regularizer on some entries of the variable that it is listed under."""

    regularizer: object
    index: Indices


@dataclass
class Penalties:
    lower: Array
    """The variables' bounds, narrowed by the boxes."""
    upper: Array
    l1: Array
    ridge: Array
    terms: list[ProxTerm] = field(default_factory=list)

    @property
    def in_terms(self) -> Mask:
        mask = np.zeros(self.l1.size, bool)
        for term in self.terms:
            mask[term.index] = True
        return mask

    def value(self, x: Array) -> float:
        own = sum(term.value(x[term.index]) for term in self.terms)
        return float(self.l1 @ np.abs(x) + (self.ridge * x) @ x / 2 + own)

    def add(self, regularizer: object, entries: Indices, place: str) -> None:
        if np.unique(entries).size < entries.size:
            raise ProblemError(f"{place} names an entry twice. Name each once.")
        match regularizer:
            case L1(weight) | Ridge(weight):
                weights = checks.spread(weight, entries.size, f"{place}: the weight")
                if (weights < 0).any():
                    raise ProblemError(f"{place}: the weight must be 0 or more, even with 'maximize'.")
                (self.l1 if isinstance(regularizer, L1) else self.ridge)[entries] += weights
            case NonNegative():
                self.add(Box(0.0), entries, place)
            case Box(lower, upper):
                low = checks.spread(lower, entries.size, f"{place}: the lower side", finite=False)
                high = checks.spread(upper, entries.size, f"{place}: the upper side", finite=False)
                low, high = np.maximum(self.lower[entries], low), np.minimum(self.upper[entries], high)
                if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
                    raise ProblemError(
                        f"{place}: no point lies in the box and the bounds. Widen one of them."
                    )
                self.lower[entries], self.upper[entries] = low, high
            case Prox(value, prox):
                if not (callable(value) and callable(prox)):
                    raise ProblemError(f"{place}: Prox takes two functions, value(x) and prox(v, step).")
                guarded = _Guarded(regularizer, place)
                self.terms.append(ProxTerm(entries, guarded.value, guarded.prox))
            case _:
                raise ProblemError(
                    f"{place} must be L1(...), Ridge(...), Box(...), NonNegative() or Prox(...), not "
                    f"{checks.show(regularizer)}. State a black-box term as one more block."
                )


@dataclass(frozen=True)
class _Guarded:
    """Keeps a slip in the user's functions from reaching the solver as a wrong shape or a NaN."""

    term: Prox
    place: str

    def value(self, x: Array) -> float:
        what = f"{self.place}: the result of value(x)"
        return float(checks.spread(self.term.value(x.copy()), 1, what, finite=False)[0])

    def prox(self, v: Array, step: float) -> Array:
        x = checks.numbers(self.term.prox(v.copy(), step), f"{self.place}: the result of prox(v, step)")
        if x.size != v.size:
            raise ProblemError(f"{self.place}: prox(v, step) must give {v.size} numbers, but gave {x.size}.")
        return x.reshape(v.shape)


def read_penalties(stated: object, variables: Variables) -> Penalties:
    size = variables.start.size
    penalties = Penalties(variables.lower.copy(), variables.upper.copy(), np.zeros(size), np.zeros(size))
    for key, value in checks.named(stated, "The regularizers").items():
        place = f"The regularizer on {key!r}"
        for regularizer, entries in _placed(value, _entries(key, variables, place)):
            if variables.log[entries].any() and isinstance(regularizer, L1 | Ridge | Prox):
                raise ProblemError(
                    f"{place} acts on a variable with a log scale. Write the term in the objective instead, "
                    "or remove 'log'."
                )
            if any(grid.texts for grid in grids_at(variables.grids, entries).values()):
                raise ProblemError(
                    f"{place} acts on a choice, which has no number. Let a block give its cost."
                )
            if entries.size:
                penalties.add(regularizer, entries, place)
    for entry in np.flatnonzero(variables.log & (penalties.upper <= 0)):
        raise ProblemError(
            f"Variable {variables.labels[entry]!r} is on a log scale, but a box keeps it at or below 0. "
            "Widen the box, or remove 'log'."
        )
    return penalties


def _placed(value: Any, entries: Indices) -> Iterator[tuple[object, Indices]]:
    for each in value if isinstance(value, list | tuple) else [value]:
        yield (each.regularizer, entries[each.index]) if isinstance(each, Placed) else (each, entries)


def _entries(key: str, variables: Variables, place: str) -> Indices:
    if key in variables.columns:
        return variables.columns[key].ravel()
    try:
        names = parse_names(key)
        if any(name.block is not None for name in names):
            raise Mistake("it acts on variables, not on outputs. Tie the output to a variable with ==.")
        return np.concatenate([variables.resolve(name).ravel() for name in names])
    except Mistake as mistake:
        raise ProblemError(f"{place}: {mistake}") from None
