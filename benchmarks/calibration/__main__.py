"""Calibration against DFO-LS and SciPy's least_squares. --nist DIR, with NIST's files, adds that section."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import standalone
from benchmarks.calibration.experiments import experiments
from benchmarks.calibration.forecasts import forecasts
from benchmarks.calibration.nist import nist
from benchmarks.calibration.size import size
from benchmarks.findings import Findings

if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--nist", type=Path)
    arguments, sys.argv[1:] = parser.parse_known_args()
    sections: dict[str, Callable[[bool], Findings]] = {
        "experiments": experiments,
        "size": size,
        "forecasts": forecasts,
    }
    if arguments.nist is not None:
        sections["nist"] = partial(nist, arguments.nist)
    standalone.main("calibration", sections)
