"""`asyncdfo report`."""

from argparse import Namespace

from asyncdfo._api import load
from asyncdfo._cli.output import Exit, Output
from asyncdfo._report.page import write_report
from asyncdfo._report.spreadsheet import write_all


def main(arguments: Namespace, output: Output) -> Exit:
    folder = arguments.path
    result = load(folder)
    if arguments.csv:
        output.say(f"Wrote the history to {write_all(result.history, folder / 'csv')}")
    output.say(f"Wrote {write_report(result, folder)}")
    return Exit.OK
