"""The benchmark's problems, in sets."""

from benchmarks.problems.case import Case
from benchmarks.problems.flowsheet import Flowsheet
from benchmarks.problems.kinked import NONSMOOTH
from benchmarks.problems.plants import FLOWSHEETS
from benchmarks.problems.standard import CONSTRAINED, ROUGH, SMOOTH, arwhead, rosenbrock
from benchmarks.problems.varied import MORE_CONSTRAINED, MORE_SMOOTH, SINGLE

__all__ = [
    "CONSTRAINED", "FLOWSHEETS", "MORE_CONSTRAINED", "MORE_SMOOTH", "NONSMOOTH", "ROUGH", "SINGLE", "SMOOTH",
    "Case", "Flowsheet", "arwhead", "rosenbrock",
]  # fmt: skip
