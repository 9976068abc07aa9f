"""The ExecComps at the end of a model become formulas, which the solver knows exactly and never calls."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import openmdao.api as om

from asyncdfo._base.types import Array
from asyncdfo.openmdao._model import Model
from asyncdfo.openmdao._parts import Part
from asyncdfo.openmdao._terms import NoFormula, Term, outputs_of, through


class Formulas:
    def __init__(self, model: Model, moving: Sequence[Part], stems: Mapping[str, str]) -> None:
        """`stems` has what a formula would call each output of the moving parts."""
        self._model, self._stems = model, stems
        self.parts: list[Part] = []
        self.responses: dict[str, Any] = {}
        """The terms of those that these parts give, by the driver's names."""
        self._outputs: dict[str, Any] = {}
        candidates = [part for part in moving if type(part.system) is om.ExecComp]
        while refused := self._translate(_last(moving, candidates)):
            candidates.remove(refused)

    def _translate(self, parts: Sequence[Part]) -> Part | None:
        """Returns the first part that has no formula."""
        self.parts, self.responses, self._outputs = list(parts), {}, {}
        for part in parts:
            try:
                inputs = {name: self._input(part, name) for name in part.system.get_io_metadata("input")}
                for name, terms in outputs_of(part.system, inputs).items():
                    self._outputs[f"{part.system.pathname}.{name}"] = terms
                for own, source in self._model.sources.items():
                    if source in part.outputs:
                        self.responses[own] = self._response(own, source)
            except NoFormula:
                return part
        return None

    def _input(self, part: Part, name: str) -> Any:
        def read() -> Any:
            part.fill_inputs()
            return part.system._inputs[name]

        return self._from(self._model.group.get_source(f"{part.system.pathname}.{name}"), read)

    def _response(self, own: str, source: str) -> Any:
        terms = self._from(source, lambda: self._model.responses()[own])
        if not all(isinstance(each, Term) for each in terms):
            raise NoFormula
        return terms

    def _from(self, source: str, read: Callable[[], Any]) -> Any:
        """The terms of something that OpenMDAO derives from this output."""
        held = self._model.output(source)
        return _probed(lambda value: self._model.set_output(source, value), held, read, self._entries(source))

    def _entries(self, source: str) -> Callable[[int], Any]:
        model = self._model
        if source in self._outputs:
            return self._outputs[source].item  # type: ignore[no-any-return]
        if source in self._stems:
            return _named(self._stems[source], model.output(source).size)
        if source not in model.designed:
            return model.output(source).item
        if len(model.designed[source]) > 1:
            raise NoFormula
        (name,) = model.designed[source]
        held = model.design[name].copy()
        entries = _named(name, held.size)
        terms = _probed(lambda x: model.set_design({name: x}), held, lambda: model.output(source), entries)
        return terms.item  # type: ignore[no-any-return]


def relation(text: str, lower: float, upper: float) -> str | None:
    """None if there is no limit."""
    if lower == upper:
        return f"{text} == {lower}"
    if lower == -math.inf:
        return None if upper == math.inf else f"{text} <= {upper}"
    return f"{text} >= {lower}" if upper == math.inf else f"{lower} <= {text} <= {upper}"


def _last(moving: Sequence[Part], candidates: Sequence[Part]) -> list[Part]:
    """The candidates that feed only later ones of their kind. None if that would leave nothing to run."""
    found: list[Part] = []
    for part in reversed(candidates):
        if all(taker in found for taker in moving if part in taker.sources.values()):
            found.insert(0, part)
    return found if len(found) < len(moving) else []


def _named(name: str, size: int) -> Callable[[int], Term]:
    return lambda entry: Term(name if size == 1 else f"{name}[{entry}]")


def _probed(
    write: Callable[[Array], None], held: Array, read: Callable[[], Any], entry: Callable[[int], Any]
) -> Any:
    """The terms of what is read after such entries are written. The model is left as it was."""

    def convert(values: Array) -> Array:
        write(values)
        return np.array(read(), float).ravel()

    try:
        return through(convert, held.size, entry)
    finally:
        convert(held)
