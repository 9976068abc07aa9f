"""A model with PEST's template and instruction files."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import read_text
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Prepared
from asyncdfo.adapters._process.program import CommandLine, Program, several
from asyncdfo.adapters._process.user_files import beside, home
from asyncdfo.adapters._reading.found import STDOUT, Found, misfit, written
from asyncdfo.adapters._reading.instructions import Instructions
from asyncdfo.adapters._reading.templates import Templates, read_template
from asyncdfo.adapters._settings import PathLike
from asyncdfo.adapters.command import local_names, read_templates, template_paths
from asyncdfo.errors import ProblemError
from asyncdfo.simulator import Call


class Pest(Driver):
    """Writes a model's input files from PEST templates, runs it, and reads it with PEST instructions.

    Args:
        template: `{input file: template file}`.
        instructions: `{output file: instruction file}`, or a list of them for a file. "-" is standard output.
        cost: The observation that is the cost. By default it is the only one, or the one named "cost".
        observed: `{observation: measured value}`, or `[value, weight]` for each. The cost is then PEST's own,
            the sum of the squared weighted residuals.
        parameters: For each parameter that is not simply the variable of its name, a mapping with some of
            `variable` (or a fixed `value`), `ratio`, `scale` and `offset`. The templates get
            variable * ratio * scale + offset.
        tpl_force_decimal: Whether the templates get numbers without an exponent, as in PEST++.
        fill_tpl_zeros: Whether those are padded with zeros instead of blanks.
        additional_ins_delimiters: Characters that the instructions treat as blanks, such as "|;".

    Every observation is an output, named in lower case. The other arguments are those of `Command`.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        template: Mapping[str, PathLike],
        instructions: Mapping[str, PathLike | Sequence[PathLike]],
        cost: str | None = None,
        observed: Mapping[str, float | Sequence[float]] | None = None,
        parameters: Mapping[str, Mapping[str, Any]] | None = None,
        tpl_force_decimal: bool = False,
        fill_tpl_zeros: bool = False,
        additional_ins_delimiters: str = "",
        before: str | Sequence[CommandLine] = (),
        after: str | Sequence[CommandLine] = (),
        files: Sequence[PathLike] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
    ) -> None:
        folder = home(folder)
        templates = template_paths(_slashed(template))
        texts = read_templates(templates, folder, named=isinstance(template, Mapping))
        no_exponent = _settings.flag("tpl_force_decimal", tpl_force_decimal)
        zero_padded = _settings.flag("fill_tpl_zeros", fill_tpl_zeros)
        delimiters = _delimiters(additional_ins_delimiters)
        self._file_options = {
            "tpl_force_decimal": no_exponent,
            "fill_tpl_zeros": zero_padded,
            "additional_ins_delimiters": delimiters,
        }
        decks = {
            name: read_template(text, templates[name], no_exponent=no_exponent, zero_padded=zero_padded)
            for name, text in texts.items()
        }
        self._templated = Templates(decks, parameters)
        pairs = [
            (STDOUT if name == "-" else _settings.local_name("instructions", _slashed(name)), _slashed(path))
            for name, paths in _settings.table("instructions", instructions, '{ "a.out" = "a.ins" }').items()
            for path in _settings.texts(name, paths)
        ]
        self._readers = [
            (name, Instructions(read_text(beside(folder, p)), p, delimiters)) for name, p in pairs
        ]
        self._results = [name for name, _ in pairs]
        self._name_outputs(cost, observed)
        program = Program(
            _with_slashes(command),
            files=_slashed(files),
            env=env,
            folder=folder,
            local=local_names(templates, self._results),
            before=[_with_slashes(each) for each in several("before", before)],
            after=[_with_slashes(each) for each in several("after", after)],
        )
        paths = [*templates.values(), *(path for _, path in pairs)]
        super().__init__(program, timeout, [beside(folder, path) for path in paths])

    def _name_outputs(self, cost: str | None, observed: object) -> None:
        names = [name for _, reader in self._readers for name in reader.names]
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

    @property
    def observed(self) -> dict[str, dict[str, list[Any]]]:
        values, weights = ([pair[at] for pair in self._observed.values()] for at in (0, 1))
        entry: dict[str, list[Any]] = {"names": list(self._observed), "value": values, "weight": weights}
        return {"observations": entry} if self._observed else {}

    def select_inputs(self, variables: Collection[str]) -> tuple[str, ...]:
        """The variables behind the templates' parameters."""
        names = [field.name for field in self._program.fields]
        return tuple(dict.fromkeys([*names, *self._templated.variables(variables)]))

    def _signature(self) -> dict[str, Any]:
        observed = {name: list(pair) for name, pair in self._observed.items()}
        return {
            "template": list(self._templated.decks),
            "outputs": list(self._results),
            "cost": observed or self._cost,
            "parameters": {name: list(rule) for name, rule in self._templated.rules.items()},
            **{name: value for name, value in self._file_options.items() if value},
        }

    def _prepare(self, call: Call) -> Prepared:
        inputs, files = self._templated.fill(call, self._program.fields)
        return Prepared(inputs, files, self._program.commands(inputs), self._results)

    def _read(self, folder: Path, call: Call, prepared: Prepared) -> dict[str, Found]:
        outputs: dict[str, Found] = {}
        for name, reader in self._readers:
            outputs |= reader.read(written(folder, name))
        if self._observed:
            outputs["cost"] = misfit((outputs[name], *pair) for name, pair in self._observed.items())
        elif self._cost:
            outputs["cost"] = outputs[self._cost]
        return outputs

    def _expected(self) -> str:
        return f"exit code 0, and {', '.join(dict.fromkeys(self._results))} as the instructions describe"


def _delimiters(stated: object) -> str:
    """A character that a number may hold would cut it short, or take its sign."""
    if not isinstance(stated, str) or re.search(r"[-+.0-9dDeE]", stated):
        expected = 'a text of characters that no number holds, such as "|;"'
        raise _settings.wrong("additional_ins_delimiters", stated, expected)
    return stated


def _slashed(paths: Any) -> Any:
    """Paths with forward slashes. Most studies were set up on Windows."""
    if isinstance(paths, Mapping):
        return {_slashed(name): _slashed(path) for name, path in paths.items()}
    if isinstance(paths, list | tuple):
        return [_slashed(path) for path in paths]
    return paths.replace("\\", "/") if isinstance(paths, str) else paths


def _with_slashes(command: CommandLine) -> CommandLine:
    """In a list, or between quotes, a backslash stays what it is."""
    if not isinstance(command, str):
        return command
    return re.sub(r"""('[^']*'|"(?:[^"\\]|\\.)*+"|\\[^\w.])|\\""", lambda match: match[1] or "/", command)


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
