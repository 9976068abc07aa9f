"""Python functions, plain and async, called in the solver's own process."""

import asyncio
import contextvars
import inspect
import reprlib
import sys
import traceback
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Any, ClassVar

import anyio.lowlevel
import numpy as np

from asyncdfo._types import Values
from asyncdfo.adapters._readings import as_outputs
from asyncdfo.adapters._threads import in_thread
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Reading, Simulator

_QUICK = 250e-6
"""Seconds. Under this, the hop to a thread and back costs about as much as the call."""
_SLOW = 0.02
_PROOF = 4
"""The quick calls in a row after which a function runs on the event loop."""


def as_simulator(thing: Simulator | Callable[..., Any]) -> Simulator:
    """A simulator as it is, or a function as a simulator that passes it the inputs by name."""
    if hasattr(thing, "evaluate") and (inspect.iscoroutinefunction(thing.evaluate) or not callable(thing)):
        return thing  # type: ignore[return-value]
    if not callable(thing):
        raise ProblemError(
            f"{reprlib.repr(thing)} is neither a function nor a simulator. For a program, use Command(...)."
        )
    return Function(thing)


class Function:
    """Runs a plain function in a thread, or on the event loop for as long as it takes only microseconds."""

    _stalls: ClassVar[int] = 0
    """How often any function has held up the loop. Blocks often share code, and turn slow together."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._is_async = inspect.iscoroutinefunction(function)
        self._context = _callers_context()
        self._streak = 0
        self._proof = _PROOF
        self._stalls_seen = Function._stalls

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.function,)

    async def evaluate(self, call: Call) -> Reading:
        if self._stalls_seen != Function._stalls:
            self._stalls_seen, self._streak = Function._stalls, 0
        inputs = _own_copy(call.inputs)
        if self._is_async:
            returned = self._run(inputs)
        elif self._streak < self._proof:
            returned = await in_thread(self._run, inputs)
        else:
            if self._streak % 32 == 0:
                await anyio.lowlevel.checkpoint()
            returned = self._run_inline(inputs)
        if not isinstance(returned, float) and inspect.isawaitable(returned):
            returned = await _awaited(returned)
        return _as_reading(returned, call.block)

    def run(self, call: Call) -> Reading:
        """Make one call in this thread, which must have no event loop running."""
        returned = self._run(_own_copy(call.inputs))
        if inspect.isawaitable(returned):
            returned = anyio.run(_awaited, returned)
        return _as_reading(returned, call.block)

    def _run(self, inputs: Values) -> object:
        began = perf_counter()
        try:
            # In a copy, so that the function's `np.seterr` reaches neither the solver nor other calls.
            return self._context.copy().run(self.function, **inputs)
        except (Exception, SystemExit) as error:
            raise as_failure(error) from error
        finally:
            self._streak = self._streak + 1 if perf_counter() - began < _QUICK else 0

    def _run_inline(self, inputs: Values) -> object:
        # With the loop out of sight, the function may start one of its own, as it could in a thread.
        loop = asyncio._get_running_loop()
        asyncio._set_running_loop(None)
        began = perf_counter()
        try:
            return self._run(inputs)
        finally:
            asyncio._set_running_loop(loop)
            if perf_counter() - began > _SLOW:
                Function._stalls += 1
                self._proof *= 8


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


def _own_copy(inputs: Values) -> Values:
    """Inputs that a function may change in place."""
    return {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in inputs.items()}


def _as_reading(returned: object, block: str) -> Reading:
    return returned if isinstance(returned, Reading) else Reading(as_outputs(returned, block))


def as_failure(error: BaseException) -> CallFailed:
    """An exception in brief, then the end of its traceback without the frame that caught it."""
    if isinstance(error, CallFailed):
        return CallFailed(str(error) or "The function raised CallFailed.")
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    text = "".join(traceback.format_exception(type(error), error, frames, limit=-6, chain=False))
    brief = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(": ")
    return CallFailed(f"{brief[:300]}\n{text[-4000:].rstrip()}")
