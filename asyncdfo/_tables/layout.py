"""Finds a table in a text: its header, its separator, and which lines are its rows."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TypeAlias

from asyncdfo._base.checks import listed, show
from asyncdfo._base.spelling import suggest
from asyncdfo._tables.remarks import FAILED, SUMMARY, VALUE, Columns, announces, is_sentence, is_tagged
from asyncdfo.errors import ProblemError

_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
"""Two spaces stand for aligned columns whose names may hold single ones."""
_UNDER_HEADER = 4
"""How many rows of units and the like may stand between the header and the values."""
_HEADERS_TRIED = 200
"""Lines that mention every column. The first header must be among so many of them."""

_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none"}
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")
_WORD = re.compile(r'"[^"]*"|\S+')
_NAME = re.compile(r'"[^"]*"|\S+(?: (?:\([^()]*\)|\[[^\[\]]*\]))?')
_DATE_AND_TIME = re.compile(
    r'"[^"]*"|(?:(?:\S+[-/.]\S+[-/.]\S*|\d\d?[-/]\d\d?) +)?[0-9]+:[0-9]{2}\S*(?: [AaPp][Mm]\b)?|\S+',
    re.ASCII,
)
_NO_ROW = re.compile(r"\s*(?:[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*$|(?:#(?![#A-Z/0]+[!?]?(?:[\s,;]|$))|//|%|```))")
_GAVE_UP = re.compile(r"fail(?:ed|ure)?|error|diverged", re.IGNORECASE)
_Row: TypeAlias = tuple[int, list[str]]
"""The number of a line, counted from 1, and its cells."""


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
    remarks: int = 0
    """How many lines of text, such as warnings, were skipped below the header."""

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
    """The table whose header has all these columns. Rows under later such headers are added to it."""
    if text.startswith(("PK\x03\x04", "ÐÏ\x11à")):
        raise TableError(f"{name} is a workbook, not text. Save the sheet as CSV.")
    lines = text.split("\n")
    candidates = list(_headers(lines, columns))
    if not candidates:
        raise _no_header(lines, name, columns)
    stages = [first := _first_header(candidates[:_HEADERS_TRIED], lines, name)]
    for candidate in candidates:
        if candidate.line > first.line and _begins_stage(candidate, stages[-1], lines, name):
            stages.append(candidate)
    rows: list[_Row] = []
    remarks = 0
    for header, end in zip(stages, [*(each.line for each in stages[1:]), len(lines)], strict=True):
        own, skipped = _stage(lines, header, end, name)
        rows += _rearranged(own, header, first, name)
        remarks += skipped
    if not rows:
        raise TableError(f"{name} has no values under its header on line {first.line + 1}.")
    return Table(name, first.names, [cells for _, cells in rows], [line for line, _ in rows], remarks)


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


def _first_header(candidates: Sequence[_Header], lines: Sequence[str], name: str) -> _Header:
    """A title or a warning may mention the columns too."""
    likely = [each for each in candidates if not _reads_as_prose(lines[each.line], each.separator)]
    for headers in (likely, candidates):
        ends = [*(each.line for each in headers[1:]), len(lines)]
        for header, end in zip(headers, ends, strict=False):
            if _leads_values(header, lines, end, name):
                return next(each for each in headers if each.names == header.names)
    return (likely or candidates)[-1]


def _reads_as_prose(line: str, separator: str) -> bool:
    """Between other separators than those of a sentence, a name may be a phrase: "No. of cells"."""
    if separator == "," and ", " in line:
        return is_sentence(line.replace(",", ""))
    return is_sentence(line) if separator == " " else is_tagged(line)


def _leads_values(header: _Header, lines: Sequence[str], end: int, name: str) -> bool:
    """Whether one of the first lines below it that hold a number is a row that fits it."""
    # A logger may tag every line of a table.
    skips_tagged = not is_tagged(lines[header.line])
    rows = (
        row for at, row in _rows(lines, header, end, name) if not (skips_tagged and is_tagged(lines[at - 1]))
    )
    try:
        first = list(islice((row for row in rows if any(map(VALUE.match, row))), _UNDER_HEADER + 1))
    except TableError:
        return False
    return any(
        _has_value(row, header.wanted) and not (header.is_spaced and len(row) != len(header.names))
        for row in first
    )


def _next_row(lines: Sequence[str], header: _Header, name: str) -> list[str]:
    """The first line soon below a header that begins like a row, or holds only values after a label."""
    end = min(header.line + 2 + 2 * _UNDER_HEADER, len(lines))
    try:
        rows = (row for _, row in _rows(lines, header, end, name) if row)
        return next((row for row in rows if VALUE.match(row[0]) or _are_values(row[1:])), [])
    except TableError:
        return []


def _are_values(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(VALUE.match, cells))


def _heads_rows(header: _Header, lines: Sequence[str], name: str) -> bool:
    """Whether it has only names, as many as the row below it has cells."""
    if _reads_as_prose(lines[header.line], header.separator):
        return False
    if any(VALUE.match(each) or (each and is_missing(each)) for each in header.names):
        return False
    return len(_next_row(lines, header, name)) == len(header.names) > 0


def _begins_stage(candidate: _Header, current: _Header, lines: Sequence[str], name: str) -> bool:
    """Whether a line that names the columns is a header, and not a remark that mentions them."""
    if candidate.names == current.names:
        return True
    is_comment = _NO_ROW.match(lines[candidate.line]) and not _NO_ROW.match(lines[current.line])
    if is_comment or not _heads_rows(candidate, lines, name):
        return False
    # A few plain words between two rows could be either. That matters if they would move a column.
    above = lines[candidate.line - 1].split()
    if (
        candidate.separator == " "
        and len(candidate.names) == len(current.names)
        and candidate.wanted != current.wanted
        and set(candidate.names) != set(current.names)
        and _are_values(above)
    ):
        raise TableError(
            f"{name}, line {candidate.line + 1}: {show(lines[candidate.line].strip())} could be a new header "
            "or a remark. Put an empty line above a header, or WARNING: before a remark."
        )
    return True


def _stage(lines: Sequence[str], header: _Header, end: int, name: str) -> tuple[list[_Row], int]:
    """The rows from a header to the line `end`, and how many remarks stand among them."""
    found = list(_rows(lines, header, end, name))
    units = 0
    while units < min(len(found), _UNDER_HEADER) and _is_units(found[units][1], header):
        units += 1
    columns = Columns(header.names, (cells for _, cells in found), is_spaced=header.is_spaced)
    kinds = [(line, cells, columns.classify(lines[line - 1], cells)) for line, cells in found[units:]]
    while end == len(lines) and kinds and _is_footer(kinds[-1][1], header):
        if kinds[-1][2] == "either" and is_tagged(lines[kinds[-1][0] - 1]):
            break
        kinds.pop()
    last = max((line for line, _, kind in kinds if kind == "row"), default=0)
    for line, _, kind in kinds:
        if kind == "either":
            raise TableError(
                f"{name}, line {line}: {show(lines[line - 1].strip())} could be a row or a remark. Give each "
                "row a line of its own, and begin a remark with #."
            )
        if kind == "remark" and line < last and _begins_other_table(lines, line - 1, name):
            raise TableError(
                f"{name}, line {line}: {show(lines[line - 1].strip())} seems to begin another table, without "
                f"{listed(repr(header.names[place]) for place in header.wanted)}. Write that table to "
                "another file. If the line is a remark, begin it with #."
            )
    rows = [(line, _fitted(line, cells, header, name)) for line, cells, kind in kinds if kind == "row"]
    return rows, len(kinds) - len(rows)


def _begins_other_table(lines: Sequence[str], number: int, name: str) -> bool:
    if announces(lines[number]):
        return True
    headers = (_Header(number, each, _names(lines[number], each), []) for each in _SEPARATORS)
    return any(len(each.names) > 1 and _heads_rows(each, lines, name) for each in headers)


def _rearranged(rows: list[_Row], header: _Header, first: _Header, name: str) -> list[_Row]:
    """The rows of a stage, with their cells in the order of the first header."""
    if header.names == first.names:
        return rows
    sources = {
        place: header.names.index(each) for place, each in enumerate(first.names) if each in header.names
    }
    for place, source in zip(first.wanted, header.wanted, strict=True):
        ours, theirs = first.names[place], header.names[source]
        units = {unit[0].strip(" ()[]") for each in (ours, theirs) if (unit := _UNIT.search(each))}
        where = f"{name}, line {header.line + 1}: this header has {theirs!r}"
        if len(units) > 1:
            raise TableError(f"{where} in the place of {ours!r}. Use one unit.")
        if header.names.count(theirs) > 1:
            raise TableError(f"{where} twice. Rename one.")
        sources[place] = source
    places = range(len(first.names))
    return [(line, [cells[sources[at]] if at in sources else "" for at in places]) for line, cells in rows]


def _rows(lines: Sequence[str], header: _Header, end: int, name: str) -> Iterator[_Row]:
    """Each line that holds any cells, from below the header to the line `end`."""
    first = header.line + 1
    body = ("" if _NO_ROW.match(lines[at]) else lines[at] for at in range(first, end))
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
    return any(place < len(row) and VALUE.match(row[place]) for place in places)


def _is_prose(row: Sequence[str], places: Sequence[int]) -> bool:
    """Whether it has words, and neither a value nor the trace of a failed one in these places."""
    failed = any(place < len(row) and FAILED.fullmatch(row[place]) for place in places)
    return not failed and not _has_value(row, places) and bool(re.search(r"[^\W\d]|%", "".join(row)))


def _is_units(row: Sequence[str], header: _Header) -> bool:
    if len(row) > 1 and all(cell in ("", "-") or _UNIT.fullmatch(cell) for cell in row):
        return not _has_value(row, header.wanted)
    # Beside a label, an empty cell is a missing value.
    cells = [row[place] for place in header.wanted if place < len(row)]
    if len(row) == len(header.names) and any(map(_GAVE_UP.fullmatch, cells)):
        return False
    filled = not all(map(is_missing, cells))
    return (filled or (len(row) < len(header.names) and header.is_spaced)) and _is_prose(row, range(len(row)))


def _is_footer(row: Sequence[str], header: _Header) -> bool:
    if len(header.names) == 1 or not row:
        return False
    if SUMMARY.fullmatch(next(filter(None, row), "")):
        return True
    is_text = len(row) != len(header.names) and (header.is_spaced or " " in row[0])
    return is_text and _is_prose(row, [0, *header.wanted])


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
