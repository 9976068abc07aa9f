"""The entry point. It loads a command only once the arguments are read, so `--help` waits for no SciPy."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

from asyncdfo._cli.arguments import parse
from asyncdfo._cli.output import Exit, Output
from asyncdfo.errors import AsyncDFOError, ProblemError

_MODULES = {
    "run": "solving.run",
    "resume": "solving.resume",
    "vary": "solving.vary",
    "import": "importing.command",
}
"""The commands whose module is not simply their name."""


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else list(argv)
    output = Output()
    try:
        try:
            arguments = parse(words)
        except AsyncDFOError:
            output.reserve_for_json("--json" in words)
            raise
        output.reserve_for_json(getattr(arguments, "json", False))
        _end_gently_on("SIGTERM", "SIGHUP", "SIGBREAK")
        with _leaving_on_interrupt(output):
            command = import_module(f"asyncdfo._cli.{_MODULES.get(arguments.command, arguments.command)}")
        code: Exit = command.main(arguments, output)
    except (AsyncDFOError, OSError, KeyboardInterrupt) as error:
        code = output.fail(error)
    except UnicodeEncodeError as error:
        cause = f"This system's locale cannot encode {error.object[:200]!r} in a path or a command."
        code = output.fail(ProblemError(f"{cause} Use a UTF-8 locale, or set PYTHONUTF8=1."))
    output.flush()
    if code == Exit.INTERRUPTED and sum(not thread.daemon for thread in threading.enumerate()) > 1:
        # Python would wait for the threads that a user's function has started.
        os._exit(code)
    return int(code)


@contextmanager
def _leaving_on_interrupt(output: Output) -> Iterator[None]:
    """A KeyboardInterrupt within the import of compiled code may come out as any other error."""

    def leave(*_: object) -> None:
        os._exit(output.fail(KeyboardInterrupt()))

    numbers = [
        each for each in signal.valid_signals() if signal.getsignal(each) is signal.default_int_handler
    ]
    for number in numbers:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)


def _end_gently_on(*names: str) -> None:
    """A batch system's time limit or a closed terminal then counts as Ctrl-C. `nohup` keeps its effect."""
    for name in names:
        with suppress(AttributeError, ValueError):
            if signal.getsignal(number := getattr(signal, name)) == signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
