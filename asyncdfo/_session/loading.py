"""The result and the history of a recorded run, with no solver and no simulator."""

from pathlib import Path

from asyncdfo._actors.stream import Stream
from asyncdfo._journal import curve_log
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo.result import Result


def load(folder: Path) -> Result:
    if curve_log.holds_curve(folder):
        raise curve_log.not_a_run(folder)
    past = RecordedRun(folder)
    stream = Stream(past.outline.names, (), clock=lambda: 0.0)
    for event in past.reader.events():
        stream.emit(event)
    return stream.counted(past.best(), folder)
