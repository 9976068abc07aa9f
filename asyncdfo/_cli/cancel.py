"""`asyncdfo cancel`."""

from argparse import Namespace
from contextlib import ExitStack

from asyncdfo._cli.arguments import command_line
from asyncdfo._cli.output import Exit, Output
from asyncdfo._jobs.cancelling import cancel
from asyncdfo._jobs.tickets import tickets_in
from asyncdfo._journal import curve_log
from asyncdfo._journal.journal import LOCK, Reader
from asyncdfo._journal.lock import FolderLock
from asyncdfo._report.words import count
from asyncdfo.errors import RunFolderError


def main(arguments: Namespace, output: Output) -> Exit:
    folder = arguments.path
    if not curve_log.holds_curve(folder) and not tickets_in(folder):
        Reader(folder)  # refuses a folder that holds no run
    runs = [run for run in curve_log.runs_in(folder) if tickets_in(run)]
    with ExitStack() as locks:
        try:
            for run in runs:
                locks.enter_context(FolderLock(run, LOCK, create=False))
        except RunFolderError as error:
            raise RunFolderError(
                f"{error}\nA run that is still going would submit its jobs again: stop it with Ctrl-C, or "
                "with `kill -INT`, and it cancels them."
            ) from None
        tickets = [ticket for run in runs for ticket in tickets_in(run)]
        unfinished = [ticket for ticket in tickets if not ticket.has_ended()]
        ids = cancel(unfinished)
    if ids:
        output.say(f"Cancelled {count(len(ids), 'job')}: {' '.join(ids)}")
    else:
        output.say(f"No job of {folder} is queued or running.")
    if finished := len(tickets) - len(unfinished):
        output.say(
            f"{count(finished, 'job')} had finished. To collect and go on: {command_line('resume', folder)}"
        )
    return Exit.OK
