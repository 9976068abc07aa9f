"""What `vary` found."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._views import view
from asyncdfo.result import Result, Status


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Curve:
    """The best objective for each value of a limit, a constant or a variable."""

    name: str
    values: Array
    """Those that have a point. A curve that was broken off has fewer than were planned."""
    points: Sequence[Result]
    slopes: Array
    """The change of the objective for one more unit of a limit: its price. NaN where none is known."""
    planned: int
    folder: Path | None = None

    @property
    def fun(self) -> Array:
        """Each point's objective, or NaN where it has none that meets the limits."""
        void = Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED
        return np.array(
            [np.nan if each.violations or each.status in void else each.fun for each in self.points]
        )

    @property
    def calls(self) -> Mapping[str, int]:
        """New calls of each block, over all points."""
        total: Counter[str] = Counter()
        for point in self.points:
            total.update(point.calls)
        return dict(total)

    @property
    def complete(self) -> bool:
        """Whether the run for every value has ended, with any outcome."""
        cut_short = Status.INTERRUPTED, Status.UNFINISHED, Status.STOPPED, Status.MAX_TIME
        return sum(point.status not in cut_short for point in self.points) == self.planned

    @property
    def success(self) -> bool:
        """Whether it is complete, each point has converged or is infeasible, and at least one converged."""
        settled = all(point.success or point.status is Status.INFEASIBLE for point in self.points)
        return self.complete and settled and any(point.success for point in self.points)

    def __repr__(self) -> str:
        return f"<Curve over {self.name}: {len(self.points)} of {self.planned} points>"

    def __str__(self) -> str:
        return str(view("plain_curve")(self))
