"""Python functions, plain and async, called in the solver's own process."""

import contextvars
import inspect
import os
import reprlib
import sys
import traceback
from collections.abc import Awaitable, Callable
from typing import Any, cast

import anyio
import numpy as np

from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.adapters._reading.returned import as_outputs
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Inputs, Reading, Simulator, is_simulator

_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep


def as_simulator(thing: Simulator | Callable[..., Any]) -> Simulator:
    """A simulator as it is, or a function as a simulator that passes it the inputs by name."""
    if is_simulator(thing):
        return cast(Simulator, thing)
    if not callable(thing):
        raise ProblemError(
            f"{reprlib.repr(thing)} is neither a function nor a simulator. For a program, use Command(...)."
        )
    return Function(thing)


class Function:
    """Awaits an async function, and runs a plain one in a thread. However quick, its next call may hang."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.is_async = inspect.iscoroutinefunction(function)
        self._context = _callers_context()

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.function,)

    async def evaluate(self, call: Call, hop: Callable[..., Awaitable[object]] = in_thread) -> Reading:
        """`hop(function, argument)` runs a function in a thread."""
        inputs = _own_copy(call.given)
        returned = self._run(inputs) if self.is_async else await hop(self._run, inputs)
        if not isinstance(returned, float) and inspect.isawaitable(returned):
            returned = await _awaited(returned)
        return _as_reading(returned, call.block)

    def run(self, call: Call) -> Reading:
        """Make one call in this thread, which must have no event loop running."""
        returned = self._run(_own_copy(call.given))
        if inspect.isawaitable(returned):
            returned = anyio.run(_awaited, returned)
        return _as_reading(returned, call.block)

    def _run(self, inputs: Inputs) -> object:
        try:
            # In a copy, so that the function's `np.seterr` reaches neither the solver nor other calls.
            return self._context.copy().run(self.function, **inputs)
        except (Exception, SystemExit) as error:
            raise as_failure(error) from error


async def _awaited(pending: Awaitable[object]) -> object:
    try:
        return await pending
    except (Exception, SystemExit) as error:
        raise as_failure(error) from error


def _callers_context() -> contextvars.Context:
    """The present context variables, NumPy's error state among them, less the note that a loop is running."""
    context = contextvars.copy_context()
    if sniffio := sys.modules.get("sniffio"):
        context.run(sniffio.current_async_library_cvar.set, None)
    return context


def _own_copy(inputs: Inputs) -> Inputs:
    """Inputs that a function may change in place."""
    return {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in inputs.items()}


def _as_reading(returned: object, block: str) -> Reading:
    return returned if isinstance(returned, Reading) else Reading(as_outputs(returned, block))


def as_failure(error: BaseException) -> CallFailed:
    """An exception, then the last places in the user's code that it passed."""
    if isinstance(error, CallFailed):
        return CallFailed(str(error) or "The function raised CallFailed.")
    brief, *rest = f"{type(error).__name__}: {error}".splitlines()
    lines = [brief.rstrip(": ")[:1000], *(line[:200] for line in rest[:20])]
    frames = [
        each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(_OURS)
    ]
    for frame in frames[-6:]:
        lines.append(f"in {frame.name}, at {frame.filename}:{frame.lineno}")
        lines += [f"    {frame.line[:200]}"] if frame.line else []
    return CallFailed("\n".join(lines))
