"""What a run found."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo._base.types import Array, Indices, Value, Values
from asyncdfo._views import view
from asyncdfo.history import History

UNDETERMINED = "not determined by the data"


class Status(StrEnum):
    """Why a run ended."""

    CONVERGED = "converged"
    NOISE_FLOOR = "noise_floor"
    """Converged as far as the simulators' noise or printed digits allow."""
    MAX_EVALS = "max_evals"
    MAX_TIME = "max_time"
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


@dataclass(frozen=True, kw_only=True, eq=False)
class Link:
    """How one linked input stands at a point."""

    block: str
    name: str
    source: str
    """As it was stated."""
    sources: tuple[str, ...]
    """The blocks that feed it."""
    value: Value | None
    """What the block got. None for a file."""
    mismatch: float
    """The largest difference between that and what its sources gave."""
    agrees: bool
    tied: bool = False
    """Whether the search varied it, and brought it to agree only in the end."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """One entry of a block's `observed`, beside what the simulator gave."""

    block: str
    name: str
    measured: Array
    fitted: Array
    residuals: Array
    """(fitted − measured) / sigma, or the same of their logarithms."""
    left_out: int = 0
    """The measurements that are missing, or have a weight of 0. The arrays leave them out."""
    at: Array | None = None
    axis: str = ""
    """The name of the column that `at` comes from."""
    dates: bool = False
    """Whether `at` is in seconds since 1970."""
    names: tuple[str, ...] = ()
    """The output of each measurement, if each has its own."""
    transform: str = ""
    """"log" or "log10", if the residuals compare logarithms."""
    bound: str = ""
    """"upper" or "lower", if the measurements are bounds. One that holds has a residual of 0."""
    stderr: Array | None = None
    """Of each fitted value, if the variables have standard errors."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """How the measurements are met, and how well they determine the variables."""

    comparisons: tuple[Comparison, ...]
    validation: tuple[Comparison, ...] = ()
    """The measurements that are held out: scored, and not fitted."""
    entries: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """Those of `x` that have a standard error."""
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """Of those."""
    no_stderr: Mapping[str, str] = field(default_factory=dict)
    """Why another entry has none, such as "at its upper bound" or "not determined by the data"."""
    freedom: int | None = None
    """The residuals, less the combinations of variables that they determine."""
    variance: float = math.nan
    """The residual variance that the errors are scaled by. NaN if every measurement has a sigma."""
    note: str = ""
    """Why there are no errors at all, or what they leave out."""
    provisional: bool = False
    """Whether the errors are those at the best point of a run that has not converged."""
    nonlinear: tuple[str, ...] = ()
    """The variables whose errors are seen to mislead, since the model bends within their 95% intervals."""
    combinations: tuple[str, ...] = ()
    """What the data do determine of variables that they cannot separate, such as "a * b"."""
    prior_weight: float = 1.0
    """What the priors were multiplied by, which `target_misfit` adjusts."""

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlation(self) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(self.covariance / self.stderr / self.stderr[:, None]).clip(-1, 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """A formula's value at a point. One of a vector, or of several cases, has arrays."""

    value: Value
    stderr: Value
    """By linear propagation of the variables' errors. NaN without those, or where `note` says why."""
    at: Array | None = None
    """The axis of a curve, such as time."""
    labels: tuple[str, ...] = ()
    """What tells the entries apart, if there are cases."""
    nonlinear: bool = False
    """Whether its error is seen to mislead, since it bends within its 95% interval."""
    note: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Optimum:
    """A point that meets the limits, and at which a local search has ended."""

    x: Array
    fun: float
    variables: Mapping[str, Any]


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
    variables: Mapping[str, Any]
    """A float or an array for each. Whole numbers are ints, and a choice is its text."""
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
    links: Mapping[str, Link] = field(default_factory=dict)
    """Each linked input, by a name such as "separator.feed"."""
    noise: Mapping[str, float] = field(default_factory=dict)
    """The noise in the cost of each block that has any, stated or estimated."""
    roughness: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """For each block that has proved rough, the standard deviation of its outputs about their trends."""
    accuracy: float = math.nan
    """After a success: a new run from the answer should gain no more than this in the objective."""
    fit: Fit | None = None
    """None unless a block has measurements, and so are `stderr` and the three after it."""
    predictions: Mapping[str, Prediction] = field(default_factory=dict)
    sensitivities: Mapping[str, Values] = field(default_factory=dict)
    """After a success: the slope of "objective", each constraint and each prediction, by free variable."""
    optima: tuple[Optimum, ...] = ()
    """After a global search: the distinct local optima that it found, best first."""
    folder: Path | None = None
    history: History = field(default_factory=History)
    """Every iterate and every call."""

    @property
    def success(self) -> bool:
        return self.status in (Status.CONVERGED, Status.NOISE_FLOOR)

    @property
    def is_consistent(self) -> bool:
        """Whether every linked input is what its sources gave. It is after a success."""
        return all(link.agrees for link in self.links.values())

    @property
    def stderr(self) -> Array | None:
        """One for each entry of `x`. Where it is NaN, `fit.no_stderr` or `fit.note` says why."""
        if self.fit is None:
            return None
        errors = np.full(self.x.size, np.nan)
        errors[self.fit.entries] = self.fit.stderr
        return errors

    @property
    def covariance(self) -> Array | None:
        """With NaN in the row and the column of an entry that has no standard error."""
        return None if self.fit is None else self._square(self.fit.entries, self.fit.covariance)

    @property
    def correlation(self) -> Array | None:
        return None if self.fit is None else self._square(self.fit.entries, self.fit.correlation)

    @property
    def residuals(self) -> Array | None:
        """(output − observed) / sigma, block after block."""
        if self.fit is None:
            return None
        return np.concatenate([np.zeros(0), *(each.residuals for each in self.fit.comparisons)])

    def _square(self, entries: Indices, part: Array) -> Array:
        whole = np.full((self.x.size, self.x.size), np.nan)
        whole[np.ix_(entries, entries)] = part
        return whole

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
