"""Where each key and value of a TOML text stands, and how it was spelt. `tomllib` tells neither."""

import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

Place: TypeAlias = tuple[str, ...]
"""The keys that lead to a value, such as ("blocks", "north", "timeout")."""

_TOKEN = re.compile(
    r"""
      (?P<comment> \#[^\n]*+ )
    | (?P<string>  "{3} (?:[^"\\]++|\\.|"(?!""))*+ "{0,5} | '{3} (?:[^']++|'(?!''))*+ '{0,5}
                 | " (?:[^"\\\n]++|\\.)*+ "? | ' [^'\n]*+ '? )
    | (?P<mark>    [\[\]{}=,\n] )
    | (?P<word>    [^\[\]{}=,\n\#"'\ \t]++ )
    """,
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True, slots=True)
class Token:
    kind: str
    text: str
    start: int


@dataclass(frozen=True, slots=True)
class Item:
    """A key, or the spelling of a string or of a list under it."""

    kind: str
    place: Place
    text: str
    start: int


def tokens(text: str) -> Iterator[Token]:
    """Of any text, valid or not. Comments are left out."""
    for match in _TOKEN.finditer(text):
        if match.lastgroup != "comment":
            yield Token(str(match.lastgroup), match[0], match.start())


def items(text: str) -> Iterator[Item]:
    """Of a text that `tomllib` has accepted."""
    table: Place = ()
    place: Place = ()
    opened: list[tuple[Token, Place]] = []
    key: list[Token] | None = []
    for token in tokens(text):
        if key is not None and token.kind != "mark":
            key.append(token)
        elif key and token.text == "]":
            table, key = _names(key), []
            yield Item("key", table, "", token.start)
        elif key and token.text == "=":
            place, key = (opened[-1][1] if opened else table) + _names(key), None
            yield Item("key", place, "", token.start)
        elif token.kind == "string":
            yield Item("string", place, token.text, token.start)
        elif key is None and token.text in "[{":
            opened.append((token, place))
            key = [] if token.text == "{" else None
        elif opened and token.text in "]}":
            (opening, place), key = opened.pop(), None
            if token.text == "]":
                yield Item("list", place, text[opening.start : token.start + 1], opening.start)
        elif (token.text, opened[-1][0].text if opened else "") in ((",", "{"), ("\n", "")):
            key = []


def _names(key: list[Token]) -> Place:
    names: list[str] = []
    for token in key:
        if token.kind == "string":
            names.append(tomllib.loads(f"name = {token.text}")["name"])
        else:
            names += filter(None, token.text.split("."))
    return tuple(names)
