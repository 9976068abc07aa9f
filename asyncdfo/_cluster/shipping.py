"""What travels between machines that share no disk: a simulator with its files, and what a call leaves."""

import os
import pickle
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle

from asyncdfo._base import digests
from asyncdfo._journal.fingerprint import Fingerprints, files_under, is_users, sources
from asyncdfo.errors import ClusterError, ProblemError
from asyncdfo.simulator import Simulator

_HELD = 16 << 20
"""Files up to this size are read once, at the start, so that a late worker gets the same as the first."""
_FILE_BACK, _ALL_BACK = 4 << 20, 32 << 20


@dataclass(frozen=True)
class Parcel:
    PREFIX: ClassVar[str] = "parcel-"

    block: str
    simulator: bytes
    files: Mapping[Path, tuple[str, int]]
    """The digest and the mode of each."""
    folders: tuple[Path, ...]

    def is_present(self) -> bool:
        return all(map(os.path.exists, (*self.files, *self.folders)))

    def is_identical(self) -> bool:
        fingerprints = Fingerprints()
        return all(fingerprints.file(path) == digest for path, (digest, _) in self.files.items())

    def missing_from(self, root: Path) -> tuple[str, ...]:
        return tuple({digest for digest, _ in self.files.values() if not (root / digest).exists()})

    def open(self) -> Any:
        try:
            return pickle.loads(self.simulator)
        except Exception as error:
            raise ClusterError(
                f"A worker cannot load block {self.block!r} ({type(error).__name__}: {error}). "
                "Give the workers the same Python and the same packages as the solver."
            ) from None

    def open_copy(self, root: Path) -> Any:
        """The simulator, on copies of its files that are laid out under `root` as they are at home."""

        def moved(path: Path) -> Path:
            return root.joinpath("files", *Path(os.path.abspath(path)).parts[1:])

        for folder in (*self.folders, *(path.parent for path in self.files)):
            moved(folder).mkdir(parents=True, exist_ok=True)
        for path, (digest, mode) in self.files.items():
            if not moved(path).exists():
                shutil.copyfile(root / digest, moved(path))
                moved(path).chmod(mode)
        simulator = self.open()
        return simulator.relocated(moved) if hasattr(simulator, "relocated") else simulator


class Depot:
    """The solver's store of parcels and files, by digest."""

    def __init__(self) -> None:
        self._blobs: dict[str, bytes | Path] = {}
        self._fingerprints = Fingerprints()

    def __contains__(self, digest: str) -> bool:
        return digest in self._blobs

    def pack(self, simulators: Mapping[str, Simulator]) -> list[str]:
        whole: dict[str, bytes] = {}
        with _users_modules_by_value():
            for block, simulator in simulators.items():
                # If its module holds what cannot travel, the workers may still be able to import that.
                with suppress(ProblemError):
                    whole[block] = _pickled(block, simulator)
        return [
            self._pack(block, whole.get(block) or _pickled(block, simulator), sources(simulator))
            for block, simulator in simulators.items()
        ]

    def blob(self, digest: str) -> bytes:
        blob = self._blobs[digest]
        if isinstance(blob, bytes):
            return blob
        if self._fingerprints.file(blob) != digest:
            raise ClusterError(
                f"{blob} has changed during the run, so it is not sent. Restore it and resume."
            )
        return blob.read_bytes()

    def _pack(self, block: str, simulator: bytes, paths: list[Path]) -> str:
        files = {}
        for _, path in files_under(paths):
            try:
                digest, status = self._fingerprints.file(path), path.stat()
                if digest not in self._blobs:
                    self._blobs[digest] = path.read_bytes() if status.st_size <= _HELD else path
            except OSError as error:
                raise ProblemError(f"Block {block!r}: cannot read {path}: {error.strerror}.") from None
            files[path] = digest, stat.S_IMODE(status.st_mode)
        folders = tuple(path for path in paths if path.is_dir())
        blob = pickle.dumps(Parcel(block, simulator, files, folders))
        digest = Parcel.PREFIX + digests.digest(blob)
        self._blobs[digest] = blob
        return digest


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    """A worker cannot import a module that lies beside the user's script."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name not in already and is_users(module) and module.__name__ == name
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _pickled(block: str, simulator: Simulator) -> bytes:
    try:
        return bytes(cloudpickle.dumps(simulator))
    except Exception as error:
        raise ProblemError(
            f"Block {block!r} cannot be sent to a worker ({type(error).__name__}: {error}). "
            "Open files, locks and connections inside the function, not around it."
        ) from None


@dataclass(frozen=True)
class Remains:
    """What a call left on a worker: the folder of a failure, or one that was to be kept."""

    machine: str
    workspace: str
    files: Mapping[str, tuple[bytes, int]]

    def restore(self, workspace: Path | None) -> Path:
        """Write the files on this machine, and give the folder that now stands for the worker's."""
        home = workspace or Path(tempfile.mkdtemp(prefix="asyncdfo-"))
        for name, (content, mode) in self.files.items():
            path = Path(os.path.normpath(home / name))
            if path.is_relative_to(home):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
                path.chmod(mode & 0o777 | 0o600)
        return home


def gather_remains(workspace: Path, machine: str) -> Remains | None:
    """Take the files out of a call's workspace: the smallest first, and only the end of a long one."""
    if not workspace.exists():
        return None
    # Names with a leading dot belong to something that outlives the call.
    entries = [entry for entry in workspace.iterdir() if not entry.name.startswith(".")]
    paths = [Path(top, name) for entry in entries for top, _, names in os.walk(entry) for name in names]
    statuses = {path: path.lstat() for path in (*entries, *paths)}
    files, room = {}, _ALL_BACK
    for path, status in sorted(statuses.items(), key=lambda pair: pair[1].st_size):
        if stat.S_ISREG(status.st_mode) and room > 0:
            with suppress(OSError), open(path, "rb") as file:
                file.seek(max(status.st_size - _FILE_BACK, 0))
                content = file.read(_FILE_BACK)
                files[path.relative_to(workspace).as_posix()] = content, status.st_mode
                room -= len(content)
    for entry in entries:
        shutil.rmtree(entry, ignore_errors=True)
    with suppress(OSError):
        workspace.rmdir()
    return Remains(machine, str(workspace), files) if files else None
