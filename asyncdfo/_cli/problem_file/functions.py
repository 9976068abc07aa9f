"""`function = "south.py:loss"`: a function from a user's file, which takes its sources along when sent."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import MEGABYTE
from asyncdfo.errors import ProblemError

MAX_BYTES = 64 * MEGABYTE
"""Of a function's sources and `files` together, which are held in memory."""

# Imports are a matter of the whole process, and so is this record of them.
_importing = threading.RLock()
_modules: dict[str, ModuleType] = {}
"""By the digest of their bundle."""
_owners: dict[str, tuple[Path, bytes]] = {}
"""For each module of a user's in `sys.modules`, the folder it was imported from and its source."""
_copies: list[TemporaryDirectory[str]] = []


@dataclass(frozen=True)
class Bundle:
    """A Python file, the neighbours that it imports, and its data files."""

    script: Path
    contents: Mapping[Path, bytes]
    siblings: Mapping[str, Path]
    """The script and those neighbours, by the name that imports them."""
    late: frozenset[str]
    """The names that are imported only once a function runs."""

    @cached_property
    def digest(self) -> str:
        parts = [(str(path), hashlib.sha256(data).digest()) for path, data in self.contents.items()]
        return hashlib.sha256(ascii(parts).encode()).hexdigest()


class FileFunction:
    """Pickles with its sources, so a process of its own or a worker on another machine needs no file."""

    def __init__(self, bundle: Bundle, name: str) -> None:
        self._bundle = bundle
        self._function: Callable[..., Any] | None = None
        self.__name__ = self.__qualname__ = name

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFunction, (self._bundle, self.__name__)

    def __call__(self, /, *arguments: Any, **inputs: Any) -> Any:
        return (self._function or self.load())(*arguments, **inputs)

    def __repr__(self) -> str:
        return f"{self.__name__}() in {self._bundle.script}"

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.load())

    @property
    def files(self) -> tuple[Path, ...]:
        """A resumed run compares these."""
        return tuple(self._bundle.contents)

    def load(self) -> Callable[..., Any]:
        if self._function is None:
            with _importing:
                if self._bundle.digest not in _modules:
                    _modules[self._bundle.digest] = _import(self._bundle)
            self._function = _member(_modules[self._bundle.digest], self.__name__, self._bundle.script.name)
        return self._function


class Functions:
    """Finds the functions that one problem file names."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bundles: dict[tuple[Path, ...], Bundle] = {}

    def find(self, reference: object, files: object = ()) -> Callable[..., Any]:
        home, _, name = reference.rpartition(":") if isinstance(reference, str) else ("", "", "")
        home, name = home.strip(), name.strip()
        if not home or not all(part.isidentifier() for part in name.split(".")):
            raise ProblemError(
                f"{reference!r} does not name a function. Write the file, a colon and the function's name, "
                'with no brackets: "south.py:loss".'
            )
        names = [files] if isinstance(files, str) else files
        if not isinstance(names, list | tuple) or not all(isinstance(each, str) for each in names):
            raise ProblemError(f"'files' must be a list of paths, not {files!r}.")
        if not home.endswith(".py"):
            beside = f"{home.replace('.', '/')}.py"
            if not os.path.isfile(self._folder / beside):
                return _member(_installed(home), name, home)
            home = beside
        key = tuple(self._existing(each) for each in (home, *names))
        if key not in self._bundles:
            self._bundles[key] = self._admit(_gather(key[0], key[1:]))
        function = FileFunction(self._bundles[key], name)
        function.load()
        return function

    def _existing(self, name: str) -> Path:
        path = Path(os.path.abspath(self._folder / os.path.expanduser(name.replace("\0", ""))))
        if "\0" in name or not os.path.exists(path):
            beside = [each for each in os.listdir(self._folder) if each.endswith(path.suffix)]
            raise ProblemError(f"there is no file {name!r} in {self._folder}. {suggest(name, beside)}")
        return path

    def _admit(self, bundle: Bundle) -> Bundle:
        """Files of one name take turns in `sys.modules`, so an import during a call may get the other."""
        for other in self._bundles.values():
            for name in (bundle.late | other.late) & bundle.siblings.keys() & other.siblings.keys():
                if bundle.siblings[name] != other.siblings[name]:
                    raise ProblemError(
                        f"both {other.siblings[name]} and {bundle.siblings[name]} are imported as {name}. "
                        "Rename one, or import it at the top of the file and not inside a function."
                    )
        return bundle


def _gather(script: Path, data: Iterable[Path]) -> Bundle:
    contents: dict[Path, bytes] = {}
    siblings, late = {script.stem: script}, set()
    pending = [script, *(file for path in data for file in (sorted(path.rglob("*")) or [path]))]
    size = 0
    for path in pending:
        if path in contents or (path != script and (not path.is_file() or "__pycache__" in path.parts)):
            continue
        try:
            if (size := size + path.stat().st_size) > MAX_BYTES:
                raise ProblemError(
                    f"the function's files exceed the limit of {MAX_BYTES // MEGABYTE} MB at {path.name}. "
                    "Leave large data out of `files`, and keep it where every worker can read it."
                )
            contents[path] = path.read_bytes()
        except OSError as error:
            raise ProblemError(f"cannot read {path}: {error.strerror}. Check the path.") from None
        if path.suffix == ".py" and path.is_relative_to(script.parent):
            for name, in_function in _imports(contents[path], path.relative_to(script.parent).parent.parts):
                base = script.parent.joinpath(*name.split("."))
                for file in filter(os.path.isfile, (base.parent / f"{base.name}.py", base / "__init__.py")):
                    siblings[name] = file
                    late |= {name} if in_function else set()
                    pending.append(file)
    return Bundle(script, contents, siblings, frozenset(late))


def _imports(source: bytes, package: tuple[str, ...]) -> Iterator[tuple[str, bool]]:
    """Each dotted name that may be imported, and whether that happens inside a function."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return  # The import itself tells the user, with the line.
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    inside = {node for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            above: list[str] = []
            if isinstance(node, ast.ImportFrom):
                above += package[: len(package) + 1 - node.level] if node.level else ()
                above += node.module.split(".") if node.module else ()
            for alias in node.names:
                parts = [*above, *alias.name.split(".")]
                yield from ((".".join(parts[: end + 1]), node in inside) for end in range(len(parts)))


def _import(bundle: Bundle) -> ModuleType:
    script = _on_this_machine(bundle)
    _make_way(script.parent, {name: bundle.contents[path] for name, path in bundle.siblings.items()})
    name = script.stem
    if name in sys.modules:
        if getattr(sys.modules[name], "__file__", None) == str(script):
            return sys.modules[name]
        name = f"{name}_{bundle.digest[:8]}"
    spec = importlib.util.spec_from_file_location(name, script)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        exec(compile(bundle.contents[bundle.script], script, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        sys.modules.pop(name, None)
        raise ProblemError(_import_failure(script, error)) from None
    return module


def _make_way(folder: Path, sources: Mapping[str, bytes]) -> None:
    """Forget another folder's modules of these names, or an earlier run's on a worker that lives on."""
    stale = {
        _owners[name][0]
        for name in sources.keys() & _owners.keys()
        if _owners[name] != (folder, sources[name])
    }
    for name in [name for name, (home, _) in _owners.items() if home in stale]:
        del _owners[name]
        sys.modules.pop(name, None)
        sys.modules.pop(name.partition(".")[0], None)
    _owners.update({name: (folder, source) for name, source in sources.items() if name not in sys.modules})
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()


def _on_this_machine(bundle: Bundle) -> Path:
    """The script itself if all files are here and unchanged, and otherwise a copy among copies."""
    with suppress(OSError):
        if all(path.read_bytes() == data for path, data in bundle.contents.items()):
            return bundle.script
    _copies.append(TemporaryDirectory(prefix="asyncdfo-function-", ignore_cleanup_errors=True))
    root = os.path.commonpath([path.parent for path in bundle.contents])
    for path, data in bundle.contents.items():
        copy = Path(_copies[-1].name, path.relative_to(root))
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(data)
    return Path(_copies[-1].name, bundle.script.relative_to(root))


def _import_failure(script: Path, error: BaseException) -> str:
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    cause, advice = str(error), "Correct the file."
    if isinstance(error, SyntaxError):
        cause = error.msg
        places.append((error.filename or str(script), error.lineno))
    if "utf-8" in cause.lower() or "null bytes" in cause:
        advice = "Python reads only UTF-8: save the file in that encoding."
    elif isinstance(error, SystemExit):
        advice = 'Put the code that should run only as a script under `if __name__ == "__main__":`.'
    elif isinstance(error, ModuleNotFoundError):
        advice = f"Put it beside {script.name}, or install it for {sys.executable}."
    own = [(Path(file), line) for file, line in places if Path(file).is_relative_to(script.parent) and line]
    where = f" at line {own[-1][1]} of {own[-1][0].name}" if own else ""
    return f"importing {script.name} failed{where}: {type(error).__name__}: {cause.rstrip('.')}. {advice}"


def _installed(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise ProblemError(
            f"{name!r} is neither a .py file beside the problem file nor a module that can be imported: "
            f"{error}."
        ) from None


def _member(module: ModuleType, name: str, home: str) -> Callable[..., Any]:
    found: Any = module
    for part in name.split("."):
        if not hasattr(found, part):
            known = [each for each in dir(found) if each[0] != "_" and callable(getattr(found, each, None))]
            raise ProblemError(f"{home} has no function {part!r}. {suggest(part, known)}")
        found = getattr(found, part)
    if not callable(found):
        raise ProblemError(f"{name!r} in {home} is not a function, but of type {type(found).__name__}.")
    return found  # type: ignore[no-any-return]
