"""The frozen messages between the coordinator, a block's search and its simulator.

The coordinator sends each block an order, and the block replies with a `Report`. Points are in scales: each
variable is divided by its own. A block's `values` are its cost, signed for a minimization, then its coupled
outputs, flattened and in the user's units.
"""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple, Protocol, TypeAlias, TypeVar

from asyncdfo._base.types import Array, Indices, Mask, Values
from asyncdfo.events import Reason
from asyncdfo.options import Options

UNCERTIFIED: Reason = "misfit"
"""No step helps, yet the gradient could not be shown small. Events have always given it this name.

Everywhere else, a misfit is the sum of squared residuals of a block with measurements.
"""


@dataclass(frozen=True, slots=True)
class Answer:
    """What came of asking a simulator for one point."""

    point: Array
    """The point really run, which differs from the one asked for if the deck rounded it."""
    outputs: Values | None
    """Finite, with the same names and shapes in every call. None if the call and its retries failed."""
    digits: Mapping[str, float] = field(default_factory=dict)
    calls: int = 1
    error: str | None = None


@dataclass(frozen=True, slots=True)
class RawCall:
    """A call as the audit sees it."""

    x: Array
    """The block's free inputs as they were really run, in the user's units."""
    outputs: Values | None
    is_inherited: bool
    """Whether an earlier run has made it."""
    rounding: Array | float = 0.0
    """How far the deck has moved each input from the one asked for."""


@dataclass(frozen=True, slots=True)
class Entry:
    """One point in a block's ledger."""

    id: int
    point: Array
    """As it was submitted."""
    answer: Answer | None = None
    """None while the call is pending."""


class Urgency(IntEnum):
    """How much a call is wanted, under `priority = "time"`."""

    NEEDED = 0
    SOON = 1
    """It will be needed once another has arrived."""
    SPARE = 2
    """It would improve the next step."""
    LATE = 3
    """It is still welcome if it has begun."""


class Offer(NamedTuple):
    """A point that may be called though nothing waits for it."""

    point: Array
    urgency: Urgency


class Pace(NamedTuple):
    """What the numerics are told of the clock, with each delivery. The journal records it."""

    time: float = 0.0
    seconds: float = 0.0
    """How long the block's calls take. Zero until one has."""
    undelivered: int = 0
    """Its calls that count against the budget but are not in its ledger: running, cancelled or unused."""
    warnings: int = 0
    """How often the run has been told that its time is nearly up. The journal has these as notices."""


T = TypeVar("T")
Asking: TypeAlias = Generator[Sequence[Entry], Mapping[int, Answer], T]
"""Yields the entries whose calls are to start, receives answers by id as they arrive, and returns a T."""


class Misfit(Protocol):
    """How a block's cost follows from its outputs, where these are compared with measurements."""

    @property
    def huber(self) -> float | None:
        """A residual r costs r², but beyond this threshold d it costs 2·d·|r| − d²."""

    def residuals(self, outputs: Values) -> Array:
        """Interpolated and divided by sigma. Every answer of a block has equally many."""

    def raw(self, outputs: Values) -> list[Array]:
        """The numbers that the residuals are made of, as printed, by output. Always equally many."""

    def spread(self, raw_noise: Array, outputs: Values) -> Array:
        """The noise in each residual, from that in each raw number and from what the user has stated."""


@dataclass(frozen=True, slots=True)
class Brief:
    """All that a block's search knows of the problem."""

    number: int
    lower: Array
    upper: Array
    outputs: tuple[str, ...]
    """The names of the outputs that constraints use."""
    smooth: bool
    noise: Mapping[str, float]
    options: Options
    weight: float = 1.0
    """What the objective multiplies the block's cost by."""
    misfit: Misfit | None = None
    log_outputs: tuple[int, ...] = ()
    """The places, among the coupled outputs, of those whose values are their logarithms."""
    kept_for_audit: int = 0
    """The calls that a search must leave. Only a global one would spend them all."""


@dataclass(frozen=True, slots=True)
class Start:
    """Run this point, and the first samples around it."""

    point: Array
    radius: float
    stretch: Array
    """From now on, the scales of the block's inputs are this many times those of its brief."""
    afresh: bool = False
    """Whether the models are to forget all earlier samples."""


@dataclass(frozen=True, slots=True)
class SolveSubproblem:
    """A block's part of a sweep: minimize f + Σ penalty/2 · (exposed − target)², which is (23).

    The block stops when its radius is within the tolerance. What it exposes are its shared inputs and its
    coupled outputs.
    """

    shared: Indices
    """The inputs that are exposed. All coupled outputs follow them, in the user's units."""
    target: Array
    penalty: Array
    tolerance: float
    descend: bool = True
    """False where joint steps do the descending, so that a block need only show that it is there."""


@dataclass(frozen=True, slots=True)
class TryStep:
    """Run this point, the block's part of a joint step. The block does not move until told to."""

    point: Array
    weights: Array
    """How much each of the block's coupled outputs counts in the merit, beside its cost."""


@dataclass(frozen=True, slots=True)
class EndStep:
    """Move to the point just tried, or stay, and take this radius."""

    move: bool
    radius: float
    model_failed: bool
    """Whether the step has failed, and this block's model has done poorly in it."""
    test_noise: bool = False
    """Whether so many recent steps have failed that noise may be the cause."""


@dataclass(frozen=True, slots=True)
class Confirm:
    """Run exactly this point, with the call kept in reserve if need be."""

    point: Array


@dataclass(frozen=True, slots=True)
class Visit:
    """Run these points, which lie on the grids. The report speaks of the first."""

    points: Sequence[Array]


@dataclass(frozen=True, slots=True)
class Explore:
    """A block's part of a wide sweep: lower the cost by moving these inputs, within so many calls."""

    point: Array
    moving: Mask
    how: Literal["nearby", "widely", "roaming"]
    """Until no neighbouring value helps; all over the box; or likewise, but only to learn, with no move."""
    calls: float


@dataclass(frozen=True, slots=True)
class BeginLocalRun:
    """Begin a local run, in which the other inputs stay as in this point. Its orders know only of these."""

    brief: Brief
    point: Array
    moving: Mask
    start: Start


@dataclass(frozen=True, slots=True)
class Probe:
    """Run these inputs, which are in the user's units, and report every raw call. No model sees them yet."""

    inputs: Sequence[Array]
    reserve: int = 0
    """The calls that must be left in the budget."""


@dataclass(frozen=True, slots=True)
class Restate:
    """Take up the block in other scales, for a new search."""


@dataclass(frozen=True, slots=True)
class Outside:
    """An order from a layer above the numerics, which never reaches a search."""


LocalOrder: TypeAlias = Start | SolveSubproblem | TryStep | EndStep | Confirm
Order: TypeAlias = LocalOrder | Visit | Explore | BeginLocalRun | Probe | Restate | Outside


@dataclass(frozen=True, slots=True)
class Model:
    """A local model of each of a block's values, as a function of the step from its point."""

    gradient: Array
    """Shape (values, inputs)."""
    hessian: Array
    """Shape (values, inputs, inputs)."""
    cuts: Array | None = None
    """For a cost with kinks, shape (cuts, 1 + inputs): its model gains max(cuts @ [1, step])."""
    walls: Array | None = None
    """Shape (walls, 1 + inputs): calls have failed where walls @ [1, step] > 0."""
    expand: Callable[[Array], tuple[float, Array, Array]] | None = None
    """Where the cost's model is more than a quadratic: its change, gradient and Hessian at a step."""
    output_cuts: Array | None = None
    """For outputs with kinks, shape (cuts, outputs, 1 + inputs): each piece's distance, then its slopes."""


@dataclass(frozen=True, slots=True)
class Roughness:
    """What a block has measured beyond the noise that is stated or that its digits show."""

    levels: Array
    """The standard deviation of each value about its trend. All zero for a cliff or a narrow peak."""
    length: float = 0.0
    """Of the ray on which it has shown. Zero if that was too short to matter."""
    share: float = 0.0
    """The largest level, against its value's change over one scale."""


@dataclass(frozen=True, slots=True)
class Report:
    """A block's reply to an order. After `TryStep` and `Confirm` it speaks of the point just run."""

    point: Array
    values: Array | None
    """None if there is no value at the point."""
    outputs: Values
    radius: float
    reason: Reason
    calls: int
    failures: int
    model: Model | None = None
    noise: Array | None = None
    floor: float = 0.0
    """The radius below which noise or rounding makes calls worthless."""
    certified_radius: float = 0.0
    """The least radius on which the model is fully linear with no further call."""
    rounding: float = 0.0
    """The farthest that the deck's format has moved a point."""
    obstacle: Reason | None = None
    """What keeps the block from making another call, if anything."""
    error: str | None = None
    roughness: Roughness | None = None
    breakdown: str | None = None
    """The error, if the block's numerics could not carry out the order."""
    raw_calls: Sequence[RawCall] = ()
    """After `Probe`: all of the block's calls."""
    probed: Sequence[RawCall] = ()
    """After `Probe`: the call for each of its inputs."""
    is_fit: bool = False
    """Whether its model is made of models of residuals."""
    pace: Pace | None = None
    """Under `priority = "time"`."""
    left: float = math.inf
    """The calls that it may still make. This and all that follow are for a wide search."""
    calls_per_point: float = 1.0
    """More than one where a loop of links is converged at each point, or calls are retried."""
    has_more: bool = False
    """After Explore: whether some neighbouring values are still to be tried."""
    samples: tuple[Array, Array] | None = None
    """All its points that have values, and those."""
    optima: tuple[tuple[Array, float], ...] = ()
    """After Explore: its local optima, with their costs."""


@dataclass(frozen=True, slots=True)
class Round:
    """Orders by block number. The coordinator goes on when all of these blocks have reported."""

    kind: Literal["start", "sweep", "joint", "final"]
    orders: Mapping[int, Order]
    tolerance: float
