"""Numbers in a simulator's output, read as a person would read them, or refused."""

import math
import re
import reprlib
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from asyncdfo._tables.numbers import DecimalMark
from asyncdfo.adapters._reading import units
from asyncdfo.errors import CallFailed

THOUSANDS = (",", ".", " ", "none")

_CURRENCY = "[$€£¥₹]"
_RAISED = "[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+"
_LOWERED = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_EXPONENT = (
    r"[eEdDqQ][+-]?[0-9]+|[ED]\ [0-9]{2}\b|\ [eE][+-][0-9]+|\*\^-?[0-9]+"
    rf"|\ ?[x×*·⋅]\ ?10(?:(?:\^|\*\*)(?:[+-]?[0-9]+|[({{][+-]?[0-9]+[)}}])|{_RAISED})"
)
# Fortran drops the letter from an exponent of three digits: 0.25-120.
_BARE_EXPONENT = r"[+-][0-9]{3}(?![0-9.])"
_GAP = "['’_\u00a0\u2009\u202f]"
_WHOLE = rf"(?:[0-9]{{1,3}}(?:{_GAP}[0-9]{{3}})+(?![0-9])|[0-9]+)"
_NUMBER = rf"[+-]?(?:(?:{_WHOLE}\.[0-9]*|\.[0-9]+)(?:{_EXPONENT}|{_BARE_EXPONENT})?|{_WHOLE}(?:{_EXPONENT})?)"
_NOT_FINITE = r"[+-]?(?i:nan[qs]?|inf|infinity)(?!\w)|[+-]?∞|[+-]?1\.\#\w+"

_TOKEN = re.compile(
    rf"""
    (?P<spoilt> {_NOT_FINITE} | \*{{3,}}+ | [^\D0-9]\d*+ )
    | (?:USD|EUR|GBP|CHF)(?=[0-9])
    | [^\W\d]\w*+ (?: \.[0-9]\w*+ (?:(?<=[eEdD])[+-][0-9]+)? | -[0-9]++(?![.,][0-9]) )*+  # CO2, v1.2, s-1
    | (?:\^|\*\*)-?[0-9]+                                                                 # m^3
    | [0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}T? | [0-9]{{1,2}}/[0-9]{{1,2}}/[0-9]{{2,4}}         # dates
    | [0-9]{{1,2}}(?::[0-9]{{2}}){{2}}(?:[.,][0-9]+)? | [0-9]{{1,2}}:[0-9]{{2}}(?![0-9.,])  # times
    | \.{{2,}}
    | (?P<number>
        (?>{_NUMBER}) (?:,(?>{_NUMBER}))*+
        # Whatever would change the value stays attached, and so gets the number refused.
        (?: (?:[.·]|{_GAP})[0-9](?:[0-9.,]|{_GAP})*+ | x[0-9a-fA-F][\w.+-]*+ | [eE][+-]?(?![\w/])
          | (?:\^|\*\*)[({{]?[+-]?[0-9]+ | {_RAISED} | -(?!\S) )?
    )
    """,
    re.VERBOSE,
)
_PLAIN = re.compile(_NUMBER)
_PARTS = re.compile(r"([+-]?)([0-9.]+)(?: ?[x×*·⋅] ?10)?[^-+0-9]*([-+]?[0-9]*)[)}]?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:(?:,[0-9]{3})+|(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]*)?")
_DECIMAL_COMMA = re.compile(rf"[+-]?(?:{_WHOLE}|[0-9]{{1,3}}(?:\.[0-9]{{3}})+),[0-9]+(?:{_EXPONENT})?")
_ONE_POINT = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")
_SPACED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?: [0-9]{3})+(?:[.,][0-9]*)?(?![0-9eEdD]| [+-]?\.?[0-9])")
# After another number or the name of a counter, 12 345.6 is two numbers.
_IN_A_ROW = re.compile(
    r"(?:(?<![^\s=:,;])[-+]?[0-9.][-+0-9.eE]* |\b(?:step|iter\w*|it|epoch|cycle|eval\w*|call|run)\W+)\Z",
    re.IGNORECASE,
)
_LOOSE_SIGN = re.compile(rf"-({_CURRENCY} ?)(?=[0-9.])|(?:(?<=[=:])|(?<=[=:] ))-( )(?=[0-9.])")
_IN_BRACKETS = re.compile(rf"(?:\({_CURRENCY}|{_CURRENCY} ?\() ?\Z")
# A heading between asterisks, or a rule of them that is wider than any number's field.
_BANNER = re.compile(r"\s*+(?:\*{3,}+(?=[^*]*?[^\W\d])[^*]++\*{3,}+|\*{32,}+)\s*+")
_CONTEXT = 40
"""Characters on either side of a number that can bear on it."""


class Style(NamedTuple):
    """What the user has stated of how numbers are printed."""

    decimal: DecimalMark = None
    thousands: str | None = None
    unit: str | None = None


UNSTATED = Style()
PLAIN = Style(".", "none")


class Token(NamedTuple):
    """Whatever stands where a number would, be it NaN, asterisks or digits with a doubtful comma."""

    text: str
    start: int
    end: int
    doubt: str = ""
    """Why its surroundings forbid reading it."""


class Printed(NamedTuple):
    value: float
    unit: float
    """The value of one unit in the last printed place."""
    symbol: str = ""
    """The unit of measure that followed, unless the value was converted."""


def _normalized(text: str, style: Style) -> str:
    """With plain signs, a decimal point, and _ between thousands. The length stays."""
    if not text.isascii():
        text = re.sub(r"\u2212|(?<![0-9])[\u2010-\u2013](?=[0-9.$€£])", "-", text)
    text = _LOOSE_SIGN.sub(r"\1\2-", text)
    if style.thousands in (",", ".", " "):
        mark = style.thousands
        grouped = rf"(?<![0-9.,])[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?![0-9])"
        text = re.sub(grouped, lambda match: match[0].replace(mark, "_"), text)
    if style.decimal == ",":
        dotted = r"(?<![0-9.])[0-9]{1,3}(?:(?:\.[0-9]{3})+(?=,[0-9])|(?:\.[0-9]{3}){2,}(?![0-9.]))"
        text = re.sub(dotted, lambda match: match[0].replace(".", "_"), text)
        text = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)
    return text


def scan(text: str, style: Style = UNSTATED, start: int = 0, *, row: bool = False) -> list[Token]:
    """The tokens from `start` on. `row` says that several numbers are expected, so that spaces part them."""
    plain = _normalized(text, style)
    found: list[Token] = []
    banner = "***" in text and _BANNER.fullmatch(text)
    for match in _TOKEN.finditer(plain, start):
        if match["spoilt"] and not (banner and match[0].startswith("*")):
            found.append(Token(match[0], *match.span()))
        elif match["number"] and not (found and match.start() < found[-1].end):
            spaced = not row and style.thousands is None and _spaced(plain, match.start())
            found += [spaced] if spaced else _split_at_commas(match[0], match.start(), style)
    return [_doubted(token, text, style) for token in found]


def _spaced(text: str, start: int) -> Token | None:
    match = _SPACED.match(text, start)
    if not match or _IN_A_ROW.search(text, max(start - _CONTEXT, 0), start):
        return None
    return Token(match[0], *match.span(), _or_thousands("space", " ", "a separator"))


def _or_thousands(name: str, mark: str, other: str) -> str:
    return (
        f"has a {name} that could be {other} or stand between thousands. Say which: "
        f'thousands = "none" or "{mark}"'
    )


def _doubted(token: Token, text: str, style: Style) -> Token:
    start, end = token.start, token.end
    if text.startswith(")", end) and (
        _IN_BRACKETS.search(text, max(start - 4, 0), start)
        or (text.endswith("(", 0, start) and _GROUPED.fullmatch(text, start, end))
    ):
        return token._replace(doubt="is in brackets, which in accounts make it negative. Print its sign")
    has_one_point = _ONE_POINT.fullmatch(token.text) and text[end - 4] == "."
    if style.decimal == "," and style.thousands is None and has_one_point:
        return token._replace(doubt=_or_thousands("point", ".", "a decimal point"))
    return token


def _split_at_commas(cluster: str, start: int, style: Style) -> Iterator[Token]:
    """Split where a comma can only be a separator."""
    if "," not in cluster or (style.thousands is None and _GROUPED.fullmatch(cluster)):
        yield Token(cluster, start, start + len(cluster))
        return
    parts = cluster.split(",")
    pieces = [[parts[0]]]
    for before, after in pairwise(parts):
        pair = f"{before},{after}"
        among_thousands = len(pieces[-1]) > 1 and re.fullmatch(r"[0-9]{3},[0-9]{3}\.[0-9]*", pair)
        grouped = style.thousands is None and (among_thousands or _GROUPED.fullmatch(pair))
        if style.decimal is None and (grouped or _DECIMAL_COMMA.fullmatch(pair)):
            pieces[-1].append(after)
        else:
            pieces.append([after])
    for text in map(",".join, pieces):
        yield Token(text, start, start + len(text))
        start += len(text) + 1


def parse(token: Token, text: str, style: Style = UNSTATED, *, spelt: bool = False) -> Printed:
    """A token of this text as a finite number, or `CallFailed`. `spelt` is that of `units.power`."""
    plain = re.sub(_GAP, "", token.text) if _PLAIN.fullmatch(token.text) else ""
    if token.doubt or not (parts := _PARTS.fullmatch(plain.translate(_LOWERED))):
        raise CallFailed(f"{reprlib.repr(text[token.start : token.end])} {_fault(token, style)}")
    sign, mantissa, exponent = parts.groups()
    following = text[token.end : token.end + _CONTEXT]
    power = int(min(max(float(exponent or 0), -1e6), 1e6)) + units.power(following, style.unit, spelt=spelt)
    value = float(f"{sign}{mantissa}e{power}")
    if not math.isfinite(value):
        raise CallFailed(f"{reprlib.repr(token.text)} is not a finite number")
    last_place = float(f"1e{min(power - len(mantissa.partition('.')[2]), 308)}")
    return Printed(value, last_place, "" if style.unit else units.symbol(following))


def _fault(token: Token, style: Style) -> str:
    if token.doubt:
        return token.doubt
    if token.text.startswith("*"):
        return "stands for a number too wide for its field"
    if _GROUPED.fullmatch(token.text) and (style.decimal or not _DECIMAL_COMMA.fullmatch(token.text)):
        return _or_thousands("comma", ",", "a separator")
    if "," in token.text:
        return (
            "has a comma that could be a decimal comma or a separator. Have the simulator print a "
            'decimal point (often env = { LC_ALL = "C" }), or say which mark it uses: decimal = "," or "."'
        )
    return f"is not a {'finite' if re.fullmatch(_NOT_FINITE, token.text) else 'plain'} number"


def alone(token: Token, style: Style) -> Token:
    """A token that is known to be one number, which settles most doubts about a comma."""
    grouped = _GROUPED.fullmatch(token.text)
    continental = style.decimal is None and _DECIMAL_COMMA.fullmatch(token.text)
    if grouped and not continental:
        return token._replace(text=token.text.replace(",", ""))
    if continental and not grouped:
        return token._replace(text=token.text.replace(".", "").replace(",", "."))
    return token


def only(found: list[Token], text: str) -> Token:
    """The one token of a text."""
    if len(found) > 1:
        raise CallFailed(f"{reprlib.repr(text.strip())} holds {len(found)} numbers, not one")
    if not found:
        raise CallFailed(f"{reprlib.repr(text.strip())} is not a number")
    return found[0]


def parse_one(text: str, style: Style = UNSTATED) -> Printed:
    """The number in a text that is known to hold just one."""
    return parse(alone(only(scan(text, style), text), style), text, style)
