"""The life of a call to a program: a fresh folder, input files, a process, and outputs read back."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import anyio

from asyncdfo._base.system import describe_exit
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.folders import Launch, make_folder, no_room, remove
from asyncdfo.adapters._process.missing_files import missing_file_advice
from asyncdfo.adapters._process.program import Moved, Program, start
from asyncdfo.adapters._process.threads import finish_in_thread, in_thread
from asyncdfo.adapters._reading.outputs import STDERR, STDOUT, Found
from asyncdfo.adapters._reading.placeholders import changed
from asyncdfo.adapters._reading.returned import require_usable
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Inputs, Reading


class Prepared(NamedTuple):
    inputs: Inputs
    """As the simulator will read them."""
    files: Mapping[str, str]
    """The text of each input file, by its name in the call's folder."""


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
    return Reading(values, {name: each.unit for name, each in outputs.items()}, changed(inputs, call))


class Driver(External, ABC):
    """A program that is started once for each call."""

    _stdin: str | None = None
    _last_arguments: Sequence[str] = ()
    _results: Sequence[str] = ()
    """The files that the outputs are read from."""

    @abstractmethod
    def _prepare(self, call: Call) -> Prepared: ...

    @abstractmethod
    def _read(self, folder: Path) -> dict[str, Found]: ...

    @abstractmethod
    def _expected(self) -> str: ...

    def _succeeded(self, code: int) -> bool:
        return code == 0

    async def evaluate(self, call: Call) -> Reading:
        """Run one call in a folder of its own, which is kept if the call fails."""
        folder = make_folder(call)
        launch = None
        try:
            launch, inputs = await in_thread(self._set_up, call, folder)
            code = await self._run(launch)
            return await in_thread(self._conclude, call, launch, inputs, code)
        except BaseException as error:
            if launch is None or not isinstance(error, CallFailed):
                await finish_in_thread(remove, folder)
            if isinstance(error, ProblemError):
                raise ProblemError(f"Block {call.block!r}: {error}") from None
            if isinstance(error, OSError):
                raise no_room(call, error) from None
            raise

    def _set_up(self, call: Call, folder: Path) -> tuple[Launch, Inputs]:
        inputs, files = self._prepare(call)
        arguments = [*self._program.arguments(inputs), *self._last_arguments]
        self._program.furnish(folder)
        for name in [*self._results, *files]:
            # An old result among the copied files must never pass for this call's.
            (folder / name).unlink(missing_ok=True)
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
            if text.startswith("#!"):
                (folder / name).chmod(0o755)
        return Launch(folder, arguments, self._program.env, self._stdin), inputs

    async def _run(self, launch: Launch) -> int | None:
        """The exit code, or None after a timeout."""
        folder = launch.folder
        with (
            open(folder / launch.stdin if launch.stdin else os.devnull, "rb") as stdin,
            open(folder / STDOUT, "wb") as stdout,
            open(folder / STDERR, "wb") as stderr,
        ):
            family = start(launch.arguments, launch.env, folder, stdin=stdin, stdout=stdout, stderr=stderr)
        code = None
        try:
            with anyio.move_on_after(self._timeout):
                code = await in_thread(family.process.wait)
        finally:
            if code is None:
                await finish_in_thread(family.end)
            else:
                family.release()
        return code

    def _conclude(self, call: Call, launch: Launch, inputs: Inputs, code: int | None) -> Reading:
        try:
            if code is None:
                raise CallFailed(f"the command timed out after {self._timeout:g} s")
            if not self._succeeded(code):
                raise CallFailed(f"the command {describe_exit(code)}")
            outputs = self._read(launch.folder)
            reading = reading_of(outputs, call, inputs)
        except (CallFailed, OSError) as error:
            advice = missing_file_advice(launch.folder, self._program.folder)
            raise launch.failure(str(error), code=code, expected=self._expected(), advice=advice) from None
        if call.keep:
            return Reading(reading.outputs, reading.digits, reading.inputs, launch.trace(outputs))
        remove(launch.folder)
        return reading
