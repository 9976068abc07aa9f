"""Commands as a POSIX shell spells them, and the files that can be run. `windows_commands` is its twin."""

import errno
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

REPEAT = "repeat.sh"
"""The script that runs a call again."""
SHELL = "sh -c '...'"

split = shlex.split
join = shlex.join


def unquoted(command: str) -> str:
    """The command with a filler in place of all that is quoted."""
    return re.sub(r"""'[^']*'|"(?:[^"\\]|\\.)*+"|\\[^\w.]""", "_", command)


def show(commands: Sequence[Sequence[str]], stdin: str | None) -> str:
    """Commands that run in turn, as one line."""
    redirection = f" < {shlex.quote(stdin)}" if stdin else ""
    return "; ".join(join(arguments) + redirection for arguments in commands)


def script(commands: Sequence[Sequence[str]], env: Mapping[str, str], stdin: str | None) -> str:
    """A script that runs the commands in its own folder."""
    exports = [f"export {name}={shlex.quote(value)}" for name, value in env.items()]
    return "\n".join(["#!/bin/sh", 'cd -- "$(dirname -- "$0")" || exit', *exports, show(commands, stdin), ""])


def script_call(path: Path) -> str:
    return join(["sh", str(path)])


def endings(name: str) -> list[str]:
    """What may be added to a program's name to give that of its file."""
    return [""]


def is_runnable(path: Path) -> bool:
    return os.access(path, os.X_OK)


def on_path(name: str, env: Mapping[str, str]) -> str | None:
    return shutil.which(name, path=env.get("PATH"))


def start_advice(error: OSError) -> str:
    """What to do about a file that exists, but could not be started."""
    if error.errno == errno.ENOENT:
        return "The interpreter on its #! line is missing, or the script has Windows line ends (CRLF)."
    if error.errno == errno.EACCES:
        return "Make it executable with chmod +x, or put its interpreter first, such as {python} or sh."
    if error.errno == errno.ENOEXEC:
        return (
            "It is for another system, or it is a script that does not begin with #!. Name its interpreter."
        )
    return f"{error.strerror}."
