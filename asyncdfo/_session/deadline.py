"""The option `max_time`: ends a sitting on time, and warns a run that needs calls to wind up."""

import math

import anyio

from asyncdfo._actors.stream import Listener, Stream
from asyncdfo._admm.method import Method
from asyncdfo._links.method import LinkedMethod
from asyncdfo.events import CallFinished, Event

MESSAGE = "Stopped at max_time, before the run converged. This is the best point so far; resume to go on."


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds or math.inf
        self.scope = anyio.CancelScope(deadline=anyio.current_time() + self._seconds)

    def lift(self) -> None:
        """Once there is a result, taking the simulators down must not cost the run that result."""
        self.scope.deadline = math.inf

    def warnings(self, method: Method, stream: Stream) -> list[Listener]:
        """What must listen to the calls, so that open links are closed while there is still time."""
        if self._seconds == math.inf or not isinstance(method, LinkedMethod):
            return []

        def hear(event: Event) -> None:
            if type(event) is CallFinished:
                one_pass = sum(tally.seconds for tally in stream.tallies.values())
                if one_pass > 0:
                    left = self.scope.deadline - anyio.current_time()
                    method.note_time(left / one_pass, self._seconds / one_pass)

        return [hear]
