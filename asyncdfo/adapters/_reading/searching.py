"""Finds numbers in a log: the last one, all of them, or those that a pattern captures."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from asyncdfo._tables.numbers import plain_numbers
from asyncdfo.adapters._reading import logs, numbers, units
from asyncdfo.adapters._reading.found import MOST_NUMBERS, Found, found
from asyncdfo.adapters._reading.numbers import Printed, Style, Token
from asyncdfo.errors import CallFailed

_NAN_OR_INF = re.compile(r"nan(?![a-prt-z])|inf(?![a-hj-z])")
_RECEIPT = re.compile(
    r"(?=.*\b(?:job|task|process))(?=.*\b(?:submitted|queued|launched|scheduled)\b)"
    r"|.*\b(?:job[ _-]?id|pid)\W*[0-9]+\W*$",
    re.IGNORECASE,
)
# What joins a number to the one before: 3/4, 1.5 ± 0.1, 1.234(5), 1+2j.
_JOINED = re.compile(r"/| ?(?:±|\+/?-) ?|\([0-9]+\)| ?[-+] ?[-+0-9.eE]+ ?[ij]\b")
_WILDCARD = re.compile(r"(?:(?<!\\)\.|\\[DW]|\[\^[^\]]*\])[*+]\??(?:\\s\*)?\(")
_NOT_LITERAL = re.compile(r"\\[a-zA-Z]|\[[^\]]*\]|\w[?*]")
_AROUND = 64
"""Characters beside a capture that may belong to its number."""


def _may_hold_number(text: str) -> bool:
    """Far quicker than looking for tokens, which matters in a gigabyte of prose."""
    if any(digit in text for digit in "0123456789∞") or ("*" in text and "***" in text):
        return True
    if not text.isascii() and re.search(r"\d", text):
        return True
    lowered = text.lower()
    return ("nan" in lowered or "inf" in lowered) and bool(_NAN_OR_INF.search(lowered))


def last_number(path: Path, style: Style) -> Found:
    for text in filter(_may_hold_number, logs.backwards(path)):
        for line in filter(_may_hold_number, reversed(text.split("\n"))):
            if tokens := numbers.scan(line, style):
                try:
                    return found([_last_of(tokens, line, style)], line)
                except CallFailed as error:
                    raise CallFailed(
                        f"{error}. If the value stands elsewhere, give a pattern in `outputs`"
                    ) from None
    raise CallFailed("there is no number")


def _last_of(tokens: Sequence[Token], line: str, style: Style) -> Printed:
    last = tokens[-1]
    if last.text.isdigit() and _RECEIPT.match(line):
        raise CallFailed(
            f"{logs.excerpt(line)!r} gives the number of a job, not a result. Have the command wait for the "
            "job, as sbatch --wait does"
        )
    if len(tokens) > 1 and (joint := _JOINED.match(line, tokens[-2].end)) and joint.end() >= last.start:
        raise CallFailed(f"the last number is only a part of {logs.excerpt(line[tokens[-2].start :])!r}")
    return numbers.parse(last, line, style)


def all_numbers(path: Path, style: Style) -> Found:
    """It stops at one more than `MOST_NUMBERS`."""
    text = logs.whole(path)
    if style.decimal != "," and style.thousands in (None, "none"):
        words = text.replace(",", " ").replace(";", " ").split(maxsplit=MOST_NUMBERS + 1)[: MOST_NUMBERS + 1]
        # A comma between two numbers that each have a point can only be a separator.
        if ("," not in text or all("." in word for word in words)) and (plain := plain_numbers(words)):
            return Found(*plain, text[-1000:])
    style = _for_a_list(text, style)
    tokens = ((each, line) for line in text.split("\n") for each in numbers.scan(line, style, row=True))
    printed = [numbers.parse(each, line, style) for each, line in islice(tokens, MOST_NUMBERS + 1)]
    return found(printed, text[-1000:], vector=True)


def _for_a_list(text: str, style: Style) -> Style:
    """Where a vector is expected, a lone 100,200,300 is one."""
    is_lone = style.decimal == "." and style.thousands is None and len(text.split(maxsplit=1)) == 1
    return style._replace(thousands="none") if is_lone else style


def by_pattern(path: Path, pattern: re.Pattern[str], style: Style, *, vector: bool, every: bool) -> Found:
    matches: Sequence[re.Match[str]] = ()
    for text in [logs.whole(path)] if every else logs.backwards(path):
        if matches := deque(pattern.finditer(text), maxlen=None if every else 1):
            break
    if not matches:
        raise CallFailed(f"nothing matches '{pattern.pattern}'")
    if style.decimal is None and style.thousands is None and re.search(r"\(\[\^[^\]]*,", pattern.pattern):
        # A group that takes anything but a comma says that commas are separators.
        style = style._replace(decimal=".", thousands="none")
    rows = [list(_captured(match, style, vector=vector)) for match in matches]
    symbols = {row[-1].symbol for row in rows if row}
    if any(units.clash(one, other) for one in symbols for other in symbols):
        raise CallFailed(f"the matches are in {' and '.join(map(repr, sorted(symbols)))}. State their `unit`")
    return found([each for row in rows for each in row], matches[-1][0], vector=vector or every)


def _captured(match: re.Match[str], style: Style, *, vector: bool) -> Iterator[Printed]:
    groups = [index for index in range(1, match.re.groups + 1) if match[index] is not None] or [0]
    # A group inside another, as in ([0-9.]+(e[+-][0-9]+)?), is a part of its number.
    outer = [groups[0]]
    for index in groups[1:]:
        if match.start(index) >= match.end(outer[-1]) and match[index]:
            outer.append(index)
    for index in outer:
        own = _for_a_list(match[index], style) if vector else style
        yield from _in_group(match, index, own, vector=vector, row=vector or len(outer) > 1)


def _in_group(match: re.Match[str], group: int, style: Style, *, vector: bool, row: bool) -> list[Printed]:
    """A capture's numbers. Where the pattern leaves an end open, a number it cuts is taken whole."""
    left = max(match.start(group) - _AROUND, 0)
    text = match.string[left : match.end(group) + _AROUND]
    start, end = match.start(group) - left, match.end(group) - left
    pattern = match.re.pattern
    has_columns = bool(re.search(r"\.\{[0-9]", pattern))
    open_start = not has_columns and (
        match.start(group) == match.start() or (group == 1 and bool(_WILDCARD.search(pattern)))
    )
    # A digit that follows begins the next of several fixed columns.
    open_end = match.end(group) == match.end() and not text[end : end + 1].isdigit()

    def overlapping(first: int) -> list[Token]:
        tokens = numbers.scan(text if open_end else text[:end], style, first, row=row)
        return [token for token in tokens if token.end > start and token.start < end]

    tokens = (open_start and overlapping(text.rfind("\n", 0, start) + 1)) or overlapping(start)
    if not vector:
        token = numbers.only(tokens, match[group])
        # The pattern vouches only for what it captured.
        is_vouched_for = token.start >= start and (token.end <= end or style.decimal is None)
        tokens = [numbers.alone(token, style) if is_vouched_for else token]
        if token.start < start and re.fullmatch(r"\w-", text[max(token.start - 1, 0) : start]):
            tokens = [token._replace(doubt="could have a sign or a hyphen. Put it in the pattern")]
    following = match.string[match.end(group) : match.end()].split()
    spelt = bool(following) and following[0] in _NOT_LITERAL.sub(" ", pattern.partition(")")[2])
    return [numbers.parse(token, text, style, spelt=spelt and token.end >= end) for token in tokens]
