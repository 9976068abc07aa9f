"""A column of a table along an axis, and its values at other places on that axis."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array, Indices
from asyncdfo._tables.layout import Table, TableError, find_table, is_missing
from asyncdfo._tables.numbers import DecimalMark, read_numbers
from asyncdfo._tables.times import AxisKind, DateStyle, from_serials, is_time, read_times, serial_advice

AXIS = ".at"
"""What follows an output's name in the name of its axis."""
_OVERHANG = 1e-6
"""Of an axis's span: a clock that adds up its steps, or prints seven digits, ends about that far short."""


@dataclass(frozen=True)
class Series:
    values: Array
    """NaN where a cell is empty."""
    last_place: float
    """The coarsest unit in a last printed place."""
    axis: Array | None
    """In the order of the rows. NaN only where the value is missing too."""
    axis_kind: AxisKind | None
    table: Table
    """For further columns of the same rows."""


def read_series(
    text: str,
    name: str,
    column: str,
    at: str | Sequence[str] = (),
    *,
    decimal: DecimalMark = None,
    dates: DateStyle | None = None,
    missing: Collection[str] = (),
    complete: bool = False,
) -> Series:
    """A column of the table in the text of the file `name`, or `TableError`.

    Args:
        at: The column of the axis, or a column of dates and one of times.
        missing: Further texts that stand for an empty cell, such as "-9999".
        complete: Whether an empty cell is an error.
    """
    at = [at] if isinstance(at, str) else at
    table = find_table(text, name, [column, *at])
    return series_in(table, column, at, decimal=decimal, dates=dates, missing=missing, complete=complete)


def series_in(
    table: Table,
    column: str,
    at: Sequence[str],
    *,
    decimal: DecimalMark,
    dates: DateStyle | None,
    missing: Collection[str],
    complete: bool = False,
) -> Series:
    values, last_place = read_numbers(table, column, decimal, missing)
    empty = np.isnan(values)
    if complete and empty.any():
        row = int(empty.argmax())
        raise table.error(row, column, table.cells(column)[row], "is not a number.")
    if empty.all():
        raise TableError(f"{table.name} has no value under {column!r}.")
    if not at:
        return Series(values, last_place, None, None, table)
    axis, kind = _axis(table, at, decimal, dates)
    if (lost := np.isnan(axis) & ~empty).any():
        row = int(lost.argmax())
        raise table.error(row, column, table.cells(column)[row], f"has no {at[0]!r}. Fill that in.")
    return Series(values, last_place, axis, kind, table)


def _axis(
    table: Table, at: Sequence[str], decimal: DecimalMark, dates: DateStyle | None
) -> tuple[Array, AxisKind]:
    parts = zip(*map(table.cells, at), strict=True)
    cells = {row: " ".join(each) for row, each in enumerate(parts) if not any(map(is_missing, each))}
    if len(at) == 1 and not is_time(next(iter(cells.values()), "")):
        numbers = read_numbers(table, at[0], decimal)[0]
        if dates == "spreadsheet":
            return from_serials(table, at[0], numbers), "dates"
        return numbers, "numbers"
    axis, order = np.full(len(table.rows), np.nan), None if dates == "spreadsheet" else dates
    axis[list(cells)], kind = read_times(table, " and ".join(at), cells, order)
    return axis, kind


def neighbours(axis: Array, values: Array, wanted: Array) -> tuple[Indices, Indices, Array]:
    """The rows on either side of each wanted place, and how far it lies from the one to the other.

    The rows may be in any order. In ordered rows, a place that is repeated is a jump, as a simulator prints
    it at an event, and the value at that very place is the one after the jump. A place beyond the rows' ends
    is a `TableError`.
    """
    if not (axis.size and np.isfinite(axis).all() and np.isfinite(wanted).all()):
        raise TableError("The axis is empty, or has a gap. Give it a value in every row.")
    order = np.arange(axis.size)[:: -1 if axis[0] > axis[-1] else 1]
    shuffled = bool((np.diff(axis[order]) < 0).any())
    if shuffled:
        order = order[np.argsort(axis[order], kind="stable")]
    axis, values = axis[order], values[order]
    repeated = np.diff(axis) == 0
    jumps = repeated & (np.diff(values) != 0)
    # Several series in one table repeat about every place, whether they are stacked or interleaved.
    if (shuffled and repeated.any()) or 2 * jumps.sum() > axis.size - repeated.sum():
        place = axis[1:][jumps if jumps.any() else repeated][0]
        raise TableError(f"The axis has {place:.12g} more than once. Keep one series in the table.")
    slack = _OVERHANG * (axis[-1] - axis[0])
    if (beyond := wanted[(wanted < axis[0] - slack) | (wanted > axis[-1] + slack)]).size:
        advice = (
            serial_advice(axis, wanted)
            or " Simulate that far, or leave the measurement out. Both axes need one unit."
        )
        raise TableError(
            f"The axis runs from {axis[0]:.12g} to {axis[-1]:.12g}, but a value is needed at "
            f"{beyond[0]:.12g}.{advice}"
        )
    wanted = np.clip(wanted, axis[0], axis[-1])
    left = np.searchsorted(axis, wanted, side="right") - 1
    right = np.minimum(left + 1, axis.size - 1)
    width = axis[right] - axis[left]
    share = np.divide(wanted - axis[left], width, out=np.zeros(wanted.shape), where=width > 0)
    return order[left], order[right], share
