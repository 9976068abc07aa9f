"""The folder of a curve: what is varied, and a run folder for each value."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from asyncdfo._base import system
from asyncdfo._journal import journal
from asyncdfo._journal.lock import FolderLock
from asyncdfo._journal.records import Record, encode
from asyncdfo.errors import RunFolderError

NAME = "curve.json"
_LOCK = "curve.lock"


def holds_curve(folder: Path) -> bool:
    return os.path.isfile(folder / NAME)


def not_a_run(folder: Path) -> RunFolderError:
    return RunFolderError(
        f"{folder} holds a curve. Go on with it by asyncdfo.vary(..., folder=..., resume=True), or name the "
        f"run of one point, such as {point_folder(folder, 0)}."
    )


def point_folder(folder: Path, number: int) -> Path:
    return folder / f"point-{number + 1}"


def runs_in(folder: Path) -> list[Path]:
    """The folders of a curve's points that have begun, or else the folder itself."""
    if not holds_curve(folder):
        return [folder]
    points = (point_folder(folder, number) for number in range(len(read(folder)["values"])))
    return [point for point in points if journal.holds_run(point)]


def read(folder: Path) -> Record:
    try:
        plan: Record = json.loads((folder / NAME).read_bytes())
        plan["values"] = [value + 0 for value in plan["values"]]
        return plan | {key: plan[key] for key in ("name", "options", "reuse", "slope", "infeasible")}
    except OSError as error:
        raise RunFolderError(f"Cannot read {folder / NAME}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError):
        raise RunFolderError(
            f"{folder / NAME} is damaged. Restore it, or start a new curve that reuses its points' folders."
        ) from None


def write(folder: Path, plan: Record) -> None:
    """Whoever reads it, at any moment, finds a whole plan."""
    draft = folder / f".{NAME}"
    try:
        with open(draft, "w", encoding="ascii") as file:
            file.write(f"{encode(plan)}\n")
            file.flush()
            system.sync_file(file.fileno())
        draft.replace(folder / NAME)
    except OSError as error:
        raise RunFolderError(f"Cannot write {folder / NAME}: {error.strerror}. Make room.") from None


@contextmanager
def claimed(folder: Path, *, create: bool) -> Iterator[None]:
    if create and journal.holds_run(folder):
        raise journal.taken(folder)
    with FolderLock(folder, _LOCK, create=create):
        if create and holds_curve(folder):
            raise journal.taken(folder)
        yield
