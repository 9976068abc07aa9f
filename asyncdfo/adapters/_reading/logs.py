"""A simulator's output files, read in pieces so that memory stays flat however long they are."""

import io
import os
import re
from collections.abc import Generator, Iterator
from pathlib import Path

from asyncdfo._base.text import MEGABYTE, decode, detect_encoding
from asyncdfo.errors import CallFailed

WHOLE_LIMIT = 64 * MEGABYTE
_WINDOW = 2 * MEGABYTE
_OVERLAP = 256 * 1024
"""Half of this may be trimmed from a window's edge, so a match of up to the other half is seen whole."""

_ESCAPES = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[()][0-9A-Z]|[@-Z=>])")
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _plain(data: bytes, encoding: str) -> str:
    # Zeros remain where a wrapper's plain text is followed by a program's UTF-16.
    text = decode(data, encoding).replace("\0", "")
    return _ESCAPES.sub("", text) if "\x1b" in text else text


def whole(path: Path) -> str:
    size = path.stat().st_size
    if size > WHOLE_LIMIT:
        raise CallFailed(
            f"{path.name} is over {WHOLE_LIMIT // MEGABYTE} MB, the limit for reading a whole file"
        )
    return ending(path, size)


def ending(path: Path, size: int) -> str:
    """About the last `size` bytes."""
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(1024))
        file.seek(max(0, file.seek(0, os.SEEK_END) - size) // 4 * 4)
        return _plain(file.read(size + 4), encoding)


def backwards(path: Path) -> Iterator[str]:
    """Overlapping pieces from the end to the start, cut between lines where there are any."""
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(1024))
        end = size = file.seek(0, os.SEEK_END)
        while True:
            start = max(0, end - _WINDOW) // 4 * 4
            file.seek(start)
            text = _plain(file.read(end - start), encoding)
            # In characters, which take up to four bytes.
            reach = _OVERLAP // 16
            if end < size:
                text = text[: _cut(text, len(text) - reach, len(text))]
            yield text[_cut(text, 0, reach) :] if start else text
            if start == 0:
                return
            end = start + _OVERLAP


def _cut(text: str, low: int, high: int) -> int:
    """A place in this range that splits no line, or else no word."""
    low = max(low, 0)
    return text.find("\n", low, high) + 1 or text.find(" ", low, high) + 1 or low


def lines(path: Path) -> Generator[str, None, None]:
    """The lines from the first on, without their ends. One of over a megabyte is cut short."""
    with path.open("rb") as raw:
        encoding = detect_encoding(raw.read(1024))
        raw.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        with io.TextIOWrapper(raw, encoding, errors) as file:
            while line := file.readline(MEGABYTE):
                yield _plain(line.rstrip("\n").encode("utf-8", "surrogateescape"), "utf-8")
                while line and not line.endswith("\n"):
                    line = file.readline(MEGABYTE)


def tail(path: Path, count: int = 12) -> list[str]:
    """The last lines that hold anything, fit to be shown."""
    try:
        text = ending(path, 16 * 1024)
    except OSError:
        return []
    return [excerpt(line) for line in text.split("\n") if line.strip()][-count:]


def excerpt(line: str) -> str:
    line = line.rstrip()
    return _CONTROLS.sub("", line if len(line) <= 200 else f"{line[:95]} [...] {line[-95:]}")
