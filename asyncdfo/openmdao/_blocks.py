"""A model's parts as simulators, and the problem that they make with the driver's variables and responses."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om

from asyncdfo._base.types import Array, Value
from asyncdfo._statement.compile import NotedProblem
from asyncdfo.errors import CallFailed
from asyncdfo.openmdao._formulas import Formulas, relation
from asyncdfo.openmdao._mailbox import Mailbox
from asyncdfo.openmdao._model import Model, identifiers, plain
from asyncdfo.openmdao._parts import Part, Unsplit, reached, split
from asyncdfo.problem import Block
from asyncdfo.result import Result
from asyncdfo.simulator import Call, Reading

_REMEMBERED_CALLS = 200


class _State(NamedTuple):
    """What a call has left in its subsystem."""

    given: Mapping[str, Any]
    inputs: Array
    outputs: Array


class Subsystem:
    """A simulator that runs one part of the model, or all of it."""

    def __init__(self, model: Model, mailbox: Mailbox, system: Any, run: Callable[[], object]) -> None:
        self._model, self._mailbox, self.system, self._run = model, mailbox, system, run
        self.inputs: list[str] = []
        self.linked: dict[str, str] = {}
        """The output of the model that each of its links stands for."""
        self.given: dict[str, str] = {}
        """Likewise, for its outputs that links and formulas take."""
        self.residuals: dict[str, str] = {}
        """Likewise, for the residuals of its states."""
        self.responses: dict[str, str] = {}
        """The driver's name for each of its other outputs."""
        self.limits: dict[str, tuple[Value, Value]] = {}
        self.states: deque[_State] = deque(maxlen=_REMEMBERED_CALLS)

    def signature(self) -> dict[str, Any]:
        """A digest of the model's code, options, connections and constants, for `reuse`."""
        return {"model": self._model.fingerprint, "subsystem": self.system.pathname}

    async def evaluate(self, call: Call) -> Reading:
        return await self._mailbox.run(lambda: self._call(call.inputs))

    def _call(self, given: Mapping[str, Any]) -> Reading:
        model = self._model
        model.set_design(given)
        for name, source in self.linked.items():
            model.set_output(source, given[name])
        before = self.system._outputs.asarray(copy=True)
        try:
            self._run()
            responses = model.responses() if self.responses else {}
            found = {name: model.output(source) for name, source in self.given.items()}
            found |= {name: np.array(model.group._residuals[own]) for name, own in self.residuals.items()}
            found |= {name: responses[own] for name, own in self.responses.items()}
        except om.AnalysisError as error:
            raise CallFailed(f"AnalysisError: {error}") from None
        finally:
            # A solver starts from its last states, so one failure must not spoil all later calls.
            if not np.isfinite(self.system._outputs.asarray()).all():
                self.system._outputs.set_val(before)
        self.states.append(_State(given, *(each.asarray(copy=True) for each in self._vectors())))
        return Reading({name: plain(np.ravel(value)) for name, value in found.items()})

    def _vectors(self) -> tuple[Any, Any]:
        return self.system._inputs, self.system._outputs

    def recall(self, design: Mapping[str, Any]) -> bool:
        """Restore its call at this design whose links are nearest to what their sources hold now."""

        def distance(state: _State) -> float:
            return sum(
                np.abs(state.given[n] - self._model.output(own)).sum() for n, own in self.linked.items()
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
    def __init__(
        self, model: Model, mailbox: Mailbox, run_model: Callable[[], object], *, may_split: bool
    ) -> None:
        """`run_model` runs and records the whole model."""
        self._model, self._mailbox, self._run_model = model, mailbox, run_model
        self.subsystems: dict[str, Subsystem] = {}
        self._links: dict[str, dict[str, Any]] = {}
        self._formulas = Formulas(model, (), {})
        self._names = identifiers(model.limits, taken=["cost"]) | {model.objective: "cost"}
        """Of the responses."""
        self.notices: list[str] = []
        try:
            self.is_split = may_split and self._split()
        except Unsplit as reason:
            self.is_split = False
            self.notices.append(f"The model runs as one block, since {reason}.")
        if not self.is_split:
            whole = self._add_block("model", model.group, run_model)
            whole.inputs = list(model.design)
            self._add_responses(lambda source: whole)

    def problem(self) -> NotedProblem:
        objective = self._formulas.responses.get(self._model.objective)
        return NotedProblem(
            self._model.variables,
            {name: Block(each, links=self._links.get(name, {})) for name, each in self.subsystems.items()},
            {name: text for name, text, _, _ in self._constraints()},
            objective=None if objective is None else objective[0].text,
            notices=tuple(self.notices),
        )

    def _constraints(self) -> Iterator[tuple[str, str, str, int]]:
        """Those that are formulas: the name, the text, the response, and its entry."""
        for own, (lower, upper) in self._model.limits.items():
            for entry, term in enumerate(self._formulas.responses.get(own, ())):
                if text := relation(term.text, lower[entry], upper[entry]):
                    yield self._names[own] + f"[{entry}]" * (lower.size > 1), text, own, entry

    def expected(self, answer: Result) -> Iterator[tuple[str, int | slice, Value]]:
        """Each response, with some of its entries, and what the answer has for those."""
        yield self._model.objective, 0, answer.fun
        for name, _, own, entry in self._constraints():
            yield own, entry, answer.constraints[name].value
        for block, subsystem in self.subsystems.items():
            for name, own in subsystem.responses.items():
                yield own, slice(None), answer.outputs[block][name]

    def _add_block(self, name: str, system: Any, run: Callable[[], object]) -> Subsystem:
        return self.subsystems.setdefault(name, Subsystem(self._model, self._mailbox, system, run))

    def _add_responses(self, home: Callable[[str], Subsystem]) -> None:
        for own, source in self._model.sources.items():
            if own not in self._formulas.responses:
                subsystem, name = home(source), self._names[own]
                subsystem.responses[name] = own
                if sides := self._model.limits.get(own):
                    subsystem.limits[name] = plain(sides[0]), plain(sides[1])

    def _split(self) -> bool:
        """Makes a block or formulas of each part between a variable and a response, if that pays."""
        model = self._model
        if not (moving := self._moving_parts()):
            return False
        blocks = identifiers([part.system.pathname for part in moving], taken=["design"])
        homes = {source: blocks[part.system.pathname] for part in moving for source in part.outputs}
        states = [source for part in moving for source in part.states]
        names = identifiers([*homes, *states], [*model.design, *self._names.values()])
        given = {source: f"{block}.{names[source]}" for source, block in homes.items()}
        self._formulas = Formulas(model, moving, given)
        for part in moving:
            if part not in self._formulas.parts:
                subsystem = self._add_block(blocks[part.system.pathname], part.system, part.run)
                subsystem.inputs = [name for s in part.sources for name in model.designed.get(s, ())]
                subsystem.residuals = {names[source]: source for source in part.states}
                subsystem.limits = dict.fromkeys(subsystem.residuals, (0.0, 0.0))
        for place, part in enumerate(moving):
            for source, owner in part.sources.items():
                if owner in moving and owner not in self._formulas.parts:
                    self.subsystems[homes[source]].given[names[source]] = source
                    if part not in self._formulas.parts:
                        block, is_backwards = blocks[part.system.pathname], owner in moving[place:]
                        self.subsystems[block].linked[names[source]] = source
                        start = {"start": plain(model.output(source))} if is_backwards else {}
                        self._links.setdefault(block, {})[names[source]] = {"from": given[source], **start}
        self._add_responses(lambda s: self.subsystems[homes[s]] if s in homes else self._direct(s))
        return True

    def _moving_parts(self) -> Sequence[Part]:
        """Those that responses need and variables move. Runs the others that they need. Raises `Unsplit`."""
        model = self._model
        parts = split(model.group, model.designed)
        last = [
            part for part in parts if part.states or not set(model.sources.values()).isdisjoint(part.outputs)
        ]
        needed = reached(parts, last, downstream=False)
        varied = {*model.designed, *(source for part in parts for source in part.states)}
        moving = reached(needed, [part for part in needed if varied & part.sources.keys()], downstream=True)
        fixed = [part for part in needed if part not in moving]
        if len(moving) < 2 and not fixed:
            return ()
        for place, part in enumerate(fixed):
            if any(owner in fixed[place:] for owner in part.sources.values()):
                raise Unsplit(f"{part.system.pathname!r} is in a loop that no design variable moves")
        if states := {source: each for part in moving for source, each in part.states.items()}:
            # The model's own solver finds the states' first values, and so chooses among their roots.
            with suppress(om.AnalysisError):
                self._run_model()
            if not all(np.isfinite(model.output(source)).all() for source in states):
                raise Unsplit("its solver diverges at the start")
            for source, meta in states.items():
                model.add_state(source, meta["lower"], meta["upper"])
        for part in fixed:
            part.run()
        return moving

    def _direct(self, source: str) -> Subsystem:
        """For a response that is a variable, or a constant, and so needs nothing to be run."""
        direct = self._add_block("design", self._model.group._auto_ivc, lambda: None)
        wanted = self._model.designed.get(source) or direct.inputs or list(self._model.design)[:1]
        direct.inputs = list(dict.fromkeys([*direct.inputs, *wanted]))
        return direct

    def recall(self, x: Array) -> bool:
        """Put the model's blocks as they were at this design, if all have been run there."""
        ends = np.cumsum([each.size for each in self._model.design.values()])
        design = dict(zip(self._model.design, np.split(x, ends), strict=False))
        # In the second round, each block sees what its sources have restored in the first.
        found = all(each.recall(design) for _ in range(2) for each in self.subsystems.values())
        self._model.set_design(design)
        return found

    def run_formulas(self) -> None:
        for part in self._formulas.parts:
            part.run()
