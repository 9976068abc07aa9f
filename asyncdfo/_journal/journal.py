"""The journal of a run folder: one JSON record a line, only ever appended to."""

import errno
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import anyio
import numpy as np

from asyncdfo._base import system
from asyncdfo._base.types import Array, Values
from asyncdfo._journal import records
from asyncdfo._journal.lock import FolderLock, open_for_writing
from asyncdfo._journal.records import FORMAT, Outline, Record
from asyncdfo._local.thread_pool import Threads
from asyncdfo._messages import Pace
from asyncdfo.errors import RunFolderError
from asyncdfo.events import CallCancelled, CallFinished, Event, Iterate, Notice, RoundStarted, RunStarted
from asyncdfo.result import Result
from asyncdfo.simulator import Reading

NAME = "journal.jsonl"
LOCK = "journal.lock"
_CALL = b'{"type":"call"'
# An iterate may hold this many entries of x, plus as many for each call since x was last written.
_ENTRIES = 16, 8
_OF_ONE_SITTING = (
    'To finish sooner, set priority = "time"',
    "calls at once. Set `workers`",
    "because of the limit on open files",
    "gives no locks",
    "Time is nearly up",
    "Waiting for some to join",
    "Waiting for one to join",
    "To end the run's jobs",
)
"""Phrases of the notices that no longer hold once the run is resumed."""


def taken(folder: Path) -> RunFolderError:
    return RunFolderError(
        f"{folder} already holds a run, which is never overwritten. Go on with it by `resume`, "
        "or choose another folder."
    )


class Journal:
    """The one writer. Each record goes to the system at once, so it outlives a killed process."""

    def __init__(self, folder: Path, outline: Outline, *, create: bool) -> None:
        self.folder, self._outline = folder, outline
        self._numbers = {name: number for number, name in enumerate(outline.names)}
        self._written = self._synced = 0
        self._syncing: anyio.Event | None = None
        self._threads = Threads(1)
        self._failure: RunFolderError | None = None
        self._x: Array | None = None
        self._credit = 0
        with ExitStack() as stack:
            self.lock = stack.enter_context(FolderLock(folder, LOCK, create=create))
            self._file = stack.enter_context(open_for_writing(folder / NAME, "a+b"))
            self._links = os.fstat(self._file.fileno()).st_nlink
            self._claim(create)
            self._opened = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.close()
        with self._opened, suppress(OSError):
            system.sync_file(self._file.fileno())

    def __call__(self, event: Event) -> None:
        if type(event) is RoundStarted:
            record: Record = {"type": "round", "time": round(event.time, 6), "kind": event.kind}
            record["tolerance"] = event.tolerance
            if len(event.blocks) < len(self._numbers):
                record["blocks"] = [self._numbers[name] for name in event.blocks]
            self.add(record)
        elif type(event) is Iterate:
            self.add(records.from_iterate(event, with_x=self._worth_writing(event.x)))
        elif type(event) is Notice:
            self.add({"type": "notice", "text": event.text})
        elif type(event) is CallCancelled:
            times = {"started": round(event.started, 6), "time": round(event.time, 6)}
            self.add(
                {"type": "cancelled", "block": self._numbers[event.block], "number": event.number, **times}
            )

    def add_call(
        self, call: CallFinished, asked: Values, outcome: Reading | str, entry_id: int | None = None
    ) -> None:
        """`entry_id` is that of the point in the block's ledger. `check` and `evaluate` keep no ledger."""
        self._credit += _ENTRIES[1]
        record = records.from_call(self._numbers[call.block], call, asked, outcome)
        self.add(record if entry_id is None else record | {"id": entry_id})

    def add_delivery(self, block: int, calls: Sequence[tuple[int, int]], paces: Mapping[int, Pace]) -> None:
        """`calls` has the place of each in the list of those wanted, and its number."""
        told = [(number, pace.time, pace.seconds, pace.undelivered) for number, pace in paces.items()]
        self.add({"type": "delivery", "block": block, "calls": calls, "paces": told})

    def add_result(self, result: Result, time: float) -> None:
        self.add(records.from_result(result, self._outline, time))

    def add(self, record: Record) -> None:
        self._write(f"{records.encode(record)}\n".encode())

    async def commit(self) -> None:
        """Wait until all that is written so far is on the disk. Calls that finish together share one wait."""
        wanted = self._written
        while self._synced < wanted:
            if self._syncing is not None:
                await self._syncing.wait()
                continue
            self._syncing = done = anyio.Event()
            try:
                self._synced = await self._threads.run(self._sync, self._file.fileno())
            finally:
                self._syncing = None
                done.set()

    def _sync(self, descriptor: int) -> int:
        written = self._written
        with self._writing():
            system.sync_file(descriptor)
            if self._links and not os.fstat(descriptor).st_nlink:
                raise RunFolderError(
                    f"{self.folder / NAME} was deleted during the run, so calls can no longer be recorded."
                )
        return written

    def _write(self, data: bytes) -> None:
        with self._writing():
            self.lock.confirm()
            while data:
                data = data[self._file.write(data) :]
        self._written += 1

    @contextmanager
    def _writing(self) -> Iterator[None]:
        # After a failure nothing more is written, so a torn record can only be the last.
        if self._failure is None:
            try:
                yield
                return
            except OSError as error:
                is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
                remedy = "Make room" if is_full else "Check the disk or its file server"
                self._failure = RunFolderError(
                    f"Cannot write to {self.folder / NAME}: {error.strerror}. All that was recorded is "
                    f"intact. {remedy}, or move the folder to another disk, and resume the run."
                )
        raise self._failure

    def _worth_writing(self, x: Array) -> bool:
        """Many sweeps cost no call. With thousands of variables, they would outweigh the calls."""
        if self._x is not None and (x.size > _ENTRIES[0] + self._credit or np.array_equal(x, self._x)):
            return False
        self._x, self._credit = x.copy(), 0
        return True

    def _claim(self, create: bool) -> None:
        self.lock.require_unlocked(self._file)
        if create and holds_run(self.folder):
            raise taken(self.folder)
        with self._writing():
            if create:
                self._file.truncate(0)
            else:
                self._mend()
        if create:
            self.add({"type": "run", "format": FORMAT, **asdict(self._outline)})
            for folder in (self.folder, self.folder.parent):
                _sync_folder(folder)

    def _mend(self) -> None:
        """Cut off a torn last line, or finish one that lacks only its line break."""
        start = last = b""
        with open(self.folder / NAME, "rb") as file:
            size, window = file.seek(0, os.SEEK_END), 1 << 16
            while not start and len(last) < size:
                file.seek(max(size - window, 0))
                tail = file.read()
                start = tail[: tail.rfind(b"\n", 0, -1) + 1]
                last, window = tail[len(start) :], 4 * window
        if _parse(last) is None:
            self._file.truncate(size - len(last))
        elif not last.endswith(b"\n"):
            self._file.write(b"\n")


def _sync_folder(folder: Path) -> None:
    """Make a new entry outlast a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def holds_run(folder: Path) -> bool:
    """Not if the journal is missing, empty, or was cut off within the two records that open it."""
    if not os.path.isfile(folder / NAME):
        return False
    with open(folder / NAME, "rb") as file:
        header, begin = file.readline(), file.readline()
        return not b'{"type":"run"'.startswith(header[:13]) or _parse(begin) is not None or bool(file.read(1))


def _parse(line: bytes) -> Record | None:
    try:
        record = json.loads(line.decode("utf-8-sig" if line[:1] == b"\xef" else "utf-8"))
    except (ValueError, RecursionError):
        return None
    return record if type(record) is dict and "type" in record else None


def _where_to_look(folder: Path) -> str:
    """Users name the folder of all runs, or a file of one."""
    advice = "Give the folder that the run wrote to"
    with suppress(OSError, ValueError):
        nearby = [*folder.glob(f"*/{NAME}"), *(folder.parent.glob(NAME) if folder.is_file() else ())]
        return f"{advice}, such as {max(nearby, key=os.path.getmtime).parent}."
    return f"{advice}."


@dataclass
class Reader:
    """Reads a journal as a stream, also while it is being written."""

    folder: Path
    line: int = 0

    def __post_init__(self) -> None:
        with self.guarded():
            header = next(self.records(), None)
            if header is None or header["type"] != "run":
                raise RunFolderError(f"{self.folder} holds no run: it never began. Start it anew.")
            if header["format"] > FORMAT:
                raise RunFolderError(
                    f"{self.folder} is in format {header['format']}, and this asyncdfo reads up to format "
                    f"{FORMAT}. Upgrade asyncdfo."
                )
            self.outline = Outline({**header["variables"]}, {**header["blocks"]}, header["labels"])

    def records(self, wanted: Callable[[bytes], bool] | None = None) -> Iterator[Record]:
        with open(self.folder / NAME, "rb") as file:
            for self.line, line in enumerate(file, 1):
                if wanted is not None and not wanted(line):
                    continue
                if (record := _parse(line)) is not None:
                    yield record
                elif not line.endswith(b"\n") or not file.peek(1):
                    return
                elif line.strip():
                    raise ValueError("not a record")

    def all_but_calls(self) -> Iterator[Record]:
        return self.records(lambda line: not line.startswith(_CALL))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn whatever goes wrong in reading records into an error that names the line."""
        try:
            yield
        except (FileNotFoundError, NotADirectoryError):
            cause = f"holds no {NAME}" if self.folder.is_dir() else "is not an existing folder"
            raise RunFolderError(f"{self.folder} {cause}. {_where_to_look(self.folder)}") from None
        except OSError as error:
            raise RunFolderError(f"Cannot read {self.folder / NAME}: {error.strerror}.") from None
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise RunFolderError(
                f"Line {self.line} of {self.folder / NAME} is damaged ({type(error).__name__}: {error}). "
                "Restore the file, or delete that line: the run can go on without it."
            ) from None

    def events(self, *, resuming: bool = False) -> Iterator[Event]:
        """Without the notices about sittings that another has followed, or is about to if `resuming`."""
        outline, started = self.outline, False
        nfev, x = [0] * len(outline.names), np.empty(0)
        with self.guarded():
            sittings_to_come = resuming + len(self._beginnings())
            for record in self.records():
                sittings_to_come -= record["type"] == "begin"
                match record["type"]:
                    case "call":
                        nfev[record["block"]] += 1
                        yield records.to_call(record, outline)
                    case "cancelled":
                        yield records.to_cancelled(record, outline)
                    case "round":
                        numbers = record.get("blocks")
                        names = outline.names if numbers is None else tuple(outline.names[n] for n in numbers)
                        yield RoundStarted(
                            kind=record["kind"],
                            blocks=names,
                            tolerance=record["tolerance"],
                            time=float(record["time"]),
                        )
                    case "iterate":
                        x = np.array(record["x"], dtype=float) if "x" in record else x
                        yield records.to_iterate(record, x, nfev)
                    case "notice":
                        if sittings_to_come <= 0 or not any(
                            each in record["text"] for each in _OF_ONE_SITTING
                        ):
                            yield Notice(text=record["text"])
                    case "begin" if not started:
                        started = True
                        yield self._started()

    def _beginnings(self) -> list[Record]:
        return list(Reader(self.folder).records(lambda line: line.startswith(b'{"type":"begin"')))

    def _started(self) -> RunStarted:
        """With the bounds and options that the run has now."""
        problem: Record = {}
        for record in self._beginnings():
            problem, options = record.get("problem", problem), record["options"]
        return RunStarted(
            blocks=self.outline.names,
            labels=tuple(self.outline.labels),
            lower=np.array(problem["lower"], dtype=float),
            upper=np.array(problem["upper"], dtype=float),
            max_evals=options["max_evals"],
            workers=options["workers"],
            maximize=options["maximize"],
            folder=self.folder,
            log=np.array(problem["log"], dtype=bool) if "log" in problem else None,
        )


def problem_file(folder: str | os.PathLike[str]) -> Path:
    """The problem file that the run was last started or resumed from."""
    reader = Reader(Path(folder).absolute())
    with reader.guarded():
        sources = [record["source"] for record in reader.all_but_calls() if "source" in record]
        if sources:
            return source_file(reader.folder, sources[-1])
    raise RunFolderError(
        f"The run in {folder} was started from Python. Go on with asyncdfo.resume(folder, problem)."
    )


def source_file(folder: Path, source: Record) -> Path:
    # Relative first: when a project is copied with its runs, they belong to the copy.
    paths = [Path(os.path.normpath(folder.resolve() / source[key])) for key in ("relative", "file")]
    # The folder alone may have moved, to the side of another file of the same name.
    if all(path.is_file() for path in paths) and not Path(source["folder"]).exists():
        paths.reverse()
    for path in paths:
        if path.is_file():
            return path
    raise RunFolderError(f"The problem file of this run is no longer at {paths[-1]}. Put it back there.")
