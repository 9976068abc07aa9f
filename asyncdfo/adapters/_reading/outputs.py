"""Where a command's output stands: at the end, by a pattern, in JSON or in a table; printed or in a file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._tables.layout import TableError
from asyncdfo._tables.numbers import DecimalMark
from asyncdfo._tables.series import AXIS, read_series
from asyncdfo._tables.times import DATE_STYLES, DateStyle
from asyncdfo.adapters import _settings
from asyncdfo.adapters._reading import logs, searching
from asyncdfo.adapters._reading.found import MOST_NUMBERS, STDOUT, Found, written
from asyncdfo.adapters._reading.json_entries import from_json
from asyncdfo.adapters._reading.numbers import Style
from asyncdfo.errors import CallFailed, ProblemError

_EXCLUSIVE = (
    *(("json", "pattern"), ("column", "pattern"), ("column", "json")),
    *(("unit", "json"), ("unit", "column")),
)
_NEEDS = {"every": "pattern", "at": "column", "dates": "at"}


@dataclass(frozen=True)
class Output:
    pattern: str | None = None
    file: str | None = None
    json: str | None = None
    vector: bool = False
    every: bool = False
    unit: str | None = None
    column: str | None = None
    at: tuple[str, ...] = ()
    dates: DateStyle | None = None

    @classmethod
    def stated(cls, name: str, spec: object) -> "Output":
        """From a pattern, or a table of this class's fields."""
        key = f"outputs.{name}"
        if isinstance(spec, str):
            spec = {"pattern": spec}
        if not isinstance(spec, Mapping):
            raise _settings.wrong(key, spec, r"a pattern such as 'loss = (\S+)', or a table")
        known = [field.name for field in fields(cls)]
        for word in spec:
            if word not in known:
                raise ProblemError(f"`{key}` has the unknown key {word!r}. {suggest(str(word), known)}")
        if spec.get("dates") not in (None, *DATE_STYLES):
            raise _settings.wrong(f"{key}.dates", spec["dates"], " or ".join(map(repr, DATE_STYLES)))
        texts = {k: _settings.text(f"{key}.{k}", spec[k]) for k in ("json", "unit", "column") if k in spec}
        output = cls(
            pattern=_pattern(key, spec["pattern"]) if "pattern" in spec else None,
            file=_settings.local_name(f"{key}.file", spec["file"]) if "file" in spec else None,
            vector=_settings.flag(f"{key}.vector", spec.get("vector", False)),
            every=_settings.flag(f"{key}.every", spec.get("every", False)),
            at=tuple(_settings.texts(f"{key}.at", spec.get("at", ()))),
            dates=spec.get("dates"),
            **texts,
        )
        for one, other in _EXCLUSIVE:
            if getattr(output, one) and getattr(output, other):
                raise ProblemError(f"`{key}` has both `{one}` and `{other}`. Keep one.")
        for one, other in _NEEDS.items():
            if getattr(output, one) and not getattr(output, other):
                raise ProblemError(f"`{key}` has `{one}`, but no `{other}`. Add one.")
        return output

    def __str__(self) -> str:
        place = f"in {self.file}" if self.file else "on standard output"
        if self.column:
            return f"the column {self.column} of a table {place}"
        if self.json:
            return f"the JSON entry {self.json} {place}"
        if self.pattern:
            return f"{'every' if self.every else 'the last'} match of '{self.pattern}' {place}"
        return f"{'all numbers' if self.vector else 'the last number'} {place}"

    def names(self, name: str) -> tuple[str, ...]:
        """Of what it adds to a reading."""
        return (name, name + AXIS) if self.at else (name,)

    def read(self, folder: Path, decimal: DecimalMark, thousands: str | None = None) -> tuple[Found, ...]:
        """One for each of its `names`."""
        read = self._read(written(folder, self.file or STDOUT), Style(decimal, thousands, self.unit))
        if np.size(read[0].value) > MOST_NUMBERS:
            raise ProblemError(
                f"An output, {self}, has over {MOST_NUMBERS:,} numbers, which is the limit. "
                "Read only those that the problem uses, or have fewer written."
            )
        return read

    def _read(self, path: Path, style: Style) -> tuple[Found, ...]:
        if self.column:
            return self._from_table(path, self.column, style.decimal)
        if self.json:
            return (from_json(path, self.json),)
        if self.pattern:
            pattern = re.compile(self.pattern, re.MULTILINE)
            return (searching.by_pattern(path, pattern, style, vector=self.vector, every=self.every),)
        return (searching.all_numbers(path, style) if self.vector else searching.last_number(path, style),)

    def _from_table(self, path: Path, column: str, decimal: DecimalMark) -> tuple[Found, ...]:
        name = self.file or "standard output"
        try:
            series = read_series(
                logs.whole(path), name, column, self.at, decimal=decimal, dates=self.dates, complete=True
            )
        except TableError as error:
            raise CallFailed(str(error).removesuffix(".")) from None
        source = f"lines {series.table.lines[0]} to {series.table.lines[-1]} of {name}"
        if count := series.table.remarks:
            source += f", skipping {count:,} line{'s' * (count > 1)} of text"
        values = Found(series.values, series.last_place, source)
        if series.axis is None:
            return (values,)
        return values, Found(series.axis, 0.0, source, series.axis_kind or "")


def _pattern(key: str, value: object) -> str:
    pattern = _settings.text(key, value)
    try:
        re.compile(pattern)
    except (re.error, RecursionError, OverflowError) as error:
        raise ProblemError(
            f"`{key}` is not a regular expression: {error}. Put a backslash before a literal bracket, as in "
            r"'v\(out\) = (\S+)'."
        ) from None
    return pattern
