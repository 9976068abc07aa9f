"""What the blocks gave at one point."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from asyncdfo._base.types import Array, Values
from asyncdfo._views import view
from asyncdfo.result import Fit, Limit, Link, Prediction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Evaluation:
    """The fields are those of a `Result`. If a block gave no value, there is no objective or margin."""

    x: Array
    variables: Mapping[str, Any]
    fun: float
    outputs: Mapping[str, Values]
    """Of each block that gave a value."""
    constraints: Mapping[str, Limit]
    feasible: bool
    """Whether every block gave a value, and every limit is met."""
    calls: Mapping[str, int]
    failures: Mapping[str, int]
    maximize: bool
    notices: tuple[str, ...]
    fit: Fit | None = None
    """How the measurements are met, if a block has any. One point gives no errors."""
    links: Mapping[str, Link] = field(default_factory=dict)
    predictions: Mapping[str, Prediction] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Evaluation: fun={self.fun:.10g}, {'' if self.feasible else 'not '}feasible>"

    def __str__(self) -> str:
        return str(view("plain")(self))

    def __rich__(self) -> Any:
        return view("renderable")(self)

    def _repr_html_(self) -> str:
        return str(view("notebook")(self))
