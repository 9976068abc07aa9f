"""`asyncdfo init`."""

import os
from argparse import Namespace
from importlib.resources import files

from asyncdfo._cli.arguments import command_line, program
from asyncdfo._cli.output import Exit, Output
from asyncdfo.errors import ProblemError

SIMULATORS = ("heater.py", "pump.py")


def main(arguments: Namespace, output: Output) -> Exit:
    path = arguments.path if arguments.path.suffix == ".toml" else arguments.path / "problem.toml"
    targets = {"problem.toml": path, **{name: path.with_name(name) for name in SIMULATORS}}
    if taken := [str(target) for target in targets.values() if os.path.lexists(target)]:
        raise ProblemError(
            f"{taken[0]} exists already, so nothing was written. For a new folder: {program()} init NAME"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    for name, target in targets.items():
        with target.open("xb") as file:
            file.write((files(__package__) / "starter" / name).read_bytes())
    output.say(f"Wrote {path}, and two small simulators beside it: {' and '.join(SIMULATORS)}. Next:")
    for command in ("check", "run"):
        output.say(f"  {command_line(command, path)}", "bold")
    return Exit.OK
