"""The calls that a run began with, kept beside its journal so that it needs no other folder."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from asyncdfo._base import system
from asyncdfo._journal.records import Record, encode
from asyncdfo.errors import RunFolderError

NAME = "reused.jsonl"


def write(folder: Path, calls: Iterable[Record]) -> None:
    """On the disk before the run begins, so that a run which can be resumed has all of them."""
    try:
        with open(folder / NAME, "w", encoding="ascii", newline="\n") as file:
            file.writelines(f"{encode(call)}\n" for call in calls)
            file.flush()
            system.sync_file(file.fileno())
    except OSError as error:
        raise RunFolderError(
            f"Cannot write {folder / NAME}: {error.strerror}. Make room, or choose another folder."
        ) from None


def read(folder: Path) -> Iterator[Record]:
    path = folder / NAME
    remedy = "Restore the file, or empty it: the run can go on without the calls that it reused."
    try:
        with open(path, "rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    call = json.loads(line)
                    whole = type(call) is dict and call.keys() >= {"block", "inputs", "outputs"}
                except ValueError:
                    whole = False
                if whole:
                    yield call
                elif line.strip():
                    raise RunFolderError(f"Line {number} of {path} is damaged. {remedy}")
    except OSError as error:
        raise RunFolderError(f"Cannot read {path}: {error.strerror}. {remedy}") from None
