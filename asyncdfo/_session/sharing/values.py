"""What is known of an expression's value without running it: which lasting objects it is, or comes from.

A lasting object is one that exists before a call and so is seen by other calls: a global, a variable of a
closure, a bound argument, or a member of one of those. The user's own objects are followed member by member.
An object of a library counts as one piece. Nothing here runs the user's code, not even a property.
"""

import inspect
import os
import sys
import sysconfig
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from functools import cache, partial
from itertools import islice
from numbers import Number
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from types import SimpleNamespace as Namespace
from typing import Any, NamedTuple

WHOLE = object()
"""In place of a member's name: any part of the object."""
_UNSET = object()
MAX_ITEMS = 64
"""How many items of a container are followed, when it is not known which one is meant."""

_STANDARD = sysconfig.get_path("stdlib") + os.sep
_STATELESS = (
    type(None), Number, str, bytes, tuple, range, slice, frozenset, Enum, os.PathLike, threading.local,
    FunctionType, BuiltinFunctionType, MethodType, partial,
)  # fmt: skip
_THREAD_SAFE = {
    "_io", "_queue", "_thread", "anyio", "asyncio", "concurrent", "itertools", "logging", "multiprocessing",
    "queue", "random", "re", "threading", "trio",
}  # fmt: skip
"""The packages whose objects are made to be shared."""


class Place(NamedTuple):
    """Where state is kept."""

    holder: int
    """The id of a lasting object."""
    member: object = WHOLE


def place(owner: Any, member: object = WHOLE) -> Place:
    """A module's attributes are the globals of its functions, and get the same places."""
    return Place(id(vars(owner) if type(owner) is ModuleType else owner), member)


@dataclass
class Value:
    objects: list[Any] = field(default_factory=list)
    """The lasting objects that it may be."""
    within: list[Any] = field(default_factory=list)
    """Those that it may be a part or a method of."""
    items: list[Any] = field(default_factory=list)
    """If it is a new container, those that it may hold."""
    leading: "tuple[Value, ...]" = ()
    """If it is a new list or tuple, its first items in order, as far as they are known."""
    is_closed: bool = False
    """Whether those are all its items."""
    sources: set[Place] = field(default_factory=set)
    """The places that were read to compute it."""
    base: "Value | None" = None
    """If it is a member or an item, the value that it was taken from."""
    name: str = ""
    """The name under which it was last looked up."""
    effect: list[Any] = field(default_factory=list)
    """For a call that was not followed: the objects that it must have changed, if its result is unused."""

    def reads(self) -> set[Place]:
        """The places that any result computed from it depends on."""
        return self.sources | {place(each) for each in self.changeable(self.items)}

    def changeable(self, more: Iterable[Any] = ()) -> list[Any]:
        """The lasting objects that change if it is changed."""
        return [each for each in (*self.objects, *self.within, *more) if has_state(each)]

    def absorb(self, sources: set[Place]) -> None:
        """Something from these places has been put into a new object, or into a part of one."""
        if not self.objects:
            self.sources |= sources
            if self.base is not None:
                self.base.absorb(sources)


def either(*values: Value) -> Value:
    """A value that may be any of these."""
    return Value(
        _distinct(each for value in values for each in value.objects),
        _distinct(each for value in values for each in value.within),
        _distinct(each for value in values for each in value.items),
        sources=set().union(*(value.sources for value in values)),
        effect=[each for value in values for each in value.effect],
    )


def computed(*values: Value) -> Value:
    """A new object that depends on all of these."""
    return Value(sources=set().union(*(value.reads() for value in values)))


def container(*values: Value) -> Value:
    """A new list, tuple or dictionary of these."""
    joined = either(*values)
    return Value(items=_distinct([*joined.objects, *joined.items]), sources=joined.reads())


def in_order(value: Value) -> tuple[tuple[Value, ...], bool]:
    """The first items of a list or a tuple, and whether they are all."""
    if len(value.objects) == 1 and type(known := value.objects[0]) is tuple and len(known) <= MAX_ITEMS:
        return tuple(Value([each], sources=set(value.sources)) for each in known), True
    return value.leading, value.is_closed


def attribute(value: Value, name: str) -> Value:
    found = Value(within=list(value.within), items=list(value.items), base=value, name=name)
    found.sources |= value.sources
    for owner in value.objects:
        if (member := plain_attribute(owner, name)) is WHOLE:
            found.within.append(owner)
        else:
            found.objects += [] if member is _UNSET else [member]
            found.sources.add(place(owner, name))
    return found


def plain_attribute(owner: Any, name: str) -> Any:
    """An attribute or a method of one of the user's objects. WHOLE if only running code would tell."""
    if not is_users(owner) and type(owner) is not Namespace:
        return WHOLE
    member = inspect.getattr_static(owner, name, WHOLE if hasattr(type(owner), "__getattr__") else _UNSET)
    if type(member) is MemberDescriptorType:
        return getattr(owner, name, _UNSET)
    if isinstance(owner, ModuleType) or name in _own_members(owner):
        return member
    if type(member) in (FunctionType, staticmethod, classmethod):
        return member.__get__(*((None, owner) if isinstance(owner, type) else (owner, type(owner))))
    return WHOLE if hasattr(type(member), "__get__") else member


def _own_members(owner: Any) -> Any:
    has_dictionary = type(owner).__dictoffset__ and not isinstance(owner, type)
    return object.__getattribute__(owner, "__dict__") if has_dictionary else ()


def item(value: Value, key: Value | None = None) -> Value:
    """`value[key]`, or without a key any item, as a loop gets it."""
    found = Value(
        list(value.items), list(value.within), list(value.items), sources=set(value.sources), base=value
    )
    if key is not None:
        found.sources |= key.reads()
    for owner in [*value.objects, *value.within]:
        known = plain_key(owner, key)
        found.sources |= {place(owner, known)} if has_state(owner) else set()
        if known is not WHOLE:
            found.objects.append(owner[known])
        elif issubclass(type(owner), dict):
            found.objects += islice(dict.values(owner), MAX_ITEMS)
        elif issubclass(type(owner), list | tuple):
            found.objects += islice(owner, MAX_ITEMS)
        else:
            found.within.append(owner)
    found.objects = _distinct(found.objects)[:MAX_ITEMS]
    return found


def unpacked(value: Value, count: int) -> list[Value]:
    """What each name gets in `a, b = value`."""
    is_exact = value.objects and not (value.within or value.items)
    if is_exact and all(issubclass(type(each), tuple) and len(each) == count for each in value.objects):
        return [
            Value(list(column), sources=set(value.sources)) for column in zip(*value.objects, strict=True)
        ]
    # A pair from `items` or `zip` is known only as its members.
    return [either(value, item(value)) for _ in range(count)]


def plain_key(owner: Any, key: Value | None) -> Any:
    """The key or index, if it is known and a plain container has it. Otherwise WHOLE."""
    if key is None or len(key.objects) != 1 or type(known := key.objects[0]) not in (str, int):
        return WHOLE
    if type(owner) is dict:
        return known if known in owner else WHOLE
    in_range = type(owner) in (list, tuple) and type(known) is int and -len(owner) <= known < len(owner)
    return known % len(owner) if in_range else WHOLE


def has_state(thing: Any) -> bool:
    """Whether a call could leave something in it that disturbs another call."""
    if issubclass(type(thing), ModuleType):
        return not is_numerical(thing) and package_of(thing) not in sys.stdlib_module_names
    if issubclass(type(thing), type):
        return is_users(thing)
    if issubclass(type(thing), _STATELESS):
        return False
    return package_of(thing) not in _THREAD_SAFE and not type(thing).__module__.startswith("numpy.random")


def returns_parts(owner: Any, method: str) -> bool:
    """Whether what a method returns may be a part of its object, as a node is of a flowsheet."""
    makes_new = issubclass(type(owner), ModuleType | type) or is_numerical(owner)
    return not (makes_new or "copy" in method.lower() or "clone" in method.lower())


def is_numerical(thing: Any) -> bool:
    """The functions of these packages keep no state, and their methods return new objects."""
    return package_of(thing) in ("numpy", "pandas", "scipy")


def package_of(thing: Any) -> str:
    return _module_name(thing).partition(".")[0]


def _module_name(thing: Any) -> str:
    if issubclass(type(thing), ModuleType):
        return str(thing.__name__)
    is_definition = issubclass(type(thing), FunctionType | BuiltinFunctionType | type)
    return str((thing if is_definition else type(thing)).__module__)


def is_users(thing: Any) -> bool:
    """Whether a function, class, module or instance comes from Python source that is not installed."""
    if type(thing) is FunctionType:
        return not _is_installed(thing.__code__.co_filename)
    if (name := _module_name(thing)) == "__main__":
        return True
    module = thing if issubclass(type(thing), ModuleType) else sys.modules.get(name)
    if module is None:
        return True
    file = vars(module).get("__file__") or ""
    return file.endswith(".py") and not _is_installed(file)


@cache
def _is_installed(file: str) -> bool:
    return file.startswith((_STANDARD, "<frozen ")) or "site-packages" in file or "dist-packages" in file


def _distinct(things: Iterable[Any]) -> list[Any]:
    return list({id(each): each for each in things}.values())
