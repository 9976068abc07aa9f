"""Where a command's outputs stand: at the end, by a pattern or in JSON, on standard output or in a file."""

import json
import re
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Value
from asyncdfo.adapters import _settings
from asyncdfo.adapters._reading import logs, numbers
from asyncdfo.adapters._reading.numbers import DecimalMark, Printed
from asyncdfo.errors import CallFailed, ProblemError

STDOUT = "call.stdout"
STDERR = "call.stderr"

_KEYS = ("pattern", "file", "json", "vector", "every")
_NAN_OR_INF = re.compile(r"nan(?![a-prt-z])|inf(?![a-hj-z])")


class Found(NamedTuple):
    """An output, and the text it was read from."""

    value: Value
    unit: float
    source: str


def found(numbers: Sequence[Printed], source: str, *, vector: bool = False) -> Found:
    if not numbers:
        raise CallFailed("there is no number")
    value = np.array([each.value for each in numbers]) if vector or len(numbers) > 1 else numbers[0].value
    return Found(value, max(each.unit for each in numbers), source)


def files_in(folder: Path) -> list[str]:
    """The names in a call's folder, the newest first."""
    paths = [path for path in folder.iterdir() if path.name not in (STDOUT, STDERR)]
    return [path.name for path in sorted(paths, key=lambda path: (-path.lstat().st_mtime, path.name))]


def written(folder: Path, name: str) -> Path:
    """A file that the call should have left."""
    if not (folder / name).is_file():
        others = files_in(folder)
        raise CallFailed(
            f"the command wrote no file {name!r}" + (f". {suggest(name, others)}" if others else "")
        )
    return folder / name


@dataclass(frozen=True)
class Output:
    pattern: str | None = None
    file: str | None = None
    json: str | None = None
    vector: bool = False
    every: bool = False

    @classmethod
    def stated(cls, name: str, spec: object) -> "Output":
        """From a pattern, or a table of this class's fields."""
        key = f"outputs.{name}"
        if isinstance(spec, str):
            spec = {"pattern": spec}
        if not isinstance(spec, Mapping):
            raise _settings.wrong(key, spec, r"a pattern such as 'loss = (\S+)', or a table")
        for word in spec:
            if word not in _KEYS:
                raise ProblemError(f"`{key}` has the unknown key {word!r}. {suggest(str(word), _KEYS)}")
        output = cls(
            _pattern(key, spec["pattern"]) if "pattern" in spec else None,
            _settings.local_name(f"{key}.file", spec["file"]) if "file" in spec else None,
            _settings.text(f"{key}.json", spec["json"]) if "json" in spec else None,
            _settings.flag(f"{key}.vector", spec.get("vector", False)),
            _settings.flag(f"{key}.every", spec.get("every", False)),
        )
        if output.json and output.pattern:
            raise ProblemError(f"`{key}` has both `json` and `pattern`. Keep one.")
        if output.every and not output.pattern:
            raise ProblemError(f"`{key}` asks for every match, but has no `pattern`. Add one.")
        return output

    def __str__(self) -> str:
        place = f"in {self.file}" if self.file else "on standard output"
        if self.json:
            return f"the JSON entry {self.json} {place}"
        if self.pattern:
            return f"{'every' if self.every else 'the last'} match of '{self.pattern}' {place}"
        return f"{'all numbers' if self.vector else 'the last number'} {place}"

    def read(self, folder: Path, decimal: DecimalMark) -> Found:
        path = written(folder, self.file or STDOUT)
        if self.json:
            return _from_json(path, self.json)
        if self.pattern:
            return self._from_matches(path, re.compile(self.pattern, re.MULTILINE), decimal)
        if self.vector:
            text = logs.whole(path)
            words = [word for line in text.split("\n") for word in numbers.tokens(line, decimal)]
            return found([numbers.parse(word) for word in words], text, vector=True)
        return _last_number(path, decimal)

    def _from_matches(self, path: Path, pattern: re.Pattern[str], decimal: DecimalMark) -> Found:
        matches: Sequence[re.Match[str]] = ()
        for text in [logs.whole(path)] if self.every else logs.backwards(path):
            if matches := deque(pattern.finditer(text), maxlen=None if self.every else 1):
                break
        if not matches:
            raise CallFailed(f"nothing matches '{pattern.pattern}'")
        printed: list[Printed] = []
        for match in matches:
            for text in _captures(match, decimal):
                if self.vector:
                    printed += map(numbers.parse, numbers.tokens(text, decimal))
                else:
                    printed.append(numbers.parse_one(text, decimal))
        return found(printed, matches[-1][0], vector=self.vector or self.every)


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


def _captures(match: re.Match[str], decimal: DecimalMark) -> list[str]:
    groups = [index for index in range(1, match.re.groups + 1) if match[index] is not None] or [0]
    # A group inside another, as in ([0-9.]+(e[+-][0-9]+)?), is a part of its number.
    outer = [groups[0]]
    for index in groups[1:]:
        if match.start(index) >= match.end(outer[-1]) and match[index]:
            outer.append(index)
    texts = [match[index] for index in outer]
    if match.end(outer[-1]) == match.end():
        texts[-1] = numbers.completed(texts[-1], match.string[match.end() : match.end() + 64], decimal)
    return texts


def _may_hold_number(text: str) -> bool:
    """Far quicker than looking for tokens, which matters in a gigabyte of prose."""
    if any(digit in text for digit in "0123456789∞") or ("*" in text and "***" in text):
        return True
    lowered = text.lower()
    return ("nan" in lowered or "inf" in lowered) and bool(_NAN_OR_INF.search(lowered))


def _last_number(path: Path, decimal: DecimalMark) -> Found:
    for text in filter(_may_hold_number, logs.backwards(path)):
        for line in filter(_may_hold_number, reversed(text.split("\n"))):
            if words := numbers.tokens(line, decimal):
                try:
                    return found([numbers.parse(words[-1])], line)
                except CallFailed as error:
                    raise CallFailed(
                        f"{error}. If the value stands elsewhere, give a pattern in `outputs`"
                    ) from None
    raise CallFailed("there is no number")


class _Digits(str):
    """A JSON number as it was printed."""


JSON = json.JSONDecoder(parse_float=_Digits, parse_int=_Digits, parse_constant=_Digits, strict=False)


def _from_json(path: Path, address: str) -> Found:
    text = logs.ending(path, logs.WHOLE_LIMIT)
    # A document may follow a log, or be the last of one a line.
    starts = deque(
        (match.end() for match in re.finditer(r"\A\s*(?=[{\[])|^(?=[{\[])", text, re.M)), maxlen=100
    )
    for start in reversed(starts):
        try:
            document, end = JSON.raw_decode(text, start)
        except (ValueError, RecursionError):
            if re.match(r'\{\s*"', text[start : start + 256]):
                break  # cut short: an earlier document would be a stale answer
            continue
        # Skip a log line such as "[12] done", and a row inside a larger document.
        if re.match(r"[ \t]*(?:\Z|\n(?!\s*[\]},]))", text[end : end + 256]):
            return json_value(_entry(document, address), address)
    raise CallFailed("there is no complete JSON document that begins a line")


def _entry(document: Any, address: str) -> Any:
    """What stands at an address such as "units[0].duty". A key may itself hold dots."""
    rest = address
    while rest:
        if isinstance(document, dict):
            keys = [key for key in document if rest == key or rest.startswith((f"{key}.", f"{key}["))]
            if not keys:
                raise CallFailed(
                    f"the JSON has no entry {address!r}. {suggest(rest.split('.')[0], document)}"
                )
            key = max(keys, key=len)
            document, rest = document[key], rest[len(key) :].removeprefix(".")
            continue
        step = re.match(r"\[(-?[0-9]{1,9})\]\.?", rest)
        if not (step and isinstance(document, list) and -len(document) <= int(step[1]) < len(document)):
            raise CallFailed(f"the JSON has no entry {address!r}")
        document, rest = document[int(step[1])], rest[step.end() :]
    return document


def json_value(entry: Any, name: str) -> Found:
    """A number or a list of numbers that `JSON` has decoded."""
    items = entry if isinstance(entry, list) else [entry]
    if not all(isinstance(item, str) for item in items):
        kind = "null" if any(item is None for item in items) else "neither a number nor a list of numbers"
        raise CallFailed(f"the JSON entry {name!r} is {kind}")
    return found([numbers.parse_one(item) for item in items], " ".join(items), vector=items is entry)
