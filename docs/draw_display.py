"""Draws docs/display.svg: the live display at one moment of a real run of examples/plant.

Run it with:  python docs/draw_display.py
"""

import io
import re
from pathlib import Path

from rich.color import parse_rgb_hex
from rich.console import Console
from rich.terminal_theme import TerminalTheme
from rich.text import Text

import asyncdfo
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._display.dashboard import dashboard
from asyncdfo._display.standing import Best, Progress
from asyncdfo.events import BlockArrived, Event, RunStarted
from asyncdfo.result import Result

DOCS = Path(__file__).parent
WIDTH = 80
COLOURS = ["#1e222a", "#e06c75", "#98c379", "#e5c07b", "#61afef", "#c678dd", "#56b6c2", "#dcdfe4", "#5c6370"]


class Recorder(list[Event | Result]):
    """The events of a run, and among them the best points that the display would get."""

    def __call__(self, event: Event) -> None:
        self.append(event)

    def show_best(self, best: Result) -> None:
        self.append(best)


def frames() -> list[Text]:
    """The display whenever the gate waits for one last block."""
    file = ProblemFile(DOCS.parent / "examples/plant/problem.toml")
    seen = Recorder()
    asyncdfo.solve(file.problem, on_event=seen, **file.options)
    progress = Progress(next(event for event in seen if isinstance(event, RunStarted)))
    found = []
    for event in seen:
        if isinstance(event, Result):
            progress.best = Best(event)
            continue
        progress(event)
        if isinstance(event, BlockArrived) and len(progress.awaited) == progress.busy == 1:
            frame = dashboard(progress, progress.time, width=WIDTH, height=21)
            if "binding" in frame.plain:
                found.append(frame)
    return found


def main() -> None:
    moments = frames()
    console = Console(file=io.StringIO(), record=True, width=WIDTH)
    console.print(moments[2 * len(moments) // 3])
    rgb: list[tuple[int, int, int]] = [parse_rgb_hex(colour[1:]) for colour in COLOURS]
    theme = TerminalTheme(rgb[0], rgb[7], rgb[:8], [rgb[8], *rgb[1:8]])
    picture = console.export_svg(title="asyncdfo run examples/plant/problem.toml", theme=theme, unique_id="t")
    # The picture must not fetch a font.
    picture = re.sub(r"@font-face \{.*?\}", "", picture, flags=re.DOTALL)
    (DOCS / "display.svg").write_text(picture, encoding="utf-8")


if __name__ == "__main__":
    main()
