"""A problem stated by name."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from asyncdfo.regularizers import Regularizer
from asyncdfo.simulator import Simulator


@dataclass(frozen=True)
class Variable:
    """A number, a vector or a choice to optimize. Equal bounds fix it."""

    start: ArrayLike
    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    _: KW_ONLY
    scale: ArrayLike | None = None
    """The size of a large change. By default it comes from the bounds, or else from the start."""
    log: ArrayLike = False
    """Whether to search its logarithm. It is still stated, passed and reported in its own units."""
    integer: ArrayLike = False
    """Whether it takes only whole numbers."""
    step: ArrayLike | None = None
    """It takes only lower, lower + step, and so on. Without a lower bound, the steps count from the start."""
    values: Sequence[float] | None = field(default=None, hash=False)
    """It takes only these numbers."""
    choices: Sequence[str] | None = field(default=None, hash=False)
    """It takes only these texts, which have no order. In `Result.x`, a text is its place in this list."""
    prior: Mapping[str, ArrayLike] | None = field(default=None, hash=False)
    """What is known before the fit: `{"mean": 0.2, "sigma": 0.05}`. With `log`, it is log-normal."""


@dataclass(frozen=True)
class Block:
    """One black box and how to treat it."""

    simulator: Simulator | Callable[..., Any]
    _: KW_ONLY
    inputs: Sequence[str] | None = None
    """The variables it takes, in order. By default they come from its signature or placeholders."""
    links: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The inputs that other blocks give it: `{"feed": "reactor.outlet"}`.

    A mapping in place of the formula has the keys `from`, `start`, `size`, `lower`, `upper` and `file`.
    """
    constants: Mapping[str, float | str] = field(default_factory=dict, hash=False)
    """Numbers or text that the simulator gets by name in every call."""
    cases: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)
    """More constants for each case. Every case runs as a block of its own, named like "amp.hot"."""
    observed: Any = field(default=None, hash=False)
    """Measurements by output: a number, a list, or a mapping such as `{"file": ..., "column": ...}`.

    The block's cost is then the sum of squares of (output − observed) / sigma. A case may have its own.
    """
    loss: Literal["linear", "huber"] = "linear"
    """With "huber", a residual beyond the threshold counts in proportion, and not squared."""
    loss_threshold: float | None = None
    """By default 1, which is one sigma."""
    smooth: bool = True
    """False if the cost has kinks."""
    noise: float | Mapping[str, float] | None = None
    """The size of the error in the cost, or in each named output. By default it is estimated."""
    retries: int = 0
    """How often a failed call is tried again."""
    fail_above: float = 1e20
    """A cost this high or higher is a failed call. At the default, only an error code like 1e30 is."""
    max_parallel: int | None = None
    """The maximum number of calls of this block that run at once."""
    thread_safe: bool | None = None
    """Whether its calls may overlap. With False, it takes turns with every block that says False.

    By default, functions take turns if their code shows that they share a model.
    """
    pool: str | None = None
    """The pool of licences that each call takes a seat from."""
    resources: Mapping[str, float] | None = None
    """The Dask resources that a worker must have to run it."""
    job: Mapping[str, Any] | None = field(default=None, hash=False)
    """Runs each call of a command as a cluster job: `{"scheduler": "slurm", "time": "2:00:00"}`."""
    earlier: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = field(default=(), hash=False)
    """Tables of earlier results, such as a design of experiments, with a column for each input and output."""


@dataclass(frozen=True)
class Problem:
    """Minimize the objective plus the regularizers, under the constraints."""

    variables: Mapping[str, Variable]
    blocks: Mapping[str, Block]
    constraints: Mapping[str, str] = field(default_factory=dict)
    _: KW_ONLY
    objective: str | None = None
    """A formula of variables and outputs. By default it is the sum of the blocks' costs."""
    regularizers: Mapping[str, Regularizer | Sequence[Regularizer]] = field(default_factory=dict)
    """By the variables they act on: "w", "w[1:]" or "a, b"."""
    pools: Mapping[str, int] = field(default_factory=dict)
    """The seats in each named pool of licences."""
    predictions: Mapping[str, str] = field(default_factory=dict)
    """Formulas to work out at the answer, with standard errors. A block that only they use runs only then."""


@dataclass(frozen=True)
class OutputConstraint:
    """For `minimize`: lb ≤ Σ weight · output + A @ x ≤ ub."""

    outputs: Mapping[tuple[int, str], ArrayLike]
    """Weights by (number of the term, name of its output). A matrix multiplies a vector output."""
    lb: ArrayLike = -math.inf
    ub: ArrayLike = math.inf
    _: KW_ONLY
    A: Any = None
    """Dense or sparse, with a column for each entry of x."""
