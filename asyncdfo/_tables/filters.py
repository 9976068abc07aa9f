"""Picks the rows of a long table by what stands in some of its columns."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np

from asyncdfo._base.checks import listed
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Mask
from asyncdfo._tables.layout import Table, TableError, is_missing
from asyncdfo._tables.numbers import DecimalMark, read_numbers

Where: TypeAlias = Mapping[str, Sequence[str | float]]
"""For each column, the texts and numbers that it may hold."""


class Matches(NamedTuple):
    sure: Mask
    doubtful: Mask
    """Rows that would match but for an empty cell or the letter case."""


def matching(table: Table, where: Where, decimal: DecimalMark = None) -> Matches:
    """Raises `TableError` if no row matches, or if a listed value is in no row."""
    sure, possible = np.ones((2, len(table.rows)), bool)
    for column, wanted in where.items():
        cells = [_tidy(cell) for cell in table.cells(column)]
        found = np.array([_equal(table, column, cells, each, decimal) for each in wanted]).any(axis=0)
        alike = {each.casefold() for each in wanted if isinstance(each, str)}
        sure &= found
        possible &= found | np.array([is_missing(cell) or cell.casefold() in alike for cell in cells])
    if not sure.any():
        conditions = listed(
            f"{column} = {' or '.join(map(_shown, wanted))}" for column, wanted in where.items()
        )
        raise TableError(f"no row of {table.name} has {conditions} together. Remove one of these conditions.")
    return Matches(sure, possible & ~sure)


def only(table: Table, rows: Mask) -> Table:
    return replace(table, rows=list(compress(table.rows, rows)), lines=list(compress(table.lines, rows)))


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").split())


def _shown(value: str | float) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.12g}"


def _equal(
    table: Table, column: str, cells: Sequence[str], wanted: str | float, decimal: DecimalMark
) -> Mask:
    """A number matches in any spelling, such as 2.50 or 2,5. A text matches as it is written."""
    if isinstance(wanted, str):
        found = np.array(cells) == _tidy(wanted)
    else:
        words = {cell for cell in table.cells(column) if re.search(r"[^\W\deE]", cell)}
        found = read_numbers(table, column, decimal, words)[0] == wanted
    if not found.any():
        known = dict.fromkeys(filter(None, cells))
        advice = suggest(wanted if isinstance(wanted, str) else "", known)
        raise TableError(f"no row of {table.name} has {_shown(wanted)} under {column!r}. {advice}")
    return np.asarray(found)
