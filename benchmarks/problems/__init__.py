"""The benchmark's problems, in sets."""

from benchmarks.problems.case import Case
from benchmarks.problems.standard import CONSTRAINED, ROUGH, SMOOTH, arwhead, rosenbrock

__all__ = ["CONSTRAINED", "ROUGH", "SMOOTH", "Case", "arwhead", "rosenbrock"]
