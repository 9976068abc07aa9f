"""Generated problems and checks of the method's invariants, for testing your own adapters and settings.

Needs Hypothesis. Each check raises AssertionError, and recomputes what it can from the true functions.
"""

from asyncdfo.testing._case import Case, Term
from asyncdfo.testing._invariants import (
    check_calls,
    check_descent,
    check_gate,
    check_gradient_bound,
    check_invariants,
    check_multipliers,
    check_readings,
    check_repeatable,
)
from asyncdfo.testing._links import check_links
from asyncdfo.testing._promises import check_infeasible, check_limits, check_restart, check_success
from asyncdfo.testing._run import Run, SystemRun, record, record_system
from asyncdfo.testing._strategies import cases, delays, systems
from asyncdfo.testing._system import System, Unit

__all__ = [
    "Case", "Run", "System", "SystemRun", "Term", "Unit", "cases", "check_calls", "check_descent",
    "check_gate", "check_gradient_bound", "check_infeasible", "check_invariants", "check_limits",
    "check_links", "check_multipliers", "check_readings", "check_repeatable", "check_restart",
    "check_success", "delays", "record", "record_system", "systems",
]  # fmt: skip
