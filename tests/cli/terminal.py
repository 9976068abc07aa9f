"""The command line in a real pseudo-terminal."""

import fcntl
import os
import pty
import re
import struct
import termios
from contextlib import suppress
from functools import partial


def watch(start, streams=("stdout", "stderr")):
    """The process that `start` began, and every byte that it wrote to a terminal of 80 by 24."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    env = {"TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "", "LINES": ""}
    process = start(env=env, **dict.fromkeys(streams, theirs))
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(1 << 16):
            shown += chunk
    return process, shown


def without_escapes(shown):
    return re.sub(r"\x1b\[[\d;?]*\w", "", shown.decode())


def in_a_terminal(desk, *words):
    process, shown = watch(partial(desk.start, *words))
    return desk.finish(process).code, without_escapes(shown)
