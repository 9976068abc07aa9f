"""Reads a function's bytecode once from top to bottom, with a `Value` in place of each real value.

The source would be easier to read, but a function that was typed at a prompt has none. Only the instructions
that move objects about are told apart. Any other is taken to compute a result from the operands that it pops,
so one that a new Python adds needs no entry here.
"""

import builtins
import dis
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any, NamedTuple, Protocol

from asyncdfo._session.sharing import values
from asyncdfo._session.sharing.values import WHOLE, Value, computed, container, either

_NULL = Value()
"""The marker that the interpreter puts beside a function that it is about to call."""
_JUMPS = frozenset(dis.hasjrel)
_NO_WAY_ON = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")
"""After these, the next instruction is reached only by a jump or an exception."""
_CONTAINERS = ("BUILD_TUPLE", "BUILD_LIST", "BUILD_SET", "BUILD_MAP", "BUILD_CONST_KEY_MAP")
_ADDITIONS = ("LIST_APPEND", "LIST_EXTEND", "SET_ADD", "SET_UPDATE", "MAP_ADD", "DICT_MERGE", "DICT_UPDATE")


class Arguments(NamedTuple):
    positional: Sequence[Value]
    keywords: Mapping[str, Value]
    unpacked: Value
    """Any of those that are passed with * or **."""

    def all(self) -> list[Value]:
        return [*self.positional, *self.keywords.values(), self.unpacked]


class Tracer(Protocol):
    def call(self, callee: Value, arguments: Arguments) -> Value: ...

    def attribute(self, owner: Value, name: str) -> Value: ...

    def named(self, value: Value, name: str) -> Value:
        """Note the name by which the user knows the value's objects."""

    def change(self, owner: Any, member: object = WHOLE, name: str = "") -> None: ...


class Inner(NamedTuple):
    """A function or a comprehension that is defined during the call."""

    code: CodeType
    frame: "Frame"


def _itself(thing: object) -> object:
    return thing


@lru_cache(maxsize=1024)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [each for each in dis.get_instructions(code) if each.opname not in ("PRECALL", "EXTENDED_ARG")]


class Frame:
    """One call of one function."""

    def __init__(self, tracer: Tracer, function: FunctionType, code: CodeType) -> None:
        """`code` is the function's own, or that of something defined inside it."""
        self.function, self.locals = function, dict[str, Value]()
        self._tracer, self._code = tracer, code
        self._cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        self._stack: list[Value] = []
        self._keywords: Sequence[str] = ()
        self._results: list[Value] = []

    def run(self) -> Value:
        """All that the function may return or yield."""
        waiting: dict[int, list[Value]] = {}
        goes_on = True
        for instruction in _instructions(self._code):
            if (jumped := waiting.pop(instruction.offset, None)) is not None:
                joins = goes_on and len(jumped) == len(self._stack)
                pairs = zip(self._stack if joins else jumped, jumped, strict=True)
                self._stack = [one if one is other else either(one, other) for one, other in pairs]
            if instruction.opcode in _JUMPS:
                growth = dis.stack_effect(instruction.opcode, instruction.arg, jump=True)
                padded = [*self._stack, *(Value() for _ in range(growth))]
                waiting.setdefault(instruction.argval, padded[: max(len(self._stack) + growth, 0)])
            self._step(instruction)
            goes_on = not instruction.opname.startswith(_NO_WAY_ON)
        return either(*self._results)

    def _pop(self, count: int) -> list[Value]:
        """The deepest first. The handler of an exception finds entries that we have not seen pushed."""
        return [self._stack.pop() if self._stack else Value() for _ in range(count)][::-1]

    def _step(self, instruction: dis.Instruction) -> None:
        name, argument = instruction.opname, instruction.argval
        growth = dis.stack_effect(instruction.opcode, instruction.arg, jump=False)
        if "_FAST" in name or name.endswith(("_DEREF", "_GLOBAL", "_CLOSURE")):
            self._move_variables(name, argument, growth)
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            self._stack.append(Value([Inner(argument, self) if type(argument) is CodeType else argument]))
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            self._stack += [self._tracer.attribute(self._pop(1)[0], argument), *[_NULL] * growth]
        elif name == "LOAD_SUPER_ATTR":
            self._stack += [Value(within=self._pop(3)[-1].objects, name=argument), *[_NULL] * (growth + 2)]
        elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and instruction.argrepr == "[]"):
            self._stack.append(values.item(*self._pop(2)))
        elif name in ("STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE"):
            self._store_member(self._pop(-growth), argument if name == "STORE_ATTR" else None)
        elif name == "KW_NAMES":
            self._keywords = self._code.co_consts[instruction.arg or 0]
        elif name in ("CALL", "CALL_KW", "CALL_FUNCTION_EX"):
            self._call(name, instruction.arg or 0, growth)
        elif name in ("RETURN_VALUE", "YIELD_VALUE"):
            self._results += self._pop(1)
            self._stack += [Value()] * (name == "YIELD_VALUE")
        elif name == "POP_TOP":
            for each in self._pop(1)[0].effect:
                self._tracer.change(each)
        elif name in ("BEFORE_WITH", "BEFORE_ASYNC_WITH", "LOAD_SPECIAL"):
            self._enter(instruction)
        elif name in ("IMPORT_NAME", "IMPORT_FROM"):
            self._import(name, argument)
        else:
            self._rearrange(name, instruction.arg or 0, growth)

    def _rearrange(self, name: str, count: int, growth: int) -> None:
        if name == "PUSH_NULL":
            self._stack.append(_NULL)
        elif name == "COPY":
            # In `f() or g()` a result is tested and then dropped, which is not to leave it unused.
            taken = self._pop(count)
            taken[0].effect = []
            self._stack += [*taken, taken[0]]
        elif name == "SWAP":
            first, *between, last = self._pop(count)
            self._stack += [last, *between, first]
        elif name == "FOR_ITER":
            self._stack += [(looped := self._pop(1)[0]), values.item(looped)]
            looped.effect = []
        elif name.startswith("UNPACK_"):
            self._stack += reversed(values.unpacked(self._pop(1)[0], growth + 1))
        elif name in _CONTAINERS:
            members = self._pop(1 - growth)
            self._stack.append(replace(container(*members), leading=tuple(members), is_closed=True))
        elif name in _ADDITIONS:
            self._add(name, self._pop(-growth), count)
        elif name in ("MAKE_FUNCTION", "SET_FUNCTION_ATTRIBUTE"):
            self._stack.append(self._pop(1 - growth)[-1])
        elif name.startswith(("POP_", "END_", "JUMP_")):
            self._pop(-growth)
        elif growth < 0:
            self._stack.append(computed(*self._pop(1 - growth)))
        else:
            self._stack += [Value() for _ in range(growth)]

    def _add(self, instruction: str, added: list[Value], depth: int) -> None:
        """The container is changed in place, since the jump out of a comprehension has been seen already."""
        target, *above = self._pop(depth)
        more, is_all = tuple(added), not above
        if instruction.endswith(("EXTEND", "MERGE", "UPDATE")):
            (more, is_all), added = values.in_order(added[0]), [values.item(added[0])]
        if target.is_closed:
            target.leading, target.is_closed = (*target.leading, *more), is_all
        grown = container(target, *added)
        target.items, target.sources = grown.items, grown.sources
        self._stack += [target, *above]

    def _move_variables(self, instruction: str, names: str | tuple[str, ...], growth: int) -> None:
        """Some instructions do two things, such as STORE_FAST_LOAD_FAST."""
        verbs = [word for word in instruction.split("_") if word in ("LOAD", "STORE")]
        for verb, name in zip(verbs, [names] if isinstance(names, str) else names, strict=False):
            owner: Any = None
            if instruction.endswith("GLOBAL"):
                owner = self.function.__globals__
            elif name not in self.locals and name in self._code.co_freevars:
                owner = self._cells.get(name)
            if verb == "LOAD":
                self._stack += [_NULL] * (growth - 1) if instruction == "LOAD_GLOBAL" else []
                self._stack.append(self._tracer.named(self._load(name, owner), name))
            elif owner is not None:
                self._pop(1)
                self._tracer.change(owner, name, name)
            else:
                # Which branch runs is not known, so a variable may still hold its earlier value.
                new = replace(self._pop(1)[0], effect=[])
                self.locals[name] = either(self.locals[name], new) if name in self.locals else new

    def _load(self, name: str, owner: Any) -> Value:
        if owner is None:
            return self.locals.setdefault(name, Value())
        value = Value(sources={values.place(owner, name)})
        with suppress(KeyError, ValueError):
            if isinstance(owner, dict):
                value.objects.append(owner[name] if name in owner else vars(builtins)[name])
            else:
                value.objects.append(owner.cell_contents)
        return value

    def _store_member(self, operands: Sequence[Value], attribute: str | None) -> None:
        stored, target, *keys = operands
        target.absorb(stored.reads())
        # A function has no state but the attributes that are set on it, as in `cost.model = build()`.
        functions = [each for each in target.objects if type(each) is FunctionType]
        for owner in (*target.changeable(), *functions):
            if not any(owner is each for each in target.objects):
                self._tracer.change(owner)
            elif attribute is None:
                self._tracer.change(owner, values.plain_key(owner, keys[0] if len(keys) == 1 else None))
            else:
                is_plain = values.plain_attribute(owner, attribute) is not WHOLE
                self._tracer.change(owner, attribute if is_plain else WHOLE)

    def _call(self, instruction: str, count: int, growth: int) -> None:
        unpacks = instruction == "CALL_FUNCTION_EX"
        if instruction == "CALL_KW":
            self._keywords = self._pop(1)[0].objects[0]
        operands = [each for each in self._pop(1 - growth if unpacks else count + 2) if each is not _NULL]
        callee, *given = operands or [Value()]
        split = len(given) - len(self._keywords)
        if unpacks:
            leading, is_all = values.in_order(given[0]) if given else ((), True)
            arguments = Arguments(leading, {}, either(*(values.item(each) for each in given[is_all:])))
        else:
            arguments = Arguments(
                given[:split], dict(zip(self._keywords, given[split:], strict=True)), Value()
            )
        self._keywords = ()
        self._stack.append(self._tracer.call(callee, arguments))

    def _enter(self, instruction: dis.Instruction) -> None:
        """`with manager as value` is taken to give the manager itself, and to change nothing."""
        manager = replace(self._pop(1)[0], effect=[])
        if instruction.opname != "LOAD_SPECIAL":
            self._stack += [Value(), manager]
        else:
            self._stack += [Value([_itself]), manager] if "enter" in instruction.argrepr else [Value(), _NULL]

    def _import(self, instruction: str, name: str) -> None:
        """A module that has not been imported yet stays unknown."""
        if instruction == "IMPORT_FROM":
            self._stack += [(module := self._pop(1)[0]), self._tracer.attribute(module, name)]
        else:
            wanted = name if self._pop(2)[1].objects != [None] else name.partition(".")[0]
            self._stack.append(Value([sys.modules[wanted]] if wanted in sys.modules else []))
