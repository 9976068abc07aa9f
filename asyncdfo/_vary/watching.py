"""A curve as it goes: a line for each finished point, and the progress of the present one."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from asyncdfo._display.painter import Painter
from asyncdfo._display.screens import is_terminal, log_interval
from asyncdfo._report import curves
from asyncdfo._report.words import count, duration, number, visible
from asyncdfo.curve import Curve
from asyncdfo.events import CallFinished, Event, Iterate, Notice, RunStarted

_ROUTINE = (
    "Reused the calls",
    "There is no further",
    "Nothing is reused",
    "Left out, as out",
    "Starting at",
    "The start ",
)
"""After the first point, these notices only say what `vary` always does."""


class Watcher:
    def __init__(
        self, console: Console | None = None, *, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._console, self._clock = console or Console(), clock
        self._painter = Painter(self.refresh, lambda fault: self._say(f"Note: {visible(fault)}", "yellow"))
        self._values: list[float] = []
        self._done = 0
        self._calls: Counter[str] = Counter()
        self._failures, self._best = 0, math.nan
        self._said: set[str] = set()
        self._began = self._logged = self._clock()
        self._live: Live | None = None
        self.begun = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._painter.stop()
        if self._live is not None:
            with self._painter.surviving_faults():
                self._live.stop()

    def begin(self, curve: Curve, values: Sequence[float]) -> None:
        self._values, self.begun = list(values), True
        self._say(f"Solving for {count(len(values), 'value')} of {visible(curve.name)}.", "dim")
        if is_terminal(self._console) or self._console.is_jupyter:
            self._live = Live(self._status(), console=self._console, auto_refresh=False, transient=True)
            self._live.start(refresh=True)
        self._painter.start()

    def refresh(self) -> None:
        """A terminal gets a live line, and a log gets lines as often as it does from a run."""
        status = self._status()
        if self._live is not None:
            self._live.update(status, refresh=True)
        elif status and self._clock() >= self._logged + log_interval(self._logged - self._began):
            self._say(status.plain, "dim")

    def show_point(self, curve: Curve) -> None:
        if not self._done:
            self._say(curves.heading(curve), "bold")
        self._done = len(curve.points)
        self._calls, self._failures, self._best = Counter(), 0, math.nan
        self._say(curves.line(curve, -1), "" if curve.points[-1].success else "yellow")

    def passing_on_to(self, listener: Callable[[Event], object] | None) -> Callable[[Event], None]:
        def hear(event: Event) -> None:
            self._hear(event)
            if listener is not None:
                listener(event)

        return hear

    def _hear(self, event: Event) -> None:
        if isinstance(event, RunStarted):
            self._calls = Counter(dict.fromkeys(event.blocks, 0))
        elif isinstance(event, CallFinished):
            self._calls[event.block] += 1
            self._failures += event.outputs is None
        elif isinstance(event, Iterate):
            self._best = event.best
        elif isinstance(event, Notice) and event.text not in self._said:
            self._said.add(event.text)
            if not (self._done and event.text.startswith(_ROUTINE)):
                self._say(f"Note: {visible(event.text)}", "yellow")

    def _status(self) -> Text:
        if (done := self._done) >= len(self._values):
            return Text()
        parts = [count(max(list(self._calls.values()), default=0), "call")]
        parts += [f"{self._failures:,} failed"] * bool(self._failures)
        parts += [] if math.isnan(self._best) else [f"best {number(self._best)}"]
        place = f"Point {done + 1} of {len(self._values)}, at {number(self._values[done])}"
        return Text(
            f"{place}: {', '.join(parts)}. {duration(round(self._clock() - self._began))} in all", "cyan"
        )

    def _say(self, text: str, style: str) -> None:
        self._logged = self._clock()
        with self._painter.surviving_faults():
            self._console.print(Text(text, style), soft_wrap=True)
