"""What a run found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

from asyncdfo._base.types import Array, Indices, Value, Values
from asyncdfo._views import view
from asyncdfo.history import History


class Status(StrEnum):
    """Why a run ended."""

    CONVERGED = "converged"
    NOISE_FLOOR = "noise_floor"
    """Converged as far as the simulators' noise or printed digits allow."""
    MAX_EVALS = "max_evals"
    STALLED = "stalled"
    """No step helps any more, yet the point could not be shown to be stationary."""
    STOPPED = "stopped"
    """The callback raised StopIteration."""
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"
    UNFINISHED = "unfinished"
    """Read from the folder of a run that is still going, or was killed."""


@dataclass(frozen=True, kw_only=True)
class Limit:
    """How one constraint stands at a point. A constraint on a vector, or on several cases, has arrays."""

    value: Value
    """Its left side, or the side that is not a plain number."""
    lower: Value
    upper: Value
    """What `value` must lie between. A side that is open is infinite."""
    margin: Value
    """How far `value` is inside the nearer of the two. It is negative outside."""
    met: bool
    labels: tuple[str, ...] = ()
    """What tells the entries apart, such as the names of cases. Without them, entries are numbered."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """One consistent point, and what the simulators gave there. Everything is in the user's units."""

    status: Status
    message: str
    x: Array
    """All variables in the order they were stated, fixed ones included."""
    fun: float
    nfev: Indices
    """Calls, one count a block."""
    nit: int
    """Sweeps and joint steps."""
    variables: Values
    prices: Values
    """For each constraint, the change of the best objective for one more unit on its right-hand side."""
    outputs: Mapping[str, Values]
    """Every output of every block."""
    calls: Mapping[str, int]
    failures: Mapping[str, int]
    active_bounds: Mapping[str, str] = field(default_factory=dict)
    """"lower" or "upper", for each entry that sits on a bound, such as "T" or "flow[2]"."""
    constraints: Mapping[str, Limit] = field(default_factory=dict)
    """Each constraint's value and margin."""
    violations: Mapping[str, Value] = field(default_factory=dict)
    """The constraints that do not hold, and by how much."""
    noise: Mapping[str, float] = field(default_factory=dict)
    """The noise in the cost of each block that has any, stated or estimated."""
    folder: Path | None = None
    history: History = field(default_factory=History)
    """Every iterate and every call."""

    @property
    def success(self) -> bool:
        return self.status in (Status.CONVERGED, Status.NOISE_FLOOR)

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: fun={self.fun:.10g}, {self.x.size} variables, "
            f"{self.nfev.max(initial=0)} calls of the busiest block>"
        )

    def __str__(self) -> str:
        return self.summary()

    def summary(self, *, details: bool = False) -> str:
        """The text that `print` shows. With `details`, the method's own quantities follow it."""
        return str(view("plain")(self, details=details))

    def __rich__(self) -> Any:
        return view("renderable")(self)

    def _repr_html_(self) -> str:
        return str(view("notebook")(self))
