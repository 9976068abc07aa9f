"""SciPy's `args` and nonlinear constraints, as blocks and their outputs."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array
from asyncdfo._statement.inputs import function_of
from asyncdfo._statement.language.syntax import Name, Relation
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block
from asyncdfo.simulator import is_simulator

_KEYS = ("type", "fun", "jac", "args")
_UPPER_SIDES = {"eq": 0.0, "ineq": np.inf}


class _Bound(NamedTuple):
    """A function with its further arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def same(self, other: "_Bound") -> bool:
        return self.function == other.function and list(map(id, self.args)) == list(map(id, other.args))


def with_args(block: Block, args: object, place: str) -> Block:
    if not (args := _as_args(args)):
        return block
    if (function := function_of(block.simulator)) is None:
        raise ProblemError(f"{place} is not a function, so it cannot take 'args'. Use 'constants' instead.")
    bound = partial(_call, function, args)
    simulator: Any = block.simulator
    return replace(block, simulator=bound if function is simulator else simulator.around(bound))


def _as_args(args: object) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def is_dictionary(constraint: object) -> bool:
    """Whether it is one constraint in SciPy's old style, and not several by name."""
    return isinstance(constraint, Mapping) and (
        callable(constraint.get("fun")) or str(constraint.get("type")).lower() in _UPPER_SIDES
    )


class Nonlinear:
    """Gathers the constraints' functions. Each is called once at a point, however many constraints use it."""

    def __init__(self, lone: Block | None, args: object) -> None:
        """If the only term is a plain function of all of x, its block gives the constraints' values too."""
        self._functions: dict[str, _Bound] = {}
        self._host: _Bound | None = None
        if lone is not None and not (lone.constants or lone.cases or is_simulator(lone.simulator)):
            function: Any = lone.simulator
            if not any(map(inspect.iscoroutinefunction, (function, type(function).__call__))):
                self._host = _Bound(function, _as_args(args))

    def relation(
        self, constraint: NonlinearConstraint | Mapping[str, Any], number: int, place: str
    ) -> Relation:
        bound, low, high = _read(constraint, place)
        if self._host is not None and self._host.same(bound):
            return Relation(low, Name("cost", "term0"), high)
        name = next(
            (name for name, each in self._functions.items() if each.same(bound)), f"constraint{number}"
        )
        self._functions[name] = bound
        return Relation(low, Name(name, name if self._host is None else "term0"), high)

    def functions(self) -> dict[str, Callable[..., Any]]:
        """By the name of the block that is to call each. One of them may take the lone term's place."""
        if self._host is None or not self._functions:
            return {name: partial(_outputs, None, {name: each}) for name, each in self._functions.items()}
        return {"term0": partial(_outputs, self._host, self._functions)}


def _read(constraint: NonlinearConstraint | Mapping[str, Any], place: str) -> tuple[_Bound, Array, Array]:
    function: Any
    if isinstance(constraint, NonlinearConstraint):
        function, args = constraint.fun, ()
        low = checks.numbers(constraint.lb, f"{place}: lb", finite=False)
        high = checks.numbers(constraint.ub, f"{place}: ub", finite=False)
    else:
        for key in constraint:
            if key not in _KEYS:
                raise ProblemError(f"{place} has no key {checks.show(key)}. {suggest(str(key), _KEYS)}")
        if (kind := str(constraint.get("type")).lower()) not in _UPPER_SIDES:
            raise ProblemError(
                f"{place}: its 'type' must be 'ineq', for fun(x) >= 0, or 'eq', not "
                f"{checks.show(constraint.get('type'))}."
            )
        function, args = constraint.get("fun"), constraint.get("args", ())
        low, high = np.array(0.0), np.array(_UPPER_SIDES[kind])
    if not callable(function):
        raise ProblemError(
            f"{place} needs a function as its 'fun', not {checks.show(function)}. Pass it without calling it."
        )
    # SciPy unpacks whatever a dictionary gives as its 'args'.
    return _Bound(function, tuple(args) if checks.is_list(args) else (args,)), low, high


def _call(function: Callable[..., Any], args: Sequence[Any], x: Array) -> Any:
    return function(x, *args)


def _outputs(term: _Bound | None, functions: Mapping[str, _Bound], x: Array) -> dict[str, Any]:
    """Each function gets its own x, and its values are copied, since it may reuse an array."""
    returned = {}
    if term is not None:
        function, args = term
        returned = function(x.copy(), *args)
    outputs = dict(returned) if isinstance(returned, Mapping) else {"cost": returned}
    for name in functions:
        function, args = functions[name]
        value = function(x.copy(), *args)
        outputs[name] = value.copy() if isinstance(value, np.ndarray) else value
    return outputs
