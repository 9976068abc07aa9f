"""A column of numbers, whose decimal mark is what its cells agree on."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Literal, TypeAlias

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._tables.layout import Table, is_missing

DecimalMark: TypeAlias = Literal[".", ","] | None

_LONGEST = 64
"""Characters of a number. An array of texts takes the room of its longest for each."""
_PLAIN = re.compile(r"[-+0-9.eE ]*")
_GAPS = " '’_\u00a0\u2009\u202f"
_DOUBTFUL = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][-+]?[0-9]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("dD", "ee", f",{_GAPS}"), ",": str.maketrans(",dD", ".ee", f".{_GAPS}")}


def plain_numbers(words: Sequence[str]) -> tuple[Array, float] | None:
    """If all are finite and written as in C: their values, and the coarsest unit in a last printed place."""
    if not words or max(map(len, words)) > _LONGEST or not _PLAIN.fullmatch(" ".join(words)):
        return None
    with suppress(ValueError, OverflowError):
        values = np.array(words, dtype=np.float64)
        if np.isfinite(values).all():
            return values, float(f"1e{min(_coarsest_place(words), 308)}")
    return None


def _coarsest_place(words: Sequence[str]) -> int:
    texts = np.array(words, dtype=np.bytes_)
    letter = np.maximum(np.strings.find(texts, b"e"), np.strings.find(texts, b"E"))
    point = np.strings.find(texts, b".")
    places = np.where(point < 0, 0, point + 1 - np.where(letter < 0, np.strings.str_len(texts), letter))
    if (scaled := np.flatnonzero(letter >= 0)).size:
        starts = zip(scaled.tolist(), (letter[scaled] + 1).tolist(), strict=True)
        places[scaled] += [int(words[index][start:]) for index, start in starts]
    return int(places.max())


def read_numbers(
    table: Table, column: str, decimal: DecimalMark = None, missing: Collection[str] = ()
) -> tuple[Array, float]:
    """A column's values, NaN where one is missing, and the coarsest unit in a last printed place."""
    cells = {
        row: cell.replace("\u2212", "-")
        for row, cell in enumerate(table.cells(column))
        if not is_missing(cell, missing)
    }
    values = np.full(len(table.rows), np.nan)
    if not cells:
        return values, 0.0
    mark = decimal or _mark(table, column, cells)
    for row, cell in cells.items():
        if not _GRAMMARS[mark].fullmatch(cell):
            if _GRAMMARS["," if mark == "." else "."].fullmatch(cell):
                raise table.error(
                    row, column, cell, f"does not have the decimal mark {mark!r}. Use one mark."
                )
            raise table.error(row, column, cell, "is not a number.")
    words = [cell.translate(_TO_PLAIN[mark]) for cell in cells.values()]
    if (read := plain_numbers(words)) is None:
        row = next(row for row, word in zip(cells, words, strict=True) if not plain_numbers([word]))
        raise table.error(row, column, cells[row], "is too large a number.")
    values[list(cells)] = read[0]
    return values, read[1]


def _shown_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read with only one."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def _mark(table: Table, column: str, cells: dict[int, str]) -> str:
    """1,234 has a decimal comma if other cells do, and groups thousands if others of its column do."""
    own = _shown_mark(cells.values())
    doubtful = [row for row, cell in cells.items() if _DOUBTFUL.fullmatch(cell)]
    if not doubtful:
        return own or "."
    mark = own or _shown_mark(chain.from_iterable(table.rows)) or "."
    other = "," if mark == "." else "."
    grouped = own and any(other in cell and not _DOUBTFUL.fullmatch(cell) for cell in cells.values())
    for row in () if grouped else doubtful:
        if other in cells[row]:
            complaint = 'could have a decimal mark or a mark between thousands. Set decimal = "," or ".".'
            raise table.error(row, column, cells[row], complaint)
    return mark
