"""PEST's instruction files, which steer a cursor through a simulator's output."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from asyncdfo.adapters._reading import logs, numbers
from asyncdfo.adapters._reading.found import Found, found
from asyncdfo.errors import CallFailed, ProblemError

_Kind = Literal["marker", "lines", "space", "tab", "fixed", "semi-fixed", "free"]
_COLUMNS = r"(?P<first>[0-9]{1,6}):(?P<last>[0-9]{1,6})"
_GRAMMAR: dict[_Kind, str] = {
    "lines": r"l(?P<first>[0-9]{1,9})",
    "space": r"w",
    "tab": r"t(?P<first>[0-9]{1,6})",
    "fixed": rf"\[(?P<text>.+)\]{_COLUMNS}",
    "semi-fixed": rf"\((?P<text>.+)\){_COLUMNS}",
    "free": r"!(?P<text>[^!]+)!",
}


class _Patterns(NamedTuple):
    word: re.Pattern[str]
    next_word: re.Pattern[str]
    space: re.Pattern[str]


def _patterns(delimiters: str) -> _Patterns:
    """For an output in which these characters count as blanks."""
    blanks = rf" \t{re.escape(delimiters)}"
    return _Patterns(
        word=re.compile(rf"[^{blanks},]+"),
        next_word=re.compile(rf"[{blanks},]*+([^{blanks},]+)"),
        # PEST's `w` looks for a blank. Where there is none it would fail, and pyemu's takes a comma.
        space=re.compile(rf"[^{blanks}]*+[{blanks}]++(?=.)|[^,]*+,++(?=.)"),
    )


@dataclass(frozen=True)
class _Step:
    kind: _Kind
    source: str
    line: int
    text: str = ""
    """A marker, or the name of an observation."""
    first: int = 0
    last: int = 0

    @property
    def reads(self) -> bool:
        return self.kind in ("fixed", "semi-fixed", "free")

    @property
    def observes(self) -> bool:
        return self.reads and self.text != "dum"


def header(text: str, word: str, name: str) -> tuple[str, list[str]]:
    """The marker that a PEST file declares on its first line, and the other lines."""
    first, *rest = text.split("\n")
    match = re.fullmatch(rf"\s*[pj]{word[1:]}\s+([^\w\s])\s*", first, re.IGNORECASE)
    if not match:
        example = "~" if word == "ptf" else "@"
        raise ProblemError(f"{name}, line 1: expected {word!r} and a marker, as in '{word} {example}'.")
    return match[1], rest


class Instructions:
    def __init__(self, text: str, name: str, delimiters: str = "") -> None:
        self._name = name
        self._patterns = _patterns(delimiters)
        self._rows: list[list[_Step]] = []
        marker, lines = header(text, "pif", name)
        mark = re.escape(marker)
        for number, line in enumerate(lines, 2):
            continued = line.lstrip().startswith("&")
            words = re.findall(rf"{mark}[^{mark}]*{mark}?|[^\s{mark}]+", line.lstrip().removeprefix("&"))
            steps = [self._step(word, marker, number) for word in words]
            if continued and self._rows:
                self._rows[-1] += steps
            elif steps and steps[0].kind not in ("marker", "lines"):
                raise ProblemError(f"{name}, line {number}: begin with a marker, a line advance or &.")
            elif steps:
                self._rows.append(steps)
        self.names = [step.text for row in self._rows for step in row if step.observes]

    def _step(self, word: str, marker: str, line: int) -> _Step:
        if word.startswith(marker) and len(word) > 2 and word.endswith(marker):
            return _Step("marker", word, line, word[1:-1])
        for kind, pattern in _GRAMMAR.items():
            if match := re.fullmatch(pattern, word.lower()):
                parts = match.groupdict()
                first = int(parts.get("first", 1))
                last = int(parts.get("last", first))
                if 1 <= first <= last:
                    return _Step(kind, word, line, parts.get("text", ""), first, last)
        raise ProblemError(
            f"{self._name}, line {line}: {logs.excerpt(word)!r} is not an instruction. Use l2, w, t10, "
            f"{marker}text{marker}, [name]1:8, (name)1:8 or !name!, with lines and columns counted from 1."
        )

    def read(self, path: Path) -> dict[str, Found]:
        with closing(logs.lines(path)) as lines:
            cursor = _Cursor(lines, self._patterns)
            for row in self._rows:
                try:
                    cursor.follow(row)
                except CallFailed as error:
                    raise CallFailed(
                        f"{self._name}, line {cursor.step.line}, at {cursor.step.source}: {error} "
                        f"(line {cursor.number} of {path.name})"
                    ) from None
        return cursor.observations


class _Cursor:
    step: _Step

    def __init__(self, lines: Iterator[str], patterns: _Patterns) -> None:
        self._lines = lines
        self._patterns = patterns
        self._line = ""
        self._column = 0
        """How many characters of the line are behind the cursor."""
        self.number = 0
        self.observations: dict[str, Found] = {}

    def follow(self, row: list[_Step]) -> None:
        while not self._try(row):
            pass

    def _try(self, row: list[_Step]) -> bool:
        """False if a marker is not on the line before anything is read: the row then starts again."""
        has_read = False
        if row[0].kind == "marker":
            self.step = row[0]
            self._advance()
        for index, step in enumerate(row):
            self.step = step
            if step.kind != "marker":
                after = row[index + 1] if index + 1 < len(row) else None
                self._obey(step, after.text if after and after.kind == "marker" else None)
                has_read |= step.reads
            elif not self._pass(step.text):
                if has_read:
                    raise CallFailed("the marker is not on the line")
                return False
        return True

    def _obey(self, step: _Step, next_marker: str | None) -> None:
        match step.kind:
            case "lines":
                for _ in range(step.first):
                    self._advance()
            case "space":
                self._column = self._find(self._patterns.space, "nothing follows").end()
            case "tab":
                self._column = step.first
            case "fixed":
                self._observe(step, step.first - 1, step.last)
            case "semi-fixed":
                words = self._patterns.word.finditer(self._line)
                word = next((w for w in words if w.end() > max(step.first - 1, self._column)), None)
                if word is None or word.start() >= step.last:
                    raise CallFailed("those columns are blank")
                self._observe(step, max(word.start(), self._column), word.end())
            case "free":
                start, end = self._find(self._patterns.next_word, "nothing follows").span(1)
                stop = self._line.find(next_marker, start + 1) if next_marker else -1
                self._observe(step, start, min(end, stop) if stop >= 0 else end)

    def _advance(self) -> None:
        line = next(self._lines, None)
        if line is None:
            raise CallFailed("the output ends first")
        self._line, self._column = line, 0
        self.number += 1

    def _pass(self, marker: str) -> bool:
        place = self._line.find(marker, self._column)
        if place >= 0:
            self._column = place + len(marker)
        return place >= 0

    def _find(self, pattern: re.Pattern[str], otherwise: str) -> re.Match[str]:
        match = pattern.match(self._line, self._column)
        if not match:
            raise CallFailed(otherwise)
        return match

    def _observe(self, step: _Step, start: int, end: int) -> None:
        if step.observes:
            number = numbers.parse_one(self._line[start:end], numbers.PLAIN)
            self.observations[step.text] = found([number], self._line)
        self._column = end
