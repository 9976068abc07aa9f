"""A program that takes its inputs as arguments or from decks, and prints or writes its outputs."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from asyncdfo._base.system import WINDOWS
from asyncdfo._base.text import read_text
from asyncdfo._tables.numbers import DecimalMark
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Prepared
from asyncdfo.adapters._process.program import CommandLine, Program, require_inert_on_windows, several
from asyncdfo.adapters._process.user_files import beside, home, tidy
from asyncdfo.adapters._reading import placeholders
from asyncdfo.adapters._reading.found import Found, files_in
from asyncdfo.adapters._reading.numbers import THOUSANDS
from asyncdfo.adapters._reading.outputs import Output
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call


class Command(Driver):
    r"""Runs a program once a call, in a fresh folder and without a shell.

    Args:
        command: A text or a list of arguments, with placeholders such as `{T}`, `{T:.6e}`, `{flow[2]}` and
            `{python}`.
        outputs: For each output a pattern such as `r"loss = (\S+)"`, or a mapping with the keys `pattern`,
            `file`, `json`, `vector`, `every` and `unit`, or for a table `column`, `at` and `dates`. By
            default the cost is the last number on standard output.
        template: Decks with placeholders, written into the call's folder: a path, a list of paths, or
            `{name to write: path}`.
        files: Files and folders to copy into the call's folder.
        stdin: The deck or file to give the program as its standard input.
        env: Environment variables to add.
        timeout: Seconds after which the program and all it started are ended, and the call fails.
        exit_codes: The exit codes that mean success.
        decimal: The decimal mark in the output, "." or ",". By default a doubtful comma fails the call.
        thousands: The mark between thousands: ",", ".", " " or "none". A doubtful one fails the call.
        before, after: Commands to run in the same folder before and after `command`: a text, or a list.
        folder: Where relative paths are found from. By default, the current folder.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        outputs: Mapping[str, str | Mapping[str, Any]] | None = None,
        template: PathLike | Sequence[PathLike] | Mapping[str, PathLike] | None = None,
        files: Sequence[PathLike] = (),
        stdin: str | None = None,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        exit_codes: Sequence[int] = (0,),
        decimal: DecimalMark = None,
        thousands: str | None = None,
        before: str | Sequence[CommandLine] = (),
        after: str | Sequence[CommandLine] = (),
        folder: PathLike | None = None,
    ) -> None:
        folder = home(folder)
        stated = _settings.table("outputs", outputs, r"{ cost = 'loss = (\S+)' }")
        self._outputs = {name: Output.stated(name, spec) for name, spec in stated.items()} or {
            "cost": Output()
        }
        self._states_outputs = bool(stated)
        self._results = [output.file for output in self._outputs.values() if output.file]
        if decimal not in (None, ".", ","):
            raise _settings.wrong("decimal", decimal, '"." or ","')
        if thousands not in (None, *THOUSANDS) or (thousands and thousands == decimal):
            raise _settings.wrong("thousands", thousands, '",", ".", " " or "none", and unlike `decimal`')
        self._decimal: DecimalMark = decimal or (
            "," if thousands == "." else "." if thousands == "," else None
        )
        self._thousands = thousands
        if len(set(self.output_names)) < len(self.output_names):
            raise ProblemError("`outputs` has a name that the axis of a table's column gets. Rename it.")
        if not (isinstance(exit_codes, Sequence) and exit_codes and all(type(c) is int for c in exit_codes)):
            raise _settings.wrong("exit_codes", exit_codes, "a list of whole numbers")
        self._exit_codes = sorted(exit_codes)

        templates = template_paths(template)
        self._decks = read_templates(templates, folder, named=isinstance(template, Mapping))
        local = local_names(templates, self._results)
        files = _settings.texts("files", files)
        if stdin is not None:
            self._stdin = local.get(tidy(_settings.text("stdin", stdin)))
            if self._stdin not in self._decks:
                self._stdin = _settings.local_name("stdin", stdin)
                files.append(self._stdin)
        program = Program(
            command,
            files=files,
            env=env,
            folder=folder,
            local=local,
            before=several("before", before),
            after=several("after", after),
        )
        super().__init__(program, timeout, [beside(folder, path) for path in templates.values()])

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(each for name, output in self._outputs.items() for each in output.names(name))

    def with_linked_files(self, taken: Sequence[str], given: Sequence[str]) -> Self:
        """A command that hands over a file has only its stated outputs. A count of cells is no cost."""
        other = super().with_linked_files(taken, given)
        if given and not self._states_outputs:
            other._outputs = {}
        return other

    def select_inputs(self, variables: Collection[str]) -> tuple[str, ...]:
        """The command's placeholders, then those of the decks. Other braces in a deck are its own."""
        names = [field.name for field in self._program.fields]
        for deck, text in self._decks.items():
            taken = [
                name for name, ours in placeholders.deck_names(text).items() if ours or name in variables
            ]
            try:
                placeholders.split_deck(text, taken)
            except ProblemError as error:
                raise ProblemError(f"In the template of {deck}, {error}") from None
            names += taken
        return tuple(dict.fromkeys(names))

    def _signature(self) -> dict[str, Any]:
        return {
            "outputs": {
                name: {key: value for key, value in vars(output).items() if value}
                for name, output in self._outputs.items()
            },
            "template": list(self._decks),
            "stdin": self._stdin,
            "decimal": self._decimal,
            "thousands": self._thousands,
            "exit_codes": self._exit_codes,
        }

    def _prepare(self, call: Call) -> Prepared:
        decks = {name: placeholders.split_deck(text, call.given) for name, text in self._decks.items()}
        for name, pieces in decks.items():
            if name.endswith(".sh") or self._decks[name].startswith("#!"):
                placeholders.require_inert(pieces, call.given)
            elif WINDOWS and name.lower().endswith((".bat", ".cmd", ".ps1")):
                require_inert_on_windows(placeholders.fields_of(pieces), call.given)
        inputs = placeholders.rounded([*self._program.fields, *placeholders.fields_of(*decks.values())], call)
        files = {name: placeholders.fill(pieces, inputs) for name, pieces in decks.items()}
        return Prepared(inputs, files, self._program.commands(inputs), self._results)

    def _succeeded(self, code: int) -> bool:
        return code in self._exit_codes

    def _read(self, folder: Path, call: Call, prepared: Prepared) -> dict[str, Found]:
        outputs: dict[str, Found] = {}
        for name, output in self._outputs.items():
            try:
                read = output.read(folder, self._decimal, self._thousands)
                outputs.update(zip(output.names(name), read, strict=True))
            except CallFailed as error:
                advice = "" if output.file else self._file_advice(name, folder)
                raise CallFailed(f"cannot read {name!r}: {error}{advice}") from None
        return outputs

    def _file_advice(self, output: str, folder: Path) -> str:
        """Many simulators report to a file, and print little or nothing."""
        given = {*self._decks, *(path.name for path in self.sources())}
        made = [name for name in files_in(folder) if name not in given and (folder / name).is_file()]
        if not made:
            return ""
        return (
            f".\nThe command wrote {', '.join(map(repr, made[:8]))}. To read from a file, set "
            f"outputs.{output} = {{ file = {made[0]!r}, pattern = '...' }}"
        )

    def _expected(self) -> str:
        places = "; ".join(f"{name} as {output}" for name, output in self._outputs.items())
        places = "; ".join(filter(None, [places, *(f"the file {name}" for name in self._given_files)]))
        return f"exit code {' or '.join(map(str, self._exit_codes))}, and {places}"


def template_paths(template: object) -> dict[str, str]:
    """Each template's path, by the name of the file that is written from it."""
    if template is None:
        return {}
    if isinstance(template, Mapping):
        named = {
            _settings.local_name("template", k): _settings.text("template", v) for k, v in template.items()
        }
        if len(named) < len(template):
            raise ProblemError("`template` would write one file twice, under two spellings. Keep one.")
        return named
    paths = _settings.texts("template", template)
    named = {re.sub(r"(?<=.)\.(tmpl|tpl|template)$", "", Path(path).name): path for path in paths}
    if len(named) < len(paths):
        raise ProblemError('Two templates would get the same name. Name each: { "a.in" = "one/deck.in" }.')
    return named


def read_templates(templates: Mapping[str, str], folder: Path, *, named: bool) -> dict[str, str]:
    """A table of templates is easily written the wrong way round."""
    for name, path in templates.items() if named else ():
        if not os.path.exists(beside(folder, path)) and os.path.isfile(beside(folder, name)):
            raise ProblemError(
                f"`template` would write {name!r} from {path!r}, which is not in {folder}. The file to write "
                f'comes first: did you mean {{ "{path}" = "{name}" }}?'
            )
    return {name: read_text(beside(folder, path)) for name, path in templates.items()}


def local_names(templates: Mapping[str, str], results: Sequence[str]) -> dict[str, str]:
    """Arguments that mean a file of the call's own, even if one of that name lies beside the problem file."""
    return {tidy(path): name for name, path in templates.items()} | {
        name: name for name in [*templates, *results]
    }
