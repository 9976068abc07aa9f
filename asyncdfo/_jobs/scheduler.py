"""What we need of a batch scheduler. To add one, implement `Scheduler` and list it in `settings.py`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import NamedTuple, Protocol


@dataclass(frozen=True)
class Resources:
    """What a job asks for. None leaves it to the cluster."""

    time: str | None
    """As [days-]hours:minutes:seconds, or in another form that the scheduler reads."""
    cpus: int | None
    memory: str | None
    """A whole number, followed by K, M, G or T."""
    options: Sequence[str]
    """Further arguments of the command that submits the job."""


class State(Enum):
    """Each value completes the sentence "The job ..."."""

    QUEUED = "is queued"
    RUNNING = "is running"
    COMPLETED = "ended"
    FAILED = "was killed"
    OUT_OF_TIME = "reached its wall time"
    OUT_OF_MEMORY = "ran out of memory"
    NODE_FAILED = "lost its node"
    PREEMPTED = "was preempted"
    CANCELLED = "was cancelled from outside"
    VANISHED = "is no longer known to the scheduler"

    @property
    def is_active(self) -> bool:
        return self in (State.QUEUED, State.RUNNING)


class Listed(NamedTuple):
    """A job, as the scheduler lists it."""

    id: str
    name: str
    state: State
    seconds: float
    """For how long it has run. At most a second too high."""
    obstacle: str
    """What keeps it in the queue, unless it only waits for its turn."""


class TryLater(Exception):
    """The scheduler does not answer, or takes no more jobs for now. The message has its words."""


class Refused(Exception):
    """The scheduler will never take this job. The message has its words."""


class Scheduler(Protocol):
    """The methods that ask the scheduler block, and may raise `TryLater`."""

    title: str
    programs: Sequence[str]
    """Those that must be on PATH."""
    own_options: Collection[str]
    """Those that a user may not give, since we could then not follow the job."""
    preamble: str
    """Lines for the start of a job's script. They set the shell variable `job` to the job's id."""

    def submit(self, name: str, script: Path, log: Path, resources: Resources) -> str:
        """The job's id. Raises `Refused`. After `TryLater`, the job may have been taken all the same."""

    def list_jobs(self) -> list[Listed]:
        """The user's jobs, with those that ended a short while ago."""

    def cancel(self, ids: Sequence[str]) -> None: ...

    def state_in(self, log: str) -> State | None:
        """Why the scheduler ended a job, if it says so in the job's output."""


def limit_reached(subject: str, state: State, limit: str | None, setting: str) -> str:
    """Why a call failed, in the same words for a job and for a Dask worker that is one."""
    return f"The {subject} {state.value}{f' ({limit})' if limit else ''}. Raise {setting}."
