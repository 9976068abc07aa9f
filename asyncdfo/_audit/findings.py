"""What an audit concludes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from asyncdfo._audit.program import LocalProblem
from asyncdfo._audit.regression import Derivatives
from asyncdfo._base.types import Array, Mask

Outcome: TypeAlias = Literal["stands", "refuted", "unclear", "kinked", "failures", "too noisy"]
"""Whether the answer stands, or a better point is known. The others say why neither could be shown."""


@dataclass(frozen=True)
class Findings:
    outcome: Outcome
    lengths: Array
    no_effect: Mask
    problem: LocalProblem | None = None
    """With the limits that the point misses, their prices, and the statement that those belong to."""
    better: Array | None = None
    accuracy: float = math.nan
    blocks: Sequence[int] = ()
    """Those that have kinks or fail. If the answer stands, those whose noise limits its accuracy."""

    @property
    def derivatives(self) -> Sequence[Derivatives]:
        return self.problem.derivatives if self.problem else ()


class Refuted(Exception):
    """Ends an audit from any depth, as soon as a better point is known."""

    def __init__(self, better: Array) -> None:
        self.better = better
