"""What a run folder says of its run, apart from the calls."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._journal import records, reused
from asyncdfo._journal.description import Volatile
from asyncdfo._journal.journal import Reader
from asyncdfo._journal.records import Outline, Record
from asyncdfo.errors import RunFolderError
from asyncdfo.result import Result, Status

_UNFINISHED = "The run is still going, or was killed. If it is not running, it can be resumed."


class RecordedRun:
    def __init__(self, folder: Path) -> None:
        self.reader = reader = Reader(folder)
        self.outline = reader.outline
        self.problem: Record = {}
        self.options: Record = {}
        self.file_options: Record = {}
        """Those that the problem file stated."""
        self.volatile = Volatile()
        self.volatile_parts: dict[int, set[str]] = defaultdict(set)
        """The same, as each block named them."""
        self.steady: dict[int, Record] = {}
        """For a block whose calls change what it holds: the places that are `moving`, and the `rest`."""
        self._identities: dict[int, Record] | None = None
        self.reused: list[str] | None = None
        """The folders that it reused, if it began with any calls or rows."""
        self.release = ""
        """Of the latest sitting."""
        self.made_by = "run"
        """Or "check" or "evaluate", which keep their calls in the same way."""
        self.x: list[float] | None = None
        """The last iterate."""
        self.start: list[float] | None = None
        """Where the solver last started afresh, if not at the problem's own start."""
        self.restart_line = 0
        """Calls before this line were given to that solver as known. Those after it are replayed."""
        self._discarded: dict[int, int] = {}
        """For each block, the line before which its calls do not hold any more."""
        self._forgiven: dict[int, int] = {}
        """Likewise, for its failures alone."""
        self.spare: dict[int, int] = {}
        """For each block, the calls since the restart that its search no longer asks for."""
        self.result: Result | None = None
        """The latest, and `Status.UNFINISHED` if the run went on after it."""
        with reader.guarded():
            for record in reader.all_but_calls():
                self._take(record, reader.line)
            self.lines = reader.line
            if not self.problem:
                raise RunFolderError(f"The run in {folder} never began. Start it anew.")

    def _take(self, record: Record, line: int) -> None:
        match record["type"]:
            case "begin":
                self.problem, self.options = record.get("problem", self.problem), {**record["options"]}
                self.file_options = record.get("source", {}).get("options", self.file_options)
                self.spare = dict(record.get("spare", ()))
                for block, parts in record.get("volatile", ()):
                    self._add_volatile(block, parts)
                if "problem" in record:
                    self.steady = {block: {"moving": each["moving"]} for block, each in self.steady.items()}
                    self._identities = dict(record["identities"]) if "identities" in record else None
                self.reused, self.start = record.get("reused", self.reused), record.get("start", self.start)
                self.release = record.get("release", "")
                self.made_by = record.get("made_by", self.made_by)
                if "restart" in record:
                    self.restart(record["restart"], line)
                if self.result is not None:
                    self.result = replace(self.result, status=Status.UNFINISHED)
            case "volatile":
                self._add_volatile(record["block"], record["parts"])
            case "steady":
                self.steady[record["block"]] = record
            case "iterate":
                self.x = record.get("x", self.x)
            case "best" | "result":
                self.result = records.to_result(record, self.outline)

    def _add_volatile(self, block: int, parts: Iterable[str]) -> None:
        self.volatile.add(block, parts)
        self.volatile_parts[block].update(parts)

    def identity(self, block: int) -> Record | None:
        return None if self._identities is None else self._identities.get(block, {})

    def reused_calls(self) -> Iterator[Record]:
        """The calls and rows that the run began with, and that still hold."""
        for call in () if self.reused is None else reused.read(self.reader.folder):
            if call["block"] not in self._discarded:
                yield call

    def values(self) -> Iterator[Record]:
        """Every real call that gave a value and still holds, in this run or in one that it reused."""
        yield from (call for call in self.reused_calls() if "table" not in call)
        for record in self.reader.records():
            if self.reader.line > self.lines:
                return
            if record["type"] == "call" and "outputs" in record and self.holds(record, self.reader.line):
                yield record

    def restart(self, restart: Record, line: int) -> None:
        self.start, self.restart_line, self.spare = restart["x"], line, {}
        self._discarded |= dict.fromkeys(restart["discard"], line)
        self._forgiven |= dict.fromkeys(restart["forgive"], line)

    def holds(self, call: Record, line: int) -> bool:
        """Whether a recorded call still says something about its simulator."""
        if "error" in call and line < self._forgiven.get(call["block"], 0):
            return False
        return line > self._discarded.get(call["block"], 0)

    def best(self) -> Result:
        result = self.result or no_value(self.outline, np.array(self.problem["start"], dtype=float))
        return replace(result, message=_UNFINISHED) if result.status is Status.UNFINISHED else result


def no_value(outline: Outline, start: Array) -> Result:
    """The result of a run that ended before every block had given a value."""
    record = {"status": Status.UNFINISHED, "message": "", "x": start, "fun": math.nan}
    return records.to_result(record, outline)
