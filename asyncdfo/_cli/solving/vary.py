"""`asyncdfo vary`, and `resume` on its folder."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any, assert_never

from rich.text import Text

from asyncdfo._cli.arguments import command_line
from asyncdfo._cli.json_fields import result_fields
from asyncdfo._cli.output import Exit, Output, exit_code
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._cli.solving.folders import folder_for
from asyncdfo._cli.solving.following import exit_code_for, overrides
from asyncdfo._journal import curve_log
from asyncdfo._journal.description import Source
from asyncdfo._journal.journal import source_file
from asyncdfo._report import curves
from asyncdfo._report.words import visible_lines
from asyncdfo._session.resuming import OnChange
from asyncdfo._vary.solving import MOST_VALUES, Course
from asyncdfo._vary.watching import Watcher
from asyncdfo.curve import Curve
from asyncdfo.errors import AsyncDFOError, ProblemError, RunFolderError
from asyncdfo.result import Status


def main(arguments: Namespace, output: Output) -> Exit:
    name, values = read_range(arguments.range)
    file = ProblemFile(arguments.path)
    with folder_for(arguments) as folder:
        return _follow(file, name, values, folder, None, arguments, output)


def resume(arguments: Namespace, output: Output) -> Exit:
    folder, plan = arguments.path, curve_log.read(arguments.path)
    if "source" not in plan:
        raise RunFolderError(
            f"The curve in {folder} was started from Python. Continue it with asyncdfo.vary(..., "
            "resume=True)."
        )
    file = ProblemFile(source_file(folder, plan["source"]))
    return _follow(file, plan["name"], plan["values"], folder, arguments.on_change, arguments, output)


def read_range(text: str) -> tuple[str, list[float]]:
    name, _, numbers = (part.strip() for part in text.rpartition("="))
    try:
        first, last, size = map(float, numbers.split(":"))
    except ValueError:
        first = last = size = math.nan
    if not name or not math.isfinite(last - first):
        raise ProblemError(
            f"Write what to vary as NAME=FIRST:LAST:COUNT, such as purity=0.9:0.98:9, not {text!r}."
        )
    if not (size.is_integer() and 1 + (first != last) <= size <= MOST_VALUES):
        raise ProblemError(
            f"In {text!r}, the last number is how many values to take, counting both ends: a whole number "
            f"from 2 to {MOST_VALUES:,}. It is not the step between them."
        )
    # To 14 digits of the larger end, so that 0.1:0.5:5 gives 0.3, and -0.1:0.2:4 gives 0.
    places = 13 - math.floor(math.log10(max(abs(first), abs(last)) or 1.0))
    inner = [round(first + (last - first) * k / (size - 1), places) + 0.0 for k in range(1, int(size) - 1)]
    return name, [first, *inner, last][: int(size)]


def _follow(
    file: ProblemFile,
    name: str,
    values: list[float],
    folder: Path,
    on_change: OnChange | None,
    arguments: Namespace,
    output: Output,
) -> Exit:
    keywords = overrides(arguments) | {
        "scheduler": arguments.scheduler,
        "reuse": getattr(arguments, "reuse", ()),
    }
    watcher, source = Watcher(output.console), Source(file.path, file.options)
    go_on = command_line("resume", folder, arguments.scheduler)
    try:
        with watcher, file.placing_errors():
            curve = Course(file.problem, name, values, on_change, keywords, watcher, source).follow(
                folder.absolute()
            )
    except AsyncDFOError as error:
        if not watcher.begun:
            raise
        advice = "" if exit_code(error) == Exit.BAD_INPUT else f"Finished calls are saved. To go on: {go_on}"
        return output.fail(error, advice, **_fields(error.result, folder))
    status = _status(curve)
    output.emit(str(status), curves.verdict(curve), success=curve.success, **_fields(curve, folder))
    output.say(f"\n{curves.verdict(curve)}", "bold green" if curve.success else "bold yellow")
    for cause in curves.causes(curve):
        output.show(Text(visible_lines(cause)))
    if status in (Status.INTERRUPTED, Status.MAX_TIME):
        output.say(f"To go on: {go_on}", "bold")
    elif spent := [int(point.nfev.max()) for point in curve.points if point.status is Status.MAX_EVALS]:
        output.say(f"To go on: {go_on} --max-evals {2 * max(spent) + 2}", "bold")
    output.say(f"For plots: {command_line('report', folder)}")
    return exit_code_for(status)


def _status(curve: Curve) -> Status:
    """That of its worst point. An infeasible one is an answer too, unless all are."""
    if not curve.complete:
        is_late = any(point.status is Status.MAX_TIME for point in curve.points)
        return Status.MAX_TIME if is_late else Status.INTERRUPTED
    return max((point.status for point in curve.points), key=_severity)


def _severity(status: Status) -> int:
    match status:
        case Status.INFEASIBLE:
            return 0
        case Status.CONVERGED:
            return 1
        case Status.NOISE_FLOOR:
            return 2
        case Status.STALLED | Status.STOPPED | Status.INTERRUPTED | Status.UNFINISHED:
            return 3
        case Status.MAX_EVALS | Status.MAX_TIME:
            return 4
        case Status.UNBOUNDED:
            return 5
        case Status.FAILED:
            return 6
        case _:
            assert_never(status)


def _fields(curve: Curve | None, folder: Path) -> dict[str, Any]:
    fields: dict[str, Any] = {"points": [], "folder": str(folder.absolute())}
    if curve is not None:
        no_calls = dict.fromkeys(curve.calls, 0)
        for value, point in zip(curve.values.tolist(), curve.points, strict=True):
            own = result_fields(point, point.folder or folder) | {"value": value}
            fields["points"].append(own if point.folder else own | {"folder": None, "calls": no_calls})
        fields["calls"] = curve.calls
    return fields
