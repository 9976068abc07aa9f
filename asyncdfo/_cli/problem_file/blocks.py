"""A table under [blocks] as a Block. Its keys are the keywords of Block and of its adapter."""

import dataclasses
import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import path_advice
from asyncdfo._cli.problem_file.document import Document
from asyncdfo._cli.problem_file.functions import Functions
from asyncdfo._jobs.settings import job_settings
from asyncdfo._statement.calibration.observed import is_one_entry
from asyncdfo.adapters import FMU, Command, Dakota, Isolated, Nomad, Pest, Worker
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block

SOURCES = ("command", "function", "fmu")
PROTOCOLS: dict[str, Callable[..., Any]] = {"nomad": Nomad, "dakota": Dakota, "pest": Pest, "worker": Worker}
BLOCK_KEYS = tuple(field.name for field in dataclasses.fields(Block) if field.name != "simulator")


def _keywords(adapter: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(adapter).parameters.values())[1:]


@cache
def keys_by_kind() -> dict[str, tuple[str, ...]]:
    """The keys that each kind of block takes beside BLOCK_KEYS."""

    def keys(adapter: Callable[..., Any], *own: str) -> tuple[str, ...]:
        return (*own, *(each.name for each in _keywords(adapter)))

    return {
        "command": keys(Command, "command", "protocol"),
        "function": keys(Isolated, "function", "isolated", "files"),
        "fmu": keys(FMU, "fmu"),
        **{name: keys(adapter, "command", "protocol") for name, adapter in PROTOCOLS.items()},
    }


def read_block(document: Document, name: str, value: object, folder: Path, functions: Functions) -> Block:
    block = _block(document, name, value, folder, functions)
    if block.job is not None:
        with document.at(("blocks", name, "job"), f"Block {name!r}: "):
            job_settings(block)
    return block


def _block(document: Document, name: str, value: object, folder: Path, functions: Functions) -> Block:
    place = ("blocks", name)
    if name in SOURCES and isinstance(value, str | list):
        raise document.error(place, "Each block needs a heading with its name, such as [blocks.north].")
    table = dict(document.table(place, value, '{ command = "./reactor {T}" }'))
    kind = _kind(document, name, table)
    settings = {key: table.pop(key) for key in BLOCK_KEYS if key in table}
    if isinstance(named := settings.get("earlier"), str | list):
        names = [named] if isinstance(named, str) else named
        settings["earlier"] = [folder / each if isinstance(each, str) else each for each in names]
    if kind == "pest" and not _has_tables(settings.get("observed", {})):
        table["observed"] = settings.pop("observed", None)
    elif kind == "pest" and not is_one_entry(observed := settings["observed"]):
        # PEST's own entries are numbers, and pairs of a value and a weight.
        table["observed"] = {key: each for key, each in observed.items() if not isinstance(each, dict)}
        settings["observed"] = {key: each for key, each in observed.items() if isinstance(each, dict)}
    _find_tables(settings.get("observed"), folder)
    for case in cases.values() if isinstance(cases := settings.get("cases"), dict) else ():
        _find_tables(case.get("observed") if isinstance(case, dict) else None, folder)
    with document.at(place, f"Block {name!r}: "):
        if kind == "function":
            with document.at((*place, "function"), f"Block {name!r}: "):
                function = functions.find(table.pop("function"), table.pop("files", ()))
            return Block(_isolate(function, table), **settings)
        table.pop("protocol", None)
        adapter = PROTOCOLS.get(kind, FMU if kind == "fmu" else Command)
        for keyword in _keywords(adapter):
            if keyword.default is keyword.empty and keyword.name not in table:
                raise ProblemError(f"{_spelt(kind)} needs the key {keyword.name!r} too.")
        table["folder"] = _home(table["folder"], folder) if "folder" in table else folder
        return Block(adapter(table.pop("fmu" if kind == "fmu" else "command"), **table), **settings)


def _home(stated: object, folder: Path) -> Path:
    if not isinstance(stated, str) or not os.path.isdir(home := folder / os.path.expanduser(stated)):
        raise ProblemError(
            f"'folder' must be the path of a folder, not {checks.show(stated)}. {path_advice(str(stated))}"
        )
    return home


def _has_tables(observed: object) -> bool:
    return isinstance(observed, dict) and (
        is_one_entry(observed) or any(isinstance(each, dict) for each in observed.values())
    )


def _find_tables(observed: object, folder: Path) -> None:
    """Their paths start from the problem file."""
    if isinstance(observed, dict):
        if isinstance(file := observed.get("file"), str) and file:
            observed["file"] = folder / os.path.expanduser(file)
        for entry in observed.values():
            _find_tables(entry, folder)


def _kind(document: Document, name: str, table: dict[str, Any]) -> str:
    """What calls the block, once every key is known to suit that."""
    place, subject = ("blocks", name), f"Block {name!r}"
    kinds = keys_by_kind()
    sources = [key for key in table if key in SOURCES]
    if len(sources) != 1:
        if not sources and table and all(isinstance(value, dict) for value in table.values()):
            advice = f'Put a name with a dot in quotes: [blocks."{name}.{next(iter(table))}"].'
            raise document.error(place, f"{subject} holds only tables. {advice}")
        document.check_keys(place, table, [*BLOCK_KEYS, *sum(kinds.values(), ())], subject)
        has = f"has both {sources[0]!r} and {sources[1]!r}" if sources else "does not say what to call"
        raise document.error(place, f"{subject} {has}. Give it one of 'command', 'function' and 'fmu'.")
    kind = sources[0]
    if kind == "command" and "protocol" in table:
        kind = table["protocol"]
        if not isinstance(kind, str) or kind not in PROTOCOLS:
            message = f"{subject}: there is no protocol {checks.show(kind)}. {suggest(str(kind), PROTOCOLS)}"
            raise document.error((*place, "protocol"), message)
    known = [*kinds[kind], *BLOCK_KEYS]
    for key in table:
        if key not in known and (homes := [_spelt(other) for other, keys in kinds.items() if key in keys]):
            message = f"{subject}: {key!r} does not go with {_spelt(kind)}, only with {' or '.join(homes)}."
            if (kind, key) == ("function", "outputs"):
                message += (
                    ' A function names its outputs by returning a mapping: {"cost": ..., "steam": ...}.'
                )
            raise document.error((*place, key), message)
    document.check_keys(place, table, known, subject)
    return kind


def _spelt(kind: str) -> str:
    return f'protocol = "{kind}"' if kind in PROTOCOLS else "an FMU" if kind == "fmu" else f"a plain {kind}"


def _isolate(function: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    """Only a process can be stopped, so a timeout asks for one."""
    if checks.flag(keywords.pop("isolated", bool(keywords)), "'isolated'"):
        return Isolated(function, **keywords)
    if keywords:
        raise ProblemError(f"{next(iter(keywords))!r} needs a process of its own. Remove isolated = false.")
    return function
