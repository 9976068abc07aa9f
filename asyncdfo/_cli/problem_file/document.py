"""A TOML file that can say on which line something is wrong."""

import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from asyncdfo._base.checks import show
from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import MEGABYTE, read_text
from asyncdfo._cli.problem_file.scan import Place, items, tokens
from asyncdfo._cli.problem_file.slips import explain_refusal, silent_slip
from asyncdfo.errors import ProblemError

MAX_BYTES = 4 * MEGABYTE
MAX_DEPTH = 20
MAX_WORD = 1000
_QUOTED = 120


class PlacedError(ProblemError):
    """Its message names the file and the line already."""


def _has_key(value: object, key: str) -> bool:
    return isinstance(value, dict) and key in value


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path, limit=MAX_BYTES)
        self._starts: dict[Place, int] = {}
        self._check_limits()
        self.data = self._parse()
        for item in items(self._text):
            for depth in range(len(item.place)):
                self._starts.setdefault(item.place[: depth + 1], item.start)
            if slip := silent_slip(item):
                raise self._error_at(item.start, slip)

    def error(self, place: Place, message: str) -> PlacedError:
        """The message, with the line of the place or else of the nearest table around it."""
        while place and place not in self._starts:
            place = place[:-1]
        return (
            self._error_at(self._starts[place], message) if place else PlacedError(f"{self.path}: {message}")
        )

    @contextmanager
    def at(self, place: Place, subject: str = "") -> Iterator[None]:
        """Give an error of the body its line: that of a key which it speaks of, if there is one."""
        try:
            yield
        except PlacedError:
            raise
        except ProblemError as error:
            raise self.error(self.narrow(place, str(error)), f"{subject}{error}") from None

    def narrow(self, place: Place, message: str) -> Place:
        """The key of the table at this place that a message names, or whose value it quotes."""
        table: Any = self.data
        for key in place:
            table = table.get(key) if isinstance(table, dict) else None
        if not isinstance(table, dict):
            return place
        cause = message.replace(repr(place[-1]), "", 1).partition(". ")[0]
        for word in re.findall(r"['`]([^'`]+)['`]", cause):
            if word in table:
                return (*place, word)
            # A constant is named in the command too, but its own table comes first.
            for key, value in sorted(table.items(), key=lambda item: not _has_key(item[1], word)):
                if re.search(rf"(?<!\w){re.escape(word)}(?!\w)", str(value)):
                    return (*place, key)
        return next(((*place, key) for key in table if re.search(rf"\b{re.escape(key)}\b", cause)), place)

    def table(self, place: Place, value: object, example: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            message = f"{'.'.join(place)} must be a table, such as {example}, not {show(value)}."
            raise self.error(place, message)
        return value

    def check_keys(self, place: Place, table: dict[str, Any], known: Collection[str], subject: str) -> None:
        for key in table:
            if key not in known:
                raise self.error((*place, key), f"{subject} has no key {key!r}. {suggest(key, known)}")

    def _check_limits(self) -> None:
        """`tomllib` recurses into brackets, and takes quadratic time over a key with many dots."""
        depth = dots = 0
        for token in tokens(self._text):
            if token.kind == "mark":
                depth, dots = max(0, depth + (token.text in "[{") - (token.text in "]}")), 0
            elif token.kind == "word":
                dots += token.text.count(".")
                if len(token.text) > MAX_WORD:
                    message = f"A number or a bare name may have at most {MAX_WORD:,} characters."
                    raise self._error_at(token.start, message)
            if max(depth, dots) > MAX_DEPTH:
                message = f"Lists, tables and keys may nest at most {MAX_DEPTH} deep. Is a ] or a }} missing?"
                raise self._error_at(token.start, message)

    def _parse(self) -> dict[str, Any]:
        try:
            # With a last line end, only a list or a long string that is left open runs into the end.
            return tomllib.loads(self._text + "\n")
        except tomllib.TOMLDecodeError as error:
            complaint, _, where = str(error).rpartition(" (at ")
        if found := re.match(r"line (\d+), column (\d+)", where):
            lines = self._text.split("\n")[: int(found[1])]
            start = sum(len(line) + 1 for line in lines[:-1]) + min(int(found[2]) - 1, len(lines[-1]))
            raise self._error_at(start, explain_refusal(lines[-1], complaint))
        opened: list[int] = []
        for token in tokens(self._text):
            if token.kind == "string" and not re.fullmatch(
                r"""(?s)('{3}|"{3}).*\1|'[^'\n]*'|"(?!"").*\"""", token.text
            ):
                raise self._error_at(token.start, explain_refusal(token.text.partition("\n")[0], complaint))
            if token.text in "[]":
                opened = [*opened, token.start] if token.text == "[" else opened[:-1]
        raise self._error_at(
            opened[-1] if opened else len(self._text), "The file ends before this is closed."
        )

    def _error_at(self, start: int, message: str) -> PlacedError:
        begin = self._text.rfind("\n", 0, start) + 1
        skipped = max(0, start - begin - _QUOTED + 30)
        line = self._text[begin + skipped : begin + skipped + _QUOTED + 1].partition("\n")[0]
        shown = "..." * bool(skipped) + line[:_QUOTED].strip(" \t") + "..." * (len(line) > _QUOTED)
        number = self._text.count("\n", 0, begin) + 1
        return PlacedError(f"{self.path}, line {number}: {message}\n    {number} | {shown}")
