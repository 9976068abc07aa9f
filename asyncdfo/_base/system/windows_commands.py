"""Commands as Windows spells them, and the files that can be run. `posix_commands` is its twin.

A process gets its arguments as one line, and splits that itself. Most programs follow the C runtime's rules.
A batch file is run by cmd.exe, which replaces %NAME%, and then acts on & | < > ^ ( ) outside double quotes.
"""

import errno
import ntpath
import os
import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

REPEAT = "repeat.bat"
"""The script that runs a call again."""
SHELL = "cmd /c '...'"
BATCH = (".bat", ".cmd")

_RUNNABLE = (".com", ".exe", *BATCH)


def split(command: str) -> list[str]:
    """As on other systems, so that a problem file serves on all. But a backslash is part of a path."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    return list(lexer)


def unquoted(command: str) -> str:
    """The command with a filler in place of all that is quoted, and of each backslash."""
    return re.sub(r"""'[^']*'|"[^"]*"|\\""", "_", command)


def join(words: Sequence[str]) -> str:
    """A line that both cmd.exe and the C runtime split into these words. It does not shield %NAME%."""
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    if re.fullmatch(r"[\w#$*+./:?@\\~-]+", word):
        return word
    # Backslashes are doubled only before a quote. A quote is doubled too, so cmd.exe stays within the quotes.
    return '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""') + '"'


def is_batch(program: str) -> bool:
    # Windows drops dots and spaces from the end of a file's name.
    return program.lower().rstrip(". ").endswith(BATCH)


def script_start(words: Sequence[str]) -> int | None:
    """Where the words begin that cmd.exe or PowerShell takes for a script."""
    option = None
    for index, word in enumerate(words):
        if option and re.fullmatch(option, word, re.IGNORECASE):
            return index + 1
        if _is_named(word, "cmd"):
            option = "/[ck]"
        elif _is_named(word, "powershell") or _is_named(word, "pwsh"):
            option = "[-/]c(ommand)?"
    return None


def _is_named(program: str, name: str) -> bool:
    return ntpath.basename(program).lower() in (name, f"{name}.exe")


def command_line(arguments: Sequence[str]) -> str:
    """The line that starts a program with these arguments.

    With /s, cmd.exe drops the outer quotes of its script and leaves all others as they are.
    """
    program = ntpath.normpath(arguments[0])
    arguments = [program, *arguments[1:]]
    if is_batch(program):
        # By its full path, or Windows would look in the current folder first.
        cmd = ntpath.join(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "cmd.exe")
        return f'{_quoted(cmd)} /d /e:on /v:off /s /c "{join(arguments)}"'
    if not program.lower().endswith(_RUNNABLE):
        raise OSError(errno.ENOEXEC, os.strerror(errno.ENOEXEC))
    if _is_named(program, "cmd") and (start := script_start(arguments)) and start < len(arguments):
        first, *rest = arguments[start:]
        if is_batch(first) and (rest or os.path.isfile(first) or re.fullmatch(r"\S+", first)):
            text = join([ntpath.normpath(first), *rest])
        else:
            text = join([first, *rest]) if rest else first
        return f'{join([*arguments[: start - 1], "/s", arguments[start - 1]])} "{text}"'
    return subprocess.list2cmdline(arguments)


def show(commands: Sequence[Sequence[str]], stdin: str | None) -> str:
    """Commands that run in turn, as one line."""
    return " & ".join(
        join([ntpath.normpath(first), *rest]) + _redirection(stdin) for first, *rest in commands
    )


def _redirection(stdin: str | None) -> str:
    return f" < {_quoted(ntpath.normpath(stdin))}" if stdin else ""


def script(commands: Sequence[Sequence[str]], env: Mapping[str, str], stdin: str | None) -> str:
    """A batch file that runs the commands in its own folder."""
    lines = [_assignment(name, value) for name, value in env.items()]
    for arguments in commands:
        if is_batch(arguments[0]) or _is_named(arguments[0], "cmd"):
            lines.append(_escaped(command_line(arguments)) + _redirection(stdin))
        else:
            lines.append(show([arguments], stdin))
    if any("\n" in line or "\r" in line for line in lines):
        lines = ["echo A batch file cannot repeat a command that holds a line break.", "exit /b 1"]
    text = "\n".join(lines).replace("%", "%%")
    code_page = [] if text.isascii() else ["chcp 65001 >nul"]
    start = ["@echo off", "setlocal DisableDelayedExpansion", *code_page, 'cd /d "%~dp0"']
    return "\n".join([*start, text, "exit /b %errorlevel%", ""])


def _assignment(name: str, value: str) -> str:
    return f"set {name}={_escaped(value)}"


def _escaped(text: str) -> str:
    """With a caret before each sign that cmd.exe would act on. Within quotes it acts on none."""
    return re.sub(r'("[^"]*"?)|[&|<>^()]', lambda match: match[1] or f"^{match[0]}", text)


def script_call(path: Path) -> str:
    return _quoted(str(path))


def endings(name: str) -> list[str]:
    """What may be added to a program's name to give that of its file."""
    return [""] if name.lower().endswith(_RUNNABLE) else [*_RUNNABLE, ""]


def is_runnable(path: Path) -> bool:
    return path.suffix.lower() in _RUNNABLE


def on_path(name: str, env: Mapping[str, str]) -> str | None:
    """Unlike Windows itself, this does not look in the current folder."""
    search = next((value for key, value in env.items() if key.upper() == "PATH"), os.environ.get("PATH", ""))
    for folder in [""] if ntpath.dirname(name) else filter(None, search.split(";")):
        for ending in endings(name):
            if is_runnable(path := Path(folder.strip('"'), name + ending)) and os.path.isfile(path):
                return str(path)
    return None


def start_advice(error: OSError) -> str:
    """What to do about a file that exists, but could not be started."""
    if error.errno == errno.ENOEXEC:
        return (
            "Windows runs only its own .exe, .com, .bat and .cmd files. For a script, put its interpreter "
            "first, such as {python}."
        )
    return f"{error.strerror}."
