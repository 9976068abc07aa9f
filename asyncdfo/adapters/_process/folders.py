"""The folder of one call, and the account of a call that is kept in it."""

import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from asyncdfo._base import system
from asyncdfo.adapters._reading import logs
from asyncdfo.adapters._reading.found import STDERR, STDOUT, Found
from asyncdfo.errors import CallFailed, RunFolderError
from asyncdfo.simulator import Call

REPEAT = system.commands.REPEAT


def make_folder(call: Call) -> Path:
    # Any text names a block, but simulators stumble over spaces and punctuation in their paths.
    encoding = sys.getfilesystemencoding()
    block = (
        re.sub(r"\W+", "_", call.block.encode(encoding, "replace").decode(encoding))[:40].strip("_")
        or "block"
    )
    prefix = f"{block}-{call.number:04d}-"
    try:
        if call.workspace is None:
            return Path(tempfile.mkdtemp(prefix=f"asyncdfo-{prefix}")).absolute()
        call.workspace.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=prefix, dir=call.workspace)).absolute()
    except OSError as error:
        raise no_room(call, error) from None


def no_room(call: Call, error: OSError) -> RunFolderError:
    """Our own trouble with the disk ends the run. As a failed call it would mark a good point as bad."""
    place = call.workspace or tempfile.gettempdir()
    return RunFolderError(
        f"Cannot set up a call of block {call.block!r} in {place}: {error}. Check space and permissions."
    )


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if system.WINDOWS and folder.exists():
        # Windows does not delete a read-only file, such as the copy of a read-only mesh.
        for parent, _, names in os.walk(folder):
            for path in (Path(parent, name) for name in names):
                with suppress(OSError):
                    if not path.is_symlink():
                        path.chmod(stat.S_IWRITE)
        shutil.rmtree(folder, ignore_errors=True)


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def endings(folder: Path) -> list[str]:
    """The end of what a process printed."""
    lines: list[str] = []
    for title, name in (("standard output", STDOUT), ("standard error", STDERR)):
        tail = logs.tail(folder / name)
        lines += [f"{title} ends:", *(f"    {line}" for line in tail)] if tail else [f"{title}: (empty)"]
    return lines


@dataclass(frozen=True)
class Launch:
    """Exactly what a call runs."""

    folder: Path
    commands: Sequence[Sequence[str]]
    """The arguments of each. They run in turn, and the first that fails ends the call."""
    env: Mapping[str, str]
    stdin: str | None

    @property
    def command(self) -> str:
        return system.commands.show(self.commands, self.stdin)

    def failure(
        self, cause: str, *, code: int | None, expected: str, advice: str | None = None
    ) -> CallFailed:
        """Keep the folder, and say all that is known."""
        facts = [*([] if code is None else [f"exit code: {code}"]), f"expected: {expected}"]
        facts += [*endings(self.folder), *([f"likely cause: {advice}"] if advice else [])]
        return CallFailed("\n".join([sentence(cause), self._account(facts)]))

    def trace(self, outputs: Mapping[str, Found]) -> str:
        """Keep the folder, and say what was read."""
        return self._account(
            [
                f"read: {name} = {logs.excerpt(str(np.asarray(each.value).tolist()))} "
                f'from "{logs.excerpt(" ".join(each.source[-1000:].split()))}"'
                for name, each in outputs.items()
            ]
        )

    def _account(self, facts: Sequence[str]) -> str:
        script = self.folder / REPEAT
        text = system.commands.script(self.commands, self.env, self.stdin)
        with suppress(OSError):  # a full disk must not hide the diagnosis
            script.write_text(text, encoding="utf-8", errors="surrogateescape")
            script.chmod(0o755)
        repeat = f"to repeat: {system.commands.script_call(script)}"
        return "\n".join([f"command: {self.command}", f"folder: {self.folder}", *facts, repeat])
