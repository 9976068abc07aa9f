"""A model with PEST's template and instruction files."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import read_text
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Prepared
from asyncdfo.adapters._process.program import CommandLine, Program, beside, home
from asyncdfo.adapters._reading import placeholders
from asyncdfo.adapters._reading.instructions import Instructions, header
from asyncdfo.adapters._reading.outputs import STDOUT, Found, written
from asyncdfo.adapters._reading.placeholders import Field, Pieces
from asyncdfo.adapters._settings import PathLike
from asyncdfo.adapters.command import local_names, read_templates, template_paths
from asyncdfo.errors import ProblemError
from asyncdfo.simulator import Call


class Pest(Driver):
    """Writes a model's input files from PEST templates, runs it, and reads it with PEST instructions.

    Args:
        template: `{input file: template file}`.
        instructions: `{output file: instruction file}`. The name "-" stands for standard output.
        cost: The observation that is the cost. By default it is the only one, or the one named "cost".
        observed: `{observation: measured value}`, or `[value, weight]` for each. The cost is then PEST's own,
            the sum of the squared weighted residuals.

    Every observation is an output, named in lower case. The other arguments are those of `Command`.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        template: Mapping[str, PathLike],
        instructions: Mapping[str, PathLike],
        cost: str | None = None,
        observed: Mapping[str, float | Sequence[float]] | None = None,
        files: Sequence[PathLike] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
    ) -> None:
        folder = home(folder)
        templates = template_paths(template)
        readers = {
            STDOUT if name == "-" else _settings.local_name("instructions", name): _settings.text(name, path)
            for name, path in _settings.table("instructions", instructions, '{ "a.out" = "a.ins" }').items()
        }
        texts = read_templates(templates, folder, named=isinstance(template, Mapping))
        self._decks = {name: _template(text, templates[name]) for name, text in texts.items()}
        self._readers = {name: Instructions(read_text(beside(folder, p)), p) for name, p in readers.items()}
        self._results = list(readers)

        names = [name for reader in self._readers.values() for name in reader.names]
        if not names:
            raise ProblemError("The `instructions` read no observation. Add one, such as !cost!.")
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ProblemError(
                f"The `instructions` read {twice[0]!r} twice. Rename one, or skip it with 'dum'."
            )
        self._observed = _measurements(observed, names)
        if self._observed and (cost is not None or "cost" in names):
            raise ProblemError(
                "With `observed`, the cost is the misfit. No observation can be the cost as well."
            )
        self._cost = names[0] if len(names) == 1 else None
        if cost is not None:
            self._cost = _observation("cost", cost, names)
        self.output_names = tuple(dict.fromkeys(names + ["cost"] * bool(self._cost or self._observed)))

        program = Program(
            command, files=files, env=env, folder=folder, local=local_names(templates, self._results)
        )
        super().__init__(
            program, timeout, [beside(folder, p) for p in [*templates.values(), *readers.values()]]
        )

    def select_inputs(self, variables: Collection[str]) -> tuple[str, ...]:
        """The templates' parameters, spelt as the variables are."""
        fields = [*self._program.fields, *placeholders.fields_of(*self._spelt(variables).values())]
        return tuple(dict.fromkeys(field.name for field in fields))

    def _spelt(self, variables: Collection[str]) -> dict[str, Pieces]:
        folded = {name.lower(): name for name in variables}

        def spell(piece: str | Field) -> str | Field:
            if isinstance(piece, str) or piece.name in variables:
                return piece
            return replace(piece, name=folded.get(piece.name.lower(), piece.name))

        return {name: tuple(map(spell, pieces)) for name, pieces in self._decks.items()}

    def _signature(self) -> dict[str, Any]:
        observed = {name: list(pair) for name, pair in self._observed.items()}
        return {"template": list(self._decks), "outputs": list(self._results), "cost": observed or self._cost}

    def _prepare(self, call: Call) -> Prepared:
        decks = self._spelt(call.given)
        inputs = placeholders.rounded([*self._program.fields, *placeholders.fields_of(*decks.values())], call)
        return Prepared(inputs, {name: placeholders.fill(pieces, inputs) for name, pieces in decks.items()})

    def _read(self, folder: Path) -> dict[str, Found]:
        outputs: dict[str, Found] = {}
        for name, reader in self._readers.items():
            outputs |= reader.read(written(folder, name))
        if self._observed:
            misfit = unit = 0.0
            for name, (measured, weight) in self._observed.items():
                residual, step = weight * (float(outputs[name].value) - measured), weight * outputs[name].unit
                misfit += residual * residual
                unit += (2 * abs(residual) + step) * step
            outputs["cost"] = Found(misfit, unit, "the squared weighted residuals")
        elif self._cost:
            outputs["cost"] = outputs[self._cost]
        return outputs

    def _expected(self) -> str:
        return f"exit code 0, and {', '.join(self._results)} as the instructions describe"


def _template(text: str, name: str) -> Pieces:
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
            elif len(part) < 997 and (match := re.fullmatch(r"(\S+?)(?:\[([0-9]{1,9})\])?", part.strip())):
                entry = int(match[2]) if match[2] else None
                source = f"{marker}{part}{marker} ({name}, line {number})"
                pieces.append(Field(match[1], entry, str(len(part) + 2), source))
            else:
                raise ProblemError(
                    f"{name}, line {number}: a field must hold one name, as in {marker} k1 {marker}."
                )
        pieces.append("\n")
    return tuple(pieces[:-1])


def _observation(key: str, name: object, names: Collection[str]) -> str:
    lowered = _settings.text(key, name).lower()
    if lowered not in names:
        raise ProblemError(
            f"`{key}` names {name!r}, which the instructions do not read. {suggest(lowered, names)}"
        )
    return lowered


def _measurements(observed: object, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    measurements = {}
    known = dict.fromkeys(names)
    for name, entry in _settings.table("observed", observed, "{ head1 = 3.2, head2 = [4.1, 0.5] }").items():
        value, weight = entry if isinstance(entry, list | tuple) and len(entry) == 2 else (entry, 1.0)
        key = f"observed.{name}"
        measurements[_observation("observed", name, known)] = (
            _settings.number(key, value),
            abs(_settings.number(key, weight)),
        )
    return measurements
