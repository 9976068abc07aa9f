"""`asyncdfo run`."""

from argparse import Namespace
from functools import partial

from asyncdfo._api import solve
from asyncdfo._cli.output import Exit, Output
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._cli.solving.folders import folder_for
from asyncdfo._cli.solving.following import follow, overrides


def main(arguments: Namespace, output: Output) -> Exit:
    file = ProblemFile(arguments.path)
    with folder_for(arguments) as folder:
        options = file.options | overrides(arguments)
        launch = partial(solve, file.problem, folder=folder, reuse=arguments.reuse, **options)
        return follow(launch, file, folder, arguments, output)
