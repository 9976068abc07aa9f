"""Ends jobs, for a run that is ending and for `asyncdfo cancel`."""

import shutil
import time
from collections.abc import Sequence
from contextlib import suppress

from asyncdfo._jobs.scheduler import Scheduler, TryLater
from asyncdfo._jobs.settings import SCHEDULERS
from asyncdfo._jobs.tickets import Ticket
from asyncdfo.errors import ClusterError

_PAUSES = (0.5, 1.0, 2.0)
"""Seconds to wait for cancelled jobs to end, so that none writes into a folder that is being removed."""


def scheduler_here(name: str) -> Scheduler:
    if name not in SCHEDULERS:
        raise ClusterError(f"The run has jobs of the scheduler {name!r}. Upgrade asyncdfo to reach them.")
    scheduler = SCHEDULERS[name]
    for program in scheduler.programs:
        if not shutil.which(program):
            raise ClusterError(
                f"Jobs need {scheduler.title}'s {program}, which is not on PATH. Run asyncdfo on a login "
                "node of the cluster, or remove `job` to run the command on this machine."
            )
    return scheduler


def cancel(tickets: Sequence[Ticket]) -> list[str]:
    """Cancel their jobs, discard them, and return the jobs' ids. After an error they are still there."""
    cancelled: list[str] = []
    for name in {ticket.record.scheduler for ticket in tickets}:
        scheduler, names = scheduler_here(name), {ticket.name for ticket in tickets}
        try:
            if ids := _active(scheduler, names):
                scheduler.cancel(ids)
        except TryLater as words:
            raise ClusterError(f"{scheduler.title} did not cancel the jobs. It says: {words}") from None
        cancelled += ids
        with suppress(TryLater):
            for pause in _PAUSES if ids else ():
                time.sleep(pause)
                if not _active(scheduler, names):
                    break
    for ticket in tickets:
        ticket.discard()
    return cancelled


def _active(scheduler: Scheduler, names: set[str]) -> list[str]:
    return [job.id for job in scheduler.list_jobs() if job.name in names and job.state.is_active]
