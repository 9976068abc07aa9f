"""Numbers in a simulator's output, read as a person would read them, or refused."""

import math
import re
import reprlib
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from asyncdfo.errors import CallFailed

DecimalMark: TypeAlias = Literal[".", ","] | None

_EXPONENT = r"[eEdDqQ][+-]?[0-9]+|[ED]\ [0-9]{2}\b"
# Fortran drops the letter from an exponent of three digits: 0.25-120.
_BARE_EXPONENT = r"[+-][0-9]{3}(?![0-9.])"
_NUMBER = rf"[+-]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:{_EXPONENT}|{_BARE_EXPONENT})?|[0-9]+(?:{_EXPONENT})?)"
_NOT_FINITE = r"[+-]?(?i:nan[qs]?|inf|infinity)(?!\w)|[+-]?∞|[+-]?1\.\#\w+"

_TOKEN = re.compile(
    rf"""
    (?P<spoilt> {_NOT_FINITE} | \*{{3,}}+ )
    | [^\W\d]\w*+ (?: \.[0-9]\w*+ (?:(?<=[eEdD])[+-][0-9]+)? | -[0-9]++(?![.,][0-9]) )*+  # CO2, v1.2, s-1
    | (?:\^|\*\*)-?[0-9]+                                                                 # m^3
    | [0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}T? | [0-9]{{1,2}}/[0-9]{{1,2}}/[0-9]{{2,4}}         # dates
    | [0-9]{{1,2}}(?::[0-9]{{2}}){{2}}(?:[.,][0-9]+)? | [0-9]{{1,2}}:[0-9]{{2}}(?![0-9.,])  # times
    | \.{{2,}}
    | (?P<number>
        (?>{_NUMBER}) (?:,(?>{_NUMBER}))*+
        # Whatever would change the value stays attached, and so gets the number refused.
        (?: [.'’_\u00a0\u202f][0-9][0-9.,'’_]*+ | x[0-9a-fA-F][\w.+-]*+ | (?:[kuµnpMGeE]|meg)(?![\w/]) )?
    )
    """,
    re.VERBOSE,
)
_PLAIN = re.compile(_NUMBER)
_PARTS = re.compile(r"([+-]?)([0-9.]+)[eEdDqQ]? ?(.*)")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]*)?")
_DECIMAL_COMMA = re.compile(rf"[+-]?(?:[0-9]+|[0-9]{{1,3}}(?:\.[0-9]{{3}})+),[0-9]+(?:{_EXPONENT})?")
# A heading between asterisks, or a rule of them that is wider than any number's field.
_BANNER = re.compile(r"\s*+(?:\*{3,}+(?=[^*]*?[^\W\d])[^*]++\*{3,}+|\*{32,}+)\s*+")


class Printed(NamedTuple):
    value: float
    unit: float
    """The value of one unit in the last printed place."""


def tokens(text: str, decimal: DecimalMark = None) -> list[str]:
    """Whatever stands where a number would, be it NaN, asterisks or digits with a doubtful comma."""
    text = text.replace("\u2212", "-")
    if decimal == ",":
        text = re.sub(r"(?<=[0-9])\.(?=[0-9]{3}(?:\.[0-9]{3}){0,5},[0-9])", "", text)
        text = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)
    found: list[str] = []
    banner = "***" in text and _BANNER.fullmatch(text)
    for match in _TOKEN.finditer(text):
        if match["spoilt"] and not (banner and match[0].startswith("*")):
            found.append(match[0])
        elif match["number"]:
            found += _split_at_commas(match[0], decimal)
    return found


def _split_at_commas(cluster: str, decimal: DecimalMark) -> list[str]:
    """Split where a comma can only be a separator."""
    parts = cluster.split(",")
    pieces = [[parts[0]]]
    for before, after in pairwise(parts):
        pair = f"{before},{after}"
        among_thousands = len(pieces[-1]) > 1 and re.fullmatch(r"[0-9]{3},[0-9]{3}\.[0-9]*", pair)
        if decimal is None and (
            among_thousands or _GROUPED.fullmatch(pair) or _DECIMAL_COMMA.fullmatch(pair)
        ):
            pieces[-1].append(after)
        else:
            pieces.append([after])
    return [",".join(piece) for piece in pieces]


def parse(token: str) -> Printed:
    """One of `tokens` as a finite number, or `CallFailed`."""
    shown = reprlib.repr(token)
    if token.startswith("*"):
        raise CallFailed(f"{shown} stands for a number too wide for its field")
    if "," in token:
        raise CallFailed(
            f"the comma in {shown} could be a decimal comma or a separator. Have the simulator print a "
            'decimal point (often env = { LC_ALL = "C" }), or say which mark it uses: decimal = "," or "."'
        )
    if not _PLAIN.fullmatch(token) or not (parts := _PARTS.fullmatch(token)):
        kind = "finite" if re.fullmatch(_NOT_FINITE, token) else "plain"
        raise CallFailed(f"{shown} is not a {kind} number")
    sign, mantissa, exponent = parts.groups()
    value = float(f"{sign}{mantissa}e{exponent or 0}")
    if not math.isfinite(value):
        raise CallFailed(f"{shown} is not a finite number")
    decimals = len(mantissa.partition(".")[2])
    last_place = f"0.{'0' * (decimals - 1)}1" if decimals else "1"
    return Printed(value, min(float(f"{last_place}e{exponent or 0}"), 1e308))


def parse_one(text: str, decimal: DecimalMark = None) -> Printed:
    """The number in a text that is known to hold just one, which settles most doubts about a comma."""
    found = tokens(text, decimal)
    if decimal == "." and _GROUPED.fullmatch(joined := ",".join(found)) and joined in text:
        found = [joined.replace(",", "")]
    if len(found) > 1:
        raise CallFailed(f"{reprlib.repr(text.strip())} holds {len(found)} numbers, not one")
    if not found:
        raise CallFailed(f"{reprlib.repr(text.strip())} is not a number")
    grouped, continental = _GROUPED.fullmatch(found[0]), _DECIMAL_COMMA.fullmatch(found[0])
    if grouped and not continental:
        return parse(found[0].replace(",", ""))
    if continental and not grouped:
        return parse(found[0].replace(".", "").replace(",", "."))
    return parse(found[0])


def completed(captured: str, following: str, decimal: DecimalMark) -> str:
    """What a pattern captured, with the rest of the number if the pattern stopped short, as at 1.5D+02."""
    if following[:1].isdigit():
        return captured  # the next of several fixed columns
    short = tokens(captured, decimal)
    full = tokens(captured + following, decimal)[: len(short)]
    return captured if full == short else " ".join(full)
