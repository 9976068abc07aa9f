"""The option `max_time`: ends a sitting on time, and warns a run that needs calls to wind up."""

import math

import anyio

from asyncdfo._actors.dispatcher import Dispatcher
from asyncdfo._actors.stream import Listener, Stream
from asyncdfo._admm.method import Method
from asyncdfo._links.method import LinkedMethod
from asyncdfo._local.calls import Evaluate
from asyncdfo.events import CallFinished, Event, Iterate, Notice, RoundStarted
from asyncdfo.simulator import Call, Reading

MESSAGE = "Stopped at max_time, before the run converged. This is the best point so far; resume to go on."
TOO_EARLY = "Stopped at max_time, before the first samples were in. Resume to go on."
WARNING = "Time is nearly up, so the search pauses to find a consistent design."
"""A replay knows from this notice in the journal where the search paused. So its text must not change."""


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds or math.inf
        self._end = anyio.current_time() + self._seconds
        self._running = 0
        self.scope = anyio.CancelScope(deadline=self._end)

    def lift(self) -> None:
        """Once there is a result, taking the simulators down must not cost the run that result."""
        self.scope.deadline = self._end = math.inf

    def watching(self, evaluate: Evaluate) -> Evaluate:
        """The timer rests from the end of the last call in flight until the next call or round.

        In between, the journal is synced in a thread, and a simulated clock would jump to the deadline.
        """

        async def watched(call: Call) -> Reading:
            self.scope.deadline, self._running = self._end, self._running + 1
            try:
                reading = await evaluate(call)
            finally:
                self._running -= 1
            if not self._running:
                self.scope.deadline = math.inf
            return reading

        return evaluate if self._seconds == math.inf else watched

    def listeners(self, method: Method, stream: Stream, dispatcher: Dispatcher | None) -> list[Listener]:
        """They also see to it that open links are closed while there is still time."""

        def hear(event: Event) -> None:
            if isinstance(event, RoundStarted | Iterate):
                self.scope.deadline = self._end
            elif isinstance(event, CallFinished) and isinstance(method, LinkedMethod):
                one_pass = sum(tally.seconds for tally in stream.tallies.values())
                left = self._end - anyio.current_time()
                if one_pass > 0 and method.note_time(left / one_pass, self._seconds / one_pass):
                    stream.emit(Notice(text=WARNING))
                    if dispatcher is None:
                        method.pause()
                    else:
                        dispatcher.warnings += 1

        return [] if self._seconds == math.inf else [hear]
