"""The sections of a control file, and their tables, whether those stand in it or in files of their own."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from asyncdfo._cli.importing.source import Source
from asyncdfo.errors import ProblemError

_WORD = re.compile(r"""(?P<quote>["'])(?P<quoted>.*?)(?P=quote)(?!\S)|\S+""")
# A # begins a comment only after a blank, since names may hold one.
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^#]|(?<=\S)#)*+""")
_OPTION = re.compile(r"(\w+)\s*\(([^()]*)\)")
# PEST++ also takes plain words for the columns. They are listed by the first column of the table.
_PLAIN_NAMES = {
    "parnme": {
        "transform": "partrans",
        "value": "parval1",
        "lower_bound": "parlbnd",
        "upper_bound": "parubnd",
        "group": "pargp",
    },
    "obsnme": {"value": "obsval", "group": "obgnme"},
    "pilbl": {"group": "obgnme"},
}
NO_EXPONENT_LETTER = r"[+-]?(?:[0-9]+\.[0-9]*|\.[0-9]+)[+-][0-9]+"
"""Fortran reads 2.0+1 as 20."""


class Setting(NamedTuple):
    line: int
    name: str
    value: str

    @property
    def is_on(self) -> bool:
        return not re.fullmatch(r"(?i)|f|false|0+\.?0*", self.value)


@dataclass
class Section:
    line: int
    lines: list[tuple[int, str]] = field(default_factory=list)


class Row(NamedTuple):
    source: Source
    line: int
    anchor: int
    """The line of the control file that holds it, or names its table."""
    cells: dict[str, str]

    def error(self, message: str) -> ProblemError:
        return self.source.error(self.line, message)

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise self.error(f"{column.upper()} is missing. Add it.")
        return self.cells[column]

    def number(self, column: str, default: float | None = None) -> float:
        if column not in self.cells and default is not None:
            return default
        word = with_exponent_letter(self.text(column))
        return self.source.number(self.line, word, column.upper(), infinite="bnd" in column)


def with_exponent_letter(word: str) -> str:
    return re.sub(r"(?<=.)(?=[+-])", "e", word) if re.fullmatch(NO_EXPONENT_LETTER, word) else word


def words_of(text: str) -> list[str]:
    return [each["quoted"] if each["quote"] else each[0] for each in _WORD.finditer(text)]


class Control:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.sections: dict[str, Section] = {}
        self.settings: list[Setting] = []
        """The options of PEST++, and the control data that is given by keyword."""
        self.table_files: list[str] = []
        section = None
        for line, whole in source.lines():
            text = match[0].strip() if (match := _BEFORE_COMMENT.match(whole)) else whole
            if text.startswith("++"):
                self.settings += self._options(line, text[2:].strip())
            elif text.startswith("*"):
                name = " ".join(text[1:].lower().split()).replace("ization", "isation")
                if name in self.sections:
                    raise source.error(
                        line, f"* {name} is on line {self.sections[name].line} too. Join them."
                    )
                section = self.sections[name] = Section(line)
            elif text and section:
                section.lines.append((line, text))
            elif text and not re.fullmatch(r"(?i)pcf(?:\s+version\s*=\s*[12])?", text):
                raise source.error(line, "expected pcf, and then a section such as * control data.")
        for line, text in self.take("control data keyword").lines:
            # An = joins the name and its value, unless it is one of the additional_ins_delimiters.
            name, value = re.split(r"=\s*|\s+=\s+|\s+=(?=\w)|\s+|$", text, maxsplit=1)
            self.settings.append(Setting(line, name.lower(), value.strip("\"'")))

    def _options(self, line: int, text: str) -> list[Setting]:
        if _OPTION.sub("", text.partition("#")[0]).strip(" \t+,"):
            raise self.source.error(line, "write an option of PEST++ as ++name(value).")
        found = _OPTION.findall(text.partition("#")[0])
        return [Setting(line, name.lower(), value.strip(" \t\"'")) for name, value in found]

    def take(self, name: str) -> Section:
        """A section, which may be empty. Those that remain have not been read."""
        return self.sections.pop(name, Section(0))

    def rows(self, section: Section, columns: Sequence[str]) -> list[Row]:
        """Of a table that stands in the control file."""
        rows = []
        for line, text in section.lines:
            # Fortran takes a comma for a blank. One between digits is left in, to be refused.
            words = words_of(re.sub(r"(?<!\d),|,(?!\d)", " ", text) if "," in text else text)
            rows.append(Row(self.source, line, line, dict(zip(columns, words, strict=False))))
        return rows

    def external(self, name: str, key: str) -> list[Row]:
        """The rows of all the tables that `* NAME external` lists. `key` is their first column."""
        return [row for entry in self.take(f"{name} external").lines for row in self._table(*entry, key)]

    def _table(self, anchor: int, text: str, key: str) -> Iterator[Row]:
        name, *words = words_of(re.sub(r"(?i)\b(sep|missing_values?)\s*=\s*", r"\1 ", text))
        options = dict(
            zip((word.lower().removesuffix("s") for word in words[::2]), words[1::2], strict=False)
        )
        separator = options.get("sep", ",")
        if len(words) % 2 or options.keys() - {"sep", "missing_value"} or len(separator) != 1:
            raise self.source.error(
                anchor, "write a file name. Only sep= (one character, or w) and missing_values= may follow."
            )
        table = self.source.beside(anchor, name)
        self.table_files.append(name)
        missing = ("", options.get("missing_value", "").lower())
        header: list[str] = []
        for line, text in table.lines():
            if text.startswith("#"):
                continue
            if not header and "sep" not in options:
                separator = max(",;\t", key=text.count) if re.search(r"[,;\t]", text) else "w"
            cells = _cells(table, line, text, separator)
            if not header:
                header = _header([cell.lower() for cell in cells], key)
                if key not in header or any(header.count(each) > 1 for each in header if each):
                    raise table.error(line, f"the first line must name {key}, and no column twice.")
            elif any(cells[len(header) :]) or (separator in "wW" and len(cells) < len(header)):
                raise table.error(line, f"there are {len(cells)} cells, but the header has {len(header)}.")
            elif any(cells):
                pairs = zip(header, cells, strict=False)
                yield Row(table, line, anchor, {c: cell for c, cell in pairs if cell.lower() not in missing})


def _header(names: Sequence[str], key: str) -> list[str]:
    """With PEST's names for the columns. Where a table has both names of one, PEST's counts."""
    plain = {"name": key, **_PLAIN_NAMES.get(key, {})}
    return [plain[name] if name in plain and plain[name] not in names else name for name in names]


def _cells(table: Source, line: int, text: str, separator: str) -> list[str]:
    if separator in "wW":
        return words_of(text)
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    except (csv.Error, ValueError) as error:
        raise table.error(line, f"this is not a row of a table: {error}.") from None
