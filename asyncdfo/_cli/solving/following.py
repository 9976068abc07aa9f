"""What `run` and `resume` share: showing a run, and telling how it ended and how to go on."""

import math
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo._cli.arguments import command_line
from asyncdfo._cli.output import Exit, Output, exit_code
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._display import Display
from asyncdfo._journal.description import Source
from asyncdfo._report.terminal import renderable
from asyncdfo.errors import AsyncDFOError, SimulatorError
from asyncdfo.events import CallFinished, Event, RunStarted
from asyncdfo.result import Result, Status

EXIT_CODES = {
    Status.CONVERGED: Exit.OK,
    Status.NOISE_FLOOR: Exit.OK,
    Status.MAX_EVALS: Exit.LIMIT,
    Status.STALLED: Exit.LIMIT,
    Status.STOPPED: Exit.LIMIT,
    Status.INTERRUPTED: Exit.INTERRUPTED,
}
"""Any other status is a failure."""


def overrides(arguments: Namespace) -> dict[str, Any]:
    """The options that flags set, over those of the file."""
    return {name: value for name in ("max_evals", "workers") if (value := getattr(arguments, name))}


def follow(
    launch: Callable[..., Result], file: ProblemFile, folder: Path, arguments: Namespace, output: Output
) -> Exit:
    """Call `solve` or `resume`, given all but the keywords that they have in common."""
    starts: list[RunStarted] = []
    calls: Counter[str] = Counter()
    failures: Counter[str] = Counter()

    def watch(event: Event) -> None:
        display(event)
        if isinstance(event, CallFinished):
            calls[event.block] += 1
            failures[event.block] += event.outputs is None
        elif isinstance(event, RunStarted):
            starts.append(event)

    source = Source(file=file.path, options=file.options)
    resume = command_line("resume", folder, arguments.scheduler)
    try:
        with Display(output.console) as display, file.placing_errors():
            result = launch(on_event=watch, _source=source, scheduler=arguments.scheduler)
    except (AsyncDFOError, OSError, KeyboardInterrupt) as error:
        if not starts:
            raise
        advice = ""
        if isinstance(error, SimulatorError):
            advice = f"To try the blocks without a run: {command_line('check', file.path)}"
        elif exit_code(error) != Exit.BAD_INPUT:
            advice = f"Finished calls are saved. To go on: {resume}"
        return output.fail(error, advice, calls=calls, failures=failures, folder=str(folder.absolute()))
    output.emit(**_as_json(result, folder))
    output.say()
    output.show(renderable(result, notices=False))  # the display has shown them
    if result.status == Status.INTERRUPTED:
        output.say(f"To go on: {resume}", "bold")
    elif result.status == Status.MAX_EVALS:
        output.say(
            f"To go on: {resume} --max-evals {2 * (starts[-1].max_evals or max(calls.values()))}", "bold"
        )
    output.say(f"For plots: {command_line('report', folder)}")
    return EXIT_CODES.get(result.status, Exit.FAILED)


def _as_json(result: Result, folder: Path) -> dict[str, Any]:
    names = "success message variables prices calls failures outputs active_bounds violations noise"
    fields = {name: _plain(getattr(result, name)) for name in names.split()}
    return fields | {
        "status": str(result.status),
        "objective": _plain(result.fun),
        "folder": str(folder.absolute()),
    }


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN and no infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
