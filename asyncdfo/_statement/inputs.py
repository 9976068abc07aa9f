"""Finds the variables that a black box takes, and sees to it that a function can be called with them."""

import inspect
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._tables.series import AXIS
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block
from asyncdfo.simulator import Reading, is_simulator

IMAGINARY = ".imag"
"""What follows a complex output's name in the name of its imaginary part. The real part keeps the name."""
RESIDUALS = "residuals"
"""The output of a function in `least_squares`."""


def input_names(block: Block, variables: Collection[str], place: str) -> list[str]:
    own = own_names(block.simulator, {*variables, *block.constants} if block.constants else variables, place)
    _check_constants(block, own, variables, place)
    own = [name for name in own if name not in block.constants]
    if block.inputs is not None:
        names = checks.sequence(block.inputs, f"{place}: 'inputs'", "a list of variables' names")
        names = [name for name in names if not (isinstance(name, str) and name in block.constants)]
    elif not (names := own):
        remedy = (
            "Put {name} in its command, name its input deck under 'template', or list"
            if hasattr(block.simulator, "select_inputs")
            and block.simulator.select_inputs(variables) is not None
            else "List"
        )
        raise ProblemError(f"{place} takes no variable. {remedy} its variables under 'inputs'.")
    needed = own if function_of(block.simulator) is None else []
    for name in (*names, *needed):
        if not isinstance(name, str) or name not in variables:
            raise ProblemError(
                f"{place} takes {checks.show(name)}, which is not a variable. {suggest(str(name), variables)}"
                " If another block gives it, state it under 'links'."
            )
    if len(listed := set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ProblemError(f"{place} lists the input {twice!r} twice. List each once.")
    if missing := [name for name in needed if name not in listed]:
        raise ProblemError(f"{place} uses {missing[0]!r}, which 'inputs' leaves out. Add it there.")
    return names


def takes_constant(block: Block, name: str, variables: Collection[str], place: str) -> bool:
    """Whether a constant of this name would reach the simulator, for all that is known."""
    known, _ = _accepted(block, own_names(block.simulator, {*variables, name}, place))
    return name not in variables and (known is None or name in known)


def _accepted(block: Block, taken: Sequence[str]) -> tuple[Collection[str] | None, str]:
    """The names that the simulator takes, or None if it may take any, and how to make it take another."""
    if (function := function_of(block.simulator)) is not None and (signature := _signature(function)):
        takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
        return None if takes_any else signature.parameters, "Give the function a parameter %s"
    known = taken if taken and hasattr(block.simulator, "select_inputs") else None
    return known, "Put {%s} in its command or its template"


def _check_constants(block: Block, taken: Sequence[str], variables: Collection[str], place: str) -> None:
    """A misspelt constant would leave a default in force, and every case alike."""
    if not block.constants:
        return
    known, remedy = _accepted(block, taken)
    for name in block.constants:
        if name in variables:
            raise ProblemError(
                f"{place}: the constant {name!r} has the same name as a variable. Rename one of them."
            )
        if known is not None and name not in known:
            others = [each for each in known if each not in variables and each not in block.constants]
            advice = suggest(name, others) if others else f"{remedy % name}, or remove it."
            raise ProblemError(f"{place}: the constant {name!r} never reaches the simulator. {advice}")


def function_of(simulator: Any) -> Callable[..., Any] | None:
    """The function itself, or the one that an adapter runs elsewhere."""
    if not is_simulator(simulator):
        return simulator  # type: ignore[no-any-return]
    return simulator.function if hasattr(simulator, "around") else None


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def own_names(simulator: Any, variables: Collection[str], place: str) -> list[str]:
    if (function := function_of(simulator)) is not None:
        signature = _signature(function) or inspect.Signature()
        return [
            each.name
            for each in signature.parameters.values()
            if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
            and (
                each.default is each.empty or (each.name in variables and not _is_bound(function, each.name))
            )
        ]
    if not hasattr(simulator, "select_inputs"):
        return list(getattr(simulator, "inputs", None) or ())
    try:
        return list(simulator.select_inputs(variables) or ())
    except ProblemError as error:
        raise ProblemError(f"{place}: {error}") from None


def _is_bound(function: Callable[..., Any], name: str) -> bool:
    return isinstance(function, partial) and name in function.keywords


def callable_by_name(simulator: Any, names: Sequence[str], place: str, constants: Collection[str]) -> Any:
    """A function whose parameters have other names gets its inputs in order, so one serves many blocks."""
    if (function := function_of(simulator)) is None:
        return simulator
    if (signature := _signature(function)) is not None:
        with suppress(TypeError):
            signature.bind(**dict.fromkeys([*names, *constants]))
            return simulator
        for name, parameter in zip(names, signature.parameters, strict=False):
            if name != parameter and name in signature.parameters:
                raise ProblemError(
                    f"{place}: the names in 'inputs' do not match the function's parameters, and by "
                    f"position {name!r} would go to {parameter!r}. Reorder 'inputs', or rename the "
                    f"parameter {name!r}."
                )
    return in_order(simulator, names, place, constants)


def in_order(simulator: Any, names: Sequence[str], place: str, constants: Collection[str] = ()) -> Any:
    """Constants still go by name."""
    if (function := function_of(simulator)) is None:
        return simulator
    if (signature := _signature(function)) is not None:
        try:
            signature.bind(*names, **dict.fromkeys(constants))
        except TypeError as error:
            raise ProblemError(
                f"{place}: its function cannot be called with ({', '.join(names)}): {error}. "
                "Give it one parameter for each input, and set any others with functools.partial."
            ) from None
    waits = inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)
    wrapper = partial(_await_in_order if waits else _call_in_order, function)
    if constants:
        wrapper = partial(_await_with_constants if waits else _call_with_constants, function, tuple(names))
    return wrapper if function is simulator else simulator.around(wrapper)


def naming(simulator: Any, output: str) -> Any:
    """A function whose bare number or vector is this output, and not a cost."""
    return _converting(simulator, _call_naming, _await_naming, output)


def splitting(simulator: Any, outputs: Sequence[str]) -> Any:
    """A function that gives these complex outputs as real and imaginary parts."""
    return _converting(simulator, _call_splitting, _await_splitting, tuple(outputs))


def _converting(simulator: Any, call: Callable[..., Any], wait: Callable[..., Any], setting: object) -> Any:
    if (function := function_of(simulator)) is None:
        return simulator
    waits = inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)
    wrapper = partial(wait if waits else call, function, setting)
    return wrapper if function is simulator else simulator.around(wrapper)


def unwrapped(function: Any) -> Any:
    """The user's function inside the wrappers of this module."""
    while isinstance(function, partial) and getattr(function.func, "__module__", "") == __name__:
        function = function.args[0]
    return function


def _named(returned: Any, output: str) -> Any:
    # A list or a number turns complex when Python takes the root of a negative one. That is a failed call.
    if output == RESIDUALS and isinstance(returned, np.ndarray) and np.iscomplex(returned).any():
        returned = np.append(returned.real, returned.imag)
    return returned if isinstance(returned, Mapping | Reading) else {output: returned}


def _split(returned: Any, outputs: Sequence[str]) -> Any:
    if isinstance(returned, Reading):
        return replace(returned, outputs=_split(returned.outputs, outputs))
    if not isinstance(returned, Mapping):
        return returned
    parts = dict(returned)
    for name in filter(returned.__contains__, outputs):
        parts[name], parts[name + IMAGINARY] = np.real(returned[name]), np.imag(returned[name])
        if name + AXIS in returned:
            parts[name + IMAGINARY + AXIS] = returned[name + AXIS]
    return parts


def _call_naming(function: Callable[..., Any], output: str, /, **given: Any) -> Any:
    return _converted(function(**given), partial(_named, output=output))


async def _await_naming(function: Callable[..., Any], output: str, /, **given: Any) -> Any:
    return _named(await function(**given), output)


def _call_splitting(function: Callable[..., Any], outputs: Sequence[str], /, **given: Any) -> Any:
    return _converted(function(**given), partial(_split, outputs=outputs))


async def _await_splitting(function: Callable[..., Any], outputs: Sequence[str], /, **given: Any) -> Any:
    return _split(await function(**given), outputs)


def _converted(returned: Any, convert: Callable[[Any], Any]) -> Any:
    return _once_done(returned, convert) if inspect.isawaitable(returned) else convert(returned)


async def _once_done(pending: Awaitable[Any], convert: Callable[[Any], Any]) -> Any:
    return convert(await pending)


def _call_in_order(function: Callable[..., Any], /, **inputs: Any) -> Any:
    return function(*inputs.values())


async def _await_in_order(function: Callable[..., Any], /, **inputs: Any) -> Any:
    return await function(*inputs.values())


def _call_with_constants(function: Callable[..., Any], names: Sequence[str], /, **given: Any) -> Any:
    inputs = [given.pop(name) for name in names]
    return function(*inputs, **given)


async def _await_with_constants(function: Callable[..., Any], names: Sequence[str], /, **given: Any) -> Any:
    return await _call_with_constants(function, names, **given)
