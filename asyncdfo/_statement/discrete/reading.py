"""Checks a variable's `integer`, `step`, `values` and `choices`, and makes its grids of them."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array
from asyncdfo._statement.discrete.grid import Grid
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Variable

LARGEST_PLACE = 2.0**50
"""Beyond this many steps from zero, a float cannot tell neighbouring values apart with room to spare."""


def read_choices(variable: Variable, place: str) -> tuple[Grid, int]:
    """With the start's place among them."""
    texts = checks.sequence(variable.choices, f"{place}: 'choices'", 'a list, such as ["steel", "copper"]')
    _check_list(texts, "choices", place)
    for text in texts:
        if not isinstance(text, str):
            raise ProblemError(
                f"{place}: 'choices' are texts, and {checks.show(text)} is not a text. Put it in quotes, or "
                "list numbers under 'values'."
            )
    plain = Variable(variable.start)
    for key in ("lower", "upper", "scale", "log", "integer", "step", "values"):
        stated = getattr(variable, key)
        if stated is not None and not np.array_equal(stated, getattr(plain, key)):
            raise ProblemError(f"{place}: 'choices' have no number and no order, so remove {key!r}.")
    grid = Grid(texts=tuple(map(str, texts)))
    return grid, choice_among(grid, variable.start, f"{place}: the start")


def choice_among(grid: Grid, stated: object, what: str) -> int:
    if not isinstance(stated, str) or stated not in grid.texts:
        raise ProblemError(
            f"{what} must be one of its 'choices', not {checks.show(stated)}. "
            + suggest(str(stated), grid.texts)
        )
    return grid.texts.index(stated)


def read_grids(variable: Variable, integer: Array, start: Array, lower: Array, place: str) -> dict[int, Grid]:
    """By the entries of the variable that have one."""
    if variable.values is not None:
        if variable.step is not None:
            raise ProblemError(f"{place} has both 'values' and 'step'. Keep one of them.")
        return dict.fromkeys(range(start.size), _listed(variable.values, bool(integer.any()), place))
    if variable.step is None:
        return dict.fromkeys(np.flatnonzero(integer).tolist(), Grid(whole=True))
    steps = checks.spread(variable.step, start.size, f"{place}: the step")
    if (steps < 0).any() or not steps.any():
        raise ProblemError(f"{place}: the step must be above 0. For a continuous variable, remove it.")
    origins = np.where(np.isfinite(lower), lower, start) * (steps > 0)
    steps = np.where(steps > 0, steps, integer)
    if ((origins % 1 != 0) | (steps % 1 != 0))[integer > 0].any():
        raise ProblemError(
            f"{place} is an integer, so its step and its lower bound must be whole numbers. Without a lower "
            "bound, its start must be too. Change them, or remove 'integer'."
        )
    whole = (integer > 0) | ((origins % 1 == 0) & _are_ints(variable.step))
    rows = zip(origins.tolist(), steps.tolist(), whole.tolist(), strict=True)
    return {entry: Grid(origin, step, whole=ints) for entry, (origin, step, ints) in enumerate(rows) if step}


def _listed(stated: Any, integer: bool, place: str) -> Grid:
    items = checks.sequence(stated, f"{place}: 'values'", "a list of numbers, such as [50, 65, 80]")
    if items and all(isinstance(item, str) for item in items):
        raise ProblemError(f"{place}: 'values' are numbers, with no quotes. List texts under 'choices'.")
    values = checks.numbers(items, f"{place}: 'values'")
    _check_list(values.tolist(), "values", place)
    if integer and (values % 1).any():
        raise ProblemError(f"{place} is an integer, but not all its 'values' are. Remove 'integer'.")
    whole = (integer or _are_ints(items)) and np.abs(values).max() <= LARGEST_PLACE
    return Grid(values=tuple(sorted(values.tolist())), whole=bool(whole))


def _are_ints(stated: Any) -> bool:
    return all(isinstance(each, Integral) for each in (stated if checks.is_list(stated) else [stated]))


def _check_list(items: Sequence[Any], key: str, place: str) -> None:
    if not items:
        raise ProblemError(f"{place}: {key!r} is empty, so it has no value to take. List at least one.")
    seen = set()
    for item in items:
        if repr(item) in seen:
            raise ProblemError(f"{place}: {key!r} lists {item!r} twice. List each once.")
        seen.add(repr(item))


def narrow_to_grids(grids: Mapping[int, Grid], lower: Array, upper: Array, labels: Sequence[str]) -> None:
    """Move these bounds inwards, onto the grids."""
    for entry, grid in grids.items():
        least, greatest = grid.within(lower[entry], upper[entry])
        if least > greatest:
            raise ProblemError(
                f"Variable {labels[entry]!r} must be {grid}, and there is none between its bounds "
                f"{lower[entry]:g} and {upper[entry]:g}. Widen them."
            )
        lower[entry], upper[entry] = least, greatest


def check_resolution(grids: Mapping[int, Grid], start: Array, labels: Sequence[str]) -> None:
    for entry, grid in grids.items():
        size = max(abs(start[entry]), abs(grid.origin))
        if not (grid.values or grid.texts) and size > LARGEST_PLACE * grid.step and math.isfinite(size):
            raise ProblemError(
                f"Variable {labels[entry]!r}: steps of {grid.step:g} are lost in the rounding of {size:g}. "
                "Make it continuous, or bring its start and its lower bound nearer to 0."
            )
