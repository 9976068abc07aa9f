"""A driver written for NOMAD."""

import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import takewhile
from math import inf
from pathlib import Path
from typing import Any

from asyncdfo._base.spelling import suggest
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Prepared
from asyncdfo.adapters._process.program import CommandLine, Program, split
from asyncdfo.adapters._process.user_files import home
from asyncdfo.adapters._reading import logs, numbers, placeholders
from asyncdfo.adapters._reading.found import STDOUT, Found, found
from asyncdfo.adapters._reading.returned import HUGE
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call

_LIMITS = dict.fromkeys(("PB", "CSTR", "F", "EB", "PEB"), (-inf, 0.0)) | {"EQPB": (0.0, 0.0)}
_EXTRAS = ("EXTRA_O", "BBO_UNDEFINED", "STAT_AVG", "STAT_SUM")
_TYPES = ("OBJ", *_LIMITS, "CNT_EVAL", "NOTHING", "-", *_EXTRAS)
_SHELL_SYNTAX = re.compile(r"^[0-9&]?(?:>>?|\|\|?|&&?|;|<)(?:&[0-9])?$|\s(?:>>?|<|\|)$")
_NUMBER = re.compile(r"[-+]?(?:\.?[0-9][-+.0-9de]*|nan|inf|infinity)", re.IGNORECASE)
_INPUT = "input.txt"
_OUTPUT = f"{_INPUT}.output"


class Nomad(Driver):
    """Calls `command input.txt`, and reads the values from standard output or from `input.txt.output`.

    The block's `inputs` give the order of the values. `outputs` is NOMAD's `BB_OUTPUT_TYPE`, such as
    `"OBJ PB PB"`, or `{name: type}`. `OBJ` is the cost. The constraints, named `c1`, `c2` and so on unless
    given names, become constraints of the problem. A list of names such as `["cost", "steam"]` gives plain
    outputs. The other arguments are those of `Command`.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        outputs: str | Sequence[str] | Mapping[str, str] = "OBJ",
        files: Sequence[PathLike] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
    ) -> None:
        self._columns = _columns(outputs)
        # In NOMAD's BB_EXE, a leading $ marks a word that is not a file beside the parameters.
        if isinstance(command, str):
            command = re.sub(r"(?<=\s)<\s*$", "$<", command)
        words = [word.removeprefix("$") or word for word in split(command)]
        if len(words) > 1 and words[-1] == "<":
            words, self._stdin = words[:-1], _INPUT
        if syntax := next(filter(None, map(_SHELL_SYNTAX.search, words)), None):
            raise ProblemError(
                f"The command holds {syntax[0].strip()!r}, but no shell runs it, and the name of the input "
                "file would follow. Move that into a script, which gets the input file as $1."
            )
        super().__init__(Program(words, files=files, env=env, folder=home(folder), local={}), timeout)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self._columns if name)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return {name: _LIMITS[kind] for name, kind in self._columns if kind in _LIMITS}

    def _signature(self) -> dict[str, Any]:
        return {"outputs": [list(column) for column in self._columns], "stdin": self._stdin}

    def _prepare(self, call: Call) -> Prepared:
        inputs = placeholders.rounded(self._program.fields, call)
        fields = [placeholders.Field(name) for name in inputs]
        placeholders.require_plain(fields, inputs, r"\S+", "NOMAD's line of values", "Make it one word.")
        line = " ".join(field.fill(inputs) for field in fields)
        command = self._program.command(0, inputs) + [_INPUT] * (not self._stdin)
        return Prepared(inputs, {_INPUT: f"{line}\n"}, [command], [_OUTPUT])

    def _read(self, folder: Path, call: Call, prepared: Prepared) -> dict[str, Found]:
        path = folder / (_OUTPUT if (folder / _OUTPUT).is_file() else STDOUT)
        words = _words(path, len(self._columns))
        columns = zip(self._columns, words, strict=True)
        outputs = {name: found([numbers.parse_one(word)], word) for (name, _), word in columns if name}
        for name, output in outputs.items():
            if output.value >= max(call.fail_above, HUGE):
                raise CallFailed(f"the output {name!r} is {output.source}, a failure (see `fail_above`)")
        return outputs

    def _expected(self) -> str:
        return f"exit code 0, and output that begins with {' '.join(kind for _, kind in self._columns)}"


def _words(path: Path, count: int) -> list[str]:
    """The values on the first line, as NOMAD 4 reads them, or else on the first few, as NOMAD 3 does."""
    with closing(logs.lines(path)) as lines:
        rows = filter(None, map(str.split, lines))
        words = next(rows, [])
        if len(words) == count:
            return words
        # Read up to the first line of text. Numbers that are left over could be the real answer.
        if _are_numbers(words):
            for row in takewhile(_are_numbers, rows):
                words += row
                if len(words) > count:
                    break
    if len(words) != count:
        raise CallFailed(
            f"the output begins with {'at least ' * (len(words) > count)}{len(words)} values, but `outputs` "
            f'declares {count}: "{logs.excerpt(" ".join(words))}"'
        )
    return words


def _are_numbers(words: Sequence[str]) -> bool:
    return all(map(_NUMBER.fullmatch, words))


def _columns(outputs: object) -> list[tuple[str, str]]:
    """The name and type of each value that the driver prints. One that is ignored has no name."""
    if isinstance(outputs, Mapping):
        stated = [(_settings.text("outputs", k), _settings.text("outputs", v)) for k, v in outputs.items()]
    else:
        words = " ".join(_settings.texts("outputs", outputs)).split()
        if "cost" in words and not any(word.upper() in _TYPES for word in words):
            stated = [(word, "OBJ" if word == "cost" else "EXTRA_O") for word in words]
        else:
            stated = [("", word) for word in words]
    columns: list[tuple[str, str]] = []
    constraints = 0
    for name, word in stated:
        # -R marks an output that may reveal a discontinuity, which only NOMAD's DiscoMads looks for.
        if (kind := word.upper().removesuffix("-R")) not in _TYPES:
            raise ProblemError(
                f"`outputs` has {word!r}, which is not an output type of NOMAD. {suggest(word, _TYPES)}"
            )
        if kind in _LIMITS:
            constraints += 1
            columns.append((name or f"c{constraints}", kind))
        else:
            columns.append(("cost" if kind == "OBJ" else name if kind in _EXTRAS else "", kind))
    names = [name for name, _ in columns if name]
    if [kind for _, kind in columns].count("OBJ") > 1:
        raise ProblemError(
            '`outputs` has several objectives. Name them, as in { mass = "EXTRA_O", drag = "EXTRA_O" }, and '
            "weigh them in the problem's objective, or hold all but one to a limit."
        )
    if not names or len(set(names)) < len(names):
        raise ProblemError(
            "`outputs` needs one OBJ, or constraints, or both. Only the OBJ may be named 'cost'."
        )
    return columns
