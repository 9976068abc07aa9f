"""What `run` and `resume` share: showing a run, and telling how it ended and how to go on."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, assert_never

from rich.console import Console

from asyncdfo._cli.arguments import command_line
from asyncdfo._cli.json_fields import result_fields
from asyncdfo._cli.output import Exit, Output, exit_code
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._display import Display
from asyncdfo._journal.description import Source
from asyncdfo._report.terminal import reminder, renderable
from asyncdfo.errors import AsyncDFOError, SimulatorError
from asyncdfo.events import CallFinished, Event, RunStarted
from asyncdfo.result import Result, Status


def exit_code_for(status: Status) -> Exit:
    match status:
        case Status.CONVERGED | Status.NOISE_FLOOR:
            return Exit.OK
        case Status.MAX_EVALS | Status.MAX_TIME | Status.STALLED | Status.STOPPED:
            return Exit.LIMIT
        case Status.INTERRUPTED:
            return Exit.INTERRUPTED
        case Status.INFEASIBLE | Status.UNBOUNDED | Status.FAILED | Status.UNFINISHED:
            return Exit.FAILED
        case _:
            assert_never(status)


def overrides(arguments: Namespace) -> dict[str, Any]:
    """The options that flags set, over those of the file."""
    names = ("max_evals", "max_time", "accuracy", "workers", "priority")
    return {name: value for name in names if (value := getattr(arguments, name))}


class _Watcher(Display):
    """The display, and what must be told of a run that ends in an error."""

    def __init__(self, console: Console, *, details: bool) -> None:
        super().__init__(console, details=details)
        self.start: RunStarted | None = None
        self.calls: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()

    def __call__(self, event: Event) -> None:
        super().__call__(event)
        if isinstance(event, CallFinished):
            self.calls[event.block] += 1
            self.failures[event.block] += event.outputs is None
        elif isinstance(event, RunStarted):
            self.start = event


def follow(
    launch: Callable[..., Result], file: ProblemFile, folder: Path, arguments: Namespace, output: Output
) -> Exit:
    """Call `solve` or `resume`, given all but the keywords that they have in common."""
    watcher = _Watcher(output.console, details=arguments.details)
    source = Source(file=file.path, options=file.options)
    resume = command_line("resume", folder, arguments.scheduler)
    try:
        with watcher, file.placing_errors():
            result = launch(on_event=watcher, _source=source, scheduler=arguments.scheduler)
    except (AsyncDFOError, OSError, KeyboardInterrupt) as error:
        if watcher.start is None:
            raise
        advice = ""
        if isinstance(error, SimulatorError):
            advice = f"To try the blocks without a run: {command_line('check', file.path)}"
        elif exit_code(error) != Exit.BAD_INPUT:
            advice = f"Finished calls are saved. To go on: {resume}"
        return output.fail(
            error, advice, calls=watcher.calls, failures=watcher.failures, folder=str(folder.absolute())
        )
    output.emit(**result_fields(result, folder))
    output.say()
    output.show(renderable(result, notices=False, details=arguments.details))  # the display has shown them
    if output.console.is_terminal:
        output.show(reminder(result))
    if result.status in (Status.INTERRUPTED, Status.MAX_TIME):
        output.say(f"To go on: {resume}", "bold")
    elif result.status == Status.MAX_EVALS:
        spent = (watcher.start and watcher.start.max_evals) or max(result.calls.values())
        output.say(f"To go on: {resume} --max-evals {2 * spent}", "bold")
    output.say(f"For plots: {command_line('report', folder)}")
    return exit_code_for(result.status)
