"""What a command hands back: text for people, one JSON object for scripts, and an exit code."""

import errno
import io
import json
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, TextIO

from asyncdfo.errors import ProblemError, RunFolderError

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    LIMIT = 3
    INTERRUPTED = 130


def exit_code(error: BaseException) -> Exit:
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED
    # Each of our errors quotes the system's reason, but not each has the OSError as its cause.
    if any(os.strerror(number) in str(error) for number in _DISK_FAULTS):
        return Exit.FAILED
    return Exit.BAD_INPUT if isinstance(error, ProblemError | RunFolderError | OSError) else Exit.FAILED


def _visible(text: str) -> str:
    if text.replace("\n", "").isprintable():
        return text
    # Only now, as it loads NumPy.
    from asyncdfo._report.words import visible_lines

    return visible_lines(text)


class Output:
    """A reader that has gone away, as `head` does, is no reason for a command to fail."""

    def __init__(self) -> None:
        self._json: TextIO | None = None
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")

    def reserve_for_json(self, wanted: bool) -> None:
        """Point standard output at standard error for good: compiled code and exit handlers print too."""
        if wanted:
            self._json = os.fdopen(os.dup(1), "w", encoding="ascii")
            os.dup2(2, 1)
            sys.stdout = sys.stderr

    @cached_property
    def console(self) -> "Console":
        from rich.console import Console

        # A log has no width, and a path or a figure that is broken over two lines cannot be searched for.
        return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)

    def show(self, renderable: "RenderableType", *, wrap: bool = True) -> None:
        self.flush()
        if self.console.legacy_windows and self.console.is_terminal:
            # This console takes its colours through calls of Rich's, and would show escape codes as text.
            self.console.print(renderable, soft_wrap=not wrap)
            return
        # Rich would end the program if it met a broken pipe itself.
        with self.console.capture() as captured:
            self.console.print(renderable, soft_wrap=not wrap)
        with suppress(OSError):
            print("\n".join(line.rstrip(" ") for line in captured.get().split("\n")), end="", flush=True)

    def say(self, text: str = "", style: str = "") -> None:
        """Lines that are not wrapped, so that a command or a path in them can be copied."""
        from rich.text import Text

        self.show(Text(_visible(text), style), wrap=False)

    def emit(self, status: str, message: str, **fields: Any) -> None:
        """The JSON object, if one is wanted. It has the same keys however the command ends."""
        if self._json is None:
            return
        tables = (
            "variables constraints prices calls failures outputs active_bounds violations noise roughness"
        )
        blank: Mapping[str, Any] = {"success": False, "objective": None} | {
            name: {} for name in tables.split()
        }
        whole = {"status": status, "message": message, **blank, "folder": None, **fields}
        with suppress(OSError), self._json as file:
            print(json.dumps(whole, allow_nan=False), file=file)
        self._json = None

    def fail(self, error: BaseException, advice: str = "", **fields: Any) -> Exit:
        code = exit_code(error)
        if isinstance(error, OSError):
            message = f"{error.filename or 'The system refused'}: {error.strerror or error}."
        else:
            message = "Interrupted." if code == Exit.INTERRUPTED else str(error)
        text = f"{'' if code == Exit.INTERRUPTED else 'Error: '}{message}\n{advice}".rstrip()
        with suppress(OSError):
            print(_visible(text), file=sys.stderr, flush=True)
        status = {Exit.INTERRUPTED: "interrupted", Exit.BAD_INPUT: "bad_input"}.get(code, "failed")
        self.emit(status, message, **fields)
        return code

    def flush(self) -> None:
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except OSError:
                # Python would try again as it exits, and change the exit code.
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
