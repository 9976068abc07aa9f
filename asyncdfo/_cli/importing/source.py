"""A file of a study, which can say on which line something is wrong."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from asyncdfo._base.checks import show
from asyncdfo._base.text import MEGABYTE, read_text
from asyncdfo.errors import ProblemError

MAX_BYTES = 64 * MEGABYTE
MAX_COUNT = 100_000
"""Of variables, responses or repeated values. A few bytes could otherwise ask for all the memory."""
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
INFINITY = r"[+-]?(?i:inf(?:inity)?)"


def as_float(word: str) -> float:
    """Of a word that is a `NUMBER` or an `INFINITY`."""
    return float(word.lower().replace("d", "e"))


class Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        # Old editors for DOS end a file with Ctrl-Z.
        self.text = read_text(path, limit=MAX_BYTES).rstrip("\x1a\n")

    def lines(self) -> Iterator[tuple[int, str]]:
        """Those that are not empty, with their numbers."""
        numbered = enumerate(self.text.split("\n"), 1)
        return ((number, text) for number, line in numbered if (text := line.strip()))

    def error(self, line: int | None, message: str) -> ProblemError:
        return ProblemError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def refuse(self, reasons: Iterable[tuple[int, str]]) -> None:
        """Raise all of these at once, if there are any."""
        if errors := [str(self.error(*each)) for each in sorted(reasons)]:
            raise ProblemError(
                "\n".join(errors[:10] + [f"And {len(errors) - 10} more."] * (len(errors) > 10))
            )

    def number(self, line: int, word: str, what: str, *, infinite: bool = False) -> float:
        is_numeral = re.fullmatch(f"{NUMBER}|{INFINITY}", word)
        if is_numeral and (infinite or math.isfinite(as_float(word))):
            return as_float(word)
        advice = " Write it with a decimal point, and no commas." * bool(re.search(r"\d,\d", word))
        raise self.error(line, f"{what} is {show(word)}, which is not a finite number.{advice}")

    def count(self, line: int, word: str, what: str, least: int = 0, most: int = MAX_COUNT) -> int:
        number = self.number(line, word, what)
        if not (number.is_integer() and least <= number <= most):
            raise self.error(line, f"{what} must be a whole number from {least} to {most:,}, not {word}.")
        return int(number)

    def beside(self, line: int, name: str) -> "Source":
        """A file that this one names."""
        path = self.path.parent / spelt_on_disk(self.path.parent, name)
        if not os.path.isfile(path):
            raise self.error(line, f"there is no file {path}. Put it there, or correct the name.")
        return Source(path)


def spelt_on_disk(folder: Path, name: str) -> str:
    """A path that may have been written on Windows, with forward slashes and in the case that it has here."""
    found = Path()
    for part in Path(name.replace("\\", "/")).parts:
        if not os.path.lexists(folder / found / part) and os.path.isdir(folder / found):
            alike = [each for each in os.listdir(folder / found) if each.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        found /= part
    return found.as_posix()
