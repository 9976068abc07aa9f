"""The unit printed after a number. Its prefix is part of the value wherever it may change between calls."""

import re

from asyncdfo.errors import CallFailed

NO_UNIT = "1"

_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "": 0}
_POWERS |= {"k": 3, "K": 3, "M": 6, "meg": 6, "Meg": 6, "MEG": 6, "G": 9, "T": 12}
_PREFIX = "|".join(sorted(filter(None, _POWERS), key=len, reverse=True))
_OHM = "[Oo]hms?|Ω|Ω"
_UNIT = re.compile(
    rf"(?P<prefix>{_PREFIX})??(?P<base>[VAFHSWJNKTCBmgstlLh]|Hz|Pa|Wh|Ah|VA|Nm|eV|bar|mol|min|iB|{_OHM})"
    r"(?P<rest>/.*)?"
)
# Circuit tools and timers choose these prefixes to suit each value. Nobody rescales kg, mm, kPa or kW so.
_SCALED = re.compile(rf"(?:{_PREFIX})(?:(?:[VAFHSs]|Hz|{_OHM})(?:/.*)?)?|[pnuµμm]W|B|bn|mn|[pnukKMR][0-9]+")
_MULTIPLES = ("k", "M", "G", "meg", "Meg", "u", "µ", "n", "p", "thousand", "million", "billion")
# A word before = or : is the label of the next number.
_SUFFIX = re.compile(r"""( ?)([^\W\d_][^\s,;:=()\[\]{}"']*+)(?! ?[=:])""")


def power(following: str, stated: str | None, *, spelt: bool = False) -> int:
    """The power of ten that takes a number to the stated unit, given the text that follows it.

    `spelt` says that the user's pattern names what follows, so that it cannot surprise them.
    """
    match = _SUFFIX.match(following)
    if not match:
        return 0
    attached, printed = not match[1], match[2].rstrip(".")
    if stated is None:
        if attached and not spelt and _SCALED.fullmatch(printed):
            raise CallFailed(
                f"the {printed!r} after the number may scale it. Have a plain number printed, or give the "
                f'output the unit to read it in, such as unit = "V", or unit = "{NO_UNIT}" for a bare prefix'
            )
        return 0
    if printed == stated:
        return 0
    ours, theirs = _split(stated), _split(printed)
    if ours[1] == theirs[1]:
        return theirs[0] - ours[0]
    if printed in _POWERS and (attached or printed in _MULTIPLES):
        return _POWERS[printed] - ours[0]
    if stated == NO_UNIT and not attached and not symbol(following):
        return 0
    raise CallFailed(
        f"the number is followed by {printed!r}, which is not {stated!r} with or without a prefix"
    )


def _split(unit: str) -> tuple[int, str]:
    """The power of a unit's prefix, and the rest of it."""
    if not (parts := _UNIT.fullmatch(unit)):
        return 0, unit
    return _POWERS[parts["prefix"] or ""], re.sub(_OHM, "ohm", parts["base"]) + (parts["rest"] or "")


def symbol(following: str) -> str:
    """The unit or multiple at the start of this text, if it is a known one."""
    printed = match[2].rstrip(".") if (match := _SUFFIX.match(following)) else ""
    return printed if printed in _MULTIPLES or _UNIT.fullmatch(printed) else ""


def clash(one: str, other: str) -> bool:
    """Whether numbers with these symbols cannot be compared. A unit that is merely left out does no harm."""
    return one != other and (bool(one and other) or one + other in _MULTIPLES)
