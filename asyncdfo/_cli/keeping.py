"""Where `check` and `evaluate` keep their calls."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from asyncdfo._base import system
from asyncdfo._cli.arguments import command_line
from asyncdfo._cli.output import Output
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._jobs.settings import temporary_folder
from asyncdfo._journal.description import Source
from asyncdfo._session.call_log import Keeping
from asyncdfo.events import Event, Notice


@contextmanager
def keeping_calls(arguments: Namespace, file: ProblemFile) -> Iterator[Keeping]:
    command = arguments.command
    folder = arguments.out or temporary_folder(file.problem, f"asyncdfo-{command}-")
    try:
        yield Keeping(folder.absolute(), command, Source(file.path, file.options))
    finally:
        if arguments.out is None:
            with suppress(OSError):
                folder.rmdir()


def show_notice(output: Output, event: Event) -> None:
    if isinstance(event, Notice):
        output.say(f"Note: {event.text}", "yellow")


def how_to_reuse(arguments: Namespace, keeping: Keeping) -> str:
    folder = system.commands.join([str(arguments.out or keeping.folder)])
    run = command_line("run", arguments.path, arguments.scheduler)
    return f"The calls are kept in {folder}\nTo reuse them in a run: {run} --reuse {folder}"
