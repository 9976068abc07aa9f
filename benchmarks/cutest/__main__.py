"""CUTEst against the recorded peers. --only A,B picks problems, and --peers runs the peers again."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from benchmarks import standalone
from benchmarks.cutest.peers import rerun
from benchmarks.cutest.race import Outcome, Summary, race
from benchmarks.cutest.table import DIGITS, QUICK, Known, read_table
from benchmarks.findings import Findings, Table, at_most, figure

SECTIONS = {
    "exact": (("one", "many"), None),
    "rounded": (("one", "many"), DIGITS),
    "fit": (("fit",), None),
    "fit-rounded": (("fit",), DIGITS),
}


def section(name: str, only: Sequence[str], peers: bool, quick: bool) -> Findings:
    sets, digits = SECTIONS[name]
    chosen = only or (QUICK if quick else read_table())
    problems = [known for known in read_table().values() if known.set in sets and known.name in chosen]
    outcomes = [_outcome(known, digits, peers) for known in problems]
    if not outcomes:
        return Findings([], [], {})
    summary, title = Summary.of(outcomes), f"cutest {name}"
    faults = (summary.missed, summary.false_successes, summary.false_alarms)
    targets = [at_most(f"{title}: false successes", len(summary.false_successes), 0, "d")]
    if "fit" not in sets:
        targets += [
            at_most(f"{title}: missed, though a peer solves it", len(summary.missed), 1, "d"),
            at_most(f"{title}: false alarms", len(summary.false_alarms), 1, "d"),
            at_most(f"{title}: calls over the best peer's", summary.ratio, 0.5),
            at_most(f"{title}: calls until it stops, over calls until solved", summary.overrun, 1.5),
        ]
    right, means = f"{summary.right} of {len(outcomes)}", [figure(summary.ratio), figure(summary.overrun)]
    rows = [
        [
            each.name,
            each.status,
            each.answer,
            *(figure(n, ",") for n in (each.reached, each.spent, each.peer)),
        ]
        for each in outcomes
    ]
    tables = [
        Table(["problem", "status", "answer", "until solved", "until it stops", "best peer"], rows),
        Table(
            ["right", "missed", "false successes", "false alarms", "ratio", "overrun"],
            [[right, *(", ".join(names) or "none" for names in faults), *means]],
        ),
    ]
    cells = [right, *(str(len(names)) for names in faults), *means]
    return Findings(tables, targets, {title: cells})


def _outcome(known: Known, digits: int | None, peers: bool) -> Outcome:
    standalone.progress(known.name)
    if peers:
        calls = rerun(known, digits)
        standalone.progress(f"  the peers now: {calls}; as recorded: {known.calls[digits]}")
        known = replace(known, calls={digits: calls})
    return race(known, digits)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", add_help=False)
    parser.add_argument("--only", type=lambda names: names.split(","), default=[])
    parser.add_argument("--peers", action="store_true")
    arguments, sys.argv[1:] = parser.parse_known_args()
    if unknown := sorted(set(arguments.only) - set(read_table())):
        parser.error(f"table.csv has no problem {', '.join(unknown)}")
    sys.argv += ["--quick"] * bool(arguments.only)  # a part of the problems is never written to the page
    standalone.main(
        "cutest", {name: partial(section, name, arguments.only, arguments.peers) for name in SECTIONS}
    )
