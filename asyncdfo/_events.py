"""The events that a `History` is made of. `events` exports them, and adds the one that holds a `Result`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from asyncdfo._base.types import Array, Indices, Mask, Values

Reason: TypeAlias = Literal["reached", "noise", "budget", "failures", "misfit", "explored"]
"""Why a block stopped searching: it reached its tolerance, or what kept it from that.

"misfit" means that no step helps, yet the gradient could not be shown small: a kink, or unstated noise.
"explored" ends a sweep in which it has searched its discrete variables, or its whole box.
"""


@dataclass(frozen=True, slots=True, kw_only=True)
class RunStarted:
    blocks: tuple[str, ...]
    labels: tuple[str, ...]
    """A name for each entry of `x`, such as "T" or "flow[2]"."""
    lower: Array
    upper: Array
    max_evals: int | None
    workers: int | None
    maximize: bool
    folder: Path | None
    log: Mask | None = None
    """Which entries of `x` are searched by ratios. None if none is."""
    time: float = 0.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Notice:
    """Something the user should know, such as a start that was moved inside its bounds."""

    text: str


@dataclass(frozen=True, slots=True, kw_only=True)
class CallStarted:
    """A call has its worker and its licence."""

    block: str
    number: int
    time: float
    spare: bool = False
    """Whether it only fills an idle worker, under `priority = "time"`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class CallCancelled:
    """A spare call was stopped, because a needed one wanted its worker or its licence."""

    block: str
    number: int
    started: float
    time: float
    replayed: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class JobChanged:
    """A call that has started is a cluster job, which now waits in the queue or has begun to run."""

    block: str
    number: int
    job: str | None
    """The scheduler's id, once it is known."""
    state: Literal["queued", "running"]
    seconds: float
    """For how long it has run. A job that a resumed run adopts may have begun long ago."""
    time: float


@dataclass(frozen=True, slots=True, kw_only=True)
class CallFinished:
    block: str
    number: int
    inputs: Values
    outputs: Values | None
    """None if the call failed."""
    error: str | None
    attempt: int
    """0 for the first try at this point, then 1 for the first retry."""
    started: float
    time: float
    replayed: bool = False
    """Whether it was read from the journal and not run again."""
    job_seconds: float | None = None
    """For how long its cluster job ran. The rest of the time since `started` was spent in the queue."""
    spare: bool = False
    """Whether no step was waiting for it when it ended."""

    @property
    def seconds(self) -> float:
        """How long the simulator took."""
        return self.time - self.started if self.job_seconds is None else self.job_seconds


@dataclass(frozen=True, slots=True, kw_only=True)
class RoundStarted:
    """The coordinator has sent these blocks to work, and waits for all of them."""

    kind: Literal["start", "sweep", "joint", "final"]
    blocks: tuple[str, ...]
    tolerance: float
    """The radius tolerance ε₄."""
    time: float


@dataclass(frozen=True, slots=True, kw_only=True)
class BlockArrived:
    """A block has done its part of the round, and waits at the gate."""

    block: str
    radius: float
    reason: Reason
    time: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Layout:
    """Where a block sits in x̄. Its coupling rows are its shared inputs, then its coupled outputs."""

    name: str
    inputs: Indices
    """The entries of x̄ that are the block's free inputs."""
    shared: Mask
    """Which of those are coupled. The others are the block's alone, and x̄ mirrors them."""
    output_names: tuple[str, ...]
    outputs: Indices
    """The entries of x̄ for those outputs, flattened."""
    rows: slice
    """The block's part of the slack, the multipliers and the penalty."""


@dataclass(frozen=True, slots=True, kw_only=True)
class State:
    """The variables of the method, in scaled units and for a minimization: enough to recompute L."""

    layout: tuple[Layout, ...]
    scale: Array
    """x̄ times this is in the user's units."""
    free: Indices
    """The entries of `x` that the first entries of x̄ stand for. Coupled outputs follow them in x̄."""
    points: tuple[Array, ...]
    """Each block's own x_i."""
    consensus: Array
    """x̄."""
    slack: Array
    """z."""
    multiplier: Array
    """y."""
    slack_multiplier: Array
    """λ."""
    multiplier_limit: float
    """The half-width of the box that holds λ."""
    penalty: Array
    """β, one a coupling row. ρ is twice that."""
    radii: Array
    reasons: tuple[Reason, ...]
    radius_tolerance: float
    """The ε₄ that the last sweep was gated on."""
    restated: bool = False
    """Whether a log variable has gone over to a linear scale, or an output to a log scale."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Iterate:
    """The method has moved. A callback gets those of kind "sweep" and "joint"."""

    kind: Literal["outer", "sweep", "joint"]
    """"outer" opens an outer iteration, with a new λ and β."""
    outer: int
    inner: int
    x: Array
    """All variables in the user's units, within the bounds and the linear constraints on variables."""
    fun: float
    """The objective at the blocks' own points, which may differ slightly from `x`."""
    nfev: Indices
    lagrangian: float
    """In the user's sign: it falls when minimizing, and rises when maximizing."""
    residuals: Mapping[str, float]
    """By name: "blocks", "consensus" and "coupling" of the inner test, and "slack" of the outer one."""
    tolerances: Mapping[str, float]
    """Under the same names, and "radius"."""
    nit: int = 0
    """The sweeps and joint steps so far."""
    best: float = math.nan
    """The best objective so far at a point that all blocks have run and that meets the limits, or NaN."""
    state: State | None = None
    """None when read from a run folder."""
    time: float = 0.0
