"""Keeps the calls of `check` and `evaluate` in a journal, from which a run can reuse them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import anyio

from asyncdfo._actors.retries import Outcome
from asyncdfo._journal import curve_log
from asyncdfo._journal.description import Source, outline_of
from asyncdfo._journal.journal import Journal, taken
from asyncdfo._local.calls import Evaluate
from asyncdfo._session.recorder import Recorder
from asyncdfo._statement.compile import Compiled
from asyncdfo.events import CallFinished
from asyncdfo.simulator import Call


@dataclass(frozen=True)
class Keeping:
    folder: Path
    made_by: str
    source: Source | None = None


class CallLog:
    def __init__(
        self, keeping: Keeping, compiled: Compiled, simulators: Sequence[object], stack: ExitStack
    ) -> None:
        if curve_log.holds_curve(keeping.folder):
            raise taken(keeping.folder)
        self._recorder = recorder = Recorder(compiled, simulators)
        record = {"problem": recorder.description, "made_by": keeping.made_by}
        self._journal = stack.enter_context(Journal(keeping.folder, outline_of(compiled), create=True))
        recorder.begin(self._journal, keeping.source, record)
        self._origin = anyio.current_time()

    def watching(self, number: int, evaluate: Evaluate) -> Evaluate:
        return self._recorder.noting_side_effects(self._journal, number, evaluate, lambda notice: None)

    async def add(self, call: Call, outcome: Outcome, judged: Outcome, attempt: int, began: float) -> None:
        finished = CallFinished(
            block=call.block,
            number=call.number,
            inputs=call.inputs,  # type: ignore[arg-type]
            outputs=None if isinstance(judged, str) else judged.outputs,
            error=judged if isinstance(judged, str) else None,
            attempt=attempt,
            started=began - self._origin,
            time=anyio.current_time() - self._origin,
        )
        self._journal.add_call(finished, finished.inputs, outcome)
        await self._journal.commit()
