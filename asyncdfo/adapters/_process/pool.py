"""Long-lived processes that answer a line with a line. Nothing here is tied to one event loop."""

import os
import re
import subprocess
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import anyio

from asyncdfo._base.system import describe_exit, open_log, unblocked_pipes
from asyncdfo._base.text import MEGABYTE
from asyncdfo.adapters._process.folders import Launch, remove
from asyncdfo.adapters._process.program import start
from asyncdfo.adapters._process.threads import finish_in_thread, in_thread
from asyncdfo.adapters._reading.found import STDERR, STDOUT
from asyncdfo.errors import CallFailed

_REPLY = re.compile(rb"@(result|error)\b([^\n]*)\n")
_LONGEST_REPLY = 64 * MEGABYTE
_POLL = 0.1
"""Seconds between looks at the process, since a child of its own may hold the pipe open after its death."""


class Gone(CallFailed):
    """The process died before it answered."""


class Session:
    """One process. What it prints during a call is in `logs` until the next call."""

    def __init__(self, launch: Launch, logs: Path) -> None:
        self.launch = launch
        self.logs = logs
        self.answers = 0
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        with open_log(logs / STDERR) as stderr:
            self._family = start(launch.commands[0], launch.env, launch.folder, stderr=stderr, **pipes)
        self.process = self._family.process
        self._requests, self._replies = unblocked_pipes(self.process)
        self._remove_logs = weakref.finalize(self, remove, logs)

    async def ask(self, request: str) -> tuple[bool, bytes]:
        """Whether the reply is a result, and the rest of its line."""
        with open(self.logs / STDOUT, "wb", buffering=0) as log:
            if self.answers:
                os.truncate(self.logs / STDERR, 0)
                # Whatever came between two calls answers neither.
                log.write(self._replies.read(MEGABYTE) or b"")
            reply = await self._exchange(memoryview(f"{request}\n".encode()), log)
        self.answers += 1
        return reply[1] == b"result", reply[2].strip()

    async def _exchange(self, unsent: memoryview, log: IO[bytes]) -> re.Match[bytes]:
        line = bytearray()
        while True:
            try:
                unsent = unsent[self._requests.write(unsent) or 0 :] if unsent else unsent
            except ConnectionError:
                unsent = unsent[:0]
            with anyio.move_on_after(0.001 if unsent else _POLL):
                await anyio.wait_readable(self._replies.fileno())
            dead = self.process.poll() is not None
            data = self._replies.read(MEGABYTE)
            if data:
                log.write(data)
                line += data
                if b"\n" in data and (reply := _REPLY.search(bytes(line))):
                    return reply
                if b"\n" in data or len(line) > _LONGEST_REPLY:
                    del line[: line.rfind(b"\n") + 1 or -16]
            elif dead:
                raise Gone(f"{describe_exit(self.process.returncode)} before it answered")
            elif data is not None:
                await anyio.sleep(0.005)  # it has closed its output, and is about to end

    def end(self, patience: float = 0.0) -> None:
        """Close its input, which asks it to leave, and use force after `patience` seconds."""
        self._requests.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(patience)
        if self.process.returncode == 0:
            self._family.release()
        else:
            self._family.end()
        self._replies.close()

    def discard(self) -> None:
        self._remove_logs()


class Pool:
    """The idle processes of one simulator. A call that finds none starts another.

    At the end, each gets `patience` seconds to leave by itself.
    """

    def __init__(self, patience: float = 0.5) -> None:
        self._patience = patience
        self._idle: list[Session] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self._patience,)

    async def take(self, set_up: Callable[[Path], Launch]) -> Session:
        """A running process. `set_up` is given a new folder if one has to be started."""
        with suppress(IndexError):
            while (session := self._idle.pop()).process.poll() is not None:
                await self.retire(session)
            return session
        logs = Path(tempfile.mkdtemp(prefix="asyncdfo-worker-")).absolute()
        try:
            return Session(await in_thread(set_up, logs), logs)
        except BaseException:
            remove(logs)
            raise

    def give_back(self, session: Session) -> None:
        self._idle.append(session)

    async def retire(self, session: Session, patience: float = 0.0) -> None:
        await finish_in_thread(session.end, patience)
        await finish_in_thread(session.discard)

    async def aclose(self) -> None:
        sessions, self._idle = self._idle, []
        with anyio.CancelScope(shield=True):
            async with anyio.create_task_group() as group:
                for session in sessions:
                    group.start_soon(self.retire, session, self._patience)
