"""The commands and their flags."""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from asyncdfo._base import durations, system
from asyncdfo._base.spelling import suggest
from asyncdfo._base.version import __version__
from asyncdfo.errors import ProblemError

COMMANDS = {
    "init": "write a problem file to start from",
    "import": "write a problem file from a study for PEST, Dakota or NOMAD",
    "check": "test every block, and find mistakes before a long run",
    "evaluate": "run one point, and show the objective and each constraint's margin",
    "run": "solve a problem file",
    "vary": "solve for each value of a limit, a constant or a variable",
    "resume": "continue after a crash, Ctrl-C, or running out of calls or time",
    "report": "write DIR/report.html, for a run that is finished, interrupted or still running",
    "cancel": "end the cluster jobs that a run has left behind",
}
_EXIT_CODES = (
    "Exit codes: 0 converged, 1 the run failed, 2 bad input, 3 out of calls or time, or stalled (the point "
    "is usable), 130 interrupted."
)


def program() -> str:
    """How the user calls us, for commands that they may copy."""
    return "python -m asyncdfo" if os.path.basename(sys.argv[0]) == "__main__.py" else "asyncdfo"


def command_line(name: str, path: Path, scheduler: str | None = None) -> str:
    words = [name, f"./{path}" if str(path).startswith("-") else str(path)]
    return f"{program()} {system.commands.join([*words, '--scheduler', scheduler] if scheduler else words)}"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message[:1].upper()}{message[1:]}\n{self.format_usage().rstrip()}")


def _count(text: str) -> int:
    with suppress(ValueError):
        if (number := float(text)) >= 1 and number.is_integer():
            return int(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")


def _gain(text: str) -> float:
    with suppress(ValueError):
        if 0 < (number := float(text)) < math.inf:
            return number
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0, in the objective's units")


def _seconds(text: str) -> float:
    with suppress(ProblemError):
        return math.inf if text == "inf" else durations.seconds(text, "The time")
    raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90min, 36h, 2d or 10:30:00")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog=program(),
        description="Optimize coupled, expensive simulators without derivatives.",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"asyncdfo {__version__}")
    group = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    commands = {
        name: group.add_parser(
            name, help=does, description=f"{does[0].upper()}{does[1:]}.", allow_abbrev=False
        )
        for name, does in COMMANDS.items()
    }
    _add_flags(commands)
    if not words:
        parser.print_help(sys.stderr)
        parser.exit(2)
    if words[0] == "help":
        words = [*words[1:2], "--help"]
    if not words[0].startswith("-") and words[0] not in commands:
        advice = (
            f"Did you mean 'run {words[0]}'?" if words[0].endswith(".toml") else suggest(words[0], commands)
        )
        parser.error(f"there is no command {words[0]!r}. {advice}")
    arguments, unknown = parser.parse_known_args(words)
    if arguments.command is None:
        parser.error(f"name a command first. {suggest('', commands)}")
    if unknown:
        word = unknown[0].partition("=")[0]
        flags = [
            f"--{name.replace('_', '-')}"
            for name in vars(arguments)
            if name not in ("command", "path", "range")
        ]
        if word in flags:
            commands[arguments.command].error(f"put {word} after the command, {arguments.command}.")
        advice = suggest(word, flags) if word.startswith("-") else "Put a path with spaces in quotes."
        if "--set" in flags and "=" in unknown[0] and not word.startswith("-"):
            advice = "Put --set before each NAME=VALUE."
        elif getattr(arguments, "reuse", None) and not word.startswith("-"):
            advice = "Put --reuse before each folder."
        commands[arguments.command].error(f"the command {arguments.command} does not take {word!r}. {advice}")
    return arguments


def _add_flags(commands: dict[str, _Parser]) -> None:
    init, study, check, evaluate, run, vary, resume, report, cancel = commands.values()
    study.add_argument(
        "path",
        metavar="FILE",
        type=Path,
        help="a PEST control file, a Dakota input or a NOMAD parameter file",
    )
    study.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="the problem file to write (default: problem.toml beside the study)",
    )
    init.add_argument(
        "path",
        metavar="FILE",
        type=Path,
        nargs="?",
        default=Path("problem.toml"),
        help="default: problem.toml",
    )
    for command in (check, evaluate, run, vary):
        command.add_argument("path", metavar="FILE", type=Path, help="the problem file")
    for command in (resume, report, cancel):
        command.add_argument("path", metavar="DIR", type=Path, help="the folder of the run")
    vary.add_argument(
        "range", metavar="NAME=FIRST:LAST:COUNT", help="what to vary, such as purity=0.9:0.98:9"
    )
    _add_folders(check, evaluate, run, vary)
    evaluate.epilog = (
        "Exit codes: 0 evaluated, limits met or not; 1 a call failed; 2 bad input; 130 interrupted."
    )
    evaluate.add_argument(
        "--set",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="a value in place of the start, such as T=350, 'flow[2]=1.5' or flow=1,2,3",
    )
    evaluate.add_argument(
        "--from", metavar="DIR", type=Path, help="take the free variables from the answer of this run"
    )
    for command in (evaluate, run, vary, resume):
        command.add_argument(
            "--json", action="store_true", help="print one JSON object; everything else goes to stderr"
        )
    for command in (run, resume):
        command.epilog = _EXIT_CODES
        command.add_argument("--details", action="store_true", help="also show the method's own quantities")
        command.add_argument(
            "--max-evals",
            metavar="N",
            type=_count,
            help="maximum calls per block, including those already made",
        )
    for command in (run, vary, resume):
        command.add_argument(
            "--accuracy",
            metavar="GAIN",
            type=_gain,
            help="stop once no more than this is left to gain, in the objective's units",
        )
        command.add_argument(
            "--max-time", metavar="TIME", type=_seconds, help="stop after this long from now, such as 36h"
        )
        command.add_argument(
            "--priority",
            choices=("calls", "time"),
            help="spend the fewest calls (default), or finish soonest",
        )
    vary.epilog = _EXIT_CODES
    vary.add_argument("--max-evals", metavar="N", type=_count, help="maximum calls per block, for each value")
    check.add_argument("--max-evals", metavar="N", type=_count, help="maximum calls per block (default: 20)")
    for command in (check, evaluate, run, vary, resume):
        command.add_argument(
            "--workers", metavar="N", type=_count, help="maximum number of calls that run at once"
        )
        command.add_argument("--scheduler", metavar="ADDRESS", help="run the calls on this Dask cluster")
    resume.add_argument(
        "--on-change",
        choices=("refuse", "keep", "discard"),
        default="refuse",
        help="what to do with recorded calls if the problem or a simulator has changed (default: refuse)",
    )
    report.add_argument("--csv", action="store_true", help="also write the history to DIR/csv/")


def _add_folders(check: _Parser, evaluate: _Parser, run: _Parser, vary: _Parser) -> None:
    for command in (check, evaluate):
        command.add_argument(
            "--out", metavar="DIR", type=Path, help="where to keep the calls (default: a temporary folder)"
        )
    for command in (run, vary):
        command.add_argument(
            "--out", metavar="DIR", type=Path, help="the run's folder (default: a new one in runs/)"
        )
        command.add_argument(
            "--reuse",
            metavar="DIR",
            type=Path,
            action="append",
            default=[],
            help="reuse the calls of an earlier run; repeat the flag for more runs",
        )
