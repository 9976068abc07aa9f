"""Outputs in JSON, with the digits that were printed."""

import json
import re
from collections import deque
from pathlib import Path
from typing import Any

from asyncdfo._base.spelling import suggest
from asyncdfo._tables.numbers import plain_numbers
from asyncdfo.adapters._reading import logs, numbers
from asyncdfo.adapters._reading.found import Found, found
from asyncdfo.errors import CallFailed


class _Digits(str):
    """A JSON number as it was printed."""


JSON = json.JSONDecoder(parse_float=_Digits, parse_int=_Digits, parse_constant=_Digits, strict=False)


def from_json(path: Path, address: str) -> Found:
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
    if items is entry and (plain := plain_numbers(items)):
        return Found(*plain, " ".join(items[-100:]))
    return found([numbers.parse_one(item) for item in items], " ".join(items), vector=items is entry)
