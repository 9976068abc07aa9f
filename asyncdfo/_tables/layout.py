"""Finds a table in a text: its header, its separator, and which lines are its rows."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from asyncdfo._base.checks import listed, show
from asyncdfo._base.spelling import suggest
from asyncdfo.errors import ProblemError

_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
"""Two spaces stand for aligned columns whose names may hold single ones."""
_UNDER_HEADER = 4
"""How many rows of units and the like may stand between the header and the values."""
_HEADERS_TRIED = 200
"""Lines that mention every column. A log that has more of them before its table is not searched further."""

_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none"}
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")
_WORD = re.compile(r'"[^"]*"|\S+')
_NAME = re.compile(r'"[^"]*"|\S+(?: (?:\([^()]*\)|\[[^\[\]]*\]))?')
_DATE_AND_TIME = re.compile(
    r'"[^"]*"|(?:\S+[-/.]\S+[-/.]\S+ +)?[0-9]+:[0-9]{2}\S*(?: [AaPp][Mm]\b)?|\S+', re.ASCII
)
_NO_ROW = re.compile(r"\s*(?:[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*$|(?:#(?![#A-Z/0]+[!?]?(?:[\s,;]|$))|//|%|```))")
_VALUE = re.compile(r"[-+−(]?[$€£]?[.,]?[0-9](?!/[^\W\d])|[^\W\d]{3,9}\.?[ -][0-9]{1,2}\b.*[0-9]{2}")
_FAILED = re.compile(r"[-+]?(?:nan|inf|infinity)|\*+|#.+|n/?a|null|none", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|mean|average|avg|min(?:imum)?|max(?:imum)?)\b", re.IGNORECASE
)


class TableError(ProblemError):
    """A table cannot be read, or could be read in more ways than one."""


@dataclass(frozen=True)
class Table:
    name: str
    """Of the file, for messages."""
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    """Each as long as the header."""
    lines: Sequence[int]
    """Where each row stands in the file, counted from 1."""

    def cells(self, column: str) -> list[str]:
        places = _places(column, self.header)
        if not places:
            raise TableError(f"{self.name} has no column {column!r}. {suggest(column, self.header)}")
        if len(places) > 1:
            names = listed(repr(self.header[place]) for place in places)
            raise TableError(f"{self.name} has the columns {names}, and {column!r} could be any. Rename one.")
        return [row[places[0]] for row in self.rows]

    def error(self, row: int, column: str, cell: str, complaint: str) -> TableError:
        return TableError(f"{self.name}, line {self.lines[row]}: {show(cell)} under {column!r} {complaint}")


class _Header(NamedTuple):
    line: int
    separator: str
    names: list[str]
    wanted: list[int]

    @property
    def is_spaced(self) -> bool:
        return self.separator.startswith(" ")


def find_table(text: str, name: str, columns: Sequence[str]) -> Table:
    """The table whose header has all these columns."""
    if text.startswith(("PK\x03\x04", "ÐÏ\x11à")):
        raise TableError(f"{name} is a workbook, not text. Save the sheet as CSV.")
    lines = text.split("\n")
    headers = list(islice(_headers(lines, columns), _HEADERS_TRIED))
    if not headers:
        raise _no_header(lines, name, columns)
    # A title may mention the columns too, but no values follow it.
    header = next((each for each in headers if _leads_values(each, headers, lines, name)), headers[-1])
    rows = [row for row in _rows(lines, header, name) if row[1] != header.names]
    while rows and _is_footer(rows[-1][1], header):
        rows.pop()
    units = 0
    while units < min(len(rows), _UNDER_HEADER) and _is_units(rows[units][1], header):
        units += 1
    if not (rows := rows[units:]):
        raise TableError(f"{name} has no values under its header on line {header.line + 1}.")
    return Table(
        name, header.names, [_fitted(*row, header, name) for row in rows], [line for line, _ in rows]
    )


def is_missing(cell: str, missing: Collection[str] = ()) -> bool:
    return cell.lower() in _MISSING or cell in missing


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" '\u200b\ufeff")


def _places(column: str, header: Sequence[str]) -> list[int]:
    """The columns of that very name, or else of that name in another spelling, or else with a unit."""
    spellings: list[tuple[str, Callable[[str], str]]] = [
        (column, str),
        (_folded(column), _folded),
        (_folded(column), lambda name: _folded(_UNIT.sub("", name))),
    ]
    for wanted, spell in spellings:
        if places := [place for place, name in enumerate(header) if spell(name) == wanted]:
            return places
    return []


def _names(line: str, separator: str) -> list[str]:
    line = re.sub(r"^\s*(?:[#%]+|//)(?![,;\t|]) *", "", line)
    if separator == "  ":
        names = [name.strip('"') for name in re.split(r"\s{2,}", line.strip())]
    elif separator == " ":
        names = [name.strip('"') for name in _NAME.findall(line)]
    else:
        try:
            names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return []
    return _trimmed(names)


def _trimmed(cells: Sequence[str]) -> list[str]:
    row = [cell.strip() for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def _headers(lines: Sequence[str], columns: Sequence[str]) -> Iterator[_Header]:
    folded = [_folded(column) for column in columns]
    for number, line in enumerate(lines):
        plain = _folded(line)
        if not all(column in plain for column in folded):
            continue
        for separator in _SEPARATORS:
            names = _names(line, separator)
            places = [_places(column, names) for column in columns]
            if all(places):
                yield _Header(number, separator, names, [found[0] for found in places])
                break


def _leads_values(header: _Header, headers: Sequence[_Header], lines: Sequence[str], name: str) -> bool:
    rival = next((each.line for each in headers if each.line > header.line), len(lines))
    try:
        rows = list(islice(_rows(lines[:rival], header, name), _UNDER_HEADER + 1))
    except TableError:
        return False
    return any(
        _has_value(row, header.wanted) and not (header.is_spaced and len(row) != len(header.names))
        for _, row in rows
    )


def _rows(lines: Sequence[str], header: _Header, name: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line below the header that holds any, with the line's number."""
    first = header.line + 1
    body = ("" if _NO_ROW.match(line) else line for line in islice(lines, first, None))
    if header.is_spaced:
        for number, line in enumerate(body, first + 1):
            words = _WORD.findall(line) if '"' in line else line.split()
            if len(words) > len(header.names):
                words = _DATE_AND_TIME.findall(line)
            if words:
                yield number, [word.strip('"') for word in words]
        return
    padding = re.compile(rf'" +(?={re.escape(header.separator)}|$)')
    tidy = (padding.sub('"', line) if '" ' in line else line for line in body)
    reader = csv.reader(tidy, delimiter=header.separator, skipinitialspace=True, strict=True)
    number = first + 1
    try:
        for cells in reader:
            # In a table of one column, "" is how an empty cell is told from an empty line.
            if (row := _trimmed(cells)) or (len(header.names) == 1 and lines[number - 1] == '""'):
                yield number, row
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"{name}, line {number}: {error}. Check its quotes.") from None


def _has_value(row: Sequence[str], places: Sequence[int]) -> bool:
    return any(place < len(row) and _VALUE.match(row[place]) for place in places)


def _is_prose(row: Sequence[str], places: Sequence[int]) -> bool:
    """Whether it has words, and neither a value nor the trace of a failed one in these places."""
    failed = any(place < len(row) and _FAILED.fullmatch(row[place]) for place in places)
    return not failed and not _has_value(row, places) and bool(re.search(r"[^\W\d]|%", "".join(row)))


def _is_units(row: Sequence[str], header: _Header) -> bool:
    if len(row) > 1 and all(cell in ("", "-") or _UNIT.fullmatch(cell) for cell in row):
        return not _has_value(row, header.wanted)
    # Beside a label, an empty cell is a missing value.
    filled = any(place < len(row) and not is_missing(row[place]) for place in header.wanted)
    return (filled or (len(row) < len(header.names) and header.is_spaced)) and _is_prose(row, range(len(row)))


def _is_footer(row: Sequence[str], header: _Header) -> bool:
    if len(header.names) == 1 or not row:
        return False
    if _SUMMARY.fullmatch(next(filter(None, row), "").rstrip(":")):
        return True
    is_sentence = len(row) != len(header.names) and (header.is_spaced or " " in row[0])
    return is_sentence and _is_prose(row, [0, *header.wanted])


def _fitted(line: int, row: list[str], header: _Header, name: str) -> list[str]:
    short = len(header.names) - len(row)
    if short < 0 or (short and header.is_spaced):
        if header.is_spaced:
            remedy = (
                "Between spaces, write NA for an empty cell, and quote a cell or a name that has a space."
            )
        elif header.separator == ",":
            remedy = "If numbers hold commas, quote them, or separate the cells by semicolons."
        else:
            remedy = "Give every column a name."
        raise TableError(
            f"{name}, line {line} has {len(row)} cells, but the header on line {header.line + 1} has "
            f"{len(header.names)}. {remedy}"
        )
    return row + [""] * short if short else row


def _no_header(lines: Sequence[str], name: str, columns: Sequence[str]) -> TableError:
    """Name the column that is missing from the line that looks most like a header."""
    guesses: list[tuple[int, bool, int, int, list[str]]] = []
    for line in islice(filter(str.strip, lines), _HEADERS_TRIED):
        separator = next((each for each in _SEPARATORS if each in line.strip()), ",")
        names = _names(line, separator)
        if _has_value(names, range(len(names))) and guesses and not _is_prose(names, [0]):
            break
        if _is_prose(names, range(len(names))):
            found = sum(bool(_places(column, names)) for column in columns)
            guesses.append((found, separator != " ", len(names), -len(guesses), names))
    if not guesses:
        return TableError(f"{name} has no header. Put a line above the values that names {listed(columns)}.")
    names = max(guesses)[-1]
    absent = next((column for column in columns if not _places(column, names)), columns[0])
    return TableError(f"{name} has no column {absent!r}. {suggest(absent, filter(None, names))}")
