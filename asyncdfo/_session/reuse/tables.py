"""A block's tables of earlier results, as records like those of its calls."""

import os
from collections.abc import Iterator
from decimal import Decimal
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import MEGABYTE, read_text
from asyncdfo._base.types import Array
from asyncdfo._journal.records import Record
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._tables.layout import Table, TableError, find_table
from asyncdfo._tables.numbers import read_numbers
from asyncdfo._tables.series import AXIS
from asyncdfo.errors import ProblemError

_MOST_BYTES = 256 * MEGABYTE


def tables_of(block: CompiledBlock) -> list[Path]:
    stated = block.block.earlier
    paths = list(stated) if checks.is_list(stated) else [stated]  # type: ignore[arg-type]
    if not all(isinstance(path, str | os.PathLike) and "\0" not in str(path) for path in paths):
        raise ProblemError(
            f"Block {block.name!r}: 'earlier' must be the path of a table, or a list of them, not "
            f"{checks.show(stated)}."
        )
    return list(dict.fromkeys(Path(path).expanduser() for path in paths))  # type: ignore[arg-type]


def read_rows(block: CompiledBlock, path: Path) -> tuple[list[Record], int]:
    """The rows for the block's constants, and how many of those were left out for an empty cell."""
    try:
        return _read_rows(block, path)
    except ProblemError as error:
        raise ProblemError(f"Block {block.name!r}: 'earlier': {error}") from None


def _read_rows(block: CompiledBlock, path: Path) -> tuple[list[Record], int]:
    start = block.inputs(block.start)
    labels = {
        name: _labels(name, np.size(value)) if np.ndim(value) else [name] for name, value in start.items()
    }
    text = read_text(path, limit=_MOST_BYTES)
    table = find_table(text, path.name, [label for each in labels.values() for label in each])
    texts = {name: table.cells(name) for name, value in start.items() if isinstance(value, str)}
    inputs = {name: _numbers(table, each) for name, each in labels.items() if name not in texts}
    observed = (key for term in block.observations.terms for key in term.keys)
    outputs = {name: _output(table, name) for name in (*block.needed, *observed)}
    axes = [name + AXIS for name in outputs if _has(table, f"{name}{AXIS}[0]")]
    outputs |= {name: _output(table, name) for name in axes}
    wants_cost = not block.costless and "cost" not in outputs
    if wants_cost and (_has(table, "cost") or not outputs):
        outputs["cost"] = _output(table, "cost")
    places = {name: np.column_stack([*map(_last_places, values.T)]) for name, values in outputs.items()}
    whole = ~np.isnan(np.hstack([*inputs.values(), *outputs.values()])).any(axis=1)
    ours = _with_constants(table, block)
    scalars = {name for name in outputs if _has(table, name)}
    common = {"block": block.brief.number, "table": path.name}
    if wants_cost and "cost" not in outputs:
        common["costless"] = True
    rows = [
        common
        | {
            "line": table.lines[row],
            "inputs": [
                texts[name][row] if name in texts else _entry(inputs[name][row], bool(np.ndim(value)))
                for name, value in start.items()
            ],
            "outputs": {name: _entry(values[row], name not in scalars) for name, values in outputs.items()},
            "places": {name: values[row].tolist() for name, values in places.items()},
        }
        for row in np.flatnonzero(whole & ours).tolist()
    ]
    return rows, int((ours & ~whole).sum())


def _labels(name: str, size: int) -> list[str]:
    return [f"{name}[{entry}]" for entry in range(size)]


def _entry(values: Array, vector: bool) -> Any:
    return values.tolist() if vector else float(values[0])


def _has(table: Table, column: str) -> bool:
    try:
        Table(table.name, table.header, (), ()).cells(column)
    except TableError:
        return False
    return True


def _numbers(table: Table, columns: list[str]) -> Array:
    return np.column_stack([read_numbers(table, column)[0] for column in columns])


def _output(table: Table, name: str) -> Array:
    entries: Iterator[str] = (f"{name}[{entry}]" for entry in count())
    columns = [name] if _has(table, name) else list(takewhile(lambda label: _has(table, label), entries))
    if not columns:
        raise TableError(f"{table.name} has no column for the output {name!r}. {suggest(name, table.header)}")
    return _numbers(table, columns)


def _with_constants(table: Table, block: CompiledBlock) -> Any:
    """Which rows are for this block. A constant without a column is taken to have had its present value."""
    ours = np.ones(len(table.rows), bool)
    for name, value in block.block.constants.items():
        if _has(table, name):
            column = np.array(table.cells(name)) if isinstance(value, str) else read_numbers(table, name)[0]
            ours &= column == value
    return ours


def _last_places(values: Array) -> Array:
    """The unit of each value's last digit. A spreadsheet drops trailing zeros, so the column decides."""
    given = values[np.isfinite(values) & (values != 0)]
    if not given.size:
        return np.zeros(values.size)
    written = [Decimal(repr(value)).normalize().as_tuple() for value in given.tolist()]
    digits, finest = max(len(each.digits) for each in written), min(int(each.exponent) for each in written)
    with np.errstate(all="ignore"):
        return np.asarray(10.0 ** np.fmax(np.floor(np.log10(np.abs(values))) - digits + 1, finest))
