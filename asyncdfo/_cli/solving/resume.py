"""`asyncdfo resume`."""

from argparse import Namespace
from functools import partial

from asyncdfo._api import resume
from asyncdfo._cli.output import Exit, Output
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._cli.solving import vary
from asyncdfo._cli.solving.following import follow, overrides
from asyncdfo._journal.curve_log import holds_curve
from asyncdfo._journal.journal import problem_file


def main(arguments: Namespace, output: Output) -> Exit:
    folder = arguments.path
    if holds_curve(folder):
        return vary.resume(arguments, output)
    file = ProblemFile(problem_file(folder))
    launch = partial(resume, folder, file.problem, on_change=arguments.on_change, **overrides(arguments))
    return follow(launch, file, folder, arguments, output)
