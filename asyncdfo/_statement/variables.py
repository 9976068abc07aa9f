"""All of a problem's variables as one flat vector, in the user's units."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._statement.discrete.grid import Grid
from asyncdfo._statement.discrete.reading import check_resolution, narrow_to_grids, read_choices, read_grids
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
    grids: Mapping[int, Grid]
    """By the entries that are discrete."""

    def resolve(self, name: Name) -> Indices:
        if name.name not in self.columns:
            raise Mistake(f"there is no variable {name.name!r}. {suggest(name.name, self.columns)}")
        columns = self.columns[name.name]
        if not columns.ndim and (grid := self.grids.get(int(columns))) and grid.texts:
            raise Mistake(
                f"{name.name!r} is a choice among texts, so it has no number. Let a block take it and give "
                "the number as an output, or list numbers under 'values'."
            )
        return select(columns, name)

    def named(self, x: Array) -> dict[str, Any]:
        return pick_values(x, self.columns, self.grids)


@dataclass(frozen=True)
class Scaling:
    """Some entries of x, and the way to their scaled values and back."""

    scale: Array
    start: Array
    lower: Array
    upper: Array
    origin: Array | None = None
    """An entry on a log scale is seen as log(x / origin), and its scale is of that. NaN for the others."""
    grids: Mapping[int, Grid] = field(default_factory=dict)

    def pick(self, entries: Indices) -> "Scaling":
        origin = None if self.origin is None or np.isnan(self.origin[entries]).all() else self.origin[entries]
        return Scaling(
            self.scale[entries],
            self.start[entries],
            self.lower[entries],
            self.upper[entries],
            origin,
            grids_at(self.grids, entries),
        )

    def starting_at(self, x: Array) -> "Scaling":
        return replace(self, start=self._on_grids(x.clip(self.lower, self.upper)))

    def holding(self, held: Mask) -> "Scaling":
        """With these entries fixed at their starts."""
        lower, upper = (np.where(held, self.start, bound) for bound in (self.lower, self.upper))
        origin = None if self.origin is None else np.where(held, np.nan, self.origin)
        return replace(self, lower=lower, upper=upper, origin=origin)

    def extended(self, start: Array, scale: Array) -> "Scaling":
        """With more entries, which have no bounds."""
        far = np.full(start.size, np.inf)
        return Scaling(
            np.concatenate([self.scale, scale]),
            np.concatenate([self.start, start]),
            np.concatenate([self.lower, -far]),
            np.concatenate([self.upper, far]),
            None if self.origin is None else np.concatenate([self.origin, far * np.nan]),
            self.grids,
        )

    def on_log_scales(self, entries: Indices) -> "Scaling":
        """With these entries, which have no bounds, seen as their logarithms."""
        if not entries.size:
            return self
        origin = np.full(self.scale.size, np.nan) if self.origin is None else self.origin.copy()
        lower, upper = self.lower.copy(), self.upper.copy()
        origin[entries], lower[entries], upper[entries] = 1.0, 0.0, np.inf
        return replace(self, origin=origin, lower=lower, upper=upper)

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
        return self._on_grids(x.clip(self.lower, self.upper))

    def _on_grids(self, x: Array) -> Array:
        for entry, grid in self.grids.items():
            # Three steps of a third may lie a last digit beyond the bound.
            x[entry] = min(max(grid.nearest(x[entry]), self.lower[entry]), self.upper[entry])
        return x


def grids_at(grids: Mapping[int, Grid], entries: Indices) -> dict[int, Grid]:
    """By their places among these entries."""
    if not grids:
        return {}
    return {place: grids[entry] for place, entry in enumerate(entries.tolist()) if entry in grids}


def pick_values(x: Array, columns: Mapping[str, Indices], grids: Mapping[int, Grid]) -> dict[str, Any]:
    """A vector is of ints only if all its entries are."""
    values: dict[str, Any] = {
        name: x[index] if index.ndim else float(x[index]) for name, index in columns.items()
    }
    for name, index in columns.items() if grids else ():
        own = [grids.get(entry) for entry in index.ravel().tolist()]
        if not index.ndim and own[0]:
            values[name] = own[0].given(values[name])
        elif index.ndim and all(grid and grid.whole for grid in own):
            values[name] = values[name].astype(np.int64)
    return values


def read_variables(stated: object) -> Variables:
    columns: dict[str, Indices] = {}
    labels: list[str] = []
    grids: dict[int, Grid] = {}
    fields = []
    for name, variable in checks.named(stated, "The variables").items():
        vector, values, own = _read_variable(name, variable)
        first, size = len(labels), values.shape[1]
        columns[name] = np.arange(first, first + size) if vector else np.array(first)
        labels += [f"{name}[{entry}]" for entry in range(size)] if vector else [name]
        fields.append(values)
        grids |= {first + entry: grid for entry, grid in own.items()}
    if not fields:
        raise ProblemError("The problem has no variables. State at least one, with a start.")
    start, lower, upper, scale, log = np.hstack(fields)
    for entry in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ProblemError(
            f"Variable {labels[entry]!r}: no number lies between the lower bound {lower[entry]:g} and the "
            f"upper bound {upper[entry]:g}. Swap them, or make them equal to fix the variable."
        )
    narrow_to_grids(grids, lower, upper, labels)
    check_resolution(grids, start.clip(lower, upper), labels)
    for place, grid in grids.items():
        if log[place] and lower[place] == -np.inf and start[place] > 0:
            lower[place] = grid.within(0.5 * min(grid.step, start[place]), np.inf)[0]
    for entry in np.flatnonzero(
        (log > 0) & ((start <= 0) | (upper <= 0) | (np.isfinite(lower) & (lower <= 0)))
    ):
        ends = {"start": start[entry], "upper bound": upper[entry], "lower bound": lower[entry]}
        what = next(what for what, value in ends.items() if value <= 0)
        raise ProblemError(
            f"Variable {labels[entry]!r}: on a log scale the {what} must be above 0, not {ends[what]:g}. "
            "Raise it, or remove 'log'."
        )
    return Variables(columns, tuple(labels), start, lower, upper, scale, log > 0, grids)


def _read_variable(name: str, variable: object) -> tuple[bool, Array, dict[int, Grid]]:
    """Whether it is a vector; its start, bounds, scale and log flag as five rows; and its entries' grids."""
    place = f"Variable {name!r}"
    if isinstance(variable, Real):
        variable = Variable(checks.number(variable, f"{place}: the start"))
    if not isinstance(variable, Variable):
        raise ProblemError(f"{place} must be a Variable(start, lower, upper), not {checks.show(variable)}.")
    if variable.choices is not None:
        grid, start = read_choices(variable, place)
        return False, np.array([[start], [-np.inf], [np.inf], [np.nan], [0.0]]), {0: grid}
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
    arrays["'integer'"] = checks.flags(variable.integer, f"{place}: 'integer'").astype(float)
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
    return bool(sizes), rows[:5], read_grids(variable, rows[5], rows[0], rows[1], place)


def choose_scaling(variables: Variables, lower: Array, upper: Array) -> Scaling:
    """Move the starts within these bounds, and give each entry a scale."""
    start, grids = variables.start.clip(lower, upper), variables.grids
    for entry, grid in grids.items():
        start[entry] = min(max(grid.nearest(start[entry]), lower[entry]), upper[entry])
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
        return Scaling(scale, start, lower, upper, None, grids)
    with np.errstate(all="ignore"):
        span = np.log(upper / lower)
        usual = np.where((lower > 0) & (upper < np.inf), np.minimum(span, WIDEST_LOG_SCALE), LOG_SCALE)
        by_ratio = np.where(np.isnan(variables.scale), usual, np.log1p(variables.scale / start))
        lower = np.where(log & (lower <= 0), np.maximum(start / FARTHEST, TINY), lower)
        upper = np.where(log & (upper == np.inf), np.minimum(start * FARTHEST, HUGE), upper)
    return Scaling(np.where(log, by_ratio, scale), start, lower, upper, np.where(log, start, np.nan), grids)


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
    moves: dict[str, list[str]] = {}
    for entry in np.flatnonzero(start != variables.start).tolist():
        stated, grid = float(variables.start[entry]), variables.grids.get(entry)
        if grid and grid.has(stated) and grid.place(np.array(stated)) == grid.place(start[entry]):
            continue
        why = "outside the bounds, and was moved inside"
        if grid and not grid.has(stated):
            why = "off the grid, and was moved to the nearest value allowed"
        now = grid.given(float(start[entry])) if grid else float(start[entry])
        moves.setdefault(why, []).append(f"{variables.labels[entry]} from {stated!r} to {now!r}")
    return [f"The start was {why}: {checks.listed(each)}." for why, each in moves.items()]
