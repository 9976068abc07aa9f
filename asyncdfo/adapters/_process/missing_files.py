"""The usual first failure: a program looks for a file in its current folder, which is a fresh one."""

import os
import re
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path

from asyncdfo._base.system import slashed
from asyncdfo.adapters._process.user_files import tidy
from asyncdfo.adapters._reading import logs
from asyncdfo.adapters._reading.found import STDERR, STDOUT

_COMPLAINT = re.compile(
    r"no such file|not found|not exist|not recognized|(?:not|n't|unable to) (?:open|find)", re.IGNORECASE
)
_PATH = re.compile(r"[\w./-]*\w")


def missing_file_advice(folder: Path, home: Path) -> str | None:
    """A remedy, if the call in `folder` says that it misses a file which lies in `home`, or nearly does."""
    with suppress(OSError):
        for name in _missed(folder, home):
            if (home / name).is_file():
                return f"each call runs in a fresh folder. To have {name} copied there, list it under `files`"
            if Path(name).suffix and (near := get_close_matches(name, os.listdir(home), 1, 0.85)):
                return f"there is no {name} in {home}. Did you mean {near[0]!r}?"
    return None


def _missed(folder: Path, home: Path) -> list[str]:
    names: list[str] = []
    for log in (STDERR, STDOUT):
        for line in filter(_COMPLAINT.search, logs.ending(folder / log, 2048).split("\n")):
            # Either folder may have spaces in its path. What lies in `home` stays absolute, and so drops out.
            line = re.sub("/+", "/", slashed(line))  # Python's messages double each backslash
            words = _PATH.findall(
                line.replace(f"{folder.as_posix()}/", "").replace(f"{home.as_posix()}/", "/")
            )
            names += [tidy(word) for word in words if not word.startswith(("/", "../"))]
    return [name for name in names if not os.path.lexists(folder / name)]
