"""Spans of time as users write them. The command line reads them before NumPy is loaded."""

import datetime
import math
import re
import reprlib
from numbers import Real

from asyncdfo.errors import ProblemError

_UNITS = {
    name: length
    for length, names in (
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (86400, "d day days"),
    )
    for name in names.split()
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_PART = rf"({_NUMBER})\s*([a-z]+)\s*"
_CLOCK = r"(?:([0-9]+)(?:-| days?, ))?([0-9]+):([0-5][0-9]):([0-5][0-9])"
_MAX_LENGTH = 40


def seconds(value: object, what: str) -> float:
    """From a number of seconds, a `timedelta`, or text such as "36h", "1h 30min" and "2-12:00:00"."""
    found = math.nan
    if isinstance(value, datetime.timedelta):
        found = value.total_seconds()
    elif isinstance(value, str | datetime.time):  # without quotes, TOML reads 10:00:00 as a time of day
        found = _read(str(value).strip().lower())
    elif isinstance(value, Real) and not isinstance(value, bool):
        found = _read(str(value))
    if not 0 < found < math.inf:
        raise ProblemError(
            f'{what} must be a number of seconds above 0, or text such as "90min", "36h", "2d" or '
            f'"10:30:00", not {reprlib.repr(value)}.'
        )
    return found


def _read(text: str) -> float:
    """NaN if it is no span. "10:30" is refused, since it may mean hours or minutes."""
    if len(text) > _MAX_LENGTH:
        return math.nan
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if clock := re.fullmatch(_CLOCK, text):
        return sum(float(part or 0) * _UNITS[unit] for part, unit in zip(clock.groups(), "dhms", strict=True))
    if re.fullmatch(f"(?:{_PART})+", text):
        return sum(float(count) * _UNITS.get(unit, math.nan) for count, unit in re.findall(_PART, text))
    return math.nan
