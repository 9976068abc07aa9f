"""Tells a user who waits that `priority = "time"` would put idle workers, or cheap blocks, to work."""

from collections.abc import Mapping

from asyncdfo._actors.stream import Stream
from asyncdfo.events import CallFinished, Event, Iterate, Notice
from asyncdfo.options import Options

MIN_SECONDS = 1.0
"""Of the slowest block's call. With quicker ones, nobody waits for long."""
MIN_COST_RATIO = 10.0
MAX_BUSY_SHARE = 0.6
FIRST_STEP = 5
"""A run has shown its pace by this step."""


def advice(seconds: Mapping[str, float], busy: float, options: Options) -> str | None:
    """`seconds` has each block's usual call, and `busy` the share of the workers' time spent in calls."""
    is_quick = max(seconds.values(), default=0.0) < MIN_SECONDS
    if is_quick or options.priority == "time" or options.preset == "published":
        return None
    slowest, quickest = max(seconds, key=seconds.__getitem__), min(seconds, key=seconds.__getitem__)
    if seconds[slowest] >= MIN_COST_RATIO * seconds[quickest]:
        cause = f"Block {slowest!r} is far slower than {quickest!r}, and every step waits for it."
    elif busy <= MAX_BUSY_SHARE:
        cause = f"The workers are idle for about {1 - busy:.0%} of the time."
    else:
        return None
    return (
        f'{cause} To finish sooner, set priority = "time" (--priority time). It makes more calls, to use all '
        "`workers`, and lets cheap blocks take steps while slow ones rest."
    )


class Adviser:
    """A listener that gives the advice once in a sitting."""

    def __init__(self, stream: Stream, options: Options, workers: int | None) -> None:
        self._stream, self._options, self._workers = stream, options, workers or len(stream.tallies)
        self._began, self._worked, self._steps = stream.now(), 0.0, 0

    def __call__(self, event: Event) -> None:
        if type(event) is CallFinished:
            self._worked += event.time - event.started
        elif type(event) is Iterate and event.kind != "outer":
            self._steps += 1
            if self._steps == FIRST_STEP and (elapsed := event.time - self._began) > 0:
                seconds = {name: tally.seconds for name, tally in self._stream.tallies.items() if tally.calls}
                if text := advice(seconds, self._worked / elapsed / self._workers, self._options):
                    self._stream.emit(Notice(text=text))
