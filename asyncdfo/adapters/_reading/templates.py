"""PEST's template files, and the way from the problem's variables to their parameters."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo.adapters import _settings
from asyncdfo.adapters._reading import placeholders
from asyncdfo.adapters._reading.instructions import header
from asyncdfo.adapters._reading.placeholders import Field, Pieces
from asyncdfo.errors import ProblemError
from asyncdfo.simulator import Call, Input


class Rule(NamedTuple):
    """A parameter is its variable, or a fixed value, times `ratio` times `scale`, plus `offset`."""

    variable: str
    value: float | None = None
    ratio: float = 1.0
    scale: float = 1.0
    offset: float = 0.0


def read_template(text: str, name: str, *, no_exponent: bool = False, zero_padded: bool = False) -> Pieces:
    marker, lines = header(text, "ptf", name)
    pieces: list[str | Field] = []
    for number, line in enumerate(lines, 2):
        parts = line.split(marker)
        if len(parts) % 2 == 0:
            raise ProblemError(
                f"{name}, line {number}: a {marker} has no partner. A field is {marker} name {marker}."
            )
        for index, part in enumerate(parts):
            if index % 2 == 0:
                pieces.append(part)
            elif len(part) < 997 and len(part.split()) == 1:
                source = f"{marker}{part}{marker} ({name}, line {number})"
                pieces.append(Field(part.strip(), None, str(len(part) + 2), source, no_exponent, zero_padded))
            else:
                raise ProblemError(
                    f"{name}, line {number}: a field must hold one name, as in {marker} k1 {marker}."
                )
        pieces.append("\n")
    return tuple(pieces[:-1])


class Templates:
    def __init__(self, decks: Mapping[str, Pieces], parameters: object) -> None:
        self.decks = decks
        self._fields = placeholders.fields_of(*decks.values())
        known = {field.name.lower() for field in self._fields}
        self.rules: dict[str, Rule] = {}
        for name, spec in _settings.table("parameters", parameters, "{ k1 = { scale = 2 } }").items():
            if name.lower() not in known:
                raise ProblemError(
                    f"`parameters` names {name!r}, which is in no template. {suggest(name, sorted(known))}"
                )
            self.rules[name.lower()] = _rule(name, spec)

    def variables(self, variables: Collection[str]) -> list[str]:
        """Those that the parameters come from."""
        return [source.name for source in self._sources(variables).values() if source]

    def _sources(self, variables: Collection[str]) -> dict[Field, Field | None]:
        """Each field as one of its variable, which may be in another case. None for a fixed parameter."""
        folded = {name.lower(): name for name in variables}

        def spelt(name: str) -> str:
            return name if name in variables else folded.get(name.lower(), name)

        def source(field: Field) -> Field | None:
            rule = self.rules.get(field.name.lower()) or Rule(field.name)
            name = spelt(rule.variable)
            entry = re.fullmatch(r"(.+)\[([0-9]{1,9})\]", name)
            if rule.value is not None:
                return None
            if entry and name not in variables and spelt(entry[1]) in variables:
                return replace(field, name=spelt(entry[1]), index=int(entry[2]))
            return replace(field, name=name)

        return {field: source(field) for field in self._fields}

    def fill(self, call: Call, others: Sequence[Field]) -> tuple[dict[str, Input], dict[str, str]]:
        """The inputs as the files and these other fields can write them, and the text of each file."""
        sources = self._sources(call.given)
        direct: dict[Field, Field] = {}
        derived = defaultdict[str, list[Field]](list)
        for field, source in sources.items():
            rule = self.rules.get(field.name.lower())
            if source and (rule is None or rule == Rule(rule.variable)):
                direct[field] = source
            else:
                derived[field.name.lower()].append(field)
        inputs = placeholders.rounded([*others, *direct.values()], call)
        texts: dict[Field, str] = {}
        # A variable follows the rounding of its own parameter, and never that of one tied to it.
        settled = {(source.name, source.index) for source in [*others, *direct.values()]}
        for name in sorted(derived, key=lambda name: self.rules[name].ratio != 1):
            fields, source = derived[name], sources[derived[name][0]]
            follows = source is not None and (source.name, source.index) not in settled
            value = _derived(self.rules[name], fields, source, inputs, call, follows=follows)
            texts |= {field: field.write(value) for field in fields}
            settled |= {(source.name, source.index)} if source else set()
        texts |= {field: source.fill(inputs) for field, source in direct.items()}
        return inputs, {
            name: "".join(piece if isinstance(piece, str) else texts[piece] for piece in pieces)
            for name, pieces in self.decks.items()
        }


def _derived(
    rule: Rule,
    fields: Sequence[Field],
    source: Field | None,
    inputs: dict[str, Input],
    call: Call,
    *,
    follows: bool,
) -> float:
    """A parameter's value, as all its fields can write it. If its variable `follows`, `inputs` is changed."""
    factor = rule.ratio * rule.scale
    if source is None:
        return placeholders.writable((rule.value or 0.0) * factor + rule.offset, fields)
    entries = source.entries(inputs)
    values = np.array(inputs[source.name])
    if len(entries) > 1 or values.dtype.kind not in "fi":
        raise ProblemError(f"{source.source} is scaled, so it needs one number. {source.name} is not one.")
    exact = float(values.flat[entries[0]]) * factor + rule.offset
    bounds = (call.bounds or {}).get(source.name, (-math.inf, math.inf))
    low, high = (float(np.broadcast_to(bound, values.shape).flat[entries[0]]) for bound in bounds)
    if not (follows and low < high and values.dtype.kind == "f" and source.name in call.inputs):
        return placeholders.writable(exact, fields)
    value = placeholders.writable(exact, fields, *sorted(end * factor + rule.offset for end in (low, high)))
    if value != exact:
        values.flat[entries[0]] = min(max((value - rule.offset) / factor, low), high)
        inputs[source.name] = values if values.ndim else values.item()
    return value


def _rule(name: str, spec: object) -> Rule:
    key = f"parameters.{name}"
    stated = _settings.table(key, spec, '{ variable = "k1", ratio = 0.5 }')
    for word in stated:
        if word not in Rule._fields:
            raise ProblemError(f"`{key}` has the unknown key {word!r}. {suggest(word, Rule._fields)}")
    if "variable" in stated and "value" in stated:
        raise ProblemError(f"`{key}` has both `variable` and `value`. Keep one.")
    variable = _settings.text(f"{key}.variable", stated.pop("variable", name))
    rule = Rule(variable, **{word: _settings.number(f"{key}.{word}", each) for word, each in stated.items()})
    if rule.ratio * rule.scale == 0:
        raise ProblemError(f"`{key}` would be the same whatever its variable. Give it a fixed `value`.")
    return rule
