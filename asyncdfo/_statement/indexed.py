"""Translates the arguments of `minimize` into a Problem with one vector variable, "x"."""

import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import coo_array, issparse

from asyncdfo._base import checks
from asyncdfo._base.types import Indices
from asyncdfo._statement.blocks import ArrayBlock, as_block, check_count
from asyncdfo._statement.bounds import read_bounds
from asyncdfo._statement.cases import cases_of
from asyncdfo._statement.compile import NotedProblem
from asyncdfo._statement.inputs import in_order, input_names
from asyncdfo._statement.language.syntax import Name, Node, Product, Relation, Sum, Times
from asyncdfo._statement.nonlinear import Nonlinear, is_dictionary, with_args
from asyncdfo._statement.penalties import Placed
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block, OutputConstraint, Problem, Variable
from asyncdfo.simulator import is_simulator


def indexed_problem(
    terms: Any,
    x0: Any,
    args: Any = (),
    *,
    objective: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    smooth: Any = True,
    noise: Any = None,
    scale: Any = None,
    log: Any = False,
    integrality: Any = None,
    regularizers: Any = (),
) -> Problem:
    """Blocks are named "term0", "term1", ..., and constraints "constraint0", ... unless they come by name."""
    start = np.atleast_1d(checks.numbers(x0, "x0"))
    if start.size == 0:
        raise ProblemError("x0 is empty. Give a start for each variable.")
    lone = callable(terms) or isinstance(terms, Block) or is_simulator(terms)
    wanted = "a function, or a list of (function, indices) pairs"
    pairs = [(terms, slice(None))] if lone else checks.sequence(terms, "The terms", wanted)
    check_count(len(pairs))
    flags, levels = for_each(smooth, len(pairs), "smooth"), for_each(noise, len(pairs), "noise")
    blocks = {}
    for number, pair in enumerate(pairs):
        name = f"term{number}"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ProblemError(f"Block {name!r} must be a pair (function, indices), not {checks.show(pair)}.")
        index = checks.indices(pair[1], start.size, f"Block {name!r}: the indices")
        block = with_args(as_block(pair[0], f"Block {name!r}"), args, f"Block {name!r}")
        blocks[name] = array_block(name, block, "x", index, flags[number], levels[number])
    nonlinear = Nonlinear(as_block(terms, "Block 'term0'") if lone else None, args)
    relations: dict[str, Any] = {}
    for number, (name, constraint) in enumerate(_by_name(constraints).items()):
        place = f"Constraint {name!r}"
        _warn_of_keep_feasible(constraint, place)
        if isinstance(constraint, NonlinearConstraint | Mapping):
            relations[name] = nonlinear.relation(constraint, number, place)
        else:
            relations[name] = _relation(constraint, start.size, len(pairs), place)
    for name, function in nonlinear.functions().items():
        block = replace(blocks[name], simulator=function) if name in blocks else Block(function)
        blocks[name] = array_block(name, block, "x", np.arange(start.size), True, None)
    integer = False if integrality is None else checks.flags(integrality, "'integrality'").tolist()
    lower, upper, notices = read_bounds(bounds, start)
    return NotedProblem(
        {"x": Variable(start, lower, upper, scale=scale, log=log, integer=integer)},
        blocks,
        relations,
        objective=objective,
        regularizers={"x": placed(regularizers, start.size)},
        notices=notices,
    )


def for_each(value: Any, count: int, what: str) -> list[Any]:
    """A setting for each block, from one for all or one for each."""
    if not checks.is_list(value):
        return [value] * count
    if len(values := list(value)) != count:
        raise ProblemError(
            f"{what!r} has {len(values)} entries for {count} blocks. Give one each, or one for all."
        )
    return values


def array_block(name: str, thing: Any, variable: str, index: Indices, smooth: Any, noise: Any) -> ArrayBlock:
    """A block that takes one array. A Block keeps the settings that it has changed from the defaults."""
    place = f"Block {name!r}"
    block = as_block(thing, place)
    settings = {field.name: getattr(block, field.name) for field in fields(Block)}
    settings["inputs"] = ("x",)
    if block.smooth is True:
        settings["smooth"] = smooth
    if block.noise is None:
        settings["noise"] = noise
    for case in cases_of(block, place).values():
        input_names(replace(case, inputs=("x",)), ("x",), place)
        settings["simulator"] = in_order(block.simulator, ("x",), place, case.constants)
    return ArrayBlock(**settings, variable=variable, index=index)


def placed(regularizers: Any, size: int) -> list[Any]:
    """From one regularizer or a list of them, each alone or paired with its indices."""

    def is_pair(item: Any) -> bool:
        return (
            isinstance(item, tuple)
            and len(item) == 2
            and (np.iterable(item[1]) or isinstance(item[1], slice | int))
        )

    if regularizers is None:
        return []
    several = isinstance(regularizers, list | tuple) and not is_pair(regularizers)
    return [
        Placed(item[0], checks.indices(item[1], size, "A regularizer's indices")) if is_pair(item) else item
        for item in (regularizers if several else [regularizers])
    ]


def _by_name(constraints: Any) -> Mapping[str, Any]:
    if constraints is None:
        return {}
    if isinstance(constraints, Mapping) and not is_dictionary(constraints):
        return constraints
    several = checks.is_list(constraints)
    return {
        f"constraint{number}": each for number, each in enumerate(constraints if several else [constraints])
    }


def _warn_of_keep_feasible(constraint: Any, place: str) -> None:
    if np.any(getattr(constraint, "keep_feasible", False)):
        warnings.warn(
            f"{place}: keep_feasible is ignored. Only the bounds hold at every call.",
            OptimizeWarning,
            stacklevel=1,
        )


def _relation(constraint: Any, size: int, terms: int, place: str) -> Relation | str:
    if isinstance(constraint, str):
        return constraint
    if not isinstance(constraint, LinearConstraint | OutputConstraint):
        raise ProblemError(
            f"{place} must be a LinearConstraint, a NonlinearConstraint, an OutputConstraint, a dictionary "
            f"or text, not a {type(constraint).__name__}."
        )
    parts: list[Node] = []
    if isinstance(constraint, OutputConstraint):
        if not isinstance(constraint.outputs, Mapping) or not constraint.outputs:
            raise ProblemError(f"{place}: give the outputs as {{(number of the term, name): weight}}.")
        parts = [_output(key, weight, terms, place) for key, weight in constraint.outputs.items()]
    if constraint.A is not None:
        parts.append(Product(read_matrix(constraint.A, f"{place}: A"), Name("x")))
    low = checks.numbers(constraint.lb, f"{place}: lb", finite=False)
    high = checks.numbers(constraint.ub, f"{place}: ub", finite=False)
    return Relation(low, Sum(tuple(parts)), high)


def _output(key: Any, weight: Any, terms: int, place: str) -> Node:
    match key:
        case (int() | np.integer() as number, str() as output) if -terms <= number < terms:
            name = Name(output, f"term{int(number) % terms}")
        case _:
            raise ProblemError(
                f"{place}: an output is named by a pair such as (0, 'steam'), with a term from 0 to "
                f"{terms - 1}, not by {checks.show(key)}."
            )
    what = f"{place}: the weight of {name}"
    if issparse(weight) or (factor := checks.numbers(weight, what, axes=2)).ndim == 2:
        return Product(read_matrix(weight, what), name)
    return Times(factor, name)


def read_matrix(matrix: Any, what: str) -> coo_array:
    """Dense or sparse. A flat list is one row."""
    if not issparse(matrix):
        return coo_array(np.atleast_2d(checks.numbers(matrix, what, axes=2)))
    stated: Any = matrix
    entries = coo_array(stated.reshape(-1, stated.shape[-1]))
    return coo_array((checks.numbers(entries.data, what), (entries.row, entries.col)), shape=entries.shape)
