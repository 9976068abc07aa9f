"""A user's command: its arguments, the files it needs, and how it is started without a shell."""

import copy
import errno
import os
import re
import shlex
import sys
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any, Self, TypeAlias

from asyncdfo._base import system
from asyncdfo._base.digests import digest, file_digest
from asyncdfo._base.system import Family, slashed, windows_commands
from asyncdfo._base.text import path_advice
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process import user_files
from asyncdfo.adapters._process.user_files import Moved, Placed, beside, nearest, tidy
from asyncdfo.adapters._reading.placeholders import (
    Field,
    fields_of,
    require_inert,
    require_plain,
    split_command,
)
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Inputs

CommandLine: TypeAlias = str | Sequence[PathLike | float]
_Line: TypeAlias = Sequence[tuple[str | Field | Path, ...]]

_PYTHON = Field("python", source="{python}")
_SCRIPT_FOLLOWS = re.compile(r"-[a-z]{0,3}c|-e|--eval|--command|--wrap")


class Program:
    """Command lines whose files are found from `folder`, wherever they run.

    Args:
        local: Maps the names of files that each call has for itself to their names in the call's folder.
        before, after: Further commands, around the main one.
        placed: Files for each call beside those of `files`, by their names there.
        reserved: Placeholders that the adapter fills, and that are no variables.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        files: Sequence[PathLike],
        env: Mapping[str, str] | None,
        folder: Path,
        local: Mapping[str, str],
        before: Sequence[CommandLine] = (),
        after: Sequence[CommandLine] = (),
        placed: Mapping[str, Placed] | None = None,
        reserved: Collection[str] = (),
    ) -> None:
        self._words = [split(each) for each in (*before, command, *after)]
        self._main = len(before)
        self.folder = folder
        self.env = _environment(env)
        copies = user_files.copies(files, folder)
        self._listed = list(copies)
        self._placed = {**(placed or {}), **copies}
        self._local = {name: name for name in self._placed} | dict(local)
        self._lines = self._resolved_lines()
        self.fields = [
            piece
            for piece in self._pieces()
            if isinstance(piece, Field) and piece != _PYTHON and piece.name not in reserved
        ]

    def _resolved_lines(self) -> list[list[tuple[str | Field | Path, ...]]]:
        return [
            [self._resolve(word, first=not index) for index, word in enumerate(words)]
            for words in self._words
        ]

    def with_local(self, names: Iterable[str]) -> Self:
        """With more files that each call has for itself."""
        other = copy.copy(self)
        other._local = self._local | {name: name for name in names}
        other._lines = other._resolved_lines()
        return other

    def _pieces(self) -> list[str | Field | Path]:
        return [piece for line in self._lines for pieces in line for piece in pieces]

    def _resolve(self, word: str, *, first: bool) -> tuple[str | Field | Path, ...]:
        pieces = split_command(word)
        if fields_of(pieces):
            return pieces
        word = "".join(map(str, pieces))
        option, name = word.split("=", 1) if re.match(r"-*\w[\w-]*=.", word) and not first else ("", word)
        option += "=" * bool(option)
        name = self._program_file(slashed(name)) if first else name
        if own := self._own(name):
            # A program that `nice` or `mpirun` starts needs its ./ too.
            return (f"{option}./{own}" if first or slashed(name).startswith("./") else option + own,)
        path = beside(self.folder, name)
        if os.path.isabs(name) and not path.is_relative_to(self.folder):
            # An installed program or a shared disk: expected at the same place on every machine.
            return (name,) if first else (option, path) if os.path.isfile(path) else (word,)
        if first:
            found = "/" in name or (
                os.path.isfile(path)
                and (system.commands.is_runnable(path) or not system.commands.on_path(name, {}))
            )
        else:
            is_folder = "/" in slashed(name) and os.path.isdir(path) and not self.folder.is_relative_to(path)
            found = os.path.isfile(path) or is_folder
        return (option, path) if found and path != Path(sys.executable) else (word,)

    def _own(self, name: str) -> str | None:
        """The name in the call's folder, if the call has this file for itself."""
        top, _, rest = tidy(name).partition("/")
        return self._local.get(tidy(name)) or (f"{top}/{rest}" if top in self._local and rest else None)

    def _program_file(self, name: str) -> str:
        """On Windows, `./reactor` stands for reactor.exe or reactor.bat."""
        for file in (name + ending for ending in system.commands.endings(name)):
            if tidy(file) in self._local or os.path.isfile(beside(self.folder, file)):
                return file
        return name

    def sources(self) -> list[Path]:
        named = [piece for piece in self._pieces() if isinstance(piece, Path)]
        paths = dict.fromkeys([*named, *(each.path for each in self._placed.values())])
        return [path for path in paths if os.path.exists(path)]

    def signature(self) -> dict[str, Any]:
        # The environment may hold a licence key, which has no place in a journal.
        env = {name: digest(os.fsencode(value)) for name, value in self.env.items()}
        others = [
            [shlex.join(words), self._installed(line)]
            for words, line in zip(self._words, self._lines, strict=True)
        ]
        command, program = others[self._main]
        around = {"before": others[: self._main], "after": others[self._main + 1 :]}
        return {"command": command, "files": self._listed, "env": env, "program": program, **around}

    def __str__(self) -> str:
        return shlex.join(self._words[self._main])

    def _installed(self, line: _Line) -> str | None:
        """A digest of the program, if it is an installed one and so not among the sources."""
        name, *more = line[0]
        if (
            more
            or not isinstance(name, str)
            or re.fullmatch(r"python[0-9.]*(\.exe)?|\./.*", re.sub("^(.:)?/.*/", "", name))
        ):
            return None
        path = system.commands.on_path(name, self.env)
        try:
            return path and _program_digest(path, os.stat(path).st_mtime_ns)
        except OSError:
            return None

    def relocated(self, moved: Moved) -> Self:
        other = copy.copy(self)
        other.folder = moved(self.folder)
        other._placed = {name: each._replace(path=moved(each.path)) for name, each in self._placed.items()}
        other._lines = [
            [tuple(moved(piece) if isinstance(piece, Path) else piece for piece in pieces) for pieces in line]
            for line in self._lines
        ]
        return other

    def furnish(self, folder: Path, written: Iterable[str] = ()) -> None:
        user_files.furnish(folder, self._placed, written)

    def commands(self, inputs: Inputs) -> list[list[str]]:
        """The command lines of a call, in order."""
        return [self.command(index, inputs) for index in range(len(self._lines))]

    def command(self, index: int, inputs: Inputs) -> list[str]:
        """One of those. A vector that is a whole argument becomes one argument an entry."""
        require_plain(self.fields, inputs, r"[^\0]*", "a command", "Remove the null character.")
        words: list[str] = []
        for pieces in self._lines[index]:
            if system.WINDOWS and words:
                _require_safe_from_cmd(words, pieces, inputs, self.env)
            if len(pieces) == 1 and isinstance(pieces[0], Field) and pieces[0] != _PYTHON:
                words += pieces[0].words(inputs)
            else:
                if words and _SCRIPT_FOLLOWS.fullmatch(words[-1]):
                    require_inert(tuple(piece for piece in pieces if isinstance(piece, Field)), inputs)
                words.append("".join(_text_of(piece, inputs) for piece in pieces))
        return [words[0] if "/" in slashed(words[0]) else self._on_path(words[0]), *words[1:]]

    def _on_path(self, name: str) -> str:
        if path := system.commands.on_path(name, self.env):
            return os.path.abspath(path)
        if name in ("python", "python3"):
            return sys.executable
        advice = "Set variables with `env`." if "=" in name else "Install it, or give its path."
        raise ProblemError(
            f"The program {name!r} is neither in {self.folder} nor on PATH. "
            f"{path_advice(name) if chr(92) in name else advice}"
        )


@cache
def _program_digest(path: str, modified: int) -> str:
    """Read once, however many blocks run the program."""
    return file_digest(path)


def _require_safe_from_cmd(
    before: Sequence[str], pieces: Sequence[str | Field | Path], inputs: Inputs, env: Mapping[str, str]
) -> None:
    """Refuse a text that cmd.exe would act on, where it follows the words `before`."""
    fields = [piece for piece in pieces if isinstance(piece, Field)]
    if windows_commands.script_start(before) is not None:
        require_inert_on_windows(fields, inputs)
        return
    has_text = any(isinstance(inputs.get(field.name), str) for field in fields)
    if has_text and windows_commands.is_batch(windows_commands.on_path(before[0], env) or before[0]):
        remedy = "cmd.exe acts on %, double quotes and line breaks. Put the text in a template."
        require_plain(fields, inputs, r'[^%"\r\n]*', "an argument of a batch file", remedy)


def require_inert_on_windows(fields: Iterable[Field], inputs: Inputs) -> None:
    """In a script of cmd.exe or PowerShell, a text may hold only what needs no quoting in either."""
    remedy = "Pass it as an argument of its own to a program or a .bat file."
    require_plain(fields, inputs, r"[\w+:./\\-]+", "a script", remedy)


def _text_of(piece: str | Field | Path, inputs: Inputs) -> str:
    if piece == _PYTHON:
        return sys.executable
    return piece.fill(inputs) if isinstance(piece, Field) else str(piece)


def split(command: object) -> list[str]:
    """A command's arguments, as a shell would split them."""
    if isinstance(command, os.PathLike):
        command = [command]
    if not isinstance(command, str):
        if not isinstance(command, Sequence) or not command:
            raise _settings.wrong("command", command, "a text or a list of arguments")
        _settings.text("command", command[0])
        return [
            str(word) if isinstance(word, Real) or word == "" else _settings.text("command", word)
            for word in command
        ]
    try:
        words = system.commands.split(_settings.text("command", command))
    except ValueError as error:
        if isinstance(error, ProblemError):
            raise
        raise ProblemError(f"The command {command!r} cannot be split: {error}. Check its quotes.") from None
    unquoted = system.commands.unquoted(command)
    if "\\" in unquoted:
        raise ProblemError(f"The command {command!r} holds a backslash. {path_advice(command)}")
    if operator := re.search(r"(?<!\S)(?:[0-9]?>>?|<|\|\|?|&&?|;)", unquoted):
        raise ProblemError(
            f"The command {command!r} holds {operator[0]!r}, but no shell runs it. Standard output is read "
            "anyway, and `stdin` names a file for standard input. For more, call a script or "
            f"{system.commands.SHELL}."
        )
    _settings.text("command", words[0])
    return words


def several(key: str, commands: object) -> list[CommandLine]:
    """One command as a text, or a list of commands."""
    if isinstance(commands, str | os.PathLike):
        return [_settings.text(key, commands)]
    if not isinstance(commands, Sequence):
        raise _settings.wrong(key, commands, "a command or a list of commands")
    return list(commands)


def _environment(env: object) -> dict[str, str]:
    stated = _settings.table("env", env, '{ OMP_NUM_THREADS = "1" }')
    for name, value in stated.items():
        if not (name.isidentifier() and name.isascii()):
            raise _settings.wrong("env", name, "keyed by names such as OMP_NUM_THREADS")
        if not isinstance(value, str | Real | os.PathLike) or isinstance(value, bool) or "\0" in str(value):
            raise _settings.wrong(f"env.{name}", value, "a text or a number")
    return {name: str(value) for name, value in stated.items()}


def start(arguments: Sequence[str], env: Mapping[str, str], folder: Path, **streams: Any) -> Family:
    """Start a program in a folder, or say why it cannot be."""
    tries = 0
    while True:
        try:
            return Family(arguments, env={"PWD": str(folder), **env}, cwd=folder, **streams)
        except OSError as error:
            # A program just copied is busy for the instant that another thread's child inherits its handle.
            if error.errno != errno.ETXTBSY or (tries := tries + 1) > 20:
                raise _not_started(folder / arguments[0], error) from None
            time.sleep(0.005)
        except UnicodeError:
            raise ProblemError(
                "The command has characters that the locale lacks. Set PYTHONUTF8=1."
            ) from None


def _not_started(path: Path, error: OSError) -> Exception:
    if error.errno in (errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.ENOMEM):
        return CallFailed(f"The program could not be started: {error.strerror}. Lower `workers`.")
    exists = os.path.exists(path)
    advice = system.commands.start_advice(error) if exists else f"There is no such file. {nearest(path)}"
    return ProblemError(f"The program {path} cannot be started. {advice}")
