"""CUTEst against the recorded peers, in disguise, and made rough. --only A,B picks problems, --peers runs
the smooth sections' peers again, and --seed N draws other disguises.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from benchmarks import standalone
from benchmarks.cutest.disguises import KINDS
from benchmarks.cutest.peers import rerun
from benchmarks.cutest.race import Outcome, Summary, race
from benchmarks.cutest.rough_race import rough_section
from benchmarks.cutest.table import DIGITS, QUICK, Known, read_table
from benchmarks.cutest.verdicts import Ending, ending, median_overstatement
from benchmarks.findings import Findings, Table, at_least, at_most, figure

SECTIONS = {
    "exact": (("one", "many"), None),
    "rounded": (("one", "many"), DIGITS),
    "fit": (("fit",), None),
    "fit-rounded": (("fit",), DIGITS),
}
DISGUISED = {"disguised": None, "disguised-rounded": DIGITS}


def _problems(sets: Sequence[str], only: Sequence[str], quick: bool) -> list[Known]:
    chosen = only or (QUICK if quick else read_table())
    return [known for known in read_table().values() if known.set in sets and known.name in chosen]


def section(name: str, only: Sequence[str], peers: bool, quick: bool) -> Findings:
    sets, digits = SECTIONS[name]
    outcomes = [_outcome(known, digits, peers) for known in _problems(sets, only, quick)]
    if not outcomes:
        return Findings([], [], {})
    summary, title = Summary.of(outcomes), f"cutest {name}"
    faults = (summary.missed, summary.false_successes, summary.false_alarms)
    targets = [at_most(f"{title}: false successes", len(summary.false_successes), 0, "d")]
    if "fit" not in sets:
        targets += [
            at_most(f"{title}: missed, though a peer solves it", len(summary.missed), 1, "d"),
            at_most(f"{title}: false alarms", len(summary.false_alarms), 1, "d"),
            at_most(f"{title}: calls over the best peer's", summary.ratio, 0.46),
            at_most(f"{title}: calls until it stops, over calls until solved", summary.overrun, 1.65),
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


def disguised_section(name: str, only: Sequence[str], seed: int, quick: bool) -> Findings:
    endings: list[Ending] = []
    title = f"cutest {name}"
    for known in _problems(["one"], only, quick):
        standalone.progress(known.name)
        endings += filter(None, [ending(known, kind, DISGUISED[name], seed) for kind in KINDS])
    if not endings:
        return Findings([], [], {})
    right, untrue = sum(each.is_right for each in endings), sum(bool(each.untruths) for each in endings)
    ratio, with_gap = median_overstatement(endings)
    cells = [f"{right} of {len(endings)}", str(untrue), f"{figure(ratio, '.1f')}, in {with_gap} runs"]
    rows = [
        [
            each.name,
            each.status,
            ", ".join(each.untruths) or ("right" if each.is_right else ""),
            f"{each.calls:,}",
            *(figure(gain, ".2g") for gain in (each.accuracy, each.gap)),
        ]
        for each in endings
    ]
    tables = [
        Table(["problem", "status", "ending", "calls", "accuracy", "gap"], rows),
        Table(["right", "untrue", "accuracy over gap"], [cells]),
    ]
    targets = [at_most(f"{title}: untrue endings", untrue, 0, "d")]
    if DISGUISED[name] is None:
        targets.append(at_least(f"{title}: right", right / len(endings), 160 / 175, ".1%"))
    return Findings(tables, targets, {title: cells})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", add_help=False)
    parser.add_argument("--only", type=lambda names: names.split(","), default=[])
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    arguments, sys.argv[1:] = parser.parse_known_args()
    if unknown := sorted(set(arguments.only) - set(read_table())):
        parser.error(f"table.csv has no problem {', '.join(unknown)}")
    sys.argv += ["--quick"] * bool(arguments.only)  # a part of the problems is never written to the page
    sections = {name: partial(section, name, arguments.only, arguments.peers) for name in SECTIONS}
    sections |= {name: partial(disguised_section, name, arguments.only, arguments.seed) for name in DISGUISED}
    standalone.main(
        "cutest", sections | {"rough": lambda quick: rough_section(_problems(["one"], arguments.only, quick))}
    )
