"""Derivative-free optimization of coupled, expensive simulators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from asyncdfo._base.version import __version__ as __version__
from asyncdfo._views import register as _register_views

if TYPE_CHECKING:
    from asyncdfo._api import load, minimize, resume, resume_async, solve, solve_async
    from asyncdfo._evaluate import evaluate
    from asyncdfo._least_squares import least_squares
    from asyncdfo._scipy import scipy_method
    from asyncdfo._vary.solving import vary
    from asyncdfo.adapters import FMU, Command, Dakota, Isolated, Nomad, Pest, Worker
    from asyncdfo.curve import Curve
    from asyncdfo.errors import (
        AsyncDFOError,
        CallFailed,
        ClusterError,
        ProblemError,
        RunFolderError,
        SimulatorError,
    )
    from asyncdfo.evaluation import Evaluation
    from asyncdfo.history import History
    from asyncdfo.matrix import MatrixProblem, MatrixResult
    from asyncdfo.options import Options
    from asyncdfo.problem import Block, OutputConstraint, Problem, Variable
    from asyncdfo.regularizers import L1, Box, NonNegative, Prox, Ridge
    from asyncdfo.result import Comparison, Fit, Limit, Link, Optimum, Prediction, Result, Status
    from asyncdfo.simulator import Call, Reading, Simulator

_register_views("asyncdfo._report.views")  # How results print and export themselves.

__all__ = [
    "FMU", "L1", "AsyncDFOError", "Block", "Box", "Call", "CallFailed", "ClusterError", "Command",
    "Comparison", "Curve", "Dakota", "Evaluation", "Fit", "History", "Isolated", "Limit", "Link",
    "MatrixProblem", "MatrixResult", "Nomad", "NonNegative", "Optimum", "Options", "OutputConstraint", "Pest",
    "Prediction", "Problem", "ProblemError", "Prox", "Reading", "Result", "Ridge", "RunFolderError",
    "Simulator", "SimulatorError", "Status", "Variable", "Worker", "evaluate", "least_squares", "load",
    "minimize", "resume", "resume_async", "scipy_method", "solve", "solve_async", "vary",
]  # fmt: skip

# Names load on first use, so that `--help` and child processes do not wait for SciPy.
_HOMES = {
    "_api": "load minimize resume resume_async solve solve_async",
    "_evaluate": "evaluate",
    "_least_squares": "least_squares",
    "_scipy": "scipy_method",
    "_vary.solving": "vary",
    "adapters": "FMU Command Dakota Isolated Nomad Pest Worker",
    "curve": "Curve",
    "errors": "AsyncDFOError CallFailed ClusterError ProblemError RunFolderError SimulatorError",
    "evaluation": "Evaluation",
    "history": "History",
    "matrix": "MatrixProblem MatrixResult",
    "options": "Options",
    "problem": "Block OutputConstraint Problem Variable",
    "regularizers": "L1 Box NonNegative Prox Ridge",
    "result": "Comparison Fit Limit Link Optimum Prediction Result Status",
    "simulator": "Call Reading Simulator",
}


def __getattr__(name: str) -> Any:
    if name in ("events", "plot", "testing"):
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
