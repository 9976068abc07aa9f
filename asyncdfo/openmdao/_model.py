"""Reads and writes a model's values, in the driver's scaling, as OpenMDAO's own optimizers see them."""

import inspect
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import openmdao.api as om

from asyncdfo._base.digests import digest
from asyncdfo._base.types import Array
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Variable

_FAR = 1e30
"""OpenMDAO's mark of a missing bound."""


class Model:
    def __init__(self, driver: Any) -> None:
        if len(driver._objs) != 1 or next(iter(driver._objs.values()))["size"] != 1:
            raise ProblemError(
                "The model needs one objective, of one number. Add up its terms in an ExecComp."
            )
        self._driver, self.group = driver, driver._problem().model
        self.fingerprint = _fingerprint(self.group, driver)
        starts, bounds = driver.get_design_var_values(), driver._autoscaler.get_bounds_scaling("design_var")
        self.design: dict[str, Array] = {}
        """The present values of the problem's variables."""
        self.variables: dict[str, Variable] = {}
        self.designed: dict[str, list[str]] = {}
        """The variables that set each output."""
        self._states: dict[str, str] = {}
        """The output that each of the other variables is."""
        for own, name in identifiers(starts).items():
            start = np.ravel(starts[own]).copy()
            self._add(name, driver._designvars[own]["source"], start, *_sides(bounds[own], start.size))
        self.sources: dict[str, str] = {
            own: meta["source"] for own, meta in (driver._objs | driver._cons).items()
        }
        """The output behind each response."""
        (self.objective,) = driver._objs
        bounds = driver._autoscaler.get_bounds_scaling("constraint")
        self.limits = {own: _sides(bounds[own], meta["size"]) for own, meta in driver._cons.items()}

    def _add(self, name: str, source: str, *rows: Array) -> None:
        self.design[name] = rows[0].copy()
        self.variables[name] = Variable(*map(plain, rows))
        self.designed.setdefault(source, []).append(name)

    def add_state(self, source: str, lower: Any, upper: Any) -> None:
        """Make a variable of an implicit output, which starts at its present value."""
        name, start = identifiers([source], list(self.design))[source], self.output(source)
        self._states[name] = source
        self._add(name, source, start, *_spread(lower, upper, start.size))

    def set_design(self, values: Mapping[str, Any]) -> None:
        """Those that are not given stay as they are."""
        for name in self.design.keys() & values.keys():
            self.design[name][:] = values[name]
        own = [each for name, each in self.design.items() if name not in self._states]
        self._driver._vectors["design_var"].set_data(np.concatenate(own), driver_scaling=True)
        self._driver._set_design_vars(driver_scaling=True)
        for name, source in self._states.items():
            self.set_output(source, self.design[name])

    def output(self, source: str) -> Array:
        return np.array(self.group._outputs[source], float).ravel()

    def set_output(self, source: str, value: Any) -> None:
        self.group._outputs[source] = np.reshape(value, np.shape(self.group._outputs[source]))

    def responses(self) -> dict[str, Any]:
        return {**self._driver.get_objective_values(), **self._driver.get_constraint_values()}


def plain(values: Array) -> Any:
    return values if values.size > 1 else float(values[0])


def _sides(bounds: Any, size: int) -> tuple[Array, Array]:
    equals = getattr(bounds, "equals", None)
    return _spread(bounds.lower, bounds.upper, size) if equals is None else _spread(equals, equals, size)


def _spread(lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    lower, upper = (
        np.full(size, far if side is None else np.ravel(side), float)
        for side, far in ((lower, -np.inf), (upper, np.inf))
    )
    return np.where(lower <= -_FAR, -np.inf, lower), np.where(upper >= _FAR, np.inf, upper)


def identifiers(names: Iterable[str], taken: Sequence[str] = ()) -> dict[str, str]:
    """A name that formulas can hold for each of these, unlike all others."""
    found: dict[str, str] = {}
    used = set(taken)
    for name in dict.fromkeys(names):
        word = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
        while word in used:
            word += "_"
        used.add(found.setdefault(name, word))
    return found


def _fingerprint(model: Any, driver: Any) -> str:
    """Whatever is shown by its address, such as a table in an option, counts as changed in every run."""
    responses = {**driver._designvars, **driver._objs, **driver._cons}
    keys = ("source", "indices", "units", "total_scaler", "total_adder")
    parts: list[object] = [[(name, *map(meta.get, keys)) for name, meta in responses.items()]]
    for system in model.system_iter(include_self=True):
        with suppress(OSError, TypeError):
            parts.append(inspect.getsource(inspect.getmodule(type(system)) or type(system)))
        solver = system.nonlinear_solver
        parts += [system.pathname, dict(system.options.items()), getattr(system, "_exprs", None)]
        parts += [type(solver).__name__, solver and dict(solver.options.items())]
        if isinstance(system, om.IndepVarComp):
            parts += [system._outputs.asarray().tobytes(), dict(system._discrete_outputs or {})]
    inputs = model.get_io_metadata("input", ["units"], return_rel_names=False)
    parts += [(name, meta.get("units"), model.get_source(name)) for name, meta in inputs.items()]
    with np.printoptions(threshold=2**62, floatmode="unique"):
        return digest(repr(parts))
