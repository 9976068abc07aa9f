"""A column of dates or times, as seconds: since 1970 for dates, and since 0:00 for times alone."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import Literal, TypeAlias

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._tables.layout import Table

DateOrder: TypeAlias = Literal["day-first", "month-first", "year-first"]
AxisKind: TypeAlias = Literal["numbers", "times", "dates", "dates with a time zone", "dates with no year"]
DateStyle: TypeAlias = DateOrder | Literal["spreadsheet"]

DATE_ORDERS: dict[DateOrder, tuple[int, int, int]] = {
    "day-first": (2, 1, 0),
    "month-first": (2, 0, 1),
    "year-first": (0, 1, 2),
}
"""Where the year, the month and the day stand."""
DATE_STYLES = (*DATE_ORDERS, "spreadsheet")

_DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_EPOCH = _EPOCH - date(1899, 12, 30).toordinal()
"""The number that a spreadsheet has for the first day of 1970."""
_SERIALS = (1_000, 100_000)
"""Spreadsheets' numbers for the days from 1902 to 2173."""
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_PART = r"(?:[0-9]{1,4}(?:st|nd|rd|th)?|[a-z]{3,9})"
_SHORT = r"[0-9]{1,2}"
_MONTH = rf"(?:{'|'.join(name[:3] for name in _MONTHS)})[a-z]*"
_STAMP = re.compile(
    rf"""
    (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?P<date> {_PART}(?P<mark>[-/.]){_PART}(?P=mark){_PART} | [0-9]{{4}}-[0-9]{{2}}
            | (?=.*[a-z]{{3}}){_PART}\.?\ {_PART}[.,]?\ [0-9]{{4}}
            | (?P<yearless> {_SHORT}/{_SHORT} | {_SHORT}\.{_SHORT}\. | {_SHORT}-{_SHORT}(?=\ )
                          | {_SHORT}[-\ ]{_MONTH} | {_MONTH}\ +{_SHORT} ) )?
    (?: (?(date)(?:,?\ +|t|_))
        (?P<hours>[0-9]{{1,6}}):(?P<minutes>[0-5][0-9])(?::(?P<seconds>[0-5][0-9](?:[.,][0-9]+)?))?
        (?:\s?(?P<half>[ap])\.?m\.?)?
        (?:\ ?(?P<zone>z|utc|gmt|(?P<offset>[-+][0-9]{{2}}):?(?P<offset_minutes>[0-9]{{2}})?))?
    )?
    """,
    re.VERBOSE,
)


def is_time(cell: str) -> bool:
    return bool(cell and _STAMP.fullmatch(cell.lower()))


def read_times(
    table: Table, column: str, cells: dict[int, str], order: DateOrder | None
) -> tuple[Array, AxisKind]:
    """The seconds of these cells, which are given by row."""
    stamps: dict[int, re.Match[str]] = {}
    kind: AxisKind | None = None
    for row, cell in cells.items():
        stamp = _STAMP.fullmatch(cell.lower())
        if not stamp or int(stamp["hours"] or 0) > (12 if stamp["half"] else 24 if stamp["date"] else 10**6):
            raise table.error(row, column, cell, "is not a date or time. Write it as 2024-01-31 14:05:00.")
        own = _kind(stamp)
        if own != (kind := kind or own):
            raise table.error(row, column, cell, f"is unlike the {kind} above it. Use one form in all rows.")
        stamps[row] = stamp
    seconds = np.array([_clock(stamp) for stamp in stamps.values()])
    if kind != "times":
        days = _days(table, column, stamps, order)
        return seconds + _DAY * (
            _across_years(days) if kind == "dates with no year" else days
        ), kind or "dates"
    steps = np.diff(seconds)
    if seconds.max() <= _DAY and (steps > 0).any() and steps.min() < -_DAY / 2:
        row = list(cells)[int(steps.argmin()) + 1]
        raise table.error(row, column, cells[row], "seems to be on the next day. Give the dates too.")
    return seconds, kind


def from_serials(table: Table, column: str, serials: Array) -> Array:
    """The seconds of a spreadsheet's dates, which are days since 1899-12-30."""
    if (odd := (serials < _SERIALS[0]) | (serials > _SERIALS[1])).any():
        row = int(odd.argmax())
        complaint = "is not a spreadsheet's date, such as 45322.5. Correct it, or remove `dates`."
        raise table.error(row, column, table.cells(column)[row], complaint)
    # An hour is no exact decimal fraction of a day.
    return np.round((serials - _SERIAL_EPOCH) * _DAY, 3)


def serial_advice(*axes: Array) -> str:
    """A hint, if one axis looks like a spreadsheet's dates and another like seconds since 1970."""
    is_serial = [_SERIALS[0] <= axis.min() <= axis.max() <= _SERIALS[1] for axis in axes]
    if any(is_serial) and any(np.abs(axis).min() > 100 * _SERIALS[1] for axis in axes):
        return ' One axis seems to hold a spreadsheet\'s dates, as numbers. Set dates = "spreadsheet" for it.'
    return ""


def _kind(stamp: re.Match[str]) -> AxisKind:
    if not stamp["date"]:
        return "times"
    return (
        "dates with no year" if stamp["yearless"] else "dates with a time zone" if stamp["zone"] else "dates"
    )


def _across_years(days: Array) -> Array:
    """In rows that are otherwise in order, a step back of over half a year leads into the next year."""
    steps = np.diff(days, prepend=days[0])
    is_new_year = steps < -365 / 2
    return days + 365 * np.cumsum(is_new_year) if (is_new_year | (steps >= 0)).all() else days


def _clock(stamp: re.Match[str]) -> float:
    hours, minutes = int(stamp["hours"] or 0), int(stamp["minutes"] or 0)
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"] == "p")
    if offset := stamp["offset"]:
        hours -= int(offset)
        minutes -= int(offset[0] + (stamp["offset_minutes"] or "0"))
    return 3600 * hours + 60 * minutes + float((stamp["seconds"] or "0").replace(",", "."))


def _days(table: Table, column: str, stamps: dict[int, re.Match[str]], stated: DateOrder | None) -> Array:
    """By the one order of day, month and year that makes a date of every cell."""
    first_rows = {stamp["date"]: row for row, stamp in reversed(stamps.items())}
    texts = sorted(first_rows, key=first_rows.__getitem__)
    has_years = not any(stamp["yearless"] for stamp in stamps.values())
    orders = [order for order in DATE_ORDERS if has_years or order != "year-first"]
    readings = {order: [_day(text, order) for text in texts] for order in ([stated] if stated else orders)}
    whole = {order: days for order, days in readings.items() if None not in days}
    if not whole:
        days = min(readings.values(), key=lambda days: days.count(None))
        text = texts[days.index(None)]
        if stamps[first_rows[text]]["yearless"] and sorted(map(int, re.findall(r"[0-9]+", text)))[-1] == 29:
            raise table.error(first_rows[text], column, text, "is a leap day. Give the years too.")
        how = f"when read {stated}" if stated else "in the order of the others"
        raise table.error(first_rows[text], column, text, f"is not a date {how}.")
    # Dates with points are written day first wherever they are usual.
    if "day-first" in whole and all("." in text for text in texts):
        whole = {"day-first": whole["day-first"]}
    for text, *choices in zip(texts, *whole.values(), strict=True):
        if len(set(choices)) > 1:
            options = " or ".join(f'"{order}"' for order in whole)
            raise table.error(
                first_rows[text], column, text, f"could be several dates. Set dates = {options}."
            )
    known = dict(zip(texts, next(iter(whole.values())), strict=True))
    return np.array([known[stamp["date"]] for stamp in stamps.values()], dtype=np.float64)


def _day(text: str, order: DateOrder) -> int | None:
    """Days since 1970. A year of four digits in front, or a month's name, settles the order by itself.

    A date with no year is taken to be in 1970.
    """
    parts: Sequence[str] = re.findall(r"[0-9]+|[a-z]{3,}", text)
    if len(parts[0]) == 4 and parts[0].isdigit():
        parts, order = [*parts, "1"][:3], "year-first"
    elif parts[0].isalpha() or (len(parts) == 2 and order == "year-first"):
        order = "month-first"
    elif parts[1].isalpha():
        order = "day-first"
    year, month, day = ([*parts, "1970"][place] for place in DATE_ORDERS[order])
    named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    with suppress(ValueError):
        if len(year) in (2, 4):
            # Two digits mean 1969 to 2068, as in POSIX.
            full = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
            return date(full, named[0] if named else int(month), int(day)).toordinal() - _EPOCH
    return None
