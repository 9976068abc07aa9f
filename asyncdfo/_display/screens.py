"""The three places where a run can be shown: a terminal, a notebook and a log."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, Protocol

from rich.console import Console
from rich.live import Live
from rich.text import Text

from asyncdfo._display.dashboard import dashboard
from asyncdfo._display.log_lines import status_line
from asyncdfo._display.standing import Progress


class Screen(Protocol):
    def say(self, sentence: str, style: str) -> None:
        """Show a line that stays."""

    def draw(self, progress: Progress, now: float) -> None:
        """If the dashboard has a fault, show the line that a log would get, and raise the fault."""

    def close(self) -> None: ...


def open_screen(console: Console) -> Screen:
    if console.is_jupyter:
        return Notebook(console)
    return Terminal(console) if is_terminal(console) else Log(console)


def is_terminal(console: Console) -> bool:
    # FORCE_COLOR makes rich take a pipe for a terminal, and frames would then fill the log.
    return console.is_terminal and not console.is_dumb_terminal and console.file.isatty()


def log_interval(elapsed: float) -> float:
    """Seconds until a log's next line: about 150 lines in the first hour, and at last one in ten minutes."""
    return min(max(elapsed / 30, 2), 600)


def _encodable(text: str, console: Console, errors: str = "backslashreplace") -> str:
    return text.encode(console.encoding, errors).decode(console.encoding)


def _draw(show: Callable[[Text], None], progress: Progress, now: float, **layout: Any) -> None:
    try:
        frame = dashboard(progress, now, **layout)
    except Exception:
        show(Text(status_line(progress, now)))
        raise
    show(frame)


class Terminal:
    def __init__(self, console: Console) -> None:
        self._console = console
        # What a user's function prints goes above the display, unless it was bound for a file.
        self._live = Live(
            console=console,
            auto_refresh=False,
            redirect_stdout=sys.stdout.isatty(),
            redirect_stderr=sys.stderr.isatty(),
        )
        self._live.start()

    def say(self, sentence: str, style: str) -> None:
        self._console.print(Text(_encodable(sentence, self._console), style), overflow="fold")

    def draw(self, progress: Progress, now: float) -> None:
        width, height = self._console.size
        ascii_only = self._console.options.ascii_only
        # The spare lines keep the latest notes in sight.
        _draw(self._show, progress, now, width=width, height=max(height - 3, 1), ascii_only=ascii_only)

    def _show(self, frame: Text) -> None:
        frame.plain = _encodable(frame.plain, self._console, "replace")
        self._live.update(frame, refresh=True)

    def close(self) -> None:
        self._live.stop()


class Notebook:
    """Updates one output of the cell in place. Rich's own live display would need ipywidgets."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._notes: list[Text] = []
        self._output = import_module("IPython.display").display(Text(), display_id=True)

    def say(self, sentence: str, style: str) -> None:
        self._notes = [*self._notes[-9:], Text(sentence, style)]

    def draw(self, progress: Progress, now: float) -> None:
        _draw(self._show, progress, now, width=self._console.width, height=30)

    def _show(self, frame: Text) -> None:
        self._output.update(Text("\n").join([*self._notes, frame]))

    def close(self) -> None:
        pass


class Log:
    """Plain lines, ever further apart."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._due: float | None = None

    def say(self, sentence: str, style: str = "") -> None:
        print(_encodable(sentence, self._console), file=self._console.file, flush=True)

    def draw(self, progress: Progress, now: float) -> None:
        if self._due is None:
            self._due = now + 1
        if now >= self._due or progress.status:
            self._due = now + log_interval(now - progress.start.time)
            self.say(status_line(progress, now))

    def close(self) -> None:
        pass
