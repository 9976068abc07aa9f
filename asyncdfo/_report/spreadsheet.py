"""A history as CSV files, in which no name or message turns into a formula."""

import csv
import math
import os
import re
from collections.abc import Iterable, Sequence
from itertools import chain, groupby
from pathlib import Path

from asyncdfo._report.words import entries, visible
from asyncdfo.events import CallFinished
from asyncdfo.history import History

_CALL_COLUMNS = ("call", "attempt", "started", "finished", "error")
# Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")


def write_all(history: History, folder: Path) -> Path:
    """Write iterates.csv, and a file of calls for each block."""
    folder.mkdir(parents=True, exist_ok=True)
    write_iterates(history, folder / "iterates.csv")
    place = {block: index for index, block in enumerate(history.blocks, 1)}
    for block, calls in groupby(history.calls(), lambda call: call.block):
        # The number keeps names apart that differ only in case or in what a file name cannot hold.
        stem = re.sub(r"\W+", "-", f"calls-{place[block]}-{block[:40]}").rstrip("-")
        write_calls(list(calls), folder / f"{stem}.csv")
    return folder


def write_iterates(history: History, path: str | os.PathLike[str]) -> None:
    columns = history.iterates
    header = [*columns, *apart(history.labels, columns, "variable")]
    fixed = zip(*(column.tolist() for column in columns.values()), strict=True)
    rows = (chain(figures, x.tolist()) for figures, x in zip(fixed, history.x, strict=True))
    write(path, header, rows, header)


def write_calls(calls: Sequence[CallFinished], path: str | os.PathLike[str]) -> None:
    inputs = list(dict.fromkeys(label for call in calls for label, _ in entries(call.inputs)))
    outputs = list(dict.fromkeys(label for call in calls for label, _ in entries(call.outputs or {})))
    header = [*_CALL_COLUMNS, *apart(inputs, _CALL_COLUMNS, "input")]
    header += apart(outputs, header, "output")
    causes = [(call.error or "").partition("\n")[0] for call in calls]
    texts = [value for call in calls for _, value in entries(call.inputs) if isinstance(value, str)]

    def row(call: CallFinished, cause: str) -> list[object]:
        given, got = dict(entries(call.inputs)), dict(entries(call.outputs or {}))
        figures = [*map(given.get, inputs), *map(got.get, outputs)]
        return [call.number, call.attempt, call.started, call.time, cause, *figures]

    write(path, header, map(row, calls, causes), header + causes + texts)


def apart(names: Iterable[str], taken: Iterable[str], role: str) -> list[str]:
    """Tell a variable called "time" from our own column of that name."""
    used = set(taken)
    return [f"{name} ({role})" if name in used else name for name in names]


def write(
    path: str | os.PathLike[str],
    header: Sequence[str],
    rows: Iterable[Iterable[object]],
    texts: Sequence[str],
) -> None:
    # Excel needs a byte-order mark to read accents, but some programs trip over one.
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    with open(path, "w", encoding=encoding, newline="") as file:
        csv.writer(file).writerows(map(_cell, row) for row in chain([header], rows))


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", visible(value))
    return None if isinstance(value, float) and math.isnan(value) else value
