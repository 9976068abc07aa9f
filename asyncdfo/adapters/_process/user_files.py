"""The user's files: where their paths lead, and how they get into a call's folder."""

import glob
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple, TypeAlias

from asyncdfo._base.spelling import suggest
from asyncdfo._base.system import slashed
from asyncdfo._base.text import path_advice
from asyncdfo.adapters import _settings
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import ProblemError

Moved: TypeAlias = Callable[[Path], Path]


class Placed(NamedTuple):
    """A file or folder that every call gets."""

    path: Path
    linked: bool = False


def home(folder: PathLike | None) -> Path:
    """The folder that relative paths are found from."""
    return Path(os.path.abspath(os.curdir if folder is None else _settings.text("folder", folder)))


def tidy(name: str) -> str:
    """The one spelling of a path, by which it is compared with others."""
    return slashed(os.path.normpath(name))


def beside(folder: Path, name: str) -> Path:
    path = folder / os.path.expanduser(name)
    # Where ".." follows a link, only the file system knows where it leads.
    short = Path(os.path.normpath(path))
    return short if os.path.realpath(short) == os.path.realpath(path) else Path(os.path.realpath(path))


def nearest(path: Path) -> str:
    if "\\" in path.as_posix() or not os.path.isdir(path.parent):
        return path_advice(str(path))
    return suggest(path.name, sorted(os.listdir(path.parent)))


def listed_paths(key: str, files: object, folder: Path, *, hidden: bool = False) -> Iterator[Path]:
    """What a list of paths and patterns stands for. With `hidden`, a * matches a leading dot too."""
    for name in _settings.texts(key, files):
        path = beside(folder, name)
        matched = [] if os.path.exists(path) else glob.glob(name, root_dir=folder, include_hidden=hidden)
        if not (matched or os.path.exists(path)):
            raise ProblemError(f"`{key}` lists {name!r}, but there is no {path}. {nearest(path)}")
        for each in [beside(folder, each) for each in sorted(matched)] or [path]:
            if folder.is_relative_to(each):
                raise ProblemError(
                    f"`{key}` lists {name!r}, the whole folder. List the files that calls need."
                )
            yield each


def by_name(key: str, placed: Iterable[tuple[str, Placed]]) -> dict[str, Placed]:
    named: dict[str, Placed] = {}
    for name, each in placed:
        if named.setdefault(name, each).path != each.path:
            raise ProblemError(f"`{key}` lists two files named {name!r}. Rename one.")
    return named


def copies(files: object, folder: Path) -> dict[str, Placed]:
    """The files to copy, by their names in a call's folder."""
    paths = listed_paths("files", files, folder)
    return by_name(
        "files",
        (
            (p.relative_to(folder).as_posix() if p.is_relative_to(folder) else p.name, Placed(p))
            for p in paths
        ),
    )


def furnish(folder: Path, placed: Mapping[str, Placed], written: Iterable[str]) -> None:
    """Put the files into a call's folder. What is `written` there must never go through a link."""
    own = {PurePath(name).parts[0] for name in [*written, *(name for name in placed if "/" in name)]}
    for name, (path, linked) in placed.items():
        if not path.exists():
            raise ProblemError(f"{path} is listed in `files`, but is gone. Put it back.")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if linked and name not in own:
            # Windows lets few users make links, and some file systems have none. A copy serves as well.
            with suppress(OSError):
                (folder / name).symlink_to(path, path.is_dir())
            if (folder / name).exists():
                continue
        if path.is_dir():
            shutil.copytree(path, folder / name, dirs_exist_ok=True)
        else:
            shutil.copy(path, folder / name)
