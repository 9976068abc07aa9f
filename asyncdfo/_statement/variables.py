"""All of a problem's variables as one flat vector, in the user's units."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices, Mask, Value
from asyncdfo._statement.language.expand import select
from asyncdfo._statement.language.syntax import Mistake, Name
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Variable

WIDEST_RANGE = 1000.0
"""Bounds further apart than this many starts only say "any size", and tell nothing of the scale."""
SMALL_START = 0.01
SCATTER = 8
"""The fewest entries in which a scatter can be told from a mix of units."""
DUST = 1e-15
"""A start below this is what rounding left of a zero."""
LOG_SCALE, WIDEST_LOG_SCALE = math.log(10.0), math.log(1e3)
"""A large change on a log scale, without bounds and at most: a first step should not leap over a decade."""
FARTHEST = 1e30
"""Without a bound, a log-scaled variable stays within this factor of its start: never 0, nor infinite."""
TINY, HUGE = sys.float_info.min, sys.float_info.max


@dataclass(frozen=True)
class Variables:
    columns: Mapping[str, Indices]
    """Each variable's entries of x, with no axis for a single number."""
    labels: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    scale: Array
    """NaN where the user gave none."""
    log: Mask

    def resolve(self, name: Name) -> Indices:
        if name.name not in self.columns:
            raise Mistake(f"there is no variable {name.name!r}. {suggest(name.name, self.columns)}")
        return select(self.columns[name.name], name)


@dataclass(frozen=True)
class Scaling:
    """Some entries of x, and the way to their scaled values and back."""

    scale: Array
    start: Array
    lower: Array
    upper: Array
    origin: Array | None = None
    """An entry on a log scale is seen as log(x / origin), and its scale is of that. NaN for the others."""

    def pick(self, entries: Indices) -> "Scaling":
        origin = None if self.origin is None or np.isnan(self.origin[entries]).all() else self.origin[entries]
        return Scaling(
            self.scale[entries], self.start[entries], self.lower[entries], self.upper[entries], origin
        )

    def extended(self, start: Array, scale: Array) -> "Scaling":
        """With more entries, which have no bounds."""
        far = np.full(start.size, np.inf)
        return Scaling(
            np.concatenate([self.scale, scale]),
            np.concatenate([self.start, start]),
            np.concatenate([self.lower, -far]),
            np.concatenate([self.upper, far]),
            None if self.origin is None else np.concatenate([self.origin, far * np.nan]),
        )

    def without_logs(self) -> "Scaling":
        if self.origin is None:
            return self
        return Scaling(np.where(self.origin > 0, self.start, self.scale), self.start, self.lower, self.upper)

    def scaled(self, x: Array) -> Array:
        if self.origin is not None:
            with np.errstate(all="ignore"):
                x = np.where(self.origin > 0, np.log(x.clip(min=TINY) / self.origin), x)
        return x / self.scale

    @cached_property
    def marks(self) -> tuple[Array, Array, Array]:
        """The start and the bounds, scaled."""
        return self.scaled(self.start), self.scaled(self.lower), self.scaled(self.upper)

    def unscale(self, point: Array) -> Array:
        """x / scale * scale may miss x in the last place, and users notice that in a start or a bound."""
        x, (start, lower, upper) = point * self.scale, self.marks
        if self.origin is not None:
            with np.errstate(over="ignore", under="ignore"):
                x = np.where(self.origin > 0, self.origin * np.exp(x), x)
        x = np.where(point == start, self.start, x)
        x = np.where(point <= lower, self.lower, x)
        x = np.where(point >= upper, self.upper, x)
        return x.clip(self.lower, self.upper)


def pick_values(x: Array, columns: Mapping[str, Indices]) -> dict[str, Value]:
    return {name: x[index] if index.ndim else float(x[index]) for name, index in columns.items()}


def read_variables(stated: object) -> Variables:
    columns: dict[str, Indices] = {}
    labels: list[str] = []
    fields = []
    for name, variable in checks.named(stated, "The variables").items():
        vector, values = _read_variable(name, variable)
        first, size = len(labels), values.shape[1]
        columns[name] = np.arange(first, first + size) if vector else np.array(first)
        labels += [f"{name}[{entry}]" for entry in range(size)] if vector else [name]
        fields.append(values)
    if not fields:
        raise ProblemError("The problem has no variables. State at least one, with a start.")
    start, lower, upper, scale, log = np.hstack(fields)
    for entry in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ProblemError(
            f"Variable {labels[entry]!r}: no number lies between the lower bound {lower[entry]:g} and the "
            f"upper bound {upper[entry]:g}. Swap them, or make them equal to fix the variable."
        )
    for entry in np.flatnonzero(
        (log > 0) & ((start <= 0) | (upper <= 0) | (np.isfinite(lower) & (lower <= 0)))
    ):
        ends = {"start": start[entry], "upper bound": upper[entry], "lower bound": lower[entry]}
        what = next(what for what, value in ends.items() if value <= 0)
        raise ProblemError(
            f"Variable {labels[entry]!r}: on a log scale the {what} must be above 0, not {ends[what]:g}. "
            "Raise it, or remove 'log'."
        )
    return Variables(columns, tuple(labels), start, lower, upper, scale, log > 0)


def _read_variable(name: str, variable: object) -> tuple[bool, Array]:
    """Whether it is a vector, and its start, bounds, scale and log flag as five rows."""
    place = f"Variable {name!r}"
    if isinstance(variable, Real):
        variable = Variable(checks.number(variable, f"{place}: the start"))
    if not isinstance(variable, Variable):
        raise ProblemError(f"{place} must be a Variable(start, lower, upper), not {checks.show(variable)}.")
    if isinstance(variable.scale, str) and variable.scale.casefold().startswith(("log", "lin")):
        raise ProblemError(
            f"{place}: the scale is a number, the size of a large change, not {checks.show(variable.scale)}. "
            "For a logarithmic scale, write log = true instead; otherwise leave it out."
        )
    stated = {
        "the start": variable.start,
        "the lower bound": -math.inf if variable.lower is None else variable.lower,
        "the upper bound": math.inf if variable.upper is None else variable.upper,
        "the scale": 1.0 if variable.scale is None else variable.scale,
    }
    arrays = {
        what: checks.numbers(value, f"{place}: {what}", finite="bound" not in what)
        for what, value in stated.items()
    }
    arrays["'log'"] = checks.flags(variable.log, f"{place}: 'log'").astype(float)
    sizes = [array.size for array in arrays.values() if array.ndim]
    size = sizes[0] if sizes else 1
    if size == 0:
        raise ProblemError(f"{place} has no entries. Give it a start of one number or more.")
    rows = np.array(
        [checks.spread(array, size, f"{place}: {what}", finite=False) for what, array in arrays.items()]
    )
    if (rows[3] <= 0).any():
        raise ProblemError(f"{place}: the scale must be above 0. It is the size of a large change.")
    if variable.scale is None:
        rows[3] = np.nan
    return bool(sizes), rows


def choose_scaling(variables: Variables, lower: Array, upper: Array) -> Scaling:
    """Move the starts within these bounds, and give each entry a scale."""
    start = variables.start.clip(lower, upper)
    with np.errstate(over="ignore"):
        width = upper - lower
    bounded = (width > 0) & (width / WIDEST_RANGE <= np.maximum(np.abs(start), 1))
    # Neither 0 moved to a bound of 1e-9, nor -1e-9 moved to 0, is a variable of that size.
    size = np.maximum(_size(start), _size(variables.start))
    for entries in variables.columns.values():
        if entries.size >= SCATTER:
            size[entries] = np.maximum(size[entries], _scatter(start[entries]))
    scale = np.where(np.isnan(variables.scale), np.where(bounded, width, size), variables.scale)
    if not (log := variables.log & (lower < upper)).any():
        return Scaling(scale, start, lower, upper)
    with np.errstate(all="ignore"):
        span = np.log(upper / lower)
        usual = np.where((lower > 0) & (upper < np.inf), np.minimum(span, WIDEST_LOG_SCALE), LOG_SCALE)
        by_ratio = np.where(np.isnan(variables.scale), usual, np.log1p(variables.scale / start))
        lower = np.where(log & (lower <= 0), np.maximum(start / FARTHEST, TINY), lower)
        upper = np.where(log & (upper == np.inf), np.minimum(start * FARTHEST, HUGE), upper)
    return Scaling(np.where(log, by_ratio, scale), start, lower, upper, np.where(log, start, np.nan))


def _size(start: Array) -> Array:
    size = np.abs(start)
    return np.where((size > 1) | ((size >= DUST) & (size < SMALL_START)), size, 1.0)


def _scatter(start: Array) -> Array:
    """The least size of each entry. Among starts scattered around zero, some are small by chance."""
    size = np.abs(start)
    typical = np.median(size)
    if min((start < 0).mean(), (start > 0).mean()) < 0.2 or size.max() > 10 * typical:
        return np.zeros(size.size)
    return np.where(size >= typical / WIDEST_RANGE, np.minimum(_size(size.max()), 1.0), 0.0)


def moved_notice(variables: Variables, start: Array) -> list[str]:
    moves = [
        f"{variables.labels[entry]} from {float(variables.start[entry])!r} to {float(start[entry])!r}"
        for entry in np.flatnonzero(start != variables.start)
    ]
    return (
        [f"The start was outside the bounds, and was moved inside: {checks.listed(moves)}."] if moves else []
    )
