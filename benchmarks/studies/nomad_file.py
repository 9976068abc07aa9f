"""Imports a NOMAD parameter file and runs it for each seed. Reports the best value that meets the limits."""

import argparse
import math
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import asyncdfo
from benchmarks import page
from benchmarks.findings import Findings, Table, Target, figure
from benchmarks.standalone import progress


class Best(NamedTuple):
    value: float
    """Infinite if no call has met the limits."""
    calls: int
    status: str


def best_call(result: asyncdfo.Result) -> float:
    """As NOMAD judges: no constraint may be above zero, with no leeway for noise."""
    calls = (call.outputs for call in result.history.calls() if call.outputs)
    within = (own for own in calls if all(own[name] <= 0 for name in own if re.fullmatch(r"c\d+", name)))
    return min((float(own["cost"]) for own in within), default=math.inf)


def run(study: Path, budget: int, seed: int) -> Best:
    """Nothing is written beside the study. Raises `ValueError` if it cannot be imported or started."""
    with tempfile.TemporaryDirectory() as scratch:
        problem, folder = Path(scratch, "problem.toml"), Path(scratch, "run")
        ended = _command("import", study.absolute(), "--out", problem)
        if ended.returncode:
            raise ValueError(ended.stderr.strip())
        before, _, after = problem.read_text(encoding="utf-8").partition("\n[options]\n")
        problem.write_text(f"{before}\n[options]\nseed = {seed}\n{after}", encoding="utf-8")
        ended = _command("run", problem, "--out", folder, "--max-evals", budget)
        try:
            result = asyncdfo.load(folder)
        except asyncdfo.RunFolderError as error:
            raise ValueError(ended.stderr.strip()) from error
        if result.status is asyncdfo.Status.FAILED:
            progress(result.message)
        return Best(best_call(result), int(result.nfev.max(initial=0)), str(result.status))


def _command(*words: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [sys.executable, "-m", "asyncdfo", *map(str, words)], capture_output=True, text=True
    )


def main(words: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies.nomad_file", description=__doc__)
    parser.add_argument("file", type=Path, help="a NOMAD parameter file, whose program is ready to run")
    parser.add_argument("--budget", type=int, default=400, help="calls for each seed")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--beat", type=float, default=math.inf, help="the median must be lower: --beat=-3e7")
    parser.add_argument("--row", metavar="NAME", help="write the figures into this row of the page")
    arguments, runs = parser.parse_args(words), {}
    for seed in arguments.seeds:
        try:
            runs[seed] = run(arguments.file, arguments.budget, seed)
        except ValueError as error:
            parser.error(str(error))
        progress(f"seed {seed}: {runs[seed].value:.7g}")
    median = statistics.median(each.value for each in runs.values())
    rows = [
        [str(seed), figure(each.value, ".7g"), str(each.calls), each.status] for seed, each in runs.items()
    ]
    print(page.markdown(Table(["seed", "best within the limits", "calls", "status"], rows)), end="\n\n")
    if arguments.row:
        cells = [str(arguments.budget), "; ".join(row[1] for row in rows), figure(median, ".7g")]
        page.write(page.PAGE.parent, arguments.row, Findings([], [], {arguments.row: cells}))
    return page.verdict(
        [Target("median", f"< {arguments.beat:.7g}", figure(median, ".7g"), median < arguments.beat)]
    )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
