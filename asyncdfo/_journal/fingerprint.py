"""What a simulator's values depend on, as named digests: its settings, its files, its code and their data."""

import inspect
import json
import os
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from numbers import Number
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from asyncdfo._base.digests import digest, file_digest

UNSEEN = "?"
_DEPTH = 8
_LOOKED_INTO = FunctionType, ModuleType, type
_LONG, _LARGE = 50, 1000
_OURS = str(Path(__file__).parents[1])
_STANDARD = os.path.join(sysconfig.get_path("stdlib"), "")
_COMPILED_ON_WINDOWS = os.path.join(sys.base_prefix, "DLLs", "")


def sources(simulator: object) -> list[Path]:
    """The user's files and folders that a simulator says it reads."""
    listing = getattr(simulator, "sources", None)
    return [Path(path) for path in listing()] if callable(listing) else []


def files_under(paths: Iterable[Path]) -> Iterator[tuple[str, Path]]:
    """Each file, with a short name that stays when the project moves."""
    for path in paths:
        if path.is_file():
            yield path.name, path
        for folder, folders, names in os.walk(path, followlinks=True):
            folders[:] = sorted(name for name in folders if name != "__pycache__")
            for file in (Path(folder, name) for name in sorted(names)):
                if file.is_file():
                    yield file.relative_to(path.parent).as_posix(), file


class Holdings(NamedTuple):
    values: dict[str, str]
    """A digest of each number, text and array, and the length of each container, by its place."""
    objects: list[str]
    """For each object of a library, a text that stands for its content, or `UNSEEN`."""


class Fingerprints:
    """Remembers the digests of what is large, since blocks often share it."""

    def __init__(self) -> None:
        self._files: dict[tuple[Path, int, int], str] = {}
        self._large: dict[int, tuple[object, str]] = {}

    def of(self, simulator: Any) -> dict[str, str]:
        parts: dict[str, str] = {}
        function = getattr(simulator, "function", None)
        paths = sources(simulator)
        if callable(signature := getattr(simulator, "signature", None)):
            for name, value in signature().items():
                text = json.dumps(value, ensure_ascii=False, default=str)
                parts[name] = text if len(text) <= 200 else digest(text)
        elif function is None:
            self._walk("simulator", simulator, parts, {}, 0)
        if _is_in_files(function):
            paths += map(Path, function.files)  # type: ignore[union-attr]
            parts["function"] = getattr(function, "__name__", "")
        elif function is not None:
            self._walk("function", function, parts, {}, 0)
        for name, path in files_under(dict.fromkeys(paths)):
            _note(parts, f"file {name}", self.file(path))
        return parts

    def holdings(self, simulator: Any) -> Holdings:
        """What a function or an object in this process holds, in more detail than `of` tells it."""
        found, seen = Holdings({}, []), dict[int, object]()

        def visit(place: str, thing: Any, depth: int) -> None:
            if (text := self._plain(thing)) is not None:
                found.values[place] = digest(text)
            elif depth > _DEPTH:
                found.objects.append(UNSEEN)
            elif id(thing) not in seen:
                seen[id(thing)], members = thing, _members("", thing)
                if isinstance(thing, list | tuple | dict):
                    found.values[place] = str(len(thing))
                elif not members and _is_library(type(thing)) and not isinstance(thing, _LOOKED_INTO):
                    found.objects.append(self._once(thing, _lasting_content))
                for number, (label, member) in enumerate(members):
                    visit(f"{place}/{label or number}", member, depth + 1)

        function = getattr(simulator, "function", None)
        if function is None and not callable(getattr(simulator, "signature", None)):
            visit("", simulator, 0)
        elif function is not None and not _is_in_files(function):
            visit("", function, 0)
        return found

    def data(self, value: object) -> str:
        parts: dict[str, str] = {}
        self._walk("", value, parts, {}, -4 * _DEPTH)
        return digest(repr(parts))

    def file(self, path: Path) -> str:
        try:
            status = path.stat()
            if (key := (path, status.st_mtime_ns, status.st_size)) not in self._files:
                self._files[key] = file_digest(path)
        except OSError:
            return "unreadable"
        return self._files[key]

    def _walk(
        self, name: str, thing: Any, parts: dict[str, str], seen: dict[int, object], depth: int
    ) -> None:
        if (text := self._plain(thing)) is not None:
            _note(parts, f"value {name}", digest(text))
            return
        if id(thing) in seen or depth > _DEPTH:
            return
        # The thing is held, or a later one might get its id.
        seen[id(thing)] = thing
        if isinstance(thing, FunctionType) and not is_ours(thing):
            _note(parts, f"code of {thing.__name__}", _code_digest(thing.__code__))
        for label, member in _members(name, thing):
            self._walk(label, member, parts, seen, depth + 1)

    def _plain(self, thing: Any) -> str | None:
        """The content of a number, a text, an array, a table or a long container, as text."""
        if thing is None or isinstance(thing, Number | str | bytes | np.generic | slice | range):
            return repr(thing.item() if isinstance(thing, np.generic) else thing)
        if isinstance(thing, list | tuple | dict):
            return f"{len(thing)} {self._once(thing, self._items)}" if len(thing) > _LONG else None
        if isinstance(thing, np.ndarray) and thing.size <= _LARGE:
            return self._numbers(thing)
        if isinstance(thing, np.ndarray) or hasattr(type(thing), "to_numpy") or hasattr(type(thing), "tocoo"):
            return self._once(thing, self._numbers)
        return None

    def _once(self, thing: object, content: Callable[[Any], str]) -> str:
        if id(thing) not in self._large:
            # The first entry ends the walk of a container that leads back to itself.
            self._large[id(thing)] = thing, ""
            self._large[id(thing)] = thing, content(thing)
        return self._large[id(thing)][1]

    def _items(self, container: Any) -> str:
        parts: dict[str, str] = {}
        seen: dict[int, object] = {}
        for _, item in _members("", container):
            self._walk("", item, parts, seen, 0)
        return digest(repr(parts))

    def _numbers(self, table: Any) -> str:
        if hasattr(table, "tocoo"):
            matrix = table.tocoo()
            return repr([self._numbers(part) for part in (matrix.data, matrix.row, matrix.col)])
        array = np.asarray(table)
        content = self._items(array.ravel().tolist()) if array.dtype.hasobject else digest(array.tobytes())
        return f"{array.shape} {content}"


def _is_in_files(function: object) -> bool:
    return is_ours(type(function)) and hasattr(function, "files")


def _lasting_content(thing: Any) -> str:
    """Calls may change a lock, a log or a random generator, but hardly a path, a ufunc or a spline."""
    if isinstance(thing, PurePath | Enum):
        return repr(thing)
    if isinstance(thing, frozenset):
        return repr(sorted(map(repr, thing)))
    if inspect.isbuiltin(thing) and not isinstance(thing.__self__, ModuleType | None):
        return UNSEEN
    if callable(thing):
        with suppress(Exception):
            return digest(pickle.dumps(thing))
    return UNSEEN


def _note(parts: dict[str, str], key: str, value: str) -> None:
    parts[key] = digest(parts[key] + value) if key in parts else value


def _members(name: str, thing: Any) -> list[tuple[str, object]]:
    """What else decides the values of a thing. Libraries are taken on trust."""
    if isinstance(thing, list | tuple):
        return [(name, item) for item in list(thing)]
    if isinstance(thing, dict):
        return [(name, item) for pair in list(thing.items()) for item in pair]
    if isinstance(thing, partial):
        return [(name, thing.func), ("of an argument", thing.args), *thing.keywords.items()]
    if isinstance(thing, MethodType):
        return [(name, thing.__func__), (name, thing.__self__)]
    if isinstance(thing, FunctionType):
        return _captured(thing)
    if isinstance(thing, ModuleType):
        return []
    if isinstance(thing, type):
        return [] if _is_library(thing) or is_ours(thing) else _attributes(thing)
    if _is_library(type(thing)):
        return [(name, thing.__wrapped__)] if "__wrapped__" in getattr(thing, "__dict__", ()) else []
    return [(name, type(thing)), *_attributes(thing)]


def _attributes(thing: object) -> list[tuple[str, object]]:
    held = dict(getattr(thing, "__dict__", {}))
    if not isinstance(thing, type):
        held |= {slot: getattr(thing, slot, None) for slot in getattr(thing, "__slots__", ())}
    return [item for item in held.items() if not item[0].startswith("__") or item[0] == "__call__"]


def _captured(function: FunctionType) -> list[tuple[str, object]]:
    """The variables that a function closes over, its defaults, and the globals it names."""
    found: list[tuple[str, object]] = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found.append((name, cell.cell_contents))
        except ValueError:
            continue
    if _is_library(function) or is_ours(function):
        return [(name, thing) for name, thing in found if callable(thing)]
    if function.__defaults__ or function.__kwdefaults__:
        found.append(("of a default", (function.__defaults__, function.__kwdefaults__)))
    names = _names(function.__code__)
    for name in names:
        if isinstance(thing := function.__globals__.get(name), ModuleType) and not _is_library(thing):
            found += [(f"{name}.{each}", vars(thing)[each]) for each in names if each in vars(thing)]
        elif thing is not None:
            found.append((name, thing))
    return found


@cache
def _names(code: CodeType) -> tuple[str, ...]:
    inner = [name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each)]
    return tuple(dict.fromkeys([*code.co_names, *inner]))


def _code_digest(code: CodeType) -> str:
    """Of the code that runs. Its file may have been edited since it was loaded."""
    if _is_installed(code.co_filename):
        return digest(code.co_qualname)
    return digest(repr((code.co_code, code.co_names, [_constant(each) for each in code.co_consts])))


def _constant(value: object) -> object:
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return _code_digest(value) if isinstance(value, CodeType) else value


def _home(thing: object) -> str:
    if isinstance(thing, FunctionType):
        return thing.__code__.co_filename
    module = thing if isinstance(thing, ModuleType) else inspect.getmodule(thing)
    if module is None or module.__name__ == "__main__":
        return ""
    return getattr(module, "__file__", None) or _STANDARD


@cache
def _is_installed(file: str) -> bool:
    is_standard = file.startswith((_STANDARD, _COMPILED_ON_WINDOWS, "<frozen "))
    return is_standard or "site-packages" in file or "dist-packages" in file


def is_ours(thing: object) -> bool:
    return _home(thing).startswith(_OURS + os.sep)


def _is_library(thing: object) -> bool:
    return _is_installed(_home(thing)) and not is_ours(thing)


def is_users(module: object) -> bool:
    """Whether a module is Python source that is not installed."""
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and not (_is_library(module) or is_ours(module))
