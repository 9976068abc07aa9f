"""A model's parts as simulators, and the problem that they make with the driver's variables and responses."""

import inspect
import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om

from asyncdfo._base.digests import digest
from asyncdfo._base.types import Array, Value
from asyncdfo._statement.compile import NotedProblem
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.openmdao._mailbox import Mailbox
from asyncdfo.openmdao._parts import Part, Unsplit, reached, split
from asyncdfo.problem import Block, Problem, Variable
from asyncdfo.simulator import Call, Reading

_REMEMBERED_CALLS = 200
_FAR = 1e30
"""OpenMDAO's mark of a missing bound."""


class _State(NamedTuple):
    """What a call has left in its subsystem."""

    given: Mapping[str, Any]
    inputs: Array
    outputs: Array


class Subsystem:
    """A simulator that runs one part of the model, or all of it."""

    def __init__(self, statement: "Statement", system: Any, run: Callable[[], object]) -> None:
        self._statement, self.system, self._run = statement, system, run
        self.inputs: list[str] = []
        self.linked: dict[str, str] = {}
        """The output of the model that each of its links stands for."""
        self.given: dict[str, str] = {}
        """Likewise, for its outputs that links take."""
        self.responses: dict[str, str] = {}
        """The driver's name for each of its other outputs."""
        self.limits: dict[str, tuple[Value, Value]] = {}
        self.states: deque[_State] = deque(maxlen=_REMEMBERED_CALLS)

    def signature(self) -> dict[str, Any]:
        """A digest of the model's code, options, connections and constants, for `reuse`."""
        return {"model": self._statement.fingerprint, "subsystem": self.system.pathname}

    async def evaluate(self, call: Call) -> Reading:
        return await self._statement.mailbox.run(lambda: self._call(call.inputs))

    def _call(self, given: Mapping[str, Any]) -> Reading:
        statement, outputs = self._statement, self._statement.model._outputs
        statement.set_design(given)
        for name, source in self.linked.items():
            statement.set_output(source, given[name])
        before = self.system._outputs.asarray(copy=True)
        try:
            self._run()
            found = {name: np.ravel(outputs[source]).copy() for name, source in self.given.items()}
            responses = statement.responses() if self.responses else {}
            found |= {name: np.ravel(responses[own]) for name, own in self.responses.items()}
        except om.AnalysisError as error:
            raise CallFailed(f"AnalysisError: {error}") from None
        finally:
            # A solver starts from its last states, so one failure must not spoil all later calls.
            if not np.isfinite(self.system._outputs.asarray()).all():
                self.system._outputs.set_val(before)
        self.states.append(_State(given, *(each.asarray(copy=True) for each in self._vectors())))
        return Reading({name: float(value[0]) if value.size == 1 else value for name, value in found.items()})

    def _vectors(self) -> tuple[Any, Any]:
        return self.system._inputs, self.system._outputs

    def recall(self, design: Mapping[str, Any]) -> bool:
        """Restore its call at this design whose links are nearest to what their sources hold now."""
        outputs = self._statement.model._outputs

        def distance(state: _State) -> float:
            return sum(
                np.abs(state.given[n] - np.ravel(outputs[own])).sum() for n, own in self.linked.items()
            )

        matching = [
            state
            for state in reversed(self.states)
            if all(np.allclose(state.given[name], design[name], 1e-9, 0.0) for name in self.inputs)
        ]
        if state := min(matching, key=distance, default=None):
            for vector, values in zip(self._vectors(), (state.inputs, state.outputs), strict=True):
                vector.set_val(values)
        return state is not None


class Statement:
    """Everything is in the driver's scaled values, as OpenMDAO's own optimizers see it."""

    def __init__(self, driver: Any, mailbox: Mailbox) -> None:
        self._driver, self.mailbox = driver, mailbox
        self.model = driver._problem().model
        self._design = {name: np.ravel(each).copy() for name, each in driver.get_design_var_values().items()}
        self._names = _identifiers(self._design)
        self.subsystems: dict[str, Subsystem] = {}
        self.is_split = False
        self.fingerprint = _fingerprint(self.model, driver)

    def set_design(self, values: Mapping[str, Any]) -> None:
        """Those that are not given stay as they are."""
        for own, name in self._names.items():
            if name in values:
                self._design[own][:] = values[name]
        vector = self._driver._vectors["design_var"]
        vector.set_data(np.concatenate(list(self._design.values())), driver_scaling=True)
        self._driver._set_design_vars(driver_scaling=True)

    def set_output(self, source: str, value: Any) -> None:
        self.model._outputs[source] = np.reshape(value, np.shape(self.model._outputs[source]))

    def responses(self) -> dict[str, Any]:
        return {**self._driver.get_objective_values(), **self._driver.get_constraint_values()}

    def problem(self, run_model: Callable[[], object], *, may_split: bool) -> tuple[Problem, list[str]]:
        """With the notices that the user should see. `run_model` runs and records the whole model."""
        notices, links = [], {}
        try:
            links = self._split() if may_split else {}
        except Unsplit as reason:
            notices.append(f"The model runs as one block, since {reason}.")
        if not self.is_split:
            whole = self.subsystems["model"] = Subsystem(self, self.model, run_model)
            whole.inputs = list(self._names.values())
            self._add_responses(lambda source: whole)
        blocks = {name: Block(each, links=links.get(name, {})) for name, each in self.subsystems.items()}
        return NotedProblem(self._variables(), blocks, notices=tuple(notices)), notices

    def _variables(self) -> dict[str, Variable]:
        bounds, variables = self._driver._autoscaler.get_bounds_scaling("design_var"), {}
        for own, start in self._design.items():
            rows = [start, *_sides(bounds[own], start.size)]
            variables[self._names[own]] = Variable(*(row if start.size > 1 else row[0] for row in rows))
        return variables

    def _add_responses(self, home: Callable[[str], Subsystem]) -> None:
        driver = self._driver
        if len(driver._objs) != 1 or next(iter(driver._objs.values()))["size"] != 1:
            raise ProblemError(
                "The model needs one objective, of one number. Add up its terms in an ExecComp."
            )
        for own, meta in driver._objs.items():
            home(meta["source"]).responses["cost"] = own
        bounds = driver._autoscaler.get_bounds_scaling("constraint")
        for own, name in _identifiers(driver._cons, taken=["cost"]).items():
            subsystem, size = home(driver._cons[own]["source"]), driver._cons[own]["size"]
            lower, upper = _sides(bounds[own], size)
            subsystem.responses[name] = own
            subsystem.limits[name] = (lower, upper) if size > 1 else (float(lower[0]), float(upper[0]))

    def _split(self) -> dict[str, dict[str, Any]]:
        """Makes a block of each part between a design variable and a response. Returns the links."""
        driver, designed = self._driver, dict[str, list[str]]()
        for own, meta in driver._designvars.items():
            designed.setdefault(meta["source"], []).append(self._names[own])
        parts = split(self.model, designed)
        owners = {name: part for part in parts for name in part.outputs}
        responses = [meta["source"] for meta in (*driver._objs.values(), *driver._cons.values())]
        needed = reached(parts, [owners[name] for name in responses if name in owners], downstream=False)
        moving = reached(needed, [p for p in needed if designed.keys() & p.sources.keys()], downstream=True)
        fixed = [part for part in needed if part not in moving]
        if len(moving) < 2 and not fixed:
            return {}
        for part in fixed:
            if any(owner in fixed[fixed.index(part) :] for owner in part.sources.values()):
                raise Unsplit(f"{part.system.pathname!r} is in a loop that no design variable moves")
        for part in fixed:
            part.run()
        self.is_split = True
        names = _identifiers([part.system.pathname for part in moving], taken=["design"])
        blocks = {part: names[part.system.pathname] for part in moving}
        for part, name in blocks.items():
            self.subsystems[name] = Subsystem(self, part.system, part.run)
            self.subsystems[name].inputs = [
                each for source in part.sources for each in designed.get(source, ())
            ]

        def home(source: str) -> Subsystem:
            if owners.get(source) in blocks:
                return self.subsystems[blocks[owners[source]]]
            # A response that is a design variable, or a constant, needs nothing to be run.
            direct = self.subsystems.setdefault("design", Subsystem(self, self.model._auto_ivc, lambda: None))
            wanted = designed.get(source) or direct.inputs or list(self._names.values())[:1]
            direct.inputs = list(dict.fromkeys([*direct.inputs, *wanted]))
            return direct

        self._add_responses(home)
        return self._links(blocks)

    def _links(self, blocks: Mapping[Part, str]) -> dict[str, dict[str, Any]]:
        """A connection that runs backwards starts from the value that the model holds."""
        order = list(blocks)
        linked = [source for part in order for source, owner in part.sources.items() if owner in blocks]
        taken = [
            *self._names.values(),
            *(name for each in self.subsystems.values() for name in each.responses),
        ]
        names, links = _identifiers(linked, taken), dict[str, dict[str, Any]]()
        for part, block in blocks.items():
            for source, owner in part.sources.items():
                if owner is None or owner not in blocks:
                    continue
                name = names[source]
                self.subsystems[block].linked[name] = self.subsystems[blocks[owner]].given[name] = source
                link = links.setdefault(block, {})[name] = {"from": f"{blocks[owner]}.{name}"}
                if order.index(owner) >= order.index(part):
                    start = np.ravel(self.model._outputs[source]).copy()
                    link["start"] = start if start.size > 1 else float(start[0])
        return links

    def recall(self, x: Array) -> bool:
        """Put the model's parts as they were at this design, if all have been run there."""
        ends = np.cumsum([each.size for each in self._design.values()])
        design = dict(zip(self._names.values(), np.split(x, ends), strict=False))
        found = all(each.recall(design) for _ in range(2) for each in self.subsystems.values())
        self.set_design(design)
        return found


def _sides(bounds: Any, size: int) -> tuple[Array, Array]:
    equals = getattr(bounds, "equals", None)
    lower, upper = (bounds.lower, bounds.upper) if equals is None else (equals, equals)
    lower, upper = (
        np.full(size, far if side is None else np.ravel(side), float)
        for side, far in ((lower, -np.inf), (upper, np.inf))
    )
    return np.where(lower <= -_FAR, -np.inf, lower), np.where(upper >= _FAR, np.inf, upper)


def _identifiers(names: Iterable[str], taken: Sequence[str] = ()) -> dict[str, str]:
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
