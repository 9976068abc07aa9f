"""An output as it was read, and the files of a call that it is read from."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Value
from asyncdfo.adapters._reading.numbers import Printed
from asyncdfo.errors import CallFailed

STDOUT = "call.stdout"
STDERR = "call.stderr"
MOST_NUMBERS = 1_000_000
"""In one output. Every call's outputs are kept, in memory and in the run folder."""


class Found(NamedTuple):
    """An output, and the text it was read from."""

    value: Value
    unit: float
    """The value of one unit in the last printed place."""
    source: str
    symbol: str = ""
    """The unit of measure that was printed after it."""


def found(numbers: Sequence[Printed], source: str, *, vector: bool = False) -> Found:
    if not numbers:
        raise CallFailed("there is no number")
    value = np.array([each.value for each in numbers]) if vector or len(numbers) > 1 else numbers[0].value
    return Found(value, max(each.unit for each in numbers), source, numbers[-1].symbol)


def misfit(terms: Iterable[tuple[Found, float, float]]) -> Found:
    """The sum of squared weighted residuals, from each term's output, measured value and weight."""
    total = unit = 0.0
    for output, measured, weight in terms:
        residual, step = weight * (float(output.value) - measured), weight * output.unit
        total += residual * residual
        unit += (2 * abs(residual) + step) * step
    return Found(total, unit, "the squared weighted residuals")


def files_in(folder: Path) -> list[str]:
    """The names in a call's folder, the newest first."""
    paths = [path for path in folder.iterdir() if path.name not in (STDOUT, STDERR)]
    return [path.name for path in sorted(paths, key=lambda path: (-path.lstat().st_mtime, path.name))]


def written(folder: Path, name: str) -> Path:
    """A file that the call should have left."""
    if not (folder / name).is_file():
        others = files_in(folder)
        raise CallFailed(
            f"the command wrote no file {name!r}" + (f". {suggest(name, others)}" if others else "")
        )
    return folder / name
