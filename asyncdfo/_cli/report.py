"""`asyncdfo report`."""

from argparse import Namespace

from asyncdfo._api import load
from asyncdfo._cli.output import Exit, Output
from asyncdfo._journal.curve_log import holds_curve
from asyncdfo._report.curves import write_curve_report, write_curve_table
from asyncdfo._report.page import write_report
from asyncdfo._report.spreadsheet import write_all
from asyncdfo._vary.stored import load_curve


def main(arguments: Namespace, output: Output) -> Exit:
    folder = arguments.path
    if holds_curve(folder):
        curve = load_curve(folder)
        if arguments.csv:
            output.say(f"Wrote {write_curve_table(curve, folder / 'curve.csv')}")
        output.say(f"Wrote {write_curve_report(curve, folder)}")
        return Exit.OK
    result = load(folder)
    if arguments.csv:
        output.say(f"Wrote the history to {write_all(result.history, folder / 'csv')}")
    output.say(f"Wrote {write_report(result, folder)}")
    return Exit.OK
