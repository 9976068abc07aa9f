"""A program that starts once and answers many calls."""

import json
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import anyio
import numpy as np

from asyncdfo._base.text import decode
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, External, Prepared, reading_of
from asyncdfo.adapters._process.folders import Launch, make_folder, no_room
from asyncdfo.adapters._process.missing_files import missing_file_advice
from asyncdfo.adapters._process.pool import Gone, Pool, Session
from asyncdfo.adapters._process.program import CommandLine, Program
from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.adapters._process.user_files import Moved, home
from asyncdfo.adapters._reading import logs, numbers, placeholders
from asyncdfo.adapters._reading.found import STDERR, STDOUT, Found, found
from asyncdfo.adapters._reading.json_entries import JSON, json_value
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Inputs, Reading

_REQUEST = "request.txt"
_EXPECTED = 'a line such as `@result 1.5` or `@result {"cost": 1.5}` on standard output, flushed'


class Worker(External):
    """Keeps a program running, and sends it one line a call.

    The program answers each line of its standard input with a line `@result 1.5`, `@result {"cost": 1.5}`
    or `@error why`. All else that it prints is a log. It is restarted if it dies or times out, and calls that
    overlap get a process each.

    Args:
        request: The line to send, with placeholders: `"{T} {feed}"`. By default it is a JSON object of the
            block's `inputs`.
        startup: Seconds added to `timeout` for the first call of each process.

    The other arguments are those of `Command`.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        request: str | None = None,
        startup: float | None = None,
        files: Sequence[PathLike] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
    ) -> None:
        super().__init__(Program(command, files=files, env=env, folder=home(folder), local={}), timeout)
        if self._program.fields:
            raise ProblemError(
                f"A worker starts only once, so its command cannot take {self._program.fields[0].source}. "
                "Move that to `request`."
            )
        if request is not None and "\n" in _settings.text("request", request):
            raise _settings.wrong("request", request, "one line")
        self._request = request
        self._pieces = placeholders.split_command(request or "")
        self._startup = _settings.seconds("startup", startup or None) or 0.0
        self._pool = Pool()

    def select_inputs(self, variables: Collection[str]) -> tuple[str, ...] | None:
        """The placeholders of the request, if there is one."""
        return tuple(dict.fromkeys(field.name for field in placeholders.fields_of(self._pieces))) or None

    def _signature(self) -> dict[str, Any]:
        return {"request": self._request}

    def relocated(self, moved: Moved) -> Self:
        other = super().relocated(moved)
        other._pool = Pool()
        return other

    async def aclose(self) -> None:
        """End the processes. A later call would start them again."""
        await self._pool.aclose()

    async def evaluate(self, call: Call) -> Reading:
        """Send one request. If it fails, a folder is kept with the request and what was printed."""
        try:
            inputs = placeholders.rounded(placeholders.fields_of(self._pieces), call)
            while (reading := await self._try(call, inputs)) is None:
                pass
        except ProblemError as error:
            raise ProblemError(f"Block {call.block!r}: {error}") from None
        except OSError as error:
            raise no_room(call, error) from None
        return reading

    async def _try(self, call: Call, inputs: Inputs) -> Reading | None:
        """None if a process that had done its work left in good order, without taking the request."""
        line = self._line(inputs)
        session = await self._pool.take(self._set_up)
        timeout = self._timeout and self._timeout + (0.0 if session.answers else self._startup)
        reply = None
        try:
            with anyio.move_on_after(timeout):
                reply = await session.ask(line)
            if reply is None:
                raise CallFailed(f"the worker timed out after {timeout:g} s")
            outputs = _outputs(*reply)
            reading = reading_of(outputs, call, inputs)
            if call.keep:
                launch = await in_thread(self._keep, call, session, line)
                reading = replace(reading, trace=f"request: {line}\n{launch.trace(outputs)}")
            return reading
        except CallFailed as error:
            code = session.process.returncode
            if isinstance(error, Gone) and code == 0 and session.answers:
                return None
            cause = f"the worker {error}" if isinstance(error, Gone) else str(error)
            launch = await in_thread(self._keep, call, session, line)
            advice = missing_file_advice(session.logs, self._program.folder)
            raise launch.failure(cause, code=code, expected=_EXPECTED, advice=advice) from None
        finally:
            if reply is None:
                await self._pool.retire(session)
            else:
                self._pool.give_back(session)

    def _line(self, inputs: Inputs) -> str:
        remedy = "Leave `request` out, and read the inputs as JSON."
        placeholders.require_plain(placeholders.fields_of(self._pieces), inputs, r"\S+", "a request", remedy)
        return placeholders.fill(self._pieces, inputs) or json.dumps(
            {name: np.asarray(value).tolist() for name, value in inputs.items()}
        )

    def _set_up(self, folder: Path) -> Launch:
        self._program.furnish(folder)
        # A Python or gfortran worker that forgets to flush would otherwise seem to hang.
        env = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y", **self._program.env}
        return Launch(folder, self._program.commands({}), env, None)

    def _keep(self, call: Call, session: Session, line: str) -> Launch:
        launch = replace(self._set_up(make_folder(call)), stdin=_REQUEST)
        (launch.folder / _REQUEST).write_text(f"{line}\n", encoding="utf-8")
        for name in (STDOUT, STDERR):
            shutil.copy(session.logs / name, launch.folder)
        return launch


class OneRequest(Driver):
    """A worker that is started for each call, and whose input ends after one request. A job runs it so."""

    _stdin = _REQUEST

    def __init__(self, worker: Worker) -> None:
        super().__init__(worker._program, worker._timeout and worker._timeout + worker._startup)
        self._worker = worker

    def _prepare(self, call: Call) -> Prepared:
        inputs = placeholders.rounded(placeholders.fields_of(self._worker._pieces), call)
        return Prepared(inputs, {_REQUEST: f"{self._worker._line(inputs)}\n"}, self._program.commands({}), [])

    def _read(self, folder: Path, call: Call, prepared: Prepared) -> dict[str, Found]:
        log = logs.ending(folder / STDOUT, logs.WHOLE_LIMIT)
        if not (reply := re.search(r"@(result|error)\b([^\n]*)\n", log)):
            raise CallFailed("the worker ended before it answered")
        return _outputs(reply[1] == "result", reply[2].strip().encode(errors="replace"))

    def _succeeded(self, code: int) -> bool:
        """The reply decides. Many a worker meets the end of its input with an error."""
        return True

    def _expected(self) -> str:
        return _EXPECTED


def _outputs(is_result: bool, reply: bytes) -> dict[str, Found]:
    text = decode(reply, "utf-8")
    if not is_result:
        raise CallFailed(f"the worker reported an error: {logs.excerpt(text)}")
    if not text.startswith("{"):
        return {"cost": found([numbers.parse_one(text)], text)}
    try:
        entries = JSON.decode(text)
    except (ValueError, RecursionError) as error:
        raise CallFailed(f"the worker's reply is not valid JSON: {error}") from None
    if not entries:
        raise CallFailed("the worker's reply holds no output")
    return {name: json_value(entry, name) for name, entry in entries.items()}
