"""What a call of a function changes outside itself, and what its result depends on.

Calls of the user's own functions are followed. A call into a library is taken to read all that it is given.
It is taken to change its object if its name begins with "set", or if its result is not used.
"""

import inspect
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from asyncdfo._session.sharing import values
from asyncdfo._session.sharing.bytecode import Arguments, Frame, Inner
from asyncdfo._session.sharing.values import WHOLE, Place, Value, computed, container, either

MAX_DEPTH = 16
"""How many calls deep the user's functions are followed."""
MAX_CALLS = 500
"""How many calls are followed in all, for one block."""
_OURS = str(Path(__file__).parents[2]) + os.sep


@dataclass
class Effects:
    changed: dict[Place, str] = field(default_factory=dict)
    """The places that a call writes to, each with words that the user would know it by."""
    read: set[Place] = field(default_factory=set)
    """The places that its result depends on."""


def effects_of(function: Any, constants: Mapping[str, object]) -> Effects:
    tracer = _Tracer()
    keywords = {name: Value([value]) for name, value in constants.items()}
    result = tracer.call(Value([function]), Arguments([], keywords, Value()))
    return Effects(tracer.effects.changed, tracer.effects.read | result.reads())


class _Tracer:
    def __init__(self) -> None:
        self.effects = Effects()
        self._names: dict[int, str] = {}
        self._active: list[CodeType] = []
        self._calls = 0

    def named(self, value: Value, name: str) -> Value:
        is_ours = self._active and self._active[-1].co_filename.startswith(_OURS)
        for each in () if is_ours or name == "self" else value.objects:
            self._names.setdefault(id(each), name)
        return value

    def change(self, owner: Any, member: object = WHOLE, name: str = "") -> None:
        name = name or self._names.get(id(owner), "")
        words = repr(name) if name else f"one {type(owner).__name__} object"
        self.effects.changed.setdefault(values.place(owner, member), words)

    def attribute(self, owner: Value, name: str) -> Value:
        if len(owner.objects) == 1 and values.is_users(one := owner.objects[0]):
            getter = inspect.getattr_static(type(one), name, None)
            if type(getter) is property:
                return self.call(Value([getter.fget]), Arguments([owner], {}, Value()))
        return self.named(values.attribute(owner, name), name)

    def call(self, callee: Value, arguments: Arguments) -> Value:
        results = [self._call_object(each, arguments) for each in callee.objects]
        if callee.within or not results:
            results.append(self._call_library(callee, arguments))
        return either(Value(sources=callee.sources), *results)

    def _call_object(self, callee: Any, arguments: Arguments) -> Value:
        kind, (positional, keywords, unpacked) = type(callee), arguments
        if kind is partial:
            bound = [*(Value([each]) for each in callee.args), *positional]
            named = {name: Value([each]) for name, each in callee.keywords.items()}
            return self._call_object(callee.func, Arguments(bound, {**named, **keywords}, unpacked))
        if kind is Inner:
            return self._follow(callee.frame.function, arguments, callee)
        if _is_followed(callee):
            return self._follow(callee, arguments)
        if kind is MethodType and (_is_followed(callee.__func__) or _function_behind(callee.__func__)):
            with_self = arguments._replace(positional=[Value([callee.__self__]), *positional])
            return self._call_object(callee.__func__, with_self)
        if (inner := _function_behind(callee)) is not None:
            # A function under `functools.cache` hands the same object to every call.
            kept = Value(within=[callee] if hasattr(kind, "cache_info") else [])
            return either(self._call_object(inner, arguments), kept)
        if callee is getattr and positional:
            return Value(within=positional[0].changeable(), sources=positional[0].reads())
        if kind in (MethodType, BuiltinFunctionType):
            result = self._call_library(Value(within=[callee.__self__], name=callee.__name__), arguments)
        elif kind is FunctionType:
            home = sys.modules.get(values.package_of(callee))
            result = self._call_library(Value(within=[home], name=callee.__name__), arguments)
        else:
            result = self._call_library(Value([callee]), arguments)
        return computed(result) if callee is print else result

    def _call_library(self, callee: Value, arguments: Arguments) -> Value:
        given = arguments.all()
        callbacks = [each for value in given for each in value.objects if _is_users_function(each)]
        answers = [self._call_object(each, Arguments([], {}, Value())) for each in callbacks]
        result = computed(callee, *given, *answers)
        result.within = [each for each in callee.within if values.returns_parts(each, callee.name)]
        result.effect, result.items = callee.changeable(), list(callee.items)
        if any(issubclass(type(each), ModuleType | type) for each in (*callee.objects, *callee.within)):
            # It is no method. `setattr` changes its first argument, and `zip` passes on its arguments' items.
            result.effect = result.effect or given[0].changeable()
            result.items = container(*(values.item(each) for each in given)).items
        if callee.name.lower().startswith("set"):
            for each in result.effect:
                if not values.is_numerical(each):
                    self.change(each)
        for each in arguments.keywords.get("out", Value()).changeable():
            self.change(each)
        self._note_files(callee, given)
        # As `rows.append(value)` does.
        callee.absorb(result.sources)
        return result

    def _note_files(self, callee: Value, given: Sequence[Value]) -> None:
        """Another program may read a file, so a file of a fixed name that is overwritten counts as read."""
        path, *modes = (each.objects[0] if len(each.objects) == 1 else None for each in given)
        if callee.name in ("write_text", "write_bytes") and callee.within:
            path, modes = callee.within[0], ["w"]
        elif callee.name != "open":
            path = None
        if callee.name == "chdir":
            place, words = values.place(os, "."), "the working folder"
        elif issubclass(type(path), str | Path) and any(map(_overwrites, modes)):
            place, words = values.place(os, str(path)), f"the file {str(path)!r}"
        else:
            return
        self.effects.changed.setdefault(place, words)
        self.effects.read.add(place)

    def _follow(self, function: FunctionType, arguments: Arguments, inner: Inner | None = None) -> Value:
        code = function.__code__ if inner is None else inner.code
        self._calls += 1
        # One wrapper may stand around several functions, so a code may be met again without recursion.
        if self._active.count(code) > 1 or len(self._active) >= MAX_DEPTH or self._calls > MAX_CALLS:
            return computed(*arguments.all())
        frame = Frame(self, function, code)
        if inner is not None:
            frame.locals |= {
                name: each for name, each in inner.frame.locals.items() if name in code.co_freevars
            }
        for name, value in _parameters(code, function if inner is None else None, arguments).items():
            frame.locals[name] = value
        self._active.append(code)
        result = frame.run()
        self._active.pop()
        return result


def _parameters(code: CodeType, function: FunctionType | None, arguments: Arguments) -> dict[str, Value]:
    """The value of each parameter. `function` has the defaults."""
    names = code.co_varnames[: code.co_argcount]
    given = dict(zip(names, arguments.positional, strict=False)) | dict(arguments.keywords)
    defaults: dict[str, Any] = {}
    if function is not None:
        defaults |= zip(reversed(names), reversed(function.__defaults__ or ()), strict=False)
        defaults |= function.__kwdefaults__ or {}
    count = code.co_argcount + code.co_kwonlyargcount
    found = {
        name: given.get(name)
        or either(Value([defaults[name]] if name in defaults else []), arguments.unpacked)
        for name in code.co_varnames[:count]
    }
    starred = bool(code.co_flags & inspect.CO_VARARGS) + bool(code.co_flags & inspect.CO_VARKEYWORDS)
    others = [*arguments.positional[code.co_argcount :], *arguments.keywords.values(), arguments.unpacked]
    leading = tuple(arguments.positional[code.co_argcount :])
    rest = (replace(container(*others), leading=leading) for _ in range(starred))
    return found | dict(zip(code.co_varnames[count:], rest, strict=False))


def _is_followed(thing: Any) -> bool:
    """The user's functions are, and the private wrappers that we put around them."""
    if type(thing) is not FunctionType:
        return False
    return (
        thing.__name__.startswith("_") if values.package_of(thing) == "asyncdfo" else values.is_users(thing)
    )


def _is_users_function(thing: Any) -> bool:
    return type(thing) in (Inner, partial, MethodType) or _is_followed(thing)


def _function_behind(thing: Any) -> Any:
    """What a callable object, a library's decorator or a function of a problem file calls. Or else None."""
    if issubclass(type(thing), type) or not callable(thing):
        return None
    if values.package_of(thing) == "asyncdfo":
        return thing.load() if hasattr(thing, "load") else None
    if _is_followed(method := inspect.getattr_static(type(thing), "__call__", None)):
        return MethodType(method, thing)
    wrapped = inspect.getattr_static(thing, "__wrapped__", None)
    return wrapped if _is_users_function(wrapped) else None


def _overwrites(mode: object) -> bool:
    return type(mode) is str and mode in ("w", "wb", "wt", "w+")
