"""The lock that gives a folder one writer.

It is on a file of its own. On Windows and on SMB, a lock also bars every other reader of the locked file.
"""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Self
from weakref import WeakSet

from filelock import lock_descriptor, unlock_descriptor

from asyncdfo.errors import RunFolderError

CONFIRM_AFTER = 10.0
"""Seconds for which a lock is trusted. An NFS server drops one after a lease without contact, usually 90."""

_open_files: WeakSet[IO[bytes]] = WeakSet()


def _close_in_child() -> None:
    """A forked child, such as a pool's worker, would hold the folder's lock for as long as it lives."""
    for file in _open_files:
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


def open_for_writing(path: Path, mode: str) -> IO[bytes]:
    """A file of a run folder, unbuffered, and created if it is missing."""
    try:
        file = open(path, mode, buffering=0, opener=lambda _, flags: os.open(path, flags | os.O_CREAT, 0o666))  # noqa: SIM115
    except OSError as error:
        raise _unwritable(path.parent, error) from None
    _open_files.add(file)
    return file


def _unwritable(folder: Path, error: OSError) -> RunFolderError:
    return RunFolderError(
        f"Cannot write to the run folder {folder}: {error.strerror}. Choose another folder."
    )


def _in_use(folder: Path) -> RunFolderError:
    return RunFolderError(
        f"Another process is running in {folder}. Wait for it or stop it, or use another folder."
    )


class FolderLock:
    """Held until it is closed or its process dies. With `create`, a missing folder is made."""

    def __init__(self, folder: Path, name: str, *, create: bool) -> None:
        self._folder = folder
        self.notice: str | None = None
        """What the user must be told, if the folder could not be locked."""
        try:
            if create:
                folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise _unwritable(folder, error) from None
        self._file = open_for_writing(folder / name, "r+b")
        self._confirmed = time.time()
        try:
            if not lock_descriptor(self._file.fileno(), blocking=False):
                self._file.close()
                raise _in_use(folder)
        except OSError as error:
            # Some cluster file systems have no locks at all, which is no reason to refuse to run there.
            self.notice = (
                f"The file system of {folder} gives no locks ({error.strerror}), so nothing keeps a second "
                "process out. Do not resume this run while it is still running."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        # Windows may take its time over a lock that is only closed.
        with suppress(OSError, ValueError), self._file:
            unlock_descriptor(self._file.fileno())

    def require_unlocked(self, journal: IO[bytes]) -> None:
        """The first releases locked the journal itself, and one of them may still be running."""
        with suppress(OSError):
            if not lock_descriptor(journal.fileno(), blocking=False):
                raise _in_use(self._folder)
            unlock_descriptor(journal.fileno())

    def confirm(self) -> None:
        """Raise an error if the lock is lost. NFS tells that only by failing a write to the locked file."""
        # The wall clock, since it also counts the time for which this machine slept.
        if self.notice is not None or abs(time.time() - self._confirmed) < CONFIRM_AFTER:
            return
        try:
            self._file.seek(0)
            self._file.write(b"\n")
            os.fsync(self._file.fileno())
        except OSError as error:
            if error.errno in (errno.EIO, errno.ESTALE):
                raise RunFolderError(
                    f"The lock of {self._folder} was lost ({error.strerror}), as when a file server "
                    "restarts or is out of reach for a while. All that was recorded is intact. Check that "
                    "no other process runs there, and resume the run."
                ) from None
        self._confirmed = time.time()
