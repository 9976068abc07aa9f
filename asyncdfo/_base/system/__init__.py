"""All that differs between operating systems: processes, pipes, syncing, and how commands are spelt."""

import os
import sys
from pathlib import Path

if sys.platform == "win32":
    from asyncdfo._base.system import windows as _processes
    from asyncdfo._base.system import windows_commands as commands
else:
    from asyncdfo._base.system import posix as _processes
    from asyncdfo._base.system import posix_commands as commands

__all__ = [
    "WINDOWS",
    "Family",
    "commands",
    "describe_exit",
    "make_room_for_files",
    "open_log",
    "relative_path",
    "slashed",
    "sync_file",
    "unblocked_pipes",
]

WINDOWS = sys.platform == "win32"
Family = _processes.Family
describe_exit = _processes.describe_exit
make_room_for_files = _processes.make_room_for_files
open_log = _processes.open_log
sync_file = _processes.sync_file
unblocked_pipes = _processes.unblocked_pipes


def slashed(path: str) -> str:
    """A path with forward slashes, which every system takes. Names are compared and recorded in this form."""
    return path.replace(os.sep, "/")


def relative_path(path: Path, start: Path) -> str:
    """With forward slashes. No relative path leads to another drive, so there it is the whole path."""
    try:
        return slashed(os.path.relpath(path, start))
    except ValueError:
        return path.as_posix()
