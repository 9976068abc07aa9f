"""The one stream of events that the display, the journal, callbacks and tests consume.

Times are seconds of running since the run began; a resumed run counts on from where it broke off.
"""

from dataclasses import dataclass
from typing import TypeAlias

from asyncdfo._events import (
    BlockArrived,
    CallCancelled,
    CallFinished,
    CallStarted,
    Iterate,
    JobChanged,
    Layout,
    Notice,
    Reason,
    RoundStarted,
    RunStarted,
    State,
)
from asyncdfo.result import Result

__all__ = [
    "BlockArrived", "CallCancelled", "CallFinished", "CallStarted", "Event", "Iterate", "JobChanged",
    "Layout", "Notice", "Reason", "RoundStarted", "RunFinished", "RunStarted", "State",
]  # fmt: skip


@dataclass(frozen=True, slots=True, kw_only=True)
class RunFinished:
    result: Result
    time: float


Event: TypeAlias = (
    RunStarted
    | Notice
    | CallStarted
    | JobChanged
    | CallFinished
    | CallCancelled
    | RoundStarted
    | BlockArrived
    | Iterate
    | RunFinished
)
