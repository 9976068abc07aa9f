"""The measurements that calibration terms are compared with."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from asyncdfo._cli.importing.dakota.syntax import Node
from asyncdfo._cli.importing.source import Source


class Group(NamedTuple):
    """A scalar response, or a field of them."""

    descriptor: str
    size: int
    is_field: bool = False


class Experiment(NamedTuple):
    configuration: list[str]
    """The values of the state variables, as written."""
    values: list[float]
    variances: list[float]
    """1 where none is given."""


def read_experiments(data: Node, groups: Sequence[Group]) -> list[Experiment]:
    """From `calibration_data_file`, which is one table, or `calibration_data`, which has many small files."""
    count, width = data["num_experiments"].count(1), data["num_config_variables"].count()
    kinds = data["experiment_variance_type"].texts(len(groups), "none", spread=True)
    for group, kind in zip(groups, kinds, strict=True):
        if kind not in ("none", "scalar", *["diagonal"] * group.is_field):
            raise data["experiment_variance_type"].error(
                f"is {kind!r} for {group.descriptor}. Only 'none', 'scalar' and, for a field, 'diagonal' can "
                "be carried over."
            )
    table = data if data.name == "calibration_data_file" else data["scalar_data_file"]
    if table is data and any(group.is_field for group in groups):
        raise data.error("holds only scalars. Fields need calibration_data.")
    scalars = [kind for group, kind in zip(groups, kinds, strict=True) if table and not group.is_field]
    folder = data["data_directory"].text()
    if table:
        file = data.source.beside(table.line, os.path.join(folder, table.text()))
        experiments = list(_rows(data, file, count, width, scalars))
    else:
        experiments = [Experiment([], [], []) for _ in range(count)]
    for number, experiment in enumerate(experiments, 1):
        if width and not table:
            file = data.source.beside(data.line, os.path.join(folder, f"experiment.{number}.config"))
            experiment.configuration.extend(word for _, word in _words(file, width))
        for group, kind in list(zip(groups, kinds, strict=True))[len(scalars) :]:
            stem = os.path.join(folder, f"{group.descriptor}.{number}")
            file = data.source.beside(data.line, f"{stem}.dat")
            experiment.values.extend(file.number(*each, "a measurement") for each in _words(file, group.size))
            variances = [1.0]
            if kind != "none":
                file = data.source.beside(data.line, f"{stem}.sigma")
                variances = [
                    _variance(file, *each) for each in _words(file, group.size if kind == "diagonal" else 1)
                ]
            experiment.variances.extend(variances * (group.size // len(variances)))
    return experiments


def _rows(data: Node, file: Source, count: int, width: int, kinds: Sequence[str]) -> Iterator[Experiment]:
    is_annotated = bool(data["annotated"]) or not (data["freeform"] or data["custom_annotated"])
    has_header, first = bool(data["header"]) or is_annotated, int(bool(data["exp_id"]) or is_annotated)
    size = first + width + len(kinds) + kinds.count("scalar")
    words = _words(file, count * size, has_header=has_header)
    for start in range(0, len(words), size):
        row = words[start + first : start + size]
        values = [file.number(*each, "a measurement") for each in row[width : width + len(kinds)]]
        given = iter(row[width + len(kinds) :])
        variances = [_variance(file, *next(given)) if kind == "scalar" else 1.0 for kind in kinds]
        yield Experiment([word for _, word in row[:width]], values, variances)


def _words(file: Source, count: int, *, has_header: bool = False) -> list[tuple[int, str]]:
    words = [(line, word) for line, text in list(file.lines())[has_header:] for word in text.split()]
    if len(words) != count:
        raise file.error(
            None,
            f"it has {len(words)} values{' under its header' * has_header}, but the input calls for {count}. "
            "Check its format, num_experiments, num_config_variables and the variance types.",
        )
    return words


def _variance(file: Source, line: int, word: str) -> float:
    if (variance := file.number(line, word, "a variance")) <= 0:
        raise file.error(line, f"a variance is {word}. It must be above 0.")
    return variance
