"""Takes a run's events, and shows them from a thread of its own."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Self

from rich.console import Console

from asyncdfo._display.log_lines import opening_line
from asyncdfo._display.painter import Painter
from asyncdfo._display.screens import open_screen
from asyncdfo._display.standing import Best, Progress
from asyncdfo._report.words import visible
from asyncdfo.events import Event, Notice, RunStarted
from asyncdfo.result import Result


class Display:
    """A context manager to call with each event: live on a terminal or in Jupyter, plain lines elsewhere.

    An event only updates counters. A thread draws them, so a call that hangs is seen to hang, and a terminal
    that is slow, paused or gone never holds up the run.
    """

    def __init__(
        self,
        console: Console | None = None,
        *,
        details: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._console = console or Console()
        self._details, self._clock = details, clock
        self._progress: Progress | None = None
        self._heard = clock()
        self._sentences: deque[tuple[str, str]] = deque()
        self._counting = threading.Lock()
        self._drawing = threading.Lock()
        self._painter = Painter(self.refresh, self._note)

    def __enter__(self) -> Self:
        self._screen = open_screen(self._console)
        self._painter.start()
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._painter.stop()
            if self._progress and not self._progress.status:
                self._progress.time += self._clock() - self._heard
                self._progress.status = "ended"
            self.refresh()
            self._say_all()
        finally:
            with self._painter.surviving_faults():
                self._screen.close()

    def __call__(self, event: Event) -> None:
        with self._counting, self._painter.surviving_faults():
            if isinstance(event, Notice):
                self._note(event.text)
            elif isinstance(event, RunStarted):
                self._progress, self._heard = Progress(event, details=self._details), self._clock()
                self._sentences.append((opening_line(self._progress), "dim"))
            elif (progress := self._progress) is not None:
                before = progress.time
                progress(event)
                if progress.time > before:
                    self._heard = self._clock()

    def show_best(self, best: Result) -> None:
        with self._counting:
            if self._progress is not None:
                self._progress.best = Best(best)

    def refresh(self) -> None:
        with self._drawing:
            now, progress = 0.0, None
            with self._counting, self._painter.surviving_faults():
                if self._progress is not None:
                    now = self._progress.time + (0 if self._progress.status else self._clock() - self._heard)
                    self._progress.look_for_slow_calls(now)
                    self._sentences += [(note, "yellow") for note in self._progress.notes]
                    self._progress.notes.clear()
                    progress = self._progress.snapshot()
            self._say_all()
            with self._painter.surviving_faults():
                if progress is not None:
                    self._screen.draw(progress, now)

    def _note(self, text: str) -> None:
        self._sentences.append((f"Note: {visible(text)}", "yellow"))

    def _say_all(self) -> None:
        while self._sentences:
            with self._painter.surviving_faults():
                self._screen.say(*self._sentences.popleft())
