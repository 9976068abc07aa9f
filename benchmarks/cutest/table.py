"""What is known of each problem: its best value, and the calls that the peers were recorded to need."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

PEERS = ("differences", "cobyqa", "dfols", "marquardt")
DIGITS = 6
QUICK = (
    "BT9", "DENSCHNA", "DIXMAAND", "HAGER2", "HS26", "HS62", "HS77", "LMINSURF", "MADSEN", "MIFFLIN2",
    "ODFITS", "ZECEVIC2",
)  # fmt: skip
"""A dozen that take little time: one block and many, with no constraints, linear ones and curved ones."""


@dataclass(frozen=True)
class Known:
    name: str
    set: str
    """"one" black box, "many" blocks, or the residuals of a "fit"."""
    best: float
    tolerance: float
    sizes: tuple[float, ...]
    """What each constraint's violation is divided by."""
    calls: Mapping[int | None, Mapping[str, int]]
    """By the digits printed, the calls of each peer that solved it."""

    def fewest(self, digits: int | None) -> int | None:
        return min(self.calls[digits].values(), default=None)


def read_table() -> dict[str, Known]:
    """In table.csv a peer has "-" if it failed, and nothing if it does not apply. a*3 stands for a a a."""
    with Path(__file__).with_name("table.csv").open(encoding="utf-8", newline="") as file:
        return {row["problem"]: _known(row) for row in csv.DictReader(file)}


def _known(row: Mapping[str, str]) -> Known:
    runs = [word.partition("*") for word in row["sizes"].split()]
    return Known(
        name=row["problem"],
        set=row["set"],
        best=float(row["best"]),
        tolerance=float(row["tolerance"]),
        sizes=tuple(float(size) for size, _, count in runs for _ in range(int(count or 1))),
        calls={
            digits: {peer: int(row[peer + suffix]) for peer in PEERS if row[peer + suffix].isdigit()}
            for digits, suffix in ((None, ""), (DIGITS, f" {DIGITS}"))
        },
    )
