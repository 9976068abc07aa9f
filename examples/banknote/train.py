"""Ten agents train one small ReLU network to tell forged banknotes, each from rows that only it sees.

    python examples/banknote/train.py data_banknote_authentication.txt

This is section 4.3 of Fasiku and Tang, "Distributed Derivative-Free Optimization Using Inexact ADMM and
Trust-Region Methods". The solver gets each agent's loss and nothing else: no rows and no gradients.
"""

import argparse
import codecs
import csv
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import asyncdfo

Array: TypeAlias = NDArray[np.float64]

SOURCE = (
    "The data are 'Banknote Authentication' by Volker Lohweg, from the UCI Machine Learning Repository: "
    "https://doi.org/10.24432/C55P57. Each row has four features, then a label of 0 or 1."
)
AGENTS = 10
FEATURES = 4
HIDDEN = 2
DECAY = 1.0
TRAINING_SHARE = 1000 / 1372
FEWEST_ROWS = 3 * AGENTS


class DataError(ValueError):
    """The file is not a table of banknotes."""


def read_notes(path: Path) -> tuple[Array, Array]:
    """The features, and the labels as -1 or 1. Titles and a header above the first number are skipped."""
    lines = _read_text(path).splitlines()
    delimiter = next((mark for mark in ";\t|," if 2 * sum(mark in line for line in lines) > len(lines)), None)
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        if len(line) > csv.field_size_limit():
            raise DataError(f"{path}, line {number}: far too long for a row of five numbers.")
        cells = _cells(line, delimiter)
        values = [_number(cell) for cell in cells]
        if not cells or (not rows and all(math.isnan(value) for value in values)):
            continue
        if len(values) != FEATURES + 1 or not np.isfinite(values).all() or values[-1] not in (0, 1):
            raise DataError(f"{path}, line {number}: expected four numbers and a label, not {line[:80]!r}.")
        rows.append(values)
    if len(rows) < FEWEST_ROWS:
        raise DataError(f"{path} has {len(rows)} rows, and {AGENTS} agents need at least {FEWEST_ROWS}.")
    table = np.array(rows)
    return table[:, :FEATURES], 2 * table[:, FEATURES] - 1


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # A code page can only show in a header, which is not used.
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise DataError(f"{path} is not plain text. Unpack it, or save it as CSV in UTF-8.")
    return text


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else line.split()
    )
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _number(cell: str) -> float:
    # The features are below 100, so a comma inside a cell can only be a decimal one.
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def predict(features: Array, hidden: Array, output: Array) -> Array:
    return np.maximum(0, features @ hidden.reshape(FEATURES, HIDDEN)) @ output


def agent(features: Array, labels: Array) -> Callable[[Array, Array], float]:
    def loss(hidden: Array, output: Array) -> float:
        errors = labels - predict(features, hidden, output)
        return float(errors @ errors + DECAY * (hidden @ hidden + output @ output)) / (2 * AGENTS)

    return loss


def train(features: Array, labels: Array, *, seed: int, **keywords: Any) -> tuple[asyncdfo.Result, float]:
    """Train on one random split. Returns the result, and the accuracy on the rows that no agent had."""
    random = np.random.default_rng(seed)
    training, held_out = np.split(random.permutation(len(labels)), [round(TRAINING_SHARE * len(labels))])
    # The agents need share only a mean and a deviation for each feature.
    deviation = features[training].std(axis=0)
    features = (features - features[training].mean(axis=0)) / np.where(deviation > 0, deviation, 1)

    # The two units start as mirror images, which makes the network linear. From unrelated weights one unit
    # often dies, and the run ends in a local minimum that knows only one label.
    mirrored = np.outer(random.normal(0, 0.5, FEATURES), [1, -1])
    problem = asyncdfo.Problem(
        variables={
            "hidden": asyncdfo.Variable(mirrored.ravel(), scale=1),
            "output": asyncdfo.Variable([0.5, -0.5], scale=1),
        },
        blocks={
            f"agent{number}": asyncdfo.Block(agent(features[rows], labels[rows]), smooth=False)
            for number, rows in enumerate(np.array_split(training, AGENTS), 1)
        },
    )
    result = asyncdfo.solve(problem, seed=seed, **keywords)
    if result.status is asyncdfo.Status.INTERRUPTED:
        raise KeyboardInterrupt
    hidden, output = (np.asarray(result.variables[name]) for name in ("hidden", "output"))
    guesses = np.where(predict(features[held_out], hidden, output) > 0, 1, -1)
    return result, float(np.mean(guesses == labels[held_out]))


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], epilog=SOURCE)
    parser.add_argument("data", type=Path, nargs="?", help="the CSV file of banknotes")
    parser.add_argument("--seed", type=int, default=0, help="chooses the split and the first weights")
    parser.add_argument("--max-evals", type=int, default=1000, help="the most calls of each agent")
    arguments = parser.parse_args(words)
    if arguments.data is None:
        parser.error(f"give the path of the CSV file. {SOURCE}")
    if arguments.seed < 0:
        parser.error("--seed must be 0 or more.")
    try:
        features, labels = read_notes(arguments.data)
        result, accuracy = train(
            features, labels, seed=arguments.seed, max_evals=arguments.max_evals, display=True
        )
    except DataError as error:
        parser.error(f"{error} {SOURCE}")
    except asyncdfo.ProblemError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130
    print(result)
    print(f"Validation accuracy: {accuracy:.1%}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
