"""What a run folder knows of each job: a folder under `jobs/`, written before the job is submitted.

The folder's name is the job's, so the job can be found though nobody heard its id. The job itself adds two
marks: `started` with its id, and `ended` with the place and the exit code of its last command.
"""

import json
import os
import re
import shlex
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from asyncdfo._base import system
from asyncdfo._base.digests import digest
from asyncdfo.adapters._process.folders import Launch, remove
from asyncdfo.adapters._reading import logs
from asyncdfo.adapters._reading.found import STDERR, STDOUT
from asyncdfo.errors import RunFolderError
from asyncdfo.simulator import Call

JOBS, CALLS = "jobs", "calls"
_RECORD, _STARTED, _ENDED = "job.json", "started", "ended"

# Each command runs in a subshell, since the call's folder may be removed under it. The script ends with 0
# whenever it has left its mark, so any other code tells of a job that was killed or could not begin.
_SCRIPT = """\
#!/bin/sh
{preamble}
cd {home} || exit 1
# Only one job runs this call, even if it was submitted twice.
(set -C; echo "$job" >{started}) || exit 0
finish() {{ echo "$1" >{ended}.new && mv {ended}.new {ended}; exit; }}
stopped=
trap 'stopped=yes' TERM
run() {{
    (cd {folder} && {exports}exec "$@" <{stdin}) >&3 2>&4 3>&- 4>&-
    code=$?
    [ -z "$stopped" ] || finish stopped
    case $code in {good_codes}) ;; *) finish "$place $code" ;; esac
}}
exec 3>{stdout} 4>{stderr}
{commands}
finish "$place $code"
"""


def point_of(call: Call) -> str:
    """A digest of all that the simulator gets, to the last bit."""
    given = {name: np.asarray(value).tolist() for name, value in call.given.items()}
    return digest(json.dumps(given | {name: digest(data) for name, data in call.files.items()}))


@dataclass
class Record:
    scheduler: str
    block: str
    point: str
    """Empty once the block's simulator has changed, so that no call adopts the job."""
    number: int
    """Of the call that submitted it. Some drivers have it in the names of their files."""
    folder: str
    """The name of the call's folder."""
    timed_out: bool = False
    collected: int | None = None
    """The number of the call that took its outcome. The ticket is kept until the journal has that call."""
    keep: bool = False
    """Whether the call's folder stays after that."""


@dataclass(eq=False)
class Ticket:
    home: Path
    record: Record

    @classmethod
    def issue(
        cls, run: Path, record: Record, launch: Launch, preamble: str, good: Collection[int]
    ) -> "Ticket":
        """For a call whose folder is ready. `good` are the exit codes after which the next command runs."""
        block = re.sub(r"[^A-Za-z0-9]+", "_", record.block)[:40].strip("_") or "block"
        ticket = cls(run / JOBS / f"{block}-{record.number:04d}-{os.urandom(6).hex()}", record)
        ticket.home.mkdir(parents=True)
        script = _SCRIPT.format(
            preamble=preamble,
            home=shlex.quote(str(ticket.home)),
            folder=shlex.quote(str(launch.folder)),
            exports="".join(f"export {name}={shlex.quote(text)} && " for name, text in launch.env.items()),
            stdin=shlex.quote(launch.stdin or "/dev/null"),
            stdout=shlex.quote(str(launch.folder / STDOUT)),
            stderr=shlex.quote(str(launch.folder / STDERR)),
            good_codes="|".join(map(str, good)) or "none",
            commands="\n".join(
                f"place={n}; run {shlex.join(each)}" for n, each in enumerate(launch.commands)
            ),
            started=_STARTED,
            ended=_ENDED,
        )
        ticket.script.write_bytes(os.fsencode(script))
        ticket.save()
        return ticket

    @property
    def name(self) -> str:
        return self.home.name

    @property
    def script(self) -> Path:
        return self.home / "job.sh"

    @property
    def log(self) -> Path:
        """What the scheduler and the script print, apart from the commands."""
        return self.home / "job.log"

    @property
    def folder(self) -> Path:
        return self.home.parent.parent / CALLS / self.record.folder

    def save(self) -> None:
        draft = self.home / f"{_RECORD}.new"
        with open(draft, "w", encoding="ascii") as file:
            json.dump(asdict(self.record), file)
            file.flush()
            system.sync_file(file.fileno())
        draft.replace(self.home / _RECORD)

    def discard(self) -> None:
        """A job that starts after this finds no folder, and runs nothing."""
        with suppress(OSError):
            (self.home / _RECORD).unlink()
        remove(self.home)
        if not self.record.keep:
            remove(self.folder)

    def started_by(self) -> str | None:
        """The id of the job that runs the call, once it has begun."""
        return self._mark(_STARTED)

    def has_ended(self) -> bool:
        return self._mark(_ENDED) is not None

    def exit(self) -> tuple[int, int] | None:
        """The place and the exit code of the last command that ran, if the commands came to their end."""
        with suppress(ValueError):
            place, code = map(int, (self._mark(_ENDED) or "").split())
            return place, code
        return None

    def seconds(self) -> float:
        """For how long the job has run, by the clock of the file server."""
        try:
            end = (self.home / _ENDED).stat().st_mtime if self.has_ended() else time.time()
            return max(end - (self.home / _STARTED).stat().st_mtime, 0.0)
        except OSError:
            return 0.0

    def _mark(self, name: str) -> str | None:
        try:
            # Listing the folder makes NFS forget that the file was missing at the last look.
            if name in os.listdir(self.home):
                return (self.home / name).read_text(encoding="ascii", errors="replace").strip() or None
        except OSError:
            pass
        return None


def last_words(path: Path) -> str:
    return "\n".join(logs.tail(path, 40))


def tickets_in(run: Path) -> list[Ticket]:
    """In the order of their calls. A folder without a record belongs to no job."""
    found = []
    for path in (run / JOBS).glob(f"*/{_RECORD}"):
        try:
            stored = json.loads(path.read_bytes())
            record = Record(**{key: stored[key] for key in stored if key in Record.__dataclass_fields__})
            if Path(record.folder).name != record.folder or record.folder in ("", ".."):
                raise ValueError
        except (OSError, ValueError, TypeError):
            raise RunFolderError(
                f"{path} is damaged. Cancel the job named {path.parent.name}, if it still runs, and delete "
                "that folder. Its call will be made again."
            ) from None
        found.append(Ticket(path.parent, record))
    return sorted(found, key=lambda ticket: ticket.record.number)


def disown(run: Path, blocks: Collection[str]) -> None:
    """Mark the jobs of blocks whose simulators have changed."""
    for ticket in tickets_in(run):
        if ticket.record.block in blocks:
            ticket.record.point = ""
            ticket.save()
