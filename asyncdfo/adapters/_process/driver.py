"""The life of a call to a program: a fresh folder, input files, a process, and outputs read back."""

import copy
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import anyio

from asyncdfo._base.system import describe_exit
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.folders import REPEAT, Launch, make_folder, no_room, remove
from asyncdfo.adapters._process.missing_files import missing_file_advice
from asyncdfo.adapters._process.program import Program, start
from asyncdfo.adapters._process.threads import finish_in_thread, in_thread
from asyncdfo.adapters._process.user_files import Moved
from asyncdfo.adapters._reading.found import STDERR, STDOUT, Found
from asyncdfo.adapters._reading.placeholders import changed
from asyncdfo.adapters._reading.returned import require_usable
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Inputs, Reading

_CHILDREN = (
    "a child process was still running in the background when the command ended, and was stopped. "
    "Have the command wait for it, as `wait` does in a script"
)
_REMOVED = "the command removed its own work folder, or emptied it. Have it leave its outputs there"


class Prepared(NamedTuple):
    inputs: Inputs
    """As the simulator will read them."""
    files: Mapping[str, str]
    """The text of each input file, by its name in the call's folder."""
    commands: Sequence[Sequence[str]]
    results: Sequence[str]
    """The files that the outputs are read from."""
    env: Mapping[str, str] = {}


class _Ending(NamedTuple):
    code: int | None
    """Of the last command that ran. None after a timeout."""
    program: str
    """How to speak of that command."""
    oddities: Sequence[str]
    """What it did that would explain a missing output."""


class External:
    """What every simulator that is a program of the user's has in common."""

    def __init__(self, program: Program, timeout: float | None, templates: Sequence[Path] = ()) -> None:
        self._program = program
        self._timeout = _settings.seconds("timeout", timeout)
        self._templates = templates

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self._program)!r})"

    def sources(self) -> list[Path]:
        """The user's files that the answers depend on."""
        return list(dict.fromkeys([*self._program.sources(), *self._templates]))

    def signature(self) -> dict[str, Any]:
        """The settings that the answers depend on."""
        settings = {"protocol": type(self).__name__.lower(), **self._program.signature(), **self._signature()}
        # Without the empty ones, a setting that a later release adds does not look like a change.
        return {key: value for key, value in settings.items() if value}

    def _signature(self) -> dict[str, Any]:
        return {}

    def relocated(self, moved: Moved) -> Self:
        """The same simulator on a machine where each of its `sources` lies at `moved(path)`."""
        other = copy.copy(self)
        other._program = self._program.relocated(moved)
        other._templates = [moved(path) for path in self._templates]
        return other


def reading_of(outputs: Mapping[str, Found], call: Call, inputs: Inputs) -> Reading:
    values = {name: each.value for name, each in outputs.items()}
    require_usable(values, call.fail_above)
    digits = {name: each.unit for name, each in outputs.items()}
    units = {name: each.symbol for name, each in outputs.items()}
    return Reading(values, digits, changed(inputs, call), units=units)


class Driver(External, ABC):
    """A program that is started once for each call."""

    _stdin: str | None = None
    _given_files: Sequence[str] = ()

    def with_linked_files(self, taken: Sequence[str], given: Sequence[str]) -> Self:
        """The same program, for calls that find the files `taken` in their folder and leave the `given`."""
        other = copy.copy(self)
        other._program, other._given_files = self._program.with_local([*taken, *given]), given
        return other

    def signature(self) -> dict[str, Any]:
        return super().signature() | ({"linked files": self._given_files} if self._given_files else {})

    @abstractmethod
    def _prepare(self, call: Call) -> Prepared: ...

    @abstractmethod
    def _read(self, folder: Path, call: Call, prepared: Prepared) -> dict[str, Found]: ...

    @abstractmethod
    def _expected(self) -> str: ...

    def _succeeded(self, code: int) -> bool:
        return code == 0

    async def evaluate(self, call: Call) -> Reading:
        """Run one call in a folder of its own, which is kept if the call fails."""
        folder = make_folder(call)
        launch = None
        try:
            launch, prepared = await in_thread(self._set_up, call, folder)
            ending = await self._run(launch)
            return await in_thread(self._conclude, call, launch, prepared, ending)
        except BaseException as error:
            if launch is None or not isinstance(error, CallFailed):
                await finish_in_thread(remove, folder)
            if isinstance(error, ProblemError):
                raise ProblemError(f"Block {call.block!r}: {error}") from None
            if isinstance(error, OSError):
                raise no_room(call, error) from None
            raise

    def _set_up(self, call: Call, folder: Path) -> tuple[Launch, Prepared]:
        prepared = self._prepare(call)
        if both := call.files.keys() & prepared.files.keys():
            raise ProblemError(f"a link and a template both write {min(both)!r}. Rename one of them.")
        written = [*prepared.results, *prepared.files, *call.files, *self._given_files]
        self._program.furnish(folder, [*written, STDOUT, STDERR, REPEAT])
        for name in written:
            # An old result among the copied files must never pass for this call's.
            (folder / name).unlink(missing_ok=True)
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, data in call.files.items():
            (folder / name).write_bytes(data)
        for name, text in prepared.files.items():
            (folder / name).write_text(text, encoding="utf-8")
            if text.startswith("#!"):
                (folder / name).chmod(0o755)
        return self._launch(folder, prepared), prepared

    def _launch(self, folder: Path, prepared: Prepared) -> Launch:
        return Launch(folder, prepared.commands, {**self._program.env, **prepared.env}, self._stdin)

    async def _run(self, launch: Launch) -> _Ending:
        code, program, oddities = None, "the command", []
        with open(launch.folder / STDOUT, "w+b") as stdout, open(launch.folder / STDERR, "w+b") as stderr:
            with anyio.move_on_after(self._timeout) as clock:
                for arguments in launch.commands:
                    program = _speak_of(launch, arguments)
                    code, has_children = await _run_one(launch, arguments, stdout, stderr)
                    if has_children:
                        oddities.append(_CHILDREN)
                    if not self._succeeded(code):
                        break
            if not ((launch.folder / STDOUT).exists() and (launch.folder / STDERR).exists()):
                oddities.append(_REMOVED)
                await in_thread(_restore, launch.folder, {STDOUT: stdout, STDERR: stderr})
        return _Ending(None if clock.cancelled_caught else code, program, oddities)

    def _conclude(self, call: Call, launch: Launch, prepared: Prepared, ending: _Ending) -> Reading:
        code = ending.code
        try:
            if code is None:
                raise CallFailed(f"{ending.program} timed out after {self._timeout:g} s")
            if not self._succeeded(code):
                raise CallFailed(f"{ending.program} {describe_exit(code)}")
            outputs = self._read(launch.folder, call, prepared)
            reading = reading_of(outputs, call, prepared.inputs)
            if self._given_files:
                reading = replace(reading, files={name: _given(launch, name) for name in self._given_files})
        except (CallFailed, OSError) as error:
            causes = [missing_file_advice(launch.folder, self._program.folder), *ending.oddities]
            advice = "; ".join(filter(None, dict.fromkeys(causes)))
            raise launch.failure(str(error), code=code, expected=self._expected(), advice=advice) from None
        if call.keep:
            return replace(reading, trace=launch.trace(outputs))
        remove(launch.folder)
        return reading


class Stages:
    """A driver's call in parts, for commands that a cluster runs. A later process may do the last part."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.timeout, self.succeeded = driver._timeout, driver._succeeded

    def set_up(self, call: Call, folder: Path) -> Launch:
        return self._driver._set_up(call, folder)[0]

    def conclude(self, call: Call, folder: Path, place: int, code: int) -> Reading:
        """Read the outputs, once the command at this place has ended the call with this code."""
        prepared = self._driver._prepare(call)
        launch = self._driver._launch(folder, prepared)
        # The commands may have been edited since, by a user who then chose to keep the calls.
        program = _speak_of(launch, launch.commands[min(place, len(launch.commands) - 1)])
        return self._driver._conclude(call, launch, prepared, _Ending(code, program, ()))

    def failure(self, call: Call, folder: Path, cause: str) -> CallFailed:
        launch = self._driver._launch(folder, self._driver._prepare(call))
        return launch.failure(cause, code=None, expected=self._driver._expected())


def _given(launch: Launch, name: str) -> bytes:
    if not (launch.folder / name).is_file():
        raise CallFailed(f"the command wrote no file {name!r}, which a link takes")
    return (launch.folder / name).read_bytes()


def _speak_of(launch: Launch, arguments: Sequence[str]) -> str:
    if len(launch.commands) == 1:
        return "the command"
    return f"the command {' '.join(map(os.path.basename, arguments[:2]))!r}"


async def _run_one(
    launch: Launch, arguments: Sequence[str], stdout: IO[bytes], stderr: IO[bytes]
) -> tuple[int, bool]:
    """The exit code, and whether a child of the program was still running then."""
    with open(launch.folder / launch.stdin if launch.stdin else os.devnull, "rb") as stdin:
        family = start(arguments, launch.env, launch.folder, stdin=stdin, stdout=stdout, stderr=stderr)
    try:
        code = await in_thread(family.process.wait)
    except BaseException:
        await finish_in_thread(family.end)
        raise
    return code, family.release()


def _restore(folder: Path, logs: Mapping[str, IO[bytes]]) -> None:
    """What a program printed outlives its files' names, since we hold them open."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, log in logs.items():
        if not (folder / name).exists():
            log.seek(0)
            with open(folder / name, "wb") as copy:
                shutil.copyfileobj(log, copy)
