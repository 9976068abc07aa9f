"""A problem stated by name."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from asyncdfo.simulator import Simulator


@dataclass(frozen=True)
class Variable:
    """A number or a vector to optimize. Equal bounds fix it."""

    start: ArrayLike
    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    _: KW_ONLY
    scale: ArrayLike | None = None
    """The size of a large change. By default it comes from the bounds, or else from the start."""


@dataclass(frozen=True)
class Block:
    """One black box and how to treat it."""

    simulator: Simulator | Callable[..., Any]
    _: KW_ONLY
    inputs: Sequence[str] | None = None
    smooth: bool = True
    noise: float | Mapping[str, float] | None = None
    retries: int = 0
    fail_above: float = 1e20
    max_parallel: int | None = None
    pool: str | None = None
    resources: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Problem:
    """Minimize the sum of the blocks' costs and of the regularizers, under the constraints."""

    variables: Mapping[str, Variable]
    blocks: Mapping[str, Block]
    constraints: Mapping[str, str] = field(default_factory=dict)
    _: KW_ONLY
    regularizers: Mapping[str, Any] = field(default_factory=dict)
    pools: Mapping[str, int] = field(default_factory=dict)
    """The seats in each named pool of licences."""
