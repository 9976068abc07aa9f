"""A driver written for NOMAD."""

from collections.abc import Mapping, Sequence
from math import inf
from pathlib import Path
from typing import Any

from asyncdfo._base.spelling import suggest
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Prepared
from asyncdfo.adapters._process.program import CommandLine, Program, home, split
from asyncdfo.adapters._reading import logs, numbers, placeholders
from asyncdfo.adapters._reading.outputs import STDOUT, Found, found
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call

_CONSTRAINTS = ("PB", "CSTR", "F", "EB")
_TYPES = ("OBJ", *_CONSTRAINTS, "CNT_EVAL", "NOTHING", "EXTRA_O", "-")
_INPUT = "input.txt"
_OUTPUT = f"{_INPUT}.output"


class Nomad(Driver):
    """Calls `command input.txt`, and reads one line from standard output or from `input.txt.output`.

    The block's `inputs` give the order of the values. `outputs` is NOMAD's `BB_OUTPUT_TYPE`, such as
    `"OBJ PB PB"`, or `{name: type}`. `OBJ` is the cost. The constraints, named `c1`, `c2` and so on unless
    given names, become constraints of the problem. A list of names such as `["cost", "steam"]` gives plain
    outputs. The other arguments are those of `Command`.
    """

    _last_arguments = (_INPUT,)
    _results = (_OUTPUT,)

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
        words = [word.removeprefix("$") or word for word in split(command)]
        super().__init__(Program(words, files=files, env=env, folder=home(folder), local={}), timeout)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self._columns if name)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return {name: (-inf, 0.0) for name, kind in self._columns if kind in _CONSTRAINTS}

    def _signature(self) -> dict[str, Any]:
        return {"outputs": [list(column) for column in self._columns]}

    def _prepare(self, call: Call) -> Prepared:
        inputs = placeholders.rounded(self._program.fields, call)
        fields = [placeholders.Field(name) for name in inputs]
        placeholders.require_plain(fields, inputs, r"\S+", "NOMAD's line of values", "Make it one word.")
        return Prepared(inputs, {_INPUT: " ".join(field.fill(inputs) for field in fields) + "\n"})

    def _read(self, folder: Path) -> dict[str, Found]:
        path = folder / (_OUTPUT if (folder / _OUTPUT).is_file() else STDOUT)
        line = next((line for line in logs.lines(path) if line.strip()), "")
        words = line.split()
        if len(words) != len(self._columns):
            raise CallFailed(
                f"the first line has {len(words)} values, but `outputs` declares {len(self._columns)}: "
                f'"{logs.excerpt(line)}"'
            )
        columns = zip(self._columns, words, strict=True)
        return {name: found([numbers.parse_one(word)], word) for (name, _), word in columns if name}

    def _expected(self) -> str:
        return f"exit code 0, and a first line of output with {' '.join(kind for _, kind in self._columns)}"


def _columns(outputs: object) -> list[tuple[str, str]]:
    """The name and type of each value on the line. One that is ignored has no name."""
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
        if (kind := word.upper()) not in _TYPES:
            raise ProblemError(
                f"`outputs` has {word!r}, which is no output type of NOMAD. {suggest(word, _TYPES)}"
            )
        if kind in _CONSTRAINTS:
            constraints += 1
            columns.append((name or f"c{constraints}", kind))
        else:
            columns.append(("cost" if kind == "OBJ" else name if name and kind == "EXTRA_O" else "", kind))
    names = [name for name, _ in columns if name]
    if not names or len(set(names)) < len(names):
        raise ProblemError(
            "`outputs` needs one OBJ, or constraints, or both. Only the OBJ may be named 'cost'."
        )
    return columns
