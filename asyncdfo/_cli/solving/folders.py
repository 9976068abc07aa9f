"""The folder of a new run."""

import itertools
import re
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from asyncdfo.errors import RunFolderError


@contextmanager
def folder_for(arguments: Namespace) -> Iterator[Path]:
    folder = arguments.out or _new_folder(arguments.path)
    try:
        yield folder
    finally:
        if arguments.out is None:
            # These succeed only if the run never began.
            with suppress(OSError):
                folder.rmdir()
                folder.parent.rmdir()


def _new_folder(problem_file: Path) -> Path:
    """Making it claims it, so that runs which start in the same second get one each."""
    name = re.sub(r"\W+", "-", f"{problem_file.stem[:40]}-{time.strftime('%Y%m%d-%H%M%S')}").strip("-")
    attempts = (Path("runs", f"{name}-{count}" if count > 1 else name) for count in itertools.count(1))
    try:
        Path("runs").mkdir(exist_ok=True)
        while True:
            with suppress(FileExistsError):
                (folder := next(attempts)).mkdir(parents=True)
                return folder
    except OSError as error:
        raise RunFolderError(
            f"Cannot make a folder for the run in runs/: {error.strerror}. Choose another folder with --out."
        ) from error
