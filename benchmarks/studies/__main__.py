"""A study for each of Dakota, NOMAD and PEST: the optimum and the calls, there and once imported."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import standalone
from benchmarks.findings import Findings, Table, Target, at_most
from benchmarks.studies.both_ways import STUDIES, both_ways

AGREEMENT = 1e-3
"""Of the two objectives, relative. The other tools' own tolerances allow little more."""


def side_by_side(tool: str, quick: bool) -> Findings:
    if tool == "dakota" and not shutil.which("dakota"):
        sys.exit("This needs dakota on PATH. It installs from conda-forge.")
    with tempfile.TemporaryDirectory() as scratch:
        ours, theirs = both_ways(tool, Path(scratch))
    peer = STUDIES[tool][1]
    rows = [
        [name, f"{each.objective:.7g}", str(each.calls)]
        for name, each in (("asyncdfo", ours), (peer, theirs))
    ]
    gap = abs(ours.objective / theirs.objective - 1)
    figures = [f"{rows[0][2]} calls, {rows[0][1]}", f"{peer}: {rows[1][2]} calls, {rows[1][1]}"]
    return Findings(
        [Table([STUDIES[tool][0].name, "objective", "calls to stop"], rows)],
        [
            at_most(f"{tool}: gap between the optima", gap, AGREEMENT, ".0e"),
            Target(f"{tool}: status", "a success", ours.status, ours.status in ("converged", "noise_floor")),
        ],
        {f"studies {tool}": figures},
    )


if __name__ == "__main__":
    standalone.main("studies", {tool: partial(side_by_side, tool) for tool in STUDIES})
