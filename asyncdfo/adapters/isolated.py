"""A Python function in a process of its own."""

import functools
import pickle
import reprlib
import sys
import threading
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import anyio
import cloudpickle

from asyncdfo.adapters import _settings
from asyncdfo.adapters._isolated_child import unwrap, wrap
from asyncdfo.adapters._process.folders import Launch, no_room
from asyncdfo.adapters._process.pool import Gone, Pool, Session
from asyncdfo.adapters._reading import logs
from asyncdfo.adapters._reading.found import STDERR
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Reading

_BOOT = """import sys
sys.path[:], sys.argv[1:] = sys.argv[1:], []
from asyncdfo.adapters._isolated_child import serve
serve()"""
_PATIENCE = 10.0
"""Seconds for an idle process to leave at the end. Its exit handlers may have a simulator to shut down."""
_pickling = threading.Lock()


class Isolated:
    """Calls a function in another process: for one that holds the GIL, may crash, or needs a timeout.

    The process lives from call to call, and is replaced after a crash or a timeout. Calls that overlap get a
    process each. Every call runs on its process's main thread, as a COM server needs. `timeout` is in
    seconds, and leaves out the time to start a process and import the function.
    """

    def __init__(self, function: Callable[..., Any], *, timeout: float | None = None) -> None:
        if not callable(function):
            raise _settings.wrong("function", function, "a Python function")
        self.function = function
        self._timeout = _settings.seconds("timeout", timeout)
        self._pool = Pool(_PATIENCE)

    def __repr__(self) -> str:
        return f"Isolated({getattr(self.function, '__name__', None) or reprlib.repr(self.function)})"

    def around(self, function: Callable[..., Any]) -> "Isolated":
        """Another function with the same settings."""
        return Isolated(function, timeout=self._timeout)

    async def aclose(self) -> None:
        """End the processes. A later call would start them again."""
        await self._pool.aclose()

    async def evaluate(self, call: Call) -> Reading:
        try:
            session = await self._pool.take(_launch)
        except OSError as error:
            raise no_room(call, error) from None
        answer: Reading | Exception | None = None
        try:
            if not session.answers:
                await self._load(session, call.block)
            request = wrap(pickle.dumps(Call(call.block, call.number, dict(call.given))))
            with anyio.move_on_after(self._timeout):
                answer = unwrap((await session.ask(request))[1])
            if answer is None:
                raise _failure(f"The function timed out after {self._timeout:g} s.", session)
        except Gone as error:
            raise _failure(f"The function's process {error}.", session) from None
        except OSError as error:
            raise no_room(call, error) from None
        finally:
            if answer is None:
                await self._pool.retire(session)
            else:
                self._pool.give_back(session)
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def _load(self, session: Session, block: str) -> None:
        try:
            payload = _pickled(self.function)
        except Exception as error:
            refusal: Exception | None = error
        else:
            refusal = unwrap((await session.ask(wrap(payload)))[1])
        if refusal:
            raise ProblemError(
                f"The function of block {block!r} cannot be sent to a process of its own. Have it create its "
                f"open files, locks and simulator objects inside the call. The cause: {refusal}"
            )


def _launch(logs: Path) -> Launch:
    # The function stands where the user stands, and imports what the user could.
    return Launch(Path.cwd(), [[sys.executable, "-u", "-P", "-c", _BOOT, *map(str, sys.path)]], {}, None)


def _failure(cause: str, session: Session) -> CallFailed:
    tail = [f"    {line}" for line in logs.tail(session.logs / STDERR)]
    return CallFailed("\n".join([cause, *["its output ends:"] * bool(tail), *tail]))


def _pickled(function: Callable[..., Any]) -> bytes:
    """By name if the other process can import it. A module that was loaded from a path goes along whole."""
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    module = sys.modules.get(getattr(inner, "__module__", None) or "")
    with _pickling:
        by_value = (
            module is not None
            and module.__name__ != "__main__"
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            and not module.__name__.startswith("asyncdfo.")
            and PathFinder.find_spec(module.__name__.partition(".")[0]) is None
        )
        if by_value:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(function))
        finally:
            if by_value:
                cloudpickle.unregister_pickle_by_value(module)
