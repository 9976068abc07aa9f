"""The peers' calls from the last full run. They do not change with our solver, and take most of the time."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from benchmarks.meter import Measurement

FILE = Path(__file__).with_suffix(".csv")
PeerRuns: TypeAlias = Mapping[tuple[str, str], Measurement]
"""By problem and peer."""


def read(file: Path = FILE) -> PeerRuns:
    with file.open(encoding="utf-8", newline="") as lines:
        return {
            (row["problem"], row["peer"]): Measurement(
                reached=int(row["calls"]) if row["end"] == "solved" else None,
                spent=int(row["calls"] or 0),
                cut_off=row["end"] == "cut off",
            )
            for row in csv.DictReader(lines)
        }


def write(runs: PeerRuns, file: Path = FILE) -> None:
    with file.open("w", encoding="utf-8", newline="") as lines:
        table = csv.writer(lines, lineterminator="\n")
        table.writerow(["problem", "peer", "calls", "end"])
        for key, run in sorted(runs.items()):
            end = "solved" if run.reached else "cut off" if run.cut_off else "gave up"
            table.writerow([*key, run.reached or run.spent or "", end])
