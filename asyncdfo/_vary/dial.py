"""The number that is varied: a constraint's limit, a constant or a variable."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._statement.blocks import as_block
from asyncdfo._statement.language.parser import parse_relation
from asyncdfo._statement.language.syntax import Comparison, Constant, Mistake
from asyncdfo._statement.variables import read_variables
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block, Problem, Variable

_COMPARISON = re.compile(r"([<>=]=|[=≤≥])")


@dataclass(frozen=True)
class Dial:
    at: Callable[[float], Problem]
    slope: tuple[str, float] | None = None
    """The constraint whose price is the curve's slope, and the sign of that."""
    is_limit: bool = False


def find_dial(problem: Problem, name: str) -> Dial:
    if not isinstance(problem, Problem):
        raise ProblemError(f"Expected a Problem, not {checks.show(problem)}.")
    if not isinstance(name, str):
        raise ProblemError(f"What to vary must be a name, not {checks.show(name)}.")
    dials = list(_dials(problem))
    found = {full: make for short, full, make in dials if name == full}
    found = found or {full: make for short, full, make in dials if name == short}
    if len(found) > 1:
        raise ProblemError(f"{name!r} could be {checks.listed(found)}. Name one of those.")
    if not found:
        advice = suggest(name, dict.fromkeys(short for short, _, _ in dials))
        raise ProblemError(f"There is no constraint, constant or variable {name!r} to vary. {advice}")
    return next(iter(found.values()))()


def _dials(problem: Problem) -> Iterator[tuple[str, str, Callable[[], Dial]]]:
    """Each by its name, and by a longer one for when that is ambiguous."""
    for name in checks.named(problem.constraints, "The constraints"):
        yield name, f"constraints.{name}", partial(_limit, problem, name)
    table = read_variables(problem.variables)
    for name, columns in table.columns.items():
        yield name, f"variables.{name}", partial(_fixed, problem, name, None)
        for entry, column in enumerate(columns.tolist() if columns.ndim else ()):
            yield (
                table.labels[column],
                f"variables.{table.labels[column]}",
                partial(_fixed, problem, name, entry),
            )
    homes: dict[str, list[tuple[str, str | None]]] = {}
    for family, thing in checks.named(problem.blocks, "The blocks").items():
        block = as_block(thing, f"Block {family!r}")
        cases = checks.named(block.cases, f"Block {family!r}: 'cases'")
        for case, constants in ((None, block.constants), *cases.items()):
            for name in checks.named(constants, f"Block {family!r}: the constants"):
                if name == "observed":
                    continue
                full = ".".join(filter(None, (family, case, name)))
                yield full, full, partial(_constant, problem, name, [(family, case)])
                if case is None:
                    homes.setdefault(name, []).append((family, None))
    for name, places in homes.items():
        yield name, f"constants.{name}", partial(_constant, problem, name, places)


def _with(problem: Problem, part: str, changes: Mapping[str, Any]) -> Problem:
    """A subclass may have a constructor of its own."""
    changed = copy.copy(problem)
    object.__setattr__(changed, part, {**getattr(problem, part), **changes})
    return changed


def _limit(problem: Problem, name: str) -> Dial:
    text, subject = problem.constraints[name], f"Constraint {name!r}"
    if not isinstance(text, str):
        raise ProblemError(f"{subject} is not stated as text, so it cannot be varied.")
    try:
        relation = parse_relation(text, problem.variables)
    except Mistake as mistake:
        raise ProblemError(f"{subject}: {mistake}") from None
    pieces = _COMPARISON.split(text)
    sides = (relation.left, relation.right) if isinstance(relation, Comparison) else None
    turned = sides is not None and not isinstance(sides[1], Constant)
    number = Constant(relation.high) if sides is None else sides[not turned]
    if not isinstance(number, Constant) or np.size(number.value) != 1:
        raise ProblemError(
            f"{subject} has no single number on one side to vary. Write it as 'a - b <= 0', or put a fixed "
            "variable into it and vary that."
        )

    def at(value: float) -> Problem:
        words = [f"{value!r} ", *pieces[1:]] if turned else [*pieces[:-1], f" {value!r}"]
        return _with(problem, "constraints", {name: "".join(words)})

    # The price of a range is for moving both its ends.
    return Dial(at, None if sides is None else (name, -1.0 if turned else 1.0), is_limit=True)


def _fixed(problem: Problem, name: str, entry: int | None) -> Dial:
    """A free variable is held at each value, which gives the profile of the objective along it."""
    table, variable = read_variables({name: problem.variables[name]}), problem.variables[name]
    chosen = np.ones(len(table.labels), bool) if entry is None else np.arange(len(table.labels)) == entry
    variable = variable if isinstance(variable, Variable) else Variable(variable)
    if variable.choices is not None:
        raise ProblemError(f"Variable {name!r} is a choice among texts. Only a number can be varied.")

    def at(value: float) -> Problem:
        is_outside = (table.lower < table.upper) & ((value < table.lower) | (value > table.upper))
        for n in np.flatnonzero(chosen & is_outside):
            raise ProblemError(
                f"Variable {table.labels[n]!r} cannot be {value:g}: its bounds are {table.lower[n]:g} and "
                f"{table.upper[n]:g}. Vary it between those, or widen them."
            )
        shape = table.columns[name].shape
        start, lower, upper = (
            np.where(chosen, value, each).reshape(shape).tolist()
            for each in (table.start, table.lower, table.upper)
        )
        return _with(problem, "variables", {name: replace(variable, start=start, lower=lower, upper=upper)})

    return Dial(at)


def _constant(problem: Problem, name: str, places: list[tuple[str, str | None]]) -> Dial:
    def changed(block: Block, case: str | None, value: float) -> Block:
        constants = block.constants if case is None else block.cases[case]
        if isinstance(stated := constants[name], str):
            raise ProblemError(f"The constant {name!r} is the text {stated!r}. Only a number can be varied.")
        # A deck that got 20 may refuse 20.0.
        constants = {
            **constants,
            name: int(value) if isinstance(stated, Integral) and value.is_integer() else value,
        }
        return (
            replace(block, constants=constants)
            if case is None
            else replace(block, cases={**block.cases, case: constants})
        )

    def at(value: float) -> Problem:
        return _with(
            problem,
            "blocks",
            {family: changed(problem.blocks[family], case, value) for family, case in places},
        )

    return Dial(at)
