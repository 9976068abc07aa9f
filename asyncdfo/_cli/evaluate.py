"""`asyncdfo evaluate`."""

import math
from argparse import Namespace
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo._api import load
from asyncdfo._base.checks import listed
from asyncdfo._cli.json_fields import point_fields
from asyncdfo._cli.keeping import how_to_reuse, keeping_calls, show_notice
from asyncdfo._cli.output import Exit, Output
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._evaluate import evaluate_at, point_of
from asyncdfo._report.summary import point_verdict
from asyncdfo._report.terminal import renderable
from asyncdfo._statement.compile import Compiled
from asyncdfo.errors import ProblemError, SimulatorError
from asyncdfo.evaluation import Evaluation


def main(arguments: Namespace, output: Output) -> Exit:
    file = ProblemFile(arguments.path)
    choices = [name for name, each in file.problem.variables.items() if each.choices is not None]
    values: dict[str, Any] = read_settings(arguments.set, choices)
    compiled = file.compile(workers=arguments.workers or file.options.get("workers"))
    if (earlier := getattr(arguments, "from")) is not None:
        answer = _answer_in(earlier, compiled, output)
        # A vector's entry that is set must come after the whole vector.
        values = {name: value for name, value in answer.items() if name not in values} | values
    x = point_of(compiled, values)
    point: Evaluation
    failure = None
    try:
        with file.placing_errors(), keeping_calls(arguments, file) as keeping:
            point = evaluate_at(
                compiled,
                x,
                keeping.folder / "calls",
                arguments.scheduler,
                keeping,
                partial(show_notice, output),
            )
    except SimulatorError as error:
        point, failure = error.result, error
    output.show(renderable(point))
    output.say(f"\n{how_to_reuse(arguments, keeping)}", "dim")
    fields = point_fields(point) | {"feasible": point.feasible, "folder": str(keeping.folder)}
    if failure is not None:
        return output.fail(failure, "", **fields)
    success = not math.isnan(point.fun)
    output.emit("evaluated" if success else "failed", point_verdict(point).lead, success=success, **fields)
    return Exit.OK if success else Exit.FAILED


def _answer_in(folder: Path, compiled: Compiled, output: Output) -> dict[str, Any]:
    """The run's value of each variable that this problem has too. What the problem fixes stays as stated."""
    result, table = load(folder), compiled.table
    if math.isnan(result.fun):
        raise ProblemError(
            f"The run in {folder} has no answer to start from. Name another run, or resume it."
        )
    if not result.variables.keys() & table.columns.keys():
        raise ProblemError(f"The run in {folder} has none of this problem's variables. Name another run.")
    if not result.success:
        output.say(f"The run in {folder} has not converged. Its best point is used.", "yellow")
    values, new = {}, []
    for name, entries in table.columns.items():
        if (is_fixed := compiled.lower[entries] == compiled.upper[entries]).all():
            continue
        if (value := result.variables.get(name)) is None:
            new.append(name)
        elif np.shape(value) != entries.shape:
            raise ProblemError(
                f"Variable {name!r} has the shape {np.shape(value)} in {folder}, but {entries.shape} here. "
                "Name a run of this problem."
            )
        else:
            values[name] = np.where(is_fixed, compiled.lower[entries], value) if entries.ndim else value
    if new:
        output.say(
            f"Kept at the start, since the run in {folder} has no such variable: {listed(new)}.", "yellow"
        )
    return values


def read_settings(
    settings: Sequence[str], choices: Collection[str] = ()
) -> dict[str, float | list[float] | str]:
    """Each NAME=VALUE, where a vector's entries stand between commas. The last for a name counts."""
    values: dict[str, float | list[float] | str] = {}
    for setting in settings:
        if (name := setting.partition("=")[0]) in choices:
            values[name] = setting.partition("=")[2]
            continue
        name, _, text = (part.strip() for part in setting.rpartition("="))
        if not name:
            raise ProblemError(f"--set takes NAME=VALUE with no spaces, as in --set T=350, not {setting!r}.")
        try:
            numbers = [float(word) for word in text.removeprefix("[").removesuffix("]").split(",")]
        except ValueError:
            raise ProblemError(
                f"--set {name}: {text!r} is not a number. Write it as 4.7e-9, with no unit, "
                "or as 1,2,3 for a vector."
            ) from None
        values.pop(name, None)
        values[name] = numbers if len(numbers) > 1 else numbers[0]
    return values
