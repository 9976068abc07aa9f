"""A study's commands, and the files they need, for calls that run with no shell in folders of their own."""

import glob
import os
import re
import shlex
from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

from asyncdfo._base import system
from asyncdfo._base.text import MEGABYTE
from asyncdfo._cli.importing.source import spelt_on_disk
from asyncdfo._cli.importing.study import Entry, Study

HEAVY_BYTES, HEAVY_FILES = 100 * MEGABYTE, 2000
"""From here on, copying them for each call takes about a second."""

_QUOTED = r"""'[^']*'|"[^"$`]*\""""
_SHELL_SYNTAX = re.compile(r"[|&;<>()$`*?\[\\\n]|(?<!\S)[~#]|^\w+=|^(?:cd|source|\.|exec|export)\s")
_CMD_SYNTAX = re.compile(r"[|&<>%]|^(?:call|cd|copy|del|echo|move|ren|set|start|type)\s", re.IGNORECASE)
_OURS = ("problem.toml", "runs", "__pycache__", ".git*", ".hg", ".svn", ".venv", ".ipynb_*", ".DS_Store")
_SHELL_WORDS = re.compile(r"cd|source|\.|exec|export|for|if|while|time|\w+=.*|[({].*|.*[$`~].*")


def command(
    study: Study, line: int, text: str, *, shell: bool, arguments: bool = False, kept: Collection[str] = ()
) -> str | list[str]:
    """The value of a key such as `command`.

    Args:
        shell: Whether the tool hands the text to a shell.
        arguments: Whether the adapter adds arguments at the end.
        kept: The placeholders that the tool has too. All other braces stand for themselves.
    """
    try:
        words = system.commands.split(text)
    except ValueError as error:
        raise study.source.error(line, f"the command cannot be split: {error}. Check its quotes.") from None
    if not words or not words[0]:
        raise study.source.error(line, "the command is empty. Name the program to run.")
    if system.WINDOWS and shell and _CMD_SYNTAX.search(re.sub('"[^"]*"', "_", text.strip())):
        if arguments:
            raise study.source.error(
                line, "a driver cannot hold the syntax of cmd.exe. Put it in a batch file."
            )
        return _stated(["cmd", "/c", text.strip()], kept)
    program = _program(study, line, words[0])
    if shell and not system.WINDOWS and _SHELL_SYNTAX.search(re.sub(_QUOTED, "_", text.strip())):
        rest = text.strip().removeprefix(words[0])
        script = text.strip() if rest == text.strip() or program == words[0] else shlex.quote(program) + rest
        words = ["sh", "-c", f'{script} "$@"', "sh"] if arguments else ["sh", "-c", script]
    elif program != f"./{words[0]}":
        words[0] = program
    return _stated(words, kept)


def _stated(words: list[str], kept: Collection[str]) -> str | list[str]:
    """With their braces escaped, and as one text if none needs quotes."""
    braces = "|".join([*(re.escape(f"{{{name}}}") for name in kept), "([{}])"])
    words = [re.sub(braces, lambda match: match[0] + (match[1] or ""), word) for word in words]
    return " ".join(words) if all(re.fullmatch(r"[\w@%+=:,./{}-]+", word) for word in words) else words


def _program(study: Study, line: int, name: str) -> str:
    """As a shell would find it in the study's folder, on Windows too. One that cannot run gets a note."""
    folder = study.source.path.parent
    brought = [
        each for key in ("copy_files", "link_files") for each in study.block.get((key,), Entry([])).value
    ]
    tops = {os.path.basename(path) for each in brought for path in glob.glob(each, root_dir=folder)}
    if _SHELL_WORDS.fullmatch(name) or name.removeprefix("./").partition("/")[0] in {
        "python",
        "python3",
        *tops,
    }:
        return name
    spellings = [spelt_on_disk(folder, name + ending) for ending in system.commands.endings(name)]
    local = next((each for each in spellings if os.path.isfile(folder / each)), spellings[-1])
    is_installed = "/" not in name and system.commands.on_path(name, {})
    if name.lower().endswith((".bat", ".cmd")) and not system.commands.is_runnable(folder / local):
        study.note(line, f"{name} is a batch file for Windows. Put a shell script in its place.")
    elif not (is_installed or os.path.isfile(folder / local)):
        study.note(line, f"the program {name} is neither beside the study nor on PATH. Install or build it.")
    elif not (is_installed or os.access(folder / local, os.X_OK)):
        study.note(line, f"{name} is not executable. Run chmod +x on it, or name its interpreter.")
    if is_installed or not os.path.isfile(folder / local):
        return name
    return local if os.path.isabs(local) or local.startswith("../") else f"./{local}"


def list_files(study: Study, target: Path) -> None:
    """The tool runs its commands in the study's folder, so a call may need whatever lies there."""
    if not study.shares_folder:
        return
    folder = study.source.path.parent.resolve()
    unwanted = [each.lower() for each in (*_OURS, *study.leftovers)]
    names = []
    for path in _entries(folder, target.parent.resolve()):
        name = path.relative_to(folder).as_posix()
        is_spare = path.name == "runs" or any(fnmatchcase(name.lower(), each) for each in unwanted)
        if is_spare or name == study.source.path.name or os.path.exists(path / "journal.jsonl"):
            continue
        if not name.isprintable() or "\\" in name or folder.is_relative_to(path.resolve()):
            study.notes.append(f"calls get no copy of {name}. Rename or move it if they need it.")
        else:
            names.append(f"./{name}" if name.startswith("~") else name)
    if names:
        study.set("files", names, comment="copied into each call's folder; take out what calls do not need")
    sizes = list(islice((size for name in names for size in _sizes(folder / name)), HEAVY_FILES))
    if len(sizes) == HEAVY_FILES or sum(sizes) > HEAVY_BYTES:
        study.notes.append("each call gets a copy of the study's folder, which is large. Shorten `files`.")


def _entries(folder: Path, ours: Path) -> Iterator[Path]:
    """A folder on the way to the problem file is opened up, since the runs will be stored there."""
    for path in sorted(folder.iterdir()):
        if path.is_dir() and ours.is_relative_to(path):
            yield from _entries(path, ours)
        elif os.path.isdir(path) or os.path.isfile(path):
            yield path


def _sizes(path: Path) -> Iterator[int]:
    inside = (os.path.join(top, name) for top, _, names in os.walk(path) for name in names)
    return (os.lstat(each).st_size for each in (inside if path.is_dir() else [str(path)]))
