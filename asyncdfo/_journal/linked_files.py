"""The files that blocks hand to each other, kept in the run folder under their digests."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from asyncdfo._base import system
from asyncdfo._base.digests import digest
from asyncdfo._local.calls import Evaluate
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.link_specs import linked_files
from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.errors import CallFailed, RunFolderError
from asyncdfo.simulator import Call, Reading

NAME = "linked"


def stored_in(run: Path, name: str) -> Path:
    if not re.fullmatch("[0-9a-f]+", name):
        raise ValueError(f"{name!r} is not a digest")
    return run / NAME / name


class LinkedFiles:
    """Calls and their records name a file by its digest. Only the simulators see its contents."""

    def __init__(self, run: Path | None) -> None:
        """Without a run folder, the files last until the exit."""
        self._run, self._is_temporary = run, run is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_temporary and self._run is not None:
            shutil.rmtree(self._run, ignore_errors=True)

    def _home(self) -> Path:
        self._run = self._run or Path(tempfile.mkdtemp(prefix="asyncdfo-linked-"))
        return self._run

    def take_over(self, sources: Iterable[Path]) -> None:
        """From other run folders, so that this one needs none of them."""
        for source in sources:
            target = stored_in(self._home(), source.name)
            with suppress(OSError):
                target.parent.mkdir(exist_ok=True)
                os.link(source, target)
            if not target.exists():
                _write(self._home(), _read(source.parent.parent, source.name))

    def carrying(self, block: CompiledBlock, evaluate: Evaluate) -> Evaluate:
        taken, given = linked_files(block.block), block.linked_files
        if not (taken or given):
            return evaluate
        run = self._home()

        async def carry(call: Call) -> Reading:
            inputs = {name: value for name, value in call.inputs.items() if name not in taken}
            files = {name: await in_thread(_read, run, str(call.inputs[name])) for name in taken}
            reading = await evaluate(replace(call, inputs=inputs, files=files))
            if not isinstance(reading, Reading):
                return reading
            digests = {}
            for name in given:
                if not isinstance(data := reading.files.get(name), bytes):
                    raise CallFailed(f"The call gave no file {name!r}, which a link takes.")
                digests[name] = await in_thread(_write, run, data)
            used = None if reading.inputs is None else {**call.inputs, **reading.inputs}
            return replace(reading, files=digests, inputs=used)

        return carry


def _read(run: Path, name: str) -> bytes:
    try:
        if digest(data := stored_in(run, name).read_bytes()) == name:
            return data
        cause = "it has been changed"
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
    raise RunFolderError(
        f"Cannot use the linked file {run / NAME / name}: {cause}. Restore it, or start a new run."
    )


def _write(run: Path, data: bytes) -> str:
    """The file is on the disk before the journal names it."""
    path = stored_in(run, name := digest(data))
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.urandom(4).hex()}")
            with open(draft, "wb") as file:
                file.write(data)
                file.flush()
                system.sync_file(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise RunFolderError(
            f"Cannot write {path}: {error.strerror}. Make room, and resume the run."
        ) from None
    return name
