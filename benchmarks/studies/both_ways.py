"""Each study in its own tool, and imported. Every tool runs the same driver, until it stops by itself."""

import json
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks.problems.case import Array

CRATE = Path(__file__).parent / "crate"
WELL = Path(__file__).parents[2] / "examples" / "well"


class Answer(NamedTuple):
    objective: float
    point: list[float]
    calls: int
    status: str = ""
    """Of our own runs."""


def _output(folder: Path, *words: str) -> str:
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, check=True).stdout


def imported(study: Path) -> Answer:
    _output(study.parent, sys.executable, "-m", "asyncdfo", "import", study.name)
    words = [sys.executable, "-m", "asyncdfo", "run", "problem.toml", "--json"]
    result = json.loads(subprocess.run(words, cwd=study.parent, capture_output=True).stdout)
    point, calls = list(result["variables"].values()), sum(result["calls"].values())
    return Answer(result["objective"], point, calls, result["status"])


def in_dakota(study: Path) -> Answer:
    report = _output(study.parent, "dakota", study.name)

    def numbers(heading: str) -> list[float]:
        return [
            float(row.split()[0])
            for row in re.findall(rf"{heading}.*\n((?: .*\n)+)", report)[-1].splitlines()
        ]

    calls = int(re.findall(r"evaluation summary.*\((\d+) new", report)[-1])
    return Answer(numbers("Best objective")[0], numbers("Best parameters"), calls)


def in_nomad(study: Path) -> Answer:
    """NOMAD's package reads the same lines, but leaves it to us to call the driver."""
    import PyNomad

    lines = [line for line in study.read_text().splitlines() if not line.startswith("#")]
    (driver,) = (line for line in lines if line.startswith("BB_EXE"))
    lines.remove(driver)

    def black_box(point: Any) -> int:
        values = (repr(point.get_coord(index)) for index in range(point.size()))
        (study.parent / "point").write_text(" ".join(values) + "\n")
        point.setBBO(_output(study.parent, f"./{driver.split()[1]}", "point").strip().encode())
        return 1

    result = PyNomad.optimize(black_box, [], [], [], lines)
    return Answer(result["f_single_best"], result["x_single_best"], result["nb_evals"])


def in_scipy(study: Path) -> Answer:
    """PEST's objective for the well, written out. PEST's own method is Levenberg and Marquardt's too."""
    rows = re.findall(r"^[en]\d+ +(\S+) +(\S+)", study.read_text(), re.MULTILINE)
    measured, weights = np.array(rows, dtype=float).T
    calls = []

    def residuals(logarithms: Array) -> Array:
        along, storage = 10**logarithms
        calls.append(logarithms)
        (study.parent / "well.in").write_text(f"tx {along}\nty {along / 2}\ns {storage}\nq 800\n")
        _output(study.parent, sys.executable, "theis.py")
        drawdowns = np.loadtxt(study.parent / "well.out", comments="piezometer")[:, 1]
        return np.append(weights * (drawdowns - measured), 2 * (logarithms[1] + 3.5))

    # The default step of the differences would be lost in the seven decimals that the model prints.
    fit = least_squares(residuals, [2.0, -3.0], bounds=([0, -6], [4, -1]), diff_step=[1e-4, 1e-4])
    return Answer(2 * float(fit.cost), (10**fit.x).tolist(), len(calls))


STUDIES: dict[str, tuple[Path, str, Callable[[Path], Answer]]] = {
    "dakota": (CRATE / "crate.in", "Dakota's conmin_mfd", in_dakota),
    "nomad": (CRATE / "param.txt", "NOMAD", in_nomad),
    "pest": (WELL / "well.pst", "SciPy's least_squares", in_scipy),
}


def both_ways(tool: str, scratch: Path) -> tuple[Answer, Answer]:
    """Ours and theirs, each in a copy of the study."""
    study, _, solve = STUDIES[tool]
    spare = shutil.ignore_patterns("problem.toml", "runs")
    ours, theirs = (
        shutil.copytree(study.parent, scratch / name, ignore=spare) for name in ("ours", "theirs")
    )
    return imported(ours / study.name), solve(theirs / study.name)
